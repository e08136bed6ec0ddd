"""A positive definite base plus semidefinite terms: its inverse, whitener and determinant, from the random factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecops._numerics import Array, Memo, kernels, memo_of, once, per_level, small
from ecops.operators._core import Identity, Operator, Product, product, unscaled
from ecops.operators._effects import CoreFactor, Cores, Plan, RandomFactor, Roots, Sums
from ecops.operators._kinds import Selector, WrittenPower, side_by_side
from ecops.operators._rewrite import Term, levelwise_core
from ecops.operators._structured._bases import first_term, precision_of
from ecops.operators._structured._equations import MixedEquations
from ecops.operators._structured._woodbury import InverseMixture, Shrinkage, WoodburyInverse, whitening_step


class Elimination(Memo):
    """Ω = scale·(B + Σ terms). A multiple of the identity is taken out, so that the plan holds no variance."""

    def __init__(self, base: Operator, terms: Sequence[Term]) -> None:
        scale, inner = unscaled(base)
        self._scale, self._base = (scale, inner) if isinstance(inner, Identity) else (1.0, base)
        self._precision = None if isinstance(inner, Identity) else precision_of(base)
        first = first_term(base, terms)
        self._first = None if first is None else terms[first]
        self._rest = [term for term in terms if term is not self._first]
        self._given = base, terms
        self._plan()

    @once
    def _plan(self) -> Plan:
        terms = [self._first, *self._rest] if self._first else self._rest
        return Plan.of([U for term in terms for U in term.selectors], 0 if self._first else None)

    @once
    def _roots(self) -> tuple[Array, Roots]:
        first = self._first.root().core if self._first else np.zeros((1, 1, 1))
        rest = [np.array(term.root().core, ndmin=4) / np.sqrt(self._scale) for term in self._rest]
        counts = [term.partition.n_levels if term.levelwise else 1 for term in self._rest]
        return first[None] / np.sqrt(self._scale), Roots(1, rest, counts)

    def _factor(self, H: Array | None) -> RandomFactor:
        plan, (first, L) = self._plan(), self._roots()
        keep = self._precision is not None
        split = None if H is None else memo_of(H)._remember_last("split", (plan, keep), lambda: plan.split(H, keep))
        sums = Sums.of(plan, split, self._precision, pooled=None if first.shape[1] == 1 else False)
        self._memo["factor"] = factor = RandomFactor(sums, first, L)
        return factor

    def _any_factor(self) -> RandomFactor:
        """The last `gram` has factorised the Schur complement already."""
        return self._memo.get("factor") or self._factor(None)

    @once
    def _steps(self) -> list[_Step]:
        factor, first = self._any_factor(), self._roots()[0]
        plan, precision, steps = factor._plan(), self._precision or self._base, []
        if self._first:
            inner = small.times(small.times(small.transposed(first[0]), plan.first_grams), first[0])
            cholesky = small.Cholesky.of(inner + np.eye(inner.shape[-1]))
            steps.append(_Step(precision, self._first.selector, plan.solved, Cores(first[0], cholesky)))
            precision = steps[0].inverse()
        if self._rest:
            U = side_by_side([U for U, _ in plan.rest])
            steps.append(_Step(precision, U, precision @ U, factor._schur.cores()))
        return steps

    def inverse(self, original: Operator) -> Operator:
        return _Inverse(original, self)

    def logdet(self) -> float:
        return self._any_factor().logdet + self._base.shape[0] * np.log(self._scale)

    def whitener(self) -> Operator:
        steps = [step.whitener() for step in self._steps()]
        return product([self._base.whitener(), *steps]) / np.sqrt(self._scale)

    @once
    def _term_grams(self) -> list[tuple[Term, Array]]:
        """For each term, U′Ω⁻¹U where its core can have entries, summed over the levels that share one."""
        terms, sums = [self._first, *self._rest] if self._first else self._rest, self._any_factor()._sums
        if any(len(term.core) > 1 if term.levelwise else self._plan().pattern for term in self._rest):
            return []
        cores = [np.array(term.core, ndmin=4) / self._scale for term in terms]
        grams = CoreFactor(sums, cores, self._roots()[1].counts).gradients(np.zeros((sums.V.shape[1],) * 2))
        return [(term, gram.reshape(term.core.shape) / self._scale) for term, gram in zip(terms, grams, strict=True)]

    def has_columns(self, U: Selector) -> bool:
        return any(term.has_columns([U]) for term in self._given[1])

    def trace(self, U: Selector, core: Array) -> float | None:
        """tr(Ω⁻¹·U·`core`·U′), if Ω has a term on these columns whose core has that shape."""
        fitting = (gram for own, gram in self._term_grams() if own.has_columns([U]) and gram.shape == core.shape)
        return next((float(np.vdot(gram, core)) for gram in fitting), None)

    def diagonal(self) -> Array | None:
        """That of Ω⁻¹, over a diagonal base and effects with one coefficient each, whose table is dense."""
        plan = self._any_factor()._plan()
        selectors = [plan.first, *(U for U, _ in plan.rest)]
        is_dense = self._first and isinstance(plan.table, np.ndarray) and plan.pattern is None
        if not (is_dense and self._base._is_diagonal and all(U._q == 1 for U in selectors)):
            return None
        weights, codes = 1.0 if self._precision is None else self._precision._diagonal(), plan.first.codes
        shrink, values = self._steps()[0].capacitance()._diagonal(), plan.first._values[:, 0]
        rest = [(U.codes + at.start, U._values[:, 0]) for U, at in plan.rest]
        if plan.rest:
            # A row of U₂, less what the first effect takes of it, has a quadratic form in the capacitance K.
            K, taken = (
                self._steps()[1].capacitance()._dense(),
                per_level(shrink[:, None, None] * plan.root.factor, plan.table),
            )
            solved = taken @ K
            shrink = shrink + np.einsum("ij,ij->i", solved, taken)
        explained = shrink[codes] * values**2
        for columns, own in rest:
            with_rest = sum((K.diagonal()[at] if at is columns else K[columns, at]) * other for at, other in rest)
            explained += own * (with_rest - 2 * values * solved.ravel()[codes * np.intp(len(K)) + columns])
        return weights * (1 - weights * explained) / self._scale

    def is_sorted_two_way(self) -> bool:
        """Whether the terms are two sets of dummies, and the rows sorted by the first: Ω⁻¹x then takes two passes."""
        if self._precision or not self._first or [len(term.selectors) for term in self._rest] != [1]:
            return False
        return (
            all(term.selector.values is None for term in (self._first, *self._rest))
            and self._first.partition.is_sorted()
        )


class _Step(Memo):
    """A + U·C·U′, from `precision` A⁻¹, `solved` A⁻¹U, and what gives the capacitance and the whitener's core."""

    def __init__(self, precision: Operator, U: Operator, solved: Operator, cores: Any) -> None:
        self._precision, self._U, self._solved, self._cores = precision, U, solved, cores

    @once
    def capacitance(self) -> Operator:
        return self._cores.capacitance()

    @once
    def inverse(self) -> Operator:
        return WoodburyInverse(self._precision, self._U, self._solved, self.capacitance())

    def whitener(self) -> Operator:
        return whitening_step(self._U, self._cores.whitening(), self._solved)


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

    @once
    def _equations(self) -> MixedEquations | None:
        is_sparse = self._elimination._plan().pattern is not None
        return MixedEquations.of(*self._elimination._given) if is_sparse else None

    def _diagonal(self) -> Array:
        found = self._elimination.diagonal()
        return super()._diagonal() if found is None else found

    def _trace_with(self, other: Operator) -> float | None:
        parts = other.congruence() if isinstance(other, Product) else None
        if parts is None or not isinstance(U := parts[0], Selector) or not self._elimination.has_columns(U):
            return None
        core = levelwise_core(parts[1], U)
        core = parts[1].to_dense() if parts[1]._is_dense() and (core is None or len(core) > 1) else core
        return None if core is None else self._elimination.trace(U, core)

    def _lean(self) -> Operator:
        return self if self._elimination.is_sorted_two_way() else self._expression

    def _share_in_sum(self) -> Shrinkage | None:
        own = self._elimination
        if own._precision is not None or not (own._first and own._rest):
            return None
        return Shrinkage(own._scale, *(step.capacitance() for step in own._steps()))

    def _summed(self, expression: Operator, weights: list[float], shares: list[Any]) -> Operator:
        plan = self._elimination._plan()
        return InverseMixture(expression, plan.first, [U for U, _ in plan.rest], weights, shares)

    def _gram(self, X: Array, Y: Array) -> Array:
        gram = self._elimination._factor(X if Y is X else np.hstack([X, Y])).gram / self._elimination._scale
        return gram if Y is X else gram[: X.shape[1], X.shape[1] :]
