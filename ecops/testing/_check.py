"""`check_operator`, and its checks of products and of SciPy's contract."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._checks import finite_array
from ecops._numerics import Array, check_dense, limits, thresholds
from ecops.operators import Operator, as_operator
from ecops.testing._comparisons import Judge, assert_equal, checked_rtol
from ecops.testing._dense_checks import Reference, check_operations
from ecops.testing._identities import Identities, check_identities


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
        judge: Judge = _by_identities(op, twin, rtol, rng)
    else:
        judge = _by_dense_algebra(op, dense if twin is None else twin.to_dense(), rtol, rng)
    if isinstance(op, Operator):
        _check_pickle(judge, op)
    refused = set(judge.unavailable)
    return OperatorReport(sorted({"matvec", "matmat", *judge.checked} - refused), sorted(refused))


def _by_dense_algebra(op: LinearOperator, dense: Any, rtol: float, rng: np.random.Generator) -> Reference:
    check_dense(op.shape[0] * op.shape[1], "the dense twin of this operator")
    formed = _column_by_column(op)
    matrix = formed if dense is None else finite_array("dense", dense, [2])
    if matrix.shape != op.shape:
        raise AssertionError(f"the operator has shape {op.shape}, and the dense matrix {matrix.shape}")
    reference = Reference(op, matrix, rtol, rng)
    _check_products(reference, False, matrix.__matmul__)
    reference.compare("the product with the unit vectors", formed, matrix, reference.tolerance)
    if isinstance(op, Operator) or _has_transpose(op):
        _check_products(reference, True, matrix.T.__matmul__)
    if isinstance(op, Operator):
        _check_row_groups(reference, op)
        _check_operands(reference, op)
        _check_arithmetic(reference, op)
        check_operations(reference, op)
    return reference


def _by_identities(op: LinearOperator, twin: Operator | None, rtol: float, rng: np.random.Generator) -> Identities:
    with _reported("the product A @ x with a vector"):
        judge = Identities(op, rtol, rng)
    if twin is not None:
        assert_equal(op, twin, rtol, int(rng.integers(2**32)))
    _check_products(judge, False, judge.times)
    X, Y = judge.probe(op.shape[1], 2), judge.probe(op.shape[0], 2)
    image = judge.times(X)
    judge.compare("the product with a sum of vectors", judge.times(X.sum(axis=1)), image.sum(axis=1), judge.tolerance)
    if isinstance(op, Operator) or _has_transpose(op):
        with judge.attempt(what := "the transpose's product A.T @ X"):
            judge.compare(what, op.rmatmat(Y).T @ X, Y.T @ image, judge.tolerance)
        _check_products(judge, True, lambda Z: np.apply_along_axis(op.rmatvec, 0, Z.copy()))
    if isinstance(op, Operator):
        _check_row_groups(judge, op)
        check_identities(judge, op, twin)
    return judge


@contextmanager
def _reported(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{what} raised {type(error).__name__} ({error})") from error


def _column_by_column(op: LinearOperator) -> Array:
    matrix = np.empty(op.shape)
    with _reported("the product A @ x with a vector"):
        for j, unit in enumerate(np.eye(op.shape[1])):
            matrix[:, j] = op.matvec(unit)
    if not np.isfinite(matrix).all():
        raise AssertionError("the product A @ x with a unit vector is not finite")
    return matrix


def _has_transpose(op: LinearOperator) -> bool:
    try:
        op.rmatvec(np.zeros(op.shape[0]))
    except NotImplementedError:
        return False
    return True


def _check_products(judge: Judge, transpose: bool, expected: Callable[[Array], Array]) -> None:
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
            right = expected(X)
            judge.compare(what, found, right, judge.tolerance)
            other = -X
            other.flags.writeable = False
            judge.compare(f"{what}, repeated,", multiply(other), -right, judge.tolerance)
            judge.compare(f"{what}, after a later product,", found, right, judge.tolerance)
            if isinstance(judge.op, Operator) and np.shares_memory(found, X):
                raise judge.fail(what, "returns its argument")


def _check_operands(reference: Reference, op: Operator) -> None:
    (rows, columns), matrix = op.shape, reference.matrix
    X, integers = reference.probe(columns, 2), reference.rng.integers(-1, 2, (columns, 2))
    operands = {
        "integers": integers,
        "complex numbers": X + 1j * X[:, ::-1],
        "a SciPy sparse array": scipy.sparse.csr_array(X),
        "a batch of matrices": np.stack([X, -X]),
        "no columns": X[:, :0],
    }
    for kind, operand in operands.items():
        with reference.attempt(what := f"the product with {kind}"):
            expected = matrix @ (operand.toarray() if scipy.sparse.issparse(operand) else operand)
            reference.compare(what, op @ operand, expected, reference.tolerance * np.sqrt(columns + 2))
    with reference.attempt(what := "the product X @ A, which uses the transpose,"):
        Y = reference.probe(rows, 2).T
        reference.compare(what, Y @ op, Y @ matrix, reference.tolerance)


def _check_arithmetic(reference: Reference, op: Operator) -> None:
    matrix, tolerance = reference.matrix, reference.tolerance
    cases: dict[str, tuple[Callable[[], Any], Array, float]] = {
        "to_dense()": (lambda: op, matrix, tolerance),
        "the transpose A.T": (lambda: op.T, matrix.T, tolerance),
        "the adjoint A.H": (lambda: op.H, matrix.T, tolerance),
        "2 * A - A / 4": (lambda: np.float64(2) * op - op / 4, 1.75 * matrix, 3 * tolerance),
        "A.T @ A": (lambda: op.T @ op, matrix.T @ matrix, 2 * tolerance * (reference.norm + tolerance)),
    }
    for what, (make, expected, allowed) in cases.items():
        with reference.attempt(what):
            result = make()
            if not isinstance(result, Operator) or result.dtype != np.float64:
                raise reference.fail(what, "is not a float64 Operator")
            reference.compare(what, result.to_dense(), expected, allowed)


def _check_row_groups(judge: Judge, op: Operator) -> None:
    """Vectors that are zero on a random half of the groups must stay so."""
    with judge.attempt(what := "the product with a vector that is zero on some of the _row_groups()"):
        groups = op._row_partition() if op.shape[0] == op.shape[1] else None
        if groups is not None:
            inside = (judge.rng.random((groups.n_levels, 16)) < 0.5)[groups.codes]
            image = op @ (judge.probe(*inside.shape) * inside)
            judge.compare(what, image, image * inside, judge.tolerance)


def _check_pickle(judge: Judge, op: Operator) -> None:
    try:
        stored = pickle.dumps(op)
    except (pickle.PicklingError, AttributeError):  # a class or function that was defined inside a function
        return
    with judge.attempt(what := "the operator after pickling"):
        X = judge.probe(op.shape[1], 3)
        judge.compare(what, pickle.loads(stored) @ X, op @ X, judge.tolerance)
