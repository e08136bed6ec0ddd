"""The likelihood where the units share one T × T covariance S: Ω = B(S) + U·C·U′, for a narrow U.

One sweep over the patterns of periods gives the gradient in all of S, and another gives an information. So neither
depends on the number of parameters. Qᵢ is the inverse of unit i's block, padded with zeros to T × T.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import (
    Array,
    Integers,
    Mask,
    Partition,
    check_dense,
    class_products,
    recall,
    small,
    thresholds,
    tolerances,
)
from ecops.covariance import triangle
from ecops.estimators.likelihood._narrow_effects import NarrowFactor, Unsuited, beside_effects, flat
from ecops.operators import CrossProducts, Patterns, Selector, Term, pattern_batches, solve_patterns


class PatternSums(NamedTuple):
    """The columns Z = [U, E] by unit and period, and V, as `beside_effects` gives them.

    The units of a common pattern are replaced by fewer with the same cross-products, so no θ reads their rows again.

    Attributes:
        present: The periods of each pattern; `counts` has its number of units, and `starts` its place in Z.
        batches: A few patterns at a time, after the position of their S, if there are several S.
    """

    Z: Array
    V: Array
    present: Mask
    counts: Integers
    starts: Integers
    batches: list[tuple[int, slice]]

    @classmethod
    def of_units(cls, patterns: Patterns, terms: list[Term], H: Array) -> PatternSums:
        (H, V), (present, firsts, rows) = beside_effects(terms, H), patterns.table()
        counts = np.diff(firsts)
        heights = np.minimum(counts, present.sum(axis=1) * H.shape[1])
        starts = np.append(0, heights.cumsum()).astype(np.int32)
        check_dense((4 * rows.shape[1] * H.shape[1] + heights.sum()) * rows.shape[1] * H.shape[1], "these sums")
        places = rows[np.arange(starts[-1]) + np.repeat(firsts[:-1] - starts[:-1], heights)]
        Z = np.empty((*places.shape, H.shape[1]))
        for j, column in enumerate(H.T):
            Z[:, :, j] = column[places]
        for p in np.flatnonzero((heights < counts) & (heights > 0)):  # a principal part may have units with no rows
            units = H[rows[firsts[p] : firsts[p + 1], present[p]]].reshape(counts[p], -1)
            root = small.root(units.T @ units).factor
            Z[starts[p] : starts[p + 1], present[p]] = root.reshape(len(root), -1, H.shape[1])
        return cls(Z, V, present, counts, starts, [(0, at) for at in pattern_batches(starts)])

    @classmethod
    def of_system(cls, selectors: Sequence[Selector], H: Array) -> tuple[Array, PatternSums]:
        """For H of shape (rows, equations, columns): the sizes of the first effect's levels, and a pattern for each.

        The first size is 0, for the within part.
        """
        sums = CrossProducts.of(selectors, H.reshape(len(H), -1))._sums
        grams, width, order = getattr(sums.between, "grams", None), sums.width, H.shape[1]
        if not isinstance(grams, np.ndarray) or len(grams) > thresholds.NARROW:
            raise Unsuited
        sizes = np.append(0.0, sums.between.roots**2)
        counts = np.append(len(H) - sums.first_rank, sums.between.counts * (sizes[1:] > 0))
        rows = small.root(np.array([sums.within, *grams])).factor.reshape(-1, 1, len(sums.within))
        Z: Any = np.concatenate(
            [np.kron(rows[:, :, :width], np.eye(order)), rows[:, :, width:].reshape(-1, *H.shape[1:])], 2
        )
        starts = np.arange(0, len(Z) + 1, len(sums.within), dtype=np.int32)
        batches = [(j, slice(j, j + 1)) for j in range(len(sizes))]
        return sizes, cls(
            Z, sums.V.reshape(-1, H.shape[2]), np.ones((len(sizes), order), bool), counts, starts, batches
        )

    @property
    def cost(self) -> float:
        """About how many multiplications one sweep takes."""
        return 8.0 * self.Z.shape[1] * (self.Z.size + self.present.size * self.Z.shape[1])


class PatternFactor(NarrowFactor):
    """That of one S, or of one for each batch of patterns. The changes of B are those of S."""

    def __init__(self, sums: PatternSums, matrix: Array, core: Array) -> None:
        self.sums, self.matrix = sums, matrix
        G, logdet, self._inverses = np.zeros((sums.Z.shape[2],) * 2), 0.0, np.zeros(matrix.shape)
        for (which, at), Z, solved, inverses, logdets in self._sweep():
            G += Z.reshape(-1, len(G)).T @ solved.reshape(-1, len(G))
            logdet += float(sums.counts[at] @ logdets)
            self._inverses[which] += np.tensordot(sums.counts[at], inverses, 1)
        self._pairs: list[tuple[Array, Array]] = []
        super().__init__(G, logdet, sums.V, core)

    def _sweep(self) -> Iterator[tuple[tuple[int, slice], Array, Array, Array, Array]]:
        """For a few patterns at a time: their units' Z and B⁻¹Z, and their own inverses and log-determinants."""
        sums = self.sums
        for which, at in sums.batches:
            Z, starts = sums.Z[sums.starts[at.start] : sums.starts[at.stop]], sums.starts[at.start : at.stop + 1]
            X, solved = Z.reshape(-1, Z.shape[2]), np.zeros((Z.size // Z.shape[2], Z.shape[2]))
            rows = np.arange(len(X), dtype=np.int32)
            found = solve_patterns(self.matrix[[which]], sums.present[at], starts - starts[0], rows, X, solved)
            yield (which, at), Z, solved.reshape(Z.shape), *found

    def _sweep_again(self, weights: Array | None, with_inverses: float = 0.0) -> Array:
        """The form Σᵢ tr(Lᵢ·Ṡ·Qᵢ·Ṡ) on the entries of Ṡ, for Lᵢ = YᵢYᵢ′ + `with_inverses`·Qᵢ and Y = B⁻¹Z·`weights`.

        The first such sweep also finds the `_moments`, and with no `weights` it finds nothing else.
        """
        sums, (_, T, columns) = self.sums, self.sums.Z.shape
        lower = triangle(T).rows * T + triangle(T).columns
        pairs = np.zeros((len(self.matrix), len(lower), len(lower)))
        moments = np.zeros((len(self.matrix) * ("_moments" not in vars(self)), T * columns, T * columns))
        for (which, at), _, solved, inverses, _ in self._sweep():
            if moments.size:
                moments[which] += flat(solved).T @ flat(solved)
            if weights is None:
                continue
            Q, heights = flat(inverses).take(lower, axis=1), np.diff(sums.starts[at.start : at.stop + 1])
            L = with_inverses * sums.counts[at, None] * Q if with_inverses else 0.0
            if weights.size:
                Y = small.transposed((solved.reshape(-1, columns) @ weights).reshape(len(solved), T, -1)).reshape(-1, T)
                patterns = Partition(np.repeat(np.arange(len(Q)), heights * weights.shape[1]), len(Q))
                L += flat(class_products(patterns, Y, Y)).take(lower, axis=1)
            pairs[which] += np.transpose(L) @ Q
        if moments.size:
            self._moments = np.ascontiguousarray(moments.reshape(-1, T, columns, T, columns).swapaxes(2, 3))
        places = triangle(T).places
        return pairs[:, places[:, None, :, None], places[None, :, None, :]].reshape(-1, T * T, T * T)

    @cached_property
    def _moments(self) -> Array:
        """Σᵢ (QᵢZᵢ)ₜₐ·(QᵢZᵢ)ₛᵦ, with the axes t, s, a, b for each S."""
        self._sweep_again(None)
        return vars(self)["_moments"]

    def _gradient(self, weights: Array) -> Callable[[Array], Array]:
        gradient = (self._inverses - np.tensordot(self._moments, weights @ weights.T)).ravel()
        return lambda changes: flat(changes) @ gradient

    def _moves(self, weights: Array, changes: Array) -> tuple[Array, Array]:
        residual = weights[:, None] / weights[-1]  # the same, whether or not the scale is profiled out
        is_same = partial(np.allclose, rtol=tolerances.ROUNDING, atol=0)
        pairs = recall(self._pairs, residual, is_same, lambda: self._sweep_again(residual), 1)
        return weights[-1] ** 2 * _form(pairs, changes), np.tensordot(changes, self._moments @ weights, 3)

    def _squares(self, weights: Array, changes: Array) -> tuple[Array, Array]:
        return -2 * _form(self._sweep_again(weights, -0.5), changes), np.tensordot(changes, self._moments, 3)


def _form(pairs: Array, changes: Array) -> Array:
    """The bilinear form `pairs` of each two changes of S."""
    by_matrix = changes.reshape(*changes.shape[:2], -1).swapaxes(0, 1)
    return (by_matrix @ pairs @ small.transposed(by_matrix)).sum(axis=0)
