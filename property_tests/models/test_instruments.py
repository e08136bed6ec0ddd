"""Instruments, dynamic panels and diagnostics against dense twins, on shuffled panels with gaps and late entry."""

from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import ecops
from ecops._numerics import thresholds
from ecops.operators import HStack, Selector, as_operator
from ecops.testing import dense
from property_tests import dense_gmm
from property_tests.dense_estimators import dummies
from property_tests.studies import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ecops.DataWarning", "ignore::ecops.InferenceWarning")
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
LABELS = {"unit": "unit", "time": "time"}
FORMULA = "y ~ w + [x + v ~ z1 + z2 + z3]"


def panel_data(rng, n_units=30, n_periods=6):
    """`size` and `rank` are constant within units."""
    keep = rng.random((n_units, n_periods)) < rng.choice([0.85, 1.0])
    keep &= np.arange(n_periods) >= rng.integers(rng.choice([1, 3]), size=(n_units, 1))
    unit, time = np.nonzero(keep)
    effect, size, rank = rng.normal(size=(3, n_units))[:, unit]
    z1, z2, z3, w, noise, a, b = rng.normal(size=(7, len(unit))) + rng.normal(size=(7, n_units))[:, unit]
    frame = pd.DataFrame({"unit": unit, "time": time, "z1": z1, "z2": z2, "z3": z3, "w": w, "size": size})
    frame = frame.assign(x=z1 + z3 + a + noise, v=z2 - z3 + b, rank=rank + frame.groupby("unit").w.transform("mean"))
    frame = frame.assign(
        y=frame.x - w + effect + noise, p=rng.uniform(0.5, 2, len(unit)), g=rng.integers(9, size=len(unit))
    )
    return frame.sample(frac=1, random_state=rng)


def columns(frame, *names):
    return frame.assign(one=1.0)[list(names)].to_numpy()


def assert_two_stage(fit, y, X, included, excluded, absorbed=0, clusters=None, first_stage=None, units=None):
    """`units` cluster the first stage alone."""
    Z, n, k = dense_gmm.basis(np.hstack([included, excluded])), len(y) - absorbed, X.shape[1]
    twin, L = dense_gmm.two_stage(y, X, Z), Z.shape[1]

    def meat(columns, resid):
        scores = columns if clusters is None else clusters.T @ (columns * resid[:, None])
        return scores.T @ scores * (resid @ resid if clusters is None else 1.0)

    assert_close(fit.params, twin.params)
    assert_close(fit.cov, twin.bread @ meat(twin.fitted, twin.resid) @ twin.bread / (n - k if clusters is None else 1))
    assert (fit.n_instruments, fit.df_resid, fit.overidentification.df) == (L, n - k, L - k)
    if clusters is None:
        statistic = n * np.sum((Z.T @ twin.resid) ** 2) / (twin.resid @ twin.resid)
    else:
        statistic = dense_gmm.gmm(y, X, Z, np.eye(L), clusters, steps=2).hansen
    assert_close(fit.overidentification.statistic, statistic, 1e-7)
    endogenous, included, excluded, n = first_stage or (X[:, -2:], np.hstack([X[:, :-2], included]), excluded, n)
    own = dense_gmm.basis(excluded - dense.projector(dense_gmm.basis(included)) @ excluded)
    L = (Z := dense_gmm.basis(np.hstack([included, excluded]))).shape[1]
    q, df, factor = own.shape[1] - endogenous.shape[1] + 1, n - L, 1 / (n - L) if clusters is None else 1.0
    if clusters is None and units is not None:
        clusters, df = units, units.shape[1] - 1
        factor = (df + 1) / df * (n - 1) / (n - L)
    for j, row in enumerate(fit.first_stage.itertuples()):
        others = np.hstack([dense_gmm.basis(included), np.delete(endogenous, j, axis=1)])
        w = dense_gmm.two_stage(endogenous[:, j], others, Z).resid
        V = meat(own, w - Z @ Z.T @ w) * factor
        assert_close(row.statistic, w @ own @ np.linalg.solve(V, own.T @ w) / q, 1e-7)
        assert row.df == (q, df)


@given(generators, st.sampled_from([1, 2]), st.booleans(), st.booleans(), st.sampled_from(range(4)))
def test_the_array_estimator(rng, steps, has_weight, is_clustered, form):
    codes, values = rng.integers(3, size=80), rng.normal(size=(80, 3))
    Z = np.hstack([dense.selector(codes, 3, values[:, :2]), values[:, 2:]])
    X, labels = Z @ rng.normal(size=(7, 2)) + rng.normal(size=(80, 2)), rng.integers(25, size=80)
    y, units = X.sum(axis=1) + rng.normal(size=80) * Z[:, -1], 10.0 ** rng.integers(-6, 7, 7)
    A = np.cov(rng.normal(size=(7, 30))) if has_weight else np.linalg.inv(Z.T @ Z)
    given = [
        Z * units,
        scipy.sparse.csr_array(Z * units),
        HStack([Selector(codes, 3, values[:, :2]), values[:, 2:]]) @ ecops.operators.Diagonal(units),
        scipy.sparse.linalg.aslinearoperator(Z * units),
    ][form]
    weight = as_operator(A / np.outer(units, units)) if has_weight else None
    options = {"steps": steps, "cluster": labels if is_clustered else None}
    found, clusters = (
        ecops.gmm(y, X, given, weight, cov="robust", **options),
        dummies(labels) if is_clustered else np.eye(80),
    )
    twin = dense_gmm.gmm(y, X, Z, A, clusters, steps)
    for actual, expected in [(found.params, twin.params), (found.cov, twin.robust), (found.resid, twin.resid)]:
        assert_close(actual, expected)
    assert_close(found.sensitivity * units, twin.G)
    hansen = dense_gmm.gmm(y, X, Z, A, clusters, steps if has_weight else 2).hansen
    assert_close([found.overidentification.statistic, found.overidentification.df, found.n_instruments], [hansen, 5, 7])
    plain = ecops.gmm(y, X, given, weight, **(options if steps == 2 else {}))
    assert_close(plain.cov, twin.B if steps == 2 else twin.G @ Z.T @ Z @ twin.G.T * (twin.resid @ twin.resid) / 78)


@settings(max_examples=2 * settings.default.max_examples)
@given(
    generators,
    st.sampled_from(["pooled", "unit", "both", "groups", "first_difference", "between"]),
    st.booleans(),
    st.booleans(),
)
def test_two_stage_least_squares_on_transformed_data(rng, kind, is_weighted, is_clustered):
    frame, absorbed = panel_data(rng), 0
    is_weighted, is_clustered = (option and kind != "between" for option in (is_weighted, is_clustered))
    options = ({"weights": "p"} if is_weighted else {}) | (
        {"cov": "cluster", "small_sample": False} if is_clustered else {}
    )
    root, D = np.sqrt(frame.p.to_numpy()) ** is_weighted, dummies(frame.unit)
    T, units, constant = np.diag(root), frame.unit, root[:, None]
    if kind == "between":
        T, constant = (D / D.sum(axis=0)).T, np.ones((D.shape[1], 1))
    elif kind == "first_difference":
        is_before = (D @ D.T) * (np.subtract.outer(*[frame.time.to_numpy()] * 2) == 1)
        later = is_before.any(axis=1)
        T, units, constant = (T @ (np.eye(len(D)) - is_before))[later], units[later], constant[later]
    elif kind != "pooled":
        others = {"unit": [], "both": ["time"], "groups": ["g"]}[kind]
        U = T @ np.hstack([D, *(dummies(frame[name]) for name in others)])
        T, absorbed, constant = T - dense.projector(U) @ T, np.linalg.matrix_rank(U), constant[:, :0]
        options |= {"groups": others} if kind == "groups" else {"effects": kind}
    fit = getattr(ecops, kind, ecops.within)(FORMULA, frame, **LABELS, **options)
    y, included = T @ frame.y.to_numpy(), np.hstack([constant, T @ columns(frame, "w")])
    X, clusters = np.hstack([included, T @ columns(frame, "x", "v")]), dummies(units) if is_clustered else None
    assert_two_stage(fit, y, X, included, T @ columns(frame, "z1", "z2", "z3"), absorbed, clusters)
    assert_close(fit.resid * (root[later] if kind == "first_difference" else root[: len(y)]), y - X @ fit.params)


def whitener(D, noise, unit):
    return dense.power(np.eye(len(D)) + max(unit, 0.0) / noise * D @ D.T, -0.5)


@given(generators, st.sampled_from(["g2sls", "ec2sls"]), st.booleans())
def test_random_effects_with_instruments(rng, iv, is_clustered):
    frame = panel_data(rng)
    D, y, X = dummies(frame.unit), frame.y.to_numpy(), columns(frame, "one", "size", "w", "x", "v")
    (n, N), P, Z = D.shape, dense.projector(D), np.hstack([X[:, :3], columns(frame, "z1", "z2", "z3")])
    W = np.eye(n) - P

    def variances(Z):
        q_within, q_between = (np.sum(dense_gmm.two_stage(A @ y, A @ X, A @ Z).resid ** 2) for A in (W, P))
        noise = q_within / (n - N - 3)
        return noise, (q_between - (N - 5) * noise) / (n - np.trace(np.linalg.solve(X.T @ P @ X, X.T @ D @ D.T @ X)))

    def instruments(root):
        return [root @ part if iv == "g2sls" else np.hstack([W @ part, P @ part]) for part in (Z[:, :3], Z[:, 3:])]

    noise, unit = variances(Z)
    root, plain = whitener(D, noise, unit), whitener(D, *variances(X))
    included, excluded = instruments(plain)
    first_stage = plain @ X[:, -2:], np.hstack([plain @ X[:, :-2], included]), excluded, n
    cov = "cluster" if is_clustered else "classical"
    fit = ecops.random_effects(
        FORMULA.replace("w +", "size + w +"), frame, **LABELS, iv=iv, cov=cov, small_sample=False
    )
    assert_close(list(fit.components.values()), [noise, max(unit, 0)])
    assert_two_stage(fit, root @ y, root @ X, *instruments(root), 0, D if is_clustered else None, first_stage, D)
    assert_close(fit.effects["unit"], max(unit, 0) / noise * D.T @ root @ root @ (y - X @ fit.params))


@given(generators, st.booleans())
def test_hausman_and_taylor(rng, is_clustered):
    frame = panel_data(rng)
    D, y, X = dummies(frame.unit), frame.y.to_numpy(), columns(frame, "one", "size", "w", "v", "x", "rank")
    (n, N), P = D.shape, dense.projector(D)
    W, varying = np.eye(n) - P, X[:, 2:5]
    e = y - varying @ np.linalg.lstsq(W @ varying, y, rcond=None)[0]
    noise = e @ W @ e / (n - N)
    unit = (np.sum(dense_gmm.two_stage(P @ e, X[:, [0, 1, 5]], X[:, :4]).resid ** 2) - N * noise) / n
    root, cov = whitener(D, noise, unit), "cluster" if is_clustered else "classical"
    fit = ecops.hausman_taylor(
        "y ~ size + w + v + x + rank", frame, **LABELS, correlated=["x", "rank"], cov=cov, small_sample=False
    )
    assert_close(list(fit.components.values()), [noise, max(unit, 0)])
    included, once = np.hstack([W @ varying, X[:, :2]]), P / np.sqrt(D @ D.sum(axis=0))
    first_stage = once @ X[:, 5:], once @ X[:, :2], once @ X[:, 2:4], N
    assert_two_stage(fit, root @ y, root @ X, included, P @ X[:, 2:4], 0, D if is_clustered else None, first_stage)


@settings(max_examples=2 * settings.default.max_examples)
@given(
    generators,
    st.sampled_from([25, 60]),
    st.fixed_dictionaries(
        {
            "effects": st.sampled_from(["unit", "both"]),
            "system": st.booleans(),
            "steps": st.sampled_from([2, 1]),
            "collapse": st.booleans(),
            "transform": st.sampled_from(["difference", "forward"]),
            "cov": st.sampled_from(["robust", "classical"]),
        }
    ),
    st.fixed_dictionaries(
        {"y": st.sampled_from([(2, None), (2, 3)]), "x": st.sampled_from([(1, None), (0, 1), (2, 2)])}
    ),
)
def test_dynamic_gmm(rng, n_units, options, lags):
    frame = panel_data(rng, n_units, n_periods=7)
    frame["x"] = frame.x.where(rng.random(len(frame)) > 0.04)
    twin = dense_gmm.dynamic(frame, lags, **options)
    fit = ecops.dynamic_gmm("y ~ lag(y) + x + w", frame.assign(y=frame.y * 1e5), gmm=lags, **LABELS, **options)
    units = np.array([1, 1e5, 1e5])
    assert_close(fit.params.iloc[:3] / units, twin.params[:3], 1e-6)
    assert_close(fit.cov.iloc[:3, :3] / np.outer(units, units), twin.cov[:3, :3], 1e-6)
    assert (fit.n_instruments, len(fit.params)) == (twin.rank, len(twin.params))
    if twin.hansen is None:
        assert fit.overidentification is None
    else:
        assert_close(fit.overidentification.statistic, twin.hansen, 1e-6)
    for order, test in fit.serial_tests.items():
        assert (test and test.statistic) == pytest.approx(twin.serial[order], rel=1e-5, abs=1e-6)


@given(generators, st.sampled_from([2, 4, 1000]), st.sampled_from([4, 1 << 15]))
def test_the_dependence_tests_sum_over_pairs_of_units(rng, cohort, entries):
    frame = panel_data(rng, 25, 4)
    frame["y"] = frame.y.where((frame.unit % 4 > 0) | (frame.time > 2), 1e3)
    fit = ecops.pooled("y ~ 1", frame, **LABELS)
    series = frame.assign(r=fit.resid).pivot(index="time", columns="unit", values="r").to_numpy().T
    pairs = [pair[:, ~np.isnan(pair).any(axis=0)] for pair in map(np.array, combinations(series, 2))]
    terms = np.array([np.sqrt(p.shape[1]) * np.corrcoef(p)[0, 1] for p in pairs if p.size and np.ptp(p, axis=1).all()])
    with mock.patch.multiple(thresholds, COHORT_UNITS=cohort, CACHE_ENTRIES=entries):
        pesaran, breusch_pagan = ecops.dependence_test(fit), ecops.dependence_test(fit, "breusch-pagan")
    assert breusch_pagan.df == len(terms)
    T = np.array([p.shape[1] for p in pairs if p.size and np.ptp(p, axis=1).all()])
    mean, variance = np.sum(T / (T - 1)), np.sum(2 * T**2 * (T - 2) / ((T - 1) ** 2 * (T + 1)))
    assert_close(pesaran.pvalue, 2 * scipy.stats.norm.sf(abs(terms.sum()), scale=np.sqrt(mean)), 1e-6)
    assert_close(
        breusch_pagan.pvalue, scipy.stats.chi2.sf(terms @ terms * 2 * mean / variance, 2 * mean**2 / variance), 1e-6
    )
    assert_close([pesaran.statistic, breusch_pagan.statistic], [terms.sum() / np.sqrt(len(terms)), terms @ terms], 1e-6)


@given(generators, st.sampled_from([ecops.within, ecops.first_difference]))
def test_wooldridge_s_test_is_a_clustered_regression(rng, model):
    frame = panel_data(rng)
    fit = model("y ~ x", frame, **LABELS)
    rows = frame.assign(r=fit.resid).dropna()
    rows["c"] = 1 / (rows.groupby("unit").r.transform("size") - 1) if model is ecops.within else 0.5
    rows = rows.merge(rows.assign(time=rows.time + 1), on=["unit", "time"], suffixes=("", "_before"))
    X, y = columns(rows, "one", "r_before"), (rows.r + rows.c * rows.r_before).to_numpy()
    twin, test = dense_gmm.gmm(y, X, X, np.eye(2), dummies(rows.unit), 1), ecops.serial_test(fit)
    assert_close([test.statistic, *test.df], [twin.params[1] ** 2 / twin.robust[1, 1], 1, len(rows) - 2])
