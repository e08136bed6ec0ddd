"""Bell and McCaffrey's CR2: a clustered sandwich that is unbiased if the errors are in fact independent and alike.

The hat matrix is the projector on the effects that are nested in the clusters, plus QQ′. A cluster's residuals are
orthogonal to the first, so they are adjusted by A = (I − Q_gQ_g′)^+½, which needs only the narrower side of Q_g.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, Integers, Partition, check_dense, small, thresholds, tolerances
from ecops._progress import tick
from ecops.operators import Identity, Projection, Selector, side_by_side

# Up to this leverage, a power series reaches rounding sooner than an eigendecomposition.
_LOW_LEVERAGE = 0.1


class BiasReduced(NamedTuple):
    """The sandwich for k orthonormal regressors X, and what its distribution depends on.

    Under independent errors of variance 1, the scores X_g′A·r_g have the covariance `own[g]`. Those of two clusters
    have the covariance −`shared[g]`′·`shared[h]`.
    """

    meat: Array
    own: Array
    shared: Array

    def wishart_dof(self, R: Array) -> float:
        """The degrees of freedom of the Wishart matrix with the mean and the total variance of R·`meat`·R′.

        That is Pustejovsky and Tipton's (2018) approximation. For one row it is Bell and McCaffrey's.
        """
        root = small.root(R @ self.own.sum(axis=0) @ R.T)
        if not root.kept.all():
            return np.nan
        (n_clusters, width, k), q, standard = self.shared.shape, len(R), R.T @ root.inverse
        check_dense((width * q) ** 2, "the degrees of freedom of this joint test")
        shared = (self.shared.reshape(-1, k) @ standard).reshape(n_clusters, width, q)
        flat = shared.reshape(n_clusters, -1)
        pairs = (flat.T @ flat).reshape(width, q, width, q)
        variance = np.vdot(pairs, pairs) + np.einsum("asbt,bsat->", pairs, pairs)
        # That sum over all pairs of clusters has the wrong terms for a cluster with itself.
        variance += _squares(standard.T @ self.own @ standard) - _squares(small.transposed(shared) @ shared)
        return float(q * (q + 1) / variance)


def _squares(stack: Array) -> float:
    return float(np.vdot(stack, stack) + (small.diagonals(stack).sum(axis=1) ** 2).sum())


def bias_reduced(X: Array, resid: Array, clusters: Partition, effects: Sequence[Selector] = ()) -> BiasReduced:
    """CR2 for orthonormal regressors X, from which any fixed `effects` have been taken out.

    With r columns in X and in the effects that cross the clusters, it costs O(nr·min(r, rows of a cluster)).
    """
    crossing, k = _crossing_basis(effects, clusters), X.shape[1]
    width = crossing.shape[1] + k
    check_dense(clusters.n_levels * (width + k) * k, 'the degrees of freedom of small_sample="cr2"')
    meat, own, shared = np.zeros((k, k)), [], []
    for rows in _batches(clusters, width):
        Q = np.concatenate([crossing[rows], regressors := X[rows]], axis=2)
        if rows.shape[1] <= width:
            adjusted = _adjusted(Q @ small.transposed(Q), regressors)
        else:
            adjusted = Q @ _adjusted(small.transposed(Q) @ Q, np.eye(width)[:, width - k :])
        scores = (resid[rows][:, None] @ adjusted)[:, 0]
        meat += scores.T @ scores
        shared.append(small.transposed(Q) @ adjusted)
        own.append(small.transposed(adjusted) @ adjusted - small.transposed(shared[-1]) @ shared[-1])
    return BiasReduced(meat, np.concatenate(own), np.concatenate(shared))


def _crossing_basis(effects: Sequence[Selector], clusters: Partition) -> Array:
    """An orthonormal basis of what the effects that cross the clusters add to those that are nested in them."""
    nested = [U for U in effects if U._partition.refines(clusters)]
    crossing, n_obs = [U for U in effects if not U._partition.refines(clusters)], len(clusters.codes)
    if not crossing:
        return np.zeros((n_obs, 0))
    U = side_by_side(crossing)
    what = 'small_sample="cr2", unlike small_sample=True, forms the dummies that cross the clusters, which'
    check_dense(2 * n_obs * U.shape[1], what)
    within = Projection(side_by_side(nested)).complement() if nested else Identity(n_obs)
    sizes = np.concatenate([small.diagonals(V._own_grams()).ravel() for V in crossing])
    root = small.root(within.gram(U), sizes, tolerances.DEPENDENT)
    return within @ (U @ root.inverse[:, root.kept])


def _batches(clusters: Partition, width: int) -> Iterator[Integers]:
    """The rows of clusters of one size, as many at a time as stay in the cache."""
    for rows in clusters.batches():
        step = max(1, 4 * thresholds.CACHE_ENTRIES // max(rows.shape[1] * width, 1))
        for start in range(0, len(rows), step):
            tick()
            yield rows[start : start + step]


def _adjusted(hats: Array, Y: Array) -> Array:
    """(I − H)^+½·Y for a stack of H, whose eigenvalues lie between 0 and 1."""
    bound = np.sqrt(np.einsum("gij,gij->g", hats, hats).max()) + tolerances.EPS
    if bound > _LOW_LEVERAGE:
        values, vectors = np.linalg.eigh(hats)
        left = np.where(1 - values > tolerances.NULL_PIVOT, 1 - values, np.inf)
        return small.from_eigen(left**-0.5, vectors) @ Y
    result = Y
    for j in range(int(np.log(tolerances.EPS) / np.log(bound)), 0, -1):  # the binomial series, by Horner's rule
        result = Y + (1 - 0.5 / j) * (hats @ result)
    return result
