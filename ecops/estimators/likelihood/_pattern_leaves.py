"""The evaluators that take Ω by pattern. They read its leaves off the operator, and difference only those."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import scipy.linalg

from ecops._numerics import Array, Integers, Partition, generic_vectors, small, spans, thresholds, tolerances
from ecops.estimators.likelihood._by_pattern import Changes, PatternFactor, PatternSums, Unsuited, flat
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, concatenated
from ecops.operators import (
    Form,
    Kronecker,
    Operator,
    Patterns,
    SharedBlocks,
    StateSpace,
    Term,
    merged,
    parts_of,
    summands,
    without_row_scales,
)

Omega = Callable[[Array], Operator]
_MOST_EQUATIONS = 16


def pattern_evaluator(
    omega_at: Omega, H: Array | Operator, omega: Operator, beside: Operator
) -> PatternEvaluator | None:
    """The one that suits Ω, if any does. A start such as S = I hides the structure, so it looks `beside` Ω too."""
    with suppress(Unsuited):
        return _SystemEvaluator(omega_at, H, beside)
    here, there = parts_of(omega), parts_of(beside)
    others = (without_row_scales(part)[2] for part in there.others)
    found = [blocks.patterns for blocks in others if isinstance(blocks, SharedBlocks)]
    for term in there.terms:
        is_new = not any(known.has_columns(term.selectors) for known in here.terms)
        if is_new and term.levelwise and (values := term.selector.values) is not None:
            # Loadings that move with θ tell the periods apart.
            keys = (values * generic_vectors(values.shape[1], 1).T).sum(axis=1) + there.diagonal
            codes, distinct = pd.factorize(keys)
            found.append(Patterns(term.partition, Partition(codes, len(distinct))))
    return PatternEvaluator(omega_at, H, found[0]) if found and found[0].fits_table() else None


class PatternEvaluator(Evaluator):
    """The leaves of Ω are S and C. It raises `Unsuited` where another factor must serve."""

    def __init__(self, omega_at: Omega, H: Array | Operator, patterns: Patterns, rows: Integers | None = None) -> None:
        self._omega_at, self._H, self._patterns, self._rows = omega_at, H, patterns, rows
        self._shape = (1, patterns.periods.n_levels, patterns.periods.n_levels)
        self._terms: list[Term] = []
        self._sums: PatternSums | None = None
        self._last: PatternFactor | None = None
        self._known: dict[int, tuple[Array, Array]] = {}

    @property
    def units(self) -> Partition | None:
        """If most of them are read again for each θ."""
        is_read = self._sums is not None and 4 * len(self._sums.Z) > self._patterns.units.n_levels > 1
        return self._patterns.units if is_read else None

    @property
    def _array(self) -> Array:
        return self._H if isinstance(self._H, np.ndarray) else self._H.to_dense()

    def at_rows(self, rows: Integers, H: Array) -> PatternEvaluator:
        return PatternEvaluator(self._omega_at, H, self._patterns, rows)

    def _read(self) -> PatternSums:
        if self._rows is None:
            return PatternSums.of_units(self._patterns, self._terms, self._array)
        rows, units, periods = self._rows, self._patterns.units, self._patterns.periods
        patterns = Patterns(Partition.of_keys(units.codes[rows]), Partition(periods.codes[rows], periods.n_levels))
        return PatternSums.of_units(patterns, [term.at_rows(rows, None) for term in self._terms], self._array)

    def _leaves(self, theta: Array) -> Array:
        """S and C, flat. What a unit has by period alone becomes part of S."""
        form, patterns, others = parts_of(self._omega_at(theta)), self._patterns, []
        if (variances := patterns.by_period(form.diagonal)) is None:
            raise Unsuited
        matrix = np.diag(variances)
        for scale, D, blocks in map(without_row_scales, form.others):
            blocks = blocks.as_shared() if isinstance(blocks, StateSpace) and blocks.as_shared else blocks
            deviations = patterns.by_period(D._entries if D else 1.0)
            if not (isinstance(blocks, SharedBlocks) and blocks.patterns.equals(patterns)) or deviations is None:
                raise Unsuited
            matrix += scale * np.outer(deviations, deviations) * blocks.matrix
        largest = tolerances.FOLDED_RATIO * matrix.diagonal().max()
        for term in form.terms:
            is_on_units = term.levelwise and len(term.core) == 1 and term.partition.equals(patterns.units)
            values = 1.0 if term.selector.values is None else term.selector.values
            if is_on_units and (Z := patterns.by_period(values)) is not None:
                matrix += (Z := Z.reshape(len(matrix), -1)) @ term.core[0] @ Z.T
            else:
                others.append(term)
        if matrix.diagonal().max() > largest:
            raise Unsuited
        return np.append(matrix, self._core(others))

    def _core(self, terms: list[Term]) -> Array:
        """C, on the columns of every term that has been seen."""
        for term in terms:
            if not any(held.has_columns(term.selectors) for held in self._terms):
                if term.width + sum(held.width for held in self._terms) > thresholds.PATTERN_EFFECTS:
                    raise Unsuited
                self._terms, self._sums = [*self._terms, term], None
        places = spans(held.width for held in self._terms)
        core = np.zeros((places[-1].stop if places else 0,) * 2)
        for (held, at), term in product(zip(self._terms, places, strict=True), terms):
            if held.has_columns(term.selectors):
                core[at, at] += term.full_core()
        return core

    def _all_leaves(self, thetas: Array) -> Array:
        """A term may appear at a later point, and the earlier ones then need its place."""
        leaves = [self._leaves(theta) for theta in thetas]
        return np.array(leaves) if len(leaves[0]) == len(leaves[-1]) else self._all_leaves(thetas)

    def _apart(self, leaves: Array) -> Changes:
        matrix, core = np.split(leaves, [np.prod(self._shape)], axis=-1)
        stack, width = leaves.shape[:-1], round(core.shape[-1] ** 0.5)
        return Changes(matrix.reshape(*stack, *self._shape), core.reshape(*stack, width, width))

    def _factor(self, theta: Array) -> PatternFactor:
        leaves = self._apart(self._leaves(theta))
        if self._sums is None:
            self._sums, self._last = self._read(), None
        self.cost = thresholds.CALL_COST + self._sums.cost
        if (last := self._last) is None or not all(map(np.array_equal, leaves, (last.matrix, last.core))):
            self._last = last = PatternFactor(self._sums, *leaves)
        return last

    def _slopes_of_leaves(self, theta: Array, differences: Differences) -> Array:
        return differences.of(self._all_leaves(differences.points(theta)))

    def _changes(self, theta: Array, differences: Differences) -> Changes:
        """Leaves that are linear in θ keep their derivatives, and one generic direction shows whether they have."""
        directions = differences.directions
        known, slopes = self._known.get(differences.order, (directions[:0], directions[:0]))
        if known.shape == directions.shape and len(slopes) > 4 and np.array_equal(known.any(1), directions.any(1)):
            is_free, mixed = known.any(axis=1), _generic(differences)
            slopes = np.linalg.solve(known[is_free], directions[is_free]).T @ slopes
            found = self._slopes_of_leaves(theta, differences._replace(directions=directions @ mixed))
            expected, sizes = mixed.T @ slopes, mixed.T @ np.abs(slopes)
            if found.shape == expected.shape and _is_small(found - expected, sizes, 1e-7):
                return self._apart(slopes)
        slopes = self._slopes_of_leaves(theta, differences)
        self._known[differences.order] = directions, slopes
        return self._apart(slopes)

    def at(self, thetas: Array) -> Evaluation:
        factors = map(self._factor, thetas)
        return concatenated(Evaluation(factor.gram[None], np.array([factor.logdet])) for factor in factors)

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        (theta,) = thetas
        changes, factor = self._changes(theta, differences), self._factor(theta)
        R = root(factor.gram[None])[0]
        moves = factor.moves(R[:, -1], changes) if with_moves else None
        gradient = np.hstack([flat(change) for change in changes]) @ np.append(*factor.gradients(R))
        return Evaluation(factor.gram[None], np.array([factor.logdet]), np.array([gradient]), moves)

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        changes, factor = self._changes(theta, differences), self._factor(theta)
        root = small.Cholesky.of(factor.gram[None]).inverse_root[0]
        return factor.square_traces(root[:, :k], changes)

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Array, Array]:
        changes = self._changes(theta, differences._replace(order=max(differences.order, 2)))
        factor = self._factor(theta)
        R = root(factor.gram[None])[0]
        factor.moves(R[:, -1], changes)  # the average information comes next, and its sweep serves the gradient too
        bending = self._bending(theta, differences, np.append(*factor.gradients(R)))
        grams = np.concatenate([factor.gram_changes(changes), factor.gram[None]])
        return bending - factor.square_traces(R[:, :-1], changes), grams

    def explain(self, theta: Array) -> str:
        sums = self._factor(theta).sums
        pooled = sums.counts[np.diff(sums.starts) < sums.counts].sum()
        return (
            f"The units share one covariance, in {len(sums.counts):,} patterns of periods. The rows of {pooled:,} "
            f"units are read once, and those of {sums.counts.sum() - pooled:,} a few times for each theta.\n"
            "Sweeps over the patterns give the score and the informations, with differences of the shared matrix.\n"
            f"A step costs three sweeps of about {self.cost:.0e} multiplications, whatever the number of parameters."
        )

    def forget(self) -> None:
        self._sums = self._last = None

    def _bending(self, theta: Array, differences: Differences, gradient: Array) -> Array:
        """The leaves' second derivatives, times the `gradient` in them."""
        differences = differences._replace(step=max(differences.step, 2.0 ** (-7 if differences.order > 2 else -9)))
        found, move = np.zeros((differences.directions.shape[1],) * 2), differences.directions @ _generic(differences)
        with suppress(ValueError):
            line = self._all_leaves(theta + np.arange(3)[:, None] * move.T / 8)
            if _is_small(np.diff(line, 2, axis=0), line, tolerances.SHORT_SUM):
                return found
        weights, centre = differences.weights, self._leaves(theta)

        def rises(points: Array) -> Array:
            leaves = self._all_leaves(points.reshape(-1, len(theta)))
            return ((leaves - centre) @ gradient).reshape(points.shape[:-1])

        lines = differences.around(theta)
        along = rises(lines)
        for j, k in combinations_with_replacement(range(len(found)), 2):
            mixed = rises(lines[j, :, None] + (lines[k] - theta)) - along[j, :, None] - along[k]
            found[j, k] = found[k, j] = weights @ mixed @ weights
        return found


class _SystemEvaluator(PatternEvaluator):
    """Ω = Σⱼ Aⱼ⊗Ωⱼ for a few equations, where each Ωⱼ is c·I plus effects. The rows are read once.

    Turned into their within and between parts, the rows of an equation are independent but for the narrower effects.
    So each is a unit, whose periods are the equations.
    """

    def __init__(self, omega_at: Omega, H: Array | Operator, omega: Operator) -> None:
        first = next((part for _, part in summands(omega) if isinstance(part, Kronecker)), None)
        if first is None or (order := min(first._left.shape[0], first._right.shape[0])) > _MOST_EQUATIONS:
            raise Unsuited
        super().__init__(omega_at, H, Patterns(Partition.whole(0), Partition(np.arange(order), order)))
        self._is_by_equation = first._left.shape[0] == order
        pairs = self._pairs(omega)
        noise = sum(A * form.diagonal for A, form in pairs)
        if np.array_equal(noise, np.max(noise) * np.eye(order)):  # then it is σ²I plus terms
            raise Unsuited
        effects = merged([term.with_core(np.ones((1, 1, 1))) for _, form in pairs for term in form.terms])
        if order * sum(term.width for term in effects[1:]) > thresholds.NARROW:
            raise Unsuited
        self._first, self._terms = effects[:1], effects[1:]
        rows = self._array.reshape(*((order, -1) if self._is_by_equation else (-1, order)), H.shape[1])
        by_row = rows.swapaxes(0, 1) if self._is_by_equation else rows
        self._sizes, self._sums = PatternSums.of_system([term.selector for term in effects], by_row)
        self._shape = (len(self._sizes), order, order)

    def _pairs(self, omega: Operator) -> list[tuple[Array, Form]]:
        """Each Aⱼ, and the parts of its Ωⱼ."""
        pairs, order = [], self._shape[-1]
        for scale, part in summands(omega):
            if not isinstance(part, Kronecker):
                raise Unsuited
            A, B = (part._left, part._right) if self._is_by_equation else (part._right, part._left)
            if A.shape != (order, order) or (form := parts_of(B)).others or np.ndim(form.diagonal):
                raise Unsuited
            if any(term.core.shape != (1, 1, 1) for term in form.terms):
                raise Unsuited
            pairs.append((scale * A.to_dense(), form))
        return pairs

    def _leaves(self, theta: Array) -> Array:
        pairs, effects = self._pairs(self._omega_at(theta)), [*self._first, *self._terms]
        cores = np.zeros((len(effects) + 1, *self._shape[1:]))
        for A, form in pairs:
            for term in form.terms:
                if not (places := [j for j, held in enumerate(effects) if held.has_columns(term.selectors)]):
                    raise Unsuited
                cores[places[0]] += A * term.core.item()
        matrices = sum(A * form.diagonal for A, form in pairs) + self._sizes[:, None, None] * cores[0]
        rest = (np.kron(np.eye(term.width), core) for term, core in zip(self._terms, cores[1:], strict=False))
        return np.append(matrices, scipy.linalg.block_diag(np.zeros((0, 0)), *rest))

    def explain(self, theta: Array) -> str:
        return Evaluator.explain(self, theta)

    def forget(self) -> None:
        """It holds nothing that is as long as the rows."""


def _generic(differences: Differences) -> Array:
    """A column of shares of the directions, along whose sum θ has room as well."""
    shares = 1 + np.abs(generic_vectors(differences.directions.shape[1], 1))
    return shares / shares.sum()


def _is_small(error: Array, values: Array, tolerance: float) -> bool:
    """Leaf by leaf, since their units may differ."""
    return bool((np.abs(error) <= tolerance * np.abs(values).max(axis=0)).all())
