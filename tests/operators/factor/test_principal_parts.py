"""Principal parts of an operator with a sparse inverse, such as a spatial covariance on an incomplete panel."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ecops
from ecops._numerics import thresholds
from ecops.operators import Identity, Kronecker, as_operator

N, T = 40, 4
B = scipy.sparse.csr_array(np.eye(N) - 0.5 * np.eye(N, k=1) - 0.2 * np.eye(N, k=-3))
Q, S = B.T @ B, 0.5 + np.diag([1.0, 2.0, 0.5, 1.0])
K = np.linalg.inv(Q.toarray())
CELLS = np.random.default_rng(0).permutation(N * T)
ROWS = np.delete(CELLS, np.flatnonzero(CELLS % T != CELLS // T % T)[:50])  # every unit keeps a row
SKEW = scipy.sparse.csr_array(scipy.sparse.kron(B, S))
WHOLES = {
    "space and time": (lambda: Kronecker(as_operator(Q).inv(), S), np.kron(K, S)),
    "time and space": (lambda: Kronecker(S, as_operator(Q).inv()), np.kron(S, K)),
    "a filter": (lambda: Kronecker((as_operator(B).T @ as_operator(B)).inv(), Identity(T)), np.kron(K, np.eye(T))),
    "one sparse inverse": (lambda: as_operator(scipy.sparse.kron(Q, S)).inv(), np.kron(K, np.linalg.inv(S))),
    "indefinite": (lambda: Kronecker(as_operator(Q).inv(), S - 1.2 * np.eye(T)), np.kron(K, S - 1.2 * np.eye(T))),
    "not symmetric": (lambda: as_operator(SKEW).inv(), np.linalg.inv(SKEW.toarray())),
}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    for name in ("THIN", "LINKED_ROWS", "SMALL_FACTOR"):
        monkeypatch.setattr(thresholds, name, 3)


@pytest.mark.parametrize("name", WHOLES)
def test_inverse_and_determinant(name):
    whole, matrix = WHOLES[name]
    part, expected = whole()[np.ix_(ROWS, ROWS)], matrix[np.ix_(ROWS, ROWS)]
    assert "must be sparse" in part.explain()
    assert part.logdet() == pytest.approx(np.linalg.slogdet(expected)[1], rel=1e-10)
    assert_allclose(part.inv() @ expected, np.eye(len(ROWS)), atol=1e-9)


def test_a_likelihood_takes_it_only_if_it_is_positive_definite():
    panel, y = ecops.Panel(*np.divmod(ROWS, T)), np.cos(ROWS)
    likelihood = ecops.Likelihood(y, None, lambda t: panel.kron(as_operator(Q).inv(), S - t[0] * np.eye(T)))
    omega, change = (np.kron(K, A)[np.ix_(ROWS, ROWS)] for A in (S - 0.1 * np.eye(T), -np.eye(T)))
    a = np.linalg.solve(omega, y)
    value, _, slope = likelihood.logpdf(None, [0.1])
    assert value == pytest.approx(-(np.linalg.slogdet(2 * np.pi * omega)[1] + y @ a) / 2)
    assert slope[0] == pytest.approx((a @ change @ a - np.linalg.solve(omega, change).trace()) / 2, rel=1e-5)
    indefinite = Kronecker(np.linalg.inv(Q.toarray()), S - 0.8 * np.eye(T))[np.ix_(ROWS, ROWS)]
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        indefinite.whitener()


def test_a_whole_without_a_sparse_inverse_is_refused():
    inverse = as_operator(B).inv()
    with pytest.raises(ecops.StructureError, match="50 rows are left out, and the inverse of the whole is not sparse"):
        Kronecker(inverse @ as_operator(Q) @ inverse.T, S)[np.ix_(ROWS, ROWS)].inv()


def test_the_diagonal_of_a_square_stack_is_taken_block_by_block():
    U = ecops.operators.Selector(np.arange(200_000) % 2, 2)
    stack = ecops.operators.HStack([3 * U @ U[:100_000].T, U @ U[100_000:].T])
    assert (stack.diagonal() == np.repeat([3.0, 1.0], 100_000)).all()
