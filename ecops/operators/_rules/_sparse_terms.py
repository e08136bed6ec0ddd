"""Terms whose columns are any sparse matrix, or whose effects are given by a sparse precision."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import Array, thresholds
from ecops.operators._core import Alias, Identity, Operator, Product, Sum, congruent, product, total, unscaled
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
from ecops.operators._rules._normal_form import normal_form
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


def split(operator: Operator) -> tuple[list[Operator], list[SparseTerm]]:
    """The summands that only a `SparseTerm` holds in proportion to their entries, and the others."""
    others, terms = [], []
    for summand in _summands(operator):
        term = _as_term(summand)
        others += [summand] * (term is None)
        terms += [term] * (term is not None)
    return others, terms  # type: ignore[return-value]


def sparse_parts(operator: Operator) -> tuple[Any, list[SparseTerm]] | None:
    """A symmetric operator as a CSR array plus terms."""
    if not operator.symmetric:
        return None
    (others, terms), size = split(operator), operator.shape[0]
    form = normal_form(total(others or [0.0 * Identity(size)]))
    base = total([diagonal_operator(form.diagonal, size), *form.others])._sparse(sparse_budget(size))
    if base is None:
        return None
    return base.multiply(base != 0).tocsr(), [*terms, *map(SparseTerm.of, merged(form.terms))]


def _summands(operator: Operator) -> Iterator[Operator]:
    """Those of F·A·F′ too, where F is sparse."""
    scale, inner = unscaled(operator)
    parts = inner.congruence() if isinstance(inner, Product) else None
    if isinstance(inner, Sum):
        yield from (scale * part for summand in inner.summands for part in _summands(summand))
    elif isinstance(inner, Alias) and not isinstance(inner, PowerOf | TermSum) and inner._expression is not inner:
        yield from (scale * part for part in _summands(inner._expression))
    elif (
        parts
        and isinstance(unscaled(parts[1])[1], Sum | Alias)
        and (parts[0]._entry_columns() is not None or _is_plainly_sparse(parts[0]))
    ):
        yield from (scale * congruent(parts[0], part) for part in _summands(parts[1]))
    elif scale:
        yield operator


def _as_term(summand: Operator) -> SparseTerm | None:
    scale, inner = unscaled(summand)
    factors = inner.factors if isinstance(inner, Product) else (inner,)
    half, size = len(factors) // 2, summand.shape[0]
    middle = factors[half] if len(factors) % 2 else Identity(factors[half].shape[0])
    if not summand.symmetric or middle.shape[0] <= thresholds.NARROW:
        return None
    outer = product([Identity(size), *factors[:half]])
    if (precision := _precision(middle)) is not None:
        Z = outer._sparse(sparse_budget(size))
        return None if Z is None else SparseTerm(Z, np.full((1, 1, 1), scale), precision)
    if not middle._is_diagonal or middle.shape[0] >= size or not any(map(_is_plainly_sparse, factors[:half])):
        return None
    Z = outer._sparse(sparse_budget(size))
    if Z is None or np.diff(Z.indptr).max() <= 1:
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
