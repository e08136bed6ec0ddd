"""Terms whose columns are any sparse matrix, or whose effects are given by a sparse precision."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import Array, thresholds
from ecops.operators._core import Alias, Identity, Operator, Product, Sum, congruent, product, scaled, total, unscaled
from ecops.operators._kinds import (
    HStack,
    Kronecker,
    PowerOf,
    Selector,
    Sparse,
    SparseInverse,
    as_csr,
    diagonal_operator,
)
from ecops.operators._rules._normal_form import Multiple, normal_form, summands
from ecops.operators._rules._terms import Term, TermSum, merged, sparse_budget


class SparseTerm(NamedTuple):
    """Z·C·Z′ for a CSR array Z. C has the blocks of `core`, (1 or levels, q, q), or is that number over `precision`."""

    Z: Any
    core: Array
    precision: Sparse | None = None

    @classmethod
    def of(cls, term: Term) -> SparseTerm:
        return cls(as_csr(term.selectors), np.array(term.core, ndmin=3))

    @classmethod
    def of_columns(cls, U: Operator) -> SparseTerm | None:
        """U·U′."""
        if isinstance(U, Selector):
            return cls(as_csr([U]), np.eye(U._q)[None])
        Z = U._sparse(sparse_budget(U.shape[0]))
        return None if Z is None else cls(Z, np.ones((1, 1, 1)))

    def has_columns_of(self, other: SparseTerm) -> bool:
        mine, theirs = self.precision, other.precision
        if self.Z.shape != other.Z.shape or self.core.shape[1] != other.core.shape[1]:
            return False
        same_precision = mine is theirs or (mine is not None and theirs is not None and mine._equals(theirs))
        return same_precision and (self.Z is other.Z or (self.Z != other.Z).nnz == 0)


def split(operator: Operator) -> tuple[list[Multiple], list[SparseTerm]]:
    """The ordinary summands, and those that only a `SparseTerm` holds in proportion to their entries."""
    others: list[Multiple] = []
    terms: list[SparseTerm] = []
    for scale, summand in _summands(operator, 1.0):
        if term := _as_term(scale, summand):
            terms.append(term)
        else:
            others.append((scale, summand))
    return others, terms


def sparse_parts(operator: Operator) -> tuple[Any, list[SparseTerm]] | None:
    """A symmetric operator as a CSR array plus terms."""
    if not operator.symmetric:
        return None
    (others, terms), size = split(operator), operator.shape[0]
    form = normal_form(sum_of(others, size))
    base = total([diagonal_operator(form.diagonal, size), *form.others])._sparse(sparse_budget(size))
    if base is None:
        return None
    return base.multiply(base != 0).tocsr(), [*terms, *map(SparseTerm.of, merged(form.terms))]


def sum_of(multiples: list[Multiple], size: int) -> Operator:
    return total([scaled(*multiple) for multiple in multiples or [(0.0, Identity(size))]])


def _summands(operator: Operator, scale: float) -> list[Multiple]:
    """Those that are not zero, with aliases opened, and F·A·F′ too where F is sparse."""
    found: list[Multiple] = []
    for number, summand in summands(operator, scale):
        parts = summand.congruence() if isinstance(summand, Product) and len(summand.factors) == 3 else None
        F = parts[0] if parts and isinstance(parts[1], Sum | Alias) else None
        if isinstance(summand, Alias) and not isinstance(summand, PowerOf | TermSum):
            found += _summands(summand._expression, number)
        elif parts and F and (F._entry_columns() is not None or _is_plainly_sparse(F)):
            found += [(multiple, congruent(F, part)) for multiple, part in _summands(parts[1], number)]
        elif number:
            found.append((number, summand))
    return found


def _as_term(scale: float, summand: Operator) -> SparseTerm | None:
    factors = summand.factors if isinstance(summand, Product) else (summand,)
    (half, odd), size = divmod(len(factors), 2), summand.shape[0]
    width = factors[half].shape[0]
    if not summand.symmetric or width <= thresholds.NARROW:
        return None
    middle = factors[half] if odd else Identity(width)
    precision = _precision(middle)
    has_sparse_columns = middle._is_diagonal and width < size and any(map(_is_plainly_sparse, factors[:half]))
    if precision is None and not has_sparse_columns:
        return None
    if (Z := product([Identity(size), *factors[:half]])._sparse(sparse_budget(size))) is None:
        return None
    if precision is not None:
        return SparseTerm(Z, np.full((1, 1, 1), scale), precision)
    if np.diff(Z.indptr).max() <= 1:
        return None
    return SparseTerm(scipy.sparse.csr_array(Z), scale * middle._diagonal()[:, None, None])


def _precision(core: Operator) -> Sparse | None:
    """Q, if the core is Q⁻¹; or Q⊗C⁻¹, if it is Q⁻¹⊗C for a small definite C, as with several traits."""
    if isinstance(core, SparseInverse):
        return core._original
    if not isinstance(core, Kronecker):
        return None
    sides = [core._left, core._right]
    others = [side for side in sides if not isinstance(unscaled(side)[1], SparseInverse)]
    if len(others) > 1 or not all(A.shape[0] <= thresholds.SMALL_FACTOR and A._is_definite() for A in others):
        return None

    def formed() -> Sparse:
        left, right = (side.inv()._sparse(np.inf) for side in sides)
        return Sparse(scipy.sparse.kron((left + left.T) / 2, (right + right.T) / 2, format="csr"))

    return core._remember_last("precision", None, formed)


def _is_plainly_sparse(U: Operator) -> bool:
    """Whether it is a sparse matrix or a sum of selectors, as rows that belong to several levels make it."""
    inner = unscaled(U)[1]
    if isinstance(inner, HStack):
        return any(map(_is_plainly_sparse, inner._members))
    return isinstance(inner, Sparse) or (isinstance(inner, Sum) and inner.shape[0] != inner.shape[1])
