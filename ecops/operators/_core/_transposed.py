"""The transpose of any operator."""

from typing import Any

from ecops._numerics import Array
from ecops.operators._core._operator import Operator


class Transposed(Operator):
    """A′, which shares A's factors."""

    def __init__(self, inner: Operator) -> None:
        super().__init__((inner.shape[1], inner.shape[0]))
        self.inner = inner
        self._orthogonal = inner._orthogonal

    def _apply(self, X: Array) -> Array:
        return self.inner._apply_transpose(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self.inner._apply(X)

    def _transpose(self) -> Operator:
        return self.inner

    def _inverse(self) -> Operator:
        return self.inner.inv().T

    def _pinv(self) -> Operator:
        return self.inner.pinv().T

    def _power(self, gamma: float) -> Operator:
        return (self.inner**gamma).T

    def _logdet(self) -> float:
        return self.inner.logdet()

    def _diagonal(self) -> Array:
        return self.inner._diagonal()

    def _explain_inverse(self) -> str:
        return self.inner._explain_inverse()

    def _dense(self) -> Array:
        return self.inner._dense().T if self._is_dense() else super()._dense()

    def _is_dense(self) -> bool:
        return self.inner._is_dense()

    def _sparse(self, budget: float) -> Any:
        matrix = self.inner._sparse(budget)
        return None if matrix is None else matrix.T.tocsr()

    def _expansion(self) -> Operator | None:
        expansion = self.inner._expansion()
        return None if expansion is None else expansion.T

    def _parts(self) -> tuple[Any, ...]:
        return (self.inner,)
