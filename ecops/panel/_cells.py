"""Which unit and period each row of a panel belongs to."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ecops._checks import count, require_same_index
from ecops._numerics import Array, Codes, Integers, Mask, frozen, thresholds
from ecops.panel._calendar import NoDistance, Positions, elapsed, positions
from ecops.panel._labels import column_name, encode, label_text, row_name
from ecops.panel._steps import StepLength, TimeStep, in_steps


class Cells:
    """The unit and period of each row, as codes into the sorted labels.

    Args:
        unit: One label for each row, of any type, in any order.
        time: Likewise. If it is given, no two rows may have the same unit and period.
        time_step: The length of one period.
    """

    def __init__(self, unit: Any, time: Any = None, time_step: StepLength = None) -> None:
        require_same_index(unit=unit, time=time)
        (unit_codes, units), step = encode(unit, "unit"), TimeStep.of(time_step, time is not None)
        time_codes, periods = (None, None) if time is None else in_steps(encode(time, "time"), step)
        if time_codes is not None and len(time_codes) != len(unit_codes):
            raise ValueError(f"unit has {len(unit_codes)} labels and time has {len(time_codes)}; each row needs both")
        if len(unit_codes) == 0:
            raise ValueError("unit has no labels, and a panel needs at least one row")
        self._store(frozen(unit_codes), units, None if time_codes is None else frozen(time_codes), periods, step)
        self._refuse_repeats(unit.index if isinstance(unit, pd.Series) else None)

    @classmethod
    def balanced(cls, n_units: int, n_periods: int) -> Self:
        """The complete panel in which row i·n_periods + t is unit i in period t. The labels count from zero.

        Examples:
            >>> import ecops
            >>> ecops.Panel.balanced(2, 3).unit_codes.tolist()
            [0, 0, 0, 1, 1, 1]
        """
        n_units, n_periods = count("n_units", n_units, 1), count("n_periods", n_periods, 1)
        unit_codes = frozen(np.repeat(np.arange(n_units, dtype=np.int32), n_periods))
        time_codes = np.tile(np.arange(n_periods, dtype=np.int32), n_units)
        cells = cls._from_codes(unit_codes, pd.RangeIndex(n_units), time_codes, pd.RangeIndex(n_periods), repeats=True)
        cells._repeats = False
        return cells

    @classmethod
    def _from_codes(
        cls,
        unit_codes: Integers,
        units: pd.Index,
        time_codes: Integers | None,
        periods: pd.Index | None,
        *,
        repeats: bool = False,
        step: TimeStep | None = None,
    ) -> Self:
        """Cells from codes that are known to be in range. A label may have no row.

        The codes are copied unless they are `frozen`. Repeated cells are refused unless `repeats` allows them.
        """
        cells = cls.__new__(cls)
        cells._store(unit_codes, units, time_codes, periods, step)
        if not repeats:
            cells._refuse_repeats(None)
        return cells

    def _store(
        self,
        unit_codes: Integers,
        units: pd.Index,
        time_codes: Integers | None,
        periods: pd.Index | None,
        step: TimeStep | None,
    ) -> None:
        self._unit_codes, self._units, self._step = _own(unit_codes), units, step
        self._time = None if time_codes is None else (_own(time_codes), periods)
        if step is not None:
            step.elapsed(self.periods)  # a step of the wrong kind is refused at once

    def __getstate__(self) -> tuple[Any, ...]:
        return (self._unit_codes, self._units, *(self._time or (None, None)), self._step)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._store(*state)

    @property
    def n_obs(self) -> int:
        """The number of rows, n."""
        return len(self._unit_codes)

    @property
    def n_units(self) -> int:
        """The number of units, N."""
        return len(self._units)

    @property
    def n_periods(self) -> int:
        """The number of periods, T. Without time labels, the number of rows of the longest unit."""
        return len(self.periods) if self._has_time else self._longest_unit

    @property
    def is_balanced(self) -> bool:
        """Whether each unit has one row in each period. Without time labels, whether all units are equally long."""
        return self.n_obs == self.n_units * self.n_periods and not self._repeats

    @property
    def units(self) -> pd.Index:
        """The units' labels, sorted."""
        return self._units

    @property
    def periods(self) -> pd.Index:
        """The periods' labels, in order of time."""
        return self._time_labels()[1]

    @property
    def unit_codes(self) -> Codes:
        """For each row, the position of its unit in `units`."""
        return self._unit_codes

    @property
    def time_codes(self) -> Codes:
        """For each row, the position of its period in `periods`."""
        return self._time_labels()[0]

    def has_lag(self, k: int = 1) -> Mask:
        """For each row, whether its unit has a row k periods earlier (later, if k is negative). Costs O(n).

        Examples:
            >>> import ecops
            >>> ecops.Panel(["a", "a", "a"], [2000, 2001, 2003]).has_lag().tolist()
            [False, True, False]
        """
        return self._lag_rows(k) >= 0

    def __repr__(self) -> str:
        periods = f"{self.n_periods:,} periods" if self._has_time else "no time labels"
        shape = "repeated cells" if self._repeats else "balanced" if self.is_balanced else "incomplete"
        return f"{type(self).__name__}({self.n_obs:,} rows, {self.n_units:,} units, {periods}, {shape})"

    @property
    def _has_time(self) -> bool:
        return self._time is not None

    def _time_labels(self) -> tuple[Codes, pd.Index]:
        if self._time is None:
            raise ValueError("this needs the period of each row, but the panel has no time labels; pass `time`")
        return self._time

    @cached_property
    def _longest_unit(self) -> int:
        return int(np.bincount(self._unit_codes).max(initial=0))

    @cached_property
    def _positions(self) -> Positions:
        """For each period, its distance in time from the first."""
        try:
            distances = positions(self.periods) if self._step is None else self._step.positions(self.periods)
        except NoDistance as reason:
            raise ValueError(
                f"the time column {column_name(self.periods, 'time')!r} gives no distance between periods: {reason}. "
                "Lags and serial processes need whole numbers, pandas Periods or regular dates (see pandas.to_datetime)"
            ) from None
        distances.flags.writeable = False
        return distances

    @cached_property
    def _instants(self) -> Array:
        """For each period, the time since the first: in units of `time_step`, or else of the labels, or in days."""
        try:
            times = elapsed(self.periods) if self._step is None else self._step.elapsed(self.periods)
            if not (np.diff(times) > 0).all():
                raise NoDistance("two of its labels are the same time")
        except NoDistance as reason:
            raise ValueError(
                f"the time column {column_name(self.periods, 'time')!r} gives no distances: {reason}"
            ) from None
        return frozen(times)

    @cached_property
    def _period_step(self) -> int:
        """The greatest common divisor of the gaps between periods, if they show what one step is."""
        return int(np.gcd.reduce(self._positions)) if self._has_waves else 1

    @property
    def _has_waves(self) -> bool:
        return self._step is None and len(self.periods) > 2

    @cached_property
    def _serial_step(self) -> int:
        """The same of the gaps within units: one step of a serial process. Cohorts may take turns."""
        for rows in (slice(thresholds.TALL), slice(None)) if self._has_waves else ():
            units, times = self._unit_codes[rows], self._positions[self.time_codes[rows]]
            some_time = np.zeros(self.n_units, dtype=np.int64)
            some_time[units] = times
            if (step := int(np.gcd.reduce(times - some_time[units]))) == self._period_step or rows.stop is None:
                return step or 1
        return 1

    def _cell_numbers(self) -> Integers:
        """For each row, unit · T + period."""
        small = self.n_units * self.n_periods < 2**31
        cells = np.multiply(self._unit_codes, self.n_periods, dtype=np.int32 if small else np.int64)
        cells += self.time_codes
        return cells

    @property
    def _fits_table(self) -> bool:
        """Whether a table of all N·T cells is cheaper than sorting."""
        return self.n_units * self.n_periods <= thresholds.CELLS_PER_ROW * self.n_obs

    @cached_property
    def _repeats(self) -> bool:
        """Whether some unit has several rows in one period."""
        if not self._has_time:
            return False
        cells = self._cell_numbers()
        if (cells[1:] > cells[:-1]).all():
            return False
        if self._fits_table:
            seen = np.zeros(self.n_units * self.n_periods, dtype=bool)
            seen[cells] = True
            return bool(np.count_nonzero(seen) < self.n_obs)
        cells.sort()
        return bool((cells[1:] == cells[:-1]).any())

    def _refuse_repeats(self, index: pd.Index | None, why: str = "a panel has") -> None:
        """Name the first two rows that share a cell, by their labels in `index`."""
        if not self._repeats:
            return
        cells = self._cell_numbers()
        second = int(pd.Index(cells).duplicated().argmax())
        first = int((cells == cells[second]).argmax())
        raise ValueError(
            f"rows {row_name(index, first)} and {row_name(index, second)} are both "
            f"{column_name(self.units, 'unit')}={label_text(self.units, self.unit_codes[first])}, "
            f"{column_name(self.periods, 'time')}={label_text(self.periods, self.time_codes[first])}; "
            f"{why} one row for each unit and period"
        )

    def _lag_rows(self, k: int = 1) -> Integers:
        """For each row, the row of the same unit that is k periods earlier, or -1."""
        if isinstance(k, bool) or not isinstance(k, int | np.integer):
            raise TypeError(f"k must be a whole number of periods, not {k!r}")
        distances = self._positions
        self._refuse_repeats(None, "a lag needs")
        if self.n_obs == 0 or abs(int(k)) > distances[-1]:
            return np.full(self.n_obs, -1, dtype=np.intp)
        earlier = pd.Index(distances).get_indexer(distances - int(k))
        cells = self._cell_numbers()
        wanted = cells + np.where(earlier < 0, 0, earlier - np.arange(len(earlier))).take(self.time_codes)
        if self._fits_table:
            table = np.full(self.n_units * self.n_periods, -1, dtype=np.intp)
            table[cells] = np.arange(self.n_obs)
            rows = table.take(wanted)
        else:
            rows = pd.Index(cells, dtype=np.int64).get_indexer(wanted)
        rows[(earlier < 0).take(self.time_codes)] = -1
        return rows


def _own(codes: Integers) -> Codes:
    safe = isinstance(codes, np.ndarray) and codes.flags.owndata and not codes.flags.writeable
    return frozen(np.array(codes, dtype=np.int32, order="C", copy=None if safe else True))
