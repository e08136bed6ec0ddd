"""Principal parts of an operator that has no other rule for them."""

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Integers, no_rule, once
from ecops.operators._core import Alias, Operator, congruent, listed
from ecops.operators._kinds import Householder, KnownInverse, Selector, magnitude
from ecops.operators._rewrite._accuracy import Formed, inaccurate, is_accurate


def picked_rows(F: Operator) -> Integers | None:
    """The rows that F picks, if it picks distinct ones and does no more."""
    is_pick = isinstance(F, Selector) and F.values is None and F.shape[0] <= F.shape[1]
    return F.codes if isinstance(F, Selector) and is_pick and F._partition.counts.max(initial=0) <= 1 else None


class AllButFew(Alias):
    """A's rows and columns o, where the others, f, are few. With P = A⁻¹, its inverse is Pₒₒ − Pₒf·Pff⁻¹·Pfₒ."""

    def __init__(self, A: Operator, rows: Integers) -> None:
        self._whole, self._kept = A, Selector(rows, A.shape[0])
        self._others = Selector(np.flatnonzero(self._kept._partition.counts == 0), A.shape[0])
        super().__init__(congruent(self._kept, A))

    @once
    def _factors(self) -> tuple[Operator, Operator]:
        """The inverse, and Pff."""
        try:
            P = self._whole.inv()
        except LinAlgError:
            raise no_rule("the inverse of a part", self._whole, "the whole is singular") from None
        corner, F, S = Formed(congruent(self._others, P)), self._others, self._kept
        inverse = congruent(S, P - P @ F.T @ corner.inv() @ F @ P)
        if not is_accurate(self, inverse, magnitude(self)):
            raise inaccurate(self)
        return inverse, corner

    def _rewritten(self) -> None:  # type: ignore[override]
        """Its expression would lead back to it."""

    def _inverse(self) -> Operator:
        return KnownInverse(self._twin(), self._factors()[0])

    _pinv = _inverse

    def _logdet(self) -> float:
        try:
            return self._factors()[1].logdet() + self._whole.logdet()
        except LinAlgError:
            return -np.inf

    def _whitener(self) -> Operator:
        """Q′·Wₒ, where W whitens A and Q is an orthonormal complement of its columns f."""
        self._factors()
        try:
            W = self._whole.whitener()
        except LinAlgError:
            raise no_rule("a whitener of a part", self._whole, "the whole is not positive definite") from None
        reflections, few = Householder(np.linalg.qr((W @ self._others.T).to_dense())[0]), self._others.shape[0]
        return reflections.T[few:] @ W @ self._kept.T

    def _explain_inverse(self) -> str:
        heading = f"from the inverse of the whole, and a dense matrix for the {self._others.shape[0]:,} rows left out."
        return listed(heading, "whole", [self._whole])
