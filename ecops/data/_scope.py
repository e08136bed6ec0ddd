"""The values of a formula's factors on a frame, and what their functions keep from a fit for its predictions."""

import ast
import builtins
import copy
import inspect
from collections import ChainMap
from collections.abc import Callable, Hashable, Mapping, Sized
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Integers, Mask, if_picklable, tolerances
from ecops._warnings import caller_frame
from ecops.data import _frames as frames
from ecops.data._columns import Coded, Column, Numbers, any_of, not_numbers, refuse_numerals, text_counts
from ecops.data._formulas import CHECKED, WITH_STATE, Expression, Operand, Shift, checked, spelling_advice
from ecops.panel import for_lookup

Constants = Mapping[str, Any] | None
_ABSENT = object()
_CONTAINERS, _ARRAYS = (list, tuple, set, dict, range), (np.ndarray, pd.Series, pd.DataFrame, pd.Index)


@dataclass(eq=False)
class Scope:
    """Finds what a formula names: in the frame, then among the caller's variables, then in formulaic's transforms.

    A factor is evaluated only on rows where all that it reads is present, so `center(x)` and `x.mean()` never see a
    missing value. A lag is a variable like any other, made beforehand from all the rows. Variables keep the frame's
    index, on which a function of the caller's may align them.

    Args:
        frame: The data.
        lag_rows: For k, the row that is k periods before each row, or -1.
        state: What stateful transforms have learnt. Those that it lacks learn from this frame, and are added.
        constants: The caller's variables, which hold no rows even if one happens to be as long as the frame. With None,
            all of the caller's are found on the stack.
    """

    frame: pd.DataFrame
    lag_rows: Callable[[int], Integers]
    state: dict[Hashable, Any]
    constants: Constants
    _found: dict[str | Shift, Any] = field(default_factory=dict)

    def missing(self, *expressions: Expression) -> dict[str, Mask]:
        """By name, the rows that each variable of the expressions lacks."""
        columns = (pair for expression in expressions for pair in self._columns(expression).items())
        return {name: column.missing for name, column in columns if column.missing is not None}

    @property
    def has_holes(self) -> bool:
        """Whether a variable that has been read has missing values. A lag that only lacks its period is none."""
        variables = (found for source, found in self._found.items() if isinstance(source, str))
        return any(isinstance(found, Column) and found.missing is not None for found in variables)

    @np.errstate(all="ignore")
    def rounded(self, expression: Expression, values: Any) -> dict[str, float]:
        """By name, the relative error that each variable stored with few digits may leave in the expression."""
        found, gain = {name: self._find(name) for name in expression.variables()}, 1.0
        columns: dict[str, Any] = {name: it for name, it in found.items() if isinstance(it, Column) and it.rounding}
        if columns and not isinstance(expression.alone, str) and _only_adds(expression):
            # A difference keeps the rounding of its terms, however small it is itself.
            largest = max(np.nanmean(np.square(column.numbers)) for column in columns.values())
            result = first_column(values.taken() if isinstance(values, Numbers) else values)
            gain = np.sqrt(largest / np.mean(np.square(result)))
        # A lag brings the rounding of other rows, and so counts as another variable.
        lags = "".join(f" in {source.text}" for source, _ in expression.operands.values() if isinstance(source, Shift))
        return {name + lags: float(np.clip(gain * it.rounding, it.rounding, 1.0)) for name, it in columns.items()}

    def column(self, expression: Expression) -> Column | None:
        """The variable that the expression is, if it is no more than that."""
        if (source := expression.alone) is None:
            return None
        found = self._find(source)
        if isinstance(found, list) and len(found) == len(self.frame):
            found = self._found[source] = Column(pd.Series(found))
        if not isinstance(found, Column):
            error = frames.unknown_column(self.frame, source)
            near_miss = isinstance(found, Sized)
            raise ValueError(f"{error} (The variable of that name has {len(found)} values.)") if near_miss else error
        return found

    def evaluate(self, expression: Expression, rows: Mask | None, owner: str = "") -> Any:
        """The expression on some rows (None is all). `owner` keeps the state of a lag's argument apart."""
        if (column := self.column(expression)) is not None:
            return column.on(rows)
        index = self.frame.index if rows is None else self.frame.index[rows]

        names = {key: self.function(name) for key, name in expression.functions.items()}
        names |= {key: self._value(operand, rows, index) for key, operand in expression.operands.items()}
        key = owner, expression.text

        def run(names: dict[str, Any], calls: Calls, index: pd.Index) -> Any:
            with np.errstate(all="ignore"):  # what is not finite is refused afterwards, with its term and row
                return aligned(eval(expression.code, {**names, CHECKED: checked, WITH_STATE: calls}), index)

        try:
            value = run(names, calls := Calls(index, self.state, key), index)
        except MemoryError:
            raise
        except Exception as error:
            raise self._failure(expression, error) from error
        if calls.are_row_wise or len(found := first_column(value)) != len(index):
            return value
        if key not in self.state:
            by_row = [name for name, it in expression.operands.items() if isinstance(self._find(it.source), Column)]
            self.state[key] = Witness(found, index, {name: names[name] for name in by_row})
        elif not self.state[key].holds(lambda row, at: run(names | row, Calls(at, self.state, key), at)):
            raise ValueError(
                f"{expression.text} depends on other rows than its own, so it would mean something else on new data. "
                "Use center(x), scale(x) or x.mean(), which keep the values of the fit, or make the term a column"
            )
        return value

    def _failure(self, expression: Expression, error: Exception) -> ValueError:
        """The error for an expression that could not be evaluated, with its cause in the data if there is one."""
        for name, found in self._columns(expression).items():
            if found.numbers is None:
                refuse_numerals(name, text_counts(found.values), may_be_categories=False)
        message = f"cannot evaluate {expression.text}: {type(error).__name__}: {error}"
        for source, _ in expression.operands.values():
            if callable(self._find(source)):
                message += f". {source} is a function here, as {frames.unknown_column(self.frame, source)}"
        return ValueError(message)

    def _columns(self, expression: Expression) -> dict[str, Column]:
        if (column := self.column(expression)) is not None:
            return {expression.text: column}
        found = {source: self._find(source) for source, _ in expression.operands.values()}
        return {getattr(source, "text", str(source)): it for source, it in found.items() if isinstance(it, Column)}

    def _value(self, operand: Operand, rows: Mask | None, index: pd.Index) -> Any:
        found = self._find(operand.source)
        if isinstance(found, pd.Series | pd.DataFrame):  # a table, in which the term may look labels up
            for_lookup(found.index)
        return found.on(rows, index, operand.role) if isinstance(found, Column) else found

    def _find(self, source: str | Shift) -> Any:
        if source not in self._found:
            self._found[source] = self._shifted(source) if isinstance(source, Shift) else self.variable(source)
        return self._found[source]

    def variable(self, name: str) -> Any:
        """A `Column`, or a value of the caller's. The state keeps which it was, and the value, for `predict`."""
        key, n_rows = ("variable", name), len(self.frame)
        if frames.has(self.frame, name):
            self.state.setdefault(key, Column)
        if self.state.get(key) is Column:
            return Column(frames.column(self.frame, name))
        if key in self.state:
            return self._with_new_entries(name, self.state[key])
        if (found := ChainMap(self._callers, transforms(), vars(builtins)).get(name, _ABSENT)) is _ABSENT:
            raise frames.unknown_column(self.frame, name)
        if self.constants is None and isinstance(found, (*_ARRAYS, pd.Categorical)) and found.shape[:1] == (n_rows,):
            return Column(self._aligned(name, found))
        if _is_plain(found) and not (isinstance(found, list) and len(found) == n_rows):
            self.state[key] = copy.deepcopy(found)
        return found

    def _with_new_entries(self, name: str, kept: Any) -> Any:
        """A table of the fit, and what the caller has since added to it, such as the years of a forecast."""
        now: Any = self._callers.get(name) if isinstance(kept, dict | pd.Series | pd.DataFrame) else _ABSENT
        if type(now) is not type(kept):
            return kept
        if isinstance(kept, dict):
            (merged := copy.copy(now)).update(kept)
            return merged
        added = now[~now.index.isin(kept.index)]
        return pd.concat([kept, added]) if len(added) else kept

    def _aligned(self, name: str, values: Any) -> Any:
        if not isinstance(values, pd.Series | pd.DataFrame):
            return pd.Series(values, copy=False) if values.ndim == 1 else values
        if not (values.index.equals(index := self.frame.index) or has_each_row(values.index, index)):
            raise ValueError(f"the variable {name!r} has another index than the data; make it a column of the data")
        return values.reindex(index)

    def function(self, name: str) -> Any:
        """The function that a call of this name means."""
        # A column named C, or a logger named log, does not hide the function.
        for namespace in (self._callers, transforms(), vars(builtins)):
            if callable(found := namespace.get(name)):
                return found
        advice = spelling_advice(f"{name}(g)")
        raise ValueError(f"the formula calls {name}(), but no such function is defined where it is used.{advice}")

    @property
    def _callers(self) -> Any:
        caller, _ = caller_frame()
        return ChainMap(caller.f_locals, caller.f_globals) if self.constants is None else self.constants

    def _shifted(self, shift: Shift) -> Column:
        name = shift.periods.alone
        k = self.evaluate(shift.periods, None) if name is None else self._find(name)
        if isinstance(k, bool) or not isinstance(k, int | np.integer):
            given = "a column" if isinstance(k, Column | pd.Series) else repr(k)
            raise ValueError(f"in {shift.text}, k must be a whole number of periods, not {given}")
        earlier = self.lag_rows(-int(k) if shift.function == "lead" else int(k))
        if (current := self.column(shift.argument)) is None or current.values.ndim != 1:
            current = self._on_all_rows(shift)
        missing = earlier < 0
        if current.missing is not None:
            missing |= current.missing.take(earlier)
        if shift.function != "diff":
            return Column(pd.Series(current.values.array.take(earlier), copy=False), missing)
        if current.numbers is None:
            raise not_numbers(shift.argument.text, current.values, f"in {shift.text},")
        with np.errstate(all="ignore"):
            changes = pd.Series(current.numbers - current.numbers.take(earlier))
        return Column(changes, any_of([missing, current.missing]))

    def _on_all_rows(self, shift: Shift) -> Column:
        """A shift's argument. It is missing where its variables are; a NaN that it computes is not a missing value."""
        missing = any_of(list(self.missing(shift.argument).values()))
        missing = np.zeros(len(self.frame), dtype=bool) if missing is None else missing
        if missing.all():
            return Column(pd.Series(np.full(len(missing), np.nan)), missing)
        values = self.evaluate(shift.argument, ~missing, owner=shift.text)
        values = values if type(values) is not np.ndarray or values.ndim != 1 else pd.Series(values)
        if type(values) is not pd.Series or len(values) != np.count_nonzero(~missing):
            raise ValueError(
                f"{shift.text} needs one column with a value for each row; "
                f"put {shift.function}() inside a transform that makes several, as in C(lag(x)) or poly(lag(x), 2)"
            )
        return Column(values.take(np.maximum(np.cumsum(~missing) - 1, 0)), missing)


def _only_adds(expression: Expression) -> bool:
    inner = [source.argument for source, _ in expression.operands.values() if isinstance(source, Shift)]
    signs = {type(node) for node in ast.walk(expression.tree) if isinstance(node, ast.operator | ast.cmpop)}
    return signs <= {ast.Add, ast.Sub} and set(expression.functions.values()) <= {"I"} and all(map(_only_adds, inner))


def _is_plain(value: Any) -> bool:
    """Whether a fit can keep a copy of a value of the caller's, and still be pickled."""
    is_container = isinstance(value, _CONTAINERS) and if_picklable(value) is not None
    return is_container or isinstance(value, _ARRAYS) or pd.api.types.is_scalar(value)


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

    def __call__(self, function: Any, call: str) -> Any:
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
        if np.isscalar(result) and any(getattr(argument, "shape", None) == self._index.shape for argument in given):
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


class Witness:
    """A few rows of the fit, with a term's extremes. If it reads no other rows, each gives its value alone."""

    def __init__(self, values: Any, index: pd.Index, variables: dict[str, Any]) -> None:
        order = values if values.dtype.kind in "iufb" else pd.factorize(values)[0]
        rows = [int(order.argmin()), int(order.argmax()), *range(0, len(index), -(-len(index) // 4))]
        self.values = values[rows]
        self.rows = [({key: variable.take([j], 0) for key, variable in variables.items()}, index[[j]]) for j in rows]

    def holds(self, evaluate: Callable[[dict[str, Any], pd.Index], Any]) -> bool:
        try:
            values = np.concatenate([first_column(evaluate(*row)) for row in self.rows])
            if self.values.dtype.kind == "f":
                return np.allclose(values, self.values, tolerances.HALF_DIGITS, 0)
            return np.array_equal(values, self.values)
        except Exception:  # the caller's function, which may need all the rows
            return False
