"""Ω of the models whose errors are correlated between equations or between units."""

import numpy as np

from ecops._numerics import Array, Integers, Mask, Partition
from ecops.covariance._processes import path_through
from ecops.operators import (
    BlockDiagonal,
    Diagonal,
    Identity,
    Kronecker,
    Operator,
    Permutation,
    SmallBlocks,
    StateSpace,
    congruent,
)
from ecops.panel import Panel


def system_covariance(sigma: Array, present: Mask) -> Operator:
    """Σ⊗I on the cells that are `present` (equations × periods), equation by equation.

    If some are absent, each period has a block: the part of Σ that belongs to its equations.
    """
    n_periods = present.shape[1]
    if present.all():
        return Kronecker(sigma, Identity(n_periods))
    equations, periods = np.nonzero(present)

    def blocks(rows: Integers) -> Array:
        return sigma[equations[rows][:, :, None], equations[rows][:, None, :]]

    return SmallBlocks.over(Partition(periods, n_periods), blocks, symmetric=True)


def independent_autoregressions(panel: Panel, rho: Array, variances: Array) -> Operator:
    """Cov(uᵢₜ, uᵢₛ) = σᵢ²·ρᵢ^|t − s| / (1 − ρᵢ²), and zero between units. The panel may have gaps."""
    deviations = np.sqrt(variances / ((1 - rho) * (1 + rho)))
    return congruent(Diagonal(deviations[panel.unit_codes]), _correlations(panel, rho))


def correlated_autoregressions(panel: Panel, rho: Array, sigma: Array) -> Operator:
    """Cov(uᵢₜ, uⱼₛ) = σᵢⱼ·ρᵢ^(t − s) / (1 − ρᵢρⱼ) for t ≥ s, on a complete panel, as L·M·L′.

    L⁻¹ takes quasi-differences, which are independent between periods. Their covariance is σᵢⱼ/(1 − ρᵢρⱼ) in the
    first period, and that times 1 − (ρᵢρⱼ)ᵍ in one that comes g steps after the last.
    """
    path, gaps = path_through(panel, 1)
    products = np.outer(rho, rho)
    shares = [1.0, *(1 - products**gap for gap in gaps)]
    steps = Partition(path.steps, len(shares))
    blocks = [
        Kronecker(sigma * (share / (1 - products)), Identity(n_rows // panel.n_units))
        for share, n_rows in zip(shares, steps.counts, strict=True)
    ]
    differences = congruent(Permutation(path.rows[steps.order()]).T, BlockDiagonal(blocks))
    return congruent(_correlations(panel, rho).triangle(invert=False), differences)


def _correlations(panel: Panel, rho: Array) -> StateSpace:
    """ρᵢ^|t − s| within each unit. Each pair of a unit and a gap is a kind of step of its own."""
    path, gaps = path_through(panel, 1)
    units = panel.unit_codes[path.rows]
    kinds = Partition.of_keys(np.where(path.steps == 0, 0, path.steps.astype(np.int64) * panel.n_units + units))
    moves = np.empty((kinds.n_levels, 1, 1))
    moves[kinds.codes, 0, 0] = rho[units] ** np.append(0, gaps)[path.steps]
    moves[0] = 0.0
    return StateSpace(path._replace(steps=kinds.codes), moves, (1 - moves) * (1 + moves))
