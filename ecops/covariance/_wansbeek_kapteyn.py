"""Wansbeek and Kapteyn's decomposition Ω = VΨV′ of a complete panel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import flag
from ecops._numerics import Array, small
from ecops.covariance._components import effect_covariance, require_panel
from ecops.covariance._parameters import variance
from ecops.operators import (
    BlockDiagonal,
    Householder,
    Identity,
    Kronecker,
    Operator,
    Permutation,
    Projection,
    Selector,
    as_operator,
)
from ecops.panel import Z_OF_EFFECT, Panel

_Side = tuple[Projection, Operator, Operator, Operator, Array]


class Block(NamedTuple):
    """One of the four blocks: its columns of V, with rows in the caller's order, and its part of Ψ."""

    V: Operator
    Psi: Operator


@dataclass(frozen=True, eq=False, repr=False)
class WansbeekKapteyn:
    """What `wansbeek_kapteyn` returns. Index 1 is the units' side and index 2 the periods'.

    Attributes:
        V: [Q₁⊗Q₂, R₁⊗Q₂, Q₁⊗R₂, R₁⊗R₂], orthogonal, with rows in the caller's order.
        Psi: diag(σ²I, A₁⊗I, I⊗A₂, A).
        blocks: The `V` and `Psi` of each block: "within", "time", "unit" and "mean".
        K1: The projector on Z₁; `M1` is its complement, and `R1` and `Q1` are orthonormal bases of their ranges.
        K2: Likewise for Z₂, with `M2`, `R2` and `Q2`.
        A1: σ²I + W₁, where Wⱼ = Rⱼ′ZⱼΣⱼZⱼ′Rⱼ; `A2` likewise.
        A: σ²I + W₁⊗I + I⊗W₂.
    """

    V: Operator
    Psi: Operator
    blocks: dict[str, Block]
    K1: Projection
    M1: Projection
    R1: Operator
    Q1: Operator
    K2: Projection
    M2: Projection
    R2: Operator
    Q2: Operator
    A1: Array
    A2: Array
    A: Array

    def __repr__(self) -> str:
        return f"WansbeekKapteyn({', '.join(f'{name}: {V.shape[1]:,}' for name, (V, _) in self.blocks.items())})"


def wansbeek_kapteyn(
    panel: Panel,
    idiosyncratic: float = 1.0,
    unit: ArrayLike = 0.0,
    time: ArrayLike = 0.0,
    *,
    z_unit: ArrayLike | None = None,
    z_time: ArrayLike | None = None,
    spectral: bool = False,
) -> WansbeekKapteyn:
    """Ω = σ²I + Z₁Σ₁Z₁′⊗I + I⊗Z₂Σ₂Z₂′ of a complete panel, as VΨV′ with V orthogonal and Ψ block diagonal.

    The arguments are those of `error_components`; each Z needs full column rank, and defaults to a constant. V depends
    on no variance, unless `spectral` turns R₁ and R₂ so that Ψ is diagonal. A product with V costs O(n(p + q)), and
    Q₁ is never stored.

    Examples:
        >>> import ecops
        >>> parts = ecops.wansbeek_kapteyn(ecops.Panel.balanced(3, 2), idiosyncratic=1.0, unit=0.5, time=1.0)
        >>> parts.Psi.diagonal().round(9)
        array([1., 1., 4., 2., 2., 5.])
    """
    require_panel(panel)
    spectral = flag("spectral", spectral)
    N, T = panel.n_units, len(panel.periods)
    if not panel.is_balanced:
        raise ValueError(
            f"V and Ψ exist on complete panels only, and this one has {panel.n_obs:,} of {N * T:,} cells; "
            "error_components gives Ω, with inv and **, on any panel"
        )
    sigma2 = variance("idiosyncratic", idiosyncratic)
    K1, R1, Q1, basis1, W1 = _side(panel, "time", z_unit, time, spectral)
    K2, R2, Q2, basis2, W2 = _side(panel, "unit", z_time, unit, spectral)
    p, q = len(W1), len(W2)
    A1, A2 = sigma2 * np.eye(p) + W1, sigma2 * np.eye(q) + W2
    A = np.kron(A1, np.eye(q)) + np.kron(np.eye(p), W2)
    rows = panel._from_cells or Identity(N * T)
    blocks = {
        "within": Block(rows @ Kronecker(Q1, Q2), sigma2 * Identity((N - p) * (T - q))),
        "time": Block(rows @ Kronecker(R1, Q2), Kronecker(A1, Identity(T - q))),
        "unit": Block(rows @ Kronecker(Q1, R2), Kronecker(Identity(N - p), A2)),
        "mean": Block(rows @ Kronecker(R1, R2), as_operator(A)),
    }
    # One product with [R₁ Q₁]⊗[R₂ Q₂] serves all four blocks, once its columns are sorted by block.
    cells = np.arange(N * T).reshape(N, T)
    by_block = np.concatenate([part.ravel() for part in (cells[p:, q:], cells[:p, q:], cells[p:, :q], cells[:p, :q])])
    V = rows @ Kronecker(basis1, basis2) @ Permutation(by_block).T
    Psi = BlockDiagonal([block.Psi for block in blocks.values()])
    return WansbeekKapteyn(V, Psi, blocks, K1, K1.complement(), R1, Q1, K2, K2.complement(), R2, Q2, A1, A2, A)


def _side(panel: Panel, effect: str, z: ArrayLike | None, covariance: ArrayLike, spectral: bool) -> _Side:
    """K, R, Q, the orthogonal [R Q] and W, for the Z whose coefficients are `effect`s."""
    size = panel.n_units if effect == "time" else panel.n_periods
    Z = np.ones((size, 1)) if z is None else panel._aligned(effect, z)
    K, width = Projection(Z), Z.shape[1]
    if K.rank < width:
        raise ValueError(
            f"{Z_OF_EFFECT[effect]} must have full column rank, but its {width} columns have rank {K.rank}"
        )
    R = K.basis().to_dense()
    W = small.symmetrised((R.T @ Z) @ effect_covariance(effect, covariance, width) @ (Z.T @ R))
    if spectral:
        values, vectors = small.eigh(W)
        R, W = R @ vectors, np.diag(values)
    basis = Householder(R)
    return K, as_operator(R), basis @ Selector(np.arange(width, size), size).T, basis, W
