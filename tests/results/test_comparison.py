"""Several fits in one table or on one axes, and tables for LaTeX."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ecops
from tests.dask_cases import PANEL, panel_frame

FRAME = panel_frame()
FIXED = ecops.within("y ~ x + log(z/2) + sector", FRAME, **PANEL, effects="both")
ML, REML = (ecops.random_effects("y ~ z + x", FRAME, **PANEL, method=method) for method in ("ml", "reml"))
DESIGN = ecops.design("y ~ z + x", FRAME, **PANEL)


def rows_of(report):
    rows = (re.split(r"\s{2,}", line) for line in str(report).splitlines())
    return {label: cells for label, *cells in rows if label and cells}


def test_each_fit_is_named_by_its_estimator_and_effects():
    rows = rows_of(ecops.compare([FIXED, REML]))
    assert rows["Estimator"] == ["Within", "Random effects, REML"] and rows["Effects"] == ["unit and time", "unit"]


def test_terms_are_kept_dropped_renamed_and_rounded():
    report = ecops.compare(
        [FIXED, ML],
        stars=False,
        keep=["sector", "x", "log(z/2)"],
        drop="sector[T.mill]",
        rename={"x": "Price"},
        digits=2,
        statistics=["aic", "nobs"],
    )
    rows = rows_of(report)
    assert list(rows)[3:] == ["sector[T.shop]", "Price", "log(z / 2)", "AIC", "Observations"]
    assert rows["Price"] == [f"{fit.params['x']:.2f}" for fit in (FIXED, ML)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["xx"]}, "the closest is 'x'"),
        ({"drop": 3}, "list of names"),
        ({"rename": {"w": "W"}}, "no coefficient 'w'"),
        ({"rename": {"z": "x"}}, "two terms of one fit"),
        ({"digits": -1}, "digits"),
        ({"statistics": ["r2"]}, "rsquared"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ecops.compare([FIXED, ML], **options)


def test_likelihoods_that_do_not_compare_are_marked():
    rows, short = rows_of(ecops.compare([ML, REML])), ecops.random_effects("y ~ x", FRAME, **PANEL, method="reml")
    assert rows["Log-likelihood"] == [f"{ML.loglik:.2f}"] and rows["AIC (REML)"] == [f"{REML.aic:.2f}"]
    marked = [
        "do not compare" in str(ecops.compare(fits)) for fits in ([ML, REML], [REML, short], [REML, REML], [FIXED, ML])
    ]
    assert marked == [True, True, False, False]


def test_under_a_process_both_idiosyncratic_variances_are_shown():
    fit = ecops.random_effects("y ~ x", FRAME, **PANEL, errors="ar1")
    innovations = fit.components["idiosyncratic"]
    for rows, label in (
        (rows_of(fit.summary()), "idiosyncratic {}"),
        (rows_of(ecops.compare([fit])), "Var(idiosyncratic {})"),
    ):
        shown = [float(rows[label.format(kind)][0]) for kind in ("innovations", "disturbances")]
        assert_allclose(shown, [innovations, innovations / (1 - fit.errors.rho**2)], rtol=1e-3)


def test_two_fits_on_one_axes_are_aligned_by_term():
    ax = ML.plot(ax=FIXED.plot(ax=Figure().subplots()))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    first, second = (line for line in ax.lines if line.get_marker() == "o")
    for line, fit in ((first, FIXED), (second, ML)):
        assert {labels[round(row)]: value for value, row in line.get_xydata()} == fit.params.to_dict()
    assert first.get_ydata()[0] != second.get_ydata()[2]


def test_time_effects_are_drawn_in_order_of_time():
    ax = FIXED.plot_effects("time", ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), FIXED.effects["time"].sort_index())
    assert [label.get_text() for label in ax.get_xticklabels()] == [str(year) for year in np.arange(2000, 2007)]


def test_latex_spells_greek_letters_and_shrinks_a_wide_table():
    text = ecops.compare([FIXED, ML, REML, ML], rename={"x": "β₁ × Δλ", "z": "σ²"}).to_latex()
    assert r"$\beta$\textsubscript{1} × $\Delta$$\lambda$" in text and r"$\sigma$\textsuperscript{2}" in text
    assert re.match(r"\{\\(small|footnotesize)", text) and text.count("{") == text.count("}")
    assert ecops.compare([ML]).to_latex().startswith(r"\begin{tabular}")


def test_a_caption_stays_text_and_a_label_stays_a_key():
    report = ecops.compare([ML])
    lines = report.to_latex(caption="R&D_1 at 5%}\n\\input", label="tab:r_d").splitlines()
    caption = r"\caption{R\&D\_1 at 5\%\} \textbackslash{}input}\label{tab:r_d}"
    assert lines == [r"\begin{table}", r"\centering", caption, *report.to_latex().splitlines(), r"\end{table}"]
    assert r"\label" not in ML.summary().to_latex(caption="Wages")


@pytest.mark.parametrize(("caption", "label"), [(None, "tab:a"), ("A", "a}b"), ("A", "5%"), ("A", "β"), ("A", "")])
def test_a_label_that_latex_could_not_refer_to_is_refused(caption, label):
    with pytest.raises(ValueError, match="needs a caption, and may hold only"):
        ecops.compare([ML]).to_latex(caption=caption, label=label)


def own_fit(covariance, **options):
    return ecops.Fit.from_estimates(ecops.maximum_likelihood(DESIGN.y, DESIGN.X, covariance, **options), design=DESIGN)


def test_a_users_parameters_are_shown_beside_the_built_in_variances():
    @ecops.family(idiosyncratic=ecops.Variance(), unit=ecops.Variance(), rho=ecops.Correlation())
    def serial(idiosyncratic, unit, rho):
        return ecops.error_components(DESIGN.panel, idiosyncratic, unit, errors=ecops.AR1(rho))

    plain = own_fit(lambda theta: ecops.error_components(DESIGN.panel, *theta**2), start=[1.0, 1.0])
    fits = [ML, own_fit(serial), plain]
    rows, theta = rows_of(ecops.compare(fits, digits=3)), fits[1].variance_table()["estimate"]
    assert rows["Var(unit)"] == [f"{ML.components['unit']:.3f}", f"{theta['unit']:.3f}"]
    assert rows["rho"] == [f"{theta['rho']:.3f}"]
    assert abs(float(*rows["theta[1]"])) == pytest.approx(ML.components["unit"] ** 0.5, abs=1e-3)
    assert "rho" not in rows_of(ecops.compare(fits, statistics=["nobs"]))


def test_a_users_r_squared_is_that_of_the_raw_residuals_and_a_built_in_one_is_weighted():
    fit, y, r = own_fit(ecops.ErrorComponentsFamily(DESIGN.panel)), DESIGN.y, ML.resid.to_numpy()
    assert_allclose(fit.params, ML.params, rtol=1e-5)
    assert fit.rsquared == pytest.approx(1 - r @ r / ((y - y.mean()) ** 2).sum())
    weight = np.linalg.inv(ML.omega.to_dense())
    centred = y - (weight @ y).sum() / weight.sum()
    assert ML.rsquared == pytest.approx(1 - r @ weight @ r / (centred @ weight @ centred))
    assert abs(fit.rsquared - ML.rsquared) > 0.01


@pytest.mark.parametrize("term", ["C(g, levels=['a', 'b', 'c'])", "band", "bs(x, knots=[4.0])"])
def test_keep_and_drop_take_a_term_whose_name_or_categories_have_brackets(term):
    x = np.arange(12.0)
    data = pd.DataFrame({"y": np.sin(x), "x": x, "g": list("abc") * 4, "band": pd.cut(x, [-1, 3, 7, 11])})
    fit = ecops.pooled(f"y ~ {term}", data)
    columns = list(fit.params.index[1:])
    assert str(ecops.compare([fit], keep=[term])) == str(ecops.compare([fit], keep=columns))
    assert str(ecops.compare([fit], drop=[term])) == str(ecops.compare([fit], keep=["Intercept"]))


def test_an_estimate_pickled_without_its_covariance_function_is_still_known_as_reml():
    estimate = ecops.maximum_likelihood(
        DESIGN.y, DESIGN.X, lambda theta: ecops.error_components(DESIGN.panel, *theta**2), [1.0, 1.0], reml=True
    )
    fit = ecops.Fit.from_estimates(pickle.loads(pickle.dumps(estimate)), design=DESIGN)
    assert rows_of(ecops.compare([fit]))["Log-likelihood (REML)"] == [f"{REML.loglik:.2f}"]


def test_a_users_random_effects_are_drawn_with_their_intervals():
    estimate = ecops.gls(DESIGN.y, DESIGN.X, ecops.error_components(DESIGN.panel, time=0.5))
    fit = ecops.Fit.from_estimates(estimate, design=DESIGN)
    (bars,) = fit.plot_effects("time", ax=Figure().subplots()).collections
    assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * 1.959964 * fit.effects_se["time"], rtol=1e-6)


def test_the_effects_of_a_group_that_a_number_names_are_drawn():
    fit = ecops.within("y ~ x", FRAME.rename(columns={"sector": 7}), **PANEL, groups=[7])
    assert fit.plot_effects(7, ax=Figure().subplots()).get_xlabel() == "7 effect"
