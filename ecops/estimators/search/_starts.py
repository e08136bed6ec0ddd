"""The maximum over a user's parameters, of whose units nothing is known."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ecops._numerics import Array, Mask, small, thresholds, tolerances
from ecops.covariance import Space, lower_triangle, symmetric_matrix
from ecops.estimators.likelihood import Surface
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, climb, near
from ecops.estimators.search._highest import Effect, best, highest, scanned
from ecops.estimators.search._inference import Maximum
from ecops.estimators.search._plateaus import absorbed, off_plateau, onto_bounds, wide_grid

_CORRELATIONS = np.tanh(np.linspace(-1.5, 2.5, 9))
_MOST_SCANS = 4
# An effect with this many times the variance of the noise is as good as fixed.
_HIGH_END = 1e6


def maximise(
    surface: Surface, space: Space, theta: Array, given: Mask, is_unbounded: Callable[[Array], bool]
) -> Maximum:
    """The nearest maximum to θ, once its entries that are not `given` have their best values.

    Where the likelihood `is_unbounded`, only rounding has ended the climb, and nothing higher is sought.
    """
    if (is_absorbed := absorbed(surface, space, theta)).any():
        without = np.where(is_absorbed & space.is_variance, np.clip(0.0, space.low, space.high), theta)
        theta = without if surface.value(without) < np.inf else theta
        space = space.holding(is_absorbed, theta)
    peak = onto_bounds(surface, _peak(surface, space, theta, given))
    maximum = Maximum.at(surface, peak)
    for _ in range(3):
        suspects = (maximum.is_flat | maximum.chart.on_boundary) & maximum.is_flat.any()
        if not suspects.any() or is_unbounded(maximum.chart.theta):
            break
        if (higher := off_plateau(surface, maximum.peak, suspects)) is None:
            break
        maximum = Maximum.at(surface, onto_bounds(surface, higher))
    return replace(maximum, is_flat=maximum.is_flat | is_absorbed)


def _peak(surface: Surface, space: Space, theta: Array, given: Mask) -> Peak:
    scaling = _scaling(surface, space, theta)
    space, signed = _with_signs(replace(space, scaling=scaling), theta)
    profiled = surface.profiled(bool(scaling.any()))
    if given.all():
        peak = climb(profiled, _at_best_scale(profiled, Chart.at(signed, theta)))
    elif not given.any():
        peak = _from_nothing(profiled, signed, theta)
    else:
        own = surface if (given & scaling).any() else profiled
        theta = _at_best_scale(own, _from_nothing(own, signed.holding(given, theta), theta).chart).theta
        peak = climb(profiled, Chart.at(signed, theta))
    chart = _at_best_scale(profiled, peak.chart)
    # A bound other than zero does not scale with Ω, so it may have held the profiled climb where it should not.
    is_bound = any(((own <= space.low) & (own != 0))[scaling].any() for own in (peak.theta, chart.theta))
    if scaling.any() and (is_bound or abs(surface.value(chart.theta) - peak.value) > tolerances.SAME_DEVIANCE):
        peak = climb(surface, chart if surface.value(chart.theta) < np.inf else Chart.at(signed, theta))
    else:
        peak = peak._replace(chart=chart)
    peak = _beyond_signs(surface, peak, space)
    if space.kinds is None:  # at zero, any parameter passes for a variance
        found = peak.chart.space
        peak = peak._replace(
            chart=peak.chart.on(replace(found, is_variance=found.is_variance & ((theta > 0) | (found.low >= 0))))
        )
    return peak


def _scaling(surface: Surface, space: Space, theta: Array) -> Mask:
    """The parameters that, times c, give c·Ω. If there are such, the search can profile the scale out."""
    unbounded = (space.high == np.inf) & (space.low < space.high)

    def candidates() -> Iterator[Mask]:
        yield space.is_variance & unbounded
        if space.kinds is None:
            yield unbounded
            alone = np.eye(len(theta), dtype=bool)
            yield unbounded & (surface.values(np.where(alone & unbounded, 4 * theta + 4, theta)) < np.inf)
            yield from unbounded & ~alone  # beside the variances, one other positive number, such as a range
        for at in space.places.values():
            if space.is_variance[at].all() and unbounded[at].all():
                yield (np.arange(len(theta)) >= at.start) & (np.arange(len(theta)) < at.stop)

    (gram,), (logdet,) = surface.reader.at(theta[None])
    tried: list[list[bool]] = []
    for own in candidates():
        if theta[own].any() and own.tolist() not in tried:
            tried.append(own.tolist())
            with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                (other,), (other_logdet,) = surface.reader.at(np.where(own, 4 * theta, theta)[None])
                rise = other_logdet - logdet - surface.deviance.n_obs * np.log(4)
                if abs(rise) < 100 * surface.deviance.noise and np.allclose(
                    4 * other.diagonal(), gram.diagonal(), tolerances.NULL_PIVOT, 0
                ):
                    return own
    return np.zeros(len(theta), dtype=bool)


def _with_signs(space: Space, theta: Array) -> tuple[Space, Space]:
    """Plain parameters keep their signs at first: a variance that strays below zero may lead to a pole."""
    if space.kinds is not None:
        return space, space
    is_kept = (theta >= 0) & (space.low < 0) & (space.scaling if space.scaling.any() else space.high == np.inf)
    is_variance = space.scaling & (theta >= 0) if space.scaling.any() else space.is_variance
    space = replace(space, is_variance=is_variance)
    return space, replace(space, low=np.where(is_kept, 0.0, space.low))


def _beyond_signs(surface: Surface, peak: Peak, space: Space) -> Peak:
    """A parameter that the covariance refuses just below zero has its bound there."""
    chart, low = peak.chart, space.low.copy()
    kept = np.flatnonzero((chart.theta == 0) & (chart.space.low > low))
    below = chart.theta - tolerances.NEAR_ZERO * chart.axes.T[kept]
    low[kept] = [own if surface.value(point) < np.inf else 0.0 for own, point in zip(low[kept], below, strict=True)]
    chart = chart.on(replace(space, low=low))
    is_done = not low[kept].any() and (peak.converged or (peak.chart.space.low == space.low).all())
    return peak._replace(chart=chart) if is_done else climb(surface, chart)


def _at_best_scale(surface: Surface, chart: Chart) -> Chart:
    if not surface.deviance.profile:
        return chart
    return chart.scaled(surface.deviance.best_scale(surface.reader.at(chart.theta[None])[0][0]))


def _from_nothing(surface: Surface, space: Space, theta: Array) -> Peak:
    """First the variances, with the other parameters held; then a scan of each that has a bound; then all together."""
    others = ~space.is_variance & (space.low < space.high)
    held = space.holding(others, theta)
    theta = _at_best_scale(surface, Chart.at(held, theta)).theta
    effects, high_end = _effects(surface, held, theta), theta.copy()
    for effect in effects:
        high_end[effect.at] = np.minimum(_HIGH_END * lower_triangle(effect.floor), space.high[effect.at])
    first = climb(surface, Chart.at(held, high_end if surface.value(high_end) < np.inf else theta))
    peaks = [_highest_from(surface, first, effects)]
    if not others.any():
        return peaks[0]
    is_bounded = others & ((space.low > -np.inf) | (space.high < np.inf))
    for j in np.flatnonzero(is_bounded if is_bounded.sum() <= _MOST_SCANS else others & space.is_correlation).tolist():
        start = best(peaks).theta

        def given(value: Array, j: int = j, start: Array = start) -> Peak:
            point = np.where(np.arange(len(start)) == j, value, start)
            chart = Chart.at(space.holding(others, point), point)
            is_affordable = (
                50 * surface.reader.cost <= thresholds.GRID_COST or first.chart.on_boundary[space.is_variance].any()
            )
            return climb(surface, chart) if is_affordable else Peak(chart, surface.value(point), True)

        grid = _CORRELATIONS.clip(space.low[j], space.high[j]) if space.is_correlation[j] else wide_grid(space, j)
        peaks = scanned([np.unique(grid)], given) or peaks
    peak = best(climb(surface, Chart.at(space, peak.theta)) for peak in peaks)
    other = _highest_from(surface, peak._replace(chart=peak.chart.on(space.holding(others, peak.theta))), effects)
    return climb(surface, other.chart.on(space)) if other.value < peak.value - tolerances.SAME_DEVIANCE else peak


def _highest_from(surface: Surface, peak: Peak, effects: list[Effect]) -> Peak:
    """The floors are found anew, since the noise has changed."""
    space = peak.chart.space
    if 3 ** len(effects) * surface.reader.cost <= thresholds.GRID_COST:
        effects = _effects(surface, space, peak.theta) or effects
    return best([peak, highest(surface, space, peak.theta, effects, peak)])


def _effects(surface: Surface, space: Space, theta: Array) -> list[Effect]:
    """The variances and matrices without which Ω is still a covariance."""
    scalars = space.is_variance & (space.low == 0) & (space.high > 0) & ~space.in_matrix
    places = [*(slice(j, j + 1) for j in np.flatnonzero(scalars).tolist()), *space.matrices]

    def without(some: list[slice]) -> Array:
        point = theta.copy()
        for at in some:
            point[at] = 0.0
        return point

    places = [at for at in places if surface.value(without([at])) < np.inf]
    together = surface.value(without(places)) < np.inf
    charts = [
        _floors(surface, space, without(some)) for some in ([places] if together else [[at] for at in places]) if some
    ]
    effects = []
    for at, chart in zip(places, charts * len(places) if together else charts, strict=True):
        reach = chart.reach[at]
        if at in space.matrices:
            floor = small.from_eigen(symmetric_matrix(reach).diagonal(), chart.matrices[space.matrices.index(at)].root)
        else:
            floor = np.abs(chart.lengths[at] * reach)[None]
        effects.append(Effect(at, floor))
    return effects


def _floors(surface: Surface, space: Space, theta: Array) -> Chart:
    """Where a variance is zero, its reach is the noise that its effects are seen with."""
    chart = Chart.at(space, theta)
    model = near(surface, chart, by_average=True)
    return chart if model is None else model.chart
