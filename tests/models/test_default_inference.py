"""What the defaults give where a plainer formula would mislead."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Diagonal, Identity
from tests.public_data import load

LABELS = {"unit": "u", "time": "t"}


def panel(n_units=40, n_periods=8, rho=0.0, seed=0):
    """y = x + effect + e, where e is AR(1) in `rho`."""
    rng = np.random.default_rng(seed)
    e = rng.normal(size=(n_units, n_periods + 20))
    for j in range(1, n_periods + 20):
        e[:, j] += rho * e[:, j - 1]
    u, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    (x, z, w), effect = rng.normal(size=(3, len(u))), rng.normal(size=n_units)[u]
    frame = pd.DataFrame({"u": u, "t": t, "x": x, "z": z, "v": z + w, "region": u % 9, "effect": effect})
    return frame.assign(y=x + effect + e[:, 20:].ravel())


SANDWICH_MODELS = [
    (ecops.pooled, "y ~ x", {}),
    (ecops.pooled, "y ~ x + [v ~ z]", {}),
    (ecops.first_difference, "y ~ x", {}),
    (ecops.random_effects, "y ~ x", {"method": "ml"}),
    (ecops.random_effects, "y ~ x + [v ~ z]", {}),
    (ecops.mundlak, "y ~ x", {}),
    (ecops.mixed, "y ~ x + (1 | u)", {}),
    (ecops.hausman_taylor, "y ~ x + z", {"correlated": ["z"]}),
]


@pytest.mark.filterwarnings("ignore:cov='robust' ignores")
@pytest.mark.parametrize(("model", "formula", "options"), SANDWICH_MODELS)
def test_every_sandwich_has_its_factor_and_degrees_of_freedom(model, formula, options):
    for cov in ({"cluster": "region"}, {"cov": "robust"}, {"cov": "driscoll-kraay"}, {"cov": "beck-katz"}):
        fit, plain = (model(formula, panel(), **LABELS, **options, **cov, small_sample=own) for own in (None, False))
        n, df, T = fit.nobs, fit.nobs - len(fit.params), 7 if model is ecops.first_difference else 8
        blocks = {None: 9, "driscoll-kraay": T}.get(cov.get("cov"))
        assert_allclose(fit.cov, plain.cov * (blocks / (blocks - 1) * (n - 1) / df if blocks else n / df))
        assert (fit.dof == (blocks - 1 if blocks else df)).all()


@pytest.mark.parametrize("model", [ecops.pooled, ecops.within, ecops.random_effects])
def test_the_summary_counts_the_clusters_also_of_a_dask_frame(model):
    for data in (panel(9), dd.from_pandas(panel(9), 3)):
        fit = model("y ~ x", data, cluster="unit", **LABELS)
        assert ["Clusters", "9"] in [line.split()[:2] for line in str(fit).splitlines()] and (fit.dof == 8).all()
    table = str(ecops.compare([model("y ~ x", panel(9), cluster="both", **LABELS)], statistics=["clusters"]))
    assert "Clusters by unit 9 Clusters by time 8" in " ".join(table.split())


def test_robust_errors_after_within_with_two_periods_are_those_of_the_differences():
    two = panel(200, 2)
    singletons = panel(300, 1, seed=1).assign(u=lambda d: d.u + 200)
    changes = two.groupby("u")[["x", "y"]].diff().dropna()
    resid = changes.y - changes.x * (changes.x @ changes.y) / (changes.x @ changes.x)
    expected = np.sqrt(np.sum((changes.x * resid) ** 2) * 200 / 199) / (changes.x @ changes.x)
    for data in (two, pd.concat([two, singletons], ignore_index=True)):
        assert_allclose(ecops.within("y ~ x", data, cov="robust", **LABELS).bse, expected)


def test_the_tests_of_instruments_share_the_factor():
    options = {"cov": "robust", **LABELS}
    fit, plain = (ecops.within("y ~ [v ~ z + x]", panel(200, 2), small_sample=own, **options) for own in (None, False))
    assert_allclose(fit.overidentification.statistic, plain.overidentification.statistic * 199 / 400)
    assert_allclose(fit.first_stage.statistic, plain.first_stage.statistic * 198 / 400)


def test_hausmans_regression_allows_for_few_clusters_and_few_periods():
    test = ecops.hausman("y ~ x + z", panel(), form="regression", cluster="region", **LABELS)
    assert (test.df, test.pvalue) == (2, pytest.approx(scipy.stats.f.sf(test.statistic / 2, 2, 8)))
    shocked = panel().assign(y=lambda d: d.y + 3 * np.sin(d.t**2))
    fits = [model("y ~ x", shocked, effects="time", **LABELS) for model in (ecops.within, ecops.random_effects)]
    tests = [ecops.hausman("y ~ x", shocked, form=form, effects="time", **LABELS) for form in ("regression", "common")]
    for test in (*tests, ecops.hausman(*fits)):
        assert test.pvalue == pytest.approx(scipy.stats.f.sf(test.statistic, 1, 6))
    test = ecops.hausman("y ~ x", shocked, form="regression", effects="both", **LABELS)
    draws = np.random.default_rng(0).f(1, [38, 6], (400_000, 2)).sum(axis=1)
    assert test.pvalue == pytest.approx(np.mean(draws > test.statistic), abs=0.003)


@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_a_singular_weight_gives_step_one(cov):
    cigar, options = load("plm", "Cigar"), {"gmm": {"log(sales)": (2, None)}, "unit": "state", "time": "year"}
    with pytest.warns(ecops.InferenceWarning, match="results of step one.*collapse=True"):
        two = ecops.dynamic_gmm("log(sales) ~ lag(log(sales)) + log(price)", cigar, cov=cov, **options)
    with pytest.warns(ecops.InferenceWarning, match="no Hansen test"):
        one = ecops.dynamic_gmm("log(sales) ~ lag(log(sales)) + log(price)", cigar, steps=1, cov=cov, **options)
    assert_allclose(two.tidy().iloc[:, 1:], one.tidy().iloc[:, 1:])
    assert two.overidentification is None and "one step" in two.name and "This is step one" in str(two)


def test_so_it_does_on_arrays():
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(60, 8)), rng.normal(size=60)
    fitted = Z @ np.linalg.lstsq(Z, x := Z.sum(axis=1) + y)[0]
    with pytest.warns(ecops.InferenceWarning, match="8 for 6"):
        estimate = ecops.gmm(y, x, Z, steps=2, cluster=np.arange(60) % 6)
    assert_allclose(estimate.params, fitted @ y / (fitted @ x))
    assert (estimate.steps, estimate.overidentification) == (1, None)


@pytest.mark.filterwarnings("ignore::ecops.DataWarning")
@pytest.mark.parametrize(
    ("formula", "gmm", "advice"),
    [
        ("y ~ before", {"y": (2, None)}, r"'before' is a lag of y.*write lag\(y, 1\)"),
        ("y ~ lag(y) + earlier", {"y": (2, None)}, r"write lag\(y, 2\)"),
        ("y ~ x + before", {"x": (1, 2)}, r"write lag\(y, 1\)"),
        ("y ~ lag(y) + x + x_before", {"y": (2, 3), "x": (2, 3)}, r"write lag\(x, 1\)"),
        ("y ~ lag(y) + x", {"x": (1, 2)}, r"add 'y': \(2, None\) to gmm"),
    ],
)
def test_a_lag_that_gmm_does_not_cover_is_refused(formula, gmm, advice):
    frame = panel(1000, 7, rho=0.5).sample(frac=0.9, random_state=0).sort_index()
    units = frame.groupby("u")
    frame = frame.assign(before=units.y.shift().round(2), earlier=100 * units.y.shift(2), x_before=units.x.shift())
    with pytest.raises(ValueError, match=advice):
        ecops.dynamic_gmm(formula, frame.sample(frac=1, random_state=0), gmm=gmm, **LABELS)


@pytest.mark.parametrize("system", [False, True])
def test_a_category_in_gmm_is_its_dummy(system):
    frame = panel(150, 7, rho=0.5).assign(on=lambda d: 1.0 * (d.x > 0), text=lambda d: np.where(d.on, "yes", "no"))
    numbers, text = (
        ecops.dynamic_gmm(f"y ~ lag(y) + {on}", frame, gmm={"y": (2, 2), on: (2, 2)}, system=system, **LABELS)
        for on in ("on", "text")
    )
    assert_allclose(text.params, numbers.params)


@pytest.mark.parametrize("model", [ecops.pooled, ecops.within, ecops.first_difference, ecops.random_effects])
def test_one_instrument_does_not_identify_two_terms(model):
    frame = panel(200)
    frame["a"], frame["b"] = frame.z.to_numpy() + np.random.default_rng(1).normal(size=(2, len(frame)))
    first_stage = model("y ~ [a + b ~ z + x]", frame, **LABELS).first_stage
    assert (first_stage.statistic < 7).all() and first_stage.df["a"][0] == 1


@pytest.mark.parametrize("rows", ["0 <= t - u % 13 < 4", "(u < 150) == (t < 8) and (u + t) % 5 > 0"])
def test_two_way_mundlak_has_the_within_slopes(rows):
    frame = panel(300, 16).query(rows).assign(x=lambda d: d.x + d.effect + np.sin(d.t), size=lambda d: np.cos(d.u))
    frame["y"] += frame.effect + 2 * np.sin(frame.t)
    dummies = pd.get_dummies(frame[["x", "u", "t"]], columns=["u", "t"], dtype=float)
    fit = ecops.mundlak("y ~ x + size", frame, effects="both", **LABELS)
    assert fit.params["x"] == pytest.approx(np.linalg.lstsq(dummies, frame.y)[0][0], rel=1e-8)
    assert list(fit.params.index) == ["Intercept", "x", "size", "unit_mean(x)", "time_mean(x)"]
    # A unit's part, found anew from its rows, is the one that was fitted.
    copy = frame[frame.u == 5]
    assert_allclose(fit.predict(copy.assign(u=-1), effects=False), fit.fitted[copy.index])


def test_hausman_does_not_count_period_dummies():
    frame = panel(100)
    fits = [model("y ~ x + C(t)", frame, **LABELS) for model in (ecops.within, ecops.random_effects)]
    regression = ecops.hausman("y ~ x + C(t)", frame, form="regression", **LABELS)
    for test in (ecops.hausman("y ~ x + C(t)", frame, **LABELS), ecops.hausman(*fits)):
        assert (test.df, test.statistic) == (1, pytest.approx(regression.statistic, rel=1e-6))


@pytest.mark.parametrize("formula", ["y ~ x + age + t", "y ~ C(t) + age + x", "y ~ age + x + C(t)"])
def test_hausman_where_the_effects_make_regressors_collinear(formula):
    frame = panel(200, 5).assign(age=lambda d: d.t + 20 + 40 * np.cos(d.u) ** 2, y=lambda d: d.y + 0.3 * d.t)
    with pytest.warns(ecops.DataWarning, match="dropped the regressors"):
        fits = [model(formula, frame, **LABELS) for model in (ecops.within, ecops.random_effects)]
    expected = ecops.mundlak(formula, frame, **LABELS).wald("unit_mean(x) = 0").statistic
    for test in (ecops.hausman(formula, frame, **LABELS), ecops.hausman(*fits)):
        assert (test.df, test.statistic) == (1, pytest.approx(expected, rel=0.02))


def test_hausman_refuses_fits_whose_contrast_is_not_chi_squared():
    frame = panel().assign(w=lambda d: 1 + d.z**2)
    fixed = ecops.within("y ~ x", frame, **LABELS)
    for options in ({"errors": "ar1"}, {"weights": "w"}):
        with pytest.raises(ValueError, match="different disturbances"):
            ecops.hausman(fixed, ecops.random_effects("y ~ x", frame, **LABELS, **options))
    with pytest.raises(ValueError, match="not the more efficient"):
        ecops.hausman(fixed, ecops.Fit.from_estimates(fixed.params, 4 * fixed.cov))


@pytest.mark.filterwarnings("ignore::ecops.DataWarning")
@pytest.mark.parametrize("test", ["pesaran", "breusch-pagan"])
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (ecops.within, "y ~ x", {"effects": "both", "weights": "w"}),
        (ecops.within, "y ~ x", {"groups": ["region:t"]}),
        (ecops.within, "y ~ x", {"z_unit": ["0", "effect"]}),
        (ecops.within, "y ~ x + poly(t, 4)", {}),
        (ecops.within, "demeaned ~ 1", {}),
        (ecops.pooled, "y ~ x + C(t)", {}),
        (ecops.first_difference, "y ~ x + C(t)", {}),
        (ecops.random_effects, "y ~ x + C(t)", {}),
        (ecops.random_effects, "y ~ x", {"effects": "both"}),
        (ecops.mixed, "y ~ x + (1 | t)", {}),
        (ecops.dynamic_gmm, "y ~ lag(y)", {"gmm": {"y": (2, 2)}, "effects": "both", "system": True}),
    ],
)
def test_no_dependence_test_after_period_effects(model, formula, options, test):
    frame = panel(60).assign(w=lambda d: 1 + d.z**2, demeaned=lambda d: d.y - d.groupby("t").y.transform("mean"))
    with pytest.raises(ValueError, match="after period effects"):
        ecops.dependence_test(model(formula, frame if "demeaned" in formula else frame[1:], **LABELS, **options), test)


def test_no_dependence_test_of_residuals_that_are_serially_correlated_by_design():
    for fit in (
        ecops.first_difference("y ~ x", panel(), **LABELS),
        ecops.dynamic_gmm("y ~ lag(y)", panel(), gmm={"y": (2, 2)}, **LABELS),
        ecops.within("y ~ x", panel(), z_time=["1", "t"], **LABELS),
        ecops.random_effects("y ~ x", panel(), errors="ar1", **LABELS),
    ):
        with pytest.raises(ValueError, match="without serial correlation"):
            ecops.dependence_test(fit)


def test_the_dependence_tests_hold_with_short_series_and_a_trend():
    fits = [ecops.within("y ~ x + t", panel(100, 10, seed=seed), **LABELS) for seed in range(20)]
    assert sum(ecops.dependence_test(fit).pvalue < 0.05 for fit in fits) <= 3
    fits = [ecops.within("y ~ x", panel(100, 10, seed=seed), **LABELS) for seed in range(20)]
    assert sum(ecops.dependence_test(fit, "breusch-pagan").pvalue < 0.05 for fit in fits) <= 3


def test_no_serial_test_with_spells():
    frame = panel().assign(job=lambda d: 2 * d.u + d.t // 4, firm=lambda d: (d.u + 7 * (d.t > 3)) % 30)
    for group in ("job", "firm"):
        with pytest.raises(ValueError, match="groups that divide"):
            ecops.serial_test(ecops.within("y ~ x", frame, groups=[group], **LABELS))
    for group in ("region", "region:t"):
        assert ecops.serial_test(ecops.within("y ~ x", frame, groups=[group], **LABELS)).pvalue > 0.05


def by_likelihood(formula, frame, **options):
    if "|" in formula:
        return ecops.mixed(formula, frame, method="ml", **LABELS, **options)
    return (ecops.within if options else ecops.pooled)(formula, frame, **LABELS, **options)


@pytest.mark.parametrize(
    ("small", "large", "lacks"),
    [
        (("y ~ z + (1 | u)", {}), ("y ~ x + t + (1 | u)", {}), "regressors"),
        (("y ~ 1", {"effects": "time"}), ("y ~ x", {"effects": "unit"}), "regressors and fixed effects"),
        (("y ~ (1 | t)", {}), ("y ~ x + (1 | u)", {}), "random effects"),
        (("y ~ (1 | u)", {}), ("y ~ x", {"effects": "unit"}), "random effects"),
        (("y ~ (z | u)", {}), ("y ~ x + t + (z || u)", {}), "random effects"),
        (("y ~ (1 | u)", {"errors": "ma1"}), ("y ~ x + (1 | u)", {"errors": "ar2"}), "serial process"),
    ],
)
def test_no_likelihood_ratio_without_nesting(small, large, lacks):
    fits = [by_likelihood(formula, panel(), **options) for formula, options in (small, large)]
    with pytest.raises(ValueError, match=f"not nested: the second lacks the {lacks}"):
        ecops.likelihood_ratio(*fits)


@pytest.mark.parametrize(
    ("small", "large", "is_on_boundary"),
    [
        (("y ~ I(x + z) + t", {}), ("y ~ x + z + C(t)", {}), False),
        (("y ~ x + C(region)", {}), ("y ~ x", {"effects": "unit"}), False),
        (("y ~ (x || u)", {}), ("y ~ (x | u)", {}), False),
        (("y ~ (1 | u) + (1 | u:half)", {}), ("y ~ (0 + C(half) | u)", {}), False),
        (("y ~ (1 | u)", {"errors": "ar1"}), ("y ~ (1 | u)", {"errors": "ar2"}), False),
        (("y ~ x", {}), ("y ~ x + (1 | u)", {}), True),
        (("y ~ (1 | u)", {}), ("y ~ (x | u)", {}), True),
    ],
)
def test_nested_models_are_recognised_however_they_are_written(small, large, is_on_boundary):
    frame = panel(rho=0.4).assign(half=lambda d: d.t // 4)
    shuffled = frame.sample(frac=1, random_state=0)
    fits = by_likelihood(small[0], frame, **small[1]), by_likelihood(large[0], shuffled, **large[1])
    test = ecops.likelihood_ratio(*fits)
    fewer = scipy.stats.chi2.sf(test.statistic, test.df - 1) if test.df > 1 else 0.0
    expected = scipy.stats.chi2.sf(2 * (fits[1].loglik - fits[0].loglik), test.df)
    assert test.pvalue == pytest.approx((expected + fewer) / 2 if is_on_boundary else expected, rel=1e-9, abs=0)


def test_systems_are_nested_by_their_columns():
    small, large, other = (ecops.multivariate(f"y + v ~ {terms}", panel()) for terms in ("t", "C(t)", "x + z"))
    assert ecops.likelihood_ratio(small, large).df == 12
    with pytest.raises(ValueError, match="not nested"):
        ecops.likelihood_ratio(small, other)


def test_fits_to_dask_frames_are_nested_by_their_names():
    data = dd.from_pandas(panel(), 3)
    small, large = ecops.pooled("y ~ x", data), ecops.random_effects("y ~ x", data, method="ml", **LABELS)
    test = ecops.likelihood_ratio(small, large)
    assert test.pvalue == pytest.approx(scipy.stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="not nested"):
        ecops.likelihood_ratio(ecops.pooled("y ~ z", data), large)


@pytest.mark.parametrize("slopes", ["1 + x", "1 + x + z"])
def test_a_covariance_matrix_that_is_zero_at_the_maximum_is_exactly_zero(slopes):
    n_zero = 0
    for seed in range(100, 130):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"g": rng.integers(0, 8, 100), **{name: rng.normal(size=100) for name in "xyz"}})
        fit = ecops.mixed(f"y ~ x + ({slopes} | g)", frame)
        if (size := np.abs(fit.components["g"].to_numpy()).max()) < 1e-5:
            n_zero += 1
            assert size == 0
            assert_allclose(fit.dof, 98, rtol=1e-3)  # lmerTest's, which are those of least squares
    assert n_zero


VARIANCE_FUNCTIONS = {
    "exponent": (ecops.Real(0.0), lambda a, g, year: np.exp(a + g * year)),
    "factor": (ecops.Variance(), lambda a, g, year: a * np.exp(g * year)),
    "line": (ecops.Real(1.0), lambda a, g, year: a + g * year),
}


@pytest.mark.parametrize("is_plain", [False, True])
@pytest.mark.parametrize("name", VARIANCE_FUNCTIONS)
def test_the_origin_of_a_covariate_changes_no_inference(name, is_plain):
    frame, (kind, variances) = panel(100, 6), VARIANCE_FUNCTIONS[name]
    D, found = ecops.Panel(frame.u).unit_selector, []
    for year in (frame.t.to_numpy() - 2.5, frame.t.to_numpy() + 2010):

        def omega(a, g, unit, year=year):
            return Diagonal(variances(a, g, year)) + unit * D @ D.T

        named = ecops.family(a=kind, g=ecops.Real(0.0), unit=ecops.Variance())(omega)
        model = frame.y, np.ones(600), (lambda theta, omega=omega: omega(*theta)) if is_plain else named
        estimate = ecops.maximum_likelihood(*model, [1.0, 0.0, 1.0] if is_plain else None)
        table = ecops.Fit.from_estimates(estimate).variance_table()
        assert_allclose(table.std_error**2, estimate.theta_cov.diagonal())
        if name != "factor":  # whose information changes by a few percent within the rounding of θ̂
            information = ecops.Likelihood(*model).information(estimate.theta)
            assert_allclose(np.linalg.inv(information)[1, 1], estimate.theta_cov[1, 1], rtol=1e-3)
        found.append([estimate.loglik, *table.iloc[1], *table.iloc[2, :2]])
    assert_allclose(*found, rtol=1e-4, atol=1e-6)
    assert found[1][3] < 0  # g is no variance, so its interval holds values of both signs


def test_the_information_of_a_scale_beside_a_collinear_exponent():
    y, year, (a, g) = panel().y.to_numpy(), panel().t.to_numpy() + 2010.0, (2 * np.exp(-20.1), 0.01)
    kinds = ecops.family(a=ecops.Variance(), g=ecops.Real(0.0))
    likelihood = ecops.Likelihood(y, np.ones((320, 0)), kinds(lambda a, g: Diagonal(a * np.exp(g * year))))
    z = y**2 / (a * np.exp(g * year))
    expected = np.array([[np.sum(2 * z - 1) / a**2, z @ year / a], [z @ year / a, z @ year**2]]) / 2
    assert_allclose(likelihood.information([a, g]), expected, rtol=1e-7)


def test_a_bound_beside_collinear_parameters_is_reached():
    frame = panel(100, 6).assign(y=lambda d: (d.y - d.x - d.effect) * (1 + d.t))
    line = ecops.family(a=ecops.Variance(), g=ecops.Real(0.0))(lambda a, g: Diagonal(a + g * (frame.t + 200.0)))
    assert ecops.maximum_likelihood(frame.y, np.ones(600), line).at_boundary == ["a"]


def test_predict_does_not_leave_out_the_effects_of_ones_own_model():
    d = ecops.design("y ~ x", frame := panel(), **LABELS)
    D = d.panel.unit_selector
    for estimate in (
        ecops.maximum_likelihood(d.y, d.X, lambda theta: theta[0] * Identity(320) + theta[1] * D @ D.T, [1, 1]),
        ecops.gls(d.y, d.X, Identity(320) + D @ D.T),
    ):
        fit = ecops.Fit.from_estimates(estimate, design=d)
        assert_allclose(fit.predict(frame, effects=False), d.X @ estimate.params)
        noise = 1.0 if estimate.theta is None else estimate.theta[0]
        assert_allclose(fit.predict(frame), d.y - noise * np.linalg.solve(estimate.omega.to_dense(), estimate.resid))
    with pytest.raises(ValueError, match="effects=False"):
        ecops.Fit.from_estimates(ecops.least_squares(d.y, d.X, Identity(320) + D @ D.T), design=d).predict(frame)
    for diagonal in (Identity(320) + Diagonal(frame.z**2), np.diag(1 + frame.z**2)):
        fit = ecops.Fit.from_estimates(estimate := ecops.gls(d.y, d.X, diagonal), design=d)
        assert_allclose(fit.predict(frame), d.X @ estimate.params)
