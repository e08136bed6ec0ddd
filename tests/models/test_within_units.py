"""Covariances within units: `errors`, `variance`, and the processes in continuous time."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import ecops
from benchmarks.workloads import FORMULA, earnings_panel, visits_panel
from ecops._numerics import thresholds
from ecops.estimators.likelihood import Deviance
from ecops.testing import dense
from tests.public_data import frame_of

CASES = json.loads((Path(__file__).parents[1] / "data" / "within_units.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_nlme_and_mmrm_are_reproduced(case):
    fit = ecops.mixed(case["formula"], frame_of(case), unit=case["unit"], time=case["time"], **case["options"])
    expect = case["expect"]
    assert fit.converged
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-5)
    assert_allclose((fit.params - expect["params"]) / expect["bse"], 0, atol=1e-3)
    assert_allclose(fit.bse, expect["bse"], rtol=1e-3)
    assert_allclose(fit.dof, expect.get("dof", fit.dof), rtol=1e-2)


def visits(n_units=40, n_periods=5, seed=0):
    """An incomplete panel in no order, whose disturbances are correlated and heteroskedastic."""
    rng = np.random.default_rng(seed)
    unit, time = np.nonzero(rng.random((n_units, n_periods)) < 0.85)
    noise = rng.normal(size=(n_units, n_periods)) @ np.linalg.cholesky(0.3 + 0.6 ** LAGS[:n_periods, :n_periods]).T
    x, w = rng.normal(size=len(unit)), rng.uniform(0.5, 2, len(unit))
    y = 1 + x + np.exp(0.2 * x) * noise[unit, time] + rng.normal(size=n_periods)[time] + rng.normal(size=8)[unit % 8]
    columns = {"unit": unit, "time": 2000 + time, "day": time + rng.uniform(0, 0.9, len(unit)), "site": unit % 8}
    return pd.DataFrame(columns | {"x": x, "w": w, "y": y}).sample(frac=1, random_state=seed)


LAGS = np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
DATA = visits()
PANEL = {"unit": "unit", "time": "time"}


@ecops.family(level=ecops.Variance(), noise=ecops.Variance(), rho=ecops.Correlation())
def permanent_and_transitory(level, noise, rho):
    return level + noise * rho ** LAGS[:5, :5]


@ecops.family(scale=ecops.Real(1.0, 0.01, 100.0))
def smooth(scale):
    return ecops.Matern(scale, 1.5)


def dense_omega(parameters, errors, data, time, weights):
    """Ω from the entries of `variance_table`, by the manual's formulas."""
    p, times = parameters, data[time].to_numpy()
    lags, same = (
        np.abs(times[:, None] - times),
        {name: data[[name]].to_numpy() == data[name].to_numpy() for name in data},
    )
    if errors == "unstructured":
        R = np.array(
            [[p[f"errors[{s}]" if s == t else f"errors[{min(s, t)}, {max(s, t)}]"] for s in times] for t in times]
        )
    elif errors == "toeplitz":
        R = np.array([1.0, *(p[f"rho[{lag}]"] for lag in range(1, 5))])[lags]
    elif errors == "exchangeable":
        R = np.where(lags == 0, 1.0, p["rho"])
    elif errors == "ar1":
        R = p["rho"] ** lags / (1 - p["rho"] ** 2)
    elif errors == "arma11":
        phi, theta = p["phi"], p["theta"]
        R = np.where(lags == 0, 1 + 2 * phi * theta + theta**2, (1 + phi * theta) * (phi + theta) * phi ** (lags - 1.0))
        R /= 1 - phi**2
    elif errors == "exponential":
        R = np.exp(-lags / p["scale"])
    elif errors is smooth:
        R = (1 + 3**0.5 * lags / p["scale"]) * np.exp(-(3**0.5) * lags / p["scale"])
    elif errors is permanent_and_transitory:
        R = p["level"] + p["noise"] * p["rho"] ** lags
    else:
        R = np.eye(len(data))
    log_variance = p.get("variance[x]", 0) * data["x"] + [p.get(f"variance[C(time)[T.{t}]]", 0) for t in data["time"]]
    D = np.exp(log_variance.to_numpy() / 2) / np.sqrt(data[weights].to_numpy() if weights else 1)
    effects = sum(p.get(name, 0) * same[name] for name in ("unit", "time", "site"))
    return p.get("idiosyncratic", 1) * np.outer(D, D) * R * same["unit"] + effects


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {"errors": "unstructured"}),
        ("", {"errors": "unstructured", "variance": "x", "method": "ml"}),
        ("+ (1 | site) + (1 | time)", {"errors": "toeplitz"}),
        ("", {"errors": "toeplitz", "variance": "C(time)", "method": "ml"}),
        ("+ (1 | time)", {"errors": "exchangeable", "weights": "w"}),
        ("+ (1 | time)", {"errors": "arma11", "method": "ml"}),
        ("", {"errors": "ar1", "variance": "x + C(time)"}),
        ("+ (1 | site)", {"errors": "exponential", "variance": "x", "time": "day", "weights": "w"}),
        ("+ (1 | time)", {"errors": permanent_and_transitory}),
        ("+ (1 | site)", {"errors": smooth, "time": "day"}),
        ("", {"variance": "x"}),
        ("+ (1 | unit)", {"variance": "x + C(time)"}),
    ],
)
def test_the_fit_is_a_maximum_of_the_dense_likelihood(terms, options):
    options = PANEL | options
    fit = pickle.loads(pickle.dumps(ecops.mixed(f"y ~ x {terms}", DATA, **options)))
    table, y, X = fit.variance_table(), DATA["y"].to_numpy(), np.column_stack([np.ones(len(DATA)), DATA["x"]])

    def omega(move):
        moved = (table["estimate"] + move * table["std_error"]).to_dict()
        return dense_omega(moved, options.get("errors"), DATA, options["time"], options.get("weights"))

    def loglik(move):
        return dense.loglik(y, X, omega(move), options.get("method") != "ml")

    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(0.0), abs=1e-8)
    assert_allclose(fit.omega.to_dense(), omega(0.0), atol=1e-10)
    assert_allclose(fit.cov, np.linalg.inv(X.T @ np.linalg.solve(omega(0.0), X)), rtol=1e-6)
    assert fit.components["idiosyncratic"] == pytest.approx(table["estimate"].get("idiosyncratic", 1.0))
    assert_allclose([loglik(move) - loglik(-move) for move in 1e-4 * np.eye(len(table))], 0, atol=2e-8)
    assert fit.aic == pytest.approx(2 * (len(table) + 2 - fit.loglik))
    assert "Intercept" in str(fit.summary())


def test_standard_errors_of_the_variances_are_those_of_the_dense_hessian():
    fit = ecops.mixed("y ~ x + (1 | time)", DATA, errors="exchangeable", variance="x", **PANEL)
    table, y, X = fit.variance_table(), DATA["y"].to_numpy(), np.column_stack([np.ones(len(DATA)), DATA["x"]])

    def loglik(move):
        moved = (table["estimate"] + move * table["std_error"]).to_dict()
        return dense.loglik(y, X, dense_omega(moved, "exchangeable", DATA, "time", None), True)

    steps = 1e-3 * np.eye(len(table))
    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    assert_allclose(np.linalg.inv(np.divide(hessian, -4e-6)).diagonal(), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {"errors": "unstructured"}),
        ("+ (1 | site)", {"errors": "exponential", "variance": "x", "time": "day", "weights": "w"}),
        ("", {"variance": "x"}),
    ],
)
def test_forecasts_and_kenward_roger_use_the_fitted_covariance(terms, options):
    options, n = PANEL | options, len(DATA) - 12
    fit = ecops.mixed(f"y ~ x {terms}", DATA[:n], dof="kenward-roger", **options)
    theta = fit.variance_table()["estimate"]

    def omega(move):
        return dense_omega(
            (theta + move).to_dict(), options.get("errors"), DATA, options["time"], options.get("weights")
        )

    X, whole = np.column_stack([np.ones(len(DATA)), DATA["x"]]), omega(0.0)
    inverse = np.linalg.inv(whole[:n, :n])
    bread, gains = np.linalg.inv(X[:n].T @ inverse @ X[:n]), whole[n:, :n] @ inverse
    P = inverse - inverse @ X[:n] @ bread @ X[:n].T @ inverse
    changes = np.array([(omega(move) - omega(-move))[:n, :n] / 2e-6 for move in 1e-6 * np.eye(len(theta))])
    W, G = np.linalg.inv(np.einsum("iab,jba->ij", P @ changes, P @ changes) / 2), changes @ inverse @ X[:n]
    cov = bread + 2 * bread @ np.einsum("ij,ina,jnb->ab", W, G, P @ G) @ bread
    assert_allclose(fit.cov, cov, rtol=1e-5)
    found, R = fit.forecast(DATA[n:]), X[n:] - gains @ X[:n]
    assert_allclose(found["estimate"], X[n:] @ fit.params + gains @ fit.resid)
    assert_allclose(found["std_error"] ** 2, np.diag(whole[n:, n:] - gains @ whole[:n, n:] + R @ cov @ R.T), rtol=1e-5)


def test_the_other_models_take_the_same_options():
    options = PANEL | {"errors": "exponential", "variance": "x"}
    expected = ecops.mixed("y ~ x + (1 | unit)", DATA, **options).loglik
    assert ecops.random_effects("y ~ x", DATA, **options).loglik == pytest.approx(expected)
    assert ecops.random_coefficients("y ~ x", DATA, z_time=["1"], **options).loglik == pytest.approx(expected)
    means = DATA.assign(mean=DATA.groupby("unit")["x"].transform("mean"))
    expected = ecops.mixed("y ~ x + mean + (1 | unit)", means, **options).loglik
    assert ecops.mundlak("y ~ x", DATA, **options).loglik == pytest.approx(expected)


def test_the_likelihood_ratio_knows_which_structures_are_nested():
    def fit(terms="", **options):
        return ecops.mixed(f"y ~ x {terms}", DATA, **PANEL, **options)

    free, toeplitz, levels = fit(errors="unstructured"), fit(errors="toeplitz"), fit("+ (1 | unit)")
    by_period, by_x = fit(variance="C(time)"), fit(variance="x")
    for small, large, df in ((toeplitz, free, 10), (levels, free, 13), (levels, toeplitz, 3), (by_period, free, 10)):
        test = ecops.likelihood_ratio(small, large)
        assert test.pvalue == pytest.approx(scipy.stats.chi2.sf(2 * (large.loglik - small.loglik), df))
    for small, large in ((by_x, free), (by_x, toeplitz), (by_x, by_period), (fit(errors="exchangeable"), by_period)):
        with pytest.raises(ValueError, match="not nested"):
            ecops.likelihood_ratio(small, large)


def test_standard_errors_do_not_depend_on_the_units_of_one_period():
    d = ecops.design("y ~ 0 + C(time)", DATA, **PANEL)

    def errors(scale):
        def omega(theta):
            variances = np.diag([theta[0], *np.exp(theta[1:])])
            return ecops.error_components(d.panel, errors=ecops.Unstructured(variances))

        y = d.y * np.where(d.panel.time_codes == 0, scale, 1.0)
        return np.sqrt(ecops.maximum_likelihood(y, d.X, omega, [scale**2, 0, 0, 0, 0]).theta_cov.diagonal()[1:])

    assert_allclose(errors(1e6), np.sqrt(2 / np.bincount(d.panel.time_codes)[1:]), rtol=1e-4)


@pytest.mark.parametrize("errors", ["exponential", "ar1"])
def test_many_variance_terms_do_not_hide_a_weak_process(errors):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(100, 6)) @ np.linalg.cholesky(0.25 ** LAGS[:6, :6]).T
    data = pd.DataFrame({"unit": np.repeat(range(100), 6), "time": np.tile(range(6), 100), "y": noise.ravel()})
    smaller = ecops.mixed("y ~ 1", data, errors=errors, **PANEL)
    assert ecops.mixed("y ~ 1", data, errors=errors, variance="C(unit % 4)", **PANEL).loglik > smaller.loglik


def test_the_origin_of_a_variance_term_changes_only_the_scale_of_a_free_matrix():
    data = DATA[DATA["time"] < 2003].assign(year=DATA["w"] + 200)
    near, far = (ecops.mixed("y ~ x", data, errors="unstructured", variance=z, **PANEL) for z in ("w", "year"))
    assert far.loglik == pytest.approx(near.loglik)
    assert_allclose(far.variance_table().iloc[-1], near.variance_table().iloc[-1], rtol=1e-4)
    assert_allclose(far.omega.to_dense(), near.omega.to_dense(), rtol=1e-6)


def test_a_prediction_needs_no_variance_terms_and_a_summary_names_them():
    fit = ecops.mixed("y ~ x", DATA, errors="exchangeable", variance="w", **PANEL)
    assert_allclose(fit.predict(DATA[["x"]]), fit.params["Intercept"] + fit.params["x"] * DATA["x"])
    assert re.search(r"exchangeable: rho = 0\.\d+.*variance\[w\] =", str(fit.summary()), re.DOTALL)
    fixed = ecops.within("y ~ x", DATA, **PANEL)
    with pytest.raises(ValueError, match="regression"):
        ecops.hausman(fixed, ecops.random_effects("y ~ x", DATA, variance="w", **PANEL))


def test_a_correlation_that_ends_on_its_bound_is_named():
    data = DATA.assign(y=DATA["y"] + 1e4 * np.sin(DATA["unit"]))
    assert ecops.mixed("y ~ x", data, errors="exchangeable", **PANEL).at_boundary == ["errors"]


def test_an_exchangeable_correlation_may_be_negative():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 4))
    noise -= 0.6 * noise.mean(axis=1, keepdims=True)
    data = pd.DataFrame({"unit": np.repeat(range(200), 4), "time": np.tile(range(4), 200), "y": noise.ravel()})
    within, between = noise.var(axis=1, ddof=1).mean(), 4 * noise.mean(axis=1).var(ddof=1)
    fit = ecops.mixed("y ~ 1", data, errors="exchangeable", **PANEL)
    assert fit.errors.matrix[0, 1] == pytest.approx((between - within) / (between + 3 * within), rel=1e-6)


def test_large_panels_reach_the_maxima_of_mmrm_and_nlme():
    fit = ecops.mixed(FORMULA, earnings_panel(6250, dropout=True), errors="unstructured", **PANEL)
    assert 0 < fit.loglik + 137394.2018 < 5e-3  # mmrm stops a little short
    fit = ecops.mixed(f"{FORMULA} + (1 | unit)", visits_panel(10_000), errors="exponential", variance="x1", **PANEL)
    assert fit.loglik == pytest.approx(-109542.1448, abs=2e-3)


@pytest.mark.parametrize("shares_a_matrix", [False, True])
def test_a_start_on_a_subsample_leads_a_users_covariance_to_the_same_maximum(shares_a_matrix, monkeypatch):
    monkeypatch.setattr(thresholds, "SUBSAMPLE_ROWS", 100)
    monkeypatch.setattr(thresholds, "SUBSAMPLE_UNITS", 10)
    data, sizes = visits(90, 9), set()
    d, values = ecops.design("y ~ x", data, **PANEL), Deviance.of
    monkeypatch.setattr(Deviance, "of", lambda self, *parts: sizes.add(self.n_obs) or values(self, *parts))

    def omega(theta):
        errors = ecops.Unstructured(theta[3] ** LAGS / (1 - theta[3] ** 2)) if shares_a_matrix else ecops.AR1(theta[3])
        return ecops.error_components(d.panel, *theta[:3], errors=errors)

    def loglik(theta):
        return dense.loglik(d.y, d.X, dense.error_components(d.panel, *theta[:3], errors=ecops.AR1(theta[3])))

    fit = ecops.maximum_likelihood(d.y, d.X, omega, [1.0, 1.0, 1.0, 0.1], [(0, None)] * 3 + [(-0.9, 0.9)])
    assert min(sizes) < len(data) / 4
    assert_allclose([loglik(fit.theta + move) - loglik(fit.theta - move) for move in 1e-4 * np.eye(4)], 0, atol=1e-7)


ROTATING = DATA[(DATA["time"] - DATA["unit"] % 3).between(2000, 2002)]
LONG = pd.DataFrame({"unit": np.repeat([0, 1], 3000), "time": np.tile(range(3000), 2), "x": np.arange(6000), "y": 0.0})


@pytest.mark.parametrize(
    ("terms", "data", "options", "message"),
    [
        ("", ROTATING, {"errors": "unstructured"}, "no unit has both 2000 and 2003"),
        ("", ROTATING, {"errors": "toeplitz"}, "no unit has rows 3 steps apart"),
        ("", LONG, {"errors": "unstructured"}, "up to 64 periods, and 'time' has 3,000; use a process"),
        ("", DATA[DATA["unit"] < 5], {"errors": "unstructured"}, "more units than periods"),
        (
            "",
            pd.concat([DATA, DATA[:1]]),
            {"errors": "exponential"},
            "are both unit=.*one row for each unit and period",
        ),
        ("", DATA.drop_duplicates("unit"), {"errors": "exchangeable"}, "needs a unit with two rows"),
        ("+ (1 | unit)", DATA, {"errors": "unstructured"}, r"holds the unit effect already.*write mixed\("),
        ("+ (0 + time | unit)", DATA, {"errors": "unstructured"}, "holds the unit effect already"),
        ("+ (1 | unit)", DATA, {"errors": "toeplitz"}, "holds the unit effect already"),
        ("+ (1 | unit)", DATA, {"errors": "exchangeable"}, "holds the unit effect already"),
        ("", DATA, {"variance": "x + I(2 * x + 1)"}, "and a constant are collinear"),
        ("", DATA, {"variance": "1"}, "no term but the intercept"),
        ("", DATA, {"errors": "banded"}, "is not one of.*unstructured"),
        ("", DATA[DATA["time"] < 2004], {"errors": permanent_and_transitory}, r"matrix for the 4 periods.*\(5, 5\)"),
        ("", DATA, {}, "has no random term"),
    ],
)
def test_what_cannot_be_estimated_is_refused(terms, data, options, message):
    with pytest.raises(ValueError, match=message):
        ecops.mixed(f"y ~ x {terms}", data, **PANEL, **options)


def test_a_users_unstructured_matrix_of_many_periods_is_refused():
    panel = ecops.Panel.balanced(2, 300)
    omega = ecops.family(S=ecops.CovarianceMatrix(300))(lambda S: panel.kron(np.eye(2), S))
    with pytest.raises(ValueError, match=r"45,150 parameters.*use a process"):
        ecops.maximum_likelihood(np.arange(600.0), None, omega)


def test_a_structure_that_is_not_identified_brings_a_warning():
    with pytest.warns(ecops.InferenceWarning, match="not identified: unit, level"):
        ecops.mixed("y ~ x + (1 | unit)", DATA, errors=permanent_and_transitory, **PANEL)


@pytest.mark.parametrize(
    ("times", "step", "distance"),
    [
        ([0.25, 3.0], None, 2.75),
        ([0.25, 3.0], 2, 1.375),
        (pd.to_datetime(["2020-03-01 06:00", "2020-03-04 18:00"]), None, 3.5),
        (["2020-02-27", "2020-03-02"], None, 4),
        (["2020-02-27", "2020-03-02"], pd.Timedelta(weeks=1), 4 / 7),
        (pd.to_datetime(["2020-03-28", "2020-03-30"]).tz_localize("Europe/Paris"), None, 2),
        (["2020-02-27", "2020-05-02"], "M", 3),
    ],
)
def test_continuous_time_counts_in_the_labels_units_in_days_or_in_steps(times, step, distance):
    class Tent(ecops.Process):
        continuous = True

        def autocovariance(self, lags):
            return 1 - lags / 10

    panel = ecops.Panel([1, 1], times, step)
    assert ecops.error_components(panel, errors=Tent()).to_dense()[0, 1] == pytest.approx(1 - distance / 10)
    exponential = ecops.error_components(panel, errors=ecops.Exponential(2.0))
    assert exponential.to_dense()[0, 1] == pytest.approx(np.exp(-distance / 2))


def test_matern_has_its_closed_forms():
    d = np.array([0.0, 1e-12, 0.3, 2.0, 5e3])
    assert ecops.Matern(1e-160, 2.5).autocovariance([1.0]) == 0
    assert_allclose(ecops.Matern(2.0, 0.5).autocovariance(d), np.exp(-d / 2))
    z = 5**0.5 * d / 2
    assert_allclose(ecops.Matern(2.0, 2.5).autocovariance(d), (1 + z + z**2 / 3) * np.exp(-z))


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 3.5])
def test_matern_is_its_bessel_function(nu):
    d = np.array([1e-6, 0.3, 2.0, 40.0])
    z = (2 * nu) ** 0.5 * d / 2
    expected = 2 ** (1 - nu) / scipy.special.gamma(nu) * z**nu * scipy.special.kv(nu, z)
    assert_allclose(ecops.Matern(2.0, nu).autocovariance(d), expected, rtol=1e-12)


def test_arma_is_its_moving_average_of_all_past_shocks():
    phi, theta = [0.5, -0.3], [0.4, 0.2, -0.1]
    weights = scipy.signal.lfilter([1, *theta], [1, *np.negative(phi)], np.eye(300)[0])
    times = np.array([0, 1, 2, 5, 6, 9])
    expected = np.correlate(weights, weights, "full")[299 + times[:, None] - times]
    omega = ecops.error_components(ecops.Panel(np.zeros(6), times), errors=ecops.ARMA(phi, theta))
    assert_allclose(omega.to_dense(), expected)
    assert_allclose(omega.inv().to_dense(), np.linalg.inv(expected), atol=1e-12)


@pytest.mark.parametrize("ratio", [1e2, 1e6, 1e10])
def test_a_huge_unit_effect_costs_a_shared_matrix_no_digits(ratio):
    design = ecops.design("y ~ x", DATA, **PANEL)
    panel, S = design.panel, 0.5 ** LAGS[:5, :5]
    errors = ecops.Unstructured(S)
    likelihood = ecops.Likelihood(design.y, design.X, lambda t: ecops.error_components(panel, *t, errors=errors))
    # With B whitened, a unit's effect has one direction, which Sherman and Morrison's formula shrinks exactly.
    whiten = np.linalg.inv(
        np.linalg.cholesky(S[np.ix_(*[panel.time_codes] * 2)] * (panel.unit_codes[:, None] == panel.unit_codes))
    )
    U, H = whiten @ np.eye(40)[panel.unit_codes], whiten @ np.column_stack([design.X, design.y])
    sizes = (U**2).sum(axis=0)
    means = U.T @ H / sizes[:, None]
    rows = np.vstack([H - U @ means, means * np.sqrt(sizes / (1 + ratio * sizes))[:, None]])
    logdet = np.log1p(ratio * sizes).sum() - 2 * np.log(whiten.diagonal()).sum()
    expected = -(len(H) * np.log(2 * np.pi) + logdet + np.linalg.qr(rows, mode="r")[-1, -1] ** 2) / 2
    assert likelihood.value([1.0, ratio]) == pytest.approx(expected, abs=1e-9)
