"""The engine against dense algebra: any effects, any base, whole or in parts."""

from itertools import product
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops._numerics import thresholds
from ecops.operators import BlockDiagonal, CrossProducts, Diagonal, Selector
from ecops.operators._engine import _between
from ecops.testing import dense
from property_tests.routes import any_route, taking

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
PERIODS = 4


class Case:
    """Units of one to five rows, some further effects, a base that links rows within units, and their dense twins."""

    def __init__(self, rng, others, base, slopes):
        sizes = rng.integers(1, 6, rng.integers(8, 14))
        self.units = units = np.repeat(np.arange(len(sizes)), sizes)
        n, periods = len(units), rng.integers(PERIODS, size=len(units))
        groups = {"time": periods, "room": units // 3, "school": units // 6, "half": periods // 2}
        groups |= {"spell": 2 * units + periods % 2, "noise": rng.integers(3, size=n)}
        self.designs = []
        for name, codes in {"unit": units, **{name: groups[name] for name in others}}.items():
            values = np.column_stack([np.ones(n), rng.integers(-2, 3, n)]) if name in slopes else None
            self.designs.append((codes, int(codes.max()) + 1, values))
        self.selectors = [Selector(*design) for design in self.designs]
        self.U = [dense.selector(*design) for design in self.designs]
        self.H = rng.normal(size=(n, 3)) + 3 * rng.normal(size=(PERIODS, 3))[periods]
        self.roots = [rng.integers(-2, 3, (1 if v is None else 2,) * 2) / 2 for _, _, v in self.designs]
        self.blocks = [
            scipy.linalg.toeplitz(0.4 ** np.arange(size)) * (base == "blocks") + np.diag(rng.uniform(0.5, 2, size))
            for size in sizes
        ]
        self.base = base
        self.B = np.eye(n) if base == "identity" else scipy.linalg.block_diag(*self.blocks)

    def precision(self, units=slice(None)):
        blocks = [self.blocks[i] for i in np.arange(len(self.blocks))[units]]
        if self.base == "identity":
            return None
        matrix = BlockDiagonal(blocks)
        return (matrix if self.base == "blocks" else Diagonal(matrix.diagonal())).inv()

    def term(self, j, core):
        return self.U[j] @ np.kron(np.eye(self.designs[j][1]), core) @ self.U[j].T

    def omega(self):
        return self.B + sum(self.term(j, L @ L.T) for j, L in enumerate(self.roots))

    def changes(self):
        """The derivative of Ω in each entry of each root."""
        for j, L in enumerate(self.roots):
            for E in np.eye(L.size).reshape(-1, *L.shape):
                yield self.term(j, E @ L.T + L @ E.T)

    def whitened(self, *matrices):
        F = np.linalg.inv(np.linalg.cholesky(self.B))
        return [F @ matrix for matrix in matrices]


def cases(others=("time", "room", "school", "half", "spell", "noise"), slopes=("unit", "time", "room")):
    some = lambda names: st.lists(st.sampled_from(names), unique=True, max_size=3)  # noqa: E731
    return st.builds(Case, generators, some(others), st.sampled_from(["identity", "diagonal", "blocks"]), some(slopes))


def assert_fixed(factor, case):
    U, H = case.whitened(np.hstack(case.U), case.H)
    assert factor.rank == np.linalg.matrix_rank(U)
    assert_allclose(factor.gram, H.T @ (H - dense.projector(U) @ H), atol=1e-8)
    return case.H - np.hstack(case.U) @ np.linalg.lstsq(U, H, rcond=1e-10)[0]


def assert_random(factor, case):
    precision, weights, H = np.linalg.inv(case.omega()), np.array([1.0, -2.0, 0.5]), case.H
    assert_allclose(factor.gram, H.T @ precision @ H, atol=1e-9)
    assert_allclose(factor.logdet, np.linalg.slogdet(case.omega())[1], atol=1e-9)
    slope = np.outer(weights, weights) + np.eye(3)
    gradient = precision - precision @ H @ slope @ H.T @ precision
    score = np.concatenate([part.ravel() for part in factor.score(slope)])
    assert_allclose(score, [np.vdot(gradient, change) for change in case.changes()], atol=1e-7)
    return case.B @ precision @ H


@given(route=any_route, case=cases(), random=st.booleans())
def test_the_fixed_factor_is_least_squares_on_the_dummies(route, case, random):
    with taking(route):
        sums = CrossProducts.of(case.selectors, case.H, case.precision(), random=random)
        factor, weights = sums.fixed(), np.array([1.0, -2.0, 0.5])
        residuals = assert_fixed(factor, case)
        assert_allclose(sums.gram, case.H.T @ np.linalg.solve(case.B, case.H), atol=1e-9)
        assert_allclose(factor.residuals(case.H), residuals, atol=1e-8)
        fitted = sum(U @ effects for U, effects in zip(case.U, factor.effects(weights), strict=True))
    assert_allclose(fitted, (case.H - residuals) @ weights, atol=1e-8)


@given(route=any_route, case=cases())
def test_the_random_factor_has_the_likelihood_its_derivatives_and_the_blups(route, case):
    with taking(route):
        factor = CrossProducts.of(case.selectors, case.H, case.precision()).random(case.roots)
        assert_allclose(factor.residuals(case.H), assert_random(factor, case), atol=1e-9)
        solved = np.linalg.solve(case.omega(), case.H[:, 0])
        for U, L, found in zip(case.U, case.roots, factor.effects([1, 0, 0]), strict=True):
            assert_allclose(found, ((U.T @ solved).reshape(-1, len(L)) @ L @ L.T).ravel(), atol=1e-9)


@given(route=any_route, case=cases())
@example(route="sparse", case=Case(np.random.default_rng(21991962), ["time"], "identity", ["unit", "time"]))
def test_conditional_covariances_are_the_blocks_of_the_effects_covariance_given_the_data(route, case):
    with taking(route):
        found = CrossProducts.of(case.selectors, case.H, case.precision()).random(case.roots).conditional_covariances()
    for U, L, blocks in zip(case.U, case.roots, found, strict=True):
        G, shape = np.kron(np.eye(len(blocks)), L @ L.T), (len(blocks), len(L)) * 2
        expected = G - G @ U.T @ np.linalg.solve(case.omega(), U @ G)
        assert_allclose(blocks, np.einsum("iaib->iab", expected.reshape(shape)), atol=1e-9)


@given(cases())
def test_stacks_of_roots_and_a_change_of_precision_need_no_new_reading(case):
    first = case.precision() or Diagonal(np.arange(1.0, 1 + len(case.H)))
    sums = CrossProducts.of(case.selectors, case.H, 3 * first).under(case.precision())
    factor = sums.random([np.array([0 * L, L]) for L in case.roots])
    for gram, logdet, omega in zip(factor.gram, factor.logdet, (case.B, case.omega()), strict=True):
        assert_allclose(gram, case.H.T @ np.linalg.solve(omega, case.H), atol=1e-9)
        assert_allclose(logdet, np.linalg.slogdet(omega)[1], atol=1e-9)


@given(
    route=any_route,
    case=cases(("time", "room", "half", "noise"), ("time", "room")),
    n_parts=st.integers(1, 4),
    random=st.booleans(),
)
def test_the_cross_products_of_parts_with_whole_units_add(route, case, n_parts, random):
    parts = []
    for part in range(n_parts):
        rows, units = case.units % n_parts == part, slice(part, None, n_parts)
        shared = [Selector(c[rows], m, None if v is None else v[rows]) for c, m, v in case.designs[1:]]
        own = Selector(case.units[rows] // n_parts, case.units[rows].max() // n_parts + 1)
        parts.append((rows, ([own, *shared], case.H[rows], case.precision(units))))
    with taking(route):
        sums = sum(CrossProducts.of(*part, shared=range(1, len(case.U)), random=random) for _, part in parts)
        factor = sums.random(case.roots) if random else sums.fixed()
        residuals = (assert_random if random else assert_fixed)(factor, case)
        assert factor.effects([1, 0, 0])[0] is None
        for rows, part in parts:
            own = factor.on(*part)
            assert_allclose(own.residuals(part[1]), residuals[rows], atol=1e-8)
            fitted = sum(U @ effects for U, effects in zip(part[0], own.effects([1, 0, 0]), strict=True))
            assert_allclose(fitted, (case.H - residuals)[rows, 0], atol=1e-8)


@given(route=any_route, case=cases())
def test_condensed_rows_have_the_products_and_traces_of_all_rows(route, case):
    with taking(route):
        rows = CrossProducts.of(case.selectors, case.H, case.precision()).condensed()
        terms = [(j, L + L.T) for j, L in enumerate(case.roots)]
        found = [*(rows.covariance(*term) for term in terms), *map(rows.between, range(len(terms))), rows.within]
        H, *U = case.whitened(case.H, *case.U)
        G = [case.whitened(case.whitened(case.term(*term))[0].T)[0] for term in terms]
        expected = [*G, *map(dense.projector, U), np.eye(len(H)) - dense.projector(np.hstack(U))]
        for (A, a), (B, b) in product(zip(found, expected, strict=True), repeat=2):
            assert_allclose((A @ B).gram(rows.H), H.T @ a @ b @ H, atol=1e-6)
        more = [(j, L @ L.T) for j, L in enumerate(case.roots)]
        G = [np.eye(len(H)), *G, *(case.whitened(case.whitened(case.term(*it))[0].T)[0] for it in more)]
        assert_allclose(rows.traces(terms + more), [[np.vdot(a, b) for a in G] for b in G], atol=1e-8)


@given(cases(("time", "noise"), ("none",)), st.sampled_from([0.0, 0.7]))
def test_covariances_are_the_mean_squares_of_the_fixed_effects(case, variance):
    sums, weights = CrossProducts.of(case.selectors, case.H, case.precision()), [1.0, 0.0, -1.0]
    for U, effects, levels, found in zip(
        case.whitened(*case.U),
        sums.fixed().effects(weights),
        sums.levels,
        sums.covariances(weights, variance),
        strict=True,
    ):
        sizes = (U**2).sum(axis=0)
        assert_allclose(levels, [np.count_nonzero(sizes), 1, sizes[sizes > 0].mean()])
        assert_allclose(found, (sizes @ effects**2 - variance * levels.n_levels) / sizes.sum(), atol=1e-9)


@given(generators, st.sampled_from([2e4, 1e6]))
def test_the_likelihood_is_right_when_the_period_effects_dwarf_the_noise(rng, time):
    case = Case(rng, ["time"], "identity", [])
    case.roots = np.sqrt([0.7, time]).reshape(2, 1, 1)
    factor, tolerance = CrossProducts.of(case.selectors, case.H).random(case.roots), 1e-13 * time * len(case.H)
    assert_allclose(factor.gram, case.H.T @ np.linalg.solve(case.omega(), case.H), atol=tolerance)
    assert_allclose(factor.logdet, np.linalg.slogdet(case.omega())[1], atol=tolerance)


@given(generators, st.sampled_from([1.5, 150.0]))
def test_the_score_in_a_full_root_is_that_of_dense_algebra(rng, size):
    case = Case(rng, ["time"], "identity", [])
    U, H, T = case.U[1], case.H, case.U[1].shape[1]
    L = size * (np.eye(T) + np.tril(rng.random((T, T))) / 4)
    omega = np.eye(len(H)) + case.term(0, 0.7) + U @ L @ L.T @ U.T
    solved = np.linalg.solve(omega, U @ L)
    expected = 2 * U.T @ (solved - np.linalg.solve(omega, H) @ (H.T @ solved))
    sums = CrossProducts.of([case.selectors[0], Selector(np.zeros(len(H), dtype=int), 1, U)], H)
    assert_allclose(sums.random([np.sqrt(0.7), L]).score(np.eye(3))[1], expected, atol=1e-8)


def by_level(rng, levels, q, is_sparse):
    """Between sums kept level by level, each level's rows of the table, and a weight for each level."""
    table = rng.normal(size=(levels * q, 5)) * (rng.random((levels * q, 5)) < 0.7)
    roots = rng.normal(size=(levels, q, q))
    between = _between.ByLevel(roots, scipy.sparse.csr_array(table) if is_sparse else table)
    return between, table.reshape(levels, q, 5), roots @ roots.swapaxes(1, 2)


@pytest.mark.parametrize("is_sparse", [False, True])
@given(rng=generators, levels=st.sampled_from([3, 512, 513, 1100]), q=st.integers(1, 3))
def test_sums_and_forms_by_level_do_not_depend_on_the_chunks(is_sparse, rng, levels, q):
    between, rows, weights = by_level(rng, levels, q, is_sparse)
    Z = rng.normal(size=(5, 5))
    Z = Z + Z.T
    with mock.patch.object(thresholds, "CACHE_ENTRIES", 1):
        sums, forms = between.weighted(weights[None])[0], between.forms(np.eye(len(Z))[None], Z, np.zeros((1, 0, 0)))[0]
    assert_allclose(sums, (rows.swapaxes(1, 2) @ weights @ rows).sum(axis=0), atol=1e-9)
    assert_allclose(forms, rows @ Z @ rows.swapaxes(1, 2), atol=1e-11)
