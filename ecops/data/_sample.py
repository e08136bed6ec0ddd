"""The rows of a model, which the estimators see only as sums over parts."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import pandas as pd

from ecops._numerics import Array
from ecops.data._design import Design
from ecops.estimators import Columns, Regression, gram_of_rows, regress

T = TypeVar("T")


class Sample:
    """A frame in memory, which is one part. A subclass has many parts, each with whole units and all the periods."""

    is_split = False

    def __init__(self, design: Design) -> None:
        self._design = design
        self.names, self.response, self.intercept = design.names, design._response[0], design._intercept
        self.recipe, self.n_obs, self.n_dropped = design._recipe, len(design.index), len(design.dropped_rows)
        self.rounding = design._rounding
        panel = design.panel
        self.is_balanced = panel is not None and panel.is_balanced
        self.n_units = 0 if panel is None else panel.n_units

    def columns(self, but: int | None = None, responses: int = 1) -> Columns:
        """Those that a regression reads first."""
        references = [self.names.index(name) for name in self.recipe.references]
        return Columns.all(len(self.names), but, responses, self.rounding, references)

    def regression(self) -> Regression:
        """Ordinary least squares, of one response or several."""
        H = self.whole("this model")._H
        return regress(gram_of_rows(H), self.columns(responses=H.shape[1] - len(self.names)))

    def total(self, reduce: Callable[[Design], T]) -> T:
        """The sum of `reduce` over the parts."""
        return reduce(self._design)

    def by_row(self, compute: Callable[[Design], Array], name: str) -> pd.Series:
        """A value for each row, under the data's index."""
        return pd.Series(compute(self._design), index=self._design.index, name=name, copy=False)

    def by_unit(self, compute: Callable[[Design], pd.Series]) -> pd.Series:
        """The parts' values for their own units, one after another."""
        return compute(self._design)

    def among(self, by_level: Any, frame: pd.DataFrame) -> Any:
        """A pandas object with the entries of `by_level` for the units of `frame`, and perhaps others."""
        return by_level

    def whole(self, what: str) -> Design:
        """All the rows at once, which `what` needs."""
        return self._design

    def release(self) -> None:
        """Free what was kept only to make the passes of a fit faster."""

    def levels(self, column: Hashable) -> pd.Index:
        """The labels of a column on which all parts agree."""
        return self._design._labels[column].levels

    @property
    def dropped_rows(self) -> pd.Index:
        return self._design.dropped_rows

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        """X, the further columns, the index and the frame of new data."""
        return self.recipe.evaluate(new_data)

    def step_notes(self, step: int) -> list[str]:
        """What a summary says where a process or Driscoll–Kraay steps by more than one period."""
        note = f"One step in time is {step:,} periods of {self.recipe.time!r}, the greatest common divisor of the gaps."
        return [note] * (step > 1)

    @property
    def shape(self) -> dict[str, int]:
        """What a summary says of the panel."""
        shape = {"units": self.n_units} if self.n_units else {}
        return shape if self.recipe.time is None else {**shape, "periods": len(self.levels(self.recipe.time))}
