"""The coordinates on which the variances of random effects are searched.

An effect's covariance over the idiosyncratic variance is L·L′, and a point x has L = sinh(x)/√(rows in a level). That
is smooth through zero and logarithmic far from it, and needs no bounds.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.linalg

from ecops._numerics import Array, small, spans, tolerances
from ecops.estimators.quadratic import WithinFit
from ecops.operators import CrossProducts


class Coordinates:
    """Between a search's points and the effects' roots L."""

    def __init__(self, sums: CrossProducts) -> None:
        self._sums, self._triangles = sums, [np.tri(effect.q).nonzero() for effect in sums.levels]
        self._places = spans(len(rows) for rows, _ in self._triangles)
        self.is_diagonal = np.concatenate([rows == columns for rows, columns in self._triangles])
        self.effect = np.repeat(np.arange(len(self._places)), [len(rows) for rows, _ in self._triangles])
        self._scale = np.array([effect.size for effect in sums.levels])[self.effect] ** -0.5

    def roots(self, points: Array) -> list[Array]:
        entries, roots = np.sinh(points) * self._scale, []
        for (rows, columns), place in zip(self._triangles, self._places, strict=True):
            roots.append(np.zeros((len(points), rows[-1] + 1, rows[-1] + 1)))
            roots[-1][:, rows, columns] = entries[:, place]
        return roots

    def gradients(self, points: Array, scores: Sequence[Array]) -> Array:
        entries = [score[:, rows, columns] for score, (rows, columns) in zip(scores, self._triangles, strict=True)]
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

    def hessian(self, x: Array, information: Array, scores: Sequence[Array]) -> Array:
        """From the average information in the entries of the roots, and their scores.

        The gradient in LL′ adds the curvature of L ↦ LL′ where it pushes a variance to zero: there it is all there is.
        """
        pushes = []
        for L, score in zip(self.roots(x[None]), scores, strict=True):
            values, vectors = np.linalg.eigh(small.symmetrised(score @ np.linalg.pinv(L[0])))
            pushes.append(np.kron(small.from_eigen(np.maximum(values, 0.0), vectors), np.eye(len(score))))
        lower = np.concatenate([np.tri(len(score), dtype=bool).ravel() for score in scores])
        slopes = np.cosh(x) * self._scale
        return (information + scipy.linalg.block_diag(*pushes))[np.ix_(lower, lower)] * np.outer(slopes, slopes)

    def amemiya(self, fit: WithinFit) -> Array:
        """The point at which each effect has the spread of its fixed estimates, kept away from zero."""
        variance, entries = fit.ssr / fit.df_resid, []
        covariances = self._sums.covariances(fit.weights, variance)
        for covariance, effect, triangle in zip(covariances, self._sums.levels, self._triangles, strict=True):
            values, vectors = np.linalg.eigh(covariance * effect.size / variance)
            ratio = small.from_eigen(np.maximum(values, 0.02 + tolerances.EQUAL * values.max()), vectors)
            entries.append(np.arcsinh(np.linalg.cholesky(ratio)[triangle]))
        return np.concatenate(entries)
