"""The first pass over a Dask frame: what its partitions must agree on before any of them can become a design."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ecops._numerics import check_dense
from ecops.data._recipe import Losses, Recipe, Rows
from ecops.data.formula import Categories, frames, refuse_counted_numerals
from ecops.panel import Labels, doubts, factorize, folded, for_lookup, label_text

K = TypeVar("K")
V = TypeVar("V")

# So many kinds of text in one partition settle whether it is numbers, before they are all sent to one place.
_MANY_TEXTS = 1_000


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


class Span(NamedTuple):
    """The first and last unit of a partition, as numbers or as text that ignores case and outer spaces."""

    low: Any
    high: Any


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
        return cls(
            rows.losses,
            sizes=(len(rows.index),),
            n_units=0 if units is None else len(units),
            longest=0
            if units is None or recipe.time is not None
            else int(np.bincount(rows.labels[recipe.unit].codes).max()),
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
        if len(spans) < len(self.spans) or len({type(span.low) for span in spans}) > 1:
            return None
        if all(first.high < second.low for first, second in pairwise(sorted(spans))):
            return False
        ends = [end for span in spans for end in set(span)]
        return True if len(set(ends)) < len(ends) else None

    def label_levels(self, time: Hashable) -> dict[Hashable, pd.Index]:
        agreed = {name: found.agreed() for name, found in self.labels.items()}
        if time in agreed:
            agreed[time] = Labels(np.zeros(0, np.int32), agreed[time]).in_time_order().levels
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
        return Span(float(units.min()), float(units.max()))
    if units.inferred_type == "string":
        text = folded(units)
        return Span(str(text.min()), str(text.max()))
    return None


def _union(first: pd.Index, second: pd.Index) -> pd.Index:
    if first.equals(second) or len(second) == 0:
        return first
    return second if len(first) == 0 else first.append(second).unique()


def _merged(first: Mapping[K, V], second: Mapping[K, V], add: Callable[[V, V], V] = operator.add) -> dict[K, V]:
    return {**first, **{key: add(first[key], value) if key in first else value for key, value in second.items()}}
