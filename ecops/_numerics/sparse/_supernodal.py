"""The kernels of S = L·D·L′ on panels: the factor, its solves, and Takahashi's selected inverse.

They take no square root and no conjugate, so a tiny imaginary part carries a derivative through them. Their products go
to SciPy's BLAS, on row-major blocks of flat arrays. A block is (array, position of its first entry, distance between
its rows). The routines' addresses are arguments, because a kernel that held them could not be cached.
"""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ecops._numerics._jit import kernel, step
from ecops._numerics._types import Codes, Indices, Integers, Numbers, Offsets, OutMatrix, Vector
from ecops._numerics.sparse._analysis import Panels

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import call_fortran

Block = tuple[Any, Any, Any]
# Kernels pass a constant as a NumPy integer, or Numba would compile a step again for each value.
Flag = int | np.int64
_N, _T, _L, _R, _U = (ord(letter) for letter in "NTLRU")
# A product with fewer multiplications is done before BLAS has read its arguments.
_TINY = 400


@kernel
def factorise(
    values: Numbers,
    pivots: Numbers,
    floors: Vector,
    probes: OutMatrix,
    blas: Offsets,
    workspace: int,
    first: Offsets,
    row_starts: Offsets,
    offsets: Offsets,
    rows: Indices,
    of_column: Indices,
) -> None:
    """Turn the panels of S into those of L. A column is dropped, with a pivot of 0, if that is only rounding.

    It is so up to its floor, or up to the mean square of its row of L⁻¹·`probes`.
    """
    panels, places = Panels(first, row_starts, offsets, rows, of_column), np.empty(len(pivots), dtype=np.int64)
    scaled, update = np.empty(workspace, dtype=values.dtype), np.empty(workspace, dtype=values.dtype)
    inverses = np.empty(len(pivots), dtype=values.dtype)
    for s in range(len(first) - 1):
        start, width, at = first[s], first[s + 1] - first[s], offsets[s]
        below = rows[row_starts[s] + width : row_starts[s + 1]]
        columns, lower = slice(start, start + width), at + width * width
        _factorise_block(values[at:lower], pivots[columns], inverses[columns], floors[columns], probes[columns], scaled)
        divide(blas, (len(below), width), np.int64(0), np.int64(1), (values, at, width), (values, lower, width))
        _scale(values[lower : offsets[s + 1]], inverses[columns], scaled)
        for i in range(len(below) if probes.shape[1] else 0):
            _carry(values[lower + i * width : lower + (i + 1) * width], probes[columns], probes[below[i]])
        done = 0
        while done < len(below):
            count, target, target_width, is_run = _target(panels, below[done:], places)
            sizes = (len(below) - done, count, width)
            left, right = (values, lower + done * width, width), (scaled, done * width, width)
            out = (values, target, target_width) if is_run else (update, 0, count)
            multiply(blas, sizes, np.int64(2), left, right, out, np.int64(is_run))
            if not is_run:
                _subtract(update, places[: sizes[0]], count, (values, target, target_width))
            done += count


@kernel
def substitute(
    values: Numbers,
    X: Numbers,
    backwards: bool,
    blas: Offsets,
    first: Offsets,
    row_starts: Offsets,
    offsets: Offsets,
    rows: Indices,
    of_column: Indices,
) -> None:
    """X ← L⁻¹X or L′⁻¹X, for a row-major X."""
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
            multiply(blas, (width, k, len(below)), one, lower, (part, zero, k), solved, one)
            divide(blas, (width, k), one, one, block, solved)
        else:
            divide(blas, (width, k), one, zero, block, solved)
            multiply(blas, (len(below), k, width), zero, lower, solved, (part, zero, k), zero)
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
def invert(
    values: Numbers,
    weights: Numbers,
    blas: Offsets,
    workspace: int,
    first: Offsets,
    row_starts: Offsets,
    offsets: Offsets,
    rows: Indices,
    of_column: Indices,
) -> None:
    """Turn the panels of L into those of Σ = L′⁻¹·diag(`weights`)·L⁻¹.

    For a panel's columns J and its lower rows b, with Z = −Σ[b, b]·L[b, J], it is
    Σ[b, J] = Z·L[J, J]⁻¹ and Σ[J, J] = L[J, J]′⁻¹(diag(weights) − L[b, J]′Z)·L[J, J]⁻¹.
    """
    panels, places = Panels(first, row_starts, offsets, rows, of_column), np.empty(len(weights), dtype=np.int64)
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
            multiply(blas, (height, width, count), zero, known, (L, here, width), Z, one)
            under = (known[0], known[1] + count * known[2], known[2])
            multiply(blas, (count, width, height - count), one, under, (L, here + count * width, width), Z, one)
            done += count
        for j in range(width):
            values[at + j * width + j] = weights[start + j]
        corner, Z = (values, at, width), (values, at + width * width, width)
        multiply(blas, (width, width, len(below)), one, (L, width * width, width), Z, corner, one)
        divide(blas, (width + len(below), width), zero, zero, (L, zero, width), corner)
        divide(blas, (width, width), one, one, (L, zero, width), corner)


@kernel
def scale_columns(values: Numbers, scales: Vector, first: Offsets, offsets: Offsets) -> None:
    for s in range(len(first) - 1):
        for at in range(offsets[s], offsets[s + 1], first[s + 1] - first[s]):
            for j in range(first[s + 1] - first[s]):
                values[at + j] *= scales[first[s] + j]


@step
def _factorise_block(block: Any, pivots: Any, inverses: Any, floors: Any, probes: Any, scaled: Any) -> None:
    width = len(pivots)
    for i in range(width):
        row = block[i * width : (i + 1) * width]
        for j in range(i + 1):
            other, total = block[j * width : j * width + j], row[j]
            for p in range(j):
                total -= scaled[np.uint64(p)] * other[np.uint64(p)]
            scaled[j], row[j] = total, total * inverses[j] if j < i else 1
        _carry(row[:i], probes, probes[i])
        noise = 0.0
        for probe in probes[i]:
            noise += probe * probe / probes.shape[1]
        is_kept = scaled[i] != 0 and (scaled[i].real > max(floors[i], noise) or not probes.shape[1])
        pivots[i], inverses[i] = (scaled[i], 1 / scaled[i]) if is_kept else (0 * scaled[i], 0 * scaled[i])
        for j in range(i + 1, width):
            row[j] = 0


@step
def _carry(row: Any, known: Any, probe: Any) -> None:
    for p in range(len(probe)):
        total = 0.0
        for j in range(len(row)):
            total += row[np.uint64(j)].real * known[np.uint64(j), np.uint64(p)]
        probe[p] -= total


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
    t = panels.of_column[wanted[0]]
    start, width = panels.first[t], panels.first[t + 1] - panels.first[t]
    held, count = panels.rows[panels.row_starts[t] : panels.row_starts[t + 1]], 0
    while count < len(wanted) and wanted[count] < start + width:
        places[count] = wanted[count] - start
        count += 1
    low = width
    for i in range(count, len(wanted)):
        # The rest must still fit, which bounds the search, and often ends it.
        high, stride = len(held) - (len(wanted) - i), 1
        while low + stride < high and held[np.uint64(low + stride)] <= wanted[i]:
            low, stride = low + stride, 2 * stride
        high = min(high, low + stride)
        while held[np.uint64(low)] < wanted[i]:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if held[np.uint64(middle)] <= wanted[i] else (low, middle - 1)
        places[i] = low
        low += 1
    is_run = places[len(wanted) - 1] - places[0] == len(wanted) - 1
    return count, panels.offsets[t] + is_run * places[0] * (width + 1), width, is_run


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
def routines(dtype: np.dtype[Any]) -> Integers:
    """The addresses of gemm and trsm."""
    from numba.extending import get_cython_function_address

    letter = "z" if dtype.kind == "c" else "d"
    return np.array([get_cython_function_address("scipy.linalg.cython_blas", letter + n) for n in ("gemm", "trsm")])


@step
def multiply(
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
def divide(blas: Integers, sizes: tuple[int, int], on_left: Flag, turned: Flag, L: Block, X: Block) -> None:
    """X, of these sizes, times L⁻¹ or its transpose, for a lower triangular L with a unit diagonal."""
    (m, n), one = sizes, X[0].dtype.type(1)
    if m and n and (m if on_left else n) > 1:
        call_fortran(blas[1], (_R if on_left else _L, _U, _T if turned else _N, _U, n, m, one, L, X))
