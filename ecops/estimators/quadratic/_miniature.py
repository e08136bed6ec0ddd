"""A few rows with the same sums as a whole panel, so that quadratic estimators can be written on operators."""

from __future__ import annotations

import numpy as np

from ecops._numerics import Array, per_level, small
from ecops.covariance import ComponentSums, Effect
from ecops.operators import Dense, Diagonal, HStack, Identity, Kronecker, LowRank, Operator


class _OnLevels(Operator):
    """Symmetric blocks on the last rows, which are those of the lead's levels; zero on the others."""

    def __init__(self, size: int, blocks: Array) -> None:
        super().__init__((size, size), symmetric=True)
        self._blocks, self._first = blocks, size - len(blocks) * blocks.shape[1]

    def _apply(self, X: Array) -> Array:
        result = np.zeros(X.shape)
        per_level(self._blocks, X[self._first :], out=result[self._first :])
        return result


class Miniature:
    """The data in an orthonormal basis of the space that the effects' projectors and covariances map them to.

    Every product H′·A₁⋯Aₘ·H of those operators has the same value here as on all n rows. Traces do not, because the
    rest of the space is gone: they come from `sums`.
    """

    def __init__(self, sums: ComponentSums) -> None:
        self.sums, moments = sums, sums.moments
        width, k = moments.V.shape
        between, self._roots = moments.between.rows()
        within = np.zeros((k + moments.core_effects.rank, width + k))
        within[:k, width:] = small.root(moments.residual_gram()).factor
        within[k:, :width] = moments.core_effects.rows()
        H = np.vstack([rows @ moments.coordinates() for rows in (within, between)])
        self.X, self.y, self._rows = H[:, :-1], H[:, -1], (within, between)
        self.identity = Identity(len(H))
        self.within: Operator = Diagonal(np.arange(len(H)) < k)

    def selector(self, effect: Effect) -> Operator:
        """U, for an effect in the core."""
        parts = (rows[:, effect.columns].T for rows in self._rows)
        return HStack([Dense(part, symmetric=False) if isinstance(part, np.ndarray) else part for part in parts]).T

    def covariance(self, effect: Effect, core: Array) -> Operator:
        """U(I⊗core)U′."""
        if effect.columns is None:
            return _OnLevels(len(self.y), self._roots @ core @ small.transposed(self._roots))
        U = self.selector(effect)
        return LowRank(U, Kronecker(Identity(U.shape[1] // effect.q), core))

    def between(self, effect: Effect) -> Operator:
        """The projector on a set of dummies."""
        if effect.columns is None:
            return _OnLevels(len(self.y), (self._roots > 0).astype(np.float64))
        sizes = self.sums.moments.core_effects.sizes[effect.columns]
        return LowRank(self.selector(effect), Diagonal(np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)))

    def regressors_span(self, effect: Effect) -> bool:
        """Whether projecting U on X keeps all of tr(U′U)."""
        sizes, counts = self.sums.level_sizes(effect)
        kept = self.covariance(effect, np.eye(effect.q)).gram(np.linalg.qr(self.X)[0]).trace()
        return bool(kept > (1 - 1e-10) * effect.q * (sizes @ counts))
