"""Parks–Kmenta: labels, untidy input, size and refusals."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.public_data import load

either = pytest.mark.parametrize("correlated", [False, True])


@pytest.fixture
def data():
    return load("plm", "Grunfeld")


def fit_of(data, formula="inv ~ value + capital", **options):
    return ecops.parks_kmenta(formula, data, unit="firm", time="year", **options)


@either
def test_results_keep_the_callers_labels_and_order(data, correlated):
    expected = fit_of(data, correlated=correlated)
    data = data.assign(firm="f" + (data["firm"] - 1).astype(str), year=pd.to_datetime(data["year"].astype(str)))
    data = data.sample(frac=1, random_state=0)
    fit = pickle.loads(pickle.dumps(fit_of(data, correlated=correlated)))
    assert_allclose(fit.params, expected.params, rtol=1e-9)
    assert list(fit.rho.index) == list(fit.sigma.index) == list(fit.sigma.columns) == [f"f{i}" for i in range(10)]
    assert fit.resid.index.equals(data.index)
    assert_allclose(fit.predict(data), data["inv"] - fit.resid)
    X = np.column_stack([np.ones(200), data[["value", "capital"]]])
    assert_allclose(ecops.gls(data["inv"], X, fit.omega).cov, fit.cov)
    assert (fit.nobs, fit.df_resid, fit.panel.n_units) == (200, 197, 10)
    assert "AR(1) coefficients: from 0.5136 to 0.9473" in str(fit)


@either
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_and_origins_do_not_matter(data, correlated, scale):
    moved = data.assign(inv=data["inv"] * scale, value=data["value"] / scale, capital=data["capital"] + 1e6)
    fit, expected = (fit_of(frame, correlated=correlated) for frame in (moved, data))
    assert_allclose(fit.tvalues.iloc[1:], expected.tvalues.iloc[1:], rtol=1e-9)


def test_missing_values_and_collinear_regressors_are_left_out(data):
    expected = fit_of(data.drop(index=25))
    data.loc[25, "value"] = np.nan
    with pytest.warns(ecops.DataWarning):
        fit = fit_of(data, "inv ~ value + I(2 * value) + capital")
    assert (list(fit.dropped_rows), fit.dropped_columns) == ([25], ["I(2 * value)"])
    assert_allclose(fit.bse, expected.bse, rtol=1e-9)


def test_many_units_need_no_square_matrix():
    rng, n_units = np.random.default_rng(0), 5000
    data = pd.DataFrame({"firm": np.repeat(np.arange(n_units), 6), "year": np.tile([1, 2, 3, 5, 6, 7], n_units)})
    data[["inv", "value"]] = rng.standard_normal((len(data), 2))
    fit_of(data, "inv ~ value")  # compiles the kernels
    tracemalloc.start()
    fit = fit_of(data, "inv ~ value")
    sigma, peak = fit.sigma, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_units**2
    assert sigma.loc[3, 4] == 0
    assert_allclose(sigma.sparse.to_coo().diagonal() / (1 - fit.rho**2), fit.omega.diagonal()[::6])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.query("year < 1945"), {"correlated": True}, "more periods than units.*correlated=False"),
        (lambda d: d.drop(index=25), {"correlated": True}, "unit 2 has no row for the period 1940"),
        (lambda d: pd.concat([d, d[:20].assign(firm=11)]), {"correlated": True}, "residuals of 1, 11 are linearly"),
        (lambda d: d[:184], {}, "unit 10: it has 3 pairs.*random_effects"),
        (lambda d: d.query("year == 1935"), {}, "no degrees of freedom"),
        (lambda d: d.assign(inv=2 * d["value"]), {}, "exactly"),
        (lambda d: d.assign(inv=4.0), {"common_rho": True}, "exactly"),
        (lambda d: d.assign(year="wave " + d["year"].astype(str)), {}, "'year' gives no distance"),
        (lambda d: pd.concat([d, d[:1]]), {}, "both firm=1, year=1935"),
    ],
)
def test_data_that_cannot_be_fitted_is_explained(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(change(data), **options)


def test_a_unit_with_no_error_is_named(data):
    data.loc[data["firm"] == 4, "inv"] = 7.0
    with pytest.raises(ValueError, match="fits the unit 4 exactly"):
        fit_of(data, "inv ~ C(firm)")


def test_options_must_be_flags(data):
    with pytest.raises(TypeError, match="correlated"):
        fit_of(data, correlated="no")
