"""The likelihood of a linear model with any covariance Ω(θ), and its maximum."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._checks import choice, finite_array, flag, real_array
from ecops._numerics import Array, Mask, small, thresholds, tolerances
from ecops._progress import progress
from ecops._warnings import ConvergenceWarning, warn
from ecops.covariance import ErrorComponentsFamily, NamedFamily, RowsWithErrors, Space, checked_symmetric
from ecops.estimators._estimate import Estimate, links_rows
from ecops.estimators._regression import Columns, Data, Regression, regress, with_full_rank
from ecops.estimators._samplers import jax_function, pytensor_op
from ecops.estimators.likelihood import (
    Centring,
    Density,
    Deviance,
    ErrorComponents,
    FittedComponents,
    FunctionEvaluator,
    Maximum,
    Point,
    TransformedEvaluator,
    Triple,
    checked_transform,
    expand,
    fits_rounding,
    maximise,
    warn_unconverged,
)
from ecops.operators import CrossProducts, Identity, Operator, Term, as_operator, parts_of, total

Bounds = Sequence[tuple[float | None, float | None]] | None


class _Reading(NamedTuple):
    """H′Ω⁻¹H and log|Ω| at one θ, which may be that of a `maximum`, and the deviance of those columns H."""

    gram: Array
    logdet: float
    deviance: Deviance
    maximum: Any = None

    @property
    def loglik(self) -> float:
        return -float(self.deviance.of(self.gram, self.logdet)) / 2


class Likelihood:
    """ℓ(θ) for y = Xβ + u with Cov(u) = Ω(θ), and β at its best.

    −2ℓ = n·log 2π + log|Ω| + r′Ω⁻¹r for the GLS residual r. REML has n − k for n, and adds log|X′Ω⁻¹X|.

    Where Ω is σ²I plus terms U·C·U′ whose U stay the same, the rows are read once, and each θ then costs one factor of
    the Schur complement. Any other Ω takes a few passes over the rows for each θ. Nothing has to be declared.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank. None is a model with no mean.
        covariance: A function from the array θ to the operator Ω(θ), or a `Family`.
        reml: Whether it is the restricted likelihood.
        transform: A function with the arguments of the covariance's function, which returns the operator A in
            A·y = Xβ + u. Then ℓ is that of A·y, plus log|det A|. Each new A takes a determinant, and a pass over
            the rows.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> likelihood = ecops.Likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], lambda theta: theta[0] * Identity(3))
        >>> round(likelihood.value([2.0]), 4), likelihood.score([2.0]).round(4), likelihood.information([2.0]).round(4)
        (-7.2965, array([1.]), array([[1.375]]))
    """

    _components: ErrorComponents
    _transform: Callable[[Array], Any] | None = None

    def __init__(
        self,
        y: ArrayLike,
        X: Any,
        covariance: Callable[[Array], Any],
        reml: bool = False,
        transform: Callable[..., Any] | None = None,
    ) -> None:
        self._data: Data | None = Data(y, np.empty((*np.shape(y)[:1], 0)) if X is None else X)
        if not callable(covariance) or isinstance(covariance, LinearOperator):
            raise TypeError("covariance must be a function from theta to an operator; for a known covariance, use gls")
        self._covariance, self._reml = covariance, flag("reml", reml)
        self._function = covariance.unchecked if isinstance(covariance, NamedFamily) else covariance
        is_known = isinstance(covariance, NamedFamily) or type(covariance) is ErrorComponentsFamily  # not a subclass
        self._space: Space | None = vars(covariance)["_space"] if is_known else None
        self._last: tuple[Columns, Deviance] | None = None
        if transform is not None:
            if not callable(transform) or isinstance(transform, LinearOperator):
                raise TypeError("transform must be a function of the parameters; for a known A, pass A @ y as y")
            is_named = isinstance(covariance, NamedFamily)
            self._transform = NamedFamily(transform, vars(covariance)["_space"]).unchecked if is_named else transform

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
        self = cls.__new__(cls)
        self._data, self._reml = None, flag("reml", reml)
        self._components = ErrorComponents(sums, _checked_loadings(loadings, sums.levels))
        self._space, deviance = self._components.space, self._components.deviance(self._reml)
        self._last = Columns.all(deviance.k), deviance
        return self

    def value(self, theta: Any) -> float:
        """ℓ(θ). θ is flat, or a dict by name for a `family`. Raises `ValueError` if it gives no covariance."""
        return self._at(self._checked("theta", theta)).loglik

    def score(self, theta: Any) -> Array:
        """∂ℓ/∂θⱼ = −½tr((Π − aa′)Ω̇ⱼ), where a = Ω⁻¹r, and Π is Ω⁻¹, or for REML P = Ω⁻¹ − Ω⁻¹X(X′Ω⁻¹X)⁻¹X′Ω⁻¹.

        It takes one factorisation. Ω̇ⱼ comes from calls of the function at nearby θ, and is exact if Ω is linear in θⱼ;
        otherwise it has about ten digits. On a boundary, the derivative is that from inside.
        """
        deviance, point = self._near(theta)
        gradient = deviance.slopes(point.theta[None], deviance.differences(point.directions, 4)).gradient[0]
        return -np.linalg.solve(point.directions.T, gradient) / 2

    def information(self, theta: Any, kind: str = "observed") -> Array:
        """The information about θ.

        Args:
            theta: As for `value`.
            kind: `"observed"` is −∂²ℓ/∂θ∂θ′, to about seven digits, or four in a process. `"expected"` is
                ½tr(ΠΩ̇ᵢΠΩ̇ⱼ). `"average"` is ½(Ω̇ᵢa)′P(Ω̇ⱼa), which costs about as much as the score.
        """
        choice("kind", kind, ["observed", "expected", "average"])
        deviance, point = self._near(theta)
        declared = point if self._space else point.on(Space.plain(point.theta))
        if (centring := Centring.at(deviance, declared) if kind == "observed" else None) is not None:
            deviance, space = centring.centred(deviance)
            point = _with_suited_axes(deviance, Point.at(space, point.theta))
        inverse = np.linalg.inv(point.directions)
        if kind == "expected":
            hessian = inverse.T @ deviance.expected(point.theta, point.directions) @ inverse
        elif kind == "average":
            hessian = inverse.T @ deviance.average(point.theta, point.directions, 4).hessian @ inverse
        else:
            local = deviance.observed(point.theta, point.directions, order=4, inner=4)
            hessian = inverse.T @ local.hessian @ inverse
            hessian = hessian if centring is None else centring.hessian_in_theta(local.gradient @ inverse, hessian)
        return small.symmetrised(hessian) / 2

    def explain(self, theta: Any) -> str:
        """In words: how often the rows are read near θ, how the derivatives are found, and the cost of a step."""
        theta = self._checked("theta", theta)
        return self._at(theta).deviance.evaluator.explain(theta)

    def derivatives(self, theta: Any) -> list[Operator]:
        """The operators Ω̇ⱼ = ∂Ω/∂θⱼ, from differences of the parts of Ω, with the accuracy that `score` describes."""
        data, (deviance, point) = self._rows("derivatives"), self._near(theta)
        differences = deviance.differences(point.directions, 4)
        *_, tangents = FunctionEvaluator(self._function, data.H).linearised(point.theta, differences)
        along = [change.formed(data.n_obs) for change in tangents]
        inverse = np.linalg.inv(point.directions)
        return [total([float(weights[i]) * along[i] for i in np.flatnonzero(weights)]) for weights in inverse.T]

    def with_response(self, y: ArrayLike) -> Likelihood:
        """The same model for another y, as in a bootstrap. It shares the plan by which the effects are eliminated."""
        other = Likelihood(y, self._rows("with_response").X, self._covariance, self._reml)
        other._transform = self._transform
        return other

    def logpdf(self, beta: Any, theta: Any) -> Triple:
        """log N(y; Xβ, Ω(θ)), its gradient in β, and its gradient in the flat θ.

        Where θ gives no covariance they are −inf and zeros, and `value` raises the reason. It costs one factorisation,
        as `value` does. The gradient in θ is exact if Ω is linear, and otherwise has about eight digits. β is given, so
        `reml` plays no part, and X may be collinear. With a `transform` it is still the density of y.

        Examples:
            >>> import ecops
            >>> from ecops.operators import Identity
            >>> likelihood = ecops.Likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], lambda theta: theta[0] * Identity(3))
            >>> value, in_beta, in_theta = likelihood.logpdf([2.0], [2.0])
            >>> round(value, 4), in_beta.round(4), in_theta.round(4)
            (-8.0465, array([1.5]), array([1.375]))
        """
        beta = np.atleast_1d(real_array("beta", () if beta is None else beta))
        if beta.shape != (self._density.k,):
            raise ValueError(f"beta has shape {beta.shape}, but X has {self._density.k} columns")
        nothing = -np.inf, np.zeros(len(beta)), np.zeros(self._size_of(theta))
        try:
            theta = self._checked("theta", theta)
        except ValueError:
            return nothing
        with np.errstate(all="ignore"):
            found = self._density.at(beta, theta, self._space.around(theta) if self._space else Space.plain(theta))
            if found is None and self._data is not None:
                self._check_operators(theta, self._data.n_obs)
        return found or nothing

    def to_jax(self) -> Callable[[Any, Any], Any]:
        """The value of `logpdf` as a JAX function of β and the flat θ, for `numpyro.factor`.

        It works under `jit`, `grad` and `vmap`, by calling back into Python, and has no second derivatives. Beyond
        100,000 rows, JAX must be in double precision. It needs the extra `jax`.
        """
        return jax_function(self.logpdf, (self._data or self._components.sums).n_obs)

    def to_pytensor(self) -> Any:
        """The value of `logpdf` as a PyTensor `Op` of β and the flat θ, for `pymc.Potential`.

        It has a gradient, and no second derivatives. It needs the extra `pymc`.
        """
        return pytensor_op(self.logpdf)

    def maximise(self, start: ArrayLike | Mapping[str, Any] | None = None, bounds: Bounds = None) -> Array:
        """θ̂, as `maximum_likelihood` finds it, and with its warnings."""
        if self._data is not None or start is not None or bounds is not None:
            return self._maximum(start, bounds).reading.maximum.theta
        fitted = self._fitted()
        fitted.warn(self._components.space.labels)
        return fitted.found.theta

    def _fitted(self, errors: RowsWithErrors | None = None) -> FittedComponents:
        """After `of`, the highest maximum with all that a model reports of it."""
        return FittedComponents(self._components, self._reml, errors)

    def _checked(self, name: str, theta: Any) -> Array:
        if self._space is not None:
            return self._space.checked(name, theta)
        if isinstance(theta, Mapping):
            raise TypeError(f"{name} is a dict, but these parameters have no names; declare them with ecops.family")
        flat = np.atleast_1d(finite_array(name, theta, [0, 1]))
        if not len(flat):
            raise ValueError(f"{name} has no parameters; for a known covariance, use gls")
        return flat

    def _size_of(self, theta: Any) -> int:
        """The length of the flat θ. It refuses a θ of the wrong form, whatever its values."""
        if (space := self._space) is None:
            return len(self._checked("theta", theta if isinstance(theta, Mapping) else np.zeros(np.shape(theta))))
        theta, size = space.named(theta), len(space.labels)
        if not (set(theta) == set(space.places) if isinstance(theta, Mapping) else np.shape(np.r_[theta]) == (size,)):
            raise ValueError(f"theta must have a value for each of {', '.join(space.labels)}, and no others")
        return size

    def _check_operators(self, theta: Array, n_obs: int) -> None:
        """A wrong shape or a lack of symmetry is a mistake in the model, and must not pass for a bad θ."""
        try:
            omega = self._omega(theta)
            A = Identity(n_obs) if self._transform is None else self._transform(theta.copy())
        except (ValueError, ArithmeticError):
            return
        checked_symmetric("covariance(theta)", omega, n_obs)
        checked_transform(A, n_obs)

    def _rows(self, method: str) -> Data:
        if self._data is None:
            raise ValueError(f"{method} needs the rows, and Likelihood.of has only their cross-products")
        return self._data

    @cached_property
    def _density(self) -> Density:
        """On columns that least squares finds well conditioned, so that they do not depend on the θ that came first."""
        if (data := self._data) is None:
            return Density(deviance := self._components.deviance(False), Columns.all(deviance.k))
        columns = regress(lambda columns: Identity(data.n_obs).gram(columns.of(data.H)), Columns.all(data.k)).columns
        return Density(self._deviance_of(columns), columns)

    def _omega(self, theta: Array) -> Operator:
        return as_operator(self._covariance(theta.copy()))

    def _deviance_of(self, columns: Columns) -> Deviance:
        assert self._data is not None
        H, y, A = columns.of(self._data.H), self._data.y, self._transform
        evaluator = FunctionEvaluator(self._function, H) if A is None else TransformedEvaluator(self._function, A, H, y)
        return Deviance(evaluator, len(y), len(columns.kept), self._reml)

    def _deviance(self, columns: Columns) -> Deviance:
        if (last := self._last) is None or last[0] is not columns:
            self._last = last = columns, self._deviance_of(columns)
        return last[1]

    def _regression(self, read: Callable[[Deviance], _Reading]) -> Regression:
        """GLS, on columns that are well conditioned at the θ that `read` takes. Cross-products cannot be read again."""
        if self._data is None:
            assert self._last is not None
            return Regression(self._last[0], read(self._last[1]), np.zeros(len(self._last[0].change)))
        first, lengths = (Columns.all(self._data.k), None) if self._last is None else (self._last[0], 0.0)
        fit = with_full_rank(regress(lambda columns: read(self._deviance(columns)), first, lengths))
        if fit.is_exact:
            raise ValueError("X fits y exactly, so the likelihood has no maximum")
        return fit

    def _at(self, theta: Array) -> _Reading:
        def read(deviance: Deviance) -> _Reading:
            with np.errstate(over="ignore"):
                gram, logdet = deviance.gram_and_logdet(theta)
            if not np.isfinite(gram).all():
                raise LinAlgError(f"at theta={theta.tolist()}, the covariance or the data are beyond floating point")
            return _Reading(gram, logdet, deviance)

        return self._regression(read).reading

    def _near(self, given: Any) -> tuple[Deviance, Point]:
        theta = self._checked("theta", given)
        deviance, space = self._at(theta).deviance, self._space or replace(Space.plain(theta), is_variance=theta >= 0)
        return deviance, _with_suited_axes(deviance, Point.at(space.around(theta), theta))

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
        if len(theta) > (most := thresholds.MOST_PARAMETERS):
            raise ValueError(
                f"the covariance has {len(theta):,} parameters, and the search takes up to {most:,}; "
                "for so many periods, use a process or a few factors in place of an unstructured matrix"
            )
        highest = np.where(space.is_correlation, tolerances.HIGHEST_CORRELATION, np.inf)
        theta = theta.clip(-highest, highest)
        for j in np.flatnonzero(~((space.low <= theta) & (theta <= space.high))):
            raise ValueError(f"start[{j}] is {theta[j]}, outside its bounds ({space.low[j]}, {space.high[j]})")
        return replace(space, start=theta), theta, given

    def _fits_rounding(self, theta: Array) -> bool:
        return self._data is not None and fits_rounding(self._omega(theta), self._data.y)

    def _maximum(self, start: Any, bounds: Bounds) -> Regression:
        space, theta, given = self._start(start, bounds)
        try:
            self._at(theta)
        except LinAlgError as error:
            if str(error).startswith("X is singular"):
                raise
            advice = "" if given.all() else "; that is the default, so give a start of your own"
            raise LinAlgError(f"start={theta.tolist()} gives no covariance: {error}{advice}") from None

        def at_maximum(deviance: Deviance) -> _Reading:
            """Columns that are well conditioned at the start may need another reading at the maximum."""
            nonlocal theta, given
            maximum = maximise(deviance, space, theta, given, self._fits_rounding)
            theta, given = maximum.theta, given | True
            return _Reading(*deviance.gram_and_logdet(theta), deviance, maximum)

        fit = self._regression(at_maximum)
        maximum = fit.reading.maximum
        if not maximum.converged:
            warn_unconverged()
        elif self._fits_rounding(theta):
            maximum = replace(maximum, found=maximum.found._replace(converged=False))
            fit.reading = fit.reading._replace(maximum=maximum)
            warn(
                "the likelihood has no maximum, so `converged` is false: part of y is fitted exactly, and a variance "
                "has fallen to the rounding of y",
                ConvergenceWarning,
            )
        maximum.warn_if_flat(space.labels)
        if self._transform is not None:
            fit.bread = fit.bread + maximum.variance_from_theta
        fit.reading.deviance.evaluator.forget()
        return fit


@progress("maximum likelihood")
def maximum_likelihood(
    y: ArrayLike,
    X: Any,
    covariance: Callable[[Array], Any],
    start: ArrayLike | Mapping[str, Any] | None = None,
    bounds: Bounds = None,
    reml: bool = False,
    transform: Callable[..., Any] | None = None,
) -> Estimate:
    """Maximise ℓ(β, θ), where −2ℓ = n·log 2π + log|Ω(θ)| + r′Ω(θ)⁻¹r; REML has n − k for n, and adds log|X′Ω⁻¹X|.

    With `start`, it goes from there to the nearest maximum; without, it seeks the highest. A step takes one
    factorisation of the `Likelihood`, and about ten steps are usual. A parameter may end exactly on its boundary, and
    `at_boundary` then names it. Parameters that are not identified bring an `InferenceWarning`.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank. None is a model with no mean.
        covariance: A `family`, or a function from the array θ to the operator Ω(θ). A θ at which it raises
            `ValueError`, or gives an Ω that is not positive definite, is avoided.
        start: The first θ, which a plain function needs. For a `family`, also a dict of some of its parameters; the
            others then start at their best for these.
        bounds: A (low, high) pair for each entry of θ; None is no bound. In a plain function, give a variance
            (0, None), or it may end below zero, where `covariance` allows that.
        reml: Whether to maximise the restricted likelihood.
        transform: A function with the arguments of the covariance's function, which returns the operator A in
            A·y = Xβ + u, such as I − ρW. Then ℓ has log|det A| added, `resid` is A·y − Xb, and `cov` allows for θ̂:
            it comes from the joint observed information.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> omega = ecops.family(noise=ecops.Variance())(lambda noise: noise * Identity(3))
        >>> fit = ecops.maximum_likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], omega)
        >>> fit.params.round(4), round(fit.parameters["noise"], 4)
        (array([3.]), 4.6667)
    """
    likelihood = Likelihood(y, X, covariance, reml, transform)
    fit, data = likelihood._maximum(start, bounds), likelihood._data
    assert data is not None
    maximum: Maximum = fit.reading.maximum
    omega = likelihood._omega(theta := maximum.theta)
    response = data.y if likelihood._transform is None else as_operator(likelihood._transform(theta.copy())) @ data.y
    vanished: Sequence[Term] = ()
    with suppress(ValueError):
        if maximum.at_boundary:
            inside = maximum.point.theta + tolerances.NEAR_ZERO * maximum.point.directions.sum(1)
            vanished = parts_of(likelihood._omega(maximum.reporting.values(inside))).terms
    return Estimate(
        fit.params,
        fit.covariance(fit.bread),
        response - data.X @ fit.params,
        data.n_obs - data.k,
        fit.reading.loglik,
        theta,
        maximum.theta_cov,
        maximum.converged,
        maximum.point.space.by_name(theta) or None,
        omega,
        maximum.at_boundary,
        maximum,
        fit.regressors,
        _has_effects=links_rows(omega),
        _X=data.X,
        _vanished=vanished,
        _is_transformed=transform is not None,
    )


def _with_suited_axes(deviance: Deviance, point: Point) -> Point:
    """The same point, with axes about one standard error long."""
    local = expand(deviance, point, by_average=True)
    if local is not None and local.hessian.diagonal().min() < tolerances.WEAKLY_IDENTIFIED:
        local = expand(deviance, local.point, by_average=False)  # Ω may change in the second order alone
    if local is None:
        theta = point.theta.tolist()
        raise ValueError(f"the covariance refuses points on both sides of {theta}, so it has no derivative")
    # Where a term has almost no variance, a standard error of its correlation reaches far beyond the pole at ±1.
    point, lengths = local.point, local.point.lengths.copy()
    of_process = False if deviance.evaluator.is_differenced is None else deviance.evaluator.is_differenced
    for j in np.flatnonzero((of_process | (np.abs(lengths) > point.sizes)) & ~point.space.in_matrix):
        outwards = point.axes[:, j] * np.copysign(1.0, point.theta[j])
        if deviance.value(point.theta + outwards) == np.inf:
            shares = min(point.sizes[j] / abs(lengths[j]), 1.0) / 2.0 ** np.arange(1, 12)
            inside = (share for share in shares if deviance.value(point.theta + share * outwards) < np.inf)
            lengths[j] *= min(4 * next(inside, 1.0), shares[0])
    return replace(point, lengths=lengths)


def _checked_loadings(loadings: Sequence[Any] | None, effects: Sequence[Any]) -> list[list[Array] | None] | None:
    if loadings is None:
        return None
    if not isinstance(loadings, list | tuple) or len(loadings) != len(effects):
        raise ValueError(f"loadings must be a list with an entry for each of the {len(effects)} effects")
    checked: list[list[Array] | None] = []
    for j, (given, effect) in enumerate(zip(loadings, effects, strict=True)):
        if given is not None and (not isinstance(given, list | tuple) or not given):
            raise ValueError(f"loadings[{j}] must be None or a list of matrices, not {given!r:.60}")
        checked.append(given and [np.array(finite_array(f"each of loadings[{j}]", F, [2])) for F in given])
        for F in checked[-1] or ():
            if len(F) != effect.q or not 0 < small.orthonormalising(F).shape[1] == F.shape[1]:
                raise ValueError(f"each of loadings[{j}] must have {effect.q} rows, and independent columns")
    return checked
