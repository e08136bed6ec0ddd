"""Formulas, labels and weights that could be read in another way than their author means."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.design.test_columns import least_squares
from tests.design.test_time import K, frame_of
from tests.public_data import load

FRAME = frame_of(n_periods=8).assign(z=lambda d: np.cos(d.index), treated=lambda d: 1 * (d.u < 9), k=lambda d: d.u % 3)
SOURCES = pytest.mark.parametrize("source", [lambda d: d, lambda d: dd.from_pandas(d, 3)], ids=["pandas", "dask"])


@SOURCES
@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(t^2)", r"x\*\*2"),
        ("I(x^2)", r"x\*\*2"),
        ("log(1 + t^2)", r"x\*\*2"),
        ("I(~treated)", "1 - k"),
        ("I(k & treated)", r"\(a > 0\) & \(b > 0\)"),
        ("lag(I(t^2))", r"x\*\*2"),
    ],
)
def test_logical_signs_do_not_work_on_the_bits_of_numbers(source, term, advice):
    with pytest.raises(ValueError, match=advice):
        ecops.pooled(f"y ~ {term}", source(FRAME), **K)


@SOURCES
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I((x > 0) + (z > 0))", 1 * (FRAME.x > 0) + (FRAME.z > 0)),
        ("I((x > 0) - (z > 0))", 1 * (FRAME.x > 0) - (FRAME.z > 0)),
        ("I(-(x > 0))", -1 * (FRAME.x > 0)),
        ("I(~(x > 0) ^ (z > 0))", (FRAME.x <= 0) != (FRAME.z > 0)),
        ("I(treated | (x > 0))", (FRAME.u < 9) | (FRAME.x > 0)),
    ],
)
def test_comparisons_add_as_numbers_and_combine_as_truths(source, term, column):
    assert_allclose(ecops.pooled(f"y ~ {term}", source(FRAME)).params, least_squares(FRAME.y, column))


BY_HAND = " + ".join(f"I(treated * (t == {t}))" for t in range(8) if t != 3)


@pytest.mark.parametrize("term", ["treated:C(t, Treatment(3))", "C(t, contr.treatment(base=3)):treated"])
@pytest.mark.parametrize(
    ("model", "others"),
    [
        (lambda formula: ecops.within(formula, FRAME, effects="both", **K), "x"),
        (lambda formula: ecops.within(formula, dd.from_pandas(FRAME, 3), effects="both", **K), "x"),
        (lambda formula: ecops.within(formula, FRAME, **K), "[x ~ z + I(x**3)]"),
        (lambda formula: ecops.pooled(formula, FRAME), "C(u) + C(t)"),
        (lambda formula: ecops.first_difference(formula, FRAME, **K), "x"),
        (lambda formula: ecops.mixed(formula, FRAME), "C(u) + (1 | t)"),
        (lambda formula: ecops.sur({"a": formula}, FRAME), "C(u)"),
        (lambda formula: ecops.dynamic_gmm(formula, FRAME, gmm={"x": (1, 1)}, collapse=True, **K), "x"),
    ],
)
def test_an_event_study_drops_its_reference_without_a_warning(model, others, term):
    fit, expected = (model(f"y ~ {others} + {events}") for events in (term, BY_HAND))
    own, by_hand = (it.params[["treated" in str(name) for name in it.params.index]] for it in (fit, expected))
    assert_allclose(own, by_hand, rtol=1e-6)
    assert len(fit.dropped_columns) == 1 and "[3]" in str(fit.dropped_columns)


def test_a_reference_stays_where_nothing_absorbs_it_and_must_exist():
    assert ecops.pooled("y ~ treated:C(t, Treatment(3))", FRAME).dropped_columns == []
    with pytest.raises(ValueError, match=r"`9`.* is not among"):
        ecops.within("y ~ treated:C(t, Treatment(9))", FRAME, **K)


@SOURCES
@pytest.mark.parametrize(
    ("formula", "line"),
    [
        ("y ~ treated * I(t > 3)", "absorbed: treated, I(t > 3)."),
        ("y ~ treated * C(t, Treatment(3))", "absorbed: treated, C(t"),
        ("y ~ C(k):C(t, Treatment(3))", "absorbed: C(t"),
        ("y ~ lag(y) + lead(x)", "lags or weights: 40."),
    ],
)
def test_what_a_design_implies_is_in_the_summary_and_no_warning(source, formula, line):
    assert line in str(ecops.within(formula, source(FRAME), effects="both", **K))


@SOURCES
def test_a_mistyped_label_is_reported_though_its_row_has_no_lag(source):
    data = FRAME.assign(u=FRAME.u.astype(str) + np.where(FRAME.index == 4, " ", ""))
    with pytest.warns(ecops.DataWarning, match="labels that differ only"):
        ecops.within("y ~ lag(x)", source(data), **K)


def test_other_losses_still_warn():
    with pytest.warns(ecops.DataWarning, match="dropped 120 of 160"):
        ecops.within("y ~ lag(x)", FRAME.assign(t=np.maximum(FRAME.t, 2 * FRAME.t - 2)), **K)
    with pytest.warns(ecops.DataWarning, match="regressors 'treated' as"):
        ecops.within("y ~ x + treated", FRAME, **K)
    with pytest.warns(ecops.DataWarning, match="dropped 21 of 160"):
        ecops.within("y ~ lag(x)", FRAME.assign(x=FRAME.x.mask(FRAME.index == 4)), **K)


def test_the_event_study_of_the_manual_is_that_of_fixest():
    states = load("causaldata", "castle")
    first = states["sid"].map(states[states["post"] == 1].groupby("sid")["year"].min())
    data = states.assign(treated=1 * (first == 2007), after=1 * (states["year"] >= 2007))[
        first.isna() | (first == 2007)
    ]
    options = {"unit": "sid", "time": "year", "effects": "both", "cluster": "sid"}
    # feols(l_homicide ~ treated:after | sid + year, cluster = ~sid), and with i(year, treated, ref = 2006), in 0.14.2
    did = ecops.within("l_homicide ~ treated * after", data, **options).tidy()
    assert_allclose(did[["estimate", "std_error", "p_value"]], [[0.059254294223, 0.0772117594341, 0.447225553305]])
    events = ecops.within("l_homicide ~ treated:C(year, Treatment(2006))", data, **options)
    assert_allclose(
        events.params,
        [
            -0.051722841187,
            -0.049289006979,
            -0.089033262337,
            -0.047313365693,
            -0.052357407373,
            -0.10799416731,
            0.052290499079,
            -0.044237650844,
            0.020853665435,
            -0.019152222994,
        ],
    )
    assert_allclose(
        events.bse,
        [
            0.12695534071,
            0.12264436939,
            0.088857739111,
            0.090787187539,
            0.064976236195,
            0.051416756862,
            0.048922886566,
            0.05484357541,
            0.058866885033,
            0.049737150001,
        ],
    )


def demeaned(values):
    return values - values.mean()


def cubed(values):
    return values**3


@pytest.mark.parametrize("model", [ecops.pooled, ecops.within, ecops.random_effects])
@pytest.mark.parametrize(
    "term", ["demeaned(x)", "x.rank()", "C(pd.qcut(x, 3, labels=False))", "I(t.groupby(k).transform('max')):x"]
)
def test_predict_refuses_a_term_that_depends_on_other_rows(model, term):
    with pytest.raises(ValueError, match=r"depends on other rows.*center\(x\)"):
        model(f"y ~ {term}", FRAME, **K).predict(FRAME.assign(x=FRAME.x + 1))


@pytest.mark.parametrize(
    "term",
    [
        "cubed(x)",
        "center(x)",
        "x.clip(0, 1)",
        "C(pd.cut(x, [-9, 0, 9]))",
        "poly(cubed(x), 2)",
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "I(x > x.median())",
        "np.where(t == 1, x.mean(), x)",
        "x.apply(lambda v: max(v, 0))",
    ],
)
def test_predict_takes_a_term_of_its_own_row_and_of_statistics_of_the_fit(term):
    fit = ecops.pooled(f"y ~ {term}", FRAME)
    assert_allclose(fit.predict(FRAME[:3]), fit.fitted[:3])


@SOURCES
def test_a_keyword_is_a_column_like_any_other(source):
    data = FRAME.assign(**{"yield": np.exp(FRAME.y), "return": FRAME.x, "class": FRAME.k, "in": FRAME.z})
    fit = ecops.pooled("log(`yield`) ~ lag(`return`, [1, 2]) + C(`class`) + `in`", source(data), **K)
    assert_allclose(fit.params, ecops.pooled("y ~ lag(x, [1, 2]) + C(k) + z", FRAME, **K).params)
    assert list(fit.params.index[[1, 3, 5]]) == ["lag(`return`, 1)", "C(`class`)[T.1]", "in"]
    assert ecops.design("`return` ~ . - `in`", data[["return", "in", "class"]]).names == ["Intercept", "class"]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ c", {"c": np.array(["A", "B", "__other__"])[FRAME.k]}),
        ("y ~ x + `1`", {"1": FRAME.z}),
        ("y ~ .", {"1": FRAME.z}),
        ("y ~ x + Intercept", {"Intercept": FRAME.z}),
        ("y ~ x + (0 + Intercept | u)", {"Intercept": FRAME.z}),
    ],
)
def test_no_column_vanishes_or_replaces_the_constant(formula, columns):
    with pytest.raises(ValueError, match="rename"):
        (ecops.mixed if "|" in formula else ecops.pooled)(formula, FRAME.assign(**columns))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("factor(k)", r"write C\(g\)"),
        ("as.factor(k)", r"write C\(g\)"),
        ("i.t", r"write C\(g\)"),
        ("i(t, treated)", r"Treatment\(reference\)"),
        ("L.x", r"write lag\("),
        ("offset(x)", r"I\(y - x\)"),
        ("EntityEffects", "within, with effects="),
    ],
)
def test_the_spellings_of_other_programs_are_told_what_to_write(term, advice):
    with pytest.raises(ValueError, match=advice):
        ecops.pooled(f"y ~ x + {term}", FRAME)


@SOURCES
def test_a_column_named_as_a_role_is_not_ignored(source):
    data = FRAME.assign(unit=FRAME.u // 4)
    with pytest.raises(ValueError, match="or the column 'unit'"):
        ecops.within("y ~ x", source(data), cluster="unit", **K)
    assert (ecops.within("y ~ x", source(data), cov="cluster", **K).dof == 19).all()


def test_so_it_is_with_time_and_in_mixed_models():
    with pytest.raises(ValueError, match="or the column 'time'"):
        ecops.mixed("y ~ x + (1 | u)", FRAME.assign(time=FRAME.k), cluster=["u", "time"], **K)
    assert (ecops.mixed("y ~ x + (1 | u)", FRAME.assign(unit=FRAME.u // 4), cluster="unit").dof == 4).all()


@pytest.mark.parametrize(
    "fit",
    [
        lambda: ecops.mixed("y ~ x + (1 | u)", FRAME),
        lambda: ecops.mixed("y ~ x + (1 | treated:u)", FRAME),
        lambda: ecops.within("y ~ x", FRAME, **K),
        lambda: ecops.mundlak("y ~ x", FRAME, **K),
        lambda: ecops.pooled("y ~ C(u)", FRAME),
        lambda: ecops.random_effects("y ~ x", dd.from_pandas(FRAME, 3), **K),
    ],
)
def test_predict_names_both_types_of_a_label(fit):
    fit = fit()
    with pytest.raises(ValueError, match="was numbers in the fit, and is text"):
        fit.predict(FRAME.astype({"u": str}))
    assert_allclose(fit.predict(FRAME.astype({"u": float})), fit.predict(FRAME))


@SOURCES
@pytest.mark.parametrize("model", [ecops.pooled, ecops.within, ecops.random_effects])
def test_a_weight_of_zero_drops_its_row(source, model):
    data = FRAME.assign(w=(FRAME.z + 0.5).clip(lower=0))
    with pytest.warns(ecops.DataWarning, match="w, whose zeros"):
        fit = model("y ~ x", source(data), weights="w", **K)
    assert_allclose(fit.bse, model("y ~ x", data[data.w > 0], weights="w", **K).bse, rtol=1e-6)
    assert len(fit.dropped_rows) == (data.w == 0).sum()


@SOURCES
@pytest.mark.parametrize("weight", [1e-9, 1e-12, 1e-20])
def test_a_light_row_that_links_two_parts_counts_in_the_rank(source, weight):
    is_link = (FRAME.u == 0) & (FRAME.t == 6)
    data = FRAME.assign(w=np.where(is_link, weight, 1.0))[((FRAME.u < 10) == (FRAME.t < 4)) | is_link]
    fit = ecops.within("y ~ x", source(data), effects="both", weights="w", **K)
    # The link is fitted exactly whatever its weight.
    assert fit.df_resid == len(data) - 28
    assert_allclose(fit.params, least_squares(data.y, data.x, pd.get_dummies(data.u), pd.get_dummies(data.t))[1])


def test_heavy_rows_hide_no_link_or_are_refused():
    dummies = pd.get_dummies(FRAME[["x", "u", "t"]], columns=["u", "t"], dtype=float).to_numpy()[:, :-1]
    root = np.where(FRAME.index % 17 == 0, 1e6, 1.0)
    fit = ecops.within("y ~ x", FRAME.assign(w=root**2), effects="both", weights="w", **K)
    assert fit.df_resid == 160 - 28
    assert_allclose(fit.params, np.linalg.lstsq(root[:, None] * dummies, root * FRAME.y, rcond=1e-14)[0][0], rtol=1e-7)
    with pytest.raises(ValueError, match="cap them"):
        ecops.within("y ~ x", FRAME.assign(w=root**3), effects="both", weights="w", **K)
