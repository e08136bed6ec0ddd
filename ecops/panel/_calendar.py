"""Order and distance in time, read from the labels of the periods, or counted in a given `time_step`.

Whole numbers that spell dates, such as 200112 and 200201, are refused, since their differences are no distances.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecops._numerics import Array, Integers, tolerances
from ecops.panel._labels import Labels, factorize
from ecops.panel._levels import column_name, for_lookup, label_text

StepLength = float | str | timedelta | None

_ISO_DATE = r"\d{4}(-\d\d|[-/.]\d\d?[-/.]\d\d?([T ].+)?)"
_UTC_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_PARTS_OF_A_YEAR = {r"^(\d{4})[- ]?[Qq]([1-4])$": 4, r"^(\d{4})[- ]?[Mm](0?[1-9]|1[0-2])$": 12}
_DAY, _SHORTEST_MONTH = pd.Timedelta(days=1), 28
# Fractional years are often stored with few decimals, so a gap may miss a multiple of the step by this share of it.
_SLACK = 0.02
# From the last quarter of a year to the first of the next, yyyyq jumps by 7 steps; yyyymmdd by 3, every fourth week.
_CARRY = 3
_FORMATS = ["%y%m", "%Y%m", "%y%m%d", "%Y%j", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M"]


class NoDistance(ValueError):
    """The labels do not say how far apart the periods are. The message is the reason."""


class TimeStep(NamedTuple):
    """`length` is in the labels' own units, in periods of the `frequency` to which dates are taken, or a duration."""

    given: Any
    length: Any
    frequency: Any = None

    @classmethod
    def of(cls, given: Any, has_time: bool) -> "TimeStep | None":
        if given is None:
            return None
        if not has_time:
            raise ValueError("time_step needs the period of each row; pass time=")
        if isinstance(given, timedelta | np.timedelta64) and pd.Timedelta(given) > pd.Timedelta(0):
            return cls(given, pd.Timedelta(given))
        if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
            return cls(given, float(given))
        with suppress(TypeError, ValueError):
            # pandas names a month "M" as a period, and "ME" or "MS" as the frequency of dates.
            frequency = pd.PeriodDtype(re.sub(r"(?<=[MQY])(E|S$)", "", getattr(given, "freqstr", given))).freq
            if frequency.n > 0:
                return cls(given, frequency.n, frequency.base)
        raise ValueError(
            f'time_step must be a positive number, or a frequency such as "M" or "W", or a Timedelta, not {given!r}'
        )


def in_time_order(labels: Labels, step: TimeStep | None = None) -> Labels:
    """Time labels as periods, in order. Text that spells numbers or dates is sorted by what it spells.

    If the step is a frequency, each date becomes its `Period`, so that several may become one.
    """
    if step is not None and step.frequency is not None and len(labels.levels):
        codes, periods = factorize(_as_periods(labels.levels, step), labels.levels.name)
        labels = Labels(np.append(codes, np.int32(-1)).take(labels.codes), periods)
    try:
        instants, _ = _read_times(labels.levels)
    except NoDistance:
        return labels
    return labels.in_order(np.argsort(instants.to_numpy(), kind="stable"))


def positions(periods: pd.Index, step: TimeStep | None) -> Integers:
    """For periods in order, the whole number of steps from the first to each."""
    if len(periods) == 0:
        return np.zeros(0, dtype=np.int64)
    advice = ". Lags and serial processes need whole numbers, pandas Periods or regular dates (see pandas.to_datetime)"
    with _explained(periods, step, advice):
        if step is not None:
            numbers, length = _in_numbers(periods, step)
            is_exact = float(length).is_integer() and not (np.diff(numbers) % 1).any()
            return _whole_steps(periods, numbers, length, 0.0 if is_exact else _SLACK)
        instants, clock = _read_times(periods)
        if not for_lookup(instants).is_unique:
            first, second = periods[instants == instants[instants.duplicated()][0]].tolist()[:2]
            raise NoDistance(f"{first!r} and {second!r} are the same time")
        if clock is not None:
            return _date_positions(instants, clock)
        return _regular_steps(instants.asi8) if instants.dtype.kind == "m" else _number_positions(periods, instants)


def elapsed(periods: pd.Index, step: TimeStep | None) -> Array:
    """For periods in order, the time from the first to each: in steps, or else in the labels' units, or in days."""
    with _explained(periods, step):
        if step is not None:
            numbers, length = _in_numbers(periods, step)
        else:
            instants, clock = _read_times(periods)
            # Whole days know no daylight saving.
            numbers = clock if clock is not None and clock.is_normalized else instants
            length = _DAY if numbers.dtype.kind in "mM" else 1
        times = np.array((numbers - numbers.min()) / length if len(numbers) else [], dtype=np.float64)
        if not (np.diff(times) > 0).all():
            raise NoDistance("two of its labels are the same time")
    return times


@contextmanager
def _explained(periods: pd.Index, step: TimeStep | None, advice: str = "") -> Iterator[None]:
    """Turn the reason of a `NoDistance` into an error that names the column, and the step if one was given."""
    try:
        yield
    except NoDistance as reason:
        column = f"the time column {column_name(periods, 'time')!r}"
        if step is not None:
            raise ValueError(f"time_step={step.given!r} does not suit {column}: {reason}") from None
        raise ValueError(f"{column} gives no distance between periods: {reason}{advice}") from None


def _as_periods(levels: pd.Index, step: TimeStep) -> pd.PeriodIndex:
    if isinstance(levels, pd.PeriodIndex):
        return levels.asfreq(step.frequency)
    with _explained(levels, step):
        if (clock := _read_times(levels)[1]) is None:
            raise NoDistance("a frequency needs dates, and other labels take a number")
    return clock.to_period(step.frequency).rename(levels.name)


def _in_numbers(periods: pd.Index, step: TimeStep) -> tuple[NDArray[Any], float]:
    """The periods and the step, as numbers in one unit."""
    times, clock = (periods.asi8, None) if isinstance(periods, pd.PeriodIndex) else _read_times(periods)
    if isinstance(step.length, pd.Timedelta) != (times.dtype.kind in "mM"):
        raise NoDistance('dates take a frequency, such as "5Y", or a Timedelta, and numbers a number')
    if times.dtype.kind not in "mM":
        return _widened(times), step.length
    if clock is not None and not step.length % _DAY:  # days go by the clock, which knows no daylight saving
        times = clock
    return np.asarray((times - times.min()) / step.length), 1.0


def _widened(numbers: pd.Index) -> NDArray[Any]:
    """In a type in which their differences are exact."""
    return np.asarray(numbers).astype(np.float64 if numbers.dtype.kind == "f" else np.int64)


def _read_times(periods: pd.Index) -> tuple[pd.Index, pd.DatetimeIndex | None]:
    """The labels as numbers, durations or instants; and, for instants, what the local clock showed."""
    if isinstance(periods, pd.PeriodIndex):
        ordinals, step = periods.asi8, periods.freq.n
        return pd.Index(ordinals if (np.diff(ordinals) % step).any() else ordinals // step), None
    if isinstance(periods, pd.DatetimeIndex):
        return periods if periods.tz is None else periods.tz_convert(None), _clock(periods)
    if periods.dtype.kind in "iufbm":
        return periods, None
    # Date objects, decimals and mixtures of types all spell themselves as text that can be read.
    return _read_text(periods.astype(str).str.strip())


def _clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """In UTC, a British midnight is 23:00 of the day before in summer, and would be taken for that day."""
    clock, hour = dates.tz_localize(None), pd.Timedelta(hours=1)
    is_early = clock + hour == (clock + hour).normalize()
    midnights = clock.where(~is_early, clock + hour)
    return midnights if not is_early.all() and midnights.is_normalized and midnights.is_unique else clock


def _read_text(text: pd.Index) -> tuple[pd.Index, pd.DatetimeIndex | None]:
    numbers = pd.to_numeric(text.astype(object), errors="coerce")
    unread = numbers.isna()
    if not unread.any():
        return numbers, None
    if text.str.fullmatch(_ISO_DATE).all():
        instants = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        unread = instants.isna()
        if not unread.any():
            local = text.str.replace(_UTC_OFFSET, r"\1", regex=True)
            return instants.tz_convert(None), _clock(pd.to_datetime(local, format="ISO8601", utc=True))
    for pattern, per_year in _PARTS_OF_A_YEAR.items():
        if text.str.match(pattern).all():
            year, part = text.str.extract(pattern).astype(int).to_numpy().T
            return pd.Index(year * per_year + part), None
    odd = text[unread & ~text.str.fullmatch(_ISO_DATE)].append(text[unread])[0]
    advice = "to convert other dates, pandas.to_datetime needs dayfirst=True if the day comes before the month"
    raise NoDistance(f"its labels, such as {odd!r}, are not all numbers or all dates as year-month-day ({advice})")


def _whole_steps(periods: pd.Index, numbers: NDArray[Any], length: float, slack: float) -> Integers:
    """A gap may miss a multiple of the step's `length` by the share `slack` of it."""
    gaps = np.diff(numbers)
    steps = np.rint(gaps / length)
    if (is_off := (np.abs(gaps - steps * length) > slack * length) | (steps < 1)).any():
        pair = " and ".join(label_text(periods, int(is_off.argmax()) + j) for j in (0, 1))
        raise NoDistance(f"{pair} are not a whole number of steps apart; give a time_step that divides the gaps")
    return np.append(0, steps.astype(np.int64).cumsum())


def _number_positions(periods: pd.Index, numbers: pd.Index) -> Integers:
    """Numbers step by 1, unless they seem to spell dates."""
    if not float(numbers[-1]) - float(numbers[0]) < 2.0**61:
        raise NoDistance(f"{numbers[0]} and {numbers[-1]} are too far apart")
    wide, slack = _widened(numbers), tolerances.HALF_DIGITS / 10
    distances = _whole_steps(periods, wide, 1, slack) if wide.dtype.kind == "f" else wide - wide[0]
    is_whole = not isinstance(periods, pd.PeriodIndex) and abs(float(numbers[0])) < 2**62 and numbers[0] % 1 == 0
    if is_whole and (at := _false_gap(whole := distances + int(numbers[0]))):
        column = f"data[{periods.name or 'time'!r}].astype(int)"
        raise NoDistance(
            f"its labels look like coded dates, and as numbers {whole[at]} is {whole[at] - whole[at - 1]:,} periods "
            f"after {whole[at - 1]}; convert them with {_conversion(whole, column)}, or pass time_step=1 if they are "
            "plain numbers"
        )
    return distances


def _date_positions(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> Integers:
    """Dates by the calendar, which knows no daylight saving; times of day by the time that has passed."""
    days = clock.to_numpy().astype("datetime64[D]")
    if not (np.diff(days.astype(np.int64)) > 0).all():
        return _regular_steps(instants.asi8)
    months = days.astype("datetime64[M]")
    if _same_place_in_month(days, months):
        passed = (months - months[0]).astype(np.int64)
        # The step is at most a year, so that dates two years apart have a gap between them, as the years would.
        return passed // np.gcd.reduce(np.append(passed, 12))
    passed = (days - days[0]).astype(np.int64)
    # East of Greenwich, the midnights of Monday to Friday fall on Sunday to Thursday in UTC.
    for weekdays in (days, days + np.timedelta64(int(not clock.is_normalized), "D")):
        if np.is_busday(weekdays).all() and (np.diff(passed) == 1).any():
            return _regular_steps(np.busday_count(weekdays[0], weekdays))
    return _regular_steps(passed)


def _same_place_in_month(days: NDArray[Any], months: NDArray[Any]) -> bool:
    """Whether all are one day of the month (or the last, where it is shorter), or its first or last weekday."""
    first = months.astype(days.dtype)
    last = (months + np.timedelta64(1, "M")).astype(days.dtype) - np.timedelta64(1, "D")
    places = (
        np.minimum(first + (days - first).max(), last),
        np.busday_offset(first, 0, roll="forward"),
        np.busday_offset(last, 0, roll="backward"),
    )
    return any(np.array_equal(days, place) for place in places)


def _regular_steps(ticks: NDArray[Any]) -> Integers:
    """Ticks are regular if at least half of the steps are the shortest, and the others are multiples of it."""
    steps = np.diff(ticks)
    step = steps.min(initial=np.iinfo(np.int64).max)  # a single tick has no steps
    if (steps % step).any() or 2 * np.count_nonzero(steps == step) < len(steps):
        raise NoDistance('its dates are irregular; say which period each is in, with time_step="Y", "Q", "M" or "W"')
    return ((ticks - ticks[0]) // step).astype(np.int64)


def _false_gap(numbers: Integers) -> int | None:
    """Among ascending labels, the position of one that a code may have put too far after the one before.

    A code's last digits keep to the lower half of their range, and then carry with a jump. Days that stand for months
    or years have long gaps, which no one step divides.
    """
    gaps = np.diff(numbers)
    if len(gaps) < 2 or numbers[0] < 0:
        return None
    is_plain = numbers[0] < 100 or 1000 <= numbers[0] <= numbers[-1] < 2200  # waves or years, unless they end in months
    for base in [100] if is_plain else 10 ** np.arange(1, 9):
        front, last = np.divmod(numbers, base)
        carries = np.diff(front) > 0
        fits = np.isin(last, range(1, 13)).all() if is_plain else (last <= 0.53 * base).all()
        if fits and 0 < carries.sum() < len(gaps) and gaps[carries].min() >= _CARRY * gaps[~carries].min():
            return int(carries.argmax()) + 1
    if not is_plain and gaps.min() >= _SHORTEST_MONTH * np.gcd.reduce(gaps):
        return int(gaps.argmax()) + 1
    return None


def _conversion(numbers: Integers, column: str) -> str:
    """The pandas code that makes dates of them, by the likeliest reading."""
    digits = max(len(str(numbers[-1])), 4)
    text, padded = pd.Index(numbers.astype(str)).str.zfill(digits), f"{column}.astype(str).str.zfill({digits})"
    if digits <= 5 and np.isin(numbers % 10, [1, 2, 3, 4]).all() and np.diff(numbers).min() < 4:
        return f"pandas.PeriodIndex.from_fields(year={column} // 10, quarter={column} % 10, freq='Q')"
    for form in _FORMATS:
        dates = pd.to_datetime(text, format=form, errors="coerce")
        if (dates.strftime(form) == text).all() and dates.max().year < 2070:
            return f"pandas.to_datetime({padded}, format={form!r})"
    if np.diff(numbers).min() < _SHORTEST_MONTH or digits > 5:
        is_week = digits == 6 and (numbers % 100 <= 53).all()
        return f"pandas.to_datetime({padded} + '1', format='%G%V%u')" if is_week else "pandas.to_datetime"
    # Stata and SAS count days from 1960, and spreadsheets from the end of 1899.
    return f"pandas.to_datetime({column}, unit='D', origin={'1899-12-30' if numbers[0] > 25_000 else '1960-01-01'!r})"
