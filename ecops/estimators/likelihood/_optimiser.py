"""From a point to the nearest maximum of the likelihood.

Steps use the average information, which one factorisation gives, and Newton's method takes over where that is cheap or
converges slowly. They are taken in the variances themselves, so the gradient at zero tells whether zero is a maximum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, StructureError, tolerances
from ecops.covariance import Space
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._parametrisation import Expansion, Matrix, Point

ITERATIONS = 200
# The squared distance of points that are a third of a standard error apart.
CLOSE = 0.1
# Axes that are off by this factor spoil differences. Sizes are sought in steps of it.
_LEAP = 30.0


class LocalMaximum(NamedTuple):
    """Where an optimisation has ended. `is_weak` says that the deviance is nearly flat there in some direction."""

    point: Point
    deviance: float
    converged: bool
    is_weak: bool = False

    @property
    def theta(self) -> Array:
        return self.point.theta

    def on(self, space: Space) -> LocalMaximum:
        return self._replace(point=self.point.on(space))


def optimise(
    deviance: Deviance, start: Point, by_newton: bool = False, enough: float = 0.0, known: Sequence[LocalMaximum] = ()
) -> LocalMaximum:
    """The nearest maximum. If the deviance is profiled, it is that of some multiple of Ω.

    Args:
        by_newton: Whether to use the observed information from the first step on.
        enough: A decrement at which to stop early.
        known: Maxima that need not be found again. One of them is returned as soon as a step leads to it.
    """
    if not start.space.is_free.any():
        return LocalMaximum(start, deviance.value(start.theta), True)
    # Only a maximum that is well determined and on no boundary is sure to have no other close by.
    known = [
        other
        for other in known
        if (other.converged or enough) and not (other.is_weak or other.point.on_boundary[start.space.is_free].any())
    ]
    return _Optimiser(deviance, start.space, by_newton).run(start, enough, known)


def optimise_holding(deviance: Deviance, space: Space, held: Mask, theta: Array, enough: float = 0.0) -> LocalMaximum:
    """The nearest maximum to θ over the parameters that are not `held`."""
    return optimise(deviance, Point.at(space.holding(held, theta), theta), enough=enough)


class _Optimiser:
    def __init__(self, deviance: Deviance, space: Space, by_newton: bool) -> None:
        self._deviance, self._space, self._noise = deviance, space, deviance.noise
        differenced = deviance.evaluator.is_differenced
        self._costly = space.is_free & (False if differenced is None else differenced)
        self._has_costly = bool(self._costly.any())
        # A step in a differenced parameter takes a pass over the rows, so the others catch up after each.
        self._has_inner = self._has_costly and (space.is_free & ~self._costly).any()
        self._by_average, self._is_far, self._is_bold = not (by_newton or self._has_costly), True, True

    def run(self, point: Point, enough: float, known: Sequence[LocalMaximum]) -> LocalMaximum:
        point = self._settled(point).point if self._has_inner else point
        local, previous = self._expand(point), np.inf
        for iteration in range(ITERATIONS):
            if local is None:
                break
            point, step = local.point, self._step(local)
            decrement, is_weak = step.decrement, step.curvature < tolerances.WEAKLY_IDENTIFIED
            # Rounding has the last word once the decrement is small and has stopped falling.
            is_level = decrement < tolerances.CONVERGED or (
                previous < decrement < min(tolerances.NEARLY_CONVERGED, 100 * self._noise)
            )
            if is_level and self._by_average and is_weak:  # only the Hessian tells a ridge from a saddle
                self._by_average, previous = False, np.inf
                local = self._expand(point)
                continue
            if decrement < tolerances.NEARLY_CONVERGED and step.curvature < -tolerances.NEAR_ZERO:
                if (lower := self._off_saddle(local, step)) is None:
                    return LocalMaximum(point, local.value, step.curvature > -tolerances.WEAKLY_IDENTIFIED, True)
                local, previous = self._expand(lower), np.inf
                continue
            # Newton's method squares the decrement, so a tiny step of it needs no check.
            is_tiny = np.abs(step.move).max() < tolerances.NEAR_ZERO
            is_newton = not (self._by_average or is_weak or self._has_costly)
            if is_tiny and (is_level or (is_newton and decrement < tolerances.NEAR_ZERO**2)):
                return LocalMaximum(self._last_step(point, step), local.value - decrement / 2, True, is_weak)
            if is_level:
                return LocalMaximum(point, local.value, True, is_weak)
            if decrement < enough and not is_weak:
                return LocalMaximum(self._last_step(point, step), local.value - decrement / 2, False)
            for maximum in known:
                if not is_weak and self._leads_to(maximum, local, step):
                    return maximum
            # Convergence is quadratic, so such a step leaves only rounding, and the rows need not be read to show it.
            is_last = self._has_inner and decrement < CLOSE and decrement**3 < self._noise * previous**2 < np.inf
            if is_last and (last := self._settled(point.moved(step.move))).deviance <= local.value + self._noise:
                return last._replace(is_weak=is_weak)
            was_by_average = self._by_average
            self._by_average &= iteration < 40 and not self._is_newtons_turn(decrement, previous)
            self._is_far, previous = decrement > 10, decrement if was_by_average == self._by_average else np.inf
            if (better := self._line_search(local, step.move)) is not None:
                local = better
            elif was_by_average:
                self._by_average, previous = False, np.inf
                local = self._expand(point)
            else:
                return LocalMaximum(point, local.value, decrement < tolerances.NEARLY_CONVERGED, is_weak)
        point = point if local is None else local.point
        return LocalMaximum(point, self._deviance.value(point.theta), False)

    def _expand(self, point: Point, ceiling: float = np.inf) -> Expansion | None:
        return expand(self._deviance, point, self._by_average, self._is_far, ceiling)

    def _last_step(self, point: Point, step: _Step) -> Point:
        """It is taken on trust, unless it reaches a bound: there may be no covariance there, as where σ² is zero."""
        end = point.moved(step.move)
        reaches_bound = (end.on_boundary & ~point.on_boundary).any()
        return point if reaches_bound and self._deviance.value(end.theta) == np.inf else end

    def _settled(self, point: Point) -> LocalMaximum:
        """The point with the parameters that are cheap to move at their best, if some others are costly."""
        if not self._has_inner:
            return LocalMaximum(point, self._deviance.value(point.theta), True)
        return optimise(self._deviance, point.on(self._space.holding(self._costly, point.theta))).on(self._space)

    def _is_newtons_turn(self, decrement: float, previous: float) -> bool:
        if self._deviance.is_cheap:
            return decrement < 10
        steps = 2 if self._deviance.evaluator.has_curvature else 2 * (1 + self._space.is_free.sum())
        return previous < 1 and decrement * min(decrement / previous, 1.0) ** steps > tolerances.CONVERGED

    def _leads_to(self, maximum: LocalMaximum, local: Expansion, step: _Step) -> bool:
        """Whether the step is short enough to be trusted, and ends close to that maximum."""
        free, scaling = self._space.is_free, self._space.scaling
        if step.decrement > 2 or local.value < maximum.deviance:
            return False
        end, axes = maximum.point, local.point.axes
        target = local.point.theta + axes @ step.move
        if self._deviance.profile:
            end = end.scaled(np.abs(target[scaling]).sum() / np.abs(end.theta[scaling]).sum())
        gap = np.linalg.solve(axes[free][:, free], (end.theta - target)[free])
        return bool(gap @ gap < CLOSE)

    def _step(self, local: Expansion) -> _Step:
        point, space = local.point, self._space
        (down, up), reach, is_unknown = point.room, point.reach, np.isnan(point.widths)
        # Scoring approaches a variance from one side, so it may go far without passing a maximum.
        most = np.where(is_unknown, 4.0, 1e3 if self._by_average and self._is_bold else 4.0)
        low = np.maximum(down, -np.where(is_unknown, 2.0, 1 - 1 / most) * reach)
        high = np.minimum(up, (most - 1) * reach)
        is_covariance = space.in_matrix & np.isinf(down)
        low = np.where(is_covariance, -high, low)
        if space.is_correlation.any():  # one must not leap to its bound, where the axes would be of no use
            share = 0.8 + tolerances.NEAR_ZERO**2 / np.maximum(1 - np.abs(point.theta), tolerances.EPS)
            low = np.where(space.is_correlation, np.maximum(low, share * down), low)
            high = np.where(space.is_correlation, np.minimum(high, share * up), high)
        loose = loose_axes(local)
        if self._deviance.profile and not self._by_average:  # the deviance is flat along the scale of Ω
            weights = np.where(np.isfinite(down), -down, np.abs(point.theta / point.lengths) * ~is_covariance)
            loose[(weights * space.scaling).argmax()] = False
        step = _best_step(local, low, high, loose)
        # While a variance is far off, the expansion says little about the parameters that shape its term.
        shaping = space.is_free & ~space.is_variance
        if self._is_far and shaping.any() and (np.abs(step.move) > reach / 2)[space.is_variance].any():
            alone = _best_step(local, np.where(shaping, 0.0, low), np.where(shaping, 0.0, high), loose)
            if (np.abs(alone.move) > reach / 2).any():
                return step._replace(move=alone.move)
        return step

    def _line_search(self, local: Expansion, move: Array) -> Expansion | None:
        ceiling = local.value + self._noise
        for halvings in range(30):
            trial = local.point.moved(move / 2**halvings)
            if (trial.theta == local.point.theta).all():
                return None
            # The whole step is nearly always taken, so its derivatives are found with its value.
            if halvings or self._has_costly:
                trial, value, *_ = self._settled(trial)
                if value > ceiling:
                    continue
            if (found := self._expand(trial, ceiling)) is not None:
                self._is_bold = self._is_bold and not halvings
                return found
        return None

    def _off_saddle(self, local: Expansion, step: _Step) -> Point | None:
        # A matrix that has all but vanished can turn at no cost, which looks like a saddle until it is zero.
        for point in local.point.without_each_matrix():
            if self._deviance.value(point.theta) <= local.value + self._noise:
                return point
        for distance in 4.0 ** -np.arange(4):
            for sign in (1, -1):
                trial = self._settled(local.point.moved(np.clip(sign * distance * step.softest, *local.point.room)))
                if trial.deviance < local.value - max(self._noise, tolerances.NEAR_ZERO * distance**2 / 4):
                    return trial.point
        return None


class _Step(NamedTuple):
    """A `decrement` d puts the point about √d standard errors from the maximum.

    `curvature` is the least among the moves that no bound forbids, and `softest` is that move.
    """

    move: Array
    decrement: float
    curvature: float
    softest: Array


def loose_axes(local: Expansion) -> Mask:
    """Those along which the deviance does not press θ against a bound."""
    (down, up), gradient, least = local.point.room, local.gradient, tolerances.NEAR_ZERO
    return (down < up) & ~(((down >= 0) & (gradient > least)) | ((up <= 0) & (gradient < -least)))


def _best_step(local: Expansion, low: Array, high: Array, loose: Mask) -> _Step:
    """Along the `loose` axes, in a box that is within the point's room. A negative curvature counts as positive."""
    move, softest = np.zeros(len(low)), np.zeros(len(low))
    if not loose.any():
        return _Step(move, 0.0, np.inf, softest)
    curvatures, axes = np.linalg.eigh(local.hessian[loose][:, loose])
    least, softest[loose], slopes = float(curvatures[0]), axes[:, 0], local.gradient[loose] @ axes
    is_flat = np.abs(curvatures) < tolerances.FLAT
    slopes[is_flat & (np.abs(slopes) < tolerances.UNIDENTIFIED)] = 0.0
    curvatures = np.maximum(np.abs(curvatures), tolerances.FLAT)
    move[loose] = -axes @ (slopes / curvatures)
    decrement = float(slopes @ (slopes / curvatures))
    if ((move < low) | (move > high)).any():
        gradient, (down, up) = axes @ slopes, local.point.room
        move[loose] = _in_box(gradient, (axes * curvatures) @ axes.T, low[loose], high[loose])
        is_cut_short = ((move <= low) & (low > down)) | ((move >= high) & (high < up))
        decrement = decrement if is_cut_short.any() else -float(gradient @ move[loose])
    return _Step(move, decrement, least, softest)


def _in_box(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Go towards the minimum until a side is met, and then along that side.

    SciPy's `lsq_linear` takes longer, and refuses a box without width.
    """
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


def expand(
    deviance: Deviance, point: Point, by_average: bool, is_far: bool = True, ceiling: float = np.inf
) -> Expansion | None:
    """The expansion at a point, taken again until its axes suit it. None if there is no deviance under `ceiling`."""
    found, is_sized = None, False
    for _ in range(8):
        try:
            with np.errstate(all="ignore"):
                local = (deviance.average if by_average else deviance.observed)(point.theta, point.directions)
                if not np.isfinite(local.value + local.gradient + local.hessian).all():
                    raise ArithmeticError
        except StructureError:
            raise
        except (ValueError, ArithmeticError):
            if found is not None or deviance.value(point.theta) == np.inf:
                return found
            point = _with_room(deviance, point)
            continue
        if local.value > ceiling:
            return None
        found = point.expansion(local, is_far)
        if by_average and deviance.evaluator.is_linear:  # nothing was differenced
            return found
        if not is_sized and (sized := _sized(deviance, found)) is not None:
            point, is_sized = sized, True
        elif _is_like(point, found.point, _LEAP**2 if by_average and is_far else _LEAP):
            return found
        else:
            point = found.point
    return found


def _is_like(old: Point, new: Point, shrinkage: float) -> bool:
    """Long axes spoil differences of the likelihood sooner than those of Ω, which the average information takes."""
    turns = (np.linalg.solve(a.root, b.root) for a, b in zip(old.matrices, new.matrices, strict=True))
    stretches = [np.linalg.svd(turn, compute_uv=False) ** 2 for turn in turns]
    ratios = np.concatenate([np.abs(new.lengths / old.lengths), *stretches])
    return bool(((ratios * shrinkage > 1) & (ratios < _LEAP**2)).all())


def _with_room(deviance: Deviance, point: Point) -> Point:
    """Some difference has left the values that the covariance accepts: turn that one round, and shorten them all."""
    steps = 8 * deviance.differences(point.directions, 2).step * point.directions
    signs = np.ones(len(point.theta))
    signs[point.space.is_free] = np.where(deviance.values(point.theta + steps.T) < np.inf, 1.0, -1.0)
    matrices = [Matrix(at, root / 2, values * 4) for at, root, values in point.matrices]
    return replace(point, lengths=point.lengths * signs / 4, widths=point.widths * 4, matrices=matrices)


def _sized(deviance: Deviance, local: Expansion) -> Point | None:
    """A parameter too near zero to show its units gets as its size the distance at which it begins to matter."""
    point, space = local.point, local.point.space
    is_unknown = np.isnan(point.widths) & (np.abs(local.hessian.diagonal()) < tolerances.WEAKLY_IDENTIFIED)
    is_unknown &= space.is_free & (np.abs(local.gradient) < 0.1) & ~space.in_matrix
    sizes = point.sizes.copy()

    def change(j: int, size: float) -> float:
        theta = point.theta.copy()
        theta[j] += np.copysign(size, space.high[j] - theta[j] - size)
        return abs(deviance.value(theta) - local.value) if theta[j] >= space.low[j] else np.inf

    for j in is_unknown.nonzero()[0].tolist():
        size = max(sizes[j], abs(point.theta[j]))
        for _ in range(20):
            if change(j, size) < 0.1 and change(j, size * _LEAP) < np.inf:
                size *= _LEAP
            elif point.theta[j] == 0 and change(j, size / _LEAP) > 1:
                size /= _LEAP
            else:
                sizes[j] = size
                break
    if not (is_new := sizes != point.sizes).any():
        return None
    return replace(point, sizes=sizes, lengths=np.where(is_new, np.copysign(sizes / 8, point.lengths), point.lengths))


def off_plateau(deviance: Deviance, maximum: LocalMaximum, suspects: Mask) -> LocalMaximum | None:
    """A higher maximum, reached from other values of one of the `suspects`; or None.

    Where the likelihood is flat in a parameter, no step shows whether it rises further on. The range of a kernel is
    flat while its variance is zero, and a log-variance is flat far below its best value.
    """
    space, found = maximum.point.space, maximum
    for j in np.flatnonzero(suspects & space.is_free & ~space.scaling & ~space.in_matrix).tolist():
        held = np.arange(len(suspects)) == j
        for value in np.union1d(wide_grid(space, j), (space.start[j] + maximum.theta[j]) / 2):
            if deviance.value(theta := np.where(held, value, maximum.theta)) < np.inf:
                trial = optimise_holding(deviance, space, held, theta, enough=tolerances.NEAR_ZERO)
                found = trial if trial.deviance < found.deviance else found
    if found is maximum or found.deviance > maximum.deviance - tolerances.SAME_DEVIANCE:
        return None
    return optimise(deviance, Point.at(space, found.theta))


def wide_grid(space: Space, j: int) -> Array:
    """Values for a parameter of which only the start and the bounds are known."""
    low, start, high, factors = space.low[j], space.start[j], space.high[j], 3.0 ** np.arange(-6, 7)
    if high - low < np.inf:
        shares = (1 + np.tanh(np.linspace(-2.5, 2.5, 9))) / 2
        values = [low + (high - low) * shares, [low, high], start * factors * ~space.is_correlation[j]]
    elif low > -np.inf or high < np.inf:
        end, inwards = (low, 1.0) if low > -np.inf else (high, -1.0)
        values = [end + (start - end or inwards) * factors]
    else:
        distances = max(abs(start), 1.0) * 2.0 ** np.arange(-1, 5)
        values = [start * factors[:7], start - distances, start + distances]
    return np.unique(np.concatenate([*values, [start]]).clip(low, high))
