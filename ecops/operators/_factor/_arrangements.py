"""Rearranging a base and its terms, before they are eliminated. The matrix stays the same.

Woodbury's identity subtracts from B⁻¹, so it loses as many digits as ‖B⁻¹‖ exceeds ‖Ω⁻¹‖. That cannot happen where the
terms are too narrow to cover B's smallest directions. Otherwise short terms may join the base, or those directions may
be lifted, and a last negative term takes the lift back.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, Partition, StructureError, generic_vectors, no_rule, thresholds, tolerances
from ecops.operators._core import Alias, Identity, Operator, Product, total, unscaled
from ecops.operators._engine import first_effect
from ecops.operators._kinds import OperatorBlocks, SmallBlocks, Sparse, StateSpace
from ecops.operators._rules import Term, TermSum, merged, total_width

Arrangement = tuple[Operator, list[Term]]


def is_definite(base: Operator, on_trust: bool) -> bool:
    """`explain` factorises nothing, so it takes it `on_trust` that a symmetric base is positive definite."""
    return base.symmetric if on_trust and not base._is_diagonal else base._is_definite()


def is_safe(base: Operator, terms: Sequence[Term]) -> bool:
    """Whether semidefinite terms must leave a direction in which the sum is about as small as the base ever is."""
    spare, inner = base.shape[0] / total_width(terms), unscaled(base)[1]
    if isinstance(inner, Identity):
        return spare > 1
    # The smallest eigenvalue of the base must not be far below the typical one.
    if spare > 2 and inner._is_diagonal:
        return bool((entries := inner._diagonal()).min() >= tolerances.EVEN * entries.mean())
    return spare > 2 and isinstance(inner, StateSpace) and np.ndim(inner.noise) == 0


def prepared(base: Operator, terms: Sequence[Term], on_trust: bool = False) -> Arrangement:
    """The same sum, on a positive definite base if one can be had."""
    base, terms = absorbed(base, terms, on_trust)
    eigen = None if is_definite(base, on_trust) else base._eigen()
    # The terms may mend a few directions in which the base is zero or negative.
    if eigen and eigen.multiplicities[eigen.values <= 0].sum() <= total_width(terms):
        with suppress(StructureError):
            base, terms = lifted(base, terms)
            eigen = None if is_definite(base, on_trust) else base._eigen()
    if eigen and eigen.multiplicities[eigen.values == 0].sum() > total_width(terms):
        raise LinAlgError("the operator is singular: its terms are too narrow to fill what its base lacks")
    return base, terms


def linked_rows(base: Operator, terms: Sequence[Term], most: int) -> Partition | None:
    """The groups of rows over which the sum is block diagonal, if none has more than `most`."""
    groups = reduce(_linked, terms, explicit(base)._row_links())
    return groups if groups.counts.max() <= most else None


def _linked(groups: Partition, term: Term) -> Partition:
    """The groups of rows, joined where the term links them."""
    if not term.levelwise or groups.n_levels == 1:
        return Partition.whole(len(groups.codes))
    linked = groups.linked_by(term.partition)
    return Partition(linked.codes[groups.codes], linked.n_levels)


def explicit(base: Operator) -> Operator:
    """A base made of stored entries, as small blocks if it falls into them."""
    if base._is_diagonal:
        return base
    scale, inner = unscaled(base)
    # Blocks that are operators may split further.
    if inner._row_partition() and not isinstance(inner, OperatorBlocks | Product | Alias):
        return base
    blocks = inner._remember_last("explicit", None, lambda: _stored_blocks(inner))
    return base if blocks is None else scale * blocks


def _stored_blocks(base: Operator) -> Operator | None:
    entries = base if isinstance(base, Sparse) else Sparse.of(base)
    return entries and entries._as_small_blocks()


def absorbed(base: Operator, terms: Sequence[Term], on_trust: bool = False) -> Arrangement:
    """A term such as S⊗I fills its blocks, so it can join the base.

    That mends a base that lacks rank, narrows the Schur complement, and spares the digits that a tiny base loses.
    """
    base, terms = explicit(base), list(terms)
    for term in list(terms):
        # The height is the most rows that a level has for each of its columns.
        height = term.partition.counts.max() / term.selector._q if term.levelwise else np.inf
        if height > 2:
            continue
        others = [other for other in terms if other is not term]
        crowded = bool(others) and min(term.width, others[0].width) > thresholds.NARROW
        blocks = None
        if base._is_diagonal and (height <= 1 or crowded or not base._is_definite()):
            blocks = SmallBlocks.over(term.partition, term.blocks)._shifted(base._diagonal())
        elif crowded and isinstance(unscaled(base)[1], SmallBlocks):
            blocks = _stored_blocks(total([base, SmallBlocks.over(term.partition, term.blocks)]))
        # A negative term that would leave next to nothing of the base stays a term, which can be eliminated last.
        reduced = blocks
        if blocks and not term.is_semidefinite:
            reduced = blocks._shifted(-tolerances.MARGIN * np.maximum(base._diagonal(), 0.0))
        if blocks and reduced and is_definite(reduced, on_trust):
            base, terms = blocks, others
    return base, terms


def lifted(base: Operator, terms: Sequence[Term]) -> Arrangement:
    """The rows in which the base is far below the sum get the sum's own size, and a negative term takes that back."""
    base, terms = explicit(base), list(terms)
    rows, heights = _weak_rows(base, terms)
    if rows.sum() > thresholds.NARROW:
        # So many can be mended only by a wide term. With that in the base, few are left.
        base, terms = _with_short_terms(base, terms)
        rows, heights = _weak_rows(base, terms)
    raised = base._shifted(rows * heights) if rows.any() else base
    if raised is None:
        raise no_rule("a lift of the smallest directions", base)
    return raised, terms + [Term.of_diagonal(-heights, len(rows)).only(rows)] * bool(rows.any())


def _with_short_terms(base: Operator, terms: Sequence[Term]) -> Arrangement:
    """The base as dense blocks, with every term that keeps them small; and the other terms."""
    groups = base._row_links()
    short: list[Term] = []
    for term in terms:
        larger = _linked(groups, term)
        if larger.pairs() <= min(thresholds.sparse_budget(base.shape[0]), base.shape[0] ** 2 / 2):
            groups, short = larger, [*short, term]
    others = [term for term in terms if term not in short]
    return SmallBlocks.probed(source := TermSum(base, short), groups).formed_from(source) if short else base, others


def _weak_rows(base: Operator, terms: Sequence[Term]) -> tuple[Mask, Array]:
    """The rows that the base's smallest directions touch, and a height for each row.

    Terms of total width r leave the sum an eigenvalue no larger than the base's (r + 1)th.
    """
    heights = np.abs(base._diagonal()) + sum(term.diagonal_sizes() for term in terms)
    heights = np.where(heights > 0, heights, heights.max() or 1.0)
    eigen, width = base._eigen(), total_width(terms)
    if eigen is None:
        with suppress(LinAlgError, StructureError):
            conditional = 1 / np.abs(base.inv()._diagonal())
            rows = conditional < tolerances.WEAK * min(np.sort(conditional)[width:].min(initial=np.inf), heights.min())
            if rows.any():
                return rows, heights
        return _anchors(base, width, float(heights.min())), heights
    order = np.argsort(np.abs(eigen.values))
    beyond = np.abs(eigen.values[order])[np.cumsum(eigen.multiplicities[order]) > width]
    is_weak = np.abs(eigen.values) < tolerances.WEAK * min(beyond.min(initial=np.inf), heights.min())
    if eigen.multiplicities[eigen.values < 0].sum() <= width:
        is_weak, heights = is_weak | (eigen.values < 0), heights - 2 * min(eigen.present.min(), 0.0)
    return eigen.rebuild(1.0 * is_weak)._diagonal() > tolerances.COLLINEAR**2, heights


def _anchors(base: Operator, count: int, height: float) -> Mask:
    """A row for each of the base's smallest directions, where those are spread out, as a lattice's constant is."""
    size = base.shape[0]
    shifted = base._shifted(tolerances.HALF_DIGITS * height) if count <= min(thresholds.THIN, size) else None
    if shifted is None or shifted.logdet() == -np.inf:
        raise no_rule("a lift of the smallest directions", base)
    directions = np.linalg.qr(shifted.inv()._apply(generic_vectors(size, count)))[0]
    return np.isin(np.arange(size), scipy.linalg.qr(directions.T, mode="r", pivoting=True)[1][:count])


def first_term(base: Operator, terms: Sequence[Term]) -> int | None:
    """The position of the term that is eliminated level by level."""
    return first_effect([term.selector for term in terms], [j for j, term in enumerate(terms) if term.levelwise], base)


def regrouped(base: Operator, terms: list[Term], joining: bool = False) -> list[Term]:
    """The same terms, the widest possible one over levels that hold the base's blocks.

    With `joining` those hold the other wide terms too, for an elimination that has no sparse Schur complement.
    """
    blocks = None if base._is_diagonal else base._row_links()
    for term in terms:
        if wide := term.levelwise and _holding(term, blocks):
            rest = [other for other in terms if other is not term]
            for other in list(rest) if joining else ():
                if other.levelwise and other.width > 2 * thresholds.NARROW and (both := _together(wide, other)):
                    wide = both
                    rest.remove(other)
            return [wide, *rest]
    return terms


def _holding(term: Term, blocks: Partition | None) -> Term | None:
    if blocks is None or blocks.refines(term.partition):
        return term
    if term.width <= thresholds.NARROW:
        return None
    groups = term.partition.linked_by(blocks)
    return term.coarsened(groups) if groups.counts.max() <= thresholds.LINKED_LEVELS else None


def _together(wide: Term, other: Term) -> Term | None:
    """One term for two wide ones whose levels link up in small groups, as pupils do in classes."""
    first = _holding(wide, other.partition)
    second = first and _holding(other, first.partition)
    both = merged([first, second]) if first and second else []
    return both[0] if len(both) == 1 else None
