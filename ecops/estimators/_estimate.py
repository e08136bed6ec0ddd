"""The result of an estimator on arrays, and the checks of its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from ecops._checks import real_array, require_finite
from ecops._types import Array
from ecops.estimators._conditioning import Columns, conditioned
from ecops.operators import HStack, Operator, as_operator
from ecops.operators._scipy_contract import is_pydata_sparse

Sums = TypeVar("Sums")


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


class Data:
    """y and X, checked, and side by side as H = [X, y]. X stays an operator if it is one."""

    def __init__(self, y: Any, X: Any) -> None:
        y = real_array("y", y)
        if y.ndim != 1 and y.shape[1:] != (1,):
            raise ValueError(f"y must be a vector, but its shape is {y.shape}")
        self.y, self.n_obs = y.reshape(len(y)), len(y)
        is_operator = isinstance(X, LinearOperator) or scipy.sparse.issparse(X) or is_pydata_sparse(X)
        X = as_operator(X) if is_operator else real_array("X", X)
        if X.ndim not in (1, 2) or X.shape[0] != len(y):
            raise ValueError(f"X has shape {X.shape}, but y has {len(y)} rows")
        self.X: Array | Operator = X if X.ndim == 2 else X[:, None]
        self.k = self.X.shape[1]
        if self.n_obs < max(self.k, 1):
            raise ValueError(f"{self.n_obs} rows are too few for {self.k} regressors")
        require_finite("y", self.y)
        if isinstance(self.X, Operator):
            self.H: Array | Operator = HStack([self.X, self.y])
        else:
            require_finite("X", self.X)
            self.H = np.column_stack([self.X, self.y])

    def read(
        self,
        reduce: Callable[[Any], Sums],
        gram_of: Callable[[Sums], Array],
        lengths_of: Callable[[Sums], Array] | None = None,
    ) -> tuple[Columns, Sums]:
        """`conditioned`, for estimators that have no names by which to report a dropped column, and so drop none."""
        columns, sums = conditioned(
            lambda columns: reduce(columns.of(self.H)), gram_of, Columns.all(self.k), lengths_of
        )
        if lost := sorted(set(range(self.k)) - set(columns.kept)):
            raise singular(lost[0])
        return columns, sums

    def resid(self, params: Array) -> Array:
        return self.y - self.X @ params


def singular(column: int | np.intp) -> LinAlgError:
    return LinAlgError(f"X is singular: column {column} is a combination of earlier ones, or the weight removes it")
