"""Covariances σ²B + Σ U·C·U′ that differ only in σ² and their cores, as those of a likelihood do.

A `Layout` finds the effects that they share, so that the rows are read once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ecops._numerics import Array, Integers, Partition, StructureError, recall, spans, thresholds
from ecops.operators._core import Operator, congruent, unscaled
from ecops.operators._engine._plan import Plan, Split
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Diagonal, Selector, StateSpace
from ecops.operators._rules import Form, Tangent, Term, grouped, without_row_scales


class Layout:
    """The effects that hold some terms, and the data H as they were read for them.

    Terms that group the rows alike are one effect, and the widest goes first.

    Attributes:
        terms: One for each set of columns, with the most general core that was seen on them.
        counts: How often the core of each effect is repeated, but for the first.
        links: The groups of rows that B links. The first effect must keep them together.
        rows: Those of Ω that H has, if it is a subsample.
    """

    def __init__(
        self, H: Any, terms: Sequence[Term] = (), links: Partition | None = None, rows: Integers | None = None
    ) -> None:
        def width_as_first(group: list[Term]) -> int:
            can_be_first = group[0].levelwise and (links is None or links.refines(group[0].partition))
            return can_be_first * sum(term.width for term in group)

        groups = grouped(
            sorted(terms, key=lambda term: not term.levelwise),
            lambda first, term: term.levelwise and first.partition.equals(term.partition),
        )
        self._groups = sorted(groups, key=width_as_first, reverse=True)
        self.terms = [term for group in self._groups for term in group]
        self._H, self.links, self.rows = H, links, rows
        self._known: list[tuple[Operator | None, Sums]] = []
        self._has_first = bool(self.terms) and width_as_first(self._groups[0]) > 0
        self.counts = [g[0].partition.n_levels if g[0].levelwise else 1 for g in self._groups[self._has_first :]]

    @property
    def units(self) -> Partition | None:
        """What a subsample keeps whole: the `links`, or short levels that hold them, as a unit holds its seasons."""
        first = self.terms[0].partition if self.links and self._has_first else None
        return first if first and first.counts.max() <= thresholds.PATTERN_PERIODS else self.links

    @staticmethod
    def series_of(form: Form) -> Partition | None:
        """The series of the form's B, if that is a process with a filter."""
        base = _scale_and_base(form)[1]
        process = base and without_row_scales(base)[2]
        return process.path.series if isinstance(process, StateSpace) else None

    @staticmethod
    def share_base(one: Form, other: Form) -> bool:
        """Whether they have the same B."""
        return _is_same(_scale_and_base(one)[1], _scale_and_base(other)[1])

    def including(self, forms: Sequence[Form], changes: Sequence[Form] = ()) -> Layout | None:
        """The layout that holds the terms of these forms and of their `changes` too: this one, if it does.

        There is none unless they share a B that the `links` allow.
        """
        base, terms = _scale_and_base(forms[0])[1], list(self.terms)
        if base and not (self.links and base._row_links().refines(self.links)):
            return None
        with_base = [*forms[1:], *(change for change in changes if change.others or change.has_diagonal)]
        if not all(_is_same(base, _scale_and_base(form)[1]) for form in with_base):
            return None
        for term in (term for form in [*forms, *changes] for term in form.terms):
            at = next((j for j, known in enumerate(terms) if known.has_columns(term.selectors)), len(terms))
            if at == len(terms) or _generality(term) > _generality(terms[at]):
                terms[at : at + 1] = [term]
        if terms == self.terms:
            return self
        # Only the first effect can have a core for each level.
        wider = Layout(self._H, terms, self.links)
        rest = [term for group in wider._groups[wider._has_first :] for term in group if _generality(term) == 1]
        if any(term.width > thresholds.NARROW for term in rest):
            return None
        terms = [term.with_core(term.full_core()) if term in rest else term for term in terms]
        return Layout(self._H, terms, self.links, self.rows)

    def leaves(self, forms: Sequence[Form]) -> tuple[Array, list[Array]]:
        """σ² and the core of each effect, with a leading axis for the forms."""
        cores = [np.array(stack) for stack in zip(*map(self._cores, forms), strict=True)]
        return np.array([_scale_and_base(form)[0] for form in forms]), cores

    def _cores(self, form: Form) -> list[Array]:
        """Those of the effects, each of shape (1 or levels, q, q)."""
        cores = []
        for group in self._groups:
            places = spans(term.core.shape[-1] for term in group)
            core = np.zeros((max(len(term.core) if term.levelwise else 1 for term in group), *[places[-1].stop] * 2))
            for held, at in zip(group, places, strict=True):
                for term in form.terms:
                    if held.has_columns(term.selectors):
                        core[:, at, at] += term.core if held.levelwise else term.full_core()
            cores.append(core)
        return cores

    @cached_property
    def reading(self) -> tuple[Plan, Split] | None:
        """None if the engine would lose digits, or have no derivative in the cores."""
        H, rows = self._H, self.rows
        if not (self.terms or self.links) or (rows is None and sum(term.width for term in self.terms) >= len(H)):
            return None
        selectors = [U for group in self._groups for U in _selectors(group)]
        if rows is not None:
            selectors = [cast("Selector", U[rows]) for U in selectors]
            if self._has_first and not any(map(_generality, self._groups[0])):
                selectors[0] = Selector._of(Partition.of_keys(selectors[0].codes), selectors[0].values)
        plan = Plan.of(selectors, 0 if self._has_first else None, n_rows=len(H))
        if plan.pattern is not None and not all(term.levelwise for term in self.terms):
            return None
        return plan, plan.split(H, keep=self.links is not None)

    def sums(self, form: Form, most: int) -> Sums:
        """Those under its B. The `most` recent are kept."""
        base = _scale_and_base(form)[1]
        return recall(self._known, base, _is_same, lambda: self._sums_under(base), most)

    def _sums_under(self, base: Operator | None) -> Sums:
        assert self.reading is not None
        precision = base and (base if self.rows is None else _principal_part(base, self.rows)).inv()
        has_level_cores = any(_generality(term) == 1 for term in self.terms)
        sums = Sums.of(*self.reading, precision, pool=False if has_level_cores else None, many=True)
        # Those of several B are kept, so they must hold nothing that is as long as the rows.
        return replace(sums, plan=None, data=None, parts_logdet=sums.base_logdet) if base else sums

    def forget(self) -> None:
        """Free the rows that are kept for another B."""
        if self.links:
            self._known = []
            vars(self).pop("reading", None)


def _scale_and_base(form: Form) -> tuple[float, Operator | None]:
    """σ² and B, for the part σ²B that is no term. None stands for I."""
    if not form.others and not np.ptp(form.diagonal):
        return float(np.ravel(form.diagonal)[0]), None
    if len(form.others) == 1:
        scale, base = unscaled(form.others[0])
        if not form.has_diagonal:
            return scale, base
        if isinstance(base, StateSpace) and (noisy := base._shifted(form.diagonal / scale)):
            return scale, noisy
    size = form.others[0].shape[0] if form.others else np.size(form.diagonal)
    return 1.0, Tangent(form._replace(terms=())).operator(size)


def _is_same(one: Operator | None, other: Operator | None) -> bool:
    return one is other or bool(one and other and one._equals(other))


def _principal_part(base: Operator, rows: Integers) -> Operator:
    _, D, process = without_row_scales(base)
    if not isinstance(process, StateSpace):
        raise StructureError("a subsample needs a process")
    part = process.principal_part(rows)
    return part if D is None else congruent(Diagonal(D._entries[rows]), part)


def _generality(term: Term) -> int:
    """0 for one core that all levels share, 1 for a core for each, and 2 for one that links them."""
    return int(len(term.core) > 1) if term.levelwise else 2


def _selectors(group: list[Term]) -> Sequence[Selector]:
    if len(group) == 1:
        return group[0].selectors
    return [Selector._of(group[0].partition, np.hstack([term.selector._values for term in group]))]
