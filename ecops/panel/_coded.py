"""Whole numbers that spell dates, such as 200112 and 200201, whose differences are no distances in time."""

import numpy as np
import pandas as pd

from ecops._numerics import Integers

# In days. A number below the second is a year or a wave, unless it ends in a month.
_SHORTEST_MONTH, _LONG_NUMBER = 28, 10_000
# From the last quarter of a year to the first of the next, yyyyq jumps by this many steps. Other codes jump more.
_CARRY = 7
_FORMATS = {4: "%y%m", 6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H"}


def false_gap(numbers: Integers) -> int | None:
    """Among ascending labels, the position of one that a code may have put too far after the one before.

    A code's last digits keep to the lower half of their range, and then carry with a jump. Days that stand for months
    or years have long gaps, which no one step divides.
    """
    gaps = np.diff(numbers)
    if len(gaps) < 2 or numbers[0] < 0:
        return None
    for base in 10 ** np.arange(1, 7):
        front, last = np.divmod(numbers, base)
        carries = np.diff(front) > 0
        fits = (
            (last <= 0.53 * base).all()
            if numbers[0] >= _LONG_NUMBER
            else base == 100 and ((last > 0) & (last <= 12)).all()
        )
        if fits and 0 < carries.sum() < len(gaps) and gaps[carries].min() >= _CARRY * gaps[~carries].min():
            return int(carries.argmax()) + 1
    if numbers[0] >= _LONG_NUMBER and gaps.min() >= _SHORTEST_MONTH * np.gcd.reduce(gaps):
        return int(gaps.argmax()) + 1
    return None


def conversion(numbers: Integers, column: str) -> str:
    """The pandas code that makes dates of them, by the likeliest reading."""
    digits = max(len(str(numbers[-1])), 4)
    text, padded = pd.Index(numbers.astype(str)).str.zfill(digits), f"{column}.astype(str).str.zfill({digits})"
    if digits == 5 and numbers[0] >= 18_000 and numbers[-1] < 22_000 and np.isin(numbers % 10, [1, 2, 3, 4]).all():
        return f"pandas.PeriodIndex.from_fields(year={column} // 10, quarter={column} % 10, freq='Q')"
    if digits in _FORMATS and pd.to_datetime(text, format=_FORMATS[digits], errors="coerce").notna().all():
        return f"pandas.to_datetime({padded}, format={_FORMATS[digits]!r})"
    if digits == 6:
        return f"pandas.to_datetime({padded} + '1', format='%G%V%u')"
    # Stata and SAS count days from 1960, and spreadsheets from the end of 1899.
    unit, origin = ("s", "unix") if digits > 6 else ("D", "1899-12-30" if numbers[0] > 28_000 else "1960-01-01")
    return f"pandas.to_datetime({column}, unit={unit!r}, origin={origin!r})"
