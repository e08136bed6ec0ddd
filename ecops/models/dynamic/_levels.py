"""The levels of a dynamic model, with its constant and its period effects before the formula's terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers
from ecops._warnings import DataWarning, warn
from ecops.data import Design, Sample


class Levels(Sample):
    """In that order, a term that the period effects absorb is the one to be dropped.

    Attributes:
        terms: The positions of the formula's terms in the design.
        n_added: The number of columns before them.
    """

    def __init__(self, design: Design, has_periods: bool, is_system: bool) -> None:
        time = design._recipe.time
        codes, periods = design._labels[time]
        self.terms = [j for j in range(len(design.names)) if j != design._intercept]
        self._constant = [design._intercept] if is_system and design._intercept is not None else []
        self._periods = np.arange(int(bool(self._constant) or not is_system), len(periods) * has_periods)
        self._has_periods, self.n_added = has_periods, len(self._constant) + len(self._periods)
        mark = "T." * (len(self._periods) < len(periods))
        names = [*["Intercept"] * len(self._constant), *(f"C({time})[{mark}{periods[t]}]" for t in self._periods)]
        rounding = design._rounding
        super().__init__(
            replace(
                design,
                _H=self._columns(design._H, codes, [-1]),
                names=[*names, *(design.names[j] for j in self.terms)],
                _intercept=0 if self._constant else None,
                _rounding=None if rounding is None else np.pad(rounding[:, self.terms], ((0, 0), (self.n_added, 0))),
            )
        )

    def _columns(self, X: Array, codes: Integers, more: list[int]) -> Array:
        return np.hstack([X[:, self._constant], codes[:, None] == self._periods, X[:, self.terms + more]])

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        X, extra, index, frame = super().regressors(new_data)
        time = self.recipe.time
        codes = self.recipe.codes(frame, time, self.levels(time)) if self._has_periods else np.zeros(len(X), np.intp)
        if n_unseen := int(((codes < 0) & np.isfinite(X).all(axis=1)).sum()):
            warn(
                f"{n_unseen:,} rows have a {time!r} that the fit has not seen, so they have no effect and give NaN",
                DataWarning,
            )
        return np.where(codes[:, None] < 0, np.nan, self._columns(X, codes, [])), extra, index, frame
