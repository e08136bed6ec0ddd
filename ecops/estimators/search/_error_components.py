"""Where the search starts in an error-components model: at Amemiya's estimate, and over a grid of serial processes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Partition, part_of_job, small, spans, thresholds, tolerances
from ecops.covariance import (
    AR,
    AR1,
    MA1,
    CovarianceMatrix,
    Parameter,
    Process,
    Real,
    SeasonalAR,
    Space,
    Variance,
    error_components,
    lower_triangle,
)
from ecops.estimators._deviance import Deviance
from ecops.estimators._quadratic_forms import WithinFit, within_fit
from ecops.estimators._regression import regress_rows
from ecops.estimators.likelihood import Loadings, SumsReader, Surface
from ecops.estimators.search._chart import Chart
from ecops.estimators.search._climb import Peak, climb
from ecops.estimators.search._highest import Effect, best, highest, scanned
from ecops.operators import CrossProducts, Selector
from ecops.panel import Panel


class Kind(NamedTuple):
    """A family of processes, on coordinates in which each is stationary and invertible; the grid of each coordinate."""

    process: Callable[[Array], Process]
    axes: tuple[tuple[float, float], ...]
    parameters: Callable[[Any], dict[str, float]]
    shortest_lag: int = 1


def _ar2(x: Array) -> Process:
    first, second = np.tanh(x)  # the partial autocorrelations
    return AR([first * (1 - second), second])


PROCESSES = {
    "ar1": Kind(lambda x: AR1(np.tanh(x[0])), ((-1.5, 2.5),), lambda own: {"rho": own.rho}),
    "ar2": Kind(_ar2, ((-1.5, 2.5), (-1.0, 1.0)), lambda own: {"phi[0]": own.phi[0], "phi[1]": own.phi[1]}),
    # The likelihood is symmetric about θ = ±1, where it often peaks; a sine passes through there smoothly.
    "ma1": Kind(
        lambda x: MA1((1 - 8 * tolerances.HALF_DIGITS) * np.sin(x[0])),
        ((-np.pi / 2, np.pi / 2),),
        lambda own: {"theta": own.theta},
    ),
    "seasonal": Kind(
        lambda x: SeasonalAR(np.tanh(x[0])), ((-1.5, 2.5),), lambda own: {"rho": own.rho}, SeasonalAR(0.0).period
    ),
}


# tanh(7) is 1 − 2e-6.
_FARTHEST = 7.0
_POINTS_PER_AXIS = {1: 13, 2: 6}


class SerialData:
    """The data, read so that their cross-products under any process take one more pass."""

    def __init__(self, panel: Panel, selectors: Sequence[Selector], H: Array, kind: Kind) -> None:
        self.panel, self.selectors, self.H, self.kind = panel, selectors, H, kind
        # Any process of the kind shows the plan which rows are linked.
        process = kind.process(np.zeros(len(kind.axes)))
        self._sums = CrossProducts.of(selectors, H, error_components(panel, errors=process).inv())

    def under(self, process: Process | None) -> CrossProducts:
        return self._sums.under(None if process is None else error_components(self.panel, errors=process).inv())

    def under_coordinates(self, x: Array) -> CrossProducts:
        return self.under(self.kind.process(x))


class ErrorComponents:
    """The likelihood of σ², of each effect's covariance and, with `serial`, of the coordinates of a process."""

    def __init__(
        self, sums: CrossProducts, reml: bool, serial: SerialData | None = None, loadings: Loadings | None = None
    ) -> None:
        self._serial, self._sums, self._loadings, self._scans = serial, sums, loadings, True
        self._reader = SumsReader(sums, None if serial is None else serial.under_coordinates, loadings)
        self.surface = Surface(self._reader, Deviance(sums.n_obs, len(sums.gram) - 1, reml, profile=False))
        kinds: dict[Any, Parameter] = {"idiosyncratic": Variance()}
        for j, own in enumerate(self._reader.matrices):
            for s, (F, _) in enumerate(own):
                name = f"effect {j}" if len(own) == 1 else f"effect {j}.{s}"
                kinds[name] = CovarianceMatrix(F.shape[1]) if F.shape[1] > 1 else Variance()
        if serial is not None:
            kinds["errors"] = Real(0.0, -_FARTHEST, _FARTHEST, size=len(serial.kind.axes))
        self.space = Space.of(kinds)
        self._of_process = ~self.space.is_variance

    def sums_at(self, theta: Array) -> CrossProducts:
        return self._reader.sums_at(theta)

    def process(self, theta: Array) -> Process | None:
        return None if self._serial is None else self._serial.kind.process(theta[self._of_process])

    def roots(self, chart: Chart) -> list[list[Array]]:
        """For each effect, those of its matrices over σ². On a boundary, some columns are zero."""
        matrices = iter(chart.matrices)

        def root(at: slice) -> Array:
            vectors, values = next(matrices) if at in self.space.matrices else (np.ones((1, 1)), chart.theta[at])
            return vectors * np.sqrt(values / chart.theta[0])

        return [[root(at) for _, at in own] for own in self._reader.matrices]

    def highest(self, within: WithinFit | None = None) -> Peak:
        """For some multiple of Ω."""
        if self._serial is None:
            return self._given(np.zeros(0), within)
        peaks = self._peaks()
        # Where every gap is even, −ρ fits as well as ρ; the positive one is taken.
        highest_ones = (peak for peak in peaks if peak.value < peaks[0].value + tolerances.SAME_DEVIANCE / 10)
        return max(highest_ones, key=lambda peak: peak.theta[self._of_process][0])

    def _given(self, x: Array, within: WithinFit | None = None) -> Peak:
        """The highest maximum under one process. Each effect starts with the spread of its fixed estimates."""
        guess = self.space.start.copy()
        guess[self._of_process] = x
        space = self.space.holding(self._of_process, guess)
        try:
            fit = within or within_fit(self.sums_at(guess))
        except LinAlgError:
            return Peak(Chart.at(space, guess), np.inf, False)
        sums, effects, together = self.sums_at(guess), [], guess.copy()
        for own, levels, ratio in zip(self._reader.matrices, sums.levels, _spreads(sums, fit), strict=True):
            inverse = np.linalg.pinv(np.hstack([F for F, _ in own])) if self._loadings else np.eye(levels.q)
            for (F, at), rows in zip(own, spans(F.shape[1] for F, _ in own), strict=True):
                alone = inverse if len(own) == 1 else np.linalg.pinv(F)
                effects.append(effect := Effect(at, alone @ alone.T / levels.size))
                guess[at] = together[at] = _lifted(alone @ ratio @ alone.T, effect.floor)
                if len(own) > 1:
                    together[at] = _lifted(inverse[rows] @ ratio @ inverse[rows].T, effect.floor)
        # Loadings that are far from orthogonal can share an effect's spread in very different ways, each with a peak.
        starts = [guess] if (np.abs(together) <= 4 * np.abs(guess)).all() else [guess, together]
        options = self._serial is not None, self._scans
        return best(highest(self.surface.profiled(), space, start, effects, None, *options) for start in starts)

    def _peaks(self) -> list[Peak]:
        """The distinct maxima over the processes, highest first."""
        assert self._serial is not None
        axes, few, own = self._serial.kind.axes, self._on_subsample(self._serial), self._of_process
        if few is None:
            starts = scanned([np.linspace(*axis, _POINTS_PER_AXIS[len(axes)]) for axis in axes], self._given)
        else:
            with part_of_job(self._sums.n_obs, 0):
                found = few._peaks()
            starts = [self._given(peak.theta[own]) for peak in found]
        peaks = []
        for chart in (start.chart for start in starts):
            lengths = np.where(own, self._sums.n_obs**-0.5, chart.lengths)
            chart = replace(chart, space=self.space, lengths=lengths, sizes=np.where(own, 0.3, chart.sizes))
            peaks.append(climb(self.surface.profiled(), chart))
        peaks.sort(key=lambda peak: peak.value)
        return [
            peak
            for j, peak in enumerate(peaks)
            if all(np.abs(peak.theta - higher.theta)[own].max() > tolerances.NEAR_ZERO for higher in peaks[:j])
        ]

    def _on_subsample(self, serial: SerialData) -> ErrorComponents | None:
        """The same model on evenly spaced units of a large panel. Its peaks serve only as starts."""
        whole, fewest, deviance = serial.panel, thresholds.SUBSAMPLE_UNITS, self.surface.deviance
        every = min(whole.n_obs // thresholds.SUBSAMPLE_ROWS, whole.n_units // fewest)
        if every < 3:
            return None
        rows = np.flatnonzero((np.arange(whole.n_units) % every == 0)[whole.unit_codes])
        units, H = whole.unit_codes[rows] // every, serial.H[rows]
        panel = Panel._from_codes(
            units,
            whole.units[::every],
            whole.time_codes[rows],
            whole.periods,
            repeats=True,
            step=whole._step,
        )
        selectors = [
            Selector._of(Partition.of_keys(U.codes[rows]), None if U.values is None else U.values[rows])
            for U in serial.selectors
        ]
        data = SerialData(panel, selectors, regress_rows(H, deviance.k).columns.of(H), serial.kind)
        within = within_fit(sums := data.under(None))
        if within.ssr == 0 or within.df_resid < fewest:
            return None
        few = ErrorComponents(sums, deviance.reml, data, self._loadings)
        few._scans = False  # all the rows get their own search over the variances
        return few


def _spreads(sums: CrossProducts, fit: WithinFit) -> list[Array]:
    """Each effect's covariance over σ². Where fixed effects would leave no residual, nothing says more than 1."""
    if fit.df_resid <= 0 or fit.ssr == 0:
        return [np.eye(effect.q) for effect in sums.levels]
    variance = fit.ssr / fit.df_resid
    return [covariance / variance for covariance in sums.covariances(fit.weights, variance)]


def _lifted(ratio: Array, floor: Array) -> Array:
    """The lower triangle of a matrix near `ratio` that is clear of the boundary."""
    factor = small.Cholesky.of(floor[None])
    root, inverse = factor.upper[0].T, factor.inverse_root[0]
    values, vectors = small.eigh(inverse.T @ ratio @ inverse)
    return lower_triangle(small.from_eigen(np.maximum(values, 0.02 + tolerances.EQUAL * values.max()), root @ vectors))
