"""The Woodbury identity: a plan in two steps, what one step gives, and the steps for a sum that is no covariance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, Pattern, StructureError, check_width, cost_text, no_rule, small, tolerances
from ecops.operators._core import DoubtfulSign, Identity, LazyAlias, Operator, Product, product
from ecops.operators._factor._arrangements import first_term
from ecops.operators._factor._factor import Factor, inaccurate
from ecops.operators._kinds import Selector, block_diagonal
from ecops.operators._rules import Term, cross_product, joined, total_width


class WoodburySteps(Factor):
    """The plan for a base plus terms: the `first` term goes level by level, and the `rest` in one Schur complement.

    Attributes:
        terms: All of them, in that order.
    """

    def __init__(self, base: Operator, terms: Sequence[Term], first: int | None) -> None:
        self.base, self.rest = base, list(terms)
        self.first = None if first is None else self.rest.pop(first)
        self.terms = [self.first, *self.rest] if self.first else self.rest

    def _pattern(self) -> Pattern | None:
        """That of the Schur complement, if it will be sparse."""
        return None

    def explain(self) -> str:
        try:
            lines = [f"base: {self.base._explain_inverse()}"]
        except LinAlgError:
            lines = ["base: singular, so the rows that it lacks are lifted, and a last step takes the lift back."]
        work = entries = float(self.base.shape[0])
        width, pattern = total_width(self.rest), self._pattern()
        if first := self.first:
            lines.append(f"first, level by level: {_described(first)}.")
            per_row, q = sum(U._q for term in self.rest for U in term.selectors), first.selector._q
            met = np.minimum(first.partition.counts * per_row, width)
            work += q * (q**2 * first.partition.n_levels / 3 + float(met @ met))
            entries += q * (3 * first.width + 2 * met.sum())
        if self.rest:
            kind, described = "dense" if pattern is None else "sparse", "; ".join(map(_described, self.rest))
            lines.append(f"then, in a {kind} Schur complement of width {width:,}: {described}.")
        if pattern is None:
            check_width(width)
            work, entries = work + width**3 / 3, entries + 5 * width**2
        else:
            fill = pattern.analysis()
            lines.append(f"its factor has {fill.entries:,} entries, and a dense block of width {fill.widest:,}.")
            work, entries = work + fill.operations, entries + 2 * fill.entries + 6 * pattern.n_entries
        if not self.is_stable:
            lines.append("that could lose digits, so it is tried on a probe, and the sum is rearranged if it fails.")
        heading = f"a base plus {_counted(len(self.terms), 'term')} U*C*U', by the Woodbury identity."
        return "\n".join([heading, *lines, f"cost: {cost_text(work, 8 * entries)}."]).replace("\n", "\n  ")


def _described(term: Term) -> str:
    if not term.levelwise:
        return f"{_counted(term.width, 'column')} with a full core"
    return f"{_counted(term.partition.n_levels, 'level')} of {_counted(term.selector._q, 'column')}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def precision_of(base: Operator) -> Operator:
    """A singular base does not show that the sum is singular."""
    try:
        return base.inv()
    except LinAlgError:
        raise no_rule("the inverse of a sum on top", base, "this base is singular") from None


class WoodburyInverse(LazyAlias):
    """A⁻¹ − A⁻¹U·K·U′A⁻¹, from `precision` A⁻¹, `solved` A⁻¹U, and the `capacitance` K."""

    def __init__(self, precision: Operator, U: Operator, solved: Operator, capacitance: Operator) -> None:
        super().__init__(precision.shape, precision.symmetric and capacitance.symmetric)
        self.precision, self.U, self.solved, self.capacitance = precision, U, solved, capacitance

    def _write_out(self) -> Operator:
        right = self.solved.T if self.precision.symmetric else self.U.T @ self.precision
        return self.precision - self.solved @ self.capacitance @ right

    def _apply(self, X: Array) -> Array:
        first = self.precision._apply(X)
        correction = self.solved._apply(self.capacitance._apply(self.U._apply_transpose(first)))
        return np.subtract(first, correction, out=correction)

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        solved = self.solved if self.symmetric else None
        if not (isinstance(solved, Selector) and isinstance(X, Selector) and isinstance(Y, Selector)):
            return None
        left = solved._cross(X)
        right = left if Y is X else solved._cross(Y)
        for factor in self.capacitance.factors[::-1] if isinstance(self.capacitance, Product) else [self.capacitance]:
            right = factor._sparse(np.inf) @ right
        return np.asarray(cross_product(self.precision, X, Y) - left.T @ right)

    def whitening(self, theta: Operator) -> Operator:
        """I − U·Θ·U′A⁻¹. For the right Θ, a whitener of A times this whitens the sum."""
        return Identity(self.shape[0]) - self.U @ theta @ self.solved.T


class SignedElimination(WoodburySteps):
    """A sum with a negative or asymmetric term, or over a base that is not known to be positive definite.

    It has no roots for the random factor to work with, so it takes the identity as it stands, and must watch for the
    directions in which a step is singular. `compute` raises `LinAlgError` only if the sum is singular.
    """

    def __init__(self, base: Operator, terms: Sequence[Term], has_definite_base: bool) -> None:
        has_levels = base.symmetric and (has_definite_base or base._row_partition())
        super().__init__(base, terms, first_term(base, terms) if has_levels else None)
        self.is_stable = not terms

    def compute(self) -> None:
        self.precision = precision_of(self.base)
        self._steps: list[_Step] = []
        rest, width = list(self.rest), total_width(self.rest)
        check_width(width)
        if first := self.first:
            step = _Step(self.precision, first)
            # A negative term may spoil a few directions that the others mend; those levels cannot go first.
            for spoiled in (step.weaknesses(width), step.nullities()) if rest else ():
                if 0 < spoiled.sum() <= width:
                    rest.append(first.only(spoiled > 0))
                    cores = first.level_cores() * (spoiled == 0)[:, None, None]
                    step = _Step(self.precision, first.with_core(cores))
                    break
            self._take(step)
        if rest:
            self._take(_Step(self.precision, joined(rest)))

    def _take(self, step: _Step) -> None:
        if step.nullities().any():
            # A large asymmetric step can be far worse conditioned than the sum, and then shows nothing.
            if not step.is_symmetric and np.abs(step.inner).max() * tolerances.CANCELLED > tolerances.HALF_DIGITS:
                raise inaccurate(self.base)
            raise LinAlgError("the operator is singular; pinv() gives its pseudo-inverse")
        self._steps.append(step)
        self.precision = step.inverse

    def inverse(self, form: Operator) -> Operator:
        return super().inverse(form) if self.terms else self.precision

    def logdet(self) -> float:
        return self.base.logdet() + sum(float(np.linalg.slogdet(step.inner)[1].sum()) for step in self._steps)

    def whitener(self) -> Operator:
        """Levels that the rest could mend do not go first, so a step that fails shows the sum to be indefinite."""
        try:
            whitener = self.base.whitener()
        except LinAlgError:
            raise DoubtfulSign(f"the base of the sum is not positive definite:\n{self.base!r}") from None
        except StructureError:
            # A user's base may have no whitener, but a step can still show that the sum is indefinite.
            for step in self._steps:
                if small.is_semidefinite(step.grams):
                    step.whitener()
            raise
        return product([whitener, *(step.whitener() for step in self._steps)])


class _Step:
    """A + U·C·U′, where C and G = U′A⁻¹U are block diagonal with the same blocks; `inner` has those of I + C·G."""

    def __init__(self, precision: Operator, term: Term) -> None:
        self._precision, self._U = precision, term.U
        if term.levelwise:
            values = precision._apply(term.selector._values)
            self._solved: Operator = Selector._of(term.partition, values)
            grams, cores = term.selector._level_grams(values), term.core
        else:
            self._solved = precision @ self._U
            grams, cores = cross_product(precision, self._U, self._U)[None], term.core[None]
        self.is_symmetric = precision.symmetric and small.is_symmetric(cores)
        # The columns of U get length 1. G's diagonal may be zero, or rounding error, though its rows are not.
        squares = np.concatenate([small.diagonals(U._own_grams()).ravel() for U in term.selectors])
        lengths = np.sqrt(np.where(squares > 0, squares, 1.0)).reshape(grams.shape[:2])
        self._scales = lengths[:, :, None] * lengths[:, None, :]
        self._cores, self.grams = cores * self._scales, grams / self._scales
        self.inner = small.times(self._cores, self.grams) + np.eye(cores.shape[1])

    def nullities(self) -> Integers:
        """For each block, the number of directions in which A + UCU′ vanishes."""
        inner = self.inner
        values = np.abs(inner[:, 0]) if inner.shape[1] == 1 else np.linalg.svd(inner, compute_uv=False)
        sizes = (np.abs(self._cores).sum(axis=1) * np.abs(self.grams).max(axis=2)).max(axis=1, keepdims=True)
        return np.count_nonzero(values <= tolerances.CANCELLED * (1 + sizes), axis=1)

    def weaknesses(self, most: int) -> Integers:
        """For each block, the number of directions in which the step leaves next to nothing of A, or less.

        If there are more than `most` in all, only the weakest count: the sum itself is small in the others.
        """
        values = self.inner[:, 0] if self.inner.shape[1] == 1 else np.linalg.eigvals(self.inner).real
        limit = np.inf if values.size <= most else np.partition(values.ravel(), most)[most] / 2
        return np.count_nonzero(values <= min(limit, tolerances.MARGIN), axis=1)

    @cached_property
    def inverse(self) -> WoodburyInverse:
        """With the capacitance (I + CG)⁻¹C."""
        blocks = self._cores / self.inner if self.inner.shape[1] == 1 else np.linalg.solve(self.inner, self._cores)
        blocks = small.symmetrised(blocks / self._scales) if self.is_symmetric else blocks / self._scales
        return WoodburyInverse(self._precision, self._U, self._solved, block_diagonal(blocks, self.is_symmetric))

    def whitener(self) -> Operator:
        """With the Θ that gives the symmetric whitener of F(A + UCU′)F′, where F whitens A."""
        root = small.root(self.grams)
        values, vectors = small.eigh(root.factor @ self._cores @ small.transposed(root.factor))
        if not self.is_symmetric or (1 + values <= tolerances.CANCELLED).any():
            raise LinAlgError("the operator is not positive definite")
        theta = small.from_eigen(-np.expm1(-0.5 * np.log1p(values)), root.inverse @ vectors)
        return self.inverse.whitening(block_diagonal(theta / self._scales, symmetric=False))
