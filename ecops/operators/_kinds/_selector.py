"""Operators that pick entries: selectors, permutations, and the part of an operator that an index picks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._numerics import (
    Array,
    Codes,
    Integers,
    Partition,
    check_dense,
    frozen,
    generic_vectors,
    in_threads,
    kernels,
    once,
    small,
    spans,
    summed_in_threads,
    thresholds,
    tolerances,
)
from ecops.operators._core import Operator, rules
from ecops.operators._kinds._dense import Batch, SmallBlocks, block_diagonal

_ONE = frozen(np.ones((1, 1)))


class Selector(Operator):
    """The dummy variables of a grouping, or their products with further variables.

    Row r is the unit vector e′ of `codes[r]`; with n × q `values` it is e′⊗`values[r]`, so the shape is
    n × (`n_levels`·q). A product costs O(nq).

    Examples:
        >>> Selector([0, 1, 0], 2).to_dense()
        array([[1., 0.],
               [0., 1.],
               [1., 0.]])
    """

    _extent = (1, 1)

    def __init__(self, codes: ArrayLike, n_levels: int, values: ArrayLike | None = None) -> None:
        partition = Partition(_checked_codes("codes", codes, count("n_levels", n_levels)), n_levels)
        array = None if values is None else finite_array("values", values, [1, 2])
        if array is not None and len(array) != len(partition.codes):
            raise ValueError(f"values has shape {array.shape}, but there are {len(partition.codes)} codes")
        self._set(partition, array if array is None or array.ndim == 2 else array[:, None])

    def _set(self, partition: Partition, values: Array | None) -> None:
        self._partition = partition
        self._own_values = None if values is None else frozen(values)
        self._q = 1 if values is None else values.shape[1]
        Operator.__init__(self, (len(partition.codes), partition.n_levels * self._q))

    @classmethod
    def _of(cls, partition: Partition, values: Array | None = None) -> Self:
        """A selector that shares its parts, unchecked."""
        selector = cls.__new__(cls)
        selector._set(partition, values)
        return selector

    @property
    def codes(self) -> Codes:
        """The level of each row."""
        return self._partition.codes

    @property
    def n_levels(self) -> int:
        """The number of levels, with those that have no row."""
        return self._partition.n_levels

    @property
    def values(self) -> Array | None:
        """The n × q values, or None for plain dummies."""
        return self._own_values

    @property
    def _values(self) -> Array:
        if self._own_values is None:  # a column of ones that takes no memory
            return np.ndarray((self.shape[0], 1), buffer=_ONE, strides=(0, 0))
        return self._own_values

    def _apply(self, X: Array) -> Array:
        if self.n_levels == 1:
            return self._values @ X
        result, codes, values = np.empty((self.shape[0], X.shape[1])), self.codes, self._values
        X = np.ascontiguousarray(X)
        in_threads(lambda at: kernels.gather(codes[at], values[at], X, result[at]), len(codes), result.size * self._q)
        return result

    def _apply_transpose(self, X: Array) -> Array:
        if self.n_levels == 1 and self._q > 1:
            return self._values.T @ X
        codes, values = self.codes, self._values

        def add(rows: slice, out: Array) -> None:
            kernels.scatter(codes[rows], values[rows], X[rows], out)

        return summed_in_threads(add, (self.shape[1], X.shape[1]), len(X), X.size * self._q, self._partition.cut())

    def _level_grams(self, values: Array) -> Array:
        """For each level, its own values′·`values`: the diagonal blocks of U′V, where V has the same codes."""
        return self._apply_transpose(values).reshape(self.n_levels, self._q, values.shape[1])

    @once
    def _own_grams(self) -> Array:
        if self.values is None:
            return self._partition.counts.astype(np.float64)[:, None, None]
        return self._level_grams(self._values)

    def _cross(self, other: Selector) -> Any:
        """U′V, as an array or, where that would be nearly empty, as a SciPy CSR array."""
        if other.n_levels == 1:
            return self._apply_transpose(other._values)
        cells = self.shape[1] * other.shape[1]
        if cells > max(thresholds.CELLS_PER_ROW * self.shape[0] * self._q * other._q, thresholds.FEW_CELLS):
            return (self._sparse(np.inf).T @ other._sparse(np.inf)).tocsr()

        def add(rows: slice, out: Array) -> None:
            kernels.cross(self.codes[rows], self._values[rows], other.codes[rows], other._values[rows], out)

        shape, entries = (self.shape[1], other.shape[1]), self.shape[0] * self._q * other._q
        return summed_in_threads(add, shape, self.shape[0], entries, self._partition.cut())

    def _combination(self) -> Array:
        """A random combination of the columns, in which their units do not matter."""
        squares = small.diagonals(self._own_grams()).reshape(-1, 1)
        return self._apply(generic_vectors(self.shape[1], 1) / np.sqrt(np.where(squares > 0, squares, 1.0)))

    def _is_removed_by(self, F: Operator) -> bool:
        """Whether F·U is zero but for rounding: only then does F take a random combination of the columns to zero."""
        x = self._combination()
        uncancelled = np.abs(F._apply(x * generic_vectors(len(x), 4))).max(axis=1)
        return bool((np.abs(F._apply(x)[:, 0]) <= tolerances.SHORT_SUM * uncancelled).all())

    def _lies_off(self, projector: Operator) -> bool:
        """Whether the columns are orthogonal to the range of a projector, whose own entries were computed."""
        x = self._combination()
        return bool(np.abs(projector._apply(x)).max() <= tolerances.EQUAL * np.abs(x).max())

    @once
    def _by_level(self) -> SmallBlocks:
        """The rows and the columns of each level are a dense block."""
        levels, columns = self._partition, np.arange(self.shape[1]).reshape(self.n_levels, self._q)
        batches = [Batch(rows, columns[self.codes[rows[:, 0]]], self._values[rows]) for rows in levels.batches()]
        if len(unused := columns[levels.counts == 0]):
            batches.append(Batch(unused[:, :0], unused, np.zeros((len(unused), 0, self._q))))
        return SmallBlocks(self.shape, batches, symmetric=False)

    def _rewritten(self) -> Operator | None:
        return None if self._orthogonal else self._by_level()

    def _pinv(self) -> Operator:
        """(U′U)⁺U′ lets U·U⁺ be seen as a term, but it squares the condition number of each level."""
        stacks = self._by_level()._stacks if self._q > 1 else []
        lengths = [np.linalg.norm(V, axis=1, keepdims=True) + np.finfo(float).tiny for V in stacks]
        units = (L.clip(L.max(axis=2, keepdims=True) / tolerances.UNLIKE_UNITS) for L in lengths)
        scaled = map(np.divide, stacks, units)
        if any(np.linalg.norm(small.pinv(V), axis=(1, 2)).max() > 1 / tolerances.WELL_CONDITIONED for V in scaled):
            return self._by_level().pinv()
        return block_diagonal(self._own_grams(), symmetric=True).pinv() @ self.T

    def _entry_columns(self) -> Integers | None:
        return self.codes if self._q == 1 else None

    def _explain_inverse(self) -> str:
        return super()._explain_inverse() if self._orthogonal else "a square selector, level by level."

    def _sparse(self, budget: float) -> Any:
        return as_csr([self])

    def _parts(self) -> tuple[Any, ...]:
        return (self.codes, self._own_values)


class Permutation(Selector):
    """x ↦ x[order]. A product costs O(n).

    Examples:
        >>> Permutation([2, 0, 1]) @ [10.0, 20.0, 30.0]
        array([30., 10., 20.])
    """

    _orthogonal = True

    def __init__(self, order: ArrayLike) -> None:
        size = np.size(order)
        partition = Partition(_checked_codes("order", order, size), size)
        if (partition.counts != 1).any():
            raise ValueError(f"order must hold each of 0 … {size - 1} once, but it repeats {partition.counts.argmax()}")
        self._set(partition, None)

    @once
    def _undoing(self) -> Selector:
        places = np.empty(self.shape[0], dtype=np.int32)
        places[self.codes] = np.arange(self.shape[0], dtype=np.int32)
        return Selector._of(Partition(places, self.shape[0]))

    def _apply_transpose(self, X: Array) -> Array:
        return self._undoing()._apply(X)

    def _power(self, gamma: float) -> Operator:
        if gamma != round(gamma):
            return super()._power(gamma)
        order: Any = np.arange(self.shape[0])
        square = (self if gamma > 0 else self._undoing()).codes
        for bit in reversed(f"{round(abs(gamma)):b}"):
            order, square = square.take(order) if bit == "1" else order, square.take(square)
        return Permutation(order)


def as_csr(selectors: Sequence[Selector]) -> Any:
    """The selectors side by side, with their zeros stored."""
    size, per_row = selectors[0].shape[0], sum(U._q for U in selectors)
    kind: Any = np.int32 if max(size * per_row, sum(U.shape[1] for U in selectors)) < 2**31 else np.int64
    columns, values, start = np.empty((size, per_row), dtype=kind), np.empty((size, per_row)), 0
    for U, at in zip(selectors, spans(U._q for U in selectors), strict=True):
        columns[:, at] = U.codes[:, None].astype(kind, copy=False) * U._q + np.arange(start, start + U._q, dtype=kind)
        values[:, at], start = U._values, start + U.shape[1]
    starts = np.arange(size + 1, dtype=kind) * per_row
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(size, start))


def _checked_codes(name: str, codes: ArrayLike, n_levels: int) -> Codes:
    array = np.asarray(codes)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector, but its shape is {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, not {array.dtype}")
    if max(n_levels, len(array)) > np.iinfo(np.int32).max:
        raise ValueError(f"a selector has fewer than 2³¹ rows and levels, not {len(array):,} and {n_levels:,}")
    if array.size and not 0 <= array.min() <= array.max() < n_levels:
        row = np.flatnonzero((array < 0) | (array >= n_levels))[0]
        raise ValueError(f"{name}[{row}] is {array[row]}, outside 0 … {n_levels - 1} for {n_levels} levels")
    return array.astype(np.int32)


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
    return array.astype(np.intp) % size  # a negative position counts from the end


rules.part_at = part_at


def principal_part(operator: Operator) -> tuple[Selector, Operator] | None:
    """F and A, if this is F·A·F′ for an F that picks rows."""
    F, A = operator._congruence() or (None, operator)
    return (F, A) if isinstance(F, Selector) and picked_rows(F) is not None else None


def picked_rows(F: Operator) -> Integers | None:
    """The rows that F picks, if it picks distinct ones and does no more."""
    is_pick = isinstance(F, Selector) and F.values is None and F.shape[0] <= F.shape[1]
    return F.codes if isinstance(F, Selector) and is_pick and F._partition.counts.max(initial=0) <= 1 else None
