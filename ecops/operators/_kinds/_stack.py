"""Operators side by side."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import Array, accumulate, spans, thresholds
from ecops.operators._core import Alias, Compound, Operator
from ecops.operators._kinds._convert import as_operator
from ecops.operators._kinds._selector import Selector


def flattened(kind: type, blocks: Iterable[Any]) -> tuple[Operator, ...]:
    """The blocks as operators. One that was itself stacked again and again gives its own blocks."""
    own = [as_operator(block) for block in blocks]
    if not own:
        raise ValueError(f"{kind.__name__} needs at least one block")
    is_deep = [type(block) is kind and block._depth_and_size()[0] > thresholds.DEPTH // 2 for block in own]
    return tuple(
        part for block, deep in zip(own, is_deep, strict=True) for part in (block._children() if deep else [block])
    )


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
        self._members = flattened(HStack, blocks)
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
        rows = np.arange(self.shape[0])
        return np.concatenate(
            [
                (Selector(rows[where], len(rows)) @ block).diagonal()
                for block, where in zip(self._members, self._columns, strict=True)
            ]
        )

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
        self._members = flattened(VStack, blocks)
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
