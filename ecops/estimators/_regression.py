"""Least squares from Gram matrices, without the loss of digits that they are known for.

A Gram matrix squares the condition number of X. Where that would cost digits, each column is replaced by its residual
on the earlier ones and the data are read again (repeated Cholesky QR). The same step finds collinear columns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers
from ecops._progress import tick
from ecops.operators import Operator, as_operator

Sums = TypeVar("Sums")

# The share of a column's square that earlier columns must leave: to need no second reading; to be left alone in one;
# to be fit to regress later columns on.
_SAFE, _UNTOUCHED, _TRUSTED = 1e-4, 0.1, 1e-10
# A residual this short, relative to the columns that it is made of, is rounding: in a regressor; in y.
_COLLINEAR, EXACT_FIT = 1e-10, 1e-13
_READINGS = 8


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns H·`change` that are read in place of H = [X, y].

    They are the `kept` regressors and y, each less some multiples of the kept regressors before it. With an
    `exact_fit`, a residual no longer than `rounding` counts as zero.
    """

    change: Array
    kept: Integers
    exact_fit: bool = False
    rounding: float = 0.0

    @classmethod
    def all(cls, k: int, but: int | None = None) -> Columns:
        kept = np.array([j for j in range(k) if j != but], dtype=np.intp)
        return cls(np.eye(k + 1)[:, [*kept, k]], kept)

    def of(self, H: Any) -> Any:
        first = len(self.change) - self.change.shape[1]
        if np.array_equal(self.change, np.eye(len(self.change))[:, first:]) and not (first and isinstance(H, Operator)):
            return H[:, first:] if first else H
        return H @ as_operator(self.change) if isinstance(H, Operator) else H @ self.change

    def improved(self, gram: Array, lengths: Array) -> Columns | None:
        """Better columns, or None if these will do. `lengths` are those of H's own columns."""
        k, squares = len(self.kept), gram.diagonal()
        limits = np.append(np.full(k, _COLLINEAR), EXACT_FIT) * (lengths @ np.abs(self.change))
        vanished = squares <= limits**2
        vanished[k] |= self.exact_fit
        if not vanished[:k].any() and vanished[k] == self.exact_fit and _is_safe(gram[:k, :k] if vanished[k] else gram):
            return None
        rest, turns = gram.copy(), np.eye(k + 1)
        for j in np.flatnonzero(~vanished[:k]):
            if rest[j, j] > _TRUSTED * squares[j]:
                multiples = rest[j, j + 1 :] / rest[j, j]
                rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], multiples)
                turns[:, j + 1 :] -= np.outer(turns[:, j], multiples)
        turns = np.where((rest.diagonal() < _UNTOUCHED * squares) & ~vanished, turns, np.eye(k + 1))
        change = self.change @ turns[:, np.append(~vanished[:k], True)]
        return Columns(change, self.kept[~vanished[:k]], bool(vanished[k]), max(self.rounding, limits[k]))


def _is_safe(gram: Array) -> bool:
    try:
        return bool((np.linalg.cholesky(gram).diagonal() ** 2 >= _SAFE * gram.diagonal()).all())
    except LinAlgError:
        return False


def conditioned(
    read: Callable[[Columns], Sums],
    gram_of: Callable[[Sums], Array],
    columns: Columns,
    lengths_of: Callable[[Sums], Array] | None = None,
) -> tuple[Columns, Sums]:
    """Read until the Gram matrix is well conditioned; nearly always, once.

    Rounding is judged against the columns' lengths in that Gram matrix, or against `lengths_of` the first reading.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        sums, lengths = read(columns), np.zeros(len(columns.change))
        first = np.sqrt(np.abs(gram_of(sums).diagonal())) if lengths_of is None else lengths_of(sums)
    if not np.isfinite(first).all():
        raise ValueError("the data's cross-products are not finite; if y or X has numbers above 1e150, rescale it")
    lengths[[*columns.kept, -1]] = first
    for _ in range(_READINGS):
        better = columns.improved(gram_of(sums), lengths)
        if better is None:
            return columns, sums
        tick()
        columns, sums = better, read(better)
    raise LinAlgError("the regressors are too close to collinear to be told apart")


def reconditioned(columns: Columns, gram: Array) -> Columns | None:
    """Better columns for a metric other than the one in which collinear columns were dropped."""
    better = columns.improved(gram, np.zeros(len(columns.change)))
    return better and replace(better, exact_fit=columns.exact_fit)


class Regression:
    """The regression of the last column on the others, from the Gram matrix of well-conditioned `columns`."""

    def __init__(self, columns: Columns, gram: Array) -> None:
        self.columns, k = columns, len(columns.kept)
        self._factor = np.linalg.cholesky(gram[:k, :k])
        lengths = self._factor.diagonal()
        inverse = np.linalg.inv(self._factor / lengths[:, None]) / lengths
        explained = inverse @ gram[:k, k]
        self.bread: Array = inverse.T @ inverse
        """(X′AX)⁻¹, for the columns that were read."""
        self.weights: Array = np.append(-explained @ inverse, 1.0)
        """The combination of the columns that were read which is the residual."""
        self.ssr = 0.0 if columns.exact_fit else max(float(gram[k, k] - explained @ explained), 0.0)
        self._regressors = columns.change[columns.kept, :k]
        self.params: Array = 0.0 - (columns.change @ self.weights)[columns.kept]
        if columns.exact_fit:
            # Beside a standard error of zero, a coefficient that is only rounding would pass for significant.
            self.params[self.params**2 < columns.rounding**2 * self.covariance(self.bread).diagonal()] = 0.0

    def covariance(self, read: Array) -> Array:
        """A covariance of the coefficients of the columns that were read, as one of `params`."""
        result = self._regressors @ read @ self._regressors.T
        return (result + result.T) / 2

    def total_squares(self, centred: bool) -> float:
        """y′Ay; if `centred`, less what the first regressor, a constant, explains."""
        fitted = self._factor.T @ np.linalg.solve(self._regressors, self.params)
        return self.ssr + float(fitted[int(centred) :] @ fitted[int(centred) :])
