"""Maxima beyond a flat stretch of the likelihood, and parameters that are flat everywhere."""

import copy
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ecops
from ecops import Correlation, Real, Variance
from ecops._numerics import thresholds
from ecops.operators import LowRank
from ecops.testing import dense
from property_tests.routes import taking
from tests.estimators.test_families import D1, D2, EYE, LAGS, NOISE, SAME_TIME, N, T, X, panel, time, two_way, unit


def dense_maximum(y, X, function, start, reml=False):
    """Over the logarithms of θ."""
    found = scipy.optimize.minimize(
        lambda p: -dense.loglik(y, X, function(np.exp(p)).to_dense(), reml=reml), np.log(start)
    )
    return -found.fun


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_a_kernel_whose_first_range_hides_its_variance(seed):
    rng = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(*[rng.random(N)] * 2))

    def kernel(t):
        return t[0] * EYE + LowRank(D1, t[1] * np.exp(-((distance / t[2]) ** 2)) + 1e-9 * t[1] * np.eye(N))

    y = NOISE + np.sin(40 * distance[0])[unit]
    expected = dense_maximum(y, X, kernel, [1, 0.5, 0.03])
    named = ecops.family(noise=Variance(), v=Variance(), reach=Real(5.0, low=0))(lambda **own: kernel([*own.values()]))
    assert ecops.maximum_likelihood(y, X, named).loglik > expected - 1e-6
    fit = ecops.maximum_likelihood(100 * y, X, kernel, [1, 1, 0.1], [(0, None)] * 3)
    assert fit.loglik + len(y) * np.log(100) > expected - 1e-6


@pytest.mark.parametrize("scale", [0.1, 0.001])
def test_a_log_variance_comes_back_from_its_tail(scale):
    y = scale * (NOISE + 0.7 * np.sin(unit))
    fit = ecops.maximum_likelihood(y, X, lambda t: two_way([*np.exp(t), 0]), [0, -2])
    assert_allclose(fit.loglik, dense_maximum(y, X, lambda t: two_way([*t, 0]), [scale**2] * 2), atol=1e-6)


@ecops.family(noise=Variance(), year=Variance(), rho=Correlation())
def ar1_years(noise, year, rho):
    return noise * EYE + LowRank(D2, year * rho**LAGS)


def test_reml_ignores_a_term_that_the_regressors_absorb():
    y, dummies = NOISE + np.sin(time), np.column_stack([X[:, 1], np.eye(T)[time]])
    with pytest.warns(ecops.InferenceWarning, match="not identified: year"):
        fit = ecops.maximum_likelihood(y, dummies, ar1_years, reml=True)
    ssr = np.linalg.lstsq(dummies, y, rcond=None)[1][0]
    assert fit.converged and np.isfinite(fit.theta_cov[0, 0])
    assert_allclose(fit.parameters["noise"], ssr / (len(y) - T - 1), rtol=1e-7)


def test_a_ridge_towards_a_random_walk_ends_on_the_bound():
    y = NOISE + np.arange(T)[time]
    fit = ecops.maximum_likelihood(y, X, ar1_years, reml=True)
    walk = np.minimum.outer(np.arange(T), np.arange(T))
    limit = dense_maximum(y, X, lambda t: t[0] * EYE + LowRank(D2, t[1] * walk), [1, 1], reml=True)
    assert fit.converged and fit.at_boundary == ["rho"]
    assert_allclose(fit.loglik, limit, atol=1e-4)


def test_the_profile_of_a_variance_of_zero_is_over_its_flat_correlation():
    y = NOISE - SAME_TIME @ NOISE / SAME_TIME.sum(axis=1)
    with pytest.warns(ecops.InferenceWarning, match="not identified: rho"):
        fit = ecops.Fit.from_estimates(ecops.maximum_likelihood(y, X, ar1_years))
    table = copy.deepcopy(fit).variance_table(intervals="profile")
    end = table.loc["year", "conf_high"]
    highest = max(
        dense_maximum(y, X, lambda t, rho=rho: ar1_years([t[0], end, rho]), [1]) for rho in (-0.999998, 0, 0.999998)
    )
    assert_allclose(2 * (fit.loglik - highest), 3.8415, atol=1e-3)


def test_a_subclass_of_the_error_components_family_has_its_own_parameters():
    class Logs(ecops.ErrorComponentsFamily):
        def __call__(self, theta):
            return super().__call__(np.exp(theta))

    y = 0.3 * (NOISE + np.sin(unit))
    fit = ecops.maximum_likelihood(y, X, Logs(panel), [0, 0])
    assert_allclose(fit.loglik, dense_maximum(y, X, lambda t: two_way([*t, 0]), [0.1, 0.1]), atol=1e-6)


def test_a_labelled_series_counts_by_its_labels():
    theta = pd.Series({"rho": 0.3, "noise": 1.0, "year": 0.5})
    expected = dense.loglik(NOISE, X, np.eye(len(X)) + 0.5 * 0.3 ** LAGS[np.ix_(time, time)])
    assert_allclose(ecops.Likelihood(NOISE, X, ar1_years).value(theta), expected)


@pytest.mark.filterwarnings("ignore::ecops.InferenceWarning")
def test_a_matrix_that_has_all_but_vanished_is_no_saddle():
    """Simulated rows, on which optimisation by the average information leaves the periods' matrix at about 1e-10."""
    data = pd.read_csv(Path(__file__).parents[2] / "data" / "vanishing_matrix.csv")
    options = {"unit": "unit", "time": "time", "z_unit": ["size", "1"], "z_time": ["1"], "method": "ml"}
    with taking("sparse"), mock.patch.multiple(thresholds, GRID_COST=0, DIFFERENCED_COST=0):
        fit = ecops.random_coefficients("y ~ size + trend + x2", data, **options, errors="ar2")
    assert fit.converged and not fit.components["time"].to_numpy().any()
    columns = data.assign(one=1.0)[["one", "size", "trend", "x2"]].to_numpy()
    assert_allclose(fit.loglik, dense.loglik(data["y"].to_numpy(), columns, fit.omega.to_dense()))
