"""X′AY for arrays and thin operators."""

from typing import Any

import numpy as np

from ecops._numerics import Array, check_dense, product_gram
from ecops.operators._core import Alias, Identity, Operator, Product, Transposed, product, rules, unit_columns, unscaled
from ecops.operators._kinds import Dense, HStack, Selector, Sparse, operator_or_array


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
    if same and isinstance(X, Sparse | Product) and (result := _sparse_gram(A, X)) is not None:
        return result
    if isinstance(X, HStack):
        return np.vstack([cross_product(A, block, Y) for block in X._members])
    if isinstance(Y, HStack):
        return np.hstack([cross_product(A, X, block) for block in Y._members])
    if isinstance(Y, np.ndarray):
        return X.T @ A._apply(Y)
    if isinstance(X, np.ndarray):
        return (Y.T @ A._apply_transpose(X)).T
    factor, inner = unscaled(A)
    if inner._is_diagonal and isinstance(X, Selector) and isinstance(Y, Selector):
        weighted = Y if isinstance(inner, Identity) else Selector._of(Y._partition, inner._apply(Y._values))
        return factor * (table if isinstance(table := X._cross(weighted), np.ndarray) else table.toarray())
    if (result := inner._thin_gram(X, Y)) is not None:
        return factor * result
    result = np.empty((X.shape[1], Y.shape[1]))
    for where, batch in unit_columns(Y.shape[1], A._longest_side()):
        result[:, where] = X.T @ A._apply(Y._apply(batch))
    return result


def _sparse_gram(A: Operator, X: Operator) -> Array | None:
    """X′X, or X′FF′X, as the Gram matrix of a product of two sparse matrices."""
    scale, inner = unscaled(A)
    congruence = inner._congruence()
    if not isinstance(congruence[1] if congruence else inner, Identity):
        return None
    *others, last = X.factors if isinstance(X, Product) else [X]
    left = product([congruence[0].T if congruence else inner, *others])._if_sparse()
    right = None if left is None else last._if_sparse()
    return None if right is None else scale * product_gram(left, right)


def _bare(X: Array | Operator) -> Array | Operator:
    while isinstance(X, Alias):
        X = X._expression
    if isinstance(X, Selector) and X.n_levels == 1:
        return X._values
    return X._dense() if isinstance(X, Dense | Transposed) and X._is_dense() else X


rules.gram = gram
