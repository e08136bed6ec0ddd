"""F·(U·C·U′)·F′ as a term again, for a transformation F such as differences or a projector."""

import numpy as np

from ecops._numerics import Array, Partition, generic_vectors, small, spans, thresholds, tolerances
from ecops.operators._core import Operator
from ecops.operators._kinds import Selector, side_by_side
from ecops.operators._rewrite._columns import sparse_budget
from ecops.operators._rewrite._terms import Term, thin


def image(F: Operator, term: Term) -> list[Term] | None:
    """The term (FU)·C·(FU)′, or none if F removes it. None if FU is wide, and no sum of a few selectors."""
    parts = [_as_sum(F, U) for U in term.selectors]
    known = [part for part in parts if part is not None]
    if len(known) == len(parts):
        selectors = tuple(selector for part in known for selector in part)
        if not selectors or (term.levelwise and len(selectors) == 1):
            return [Term(selectors, term.core)] if selectors else []
        if len(selectors) < term.width and sum(U.shape[1] for U in selectors) <= thresholds.THIN:
            places = zip(spans(U.shape[1] for U in term.selectors), known, strict=True)
            columns = np.concatenate([np.arange(at.start, at.stop) for at, part in places for _ in part])
            return [Term(selectors, term.full_core()[np.ix_(columns, columns)])]
    if term.width > thresholds.THIN:
        return None
    return [Term((thin((F @ side_by_side(term.selectors)).to_dense()),), term.full_core()[None])]


def removes(F: Operator, U: Selector) -> bool:
    """Whether F·U is zero but for rounding: only then does it take a random combination of U's columns to zero."""
    x = _combination(U)
    uncancelled = np.abs(F._apply(x * generic_vectors(len(x), 4))).max(axis=1)
    return bool((np.abs(F._apply(x)[:, 0]) <= tolerances.SHORT_SUM * uncancelled).all())


def lies_off(projector: Operator, U: Selector) -> bool:
    """Whether U's columns are orthogonal to the range of a projector, whose own entries were computed."""
    x = _combination(U)
    return bool(np.abs(projector._apply(x)).max() <= tolerances.EQUAL * np.abs(x).max())


def _combination(U: Selector) -> Array:
    squares = small.diagonals(U._own_grams()).reshape(-1, 1)
    return U._apply(generic_vectors(U.shape[1], 1) / np.sqrt(np.where(squares > 0, squares, 1.0)))


def _as_sum(F: Operator, U: Selector) -> list[Selector] | None:
    """Selectors whose sum is F·U: as many as the most levels that one of its rows lies in."""
    if removes(F, U):
        return []
    if U.n_levels == 1:
        return [thin(F @ U._values)]
    left = F._sparse(sparse_budget(max(F.shape)))
    if left is None:
        return None
    right = U._sparse(np.inf)
    entries = left @ right
    entries = entries.multiply(abs(entries) > tolerances.ROUNDING * (abs(left) @ abs(right))).tocsr().tocoo()
    rows, (levels, places) = entries.coords[0], np.divmod(entries.coords[1], U._q)
    cells = Partition.of_keys(rows.astype(np.int64) * U.n_levels + levels)
    row_of_cell = np.empty(cells.n_levels, dtype=np.intp)
    row_of_cell[cells.codes] = rows
    slots = Partition(row_of_cell, F.shape[0]).ranks()[cells.codes]
    if (count := slots.max(initial=-1) + 1) > thresholds.LEVELS_IN_ROW:
        return None
    codes, values = np.zeros((count, F.shape[0]), dtype=np.int32), np.zeros((count, F.shape[0], U._q))
    codes[slots, rows], values[slots, rows, places] = levels, entries.data
    return [Selector._of(Partition(own, U.n_levels), part) for own, part in zip(codes, values, strict=True)]
