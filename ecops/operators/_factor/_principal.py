"""Principal parts of an operator that has no other rule for them."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Integers, no_rule, thresholds
from ecops.operators._core import Operator, Product, congruent, listed
from ecops.operators._factor._factor import Factor, Factorised
from ecops.operators._kinds import Formed, Householder, Selector


def picked_rows(F: Operator) -> Integers | None:
    """The rows that F picks, if it picks distinct ones and does no more."""
    is_pick = isinstance(F, Selector) and F.values is None and F.shape[0] <= F.shape[1]
    return F.codes if isinstance(F, Selector) and is_pick and F._partition.counts.max(initial=0) <= 1 else None


def all_but_few(operator: Operator) -> Operator | None:
    """The form of a principal part that leaves out only a few rows of the whole."""
    parts = operator.congruence() if isinstance(operator, Product) else None
    if parts is None or (rows := picked_rows(parts[0])) is None:
        return None
    return _AllButFew(parts[1], rows) if 0 < parts[1].shape[0] - len(rows) <= thresholds.THIN else None


class _FromTheWhole(Factor):
    """For A's rows and columns o, where the others, f, are few. With P = A⁻¹, the inverse is Pₒₒ − Pₒf·Pff⁻¹·Pfₒ."""

    def __init__(self, form: _AllButFew, failure: Exception | None) -> None:
        self._whole, self._kept = form.whole, form.kept
        self._others = Selector(np.flatnonzero(form.kept._partition.counts == 0), form.whole.shape[0])

    def explain(self) -> str:
        heading = f"from the inverse of the whole, and a dense matrix for the {self._others.shape[0]:,} rows left out."
        return listed(heading, "whole", [self._whole])

    def compute(self) -> None:
        try:
            P, F = self._whole.inv(), self._others
        except LinAlgError:
            raise no_rule("the inverse of a part", self._whole, "the whole is singular") from None
        self._corner = Formed(congruent(F, P))
        self._precision = congruent(self._kept, P - P @ F.T @ self._corner.inv() @ F @ P)

    def precision(self) -> Operator:
        return self._precision

    def logdet(self) -> float:
        return self._corner.logdet() + self._whole.logdet()

    def whitener(self) -> Operator:
        """Q′·Wₒ, where W whitens A and Q is an orthonormal complement of its columns f."""
        try:
            W = self._whole.whitener()
        except LinAlgError:
            raise no_rule("a whitener of a part", self._whole, "the whole is not positive definite") from None
        reflections, few = Householder(np.linalg.qr((W @ self._others.T).to_dense())[0]), self._others.shape[0]
        return reflections.T[few:] @ W @ self._kept.T


class _AllButFew(Factorised):
    """The rows `kept` of the `whole`, and the same columns."""

    _strategies = (_FromTheWhole,)

    def __init__(self, whole: Operator, rows: Integers) -> None:
        self.whole, self.kept = whole, Selector(rows, whole.shape[0])
        super().__init__(congruent(self.kept, whole))
