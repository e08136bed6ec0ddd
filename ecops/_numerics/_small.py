"""Dense algebra on stacks of small matrices, of shape (..., m, m)."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from ecops._numerics import _kernels as kernels
from ecops._numerics import _thresholds as thresholds
from ecops._numerics import _tolerances as tolerances
from ecops._numerics._jit import is_for_twins
from ecops._numerics._products import mirrored, per_level
from ecops._numerics._threads import in_threads
from ecops._numerics._types import Array, Mask


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def diagonals(stack: Array) -> Array:
    return stack.diagonal(axis1=-2, axis2=-1)


def symmetrised(stack: Array) -> Array:
    return (stack + transposed(stack)) / 2


def times(A: Array, B: Array) -> Array:
    """A·B, without the cost of a matrix product for each of very many numbers."""
    if A.shape[-1] == 1:
        return A * B
    if not (is_for_kernels(A) and A.shape[:-2] == B.shape[:-2] and A.dtype == B.dtype == np.float64):
        return A @ B
    rows = np.ascontiguousarray(B).reshape(-1, B.shape[-1])
    return per_level(A.reshape(-1, *A.shape[-2:]), rows).reshape(B.shape)


def is_for_kernels(stack: Array) -> bool:
    q = stack.shape[-1]
    is_many = stack.ndim > 2 and stack.size >= thresholds.MANY_MATRICES * q * q and not is_for_twins(stack.shape[-3])
    return is_many and 0 < stack.shape[-2] == q <= thresholds.UNROLLED_ORDER


def level_outers(A: Array, B: Array, out: Array) -> None:
    """Write AᵢBᵢ′ for each level i, which has as many rows of A and B as `out[i]` has."""
    levels, q, _ = out.shape
    if is_for_kernels(out):
        kernels.level_outers((0,) * q, np.ascontiguousarray(A), np.ascontiguousarray(B), out)
    else:
        np.einsum("iam,ibm->iab", A.reshape(levels, q, -1), B.reshape(levels, q, -1), out=out)


def dampings(roots: Array, L: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of I + SS′, for S = `roots`·L; L has the shape (batch, 1 or levels, q, q)."""
    q = roots.shape[-1]
    if q == 1 or not is_for_kernels(roots):
        spread = times(roots, L)
        if q <= thresholds.STACKED_ORDER or spread.size == 0:
            return inverse_and_logdet(times(spread, transposed(spread)) + np.eye(q))
        # LAPACK is faster at this order. Its Cholesky could fail on a huge S of low rank; QR of [S, I]′ cannot.
        tall = np.concatenate([transposed(spread), np.broadcast_to(np.eye(q), spread.shape)], axis=-2)
        R = cast("Array", np.linalg.qr(tall.reshape(-1, 2 * q, q), mode="r"))
        factor = Cholesky(R * np.sign(diagonals(R))[..., None])
        return factor.inverse().reshape(spread.shape), factor.logdet.reshape(spread.shape[:-2])
    inverses, logdets = np.empty((len(L), *roots.shape)), np.empty((len(L), len(roots)))

    def fill(at: slice) -> None:
        for factors, inverse, logdet in zip(L, inverses, logdets, strict=True):
            kernels.dampings((0,) * q, roots[at], np.broadcast_to(factors, roots.shape)[at], inverse[at], logdet[at])

    in_threads(fill, len(roots), q * inverses.size)
    return inverses, logdets


def stacked(matrices: list[Array]) -> Array:
    """A stack of the matrices, with no copy of a single one."""
    return matrices[0][None] if len(matrices) == 1 else np.array(matrices)


def is_symmetric(stack: Array) -> bool:
    """Whether the matrices are symmetric, but for rounding."""
    if stack.shape[-1] != stack.shape[-2]:
        return False
    if stack.shape[-1] == 1:
        return True
    size = np.sqrt(np.abs(stack).max(axis=-1, initial=0.0))
    return bool((np.abs(stack - transposed(stack)) <= tolerances.EQUAL * size[..., :, None] * size[..., None, :]).all())


def snapped(values: Array, magnitude: Array | float) -> Array:
    """Zero for each value that is only rounding error in numbers of the given magnitude."""
    return np.where(np.abs(values) <= tolerances.ROUNDING * magnitude, 0.0, values)


def eigh(stack: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Eigenvalues, with exact zeros for a null space and for those up to `floor`, and eigenvectors."""
    if stack.shape[-1] == 1:
        return stack[..., 0] * (np.abs(stack[..., 0]) > floor), np.ones(stack.shape)
    values, vectors = np.linalg.eigh(stack)
    largest = np.abs(values).max(axis=-1, keepdims=True, initial=0.0)
    return snapped(values, largest * np.sqrt(stack.shape[-1])) * (np.abs(values) > floor), vectors


def pinv(stack: Array, floor: Array | float = 0.0) -> Array:
    """The pseudo-inverses, with singular values up to `floor` taken as zero."""
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    floor = np.maximum(floor, 4 * tolerances.EPS * max(stack.shape[-2:]) * values[..., :1])
    inverted = np.divide(1.0, values, out=np.zeros(values.shape), where=values > floor)
    return transposed((left * inverted[..., None, :]) @ right)


def from_eigen(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ transposed(vectors)


def inverse(stack: Array) -> Array:
    """The inverses. Singularity is judged after scaling rows and columns, so units do not matter."""
    rows = np.abs(stack).max(axis=-1, keepdims=True, initial=0.0)
    if rows.all():
        scaled = stack / rows
        columns = np.abs(scaled).max(axis=-2, keepdims=True, initial=0.0)
        if columns.all():
            scaled /= columns
            result = np.linalg.inv(scaled)
            if np.abs(result).max(initial=0.0) * stack.shape[-1] * 4 * tolerances.EPS < 1:
                return result / transposed(columns) / transposed(rows)
    raise LinAlgError("the operator is singular; pinv() gives its pseudo-inverse")


def cholesky(stack: Array) -> Array:
    """The lower Cholesky factors of matrices that are positive definite beyond rounding."""
    try:
        factors = cast("Array", np.linalg.cholesky(stack))
        if (diagonals(factors) ** 2 > tolerances.ROUNDING * stack.shape[-1] * diagonals(stack)).all():
            return factors
    except LinAlgError:
        pass
    raise LinAlgError("the operator is not positive definite")


class Root(NamedTuple):
    """G = `factor`′·`factor`, and `factor`·`inverse` is diagonal, with ones where `kept`."""

    factor: Array
    inverse: Array
    kept: Mask


def root(grams: Array, sizes: Array | None = None, tolerance: float = tolerances.SHORT_SUM) -> Root:
    """A square root of semidefinite matrices that shows their rank, whatever the units of their columns.

    `sizes` are the squared column lengths that rounding is judged against; by default, the diagonals.
    """
    sizes = diagonals(grams) if sizes is None else sizes
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    size = grams.shape[-1]
    if 1 < size <= thresholds.STACKED_ORDER:
        stack = np.ascontiguousarray(grams).reshape(-1, size, size)
        factor, inverse, ranks = np.zeros(stack.shape), np.zeros(stack.shape), np.zeros(len(stack))
        kernels.pivoted_roots(stack, scale.reshape(-1, size), tolerance * size, factor, inverse, ranks)
        kept = np.arange(size) < ranks[:, None]
        return Root(factor.reshape(grams.shape), inverse.reshape(grams.shape), kept.reshape(scale.shape))
    values, vectors = eigh(grams / (scale[..., :, None] * scale[..., None, :]))
    kept = values > tolerance * size
    lengths = np.sqrt(np.where(kept, values, 1.0))
    factor = transposed(vectors * (kept * lengths)[..., None, :]) * scale[..., None, :]
    return Root(factor, vectors * (kept / lengths)[..., None, :] / scale[..., :, None], kept)


def is_semidefinite(stack: Array) -> bool:
    """Whether the matrices are symmetric with no negative eigenvalue, but for rounding."""
    if stack.shape[-1] == 1:
        return bool((stack >= 0).all())
    if not is_symmetric(stack):
        return False
    size = np.sqrt(np.abs(diagonals(stack)))
    size = np.where(size > 0, size, size.max(axis=-1, keepdims=True, initial=0.0) + 1e-150)
    return bool((np.linalg.eigvalsh(stack / (size[..., :, None] * size[..., None, :])) >= -tolerances.EQUAL).all())


class Cholesky:
    """S = R′R, for a stack (B, m, m) of positive definite matrices, from their `upper` factors R."""

    def __init__(self, upper: Array) -> None:
        self.upper, self._is_small = upper, upper.shape[-1] <= thresholds.STACKED_ORDER

    @classmethod
    def of(cls, stack: Array) -> "Cholesky":
        if _is_for_numpy(stack):
            is_scalar = stack.shape[-1] == 1 and (stack > 0).all()
            return cls(np.sqrt(stack) if is_scalar else transposed(cast("Array", np.linalg.cholesky(stack))))
        factors, failures = zip(*(lapack.dpotrf(matrix.T, lower=True) for matrix in stack), strict=True)
        if any(failures):
            raise LinAlgError("the operator is not positive definite")
        return cls(stacked([factor.T for factor in factors]))

    @property
    def logdet(self) -> Array:
        return 2 * np.log(diagonals(self.upper)).sum(axis=-1)

    @cached_property
    def inverse_root(self) -> Array:
        """R⁻¹."""
        if not _is_for_numpy(self.upper):
            return stacked([lapack.dtrtri(R.T, lower=True)[0].T for R in self.upper])
        # Back substitution, a row of all the matrices at a time.
        R, inverse, size = self.upper, np.zeros(self.upper.shape), self.upper.shape[-1]
        for j in reversed(range(size)):
            row, rest = slice(j, j + 1), slice(j + 1, size)
            inverse[..., j, j] = 1 / R[..., j, j]
            if j + 1 < size:
                inverse[..., row, rest] = R[..., row, rest] @ inverse[..., rest, rest] / -R[..., row, row]
        return inverse

    def solve(self, right: Array) -> Array:
        if self._is_small:
            return self.inverse_root @ (transposed(self.inverse_root) @ right)
        return np.array([lapack.dpotrs(R.T, b, lower=True)[0] for R, b in zip(self.upper, right, strict=True)])

    def inverse(self) -> Array:
        if self._is_small:
            return self.inverse_root @ transposed(self.inverse_root)
        return stacked([mirrored(lapack.dpotri(R.T, lower=True)[0]) for R in self.upper])


def _is_for_numpy(stack: Array) -> bool:
    """NumPy takes many small matrices in one call. LAPACK itself is faster on a few, and on large ones."""
    return stack.shape[-1] <= 1 or (len(stack) > stack.shape[-1] and stack.shape[-1] <= thresholds.STACKED_ORDER)


def inverse_and_logdet(stack: Array) -> tuple[Array, Array]:
    """For very many tiny matrices whose pivots are safe: Gauss–Jordan steps, each taken for all matrices at once."""
    if stack.shape[-1] == 1:
        return 1 / stack, np.log(np.abs(stack[..., 0, 0]))
    work = np.ascontiguousarray(np.moveaxis(stack, (-2, -1), (0, 1)))
    logdet = np.zeros(stack.shape[:-2])
    for j in range(len(work)):
        pivot, column = work[j, j].copy(), work[:, j].copy()
        logdet += np.log(np.abs(pivot))
        work[:, j], work[j, j], column[j] = 0.0, 1.0, 0.0
        work[j] /= pivot
        work -= column[:, None] * work[j]
    return np.ascontiguousarray(np.moveaxis(work, (0, 1), (-2, -1))), logdet


def orthonormalising(Z: Array) -> Array:
    """A matrix B such that ZB is an orthonormal basis of Z's columns. Their units do not affect the rank."""
    lengths = np.linalg.norm(Z, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    if not Z.size:
        return np.zeros((Z.shape[1], 0))
    _, values, vectors = np.linalg.svd(np.linalg.qr(Z / lengths, mode="r"), full_matrices=False)
    kept = values > tolerances.CANCELLED * values[0]
    return vectors[kept].T / values[kept] / lengths[:, None]
