"""The Schur complement: what is left of the other effects' cross-products once the first effect is eliminated.

Its within part M = U₂′W₁U₂ is singular wherever U₁ and U₂ span the same direction, as they do the constant. Both
factorisations keep that null space free of rounding, which a large variance would magnify.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from ecops._numerics import Array, Integers, small, tolerances
from ecops.operators._core import Operator
from ecops.operators._effects._layout import Bordered
from ecops.operators._effects._roots import Roots
from ecops.operators._kinds import Dense, block_diagonal


class NullSpace(NamedTuple):
    """A basis, as an array or a CSR array, whose rows `free` are the identity."""

    basis: Any
    free: Integers

    def removed(self, V: Any) -> Any:
        """V, moved within the space until it is zero in the rows `free`."""
        if not len(self.free):
            return V
        if V.ndim > 2 and not isinstance(self.basis, np.ndarray):
            return np.array([self.removed(part) for part in V])
        return V - self.basis @ (V[self.free] if V.ndim == 2 else V[:, self.free])


NO_SPACE = NullSpace(None, np.zeros(0, dtype=np.intp))


class FixedSchur:
    """The rank of M, its null space, and the effects that fit a column best; from M and from U₂′U₂ (`raw`).

    `whole` says that the selectors are plain dummies. The null space then has a basis of whole numbers, as a rule,
    and can be taken out of a vector without rounding.

    Attributes:
        exact: The null space if it has such a basis, and else none.
    """

    def __init__(self, within: Any, raw: Any, whole: bool, known_rank: int | None = None) -> None:
        self.whole, self.raw, self._known_rank = whole, raw, known_rank
        self._null = null = self._factorise(within, raw.diagonal())
        self.rank = raw.shape[0] - len(null.free)
        entries = null.basis if isinstance(null.basis, np.ndarray) else null.basis.data
        is_exact = whole and bool((np.abs(entries - np.rint(entries)) < tolerances.WHOLE).all())
        self.exact = null if is_exact else NO_SPACE
        if is_exact:
            np.rint(entries, out=entries)

    def _factorise(self, within: Any, sizes: Array) -> NullSpace:
        self._scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))[:, None]
        scaled = within / self._scale / self._scale.T
        factor, order, rank = scaled, np.arange(len(sizes)), 0
        least = tolerances.NULL_PIVOT if self._known_rank is None else tolerances.CANCELLED
        if len(sizes) and scaled.diagonal().max() > least:
            factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=least)
            order, rank = pivots - 1, rank if self._known_rank is None else min(rank, self._known_rank)
        self._kept, free = order[:rank], order[rank:]
        self._factor, self._beside = np.asfortranarray(factor[:rank, :rank]), factor[:rank, rank:].copy()
        basis = -self.solve(within[:, free])
        basis[free, np.arange(len(free))] = 1.0
        return NullSpace(basis, free)

    def solve(self, sums: Array) -> Array:
        """A solution of M·V = `sums` that is zero in the null directions."""
        effects = np.zeros(sums.shape)
        if len(self._kept) and sums.size:
            scale = self._scale[self._kept]
            effects[self._kept] = lapack.dpotrs(self._factor, sums[self._kept] / scale)[0] / scale
        return effects

    def inverse(self) -> Operator:
        """`solve`, as an operator."""
        return Dense(small.symmetrised(self.solve(np.eye(len(self._scale)))), symmetric=True)

    def rows(self) -> Any:
        """`rank` rows whose Gram matrix is M."""
        rows = np.empty((self.rank, len(self._scale)))
        rows[:, self._kept], rows[:, self._null.free] = np.triu(self._factor), self._beside
        return rows * self._scale.T

    def fit(self, within_sums: Array, sums: Array) -> Array:
        """The effects V for U₂′W₁H and U₂′H. What either effect could explain, such as a constant, goes to V."""
        effects = self.solve(within_sums)
        return effects + self._shared(sums - self.raw @ effects)

    def _shared(self, sums: Array) -> Array:
        """The least-squares effects within the null space."""
        return self._shared_basis @ (self._shared_basis.T @ sums)

    @cached_property
    def _shared_basis(self) -> Array:
        null = self._null.basis
        return null @ small.root(null.T @ self.raw @ null, self.raw.diagonal() @ null**2, tolerances.DEPENDENT).inverse

    @cached_property
    def _among_null(self) -> FixedSchur:
        null = self._null.basis
        return FixedSchur(null.T @ self.raw @ null, np.diag(self.raw.diagonal() @ null**2), self.whole)

    @cached_property
    def redundant(self) -> NullSpace:
        """The part of `exact` in which U₂ itself is collinear, as a school is with its classes."""
        inner = self._among_null.exact if len(self.exact.free) > 1 else NO_SPACE
        return NullSpace(self.exact.basis @ inner.basis, self.exact.free[inner.free]) if len(inner.free) else NO_SPACE

    def cleaned(self, within: Any) -> Any:
        """A within Gram matrix of [U₂, …], with the rounding that had gathered in its null space taken out.

        On a pattern that can be done to the border alone.
        """
        (null, free), width = self.exact, self.raw.shape[0]
        if not len(free):
            return within
        rows = (within.border if isinstance(within, Bordered) else within).copy()
        rows[free] = 0.0
        if isinstance(within, Bordered):
            rows[free] = -null.T @ rows[:width]
            return Bordered(within.pattern, within.values, rows)
        rows[:, free] = 0.0
        rows[free] = -null.T @ rows[:width]
        rows[:, free] = -rows[:, :width] @ null
        return rows


class RandomSchur:
    """S = I + L′(M + `between`)L, factorised for a batch of L.

    Attributes:
        refinements: How often a solve should be refined on its residual.
    """

    def __init__(self, within: Array, between: Array, roots: Roots, fixed: FixedSchur) -> None:
        self._L, self._roots, width = (L := roots.dense()), roots, len(within)
        self._ML = (within + between) * L[:, None, :] if L.ndim == 2 else (within + between) @ L
        S = self.left(self._ML, transpose=True)
        np.einsum("bww->bw", S)[:] += 1.0
        try:
            factor = small.Cholesky.of(S)
        except LinAlgError:  # any factor near enough will do to refine
            factor = small.Cholesky.of(S * (1 + width * tolerances.ROUNDING * np.eye(width)))
        self.refinements = int((small.diagonals(factor.upper) ** 2 < tolerances.REFINED * small.diagonals(S)).any())
        if self.refinements:
            # Forming S has rounded away its small directions. R′⁻¹SR⁻¹, with M kept apart, still has them.
            root = factor.inverse_root
            outer = fixed.redundant.removed(self.left(root))
            inner = fixed.exact.removed(outer)
            parts = ((root, root), (inner, within @ inner), (outer, between @ outer))
            correction = small.Cholesky.of(np.sum([small.transposed(a) @ b for a, b in parts], axis=0))
            factor = small.Cholesky(correction.upper @ factor.upper)
            self._ML = (parts[1][1] + parts[2][1]) @ correction.inverse_root
        self._factor, self.solve, self.logdet = factor, factor.solve, factor.logdet

    def left(self, X: Array, transpose: bool = False) -> Array:
        """L·X, or L′·X."""
        if self._L.ndim == 2:
            return self._L[:, :, None] * X
        return (small.transposed(self._L) if transpose else self._L) @ X

    def slopes(self) -> tuple[Array, list[Array]]:
        """The derivatives of log|S|: in `between`, and in each stack of roots."""
        inverse = self._factor.inverse()
        # After refinement, `_ML` has been multiplied by R⁻¹ already.
        rest = self._factor.inverse_root if self.refinements else inverse
        in_roots = [
            2 * level_products(self._ML[:, place], rest[:, place], stack.shape[-1])
            for stack, place in zip(self._roots.stacks, self._roots.places, strict=True)
        ]
        return self.left(small.transposed(self.left(inverse))), in_roots

    def cores(self) -> Cores:
        """For the first of the batch."""
        return Cores(np.diag(self._L[0])[None] if self._L.ndim == 2 else self._L, self._factor)


class Cores:
    """For A + ULL′U′, where L and I + L′U′A⁻¹UL = R′R are block diagonal with the same blocks."""

    def __init__(self, L: Array, cholesky: small.Cholesky) -> None:
        self._L, self._R, self._half = L, cholesky.upper, small.times(L, cholesky.inverse_root)

    def capacitance(self) -> Operator:
        """L(R′R)⁻¹L′, which keeps the null space of LL′ however large U′A⁻¹U is."""
        return _in_factors(self._half, self._half)

    def whitening(self) -> Operator:
        """L(R + I)⁻¹R′⁻¹L′."""
        left = small.times(self._L, small.Cholesky(self._R + np.eye(self._R.shape[-1])).inverse_root)
        return _in_factors(left, self._half)


def _in_factors(left: Array, right: Array) -> Operator:
    """The blocks left·right′. They are huge where U has no rank, and formed, their rounding would reach its range."""
    if left.shape[-1] == 1:
        return block_diagonal(left * right)
    first = block_diagonal(left, symmetric=False)
    return first @ (first if right is left else block_diagonal(right, symmetric=False)).T


def level_products(A: Array, B: Array, q: int) -> Array:
    """The sum of the q × q diagonal blocks of A·B′, for a batch."""
    shape = (len(A), -1, q, A.shape[-1])
    return np.einsum("nlak,nlbk->nab", A.reshape(shape), B.reshape(shape))
