"""The maximum likelihood over a serial process, with the variances profiled out for each process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array
from ecops.covariance import AR, AR1, MA1, Process, SeasonalAR, SerialSums
from ecops.estimators._deviance import Likelihood
from ecops.estimators._regression import Columns, conditioned
from ecops.estimators._within_fit import within_fit
from ecops.estimators.search._components import Profile
from ecops.estimators.search._coordinates import Coordinates
from ecops.estimators.search._newton import Differenced, Minimum, grid_minima, minimise


class Kind(NamedTuple):
    """A family of processes, on coordinates in which each is stationary and invertible; the grid of each coordinate."""

    process: Callable[[Array], Process]
    axes: tuple[tuple[float, float], ...]
    shortest_lag: int = 1


def _ar2(x: Array) -> Process:
    first, second = np.tanh(x)  # the partial autocorrelations
    return AR([first * (1 - second), second])


PROCESSES = {
    "ar1": Kind(lambda x: AR1(np.tanh(x[0])), ((-1.5, 2.5),)),
    "ar2": Kind(_ar2, ((-1.5, 2.5), (-1.0, 1.0))),
    # The likelihood is symmetric about θ = ±1, where it often peaks; a sine passes through there smoothly.
    "ma1": Kind(lambda x: MA1((1 - 1e-7) * np.sin(x[0])), ((-np.pi / 2, np.pi / 2),)),
    "seasonal": Kind(lambda x: SeasonalAR(np.tanh(x[0])), ((-1.5, 2.5),), SeasonalAR(0.0).period),
}
# tanh(7) is 1 − 2e-6.
_FARTHEST = 7.0
_POINTS_PER_AXIS, _CLIMBS = {1: 13, 2: 6}, 3
# On a large panel the scan, and a first climb from each peak, use evenly spaced units with about this many rows.
_PILOT_ROWS, _PILOT_UNITS = 10_000, 200


class SerialMaximum(NamedTuple):
    process: Process
    profile: Profile
    minimum: Minimum


class _Peak(NamedTuple):
    x: Array
    found: SerialMaximum

    @property
    def value(self) -> float:
        return self.found.minimum.value


class SerialSearch:
    """Each process takes one pass over the rows, and then a search over the variances that takes none."""

    def __init__(self, sums: SerialSums, likelihood: Likelihood, kind: Kind) -> None:
        self._sums, self._likelihood, self._kind = sums, likelihood, kind

    def highest(self) -> SerialMaximum:
        peaks = self._peaks()
        # Where every gap is even, −ρ fits as well as ρ; the positive one is taken.
        best = max((peak for peak in peaks if peak.value < peaks[0].value + 1e-7), key=lambda peak: peak.x[0])
        # The variances may have a higher peak here than the one that the climb followed.
        other = best.found.profile.highest()
        return (self._climb(best.x, other.x) if other.value < best.value - 1e-6 else best).found

    def _peaks(self) -> list[_Peak]:
        """The distinct maxima, highest first."""
        pilot = self._pilot()
        starts = self._scan() if pilot is None else [(peak.x, None) for peak in pilot._peaks()]
        peaks = sorted((self._climb(*start) for start in starts), key=lambda peak: peak.value)
        return [p for j, p in enumerate(peaks) if all(np.abs(p.x - higher.x).max() > 1e-3 for higher in peaks[:j])]

    def _pilot(self) -> SerialSearch | None:
        every = min(self._likelihood.n_obs // _PILOT_ROWS, self._sums.layout.panel.n_units // _PILOT_UNITS)
        if every < 3:
            return None
        layout, rows = self._sums.layout.thinned(every)
        H = self._sums.H[rows]
        columns, sums = conditioned(
            lambda columns: SerialSums(layout, columns.of(H)),
            lambda sums: sums.plain.moments.total_gram(),
            Columns.all(self._likelihood.k),
        )
        within = within_fit(sums.plain)
        if within.ssr == 0 or len(H) - sums.plain.moments.rank - within.rank < _PILOT_UNITS:
            return None
        return SerialSearch(sums, replace(self._likelihood, n_obs=len(H), k=len(columns.kept)), self._kind)

    def _scan(self) -> list[tuple[Array, Array | None]]:
        """The peaks of a grid of processes, each with its best variances."""
        shape = (_POINTS_PER_AXIS[len(self._kind.axes)],) * len(self._kind.axes)
        points = np.array(list(product(*(np.linspace(*axis, shape[0]) for axis in self._kind.axes))))
        minima = [found.minimum if (found := self._given(x, None)) else Minimum(x, np.inf, False) for x in points]
        peaks = grid_minima(np.reshape([minimum.value for minimum in minima], shape))[:_CLIMBS]
        return [(points[peak], minima[peak].x) for peak in peaks]

    def _given(self, x: Array, variances: Array | None) -> SerialMaximum | None:
        """The best variances under one process: the highest maximum, or the nearest to `variances`."""
        process = self._kind.process(x)
        try:
            sums = self._sums.given(process)
            profile = Profile(sums, self._likelihood, Coordinates(sums))
        except LinAlgError:
            return None
        return SerialMaximum(process, profile, profile.highest() if variances is None else profile.climb(variances))

    def _climb(self, start: Array, variances: Array | None) -> _Peak:
        last: _Peak | None = None

        def deviance(x: Array) -> float:
            nonlocal last
            found = self._given(x, variances if last is None else last.found.minimum.x)
            last = last if found is None else _Peak(x, found)
            return np.inf if found is None else found.minimum.value

        ones = np.ones(len(start))
        low, high, errors = -_FARTHEST * ones, _FARTHEST * ones, ones / np.sqrt(self._likelihood.n_obs)
        surface = Differenced(deviance, ones / 2, low, high, self._likelihood.noise + 1e-10, errors)
        x, _, converged = minimise(surface, start, low, high, foresight=True)
        if last is None or not np.array_equal(last.x, x):
            deviance(x)
        assert last is not None
        minimum = last.found.minimum
        return _Peak(x, last.found._replace(minimum=minimum._replace(converged=minimum.converged and converged)))
