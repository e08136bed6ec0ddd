"""The highest of a likelihood's maxima.

There are several mostly where the within and the between slopes disagree: one then has a large variance of the
effects, and the other a small one. So the search comes from both ends, whatever the size of the problem. Where
evaluations are cheap, it scans a grid between them too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, compress, product
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, StructureError, part_of_job, small, thresholds, tolerances
from ecops.covariance import Space, lower_triangle, symmetric_matrix
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._optimiser import CLOSE, LocalMaximum, expand, optimise, optimise_holding, wide_grid
from ecops.estimators.likelihood._parametrisation import Point

_POINTS_PER_AXIS = {1: 32, 2: 12, 3: 6, 4: 4}
_CORRELATIONS = np.tanh(np.linspace(-1.5, 2.5, 9))
# The most starts that one grid gives, and the most bounded parameters that are scanned.
_MOST_STARTS, _MOST_SCANS = 4, 4
# An effect with this many times the variance of the noise is as good as fixed.
_HIGH_END = 1e6
# A point whose deviance is within this of the best may lie on the slope of a higher maximum.
_NEARLY_AS_HIGH = 10.0
# Where a matrix must lose this much deviance to become one of rank 1, no such maximum is near.
_FAR_FROM_SINGULAR = 1000.0


class Effect(NamedTuple):
    """A variance or a matrix that may be zero: its place in θ, and the value at which it equals the noise."""

    at: slice
    floor: Array

    def height(self, theta: Array) -> float:
        """Its size in θ, on a scale that is linear in its root near zero, and logarithmic far from it."""
        ratio = np.linalg.solve(self.floor, symmetric_matrix(theta[self.at])).trace()
        return float(np.arcsinh(np.sqrt(max(ratio, 0.0))))


def _rank(maximum: LocalMaximum) -> float:
    """Of maxima that are as high but for rounding, one that has converged comes first."""
    return maximum.deviance - tolerances.SAME_DEVIANCE * maximum.converged


def best(maxima: Iterable[LocalMaximum]) -> LocalMaximum:
    return min(maxima, key=_rank)


class Search:
    """First over the variances, with the other parameters held; then a scan of the others; then over all together.

    It knows nothing of Ω, and finds the scale of each variance by trial. A large panel is searched on a subsample
    first. If the deviance is profiled, a maximum is that of some multiple of Ω.
    """

    def __init__(self, deviance: Deviance, space: Space, grid: Sequence[Array] | None = None) -> None:
        """A `grid` has values for each of the others, and all their combinations are scanned."""
        self._deviance, self._space, self._grid = deviance, space, grid
        self._others = space.is_free & ~space.is_variance
        self._effects: list[Effect] = []
        self._has_zero_variance = False

    def nearest(self, theta: Array) -> LocalMaximum:
        (start,) = self._from_subsample(lambda few: [few.nearest(theta)]) or [Point.at(self._space, theta)]
        return optimise(self._deviance, at_best_scale(self._deviance, start))

    def highest(self, theta: Array) -> LocalMaximum:
        if self._others.any():
            return self._chosen(self._local_maxima(theta))
        starts = self._from_subsample(lambda few: [few.highest(theta)])
        return optimise(self._deviance, starts[0]) if starts else self._over_variances(theta)

    def _local_maxima(self, theta: Array) -> list[LocalMaximum]:
        starts = self._from_subsample(lambda few: few._local_maxima(theta)) or self._scan(theta)
        return [optimise(self._deviance, start) for start in starts]

    def _from_subsample(self, search: Callable[[Search], list[LocalMaximum]]) -> list[Point]:
        """Starts at the maxima of a subsample. Their axes for a process shrink as its standard errors will."""
        deviance, starts = self._deviance, []
        with suppress(ValueError, ArithmeticError, StructureError), part_of_job(deviance.n_obs, 0):
            # With very many parameters, the maximum of a subsample is a worse start than a guess from all the rows.
            if self._space.is_free.sum() ** 2 > thresholds.SUBSAMPLE_ROWS or (few := deviance.subsample()) is None:
                return []
            for found in self._distinct(search(Search(few, self._space, self._grid))):
                start, of_process = Point.at(self._space, found.theta), deviance.evaluator.is_differenced
                if of_process is not None:
                    lengths = found.point.lengths * (few.n_obs / deviance.n_obs) ** 0.5
                    start = replace(start, lengths=np.where(of_process, lengths, start.lengths))
                starts += [start] * found.converged
        return [start for start in starts if deviance.value(start.theta) < np.inf]

    def _distinct(self, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
        """Those that differ in the other parameters, highest first."""
        maxima = sorted(maxima, key=_rank)
        others = np.array([maximum.theta[self._others] for maximum in maxima])
        is_new = [not np.isclose(others[:j], x, 0, tolerances.NEAR_ZERO).all(1).any() for j, x in enumerate(others)]
        return list(compress(maxima, is_new))

    def _over_variances(self, theta: Array) -> LocalMaximum:
        """The highest maximum with the other parameters as they are in θ."""
        deviance, space = self._deviance, self._space.holding(self._others, theta)
        theta = at_best_scale(deviance, Point.at(space, theta)).theta
        self._effects, high_end = _effects(deviance, space, theta), theta.copy()
        for at, floor in self._effects:
            high_end[at] = np.minimum(_HIGH_END * lower_triangle(floor), space.high[at])
        first = optimise(deviance, Point.at(space, high_end if deviance.value(high_end) < np.inf else theta))
        self._has_zero_variance = bool(first.point.on_boundary[space.is_variance].any())
        return self._higher_over_variances(first)

    def _higher_over_variances(self, maximum: LocalMaximum) -> LocalMaximum:
        deviance, space, effects = self._deviance, maximum.point.space, self._effects
        # The noise has changed, and with it the floors. After a subsample, there are none yet.
        if deviance.affords(3 ** len(effects)) or (deviance.evaluator.is_linear and not effects):
            effects = _effects(deviance, space, maximum.theta) or effects
        return best([maximum, from_both_ends(deviance, space, maximum.theta, effects, maximum)])

    def _scan(self, theta: Array) -> list[Point]:
        """Starts for all the parameters, from a grid over each of the others that has a bound."""
        deviance, space, others = self._deviance, self._space, self._others
        maxima = [self._over_variances(theta)]
        is_bounded = others & ((space.low > -np.inf) | (space.high < np.inf))
        is_scanned = is_bounded if is_bounded.sum() <= _MOST_SCANS else others & space.is_correlation

        def given(theta: Array) -> LocalMaximum:
            if deviance.evaluator.is_linear or deviance.affords(50) or self._has_zero_variance:
                return optimise_holding(deviance, space, others, theta, CLOSE)
            return LocalMaximum(Point.at(space, theta), deviance.value(theta), True)

        if self._grid is not None:
            maxima = _scanned(maxima[0].theta, others, self._grid, given) or maxima
        for j in np.flatnonzero(is_scanned).tolist() if self._grid is None else ():
            grid = _CORRELATIONS.clip(space.low[j], space.high[j]) if space.is_correlation[j] else wide_grid(space, j)
            maxima = _scanned(best(maxima).theta, [j], [np.unique(grid)], given) or maxima
        return [Point.at(space, maximum.theta) for maximum in maxima]

    def _chosen(self, maxima: list[LocalMaximum]) -> LocalMaximum:
        """The scan has stayed near one maximum over the variances, and another may have overtaken it.

        Where every gap is even, −ρ fits as well as ρ, and the positive one is taken.
        """
        maxima = self._distinct(maxima)
        equals = (other for other in maxima if _rank(other) <= _rank(maxima[0]) + tolerances.SAME_DEVIANCE / 10)
        found = max(equals, key=lambda maximum: maximum.theta[self._others][0])
        other = self._higher_over_variances(found.on(self._space.holding(self._others, found.theta)))
        is_higher = other.deviance < found.deviance - tolerances.SAME_DEVIANCE
        return optimise(self._deviance, other.point.on(self._space)) if is_higher else found


def at_best_scale(deviance: Deviance, point: Point) -> Point:
    return point.scaled(deviance.best_scale(deviance.gram_and_logdet(point.theta)[0])) if deviance.profile else point


def _effects(deviance: Deviance, space: Space, theta: Array) -> list[Effect]:
    """The variances and matrices without which Ω is still a covariance."""
    scalars = space.is_variance & (space.low == 0) & (space.high > 0) & ~space.in_matrix
    places = [*(slice(j, j + 1) for j in np.flatnonzero(scalars).tolist()), *space.matrices]
    places = [at for at in places if deviance.value(_without(theta, [at])) < np.inf]
    if not places:
        return []
    effects = []
    for group in [places] if deviance.value(_without(theta, places)) < np.inf else [[at] for at in places]:
        # Where a variance is zero, its reach is the noise that its effects are seen with.
        point = Point.at(space, _without(theta, group))
        point = point if (local := expand(deviance, point, by_average=True)) is None else local.point
        for at in group:
            if at in space.matrices:
                matrix = point.matrices[space.matrices.index(at)]
                effects.append(Effect(at, small.from_eigen(matrix.diagonal(point.reach), matrix.root)))
            else:
                effects.append(Effect(at, np.abs(point.lengths * point.reach)[None, at]))
    return effects


def _without(theta: Array, places: Iterable[slice]) -> Array:
    theta = theta.copy()
    for at in places:
        theta[at] = 0.0
    return theta


def from_both_ends(
    deviance: Deviance, space: Space, guess: Array, effects: Sequence[Effect], found: LocalMaximum | None = None
) -> LocalMaximum:
    """The highest maximum over the variances.

    Args:
        guess: A θ at or above the largest variances that a maximum can have.
        found: The maximum that is nearest to it, if that is known.
    """
    maxima: list[LocalMaximum] = []

    def start_from(thetas: Iterable[Array]) -> None:
        for theta in thetas:
            nearest = found if theta is guess else None
            maxima.append(nearest or optimise(deviance, Point.at(space, theta), known=maxima))

    if not effects:
        return found or optimise(deviance, Point.at(space, guess))
    full = _POINTS_PER_AXIS.get(len(effects), 3)
    per_axis = min(full, int((thresholds.GRID_COST / deviance.evaluator.cost) ** (1 / len(effects))))
    # A grid has one axis for a whole matrix, so it can miss the maximum that the guess is near.
    is_fine = per_axis == full and sum(effect.floor.size for effect in effects) < 3
    if not is_fine:
        start_from([guess])
    if per_axis >= 3:
        start_from(_grid_starts(deviance, space, guess, effects, per_axis, maxima))
    if not is_fine:
        start_from(_low_ends(deviance, best(maxima), effects))
    if per_axis >= 3:
        start_from(_singular_starts(deviance, best(maxima), effects))
    return best(maxima)


def _grid_starts(
    deviance: Deviance, space: Space, guess: Array, effects: Sequence[Effect], per_axis: int, known: list[LocalMaximum]
) -> list[Array]:
    """The grid's maxima that lie beside no `known` one. If none is known, the guess stands in for the one beside it."""
    tops = np.array([effect.height(guess) + 1 for effect in effects])
    heights = np.indices((per_axis,) * len(effects)).reshape(len(effects), -1).T / (per_axis - 1) * tops
    thetas = np.tile(guess, (len(heights) + 1, 1))
    for effect, column in zip(effects, heights.T, strict=True):
        thetas[:-1, effect.at] = np.sinh(column)[:, None] ** 2 * lower_triangle(effect.floor)
    values = deviance.values(thetas := thetas.clip(space.low, space.high))
    lowest = _grid_minima(values[:-1].reshape((per_axis,) * len(effects)))[:_MOST_STARTS]
    if not known and lowest and values[lowest[0]] <= values[-1]:
        return [thetas[at] for at in lowest]
    taken = np.array([effect.height(known[0].theta) for effect in effects]) if known else tops - 1
    apart = [thetas[at] for at in lowest if (np.abs(heights[at] - taken) > tops / (per_axis - 1)).any()]
    return apart if known else [guess, *apart]


def _low_ends(deviance: Deviance, maximum: LocalMaximum, effects: Sequence[Effect]) -> list[Array]:
    """The points without one effect, or without all, from which another maximum may be reached.

    With β held, the deviance rises from the maximum to such a point. Another needs a new β to win most of that back.
    """
    places = [effect.at for effect in effects]
    distinct = {tuple(_without(maximum.theta, some)) for some in [*([at] for at in places), places]}
    ends = np.array(sorted(distinct - {tuple(maximum.theta)}))
    if not len(ends) or maximum.deviance == np.inf:
        return list(ends)
    gram, logdet = deviance.gram_and_logdet(maximum.theta)
    weights = deviance.slope_root(gram[None])[0, :, -1]

    def shortfall(grams: Array, logdets: Array) -> Array:
        rise = logdets - logdet + (grams - gram) @ weights @ weights
        gain = grams @ weights @ weights - (weights[-1] * small.Cholesky.of(grams).upper[:, -1, -1]) ** 2
        return np.minimum(rise / 10 - gain, deviance.of(grams, logdets) - maximum.deviance)

    return list(ends[deviance.mapped(shortfall, ends) < 0])


def _singular_starts(deviance: Deviance, maximum: LocalMaximum, effects: Sequence[Effect]) -> list[Array]:
    """The grid holds no correlations, and a small panel can have another maximum where one is ±1."""
    starts = []
    for effect in (effect for effect in effects if len(effect.floor) > 1):
        axes: Any = np.linalg.cholesky(effect.floor).T
        # A start's variances set the lengths of the search's axes, so none may be mere rounding.
        axes[np.abs(axes) < tolerances.HALF_DIGITS * axes.diagonal()] = 0.0
        if not deviance.is_cheap and _cost_of_rank(deviance, maximum, effect, axes.T) > _FAR_FROM_SINGULAR:
            continue
        directions = np.array([*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))])
        lengths = np.sinh(np.array([0.3, 0.6, 1.0]) * max(effect.height(maximum.theta), 1.0))
        vectors = np.concatenate([length * directions for length in lengths])
        thetas = np.tile(maximum.theta, (len(vectors), 1))
        thetas[:, effect.at] = lower_triangle(vectors[:, :, None] * vectors[:, None, :])
        values = deviance.values(thetas)
        starts += [thetas[at] for at in values.argsort()[:2] if values[at] < maximum.deviance + _NEARLY_AS_HIGH]
    return starts


def _cost_of_rank(deviance: Deviance, maximum: LocalMaximum, effect: Effect, root: Array) -> float:
    """The rise of the deviance when a matrix keeps only its strongest axis."""
    theta = maximum.theta.copy()
    whitened = np.linalg.solve(root, np.linalg.solve(root, symmetric_matrix(theta[effect.at])).T)
    values, vectors = np.linalg.eigh(whitened)
    theta[effect.at] = lower_triangle(small.from_eigen(values[-1:], root @ vectors[:, -1:]))
    return deviance.value(theta) - maximum.deviance


def _scanned(
    theta: Array, entries: Any, axes: Sequence[Array], given: Callable[[Array], LocalMaximum]
) -> list[LocalMaximum]:
    """The highest maxima of a grid over some `entries` of θ that are no variances. `given` finds the variances."""
    grid = list(product(*axes))
    thetas = np.tile(theta, (len(grid), 1))
    thetas[:, entries] = grid
    found = [given(start) for start in thetas]
    values = np.reshape([maximum.deviance for maximum in found], [len(axis) for axis in axes])
    return [found[at] for at in _grid_minima(values)[: _MOST_STARTS - 1]]


def _grid_minima(values: Array) -> list[int]:
    """The flat positions of the finite values that no neighbour along an axis undercuts, lowest first."""
    lowest = np.isfinite(values)
    for axis in range(values.ndim):
        along, keep = values.swapaxes(axis, 0), lowest.swapaxes(axis, 0)
        keep[1:] &= along[1:] < along[:-1]
        keep[:-1] &= along[:-1] <= along[1:]
    return sorted(np.flatnonzero(lowest).tolist(), key=lambda position: values.flat[position])
