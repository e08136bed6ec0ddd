"""A Dask frame as a sample: each partition becomes a design on a worker, and only small sums come back.

A first pass surveys what the partitions must agree on, such as the periods and the categories.
"""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NoReturn, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from ecops._numerics import Array, Mask, check_dense
from ecops._warnings import DataWarning, warn
from ecops.data import _frames as frames
from ecops.data._columns import Categories, refuse_counted_numerals
from ecops.data._dask_parts import Parts
from ecops.data._dask_terms import Reads
from ecops.data._design import Design, assemble
from ecops.data._recipe import Losses, Recipe, Rows, warn_of_data
from ecops.data._sample import Sample
from ecops.panel import Labels, doubts, factorize, folded, for_lookup, in_time_order, label_text

T = TypeVar("T")
# So many kinds of text in one partition settle whether it is numbers, before they are all sent to one place.
_MANY_TEXTS = 1_000


def read_dask(
    formula: str, data: Any, unit: Hashable, time: Hashable, in_memory: Iterable[str], **options: Any
) -> DaskSample:
    """`read_sample` for a Dask frame. All that can be refused without reading it is refused first."""
    recipe = Recipe.of(formula, empty := make_meta(data), unit, time, instruments=True, **options)
    asked = {"groups": recipe.repeats, "a formula with instruments": recipe.bracket}
    for what in (*in_memory, *recipe.extra, *(what for what, is_asked in asked.items() if is_asked)):
        _refuse(what)
    recipe = replace(recipe, groups=())  # only the units may be clusters
    reads = Reads(recipe.sides(), empty)
    used = {*reads.columns, *recipe.label_names(), *recipe.numbers}
    parts = Parts(data[[name for name in dict.fromkeys(empty.columns) if name in used]])
    reader = _Reader(recipe, cloudpickle.dumps(reads.constants))

    # Lags decide which rows are complete, and need whole units and all the periods for that.
    survey = parts.total(partial(reader.survey, labels_only=reads.has_lags))
    if survey.losses.n_rows == 0:
        raise ValueError("the data has no rows")
    reader = replace(reader, recipe=replace(recipe, periods=survey.label_levels(recipe.time).get(recipe.time)))
    shared = survey.share_units()
    if shared := parts.share_units(recipe.unit) if shared is None else shared:
        parts.bring_together(recipe.unit, {name: found.agreed() for name, found in survey.categories.items()})
    if shared or reads.has_lags:
        survey = parts.total(reader.survey)
    survey.losses.require_rows(recipe.time)

    recipe = replace(reader.recipe, levels=survey.factor_levels())
    reader = replace(reader, recipe=recipe, levels=survey.label_levels(recipe.time), rounded=survey.rounded)
    sample = DaskSample(parts, reader, survey)
    for note in survey.unit_notes:
        warn(note, DataWarning)
    warn_of_data(reader.levels, recipe, survey.losses)
    return sample


class DaskSample(Sample):
    """Partitions that hold whole units. It keeps no rows: each pass reads the frame again."""

    is_split = True

    def __init__(self, parts: Parts, reader: _Reader, survey: Survey) -> None:
        self._parts, self._reader = parts, reader
        smallest = min((size, number) for number, size in enumerate(survey.sizes) if size)[1]
        self.names, self.response, self.intercept, recipe, self._no_units, self.rounding = parts.total(
            partial(reader.apply, _outline), only=smallest
        )
        self.recipe = replace(recipe, periods=reader.recipe.periods)
        self.n_obs, self.n_dropped, self.n_units = sum(survey.sizes), survey.losses.n_dropped, survey.n_units
        n_periods = survey.longest if recipe.time is None else len(self.levels(recipe.time))
        self.is_balanced = self.n_obs == self.n_units * n_periods

    def total(self, reduce: Callable[[Design], T]) -> T:
        return self._parts.total(partial(self._reader.apply, reduce))

    def by_row(self, compute: Callable[[Design], Array], name: str) -> Any:
        return self._parts.guarded(self._parts.by_row(partial(self._reader.on_complete_rows, compute), name))

    def by_unit(self, compute: Callable[[Design], pd.Series]) -> Any:
        empty = pd.Series([], index=self._no_units, name="unit", dtype=np.float64)
        return self._parts.by_part(partial(self._reader.apply, compute, otherwise=empty), empty)

    def among(self, by_level: Any, frame: pd.DataFrame) -> Any:
        if isinstance(by_level, pd.Series):
            return by_level
        wanted = partial(_among, self.recipe.labels(frame, self.recipe.unit).levels)
        return by_level.map_partitions(wanted, meta=make_meta(by_level), enforce_metadata=False).compute()

    def whole(self, what: str) -> Design:
        _refuse(what)

    def release(self) -> None:
        self._parts.release()

    def levels(self, column: Hashable) -> pd.Index:
        return self._reader.levels[column]

    @property
    def dropped_rows(self) -> Any:
        return self._parts.by_row(self._reader.on_dropped_rows, "dropped").index


@dataclass(frozen=True, eq=False)
class _Reader:
    """How a worker reads a partition. `constants` are the caller's variables, pickled; `levels`, the agreed periods."""

    recipe: Recipe
    constants: bytes
    levels: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    rounded: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def survey(self, part: pd.DataFrame, labels_only: bool = False) -> Survey:
        if labels_only:
            return Survey.of(self.recipe, part, Rows(replace(self.recipe, numbers=()), part, []), False)
        return Survey.of(self.recipe, part, self._rows(part), True)

    def apply(self, function: Callable[[Design], T], part: pd.DataFrame, otherwise: T | None = None) -> T | None:
        """`function` of the partition's design, if it has a complete row."""
        rows = self._rows(part)
        return function(self._design(rows)) if len(rows.index) else otherwise

    def on_complete_rows(self, compute: Callable[[Design], Array], part: pd.DataFrame) -> tuple[Mask, Array]:
        rows = self._rows(part)
        return _complete(rows), compute(self._design(rows)) if len(rows.index) else np.zeros(0)

    def on_dropped_rows(self, part: pd.DataFrame) -> tuple[Mask, Array]:
        rows = self._rows(part)
        return ~_complete(rows), np.zeros(rows.losses.n_dropped)

    def _rows(self, part: pd.DataFrame) -> Rows:
        return Rows(self.recipe, part, self.recipe.sides() if len(part) else [], constants=pickle.loads(self.constants))

    def _design(self, rows: Rows) -> Design:
        for name, levels in self.levels.items():
            rows.labels[name] = rows.labels[name].among(levels)
            # The kernels check no bounds.
            if rows.labels[name].missing() is not None:
                raise ValueError(f"the Dask frame has changed since it was first read: {name!r} has new labels")
        return assemble(self.recipe, rows, lambda: self.rounded)


def _complete(rows: Rows) -> Mask:
    return np.ones(len(rows.index), dtype=bool) if rows.kept is None else rows.kept


def _outline(part: Design) -> tuple[Any, ...]:
    """What is the same in the designs of all partitions."""
    no_units = None if part.panel is None else part.panel.units.take([])
    return part.names, part._response[0], part._intercept, part._recipe, no_units, part._rounding


def _among(wanted: pd.Index, by_unit: pd.Series) -> pd.Series:
    return by_unit[for_lookup(wanted).get_indexer(by_unit.index) >= 0]


def _refuse(what: str) -> NoReturn:
    raise ValueError(
        f"{what} is not available with a Dask frame: it needs all the rows in one place, and the frame is never "
        "gathered. If the data fits in memory, call its .compute() first"
    )


@dataclass(frozen=True, eq=False)
class Levels:
    """The labels that occur, and the order that a categorical type gives them, if it has one."""

    used: pd.Index
    declared: pd.Index | None = None
    is_sorted: bool = True

    @classmethod
    def of(cls, used: pd.Index, declared: pd.Index | None) -> Levels:
        return cls(used, declared, declared is None or declared.is_monotonic_increasing)

    def __add__(self, other: Levels) -> Levels:
        declared = None if self.declared is None or other.declared is None else _union(self.declared, other.declared)
        return Levels(_union(self.used, other.used), declared, self.is_sorted and other.is_sorted)

    def agreed(self) -> pd.Index:
        """If each partition has sorted its own categories, all are sorted, whatever the partitioning."""
        if self.declared is None or self.is_sorted:
            return factorize(self.used, self.used.name).levels
        return self.used.take(np.argsort(for_lookup(self.declared).get_indexer(self.used), kind="stable"))


# The first and last unit of a partition, as numbers or as text that ignores case and outer spaces.
Span = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Survey:
    """What some partitions hold in their complete rows. Surveys add, and grow only by one span for each partition.

    Attributes:
        losses: The rows read and dropped.
        sizes: For each partition, its complete rows.
        n_units: The sum of the partitions' numbers of units.
        longest: Without time labels, the most rows that a unit has.
        spans: For each partition that has units, their range; None if they are of several types.
        unit_notes: The first warning that a partition's unit labels call for.
        labels: The levels of the label columns other than the unit.
        factors: The levels of the categorical factors.
        numeric: The other factors.
        texts: For text that would become dummies unasked, how often each value occurs.
        categories: The categories of the categorical columns other than the unit.
        rounded: As `Rows.rounded`, for any of the partitions.
    """

    losses: Losses
    sizes: tuple[int, ...] = (0,)
    n_units: int = 0
    longest: int = 0
    spans: tuple[Span | None, ...] = ()
    unit_notes: list[str] = field(default_factory=list)
    labels: Mapping[Hashable, Levels] = field(default_factory=dict)
    factors: Mapping[str, Levels] = field(default_factory=dict)
    numeric: frozenset[str] = frozenset()
    texts: Mapping[str, pd.Series] = field(default_factory=dict)
    categories: Mapping[Hashable, Levels] = field(default_factory=dict)
    rounded: Mapping[str, dict[str, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, recipe: Recipe, part: pd.DataFrame, rows: Rows, with_factors: bool) -> Survey:
        declared = {
            name: dtype
            for name in [*part.columns, *recipe.label_names()]
            if name != recipe.unit and isinstance(dtype := frames.column(part, name).dtype, pd.CategoricalDtype)
        }
        categories = {name: Levels.of(it.categories, it.categories) for name, it in declared.items() if name in part}
        if len(rows.index) == 0:
            return cls(rows.losses, categories=categories)
        texts, factors = {}, {}

        def count(text: str, values: Any) -> None:
            texts[text] = pd.Series(values).value_counts(sort=False)
            if len(texts[text]) > _MANY_TEXTS:
                refuse_counted_numerals(text, texts[text])

        for position, terms in enumerate(recipe.sides() if with_factors else []):
            factors = rows.factors(terms, response=position == 0, check_text=count)
        levels = {name: found.levels for name, found in rows.labels.items()}
        units = levels.pop(recipe.unit, None)
        orders = {name: dtype.categories for name, dtype in declared.items() if dtype.ordered}
        dummies = {text: it for text, it in factors.items() if isinstance(it, Categories)}
        has_units_alone = units is not None and recipe.time is None
        return cls(
            rows.losses,
            sizes=(len(rows.index),),
            n_units=0 if units is None else len(units),
            longest=int(np.bincount(rows.labels[recipe.unit].codes).max()) if has_units_alone else 0,
            spans=() if units is None else (_span(units),),
            unit_notes=[] if units is None else doubts(rows.all_levels[recipe.unit], recipe.unit),
            labels={name: Levels.of(found, orders.get(name)) for name, found in levels.items()},
            factors={text: Levels.of(it.labels.levels, it.declared) for text, it in dummies.items()},
            numeric=frozenset(factors) - set(dummies),
            texts=texts,
            categories=categories,
            rounded=rows.rounded() if with_factors else {},
        )

    def __add__(self, other: Survey) -> Survey:
        both = Survey(
            self.losses + other.losses,
            self.sizes + other.sizes,
            self.n_units + other.n_units,
            max(self.longest, other.longest),
            self.spans + other.spans,
            self.unit_notes or other.unit_notes,
            _merged(self.labels, other.labels),
            _merged(self.factors, other.factors),
            self.numeric | other.numeric,
            _merged(self.texts, other.texts, lambda *counts: pd.concat(counts).groupby(level=0, sort=False).sum()),
            _merged(self.categories, other.categories),
            _merged(self.rounded, other.rounded, operator.or_),
        )
        for text, levels in both.factors.items():
            check_dense(len(levels.used) ** 2, f"the cross-products of the {len(levels.used):,} dummies of {text}")
        return both

    def share_units(self) -> bool | None:
        """Whether a unit lies in several partitions; None if the ranges of their units do not tell."""
        spans = [span for span in self.spans if span is not None]
        if len(self.spans) < 2:
            return False
        if len(spans) < len(self.spans) or len({type(low) for low, _ in spans}) > 1:
            return None
        if all(high < low for (_, high), (low, _) in pairwise(sorted(spans))):
            return False
        ends = [end for span in spans for end in set(span)]
        return True if len(set(ends)) < len(ends) else None

    def label_levels(self, time: Hashable) -> dict[Hashable, pd.Index]:
        agreed = {name: found.agreed() for name, found in self.labels.items()}
        if time in agreed:
            agreed[time] = in_time_order(Labels(np.zeros(0, np.int32), agreed[time])).levels
        return agreed

    def factor_levels(self) -> dict[str, pd.Index]:
        """Refuses what the whole column would not pass, though each partition of it may."""
        for text, counts in self.texts.items():
            refuse_counted_numerals(text, counts)
        for text in sorted(self.numeric.intersection(self.factors)):
            raise ValueError(
                f"{text!r} is numbers in some partitions, and in others has values such as "
                f"{label_text(self.factors[text].used, 0)}; give it one type, with astype or dask.dataframe.to_numeric"
            )
        return {text: found.agreed() for text, found in self.factors.items()}


def _span(units: pd.Index) -> Span | None:
    if units.dtype.kind in "iuf":
        return (float(units.min()), float(units.max()))
    if units.inferred_type == "string":
        text = folded(units)
        return (str(text.min()), str(text.max()))
    return None


def _union(first: pd.Index, second: pd.Index) -> pd.Index:
    if first.equals(second) or len(second) == 0:
        return first
    return second if len(first) == 0 else first.append(second).unique()


def _merged(first: Mapping[Any, Any], second: Mapping[Any, Any], add: Any = operator.add) -> dict[Any, Any]:
    return {**first, **{key: add(first[key], value) if key in first else value for key, value in second.items()}}
