"""Multivariate regression and SUR: labels, restrictions, untidy input and refusals."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ecops
from ecops.estimators import _systems
from ecops.operators import Kronecker
from tests.public_data import frame_of, load

EQUATIONS = {f"e{firm}": f"inv_{firm} ~ value_{firm} + capital_{firm}" for firm in (1, 2, 3)}
FORMULA = "inv ~ value + capital"


@pytest.fixture
def wide():
    return frame_of({"data": ["plm", "Grunfeld"], "wide": True, "time": "year", "unit": "firm"}).copy()


@pytest.fixture
def firms():
    data = load("plm", "Grunfeld")
    return {f"e{firm}": data[data["firm"] == firm] for firm in (1, 2, 3)}


def pairs(frames, formula=FORMULA):
    return {name: (formula, frame) for name, frame in frames.items()}


def noise(n_rows, columns):
    return pd.DataFrame(np.random.default_rng(0).standard_normal((n_rows, len(columns))), columns=list(columns))


def assert_same(fit, other, rtol=1e-9):
    assert_allclose(fit.params, other.params, rtol=rtol)
    assert_allclose(fit.bse, other.bse, rtol=rtol)


def test_results_are_labelled_by_equation_in_the_callers_order(wide):
    wide = wide.sample(frac=1, random_state=0)
    fit = ecops.sur(dict(reversed(EQUATIONS.items())), wide)
    assert fit.params.index.names == ["equation", "term"]
    assert list(fit.params["e2"].index) == ["Intercept", "value_2", "capital_2"]
    assert fit.cov.loc["e1", "e3"].shape == (3, 3)
    assert list(fit.sigma.index) == list(fit.sigma.columns) == list(fit.resid.columns) == ["e3", "e2", "e1"]
    assert fit.resid.index.equals(wide.index)
    assert_allclose(fit.fitted + fit.resid, wide[["inv_3", "inv_2", "inv_1"]])
    assert_frame_equal(fit.predict(wide), fit.fitted)
    assert (fit.nobs, fit.df_resid, fit.loglik) == (60, 51, None)
    assert isinstance(fit.omega, Kronecker)


@pytest.mark.parametrize(
    ("iterate", "params", "bse"),
    [
        (
            False,
            [-174.6506459, 0.1225633448, 0.3878570819, 32.25816202, 0.1225633448, 0.4630865023, -28.74636425],
            [79.11972185, 0.0187520222, 0.03054379153, 53.95228834, 0.0187520222, 0.1137022934, 24.71403617],
        ),
        (
            True,
            [-182.4567021, 0.1238368453, 0.3913838848, 29.57038722, 0.1238368453, 0.4636856263, -32.93460379],
            [76.22128595, 0.01792333007, 0.02996145566, 52.44811287, 0.01792333007, 0.1100309468, 24.19123974],
        ),
    ],
)
def test_restricted_sur_agrees_with_systemfit(wide, iterate, params, bse):
    """R's systemfit 1.1-30, with methodResidCov = "noDfCor"."""
    fit = ecops.sur(EQUATIONS, wide, iterate=iterate, restrictions="e1:value_1 = e2:value_2, capital_3 = 0.15")
    assert_allclose(fit.params.iloc[:7], params, rtol=1e-8)
    assert_allclose(fit.bse.iloc[:7], bse, rtol=1e-8)
    assert (fit.params["e3", "capital_3"], fit.bse["e3", "capital_3"], fit.df_resid) == (0.15, 0.0, 53)
    if iterate:
        assert fit.aic == pytest.approx(2 * 321.7482059 + 2 * 13)
    with pytest.raises(ValueError, match="a restriction that the fit imposes"):
        fit.wald("value_1 = value_2")


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [("e1:valu = 0", "closest"), ("value_1 = 0, value_1 = 1", "contradicts"), ((np.eye(2), [0, 0]), "9 coefficients")],
)
def test_bad_restrictions_are_refused(wide, restrictions, message):
    with pytest.raises(ValueError, match=message):
        ecops.sur(EQUATIONS, wide, restrictions=restrictions)


def test_wald_across_equations_is_the_test_on_their_difference():
    cars = load("datasets", "mtcars")
    test = ecops.multivariate("mpg + qsec ~ wt + disp", cars).wald("mpg:wt = qsec:wt")
    X, y = np.column_stack([np.ones(32), cars[["wt", "disp"]]]), cars["mpg"] - cars["qsec"]
    params, (ssr,), *_ = np.linalg.lstsq(X, y, rcond=None)
    assert test.statistic == pytest.approx(params[1] ** 2 / (ssr / 29 * np.linalg.inv(X.T @ X)[1, 1]))
    assert test.df == (1, 29)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda year: year,
        lambda year: year.astype(float),
        lambda year: (year - 1930).astype(str),
        lambda year: year.astype("category"),
        lambda year: "wave " + year.astype(str),
        lambda year: pd.to_datetime(year.astype(str)).dt.tz_localize("Europe/Paris"),
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
    ],
)
@pytest.mark.parametrize("by_index", [False, True])
def test_pairs_are_matched_by_label_in_any_order(wide, firms, relabel, by_index):
    firms["e2"] = firms["e2"].iloc[3:]
    frames = {
        name: frame.assign(year=relabel(frame["year"])).sample(frac=1, random_state=seed)
        for seed, (name, frame) in enumerate(firms.items())
    }
    if by_index:
        frames = {name: frame.set_index("year") for name, frame in frames.items()}
    fit = ecops.sur(pairs(frames), time=None if by_index else "year")
    wide.loc[:1937, "inv_2"] = np.nan
    with pytest.warns(ecops.DataWarning):
        expected = ecops.sur(EQUATIONS, wide)
    assert_same(fit, expected)
    assert list(fit.resid.index) == list(relabel(firms["e1"]["year"]))
    assert_allclose(fit.resid, expected.resid)
    assert_frame_equal(fit.predict(frames), fit.fitted)


def test_pairs_may_be_mixed_with_formulas_and_time_may_be_an_index_level(wide, firms):
    expected = ecops.sur(EQUATIONS, wide)
    assert_same(ecops.sur({**EQUATIONS, "e2": (FORMULA, firms["e2"].iloc[::-1])}, wide, time="year"), expected)
    indexed = {name: frame.set_index(["firm", "year"]) for name, frame in firms.items()}
    assert_same(ecops.sur(pairs(indexed), time="year"), expected)


def test_frames_of_one_length_are_not_matched_by_position(firms):
    with pytest.raises(ValueError, match=r"'e1' \(from 0\) and 'e2' \(from 20\) do not overlap.*time="):
        ecops.sur(pairs(firms))


def test_periods_of_different_types_are_named(firms):
    firms["e2"] = firms["e2"].astype({"year": str})
    with pytest.warns(ecops.DataWarning, match="kept apart"), pytest.raises(ValueError, match="from '1935'"):
        ecops.sur(pairs(firms), time="year")


def test_a_repeated_period_is_refused(firms):
    firms["e2"] = pd.concat([firms["e2"], firms["e2"].iloc[[4]]])
    with pytest.raises(ValueError, match="equation 'e2': 'year' is 1939 in several rows"):
        ecops.sur(pairs(firms), time="year")
    with pytest.raises(ValueError, match="equation 'e2': the index is 1939 in several rows"):
        ecops.sur(pairs({name: frame.set_index("year") for name, frame in firms.items()}))


@pytest.mark.parametrize("index", [range(20), [7] * 20, pd.MultiIndex.from_product([range(4), range(5)])])
def test_a_missing_value_costs_only_its_equation_the_row(wide, firms, index):
    wide.loc[1940, "value_2"] = wide.loc[1941, "value_9"] = wide.loc[1954] = np.nan
    wide.index = index
    with pytest.warns(ecops.DataWarning) as caught:
        fit = ecops.sur(EQUATIONS, wide)
    assert "only of the equations that read that value: 'e2' (1)" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    assert list(fit.dropped_rows) == list(wide.index[[5, 19]])
    assert fit.resid.index.equals(wide.index[:19])
    assert np.argwhere(fit.resid.isna()).tolist() == [[5, 1]]
    frames = {name: frame.iloc[:19] for name, frame in firms.items()}
    assert_same(fit, ecops.sur(pairs({**frames, "e2": frames["e2"].query("year != 1940")}), time="year"))


def test_rows_dropped_from_pairs_are_listed_with_their_equation(firms):
    firms["e3"] = firms["e3"].assign(year=firms["e3"]["year"].where(lambda year: year != 1936))
    with pytest.warns(ecops.DataWarning, match="'year'"):
        assert list(ecops.sur(pairs(firms), time="year").dropped_rows) == [("e3", 41)]


def test_lags_go_by_time_and_formulas_see_the_callers_names(firms):
    def halved(x):
        return x / 2

    frames = {name: frame.iloc[::-1] for name, frame in firms.items()}
    fit = ecops.sur(pairs(frames, "inv ~ lag(inv) + halved(value)"), time="year")
    by_hand = {name: frame.assign(a=frame["inv"].shift(), b=halved(frame["value"])) for name, frame in firms.items()}
    assert_same(fit, ecops.sur(pairs({n: f.dropna() for n, f in by_hand.items()}, "inv ~ a + b"), time="year"))
    with pytest.warns(ecops.DataWarning, match="NaN in rows that lack"):
        assert_allclose(fit.predict({"e2": frames["e2"]})["e2"].loc[1936:], fit.fitted["e2"])


def test_collinear_regressors_are_dropped_by_name(wide):
    wide["twice"] = 2 * wide["value_2"]
    with pytest.warns(ecops.DataWarning, match="'twice' as collinear with earlier ones in the equation 'e2'"):
        fit = ecops.sur({**EQUATIONS, "e2": "inv_2 ~ value_2 + twice + capital_2"}, wide)
    assert fit.dropped_columns == [("e2", "twice")]
    assert_same(fit, ecops.sur(EQUATIONS, wide))
    assert_frame_equal(fit.predict(wide), fit.fitted)
    with pytest.warns(ecops.DataWarning, match="'twice'"):
        fit = ecops.multivariate("inv_1 + inv_2 ~ value_2 + twice + capital_2", wide)
    assert fit.dropped_columns == ["twice"]
    assert_same(fit, ecops.multivariate("inv_1 + inv_2 ~ value_2 + capital_2", wide))


@pytest.mark.parametrize(
    "model",
    [
        lambda data: ecops.multivariate("inv_1 + inv_2 + inv_3 ~ value_1 + capital_2 + value_3", data),
        lambda data: ecops.sur(EQUATIONS, data),
        lambda data: ecops.sur(EQUATIONS, data, iterate=True),
        lambda data: ecops.sur(EQUATIONS, data, restrictions="capital_1 = 0, value_2 = 0"),
        lambda data: ecops.sur({**EQUATIONS, "e2": (EQUATIONS["e2"], data.iloc[2:])}, data),
    ],
)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_and_origins_do_not_matter(wide, model, scale):
    moved = wide.assign(
        inv_1=wide["inv_1"] * scale,
        inv_2=wide["inv_2"] / scale,
        value_1=wide["value_1"] / scale,
        capital_2=wide["capital_2"] + 1e6,
        value_3=wide["value_3"] / 1000 + 1e6,
    )
    fit, expected = model(moved), model(wide)
    slopes = fit.params.index.get_level_values("term") != "Intercept"
    assert_allclose(fit.tvalues[slopes], expected.tvalues[slopes], rtol=1e-7)
    assert_allclose(fit.fitted / [scale, 1 / scale, 1], expected.fitted, rtol=1e-7)


def test_other_kinds_of_frame_give_the_same_fit(wide, firms):
    polars = pytest.importorskip("polars")
    expected = ecops.sur(EQUATIONS, wide)
    assert_same(ecops.sur(EQUATIONS, wide.astype("Float64")), expected)
    frames = {name: polars.DataFrame(frame.to_dict("list")) for name, frame in firms.items()}
    assert_same(ecops.sur(pairs(frames), time="year"), expected)


def test_an_equation_may_have_no_regressors():
    data = noise(30, "abx")
    fit = ecops.sur({"a": "a ~ x", "b": "b ~ 0"}, data, iterate=True)
    conditional = np.linalg.lstsq(np.column_stack([np.ones(30), data[["x", "b"]]]), data["a"], rcond=None)[0]
    assert_allclose(fit.params, conditional[:2], rtol=1e-7)


def test_shares_that_sum_to_one_are_named():
    data = noise(40, "abdxz").eval("c = 1 - a - b")
    message = r"singular: the residuals of 'a', 'b', 'c' are linearly dependent.*Leave one"
    for frame in (data, data.astype("float32")):
        with pytest.raises(ValueError, match=message):
            ecops.sur({y: f"{y} ~ x" for y in "abcd"}, frame)
    with pytest.raises(ValueError, match=message):
        ecops.multivariate("a + b + c + d ~ x", data)
    with pytest.raises(ValueError, match=r"no maximum.*iterate=False"):
        ecops.sur({"a": "a ~ x", "b": "b ~ z", "c": "c ~ d"}, data, iterate=True)


def test_more_equations_than_periods_are_refused():
    data = noise(6, "abcdefgx")
    with pytest.raises(ValueError, match="singular: 6 periods, less the regressors, are too few for 7 equations"):
        ecops.sur({y: f"{y} ~ x" for y in "abcdefg"}, data)
    with pytest.raises(ValueError, match="too few for 5 equations"):
        ecops.multivariate("a + b + c + d + e ~ x", data)


def test_too_little_overlap_is_named():
    first = pd.DataFrame({"y": [1, -1, 1, -1, 9, -9]}, index=range(6))
    second = pd.DataFrame({"y": [9, -9, 1, -1, 1, -1]}, index=range(4, 10))
    with pytest.raises(ValueError, match=r"indefinite.*'a' and 'b' share 2 of 10.*Keep only"):
        ecops.sur({"a": ("y ~ 1", first), "b": ("y ~ 1", second)})


@pytest.mark.parametrize("response", ["I(3 * x + 1e6)", "I(0 * x + 5)", "I(0 * x)"])
def test_an_exact_fit_is_refused(response):
    with pytest.raises(ValueError, match="equation 'b': the fit is exact"):
        ecops.sur({"a": "a ~ x", "b": f"{response} ~ x"}, noise(20, "ax"))
    with pytest.raises(ValueError, match="the fit is exact"):
        ecops.multivariate(f"a + {response} ~ x", noise(20, "ax"))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda data: {"equations": ["a ~ x"], "data": data}, TypeError, "must map names"),
        (lambda data: {"equations": {}, "data": data}, ValueError, "empty"),
        (lambda data: {"equations": {"a": "a ~ x"}}, ValueError, "'a' has no data"),
        (lambda data: {"equations": {"a": data}}, TypeError, "a formula or a"),
        (lambda data: {"equations": {"a": (data, "a ~ x")}}, TypeError, "equation 'a': data must be"),
        (lambda data: {"equations": {"a": ("a ~ x", data)}, "data": data}, ValueError, "would not be used"),
        (lambda data: {"equations": {"a": "a ~ xx"}, "data": data}, ValueError, "equation 'a'.*did you mean 'x'"),
        (lambda data: {"equations": {"a": "a ~ log(0 * x)"}, "data": data}, ValueError, "equation 'a'.*log"),
        (lambda data: {"equations": {"a": "a ~ x"}, "data": data, "time": "t"}, ValueError, "no column 't'"),
        (lambda data: {"equations": {"a": "a ~ x"}, "data": data, "iterate": 5}, TypeError, "iterate"),
        (lambda data: {"equations": {"a": "a ~ x"}, "data": data[:2]}, ValueError, "no degrees of freedom"),
        (lambda data: {"equations": {"a": "a ~ x"}, "data": data[:0]}, ValueError, "no rows"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ecops.sur(**arguments(noise(10, "ax")))


def test_an_iteration_that_stops_short_says_so(wide, monkeypatch):
    monkeypatch.setattr(_systems, "_MAX_ITERATIONS", 2)
    with pytest.warns(ecops.ConvergenceWarning):
        fit = ecops.sur(EQUATIONS, wide, iterate=True)
    assert not fit.converged


def test_fits_survive_pickling_and_changes_to_the_data(wide, firms):
    for fit in (ecops.sur(pairs(firms), time="year"), ecops.multivariate("inv + capital ~ value", firms["e1"])):
        copy = pickle.loads(pickle.dumps(fit))
        assert str(copy) == str(fit)
        assert_frame_equal(copy.predict(firms["e1"]), fit.predict(firms["e1"]))
        assert copy.omega.logdet() == fit.omega.logdet()
    fit = ecops.sur(EQUATIONS, wide)
    before = fit.resid
    wide.iloc[:, :] = 0
    assert_frame_equal(fit.resid, before)


@pytest.mark.parametrize("first_row", [0, 5])
def test_the_stacked_regressors_are_never_formed(first_row):
    n_equations, n_rows = 30, 4000
    data = noise(n_rows, [f"{letter}{p}" for letter in "yx" for p in range(n_equations)])
    equations = {p: (f"y{p} ~ x{p}", data[first_row:] if p else data) for p in range(n_equations)}
    ecops.sur(equations)  # compiles the kernels
    tracemalloc.start()
    ecops.sur(equations, iterate=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (n_equations * n_rows) * (2 * n_equations) / 2


def test_messages_of_a_time_series_speak_of_no_unit(wide):
    with pytest.raises(ValueError, match=r"it has 'y', 'x', 'year'$"):
        ecops.sur({"a": "y ~ qqq"}, pd.DataFrame({"y": [1.0], "x": [1.0], "year": [1]}), time="year")
    lagged = {"a": "inv_1 ~ lag(inv_1)"}
    with pytest.raises(ValueError, match=r"need the period of each row; pass time=$"):
        ecops.sur(lagged, wide)
    with pytest.raises(ValueError, match="'t' is 0 in several rows; a lag needs one row for each period"):
        ecops.sur(lagged, wide.assign(t=[0, *range(len(wide) - 1)]), time="t")


def test_coefficient_that_a_restriction_fixes_is_shown_without_a_test(wide):
    fit = ecops.sur(EQUATIONS, wide, restrictions="capital_3 = 0.15")
    summary, table = (
        next(line for line in str(it).splitlines() if "capital_3" in line) for it in (fit, ecops.compare([fit]))
    )
    assert summary.split() == ["capital_3", "0.1500", "0", "0.1500", "0.1500"]
    assert table.split() == ["e3:capital_3", "0.1500"]
