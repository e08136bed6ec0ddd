"""A panel condensed to a few rows with the same sums, so that quadratic estimators can be written on operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._numerics import Array, per_level, small, tall_product, tall_times
from ecops.operators._core import Identity, LazyAlias, Operator, congruent
from ecops.operators._engine._between import times_blocks
from ecops.operators._engine._bordered import summed_blocks
from ecops.operators._engine._plan import Order, beside
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Dense, Diagonal, HStack, OperatorBlocks, as_operator, block_diagonal
from ecops.operators._rules import repeated


class _OnLevels(LazyAlias):
    """Symmetric blocks on the last rows, which are those of the first effect's levels; zero on the others."""

    def __init__(self, size: int, blocks: Array) -> None:
        super().__init__((size, size), symmetric=True)
        self._blocks, self._start = blocks, size - len(blocks) * blocks.shape[1]

    def _write_out(self) -> Operator:
        return OperatorBlocks([0.0 * Identity(self._start), block_diagonal(self._blocks, symmetric=True)])

    def _gram(self, X: Array, Y: Array) -> Array:
        return X.T @ self._apply(Y)

    def _apply(self, X: Array) -> Array:
        result = np.zeros(X.shape)
        per_level(self._blocks, X[self._start :], out=result[self._start :])
        return result


class Condensed:
    """The whitened data in an orthonormal basis of the space that the effects' operators map them to.

    Every product H′·A₁⋯Aₘ·H of these operators has the same value as on all n rows. Traces do not, because the rest of
    the space is gone: `traces` has those. `CrossProducts.condensed` makes one.

    Attributes:
        H: The data.
        within: W, the projector off all effects.
    """

    def __init__(self, sums: Sums) -> None:
        self._sums, (width, k) = sums, sums.V.shape
        between, self._roots = sums.between.rows()
        schur, shift, gram = sums.fixed
        top, rows = np.hstack([np.zeros((k, width)), small.root(gram).factor]), schur.rows()
        lower = beside([rows, rows @ shift], schur.rank)
        within = np.vstack([top, lower]) if isinstance(lower, np.ndarray) else scipy.sparse.vstack([top, lower], "csr")
        self._rows = (within, between)
        self._selectors: dict[int, Operator] = {}
        self.H: Array = np.vstack([rows @ sums.coordinates for rows in self._rows])
        self.within: Operator = Diagonal(np.arange(len(self.H)) < k)

    def covariance(self, effect: int, core: ArrayLike) -> Operator:
        """U(I⊗core)U′ for the selector at this position, and a symmetric q × q core."""
        blocks = self._checked(effect, core)[None]
        if effect == self._sums.order.first:
            return _OnLevels(len(self.H), _on_roots(self._roots, blocks[0]))
        return self._of_rest(effect, blocks)

    def between(self, effect: int) -> Operator:
        """P, the projector on the columns of the selector at this position."""
        if self._checked_position(effect) == self._sums.order.first:
            is_used = np.abs(self._roots).sum(axis=2, keepdims=True).astype(bool)
            return _OnLevels(len(self.H), is_used * np.eye(self._roots.shape[1]))
        columns, blocks = self._sums.order.columns[effect], self._sums.level_grams(effect)[0]
        full = self._sums.fixed[0].raw[columns, columns]  # a precision may link the levels
        is_linked = (full != 0).sum() != np.count_nonzero(blocks)
        root = small.root(as_operator(full).to_dense()[None] if is_linked else blocks).inverse
        return self._of_rest(effect, root @ small.transposed(root))

    def _of_rest(self, effect: int, blocks: Array) -> Operator:
        if (U := self._selectors.get(effect)) is None:
            parts = [rows[:, self._sums.order.columns[effect]] for rows in self._rows]
            is_dense = all(isinstance(part, np.ndarray) for part in parts)
            U = Dense(np.vstack(parts), symmetric=False) if is_dense else HStack([part.T for part in parts]).T
            self._selectors[effect] = U
        return congruent(U, repeated(blocks, U.shape[1] // blocks.shape[1], symmetric=True))

    def traces(self, terms: Sequence[tuple[int, ArrayLike]]) -> Array:
        """tr(GᵢGⱼ) on all n rows, where G₀ = I and the others are the `covariance` of each (effect, core)."""
        sums, order, between = self._sums, self._sums.order, self._sums.between
        cores, raw = [(j, self._checked(j, core)) for j, core in terms], sums.fixed[0].raw
        traces, roots = np.full((len(terms) + 1,) * 2, float(sums.n_obs)), between.roots
        firsts = [(a, _on_roots(roots, C)) for a, (j, C) in enumerate(cores, start=1) if j == order.first]
        others = [(a, j, C) for a, (j, C) in enumerate(cores, start=1) if j != order.first]
        for a, first_blocks in firsts:
            counted = between.counts[:, None, None] * first_blocks
            for b, block in [(0, np.broadcast_to(np.eye(roots.shape[1]), first_blocks.shape)), *firsts]:
                traces[a, b] = traces[b, a] = np.einsum("iab,iab", counted, block)
        # With an effect in U₂, the trace is tr((I⊗core)·U₂′GₐU₂): it needs only the sum of the diagonal blocks.
        seen = {0: {j: order.blocks_of(raw, j).sum(axis=0) for j in order.columns}}
        for a, j, core in others:
            side = raw[:, order.columns[j]]
            seen[a] = _level_blocks(_times_core(side, core), side, order)
        if order.columns and roots is not self._roots:
            # Pooled levels have one root for each class, and several condensed rows.
            firsts = [(a, _on_roots(self._roots, cores[a - 1][1])) for a, _ in firsts]
        for j, columns in order.columns.items() if firsts else ():
            side = self._rows[1][:, columns]
            side = np.ascontiguousarray(side) if isinstance(side, np.ndarray) else side
            for a, weights in firsts:
                seen.setdefault(a, {})[j] = _weighted_blocks(side, weights, order.q[j])
        for a, blocks in seen.items():
            for b, j, core in others:
                traces[a, b] = traces[b, a] = (blocks[j] * core).sum()
        return traces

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


def _on_roots(roots: Array, core: Array) -> Array:
    """R·core·R′ for each R of a stack."""
    return small.times(_times_core(roots, core), small.transposed(roots))


def _times_core(A: Any, core: Array) -> Any:
    """A·(I⊗core), for an array or a CSR array."""
    if isinstance(A, np.ndarray):
        return tall_times(A.reshape(-1, len(core)), core).reshape(A.shape)
    return A @ scipy.sparse.kron(scipy.sparse.eye_array(A.shape[1] // len(core)), core, format="csr")


def _level_blocks(A: Any, B: Any, order: Order) -> dict[int, Array]:
    """For each effect in U₂, the sum of its diagonal blocks in A·B′."""
    return {j: summed_blocks(A, B, columns, order.q[j]) for j, columns in order.columns.items()}


def _weighted_blocks(A: Any, weights: Array, q: int) -> Array:
    """The sum of the q × q diagonal blocks of A′·diag(weights[0], weights[1], …)·A, for an array or a CSR array."""
    if isinstance(A, np.ndarray):
        return tall_product(A.reshape(-1, q), per_level(weights, A).reshape(-1, q))
    return summed_blocks(A.T.tocsr(), times_blocks(weights, A).T.tocsr(), slice(0, A.shape[1]), q)
