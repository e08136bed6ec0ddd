"""Which terms of a formula have the same values on each partition as on the whole frame.

`I(x - x.mean())` leaves no sign that it read other rows, so whatever touches a column must be known to be row-wise.
"""

import ast
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ecops.data import _frames as frames
from ecops.data._expressions import CHECKS, WITH_STATE, Expression, Shift, compiled
from ecops.data._parse import Terms
from ecops.data._scope import Scope, transforms

_METHODS = {"abs", "astype", "between", "clip", "isin", "map", "mask", "round", "where"}
_ACCESSED = {
    "dt": {"year", "quarter", "month", "day", "dayofweek", "day_of_week", "dayofyear", "day_of_year", "hour", "days"},
    "str": {"lower", "upper", "strip", "len", "slice", "startswith", "endswith", "contains"},
}
# Their arguments, apart from the column, may be lists, mappings and contrasts.
_TABLE_METHODS = {"astype", "isin", "map", "startswith", "endswith"}


class Reads:
    """All that some terms read. It refuses a term that is not known to be row-wise.

    Attributes:
        columns: The columns of the frame.
        constants: The caller's variables and functions.
        has_lags: Whether there is a `lag` or a `diff`.
    """

    def __init__(self, sides: Iterable[Terms], empty: pd.DataFrame) -> None:
        self.columns: list[Hashable] = []
        self.constants: dict[str, Any] = {}
        self.has_lags = False
        self._empty, self._scope = empty, Scope(empty, np.arange, {}, None)
        for terms in sides:
            for factor in terms.factors:
                self._read(factor, factor.text)

    def _read(self, expression: Expression, term: str, needs_rows: bool = True) -> None:
        values = {}
        for key, (source, role) in expression.operands:
            if isinstance(source, Shift):
                self.has_lags = True
                self._read(source.argument, term)
                self._read(source.periods, term, needs_rows=False)
            elif role != "function" and frames.has(self._empty, source):
                self.columns.append(source)
            else:
                values[key] = self._scope.function(source) if role == "function" else self._scope.variable(source)
                self.constants[source] = values[key]
        if needs_rows and len(values) == len(expression.operands):
            if isinstance(expression.alone, str) and np.ndim(self.constants[expression.alone]) == 0:
                raise frames.unknown_column(self._empty, expression.alone)
            raise ValueError(f"the term {term} reads no column of the Dask frame; make it a column of the data")
        _RowWise(term, {key for key, _ in expression.operands} - set(values), values).require(expression.tree)


class _RowWise:
    """The check of one compiled expression, in which `columns` and `values` are the keys of the operands."""

    def __init__(self, term: str, columns: set[str], values: dict[str, Any]) -> None:
        self._term, self._columns, self._values = term, columns, values

    def require(self, node: ast.expr, may_be_table: bool = False) -> None:
        if self._is_constant(node):
            if not may_be_table and not pd.api.types.is_scalar(self._value(node)):
                raise self._refusal("combines a column with something that is not a single value")
        elif isinstance(node, ast.Call):
            self._require_call(node)
        elif (owner := _accessed(node)) is not None:
            self.require(owner)
        elif _is_arithmetic(node):
            for child in ast.iter_child_nodes(node):
                if isinstance(child, ast.expr):
                    self.require(child)
        elif not isinstance(node, ast.Name):
            raise self._refusal()

    def _require_call(self, call: ast.Call) -> None:
        assert isinstance(call.func, ast.Call)  # the function is wrapped in WITH_STATE
        callee, arguments = call.func.args[0], [*call.args, *(keyword.value for keyword in call.keywords)]
        if self._is_constant(callee):
            function, known = self._value(callee), transforms()
            takes_tables = function is np.isin or function is known["C"]
            listed = (known["I"], known["exp10"], abs, round, np.clip, np.round)
            if not (
                (takes_tables and call.args)
                or any(function is other for other in listed)
                or (isinstance(function, np.ufunc) and function.signature is None)
                or (function is np.where and len(call.args) == 3)
            ):
                raise self._refusal()
            owner = arguments.pop(0)
        elif isinstance(callee, ast.Attribute):
            found = callee.value if callee.attr in _METHODS else _accessed(callee)
            if found is None:
                raise self._refusal()
            owner, takes_tables = found, callee.attr in _TABLE_METHODS
        else:
            raise self._refusal()
        self.require(owner)
        for argument in arguments:
            if takes_tables and not self._is_constant(argument):
                raise self._refusal()
            self.require(argument, takes_tables)

    def _is_constant(self, node: ast.expr) -> bool:
        return not any(isinstance(part, ast.Name) and part.id in self._columns for part in ast.walk(node))

    def _value(self, node: ast.expr) -> Any:
        try:
            return eval(compiled(node), {**self._values, **CHECKS, WITH_STATE: lambda function, _: function})
        except Exception as error:
            raise ValueError(f"cannot evaluate {self._term}: {type(error).__name__}: {error}") from error

    def _refusal(self, reason: str = "may depend on other rows than its own") -> ValueError:
        return ValueError(
            f"the term {self._term} {reason}, so it cannot be evaluated on a Dask frame, one partition at a time. "
            "Compute it with Dask and make it a column. Arithmetic, comparisons, NumPy's element-wise functions, "
            "C(), lag() and diff() work in the formula"
        )


def _accessed(node: ast.expr) -> ast.expr | None:
    """The x of `x.dt.year` or `x.str.lower`, if the last part is a listed one."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Attribute):
        return node.value.value if node.attr in _ACCESSED.get(node.value.attr, ()) else None
    return None


def _is_arithmetic(node: ast.expr) -> bool:
    if isinstance(node, ast.Compare):
        return not any(isinstance(op, ast.In | ast.NotIn | ast.Is | ast.IsNot) for op in node.ops)
    return isinstance(node, ast.BinOp | ast.UnaryOp) and not isinstance(node.op, ast.MatMult | ast.Not)
