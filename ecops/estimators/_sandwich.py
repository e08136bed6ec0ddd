"""Covariance estimators that are robust to heteroskedasticity and to correlation between rows."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import choice, count, finite_array, real_array, require_finite, require_same_index
from ecops._numerics import Array, Partition, StructureError, check_dense, small, thresholds, tolerances
from ecops._progress import tick
from ecops._warnings import InferenceWarning, warn
from ecops.covariance import require_panel
from ecops.operators import Identity, Projection, Selector, side_by_side
from ecops.panel import Panel, encode

SANDWICHES = ("cluster", "robust", "driscoll-kraay", "beck-katz")
# Up to this leverage, a power series reaches rounding sooner than an eigendecomposition.
_LOW_LEVERAGE = 0.1


def sandwich(
    bread: ArrayLike,
    scores: ArrayLike | tuple[ArrayLike, ArrayLike],
    panel: Panel | None,
    cov: str = "cluster",
    cluster: Any = "unit",
    lags: int | None = None,
) -> Array:
    """bread·meat·bread′, with no small-sample factor. The meat is Σ sᵣsₛ′ over pairs of rows that may be correlated.

    It costs O(nk + Gk²) for G clusters. Beck–Katz costs O(nTk + P²T²k) for P patterns of periods, or O(N²Tk) if that
    is less.

    Args:
        bread: The k × k matrix, such as (X′X)⁻¹.
        scores: The n × k scores, such as X times the residuals, row by row; or that pair, `(X, resid)`. After GLS,
            both are multiplied by Ω^−½.
        panel: The rows' panel. `"robust"`, and clusters given as labels, need none.
        cov: `"cluster"`, `"robust"` (each row alone), `"driscoll-kraay"` (periods, with Bartlett weights), or
            `"beck-katz"` (one covariance between units for all periods), which needs the pair.
        cluster: `"unit"`, `"time"`, `"both"`, a label for each row, or an n × m array of labels. Several ways of
            clustering are combined by inclusion and exclusion.
        lags: For `"driscoll-kraay"`, the largest number of steps in time that counts; by default ⌊4(T/100)^(2/9)⌋.
            One step is the panel's `time_step`, or else the greatest common divisor of the gaps between its periods.

    Examples:
        >>> import ecops
        >>> ecops.sandwich([[1.0]], [[1.0], [2.0], [-3.0]], ecops.Panel(["a", "a", "b"]))
        array([[18.]])
    """
    choice("cov", cov, SANDWICHES)
    by_name = isinstance(cluster, str)
    if cov != "cluster" and not (by_name and cluster == "unit"):
        raise ValueError(f'cluster applies to cov="cluster" only, not to cov={cov!r}')
    if cov != "driscoll-kraay" and lags is not None:
        raise ValueError(f'lags applies to cov="driscoll-kraay" only, not to cov={cov!r}')
    if cov == "beck-katz" and not isinstance(scores, tuple):
        raise ValueError('cov="beck-katz" needs the residuals apart from the regressors: pass scores=(X, resid)')
    X, resid = _checked_scores(*(scores[:2] if isinstance(scores, tuple) else [scores]), cluster=cluster)
    outer = finite_array("bread", bread, [2])
    if outer.shape[1] != X.shape[1]:
        raise ValueError(f"bread has shape {outer.shape}, but the scores have shape {X.shape}")
    if panel is not None or (cov != "robust" and by_name):
        require_panel(panel)
        assert panel is not None
        if panel.n_obs != len(X):
            raise ValueError(f"the scores have {len(X)} rows, but the panel has {panel.n_obs}")
    result = small.symmetrised(outer @ meat(X, resid, panel, cov, _ways(cluster, len(X)), lags) @ outer.T)
    warn_if_indefinite(result)
    return result


def _ways(cluster: Any, n_rows: int) -> Sequence[str | Partition]:
    if isinstance(cluster, str):
        choice("cluster", cluster, ["unit", "time", "both"])
        return ["unit", "time"] if cluster == "both" else [cluster]
    if len(getattr(cluster, "shape", ())) != 2 or not cluster.shape[1]:
        return [clusters_of(cluster, n_rows)]
    columns = [column for _, column in cluster.items()] if hasattr(cluster, "items") else np.asarray(cluster).T
    return [clusters_of(column, n_rows) for column in columns]


def clusters_of(labels: Any, n_rows: int) -> Partition:
    codes, levels = encode(labels, "cluster")
    if len(codes) != n_rows:
        raise ValueError(f"cluster has {len(codes)} labels, but the data have {n_rows} rows")
    return Partition(codes, len(levels))


def warn_if_indefinite(cov: Array) -> None:
    scale = np.sqrt(np.abs(cov.diagonal())) + (cov.diagonal() == 0)
    if np.linalg.eigvalsh(cov / np.outer(scale, scale)).min(initial=0.0) < -tolerances.HALF_DIGITS:
        warn(
            "the covariance is not positive semidefinite, so some combinations of the coefficients have a negative "
            "variance. Multiway clusters cause that when they are few, and Beck–Katz on an incomplete panel",
            InferenceWarning,
        )


def _checked_scores(X: Any, resid: Any = None, *, cluster: Any) -> tuple[Array, Array]:
    require_same_index(scores=X, resid=resid, cluster=cluster)
    X = real_array("scores", X)
    X = X[:, None] if X.ndim == 1 else X
    resid = np.ones(X.shape[:1]) if resid is None else real_array("resid", resid)
    if X.ndim != 2 or resid.shape != X.shape[:1]:
        raise ValueError(f"scores must be n × k, or a pair (X, resid) of n rows, not {X.shape} and {resid.shape}")
    require_finite("scores", X)
    require_finite("resid", resid)
    return X, resid


def meat(X: Array, resid: Array, panel: Any, cov: str, ways: Sequence[str | Partition], lags: int | None) -> Array:
    """The middle of the sandwich, for checked arguments. Rows with unit clusters may come in parts, whose meats add."""
    if cov == "driscoll-kraay":
        return _driscoll_kraay(_sums(X, resid, panel.time_selector._partition), panel, lags)
    if cov == "beck-katz":
        return _beck_katz(X, resid, panel)
    if cov == "robust":
        return _by_row(X, resid)
    partitions = [panel._selector(way)._partition if isinstance(way, str) else way for way in ways]
    result = np.zeros((X.shape[1],) * 2)
    for size in range(1, len(ways) + 1):
        for chosen in combinations(range(len(ways)), size):
            if sum(isinstance(ways[j], str) for j in chosen) == 2 and not panel._repeats:
                term = _by_row(X, resid)
            else:
                term = _square(_sums(X, resid, reduce(Partition.intersection, (partitions[j] for j in chosen))))
            result += term if size % 2 else -term
    return result


def _sums(X: Array, resid: Array, partition: Partition) -> Array:
    return Selector._of(partition, resid[:, None].view()).T @ X


def _by_row(X: Array, resid: Array) -> Array:
    """Σ sᵣsᵣ′, a few rows at a time, so that the scores are never stored."""
    step = thresholds.CACHE_ENTRIES // 8
    squares = (_square(X[at : at + step] * resid[at : at + step, None]) for at in range(0, len(X), step))
    return sum(squares, np.zeros((X.shape[1],) * 2))


def _square(scores: Array) -> Array:
    return scores.T @ scores


def default_lags(n_periods: int) -> int:
    return int(4 * (n_periods / 100) ** (2 / 9))


def _driscoll_kraay(sums: Array, panel: Panel, lags: int | None) -> Array:
    lags = default_lags(len(sums)) if lags is None else count("lags", lags)
    result = _square(sums)
    # Periods that are j places apart in the list are at least j apart in time.
    for j in range(1, min(lags, len(sums) - 1) + 1):
        weights = np.maximum(1 - (panel._positions[j:] - panel._positions[:-j]) / panel._period_step / (lags + 1), 0.0)
        across = sums[j:].T @ (weights[:, None] * sums[:-j])
        result += across + across.T
    return result


def _beck_katz(X: Array, resid: Array, panel: Panel) -> Array:
    """Σₜ Xₜ′Σ̂Xₜ, where σ̂ᵢⱼ averages eᵢₜeⱼₜ over the periods that both units have."""
    N, T, k = panel.n_units, len(panel.periods), X.shape[1]
    panel._refuse_repeats(None, 'cov="beck-katz" needs')
    check_dense(N * T * (k + 2), 'the units by periods of cov="beck-katz"')
    cells = panel.unit_codes, panel.time_codes
    E, present, cube = np.zeros((N, T)), np.zeros((N, T)), np.zeros((N, T, k))
    E[cells], present[cells], cube[cells] = resid, 1.0, X
    patterns = Partition.of_rows(present > 0)
    by_pattern = (P := patterns.n_levels) ** 2 * T < N**2 - N * T
    if (P**2 * T if by_pattern else N**2) * T * (k + 2) > thresholds.BECK_KATZ_COST:
        raise StructureError(
            f'cov="beck-katz" visits every pair of units that have different periods, and {P:,} patterns of {T:,} '
            'periods are too many. It is meant for few units; use cov="driscoll-kraay", or cluster="time"'
        )
    if by_pattern:  # units with the same periods share their divisors, so their eᵢₛ·xᵢₜ can be summed first
        check_dense(P * T * T * k, 'the patterns of periods of cov="beck-katz"')
        cube = (Selector._of(patterns, E).T @ cube.reshape(N, T * k)).reshape(P, T * T, k)
        E, present = np.ones((P, 1)), present[patterns.order()[patterns.starts()[:-1]]]
    flat, result = cube.reshape(len(E), cube[0].size), np.zeros((k, k))
    step = max(1, thresholds.BATCH_ENTRIES // len(E))
    for start in range(0, len(E), step):
        tick()
        block = slice(start, start + step)
        sigma = E[block] @ E.T / np.maximum(present[block] @ present.T, 1.0)
        result += np.tensordot(cube[block], (sigma @ flat).reshape(cube[block].shape), ([0, 1], [0, 1]))
    return result


class BiasReduced:
    """Bell and McCaffrey's CR2: a clustered sandwich that is unbiased if the errors are in fact independent and alike.

    The regressors X are orthonormal, and any fixed `effects` have been taken out of them. The hat matrix is the
    projector on the effects that are nested in the clusters, plus QQ′. A cluster's residuals are orthogonal to the
    first, so they are adjusted by A = (I − Q_gQ_g′)^+½, which needs only the narrower side of Q_g.

    With r columns in X and in the effects that cross the clusters, it costs O(nr·min(r, rows of a cluster)).

    Attributes:
        meat: The sum of the squares of the scores X_g′A·r_g.
        alone: For each cluster, the covariance of its scores under independent errors of variance 1.
        shared: The scores of two clusters then have the covariance −`shared[g]`′·`shared[h]`.
    """

    def __init__(self, X: Array, resid: Array, clusters: Partition, effects: Sequence[Selector] = ()) -> None:
        crossing, k = _crossing_basis(effects, clusters), X.shape[1]
        width = crossing.shape[1] + k
        check_dense(clusters.n_levels * (width + k) * k, 'the degrees of freedom of small_sample="cr2"')
        self.meat, alone, shared = np.zeros((k, k)), [], []
        for rows in clusters.batches(4 * thresholds.CACHE_ENTRIES // max(width, 1)):
            tick()
            Q = np.concatenate([crossing[rows], regressors := X[rows]], axis=2)
            if rows.shape[1] <= width:
                adjusted = _adjusted(Q @ small.transposed(Q), regressors)
            else:
                adjusted = Q @ _adjusted(small.transposed(Q) @ Q, np.eye(width)[:, width - k :])
            self.meat += _square((resid[rows][:, None] @ adjusted)[:, 0])
            shared.append(small.transposed(Q) @ adjusted)
            alone.append(small.transposed(adjusted) @ adjusted - small.transposed(shared[-1]) @ shared[-1])
        self.alone, self.shared = np.concatenate(alone), np.concatenate(shared)

    def wishart_dof(self, R: Array) -> float:
        """The degrees of freedom of the Wishart matrix with the mean and the total variance of R·`meat`·R′.

        That is Pustejovsky and Tipton's (2018) approximation. For one row it is Bell and McCaffrey's.
        """
        root = small.root(R @ self.alone.sum(axis=0) @ R.T)
        if not root.kept.all():
            return np.nan
        (n_clusters, width, k), q, standard = self.shared.shape, len(R), R.T @ root.inverse
        check_dense((width * q) ** 2, "the degrees of freedom of this joint test")
        shared = (self.shared.reshape(-1, k) @ standard).reshape(n_clusters, width, q)
        flat = shared.reshape(n_clusters, -1)
        pairs = (flat.T @ flat).reshape(width, q, width, q)
        variance = np.vdot(pairs, pairs) + np.einsum("asbt,bsat->", pairs, pairs)
        # That sum over all pairs of clusters has the wrong terms for a cluster with itself.
        variance += _squares(standard.T @ self.alone @ standard) - _squares(small.transposed(shared) @ shared)
        return float(q * (q + 1) / variance)


def _squares(stack: Array) -> float:
    return float(np.vdot(stack, stack) + (small.diagonals(stack).sum(axis=1) ** 2).sum())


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
