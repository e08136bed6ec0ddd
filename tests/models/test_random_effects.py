"""Nested effects against lme4, and the sampling properties of the estimators in a seeded simulation."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from ecops.estimators import VarianceComponents
from ecops.operators import CrossProducts
from ecops.testing import dense
from tests.public_data import load

# lme4 2.0.6 on plm's Produc: lmer(log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp + (1|state) + (1|region)), and with
# + (1|year). The variances are the residual's, the state's, the year's and the region's; the BLUPs are of the first
# state and region.
LME4 = {
    ("unit", "ml"): {
        "params": [2.10752042, 0.00952579362, 0.309590773, 0.728356728, -0.00627233598],
        "bse": [0.138935249, 0.0237424175, 0.0204364213, 0.0256049137, 0.000915956385],
        "variances": [0.001451393, 0.00616708944, 0.00101975649],
        "loglik": 1402.716974,
        "blups": [-0.1179826183, 0.01333063407],
    },
    ("unit", "reml"): {
        "params": [2.1083055, 0.00949987447, 0.309220365, 0.72887697, -0.006269193],
        "bse": [0.14112316, 0.0239639454, 0.0206920322, 0.0258834411, 0.000921543083],
        "variances": [0.00145724494, 0.00626319565, 0.00139197843],
        "loglik": 1383.507439,
        "blups": [-0.1119612882, 0.01510525195],
    },
    ("both", "ml"): {
        "params": [2.46732207, 0.0232801549, 0.247246111, 0.750506701, -0.00442272435],
        "bse": [0.152681139, 0.0236868552, 0.0224323635, 0.0246431282, 0.00106147926],
        "variances": [0.00120302374, 0.00716064492, 0.000274591006, 0.0011244586],
        "loglik": 1451.515291,
        "blups": [-0.1125356251, -0.007928300931],
    },
    ("both", "reml"): {
        "params": [2.48615815, 0.0225661212, 0.245179301, 0.752003529, -0.00439864295],
        "bse": [0.156387645, 0.0238452932, 0.0227296978, 0.0248897897, 0.00106604151],
        "variances": [0.00120637903, 0.00733045744, 0.000284075001, 0.00160593734],
        "loglik": 1433.040706,
        "blups": [-0.1056982102, -0.01074925985],
    },
}


@pytest.mark.parametrize(("effects", "method"), LME4)
def test_states_in_regions_agree_with_lme4(effects, method):
    formula, expected = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", LME4[effects, method]
    fit = ecops.random_effects(
        formula, load("plm", "Produc"), unit="state", time="year", effects=effects, method=method, groups=["region"]
    )
    assert_allclose(fit.params, expected["params"], rtol=1e-4)
    assert_allclose(fit.bse, expected["bse"], rtol=1e-4)
    assert_allclose(list(fit.components.values()), expected["variances"], rtol=1e-4)
    assert_allclose(fit.loglik, expected["loglik"], rtol=0, atol=1e-5)
    assert_allclose([fit.effects[name].iloc[0] for name in ("unit", "region")], expected["blups"], rtol=1e-4)


def test_tables_name_the_groups_and_the_process():
    frame = load("plm", "Produc").query("year < 1976")
    fit = ecops.random_effects("log(gsp) ~ unemp", frame, unit="state", time="year", groups=["region"], errors="ar1")
    for table in (str(fit.summary()), str(ecops.compare({"RE": fit}))):
        assert re.search(r"Levels of region +9\b", table)
        assert f"Serial process: AR1(rho={fit.errors.rho:.6g})" in table


def replications(count, n_units, n_periods, variances):
    """An incomplete panel with fixed regressors, and `count` responses whose slope on x is 2."""
    rng = np.random.default_rng(2)
    unit, time = np.nonzero(rng.random((n_units, n_periods)) < 0.7)
    x = rng.normal(size=len(unit)) + rng.normal(size=n_units)[unit] + rng.normal(size=n_periods)[time]
    frame, panel = (
        pd.DataFrame({"unit": unit, "time": time, "x": x, "size": rng.normal(size=n_units)[unit]}),
        ecops.Panel(unit, time),
    )
    errors = rng.normal(size=(count, len(x))) @ np.linalg.cholesky(dense.error_components(panel, *variances)).T
    return frame, panel, 1 + 2 * x + errors


@pytest.mark.parametrize("method", ["swamy-arora", "wallace-hussain", "amemiya", "minque"])
@pytest.mark.slow
def test_quadratic_estimators_are_unbiased_before_truncation(method):
    truth = [1.0, 0.5, 0.05]
    frame, panel, responses = replications(500, 10, 7, truth)
    selectors, estimates = [panel.unit_selector, panel.time_selector], []
    names = ["unit", "time"]
    for y in responses:
        sums = CrossProducts.of(selectors, np.column_stack([np.ones(len(y)), frame.x, frame["size"], y]))
        forms = VarianceComponents(sums)
        found = forms.minque() if method == "minque" else forms.anova(method, names)
        estimates.append(np.hstack([np.ravel(part) for part in found]))
    assert (np.array(estimates)[:, 2] < 0).mean() > 0.2
    errors = np.std(estimates, axis=0) / np.sqrt(len(responses))
    np.testing.assert_array_less(np.abs(np.mean(estimates, axis=0) - truth), 3 * errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ecops.within, {}),
        (ecops.within, {"cov": "cluster", "small_sample": True}),
        *(
            (ecops.random_effects, {"method": method})
            for method in ("swamy-arora", "wallace-hussain", "amemiya", "nerlove", "minque", "reml")
        ),
    ],
)
@pytest.mark.slow
def test_95_percent_intervals_cover(model, options):
    frame, _, responses = replications(200, 40, 10, [1.0, 1.0, 0.5])
    fits = (model("y ~ x", frame.assign(y=y), unit="unit", time="time", effects="both", **options) for y in responses)
    low, high = np.transpose([fit.conf_int().loc["x"] for fit in fits])
    assert np.mean((low < 2) & (high > 2)) == pytest.approx(0.95, abs=2.6 * np.sqrt(0.95 * 0.05 / len(responses)))


def test_quadratic_equations_that_coincide_are_refused():
    frame = pd.DataFrame({"unit": [0, 1, 1, 2, 2], "time": [1, 2, 3, 2, 3], "y": [-2.7, 5.2, -3.0, 3.9, 6.0]})
    frame = frame.assign(size=[0.1, -0.1, -0.1, 0.6, 0.6], trend=[0.1, -0.5, 0.4, -0.5, 0.4])
    with pytest.raises(ValueError, match="told apart"):
        ecops.random_effects("y ~ size + trend", frame, unit="unit", time="time", effects="both", method="amemiya")
