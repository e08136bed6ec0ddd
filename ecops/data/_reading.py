"""A model's data argument: a frame of any kind as a sample, or the frames of a system with their rows lined up."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from narwhals.dependencies import is_dask_dataframe

from ecops._numerics import Integers, spans
from ecops._warnings import DataWarning, warn
from ecops.data import _frames as frames
from ecops.data._design import Design, build_design
from ecops.data._sample import Sample
from ecops.panel import doubts, factorize, in_time_order, label_text
from ecops.reports import some_of


def read_sample(
    formula: str, data: Any, unit: Hashable, time: Hashable, in_memory: Iterable[str] = (), **options: Any
) -> Sample:
    """`in_memory` names the caller's choices that need all the rows at once. `options` are those of `Recipe`."""
    if is_dask_dataframe(data):
        from ecops.data._dask_sample import DaskSample

        return DaskSample(formula, data, unit, time, in_memory, **options)
    return Sample(build_design(formula, data, unit, time, instruments=True, **options))


class Alignment(NamedTuple):
    """The periods of a system. `rows[p, t]` is the row of equation p in the period `index[t]`, or -1."""

    index: pd.Index
    rows: Integers


# The designs by name, how their rows line up, and the labels of the rows that were left out.
Equations = tuple[dict[Hashable, Design], Alignment, pd.Index]


def read_equations(equations: Any, data: Any, time: Hashable, time_step: Any) -> Equations:
    """Read the arguments of `sur`."""
    _require_equations(equations, data)
    shared = None if data is None else frames.as_frame(data)
    designs, on_one_frame = {}, True
    for name, equation in equations.items():
        with naming(name):
            formula, given = (equation, shared) if isinstance(equation, str) else equation
            designs[name] = build_design(formula, given, None, time, time_step=time_step, repeats=True, one_series=True)
        on_one_frame &= given is shared
    # Rows of one frame need no labels to be matched, but a repeated period is a fault there too.
    by_time = None if time is None else aligned({name: _periods(d, time) for name, d in designs.items()}, time)
    if shared is not None and on_one_frame:
        return _on_one_frame(designs, shared)
    dropped = [(name, label) for name, design in designs.items() for label in design.dropped_rows]
    alignment = by_time or aligned({name: design.index for name, design in designs.items()}, None)
    # Frames whose labels do not meet were most likely meant to be matched in another way.
    names, present = list(designs), alignment.rows >= 0
    for pair in np.argwhere(~(present @ present.T)):
        first, second = (f"{names[p]!r} (from {label_text(alignment.index, present[p].argmax())})" for p in pair)
        raise ValueError(
            f"the equations {first} and {second} do not overlap in any period, so their covariance cannot be "
            "estimated. Rows are matched by the labels in time=, or else by their index, and never by position: pass "
            "time= a column with labels of one type, or fit these equations apart"
        )
    return designs, alignment, pd.MultiIndex.from_tuples(dropped, names=["equation", "row"])


@contextmanager
def naming(equation: Hashable) -> Iterator[None]:
    """Say which equation an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"in the equation {equation!r}: {error}") from error


def aligned(labels: Mapping[Hashable, pd.Index], time: Hashable) -> Alignment:
    """Match the equations' rows by their labels: those of the column `time`, or of their index."""
    first, *others = labels.values()
    if time is None and all(first.equals(other) for other in others):
        return Alignment(first, np.tile(np.arange(len(first)), (len(labels), 1)))
    together, source = first.append(others), "the index" if time is None else time
    codes, periods = in_time_order(factorize(together, source))
    for doubt in doubts(periods, source):
        warn(doubt, DataWarning)
    rows = np.full((len(labels), len(periods)), -1)
    for by_period, (name, index), where in zip(rows, labels.items(), spans(map(len, labels.values())), strict=True):
        with naming(name):
            _require_one_row_each(index, codes[where], time)
        by_period[codes[where]] = np.arange(len(index))
    return Alignment(together[np.unique(codes, return_index=True)[1]], rows)


def _require_equations(equations: Any, data: Any) -> None:
    if not isinstance(equations, Mapping):
        raise TypeError(
            f"equations must map names to formulas, as in {{'a': 'y1 ~ x1', 'b': 'y2 ~ x2'}}, not {equations!r:.60}"
        )
    if not equations:
        raise ValueError("equations is empty; a system needs at least one")
    for name, equation in equations.items():
        if isinstance(equation, str) and data is None:
            raise ValueError(f"the equation {name!r} has no data; pass data=, or give it as a (formula, frame) pair")
        is_pair = isinstance(equation, tuple | list) and len(equation) == 2 and equation[1] is not None
        if not (is_pair or isinstance(equation, str)):
            raise TypeError(f"the equation {name!r} must be a formula or a (formula, frame) pair, not {equation!r:.60}")
    if data is not None and not any(isinstance(equation, str) for equation in equations.values()):
        raise ValueError("data would not be used, since every equation has a frame of its own; leave it out")


def _periods(design: Design, time: Hashable) -> pd.Index:
    codes, levels = design._labels[time]
    return levels.take(codes).rename(time)


def _require_one_row_each(labels: pd.Index, codes: Integers, time: Hashable) -> None:
    source = "the index" if time is None else repr(time)
    way_out = "each row needs a period of its own, in the column that time= names, or else in the index"
    if (codes < 0).any():
        raise ValueError(f"{source} has no label at position {codes.argmin()}, so that row has no period; {way_out}")
    if (repeated := np.bincount(codes)[codes] > 1).any():
        raise ValueError(f"{source} is {label_text(labels, int(repeated.argmax()))} in several rows; {way_out}")


def _on_one_frame(designs: dict[Hashable, Design], frame: pd.DataFrame) -> Equations:
    all_rows = np.ones(len(frame), dtype=bool)
    present = np.array([all_rows if design._kept is None else design._kept for design in designs.values()])
    used = present.any(axis=0)
    lost = np.count_nonzero(used & ~present, axis=1)
    if lost.any() and any(design._losses.are_unexpected for design in designs.values()):
        losses = some_of([f"{name!r} ({count:,})" for name, count in zip(designs, lost, strict=True) if count])
        warn(
            f"a row with a missing value is left out only of the equations that read that value: {losses}. "
            "The others keep it; drop it from the data to fit all equations on the same rows",
            DataWarning,
        )
    rows = np.where(present, present.cumsum(axis=1) - 1, -1)
    return designs, Alignment(frame.index[used], rows[:, used]), frame.index[~present.all(axis=0)]
