"""The leave-out decomposition equals its dense formula, and is unbiased where the plug-in is not."""

import numpy as np
import pytest
from numpy.linalg import pinv
from numpy.testing import assert_allclose, assert_array_equal

from examples.leave_out_decomposition import decompose, leave_one_out_connected, main
from property_tests.routes import ROUTES, taking


def careers(rng, n_workers, n_firms, n_periods=4, move=0.4):
    """The worker, firm and period of each row of an incomplete panel, shuffled."""
    worker, period = np.divmod(np.arange(n_workers * n_periods), n_periods)
    job = np.cumsum((period == 0) | (rng.random(len(worker)) < move)) - 1
    firm = rng.integers(n_firms, size=job.max() + 1)[job]
    rows = rng.permutation(len(worker))[: int(0.75 * len(worker))]
    return worker[rows], firm[rows], period[rows]


def dummies(labels):
    return np.equal.outer(labels, np.unique(labels)) * 1.0


def dense_decomposition(y, worker, firm, X=None):
    D, F = dummies(worker), dummies(firm)
    Z = np.hstack([D, F])
    if X is not None:
        y = y - X @ (pinv(np.hstack([X, Z]), rcond=1e-10) @ y)[: X.shape[1]]
    solver = pinv(Z.T @ Z, rcond=1e-10, hermitian=True) @ Z.T
    P = Z @ solver
    assert P.diagonal().max() < 1 - 1e-6
    variances = (y - y.mean()) * (y - P @ y) / (1 - P.diagonal())
    alpha, psi = (D - D.mean(axis=0)) @ solver[: D.shape[1]], (F - F.mean(axis=0)) @ solver[D.shape[1] :]
    pairs = [(alpha, alpha), (psi, psi), (alpha, psi)]
    plug_in = np.array([(left @ y) @ (right @ y) for left, right in pairs]) / len(y)
    B = np.array([(left * right).sum(axis=0) for left, right in pairs]) / len(y)
    return plug_in, plug_in - B @ variances


def assert_is_dense(rng, worker, firm, X=None):
    y = 5 + np.sin(worker) + np.cos(firm) + (1 + firm % 3) * rng.standard_normal(len(worker))
    *moments, kept = decompose(y, worker, firm, X)
    expected = dense_decomposition(y[kept], worker[kept], firm[kept], None if X is None else X[kept])
    assert_allclose(moments, expected, rtol=1e-8, atol=1e-10)
    return kept


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(4))
def test_small_graphs_equal_the_dense_formula(route, seed):
    rng = np.random.default_rng(seed)
    worker, firm, period = careers(rng, 30 + 10 * seed, 4 + 5 * seed)
    with taking(route):
        assert_is_dense(rng, worker, firm)
        assert_is_dense(rng, worker, firm, np.column_stack([dummies(period)[:, 1:], rng.standard_normal(len(firm))]))


def test_a_graph_of_hundreds_of_firms_equals_the_dense_formula():
    rng = np.random.default_rng(0)
    worker, firm, _ = careers(rng, 1000, 500, move=0.6)
    assert len(set(firm[assert_is_dense(rng, worker, firm)])) > 400


@pytest.mark.parametrize(("worker", "firm"), [([0, 0], [0, 0]), ([0, 0, 1, 1], [0] * 4), ([0] * 4, [0, 0, 1, 1])])
def test_one_worker_or_one_firm_equals_the_dense_formula(worker, firm):
    assert assert_is_dense(np.random.default_rng(0), np.array(worker), np.array(firm)).all()


@pytest.mark.parametrize("n_rows", [5, 15, 25, 40])
def test_the_connected_set_is_a_largest_part_of_the_rows_that_add_no_rank(n_rows):
    rng = np.random.default_rng(n_rows)
    for _ in range(50):
        worker, firm = rng.integers(14, size=n_rows), rng.integers(10, size=n_rows)
        Z = np.hstack([dummies(worker), dummies(firm)])
        ranks = np.array([np.linalg.matrix_rank(np.delete(Z, row, axis=0)) for row in range(n_rows)])
        Z[ranks < np.linalg.matrix_rank(Z)] = 0
        parts = np.linalg.matrix_power(Z @ Z.T, n_rows) > 0
        kept = leave_one_out_connected(worker, firm)
        assert kept.sum() == parts.sum(axis=1).max()
        assert (parts == kept).all(axis=1).any()


@pytest.mark.parametrize("n_stayers", [127, 128, 129, 1000])
def test_a_large_firm_of_stayers_holds_together(n_stayers):
    # Two firms are joined by one mover, and the second has one more stayer.
    worker = np.arange(4 * n_stayers + 4) // 2
    firm = np.arange(len(worker)) > 2 * n_stayers
    assert_array_equal(leave_one_out_connected(worker, firm), worker > n_stayers)


def test_a_bridge_between_two_cycles_goes_with_the_smaller_one():
    rows = ["ann x", "ann x", "ann y", "bob y", "bob z", "cat y", "cat z", "dan z"]
    kept = leave_one_out_connected(*zip(*map(str.split, rows), strict=True))
    assert_array_equal(np.flatnonzero(kept), [3, 4, 5, 6])


@pytest.mark.parametrize(
    ("worker", "firm", "message"),
    [([0, 0, 1], [0, 1, 1], "leverage 1"), ([0, 0, np.nan], [0, 0, 0], "each with"), ([0, 0, 0], [0, 0], "each with")],
)
def test_a_tree_or_a_missing_label_is_refused(worker, firm, message):
    with pytest.raises(ValueError, match=message):
        decompose([1.0, 2.0, 3.0], worker, firm)


def test_a_covariate_that_the_effects_absorb_is_refused():
    rng = np.random.default_rng(0)
    worker, firm, period = careers(rng, 30, 4)
    with pytest.raises(ValueError, match="combination"):
        decompose(rng.standard_normal(len(worker)), worker, firm, np.column_stack([period, period + np.sin(worker)]))


def test_heteroskedastic_errors_bias_the_plug_in_and_not_the_leave_out():
    rng, replications = np.random.default_rng(0), 100
    worker, firm, _ = careers(rng, 200, 40, move=0.3)
    psi = rng.standard_normal(40)[firm]
    alpha = (rng.standard_normal(200) + 0.5 * np.bincount(worker, psi, 200) / 3)[worker]
    kept = leave_one_out_connected(worker, firm)
    truth = np.cov(alpha[kept], psi[kept], bias=True)[[0, 1, 0], [0, 1, 1]]
    # The rows of high leverage are the noisy ones, so one common variance would not do.
    Z = np.hstack([dummies(worker), dummies(firm)])
    scales = 3 * (Z @ pinv(Z, rcond=1e-10)).diagonal()

    samples = alpha + psi + scales * rng.standard_normal((replications, len(worker)))
    errors = np.array([decompose(y, worker, firm)[:2] for y in samples]) - truth
    plug_in, leave_out = errors.mean(axis=0) / (errors.std(axis=0, ddof=1) / np.sqrt(replications))
    assert (plug_in * [1, 1, -1] > 10).all()
    assert (np.abs(leave_out) < 3).all()


def test_the_example_prints_the_rows_dropped_and_comes_closer_to_the_truth(capsys):
    truth, plug_in, leave_out = main().T
    text = capsys.readouterr().out
    assert "drops" in text and "cov(worker, firm)" in text
    assert (abs(leave_out - truth) < abs(plug_in - truth) / 3).all()
