"""Each operation of an operator that is too large to form, by the identities that it must satisfy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import prod

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array, StructureError
from ecops.operators import Operator, as_operator, magnitude
from ecops.testing._comparisons import GROSS, Judge, rounding, through, top

_PROBES, _ENTRIES, _EIGENSPACES, _LANCZOS_STEPS = 16, 12, 8, 60


class Identities(Judge):
    against = "its identity"

    def __init__(self, op: LinearOperator, rtol: float, rng: np.random.Generator) -> None:
        X = rng.standard_normal((op.shape[1], 1))
        super().__init__(op, top(op.matvec(X[:, 0])) / max(top(X), 1.0), rtol, rng)

    def times(self, X: Array) -> Array:
        """The product, a vector at a time."""
        return self.op.matvec(X.copy()) if X.ndim == 1 else np.column_stack([self.times(x) for x in X.T])

    def same(self, what: str, left: Sequence[Operator], right: Sequence[Operator] = ()) -> None:
        """Two products of operators are equal; an empty one is I."""
        X = self.rng.standard_normal((left[-1].shape[1], 2))
        found, expected = through(left, X), through(right, X)
        size = top(X) * max(prod(map(self._norm_of, side)) for side in (left, right))
        scale = max(top(found), top(expected))
        noise = min(rounding(self.op) * size, max(GROSS * scale, self.noise))
        self.compare(what, found, expected, self.rtol * scale + noise)

    def _norm_of(self, factor: Operator) -> float:
        largest = magnitude(factor if factor.shape[0] == factor.shape[1] else factor @ factor.T)
        return max(largest if factor.shape[0] == factor.shape[1] else largest**0.5, self.size * (factor is self.op))

    def is_trace(self, what: str, value: float, X: Array, image: Array) -> None:
        """Hutchinson's estimate of tr L, from signs X and L·X, has a variance of at most 2‖L‖² for each column."""
        error = np.sqrt(2 * (image**2).sum()) / X.shape[1]
        estimate = (X * image).sum() / X.shape[1]
        self.compare(what, value, estimate, 10 * error + 1e-3 * abs(estimate) + 1e3 * len(X) * rounding(self.op))

    def signs(self) -> Array:
        return self.rng.choice([-1.0, 1.0], (self.op.shape[0], _PROBES))

    @contextmanager
    def if_defined(self, operation: str, what: str) -> Iterator[None]:
        """At this size nothing shows whether a result exists, so `LinAlgError` counts as a refusal."""
        with self.if_offered(operation, what):
            try:
                yield
            except LinAlgError:
                self.unavailable.append(operation)


def check_identities(judge: Identities, op: Operator, twin: Operator | None) -> None:
    _entries(judge, op)
    if op.shape[0] == op.shape[1]:
        for check in (_inverse, _powers, _covariance, _spectrum):
            check(judge, op)
        _logdet(judge, op, twin)
    with judge.if_defined("pinv", what := "the pseudo-inverse P = A.pinv()"):
        P = op.pinv()
        judge.same(f"A @ P @ A for {what}", [op, P, op], [op])
        judge.same(f"P @ A @ P for {what}", [P, op, P], [P])
        judge.same(f"the transpose of A @ P for {what}", [P.T, op.T], [op, P])
        judge.same(f"the transpose of P @ A for {what}", [op.T, P.T], [P, op])


def _entries(judge: Identities, op: Operator) -> None:
    X, Y = judge.probe(op.shape[0], 3), judge.probe(op.shape[1], 2)
    with judge.if_offered("gram", what := "the Gram matrix A.gram(X, Y)"):
        judge.compare(what, op.gram(X, Y), X.T @ (op @ Y), judge.tolerance)
        judge.compare(what, op.gram(as_operator(X), Y[:, 0]), X.T @ (op @ Y[:, 0]), judge.tolerance)
    diagonal, size = None, min(op.shape)
    with judge.if_offered("diagonal", what := "the diagonal A.diagonal()"):
        diagonal = op.diagonal()
        if diagonal.shape != (size,):
            raise judge.fail(what, f"has shape {diagonal.shape}")
        rows = np.unique([0, size - 1, diagonal.argmin(), diagonal.argmax(), *judge.rng.integers(size, size=_ENTRIES)])
        units = np.zeros((op.shape[1], len(rows)))
        units[rows, np.arange(len(rows))] = 1.0
        columns = op @ units
        tolerance = judge.tolerance + judge.rtol * top(columns)
        judge.compare(f"{what}, in the rows {rows},", diagonal[rows], columns[rows].diagonal(), tolerance)
    if op.shape[0] == op.shape[1]:
        with judge.if_offered("trace", what := "the trace A.trace()"):
            judge.is_trace(what, op.trace(), signs := judge.signs(), op @ signs)
            if diagonal is not None:
                judge.compare(what, op.trace(), diagonal.sum(), size * judge.tolerance)


def _inverse(judge: Identities, op: Operator) -> None:
    with judge.if_defined("inv", what := "the inverse A.inv()"):
        inverse, X = op.inv(), judge.probe(op.shape[0], 2)
        judge.same(f"A @ A⁻¹ for {what}", [op, inverse])
        judge.same(f"A⁻¹ @ A for {what}", [inverse, op])
        judge.same(f"the transpose of {what}", [op.T, inverse.T])
        solved = inverse @ X
        share = judge.rtol + judge.noise * magnitude(inverse)
        judge.compare("the inverse in A.solve(b)", op.solve(X[:, 0]), solved[:, 0], share * top(solved))
        judge.compare(f"{what}.gram(X)", inverse.gram(X), X.T @ solved, share * float(np.linalg.norm(solved)))


def _powers(judge: Identities, op: Operator) -> None:
    with judge.if_defined("whole_power", what := "the power A ** 2"):
        judge.same(what, [op**2], [op, op])
    with judge.if_defined("power", what := "the power A ** 0.5"):
        root = op**0.5
        judge.same(f"the square of {what}", [root, root], [op])
        judge.same(f"the transpose of {what}", [root.T], [root])
        with suppress(LinAlgError):
            judge.same(f"the power A ** -0.5, times {what},", [op**-0.5, root])


def _covariance(judge: Identities, op: Operator) -> None:
    with judge.if_defined("whitener", what := "the whitener"):
        W = op.whitener()
        judge.same(f"W @ A @ W.T of {what} W", [W, op, W.T])
    with judge.if_defined("sample", what := "A.sample(rng)"):
        judge.compare(f"{what}, from one seed twice,", op.sample(1), op.sample(1).reshape(op.shape[0]), 0.0)
        root = op._root()
        judge.same(f"the covariance of {what}", [root, root.T], [op])


def _spectrum(judge: Identities, op: Operator) -> None:
    with judge.if_defined("spectrum", what := "the spectrum"):
        values, multiplicities, projectors = zip(*op.spectrum(), strict=True)
        if (np.diff(values) <= 0).any() or min(multiplicities) < 1 or sum(multiplicities) != op.shape[0]:
            raise judge.fail(what, f"must ascend, and its multiplicities must add up to {op.shape[0]}")
        with suppress(StructureError):
            allowed = op.shape[0] * judge.tolerance
            judge.compare(f"the sum of {what}", np.dot(values, multiplicities), op.trace(), allowed)
        X = judge.rng.standard_normal((op.shape[0], 2))
        for j in np.unique(np.linspace(0, len(values) - 1, _EIGENSPACES).round().astype(int)):
            part, tolerance = projectors[j] @ X, (judge.tolerance + judge.rtol * abs(values[j])) * top(X)
            judge.compare(f"A @ P for a projector P of {what}", op @ part, values[j] * part, tolerance)
            judge.same(f"the square of a projector of {what}", [projectors[j]] * 2, [projectors[j]])


def _logdet(judge: Identities, op: Operator, twin: Operator | None) -> None:
    """No product shows a determinant, so it is held against whatever else knows it."""
    with judge.if_offered("logdet", what := "the log-determinant A.logdet()"):
        value = op.logdet()
        try:
            inverse = op.inv()
        except LinAlgError:
            if value > -np.inf:
                raise judge.fail(what, f"is {value:.12g}, but inv() says that the operator is singular") from None
            return
        except StructureError:
            inverse = None
        condition = 0.0 if inverse is None else judge.noise * magnitude(inverse)
        tolerance = judge.rtol * max(abs(value), 1.0) + op.shape[0] * (condition + rounding(op))
        others: dict[str, Callable[[], float]] = {
            "its twin's": lambda: (twin or op).logdet(),
            "its inverse's": lambda: -op.inv().logdet(),
        }
        for whose, other in others.items():
            with suppress(StructureError):
                if value != (expected := other()):
                    judge.compare(f"{what}, against {whose},", value, expected, tolerance)
        X = judge.signs()
        logs: Array | None
        try:
            # log A is the derivative of A^γ at 0.
            logs = (op**1e-3 @ X - op**-1e-3 @ X) / 2e-3
        except (StructureError, LinAlgError):
            logs = _logarithm(op, X[:, :4])
        if logs is not None:
            judge.is_trace(what, value, X[:, : logs.shape[1]], logs)
        elif twin is None:
            judge.unavailable.append("logdet")


def _logarithm(op: Operator, X: Array) -> Array | None:
    """½·log(A′A)·X from products alone, by Lanczos's method; None if that has not settled."""
    columns = []
    for x in X.T:
        basis, projected = np.zeros((_LANCZOS_STEPS + 1, len(x))), np.zeros((_LANCZOS_STEPS,) * 2)
        basis[0] = x / np.linalg.norm(x)
        for j in range(_LANCZOS_STEPS):
            image = op @ basis[j] if op.symmetric else op.T @ (op @ basis[j])
            projected[j] = basis[:-1] @ image
            rest = image - projected[j] @ basis[:-1]
            rest -= (basis @ rest) @ basis
            if (length := np.linalg.norm(rest)) <= 1e-12 * np.linalg.norm(image):
                break
            basis[j + 1] = rest / length
        estimates = []
        for steps in (min(j + 1, _LANCZOS_STEPS // 2), j + 1):
            values, vectors = np.linalg.eigh(projected[:steps, :steps])
            estimates.append(vectors @ (np.log(np.abs(values)) * vectors[0]) / (1 if op.symmetric else 2))
        if not abs(estimates[0][0] - estimates[1][0]) <= 1e-3 * np.linalg.norm(estimates[1]):
            return None
        columns.append(np.linalg.norm(x) * estimates[1] @ basis[: j + 1])
    return np.column_stack(columns)
