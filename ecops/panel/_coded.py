"""Whole numbers that spell dates, such as 200112 and 200201, whose differences are no distances in time."""

import numpy as np
import pandas as pd

from ecops._numerics import Integers

_SHORTEST_MONTH = 28
# From the last quarter of a year to the first of the next, yyyyq jumps by 7 steps; yyyymmdd by 3, every fourth week.
_CARRY = 3
_FORMATS = ["%y%m", "%Y%m", "%y%m%d", "%Y%j", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M"]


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
