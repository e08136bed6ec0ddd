"""The plan of elimination: which effect goes first, level by level, and which are left in the Schur complement.

U₁ is the first effect's selector, and U₂ has those of the rest side by side. Nothing here holds a variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import (
    Array,
    Laplacian,
    Memo,
    Partition,
    Pattern,
    accumulate,
    check_width,
    in_threads,
    kernels,
    memo_of,
    no_rule,
    once,
    part_of_job,
    per_level,
    recall,
    small,
    tall_product,
    tall_times,
    thresholds,
    tolerances,
)
from ecops.operators._core import Identity, Operator, congruent
from ecops.operators._engine._between import Bordered, ByLevel, SparseByLevel, beside, times_blocks
from ecops.operators._engine._schur import FixedSchur, IterativeSchur, SparseFixedSchur
from ecops.operators._kinds import Precision, Selector, as_csr, block_diagonal, side_by_side
from ecops.operators._rules import cross_product, without_row_scales

# A factor is always cheap for an effect with no more levels than this.
ITERATED_LEVELS = 2000
# X′Y, U₁′Y and U₂′Y.
RowSums = tuple[Array, ...]


class Order(NamedTuple):
    """For each effect, its number of coefficients in a level, and its columns of U₂, if it has any.

    An effect that has none and is not the first is `redundant`: it lies in the span of the one that it is mapped to.
    Conjugate gradients may solve for the `wide` columns, if the effects are only ever fixed.
    """

    q: tuple[int, ...]
    first: int | None
    columns: dict[int, slice]
    redundant: dict[int, int]
    width: int
    wide: slice | None

    @classmethod
    def of(cls, selectors: Sequence[Selector], first: int | None, fixed: bool = False) -> Order:
        redundant, columns, width = _redundant(selectors, first) if fixed else {}, {}, 0
        for j, selector in enumerate(selectors):
            if j != first and j not in redundant:
                columns[j] = slice(width, width + selector.shape[1])
                width += selector.shape[1]
        wide = _laplacian_columns(selectors, first, columns) if fixed else None
        return cls(tuple([U._q for U in selectors]), first, columns, redundant, width, wide)

    def blocks_of(self, matrix: Any, effect: int) -> Array:
        """The q × q diagonal blocks that an effect has in an array or a CSR array over the columns of U₂."""
        columns = np.arange(self.width)[self.columns[effect]].reshape(-1, self.q[effect])
        down, across = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
        return np.asarray(matrix[down.ravel(), across.ravel()]).reshape(down.shape)


def first_effect(selectors: Sequence[Selector], candidates: Iterable[int], base: Operator | None = None) -> int | None:
    """The widest candidate whose levels the base, or its inverse, does not link."""
    if base is not None and not base._is_diagonal:
        groups = base._row_links()
        candidates = [j for j in candidates if groups.refines(selectors[j]._partition)]
    return max(candidates, key=lambda j: selectors[j].shape[1], default=None)


def _redundant(selectors: Sequence[Selector], first: int | None) -> dict[int, int]:
    """Each effect that a finer one explains, and that finer one."""
    kept = sorted(range(len(selectors)), key=lambda j: -selectors[j].shape[1])
    redundant: dict[int, int] = {}
    for j in [j for j in reversed(kept) if j != first]:
        finer = next((i for i in kept if i != j and _spans(selectors[i], selectors[j])), None)
        if finer is not None:
            kept.remove(j)
            redundant = {coarse: finer if fine == j else fine for coarse, fine in redundant.items()} | {j: finer}
    return redundant


def _spans(fine: Selector, coarse: Selector) -> bool:
    """Whether `fine` refines the levels of `coarse`, and its values explain those of `coarse` in each level."""
    if coarse.n_levels == 1 or not fine._partition.refines(coarse._partition):
        return False
    if fine.values is None and coarse.values is None:
        return True
    squares = Selector._of(coarse._partition).T @ Plan.of([fine], 0).residual(coarse._values) ** 2
    return bool((squares <= tolerances.EQUAL**2 * small.diagonals(coarse._own_grams())).all())


def _laplacian_columns(selectors: Sequence[Selector], first: int | None, columns: dict[int, slice]) -> slice | None:
    """Those of the widest effect in U₂, if the others are narrow, and it and the first are dummies with equal weights.

    Their block of the Schur complement is then the Laplacian of a graph, whose rank is known without a factor.
    """
    if first is None or not columns:
        return None
    *others, widest = sorted(columns, key=lambda j: selectors[j].shape[1])
    wide = selectors[widest]
    if wide.shape[1] <= ITERATED_LEVELS or sum(selectors[j].shape[1] for j in others) > thresholds.THIN:
        return None
    return columns[widest] if wide._q == 1 and np.array_equal(selectors[first]._values, wide._values) else None


class Split(NamedTuple):
    """H = U₁A + U₂V + R with R orthogonal to both but for rounding. It holds R, or else R′R, U₁′R and U₂′R.

    `last` remembers those sums under one precision, for a model that is fitted where its search has ended.
    """

    A: Array
    V: Array
    R: Array
    sums: RowSums
    last: list[tuple[Operator, tuple[Plan, RowSums]]]


@dataclass(eq=False, repr=False)
class Plan(Memo):
    """The products of U₁ and U₂ in the metric `precision`, which links only rows of one level of U₁.

    Attributes:
        root: For each level of U₁, a root r of its Gram matrix.
        table: The coordinates of U₂ in an orthonormal basis of each level's columns; an array or a CSR array.
        levels: The same rows, as the between part of U₂.
        is_pooled: Whether pooling levels of equal size pays even for one factor.
        raw: U₂′U₂, which is `within` plus what `levels` sums to.
        pattern: That of the Schur complement, or None if it is dense.
    """

    selectors: Sequence[Selector]
    order: Order
    n_rows: int
    pattern: Pattern | None
    precision: Operator | None = None

    def __post_init__(self) -> None:
        order, precision = self.order, self.precision
        self.first = first = _absent(self.n_rows) if order.first is None else self.selectors[order.first]
        self.rest, self.width = [(self.selectors[j], columns) for j, columns in order.columns.items()], order.width
        self.solved = first if precision is None else Selector._of(first._partition, precision._apply(first._values))
        self.first_grams = first._own_grams() if precision is None else first._level_grams(self.solved._values)
        self.root = small.root(self.first_grams)
        self.first_rank = int(self.root.kept.sum())
        self._sum_dense() if self.pattern is None else self._sum_sparse(self.pattern)

    def _sum_dense(self) -> None:
        check_width(self.width)
        self.table = self.coordinates(beside([self.solved._cross(U) for U, _ in self.rest], self.first.shape[1]))
        self.raw: Any = np.zeros((self.width, self.width))
        for (left, down), (right, across) in combinations_with_replacement(self.rest, 2):
            if left is right and left.values is None and self.precision is None:
                self.raw[down, across] = np.diag(left._own_grams().ravel())
            else:
                self.raw[down, across] = cross_product(self.precision or Identity(self.n_rows), left, right)
            self.raw[across, down] = self.raw[down, across].T
        self.levels = levels = ByLevel(self.root.factor, self.table)
        # With few levels, finding their classes takes longer than one factor does.
        self.is_pooled = len(levels.roots) >= thresholds.MANY_MATRICES and levels.pays_to_pool()
        self.within = self.raw - (levels.class_grams().sum(axis=0) if self.is_pooled else levels.summed())

    def _sum_sparse(self, pattern: Pattern) -> None:
        U = solved = as_csr([U for U, _ in self.rest])
        self.table = self.coordinates(as_csr([self.solved]).T.tocsr() @ U)
        if self.precision is not None:
            if (precision := self.precision._if_sparse()) is None:
                raise no_rule("sparse cross-products in the metric", self.precision, "it links too many rows")
            solved = precision @ U
        raw, levels = pattern.grams(U.T.tocsr(), solved)[0], SparseByLevel.of(self.root.factor, self.table, pattern)
        within = raw - levels.total
        # Of a column that the first effect explains, only rounding is left.
        is_left = within[pattern.diagonal()] > tolerances.EQUAL * raw[pattern.diagonal()]
        within *= is_left.take(pattern.rows()) & is_left.take(pattern.columns)
        self.raw, self.within = pattern.matrix(raw), Bordered.of(pattern, within)
        self.levels, self.is_pooled = levels, False

    @classmethod
    def of(
        cls, selectors: Sequence[Selector], first: int | None, fixed: bool = False, n_rows: int = 0, dense: bool = False
    ) -> Plan:
        """The plan in the plain metric. The first selector remembers it, so every Ω on one panel shares it.

        `fixed` leaves out the effects that add nothing to the span of the others, and allows conjugate gradients.
        `dense` rules out a sparse Schur complement.
        """
        order = Order.of(selectors, first, fixed)

        def planned() -> Plan:
            effects = list(selectors)
            if first is not None:  # a cycle through the selector that remembers the plan would keep both alive
                effects[first] = selectors[first]._twin()
                effects[first]._memo.pop("plan", None)
            pattern = None if dense else predicted_pattern(effects, order)
            return cls(effects, order, effects[0].shape[0] if effects else n_rows, pattern)

        if first is None:
            return planned()
        key = (order, dense, *selectors[:first], *selectors[first + 1 :])
        return selectors[first]._remember_last("plan", key, planned)

    def under(self, precision: Operator | None) -> Plan:
        if precision is self.precision:
            return self
        pattern = self.pattern
        if pattern is not None and precision is not None and not precision._is_diagonal:
            if precision._row_links().pairs() > thresholds.sparse_budget(self.n_rows):
                pattern = None
            elif self.order.first is None:
                pattern = predicted_pattern(self.selectors, self.order, precision._row_links())
        return Plan(self.selectors, self.order, self.n_rows, pattern, precision)

    @once
    def schur(self) -> FixedSchur:
        """That of the fixed effects."""
        whole = all(U.values is None for U, _ in self.rest) and (self.order.first is None or self.first.values is None)
        if self.pattern is None:
            return FixedSchur(self.within, self.raw, whole, None if whole else self._unweighted_rank())
        if wide := self.order.wide:
            block = self.pattern.matrix(self.within.values)[wide, wide]
            if laplacian := Laplacian.of(block, n_columns=self.width - block.shape[0]):
                return IterativeSchur(self.within, self.raw, whole, wide, laplacian)
        return SparseFixedSchur(self.within, self.raw, whole)

    def _unweighted_rank(self) -> int | None:
        """That of the Schur complement of plain dummies, if these are dummies times very uneven weights on the rows."""
        values = self.first._values
        if self.precision is not None or self.order.first is None or not self.rest or self.first._q > 1:
            return None
        is_uneven = 0 < values.min() < np.sqrt(tolerances.REFINED) * values.max()
        if not is_uneven or not all(np.array_equal(U._values, values) for U in self.selectors):
            return None
        return Plan([Selector._of(U._partition) for U in self.selectors], self.order, len(values), None).schur().rank

    def coordinates(self, sums: Any) -> Any:
        """From U₁′X, which is used up, the coordinates of X in an orthonormal basis of each level's columns."""
        inverse = small.transposed(self.root.inverse)
        return per_level(inverse, sums, out=sums) if isinstance(sums, np.ndarray) else times_blocks(inverse, sums)

    def rest_sums(self, X: Array) -> Array:
        """U₂′X."""
        return np.concatenate([np.zeros((0, X.shape[1])), *(U._apply_transpose(X) for U, _ in self.rest)])

    def effects(self, H: Array) -> tuple[Array, Array]:
        """The least-squares effects A and V of H, in one pass. Only the plan in the plain metric is asked for them."""
        coordinates, sums = self.coordinates(self.first._apply_transpose(H)), self.rest_sums(H)
        V = self.schur().fit(sums - tall_product(self.table, coordinates), sums)
        coordinates -= tall_times(self.table, V)
        return per_level(self.root.inverse, coordinates, out=coordinates), V

    def fitted(self, H: Array) -> Array:
        """U₁A + U₂V, for the least-squares effects."""
        return side_by_side([self.first, *(U for U, _ in self.rest)])._apply(np.vstack(self.effects(H)))

    def projector(self) -> Operator:
        """`fitted` as an expression: K₁ + M₁U₂(U₂′M₁U₂)⁺U₂′M₁."""
        inverse = self.root.inverse
        first = congruent(self.first, block_diagonal(inverse @ small.transposed(inverse), symmetric=True))
        if not self.schur().rank:
            return first
        U = side_by_side([U for U, _ in self.rest])
        return first + congruent((Identity(self.n_rows) - first) @ U, self.schur().inverse())

    def residual(self, H: Array, effects: tuple[Array, Array] | None = None) -> Array:
        """H − U₁A − U₂V, for the given effects or else the least-squares ones."""
        R, remove = np.empty(H.shape), self._remover(H, *(effects or self.effects(H)))
        in_threads(lambda rows: remove(rows, R[rows]), len(H), H.size)
        return R

    def _remover(self, H: Array, A: Array, V: Array) -> Callable[[slice, Array], None]:
        """A function that writes H − U₁A − U₂V for some rows."""
        parts = [(self.first, A), *((U, np.ascontiguousarray(V[columns])) for U, columns in self.rest)]
        if len(parts) % 2:
            parts.append((_absent(len(H)), np.zeros((1, H.shape[1]))))
        arrays = [(U.codes, U._values, effects) for U, effects in parts]
        # The kernel takes two effects at a time. The first goes last, when the least is left.
        pairs = list(zip(arrays[::2], arrays[1::2], strict=True))[::-1]

        def remove(rows: slice, out: Array) -> None:
            left = H[rows]
            for (codes1, values1, one), (codes2, values2, two) in pairs:
                first, second = (codes1[rows], values1[rows], one), (codes2[rows], values2[rows], two)
                kernels.remove_effects(left, first, second, out)
                left = out

        return remove

    def split(self, H: Array, keep: bool = False) -> Split:
        """Two passes over H. A `constant` H is split once.

        With `keep`, R is kept, to be summed under a precision. Otherwise it is made and summed a few rows at a time.
        """
        return memo_of(H)._remember_last("split", (self, keep), lambda: self._split(H, keep))

    def _split(self, H: Array, keep: bool) -> Split:
        A, V = self.effects(H)
        if keep:
            return Split(A, V, self.residual(H, (A, V)), (), [])
        remove = self._remover(H, A, V)

        def piece(rows: slice) -> tuple[Array, Array]:
            remove(rows, left := np.empty((rows.stop - rows.start, H.shape[1])))
            return left, left

        return Split(A, V, np.empty((0, H.shape[1])), self._summed(piece, H.shape[1], by_level=False), [])

    def read_under(self, precision: Operator | None, split: Split | None) -> tuple[Plan, RowSums]:
        """The plan in that metric, and the sums of the split data there."""
        if split is None or (precision is None and split.sums):
            return self.under(precision), split.sums if split else ()
        metric = precision or Identity(self.n_rows)

        def read() -> tuple[Plan, RowSums]:
            return (plan := self.under(precision)), plan.sums_under(metric, split.R)

        return recall(split.last, metric, Operator._equals, read, 1)

    def sums_under(self, precision: Operator, R: Array) -> RowSums:
        """R′, U₁′ and U₂′ times `precision`·R. If that can be made a few levels at a time, it is never stored."""
        levels, (multiple, D, inner) = self.first._partition, without_row_scales(precision)
        if multiple == 1 and levels.cut() and isinstance(inner, Precision) and (apply := inner.on_whole_levels(levels)):

            def piece(rows: slice) -> tuple[Array, Array]:
                if D is None:
                    return R[rows], apply(rows, R[rows])
                return R[rows], D._entries[rows, None] * apply(rows, D._entries[rows, None] * R[rows])

            return self._summed(piece, R.shape[1], by_level=True)
        solved = precision._apply(R)
        return tall_product(R, solved), self.first._apply_transpose(solved), self.rest_sums(solved)

    def _summed(self, piece: Callable[[slice], tuple[Array, Array]], k: int, by_level: bool) -> RowSums:
        """X′Y, U₁′Y and U₂′Y, from pieces of X and Y that stay in the cache."""
        (size, width), cut = self.first.shape, self.first._partition.cut()
        step, shared = max(2 * thresholds.CACHE_ENTRIES // max(k, 1), thresholds.TALL // 2), np.zeros((width, k))

        def summed(part: slice) -> RowSums:
            gram, rest_sums = np.zeros((k, k)), np.zeros((self.width, k))
            first_sums = shared if cut or not part.start else np.zeros(shared.shape)
            targets = [(self.first, first_sums), *((U, rest_sums[columns]) for U, columns in self.rest)]
            sums, starts = [(U.codes, U._values, out) for U, out in targets], range(part.start, part.stop, step)
            for start, stop in pairwise([*(sorted(set(map(cut, starts))) if cut and by_level else starts), part.stop]):
                left, right = piece(rows := slice(start, stop))
                for codes, values, out in sums:
                    kernels.scatter(codes[rows], values[rows], right, out)
                gram += tall_product(left, right)
            return gram, first_sums, rest_sums

        with part_of_job(size, size * k):
            parts = in_threads(summed, size, size * k, cut, k * (self.width + (0 if cut else width)))
        grams, firsts, rests = zip(*parts, strict=True)
        return accumulate(grams), shared if cut else accumulate(firsts), accumulate(rests)

    def by_effect(self, A: Array, V: Array) -> list[Array]:
        """A and V, as the rows of each effect.

        A redundant effect takes what it can explain of the finer one, as V does of U₁A: a school has its pupils' mean.
        """
        order, U = self.order, self.selectors
        effects = {order.first: A} | {j: V[columns] for j, columns in order.columns.items()}
        for fine in set(order.redundant.values()):
            coarse = [j for j in order.redundant if order.redundant[j] == fine]
            # Any split has the same fitted values, so effects that are wide and crossed go one at a time.
            members = [U[j] for j in coarse]
            is_narrow = Order.of(members, first_effect(members, range(len(members))), True).width <= thresholds.THIN
            for group in [coarse] if is_narrow else [[j] for j in coarse]:
                members = [U[j] for j in group]
                plan = Plan.of(members, first_effect(members, range(len(members))), fixed=True)
                effects.update(zip(group, plan.by_effect(*plan.effects(U[fine] @ effects[fine])), strict=True))
                taken = accumulate(U[j] @ effects[j] for j in group)
                effects[fine] = effects[fine] - Plan.of([U[fine]._twin()], 0).effects(taken)[0]
        return [effects[j] for j in range(len(U))]


def factor_cost(pattern: Pattern) -> float:
    """In the operations that a dense factor would do in that time."""
    return 2 * (pattern.analysis().operations + thresholds.ENTRY_COST * pattern.n_entries)


def predicted_pattern(selectors: Sequence[Selector], order: Order, links: Partition | None = None) -> Pattern | None:
    """That of the Schur complement, or None if a dense one is predicted to cost less. One too large is refused.

    Columns are linked if they have rows in one level of the first effect; with none, in one of the metric's `links`.
    """
    first, width, share, needs_factor = order.first, order.width, thresholds.SPARSE_SHARE, order.wide is None
    if width > thresholds.SPARSE_WIDTH:
        size = selectors[0].shape[0]
        groups = (links or Partition(np.arange(size), size)) if first is None else selectors[first]._partition
        members = (np.ones(size), groups.order().astype(np.int32), groups.starts())
        U = as_csr(rest := [selectors[j] for j in order.columns])
        U.data[:] = 1.0  # a value that happens to be zero still has its entries
        table = scipy.sparse.csr_array(members, (groups.n_levels, size)) @ U
        is_full = groups.n_levels * width <= thresholds.CELLS_PER_ROW * table.nnz and share < 1
        if U.nnz > size * len(rest):  # a root links the slopes of one level, even if that has no rows
            levels = [scipy.sparse.kron(scipy.sparse.eye_array(V.n_levels), np.ones((1, V._q))) for V in rest]
            table = scipy.sparse.vstack([table, scipy.sparse.block_diag(levels)], "csr")
        pattern = None if is_full else Pattern.of_gram(table, table.T.tocsr(), share * width**2, needs_factor)
        if pattern is not None and (not needs_factor or factor_cost(pattern) <= share * width**3):
            return pattern
    check_width(width)
    return None


def _absent(size: int) -> Selector:
    """A column of zeros, which stands in for an effect that a model lacks."""
    return Selector._of(Partition.whole(size), np.broadcast_to(0.0, (size, 1)))
