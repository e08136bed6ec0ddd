"""Operators side by side."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import Array, accumulate, spans
from ecops.operators._core import Compound, Operator
from ecops.operators._kinds._convert import as_operator
from ecops.operators._kinds._selector import Selector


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
        self._blocks = tuple(as_operator(block) for block in blocks)
        if not self._blocks:
            raise ValueError("HStack needs at least one block")
        first = self._blocks[0]
        for block in self._blocks:
            if block.shape[0] != first.shape[0]:
                raise ValueError(f"blocks of shapes {first.shape} and {block.shape} differ in height")
        self._columns = spans(block.shape[1] for block in self._blocks)
        super().__init__((first.shape[0], self._columns[-1].stop))

    def _apply(self, X: Array) -> Array:
        return accumulate(block @ X[where] for block, where in zip(self._blocks, self._columns, strict=True))

    def _apply_transpose(self, X: Array) -> Array:
        return np.concatenate([block.T @ X for block in self._blocks])

    def _diagonal(self) -> Array:
        rows = np.arange(self.shape[0])
        return np.concatenate(
            [
                (Selector(rows[where], len(rows)) @ block).diagonal()
                for block, where in zip(self._blocks, self._columns, strict=True)
            ]
        )

    def _is_dense(self) -> bool:
        return all(block._is_dense() for block in self._blocks)

    def _sparse(self, budget: float) -> Any:
        matrices = [block._sparse(budget) for block in self._blocks]
        return None if any(matrix is None for matrix in matrices) else scipy.sparse.hstack(matrices, format="csr")

    def _parts(self) -> tuple[Any, ...]:
        return self._blocks
