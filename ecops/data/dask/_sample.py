"""A Dask frame as a sample: each partition becomes a design on a worker, and only small sums come back."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from ecops._numerics import Array, Mask
from ecops._warnings import DataWarning, warn
from ecops.data._design import Design, assemble, new_recipe
from ecops.data._recipe import Recipe, Rows, data_notes
from ecops.data._sample import Sample
from ecops.data.dask._parts import Parts
from ecops.data.dask._survey import Survey
from ecops.data.dask._terms import Reads
from ecops.data.formula import frames
from ecops.panel import for_lookup

T = TypeVar("T")


def read_dask(
    formula: str,
    data: Any,
    unit: Hashable,
    time: Hashable,
    in_memory: Iterable[str],
    *,
    time_step: Any = None,
    extra: Mapping[str, str] | None = None,
    labels: Collection[Hashable] = (),
    numbers: Collection[Hashable] = (),
    repeats: bool = False,
    needs: Collection[str] = (),
) -> DaskSample:
    """`read_sample` for a Dask frame. All that can be refused without reading it is refused first."""
    for what in (*in_memory, *(extra or ()), *(["groups"] if repeats else [])):
        _refuse(what)
    empty = make_meta(data)
    for name in (*labels, *numbers):
        frames.require(empty, name)
    recipe = new_recipe(formula, empty, *frames.panel_names(empty, unit, time, needs), time_step, None)
    reads = Reads(recipe.sides(), empty)
    used = {*reads.columns, *recipe.label_names(), *numbers}
    parts = Parts(data[[name for name in dict.fromkeys(empty.columns) if name in used]])
    reader = _Reader(recipe, tuple(numbers), cloudpickle.dumps(reads.constants))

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
    notes = data_notes(reader.levels, recipe.levels, survey.losses, recipe.time)
    for note in (*survey.unit_notes, *notes):
        warn(note, DataWarning)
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
    numbers: tuple[Hashable, ...]
    constants: bytes
    levels: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    rounded: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def survey(self, part: pd.DataFrame, labels_only: bool = False) -> Survey:
        if labels_only:
            return Survey.of(self.recipe, part, Rows(self.recipe, part, [], self.recipe.label_names()), False)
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
        recipe = self.recipe
        sides = recipe.sides() if len(part) else []
        return Rows(recipe, part, sides, recipe.label_names(), self.numbers, pickle.loads(self.constants))

    def _design(self, rows: Rows) -> Design:
        for name, levels in self.levels.items():
            rows.labels[name] = rows.labels[name].among(levels)
            # The kernels check no bounds.
            if rows.labels[name].missing() is not None:
                raise ValueError(f"the Dask frame has changed since it was first read: {name!r} has new labels")
        return assemble(self.recipe, rows, self.numbers, rounded=self.rounded)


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
