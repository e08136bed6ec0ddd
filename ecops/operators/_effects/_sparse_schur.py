"""The Schur complement on a sparse pattern. The members are those of `FixedSchur`, `RandomSchur` and `Cores`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Pattern, SparseFactor, once, tolerances
from ecops.operators._core import Operator, congruent
from ecops.operators._effects._layout import Bordered, summed_blocks
from ecops.operators._effects._roots import Roots
from ecops.operators._effects._schur import FixedSchur, NullSpace
from ecops.operators._kinds import FactorInverse, Sparse, whitening_core


class SparseFixedSchur(FixedSchur):
    def __init__(self, within: Bordered, raw: Any, whole: bool) -> None:
        super().__init__(within, raw, whole)
        self._null.basis.eliminate_zeros()

    def _factorise(self, within: Bordered, sizes: Array) -> NullSpace:
        self._sparse_factor = factor = SparseFactor(within.pattern, within.values, sizes)
        free = np.flatnonzero(factor.pivots == 0)
        return NullSpace(factor.directions(free), free)

    def solve(self, sums: Array) -> Array:
        return self._sparse_factor.solve(sums)

    def inverse(self) -> Operator:
        return FactorInverse(self._sparse_factor)

    def rows(self) -> Any:
        pivots = self._sparse_factor.pivots
        return (self._sparse_factor.lower() * np.sqrt(pivots)).T.tocsr()[pivots != 0]

    def _shared(self, sums: Array) -> Array:
        null = self._null.basis
        return null @ self._among_null.solve(null.T @ sums) if null.shape[1] else np.zeros(sums.shape)

    @cached_property
    def _among_null(self) -> FixedSchur:
        null = self._null.basis
        gram, sizes = (null.T @ (self.raw @ null)).tocsr(), self.raw.diagonal() @ null.power(2)
        pattern = Pattern.of(gram)
        within = Bordered.of(pattern, pattern.values(gram))  # type: ignore[arg-type]
        return SparseFixedSchur(within, scipy.sparse.diags_array(sizes), self.whole)


class SparseRandomSchur:
    def __init__(self, within: Bordered, between: Bordered, roots: Roots, fixed: FixedSchur) -> None:
        self._roots, self._pattern = roots, within.pattern
        self._each = [_Factor(within, between[b], roots.sparse(b), fixed) for b in range(roots.batch)]
        self.logdet = np.array([factor.logdet for factor in self._each])
        self.refinements = 2 * any(factor.is_weak.any() for factor in self._each)

    def left(self, X: Array, transpose: bool = False) -> Array:
        return np.array([(own.L.T if transpose else own.L) @ part for own, part in zip(self._each, X, strict=True)])

    def solve(self, X: Array) -> Array:
        return np.array([factor.solve(part) for factor, part in zip(self._each, X, strict=True)])

    def slopes(self) -> tuple[Array, list[Array]]:
        blocks = [(place, stack.shape[-1]) for stack, place in zip(self._roots.stacks, self._roots.places, strict=True)]
        in_between, in_roots = zip(*(factor.slopes(blocks) for factor in self._each), strict=True)
        return np.array(in_between), [np.array(stack) for stack in zip(*in_roots, strict=True)]

    def cores(self) -> _Factor:
        return self._each[0]


class _Factor(SparseFactor):
    """That of S = I + L′(M + between)L.

    Forming S rounds away the directions in which its pivots are weak. Their share of S⁻¹ is therefore left out of the
    factor, and held as V·V′, where V′SV = I is made to hold with M kept apart.
    """

    def __init__(self, within: Bordered, between: Bordered, L: Any, fixed: FixedSchur) -> None:
        self.L, self._within, self._between, self._fixed = L, within, between, fixed
        self._is_diagonal = L.nnz == L.shape[0]
        pattern, values = self._congruent(L.T, within.pattern, within.values + between.values)
        values[pattern.diagonal()] += 1.0
        # M is a difference, whose rounding is that of U₂′U₂.
        raw = fixed.raw.diagonal() * (within.values[within.pattern.diagonal()] != 0)
        sizes = values[pattern.diagonal()] + L.power(2).T @ raw
        super().__init__(pattern, values)
        if not (self.pivots > 0).all():  # any factor near enough will do to refine
            values[pattern.diagonal()] += tolerances.EQUAL * sizes
            super().__init__(pattern, values)
        if not (self.pivots > 0).all():
            raise LinAlgError("the operator is not positive definite")
        self.is_weak = self.pivots < tolerances.REFINED * sizes
        self.logdet, self._V = np.log(self.pivots[~self.is_weak]).sum(), scipy.sparse.csr_array((pattern.size, 0))
        if self.is_weak.any():
            self._refine()

    def _congruent(self, F: Any, pattern: Pattern, values: Array) -> tuple[Pattern, Any]:
        """F·A·F′, where F is L or L′. Only a root that links levels widens the pattern."""
        if self._is_diagonal:
            scale = F.diagonal()
            return pattern, values * scale[pattern.rows()] * scale[pattern.columns]
        matrix = (F @ pattern.matrix(values) @ F.T).tocsr()
        return (wider := pattern.including(matrix)), wider.values(matrix)

    def _refine(self) -> None:
        V = self.directions(np.flatnonzero(self.is_weak))
        gram = (V.T @ V + (self.L @ V).T @ self._times(self.L @ V)).tocsr()
        pattern = Pattern.of(gram)
        inner = SparseFactor(pattern, pattern.values((gram + gram.T) / 2))
        if not (inner.pivots > 0).all():
            raise LinAlgError("the operator is not positive definite")
        self._V = (V @ inner.directions(np.arange(pattern.size)) * inner.pivots**-0.5).tocsr()
        self.pivots[self.is_weak] = gram.diagonal()
        self.logdet += np.log(inner.pivots).sum()

    def _times(self, effects: Any) -> Any:
        """(M + between)·`effects`, with no rounding in the directions that either lacks."""
        total = 0 * effects
        for part, space in ((self._within, self._fixed.exact), (self._between, self._fixed.redundant)):
            sums = part.pattern.matrix(part.values) @ space.removed(effects)
            if len(space.free):
                rows = scipy.sparse.eye_array(sums.shape[0], format="csr")[space.free].T
                others = sums - rows @ (rows.T @ sums)
                sums = others - rows @ (space.basis.T @ others)
            total = total + sums
        return total.tocsr()

    def solve(self, X: Array) -> Array:
        strong = self.substituted((self.weights * ~self.is_weak)[:, None] * self.substituted(X), transpose=True)
        return strong + self._V @ (self._V.T @ X) if self._V.nnz else strong

    def _with_weak(self, strong: Array) -> Array:
        V, pattern = self._V, self.pattern
        return strong + V[pattern.rows()].multiply(V[pattern.columns]).sum(axis=1) if V.nnz else strong

    @once
    def selected(self) -> Array:
        return self._with_weak(self.selected_inverse(without=self.is_weak))

    def slopes(self, blocks: list[tuple[slice, int]]) -> tuple[Array, list[Array]]:
        pattern, strong = self.pattern, self.selected_inverse(without=self.is_weak)
        A = pattern.matrix(self._within.values + self._between.values)
        if self._is_diagonal:
            rows = pattern.matrix(A.data * strong) @ self.L.diagonal()
            in_roots = [np.full((1, 1), 2 * rows[place].sum()) for place, _ in blocks]
        else:
            in_roots = [2 * summed_blocks(A @ self.L, pattern.matrix(strong), *block) for block in blocks]
        if self._V.nnz:
            sums = self._times(self.L @ self._V)
            in_roots = [own + 2 * summed_blocks(sums, self._V, *at) for own, at in zip(in_roots, blocks, strict=True)]
        return self._congruent(self.L, pattern, self._with_weak(strong))[1], in_roots

    def capacitance(self) -> Operator:
        return congruent(Sparse(self.L), FactorInverse(self))

    def whitening(self) -> Operator:
        prior = 1.0 * (self.pattern.rows() == self.pattern.columns)
        return Sparse(self.L) @ whitening_core(self, prior) @ Sparse(self.L).T
