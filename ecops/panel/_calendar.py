"""Order and distance in time, read from the labels of the periods.

Whole numbers that spell dates, such as 200112 and 200201, are refused, since their differences are no distances.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecops._numerics import Array, Integers, tolerances
from ecops.panel._lookup import for_lookup

Positions = NDArray[np.int64]

_ISO_DATE = r"\d{4}(-\d\d|[-/.]\d\d?[-/.]\d\d?([T ].+)?)"
_DAY_OR_MONTH_FIRST = r"\d\d?[-/. ]\d\d?[-/. ]\d{2,4}([T ].+)?"
_UTC_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_PARTS_OF_A_YEAR = {r"^(\d{4})[- ]?[Qq]([1-4])$": 4, r"^(\d{4})[- ]?[Mm](0?[1-9]|1[0-2])$": 12}
_SHORTEST_MONTH = 28
# From the last quarter of a year to the first of the next, yyyyq jumps by 7 steps; yyyymmdd by 3, every fourth week.
_CARRY = 3
_FORMATS = ["%y%m", "%Y%m", "%y%m%d", "%Y%j", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M"]


class NoDistance(ValueError):
    """The labels do not say how far apart the periods are. The message is the reason."""


def chronological_order(periods: pd.Index) -> Integers | None:
    """The order in time of the labels, or None if they are neither numbers nor dates."""
    try:
        instants, _ = read_times(periods)
    except NoDistance:
        return None
    return np.argsort(instants.to_numpy(), kind="stable")


def positions(periods: pd.Index) -> Positions:
    """For periods in order, the whole number of steps from the first to each."""
    if len(periods) == 0:
        return np.zeros(0, dtype=np.int64)
    instants, clock = read_times(periods)
    if not for_lookup(instants).is_unique:
        first, second = periods[instants == instants[instants.duplicated()][0]].tolist()[:2]
        raise NoDistance(f"{first!r} and {second!r} are the same time")
    if clock is not None:
        return _date_positions(instants, clock)
    if instants.dtype.kind == "m":
        return _regular_steps(instants.asi8)
    numbers = instants.to_numpy()
    distances = _number_positions(numbers)
    is_whole = not isinstance(periods, pd.PeriodIndex) and abs(float(numbers[0])) < 2**62 and numbers[0] % 1 == 0
    if is_whole and (at := false_gap(whole := distances + int(numbers[0]))):
        column = f"data[{periods.name or 'time'!r}].astype(int)"
        raise NoDistance(
            f"its labels look like coded dates, and as numbers {whole[at]} is {whole[at] - whole[at - 1]:,} periods "
            f"after {whole[at - 1]}; convert them with {conversion(whole, column)}, or pass time_step=1 if they are "
            "plain numbers"
        )
    return distances


def elapsed(periods: pd.Index) -> Array:
    """For periods in order, the time from the first to each. Dates and durations count in days."""
    instants, clock = read_times(periods)
    if clock is not None and clock.is_normalized:  # whole days know no daylight saving
        instants = clock
    distances = instants - instants[0]
    return np.array(distances / pd.Timedelta(days=1) if distances.dtype.kind == "m" else distances, dtype=np.float64)


def read_times(periods: pd.Index) -> tuple[pd.Index, pd.DatetimeIndex | None]:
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
    advice = ""
    if re.fullmatch(_DAY_OR_MONTH_FIRST, odd):
        advice = " (convert them by pandas.to_datetime, with dayfirst=True if the day comes before the month)"
    raise NoDistance(f"its labels, such as {odd!r}, are not all numbers or all dates written as year-month-day{advice}")


def _number_positions(numbers: NDArray[Any]) -> Positions:
    if not float(numbers[-1]) - float(numbers[0]) < 2.0**61:
        raise NoDistance(f"{numbers[0]} and {numbers[-1]} are too far apart")
    if numbers.dtype.kind != "f":
        whole = numbers.astype(np.int64) if numbers.dtype.itemsize < 8 else numbers
        return (whole - whole[0]).astype(np.int64)
    steps = np.diff(numbers.astype(np.float64))
    rounded = np.rint(steps)
    if (fractional := (np.abs(steps - rounded) > tolerances.HALF_DIGITS / 10) | (rounded == 0)).any():
        at = fractional.argmax()
        raise NoDistance(f"{numbers[at]} and {numbers[at + 1]} are not a whole number apart; give time_step")
    return np.append(0, rounded.astype(np.int64).cumsum())


def _date_positions(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> Positions:
    """Dates by the calendar, which knows no daylight saving; times of day by the time that has passed."""
    days = clock.to_numpy().astype("datetime64[D]")
    if not (np.diff(days.astype(np.int64)) > 0).all():
        return _regular_steps(instants.asi8)
    months = days.astype("datetime64[M]")
    if _same_place_in_month(days, months):
        elapsed = (months - months[0]).astype(np.int64)
        # The step is at most a year, so that dates two years apart have a gap between them, as the years would.
        return elapsed // np.gcd.reduce(np.append(elapsed, 12))
    elapsed = (days - days[0]).astype(np.int64)
    # East of Greenwich, the midnights of Monday to Friday fall on Sunday to Thursday in UTC.
    for weekdays in (days, days + np.timedelta64(int(not clock.is_normalized), "D")):
        if np.is_busday(weekdays).all() and (np.diff(elapsed) == 1).any():
            return _regular_steps(np.busday_count(weekdays[0], weekdays))
    return _regular_steps(elapsed)


def _same_place_in_month(days: NDArray[Any], months: NDArray[Any]) -> bool:
    """Whether all are one day of the month (or the last, where it is shorter), or its first or last weekday."""
    first, last = (
        months.astype(days.dtype),
        (months + np.timedelta64(1, "M")).astype(days.dtype) - np.timedelta64(1, "D"),
    )
    places = (
        np.minimum(first + (days - first).max(), last),
        np.busday_offset(first, 0, roll="forward"),
        np.busday_offset(last, 0, roll="backward"),
    )
    return any(np.array_equal(days, place) for place in places)


def _regular_steps(ticks: NDArray[Any]) -> Positions:
    """Ticks are regular if at least half of the steps are the shortest, and the others are multiples of it."""
    if len(ticks) == 1:
        return np.zeros(1, dtype=np.int64)
    steps = np.diff(ticks)
    step = steps.min()
    if (steps % step).any() or 2 * np.count_nonzero(steps == step) < len(steps):
        raise NoDistance(
            'its dates are irregular; say which period each stands for, with time_step="Y", "Q", "M" or "W"'
        )
    return ((ticks - ticks[0]) // step).astype(np.int64)


def false_gap(numbers: Integers) -> int | None:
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


def conversion(numbers: Integers, column: str) -> str:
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
