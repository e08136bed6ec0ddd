"""The order in which a sparse matrix is factorised, and where its factor has entries. Both depend on its pattern alone.

Consecutive columns with nearly the same rows share a *panel*: a dense row-major block, with a row for each of its own
columns and then for each later row that it reaches.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import kernel, step
from ecops._numerics._limits import check_factor, limits
from ecops._numerics._types import Codes, Indices, Integers, Links, Offsets, OutIndices, OutOffsets

# (first, row_starts, offsets, rows, of_column). Panel s has the columns from first[s], the rows from row_starts[s], and
# the entries from offsets[s]. Column j is in panel of_column[j].
Panels = tuple[Offsets, Offsets, Offsets, Indices, Indices]
_Number = Any  # an integer of either width


class Analysis:
    """The order of a symmetric CSR pattern, and the size of its factor. One that is too large is refused.

    Attributes:
        order: The columns as they are eliminated; `place` is its inverse, and all else is in that order.
        subtrees: The size of each column's subtree in the elimination tree. It is a run of columns that ends there.
        workspace: The entries of the largest panel.
    """

    def __init__(self, pattern: Links) -> None:
        self._pattern, size = pattern, len(pattern[0]) - 1
        eliminated, crowded, entries, widest = minimum_degree(pattern, limits.dense_bytes / 8, limits.core_width)
        check_factor(size, entries, widest)
        order = np.append(eliminated, crowded)
        parent, counts, moved, is_first = np.zeros((4, size), dtype=np.int32)
        entries = _tree(pattern, order, _inverse(order), parent, counts, limits.dense_bytes / 8)
        self.widest, self.operations = int(counts.max(initial=0)), float(counts.astype(np.float64) @ counts)
        check_factor(size, entries, self.widest)
        sizes = _postorder(parent, moved)
        back = _inverse(moved)
        self.order, self.subtrees, counts = order[back], sizes[back], counts[back]
        self.place, self._parent = _inverse(self.order), np.append(moved, np.int32(-1))[parent[back]]
        _group(self._parent, counts, thresholds.PANEL, is_first)
        self._first = np.append(np.flatnonzero(is_first), size)
        self._widths = widths = np.diff(self._first)
        # A panel has the rows of its last column, and one more for each of the others.
        self._heights = heights = counts[self._first[1:] - 1] + widths - 1
        self.entries, self.workspace = int(widths @ heights), int((widths * heights).max(initial=0))
        check_factor(size, self.entries, self.widest)

    @cached_property
    def layout(self) -> tuple[Panels, Integers]:
        """The panels; and for each entry of the pattern, where in them it lies, or its mirror image."""
        widths, (starts, columns) = self._widths, self._pattern
        row_starts, offsets = (np.append(0, np.cumsum(sizes)) for sizes in (self._heights, widths * self._heights))
        of_column = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        panels = (self._first, row_starts, offsets, rows := np.empty(row_starts[-1], dtype=np.int32), of_column)
        lower = np.zeros(len(columns), dtype=np.int64)
        _fill_rows(self._pattern, self.order, self.place, self._parent, panels, rows, lower)
        upper = scipy.sparse.csr_array((lower, columns, starts), shape=(len(self.order),) * 2).tocsc().data
        return panels, np.maximum(lower, upper, out=lower)


def _inverse(order: Codes) -> Codes:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


@kernel
def _tree(pattern: Links, order: Indices, place: Indices, parent: OutIndices, counts: OutIndices, most: float) -> float:
    """The tree, and the entries in each column. Row i has those on the paths from the matrix's own up to i."""
    starts, columns = pattern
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
def _postorder(parent: Indices, moved: OutIndices) -> Codes:
    """New places, at which each column directly follows its subtree. It returns the sizes of the subtrees."""
    size = len(parent)
    # The last entry of each is that of the roots' parent, −1.
    sizes, free = np.ones(size + 1, dtype=np.int32), np.full(size + 1, size - 1, dtype=np.int32)
    for j in range(size):
        sizes[parent[j]] += sizes[j]
    for j in range(size - 1, -1, -1):
        moved[j] = free[parent[j]]
        free[parent[j]] -= sizes[j]
        free[j] = moved[j] - 1
    return sizes


@kernel
def _group(parent: Indices, counts: Indices, widest: int, is_first: OutIndices) -> None:
    """Mark where each panel begins, from the last column back. A child joins its parent's if that stores few zeros."""
    last = len(parent) - 1
    while last >= 0:
        width, entries = 1, np.int64(counts[last])
        while width < widest and width <= last and last - width < parent[last - width] <= last:
            stored = (width + 1) * (counts[last] + width / 2)
            zeros = 1 - (entries + counts[last - width]) / stored
            if zeros > (0.6 if width < 4 else 0.3 if width < 16 else 0.12 if width < 48 else 0.06):
                break
            entries, width = entries + counts[last - width], width + 1
        last -= width
        is_first[last + 1] = 1


@kernel
def _fill_rows(
    pattern: Links, order: Indices, place: Indices, parent: Indices, panels: Panels, rows: OutIndices, lower: OutOffsets
) -> None:
    """The panels' `rows`, one by one, so that each panel's come in order; and the positions of the `lower` triangle."""
    (starts, columns), (first, row_starts, offsets, _, of_column) = pattern, panels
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
                width = first[panel + 1] - first[panel]
                lower[at] = offsets[panel] + (filled[panel] - 1) * width + j - first[panel]


def minimum_degree(pattern: Links, most_entries: float, most_width: float) -> tuple[Codes, Codes, float, int]:
    """A fill-reducing order for a symmetric pattern: approximate minimum degree (Amestoy, Davis and Duff 1996).

    An eliminated column becomes an *element*: the list of the columns that its elimination links to each other. A
    column that is left lists its elements, and then the columns that it was linked to from the start. So the graph
    never grows. Columns with equal lists are merged, and `weight` counts those that one stands for. Columns that are
    linked to very many are `crowded`: they go last, unexamined.

    Returns:
        The columns that were eliminated before the factor outgrew a bound, the crowded ones, and the entries and the
            width that the factor had reached.
    """
    starts, columns = pattern
    size, degrees = len(starts) - 1, np.diff(starts)
    is_crowded = degrees > max(10 * np.sqrt(size), 16)
    order, crowded = np.full(size, -1, dtype=np.int32), np.flatnonzero(is_crowded).astype(np.int32)
    lists = np.empty(int(1.2 * len(columns)) + 2 * size, dtype=np.int32)
    weight = (~is_crowded).astype(np.int32)
    entries, widest = _eliminate(pattern, weight, lists, order, float(most_entries), float(most_width))
    return order[order >= 0], crowded[np.argsort(degrees[crowded], kind="stable")], entries, widest


class _Graph(NamedTuple):
    """Node v has the list `lists[first[v]:][:length[v]]`. That of a column begins with `n_elements[v]` elements."""

    lists: Codes
    first: Integers
    length: Codes
    n_elements: Codes
    weight: Codes
    degree: Codes  # of an element: the weight of its columns, or 0 once a later one holds them all
    follower: Codes  # the columns that one stands for, in a ring


@kernel
def _eliminate(
    pattern: Links, weight: OutIndices, lists: OutIndices, order: OutIndices, most_entries: float, most_width: float
) -> tuple[float, int]:
    (starts, columns), size = pattern, len(weight)
    zeros, none = np.zeros((5, size), dtype=np.int32), np.full((8, size + 1), -1, dtype=np.int32)
    first, follower = np.zeros(size, dtype=np.int64), np.arange(size).astype(np.int32)
    graph = _Graph(lists, first, zeros[0], zeros[1], weight, zeros[2], follower)
    length, degree, outside, pivots = zeros[0], zeros[2], zeros[3], zeros[4]
    queues, met, buckets, marks = (none[0], none[1], none[2]), none[3], (none[4], none[5], none[6]), none[7]
    end = left = done = n_pivots = least = widest = 0
    for v in range(size):
        if weight[v]:
            first[v] = end
            for u in columns[starts[v] : starts[v + 1]]:
                if u != v and weight[u]:
                    lists[end] = u
                    end += 1
            length[v] = degree[v] = end - first[v]
            _enqueue(queues, v, degree[v])
            left += 1
    entries = 0.0
    while left and entries <= most_entries and widest <= most_width:
        while queues[0][least] < 0:
            least += 1
        p: _Number = np.int64(queues[0][least])
        _dequeue(queues, p, least)
        if end + size > len(lists):
            end = _compact(graph, pivots[:n_pivots])
        pivots[n_pivots] = p
        n_pivots += 1
        end = _form_element(graph, p, end, met, queues)
        element = lists[first[p] : end]
        _measure_elements(graph, element, p, met, outside)
        _shorten_lists(graph, element, p, met, outside, buckets)
        _merge_alike(graph, element, buckets, marks)
        member, width = p, 0
        while not width or member != p:
            order[done + width] = member
            member, width = follower[member], width + 1
        done, left, length[p], degree[p] = done + width, left - width, 0, 0
        for v in element:
            if weight[v]:
                element[length[p]] = v
                length[p] += 1
                degree[p] += weight[v]
        for v in element[: length[p]]:
            degree[v] = min(degree[v] + degree[p], left) - weight[v]
            _enqueue(queues, np.int64(v), degree[v])
            least = min(least, degree[v])
        end = first[p] + length[p]
        entries, widest = entries + width * (degree[p] + (width + 1) / 2), max(widest, degree[p] + width)
    return entries, widest


@step
def _enqueue(queues: tuple[Codes, Codes, Codes], v: _Number, degree: _Number) -> None:
    head, after, before = queues
    after[v], before[v] = head[degree], -1
    before[head[degree]] = v  # the last entry is spare, and takes what is written at −1
    head[degree] = v


@step
def _dequeue(queues: tuple[Codes, Codes, Codes], v: _Number, degree: _Number) -> None:
    head, after, before = queues
    before[after[v]] = before[v]
    if before[v] < 0:
        head[degree] = after[v]
    else:
        after[before[v]] = after[v]


@step
def _compact(graph: _Graph, pivots: Codes) -> int:
    """Close the gaps. The columns' lists lie in their own order, and the elements' in that of the pivots."""
    end, size = 0, len(graph.weight)
    for position in range(size + len(pivots)):
        v = position if position < size else pivots[position - size]
        if graph.weight[v] if position < size else graph.degree[v]:
            for at in range(graph.length[v]):
                graph.lists[end + at] = graph.lists[graph.first[v] + at]
            graph.first[v] = end
            end += graph.length[v]
    return end


@step
def _form_element(graph: _Graph, p: _Number, end: int, met: Codes, queues: tuple[Codes, Codes, Codes]) -> int:
    """List at `end` the columns of p's elements, which it absorbs, and its own. They are marked as met by p."""
    lists, first, length, n_elements, weight, degree, _ = graph
    neighbours, weight[p], first[p] = lists[first[p] : first[p] + length[p]], 0, end
    for at in range(n_elements[p] + 1):
        linked = neighbours[at:]
        if at < n_elements[p]:
            e = neighbours[at]
            linked, degree[e] = lists[first[e] : first[e] + length[e] * (degree[e] > 0)], 0
        for v in linked:
            if weight[v] and met[v] != p:
                met[v], lists[end] = p, v
                end += 1
                _dequeue(queues, np.int64(v), np.int64(degree[v]))
    return end


@step
def _measure_elements(graph: _Graph, element: Codes, p: _Number, met: Codes, outside: Codes) -> None:
    """For each earlier element that the new one meets, the weight of its columns outside the new one."""
    for v in element:
        for e in graph.lists[graph.first[v] : graph.first[v] + graph.n_elements[v]]:
            if met[e] != p:
                met[e], outside[e] = p, graph.degree[e]
            outside[e] -= graph.weight[v]


@step
def _shorten_lists(
    graph: _Graph, element: Codes, p: _Number, met: Codes, outside: Codes, buckets: tuple[Codes, Codes, Codes]
) -> None:
    """Replace by p what p holds, bound each column's degree outside p, and file it by the sum of its list."""
    lists, first, length, n_elements, weight, degree, _ = graph
    head, after, bucket = buckets
    for v in element:
        links, kept, beyond, total = lists[first[v] : first[v] + length[v]], 0, 0, 0
        for e in links[: n_elements[v]]:
            if outside[e] > 0:
                links[kept], kept, beyond, total = e, kept + 1, beyond + outside[e], total + e
            else:
                degree[e] = 0
        n_kept = kept
        for u in links[n_elements[v] :]:
            if weight[np.uint32(u)] and met[np.uint32(u)] != p:
                links[np.uint64(kept)], kept, beyond, total = u, kept + 1, beyond + weight[np.uint32(u)], total + u
        if not kept:  # linked to nothing but p's columns, it goes with p at no cost
            _join(graph, p, np.int64(v))
            continue
        links[kept] = links[n_kept]
        links[n_kept] = p
        length[v], n_elements[v] = kept + 1, n_kept + 1
        degree[v], bucket[v] = min(degree[v], beyond), total % len(weight)
        after[v] = head[bucket[v]]
        head[bucket[v]] = v


@step
def _merge_alike(graph: _Graph, element: Codes, buckets: tuple[Codes, Codes, Codes], marks: Codes) -> None:
    lists, first, length, n_elements, weight, _, _ = graph
    head, after, bucket = buckets
    for filed in element:
        v = head[bucket[filed]] if weight[filed] else -1
        if v >= 0:
            head[bucket[filed]] = -1
        while v >= 0 and after[v] >= 0:
            links, u = lists[first[v] : first[v] + length[v] * (weight[v] > 0)], after[v]
            for node in links:
                marks[node] = 0
            while u >= 0 and weight[v]:
                is_alike = weight[u] > 0 and length[u] == length[v] and n_elements[u] == n_elements[v]
                for node in lists[first[u] : first[u] + length[u] * is_alike]:
                    if marks[node]:
                        is_alike = False
                        break
                if is_alike:
                    weight[v] += weight[u]
                    _join(graph, np.int64(v), np.int64(u))
                u = after[u]
            for node in links:
                marks[node] = -1
            v = after[v]


@step
def _join(graph: _Graph, v: _Number, u: _Number) -> None:
    graph.follower[v], graph.follower[u], graph.weight[u] = graph.follower[u], graph.follower[v], 0
