"""What the likelihood says about θ at its maximum: standard errors, intervals, and what is not identified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ecops._numerics import Array, Mask, if_picklable, thresholds, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.covariance import Space
from ecops.estimators.likelihood import Quadratic, Surface
from ecops.estimators.search._centring import Centring
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, climb
from ecops.estimators.search._plateaus import off_plateau
from ecops.estimators.search._step import loose_axes


class Reporting(NamedTuple):
    """The parameters as a table shows them, one for each entry of θ."""

    labels: list[str]
    is_variance: Mask
    is_correlation: Mask
    values: Callable[[Array], Array] = np.array

    @classmethod
    def of(cls, space: Space) -> Reporting:
        is_variance = space.is_variance.copy()
        for at in space.matrices:
            is_variance[at] = space.low[at] == 0
        return cls(space.labels, is_variance, space.is_correlation)

    def jacobian(self, chart: Chart) -> Array:
        if self.values is np.array:
            return np.eye(len(chart.theta))
        if isinstance(self.values, Centring):
            return self.values.jacobian(chart.theta)
        steps = tolerances.DIFFERENCE_STEP / 8 * np.where(chart.space.is_variance, np.abs(chart.theta).max(), 1.0)
        rises = [self.values(chart.theta + step) - self.values(chart.theta - step) for step in np.diag(steps)]
        return np.transpose(rises) / (2 * steps)


@dataclass(frozen=True, eq=False)
class Maximum:
    """θ̂ with the inverse of the observed information, over the directions in which θ is free to move.

    Attributes:
        surface: None once it has been pickled without its covariance function.
        root: R, for which RR′ is that inverse.
        is_flat: The parameters that the likelihood does not determine.
        bread_changes: The derivatives of (X′Ω⁻¹X)⁻¹ along the columns of `root`, for the X that the surface has read.
        centring: What takes the coordinates of all these to θ, if they are not θ itself.
    """

    surface: Surface | None
    chart: Chart
    value: float
    converged: bool
    root: Array
    is_flat: Mask
    bread_changes: Array
    centring: Centring | None = None

    @classmethod
    def at(cls, surface: Surface, peak: Peak, may_climb: bool = True) -> Maximum:
        chart, size, k = peak.chart, len(peak.theta), surface.deviance.k
        is_fine = peak.is_weak or surface.is_rough(chart.directions)
        order = 2 if is_fine or 10 * surface.reader.cost < thresholds.GRID_COST else 1
        try:
            with np.errstate(all="ignore"):
                local = surface.observed(chart.theta, chart.directions, order, 1 + is_fine)
                model = chart.model(_with_exact_ridges(surface, chart, local) if peak.is_weak else local)
                loose, (down, up) = loose_axes(model), model.chart.room
                curvatures, vectors = np.linalg.eigh(model.hessian[loose][:, loose])
        except (ValueError, ArithmeticError):  # no free parameter, or no room for differences
            root, changes = np.full((size, 1), np.nan), np.full((int(chart.free.any()), k, k), np.nan)
            return cls(surface, chart, peak.value, peak.converged, root, np.zeros(size, bool), changes)
        inside = loose & (down < 0) & (up > 0)
        values, axes = np.linalg.eigh(model.hessian[inside][:, inside])
        if (is_saddle := values.min(initial=0.0) < -tolerances.WEAKLY_IDENTIFIED) and peak.converged and may_climb:
            return cls.at(surface, climb(surface, chart, by_newton=True), may_climb=False)
        least = tolerances.UNIDENTIFIED * (100 if surface.is_rough(chart.directions) else 1)
        is_flat = np.zeros(size, dtype=bool)
        is_flat[loose] = (vectors[:, np.abs(curvatures) < least] ** 2).sum(axis=1) > tolerances.NEAR_ZERO
        is_flat[inside] |= (axes[:, values < least] ** 2).sum(axis=1) > tolerances.NEAR_ZERO
        for at in chart.space.matrices:
            is_flat[at] = is_flat[at].any()
        root = model.chart.axes[:, inside] @ axes[:, values >= least] * np.sqrt(2 / values[values >= least])
        changes = _bread_changes(chart, local, root)
        return cls(surface, model.chart, peak.value, peak.converged and not is_saddle, root, is_flat, changes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"surface": if_picklable(self.surface)}

    def __deepcopy__(self, memo: Any) -> Maximum:
        return self

    @property
    def reporting(self) -> Reporting:
        own = Reporting.of(self.chart.space)
        return own if self.centring is None else own._replace(values=self.centring)

    @property
    def theta(self) -> Array:
        return self.reporting.values(self.chart.theta)

    @property
    def peak(self) -> Peak:
        return Peak(self.chart, self.value, self.converged)

    @property
    def has_no_error(self) -> Mask:
        return self.is_flat | self.chart.on_boundary

    @property
    def theta_cov(self) -> Array:
        root = self.reporting.jacobian(self.chart) @ self.root
        return np.where(self.has_no_error[:, None] | self.has_no_error, np.nan, root @ root.T)

    @property
    def at_boundary(self) -> list[str]:
        """A singular matrix is listed by its name. A parameter that its bounds fix is not listed."""
        space, found = self.chart.space, self.chart.on_boundary & self.chart.free
        labels = list(space.labels)
        for name, at in space.places.items():
            labels[at] = [name] * len(labels[at]) if at in space.matrices else labels[at]
        return list(dict.fromkeys(label for label, is_on in zip(labels, found, strict=True) if is_on))

    def warn_if_flat(self, labels: list[str], known: tuple[str, ...] = ()) -> list[str]:
        """Of the parameters that are not identified, unless all begin with a `known` text. It returns them."""
        names = [label for label, is_flat in zip(labels, self.is_flat, strict=True) if is_flat and self.converged]
        if not all(name.startswith(known) for name in names):
            warn(
                f"not identified: {', '.join(names)}. The likelihood is flat there, so other values fit as well, and "
                "these have no standard errors; fix a parameter, or leave a term out",
                InferenceWarning,
            )
        return names

    def table(self, reporting: Reporting, level: float, profile: bool) -> Array:
        """A row for each parameter: its estimate, its standard error, and the ends of its interval."""
        estimates, jacobian = reporting.values(self.chart.theta), reporting.jacobian(self.chart)
        errors = np.hypot.reduce(jacobian @ self.root, axis=1, initial=0.0)
        errors[self.has_no_error], quantile = np.nan, scipy.special.ndtri((1 + level) / 2)
        if profile:
            units = np.where(errors > 0, errors, np.linalg.norm(jacobian @ self.chart.axes, axis=1))
            ends = [
                [self._end(reporting, j, sign * unit, quantile) for sign in (-1, 1)] for j, unit in enumerate(units)
            ]
            return np.column_stack([estimates, errors, ends])
        centres, margins = estimates[:, None], np.outer(errors, [-quantile, quantile])
        with np.errstate(all="ignore"):
            by_log = centres * np.exp(margins / centres)
            by_fisher = np.tanh(np.arctanh(centres) + margins / (1 - centres**2))
        is_variance, is_correlation = (
            (reporting.is_variance & (estimates > 0))[:, None],
            reporting.is_correlation[:, None],
        )
        return np.column_stack(
            [estimates, errors, np.select([is_variance, is_correlation], [by_log, by_fisher], centres + margins)]
        )

    def _end(self, reporting: Reporting, j: int, unit: float, quantile: float) -> float:
        """Where the profile deviance has risen by `quantile`², on the side of `unit`; or the bound that comes first."""
        if self.surface is None:
            raise ValueError("profile intervals need the covariance function, which could not be pickled with this fit")
        if self.is_flat[j] and not self.chart.free[j]:
            return np.nan
        surface, estimate = self.surface, float(reporting.values(self.chart.theta)[j])
        known = {0.0: (self.chart, estimate, -quantile)}

        def excess(distance: float) -> float:
            if distance not in known:
                start = known[max(own for own in known if own < distance)][0]
                held = _Held(
                    surface.reader, surface.deviance, reporting, j, estimate + distance * unit, unit / 10, start
                )
                peak = climb(held, start)
                chart = (off_plateau(held, peak, self.is_flat & (np.arange(len(self.is_flat)) != j)) or peak).chart
                rise = max(surface.value(chart.theta) - self.value, 0.0)
                known[distance] = chart, float(reporting.values(chart.theta)[j]), np.sqrt(rise) - quantile
            return known[distance][2]

        inner, outer = 0.0, quantile
        while unit and excess(outer) < 0:
            if abs(known[outer][1] - known[inner][1]) < tolerances.UNIDENTIFIED * (outer - inner) * abs(unit):
                return known[outer][1]
            if outer > 1 / tolerances.HALF_DIGITS:
                return float(np.copysign(np.inf, unit))
            inner, outer = outer, outer * min(1.2 * quantile / max(quantile + excess(outer), tolerances.EPS), 8.0)
        if not unit:
            return estimate
        excess(distance := scipy.optimize.brentq(excess, inner, outer, xtol=1e-7, rtol=1e-7))
        return known[distance][1]


def _with_exact_ridges(surface: Surface, chart: Chart, local: Quadratic) -> Quadratic:
    """Along a ridge, differences leave noise. The average information of a linear Ω is exactly singular there."""
    if not surface.reader.is_linear or surface.is_rough(chart.directions):
        return local
    values, vectors = np.linalg.eigh(surface.average(chart.theta, chart.directions).hessian)
    is_level = np.abs(local.hessian @ vectors).max(axis=0) < tolerances.WEAKLY_IDENTIFIED
    ridges = vectors[:, is_level & (values < tolerances.FLAT * values[-1])]
    off = np.eye(len(values)) - ridges @ ridges.T
    return local._replace(hessian=off @ local.hessian @ off)


def _bread_changes(chart: Chart, local: Quadratic, root: Array) -> Array:
    assert local.grams is not None
    directions, grams = chart.directions[chart.free], local.grams[:, :-1, :-1]
    lengths, bread = np.abs(directions).max(axis=1, keepdims=True), np.linalg.inv(grams[-1])
    steps = np.linalg.solve(directions / lengths, root[chart.free] / lengths)
    return -bread @ np.tensordot(steps.T, grams[:-1], 1) @ bread


@dataclass(frozen=True, eq=False)
class _Held(Surface):
    """The deviance plus a spring that pulls one reported parameter to `target`.

    Wherever the parameter ends, the others are at their best for it. So each minimum is a point of the profile, even
    for an entry of a matrix, which no bound could hold.
    """

    reporting: Reporting
    position: int
    target: float
    slack: float
    chart: Chart

    def _stretch(self, theta: Array) -> float:
        return float(self.reporting.values(theta)[self.position] - self.target) / self.slack

    def _plain(self) -> Surface:
        return Surface(self.reader, self.deviance)

    def values(self, points: Array) -> Array:
        return self._plain().values(points) + np.square([self._stretch(point) for point in points])

    def _pulled(self, local: Quadratic, point: Array, directions: Array) -> Quadratic:
        slopes = self.reporting.jacobian(replace(self.chart, theta=point))[self.position] @ directions / self.slack
        stretch = self._stretch(point)
        hessian = local.hessian + 2 * np.outer(slopes, slopes)
        return Quadratic(local.value + stretch**2, local.gradient + 2 * stretch * slopes, hessian)

    def observed(self, point: Array, directions: Array, order: int = 1, inner: int = 1) -> Quadratic:
        return self._pulled(self._plain().observed(point, directions, order, inner), point, directions)

    def average(self, point: Array, directions: Array, order: int = 2) -> Quadratic:
        return self._pulled(self._plain().average(point, directions, order), point, directions)
