"""The identity."""

from typing import Any

import numpy as np
import scipy.sparse

from ecops._checks import count
from ecops._numerics import Array, tall_product
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._late import rules
from ecops.operators._core._operator import Operator


class Identity(Operator):
    """I of order n. It stores nothing.

    Examples:
        >>> round((2 * Identity(3)).logdet(), 4)
        2.0794
    """

    _orthogonal = _is_diagonal = True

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

    def _gram(self, X: Array, Y: Array) -> Array:
        return tall_product(X, Y)

    def _is_definite(self) -> bool:
        return True

    def _is_even(self) -> bool:
        return True

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.eye_array(self.shape[0], format="csr")

    def _shifted(self, shift: Array | float) -> Operator:
        return rules.diagonal_operator(1 + shift, self.shape[0])

    def _parts(self) -> tuple[Any, ...]:
        return ()
