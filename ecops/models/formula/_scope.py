"""The values of a formula's factors on a frame."""

import builtins
import copy
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Mapping, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Integers, Mask
from ecops._warnings import caller_frame
from ecops.models.formula import _frames as frames
from ecops.models.formula._columns import Column, any_of, is_text, not_numbers, refuse_numerals
from ecops.models.formula._parse import WITH_STATE, Expression, Operand, Shift

_ABSENT = object()
_VALUES = (list, tuple, set, dict, range, np.ndarray, pd.Series, pd.Index)


class Constants(dict[str, Any]):
    """Variables of the caller's that hold no rows, even if one happens to be as long as the frame."""


class Scope:
    """Finds what a formula names: in the frame, then among the caller's variables, then in formulaic's transforms.

    A factor is evaluated only on rows where all that it reads is present, so `center(x)` and `x.mean()` never see a
    missing value. A lag is a variable like any other, made beforehand from all the rows. Variables keep the frame's
    index, on which a function of the caller's may align them.

    Args:
        frame: The data.
        lag_rows: For k, the row that is k periods before each row, or -1.
        state: What stateful transforms have learnt. Those that it lacks learn from this frame, and are added.
        context: The caller's variables; None finds them on the stack.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        lag_rows: Callable[[int], Integers],
        state: dict[Hashable, Any],
        context: Mapping[str, Any] | None,
    ) -> None:
        self._frame, self._lag_rows, self._state, self._context = frame, lag_rows, state, context
        self._found: dict[str | Shift, Any] = {}

    def missing(self, expression: Expression) -> dict[str, Mask]:
        """By name, the rows that each variable of the expression lacks."""
        return {name: found.missing for name, found in self._columns(expression).items() if found.missing is not None}

    def frame_columns(self, expression: Expression) -> Iterator[str]:
        """The columns of the frame that the expression reads."""
        for _, (source, role) in expression.operands:
            if isinstance(source, Shift):
                yield from self.frame_columns(source.argument)
            elif role != "function" and frames.has(self._frame, source):
                yield source

    def rounded(self, expression: Expression) -> dict[str, float]:
        """By name, the ε of those variables of the expression that were stored with few digits."""
        found: dict[str, float] = {}
        for _, (source, role) in expression.operands:
            if isinstance(source, Shift):
                found |= {f"{name} in {source.text}": eps for name, eps in self.rounded(source.argument).items()}
            elif role != "function" and isinstance(column := self._find(source), Column) and column.rounding:
                found[source] = column.rounding
        return found

    def column(self, expression: Expression) -> Column | None:
        """The variable that the expression is, if it is no more than that."""
        if (source := expression.alone) is None:
            return None
        found = self._find(source)
        if isinstance(found, list) and len(found) == len(self._frame):
            found = self._found[source] = Column(pd.Series(found))
        if not isinstance(found, Column):
            error = frames.unknown_column(self._frame, source)
            near_miss = isinstance(found, Sized)
            raise ValueError(f"{error} (The variable of that name has {len(found)} values.)") if near_miss else error
        return found

    def evaluate(self, expression: Expression, rows: Mask | None, owner: str = "") -> Any:
        """The expression on some rows (None is all). `owner` keeps the state of a lag's argument apart."""
        if (column := self.column(expression)) is not None:
            return column.on(rows)
        index = self._frame.index if rows is None else self._frame.index[rows]
        names = {key: self._value(operand, rows, index) for key, operand in expression.operands}

        def with_state(function: Any, call: int) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                function = partial(function, _state=self._state.setdefault((owner, expression.text, call), {}))
            return lambda *args, **options: _labelled(function(*args, **options), index)

        try:
            # What is not finite is refused afterwards, with its term and row.
            with np.errstate(all="ignore"):
                return _by_position(eval(expression.code, {**names, WITH_STATE: with_state}), index)
        except MemoryError:
            raise
        except Exception as error:
            raise self._failure(expression, error) from error

    def _failure(self, expression: Expression, error: Exception) -> ValueError:
        """The error for an expression that could not be evaluated, with its cause in the data if there is one."""
        for name, found in self._columns(expression).items():
            if found.numbers is None and is_text(found.values):
                refuse_numerals(name, found.values, may_be_categories=False)
        message = f"cannot evaluate {expression.text}: {type(error).__name__}: {error}"
        for _, (source, role) in expression.operands:
            if role != "function" and callable(self._find(source)):
                message += f". {source} is a function here, as {frames.unknown_column(self._frame, source)}"
        return ValueError(message)

    def _columns(self, expression: Expression) -> dict[str, Column]:
        if (column := self.column(expression)) is not None:
            return {expression.text: column}
        found = {source: self._find(source) for _, (source, role) in expression.operands if role != "function"}
        return {getattr(source, "text", str(source)): it for source, it in found.items() if isinstance(it, Column)}

    def _value(self, operand: Operand, rows: Mask | None, index: pd.Index) -> Any:
        if operand.role == "function":
            return self.function(str(operand.source))
        found = self._find(operand.source)
        return found.on(rows, index, operand.role) if isinstance(found, Column) else found

    def _find(self, source: str | Shift) -> Any:
        if source not in self._found:
            self._found[source] = self._shifted(source) if isinstance(source, Shift) else self.variable(source)
        return self._found[source]

    def variable(self, name: str) -> Any:
        """What a name stands for: a `Column`, or a value of the caller's."""
        if (key := ("variable", name)) in self._state:
            return self._state[key]
        found = self._looked_up(name)
        is_column = isinstance(found, list) and len(found) == len(self._frame)
        if not is_column and (isinstance(found, _VALUES) or pd.api.types.is_scalar(found)):
            self._state[key] = copy.copy(found)  # so that `predict` sees the value of the fit
        return found

    def _looked_up(self, name: str) -> Any:
        if frames.has(self._frame, name):
            return Column(frames.column(self._frame, name))
        found = ChainMap(self._callers, transforms(), vars(builtins)).get(name, _ABSENT)
        if found is _ABSENT:
            raise frames.unknown_column(self._frame, name)
        if isinstance(self._context, Constants):
            return found
        if isinstance(found, pd.Series | pd.DataFrame) and len(found) == len(self._frame):
            return Column(self._aligned(name, found))
        if isinstance(found, np.ndarray | pd.Categorical | pd.Index) and found.shape[:1] == (len(self._frame),):
            return Column(pd.Series(found, copy=False) if found.ndim == 1 else found)
        return found

    def _aligned(self, name: str, values: Any) -> Any:
        index = self._frame.index
        if values.index.equals(index):
            return values
        if values.index.is_unique and index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        raise ValueError(f"the variable {name!r} has another index than the data; make it a column of the data")

    def function(self, name: str) -> Any:
        """The function that a call of this name means."""
        # A column named C, or a logger named log, does not hide the function.
        for namespace in (self._callers, transforms(), vars(builtins)):
            if callable(found := namespace.get(name)):
                return found
        raise ValueError(f"the formula calls {name}(), but no function of that name is defined where it is used")

    @property
    def _callers(self) -> Any:
        # Not a cached_property, whose own frame would be taken for the caller's.
        if self._context is None:
            frame, _ = caller_frame()
            self._context = ChainMap(frame.f_locals, frame.f_globals)
        return self._context

    def _shifted(self, shift: Shift) -> Column:
        name = shift.periods.alone
        k = self.evaluate(shift.periods, None) if name is None else self._find(name)
        if isinstance(k, bool) or not isinstance(k, int | np.integer):
            given = "a column" if isinstance(k, Column | pd.Series) else repr(k)
            raise ValueError(f"in {shift.text}, k must be a whole number of periods, not {given}")
        earlier = self._lag_rows(-int(k) if shift.function == "lead" else int(k))
        current = self.column(shift.argument) or self._on_all_rows(shift)
        missing = earlier < 0
        if current.missing is not None:
            missing |= current.missing.take(earlier)
        if current.values.ndim != 1:
            raise _not_one_column(shift)
        if shift.function != "diff":
            return Column(pd.Series(current.values.array.take(earlier), copy=False), missing)
        if current.numbers is None:
            raise not_numbers(shift.argument.text, current.values, f"in {shift.text},")
        with np.errstate(all="ignore"):
            return Column(
                pd.Series(current.numbers - current.numbers.take(earlier)), any_of([missing, current.missing])
            )

    def _on_all_rows(self, shift: Shift) -> Column:
        """A shift's argument. It is missing where its variables are; a NaN that it computes is not a missing value."""
        missing = any_of(list(self.missing(shift.argument).values()))
        missing = np.zeros(len(self._frame), dtype=bool) if missing is None else missing
        if missing.all():
            return Column(pd.Series(np.full(len(missing), np.nan)), missing)
        values = self.evaluate(shift.argument, ~missing, owner=shift.text)
        values = values if type(values) is not np.ndarray or values.ndim != 1 else pd.Series(values)
        if type(values) is not pd.Series or len(values) != np.count_nonzero(~missing):
            raise _not_one_column(shift)
        return Column(values.take(np.maximum(np.cumsum(~missing) - 1, 0)), missing)


def _is_positional(values: Any, index: pd.Index) -> bool:
    return isinstance(values.index, pd.RangeIndex) and values.index.equals(pd.RangeIndex(len(index)))


def _labelled(result: Any, index: pd.Index) -> Any:
    """A function that made a new Series of an array has lost the index, on which the rest of the term aligns."""
    is_new = type(result) in (pd.Series, pd.DataFrame) and result.index is not index and _is_positional(result, index)
    return result.set_axis(index) if is_new else result


def _by_position(value: Any, index: pd.Index) -> Any:
    """A term's value in the order of the rows, under a fresh index."""
    if (metadata := getattr(value, "__formulaic_metadata__", None)) is not None:
        return type(value)(_by_position(value.__wrapped__, index), metadata=metadata)
    if isinstance(value, dict):
        return {key: _by_position(column, index) for key, column in value.items()}
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) < len(index):
        return value
    if (extra := value.index.nlevels - index.nlevels) > 0:  # `groupby` has put its keys in front
        value = value.droplevel(list(range(extra)))
    if not value.index.equals(index):
        if not (value.index.is_unique and index.is_unique and index.isin(value.index).all()):
            raise ValueError("its values come under another index than the data's, so their rows are not known")
        value = value.reindex(index)
    return value.reset_index(drop=True)


def _not_one_column(shift: Shift) -> ValueError:
    return ValueError(
        f"{shift.text} needs one column with a value for each row; "
        f"put {shift.function}() inside a transform that makes several, as in C(lag(x)) or poly(lag(x), 2)"
    )


def transforms() -> Any:
    from formulaic.transforms import TRANSFORMS

    return ChainMap({"C": _categorical}, TRANSFORMS)


def _categorical(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's `C`, which on its own would count a value that is not among `levels` as the baseline."""
    from formulaic.transforms import C

    if levels is not None:
        levels = list(levels)
        if others := [value for value in pd.Series(data).unique().tolist() if value not in levels]:
            raise ValueError(f"the value {others[0]!r} is not among the levels")
    return C(data, *args, levels=levels, **options)
