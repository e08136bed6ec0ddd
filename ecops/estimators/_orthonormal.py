"""Least squares that keeps an orthonormal basis of the regressors, for estimators that go on from its residuals."""

import numpy as np

from ecops._numerics import Array
from ecops.estimators._regression import EXACT_FIT, Columns, conditioned
from ecops.operators import Identity


class OrthonormalFit:
    """The regressions of the last columns of H = [X, Y] on its first k, at a cost of O(nk·width).

    Attributes:
        columns: Which regressors are kept; the others are collinear with earlier ones.
        change: The upper triangular C for which the kept regressors times C are `basis`. (X′X)⁻¹ is C·C′.
        basis: Orthonormal columns that span X.
        params: The coefficients of the kept regressors, with a column for each response.
        resid: The residuals, likewise.
        rounding: For each response, the length up to which its residuals are only rounding error.
    """

    def __init__(self, H: Array, k: int) -> None:
        plain, X, Y = Identity(len(H)), H[:, :k], H[:, k:]
        self.columns, gram = conditioned(lambda c: plain.gram(c.of(H[:, : k + 1])), lambda gram: gram, Columns.all(k))
        kept = self.columns.kept
        change = self.columns.change[:k, :-1] @ np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1]).T)
        self.change: Array = change[kept]
        self.basis: Array = X @ change
        coordinates = self.basis.T @ Y
        # A second projection removes what rounding in the basis has left of a large y.
        coordinates += self.basis.T @ (Y - self.basis @ coordinates)
        self.params: Array = self.change @ coordinates
        self.resid: Array = Y - self.basis @ coordinates
        lengths = np.sqrt(np.einsum("ij,ij->j", H, H))
        self.rounding: Array = EXACT_FIT * (lengths[k:] + lengths[kept] @ np.abs(self.params))

    @property
    def is_exact(self) -> list[bool]:
        """For each response, whether the regressors explain all of it."""
        return (np.linalg.norm(self.resid, axis=0) <= self.rounding).tolist()
