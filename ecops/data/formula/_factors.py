"""From the values of factors to the named columns of a matrix."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask, in_threads, limits
from ecops.data.formula._calls import Coded
from ecops.data.formula._columns import Column, as_numbers, is_text, not_numbers, refuse_infinite
from ecops.data.formula._parse import Terms
from ecops.panel import Labels, factorize, for_lookup, label_text, require_same_type, row_name

TextCheck = Callable[[str, Any], None]
_MANY_DUMMIES = 1000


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
    categorical type, used or not.
    """

    labels: Labels
    options: dict[str, Any] | None = None
    declared: pd.Index | None = None

    def reference(self) -> Any:
        """The baseline, if the call of `C` names one."""
        from formulaic.transforms import ContrastsRegistry

        options, unnamed = self.options or {}, ContrastsRegistry.treatment().base
        if (base := getattr(options.get("contrasts"), "base", unnamed)) is unnamed:
            return options["levels"][0] if options.get("levels") and options["contrasts"] is None else None
        levels = options["levels"] or self.labels.levels.tolist()
        return next((level for level in levels if level == base), None)


def classify(
    text: str,
    value: Any,
    column: Column | None,
    index: pd.Index,
    levels: pd.Index | None,
    response: bool,
    check_text: TextCheck,
) -> Any:
    """A factor's value as `Numbers`, as `Categories`, or as it is if it has several columns.

    `column` is the variable that the factor is, if it is no more. `levels` are the factor's categories, if they have
    been decided; otherwise they are those that occur. `check_text` sees text that would become dummies unasked.
    """
    plain, options = value if isinstance(value, Coded) else (value, None)
    if isinstance(plain, Mapping):
        return {key: np.asarray(own) for key, own in value.items()} if type(value) is dict else value
    if isinstance(plain, list | tuple):
        plain = pd.Series(plain)
    if getattr(plain, "shape", ())[:1] != (len(index),):
        raise ValueError(f"the term {text} must have one value for each of the {len(index):,} rows, but it does not")
    if plain.ndim != 1 or (
        options is None and type(plain) is not plain.__class__
    ):  # formulaic's proxy knows its coding
        return plain.reset_index(drop=True) if type(plain) is pd.DataFrame else plain
    asked = options is not None
    if not asked and levels is None and (numbers := as_numbers(plain)) is not None:
        return Numbers(numbers)
    # The value that made a column text may be in a row that has gone.
    whole = plain if column is None else column.values
    if response:
        raise not_numbers(text, whole, "the response")
    if not asked and levels is None and not isinstance(plain.dtype, pd.CategoricalDtype):
        if not is_text(plain):
            raise ValueError(f"{not_numbers(text, plain, 'the term')}; convert it, or put it in C() for dummies")
        check_text(text, whole)
    declared = for_lookup(plain.dtype.categories) if isinstance(plain.dtype, pd.CategoricalDtype) else None
    return Categories(_labels(text, pd.Series(plain), index, levels), options, declared)


def from_column(column: Column | None, rows: Mask | None) -> Numbers | None:
    """A factor that is just a variable of numbers, without a copy."""
    return None if column is None or column.numbers is None else Numbers(column.numbers, rows, column.finite)


def _labels(text: str, values: pd.Series, index: pd.Index, decided: pd.Index | None) -> Labels:
    # The first category is the baseline, so the caller's order is kept.
    labels = factorize(values.cat.as_ordered() if isinstance(values.dtype, pd.CategoricalDtype) else values, text)
    if (missing := labels.missing()) is not None:
        raise ValueError(f"the term {text} has no category in row {row_name(index, int(missing.argmax()))}")
    levels = labels.levels
    # One empty row turns a column of integers into floats, and must not rename its dummies.
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels == np.rint(levels)).all():
        labels = Labels(labels.codes, levels.astype(np.int64))
    if decided is None:
        for label in levels[levels.astype(str).str.startswith("__")][:1] if levels.dtype.kind == "O" else ():
            raise ValueError(
                f"the category {label!r} of {text} starts with two underscores, and would vanish; rename it"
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


@dataclass(frozen=True)
class Block:
    """The columns of one side of a formula. Each is a product of factors, and the intercept is the empty product.

    `references` are the dummies of baselines that the formula names, where a term has a dummy for every category.
    """

    names: list[str]
    products: list[list[Numbers]]
    factors: list[tuple[str, ...]]
    references: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _require_distinct(self.names)
        for name, product in zip(self.names, self.products, strict=True):
            if name == "Intercept" and product and (product[0].taken() != 1).any():
                raise ValueError("the column 'Intercept' would be taken for the constant, which it is not; rename it")

    @classmethod
    def of(cls, terms: Terms, factors: Mapping[str, Any], n_rows: int) -> "Block":
        if terms.products is not None and all(isinstance(factors[it.text], Numbers) for it in terms.factors):
            names = [":".join(product) or "Intercept" for product in terms.products]
            return cls(names, [[factors[text] for text in product] for product in terms.products], list(terms.products))
        _require_room(terms, factors, n_rows)
        matrix, sources = _expand(terms, factors, n_rows)
        names = [str(name) for name in matrix.columns]
        products = []
        for name, (_, values) in zip(names, matrix.items(), strict=True):
            if (numbers := as_numbers(values)) is None:
                raise not_numbers(name, values, "the term")
            products.append([Numbers(numbers)])
        if any(str(term) == "1" for term in terms.parsed):
            products[names.index("Intercept")] = []
        named = ((text, own.reference()) for text, own in factors.items() if isinstance(own, Categories))
        dummies = [f"{text}[{reference}]" for text, reference in named if reference is not None]
        return cls(names, products, sources, tuple(name for name in names if any(own in name for own in dummies)))

    def rounding(self, rounded: Mapping[str, Mapping[str, float]]) -> Array | None:
        """`Columns.rounding`, from the ε of each factor's variables."""
        rows: dict[str, Array] = {}
        for j, texts in enumerate(self.factors):
            for name, eps in (pair for text in texts for pair in rounded.get(text, {}).items()):
                rows.setdefault(name, np.zeros(len(self.names)))[j] = eps
        return np.array(list(rows.values())) if rows else None

    @property
    def intercept(self) -> int | None:
        """The position of the intercept, if there is one."""
        return next((at for at, product in enumerate(self.products) if not product), None)

    def write(self, out: Array, index: pd.Index) -> Array:
        """Fill the columns of `out`, and refuse a value that is not finite."""

        def fill(part: slice) -> None:
            for product, column in zip(self.products[part], out.T[part], strict=True):
                column[:] = product[0].taken() if product else 1.0
                for factor in product[1:]:
                    with np.errstate(all="ignore"):
                        column *= factor.taken()

        in_threads(fill, len(self.names), out.size)
        for name, product, column in zip(self.names, self.products, out.T, strict=True):
            if len(product) > 1 or (product and not product[0].finite):
                refuse_infinite(name, column, index)
        return out


def _require_room(terms: Terms, factors: Mapping[str, Any], n_rows: int) -> None:
    """formulaic holds about three copies of the dummies."""
    for term in terms.parsed:
        own = (factors.get(factor.expr) for factor in term.factors)
        width = math.prod(len(factor.labels.levels) for factor in own if isinstance(factor, Categories))
        if width > _MANY_DUMMIES and (size := 8 * width * (3 * n_rows + width)) > limits.dense_bytes:
            raise ValueError(
                f"the term {term} makes {width:,} dummies on {n_rows:,} rows, which would take {size / 1e9:,.1f} GB. "
                "Give an identifier to within, as unit= or in groups=; or raise ecops.limits.dense_bytes"
            )


def _expand(terms: Terms, factors: Mapping[str, Any], n_rows: int) -> tuple[pd.DataFrame, list[tuple[str, ...]]]:
    """The columns, and the factors of each. formulaic chooses contrasts and names, and evaluates nothing."""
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
    no_columns = pd.DataFrame(index=pd.RangeIndex(n_rows))
    try:
        with np.errstate(all="ignore"):
            matrix = Formula(list(terms.parsed), _ordering="none").get_model_matrix(
                no_columns, values, na_action="ignore"
            )
    except FormulaicError as error:
        raise ValueError(f"cannot make columns of {' + '.join(map(str, terms.parsed))}: {error}") from error
    structure = matrix.model_spec.structure
    _require_distinct([name for term in structure for name in term.columns])
    return matrix, [tuple(it.expr for it in own.term.factors) for own in structure for _ in own.columns]


def _require_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"the formula gives two regressors the name {twice!r}; rename that column")
