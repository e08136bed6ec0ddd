"""Strategies for panels, serial processes and error covariances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from hypothesis import strategies as st

from ecops._checks import count
from ecops._numerics import Array, Integers
from ecops.covariance import AR, AR1, MA1, Blocks, Process, SeasonalAR, Unstructured, error_components
from ecops.operators import Operator
from ecops.panel import Panel
from ecops.testing import dense
from ecops.testing._arrays import definite, generators, halves, semidefinite


@st.composite
def panels(
    draw: st.DrawFn,
    *,
    min_units: int = 1,
    max_units: int = 6,
    min_periods: int = 1,
    max_periods: int = 5,
    complete: bool = False,
) -> Panel:
    """Panels with whole-number labels, in unit-major, time-major or shuffled order.

    Unless `complete`, they may lack cells, fall into disconnected parts and have units with one row. Any of them may
    skip a period that no unit has. The numbers of units and periods are within the bounds.

    Examples:
        >>> from hypothesis import given
        >>> from ecops.testing.strategies import panels
        >>> import numpy as np
        >>> @given(panels())
        ... def test_each_row_has_one_unit(panel):
        ...     assert (panel.unit_selector @ np.ones(panel.n_units) == 1).all()
        >>> test_each_row_has_one_unit()
    """
    N = draw(st.integers(count("min_units", min_units, 1), count("max_units", max_units, min_units)))
    T = draw(st.integers(count("min_periods", min_periods, 1), count("max_periods", max_periods, min_periods)))
    rng = draw(generators())
    shape = "complete" if complete else draw(st.sampled_from(["complete", "holes", "thin", "disconnected"]))
    present = rng.random((N, T)) < {"complete": 1.0, "holes": 0.75, "thin": 0.25, "disconnected": 0.9}[shape]
    if shape == "disconnected":
        present &= np.equal.outer(np.arange(N) < N // 2, np.arange(T) < T // 2)
    present[np.arange(N), rng.integers(T, size=N)] |= ~present.any(axis=1)
    present[rng.integers(N, size=T), np.arange(T)] |= ~present.any(axis=0)
    units, periods = np.nonzero(present)
    orders = [np.arange(len(units)), np.argsort(periods, kind="stable"), rng.permutation(len(units))]
    order = orders[draw(st.integers(0, 2))]
    years = 2000 + np.cumsum(rng.integers(1, draw(st.sampled_from([2, 2, 4])), T))
    return Panel(units[order], years[periods[order]])


@dataclass(frozen=True)
class RationalQuadratic(Process):
    """A process that is known by its autocovariance alone, as a user's is."""

    length: float

    def autocovariance(self, lags: Integers) -> Array:
        return 1 / (1 + (lags / self.length) ** 2)


def _hundredths(low: float, high: float) -> st.SearchStrategy[float]:
    return st.integers(round(100 * low), round(100 * high)).map(lambda value: value / 100)


def _autoregression(partial_correlations: list[float]) -> AR:
    """The Durbin–Levinson recursion, which gives stationary coefficients."""
    phi = np.zeros(0)
    for correlation in partial_correlations:
        phi = np.append(phi - correlation * phi[::-1], correlation)
    return AR(phi)


def processes(panel: Panel | None = None) -> st.SearchStrategy[Process]:
    """`AR1`, `AR`, `MA1`, `SeasonalAR` and a user's process; for a given `panel`, `Unstructured` and `Blocks` too.

    Negative ρ, ρ = 0.999 and θ = ±1 are among the cases.
    """
    correlations = _hundredths(-0.95, 0.95) | st.sampled_from([0.0, 0.999, -0.999])
    kinds: list[st.SearchStrategy[Process]] = [
        st.builds(AR1, correlations),
        st.builds(_autoregression, st.lists(_hundredths(-0.9, 0.9), min_size=1, max_size=3)),
        st.builds(MA1, _hundredths(-1.5, 1.5) | st.sampled_from([1.0, -1.0])),
        st.builds(SeasonalAR, correlations, st.integers(1, 4)),
        st.builds(RationalQuadratic, _hundredths(0.5, 1.5)),
    ]
    if panel is not None:
        periods, lengths = panel.n_periods, np.bincount(panel.unit_codes)
        kinds.append(generators().map(lambda rng: Unstructured(definite(rng, periods))))
        kinds.append(generators().map(lambda rng: Blocks([definite(rng, length) for length in lengths])))
    return st.one_of(kinds)


@st.composite
def covariances(
    draw: st.DrawFn,
    panel: Panel | st.SearchStrategy[Panel] | None = None,
    *,
    serial: bool | None = None,
    with_z: bool | None = None,
) -> tuple[Operator, Array]:
    """Pairs of a positive definite Ω from `error_components` and its dense twin.

    An effect's variance may be zero, its covariance singular, and its Z short of full rank.

    Args:
        panel: A panel, or a strategy for one. By default, `panels()`.
        serial: Whether there is a serial process. By default, either.
        with_z: Whether there is a `z_unit` or a `z_time`. By default, either.
    """
    layout = panel if isinstance(panel, Panel) else draw(panels() if panel is None else panel)
    rng = draw(generators())
    sides: list[list[str]] = [[]] * (3 * (not with_z)) + [["unit"], ["time"], ["unit", "time"]] * (with_z is not False)
    varying = draw(st.sampled_from(sides))
    arguments: dict[str, Any] = {"idiosyncratic": draw(st.sampled_from([1.0, 0.3, 2.5]))}
    for effect, name, height in (("unit", "z_time", layout.n_periods), ("time", "z_unit", layout.n_units)):
        if effect in varying:
            width = draw(st.integers(1, 3))
            arguments[name], arguments[effect] = halves(rng, height, width), semidefinite(rng, width)
        else:
            arguments[effect] = draw(st.sampled_from([0.5, 0.0, 0.07, 1.0, 30.0]))
    if draw(st.booleans()) if serial is None else serial:
        arguments["errors"] = draw(processes(layout))
    return error_components(layout, **arguments), dense.error_components(layout, **arguments)
