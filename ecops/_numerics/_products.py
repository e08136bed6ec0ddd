"""Products of tall arrays, and sums of arrays."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ecops._numerics import _kernels as kernels
from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import is_for_twins
from ecops._numerics._partition import Partition
from ecops._numerics._threads import in_threads, summed_in_threads
from ecops._numerics._types import Array, Csr

_STRIP = 64


def class_products(classes: Partition, A: Array, B: Array) -> Array:
    """A′B over the rows of each class."""
    order, B = classes.order().astype(np.int32), np.ascontiguousarray(B)

    def add(part: slice, out: Array) -> None:
        kernels.class_products(order, np.minimum(np.maximum(classes.starts(), part.start), part.stop), A, B, out)

    return summed_in_threads(add, (classes.n_levels, A.shape[1], B.shape[1]), len(A), A.size + B.size)


def tall_product(A: Any, B: Array) -> Array:
    """A′B, for a dense or sparse A. BLAS is several times slower than the kernel when there are only a few columns."""
    is_narrow = isinstance(A, np.ndarray) and A.shape[1] * B.shape[1] <= thresholds.FEW_PRODUCTS
    if not is_narrow or is_for_twins(len(A)) or not B.flags.c_contiguous:
        return A.T @ B

    def add(rows: slice, out: Array) -> None:
        size = rows.stop - rows.start
        kernels.class_products(np.arange(size, dtype=np.int32), np.array([0, size], np.int32), A[rows], B[rows], out)

    return summed_in_threads(add, (1, A.shape[1], B.shape[1]), len(A), A.size + B.size)[0]


def product_gram(left: Any, right: Any) -> Array:
    """M′M for the product M of two CSR arrays, which is never formed."""
    (starts, columns, data), other = csr_parts(left), csr_parts(right)

    def add(rows: slice, out: Array) -> None:
        kernels.product_gram((starts[rows.start : rows.stop + 1], columns, data), other, out)

    return mirrored(summed_in_threads(add, (right.shape[1],) * 2, left.shape[0], 4 * right.nnz))


def mirrored(lower: Array) -> Array:
    """The symmetric matrix with this lower triangle, which is used up. It goes in strips that stay in the cache."""
    for start in range(0, len(lower), _STRIP):
        strip, rest = slice(start, start + _STRIP), slice(start + _STRIP, None)
        corner = lower[strip, strip]
        np.copyto(corner.T, corner, where=np.tri(len(corner), dtype=bool))
        lower[strip, rest] = lower[rest, strip].T
    return lower if lower.flags.c_contiguous else lower.T


def tall_times(A: Any, B: Array) -> Array:
    """A·B, for a dense or sparse A.

    A light product goes in slices too short for BLAS's threads, which would hold a core long after.
    """
    if not isinstance(A, np.ndarray):
        return A @ B
    step = max(thresholds.UNTHREADED_COST // max(B.size, 1), 1)
    is_heavy = step < 64 and len(A) > 100 * step
    if is_heavy or len(A) <= step or not A.flags.c_contiguous or not B.size:
        return A @ B
    product, whole = np.empty((len(A), B.shape[1])), len(A) // step * step
    slices, out = A[:whole].reshape(len(A) // step, step, -1), product[:whole].reshape(len(A) // step, step, -1)
    in_threads(lambda part: np.matmul(slices[part], B, out=out[part]), len(slices), A.size + product.size)
    product[whole:] = A[whole:] @ B
    return product


def csr_parts(matrix: Any) -> Csr:
    """A CSR array as kernels take it."""
    starts, columns = np.ascontiguousarray(matrix.indptr, np.int32), np.ascontiguousarray(matrix.indices, np.int32)
    return starts, columns, np.ascontiguousarray(matrix.data)


def per_level(stack: Array, X: Array, out: Array | None = None) -> Array:
    """diag(stack[0], stack[1], …)·X."""
    out = np.empty(X.shape) if out is None else out
    X, q = np.ascontiguousarray(X), stack.shape[1]
    product = kernels.level_products if 0 < q <= thresholds.UNROLLED_ORDER else kernels.level_products_twin

    def multiply(levels: slice) -> None:
        rows = slice(q * levels.start, q * levels.stop)
        product((0,) * q, stack[levels], X[rows], out[rows])

    in_threads(multiply, len(stack), X.size + stack.size)
    return out


def accumulate(arrays: Iterable[Array]) -> Array:
    """The sum of arrays, none of which is changed."""
    parts = iter(arrays)
    result = next(parts)
    for position, part in enumerate(parts):
        result = np.add(result, part, out=result if position else None)
    return result


def spans(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of the given lengths."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(map(int, sizes), initial=0))]


def generic_vectors(size: int, count: int) -> Array:
    """Vectors in no special direction, the same on every call."""
    return np.random.default_rng(0).standard_normal((size, count))


def lengths_of(X: Array) -> Array:
    """The length of each column."""
    return np.sqrt(np.einsum("ij,ij->j", X, X))
