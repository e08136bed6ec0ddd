"""The inverse of A + U·C·U′ and its whitener, as operators: one step of the Woodbury identity."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import Array
from ecops.operators._core import Alias, Identity, LazyAlias, Operator, Product
from ecops.operators._kinds import Selector, side_by_side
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


class Shrinkage(NamedTuple):
    """The inverse of `scale`·(I + terms on U₁ and U₂), by the capacitances of its two steps."""

    scale: float
    first: Operator
    rest: Operator


class InverseMixture(Alias):
    """A weighted sum of such inverses on the same U₁ and U₂. Their effects are summed, so the rows are read once."""

    def __init__(
        self, expression: Operator, first: Selector, rest: list[Selector], weights: list[float], parts: list[Shrinkage]
    ) -> None:
        super().__init__(expression, symmetric=True)
        self._first, self._rest, self._mixed = first, rest, list(zip(weights, parts, strict=True))

    @cached_property
    def _table(self) -> Any:
        """U₁′U₂."""
        tables = [self._first._cross(U) for U in self._rest]
        if all(isinstance(table, np.ndarray) for table in tables):
            return np.hstack(tables)
        return scipy.sparse.hstack([scipy.sparse.csr_array(table) for table in tables], format="csr")

    def _apply(self, X: Array) -> Array:
        U = side_by_side(self._rest)
        first_sums, rest_sums = self._first._apply_transpose(X), U._apply_transpose(X)
        first_effects, rest_effects = np.zeros(first_sums.shape), np.zeros(rest_sums.shape)
        for weight, (scale, shrink, capacitance) in self._mixed:
            own = capacitance._apply(rest_sums - self._table.T @ shrink._apply(first_sums))
            first_effects += weight / scale * shrink._apply(first_sums - self._table @ own)
            rest_effects += weight / scale * own
        result = sum(weight / part.scale for weight, part in self._mixed) * X
        result -= self._first._apply(first_effects)
        result -= U._apply(rest_effects)
        return result

    _apply_transpose = _apply


def whitening_step(U: Operator, theta: Operator, solved: Operator) -> Operator:
    """I − U·Θ·U′A⁻¹. For the right Θ, a whitener of A times this whitens the sum."""
    return Identity(U.shape[0]) - U @ theta @ solved.T
