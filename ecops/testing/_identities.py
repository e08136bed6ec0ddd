"""Each operation of an operator that is too large to form, by the identities that it must satisfy."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array, StructureError
from ecops.operators import Identity, Operator, Selector
from ecops.testing._comparisons import Judge, assert_equal, on_random_vectors, rounding, top

_PROBES, _ENTRIES, _EIGENSPACES, _LANCZOS_STEPS = 16, 12, 8, 60


class Identities(Judge):
    """At this size nothing shows whether a result exists, so `LinAlgError` counts as a refusal."""

    against, refusals = "its identity", (StructureError, LinAlgError)

    def __init__(self, op: LinearOperator, twin: Operator | None, rtol: float, rng: np.random.Generator) -> None:
        super().__init__(op, rtol, rng)
        with self.attempt("the product A @ x with a vector"):
            x = rng.standard_normal(op.shape[1])
            self.set_tolerances(top(op.matvec(x)) / max(top(x), 1.0))
        self.twin = twin
        if twin is not None:
            assert_equal(op, twin, rtol, int(rng.integers(2**32)))

    def times(self, X: Array, transpose: bool = False) -> Array:
        """The operator's own product, a vector at a time."""
        return np.apply_along_axis(self.op.rmatvec if transpose else self.op.matvec, 0, X.copy())

    def check_linearity(self) -> None:
        X, what = self.probe(self.op.shape[1], 2), "the product with a sum of vectors"
        self.compare(what, self.times(X.sum(axis=1)), self.times(X).sum(axis=1), self.tolerance)

    def same(self, what: str, left: Sequence[Operator], right: Sequence[Operator] = ()) -> None:
        """Two products of operators are equal; an empty one is I."""
        self.compare(what, *on_random_vectors(left, right or [Identity(left[0].shape[0])], self.rtol, self.rng))

    def is_trace(self, what: str, value: float, X: Array, image: Array) -> None:
        """Hutchinson's estimate of tr L, from signs X and L·X, has a variance of at most 2‖L‖² for each column."""
        error = np.sqrt(2 * (image**2).sum()) / X.shape[1]
        estimate = (X * image).sum() / X.shape[1]
        self.compare(what, value, estimate, 10 * error + 1e-3 * abs(estimate) + 1e3 * len(X) * rounding(self.op))

    def signs(self) -> Array:
        return self.rng.choice([-1.0, 1.0], (self.op.shape[0], _PROBES))

    def check_operations(self, op: Operator) -> None:
        if_square = [_inverse, _powers, _covariance, _spectrum, _logdet]
        for check in [_entries, *(if_square if op.shape[0] == op.shape[1] else []), _pseudo_inverse]:
            check(self, op)


def _pseudo_inverse(judge: Identities, op: Operator) -> None:
    with judge.attempt(what := "the pseudo-inverse P = A.pinv()", "pinv"):
        P = op.pinv()
        judge.same(f"A @ P @ A for {what}", [op, P, op], [op])
        judge.same(f"P @ A @ P for {what}", [P, op, P], [P])
        judge.same(f"the transpose of A @ P for {what}", [P.T, op.T], [op, P])
        judge.same(f"the transpose of P @ A for {what}", [op.T, P.T], [P, op])


def _entries(judge: Identities, op: Operator) -> None:
    diagonal, size = None, min(op.shape)
    with judge.attempt(what := "the diagonal A.diagonal()", "diagonal"):
        diagonal = op.diagonal()
        if diagonal.shape != (size,):
            raise judge.fail(what, f"has shape {diagonal.shape}")
        rows = np.unique([0, size - 1, diagonal.argmin(), diagonal.argmax(), *judge.rng.integers(size, size=_ENTRIES)])
        columns = op @ Selector(rows, op.shape[1]).to_dense().T
        tolerance = judge.tolerance + judge.rtol * top(columns)
        judge.compare(f"{what}, in the rows {rows},", diagonal[rows], columns[rows].diagonal(), tolerance)
    if op.shape[0] == op.shape[1]:
        with judge.attempt(what := "the trace A.trace()", "trace"):
            judge.is_trace(what, op.trace(), signs := judge.signs(), op @ signs)
            if diagonal is not None:
                judge.compare(what, op.trace(), diagonal.sum(), size * judge.tolerance)


def _inverse(judge: Identities, op: Operator) -> None:
    with judge.attempt(what := "the inverse A.inv()", "inv"):
        inverse, X = op.inv(), judge.probe(op.shape[0], 2)
        judge.same(f"A @ A⁻¹ for {what}", [op, inverse])
        judge.same(f"A⁻¹ @ A for {what}", [inverse, op])
        judge.same(f"the transpose of {what}", [op.T, inverse.T])
        solved = inverse @ X
        share = judge.rtol + judge.noise * inverse._magnitude()
        judge.compare("the inverse in A.solve(b)", op.solve(X[:, 0]), solved[:, 0], share * top(solved))
        judge.compare(f"{what}.gram(X)", inverse.gram(X), X.T @ solved, share * float(np.linalg.norm(solved)))


def _powers(judge: Identities, op: Operator) -> None:
    with judge.attempt(what := "the power A ** 2", "whole_power"):
        judge.same(what, [op**2], [op, op])
    with judge.attempt(what := "the power A ** 0.5", "power"):
        root = op**0.5
        judge.same(f"the square of {what}", [root, root], [op])
        judge.same(f"the transpose of {what}", [root.T], [root])
        with suppress(LinAlgError):
            judge.same(f"the power A ** -0.5, times {what},", [op**-0.5, root])


def _covariance(judge: Identities, op: Operator) -> None:
    with judge.attempt(what := "the whitener", "whitener"):
        W = op.whitener()
        judge.same(f"W @ A @ W.T of {what} W", [W, op, W.T])
    with judge.attempt(what := "A.sample(rng)", "sample"):
        judge.compare(f"{what}, from one seed twice,", op.sample(1), op.sample(1).reshape(op.shape[0]), 0.0)
        root = op._root()
        judge.same(f"the covariance of {what}", [root, root.T], [op])


def _spectrum(judge: Identities, op: Operator) -> None:
    with judge.attempt(what := "the spectrum", "spectrum"):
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


def _logdet(judge: Identities, op: Operator) -> None:
    """No product shows a determinant, so it is held against whatever else knows it."""
    with judge.attempt(what := "the log-determinant A.logdet()", "logdet"):
        value, size, twin = op.logdet(), op.shape[0], judge.twin
        tolerance = judge.rtol * max(abs(value), 1.0) + size * rounding(op)
        try:
            with suppress(StructureError):
                tolerance += size * judge.noise * op.inv()._magnitude()
                judge.compare(f"{what}, against its inverse's,", value, -op.inv().logdet(), tolerance)
        except LinAlgError:
            if value > -np.inf:
                raise judge.fail(what, f"is {value:.12g}, but inv() says that the operator is singular") from None
            return
        with suppress(StructureError):
            if twin is not None and value != twin.logdet():
                judge.compare(f"{what}, against its twin's,", value, twin.logdet(), tolerance)
        X = judge.signs()
        try:
            logs = (op**1e-3 @ X - op**-1e-3 @ X) / 2e-3  # log A is the derivative of A^γ at 0
        except (StructureError, LinAlgError):
            logs = np.column_stack([_logarithm(op, x) for x in X.T[:4]])
        if not np.isnan(logs).any():
            judge.is_trace(what, value, X[:, : logs.shape[1]], logs)
        elif twin is None:
            judge.unavailable.add("logdet")


def _logarithm(op: Operator, x: Array) -> Array:
    """½·log(A′A)·x from products alone, by Lanczos's method; NaN if half of the steps give another answer."""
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

    def after(steps: int) -> Array:
        values, vectors = np.linalg.eigh(projected[:steps, :steps])
        return vectors @ (np.log(np.abs(values)) * vectors[0]) / (1 if op.symmetric else 2)

    early, last = after(min(j + 1, _LANCZOS_STEPS // 2)), after(j + 1)
    is_settled = abs(early[0] - last[0]) <= 1e-3 * np.linalg.norm(last)
    return np.linalg.norm(x) * last @ basis[: j + 1] if is_settled else np.full(len(x), np.nan)
