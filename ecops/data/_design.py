"""A formula and a data frame to the arrays and the panel that estimators take."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask, Partition
from ecops._warnings import DataWarning, warn
from ecops.data import _frames as frames
from ecops.data._recipe import Losses, Recipe, Rows
from ecops.operators import Selector
from ecops.panel import Labels, Panel, StepLength, doubts, label_text, positions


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
        panel, numbers = _panel(self._recipe, labels), {name: column[rows] for name, column in self._numbers.items()}
        return replace(self, panel=panel, index=self.index[rows], extra=extra, _H=H, _labels=labels, _numbers=numbers)

    def __repr__(self) -> str:
        formula, rows = self._recipe.formula, self.panel or f"{len(self.index):,} rows"
        return f"Design({formula!r}, {len(self.names)} columns, {rows}, {len(self.dropped_rows):,} dropped)"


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
    extra = {} if extra is None else extra
    if not isinstance(extra, Mapping) or not all(isinstance(text, str) for pair in extra.items() for text in pair):
        raise TypeError(f"extra must map names to formulas, as in {{'Z': '~ z1 + z2'}}, not {extra!r:.80}")
    options = {"extra": dict(extra), "labels": labels, "numbers": numbers, "repeats": bool(labels)}
    built = build_design(formula, data, unit, time, time_step=time_step, **options)
    return built if weights is None else replace(built, weights=built._numbers[weights].copy())


def checked_groups(groups: Any) -> list[Hashable]:
    if not isinstance(groups, Iterable | None) or isinstance(groups, pd.Series | pd.DataFrame):
        raise TypeError(f'groups must be a list of column names, such as ["region"], not {groups!r:.80}')
    return [] if groups is None else [groups] if isinstance(groups, str) else list(groups)


def build_design(formula: str, data: Any, unit: Hashable, time: Hashable, **options: Any) -> Design:
    """`design`, with the `options` of `Recipe`, which only the models ask for."""
    frame = frames.as_frame(data)
    recipe = Recipe(formula, unit, time, **options).checked(frame)
    rows = Rows(recipe, frame, recipe.sides() if len(frame) else [])
    rows.losses.require_rows(recipe.time)
    result = assemble(rows, rows.rounded())
    warn_of_data(rows.all_levels, result._recipe, rows.losses)
    return result


def assemble(rows: Rows, rounded: Mapping[tuple[str, str], float]) -> Design:
    """The design of the complete rows of a frame, or of a partition. `rounded` is `Rows.rounded` of the whole frame."""
    recipe, index = rows.recipe, rows.index
    if (panel := _panel(recipe, rows.labels)) is not None and not recipe.repeats:
        panel._refuse_repeats(index)
    Y = rows.block(recipe.response())
    if len(Y.names) != 1 and not recipe.many_responses:
        raise ValueError(
            f"the formula has {len(Y.names)} responses ({', '.join(Y.names)}), and this takes one; "
            "write I(y1 + y2) for their sum, or use multivariate or sur for a system"
        )
    blocks = {key: rows.block(terms) for key, terms in recipe.regressors().items()}
    X, extra = blocks[None], {name: block for name, block in blocks.items() if name is not None}
    H = np.empty((len(index), len(X.names) + len(Y.names)), order="F")
    Y.write(H[:, len(X.names) :])
    X.write(H[:, : len(X.names)])
    decided = replace(
        recipe,
        levels={text: factor.labels.levels for text, factor in rows.categories().items()},
        state=rows.state,
        periods=rows.all_levels.get(recipe.time),
        names={key: list(block.names) for key, block in blocks.items()},
        products=dict(zip(X.names, X.factors, strict=True)),
        references=X.references,
    )
    return Design(
        names=X.names,
        panel=panel,
        index=index,
        dropped_rows=rows.frame.index[slice(0) if rows.kept is None else ~rows.kept],
        extra={name: block.write() for name, block in extra.items()},
        extra_names={name: block.names for name, block in extra.items()},
        _H=H,
        _response=Y.names,
        _intercept=X.intercept,
        _labels=rows.labels,
        _numbers=rows.weights(),
        _rounding=X.rounding(rounded),
        _recipe=decided,
        _kept=rows.kept,
        _losses=rows.losses,
    )


def _panel(recipe: Recipe, labels: Mapping[Hashable, Labels]) -> Panel | None:
    if recipe.unit is not None:
        return Panel._of(labels[recipe.unit], labels.get(recipe.time), recipe.step)
    if recipe.step is not None:
        positions(labels[recipe.time].levels, recipe.step)  # a step that does not fit is refused at once
    return None


def warn_of_data(labels: Mapping[Any, pd.Index], recipe: Recipe, losses: Losses) -> None:
    """Give the warnings that the levels of the label columns, those of the recipe's factors and the losses call for."""
    notes = [doubt for name, found in {**labels, **recipe.levels}.items() for doubt in doubts(found, name)]
    for text, found in recipe.levels.items():
        if len(found) == 1:
            notes.append(f"{text} has one category only, {label_text(found, 0)}, so it has no effect to estimate")
        if not text.startswith("C(") and (count := _partly_numbers(found)):
            notes.append(
                f"{text} is categorical, but {count} of its {len(found)} categories are numbers, as when only some "
                "values of a Stata variable have labels, and each gets a dummy; read it with "
                f"convert_categoricals=False, or write C({text}) if dummies are meant"
            )
    if losses.n_dropped and losses.are_unexpected:
        notes.append(
            f"dropped {losses.n_dropped:,} of {losses.n_rows:,} rows for missing values in "
            f"{losses.causes(recipe.time)}; they are listed in dropped_rows"
        )
    for note in notes:
        warn(note, DataWarning)


def _partly_numbers(levels: pd.Index) -> int:
    """How many categories are numbers, if most but not all are. Classes like "0", "1", "2+" are few, and all text."""
    if levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return 0
    count = int(pd.to_numeric(levels.astype(object).map(str), errors="coerce").notna().sum())
    least = 0.5 * len(levels) if levels.inferred_type != "string" else max(0.8 * len(levels), 10)
    return count if least <= count < len(levels) else 0
