"""Standard errors and intervals for the parameters of Ω."""

import dask.dataframe as dd
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import ecops
from ecops import Correlation, Variance
from ecops.operators import Identity, LowRank
from ecops.testing import dense
from property_tests.dense_likelihood import derivatives
from tests.dask_cases import PANEL, panel_frame
from tests.public_data import load

FRAME = panel_frame(n_units=25).assign(trend=lambda frame: frame["year"] - 2000.0)
FRAME["y"] += np.sin(FRAME["firm"]) * FRAME["trend"] / 2
n, y, X = len(FRAME), FRAME["y"].to_numpy(), np.column_stack([np.ones(len(FRAME)), FRAME["x"]])
firm, year = FRAME["firm"].to_numpy(), FRAME["year"].to_numpy() - 2000
SAME_FIRM, SAME_YEAR, LAGS = firm[:, None] == firm, year[:, None] == year, np.abs(year[:, None] - year)
Z = np.column_stack([np.ones(n), year])
QUANTILE = scipy.stats.norm.ppf(0.95)

MODELS = {
    "two-way": (
        lambda method: ecops.random_effects("y ~ x", FRAME, **PANEL, effects="both", method=method),
        lambda t: t[0] * np.eye(n) + t[1] * SAME_FIRM + t[2] * SAME_YEAR,
        ["idiosyncratic", "unit", "time"],
    ),
    "ar1": (
        lambda method: ecops.random_effects("y ~ x", FRAME, **PANEL, errors="ar1", method=method),
        lambda t: (t[0] * t[2] ** LAGS / (1 - t[2] ** 2) + t[1]) * SAME_FIRM,
        ["idiosyncratic", "unit", "rho"],
    ),
    "slopes": (
        lambda method: ecops.random_coefficients("y ~ x", FRAME, **PANEL, z_time=["1", "trend"], method=method),
        lambda t: t[0] * np.eye(n) + Z @ np.array([[t[1], t[2]], [t[2], t[3]]]) @ Z.T * SAME_FIRM,
        ["idiosyncratic", "unit[Intercept]", "unit[Intercept, trend]", "unit[trend]"],
    ),
}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("model", MODELS)
def test_wald_intervals_come_from_the_dense_information(model, method):
    fit, omega, labels = MODELS[model]
    table = fit(method).variance_table(level=0.9)
    assert table.index.tolist() == labels
    score, informations = derivatives(y, X, omega, table["estimate"].to_numpy(), method == "reml")
    cov = np.linalg.inv(informations["observed"])
    assert score @ cov @ score < 1e-7
    assert_allclose(table["std_error"], np.sqrt(cov.diagonal()), rtol=1e-4)
    for label, (estimate, error, *ends) in table.iterrows():
        margins = QUANTILE * error * np.array([-1, 1])
        if label == "rho":
            assert_allclose(np.arctanh(ends), np.arctanh(estimate) + margins / (1 - estimate**2))
        else:
            assert_allclose(ends, estimate + margins if "," in label else estimate * np.exp(margins / estimate))


def profile(omega, theta, j, value, reml=False, response=y):
    """The highest dense likelihood with θⱼ at `value`. The other parameters are variances."""

    def loss(roots):
        point = np.insert(roots**2, j, value)
        if len(point) == 4:  # beside the covariance, the second variance must keep the matrix semidefinite
            point[3] += point[2] ** 2 / point[1]
        return -dense.loglik(response, X, omega(point), reml=reml)

    return -scipy.optimize.minimize(loss, np.sqrt(np.delete(theta, j))).fun


@pytest.mark.parametrize(("model", "j", "method"), [("two-way", 2, "reml"), ("ar1", 2, "ml"), ("slopes", 2, "ml")])
def test_the_dense_profile_falls_by_the_quantile_at_both_ends(model, j, method):
    fit = MODELS[model][0](method)
    table = fit.variance_table(level=0.9, intervals="profile")
    for end in table.iloc[j, 2:]:
        highest = profile(MODELS[model][1], table["estimate"].to_numpy(), j, end, method == "reml")
        assert_allclose(2 * (fit.loglik - highest), QUANTILE**2, atol=1e-3)


def test_profile_intervals_are_those_of_lme4():
    fit = ecops.random_effects("diameter ~ 1", load("lme4", "Penicillin"), unit="plate", groups=["sample"], method="ml")
    expected = [[0.236045752873, 0.396211681613], [0.401405607184, 1.39736982933], [1.2007541119, 12.6472121828]]
    assert_allclose(fit.variance_table(intervals="profile")[["conf_low", "conf_high"]], expected, rtol=1e-3)


def test_on_a_boundary_only_the_profile_gives_an_interval():
    response = FRAME["y"] - FRAME["x"]
    response -= response.groupby(FRAME["year"]).transform("mean")
    fit = ecops.random_effects("y ~ x", FRAME.assign(y=response), **PANEL, effects="both", method="ml")
    wald, own = fit.variance_table(), fit.variance_table(level=0.9, intervals="profile")
    assert wald.loc["time", "estimate"] == 0 == own.loc["time", "conf_low"]
    assert wald.loc["time"].iloc[1:].isna().all() and wald.drop("time").notna().all(axis=None)
    theta, end = own["estimate"].to_numpy(), own.loc["time", "conf_high"]
    highest = profile(MODELS["two-way"][1], theta, 2, end, response=response.to_numpy())
    assert_allclose(2 * (fit.loglik - highest), QUANTILE**2, atol=1e-3)


def test_a_dask_frame_has_the_dense_standard_errors():
    fit = ecops.random_effects("y ~ x", dd.from_pandas(FRAME, npartitions=3), **PANEL, effects="both", method="ml")
    table = fit.variance_table()
    information = derivatives(y, X, MODELS["two-way"][1], table["estimate"].to_numpy(), False)[1]["observed"]
    assert_allclose(table["std_error"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-4)


def test_a_family_is_labelled_tabulated_and_summarised():
    d = ecops.design("y ~ x", FRAME, **PANEL)
    D1, lags = d.panel.unit_selector, np.abs(np.subtract.outer(np.arange(7), np.arange(7)))

    @ecops.family(noise=Variance(), firm=Variance(), year=Variance(), rho=Correlation())
    def omega(noise, firm, year, rho):
        return noise * Identity(n) + firm * D1 @ D1.T + LowRank(d.panel.time_selector, year * rho**lags)

    def twin(t):
        return t[0] * np.eye(n) + t[1] * SAME_FIRM + t[2] * t[3] ** LAGS

    ml = ecops.maximum_likelihood(d.y, d.X, omega)
    fit = ecops.Fit.from_estimates(ml, design=d)
    table, information = fit.variance_table(), derivatives(y, X, twin, ml.theta, False)[1]["observed"]
    assert table.index.tolist() == ["noise", "firm", "year", "rho"]
    assert_allclose(table["std_error"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-4)
    assert_allclose(fit.omega.to_dense(), twin(ml.theta))
    assert_allclose(fit.aic, -2 * dense.loglik(y, X, twin(ml.theta)) + 2 * 6)
    (row,) = (line.split() for line in str(fit.summary()).splitlines() if line.startswith("rho"))
    assert_allclose(np.array(row[1:3], dtype=float), table.loc["rho"].iloc[:2], rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [("amemiya", {}, "needs a likelihood"), ("ml", {"level": 95}, "level"), ("ml", {"intervals": "boot"}, "intervals")],
)
def test_bad_input_is_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        MODELS["two-way"][0](method).variance_table(**options)


def test_a_design_gives_groups_and_weights_on_the_kept_rows():
    frame = FRAME.assign(year=FRAME["year"] // 2, x=FRAME["x"].where(np.arange(n) != 4))
    with pytest.warns(ecops.DataWarning):
        d = ecops.design("y ~ x", frame, **PANEL, groups=["sector"], weights="z")
    kept = frame.dropna()
    assert_allclose(d.weights, kept["z"])
    assert_allclose(
        d.selectors["sector"].to_dense(), kept["sector"].to_numpy()[:, None] == np.array(d.levels["sector"])
    )
    assert_allclose(d.y, kept["y"])
