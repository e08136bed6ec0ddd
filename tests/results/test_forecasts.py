"""Forecasts of the models and of a user's estimates, residuals, and simulated responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Diagonal, Identity, Selector, as_operator
from property_tests.models.test_forecasts import goldberger, inverse_root

LABELS = {"unit": "firm", "time": "year"}
NEW = pd.DataFrame({"firm": [0, 3, 99], "year": [2001, 2006, 2002], "x": [0.5, -1, 2], "w": [1, 2, 4]}, list("abc"))
X_NEW = np.column_stack([np.ones(3), NEW.x])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    firm, year = np.nonzero(rng.random((12, 6)) < 0.85)
    x, noise = rng.normal(size=(2, len(firm)))
    y = x + noise + 2 * rng.normal(size=12)[firm] + rng.normal(size=6)[year]
    return pd.DataFrame({"firm": firm, "year": 2000 + year, "x": x, "y": y, "w": 1 + firm % 3}, 100 - np.arange(len(y)))


def same(one, other):
    return np.equal.outer(np.asarray(one), np.asarray(other)) * 1.0


def regressors(frame):
    return np.column_stack([np.ones(len(frame)), frame.x])


def test_pooled_has_the_prediction_interval_of_the_textbooks(data):
    X, w, df = regressors(data), data.w.to_numpy(), len(data) - 2
    variance = np.linalg.lstsq(X * w[:, None] ** 0.5, data.y * w**0.5)[1].item() / df
    estimates, errors = goldberger(data.y, X, np.diag(variance / w), X_NEW, np.zeros((3, len(w))), variance / NEW.w)
    expected = [estimates, errors**0.5, *scipy.stats.t.interval(0.9, df, estimates, errors**0.5)]
    found = ecops.pooled("y ~ x", data, weights="w").forecast(NEW, level=0.9)
    assert list(found) == ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(found.T, expected, rtol=1e-10)


@pytest.mark.parametrize("is_own", [False, True])
def test_a_users_error_components_have_all_that_the_built_in_ones_have(data, is_own):
    fit = ecops.random_effects("y ~ x", data, **LABELS, effects="both")
    noise, of_firm, of_year = fit.components.values()
    if is_own:
        d = ecops.design("y ~ x", data, **LABELS)
        omega = ecops.error_components(d.panel, noise, of_firm, of_year)
        fit = pickle.loads(pickle.dumps(ecops.Fit.from_estimates(ecops.gls(d.y, d.X, omega), design=d)))
        assert list(fit.effects) == list(d.selectors)

    def linked(rows):
        return of_firm * same(rows.firm, data.firm) + of_year * same(rows.year, data.year)

    omega, X, y = noise * np.eye(len(data)) + linked(data), regressors(data), data.y.to_numpy()
    estimates, errors = goldberger(y, X, omega, X_NEW, linked(NEW), noise + of_firm + of_year)
    assert_allclose(fit.forecast(NEW).iloc[:, :2].T, [estimates, errors**0.5], rtol=1e-9)
    assert_allclose(fit.predict(NEW), estimates, rtol=1e-9)
    inverse, cross = np.linalg.inv(omega), of_year * same(range(2000, 2006), data.year)
    resid = y - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
    assert_allclose(fit.effects["time"], cross @ inverse @ resid, rtol=1e-9)
    assert_allclose(fit.effects_se["time"] ** 2, of_year - np.diag(cross @ inverse @ cross.T), rtol=1e-9)
    kinds = {"marginal": resid, "conditional": noise * inverse @ resid, "whitened": inverse_root(omega) @ resid}
    for kind, expected in kinds.items():
        pd.testing.assert_series_equal(fit.residuals(kind), pd.Series(expected, data.index, name="resid"), atol=1e-9)
    draws = fit.simulate(0, size=20_000)
    assert draws.index.equals(data.index)
    assert_allclose(draws.mean(axis=1), y - resid, atol=0.04 * omega.max() ** 0.5)
    assert_allclose(np.cov(draws), omega, atol=0.05 * omega.max())


def test_intervals_under_a_process_cover_the_next_period():
    rng = np.random.default_rng(0)
    y = scipy.signal.lfilter([1], [1, -0.7], rng.normal(size=(1500, 26)))[:, 20:] + rng.normal(size=(1500, 1))
    frame = pd.DataFrame({"firm": np.repeat(range(1500), 6), "year": np.tile(range(6), 1500), "y": y.ravel()})
    past, future = frame.query("year < 5"), frame.query("year == 5")
    found = ecops.random_effects("y ~ 1", past, **LABELS, errors="ar1").forecast(future)
    assert future.y.between(found.conf_low, found.conf_high).mean() == pytest.approx(0.95, abs=0.015)


def test_effects_that_dwarf_the_noise_are_forecast_as_if_they_were_fixed(data):
    data["y"] += 1e5 * (np.sin(data.firm) + np.cos(data.year))
    fit = ecops.random_effects("y ~ x", data, **LABELS, effects="both", method="reml")
    basis = scipy.linalg.orth(np.hstack([data[["x"]], same(data.firm, range(12)), same(data.year, range(2000, 2006))]))
    found = fit.forecast(data, kind="mean")
    assert_allclose(found.estimate, basis @ (basis.T @ data.y), rtol=0, atol=1e-4)
    assert_allclose(found.std_error**2, fit.components["idiosyncratic"] * (basis**2).sum(axis=1), rtol=1e-6)


def chain(size):
    """The precision of an autoregression, which is as sparse as that of a pedigree."""
    return scipy.sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


@pytest.mark.parametrize("size", [20, 300])
def test_related_effects_are_predicted_but_not_for_a_new_level(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"animal": np.repeat(range(size), 2), "x": rng.normal(size=2 * size), "herd": [*"abcd"] * (size // 2)}
    )
    data["y"], herds = rng.normal(size=2 * size), same(data.herd, data.herd)
    d = ecops.design("y ~ x", data, groups=["animal", "herd"])
    Z, H, G = d.selectors["animal"], d.selectors["herd"], 2 * np.linalg.inv(chain(size).toarray())
    omega = Identity(2 * size) + 2 * Z @ as_operator(chain(size)).inv() @ Z.T + H @ H.T
    fit, cross = ecops.Fit.from_estimates(ecops.gls(d.y, d.X, omega), design=d), G[:, data.animal]
    dense = np.eye(2 * size) + (linked := cross[data.animal] + herds)
    assert_allclose(fit.effects["animal"], goldberger(d.y, d.X, dense, np.zeros((size, 2)), cross, 0)[0], atol=1e-10)
    assert_allclose(fit.effects_se["animal"] ** 2, np.diag(G - cross @ np.linalg.solve(dense, cross.T)), rtol=1e-10)
    estimates, errors = goldberger(d.y, d.X, dense, d.X, linked, dense.diagonal())
    assert_allclose(fit.forecast(data).iloc[:, :2].T, [estimates, errors**0.5], atol=1e-10)
    with pytest.raises(ValueError, match="'animal' that the fit has not seen"):
        fit.forecast(data.assign(animal=-1))


def test_the_errors_of_blups_under_a_sparse_precision_need_no_solve_for_each():
    size, rng = 30_000, np.random.default_rng(0)
    Z, Q = Selector(rng.integers(size, size=size // 2), size), chain(size)
    G, y = 2 * as_operator(Q).inv(), rng.normal(size=size // 2)
    omega = 3 * Identity(len(y)) + Z @ G @ Z.T
    blups, errors = ecops.gls(y, np.ones(len(y)), omega).forecast(None, G @ Z.T, G)
    W = scipy.sparse.csr_array(
        scipy.sparse.hstack([np.ones((len(y), 1)), scipy.sparse.eye_array(size).tocsr()[Z.codes]])
    )
    henderson = scipy.sparse.linalg.splu((W.T @ W / 3 + scipy.sparse.block_diag([[[0.0]], Q / 2])).tocsc())
    assert_allclose(blups, henderson.solve(W.T @ y / 3)[1:], atol=1e-10)
    assert_allclose(errors[:5], henderson.solve(np.eye(size + 1, 5, -1))[1:6].diagonal(), rtol=1e-10)


def test_a_blup_for_every_row_takes_a_solve_each_where_no_rule_gives_its_error():
    n, rng = 1500, np.random.default_rng(0)
    spread = as_operator(scipy.sparse.diags_array([-0.3, 1.0, -0.3], offsets=[-2, 0, 1], shape=(n, n))).inv()
    estimate = ecops.gls(rng.normal(size=n), np.ones(n), spread @ spread.T)
    # The innovations of u = spread·e are known, but for the error in the mean.
    innovations, errors = estimate.forecast(None, spread.T, 1.0)
    assert_allclose(spread @ innovations, estimate.resid, atol=1e-10)
    assert_allclose(errors, (spread.inv() @ np.ones(n)) ** 2 * estimate.cov.item(), atol=1e-10)


@pytest.mark.parametrize("form", ["operators", "arrays", "scaled"])
def test_an_estimate_forecasts_from_covariances_in_any_form(data, form):
    whole = ecops.error_components(ecops.Panel(data.firm, data.year), 1.0, 2.0, 0.5, errors=ecops.AR1(0.6))
    lags = np.abs(np.subtract.outer(*[data.year.to_numpy()] * 2))
    dense = same(data.firm, data.firm) * (2 + 0.6**lags / 0.64) + 0.5 * (lags == 0)
    old, new, X, y = (data.year < 2004).to_numpy(), (data.year >= 2004).to_numpy(), regressors(data), data.y.to_numpy()
    blocks = np.ix_(old, old), np.ix_(new, old), np.ix_(new, new)
    omega, cross, variance = ((dense if form == "arrays" else whole)[block] for block in blocks)
    estimate = ecops.gls(y[old], X[old], omega, scale=form == "scaled")
    scale = estimate.resid @ np.linalg.solve(dense[blocks[0]], estimate.resid) / (old.sum() - 2)
    dense = dense * (scale if form == "scaled" else 1)
    expected = goldberger(y[old], X[old], dense[blocks[0]], X[new], dense[blocks[1]], dense.diagonal()[new])
    assert_allclose(estimate.forecast(X[new], cross, variance), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="cross needs variance"):
        estimate.forecast(X[new], cross)
    with pytest.raises(ValueError, match="cross has shape"):
        estimate.forecast(X[new][1:], cross, 1.0)
    with pytest.raises(ValueError, match="no covariance matrix"):
        estimate.forecast(X[new], cross, 0.1)


def test_a_row_that_lacks_something_has_no_forecast(data):
    fit = ecops.random_effects("y ~ x", data, **LABELS, errors="ar1", weights="w")
    for column in NEW:
        found = fit.forecast(NEW.assign(**{column: NEW[column].mask(NEW.index == "a")}))
        assert found.loc["a"].isna().all()
        assert_allclose(found[1:], fit.forecast(NEW)[1:], rtol=1e-10)
    assert fit.forecast(NEW[:0]).shape == (0, 4)
    assert fit.forecast(NEW.assign(firm=np.nan)).isna().all(axis=None)


def test_a_process_keeps_the_step_that_it_was_fitted_with(data):
    waves = ecops.random_effects("y ~ x", data.eval("year = 2 * year"), **LABELS, errors="ar1")
    with pytest.raises(ValueError, match="not whole steps"):
        waves.forecast(NEW.assign(year=4011))
    two = data.query("year in (2000, 2002)")
    free, fixed = (
        ecops.random_effects("y ~ x", two, **LABELS, effects="time", errors="ar1", time_step=step) for step in (None, 1)
    )
    assert_allclose(free.forecast(NEW.assign(year=2004)), fixed.forecast(NEW.assign(year=2004)), rtol=1e-10)


def test_what_a_fit_cannot_forecast_is_refused(data):
    for model in (ecops.within, ecops.between, ecops.first_difference):
        with pytest.raises(ValueError, match="has no `forecast`"):
            model("y ~ x", data.assign(year=data.groupby("firm").cumcount()), **LABELS).forecast(NEW)
    d = ecops.design("y ~ x", data, **LABELS)
    firms, slopes = d.selectors["firm"], Selector(d.panel.time_codes, 6, data.x)
    uneven, sloped = (
        ecops.Fit.from_estimates(ecops.gls(d.y, d.X, firms @ firms.T + rest), design=d)
        for rest in (Diagonal(data.w), Identity(len(d.y)) + slopes @ slopes.T)
    )
    assert uneven.forecast(NEW, kind="mean").notna().all(axis=None)
    with pytest.raises(ValueError, match='use kind="mean"'):
        uneven.forecast(NEW)
    for call in (sloped.forecast, sloped.predict):
        with pytest.raises(ValueError, match="not terms on the design's selectors"):
            call(NEW)


def one_way(spread=1.0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.repeat(range(12), 4), "time": np.tile(range(4), 12), "x": rng.normal(size=48)})
    noise = rng.normal(size=(12, 4))
    data["y"] = data["x"] + (noise + (spread - 1) * noise.mean(axis=1, keepdims=True)).ravel()
    return data, ecops.design("y ~ x", data, unit="unit", time="time")


def test_the_effects_of_ones_own_model_depend_on_neither_its_spelling_nor_the_residuals_given():
    data, d = one_way(3.0)
    estimate = ecops.gls(d.y, d.X, 2 * d.panel.within() + 4 * d.panel.between())
    blups = 0.5 * estimate.resid.reshape(12, 4).mean(axis=1)
    for resid in (None, estimate.resid / 7):
        fit = ecops.Fit.from_estimates(estimate, design=d, resid=resid)
        assert_allclose(fit.effects["unit"], blups)
        assert_allclose(fit.effects_se["unit"], 0.5)
        assert_allclose(fit.forecast(data)["estimate"], d.X @ estimate.params + np.repeat(blups, 4))


def test_an_estimate_on_other_rows_than_the_designs_has_no_effects():
    _, d = one_way()
    estimate = ecops.gls(d.y[:40], d.X[:40], ecops.error_components(ecops.Panel.balanced(10, 4), 1, 1))
    assert ecops.Fit.from_estimates(estimate, design=d, resid=d.y - d.X @ estimate.params).nobs == 48


def test_ones_own_variance_of_zero_gives_effects_of_zero():
    data, d = one_way(0.0)
    estimate = ecops.maximum_likelihood(d.y, d.X, ecops.ErrorComponentsFamily(d.panel))
    fit = ecops.Fit.from_estimates(estimate, design=d)
    assert not fit.effects["unit"].any() and not fit.effects_se["unit"].any()
    assert_allclose(fit.predict(data), d.X @ np.linalg.lstsq(d.X, d.y)[0])


def test_hausman_refuses_the_widened_covariance_of_kenward_and_roger():
    data, labels = one_way(3.0)[0], {"unit": "unit", "time": "time"}
    random = ecops.random_effects("y ~ x", data, **labels, method="reml", dof="kenward-roger")
    with pytest.raises(ValueError, match="without dof='kenward-roger'"):
        ecops.hausman(ecops.within("y ~ x", data, **labels), random)


def test_a_weighted_forecast_forms_no_table_of_all_pairs_of_units():
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(1200), 2)
    y = rng.normal(size=1200)[firm] + rng.normal(size=2400)
    frame = pd.DataFrame({"firm": firm, "w": rng.uniform(0.5, 2, 2400), "y": y})
    fit = ecops.mixed("y ~ 1 + (1 | firm)", frame, weights="w")
    with ecops.limits.override(dense_bytes=4_000_000):
        assert_allclose(fit.forecast(frame.head(1)).iloc[:, 0], fit.predict(frame.head(1)))
