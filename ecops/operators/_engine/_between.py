"""The between part of a Gram matrix, kept so that it can be weighted anew for any variance.

Level i of the first effect has the Gram matrix rᵢ′rᵢ, and contributes q rows tᵢ: the data's coordinates in an
orthonormal basis of its columns. Levels with equal rᵢ get equal weights, so their Σ tᵢ′tᵢ may be added up front.
The sparse classes serve a sparse Schur complement: their Gram matrices are `Bordered`, and not arrays.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from ecops._numerics import (
    Array,
    Memo,
    Partition,
    Pattern,
    check_dense,
    class_products,
    csr_parts,
    frozen,
    in_threads,
    kernels,
    once,
    part_of_job,
    per_level,
    recall,
    small,
    spans,
    summed_in_threads,
    tall_product,
    tall_times,
    thresholds,
)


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
        if self.values.ndim > 1:
            return np.array([self[b] @ (X[b] if X.ndim > 2 else X) for b in range(len(self.values))])
        if X.ndim > 2:
            return np.array([self @ columns for columns in X])
        width = self.pattern.size
        top = self.pattern.matrix(self.values) @ X[:width] + self.border[:width] @ X[width:]
        return np.concatenate([top, self.border.T @ X])


def corner(A: Any, width: int) -> Any:
    """The part of a Gram matrix of [U₂, E] that belongs to U₂ alone."""
    return Bordered.of(A.pattern, A.values) if isinstance(A, Bordered) else A[..., :width, :width]


def border(A: Any, width: int) -> Array:
    """The columns that belong to E."""
    return A.border if isinstance(A, Bordered) else A[..., width:]


def bordered(A: Any, edge: Array, last: Array) -> Any:
    """[[A, edge], [edge′, last]], for stacks too."""
    if isinstance(A, Bordered):
        return Bordered(A.pattern, A.values, np.concatenate([edge, last], axis=-2))
    return np.block([[A, edge], [small.transposed(edge), last]])


def _classes_of(roots: Array) -> tuple[Array, Partition]:
    """The distinct values of the scalar roots, as (d, 1, 1), and their classes; rounding does not part them."""
    classes = Partition.of_keys((np.ascontiguousarray(roots.ravel()).view(np.int64) + 8) >> 4)
    values = np.empty(classes.n_levels)
    values[classes.codes] = roots.ravel()
    return values[:, None, None], classes


@dataclass(frozen=True, eq=False)
class ByClass:
    """For q = 1: one Gram matrix for each distinct root, and the number of levels that have it."""

    roots: Array
    counts: Array
    grams: Any

    @property
    def cost(self) -> float:
        """About how many multiplications `weighted` takes."""
        return self.grams.size

    def summed(self) -> Any:
        """Σ tᵢ′tᵢ."""
        return self.weighted(np.ones((1, *self.roots.shape)))[0]

    def weighted(self, weights: Array) -> Any:
        """Σ tᵢ′·weightᵢ·tᵢ, for a batch of weights (B, levels or classes, q, q)."""
        flat = tall_times(np.ascontiguousarray(weights[:, :, 0, 0]), self.grams.reshape(len(self.grams), -1))
        return flat.reshape(len(weights), *self.grams.shape[1:])

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        """tᵢ·Z·tᵢ′, summed within classes, for a batch of Z = outer·slope·outer′ plus `inner` in the corner of U₂."""
        Z = _summed(outer, slope, inner)
        return tall_times(Z.reshape(len(Z), -1), self.grams.reshape(len(self.grams), -1).T)[:, :, None, None]

    def rows(self) -> tuple[Any, Array]:
        """Rows with the same Gram matrices, and the root of each."""
        root = small.root(self.grams)
        return root.factor[root.kept], np.repeat(self.roots, root.kept.sum(axis=1), axis=0)

    def rows_along(self, z: Array) -> Array:
        """One row for each class, with its Gram matrix's products with z."""
        products = self.grams @ z
        lengths = np.sqrt(np.abs(products @ z))[:, None]
        return np.divide(products, lengths, out=np.zeros(products.shape), where=lengths > 0)

    def __add__(self, other: ByClass) -> ByClass:
        roots, classes = _classes_of(np.concatenate([self.roots, other.roots]))
        grams = np.zeros((len(roots), *self.grams.shape[1:]))
        np.add.at(grams, classes.codes, np.concatenate([self.grams, other.grams]))
        counts: Any = np.bincount(classes.codes, np.append(self.counts, other.counts))
        return ByClass(roots, counts, grams)


@dataclass(frozen=True, eq=False)
class ByLevel(Memo):
    """The rows themselves, as an array or a CSR array. A factor reads them as it does a `ByClass`."""

    roots: Array
    table: Any

    @property
    def counts(self) -> Array:
        return np.ones(len(self.roots))

    @property
    def cost(self) -> float:
        if isinstance(self.table, np.ndarray):
            (levels, q, _), width = self.roots.shape, self.table.shape[1]
            return self.table.size * (1 + width / 16) + (q > 1) * 8 * levels * q * q * (width + q)
        return float((np.diff(self.table.indptr).astype(np.float64) ** 2).sum())

    @once
    def classes(self) -> tuple[Array, Partition]:
        return _classes_of(self.roots)

    def pays_to_pool(self) -> bool:
        """Whether the classes' Gram matrices are small enough, with some eight columns of data."""
        if self.roots.shape[1] > 1 or not isinstance(self.table, np.ndarray):
            return False
        return len(self.classes()[0]) * (self.table.shape[1] + 8) ** 2 <= thresholds.POOLED_ENTRIES

    @once
    def class_grams(self) -> Any:
        """Σ tᵢ′tᵢ within each class."""
        classes, width = self.classes()[1], self.table.shape[1]
        check_dense(classes.n_levels * width**2, "the sums for each number of rows that a unit has")
        return _class_products(classes, self.table, self.table)

    def with_data(self, data: Array) -> ByLevel:
        """With the coordinates of E beside those of U₂."""
        return ByLevel(self.roots, beside([self.table, data], len(data))) if data.shape[1] else self

    def pooled_with(self, data: Array) -> ByClass:
        """The same, with levels of equal size pooled."""
        (roots, classes), grams = self.classes(), self.class_grams()
        if data.shape[1]:
            grams = bordered(grams, _class_products(classes, self.table, data), class_products(classes, data, data))
        return ByClass(roots, classes.counts.astype(np.float64), grams)

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Levels and their rows, few enough to stay in the cache."""
        q, width = self.roots.shape[1], self.table.shape[1]
        step = max(2 * thresholds.CACHE_ENTRIES // max(q * width, 1), thresholds.TALL)
        for start in range(0, len(self.roots), step):
            with part_of_job(len(self.table), self.table.size):
                yield slice(start, start + step), self.table[q * start : q * (start + step)]

    def summed(self) -> Any:
        if isinstance(self.table, np.ndarray):
            return tall_product(self.table, self.table)
        return self._weighted(np.broadcast_to(np.eye(self.roots.shape[1]), self.roots.shape))

    def weighted(self, weights: Array) -> Any:
        """A search often returns to the same weights with other effects changed, so two costly results are kept."""
        if len(weights) == 1 and thresholds.NARROW < self.table.shape[1] <= thresholds.THIN:
            known = self._memo.setdefault("weighted", [])
            return recall(known, weights, np.array_equal, lambda: frozen(self._weighted(weights[0])[None]), 2)
        return small.stacked([self._weighted(weight) for weight in weights])

    def _weighted(self, weights: Array) -> Array:
        table, q = self.table, weights.shape[1]
        result = np.zeros((table.shape[1],) * 2)
        if not isinstance(table, np.ndarray):
            if q > 1:
                return (table.T @ times_blocks(weights, table)).toarray()
            (starts, columns, data), scalars = _sorted_parts(table), weights[:, 0, 0]

            def add_sparse(at: slice, out: Array) -> None:
                kernels.sparse_gram((starts[at.start : at.stop + 1], columns, data), scalars[at], out)

            return small.mirrored(summed_in_threads(add_sparse, result.shape, len(weights), self.cost / 2))
        if small.is_for_kernels(weights) and len(result) <= thresholds.FEW_COLUMNS:

            def add(at: slice, out: Array) -> None:
                rows = np.ascontiguousarray(table[q * at.start : q * at.stop])
                kernels.weighted_gram((0,) * q, weights[at], rows, out)

            return small.mirrored(summed_in_threads(add, result.shape, len(weights), table.size))
        if q == 1 and len(result) > thresholds.FEW_COLUMNS:
            for levels, rows in self._chunks():
                blas.dsyrk(1.0, per_level(np.sqrt(weights[levels]), rows).T, 1.0, result.T, overwrite_c=True)
            return small.mirrored(result)
        for levels, rows in self._chunks():
            result += tall_product(rows, per_level(weights[levels], rows))
        return result

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        return small.stacked([self._forms(Z) for Z in _summed(outer, slope, inner)])

    def _forms(self, Z: Array) -> Array:
        table, (levels, q, _) = self.table, self.roots.shape
        if not len(Z):
            return np.zeros((levels, q, q))
        forms = np.empty((levels, q, q))
        if isinstance(table, np.ndarray):
            # With half of Z's diagonal, its triangle gives half of each form, for half the work.
            is_wide, halved = len(Z) > thresholds.STACKED_ORDER, Z.copy()
            np.fill_diagonal(halved, Z.diagonal() / 2)
            for where, rows in self._chunks():
                times_Z = blas.dtrmm(1.0, halved.T, rows.T).T if is_wide else tall_times(rows, Z)
                small.level_outers(times_Z, rows, forms[where])
            return forms + small.transposed(forms) if is_wide else forms
        for a in range(q):
            forms[:, a, a] = _sparse_forms(table[a::q] if q > 1 else table, Z)
            for b in range(a):
                both = _sparse_forms(table[a::q] + table[b::q], Z)
                forms[:, a, b] = forms[:, b, a] = (both - forms[:, a, a] - forms[:, b, b]) / 2
        return forms

    def rows(self) -> tuple[Any, Array]:
        return self.table, self.roots

    def rows_along(self, z: Array) -> Any:
        return self.rows()[0]


def _class_products(classes: Partition, table: Any, other: Any) -> Array:
    """`table`′·`other` over the levels of each class, for arrays or CSR arrays."""
    if isinstance(table, np.ndarray):
        return class_products(classes, table, other)
    products = (table[levels].T @ other[levels] for levels in np.split(classes.order(), classes.starts()[1:-1]))
    return np.array([part if isinstance(part, np.ndarray) else part.toarray() for part in products])


def _summed(outer: Array, slope: Array, inner: Array) -> Array:
    Z = outer @ slope @ small.transposed(outer)
    Z[:, : inner.shape[1], : inner.shape[1]] += inner
    return Z


def _sorted_parts(table: Any) -> tuple[Any, ...]:
    table.sort_indices()
    return csr_parts(table)


def _sparse_forms(table: Any, Z: Array) -> Array:
    forms, (starts, columns, data), Z = np.empty(table.shape[0]), _sorted_parts(table), np.ascontiguousarray(Z)

    def fill(at: slice) -> None:
        kernels.sparse_forms((starts[at.start : at.stop + 1], columns, data), Z, forms[at])

    in_threads(fill, len(forms), table.nnz**2 / max(2 * len(forms), 1))
    return forms


@dataclass(frozen=True, eq=False)
class SparseByLevel(ByLevel):
    """The rows [`table`, `data`], where `table` is a CSR array whose Gram matrix has the values `total`."""

    data: Array
    pattern: Pattern
    transposed: Any
    total: Array

    @classmethod
    def of(cls, roots: Array, table: Any, pattern: Pattern) -> SparseByLevel:
        transposed, no_data = table.T.tocsr(), np.zeros((table.shape[0], 0))
        return cls(roots, table, no_data, pattern, transposed, pattern.grams(transposed, table)[0])

    def pays_to_pool(self) -> bool:
        most = min(2 * (self.cost + 8 * len(self.roots)), 16 * thresholds.POOLED_ENTRIES)
        return self.roots.shape[1] == 1 and len(self.classes()[0]) * self.pattern.n_entries <= most

    def class_grams(self) -> Bordered:
        classes, pattern = self.classes()[1], self.pattern
        return Bordered.of(pattern, pattern.grams(self.transposed, self.table, classes.codes, classes.n_levels))

    def with_data(self, data: Array) -> SparseByLevel:
        return replace(self, data=data)

    def pooled_with(self, data: Array) -> SparseByClass:
        pooled = super().pooled_with(data)
        return SparseByClass(pooled.roots, pooled.counts, pooled.grams, self.with_data(data))

    def _with(self, values: Array, data: Array) -> Bordered:
        return Bordered(self.pattern, values, np.concatenate([self.table.T @ data, self.data.T @ data]))

    def summed(self) -> Bordered:
        return self._with(self.total, self.data)

    def weighted(self, weights: Array) -> Bordered:
        grams = (self.pattern.grams(self.transposed, times_blocks(weight, self.table))[0] for weight in weights)
        each = [self._with(gram, per_level(weight, self.data)) for gram, weight in zip(grams, weights, strict=True)]
        return Bordered(self.pattern, small.stacked([A.values for A in each]), small.stacked([A.border for A in each]))

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        (levels, q, _), width = self.roots.shape, self.pattern.size
        rows = np.array([self.table @ part[:width] + self.data @ part[width:] for part in outer])
        shape = (len(rows), levels, q, -1)
        forms = np.einsum("nlak,nlbk->nlab", (rows @ slope).reshape(shape), rows.reshape(shape))
        for a, b in product(range(q), repeat=2):
            left, right = (self.transposed, self.table) if q == 1 else (self.table[a::q].T.tocsr(), self.table[b::q])
            forms[:, :, a, b] += [self.pattern.forms(left, values, right) for values in inner]
        return forms

    @once
    def rows(self) -> tuple[Any, Array]:
        return beside([self.table, self.data], len(self.data)), self.roots


@dataclass(frozen=True, eq=False)
class SparseByClass(ByClass):
    """`grams` is `Bordered`. It has no sparse root, so `rows` are those of the `levels`."""

    levels: SparseByLevel

    def weighted(self, weights: Array) -> Bordered:
        # By einsum, since a matrix product would wake NumPy's threads just before the factor needs SciPy's.
        parts = (np.einsum("bc,c...->b...", weights[:, :, 0, 0], A) for A in (self.grams.values, self.grams.border))
        return Bordered(self.grams.pattern, *parts)

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        pattern, width, sloped = self.grams.pattern, self.grams.pattern.size, outer @ slope
        values = inner + [pattern.outer(left[:width], right[:width]) for left, right in zip(sloped, outer, strict=True)]
        edge = sloped @ small.transposed(outer[:, width:])
        edge[:, :width] *= 2
        forms = np.einsum("be,ce->bc", values, self.grams.values) + np.einsum("bmk,cmk->bc", edge, self.grams.border)
        return forms[:, :, None, None]

    def rows(self) -> tuple[Any, Array]:
        return self.levels.rows()


def block_diagonal_csr(stacks: list[Any]) -> Any:
    """The blocks of some stacks (count, q, q), in turn, with their zeros stored."""
    orders = np.concatenate([np.full(stack.shape[0] * stack.shape[1], stack.shape[1]) for stack in stacks])
    columns = [
        np.repeat(np.arange(place.start, place.stop).reshape(len(stack), -1), stack.shape[1], axis=0).ravel()
        for stack, place in zip(stacks, spans(stack.shape[0] * stack.shape[1] for stack in stacks), strict=True)
    ]
    entries = (np.concatenate([stack.ravel() for stack in stacks]), np.concatenate(columns))
    return scipy.sparse.csr_array((*entries, np.append(0, np.cumsum(orders))), shape=(len(orders),) * 2)


def times_blocks(blocks: Array, table: Any) -> Any:
    """diag(blocks[0], blocks[1], …) times a CSR array."""
    if blocks.shape[1] > 1:
        return (block_diagonal_csr([blocks]) @ table).tocsr()
    values = table.data * np.repeat(blocks.ravel(), np.diff(table.indptr))
    return scipy.sparse.csr_array((values, table.indices.copy(), table.indptr), shape=table.shape)


def beside(tables: list[Any], height: int) -> Any:
    """Arrays and CSR arrays side by side: a CSR array if any is one."""
    if len(tables) == 1:
        return tables[0]
    if all(isinstance(table, np.ndarray) for table in tables):
        return np.hstack([np.zeros((height, 0)), *tables])
    return scipy.sparse.hstack([scipy.sparse.csr_array(table) for table in tables], format="csr")
