"""Where the factor of a sparse matrix has entries. This depends on its pattern alone.

Consecutive columns with nearly the same rows share a *panel*: a dense row-major block, with a row for each of its own
columns and then for each later row that it reaches.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import kernel
from ecops._numerics._limits import check_factor, limits
from ecops._numerics._types import Codes, Indices, Integers, Offsets, OutIndices, OutOffsets
from ecops._numerics.sparse._ordering import minimum_degree


class Panels(NamedTuple):
    """Panel s has the columns from `first[s]`, the `rows` from `row_starts[s]`, and the entries from `offsets[s]`."""

    first: Offsets
    row_starts: Offsets
    offsets: Offsets
    rows: Indices
    of_column: Indices


class Analysis:
    """The order of a symmetric CSR pattern, and the size of its factor. One that is too large is refused.

    Attributes:
        order: The columns as they are eliminated; `place` is its inverse, and all else is in that order.
        parent: The elimination tree. A column's subtree is a run of columns that ends with it.
    """

    def __init__(self, starts: Codes, columns: Codes) -> None:
        self._matrix, size = (starts, columns), len(starts) - 1
        found = minimum_degree(starts, columns, limits.dense_bytes / 8, limits.core_width)
        check_factor(size, found.entries, found.widest)
        order = np.append(found.columns, found.crowded)
        parent, counts, moved = (np.zeros(size, dtype=np.int32) for _ in range(3))
        entries = _tree(starts, columns, order, _inverse(order), parent, counts, limits.dense_bytes / 8)
        check_factor(size, entries, int(counts.max(initial=0)))
        _postorder(parent, counts, moved)
        back = _inverse(moved)
        self.order, self.parent = order[back], np.append(moved, np.int32(-1))[parent[back]]
        self.place, first, heights = _inverse(self.order), np.zeros(size + 1, np.int64), np.zeros(size, np.int64)
        count = _group(self.parent, counts[back], thresholds.PANEL, first, heights)
        self._first, self._heights = first[: count + 1].copy(), heights[:count].copy()
        self.entries, self.widest = int(np.diff(self._first) @ self._heights), int(counts.max(initial=0))
        self.operations = float(counts.astype(np.float64) @ counts)
        check_factor(size, self.entries, self.widest)

    @cached_property
    def layout(self) -> tuple[Panels, Integers]:
        """The panels; and for each entry of the pattern, where in them it lies, or its mirror image."""
        widths, (starts, columns) = np.diff(self._first), self._matrix
        row_starts, offsets = (np.append(0, np.cumsum(sizes)) for sizes in (self._heights, widths * self._heights))
        of_column = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        panels = Panels(self._first, row_starts, offsets, np.empty(row_starts[-1], dtype=np.int32), of_column)
        lower = np.zeros(len(columns), dtype=np.int64)
        _fill_rows(starts, columns, self.order, self.place, self.parent, lower, *panels)
        upper = scipy.sparse.csr_array((lower, columns, starts), shape=(len(self.order),) * 2).tocsc().data
        return panels, np.maximum(lower, upper, out=lower)

    @property
    def workspace(self) -> int:
        """The entries of the largest block that a step needs."""
        return int(self._heights.max(initial=0) * np.diff(self._first).max(initial=0))


def _inverse(order: Codes) -> Codes:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


@kernel
def _tree(
    starts: Indices,
    columns: Indices,
    order: Indices,
    place: Indices,
    parent: OutIndices,
    counts: OutIndices,
    most: float,
) -> float:
    """The tree, and the entries in each column. Row i has those on the paths from the matrix's own up to i."""
    seen, entries = np.full(len(order), -1, dtype=np.int32), 0.0
    for i in range(len(order)):
        parent[i], seen[i], counts[i], found = -1, i, 1, 1
        for column in columns[starts[order[i]] : starts[order[i] + 1]]:
            j = np.uint32(place[column])
            while j < i and seen[j] != i:
                seen[j], counts[j], found = i, counts[j] + 1, found + 1
                if parent[j] < 0:
                    parent[j] = i
                j = np.uint32(parent[j])
        entries += found
        if entries > most:
            break
    return entries


@kernel
def _postorder(parent: Indices, counts: Indices, moved: OutIndices) -> None:
    """New places, at which each column follows its subtree, and directly its child with the most entries."""
    size = len(parent)
    sizes, fullest = np.ones(size + 1, dtype=np.int32), np.full(size + 1, -1, dtype=np.int32)
    for j in range(size):
        sizes[parent[j]] += sizes[j]
        if parent[j] >= 0 and (fullest[parent[j]] < 0 or counts[j] >= counts[fullest[parent[j]]]):
            fullest[parent[j]] = j
    free = np.full(size + 1, size - 1, dtype=np.int32)
    for j in range(size - 1, -1, -1):
        if fullest[parent[j]] == j:
            moved[j] = moved[parent[j]] - 1
        else:
            moved[j] = free[parent[j]]
            free[parent[j]] -= sizes[j]
        free[j] = moved[j] - 1 - (sizes[fullest[j]] if fullest[j] >= 0 else 0)


@kernel
def _group(parent: Indices, counts: Indices, widest: int, first: OutOffsets, heights: OutOffsets) -> int:
    """Panels, from the last column back. A child joins its parent's if that stores few zeros."""
    size, count = len(parent), 0
    last = size - 1
    while last >= 0:
        width, entries = 1, np.int64(counts[last])
        while width < widest and width <= last and last - width < parent[last - width] <= last:
            stored = (width + 1) * (counts[last] + width / 2)
            zeros = 1 - (entries + counts[last - width]) / stored
            if zeros > (0.6 if width < 4 else 0.3 if width < 16 else 0.12 if width < 48 else 0.06):
                break
            entries, width = entries + counts[last - width], width + 1
        count += 1
        first[size - count], heights[size - count] = last + 1 - width, counts[last] + width - 1
        last -= width
    for s in range(count):
        first[s], heights[s] = first[size - count + s], heights[size - count + s]
    first[count] = size
    return count


@kernel
def _fill_rows(
    starts: Indices,
    columns: Indices,
    order: Indices,
    place: Indices,
    parent: Indices,
    positions: OutOffsets,
    first: Offsets,
    row_starts: Offsets,
    offsets: Offsets,
    rows: OutIndices,
    of_column: Indices,
) -> None:
    """Row by row, so that each panel's come in order; and the positions of the lower triangle's entries."""
    filled, seen = np.zeros(len(first), dtype=np.int64), np.full(len(first), -1, dtype=np.int64)
    for i in range(len(order)):
        s = of_column[i]
        rows[row_starts[s] + filled[s]], seen[s], filled[s] = i, i, filled[s] + 1
        for at in range(starts[order[i]], starts[order[i] + 1]):
            j = place[columns[at]]
            if j <= i:
                s = panel = of_column[j]
                while seen[s] != i:
                    rows[row_starts[s] + filled[s]], seen[s], filled[s] = i, i, filled[s] + 1
                    s = of_column[parent[first[s + 1] - 1]]
                positions[at] = (
                    offsets[panel] + (filled[panel] - 1) * (first[panel + 1] - first[panel]) + j - first[panel]
                )
