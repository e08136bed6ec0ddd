"""The best step within a box, by a quadratic model."""

from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, tolerances
from ecops.estimators.search._chart import Model


class Step(NamedTuple):
    """A `decrement` d puts the point about √d standard errors from the minimum.

    `curvature` is the least among the moves that no bound forbids, and `softest` is that move.
    """

    move: Array
    decrement: float
    curvature: float
    softest: Array


def loose_axes(model: Model) -> Mask:
    """Those along which the deviance does not press θ against a bound."""
    (down, up), gradient, least = model.chart.room, model.gradient, tolerances.NEAR_ZERO
    return (down < up) & ~(((down >= 0) & (gradient > least)) | ((up <= 0) & (gradient < -least)))


def best_step(model: Model, low: Array, high: Array, pinned: int | None) -> Step:
    """`low` and `high` are within the chart's room. A negative curvature counts as a positive one."""
    loose, move, softest = loose_axes(model), np.zeros(len(low)), np.zeros(len(low))
    if pinned is not None:
        loose[pinned] = False
    if not loose.any():
        return Step(move, 0.0, np.inf, softest)
    curvatures, axes = np.linalg.eigh(model.hessian[loose][:, loose])
    least, softest[loose], slopes = float(curvatures[0]), axes[:, 0], model.gradient[loose] @ axes
    is_flat = np.abs(curvatures) < tolerances.FLAT
    slopes[is_flat & (np.abs(slopes) < tolerances.UNIDENTIFIED)] = 0.0
    curvatures = np.maximum(np.abs(curvatures), tolerances.FLAT)
    move[loose] = -axes @ (slopes / curvatures)
    decrement = float(slopes @ (slopes / curvatures))
    if ((move < low) | (move > high)).any():
        gradient, (down, up) = axes @ slopes, model.chart.room
        move[loose] = _in_box(gradient, (axes * curvatures) @ axes.T, low[loose], high[loose])
        is_cut_short = ((move <= low) & (low > down)) | ((move >= high) & (high < up))
        decrement = decrement if is_cut_short.any() else -float(gradient @ move[loose])
    return Step(move, decrement, least, softest)


def _in_box(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Go towards the minimum until a side is met, and then along that side."""
    free, move = ~(((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0))), np.zeros(len(gradient))
    while free.any():
        further = np.zeros(len(move))
        further[free] = -np.linalg.solve(hessian[free][:, free], (gradient + hessian @ move)[free])
        sides = np.where(further < 0, low, high)
        shares = np.divide(sides - move, further, out=np.full(len(move), np.inf), where=further != 0)
        if shares[first := shares.argmin()] >= 1:
            return move + further
        move += shares[first] * further
        move[first], free[first] = sides[first], False
    return move
