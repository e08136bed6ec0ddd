"""A sum with terms that no selector can hold: sparse precisions, and rows that belong to several levels."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, StructureError, cost_text, once, small, tolerances
from ecops.operators._core import Alias, Identity, Operator, total
from ecops.operators._kinds import (
    FactorInverse,
    HStack,
    Sparse,
    WrittenPower,
    diagonal_operator,
    magnitude,
    rational_power,
    whitening_core,
)
from ecops.operators._rewrite import TermSum, is_accurate, rewritten, sparse_budget
from ecops.operators._structured._bases import absorbed, explicit
from ecops.operators._structured._equations import MixedEquations
from ecops.operators._structured._refined import Refined
from ecops.operators._structured._sparse_terms import SparseTerm, split
from ecops.operators._structured._woodbury import WoodburyInverse, whitening_step


def sparse_sum(whole: Operator) -> Operator | None:
    """None unless it has such a term, all its terms are semidefinite, and its base has a sparse precision."""
    others, terms = split(whole) if whole.symmetric else ([], [])
    if not terms or len(others) + len(terms) < 2:
        return None
    base: Operator | None = rewritten(total(others)) if others else 0.0 * Identity(whole.shape[0])
    if isinstance(base, TermSum):
        base, own = absorbed(base.base, base.terms)
        terms = [*terms, *map(SparseTerm.of, own)]
    if base is None or not all(small.is_semidefinite(term.core) and _has_prior(term) for term in terms):
        return None
    base, terms = _on_the_largest(base, terms)
    base = explicit(base)
    W = base.inv()._sparse(sparse_budget(base.shape[0])) if base._is_definite() else None
    return None if W is None else SparseSum(whole._twin(), base, W, terms)


def _on_the_largest(base: Operator, terms: list[SparseTerm]) -> tuple[Operator, list[SparseTerm]]:
    """A term that is itself a sparse inverse takes the place of a diagonal base far below it, which would cancel."""
    inverses = [(term.core[0, 0, 0], Q, term) for term in terms if (Q := term.precision) and _is_identity(term.Z)]
    if not inverses or not base._is_diagonal:
        return base, terms
    scale, Q, first = max(inverses, key=lambda entry: entry[0] / entry[1].matrix.diagonal().max())
    diagonal = base._diagonal()
    if diagonal.min() < 0 or diagonal.max() >= tolerances.WEAK * scale / Q.matrix.diagonal().max():
        return base, terms
    former = [SparseTerm(first.Z, diagonal[:, None, None])] * bool(diagonal.any())
    return scale * Q.inv(), [*former, *(term for term in terms if term is not first)]


def _has_prior(term: SparseTerm) -> bool:
    return term.precision is None or term.precision.cholesky() is not None


def _is_identity(Z: Any) -> bool:
    return Z.shape[0] == Z.shape[1] == Z.nnz and bool((Z.diagonal() == 1).all())


class SparseSum(Alias):
    """base + Σ terms, positive definite, by one sparse factor of its mixed-model equations."""

    def __init__(self, expression: Operator, base: Operator, W: Any, terms: list[SparseTerm]) -> None:
        super().__init__(expression, symmetric=True)
        self._elimination = _Elimination(base, MixedEquations(W, terms))

    @once
    @np.errstate(all="ignore")
    def _refined(self) -> Operator | None:
        """None if the elimination passes its probe as it is."""
        size, found = magnitude(self), self._elimination
        with suppress(LinAlgError):
            if is_accurate(self._expression, found.inverse(self._expression), size):
                return None
        return Refined(self._expression, found, size, is_rank_one=False)

    def _either(self, own: Callable[[_Elimination], Any], of_refined: Callable[[Operator], Any]) -> Any:
        refined = self._refined()
        return own(self._elimination) if refined is None else of_refined(refined)

    def _inverse(self) -> Operator:
        return self._either(lambda found: found.inverse(self._twin()), Operator.inv)

    _pinv = _inverse

    def _logdet(self) -> float:
        return self._either(_Elimination.logdet, Operator.logdet)

    def _whitener(self) -> Operator:
        return self._either(_Elimination.whitener, Operator.whitener)

    def _root(self) -> Operator:
        equations = self._elimination.equations
        return HStack([self._elimination.base._root(), Sparse(equations.Z) @ Sparse(equations.P).whitener().T])

    def _power(self, gamma: float) -> Operator:
        return rational_power(self._twin(), gamma)

    def _shifted(self, shift: Array | float) -> Operator | None:
        with suppress(StructureError):
            return sparse_sum(total([self._expression, diagonal_operator(shift, self.shape[0])]))
        return None

    def _eigen(self) -> None:
        """No closed form."""

    def _principal_part(self, rows: Integers) -> None:
        """Its terms are taken apart."""

    def _count_negatives(self) -> int:
        return 0

    _bounds = Operator._bounds

    def _explain_inverse(self) -> str:
        pattern = self._elimination.equations.pattern
        analysis = pattern.analysis()
        return (
            f"a base plus sparse terms, by a sparse factor of their mixed-model equations, of width {pattern.size:,}; "
            f"{cost_text(analysis.operations, 8 * analysis.entries)}. It is refined if it fails a probe."
        )


class _Elimination:
    def __init__(self, base: Operator, equations: MixedEquations) -> None:
        self.base, self.equations, Z = base, equations, equations.Z
        # If each row has a level to itself, Ω⁻¹ = WZ·K·P·Z⁺, in which nothing is subtracted however small the base.
        self.is_product = bool((np.diff(Z.indptr) == 1).all() and Z.data.all() and np.bincount(Z.indices).max() == 1)

    def _factor(self) -> Any:
        if not (self.equations.factor.pivots > 0).all():
            raise LinAlgError("the operator is singular to rounding")
        return self.equations.factor

    def _parts(self) -> tuple[Operator, Operator, Operator]:
        W, Z = self.equations.W, self.equations.Z
        return Sparse(W), Sparse(Z), Sparse((W @ Z).tocsr())

    def inverse(self, original: Operator) -> Operator:
        (W, Z, solved), K = self._parts(), FactorInverse(self._factor())
        if self.is_product:
            inverse = solved @ K @ Sparse((self.equations.P @ Z._sparse(np.inf).power(-1).T).tocsr())
            return _Inverse(original, inverse, self.equations)
        return _Inverse(original, WoodburyInverse(W, Z, solved, K), self.equations)

    def logdet(self) -> float:
        return self.base.logdet() + float(np.log(self._factor().pivots).sum()) - self.equations.prior_logdet()

    def whitener(self) -> Operator:
        (_, Z, solved), factor = self._parts(), self._factor()
        core = whitening_core(factor, factor.pattern.values(self.equations.P))
        return self.base.whitener() @ whitening_step(Z, core, solved)


class _Inverse(WrittenPower):
    def __init__(self, original: Operator, expression: Operator, equations: MixedEquations) -> None:
        super().__init__(original, -1.0)
        self._expression, self._own_equations = expression, equations

    def _equations(self) -> MixedEquations:
        return self._own_equations
