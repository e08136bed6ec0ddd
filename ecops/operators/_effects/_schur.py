"""The Schur complement: what is left of the other effects' cross-products once the first effect is eliminated.

Its within part M = U₂′W₁U₂ is singular wherever U₁ and U₂ span the same direction, as they do the constant. Both
factorisations keep that null space free of rounding, which a large variance would magnify.
"""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from ecops._numerics import Array, small, tolerances


class FixedSchur:
    """The rank of M, its null space, and the effects that fit a column best; from M and from U₂′U₂ (`raw`).

    `whole` says that the selectors are plain dummies. The null space then has a basis of whole numbers, as a rule,
    and can be taken out of a vector without rounding.
    """

    def __init__(self, within: Array, raw: Array, whole: bool) -> None:
        width = len(within)
        self._scale = np.sqrt(np.where(raw.diagonal() > 0, raw.diagonal(), 1.0))[:, None]
        scaled = within / self._scale / self._scale.T
        factor, order, self.rank = scaled, np.arange(width), 0
        if width and scaled.diagonal().max() > tolerances.NULL_PIVOT:
            factor, pivots, self.rank, _ = lapack.dpstrf(scaled, tol=tolerances.NULL_PIVOT)
            order = pivots - 1
        self._kept, self._free = order[: self.rank], order[self.rank :]
        self._factor = np.asfortranarray(factor[: self.rank, : self.rank])
        self._beside = factor[: self.rank, self.rank :].copy()
        null = -self.solve(within[:, self._free])
        null[self._free, np.arange(len(self._free))] = 1.0
        self.whole, self.raw = whole, raw
        self._is_exact = whole and bool((np.abs(null - np.rint(null)) < tolerances.WHOLE).all())
        self._null = null = np.rint(null) if self._is_exact else null
        self._shared = null @ small.root(null.T @ raw @ null, raw.diagonal() @ null**2, tolerances.DEPENDENT).inverse

    def solve(self, sums: Array) -> Array:
        """A solution of M·V = `sums` that is zero in the null directions."""
        effects = np.zeros(sums.shape)
        if self.rank and sums.size:
            scale = self._scale[self._kept]
            effects[self._kept] = lapack.dpotrs(self._factor, sums[self._kept] / scale)[0] / scale
        return effects

    def rows(self) -> Array:
        """`rank` rows whose Gram matrix is M."""
        rows = np.empty((self.rank, len(self._null)))
        rows[:, self._kept], rows[:, self._free] = np.triu(self._factor), self._beside
        return rows * self._scale.T

    def fit(self, within_sums: Array, sums: Array) -> Array:
        """The effects V for U₂′W₁H and U₂′H. What either effect could explain, such as a constant, goes to V."""
        effects = self.solve(within_sums)
        return effects + self._shared @ (self._shared.T @ (sums - self.raw @ effects))

    def without_null(self, V: Array) -> Array:
        """Effects with the same within part W₁U₂V that are zero in the null directions, where that is exact."""
        return V - self._null @ V[..., self._free, :] if self._is_exact and len(self._free) else V

    def cleaned(self, within: Array) -> Array:
        """A within Gram matrix of [U₂, …], with the rounding that had gathered in its null space taken out."""
        if not self._is_exact:
            return within
        within, width = within.copy(), len(self._null)
        within[self._free] = 0.0
        within[:, self._free] = 0.0
        within[self._free] = -self._null.T @ within[:width]
        within[:, self._free] = -within[:, :width] @ self._null
        return within


class RandomSchur:
    """S = I + L′(M + `between`)L, factorised for a batch of L: (B, w, w), or (B, w) if they are diagonal."""

    def __init__(self, within: Array, between: Array, L: Array, fixed: FixedSchur) -> None:
        self.L, width = L, len(within)
        self._ML = (within + between) * L[:, None, :] if L.ndim == 2 else (within + between) @ L
        S = self.left(self._ML, transpose=True)
        np.einsum("bww->bw", S)[:] += 1.0
        try:
            self.factor = small.Cholesky.of(S)
        except LinAlgError:  # any factor near enough will do to refine
            self.factor = small.Cholesky.of(S * (1 + width * tolerances.ROUNDING * np.eye(width)))
        pivots = small.diagonals(self.factor.upper) ** 2
        self.is_refined = bool((pivots < tolerances.REFINED * small.diagonals(S)).any())
        if self.is_refined:
            # Forming S has rounded away its small directions. R′⁻¹SR⁻¹, with M kept apart, still has them.
            root = self.factor.inverse_root
            outer = self.left(root)
            inner = fixed.without_null(outer)
            parts = ((root, root), (inner, within @ inner), (outer, between @ outer))
            correction = small.Cholesky.of(np.sum([small.transposed(a) @ b for a, b in parts], axis=0))
            self.factor = small.Cholesky(correction.upper @ self.factor.upper)
            self._ML = (parts[1][1] + parts[2][1]) @ correction.inverse_root

    def left(self, X: Array, transpose: bool = False) -> Array:
        """L·X, or L′·X."""
        if self.L.ndim == 2:
            return self.L[:, :, None] * X
        return (small.transposed(self.L) if transpose else self.L) @ X

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of log|S|: in `between`, and in L."""
        inverse = self.factor.inverse()
        # After refinement, `_ML` has been multiplied by R⁻¹ already.
        rest = self.factor.inverse_root if self.is_refined else inverse
        in_L = np.einsum("bvw,bvw->bv", self._ML, rest) if self.L.ndim == 2 else self._ML @ small.transposed(rest)
        return self.left(small.transposed(self.left(inverse))), 2 * in_L
