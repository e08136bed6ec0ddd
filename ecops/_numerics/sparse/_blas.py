"""SciPy's BLAS inside kernels, on row-major blocks of flat arrays, real or complex.

A block is (array, position of its first entry, distance between its rows). The routines' addresses are arguments,
because a kernel that held them could not be cached.
"""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ecops._numerics._jit import step
from ecops._numerics._types import Integers

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import call_fortran

Block = tuple[Any, Any, Any]
# Kernels pass a constant as a NumPy integer, or Numba would compile a step again for each value.
Flag = int | np.int64
_N, _T, _L, _R, _U = (ord(letter) for letter in "NTLRU")
# A product with fewer multiplications is done before BLAS has read its arguments.
_TINY = 400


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
