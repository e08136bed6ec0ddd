"""CR2, Kenward and Roger's tests, and tests of whole terms."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ecops
from property_tests.models.test_forecasts import cr2, kenward_roger
from tests.public_data import frame_of, load

CASES = json.loads((Path(__file__).parents[1] / "data" / "small_samples.json").read_text())
LABELS = {"unit": "firm", "time": "year"}
FORMULA = "inv ~ value + capital"


@pytest.fixture
def grunfeld():
    return load("plm", "Grunfeld").query("(firm * 7 + year * 3) % 11 > 3").eval("era = (year - 1935) // 7")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_estimatr_and_pbkrtest_are_reproduced(case):
    labels, expect = {"unit": case.get("unit"), "time": case.get("time")}, case["expect"]
    fit = getattr(ecops, case["model"])(case["formula"], frame_of(case), **labels, **case["options"])
    fit = pickle.loads(pickle.dumps(fit))
    for name in ("params", "bse", "dof"):
        assert_allclose(getattr(fit, name), expect[name], rtol=1e-8 if case["topic"] == "cr2" else 1e-4)
    if "joint" in expect:
        test = fit.wald(list(fit.params.index[1:]))
        assert_allclose([test.statistic, *test.df], expect["joint"], rtol=1e-4)
    assert ("Bell and McCaffrey's" if case["topic"] == "cr2" else "Kenward and Roger's") in str(fit)
    assert_allclose(fit.delta(lambda b: 2 * b.iloc[-1]).p_value, fit.pvalues.iloc[-1], rtol=1e-6)


def test_cr2_with_many_light_clusters_is_exact():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(range(150), 4), "year": np.tile(range(4), 150)}).sample(500, random_state=0)
    frame = frame.assign(x=rng.uniform(size=500), y=rng.normal(size=500))
    fit = ecops.within("y ~ x", frame, **LABELS, effects="both", cov="cluster", small_sample="cr2")
    absorbed = pd.get_dummies(frame[["firm", "year"]].astype(str)).to_numpy(float)
    cov, dof, _ = cr2(frame.y.to_numpy(), frame[["x"]].to_numpy(), absorbed, frame.firm.to_numpy(), np.eye(1))
    assert_allclose([fit.cov.iloc[0, 0], fit.dof["x"]], [cov.item(), *dof], rtol=1e-11)


@pytest.mark.parametrize("is_own", [False, True])
def test_a_nonlinear_covariance_has_kenward_and_rogers_tests(grunfeld, is_own):
    d = ecops.design(FORMULA, grunfeld, **LABELS)

    @ecops.family(noise=ecops.Variance(), firm=ecops.Variance(), rho=ecops.Correlation())
    def omega(noise, firm, rho):
        return ecops.error_components(d.panel, noise, firm, errors=ecops.AR1(rho))

    if is_own:
        estimate = ecops.maximum_likelihood(d.y, d.X, omega, reml=True)
        fit, (noise, firm, rho) = ecops.Fit.from_estimates(estimate, design=d, dof="kenward-roger"), estimate.theta
    else:
        fit = ecops.random_effects(FORMULA, grunfeld, **LABELS, errors="ar1", dof="kenward-roger")
        (noise, firm), rho = fit.components.values(), fit.errors.rho
    same = np.equal.outer(*[grunfeld.firm.to_numpy()] * 2) * 1.0
    lags = np.abs(np.subtract.outer(*[grunfeld.year.to_numpy()] * 2))
    serial = same * rho**lags / (1 - rho**2)
    changes = [serial, same, noise * serial * (lags / rho + 2 * rho / (1 - rho**2))]
    cov, dof = kenward_roger(d.X, noise * serial + firm * same, changes)
    assert_allclose(fit.cov, cov, rtol=1e-6)
    assert_allclose(fit.dof, dof, rtol=1e-6)


@pytest.mark.parametrize("n_blocks", [2, 5])
def test_kenward_and_roger_give_the_exact_f_of_randomised_blocks(n_blocks):
    rng = np.random.default_rng(1)
    y = rng.normal(size=(n_blocks, 3)) + 5 * rng.normal(size=(n_blocks, 1)) + 10 * np.arange(n_blocks)[:, None]
    frame = pd.DataFrame({"block": np.repeat(range(n_blocks), 3), "dose": list("abc") * n_blocks, "y": y.ravel()})
    df, resid = 2 * (n_blocks - 1), y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()
    statistic = n_blocks * y.mean(axis=0).var(ddof=1) / ((resid**2).sum() / df)
    table = ecops.mixed("y ~ dose + (1 | block)", frame, dof="kenward-roger").anova()
    assert_allclose(table.loc["dose"].iloc[:3], [statistic, 2, df], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (ecops.within, FORMULA, {"cluster": "both", "small_sample": "cr2"}, "in one way.*small_sample=True"),
        (ecops.within, FORMULA, {"cov": "robust", "small_sample": "cr2"}, 'needs cov="cluster"'),
        (ecops.within, "inv ~ [value ~ capital]", {"cov": "cluster", "small_sample": "cr2"}, "instruments; use"),
        (ecops.random_effects, "inv ~ [value ~ capital]", {"cov": "cluster", "small_sample": "cr2"}, "instruments"),
        (ecops.random_effects, FORMULA, {"method": "ml", "dof": "kenward-roger"}, "REML.*'satterthwaite'"),
        (ecops.random_effects, FORMULA, {"method": "reml", "dof": "kenward-roger", "cov": "cluster"}, "'cr2'"),
    ],
)
def test_a_correction_that_is_not_offered_names_the_nearest(grunfeld, model, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(formula, grunfeld, **LABELS, **options)


def test_hausmans_regression_takes_the_joint_test_of_cr2(grunfeld):
    options = {**LABELS, "cov": "cluster", "small_sample": "cr2"}
    test = ecops.hausman(FORMULA, grunfeld, form="regression", **options)
    means = ecops.mundlak(FORMULA, grunfeld, **options).wald("unit_mean(value), unit_mean(capital)")
    assert (test.name, test.df, test.pvalue) == ("Hausman test", means.df, means.pvalue)


def test_anova_drops_each_term_that_no_interaction_contains(grunfeld):
    def ssr(X):
        return np.linalg.lstsq(np.column_stack(X), grunfeld.inv)[1].item()

    eras, firms = (pd.get_dummies(grunfeld[name], dtype=float).to_numpy()[:, 1:] for name in ("era", "firm"))
    always, df = [np.ones(len(eras)), grunfeld.value, eras], len(eras) - 15
    whole = ssr([*always, firms, slopes := eras * grunfeld[["value"]].to_numpy()])
    expected = [[(ssr([*always, rest]) / whole - 1) * df / q, q, df] for rest, q in ((slopes, 9), (firms, 2))]
    table = ecops.pooled("inv ~ C(firm) + C(era) * value", grunfeld).anova()
    assert list(table.index) == ["C(firm)", "C(era):value"]
    assert_allclose(table[["statistic", "df", "df_resid"]], expected, rtol=1e-9)


def test_anova_leaves_a_term_with_too_many_columns_untested(grunfeld):
    fit = ecops.within("inv ~ value + C(year)", grunfeld, **LABELS, cov="cluster")
    with pytest.warns(ecops.InferenceWarning, match=r"'C\(year\)' has no test"):
        assert fit.anova().p_value.isna().tolist() == [False, True]


def test_the_name_of_a_term_stands_for_all_its_columns(grunfeld):
    fit = ecops.pooled("inv ~ value + C(era) + poly(capital, 2)", grunfeld)
    eras = ["C(era)[T.1]", "C(era)[T.2]"]
    assert fit.wald("C(era) = 1, value").statistic == fit.wald(f"{eras[0]} = 1, {eras[1]} = 1, value").statistic
    assert fit.wald(["C(era)", "poly(capital,2)"]).df[0] == 4
    assert [label.get_text() for label in fit.plot("C(era)", ax=Figure().subplots()).get_yticklabels()] == eras
