"""`check_operator`, and its checks of products and of SciPy's contract."""

import pickle
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import if_picklable, limits, thresholds
from ecops.operators import Operator, as_operator
from ecops.testing._comparisons import Judge, checked_rtol
from ecops.testing._dense_checks import Reference
from ecops.testing._identities import Identities


class OperatorReport(NamedTuple):
    """The names of the operations that passed their checks, and of those that the operator refused."""

    checked: list[str]
    unavailable: list[str]


def check_operator(
    op: LinearOperator, dense: ArrayLike | LinearOperator | None = None, rtol: float = 1e-9, seed: int = 0
) -> OperatorReport:
    """Check SciPy's contract, and every operation that `op` offers, against dense algebra or identities.

    Up to 3,000 rows and columns, or if `dense` is an array, the matrix is formed, at O(n³). Above that, or above
    `ecops.limits.dense_bytes`, identities such as A·A⁻¹x = x are tried on random vectors, at the operations' cost.

    An operation that raises `StructureError` is not offered. One whose result does not exist, such as the inverse of
    a singular matrix, must raise `numpy.linalg.LinAlgError`. Among identities, that counts as not offered.

    Args:
        op: An `Operator`, or any real SciPy `LinearOperator`, of which the products are checked.
        dense: The matrix that `op` should be, as an array or an operator. By default, its own products.
        rtol: The error allowed, relative to the norm of each result. What rounding in the matrix itself would
            cause, about ε times the condition number for an inverse, is allowed besides.
        seed: Seeds the random vectors.

    Returns:
        A report, whose `checked` and `unavailable` list operations by their methods' names, with `"power"` and
            `"whole_power"` for `**`. A refusal is no failure, so assert that what you need is among `checked`.

    Raises:
        AssertionError: Names the first result that differs, with its worst entry.

    Examples:
        >>> from ecops.operators import Diagonal
        >>> from ecops.testing import check_operator
        >>> check_operator(Diagonal([1.0, 2.0]), [[1.0, 0.0], [0.0, 2.0]]).unavailable
        []
        >>> check_operator(Diagonal([1.0, 2.0]), [[1.0, 0.0], [0.0, 3.0]])
        Traceback (most recent call last):
        AssertionError: the product A @ x with a vector differs from dense algebra at (1,): ...
    """
    if not isinstance(op, LinearOperator):
        raise TypeError(f"op must be a LinearOperator, not {type(op).__name__}; as_operator makes one of an array")
    rtol, rng = checked_rtol(rtol), np.random.default_rng(seed)
    twin = as_operator(dense) if isinstance(dense, LinearOperator) else None
    is_large = max(op.shape) > thresholds.CHECKED_DENSE or 8 * max(op.shape) ** 2 > limits.dense_bytes
    if is_large and min(op.shape) and (dense is None or twin is not None):
        judge: Identities | Reference = Identities(op, twin, rtol, rng)
    else:
        judge = Reference(op, dense if twin is None else twin.to_dense(), rtol, rng)
    _check_products(judge, transpose=False)
    judge.check_linearity()
    if isinstance(op, Operator) or _has_transpose(op):
        X, Y = judge.probe(op.shape[1], 2), judge.probe(op.shape[0], 2)
        with judge.attempt(what := "the transpose's product A.T @ X"):
            judge.compare(what, op.rmatmat(Y.copy()).T @ X, Y.T @ judge.times(X), judge.tolerance)
        _check_products(judge, transpose=True)
    if isinstance(op, Operator):
        _check_row_groups(judge, op)
        _check_gram(judge, op)
        judge.check_operations(op)
        _check_pickle(judge, op)
    return OperatorReport(sorted(judge.checked - judge.unavailable), sorted(judge.unavailable))


def _has_transpose(op: LinearOperator) -> bool:
    try:
        op.rmatvec(np.zeros(op.shape[0]))
    except NotImplementedError:
        return False
    return True


def _check_products(judge: Judge, transpose: bool) -> None:
    op, size = judge.op, judge.op.shape[not transpose]
    name = "the transpose's product A.T @ {}" if transpose else "the product A @ {}"
    on_vector, on_matrix = (op.rmatvec, op.rmatmat) if transpose else (op.matvec, op.matmat)
    cases = {
        "x with a vector": (on_vector, judge.probe(size)),
        "X with one column": (on_matrix, judge.probe(size, 1)),
        "X with several columns": (on_matrix, judge.probe(size, 3)),
        "X with several columns in Fortran order": (on_matrix, np.asfortranarray(judge.probe(size, 2))),
        "X with several strided columns": (on_matrix, judge.probe(size, 8)[::-1, ::2]),
    }
    for case, (multiply, X) in cases.items():
        what, before = name.format(case), X.copy()
        with judge.attempt(what):
            found = multiply(X)
            if not np.array_equal(X, before):
                raise judge.fail(what, "changes its argument")
            right = judge.times(X, transpose)
            judge.compare(what, found, right, judge.tolerance)
            other = -X
            other.flags.writeable = False
            judge.compare(f"{what}, repeated,", multiply(other), -right, judge.tolerance)
            judge.compare(f"{what}, after a later product,", found, right, judge.tolerance)
            if isinstance(judge.op, Operator) and np.shares_memory(found, X):
                raise judge.fail(what, "returns its argument")


def _check_gram(judge: Judge, op: Operator) -> None:
    X, Y = judge.probe(op.shape[0], 3), judge.probe(op.shape[1], 2)
    with judge.attempt(what := "the Gram matrix A.gram(X, Y)"):
        judge.compare(what, op.gram(X, Y), expected := X.T @ judge.times(Y), judge.tolerance)
        judge.compare(what, op.gram(as_operator(X), Y[:, 0]), expected[:, 0], judge.tolerance)
        if op.shape[0] == op.shape[1]:
            judge.compare("the Gram matrix A.gram(X)", op.gram(X), X.T @ judge.times(X), judge.tolerance)
    judge.checked.add("gram")


def _check_row_groups(judge: Judge, op: Operator) -> None:
    """Vectors that are zero on a random half of the groups must stay so."""
    with judge.attempt(what := "the product with a vector that is zero on some of the _row_groups()"):
        groups = op._row_partition() if op.shape[0] == op.shape[1] else None
        if groups is not None:
            inside = (judge.rng.random((groups.n_levels, 16)) < 0.5)[groups.codes]
            image = op @ (judge.probe(*inside.shape) * inside)
            judge.compare(what, image, image * inside, judge.tolerance)


def _check_pickle(judge: Judge, op: Operator) -> None:
    """An operator need not be picklable, as one that holds a lambda or SciPy's LU factors is not."""
    if if_picklable(op) is None:
        return
    with judge.attempt(what := "the operator after pickling"):
        X = judge.probe(op.shape[1], 3)
        judge.compare(what, pickle.loads(pickle.dumps(op)) @ X, op @ X, judge.tolerance)
