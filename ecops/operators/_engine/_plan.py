"""The plan of elimination: which effect goes first, level by level, and which are left in the Schur complement.

U₁ is the first effect's selector, and U₂ has those of the rest side by side. Nothing here holds a variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import (
    Array,
    Integers,
    Laplacian,
    Memo,
    Partition,
    Pattern,
    accumulate,
    check_dense,
    check_width,
    class_products,
    in_threads,
    kernels,
    no_rule,
    once,
    part_of_job,
    per_level,
    small,
    tall_product,
    tall_times,
    thresholds,
    tolerances,
)
from ecops.operators._core import Identity, Operator
from ecops.operators._engine._between import ByClass, ByLevel, SparseByLevel, classes_of, times_blocks
from ecops.operators._engine._bordered import Bordered
from ecops.operators._engine._schur import FixedSchur, IterativeSchur, SparseFixedSchur
from ecops.operators._kinds import Precision, Selector, as_csr
from ecops.operators._rules import cross_product, sparse_budget, without_row_scales

# A factor is always cheap for an effect with no more levels than this.
ITERATED_LEVELS = 2000


class Order(NamedTuple):
    """For each effect, its number of coefficients in a level, and its columns of U₂, if it has any.

    An effect that has none and is not the first is `redundant`: it lies in the span of the one that it is mapped to.
    """

    q: tuple[int, ...]
    first: int | None
    columns: dict[int, slice]
    redundant: dict[int, int]

    def level_blocks(self, effect: int) -> tuple[Integers, Integers]:
        """The index of the q × q diagonal blocks that an effect has in a matrix over the columns of U₂."""
        columns = np.arange(self.columns[effect].start, self.columns[effect].stop).reshape(-1, self.q[effect])
        return columns[:, :, None], columns[:, None, :]

    def blocks_of(self, matrix: Any, effect: int) -> Array:
        """Those blocks of an array or a CSR array."""
        down, across = np.broadcast_arrays(*self.level_blocks(effect))
        return np.asarray(matrix[down.ravel(), across.ravel()]).reshape(down.shape)


def first_effect(selectors: Sequence[Selector], candidates: Iterable[int], base: Operator | None) -> int | None:
    """The widest candidate whose levels the base, or its inverse, does not link."""
    if base is not None and not base._is_diagonal:
        groups = base._row_links()
        candidates = [j for j in candidates if groups.refines(selectors[j]._partition)]
    return max(candidates, key=lambda j: selectors[j].shape[1], default=None)


def _order(selectors: Sequence[Selector], first: int | None, fixed: bool) -> Order:
    redundant = _redundant(selectors, first) if fixed else {}
    sizes, columns, width = [], {}, 0
    for j, selector in enumerate(selectors):
        sizes.append(selector._q)
        if j != first and j not in redundant:
            columns[j] = slice(width, width + selector.shape[1])
            width += selector.shape[1]
    return Order(tuple(sizes), first, columns, redundant)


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


def _laplacian_columns(selectors: Sequence[Selector], order: Order) -> slice | None:
    """Those of the widest effect in U₂, if the others are narrow, and it and the first are dummies with equal weights.

    Their block of the Schur complement is then the Laplacian of a graph, whose rank is known without a factor.
    """
    if order.first is None or not order.columns:
        return None
    *others, widest = sorted(order.columns, key=lambda j: selectors[j].shape[1])
    first, wide = selectors[order.first], selectors[widest]
    if wide.shape[1] <= ITERATED_LEVELS or sum(selectors[j].shape[1] for j in others) > thresholds.THIN:
        return None
    return order.columns[widest] if wide._q == 1 and np.array_equal(first._values, wide._values) else None


class Split(NamedTuple):
    """H = U₁A + U₂V + R with R orthogonal to both but for rounding, and the sums R′R, U₁′R and U₂′R."""

    A: Array
    V: Array
    R: Array
    gram: Array
    first_sums: Array
    rest_sums: Array


class Plan(Memo):
    """The products of U₁ and U₂ in the metric `precision`, which links only rows of one level of U₁.

    Attributes:
        root: For each level of U₁, a root r of its Gram matrix.
        table: The coordinates of U₂ in an orthonormal basis of each level's columns; an array or a CSR array.
        raw: U₂′U₂, which is `within` plus what `between` sums to.
        pattern: That of the Schur complement, or None if it is dense.
        wide: The columns that conjugate gradients may solve for, if the effects are only ever fixed.
    """

    def __init__(
        self,
        selectors: Sequence[Selector],
        order: Order,
        n_rows: int,
        pattern: Pattern | None,
        precision: Operator | None = None,
        wide: slice | None = None,
    ) -> None:
        self.selectors, self.order, self.precision, self.wide = tuple(selectors), order, precision, wide
        self.first = first = _absent(n_rows) if order.first is None else selectors[order.first]
        self.rest = [(selectors[j], columns) for j, columns in order.columns.items()]
        self.width = sum(U.shape[1] for U, _ in self.rest)
        self.pattern = pattern
        self.solved = first if precision is None else Selector._of(first._partition, precision._apply(first._values))
        self.first_grams = first._own_grams() if precision is None else first._level_grams(self.solved._values)
        self.root = small.root(self.first_grams)
        self.first_rank = int(self.root.kept.sum())
        self.table: Any
        self.raw: Any
        self.within: Any
        self.between: ByClass | ByLevel | SparseByLevel
        self._sum_dense() if pattern is None else self._sum_sparse(pattern)

    def _sum_sparse(self, pattern: Pattern) -> None:
        U = solved = as_csr([U for U, _ in self.rest])
        self.table = self.coordinates(as_csr([self.solved]).T.tocsr() @ U)
        if self.precision is not None:
            if (precision := self.precision._sparse(sparse_budget(U.shape[0]))) is None:
                raise no_rule("sparse cross-products in the metric", self.precision, "it links too many rows")
            solved = precision @ U
        raw = pattern.grams(U.T.tocsr(), solved)[0]
        self.raw, self.between = pattern.matrix(raw), SparseByLevel.of(self.root.factor, pattern, self.table)
        within = raw - self.between.total
        # Of a column that the first effect explains, only rounding is left.
        is_left = within[pattern.diagonal()] > tolerances.EQUAL * raw[pattern.diagonal()]
        within *= is_left.take(pattern.rows()) & is_left.take(pattern.columns)
        self.within = Bordered.of(pattern, within)

    def _sum_dense(self) -> None:
        check_width(self.width)
        first, precision, n_rows = self.first, self.precision, self.first.shape[0]
        self.table = self.coordinates(beside([self.solved._cross(U) for U, _ in self.rest], first.shape[1]))
        self.raw = np.zeros((self.width, self.width))
        for (left, down), (right, across) in combinations_with_replacement(self.rest, 2):
            if left is right and left.values is None and precision is None:
                self.raw[down, across] = np.diag(left._own_grams().ravel())
            else:
                self.raw[down, across] = cross_product(precision or Identity(n_rows), left, right)
            self.raw[across, down] = self.raw[down, across].T
        self.between = ByLevel(self.root.factor, self.table)
        if first._q == 1 and isinstance(self.table, np.ndarray):
            entries = len(self.classes()[0]) * (self.width + 8) ** 2
            self.between = self.by_class() if entries <= thresholds.POOLED_ENTRIES else self.between
        self.within = self.raw - self.between.summed()

    @classmethod
    def of(
        cls, selectors: Sequence[Selector], first: int | None, fixed: bool = False, n_rows: int = 0, dense: bool = False
    ) -> Plan:
        """The plan in the plain metric. The first selector remembers it, so every Ω on one panel shares it.

        `fixed` leaves out the effects that add nothing to the span of the others, and allows conjugate gradients.
        `dense` rules out a sparse Schur complement.
        """
        order, effects = _order(selectors, first, fixed), list(selectors)
        wide = _laplacian_columns(selectors, order) if fixed else None

        def planned() -> Plan:
            pattern = None if dense else predicted_pattern(effects, first, order.columns, needs_factor=not wide)
            return cls(effects, order, effects[0].shape[0] if effects else n_rows, pattern, wide=wide)

        if first is None:
            return planned()
        effects[first] = selectors[first]._twin()
        effects[first]._memo.pop("plan", None)
        key = (order, dense, wide, effects[:first], effects[first + 1 :])
        return selectors[first]._remember_last("plan", key, planned)

    def under(self, precision: Operator | None) -> Plan:
        if precision is self.precision:
            return self
        pattern, size = self.pattern, self.first.shape[0]
        if pattern is not None and precision is not None and not precision._is_diagonal:
            if precision._row_links().pairs() > sparse_budget(size):
                pattern = None
            elif self.order.first is None:
                pattern = predicted_pattern(self.selectors, None, self.order.columns, precision._row_links())
        return Plan(self.selectors, self.order, size, pattern, precision, self.wide)

    @once
    def classes(self) -> tuple[Array, Partition]:
        """The distinct roots of a first effect with one coefficient, and which levels have each."""
        return classes_of(self.root.factor)

    def by_class(self) -> ByClass:
        """The between part of U₂, with levels of equal size pooled."""
        (roots, classes), table = self.classes(), self.table
        check_dense(len(roots) * self.width**2, "the sums for each number of rows that a unit has")
        if isinstance(table, np.ndarray):
            return ByClass(roots, classes.counts.astype(np.float64), class_products(classes, table, table))
        parts = (table[classes.codes == c] for c in range(len(roots)))
        return ByClass(roots, classes.counts.astype(np.float64), np.array([(t.T @ t).toarray() for t in parts]))

    @once
    def schur(self) -> FixedSchur:
        whole = all(U.values is None for U, _ in self.rest) and (self.order.first is None or self.first.values is None)
        if self.pattern is None:
            return FixedSchur(self.within, self.raw, whole, None if whole else self._unweighted_rank())
        if wide := self.wide:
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

    def table_sums(self, X: Array) -> Array:
        return tall_product(self.table, X)

    def table_times(self, V: Array) -> Array:
        return tall_times(self.table, V)

    def effects(self, H: Array) -> tuple[Array, Array]:
        """The least-squares effects A and V of H, in one pass."""
        coordinates = self.coordinates(self.solved._apply_transpose(H))
        sums = self.rest_sums(H if self.precision is None else self.precision._apply(H))
        V = self.schur().fit(sums - self.table_sums(coordinates), sums)
        coordinates -= self.table_times(V)
        return per_level(self.root.inverse, coordinates, out=coordinates), V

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
            for (codes, values, one), (other_codes, other_values, two) in pairs:
                kernels.remove_effects(
                    left, codes[rows], values[rows], one, other_codes[rows], other_values[rows], two, out
                )
                left = out

        return remove

    def split(self, H: Array, keep: bool = False) -> Split:
        """Two passes over H. R is made and summed a few rows at a time, and is returned only if `keep`."""
        A, V = self.effects(H)
        R, remove = np.empty((len(H) * keep, H.shape[1])), self._remover(H, A, V)

        def piece(rows: slice) -> tuple[Array, Array]:
            remove(rows, left := R[rows] if keep else np.empty((rows.stop - rows.start, H.shape[1])))
            return left, left

        return Split(A, V, R, *self._summed(piece, H.shape[1], by_level=False))

    def sums_under(self, precision: Operator, R: Array) -> tuple[Array, Array, Array]:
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

    def _summed(
        self, piece: Callable[[slice], tuple[Array, Array]], k: int, by_level: bool
    ) -> tuple[Array, Array, Array]:
        """X′Y, U₁′Y and U₂′Y, from pieces of X and Y that stay in the cache."""
        (size, width), cut = self.first.shape, self.first._partition.cut()
        step, shared = max(2 * thresholds.CACHE_ENTRIES // max(k, 1), thresholds.TALL // 2), np.zeros((width, k))

        def summed(part: slice) -> tuple[Array, Array, Array]:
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
            for group in _fitted_together(coarse, U):
                members = [U[j] for j in group]
                plan = Plan.of(members, first_effect(members, range(len(members)), None), True)
                effects.update(zip(group, plan.by_effect(*plan.effects(U[fine] @ effects[fine])), strict=True))
                taken = accumulate(U[j] @ effects[j] for j in group)
                effects[fine] = effects[fine] - Plan.of([U[fine]._twin()], 0).effects(taken)[0]
        return [effects[j] for j in range(len(U))]


def factor_cost(pattern: Pattern) -> float:
    """In the operations that a dense factor would do in that time."""
    return 2 * (pattern.analysis().operations + thresholds.ENTRY_COST * pattern.n_entries)


def predicted_pattern(
    selectors: Sequence[Selector],
    first: int | None,
    rest: Iterable[int],
    links: Partition | None = None,
    needs_factor: bool = True,
) -> Pattern | None:
    """That of the Schur complement, or None if a dense one is predicted to cost less. One too large is refused.

    Columns are linked if they have rows in one level of the first effect; with none, in one of the metric's `links`.
    """
    others, share = [selectors[j] for j in rest], thresholds.SPARSE_SHARE
    width = sum(U.shape[1] for U in others)
    if width > thresholds.SPARSE_WIDTH:
        size = others[0].shape[0]
        groups = (links or Partition(np.arange(size), size)) if first is None else selectors[first]._partition
        members = (np.ones(size), groups.order().astype(np.int32), groups.starts())
        U = as_csr(others)
        U.data[:] = 1.0  # a value that happens to be zero still has its entries
        table = scipy.sparse.csr_array(members, (groups.n_levels, size)) @ U
        is_full = groups.n_levels * width <= thresholds.CELLS_PER_ROW * table.nnz and share < 1
        pattern = None if is_full else Pattern.of_gram(table, table.T.tocsr(), share * width**2, needs_factor)
        if pattern is not None and (not needs_factor or factor_cost(pattern) <= share * width**3):
            return pattern
    check_width(width)
    return None


def _fitted_together(effects: list[int], selectors: Sequence[Selector]) -> list[list[int]]:
    """All of them, unless they are wide and crossed. Any split has the same fitted values, so then each goes alone."""
    members = [selectors[j] for j in effects]
    columns = _order(members, first_effect(members, range(len(members)), None), fixed=True).columns
    return [effects] if sum(members[j].shape[1] for j in columns) <= thresholds.THIN else [[j] for j in effects]


def _absent(size: int) -> Selector:
    """A column of zeros, which stands in for an effect that a model lacks."""
    return Selector._of(Partition.whole(size), np.broadcast_to(0.0, (size, 1)))


def beside(tables: list[Any], height: int) -> Any:
    """Arrays and CSR arrays side by side: a CSR array if any is one."""
    if len(tables) == 1:
        return tables[0]
    if all(isinstance(table, np.ndarray) for table in tables):
        return np.hstack([np.zeros((height, 0)), *tables])
    return scipy.sparse.hstack([scipy.sparse.csr_array(table) for table in tables], format="csr")
