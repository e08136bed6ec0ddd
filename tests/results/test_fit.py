import dataclasses
import pickle
from types import SimpleNamespace

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ecops import InferenceWarning
from ecops.reports import chi2_test, f_test, normal_test
from ecops.results import Coefficients, Covariance, Disturbances, Fit, RowResults, Statistics, restrictions

BETA = np.array([1.0, -0.4, 0.25])
COV = np.array([[0.25, 0.02, -0.01], [0.02, 0.04, 0.005], [-0.01, 0.005, 0.01]])
SYSTEM = pd.MultiIndex.from_tuples([("GE", "x"), ("GE", "log(k):x"), ("US Steel", "x")])


def make_fit(name="Model", rows=None, model=None, **fields):
    """Each of `fields` goes to the record that has it."""
    fields = {"terms": ["a", "b", "c"], "params": BETA, "cov": COV} | fields
    coefficients, covariance, statistics, disturbances = (
        record(**{key: fields.pop(key) for key in record._fields if key in fields})
        for record in (Coefficients, Covariance, Statistics, Disturbances)
    )
    assert not fields
    return Fit(name, coefficients, covariance, statistics, rows, model, disturbances)


def rows_with_effects(**effects):
    given = {"resid": pd.Series([1.0, 2.0]), "fitted": pd.Series([3.0, 4.0])}
    return RowResults(effects=SimpleNamespace(values=effects), given=given)


@pytest.mark.parametrize(("df", "law"), [(None, stats.norm()), (7, stats.t(7))])
def test_tests_and_intervals_follow_the_reference_distribution(df, law):
    fit, errors = make_fit(df_test=df), np.array([0.5, 0.2, 0.1])
    low, high = BETA + law.ppf(0.05) * errors, BETA + law.ppf(0.95) * errors
    expected = pd.DataFrame({"term": ["a", "b", "c"], "estimate": BETA, "std_error": errors}).assign(
        statistic=BETA / errors, p_value=2 * law.sf(abs(BETA) / errors), conf_low=low, conf_high=high
    )
    pd.testing.assert_frame_equal(fit.tidy(0.9), expected, rtol=1e-9)
    found = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.9)], axis=1)
    assert_allclose(found.loc[["a", "b", "c"]], expected.drop(columns="term"), rtol=1e-9)


def test_tidy_of_a_system_has_an_equation_column():
    assert list(make_fit(terms=SYSTEM).tidy()[["equation", "term"]].itertuples(index=False)) == list(SYSTEM)


@pytest.mark.parametrize("level", [95, 0, 1, np.nan, "0.9"])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(ValueError, match="level must be"):
        make_fit().conf_int(level)


def test_information_criteria_count_covariance_parameters():
    fit = make_fit(loglik=-100.0, nobs=50, n_covariance_params=2)
    assert (fit.aic, fit.bic) == pytest.approx((210, 200 + 5 * np.log(50)))


def test_undefined_numbers_are_none():
    fit = make_fit()
    assert {fit.nobs, fit.ssr, fit.rsquared, fit.loglik, fit.aic, fit.bic, fit.intercept, fit.sigma} == {None}


@pytest.mark.parametrize("field", ["resid", "fitted", "effects", "omega", "panel"])
def test_undefined_row_results_raise_an_error_that_names_them(field):
    with pytest.raises(ValueError, match=f"no `{field}`"):
        getattr(make_fit(), field)


def test_a_zero_standard_error_gives_no_nan():
    fit = make_fit(params=np.array([2.0, -1.0, 0.0]), cov=np.zeros((3, 3)), df_test=5)
    assert list(fit.tvalues) == [np.inf, -np.inf, 0]
    assert list(fit.pvalues) == [0, 0, 1]
    assert "exact fit" in str(fit.summary())


def test_a_negative_variance_warns_and_spoils_only_its_own_term():
    with pytest.warns(InferenceWarning, match="variance of 'b' is negative"):
        fit = make_fit(cov=np.diag([1.0, -1.0, 1.0]))
    assert list(fit.tidy().isna().any(axis=1)) == [False, True, False]
    assert "variance is negative or undefined: b" in " ".join(str(fit.summary()).split())


def test_changing_a_result_leaves_the_fit_as_it_was():
    rows = rows_with_effects(unit=pd.Series([5.0, 6.0]))
    fit = make_fit(rows=rows, components={"unit": pd.DataFrame(np.eye(2))}, sigma=pd.DataFrame(np.eye(2)))

    def results():
        labelled = [fit.params, fit.bse, fit.cov, fit.resid, fit.fitted, fit.sigma]
        return [*labelled, fit.effects["unit"], fit.components["unit"]]

    before = [repr(result) for result in results()]
    for result in results():
        result.iloc[0] = 99.0
        result.index.name = "changed"
    assert [repr(result) for result in results()] == before


AWKWARD_TERMS = ["log(wage)", "I(year - 1978)", "C(x)[T.a, b=1]", "a:b", "unit_mean(x)", "my col", "a.b", "2001", "β"]


@pytest.mark.parametrize("quote", ["", "`"])
@pytest.mark.parametrize("term", [term for term in AWKWARD_TERMS if term != "2001"])
def test_any_term_can_be_named_with_or_without_backticks(term, quote):
    terms = ["a", "b", "log(wage):a", *AWKWARD_TERMS]
    R, r = restrictions(f"2*{quote}{term}{quote}-a=1", terms)
    assert {terms[j]: R[0, j] for j in np.flatnonzero(R)} == {term: 2, "a": -1}
    assert list(r) == [1]


@pytest.mark.parametrize(
    ("text", "terms", "expected"),
    [
        ("I(year-1978) = lag(x,2)", ["I(year - 1978)", "lag(x, 2)"], [1, -1, 0]),
        ("`my col`:x = log(my col)", ["my col:x", "log(`my col`)"], [1, -1, 0]),
        ("`2001` = 2001", ["2001"], [1, 2001]),
        ("a-b", ["a", "b", "a-b"], [0, 0, 1, 0]),
        ("a - b", ["a", "b", "a-b"], [1, -1, 0, 0]),
        ("`a`-`b`", ["a", "b", "a-b"], [1, -1, 0, 0]),
        ("a = -1", ["a"], [1, -1]),
        ("x1 = x10", ["x1", "x10"], [1, -1, 0]),
        ("-(a - 2*b)/4 + 1 == -1e-1 + b*.25", ["a", "b"], [-0.25, 0.25, -1.1]),
        ("GE:x = US Steel:x", SYSTEM, [1, 0, -1, 0]),
        ("[GE]log(k):x = `US Steel`.x", SYSTEM, [0, 1, -1, 0]),
        ("log(k):x = 3", SYSTEM, [0, 1, 0, 3]),
    ],
)
def test_text_is_read_as_arithmetic_on_names(text, terms, expected):
    assert_allclose(np.column_stack(restrictions(text, terms)), [expected])


@pytest.mark.parametrize("spec", ["a = b, b = 2", ["a = b", "b = 2"], "a = b = 2", "a = b, b = 2, a = 2, c = c"])
def test_several_restrictions_can_be_written_in_several_ways(spec):
    assert_array_equal(np.column_stack(restrictions(spec, ["a", "b", "c"])), [[1, -1, 0, 0], [0, 1, 0, 2]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["valeu = 0"], "no coefficient 'valeu'; the closest is 'value'"),
        (["value2 = 0"], "no coefficient 'value2'"),
        (["value = (log(wages) + 1)"], r"'log\(wages\)'; the closest is 'log\(wage\)'"),
        (["value * c = 1"], "not linear"),
        (["1 / value = 1"], "not linear"),
        (["value / 0 = 1"], "not linear"),
        (["value ** 2 = 1"], "not linear"),
        (["value >= 1"], "not an inequality"),
        (["value = "], "cannot read"),
        (["(value = 1"], "cannot read"),
        ([""], "empty"),
        (["value = value"], "hold whatever"),
        (["value = c, c = 1, value = 2"], "restriction 3 contradicts"),
        (["value", 1.0], "r goes with a matrix"),
        ([np.eye(2)], "2 columns, but there are 3"),
        ([np.eye(3), [1, 2]], "2 values, but R has 3 rows"),
        ([[1, np.inf, 0]], "R must be finite"),
    ],
)
def test_bad_restrictions_get_an_error_that_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_fit(terms=["value", "log(wage)", "c"]).wald(*arguments)


def test_a_term_of_several_equations_needs_its_equation():
    with pytest.raises(ValueError, match="'GE:x', 'US Steel:x'"):
        make_fit(terms=SYSTEM).wald("x = 0")


def test_wald_is_the_dense_quadratic_form_as_chi_square_or_f():
    R, r = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]]), np.array([0.5, 0.1])
    W = (R @ BETA - r) @ np.linalg.solve(R @ COV @ R.T, R @ BETA - r)
    labelled = pd.DataFrame(R, columns=list("abc"))[list("cab")]
    for arguments in [(R, r), ((R, r),), (labelled, r), ("a + 2*b = 0.5, b - c = 0.1, a + 3*b - c = 0.6",)]:
        chi2, f = make_fit().wald(*arguments), make_fit(df_test=9).wald(*arguments)
        assert (chi2.df, f.df) == (2, (2, 9))
        assert (chi2.statistic, chi2.pvalue) == pytest.approx((W, stats.chi2.sf(W, 2)))
        assert (f.statistic, f.pvalue) == pytest.approx((W / 2, stats.f.sf(W / 2, 2, 9)))


@pytest.mark.parametrize("units", [[1e-12, 1, 1e12], [1e10, 1e-10, 1]])
def test_wald_does_not_depend_on_the_units_of_the_regressors(units):
    fit = make_fit(params=BETA * units, cov=COV * np.outer(units, units))
    R = np.array([[1.0, 1.0, 1.0], [1.0, 2.0, 0.0], [3.0, 0.0, 1.0]])
    for same_hypothesis in (np.eye(3), R, R / units):
        assert fit.wald(same_hypothesis).statistic == pytest.approx(BETA @ np.linalg.solve(COV, BETA), rel=1e-9)


@pytest.mark.parametrize("cov", [np.zeros((3, 3)), np.outer(BETA, BETA), np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1.0]])])
def test_wald_refuses_a_singular_or_indefinite_covariance(cov):
    with pytest.raises(ValueError, match="singular or indefinite"):
        make_fit(cov=cov).wald("a = b = 0")


def test_p_values_are_accurate_in_the_far_tails():
    with mpmath.workdps(40):
        cases = [
            (chi2_test("", "", 798.0, 3), mpmath.gammainc(1.5, 399, regularized=True)),
            (f_test("", "", 44.0, 235, 576), mpmath.betainc(288, 117.5, 0, 576 / (576 + 235 * 44), regularized=True)),
            (normal_test("", "", 28.25), mpmath.ncdf(-28.25)),
        ]
    for test, expected in cases:
        assert 0 < test.pvalue < 1e-170
        assert_allclose(test.pvalue, float(expected), rtol=1e-10)


def test_extreme_statistics_have_p_values_and_nan_is_refused():
    assert [f_test("", "", value, 2, 5).pvalue for value in (-1e-15, np.inf)] == [1, 0]
    assert [chi2_test("", "", value, 2).pvalue for value in (-1e-15, np.inf)] == [1, 0]
    with pytest.raises(ValueError, match="Honda: the statistic is undefined"):
        normal_test("Honda", "", np.nan)


def test_a_test_result_is_frozen_and_pickles():
    test = make_fit().wald("a = b")
    assert pickle.loads(pickle.dumps(test)) == test
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 0.0
