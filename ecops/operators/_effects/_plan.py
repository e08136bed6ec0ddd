"""How a lead effect and the core's effects lie to each other, and the passes over the data that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import (
    Array,
    Memo,
    Partition,
    check_core,
    check_dense,
    class_products,
    kernels,
    once,
    per_level,
    small,
    spans,
    tall_product,
)
from ecops.operators._core import Identity, Operator
from ecops.operators._effects._between import ByClass, ByLevel, appended, classes_of
from ecops.operators._effects._cross_products import Moments
from ecops.operators._effects._schur import CoreEffects
from ecops.operators._kinds import Selector, block_diagonal
from ecops.operators._rewrite import cross_product

_CHUNK_ENTRIES = 1 << 15
_CLASS_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Split:
    """H = U₁A + U₂V + R with R orthogonal to both but for rounding, and the sums R′R, U₁′R and U₂′R."""

    A: Array
    V: Array
    R: Array
    gram: Array
    lead_sums: Array
    core_sums: Array


class Geometry(Memo):
    """The products of U₁ (`lead`) and U₂ (`core`, side by side) in the metric `precision`; none holds a variance.

    `precision` links only rows of one level of the lead. `additive` keeps the between part by class, however large,
    so that the moments of several parts can be added.
    """

    def __init__(
        self, lead: Selector, core: Sequence[Selector], precision: Operator | None = None, additive: bool = False
    ) -> None:
        self.lead, self.core, self.precision = lead, tuple(core), precision
        self.columns = spans(selector.shape[1] for selector in core)
        self.width = sum(selector.shape[1] for selector in core)
        check_core(self.width)
        self.solved = lead if precision is None else Selector._of(lead._partition, precision._apply(lead._values))
        self.lead_grams = lead._own_grams() if precision is None else lead._level_grams(self.solved._values)
        self._root = small.root(self.lead_grams)
        self.lead_rank = int(self._root.kept.sum())
        self.table = self._coordinates(_beside([self.solved._cross(selector) for selector in core], lead.shape[1]))
        self.raw = np.zeros((self.width, self.width))
        metric = precision or Identity(lead.shape[0])
        for j, (right, across) in enumerate(zip(core, self.columns, strict=True)):
            for left, down in zip(core[: j + 1], self.columns, strict=False):
                self.raw[down, across] = _cross_product(metric, left, right)
                self.raw[across, down] = self.raw[down, across].T
        self._between = self._sort_between(additive)
        self.within = self.raw - self._between.summed()

    @classmethod
    def of(cls, lead: Selector | None, core: Sequence[Selector]) -> Geometry:
        """The geometry in the plain metric, remembered by the lead, so that every Ω on one panel shares it."""
        if lead is None:
            return cls(absent(core[0].shape[0]), core)
        return lead._remember_last(
            "geometry", tuple(core), lambda: cls(Selector._of(lead._partition, lead._own_values), core)
        )

    def _coordinates(self, sums: Any) -> Any:
        """From U₁′PX, which is used up, the coordinates of X in an orthonormal basis of each level's columns."""
        inverse = small.transposed(self._root.inverse)
        if not isinstance(sums, np.ndarray):
            return (block_diagonal(inverse, symmetric=False)._sparse(np.inf) @ sums).tocsr()
        return per_level(inverse, sums, out=sums)

    def _sort_between(self, additive: bool) -> ByClass | ByLevel:
        if self.lead._q == 1:
            roots, self._classes = classes_of(self._root.factor)
            entries = len(roots) * (self.width + 8) ** 2
            if additive or (entries <= _CLASS_ENTRIES and isinstance(self.table, np.ndarray)):
                check_dense(entries, "the sums for each number of rows that a unit has")
                counts = self._classes.counts.astype(np.float64)
                if isinstance(self.table, np.ndarray):
                    return ByClass(roots, counts, class_products(self._classes, self.table, self.table))
                parts = (self.table[self._classes.codes == c] for c in range(len(roots)))
                return ByClass(roots, counts, np.array([(part.T @ part).toarray() for part in parts]))
        return ByLevel(self._root.factor, self.table)

    def by_level(self) -> Geometry:
        """The same with no levels pooled, for variances that differ between levels."""
        twin = self._twin()
        twin._between = ByLevel(self._root.factor, self.table)
        return twin

    @once
    def core_effects(self) -> CoreEffects:
        whole = all(selector._is_indicator for selector in (self.lead, *self.core))
        return CoreEffects(self.within, self.raw, whole)

    @property
    def rank(self) -> int:
        """The rank of [U₁, U₂]."""
        return self.lead_rank + self.core_effects().rank

    def core_sums(self, X: Array) -> Array:
        return np.concatenate([np.zeros((0, X.shape[1])), *(selector._apply_transpose(X) for selector in self.core)])

    def effects(self, H: Array, V: Array | None = None, lead_core: Array | None = None) -> tuple[Array, Array]:
        """The least-squares effects A and V of H.

        V may be given, as when other parts share it. If the lead is random, with the covariance `lead_core`, A holds
        its BLUPs.
        """
        coordinates = self._coordinates(self.solved._apply_transpose(H))
        if V is None:
            sums = self.core_sums(H)
            V = self.core_effects().fit(sums - self._table_sums(coordinates), sums)
        coordinates -= self.table @ V
        to_effects = self._root.inverse
        if lead_core is not None:
            shared = lead_core @ small.transposed(self._root.factor)
            to_effects = shared @ small.inverse_and_logdet(self._root.factor @ shared + np.eye(len(lead_core)))[0]
        return per_level(to_effects, coordinates, out=coordinates), V

    def residual(self, H: Array, V: Array | None = None, lead_core: Array | None = None) -> Array:
        """H − U₁A − U₂V for the `effects`."""
        R = np.empty(H.shape)
        self._remover(H, *self.effects(H, V, lead_core))(slice(None), R)
        return R

    def _remover(self, H: Array, A: Array, V: Array) -> Callable[[slice, Array], None]:
        """A function that writes H − U₁A − U₂V for some rows."""
        first = self.core[0] if self.core else absent(len(H))
        own = np.ascontiguousarray(V[self.columns[0]]) if self.core else np.zeros((1, H.shape[1]))
        for selector, where in zip(self.core[1:], self.columns[1:], strict=True):
            H = H - selector._apply(V[where])
        lead_codes, lead_values, codes, values = self.lead._codes, self.lead._values, first._codes, first._values

        def remove(rows: slice, out: Array) -> None:
            kernels.remove_effects(H[rows], lead_codes[rows], lead_values[rows], A, codes[rows], values[rows], own, out)

        return remove

    def split(self, H: Array, V: Array | None = None, keep: bool = False) -> Split:
        """Two passes over H. R is made and summed a few rows at a time, and is returned only if `keep`."""
        A, V = self.effects(H, V)
        (size, k), remove = H.shape, self._remover(H, A, V)
        step = max(_CHUNK_ENTRIES // max(k, 1), 256)
        R = np.empty((size if keep else min(step, size), k))
        gram, lead_sums, core_sums = np.zeros((k, k)), np.zeros(A.shape), np.zeros(V.shape)
        targets = zip((self.lead, *self.core), (lead_sums, *(core_sums[at] for at in self.columns)), strict=True)
        sums = [(selector._codes, selector._values, out) for selector, out in targets]
        for start in range(0, size, step):
            rows = slice(start, start + step)
            rest = R[rows] if keep else R[: min(step, size - start)]
            remove(rows, rest)
            for codes, values, out in sums:
                kernels.scatter(codes[rows], values[rows], rest, out)
            gram += tall_product(rest, rest)
        return Split(A, V, R if keep else R[:0], gram, lead_sums, core_sums)

    def moments(self, split: Split, core_effects: CoreEffects | None = None) -> Moments:
        """The moments of the split data in this metric. In any but the plain one, R must have been kept."""
        gram, lead_sums, core_sums = split.gram, split.lead_sums.copy(), split.core_sums
        if self.precision is not None and len(gram):
            solved = self.precision._apply(split.R)
            gram, lead_sums, core_sums = (
                tall_product(split.R, solved),
                self.lead._apply_transpose(solved),
                self.core_sums(solved),
            )
        rest = self._coordinates(lead_sums)
        cross = core_sums - self._table_sums(rest)
        within = _bordered(self.within, cross, (gram + gram.T) / 2 - tall_product(rest, rest))
        data, between = per_level(self._root.factor, split.A) + rest, self._between
        if isinstance(between, ByLevel):
            between = ByLevel(between.roots, appended(self.table, data))
        else:
            border = self._class_products(data)
            grams = _bordered(between.grams, border, class_products(self._classes, data, data))
            between = ByClass(between.roots, between.counts, grams)
        effects = core_effects or self.core_effects()
        return Moments(self.lead.shape[0], self.lead_rank, effects.cleaned(within), between, split.V, effects)

    def _table_sums(self, X: Array) -> Array:
        return tall_product(self.table, X) if isinstance(self.table, np.ndarray) else self.table.T @ X

    def _class_products(self, data: Array) -> Array:
        if isinstance(self.table, np.ndarray):
            return class_products(self._classes, self.table, data)
        sums = self.table.T @ Selector._of(self._classes, data)._sparse(np.inf)
        return sums.toarray().reshape(self.width, self._classes.n_levels, -1).swapaxes(0, 1)

    def own_moments(self, core_effects: CoreEffects | None = None) -> Moments:
        """The moments of no data: those of U₂ alone."""
        effects = core_effects or self.core_effects()
        within = effects.cleaned(self.within)
        return Moments(self.lead.shape[0], self.lead_rank, within, self._between, np.zeros((self.width, 0)), effects)


def absent(size: int) -> Selector:
    """A column of zeros, which stands in for an effect that a model lacks."""
    return Selector._of(Partition.whole(size), np.broadcast_to(0.0, (size, 1)))


def _cross_product(metric: Operator, left: Selector, right: Selector) -> Array:
    if left is right and left._is_indicator and isinstance(metric, Identity):
        return np.diag(left._own_grams().ravel())
    return cross_product(metric, left, right)


def _beside(tables: list[Any], height: int) -> Any:
    if len(tables) == 1:
        return tables[0]
    if all(isinstance(table, np.ndarray) for table in tables):
        return np.hstack([np.zeros((height, 0)), *tables])
    return scipy.sparse.hstack([scipy.sparse.csr_array(table) for table in tables], format="csr")


def _bordered(corner: Array, border: Array, last: Array) -> Array:
    """[[corner, border], [border′, last]], for stacks too."""
    width = corner.shape[-1]
    full = np.empty((*corner.shape[:-2], width + last.shape[-1], width + last.shape[-1]))
    full[..., :width, :width], full[..., width:, width:] = corner, last
    full[..., :width, width:], full[..., width:, :width] = border, small.transposed(border)
    return full
