"""The maximum likelihood over a serial process, with the variances profiled out for each process."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Partition, thresholds, tolerances
from ecops.covariance import AR, AR1, MA1, Process, SeasonalAR, error_components
from ecops.estimators._deviance import Deviance
from ecops.estimators._regression import regress_rows
from ecops.estimators.quadratic import within_fit
from ecops.estimators.search._components import Profile
from ecops.estimators.search._newton import Differenced, Minimum, grid_minima, minimise
from ecops.operators import CrossProducts, Selector
from ecops.panel import Panel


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
    "ma1": Kind(lambda x: MA1((1 - 8 * tolerances.HALF_DIGITS) * np.sin(x[0])), ((-np.pi / 2, np.pi / 2),)),
    "seasonal": Kind(lambda x: SeasonalAR(np.tanh(x[0])), ((-1.5, 2.5),), SeasonalAR(0.0).period),
}
# tanh(7) is 1 − 2e-6.
_FARTHEST = 7.0
_POINTS_PER_AXIS, _CLIMBS = {1: 13, 2: 6}, 3


class SerialData:
    """The data, read so that their cross-products under any process take one more pass."""

    def __init__(self, panel: Panel, selectors: Sequence[Selector], H: Array, kind: Kind) -> None:
        self.panel, self.selectors, self.H, self.kind = panel, selectors, H, kind
        # Any process of the kind shows the plan which rows are linked.
        process = kind.process(np.zeros(len(kind.axes)))
        self._sums = CrossProducts.of(selectors, H, error_components(panel, errors=process).inv())

    def under(self, process: Process | None) -> CrossProducts:
        return self._sums.under(None if process is None else error_components(self.panel, errors=process).inv())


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

    def __init__(self, data: SerialData, deviance: Deviance) -> None:
        self._data, self._deviance, self._kind = data, deviance, data.kind

    def highest(self) -> SerialMaximum:
        peaks = self._peaks()
        # Where every gap is even, −ρ fits as well as ρ; the positive one is taken.
        best = max(
            (peak for peak in peaks if peak.value < peaks[0].value + tolerances.SAME_DEVIANCE / 10),
            key=lambda peak: peak.x[0],
        )
        return best.found

    def _peaks(self) -> list[_Peak]:
        """The distinct maxima, highest first."""
        few = self._on_subsample()
        starts = self._scan() if few is None else [(peak.x, None) for peak in few._peaks()]
        peaks = sorted((self._climb(*start) for start in starts), key=lambda peak: peak.value)
        return [
            p
            for j, p in enumerate(peaks)
            if all(np.abs(p.x - higher.x).max() > tolerances.NEAR_ZERO for higher in peaks[:j])
        ]

    def _on_subsample(self) -> SerialSearch | None:
        """The same search on evenly spaced units of a large panel. Its peaks serve only as starts."""
        whole, fewest = self._data.panel, thresholds.SUBSAMPLE_UNITS
        every = min(whole.n_obs // thresholds.SUBSAMPLE_ROWS, whole.n_units // fewest)
        if every < 3:
            return None
        rows = np.flatnonzero((np.arange(whole.n_units) % every == 0)[whole.unit_codes])
        units, H = whole.unit_codes[rows] // every, self._data.H[rows]
        panel = Panel._from_codes(units, whole.units[::every], whole.time_codes[rows], whole.periods, repeats=True)
        selectors = [
            Selector._of(Partition.of_keys(U.codes[rows]), None if U.values is None else U.values[rows])
            for U in self._data.selectors
        ]
        data = SerialData(panel, selectors, regress_rows(H, self._deviance.k).columns.of(H), self._kind)
        within = within_fit(data.under(None))
        if within.ssr == 0 or within.df_resid < fewest:
            return None
        return SerialSearch(data, replace(self._deviance, n_obs=len(H), k=data.H.shape[1] - 1))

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
            profile = Profile(self._data.under(process), self._deviance)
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
        low, high, errors = -_FARTHEST * ones, _FARTHEST * ones, ones / np.sqrt(self._deviance.n_obs)
        surface = Differenced(deviance, ones / 2, low, high, self._deviance.noise + tolerances.CONVERGED, errors)
        x, _, converged = minimise(surface, start, low, high, extrapolate=True)
        if last is None or not np.array_equal(last.x, x):
            deviance(x)
        assert last is not None
        minimum = last.found.minimum
        return _Peak(x, last.found._replace(minimum=minimum._replace(converged=minimum.converged and converged)))
