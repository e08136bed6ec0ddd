"""Variance components from quadratic forms in residuals: Swamy–Arora, Wallace–Hussain, Amemiya and Nerlove.

Each takes e′Ae for A = W and each effect's P, with e = (I − XK′)y, and equates it to Σⱼ θⱼ·tr(L′ALGⱼ), where
L = I − XK′. The methods differ in K alone.
"""

from __future__ import annotations

import numpy as np

from ecops._numerics import Array
from ecops.covariance import ComponentSums
from ecops.estimators._within_fit import within_fit
from ecops.estimators.quadratic._miniature import Miniature
from ecops.operators import Operator

QUADRATIC_METHODS = ("swamy-arora", "wallace-hussain", "amemiya", "nerlove")
# A unit direction of X whose projection is shorter than this is one that the projector removes.
_REMOVED = 1e-6


def quadratic_components(sums: ComponentSums, method: str, complete: bool) -> Array:
    """σ² and each effect's variance, before negative ones are set to zero."""
    panel = Miniature(sums)
    X, y, n = np.linalg.qr(panel.X)[0], panel.y, sums.moments.n_obs
    levels = np.array([sums.n_levels(effect) for effect in sums.effects], dtype=np.float64)
    forms = [panel.within, *(panel.between(effect) for effect in sums.effects)]
    # tr(A·G) for A = W, P₁, P₂ and G = I, Δ₁Δ₁′, Δ₂Δ₂′, when no cell repeats.
    traces = np.zeros((len(forms), len(forms)))
    traces[:, 0] = [n - sums.moments.rank, *levels]
    traces[1:, 1:] = levels[:, None] + np.diag(n - levels)

    if method == "swamy-arora":
        fits = [_regression(X, A)[0] for A in forms]
    elif method == "wallace-hussain":
        fits = [X] * len(forms)
    else:
        K, absorbed = _regression(X, panel.within)
        fits = [K + X @ absorbed @ absorbed.T] * len(forms)
    residuals = [y - X @ (K.T @ y) for K in fits]
    observed = np.array([A.gram(e) for A, e in zip(forms, residuals, strict=True)])

    if method == "nerlove":
        return np.array([observed[0] / n, *_fixed_effect_variances(panel, residuals[0], levels)])
    if complete and method != "swamy-arora":
        # The textbook equations take e for the errors themselves, less their grand mean if there are two effects.
        ranks = levels - (len(levels) > 1)
        idiosyncratic = observed[0] / traces[0, 0]
        return np.array([idiosyncratic, *((observed[1:] / ranks - idiosyncratic) * levels / n)])
    covariances = [panel.identity, *(panel.covariance(effect, np.ones((1, 1))) for effect in sums.effects)]
    for a, (A, K) in enumerate(zip(forms, fits, strict=True)):
        AX = A @ X
        for j, G in enumerate(covariances):
            GK = G @ K
            traces[a, j] += np.vdot(X.T @ AX, K.T @ GK) - 2 * np.vdot(GK, AX)
    _require_identified(traces, sums, method)
    return np.linalg.solve(traces, observed)


def _regression(X: Array, A: Operator) -> tuple[Array, Array]:
    """K = AX(X′AX)⁺ for an orthonormal X and a projector A, and a basis of the directions that A removes."""
    left, lengths, right = np.linalg.svd(A @ X, full_matrices=False)
    kept = lengths > _REMOVED
    return left[:, kept] / lengths[kept] @ right[kept], right[~kept].T


def _fixed_effect_variances(panel: Miniature, e: Array, levels: Array) -> Array:
    """N/(N − 1)·Σᵢ (Tᵢ/n)(aᵢ − ā)² for the effects a fitted jointly to e, which sums to zero.

    Either effect could explain the levels of a panel's disconnected parts; they go to the one with fewer levels.
    """
    sums, moments = panel.sums, panel.sums.moments
    core = moments.V @ within_fit(sums).weights
    sizes, fitted = moments.core_effects.sizes, np.zeros(len(e))
    for effect in sums.effects:
        if effect.columns is not None:
            core = core - sizes @ core / moments.n_obs
            fitted = panel.selector(effect) @ core
    squares = [sizes @ core**2 if effect.columns else panel.between(effect).gram(e - fitted) for effect in sums.effects]
    return np.array(squares) / moments.n_obs * levels / (levels - 1)


def _require_identified(traces: Array, sums: ComponentSums, method: str) -> None:
    for j, effect in enumerate(sums.effects, start=1):
        if traces[j, j] < 1e-8 * sums.moments.n_obs:
            raise ValueError(
                f"method={method!r} has no degrees of freedom for the {effect.name} variance: the regressors fit the "
                f'means of all {sums.n_levels(effect)} levels exactly. Use method="amemiya", "minque" or "reml"'
            )
    # The first equation, from W, holds σ² alone or nearly so; only the effects' equations can coincide.
    effects = traces[1:, 1:]
    if abs(np.linalg.det(effects)) < 1e-9 * effects.diagonal().prod():
        raise ValueError(
            f"the unit and time variances cannot be told apart by method={method!r}: the regressors leave too little "
            "of the effects. Use one effect, or fewer regressors"
        )
