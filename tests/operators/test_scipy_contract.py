"""An ecops operator is a SciPy `LinearOperator` in every respect."""

import numpy as np
import pytest
import scipy
import scipy.sparse
import sparse
from numpy.testing import assert_allclose
from scipy.sparse import linalg

import ecops
from ecops.operators import Identity, Operator, Selector, as_operator
from ecops.testing import dense

rng = np.random.default_rng(0)
PANEL = ecops.Panel(*np.nonzero(rng.random((12, 5)) < 0.8))
OMEGA, MATRIX = ecops.error_components(PANEL, 1.0, 0.5, 0.2), dense.error_components(PANEL, 1.0, 0.5, 0.2)
TALL, TALL_MATRIX = OMEGA @ PANEL.time_selector, MATRIX @ dense.selector(PANEL.time_codes, 5)
n = PANEL.n_obs
b, X = rng.normal(size=n), rng.normal(size=(5, 3))
NUMBERS = [2, 2.0, np.float64(2), np.float32(2), np.int8(2), np.array(2.0)]


def test_an_operator_is_a_float64_linear_operator():
    assert isinstance(TALL, linalg.LinearOperator)
    assert linalg.aslinearoperator(TALL) is TALL
    assert (TALL.dtype, TALL.shape, TALL.ndim) == (np.float64, (n, 5), 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda A: A.dot(A),
        lambda A: A * A,
        lambda A: A(A),
        lambda A: A + A,
        lambda A: A - 2 * A,
        lambda A: -A,
        lambda A: A / 2,
        lambda A: A**2,
        lambda A: A.T,
        lambda A: A.H,
        lambda A: A.transpose(),
        lambda A: A.adjoint(),
    ],
)
def test_arithmetic_keeps_the_structure_and_scipys_meaning(make):
    result = make(OMEGA)
    expected = make(linalg.aslinearoperator(MATRIX)) @ np.eye(n)
    assert isinstance(result, Operator)
    assert_allclose(result.inv().to_dense(), np.linalg.inv(expected), atol=1e-12)


def test_a_plain_scipy_operator_works_on_either_side():
    plain = linalg.aslinearoperator(MATRIX)
    assert_allclose((plain @ TALL) @ X, MATRIX @ TALL_MATRIX @ X)
    assert_allclose((plain @ TALL).T @ b, TALL_MATRIX.T @ MATRIX @ b)
    assert_allclose((TALL.T @ plain) @ b, TALL_MATRIX.T @ MATRIX @ b)
    assert_allclose((plain + OMEGA) @ b, 2 * MATRIX @ b)
    assert_allclose((OMEGA + plain) @ b, 2 * MATRIX @ b)


@pytest.mark.parametrize("two", NUMBERS, ids=repr)
def test_numpy_scalars_are_scalars(two):
    for result, expected in [(two * OMEGA, 2 * MATRIX), (OMEGA * two, 2 * MATRIX), (OMEGA / two, MATRIX / 2)]:
        assert isinstance(result, Operator)
        assert_allclose(result.to_dense(), expected)
    assert_allclose((OMEGA**two).to_dense(), MATRIX @ MATRIX)


def test_star_call_and_dot_are_the_product():
    for result in (TALL * X, TALL(X), TALL.dot(X), TALL.matmat(X), (X.T @ TALL.T).T, (X.T * TALL.T).T):
        assert_allclose(result, TALL_MATRIX @ X)
    for result in (b @ TALL, TALL.rmatvec(b), TALL.rmatmat(b[:, None])[:, 0], TALL.rdot(b), list(b) @ TALL):
        assert_allclose(result, b @ TALL_MATRIX)


@pytest.mark.filterwarnings("ignore:.*column vectors:FutureWarning")
def test_matvec_keeps_a_column_a_column():
    assert_allclose(TALL.matvec(X[:, :1]), TALL_MATRIX @ X[:, :1])
    assert_allclose(TALL.rmatvec(b[:, None]), TALL_MATRIX.T @ b[:, None])


def test_batches_are_folded_into_columns():
    batch = np.random.default_rng(1).normal(size=(2, 4, 5, 3))
    assert_allclose(TALL @ batch, TALL_MATRIX @ batch)
    assert_allclose(batch.swapaxes(2, 3) @ TALL.T, batch.swapaxes(2, 3) @ TALL_MATRIX.T)
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        assert_allclose(TALL.matmat(batch), TALL_MATRIX @ batch)
        assert_allclose(TALL.matvec(batch[..., 0]), batch[..., 0] @ TALL_MATRIX.T)


@pytest.mark.filterwarnings("ignore:the matrix subclass:PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        sparse.COO.from_numpy,
        np.matrix,
        np.asfortranarray,
        lambda A: A.astype(np.int8),
        lambda A: A.astype(np.float32),
        lambda A: np.broadcast_to(A, A.shape),
        lambda A: np.repeat(A, 2, axis=1)[:, ::2],
        lambda A: A.tolist(),
    ],
)
def test_any_kind_of_operand_gives_the_dense_product(convert):
    whole = np.rint(3 * X)
    assert_allclose(TALL @ convert(whole), TALL_MATRIX @ whole)
    assert_allclose(TALL.matmat(convert(whole)), TALL_MATRIX @ whole)


def test_an_imaginary_part_is_kept():
    assert_allclose(OMEGA.solve(b + 2j * b[::-1]), np.linalg.solve(MATRIX, b + 2j * b[::-1]))


def test_the_argument_is_never_the_result():
    assert not np.shares_memory(Identity(n) @ b, b)
    assert not np.shares_memory(b @ Identity(n), b)


def test_a_subclass_sees_two_dimensional_float64_arrays_and_one_call_for_all_columns():
    seen = []

    class Watching(Operator):
        def _apply(self, X):
            seen.append((type(X), X.dtype, X.shape))
            return 2 * X

    op = Watching((3, 3), symmetric=True)
    op @ [1, 2, 3], op.matmat(np.ones((3, 4), dtype=int)), op @ np.ones((2, 3, 4))
    assert seen == [(np.ndarray, np.float64, (3, width)) for width in (1, 4, 8)]


def test_a_scalar_moves_out_of_a_product():
    D = Selector([0, 0, 1], 2)
    assert (0.5 * D @ D.T).symmetric and (D @ (D.T / 2)).symmetric


def test_pydata_sparse_goes_in_and_comes_out():
    coo = OMEGA.to_sparse()
    assert isinstance(coo, sparse.COO) and coo.nnz == np.count_nonzero(MATRIX)
    assert_allclose(as_operator(coo).solve(b), np.linalg.solve(MATRIX, b))


@pytest.mark.parametrize("solver", [linalg.cg, linalg.minres, linalg.gmres])
def test_iterative_solvers_take_an_operator_its_inverse_and_a_preconditioner(solver):
    for A, matrix, M in [
        (OMEGA, MATRIX, None),
        (OMEGA.inv(), np.linalg.inv(MATRIX), None),
        (OMEGA, MATRIX, OMEGA.inv()),
    ]:
        x, failed = solver(A, b, rtol=1e-12, M=M)
        assert not failed
        assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-8)


def test_the_exact_preconditioner_ends_conjugate_gradients_in_one_step():
    steps = []
    linalg.cg(OMEGA, b, rtol=1e-10, M=OMEGA.inv(), callback=steps.append)
    assert len(steps) == 1


@pytest.mark.parametrize("solver", [linalg.lsqr, linalg.lsmr])
def test_least_squares_solvers_take_a_product_with_an_inverse(solver):
    expected = np.linalg.lstsq(np.linalg.solve(MATRIX, dense.selector(PANEL.time_codes, 5)), b)[0]
    assert_allclose(solver(OMEGA.inv() @ PANEL.time_selector, b, atol=1e-13, btol=1e-13)[0], expected, atol=1e-8)


def test_eigenvalue_and_singular_value_solvers_take_an_operator():
    values = np.linalg.eigvalsh(MATRIX)
    assert_allclose(linalg.eigsh(OMEGA, k=2, v0=b)[0], values[-2:])
    assert_allclose(linalg.eigsh(OMEGA.inv(), k=1, which="SA", v0=b)[0], 1 / values[-1:])
    smallest = linalg.lobpcg(OMEGA, b[:, None].copy(), M=OMEGA.inv(), largest=False, tol=1e-7, maxiter=100)[0]
    assert_allclose(smallest, values[:1])
    found = linalg.svds(TALL, k=2, v0=X[:, 0], return_singular_vectors=False)
    assert_allclose(np.sort(found), np.linalg.svd(TALL_MATRIX, compute_uv=False)[1::-1])
