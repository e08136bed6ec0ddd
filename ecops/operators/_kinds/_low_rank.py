"""Terms U·C·U′: alone, added to a base, or as the reflections that complete an orthonormal basis."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ecops._numerics import Array, in_threads, tall_product, tall_times
from ecops.operators._core import Alias, Identity, Operator, congruent
from ecops.operators._kinds._convert import as_operator


class LowRank(Alias):
    """U·core·U′, where each is an array or an operator, and the core defaults to I.

    A product costs one with U′, the core and U.

    Examples:
        >>> LowRank([[1.0], [2.0]], [[3.0]]).to_dense()
        array([[ 3.,  6.],
               [ 6., 12.]])
    """

    def __init__(self, U: Any, core: Any = None) -> None:
        self._U = as_operator(U)
        width = self._U.shape[1]
        self._core = Identity(width) if core is None else as_operator(core)
        if self._core.shape != (width, width):
            raise ValueError(f"U has shape {self._U.shape}, so core must have {(width, width)}, not {self._core.shape}")
        super().__init__(congruent(self._U, self._core), self._core.symmetric)

    def _parts(self) -> tuple[Any, ...]:
        return (self._U, self._core)


class Woodbury(Alias):
    """A + U·core·U′, the same as `A + LowRank(U, core)`.

    Its inverse is A⁻¹ − A⁻¹U(I + core·U′A⁻¹U)⁻¹·core·U′A⁻¹, so the core may be singular or zero. For U of width w, that
    costs w products with A⁻¹ and O(w³); a selector costs one pass.

    Examples:
        >>> from ecops.operators import Identity
        >>> Woodbury(Identity(2), [[1.0], [1.0]]).solve([3.0, 3.0])
        array([1., 1.])
    """

    def __init__(self, A: Any, U: Any, core: Any = None) -> None:
        super().__init__(as_operator(A) + LowRank(U, core))

    def _children(self) -> list[Operator]:
        return self._expression._children()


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
