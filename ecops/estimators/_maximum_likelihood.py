"""Maximum likelihood over any covariance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._checks import finite_array, flag
from ecops._numerics import Array, StructureError
from ecops._progress import progress
from ecops._warnings import InferenceWarning, warn
from ecops.covariance import KeptData, Reduction
from ecops.estimators._data import Data
from ecops.estimators._deviance import Deviance, warn_unconverged
from ecops.estimators._estimate import Estimate
from ecops.estimators._regression import Columns, regress
from ecops.estimators.search import Minimum, ParameterSearch


class _Reading(NamedTuple):
    gram: Array
    reduction: Reduction
    found: tuple[ParameterSearch, Minimum] | None = None


@progress("maximum likelihood")
def maximum_likelihood(
    y: ArrayLike,
    X: Any,
    covariance: Callable[[Array], Any],
    start: ArrayLike,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    reml: bool = False,
) -> Estimate:
    """Maximise ℓ(β, θ), where −2ℓ = n·log 2π + log|Ω(θ)| + r′Ω(θ)⁻¹r; REML has n − k for n, and adds log|X′Ω⁻¹X|.

    `start` is brought to the right order of magnitude, and Newton's method climbs from there to the nearest maximum.
    With p parameters, a step takes p² + p + 1 evaluations, each one factorisation and one pass over the rows, or one
    `Reduction.at` if `covariance` is a `Family`.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank.
        covariance: A function from the array θ to the operator Ω(θ), or a `Family`. A θ at which it raises
            `ValueError`, or gives an Ω that is not positive definite, is avoided.
        start: The first θ.
        bounds: A (low, high) pair for each parameter; None is no bound. Give a variance (0, None), or it may
            end below zero, where `covariance` allows that.
        reml: Whether to maximise the restricted likelihood.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> y, X = [1.0, 2.0, 6.0], [1.0, 1.0, 1.0]
        >>> fit = ecops.maximum_likelihood(y, X, lambda theta: theta[0] * Identity(3), start=[1.0])
        >>> fit.params.round(4), fit.theta.round(4)
        (array([3.]), array([4.6667]))
    """
    data, theta = Data(y, X), np.atleast_1d(finite_array("start", start, [0, 1]))
    if not callable(covariance) or isinstance(covariance, LinearOperator):
        raise TypeError("covariance must be a function from theta to an operator; for a known covariance, use gls")
    low, high = _bounds(bounds, theta)
    likelihood = Deviance(data.n_obs, data.k, flag("reml", reml), profile=False)
    reduce = getattr(covariance, "reduce", partial(KeptData, covariance))

    def at_start(H: Any) -> _Reading:
        reduction = reduce(H)
        try:
            return _Reading(reduction.at(theta.copy())[0], reduction)
        except LinAlgError as error:
            raise LinAlgError(f"start={theta.tolist()} gives no covariance: {error}") from None

    def deviance(reduction: Reduction, point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(likelihood.value(*reduction.at(point.copy())))
        except StructureError:
            raise
        except (ValueError, ArithmeticError):
            return np.inf
        return value if np.isfinite(value) else np.inf

    def at_maximum(columns: Columns) -> _Reading:
        """Columns that are well conditioned at the start may need another reading at the maximum."""
        nonlocal theta
        reduction = first.reading.reduction if columns is first.columns else reduce(columns.of(data.H))
        search = ParameterSearch(partial(deviance, reduction), theta, low, high, likelihood.noise)
        theta = (minimum := search.lowest()).x
        return _Reading(reduction.at(theta.copy())[0], reduction, (search, minimum))

    first = data.regress(at_start)
    if first.is_exact:
        raise ValueError("X fits y exactly, so the likelihood has no maximum")
    fit = regress(at_maximum, first.columns, 0.0)
    search, (_, value, converged) = fit.reading.found
    if not converged:
        warn_unconverged()
    try:
        theta_cov = search.inverse_information(theta)
    except LinAlgError:
        theta_cov = np.full((len(theta), len(theta)), np.nan)
        if converged:
            warn("the likelihood is flat in some direction of theta, so theta_cov is NaN", InferenceWarning)
    cov, resid = fit.covariance(fit.bread), data.resid(fit.params)
    return Estimate(fit.params, cov, resid, data.n_obs - data.k, -value / 2, theta, theta_cov, converged)


def _bounds(bounds: Any, start: Array) -> tuple[Array, Array]:
    if not len(start):
        raise ValueError("start has no parameters; for a known covariance, use gls")
    pairs: list[Any] = [(None, None)] * len(start) if bounds is None else list(bounds)
    if len(pairs) != len(start) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds needs one (low, high) pair for each of the {len(start)} parameters, not {bounds!r}")
    low, high = np.array([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs], dtype=float).T
    for j in np.flatnonzero(~((low <= start) & (start <= high))):
        raise ValueError(f"start[{j}] is {start[j]}, outside its bounds ({low[j]}, {high[j]})")
    return low, high
