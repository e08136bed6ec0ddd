"""Where the likelihood is flat in a parameter, a climb cannot tell whether it rises further on.

The range of a kernel is flat while its variance is zero, and a log-variance is flat far below its best value.
"""

from contextlib import suppress

import numpy as np

from ecops._numerics import Array, Mask, tolerances
from ecops.covariance import Space
from ecops.estimators.likelihood import Surface
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, climb

_SHARES = np.tanh(np.linspace(-2.5, 2.5, 9))
_FACTORS = 3.0 ** np.arange(-6, 7)


def off_plateau(surface: Surface, peak: Peak, suspects: Mask) -> Peak | None:
    """A higher peak, reached from other values of one of the `suspects`; or None."""
    space, found = peak.chart.space, None
    for j in np.flatnonzero(suspects & peak.chart.free & ~space.scaling & ~space.in_matrix).tolist():
        is_own = np.arange(len(suspects)) == j
        for value in np.union1d(wide_grid(space, j), (space.start[j] + peak.theta[j]) / 2):
            point = np.where(is_own, value, peak.theta)
            if surface.value(point) < np.inf:
                trial = climb(surface, Chart.at(space.holding(is_own, point), point), enough=tolerances.NEAR_ZERO)
                found = trial if found is None or trial.value < found.value else found
    if found is None or found.value > peak.value - tolerances.SAME_DEVIANCE:
        return None
    return climb(surface, Chart.at(space, found.theta))


def wide_grid(space: Space, j: int) -> Array:
    """Values for a parameter of which only the start and the bounds are known."""
    low, start, high = space.low[j], space.start[j], space.high[j]
    if high - low < np.inf:
        values = [low + (high - low) * (1 + _SHARES) / 2, [low, high], start * _FACTORS * ~space.is_correlation[j]]
    elif low > -np.inf or high < np.inf:
        end, inwards = (low, 1.0) if low > -np.inf else (high, -1.0)
        values = [end + (start - end or inwards) * _FACTORS]
    else:
        values = [
            start * _FACTORS[:7],
            start + max(abs(start), 1.0) * np.outer([-1, 1], 2.0 ** np.arange(-1, 5)).ravel(),
        ]
    return np.unique(np.concatenate([*values, [start]]).clip(low, high))


def onto_bounds(surface: Surface, peak: Peak) -> Peak:
    """Towards ρ = ±1 the likelihood may rise along a curved ridge, whose end a climb does not reach."""
    space = peak.chart.space
    is_near = space.is_correlation & (np.abs(peak.theta) > 1 - tolerances.NEAR_ZERO) & ~peak.chart.on_boundary
    if not is_near.any():
        return peak
    point = np.where(is_near, np.where(peak.theta > 0, space.high, space.low), peak.theta)
    held = climb(surface, Chart.at(space.holding(is_near, point), point))
    return held._replace(chart=held.chart.on(space)) if held.value < peak.value + surface.deviance.noise else peak


def absorbed(surface: Surface, space: Space, theta: Array) -> Mask:
    """The parameters that change Ω only within the span of X, as a year's variance beside year dummies.

    REML does not depend on them, and their derivatives are rounding that would pass for a slope.
    """
    found, deviance = np.zeros(len(theta), dtype=bool), surface.deviance
    if not deviance.reml:
        return found
    gram, logdet = surface.reader.at(theta[None])
    scale = deviance.best_scale(gram[0])  # so that neither part of the deviance drowns the other
    scalars = np.flatnonzero(~space.in_matrix & (space.low < space.high)).tolist()
    for at in [*space.matrices, *(slice(j, j + 1) for j in scalars)]:
        for factor in (0.5, 1e6, 1e12):
            point = theta.copy()
            point[at] += factor * (theta[at] if theta[at].any() else space.start[at] + (not space.start[at].any()))
            with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                other, other_logdet = surface.reader.at(point.clip(space.low, space.high)[None])
                change = abs(deviance.value(other / scale, other_logdet) - deviance.value(gram / scale, logdet))[0]
                if change > 100 * deviance.noise or abs(other_logdet - logdet)[0] > 0.1:
                    found[at] = change <= 100 * deviance.noise
                    break
    return found
