"""Orthogonal projections."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array, lengths_of, no_rule, once, small, thresholds, tolerances
from ecops.operators._core import Identity, Operator, congruent, unscaled
from ecops.operators._eigen import Eigen
from ecops.operators._engine._factors import FixedFactor
from ecops.operators._engine._plan import Plan, first_effect
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import (
    Dense,
    Householder,
    Kronecker,
    Selector,
    as_operator,
    block_diagonal,
    diagonalised,
    side_by_side,
)
from ecops.operators._rules import as_selectors


class Projection(Operator):
    """K = Z(Z′Z)⁺Z′, the orthogonal projector on the columns of Z, which need not be independent.

    For an n × p array it costs O(np²) to make and O(np) to apply. Z may also be a selector, or an `HStack` of selectors
    and arrays: it is then the fixed factor of `CrossProducts`, at its cost. Where that iterates, the diagonal still
    needs a sparse factor.

    Attributes:
        rank: The dimension of the range.

    Examples:
        >>> K = Projection([[1.0], [1.0]])
        >>> K.rank, (K.complement() @ [1.0, 3.0]).round(12)
        (1, array([-1.,  1.]))
    """

    def __init__(self, Z: Any) -> None:
        self._Z = as_operator(Z)
        super().__init__((self._Z.shape[0],) * 2, symmetric=True)
        size, (factor, unit) = self.shape[0], unscaled(self._Z)
        self._span, self._is_complement = _span_of(unit) if factor else _Columns(np.zeros((size, 0))), False

    @property
    def rank(self) -> int:
        return self.shape[0] - self._span.rank if self._is_complement else self._span.rank

    def complement(self) -> Projection:
        """M = I − K."""
        other = self._twin()
        other._memo.clear()
        other._is_complement = not self._is_complement
        return other

    def basis(self) -> Operator:
        """An n × `rank` operator with orthonormal columns that span the range, if Z is an array.

        For K and independent columns it is Z(Z′Z)^−½. For M it is applied by p reflections, and never stored.
        """
        if not isinstance(self._span, _Columns):
            raise no_rule("an orthonormal basis", self, "Z must be an array")
        R = self._span.basis
        size, p = R.shape
        return Householder(R) @ Selector(np.arange(p, size), size).T if self._is_complement else Dense(R, False)

    def coefficients(self, y: ArrayLike) -> Array:
        """Some b with Z·b = K·y, for a vector or a matrix y. It costs one pass over the rows.

        Examples:
            >>> from ecops.operators import Selector
            >>> Projection(Selector([0, 0, 1], 2)).coefficients([1.0, 3.0, 5.0]).round(12)
            array([2., 5.])
        """
        data = finite_array("y", y, [1, 2])
        if len(data) != self.shape[0]:
            raise ValueError(f"y has shape {data.shape}, but the projector has {self.shape[0]} rows")
        if self._is_complement:
            raise ValueError("the complement has no columns of its own; call complement().coefficients(y)")
        Y, factor = data.reshape(len(data), -1 if data.size else prod(data.shape[1:])), unscaled(self._Z)[0]
        found = self._span.coefficients(Y) / factor if self._span.rank else np.zeros((self._Z.shape[1], Y.shape[1]))
        return found.reshape(len(found), *data.shape[1:])

    def _apply(self, X: Array) -> Array:
        if self._span.rank == self.shape[0]:  # exactly I or 0, so that no rounding error passes for a matrix
            return self._expansion()._apply(X)
        project = self._span.residual if self._is_complement else self._span.fitted
        result, lengths = project(X), lengths_of(X)
        # What is left of a column that is removed is rounding in every row, so a few rows tell most columns apart.
        sample = result[:: max(len(X) // thresholds.TALL, 1)]
        doubtful = np.flatnonzero(lengths_of(sample) < tolerances.HALF_DIGITS * lengths)
        if len(doubtful):
            # Most of that rounding lies in the space that is removed, and goes in a second projection.
            again = project(np.ascontiguousarray(result[:, doubtful]))
            result[:, doubtful] = again * (lengths_of(again) > tolerances.ROUNDING * lengths[doubtful])
        return result

    def _fused_product(self, other: Operator) -> Operator | None:
        if not (isinstance(other, Projection) and self._Z._equals(other._Z)):
            return None
        return self if self._is_complement == other._is_complement else None

    def _explain_inverse(self) -> str:
        if self.rank == self.shape[0]:
            return "the identity."
        text = f"the operator is singular: it is a projector of rank {self.rank:,}"
        if isinstance(self._span, _Effects) and (plan := self._span._plan).width:
            text += f". Its products solve a Schur complement of width {plan.width:,} by {plan.schur().method}."
        raise LinAlgError(text)

    def _gram(self, X: Array, Y: Array) -> Array:
        if self._is_complement and Y is X and (gram := self._span.residual_gram(X)) is not None:
            return gram
        left = self._apply(X)
        return left.T @ (left if Y is X else self._apply(Y))

    @once
    def _expansion(self) -> Operator:
        if self.rank in (0, self.shape[0]):
            return float(self.rank > 0) * Identity(self.shape[0])
        onto = self._span.expression()
        return Identity(self.shape[0]) - onto if self._is_complement else onto

    def _eigen(self) -> Eigen:
        return diagonalised(np.array([0.0, 1.0]), np.array([self.shape[0] - self.rank, self.rank]), self._twin()._blend)

    def _blend(self, values: Array) -> Operator:
        off, on = map(float, values)
        return on * self if off == 0 else off * Identity(self.shape[0]) + (on - off) * self

    def _pinv(self) -> Operator:
        return self._twin()

    def _diagonal(self) -> Array:
        return self._expansion()._diagonal()

    def _trace(self) -> float:
        return self.rank

    def _sparse(self, budget: float) -> Any:
        return self._expansion()._sparse(budget)

    def _parts(self) -> tuple[Any, ...]:
        return (self._is_complement, self._Z)

    def _label(self) -> str:
        return "Complement of Projection" if self._is_complement else "Projection"


class _Span:
    """A column space, given by an expression for its projector and a function that finds coefficients."""

    def __init__(self, rank: int, expression: Operator | None = None, solver: Operator | None = None) -> None:
        self.rank, self._expression, self._solver = rank, expression, solver

    def expression(self) -> Operator:
        assert self._expression is not None
        return self._expression

    def coefficients(self, Y: Array) -> Array:
        assert self._solver is not None
        return self._solver @ Y

    def fitted(self, X: Array) -> Array:
        return self.expression() @ X

    def residual(self, X: Array) -> Array:
        return X - self.fitted(X)

    def residual_gram(self, X: Array) -> Array | None:
        """X′MX, where there is a way that forms no residuals."""
        return None


class _Coefficients(Operator):
    """The map from y to a projection's coefficients."""

    def __init__(self, projection: Projection) -> None:
        super().__init__(projection._Z.shape[::-1])
        self._apply = projection.coefficients  # type: ignore[assignment, method-assign]


class _Columns(_Span):
    def __init__(self, Z: Array) -> None:
        change = small.orthonormalising(Z)
        vectors = Z @ change
        self.basis = np.linalg.qr(vectors)[0] if vectors.size else vectors
        if 0 < self.basis.shape[1] == Z.shape[1]:
            left, _, right = np.linalg.svd(self.basis.T @ Z)
            self.basis = self.basis @ left @ right
        basis, solver = Dense(self.basis, False), change @ np.linalg.inv(self.basis.T @ vectors)
        super().__init__(basis.shape[1], basis @ basis.T, Dense(solver, False) @ basis.T)


class _Effects(_Span):
    def __init__(self, selectors: Sequence[Selector]) -> None:
        effects, self._changes = zip(*map(_well_scaled, selectors), strict=True)
        self._plan = Plan.of(effects, first_effect(effects, range(len(effects)), None), fixed=True)
        super().__init__(FixedFactor(Sums.of(self._plan, None)).rank)

    def fitted(self, X: Array) -> Array:
        plan = self._plan
        return side_by_side([plan.first, *(U for U, _ in plan.rest)])._apply(np.vstack(plan.effects(X)))

    def residual(self, X: Array) -> Array:
        return self._plan.residual(X)

    def residual_gram(self, X: Array) -> Array | None:
        """None if a column is all but removed, since only its residuals can tell whether it is."""
        sums = Sums.of(self._plan, self._plan.split(X))
        gram, total = FixedFactor(sums).gram, sums.gram
        return None if (gram.diagonal() < tolerances.EQUAL**2 * total.diagonal()).any() else gram

    def coefficients(self, Y: Array) -> Array:
        parts = zip(self._changes, self._plan.by_effect(*self._plan.effects(Y)), strict=True)
        return np.vstack(
            [(change @ part.reshape(-1, change.shape[1], Y.shape[1])).reshape(-1, Y.shape[1]) for change, part in parts]
        )

    def expression(self) -> Operator:
        """K₁ + M₁U₂(U₂′M₁U₂)⁺U₂′M₁."""
        plan, inverse = self._plan, self._plan.root.inverse
        first = congruent(plan.first, block_diagonal(inverse @ small.transposed(inverse), symmetric=True))
        if not plan.schur().rank:
            return first
        U = side_by_side([U for U, _ in plan.rest])
        return first + congruent((Identity(first.shape[0]) - first) @ U, plan.schur().inverse())


def _well_scaled(selector: Selector) -> tuple[Selector, Array]:
    """The same span with orthonormal values, so that no level is needlessly ill-conditioned; and that change."""
    if (
        selector._q == 1
        or small.root(selector._own_grams().sum(axis=0), tolerance=10 * tolerances.WELL_CONDITIONED).kept.all()
    ):
        return selector, np.eye(selector._q)
    change = small.orthonormalising(selector._values)
    change = change if change.size else np.zeros((selector._q, 1))
    return Selector._of(selector._partition, np.einsum("ij,jk->ik", selector._values, change)), change


def _span_of(Z: Operator) -> _Span:
    if Z._is_dense() or 0 in Z.shape:
        return _Columns(Z.to_dense())
    if isinstance(Z, Projection):
        return _Span(Z.rank, Z, Z)
    if isinstance(Z, Kronecker):
        left, right = Projection(Z._left), Projection(Z._right)
        return _Span(
            left.rank * right.rank, Kronecker(left, right), Kronecker(_Coefficients(left), _Coefficients(right))
        )
    selectors = as_selectors(Z)
    if selectors is None:
        if Z.shape[0] == Z.shape[1] and Z.logdet() > -np.inf:
            return _Span(Z.shape[0], Identity(Z.shape[0]), Z.inv())
        raise no_rule("the projector on the columns", Z, "it is neither thin nor made of selectors")
    if all(selector.n_levels == 1 for selector in selectors):
        return _Columns(np.hstack([selector._values for selector in selectors]))
    return _Effects(selectors)
