"""The evaluators that take Ω by pattern. They read its leaves off the operator, and difference only those."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
import scipy.linalg

from ecops._numerics import Array, Integers, Partition, generic_vectors, thresholds, tolerances
from ecops.estimators.likelihood._by_pattern import PatternFactor, PatternSums
from ecops.estimators.likelihood._evaluation import Differences, Evaluator
from ecops.estimators.likelihood._narrow_effects import Changes, NarrowEvaluator, Omega, Unsuited
from ecops.operators import (
    Form,
    Kronecker,
    Operator,
    Patterns,
    SharedBlocks,
    Term,
    merged,
    parts_of,
    scaled_blocks,
    summands,
)

_MOST_EQUATIONS = 16


def pattern_evaluator(omega_at: Omega, H: Array | Operator, here: Form, there: Form) -> PatternEvaluator | None:
    """The one for Ω at two nearby points, if its units share a matrix."""
    found = [A.patterns for _, _, A in map(scaled_blocks, there.others) if isinstance(A, SharedBlocks)]
    for term in there.terms:
        is_new = not any(known.has_columns(term.selectors) for known in here.terms)
        if is_new and term.levelwise and (values := term.selector.values) is not None:
            # Loadings that move with θ tell the periods apart.
            keys = (values * generic_vectors(values.shape[1], 1).T).sum(axis=1) + there.diagonal
            codes, distinct = pd.factorize(keys)
            found.append(Patterns(term.partition, Partition(codes, len(distinct))))
    with suppress(Unsuited):
        if found and found[0].fits_table():
            evaluator = PatternEvaluator(omega_at, H, found[0])
            evaluator._hold(evaluator._parts(there, np.inf)[1])
            return evaluator
    return None


class PatternEvaluator(NarrowEvaluator):
    """The leaves of Ω are S and C. H has only its `rows`, if it is a subsample.

    Attributes:
        units: Those that a subsample keeps whole, if most are read again for each θ.
    """

    has_curvature = True
    units: Partition | None = None

    def __init__(self, omega_at: Omega, H: Array | Operator, patterns: Patterns, rows: Integers | None = None) -> None:
        super().__init__(omega_at, H)
        self._rows = rows
        self._patterns, self._shape = patterns, (1, patterns.periods.n_levels, patterns.periods.n_levels)
        self._known: dict[int, tuple[Array, Array]] = {}

    def at_rows(self, rows: Integers, H: Array) -> PatternEvaluator:
        few = PatternEvaluator(self._omega_at, H, self._patterns, rows)
        few._hold(self._terms)
        return few

    def _read(self) -> PatternSums:
        if self._rows is None:
            return PatternSums.of_units(self._patterns, self._terms, self._array)
        rows, units, periods = self._rows, self._patterns.units, self._patterns.periods
        patterns = Patterns(Partition.of_keys(units.codes[rows]), Partition(periods.codes[rows], periods.n_levels))
        return PatternSums.of_units(patterns, [term.at_rows(rows, None) for term in self._terms], self._array)

    def _leaves(self, theta: Array) -> Array:
        """S and C, flat."""
        matrix, crossed = self._parts(parts_of(self._omega_at(theta)), tolerances.FOLDED_RATIO)
        return np.append(matrix, self._core(crossed))

    def _parts(self, form: Form, ratio: float) -> tuple[Array, list[Term]]:
        """S, and the other terms. What a unit has by period alone joins S, unless it is `ratio` times the rest."""
        patterns, others = self._patterns, []
        if (variances := patterns.by_period(form.diagonal)) is None:
            raise Unsuited
        matrix = np.diag(variances)
        for scale, D, blocks in map(scaled_blocks, form.others):
            deviations = patterns.by_period(D._entries if D else 1.0)
            if not (isinstance(blocks, SharedBlocks) and blocks.patterns.equals(patterns)) or deviations is None:
                raise Unsuited
            matrix += scale * np.outer(deviations, deviations) * blocks.matrix
        largest = matrix.diagonal().max()
        for term in form.terms:
            is_on_units = term.levelwise and len(term.core) == 1 and term.partition.equals(patterns.units)
            values = 1.0 if term.selector.values is None else term.selector.values
            if is_on_units and (Z := patterns.by_period(values)) is not None:
                matrix += (Z := Z.reshape(len(matrix), -1)) @ term.core[0] @ Z.T
            else:
                others.append(term)
        if matrix.diagonal().max() / ratio > largest:
            raise Unsuited
        return matrix, others

    def _apart(self, leaves: Array) -> Changes:
        matrix, core = np.split(leaves, [np.prod(self._shape)], axis=-1)
        stack, width = leaves.shape[:-1], round(core.shape[-1] ** 0.5)
        return Changes(matrix.reshape(*stack, *self._shape), core.reshape(*stack, width, width))

    def _factor(self, theta: Array) -> PatternFactor:
        leaves, units = self._apart(self._leaves(theta)), self._patterns.units
        if self._data is None:
            self._data = self._read()
        self.units = units if 4 * len(self._data.Z) > units.n_levels > 1 else None
        self.cost = thresholds.CALL_COST + self._data.cost
        if (last := self._last) is None or not all(map(np.array_equal, leaves, (last.matrix, last.core))):
            self._last = last = PatternFactor(self._data, *leaves)
        return last

    def _slopes_of_leaves(self, theta: Array, differences: Differences) -> Array:
        return differences.of(np.array([self._leaves(point) for point in differences.points(theta)]))

    def _changes(self, theta: Array, differences: Differences) -> Changes:
        """Leaves that are linear in θ keep their derivatives, and one generic direction shows whether they have."""
        directions = differences.directions
        known, slopes = self._known.get(differences.order, (directions[:0], directions[:0]))
        if known.shape == directions.shape and len(slopes) > 4 and np.array_equal(known.any(1), directions.any(1)):
            is_free, mixed = known.any(axis=1), _generic(differences)
            slopes = np.linalg.solve(known[is_free], directions[is_free]).T @ slopes
            found = self._slopes_of_leaves(theta, differences._replace(directions=directions @ mixed))
            expected, sizes = mixed.T @ slopes, mixed.T @ np.abs(slopes)
            if _is_small(found - expected, sizes, 1e-7):
                return self._apart(slopes)
        slopes = self._slopes_of_leaves(theta, differences)
        self._known[differences.order] = directions, slopes
        return self._apart(slopes)

    def _is_linear(self, theta: Array, differences: Differences) -> bool:
        with suppress(ValueError):
            move = differences.directions @ _generic(differences)
            line = np.array([self._leaves(theta + step * move[:, 0] / 8) for step in range(3)])
            return _is_small(np.diff(line, 2, axis=0), line, tolerances.SHORT_SUM)
        return False

    def _rises(self, theta: Array, points: Array, gradient: Callable[[Changes], Array]) -> Array:
        centre = self._leaves(theta)
        return np.concatenate([gradient(self._apart(self._leaves(point)[None] - centre)) for point in points])

    def explain(self, theta: Array) -> str:
        sums = self._factor(theta).sums
        pooled = sums.counts[np.diff(sums.starts) < sums.counts].sum()
        return (
            f"The units share one covariance, in {len(sums.counts):,} patterns of periods. The rows of {pooled:,} "
            f"units are read once, and those of {sums.counts.sum() - pooled:,} a few times for each theta.\n"
            "Sweeps over the patterns give the score and the informations, with differences of the shared matrix.\n"
            f"A step costs three sweeps of about {self.cost:.0e} multiplications, whatever the number of parameters."
        )


class SystemEvaluator(PatternEvaluator):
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
        self._sizes, self._data = PatternSums.of_system([term.selector for term in effects], by_row)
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
