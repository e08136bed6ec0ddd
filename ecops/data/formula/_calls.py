"""The functions that a term calls: what they are given, and which rows their results belong to."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import tolerances
from ecops.panel import for_lookup


class Coded(NamedTuple):
    """What `C` returns: the values, and the arguments of formulaic's `C` that will make their columns."""

    values: Any
    options: dict[str, Any]


def _categorical(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Coded:
    """formulaic's would count a value that is not among `levels` as the baseline."""
    if levels is not None:
        levels = list(levels)
        if others := [value for value in pd.Series(data).unique().tolist() if value not in levels]:
            raise ValueError(f"the value {others[0]!r} is not among the levels")
    return Coded(data, {"contrasts": contrasts, "levels": levels, **options})


@cache
def transforms() -> Any:
    from formulaic.transforms import TRANSFORMS

    return ChainMap({"C": _categorical}, TRANSFORMS)


class Calls:
    """Wraps each function of a term, for one evaluation on rows with this `index`.

    Attributes:
        are_row_wise: False once a function has been called that may read other rows than its own.
    """

    def __init__(self, index: pd.Index, state: dict[Hashable, Any], key: Hashable) -> None:
        self._index, self._state, self._key, self.are_row_wise = index, state, key, True
        self._is_fit = key not in state

    def __call__(self, function: Any, call: int) -> Any:
        function = _categorical if function is transforms().parents["C"] else function
        if isinstance(function, np.ufunc) or function is transforms()["I"]:
            return function
        if inspect.isfunction(function) and "_state" in inspect.signature(function, follow_wrapped=False).parameters:
            function = partial(function, _state=self._state.setdefault((self._key, call), {}))
        elif function is not _categorical:
            return partial(self._call, function, (self._key, call))
        return lambda data, *args, **options: function(self._in_order(data), *args, **options)

    def _call(self, function: Callable[..., Any], key: Hashable, /, *args: Any, **options: Any) -> Any:
        """A statistic of a column, such as x.mean(), keeps the value that it had at the fit."""
        if key in self._state:
            return self._state[key]
        result, given = function(*args, **options), (getattr(function, "__self__", None), *args)
        if np.isscalar(result) and any(getattr(own, "shape", None) == self._index.shape for own in given):
            return self._state.setdefault(key, result) if self._is_fit else result
        self.are_row_wise = False
        # A method, such as x.sort_values(), means the order that it gives.
        return result if inspect.ismethod(function) else self._in_order(result)

    def _in_order(self, value: Any) -> Any:
        """Before a Series can meet an array. One of another length may be a table, such as the means of groups."""
        has_rows = type(value) in (pd.Series, pd.DataFrame) and len(value) == len(self._index)
        return aligned(value, self._index) if has_rows else value


def aligned(values: Any, index: pd.Index) -> Any:
    """A Series or frame in the order of `index`, whose labels it must have. Anything else is returned as it is."""
    if isinstance(values, Coded):
        return values._replace(values=aligned(values.values, index))
    if type(values) is dict:
        return {key: aligned(column, index) for key, column in values.items()}
    if type(values) not in (pd.Series, pd.DataFrame) or values.index.equals(index):
        return values
    if (extra := values.index.nlevels - index.nlevels) > 0:  # `groupby` has put its keys in front
        return aligned(values.droplevel(list(range(extra))), index)
    # Under 0, 1, 2, …, they have more likely lost their labels than been sorted by them.
    is_numbered = isinstance(values.index, pd.RangeIndex) and values.index.equals(pd.RangeIndex(len(index)))
    if is_numbered or len(values) != len(index) or not has_each_row(values.index, index):
        raise ValueError("its values come under another index than the data's; keep that index, or return an array")
    return values.reindex(index)


def has_each_row(labels: pd.Index, index: pd.Index) -> bool:
    """Whether values under `labels` can be paired with the rows of `index`, one for each."""
    return bool(for_lookup(labels).is_unique and for_lookup(index).is_unique and index.isin(labels).all())


def first_column(value: Any) -> Any:
    """Of a term's value, as an array."""
    value = value.values if isinstance(value, Coded) else value
    array = np.asarray(next(iter(value.values())) if isinstance(value, dict) else value)
    return array.reshape(len(array), -1)[:, 0] if array.ndim and array.size else array.ravel()


class Witness(NamedTuple):
    """A few rows of the fit, with a term's extremes. If it reads no other rows, each gives its value alone."""

    values: Any
    rows: list[tuple[dict[str, Any], pd.Index]]

    @classmethod
    def of(cls, values: Any, index: pd.Index, variables: dict[str, Any]) -> "Witness":
        order = values if values.dtype.kind in "iufb" else pd.factorize(values)[0]
        rows = [int(order.argmin()), int(order.argmax()), *range(0, len(index), -(-len(index) // 4))]
        return cls(
            values[rows], [({key: own.take([j], 0) for key, own in variables.items()}, index[[j]]) for j in rows]
        )

    def holds(self, evaluate: Callable[[dict[str, Any], pd.Index], Any]) -> bool:
        try:
            values = np.concatenate([first_column(evaluate(*row)) for row in self.rows])
            if self.values.dtype.kind == "f":
                return np.allclose(values, self.values, tolerances.HALF_DIGITS, 0)
            return np.array_equal(values, self.values)
        except Exception:  # the caller's function, which may need all the rows
            return False
