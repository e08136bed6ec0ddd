"""Variance components from quadratic forms in residuals: Swamy–Arora, Wallace–Hussain, Amemiya and Nerlove.

Each takes e′Ae for A = W and each effect's P, with e = (I − XK′)y, and equates it to Σⱼ θⱼ·tr(L′ALGⱼ), where
L = I − XK′. The methods differ in K alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecops._numerics import Array, tolerances
from ecops.estimators._regression import Columns, gram_of_rows, regress
from ecops.estimators.quadratic._amemiya import within_fit
from ecops.operators import CrossProducts, Identity, Operator

QUADRATIC_METHODS = ("swamy-arora", "wallace-hussain", "amemiya", "nerlove")


def quadratic_components(sums: CrossProducts, names: Sequence[Any], method: str, complete: bool) -> Array:
    """σ² and the variance of each of the named effects, before negative ones are set to zero."""
    n, levels = sums.n_obs, np.array([effect.n_levels for effect in sums.levels], dtype=np.float64)
    if method == "nerlove":
        # Either effect could explain the levels of a panel's disconnected parts; they go to the one with fewer levels.
        within = within_fit(sums)
        return np.append(within.ssr / n, np.ravel(sums.covariances(within.weights, 0.0)) * levels / (levels - 1))
    rows = sums.condensed()
    X, y = np.linalg.qr(rows.H[:, :-1])[0], rows.H[:, -1]
    forms = [rows.within, *map(rows.between, range(len(levels)))]
    # tr(A·G) for A = W, P₁, P₂ and G = I, Δ₁Δ₁′, Δ₂Δ₂′, when no cell repeats.
    traces = np.zeros((len(forms), len(forms)))
    traces[:, 0] = [n - sums.fixed().rank, *levels]
    traces[1:, 1:] = levels[:, None] + np.diag(n - levels)

    if method == "swamy-arora":
        fits = [_coefficient_map(X, A) for A in forms]
    else:
        K = X if method == "wallace-hussain" else _coefficient_map(X, rows.within, fit_removed=True)
        fits = [K] * len(forms)
    observed = np.array([A.gram(y - X @ (K.T @ y)) for A, K in zip(forms, fits, strict=True)])

    if complete and method != "swamy-arora":
        # The textbook equations take e for the errors themselves, less their grand mean if there are two effects.
        ranks = levels - (len(levels) > 1)
        idiosyncratic = observed[0] / traces[0, 0]
        return np.array([idiosyncratic, *((observed[1:] / ranks - idiosyncratic) * levels / n)])
    covariances = [Identity(len(y)), *(rows.covariance(j, 1.0) for j in range(len(levels)))]
    both = np.hstack(fits)
    products = [np.hsplit(G @ both, len(fits)) for G in covariances]
    for a, (A, K) in enumerate(zip(forms, fits, strict=True)):
        AX = A @ X
        for j, GK in enumerate(parts[a] for parts in products):
            traces[a, j] += np.vdot(X.T @ AX, K.T @ GK) - 2 * np.vdot(GK, AX)
    _require_identified(traces / n, dict(zip(names, levels, strict=True)), method)
    return np.asarray(np.linalg.solve(traces, observed))


def _coefficient_map(X: Array, A: Operator, fit_removed: bool = False) -> Array:
    """K with K′y the coefficients of Ay on AX, for an orthonormal X and a projector A.

    With `fit_removed`, the combinations of X that A removes are then fitted to the residuals.
    """
    AX, k = A @ np.column_stack([X, np.zeros(len(X))]), X.shape[1]
    start = replace(Columns.all(k), exact=np.ones(1, dtype=bool))  # K needs no response, so that is zero
    fit = regress(gram_of_rows(AX), start, 1.0, tolerances.COLLINEAR_IN_GRAM)
    change = fit.columns.change[:, :-1]
    K = AX @ change @ fit.bread @ change[:k].T
    removed = np.linalg.qr(fit.columns.removed[:k])[0] if fit_removed else np.zeros((k, 0))
    return K + (X - K) @ removed @ removed.T


def _require_identified(traces: Array, levels: dict[Any, float], method: str) -> None:
    for j, (name, n_levels) in enumerate(levels.items(), start=1):
        if traces[j, j] < tolerances.HALF_DIGITS:
            raise ValueError(
                f"method={method!r} has no degrees of freedom for the {name} variance: the regressors fit the "
                f'means of all {n_levels:.0f} levels exactly. Use method="amemiya", "minque" or "reml"'
            )
    # The first equation, from W, holds σ² alone or nearly so; only the effects' equations can coincide.
    effects = traces[1:, 1:]
    if abs(np.linalg.det(effects)) < tolerances.HALF_DIGITS / 10 * effects.diagonal().prod():
        raise ValueError(
            f"the unit and time variances cannot be told apart by method={method!r}: the regressors leave too little "
            "of the effects. Use one effect, or fewer regressors"
        )
