"""Orthogonal projections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array, lengths_of, no_rule, once, small, thresholds, tolerances
from ecops.operators._core import Identity, Operator, unscaled
from ecops.operators._eigen import Eigen
from ecops.operators._engine._cross_products import FixedFactor
from ecops.operators._engine._plan import Plan, first_effect
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Dense, Householder, Kronecker, Selector, as_operator, diagonalised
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
        self._span, self._is_complement = _span_of(self._Z), False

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
        if (R := self._span.basis) is None:
            raise no_rule("an orthonormal basis", self, "Z must be an array")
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
        return self._span.solver @ data

    def _projected(self, X: Array) -> Array:
        onto = self._span.projector
        if not isinstance(onto, Plan):
            return X - onto @ X if self._is_complement else onto @ X
        return onto.residual(X) if self._is_complement else onto.fitted(X)

    def _apply(self, X: Array) -> Array:
        if self._span.rank == self.shape[0]:  # exactly I or 0, so that no rounding error passes for a matrix
            return self._expansion()._apply(X)
        result, lengths = self._projected(X), lengths_of(X)
        # What is left of a column that is removed is rounding in every row, so a few rows tell most columns apart.
        sample = result[:: max(len(X) // thresholds.TALL, 1)]
        doubtful = np.flatnonzero(lengths_of(sample) < tolerances.HALF_DIGITS * lengths)
        if len(doubtful):
            # Most of that rounding lies in the space that is removed, and goes in a second projection.
            again = self._projected(np.ascontiguousarray(result[:, doubtful]))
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
        if isinstance(plan := self._span.projector, Plan) and plan.width:
            text += f". Its products solve a Schur complement of width {plan.width:,} by {plan.schur().method}."
        raise LinAlgError(text)

    def _gram(self, X: Array, Y: Array) -> Array:
        if self._is_complement and Y is X and isinstance(plan := self._span.projector, Plan):
            sums = Sums.of(plan, plan.split(X), None)
            gram = FixedFactor(sums).gram
            # If a column is all but removed, only its residuals can tell whether it is.
            if not (gram.diagonal() < tolerances.EQUAL**2 * sums.gram.diagonal()).any():
                return gram
        left = self._apply(X)
        return left.T @ (left if Y is X else self._apply(Y))

    @once
    def _expansion(self) -> Operator:
        if self.rank in (0, self.shape[0]):
            return float(self.rank > 0) * Identity(self.shape[0])
        onto = self._span.projector
        onto = onto.projector() if isinstance(onto, Plan) else onto
        return Identity(self.shape[0]) - onto if self._is_complement else onto

    def _eigen(self) -> Eigen:
        return diagonalised(np.array([0.0, 1.0]), np.array([self.shape[0] - self.rank, self.rank]), self._twin()._blend)

    def _blend(self, values: Array) -> Operator:
        off, on = map(float, values)
        return on * self if off == 0 else off * Identity(self.shape[0]) + (on - off) * self

    def _trace(self) -> float:
        return self.rank

    def _sparse(self, budget: float) -> Any:
        return self._expansion()._sparse(budget)

    def _parts(self) -> tuple[Any, ...]:
        return (self._is_complement, self._Z)

    def _label(self) -> str:
        return "Complement of Projection" if self._is_complement else "Projection"


class _Span(NamedTuple):
    """The column space of Z. For selectors, the `projector` is their plan of elimination."""

    rank: int
    projector: Operator | Plan
    solver: Operator
    """The map from y to its coefficients."""
    basis: Array | None = None


def _span_of(Z: Operator) -> _Span:
    factor, unit = unscaled(Z)
    if factor == 0:
        return _of_columns(np.zeros((Z.shape[0], 0)))._replace(solver=Z.T)
    if unit is not Z:
        span = _span_of(unit)
        return span._replace(solver=span.solver / factor)
    if Z._is_dense() or 0 in Z.shape:
        return _of_columns(Z.to_dense())
    if isinstance(Z, Projection):
        return _Span(Z.rank, Z, Z)
    if isinstance(Z, Kronecker):
        left, right = Projection(Z._left), Projection(Z._right)
        return _Span(left.rank * right.rank, Kronecker(left, right), Kronecker(left._span.solver, right._span.solver))
    selectors = as_selectors(Z)
    if selectors is None:
        if Z.shape[0] == Z.shape[1] and Z.logdet() > -np.inf:
            return _Span(Z.shape[0], Identity(Z.shape[0]), Z.inv())
        raise no_rule("the projector on the columns", Z, "it is neither thin nor made of selectors")
    if all(selector.n_levels == 1 for selector in selectors):
        return _of_columns(np.hstack([selector._values for selector in selectors]))
    solver = _Effects(selectors)
    return _Span(solver.plan.first_rank + solver.plan.schur().rank, solver.plan, solver)


def _of_columns(Z: Array) -> _Span:
    change = small.orthonormalising(Z)
    vectors = Z @ change
    basis = np.linalg.qr(vectors)[0] if vectors.size else vectors
    if 0 < basis.shape[1] == Z.shape[1]:
        left, _, right = np.linalg.svd(basis.T @ Z)
        basis = basis @ left @ right
    Q, solver = Dense(basis, False), Dense(change @ np.linalg.inv(basis.T @ vectors), False)
    return _Span(basis.shape[1], Q @ Q.T, solver @ Q.T, basis)


class _Effects(Operator):
    """The map from y to its least-squares effects."""

    def __init__(self, selectors: Sequence[Selector]) -> None:
        super().__init__((sum(U.shape[1] for U in selectors), selectors[0].shape[0]))
        effects, self._changes = zip(*map(_well_scaled, selectors), strict=True)
        self.plan = Plan.of(effects, first_effect(effects, range(len(effects))), fixed=True)

    def _apply(self, X: Array) -> Array:
        parts, k = zip(self._changes, self.plan.by_effect(*self.plan.effects(X)), strict=True), X.shape[1]
        return np.vstack([(change @ part.reshape(-1, change.shape[1], k)).reshape(-1, k) for change, part in parts])


def _well_scaled(selector: Selector) -> tuple[Selector, Array]:
    """The same span with orthonormal values, so that no level is needlessly ill-conditioned; and that change."""
    tolerance = 10 * tolerances.WELL_CONDITIONED
    if selector._q == 1 or small.root(selector._own_grams().sum(axis=0), tolerance=tolerance).kept.all():
        return selector, np.eye(selector._q)
    change = small.orthonormalising(selector._values)
    change = change if change.size else np.zeros((selector._q, 1))
    return Selector._of(selector._partition, np.einsum("ij,jk->ik", selector._values, change)), change
