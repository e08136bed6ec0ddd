"""Covariances and projectors that go by a sparse factor, against dense algebra."""

from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse
from hypothesis import assume, given, note
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops.operators import Diagonal, HStack, Identity, Kronecker, Projection, Selector, as_operator
from ecops.testing import dense
from property_tests.routes import taking

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
SELECTORS = ["worker", "firm", "region", "alias", "period", "slope"]
OTHERS = ["two memberships", "weighted memberships", "precision", "inverse"]
any_route = st.sampled_from(["sparse", "pooled sparse"])


def precision(rng, size):
    """A graph's Laplacian plus a diagonal."""
    links = np.triu(rng.random((size, size)) < 2 / size, 1) * rng.uniform(0.5, 2, (size, size))
    return np.diag((links + links.T).sum(axis=1) + rng.uniform(0.2, 1, size)) - links - links.T


class Market:
    """Workers in firms, on islands that no one moves between. Regions hold whole firms, and `alias` is the firm."""

    def __init__(self, rng):
        self.rng, self.n = rng, (n := int(rng.integers(25, 45)))
        worker, islands = rng.integers(12, size=n), rng.integers(1, 4)
        firm = worker % islands + islands * rng.integers(3, size=n)
        self.codes = {"worker": worker, "firm": firm, "region": firm // 2, "alias": 8 - firm, "slope": firm}
        self.codes["period"] = rng.integers(4, size=n)

    def columns(self, kind):
        """U, and its dense twin."""
        rng, n = self.rng, self.n
        if kind in SELECTORS:
            values = np.column_stack([np.ones(n), rng.integers(-2, 3, n)]) if kind == "slope" else None
            design = (self.codes[kind], 12 if kind == "worker" else 9, values)
            return Selector(*design), dense.selector(*design)
        if kind == "two memberships":
            i, j = rng.integers(10, size=(2, n))
            return Selector(i, 10) + Selector(j, 10), dense.selector(i, 10) + dense.selector(j, 10)
        U = rng.uniform(0.2, 1, (n, 10)) * (rng.random((n, 10)) < 0.3)
        return as_operator(scipy.sparse.csr_array(U)), U

    def term(self, kind):
        """A term, its dense twin, and U with its twin."""
        if kind == "inverse":
            Q = precision(self.rng, self.n)
            return as_operator(scipy.sparse.csr_array(Q)).inv(), np.linalg.inv(Q), None
        U, twin = self.columns("firm" if kind == "precision" else kind)
        if kind == "precision":
            Q = precision(self.rng, 9)
            return U @ as_operator(scipy.sparse.csr_array(Q)).inv() @ U.T, twin @ np.linalg.solve(Q, twin.T), (U, twin)
        if kind == "slope":
            L = self.rng.integers(-2, 3, (2, 2)) / 2
            return U @ Kronecker(Identity(9), L @ L.T) @ U.T, twin @ np.kron(np.eye(9), L @ L.T) @ twin.T, (U, twin)
        return U @ U.T, twin @ twin.T, (U, twin)

    def base(self, kind):
        if kind == "inverse":
            return self.term(kind)[:2]
        diagonal = np.ones(self.n) if kind == "identity" else self.rng.uniform(0.5, 2, self.n)
        return Identity(self.n) if kind == "identity" else Diagonal(diagonal), np.diag(diagonal)


def covariance(market, base, variances):
    """Ω and its twin, its parts with theirs, and the columns of its terms with theirs."""
    (omega, A), terms = market.base(base), [market.term(kind) for kind in variances]
    parts = [(omega, A), *(term[:2] for term in terms)]
    for variance, (term, twin, _) in zip(variances.values(), terms, strict=True):
        omega, A = omega + variance * term, A + variance * twin
    note(repr(omega))
    return omega, A, parts, [term[2] for term in terms if term[2]]


markets = st.builds(Market, generators)
bases = st.sampled_from(["identity", "diagonal", "inverse"])


def some(variances):
    return st.dictionaries(st.sampled_from(SELECTORS + OTHERS), st.sampled_from(variances), min_size=1, max_size=4)


@given(route=any_route, market=markets, base=bases, variances=some([1.0, 0.0, 0.3, 20.0]))
def test_any_sum_of_wide_terms_is_inverted_whitened_and_sampled(route, market, base, variances):
    with taking(route):
        omega, A, _, columns = covariance(market, base, variances)
        inverse, X = np.linalg.inv(A), market.rng.normal(size=(market.n, 3))
        assert_allclose(omega.inv().to_dense(), inverse, atol=1e-9)
        assert_allclose(omega.logdet(), np.linalg.slogdet(A)[1], atol=1e-9)
        assert_allclose(omega.inv().gram(X), X.T @ inverse @ X, atol=1e-9)
        F, root = omega.whitener().to_dense(), omega._root().to_dense()
        assert_allclose(F @ A @ F.T, np.eye(market.n), atol=1e-9)
        assert_allclose(omega.whitener().T.to_dense(), F.T, atol=1e-9)
        assert_allclose(root @ root.T, A, atol=1e-9)
        assert_allclose(omega.diagonal(), A.diagonal(), atol=1e-9)
        assert_allclose(omega.inv().diagonal(), inverse.diagonal(), atol=1e-9)
        for U, twin in columns:
            assert_allclose((U.T @ omega.inv() @ U).diagonal(), (twin.T @ inverse @ twin).diagonal(), atol=1e-9)


@given(route=any_route, market=markets, base=bases, variances=some([1.0, 0.0, 1e-10, 20.0, 1e4]))
def test_traces_of_the_first_and_second_order(route, market, base, variances):
    # With no variance, a second sparse inverse is no term of Ω, and the trace of two unrelated inverses has no rule.
    assume(variances.get("inverse") != 0)
    with taking(route):
        omega, A, parts, _ = covariance(market, base, variances)
        P, inverse = omega.inv(), np.linalg.inv(A)
        for H, twin in parts:
            assert_allclose((P @ H).trace(), np.vdot(inverse, twin), rtol=1e-8, atol=1e-9)
        for (G, left), (H, right) in combinations_with_replacement(parts, 2):
            assert_allclose((P @ G @ P @ H).trace(), np.vdot(inverse @ left, right @ inverse), rtol=1e-7, atol=1e-9)


@given(route=any_route, market=markets, kinds=st.lists(st.sampled_from(SELECTORS), min_size=1, max_size=4, unique=True))
def test_a_projector_has_the_exact_rank_and_leverages(route, market, kinds):
    selectors, twins = zip(*map(market.columns, kinds), strict=True)
    expected, weights = dense.projector(np.hstack(twins)), market.rng.uniform(size=market.n)
    with taking(route):
        P = Projection(HStack(selectors))
        assert P.rank == np.linalg.matrix_rank(np.hstack(twins))
        assert_allclose(P.to_dense(), expected, atol=1e-9)
        assert_allclose(P.diagonal(), expected.diagonal(), atol=1e-9)
        assert_allclose((P @ Diagonal(weights)).trace(), weights @ expected.diagonal(), atol=1e-9)
