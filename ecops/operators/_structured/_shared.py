"""What several covariances σ²I + Σ U·C·U′ share if only σ² and their cores differ: one plan, and one reading."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecops._numerics import Array, spans, thresholds
from ecops.operators._effects import Plan, Sums
from ecops.operators._kinds import Selector
from ecops.operators._rewrite import Form, Term


class Layout:
    """The effects that hold some terms. Terms that group the rows alike are one effect, and the widest goes first.

    Attributes:
        terms: One for each set of columns, with the most general core that was seen on them.
        counts: How often the core of each effect is repeated, but for the first.
    """

    def __init__(self, terms: Sequence[Term] = ()) -> None:
        groups: list[list[Term]] = []
        for term in sorted(terms, key=lambda term: not term.levelwise):
            alike = (group for group in groups if term.levelwise and _have_same_levels(group[0], term))
            if (group := next(alike, None)) is None:
                groups.append(group := [])
            group.append(term)
        self._groups = sorted(groups, key=lambda group: -sum(term.width * term.levelwise for term in group))
        self.terms = [term for group in self._groups for term in group]
        self._has_first = bool(self.terms) and self.terms[0].levelwise
        self.counts = [g[0].partition.n_levels if g[0].levelwise else 1 for g in self._groups[self._has_first :]]

    def including(self, form: Form) -> Layout | None:
        """The layout that holds `form` too: this one, if it does. None if there is none."""
        if form.others or np.ptp(form.diagonal):
            return None
        terms = list(self.terms)
        for term in form.terms:
            at = next((j for j, own in enumerate(terms) if own.has_columns(term.selectors)), len(terms))
            if at == len(terms) or _generality(term) > _generality(terms[at]):
                terms[at : at + 1] = [term]
        if terms == self.terms:
            return self
        # Only the first effect can have a core for each level.
        rest = [term for group in Layout(terms)._groups[1:] for term in group if _generality(term) == 1]
        if any(term.width > thresholds.NARROW for term in rest):
            return None
        return Layout([term.with_core(term.full_core()) if term in rest else term for term in terms])

    def cores(self, form: Form) -> list[Array]:
        """Those of the effects, each of shape (1 or levels, q, q)."""
        cores = []
        for group in self._groups:
            places = spans(term.core.shape[-1] for term in group)
            core = np.zeros((max(len(term.core) if term.levelwise else 1 for term in group), *[places[-1].stop] * 2))
            for own, at in zip(group, places, strict=True):
                for term in form.terms:
                    if own.has_columns(term.selectors):
                        core[:, at, at] += term.core if own.levelwise else term.full_core()
            cores.append(core)
        return cores

    def read(self, H: Array) -> Sums | None:
        """None if the engine would not be accurate on these effects, or would have no derivative in their cores."""
        if not self.terms or sum(term.width for term in self.terms) >= len(H):
            return None
        plan = Plan.of([U for group in self._groups for U in _selectors(group)], 0 if self._has_first else None)
        if plan.pattern is not None and not all(term.levelwise for term in self.terms):
            return None
        if any(_generality(term) == 1 for term in self.terms):
            return Sums.of(plan, plan.split(H), pooled=False)
        return Sums.of(plan, plan.split(H)).pooled()


def _generality(term: Term) -> int:
    """0 for one core that all levels share, 1 for a core for each, and 2 for one that links them."""
    return int(len(term.core) > 1) if term.levelwise else 2


def _have_same_levels(one: Term, other: Term) -> bool:
    mine, theirs = one.partition, other.partition
    return mine is theirs or (mine.n_levels == theirs.n_levels and np.array_equal(mine.codes, theirs.codes))


def _selectors(group: list[Term]) -> Sequence[Selector]:
    if len(group) == 1:
        return group[0].selectors
    return [Selector._of(group[0].partition, np.hstack([term.selector._values for term in group]))]
