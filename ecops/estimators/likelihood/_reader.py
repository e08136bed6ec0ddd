"""What a likelihood needs of the data H = [X, y] at each θ, however that is found."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, part_of_job, small, thresholds
from ecops.estimators.likelihood._differences import Differences
from ecops.operators import CoreFactor, Sums

Root = Callable[[Array], Array]


class Slopes(NamedTuple):
    """At each of some points: G = H′Ω⁻¹H, log|Ω|, and the derivatives of log|Ω| + tr(RR′G) for a fixed R.

    `moves` are W′Ω⁻¹W and W′Ω⁻¹H at the first point, where W has the columns Ω̇Ω⁻¹Hw, and w is the last column of R.
    """

    gram: Array
    logdet: Array
    gradient: Array
    moves: tuple[Array, Array] | None = None


class Reader:
    """Its methods take a stack of points, and raise `ValueError` if one of them gives no covariance.

    Attributes:
        cost: About how many multiplications one point takes.
        is_rough: Whether derivatives have the rounding of differences of the likelihood.
        is_linear: Whether Ω is known to be linear in those parameters that have derivatives.
    """

    cost: float = thresholds.CALL_COST
    is_rough = is_linear = False

    def at(self, points: Array) -> tuple[Array, Array]:
        """G and log|Ω|."""
        raise NotImplementedError

    def slopes(self, points: Array, differences: Differences, root: Root, with_moves: bool = False) -> Slopes:
        """`root` gives R from G."""
        raise NotImplementedError

    def forget(self) -> None:
        """Free what is as long as the rows, and can be worked out again."""

    def without_rule(self, size: int) -> Mask:
        """The parameters in which `slopes` knows no derivative."""
        return np.zeros(size, dtype=bool)

    def square_traces(self, point: Array, differences: Differences, k: int) -> Array | None:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where Π is Ω⁻¹ less its projection on the first k columns; None if differences will do."""
        return None


class ScaledFactor:
    """Ω = σ²V for a stack of `scales` σ² and `cores`, on cross-products that serve them all."""

    def __init__(self, sums: Sums, scales: Array, cores: list[Array], counts: list[int] | None = None) -> None:
        if not (scales > 0).all():
            raise np.linalg.LinAlgError("Ω is singular when the idiosyncratic variance is zero")
        self._scales, self._n_obs = scales, sums.n_obs
        self._ratios = [core / scales[:, None, None, None] for core in cores]
        with part_of_job(sums.n_obs, 0):
            self._factor = CoreFactor(sums, self._ratios, counts)
        self.gram = self._factor.gram / scales[:, None, None]
        self.logdet = self._factor.logdet + sums.n_obs * np.log(scales)

    def slopes(self, scale_changes: Array, core_changes: list[Array], root: Root, with_moves: bool) -> Slopes:
        """The changes have two leading axes: one for the points, which may be of length 1, and one for directions."""
        with part_of_job(self._n_obs, 0):
            return self._slopes(scale_changes, core_changes, root, with_moves)

    def _slopes(self, scale_changes: Array, core_changes: list[Array], root: Root, with_moves: bool) -> Slopes:
        R, scales = root(self.gram), self._scales
        slope, growth = R @ small.transposed(R), scale_changes / scales[:, None]
        # Ω̇ = (σ̇²/σ²)·Ω + σ²V̇.
        in_scale = self._n_obs - np.einsum("bij,bij->b", slope, self.gram)
        gradient = np.zeros(growth.shape)
        in_ratios = self._factor.gradients(slope / scales[:, None, None])
        for own, ratio, changes in zip(in_ratios, self._ratios, core_changes, strict=True):
            flat = own.reshape(len(own), -1, 1)
            gradient += (changes.reshape(*changes.shape[:2], -1) @ flat)[..., 0]
            in_scale -= np.einsum("blij,blij->b", own, ratio)
        gradient = gradient / scales[:, None] + growth * in_scale[:, None]
        if not with_moves:
            return Slopes(self.gram, self.logdet, gradient)
        w, c, gram = R[0, :, -1], growth[0], self._factor.gram[0]
        pairs = zip(core_changes, self._ratios, strict=True)
        own, with_H = self._factor.moves(w, [d[0] / scales[0] - c[:, None, None, None] * V[0] for d, V in pairs])
        cross = np.outer(c, with_H @ w + c * (w @ gram @ w) / 2)
        moves = ((own + cross + cross.T) / scales[0], (with_H + np.outer(c, gram @ w)) / scales[0])
        return Slopes(self.gram, self.logdet, gradient, moves)
