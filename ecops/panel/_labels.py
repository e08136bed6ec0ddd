"""Labels of any type to integer codes.

`factorize` and `doubts` neither warn nor refuse a missing label, so that a caller can drop rows between them.
"""

import threading
from collections.abc import Hashable, Mapping, Sequence, Set
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Codes, Integers, Mask, Partition, frozen, in_threads
from ecops._warnings import DataWarning, warn

_WITH_TEXT = ("string", "mixed", "mixed-integer")
LOCK = threading.RLock()  # for calls of other libraries that threads must not make at once


class Labels(NamedTuple):
    """A column of labels: row r has the label `levels[codes[r]]`, or none where its code is -1."""

    codes: Codes
    levels: pd.Index

    def missing(self) -> Mask | None:
        """The rows with no label, or None if there are none."""
        return self.codes < 0 if self.codes.min(initial=0) < 0 else None

    def on(self, rows: Mask | None) -> "Labels":
        """The labels of some rows (None is all), without the levels that those rows lack."""
        return self if rows is None else without_unused(self.codes[rows], self.levels)

    def in_order(self, order: Integers) -> "Labels":
        """The same labels, with the levels `levels[order]`. Rows of a level that is left out get -1."""
        if len(order) == len(self.levels) and np.array_equal(order, np.arange(len(order))):
            return self
        table = np.full(len(self.levels) + 1, -1, dtype=np.int32)  # the last entry serves the code -1
        table[order] = np.arange(len(order), dtype=np.int32)
        return Labels(table.take(self.codes), self.levels.take(order))

    def read_only(self) -> "Labels":
        """The same labels, with codes that the kernels can take and nobody can change."""
        return Labels(frozen(np.require(self.codes, np.int32, ["C_CONTIGUOUS", "OWNDATA"])), self.levels)

    def among(self, levels: pd.Index) -> "Labels":
        """The same labels, coded by levels that were decided elsewhere. A label that is not among them gets -1."""
        table = np.append(for_lookup(levels).get_indexer(self.levels), -1).astype(np.int32)
        return Labels(table.take(self.codes), levels)


def for_lookup(index: pd.Index) -> pd.Index:
    """The index, with its hash table made. pandas 2 makes it on first use, and lets other threads read it half full."""
    with LOCK:
        if index.is_unique:
            index.get_indexer_for(index[:1].repeat(2))  # labels that equal the index would skip the table
    return index


def encode(labels: Any, name: Hashable) -> Labels:
    """Each row's int32 code, and the sorted labels. Refuses a missing label, and warns of doubtful ones.

    `name` stands for the column in messages, if the column has no name of its own.
    """
    encoded = factorize(labels, name)
    name = column_name(encoded.levels, name)
    if (missing := encoded.missing()) is not None:
        row = int(missing.argmax())
        where = row_name(labels.index if isinstance(labels, pd.Series) else None, row)
        raise ValueError(f"{name!r} has no label in row {where}; drop the rows with missing labels, or fill them in")
    for doubt in doubts(encoded.levels, name):
        warn(doubt, DataWarning)
    return encoded


def factorize(labels: Any, name: Hashable) -> Labels:
    """Codes in the order of the sorted labels, with -1 for a missing or blank one. Ordered categories stay so."""
    column = with_plain_type(_as_column(labels, name))
    if (counted := _by_counting(column)) is not None:
        return counted
    if is_category := isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = without_unused(column.array.codes.astype(np.int32), column.dtype.categories)
    else:
        codes, levels = _by_hashing(column, name)
    levels = _plain(levels).rename(column.name)
    order = np.arange(len(levels)) if is_category and column.dtype.ordered else _argsort(levels)
    is_missing = levels.isna() | is_blank(levels)  # Arrow and nullable floats count NaN as a value
    return Labels(codes, levels).in_order(order[~is_missing[order]])


def is_blank(labels: pd.Index) -> Mask:
    """Empty text is how Stata, and a spreadsheet's cell with a space in it, say that a value is missing."""
    if labels.inferred_type not in _WITH_TEXT:
        return np.zeros(len(labels), dtype=bool)
    text = labels if labels.inferred_type == "string" else labels.map(str)
    return np.asarray(text.str.strip() == "", dtype=bool)


def with_plain_type(column: Any) -> Any:
    """A column in a storage type that pandas can sort and hash. Arrow's dictionaries become categories."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        values = np.asarray(column)
    elif isinstance(dtype, np.dtype) and not dtype.isnative:
        values = np.asarray(column).astype(dtype.newbyteorder("="))
    elif isinstance(dtype, pd.ArrowDtype) and "_view" in str(dtype.pyarrow_dtype):
        values = column.array.__arrow_array__().to_pylist()
    elif isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        values = column.array.__arrow_array__().to_pandas().array
    else:
        return column
    return pd.Series(values, index=getattr(column, "index", None), name=column.name)


def combined(parts: Sequence[Labels]) -> Labels:
    """The combinations that occur, as the sorted levels of a MultiIndex. A row that lacks one label has none."""
    is_present = np.logical_and.reduce([part.codes >= 0 for part in parts])
    columns = [part.codes[is_present] for part in parts]
    cells = reduce(Partition.intersection, map(Partition, columns, [len(part.levels) for part in parts]))
    examples, codes = np.empty(cells.n_levels, dtype=np.intp), np.full(len(is_present), -1, dtype=np.int32)
    examples[cells.codes], codes[is_present] = np.arange(len(cells.codes)), cells.codes
    levels, names = [part.levels for part in parts], [part.levels.name for part in parts]
    return Labels(codes, pd.MultiIndex(levels, [column[examples] for column in columns], names=names))


def without_unused(codes: Codes, levels: pd.Index) -> Labels:
    """Labels that have only the levels which some row has."""
    return Labels(codes, levels).in_order(_used(codes, len(levels)))


def doubts(levels: pd.Index, name: Hashable) -> list[str]:
    """What suggests that one label was typed in two ways, or that two were read as one."""
    if isinstance(levels, pd.MultiIndex):
        return [doubt for part in levels.remove_unused_levels().levels for doubt in doubts(part, part.name)]
    if levels.dtype.kind == "f" and len(levels):
        largest = np.abs(levels.to_numpy()).max()
        if np.isfinite(largest) and np.spacing(largest) > 1:
            return [
                f"{name!r} holds labels such as {largest:.0f} as {levels.dtype}, which rounds numbers so large, and "
                "may have made several labels into one; read the column as text or as Int64"
            ]
    if levels.inferred_type not in _WITH_TEXT:
        return []
    text = folded(levels)
    if len(text.array.unique()) == len(text):
        return []
    clashes = text[text.duplicated()].unique()
    shown = "; ".join(" and ".join(map(repr, levels[text == clash].tolist())) for clash in clashes[:5])
    more = f"; and {len(clashes) - 5} more" if len(clashes) > 5 else ""
    return [
        f"{name!r} has labels that differ only by case, spaces, a full stop, Unicode form or type, and they are kept "
        f"apart: {shown}{more}",
    ]


def require_same_type(unseen: pd.Index, known: pd.Index, name: Hashable) -> None:
    """Refuse labels that a fit has not seen only because they are stored in another way, as "308" for 308."""
    if isinstance(unseen, pd.MultiIndex):
        for part, theirs in zip(unseen.remove_unused_levels().levels, known.levels, strict=True):
            require_same_type(part[~part.isin(theirs)], theirs, part.name)
    elif len(unseen) and (old := _kind(known)) not in (None, new := _kind(unseen)):
        raise ValueError(
            f"{name!r} was {old} in the fit, and is {new or 'of several types'} in the new data, such as "
            f"{label_text(unseen, 0)}; convert it, as with astype"
        )


def _kind(labels: pd.Index) -> str | None:
    """None for labels of several types."""
    if labels.dtype.kind in "iufb" or labels.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    if labels.dtype.kind == "M":
        return "dates" + " with a time zone" * (labels.tz is not None)
    return "text" if labels.inferred_type == "string" else None if labels.dtype == object else str(labels.dtype)


def folded(levels: pd.Index) -> pd.Index:
    """Labels as text, without regard to case, spacing, a final full stop or the way in which Unicode spells them."""
    text = levels if levels.inferred_type == "string" else levels.astype(object).map(str).astype(object)
    if text.str.contains("[^ -~]|  ").any():
        text = text.str.normalize("NFKC").str.replace(r"[\x00-\x20]+", " ", regex=True)
    return text.str.strip().str.rstrip(".").str.lower()


def row_name(index: pd.Index | None, row: int) -> str:
    """A row as a message names it: by its index label, and by its position too where labels repeat."""
    if index is None:
        return str(row)
    label = label_text(index, row)
    return label if for_lookup(index).is_unique else f"{label} (position {row})"


def label_text(levels: pd.Index, position: int) -> str:
    """One label as a person would type it."""
    label = levels[position : position + 1].tolist()[0]
    return repr(label) if isinstance(label, str) else str(label)


def _as_column(labels: Any, name: Hashable) -> Any:
    """A pandas Series or Index of the labels."""
    if isinstance(labels, pd.Series | pd.Index):
        return labels
    if not pd.api.types.is_list_like(labels) or isinstance(labels, Mapping | Set):
        raise TypeError(f"{name} must be a column with one label for each row, not {labels!r:.60}")
    if len(getattr(labels, "shape", (0,))) != 1:
        raise ValueError(f"{name} must be one column of labels, but its shape is {labels.shape}")
    if hasattr(labels, "to_pandas"):
        return labels.to_pandas()
    if hasattr(labels, "dtype"):
        return pd.Series(labels, dtype=object if getattr(labels.dtype, "char", None) == "S" else None, copy=False)
    # Inferring a type for the whole list could round huge integers to floats.
    return pd.Series(list(labels), dtype=object)


def _by_counting(column: Any) -> Labels | None:
    """Integers that lie close together need a table, and neither hashing nor sorting."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind != "i" or len(column) == 0:
        return None
    values = column.to_numpy()
    ends = np.ravel(in_threads(lambda rows: (values[rows].min(), values[rows].max()), len(values), len(values)))
    low, span = int(ends.min()), int(ends.max()) - int(ends.min()) + 1
    if span > min(4 * len(values) + 1024, 2**31 - 1):
        return None
    offsets = np.subtract(values, low, out=np.empty(len(values), np.int32), dtype=np.int64, casting="unsafe")
    used = _used(values if low == 0 else offsets, span)
    return Labels(Labels(offsets, pd.RangeIndex(span)).in_order(used).codes, pd.Index(used + low, name=column.name))


def _used(codes: Integers, n_levels: int) -> Integers:
    """The codes that occur, ascending, apart from -1."""
    seen = np.zeros(n_levels + 1, dtype=bool)
    head = 64 * n_levels  # a few periods all occur in the first rows, and the rest need not be read
    seen[codes[:head]] = True
    if not seen[:-1].all():
        seen[codes[head:]] = True
    return np.flatnonzero(seen[:-1])


def _by_hashing(column: Any, name: Hashable) -> Labels:
    """Codes in order of first appearance."""
    try:
        # A bare array of objects is hashed twice as fast as pandas' wrapper of it.
        codes, uniques = pd.factorize(column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array)
        return Labels(codes.astype(np.int32), pd.Index(uniques, tupleize_cols=False))
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"the labels in {name!r} must be single values, such as numbers or text ({error})") from None


def _plain(levels: pd.Index) -> pd.Index:
    """Levels in pandas' ordinary type for their values, so that Arrow, nullable and object columns agree."""
    if isinstance(levels.dtype, pd.ArrowDtype):
        return pd.Index(levels.array.__arrow_array__().to_pandas(date_as_object=False))
    if levels.dtype.kind in "iufb":
        return pd.Index(levels.to_numpy(dtype=getattr(levels.dtype, "numpy_dtype", levels.dtype)))
    if levels.dtype == object and levels.inferred_type not in ("string", "mixed-integer-float"):
        return pd.Index(levels.tolist(), tupleize_cols=False)
    return levels


def _argsort(levels: pd.Index) -> Integers:
    """Where labels cannot be compared, numbers come first, and the others by their type and then as text."""
    if levels.dtype != object:
        return levels.argsort()
    keys = levels.tolist()  # Python's sort compares text several times as fast as NumPy's does on objects
    try:
        order = sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError:
        keys = [(0, "", label) if isinstance(label, Real) else (1, type(label).__name__, str(label)) for label in keys]
        order = sorted(range(len(keys)), key=keys.__getitem__)
    return np.array(order, dtype=np.intp)


def column_name(levels: pd.Index, default: Hashable) -> Hashable:
    return default if levels.name is None else levels.name
