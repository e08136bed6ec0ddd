"""Rules that random trees seldom reach, on parts with no symmetry that could hide a swap or a transpose."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops import operators as ops
from ecops._numerics import small
from property_tests.routes import any_route, taking

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
sizes = st.integers(2, 5)


def asymmetric(rng, n):
    """A matrix whose diagonal dominates, so that it is well conditioned."""
    return rng.uniform(-1, 1, (n, n)) + (n + 1) * np.eye(n)


def heteroskedastic_one_way(rng, n):
    variances, codes = rng.uniform(0.5, 2, n), rng.integers(2, size=n)
    omega = ops.Diagonal(variances) + ops.LowRank(ops.Selector(codes, 2))
    return omega, np.diag(variances) + np.equal.outer(codes, codes)


@given(generators, sizes)
def test_the_inverse_of_a_product_reverses_its_factors(rng, n):
    A, d, B = asymmetric(rng, n), rng.uniform(0.5, 2, n), asymmetric(rng, n)
    op = ops.as_operator(A) @ ops.Diagonal(d) @ ops.as_operator(B)
    assert_allclose(op.inv().to_dense(), np.linalg.inv(A * d @ B), atol=1e-12)


@given(generators, sizes, sizes)
def test_kronecker_products_multiply_factor_by_factor(rng, m, n):
    A, B, C, D = (asymmetric(rng, size) for size in (m, n, m, n))
    assert_allclose((ops.Kronecker(A, B) @ ops.Kronecker(C, D)).to_dense(), np.kron(A, B) @ np.kron(C, D), atol=1e-10)


@given(generators, sizes, sizes)
def test_a_sum_with_a_kronecker_product_of_heteroskedastic_factors_has_an_inverse(rng, m, n):
    (left, A), (right, B) = heteroskedastic_one_way(rng, m), heteroskedastic_one_way(rng, n)
    op = ops.Identity(m * n) + ops.Kronecker(left, right)
    assert_allclose(op.inv().to_dense(), np.linalg.inv(np.eye(m * n) + np.kron(A, B)), atol=1e-10)


@given(generators, sizes)
def test_a_sum_with_a_rescaled_covariance_has_an_inverse(rng, n):
    (omega, matrix), d = heteroskedastic_one_way(rng, n), rng.uniform(0.5, 2, n)
    D = ops.Diagonal(d)
    op = ops.Identity(n) + D @ omega @ D
    assert_allclose(op.inv().to_dense(), np.linalg.inv(np.eye(n) + np.outer(d, d) * matrix), atol=1e-10)


@given(generators, st.sampled_from([1, 2, 63, 64, 65, 130]), st.sampled_from(["C", "F"]))
def test_a_lower_triangle_is_mirrored_across_tiles_in_either_layout(rng, n, order):
    lower = np.tril(rng.normal(size=(n, n)))
    assert_allclose(small.mirrored(lower.copy(order)), lower + np.tril(lower, -1).T)


@given(generators, st.integers(5, 12), st.sampled_from([0.3, 2.5]))
def test_the_inverse_solves_for_one_vector_on_sorted_unbalanced_rows(rng, n_units, noise):
    units = np.repeat(np.arange(n_units), rng.integers(1, 5, n_units))
    periods, x = rng.integers(3, size=len(units)), rng.normal(size=len(units))
    effects = ops.LowRank(ops.Selector(units, n_units)) + 0.7 * ops.LowRank(ops.Selector(periods, 3))
    matrix = noise * np.eye(len(x)) + np.equal.outer(units, units) + 0.7 * np.equal.outer(periods, periods)
    assert_allclose((noise * ops.Identity(len(x)) + effects).inv() @ x, np.linalg.solve(matrix, x), atol=1e-11)


@given(generators, sizes, sizes)
def test_the_projectors_of_a_shuffled_grid_rebuild_its_product(rng, m, n):
    units, periods = np.divmod(rng.permutation(m * n), n)
    op = ops.Identity(m * n) + ops.LowRank(ops.Selector(units, m)) + 0.7 * ops.LowRank(ops.Selector(periods, n))
    matrix = np.eye(m * n) + np.equal.outer(units, units) + 0.7 * np.equal.outer(periods, periods)
    X = rng.normal(size=(m * n, 2))
    assert_allclose(sum(value * (projector @ X) for value, _, projector in op.spectrum()), matrix @ X, atol=1e-11)


@given(generators, sizes, sizes)
def test_gram_of_a_system_tells_an_asymmetric_weight_from_its_transpose(rng, m, n):
    A, blocks = asymmetric(rng, m), [rng.normal(size=(n, 2)) for _ in range(m)]
    X, found = scipy.linalg.block_diag(*blocks), ops.Kronecker(A, ops.Identity(n)).gram(ops.BlockDiagonal(blocks))
    assert_allclose(found, X.T @ np.kron(A, np.eye(n)) @ X, atol=1e-11)


@given(generators, sizes, sizes)
def test_the_inverse_of_an_updated_asymmetric_base_has_a_transpose(rng, m, n):
    blocks, Z = np.array([asymmetric(rng, n) for _ in range(m)]), rng.normal(size=(m * n, 2))
    inverse, X = (ops.BlockDiagonal(blocks) + ops.LowRank(Z)).inv(), rng.normal(size=(m * n, 2))
    assert_allclose(inverse.T @ X, np.linalg.solve(scipy.linalg.block_diag(*blocks).T + Z @ Z.T, X), atol=1e-11)


@given(route=any_route, rng=generators, m=sizes, n=sizes)
def test_the_diagonal_of_a_product_has_every_summand_of_a_kronecker_factor(route, rng, m, n):
    (right, B), a, d = heteroskedastic_one_way(rng, n), rng.normal(size=m), rng.normal(size=m * n)
    with taking(route):
        found = (ops.Kronecker(ops.Diagonal(a), right) @ ops.Diagonal(d)).diagonal()
    assert_allclose(found, np.kron(a, B.diagonal()) * d, atol=1e-12)


@pytest.mark.parametrize("is_first", [True, False])
def test_two_kronecker_products_with_a_long_sparse_side_are_diagonalised_on_the_other(is_first):
    rng = np.random.default_rng(0)
    band = scipy.sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(70, 70))
    (B, D), order = (A @ A.T for A in (asymmetric(rng, 4), asymmetric(rng, 4))), 1 if is_first else -1
    op = ops.Kronecker(*(band, B)[::order]) + ops.Kronecker(*(ops.Identity(70), D)[::order])
    matrix = np.kron(*(band.toarray(), B)[::order]) + np.kron(*(np.eye(70), D)[::order])
    x = rng.normal(size=280)
    assert "diagonalised together" in op.explain()
    assert_allclose(op.solve(x), np.linalg.solve(matrix, x), atol=1e-12)
    shifted = ops.Woodbury(op, x) + ops.Identity(280)
    assert_allclose(shifted.logdet(), np.linalg.slogdet(matrix + np.outer(x, x) + np.eye(280))[1])
