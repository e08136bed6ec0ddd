"""The inverse of A + U·C·U′ and its whitener, as operators: one step of the Woodbury identity."""

import numpy as np

from ecops._numerics import Array
from ecops.operators._core import Identity, LazyAlias, Operator, Product
from ecops.operators._kinds import Selector
from ecops.operators._rewrite import cross_product


class WoodburyInverse(LazyAlias):
    """A⁻¹ − A⁻¹U·K·U′A⁻¹, from `precision` A⁻¹, `solved` A⁻¹U, and the `capacitance` K."""

    def __init__(self, precision: Operator, U: Operator, solved: Operator, capacitance: Operator) -> None:
        super().__init__(precision.shape, precision.symmetric and capacitance.symmetric)
        self._precision, self._U, self._solved, self._capacitance = precision, U, solved, capacitance

    def _write_out(self) -> Operator:
        right = self._solved.T if self._precision.symmetric else self._U.T @ self._precision
        return self._precision - self._solved @ self._capacitance @ right

    def _apply(self, X: Array) -> Array:
        first = self._precision._apply(X)
        correction = self._solved._apply(self._capacitance._apply(self._U._apply_transpose(first)))
        return np.subtract(first, correction, out=correction)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else super()._apply_transpose(X)

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        solved = self._solved
        if not (
            self.symmetric and isinstance(solved, Selector) and isinstance(X, Selector) and isinstance(Y, Selector)
        ):
            return None
        left = solved._cross(X)
        right = left if Y is X else solved._cross(Y)
        for factor in reversed(
            self._capacitance.factors if isinstance(self._capacitance, Product) else [self._capacitance]
        ):
            right = factor._sparse(np.inf) @ right
        return np.asarray(cross_product(self._precision, X, Y) - left.T @ right)


def whitening_step(U: Operator, theta: Operator, solved: Operator) -> Operator:
    """I − U·Θ·U′A⁻¹. For the right Θ, a whitener of A times this whitens the sum."""
    return Identity(U.shape[0]) - U @ theta @ solved.T
