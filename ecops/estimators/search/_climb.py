"""From a point to the nearest maximum of the likelihood.

Steps use the average information, which one factorisation gives, and Newton's method takes over where that is cheap or
converges slowly. They are taken in the variances themselves, so the gradient at zero tells whether zero is a maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, StructureError, tolerances
from ecops.estimators.likelihood import Quadratic, Surface
from ecops.estimators.search._chart import Chart, Matrix, Model
from ecops.estimators.search._step import Step, best_step

ITERATIONS = 200
# Axes that are off by this factor spoil differences. Sizes are sought in steps of it.
_LEAP = 30.0


class Peak(NamedTuple):
    """`is_weak` says that the deviance is nearly flat in some direction."""

    chart: Chart
    value: float
    converged: bool
    is_weak: bool = False

    @property
    def theta(self) -> Array:
        return self.chart.theta


def near(
    surface: Surface, chart: Chart, by_average: bool, is_far: bool = True, ceiling: float = np.inf
) -> Model | None:
    """The model at a point, taken again until its axes suit it. None if it gives no deviance under `ceiling`."""
    derivatives: Callable[[Array, Array], Quadratic] = surface.average if by_average else surface.observed
    model, is_sized = None, by_average and surface.reader.is_linear
    for _ in range(8):
        try:
            with np.errstate(all="ignore"):
                local = derivatives(chart.theta, chart.directions)
            if not (
                np.isfinite(local.value) and np.isfinite(local.hessian).all() and np.isfinite(local.gradient).all()
            ):
                raise ArithmeticError
        except StructureError:
            raise
        except (ValueError, ArithmeticError):
            if model is not None or surface.value(chart.theta) == np.inf:
                return model
            chart = _with_room(surface, chart)
            continue
        if local.value > ceiling:
            return None
        model = chart.model(local, is_far)
        if by_average and surface.reader.is_linear:
            return model
        if not is_sized and (sized := _sized(surface, model)) is not None:
            chart, is_sized = sized, True
        elif _is_like(chart, model.chart, _LEAP**2 if by_average and is_far else _LEAP):
            return model
        else:
            chart = model.chart
    return model


def _is_like(old: Chart, new: Chart, shrinkage: float) -> bool:
    """Long axes spoil differences of the likelihood sooner than those of Ω, which the average information takes."""
    ratios = [np.abs(new.lengths / old.lengths)]
    pairs = zip(old.matrices, new.matrices, strict=True)
    ratios += [np.linalg.svd(np.linalg.solve(a.root, b.root), compute_uv=False) ** 2 for a, b in pairs]
    return all(((own * shrinkage > 1) & (own < _LEAP**2)).all() for own in ratios)


def _with_room(surface: Surface, chart: Chart) -> Chart:
    """Some difference has left the values that the covariance accepts: turn that one round, and shorten them all."""
    steps = 8 * surface.differences(chart.directions, 2).step * chart.directions
    signs = np.ones(len(chart.theta))
    signs[chart.free] = np.where(surface.values(chart.theta + steps.T) < np.inf, 1.0, -1.0)
    matrices = [Matrix(root / 2, values * 4) for root, values in chart.matrices]
    return replace(chart, lengths=chart.lengths * signs / 4, widths=chart.widths * 4, matrices=matrices)


def _sized(surface: Surface, model: Model) -> Chart | None:
    """A parameter too near zero to show its units gets as its size the distance at which it begins to matter."""
    chart, space = model.chart, model.chart.space
    is_unknown = chart.free & np.isnan(chart.widths) & (np.abs(model.hessian.diagonal()) < tolerances.WEAKLY_IDENTIFIED)
    is_unknown &= (np.abs(model.gradient) < 0.1) & ~space.in_matrix
    sizes = chart.sizes.copy()

    def change(j: int, size: float) -> float:
        point = chart.theta + np.copysign(size, space.high[j] - chart.theta[j] - size) * (np.arange(len(sizes)) == j)
        return abs(surface.value(point) - model.value) if point[j] >= space.low[j] else np.inf

    for j in np.flatnonzero(is_unknown).tolist():
        size = max(sizes[j], abs(chart.theta[j]))
        for _ in range(20):
            if change(j, size) < 0.1 and change(j, size * _LEAP) < np.inf:
                size *= _LEAP
            elif chart.theta[j] == 0 and change(j, size / _LEAP) > 1:
                size /= _LEAP
            else:
                sizes[j] = size
                break
    if (sizes == chart.sizes).all():
        return None
    return replace(
        chart, sizes=sizes, lengths=np.where(sizes != chart.sizes, np.copysign(sizes / 8, chart.lengths), chart.lengths)
    )


def climb(surface: Surface, chart: Chart, by_newton: bool = False, enough: float = 0.0) -> Peak:
    """If the surface is profiled, the peak is that of some multiple of Ω. A decrement of `enough` ends it early."""
    if not chart.free.any():
        return Peak(chart, surface.value(chart.theta), True)
    return _Climb(surface, chart, by_newton, enough).peak()


class _Climb:
    def __init__(self, surface: Surface, chart: Chart, by_newton: bool, enough: float) -> None:
        self._surface, self._start, self._noise = surface, chart, surface.deviance.noise
        self._unruled = surface.reader.without_rule(len(chart.theta)) & chart.free
        # A step in a process's parameters takes a pass over the rows, so the variances catch up after each.
        self._has_inner = self._unruled.any() and (chart.free & ~self._unruled).any()
        self._by_average, self._is_far = not (by_newton or self._unruled.any()), True
        self._is_bold, self._enough = True, enough

    def _near(self, chart: Chart, ceiling: float = np.inf) -> Model | None:
        return near(self._surface, chart, self._by_average, self._is_far, ceiling)

    def _settled(self, chart: Chart) -> Peak:
        if not self._has_inner:
            return Peak(chart, self._surface.value(chart.theta), True)
        peak = climb(self._surface, chart.on(chart.space.holding(self._unruled, chart.theta)))
        return peak._replace(chart=peak.chart.on(chart.space))

    def peak(self) -> Peak:
        chart = self._settled(self._start).chart if self._has_inner else self._start
        model, previous = self._near(chart), np.inf
        for iteration in range(ITERATIONS):
            if model is None:
                break
            chart, step = model.chart, self._step(model)
            decrement, is_weak = step.decrement, step.curvature < tolerances.WEAKLY_IDENTIFIED
            # Rounding has the last word once the decrement is small and has stopped falling.
            is_level = decrement < tolerances.CONVERGED or (
                previous < decrement < min(tolerances.NEARLY_CONVERGED, 100 * self._noise)
            )
            if is_level and self._by_average and is_weak:  # only the Hessian tells a ridge from a saddle
                self._by_average, previous = False, np.inf
                model = self._near(chart)
                continue
            if decrement < tolerances.NEARLY_CONVERGED and step.curvature < -tolerances.NEAR_ZERO:
                if (lower := self._off_saddle(model, step)) is not None:
                    model, previous = self._near(lower), np.inf
                    continue
                return Peak(chart, model.value, step.curvature > -tolerances.WEAKLY_IDENTIFIED, True)
            # Newton's method squares the decrement, so a tiny step of it needs no check.
            is_tiny = np.abs(step.move).max() < tolerances.NEAR_ZERO
            is_newton = not (self._by_average or is_weak or self._unruled.any())
            if is_tiny and (is_level or (is_newton and decrement < tolerances.NEAR_ZERO**2)):
                return Peak(chart.moved(step.move), model.value - decrement / 2, True, is_weak)
            if is_level:
                return Peak(chart, model.value, True, is_weak)
            if decrement < self._enough and not is_weak:
                return Peak(chart.moved(step.move), model.value - decrement / 2, False)
            # Convergence is quadratic, so such a step leaves only rounding, and the rows need not be read to show it.
            is_last = self._has_inner and decrement < 0.1 and decrement**3 < self._noise * previous**2 < np.inf
            if is_last and (last := self._settled(chart.moved(step.move))).value <= model.value + self._noise:
                return last._replace(is_weak=is_weak)
            was_by_average = self._by_average
            self._by_average &= iteration < 40 and not self._is_newtons_turn(decrement, previous)
            self._is_far, previous = decrement > 10, decrement if was_by_average == self._by_average else np.inf
            if (lower_model := self._lower(model, step.move)) is not None:
                model = lower_model
            elif was_by_average:
                self._by_average, previous = False, np.inf
                model = self._near(chart)
            else:
                return Peak(chart, model.value, decrement < tolerances.NEARLY_CONVERGED, is_weak)
        chart = chart if model is None else model.chart
        return Peak(chart, self._surface.value(chart.theta), False)

    def _is_newtons_turn(self, decrement: float, previous: float) -> bool:
        if self._surface.is_cheap:
            return decrement < 10
        steps = 2 * (1 + self._start.free.sum())
        return previous < 1 and decrement * min(decrement / previous, 1.0) ** steps > tolerances.CONVERGED

    def _step(self, model: Model) -> Step:
        chart, space = model.chart, model.chart.space
        # Scoring approaches a variance from one side, so it may go far without passing a peak.
        most = np.where((self._by_average and self._is_bold) & ~np.isnan(chart.widths), 1e3, 4.0)
        shrinking = np.where(np.isnan(chart.widths), 2.0, 1 - 1 / most)
        (down, up), reach = chart.room, chart.reach
        low, high = np.maximum(down, -shrinking * reach), np.minimum(up, (most - 1) * reach)
        for at in space.matrices:
            low[at] = np.where(np.isinf(down[at]), -high[at], low[at])
        # Nor does a correlation leap to its bound, where the axes would be of no use.
        share = np.where(
            space.is_correlation,
            0.8 + tolerances.NEAR_ZERO**2 / np.maximum(1 - np.abs(chart.theta), tolerances.EPS),
            np.inf,
        )
        if space.is_correlation.any():
            with np.errstate(invalid="ignore"):
                low, high = np.fmax(low, share * down), np.fmin(high, share * up)
        pinned = None
        if self._surface.deviance.profile and not self._by_average:  # the deviance is flat along the scale of Ω
            weights = np.where(np.isfinite(down), -down, np.abs(chart.theta / chart.lengths))
            for at in space.matrices:
                weights[at] = np.where(np.isfinite(down[at]), weights[at], 0.0)
            pinned = int(np.argmax(weights * space.scaling))
        step = best_step(model, low, high, pinned)
        # While a variance is far off, the model says little about the parameters that shape its term.
        shaping = chart.free & ~space.is_variance
        if self._is_far and shaping.any() and (np.abs(step.move) > reach / 2)[space.is_variance].any():
            alone = best_step(model, np.where(shaping, 0.0, low), np.where(shaping, 0.0, high), pinned)
            if (np.abs(alone.move) > reach / 2).any():
                return step._replace(move=alone.move)
        return step

    def _lower(self, model: Model, move: Array) -> Model | None:
        ceiling = model.value + self._noise
        for halvings in range(30):
            trial = model.chart.moved(move / 2**halvings)
            if np.array_equal(trial.theta, model.chart.theta):
                return None
            # The whole step is nearly always taken, so its derivatives are found with its value.
            if halvings or self._unruled.any():
                trial, value, *_ = self._settled(trial)
                if value > ceiling:
                    continue
            if (found := self._near(trial, ceiling)) is not None:
                self._is_bold = self._is_bold and not halvings
                return found
        return None

    def _off_saddle(self, model: Model, step: Step) -> Chart | None:
        # A matrix that has all but vanished can turn at no cost, which looks like a saddle until it is zero.
        for chart in model.chart.without_each_matrix():
            if self._surface.value(chart.theta) <= model.value + self._noise:
                return chart
        for distance in 4.0 ** -np.arange(4):
            for sign in (1, -1):
                trial = self._settled(model.chart.moved(np.clip(sign * distance * step.softest, *model.chart.room)))
                if trial.value < model.value - max(self._noise, tolerances.NEAR_ZERO * distance**2 / 4):
                    return trial.chart
        return None
