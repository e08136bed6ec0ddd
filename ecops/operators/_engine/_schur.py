"""The Schur complement: what is left of the other effects' cross-products once the first effect is eliminated.

Its within part M = U₂′W₁U₂ is singular wherever U₁ and U₂ span the same direction, as they do the constant. Both
factorisations keep that null space free of rounding, which a large variance would magnify. Each has a dense class, and
a sparse one with the same members.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.typing import NDArray
from scipy.linalg import lapack

from ecops._numerics import Array, Laplacian, Pattern, SparseFactor, check_dense, once, small, spans, tolerances
from ecops.operators._core import Operator, congruent, product
from ecops.operators._engine._between import Bordered, block_diagonal_csr
from ecops.operators._kinds import Dense, FactorInverse, Sparse, block_diagonal


class Roots:
    """L, the root of the covariance of the effects in U₂, as a batch of block-diagonal matrices.

    Each stack, (B, 1 or count, q, q), fills `count` blocks in turn, in the columns that `places` gives. `blocks`
    pairs each place with its q.
    """

    def __init__(self, batch: int, stacks: list[Array], counts: list[int]) -> None:
        self.batch, self.stacks, self.counts = batch, stacks, counts
        self.places = spans([count * stack.shape[-1] for stack, count in zip(stacks, counts, strict=True)])
        self.blocks = [(place, stack.shape[-1]) for place, stack in zip(self.places, stacks, strict=True)]

    def times(self, X: Array, transpose: bool = False) -> Array:
        """L·X, or L′·X, for a batch of X."""
        result = np.empty((self.batch, *X.shape[1:]))
        for stack, count, (place, q) in zip(self.stacks, self.counts, self.blocks, strict=True):
            by_level = X[:, place].reshape(len(X), count, q, X.shape[-1])
            moved = small.times(small.transposed(stack) if transpose else stack, by_level)
            result[:, place] = moved.reshape(result[:, place].shape)
        return result

    def sparse(self, position: int) -> Any:
        pairs = zip(self.stacks, self.counts, strict=True)
        return block_diagonal_csr([np.broadcast_to(stack[position], (n, *stack.shape[2:])) for stack, n in pairs])


class NullSpace(NamedTuple):
    """A basis, as an array or a CSR array, whose rows `free` are the identity."""

    basis: Any
    free: NDArray[np.integer[Any]]

    def removed(self, V: Any) -> Any:
        """V, moved within the space until it is zero in the rows `free`."""
        if not len(self.free):
            return V
        if V.ndim > 2 and not isinstance(self.basis, np.ndarray):
            return np.array([self.removed(part) for part in V])
        return V - self.basis @ (V[self.free] if V.ndim == 2 else V[:, self.free])

    def cleaned(self, sums: Array) -> Array:
        """Sums that are orthogonal to the space but for rounding, with their rows `free` set so that they are."""
        sums = sums.copy()
        sums[self.free] = 0.0
        sums[self.free] = -self.basis.T @ sums[: self.basis.shape[0]]
        return sums


NO_SPACE = NullSpace(None, np.zeros(0, dtype=np.intp))


class FixedSchur:
    """The rank of M, its null space, and the effects that fit a column best; from M and from U₂′U₂ (`raw`).

    `whole` says that the selectors are plain dummies. The null space then has a basis of whole numbers, as a rule,
    and can be taken out of a vector without rounding.

    Attributes:
        exact: The null space if it has such a basis, and else none.
    """

    method = "a dense factor"

    def __init__(self, within: Any, raw: Any, whole: bool, known_rank: int | None = None) -> None:
        self.whole, self.raw, self._known_rank = whole, raw, known_rank
        self._null = null = self._factorise(within, raw.diagonal())
        self.rank = raw.shape[0] - len(null.free)
        entries = null.basis if isinstance(null.basis, np.ndarray) else null.basis.data
        is_exact = whole and bool((np.abs(entries - np.rint(entries)) < tolerances.WHOLE).all())
        self.exact = null if is_exact else NO_SPACE
        if is_exact:
            np.rint(entries, out=entries)

    def _factorise(self, within: Any, sizes: Array) -> NullSpace:
        self._scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))[:, None]
        scaled = within / self._scale / self._scale.T
        factor, order, rank = scaled, np.arange(len(sizes)), 0
        least = tolerances.NULL_PIVOT if self._known_rank is None else tolerances.CANCELLED
        if len(sizes) and scaled.diagonal().max() > least:
            factor, pivots, rank, _ = lapack.dpstrf(scaled, tol=least)
            order, rank = pivots - 1, rank if self._known_rank is None else min(rank, self._known_rank)
        self._kept, free = order[:rank], order[rank:]
        self._factor, self._beside = np.asfortranarray(factor[:rank, :rank]), factor[:rank, rank:].copy()
        basis = -self.solve(within[:, free])
        basis[free, np.arange(len(free))] = 1.0
        return NullSpace(basis, free)

    def solve(self, sums: Array) -> Array:
        """A solution of M·V = `sums` that is zero in the null directions."""
        effects = np.zeros(sums.shape)
        if len(self._kept) and sums.size:
            scale = self._scale[self._kept]
            effects[self._kept] = lapack.dpotrs(self._factor, sums[self._kept] / scale)[0] / scale
        return effects

    def inverse(self) -> Operator:
        """`solve`, as an operator."""
        return Dense(small.symmetrised(self.solve(np.eye(len(self._scale)))), symmetric=True)

    def rows(self) -> Any:
        """`rank` rows whose Gram matrix is M."""
        rows = np.empty((self.rank, len(self._scale)))
        rows[:, self._kept], rows[:, self._null.free] = np.triu(self._factor), self._beside
        return rows * self._scale.T

    def fit(self, within_sums: Array, sums: Array) -> Array:
        """The effects V for U₂′W₁H and U₂′H. What either effect could explain, such as a constant, goes to V."""
        effects, (null, free) = self.solve(within_sums), self._null
        return effects + null @ self._among_null.solve(null.T @ (sums - self.raw @ effects)) if len(free) else effects

    @cached_property
    def _among_null(self) -> FixedSchur:
        null = self._null.basis
        return FixedSchur(null.T @ self.raw @ null, np.diag(self.raw.diagonal() @ null**2), self.whole)

    @cached_property
    def redundant(self) -> NullSpace:
        """The part of `exact` in which U₂ itself is collinear, as a school is with its classes."""
        inner = self._among_null.exact if len(self.exact.free) > 1 else NO_SPACE
        return NullSpace(self.exact.basis @ inner.basis, self.exact.free[inner.free]) if len(inner.free) else NO_SPACE

    def cleaned(self, within: Any) -> Any:
        """A within Gram matrix of [U₂, …], with the rounding that had gathered in its null space taken out.

        On a pattern that can be done to the border alone.
        """
        if not len(self.exact.free):
            return within
        if isinstance(within, Bordered):
            return Bordered(within.pattern, within.values, self.exact.cleaned(within.border))
        return self.exact.cleaned(self.exact.cleaned(within).T)


class RandomSchur:
    """S = I + L′(M + `between`)L, factorised for a batch of L.

    Attributes:
        refinements: How often a solve should be refined on its residual.
    """

    def __init__(self, within: Array, between: Array, roots: Roots, fixed: FixedSchur) -> None:
        self._roots, width = roots, len(within)
        self._ML = small.transposed(roots.times(within + between, transpose=True))
        S = roots.times(self._ML, transpose=True)
        np.einsum("bww->bw", S)[:] += 1.0
        try:
            factor = small.Cholesky.of(S)
        except LinAlgError:  # any factor near enough will do to refine
            factor = small.Cholesky.of(S * (1 + width * tolerances.ROUNDING * np.eye(width)))
        self.refinements = int((small.diagonals(factor.upper) ** 2 < tolerances.REFINED * small.diagonals(S)).any())
        if self.refinements:
            # Forming S has rounded away its small directions. R′⁻¹SR⁻¹, with M kept apart, still has them.
            root = factor.inverse_root
            outer = fixed.redundant.removed(roots.times(root))
            inner = fixed.exact.removed(outer)
            parts = ((root, root), (inner, within @ inner), (outer, between @ outer))
            correction = small.Cholesky.of(np.sum([small.transposed(a) @ b for a, b in parts], axis=0))
            factor = small.Cholesky(correction.upper @ factor.upper)
            self._ML = (parts[1][1] + parts[2][1]) @ correction.inverse_root
        self._factor, self.solve, self.logdet = factor, factor.solve, factor.logdet

    def slopes(self) -> tuple[Array, list[Array]]:
        """The derivatives of log|S|: in `between`, and in each stack of roots."""
        inverse = self._factor.inverse()
        # After refinement, `_ML` has been multiplied by R⁻¹ already.
        rest = self._factor.inverse_root if self.refinements else inverse
        in_roots = [2 * level_products(self._ML[:, place], rest[:, place], q) for place, q in self._roots.blocks]
        return self._roots.times(small.transposed(self._roots.times(inverse))), in_roots

    def cores(self) -> Cores:
        """For a batch of one."""
        return Cores(self._roots.times(np.eye(self._ML.shape[-1])[None]), self._factor)


class Cores:
    """For A + ULL′U′, where L and I + L′U′A⁻¹UL = R′R are block diagonal with the same blocks."""

    def __init__(self, L: Array, cholesky: small.Cholesky) -> None:
        self._L, self._R, self._half = L, cholesky.upper, small.times(L, cholesky.inverse_root)

    def capacitance(self) -> Operator:
        """L(R′R)⁻¹L′, which keeps the null space of LL′ however large U′A⁻¹U is."""
        return _in_factors(self._half, self._half)

    def whitening(self) -> Operator:
        """L(R + I)⁻¹R′⁻¹L′."""
        left = small.times(self._L, small.Cholesky(self._R + np.eye(self._R.shape[-1])).inverse_root)
        return _in_factors(left, self._half)


def _in_factors(left: Array, right: Array) -> Operator:
    """The blocks left·right′. They are huge where U has no rank, and formed, their rounding would reach its range."""
    if left.shape[-1] == 1:
        return block_diagonal(left * right)
    first = block_diagonal(left, symmetric=False)
    second = first if right is left else block_diagonal(right, symmetric=False)
    return product([first, second.T])


def level_products(A: Array, B: Array, q: int) -> Array:
    """The sum of the q × q diagonal blocks of A·B′, for a batch."""
    shape = (len(A), A.shape[1] // q, q, A.shape[-1])
    return np.einsum("nlak,nlbk->nab", A.reshape(shape), B.reshape(shape))


class SparseFixedSchur(FixedSchur):
    """`FixedSchur` on a sparse pattern."""

    method = "a sparse factor"

    def __init__(self, within: Bordered, raw: Any, whole: bool) -> None:
        self._within = within
        super().__init__(within, raw, whole)
        self._null.basis.eliminate_zeros()

    @cached_property
    def _sparse_factor(self) -> SparseFactor:
        return SparseFactor(self._within.pattern, self._within.values, self.raw.diagonal())

    def _factorise(self, within: Bordered, sizes: Array) -> NullSpace:
        free = np.flatnonzero(self._sparse_factor.pivots == 0)
        return NullSpace(self._sparse_factor.directions(free), free)

    def solve(self, sums: Array) -> Array:
        return self._sparse_factor.solve(sums)

    def inverse(self) -> Operator:
        return FactorInverse(self._sparse_factor)

    def rows(self) -> Any:
        pivots = self._sparse_factor.pivots
        return (self._sparse_factor.lower() * np.sqrt(pivots)).T.tocsr()[pivots != 0]

    @cached_property
    def _among_null(self) -> FixedSchur:
        null = self._null.basis
        gram, sizes = (null.T @ (self.raw @ null)).tocsr(), self.raw.diagonal() @ null.power(2)
        pattern = Pattern.of(gram)
        within = Bordered.of(pattern, pattern.values(gram))  # type: ignore[arg-type]
        return SparseFixedSchur(within, scipy.sparse.diags_array(sizes), self.whole)


class IterativeSchur(SparseFixedSchur):
    """`FixedSchur` where the `wide` columns of M are a Laplacian. Only `inverse` and `rows` make the sparse factor.

    Those columns lose one rank for each connected part. The narrow ones go last, in a pivoted dense factor.
    """

    def __init__(self, within: Bordered, raw: Any, whole: bool, wide: slice, laplacian: Laplacian) -> None:
        self._wide, self._narrow, self._laplacian = wide, np.delete(np.arange(raw.shape[0]), wide), laplacian
        super().__init__(within, raw, whole)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "conjugate gradients, run to rounding" if self._laplacian.factor is None else super().method

    def _factorise(self, within: Bordered, sizes: Array) -> NullSpace:
        wide, narrow, parts = self._wide, self._narrow, self._laplacian.parts
        check_dense(2 * len(sizes) * len(narrow), "the regressions of the narrow effects on the wide ones")
        rows = within.pattern.matrix(within.values)[narrow]
        self._links = rows[:, wide]
        self._explained = self._laplacian.solve(self._links.T.toarray())
        left = small.symmetrised(rows[:, narrow].toarray() - self._links @ self._explained)
        # As in the sparse factor, the rounding in a pivot grows with the length of the whole null vector.
        lengths = tolerances.NULL_VECTOR / tolerances.NULL_PIVOT * (sizes[wide] @ self._explained**2)
        self._last = FixedSchur(left, np.diag(sizes[narrow] + lengths), whole=False)
        basis, free = self._last._null
        nodes = np.arange(wide.start, wide.stop)
        constants = scipy.sparse.csr_array((np.ones(len(nodes)), (nodes, parts.codes)), (len(sizes), parts.n_levels))
        both = scipy.sparse.hstack([constants, scipy.sparse.csr_array(self._joined(0.0, basis))], format="csr")
        return NullSpace(both, np.append(nodes[self._laplacian.grounded], narrow[free]))

    def solve(self, sums: Array) -> Array:
        alone = self._laplacian.solve(sums[self._wide])
        return self._joined(alone, self._last.solve(sums[self._narrow] - self._links @ alone))

    def _joined(self, alone: Array | float, of_narrow: Array) -> Array:
        """All the effects, from the narrow ones and from what the wide ones would be without them."""
        effects = np.empty((self.raw.shape[0], of_narrow.shape[1]))
        effects[self._wide], effects[self._narrow] = alone - self._explained @ of_narrow, of_narrow
        return effects


class SparseRandomSchur:
    """`RandomSchur` on a sparse pattern, with a factor for each L of the batch."""

    def __init__(self, within: Bordered, between: Bordered, roots: Roots, fixed: FixedSchur) -> None:
        self._roots = roots
        self._each = [_SparseSchurFactor(within, between[b], roots.sparse(b), fixed) for b in range(roots.batch)]
        self.logdet = np.array([factor.logdet for factor in self._each])
        self.refinements = 2 * any(factor.is_weak.any() for factor in self._each)

    def solve(self, X: Array) -> Array:
        return np.array([factor.solve(part) for factor, part in zip(self._each, X, strict=True)])

    def slopes(self) -> tuple[Array, list[Array]]:
        in_between, in_roots = zip(*(factor.slopes(self._roots.blocks) for factor in self._each), strict=True)
        return np.array(in_between), [np.array(stack) for stack in zip(*in_roots, strict=True)]

    def cores(self) -> _SparseSchurFactor:
        return self._each[0]


class _SparseSchurFactor(SparseFactor):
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
        inner = SparseFactor.of((gram + gram.T) / 2)
        if not (inner.pivots > 0).all():
            raise LinAlgError("the operator is not positive definite")
        self._V = (V @ inner.directions(np.arange(V.shape[1])) * inner.pivots**-0.5).tocsr()
        self.pivots[self.is_weak] = gram.diagonal()
        self.logdet += np.log(inner.pivots).sum()

    def _times(self, effects: Any) -> Any:
        """(M + between)·`effects`, with no rounding in the directions that either lacks."""
        total, identity = 0 * effects, scipy.sparse.eye_array(effects.shape[0], format="csr")
        for part, (basis, free) in ((self._within, self._fixed.exact), (self._between, self._fixed.redundant)):
            removing = identity - basis @ identity[free] if len(free) else identity
            total = total + removing.T @ (part.pattern.matrix(part.values) @ (removing @ effects))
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
            in_roots = [2 * _summed_blocks(A @ self.L, pattern.matrix(strong), *block) for block in blocks]
        if self._V.nnz:
            sums = self._times(self.L @ self._V)
            for slope, block in zip(in_roots, blocks, strict=True):
                slope += 2 * _summed_blocks(sums, self._V, *block)
        return self._congruent(self.L, pattern, self._with_weak(strong))[1], in_roots

    def capacitance(self) -> Operator:
        return congruent(Sparse(self.L), FactorInverse(self))

    def whitening(self) -> Operator:
        prior = 1.0 * (self.pattern.rows() == self.pattern.columns)
        return Sparse(self.L) @ FactorInverse(self).whitening(prior) @ Sparse(self.L).T


def _summed_blocks(A: Any, B: Any, place: slice, q: int) -> Array:
    """`level_products` for the rows `place` of two CSR arrays."""
    left, right = ([M[place.start + a : place.stop : q] for a in range(q)] for M in (A, B))
    return np.array([[(a * b).sum() for b in right] for a in left])
