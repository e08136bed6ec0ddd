"""Columns of any storage type as numbers, and the checks on what they hold."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask
from ecops.panel import is_blank, label_text, row_name

_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_NUMERAL = r"[-+−(<>$€£¥\s]*[.,]?\d[\d.,'’\s\u00a0\u202f]*([eE][-+]?\d+)?[-%)$€£¥\s]*"
_PLACEHOLDER = r"\W*|\.[a-z]|#.*|n[./]?a\.?|nan|null|none|missing"
_NEARLY_ALL = 0.8
# With more kinds of text than this, numbers with a unit ("12 kg") count as numbers too.
_FEW_LEVELS = 30


class Column:
    """A variable on all the rows of a frame: a Series, or an array or frame of the caller's with as many rows.

    Attributes:
        numbers: The values as float64, with NaN for missing ones; None unless they are one column of numbers.
        finite: Whether they are numbers, and none is missing or infinite.
        missing: The rows that have no value, or None if there are none.
    """

    def __init__(self, values: Any, missing: Mask | None = None) -> None:
        self.values = values
        self.numbers = as_numbers(values)
        self.finite = self.numbers is not None and all_finite(self.numbers)
        if missing is None and not self.finite and not isinstance(values, pd.DataFrame):
            absent = np.asarray(pd.isna(values if self.numbers is None else self.numbers))
            missing = np.asarray(absent.any(axis=tuple(range(1, absent.ndim))))
            if self.numbers is None and values.ndim == 1 and values.dtype.kind in "OU":
                missing = missing | _blank_rows(pd.Series(values, copy=False))
        self.missing = missing if missing is not None and missing.any() else None

    @cached_property
    def rounding(self) -> float:
        """The ε of a type with fewer digits than float64; zero if the values, such as years, do not use them all."""
        dtype = getattr(self.values, "dtype", None)
        dtype = getattr(dtype, "numpy_dtype", dtype)
        if self.numbers is None or not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
            return 0.0
        numbers, digits = (
            self.numbers if self.finite else self.numbers[np.isfinite(self.numbers)],
            np.finfo(dtype).nmant,
        )
        has_spare_bits = not np.bitwise_or.reduce(numbers.view(np.uint64)) & np.uint64(2 ** (56 - digits) - 1)
        is_exact = has_spare_bits or ((numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2 ** (digits + 1))
        return 0.0 if is_exact else float(np.finfo(dtype).eps)

    def _is_kept_whole(self, role: str) -> bool:
        if self.numbers is None or role not in ("text", "whole"):
            return False
        is_integer = self.values.dtype.kind in "iu" or pd.api.types.infer_dtype(self.values, skipna=True) == "integer"
        return is_integer and (role == "text" or bool((np.abs(self.numbers) >= 2**53).any()))

    def on(self, rows: Mask | None, index: pd.Index | None = None, role: str = "value") -> Any:
        """Some rows (None is all) under `index`, in the form that the `role` of an `Operand` asks for."""
        if self.numbers is not None and role != "stored" and not self._is_kept_whole(role):
            # A copy, because a function of the caller's may write to its argument.
            return pd.Series(self.numbers.copy() if rows is None else self.numbers[rows], index, copy=False)
        values = self.values.copy() if rows is None else self.values[rows]
        if self.numbers is not None:
            values = np.asarray(values.astype(getattr(values.dtype, "numpy_dtype", values.dtype)))
            is_narrow = role != "stored" and values.dtype.kind in "iu" and values.dtype.itemsize < 8
            return pd.Series(values.astype(np.int64) if is_narrow else values, index, copy=False).infer_objects()
        is_labelled = isinstance(values, pd.Series | pd.DataFrame)
        return values.set_axis(pd.RangeIndex(len(values)) if index is None else index) if is_labelled else values


def _blank_rows(values: pd.Series) -> Mask:
    try:
        labels = pd.Index(values.dropna().unique().tolist(), tupleize_cols=False)
    except TypeError:  # lists and the like, which a function of the caller's may read
        return np.zeros(len(values), dtype=bool)
    blank = labels[is_blank(labels)]
    return values.isin(blank).to_numpy(dtype=bool) if len(blank) else np.zeros(len(values), dtype=bool)


def as_numbers(values: Any) -> Array | None:
    """A column of real numbers or booleans as float64, not copied if it already is. None for anything else."""
    if getattr(values, "ndim", None) != 1 or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
        return np.asarray(values.values if isinstance(values, pd.Series) else values, dtype=np.float64)
    if values.dtype.kind in "iufb" or pd.api.types.infer_dtype(values, skipna=True) in _OBJECT_NUMBERS:
        series = pd.Series(values, copy=False)
        series = series.astype(object) if values.dtype.kind not in "iufb" else series
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    return None


def all_finite(numbers: Array) -> bool:
    """A sum is finite only if its terms are, and needs no memory. Only a sum that overflows needs a second look."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(np.einsum("i->", numbers)) or np.isfinite(numbers).all())


def is_text(values: Any) -> bool:
    """Whether a column that is not numbers is text, or text mixed with other objects."""
    return getattr(values, "ndim", None) == 1 and pd.api.types.is_string_dtype(values.dtype)


def refuse_numerals(name: str, text: Any, may_be_categories: bool = True) -> None:
    """Refuse text that is nearly all numbers, which would otherwise become one dummy for each value."""
    refuse_counted_numerals(name, pd.Series(text).value_counts(sort=False), may_be_categories)


def refuse_counted_numerals(name: str, counts: pd.Series, may_be_categories: bool = True) -> None:
    """`refuse_numerals`, from how often each text occurs."""
    spelt = pd.Series(counts.index.astype(str), dtype=object).str.strip()
    numeral = spelt.str.fullmatch(_NUMERAL + (r"\D{0,6}" if len(spelt) > _FEW_LEVELS else "")).to_numpy(dtype=bool)
    said = ~spelt.str.fullmatch(_PLACEHOLDER, case=False).to_numpy(dtype=bool)
    if not numeral.any() or max(numeral[said].mean(), np.average(numeral[said], weights=counts[said])) < _NEARLY_ALL:
        return
    unreadable = pd.to_numeric(spelt, errors="coerce").isna().to_numpy()
    raise ValueError(
        f"{name!r} is text, but nearly all its values are numbers; one of them is "
        f"{label_text(counts.index, int(unreadable.argmax()))}. Convert it to numbers (see pandas.to_numeric, or "
        "decimal=, thousands= and na_values= in pandas.read_csv)"
        + (f", or write C({quoted(name)}) for one dummy for each value" if may_be_categories else "")
    )


def not_numbers(name: str, values: Any, role: str) -> ValueError:
    """The error for a column that must be numbers, and is not."""
    if is_text(values):
        refuse_numerals(name, values, may_be_categories=False)
    example = f", such as {label_text(pd.Index(values), 0)}" if getattr(values, "ndim", 0) == 1 else ""
    kind = "text" if is_text(values) else f"values of type {getattr(values, 'dtype', type(values).__name__)}"
    return ValueError(f"{role} {name!r} must be real numbers, but it holds {kind}{example}")


def refuse_infinite(name: str, numbers: Array, index: pd.Index) -> None:
    """Refuse ±inf and NaN in a finished column, from which the rows with missing values have already gone."""
    if all_finite(numbers):
        return
    bad = np.flatnonzero(~np.isfinite(numbers))
    others = f" (and is not finite in {len(bad) - 1:,} more)" if len(bad) > 1 else ""
    raise ValueError(
        f"{name!r} is {numbers[bad[0]]} in row {row_name(index, int(bad[0]))}{others}; "
        "correct the data or the term, or leave such rows out"
    )


def any_of(masks: list[Mask | None]) -> Mask | None:
    """The union of some sets of rows, where None is the empty set."""
    given = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(given) if given else None


def quoted(name: str) -> str:
    """A name as a formula must write it; a name with brackets is taken to be a term already."""
    return name if name.isidentifier() or name.endswith(")") else f"`{name}`"
