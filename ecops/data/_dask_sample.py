"""A Dask frame as a sample: each partition becomes a design on a worker, and only small sums come back.

The terms must have the same values on a partition as on the whole frame, which `_RowWise` checks before any row is
read. Then a `Survey` finds what the partitions must agree on, such as the periods and the categories.
"""

from __future__ import annotations

import ast
import copy
import pickle
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from ecops._numerics import Array, Mask, check_dense
from ecops._warnings import DataWarning, warn
from ecops.data import _frames as frames
from ecops.data._columns import refuse_numerals
from ecops.data._dask_parts import Parts
from ecops.data._design import Design, assemble, warn_of_data
from ecops.data._formulas import CHECKED, WITH_STATE, Expression, Shift, checked
from ecops.data._recipe import Losses, Recipe, Rows
from ecops.data._sample import Sample
from ecops.data._scope import Scope, transforms
from ecops.panel import Labels, doubts, factorize, folded, for_lookup, in_time_order, label_text

T = TypeVar("T")
# So many kinds of text in one partition settle whether it is numbers, before they are all sent to one place.
_MANY_TEXTS = 1_000
# The methods and attributes of a column that work row by row.
_METHODS = {"abs", "astype", "between", "clip", "isin", "map", "mask", "round", "where"}
_ACCESSED = {
    "dt": {"year", "quarter", "month", "day", "dayofweek", "day_of_week", "dayofyear", "day_of_year", "hour", "days"},
    "str": {"lower", "upper", "strip", "len", "slice", "startswith", "endswith", "contains"},
}
# Their arguments, apart from the column, may be lists, mappings and contrasts.
_TABLE_METHODS = {"astype", "isin", "map", "startswith", "endswith"}


class DaskSample(Sample):
    """Partitions that hold whole units. It keeps no rows: each pass reads the frame again.

    Its methods that take a partition run on the workers, which receive the sample without its frame.
    """

    is_split = True

    def __init__(
        self, formula: str, data: Any, unit: Hashable, time: Hashable, in_memory: Iterable[str], **options: Any
    ) -> None:
        """As `read_sample`. All that can be refused without reading the frame is refused first."""
        recipe = Recipe(formula, unit, time, instruments=True, **options).checked(empty := make_meta(data))
        asked = {"groups": recipe.repeats, "a formula with instruments": recipe.bracket}
        for what in (*in_memory, *recipe.extra, *(what for what, is_asked in asked.items() if is_asked)):
            self.whole(what)
        factors = [factor for terms in recipe.sides() for factor in terms.factors]
        self._constants = cloudpickle.dumps(_constants_of(factors, empty))  # as they are now
        self._for_parts = replace(recipe, labels=())  # only the units may be clusters
        used = {recipe.unit, recipe.time, *recipe.numbers, *(name for it in factors for name in it.variables())}
        self._parts = Parts(data[[name for name in dict.fromkeys(empty.columns) if name in used]])

        has_lags = any(isinstance(source, Shift) for factor in factors for source, _ in factor.operands.values())
        survey = self._surveyed(has_lags)
        self._for_parts = replace(self._for_parts, levels=survey.factor_levels())
        self._levels, self._rounded = survey.label_levels(recipe.time), dict(ChainMap(*survey.rounded))
        smallest = min((size, number) for number, size in enumerate(survey.sizes) if size)[1]
        outline = self._parts.total(partial(self._apply, _outline), only=smallest)
        self.names, self.response, self.intercept, recipe, self._no_units, self.rounding = outline
        self.recipe = replace(recipe, periods=self._for_parts.periods)
        self.n_obs, self.n_dropped, self.n_units = sum(survey.sizes), survey.losses.n_dropped, survey.n_units
        n_periods = max(survey.longest) if recipe.time is None else len(self.levels(recipe.time))
        self.is_balanced = self.n_obs == self.n_units * n_periods
        for note in survey.unit_notes[:1]:
            warn(note, DataWarning)
        warn_of_data(self._levels, self._for_parts, survey.losses)

    def _surveyed(self, has_lags: bool) -> Survey:
        """The survey of the complete rows, after any shuffle that brings each unit into one partition."""
        recipe = self._for_parts
        # Lags decide which rows are complete, and need whole units and all the periods for that.
        read = partial(Rows, replace(recipe, numbers=()), sides=[]) if has_lags else self._rows
        survey = self._parts.total(lambda part: Survey(read(part)))
        survey.losses.require_rows(recipe.time)
        self._for_parts = replace(recipe, periods=survey.label_levels(recipe.time).get(recipe.time))
        shared = survey.share_units()
        if shared := self._parts.share_units(recipe.unit) if shared is None else shared:
            self._parts.bring_together(recipe.unit, {name: found.agreed() for name, found in survey.categories.items()})
        if shared or has_lags:
            survey = self._parts.total(lambda part: Survey(self._rows(part)))
            survey.losses.require_rows(recipe.time)
        return survey

    def total(self, reduce: Callable[[Design], T]) -> T:
        return self._parts.total(partial(self._apply, reduce))

    def by_row(self, compute: Callable[[Design], Array], name: str) -> Any:
        def on_complete_rows(part: pd.DataFrame) -> tuple[Mask, Array]:
            rows = self._rows(part)
            return _complete(rows), compute(self._design_of(rows)) if len(rows.index) else np.zeros(0)

        return self._parts.guarded(self._parts.by_row(on_complete_rows, name))

    def by_unit(self, compute: Callable[[Design], pd.Series]) -> Any:
        empty = pd.Series([], index=self._no_units, name="unit", dtype=np.float64)
        return self._parts.by_part(partial(self._apply, compute, otherwise=empty), empty)

    def among(self, by_level: Any, frame: pd.DataFrame) -> Any:
        if isinstance(by_level, pd.Series):
            return by_level
        wanted = self.recipe.labels_in(frame, self.recipe.unit).levels
        return by_level.map_partitions(lambda part: part[part.index.isin(wanted)], meta=make_meta(by_level)).compute()

    def whole(self, what: str) -> Design:
        raise ValueError(
            f"{what} is not available with a Dask frame: it needs all the rows in one place, and the frame is never "
            "gathered. If the data fits in memory, call its .compute() first"
        )

    def release(self) -> None:
        self._parts.release()

    def levels(self, column: Hashable) -> pd.Index:
        return self._levels[column]

    @property
    def dropped_rows(self) -> Any:
        return self._parts.by_row(lambda part: (~_complete(self._rows(part)), 0.0), "dropped").index

    def _apply(self, function: Callable[[Design], T], part: pd.DataFrame, otherwise: T | None = None) -> T | None:
        """`function` of the partition's design, if it has a complete row."""
        rows = self._rows(part)
        return function(self._design_of(rows)) if len(rows.index) else otherwise

    def _rows(self, part: pd.DataFrame) -> Rows:
        sides = self._for_parts.sides() if len(part) else []
        return Rows(self._for_parts, part, sides, constants=pickle.loads(self._constants))

    def _design_of(self, rows: Rows) -> Design:
        for name, levels in self._levels.items():
            rows.labels[name] = rows.labels[name].among(levels)
            # The kernels check no bounds.
            if rows.labels[name].missing() is not None:
                raise ValueError(f"the Dask frame has changed since it was first read: {name!r} has new labels")
        return assemble(rows, self._rounded)


def _complete(rows: Rows) -> Mask:
    return np.ones(len(rows.index), dtype=bool) if rows.kept is None else rows.kept


def _outline(part: Design) -> tuple[Any, ...]:
    """What is the same in the designs of all partitions."""
    no_units = None if part.panel is None else part.panel.units.take([])
    return part.names, part._response[0], part._intercept, part._recipe, no_units, part._rounding


class Levels(NamedTuple):
    """The labels that occur, any categories that give them an order, and in how many partitions those are unsorted."""

    used: pd.Index
    declared: pd.Index
    n_unsorted: int

    def agreed(self) -> pd.Index:
        """In the declared order; sorted if that lacks a label, or if each partition has sorted its own categories."""
        levels = factorize(self.used, self.used.name).levels
        places = for_lookup(self.declared).get_indexer(levels)
        return levels.take(np.argsort(places)) if self.n_unsorted and (places >= 0).all() else levels


def _levels(used: pd.Index, declared: pd.Index) -> Levels:
    return Levels(used, declared, not declared.is_monotonic_increasing)


class Survey:
    """What a partition holds in its complete rows. Surveys add, attribute by attribute.

    Attributes:
        losses: The rows read and dropped.
        sizes: For each partition, its complete rows.
        n_units: The sum of the partitions' numbers of units.
        longest: Without time labels, the most rows that a unit of each partition has.
        spans: For each partition that has units, their `_span`.
        unit_notes: The warnings that the partitions' unit labels call for.
        categories: The categories of the categorical columns other than the unit.
        labels: The levels of the label columns other than the unit.
        factors: The levels of the categorical factors.
        numeric: For each other factor, the number of partitions in which it is numbers.
        texts: For text that would become dummies unasked, how often each value occurs.
        rounded: For each partition, `Rows.rounded`.
    """

    def __init__(self, rows: Rows) -> None:
        recipe, part, dummies = rows.recipe, rows.frame, rows.categories()
        self.losses, self.sizes, self.rounded = rows.losses, [len(rows.index)], [rows.rounded()]
        labels = dict(rows.labels) if len(rows.index) else {}
        self.n_units, self.longest, self.spans, self.unit_notes = 0, [0], [], []
        if (units := labels.pop(recipe.unit, None)) is not None:
            self.n_units, self.spans = len(units.levels), [_span(units.levels)]
            self.longest = [int(np.bincount(units.codes).max()) if recipe.time is None else 0]
            self.unit_notes = doubts(rows.all_levels[recipe.unit], recipe.unit)

        types = {name: frames.column(part, name).dtype for name in [*part.columns, *labels] if name != recipe.unit}
        declared = {name: dtype.categories for name, dtype in types.items() if isinstance(dtype, pd.CategoricalDtype)}
        orders = {name: categories for name, categories in declared.items() if types[name].ordered}
        self.categories = {name: _levels(found, found) for name, found in declared.items() if name in part}
        self.labels = {name: _levels(found.levels, orders.get(name, pd.Index([]))) for name, found in labels.items()}
        self.factors = {text: _levels(factor.labels.levels, factor.declared) for text, factor in dummies.items()}
        self.numeric = dict.fromkeys(rows.factors.keys() - dummies.keys(), 1)
        self.texts = {text: factor.counts for text, factor in dummies.items() if factor.counts is not None}
        for text, counts in self.texts.items():
            if len(counts) > _MANY_TEXTS:
                refuse_numerals(text, counts)

    def __add__(self, other: Survey) -> Survey:
        both = copy.copy(self)
        vars(both).update(_added(vars(self), vars(other)))
        for text, levels in both.factors.items():
            check_dense(len(levels.used) ** 2, f"the cross-products of the {len(levels.used):,} dummies of {text}")
        return both

    def share_units(self) -> bool | None:
        """Whether a unit lies in several partitions; None if the ranges of their units do not tell."""
        if None in self.spans or len({type(low) for low, _ in self.spans}) > 1:
            return None if len(self.spans) > 1 else False
        if all(high < low for (_, high), (low, _) in pairwise(sorted(self.spans))):
            return False
        ends = [end for span in self.spans for end in set(span)]
        return True if len(set(ends)) < len(ends) else None

    def label_levels(self, time: Hashable) -> dict[Hashable, pd.Index]:
        agreed = {name: found.agreed() for name, found in self.labels.items()}
        if time in agreed:
            agreed[time] = in_time_order(Labels(np.zeros(0, np.int32), agreed[time])).levels
        return agreed

    def factor_levels(self) -> dict[str, pd.Index]:
        """Refuses what the whole column would not pass, though each partition of it may."""
        for text, counts in self.texts.items():
            refuse_numerals(text, counts)
        for text in sorted(self.numeric.keys() & self.factors.keys()):
            raise ValueError(
                f"{text!r} is numbers in some partitions, and in others has values such as "
                f"{label_text(self.factors[text].used, 0)}; give it one type, with astype or dask.dataframe.to_numeric"
            )
        return {text: found.agreed() for text, found in self.factors.items()}


def _span(units: pd.Index) -> Any:
    """The first and last unit, as numbers or as text that ignores case and outer spaces. None for other types."""
    if units.dtype.kind in "iuf":
        return (float(units.min()), float(units.max()))
    if units.inferred_type == "string":
        text = folded(units)
        return (str(text.min()), str(text.max()))
    return None


def _added(first: Any, second: Any) -> Any:
    """The sum of two findings. Records, dictionaries, and counts in a Series add key by key; labels unite."""
    if isinstance(first, Losses | Levels):
        return type(first)(*map(_added, first, second))
    if isinstance(first, dict):
        return first | {key: _added(first[key], value) if key in first else value for key, value in second.items()}
    if isinstance(first, pd.Series):
        return pd.concat([first, second]).groupby(level=0, sort=False).sum()
    if not isinstance(first, pd.Index):
        return first + second
    if first.equals(second) or len(first) == 0 or len(second) == 0:
        return first if len(first) else second
    both = first.append(second).unique()
    return second if len(both) == len(second) > len(first) else both  # one that has them all knows their order


def _constants_of(factors: list[Expression], empty: pd.DataFrame) -> dict[str, Any]:
    """By name, the caller's variables and functions that the factors read. It refuses a factor that is not row-wise."""
    scope, constants = Scope(empty, np.arange, {}, None), dict[str, Any]()

    def read(expression: Expression, term: str, is_k: bool = False) -> None:
        values = {}
        for key, name in expression.functions.items():
            values[key] = scope.function(name)
            constants.setdefault(name, values[key])  # a variable of that name comes first, and hides no function
        for key, (source, _) in expression.operands.items():
            if isinstance(source, Shift):
                read(source.argument, term)
                read(source.periods, term, is_k=True)
            elif not frames.has(empty, source):
                values[key] = constants[source] = scope.variable(source)
        if (columns := expression.operands.keys() - values.keys()) and is_k:
            raise ValueError(f"in {term}, k must be a whole number of periods, not a column")
        if not columns and not is_k:
            raise ValueError(f"the term {term} reads no column of the Dask frame; make it a column of the data")
        if not _RowWise(term, columns, values).holds(expression.tree):
            raise ValueError(
                f"the term {term} may read other rows than its own, or combine a column with an array, so it cannot be "
                "evaluated on a Dask frame, one partition at a time. Compute it with Dask and make it a column. "
                "Arithmetic, comparisons, NumPy's element-wise functions, C(), lag() and diff() work in the formula"
            )

    for factor in factors:
        read(factor, factor.text)
    return constants


@dataclass(frozen=True)
class _RowWise:
    """The check of one compiled expression. `columns` are the keys of its columns, and `values` has the other keys.

    `I(x - x.mean())` leaves no sign that it read other rows, so whatever touches a column must be on a list.
    """

    term: str
    columns: set[str]
    values: dict[str, Any]

    def holds(self, node: ast.expr) -> bool:
        """Whether this part is a single value, a column, or a listed operation on such parts."""
        if self._is_constant(node):
            return bool(pd.api.types.is_scalar(self._value(node)))
        inputs = self._call_inputs(node) if isinstance(node, ast.Call) else _inputs(node)
        return all(map(self.holds, inputs)) if inputs else isinstance(node, ast.Name)

    def _call_inputs(self, call: ast.Call) -> list[ast.expr]:
        """As `_inputs`. Constant lists, mappings and contrasts are left out where the function takes them."""
        if not isinstance(call.func, ast.Call):  # `checked`; any other function is wrapped in WITH_STATE
            return call.args
        callee, arguments = call.func.args[0], [*call.args, *(keyword.value for keyword in call.keywords)]
        if self._is_constant(callee):
            function, known = self._value(callee), transforms()
            takes_tables = bool(call.args) and (function is np.isin or function is known["C"])
            is_listed = any(function is it for it in (known["I"], known["exp10"], abs, round, np.clip, np.round))
            is_ufunc = isinstance(function, np.ufunc) and function.signature is None
            if not (takes_tables or is_listed or is_ufunc or (function is np.where and len(call.args) == 3)):
                return []
        elif isinstance(callee, ast.Attribute) and (callee.attr in _METHODS or _inputs(callee)):
            arguments = (_inputs(callee) or [callee.value]) + arguments
            takes_tables = callee.attr in _TABLE_METHODS
        else:
            return []
        if takes_tables:
            return arguments[:1] if all(map(self._is_constant, arguments[1:])) else []
        return arguments

    def _is_constant(self, node: ast.expr) -> bool:
        return not any(isinstance(part, ast.Name) and part.id in self.columns for part in ast.walk(node))

    def _value(self, node: ast.expr) -> Any:
        names = {**self.values, CHECKED: checked, WITH_STATE: lambda function, _: function}
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
        except Exception as error:
            raise ValueError(f"cannot evaluate {self.term}: {type(error).__name__}: {error}") from error


def _inputs(node: ast.expr) -> list[ast.expr]:
    """The operands of arithmetic, or the x of `x.dt.year`. Empty if the operation is not known to be row-wise."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Attribute):
        return [node.value.value] if node.attr in _ACCESSED.get(node.value.attr, ()) else []
    parts = list(ast.iter_child_nodes(node)) if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) else []
    if any(isinstance(part, ast.In | ast.NotIn | ast.Is | ast.IsNot | ast.MatMult | ast.Not) for part in parts):
        return []
    return [part for part in parts if isinstance(part, ast.expr)]
