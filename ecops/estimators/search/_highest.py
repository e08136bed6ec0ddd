"""The highest of a likelihood's maxima.

Peaks are several mostly where the within and the between slopes disagree: one then has a large variance of the effects,
and the other a small one. So the search comes from both ends, whatever the size of the problem. Where evaluations are
cheap, it scans a grid between them too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, small, thresholds, tolerances
from ecops.covariance import Space, lower_triangle, symmetric_matrix
from ecops.estimators.likelihood import Surface
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, climb

_POINTS_PER_AXIS = {1: 32, 2: 12, 3: 6, 4: 4}
_CLIMBS = 4
# A point whose deviance is within this of the best may lie on the slope of a higher peak.
_NEARLY_AS_HIGH = 10.0
# Where a matrix must lose this much deviance to become one of rank 1, no such peak is near.
_FAR_FROM_SINGULAR = 1000.0


class Effect(NamedTuple):
    """A variance or a matrix that may be zero: its place in θ, and the value at which it equals the noise."""

    at: slice
    floor: Array

    def height(self, theta: Array) -> float:
        """On a scale that is linear in its root near zero, and logarithmic far from it."""
        ratio = np.linalg.solve(self.floor, symmetric_matrix(theta[self.at])).trace()
        return float(np.arcsinh(np.sqrt(max(ratio, 0.0))))


def best(peaks: Iterable[Peak]) -> Peak:
    """Of peaks that are as high but for rounding, one that has converged."""
    return min(peaks, key=lambda peak: peak.value - tolerances.SAME_DEVIANCE * peak.converged)


def highest(
    surface: Surface,
    space: Space,
    guess: Array,
    effects: Sequence[Effect],
    found: Peak | None = None,
    is_start: bool = False,
    scans: bool = True,
) -> Peak:
    """`guess` is at or above the largest variances that a peak can have. `found` is the peak below it, if known.

    A peak that only `is_start` of a further climb is found to a third of a standard error. Unless it `scans`, the
    search comes from both ends alone.
    """

    def from_point(theta: Array) -> Peak:
        return found if found and theta is guess else climb(surface, Chart.at(space, theta), enough=0.1 * is_start)

    if not effects:
        return from_point(guess)
    full = _POINTS_PER_AXIS.get(len(effects), 3)
    per_axis = scans * min(full, int((thresholds.GRID_COST / surface.reader.cost) ** (1 / len(effects))))
    # A grid has one axis for a whole matrix, so it can miss the peak that the guess is near.
    is_fine = per_axis == full and sum(effect.floor.size for effect in effects) < 3
    peaks = [] if is_fine else [from_point(guess)]
    if per_axis >= 3:
        peaks += map(from_point, _grid_peaks(surface, guess, effects, per_axis, peaks))
    peak = best(peaks)
    if not is_fine:
        peak = best([peak, *map(from_point, _low_ends(surface, peak, effects))])
    if per_axis >= 3:
        peak = best([peak, *map(from_point, _singular_starts(surface, peak, effects))])
    return peak


def _grid_peaks(
    surface: Surface, guess: Array, effects: Sequence[Effect], per_axis: int, known: list[Peak]
) -> list[Array]:
    """Those that lie beside no `known` peak. If none is known, the guess stands in for the peak beside it."""
    tops = np.array([effect.height(guess) + 1 for effect in effects])
    heights = np.indices((per_axis,) * len(effects)).reshape(len(effects), -1).T / (per_axis - 1) * tops
    points = np.tile(guess, (len(heights) + 1, 1))
    for effect, column in zip(effects, heights.T, strict=True):
        points[:-1, effect.at] = np.outer(np.sinh(column) ** 2, lower_triangle(effect.floor))
    values = surface.values(points)
    peaks = grid_minima(values[:-1].reshape((per_axis,) * len(effects)))[:_CLIMBS]
    if not known and peaks and values[peaks[0]] <= values[-1]:
        return [points[peak] for peak in peaks]
    own = np.array([effect.height(known[0].theta if known else guess) for effect in effects])
    apart = [points[at] for at in peaks if (np.abs(heights[at] - own) > tops / (per_axis - 1)).any()]
    return apart if known else [guess, *apart]


def _low_ends(surface: Surface, peak: Peak, effects: Sequence[Effect]) -> list[Array]:
    """The points without one effect, or without all, from which a climb may lead to another peak.

    With β held, the deviance rises from the peak to such a point. Another peak needs a new β to win most of that back.
    """
    ends = np.tile(peak.theta, (len(effects) + 1, 1))
    for j, effect in enumerate(effects):
        ends[[j, -1], effect.at] = 0.0
    ends = np.unique(ends[(ends != peak.theta).any(axis=1)], axis=0)
    if not len(ends) or peak.value == np.inf:
        return list(ends)
    gram, logdet = surface.reader.at(peak.theta[None])
    weights, starts = surface.deviance.slope_root(gram)[0, :, -1], []
    for end in ends:
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            own, own_logdet = surface.reader.at(end[None])
            rise = own_logdet[0] - logdet[0] + weights @ (own[0] - gram[0]) @ weights
            gain = weights @ own[0] @ weights - (weights[-1] * small.Cholesky.of(own).upper[0, -1, -1]) ** 2
            if gain > rise / 10 or surface.deviance.value(own, own_logdet)[0] < peak.value:
                starts.append(end)
    return starts


def _singular_starts(surface: Surface, peak: Peak, effects: Sequence[Effect]) -> list[Array]:
    """The grid holds no correlations, and a small panel can have another peak where one is ±1."""
    starts = []
    for effect in (effect for effect in effects if len(effect.floor) > 1):
        axes: Any = np.linalg.cholesky(effect.floor).T
        # A start's variances set the lengths of the search's axes, so none may be mere rounding.
        axes[np.abs(axes) < tolerances.HALF_DIGITS * axes.diagonal()] = 0.0
        if not surface.is_cheap and _cost_of_rank(surface, peak, effect, axes.T) > _FAR_FROM_SINGULAR:
            continue
        directions = np.array([*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))])
        vectors = np.kron(np.sinh(np.array([[0.3], [0.6], [1.0]]) * max(effect.height(peak.theta), 1.0)), directions)
        points = np.tile(peak.theta, (len(vectors), 1))
        points[:, effect.at] = lower_triangle(vectors[:, :, None] * vectors[:, None, :])
        values = surface.values(points)
        starts += [points[at] for at in np.argsort(values)[:2] if values[at] < peak.value + _NEARLY_AS_HIGH]
    return starts


def _cost_of_rank(surface: Surface, peak: Peak, effect: Effect, root: Array) -> float:
    """The rise of the deviance when a matrix keeps only its strongest axis."""
    values, vectors = np.linalg.eigh(
        np.linalg.solve(root, np.linalg.solve(root, symmetric_matrix(peak.theta[effect.at])).T)
    )
    point = peak.theta.copy()
    point[effect.at] = lower_triangle(small.from_eigen(values[-1:], root @ vectors[:, -1:]))
    return surface.value(point) - peak.value


def scanned(axes: Sequence[Array], given: Callable[[Array], Peak]) -> list[Peak]:
    """The highest peaks of a grid over parameters that are no variances. `given` finds the variances for each."""
    found = [given(np.array(point)) for point in product(*axes)]
    values = np.reshape([peak.value for peak in found], [len(axis) for axis in axes])
    return [found[at] for at in grid_minima(values)[: _CLIMBS - 1]]


def grid_minima(values: Array) -> list[int]:
    """The flat positions of the finite values that no neighbour along an axis undercuts, lowest first."""
    lowest = np.isfinite(values)
    for axis in range(values.ndim):
        along, keep = np.moveaxis(values, axis, 0), np.moveaxis(lowest, axis, 0)
        keep[1:] &= along[1:] < along[:-1]
        keep[:-1] &= along[:-1] <= along[1:]
    return sorted(np.flatnonzero(lowest).tolist(), key=lambda position: values.flat[position])
