"""The panel estimators as a textbook writes them, on n × n arrays. Nothing here is shared with the library."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth, sqrtm


def dummies(labels, Z=None):
    """A column for each label, in sorted order; with Z, one for each label and column of Z."""
    D = np.equal.outer(np.asarray(labels), np.unique(labels)).astype(float)
    return D if Z is None else (D[:, :, None] * Z[:, None, :]).reshape(len(D), -1)


def rank(A):
    return int((np.linalg.svd(A, compute_uv=False) > 1e-7).sum())


def pinv(A):
    left, values, right = np.linalg.svd(A, full_matrices=False)
    return right[values > 1e-7].T / values[values > 1e-7] @ left[:, values > 1e-7].T


def onto(A):
    return A @ pinv(A)


def off(A):
    return np.eye(len(A)) - onto(A)


def independent(X):
    """The columns that are no combination of earlier ones."""
    return [j for j in range(X.shape[1]) if rank(X[:, : j + 1]) > rank(X[:, :j])]


class Regression(NamedTuple):
    kept: list
    X: np.ndarray
    params: np.ndarray
    bread: np.ndarray
    resid: np.ndarray
    ssr: float
    df_resid: int


def regression(y, X, D=None, weights=None):
    """Least squares with the dummies D. `X` and `resid` are weighted, and have the dummies projected off."""
    root = np.ones((len(y), 1)) if weights is None else np.sqrt(weights)[:, None]
    D = np.zeros((len(y), 0)) if D is None else D
    M = off(root * D)
    kept = independent(M @ (root * X))
    X, y = M @ (root * X[:, kept]), M @ (root[:, 0] * y)
    params = pinv(X) @ y
    resid = y - X @ params
    return Regression(kept, X, params, pinv(X) @ pinv(X).T, resid, resid @ resid, len(y) - rank(D) - len(kept))


def pair_weights(frame, resid, cov, cluster="unit", lags=None):
    """The matrix A of the sandwich's meat X′AX."""

    def same(column):
        return np.equal.outer(frame[column].to_numpy(), frame[column].to_numpy()).astype(float)

    products = np.outer(resid, resid)
    if cov == "robust":
        return np.diag(resid**2)
    if cov == "cluster":
        return products * (np.maximum(same("unit"), same("time")) if cluster == "both" else same(cluster))
    if cov == "driscoll-kraay":
        lags = int(4 * (frame.time.nunique() / 100) ** (2 / 9)) if lags is None else lags
        distance = np.abs(np.subtract.outer(frame.time.to_numpy(), frame.time.to_numpy()))
        step = np.gcd.reduce(distance, axis=None) if frame.time.nunique() > 2 else 1
        return products * np.maximum(1 - distance / step / (lags + 1), 0)
    D = dummies(frame.unit)
    sigma = D.T @ (products * same("time")) @ D / np.maximum(D.T @ same("time") @ D, 1)
    return D @ sigma @ D.T * same("time")


def sandwich(frame, X, resid, bread, cov, cluster="unit", lags=None, small_sample=True, fixed=()):
    """The covariance, and with `small_sample` the degrees of freedom of its tests. `fixed` are columns of effects."""
    result = bread @ X.T @ pair_weights(frame, resid, cov, cluster, lags) @ X @ bread
    if not small_sample:
        return result, None
    if cov != "cluster":
        n, T, rows = len(frame), frame.time.nunique(), frame
        df = n - X.shape[1] - (rank(np.hstack([dummies(frame[column]) for column in fixed])) if fixed else 0)
        if cov == "driscoll-kraay":
            return result * T / (T - 1) * (n - 1) / df, T - 1
        for column in list(fixed) * n * (cov == "robust"):
            rows = rows[rows.duplicated(column, keep=False)]
        return result * len(rows) / df, df
    ways = ["unit", "time"] if cluster == "both" else [cluster]
    G, n, K = frame[ways].nunique().min(), len(frame), X.shape[1] + bool(fixed)
    for column in fixed:
        if not any(frame.groupby(column)[way].nunique().max() == 1 for way in ways):
            K += frame[column].nunique() - 1
    return result * G / (G - 1) * (n - 1) / (n - K) if n > K else None, G - 1


def amemiya_map(X, W):
    """L, where Ly is y − X·b_W less its fit on the combinations of X that W absorbs."""
    absorbed = X @ off((W @ X).T)
    return off(absorbed) @ (np.eye(len(X)) - X @ pinv(W @ X))


def quadratic(y, X, Ds, method, complete):
    """σ² and the variance of each set of dummies, before truncation; None if the equations are singular."""
    n, levels = len(y), np.array([D.shape[1] for D in Ds])
    W = off(np.hstack(Ds))
    forms, G = [W, *map(onto, Ds)], [np.eye(n), *(D @ D.T for D in Ds)]
    if method == "swamy-arora":
        maps = [np.eye(n) - X @ pinv(A @ X) for A in forms]
    elif method == "wallace-hussain":
        maps = [off(X)] * len(forms)
    else:
        maps = [amemiya_map(np.column_stack([np.ones(n), X]), W)] * len(forms)
    observed = np.array([y @ L.T @ A @ L @ y for A, L in zip(forms, maps, strict=True)])
    if method == "nerlove":
        effects = np.split(pinv(np.hstack(Ds)) @ maps[0] @ y, np.cumsum(levels)[:-1])
        fitted = [D @ a for D, a in zip(Ds, effects, strict=True)]
        if len(Ds) == 2:
            # What both sets of dummies span goes to the narrower.
            shared = np.hstack([Ds[0], -Ds[1]])
            wide = int(levels.argmax())
            moved = onto(Ds[0] @ off(shared.T)[: levels[0]]) @ fitted[wide]
            fitted[wide], fitted[1 - wide] = fitted[wide] - moved, fitted[1 - wide] + moved
        return np.array([observed[0] / n, *(np.var(fitted, axis=1) * levels / (levels - 1))])
    if complete and method != "swamy-arora":
        noise = observed[0] / rank(W)
        return np.array([noise, *((observed[1:] / (levels - (len(Ds) == 2)) - noise) / (n / levels))])
    system = np.array([[np.trace(L.T @ A @ L @ g) for g in G] for A, L in zip(forms, maps, strict=True)])
    return np.linalg.solve(system, observed) if rank(system) == len(system) else None


def minque(y, X, G, prior=None):
    """θ of Σ θⱼGⱼ; None if the equations are singular."""
    precision = np.eye(len(y)) if prior is None else np.linalg.inv(prior)
    R = precision - precision @ X @ np.linalg.solve(X.T @ precision @ X, X.T @ precision)
    system = np.array([[np.trace(R @ a @ R @ b) for b in G] for a in G])
    return np.linalg.solve(system, [y @ R @ g @ R @ y for g in G]) if rank(system) == len(G) else None


def minque_matrices(y, X, Us, sizes):
    """σ² and the covariance of each effect, whose design U has `size` columns for each level."""
    G, places = [np.eye(len(y))], []
    for j, (U, size) in enumerate(zip(Us, sizes, strict=True)):
        for a, b in combinations_with_replacement(range(size), 2):
            term = U[:, a::size] @ U[:, b::size].T
            G.append(term if a == b else term + term.T)
            places.append((j, a, b))
    theta, matrices = minque(y, X, G), [np.zeros((size, size)) for size in sizes]
    if theta is None:
        return None
    for (j, a, b), value in zip(places, theta[1:], strict=True):
        matrices[j][a, b] = matrices[j][b, a] = value
    return theta[0], matrices


def truncated(sigma, Z):
    """Σ with the negative eigenvalues of ZΣZ′ set to zero."""
    values, vectors = np.linalg.eigh(Z @ sigma @ Z.T)
    return pinv(Z) @ (vectors * np.maximum(values, 0)) @ vectors.T @ pinv(Z).T


def wansbeek_kapteyn(y, X, Z1, Z2, method):
    """σ², Σ₁ and Σ₂ before truncation, for unit-major rows."""
    (N, p), (T, q) = Z1.shape, Z2.shape
    W = np.kron(off(Z1), off(Z2))
    noise = y @ (W - onto(W @ X)) @ y / ((N - p) * (T - q) - rank(W @ X))
    if method == "wansbeek-kapteyn":
        U = (amemiya_map(X, W) @ y).reshape(N, T)
        spreads = [
            pinv(Z1) @ U @ off(Z2) @ U.T @ pinv(Z1).T / (T - q),
            pinv(Z2) @ U.T @ off(Z1) @ U @ pinv(Z2).T / (N - p),
        ]
        return noise, *(S - noise * np.linalg.inv(Z.T @ Z) for S, Z in zip(spreads, (Z1, Z2), strict=True))
    swap = np.arange(N * T).reshape(N, T).T.ravel()
    return noise, _transformed(y, X, Z1, Z2, noise), _transformed(y[swap], X[swap], Z2, Z1, noise)


def _transformed(y, X, Z, other, noise):
    half, Q = np.linalg.inv(sqrtm(Z.T @ Z)), null_space(other.T)
    V, A = np.kron(Z @ half, Q), np.eye(Z.shape[1])
    y, X = V.T @ y, orth(onto(V.T @ X), 0.5)
    for _ in range(2):
        weight = np.kron(np.linalg.inv(A), np.eye(Q.shape[1]))
        E = (y - X @ np.linalg.solve(X.T @ weight @ X, X.T @ weight @ y)).reshape(len(A), -1)
        A = E @ E.T / Q.shape[1]
    return half @ (A - noise * np.eye(len(A))) @ half


def honda(resid, D):
    n = len(resid)
    return n * (resid @ D @ D.T @ resid / (resid @ resid) - 1) / np.sqrt(2 * ((D.sum(axis=0) ** 2).sum() - n))


def nested_f(restricted, free):
    df = restricted.df_resid - free.df_resid
    return (restricted.ssr - free.ssr) / df / (free.ssr / free.df_resid), (df, free.df_resid)
