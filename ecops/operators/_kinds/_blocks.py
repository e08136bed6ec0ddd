"""Operators made of other operators as blocks: stacked, down the diagonal, or in a Kronecker product."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._checks import finite_array
from ecops._numerics import Array, Partition, accumulate, check_dense, once, small, spans, tall_times, thresholds
from ecops.operators._core import Alias, Compound, Identity, Operator, congruent, listed, total, unscaled
from ecops.operators._eigen import Eigen
from ecops.operators._kinds._convert import Foreign, as_operator
from ecops.operators._kinds._dense import Batch, Dense, SmallBlocks, eigenvectors
from ecops.operators._kinds._diagonal import Diagonal, diagonal_operator, diagonalised
from ecops.operators._kinds._selector import Selector


def _opened(kind: type, block: Any) -> list[Operator]:
    """A block as an operator. One that was itself stacked again and again gives its own blocks."""
    operator = as_operator(block)
    is_deep = type(operator) is kind and operator._depth_and_size()[0] > thresholds.DEPTH // 2
    return operator._children() if is_deep else [operator]


def _aligned(kind: type, blocks: Iterable[Any], axis: int) -> tuple[Operator, ...]:
    """The blocks of a stack as operators, which must agree in their size along `axis`."""
    parts = tuple(part for block in blocks for part in _opened(kind, block))
    if not parts:
        raise ValueError(f"{kind.__name__} needs at least one block")
    for part in parts:
        if part.shape[axis] != parts[0].shape[axis]:
            side = "width" if axis else "height"
            raise ValueError(f"blocks of shapes {parts[0].shape} and {part.shape} differ in {side}")
    return parts


def side_by_side(blocks: Sequence[Operator]) -> Operator:
    return blocks[0] if len(blocks) == 1 else HStack(blocks)


class HStack(Compound):
    """[B₁ … Bₘ], for arrays or operators of one height. A product costs one with each block.

    Examples:
        >>> from ecops.operators import Identity
        >>> HStack([Identity(2), [[3.0], [4.0]]]).to_dense()
        array([[1., 0., 3.],
               [0., 1., 4.]])
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self._members = _aligned(HStack, blocks, axis=0)
        self._columns = spans(block.shape[1] for block in self._members)
        super().__init__((self._members[0].shape[0], self._columns[-1].stop))

    def _apply(self, X: Array) -> Array:
        return accumulate(block @ X[where] for block, where in zip(self._members, self._columns, strict=True))

    def _apply_transpose(self, X: Array) -> Array:
        return np.concatenate([block.T @ X for block in self._members])

    def _diagonal(self) -> Array:
        rows, pairs = np.arange(self.shape[0]), zip(self._members, self._columns, strict=True)
        return np.concatenate([(Selector(rows[where], len(rows)) @ block).diagonal() for block, where in pairs])

    def _is_dense(self) -> bool:
        return all(block._is_dense() for block in self._members)

    def _sparse(self, budget: float) -> Any:
        return self._sparse_by_parts(budget, partial(scipy.sparse.hstack, format="csr"))

    def _parts(self) -> tuple[Any, ...]:
        return self._members


class VStack(Alias):
    """Blocks on top of each other, for arrays or operators of one width. A product costs one with each block.

    Examples:
        >>> from ecops.operators import Identity
        >>> VStack([Identity(2), [[3.0, 4.0]]]).to_dense()
        array([[1., 0.],
               [0., 1.],
               [3., 4.]])
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self._members = _aligned(VStack, blocks, axis=1)
        super().__init__(HStack(block.T for block in self._members).T)

    def _transpose(self) -> Operator:
        return self._expression.T

    def _sparse(self, budget: float) -> Any:
        return self._sparse_by_parts(budget, partial(scipy.sparse.vstack, format="csr"))

    def _parts(self) -> tuple[Any, ...]:
        return self._members


class BlockDiagonal(Alias):
    """diag(B₁, …, Bₘ), for arrays or operators of any shapes, or a 3-D array. It has what its blocks have.

    Many small blocks are applied and factorised in one batch for each shape.

    Examples:
        >>> BlockDiagonal([[[2.0]], [[1.0, 1.0], [0.0, 1.0]]]).solve([2.0, 3.0, 1.0])
        array([1., 2., 1.])
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        if isinstance(blocks, np.ndarray) and len(blocks):
            super().__init__(SmallBlocks.consecutive(finite_array("blocks", blocks, [3])))
            return
        parts = [part for block in blocks for part in _matrix_or_operators(block)]
        if not parts:
            raise ValueError("BlockDiagonal needs at least one block")
        if len(parts) >= thresholds.MANY_BLOCKS and all(
            max(part.shape) <= thresholds.SMALL_BLOCK and not isinstance(part, Foreign) for part in parts
        ):
            super().__init__(_batched([part.to_dense() if isinstance(part, Operator) else part for part in parts]))
        else:
            super().__init__(OperatorBlocks([as_operator(part) for part in parts]))

    def _children(self) -> list[Operator]:
        return self._expression._children() or [self._expression]


def _matrix_or_operators(block: Any) -> Sequence[Any]:
    """A matrix as it is, and anything else as operators: several, if it is block diagonal many times over."""
    return [block] if isinstance(block, np.ndarray) and block.ndim == 2 else _opened(BlockDiagonal, block)


def _batched(matrices: Sequence[Array]) -> Operator:
    shapes = np.array([matrix.shape for matrix in matrices])
    corners = np.cumsum(shapes, axis=0) - shapes
    kinds = Partition.of_keys(shapes[:, 0] * (thresholds.SMALL_BLOCK + 1) + shapes[:, 1])
    batches = []
    for members in np.split(kinds.order(), kinds.starts()[1:-1]):
        rows, columns = (corners[members, axis, None] + np.arange(shapes[members[0], axis]) for axis in (0, 1))
        batches.append(Batch(rows, columns, finite_array("blocks", [matrices[j] for j in members], [3])))
    height, width = shapes.sum(axis=0)
    return SmallBlocks((height, width), batches)


class PartByPart(Operator):
    """An operator whose transpose, inverse and roots are made of those of its parts."""

    def _each(self, function: Callable[[Operator], Operator]) -> Operator:
        """The operator of this kind whose parts are `function` of these."""
        raise NotImplementedError

    def _has_square_factors(self) -> bool:
        return all(part.shape[0] == part.shape[1] for part in self._children())

    def _require_square_factors(self) -> None:
        if not self._has_square_factors():
            raise LinAlgError("the operator is singular: its blocks or Kronecker factors are not square")

    def _each_square(self, function: Callable[[Operator], Operator]) -> Operator:
        self._require_square_factors()
        return self._each(function)

    def _transpose(self) -> Operator:
        return self if self.symmetric else self._each(lambda part: part.T)

    def _inverse(self) -> Operator:
        return self._each_square(Operator.inv)

    def _pinv(self) -> Operator:
        return self._each(Operator.pinv)

    def _power(self, gamma: float) -> Operator:
        return self._each_square(lambda part: part**gamma) if self._has_square_factors() else super()._power(gamma)

    def _whitener(self) -> Operator:
        return self._each_square(Operator.whitener)

    def _root(self) -> Operator:
        return self._each_square(lambda part: part._root()) if self._has_square_factors() else super()._root()


class OperatorBlocks(PartByPart):
    """A few blocks, each with its own rules."""

    def __init__(self, blocks: Sequence[Operator]) -> None:
        self.blocks = tuple(blocks)
        self.rows, self.columns = (spans(block.shape[axis] for block in blocks) for axis in (0, 1))
        super().__init__((self.rows[-1].stop, self.columns[-1].stop), all(block.symmetric for block in blocks))
        self._orthogonal = all(block._orthogonal for block in blocks)

    def _each(self, function: Callable[[Operator], Operator]) -> Operator:
        # An empty block has nothing to invert, whatever it was made of.
        return OperatorBlocks([function(block) if any(block.shape) else block for block in self.blocks])

    def _apply(self, X: Array) -> Array:
        return np.concatenate([block @ X[where] for block, where in zip(self.blocks, self.columns, strict=True)])

    def _apply_transpose(self, X: Array) -> Array:
        return self.T._apply(X)

    def _eigen(self) -> Eigen | None:
        known = [block._eigen() for block in self.blocks if any(block.shape)]
        eigens = [eigen for eigen in known if eigen is not None]
        if not known or len(eigens) < len(known):
            return None
        values, multiplicities, _ = zip(*eigens, strict=True)
        return Eigen(np.concatenate(values), np.concatenate(multiplicities), partial(_rebuilt, eigens))

    def _logdet(self) -> float:
        if self.rows != self.columns:
            return -np.inf
        return sum(block.logdet() for block in self.blocks if any(block.shape))

    def _diagonal(self) -> Array:
        if self.rows != self.columns:
            return super()._diagonal()
        return np.concatenate([np.zeros(0), *(block._diagonal() for block in self.blocks if any(block.shape))])

    @once
    def _row_partition(self) -> Partition | None:
        if self.rows != self.columns:
            return None
        links = [block._row_links() for block in self.blocks]
        starts = np.cumsum([0, *(groups.n_levels for groups in links)])
        return Partition(np.concatenate([g.codes + start for g, start in zip(links, starts, strict=False)]), starts[-1])

    def _explain_inverse(self) -> str:
        self._require_square_factors()
        return listed(f"{len(self.blocks):,} diagonal blocks, each by its own rule.", "block", self.blocks)

    def _sparse(self, budget: float) -> Any:
        return self._sparse_by_parts(budget, lambda blocks: scipy.sparse.csr_array(scipy.sparse.block_diag(blocks)))

    def _shifted(self, shift: Array | float) -> Operator | None:
        if self.rows != self.columns:
            return None
        shifts = [diagonal_operator(np.broadcast_to(shift, self.shape[0])[at], at.stop - at.start) for at in self.rows]
        return OperatorBlocks([block + extra for block, extra in zip(self.blocks, shifts, strict=True)])

    def _parts(self) -> tuple[Any, ...]:
        return self.blocks


def _rebuilt(eigens: Sequence[Eigen], values: Array) -> Operator:
    places = spans(len(eigen.values) for eigen in eigens)
    return OperatorBlocks([eigen.rebuild(values[where]) for eigen, where in zip(eigens, places, strict=True)])


class Kronecker(PartByPart, Compound):
    """A⊗B, laid out as `numpy.kron`. It has each operation that A and B have.

    A product is (A⊗B)·vec(X) = vec(A·X·B′), so it costs one product with each factor.

    Examples:
        >>> from ecops.operators import Identity
        >>> Kronecker([[2.0, 1.0], [1.0, 2.0]], Identity(1000)).inv().diagonal()[:2].round(3)
        array([0.667, 0.667])
    """

    def __init__(self, A: Any, B: Any) -> None:
        self._left, self._right = left, right = as_operator(A), as_operator(B)
        shape = (left.shape[0] * right.shape[0], left.shape[1] * right.shape[1])
        super().__init__(shape, left.symmetric and right.symmetric)
        self._orthogonal = left._orthogonal and right._orthogonal

    def _each(self, function: Callable[[Operator], Operator]) -> Operator:
        return Kronecker(function(self._left), function(self._right))

    def _each_square(self, function: Callable[[Operator], Operator]) -> Operator:
        """A⊗B is also (−A)⊗(−B), so two negative factors make a positive product; a zero factor makes it zero."""
        self._require_square_factors()
        try:
            return self._each(function)
        except LinAlgError:
            with suppress(LinAlgError):
                return self._each(lambda factor: function(-factor))
            if _is_zero(self._left) or _is_zero(self._right):
                return function(0.0 * Identity(self.shape[0]))
            raise

    def _apply(self, X: Array) -> Array:
        return _on_both_axes(self._left, self._right, X)

    def _apply_transpose(self, X: Array) -> Array:
        return _on_both_axes(self._left.T, self._right.T, X)

    def _eigen(self) -> Eigen | None:
        return _joint_eigen(self._left, self._right, np.multiply.outer) if self._has_square_factors() else None

    def _logdet(self) -> float:
        if not self._has_square_factors():
            return -np.inf
        return self._right.shape[0] * self._left.logdet() + self._left.shape[0] * self._right.logdet()

    def _diagonal(self) -> Array:
        if not self._has_square_factors():
            return super()._diagonal()
        return np.outer(self._left._diagonal(), self._right._diagonal()).ravel()

    def _trace(self) -> float:
        return self._left._trace() * self._right._trace() if self._has_square_factors() else super()._trace()

    def _thin_gram(self, X: Operator, Y: Operator) -> Array | None:
        """Under S⊗I, block (p, q) of diag(Xₚ)′·(S⊗I)·diag(Y_q) is Sₚq·Xₚ′Y_q."""
        if not (isinstance(self._right, Identity) and isinstance(X, OperatorBlocks) and isinstance(Y, OperatorBlocks)):
            return None
        if any(block.shape[0] != self._right.shape[0] or not block._is_dense() for block in X.blocks + Y.blocks):
            return None
        left = np.hstack([block._dense() for block in X.blocks])
        right = left if Y is X else np.hstack([block._dense() for block in Y.blocks])
        rows, columns = (np.repeat(np.arange(len(Z.blocks)), [block.shape[1] for block in Z.blocks]) for Z in (X, Y))
        return self._left.to_dense()[np.ix_(rows, columns)] * (left.T @ right)

    def _fused_product(self, other: Operator) -> Operator | None:
        """(A⊗B)(C⊗D) = AC⊗BD, where the shapes allow it."""
        if not isinstance(other, Kronecker):
            return None
        fits = self._left.shape[1] == other._left.shape[0] and self._right.shape[1] == other._right.shape[0]
        return Kronecker(self._left @ other._left, self._right @ other._right) if fits else None

    def _explain_inverse(self) -> str:
        self._require_square_factors()
        return listed("a Kronecker product, factor by factor.", "factor", [self._left, self._right])

    def _sparse(self, budget: float) -> Any:
        left, right = self._left._sparse(budget), self._right._sparse(budget)
        if left is None or right is None or left.nnz * right.nnz > budget:
            return None
        check_dense(1.5 * left.nnz * right.nnz, "the sparse entries of this Kronecker product")
        return scipy.sparse.csr_array(scipy.sparse.kron(left, right, format="csr"), dtype=np.float64)

    def _parts(self) -> tuple[Any, ...]:
        return (self._left, self._right)


def _is_zero(operator: Operator) -> bool:
    """Only the zero matrix takes a random vector to exactly zero."""
    return not (operator @ np.random.default_rng(0).standard_normal(operator.shape[1])).any()


def _on_both_axes(left: Operator, right: Operator, X: Array) -> Array:
    (rows, columns), (inner_rows, inner_columns), k = left.shape, right.shape, X.shape[1]
    if 0 in left.shape + right.shape:
        return np.zeros((rows * inner_rows, k))
    cube = X.reshape(columns, inner_columns, k)
    # The factor that shrinks the data more goes first.
    in_order = sorted(enumerate((left, right)), key=lambda pair: round(pair[1].shape[0] / pair[1].shape[1], 1))
    for axis, factor in in_order:
        if isinstance(factor, Identity):
            continue
        # A small rotation of each of very many rows is one matrix product, with no transposed copies.
        if axis == k == 1 and factor._orthogonal and factor.shape[0] <= min(thresholds.SMALL_FACTOR, len(cube) // 64):
            cube = tall_times(cube[:, :, 0], factor._dense().T.copy())[:, :, None]
        else:
            cube = _on_first_axis(factor, cube.swapaxes(0, axis)).swapaxes(0, axis)
    return cube.reshape(rows * inner_rows, k)


def _on_first_axis(factor: Operator, cube: Array) -> Array:
    # Tables that lie one after another need no transposing, if the factor is small enough to be read for each.
    is_apart = cube.shape[2] > 1 and cube.strides[2] == max(cube.strides)
    if is_apart and cube[:, :, 0].size > max(thresholds.CACHE_ENTRIES, factor.shape[0] * factor.shape[1]):
        return np.moveaxis(np.array([factor._apply(table) for table in np.moveaxis(cube, 2, 0)]), 0, 2)
    return factor._apply(cube.reshape(len(cube), -1)).reshape(-1, *cube.shape[1:])


class KroneckerSum(Alias):
    """A⊗I + I⊗B, for square A and B.

    If both are symmetric with eigenvalues aᵢ and bⱼ, its eigenvalues are aᵢ + bⱼ, and every operation costs no more
    than the two eigendecompositions.

    Examples:
        >>> from ecops.operators import Diagonal
        >>> [space.value for space in KroneckerSum(Diagonal([1.0, 2.0]), Diagonal([10.0, 20.0])).spectrum()]
        [11.0, 12.0, 21.0, 22.0]
    """

    def __init__(self, A: Any, B: Any) -> None:
        self._left, self._right = left, right = as_operator(A), as_operator(B)
        for name, factor in (("A", left), ("B", right)):
            if factor.shape[0] != factor.shape[1]:
                raise ValueError(f"a Kronecker sum takes square operators, but {name} has shape {factor.shape}")
        super().__init__(Kronecker(left, Identity(right.shape[0])) + Kronecker(Identity(left.shape[0]), right))

    @once
    def _rewritten(self) -> Operator:
        eigen = _joint_eigen(self._left, self._right, _outer_sum)
        return self._expression if eigen is None else eigen.same()

    def _parts(self) -> tuple[Any, ...]:
        return (self._left, self._right)

    def _explain_inverse(self) -> str:
        return self._expression._explain_inverse()


def _outer_sum(a: Array, b: Array) -> Array:
    return small.snapped(np.add.outer(a, b), np.add.outer(np.abs(a), np.abs(b)))


def _joint_eigen(left: Operator, right: Operator, combine: Callable[[Array, Array], Array]) -> Eigen | None:
    """The eigenvalues `combine(a, b)` on the products of two operators' eigenspaces."""
    if all(A._is_diagonal or (A.symmetric and isinstance(unscaled(A)[1], Dense)) for A in (left, right)):
        (left_values, V), (right_values, W) = eigenvectors(left), eigenvectors(right)
        values = combine(left_values, right_values).ravel()
        return diagonalised(values, np.ones(len(values), dtype=int), partial(_in_basis, Kronecker(V, W)))
    first, second = left._eigen(), right._eigen()
    if first is None or second is None or max(len(first.spaces()), len(second.spaces())) > thresholds.EIGENSPACES:
        return None
    a, counts, projectors = zip(*left.spectrum(), strict=True)
    values, build = combine(np.array(a), second.values), partial(_on_projectors, projectors, right)
    return diagonalised(values.ravel(), np.outer(counts, second.multiplicities).ravel(), build)


def _in_basis(basis: Operator, values: Array) -> Operator:
    return congruent(basis, Diagonal(values))


def _on_projectors(projectors: Sequence[Operator], right: Operator, values: Array) -> Operator:
    """Σ Pᵢ⊗Bᵢ, where Bᵢ has the eigenvectors of `right`, and the values that go with the projector Pᵢ."""
    rows, rebuild = values.reshape(len(projectors), -1), right._eigen_for("the spectrum").rebuild
    terms = [Kronecker(projector, rebuild(row)) for projector, row in zip(projectors, rows, strict=True) if row.any()]
    return total(terms) if terms else 0.0 * Kronecker(projectors[0], right)
