"""A sample of differences over time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, lengths_of, tolerances
from ecops._warnings import DataWarning, warn
from ecops.data._sample import Sample


def without_rounding(transformed: Array, lengths: Array) -> Array:
    """Zero for each column of which a transformation has left only rounding, which must not pass for variation."""
    transformed[:, lengths_of(transformed) < tolerances.CANCELLED * lengths] = 0.0
    return transformed


class Differenced(Sample):
    """Each difference has the labels of its later row; with `forward`, each forward deviation has those of its own.

    Attributes:
        F: The transformation.
        rows: The rows of the levels whose labels are taken.
    """

    def __init__(self, levels: Sample, has_trend: bool, forward: bool = False) -> None:
        design = levels.whole("differences")
        panel, self._levels = design._with_all_periods(), levels
        self._trend = levels.intercept if has_trend else None
        if forward:
            last = np.zeros(panel.n_units, dtype=np.int32)
            np.maximum.at(last, panel.unit_codes, panel.time_codes)
            self.F, self.rows = panel.forward_deviations(), panel.time_codes < last[panel.unit_codes]
        else:
            self.F, self.rows = panel.diff(), panel.has_lag()
        if not self.rows.any():
            raise ValueError(
                "no unit has complete rows in two adjacent periods, so there are no differences. Periods are as far "
                f"apart as the labels in {design._recipe.time!r}, unless time_step is given"
            )
        H, extra = self._of(design._H), {name: self._of(own) for name, own in design.extra.items()}
        rounding = design._rounding
        if rounding is not None:  # a difference keeps the rounding of its levels
            before, after = lengths_of(design.X), lengths_of(H[:, :-1])
            rounding = rounding * np.divide(before, after, out=np.ones(len(after)), where=after > 0)
        super().__init__(replace(design._on(self.rows, H, extra), _rounding=rounding))

    def _of(self, columns: Array) -> Array:
        found = without_rounding(self.F @ columns, lengths_of(columns))
        if self._trend is not None:
            found[:, self._trend] = 1.0
        return found

    def drop_isolated_rows(self, warns: bool = True) -> None:
        """List those that are in no difference as dropped."""
        index = self._levels.whole("differences").index
        lost = index[~(self.rows | (self.F.T @ np.ones(self.n_obs) != 0))]
        if len(lost) and warns:
            warn(
                f"dropped {len(lost):,} of {len(index):,} rows that have no row in an adjacent period, and so enter no "
                "difference; they are listed in dropped_rows",
                DataWarning,
            )
        if len(lost):
            self._design = replace(self._design, dropped_rows=self._design.dropped_rows.append(lost))
            self.n_dropped += len(lost)

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        """Differences, which are NaN in a row with no earlier one."""
        X, extra, index, frame = self._levels.regressors(new_data)
        earlier = self.recipe.earlier_rows(frame)
        if n_lacking := np.count_nonzero((earlier < 0) & np.isfinite(X).all(axis=1)):
            warn(
                f"the prediction is a difference, and is NaN in {n_lacking:,} rows that lack the period before; the "
                "new data must hold that period too",
                DataWarning,
            )
        X = X - X[earlier]
        if self._trend is not None:
            X[:, self._trend] = 1.0
        return np.where(earlier[:, None] < 0, np.nan, X), extra, index, frame
