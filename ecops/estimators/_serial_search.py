"""The maximum likelihood over a serial process, with the variances profiled out for each process."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._types import Array
from ecops.covariance import AR, AR1, MA1, Process, SeasonalAR
from ecops.covariance._component_family import SerialSums
from ecops.estimators._component_search import Coordinates, Profile
from ecops.estimators._likelihood import Likelihood
from ecops.estimators._newton import Differenced, Minimum, grid_minima, minimise


class Kind(NamedTuple):
    """A family of processes, on coordinates in which each is stationary and invertible; the grid of each coordinate."""

    process: Callable[[Array], Process]
    axes: tuple[tuple[float, float], ...]
    shortest_lag: int = 1


def _ar2(x: Array) -> Process:
    first, second = np.tanh(x)  # the partial autocorrelations
    return AR([first * (1 - second), second])


KINDS = {
    "ar1": Kind(lambda x: AR1(np.tanh(x[0])), ((-1.5, 2.5),)),
    "ar2": Kind(_ar2, ((-1.5, 2.5), (-1.0, 1.0))),
    # The likelihood is symmetric about θ = ±1, where it often peaks; a sine passes through there smoothly.
    "ma1": Kind(lambda x: MA1((1 - 1e-7) * np.sin(x[0])), ((-np.pi / 2, np.pi / 2),)),
    "seasonal": Kind(lambda x: SeasonalAR(np.tanh(x[0])), ((-1.5, 2.5),), SeasonalAR(0.0).period),
}
# tanh(7) is 1 − 2e-6.
_FARTHEST = 7.0
# A scan reads about this many rows in all, within these numbers of points along an axis.
_SCAN_ROWS, _FEWEST, _MOST = 1e6, 4, {1: 13, 2: 6}
_CLIMBS = 3


class SerialMaximum(NamedTuple):
    process: Process
    profile: Profile
    minimum: Minimum


class SerialSearch:
    """Each process takes one pass over the rows, and then a search over the variances that takes none."""

    def __init__(self, sums: SerialSums, likelihood: Likelihood, kind: Kind) -> None:
        self._sums, self._likelihood, self._kind = sums, likelihood, kind
        self._variances: Array | None = None
        self._best: tuple[Array, SerialMaximum] | None = None

    def _deviance(self, x: Array, start: Array | None) -> tuple[float, Array | None]:
        """The deviance at the best variances: the highest of all, or the nearest to `start`."""
        process = self._kind.process(x)
        try:
            sums = self._sums.given(process)
            profile = Profile(sums, self._likelihood, Coordinates(sums))
        except LinAlgError:
            return np.inf, start
        minimum = profile.highest() if start is None else profile.climb(start)
        if self._best is None or minimum.value < self._best[1].minimum.value:
            self._best = x, SerialMaximum(process, profile, minimum)
        return minimum.value, minimum.x

    def _nearby(self, x: Array) -> float:
        value, self._variances = self._deviance(x, self._variances)
        return value

    def _climb(self, start: Array, variances: Array | None) -> Minimum:
        self._variances, edge = variances, np.full(len(start), _FARTHEST)
        surface = Differenced(self._nearby, np.full(len(start), 0.5), -edge, edge, self._likelihood.noise + 1e-10)
        return minimise(surface, start, -edge, edge)

    def highest(self) -> SerialMaximum:
        axes = self._kind.axes
        per_axis = int(np.clip((_SCAN_ROWS / self._likelihood.n_obs) ** (1 / len(axes)), _FEWEST, _MOST[len(axes)]))
        points = np.array(list(product(*(np.linspace(*axis, per_axis) for axis in axes))))
        values, variances = zip(*(self._deviance(x, None) for x in points), strict=True)
        peaks = grid_minima(np.reshape(values, (per_axis,) * len(axes)))[:_CLIMBS]
        climbs = [(self._climb(points[peak], variances[peak]), self._variances) for peak in peaks]
        # Where every gap is even, −ρ fits as well as ρ; the positive one is taken.
        lowest = min(climb.value for climb, _ in climbs)
        best, near = max((pair for pair in climbs if pair[0].value < lowest + 1e-7), key=lambda pair: pair[0].x[0])
        self._best = None
        value, _ = self._deviance(best.x, near)
        assert self._best is not None
        found = self._best[1]
        # The variances may have a higher peak here than the one that the climb followed.
        other = found.profile.highest()
        if other.value < value - 1e-6:
            best = self._climb(best.x, other.x)
            found = self._best[1]
        return found._replace(minimum=found.minimum._replace(converged=found.minimum.converged and best.converged))
