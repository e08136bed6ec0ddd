"""Weighted and generalised least squares."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import flag
from ecops._numerics import Array, StructureError, generic_vectors, small, tolerances
from ecops.covariance import checked_covariance, checked_symmetric
from ecops.estimators._estimate import Estimate, links_rows
from ecops.estimators._regression import Data, Regression, gaussian_deviance, singular
from ecops.operators import Diagonal, Identity, Operator, Projection, unscaled


def gls(y: ArrayLike, X: Any, omega: Any, scale: bool = False) -> Estimate:
    """Generalised least squares: b = (X′Ω⁻¹X)⁻¹X′Ω⁻¹y, with covariance (X′Ω⁻¹X)⁻¹.

    It costs one `omega.inv().gram` of [X, y], and another if X is ill-conditioned.

    Args:
        y: The response.
        X: The regressors: an array or an operator, of full column rank.
        omega: Ω, positive definite.
        scale: Whether Ω is known only up to a factor. The covariance is then multiplied by r′Ω⁻¹r/(n − k).

    Examples:
        >>> import ecops
        >>> from ecops.operators import Diagonal
        >>> ecops.gls([1.0, 4.0], [[1.0], [1.0]], Diagonal([1.0, 2.0])).params
        array([2.])
    """
    data, scale = Data(y, X, omega=omega), flag("scale", scale)
    omega = checked_covariance("omega", omega, data.n_obs)
    fit = _regression(data, omega.inv())
    df_resid, loglik = data.n_obs - data.k, None
    with suppress(StructureError):
        if not scale or fit.ssr > 0:
            loglik = -float(gaussian_deviance(fit.ssr, omega.logdet(), data.n_obs, profile=scale)) / 2
    cov = _scaled_covariance(fit, df_resid) if scale else fit.covariance(fit.bread)
    estimate = Estimate(fit.params, cov, data.resid(fit.params), df_resid, loglik, _has_effects=links_rows(omega))
    if not scale:
        return replace(estimate, omega=omega, _X=data.X)
    factor = fit.ssr / df_resid if df_resid > 0 else 0.0
    return replace(estimate, omega=factor * omega, _X=data.X, _scale=factor) if factor else estimate


def least_squares(y: ArrayLike, X: Any, weight: Any = None, df_resid: float | None = None) -> Estimate:
    """Minimise r′Ar for r = y − Xb: b = (X′AX)⁻¹X′Ay, with covariance (X′AX)⁻¹·r′Ar/`df_resid`.

    It costs one `weight.gram` of [X, y], and another if X is ill-conditioned. With the projector on instruments as A,
    b is that of 2SLS, but the covariance is not: use `gmm`.

    Args:
        y: The response.
        X: The regressors: an array or an operator. AX must have full column rank.
        weight: A, positive semidefinite: an operator such as `panel.within()`, a matrix, or a vector of row weights.
        df_resid: By default n − k, or for a `Projection` its rank less k.

    Examples:
        >>> import ecops
        >>> within = ecops.Panel([1, 1, 2, 2]).within()
        >>> ecops.least_squares([0.0, 2.0, 7.0, 11.0], [0.0, 1.0, 0.0, 1.0], weight=within).params.round(9)
        array([3.])
    """
    data = Data(y, X, weight=weight)
    A = _weight(weight, data.n_obs)
    shape = unscaled(A)[1]
    df_resid = data.checked_df(df_resid, shape.rank if isinstance(shape, Projection) else None)
    fit = _regression(data, A) if A._is_diagonal or isinstance(A, Projection) else _any_regression(data, A)
    cov = _scaled_covariance(fit, df_resid)
    return Estimate(fit.params, cov, data.resid(fit.params), df_resid, _has_effects=links_rows(A))


def _weight(weight: Any, n_obs: int) -> Operator:
    if weight is None:
        return Identity(n_obs)
    if not isinstance(weight, Operator) and np.ndim(weight) == 1:
        weight = Diagonal(weight)
    A = checked_symmetric("weight", weight, n_obs)
    if A._is_diagonal and (A.diagonal() < 0).any():
        raise ValueError(f"weight must not be negative, but it is {A.diagonal().min()} in row {A.diagonal().argmin()}")
    return A


def _regression(data: Data, A: Operator) -> Regression:
    scale, shape = unscaled(A)
    # A column that a projector removes leaves rounding, which only its length before can show up.
    lengths = np.sqrt(scale * Identity(data.n_obs).gram(data.H).diagonal()) if isinstance(shape, Projection) else None
    return data.regress(lambda H: small.symmetrised(A.gram(H)), lengths)


def _any_regression(data: Data, A: Operator) -> Regression:
    """For an A that may be singular: where it removes a column, x′Ax is rounding in numbers the size of ‖A‖·x′x."""
    size = float(A.gram(generic_vectors(data.n_obs, 4)).trace()) / (4 * data.n_obs)
    if size < 0:
        raise ValueError("weight must be positive semidefinite, but it has negative eigenvalues")
    fit = _regression(data, A)
    squares = Identity(data.n_obs).gram(fit.columns.of(data.H)).diagonal()[:-1]
    for column in np.flatnonzero(tolerances.SHORT_SUM * size * squares * fit.bread.diagonal() > 1):
        raise singular(column)
    return fit


def _scaled_covariance(fit: Regression, df_resid: float) -> Array | None:
    return fit.covariance(fit.bread) * fit.ssr / df_resid if df_resid > 0 else None
