"""The parts of a Gram matrix of [U₂, E], which is an array, or else a sparse matrix with a dense border."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecops._numerics import Array, Pattern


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
    left, right = (A[at] for at in rows), [B[at] for at in rows]
    return np.array([[(a * b).sum() for b in right] for a in left])
