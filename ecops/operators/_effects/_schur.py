"""Least squares for the core's effects, once the lead effect is removed."""

import numpy as np
from scipy.linalg import lapack

from ecops._numerics import Array, small

# The pivots of a null direction are rounding, below 1e-12; one row that links two levels of a billion is above this.
_NULL_PIVOT = 1e-10


class CoreEffects:
    """From M = U₂′W₁U₂ and U₂′U₂: the rank of M, its null space, and the effects that fit a column best.

    `whole` says that the selectors are plain dummies. The null space then has a basis of whole numbers, as a rule,
    and can be taken out of a vector without rounding.
    """

    def __init__(self, within: Array, raw: Array, whole: bool) -> None:
        width = len(within)
        self._scale = np.sqrt(np.where(raw.diagonal() > 0, raw.diagonal(), 1.0))[:, None]
        scaled = within / self._scale / self._scale.T
        factor, order, self.rank = scaled, np.arange(width), 0
        if width and scaled.diagonal().max() > _NULL_PIVOT:
            factor, pivots, self.rank, _ = lapack.dpstrf(scaled, tol=_NULL_PIVOT)
            order = pivots - 1
        self._kept, self._free = order[: self.rank], order[self.rank :]
        self._factor = np.asfortranarray(factor[: self.rank, : self.rank])
        self._beside = factor[: self.rank, self.rank :].copy()
        null = -self.solve(within[:, self._free])
        null[self._free, np.arange(len(self._free))] = 1.0
        self.whole = whole
        self.exact = whole and bool((np.abs(null - np.rint(null)) < 1e-6).all())
        self.null = np.rint(null) if self.exact else null
        self._raw, self.sizes = raw, raw.diagonal()
        self._spread = (
            self.null @ small.root(self.null.T @ raw @ self.null, raw.diagonal() @ self.null**2, 1e-11).inverse
        )

    def solve(self, sums: Array) -> Array:
        """A solution of M·V = `sums` that is zero in the null directions."""
        effects = np.zeros(sums.shape)
        if self.rank and sums.size:
            scale = self._scale[self._kept]
            effects[self._kept] = lapack.dpotrs(self._factor, sums[self._kept] / scale)[0] / scale
        return effects

    def rows(self) -> Array:
        """`rank` rows whose Gram matrix is M."""
        rows = np.empty((self.rank, len(self.null)))
        rows[:, self._kept], rows[:, self._free] = np.triu(self._factor), self._beside
        return rows * self._scale.T

    def fit(self, within_sums: Array, sums: Array) -> Array:
        """The effects V for U₂′W₁H and U₂′H. What either effect could explain, such as a constant, goes to V."""
        effects = self.solve(within_sums)
        return effects + self._spread @ (self._spread.T @ (sums - self._raw @ effects))

    def without_null(self, V: Array) -> Array:
        """Effects with the same within part W₁U₂V that are zero in the null directions, where that is exact."""
        return V - self.null @ V[..., self._free, :] if self.exact and len(self._free) else V

    def cleaned(self, within: Array) -> Array:
        """A within Gram matrix of [U₂, …], with the rounding that had gathered in its null space taken out."""
        if not self.exact:
            return within
        within, width = within.copy(), len(self.null)
        within[self._free] = 0.0
        within[:, self._free] = 0.0
        within[self._free] = -self.null.T @ within[:width]
        within[:, self._free] = -within[:, :width] @ self.null
        return within
