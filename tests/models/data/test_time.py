"""Distance in time: waves, coded dates and irregular dates, in every model that uses it."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops

K = {"unit": "u", "time": "t"}


def frame_of(n_units=20, n_periods=14, rho=0.6):
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(range(n_periods), range(n_periods)))
    e = rng.normal(size=(n_units, n_periods)) @ np.linalg.cholesky(rho**lags).T
    u, t = np.divmod(np.arange(e.size), n_periods)
    x = rng.normal(size=e.size)
    return pd.DataFrame({"u": u, "t": t, "x": x, "y": x + e.ravel() + rng.normal(size=n_units)[u]})


FRAME = frame_of()
T = FRAME["t"].to_numpy()
MONTH_ENDS = pd.date_range("2019-01-31", periods=14, freq="ME")
SPELLINGS = {
    "five years": (1960 + 5 * T, 5),
    "text years": ((1960 + 5 * T).astype(str), 5),
    "seconds": (1_600_000_000 + 3600 * T, 3600),
    "fractional years": (np.round(2001 + T / 12, 3), 1 / 12),
    "trading days": (MONTH_ENDS[T] - pd.to_timedelta(T % 4, "D"), "M"),
    "holiday weeks": (pd.Timestamp("2021-01-08") + pd.to_timedelta(7 * T - (T == 5), "D"), "W"),
    "fiscal years": (pd.to_datetime({"year": 2000 + T, "month": 3 + 3 * (FRAME["u"] % 4), "day": 28}), "Y"),
    "census dates": (pd.to_datetime({"year": 1900 + 5 * T, "month": 4, "day": 1 + T}), "5Y"),
    "periods": (pd.PeriodIndex.from_ordinals(3 * T, freq="M"), 3),
}
USES = {
    "lag": lambda data, **step: ecops.within("y ~ lag(x) + lead(x)", data, **K, **step),
    "lag on Dask": lambda data, **step: ecops.within(
        "y ~ lag(x)", dd.from_pandas(data, 3), **K, effects="both", **step
    ),
    "driscoll-kraay": lambda data, **step: ecops.pooled("y ~ x", data, **K, cov="driscoll-kraay", lags=3, **step),
    "ar1": lambda data, **step: ecops.random_effects("y ~ x", data, **K, errors="ar1", **step),
    "mundlak": lambda data, **step: ecops.mundlak("y ~ x", data, **K, errors="ma1", **step),
    "slopes": lambda data, **step: ecops.random_coefficients("y ~ x", data, **K, z_time=["1"], errors="ar1", **step),
    "parks": lambda data, **step: ecops.parks_kmenta("y ~ x", data, **K, **step),
    "between": lambda data, **step: ecops.between("y ~ diff(x)", data, **K, **step),
    "sur": lambda data, **step: ecops.sur({"a": "y ~ lag(x)"}, data[data["u"] == 0], time="t", **step),
}
pytestmark = pytest.mark.filterwarnings("ignore:dropped .* rows")


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_time_step_gives_the_renumbered_fit(spelling, use):
    labels, step = SPELLINGS[spelling]
    fit, expected = USES[use](FRAME.assign(t=labels), time_step=step), USES[use](FRAME)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("test", [ecops.hausman, ecops.effects_f, ecops.honda, ecops.breusch_pagan, ecops.poolability])
@pytest.mark.filterwarnings("ignore:the difference of the two")
def test_the_specification_tests_take_a_step(test):
    by_hand = FRAME.assign(earlier=FRAME.groupby("u")["x"].shift())
    found = test("y ~ lag(x)", FRAME.assign(t=5 * T), **K, time_step=5)
    assert_allclose(found.statistic, test("y ~ earlier", by_hand, **K).statistic)


def test_dates_are_taken_to_periods_in_a_panel_and_in_predictions():
    dates = FRAME.assign(t=SPELLINGS["fiscal years"][0])
    panel = pickle.loads(pickle.dumps(ecops.Panel(dates["u"], dates["t"], time_step="Y")))
    assert panel.is_balanced and panel.periods[0] == pd.Period("2000", "Y")
    assert (panel.has_lag() == (T > 0)).all()
    fit = ecops.within("y ~ x", dates, **K, effects="both", time_step="Y")
    dummies = np.column_stack([FRAME["x"], pd.get_dummies(FRAME["u"]), pd.get_dummies(FRAME["t"])]).astype(float)
    assert_allclose(fit.predict(dates), dummies @ np.linalg.lstsq(dummies, FRAME["y"], rcond=None)[0])


@pytest.mark.parametrize("use", ["driscoll-kraay", "ar1", "slopes"])
@pytest.mark.parametrize("gap", [2, 5])
def test_waves_bring_a_warning_unless_the_step_is_given(use, gap):
    waves = FRAME.assign(t=2000 + gap * T)
    with pytest.warns(ecops.DataWarning, match=f"time_step={gap}"):
        fit = USES[use](waves)
    assert_allclose(USES[use](waves, time_step=1).bse, fit.bse)


def test_uneven_waves_that_no_lag_reaches_bring_a_warning():
    with pytest.warns(ecops.DataWarning, match="at least 4 steps apart"):
        USES["driscoll-kraay"](FRAME.assign(t=1950 + 5 * T - (T == 13)))


@pytest.mark.parametrize("use", ["lag", "lag on Dask"])
def test_codes_that_leave_no_lag_are_named_in_the_error(use):
    with pytest.raises(ValueError, match=r"no rows are left.*yyyymmdd.*to_datetime"):
        USES[use](FRAME.assign(t=20001231 + 10_000 * T))


@pytest.mark.parametrize("gap", [3, 3600, 86_400])
def test_an_ar1_in_short_steps_reaches_the_dense_maximum(gap):
    with pytest.warns(ecops.DataWarning, match="time_step"):
        fit = ecops.random_effects("y ~ x", FRAME.assign(t=gap * T), **K, errors="ar1", method="ml")
    expected = ecops.random_effects("y ~ x", FRAME, **K, errors="ar1", method="ml")
    assert fit.converged
    assert_allclose([fit.loglik, fit.errors.rho**gap], [expected.loglik, expected.errors.rho], rtol=1e-5)


def test_an_ar2_in_seconds_does_not_claim_a_maximum():
    with pytest.warns(ecops.EcopsWarning):
        assert not ecops.random_effects("y ~ x", FRAME.assign(t=3600 * T), **K, errors="ar2").converged


CODES = {
    "yyyymm": (2019 + T // 12) * 100 + T % 12 + 1,
    "yyyyq": (2019 + T // 4) * 10 + T % 4 + 1,
    "yyyyww": (2019 + (T + 45) // 52) * 100 + (T + 45) % 52 + 1,
    "yyyymmdd": (pd.Timestamp("2020-01-25") + pd.to_timedelta(T, "D")).strftime("%Y%m%d").astype(int).to_numpy(),
}


@pytest.mark.parametrize("use", ["lag", "lag on Dask", "driscoll-kraay", "ar1", "parks", "sur"])
@pytest.mark.parametrize(("code", "kind"), [*((code, int) for code in CODES), ("yyyymm", str), ("yyyyq", float)])
def test_coded_dates_bring_one_warning(code, kind, use):
    with pytest.warns(ecops.DataWarning) as caught:
        USES[use](FRAME.assign(t=CODES[code].astype(kind)))
    assert sum(f"({code})" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("code", CODES)
def test_the_conversion_that_the_warning_gives_works(code):
    data = FRAME.assign(t=CODES[code])
    with pytest.warns(ecops.DataWarning) as caught:
        ecops.Panel(data["u"], data["t"]).lag()
    conversion = str(caught[0].message).partition("convert them with ")[2].partition(", or pass")[0]
    assert (ecops.Panel(data["u"], eval(conversion, {"pandas": pd, "data": data})).has_lag() == (T > 0)).all()


@pytest.mark.parametrize(
    "labels", [T + 1995, T + 200_001 - 100_000, T + 20_011, np.where(T > 5, T + 3, T), T + 730_000]
)
@pytest.mark.parametrize("use", ["lag", "driscoll-kraay", "ar1"])
def test_plain_numbers_bring_no_warning(use, labels):
    assert np.isfinite(USES[use](FRAME.assign(t=labels)).bse).all()


def test_period_effects_need_no_distance():
    assert ecops.within("y ~ x", FRAME.assign(t=CODES["yyyymm"]), **K, effects="both").nobs == len(FRAME)


@pytest.mark.parametrize(
    ("labels", "step", "message"),
    [
        ([2000, 2005, 2007], 5, "2005 and 2007 are not a whole number"),
        ([0, 3600, 7201], 3600, "not a whole number"),
        ([2000, 2001, 2002], "Y", "a frequency needs dates"),
        (MONTH_ENDS[:3], 1, "dates take a frequency"),
        (MONTH_ENDS[:3], "Y", "one row for each unit and period"),
        (MONTH_ENDS[[0, 2, 3]], "2M", "not a whole number"),
        ([1, 2, 3], 0, "positive number"),
        ([1, 2, 3], "fortnight", "positive number, or a frequency"),
        (None, 1, "needs the period"),
        (["31/01/2020", "28/02/2020", "31/03/2020"], None, "dayfirst"),
        (pd.to_datetime(["2021-03-31", "2021-04-29", "2021-05-30"]), None, "time_step"),
    ],
)
def test_a_step_that_does_not_fit_is_refused(labels, step, message):
    with pytest.raises(ValueError, match=message):
        ecops.Panel([1, 1, 1], labels, time_step=step).lag()
    data = pd.DataFrame({"u": 1, "t": labels, "y": [1.0, 3.0, 4.0]})
    with pytest.raises(ValueError, match=message):
        ecops.design("y ~ lag(y)", data, "u", None if labels is None else "t", time_step=step)
