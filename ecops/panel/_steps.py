"""The length of one period, as `time_step` gives it."""

from __future__ import annotations

import re
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array
from ecops.panel._calendar import NoDistance, Positions, read_times
from ecops.panel._labels import Labels, column_name, factorize, label_text

# Fractional years are often stored with few decimals, so a gap may miss a multiple of the step by this share of it.
_SLACK = 0.02

StepLength = float | str | timedelta | None


class TimeStep(NamedTuple):
    """`length` is in the labels' own units, in periods of the `frequency` to which dates are taken, or a duration."""

    given: Any
    length: Any
    frequency: Any = None

    @classmethod
    def of(cls, given: Any, has_time: bool) -> TimeStep | None:
        if given is None:
            return None
        if not has_time:
            raise ValueError("time_step needs the period of each row; pass time=")
        if isinstance(given, timedelta | np.timedelta64) and pd.Timedelta(given) > pd.Timedelta(0):
            return cls(given, pd.Timedelta(given))
        if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
            return cls(given, float(given))
        try:
            # pandas names a month "M" as a period, and "ME" or "MS" as the frequency of dates.
            frequency = pd.PeriodDtype(re.sub(r"(?<=[MQY])(E|S$)", "", getattr(given, "freqstr", given))).freq
        except (TypeError, ValueError):
            frequency = None
        if frequency is None or frequency.n < 1:
            raise ValueError(
                f'time_step must be a positive number, or a frequency such as "M", "Q", "Y" or "W", or a Timedelta, '
                f"not {given!r}"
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

    def _in_numbers(self, periods: pd.Index) -> tuple[Any, float]:
        """The periods and the step, as numbers in one unit."""
        try:
            numbers, clock = (periods.asi8, None) if isinstance(periods, pd.PeriodIndex) else read_times(periods)
        except NoDistance as reason:
            raise self._refusal(periods, str(reason)) from None
        length, is_duration = self.length, isinstance(self.length, pd.Timedelta)
        if is_duration != (clock is not None or numbers.dtype.kind == "m"):
            raise self._refusal(periods, 'dates take a frequency, such as "5Y", or a Timedelta, and numbers a number')
        if is_duration:  # days go by the clock, which knows no daylight saving
            times = clock if clock is not None and not length % pd.Timedelta(days=1) else numbers
            numbers, length = (times - times.min()) / length, 1.0
        return np.asarray(numbers), length

    def elapsed(self, periods: pd.Index) -> Array:
        """For periods in order, the steps from the first to each, whole or not."""
        numbers, length = self._in_numbers(periods)
        return np.subtract(numbers, numbers[:1], dtype=np.float64 if numbers.dtype.kind == "f" else np.int64) / length

    def positions(self, periods: pd.Index) -> Positions:
        """For periods in order, the whole number of steps from the first to each."""
        numbers, length = self._in_numbers(periods)
        gaps: Any = np.diff(numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64))
        steps, is_whole = np.rint(gaps / length), (gaps == np.rint(gaps)).all() and float(length).is_integer()
        if (is_off := (np.abs(gaps - steps * length) > _SLACK * length * (not is_whole)) | (steps < 1)).any():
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
