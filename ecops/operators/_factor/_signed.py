"""Sums with a negative or asymmetric term, or over a base that is not known to be positive definite.

They have no roots for the random factor to work with, so they take the Woodbury identity as it stands, in the same two
steps, and must watch for the directions in which a step is singular.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, check_width, no_rule, small, tolerances
from ecops.operators._core import Operator, product
from ecops.operators._factor._arrangements import first_term
from ecops.operators._factor._woodbury import WoodburyInverse, WoodburySteps, precision_of, whitening_step
from ecops.operators._kinds import Selector, block_diagonal, side_by_side
from ecops.operators._rules import Term, cross_product, joined, total_width


class SignedElimination(WoodburySteps):
    """base + Σ terms. `compute` raises `LinAlgError` only if the sum is singular."""

    def __init__(self, base: Operator, terms: Sequence[Term], has_definite_base: bool) -> None:
        has_levels = base.symmetric and (has_definite_base or base._row_partition())
        super().__init__(base, terms, first_term(base, terms) if has_levels else None)
        self.is_stable = not terms

    def compute(self) -> None:
        self._precision = precision_of(self.base)
        self._steps: list[_Step] = []
        rest, width = list(self.rest), total_width(self.rest)
        check_width(width)
        if first := self.first:
            step = _Step.by_level(self._precision, first)
            # A negative term may spoil a few directions that the others mend; those levels cannot go first.
            for spoiled in (step.weaknesses(width), step.nullities()) if rest else ():
                if 0 < spoiled.sum() <= width:
                    rest.append(first.only(spoiled > 0))
                    cores = first.level_cores() * (spoiled == 0)[:, None, None]
                    step = _Step.by_level(self._precision, first.with_core(cores))
                    break
            self._take(step)
        if rest:
            self._take(_Step.at_once(self._precision, joined(rest)))

    def _take(self, step: _Step) -> None:
        if step.nullities().any():
            raise LinAlgError("the operator is singular; pinv() gives its pseudo-inverse")
        self._steps.append(step)
        self._precision = step.inverse()

    def precision(self) -> Operator:
        return self._precision

    def inverse(self, form: Operator) -> Operator:
        return super().inverse(form) if self.terms else self._precision

    def logdet(self) -> float:
        return self.base.logdet() + sum(float(np.linalg.slogdet(step.inner)[1].sum()) for step in self._steps)

    def negatives(self) -> int | None:
        """The number of negative eigenvalues, by Haynsworth's rule."""
        known = self.base._count_negatives()
        return None if known is None else known + sum(step.new_negatives() for step in self._steps)

    def whitener(self) -> Operator:
        try:
            whitener = self.base.whitener()
        except LinAlgError:
            if self.negatives():
                raise
            raise no_rule("a whitener for a sum on top", self.base, "this base is not positive definite") from None
        try:
            return product([whitener, *(step.whitener() for step in self._steps)])
        except LinAlgError:
            if self.negatives() == 0:
                raise no_rule("a whitener for a sum on top", self.base, "a part of the sum is indefinite") from None
            raise


class _Step:
    """A + U·C·U′, where C and G = U′A⁻¹U are block diagonal with the same blocks; `inner` has those of I + C·G."""

    def __init__(self, precision: Operator, term: Term, solved: Operator, grams: Array, cores: Array) -> None:
        self._precision, self._U, self._solved = precision, side_by_side(term.selectors), solved
        self._symmetric = precision.symmetric and small.is_symmetric(cores)
        # The columns of U get length 1. G's diagonal may be zero, or rounding error, though its rows are not.
        squares = np.concatenate([small.diagonals(U._own_grams()).ravel() for U in term.selectors])
        lengths = np.sqrt(np.where(squares > 0, squares, 1.0)).reshape(grams.shape[:2])
        self._scales = lengths[:, :, None] * lengths[:, None, :]
        self._cores, self._grams = cores * self._scales, grams / self._scales
        self.inner = small.times(self._cores, self._grams) + np.eye(cores.shape[1])

    @classmethod
    def by_level(cls, precision: Operator, term: Term) -> _Step:
        values = precision._apply(term.selector._values)
        return cls(precision, term, Selector._of(term.partition, values), term.selector._level_grams(values), term.core)

    @classmethod
    def at_once(cls, precision: Operator, term: Term) -> _Step:
        U = side_by_side(term.selectors)
        return cls(precision, term, precision @ U, cross_product(precision, U, U)[None], term.core[None])

    def nullities(self) -> Integers:
        """For each block, the number of directions in which A + UCU′ vanishes."""
        inner = self.inner
        values = np.abs(inner[:, 0]) if inner.shape[1] == 1 else np.linalg.svd(inner, compute_uv=False)
        sizes = (np.abs(self._cores).sum(axis=1) * np.abs(self._grams).max(axis=2)).max(axis=1, keepdims=True)
        return np.count_nonzero(values <= tolerances.CANCELLED * (1 + sizes), axis=1)

    def weaknesses(self, most: int) -> Integers:
        """For each block, the number of directions in which the step leaves next to nothing of A, or less.

        If there are more than `most` in all, only the weakest count: the sum itself is small in the others.
        """
        values = self.inner[:, 0] if self.inner.shape[1] == 1 else np.linalg.eigvals(self.inner).real
        limit = np.inf if values.size <= most else np.partition(values.ravel(), most)[most] / 2
        return np.count_nonzero(values <= min(limit, tolerances.MARGIN), axis=1)

    def new_negatives(self) -> int:
        """With C = L·J·L′ for signs J, it is the number of positive eigenvalues of J + L′GL, less that of J."""
        values, vectors = small.eigh(self._cores)
        L, signs = vectors * np.sqrt(np.abs(values))[:, None], np.where(values < 0, -1.0, 1.0)
        inner = small.transposed(L) @ self._grams @ L + signs[:, None] * np.eye(signs.shape[1])
        return int(np.count_nonzero(np.linalg.eigvalsh(inner) > 0) - np.count_nonzero(signs > 0))

    def inverse(self) -> Operator:
        """With the capacitance (I + CG)⁻¹C."""
        blocks = self._cores / self.inner if self.inner.shape[1] == 1 else np.linalg.solve(self.inner, self._cores)
        blocks = small.symmetrised(blocks / self._scales) if self._symmetric else blocks / self._scales
        return WoodburyInverse(self._precision, self._U, self._solved, block_diagonal(blocks, self._symmetric))

    def whitener(self) -> Operator:
        """With the Θ that gives the symmetric whitener of F(A + UCU′)F′, where F whitens A."""
        root = small.root(self._grams)
        values, vectors = small.eigh(root.factor @ self._cores @ small.transposed(root.factor))
        if not self._symmetric or (1 + values <= tolerances.CANCELLED).any():
            raise LinAlgError("the operator is not positive definite")
        theta = small.from_eigen(-np.expm1(-0.5 * np.log1p(values)), root.inverse @ vectors)
        return whitening_step(self._U, block_diagonal(theta / self._scales, symmetric=False), self._solved)
