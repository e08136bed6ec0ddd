"""Products of operators."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Partition, StructureError, check_dense, in_pieces, product_entries, thresholds
from ecops.operators._core._compound import Compound, listed
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._identity import Identity
from ecops.operators._core._late import rules
from ecops.operators._core._operator import Operator
from ecops.operators._core._scaled import scaled, unscaled


def product(operators: Sequence[Operator]) -> Operator:
    """The product, flat, with its scalars in front, so that `0.5 * D @ D.T` is seen to be symmetric."""
    for left, right in pairwise(operators):
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"shapes {left.shape} and {right.shape} do not match in a product")
    scale = 1.0
    factors: list[Operator] = []
    for operator in operators:
        number, inner = unscaled(operator)
        scale *= number
        for factor in inner.factors if isinstance(inner, Product) else [inner]:
            if factors and (mixed := factors[-1]._fused_product(factor)):
                factors[-1] = mixed
            elif not isinstance(factor, Identity):
                factors.append(factor)
    if not factors:
        return scaled(scale, Identity(operators[0].shape[0]))
    return scaled(scale, factors[0] if len(factors) == 1 else Product(factors))


def congruent(outer: Operator, middle: Operator) -> Operator:
    """F·A·F′."""
    return product([outer, middle, outer.T])


class Product(Compound):
    """A₁·A₂ ⋯ Aₘ."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors = tuple(factors)
        half, odd = divmod(len(factors), 2)
        mirrored = all(factors[j]._mirrors(factors[-1 - j]) for j in range(half))
        super().__init__((factors[0].shape[0], factors[-1].shape[1]), mirrored and (not odd or factors[half].symmetric))
        self._orthogonal = all(factor._orthogonal for factor in factors)

    def congruence(self) -> tuple[Operator, Operator] | None:
        """(F, A), if this is F·A·F′ with F the first factor."""
        first = self.factors[0]
        if not (self.symmetric or first._mirrors(self.factors[-1])):
            return None
        return first, product([Identity(first.shape[1]), *self.factors[1:-1]])

    def _has_square_factors(self) -> bool:
        return all(factor.shape == self.shape for factor in self.factors)

    def _is_rank_deficient(self) -> bool:
        return any(factor.shape[1] < self.shape[0] for factor in self.factors)

    def _apply(self, X: Array) -> Array:
        for factor in reversed(self.factors):
            X = factor._apply(X)
        return X

    def _apply_transpose(self, X: Array) -> Array:
        for factor in self.factors:
            X = factor._apply_transpose(X)
        return X

    def _transpose(self) -> Operator:
        return self if self.symmetric else Product([factor.T for factor in reversed(self.factors)])

    def _eigen(self) -> Eigen | None:
        parts = self.congruence()
        if parts and parts[0]._orthogonal and (eigen := parts[1]._eigen()):
            return eigen._replace(rebuild=partial(_rotated, parts[0], eigen))
        return super()._eigen()

    def _inverse(self) -> Operator:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is singular: a factor is narrower than it. pinv() may have a rule")
        if self._has_square_factors():
            if self.symmetric and (parts := self.congruence()):
                return congruent(parts[0].inv().T, parts[1].inv())
            return product([factor.inv() for factor in reversed(self.factors)])
        return super()._inverse()

    def _pinv(self) -> Operator:
        if (parts := self.congruence()) and parts[0]._orthogonal:
            return congruent(parts[0], parts[1].pinv())
        if self._has_square_factors():
            with suppress(LinAlgError):
                return self.inv()
        return super()._pinv()

    def _logdet(self) -> float:
        if self._is_rank_deficient():
            return -np.inf
        return sum(factor.logdet() for factor in self.factors) if self._has_square_factors() else super()._logdet()

    def _explain_inverse(self) -> str:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is singular: a factor is narrower than it")
        return (
            listed("a product, factor by factor.", "factor", self.factors)
            if self._has_square_factors()
            else super()._explain_inverse()
        )

    def _count_negatives(self) -> int | None:
        parts = self.congruence()
        return parts[1]._count_negatives() if parts and self._has_square_factors() else super()._count_negatives()

    def _row_partition(self) -> Partition | None:
        """That of A in F·A·F′, if F only scales or picks rows."""
        parts = self.congruence()
        rows = parts and parts[0]._entry_columns()
        groups = None if parts is None or rows is None else parts[1]._row_partition()
        return None if groups is None else Partition(groups.codes[rows], groups.n_levels)

    def _as_small_blocks(self) -> None:
        """Its normal form has them."""

    def _power(self, gamma: float) -> Operator:
        if (parts := self.congruence()) and parts[0]._orthogonal:
            return congruent(parts[0], parts[1] ** gamma)
        return super()._power(gamma)

    def _whitener(self) -> Operator:
        if self._is_rank_deficient():
            raise LinAlgError("the operator is not positive definite: a factor is narrower than it")
        if (parts := self.congruence()) and parts[0].shape == self.shape:
            return parts[1].whitener() @ parts[0].inv()
        return super()._whitener()

    def _root(self) -> Operator:
        if parts := self.congruence():
            with suppress(LinAlgError, StructureError):
                return parts[0] @ parts[1]._root()
        return super()._root()

    def _diagonal(self) -> Array:
        return rules.product_diagonal(self)

    def _is_dense(self) -> bool:
        entries = self.shape[0] * self.shape[1]
        holds_as_much = any(f._is_dense() and f.shape[0] * f.shape[1] >= entries for f in self.factors)
        return holds_as_much or entries <= max(factor.shape[1] for factor in self.factors)

    def _trace(self) -> float:
        if (parts := self.congruence()) and parts[0]._orthogonal:
            return parts[1]._trace()
        try:
            return rules.product_trace(self)
        except StructureError:
            return super()._trace()

    def _gram(self, X: Array, Y: Array) -> Array:
        if parts := self.congruence():
            left = parts[0]._apply_transpose(X)
            return parts[1]._gram(left, left if Y is X else parts[0]._apply_transpose(Y))
        return super()._gram(X, Y)

    def _dense(self) -> Array:
        parts = self.congruence()
        return parts[1].gram(parts[0].T) if parts and parts[0].shape[1] > self.shape[0] else super()._dense()

    def _shifted(self, shift: Array | float) -> Operator | None:
        parts = self.congruence()
        if parts and parts[0]._orthogonal and np.ndim(shift) == 0 and (shifted := parts[1]._shifted(shift)):
            return congruent(parts[0], shifted)
        return super()._shifted(shift)

    def _sparse(self, budget: float) -> Any:
        return sparse_product(self.factors, budget)

    def _parts(self) -> tuple[Any, ...]:
        return self.factors


def _rotated(rotation: Operator, eigen: Eigen, values: Array) -> Operator:
    return congruent(rotation, eigen.rebuild(values))


def _relabelled(left: Any, right: Any) -> Any:
    """The product, where `right` has one entry in each row."""
    data, columns = np.empty(left.nnz), np.empty(left.nnz, right.indices.dtype)

    def fill(at: slice) -> None:
        rows = left.indices[at].astype(np.intp)
        np.multiply(right.data.take(rows), left.data[at], out=data[at])
        columns[at] = right.indices.take(rows)

    in_pieces(fill, left.nnz, 2)
    result = type(left)((data, columns, left.indptr.copy()), shape=(left.shape[0], right.shape[1]))
    result.eliminate_zeros()
    result.sum_duplicates()
    return result


def sparse_product(factors: Sequence[Operator], budget: float) -> Any:
    """The product as a CSR array, taken from the left; None if a step could have more than `budget` entries."""
    result = factors[0]._sparse(budget)
    for factor in factors[1:]:
        right = None if result is None else factor._sparse(budget)
        if right is None:
            return None
        if factor._entry_columns() is not None and right.nnz == right.shape[0]:
            result = _relabelled(result, right)
            continue
        entries = float(np.diff(right.indptr)[result.indices].sum(dtype=np.int64))
        if entries > min(budget, thresholds.SPARSE_CORE):  # many of the multiplications may fall on one entry
            entries = product_entries(result, right, budget)
        if entries > budget:
            return None
        check_dense(1.5 * entries, "the sparse entries of this product")
        result = (result @ right).tocsr()
    return result
