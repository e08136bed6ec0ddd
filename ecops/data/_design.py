"""A formula and a data frame to the arrays and the panel that estimators take."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask, Partition
from ecops.data import _frames as frames
from ecops.data._recipe import Losses, Recipe, Rows, warn_of_data
from ecops.operators import Selector
from ecops.panel import Labels, Panel, StepLength, positions, row_name


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The data of a model as arrays, on the rows that are complete, in the caller's order. `design` makes one.

    It shares no memory with the data frame's columns.

    Attributes:
        names: The names of the columns of X.
        panel: The units and periods of the rows; None if no unit was named.
        index: The index labels of the rows.
        dropped_rows: The index labels of the rows that were left out for missing values.
        extra: By name, the matrix of each further formula.
        extra_names: By name, the names of its columns.
        selectors: The dummies of the units, the periods and each of `groups`, by the name of the column. The first two
            are also under `"unit"` and `"time"`.
        levels: Under the same names, the labels of their columns.
        weights: The column that `weights` names, or None.
    """

    names: list[str]
    panel: Panel | None
    index: pd.Index
    dropped_rows: pd.Index
    extra: dict[str, Array]
    extra_names: dict[str, list[str]]
    _H: Array
    _response: list[str]
    _intercept: int | None
    _labels: dict[Hashable, Labels]
    _numbers: dict[Hashable, Array]
    _recipe: Recipe
    _rounding: Array | None
    _kept: Mask | None
    _losses: Losses
    weights: Array | None = None

    @cached_property
    def levels(self) -> dict[Hashable, pd.Index]:
        return {name: self._labels[column].levels.copy() for name, column in self._effects().items()}

    @cached_property
    def selectors(self) -> dict[Hashable, Selector]:
        panel, by_column = self.panel, {column: Selector._of(self._partition(column)) for column in self._labels}
        if panel is not None:
            by_column[self._recipe.unit] = panel.unit_selector
            by_column |= {} if self._recipe.time is None else {self._recipe.time: panel.time_selector}
        return {name: by_column[column] for name, column in self._effects().items()}

    def _effects(self) -> dict[Hashable, Hashable]:
        roles = {"unit": self._recipe.unit, "time": self._recipe.time}
        return {name: column for name, column in roles.items() if column is not None} | {c: c for c in self._labels}

    @property
    def X(self) -> Array:
        """The regressors, n × k."""
        return self._H[:, : len(self.names)]

    @property
    def y(self) -> Array:
        """The response, of length n."""
        return self._H[:, len(self.names) :] if self._recipe.many_responses else self._H[:, -1]

    @property
    def _factors(self) -> list[tuple[str, ...]]:
        return [self._recipe.products[name] for name in self.names]

    def _partition(self, column: Hashable) -> Partition:
        """The rows, grouped by one of the label columns."""
        codes, levels = self._labels[column]
        return Partition(codes, len(levels))

    def _with_all_periods(self) -> Panel:
        """The panel, with the periods of dropped rows too: with dates, they show how long a period is."""
        panel, periods = self.panel, self._recipe.periods
        assert panel is not None and periods is not None
        if len(periods) == panel.n_periods:
            return panel
        return Panel._of(panel._unit, panel._time_labels().among(periods), panel._step)

    def _on(self, rows: Mask, H: Array, extra: dict[str, Array]) -> "Design":
        """Other columns, which take the labels of some rows."""
        labels = {name: column.on(rows) for name, column in self._labels.items()}
        recipe, numbers = self._recipe, {name: column[rows] for name, column in self._numbers.items()}
        panel = Panel._of(labels[recipe.unit], labels[recipe.time], recipe.step)
        return replace(self, panel=panel, index=self.index[rows], extra=extra, _H=H, _labels=labels, _numbers=numbers)

    def __repr__(self) -> str:
        rows = f"{len(self.index):,} rows" if self.panel is None else repr(self.panel)
        return (
            f"Design({self._recipe.formula!r}, {len(self.names)} columns, {rows}, {len(self.dropped_rows):,} dropped)"
        )


def design(
    formula: str,
    data: Any,
    unit: Hashable = None,
    time: Hashable = None,
    extra: Mapping[str, str] | None = None,
    groups: Sequence[Hashable] | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Design:
    """Turn a formula and a data frame into y, X and a `Panel`, as the built-in models do.

    A row with a missing value in anything that the model reads is left out, with a warning. `lag(x, k=1)`, `lead`
    and `diff` work within units, by distance in time, before that; other transforms, such as `center(x)`, see
    only the rows that remain. The cost is O(nk), with one copy of the data.

    Args:
        formula: A formulaic formula with one response. It may use the caller's functions and variables.
        data: A pandas or polars frame, or an Arrow table.
        unit: The column or index level that holds the units.
        time: The one that holds the periods. Both default to the levels of a two-level index.
        extra: By name, further formulas to evaluate on the same rows, such as `{"instruments": "~ z1 + z2"}`.
            They have no response, and have an intercept unless they start with `0 +`.
        groups: Further columns of labels, for `selectors` and `levels`. A unit may then have several rows in a period.
        weights: A column of weights, handed on as `weights`; y and X are not multiplied by it. A zero drops its row.
        time_step: The length of one period, as for `Panel`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": list("aabb"), "year": [1, 2, 1, 2], "y": [1, 2, 4, 8], "x": [3, 5, 7, 9]})
        >>> d = ecops.design("y ~ x + I(x**2)", data, unit="firm", time="year")
        >>> d.names
        ['Intercept', 'x', 'I(x ** 2)']
        >>> d.X[1].tolist(), d.panel.is_balanced
        ([1.0, 5.0, 25.0], True)
    """
    labels, numbers = checked_groups(groups), [] if weights is None else [weights]
    options = {"time_step": time_step, "extra": extra, "labels": labels, "numbers": numbers, "repeats": bool(labels)}
    built = build_design(formula, data, unit, time, **options)
    return built if weights is None else replace(built, weights=np.array(checked_weights(built, weights)))


def checked_groups(groups: Any) -> list[Hashable]:
    if not isinstance(groups, Iterable | None) or isinstance(groups, pd.Series | pd.DataFrame):
        raise TypeError(f'groups must be a list of column names, such as ["region"], not {groups!r:.80}')
    return [] if groups is None else [groups] if isinstance(groups, str) else list(groups)


def checked_weights(part: Design, weights: Hashable) -> Array:
    values = part._numbers[weights]
    if (values <= 0).any():
        row = int((values <= 0).argmax())
        raise ValueError(
            f"the weights in {weights!r} must not be negative, but row {row_name(part.index, row)} has {values[row]}"
        )
    return values


def build_design(formula: str, data: Any, unit: Hashable, time: Hashable, **options: Any) -> Design:
    """`design`, with the `options` of `Recipe.of`, which only the models ask for."""
    frame = frames.as_frame(data)
    recipe = Recipe.of(formula, frame, unit, time, **options)
    if len(frame) == 0:
        raise ValueError("the data has no rows")
    rows = Rows(recipe, frame, recipe.sides())
    rows.losses.require_rows(recipe.time)
    result = assemble(recipe, rows, rows.rounded)
    warn_of_data(rows.all_levels, result._recipe, rows.losses)
    return result


def assemble(recipe: Recipe, rows: Rows, rounded: Callable[[], Mapping[str, Mapping[str, float]]]) -> Design:
    """The design of the complete rows of a frame, or of a partition. `rounded` is `Rows.rounded` of the whole frame."""
    panel = _panel(recipe, rows)
    Y = rows.block(recipe.response(), response=True)
    if len(Y.names) != 1 and not recipe.many_responses:
        raise ValueError(
            f"the formula has {len(Y.names)} responses ({', '.join(Y.names)}), and this takes one; "
            "write I(y1 + y2) for their sum, or use multivariate or sur for a system"
        )
    blocks = {key: rows.block(terms) for key, terms in recipe.regressors().items()}
    X, extra = blocks[None], {name: block for name, block in blocks.items() if name is not None}
    H = np.empty((len(rows.index), len(X.names) + len(Y.names)), order="F")
    Y.write(rows.index, H[:, len(X.names) :])
    X.write(rows.index, H[:, : len(X.names)])
    return Design(
        names=X.names,
        panel=panel,
        index=rows.index,
        dropped_rows=rows.dropped(),
        extra={name: block.write(rows.index) for name, block in extra.items()},
        extra_names={name: block.names for name, block in extra.items()},
        _H=H,
        _response=Y.names,
        _intercept=X.intercept,
        _labels=rows.labels,
        _numbers={name: rows.numbers(name) for name in recipe.numbers},
        _rounding=X.rounding(rounded()),
        _recipe=rows.recipe(blocks),
        _kept=rows.kept,
        _losses=rows.losses,
    )


def _panel(recipe: Recipe, rows: Rows) -> Panel | None:
    if recipe.unit is None:
        if recipe.step is not None:
            positions(rows.labels[recipe.time].levels, recipe.step)  # a step that does not fit is refused at once
        return None
    panel = Panel._of(rows.labels[recipe.unit], None if recipe.time is None else rows.labels[recipe.time], recipe.step)
    if not recipe.repeats:
        panel._refuse_repeats(rows.index)
    return panel
