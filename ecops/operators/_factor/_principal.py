"""Principal parts of an operator that has no other rule for them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import no_rule, thresholds
from ecops.operators._core import DoubtfulSign, LazyAlias, Operator, congruent, listed
from ecops.operators._factor._factor import Factor, Factorised
from ecops.operators._kinds import Formed, Householder, Kronecker, Selector, Sparse, principal_part


def all_but_few(operator: Operator) -> Operator | None:
    """The form of a principal part, which takes its rules from the inverse of the whole."""
    parts = principal_part(operator)
    return _PrincipalPart(*parts) if parts and operator.shape != parts[1].shape else None


class _FromTheWhole(Factor):
    """For A's rows and columns o, where the others are f. With P = A⁻¹, the inverse is Pₒₒ − Pₒf·Pff⁻¹·Pfₒ.

    Pff must be sparse, as it is if P is a spatial precision, or else small.
    """

    def __init__(self, form: _PrincipalPart, failure: Exception | None) -> None:
        self._whole, self._kept = form.whole, form.kept
        self._others = Selector(np.flatnonzero(form.kept._partition.counts == 0), form.whole.shape[0])
        self._are_few = self._others.shape[0] <= thresholds.THIN

    def explain(self) -> str:
        block = "which may be dense" if self._are_few else "which must be sparse"
        heading = f"from the inverse of the whole, and its block for the {self._others.shape[0]:,} rows left out"
        return listed(f"{heading}, {block}.", "whole", [self._whole])

    def compute(self) -> None:
        try:
            P, F = self._whole.inv(), self._others
        except LinAlgError:
            raise no_rule("the inverse of a part", self._whole, "the whole is singular") from None
        corner = congruent(F, P)
        entries = _sparse_block(P, F) if F.shape[0] > thresholds.LINKED_ROWS else None
        if entries is None and not self._are_few:
            reason = f"{F.shape[0]:,} rows are left out, and the inverse of the whole is not sparse"
            raise no_rule("the inverse of a part", self._whole, reason)
        self._corner = Formed(corner) if entries is None else Sparse(entries, corner)
        self.precision = congruent(self._kept, P - P @ F.T @ self._corner.inv() @ F @ P)

    def logdet(self) -> float:
        return self._corner.logdet() + self._whole.logdet()

    def whitener(self) -> Operator:
        try:
            W = self._whole.whitener()
        except LinAlgError:
            raise DoubtfulSign("the whole of which this operator is a part is not positive definite") from None
        if not self._are_few:
            raise no_rule("a whitener of a part", self._whole, f"{self._others.shape[0]:,} rows are left out")
        return _PartWhitener(W, self._kept, self._others)


def _sparse_block(P: Operator, F: Selector) -> Any:
    """F·P·F′ as a CSR array, or None. That of Q⊗S is found without the whole, which has T² times the entries of Q."""
    budget = thresholds.sparse_budget(P.shape[0])
    if not (isinstance(P, Kronecker) and P._right._is_dense()):
        return congruent(F, P)._sparse(budget)
    units, periods = np.divmod(F.codes, P._right.shape[0])
    if (block := congruent(Selector(units, P._left.shape[0]), P._left)._sparse(budget)) is None:
        return None
    block = block.tocoo(copy=True)
    block.data *= P._right.to_dense()[periods[block.row], periods[block.col]]
    return block.tocsr()


class _PartWhitener(LazyAlias):
    """Q′·Wₒ, where W whitens A and Q is an orthonormal complement of its columns f.

    Q is costly, and a likelihood asks only whether there is a whitener.
    """

    def __init__(self, W: Operator, kept: Selector, others: Selector) -> None:
        super().__init__((kept.shape[0],) * 2, symmetric=False)
        self._W, self._kept, self._others = W, kept, others

    def _write_out(self) -> Operator:
        reflections = Householder(np.linalg.qr((self._W @ self._others.T).to_dense())[0])
        return reflections.T[self._others.shape[0] :] @ self._W @ self._kept.T


class _PrincipalPart(Factorised):
    """The rows `kept` of the `whole`, and the same columns."""

    _strategies = (_FromTheWhole,)

    def __init__(self, kept: Selector, whole: Operator) -> None:
        super().__init__(congruent(kept, whole))
        self.kept, self.whole = kept, whole
