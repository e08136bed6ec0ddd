"""Every operation on a random tree is within 1,000·ε times its condition number, or it is refused.

Let δ be the larger of ε‖A‖ and the change in A when its leaves are rounded. An operation may err by `MULTIPLE` times
what a change of δ in A can do to its result. A is singular to rounding if that much can make it singular, and so is
a tree that inverts such a matrix.
"""

from contextlib import suppress
from unittest import mock

import numpy as np
import pytest
from hypothesis import event, given, note
from hypothesis import strategies as st
from numpy.linalg import LinAlgError, norm

from ecops import StructureError
from ecops._numerics import thresholds
from property_tests.operators.quick import examples
from property_tests.routes import ROUTES, taking
from property_tests.trees import EPS, KINDS, Exact, Floats, Operators, Trees, digits

MULTIPLE = 1000


class Truth:
    """A matrix in the arithmetic of `algebra`, with its singular values, and its eigenvectors if it is symmetric."""

    def __init__(self, algebra, A, change):
        self.algebra, self.A, floats = algebra, A, A.astype(float)
        is_exact = isinstance(algebra, Exact)
        self.is_symmetric = np.abs(A - A.T).max() <= (1e-60 if is_exact else 1e-11) * np.abs(floats).max()
        if self.is_symmetric:
            self.values, self.vectors = algebra.eigh(A)
            self.singular = np.abs(self.values)
        else:
            self.singular = np.abs(algebra.eigh(A.T @ A)[0]) ** 0.5 if is_exact else np.linalg.svdvals(A)
        self.largest = float(self.singular.max())
        self.delta = MULTIPLE * max(change, EPS * self.largest)

    def function(self, of, x):
        return ((self.vectors * of(self.values)) @ (self.vectors.T @ self.algebra.array(x))).astype(float)


def errors(op, truth, x, is_singular):
    """For each operation that exists: a function that gives its error, and the error allowed."""
    A, delta, n = truth.A, truth.delta, len(x)
    yield "product", lambda: norm(op @ x - (A @ truth.algebra.array(x)).astype(float)), delta
    yield "diagonal", lambda: np.abs(op.diagonal() - A.diagonal().astype(float)).max(), delta
    # The singular trees are W·Ω·W, whose rank is that of W.
    kept = truth.singular > (1e-60 if isinstance(truth.algebra, Exact) else 1e-11) * truth.largest * is_singular
    low = float(truth.singular[kept].min()) if is_singular or kept.all() else 0.0
    if delta >= low:
        event("singular to rounding")
        return
    if is_singular:
        expected = truth.function(lambda values: kept / np.where(kept, values, 1), x)
        yield "pinv", lambda: norm(op.pinv() @ x - expected), delta / low**2
        return
    inverse = truth.algebra.inv(A)
    yield "solve", lambda: norm(op.solve(x) - (inverse @ truth.algebra.array(x)).astype(float)), delta / low**2
    diagonal = inverse.diagonal().astype(float)
    yield "inverse's diagonal", lambda: np.abs(op.inv().diagonal() - diagonal).max(), delta / low**2
    logs = [digits.log(value) for value in truth.singular]
    yield "logdet", lambda: abs(op.logdet() - float(sum(logs))), n * delta / low + 8 * EPS * float(sum(map(abs, logs)))
    if not (truth.is_symmetric and (truth.values > 0).all()):
        return

    def whitener():
        W = truth.algebra.array(op.whitener().to_dense())
        return norm((W @ (A @ (W.T @ truth.algebra.array(x)))).astype(float) - x)

    yield "whitener", whitener, delta / low
    for gamma in (0.5, -0.5):
        expected = truth.function(lambda values, gamma=gamma: values**gamma, x)
        yield "power", lambda g=gamma, e=expected: norm(op**g @ x - e), delta * low ** (gamma - 1)


def judge(tree, truth, rng):
    x = rng.normal(size=len(truth.A))
    is_regular = tree.is_singular or truth.delta < truth.singular.min()
    try:
        op = tree.read(Operators())
    except (StructureError, LinAlgError):
        assert not (tree.sure and is_regular)
        return
    note(repr(op))
    # Sums with negative terms have no factor to show their rank, and are called singular a digit sooner.
    refusals = (StructureError, LinAlgError) if 10 * truth.delta >= truth.singular.min() else (StructureError,)
    for name, error, allowed in errors(op, truth, x / norm(x), tree.is_singular):
        with suppress(*() if name in tree.sure else refusals):
            found = error()
            assert found <= allowed, f"{name} is off by {found / allowed * MULTIPLE:.3g}·ε times its condition"
            event(f"judged {name}")


@pytest.mark.parametrize("kind", KINDS)
@examples(10, 500)
@given(data=st.data(), N=st.integers(2, 4), T=st.integers(2, 3), route=st.sampled_from(ROUTES))
def test_at_scales_from_1e_minus_12_to_1e12_against_150_digits(kind, data, N, T, route):
    trees = Trees(data.draw, N, T, reach=12)
    tree = trees.any(kind)
    A = tree.read(exact := Exact())
    if any(np.linalg.cond(B.astype(float)) * MULTIPLE * EPS >= 1 for B in exact.operands):
        event("singular to rounding")
        return
    change = max(norm((tree.read(Exact(trees.rng)) - A).astype(float), 2) for _ in range(3))
    # With no blocks to fall back on, W·Ω·W has no pseudo-inverse.
    with taking("small" if tree.is_singular else route):
        judge(tree, Truth(Exact(), A, change), trees.rng)


def judge_at_size(kind, draw, N, T):
    trees = Trees(draw, N, T, reach=2)
    tree = trees.any(kind)
    A = tree.read(Floats())
    change = EPS / Floats.rounding * norm(tree.read(Floats(trees.rng)) - A) / np.sqrt(len(A))
    # No operator of this size may pass for a thin one, and be formed.
    with mock.patch.object(thresholds, "THIN", min(thresholds.THIN, N * T // 3)):
        judge(tree, Truth(Floats(), A, change), trees.rng)


@pytest.mark.parametrize("kind", KINDS)
@examples(3, 100)
@given(data=st.data(), shape=st.sampled_from([(60, 5), (100, 4), (20, 20), (150, 3), (4, 100), (70, 10)]))
def test_at_hundreds_of_rows_against_dense_algebra(kind, data, shape):
    judge_at_size(kind, data.draw, *shape)


@pytest.mark.slow
@examples(2, 20)
@given(data=st.data(), kind=st.sampled_from(KINDS), shape=st.sampled_from([(250, 6), (500, 6), (50, 50), (10, 300)]))
def test_at_thousands_of_rows_against_dense_algebra(data, kind, shape):
    judge_at_size(kind, data.draw, *(shape if kind != "composed" else (shape[0] // 2, shape[1])))
