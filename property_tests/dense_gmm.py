"""Instrumental variables and dynamic GMM as the textbooks write them: dense matrices, and loops over rows."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg

from ecops.testing import dense


def basis(Z):
    lengths = np.linalg.norm(Z, axis=0)
    return scipy.linalg.orth(Z[:, lengths > 1e-9] / lengths[lengths > 1e-9], rcond=1e-9)


def two_stage(y, X, Z):
    fitted = basis(Z) @ (basis(Z).T @ X)
    bread = np.linalg.pinv(fitted.T @ fitted, rcond=1e-12, hermitian=True)
    params = bread @ fitted.T @ y
    return SimpleNamespace(params=params, resid=y - X @ params, bread=bread, fitted=fitted)


def gmm(y, X, Z, A, clusters, steps):
    """`clusters` are dummies."""

    def step(A):
        B = np.linalg.inv(X.T @ Z @ A @ Z.T @ X)
        G = B @ X.T @ Z @ A
        return B, G, G @ Z.T @ y

    B, G, params = step(A)
    S = clusters.T @ (Z * (y - X @ params)[:, None])
    robust = first = G @ S.T @ S @ G.T
    if np.linalg.matrix_rank(S) < Z.shape[1]:
        return SimpleNamespace(params=params, resid=y - X @ params, B=B, G=G, robust=first, hansen=None)
    A = np.linalg.inv(S.T @ S)
    if steps == 2:
        B, G, params = step(A)
        changes = [clusters.T @ (Z * x[:, None]) for x in X.T]
        D = np.column_stack([G @ (Sj.T @ S + S.T @ Sj) @ A @ Z.T @ (y - X @ params) for Sj in changes])
        robust = B + D @ B + B @ D.T + D @ first @ D.T
    r = y - X @ params
    return SimpleNamespace(params=params, resid=r, B=B, G=G, robust=robust, hansen=r @ Z @ A @ Z.T @ r)


def dynamic(frame, lags, effects, system, steps, collapse, transform, cov):
    """y ~ lag(y) + x + w, where w is exogenous."""
    value = {name: frame.set_index(["unit", "time"])[name].dropna().to_dict() for name in ("y", "x", "w")}
    levels = [(i, t) for i, t in sorted(value["y"]) if (i, t - 1) in value["y"] and (i, t) in value["x"]]
    y = np.array([value["y"][cell] for cell in levels])
    X = np.array([[value["y"][i, t - 1], value["x"][i, t], value["w"][i, t]] for i, t in levels])
    units, periods = np.transpose(levels)
    added = (periods[:, None] == np.unique(periods)) * 1.0 if effects == "both" else np.ones((len(y), 1))
    identity, place = np.eye(len(y)), {cell: j for j, cell in enumerate(levels)}

    cells = [(i, t) for i, t in levels if (i, t - 1) in place]
    F = differences = np.array([identity[place[i, t]] - identity[place[i, t - 1]] for i, t in cells])
    rows = cells
    if transform == "forward":
        later = {(i, t): np.flatnonzero((units == i) & (periods > t)) for i, t in levels}
        later = {cell: own for cell, own in later.items() if len(own)}
        F = np.array(
            [
                (identity[place[c]] - identity[own].mean(0)) * np.sqrt(len(own) / (len(own) + 1))
                for c, own in later.items()
            ]
        )
        rows = [(i, t + 1) for i, t in later]

    columns, height = {}, len(rows) + system * len(levels)
    for name, (first, last) in lags.items():
        for r, (i, t) in enumerate(rows):
            for lag in range(first, 30 if last is None else last + 1):
                column = columns.setdefault((name, lag, None if collapse else t), np.zeros(height))
                column[r] = value[name].get((i, t - lag), 0.0)
        for r, (i, t) in enumerate(levels if system else [], len(rows)):
            change = value[name].get((i, t - first + 1), np.nan) - value[name].get((i, t - first), np.nan)
            columns.setdefault((name, None if collapse else t), np.zeros(height))[r] = np.nan_to_num(change)
    if system:
        ordinary = scipy.linalg.block_diag(F @ X[:, 2:], np.hstack([X[:, 2:], added]))
        F, rows = np.vstack([F, identity]), [*rows, *levels]
    else:
        added = added @ scipy.linalg.orth((F @ added).T.round(12), rcond=1e-9)
        ordinary = F @ np.hstack([X[:, 2:], added])
    X, Z = np.hstack([X, added]), basis(np.column_stack([*columns.values(), ordinary]))
    clusters = dense.selector([i for i, _ in rows], units.max() + 1)
    found = gmm(F @ y, F @ X, Z, np.linalg.pinv(Z.T @ F @ F.T @ Z, rcond=1e-11), clusters, steps)

    e = differences @ (y - X @ found.params)
    V = (
        found.robust
        if cov == "robust"
        else found.B * (1.0 if steps == 2 and found.hansen is not None else np.mean(e**2) / 2)
    )
    by_cell, serial = dict(zip(cells, e, strict=True)), {}
    for order in (1, 2):
        w = np.array([by_cell.get((i, t - order), 0.0) for i, t in cells])
        m, wX = np.bincount([i for i, _ in cells], w * e, units.max() + 1), w @ differences @ X
        variance = m @ m - 2 * wX @ found.G @ Z.T @ (found.resid * (clusters @ m)) + wX @ V @ wX
        serial[order] = m.sum() / np.sqrt(variance) if variance > 0 else None
    return SimpleNamespace(**vars(found), cov=V, serial=serial, rank=Z.shape[1])
