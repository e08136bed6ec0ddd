"""Terms U·C·U′, and how to recognise them.

In a `Term`, U is made of selectors; a thin matrix is a selector with one level. In a `SparseTerm`, U is any sparse
matrix, and C may be given by a sparse precision.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, reduce
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from ecops._numerics import Array, Integers, Mask, Partition, check_dense, check_width, small, thresholds
from ecops.operators._core import Alias, Identity, LazyAlias, Operator, Product, Sum, congruent, total, unscaled
from ecops.operators._kinds import (
    Dense,
    Diagonal,
    Foreign,
    HStack,
    Kronecker,
    PowerOf,
    Selector,
    SharedBlocks,
    Sparse,
    SparseInverse,
    as_csr,
    block_diagonal,
    side_by_side,
)

Multiple = tuple[float, Operator]
T = TypeVar("T")


def summands(operator: Operator, scale: float = 1.0) -> list[Multiple]:
    """The multiples and the operators that add up to this one, with every nested sum opened."""
    found: list[Multiple] = []
    for summand in operator.summands if isinstance(operator, Sum) else [operator]:
        number, inner = unscaled(summand)
        found += summands(inner, scale * number) if isinstance(inner, Sum) else [(scale * number, inner)]
    return found


def grouped(items: Iterable[T], is_same: Callable[[T, T], bool]) -> list[list[T]]:
    """The items that are the same, together, where they can be compared but not hashed."""
    groups: list[list[T]] = []
    for item in items:
        if (group := next((group for group in groups if is_same(group[0], item)), None)) is None:
            groups.append(group := [])
        group.append(item)
    return groups


def thin(columns: Array) -> Selector:
    return Selector._of(Partition.whole(len(columns)), columns)


def repeated(core: Array, n_levels: int, symmetric: bool | None = None) -> Operator:
    """The block-diagonal operator of a core that holds a block for each level, or one for them all."""
    if len(core) == n_levels:
        return block_diagonal(core, symmetric)
    if core.shape[1] == 1:
        return float(core[0, 0, 0]) * Identity(n_levels)
    return Kronecker(Identity(n_levels), Dense(core[0], symmetric))


class Term:
    """A levelwise term has one selector, and a core (1 or levels, q, q). Any other has a full 2-D core.

    Attributes:
        selector: The first selector, which has the `partition`.
        width: The number of columns of U.
    """

    def __init__(self, selectors: tuple[Selector, ...], core: Array) -> None:
        self.selectors, self.core, self.levelwise = selectors, core, core.ndim == 3
        self.selector, self.partition = selectors[0], selectors[0]._partition
        self.width = self.selector.shape[1] if self.levelwise else len(core)

    @classmethod
    def of_diagonal(cls, entries: Array | float, size: int) -> Term:
        """A diagonal matrix, with one level for each row."""
        return cls((Selector._of(Partition(np.arange(size), size)),), np.reshape(entries, (-1, 1, 1)))

    @property
    def U(self) -> Operator:
        return side_by_side(self.selectors)

    @cached_property
    def is_semidefinite(self) -> bool:
        return small.is_semidefinite(self.core)

    def has_columns(self, selectors: Sequence[Selector]) -> bool:
        return len(selectors) == len(self.selectors) and all(map(Selector._equals, self.selectors, selectors))

    def with_core(self, core: Array) -> Term:
        return Term(self.selectors, core)

    def level_cores(self) -> Array:
        return np.broadcast_to(self.core, (self.partition.n_levels, *self.core.shape[1:]))

    def core_operator(self, symmetric: bool | None = None) -> Operator:
        if not self.levelwise:
            return Dense(self.core, symmetric)
        return repeated(self.core, self.partition.n_levels, symmetric)

    def operator(self, symmetric: bool | None = None) -> Operator:
        return congruent(self.U, self.core_operator(symmetric))

    def diagonal_sizes(self) -> Array:
        """The diagonal that the term would have if nothing in it cancelled."""
        selectors = tuple(Selector._of(U._partition, np.abs(U._values)) for U in self.selectors)
        return Term(selectors, np.abs(self.core)).operator()._diagonal()

    def grams(self) -> Array:
        """U′U, in the blocks of the core."""
        if self.levelwise:
            return self.selector._own_grams()
        return Identity(self.selector.shape[0]).gram(self.U)

    def norm(self) -> float:
        """A bound on the norm that the term would have if nothing in it cancelled."""
        if self.levelwise:
            lengths = np.sqrt(small.diagonals(self.grams()))
            return float(np.einsum("...a,...ab,...b->...", lengths, np.abs(self.core), lengths).max())
        return float((np.abs(self.core) @ np.abs(self.grams()).sum(axis=1)).max())

    def root(self) -> Array:
        """L, in the shape of the core, where L·L′ is this semidefinite core."""
        return np.sqrt(self.core) if self.core.shape[-1] == 1 else small.transposed(small.root(self.core).factor)

    def full_core(self) -> Array:
        return self.core_operator(symmetric=False).to_dense() if self.levelwise else self.core

    def as_thin(self) -> Term:
        """The same term over one level."""
        check_width(self.width)
        return Term((thin(self.U.to_dense()),), self.full_core()[None])

    def blocks(self, rows: Integers) -> Array:
        """The entries among the rows of each of some levels, which are the rows of the array `rows`."""
        values, cores = self.selector._values[rows], self.level_cores()[self.partition.codes[rows[:, 0]]]
        return small.times(small.times(values, cores), small.transposed(values))

    def at_rows(self, rows: Integers | None, scale: Array | None) -> Term:
        """F·term·F′, where row r of F is `scale[r]` times the unit vector of `rows[r]`."""
        selectors = []
        for selector in self.selectors:
            partition, values = selector._partition, selector.values
            if rows is not None:
                partition = Partition(partition.codes[rows], partition.n_levels)
                values = None if values is None else values[rows]
            if scale is not None:
                values = scale[:, None] if values is None else scale[:, None] * values
            selectors.append(Selector._of(partition, values))
        return Term(tuple(selectors), self.core)

    def only(self, levels: Mask) -> Term:
        """The part of the term that belongs to some levels, with columns for those alone."""
        codes, places = self.partition.codes, np.maximum(np.cumsum(levels) - 1, 0)
        values = self.selector._values * levels[codes, None]
        return Term((Selector._of(Partition(places[codes], levels.sum()), values),), self.level_cores()[levels])

    def coarsened(self, groups: Partition) -> Term:
        """The same term over groups of its levels: each level gets its own columns within its group."""
        size, q, slots = self.selector.shape[0], self.selector._q, int(groups.counts.max())
        check_dense(size * slots * q, "the columns of these linked effects")
        slot, codes = groups.ranks(), self.partition.codes
        values = np.zeros((size, slots, q))
        values[np.arange(size), slot[codes]] = self.selector._values
        core = np.zeros((groups.n_levels, slots, q, slots, q))
        core[groups.codes, slot, :, slot] = self.core
        selector = Selector._of(Partition(groups.codes[codes], groups.n_levels), values.reshape(size, -1))
        return Term((selector,), core.reshape(groups.n_levels, slots * q, slots * q))

    def kron(self, other: Term) -> Term:
        left, right = (term if term.levelwise else term.as_thin() for term in (self, other))
        shared = len(left.core) == len(right.core) == 1
        a, b = (term.core if shared else term.level_cores() for term in (left, right))
        selector = kron_selectors(left.selector, right.selector)
        return Term((selector,), np.einsum("iab,jcd->ijacbd", a, b).reshape(-1, selector._q, selector._q))


class TermSum(LazyAlias):
    """base + Σ terms."""

    def __init__(self, base: Operator, terms: Sequence[Term]) -> None:
        super().__init__(base.shape, base.symmetric and all(small.is_symmetric(term.core) for term in terms))
        self.base, self.terms = base, tuple(terms)

    def _write_out(self) -> Operator:
        return total([self.base, *(term.operator(self.symmetric or None) for term in self.terms)])

    def _children(self) -> list[Operator]:
        return self._expression._children()

    def _label(self) -> str:
        return "Sum"


def total_width(terms: Sequence[Term]) -> int:
    return sum(map(attrgetter("width"), terms))


def kron_selectors(left: Selector, right: Selector) -> Selector:
    """left⊗right, with its columns regrouped level by level."""
    levels = right.n_levels
    partition = Partition(np.add.outer(left.codes * levels, right.codes).ravel(), left.n_levels * levels)
    if left.values is None and right.values is None:
        return Selector._of(partition)
    check_dense(len(partition.codes) * left._q * right._q, "the columns of this Kronecker term")
    return Selector._of(partition, np.asarray(np.kron(left._values, right._values)))


def joined(terms: Sequence[Term]) -> Term:
    """One term with a full core, for the sum of `terms`."""
    check_width(total_width(terms))
    selectors = tuple(selector for term in terms for selector in term.selectors)
    cores = [term.full_core() for term in terms]
    return Term(selectors, cores[0] if len(cores) == 1 else scipy.linalg.block_diag(*cores))


def merged(terms: Sequence[Term]) -> list[Term]:
    """The same sum, widest first, with one term for each grouping of the rows and none that is zero."""
    sums = [reduce(_added, same) for same in grouped(terms, _have_same_levels)]
    return sorted([term for term in sums if term.core.any()], key=attrgetter("width"), reverse=True)


def _have_same_levels(first: Term, second: Term) -> bool:
    coarse, fine = sorted((first.partition, second.partition), key=attrgetter("n_levels"))
    return first.levelwise and second.levelwise and coarse.refines(fine) and fine.refines(coarse)


def _added(first: Term, second: Term) -> Term:
    """The sum of two terms that group the rows alike, however they number their levels."""
    core = second.core if len(second.core) == 1 else second.core[first.partition.parents(second.partition)]
    mine, theirs = first.selector, second.selector
    if mine.values is theirs.values or np.array_equal(mine._values, theirs._values):
        return first.with_core(small.snapped(first.core + core, np.abs(core)))
    q = mine._q
    both = np.zeros((max(len(first.core), len(core)), q + theirs._q, q + theirs._q))
    both[:, :q, :q], both[:, q:, q:] = first.core, core
    return Term((Selector._of(first.partition, np.hstack([mine._values, theirs._values])),), both)


def stored(operator: Array | Operator) -> Array | Operator:
    """A thin operator that will be read several times, as an array or a sparse matrix if it has such a form."""
    if not isinstance(operator, Operator):
        return operator
    return operator.to_dense() if operator._is_dense() else Sparse.of(operator) or operator


def as_selectors(U: Operator) -> tuple[Selector, ...] | None:
    """Selectors that, side by side, are U; None if U is neither made of selectors nor thin."""
    if isinstance(U, HStack):
        parts = [as_selectors(block) for block in U._members if block.shape[1]]
        return None if None in parts or not parts else tuple(selector for part in parts for selector in part or ())
    if selector := _as_selector(U):
        return (selector,)
    rows, columns = U.shape
    is_thin = 0 < columns < rows and columns <= thresholds.THIN
    return (thin(U.to_dense()),) if is_thin else None


def _as_selector(U: Operator) -> Selector | None:
    rows, columns = U.shape
    if isinstance(U, Selector):
        return U
    if 0 in U.shape or isinstance(U, Foreign):
        return None
    if U._is_dense():
        matrix = U.to_dense()
        return Selector._of(Partition.whole(rows)) if columns == 1 and (matrix == 1).all() else thin(matrix)
    if isinstance(U, Kronecker):
        left, right = _as_selector(U._left), _as_selector(U._right)
        if left and right and (left._q == 1 or right.n_levels == 1):
            return kron_selectors(left, right)
    if isinstance(U, Product) and isinstance(U.factors[0], Diagonal) and len(U.factors) == 2:
        inner = _as_selector(U.factors[1])
        return inner and Selector._of(inner._partition, U.factors[0]._entries[:, None] * inner._values)
    matrix = U._sparse(4.0 * rows)
    if matrix is None or np.diff(matrix.indptr).max() > 1:
        return None
    codes, values = np.zeros(rows, dtype=np.int32), np.zeros((rows, 1))
    filled = np.diff(matrix.indptr) == 1
    codes[filled], values[filled, 0] = matrix.indices, matrix.data
    return Selector._of(Partition(codes, columns), None if (values == 1).all() else values)


def levelwise_core(core: Operator, selector: Selector) -> Array | None:
    """The diagonal blocks (1 or levels, q, q) of a core that links no two levels of the selector."""
    levels, q = selector.n_levels, selector._q
    factor, inner = unscaled(core)
    if isinstance(inner, Identity):
        return factor * np.eye(q)[None]
    if levels == 1:
        return core.to_dense()[None]
    if isinstance(inner, Kronecker) and isinstance(inner._left, Identity) and inner._left.shape[0] == levels:
        return factor * inner._right.to_dense()[None]
    if isinstance(inner, Diagonal):
        return factor * inner._entries.reshape(levels, q, 1) * np.eye(q)
    if isinstance(inner, Dense) and inner._dense()[:q, q:].any():
        return None
    matrix = core._sparse(max(4.0 * levels * q * q, thresholds.SPARSE_CORE))
    if matrix is None:
        return None
    entries = matrix.tocoo()
    i, j, values = (part[entries.data != 0] for part in (*entries.coords, entries.data))
    if (i // q != j // q).any():
        return None
    blocks = np.zeros((levels, q, q))
    np.add.at(blocks, (i // q, i % q, j % q), values)
    return blocks


class SparseTerm(NamedTuple):
    """Z·C·Z′ for a CSR array Z. C has the blocks of `core`, (1 or levels, q, q), or is that number over `precision`."""

    Z: Any
    core: Array
    precision: Sparse | None = None

    @classmethod
    def of(cls, term: Term) -> SparseTerm:
        return cls(as_csr(term.selectors), np.array(term.core, ndmin=3))

    def has_columns_of(self, other: SparseTerm) -> bool:
        mine, theirs = self.precision, other.precision
        if self.Z.shape != other.Z.shape or self.core.shape[1] != other.core.shape[1]:
            return False
        same_precision = mine is theirs or (mine is not None and theirs is not None and mine._equals(theirs))
        return same_precision and (self.Z is other.Z or (self.Z != other.Z).nnz == 0)


def split(operator: Operator) -> tuple[list[Multiple], list[SparseTerm]]:
    """The ordinary summands, and those that only a `SparseTerm` holds in proportion to their entries."""
    parts = [(multiple, _as_term(*multiple)) for multiple in _opened(operator, 1.0)]
    return [multiple for multiple, term in parts if term is None], [term for _, term in parts if term]


def _opened(operator: Operator, scale: float) -> list[Multiple]:
    """The summands that are not zero, with aliases opened, and F·A·F′ too where F is sparse."""
    found: list[Multiple] = []
    for number, summand in summands(operator, scale):
        parts = summand._congruence() if isinstance(summand, Product) and len(summand.factors) == 3 else None
        F = parts[0] if parts and isinstance(parts[1], Sum | Alias) else None
        if isinstance(summand, Alias) and not isinstance(summand, PowerOf | SharedBlocks | TermSum):
            found += _opened(summand._expression, number)
        elif parts and F and (F._entry_columns() is not None or _is_plainly_sparse(F)):
            found += [(multiple, congruent(F, part)) for multiple, part in _opened(parts[1], number)]
        elif number:
            found.append((number, summand))
    return found


def _as_term(scale: float, summand: Operator) -> SparseTerm | None:
    factors = summand.factors if isinstance(summand, Product) else (summand,)
    (half, odd), size = divmod(len(factors), 2), summand.shape[0]
    width = factors[half].shape[0]
    if not summand.symmetric or width <= thresholds.NARROW:
        return None
    middle = factors[half] if odd else Identity(width)
    precision = _precision(middle)
    has_sparse_columns = middle._is_diagonal and width < size and any(map(_is_plainly_sparse, factors[:half]))
    if precision is None and not has_sparse_columns:
        return None
    if (Z := (Product(factors[:half]) if half else Identity(size))._if_sparse()) is None:
        return None
    if precision is not None:
        return SparseTerm(Z, np.full((1, 1, 1), scale), precision)
    is_selector = np.diff(Z.indptr).max() <= 1
    return None if is_selector else SparseTerm(scipy.sparse.csr_array(Z), scale * middle._diagonal()[:, None, None])


def _precision(core: Operator) -> Sparse | None:
    """Q, if the core is Q⁻¹; or Q⊗C⁻¹, if it is Q⁻¹⊗C for a small definite C, as with several traits."""
    if isinstance(core, SparseInverse):
        return core._original
    if not isinstance(core, Kronecker):
        return None
    sides = [core._left, core._right]
    others = [side for side in sides if not isinstance(unscaled(side)[1], SparseInverse)]
    if len(others) > 1 or not all(A.shape[0] <= thresholds.SMALL_FACTOR and A._is_definite() for A in others):
        return None

    def formed() -> Sparse:
        left, right = (side.inv()._sparse(np.inf) for side in sides)
        return Sparse(scipy.sparse.kron((left + left.T) / 2, (right + right.T) / 2, format="csr"))

    return core._remember_last("precision", None, formed)


def _is_plainly_sparse(U: Operator) -> bool:
    """Whether it is a sparse matrix or a sum of selectors, as rows that belong to several levels make it."""
    inner = unscaled(U)[1]
    if isinstance(inner, HStack):
        return any(map(_is_plainly_sparse, inner._members))
    return isinstance(inner, Sparse) or (isinstance(inner, Sum) and inner.shape[0] != inner.shape[1])
