"""The length of one period: as `time_step` gives it, and the warnings where labels suggest another."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops.panel._calendar import NoDistance, Positions, read_times
from ecops.panel._labels import Labels, column_name, factorize, label_text

# Fractional years are often stored with few decimals, so a gap may miss a multiple of the step by this share of it.
_SLACK = 0.02
# In days. Periods that are this many steps apart are taken to be counted in units finer than their own.
SHORTEST_MONTH = 28
# A code, the place of its year, the range of the rest, and how pandas converts it.
_CODES = [
    ("yyyyq", 10, (1, 4), "pandas.PeriodIndex.from_fields(year={0} // 10, quarter={0} % 10, freq='Q')"),
    ("yyyymm", 100, (1, 12), "pandas.to_datetime({0}.astype(str), format='%Y%m')"),
    ("yyyyww", 100, (0, 53), "pandas.to_datetime(({0} * 10 + 1).astype(str), format='%G%V%u')"),
    ("yyyymmdd", 10_000, (101, 1231), "pandas.to_datetime({0}.astype(str), format='%Y%m%d')"),
]


class TimeStep(NamedTuple):
    """`length` is in the labels' own units, or in periods of the `frequency` to which dates are taken."""

    given: Any
    length: float
    frequency: Any = None

    @classmethod
    def of(cls, given: Any, has_time: bool) -> TimeStep | None:
        if given is None:
            return None
        if not has_time:
            raise ValueError("time_step needs the period of each row; pass time=")
        if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
            return cls(given, float(given))
        try:
            frequency = pd.PeriodDtype(given).freq if isinstance(given, str) else None
        except (TypeError, ValueError):
            frequency = None
        if frequency is None or frequency.n < 1:
            raise ValueError(
                f'time_step must be a positive number, or a frequency such as "M", "Q", "Y" or "W", not {given!r}'
            )
        return cls(given, frequency.n, frequency.base)

    def taken(self, labels: Labels) -> Labels:
        """With a frequency, each date becomes its `Period`, so that several may become one."""
        if self.frequency is None:
            return labels
        codes, merged = factorize(self.periods(labels.levels), labels.levels.name)
        return Labels(np.append(codes, np.int32(-1)).take(labels.codes), merged)

    def periods(self, levels: pd.Index) -> pd.Index:
        if self.frequency is None or not len(levels):
            return levels
        if isinstance(levels, pd.PeriodIndex):
            return levels.asfreq(self.frequency)
        try:
            clock = read_times(levels)[1]
        except NoDistance as reason:
            raise self._refusal(levels, str(reason)) from None
        if clock is None:
            raise self._refusal(levels, "a frequency needs dates, and other labels take a number")
        return clock.to_period(self.frequency).rename(levels.name)

    def positions(self, periods: pd.Index) -> Positions:
        """For periods in order, the number of steps from the first to each."""
        try:
            numbers, clock = (periods.asi8, None) if isinstance(periods, pd.PeriodIndex) else read_times(periods)
        except NoDistance as reason:
            raise self._refusal(periods, str(reason)) from None
        if clock is not None or numbers.dtype.kind == "m":
            raise self._refusal(periods, 'dates take a frequency, such as "Y" or "5Y", and durations take none')
        numbers = np.asarray(numbers)
        gaps: Any = np.diff(numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64))
        steps = np.rint(gaps / self.length)
        is_whole = (gaps == np.rint(gaps)).all() and self.length.is_integer() if self.frequency is None else True
        if (is_off := (np.abs(gaps - steps * self.length) > _SLACK * self.length * (not is_whole)) | (steps < 1)).any():
            first, second = (label_text(periods, int(is_off.argmax()) + j) for j in (0, 1))
            raise self._refusal(periods, f"{first} and {second} are not a whole number of such steps apart")
        return np.append(0, steps.astype(np.int64).cumsum())[: len(periods)]

    def _refusal(self, periods: pd.Index, reason: str) -> ValueError:
        return ValueError(
            f"time_step={self.given!r} does not suit the time column {column_name(periods, 'time')!r}: {reason}"
        )


def in_steps(labels: Labels, step: TimeStep | None) -> Labels:
    """Time labels as periods, in order."""
    return (labels if step is None else step.taken(labels)).in_time_order()


def coded_dates(periods: pd.Index) -> list[str]:
    """A warning, if numbers in order seem to be dates whose differences mislead."""
    try:
        numbers = read_times(periods)[0].to_numpy()
    except NoDistance:
        return []
    if isinstance(periods, pd.PeriodIndex) or numbers.dtype.kind not in "iuf" or len(numbers) < 2:
        return []
    for code, place, (low, high), conversion in _CODES:
        years, rest = np.divmod(numbers.astype(np.float64), place)
        fits = (years >= 1800) & (years < 2200) & (rest >= low) & (rest <= high) & (rest % 1 == 0)
        if code == "yyyymmdd":
            fits, years = fits & (rest % 100 >= 1) & (rest % 100 <= 31), numbers // 100
        if fits.all() and years[0] != years[-1]:
            at, name = int(np.argmax(years != years[0])), column_name(periods, "time")
            return [
                f"the labels in {name!r} look like coded dates ({code}), but their differences count as distances in "
                f"time, so {label_text(periods, at)} is {numbers[at] - numbers[at - 1]:.0f} periods after "
                f"{label_text(periods, at - 1)}; convert them with {conversion.format(f'data[{name!r}].astype(int)')}, "
                "or pass time_step=1 if they are plain numbers"
            ]
    return []


def spacing(positions: Positions) -> int:
    """The greatest common divisor of the gaps; or the shortest, where they are as long as months counted in days."""
    gaps = np.diff(positions)
    return 1 if not len(gaps) else int(gaps.min() if gaps.min() >= SHORTEST_MONTH else np.gcd.reduce(gaps))


def spaced_waves(periods: pd.Index, positions: Positions, consequence: str, reach: float) -> list[str]:
    """A warning, if the gaps between periods are all multiples of one, or all longer than `reach`."""
    gaps = np.diff(positions)
    gap = int(gaps.min()) if len(gaps) and gaps.min() > reach else spacing(positions)
    if gap == 1 or coded_dates(periods):
        return []
    if read_times(periods)[1] is not None:
        advice = 'pass time_step, such as "2Y" or "5Y"'
    elif (positions % gap).any():
        advice = "renumber them, or convert them with pandas.to_datetime and give time_step"
    else:
        advice = f"pass time_step={gap}"
    return [
        f"the periods in {column_name(periods, 'time')!r} are at least {gap:,} steps apart, so {consequence}; "
        f"to count in waves, {advice}"
    ]
