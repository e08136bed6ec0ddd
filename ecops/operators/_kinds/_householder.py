"""An orthonormal basis completed to an orthogonal matrix."""

import numpy as np
from scipy.linalg import lapack

from ecops._numerics import Array, in_threads, tall_product, tall_times
from ecops.operators._core import Operator


class Householder(Operator):
    """[R Q] for an n × p orthonormal R, held as p reflections: (I − Y·T·Y′)·diag(±1). A product costs O(np)."""

    _orthogonal = True

    def __init__(self, R: Array) -> None:
        size, p = R.shape
        super().__init__((size, size))
        packed, T, _ = lapack.dgeqrt(p, R) if p else (R, np.zeros((0, 0)), 0)
        self._signs = np.sign(packed.diagonal())[:, None]
        self._Y, self._T = np.tril(packed, -1) + np.eye(size, p), np.triu(T)

    def _apply(self, X: Array) -> Array:
        p = len(self._signs)
        flips = (self._signs - 1) * X[:p]
        result = self._added(X, -self._T @ (tall_product(self._Y, X) + self._Y[:p].T @ flips))
        result[:p] += flips
        return result

    def _apply_transpose(self, X: Array) -> Array:
        result = self._added(X, -self._T.T @ tall_product(self._Y, X))
        result[: len(self._signs)] *= self._signs
        return result

    def _added(self, X: Array, multiples: Array) -> Array:
        result = tall_times(self._Y, multiples)
        in_threads(lambda rows: np.add(result[rows], X[rows], out=result[rows]), len(X), X.size)
        return result

    def _diagonal(self) -> Array:
        diagonal = 1 - np.einsum("ij,ij->i", self._Y @ self._T, self._Y)
        diagonal[: len(self._signs)] *= self._signs[:, 0]
        return diagonal
