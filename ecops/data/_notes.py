"""What reading the data has to tell the caller: rows that were left out, and labels that look wrong."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from ecops.data.formula import SHIFTS
from ecops.panel import doubts, label_text

_SHIFTS = tuple(f"{function}(" for function in SHIFTS)


@dataclass(frozen=True)
class Losses:
    """How many rows were read and dropped, and by name how many values were missing. Those of several parts add.

    Without `has_holes`, rows were lost only where a lag reaches beyond a series or, for `n_gaps`, into a gap.
    """

    n_rows: int
    n_dropped: int
    missing: Mapping[Hashable, int]
    has_holes: bool
    n_gaps: int

    def __add__(self, other: Losses) -> Losses:
        return Losses(
            self.n_rows + other.n_rows,
            self.n_dropped + other.n_dropped,
            Counter(self.missing) + Counter(other.missing),
            self.has_holes or other.has_holes,
            self.n_gaps + other.n_gaps,
        )

    @property
    def are_unexpected(self) -> bool:
        """Whether more was lost than a formula with lags implies."""
        return self.has_holes or 3 * self.n_gaps > self.n_rows

    def causes(self, time: Hashable) -> str:
        """Where values are missing, and how many."""
        causes = ", ".join(f"{name!r} ({count:,})" for name, count in self.missing.items())
        if any(str(name).startswith(_SHIFTS) and n == self.n_rows for name, n in self.missing.items()):
            causes += f" (lags go by distance in {time!r}, in steps of 1 unless time_step says otherwise)"
        return causes

    def of_shifts(self) -> str:
        """The lags, leads and differences that are missing, and how often."""
        return ", ".join(f"{name} ({n:,})" for name, n in self.missing.items() if str(name).startswith(_SHIFTS))

    def require_rows(self, time: Hashable) -> None:
        if self.n_dropped == self.n_rows:
            raise ValueError(
                f"no rows are left: each of the {self.n_rows:,} has a missing value, in {self.causes(time)}"
            )


def data_notes(
    labels: Mapping[Hashable, pd.Index], categories: Mapping[str, pd.Index], losses: Losses, time: Hashable
) -> list[str]:
    """The warnings that the levels of some label columns and factors, and the losses, call for."""
    levels = dict(labels)
    levels.update(categories.items())
    notes = [doubt for name, found in levels.items() for doubt in doubts(found, name)]
    notes += [
        f"{text} has one category only, {label_text(found, 0)}, so it has no effect to estimate"
        for text, found in categories.items()
        if len(found) == 1
    ]
    notes += [
        f"{text} is categorical, but {count} of its {len(found)} categories are numbers, as when only some values of "
        f"a Stata variable have labels, and each gets a dummy; read it with convert_categoricals=False, or write "
        f"C({text}) if dummies are meant"
        for text, found in categories.items()
        if not text.startswith("C(") and (count := _partly_numbers(found))
    ]
    if losses.n_dropped and losses.are_unexpected:
        notes.append(
            f"dropped {losses.n_dropped:,} of {losses.n_rows:,} rows for missing values in {losses.causes(time)}; "
            "they are listed in dropped_rows"
        )
    return notes


def _partly_numbers(levels: pd.Index) -> int:
    """How many categories are numbers, if most but not all are. Classes like "0", "1", "2+" are few, and all text."""
    if levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return 0
    count = int(pd.to_numeric(levels.astype(object).map(str), errors="coerce").notna().sum())
    least = 0.5 * len(levels) if levels.inferred_type != "string" else max(0.8 * len(levels), 10)
    return count if least <= count < len(levels) else 0
