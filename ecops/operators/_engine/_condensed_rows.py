"""A panel condensed to a few rows with the same sums, so that quadratic estimators can be written on operators."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._numerics import Array, Partition, per_level, small, tall_product
from ecops.operators._core import Operator, congruent
from ecops.operators._engine._between import times_blocks
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Dense, Diagonal, Selector, VStack, as_operator
from ecops.operators._rules import repeated


class Condensed:
    """The whitened data in an orthonormal basis of the space that the effects' operators map them to.

    Every product H′·A₁⋯Aₘ·H of these operators has the same value as on all n rows. Traces do not, because the rest of
    the space is gone: `traces` has those. `CrossProducts.condensed` makes one.

    Attributes:
        H: The data.
        within: W, the projector off all effects.
    """

    def __init__(self, sums: Sums) -> None:
        self._sums, (schur, shift, gram) = sums, sums.fixed
        self._between, self._roots = sums.between.rows()
        # The rows are those of what no effect explains, of the Schur complement, and of the first effect's levels.
        residuals, rows = small.root(gram).factor, schur.rows()
        self.H: Array = np.vstack([residuals, rows @ (sums.V + shift), self._between @ sums.coordinates])
        self.within: Operator = Diagonal(np.arange(len(self.H)) < len(residuals))
        self._selectors: dict[int, Operator] = {}
        for j, at in sums.order.columns.items():
            parts = [np.zeros((len(residuals), at.stop - at.start)), rows[:, at], self._between[:, at]]
            is_dense = isinstance(self._between, np.ndarray)
            self._selectors[j] = Dense(np.vstack(parts), symmetric=False) if is_dense else VStack(parts)
        if sums.order.first is not None:
            (levels, q, _), start = self._roots.shape, len(residuals) + schur.rank
            codes = np.append(np.zeros(start), np.repeat(np.arange(levels), q))
            values = np.vstack([np.zeros((start, q)), self._roots.reshape(-1, q)])
            self._selectors[sums.order.first] = Selector._of(Partition(codes, levels), values)

    def covariance(self, effect: int, core: ArrayLike) -> Operator:
        """U(I⊗core)U′ for the selector at this position, and a symmetric q × q core."""
        return self._term(effect, self._checked(effect, core)[None])

    def between(self, effect: int) -> Operator:
        """P, the projector on the columns of the selector at this position."""
        if self._checked_position(effect) == self._sums.order.first:
            is_used = self._roots.any(axis=2).ravel()
            return Diagonal(np.append(np.zeros(len(self.H) - len(is_used)), is_used))
        columns, blocks = self._sums.order.columns[effect], self._sums.level_grams(effect)[0]
        full = self._sums.fixed[0].raw[columns, columns]  # a precision may link the levels
        is_linked = (full != 0).sum() != np.count_nonzero(blocks)
        root = small.root(as_operator(full).to_dense()[None] if is_linked else blocks).inverse
        return self._term(effect, root @ small.transposed(root))

    def _term(self, effect: int, blocks: Array) -> Operator:
        U = self._selectors[effect]
        return congruent(U, repeated(blocks, U.shape[1] // blocks.shape[1], symmetric=True))

    def traces(self, terms: Sequence[tuple[int, ArrayLike]]) -> Array:
        """tr(GᵢGⱼ) on all n rows, where G₀ = I and the others are the `covariance` of each (effect, core)."""
        cores, moments = [(j, self._checked(j, core)) for j, core in terms], cache(self._moments)
        totals = {j: np.einsum("iab,i->ab", *self._sums.level_grams(j)) for j in {j for j, _ in cores}}
        traces = np.full((len(cores) + 1,) * 2, float(self._sums.n_obs))
        traces[0, 1:] = traces[1:, 0] = [np.vdot(totals[j], core) for j, core in cores]
        for (a, (i, left)), (b, (j, right)) in combinations_with_replacement(enumerate(cores, start=1), 2):
            traces[a, b] = traces[b, a] = np.einsum("ab,acbd,cd", left, moments(i, j), right)
        return traces

    def _moments(self, i: int, j: int) -> Array:
        """Σ X[a, c]·X[b, d] over the blocks X that Uᵢ′Uⱼ has for pairs of levels. A trace is Σ tr(X′·coreᵢ·X·coreⱼ)."""
        order, roots = self._sums.order, small.transposed(self._roots)
        q, p = order.q[i], order.q[j]
        if i == j == order.first:
            grams, counts = self._sums.level_grams(i)
            cross = (grams * np.sqrt(counts)[:, None, None]).reshape(-1, q)
        elif j == order.first:
            return self._moments(j, i).transpose(1, 0, 3, 2)
        elif i == order.first:
            table = self._between[:, order.columns[j]]
            cross = per_level(roots, table) if isinstance(table, np.ndarray) else times_blocks(roots, table)
        else:
            cross = self._sums.fixed[0].raw[order.columns[i], order.columns[j]]
        if isinstance(cross, np.ndarray):
            blocks = cross.reshape(-1, q, cross.shape[1] // p, p).swapaxes(1, 2).reshape(-1, q * p)
        else:
            blocks = cross.tobsr((q, p)).data.reshape(-1, q * p)
        return tall_product(blocks, blocks).reshape(q, p, q, p)

    def _checked_position(self, effect: int) -> int:
        if count("effect", effect) >= len(self._sums.order.q):
            raise ValueError(f"effect is a position among the {len(self._sums.order.q)} selectors, not {effect}")
        return effect

    def _checked(self, effect: int, core: ArrayLike) -> Array:
        q = self._sums.order.q[self._checked_position(effect)]
        matrix = np.atleast_2d(finite_array("core", core, [0, 2]))
        if matrix.shape != (q, q) or not small.is_symmetric(matrix):
            raise ValueError(f"core must be a symmetric {q} × {q} matrix, but its shape is {matrix.shape}")
        return matrix
