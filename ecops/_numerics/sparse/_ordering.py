"""A fill-reducing order: approximate minimum degree (Amestoy, Davis and Duff 1996).

An eliminated column becomes an *element*: the list of the columns that its elimination links to each other. A column
that is left lists its elements, and then the columns that it was linked to from the start. So the graph never grows.
Columns with equal lists are merged, and `weight` counts those that one stands for.
"""

from typing import Any, NamedTuple

import numpy as np

from ecops._numerics._jit import kernel, step
from ecops._numerics._types import Codes, Indices, Integers, OutIndices

_Number = Any  # an integer of either width


class Order(NamedTuple):
    """The `columns` that were eliminated before the factor outgrew a bound, and the sizes that it had reached."""

    columns: Codes
    crowded: Codes
    entries: float
    widest: int


def minimum_degree(starts: Codes, columns: Codes, most_entries: float, most_width: float) -> Order:
    """For a symmetric CSR pattern. Columns that are linked to very many are `crowded`: they go last, unexamined."""
    size, degrees = len(starts) - 1, np.diff(starts)
    is_crowded = degrees > max(10 * np.sqrt(size), 16)
    order, crowded = np.full(size, -1, dtype=np.int32), np.flatnonzero(is_crowded).astype(np.int32)
    lists = np.empty(int(1.2 * len(columns)) + 2 * size, dtype=np.int32)
    weight = (~is_crowded).astype(np.int32)
    entries, widest = _eliminate(starts, columns, weight, lists, order, float(most_entries), float(most_width))
    return Order(order[order >= 0], crowded[np.argsort(degrees[crowded], kind="stable")], entries, widest)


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
    starts: Indices,
    columns: Indices,
    weight: OutIndices,
    lists: OutIndices,
    order: OutIndices,
    most_entries: float,
    most_width: float,
) -> tuple[float, int]:
    size = len(weight)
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
        length[v], n_elements[v], degree[v], bucket[v] = (
            kept + 1,
            n_kept + 1,
            min(degree[v], beyond),
            total % len(weight),
        )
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
