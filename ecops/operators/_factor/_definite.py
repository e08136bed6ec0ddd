"""A positive definite base plus semidefinite terms: its inverse, whitener and determinant, from the random factor."""

from functools import cached_property
from typing import Any

import numpy as np

from ecops._numerics import Array, Pattern, kernels, once, per_level, small, thresholds, tolerances
from ecops.operators._core import Alias, Identity, Operator, product, total, unscaled
from ecops.operators._engine import CoreFactor, Cores, Order, Plan, RandomFactor, Roots, Sums, beside, predicted_pattern
from ecops.operators._factor._arrangements import first_term, is_safe, regrouped
from ecops.operators._factor._equations import MixedEquations
from ecops.operators._factor._factor import WrittenInverse
from ecops.operators._factor._woodbury import WoodburyInverse, WoodburySteps, precision_of
from ecops.operators._kinds import HStack, Selector, side_by_side
from ecops.operators._rules import SparseTerm, Term, as_selectors, levelwise_core, total_width


class Elimination(WoodburySteps):
    """Ω = scale·(B + Σ terms). A multiple of the identity is taken out, so that the engine's plan holds no variance."""

    is_covariance = True

    def __init__(self, base: Operator, terms: list[Term]) -> None:
        self.is_stable = is_safe(base, terms)
        self.has_exact_logdet = len(terms) == terms[0].width == 1  # nothing is subtracted for a term of rank one
        terms = regrouped(base, terms)
        super().__init__(base, terms, first_term(base, terms))
        self.selectors = [U for term in self.terms for U in term.selectors]

    def _pattern(self) -> Pattern | None:
        first, links = 0 if self.first else None, None if self.base._is_diagonal else self.base._row_links()
        return predicted_pattern(self.selectors, Order.of(self.selectors, first), links)

    def compute(self) -> None:
        scale, inner = unscaled(self.base)
        is_plain = isinstance(inner, Identity)
        self.scale, self._B = (scale, inner) if is_plain else (1.0, self.base)
        self.base_precision = None if is_plain else precision_of(self.base)
        self._plan = Plan.of(self.selectors, 0 if self.first else None)

    def random_factor(self, H: Array | None) -> RandomFactor:
        plan, deviation, keep = self._plan, np.sqrt(self.scale), self.base_precision is not None
        first = (self.first.root() if self.first else np.zeros((1, 1, 1)))[None] / deviation
        rest = [np.array(term.root(), ndmin=4) / deviation for term in self.rest]
        counts = [term.partition.n_levels if term.levelwise else 1 for term in self.rest]
        split = None if H is None else plan.split(H, keep)
        sums = Sums.of(plan, split, self.base_precision, pool=None if first.shape[1] == 1 else False)
        self._memo["factor"] = factor = RandomFactor(sums, first, Roots(1, rest, counts))
        return factor

    def any_factor(self) -> RandomFactor:
        """The last `gram` has factorised the Schur complement already."""
        return self._memo.get("factor") or self.random_factor(None)

    @once
    def _cores(self) -> list[Any]:
        """For each of the two steps, what gives its capacitance and the core of its whitener."""
        factor, cores = self.any_factor(), []
        if self.first:
            L = factor._first_roots[0]
            inner = small.times(small.times(small.transposed(L), factor._plan().first_grams), L)
            cores.append(Cores(L, small.Cholesky.of(inner + np.eye(inner.shape[-1]))))
        return [*cores, factor._schur.cores()] if self.rest else cores

    @once
    def steps(self) -> list[WoodburyInverse]:
        plan, capacitances = self.any_factor()._plan(), [cores.capacitance() for cores in self._cores()]
        precision, steps = self.base_precision or self._B, []
        if self.first:
            precision = WoodburyInverse(precision, self.first.selector, plan.solved, capacitances[0])
            steps.append(precision)
        if self.rest:
            U = side_by_side([U for U, _ in plan.rest])
            steps.append(WoodburyInverse(precision, U, product([precision, U]), capacitances[-1]))
        return steps

    @cached_property
    def precision(self) -> Operator:  # type: ignore[override]
        return self.steps()[-1] / self.scale

    def inverse(self, form: Operator) -> Operator:
        return _Inverse(form, self)

    def logdet(self) -> float:
        return self.any_factor().logdet + self.base.shape[0] * np.log(self.scale)

    def whitener(self) -> Operator:
        pairs = zip(self.steps(), self._cores(), strict=True)
        steps = [step.whitening(cores.whitening()) for step, cores in pairs]
        return product([self._B.whitener(), *steps]) / np.sqrt(self.scale)

    @once
    def equations(self) -> MixedEquations | None:
        return None if self._plan.pattern is None else MixedEquations.of(self.base, map(SparseTerm.of, self.terms))

    @once
    def _term_grams(self) -> list[tuple[Term, Array]]:
        """For each term, U′Ω⁻¹U where its core can have entries, summed over the levels that share one."""
        factor = self.any_factor()
        if any(len(term.core) > 1 if term.levelwise else self._plan.pattern for term in self.rest):
            return []
        cores = [np.array(term.core, ndmin=4) / self.scale for term in self.terms]
        grams = CoreFactor(factor._sums, cores, factor._roots.counts).gradients(np.zeros(factor.gram.shape))
        pairs = zip(self.terms, grams, strict=True)
        return [(term, gram.reshape(term.core.shape) / self.scale) for term, gram in pairs]

    def trace_with(self, other: Operator) -> float | None:
        """tr(Ω⁻¹·U·C·U′), if Ω has a term on these columns whose core has the shape of C."""
        parts = other._congruence()
        if parts is None or not isinstance(U := parts[0], Selector):
            return None
        if not any(term.has_columns([U]) for term in self.terms):
            return None
        core = levelwise_core(parts[1], U)
        if parts[1]._is_dense() and (core is None or len(core) > 1):
            core = parts[1].to_dense()
        if core is None:
            return None
        fitting = (gram for term, gram in self._term_grams() if term.has_columns([U]) and gram.shape == core.shape)
        return next((float(np.vdot(gram, core)) for gram in fitting), None)


class _Inverse(WrittenInverse):
    """Ω⁻¹, with the products that the engine does faster than its expression would."""

    factor: Elimination

    def _apply(self, X: Array) -> Array:
        """Two passes do for one column, if the terms are two sets of dummies, and the rows are sorted by the first."""
        factor = self.factor
        are_dummies = X.shape[1] == 1 and [U.values is None for U in factor.selectors] == [True, True]
        if factor.base_precision or not (are_dummies and factor.first and factor.first.partition.is_sorted()):
            return super()._apply(X)
        (first, rest), (units, periods) = factor.steps(), factor.selectors
        layout = (units._partition.starts(), first.capacitance._diagonal(), periods.codes, X[:, 0])
        sums, result = np.zeros(periods.shape[1]), np.empty(len(X))
        kernels.shrunk_sums(*layout, sums)
        kernels.shrunk_rest(*layout, rest.capacitance._apply(sums[:, None])[:, 0], 1 / factor.scale, result)
        return result[:, None]

    def _gram(self, X: Array, Y: Array) -> Array:
        if total_width(self.factor.terms) >= len(X):  # fixed effects that span the rows can be huge, and would cancel
            return X.T @ self._apply(Y)
        gram = self.factor.random_factor(X if Y is X else np.hstack([X, Y])).gram / self.factor.scale
        return gram if Y is X else gram[: X.shape[1], X.shape[1] :]

    def _diagonal(self) -> Array:
        """Where the base is far below the sum, Woodbury's diagonal loses twice as many digits as a solve does."""
        diagonal, base = np.array(self._woodbury_diagonal()), self.factor.base
        if base._is_diagonal and not self.factor.is_stable:
            weak = np.flatnonzero(diagonal * base._diagonal() < tolerances.EVEN)
            for row in weak.tolist() if len(weak) <= thresholds.PROBED_CUT else ():
                diagonal[row] = self._apply(np.eye(len(diagonal), 1, -row))[row, 0]
        return diagonal

    def _woodbury_diagonal(self) -> Array:
        """By a formula, over a diagonal base and effects with one coefficient each, whose table is dense."""
        factor, plan = self.factor, self.factor.any_factor()._plan()
        is_dense = factor.first and isinstance(plan.table, np.ndarray) and plan.pattern is None
        if not (is_dense and factor.base._is_diagonal and all(U._q == 1 for U in factor.selectors)):
            return super()._diagonal()
        weights, codes = factor.base_precision._diagonal() if factor.base_precision else 1.0, plan.first.codes
        shrink, values = factor.steps()[0].capacitance._diagonal(), plan.first._values[:, 0]
        rest = [(U.codes + at.start, U._values[:, 0]) for U, at in plan.rest]
        if plan.rest:
            # A row of U₂, less what the first effect takes of it, has a quadratic form in the capacitance K.
            K = factor.steps()[1].capacitance._dense()
            taken = per_level(shrink[:, None, None] * plan.root.factor, plan.table)
            solved = taken @ K
            shrink = shrink + np.einsum("ij,ij->i", solved, taken)
        explained = shrink[codes] * values**2
        for columns, entries in rest:
            with_rest = sum((K.diagonal()[at] if at is columns else K[columns, at]) * other for at, other in rest)
            explained += entries * (with_rest - 2 * values * solved.ravel()[codes * np.intp(len(K)) + columns])
        return weights * (1 - weights * explained) / factor.scale


def summed_inverses(terms: list[Operator]) -> Operator:
    """The sum of multiples of inverses. If all have the same two steps over I, a product reads the rows only once."""
    columns = [_two_steps_columns(unscaled(term)[1]) for term in terms]
    is_shared = columns[0] is not None and all(U is not None and U._equals(columns[0]) for U in columns)
    return _InverseMixture(terms) if is_shared else total(terms)


def _two_steps_columns(inverse: Operator) -> Operator | None:
    """[U₁ U₂], if this is the inverse of I plus terms on those."""
    if isinstance(inverse, WoodburyInverse) and isinstance(first := inverse.precision, WoodburyInverse):
        return HStack([first.U, inverse.U]) if isinstance(first.precision, Identity) else None
    return None


class _InverseMixture(Alias):
    """Σ w·(I + terms on U₁ and U₂)⁻¹. The effects of the summands are added up before they are spread over the rows."""

    def __init__(self, terms: list[Operator]) -> None:
        super().__init__(total(terms), symmetric=True)
        self._mixed: list[tuple[float, Any]] = [unscaled(term) for term in terms]
        self._first, self._rest = self._mixed[0][1].precision.U, self._mixed[0][1].U
        tables = [self._first._cross(U) for U in as_selectors(self._rest) or ()]
        self._table = beside(tables, self._first.shape[1])  # U₁′U₂

    def _apply(self, X: Array) -> Array:
        first_sums, rest_sums = self._first._apply_transpose(X), self._rest._apply_transpose(X)
        first_effects, rest_effects = np.zeros(first_sums.shape), np.zeros(rest_sums.shape)
        for weight, step in self._mixed:
            shrink = step.precision.capacitance
            effects = step.capacitance._apply(rest_sums - self._table.T @ shrink._apply(first_sums))
            first_effects += weight * shrink._apply(first_sums - self._table @ effects)
            rest_effects += weight * effects
        result = sum(weight for weight, _ in self._mixed) * X
        result -= self._first._apply(first_effects)
        result -= self._rest._apply(rest_effects)
        return result
