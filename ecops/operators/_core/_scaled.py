"""A number times an operator."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, Partition, thresholds
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._identity import Identity
from ecops.operators._core._late import rules
from ecops.operators._core._operator import Operator


def scaled(factor: float, operator: Operator) -> Operator:
    inner_factor, inner = unscaled(operator)
    return inner if factor * inner_factor == 1 else Scaled(factor * inner_factor, inner)


def unscaled(operator: Operator) -> tuple[float, Operator]:
    """(c, A) for c·A."""
    return (operator.factor, operator.inner) if isinstance(operator, Scaled) else (1.0, operator)


class Scaled(Operator):
    """c·A."""

    def __init__(self, factor: float, inner: Operator) -> None:
        super().__init__(inner.shape, inner.symmetric)
        self.factor, self.inner, self._is_diagonal = factor, inner, inner._is_diagonal

    def _apply(self, X: Array) -> Array:
        return self.factor * self.inner._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self.factor * self.inner._apply_transpose(X)

    def _transpose(self) -> Operator:
        return self if self.symmetric else scaled(self.factor, self.inner.T)

    def _eigen(self) -> Eigen | None:
        if self.factor == 0:
            eigen = Identity(self.shape[0])._eigen() if self.shape[0] == self.shape[1] else None
        else:
            eigen = self.inner._eigen()
        return eigen and eigen._replace(values=self.factor * eigen.values)

    def _inverse(self) -> Operator:
        if self.factor == 0:
            raise LinAlgError("the operator is singular: it is zero")
        return self.inner.inv() / self.factor

    def _pinv(self) -> Operator:
        return self.T if self.factor == 0 else self.inner.pinv() / self.factor

    def _power(self, gamma: float) -> Operator:
        if abs(gamma) > thresholds.LOW_POWER and gamma == round(gamma):
            return super()._power(gamma)  # c and A may overflow and vanish, where cA does neither
        if self.factor > 0 or (self.factor < 0 and gamma == round(gamma)):
            return self.factor**gamma * self.inner**gamma
        return super()._power(gamma)

    def _logdet(self) -> float:
        return -np.inf if self.factor == 0 else self.shape[0] * np.log(abs(self.factor)) + self.inner.logdet()

    def _whitener(self) -> Operator:
        return self.inner.whitener() / np.sqrt(self.factor) if self.factor > 0 else super()._whitener()

    def _root(self) -> Operator:
        return scaled(np.sqrt(self.factor), self.inner._root()) if self.factor > 0 else super()._root()

    def _diagonal(self) -> Array:
        return self.factor * self.inner._diagonal()

    def _trace(self) -> float:
        return self.factor * self.inner._trace()

    def _gram(self, X: Array, Y: Array) -> Array:
        return self.factor * self.inner._gram(X, Y)

    def _row_partition(self) -> Partition | None:
        return self.inner._row_partition()

    def _is_definite(self) -> bool:
        return self.inner._is_definite() if self.factor > 0 else super()._is_definite()

    def _is_dense(self) -> bool:
        return self.inner._is_dense()

    def _is_even(self) -> bool:
        return self.inner._is_even()

    def _principal_part(self, rows: Integers) -> Operator | None:
        part = self.inner._principal_part(rows)
        return part and scaled(self.factor, part)

    def _count_negatives(self) -> int | None:
        if self.factor >= 0 or self.inner._eigen():
            return self.inner._count_negatives() if self.factor > 0 else super()._count_negatives()
        others = self.inner._count_negatives()
        return None if others is None else self.shape[0] - others

    def _high_power(self, times: int) -> Operator | None:
        explicit = rules.rewrite(self)
        return None if explicit is None or isinstance(explicit, Scaled) else explicit._high_power(times)

    def _explain_inverse(self) -> str:
        if self.factor == 0:
            raise LinAlgError("the operator is singular: it is zero")
        return self.inner._explain_inverse()

    def _sparse(self, budget: float) -> Any:
        matrix = self.inner._sparse(budget)
        return None if matrix is None else self.factor * matrix

    def _shifted(self, shift: Array | float) -> Operator | None:
        if isinstance(self.inner, Identity) or self.factor == 0:
            return rules.diagonal_operator(self.factor + shift, self.shape[0])
        shifted = self.inner._shifted(shift / self.factor)
        return shifted and scaled(self.factor, shifted)

    def _bounds(self) -> tuple[float, float]:
        if self.factor <= 0:
            return super()._bounds()
        low, high = self.inner._bounds()
        return self.factor * low, self.factor * high

    def _parts(self) -> tuple[Any, ...]:
        return (self.factor, self.inner)

    def _label(self) -> str:
        return f"Scaled({self.factor:.6g})"
