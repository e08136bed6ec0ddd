"""Choosing how a base and its terms are eliminated. The choice depends on the partitions, and changes no result."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops.operators import _small as small
from ecops.operators._base import Operator
from ecops.operators._block_diagonal import OperatorBlocks
from ecops.operators._blocks import SmallBlocks
from ecops.operators._columns import THIN, sparse_budget
from ecops.operators._diagonal import Diagonal, Identity
from ecops.operators._elimination import Elimination
from ecops.operators._limits import StructureError
from ecops.operators._partition import Partition
from ecops.operators._scaled import unscaled
from ecops.operators._selector import Selector
from ecops.operators._sparse import Sparse
from ecops.operators._state_space import StateSpace
from ecops.operators._sum import total
from ecops.operators._terms import Term, merged

# A core wider than this is worth some rearranging; and this many levels of a term may be taken as one.
_NARROW, _LINKED = 256, 32


def plan(base: Operator, terms: Sequence[Term]) -> Elimination:
    """`terms` are merged, widest first."""
    base, terms = _absorbed(explicit(base), list(terms))
    base, terms = _patched(base, terms)
    if not is_definite(base):
        return Elimination(base, None, terms, definite=False)
    lead, core = _chosen_lead(_row_blocks(base), terms)
    elimination = Elimination(base, lead, core, definite=True)
    if lead and core and not small.is_semidefinite(lead.core) and (step := elimination.lead_step()):
        # A negative lead may spoil a few directions that the core mends; then it cannot go first.
        spoiled = np.count_nonzero(step.factors().real <= 0)
        if 0 < spoiled <= sum(term.width for term in core) and lead.width <= THIN:
            return Elimination(base, None, terms, definite=True)
    return elimination


def explicit(base: Operator) -> Operator:
    """A base made of stored entries, as small blocks if it falls into them."""
    scale, inner = unscaled(base)
    if isinstance(inner, Identity | Diagonal | SmallBlocks | StateSpace):
        return base
    matrix = inner._sparse(sparse_budget(base.shape[0]))
    blocks = None if matrix is None else Sparse(matrix).blocks()
    return base if blocks is None else scale * blocks


def is_definite(base: Operator) -> bool:
    """Whether the base is known to be positive definite."""
    scale, inner = unscaled(base)
    if isinstance(inner, Identity | StateSpace):
        return scale > 0
    if isinstance(inner, Diagonal):
        return bool((scale * inner._entries > 0).all())
    try:
        return base.symmetric and base.whitener() is not None
    except (LinAlgError, StructureError):
        return False


def _is_diagonal(base: Operator) -> bool:
    return isinstance(unscaled(base)[1], Identity | Diagonal)


def _row_blocks(base: Operator) -> Partition | None:
    """The groups of rows that the base links; None if it links none."""
    inner = unscaled(base)[1]
    if isinstance(inner, SmallBlocks | StateSpace):
        return inner.row_blocks()
    if isinstance(inner, OperatorBlocks):
        return Partition(np.repeat(np.arange(len(inner.blocks)), [b.shape[0] for b in inner.blocks]), len(inner.blocks))
    return None if _is_diagonal(base) else Partition.whole(base.shape[0])


def _absorbed(base: Operator, terms: list[Term]) -> tuple[Operator, list[Term]]:
    """A term such as S⊗I fills its blocks, so it can join a base that lacks rank, or leave a crowded core."""
    for term in list(terms):
        others = [other for other in terms if other is not term]
        if not (others and term.levelwise and term.partition.counts.max() <= 2 * term.selector._q):
            continue
        crowded = min(term.width, others[0].width) > _NARROW
        if _is_diagonal(base) and (crowded or not is_definite(base)):
            blocks = term.as_blocks()._shifted(base._diagonal())
        elif crowded and isinstance(unscaled(base)[1], SmallBlocks):
            matrix = total([base, term.as_blocks()])._sparse(sparse_budget(base.shape[0]))
            blocks = None if matrix is None else Sparse(matrix).blocks()
        else:
            continue
        if blocks is not None and is_definite(blocks):
            base, terms = blocks, others
    return base, terms


def _patched(base: Operator, terms: list[Term]) -> tuple[Operator, list[Term]]:
    """A singular base is lifted, and a negative term takes the lift back: the other terms may make the sum regular."""
    if is_definite(base):
        return base, terms
    eigen = base._eigen()
    nullity = 0 if eigen is None else int(eigen.multiplicities[eigen.values == 0].sum())
    if nullity > sum(term.width for term in terms):
        raise LinAlgError("the operator is singular: its terms are too narrow to fill what its base lacks")
    if eigen is None or not (nullity or 0 < np.count_nonzero(eigen.present < 0) <= _NARROW):
        return base, terms
    size = base.shape[0]
    height = max(float(np.abs(total([base, *(term.operator() for term in terms)])._diagonal()).max()), 1e-300)
    if _is_diagonal(base):
        entries = base._diagonal()
        low = entries <= 0
        lifted = Selector._of(Partition(np.maximum(np.cumsum(low) - 1, 0), low.sum()), low[:, None].astype(np.float64))
        lift = Term((lifted,), (entries[low] - height)[:, None, None])
        return Diagonal(np.where(low, height, entries)), merged([*terms, lift])
    height += np.abs(eigen.present).max()
    shifted = base._shifted(height) if size <= THIN else None
    lift = Term((Selector._of(Partition(np.arange(size), size)),), np.full((1, 1, 1), -height))
    return (base, terms) if shifted is None else (shifted, merged([*terms, lift]))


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
            both = _together(lead, other) if other.levelwise and other.width > THIN else None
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
