"""The data of an estimator on arrays, checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._checks import real_array, require_finite, require_same_index
from ecops._numerics import Array, in_pieces
from ecops.estimators._regression import Columns, Regression, regress
from ecops.operators import HStack, Operator, operator_or_array


class Data:
    """y and X, checked, and side by side as H = [X, y]. X stays an operator if it is one."""

    def __init__(self, y: Any, X: Any, **by_row: Any) -> None:
        """`by_row` are the estimator's other arguments with a row for each of y."""
        require_same_index(y=y, X=X, **by_row)
        y = real_array("y", y)
        if y.ndim != 1 and y.shape[1:] != (1,):
            raise ValueError(f"y must be a vector, but its shape is {y.shape}")
        self.y, self.n_obs = y.reshape(len(y)), len(y)
        X = operator_or_array("X", X)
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
            self.H = _joined(self.X, self.y)
            self.X, self.y = self.H[:, :-1], self.H[:, -1]  # the caller may change theirs

    def regress(self, read: Callable[[Any], Any], lengths: Array | None = None) -> Regression:
        """For estimators that have no names by which to report a dropped column, and so drop none."""
        return self.regress_columns(lambda columns: read(columns.of(self.H)), Columns.all(self.k), lengths)

    def regress_columns(
        self, read: Callable[[Columns], Any], first: Columns, lengths: Array | float | None
    ) -> Regression:
        fit = regress(read, first, lengths)
        if lost := sorted(set(range(self.k)) - set(fit.columns.kept)):
            raise singular(lost[0])
        return fit

    def resid(self, params: Array) -> Array:
        return self.y - self.X @ params


def _joined(X: Array, y: Array) -> Array:
    H = np.empty((len(y), X.shape[1] + 1), order="F" if X.flags.f_contiguous else "C")

    def fill(rows: slice) -> None:
        H[rows, :-1], H[rows, -1] = X[rows], y[rows]
        if not np.isfinite(H[rows]).all():
            require_finite("X", X)

    in_pieces(fill, *H.shape)
    return H


def singular(column: int | np.intp) -> LinAlgError:
    return LinAlgError(f"X is singular: column {column} is a combination of earlier ones, or the weight removes it")
