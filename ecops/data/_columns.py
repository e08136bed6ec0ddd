"""From variables of any storage type to the named columns of a matrix, with the checks on what they hold."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask, in_threads, limits
from ecops.data._formulas import Terms
from ecops.panel import LOCK, Labels, factorize, for_lookup, label_text, require_same_type, row_name

_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_NUMERAL = r"[-+−(<>$€£¥\s]*[.,]?\d[\d.,'’\s\u00a0\u202f]*([eE][-+]?\d+)?[-%)$€£¥\s]*"
_PLACEHOLDER = r"\W*|\.[a-z]|#.*|n[./]?a\.?|nan|null|none|missing"
_NEARLY_ALL = 0.8
# With more kinds of text than this, numbers with a unit ("12 kg") count as numbers too.
_FEW_LEVELS = 30
_MANY_DUMMIES = 1000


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
        self.finite = self.numbers is not None and bool(np.isfinite(self.numbers).all())
        if missing is None and not self.finite and not isinstance(values, pd.DataFrame):
            absent = np.asarray(pd.isna(values if self.numbers is None else self.numbers))
            missing = np.asarray(absent.any(axis=tuple(range(1, absent.ndim))))
            if self.numbers is None and values.ndim == 1 and values.dtype.kind in "OU":
                with suppress(TypeError):  # lists are no labels, but a function of the caller's may read them
                    missing = factorize(values, None).codes < 0  # blank text too
        self.missing = missing if missing is not None and missing.any() else None

    @cached_property
    def rounding(self) -> float:
        """The ε of a type with fewer digits than float64; zero if the values, such as years, do not use them all."""
        dtype = getattr(self.values, "dtype", None)
        dtype = getattr(dtype, "numpy_dtype", dtype)
        if self.numbers is None or not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
            return 0.0
        numbers = self.numbers if self.finite else self.numbers[np.isfinite(self.numbers)]
        digits = np.finfo(dtype).nmant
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

    def as_weights(self, name: Hashable, rows: Mask | None, index: pd.Index) -> Array:
        """A copy of some rows, which have this `index`. They must be finite and not negative."""
        if self.numbers is None:
            raise not_numbers(str(name), self.on(rows), "the column")
        weights = self.numbers.copy() if rows is None else self.numbers[rows]
        refuse_infinite(str(name), weights, index)
        if weights[row := int((weights < 0).argmax())] < 0:
            where = f"row {row_name(index, row)} has {weights[row]}"
            raise ValueError(f"the weights in {name!r} must not be negative, but {where}")
        return weights


def as_numbers(values: Any) -> Array | None:
    """A column of real numbers or booleans as float64, not copied if it already is. None for anything else."""
    if getattr(values, "ndim", None) != 1 or isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if values.dtype.kind in "iufb" or pd.api.types.infer_dtype(values, skipna=True) in _OBJECT_NUMBERS:
        series = pd.Series(values, copy=False)
        series = series.astype(object) if values.dtype.kind not in "iufb" else series
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    return None


def text_counts(values: Any) -> pd.Series | None:
    """How often each value occurs, if a column that is not numbers is text, or text mixed with other objects."""
    is_text = getattr(values, "ndim", None) == 1 and pd.api.types.is_string_dtype(values.dtype)
    return pd.Series(values).value_counts(sort=False) if is_text else None


def refuse_numerals(name: str, counts: pd.Series | None, may_be_categories: bool = True) -> None:
    """Refuse text, given by its `text_counts`, that is nearly all numbers and would become a dummy for each value."""
    if counts is None:
        return
    spelt = pd.Series(counts.index.astype(str), dtype=object).str.strip()
    numeral = spelt.str.fullmatch(_NUMERAL + (r"\D{0,6}" if len(spelt) > _FEW_LEVELS else "")).to_numpy(dtype=bool)
    said = ~spelt.str.fullmatch(_PLACEHOLDER, case=False).to_numpy(dtype=bool)
    if not numeral.any() or max(numeral[said].mean(), np.average(numeral[said], weights=counts[said])) < _NEARLY_ALL:
        return
    unreadable = pd.to_numeric(spelt, errors="coerce").isna().to_numpy()
    quoted = name if name.isidentifier() or name.endswith(")") else f"`{name}`"  # with brackets, it is a term already
    raise ValueError(
        f"{name!r} is text, but nearly all its values are numbers; one of them is "
        f"{label_text(counts.index, int(unreadable.argmax()))}. Convert it to numbers (see pandas.to_numeric, or "
        "decimal=, thousands= and na_values= in pandas.read_csv)"
        + (f", or write C({quoted}) for one dummy for each value" if may_be_categories else "")
    )


def not_numbers(name: str, values: Any, role: str) -> ValueError:
    """The error for a column that must be numbers, and is not."""
    refuse_numerals(name, counts := text_counts(values), may_be_categories=False)
    example = f", such as {label_text(pd.Index(values), 0)}" if getattr(values, "ndim", 0) == 1 else ""
    kind = "text" if counts is not None else f"values of type {getattr(values, 'dtype', type(values).__name__)}"
    return ValueError(f"{role} {name!r} must be real numbers, but it holds {kind}{example}")


def refuse_infinite(name: str, numbers: Array, index: pd.Index) -> None:
    """Refuse ±inf and NaN in a finished column, from which the rows with missing values have already gone."""
    if np.isfinite(numbers).all():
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


class Coded(NamedTuple):
    """What `C` returns: the values, and the arguments of formulaic's `C` that will make their columns."""

    values: Any
    options: dict[str, Any]


class Numbers(NamedTuple):
    """A factor that is one column of numbers: the `rows` (None is all) of `values`, taken only when needed."""

    values: Array
    rows: Mask | None = None
    finite: bool = False

    def taken(self) -> Array:
        return self.values if self.rows is None else self.values[self.rows]


class Categories(NamedTuple):
    """A factor that becomes dummies.

    `options` are those of a call of `C`, such as its contrasts. `declared` are the categories of a
    categorical type, used or not. `counts` are the `text_counts` of text that becomes dummies unasked.
    """

    labels: Labels
    options: dict[str, Any] | None
    declared: pd.Index
    counts: pd.Series | None

    def reference(self) -> Any:
        """The baseline, if the call of `C` names one."""
        options = self.options or {"contrasts": None, "levels": None}
        if options["contrasts"] is None:
            return options["levels"][0] if options["levels"] else None
        base = getattr(options["contrasts"], "base", None)  # if none is named, it equals no level
        return next((level for level in options["levels"] or self.labels.levels.tolist() if level == base), None)


def classify(text: str, value: Any, whole: Any, index: pd.Index, levels: pd.Index | None, is_response: bool) -> Any:
    """A factor's value as `Numbers`, as `Categories`, or as it is if it has several columns.

    If the factor is a variable, `whole` is that on all rows, since the value that made it text may be in a row that has
    gone. `levels` are the factor's categories, if they have been decided; otherwise they are those that occur.
    """
    plain, options = value if isinstance(value, Coded) else (value, None)
    if isinstance(plain, Mapping):
        return {key: np.asarray(part) for key, part in value.items()} if type(value) is dict else value
    if isinstance(plain, list | tuple):
        plain = pd.Series(plain)
    if getattr(plain, "shape", ())[:1] != (len(index),):
        raise ValueError(f"the term {text} must have one value for each of the {len(index):,} rows, but it does not")
    is_proxy = type(plain) is not plain.__class__  # formulaic's, which knows its coding
    if plain.ndim != 1 or (options is None and is_proxy):
        return plain.reset_index(drop=True) if type(plain) is pd.DataFrame else plain
    goes_by_type = options is None and levels is None
    if goes_by_type and (numbers := as_numbers(plain)) is not None:
        return Numbers(numbers)
    whole, declared, counts = plain if whole is None else whole, pd.Index([]), None
    if is_response:
        raise not_numbers(text, whole, "the response")
    if isinstance(plain.dtype, pd.CategoricalDtype):
        # The first category is the baseline, so the caller's order is kept.
        declared, plain = for_lookup(plain.dtype.categories), pd.Series(plain).cat.as_ordered()
    elif goes_by_type and (counts := text_counts(whole)) is None:
        raise ValueError(f"{not_numbers(text, plain, 'the term')}; convert it, or put it in C() for dummies")
    return Categories(_labels(text, pd.Series(plain), index, levels), options, declared, counts)


def _labels(text: str, values: pd.Series, index: pd.Index, decided: pd.Index | None) -> Labels:
    labels = factorize(values, text)
    if (missing := labels.missing()) is not None:
        raise ValueError(f"the term {text} has no category in row {row_name(index, int(missing.argmax()))}")
    levels = labels.levels
    # One empty row turns a column of integers into floats, and must not rename its dummies.
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels == np.rint(levels)).all():
        labels = Labels(labels.codes, levels.astype(np.int64))
    if decided is None:
        if levels.dtype.kind == "O" and (odd := levels[levels.astype(str).str.startswith("__")].tolist()):
            raise ValueError(
                f"the category {odd[0]!r} of {text} starts with two underscores, and would vanish; rename it"
            )
        return labels
    agreed = labels.among(decided)
    if (unseen := agreed.missing()) is not None:
        require_same_type(labels.levels[~labels.levels.isin(decided)], decided, text)
        row = int(unseen.argmax())
        raise ValueError(
            f"{text} is {label_text(labels.levels, labels.codes[row])} in row {row_name(index, row)}, "
            "a category that the model was not fitted with"
        )
    return agreed


class Block:
    """The columns of one side of a formula. Each is a product of factors, and the intercept is the empty product.

    Args:
        terms: That side.
        values: Those of the factors, which `classify` gives.
        index: That of their rows.

    Attributes:
        names: The names of the columns.
        factors: For each column, its factors.
        intercept: The position of the intercept, or None.
        references: The dummies of baselines that the formula names, where a term has a dummy for every category.
    """

    def __init__(self, terms: Terms, values: Mapping[str, Any], index: pd.Index) -> None:
        self.factors, self._index = [_factors_of(term) for term in terms.parsed], index
        namesake = values["Intercept"] if ("Intercept",) in self.factors and () not in self.factors else None
        if isinstance(namesake, Numbers) and (namesake.taken() != 1).any():
            raise ValueError("the column 'Intercept' would be taken for the constant, which it is not; rename it")
        dummies = {it.text: values[it.text] for it in terms.factors if isinstance(values[it.text], Categories)}
        if all(isinstance(values.get(text), Numbers) for texts in self.factors for text in texts):  # spare formulaic
            self.names = [":".join(texts) or "Intercept" for texts in self.factors]
            self._products = [[values[text] for text in texts] for texts in self.factors]
        else:
            _check_dummies(terms, dummies, len(index))
            matrix = _expand(terms, values, len(index))
            self.names = [str(name) for part in matrix.model_spec.structure for name in part.columns]
            self.factors = [_factors_of(part.term) for part in matrix.model_spec.structure for _ in part.columns]
            self._products = [[_numbers(name, column)] for name, column in matrix.items()]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"the formula gives two regressors the name {twice[0]!r}; rename that column")
        named = [f"{text}[{level}]" for text, factor in dummies.items() if (level := factor.reference()) is not None]
        self.references = tuple(name for name in self.names if any(dummy in name for dummy in named))
        self.intercept = self.factors.index(()) if () in self.factors else None

    def rounding(self, rounded: Mapping[tuple[str, str], float]) -> Array | None:
        """`Columns.rounding`, from `Rows.rounded`."""
        rows: dict[str, Array] = {}
        for (text, variable), eps in rounded.items():
            rows.setdefault(variable, np.zeros(len(self.names)))[[text in texts for texts in self.factors]] = eps
        return np.array(list(rows.values())) if rows else None

    def write(self, into: Array | None = None) -> Array:
        """The columns as an array. It refuses a value that is not finite."""
        out = np.empty((len(self._index), len(self.names)), order="F") if into is None else into

        def fill(part: slice) -> None:
            for product, column in zip(self._products[part], out.T[part], strict=True):
                column[:] = product[0].taken() if product else 1.0
                for factor in product[1:]:
                    with np.errstate(all="ignore"):
                        column *= factor.taken()

        in_threads(fill, len(self.names), out.size)
        for name, product, column in zip(self.names, self._products, out.T, strict=True):
            if len(product) > 1 or (product and not product[0].finite):
                refuse_infinite(name, column, self._index)
        return out


def _factors_of(term: Any) -> tuple[str, ...]:
    return () if str(term) == "1" else tuple(factor.expr for factor in term.factors)


def _check_dummies(terms: Terms, dummies: Mapping[str, Categories], n_rows: int) -> None:
    """Refuse text that was meant as numbers, and more dummies than fit in memory: formulaic holds three copies."""
    for text, factor in dummies.items():
        refuse_numerals(text, factor.counts)
    for term in terms.parsed:
        width = math.prod(len(dummies[text].labels.levels) for text in _factors_of(term) if text in dummies)
        if width > _MANY_DUMMIES and (size := 8 * width * (3 * n_rows + width)) > limits.dense_bytes:
            raise ValueError(
                f"the term {term} makes {width:,} dummies on {n_rows:,} rows, which would take {size / 1e9:,.1f} GB. "
                "Give an identifier to within, as unit= or in groups=; or raise ecops.limits.dense_bytes"
            )


def _expand(terms: Terms, factors: Mapping[str, Any], n_rows: int) -> Any:
    """formulaic's model matrix. It chooses contrasts and names, and evaluates nothing."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.transforms import C

    def for_formulaic(factor: Any) -> Any:
        if isinstance(factor, Numbers):
            return factor.taken()
        if not isinstance(factor, Categories):
            return factor
        values = pd.Series(pd.Categorical.from_codes(*factor.labels))
        return values if factor.options is None else C(values, **factor.options)

    values = {factor.text: for_formulaic(factors[factor.text]) for factor in terms.factors}
    formula, no_columns = Formula(list(terms.parsed), _ordering="none"), pd.DataFrame(index=pd.RangeIndex(n_rows))
    try:
        with np.errstate(all="ignore"), LOCK:  # formulaic parses code, and Python 3.11's parser can fail in threads
            return formula.get_model_matrix(no_columns, values, na_action="ignore")
    except FormulaicError as error:
        raise ValueError(f"cannot make columns of {' + '.join(map(str, terms.parsed))}: {error}") from error


def _numbers(name: str, column: pd.Series) -> Numbers:
    if (numbers := as_numbers(column)) is None:
        raise not_numbers(name, column, "the term")
    return Numbers(numbers)
