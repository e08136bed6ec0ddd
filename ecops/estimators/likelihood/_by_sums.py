"""The likelihood of Ω = σ²B + Σⱼ Uⱼ(I⊗Cⱼ)Uⱼ′ from cross-products, so that only a new B reads the rows."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, part_of_job, small, tolerances
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, concatenated
from ecops.operators import CoreFactor, Sums


class LinearEvaluator(Evaluator):
    """Ω = σ²B + Σⱼ Uⱼ(I⊗Cⱼ)Uⱼ′, where σ² and the cores are linear in θ, so that a stack of θ takes one `SumsFactor`.

    B depends only on the parameters that are marked `is_differenced`.
    """

    is_linear = True
    counts: list[int] | None = None

    def sums_at(self, theta: Array) -> Sums:
        raise NotImplementedError

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        """Those of σ² and of each core, along each row of `directions`."""
        raise NotImplementedError

    def leaves(self, thetas: Array) -> tuple[Array, list[Array]]:
        return self.changes(thetas)

    def at(self, thetas: Array) -> Evaluation:
        return concatenated(factor.evaluation for factor in self.factors(thetas))

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        changes = self.changes(differences.directions.T)
        return concatenated(factor.slopes(*changes, root, with_moves) for factor in self.factors(thetas))

    def factors(self, thetas: Array) -> Iterator[SumsFactor]:
        """One for each run of θ with the same B."""
        runs: Any = [thetas]
        if (of_base := self.is_differenced) is not None:
            runs = (np.array(list(run)) for _, run in groupby(thetas, lambda theta: theta[of_base].tobytes()))
        return (SumsFactor(self.sums_at(run[0]), *self.leaves(run), self.counts) for run in runs)


class SumsFactor:
    """Ω = σ²V = σ²B + Σⱼ Uⱼ(I⊗Cⱼ)Uⱼ′ for a stack of `scales` σ² and `cores` C, on one set of cross-products."""

    def __init__(self, sums: Sums, scales: Array, cores: list[Array], counts: list[int] | None = None) -> None:
        if not (scales > 0).all():
            raise LinAlgError("Ω is singular when the idiosyncratic variance is zero")
        self._scales, self._n_obs = scales, sums.n_obs
        self._ratios = [core / scales[:, None, None, None] for core in cores]
        with part_of_job(sums.n_obs, 0):
            self._factor = factor = CoreFactor(sums, self._ratios, counts)
        self.evaluation = Evaluation(factor.gram / scales[:, None, None], factor.logdet + sums.n_obs * np.log(scales))

    def slopes(self, scale_changes: Array, core_changes: list[Array], root: Root, with_moves: bool) -> Evaluation:
        """The changes have the direction as their leading axis. They are used as Ω̇ = (σ̇²/σ²)·Ω + σ²V̇."""
        (gram, logdet, *_), scales = self.evaluation, self._scales
        R = root(gram)
        slope, growth = R @ small.transposed(R), scale_changes / scales[:, None]
        in_scale, gradient = self._n_obs - np.einsum("bij,bij->b", slope, gram), np.zeros(growth.shape)
        with part_of_job(self._n_obs, 0):
            in_ratios = self._factor.gradients(slope / scales[:, None, None])
            moves = self.moves(R[0, :, -1], scale_changes, core_changes) if with_moves else None
        for in_ratio, ratio, changes in zip(in_ratios, self._ratios, core_changes, strict=True):
            gradient += (changes.reshape(len(changes), -1) @ in_ratio.reshape(len(in_ratio), -1, 1))[..., 0]
            in_scale -= np.einsum("blij,blij->b", in_ratio, ratio)
        return Evaluation(gram, logdet, gradient / scales[:, None] + growth * in_scale[:, None], moves)

    def moves(self, w: Array, scale_changes: Array, core_changes: list[Array]) -> tuple[Array, Array]:
        """Those of an `Evaluation`, for the weights w."""
        scale, gram, growth = self._scales[0], self._factor.gram[0], scale_changes / self._scales[0]
        ratio_changes = [
            change / scale - growth[:, None, None, None] * ratio[0]
            for change, ratio in zip(core_changes, self._ratios, strict=True)
        ]
        with_W, with_H = self._factor.moves(w, ratio_changes, len(growth))
        cross = growth[:, None] * (with_H @ w + growth * (w @ gram @ w) / 2)
        return (with_W + cross + cross.T) / scale, (with_H + growth[:, None] * (gram @ w)) / scale


def linear_slopes(leaf: Array, theta: Array, steps: Array) -> Array | None:
    """Those of a leaf, from its values at θ, under another process, and after each of the `steps` from θ.

    None unless they explain the first two.
    """
    values, is_moved = leaf.reshape(len(leaf), -1), steps.any(axis=0)
    slopes = np.zeros((len(theta), leaf[0].size))
    slopes[is_moved] = np.linalg.solve(steps[:, is_moved], values[2:] - values[0])
    noise = 1e3 * tolerances.SHORT_SUM * np.abs(values).max(axis=0)
    slopes[np.abs(slopes * theta[:, None]) < noise] = 0.0
    return None if (np.abs(theta @ slopes - values[:2]) > noise).any() else slopes.reshape(-1, *leaf.shape[1:])
