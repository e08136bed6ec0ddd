"""A base plus terms U·C·U′, the normal form of an error covariance, and the strategies that factorise it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Partition, SizeError, StructureError, no_rule, once, small, thresholds
from ecops.operators._core import Identity, Operator, congruent, rules, total, unscaled
from ecops.operators._eigen import Eigen
from ecops.operators._factor import _arrangements as arrangements
from ecops.operators._factor._closed_forms import crossed_eigen, one_term_eigen
from ecops.operators._factor._definite import Elimination, summed_inverses
from ecops.operators._factor._equations import sparse_sum
from ecops.operators._factor._factor import Factor, Factorised, has_lost_digits, is_same, refined
from ecops.operators._factor._principal import all_but_few
from ecops.operators._factor._woodbury import SignedElimination
from ecops.operators._kinds import HStack, SmallBlocks, rational_power
from ecops.operators._rules import Term, TermSum, joined, rewritten, total_width


def rewrite(operator: Operator) -> Operator | None:
    """The same matrix as one operator with rules of its own, if there is one."""
    return sparse_sum(operator) or rewritten(operator, Structured) or all_but_few(operator)


rules.rewrite = rewrite


def _by_eigenvalues(form: Structured, failure: Exception | None) -> Factor | None:
    """With negative terms or no base, eigenvalues tell a singular sum better than elimination does."""
    eigen = form._eigen() if form._is_signed else None
    return None if eigen is None else _Explicit(eigen.same())


def _as_written(form: Structured, failure: Exception | None, on_trust: bool = False) -> Factor:
    """Woodbury's identity, once the terms that fill their blocks have joined the base."""
    base, terms = arrangements.prepared(form.base, form.terms, on_trust)
    return _woodbury_steps(base, terms, arrangements.is_definite(base, on_trust), negatives_last=failure is not None)


def _with_lifted_rows(form: Structured, failure: Exception | None) -> Factor:
    """Woodbury's identity, on a base whose smallest directions have been raised to the size of the sum."""
    base, terms = arrangements.lifted(form.base, form.terms)
    return _woodbury_steps(base, terms, base._is_definite(), negatives_last=True)


def _in_dense_blocks(form: Structured, failure: Exception | None) -> _Explicit | None:
    """Dense algebra on the groups of linked rows. Larger groups are worth it if only digits were lacking."""
    most = thresholds.THIN if has_lost_digits(form, failure) else thresholds.LINKED_ROWS
    # An operand that has no entries to give is named by the earlier failure.
    with suppress(StructureError):
        if blocks := form._as_blocks(most):
            return _Explicit(blocks)
    return None


_LAST_RESORTS = (_in_dense_blocks, refined(_with_lifted_rows), refined(_as_written))
_STRATEGIES = (_by_eigenvalues, _as_written, _with_lifted_rows, *_LAST_RESORTS)


def _woodbury_steps(base: Operator, terms: list[Term], has_definite_base: bool, negatives_last: bool) -> Factor:
    """The engine's steps for a covariance, and the signed ones for any other sum."""
    if not (terms and has_definite_base):
        return SignedElimination(base, terms, has_definite_base)
    others = [term for term in terms if not term.is_semidefinite]
    if not others:
        return Elimination(base, terms)
    positive = [term for term in terms if term.is_semidefinite]
    if negatives_last and positive and total_width(others) <= 2 * thresholds.THIN:
        return SignedElimination(Structured(base, positive), others, has_definite_base)
    return SignedElimination(base, arrangements.regrouped(base, terms, joining=True), has_definite_base)


class _Explicit(Factor):
    """The same matrix as an operator that has every operation: by its eigenvalues, or in dense blocks."""

    is_stable = True

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def inverse(self, form: Operator) -> Operator:
        return self.operator.inv()

    def logdet(self) -> float:
        return self.operator.logdet()

    def whitener(self) -> Operator:
        return self.operator.whitener()


class Structured(Factorised, TermSum):
    """base + Σ terms, with every operation."""

    _strategies = _STRATEGIES

    def __init__(self, base: Operator, terms: Sequence[Term]) -> None:
        super().__init__(base, terms)
        scale, inner = unscaled(base)
        self._shift = scale if isinstance(inner, Identity) else None
        self._has_semidefinite_terms = all(term.is_semidefinite for term in terms)
        self._is_signed = not self._has_semidefinite_terms or (self._shift is not None and self._shift <= 0)

    @once
    def _is_regular(self) -> bool:
        return self._has_semidefinite_terms and arrangements.absorbed(self.base, self.terms)[0]._is_definite()

    def _norm(self) -> float:
        return self.base._magnitude() + sum(term.norm() for term in self.terms)

    def _explain_inverse(self) -> str:
        # For one term the closed form is taken on trust, since finding it would be the factorisation.
        if self._is_signed and self._shift is not None and self.symmetric and (len(self.terms) == 1 or self._eigen()):
            return "a multiple of I plus terms U*C*U', by its eigenvalues, which have a closed form."
        return _as_written(self, None, on_trust=True).explain()

    @once
    def _eigen(self) -> Eigen | None:
        if self._shift is None or not self.symmetric:
            return None
        return crossed_eigen(self._shift, self.terms) if len(self.terms) > 1 else self._one_term_eigen()

    @once
    def _one_term_eigen(self) -> Eigen | None:
        """With all terms taken as one. It is probed: the roots of U′U lose half the digits of nearly equal columns."""
        term = joined(self.terms) if len(self.terms) > 1 else self.terms[0]
        eigen = one_term_eigen(unscaled(self.base)[0], term)
        is_plain = term.levelwise and term.selector._q == 1
        return eigen if is_plain or is_same(self, eigen.same(), self._norm()) else None

    def _as_blocks(self, most: int) -> Operator | None:
        """Dense blocks, which have every operation, if the sum links no more than `most` rows at a time."""
        groups = arrangements.linked_rows(self.base, self.terms, most)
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

    def _of_singular(self, operation: str, function: Callable[[Operator], Operator]) -> Operator:
        """A function that takes 0 to 0, of a singular sum, which elimination cannot deal with."""
        if blocks := self._as_blocks(thresholds.LINKED_ROWS):
            return function(blocks)
        if self.symmetric and (found := self._off_null_space()):
            projector, regular = found
            return congruent(projector, function(regular))
        if self.symmetric and self._shift is not None and (eigen := self._one_term_eigen()):
            return function(eigen.same())
        raise no_rule(operation, self, "it is singular, and not a multiple of I plus symmetric terms")

    @once
    def _off_null_space(self) -> tuple[Operator, Operator] | None:
        """A projector P and a regular A that commute, and for which the sum is P·A·P.

        W·Ω·W is singular just where its base, or that and one term, is: the other terms lie in W's range.
        """
        for chosen in [None, *self.terms * (len(self.terms) > 1)]:
            head = Structured(self.base, [chosen]) if chosen else self.base
            rest = [term for term in self.terms if term is not chosen]
            if (eigen := head._eigen()) is None or eigen.present.all() or not eigen.present.any():
                continue
            null = eigen.map(lambda values: 1.0 * (values == 0))
            if all(U._lies_off(null) for term in rest for U in term.selectors):
                filled = eigen.map(lambda values: np.where(values == 0, np.abs(values).max(), values))
                whole = total([filled, *(term.operator(symmetric=True) for term in rest)])
                return (Identity(self.shape[0]) - null, whole) if whole.logdet() > -np.inf else None
        return None

    def _pinv(self) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.pinv()
        return self._inverse() if self._logdet() > -np.inf else self._of_singular("the pseudo-inverse", Operator.pinv)

    def _power(self, gamma: float) -> Operator:
        if (eigen := self._eigen()) is not None:
            return eigen.power(gamma)
        if gamma == round(gamma) or not self.symmetric:
            raise no_rule(f"the power {gamma}", self, "" if self.symmetric else "it is not symmetric")
        if gamma > 0 and self._logdet() == -np.inf:
            return self._of_singular(f"the power {gamma}", lambda A: A**gamma)
        # A singular base is lifted before it is shifted: a step from a tiny shift alone would lose digits.
        whole = Structured(*arrangements.prepared(self.base, self.terms))
        try:
            return rational_power(whole, gamma, summed_inverses)
        except (LinAlgError, StructureError) as error:
            if isinstance(error, SizeError) or (factor := _in_dense_blocks(self, error)) is None:
                raise
            return factor.operator**gamma

    def _whitener(self) -> Operator:
        if not self.symmetric:
            raise no_rule("a whitener", self, "it is not symmetric")
        try:
            return super()._whitener()
        except StructureError as error:  # the base has none, but a small sum may
            if isinstance(error, SizeError) or (factor := _in_dense_blocks(self, error)) is None:
                raise
            return factor.whitener()

    def _root(self) -> Operator:
        if self._has_semidefinite_terms:
            with suppress(LinAlgError, StructureError):
                roots = [term.U @ term.with_core(term.root()).core_operator(symmetric=False) for term in self.terms]
                return HStack([self.base._root(), *roots])
        return self @ self._whitener().T if self._eigen() is None and self._logdet() > -np.inf else self._power(0.5)

    def _shifted(self, shift: Array | float) -> Operator | None:
        base = self.base._shifted(shift)
        return base and Structured(base, self.terms)

    def _bounds(self) -> tuple[float, float]:
        if not self._is_regular():
            return super()._bounds()
        low, high = self.base._bounds()
        # The terms may cover the base's smallest directions.
        if self.terms and not arrangements.is_safe(self.base, self.terms):
            low = max(low, super()._bounds()[0])
        return low, high + sum(term.norm() for term in self.terms)
