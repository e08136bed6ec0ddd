"""One Woodbury step."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, Memo, once, small
from ecops.operators._core import Identity, LazyAlias, Operator
from ecops.operators._kinds import block_diagonal
from ecops.operators._rewrite import as_selectors

_ZERO = 1e-13


class Update(Memo):
    """A + U·C·U′, where C and G = U′A⁻¹U are block diagonal with the same blocks.

    A step over the levels of a selector has one small block for each; the step over the core has a single block.
    """

    def __init__(
        self, precision: Operator, U: Operator, solved: Operator, grams: Array, cores: Array, semidefinite: bool
    ) -> None:
        """`precision` is A⁻¹ and `solved` is A⁻¹U; `grams` and `cores` are stacks of the blocks of G and C.

        `semidefinite` says that A and C are known to be so.
        """
        self._precision, self._U, self._solved = precision, U, solved
        self._grams, self._cores, self._semidefinite = grams, cores, semidefinite
        self._symmetric = semidefinite or (precision.symmetric and small.is_symmetric(cores))

    @once
    def _scaled(self) -> tuple[Array, Array, Array]:
        """I + C·G, C, and the scales, in units where the columns of U have length 1."""
        squares = small.diagonals(self._grams)
        if not self._semidefinite:  # G's diagonal may then be zero, or rounding error, though its rows are not
            selectors = as_selectors(self._U) or ()
            squares = np.concatenate([small.diagonals(U._own_grams()).ravel() for U in selectors]).reshape(
                squares.shape
            )
        lengths = np.sqrt(np.abs(squares))
        lengths = np.where(lengths > 0, lengths, 1.0)
        scales = lengths[:, :, None] * lengths[:, None, :]
        cores = self._cores * scales
        change = cores * (self._grams / scales) if cores.shape[1] == 1 else cores @ (self._grams / scales)
        return change + np.eye(cores.shape[1]), cores, scales

    @once
    def nullities(self) -> Integers:
        """For each block, the number of directions in which A + UCU′ vanishes."""
        inner, cores, scales = self._scaled()
        values = np.abs(inner[:, 0]) if inner.shape[1] == 1 else np.linalg.svd(inner, compute_uv=False)
        sizes = (np.abs(cores).sum(axis=1) * np.abs(self._grams / scales).max(axis=2)).max(axis=1, keepdims=True)
        return np.count_nonzero(values <= _ZERO * (1 + sizes), axis=1)

    def weaknesses(self, most: int) -> Integers:
        """For each block, the number of directions in which the update leaves next to nothing of A, or less.

        If there are more than `most` in all, only the weakest count: the sum itself is small in the others.
        """
        inner = self._scaled()[0]
        values = inner[:, 0] if inner.shape[1] == 1 else np.linalg.eigvals(inner).real
        limit = 1e-3 if values.size <= most else min(1e-3, np.partition(values.ravel(), most)[most] / 2)
        return np.count_nonzero(values <= limit, axis=1)

    def logdet(self) -> float:
        """log|A + UCU′| − log|A|."""
        inner = self._scaled()[0]
        return float((np.log(np.abs(inner)) if inner.shape[1] == 1 else np.linalg.slogdet(inner)[1]).sum())

    @once
    def kernels(self) -> Array:
        """The blocks of K = (I + CG)⁻¹C."""
        inner, cores, scales = self._scaled()
        if inner.shape[1] == 1:
            return cores / inner / scales
        if self._semidefinite and np.count_nonzero(cores) > np.count_nonzero(small.diagonals(cores)):
            # L(I + L′GL)⁻¹L′ keeps the null space of C = LL′, which a large G would magnify.
            root = small.root(cores).factor
            inner = root @ (self._grams / scales) @ small.transposed(root) + np.eye(inner.shape[1])
            kernels = small.transposed(root) @ np.linalg.solve(inner, root) / scales
        else:
            kernels = np.linalg.solve(inner, cores) / scales
        return (kernels + small.transposed(kernels)) / 2 if self._symmetric else kernels

    @once
    def inverse(self) -> Operator:
        """A⁻¹ − A⁻¹U·K·U′A⁻¹."""
        return _UpdatedInverse(self._precision, self._U, self._solved, block_diagonal(self.kernels(), self._symmetric))

    def whitener(self, base_whitener: Operator) -> Operator:
        """F·(I + UΘU′A⁻¹): the symmetric whitener of F(A + UCU′)F′, after F, which whitens A."""
        root = small.root(self._grams)
        values, vectors = small.eigh(root.factor @ self._cores @ small.transposed(root.factor))
        if not self._symmetric or (1 + values <= _ZERO).any():
            raise LinAlgError("the operator is not positive definite")
        theta = small.from_eigen(np.expm1(-0.5 * np.log1p(values)), root.inverse @ vectors)
        step = self._U @ block_diagonal(theta, symmetric=True) @ self._solved.T
        return base_whitener @ (Identity(step.shape[0]) + step)


class _UpdatedInverse(LazyAlias):
    def __init__(self, precision: Operator, U: Operator, solved: Operator, kernel: Operator) -> None:
        super().__init__(precision.shape, precision.symmetric and kernel.symmetric)
        self._precision, self._U, self._solved, self._kernel = precision, U, solved, kernel

    def _write_out(self) -> Operator:
        right = self._solved.T if self._precision.symmetric else self._U.T @ self._precision
        return self._precision - self._solved @ self._kernel @ right

    def _apply(self, X: Array) -> Array:
        first = self._precision._apply(X)
        correction = self._solved._apply(self._kernel._apply(self._U._apply_transpose(first)))
        return np.subtract(first, correction, out=correction)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else super()._apply_transpose(X)
