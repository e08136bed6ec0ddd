"""A base plus terms U·C·U′: the normal form of an error covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import (
    Array,
    Integers,
    Partition,
    SizeError,
    StructureError,
    no_rule,
    once,
    small,
    thresholds,
    tolerances,
)
from ecops.operators._core import Alias, Eigen, Identity, Operator, congruent, diagonalised, total, unscaled
from ecops.operators._kinds import HStack, SmallBlocks, rational_power, side_by_side
from ecops.operators._rewrite import AccuracyError, Term, TermSum, is_same, joined, lies_off
from ecops.operators._structured._bases import absorbed, linked_rows, prepared
from ecops.operators._structured._explain import explained
from ecops.operators._structured._grid import crossed_eigen
from ecops.operators._structured._signed import SignedElimination
from ecops.operators._structured._stability import (
    AnyElimination,
    is_safe,
    refined_elimination,
    stable_elimination,
    uncancelled_norm,
)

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
    def _elimination(self) -> AnyElimination:
        return stable_elimination(TermSum(self.base, self.terms))

    @once
    def _eigen(self) -> Eigen | None:
        if self._shift is None or not self.symmetric:
            return None
        if len(self.terms) > 1:
            return crossed_eigen(self._shift, self.terms)
        return self._checked(_one_term_eigen(self._shift, self.terms[0]), self.terms[0])

    def _checked(self, eigen: Eigen, term: Term) -> Eigen | None:
        """The roots of U′U lose half the digits of columns that are nearly dependent."""
        is_plain = term.levelwise and term.selector._q == 1
        return eigen if is_plain or is_same(self, eigen.same(), uncancelled_norm(self)) else None

    def _eigen_if_signed(self) -> Eigen | None:
        """With negative terms or no base, eigenvalues tell a singular sum better than elimination does."""
        return None if self._has_semidefinite_terms() and (self._shift is None or self._shift > 0) else self._eigen()

    def _is_regular(self) -> bool:
        """Whether the sum is positive definite by its very form."""
        return self._has_semidefinite_terms() and self._with_explicit_base().base._is_definite()

    def _as_blocks(self, most: int | None = None) -> Operator | None:
        """Small dense blocks, which have every operation: the last resort of a sum that elimination cannot do."""
        groups = linked_rows(self.base, self.terms, most or thresholds.LINKED_ROWS)
        return None if groups is None else self._remember_last("blocks", None, lambda: self._formed(groups))

    def _formed(self, groups: Partition) -> Operator:
        source = self._expression
        # Where the parts cancel, their rounding errors must not pass for small entries.
        sizes = 2 * np.sqrt(np.abs(self.base.diagonal()) + sum(term.diagonal_sizes() for term in self.terms))
        batches = [
            b._replace(matrices=small.snapped(b.matrices, sizes[b.rows][:, :, None] * sizes[b.rows][:, None, :]))
            for b in SmallBlocks.probed(source, groups).batches
        ]
        return SmallBlocks(self.shape, batches, self.symmetric or None).formed_from(source)

    def _or_by_blocks(self, own: Callable[[], Result], of_blocks: Callable[[Operator], Result]) -> Result:
        try:
            return own()
        except SizeError:
            raise
        except (StructureError, LinAlgError) as error:
            is_inaccurate = isinstance(error, AccuracyError) or (isinstance(error, LinAlgError) and self._is_regular())
            # An operand that has no entries to give is the better thing to name.
            with suppress(StructureError):
                if (blocks := self._as_blocks(thresholds.THIN if is_inaccurate else None)) is not None:
                    return of_blocks(blocks)
            if is_inaccurate and (refined := self._refined()) is not None:
                return of_blocks(refined)
            raise

    @once
    def _refined(self) -> Operator | None:
        return refined_elimination(TermSum(self.base, self.terms))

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

    @once
    def _singular_form(self) -> Operator | None:
        """A form that has every operation though the sum is singular, which elimination cannot deal with."""
        if (blocks := self._as_blocks()) is not None or not self.symmetric:
            return blocks
        if (found := self._off_null_space()) is not None or self._shift is None:
            return found
        eigen = self._checked(_one_term_eigen(self._shift, whole := joined(self.terms)), whole)
        return eigen and eigen.same()

    def _off_null_space(self) -> Operator | None:
        """W·Ω·W is singular just where its base, or that and one term, is: the other terms lie in W's range."""
        for own in [None, *self.terms * (len(self.terms) > 1)]:
            head, rest = Structured(self.base, [own]) if own else self.base, [t for t in self.terms if t is not own]
            if (eigen := head._eigen()) is None or eigen.present.all() or not eigen.present.any():
                continue
            null = eigen.map(lambda values: 1.0 * (values == 0))
            if all(lies_off(null, U) for term in rest for U in term.selectors):
                filled = eigen.map(lambda values: np.where(values == 0, np.abs(values).max(), values))
                whole = total([filled, *(term.operator(symmetric=True) for term in rest)])
                return _Restricted(whole, Identity(self.shape[0]) - null) if whole.logdet() > -np.inf else None
        return None

    def _singular_for(self, operation: str) -> Operator:
        if (form := self._singular_form()) is None:
            raise no_rule(operation, self, "it is singular, and not a multiple of I plus symmetric terms")
        return form

    def _pinv(self) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.pinv()
        return self._inverse() if self._logdet() > -np.inf else self._singular_for("the pseudo-inverse").pinv()

    def _power(self, gamma: float) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.power(gamma)
        if gamma == round(gamma) or not self.symmetric:
            raise no_rule(f"the power {gamma}", self, "" if self.symmetric else "it is not symmetric")
        if gamma > 0 and self._logdet() == -np.inf:
            return self._singular_for(f"the power {gamma}") ** gamma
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
            with suppress(LinAlgError, StructureError):
                return HStack([self.base._root(), *(_times_root(term) for term in self.terms)])
        return self @ self._whitener().T if self._eigen() is None and self._logdet() > -np.inf else self._power(0.5)

    def _shifted(self, shift: Array | float) -> Operator | None:
        base = self.base._shifted(shift)
        return base and Structured(base, self.terms)

    def _bounds(self) -> tuple[float, float]:
        if not self._is_regular():
            return Operator._bounds(self)
        low, high = self.base._bounds()
        if self.terms and not is_safe(self.base, self.terms):  # the terms may cover the base's smallest directions
            low = max(low, Operator._bounds(self)[0])
        return low, high + sum(term.norm() for term in self.terms)

    def _count_negatives(self) -> int | None:
        if self._is_regular() or not self.symmetric:
            return 0 if self.symmetric else None
        found = self._eigen_if_signed() is None and self._logdet() > -np.inf and self._elimination()
        return found.negatives() if isinstance(found, SignedElimination) else Operator._count_negatives(self)

    def _high_power(self, times: int) -> Operator | None:
        blocks = self._as_blocks()
        return blocks and blocks._high_power(times)

    def _principal_part(self, rows: Integers) -> None:
        """Its terms are taken apart."""

    def _explain_inverse(self) -> str:
        return explained(self, may_have_closed_form=self._shift is not None and self.symmetric)


class _Restricted(Alias):
    """P·A·P, for a projector P that commutes with a regular A."""

    def __init__(self, whole: Operator, projector: Operator) -> None:
        super().__init__(congruent(projector, whole))
        self._whole, self._projector = whole, projector

    def _pinv(self) -> Operator:
        return congruent(self._projector, self._whole.inv())

    def _power(self, gamma: float) -> Operator:
        return congruent(self._projector, self._whole**gamma)


def _times_root(term: Term) -> Operator:
    return side_by_side(term.selectors) @ term.root().core_operator(symmetric=False)


def _one_term_eigen(shift: float, term: Term) -> Eigen:
    """cI + UCU′ has the eigenvalue c, and c plus those of rCr′, where U′U = r′r."""
    root = small.root(term.grams(), tolerance=tolerances.SHORT_SUM if term.levelwise else tolerances.CANCELLED)
    values, vectors = small.eigh(root.factor @ term.core @ small.transposed(root.factor))
    size = np.abs(root.factor) @ np.abs(term.core) @ np.abs(small.transposed(root.factor))
    size = size.max(axis=-1).max(axis=-1, keepdims=True)
    values = small.snapped(values, size)
    present = values != 0
    multiplicities = np.append(term.selector.shape[0] - present.sum(), present)
    # An eigenvalue that cancels the shift has the rounding of the largest in its block.
    rounding = (shift * values < 0) * size * values.shape[-1]
    totals = np.append(shift, small.snapped(shift + values, 8 * abs(shift) + rounding))
    return diagonalised(totals, multiplicities, partial(_with_values, term, root.inverse @ vectors, present))


def _with_values(term: Term, vectors: Array, present: Any, values: Array) -> Operator:
    core = small.from_eigen(present * (values[1:].reshape(present.shape) - values[0]), vectors)
    return Structured(float(values[0]) * Identity(term.selector.shape[0]), [term.with_core(small.symmetrised(core))])
