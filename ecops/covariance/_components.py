"""The error covariance of the error-components model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array
from ecops.covariance._parameters import covariance_matrix, variance
from ecops.covariance._processes import Process
from ecops.operators import Identity, Kronecker, Operator, Selector
from ecops.panel import Z_OF_EFFECT, Panel


def error_components(
    panel: Panel,
    idiosyncratic: float = 1.0,
    unit: ArrayLike = 0.0,
    time: ArrayLike = 0.0,
    *,
    z_unit: ArrayLike | None = None,
    z_time: ArrayLike | None = None,
    errors: Process | None = None,
) -> Operator:
    """Ω = σ²Σ + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′ on the panel's rows: the same sum that one would write by hand.

    With Z, a term becomes U(I⊗Σⱼ)U′, where row (i, t) of U is eᵢ′⊗`z_time`[t] or eₜ′⊗`z_unit`[i]. The result has `inv`,
    `**`, `logdet`, `whitener` and `sample`, in time and memory linear in n, plus O(w³) for a Schur complement of
    width w: the narrower effect, or with a process the time effect.

    Args:
        panel: The layout of the rows.
        idiosyncratic: σ², the variance of the disturbances, or with `errors` of their innovations.
        unit: σᵤ², or with `z_time` the q × q covariance of each unit's coefficients. It may be zero or singular.
        time: σₜ², or with `z_unit` the p × p covariance of each period's coefficients.
        z_unit: Z₁, N × p, with rows as `panel.units`. A DataFrame is matched by its index.
        z_time: Z₂, T × q, with rows as `panel.periods`.
        errors: The process of each unit's disturbances, which gives Σ. By default Σ = I.

    Examples:
        >>> import ecops
        >>> omega = ecops.error_components(ecops.Panel.balanced(3, 2), idiosyncratic=1.0, unit=0.5, time=1.0)
        >>> [(round(value, 9), multiplicity) for value, multiplicity, _ in omega.spectrum()]
        [(1.0, 2), (2.0, 2), (4.0, 1), (5.0, 1)]
    """
    require_panel(panel)
    if errors is not None and not isinstance(errors, Process):
        raise TypeError(f"errors must be a process, such as ecops.AR1(0.5), not {errors!r}")
    effects = []
    for effect, value, Z in (("unit", unit, z_time), ("time", time, z_unit)):
        Z = None if Z is None else panel._aligned(effect, Z)
        covariance = effect_covariance(effect, value, 1 if Z is None else Z.shape[1])
        if covariance.any():
            effects.append((panel._selector(effect, Z), covariance))
    base = Identity(panel.n_obs) if errors is None else errors._operator(panel)
    return with_effects(variance("idiosyncratic", idiosyncratic) * base, effects)


def require_panel(panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise TypeError(f"panel must be an ecops.Panel, not {type(panel).__name__}")


def with_effects(omega: Operator, effects: Iterable[tuple[Selector, Array]]) -> Operator:
    """Ω + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′, from checked parts."""
    for U, S in effects:
        omega = omega + (S.item() * (U @ U.T) if S.size == 1 else U @ Kronecker(Identity(U.n_levels), S) @ U.T)
    return omega


def effect_covariance(effect: str, value: Any, size: int) -> Array:
    """The size × size covariance of an effect."""
    array = finite_array(effect, value, [0, 1, 2])
    if array.size == 1 and (size == 1 or array.item() == 0):
        return np.full((size, size), variance(effect, array))
    if array.shape != (size, size):
        raise ValueError(
            f"{effect} has shape {array.shape}, but it must be {size} × {size}: it is the covariance of the "
            f"coefficients of {Z_OF_EFFECT[effect]}, which has {size} column{'s' * (size > 1)}"
            + ". For a variance that differs by level, add LowRank(selector, Diagonal(variances))"
            * (array.ndim == 1)
        )
    return covariance_matrix(effect, array)
