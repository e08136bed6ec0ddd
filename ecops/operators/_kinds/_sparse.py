"""Sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import splu

from ecops._numerics import Array, Partition, once, thresholds, tolerances
from ecops.operators._core import Eigen, Operator
from ecops.operators._kinds._blocks import SmallBlocks


class Sparse(Operator):
    """A SciPy CSR array, which this object owns. If it falls into small blocks, it has every operation."""

    def __init__(self, matrix: Any) -> None:
        square = matrix.shape[0] == matrix.shape[1]
        size = abs(matrix) + abs(matrix.T) if square else None
        super().__init__(
            matrix.shape, size is not None and (abs(matrix - matrix.T) > tolerances.CANCELLED * size).nnz == 0
        )
        self.matrix = matrix

    @once
    def blocks(self) -> SmallBlocks | None:
        """The same matrix as dense blocks, if its connected parts are small or nearly full."""
        if self.shape[0] != self.shape[1] or self.shape[0] == 0:
            return None
        parts = Partition.connected(self.matrix)
        if parts.counts.max() > thresholds.LINKED_ROWS and parts.pairs() > 4 * self.matrix.nnz:
            return None
        return SmallBlocks.probed(self, parts)

    @once
    def factors(self) -> Any:
        """The sparse LU factors, or None if the matrix is singular."""
        try:
            factors = splu(self.matrix.tocsc())
        except RuntimeError:
            return None
        columns = abs(self.matrix).max(axis=0).toarray().ravel()
        pivots = np.abs(factors.U.diagonal())[factors.perm_c]
        return factors if (pivots > tolerances.ROUNDING * np.sqrt(len(pivots)) * columns).all() else None

    def _apply(self, X: Array) -> Array:
        return self.matrix @ X

    def _apply_transpose(self, X: Array) -> Array:
        return self.matrix.T @ X

    def _eigen(self) -> Eigen | None:
        blocks = self.blocks()
        return None if blocks is None else blocks._eigen()

    def _inverse(self) -> Operator:
        if blocks := self.blocks():
            return blocks.inv()
        if self.factors() is None:
            raise LinAlgError("the sparse matrix is singular")
        return _SparseInverse(self._twin())

    def _pinv(self) -> Operator:
        return blocks.pinv() if (blocks := self.blocks()) else super()._pinv()

    def _logdet(self) -> float:
        if blocks := self.blocks():
            return blocks.logdet()
        factors = self.factors()
        return -np.inf if factors is None else float(np.log(np.abs(factors.U.diagonal())).sum())

    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    def _dense(self) -> Array:
        return self.matrix.toarray()

    def _sparse(self, budget: float) -> Any:
        return self.matrix

    def _shifted(self, shift: Array | float) -> Operator:
        return Sparse((self.matrix + scipy.sparse.diags_array(np.full(self.shape[0], shift))).tocsr())

    def _parts(self) -> tuple[Any, ...]:
        return (self.matrix.indptr, self.matrix.indices, self.matrix.data)

    def _mirrors(self, other: Operator) -> bool:
        if isinstance(other, Sparse):
            return self.shape == other.shape[::-1] and (other.matrix != self.matrix.T).nnz == 0
        return super()._mirrors(other)


class _SparseInverse(Operator):
    def __init__(self, original: Sparse) -> None:
        super().__init__(original.shape, original.symmetric)
        self._original = original

    def _apply(self, X: Array) -> Array:
        return self._original.factors().solve(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self._original.factors().solve(X, trans="T")

    def _inverse(self) -> Operator:
        return self._original

    def _logdet(self) -> float:
        return -self._original.logdet()

    def _parts(self) -> tuple[Any, ...]:
        return (self._original,)
