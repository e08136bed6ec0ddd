"""A panel's operators on labelled and on bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ecops

PANEL = ecops.Panel(["b", "a", "b", "a", "c"], [2001, 2000, 2000, 2001, 2003])


def test_selector_columns_follow_the_sorted_labels():
    x = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
    assert_array_equal(x @ PANEL.unit_selector, [10, 5, 16])
    assert_array_equal(x @ PANEL.time_selector, [6, 9, 16])


def test_each_connected_part_adds_one_to_the_rank_of_within():
    assert PANEL.within("both").rank == 5 - 3 - 3 + 2


def test_a_frame_of_z_is_aligned_by_its_index():
    Z = pd.DataFrame({"z": [3.0, 1.0, 2.0, 9.0]}, index=["c", "a", "b", "unused"])
    assert_allclose(PANEL.within(z_unit=Z).to_dense(), PANEL.within("time", z_unit=[1.0, 2.0, 3.0]).to_dense())


def test_a_panel_pickles_after_use():
    within = PANEL.within("both").to_dense()
    assert_allclose(pickle.loads(pickle.dumps(PANEL)).within("both").to_dense(), within)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PANEL.within("firm"), "'unit', 'time', 'both'"),
        (lambda: PANEL.within("unit", z_unit=np.ones(3)), "z_unit.*leaves out"),
        (lambda: PANEL.within(z_time=np.ones(4)), r"z_time has shape \(4,\).*3 periods"),
        (lambda: PANEL.within(z_unit=pd.Series([1.0, 2.0], ["a", "b"])), "z_unit.*no row for 'c'"),
        (lambda: PANEL.within(z_unit=pd.Series(1.0, ["a", "b", "c", "c"])), "several rows for 'c'"),
        (lambda: PANEL.within(z_unit=[1.0, np.nan, 2.0]), "z_unit must be finite"),
        (lambda: PANEL.kron(np.eye(2), np.eye(3)), r"A_units has shape \(2, 2\).*\(3, 3\)"),
        (lambda: PANEL.to_cube(np.ones(4)), r"\(4,\).*5 rows"),
        (lambda: PANEL.from_cube(np.ones((3, 2))), r"\(3, 2\).*3 units and 3 periods"),
        (lambda: ecops.Panel([1, 2]).time_selector, "no time labels"),
        (lambda: ecops.Panel([1, 2]).within("both"), "no time labels"),
        (lambda: ecops.Panel([1, 1], ["wave A", "wave B"]).lag(), "no distance"),
    ],
)
def test_bad_arguments_get_an_error_that_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
