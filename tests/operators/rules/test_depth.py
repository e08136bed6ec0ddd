"""Expressions that are built in a loop, and large whole powers."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import ecops
from ecops._numerics import thresholds
from ecops.operators import (
    BlockDiagonal,
    Diagonal,
    HStack,
    Identity,
    Kronecker,
    LowRank,
    Permutation,
    Selector,
    VStack,
    as_operator,
)

PANEL = ecops.Panel.balanced(100, 4)
N = PANEL.n_obs
G, X = LowRank(PANEL.unit_selector), np.sin(np.arange(N))
MEANS = X.reshape(-1, 4).mean(axis=1).repeat(4)


def test_a_deep_sum_keeps_its_operations():
    A = Identity(N)
    for _ in range(2000):
        A = 0.5 * A + Identity(N) + G
    assert_allclose(A.solve(X), (X - 0.8 * MEANS) / 2)
    assert_allclose(pickle.loads(pickle.dumps(A)) @ X, 2 * X + 8 * MEANS)
    assert len(repr(A)) < 5000


def test_thousands_of_different_summands():
    entries = np.random.default_rng(0).uniform(1, 2, (2000, N))
    assert_allclose(sum(map(Diagonal, entries)).logdet(), np.log(entries.sum(axis=0)).sum())


@pytest.mark.parametrize("wrap", [as_operator, lambda matrix: as_operator(aslinearoperator(matrix))])
def test_horners_rule_to_any_degree(wrap, monkeypatch):
    monkeypatch.setattr(thresholds, "SPARSE_ROW", 32)  # the polynomial must outgrow a sparse matrix
    shift = scipy.sparse.eye_array(N, k=1, format="csr") * 0.9
    S, A, expected = wrap(shift), Identity(N), X
    for _ in range(1100):
        A, expected = S @ A + Identity(N), shift @ expected + X
    assert_allclose(A @ X, expected, atol=1e-12)
    assert_allclose((A.T @ X) @ X, expected @ X)
    assert_allclose(pickle.loads(pickle.dumps(A)) @ X, expected, atol=1e-12)


def test_a_long_product():
    A, step = Identity(N), Identity(N) + 1e-4 * G
    for _ in range(1500):
        A = A @ step
    assert_allclose(A @ X, X + (1.0004**1500 - 1) * MEANS, atol=1e-10)
    assert_allclose(A.logdet(), 1500 * 100 * np.log(1.0004))
    assert_allclose(A.solve(X), X + (1.0004**-1500 - 1) * MEANS, atol=1e-10)


def test_a_sum_that_uses_itself_twice_at_each_step():
    A = Identity(N) + G
    for _ in range(200):
        A = 0.25 * A + 0.75 * A
    assert_allclose(A.solve(X), X - 0.8 * MEANS)


def test_a_product_that_uses_itself_twice_at_each_step():
    A = Identity(N) - 0.125 * G
    for _ in range(60):
        A = A @ A
    assert_allclose(A @ X, X - MEANS, atol=1e-12)


def test_newtons_iteration_for_an_inverse():
    A, P = Identity(N) + G, 0.2 * Identity(N)
    for _ in range(40):
        P = 2 * P - P @ A @ P
    assert_allclose(P @ X, X - 0.8 * MEANS, atol=1e-12)


def test_steps_that_no_rule_shortens_are_refused_by_name():
    A = as_operator(aslinearoperator(scipy.sparse.eye_array(N)))
    with pytest.raises(ecops.StructureError, match="uses its parts again and again"):
        for _ in range(60):
            A = A @ A + A


@pytest.mark.parametrize(("stack", "shape"), [(HStack, (1, 601)), (VStack, (601, 1)), (BlockDiagonal, (601, 601))])
def test_blocks_that_are_added_one_at_a_time(stack, shape):
    A = Identity(1)
    for _ in range(600):
        A = stack([A, Identity(1)])
    assert A.shape == shape and (A @ np.ones(shape[1])).sum() == 601


def test_other_deep_nests_are_refused_by_name():
    A = Identity(2)
    with pytest.raises(ecops.StructureError, match="nested too deeply"):
        for _ in range(3000):
            A = Kronecker(A, [[1.0]])
        A.logdet()


def test_large_whole_powers():
    order = np.roll(np.arange(N), 1)
    assert_allclose(Permutation(order) ** (10**9 + 3) @ X, np.roll(X, (10**9 + 3) % N))
    chain = np.array([[0.9, 0.1], [0.3, 0.7]])
    assert_allclose((as_operator(chain) ** 10**6).to_dense(), [[0.75, 0.25]] * 2)
    assert_allclose((Kronecker(Identity(N), chain) ** 10**6).diagonal(), np.tile([0.75, 0.25], N))
    assert_allclose((Identity(N) + 1e-7 * G) ** -(10**6) @ X, X + ((1 + 4e-7) ** -1e6 - 1) * MEANS, atol=1e-9)
    band = scipy.sparse.diags_array([0.3, 0.5, 0.2], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    expected = X
    for _ in range(2000):
        expected = band @ expected
    assert_allclose(as_operator(band) ** 2000 @ X, expected, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Identity(N) - 0.01 * G,
        lambda: PANEL.lag() @ Diagonal(np.full(N, 0.5)),
        lambda: Selector(np.arange(N) // 2, N, np.full(N, 0.99)),
        lambda: 0.25 * BlockDiagonal(np.random.default_rng(0).uniform(0.9, 1.1, (100, 4, 4))),
        lambda: as_operator(np.eye(N)[::-1] * 0.9) + 0.01 * G,
        lambda: as_operator(scipy.sparse.diags_array([0.4, 0.6], offsets=[0, 1], shape=(N, N))),
    ],
)
def test_a_large_power_of_any_kind_is_that_of_its_matrix(make):
    power, expected = make() ** 75, np.linalg.matrix_power(make().to_dense(), 75)
    assert_allclose(power @ X, expected @ X, atol=1e-12)
    assert_allclose(X @ power, X @ expected, atol=1e-12)


def test_a_negative_power_of_a_permutation():
    assert_allclose(Permutation(np.roll(np.arange(N), 1)) ** -101 @ X, np.roll(X, -101))


def test_nested_sums_of_opaque_operators_and_their_transposes():
    matrix = np.random.default_rng(0).normal(size=(300, 300)) / 100
    B, A, expected = as_operator(aslinearoperator(matrix)), Identity(300), np.eye(300)
    for _ in range(40):
        A, expected = (B + 0.5 * B @ A + Identity(300)).T, (matrix + 0.5 * matrix @ expected + np.eye(300)).T
    assert_allclose(A @ X[:300], expected @ X[:300], atol=1e-12)
    assert_allclose(X[:300] @ A, X[:300] @ expected, atol=1e-12)


def test_an_expression_of_moderate_depth_keeps_its_trace():
    omega, rng = ecops.error_components(ecops.Panel.balanced(60, 5), unit=0.5, time=0.2), np.random.default_rng(0)
    weights, dense = rng.random((20, 300)), omega.to_dense()
    flat = sum(omega @ Diagonal(w) @ omega for w in weights)
    assert flat.trace() == pytest.approx((dense * weights.sum(axis=0) @ dense).trace())
    nested, expected = omega, dense
    for _ in range(9):
        nested, expected = Identity(300) + 0.01 * omega @ nested, np.eye(300) + 0.01 * dense @ expected
    assert nested.diagonal() == pytest.approx(expected.diagonal())
