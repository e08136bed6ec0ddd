"""The plan of a base plus terms, in words. Nothing here factorises."""

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Partition, check_width, cost_text, thresholds
from ecops.operators._core import Operator
from ecops.operators._effects import predicted_pattern
from ecops.operators._rewrite import Term, TermSum
from ecops.operators._structured._bases import explicit, first_term, height, is_crowded, linked_rows, regrouped
from ecops.operators._structured._stability import is_safe


def explained(whole: TermSum, may_have_closed_form: bool) -> str:
    base, size = explicit(whole.base), whole.shape[0]
    short = (term for term in whole.terms if height(term) <= 1 + is_crowded(term, whole.terms))
    joined = next(short, None) if base._is_diagonal else None
    terms = [term for term in whole.terms if term is not joined]
    try:
        lines = [f"base: {base._explain_inverse()}"]
    except LinAlgError:
        lines = ["base: singular, so the rows that it lacks are lifted, and a last step takes the lift back."]
    for term in (term for term in whole.terms if term not in terms):
        lines.append(f"joins the base, as dense blocks of order up to {term.partition.counts.max():,}: {_size(term)}.")
        base = _Linking(term.partition)
    terms = regrouped(base, terms, joining=not all(term.is_semidefinite for term in terms))
    first = first_term(base, terms)
    rest = [term for j, term in enumerate(terms) if j != first]
    width = sum(term.width for term in rest)
    selectors = [U for term in terms for U in term.selectors]
    position = None if first is None else sum(len(term.selectors) for term in terms[:first])
    links = None if base._is_diagonal else base._row_links()
    others = [j for j in range(len(selectors)) if j != position]
    is_signed = not all(term.is_semidefinite for term in terms)
    pattern = None if is_signed else predicted_pattern(selectors, position, others, links)
    check_width(width if pattern is None else 0)
    if pattern is None:
        work, entries, kind = size + width**3 / 3, size + 5 * width**2, "a dense Schur complement"
    else:
        work, entries = (
            size + pattern.analysis().operations,
            size + 2 * pattern.analysis().entries + 6 * pattern.n_entries,
        )
        kind = "a sparse Schur complement"
    if first is not None:
        term = terms[first]
        lines.append(f"first, level by level: {_size(term)}.")
        counts = np.minimum(term.partition.counts * sum(U._q for other in rest for U in other.selectors), width)
        work += term.selector._q * (term.selector._q**2 * term.partition.n_levels / 3 + float(counts @ counts))
        entries += term.selector._q * (3 * term.width + 2 * counts.sum())
    if rest:
        lines.append(f"then, in {kind} of width {width:,}: {'; '.join(map(_size, rest))}.")
    if pattern is not None:
        analysis = pattern.analysis()
        lines.append(f"its factor has {analysis.entries:,} entries, and a dense block of width {analysis.widest:,}.")
    is_regular = all(term.is_semidefinite for term in whole.terms)
    if not is_regular and may_have_closed_form:
        lines.append("a term is negative, so eigenvalues are used instead where they have a closed form.")
    if terms and not (is_regular and base._is_diagonal and base._is_definite() and is_safe(base, terms)):
        groups = linked_rows(whole.base, whole.terms, thresholds.THIN)
        fallback = f", or else dense blocks of order up to {groups.counts.max():,} are used" if groups else ""
        lines.append(
            f"if that could lose digits, it is tried on a probe; if it fails, small rows are lifted{fallback}."
        )
    lines.append(f"cost: {cost_text(work, 8 * entries)}.")
    heading = f"a base plus {_counted(len(whole.terms), 'term')} U·C·U′, by the Woodbury identity."
    return "\n".join([heading, *lines]).replace("\n", "\n  ")


class _Linking(Operator):
    """Stands in for a base of which only the groups of rows matter."""

    def __init__(self, groups: Partition) -> None:
        super().__init__((len(groups.codes),) * 2)
        self._groups = groups

    def _row_partition(self) -> Partition:
        return self._groups


def _size(term: Term) -> str:
    if not term.levelwise:
        return f"{_counted(term.width, 'column')} with a full core"
    return f"{_counted(term.partition.n_levels, 'level')} of {_counted(term.selector._q, 'column')}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
