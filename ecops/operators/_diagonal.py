"""Diagonal operators."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._types import Array
from ecops.operators._base import Operator
from ecops.operators._eigen import Eigen
from ecops.operators._memo import frozen


class Identity(Operator):
    """I of order n. It stores nothing.

    Examples:
        >>> round((2 * Identity(3)).logdet(), 4)
        2.0794
    """

    _orthogonal = True

    def __init__(self, n: int) -> None:
        super().__init__((count("n", n), n), symmetric=True)

    def _apply(self, X: Array) -> Array:
        return X

    def _eigen(self) -> Eigen:
        return Eigen(np.ones(1), np.array(self.shape[:1]), lambda values: float(values[0]) * self)

    def _inverse(self) -> Operator:
        return Identity(self.shape[0])

    def _diagonal(self) -> Array:
        return np.ones(self.shape[0])

    def _trace(self) -> float:
        return self.shape[0]

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.eye_array(self.shape[0], format="csr")

    def _shifted(self, shift: Array | float) -> Operator:
        return diagonal_operator(1 + shift, self.shape[0])

    def _parts(self) -> tuple[Any, ...]:
        return ()


class Diagonal(Operator):
    """diag(d). Every operation costs O(n).

    Examples:
        >>> (Diagonal([4.0, 9.0]) ** 0.5).diagonal()
        array([2., 3.])
    """

    def __init__(self, d: ArrayLike) -> None:
        self._entries = frozen(finite_array("d", d, [1]))
        super().__init__((len(self._entries),) * 2, symmetric=True)

    def _apply(self, X: Array) -> Array:
        return self._entries[:, None] * X

    def _eigen(self) -> Eigen:
        return Eigen(self._entries, np.ones(self.shape[0], dtype=np.intp), Diagonal)

    def _diagonal(self) -> Array:
        return self._entries

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.diags_array(self._entries, format="csr")

    def _shifted(self, shift: Array | float) -> Operator:
        return Diagonal(self._entries + shift)

    def _parts(self) -> tuple[Any, ...]:
        return (self._entries,)


def diagonal_operator(entries: Array | float, size: int) -> Operator:
    """The plainest operator with this diagonal: a multiple of the identity, if the entries are equal."""
    values = np.ravel(entries)
    return float(values[0]) * Identity(size) if len(values) and (values == values[0]).all() else Diagonal(values)
