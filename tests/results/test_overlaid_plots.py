"""The coefficients of several fits on one axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ecops import Fit


@pytest.fixture
def ax():
    return Figure().subplots()


def fit_of(name="Fit", **params):
    return Fit.from_estimates(pd.Series(params, dtype=float), np.eye(len(params)) / 100, name=name)


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_terms_are_drawn_in_the_order_asked_for(ax):
    fit_of(a=1, b=2, c=3).plot(["c", "a", "c"], ax=ax)
    assert rows(ax) == ["c", "a"] and list(ax.lines[0].get_xdata()) == [3, 1]
    assert ax.get_legend() is None


def test_a_later_fit_keeps_its_order_and_the_earlier_one_moves_with_its_rows(ax):
    fits = [fit_of(b=1, d=2), fit_of(a=3, b=4, c=5, d=6, e=7)]
    for fit in fits:
        fit.plot(ax=ax)
    assert rows(ax) == ["a", "b", "c", "d", "e"]
    dots = [line for line in ax.lines if line.get_marker() == "o"]
    for fit, line, bars in zip(fits, dots, ax.collections, strict=True):
        assert [rows(ax)[round(row)] for row in line.get_ydata()] == list(fit.params.index)
        assert_allclose(np.mean(bars.get_segments(), axis=1), line.get_xydata())
    assert dots[0].get_ydata()[0] < dots[1].get_ydata()[1]  # the first fit is above, as in the legend


def test_the_legend_names_each_fit_in_its_colour(ax):
    for label in (None, None, "$^$"):
        fit_of("Within", a=1).plot(ax=ax, label=label)
    assert legend(ax) == ["Within", "Within (2)", "$^$"]
    colours = [line.get_color() for line in ax.lines if line.get_marker() == "o"]
    assert [line.get_color() for line in ax.get_legend().get_lines()] == colours and len(set(colours)) == 3
    ax.figure.draw_without_rendering()


def test_huge_intercepts_of_later_fits_are_given_in_figures(ax):
    for fit in (fit_of(x=0.5), fit_of(Intercept=500, x=0.4), fit_of(Intercept=600, x=2)):
        fit.plot(ax=ax)
    assert rows(ax) == ["Intercept", "x"] and 2.2 < ax.get_xlim()[1] < 3
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("500.0; 600.0, off the scale", 0)]


def test_a_cleared_axes_starts_afresh(ax):
    fit_of(a=1).plot(ax=ax).clear()
    assert rows(fit_of(b=1).plot(ax=ax)) == ["b"] and ax.get_legend() is None
