"""The likelihood where the units share one T × T covariance S: Ω = B(S) + U·C·U′, for a narrow U.

One sweep over the patterns of periods gives the gradient in all of S and C, and another gives an information. So
neither depends on the number of parameters. Qᵢ is the inverse of unit i's block, padded with zeros to T × T.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import (
    Array,
    Partition,
    check_dense,
    class_products,
    generic_vectors,
    small,
    spans,
    thresholds,
    tolerances,
)
from ecops.covariance import lower_triangle, triangle
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, concatenated
from ecops.operators import Form, Patterns, SharedBlocks, Term, pattern_batches, side_by_side, solve_patterns, unscaled


class PatternSums:
    """The columns Z = [U, E] by unit and period, where the data are H = E + U·V for their least-squares effects V.

    The units of a common pattern are replaced by fewer with the same cross-products, so no θ reads their rows again.
    """

    def __init__(self, patterns: Patterns, terms: list[Term], H: Array) -> None:
        self.V = np.zeros((0, H.shape[1]))
        if terms:
            U = side_by_side([U for term in terms for U in term.selectors]).to_dense()
            inverse = small.root(U.T @ U).inverse
            self.V = inverse @ (inverse.T @ (U.T @ H))
            H = np.hstack([U, H - U @ self.V])
        self.present, starts, rows = patterns.table() or ()
        self.counts, H = np.diff(starts), np.ascontiguousarray(H)
        heights = np.minimum(self.counts, self.present.sum(axis=1) * H.shape[1])
        self.starts, is_pooled = np.append(0, heights.cumsum()).astype(np.int32), heights < self.counts
        check_dense(heights.sum() * rows.shape[1] * H.shape[1], "the data by unit and period")
        self.Z = H.take(rows[np.arange(self.starts[-1]) + np.repeat(starts[:-1] - self.starts[:-1], heights)], axis=0)
        for p in np.flatnonzero(is_pooled):
            units = H.take(rows[starts[p] : starts[p + 1], self.present[p]], axis=0).reshape(self.counts[p], -1)
            root = small.root(units.T @ units).factor
            self.Z[self.starts[p] : self.starts[p + 1], self.present[p]] = root.reshape(len(root), -1, H.shape[1])

    @property
    def cost(self) -> float:
        """About how many multiplications one sweep takes."""
        return 8.0 * self.Z.shape[1] * (self.Z.size + self.present.size * self.Z.shape[1])


class Unsuited(Exception):
    """At this θ, Ω is not of this kind, or its factor would lose digits."""


class PatternEvaluator(Evaluator):
    """The leaves of Ω are S and C. It raises `Unsuited` where another factor must serve."""

    def __init__(self, form_at: Callable[[Array], Form], patterns: Patterns, H: Array) -> None:
        self._form_at, self._patterns, self._H = form_at, patterns, H
        self._terms: list[Term] = []
        self._sums: PatternSums | None = None
        self._last: PatternFactor | None = None
        self._known = np.zeros((0, 0)), np.zeros((0, 0))

    def _leaves(self, theta: Array) -> Array:
        """S and C, flat. What a unit has by period alone becomes part of S."""
        form, patterns, others = self._form_at(theta), self._patterns, []
        if (variances := patterns.by_period(form.diagonal)) is None:
            raise Unsuited
        matrix = np.diag(variances)
        for scale, blocks in map(unscaled, form.others):
            if not (isinstance(blocks, SharedBlocks) and blocks.patterns.equals(patterns)):
                raise Unsuited
            matrix += scale * blocks.matrix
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
        T, width = self._patterns.periods.n_levels, sum(term.width for term in self._terms)
        matrix, core = np.split(leaves, [T * T], axis=-1)
        return Changes(matrix.reshape(*leaves.shape[:-1], T, T), core.reshape(*leaves.shape[:-1], width, width))

    def _factor(self, theta: Array) -> PatternFactor:
        leaves = self._apart(self._leaves(theta))
        if self._sums is None:
            self._sums, self._last = PatternSums(self._patterns, self._terms, self._H), None
        self.cost = thresholds.CALL_COST + self._sums.cost
        if (last := self._last) is None or not all(map(np.array_equal, leaves, (last.matrix, last.core))):
            self._last = last = PatternFactor(self._sums, *leaves)
        return last

    def _slopes_of_leaves(self, theta: Array, differences: Differences) -> Array:
        points = np.vstack([theta, *differences.around(theta)])
        return differences.of(self._all_leaves(points))

    def _changes(self, theta: Array, differences: Differences) -> Changes:
        """Leaves that are linear in θ keep their derivatives, and one generic direction shows whether they have."""
        (known, slopes), directions = self._known, differences.directions
        if known.shape == directions.shape and len(slopes) > 4 and np.array_equal(known.any(1), directions.any(1)):
            is_free, mixed = known.any(axis=1), _generic(differences)
            slopes = np.linalg.solve(known[is_free], directions[is_free]).T @ slopes
            found = self._slopes_of_leaves(theta, differences._replace(directions=directions @ mixed))
            if found.shape[1] == slopes.shape[1] and _is_small(found - mixed.T @ slopes, found, 1e-7):
                return self._apart(slopes)
        self._known = directions, self._slopes_of_leaves(theta, differences)
        return self._apart(self._known[1])

    def at(self, thetas: Array) -> Evaluation:
        factors = map(self._factor, thetas)
        return concatenated(Evaluation(factor.gram[None], np.array([factor.logdet])) for factor in factors)

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        (theta,) = thetas
        changes, factor = self._changes(theta, differences), self._factor(theta)
        R = root(factor.gram[None])[0]
        gradient = np.hstack([_flat(change) for change in changes]) @ np.append(*factor.gradients(R))
        moves = factor.moves(R[:, -1], changes) if with_moves else None
        return Evaluation(factor.gram[None], np.array([factor.logdet]), np.array([gradient]), moves)

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        changes, factor = self._changes(theta, differences), self._factor(theta)
        root = small.Cholesky.of(factor.gram[None]).inverse_root[0]
        return factor.square_traces(root[:, :k], changes)

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Array, Array]:
        changes = self._changes(theta, differences._replace(order=max(differences.order, 2)))
        factor = self._factor(theta)
        R = root(factor.gram[None])[0]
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
        differences = differences._replace(step=max(differences.step, 2.0**-9))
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


def _generic(differences: Differences) -> Array:
    """A column of shares of the directions, along whose sum θ has room as well."""
    shares = 1 + np.abs(generic_vectors(differences.directions.shape[1], 1))
    return shares / shares.sum()


def _is_small(error: Array, values: Array, tolerance: float) -> bool:
    return bool(np.abs(error).max() <= tolerance * np.abs(values).max())


class Changes(NamedTuple):
    """Ṡ and Ċ, with a leading axis for the directions."""

    matrix: Array
    core: Array


class PatternFactor:
    """Ω⁻¹ = B⁻¹ − B⁻¹U·K·U′B⁻¹ at one S and C.

    Its derivatives are those of log|Ω| + tr(RR′G). With a = Ω⁻¹H·R for R's last column, and F for the others beside a
    root of B⁻¹U·K·U′B⁻¹, they hold Π = B⁻¹ − FF′.
    """

    def __init__(self, sums: PatternSums, matrix: Array, core: Array) -> None:
        self.sums, self.matrix, self.core, width = sums, matrix, core, len(core)
        G, self.logdet, self._inverses = np.zeros((sums.Z.shape[2],) * 2), 0.0, np.zeros(matrix.shape)
        for at, Z, solved, inverses, logdets in self._sweep():
            G += Z.reshape(-1, len(G)).T @ solved.reshape(-1, len(G))
            self.logdet += sums.counts[at] @ logdets
            self._inverses += np.tensordot(sums.counts[at], inverses, 1)
        G_U = G[:width, :width]
        if width and not (small.is_semidefinite(core) and np.vdot(core, G_U) < tolerances.CROSSED_RATIO):
            raise Unsuited
        # Written as products, so that nothing is subtracted after it is squared.
        self._shrink = np.linalg.inv(np.eye(width) + core @ G_U)
        self.logdet -= np.linalg.slogdet(self._shrink)[1]
        self._K, self._in_effects = small.symmetrised(self._shrink @ core), G_U @ self._shrink
        self._effect_sums = self._shrink.T @ (G_U @ sums.V + G[:width, width:])  # U′Ω⁻¹H
        remainder = self._shrink @ (sums.V - core @ G[:width, width:])
        self._outer = np.vstack([remainder, np.eye(len(G) - width)])  # Ω⁻¹H = B⁻¹Z·outer
        self.gram = small.symmetrised(self._outer.T @ G @ self._outer + self._effect_sums.T @ core @ self._effect_sums)
        self._last_pairs: tuple[Array, Array] | None = None

    def _sweep(self) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
        """For a few patterns at a time: their units' Z and B⁻¹Z, and their own inverses and log-determinants."""
        sums = self.sums
        for at in pattern_batches(sums.starts):
            Z, starts = sums.Z[sums.starts[at.start] : sums.starts[at.stop]], sums.starts[at.start : at.stop + 1]
            X, solved = Z.reshape(-1, Z.shape[2]), np.zeros((Z.size // Z.shape[2], Z.shape[2]))
            rows = np.arange(len(X), dtype=np.int32)
            found = solve_patterns(self.matrix, sums.present[at], starts - starts[0], rows, X, solved)
            yield at, Z, solved.reshape(Z.shape), *found

    @cached_property
    def _moments(self) -> Array:
        """Σᵢ (QᵢZᵢ)ₜₐ·(QᵢZᵢ)ₛᵦ, with the axes t, s, a, b."""
        _, T, columns = self.sums.Z.shape
        total = np.zeros((T * columns,) * 2)
        for _, _, solved, _, _ in self._sweep():
            total += (flat := solved.reshape(len(solved), -1)).T @ flat
        return np.ascontiguousarray(total.reshape(T, columns, T, columns).transpose(0, 2, 1, 3))

    def _pairs(self, weights: Array, with_inverses: float) -> Array:
        """The form Σᵢ tr(Lᵢ·Ṡ·Qᵢ·Ṡ) on the entries of Ṡ, for Lᵢ = YᵢYᵢ′ + `with_inverses`·Qᵢ and Y = B⁻¹Z·`weights`."""
        sums, T = self.sums, len(self.matrix)
        total = np.zeros((T * (T + 1) // 2,) * 2)
        for at, _, solved, inverses, _ in self._sweep():
            Q = lower_triangle(inverses)
            L = with_inverses * sums.counts[at, None] * Q
            if weights.size:
                Y = small.transposed((solved.reshape(-1, len(weights)) @ weights).reshape(len(solved), T, -1))
                codes = np.repeat(np.arange(len(Q)), np.diff(sums.starts[at.start : at.stop + 1]) * weights.shape[1])
                L += lower_triangle(class_products(Partition(codes, len(Q)), *[Y.reshape(-1, T)] * 2))
            total += L.T @ Q
        places = triangle(T).places
        return total[places[:, None, :, None], places[None, :, None, :]].reshape(T * T, T * T)

    def _low_rank(self, R: Array) -> Array:
        """The weights on B⁻¹Z that give F, for some columns of R."""
        of_effects = np.eye(len(self._outer), len(self.core)) @ small.root(self._K).factor.T if self.core.size else None
        return self._outer @ R if of_effects is None else np.hstack([of_effects, self._outer @ R])

    def gradients(self, R: Array) -> Changes:
        """In S and in C."""
        F, sums = self._low_rank(R), self._effect_sums @ R
        return Changes(self._inverses - np.tensordot(self._moments, F @ F.T), self._in_effects - sums @ sums.T)

    def moves(self, weights: Array, changes: Changes) -> tuple[Array, Array]:
        """W′Ω⁻¹W and W′Ω⁻¹H, where column j of W is Ω̇ⱼΩ⁻¹H·`weights`."""
        z, width, S = self._outer @ weights, len(self.core), _flat(changes.matrix)
        if self._last_pairs is None or not np.array_equal(self._last_pairs[0], z):
            self._last_pairs = z, self._pairs(z[:, None], 0.0)
        of_blocks, of_effects = S @ _flat(self._moments @ z, 2), changes.core @ (self._effect_sums @ weights)
        cross, in_effects = of_blocks[:, :width] @ self._shrink @ of_effects.T, of_blocks[:, :width]
        with_W = S @ self._last_pairs[1] @ S.T - in_effects @ self._K @ in_effects.T
        with_W += cross + cross.T + of_effects @ self._in_effects @ of_effects.T
        return small.symmetrised(with_W), of_blocks @ self._outer + of_effects @ self._effect_sums

    def square_traces(self, R: Array, changes: Changes) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where R has only the regressors' columns."""
        F, sums, S = self._low_rank(R), self._effect_sums @ R, _flat(changes.matrix)
        grams = np.tensordot(changes.matrix, self._moments)  # Z′B⁻¹ḂB⁻¹Z
        Y = np.eye(len(F), len(self.core)) @ self._shrink - self._outer @ R @ sums.T  # ΠU = B⁻¹Z·Y
        low_rank, cross = _flat(F.T @ grams @ F), _flat(changes.core) @ _flat(Y.T @ grams @ Y).T
        in_effects = changes.core @ (self._in_effects - sums @ sums.T)
        traces = low_rank @ low_rank.T + cross + cross.T + _flat(in_effects) @ _flat(small.transposed(in_effects)).T
        return small.symmetrised(traces - 2 * S @ self._pairs(F, -0.5) @ S.T)

    def gram_changes(self, changes: Changes) -> Array:
        """The derivatives of G."""
        grams, sums = np.tensordot(changes.matrix, self._moments), self._effect_sums
        return -self._outer.T @ grams @ self._outer - sums.T @ changes.core @ sums


def _flat(stack: Any, leading: int = 1) -> Array:
    """With the `leading` axes as rows, and the others as columns."""
    return stack.reshape(np.prod(stack.shape[:leading]), stack[(0,) * leading].size)
