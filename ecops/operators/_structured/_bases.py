"""Rearranging a base and its terms, before they are eliminated. The matrix stays the same."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Mask, Partition, check_dense, check_width, generic_vectors, no_rule, thresholds, tolerances
from ecops.operators._core import Alias, Eigen, Operator, Product, total, unscaled
from ecops.operators._effects import first_effect
from ecops.operators._kinds import OperatorBlocks, SmallBlocks, Sparse
from ecops.operators._rewrite import Term, diagonal_term, merged, sparse_budget, thin


def prepared(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    """The same sum, on a positive definite base if one can be had."""
    base, terms = absorbed(base, terms)
    return (base, terms) if base._is_definite() else _lifted(base, terms)


def linked_rows(base: Operator, terms: Sequence[Term], most: int) -> Partition | None:
    """The groups of rows over which the sum is block diagonal, if none has more than `most`."""
    base = explicit(base)
    size, groups = base.shape[0], base._row_links()
    for term in terms:
        linked = groups.linked_by(term.partition if term.levelwise else Partition.whole(size))
        groups = Partition(linked.codes[groups.codes], linked.n_levels)
    return groups if groups.counts.max() <= most else None


def explicit(base: Operator) -> Operator:
    """A base made of stored entries, as small blocks if it falls into them."""
    scale, inner = unscaled(base)
    # Blocks that are operators may split further.
    if inner._is_diagonal or (inner._row_partition() and not isinstance(inner, OperatorBlocks | Product | Alias)):
        return base
    blocks = inner._remember_last("explicit", None, lambda: _stored_blocks(inner))
    return base if blocks is None else scale * blocks


def _stored_blocks(base: Operator) -> Operator | None:
    matrix = base._sparse(sparse_budget(base.shape[0]))
    return None if matrix is None else (base if isinstance(base, Sparse) else Sparse(matrix))._as_small_blocks()


def absorbed(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    """A term such as S⊗I fills its blocks, so it can join the base.

    That mends a base that lacks rank, narrows the Schur complement, and spares the digits that a tiny base loses.
    """
    base, terms = explicit(base), list(terms)
    for term in list(terms):
        others = [other for other in terms if other is not term]
        if height(term) > 2:
            continue
        crowded = is_crowded(term, terms)
        if base._is_diagonal and (height(term) <= 1 or crowded or not base._is_definite()):
            blocks = term.as_blocks()._shifted(base._diagonal())
        elif crowded and isinstance(unscaled(base)[1], SmallBlocks):
            matrix = total([base, term.as_blocks()])._sparse(sparse_budget(base.shape[0]))
            blocks = None if matrix is None else Sparse(matrix)._as_small_blocks()
        else:
            continue
        if blocks is None:
            continue
        # A negative term that would leave next to nothing of the base stays a term, which can be eliminated last.
        reduced = (
            blocks if term.is_semidefinite else blocks._shifted(-tolerances.MARGIN * np.maximum(base._diagonal(), 0.0))
        )
        if reduced is not None and reduced._is_definite():
            base, terms = blocks, others
    return base, terms


def is_crowded(term: Term, terms: Sequence[Term]) -> bool:
    """Whether it is wide, and so is the next of the others."""
    other = next((other for other in terms if other is not term), None)
    return other is not None and min(term.width, other.width) > thresholds.NARROW


def height(term: Term) -> float:
    """The most rows that a level has for each of its columns."""
    return term.partition.counts.max() / term.selector._q if term.levelwise else np.inf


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
    rows = rows_touched(eigen, low)
    if not rows.any():
        return base, terms
    diagonals = sum(term.diagonal_sizes() for term in terms)
    lift_by = 2 * np.abs(eigen.present).max() + np.mean(diagonals) or 1.0
    if is_spread(rows, eigen, low):
        return lifted_eigenvalues(base, terms, eigen, low, lift_by)
    check_width(int(rows.sum()))
    lifted = base._shifted(np.where(rows, lift_by, 0.0))
    lift = diagonal_term(-lift_by, len(rows)).only(rows)
    return (base, terms) if lifted is None else (lifted, merged([*terms, lift]))


def rows_touched(eigen: Eigen, chosen: Mask) -> Mask:
    return eigen.rebuild(chosen.astype(np.float64))._diagonal() > tolerances.COLLINEAR**2


def is_spread(rows: Mask, eigen: Eigen, chosen: Mask) -> bool:
    """Whether some eigenvectors are few, and the rows that they touch are many."""
    count = eigen.multiplicities[chosen].sum()
    return bool(count <= thresholds.THIN and rows.sum() > max(thresholds.NARROW, 4 * count))


def lifted_eigenvalues(
    base: Operator, terms: list[Term], eigen: Eigen, chosen: Mask, height: float
) -> tuple[Operator, list[Term]]:
    """A few eigenvalues are raised by `height`, and a thin negative term takes that back."""
    count, projector = int(eigen.multiplicities[chosen].sum()), eigen.rebuild(chosen.astype(np.float64))
    check_dense(base.shape[0] * count, "the directions that this base lacks")
    basis = generic_vectors(base.shape[0], count)
    for _ in range(2):
        basis = np.linalg.qr(projector._apply(basis))[0]
    return eigen.rebuild(eigen.values + height * chosen), [*terms, Term((thin(basis),), -height * np.eye(count)[None])]


def precision_of(base: Operator) -> Operator:
    """A singular base does not show that the sum is singular."""
    try:
        return base.inv()
    except LinAlgError:
        raise no_rule("the inverse of a sum on top", base, "this base is singular") from None


def first_term(base: Operator, terms: Sequence[Term]) -> int | None:
    """The position of the term that is eliminated level by level."""
    return first_effect([term.selector for term in terms], [j for j, term in enumerate(terms) if term.levelwise], base)


def regrouped(base: Operator, terms: list[Term], joining: bool = False) -> list[Term]:
    """The same terms, the widest possible one over levels that hold the base's blocks.

    With `joining` those hold the other wide terms too, for an elimination that has no sparse Schur complement.
    """
    blocks = None if base._is_diagonal else base._row_links()
    for term in terms:
        wide, rest = _holding(term, blocks) if term.levelwise else None, []
        if wide is None:
            continue
        for other in (other for other in terms if other is not term):
            is_wide = joining and other.levelwise and other.width > 2 * thresholds.NARROW
            if is_wide and (both := _together(wide, other)):
                wide = both
            else:
                rest.append(other)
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
