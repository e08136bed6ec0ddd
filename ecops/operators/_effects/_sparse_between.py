"""The between part of a Gram matrix, where the Schur complement is sparse. The members are those of `ByLevel`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import Array, Pattern, class_products, per_level, small, thresholds
from ecops.operators._effects._between import classes_of, rows_along
from ecops.operators._effects._layout import Bordered, bordered
from ecops.operators._kinds import block_diagonal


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
