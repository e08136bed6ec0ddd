"""Distance in time: waves, coded dates and irregular dates, in every model that uses it."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.crossed import crossed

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
    "month ends": (MONTH_ENDS[T], "ME"),
    "quarter starts": (pd.date_range("2019-01-01", periods=14, freq="QS")[T], "QS"),
    "year ends": (pd.date_range("2001-12-31", periods=14, freq="2YE")[T], "2YE"),
    "fortnights": (pd.date_range("2021-01-08", periods=14, freq="14D", tz="Europe/Rome")[T], pd.Timedelta(days=14)),
    "durations": (pd.to_timedelta(90 * T, "min"), pd.Timedelta(minutes=90)),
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


@crossed(5, spelling=SPELLINGS, use=USES)
def test_time_step_gives_the_renumbered_fit(spelling, use):
    labels, step = SPELLINGS[spelling]
    fit, expected = USES[use](FRAME.assign(t=labels), time_step=step), USES[use](FRAME)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("test", [ecops.hausman, ecops.effects_f, ecops.honda, ecops.breusch_pagan, ecops.poolability])
def test_the_specification_tests_take_a_step(test):
    by_hand = FRAME.assign(earlier=FRAME.groupby("u")["x"].shift())
    found = test("y ~ lag(x)", FRAME.assign(t=5 * T), **K, time_step=5)
    assert_allclose(found.statistic, test("y ~ earlier", by_hand.dropna(), **K).statistic)


def test_dates_are_taken_to_periods_in_a_panel_and_in_predictions():
    dates = FRAME.assign(t=SPELLINGS["fiscal years"][0])
    panel = pickle.loads(pickle.dumps(ecops.Panel(dates["u"], dates["t"], time_step="Y")))
    assert panel.is_balanced and panel.periods[0] == pd.Period("2000", "Y")
    assert (panel.has_lag() == (T > 0)).all()
    fit = ecops.within("y ~ x", dates, **K, effects="both", time_step="Y")
    dummies = np.column_stack([FRAME["x"], pd.get_dummies(FRAME["u"]), pd.get_dummies(FRAME["t"])]).astype(float)
    assert_allclose(fit.predict(dates), dummies @ np.linalg.lstsq(dummies, FRAME["y"], rcond=None)[0])


@crossed(3, use=["driscoll-kraay", "ar1", "mundlak", "slopes", "parks"], gap=[2, 5, 3600])
def test_one_step_of_a_process_is_the_common_divisor_of_the_gaps(use, gap):
    frame = frame_of(rho=-0.6).query("t != 3")
    fit, expected = USES[use](frame.assign(t=2000 + gap * frame["t"])), USES[use](frame)
    assert_allclose(fit.bse, expected.bse, rtol=1e-9)
    assert f"One step in time is {gap:,} periods of 't'" in str(fit) and "One step" not in str(expected)


def test_cohorts_that_take_turns_have_the_step_of_their_own_waves():
    class Own(ecops.Process):
        def autocovariance(self, lags):
            return (-0.5) ** lags

    turns = FRAME.assign(t=2 * T + FRAME["u"] % 2)
    assert_allclose(USES["ar1"](turns).loglik, USES["ar1"](FRAME).loglik)
    expected = np.kron(np.eye(20), (-0.5) ** np.abs(np.subtract.outer(range(14), range(14))))
    for process, scale in ((Own(), 1), (ecops.AR1(-0.5), 0.75)):
        omega = ecops.error_components(ecops.Panel(turns["u"], turns["t"]), idiosyncratic=scale, errors=process)
        assert_allclose(omega.to_dense(), expected, atol=1e-12)


def test_a_lag_and_a_given_step_keep_the_units_of_the_labels():
    waves = FRAME.assign(t=2 * T)
    assert_allclose(ecops.pooled("y ~ lag(x, 2)", waves, **K).params, ecops.pooled("y ~ lag(x)", FRAME, **K).params)
    assert_allclose(USES["ar1"](waves, time_step=1).errors.rho ** 2, USES["ar1"](FRAME).errors.rho, rtol=1e-5)


MONTHS, DAYS = pd.date_range("1998-10-01", periods=14, freq="MS")[T], pd.date_range("2019-12-25", periods=14)[T]
CODES = {
    "yyyymm": MONTHS.strftime("%Y%m"),
    "yymm": MONTHS.strftime("%y%m"),
    "yyyyq": (2019 + T // 4) * 10 + T % 4 + 1,
    "yyyyww": (2019 + (T + 45) // 52) * 100 + (T + 45) % 52 + 1,
    "yyyymmdd": DAYS.strftime("%Y%m%d"),
    "yyyymm01": MONTHS.strftime("%Y%m%d"),
    "month ends": MONTH_ENDS[T].strftime("%Y%m%d"),
    "yyyyddd": DAYS.strftime("%Y%j"),
    "yyyymmddhh": pd.date_range("2020-03-04 17:00", periods=14, freq="h")[T].strftime("%Y%m%d%H"),
    "days of a spreadsheet": (MONTHS - pd.Timestamp("1899-12-30")).days,
    "days of Stata": (MONTHS - pd.DateOffset(years=18) - pd.Timestamp("1960-01-01")).days,
    "fortnights": pd.date_range("2020-01-03", periods=14, freq="14D")[T].strftime("%Y%m%d"),
    "yyq": (91 + T // 4) * 10 + T % 4 + 1,
    "yymmdd": DAYS.strftime("%y%m%d"),
}
CODES = {name: np.asarray(code).astype(int) for name, code in CODES.items()}


@pytest.mark.parametrize("use", ["lag", "lag on Dask", "driscoll-kraay", "ar1", "parks", "sur"])
@pytest.mark.parametrize(("code", "kind"), [*((code, int) for code in CODES), ("yyyymm", str), ("yyyyq", float)])
def test_coded_dates_are_refused_where_a_distance_is_used(code, kind, use):
    with pytest.raises(ValueError, match=r"look like coded dates.*time_step=1"):
        USES[use](FRAME.assign(t=CODES[code].astype(kind)))


@pytest.mark.parametrize("code", CODES)
def test_the_conversion_that_the_error_gives_works(code):
    data = FRAME.assign(t=CODES[code])
    with pytest.raises(ValueError, match="coded dates") as error:
        ecops.Panel(data["u"], data["t"]).lag()
    conversion = str(error.value).partition("convert them with ")[2].partition(", or pass")[0]
    assert (ecops.Panel(data["u"], eval(conversion, {"pandas": pd, "data": data})).has_lag() == (T > 0)).all()
    assert (ecops.Panel(data["u"], data["t"], time_step=1).has_lag() == np.isin(data["t"] - 1, data["t"])).all()


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York", "Pacific/Auckland"])
@pytest.mark.parametrize(
    ("start", "frequency"), [("2021-03-22", "D"), ("2021-10-25", "D"), ("2021-10-25", "B"), ("2021-01-01", "MS")]
)
def test_local_midnights_stored_as_utc_keep_their_lags(zone, start, frequency):
    stored = pd.date_range(start, periods=14, freq=frequency, tz=zone).tz_convert("UTC")[T]
    for labels in (stored, stored.tz_localize(None), stored.astype(str)):
        assert (ecops.Panel(FRAME["u"], labels).has_lag() == (T > 0)).all()


@pytest.mark.parametrize(
    "labels",
    [
        T + 1995,
        T + 200_001 - 100_000,
        T + 20_011,
        np.where(T > 5, T + 3, T),
        T + 730_000,
        1 + T + 8 * (T // 4),
        np.where(T > 5, 2000, 1970) + T,
        np.where(T > 0, 2000 + T, 1950),
    ],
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
        ([1, 2, 3], pd.Timedelta(days=1), "numbers a number"),
        (MONTH_ENDS[:3], pd.Timedelta(days=30), "not a whole number"),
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
