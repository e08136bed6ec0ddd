"""The result of an estimator on arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecops._numerics import Array, if_picklable, tolerances
from ecops.estimators.likelihood import Maximum
from ecops.operators import Operator, Projection, parts_of, unscaled
from ecops.reports import TestResult


def links_rows(A: Operator) -> bool:
    """Whether A is not diagonal, however it is written."""
    if A._is_diagonal or isinstance(unscaled(A)[1], Projection) or parts_of(A).terms:
        return not A._is_diagonal
    probe = np.random.default_rng(0).uniform(1, 2, A.shape[0])
    return not np.allclose(A @ probe, probe * (A @ np.ones(len(probe))), rtol=tolerances.HALF_DIGITS, atol=0)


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
        omega: The fitted Ω of `maximum_likelihood`.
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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"omega": if_picklable(self.omega)}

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
