"""Maximum likelihood over a user's covariance: named parameters, boundaries, units, and what is done only once."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ecops
from ecops import Correlation, CovarianceMatrix, Real, Variance
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Selector, Sums
from ecops.testing import dense
from property_tests.dense_likelihood import derivatives

N, T = 30, 8
rng = np.random.default_rng(3)
unit, time = np.nonzero(rng.random((N, T)) < 0.8)
n, panel = len(unit), ecops.Panel(unit, time)
EYE, D1, D2 = Identity(n), panel.unit_selector, panel.time_selector
LAGS = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))
X = np.column_stack([np.ones(n), rng.normal(size=n)])
NOISE = rng.normal(size=n)
y = X @ [1, 2] + (X * rng.normal(size=(N, 2))[unit]).sum(axis=1) + rng.normal(size=T).cumsum()[time] + NOISE
SAME_UNIT, SAME_TIME = 1.0 * (unit[:, None] == unit), 1.0 * (time[:, None] == time)


@ecops.family(noise=Variance(), firm=CovarianceMatrix(2), year=Variance(), rho=Correlation())
def omega(noise, firm, year, rho):
    return noise * EYE + LowRank(Selector(unit, N, X), Kronecker(Identity(N), firm)) + LowRank(D2, year * rho**LAGS)


def dense_omega(t):
    slopes = X @ np.array([[t[1], t[2]], [t[2], t[3]]]) @ X.T
    return t[0] * np.eye(n) + slopes * SAME_UNIT + t[4] * t[5] ** LAGS[np.ix_(time, time)]


def two_way(t):
    return t[0] * EYE + t[1] * D1 @ D1.T + t[2] * D2 @ D2.T


def dense_two_way(t):
    return t[0] * np.eye(n) + t[1] * SAME_UNIT + t[2] * SAME_TIME


def assert_at_dense_maximum(fit, dense_function, response=y, reml=False):
    score, informations = derivatives(response, X, dense_function, fit.theta, reml)
    cov = np.linalg.inv(informations["observed"])
    assert fit.converged and np.linalg.eigvalsh(cov).min() > 0 and score @ cov @ score < 1e-10
    assert_allclose(fit.theta_cov, cov, atol=1e-4 * np.abs(cov).max(), rtol=1e-3)
    assert_allclose(fit.loglik, dense.loglik(response, X, dense_function(fit.theta), reml=reml), rtol=1e-11)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("start", [None, {"rho": -0.5}, {"noise": 100.0, "firm": np.eye(2)}, [1, 1, 0, 1, 1, 0]])
def test_a_family_needs_no_start_and_takes_part_of_one(start, reml):
    fit = ecops.maximum_likelihood(y, X, omega, start, reml=reml)
    assert_at_dense_maximum(fit, dense_omega, reml=reml)
    assert list(fit.parameters) == ["noise", "firm", "year", "rho"] and fit.at_boundary == []
    assert_allclose(fit.parameters["firm"], fit.theta[[[1, 2], [2, 3]]])
    assert_allclose(fit.omega.to_dense(), dense_omega(fit.theta))


def test_a_family_is_called_by_name_or_with_theta():
    expected = dense_omega([1, 2, 0.5, 3, 4, -0.3])
    assert_allclose(omega(noise=1, firm=[[2, 0.5], [0.5, 3]], year=4, rho=-0.3).to_dense(), expected)
    assert_allclose(omega([1, 2, 0.5, 3, 4, -0.3]).to_dense(), expected)
    assert isinstance(omega, ecops.Family)


def test_vectors_of_variances_and_of_other_numbers():
    @ecops.family(noise=Variance(size=2), firm=Variance(), slope=Real(0.0, -3, 3, size=1))
    def own(noise, firm, slope):
        return Diagonal(noise[unit % 2] * np.exp(slope[0] * X[:, 1])) + firm * D1 @ D1.T

    fit = ecops.maximum_likelihood(y, X, own)
    assert_at_dense_maximum(fit, lambda t: np.diag(t[:2][unit % 2] * np.exp(t[3] * X[:, 1])) + t[2] * SAME_UNIT)
    table = ecops.Fit.from_estimates(fit).variance_table()
    assert table.index.tolist() == ["noise[0]", "noise[1]", "firm", "slope[0]"]


GOOD = {"noise": 1.0, "firm": np.eye(2), "year": 1.0, "rho": 0.0}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: omega(**GOOD | {"noise": -1}), ValueError, "noise is a Variance"),
        (lambda: omega(**GOOD | {"rho": 1}), ValueError, "rho is a correlation"),
        (lambda: omega(**GOOD | {"firm": [[1, 2], [2, 1]]}), ValueError, "firm.*semidefinite"),
        (lambda: omega(**GOOD | {"firm": 1.0}), ValueError, "firm must be a 2 × 2"),
        (lambda: omega(**GOOD | {"other": 1}), ValueError, "names 'other'"),
        (lambda: omega(noise=1.0), TypeError, "no value is given for firm, year, rho"),
        (lambda: omega([1.0, 2.0]), ValueError, "theta has 2 entries"),
        (lambda: ecops.family(), ValueError, "needs a parameter"),
        (lambda: ecops.family(a=Variance), TypeError, r"a must be Variance\(\)"),
        (lambda: ecops.family(a=Variance())(lambda b: b), TypeError, "must take the parameters a"),
        (lambda: Real(5.0, high=1.0), ValueError, "outside its bounds"),
        (lambda: Variance(size=0), ValueError, "size"),
        (lambda: ecops.maximum_likelihood(y, X, two_way), TypeError, "a plain function needs a start"),
        (lambda: ecops.maximum_likelihood(y, X, two_way, {"noise": 1}), TypeError, "have no names"),
        (lambda: ecops.Likelihood(y, X, two_way).information([1, 1, 1], "fisher"), ValueError, "kind"),
        (lambda: ecops.Likelihood(y, X, EYE), TypeError, "use gls"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_variance_ends_at_zero_exactly_and_is_named():
    response = X @ [1, 2] + NOISE - (SAME_TIME @ NOISE) / SAME_TIME.sum(axis=1) + np.sin(unit)
    named = ecops.family(noise=Variance(), firm=Variance(), year=Variance())(lambda **own: two_way([*own.values()]))
    fit = ecops.maximum_likelihood(response, X, named)
    score, _ = derivatives(response, X, dense_two_way, fit.theta, False)
    assert fit.parameters["year"] == 0 and fit.at_boundary == ["year"] and fit.converged
    assert score[2] < -1 and np.abs(score[:2]).max() < 1e-5
    assert np.isnan(fit.theta_cov[2]).all() and np.isfinite(fit.theta_cov[:2, :2]).all()


def test_a_matrix_ends_singular_at_the_best_of_its_rank():
    slopes = np.sin(unit) * X.sum(axis=1)
    by_unit = Selector(unit, N, X).to_dense()
    response = slopes + NOISE - dense.projector(by_unit) @ NOISE + np.arange(T)[time]
    fit = ecops.maximum_likelihood(response, X, omega)
    assert "firm" in fit.at_boundary and fit.converged
    assert abs(np.linalg.eigvalsh(fit.parameters["firm"])[0]) < 1e-14

    def loss(p):
        theta = [p[0] ** 2, p[1] ** 2, p[1] * p[2], p[2] ** 2 + p[3] ** 2, p[4] ** 2, np.tanh(p[5])]
        return -dense.loglik(response, X, dense_omega(theta))

    assert fit.loglik >= -scipy.optimize.minimize(loss, [1, 1, 0.5, 0.1, 2, 1]).fun - 1e-7


def test_parameters_that_only_add_up_are_reported():
    @ecops.family(noise=Variance(), a=Variance(), b=Variance(), year=Variance())
    def twice(noise, a, b, year):
        return two_way([noise, a + b, year])

    with pytest.warns(ecops.InferenceWarning, match="not identified: a, b"):
        fit = ecops.maximum_likelihood(y, X, twice)
    noise, a, b, year = fit.theta
    assert np.abs(derivatives(y, X, dense_two_way, [noise, a + b, year], False)[0]).max() < 1e-4
    assert np.isnan(fit.theta_cov.diagonal()).tolist() == [False, True, True, False]


@pytest.mark.parametrize("noisy", [unit < 0, pytest.param(unit < 20, marks=pytest.mark.slow)])
def test_a_likelihood_without_a_maximum_has_not_converged(noisy):
    def function(t):
        return t[0] * Diagonal(1.0 * ~noisy) + Diagonal(1.0 * noisy) + t[1] * D1 @ D1.T

    with pytest.warns(ecops.ConvergenceWarning):
        fit = ecops.maximum_likelihood(X @ [1, 2] + np.sin(unit) + noisy * NOISE, X, function, [1, 1], [(0, None)] * 2)
    assert not fit.converged


def test_bounds_may_fix_every_parameter():
    fit = ecops.maximum_likelihood(y, X, two_way, [1, 2, 3], [(1, 1), (2, 2), (3, 3)])
    assert fit.converged and np.isnan(fit.theta_cov).all()
    assert_allclose(fit.loglik, dense.loglik(y, X, dense_two_way([1, 2, 3])))


def test_a_start_on_a_saddle_is_left():
    fit = ecops.maximum_likelihood(y, X, lambda t: two_way(t**2), [1.0, 0.0, 0.0])
    assert_at_dense_maximum(fit, lambda t: dense_two_way(t**2))


@pytest.mark.parametrize(("of_y", "of_x"), [(1e-9, 1.0), (1e9, 1e-8), (1.0, 1e8)])
def test_the_units_of_the_data_do_not_matter(of_y, of_x):
    fit = ecops.maximum_likelihood(y * of_y, X * [1, of_x], omega)
    theta = fit.theta / np.append(np.full(5, of_y**2), 1)
    score, informations = derivatives(y, X, dense_omega, theta, False)
    assert fit.converged and score @ np.linalg.solve(informations["observed"], score) < 1e-10


@pytest.mark.parametrize("units", [[1e-9, 1, 1e9], [1e8, 1e-8, 1], [1e6, 1e6, 1e6]])
@pytest.mark.parametrize("start_knows", [False, True])
def test_the_units_of_theta_do_not_matter(units, start_knows):
    start = 1 / np.array(units) if start_knows else np.ones(3)
    fit = ecops.maximum_likelihood(y, X, lambda t: two_way(t * units), start, [(0, None)] * 3)
    score, informations = derivatives(y, X, dense_two_way, fit.theta * units, False)
    cov = np.linalg.inv(informations["observed"])
    assert fit.converged and score @ cov @ score < 1e-10
    assert_allclose(fit.theta_cov.diagonal() * np.square(units), cov.diagonal(), rtol=1e-3)


def test_slopes_on_the_calendar_year_fit_as_well_as_centred_ones():
    response, fits = y + np.sin(unit) * (time - 4) / 2, []
    for origin in (-4, 2000):
        U = Selector(unit, N, np.column_stack([np.ones(n), time + origin]))
        own = ecops.family(noise=Variance(), firm=CovarianceMatrix(2))(
            lambda noise, firm, U=U: noise * EYE + LowRank(U, Kronecker(Identity(N), firm))
        )
        fits.append(ecops.maximum_likelihood(response, X, own))
    assert_allclose(fits[1].loglik, dense.loglik(response, X, fits[0].omega.to_dense()), atol=1e-5)
    assert fits[1].converged and fits[1].at_boundary == []


@pytest.mark.parametrize(("function", "start"), [(two_way, [1, 1, 1]), (omega, None)])
def test_the_rows_are_read_once_where_the_base_is_a_multiple_of_the_identity(monkeypatch, function, start):
    readings, of = [], Sums.of
    monkeypatch.setattr(Sums, "of", lambda *args, **options: readings.append(1) or of(*args, **options))
    ecops.maximum_likelihood(y, X, function, start)
    assert len(readings) == 1


def test_columns_that_change_with_theta():
    def loadings(t):
        return 1 + t[2] * X[:, 1]

    fit = ecops.maximum_likelihood(
        y, X, lambda t: t[0] * EYE + t[1] * LowRank(Selector(unit, N, loadings(t))), [1, 1, 0]
    )
    assert_at_dense_maximum(fit, lambda t: t[0] * np.eye(n) + t[1] * SAME_UNIT * np.outer(loadings(t), loadings(t)))


def test_a_function_that_changes_its_terms_on_the_way():
    other = Selector(unit % 3, 3)

    def switching(t):
        return two_way(t) if t[1] < 20 else t[0] * EYE + t[1] * other @ other.T

    likelihood = ecops.Likelihood(y, X, switching)
    for theta in ([1, 1, 1], [1, 30, 1], [2, 1, 3]):
        assert_allclose(likelihood.value(theta), dense.loglik(y, X, switching(theta).to_dense()), rtol=1e-12)


def test_an_array_that_the_function_overwrites_is_read_anew():
    variances = np.empty(n)

    def reusing(t):
        variances[:] = t[:2][unit % 2]
        return Diagonal(variances) + t[2] * D1 @ D1.T

    fit = ecops.maximum_likelihood(y, X, reusing, [1, 1, 1], [(0, None)] * 3)
    assert_at_dense_maximum(fit, lambda t: np.diag(t[:2][unit % 2]) + t[2] * SAME_UNIT)


def test_a_fit_is_pickled_with_its_family_or_without_a_lambda():
    fit = ecops.Fit.from_estimates(ecops.maximum_likelihood(y, X, two_way, [1, 1, 1]))
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.variance_table(intervals="profile"), fit.variance_table(intervals="profile"), rtol=1e-6)
    assert pickle.loads(pickle.dumps(omega)) is omega

    local = ecops.Fit.from_estimates(ecops.maximum_likelihood(y, X, lambda t: two_way(t * 1), [1, 1, 1]))
    copy = pickle.loads(pickle.dumps(local))
    assert_allclose(copy.variance_table(), fit.variance_table(), rtol=1e-5)
    with pytest.raises(ValueError, match="could not be pickled"):
        copy.variance_table(intervals="profile")


def test_the_error_components_family_reads_a_labelled_series_by_its_labels():
    family = ecops.ErrorComponentsFamily(panel)
    assert_allclose(family(pd.Series({"unit": 0.5, "idiosyncratic": 2.0})).to_dense(), 2 * np.eye(n) + 0.5 * SAME_UNIT)
    with pytest.raises(ValueError, match="theta names 'firm'"):
        family(pd.Series({"firm": 0.5, "idiosyncratic": 2.0}))
