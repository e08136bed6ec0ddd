"""Instruments, dynamic panels and diagnostics: what they report, and the input that they refuse."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ecops
from benchmarks.sizes import rejection_rates
from benchmarks.workloads import dynamic_panel
from ecops.operators import Selector
from tests.public_data import load

LABELS = {"unit": "firm", "time": "year"}
FORMULA = "n ~ k + [w ~ ys + capital]"
DYNAMIC, LAGS = "n ~ lag(n) + w + k", {"n": (2, None)}
MODELS = [ecops.pooled, ecops.between, ecops.within, ecops.first_difference, ecops.random_effects]


@pytest.fixture
def firms():
    data = load("plm", "EmplUK")
    return data.assign(n=np.log(data.emp), w=np.log(data.wage), k=np.log(data.capital), ys=np.log(data.output))


@pytest.mark.parametrize("model", MODELS)
def test_the_units_of_an_instrument_and_a_redundant_one_change_nothing(firms, model):
    expected = model(FORMULA, firms, **LABELS)
    with pytest.warns(ecops.DataWarning, match="dropped the instruments 'twice'"):
        fit = model(FORMULA[:-1] + " + twice]", firms.assign(ys=firms.ys * 1e9, twice=2 * firms.ys - firms.k), **LABELS)
    assert_allclose(fit.tidy().iloc[:, 1:], expected.tidy().iloc[:, 1:], rtol=1e-7)
    assert (fit.n_instruments, fit.overidentification.df) == (expected.n_instruments, 1)
    assert fit.overidentification.statistic == pytest.approx(expected.overidentification.statistic)
    assert fit.first_stage.df["w"][0] == 2 and fit.loglik is None


def test_exogenous_terms_come_first_and_predictions_need_no_instruments(firms):
    fit = ecops.within("n ~ [w ~ ys] + k:capital + C(year)", firms, **LABELS)
    assert list(fit.params.index[-2:]) == ["k:capital", "w"] and fit.overidentification is None
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(firms.drop(columns="ys")), fit.fitted)
    dotted = ecops.pooled("n ~ . + [w ~ ys]", firms[["n", "w", "ys", "k"]])
    assert list(dotted.params.index) == ["Intercept", "k", "w"]


def test_the_clustered_first_stage_is_that_of_a_within_regression(firms):
    options = {"effects": "both", "cov": "cluster", "small_sample": True, **LABELS}
    row = ecops.within(FORMULA, firms, **options).first_stage.loc["w"]
    test = ecops.within("w ~ k + ys + capital", firms, **options).wald("ys = capital = 0")
    assert (row.statistic, row.df, row.p_value) == (pytest.approx(test.statistic), (2, 139), pytest.approx(test.pvalue))


@pytest.mark.parametrize("cov", ["robust", "driscoll-kraay", "beck-katz"])
def test_a_sandwich_has_the_scores_of_the_fitted_regressors(firms, cov):
    fit, one = ecops.pooled(FORMULA, firms, cov=cov, small_sample=False, **LABELS), np.ones(len(firms))
    X, Z = np.column_stack([one, firms.k, firms.w]), np.column_stack([one, firms.k, firms.ys, firms.capital])
    fitted = Z @ np.linalg.lstsq(Z, X, rcond=None)[0]
    assert_allclose(
        fit.cov, ecops.sandwich(np.linalg.inv(fitted.T @ fitted), (fitted, fit.resid), fit.panel, cov), 1e-7
    )
    assert fit.overidentification.name == "Hansen test"


@pytest.mark.parametrize(
    ("model", "formula", "options", "cause"),
    [
        (ecops.pooled, "n ~ [w + k ~ ys]", {}, "too few instruments for 'w', 'k': there are only 'ys'"),
        (ecops.pooled, "n ~ k + [w ~ k]", {}, "too few instruments for 'w': there are none"),
        (ecops.within, "n ~ k + [w ~ k]", {}, "too few instruments for 'w': there are none"),
        (
            ecops.within,
            "n ~ [w ~ sector]",
            {},
            "for 'w': there are none; absorbed or collinear, and so of no use: 'sector'",
        ),
        (
            ecops.first_difference,
            "n ~ [w ~ year]",
            {},
            "for 'w': there are none; absorbed or collinear, and so of no use: 'year'",
        ),
        (ecops.random_effects, "n ~ [w ~ sector]", {}, "for 'w' in the within regression"),
        (ecops.pooled, "n ~ w + [w ~ ys]", {}, "w is endogenous in [w ~ ys], and also an exogenous"),
        (ecops.pooled, "n ~ [w ~ w + ys]", {}, "and also an instrument"),
        (ecops.pooled, "n ~ [w ~ ys] + [k ~ capital]", {}, "several brackets"),
        (ecops.pooled, "n ~ [w ~ ]", {}, "cannot read '[w ~ ]'"),
        (ecops.pooled, "n ~ k:[w ~ ys]", {}, "a second ~"),
        (ecops.random_effects, FORMULA, {"effects": "both"}, "effects='both' does not work with instruments"),
        (ecops.random_effects, FORMULA, {"method": "ml"}, "method='ml' does not work with instruments"),
        (ecops.random_effects, FORMULA, {"weights": "emp"}, "weights='emp' does not work with instruments"),
        (ecops.random_effects, "n ~ w", {"iv": "ec2sls"}, "needs instruments in the formula"),
        (ecops.mundlak, FORMULA, {}, "takes no instruments, and the formula has [w ~ ys + capital]"),
        (ecops.mixed, FORMULA + " + (1 | firm)", {}, "takes no instruments"),
        (ecops.hausman_taylor, "n ~ w + sector", {"correlated": ["w", "sector"]}, "too few instruments for 'sector'"),
        (ecops.hausman_taylor, "n ~ w + sector", {"correlated": ["k"]}, "names 'k', which is no term"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": {"n": (20, None)}}, "too few instruments for 'lag(n)', 'w', 'k'"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": {"n": (20, None)}, "exogenous": []}, "too few instruments"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": {"n": (3, 2)}}, "gmm['n'] must be a first lag and a last"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": {"nowhere": (2, 3)}}, "no column 'nowhere'"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": LAGS, "effects": "time"}, "effects='time' is not one of"),
        (ecops.dynamic_gmm, DYNAMIC, {"gmm": LAGS, "steps": 3}, "steps=3 is not one of"),
    ],
)
def test_a_model_that_cannot_be_fitted_names_the_cause(firms, model, formula, options, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model(formula, firms, **LABELS, **options)


def test_an_instrument_that_is_orthogonal_to_its_regressor_is_refused():
    data = pd.DataFrame({"y": [1, 2, 4, 3, 5, 9, 1, 2], "w": [0, 0, 1, 1] * 2, "z": [0, 1] * 4})
    with pytest.raises(ValueError, match="'z' do not identify 'w'"):
        ecops.pooled("y ~ [w ~ z]", data)


def test_dask_frames_and_systems_refuse_instruments_by_name(firms):
    lazy = dd.from_pandas(firms, npartitions=2)
    for model in MODELS[::2]:
        with pytest.raises(ValueError, match="instruments"):
            model(FORMULA, lazy, **LABELS)
    with pytest.raises(TypeError, match="does not take a Dask frame"):
        ecops.dynamic_gmm(DYNAMIC, lazy, gmm=LAGS, **LABELS)
    with pytest.raises(ValueError, match="takes no instruments"):
        ecops.sur({"a": FORMULA, "b": "w ~ k"}, firms)


def test_the_array_estimator_warns_of_redundant_instruments_and_singular_weights():
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(40, 5)), rng.normal(size=40)
    X = Z.sum(axis=1) + y
    with pytest.warns(ecops.DataWarning, match=r"dropped 1 of the 6 instruments .*columns 5"):
        found = ecops.gmm(y, X, np.column_stack([Z, Z[:, 0] - Z[:, 1]]))
    assert_allclose(found.params, np.linalg.lstsq(Z @ np.linalg.pinv(Z) @ X[:, None], y, rcond=None)[0])
    assert (found.n_instruments, found.overidentification.df) == (5, 4)
    assert "Sargan test" in str(ecops.Fit.from_estimates(found))
    with pytest.warns(ecops.InferenceWarning, match="more instruments than units or clusters, 5 for 4"):
        ecops.gmm(y, X, Z, steps=2, cluster=np.arange(40) % 4)
    with pytest.warns(ecops.InferenceWarning, match="weight of step one is singular"):
        assert_allclose(ecops.gmm(y, X, Z, np.diag([1.0, 0, 0, 0, 0])).params, Z[:, 0] @ y / (Z[:, 0] @ X))
    for arguments, options, cause in [
        ((Z[1:],), {}, "Z has shape"),
        ((Z * np.nan,), {}, "Z"),
        ((Z, np.eye(4)), {}, "weight has shape"),
        ((Z, -np.eye(5)), {}, "positive semidefinite"),
        ((Z,), {"cluster": np.arange(40)}, "cluster applies to"),
        ((Z,), {"cluster": [1, 2], "steps": 2}, "cluster has 2 labels"),
        ((Z[:, :0],), {}, "too few instruments"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ecops.gmm(y, X, *arguments, **options)


def test_instruments_as_a_selector_are_never_dense():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 20_000))
    codes, x = np.arange(20_000) % 200, z + noise
    with ecops.limits.override(dense_bytes=4e6):
        found = ecops.gmm(
            2 * x + noise, x, Selector(codes, 200, z), steps=2, cov="robust", cluster=np.arange(20_000) // 4
        )
    assert found.n_instruments == 200 and abs(found.params[0] - 2) < 0.05


def test_first_differences_skip_gaps_and_report_isolated_rows():
    data = pd.DataFrame({"firm": [1, 1, 1, 2, 2, 2], "year": [0, 5, 15, 0, 5, 10], "y": [0, 1, 9, 0, 2, 8]})
    with pytest.warns(ecops.DataWarning, match="dropped 1 of 6 rows"):
        fit = ecops.first_difference("y ~ 1", data, time_step=5, **LABELS)
    assert fit.resid.to_dict() == pytest.approx({1: -2, 4: -1, 5: 3}) and fit.dropped_rows.tolist() == [2]
    with pytest.warns(ecops.DataWarning, match="NaN in 3 rows that lack the period before"):
        assert_allclose(fit.predict(data), [np.nan, 3, np.nan, np.nan, 3, 3])
    with pytest.raises(ValueError, match="unless time_step is given"):
        ecops.first_difference("y ~ 1", data, **LABELS)


def test_forward_deviations_and_differences_agree_on_a_complete_panel():
    data = dynamic_panel(300, 7).query("time >= 2002").set_index(["unit", "time"])
    one, other = (
        ecops.dynamic_gmm("y ~ lag(y)", data, gmm={"y": (2, None)}, transform=t) for t in ("difference", "forward")
    )
    assert_allclose(one.tidy().iloc[:, 1:], other.tidy().iloc[:, 1:], rtol=1e-8)


@pytest.mark.parametrize("system", [False, True])
def test_dynamic_gmm_goes_by_time_step_and_predicts_its_own_equation(firms, system):
    options = {"gmm": LAGS, "effects": "both", "system": system, **LABELS}
    expected, waves = ecops.dynamic_gmm(DYNAMIC, firms, **options), firms.assign(year=5 * firms.year)
    fit = pickle.loads(pickle.dumps(ecops.dynamic_gmm(DYNAMIC, waves, time_step=5, **options)))
    assert_allclose(fit.params, expected.params)
    assert list(expected.params.index[:5]) == [
        "lag(n)",
        "w",
        "k",
        *["Intercept", "C(year)[T.1978]", "C(year)[T.1979]"][not system :][:2],
    ]
    assert fit.nobs == len(fit.resid) == 1031 - 140 * (2 - system)
    with pytest.warns(ecops.DataWarning, match="lack lag"):
        assert_allclose(fit.predict(waves).dropna(), fit.fitted, atol=1e-12)


def test_dynamic_gmm_drops_what_the_effects_absorb_and_warns_of_many_instruments(firms):
    with pytest.warns(ecops.DataWarning, match="dropped the regressors 'sector', 'year'"):
        fit = ecops.dynamic_gmm(DYNAMIC + " + sector + year", firms, gmm=LAGS, effects="both", **LABELS)
    explicit = ecops.dynamic_gmm(DYNAMIC, firms, gmm=LAGS, exogenous=["k", "w"], effects="both", **LABELS)
    assert_allclose(fit.params, explicit.params)
    with pytest.warns(ecops.InferenceWarning, match="more instruments than units"):
        ecops.dynamic_gmm(DYNAMIC, firms[firms.firm > 126], gmm=LAGS, **LABELS)
    short = ecops.dynamic_gmm(DYNAMIC, firms.query("1979 <= year <= 1982"), gmm=LAGS, **LABELS)
    assert short.serial_tests[2] is None and "AR(2)" not in str(short)


def test_the_first_stage_of_ec2sls_does_not_depend_on_the_origin_of_its_term(firms):
    one, other = (
        ecops.random_effects(FORMULA, own, iv="ec2sls", **LABELS) for own in (firms, firms.assign(w=firms.w + 99))
    )
    assert_allclose(one.first_stage.statistic, other.first_stage.statistic, rtol=1e-7)


def test_hausman_and_taylor_with_every_term_correlated_is_within(firms):
    fit = ecops.hausman_taylor("n ~ 0 + w + k", firms, correlated=["w", "k"], **LABELS)
    assert_allclose(fit.params, ecops.within("n ~ w + k", firms, **LABELS).params)


@pytest.mark.parametrize(
    ("formula", "options", "warning"),
    [
        ("n ~ lag(n) + lag(holes)", {}, "rows for missing values"),
        (DYNAMIC, {"gmm": LAGS | {"k": (20, None)}}, "no unit has the lags of 'k'"),
        (DYNAMIC, {"gmm": LAGS | {"I(2 * n)": (2, 2)}}, "dropped 7 of the 37 instruments"),
    ],
)
def test_dynamic_gmm_says_what_it_loses_or_assumes(firms, formula, options, warning):
    with pytest.warns(ecops.EcopsWarning, match=re.escape(warning)):
        ecops.dynamic_gmm(
            formula, firms.assign(holes=firms.k.where(firms.firm > 9)), **LABELS, **({"gmm": LAGS} | options)
        )


def test_period_effects_absorb_a_large_mean_and_an_exact_fit_has_no_tests():
    data = dynamic_panel(200, 8).query("time >= 2002").set_index(["unit", "time"])
    fits = (
        ecops.dynamic_gmm("y ~ lag(y) + x2", own, gmm={"y": (2, None)}, effects="both")
        for own in (data, data.assign(y=data.y + 1e6))
    )
    assert_allclose(*(fit.tidy().iloc[:2, 1:3] for fit in fits), rtol=1e-6)
    exact = ecops.dynamic_gmm("I(2 * x1 + x2) ~ x1 + x2", data, gmm={"x1": (2, 3)}, exogenous=["0 + x2"])
    assert_allclose(exact.params, [2, 1])
    assert not exact.bse.any() and exact.overidentification is None and not any(exact.serial_tests.values())


def test_summaries_show_what_a_referee_asks_for(firms):
    formula = "n ~ lag(n, [1, 2]) + w + lag(w) + k + ys + lag(ys)"
    dynamic, within = (
        ecops.dynamic_gmm(formula, firms, gmm=LAGS, effects="both", **LABELS),
        ecops.within(FORMULA, firms, **LABELS),
    )
    for text in map(str, (dynamic, ecops.compare([within, dynamic]))):
        for row in (r"Instruments .*38", r"Hansen test +30\.11", r"AR\(1\) test +-1\.5", r"AR\(2\) test +-0\.2"):
            assert re.search(row, text)
    assert dynamic.serial_tests[1].pvalue == pytest.approx(2 * scipy.stats.norm.sf(1.53845015389))
    assert "First-stage F: w" in str(within) and "Sargan test" in str(within)
    chosen = str(ecops.compare([within, dynamic], statistics=["first_stage"]))
    assert "First-stage F: w" in chosen and "Hansen" not in chosen


def test_the_delta_method(firms):
    fit = ecops.dynamic_gmm(DYNAMIC, firms, gmm=LAGS, **LABELS)
    rho, slope, _ = fit.params
    table, J = (
        fit.delta(lambda b: {"long run": b["w"] / (1 - b["lag(n)"])}),
        np.array([slope / (1 - rho), 1, 0]) / (1 - rho),
    )
    assert table.term.tolist() == ["long run"]
    assert_allclose(table.iloc[0, 1:3].tolist(), [slope / (1 - rho), np.sqrt(J @ fit.cov @ J)], rtol=1e-9)
    for fit in (ecops.mixed("n ~ w + (1 | firm)", firms), ecops.within("n ~ w + k", firms, **LABELS)):
        pd.testing.assert_frame_equal(fit.delta(lambda b: b, level=0.9), fit.tidy(0.9), rtol=1e-8)
    with pytest.raises(ValueError, match="not finite at the estimates"):
        fit.delta(lambda b: np.nan)


def test_the_diagnostics_refuse_fits_that_they_do_not_hold_for(firms):
    for options in ({"effects": "time"}, {"weights": "emp"}, {"z_time": ["1", "year"]}):
        with pytest.raises(ValueError, match="serial_test needs a fit of first_difference, or of within with unit"):
            ecops.serial_test(ecops.within("n ~ w", firms, **LABELS, **options))
    with pytest.raises(ValueError, match="three or more rows"):
        ecops.serial_test(ecops.within("n ~ w", firms.query("1979 <= year <= 1980"), **LABELS))
    with pytest.raises(ValueError, match="one residual for each unit and period"):
        ecops.dependence_test(ecops.between("n ~ w", firms, **LABELS))
    with pytest.raises(ValueError, match="no time labels"):
        ecops.dependence_test(ecops.within("n ~ w", firms, unit="firm"))


def test_the_simulation_of_sizes_gets_every_p_value():
    assert rejection_rates((5, False), 1).notna().all()


@pytest.mark.slow
def test_each_test_rejects_a_true_null_about_one_time_in_twenty():
    need_long_series = ["t, Parks–Kmenta", "t, within, driscoll-kraay", "t, within, beck-katz"]
    rates = rejection_rates((5, False), 200).drop([*need_long_series, "t, nine unequal clusters"])  # that needs CR2
    assert rates.max() < 0.13 and 0.03 < rates.mean() < 0.07


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ [x ~ z]"])
def test_random_effects_refuses_an_all_but_exact_fit_with_or_without_instruments(formula):
    rng, firm = np.random.default_rng(0), np.repeat(range(20), 4)
    z, v, noise, effect = rng.normal(size=(4, 80))
    data = pd.DataFrame({"firm": firm, "z": z, "x": z + v, "y": z + v + effect[firm] + 1e-9 * noise})
    with pytest.raises(ValueError, match="fit y exactly"):
        ecops.random_effects(formula, data, unit="firm")
