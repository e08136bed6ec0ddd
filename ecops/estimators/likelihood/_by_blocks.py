"""The likelihood where each unit has a block of its own: a process with a variance by row, or irregular times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, Partition, check_dense, recall, small, thresholds, tolerances
from ecops.estimators.likelihood._evaluation import Differences
from ecops.estimators.likelihood._narrow_effects import (
    Changes,
    NarrowEvaluator,
    NarrowFactor,
    Omega,
    Unsuited,
    beside_effects,
    flat,
)
from ecops.operators import (
    Form,
    Operator,
    Selector,
    SharedBlocks,
    Tangent,
    Term,
    congruent,
    parts_of,
    scaled_blocks,
    solve_patterns,
    tangent,
)

# The gradient is kept for this many operands of each kind.
_REMEMBERED = 16


def _entries(units: Partition, operand: Operator, rows: Integers) -> Array:
    """The blocks of an operand that links no two units. `rows` has those of a unit in each of its own."""
    multiple, D, A = scaled_blocks(operand)
    if isinstance(A, SharedBlocks) and A.patterns.units.equals(units):
        blocks = A.matrix.take(_cells(A.patterns.periods, rows))
    else:
        blocks = A._remember_last("columns", units, lambda: A._apply(units.probes()))[rows, : rows.shape[1]]
    return multiple * blocks if D is None else blocks * _outer(multiple * D._entries[rows], D._entries[rows])


def _cells(periods: Partition, rows: Integers) -> Integers:
    """For each two rows of a unit, the flat position of their periods in a T × T matrix."""
    codes = periods.codes[rows].astype(np.intp)
    return (codes * periods.n_levels)[:, :, None] + codes[:, None]


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None]


def _blocks(units: Partition, change: Tangent, rows: Integers) -> Array:
    form, blocks = change.parts, np.zeros((*rows.shape, rows.shape[1]))
    np.einsum("gtt->gt", blocks)[:] = np.broadcast_to(form.diagonal, len(units.codes))[rows]
    for operand in [*form.others, *change.changing]:
        blocks += _entries(units, operand, rows)
    for term in form.terms:
        blocks += term.blocks(rows)
    for weights, A in change.by_row:
        half = weights[rows, None] * _entries(units, A, rows)
        blocks += half + small.transposed(half)
    return blocks


class BlockFactor(NarrowFactor):
    """It keeps each Qᵢ. B is a `Form`, and each Ḃ a `Tangent`. The `batches` have the rows of a few units each."""

    def __init__(self, units: Partition, batches: list[Integers], Z: Array, V: Array, B: Form, core: Array) -> None:
        self._units, self._solved, logdet = units, np.zeros(Z.shape), 0.0
        self._inverses: list[tuple[Integers, Array]] = []
        for rows in batches:
            blocks, starts = _blocks(units, Tangent(B), rows), np.arange(len(rows) + 1, dtype=np.int32)
            try:
                Q, logdets = solve_patterns(blocks, rows >= 0, starts, rows.astype(np.int32), Z, self._solved)
            except LinAlgError:  # the other terms may still make Ω definite
                raise Unsuited from None
            if (small.diagonals(Q) * small.diagonals(blocks)).max() * tolerances.WELL_CONDITIONED > 1:
                raise Unsuited
            self._inverses.append((rows, Q))
            logdet += logdets.sum()
        super().__init__(Z.T @ self._solved, logdet, V, core)

    def _gradient(self, weights: Array) -> Callable[[list[Tangent]], Array]:
        blocks = [(rows, Q - (Y := self._solved[rows] @ weights) @ small.transposed(Y)) for rows, Q in self._inverses]
        gradient = _Gradient(self._units, blocks)
        return lambda changes: np.array([gradient.along(change) for change in changes])

    def _moves(self, weights: Array, changes: list[Tangent]) -> tuple[Array, Array]:
        a, with_W = self._solved @ weights, np.zeros((len(changes),) * 2)
        check_dense(len(a) * len(changes), "the average information of so many parameters")
        W = np.array([change.operator(len(a)) @ a for change in changes])
        for rows, Q in self._inverses:
            with_W += flat(W[:, rows]) @ (Q @ W.T[rows]).reshape(-1, len(W))
        return with_W, W @ self._solved

    def _squares(self, weights: Array, changes: list[Tangent]) -> tuple[Array, Array]:
        traces, grams = np.zeros((len(changes),) * 2), np.zeros((len(changes), len(weights), len(weights)))
        for rows, Q in self._inverses:
            solved, moved = self._solved[rows], np.array([_blocks(self._units, change, rows) for change in changes])
            Y = solved @ weights
            traces += flat((Q - 2 * Y @ small.transposed(Y)) @ moved) @ flat(moved @ Q).T
            grams += solved.reshape(rows.size, -1).T @ (moved @ solved).reshape(len(moved), rows.size, -1)
        return traces, grams


class _Gradient:
    """The blocks M of a gradient in B. That in a leaf of B is found once, however many parameters the leaf has."""

    def __init__(self, units: Partition, blocks: list[tuple[Integers, Array]]) -> None:
        self._units, self._blocks = units, blocks
        self._known: dict[Any, list[tuple[Operator, Array]]] = defaultdict(list)
        self._diagonal = self._on_rows(lambda rows, M: small.diagonals(M))

    def along(self, change: Tangent) -> float:
        """tr(M·Ḃ)."""
        form = change.parts
        found: Any = np.sum(form.diagonal * self._diagonal)
        found += 2 * sum(weights @ self._in_leaf(A, _Gradient._diagonal_with) for weights, A in change.by_row)
        found += sum(np.sum(term.core * self._in_leaf(term.selector, _Gradient._in_cores)) for term in form.terms)
        for multiple, D, A in map(scaled_blocks, [*form.others, *change.changing]):
            if isinstance(A, SharedBlocks) and A.patterns.units.equals(self._units):
                periods = Selector._of(A.patterns.periods, None if D is None else D._entries[:, None])
                found += multiple * A.matrix.ravel() @ self._in_leaf(periods, _Gradient._in_shared)
            else:
                found += multiple * self._in_leaf(A if D is None else congruent(D, A), _Gradient._diagonal_with).sum()
        return float(found)

    def _in_leaf(self, leaf: Operator, compute: Callable[..., Array]) -> Array:
        return recall(self._known[compute], leaf, Operator._equals, lambda: compute(self, leaf), _REMEMBERED)

    def _on_rows(self, function: Callable[[Integers, Array], Array]) -> Array:
        found = np.zeros(len(self._units.codes))
        for rows, M in self._blocks:
            found[rows] = function(rows, M)
        return found

    def _diagonal_with(self, A: Operator) -> Array:
        """The diagonal of A·M."""
        return self._on_rows(lambda rows, M: np.einsum("gts,gts->gt", M, _entries(self._units, A, rows)))

    def _in_cores(self, U: Selector) -> Array:
        found = np.zeros((U.n_levels, U._q, U._q))
        for rows, M in self._blocks:
            found[U.codes[rows[:, 0]]] = small.transposed(values := U._values[rows]) @ M @ values
        return found

    def _in_shared(self, periods: Selector) -> Array:
        """That in S, flat, where the blocks are D·S·D for the values D of `periods`."""
        found, D = np.zeros(periods.n_levels**2), periods._values[:, 0]
        for rows, M in self._blocks:
            scaled = M * _outer(D[rows], D[rows])
            found += np.bincount(_cells(periods._partition, rows).ravel(), scaled.ravel(), len(found))
        return found


class BlockEvaluator(NarrowEvaluator):
    """B has the parts of Ω that link no two of the `units`, which are short.

    Its Hessian calls Ω for each pair of parameters, so it does not claim `has_curvature`.
    """

    def __init__(self, omega_at: Omega, H: Array | Operator, units: Partition, typical: Operator) -> None:
        super().__init__(omega_at, H)
        self._units, self._longest = units, int(units.counts.max())
        self._hold(self._parts(typical)[1])
        self._batches = list(units.batches(2 * thresholds.CACHE_ENTRIES // self._longest))
        self.cost = 4 * thresholds.CALL_COST + 20.0 * self._longest * H.shape[0] * H.shape[1]

    def _parts(self, omega: Operator) -> tuple[Form, list[Term]]:
        """B, and the other terms."""
        form, units = parts_of(omega), self._units
        others = [scaled_blocks(other) for other in form.others]
        if not all(A._row_links().refines(units) for _, _, A in others):
            raise Unsuited
        inside = [t for t in form.terms if t.levelwise and t.partition.refines(units) and units.refines(t.partition)]
        operands = [multiple * (A if D is None else congruent(D, A)) for multiple, D, A in others]
        return Form(form.diagonal, operands, inside), [term for term in form.terms if term not in inside]

    def _leaves(self, omega: Operator) -> tuple[Form, Array]:
        B, crossed = self._parts(omega)
        return B, self._core(crossed)

    def _factor(self, theta: Array) -> BlockFactor:
        omega, last = self._omega_at(theta), self._last
        if last is None or not omega._equals(last[0]):
            last = self._last = None  # its memory is free before the next one takes any
            B, core = self._leaves(omega)
            Z, V = self._data = self._data or beside_effects(self._terms, np.ascontiguousarray(self._array))
            last = self._last = omega, BlockFactor(self._units, self._batches, Z, V, B, core)
        return last[1]

    def _changes(self, theta: Array, differences: Differences) -> Changes:
        (B, core), tangents = self._leaves(self._omega_at(theta)), []
        cores = [core]
        for line in differences.around(theta):
            forms, others = zip(*map(self._leaves, map(self._omega_at, line)), strict=True)
            tangents.append(tangent([B, *forms], differences.weights))
            cores += others
        return Changes(tangents, differences.of(flat(np.array(cores))).reshape(len(tangents), *core.shape))

    def _rises(self, theta: Array, points: Array, gradient: Callable[[Changes], Array]) -> Array:
        leaves = map(self._leaves, map(self._omega_at, [theta, *points]))
        values = np.concatenate([gradient(Changes([Tangent(B)], core[None])) for B, core in leaves])
        return values[1:] - values[0]

    def explain(self, theta: Array) -> str:
        self._factor(theta)
        return (
            f"Each unit has a dense block of its own, of up to {self._longest} rows. The rows are read a few "
            "times for each theta.\nSweeps over the units give the score and the informations, with differences of the "
            f"parts of Omega.\nA step costs about {self.cost:.0e} multiplications, and a product for each parameter."
        )
