"""Ω between two transformations."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Diagonal, HStack, Identity, Kronecker, LowRank, Selector, Woodbury

PANEL = ecops.Panel.balanced(80, 6)
W, D = PANEL.within(), PANEL.unit_selector
B = Diagonal(np.random.default_rng(0).uniform(1, 2, 480))
SPELLINGS = {
    "selector": lambda v: B + v * D @ D.T,
    "between": lambda v: B + v * PANEL.between(),
    "complement": lambda v: B + v * (Identity(480) - W),
    "kronecker": lambda v: B + v * Kronecker(Identity(80), np.ones((6, 6))),
    "woodbury": lambda v: Woodbury(B, D, v * Identity(80)),
    "stack": lambda v: B + LowRank(HStack([D, np.ones((480, 1))]), v * Identity(81)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_term_that_w_removes_leaves_no_rounding_however_it_is_spelled(spelling):
    demeaning = np.kron(np.eye(80), np.eye(6) - 1 / 6)
    op, expected = W @ SPELLINGS[spelling](1e16) @ W, demeaning @ B.to_dense() @ demeaning
    assert_allclose(op.diagonal(), expected.diagonal(), rtol=1e-13)
    assert_allclose(op.pinv().to_dense(), np.linalg.pinv(expected, 1e-10), atol=1e-12)


def test_a_multiple_of_a_complement_leaves_exact_zeros():
    assert not ((2 * Identity(480) - 2 * PANEL.between()) @ (D @ np.sin(np.arange(80)))).any()


@pytest.mark.parametrize("n_periods", [23, 40, pytest.param(300, marks=pytest.mark.slow)])
def test_long_units_with_a_process(n_periods):
    panel = ecops.Panel.balanced(6, n_periods)
    omega, x = ecops.error_components(panel, unit=0.5, errors=ecops.AR1(0.5)), np.sin(np.arange(6 * n_periods))
    for F in (panel.within(), panel.forward_deviations(), panel.diff()):
        op, own = F @ omega @ F.T, F @ x
        assert_allclose(op.pinv() @ own, np.linalg.pinv(op.to_dense(), 1e-10, hermitian=True) @ own, atol=1e-7)


def test_a_small_block_off_the_diagonal_takes_little_memory():
    omega = ecops.error_components(ecops.Panel.balanced(40_000, 5), unit=0.5, time=0.2)
    tracemalloc.start()
    block = omega[:300, 300:600].to_dense()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(block, np.kron(np.ones((60, 60)), 0.2 * np.eye(5)))
    assert peak < 300e6


@pytest.mark.slow
def test_the_rank_of_a_sandwich_whose_terms_are_far_above_its_base():
    panel, x = ecops.Panel.balanced(3, 1100), np.sin(np.arange(3300.0) ** 2)
    sandwich = panel.within() @ ecops.error_components(panel, 0.011, unit=1.6, time=1.7) @ panel.within()
    centred = x.reshape(3, -1) - x.reshape(3, -1).mean(axis=1, keepdims=True)
    expected = (centred - centred.mean(axis=0)) / 0.011 + centred.mean(axis=0) / (0.011 + 3 * 1.7)
    assert_allclose(sandwich.pinv() @ x, expected.ravel(), atol=1e-9)


def test_a_sum_with_sparse_terms_has_a_large_whole_power():
    rows, x = np.arange(600), np.sin(np.arange(600))
    Z = Selector(rows // 2, 300) + Selector(rows % 300, 300)
    op = 0.5 * Identity(600) + Z @ Z.T / 16
    assert_allclose(op**70 @ x, np.linalg.matrix_power(op.to_dense(), 70) @ x, atol=1e-10)


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("with_second", [False, True])
def test_a_sum_that_shares_an_orthogonal_factor_has_an_inverse_and_powers(spectral, with_second):
    parts = ecops.wansbeek_kapteyn(PANEL, 1.0, 0.5, 0.2, spectral=spectral)
    V, x = parts.V, np.sin(np.arange(480.0))
    op = V @ parts.Psi @ V.T + Identity(480)
    if with_second:
        op += 2 * V @ parts.Psi @ V.T
    values, vectors = np.linalg.eigh(op.to_dense())
    assert op.logdet() == pytest.approx(np.log(values).sum())
    for gamma in (-1, -0.5, 0.3):
        assert_allclose(op**gamma @ x, vectors @ (values**gamma * (vectors.T @ x)), atol=1e-12)


def test_a_rotated_matrix_plus_an_uneven_diagonal_is_refused():
    parts = ecops.wansbeek_kapteyn(PANEL, 1.0, 0.5, 0.2)
    with pytest.raises(ecops.StructureError, match="no exact rule"):
        (parts.V @ parts.Psi @ parts.V.T + B).logdet()
