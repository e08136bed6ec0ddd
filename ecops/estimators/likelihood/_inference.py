"""What the likelihood says about θ at its maximum: standard errors, intervals, and what is not identified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ecops._numerics import Array, Mask, if_picklable, thresholds, tolerances
from ecops._warnings import ConvergenceWarning, InferenceWarning, warn
from ecops.covariance import Space
from ecops.estimators.likelihood._deviance import Derivatives, Deviance
from ecops.estimators.likelihood._optimiser import LocalMaximum, loose_axes, off_plateau, optimise
from ecops.estimators.likelihood._parametrisation import Centring, Point


def warn_unconverged() -> None:
    warn("the optimiser stopped short of the likelihood's maximum, so `converged` is false", ConvergenceWarning)


class Reporting(NamedTuple):
    """The parameters as a table shows them: `values` gives one for each entry of θ."""

    labels: list[str]
    is_variance: Mask
    is_correlation: Mask
    values: Callable[[Array], Array] = np.array

    @classmethod
    def of(cls, space: Space, values: Callable[[Array], Array] = np.array) -> Reporting:
        is_variance = space.is_variance & (~space.in_matrix | (space.low == 0))
        return cls(space.labels, is_variance, space.is_correlation, values)

    def jacobian(self, space: Space, theta: Array) -> Array:
        if self.values is np.array:
            return np.eye(len(theta))
        if isinstance(self.values, Centring):
            return self.values.jacobian(theta)
        steps = tolerances.DIFFERENCE_STEP / 8 * np.where(space.is_variance, np.abs(theta).max(), 1.0)
        rises = [self.values(theta + step) - self.values(theta - step) for step in np.diag(steps)]
        return np.transpose(rises) / (2 * steps)


@dataclass(frozen=True, eq=False)
class Maximum:
    """θ̂ with the inverse of the observed information, over the directions in which θ is free to move.

    Attributes:
        deviance: None once it has been pickled without its covariance function.
        root: R, for which RR′ is that inverse.
        is_flat: The parameters that the likelihood does not determine.
        grams: The derivatives of G = H′Ω⁻¹H along the columns of `root`, and then G, for the H that was read.
        centring: What takes the coordinates of all these to θ, if they are not θ itself.
    """

    deviance: Deviance | None
    found: LocalMaximum
    root: Array
    is_flat: Mask
    grams: Array
    centring: Centring | None = None

    @classmethod
    def at(cls, deviance: Deviance, found: LocalMaximum, may_move: bool = True) -> Maximum:
        """If `may_move`, a point that proves to be a saddle is left for a maximum."""
        point, size, k = found.point, len(found.theta), deviance.k
        is_fine = found.is_weak or deviance.is_rough(point.directions)
        order = 2 if is_fine or deviance.affords(10) else 1
        # In a process that many rows determine, the deviance is so nearly quadratic that a first difference will do.
        is_quadratic = deviance.evaluator.is_differenced is not None and deviance.n_obs > 10 * thresholds.SUBSAMPLE_ROWS
        inner = 2 if found.is_weak or (is_fine and not is_quadratic) else 1
        try:
            with np.errstate(all="ignore"):
                derivatives = deviance.observed(point.theta, point.directions, order, inner)
                local = point.expansion(_with_ridges(deviance, point, derivatives) if found.is_weak else derivatives)
                loose, (down, up) = loose_axes(local), local.point.room
                curvatures, vectors = np.linalg.eigh(local.hessian[loose][:, loose])
        except (ValueError, ArithmeticError):  # no free parameter, or no room for differences
            root, grams = np.full((size, 1), np.nan), np.full((1 + point.space.is_free.any(), k + 1, k + 1), np.nan)
            return cls(deviance, found, root, np.zeros(size, bool), grams)
        inside = loose & (down < 0) & (up > 0)
        values, axes = np.linalg.eigh(local.hessian[inside][:, inside])
        if (is_saddle := values.min(initial=0.0) < -tolerances.WEAKLY_IDENTIFIED) and found.converged and may_move:
            return cls.at(deviance, optimise(deviance, point, by_newton=True), may_move=False)
        least = tolerances.UNIDENTIFIED * (100 if deviance.is_rough(point.directions) else 1)
        is_flat = np.zeros(size, dtype=bool)
        is_flat[loose] = (vectors[:, np.abs(curvatures) < least] ** 2).sum(axis=1) > tolerances.NEAR_ZERO
        is_flat[inside] |= (axes[:, values < least] ** 2).sum(axis=1) > tolerances.NEAR_ZERO
        for at in point.space.matrices:
            is_flat[at] = is_flat[at].any()
        root = local.point.axes[:, inside] @ axes[:, values >= least] * np.sqrt(2 / values[values >= least])
        found = found._replace(point=local.point, converged=found.converged and not is_saddle)
        return cls(deviance, found, root, is_flat, _along_root(point, derivatives, root))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"deviance": if_picklable(self.deviance), "is_reml": self.is_reml}

    def __deepcopy__(self, memo: Any) -> Maximum:
        return self

    @property
    def point(self) -> Point:
        return self.found.point

    @property
    def converged(self) -> bool:
        return bool(self.found.converged)

    @property
    def n_parameters(self) -> int:
        return int(self.point.space.is_free.sum())

    @cached_property
    def is_reml(self) -> bool:
        return self.deviance is not None and self.deviance.reml

    @property
    def reporting(self) -> Reporting:
        return Reporting.of(self.point.space, self.centring or np.array)

    @property
    def theta(self) -> Array:
        return self.reporting.values(self.point.theta)

    @property
    def has_no_error(self) -> Mask:
        return self.is_flat | self.point.on_boundary

    @property
    def theta_cov(self) -> Array:
        root = self.reporting.jacobian(self.point.space, self.point.theta) @ self.root
        return np.where(self.has_no_error[:, None] | self.has_no_error, np.nan, root @ root.T)

    @property
    def bread_changes(self) -> Array:
        """The derivatives of (X′Ω⁻¹X)⁻¹ along the columns of `root`."""
        bread = np.linalg.inv(self.grams[-1, :-1, :-1])
        return -bread @ self.grams[:-1, :-1, :-1] @ bread

    @property
    def variance_from_theta(self) -> Array:
        """B·Cov(θ̂)·B′, where B is the derivative in θ of the GLS coefficients.

        With (X′Ω⁻¹X)⁻¹, it makes their block of the inverse of the joint observed information.
        """
        gram, bread = self.grams[-1], np.linalg.inv(self.grams[-1, :-1, :-1])
        slopes = self.grams[:-1, :-1] @ np.append(-bread @ gram[:-1, -1], 1.0) @ bread
        return slopes.T @ slopes

    @property
    def at_boundary(self) -> list[str]:
        """A singular matrix is listed by its name. A parameter that its bounds fix is not listed."""
        space, found = self.point.space, self.point.on_boundary & self.point.space.is_free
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
        point, quantile = self.point, scipy.special.ndtri((1 + level) / 2)
        estimates, jacobian = reporting.values(point.theta), reporting.jacobian(point.space, point.theta)
        errors = np.where(self.has_no_error, np.nan, np.hypot.reduce(jacobian @ self.root, axis=1, initial=0.0))
        if profile:
            units = np.where(errors > 0, errors, np.linalg.norm(jacobian @ point.axes, axis=1))
            ends = [[self._end(reporting, j, side, quantile) for side in (-unit, unit)] for j, unit in enumerate(units)]
            return np.column_stack([estimates, errors, ends])
        centres, margins = estimates[:, None], np.outer(errors, [-quantile, quantile])
        with np.errstate(all="ignore"):
            by_log = centres * np.exp(margins / centres)
            by_fisher = np.tanh(np.arctanh(centres) + margins / (1 - centres**2))
        kinds = [reporting.is_variance[:, None] & (centres > 0), reporting.is_correlation[:, None]]
        return np.column_stack([estimates, errors, np.select(kinds, [by_log, by_fisher], centres + margins)])

    def _end(self, reporting: Reporting, j: int, unit: float, quantile: float) -> float:
        """Where the profile deviance has risen by `quantile`², on the side of `unit`; or the bound that comes first."""
        if (deviance := self.deviance) is None:
            raise ValueError("profile intervals need the covariance function, which could not be pickled with this fit")
        if self.is_flat[j] and not self.point.space.is_free[j]:
            return np.nan
        estimate, other_flat = float(reporting.values(self.point.theta)[j]), self.is_flat.copy()
        other_flat[j] = False
        known = {0.0: (self.point, estimate, -quantile)}

        def excess(distance: float) -> float:
            if distance not in known:
                start = known[max(nearer for nearer in known if nearer < distance)][0]
                pulled = _Pulled(
                    **vars(deviance),
                    plain=deviance,
                    stretch=lambda theta: 10 * ((reporting.values(theta)[j] - estimate) / unit - distance),
                    pull=lambda theta: 10 * reporting.jacobian(start.space, theta)[j] / unit,
                )
                found = optimise(pulled, start)
                point = (off_plateau(pulled, found, other_flat) or found).point
                rise = max(deviance.value(point.theta) - self.found.deviance, 0.0)
                known[distance] = point, float(reporting.values(point.theta)[j]), np.sqrt(rise) - quantile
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


def _with_ridges(deviance: Deviance, point: Point, local: Derivatives) -> Derivatives:
    """Along a ridge, differences leave noise. The average information of a linear Ω is exactly singular there.

    Such a ridge has the same direction at every θ. It is sought a little way inside, as it may end near σ² = 0, where
    the information has few digits.
    """
    if not deviance.evaluator.is_linear or deviance.is_rough(point.directions):
        return local
    inside = point.theta + point.directions.sum(axis=1) / 2
    values, vectors = np.linalg.eigh(deviance.average(inside, point.directions).hessian)
    is_level = np.abs(local.hessian @ vectors).max(axis=0) < tolerances.WEAKLY_IDENTIFIED
    ridges = vectors[:, is_level & (values < tolerances.FLAT * values[-1])]
    off = np.eye(len(values)) - ridges @ ridges.T
    return local._replace(hessian=off @ local.hessian @ off)


def _along_root(point: Point, local: Derivatives, root: Array) -> Array:
    """Its `grams`, with the derivatives along the columns of `root`."""
    assert local.grams is not None
    free = point.space.is_free
    lengths = np.abs(point.directions[free]).max(axis=1, keepdims=True)
    steps = np.linalg.solve(point.directions[free] / lengths, root[free] / lengths)
    return np.concatenate([np.tensordot(steps.T, local.grams[:-1], 1), local.grams[-1:]])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pulled(Deviance):
    """The `plain` deviance plus a spring: the square of a `stretch` of θ, whose gradient is `pull`.

    Wherever its parameter ends, the others are at their best for it. So each minimum is a point of the profile, even
    for an entry of a matrix, which no bound could hold.
    """

    plain: Deviance
    stretch: Callable[[Array], float]
    pull: Callable[[Array], Array]

    def values(self, thetas: Array) -> Array:
        return self.plain.values(thetas) + np.square([self.stretch(theta) for theta in thetas])

    def observed(self, theta: Array, directions: Array, order: int = 1, inner: int = 1) -> Derivatives:
        return self._with_spring(self.plain.observed(theta, directions, order, inner), theta, directions)

    def average(self, theta: Array, directions: Array, order: int = 2) -> Derivatives:
        return self._with_spring(self.plain.average(theta, directions, order), theta, directions)

    def _with_spring(self, local: Derivatives, theta: Array, directions: Array) -> Derivatives:
        stretch, slopes = self.stretch(theta), self.pull(theta) @ directions
        hessian = local.hessian + 2 * np.outer(slopes, slopes)
        return Derivatives(local.value + stretch**2, local.gradient + 2 * stretch * slopes, hessian)
