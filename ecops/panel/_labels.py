"""Labels of any type to integer codes.

`factorize` and `doubts` neither warn nor refuse a missing label, so that a caller can drop rows between them.
"""

from collections.abc import Hashable, Mapping, Sequence, Set
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Codes, Integers, Mask, Partition, frozen
from ecops._warnings import DataWarning, warn
from ecops.panel._levels import column_name, doubts, for_lookup, is_blank, row_name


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
    low = int(values.min())
    if (span := int(values.max()) - low + 1) > min(4 * len(values) + 1024, 2**31 - 1):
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
