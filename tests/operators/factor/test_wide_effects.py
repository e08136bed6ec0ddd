"""Wide effects take the sparse route by themselves: no dense block may be as wide as they are."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import ecops
from ecops._numerics import thresholds
from ecops.operators import (
    BlockDiagonal,
    Diagonal,
    HStack,
    Identity,
    Kronecker,
    LowRank,
    Projection,
    Selector,
    StructureError,
    as_operator,
)
from ecops.testing import dense


@pytest.fixture(autouse=True)
def no_wide_dense_block():
    with ecops.limits.override(core_width=400):
        yield


def jobs(n_rows, n_firms):
    """Workers seen twice, who move among neighbouring firms."""
    rng, worker = np.random.default_rng(0), np.arange(n_rows) // 2
    return worker, (worker * 2 * n_firms // n_rows + rng.integers(3, size=n_rows)) % n_firms


def lattice(side):
    path = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(path, path))


def test_workers_in_firms_at_size():
    worker, firm = jobs(200_000, 40_000)
    W, F = Selector(worker, 100_000), Selector(firm, 40_000)
    Z = scipy.sparse.hstack([W.to_sparse().tocsr(), 2 * F.to_sparse().tocsr()], format="csc")
    S = splu(
        scipy.sparse.csc_array(scipy.sparse.identity(Z.shape[1]) + Z.T @ Z), permc_spec="NATURAL", diag_pivot_thresh=0
    )
    omega, x = Identity(len(worker)) + LowRank(W) + 4 * LowRank(F), np.sin(np.arange(len(worker)))
    assert omega.logdet() == pytest.approx(np.log(np.abs(S.U.diagonal())).sum(), rel=1e-12)
    assert_allclose(omega.solve(x), x - Z @ S.solve(Z.T @ x), atol=1e-12)
    assert "sparse" in omega.explain()
    P, rank = Projection(HStack([W, F])), Z.shape[1] - connected_components(Z.T @ Z)[0]
    assert P.rank == rank
    assert P.diagonal().sum() == pytest.approx(rank, rel=1e-11)


def parts(kind):
    """Terms over 900 rows, each with its dense twin."""
    n, rng = 900, np.random.default_rng(1)
    worker, firm = jobs(n, 441)
    Z, twin, d = Selector(firm, 441), dense.selector(firm, 441), rng.uniform(1, 2, n)
    base, own = (Diagonal(d), np.diag(d)), (LowRank(Selector(worker, 450)), 1.0 * (worker[:, None] == worker))
    if kind == "crossed":
        return [base, own, (Z @ Z.T, twin @ twin.T)]
    if kind == "memberships":
        other = (firm + rng.integers(1, 4, size=n)) % 441
        Z, twin = Z + Selector(other, 441), twin + dense.selector(other, 441)
        return [base, (Z @ Z.T, twin @ twin.T)]
    if kind == "precision":
        return [base, (Z @ as_operator(lattice(21)).inv() @ Z.T, twin @ np.linalg.solve(lattice(21).toarray(), twin.T))]
    Q, R = (
        lattice(30),
        scipy.sparse.csr_array(scipy.sparse.diags_array([-0.4, 1, -0.4], offsets=[-1, 0, 1], shape=(n, n))),
    )
    inverses = [(as_operator(A).inv(), np.linalg.inv(A.toarray())) for A in (Q, R)]
    if kind == "inverses":
        return inverses
    return [base, (1e4 * inverses[0][0], 1e4 * inverses[0][1]), (Z @ Z.T, twin @ twin.T)]


@pytest.mark.parametrize("kind", ["crossed", "memberships", "precision", "inverses", "an inverse far above the base"])
def test_traces_and_whiteners_need_no_dense_block(kind):
    terms = parts(kind)
    omega, A = sum((term for term, _ in terms[1:]), terms[0][0]), sum(twin for _, twin in terms)
    P, inverse, x = omega.inv(), np.linalg.inv(A), np.cos(np.arange(len(A)))
    assert omega.logdet() == pytest.approx(np.linalg.slogdet(A)[1], rel=1e-11)
    assert_allclose(omega.whitener().T @ (omega.whitener() @ x), inverse @ x, atol=1e-11)
    assert_allclose(P.diagonal(), inverse.diagonal(), rtol=1e-9)
    solved = [(term, inverse @ twin) for term, twin in terms]
    for H, right in solved:
        assert (P @ H).trace() == pytest.approx(right.trace(), rel=1e-9)
    for (G, left), (H, right) in combinations_with_replacement(solved, 2):
        assert (P @ G @ P @ H).trace() == pytest.approx(np.vdot(left.T, right), rel=1e-8)


@pytest.mark.parametrize("kind", ["memberships", "precision"])
def test_a_term_that_is_written_twice_counts_once_in_a_trace(kind):
    (base, base_twin), (term, twin) = parts(kind)
    P, solved = (base + 0.3 * term + 0.2 * term).inv(), np.linalg.solve(base_twin + 0.5 * twin, twin)
    assert (P @ term).trace() == pytest.approx(solved.trace(), rel=1e-9)
    assert (P @ term @ P @ term).trace() == pytest.approx(np.vdot(solved.T, solved), rel=1e-8)


@pytest.mark.parametrize(("nugget", "inverses"), [(0.0, 1), (0.3, 1), (0.0, 2)])
def test_the_covariance_of_effects_given_the_rows_and_what_only_looks_like_it(nugget, inverses):
    G, Z, x = as_operator(lattice(21)).inv(), Selector(jobs(900, 441)[1], 441), np.cos(np.arange(441))
    G = G + nugget * Identity(441) if nugget else G
    P = (Identity(900) + 2 * Z @ G @ Z.T).inv()
    explained = 4 * G @ Z.T @ (P if inverses == 1 else P @ P) @ Z @ G
    assert_allclose((2 * G - explained) @ x, 2 * G @ x - explained @ x, atol=1e-10)


def test_traces_beside_a_singular_core():
    worker, firm = jobs(1600, 625)
    values, core = np.column_stack([np.ones(1600), np.arange(1600) % 3]), np.outer([0.5, -1.0], [0.5, -1.0])
    U, twin = Selector(firm, 625, values), dense.selector(firm, 625, values)
    slopes, A = U @ ecops.operators.Kronecker(Identity(625), core) @ U.T, twin @ np.kron(np.eye(625), core) @ twin.T
    P = (Identity(1600) + LowRank(Selector(worker, 800)) + slopes).inv()
    solved = np.linalg.solve(np.eye(1600) + (worker[:, None] == worker) + A, A)
    assert (P @ slopes @ P @ slopes).trace() == pytest.approx(np.vdot(solved.T, solved), rel=1e-8)


@pytest.mark.parametrize(
    ("n_rows", "message"),
    [(200_000, r"Schur complement of these effects is 10,000 wide"), (30_000, r"sparse factor .* would fill in")],
)
def test_three_effects_crossed_at_random_are_refused_by_name(n_rows, message):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(5000, size=n_rows) for name in "abc"}).assign(y=rng.normal(size=n_rows))
    frame["t"] = frame.groupby("a").cumcount()
    with ecops.limits.override(dense_bytes=2e7), pytest.raises(StructureError, match=f"{message}.*Leave an effect out"):
        ecops.random_effects("y ~ 1", frame, unit="a", time="t", groups=["b", "c"], method="ml")


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
@pytest.mark.parametrize(
    "variances", [(1, 0, 0), (1, 1e-16, 1), (1e-10, 1, 0), (1e-20, 1e-20, 1e-20), (0, 0, 0)], ids=str
)
def test_information_of_a_covariance_beside_a_variance_of_zero(variances, seed):
    rng, (worker, firm) = np.random.default_rng(seed), jobs(1400, 420)
    x, changes = rng.normal(size=(1400, 3)), [A + A.T for A in np.triu(rng.normal(size=(2, 3, 3)), seed % 2)]
    U, shop = Selector(firm // 3, 140, x), np.roll(firm, 7)

    def term(core):
        return LowRank(U, Kronecker(Identity(140), core)), x @ core @ x.T * (U.codes[:, None] == U.codes)

    slopes, (G, G_twin), (H, H_twin) = map(term, [np.diag(np.array(variances, dtype=float)), *changes])
    P = (Identity(1400) + LowRank(Selector(worker, 700)) + LowRank(Selector(shop, 420)) + slopes[0]).inv()
    twin = np.linalg.inv(np.eye(1400) + (worker[:, None] == worker) + (shop[:, None] == shop) + slopes[1])
    left, right = twin @ scipy.sparse.csr_array(G_twin), twin @ scipy.sparse.csr_array(H_twin)
    size = np.sqrt(np.vdot(left.T, left) * np.vdot(right.T, right))
    assert (P @ G @ P @ H).trace() == pytest.approx(np.vdot(left.T, right), abs=1e-9 * size)


@pytest.mark.parametrize("form", ["Kronecker base", "sum in a sparse Z", "several traits"])
def test_other_spellings_of_a_sparse_precision(form):
    n, Q, firm = 1600, lattice(25), jobs(1600, 625)[1]
    K, Z, R = as_operator(Q).inv(), Selector(firm, 625), 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    K_twin, Z_twin, C = np.linalg.inv(Q.toarray()), dense.selector(firm, 625), np.array([[2.0, 0.5], [0.5, 1.0]])
    if form == "Kronecker base":
        omega, twin = Kronecker(Identity(400), R) + Z @ K @ Z.T, np.kron(np.eye(400), R) + Z_twin @ K_twin @ Z_twin.T
    elif form == "sum in a sparse Z":
        Z = as_operator(scipy.sparse.csr_array(Z_twin))
        omega, twin = (
            Identity(n) + Z @ (K + Identity(625)) @ Z.T,
            np.eye(n) + Z_twin @ (K_twin + np.eye(625)) @ Z_twin.T,
        )
    else:
        x = np.random.default_rng(0).normal(size=(n, 2))
        U = Selector(firm, 625, x)
        omega, twin = Identity(n) + U @ Kronecker(K, C) @ U.T, np.eye(n) + K_twin[np.ix_(firm, firm)] * (x @ C @ x.T)
    assert omega.logdet() == pytest.approx(np.linalg.slogdet(twin)[1], rel=1e-11)
    assert_allclose(omega.solve(np.arange(n)), np.linalg.solve(twin, np.arange(n)), atol=1e-8)


def test_a_stored_zero_needs_no_entry_of_the_selected_inverse():
    Q, rows = lattice(25), np.repeat(np.arange(625), 2)
    columns = np.column_stack([np.arange(625), np.random.default_rng(0).permutation(625)])
    columns[:, 1] += columns[:, 0] == columns[:, 1]
    X = scipy.sparse.csr_array((np.tile([1.0, 0.0], 625), (rows, columns.ravel() % 625)))
    factor = as_operator(Q).inv()._sparse_factor()
    assert_allclose(factor.forms(X.T.tocsr(), X), np.linalg.inv(Q.toarray()).diagonal())


def test_a_trace_with_the_projector_of_reml_needs_no_dense_block(monkeypatch):
    monkeypatch.setattr(thresholds, "WIDEST_CUT", 64)
    (base, B), (firms, F) = parts("precision")
    P, inverse, x = (base + firms).inv(), np.linalg.inv(B + F), np.cos(np.arange(900))
    w = inverse @ x / np.sqrt(x @ inverse @ x)
    R, twin = P - LowRank(w), inverse - np.outer(w, w)
    assert (R @ base @ R @ firms).trace() == pytest.approx(np.vdot(B @ twin, twin @ F), rel=1e-8)


def test_a_trace_of_block_diagonal_factors_goes_block_by_block():
    G = LowRank(Selector(np.arange(30_000) % 3, 3))
    omega, change = BlockDiagonal([Identity(30_000) + G, 2 * Identity(30_000) + G]), BlockDiagonal([G, G])
    assert (omega.inv() @ change).trace() == pytest.approx(30_000 / 10_001 + 30_000 / 10_002)
