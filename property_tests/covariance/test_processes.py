"""Serial processes against their textbook autocovariances."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops.testing import check_operator, dense, strategies

long_panels = strategies.panels(max_units=3, max_periods=12)


@given(strategies.processes(), st.lists(st.integers(0, 40), min_size=1, max_size=6))
def test_autocovariances_are_the_textbook_ones(process, lags):
    expected = dense.autocovariance(process, lags)
    assert_allclose(process.autocovariance(np.array(lags)), expected, atol=1e-10 * dense.autocovariance(process, 0))


@given(st.data(), long_panels)
def test_a_process_alone_and_its_inverse_have_every_operation(data, panel):
    process = data.draw(strategies.processes(panel))
    sigma, matrix = ecops.error_components(panel, errors=process), dense.error_components(panel, errors=process)
    check_operator(sigma, matrix, rtol=1e-10)
    check_operator(sigma.inv(), np.linalg.inv(matrix), rtol=max(1e-10, 1e-13 * np.linalg.cond(matrix)))
    assert sigma.inv().diagonal().shape == (sigma**0.4).sample(0).shape


@given(long_panels, st.sampled_from([0.999, -0.999, -0.5]))
def test_the_ar1_whitener_is_that_of_prais_and_winsten_with_gaps(panel, rho):
    x, years = np.sin(np.arange(panel.n_obs) + 1.0), np.asarray(panel.periods)[panel.time_codes]
    gaps = np.subtract.outer(years, years)[np.equal.outer(panel.unit_codes, panel.unit_codes)]
    expected, step = np.empty(panel.n_obs), (panel.n_periods > 2 and np.gcd.reduce(gaps)) or 1
    for unit in range(panel.n_units):
        rows = np.flatnonzero(panel.unit_codes == unit)
        rows = rows[np.argsort(years[rows])]
        decay = np.append(0.0, rho ** (np.diff(years[rows]) // step))
        expected[rows] = (x[rows] - decay * np.roll(x[rows], 1)) * np.sqrt((1 - rho**2) / (1 - decay**2))
    assert_allclose(ecops.error_components(panel, errors=ecops.AR1(rho)).whitener() @ x, expected, atol=1e-10)
