"""The linear generalised method of moments.

All algebra is done in an orthonormal basis Q of the instruments, so that their units change nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import choice, count
from ecops._numerics import Array, Partition, check_dense, small, tolerances
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.covariance import checked_symmetric
from ecops.estimators._estimate import Estimate
from ecops.estimators._regression import Data, Regression, independent_columns
from ecops.estimators._sandwich import clusters_of
from ecops.operators import Identity, Operator, Selector, as_operator, stored
from ecops.reports import TestResult, chi2_test, some_of

_NULL = "the instruments are valid"


def gmm(
    y: ArrayLike,
    X: Any,
    Z: Any,
    weight: Any = None,
    *,
    steps: int = 1,
    cov: str = "classical",
    cluster: Any = None,
    df_resid: float | None = None,
    omega: Any = None,
) -> Estimate:
    """Minimise r′ZAZ′r for r = y − Xb: b = GZ′y, where G = BX′ZA and B = (X′ZAZ′X)⁻¹.

    Row i of S holds the sum of Z′r over cluster i after step one. Step two takes A = (S′S)⁻¹. Where S′S is singular, as
    with more instruments than clusters, neither that step nor Hansen's test exists: the result is then step one with
    the covariance GS′SG′, its `steps` is 1, and there is a warning.

    | `cov` | after one step | after two |
    |---|---|---|
    | `"classical"` | GZ′ZG′·r′r/`df_resid`, and Sargan's test | B, and Hansen's test |
    | `"robust"` | GS′SG′, and Hansen's test | B with Windmeijer's correction, and Hansen's test |

    Hansen's statistic is r′Z(S′S)⁻¹Z′r, with the residuals of step two. After one step with a `weight` or `omega`, it
    has that step's, as in Arellano and Bond's estimator. For an array Z the cost is O(nL²). For selectors and sparse
    matrices it goes by the squared number of entries in a row or cluster, and no n × L array is formed.

    Args:
        y: The response.
        X: The regressors, of full column rank.
        Z: The n × L instruments, with the exogenous regressors among them: an array or an operator. Redundant ones are
            dropped, with a warning.
        weight: Step one's A, positive semidefinite: an L × L array or operator. By default (Z′Z)⁺, which gives 2SLS.
        steps: 1 or 2.
        cov: `"classical"` or `"robust"`.
        cluster: A label for each row. By default each row is alone.
        df_resid: n − k by default; less, if a transformation has absorbed effects.
        omega: In place of `weight`, the errors' covariance Ω up to a factor, such as FF′ after a transformation F. Step
            one then has A = (Z′ΩZ)⁺, which keeps its digits however Z is scaled. It needs a robust `cov` or two steps.

    Examples:
        >>> import ecops
        >>> ecops.gmm([1.0, 3.0, 8.0], [1.0, 1.0, 4.0], [1.0, 0.0, 2.0]).params.round(4)
        array([1.8889])
    """
    choice("steps", count("steps", steps, 1), [1, 2])
    choice("cov", cov, ["classical", "robust"])
    is_plain = steps == 1 and cov == "classical"
    if is_plain and cluster is not None:
        raise ValueError('cluster applies to cov="robust" or steps=2, not to one step with cov="classical"')
    if omega is not None and (is_plain or weight is not None):
        raise ValueError('omega stands in the place of weight, and applies to cov="robust" or steps=2')
    data = Data(y, X, Z=Z, cluster=cluster, omega=omega)
    df_resid, n_obs = data.checked_df(df_resid), data.n_obs
    clusters = Partition(np.arange(n_obs), n_obs) if cluster is None else clusters_of(cluster, n_obs)
    if cluster is not None and clusters.n_levels < 2:
        raise ValueError("cluster has one label only, and the covariance of the moments needs more")
    fit = data.least_squares()
    moments = _Moments(fit, data.checked_columns("Z", Z))

    first = moments.first_root(weight, omega)
    step = moments.step(first)
    resid, test = moments.H @ step.weights, None
    if is_plain or fit.is_exact:
        ssr = 0.0 if fit.is_exact else float(resid @ resid)
        read = step.G @ step.G.T * (ssr / df_resid if df_resid > 0 else np.nan)
        test = moments.sargan(df_resid + data.k)
    else:
        by_cluster = Selector._of(clusters, resid[:, None].view())
        spread, K = moments.spread(by_cluster)
        read = step.G @ spread @ step.G.T
        if moments.excess and K.shape[1] < moments.rank:
            _warn_of_singular_moments(K.shape[1], moments.rank, clusters.n_levels, steps)
            steps, cov = 1, "robust"
        elif moments.excess:  # otherwise the weight changes nothing
            second = step if steps == 1 and first is not None else moments.step(K)
            g = K.T @ moments.sums @ second.weights
            test = chi2_test("Hansen test", _NULL, float(g @ g), moments.excess)
            if steps == 2:
                step = second
                read = step.bread if cov == "classical" else moments.windmeijer(step, read, by_cluster, K @ g)
        resid = moments.H @ step.weights if steps == 2 else resid
    how = "robust" if cluster is None else "clustered"
    return Estimate(
        fit.at(-step.weights[:-1], fit.bread).params,
        None if is_plain and df_resid <= 0 else fit.covariance(read),
        resid,
        df_resid,
        overidentification=test,
        n_instruments=moments.rank,
        steps=steps,
        sensitivity=fit.regressors @ step.G @ moments.basis.T,
        _cov_name=cov if cov == "classical" else how + ", with Windmeijer's correction" * (steps == 2),
    )


class _Step(NamedTuple):
    """b = GQ′y, and H·`weights` is the residual."""

    G: Array
    bread: Array
    weights: Array


class _Moments:
    """Q′H for well-conditioned columns H = [X, y], where Q = Z·`basis`."""

    def __init__(self, fit: Regression, Z: Array | Operator) -> None:
        size = Z.shape[1]  # about eight L × L matrices are held at once
        check_dense(8 * size**2, f"the cross-products of {size:,} instruments (collapse them, or limit the lags)")
        self._fit, self._given = fit, stored(Z)
        (columns, self._root), H = independent_columns(self._given), fit.columns.of(fit._rows)
        self.H, self._Z = H, stored(columns.of(self._given))
        self.basis, self.rank, k = columns.change @ self._root, len(columns.kept), H.shape[1] - 1
        self.excess = self.rank - k
        if self.excess < 0:
            raise LinAlgError(f"Z has rank {self.rank}, which is too few instruments for {k} regressors")
        if dropped := sorted(set(range(size)) - set(columns.kept.tolist())):
            warn(
                f"dropped {len(dropped)} of the {size} instruments as zero or combinations of earlier ones "
                f"(columns {some_of(list(map(str, dropped)), most=8)}), which changes no estimate",
                DataWarning,
            )
        self.sums = self.of(H)
        # With X orthonormal too, each pivot is a partial correlation of a regressor with the instruments.
        self._unit = np.linalg.solve(fit.regressors, fit.orthonormaliser)
        pivots = np.abs(np.linalg.qr(self.sums[:, :-1] @ self._unit)[1].diagonal())
        for column in np.flatnonzero(pivots < tolerances.COLLINEAR).tolist():
            raise LinAlgError(f"the instruments are uncorrelated with column {column} of X, given earlier ones")

    def of(self, V: Array | Operator) -> Array:
        """Q′V."""
        return self._root.T @ Identity(V.shape[0]).gram(self._Z, V)

    def first_root(self, weight: Any, omega: Any) -> Array | None:
        """K for which step one has the weight KK′ on Q′r; None for 2SLS."""
        if weight is None and omega is None:
            return None
        if omega is None:
            root = small.root(_semidefinite("weight", as_operator(weight).to_dense(), self._given.shape[1]))
            is_whole = self.rank == self._given.shape[1]
            K = (np.linalg.inv(self.basis) if is_whole else self.of(self._given)) @ root.factor[root.kept].T
        else:
            gram = checked_symmetric("omega", omega, len(self.H)).gram(self._Z)
            root = small.root(_semidefinite("omega", gram, self.rank), tolerance=tolerances.DEPENDENT / self.rank)
            K = np.linalg.solve(self._root, root.inverse[:, root.kept])
        if K.shape[1] < self.rank:
            warn(
                f"the weight of step one is singular, with rank {K.shape[1]} for {self.rank} instruments, so that "
                "step leaves some moments out",
                InferenceWarning,
            )
        return K

    def step(self, K: Array | None) -> _Step:
        K = np.eye(self.rank) if K is None else K
        weighted = K.T @ self.sums[:, :-1] @ self._unit
        # With the heaviest rows first, QR keeps the digits of the light ones.
        order = np.argsort(-np.abs(K).max(axis=0, initial=0.0))
        Q, R = np.linalg.qr(weighted[order])
        if len(R) < R.shape[1] or (abs(R.diagonal()) <= tolerances.ROUNDING * abs(R).max(axis=0, initial=0)).any():
            raise LinAlgError(f"the weight has rank {K.shape[1]}, and leaves too few moments for the regressors")
        half = self._unit @ np.linalg.inv(R)
        G = half @ Q.T @ K[:, order].T
        return _Step(G, half @ half.T, np.append(-G @ self.sums[:, -1], 1.0))

    def sargan(self, n_obs: float) -> TestResult | None:
        weights = self.step(None).weights
        ssr = self._fit.at(-weights[:-1], self._fit.bread).ssr
        explained = np.sum((self.sums @ weights) ** 2)
        return chi2_test("Sargan test", _NULL, n_obs * explained / ssr, self.excess) if ssr and self.excess else None

    def spread(self, by_cluster: Selector) -> tuple[Array, Array]:
        """S′S for S = `by_cluster`′Q, and a root of its inverse, which lacks columns if it is singular."""
        S, identity = by_cluster.T @ self._Z, Identity(by_cluster.shape[1])
        spread = self._root.T @ identity.gram(S) @ self._root
        values, vectors = np.linalg.eigh(spread)
        if values[0] > tolerances.REFINED * values[-1]:
            return spread, vectors / np.sqrt(values)
        # Squaring has rounded the small eigenvalues. Read along the eigenvectors, S shows them.
        along = self._root @ vectors
        turned = identity.gram(S @ (as_operator(along) if isinstance(S, Operator) else along))
        kept = turned.diagonal() > tolerances.NULL_VECTOR * values[-1]
        root = small.root(turned[kept][:, kept])
        return spread, vectors[:, kept] @ root.inverse[:, root.kept]

    def windmeijer(self, second: _Step, first_cov: Array, by_cluster: Selector, v: Array) -> Array:
        """B + DB + BD′ + DV₁D′. D has the columns G(Sⱼ′S + S′Sⱼ)v, for Sⱼ as S with regressor j for the residuals."""
        X, clusters, Qv = self.H[:, :-1], by_cluster._partition, self._Z @ (self._root @ v)
        changes = X * (Selector._of(clusters) @ (by_cluster.T @ Qv))[:, None]
        changes += by_cluster @ (Selector._of(clusters, Qv[:, None]).T @ X)
        D, B = second.G @ self.of(changes), second.bread
        return B + D @ B + B @ D.T + D @ first_cov @ D.T


def _semidefinite(name: str, A: Array, size: int) -> Array:
    if A.shape != (size, size):
        raise ValueError(f"{name} has shape {A.shape}, but Z has {size} columns")
    scale = np.sqrt(np.abs(A.diagonal()))
    scaled = A / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    # An inverse is symmetric only to its condition number times the rounding error.
    flaws = [np.abs(scaled - scaled.T).max(), -np.linalg.eigvalsh(small.symmetrised(scaled))[0]]
    if max(flaws) > tolerances.WELL_CONDITIONED:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return small.symmetrised(A)


def _warn_of_singular_moments(rank: int, n_instruments: int, n_clusters: int, steps: int) -> None:
    cause = f"there are more instruments than units or clusters, {n_instruments} for {n_clusters}, so "
    lost = (
        "no Hansen test" if steps == 1 else "no second step and no Hansen test, and these are the results of step one"
    )
    warn(
        f"{cause * (n_clusters < n_instruments)}the covariance of the moments is singular, with rank {rank} of "
        f"{n_instruments}. There is {lost}. Use fewer instruments, and none that only a few units have: "
        "in dynamic_gmm, pass collapse=True, a last lag or both",
        InferenceWarning,
    )
