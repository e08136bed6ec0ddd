"""What reading the data has to tell the caller: rows that were left out, and labels that look wrong."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from ecops.panel import doubts, label_text


@dataclass(frozen=True)
class Losses:
    """How many rows were read and dropped, and by name how many values were missing. Those of several parts add."""

    n_rows: int
    n_dropped: int
    missing: Mapping[Hashable, int]

    def __add__(self, other: Losses) -> Losses:
        missing = Counter(self.missing) + Counter(other.missing)
        return Losses(self.n_rows + other.n_rows, self.n_dropped + other.n_dropped, missing)

    def causes(self, time: Hashable) -> str:
        """Where values are missing, and how many."""
        causes = ", ".join(f"{name!r} ({count:,})" for name, count in self.missing.items())
        if any(str(name).startswith(("lag(", "diff(")) and n == self.n_rows for name, n in self.missing.items()):
            causes += f" (lags go by distance in {time!r}, and numbers are as far apart as they differ)"
        return causes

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
    if losses.n_dropped:
        notes.append(
            f"dropped {losses.n_dropped:,} of {losses.n_rows:,} rows for missing values in {losses.causes(time)}; "
            "they are listed in dropped_rows"
        )
    return notes
