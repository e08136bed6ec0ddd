"""A panel's selectors, projectors, lags and cubes."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ecops.testing import check_operator, dense, strategies
from property_tests.routes import any_route, taking

seeds = st.integers(0, 2**32 - 1)


@given(strategies.panels())
def test_the_selectors_are_the_dummies(panel):
    check_operator(panel.unit_selector, dense.selector(panel.unit_codes, panel.n_units))
    check_operator(panel.time_selector, dense.selector(panel.time_codes, panel.n_periods))


@given(route=any_route, panel=strategies.panels(), effects=st.sampled_from(["both", "unit", "time"]), seed=seeds)
def test_within_and_between_are_the_projectors_of_the_dummy_regression(route, panel, effects, seed):
    rng = np.random.default_rng(seed)
    sides = {
        "unit": ("z_time", panel.unit_codes, panel.time_codes),
        "time": ("z_unit", panel.time_codes, panel.unit_codes),
    }
    options, dummies = {}, []
    for name, codes, others in (side for effect, side in sides.items() if effects in (effect, "both")):
        if width := rng.integers(3):
            options[name] = rng.integers(-2, 3, (others.max() + 1, width))
        dummies.append(dense.selector(codes, codes.max() + 1, options[name][others] if width else None))
    P = dense.projector(np.hstack(dummies))
    with taking(route):
        between, within = panel.between(effects, **options), panel.within(effects, **options)
        assert between.rank == round(P.trace()) == panel.n_obs - within.rank
        check_operator(between, P)
        check_operator(within, np.eye(panel.n_obs) - P)


@given(st.data(), strategies.panels())
def test_kron_multiplies_the_entries_of_units_and_periods(data, panel):
    A, a = data.draw(strategies.operators(shape=(panel.n_units,) * 2, max_depth=1))
    B, b = data.draw(strategies.operators(shape=(panel.n_periods,) * 2, max_depth=1))
    cells = panel.unit_codes * panel.n_periods + panel.time_codes
    check_operator(panel.kron(A, B), np.kron(a, b)[np.ix_(cells, cells)])


@given(strategies.panels(), st.integers(-3, 3))
def test_a_lag_goes_by_distance_in_time_within_a_unit(panel, k):
    years = np.asarray(panel.periods)[panel.time_codes]
    expected = np.equal.outer(panel.unit_codes, panel.unit_codes) & (np.subtract.outer(years, years) == k)
    check_operator(panel.lag(k), expected)
    assert_array_equal(panel.has_lag(k), expected.any(axis=1))


@given(strategies.panels(), st.sampled_from([(), (1,), (3,)]), seeds)
def test_a_cube_holds_each_row_in_its_cell_and_gives_it_back(panel, columns, seed):
    values = np.random.default_rng(seed).integers(-2, 3, (panel.n_obs, *columns))
    expected = np.zeros((panel.n_units, panel.n_periods, *columns))
    expected[panel.unit_codes, panel.time_codes] = values
    cube = panel.to_cube(values)
    assert_allclose(cube.todense(), expected)
    assert_allclose(panel.from_cube(cube), values)
    assert_allclose(panel.from_cube(expected), values)
