"""A base plus terms U·C·U′: the normal form of an error covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, StructureError, no_rule, once, small, tolerances
from ecops.operators._core import Eigen, Identity, Operator, diagonalised, unscaled
from ecops.operators._effects._bases import absorbed, linked_rows, prepared, regrouped
from ecops.operators._effects._grid import crossed_eigen
from ecops.operators._effects._inverse import Elimination
from ecops.operators._effects._signed import SignedElimination
from ecops.operators._kinds import HStack, SmallBlocks, rational_power, side_by_side
from ecops.operators._rewrite import Term, TermSum, cross_product, joined

Result = TypeVar("Result")


class Structured(TermSum):
    """base + Σ terms. It uses a closed form where the codes show one, and Woodbury steps otherwise."""

    def __init__(self, base: Operator, terms: Sequence[Term]) -> None:
        super().__init__(base, terms)
        scale, inner = unscaled(base)
        self._shift = scale if isinstance(inner, Identity) else None

    @once
    def _has_semidefinite_terms(self) -> bool:
        return all(term.is_semidefinite for term in self.terms)

    @once
    def _elimination(self) -> Elimination | SignedElimination:
        base, terms = prepared(self.base, self.terms)
        if not base._is_definite():
            return SignedElimination(base, terms)
        is_regular = bool(terms) and all(term.is_semidefinite for term in terms)
        return (Elimination if is_regular else SignedElimination)(base, regrouped(base, terms))

    @once
    def _eigen(self) -> Eigen | None:
        if self._shift is None or not self.symmetric:
            return None
        if len(self.terms) == 1:
            return _one_term_eigen(self._shift, self.terms[0])
        return crossed_eigen(self._shift, self.terms)

    def _eigen_if_signed(self) -> Eigen | None:
        """With negative terms or no base, eigenvalues tell a singular sum better than elimination does."""
        return None if self._has_semidefinite_terms() and (self._shift is None or self._shift > 0) else self._eigen()

    def _is_regular(self) -> bool:
        """Whether the sum is positive definite by its very form."""
        return self._has_semidefinite_terms() and self._with_explicit_base().base._is_definite()

    @once
    def _as_blocks(self) -> Operator | None:
        """Small dense blocks, which have every operation: the last resort of a singular or indefinite sum."""
        groups = None if self._is_regular() else linked_rows(self.base, self.terms)
        if groups is None:
            return None
        # Where the parts cancel, their rounding errors must not pass for small entries.
        sizes = 2 * np.sqrt(np.abs(self.base._diagonal()) + sum(term.diagonal_sizes() for term in self.terms))
        batches = [
            b._replace(matrices=small.snapped(b.matrices, sizes[b.rows][:, :, None] * sizes[b.rows][:, None, :]))
            for b in SmallBlocks.probed(self, groups).batches
        ]
        return SmallBlocks(self.shape, batches, self.symmetric or None)

    def _or_by_blocks(self, own: Callable[[], Result], of_blocks: Callable[[Operator], Result]) -> Result:
        try:
            return own()
        except StructureError:
            if (blocks := self._as_blocks()) is None:
                raise
        return of_blocks(blocks)

    def _inverse(self) -> Operator:
        if (eigen := self._eigen_if_signed()) is not None:
            return eigen.power(-1.0)
        return self._or_by_blocks(lambda: self._elimination().inverse(self), Operator.inv)

    def _logdet(self) -> float:
        if (eigen := self._eigen_if_signed()) is not None:
            return eigen.logdet()
        try:
            return self._or_by_blocks(lambda: self._elimination().logdet(), Operator.logdet)
        except LinAlgError:
            return -np.inf

    def _singular_form(self, operation: str) -> Operator:
        """A form that has `operation` though the sum is singular, which elimination cannot deal with."""
        if (blocks := self._as_blocks()) is not None:
            return blocks
        if self._shift is None or not self.symmetric:
            raise no_rule(operation, self, "it is singular, and not a multiple of I plus symmetric terms")
        return self._remember_last(
            "joined", None, lambda: _one_term_eigen(self._shift or 0.0, joined(self.terms)).same()
        )

    def _pinv(self) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.pinv()
        return self._inverse() if self._logdet() > -np.inf else self._singular_form("the pseudo-inverse").pinv()

    def _power(self, gamma: float) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.power(gamma)
        if gamma == round(gamma) or not self.symmetric:
            raise no_rule(f"the power {gamma}", self, "" if self.symmetric else "it is not symmetric")
        if gamma > 0 and self._logdet() == -np.inf:
            return self._singular_form(f"the power {gamma}") ** gamma
        # A singular base is lifted before it is shifted: a step from a tiny shift alone would lose digits.
        whole = Structured(*prepared(self._with_explicit_base().base, self._with_explicit_base().terms))
        return self._or_by_blocks(lambda: rational_power(whole, gamma), lambda A: A**gamma)

    @once
    def _with_explicit_base(self) -> Structured:
        """The same sum, with the part of the plan that all its shifts share already done."""
        return Structured(*absorbed(self.base, self.terms))

    def _whitener(self) -> Operator:
        if not self.symmetric:
            raise no_rule("a whitener", self, "it is not symmetric")
        if (eigen := self._eigen_if_signed()) is not None:
            return eigen.power(-0.5)
        return self._or_by_blocks(lambda: self._elimination().whitener(), Operator.whitener)

    def _root(self) -> Operator:
        if self._has_semidefinite_terms():
            with suppress(LinAlgError):
                return HStack([self.base._root(), *(_times_root(term) for term in self.terms)])
        return self @ self._whitener().T if self._eigen() is None and self._logdet() > -np.inf else self._power(0.5)

    def _shifted(self, shift: Array | float) -> Operator | None:
        base = self.base._shifted(shift)
        return base and Structured(base, self.terms)

    def _bounds(self) -> tuple[float, float]:
        if not self._is_regular():
            return Operator._bounds(self)
        low, high = self.base._bounds()
        for term in self.terms:
            high += float(np.einsum("...ab,...ba->...", _grams(term), term.core).max())
        return low, high


def _times_root(term: Term) -> Operator:
    return side_by_side(term.selectors) @ term.root().core_operator(symmetric=False)


def _grams(term: Term) -> Array:
    """U′U, in the blocks of the core."""
    if term.levelwise:
        return term.selector._own_grams()
    U = side_by_side(term.selectors)
    return cross_product(Identity(U.shape[0]), U, U)


def _one_term_eigen(shift: float, term: Term) -> Eigen:
    """cI + UCU′ has the eigenvalue c, and c plus those of rCr′, where U′U = r′r."""
    root = small.root(_grams(term), tolerance=tolerances.SHORT_SUM if term.levelwise else tolerances.CANCELLED)
    values, vectors = small.eigh(root.factor @ term.core @ small.transposed(root.factor))
    size = np.abs(root.factor) @ np.abs(term.core) @ np.abs(small.transposed(root.factor))
    values = small.snapped(values, size.max(axis=-1).max(axis=-1, keepdims=True))
    present = values != 0
    multiplicities = np.append(term.selector.shape[0] - present.sum(), present)
    totals = np.append(shift, small.snapped(shift + values, 8 * abs(shift)))
    return diagonalised(totals, multiplicities, partial(_with_values, term, root.inverse @ vectors, present))


def _with_values(term: Term, vectors: Array, present: Any, values: Array) -> Operator:
    core = small.from_eigen(present * (values[1:].reshape(present.shape) - values[0]), vectors)
    return Structured(float(values[0]) * Identity(term.selector.shape[0]), [term.with_core(small.symmetrised(core))])
