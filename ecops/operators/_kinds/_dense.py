"""Operators that store their entries in dense blocks: one block, or many small ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, Partition, check_dense, cost_text, generic_vectors, no_rule, once, small
from ecops.operators._core import Identity, LazyAlias, Operator, rules
from ecops.operators._eigen import Eigen
from ecops.operators._kinds._diagonal import Diagonal


class _Explicit(Operator):
    """A function of the operator is the same function of each block."""

    _stacks: Sequence[Array]
    _noise: Sequence[Array] | None = None
    """If the entries were computed, the rounding error of each block's rows. It must not pass for rank."""

    def formed_from(self, expression: Operator) -> Self:
        """Note the rounding in the expression that gave these entries, as the amount by which it fails to be linear."""
        probes = generic_vectors(self.shape[1], 8)
        first, second, both = (
            expression._apply(X) for X in (probes[:, :4], probes[:, 4:], probes[:, :4] + probes[:, 4:])
        )
        self._noise = self._by_block(np.abs(both - first - second).max(axis=1, initial=0.0))
        return self

    def _by_block(self, by_row: Array) -> list[Array]:
        return [by_row]

    def _floors(self) -> list[Array | float]:
        """For each block, the size up to which a singular value is noise."""
        if self._noise is None:
            return [0.0] * len(self._stacks)
        return [4 * np.sqrt(noise.shape[-1]) * noise.max(axis=-1, keepdims=True, initial=0.0) for noise in self._noise]

    def _explain_inverse(self) -> str:
        count = sum(prod(stack.shape[:-2]) for stack in self._stacks)
        order = max(stack.shape[-1] for stack in self._stacks)
        work, entries = (sum(stack.size * stack.shape[-1] ** power for stack in self._stacks) for power in (1, 0))
        what = f"{count:,} dense blocks of order up to {order:,}" if count > 1 else f"a dense matrix of order {order:,}"
        return f"{what}, by LU; {cost_text(work, 16 * entries)}."

    def _like(self, stacks: Sequence[Array], symmetric: bool) -> Operator:
        """Other blocks in the places of the transpose's."""
        raise NotImplementedError

    def _map(self, function: Callable[[Array], Any]) -> Operator:
        return self._like([function(stack) for stack in self._stacks], False)

    def _map_symmetric(self, operation: str, function: Callable[[Array], Any]) -> Operator:
        if not self.symmetric:
            raise no_rule(operation, self, "it is not symmetric")
        return self._map(function)

    @once
    def _eigen(self) -> Eigen | None:
        if not self.symmetric:
            return None
        pairs = [small.eigh(stack, floor) for stack, floor in zip(self._stacks, self._floors(), strict=True)]
        ends = np.cumsum([values.size for values, _ in pairs])

        def rebuild(values: Array) -> Operator:
            parts = zip(np.split(values, ends[:-1]), pairs, strict=True)
            return self._like([small.from_eigen(new.reshape(old.shape), basis) for new, (old, basis) in parts], True)

        return Eigen(np.concatenate([values.ravel() for values, _ in pairs]), np.ones(ends[-1], dtype=int), rebuild)

    def _inverse(self) -> Operator:
        if any(stack.shape[-1] != stack.shape[-2] for stack in self._stacks):
            raise LinAlgError("the operator is singular: its blocks are not square")
        inverses = [small.inverse(stack) for stack in self._stacks]
        for inverse, noise in zip(inverses, self._noise or (), strict=False):
            if (np.abs(inverse) @ noise[..., None]).max(initial=0.0) > 1:
                raise LinAlgError("the operator is singular to rounding; pinv() gives its pseudo-inverse")
        return self._like(inverses, self.symmetric)

    def _pinv(self) -> Operator:
        if self.symmetric:
            return super()._pinv()
        return self._like([small.pinv(*pair) for pair in zip(self._stacks, self._floors(), strict=True)], False)

    def _logdet(self) -> float:
        try:
            self.inv()
        except LinAlgError:
            return -np.inf
        return float(sum(np.linalg.slogdet(stack)[1].sum() for stack in self._stacks))

    def _whitener(self) -> Operator:
        return self._map_symmetric("a whitener", lambda stack: np.linalg.inv(small.cholesky(stack)))

    def _root(self) -> Operator:
        try:
            return self._map_symmetric("a sample", small.cholesky)
        except LinAlgError:
            return super()._root()


class Dense(_Explicit):
    """A matrix held as an array, which this object owns."""

    def __init__(self, matrix: Array, symmetric: bool | None = None) -> None:
        super().__init__((len(matrix), matrix.shape[1]), small.is_symmetric(matrix) if symmetric is None else symmetric)
        self.matrix, self._stacks = matrix, [matrix]

    def _like(self, stacks: Sequence[Array], symmetric: bool) -> Operator:
        return Dense(stacks[0], symmetric)

    def _apply(self, X: Array) -> Array:
        return _times(self.matrix, X)

    def _apply_transpose(self, X: Array) -> Array:
        return _times(self.matrix.T, X)

    def _mirrors(self, other: Operator) -> bool:
        return np.array_equal(self.matrix.T, other.matrix) if isinstance(other, Dense) else super()._mirrors(other)

    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    def _shifted(self, shift: Array | float) -> Operator:
        return Dense(self.matrix + np.diag(np.broadcast_to(shift, self.shape[0])), self.symmetric)

    def _dense(self) -> Array:
        """A read-only view, so that `to_dense` copies it. A flag on the array itself would not survive pickling."""
        return np.broadcast_to(self.matrix, self.shape)

    def _is_dense(self) -> bool:
        return True

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.csr_array(self.matrix) if self.matrix.size <= budget else None

    def _parts(self) -> tuple[Any, ...]:
        return (self.matrix,)


def _times(matrix: Array, X: Array) -> Array:
    # The result keeps X's memory layout, which spares a Kronecker product its transposing copies.
    return (X.T @ matrix.T).T if X.flags.f_contiguous else matrix @ X


class Batch(NamedTuple):
    """G blocks of one shape: block g holds `matrices[g]` in the rows `rows[g]` and the columns `columns[g]`."""

    rows: Integers
    columns: Integers
    matrices: Array


def _lie_on_diagonal(batches: Sequence[Batch]) -> bool:
    return all(rows is columns or np.array_equal(rows, columns) for rows, columns, _ in batches)


class SmallBlocks(_Explicit):
    """Dense blocks that share no row or column and cover them all, applied in one batch for each shape."""

    def __init__(self, shape: tuple[int, int], batches: Sequence[Batch], symmetric: bool | None = None) -> None:
        if symmetric is None:
            symmetric = _lie_on_diagonal(batches) and all(small.is_symmetric(batch.matrices) for batch in batches)
        super().__init__(shape, symmetric)
        self.batches = tuple(batches)
        self._stacks = [batch.matrices for batch in batches]

    @classmethod
    def over(
        cls, partition: Partition, fill: Callable[[Integers], Array], symmetric: bool | None = None
    ) -> SmallBlocks:
        """A block on the rows of each level; `fill` turns a (G, s) array of rows into the (G, s, s) blocks."""
        check_dense(partition.pairs(), "the diagonal blocks of this operator")
        size = len(partition.codes)
        return cls((size, size), [Batch(rows, rows, fill(rows)) for rows in partition.batches()], symmetric)

    @classmethod
    def consecutive(cls, stack: Array, symmetric: bool | None = None) -> SmallBlocks:
        """diag(stack[0], stack[1], …)."""
        blocks, height, width = stack.shape
        rows, columns = (np.arange(blocks * size).reshape(blocks, size) for size in (height, width))
        return cls((rows.size, columns.size), [Batch(rows, columns, stack)], symmetric)

    @classmethod
    def probed(cls, operator: Operator, partition: Partition) -> SmallBlocks:
        """The blocks of an operator that is block diagonal over `partition`: one product finds all first columns."""
        columns = operator._apply(partition.probes())
        return cls.over(partition, lambda rows: columns[rows, : rows.shape[1]], operator.symmetric or None)

    def _by_block(self, by_row: Array) -> list[Array]:
        return [by_row[batch.rows] for batch in self.batches]

    @once
    def _row_partition(self) -> Partition | None:
        if not _lie_on_diagonal(self.batches):
            return None
        codes, blocks = np.empty(self.shape[0], dtype=np.int32), 0
        for rows, _, _ in self.batches:
            codes[rows] = blocks + np.arange(len(rows))[:, None]
            blocks += len(rows)
        return Partition(codes, blocks)

    def _like(self, stacks: Sequence[Array], symmetric: bool) -> Operator:
        batches = [Batch(b.columns, b.rows, stack) for b, stack in zip(self.batches, stacks, strict=True)]
        return SmallBlocks((self.shape[1], self.shape[0]), batches, symmetric)

    def _apply(self, X: Array) -> Array:
        result = np.empty((self.shape[0], X.shape[1]))
        for rows, columns, matrices in self.batches:
            result[rows] = matrices @ X[columns]
        return result

    def _apply_transpose(self, X: Array) -> Array:
        return self._map(small.transposed)._apply(X)

    def _diagonal(self) -> Array:
        if not _lie_on_diagonal(self.batches):
            return super()._diagonal()
        diagonal = np.empty(self.shape[0])
        for rows, _, matrices in self.batches:
            diagonal[rows] = small.diagonals(matrices)
        return diagonal

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        # A selector has one entry in a row, or a few.
        left, right = (Z._sparse(4.0 * self.shape[0]) for Z in (X, Y))
        return None if left is None or right is None else (left.T @ self._sparse(np.inf) @ right).toarray()

    def _sparse(self, budget: float) -> Any:
        if sum(stack.size for stack in self._stacks) > budget:
            return None
        entries = [np.broadcast_arrays(b.rows[:, :, None], b.columns[:, None, :], b.matrices) for b in self.batches]
        i, j, values = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, (i, j)), shape=self.shape)

    def _shifted(self, shift: Array | float) -> Operator | None:
        if not _lie_on_diagonal(self.batches):
            return None
        shifts = np.broadcast_to(shift, self.shape[:1])
        stacks = [matrices + shifts[rows, None] * np.eye(rows.shape[1]) for rows, _, matrices in self.batches]
        return self._like(stacks, self.symmetric)

    def _parts(self) -> tuple[Any, ...]:
        return tuple(part for batch in self.batches for part in batch)


def block_diagonal(stack: Array, symmetric: bool | None = None) -> Operator:
    """The plainest operator for diag(stack[0], stack[1], …)."""
    if stack.shape[1:] == (1, 1):
        return Diagonal(stack[:, 0, 0])
    return Dense(stack[0], symmetric) if len(stack) == 1 else SmallBlocks.consecutive(stack, symmetric)


def eigenvectors(operator: Operator) -> tuple[Array, Operator]:
    """The eigenvalues of a symmetric operator, which is formed unless it is diagonal, and their orthogonal basis."""
    if operator._is_diagonal:
        return operator._diagonal(), Identity(operator.shape[0])
    values, vectors = small.eigh(operator.to_dense())
    basis = Dense(vectors, symmetric=False)
    basis._orthogonal = True
    return values, basis


class Formed(LazyAlias):
    """An expression that is small, or holds a dense matrix already, as a dense matrix. It is formed on first need."""

    def __init__(self, source: Operator) -> None:
        super().__init__(source.shape, source.symmetric)
        self._source = source._twin()

    def _write_out(self) -> Operator:
        matrix = self._source.to_dense()
        dense = Dense(small.symmetrised(matrix), symmetric=True) if self.symmetric else Dense(matrix)
        return dense.formed_from(self._source)

    def _is_dense(self) -> bool:
        return True

    def _explain_inverse(self) -> str:
        size = self.shape[0]
        check_dense(size**2, "the dense matrix")
        return (
            f"it is formed as a dense matrix of order {size:,}, and inverted by LU; {cost_text(size**3, 24 * size**2)}."
        )


rules.small_blocks = SmallBlocks.probed
