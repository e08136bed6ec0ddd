"""An ARMA process on a panel with gaps, as a state-space model."""

import numpy as np

from ecops._numerics import Array, Integers, Partition, small, tolerances
from ecops.operators import Path
from ecops.panel import Panel


def moves_and_shocks(F: Array, shock: Array, gaps: Integers) -> tuple[Array, Array]:
    """The start (0 and the stationary covariance), then Fᵍ and Σⱼ Fʲ·shock·shock′·Fʲ′ over j < g for each gap g.

    The sums are built by doubling, so nothing cancels when a root is near 1.
    """
    order = len(F)
    moves = np.tile(np.eye(order), (len(gaps) + 1, 1, 1))
    shocks = np.zeros(moves.shape)
    move, spread, left = F, np.outer(shock, shock), np.concatenate([[0], gaps])
    while left.any():
        odd = left % 2 == 1
        moves[odd], shocks[odd] = move @ moves[odd], move @ shocks[odd] @ move.T + spread
        move, spread, left = move @ move, move @ spread @ move.T + spread, left // 2
    if order == 1:
        spread = np.outer(shock, shock) / ((1 - F) * (1 + F))
    while order > 1 and np.abs(move).max() > tolerances.HALF_DIGITS / 100:
        move, spread = move @ move, move @ spread @ move.T + spread
    moves[0], shocks[0] = 0.0, spread
    return moves, small.symmetrised(shocks)


def path_through(panel: Panel, stride: int) -> tuple[Path, Integers]:
    """Each unit's rows in time order, in `stride` interleaved series; and the distinct gaps, in strides."""
    if stride not in panel._paths:
        panel._paths[stride] = _path(panel, stride)
    return panel._paths[stride]


def _path(panel: Panel, stride: int) -> tuple[Path, Integers]:
    ticks, seasons = np.divmod(panel._positions // panel._serial_step, stride)
    panel._refuse_repeats(None, "a serial process needs")
    series = panel.unit_selector._partition
    if stride > 1:
        series = series.intersection(Partition(Partition.of_keys(seasons).codes[panel.time_codes], len(seasons)))
    keys = series.codes.astype(np.int64) * len(ticks) + panel.time_codes
    rows = np.arange(len(keys)) if (keys[1:] > keys[:-1]).all() else np.argsort(keys)
    gaps = np.diff(ticks[panel.time_codes[rows]], prepend=0)
    gaps[series.starts()[:-1][series.counts > 0]] = 0
    steps = Partition.of_keys(gaps)
    distinct = np.empty(steps.n_levels, dtype=np.int64)
    distinct[steps.codes] = gaps
    return Path(rows.astype(np.int32), steps.codes, series), distinct[1:]
