"""One Woodbury step."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError

from ecops._types import Array
from ecops.operators import _small as small
from ecops.operators._alias import Alias
from ecops.operators._base import Operator
from ecops.operators._blocks import block_diagonal
from ecops.operators._diagonal import Identity
from ecops.operators._memo import Memo, once


class Update(Memo):
    """A + U·C·U′, where C and G = U′A⁻¹U are block diagonal with the same blocks.

    A step over the levels of a selector has one small block for each; the step over the core has a single block.
    """

    def __init__(self, precision: Operator, U: Operator, solved: Operator, grams: Array, cores: Array) -> None:
        """`precision` is A⁻¹ and `solved` is A⁻¹U; `grams` and `cores` are stacks of the blocks of G and C."""
        self._precision, self._U, self._solved = precision, U, solved
        self._grams, self._cores = grams, cores
        self._symmetric = precision.symmetric and small.is_symmetric(cores)

    @once
    def _scaled(self) -> tuple[Array, Array, Array]:
        """I + C·G, C, and the scales, in units where G has a unit diagonal."""
        lengths = np.sqrt(np.abs(small.diagonals(self._grams)))
        lengths = np.where(lengths > 0, lengths, 1.0)
        scales = lengths[:, :, None] * lengths[:, None, :]
        cores = self._cores * scales
        change = cores * (self._grams / scales) if cores.shape[1] == 1 else cores @ (self._grams / scales)
        return change + np.eye(cores.shape[1]), cores, scales

    @once
    def factors(self) -> Array:
        """The eigenvalues of A⁻¹(A + UCU′) that may differ from 1, with exact zeros."""
        inner = self._scaled()[0]
        values = inner[:, 0] if inner.shape[1] == 1 else np.linalg.eigvals(inner)
        return np.where(np.abs(values) <= 1e-13 * (1 + np.abs(values).max(axis=1, keepdims=True)), 0.0, values)

    def logdet(self) -> float:
        """log|A + UCU′| − log|A|."""
        inner = self._scaled()[0]
        return float((np.log(np.abs(inner)) if inner.shape[1] == 1 else np.linalg.slogdet(inner)[1]).sum())

    @once
    def kernels(self) -> Array:
        """The blocks of K = (I + CG)⁻¹C."""
        inner, cores, scales = self._scaled()
        kernels = (cores / inner if inner.shape[1] == 1 else np.linalg.solve(inner, cores)) / scales
        return (kernels + small.transposed(kernels)) / 2 if self._symmetric else kernels

    @once
    def inverse(self) -> Operator:
        """A⁻¹ − A⁻¹U·K·U′A⁻¹."""
        return _UpdatedInverse(self._precision, self._U, self._solved, block_diagonal(self.kernels(), self._symmetric))

    def whitener(self, base_whitener: Operator) -> Operator:
        """F·(I + UΘU′A⁻¹): the symmetric whitener of F(A + UCU′)F′, after F, which whitens A."""
        root = small.root(self._grams)
        values, vectors = small.eigh(root.factor @ self._cores @ small.transposed(root.factor))
        if not self._symmetric or (1 + values <= 1e-13).any():
            raise LinAlgError("the operator is not positive definite")
        theta = small.from_eigen(np.expm1(-0.5 * np.log1p(values)), root.inverse @ vectors)
        step = self._U @ block_diagonal(theta, symmetric=True) @ self._solved.T
        return base_whitener @ (Identity(step.shape[0]) + step)


class _UpdatedInverse(Alias):
    def __init__(self, precision: Operator, U: Operator, solved: Operator, kernel: Operator) -> None:
        symmetric = precision.symmetric and kernel.symmetric
        super().__init__(
            precision - solved @ kernel @ (solved.T if precision.symmetric else U.T @ precision), symmetric
        )
        self._precision, self._U, self._solved, self._kernel = precision, U, solved, kernel

    def _apply(self, X: Array) -> Array:
        first = self._precision._apply(X)
        correction = self._solved._apply(self._kernel._apply(self._U._apply_transpose(first)))
        return np.subtract(first, correction, out=correction)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else super()._apply_transpose(X)
