"""Random expression trees against dense algebra."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from ecops import operators as ops
from ecops.testing import check_operator, dense, strategies
from property_tests.operators.quick import check_with_power, examples
from property_tests.routes import any_route, taking

often = examples(50, 1500)
seeds = st.integers(0, 2**32 - 1)
leaves = strategies.operators(kind="definite", max_size=4, max_depth=0).map(lambda pair: pair[1])


@pytest.mark.parametrize("route", ["small", "large", "wide"])
@often
@given(data=st.data(), kind=st.sampled_from(["any", "symmetric", "definite"]))
def test_whatever_a_tree_offers_is_right(route, data, kind):
    with taking(route):
        check_operator(*data.draw(strategies.operators(kind=kind)))


@often
@given(strategies.operators(kind="symmetric", max_depth=2))
def test_logdet_is_minus_infinity_just_where_there_is_no_inverse(pair):
    op, _ = pair
    with suppress(ops.StructureError):
        try:
            op.inv()
        except LinAlgError:
            assert op.logdet() == -np.inf
        else:
            assert np.isfinite(op.logdet())


@given(strategies.operators(kind="definite", max_depth=2) | strategies.covariances())
def test_every_result_survives_pickling(pair):
    op, _ = pair
    for make in (op.inv, op.pinv, op.whitener, lambda: op**0.3, lambda: op.spectrum()[0].projector, lambda: op):
        with suppress(ops.StructureError):
            result = make()
            assert_allclose(pickle.loads(pickle.dumps(result)).to_dense(), result.to_dense(), rtol=1e-9, atol=1e-12)


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 7), seeds)
def test_a_dense_matrix_of_any_rank_has_a_pseudo_inverse(rows, columns, rank, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (rows, rank)) @ rng.integers(-3, 4, (rank, columns))
    assert_allclose(ops.as_operator(matrix).pinv().to_dense(), np.linalg.pinv(matrix, rcond=1e-12), atol=1e-8)


@given(route=any_route, A=leaves, B=leaves, copies=st.integers(1, 9))
def test_kronecker_products_and_sums_and_block_diagonals_have_what_their_parts_have(route, A, B, copies):
    with taking(route):
        for op in (ops.Kronecker(A, B), ops.KroneckerSum(A, B), ops.BlockDiagonal([A, B] * copies)):
            matrix = op.to_dense()
            assert_allclose(op.inv().to_dense(), np.linalg.inv(matrix), atol=1e-10)
            assert_allclose((op**0.5).to_dense(), dense.power(matrix, 0.5), atol=1e-10)
            assert_allclose(op.logdet(), np.linalg.slogdet(matrix)[1], atol=1e-10)
            assert_allclose(op.trace(), matrix.trace())
            assert sum(space.multiplicity for space in op.spectrum()) == len(matrix)
            assert op.whitener().shape == op.sample(0, len(matrix)).shape == matrix.shape


@given(strategies.covariances(serial=False), seeds)
def test_a_congruence_with_an_invertible_factor_has_a_whitener_and_samples(pair, seed):
    omega, matrix = pair
    n, rng = len(matrix), np.random.default_rng(seed)
    factor = np.eye(n) + np.tril(rng.uniform(-1, 1, (n, n)), -1) / n
    F = ops.as_operator(scipy.sparse.csr_array(factor)).inv()
    op, expected = F @ omega @ F.T, np.linalg.solve(factor, np.linalg.solve(factor, matrix).T)
    assert op.inv().shape == op.whitener().shape == op.sample(0, n).shape and np.isfinite(op.logdet())
    check_with_power(op, expected, None)


@often
@given(route=any_route, panel=strategies.panels(), seed=seeds, blocks=st.booleans())
def test_singular_indefinite_and_asymmetric_parts_give_the_right_sum(route, panel, seed, blocks):
    rng = np.random.default_rng(seed)
    n, T = panel.n_obs, panel.n_periods
    d = rng.choice([1.0, 1.0, 1.0, 2.0, 0.0, -1.0], n)
    op, matrix = ops.Diagonal(d), np.diag(d)
    if blocks:
        block = rng.integers(-1, 2, (T, T)) / 2
        block = block + block.T
        op = op + panel.kron(np.eye(panel.n_units), block)
        matrix += np.equal.outer(*[panel.unit_codes] * 2) * block[np.ix_(*[panel.time_codes] * 2)]
    for codes in (panel.unit_codes, panel.time_codes):
        levels, q = codes.max() + 1, rng.integers(1, 3)
        values, core = rng.integers(-1, 3, (n, q)), rng.integers(-2, 3, (q, q)) / 2
        core = core + core.T if rng.random() < 0.8 else core
        op = ops.Woodbury(op, ops.Selector(codes, levels, values), ops.Kronecker(ops.Identity(levels), core))
        U = dense.selector(codes, levels, values)
        matrix += U @ np.kron(np.eye(levels), core) @ U.T
    with taking(route):
        check_operator(op, matrix)
        if route == "small":
            assert op.pinv().shape == matrix.shape


class Circulant(ops.Operator):
    """2I + ½(S + S′) for the cyclic shift S, written as a user would."""

    def __init__(self, n, gamma=1.0):
        super().__init__((n, n), symmetric=True)
        self.gamma, self.values = gamma, (2 + np.cos(2 * np.pi * np.arange(n) / n)) ** gamma

    def _apply(self, X):
        return np.fft.ifft(self.values[:, None] * np.fft.fft(X, axis=0), axis=0).real

    def _inverse(self):
        return Circulant(self.shape[0], -self.gamma)

    def _logdet(self):
        return np.log(self.values).sum()


class CirculantWithPowers(Circulant):
    def _power(self, gamma):
        return CirculantWithPowers(self.shape[0], self.gamma * gamma)


@given(strategies.panels(min_units=2, complete=True), st.sampled_from([Circulant, CirculantWithPowers]), seeds)
def test_a_users_operator_is_the_base_of_thin_terms(panel, kind, seed):
    n = panel.n_obs
    U, shift = np.random.default_rng(seed).normal(size=(n, 2)), np.roll(np.eye(n), 1, axis=0)
    op = ops.Woodbury(3 * kind(n), U) + 0.5 * panel.time_selector @ panel.time_selector.T
    matrix = 6 * np.eye(n) + 1.5 * (shift + shift.T) + U @ U.T + 0.5 * np.equal.outer(*[panel.time_codes] * 2)
    assert_allclose(op.inv().to_dense(), np.linalg.inv(matrix), atol=1e-12)
    assert_allclose(op.logdet(), np.linalg.slogdet(matrix)[1])
    if kind is CirculantWithPowers:
        assert op.whitener().shape == op.sample(0, n).shape
    check_operator(op, matrix)


@given(route=any_route, data=st.data(), n=st.integers(1, 8))
def test_gram_takes_any_two_operators(route, data, n):
    (A, a), (X, x), (Y, y) = (
        data.draw(strategies.operators(shape=(n, width), max_depth=1))
        for width in (n, *[data.draw(st.integers(1, 4))] * 2)
    )
    with taking(route):
        assert_allclose(A.gram(X, Y), x.T @ a @ y, atol=1e-7)
        assert_allclose(A.gram(X), x.T @ a @ x, atol=1e-7)
        assert_allclose(A.gram(x, Y), x.T @ a @ y, atol=1e-7)


@given(leaves, st.integers(1, 5), seeds)
def test_gram_of_a_system_pairs_its_equations(sigma, n, seed):
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(n, rng.integers(1, 4))) for _ in sigma]
    X = scipy.linalg.block_diag(*blocks)
    found = ops.Kronecker(sigma, ops.Identity(n)).inv().gram(ops.BlockDiagonal(blocks))
    assert_allclose(found, X.T @ np.kron(np.linalg.inv(sigma), np.eye(n)) @ X, atol=1e-10)


@given(st.integers(1, 7), st.integers(0, 4), seeds)
def test_a_projection_and_its_complement_have_orthonormal_bases(n, p, seed):
    Z = np.random.default_rng(seed).integers(-1, 2, (n, p)).astype(float)
    K, expected = ops.Projection(Z), dense.projector(Z)
    for projector, matrix in ((K, expected), (K.complement(), np.eye(n) - expected)):
        basis = projector.basis().to_dense()
        assert projector.rank == basis.shape[1] == round(matrix.trace())
        assert_allclose(basis.T @ basis, np.eye(projector.rank), atol=1e-12)
        assert_allclose(basis @ basis.T, matrix, atol=1e-12)
        check_operator(projector, matrix)
        check_operator(projector.basis())
