"""Degenerate data, options that do not apply, and fits that are stopped, pickled or sent to another process."""

import multiprocessing
import pickle
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import ecops
from ecops.estimators.likelihood import _deviance, _optimiser
from tests.model_cases import CASES, Case, assert_same, cases, clean_frame, fit_cases, numbers

FRAME = clean_frame()
BOTH_Z = {"z_unit": ["1", "size"], "z_time": ["1", "trend"]}
FURTHER = [
    *(Case("pooled", {"cov": cov}) for cov in ("classical", "robust", "beck-katz", "driscoll-kraay")),
    Case("between", {"effects": "time"}),
    Case("within", {"cov": "cluster", "small_sample": True}),
    Case("within", {"effects": "both", "cov": "cluster", "cluster": "both", "small_sample": True}),
    Case("within", BOTH_Z),
    *(
        Case("random_effects", {"effects": "both", "method": method})
        for method in ("wallace-hussain", "amemiya", "nerlove", "minque", "ml")
    ),
    *(Case("random_effects", {"effects": "time", "errors": errors}) for errors in ("ma1", "seasonal")),
    Case("random_effects", {"cov": "cluster"}),
    *(
        Case("random_coefficients", {"method": method, **BOTH_Z})
        for method in ("ml", "wansbeek-kapteyn", "transformed")
    ),
    Case("poolability", {"restricted": "within"}),
]


def completed(frame):
    years = frame.groupby("year").firm.nunique()
    return frame[frame.year.isin(years.index[years == 12])]


DEGENERATE = {
    "one unit": lambda f: (f[f.firm == 0], "x"),
    "one period": lambda f: (f[f.year == 5], "x"),
    "one row": lambda f: (f[:1], "1"),
    "two by two": lambda f: (completed(f).query("firm < 2").groupby("firm").head(2), "1"),
    "three by three": lambda f: (completed(f).query("firm < 3").groupby("firm").head(3), "x"),
    "units of one row": lambda f: (f.assign(firm=f.index), "x"),
    "units are periods": lambda f: (f.drop_duplicates("firm").assign(year=lambda g: g.firm), "x"),
    "no rows": lambda f: (f[:0], "x"),
    "no regressors": lambda f: (completed(f), "0"),
    "constant alone": lambda f: (completed(f), "1"),
    "zero regressor": lambda f: (completed(f).assign(x=0.0), "0 + x"),
    "more regressors than rows": lambda f: (f[:12], "x + z + C(year) + C(w) + size"),
    "dummies of the effects": lambda f: (completed(f), "x + C(firm) + C(year)"),
    "exact fit": lambda f: (completed(f).eval("y = 0.1 + 0.3 * x"), "x"),
    "exact within fit": lambda f: (completed(f).eval("y = 0.3 * x + size"), "x"),
    "nearly exact fit": lambda f: (completed(f).eval("y = 0.3 * x + size + 1e-9 * y"), "x"),
    "constant y": lambda f: (completed(f).assign(y=0.1), "x"),
    "constant y, no intercept": lambda f: (completed(f).assign(y=0.1), "0 + x"),
    "zero y": lambda f: (completed(f).assign(y=0.0), "x"),
    "huge numbers": lambda f: (completed(f).eval("y = 1e170 * y"), "x"),
    "huge regressor": lambda f: (completed(f).eval("x = 1e170 * x"), "x"),
    "tiny numbers": lambda f: (completed(f).eval("x = 1e-170 * x"), "x"),
}


def everything(result):
    """All the numbers that a result defines."""
    if isinstance(result, ecops.TestResult):
        return numbers(result)
    str(result.summary())
    fields = [result.params, result.cov, result.resid, result.fitted, *(result.components or {}).values()]
    fields += [value or 0 for value in (result.rsquared, result.loglik, result.aic, result.ssr, result.intercept)]
    with suppress(ValueError):
        fields += result.effects.values()
    return np.concatenate([np.ravel(values) for values in [*fields, result.omega.diagonal()]])


@pytest.mark.parametrize("case", CASES + FURTHER, ids=str)
@pytest.mark.parametrize("shape", DEGENERATE)
def test_degenerate_data_give_finite_results_or_an_error_of_ecopss_own(case, shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ecops.EcopsWarning)
        try:
            result = case(*DEGENERATE[shape](FRAME))
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            assert last.line.startswith("raise") and Path(ecops.__file__).parent in Path(last.filename).parents
            assert not isinstance(error, LinAlgError) or case.is_system
            assert "operators" not in Path(last.filename).parts
            return
    assert np.isfinite(everything(result)).all()


@pytest.mark.parametrize(
    ("name", "shape", "options", "message"),
    [
        ("random_effects", "one unit", {}, "one unit.*pooled"),
        ("random_effects", "one period", {"effects": "time"}, "one period.*pooled"),
        ("random_effects", "one period", {}, "no degrees of freedom.*pooled"),
        ("within", "one period", {}, "no degrees of freedom.*pooled"),
        ("between", "one unit", {}, "several units.*pooled"),
        ("pooled", "one unit", {"cov": "cluster"}, "one cluster.*robust"),
        ("pooled", "one period", {"cov": "driscoll-kraay"}, "several periods.*robust"),
        ("pooled", "no rows", {}, "no rows"),
        ("within", "huge numbers", {}, "rescale"),
        ("random_effects", "exact fit", {"method": "ml"}, "exactly.*within"),
        ("random_effects", "exact within fit", {}, "exactly.*within"),
        ("random_effects", "dummies of the effects", {"method": "reml"}, "regressors .* unit effect"),
        ("random_effects", "dummies of the effects", {"method": "amemiya"}, "regressors .* unit effect"),
        ("honda", "exact fit", {}, "exactly"),
        ("effects_f", "exact within fit", {}, "exactly"),
        ("poolability", "exact within fit", {}, "exactly"),
        ("hausman", "constant alone", {}, "needs a regressor"),
    ],
)
def test_error_on_degenerate_data_names_the_cause_and_a_way_out(name, shape, options, message):
    with pytest.raises(ValueError, match=message):
        Case(name, options)(*DEGENERATE[shape](FRAME))


def test_swamy_arora_without_between_degrees_of_freedom_names_methods_that_work():
    frame = FRAME[FRAME.firm < 3]
    with pytest.raises(ValueError, match=r'no degrees of freedom for the unit variance.*"amemiya".*"reml"'):
        Case("random_effects")(frame)
    for method in ("amemiya", "minque", "reml"):
        assert np.isfinite(Case("random_effects")(frame, method=method).bse).all()


@pytest.mark.parametrize("name", ["pooled", "between", "within"])
def test_exact_fit_has_its_coefficients_and_no_error_variance(name):
    fit = Case(name)(*DEGENERATE["exact fit"](FRAME))
    assert (fit.params.x, fit.ssr, fit.bse.x, fit.rsquared, fit.loglik) == (pytest.approx(0.3), 0, 0, 1, None)
    constant = Case(name)(*DEGENERATE["constant y"](FRAME))
    assert (constant.rsquared, constant.params.x, constant.pvalues.x) == (None, 0, 1)


@pytest.mark.parametrize("method", ["swamy-arora", "wallace-hussain", "amemiya", "minque", "ml", "reml"])
def test_variance_below_zero_is_zero_and_named(method):
    frame = completed(FRAME).assign(y=lambda f: f.y - f.groupby("year").y.transform("mean"))
    fit = Case("random_effects")(frame, "1", effects="both", method=method)
    assert (fit.components["time"], fit.at_boundary) == (0, ["time"])
    assert not fit.effects["time"].any()
    assert "boundary: time" in str(fit.summary())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        *(
            (name, {"effects": "twoways"}, "'unit', 'time'")
            for name in (
                "between",
                "within",
                "random_effects",
                "mundlak",
                "effects_f",
                "honda",
                "breusch_pagan",
                "hausman",
            )
        ),
        *(
            (name, {"cov": "hc1"}, "'classical', 'cluster', 'robust'")
            for name in ("pooled", "within", "random_effects", "mundlak", "hausman")
        ),
        *((name, {"method": "swar"}, "'swamy-arora'") for name in ("random_effects", "mundlak", "hausman")),
        ("between", {"effects": "both"}, "'unit', 'time'"),
        ("pooled", {"cov": "cluster", "lags": 2}, "lags applies to cov='driscoll-kraay'"),
        ("within", {"cov": "classical", "cluster": "time"}, "cluster applies to cov='cluster'"),
        ("within", {"small_sample": True}, "small_sample applies"),
        ("pooled", {"cov": "cluster", "small_sample": "yes"}, "True or False"),
        ("pooled", {"cov": "driscoll-kraay", "lags": -1}, "at least 0"),
        ("pooled", {"cov": "driscoll-kraay", "lags": 1.5}, "whole number"),
        ("pooled", {"cov": "driscoll-kraay", "time": None}, "needs time labels"),
        ("pooled", {"cov": "cluster", "cluster": "regoin"}, "did you mean 'region'"),
        ("pooled", {"cov": "cluster", "cluster": [["firm"], "year"]}, "list of names"),
        ("pooled", {"weights": "y2"}, "weights in 'y2' must not be negative"),
        ("within", {"weights": "size"}, "weights in 'size' must not be negative"),
        ("within", {"weights": np.ones(3)}, "name of one column"),
        ("within", {"unit": None}, "needs unit labels"),
        ("within", {"effects": "both", "time": None}, "needs time labels"),
        ("within", {"effects": "time", "z_time": ["1"]}, 'effects="both"'),
        ("within", {"z_unit": ["x"]}, "z_unit term 'x' varies within the unit"),
        ("within", {"groups": ["firm"]}, "in the model already"),
        ("within", {"groups": ["region", "region"]}, "groups names 'region'"),
        ("within", {"groups": 3}, "groups must be a list"),
        ("random_effects", {"errors": "ar3"}, "'ar1', 'ar2', 'ma1', 'arma11', 'seasonal'"),
        ("random_effects", {"errors": ecops.AR1(0.5)}, "'ar1', 'ar2', 'ma1', 'arma11', 'seasonal'"),
        ("random_effects", {"errors": "ar1", "method": "amemiya"}, "method='reml' or 'ml'"),
        ("random_effects", {"errors": "ar1", "time": None}, "needs time labels"),
        ("random_effects", {"groups": ["region"], "method": "nerlove"}, "'reml', 'ml' or 'minque'"),
        ("random_coefficients", {}, "needs z_unit, z_time or both"),
        ("random_coefficients", {"z_time": "trend"}, "must be a list of terms"),
        ("random_coefficients", {"z_time": ["size"]}, "z_time term 'size' varies within the period"),
        ("random_coefficients", {"z_time": ["trend", "I(2 * trend)"]}, "collinear"),
        ("random_coefficients", {"z_time": ["0"]}, "z_time"),
        ("random_coefficients", {"z_time": ["1"], "method": "amemiya"}, "'wansbeek-kapteyn'"),
        ("random_coefficients", {"z_time": ["1"], "method": "transformed"}, 'both z_unit and z_time.*"reml"'),
        ("random_coefficients", {**BOTH_Z, "method": "wansbeek-kapteyn"}, 'complete panel.*"reml"'),
        ("poolability", {"restricted": "between"}, "'pooled', 'within'"),
        ("hausman", {"form": "aux"}, "'contrast', 'regression'"),
        ("hausman", {"cov": "cluster"}, "form='regression'"),
    ],
)
def test_option_that_is_unknown_or_does_not_apply_is_refused(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Case(name, options)(FRAME)


def test_process_is_refused_where_cells_repeat_or_no_rows_are_near_enough():
    serial = Case("random_effects", {"errors": "ma1"})
    with pytest.raises(ValueError, match="firm=0, year="):
        serial(pd.concat([FRAME, FRAME[:1]], ignore_index=True), groups=["region"])
    with pytest.raises(ValueError, match=r"1 period apart.*'year'"):
        serial(FRAME.assign(year=5 * FRAME.year), time_step=1)


def test_hausman_warns_of_a_contrast_that_is_not_positive_definite():
    frame = FRAME.assign(y=FRAME.y + 20 * FRAME.groupby("firm").x.transform("mean"))
    with pytest.warns(ecops.InferenceWarning, match='form="common"') as caught:
        ecops.hausman("y ~ x", frame, unit="firm", form="contrast")
    assert caught[0].filename == __file__


def test_sandwich_that_ignores_a_random_effect_warns():
    with pytest.warns(ecops.InferenceWarning, match="ignores the unit effect of"):
        Case("random_effects", {"cov": "robust"})(FRAME)


def test_unseen_label_has_a_random_effect_of_zero_and_a_fixed_effect_of_nan():
    new = FRAME[:3].assign(firm=[0, 99, 0], year=[5, 5, 99]).set_axis(list("abc"))
    random, fixed = (Case(name, {"effects": "both"})(FRAME) for name in ("random_effects", "within"))
    unit, time = random.effects["unit"][0], random.effects["time"][5]
    assert_allclose(random.predict(new) - random.predict(new, effects=False), [unit + time, time, unit])
    with pytest.warns(ecops.DataWarning, match="not seen") as caught:
        assert fixed.predict(new).isna().to_dict() == {"a": False, "b": True, "c": True}
    assert {warning.filename for warning in caught} == {__file__}
    assert_allclose(fixed.predict(new[["x", "z"]], effects=False), fixed.intercept + new[["x", "z"]] @ fixed.params)


def test_mundlak_takes_the_means_of_an_unseen_unit_from_the_new_rows():
    fit, rows = Case("mundlak")(FRAME), FRAME[FRAME.firm == 3]
    assert_allclose(fit.predict(rows.assign(firm=99)), fit.fitted[rows.index])


@cases(lambda case: not case.is_test)
def test_prediction_of_no_rows_is_empty_and_of_an_incomplete_row_nan(case):
    fit = case(FRAME)
    assert len(fit.predict(FRAME[:0])) == 0
    assert np.isnan(fit.predict(FRAME[:2].assign(x=[np.nan, 1.0])).to_numpy().reshape(2, -1)[:, 0]).tolist() == [
        True,
        False,
    ]


SEARCHES = [
    Case("random_effects", {"method": "ml", "effects": "both"}),
    Case("mundlak", {"errors": "ar1"}),
    Case("random_coefficients", BOTH_Z),
]


@pytest.mark.parametrize("case", SEARCHES, ids=str)
def test_optimiser_that_stops_short_says_so(case, monkeypatch):
    monkeypatch.setattr(_optimiser, "ITERATIONS", 1)
    with pytest.warns(ecops.ConvergenceWarning) as caught:
        fit = case(FRAME)
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())
    assert [warning.filename.endswith("model_cases.py") for warning in caught] == [True]


@pytest.mark.parametrize("case", SEARCHES, ids=str)
def test_keyboard_interrupt_passes_through_and_spoils_no_later_fit(case, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    before = case(FRAME)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_deviance, "tick", interrupt)
        case(FRAME)
    assert_same(case, case(FRAME), before)


@fit_cases
def test_fit_pickles_before_and_after_its_lazy_results(case):
    fit = case(FRAME)
    early, values = pickle.dumps(fit), everything(fit)
    for copy in map(pickle.loads, (early, pickle.dumps(fit))):
        assert_allclose(everything(copy), values)
        assert_allclose(copy.predict(FRAME), fit.predict(FRAME))


def test_fit_pickles_though_its_formula_calls_a_local_function():
    def doubled(values):
        return 2 * values

    fit = pickle.loads(pickle.dumps(ecops.within("y ~ doubled(x)", FRAME, unit="firm")))
    assert_allclose(fit.predict(FRAME), fit.fitted)


def test_models_run_in_a_process_pool():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for case, future in [(case, pool.submit(case, FRAME)) for case in CASES]:
            assert_allclose(everything(future.result()), everything(case(FRAME)), atol=1e-7)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_two_effects_that_group_the_rows_alike_are_warned_of_and_share_one_variance(method):
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    frame = pd.DataFrame({"firm": firm, "owner": (5 * firm) % 12, "y": rng.normal(size=12)[firm] + rng.normal(size=48)})
    with pytest.warns(ecops.InferenceWarning, match="'firm' and 'owner' group the rows in the same way"):
        twice = ecops.random_effects("y ~ 1", frame, unit="firm", groups=["owner"], method=method).components
    once = ecops.random_effects("y ~ 1", frame, unit="firm", method=method).components
    assert_allclose(twice["unit"] + twice["owner"], once["unit"], rtol=1e-5)
