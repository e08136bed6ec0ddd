"""L, the root of the covariance of the effects in U₂."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ecops._numerics import Array, spans


class Roots(NamedTuple):
    """A batch of block-diagonal matrices. Each stack, (B, 1 or count, q, q), fills `count` blocks in turn."""

    batch: int
    stacks: list[Array]
    counts: list[int]

    @property
    def is_diagonal(self) -> bool:
        return all(stack.shape[-1] == 1 for stack in self.stacks)

    @property
    def places(self) -> list[slice]:
        return spans(count * stack.shape[-1] for stack, count in zip(self.stacks, self.counts, strict=True))

    @property
    def largest(self) -> float:
        return max((float(np.abs(stack).max()) for stack in self.stacks), default=0.0)

    def dense(self) -> Array:
        """(B, w, w), or (B, w) if they are diagonal."""
        places, is_diagonal = self.places, self.is_diagonal
        L = np.zeros((self.batch, *[places[-1].stop if places else 0] * (1 if is_diagonal else 2)))
        for stack, place in zip(self.stacks, places, strict=True):
            if is_diagonal:
                L[:, place] = stack[:, :, 0, 0]
            else:
                columns = np.arange(place.start, place.stop).reshape(-1, stack.shape[-1])
                L[:, columns[:, :, None], columns[:, None, :]] = stack
        return L

    def sparse(self, position: int) -> Any:
        pairs = zip(self.stacks, self.counts, strict=True)
        return block_diagonal_csr([np.broadcast_to(stack[position], (n, *stack.shape[2:])) for stack, n in pairs])


def block_diagonal_csr(stacks: list[Any]) -> Any:
    """The blocks of some stacks (count, q, q), in turn."""
    orders = np.concatenate([np.full(stack.shape[0] * stack.shape[1], stack.shape[1]) for stack in stacks])
    columns = [
        np.repeat(np.arange(place.start, place.stop).reshape(len(stack), -1), stack.shape[1], axis=0).ravel()
        for stack, place in zip(stacks, spans(stack.shape[0] * stack.shape[1] for stack in stacks), strict=True)
    ]
    entries = (np.concatenate([stack.ravel() for stack in stacks]), np.concatenate(columns))
    return scipy.sparse.csr_array((*entries, np.append(0, np.cumsum(orders))), shape=(len(orders),) * 2)
