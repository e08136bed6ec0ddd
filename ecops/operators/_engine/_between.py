"""The between part of a Gram matrix, kept so that it can be weighted anew for any variance.

Level i of the first effect has the Gram matrix rᵢ′rᵢ, and contributes q rows tᵢ: the data's coordinates in an
orthonormal basis of its columns. Levels with equal rᵢ get equal weights, so their Σ tᵢ′tᵢ may be added up front.
The sparse classes have the same members, and serve a sparse Schur complement.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from ecops._numerics import (
    Array,
    Codes,
    Memo,
    Partition,
    Pattern,
    class_products,
    csr_parts,
    frozen,
    in_threads,
    kernels,
    part_of_job,
    per_level,
    small,
    summed_in_threads,
    tall_product,
    tall_times,
    thresholds,
)
from ecops.operators._engine._bordered import Bordered, bordered
from ecops.operators._kinds import block_diagonal


def classes_of(roots: Array) -> tuple[Array, Partition]:
    """The distinct values of the scalar roots, as (d, 1, 1), and their classes; rounding does not part them."""
    keys = (np.ascontiguousarray(roots.ravel()).view(np.int64) + 8) >> 4
    ascending = np.sort(keys)
    distinct = ascending[np.append(True, ascending[1:] != ascending[:-1])]
    codes = in_threads(lambda part: np.searchsorted(distinct, keys[part]), len(keys), 10 * len(keys))
    classes = Partition(np.concatenate(codes), len(distinct))
    values = np.empty(len(distinct))
    values[classes.codes] = roots.ravel()
    return values[:, None, None], classes


@dataclass(frozen=True, eq=False)
class ByClass:
    """For q = 1: one Gram matrix for each distinct root, and the number of levels that have it."""

    roots: Array
    counts: Array
    grams: Array

    @property
    def cost(self) -> float:
        """About how many multiplications `weighted` takes."""
        return self.grams.size

    def summed(self) -> Array:
        """Σ tᵢ′tᵢ."""
        return self.grams.sum(axis=0)

    def weighted(self, weights: Array) -> Array:
        """Σ tᵢ′·weightᵢ·tᵢ, for a batch of weights (B, levels or classes, q, q)."""
        classes, width, _ = self.grams.shape
        return tall_times(np.ascontiguousarray(weights[:, :, 0, 0]), self.grams.reshape(classes, -1)).reshape(
            len(weights), width, width
        )

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        """tᵢ·Z·tᵢ′, summed within classes, for a batch of Z = outer·slope·outer′ plus `inner` in the corner of U₂."""
        Z = _summed(outer, slope, inner)
        return tall_times(Z.reshape(len(Z), -1), self.grams.reshape(len(self.grams), -1).T)[:, :, None, None]

    def times(self, change: Array) -> ByClass:
        return ByClass(self.roots, self.counts, change.T @ self.grams @ change)

    def rows(self) -> tuple[Array, Array]:
        """Rows with the same Gram matrices, and the root of each."""
        root = small.root(self.grams)
        return root.factor[root.kept], np.repeat(self.roots, root.kept.sum(axis=1), axis=0)

    def rows_along(self, z: Array) -> Array:
        """One row for each class, with its Gram matrix's products with z."""
        return rows_along(self.grams, z)

    def __add__(self, other: ByClass) -> ByClass:
        roots, classes = classes_of(np.concatenate([self.roots, other.roots]))
        grams = np.zeros((len(roots), *self.grams.shape[1:]))
        counts = np.zeros(len(roots))
        np.add.at(grams, classes.codes, np.concatenate([self.grams, other.grams]))
        np.add.at(counts, classes.codes, np.concatenate([self.counts, other.counts]))
        return ByClass(roots, counts, grams)


@dataclass(frozen=True, eq=False)
class ByLevel(Memo):
    """The rows themselves, as an array or a CSR array, where the classes' Gram matrices would be larger."""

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

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Levels and their rows, few enough to stay in the cache."""
        q, width = self.roots.shape[1], self.table.shape[1]
        step = max(2 * thresholds.CACHE_ENTRIES // max(q * width, 1), thresholds.TALL)
        for start in range(0, len(self.roots), step):
            with part_of_job(len(self.table), self.table.size):
                yield slice(start, start + step), self.table[q * start : q * (start + step)]

    def summed(self) -> Array:
        if isinstance(self.table, np.ndarray) and self.table.shape[1] > thresholds.FEW_COLUMNS:
            return self.table.T @ self.table
        return self._weighted(np.broadcast_to(np.eye(self.roots.shape[1]), self.roots.shape))

    def weighted(self, weights: Array) -> Array:
        """A search often returns to the same weights with other effects changed, so two costly results are kept."""
        if (rows := self._few_rows(len(weights))) is not None:
            return self.table.T @ (weights @ rows).reshape(len(weights), *self.table.shape)
        if len(weights) > 1 or not thresholds.NARROW < self.table.shape[1] <= thresholds.THIN:
            return small.stacked([self._weighted(weight) for weight in weights])
        known = self._memo.get("weighted", [])
        for earlier, gram in known:
            if np.array_equal(earlier, weights):
                return gram
        gram = frozen(self._weighted(weights[0])[None])
        self._memo["weighted"] = [*known[-1:], (weights, gram)]
        return gram

    def _weighted(self, weights: Array) -> Array:
        table, q = self.table, weights.shape[1]
        result = np.zeros((table.shape[1],) * 2)
        if not isinstance(table, np.ndarray):
            if q > 1:
                return (table.T @ times_blocks(weights, table)).toarray()
            (starts, columns, data), scalars = _csr_arrays(table), weights[:, 0, 0]

            def add_sparse(at: slice, out: Array) -> None:
                kernels.sparse_gram(starts[at.start : at.stop + 1], columns, data, scalars[at], out)

            return small.mirrored(summed_in_threads(add_sparse, result.shape, len(weights), self.cost / 2))
        if small.is_for_kernels(weights) and len(result) <= thresholds.FEW_COLUMNS:

            def add(at: slice, out: Array) -> None:
                kernels.weighted_gram(
                    (0,) * q, weights[at], np.ascontiguousarray(table[q * at.start : q * at.stop]), out
                )

            return small.mirrored(summed_in_threads(add, result.shape, len(weights), table.size))
        if q == 1 and table.size and weights.min() >= 0:
            for levels, rows in self._chunks():
                blas.dsyrk(1.0, per_level(np.sqrt(weights[levels]), rows).T, 1.0, result.T, overwrite_c=True)
            return small.mirrored(result)
        for levels, rows in self._chunks():
            result += tall_product(rows, per_level(weights[levels], rows))
        return result

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        Z = _summed(outer, slope, inner)
        if (rows := self._few_rows(len(Z))) is not None:
            return rows @ Z[:, None] @ small.transposed(rows)
        return small.stacked([self._forms(matrix) for matrix in Z])

    def _few_rows(self, batch: int) -> Array | None:
        """The rows by level, if they are so few that a loop over the batch would take longer than its products."""
        levels, q, _ = self.roots.shape
        is_few = levels < thresholds.MANY_MATRICES and batch * self.table.size <= thresholds.CACHE_ENTRIES
        if is_few and isinstance(self.table, np.ndarray):
            return self.table.reshape(levels, q, self.table.shape[1])
        return None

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
                small.level_outers(
                    blas.dtrmm(1.0, halved.T, rows.T).T if is_wide else tall_times(rows, Z), rows, forms[where]
                )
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
        return self.table


def rows_along(grams: Any, z: Array) -> Array:
    products = grams @ z
    lengths = np.sqrt(np.abs(products @ z))[:, None]
    return np.divide(products, lengths, out=np.zeros(products.shape), where=lengths > 0)


def _summed(outer: Array, slope: Array, inner: Array) -> Array:
    Z = outer @ slope @ small.transposed(outer)
    Z[:, : inner.shape[1], : inner.shape[1]] += inner
    return Z


def _csr_arrays(table: Any) -> tuple[Codes, Codes, Array]:
    table.sort_indices()
    return csr_parts(table)


def _sparse_forms(table: Any, Z: Array) -> Array:
    forms, (starts, columns, data), Z = np.empty(table.shape[0]), _csr_arrays(table), np.ascontiguousarray(Z)

    def fill(at: slice) -> None:
        kernels.sparse_forms(starts[at.start : at.stop + 1], columns, data, Z, forms[at])

    in_threads(fill, len(forms), table.nnz**2 / max(2 * len(forms), 1))
    return forms


@dataclass(frozen=True, eq=False)
class SparseByLevel:
    """The rows [`table`, `data`], where `table` is a CSR array whose Gram matrix has the values `total`."""

    roots: Array
    pattern: Pattern
    table: Any
    transposed: Any
    total: Array
    data: Array

    @classmethod
    def of(cls, roots: Array, pattern: Pattern, table: Any) -> SparseByLevel:
        transposed = table.T.tocsr()
        return cls(
            roots, pattern, table, transposed, pattern.grams(transposed, table)[0], np.zeros((table.shape[0], 0))
        )

    @property
    def counts(self) -> Array:
        return np.ones(len(self.roots))

    @property
    def cost(self) -> float:
        return float((np.diff(self.table.indptr).astype(np.float64) ** 2).sum()) + self.data.size

    def _with(self, values: Array, data: Array) -> Bordered:
        return bordered(Bordered.of(self.pattern, values), self.table.T @ data, self.data.T @ data)

    def summed(self) -> Bordered:
        return self._with(self.total, self.data)

    def weighted(self, weights: Array) -> Bordered:
        grams = (self.pattern.grams(self.transposed, times_blocks(weight, self.table))[0] for weight in weights)
        each = [self._with(gram, per_level(weight, self.data)) for gram, weight in zip(grams, weights, strict=True)]
        return Bordered(self.pattern, small.stacked([A.values for A in each]), small.stacked([A.border for A in each]))

    def forms(self, outer: Array, slope: Array, inner: Array) -> Array:
        (levels, q, _), width = self.roots.shape, self.pattern.size
        rows = np.array([self.table @ part[:width] + self.data @ part[width:] for part in outer])
        forms = np.einsum(
            "nlak,nlbk->nlab", (rows @ slope).reshape(len(rows), levels, q, -1), rows.reshape(len(rows), levels, q, -1)
        )
        for a, b in product(range(q), repeat=2):
            left, right = (self.transposed, self.table) if q == 1 else (self.table[a::q].T.tocsr(), self.table[b::q])
            forms[:, :, a, b] += [self.pattern.forms(left, values, right) for values in inner]
        return forms

    @cached_property
    def _rows(self) -> Any:
        return scipy.sparse.hstack([self.table, scipy.sparse.csr_array(self.data)], format="csr")

    def rows(self) -> tuple[Any, Array]:
        return self._rows, self.roots

    def rows_along(self, z: Array) -> Any:
        return self._rows

    def pooled(self) -> SparseByLevel | SparseByClass:
        """With levels of equal size pooled, if that makes `weighted` faster."""
        if self.roots.shape[1] > 1:
            return self
        roots, classes = classes_of(self.roots)
        if len(roots) * self.pattern.n_entries > min(2 * self.cost, 16 * thresholds.POOLED_ENTRIES):
            return self
        values = self.pattern.grams(self.transposed, self.table, classes.codes, len(roots))
        members = np.split(classes.order(), classes.starts()[1:-1])
        beside = np.array([self.table[levels].T @ self.data[levels] for levels in members])
        grams = bordered(Bordered.of(self.pattern, values), beside, class_products(classes, self.data, self.data))
        return SparseByClass(roots, classes.counts.astype(np.float64), grams, self)


@dataclass(frozen=True, eq=False)
class SparseByClass:
    roots: Array
    counts: Array
    grams: Bordered
    levels: SparseByLevel

    @property
    def cost(self) -> float:
        return self.grams.size

    def summed(self) -> Bordered:
        return self.weighted(np.ones((1, *self.roots.shape)))[0]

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

    def rows_along(self, z: Array) -> Array:
        return rows_along(self.grams, z)


def times_blocks(blocks: Array, table: Any) -> Any:
    """diag(blocks[0], blocks[1], …) times a CSR array."""
    if blocks.shape[1] > 1:
        return (block_diagonal(blocks, symmetric=False)._sparse(np.inf) @ table).tocsr()
    values = table.data * np.repeat(blocks.ravel(), np.diff(table.indptr))
    return scipy.sparse.csr_array((values, table.indices.copy(), table.indptr), shape=table.shape)
