"""Bases whose smallest directions are spread over all rows, under terms that mend them."""

import gc
import weakref
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import ecops
from ecops import StructureError
from ecops.operators import BlockDiagonal, Diagonal, Identity, Kronecker, LowRank, Operator, Selector, as_operator
from property_tests.routes import taking


class Circulant(Operator):
    def __init__(self, eigenvalues):
        super().__init__((len(eigenvalues),) * 2, symmetric=True)
        self.eigenvalues = eigenvalues

    def _apply(self, X):
        return np.fft.ifft(self.eigenvalues[:, None] * np.fft.fft(X, axis=0), axis=0).real

    def _power(self, gamma):
        if not self.eigenvalues.all():
            raise LinAlgError("singular")
        return Circulant(self.eigenvalues**gamma)

    def _logdet(self):
        return np.log(self.eigenvalues).sum()


def on_the_constant(first_eigenvalue, n):
    return Circulant(np.append(first_eigenvalue, np.ones(n - 1))) + LowRank(np.ones((n, 1)), [[1 / n]])


def assert_as_dense(op, atol=1e-11):
    A, b = op.to_dense(), np.sin(np.arange(op.shape[0])) + 1
    assert op.logdet() == pytest.approx(np.linalg.slogdet(A)[1], abs=len(A) * atol)
    assert_allclose(op.solve(b), np.linalg.solve(A, b), atol=atol, rtol=0)


@pytest.mark.parametrize("eigenvalue", [1e-4, 1e-6, 1e-10])
def test_a_users_base_with_a_small_eigenvalue_is_refined(eigenvalue):
    assert_as_dense(on_the_constant(eigenvalue, 100), atol=1e-13)


def test_a_users_singular_base_does_not_make_the_sum_singular():
    with pytest.raises(StructureError, match="base is singular"):
        on_the_constant(0.0, 100).logdet()


@pytest.mark.parametrize("nugget", [0.0, 1e-9, 1e-3])
@pytest.mark.parametrize("n", [300, pytest.param(2100, marks=pytest.mark.slow)])
def test_a_laplacian_plus_a_term_on_the_constant(n, nugget):
    links = scipy.sparse.csr_array(
        (np.ones(3 * n), (np.arange(3 * n) % n, np.random.default_rng(0).integers(n, size=3 * n)))
    )
    links = links + links.T
    laplacian = scipy.sparse.diags_array(links.sum(axis=1) + nugget) - links
    op = as_operator(laplacian) + LowRank(np.ones((n, 1)), [[5 / n]])
    assert_as_dense(op)
    assert op.sample(0).shape == (n,)


def test_a_sparse_base_with_an_empty_row():
    band = scipy.sparse.diags_array([-1.0, 3, -1.0], offsets=[-1, 0, 1], shape=(299, 299))
    assert_as_dense(as_operator(scipy.sparse.block_diag([[[0.0]], band])) + LowRank(np.eye(300, 1), [[1.0]]))


def kronecker_with_a_singular_factor(m, k):
    """A term fills the null space. Returns the sum and its log-determinant."""
    rng = np.random.default_rng(0)
    V, values = np.linalg.qr(rng.normal(size=(k, k)))[0], np.linspace(1, 2, k - 1)
    a, b = np.eye(m) + np.cov(rng.normal(size=(m, m))), V[:, 1:] * values @ V[:, 1:].T
    op = Kronecker(a, b) + LowRank(np.kron(np.eye(m), V[:, :1]), np.eye(m))
    return op, (k - 1) * np.linalg.slogdet(a)[1] + m * np.log(values).sum()


def test_a_small_kronecker_product_with_a_singular_factor_is_mended():
    op, logdet = kronecker_with_a_singular_factor(4, 80)
    assert op.logdet() == pytest.approx(logdet, rel=1e-12)


def test_a_large_one_is_refused_and_not_called_singular():
    with pytest.raises(StructureError, match="base is singular"):
        kronecker_with_a_singular_factor(70, 300)[0].logdet()


PANEL = ecops.Panel(*np.nonzero(np.random.default_rng(0).random((300, 4)) < 0.8))
UNITS, PERIODS, N = LowRank(PANEL.unit_selector), LowRank(PANEL.time_selector), PANEL.n_obs
INDEFINITE = as_operator(scipy.sparse.diags_array([-0.6, 1.0, -0.6], offsets=[-1, 0, 1], shape=(N, N)))


@pytest.mark.parametrize(
    "omega",
    [
        Identity(N) - 0.4 * UNITS + PERIODS,
        Identity(N) + UNITS - 0.4 * PERIODS,
        -2 * (Identity(N) - 0.4 * UNITS + PERIODS),
        Diagonal(np.where(np.arange(N) % 2, 1.0, -1.0)) + UNITS + PERIODS,
        Diagonal(np.r_[-9.0, np.ones(N - 1)]) + UNITS + PERIODS,
        INDEFINITE + PERIODS,
        INDEFINITE.inv() + PERIODS,
    ],
)
def test_an_indefinite_sum_is_no_covariance(omega):
    with pytest.raises(LinAlgError, match="omega must be positive definite"):
        ecops.gls(np.sin(np.arange(N)), np.ones(N), omega)


class Weights(Operator):
    """A user's operator with an inverse, but no power and so no whitener."""

    def __init__(self, entries):
        super().__init__((len(entries),) * 2, symmetric=True)
        self.entries = entries

    def _apply(self, X):
        return self.entries[:, None] * X

    def _inverse(self):
        return Weights(1 / self.entries)

    def _logdet(self):
        return np.log(np.abs(self.entries)).sum()

    def _diagonal(self):
        return self.entries


@pytest.mark.parametrize(("n", "first", "variance"), [(12, 1.0, -2.0), (12, -9.0, 1.0), (3000, 1.0, -2.0)])
def test_an_indefinite_sum_on_a_users_base_with_no_power_is_no_covariance(n, first, variance):
    omega = Weights(np.r_[first, np.ones(n - 1)]) + variance * LowRank(Selector(np.arange(n) % 3, 3))
    with pytest.raises(LinAlgError, match="omega must be positive definite"):
        ecops.gls(np.sin(np.arange(n)), np.cos(np.arange(n)), omega)


@pytest.mark.parametrize("n", [12, 300])
@pytest.mark.parametrize(("first", "variance"), [(1.0, -0.005), (-1e-3, 1.0)])
def test_a_definite_sum_on_a_users_base_with_no_power_is_a_covariance(n, first, variance):
    omega = Weights(np.r_[first, np.ones(n - 1)]) + variance * LowRank(Selector(np.arange(n) % 3, 3))
    y, x = np.sin(np.arange(n)), np.cos(np.arange(n))
    solved = np.linalg.solve(omega.to_dense(), x)
    assert ecops.gls(y, x, omega).params == pytest.approx([solved @ y / (solved @ x)])


@pytest.mark.parametrize("entry", [0.0, -0.25])
def test_terms_make_up_for_an_entry_of_the_base_that_is_not_positive(entry):
    op, x = Diagonal(np.r_[entry, np.ones(N - 1)]) + UNITS + PERIODS, np.sin(np.arange(N))
    assert_allclose(op.whitener().T @ (op.whitener() @ x), np.linalg.solve(op.to_dense(), x), atol=1e-11)


def test_a_refused_whitener_does_not_keep_its_operator_alive():
    indefinite = Diagonal(np.r_[-1.0, 2.0, np.ones(298)]) + 1e-3 * LowRank(np.ones((300, 1)))
    watched = weakref.ref(indefinite)
    gc.disable()
    try:
        with pytest.raises(np.linalg.LinAlgError):
            indefinite.whitener()
        del indefinite
        assert watched() is None
    finally:
        gc.enable()


def test_a_users_base_with_a_small_eigenvalue_has_a_refined_whitener():
    op = on_the_constant(1e-6, 100)
    W = op.whitener().to_dense()
    assert_allclose(W @ op.to_dense() @ W.T, np.eye(100), atol=1e-12)


@pytest.mark.parametrize("link", [1e7, 1e8])
def test_terms_on_a_very_asymmetric_base_are_not_taken_for_singular(link):
    base = scipy.sparse.diags_array([np.ones(300), link * (np.arange(299) < 2)], offsets=[0, 1], format="csr")
    U = np.random.default_rng(0).normal(size=(300, 3))
    expected = np.linalg.slogdet(base.toarray() + U @ U.T)[1]
    assert (as_operator(base) + LowRank(U)).logdet() == pytest.approx(expected, rel=1e-8)


def test_the_inverses_diagonal_keeps_its_digits_in_a_row_with_a_small_variance():
    variances, unit, period = np.array([0.663272778, 5.9524643, 2.57536088e-3, 99.4968136]), [0, 0, 1, 1], [0, 1, 0, 1]
    omega = Diagonal(variances) + 3.15347766 * LowRank(Selector(unit, 2)) + 1.30319483 * LowRank(Selector(period, 2))
    expected = (
        np.diag(variances) + 3.15347766 * np.equal.outer(unit, unit) + 1.30319483 * np.equal.outer(period, period)
    )
    assert_allclose(omega.inv().diagonal(), np.linalg.inv(expected).diagonal(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_a_gram_matrix_is_as_accurate_as_the_solves_where_the_terms_span_the_rows(seed):
    rng = np.random.default_rng(seed)
    slopes = [[-1.073, -0.994], [1.289, -0.312], [0.493, 0.197], [-0.504, 0.495], [-0.363, -0.878], [0.218, 0.42]]
    loadings = [0.07, 0.173, -0.036, 0.174, 2.18, -0.922]
    block, X = np.array([[4.1, 0.7], [0.7, 4.1]]) * rng.uniform(1e-5, 2e-5), rng.normal(size=(6, 3))
    by_period = LowRank(Selector([0, 1] * 3, 2, loadings), Diagonal([124.0, 888.0]))
    omega = BlockDiagonal([block] * 3) + LowRank(Selector([2, 2, 1, 0, 1, 2], 3, slopes)) + by_period
    expected = X.T @ np.linalg.solve(omega.to_dense(), X)
    with taking("pooled sparse"):
        assert_allclose(omega.inv().gram(X), expected, rtol=0, atol=1e-10 * expected.max())


def test_a_definite_sum_whose_factor_breaks_down_is_not_given_a_determinant_of_zero():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 2))
    large, small = Selector(np.arange(12) % 4, 4, X), Selector(rng.integers(6, size=12), 6, X[::-1])
    omega = 1e-14 * Identity(12) + 1e3 * LowRank(large) + 1e-4 * LowRank(small)
    with taking("wide"), suppress(StructureError):
        assert omega.logdet() == pytest.approx(np.linalg.slogdet(omega.to_dense())[1], abs=1e-5)
