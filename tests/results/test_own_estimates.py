import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ecops import DataWarning, pooled
from ecops.data._design import design
from ecops.results._fit import Fit
from tests.results.test_fit import BETA, COV


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.repeat(list("ABCD"), 5), "year": np.tile(range(5), 4)}, index=range(40, 0, -2))
    return frame.assign(x=rng.normal(size=20), y=rng.normal(size=20))


def test_estimates_with_a_design_get_its_rows_and_labels(data):
    data.loc[38, "y"] = np.nan
    with pytest.warns(DataWarning):
        d = design("y ~ x", data, unit="firm", time="year")
    used = data.dropna()
    line = stats.linregress(used.x, used.y)
    fit = pickle.loads(pickle.dumps(Fit.from_estimates([line.intercept, line.slope], np.eye(2), d)))
    fitted = line.intercept + line.slope * used.x
    pd.testing.assert_series_equal(fit.fitted, fitted, check_names=False)
    pd.testing.assert_series_equal(fit.resid, used.y - fitted, check_names=False)
    pd.testing.assert_series_equal(fit.predict(used[["x"]]), fitted, check_names=False)
    assert (fit.rsquared, fit.ssr) == pytest.approx((line.rvalue**2, ((used.y - fitted) ** 2).sum()))
    assert (list(fit.params.index), list(fit.dropped_rows)) == (["Intercept", "x"], [38])
    assert (fit.nobs, fit.panel.n_units) == (19, 4)


def test_predict_finds_the_functions_of_its_caller(data):
    def triple(x):
        return 3 * x

    fit = Fit.from_estimates(pd.Series({"triple(x)": 2.0}), [[1.0]], design("y ~ triple(x)", data, unit="firm"))
    assert_allclose(fit.predict(data), 6 * data.x)


def test_a_labelled_covariance_is_aligned_with_the_coefficients():
    cov = pd.DataFrame(COV, index=list("abc"), columns=list("abc"))
    fit = Fit.from_estimates(pd.Series(BETA, index=list("abc")), cov.loc[list("cab"), list("bca")])
    pd.testing.assert_frame_equal(fit.cov, cov)


def test_estimates_are_copied_from_the_caller():
    params, resid = BETA.copy(), np.array([3.0, 4.0])
    fit = Fit.from_estimates(params, COV, resid=resid)
    params[:], resid[:] = 0, 0
    assert fit.params.to_dict() == {"x0": 1.0, "x1": -0.4, "x2": 0.25}
    assert (list(fit.resid), fit.ssr, fit.nobs) == ([3, 4], 25, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": [1.0, np.nan]}, "params must be finite"),
        ({"params": BETA, "cov": COV}, "3 values, but the design has 2 columns"),
        ({"params": pd.Series({"Intercept": 1.0, "xx": 2.0})}, "'xx'; the closest is 'x'"),
        ({"params": pd.Series([1.0, 2.0], index=["x", "x"])}, "two coefficients named 'x'"),
        ({"cov": COV}, r"2 × 2.*\(3, 3\)"),
        ({"cov": [[1.0, 0.5], [0.0, 1.0]]}, "symmetric"),
        ({"cov": pd.DataFrame(np.eye(2), index=["p", "q"], columns=["p", "q"])}, "labelled as the coefficients"),
        ({"resid": np.zeros(3)}, "3 values, but the design has 20 rows"),
        ({"resid": pd.Series(np.zeros(20))}, "index of resid"),
        ({"df_resid": 0}, "df_resid must be a positive"),
    ],
)
def test_estimates_that_do_not_match_are_refused(data, arguments, message):
    valid = {"params": [1.0, 2.0], "cov": np.eye(2), "design": design("y ~ x", data, unit="firm")}
    with pytest.raises(ValueError, match=message):
        Fit.from_estimates(**valid | arguments)


def test_a_restriction_that_is_missing_between_commas_is_refused():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=["y", "x", "z"])
    with pytest.raises(ValueError, match="cannot read the restrictions"):
        pooled("y ~ x + z", frame.assign(unit=range(9)), unit="unit").wald("x = 0, , z = 0")
