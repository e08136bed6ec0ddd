"""Whether the Schur complement is kept dense or sparse, and the cross-products' form if it is sparse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import Array, Partition, Pattern, check_width, structural_product, thresholds
from ecops.operators._kinds import Selector


def sparse_pattern(groups: Partition, rest: Sequence[Selector]) -> Pattern | None:
    """The pattern of the Schur complement, in which columns are linked if they have rows in one of the `groups`.

    It is None if a dense matrix is predicted to cost less. Whichever is chosen is refused if it is too large.
    """
    width, share = sum(U.shape[1] for U in rest), thresholds.SPARSE_SHARE
    if width > thresholds.SPARSE_WIDTH:
        rows = (np.ones(len(groups.codes)), groups.order(), groups.starts())
        table = structural_product(scipy.sparse.csr_array(rows, (groups.n_levels, len(groups.codes))), as_csr(rest))
        is_full = groups.n_levels * width <= thresholds.CELLS_PER_ROW * table.nnz and share < 1
        pattern = None if is_full else Pattern.of_gram(table, table.T.tocsr(), share * width**2)
        if pattern is not None and factor_cost(pattern) <= share * width**3:
            return pattern
    check_width(width)
    return None


def factor_cost(pattern: Pattern) -> float:
    """In the operations that a dense factor would do in that time."""
    return 2 * (pattern.analysis().operations + thresholds.ENTRY_COST * pattern.n_entries)


def as_csr(selectors: Sequence[Selector]) -> Any:
    """The selectors side by side, with their zeros stored."""
    size, per_row = selectors[0].shape[0], sum(U._q for U in selectors)
    columns, values, start = np.empty((size, per_row), dtype=np.int32), np.empty((size, per_row)), 0
    for U, end in zip(selectors, np.cumsum([U._q for U in selectors]), strict=True):
        columns[:, end - U._q : end] = U.codes[:, None] * U._q + np.arange(start, start + U._q, dtype=np.int32)
        values[:, end - U._q : end], start = U._values, start + U.shape[1]
    starts = np.arange(0, columns.size + 1, per_row, dtype=np.int32 if columns.size < 2**31 else np.int64)
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(size, start))


@dataclass(frozen=True, eq=False)
class Bordered:
    """A Gram matrix of [U₂, E], or a stack of them: that of U₂ on a pattern, and the last columns whole."""

    pattern: Pattern
    values: Array
    border: Array

    @classmethod
    def of(cls, pattern: Pattern, values: Array) -> Bordered:
        return cls(pattern, values, np.zeros((*values.shape[:-1], pattern.size, 0)))

    @property
    def size(self) -> int:
        return self.values.size + self.border.size

    def __getitem__(self, position: int) -> Bordered:
        return Bordered(self.pattern, self.values[position], self.border[position])

    def __add__(self, other: Bordered) -> Bordered:
        return Bordered(self.pattern, self.values + other.values, self.border + other.border)

    def __matmul__(self, X: Array) -> Array:
        if self.values.ndim > 1 or X.ndim > 2:
            count = len(self.values if self.values.ndim > 1 else X)
            each = ((self[b] if self.values.ndim > 1 else self, X[b] if X.ndim > 2 else X) for b in range(count))
            return np.array([matrix @ columns for matrix, columns in each])
        width = self.pattern.size
        top = self.pattern.matrix(self.values) @ X[:width] + self.border[:width] @ X[width:]
        return np.concatenate([top, self.border.T @ X])


def corner(A: Any, width: int) -> Any:
    """The part of a Gram matrix of [U₂, E] that belongs to U₂ alone."""
    return Bordered.of(A.pattern, A.values) if isinstance(A, Bordered) else A[..., :width, :width]


def border(A: Any, width: int) -> Array:
    """The columns that belong to E."""
    return A.border if isinstance(A, Bordered) else A[..., width:]


def leading(A: Any, width: int) -> Any:
    """The rows that belong to U₂, or more."""
    return A if isinstance(A, Bordered) else A[..., :width, :]


def bordered(A: Any, beside: Array, last: Array) -> Any:
    """[[A, beside], [beside′, last]], for stacks too."""
    if isinstance(A, Bordered):
        return Bordered(A.pattern, A.values, np.concatenate([beside, last], axis=-2))
    width = A.shape[-1]
    full = np.empty((*A.shape[:-2], width + last.shape[-1], width + last.shape[-1]))
    full[..., :width, :width], full[..., width:, width:] = A, last
    full[..., :width, width:], full[..., width:, :width] = beside, beside.swapaxes(-1, -2)
    return full


def summed_blocks(A: Any, B: Any, place: slice, q: int) -> Array:
    """The sum of the q × q diagonal blocks that A·B′ has in the rows `place`, for arrays or CSR arrays."""
    rows = [slice(place.start + a, place.stop, q) for a in range(q)]
    left, right = (A[own] for own in rows), [B[own] for own in rows]
    return np.array([[(a * b).sum() for b in right] for a in left])
