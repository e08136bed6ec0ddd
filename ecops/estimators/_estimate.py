"""The result of an estimator on arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecops._checks import finite_array
from ecops._numerics import Array, StructureError, if_picklable, thresholds, tolerances
from ecops.estimators.likelihood import Maximum
from ecops.operators import Diagonal, Operator, Projection, Term, as_operator, parts_of, unit_columns, unscaled
from ecops.reports import TestResult


def links_rows(A: Operator) -> bool:
    """Whether A is not diagonal, however it is written."""
    if A._is_diagonal or isinstance(unscaled(A)[1], Projection) or parts_of(A).terms:
        return not A._is_diagonal
    probe = np.random.default_rng(0).uniform(1, 2, A.shape[0])
    return not np.allclose(A @ probe, probe * (A @ np.ones(len(probe))), rtol=tolerances.HALF_DIGITS, atol=0)


def best_linear(params: Array, cov: Array, X_new: Array, carried: Array) -> tuple[Array, Array]:
    """Goldberger's forecasts, and the part of their mean squared errors that β̂ causes. `carried` is CΩ⁻¹[X, r]."""
    R = X_new - carried[:, :-1]
    return X_new @ params + carried[:, -1], (R @ cov * R).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `gls`, `least_squares`, `gmm` and `maximum_likelihood` return. A field that is not defined is None.

    Attributes:
        params: The coefficients b.
        resid: y − Xb.
        df_resid: The residual degrees of freedom.
        loglik: The Gaussian log-likelihood; the restricted one for REML.
        theta: The covariance parameters.
        theta_cov: Their covariance, from the observed information. It is NaN for a parameter that is on a boundary,
            or is not identified.
        converged: False if the optimiser stopped short of a maximum.
        parameters: For a `family`, θ as a dict by name.
        omega: The fitted Ω of `maximum_likelihood`, or that of `gls`, times any estimated scale.
        at_boundary: The parameters that ended on a bound, and the covariance matrices that are singular.
        overidentification: For `gmm` with more instruments than regressors, Sargan's or Hansen's test.
        n_instruments: For `gmm`, the rank of Z.
        sensitivity: For `gmm`, the k × L matrix G for which b = GZ′y. The rows of ZG′ times `resid` are the scores of a
            sandwich whose bread is I.
        steps: For `gmm`, the steps that were taken.
    """

    params: Array
    _cov: Array | None = field(repr=False)
    resid: Array = field(repr=False)
    df_resid: float
    loglik: float | None = None
    theta: Array | None = None
    theta_cov: Array | None = field(default=None, repr=False)
    converged: bool = True
    parameters: dict[str, Any] | None = None
    omega: Operator | None = field(default=None, repr=False)
    at_boundary: list[str] = field(default_factory=list)
    _maximum: Maximum | None = field(default=None, repr=False)
    _regressors: Array | None = field(default=None, repr=False)
    overidentification: TestResult | None = field(default=None, repr=False)
    n_instruments: int | None = None
    sensitivity: Array | None = field(default=None, repr=False)
    steps: int | None = None
    _has_effects: bool = field(default=False, repr=False)
    _cov_name: str = field(default="classical", repr=False)
    _X: Array | Operator | None = field(default=None, repr=False)
    _scale: float = field(default=1.0, repr=False)
    _vanished: Sequence[Term] = field(default=(), repr=False)
    _is_transformed: bool = field(default=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"omega": if_picklable(self.omega), "_X": if_picklable(self._X)}

    @property
    def cov(self) -> Array:
        """The covariance of `params`."""
        if self._cov is None:
            raise ValueError("no degrees of freedom are left to estimate the error variance; pass df_resid if some are")
        return self._cov

    @property
    def bse(self) -> Array:
        """The standard errors of `params`."""
        return np.sqrt(self.cov.diagonal())

    def forecast(self, X_new: Any, cross: Any = None, variance: Any = None) -> tuple[Array, Array]:
        """The best linear unbiased predictions of X_new·β + u_new, and their mean squared errors (Goldberger 1962).

        They are X_new·b + CΩ⁻¹r, and the diagonal of V − CΩ⁻¹C′ + R·`cov`·R′ for R = X_new − CΩ⁻¹X. That costs k + 1
        solves, and the diagonal of a product of operators; where no rule gives it, a solve for each prediction.

        Args:
            X_new: The m × k regressors; None for BLUPs of u_new alone.
            cross: C = Cov(u_new, u), an m × n operator or array; zero by default.
            variance: V = Cov(u_new): an operator, a matrix, its diagonal or one number. It must come with `cross`, and
                is otherwise zero by default. After `gls(scale=True)`, both are in the units of the Ω that was given.

        Examples:
            >>> import numpy as np, ecops
            >>> omega = ecops.error_components(ecops.Panel([1, 1, 2, 2]), idiosyncratic=2.0, unit=1.0)
            >>> estimate = ecops.gls([0.0, 2.0, 6.0, 8.0], np.ones(4), omega)
            >>> np.round(estimate.forecast([[1.0]], cross=[[1.0, 1.0, 0.0, 0.0]], variance=3.0), 9)
            array([[2.5 ],
                   [2.75]])
        """
        if self._is_transformed:
            raise ValueError("after a transform, Xb is the mean of A·y and not of y, so there is no forecast")
        if self.omega is None or self._X is None:
            raise ValueError("forecast needs the Ω of gls or maximum_likelihood, which this estimate does not hold")
        if cross is None and X_new is None:
            raise ValueError("forecast needs X_new, or for BLUPs cross and variance")
        if cross is not None and variance is None:
            raise ValueError("cross needs variance, the covariance of u_new, for the mean squared errors")
        (n, k), C = self._X.shape, None if cross is None else as_operator(cross)
        X = np.zeros((np.shape(cross)[0], k)) if X_new is None else _regressors(X_new, k)
        V, m = _variance(0.0 if variance is None else variance, len(X)), len(X)
        if C is None:
            carried, left = np.zeros((m, k + 1)), V.diagonal()
        elif C.shape != (m, n):
            raise ValueError(f"cross has shape {C.shape}, but there are {m} predictions and {n} rows")
        else:
            inverse = (self.omega / self._scale if self._scale != 1 else self.omega).inv()
            carried = C @ (inverse @ np.column_stack([self._X @ np.eye(k), self.resid]))
            left = _unexplained(V, C, inverse)
        predictions, of_params = best_linear(self.params, self.cov, X, carried)
        if (left < -tolerances.NEAR_ZERO * V.diagonal()).any():
            raise ValueError("cross explains more than all of variance, so with Ω they make no covariance matrix")
        return predictions, self._scale * np.maximum(left, 0.0) + of_params


def _regressors(X_new: Any, k: int) -> Array:
    X = X_new.to_dense() if isinstance(X_new, Operator) else finite_array("X_new", X_new, [1, 2])
    X = X.reshape((-1, 1) if k == 1 else (1, -1)) if X.ndim == 1 else X
    if X.shape[1] != k:
        raise ValueError(f"X_new has {X.shape[1]} columns, but there are {k} coefficients")
    return X


def _variance(given: Any, m: int) -> Operator:
    V = as_operator(given) if np.ndim(given) == 2 else Diagonal(given if np.ndim(given) else np.full(m, given))
    if V.shape != (m, m):
        raise ValueError(f"variance has shape {V.shape}, but there are {m} predictions")
    return V


def _unexplained(V: Operator, C: Operator, inverse: Operator) -> Array:
    """The diagonal of V − CΩ⁻¹C′."""
    try:
        return (V - C @ inverse @ C.T).diagonal()
    except StructureError:
        if C.shape[0] > thresholds.WIDEST_CUT:
            raise
    rows = (C.T @ batch for _, batch in unit_columns(*C.shape))
    return V.diagonal() - np.concatenate([(part * (inverse @ part)).sum(axis=0) for part in rows])
