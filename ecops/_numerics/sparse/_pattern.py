"""Which entries a family of sparse symmetric matrices may have, and products that are taken on those alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics._jit import kernel
from ecops._numerics._limits import check_pattern, limits
from ecops._numerics._memo import Memo, frozen, once
from ecops._numerics._threads import in_threads
from ecops._numerics._types import Array, Codes, Indices, OutIndices, OutMatrix, OutVector, PackedMatrix, PackedVector
from ecops._numerics.sparse._analysis import Analysis

_MOST_ENTRIES = np.iinfo(np.int32).max
# Beyond this width, one row in so many is counted first, and one column in so many is ordered.
_SAMPLED, _STRIDE, _SUBSETS = 100_000, 17, (16, 8, 4)


class Pattern(Memo):
    """Symmetric, with its diagonal, as sorted CSR indices. A matrix on it is a vector with a value for each entry."""

    def __init__(self, starts: Codes, columns: Codes) -> None:
        self.starts, self.columns = frozen(starts), frozen(columns)
        self.size, self.n_entries = len(starts) - 1, len(columns)

    @classmethod
    def of(cls, *matrices: Any) -> Pattern:
        """The entries that some square CSR arrays store."""
        union = scipy.sparse.eye_array(matrices[0].shape[0], dtype=bool, format="csr")
        for matrix in matrices:
            union = union + scipy.sparse.csr_array((np.ones(matrix.nnz, bool), *_csr(matrix)[1::-1]), matrix.shape)
        union = (union + union.T).tocsr()
        union.sort_indices()
        return cls(*_csr(union)[:2])

    @classmethod
    def of_gram(cls, table: Any, transposed: Any, most: float = np.inf, needs_factor: bool = False) -> Pattern | None:
        """That of T′T, from the CSR arrays T and T′, or None beyond `most` entries.

        One too large is refused unmade, and so, with `needs_factor`, may be one whose factor would be.
        """
        size, links = table.shape[1], (*_csr(transposed)[:2], *_csr(table)[:2])
        starts = np.zeros(size + 1, dtype=np.int32)
        allowed = min(limits.dense_bytes / 4, _MOST_ENTRIES)
        # Counting up to the limit is slow, so a matrix that a sample of its rows puts far beyond it is not counted.
        entries = _STRIDE * product_entries(transposed[::_STRIDE], table, np.inf) if size > _SAMPLED else 0.0
        if entries <= 1.25 * allowed:
            # Ordering is slow too. If the factor for some of the columns is too large, so is that for all.
            for stride in _SUBSETS if needs_factor and size > _SAMPLED else ():
                subset = table @ scipy.sparse.diags_array(1.0 * (np.arange(size) % stride == 0), format="csr")
                cls.of(subset.T.tocsr() @ subset).analysis()
            entries = _count_links(*links, size, True, float(min(allowed, most)), starts)
        if entries > most and (most <= allowed or size <= limits.core_width):
            return None
        check_pattern(size, entries)
        columns = np.empty(starts[-1], dtype=np.int32)
        _fill_links(*links, starts.copy(), columns)
        return cls(starts, columns)

    @once
    def analysis(self) -> Analysis:
        return Analysis(self.starts, self.columns)

    @once
    def rows(self) -> Codes:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @once
    def diagonal(self) -> Any:
        """The positions of the diagonal's entries."""
        return np.flatnonzero(self.rows() == self.columns)

    def matrix(self, values: Any) -> Any:
        matrix = scipy.sparse.csr_array((values, self.columns, self.starts), shape=(self.size, self.size))
        matrix.has_canonical_format = True
        return matrix

    def values(self, matrix: Any) -> Array | None:
        """Those of a sparse matrix, or None if it has an entry that is not on the pattern."""
        values = np.zeros(self.n_entries)
        return values if _place(self.starts, self.columns, *_csr(matrix.tocsr()), values) else None

    def including(self, matrix: Any) -> Pattern:
        """This pattern if it holds the matrix, and else a wider one."""
        if self.values(matrix) is not None:
            return self
        known = self._memo.get("wider")
        if known is None or known.values(matrix) is None:
            known = self._memo["wider"] = Pattern.of(self.matrix(np.ones(self.n_entries)), matrix.tocsr())
        return known

    def grams(self, left: Any, right: Any, classes: Codes | None = None, n_classes: int = 1) -> Array:
        """The symmetric product of two CSR arrays, apart for each class of the rows of `right`."""
        classes = np.zeros(right.shape[0], dtype=np.int32) if classes is None else classes
        grams = np.empty((n_classes, self.n_entries))
        arrays = (self.starts, self.columns, *_csr(left), *_csr(right), classes, grams)
        in_threads(lambda rows: _grams(rows.start, rows.stop, *arrays), self.size, left.nnz)
        return grams

    def forms(self, transposed: Any, values: Array, right: Any) -> Array:
        """The diagonal of X·A·Y′, from the CSR arrays X′ and Y. It is NaN where it needs an entry off the pattern."""
        forms = np.zeros(right.shape[0])
        _forms(self.starts, self.columns, np.ascontiguousarray(values), *_csr(transposed), *_csr(right), forms)
        return forms

    def outer(self, X: Array, Y: Array) -> Array:
        """X·Y′ on the pattern."""
        values = np.empty(self.n_entries)
        _outer(self.starts, self.columns, np.ascontiguousarray(X), np.ascontiguousarray(Y), values)
        return values


def product_entries(A: Any, B: Any, most: float) -> float:
    """How many entries the product of two CSR arrays has. Beyond `most` it is estimated."""
    starts = np.zeros(A.shape[0] + 1, dtype=np.int32)
    return float(_count_links(*_csr(A)[:2], *_csr(B)[:2], B.shape[1], False, float(most), starts))


def _csr(matrix: Any) -> tuple[Codes, Codes, Array]:
    return tuple(
        np.ascontiguousarray(part, dtype=kind)
        for part, kind in ((matrix.indptr, np.int32), (matrix.indices, np.int32), (matrix.data, matrix.dtype))
    )  # type: ignore[return-value]


@kernel
def _count_links(
    a_starts: Indices,
    a_columns: Indices,
    b_starts: Indices,
    b_columns: Indices,
    width: int,
    with_diagonal: bool,
    most: float,
    starts: OutIndices,
) -> float:
    """The starts of the rows of A·B, and its entries; beyond `most`, an estimate from the rows so far."""
    seen, total = np.full(width, -1, dtype=np.int32), 0
    for i in range(len(starts) - 1):
        if with_diagonal:
            seen[i], total = i, total + 1
        for r in a_columns[a_starts[i] : a_starts[i + 1]]:
            for j in b_columns[b_starts[r] : b_starts[r + 1]]:
                total += seen[np.uint32(j)] != i
                seen[np.uint32(j)] = i
        if total > most:
            return total * (len(starts) - 1) / (i + 1)
        starts[i + 1] = total
    return total


@kernel
def _fill_links(
    a_starts: Indices, a_columns: Indices, b_starts: Indices, b_columns: Indices, ends: OutIndices, columns: OutIndices
) -> None:
    """Row i of a symmetric product is written as its column, which leaves every row sorted."""
    seen = np.full(len(ends), -1, dtype=np.int32)
    for i in range(len(ends) - 1):
        columns[ends[i]], seen[i], ends[i] = i, i, ends[i] + 1
        for r in a_columns[a_starts[i] : a_starts[i + 1]]:
            for j in b_columns[b_starts[r] : b_starts[r + 1]]:
                if seen[np.uint32(j)] != i:
                    columns[ends[j]], seen[j], ends[j] = i, i, ends[j] + 1


@kernel
def _place(
    starts: Indices,
    columns: Indices,
    given_starts: Indices,
    given_columns: Indices,
    given: PackedVector,
    values: OutVector,
) -> bool:
    places = np.full(len(starts), -1, dtype=np.int32)
    for i in range(len(starts) - 1):
        for at in range(starts[i], starts[i + 1]):
            places[columns[at]] = at
        for at in range(given_starts[i], given_starts[i + 1]):
            if places[given_columns[at]] >= starts[i]:
                values[places[given_columns[at]]] += given[at]
            elif given[at]:
                return False
    return True


@kernel
def _grams(
    first: int,
    last: int,
    starts: Indices,
    columns: Indices,
    a_starts: Indices,
    a_columns: Indices,
    a: PackedVector,
    b_starts: Indices,
    b_columns: Indices,
    b: PackedVector,
    classes: Indices,
    grams: OutMatrix,
) -> None:
    sums = np.zeros((len(starts) - 1, len(grams)))
    for i in range(first, last):
        for left in range(a_starts[i], a_starts[i + 1]):
            r, value = a_columns[left], a[left]
            group = np.uint32(classes[r])
            for right in range(np.uint32(b_starts[r]), np.uint32(b_starts[r + 1])):
                sums[np.uint32(b_columns[right]), group] += value * b[right]
        for at in range(starts[i], starts[i + 1]):
            for c in range(len(grams)):
                grams[c, at], sums[columns[at], c] = sums[columns[at], c], 0.0


@kernel
def _forms(
    starts: Indices,
    columns: Indices,
    values: PackedVector,
    a_starts: Indices,
    a_columns: Indices,
    a: PackedVector,
    b_starts: Indices,
    b_columns: Indices,
    b: PackedVector,
    forms: OutVector,
) -> None:
    row = np.full(len(starts) - 1, np.nan)
    for i in range(len(starts) - 1):
        for at in range(starts[i], starts[i + 1]):
            row[columns[at]] = values[at]
        for left in range(a_starts[i], a_starts[i + 1]):
            r, total = a_columns[left], 0.0
            for right in range(np.uint32(b_starts[r]), np.uint32(b_starts[r + 1])):
                total += row[np.uint32(b_columns[right])] * b[right]
            forms[r] += a[left] * total
        for at in range(starts[i], starts[i + 1]):
            row[columns[at]] = np.nan


@kernel
def _outer(starts: Indices, columns: Indices, X: PackedMatrix, Y: PackedMatrix, values: OutVector) -> None:
    for i in range(len(starts) - 1):
        for at in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            total, j = 0.0, np.uint32(columns[at])
            for c in range(np.uint32(X.shape[1])):
                total += X[i, c] * Y[j, c]
            values[at] = total
