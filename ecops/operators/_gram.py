"""X′AY for arrays and thin operators."""

from typing import Any

import numpy as np

from ecops._types import Array
from ecops.operators._alias import Alias
from ecops.operators._base import Operator
from ecops.operators._block_diagonal import OperatorBlocks
from ecops.operators._blocks import Dense, SmallBlocks
from ecops.operators._convert import operator_or_array
from ecops.operators._diagonal import Diagonal, Identity
from ecops.operators._kronecker import Kronecker
from ecops.operators._limits import check_dense
from ecops.operators._rules import unit_columns
from ecops.operators._scaled import unscaled
from ecops.operators._selector import Selector
from ecops.operators._stack import HStack
from ecops.operators._state_space import StateSpacePrecision


def gram(A: Operator, X: Any, Y: Any) -> Array:
    """The public `gram`: a vector gives no axis, as in `X.T @ A @ Y`."""
    left = _operand("X", X, A.shape[0], A)
    right = left if Y is None or Y is X else _operand("Y", Y, A.shape[1], A)
    if right.shape[0] != A.shape[1]:
        raise ValueError(f"shapes {A.shape} and {right.shape} do not match in X′AX")
    columns = [side[:, None] if side.ndim == 1 else side for side in (left, right)]
    check_dense(columns[0].shape[1] * columns[1].shape[1], "X′AY")
    result = cross_product(A, columns[0], columns[0] if right is left else columns[1])
    return result.reshape(left.shape[1:] + right.shape[1:])[()]


def _operand(name: str, value: Any, rows: int, A: Operator) -> Any:
    operand = operator_or_array(name, value)
    if operand.ndim not in (1, 2) or operand.shape[0] != rows:
        raise ValueError(f"{name} has shape {operand.shape}, which does not match the operator's {A.shape}")
    return operand


def cross_product(A: Operator, X: Array | Operator, Y: Array | Operator) -> Array:
    same = X is Y
    X = _bare(X)
    Y = X if same else _bare(Y)
    if 0 in (*X.shape, *Y.shape):
        return np.zeros((X.shape[1], Y.shape[1]))
    if isinstance(X, np.ndarray) and isinstance(Y, np.ndarray):
        return A._gram(X, Y)
    if isinstance(X, HStack):
        return np.vstack([cross_product(A, block, Y) for block in X._blocks])
    if isinstance(Y, HStack):
        return np.hstack([cross_product(A, X, block) for block in Y._blocks])
    if isinstance(Y, np.ndarray):
        return X.T @ A._apply(Y)
    if isinstance(X, np.ndarray):
        return (Y.T @ A._apply_transpose(X)).T
    factor, inner = unscaled(A)
    for fused in (_of_selectors, _of_equations):
        if (result := fused(inner, X, Y)) is not None:
            return factor * result
    result = np.empty((X.shape[1], Y.shape[1]))
    for where, batch in unit_columns(Y.shape[1], max(A.shape)):
        result[:, where] = X.T @ A._apply(Y._apply(batch))
    return result


def _bare(X: Array | Operator) -> Array | Operator:
    while isinstance(X, Alias):
        X = X._expression
    if isinstance(X, Selector) and X._partition.n_levels == 1:
        return X._values
    return X.matrix if isinstance(X, Dense) else X


def _of_selectors(A: Operator, X: Operator, Y: Operator) -> Array | None:
    """Between two selectors, a local A takes one pass."""
    if not (isinstance(X, Selector) and isinstance(Y, Selector)):
        return None
    if isinstance(A, Identity):
        return X._dense_cross(Y)
    if isinstance(A, Diagonal):
        return X._dense_cross(Selector._of(Y._partition, A._apply(Y._values)))
    if isinstance(A, StateSpacePrecision):
        return A.between(X, Y)
    if isinstance(A, SmallBlocks):
        return (X._sparse(np.inf).T @ A._sparse(np.inf) @ Y._sparse(np.inf)).toarray()
    return None


def _of_equations(A: Operator, X: Operator, Y: Operator) -> Array | None:
    """Under S⊗I, block (p, q) of diag(Xₚ)′·(S⊗I)·diag(Y_q) is Sₚq·Xₚ′Y_q."""
    if not (isinstance(A, Kronecker) and isinstance(A._right, Identity)):
        return None
    if not (isinstance(X, OperatorBlocks) and isinstance(Y, OperatorBlocks)):
        return None
    if any(block.shape[0] != A._right.shape[0] or not isinstance(block, Dense) for block in X.blocks + Y.blocks):
        return None
    left = np.hstack([block._dense() for block in X.blocks])
    right = left if Y is X else np.hstack([block._dense() for block in Y.blocks])
    rows, columns = (np.repeat(np.arange(len(Z.blocks)), [block.shape[1] for block in Z.blocks]) for Z in (X, Y))
    return A._left.to_dense()[np.ix_(rows, columns)] * (left.T @ right)
