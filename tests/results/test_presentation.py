import re
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ecops import Unstructured, compare
from ecops.reports import f_test
from ecops.results import Fit, Model, RowResults
from tests.results.test_fit import BETA, SYSTEM, make_fit, rows_with_effects

MARKUP = r"<b>R&D_50%$^$#{~\}"


@pytest.fixture
def ax():
    return Figure().subplots()


def cells(report, label):
    """What follows `label` in the line of text that starts with it."""
    return next(line for line in map(str.strip, str(report).splitlines()) if line.startswith(label))[
        len(label) :
    ].split()


def tick_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_summary_has_a_row_of_inference_for_each_term():
    summary = make_fit().summary()
    assert cells(summary, "b ") == ["-0.4000", "0.2000", "-2.00", "0.0455", "-0.7920", "-0.008007"]
    assert repr(summary) == str(summary) == str(make_fit())


def test_summary_reports_the_sample_and_what_went_wrong_without_reading_rows():
    class Rows(RowResults):
        sample = SimpleNamespace(n_dropped=1200, response="y", release=lambda: None)
        by_row = omega = property(lambda self: pytest.fail("read the rows"))

    class Effects:
        values = standard_errors = Rows.by_row

    trouble = {"converged": False, "dropped": ["sector"], "at_boundary": ["time"]}
    fit = make_fit(
        rows=Rows(effects=Effects()), nobs=1031, shape={"units": 140}, cov_name="robust", df_test=139, **trouble
    )
    for text in (str(fit.summary()), fit._repr_html_()):
        for fact in ("1,031", "140", "robust; t tests with 139 df", "1,200", "sector", "boundary: time", "NOT CONV"):
            assert fact in text
    assert "1031" in repr(fit)


def test_summary_gives_variances_with_deviations_and_correlations():
    matrix = pd.DataFrame([[4.0, -3.0], [-3.0, 9.0]], index=["1", "age"], columns=["1", "age"])
    summary = make_fit(components={"idiosyncratic": 0.25, "unit": matrix, "time": 0 * matrix}).summary()
    assert cells(summary, "idiosyncratic") == ["0.2500", "0.5000"]
    assert cells(summary, "unit: age") == ["9.000", "3.000", "-0.500"]
    assert cells(summary, "time: age") == ["0", "0"]


def test_summary_of_a_system_groups_terms_by_equation():
    labels = [line.split("   ")[0].strip() for line in str(make_fit(terms=SYSTEM)).splitlines()]
    assert [label for label in labels if label in {"GE", "US Steel", "x"}] == ["GE", "x", "US Steel", "x"]


def test_a_fit_without_coefficients_has_a_summary():
    assert "No coefficients" in str(make_fit(terms=[], params=np.zeros(0), cov=np.zeros((0, 0))))


@pytest.mark.parametrize("exponent", range(-9, 13))
def test_numbers_keep_four_digits_in_a_narrow_column(exponent):
    value = -1.23456 * 10.0**exponent
    shown = cells(Fit.from_estimates([value], [[value**2]]), "x0")[0]
    assert float(shown) == pytest.approx(value, rel=5e-4, abs=0)
    assert len(shown) <= 10


def test_decimal_points_line_up():
    lines = str(make_fit(params=np.array([123.4, -0.001, 5e-9]))).splitlines()
    assert len({line.index(".") for line in lines if line[:2] in ("a ", "b ", "c ")}) == 1


def test_compare_puts_each_estimate_in_its_own_row_and_column():
    other = Fit.from_estimates(pd.Series({"d": 7.0, "c": 3.0}), np.diag([100.0, 1.0]))
    table = ElementTree.fromstring(compare({"One": make_fit(nobs=20), "Two": other})._repr_html_())
    rows = [[(cell.text or "").strip() for cell in row] for row in table.iter("tr")]
    assert rows[0] == ["", "One", "Two"]
    assert rows[6:] == [
        ["c", "0.2500**", "3.000***"],
        ["", "(0.1000)", "(1.000)"],
        ["d", "", "7.000"],
        ["", "", "(10.00)"],
        ["Observations", "20", ""],
    ]


def test_compare_numbers_a_list_and_can_leave_out_stars():
    table = compare([make_fit(), make_fit(terms=SYSTEM, converged=False)], stars=False)
    assert cells(table, "(1)") == ["(2)"]
    assert cells(table, "US Steel:x") == ["0.2500"]
    assert "NOT CONVERGED: (2)" in str(table)
    assert "*" not in str(table)


@pytest.mark.parametrize(("fits", "message"), [({}, "at least one"), ({"FE": 1}, "'FE' is a"), (make_fit(), "by name")])
def test_compare_refuses_what_is_not_fits(fits, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(fits)


@pytest.mark.parametrize("report", [Fit.summary, lambda fit: compare({MARKUP: fit})])
def test_labels_stay_text_in_every_format(report):
    report = report(make_fit(name=MARKUP, model=Model(""), terms=[MARKUP, "[b]", "c\nd"], cov_name=MARKUP))
    assert str(report).count(MARKUP) == 3
    assert "c d" in str(report)
    assert "".join(ElementTree.fromstring(report._repr_html_()).itertext()).count(MARKUP) == 3
    escaped = r"\textless{}b\textgreater{}R\&D\_50\%\$\textasciicircum{}\$\#\{\textasciitilde{}\textbackslash{}\}"
    assert report.to_latex().count(escaped) == 3
    assert not re.search(r"\\\\\s*[\[*]", report.to_latex())


def test_ecops_prints_its_own_words_in_ascii_and_labels_as_they_are():
    fit = make_fit(name="Swamy–Arora", cov_name="Driscoll–Kraay", errors=Unstructured(np.eye(2)))
    for report in (fit, compare([fit]), f_test("Breusch–Pagan test", "no effects", 1.0, 1, 9)):
        assert str(report).isascii()
    assert cells(make_fit(terms=["β₁", "Zürich", "价格"]), "Zürich")[0] == "-0.4000"
    assert "a×b North–South −1" in str(make_fit(terms=["a×b North–South −1", "b", "c"]))
    assert repr(fit).isascii()


def test_latex_sets_numbers_as_mathematics():
    latex = compare({"A": Fit.from_estimates([-2e-9], [[1e-20]])}).to_latex()
    assert r"x0 & $-2.000\times 10^{-9}{}^{***}$ \\" in latex


def test_a_test_result_prints_all_its_fields():
    test = f_test("F test", "a < b & c", 49.1766, 9, 188)
    assert cells(test, "Statistic") == ["49.18"]
    assert "F(9, 188)" in str(test)
    assert cells(test, "p-value") == ["8.70e-45"]
    assert "a < b & c" in ElementTree.fromstring(test._repr_html_()).itertext()


def test_plot_draws_estimates_and_intervals_on_the_given_axes(ax):
    assert make_fit(terms=["a", MARKUP, "c"]).plot(level=0.9, ax=ax) is ax
    assert tick_labels(ax) == ["a", MARKUP, "c"]
    assert_allclose(ax.lines[0].get_xdata(), BETA)
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], [1 - 0.822427, 1 + 0.822427], rtol=1e-5)
    ax.figure.draw_without_rendering()


def test_plot_selects_terms_in_every_equation(ax):
    assert tick_labels(make_fit(terms=SYSTEM).plot(["x"], ax=ax)) == ["GE:x", "US Steel:x"]
    with pytest.raises(ValueError, match="closest is 'x'"):
        make_fit(terms=SYSTEM).plot(["xx"], ax=ax)


def test_a_huge_intercept_does_not_set_the_scale(ax):
    make_fit(terms=["Intercept", "b", "c"], params=np.array([500.0, -0.4, 0.25])).plot(ax=ax)
    assert -1 < ax.get_xlim()[0] < ax.get_xlim()[1] < 1
    assert ax.texts[0].get_text().startswith("500.0 [499.0, 501.0]")


def test_few_effects_are_sorted_and_labelled():
    pyplot.switch_backend("agg")
    ax = make_fit(rows=rows_with_effects(unit=pd.Series({"A": 2.0, "B": -3.0, "C": 1.0}))).plot_effects()
    pyplot.close(ax.figure)
    assert tick_labels(ax) == ["B", "C", "A"]
    assert list(ax.lines[0].get_xdata()) == [-3, 1, 2]


def test_many_effects_are_one_sorted_curve(ax):
    effects = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 2)), columns=["1", "age"])
    make_fit(rows=rows_with_effects(unit=pd.Series([0.0]), firm=effects)).plot_effects("firm", "age", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), np.sort(effects["age"]))
    assert len(ax.get_xticks()) < 20


@pytest.mark.parametrize(("arguments", "message"), [(["time"], "not one of 'unit'"), (["unit", "x"], "does not apply")])
def test_plot_effects_refuses_what_the_fit_lacks(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_fit(rows=rows_with_effects(unit=pd.Series([0.0]))).plot_effects(*arguments)


def test_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"ecops\[plot\]"):
        make_fit().plot()
