"""`error_components` with every pattern of gaps, process and Z."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops.operators import LowRank, Selector
from ecops.testing import check_operator, dense, strategies
from property_tests.routes import any_route, taking

powers = st.integers(-250, 250).map(lambda hundredths: hundredths / 100)


def assert_close(found, expected, condition):
    assert_allclose(found, expected, rtol=0, atol=max(1e-10, 1e-14 * condition) * np.abs(expected).max())


@given(route=any_route, pair=strategies.covariances())
def test_every_covariance_has_every_operation(route, pair):
    omega, matrix = pair
    with taking(route):
        for result in (omega.inv(), omega.pinv(), omega.whitener(), omega**0.3):
            assert result.shape == matrix.shape
        assert np.isfinite([omega.logdet(), omega.trace(), *omega.sample(0)]).all()
        check_operator(omega, matrix, rtol=1e-10)


@given(strategies.covariances(), powers, powers)
def test_powers_are_those_of_dense_algebra_and_add(pair, a, b):
    omega, matrix = pair
    condition = np.linalg.cond(matrix)
    assert_close((omega**a).to_dense(), dense.power(matrix, a), condition)
    assert_close((omega**a @ omega**b).to_dense(), dense.power(matrix, a + b), condition ** max(1, abs(a) + abs(b)))


@settings(max_examples=settings.default.max_examples // 2)
@given(strategies.covariances(), st.sampled_from([-1.0, -0.5, 0.5]))
def test_a_power_is_a_covariance_in_its_own_right(pair, gamma):
    omega, matrix = pair
    power = omega**gamma
    assert np.isfinite([power.logdet(), *power.sample(0), *power.inv().sample(0)]).all()
    check_operator(power, dense.power(matrix, gamma), rtol=max(1e-9, 1e-13 * np.linalg.cond(matrix)))


@given(route=any_route, data=st.data(), panel=strategies.panels())
def test_the_inverse_between_selectors_is_that_of_dense_algebra(route, data, panel):
    omega, matrix = data.draw(strategies.covariances(panel))
    D1, D2 = dense.selector(panel.unit_codes, panel.n_units), dense.selector(panel.time_codes, panel.n_periods)
    with taking(route):
        found = omega.inv().gram(panel.unit_selector, panel.time_selector)
    inverse = np.linalg.inv(matrix)
    assert_allclose(found, D1.T @ inverse @ D2, atol=1e-13 * np.linalg.cond(matrix) * np.abs(inverse).sum())


@settings(max_examples=settings.default.max_examples // 2)
@given(
    route=any_route,
    data=st.data(),
    panel=strategies.panels(max_units=8),
    nested=st.lists(st.booleans(), min_size=1, max_size=2),
)
def test_further_effects_may_be_crossed_or_nested(route, data, panel, nested):
    omega, matrix = data.draw(strategies.covariances(panel, with_z=False))
    for is_nested in nested:
        size = panel.n_units if is_nested else panel.n_obs
        codes = np.array(data.draw(st.lists(st.integers(0, 2), min_size=size, max_size=size)))
        codes = codes[panel.unit_codes] if is_nested else codes
        omega, matrix = omega + 0.7 * LowRank(Selector(codes, 3)), matrix + 0.7 * np.equal.outer(codes, codes)
    with taking(route):
        assert omega.inv().shape == omega.whitener().shape == (omega**-0.5).shape
        check_operator(omega, matrix, rtol=1e-10)


@given(strategies.panels(), st.sampled_from([0.0, 0.5]), st.sampled_from([0.0, 2.0]))
def test_without_an_idiosyncratic_part_there_are_still_roots_and_samples(panel, unit, time):
    omega = ecops.error_components(panel, 0.0, unit, time)
    assert omega.pinv().shape == (omega**0.5).shape == omega.sample(0, panel.n_obs).shape
    check_operator(omega, dense.error_components(panel, 0.0, unit, time))


@given(strategies.covariances(serial=False), st.sampled_from([1e-12, 1e12]))
def test_the_units_of_a_covariance_do_not_matter(pair, scale):
    omega, matrix = pair
    check_operator(scale * omega, scale * matrix, rtol=1e-10)


@settings(max_examples=settings.default.max_examples // 4)
@given(route=any_route, pair=strategies.covariances(strategies.panels(min_units=70, max_units=90, min_periods=5)))
def test_the_gram_matrix_of_hundreds_of_rows_is_that_of_dense_algebra(route, pair):
    omega, matrix = pair
    X = 3 + np.random.default_rng(0).normal(size=(len(matrix), 3))
    with taking(route):
        assert_close(omega.inv().gram(X), X.T @ np.linalg.solve(matrix, X), np.linalg.cond(matrix))
