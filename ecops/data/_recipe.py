"""How a frame becomes a model's columns, apart from any one frame.

Reading has steps that a frame in several parts can take separately. `Rows` finds the complete rows of a frame
and evaluates the factors on them, with the categories that the recipe has decided or else with those that occur.
`Rows.block` makes the columns, and `assemble` records in the design's recipe what was decided.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers, Mask
from ecops._warnings import DataWarning, warn
from ecops.data import _frames as frames
from ecops.data._columns import Block, Categories, Column, Numbers, any_of, classify
from ecops.data._formulas import INSTRUMENTS, SHIFTS, Bracket, Expression, Terms, bracket_of, parse, uses_all_columns
from ecops.data._scope import Constants, Scope
from ecops.panel import Labels, Panel, TimeStep, combined, factorize, in_time_order, label_text, require_same_type

_SHIFTS = tuple(f"{function}(" for function in SHIFTS)
# X, the further columns by name, the index and the pandas frame of new data.
NewRows = tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]


@dataclass(frozen=True)
class Recipe:
    """A formula, and all that reading data has decided about it. It holds no rows and none of the caller's functions.

    Args:
        formula: The model's formula.
        unit: The name of the unit labels, or None.
        time: The name of the time labels, or None.
        time_step: The length of one period, as the caller gave it.
        extra: Further one-sided formulas, by name.
        labels: Further label columns, for `Design._labels`, which also has the unit and time labels.
        numbers: Columns of weights, for `Design._numbers`. A weight of zero leaves its row out.
        needs: Which of "unit" and "time" the model cannot do without.
        not_in_dot: Columns that a dot in the formula does not stand for, beside the unit and time.
        instruments: Whether the formula may have them. They are then the extra formula `INSTRUMENTS`.
        one_series: Whether rows with no unit are one time series, within which a lag works.
        repeats: Whether a unit may have several rows in one period.
        many_responses: Whether there may be several responses. Then y is a matrix.

    Attributes:
        step: `time_step`, checked.
        bracket: The formula's endogenous terms and instruments.
        dot: The columns that a dot in a formula stands for.
        shadowed: Those of "unit", "time" and "both" that also name a column of the data with other labels.
        levels: The categories of each categorical factor.
        state: What stateful transforms such as `center` have learnt, and what each variable stood for.
        periods: Periods seen before. They set the step of a lag in data with too few dates to show it.
        names: The names of the columns of X (under None) and of each extra formula.
        products: By name, the factors of each column of X.
        references: The columns of X that belong to a named baseline, and so are the first to go if some are collinear.
    """

    formula: str
    unit: Hashable
    time: Hashable
    time_step: Any = None
    extra: Mapping[str, str] = field(default_factory=dict)
    labels: Collection[Hashable] = ()
    numbers: Collection[Hashable] = ()
    needs: Collection[str] = ()
    not_in_dot: Collection[Hashable] = ()
    instruments: bool = False
    one_series: bool = False
    repeats: bool = False
    many_responses: bool = False
    # From the names of the columns:
    step: TimeStep | None = None
    bracket: Bracket | None = None
    dot: tuple[str, ...] = ()
    shadowed: tuple[str, ...] = ()
    # From the rows:
    levels: Mapping[str, pd.Index] = field(default_factory=dict)
    state: dict[Hashable, Any] = field(default_factory=dict)
    periods: pd.Index | None = None
    names: Mapping[str | None, list[str]] = field(default_factory=dict)
    products: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    references: tuple[str, ...] = ()

    def checked(self, frame: pd.DataFrame) -> Recipe:
        """The recipe, with what the names of the frame's columns decide."""
        unit, time, not_in_dot = self.unit, self.time, self.not_in_dot
        for name in (*(part for label in self.labels for part in frames.parts(frame, label)), *self.numbers):
            frames.require(frame, name)
        if self.one_series and time is not None:
            frames.require(frame, time)
        else:
            unit, time = frames.panel_names(frame, unit, time, self.needs)
        if (bracket := bracket_of(self.formula)) is not None:
            if not self.instruments:
                raise ValueError(
                    f"this function takes no instruments, and the formula has {bracket}. They work in pooled, between, "
                    "within, first_difference and random_effects; design takes them as extra="
                )
            not_in_dot = [*not_in_dot, *(name for terms in bracket.terms() for name in terms.variables())]
        columns = frame.columns if any(map(uses_all_columns, (self.formula, *self.extra.values()))) else ()
        dot = tuple(name for name in columns if isinstance(name, str) and name not in (unit, time, *not_in_dot))
        step = TimeStep.of(self.time_step, time is not None)
        roles = {"unit": unit, "time": time, "both": "" if time is not None else None}
        shadowed = tuple(word for word, name in roles.items() if name not in (None, word) and frames.has(frame, word))
        return replace(self, unit=unit, time=time, step=step, bracket=bracket, dot=dot, shadowed=shadowed)

    def _parsed(self) -> tuple[Terms | None, Terms]:
        return parse(self.formula if self.bracket is None else self.bracket.rest, self.dot)

    def response(self) -> Terms:
        """The left side of the formula."""
        left, _ = self._parsed()
        if left is None or not left.factors:
            raise ValueError(f"the formula {self.formula!r} has no response; write it as in 'y ~ x1 + x2'")
        return left

    def regressors(self) -> dict[str | None, Terms]:
        """The right side of the formula (under None), each extra formula, and any instruments."""
        sides: dict[str | None, Terms] = {None: self._parsed()[1]}
        if self.bracket is not None:
            sides[None], sides[INSTRUMENTS] = self.bracket.sides(sides[None])
        for name, formula in self.extra.items():
            left, sides[name] = parse(formula, self.dot)
            if left is not None:
                raise ValueError(f"extra[{name!r}] must have no response, as in '~ z1 + z2', but it is {formula!r}")
        return sides

    def sides(self) -> list[Terms]:
        """All the terms that the model reads, the response first."""
        return [self.response(), *self.regressors().values()]

    def label_name(self, effect: str) -> Hashable:
        """The name of the labels of the "unit" or the "time" effect."""
        return self.unit if effect == "unit" else self.time

    def evaluate(self, data: Any, but: Collection[str] = ()) -> NewRows:
        """The columns of new data, without the further formulas named in `but`. An incomplete row is all NaN."""
        frame = frames.as_frame(data)
        sides = {key: terms for key, terms in self.regressors().items() if key not in (INSTRUMENTS, *but)}
        rows = Rows(self, frame, list(sides.values()), is_new=True)
        if shifts := [f"{name} ({n:,})" for name, n in rows.losses.missing.items() if str(name).startswith(_SHIFTS)]:
            advice = "the new data must hold the periods that these read"
            warn(f"the prediction is NaN in rows that lack {', '.join(shifts)}; {advice}", DataWarning)
        matrices: dict[Any, Array] = {}
        for key, terms in sides.items():
            matrices[key] = np.full((len(frame), len(self.names[key])), np.nan, order="F")
            if len(rows.index) == 0:
                continue
            if (block := rows.block(terms)).names != self.names[key]:
                changed = [text for text in rows.categories() if text not in self.levels]
                cause = f"{changed[0]!r} was numbers and is now categories" if changed else f"they are {block.names}"
                raise ValueError(f"the new data does not give the columns that the model was fitted with: {cause}")
            matrices[key][slice(None) if rows.kept is None else rows.kept] = block.write()
        return matrices.pop(None), matrices, frame.index, frame

    def labels_in(self, frame: pd.DataFrame, name: Hashable) -> Labels:
        """A label column, or the combinations of several, on all the rows of a frame."""
        if len(parts := frames.parts(frame, name)) > 1:
            return combined([self.labels_in(frame, part) for part in parts])
        labels = frames.labels(frame, name)
        return in_time_order(labels, self.step) if name == self.time else labels

    def codes(self, frame: pd.DataFrame, name: Hashable, levels: pd.Index) -> Integers:
        """For each row of new data, the position of its label in `levels`; -1 for a missing or unseen label."""
        labels = self.labels_in(frame, name)
        if (codes := labels.among(levels).codes).min(initial=0) < 0:
            require_same_type(labels.on((codes < 0) & (labels.codes >= 0)).levels, levels, name)
        return codes


class Rows:
    """The rows of a frame that have everything a model reads.

    Args:
        recipe: What has been decided so far.
        frame: The data.
        sides: The terms that the model reads.
        is_new: Whether the rows are to be predicted, and so need no labels or weights.
        constants: The caller's variables, none of which holds rows; None finds all of the caller's on the stack.

    Attributes:
        state: The recipe's, with what these rows add to it.
        kept: Which rows of the frame are complete; None if all are.
        index: Their index.
        labels: By name, their labels, with the levels that occur in them.
        all_levels: By name, the levels of all the frame's rows. A mistyped label has no lag, so its row is dropped.
        losses: How many rows are incomplete, and why.
    """

    def __init__(
        self, recipe: Recipe, frame: pd.DataFrame, sides: list[Terms], is_new: bool = False, constants: Constants = None
    ) -> None:
        self.recipe, self.frame, self._sides = recipe, frame, sides
        self.state = copy.deepcopy(recipe.state)
        labels = () if is_new else dict.fromkeys([recipe.unit, recipe.time, *recipe.labels])
        all_labels = {name: recipe.labels_in(frame, name) for name in labels if name is not None}
        self._numbers = {} if is_new else {name: Column(frames.column(frame, name)) for name in recipe.numbers}
        self._scope = Scope(frame, (lags := Lags(recipe, frame, all_labels)).rows, self.state, constants)

        missing: dict[Hashable, Mask | None] = {name: found.missing() for name, found in all_labels.items()}
        for name, found in self._numbers.items():
            missing[name] = found.missing
            if found.numbers is not None and not found.numbers.all():
                missing[f"{name}, whose zeros count as missing"] = found.numbers == 0
        in_terms = self._scope.missing(*(factor for terms in sides for factor in terms.factors))
        has_holes = self._scope.has_holes or any(rows is not None for rows in missing.values())
        missing.update(in_terms)
        dropped = any_of(list(missing.values()))
        self.kept = None if dropped is None else ~dropped
        self.index = frame.index.view() if self.kept is None else frame.index[self.kept]
        counts = {name: int(np.count_nonzero(rows)) for name, rows in missing.items() if rows is not None}
        self.losses = Losses(len(frame), len(frame) - len(self.index), counts, has_holes, lags.n_gaps)
        self.all_levels = {name: found.levels for name, found in all_labels.items()}
        # The lags are made by now, so the codes of all the rows can be freed.
        self.labels = {name: all_labels.pop(name).on(self.kept) for name in list(all_labels)}

    def weights(self) -> dict[Hashable, Array]:
        """A copy of each column of weights on the complete rows."""
        return {name: column.as_weights(name, self.kept, self.index) for name, column in self._numbers.items()}

    def block(self, terms: Terms) -> Block:
        """The columns of one side of a formula."""
        return Block(terms, self.factors, self.index)

    @cached_property
    def factors(self) -> dict[str, Any]:
        """The values of all the factors, as `classify` gives them. Without complete rows there are none."""
        found: dict[str, Any] = {}
        for terms in self._sides if len(self.index) else ():
            found |= {it.text: self._value(it, terms.is_response) for it in terms.factors if it.text not in found}
        return found

    def _value(self, factor: Expression, is_response: bool) -> Any:
        levels, column = self.recipe.levels.get(factor.text), self._scope.column(factor)
        if levels is None and column is not None and column.numbers is not None:  # it needs no copy
            return Numbers(column.numbers, self.kept, column.finite)
        value = self._scope.evaluate(factor, self.kept)
        return classify(factor.text, value, column and column.values, self.index, levels, is_response)

    def categories(self) -> dict[str, Categories]:
        """The factors that become dummies."""
        return {text: values for text, values in self.factors.items() if isinstance(values, Categories)}

    def rounded(self) -> dict[tuple[str, str], float]:
        """By factor of X and by variable, the relative error that a variable stored with few digits may leave."""
        numeric = self.factors.keys() - self.categories().keys()
        factors = (factor for factor in self.recipe.regressors()[None].factors if factor.text in numeric)
        errors = {factor.text: self._scope.rounded(factor, self.factors[factor.text]) for factor in factors}
        return {(text, name): eps for text, by_name in errors.items() for name, eps in by_name.items()}


class Lags:
    """Lags among all the rows of a frame that have both labels, complete or not.

    Attributes:
        n_gaps: The most rows that gaps inside the units' series have cost any lag.
    """

    n_gaps = 0

    def __init__(self, recipe: Recipe, frame: pd.DataFrame, labels: Mapping[Hashable, Labels]) -> None:
        self._recipe, self._frame, self._labels = recipe, frame, labels

    def rows(self, k: int) -> Integers:
        """For each row of the frame, the row that is k periods earlier in the same unit, or -1."""
        cells, labelled = self._cells
        earlier = cells._lag_rows(k)
        self.n_gaps = max(self.n_gaps, int(np.count_nonzero(earlier < 0)) - abs(k) * cells.n_units)
        if labelled is None:
            return earlier
        rows = np.full(len(self._frame), -1, dtype=np.intp)
        rows[labelled] = np.append(np.flatnonzero(labelled), -1).take(earlier)
        return rows

    @cached_property
    def _cells(self) -> tuple[Panel, Mask | None]:
        recipe, frame = self._recipe, self._frame
        if recipe.time is None or (recipe.unit is None and not recipe.one_series):
            way_out = "time=" if recipe.one_series else "time=, and unit= for its unit, or index the data by both"
            raise ValueError(f"lag() and diff() need the period of each row; pass {way_out}")
        unit, time = self._read(recipe.unit), self._read(recipe.time)
        unlabelled = any_of([unit.missing(), time.missing()])
        labelled = None if unlabelled is None else ~unlabelled
        unit, time = unit.on(labelled), time.on(labelled)
        if recipe.periods is not None and recipe.periods.inferred_type == time.levels.inferred_type:
            together = factorize(time.levels.append(recipe.periods).rename(time.levels.name), recipe.time)
            time = time.among(in_time_order(together).levels)
        cells = Panel._of(unit, time, recipe.step)
        if recipe.unit is None and cells._repeats:
            period = label_text(time.levels, int(np.bincount(time.codes).argmax()))
            raise ValueError(f"{recipe.time!r} is {period} in several rows; a lag needs one row for each period")
        cells._refuse_repeats(frame.index if labelled is None else frame.index[labelled], "a lag needs")
        return cells, labelled

    def _read(self, name: Hashable) -> Labels:
        """The labels of this name. None names the only unit of a time series."""
        if name is None:
            return Labels(np.zeros(len(self._frame), dtype=np.int32), pd.RangeIndex(1))
        return self._labels.get(name) or self._recipe.labels_in(self._frame, name)


class Losses(NamedTuple):
    """How many rows were read and dropped, and by name how many values were missing.

    Without `has_holes`, rows were lost only where a lag reaches beyond a series or, for `n_gaps`, into a gap.
    """

    n_rows: int
    n_dropped: int
    missing: Mapping[Hashable, int]
    has_holes: bool
    n_gaps: int

    @property
    def are_unexpected(self) -> bool:
        """Whether more was lost than a formula with lags implies."""
        return bool(self.has_holes) or 3 * self.n_gaps > self.n_rows

    def causes(self, time: Hashable) -> str:
        """Where values are missing, and how many."""
        causes = ", ".join(f"{name!r} ({count:,})" for name, count in self.missing.items())
        if any(str(name).startswith(_SHIFTS) and n == self.n_rows for name, n in self.missing.items()):
            causes += f" (lags go by distance in {time!r}, in steps of 1 unless time_step says otherwise)"
        return causes

    def require_rows(self, time: Hashable) -> None:
        if self.n_rows == 0:
            raise ValueError("the data has no rows")
        if self.n_dropped == self.n_rows:
            raise ValueError(
                f"no rows are left: each of the {self.n_rows:,} has a missing value, in {self.causes(time)}"
            )
