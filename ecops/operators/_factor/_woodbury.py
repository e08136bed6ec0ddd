"""The Woodbury identity: a plan in two steps, and the inverse and the whitener that one step gives."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Pattern, check_width, cost_text, no_rule
from ecops.operators._core import Identity, LazyAlias, Operator, Product
from ecops.operators._factor._factor import Factor
from ecops.operators._kinds import Selector
from ecops.operators._rules import Term, cross_product, total_width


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
        self._precision, self.U, self.solved, self._capacitance = precision, U, solved, capacitance

    def _write_out(self) -> Operator:
        right = self.solved.T if self._precision.symmetric else self.U.T @ self._precision
        return self._precision - self.solved @ self._capacitance @ right

    def _apply(self, X: Array) -> Array:
        first = self._precision._apply(X)
        correction = self.solved._apply(self._capacitance._apply(self.U._apply_transpose(first)))
        return np.subtract(first, correction, out=correction)

    def _apply_transpose(self, X: Array) -> Array:
        return self._apply(X) if self.symmetric else super()._apply_transpose(X)

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        solved = self.solved
        if not (
            self.symmetric and isinstance(solved, Selector) and isinstance(X, Selector) and isinstance(Y, Selector)
        ):
            return None
        left = solved._cross(X)
        right = left if Y is X else solved._cross(Y)
        for factor in reversed(
            self._capacitance.factors if isinstance(self._capacitance, Product) else [self._capacitance]
        ):
            right = factor._sparse(np.inf) @ right
        return np.asarray(cross_product(self._precision, X, Y) - left.T @ right)


def whitening_step(U: Operator, theta: Operator, solved: Operator) -> Operator:
    """I − U·Θ·U′A⁻¹. For the right Θ, a whitener of A times this whitens the sum."""
    return Identity(U.shape[0]) - U @ theta @ solved.T
