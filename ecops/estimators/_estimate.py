"""The result of an estimator on arrays."""

from dataclasses import dataclass, field

import numpy as np

from ecops._numerics import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `gls`, `least_squares` and `maximum_likelihood` return. A field that is not defined is None.

    Attributes:
        params: The coefficients b.
        resid: y − Xb.
        df_resid: The residual degrees of freedom.
        loglik: The Gaussian log-likelihood; the restricted one for REML.
        theta: The covariance parameters.
        theta_cov: Their covariance, from the observed information. It is NaN for a parameter that is on its bound.
        converged: False if the optimiser stopped short.
    """

    params: Array
    _cov: Array | None = field(repr=False)
    resid: Array = field(repr=False)
    df_resid: float
    loglik: float | None = None
    theta: Array | None = None
    theta_cov: Array | None = field(default=None, repr=False)
    converged: bool = True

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
