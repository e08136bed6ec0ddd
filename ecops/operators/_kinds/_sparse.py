"""Sparse matrices, and the operators that their factors give."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import splu

from ecops._numerics import (
    Array,
    Partition,
    Pattern,
    SparseFactor,
    check_dense,
    cost_text,
    limits,
    no_rule,
    once,
    thresholds,
    tolerances,
)
from ecops.operators._core import DoubtfulSign, Operator
from ecops.operators._kinds._dense import SmallBlocks
from ecops.operators._kinds._power import PowerOf, rational_power


class Sparse(Operator):
    """A SciPy CSR array, which this object owns. If it falls into small blocks, it has every operation.

    `source` is the expression that its entries were computed from, if there is one.
    """

    def __init__(self, matrix: Any, source: Operator | None = None) -> None:
        symmetric = matrix.shape[0] == matrix.shape[1] and bool(source and source.symmetric)
        if symmetric:  # or a loop that feeds on its own results could build up the rounding
            matrix = ((matrix + matrix.T) / 2).tocsr()
        elif matrix.shape[0] == matrix.shape[1]:
            matrix.sum_duplicates()  # equal matrices then have equal arrays
            symmetric = _is_symmetric(matrix)
        super().__init__(matrix.shape, symmetric)
        self.matrix, self._source = matrix, source

    @classmethod
    def of(cls, operator: Operator, source: Operator | None = None) -> "Sparse | None":
        """The entries of an operator, if they are few."""
        matrix = operator._if_sparse()
        return None if matrix is None else cls(matrix, source)

    @once
    def _small_parts(self) -> Partition | None:
        """The connected parts, if they are small or nearly full."""
        if self.shape[0] != self.shape[1] or self.shape[0] == 0:
            return None
        parts = Partition.connected(self.matrix)
        return None if parts.counts.max() > thresholds.LINKED_ROWS and parts.pairs() > 4 * self.matrix.nnz else parts

    @once
    def _as_small_blocks(self) -> SmallBlocks | None:
        blocks = (parts := self._small_parts()) and SmallBlocks.probed(self, parts)
        return blocks.formed_from(self._source) if blocks and self._source else blocks or None

    @once
    def cholesky(self) -> SparseFactor | None:
        """L·D·L′ with no pivoting, if the matrix is positive definite."""
        if not (self.symmetric and (self.matrix.diagonal() > 0).all()):
            return None
        pattern = Pattern.of(self.matrix)
        with np.errstate(all="ignore"):
            factor = SparseFactor(pattern, pattern.values(self.matrix))
        return factor if _are_pivots(factor.pivots, self.matrix) and (factor.pivots > 0).all() else None

    @once
    def factors(self) -> Any:
        """Sparse factors that solve, or None if the matrix is singular."""
        return self.cholesky() or _LU.of(self.matrix)

    def _apply(self, X: Array) -> Array:
        return self.matrix @ X

    def _apply_transpose(self, X: Array) -> Array:
        return self.matrix.T @ X

    def _inverse(self) -> Operator:
        if blocks := self._as_small_blocks():
            return blocks.inv()
        if self.factors() is None:
            raise LinAlgError("the sparse matrix is singular")
        return SparseInverse(self._twin(), -1.0)

    def _explain_inverse(self) -> str:
        if blocks := self._as_small_blocks():
            return f"sparse, formed as {blocks._explain_inverse()}"
        heading, by_lu = f"sparse with {self.matrix.nnz:,} entries", "by sparse LU, whose cost depends on its fill."
        if not (self.symmetric and (self.matrix.diagonal() > 0).all()):
            return f"{heading}, {by_lu}"
        analysis = Pattern.of(self.matrix).analysis()
        cost = cost_text(analysis.operations, 8 * analysis.entries)
        return f"{heading}, by a sparse Cholesky factor; {cost}. If it is not positive definite, {by_lu}"

    def _logdet(self) -> float:
        if blocks := self._as_small_blocks():
            return blocks.logdet()
        if (factors := self.factors()) is None:
            return -np.inf
        return float(np.log(np.abs(factors.pivots)).sum())

    def _whitener(self) -> Operator:
        return blocks.whitener() if (blocks := self._as_small_blocks()) else self._root().inv()

    def _root(self) -> Operator:
        if blocks := self._as_small_blocks():
            return blocks._root()
        if not self.symmetric:
            raise no_rule("a whitener or a sample", self, "it is not symmetric")
        if (factor := self.cholesky()) is None:
            raise DoubtfulSign("the sparse matrix is not positive definite")
        return Triangle(factor)

    def _power(self, gamma: float) -> Operator:
        if gamma == round(gamma) or self._as_small_blocks() or (gamma > 0 and self.factors() is None):
            return super()._power(gamma)
        return rational_power(self._twin(), gamma)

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


def _is_symmetric(matrix: Any) -> bool:
    """Entry by entry, but for rounding."""
    mirror = matrix.T.tocsr()
    gap = abs(matrix - mirror)
    return gap.nnz == 0 or (gap > tolerances.CANCELLED * (abs(matrix) + abs(mirror))).nnz == 0


# Where the pivots stay on the diagonal, a symmetric ordering has half the fill, and narrow panels suit that.
_ON_THE_DIAGONAL = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}, "panel_size": 4, "relax": 1}


def _is_dominant(matrix: Any) -> bool:
    """Whether the diagonal dominates, as in I − ρW, and no row or column is so full that it would slow the ordering."""
    fullest = max(np.diff(matrix.indptr).max(initial=0), np.bincount(matrix.indices).max(initial=0))
    return fullest <= thresholds.LINKED_ROWS and bool((abs(matrix).sum(axis=1) < 2 * abs(matrix.diagonal())).all())


class _LU(NamedTuple):
    """SuperLU's factors of R·A·C. The diagonal R and C bring each row and column to about 1, so units do not matter."""

    factors: Any
    rows: Array
    columns: Array

    @classmethod
    def of(cls, matrix: Any) -> "_LU | None":
        """None if the matrix is singular."""
        if 12 * matrix.shape[0] ** 2 > limits.dense_bytes:  # this refuses a large fill before SuperLU takes the memory
            Pattern.of((abs(matrix) + abs(matrix.T)).tocsr()).analysis()
        scaled = matrix.tocoo(copy=True)
        rows, columns = (_equilibrate(scaled.data, lines, matrix.shape[0]) for lines in scaled.coords)
        try:
            factors = splu(scaled := scaled.tocsc(), **(_ON_THE_DIAGONAL if _is_dominant(matrix) else {}))
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                return None
            raise MemoryError(f"there is not enough memory for the sparse LU factors: {error}") from None
        check_dense(1.5 * factors.nnz, "the sparse LU factors")  # pivoting decides their size
        return cls(factors, rows, columns) if _are_pivots(factors.U.diagonal()[factors.perm_c], scaled) else None

    @property
    def pivots(self) -> Array:
        """Numbers whose product is the determinant, but for its sign."""
        return np.concatenate([self.factors.U.diagonal(), 1 / self.rows, 1 / self.columns])

    def solve(self, X: Array, trans: str = "N") -> Array:
        before, after = (self.rows, self.columns) if trans == "N" else (self.columns, self.rows)
        solved = self.factors.solve(np.multiply(before[:, None], X, order="F"), trans=trans)
        return np.multiply(after[:, None], solved, out=solved)


def _equilibrate(entries: Array, lines: Any, size: int) -> Array:
    """Multiply each row or column by the power of two that brings its largest entry to about 1. It returns those."""
    np.maximum.at(largest := np.zeros(size), lines, np.abs(entries))
    powers = np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000, 1000))
    entries *= powers[lines]
    return powers


def _are_pivots(pivots: Array, matrix: Any) -> bool:
    """Whether all are more than rounding in their columns."""
    columns = abs(matrix).max(axis=0).toarray().ravel()
    return bool((np.abs(pivots) > tolerances.ROUNDING * np.sqrt(len(pivots)) * columns).all())


class SparseInverse(PowerOf):
    """The inverse of a sparse matrix, by its Cholesky or LU factors."""

    _original: Sparse

    def _apply(self, X: Array) -> Array:
        return self._original.factors().solve(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else self._original.factors().solve(X, trans="T")

    def _sparse_factor(self) -> SparseFactor | None:
        return self._original.cholesky()

    def _diagonal(self) -> Array:
        factor = self._sparse_factor()
        return super()._diagonal() if factor is None else FactorInverse(factor)._diagonal()

    def _whitener(self) -> Operator:
        return self._original._root().T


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

    def whitening(self, prior: Array) -> Operator:
        """(R + G)⁻¹R′⁻¹, where S = R′R, and G′G has the values `prior` on the same pattern."""
        both = self._factor.plus(SparseFactor(self._factor.pattern, prior))
        return Triangle(both, is_inverse=True).T @ Triangle(self._factor, is_inverse=True)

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
