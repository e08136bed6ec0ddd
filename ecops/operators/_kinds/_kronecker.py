"""Kronecker products and sums."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._numerics import Array, check_dense, once, small, tall_times, thresholds
from ecops.operators._core import Alias, Compound, Identity, Operator, congruent, listed, total, unscaled
from ecops.operators._eigen import Eigen
from ecops.operators._kinds._blocks import OperatorBlocks, PartByPart
from ecops.operators._kinds._convert import as_operator
from ecops.operators._kinds._dense import Dense
from ecops.operators._kinds._diagonal import Diagonal, diagonalised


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
        if not isinstance(other, Kronecker) or self._left.shape[1] != other._left.shape[0]:
            return None
        fits = self._right.shape[1] == other._right.shape[0]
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
    sides = [_eigenvectors(factor) for factor in (left, right)]
    if sides[0] is not None and sides[1] is not None:
        values = combine(sides[0][0], sides[1][0]).ravel()
        build = partial(_in_basis, Kronecker(sides[0][1], sides[1][1]))
        return diagonalised(values, np.ones(len(values), dtype=int), build)
    eigens = [factor._eigen() for factor in (left, right)]
    if any(eigen is None or len(eigen.spaces()) > thresholds.EIGENSPACES for eigen in eigens):
        return None
    (a, left_counts, left_projectors), (b, right_counts, right_projectors) = (
        zip(*factor.spectrum(), strict=True) for factor in (left, right)
    )
    build = partial(_on_projectors, left_projectors, right_projectors)
    return diagonalised(combine(np.array(a), np.array(b)).ravel(), np.outer(left_counts, right_counts).ravel(), build)


def _eigenvectors(operator: Operator) -> tuple[Array, Operator] | None:
    if operator._is_diagonal:
        return operator._diagonal(), Identity(operator.shape[0])
    if isinstance(unscaled(operator)[1], Dense) and operator.symmetric:
        values, vectors = small.eigh(operator.to_dense())
        return values, Dense(vectors, symmetric=False)
    return None


def _in_basis(basis: Operator, values: Array) -> Operator:
    return congruent(basis, Diagonal(values))


def _on_projectors(left: tuple[Operator, ...], right: tuple[Operator, ...], values: Array) -> Operator:
    table = values.reshape(len(left), len(right))
    rows = [
        Kronecker(projector, total([float(row[j]) * right[j] for j in np.flatnonzero(row)]))
        for projector, row in zip(left, table, strict=True)
        if row.any()
    ]
    return total(rows) if rows else 0.0 * Kronecker(left[0], right[0])
