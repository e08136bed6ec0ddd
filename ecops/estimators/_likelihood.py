"""The likelihood of a linear model with any covariance Ω(θ)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._checks import choice, finite_array, flag
from ecops._numerics import Array, Mask, small, tolerances
from ecops._warnings import ConvergenceWarning, warn
from ecops.covariance import ErrorComponentsFamily, NamedFamily, Space
from ecops.estimators._deviance import Deviance, warn_unconverged
from ecops.estimators._regression import Columns, Data, Regression, regress
from ecops.estimators.likelihood import FunctionReader, Loadings, Reader, Surface
from ecops.estimators.search import Centring, Chart, ErrorComponents, Maximum, maximise, near
from ecops.operators import CrossProducts, Operator, as_operator, parts_of

Bounds = Sequence[tuple[float | None, float | None]] | None


class Reading(NamedTuple):
    gram: Array
    logdet: float
    reader: Reader
    maximum: Maximum | None = None


class Likelihood:
    """ℓ(θ) for y = Xβ + u with Cov(u) = Ω(θ), and β at its best.

    −2ℓ = n·log 2π + log|Ω| + r′Ω⁻¹r for the GLS residual r. REML has n − k for n, and adds log|X′Ω⁻¹X|.

    Where Ω is σ²I plus terms U·C·U′ whose U stay the same, the rows are read once, and each θ then costs one factor of
    the Schur complement. Any other Ω takes a few passes over the rows for each θ. Nothing has to be declared.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank.
        covariance: A function from the array θ to the operator Ω(θ), or a `Family`.
        reml: Whether it is the restricted likelihood.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> likelihood = ecops.Likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], lambda theta: theta[0] * Identity(3))
        >>> round(likelihood.value([2.0]), 4), likelihood.score([2.0]).round(4), likelihood.information([2.0]).round(4)
        (-7.2965, array([1.]), array([[1.375]]))
    """

    def __init__(self, y: ArrayLike, X: Any, covariance: Callable[[Array], Any], reml: bool = False) -> None:
        self._data: Data | None = Data(y, X)
        if not callable(covariance) or isinstance(covariance, LinearOperator):
            raise TypeError("covariance must be a function from theta to an operator; for a known covariance, use gls")
        self._covariance = covariance
        self._deviance = Deviance(self._data.n_obs, self._data.k, flag("reml", reml), profile=False)
        is_known = isinstance(covariance, NamedFamily) or type(covariance) is ErrorComponentsFamily  # not a subclass
        self._space: Space | None = vars(covariance)["_space"] if is_known else None
        self._components: ErrorComponents | None = None
        self._last: tuple[Columns, Reader] | None = None

    @classmethod
    def of(cls, sums: CrossProducts, reml: bool = False, loadings: Sequence[Any] | None = None) -> Likelihood:
        """That of Ω = σ²B + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′, from the cross-products of H = [X, y], which may be those of summed parts.

        θ is σ², and then the lower triangle of each Σⱼ by rows. No rows are read. This is the likelihood and the
        search of `random_effects`, `random_coefficients` and `mixed`.

        Args:
            sums: The cross-products.
            reml: Whether it is the restricted likelihood.
            loadings: For each effect None, or a list of q × r matrices Fₛ. Then Σⱼ = Σₛ FₛΣⱼₛFₛ′, and θ has the lower
                triangle of each Σⱼₛ. The columns of the identity, one at a time, give independent slopes.
        """
        if not isinstance(sums, CrossProducts):
            raise TypeError(f"sums must be CrossProducts, not {type(sums).__name__}")
        self, model = (
            cls.__new__(cls),
            ErrorComponents(sums, flag("reml", reml), None, _checked_loadings(loadings, sums)),
        )
        self._components = model
        self._data, self._deviance, self._space = None, model.surface.deviance, model.space
        self._last = Columns.all(self._deviance.k), model.surface.reader
        return self

    def value(self, theta: Any) -> float:
        """ℓ(θ). θ is flat, or a dict by name for a `family`. Raises `ValueError` if it gives no covariance."""
        reading = self._regression(self._checked("theta", theta)).reading
        return -float(self._deviance.value(reading.gram, reading.logdet)) / 2

    def score(self, theta: Any) -> Array:
        """∂ℓ/∂θⱼ = −½tr((Π − aa′)Ω̇ⱼ), where a = Ω⁻¹r, and Π is Ω⁻¹, or for REML P = Ω⁻¹ − Ω⁻¹X(X′Ω⁻¹X)⁻¹X′Ω⁻¹.

        It takes one factorisation. Ω̇ⱼ comes from calls of the function at nearby θ, and is exact if Ω is linear in θⱼ;
        otherwise it has about ten digits. On a boundary, the derivative is that from inside.
        """
        surface, chart = self._near(theta)
        gradient = surface.gradients(chart.theta[None], surface.differences(chart.directions, 4))[0, 1:]
        return -np.linalg.solve(chart.directions.T, gradient) / 2

    def information(self, theta: Any, kind: str = "observed") -> Array:
        """The information about θ.

        Args:
            theta: As for `value`.
            kind: `"observed"` is −∂²ℓ/∂θ∂θ′, from differences of the score, to about seven digits. `"expected"` is
                ½tr(ΠΩ̇ᵢΠΩ̇ⱼ). `"average"` is ½(Ω̇ᵢa)′P(Ω̇ⱼa), which costs about as much as the score.
        """
        choice("kind", kind, ["observed", "expected", "average"])
        surface, chart = self._near(theta)
        point, directions = chart.theta, chart.directions
        declared = chart if self._space else chart.on(Space.plain(point))
        if kind == "observed" and (centred := _centred(surface, declared)) is not None:
            surface, centring = centred
            directions = _suited(surface, Chart.at(centring.own_space, point)).directions
            local, inverse = surface.observed(point, directions, 4, 4), np.linalg.inv(directions)
            to_own = np.linalg.inv(centring.jacobian(point))
            hessian = inverse.T @ local.hessian @ inverse - centring.curvature(local.gradient @ inverse @ to_own)
            return small.symmetrised(to_own.T @ hessian @ to_own) / 2
        if kind == "observed":
            hessian = surface.observed(point, directions, order=4, inner=4).hessian
        else:
            hessian = (
                surface.average(point, directions, 4).hessian
                if kind == "average"
                else surface.expected(point, directions)
            )
        inverse = np.linalg.inv(directions)
        return small.symmetrised(inverse.T @ hessian @ inverse) / 2

    def maximise(self, start: ArrayLike | Mapping[str, Any] | None = None, bounds: Bounds = None) -> Array:
        """θ̂, as `maximum_likelihood` finds it, and with its warnings."""
        if self._components is None or start is not None or bounds is not None:
            return self._maximum(start, bounds).reading.maximum.theta
        peak, surface = self._components.highest(), self._components.surface
        chart = peak.chart.scaled(surface.deviance.best_scale(surface.reader.at(peak.theta[None])[0][0]))
        if not peak.converged:
            warn_unconverged()
        elif peak.is_weak:
            Maximum.at(surface, peak._replace(chart=chart), may_climb=False).warn_if_flat(chart.space.labels)
        return chart.theta

    def _checked(self, name: str, theta: Any) -> Array:
        if self._space is not None:
            return self._space.checked(name, theta)
        if isinstance(theta, Mapping):
            raise TypeError(f"{name} is a dict, but these parameters have no names; declare them with ecops.family")
        flat = np.atleast_1d(finite_array(name, theta, [0, 1]))
        if not len(flat):
            raise ValueError(f"{name} has no parameters; for a known covariance, use gls")
        return flat

    def _omega(self, theta: Array) -> Operator:
        return as_operator(self._covariance(theta.copy()))

    def _reader(self, columns: Columns) -> Reader:
        if (last := self._last) is None or not np.array_equal(last[0].change, columns.change):
            assert self._data is not None
            function = self._covariance.unchecked if isinstance(self._covariance, NamedFamily) else self._covariance
            self._last = last = columns, FunctionReader(function, columns.of(self._data.H))
        return last[1]

    def _read(self, columns: Columns, theta: Array) -> Reading:
        (gram,), (logdet,) = (reader := self._reader(columns)).at(theta[None])
        return Reading(gram, float(logdet), reader)

    def _regression(self, theta: Array) -> Regression:
        """GLS, on columns that are well conditioned at θ."""
        columns = Columns.all(self._deviance.k) if self._last is None else self._last[0]
        if self._data is None:
            return Regression(columns, self._read(columns, theta), np.zeros(self._deviance.k + 1))
        fit = self._data.regress_columns(
            lambda own: self._read(own, theta), columns, None if self._last is None else 0.0
        )
        if fit.is_exact:
            raise ValueError("X fits y exactly, so the likelihood has no maximum")
        return fit

    def _near(self, given: Any) -> tuple[Surface, Chart]:
        theta = self._checked("theta", given)
        surface = Surface(self._regression(theta).reading.reader, self._deviance)
        space = self._space or replace(Space.plain(theta), is_variance=theta >= 0)
        chart = Chart.at(replace(space, low=np.minimum(space.low, theta), high=np.maximum(space.high, theta)), theta)
        return surface, _suited(surface, chart)

    def _start(self, start: Any, bounds: Bounds) -> tuple[Space, Array, Mask]:
        if start is None and self._space is None:
            raise TypeError("a plain function needs a start; or name its parameters with ecops.family")
        start = start if self._space is None else self._space.named(start)
        if self._space is not None and (start is None or isinstance(start, Mapping)):
            space = self._space.within(bounds)
            theta, given = space.partly("start", start or {})
        else:
            theta = self._checked("start", start)
            space, given = (self._space or Space.plain(theta)).within(bounds), np.ones(len(theta), dtype=bool)
        theta = np.where(
            space.is_correlation, theta.clip(-tolerances.HIGHEST_CORRELATION, tolerances.HIGHEST_CORRELATION), theta
        )
        for j in np.flatnonzero(~((space.low <= theta) & (theta <= space.high))):
            raise ValueError(f"start[{j}] is {theta[j]}, outside its bounds ({space.low[j]}, {space.high[j]})")
        return replace(space, start=theta), theta, given

    def _fits_rounding(self, theta: Array) -> bool:
        """Whether errors as small as the rounding of y would count in r′Ω⁻¹r."""
        if self._data is None:
            return False
        omega, y, least = self._omega(theta), self._data.y, tolerances.NEAR_ZERO
        if len(y) * (tolerances.EPS * np.abs(y).max()) ** 2 < least * np.min(parts_of(omega).diagonal):
            return False
        errors = tolerances.EPS * y * np.random.default_rng(0).standard_normal(len(y))
        return bool(errors @ (omega.inv() @ errors) > least)

    def _search(self, surface: Surface, space: Space, theta: Array, given: Mask) -> Maximum:
        model = None if space.is_variance.all() else near(surface, Chart.at(space, theta), by_average=True)
        if model is None or (centred := _centred(surface, model.chart)) is None:
            return maximise(surface, space, theta, given, self._fits_rounding)
        own, centring = centred
        maximum = maximise(own, centring.own_space, theta, given, lambda point: self._fits_rounding(centring(point)))
        own.reader.forget()
        if not maximum.converged:  # a bound that centring has made slanted may be in the way
            bounded = maximise(surface, space, theta, given, self._fits_rounding)
            if bounded.chart.on_boundary[centring.slopes.any(axis=1)].any():
                return bounded
        return replace(maximum, centring=centring)

    def _maximum(self, start: Any, bounds: Bounds) -> Regression:
        space, theta, given = self._start(start, bounds)

        def at_maximum(columns: Columns) -> Reading:
            """Columns that are well conditioned at the start may need another reading at the maximum."""
            nonlocal theta, given
            surface = Surface(self._reader(columns), self._deviance)
            maximum = self._search(surface, space, theta, given)
            theta, given = maximum.theta, given | True
            return self._read(columns, theta)._replace(maximum=maximum)

        try:
            columns = self._regression(theta).columns
        except LinAlgError as error:
            if str(error).startswith("X is singular"):
                raise
            advice = "" if given.all() else "; that is the default, so give a start of your own"
            raise LinAlgError(f"start={theta.tolist()} gives no covariance: {error}{advice}") from None
        if self._data is None:
            fit = Regression(columns, at_maximum(columns), np.zeros(self._deviance.k + 1))
        else:
            fit = regress(at_maximum, columns, 0.0)
        if fit.reading.maximum.converged and self._fits_rounding(theta):
            fit.reading = fit.reading._replace(maximum=replace(fit.reading.maximum, converged=False))
            warn(
                "the likelihood has no maximum, so `converged` is false: part of y is fitted exactly, and a variance "
                "has fallen to the rounding of y",
                ConvergenceWarning,
            )
        elif not fit.reading.maximum.converged:
            warn_unconverged()
        fit.reading.maximum.warn_if_flat(space.labels)
        fit.reading.reader.forget()
        return fit


def _suited(surface: Surface, chart: Chart) -> Chart:
    """The same point, with axes about one standard error long."""
    model = near(surface, chart, by_average=True)
    if model is not None and model.hessian.diagonal().min() < tolerances.WEAKLY_IDENTIFIED:
        model = near(surface, model.chart, by_average=False)  # Ω may change in the second order alone
    if model is None:
        point = chart.theta.tolist()
        raise ValueError(f"the covariance refuses points on both sides of {point}, so it has no derivative")
    return model.chart


def _centred(surface: Surface, chart: Chart) -> tuple[Surface, Centring] | None:
    """The deviance in other coordinates, if some parameters are nearly collinear."""
    if not isinstance(surface.reader, FunctionReader) or (centring := Centring.at(surface, chart)) is None:
        return None
    return Surface(surface.reader.through(centring.apply), surface.deviance), centring


def _checked_loadings(loadings: Sequence[Any] | None, sums: CrossProducts) -> Loadings | None:
    if loadings is None:
        return None
    if not isinstance(loadings, list | tuple) or len(loadings) != len(sums.levels):
        raise ValueError(f"loadings must be a list with an entry for each of the {len(sums.levels)} effects")
    checked: list[list[Array] | None] = []
    for j, (own, effect) in enumerate(zip(loadings, sums.levels, strict=True)):
        if own is not None and (not isinstance(own, list | tuple) or not own):
            raise ValueError(f"loadings[{j}] must be None or a list of matrices, not {own!r:.60}")
        checked.append(own and [np.array(finite_array(f"each of loadings[{j}]", F, [2])) for F in own])
        for F in checked[-1] or ():
            if len(F) != effect.q or not 0 < small.orthonormalising(F).shape[1] == F.shape[1]:
                raise ValueError(f"each of loadings[{j}] must have {effect.q} rows, and independent columns")
    return checked
