"""The part of an operator that an index picks."""

from typing import Any

import numpy as np

from ecops._numerics import Integers, Partition, check_dense
from ecops.operators._core import Operator, rules
from ecops.operators._kinds._selector import Selector

_WAYS = "write A[rows], A[:, columns] or A[np.ix_(rows, columns)], with slices, masks or arrays of positions"


def part_at(A: Operator, key: Any) -> Operator:
    """`A[key]`, as a product with selectors. Some rows of a selector are a selector again."""
    rows, columns = _positions(key, A.shape)
    if rows is not None and isinstance(A, Selector):
        A = Selector._of(Partition(A.codes[rows], A.n_levels), None if A.values is None else A.values[rows])
    elif rows is not None:
        A = Selector(rows, A.shape[0]) @ A
    return A if columns is None else A @ Selector(columns, A.shape[1]).T


def _positions(key: Any, shape: tuple[int, int]) -> tuple[Integers | None, Integers | None]:
    """The rows and the columns that `key` picks; None for all of them, in order."""
    keys = key if isinstance(key, tuple) else (key, slice(None))
    if len(keys) != 2:
        raise TypeError(f"an operator has two axes, not {len(keys)}; {_WAYS}")
    if not any(isinstance(part, slice) for part in keys) and all(np.ndim(part) for part in keys):
        rows, columns = map(np.asarray, keys)
        if not (rows.ndim == columns.ndim == 2 and rows.shape[1] == columns.shape[0] == 1):
            raise TypeError("two arrays would pick single entries; for a block, write A[np.ix_(rows, columns)]")
        keys = rows[:, 0], columns[0]
    return _along("rows", keys[0], shape[0]), _along("columns", keys[1], shape[1])


def _along(axis: str, key: Any, size: int) -> Integers | None:
    if isinstance(key, slice):
        picked = range(size)[key]
        if picked == range(size):
            return None
        check_dense(len(picked), f"the positions of these {axis}")
        return np.arange(picked.start, picked.stop, picked.step)
    array = np.asarray(key)
    if array.ndim == 0 and array.dtype.kind in "iu":
        raise TypeError(f"an integer would drop an axis; write [{key}] for an operator, as in A[[{key}]].to_dense()")
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iub"):
        raise TypeError(f"cannot pick {axis} by {key!r:.60}; {_WAYS}")
    if array.dtype.kind == "b":
        if len(array) != size:
            raise IndexError(f"the mask has {len(array):,} entries, but the operator has {size:,} {axis}")
        return np.flatnonzero(array)
    if array.size and not -size <= int(array.min()) <= int(array.max()) < size:
        worst = array.max() if int(array.max()) >= size else array.min()
        raise IndexError(f"the position {worst} is outside the operator's {size:,} {axis}")
    array = array.astype(np.intp)
    return np.where(array < 0, array + size, array)


rules.part_at = part_at
