"""Bases whose smallest directions are spread over all rows, under terms that mend them."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from ecops import StructureError
from ecops.operators import Diagonal, Kronecker, LowRank, Operator, as_operator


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
@pytest.mark.parametrize("n", [300, 2100])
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


def test_a_kronecker_product_with_a_singular_factor_is_lifted_in_its_eigenvectors():
    rng, m, k = np.random.default_rng(0), 70, 300
    V, values = np.linalg.qr(rng.normal(size=(k, k)))[0], np.linspace(1, 2, k - 1)
    a, b = np.eye(m) + np.cov(rng.normal(size=(m, m))), V[:, 1:] * values @ V[:, 1:].T
    op = Kronecker(a, b) + LowRank(np.kron(np.eye(m), V[:, :1]), np.eye(m))
    assert op.logdet() == pytest.approx((k - 1) * np.linalg.slogdet(a)[1] + m * np.log(values).sum(), rel=1e-12)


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
