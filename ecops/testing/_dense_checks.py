"""Each operation of an `Operator` against dense algebra: what must exist, and how closely results must agree."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ecops._checks import finite_array
from ecops._numerics import Array, StructureError, check_dense
from ecops.operators import Operator
from ecops.testing._comparisons import Judge

# A singular value this many times above rounding is surely not zero. Below that, either verdict is accepted.
_CLEAR = 1e5
_DRAWS = 2000


class Reference(Judge):
    """The dense `matrix` that the operator should be: the one given, or else its products with the unit vectors."""

    against, refusals = "dense algebra", (StructureError,)

    def __init__(self, op: LinearOperator, dense: Any, rtol: float, rng: np.random.Generator) -> None:
        super().__init__(op, rtol, rng)
        check_dense(op.shape[0] * op.shape[1], "the dense twin of this operator")
        self._formed = formed = np.empty(op.shape)
        with self.attempt("the product A @ x with a vector"):
            for j, unit in enumerate(np.eye(op.shape[1])):
                formed[:, j] = op.matvec(unit)
        if not np.isfinite(formed).all():
            raise AssertionError("the product A @ x with a unit vector is not finite")
        self.matrix = matrix = formed if dense is None else finite_array("dense", dense, [2])
        if matrix.shape != op.shape:
            raise AssertionError(f"the operator has shape {op.shape}, and the dense matrix {matrix.shape}")
        self.singular_values = np.linalg.svd(matrix, compute_uv=False)
        self.set_tolerances(float(self.singular_values.max(initial=0.0)))
        self.clear = _CLEAR * self.noise
        self.smallest = float(self.singular_values.min(initial=np.inf))
        self.is_regular = self.smallest > self.clear
        # Where the parts nearly cancel, what is left cannot tell its own rounding errors from small values.
        self.is_singular = self.smallest <= self.noise / 16 and self.size <= 8 * self.norm
        asymmetry = np.abs(matrix - matrix.T).max(initial=0.0) if len(matrix) == matrix.shape[1] else np.inf
        self.is_symmetric = bool(asymmetry <= self.noise)
        lowest = np.linalg.eigvalsh(matrix).min(initial=np.inf) if asymmetry <= self.clear else -np.inf
        self.is_semidefinite = self.is_symmetric and bool(
            lowest > self.clear or (self.is_singular and lowest >= -self.noise / 16)
        )
        self.is_no_covariance = bool(lowest < -self.clear)

    def times(self, X: Array, transpose: bool = False) -> Array:
        return (self.matrix.T if transpose else self.matrix) @ X

    def check_linearity(self) -> None:
        self.compare("the product with the unit vectors", self._formed, self.matrix, self.tolerance)

    def relative(self, smallest: float) -> float:
        """The relative error allowed in a result that divides by a singular value this small."""
        return self.rtol + self.noise / smallest

    def compare_operator(self, what: str, found: Operator, expected: Any, tolerance: float) -> None:
        """The entries, and the products with a vector from either side, which may each take their own route."""
        self.compare(what, found.to_dense(), expected, tolerance)
        x, y = self.probe(expected.shape[1]), self.probe(len(expected))
        self.compare(f"{what} @ x", found @ x, expected @ x, tolerance)
        self.compare(f"the transpose of {what}", y @ found, y @ expected, tolerance)

    def check_operations(self, op: Operator) -> None:
        if_square = [_inverse, _logdet, _whole_powers, _real_powers, _whitener, _sample, _spectrum]
        is_square = op.shape[0] == op.shape[1] > 0
        for check in [_operands, _arithmetic, _entries, *(if_square if is_square else []), _pseudo_inverse]:
            check(self, op)


def _operands(reference: Reference, op: Operator) -> None:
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


def _arithmetic(reference: Reference, op: Operator) -> None:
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


def _entries(reference: Reference, op: Operator) -> None:
    matrix = reference.matrix
    with reference.attempt(what := "the diagonal A.diagonal()", "diagonal"):
        reference.compare(what, op.diagonal(), matrix.diagonal(), reference.tolerance)
    if op.shape[0] == op.shape[1]:
        with reference.attempt(what := "the trace A.trace()", "trace"):
            reference.compare(what, op.trace(), matrix.trace(), len(matrix) * reference.tolerance)
    with reference.attempt(what := "to_sparse()", "to_sparse"):
        reference.compare(what, op.to_sparse().todense(), matrix, reference.tolerance)


def _inverse(reference: Reference, op: Operator) -> None:
    matrix = reference.matrix
    with reference.attempt(what := "the inverse A.inv()", "inv", reference.is_regular):
        inverse = op.inv()
        # A matrix such as diag(1, 1e-20) only looks singular, and its inverse shows that.
        if reference.is_singular and not np.allclose(inverse @ matrix, np.eye(len(matrix)), atol=1e-3):
            raise reference.fail(what, "must raise LinAlgError, since the matrix is singular")
        if reference.is_regular:
            expected, X = np.linalg.inv(matrix), reference.probe(len(matrix), 2)
            tolerance = reference.relative(reference.smallest) / reference.smallest
            reference.compare_operator(what, inverse, expected, tolerance)
            reference.compare("the inverse in A.solve(b)", op.solve(X), expected @ X, tolerance)
            reference.compare(f"{what}.gram(X)", inverse.gram(X), X.T @ expected @ X, tolerance)


def _pseudo_inverse(reference: Reference, op: Operator) -> None:
    values = reference.singular_values
    kept = values[values > reference.noise / 16]
    if not len(kept) or kept.min() <= reference.clear:
        return
    with reference.attempt(what := "the pseudo-inverse A.pinv()", "pinv"):
        expected = np.linalg.pinv(reference.matrix, rcond=reference.noise / reference.norm)
        found = op.pinv()
        if reference.is_regular or not _keeps_small_values(found, op, reference):
            reference.compare_operator(what, found, expected, reference.relative(kept.min()) / kept.min())


def _keeps_small_values(inverse: Operator, op: Operator, reference: Reference) -> bool:
    """Whether it inverts values that only look like rounding. Real rounding is not linear, and so fails P·A·P = P."""
    image = inverse @ reference.probe(op.shape[0], 4)
    top = np.abs(image).max()
    return bool(top * reference.clear > 1 and np.abs(inverse @ (op @ image) - image).max() <= 1e-3 * top)


def _logdet(reference: Reference, op: Operator) -> None:
    with reference.attempt(what := "the log-determinant A.logdet()", "logdet", reference.is_regular):
        found, values = op.logdet(), reference.singular_values
        if reference.is_regular:
            tolerance = len(values) * reference.relative(reference.smallest)
            reference.compare(what, found, np.log(values).sum(), tolerance)
        elif not np.exp(found / len(values)) <= 2 * np.prod((values + reference.clear) ** (1 / len(values))):
            raise reference.fail(what, f"is {found:.12g}, but the matrix is singular")


def _whole_powers(reference: Reference, op: Operator) -> None:
    tolerance, norm = reference.tolerance, reference.norm + reference.noise
    allowed = {0: reference.rtol, 2: 2 * tolerance * norm, 3: 3 * tolerance * norm**2}
    if reference.is_regular:
        allowed[-2] = 2 * reference.relative(reference.smallest) / reference.smallest**2
    for gamma, error in allowed.items():
        with reference.attempt(what := f"the power A ** {gamma}", "whole_power"):
            reference.compare_operator(what, op**gamma, np.linalg.matrix_power(reference.matrix, gamma), error)


def _real_powers(reference: Reference, op: Operator) -> None:
    values, vectors = np.linalg.eigh(reference.matrix)
    values = np.maximum(values, 0.0)
    for gamma in (0.5, -0.5, 1.3):
        exists = reference.is_semidefinite and (reference.is_regular or gamma > 0)
        with reference.attempt(what := f"the power A ** {gamma}", "power", exists):
            found = op**gamma
            if reference.is_no_covariance:
                raise reference.fail(what, "must raise an error, since the matrix is not symmetric and semidefinite")
            if exists:
                shifted = (values + 2 * reference.noise) ** gamma
                tolerance = reference.rtol * shifted.max() + np.abs(shifted - values**gamma).max()
                reference.compare_operator(what, found, (vectors * values**gamma) @ vectors.T, tolerance)


def _whitener(reference: Reference, op: Operator) -> None:
    exists = reference.is_semidefinite and reference.is_regular
    with reference.attempt(what := "the whitener", "whitener", exists):
        whitener = op.whitener()
        if exists or reference.is_singular or reference.is_no_covariance:
            W = whitener.to_dense()
            tolerance = reference.relative(reference.smallest) if exists else 1e-3
            reference.compare(f"W @ A @ W.T of {what} W", W @ reference.matrix @ W.T, np.eye(len(W)), tolerance)
            reference.compare_operator(what, whitener, W, tolerance * np.linalg.norm(W))


def _sample(reference: Reference, op: Operator) -> None:
    matrix, seed = reference.matrix, int(reference.rng.integers(2**32))
    with reference.attempt(what := "A.sample(rng)", "sample", reference.is_semidefinite):
        draws = op.sample(np.random.default_rng(seed), _DRAWS)
        if reference.is_no_covariance:
            raise reference.fail(what, "must raise an error, since the matrix is not symmetric and semidefinite")
        reference.compare(f"{what}, from one seed twice,", op.sample(seed), op.sample(seed).reshape(len(matrix)), 0.0)
        # An entry's standard error is at most √(2/draws) times the largest variance.
        tolerance = 8 * np.sqrt(2 / _DRAWS) * matrix.diagonal().max() + reference.clear
        reference.compare(f"the covariance of {what}", draws @ draws.T / _DRAWS, matrix, tolerance)
        root = op._root().to_dense()
        reference.compare(f"the covariance of {what}", root @ root.T, matrix, 2 * reference.tolerance)


def _spectrum(reference: Reference, op: Operator) -> None:
    matrix = reference.matrix
    with reference.attempt(what := "the spectrum", "spectrum"):
        values, multiplicities, operators = zip(*op.spectrum(), strict=True)
        if (np.diff(values) <= 0).any() or min(multiplicities) < 1:
            raise reference.fail(what, f"must ascend, but it has {values} with multiplicities {multiplicities}")
        reference.compare(what, np.repeat(values, multiplicities), np.linalg.eigvalsh(matrix), reference.tolerance)
        projectors = np.array([operator.to_dense() for operator in operators])
        allowed = reference.rtol + 1e-13
        reference.compare(f"the sum of {what}'s projectors", projectors.sum(axis=0), np.eye(len(matrix)), allowed)
        reference.compare(f"the square of {what}'s projectors", projectors @ projectors, projectors, allowed)
        ranks = projectors.trace(axis1=1, axis2=2)
        reference.compare(f"the rank of {what}'s projectors", ranks, multiplicities, len(matrix) * allowed)
        reference.compare(f"Σ λ·P of {what}", np.tensordot(values, projectors, 1), matrix, reference.tolerance)
