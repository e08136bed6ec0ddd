import sys
import tracemalloc

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Selector


def drawn(op):
    ax = Figure().subplots()
    assert ecops.plot_operator(op, ax) is ax
    return ax.images[0], ax.get_title()


def test_a_small_operator_is_drawn_whole_with_white_at_zero():
    matrix = np.array([[3.0, 0.0, -1.0], [0.5, 2.0, 0.0]])
    image, title = drawn(matrix)
    assert_allclose(image.get_array(), matrix)
    assert image.get_clim() == (-3, 3)
    assert_allclose(image.to_rgba(0.0), 1)
    assert title == "2 × 3 operator"


def test_a_large_operator_shows_its_corner_and_holds_few_vectors():
    n_units, n_periods = 20_000, 5
    precision = ecops.error_components(ecops.Panel.balanced(n_units, n_periods), unit=0.5).inv()
    drawn(precision)  # loads the kernels and the fonts
    tracemalloc.start()
    image, title = drawn(precision)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(image.get_array(), np.kron(np.eye(12), np.linalg.inv(np.eye(n_periods) + 0.5)), atol=1e-12)
    assert title == "Leading 60 × 60 corner of a 100,000 × 100,000 operator"
    assert peak < 20 * 8 * n_units * n_periods


def test_the_corner_of_a_thin_operator_has_all_of_its_narrow_side():
    codes = np.arange(1000) % 3
    selector, expected = Selector(codes, 3), np.eye(3)[codes[:60]]
    assert_allclose(drawn(selector)[0].get_array(), expected)
    assert_allclose(drawn(selector.T)[0].get_array(), expected.T)


def test_a_zero_operator_is_white():
    image, _ = drawn(np.zeros((2, 2)))
    assert_allclose(image.to_rgba(image.get_array()), 1)


def test_an_empty_operator_is_refused():
    with pytest.raises(ValueError, match="0 × 3 operator has no entries"):
        drawn(np.zeros((0, 3)))


def test_without_axes_a_figure_is_made():
    pyplot.switch_backend("Agg")
    ax = ecops.plot_operator(np.eye(2))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.colors", None)
    with pytest.raises(ImportError, match=r"plot_operator needs matplotlib.*ecops\[plot\]"):
        ecops.plot_operator(np.eye(2))
