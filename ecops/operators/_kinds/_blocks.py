"""Operators made of other operators as blocks: side by side, on top of each other, or down the diagonal."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._checks import finite_array
from ecops._numerics import Array, Partition, accumulate, once, spans, thresholds
from ecops.operators._core import Alias, Compound, Operator, listed
from ecops.operators._eigen import Eigen
from ecops.operators._kinds._convert import Foreign, as_operator
from ecops.operators._kinds._dense import Batch, SmallBlocks
from ecops.operators._kinds._diagonal import diagonal_operator
from ecops.operators._kinds._selector import Selector


def _flattened(kind: type, blocks: Iterable[Any]) -> tuple[Operator, ...]:
    """The blocks as operators. One that was itself stacked again and again gives its own blocks."""
    operators = [as_operator(block) for block in blocks]
    if not operators:
        raise ValueError(f"{kind.__name__} needs at least one block")
    parts: list[Operator] = []
    for block in operators:
        is_deep = type(block) is kind and block._depth_and_size()[0] > thresholds.DEPTH // 2
        parts += block._children() if is_deep else [block]
    return tuple(parts)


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
        self._members = _flattened(HStack, blocks)
        first = self._members[0]
        for block in self._members:
            if block.shape[0] != first.shape[0]:
                raise ValueError(f"blocks of shapes {first.shape} and {block.shape} differ in height")
        self._columns = spans(block.shape[1] for block in self._members)
        super().__init__((first.shape[0], self._columns[-1].stop))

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
        matrices = [block._sparse(budget) for block in self._members]
        return None if any(matrix is None for matrix in matrices) else scipy.sparse.hstack(matrices, format="csr")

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
        self._members = _flattened(VStack, blocks)
        for block in self._members:
            if block.shape[1] != self._members[0].shape[1]:
                raise ValueError(f"blocks of shapes {self._members[0].shape} and {block.shape} differ in width")
        super().__init__(HStack(block.T for block in self._members).T)

    def _transpose(self) -> Operator:
        return self._expression.T

    def _sparse(self, budget: float) -> Any:
        matrices = [block._sparse(budget) for block in self._members]
        return None if any(matrix is None for matrix in matrices) else scipy.sparse.vstack(matrices, format="csr")

    def _mirrors(self, other: Operator) -> bool:
        return self._expression._mirrors(other)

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
        parts = [part for block in blocks for part in _opened(block)]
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


def _opened(block: Any) -> Sequence[Any]:
    """A matrix as it is, and anything else as operators: several, if it is block diagonal many times over."""
    return [block] if isinstance(block, np.ndarray) and block.ndim == 2 else _flattened(BlockDiagonal, [block])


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

    def _as_small_blocks(self) -> None:
        """Each block has its own rules."""

    def _explain_inverse(self) -> str:
        self._require_square_factors()
        return listed(f"{len(self.blocks):,} diagonal blocks, each by its own rule.", "block", self.blocks)

    def _sparse(self, budget: float) -> Any:
        matrices = [block._sparse(budget) for block in self.blocks]
        if any(matrix is None for matrix in matrices):
            return None
        return scipy.sparse.csr_array(scipy.sparse.block_diag(matrices, format="csr"))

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
