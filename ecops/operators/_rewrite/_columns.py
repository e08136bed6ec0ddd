"""Recognising the U and the C of a term U·C·U′."""

import numpy as np

from ecops._numerics import Array, Partition, thresholds
from ecops.operators._core import Identity, Operator, Product, unscaled
from ecops.operators._kinds import Dense, Diagonal, Foreign, HStack, Kronecker, Selector, Sparse
from ecops.operators._rewrite._terms import kron_selectors, thin


def sparse_budget(size: int) -> float:
    """The most entries that a sparse matrix of this order may have, and still be called sparse."""
    return min(thresholds.SPARSE_ROW * size, thresholds.SPARSE_ENTRIES)


def stored(operator: Operator) -> Array | Operator:
    """A thin operator that will be read several times, as an array or a sparse matrix if it has such a form."""
    if operator._is_dense():
        return operator.to_dense()
    matrix = operator._sparse(sparse_budget(operator.shape[0]))
    return operator if matrix is None else Sparse(matrix)


def as_selectors(U: Operator) -> tuple[Selector, ...] | None:
    """Selectors that, side by side, are U; None if U is neither made of selectors nor thin."""
    if isinstance(U, HStack):
        parts = [as_selectors(block) for block in U._members if block.shape[1]]
        return None if None in parts or not parts else tuple(selector for part in parts for selector in part or ())
    selector = _as_selector(U)
    if selector is not None:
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
