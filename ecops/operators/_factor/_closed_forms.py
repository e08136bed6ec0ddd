"""The eigenvalues of c·I plus terms, in closed form: for one term, and where the rows fill a grid.

On a grid they are Nerlove's, and Wansbeek and Kapteyn's, for any number of axes.

Each term is the identity along the axes that its levels run over, and acts within a thin orthonormal basis Rⱼ along
each other axis. For a set F of axes, the space (⊗ Rⱼ for j in F, ⊗ Qⱼ for the rest, with Qⱼ the complement) is
invariant, and the operator acts on it as a small matrix A_F ⊗ I.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, Integers, Partition, accumulate, once, small, spans, thresholds, tolerances
from ecops.operators._core import Identity, Operator
from ecops.operators._eigen import Eigen
from ecops.operators._kinds import Selector, diagonalised
from ecops.operators._rules import Term, TermSum, merged

Axes = tuple[int, ...]


def one_term_eigen(shift: float, term: Term) -> Eigen:
    """cI + UCU′ has the eigenvalue c, and c plus those of rCr′, where U′U = r′r."""
    root = small.root(term.grams(), tolerance=tolerances.SHORT_SUM if term.levelwise else tolerances.CANCELLED)
    values, vectors = small.eigh(root.factor @ term.core @ small.transposed(root.factor))
    size = np.abs(root.factor) @ np.abs(term.core) @ np.abs(small.transposed(root.factor))
    size = size.max(axis=-1).max(axis=-1, keepdims=True)
    values = small.snapped(values, size)
    present = values != 0
    multiplicities = np.append(term.selector.shape[0] - present.sum(), present)
    # An eigenvalue that cancels the shift has the rounding of the largest in its block.
    rounding = (shift * values < 0) * size * values.shape[-1]
    totals = np.append(shift, small.snapped(shift + values, 8 * abs(shift) + rounding))
    return diagonalised(totals, multiplicities, partial(_with_values, term, root.inverse @ vectors, present))


def _with_values(term: Term, vectors: Array, present: Any, values: Array) -> Operator:
    core = small.from_eigen(present * (values[1:].reshape(present.shape) - values[0]), vectors)
    return TermSum(float(values[0]) * Identity(term.selector.shape[0]), [term.with_core(small.symmetrised(core))])


class _Grid(NamedTuple):
    """Each row's coordinate along each axis, and its cell; `cells` is None where the rows are in the cells' order."""

    axes: Sequence[Partition]
    cells: Integers | None

    @property
    def shape(self) -> Axes:
        return tuple(axis.n_levels for axis in self.axes)

    def folded(self, X: Array) -> Array:
        if self.cells is not None:
            X, rows = np.empty(X.shape), X
            X[self.cells] = rows
        return X.reshape(*self.shape, X.shape[1])

    def unfolded(self, cube: Array) -> Array:
        X = cube.reshape(-1, cube.shape[-1])
        return X if self.cells is None else X.take(self.cells, axis=0)


def _combined(axes: Sequence[Partition], size: int) -> Partition:
    return reduce(
        lambda a, b: Partition(a.codes * b.n_levels + b.codes, a.n_levels * b.n_levels), axes, Partition.whole(size)
    )


def _find_grid(partitions: Sequence[Partition]) -> tuple[_Grid, list[Axes]] | None:
    """A grid, and the axes that make up each partition, if they are fully crossed or evenly nested."""
    size = len(partitions[0].codes)
    if any(np.ptp(p.counts[p.counts > 0]) for p in partitions):
        return None
    used = [p if p.counts.all() else Partition.of_keys(p.codes) for p in partitions]
    axes: list[Partition] = []
    made_of: list[Axes] = [()] * len(used)
    for position in np.argsort([p.n_levels for p in used], kind="stable"):
        partition = used[position]
        along = [j for j, axis in enumerate(axes) if partition.refines(axis)]
        outer = _combined([axes[j] for j in along], size)
        siblings = Partition(partition.parents(outer), outer.n_levels)
        if (most := siblings.counts.max()) > 1:  # if some have fewer, cells will be empty
            along.append(len(axes))
            axes.append(Partition(siblings.ranks()[partition.codes], most))
        made_of[position] = tuple(along)
        if prod(axis.n_levels for axis in axes) > size:
            return None
    cells = _combined(axes, size)
    if np.ptp(cells.counts):
        return None
    if cells.counts[0] > 1:
        axes.append(Partition(cells.ranks(), cells.counts[0]))
    # The axis that changes least often comes first, so that rows in any regular order need no copy.
    order = np.argsort([np.count_nonzero(np.diff(axis.codes)) for axis in axes], kind="stable").tolist()
    axes = [axes[j] for j in order]
    cells = _combined(axes, size)
    grid = _Grid(axes, None if cells.is_sorted() else cells.codes.astype(np.intp))
    return grid, [tuple(sorted(order.index(j) for j in along)) for along in made_of]


def _along(matrix: Array, cube: Array, axis: int) -> Array:
    """The product of `matrix` with one axis of `cube`."""
    before, after = prod(cube.shape[:axis]), prod(cube.shape[axis + 1 :])
    flat = cube.reshape(before, cube.shape[axis], after)
    result = flat[:, :, 0] @ matrix.T if after == 1 else matrix @ flat
    return result.reshape(*cube.shape[:axis], len(matrix), *cube.shape[axis + 1 :])


def _embedded(matrix: Array, axes: Axes, wider: Axes, sizes: Sequence[int]) -> Array:
    """A matrix on `axes`, times the identity on the other axes of `wider`."""
    order = [*axes, *(j for j in wider if j not in axes)]
    full = np.asarray(np.kron(matrix, np.eye(prod(sizes[j] for j in order[len(axes) :]))))
    places = [order.index(j) for j in wider]
    cube = full.reshape([sizes[j] for j in order] * 2)
    return cube.transpose(places + [len(order) + place for place in places]).reshape(full.shape)


def _pattern(term: Term, grid: _Grid, along: Axes) -> tuple[Array, Array] | None:
    """The values and the core that all the term's levels share, if they do."""
    cores = term.core if len(term.core) == 1 else term.core[term.partition.counts > 0]
    cube = grid.folded(term.selector._values)
    first = cube[tuple(slice(1) if j in along else slice(None) for j in range(len(grid.axes)))]
    lengths = np.abs(first).reshape(-1, first.shape[-1]).max(axis=0)
    if (np.abs(cores - cores[0]) > 64 * tolerances.EPS * np.abs(cores[0]).max()).any():
        return None
    if term.selector.values is not None and (np.abs(cube - first) > 8 * tolerances.EPS * lengths).any():
        return None
    lengths = np.where(lengths > 0, lengths, 1.0)
    return first / lengths, cores[0] * np.outer(lengths, lengths)


def _basis(patterns: Sequence[Array], axis: int, length: int) -> Array | None:
    columns = np.hstack([np.zeros((length, 0)), *(np.moveaxis(p, axis, 0).reshape(length, -1) for p in patterns)])
    if min(columns.shape) > thresholds.THIN:
        return None
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > tolerances.SHORT_SUM * lengths.max(initial=0.0)]


def crossed_eigen(shift: float, terms: Sequence[Term]) -> Eigen | None:
    """The eigenvalues of shift·I + Σ terms, or None if the terms do not fill a grid."""
    found = _find_grid([term.partition for term in terms]) if all(term.levelwise for term in terms) else None
    if found is None:
        return None
    grid, made_of = found
    every = range(len(grid.axes))
    pieces = []
    for term, along in zip(terms, made_of, strict=True):
        if (pattern := _pattern(term, grid, along)) is None:
            return None
        pieces.append((tuple(j for j in every if j not in along), *pattern))
    bases = []
    for j in every:
        if (basis := _basis([values for free, values, _ in pieces if j in free], j, grid.shape[j])) is None:
            return None
        bases.append(basis)
    sizes = [basis.shape[1] for basis in bases]
    if prod(max(size, 1) for size in sizes) > thresholds.THIN:
        return None
    actions = []
    for free, values, core in pieces:
        for j in free:
            values = _along(bases[j].T, values, j)
        flat = values.reshape(-1, len(core))
        actions.append((free, flat @ core @ flat.T))
    vectors, all_values, multiplicities = {}, [], []
    for block in (block for count in range(len(sizes) + 1) for block in combinations(every, count)):
        order = prod(sizes[j] for j in block)
        parts = [_embedded(action, free, block, sizes) for free, action in actions if set(free) <= set(block)]
        values, vectors[block] = small.eigh(sum(parts, np.zeros((order, order))))
        signed = sum(np.abs(part).max(initial=0.0) for part in parts) + abs(shift)
        all_values.append(small.snapped(shift + small.snapped(values, signed - abs(shift)), (values < 0) * 8 * signed))
        multiplicities.append(np.full(order, prod(grid.shape[j] - sizes[j] for j in every if j not in block)))
    return diagonalised(
        np.concatenate(all_values), np.concatenate(multiplicities), partial(_OnGrid, grid, bases, vectors)
    )


class _OnGrid(Operator):
    """Σ_F (⊗ Rⱼ)·C_F·(⊗ Rⱼ)′ ⊗ I, where inclusion and exclusion give the C_F, so that no Qⱼ is needed."""

    def __init__(self, grid: _Grid, bases: Sequence[Array], vectors: dict[Axes, Array], values: Array) -> None:
        super().__init__((prod(grid.shape),) * 2, symmetric=True)
        self._grid, self._bases = grid, bases
        sizes = [basis.shape[1] for basis in bases]
        places = spans(len(basis) for basis in vectors.values())
        blocks = {F: small.from_eigen(values[at], V) for (F, V), at in zip(vectors.items(), places, strict=True)}
        self._cores = {
            F: accumulate(
                (-1) ** (len(F) - len(G)) * _embedded(A, G, F, sizes) for G, A in blocks.items() if set(G) <= set(F)
            )
            for F in blocks
        }

    def _apply(self, X: Array) -> Array:
        return self._grid.unfolded(self._from_axis(self._grid.folded(X), 0, ()))

    def _from_axis(self, cube: Array, axis: int, reduced: Axes) -> Array:
        if axis == len(self._bases):
            core = self._cores[reduced]
            if not reduced:
                return core[0, 0] * cube
            last = range(-len(reduced), 0)
            moved = np.moveaxis(cube, reduced, last)
            return np.moveaxis((moved.reshape(-1, len(core)) @ core).reshape(moved.shape), last, reduced)
        result, basis = self._from_axis(cube, axis + 1, reduced), self._bases[axis]
        if basis.size:
            result += _along(basis, self._from_axis(_along(basis.T, cube, axis), axis + 1, (*reduced, axis)), axis)
        return result

    @once
    def _expansion(self) -> Operator:
        size, axes, terms = self.shape[0], self._grid.axes, []
        for reduced, core in self._cores.items():
            if reduced and core.size:
                values = np.ones((size, 1))
                for j in reduced:
                    values = (values[:, :, None] * self._bases[j][axes[j].codes, None, :]).reshape(size, -1)
                levels = _combined([axis for j, axis in enumerate(axes) if j not in reduced], size)
                terms.append(Term((Selector._of(levels, values),), small.symmetrised(core)[None]))
        return TermSum(float(self._cores[()][0, 0]) * Identity(size), merged(terms))
