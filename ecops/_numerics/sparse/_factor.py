"""The factor S = L·D·L′ of a sparse symmetric matrix, its solves, and Takahashi's selected inverse.

The kernels take no square root and no conjugate, so a tiny imaginary part carries a derivative through them. Their
products go to SciPy's BLAS, on row-major blocks of the panels. A block is (array, position of its first entry, distance
between its rows). The routines' addresses are arguments, because a kernel that held them could not be cached.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ecops._numerics import _thresholds as thresholds
from ecops._numerics import _tolerances as tolerances
from ecops._numerics._jit import kernel, step
from ecops._numerics._kernels import dot
from ecops._numerics._limits import check_dense
from ecops._numerics._memo import Memo, once
from ecops._numerics._products import generic_vectors
from ecops._numerics._types import Array, Codes, Integers, Mask, Matrix, Numbers, Offsets, OutMatrix, Vector
from ecops._numerics.sparse._analysis import Panels
from ecops._numerics.sparse._pattern import Pattern, product_entries

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import call_fortran

Block = tuple[Any, Any, Any]
# Kernels pass a constant as a NumPy integer, or Numba would compile a step again for each value.
Flag = int | np.int64
_N, _T, _L, _R, _U = (ord(letter) for letter in "NTLRU")
# A product with fewer multiplications is done before BLAS has read its arguments.
_TINY = 400


class SparseFactor(Memo):
    """S = L·D·L′ in the order of the pattern's analysis, with no pivoting. Arguments and results are in S's own order.

    With `sizes`, the squared lengths of the columns whose Gram matrix S is, a column that depends on earlier ones is
    dropped: its pivot is 0, and solves are zero there.
    """

    def __init__(self, pattern: Pattern, values: Any, sizes: Array | None = None) -> None:
        self.pattern, self._analysis = pattern, (analysis := pattern.analysis())
        check_dense(analysis.entries * values.itemsize / 8, "the sparse factor")
        self._values, pivots = np.zeros(analysis.entries, dtype=values.dtype), np.empty(pattern.size, values.dtype)
        self._panels, self._positions = analysis.layout
        self._values[self._positions] = values
        floors, probes = np.zeros(pattern.size), np.zeros((pattern.size, 0))
        if sizes is not None:
            # The rounding in a pivot grows with the length of the whole null vector, which the probes estimate.
            floors = tolerances.NULL_PIVOT * sizes[analysis.order]
            probes = generic_vectors(pattern.size, 4) * np.sqrt(tolerances.NULL_VECTOR * sizes[analysis.order, None])
        _factorise(self._values, pivots, floors, probes, _routines(values.dtype), analysis.workspace, self._panels)
        self.pivots: Any = pivots[analysis.place]
        self._given = values

    @classmethod
    def of(cls, matrix: Any) -> SparseFactor:
        """That of a CSR array, on its own pattern."""
        pattern = Pattern.of(matrix)
        return cls(pattern, pattern.values(matrix))

    @property
    def weights(self) -> Any:
        """D⁻¹, with 0 for a dropped column."""
        return np.divide(1.0, self.pivots, out=np.zeros_like(self.pivots), where=self.pivots != 0)

    def substituted(self, X: Array, transpose: bool = False) -> Array:
        """L⁻¹X, or L′⁻¹X."""
        result = np.ascontiguousarray(X.take(self._analysis.order, axis=0))
        if result.size:
            _substitute(self._values, result.reshape(-1), transpose, _routines(result.dtype), self._panels)
        return result.take(self._analysis.place, axis=0)

    def solve(self, X: Array) -> Array:
        return self.substituted(self.weights[:, None] * self.substituted(X), transpose=True)

    def selected_inverse(self, without: Mask | None = None) -> Any:
        """S⁻¹ = Σⱼ vⱼvⱼ′/Dⱼ on the pattern, where vⱼ is a column of L′⁻¹; `without` leaves some terms out."""
        analysis, values = self._analysis, self._values.copy()
        weights = (self.weights if without is None else self.weights * ~without)[analysis.order]
        _invert(values, weights, _routines(values.dtype), analysis.workspace, self._panels)
        return values[self._positions]

    @once
    def selected(self) -> Any:
        return self.selected_inverse()

    def forms(self, transposed: Any, right: Any, middle: Any = None) -> Array | None:
        """The diagonal of X·S⁻¹·Y′, or of X·S⁻¹·`middle`·S⁻¹·Y′ for a symmetric `middle`, from CSR arrays X′ and Y.

        The second is a derivative of the first. Entries off the pattern take a factor on a wider one, and the result is
        None if that would be far from sparse.
        """
        if middle is None and not np.isnan(forms := self.pattern.forms(transposed, self.selected(), right)).any():
            return forms
        most = max(self._analysis.entries, thresholds.SPARSE_ROW * self.pattern.size)
        if product_entries(transposed, right, most) > most:
            return None
        transposed, right = (A.multiply(A != 0).tocsr() for A in (transposed, right))  # a stored zero needs no entry
        pattern = self.pattern.including(abs(transposed.sign()) @ abs(right.sign()))
        if middle is not None:
            pattern = pattern.including(middle)
        change = None if middle is None else pattern.values(middle)
        key = (pattern, None if change is None else change.tobytes())
        selected = self._remember_last("other", key, lambda: self._selected_on(pattern, change))
        return pattern.forms(transposed, selected, right)

    def _selected_on(self, pattern: Pattern, change: Array | None) -> Array:
        """S⁻¹, or S⁻¹·`change`·S⁻¹, with the same columns dropped."""
        values: Any = pattern.values(self.pattern.matrix(self._given))
        is_kept = (self.pivots != 0)[pattern.rows()] & (self.pivots != 0)[pattern.columns]
        if change is None:
            return SparseFactor(pattern, values * is_kept).selected_inverse()
        roots = np.sqrt(np.abs(self.weights))
        tiny = tolerances.COMPLEX_STEP / (np.abs(change * roots[pattern.rows()] * roots[pattern.columns]).max() or 1.0)
        return SparseFactor(pattern, (values - 1j * tiny * change) * is_kept).selected_inverse().imag / tiny

    def directions(self, columns: Integers) -> Any:
        """Some columns vⱼ of L′⁻¹, as a CSR array. Each lies in its subtree, so one solve finds all at one depth."""
        analysis, size = self._analysis, self.pattern.size
        ends = analysis.place[columns] + 1
        opened, closed = (np.bincount(at, minlength=size + 1) for at in (ends - analysis.subtrees[ends - 1], ends))
        depths = np.cumsum(opened - closed)[ends - 1] - 1  # how many of the other subtrees hold each one
        n_depths = int(depths.max(initial=-1)) + 1
        check_dense(3 * size * n_depths, "the directions in which these effects are collinear")
        units = np.zeros((size, n_depths))
        units[columns, depths] = 1.0
        rows, depth = np.nonzero(packed := self.substituted(units, transpose=True))
        # The subtrees of one depth do not overlap, so an entry belongs to the first that ends after its row.
        ranked = np.argsort(keys := depths * size + ends)
        owners = ranked[np.searchsorted(keys[ranked], depth * size + analysis.place[rows], side="right")]
        return scipy.sparse.csr_array((packed[rows, depth], (rows, owners)), shape=(size, len(columns)))

    def lower(self) -> Any:
        """L, as a CSR array."""
        (first, row_starts, _, rows, _), order = self._panels, self._analysis.order
        widths, starts = (np.repeat(part, np.diff(row_starts)) for part in (np.diff(first), first[:-1]))
        kept = np.flatnonzero(self._values)
        row = np.repeat(np.arange(len(rows)), widths)[kept]
        columns = kept - (np.cumsum(widths) - widths - starts)[row]
        return scipy.sparse.csr_array((self._values[kept], (order[rows[row]], order[columns])), (len(order),) * 2)

    def plus(self, other: SparseFactor) -> SparseFactor:
        """The factor whose Cholesky root L·√D is the sum of this one's and another's on the same pattern."""
        both, roots = self._twin(), np.sqrt([self.pivots, other.pivots])
        both._values, both.pivots = self._values.copy(), roots.sum(axis=0) ** 2
        _mix_columns(both._values, other._values, (roots / roots.sum(axis=0))[:, self._analysis.order], self._panels)
        both._memo.clear()
        return both


@kernel
def _factorise(
    values: Numbers, pivots: Numbers, floors: Vector, probes: OutMatrix, blas: Offsets, workspace: int, panels: Panels
) -> None:
    """Turn the panels of S into those of L. A column is dropped, with a pivot of 0, if that is only rounding.

    It is so up to its floor, or up to the mean square of its row of L⁻¹·`probes`.
    """
    (first, row_starts, offsets, rows, _), places = panels, np.empty(len(pivots), dtype=np.int64)
    scaled, update = np.empty(workspace, dtype=values.dtype), np.empty(workspace, dtype=values.dtype)
    inverses = np.empty(len(pivots), dtype=values.dtype)
    for s in range(len(first) - 1):
        start, width, at = first[s], first[s + 1] - first[s], offsets[s]
        below = rows[row_starts[s] + width : row_starts[s + 1]]
        columns, lower = slice(start, start + width), at + width * width
        _factorise_block(values[at:lower], pivots[columns], inverses[columns], floors[columns], probes[columns], scaled)
        _divide(blas, (len(below), width), np.int64(0), np.int64(1), (values, at, width), (values, lower, width))
        _scale(values[lower : offsets[s + 1]], inverses[columns], scaled)
        for i in range(len(below) if probes.shape[1] else 0):
            _carry(values[lower + i * width : lower + (i + 1) * width], probes[columns], probes[below[i]])
        done = 0
        while done < len(below):
            count, target, target_width, is_run = _target(panels, below[done:], places)
            sizes = (len(below) - done, count, width)
            left, right = (values, lower + done * width, width), (scaled, done * width, width)
            out = (values, target, target_width) if is_run else (update, 0, count)
            _multiply(blas, sizes, np.int64(2), left, right, out, np.int64(is_run))
            if not is_run:
                _subtract(update, places[: sizes[0]], count, (values, target, target_width))
            done += count


@kernel
def _substitute(values: Numbers, X: Numbers, backwards: bool, blas: Offsets, panels: Panels) -> None:
    """X ← L⁻¹X or L′⁻¹X, for a row-major X."""
    first, row_starts, offsets, rows, of_column = panels
    n_panels, k = len(first) - 1, len(X) // len(of_column)
    part, one, zero = np.empty(len(X), dtype=X.dtype), np.int64(1), np.int64(0)
    for position in range(n_panels):
        s = n_panels - 1 - position if backwards else position
        start, width, at = first[s], first[s + 1] - first[s], offsets[s]
        below = rows[row_starts[s] + width : row_starts[s + 1]]
        solved, block, lower = (X, start * k, k), (values, at, width), (values, at + width * width, width)
        if width == 1:
            _substitute_column(values[at + 1 : offsets[s + 1]], below, X, start, k, backwards)
        elif backwards:
            for i in range(len(below)):
                for j in range(k):
                    part[np.uint64(i * k + j)] = X[np.uint64(below[i] * k + j)]
            _multiply(blas, (width, k, len(below)), one, lower, (part, zero, k), solved, one)
            _divide(blas, (width, k), one, one, block, solved)
        else:
            _divide(blas, (width, k), one, zero, block, solved)
            _multiply(blas, (len(below), k, width), zero, lower, solved, (part, zero, k), zero)
            for i in range(len(below)):
                for j in range(k):
                    X[np.uint64(below[i] * k + j)] -= part[np.uint64(i * k + j)]


@step
def _substitute_column(column: Any, below: Codes, X: Any, row: int, k: int, backwards: bool) -> None:
    """Most panels of nested effects are single columns, too small to pay for a product."""
    for i in range(len(below)):
        source, target = (below[i] * k, row * k) if backwards else (row * k, below[i] * k)
        for j in range(k):
            X[np.uint64(target + j)] -= column[i] * X[np.uint64(source + j)]


@kernel
def _invert(values: Numbers, weights: Numbers, blas: Offsets, workspace: int, panels: Panels) -> None:
    """Turn the panels of L into those of Σ = L′⁻¹·diag(`weights`)·L⁻¹.

    For a panel's columns J and its lower rows b, with Z = −Σ[b, b]·L[b, J], it is
    Σ[b, J] = Z·L[J, J]⁻¹ and Σ[J, J] = L[J, J]′⁻¹(diag(weights) − L[b, J]′Z)·L[J, J]⁻¹.
    """
    (first, row_starts, offsets, rows, _), places = panels, np.empty(len(weights), dtype=np.int64)
    L, picked = np.empty(workspace, dtype=values.dtype), np.empty(workspace, dtype=values.dtype)
    one, zero = np.int64(1), np.int64(0)
    for s in range(len(first) - 2, -1, -1):
        start, width, at = first[s], first[s + 1] - first[s], offsets[s]
        below = rows[row_starts[s] + width : row_starts[s + 1]]
        for i in range(offsets[s + 1] - at):
            L[np.uint64(i)], values[np.uint64(at + i)] = values[np.uint64(at + i)], 0
        done = 0
        while done < len(below):
            count, target, target_width, is_run = _target(panels, below[done:], places)
            height, here = len(below) - done, (width + done) * width
            if not is_run:
                _pick(picked, places[:height], count, (values, target, target_width))
            known, Z = (values, target, target_width) if is_run else (picked, zero, count), (values, at + here, width)
            _multiply(blas, (height, width, count), zero, known, (L, here, width), Z, one)
            under = (known[0], known[1] + count * known[2], known[2])
            _multiply(blas, (count, width, height - count), one, under, (L, here + count * width, width), Z, one)
            done += count
        for j in range(width):
            values[at + j * width + j] = weights[start + j]
        corner, Z = (values, at, width), (values, at + width * width, width)
        _multiply(blas, (width, width, len(below)), one, (L, width * width, width), Z, corner, one)
        _divide(blas, (width + len(below), width), zero, zero, (L, zero, width), corner)
        _divide(blas, (width, width), one, one, (L, zero, width), corner)


@kernel
def _mix_columns(values: Numbers, others: Numbers, shares: Matrix, panels: Panels) -> None:
    """Column j of `values` becomes shares[0, j] times itself, plus shares[1, j] times that of `others`."""
    first, _, offsets, _, _ = panels
    for s in range(len(first) - 1):
        for at in range(offsets[s], offsets[s + 1], first[s + 1] - first[s]):
            for j in range(first[s + 1] - first[s]):
                values[at + j] = shares[0, first[s] + j] * values[at + j] + shares[1, first[s] + j] * others[at + j]


@step
def _factorise_block(block: Any, pivots: Any, inverses: Any, floors: Any, probes: Any, scaled: Any) -> None:
    width = len(pivots)
    for i in range(width):
        row = block[i * width : (i + 1) * width]
        for j in range(i + 1):
            total = row[j] - dot(j, scaled, block[j * width :])
            scaled[j], row[j] = total, total * inverses[j] if j < i else 1
        _carry(row[:i], probes, probes[i])
        noise = dot(probes.shape[1], probes[i], probes[i]) / max(probes.shape[1], 1)
        is_kept = scaled[i] != 0 and (scaled[i].real > max(floors[i], noise) or not probes.shape[1])
        pivots[i], inverses[i] = (scaled[i], 1 / scaled[i]) if is_kept else (0 * scaled[i], 0 * scaled[i])
        row[i + 1 :] = 0


@step
def _carry(row: Any, known: Any, probe: Any) -> None:
    for p in range(len(probe)):
        probe[p] -= dot(len(row), row, known[:, p]).real


@step
def _scale(block: Any, inverses: Any, before: Any) -> None:
    for at in range(0, len(block), len(inverses)):
        for j in range(len(inverses)):
            value = before[np.uint64(at + j)] = block[np.uint64(at + j)]
            block[np.uint64(at + j)] = value * inverses[np.uint64(j)]


@step
def _target(panels: Panels, wanted: Codes, places: Integers) -> tuple[int, Any, Any, bool]:
    """Find some rows in the panel of the first: how many of them are its columns, its position, and its width.

    If the rows follow each other there, the position is that of the first one's diagonal entry, and the flag is set.
    """
    first, row_starts, offsets, rows, of_column = panels
    t = of_column[wanted[0]]
    start, width = first[t], first[t + 1] - first[t]
    held, count = rows[row_starts[t] : row_starts[t + 1]], 0
    while count < len(wanted) and wanted[count] < start + width:
        places[count] = wanted[count] - start
        count += 1
    low = width
    for i in range(count, len(wanted)):
        if held[np.uint64(low)] != wanted[i]:  # most often it is the very next row
            low += np.searchsorted(held[low:], wanted[i])
        places[i] = low
        low += 1
    is_run = places[len(wanted) - 1] - places[0] == len(wanted) - 1
    return count, offsets[t] + is_run * places[0] * (width + 1), width, is_run


@step
def _subtract(update: Any, places: Integers, count: int, target: Block) -> None:
    values, at, width = target
    for i in range(len(places)):
        row = at + places[i] * width
        for j in range(count):
            values[np.uint64(row + places[np.uint64(j)])] -= update[np.uint64(i * count + j)]


@step
def _pick(picked: Any, places: Integers, count: int, source: Block) -> None:
    values, at, width = source
    for i in range(len(places)):
        row = at + places[i] * width
        for j in range(count):
            picked[np.uint64(i * count + j)] = values[np.uint64(row + places[np.uint64(j)])]


@functools.cache
def _routines(dtype: np.dtype[Any]) -> Integers:
    """The addresses of gemm and trsm."""
    from numba.extending import get_cython_function_address

    letter = "z" if dtype.kind == "c" else "d"
    return np.array([get_cython_function_address("scipy.linalg.cython_blas", letter + n) for n in ("gemm", "trsm")])


@step
def _multiply(
    blas: Integers, sizes: tuple[int, int, int], turned: Flag, A: Block, B: Block, C: Block, subtract: Flag
) -> None:
    """C = A·B, or C −= A·B, for sizes m × k and k × n given as (m, n, k). `turned` is 1 for A′·B, and 2 for A·B′."""
    (m, n, k), (a, a_at, a_row), (b, b_at, b_row), (c, c_at, c_row) = sizes, A, B, C
    alpha, beta = c.dtype.type(1 - 2 * subtract), c.dtype.type(subtract)
    if m * n * k >= _TINY:
        call_fortran(blas[0], (_T if turned == 2 else _N, _T if turned == 1 else _N, n, m, k, alpha, B, A, beta, C))
        return
    a_down, a_across = (1, a_row) if turned == 1 else (a_row, 1)
    b_down, b_across = (1, b_row) if turned == 2 else (b_row, 1)
    for i in range(m):
        for j in range(n):
            total = c.dtype.type(0)
            for p in range(k):
                total += a[np.uint64(a_at + i * a_down + p * a_across)] * b[np.uint64(b_at + p * b_down + j * b_across)]
            at = np.uint64(c_at + i * c_row + j)
            c[at] = c[at] - total if subtract else total


@step
def _divide(blas: Integers, sizes: tuple[int, int], on_left: Flag, turned: Flag, L: Block, X: Block) -> None:
    """X, of these sizes, times L⁻¹ or its transpose, for a lower triangular L with a unit diagonal."""
    (m, n), one = sizes, X[0].dtype.type(1)
    if m and n and (m if on_left else n) > 1:
        call_fortran(blas[1], (_R if on_left else _L, _U, _T if turned else _N, _U, n, m, one, L, X))
