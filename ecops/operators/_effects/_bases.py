"""Choosing how a base and its terms are eliminated. The choice depends on the partitions, and changes no result."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Partition, check_core, no_rule
from ecops.operators._core import Operator, total, unscaled
from ecops.operators._effects._inverse import Elimination
from ecops.operators._kinds import SMALL_PART, OperatorBlocks, SmallBlocks, Sparse
from ecops.operators._rewrite import Term, diagonal_term, merged, sparse_budget

# A core wider than this is worth some rearranging; and this many levels of a term may be taken as one.
_NARROW, _LINKED = 256, 32


def plan(base: Operator, terms: Sequence[Term]) -> Elimination:
    """`terms` are merged, widest first. Raises `LinAlgError` only if the sum is singular."""
    base, terms = prepared(base, terms)
    if not base._is_definite():
        try:
            base.inv()
        except LinAlgError:
            raise no_rule("the inverse of a sum on top", base, "this base is singular") from None
        return Elimination(base, None, terms, definite=False)
    lead, core = _chosen_lead(
        None if base._is_diagonal else base._row_partition() or Partition.whole(base.shape[0]), terms
    )
    elimination = Elimination(base, lead, core, definite=True)
    if lead and core and not lead.is_semidefinite and (step := elimination.lead_step()):
        # A negative lead may spoil a few directions that the core mends; those levels cannot go first.
        width = sum(term.width for term in core)
        for spoiled in (step.weaknesses(width), step.nullities()):
            if 0 < spoiled.sum() <= width:
                rest = lead.with_core(lead.level_cores() * (spoiled == 0)[:, None, None])
                return Elimination(base, rest, [*core, lead.only(spoiled > 0)], definite=True)
    return elimination


def prepared(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    """The same sum, on a positive definite base if one can be had."""
    base, terms = absorbed(base, terms)
    return (base, terms) if base._is_definite() else _lifted(base, terms)


def linked_rows(base: Operator, terms: Sequence[Term]) -> Partition | None:
    """The groups of rows over which the sum is block diagonal, if its entries are known and the groups are small."""
    base = _explicit(base)
    size = base.shape[0]
    groups = Partition(np.arange(size), size) if base._is_diagonal else base._row_partition()
    if groups is None:
        return None
    for term in terms:
        linked = groups.linked_by(term.partition if term.levelwise else Partition.whole(size))
        groups = Partition(linked.codes[groups.codes], linked.n_levels)
    return groups if groups.counts.max() <= SMALL_PART else None


def _explicit(base: Operator) -> Operator:
    """A base made of stored entries, as small blocks if it falls into them."""
    scale, inner = unscaled(base)
    # Blocks that are operators may split further.
    if inner._is_diagonal or (inner._row_partition() and not isinstance(inner, OperatorBlocks)):
        return base
    matrix = inner._sparse(sparse_budget(base.shape[0]))
    blocks = None if matrix is None else Sparse(matrix).blocks()
    return base if blocks is None else scale * blocks


def absorbed(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    """A term such as S⊗I fills its blocks, so it can join the base.

    That mends a base that lacks rank, thins a crowded core, and spares the digits that a step from a tiny base loses.
    """
    base, terms = _explicit(base), list(terms)
    for term in list(terms):
        others = [other for other in terms if other is not term]
        height = term.partition.counts.max() / term.selector._q if term.levelwise else np.inf
        if height > 2:
            continue
        crowded = bool(others) and min(term.width, others[0].width) > _NARROW
        if base._is_diagonal and (height <= 1 or crowded or not base._is_definite()):
            blocks = term.as_blocks()._shifted(base._diagonal())
        elif crowded and isinstance(unscaled(base)[1], SmallBlocks):
            matrix = total([base, term.as_blocks()])._sparse(sparse_budget(base.shape[0]))
            blocks = None if matrix is None else Sparse(matrix).blocks()
        else:
            continue
        if blocks is None:
            continue
        # A negative term that would leave next to nothing of the base stays a term, which `plan` can put last.
        reduced = blocks if term.is_semidefinite else blocks._shifted(-1e-3 * np.maximum(base._diagonal(), 0.0))
        if reduced is not None and reduced._is_definite():
            base, terms = blocks, others
    return base, terms


def _lifted(base: Operator, terms: list[Term]) -> tuple[Operator, list[Term]]:
    """The terms may mend a few directions in which the base is zero or negative.

    The rows that those directions touch are lifted, and a negative term takes the lift back.
    """
    eigen, width = base._eigen(), sum(term.width for term in terms)
    if eigen is None:
        return base, terms
    if eigen.multiplicities[eigen.values == 0].sum() > width:
        raise LinAlgError("the operator is singular: its terms are too narrow to fill what its base lacks")
    low = eigen.values <= 0 if eigen.multiplicities[eigen.values <= 0].sum() <= width else eigen.values == 0
    rows = eigen.rebuild(low.astype(np.float64))._diagonal() > 1e-20
    if not rows.any():
        return base, terms
    check_core(int(rows.sum()))
    diagonals = sum(term.diagonal_sizes() for term in terms)
    height = 2 * np.abs(eigen.present).max() + np.mean(diagonals) or 1.0
    lifted = base._shifted(np.where(rows, height, 0.0))
    lift = diagonal_term(-height, len(rows)).only(rows)
    return (base, terms) if lifted is None else (lifted, merged([*terms, lift]))


def _chosen_lead(blocks: Partition | None, terms: list[Term]) -> tuple[Term | None, list[Term]]:
    """The widest term whose levels, grouped if need be, hold the base's blocks; and the other terms."""
    for term in terms:
        lead = _holding(term, blocks) if term.levelwise else None
        if lead is None:
            continue
        core = []
        for other in terms:
            if other is term:
                continue
            both = _together(lead, other) if other.levelwise and other.width > 2 * _NARROW else None
            if both is None:
                core.append(other)
            else:
                lead = both
        return lead, core
    return None, terms


def _holding(term: Term, blocks: Partition | None) -> Term | None:
    if blocks is None or blocks.refines(term.partition):
        return term
    if term.width <= _NARROW:
        return None
    groups = term.partition.linked_by(blocks)
    return term.coarsened(groups) if groups.counts.max() <= _LINKED else None


def _together(lead: Term, other: Term) -> Term | None:
    """One term for two wide ones whose levels link up in small groups, as pupils do in classes."""
    first = _holding(lead, other.partition)
    second = first and _holding(other, first.partition)
    both = merged([first, second]) if first and second else []
    return both[0] if len(both) == 1 else None
