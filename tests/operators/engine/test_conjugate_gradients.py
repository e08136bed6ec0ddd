"""Wide fixed effects by conjugate gradients: against dense algebra, against the factor, and the choice between them."""

import pickle
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import ecops
from ecops._numerics.sparse import _laplacian, _pattern
from ecops.operators import CrossProducts, HStack, Identity, LowRank, Projection, Selector, StructureError
from ecops.operators._engine import _plan
from ecops.testing import dense
from property_tests.operators.engine.test_cross_products import Case, assert_fixed
from property_tests.routes import taking

ITERATION, FACTOR = "conjugate gradients", "a sparse factor"
GRAPHS = ["well mixed", "long chains", "a core with chains", "many parts"]
PERIODS = 4


@contextmanager
def forcing(strategy):
    steps = {"TYPICAL_STEPS": 0 if strategy == ITERATION else np.inf, "ORDERING_STEPS": np.inf, "THIN_FRONT": 3}
    any_width = mock.patch.object(_plan, "ITERATED_LEVELS", 0)
    with taking("pooled sparse"), any_width, mock.patch.multiple(_laplacian, **steps):
        yield


def moves(graph, n_firms, rng):
    """Each worker's first and second firm."""
    count, firms = 3 * n_firms, np.arange(n_firms)
    start = rng.integers(n_firms, size=count)
    if graph == "well mixed":
        return start, rng.integers(n_firms, size=count)
    if graph == "many parts":
        return start, start // 5 * 5 + rng.integers(5, size=count)
    if graph == "long chains":
        start = np.tile(firms, 3)
        return start, start + ((start + 1) % (n_firms // 2) > 0)
    core = n_firms // 2
    before = np.where(firms[core:] % (core // 2), firms[core:] - 1, firms[core:] - core)
    inside = rng.integers(core, size=(2, 20 * core if n_firms > 1000 else 3 * core))
    return np.append(inside[0], firms[core:]), np.append(inside[1], before)


def jobs(first, second, rng):
    """A panel of those workers, who each move in some year. Their age is collinear with the worker and the year."""
    unit, time = np.divmod(np.arange(PERIODS * len(first)), PERIODS)
    firm = np.where(time < rng.integers(1, PERIODS, len(first))[unit], first[unit], second[unit])
    frame = pd.DataFrame({"unit": unit, "time": time, "firm": firm, "age": time + unit % 3})
    z, x, noise = rng.normal(size=(3, len(frame))) + rng.normal(size=firm.max() + 1)[firm]
    return frame.assign(z=z, x=x + z, y=1 + x + noise, w=rng.lognormal(0, 2, len(frame)), cell=firm % 3 * 9 + time)


def panel(graph, n_firms, seed=0):
    rng = np.random.default_rng(seed)
    return jobs(*moves(graph, n_firms, rng), rng)


def selectors(frame, names=("unit", "firm", "time"), values=None):
    return [Selector(frame[name], frame[name].max() + 1, values) for name in names]


def largest_mean(frame, residuals):
    return max(pd.Series(residuals).groupby(frame[name]).mean().abs().max() for name in ("unit", "firm", "time"))


def within(frame, formula="y ~ x + z", groups=("firm",), **options):
    return ecops.within(formula, frame, unit="unit", time="time", effects="both", groups=list(groups), **options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("narrow", [[], ["time"], ["time", "age", "cell"]], ids=str)
@pytest.mark.parametrize("graph", GRAPHS)
def test_each_strategy_is_least_squares_on_the_dummies(graph, narrow, weighted):
    frame, names = panel(graph, 40), ["unit", "firm", *narrow]
    values = np.sqrt(frame[["w"]].to_numpy()) if weighted else None
    Z = np.hstack([dense.selector(frame[name].to_numpy(), frame[name].max() + 1, values) for name in names])
    H = np.random.default_rng(0).normal(size=(len(Z), 11))
    effects, _, rank, _ = np.linalg.lstsq(Z, H, rcond=1e-11)
    for strategy in (ITERATION, FACTOR):
        with forcing(strategy):
            K = Projection(HStack(selectors(frame, names, values)))
            assert K.rank == rank
            assert_allclose(K @ H, Z @ effects, atol=1e-10)
            assert_allclose(Z @ K.coefficients(H), Z @ effects, atol=1e-10)
            assert strategy in K.explain()


@pytest.mark.parametrize("options", [{"cov": "cluster"}, {"weights": "w"}, {"formula": "y ~ [x ~ z]"}], ids=str)
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_strategies_give_the_same_fit(graph, options):
    frame, fits = panel(graph, 1200), []
    for strategy in (ITERATION, FACTOR):
        with forcing(strategy):
            fits.append(within(frame, **options))
    iterated, factorised = fits
    assert iterated.df_resid == factorised.df_resid
    assert_allclose(iterated.params, factorised.params, rtol=1e-9)
    assert_allclose(iterated.cov, factorised.cov, rtol=1e-9)
    assert_allclose(iterated.resid, factorised.resid, atol=1e-9)
    assert_allclose(iterated.effects["firm"], factorised.effects["firm"], atol=1e-6)


def test_a_trend_that_a_long_ladder_of_firms_absorbs_adds_no_rank():
    unit, time = np.divmod(np.arange(120_000), 2)
    frame = pd.DataFrame({"unit": unit, "time": time, "firm": unit // 3 + time})
    with forcing(ITERATION):
        K = Projection(HStack(selectors(frame, values=np.random.default_rng(0).uniform(1, 2, len(unit)))))
    assert K.rank == 60_000 + 20_000


@pytest.mark.parametrize("base", ["identity", "diagonal", "blocks"])
@pytest.mark.parametrize(
    ("others", "slopes"), [(["time", "noise"], []), (["time", "half"], ["half"]), (["time"], ["unit"])]
)
def test_any_precision_and_any_slopes_give_the_fixed_factor_of_dense_algebra(base, others, slopes):
    for seed in range(10):
        case = Case(np.random.default_rng(seed), others, base, slopes)
        with forcing(ITERATION):
            W = CrossProducts.of(case.selectors, case.H, case.precision(), random=False).fixed()
            assert_allclose(W.residuals(case.H), assert_fixed(W, case), atol=1e-9)


def test_the_leverages_come_from_the_factor():
    Z = HStack(selectors(panel("a core with chains", 40)))
    with forcing(ITERATION):
        assert_allclose(Projection(Z).diagonal(), dense.projector(Z.to_dense()).diagonal(), atol=1e-10)


def test_columns_of_any_size_are_solved_each_to_its_own_rounding():
    frame = panel("well mixed", 40)
    Z, x = HStack(selectors(frame)), frame["x"].to_numpy()
    expected, scales = dense.projector(Z.to_dense()) @ x, np.array([1e-200, 1.0, 1e200, 0.0])
    with forcing(ITERATION):
        found = Z @ Projection(Z).coefficients(np.outer(x, scales))
        with pytest.raises(ValueError, match="H"):
            CrossProducts.of(selectors(frame), np.append(np.inf, x[1:])[:, None], random=False)
    assert_allclose(found[:, :3] / scales[:3], np.outer(expected, np.ones(3)), atol=1e-11)
    assert not found[:, 3].any()


@pytest.mark.parametrize("graph", ["well mixed", "a core with chains"])
def test_a_well_connected_core_needs_no_factor_and_what_needs_one_is_refused(graph):
    frame = panel(graph, 8000)
    effects, x = selectors(frame), frame["x"].to_numpy()
    Z = scipy.sparse.hstack([U.to_sparse().tocsr() for U in effects[:2]], format="csr")
    with ecops.limits.override(core_width=400), mock.patch.object(_laplacian, "MOST_STEPS", 200):
        W = Projection(HStack(effects)).complement()
        assert W.rank == len(x) - (Z.shape[1] - connected_components(Z.T @ Z)[0] + PERIODS - 1)
        residuals = pickle.loads(pickle.dumps(W)) @ x
        assert largest_mean(frame, residuals) < 1e-11
        assert_allclose((Identity(len(x)) - W.complement()) @ x, residuals, atol=1e-10)
        assert ITERATION in W.explain()
        with pytest.raises(StructureError, match="would fill in"):
            W.diagonal()


def lattice(side):
    rng, firms = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    return jobs(np.append(firms[1:], firms[:, 1:]), np.append(firms[:-1], firms[:, :-1]), rng)


@pytest.mark.parametrize("make", [lambda: panel("long chains", 8000), lambda: lattice(150)], ids=["chains", "lattice"])
def test_a_poorly_connected_graph_is_factorised(make):
    frame = make()
    K = Projection(HStack(selectors(frame)))
    assert largest_mean(frame, K.complement() @ frame["x"].to_numpy()) < 1e-11
    assert FACTOR in K.explain()


@pytest.mark.parametrize(
    ("module", "setting"), [(_laplacian, {"MOST_STEPS": 5}), (_laplacian.tolerances, {"CANCELLED": 0})]
)
def test_an_iteration_that_misses_rounding_is_never_used(module, setting):
    frame = panel("well mixed", 40)
    Z, x = HStack(selectors(frame)), frame["x"].to_numpy()
    expected = dense.projector(Z.to_dense()) @ x
    with forcing(ITERATION), mock.patch.multiple(module, **setting):
        assert_allclose((K := Projection(Z)) @ x, expected, atol=1e-11)
        assert FACTOR in K.explain()
        with ecops.limits.override(core_width=6), pytest.raises(StructureError, match="conjugate gradients do not"):
            Projection(HStack(selectors(frame)))


def test_three_wide_effects_that_no_factor_holds_are_refused():
    rng = np.random.default_rng(0)
    effects = [Selector(rng.integers(3000, size=12_000), 3000) for _ in range(3)]
    with ecops.limits.override(core_width=400), pytest.raises(StructureError, match="would fill in"):
        Projection(HStack(effects))


def test_a_factor_far_beyond_the_limit_is_refused_from_some_of_its_columns():
    rng = np.random.default_rng(0)
    first, second = (LowRank(Selector(rng.integers(3000, size=30_000), 3000)) for _ in range(2))
    never_formed = mock.patch.multiple(_pattern, _SAMPLED=0, _fill_links=None)
    with never_formed, ecops.limits.override(core_width=100), pytest.raises(StructureError, match="3,000 wide, would"):
        (Identity(30_000) + first + second).logdet()
