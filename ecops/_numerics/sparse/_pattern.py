"""Which entries a family of sparse symmetric matrices may have, and products that are taken on those alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics._jit import kernel
from ecops._numerics._kernels import dot
from ecops._numerics._limits import check_pattern, limits
from ecops._numerics._memo import Memo, frozen, once
from ecops._numerics._products import csr_parts
from ecops._numerics._threads import in_threads
from ecops._numerics._types import Array, Codes, Csr, Indices, Links, OutIndices, OutMatrix, OutVector, PackedMatrix
from ecops._numerics.sparse._analysis import Analysis

_MOST_ENTRIES = np.iinfo(np.int32).max
# Beyond this width, one row in so many is counted first, and one column in so many is ordered.
_SAMPLED, _STRIDE, _SUBSETS = 100_000, 17, (16, 8, 4)


class Pattern(Memo):
    """Symmetric, with its diagonal, as sorted CSR indices. A matrix on it is a vector with a value for each entry."""

    def __init__(self, starts: Codes, columns: Codes) -> None:
        self.links = self.starts, self.columns = frozen(starts), frozen(columns)
        self.size, self.n_entries = len(starts) - 1, len(columns)

    @classmethod
    def of(cls, *matrices: Any) -> Pattern:
        """The entries that some square CSR arrays store."""
        union = scipy.sparse.eye_array(matrices[0].shape[0], dtype=bool, format="csr")
        for matrix in matrices:
            starts, columns, _ = csr_parts(matrix)
            union = union + scipy.sparse.csr_array((np.ones(matrix.nnz, bool), columns, starts), matrix.shape)
        union = (union + union.T).tocsr()
        union.sort_indices()
        return cls(*csr_parts(union)[:2])

    @classmethod
    def of_gram(cls, table: Any, transposed: Any, most: float = np.inf, needs_factor: bool = False) -> Pattern | None:
        """That of T′T, from the CSR arrays T and T′, or None beyond `most` entries.

        One too large is refused unmade, and so, with `needs_factor`, may be one whose factor would be.
        """
        size, A, B = table.shape[1], csr_parts(transposed)[:2], csr_parts(table)[:2]
        starts = np.zeros(size + 1, dtype=np.int32)
        allowed = min(limits.dense_bytes / 4, _MOST_ENTRIES)
        # Counting up to the limit is slow, so a matrix that a sample of its rows puts far beyond it is not counted.
        entries = _STRIDE * product_entries(transposed[::_STRIDE], table, np.inf) if size > _SAMPLED else 0.0
        if entries <= 1.25 * allowed:
            # Ordering is slow too. If the factor for some of the columns is too large, so is that for all.
            for stride in _SUBSETS if needs_factor and size > _SAMPLED else ():
                subset = table @ scipy.sparse.diags_array(1.0 * (np.arange(size) % stride == 0), format="csr")
                cls.of(subset.T.tocsr() @ subset).analysis()
            entries = _count_links(A, B, size, True, float(min(allowed, most)), starts)
        if entries > most and (most <= allowed or size <= limits.core_width):
            return None
        check_pattern(size, entries)
        columns = np.empty(starts[-1], dtype=np.int32)
        _fill_links(A, B, starts.copy(), columns)
        return cls(starts, columns)

    @once
    def analysis(self) -> Analysis:
        return Analysis(self.links)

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
        return values if _place(self.links, csr_parts(matrix.tocsr()), values) else None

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
        arrays = (self.links, csr_parts(left), csr_parts(right), classes, grams)
        in_threads(lambda rows: _grams(rows.start, rows.stop, *arrays), self.size, left.nnz)
        return grams

    def forms(self, transposed: Any, values: Array, right: Any) -> Array:
        """The diagonal of X·A·Y′, from the CSR arrays X′ and Y. It is NaN where it needs an entry off the pattern."""
        forms = np.zeros(right.shape[0])
        _forms((*self.links, np.ascontiguousarray(values)), csr_parts(transposed), csr_parts(right), forms)
        return forms

    def outer(self, X: Array, Y: Array) -> Array:
        """X·Y′ on the pattern."""
        values = np.empty(self.n_entries)
        _outer(self.links, np.ascontiguousarray(X), np.ascontiguousarray(Y), values)
        return values


def product_entries(A: Any, B: Any, most: float) -> float:
    """How many entries the product of two CSR arrays has. Beyond `most` it is estimated."""
    starts = np.zeros(A.shape[0] + 1, dtype=np.int32)
    return float(_count_links(csr_parts(A)[:2], csr_parts(B)[:2], B.shape[1], False, float(most), starts))


@kernel
def _count_links(A: Links, B: Links, width: int, with_diagonal: bool, most: float, starts: OutIndices) -> float:
    """The starts of the rows of A·B, and its entries; beyond `most`, an estimate from the rows so far."""
    (a_starts, a_columns), (b_starts, b_columns) = A, B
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
def _fill_links(A: Links, B: Links, ends: OutIndices, columns: OutIndices) -> None:
    """Row i of a symmetric product is written as its column, which leaves every row sorted."""
    (a_starts, a_columns), (b_starts, b_columns) = A, B
    seen = np.full(len(ends), -1, dtype=np.int32)
    for i in range(len(ends) - 1):
        columns[ends[i]], seen[i], ends[i] = i, i, ends[i] + 1
        for r in a_columns[a_starts[i] : a_starts[i + 1]]:
            for j in b_columns[b_starts[r] : b_starts[r + 1]]:
                if seen[np.uint32(j)] != i:
                    columns[ends[j]], seen[j], ends[j] = i, i, ends[j] + 1


@kernel
def _place(pattern: Links, matrix: Csr, values: OutVector) -> bool:
    (starts, columns), (given_starts, given_columns, given) = pattern, matrix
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
def _grams(first: int, last: int, pattern: Links, A: Csr, B: Csr, classes: Indices, grams: OutMatrix) -> None:
    (starts, columns), (a_starts, a_columns, a), (b_starts, b_columns, b) = pattern, A, B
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
def _forms(matrix: Csr, A: Csr, B: Csr, forms: OutVector) -> None:
    (starts, columns, values), (a_starts, a_columns, a), (b_starts, b_columns, b) = matrix, A, B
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
def _outer(pattern: Links, X: PackedMatrix, Y: PackedMatrix, values: OutVector) -> None:
    starts, columns = pattern
    for i in range(len(starts) - 1):
        for at in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            values[at] = dot(X.shape[1], X[i], Y[np.uint32(columns[at])])
