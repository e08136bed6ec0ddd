"""The operators that a sparse factor S = L·D·L′ gives."""

from typing import Any

import numpy as np

from ecops._numerics import Array, SparseFactor, once
from ecops.operators._core import Operator


class FactorInverse(Operator):
    """S⁻¹, or a generalised inverse if the factor has dropped columns."""

    def __init__(self, factor: SparseFactor) -> None:
        super().__init__((factor.pattern.size,) * 2, symmetric=True)
        self._factor = factor

    def _apply(self, X: Array) -> Array:
        return self._factor.solve(X)

    def _sparse_factor(self) -> SparseFactor:
        return self._factor

    def _diagonal(self) -> Array:
        return self._factor.selected()[self._factor.pattern.diagonal()]

    def _label(self) -> str:
        return "Inverse of a sparse factor"


class Triangle(Operator):
    """The Cholesky root L·√D, which is triangular in the order of elimination; or its inverse."""

    def __init__(self, factor: SparseFactor, is_inverse: bool = False) -> None:
        super().__init__((factor.pattern.size,) * 2)
        self._factor, self._is_inverse, self._scale = factor, is_inverse, np.sqrt(factor.pivots)[:, None]

    @once
    def _entries(self) -> Any:
        return (self._factor.lower() * self._scale.T).tocsr()

    def _apply(self, X: Array) -> Array:
        return self._factor.substituted(X) / self._scale if self._is_inverse else self._entries() @ X

    def _apply_transpose(self, X: Array) -> Array:
        return self._factor.substituted(X / self._scale, True) if self._is_inverse else self._entries().T @ X

    def _inverse(self) -> Operator:
        return Triangle(self._factor, not self._is_inverse)

    def _logdet(self) -> float:
        return float(np.log(self._diagonal()).sum())

    def _diagonal(self) -> Array:
        return self._scale[:, 0] ** (-1 if self._is_inverse else 1)

    def _sparse(self, budget: float) -> Any:
        return None if self._is_inverse else self._entries()


def whitening_core(factor: SparseFactor, prior: Array) -> Operator:
    """(R + G)⁻¹R′⁻¹, where S = R′R, and G′G has the values `prior` on the same pattern."""
    both = factor.plus(SparseFactor(factor.pattern, prior))
    return Triangle(both, is_inverse=True).T @ Triangle(factor, is_inverse=True)
