"""A grouping of rows, and the facts about it that hold no variance."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from ecops._numerics import _kernels as kernels
from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import is_for_twins
from ecops._numerics._limits import check_dense
from ecops._numerics._memo import Memo, once
from ecops._numerics._threads import summed_in_threads
from ecops._numerics._types import Array, Codes, Integers, Mask


class Partition(Memo):
    """Row r belongs to level `codes[r]`. The codes are trusted, and levels may be empty."""

    def __init__(self, codes: Integers, n_levels: int) -> None:
        self.codes: Codes = np.ascontiguousarray(codes, dtype=np.int32)
        self.codes.flags.writeable = False
        self.n_levels = int(n_levels)

    @classmethod
    def whole(cls, n_rows: int) -> Partition:
        """All rows in one level."""
        return cls(np.zeros(n_rows, dtype=np.int32), 1)

    @classmethod
    def of_keys(cls, keys: Integers) -> Partition:
        """One level for each distinct key, in ascending order."""
        if len(keys) and 0 <= keys.min() <= keys.max() <= 4 * len(keys):
            rank = np.cumsum(np.bincount(keys) > 0)
            return cls(rank[keys] - 1, rank[-1])
        distinct, codes = np.unique(keys, return_inverse=True)
        return cls(codes, len(distinct))

    @classmethod
    def of_rows(cls, marks: Mask) -> Partition:
        """The equal rows of a table of booleans."""
        keys = np.packbits(marks, axis=1)
        distinct, codes = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
        return cls(codes, len(distinct))

    @classmethod
    def connected(cls, graph: scipy.sparse.sparray) -> Partition:
        """The connected parts of a graph."""
        from scipy.sparse.csgraph import connected_components

        n_parts, codes = connected_components(graph, directed=False)
        return cls(codes, n_parts)

    @property
    @once
    def counts(self) -> Integers:
        """The number of rows in each level."""
        if is_for_twins(size := len(self.codes)):
            return np.bincount(self.codes, minlength=self.n_levels)

        def add(rows: slice, out: Array) -> None:
            kernels.tally(self.codes[rows], out)

        return summed_in_threads(add, (self.n_levels,), size, size).astype(np.intp)

    def pairs(self) -> int:
        """The number of ordered pairs of rows that share a level."""
        return int(self.counts @ self.counts)

    @once
    def is_sorted(self) -> bool:
        return bool((self.codes[1:] >= self.codes[:-1]).all())

    @once
    def starts(self) -> Codes:
        """Where each level begins in `order`, and then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.counts)]).astype(np.int32)

    @once
    def order(self) -> Integers:
        """The rows, level by level."""
        # NumPy sorts short integers by counting.
        keys = self.codes.astype(np.uint16) if self.n_levels <= 1 << 16 else self.codes
        return np.arange(len(self.codes)) if self.is_sorted() else np.argsort(keys, kind="stable")

    def cut(self) -> Callable[[int], int] | None:
        """If the rows are sorted, the function from a row to the first of its level, where threads may part them."""
        if is_for_twins(len(self.codes)) or self.n_levels < thresholds.TALL or not self.is_sorted():
            return None
        return lambda row: int(self.codes.searchsorted(self.codes[row]))

    def ranks(self) -> Integers:
        """For each row, how many earlier rows share its level."""
        ranks = np.empty(len(self.codes), dtype=np.intp)
        ranks[self.order()] = np.arange(len(self.codes)) - np.repeat(self.starts()[:-1], self.counts)
        return ranks

    def probes(self) -> Array:
        """Column j marks the jth row of each level. A block diagonal matrix times these holds all its blocks."""
        check_dense(len(self.codes) * (widest := int(self.counts.max())), "the diagonal blocks of this operator")
        return np.eye(widest).take(self.ranks(), axis=0)

    def batches(self, most_rows: int = 1 << 62) -> Iterator[Integers]:
        """The rows as (G, s) arrays, for G levels of size s. Each has up to `most_rows`, or else one level."""
        for size in np.unique(self.counts[self.counts > 0]).tolist():
            starts, step = self.starts()[:-1][self.counts == size, None], max(most_rows // size, 1)
            for first in range(0, len(starts), step):
                yield self.order()[starts[first : first + step] + np.arange(size)]

    def parents(self, coarse: Partition) -> Codes | None:
        """For each level, the level of `coarse` that holds it; None unless every level lies in just one."""
        parents = np.zeros(self.n_levels, dtype=np.int32)
        # The first rows nearly always tell crossed partitions apart, which spares two passes.
        for rows in (slice(4096), slice(None)):
            parents[self.codes[rows]] = coarse.codes[rows]
            if not np.array_equal(parents[self.codes[rows]], coarse.codes[rows]):
                return None
        return parents

    def refines(self, coarse: Partition) -> bool:
        if self is coarse or coarse.n_levels == 1:
            return True
        return self._remember_last("refines", weakref.ref(coarse), lambda: self.parents(coarse) is not None)

    def equals(self, other: Partition) -> bool:
        return self is other or (self.n_levels == other.n_levels and np.array_equal(self.codes, other.codes))

    def intersection(self, other: Partition) -> Partition:
        """The coarsest partition that refines both."""
        return Partition.of_keys(self.codes.astype(np.int64) * other.n_levels + other.codes)

    def linked_by(self, other: Partition) -> Partition:
        """This partition's levels, grouped where a level of `other` has rows in both."""
        size = self.n_levels + other.n_levels
        links = (np.ones(len(self.codes), dtype=bool), (self.codes, self.n_levels + other.codes))
        parts = Partition.connected(scipy.sparse.csr_array(links, shape=(size, size)))
        return Partition.of_keys(parts.codes[: self.n_levels])
