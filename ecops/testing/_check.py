"""`check_operator`, and its checks of products and of SciPy's contract."""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ecops._checks import finite_array
from ecops._numerics import Array, check_dense
from ecops.operators import Operator
from ecops.testing._operations import check_operations
from ecops.testing._reference import Reference


class OperatorReport(NamedTuple):
    """The names of the operations that agreed with dense algebra, and of those that the operator refused."""

    checked: list[str]
    unavailable: list[str]


def check_operator(
    op: LinearOperator, dense: ArrayLike | None = None, rtol: float = 1e-9, seed: int = 0
) -> OperatorReport:
    """Check SciPy's contract, and every operation that `op` offers, against dense algebra. It costs O(n³).

    An operation that raises `StructureError` is not offered. One whose result does not exist, such as the inverse of
    a singular matrix, must raise `numpy.linalg.LinAlgError`.

    Args:
        op: An `Operator`, or any real SciPy `LinearOperator`, of which the products are checked.
        dense: The matrix that `op` should be. By default, its own products with each unit vector.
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
    if not 0 <= rtol < 1:
        raise ValueError(f"rtol must be at least 0 and below 1, not {rtol}")
    check_dense(op.shape[0] * op.shape[1], "the dense twin of this operator")
    own = _column_by_column(op)
    matrix = own if dense is None else finite_array("dense", dense, [2])
    if matrix.shape != op.shape:
        raise AssertionError(f"the operator has shape {op.shape}, and the dense matrix {matrix.shape}")
    reference = Reference(op, matrix, rtol, np.random.default_rng(seed))
    _check_products(reference, "the product A @ {}", op.matvec, op.matmat, matrix)
    reference.compare("the product with the unit vectors", own, matrix, reference.tolerance)
    if isinstance(op, Operator) or _has_transpose(op):
        _check_products(reference, "the transpose's product A.T @ {}", op.rmatvec, op.rmatmat, matrix.T)
    if isinstance(op, Operator):
        _check_operands(reference, op)
        _check_arithmetic(reference, op)
        check_operations(reference, op)
        _check_pickle(reference, op)
    refused = set(reference.unavailable)
    return OperatorReport(sorted({"matvec", "matmat", *reference.checked} - refused), sorted(refused))


def _column_by_column(op: LinearOperator) -> Array:
    matrix = np.empty(op.shape)
    try:
        for j, unit in enumerate(np.eye(op.shape[1])):
            matrix[:, j] = op.matvec(unit)
    except Exception as error:
        raise AssertionError(f"the product A @ x with a vector raised {type(error).__name__} ({error})") from error
    if not np.isfinite(matrix).all():
        raise AssertionError("the product A @ x with a unit vector is not finite")
    return matrix


def _has_transpose(op: LinearOperator) -> bool:
    try:
        op.rmatvec(np.zeros(op.shape[0]))
    except NotImplementedError:
        return False
    return True


def _check_products(
    reference: Reference, name: str, on_vector: Callable[[Any], Any], on_matrix: Callable[[Any], Any], matrix: Array
) -> None:
    size = matrix.shape[1]
    cases = {
        "x with a vector": (on_vector, reference.probe(size)),
        "X with one column": (on_matrix, reference.probe(size, 1)),
        "X with several columns": (on_matrix, reference.probe(size, 3)),
        "X with several columns in Fortran order": (on_matrix, np.asfortranarray(reference.probe(size, 2))),
        "X with several strided columns": (on_matrix, reference.probe(size, 8)[::-1, ::2]),
    }
    for case, (multiply, X) in cases.items():
        what, before = name.format(case), X.copy()
        with reference.attempt(what):
            found = multiply(X)
            if not np.array_equal(X, before):
                raise reference.fail(what, "changes its argument")
            reference.compare(what, found, matrix @ X, reference.tolerance)
            other = -X
            other.flags.writeable = False
            reference.compare(f"{what}, repeated,", multiply(other), -matrix @ X, reference.tolerance)
            reference.compare(f"{what}, after a later product,", found, matrix @ X, reference.tolerance)
            if isinstance(reference.op, Operator) and np.shares_memory(found, X):
                raise reference.fail(what, "returns its argument")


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


def _check_pickle(reference: Reference, op: Operator) -> None:
    try:
        stored = pickle.dumps(op)
    except (pickle.PicklingError, AttributeError):  # a class or function that was defined inside a function
        return
    with reference.attempt(what := "the operator after pickling"):
        reference.compare(what, pickle.loads(stored).to_dense(), reference.matrix, reference.tolerance)
