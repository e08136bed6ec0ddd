"""The search takes shortcuts where a user's function allows them. They must not change its result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import ecops
from benchmarks.workloads import FORMULA, incomplete_panel
from ecops._numerics import thresholds
from ecops.operators import Diagonal, Identity, Kronecker
from ecops.testing import dense
from property_tests.dense_likelihood import derivatives

FRAME = incomplete_panel(40, 6, rho=0.5)
DESIGN = ecops.design(FORMULA, FRAME, unit="unit", time="time")
PANEL, y, X = DESIGN.panel, DESIGN.y, DESIGN.X
SAME_UNIT = PANEL.unit_codes[:, None] == PANEL.unit_codes
LAGS = np.abs(PANEL.time_codes[:, None] - PANEL.time_codes)


def dense_maximum(twin, start):
    bounds = [(1e-3, None)] * len(start)
    return -minimize(lambda theta: -dense.loglik(y, X, twin(theta)), start, bounds=bounds, tol=1e-13).fun


def test_a_function_that_is_linear_is_called_less_often_than_its_search_has_points():
    calls = []

    @ecops.family(noise=ecops.Variance(), unit=ecops.Variance())
    def omega(noise, unit):
        calls.append(1)
        return ecops.error_components(PANEL, noise, unit)

    expected = dense_maximum(lambda theta: theta[0] * np.eye(len(y)) + theta[1] * SAME_UNIT, [1.0, 1.0])
    assert ecops.maximum_likelihood(y, X, omega).loglik == pytest.approx(expected, abs=1e-7)
    assert len(calls) < 50


def test_a_function_that_is_linear_only_near_the_start_is_maximised_as_it_is():
    def omega(theta):
        return ecops.error_components(PANEL, theta[0], max(theta[1], 0.02 + 10 * (theta[1] - 0.02)))

    fit = ecops.maximum_likelihood(y, X, omega, [1.0, 0.01], [(0, None)] * 2)
    expected = dense_maximum(lambda theta: theta[0] * np.eye(len(y)) + theta[1] * SAME_UNIT, [1.0, 1.0])
    assert fit.converged
    assert fit.loglik == pytest.approx(expected, abs=1e-7)


def ma_covariance(theta):
    weights = np.append(1.0, theta)
    return np.array([weights[h:] @ weights[: len(weights) - h] for h in range(len(weights))] + [0.0])[LAGS] * SAME_UNIT


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("is_scaled", [False, True], ids=["as it is", "scaled by period"])
def test_a_process_of_many_parameters_is_read_by_pattern(is_scaled, reml):
    time, theta = PANEL.time_codes * is_scaled, np.array([1.2, 0.7, 0.4, 0.3, -0.2, 0.1, 0.05])[: 6 + is_scaled]

    def omega(theta):
        D, process = Diagonal(np.exp(theta[-1] * time)), ecops.ARMA([], theta[2:6])
        errors = ecops.error_components(PANEL, theta[0], errors=process)
        return (D @ errors @ D if is_scaled else errors) + ecops.error_components(PANEL, 0.0, theta[1])

    def twin(theta):
        D = np.exp(theta[-1] * time)
        return theta[0] * np.outer(D, D) * ma_covariance(theta[2:6]) + theta[1] * SAME_UNIT

    likelihood, (score, informations) = ecops.Likelihood(y, X, omega, reml), derivatives(y, X, twin, theta, reml)
    assert "patterns" in likelihood.explain(theta)
    assert likelihood.value(theta) == pytest.approx(dense.loglik(y, X, twin(theta), reml=reml), rel=1e-12)
    assert_allclose(likelihood.score(theta), score, rtol=1e-8)
    for kind, expected in informations.items():
        assert_allclose(likelihood.information(theta, kind), expected, atol=1e-6 * np.abs(expected).max())


def test_a_dummy_that_is_zero_in_the_subsample_does_not_change_the_maximum(monkeypatch):
    frame = incomplete_panel(240, 8, rho=0.5).eval("rare = 1.0 * (unit == 1)")
    options = {"unit": "unit", "time": "time", "errors": "ar1"}
    expected = ecops.random_effects(FORMULA + " + rare", frame, **options)
    monkeypatch.setattr(thresholds, "SUBSAMPLE_ROWS", 300)
    monkeypatch.setattr(thresholds, "SUBSAMPLE_UNITS", 20)
    found = ecops.random_effects(FORMULA + " + rare", frame, **options)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)


@pytest.mark.parametrize("rho", [(0, 0), (None, None)], ids=["independent", "serial"])
def test_the_grid_over_a_variance_keeps_to_its_upper_bound(rho):
    @ecops.family(noise=ecops.Variance(), unit=ecops.Variance(), rho=ecops.Correlation())
    def omega(noise, unit, rho):
        return ecops.error_components(PANEL, noise, unit, errors=ecops.AR1(rho))

    fit = ecops.maximum_likelihood(y, X, omega, bounds=[(0, None), (0, 0.05), rho])
    held = ecops.maximum_likelihood(y, X, omega, bounds=[(0, None), (0.05, 0.05), rho])
    assert fit.converged
    assert fit.at_boundary == ["unit"]
    assert_allclose(fit.theta, held.theta, rtol=1e-5)


def test_a_variance_whose_effect_changes_with_the_process_does_not_stay_at_zero():
    rng = np.random.default_rng(1)
    noise = np.linalg.cholesky(0.5**LAGS * SAME_UNIT + SAME_UNIT) @ rng.standard_normal(len(y))
    response = noise - (np.bincount(PANEL.time_codes, noise) / np.bincount(PANEL.time_codes))[PANEL.time_codes]

    @ecops.family(noise=ecops.Variance(), effects=ecops.Variance(), rho=ecops.Correlation())
    def omega(noise, effects, rho):
        return ecops.error_components(PANEL, noise, effects * rho**4, effects * 1e-3, errors=ecops.AR1(rho))

    fit = ecops.maximum_likelihood(response, None, omega)
    assert fit.converged
    assert fit.loglik == pytest.approx(ecops.maximum_likelihood(response, None, omega, [1, 10, 0.5]).loglik, abs=1e-6)
    assert_allclose(ecops.Likelihood(response, None, omega).score(fit.theta), 0.0, atol=1e-4)


def test_a_shared_covariance_allows_units_with_no_rows():
    rows = np.flatnonzero(np.arange(60) % 15 > 5)[:-1]
    response = y[: len(rows)]

    def omega(theta):
        S = theta[0] * theta[1] ** np.abs(np.subtract.outer(range(3), range(3)))
        return Kronecker(Identity(20), S)[rows][:, rows]

    expected = dense.loglik(response, X[: len(rows)], omega([2.0, 0.5]).to_dense())
    assert ecops.Likelihood(response, X[: len(rows)], omega).value([2.0, 0.5]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("loading", [0.0, 0.3, -0.6])
def test_the_derivatives_of_a_factor_model_do_not_depend_on_the_signs_of_eigenvectors(loading):
    def between_periods(theta):
        loadings = np.array([1.0, 0.7, theta[0], -0.4, 0.9])
        return theta[1] * np.eye(5) + np.outer(loadings, loadings)

    def twin(theta):
        return np.kron(np.eye(30), between_periods(theta))

    theta, rows = np.array([loading, 1.0]), (y[:150], X[:150])
    likelihood = ecops.Likelihood(*rows, lambda theta: Kronecker(Identity(30), between_periods(theta)))
    for found, step in zip(likelihood.derivatives(theta), np.eye(2), strict=True):
        assert_allclose(found.to_dense(), (twin(theta + step) - twin(theta - step)) / 2, atol=1e-8)
    score, informations = derivatives(*rows, twin, theta, False)
    assert_allclose(likelihood.score(theta), score, rtol=1e-7)
    for kind, expected in informations.items():
        assert_allclose(likelihood.information(theta, kind), expected, atol=1e-6 * np.abs(expected).max())
