"""Choosing an elimination whose error follows the condition of the whole sum, and not that of its base.

Woodbury's identity subtracts from B⁻¹, so it loses as many digits as ‖B⁻¹‖ exceeds ‖Ω⁻¹‖. That cannot happen where the
terms are too narrow to cover B's smallest directions. Otherwise the inverse is tried on a probe. If it fails, those
directions are lifted, and a last step takes the lift back.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, Partition, SizeError, StructureError, generic_vectors, thresholds, tolerances
from ecops.operators._core import Identity, Operator, unscaled
from ecops.operators._kinds import SmallBlocks, magnitude
from ecops.operators._rewrite import Term, TermSum, diagonal_term, inaccurate, is_accurate, sparse_budget
from ecops.operators._structured._bases import (
    explicit,
    is_spread,
    lifted_eigenvalues,
    prepared,
    regrouped,
    rows_touched,
)
from ecops.operators._structured._inverse import Elimination
from ecops.operators._structured._refined import Refined
from ecops.operators._structured._signed import SignedElimination

AnyElimination = Elimination | SignedElimination


@np.errstate(all="ignore")  # an arrangement that breaks down fails its probe
def stable_elimination(whole: TermSum) -> AnyElimination:
    """Raises `LinAlgError` if the sum is singular, and `StructureError` if no arrangement keeps its digits."""
    failure: Exception | None = None
    is_covariance = False
    for arrange in (prepared, _lifted, _absorbed_and_lifted):
        try:
            base, terms = arrange(whole.base, whole.terms)
            is_regular = base._is_definite() and all(term.is_semidefinite for term in terms)
            is_covariance |= is_regular
            found = _eliminate(base, terms, negatives_last=arrange is not prepared)
            if not terms or (is_regular and is_safe(base, terms)):
                return found
            whitener = found.whitener() if is_covariance else None
            if is_accurate(whole, found.inverse(whole), uncancelled_norm(whole), whitener):
                return found
            failure = inaccurate(whole)
        except SizeError:
            raise
        except (LinAlgError, StructureError) as error:
            failure = error if arrange is prepared or isinstance(error, LinAlgError) else failure
    raise failure or inaccurate(whole)


@np.errstate(all="ignore")
def refined_elimination(whole: TermSum) -> Operator | None:
    """The last resort, for a base whose small directions no lift reaches: the sum, with a refined inverse."""
    for arrange in (_lifted, prepared):
        with suppress(LinAlgError, StructureError):
            base, terms = arrange(whole.base, whole.terms)
            found = _eliminate(base, terms, negatives_last=True)
            is_rank_one = sum(term.width for term in terms) == 1 and isinstance(found, Elimination)
            return Refined(whole, found, uncancelled_norm(whole), is_rank_one)
    return None


def is_safe(base: Operator, terms: Sequence[Term]) -> bool:
    """Whether semidefinite terms must leave a direction in which the sum is about as small as the base ever is."""
    spare = base.shape[0] / sum(term.width for term in terms)
    return spare > 1 if isinstance(unscaled(base)[1], Identity) else spare > 2 and base._is_even()


def uncancelled_norm(whole: TermSum) -> float:
    return magnitude(whole.base) + sum(term.norm() for term in whole.terms)


def _eliminate(base: Operator, terms: list[Term], negatives_last: bool) -> AnyElimination:
    if not (terms and base._is_definite()):
        return SignedElimination(base, terms)
    positive, others = ([term for term in terms if term.is_semidefinite == side] for side in (True, False))
    if not others:
        return Elimination(base, regrouped(base, terms))
    if negatives_last and positive and sum(term.width for term in others) <= 2 * thresholds.THIN:
        return SignedElimination(_Definite(base, positive), others)
    return SignedElimination(base, regrouped(base, terms, joining=True))


class _Definite(TermSum):
    """A positive definite base plus semidefinite terms, as the base of further ones."""

    def __init__(self, base: Operator, terms: list[Term]) -> None:
        super().__init__(base, terms)
        self._elimination = Elimination(base, regrouped(base, terms))

    def _inverse(self) -> Operator:
        return self._elimination.inverse(self._twin())

    def _logdet(self) -> float:
        return self._elimination.logdet()

    def _whitener(self) -> Operator:
        return self._elimination.whitener()

    def _count_negatives(self) -> int:
        return 0


def _lifted(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    """The rows in which the base is far below the sum get the sum's own size, and a negative term takes that back."""
    base, terms = explicit(base), list(terms)
    rows, heights, weak = _weak_rows(base, terms)
    if rows.sum() > thresholds.NARROW and (absorbing := _with_short_terms(base, terms)):
        # So many can be mended only by a wide term. With that in the base, few are left.
        base, terms = absorbing
        rows, heights, weak = _weak_rows(base, terms)
    if weak is not None and (eigen := base._eigen()) is not None and is_spread(rows, eigen, weak):
        return lifted_eigenvalues(base, terms, eigen, weak, float(heights.min()))
    lifted = base._shifted(rows * heights) if rows.any() else base
    if lifted is None:
        raise inaccurate(base)
    return lifted, terms + [diagonal_term(-heights, len(rows)).only(rows)] * bool(rows.any())


def _absorbed_and_lifted(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]]:
    if (absorbing := _with_short_terms(explicit(base), terms)) is None:
        raise inaccurate(base)
    return _lifted(*absorbing)


def _with_short_terms(base: Operator, terms: Sequence[Term]) -> tuple[Operator, list[Term]] | None:
    """The base as dense blocks, with every term that keeps them small; and the other terms. None if no term does."""
    groups = base._row_links()
    short: list[Term] = []
    for term in terms:
        linked = groups.linked_by(term.partition) if term.levelwise else Partition.whole(groups.n_levels)
        larger = Partition(linked.codes[groups.codes], linked.n_levels)
        if term.levelwise and larger.pairs() <= min(sparse_budget(base.shape[0]), base.shape[0] ** 2 / 2):
            groups, short = larger, [*short, term]
    others = [term for term in terms if term not in short]
    return (SmallBlocks.probed(source := TermSum(base, short), groups).formed_from(source), others) if short else None


def _weak_rows(base: Operator, terms: Sequence[Term]) -> tuple[Mask, Array, Mask | None]:
    """The rows that the base's smallest directions touch, a height for each, and their eigenvalues if those are known.

    Terms of total width r leave the sum an eigenvalue no larger than the base's (r + 1)th.
    """
    heights = np.abs(base._diagonal()) + sum(term.diagonal_sizes() for term in terms)
    eigen, width = base._eigen(), sum(term.width for term in terms)
    if eigen is None:
        try:
            conditional = 1 / np.abs(base.inv()._diagonal())
        except (LinAlgError, StructureError):
            return _anchors(base, width, float(heights.min())), heights, None
        rows = conditional < tolerances.WEAK * min(np.sort(conditional)[width:].min(initial=np.inf), heights.min())
        return rows if rows.any() else _anchors(base, width, float(heights.min())), heights, None
    order = np.argsort(np.abs(eigen.values))
    beyond = np.abs(eigen.values[order])[np.cumsum(eigen.multiplicities[order]) > width]
    is_weak = np.abs(eigen.values) < tolerances.WEAK * min(beyond.min(initial=np.inf), heights.min())
    if eigen.multiplicities[eigen.values < 0].sum() <= width:
        is_weak, heights = is_weak | (eigen.values < 0), heights - 2 * min(eigen.present.min(), 0.0)
    return rows_touched(eigen, is_weak), heights, is_weak


def _anchors(base: Operator, count: int, height: float) -> Mask:
    """A row for each of the base's smallest directions, where those are spread out, as a lattice's constant is."""
    size = base.shape[0]
    shifted = base._shifted(tolerances.HALF_DIGITS * height) if count <= min(thresholds.THIN, size) else None
    if shifted is None or shifted.logdet() == -np.inf:
        raise inaccurate(base)
    directions = np.linalg.qr(shifted.inv()._apply(generic_vectors(size, count)))[0]
    return np.isin(np.arange(size), scipy.linalg.qr(directions.T, mode="r", pivoting=True)[1][:count])
