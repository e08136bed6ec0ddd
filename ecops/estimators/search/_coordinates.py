"""The coordinates on which the variances of random effects are searched.

An effect's covariance over the idiosyncratic variance is L·L′, and a point x has L = sinh(x)/√(rows in a level). That
is smooth through zero and logarithmic far from it, and needs no bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ecops._numerics import Array, small, spans
from ecops.covariance import ComponentSums
from ecops.estimators._within_fit import within_fit
from ecops.operators import Moments


class Coordinates:
    """Between a search's points and the effects' factors L."""

    def __init__(self, sums: ComponentSums) -> None:
        self._triangles = [np.tril_indices(effect.q) for effect in sums.effects]
        self._places = spans(len(rows) for rows, _ in self._triangles)
        levels = [sums.level_sizes(effect) for effect in sums.effects]
        self.is_diagonal = np.concatenate([rows == columns for rows, columns in self._triangles])
        self.effect = np.repeat(np.arange(len(self._places)), [len(rows) for rows, _ in self._triangles])
        self._scale = np.array([sizes @ counts / counts.sum() for sizes, counts in levels])[self.effect] ** -0.5
        self._sums = sums

    def factors(self, points: Array) -> list[Array]:
        entries, factors = np.sinh(points) * self._scale, []
        for (rows, columns), place in zip(self._triangles, self._places, strict=True):
            factors.append(np.zeros((len(points), rows[-1] + 1, rows[-1] + 1)))
            factors[-1][:, rows, columns] = entries[:, place]
        return factors

    def gradients(self, points: Array, scores: Sequence[Array]) -> Array:
        entries = [score[:, *triangle] for score, triangle in zip(scores, self._triangles, strict=True)]
        return np.concatenate(entries, axis=1) * np.cosh(points) * self._scale

    def of_rank_one(self, x: Array, effect: int) -> Array:
        """Points like x at which the effect's covariance has rank one, in several directions and sizes."""
        place, (rows, columns) = self._places[effect], self._triangles[effect]
        axes = np.eye(rows[-1] + 1)
        directions = np.array([*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))])
        sizes = np.array([0.3, 0.6, 1.0]) * max(np.abs(x[place]).max(), 1.0)
        points = np.tile(x, (len(sizes) * len(directions), 1))
        points[:, place] = np.kron(sizes[:, None], directions)[:, rows] * (columns == 0)
        return points

    def amemiya(self) -> Array:
        """The point at which each effect has the spread of its fixed estimates."""
        sums, moments, fit = self._sums, self._sums.moments, within_fit(self._sums)
        variance = fit.ssr / (moments.n_obs - moments.rank - fit.rank)
        core, entries = moments.V @ fit.weights, []
        for effect, triangle in zip(sums.effects, self._triangles, strict=True):
            if effect.columns is None:
                ratio = _lead_ratio(moments, fit.weights, variance)
            else:
                lengths = np.sqrt(moments.core_effects.sizes[effect.columns].reshape(-1, effect.q).mean(axis=1))
                weighted = core[effect.columns].reshape(-1, effect.q) * lengths[:, None]
                ratio = weighted.T @ weighted / (variance * sums.n_levels(effect)) - np.eye(effect.q)
            values, vectors = np.linalg.eigh(ratio)
            ratio = small.from_eigen(np.maximum(values, 0.02 + 1e-12 * values.max()), vectors)
            entries.append(np.arcsinh(np.linalg.cholesky(ratio)[triangle]))
        return np.concatenate(entries)


def _lead_ratio(moments: Moments, weights: Array, variance: float) -> Array:
    """Σ times the rows in a level, by moments: a level's residual coordinates have the covariance σ²(I + rΣr′)."""
    between, residual = moments.between, np.append(np.zeros(moments.width), weights)
    q = between.roots.shape[1]
    excess = between.forms(np.outer(residual, residual)[None])[0] / variance - between.counts[:, None, None] * np.eye(q)
    roots = between.roots.reshape(-1, q)
    gram = roots.T @ (np.repeat(between.counts, q)[:, None] * roots)
    inverse = np.linalg.pinv(gram, hermitian=True)
    return inverse @ (roots.T @ (excess @ between.roots).reshape(roots.shape)) @ inverse * gram.trace() / q
