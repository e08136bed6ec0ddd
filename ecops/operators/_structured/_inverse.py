"""A positive definite base plus semidefinite terms: its inverse, whitener and determinant, from the random factor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecops._numerics import Array, Memo, check_width, kernels, once, small
from ecops.operators._core import Identity, Operator, product, unscaled
from ecops.operators._effects import Plan, RandomFactor, Sums
from ecops.operators._kinds import WrittenPower, block_diagonal, side_by_side
from ecops.operators._rewrite import Term, joined
from ecops.operators._structured._bases import first_term, precision_of
from ecops.operators._structured._woodbury import WoodburyInverse, whitening_step


class Elimination(Memo):
    """Ω = scale·(B + Σ terms). A multiple of the identity is taken out, so that the plan holds no variance."""

    def __init__(self, base: Operator, terms: Sequence[Term]) -> None:
        scale, inner = unscaled(base)
        self._scale, self._base = (scale, inner) if isinstance(inner, Identity) else (1.0, base)
        self._precision = None if isinstance(inner, Identity) else precision_of(base)
        first = first_term(base, terms)
        self._first = None if first is None else terms[first]
        self._rest = [term for term in terms if term is not self._first]
        check_width(sum(term.width for term in self._rest))

    @once
    def _plan(self) -> Plan:
        terms = [self._first, *self._rest] if self._first else self._rest
        return Plan.of([U for term in terms for U in term.selectors], 0 if self._first else None)

    @once
    def _roots(self) -> tuple[Array, Array]:
        first = self._first.root().core if self._first else np.zeros((1, 1, 1))
        rest = [term.root() for term in self._rest]
        if all(term.levelwise and term.selector._q == 1 for term in rest):
            L = np.concatenate([np.zeros(0), *(term.level_cores().ravel() for term in rest)])
        else:
            L = joined(rest).core
        return first[None] / np.sqrt(self._scale), L[None] / np.sqrt(self._scale)

    def _factor(self, H: Array | None) -> RandomFactor:
        plan, (first, L) = self._plan(), self._roots()
        split = None if H is None else plan.split(H, keep=self._precision is not None)
        sums = Sums.of(plan, split, self._precision, pooled=None if first.shape[1] == 1 else False)
        self._memo["factor"] = factor = RandomFactor(sums, first, L)
        return factor

    def _any_factor(self) -> RandomFactor:
        """The last `gram` has factorised the Schur complement already."""
        return self._memo.get("factor") or self._factor(None)

    @once
    def _steps(self) -> list[_Step]:
        factor, (first, L) = self._any_factor(), self._roots()
        plan, precision, steps = factor._plan(), self._precision or self._base, []
        if self._first:
            inner = small.times(small.times(small.transposed(first[0]), plan.first_grams), first[0])
            cholesky = small.Cholesky.of(inner + np.eye(inner.shape[-1]))
            steps.append(_Step(precision, self._first.selector, plan.solved, first[0], cholesky))
            precision = steps[0].inverse()
        if self._rest:
            U = side_by_side([U for U, _ in plan.rest])
            steps.append(
                _Step(precision, U, precision @ U, np.diag(L[0])[None] if L.ndim == 2 else L, factor._schur.factor)
            )
        return steps

    def inverse(self, original: Operator) -> Operator:
        return _Inverse(original, self)

    def logdet(self) -> float:
        return self._any_factor().logdet + self._base.shape[0] * np.log(self._scale)

    def whitener(self) -> Operator:
        steps = [step.whitener() for step in self._steps()]
        return product([self._base.whitener(), *steps]) / np.sqrt(self._scale)

    def is_sorted_two_way(self) -> bool:
        """Whether the terms are two sets of dummies, and the rows sorted by the first: Ω⁻¹x then takes two passes."""
        if self._precision or not self._first or [len(term.selectors) for term in self._rest] != [1]:
            return False
        return (
            all(term.selector.values is None for term in (self._first, *self._rest))
            and self._first.partition.is_sorted()
        )


class _Step(Memo):
    """A + ULL′U′, where L and I + L′U′A⁻¹UL = R′R are block diagonal with the same blocks."""

    def __init__(self, precision: Operator, U: Operator, solved: Operator, L: Array, cholesky: small.Cholesky) -> None:
        self._precision, self._U, self._solved, self._L, self._R = precision, U, solved, L, cholesky.upper
        self._half = small.times(L, cholesky.inverse_root)

    @once
    def capacitance(self) -> Operator:
        """L(R′R)⁻¹L′, which keeps the null space of LL′ however large U′A⁻¹U is."""
        return _in_factors(self._half, self._half)

    @once
    def inverse(self) -> Operator:
        return WoodburyInverse(self._precision, self._U, self._solved, self.capacitance())

    def whitener(self) -> Operator:
        """With Θ = L(R + I)⁻¹R′⁻¹L′."""
        left = small.times(self._L, small.Cholesky(self._R + np.eye(self._R.shape[-1])).inverse_root)
        return whitening_step(self._U, _in_factors(left, self._half), self._solved)


def _in_factors(left: Array, right: Array) -> Operator:
    """The blocks left·right′. They are huge where U has no rank, and formed, their rounding would reach its range."""
    if left.shape[-1] == 1:
        return block_diagonal(left * right)
    first = block_diagonal(left, symmetric=False)
    return first @ (first if right is left else block_diagonal(right, symmetric=False)).T


class _Inverse(WrittenPower):
    def __init__(self, original: Operator, elimination: Elimination) -> None:
        super().__init__(original, -1.0)
        self._elimination = elimination

    def _write_out(self) -> Operator:
        return self._elimination._steps()[-1].inverse() / self._elimination._scale

    def _apply(self, X: Array) -> Array:
        own = self._elimination
        if X.shape[1] > 1 or not own.is_sorted_two_way():
            return super()._apply(X)
        assert own._first is not None
        shrink, capacitance = (step.capacitance() for step in own._steps())
        layout = (own._first.partition.starts(), shrink._diagonal(), own._rest[0].selector.codes, X[:, 0])
        sums, result = np.zeros(capacitance.shape[-1]), np.empty(len(X))
        kernels.shrunk_sums(*layout, sums)
        kernels.shrunk_rest(*layout, capacitance._apply(sums[:, None])[:, 0], 1 / own._scale, result)
        return result[:, None]

    def _lean(self) -> Operator:
        return self if self._elimination.is_sorted_two_way() else self._expression

    def _gram(self, X: Array, Y: Array) -> Array:
        gram = self._elimination._factor(X if Y is X else np.hstack([X, Y])).gram / self._elimination._scale
        return gram if Y is X else gram[: X.shape[1], X.shape[1] :]
