"""Sums whose parts differ by many orders of magnitude."""

import mpmath
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Diagonal, Identity, LowRank, Projection, Selector, as_operator
from ecops.testing import assert_equal, check_operator, dense


def test_a_square_root_at_large_variance_ratios():
    u, t = np.nonzero(np.random.default_rng(0).random((6, 4)) < 0.8)
    x = np.sin(np.arange(len(u)))
    with mpmath.workdps(50):
        values, V = mpmath.eigsy(mpmath.matrix(np.eye(len(u)) + 1e10 * (u[:, None] == u) + 1e10 * (t[:, None] == t)))
        expected = np.array((V * mpmath.diag(values.apply(mpmath.sqrt)) * V.T * mpmath.matrix(x)).tolist(), float)[:, 0]
    found = ecops.error_components(ecops.Panel(u, t), unit=1e10, time=1e10) ** 0.5 @ x
    assert np.linalg.norm(found - expected) < 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize("copies", [1, 20_000])
def test_terms_that_span_all_rows_over_a_tiny_base(copies):
    start = np.repeat(3 * np.arange(copies), 5)
    D, E = (Selector(start + np.tile(codes, copies), 3 * copies) for codes in ([0, 0, 1, 1, 2], [0, 1, 1, 2, 2]))
    A = 1e-10 * Identity(5 * copies) + D @ D.T + E @ E.T  # its condition number is 14
    assert_allclose(A.solve(np.tile([1.0, 2, 3, 4, 5], copies)), np.tile([0.5, 0, 1.5, 0, 2.5], copies), atol=1e-8)
    assert_allclose(A.logdet(), copies * np.log(6), rtol=1e-8)


def test_a_long_chain_over_a_tiny_base():
    n = 601
    D, E = Selector(np.arange(n) // 2, n // 2 + 1), Selector((np.arange(n) + 1) // 2, n // 2 + 1)
    A = 1e-14 * Identity(n) + D @ D.T + E @ E.T
    # A is tridiagonal, with 2 and 1, so its determinant is n + 1.
    assert_allclose(A.logdet(), np.log(n + 1), rtol=1e-7)
    assert_equal(A @ A.inv(), Identity(n), rtol=1e-7)


def test_one_tiny_entry_in_the_base():
    D, E = Selector([0, 0, 1, 1], 2), Selector([0, 1, 2, 0], 3)
    A = Diagonal([1e-16, 1, 1, 1]) + D @ D.T
    assert_allclose(A.solve([1.0, 2, 3, 4]), [0, 1, 2 / 3, 5 / 3], atol=1e-12)
    assert_allclose((A + E @ E.T).logdet(), np.log(31))


def test_tiny_entries_in_the_base_of_a_large_panel():
    panel, d = ecops.Panel.balanced(20_000, 5), np.ones(100_000)
    d[::5] = 1e-16
    A = Diagonal(d) + LowRank(panel.unit_selector)
    block = np.linalg.inv(np.diag(d[:5]) + 1)
    assert_allclose(A.inv().diagonal(), np.tile(block.diagonal(), 20_000), rtol=1e-12)
    assert_allclose(A.logdet(), -20_000 * np.linalg.slogdet(block)[1], atol=1e-8)
    B = A + LowRank(panel.time_selector)
    assert_equal(B.whitener() @ B @ B.whitener().T, Identity(100_000))


def test_negative_terms_over_a_tiny_base():
    slopes = Selector([0, 1, 2], 3, [[1, -0.67], [1, 0.39], [1, 0.39]])
    A = 1e-9 * Identity(3) - 0.02 * LowRank(np.ones((3, 1))) - 0.02 * LowRank(slopes)
    matrix = np.diag(1e-9 - 0.02 * (1 + np.array([0.67, 0.39, 0.39]) ** 2)) - 0.02
    assert_allclose(A.inv().to_dense(), np.linalg.inv(matrix), rtol=1e-12)


@pytest.mark.parametrize("time", [0.0, 0.5])
@pytest.mark.parametrize("n_units", [20, 150])
def test_a_large_term_that_a_projector_removes_is_not_taken_for_rank(n_units, time):
    panel, x = ecops.Panel.balanced(n_units, 5), np.sin(np.arange(5 * n_units))
    W, errors = panel.within(), ecops.AR1(0.5)
    found = W @ ecops.error_components(panel, unit=1e8, time=time, errors=errors) @ W
    M = np.kron(np.eye(n_units), np.eye(5) - 0.2)
    matrix = M @ dense.error_components(panel, time=time, errors=errors) @ M
    assert_allclose(found.pinv() @ x, np.linalg.pinv(matrix, rcond=1e-10) @ x, atol=1e-10)
    assert_allclose(found.diagonal(), matrix.diagonal(), rtol=1e-12)
    assert_allclose(found.trace(), matrix.trace(), rtol=1e-12)
    assert_equal(found**0.5 @ found**0.5, matrix)


def test_the_check_sees_a_pseudo_inverse_that_takes_rounding_for_rank(monkeypatch):
    panel = ecops.Panel.balanced(20, 5)
    W = panel.within()
    A = W @ ecops.error_components(panel, unit=1000, errors=ecops.AR1(0.5)) @ W
    assert "pinv" in check_operator(A).checked
    right = A.pinv()
    monkeypatch.setattr(A, "pinv", lambda: right + 1e13 * panel.between())
    with pytest.raises(AssertionError, match="pseudo-inverse"):
        check_operator(A)


def test_a_column_that_a_projector_removes_is_no_instrument():
    panel, rng = ecops.Panel.balanced(30, 7), np.random.default_rng(0)
    Z = np.column_stack([rng.normal(size=210), rng.normal(size=30)[panel.unit_codes]])
    assert Projection(panel.within() @ Z).rank == 1
    assert not ((Identity(210) - panel.between()) @ Z[:, 1]).any()


def test_an_indefinite_sparse_covariance_is_refused():
    Q = scipy.sparse.diags_array([-0.5001, 1.0, -0.5001], offsets=[-1, 0, 1], shape=(900, 900))
    with pytest.raises(LinAlgError):
        ecops.gls(np.sin(np.arange(900)), np.ones(900), as_operator(Q).inv())


def test_a_power_whose_rule_cannot_span_the_eigenvalues_is_refused():
    rows = np.nonzero(np.random.default_rng(0).random((200, 4)) < 0.8)
    with pytest.raises(ecops.StructureError, match="may differ by a factor"):
        ecops.error_components(ecops.Panel(*rows), unit=1e30, time=1.0) ** -0.25
