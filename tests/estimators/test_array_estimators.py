"""The estimators on arrays and operators, as someone who writes their own model calls them."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import sparse
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import ecops
from ecops.estimators.likelihood import _optimiser
from ecops.operators import Diagonal, HStack, Identity, as_operator
from ecops.testing import dense
from property_tests import dense_estimators as twin
from tests.crossed import crossed

VARIANCES = [(0, None)] * 3
STORAGE = {
    "array": np.asarray,
    "frame": pd.DataFrame,
    "csr": scipy.sparse.csr_array,
    "pydata": sparse.COO.from_numpy,
    "scipy operator": aslinearoperator,
    "operator": as_operator,
    "stack": lambda X: HStack([X[:, :1], X[:, 1:]]),
}


def simulate(seed=0, n_units=14, n_periods=7, **components):
    rng = np.random.default_rng(seed)
    unit, time = rng.permutation(np.argwhere(rng.random((n_units, n_periods)) < 0.8)).T
    panel, X = ecops.Panel(unit, time), np.column_stack([np.ones(len(unit)), rng.normal(size=(len(unit), 2))])
    omega = dense.error_components(panel, **{"unit": 2.0, "time": 1.0, **components})
    y = X @ [1.0, 2.0, -1.0] + np.linalg.cholesky(omega) @ rng.normal(size=len(X))
    D1, D2 = panel.unit_selector, panel.time_selector
    G = [Identity(len(y)), D1 @ D1.T, D2 @ D2.T]
    return SimpleNamespace(
        y=y,
        X=X,
        panel=panel,
        omega=omega,
        G=G,
        unit=unit,
        time=time,
        by_hand=lambda theta: theta[0] * G[0] + theta[1] * G[1] + theta[2] * G[2],
        dense=lambda theta: dense.error_components(panel, *theta),
    )


def dense_maximum(data, covariance, start, bounds, reml=False):
    found = scipy.optimize.minimize(
        lambda theta: -dense.loglik(data.y, data.X, covariance(theta), reml),
        start,
        bounds=bounds,
        method="L-BFGS-B",
        jac="3-point",
        options={"ftol": 1e-15, "gtol": 1e-8},
    )
    return found.x, -found.fun


@pytest.fixture(scope="module")
def data():
    return simulate()


@pytest.fixture(scope="module")
def maxima(data):
    return {reml: dense_maximum(data, data.dense, [1, 2, 1], [(0.01, None)] * 3, reml) for reml in (False, True)}


@pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)
def test_every_estimator_takes_x_in_any_storage(data, maxima, store):
    y, X, omega = data.y, store(data.X), ecops.error_components(data.panel, 1.0, 2.0, 1.0)
    fit, (params, cov) = ecops.gls(y, X, omega), dense.gls(y, data.X, data.omega)
    assert_allclose(fit.params, params)
    assert_allclose(fit.cov, cov)
    assert_allclose(fit.resid, y - data.X @ params)
    assert_allclose(fit.loglik, dense.loglik(y, data.X, data.omega))
    assert_allclose(ecops.least_squares(y, X).params, np.linalg.lstsq(data.X, y)[0])
    assert_allclose(ecops.minque(y, X, data.G), twin.minque(y, data.X, [G.to_dense() for G in data.G]))
    for covariance in (data.by_hand, ecops.ErrorComponentsFamily(data.panel, "both")):
        assert_allclose(ecops.maximum_likelihood(y, X, covariance, [1, 1, 1]).theta, maxima[False][0], rtol=1e-5)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_gls_with_an_unknown_factor_estimates_it(data, store):
    fit, (params, cov) = (
        ecops.gls(data.y, data.X, store(7 * data.omega), scale=True),
        dense.gls(data.y, data.X, data.omega),
    )
    resid, n = data.y - data.X @ params, len(data.y)
    squares = resid @ np.linalg.solve(data.omega, resid)
    assert_allclose(fit.bse, np.sqrt(cov.diagonal() * squares / (n - 3)))
    assert_allclose(fit.loglik, dense.loglik(data.y, data.X, data.omega * squares / n))


def test_least_squares_takes_projectors_matrices_and_row_weights(data):
    y, X, w = data.y, data.X[:, 1:], np.linspace(0.5, 2, len(data.y))
    D, within = np.hstack([twin.dummies(data.unit), twin.dummies(data.time)]), data.panel.within("both")
    fixed, weighted = twin.regression(y, X, D), twin.regression(y, X, weights=w)
    for fit, expected in [
        (ecops.least_squares(y, X, within), fixed),
        (ecops.least_squares(y, X, twin.off(D), df_resid=fixed.df_resid), fixed),
        *((ecops.least_squares(y, X, weight), weighted) for weight in (w, pd.Series(w), Diagonal(w), np.diag(w))),
    ]:
        assert fit.df_resid == expected.df_resid
        assert_allclose(fit.params, expected.params)
        assert_allclose(fit.cov, expected.bread * expected.ssr / expected.df_resid)


@pytest.mark.parametrize(
    "weight",
    [
        lambda W: W,
        lambda W: 2 * W,
        lambda W: W.to_dense(),
        lambda W: Identity(W.shape[0]) - W.complement(),
        lambda W: W.T @ W,
    ],
    ids=["projector", "scaled", "dense", "difference", "product"],
)
def test_column_that_the_weight_removes_is_refused_not_fitted_to_rounding(data, weight):
    X = np.column_stack([data.X[:, 1], np.sin(data.unit)])
    with pytest.raises(LinAlgError, match=r"column 1 .* weight removes it"):
        ecops.least_squares(data.y, X, weight(data.panel.within("both")))


def test_no_regressors_is_a_model(data):
    X = data.X[:, :0]
    assert_allclose(ecops.gls(data.y, X, data.omega).resid, data.y)
    assert_allclose(ecops.minque(data.y, X, data.G), twin.minque(data.y, X, [G.to_dense() for G in data.G]))
    fit = ecops.maximum_likelihood(data.y, X, lambda theta: theta[0] * data.G[0], [1.0])
    assert_allclose(fit.theta, [np.mean(data.y**2)], rtol=1e-6)


@pytest.mark.parametrize("prior", ["theta", "operator", "matrix"])
def test_minque_takes_a_prior_in_any_form(data, prior):
    prior = {"theta": [1, 2, 1], "operator": data.by_hand([1, 2, 1]), "matrix": data.omega}[prior]
    expected = twin.minque(data.y, data.X, [G.to_dense() for G in data.G], data.omega)
    assert_allclose(ecops.minque(data.y, data.X, data.G, prior), expected)


def test_default_prior_of_minque_is_the_identity_however_written_or_else_the_sum(data):
    G, n = [G.to_dense() for G in data.G], len(data.y)
    for identity in (np.eye(n), Diagonal(np.ones(n)), scipy.sparse.eye_array(n)):
        assert_allclose(ecops.minque(data.y, data.X, [identity, *data.G[1:]]), twin.minque(data.y, data.X, G))
    halves = [Diagonal(1.0 * (data.unit % 2 == side)) for side in (0, 1)] + data.G[1:2]
    G = [component.to_dense() for component in halves]
    assert_allclose(ecops.minque(data.y, data.X, halves), twin.minque(data.y, data.X, G, sum(G)))


def test_iterated_minque_is_reml(data, maxima):
    theta = None
    for _ in range(15):
        theta = ecops.minque(data.y, data.X, data.G, theta)
    assert_allclose(theta, maxima[True][0], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"cov": "robust"}, {"cov": "beck-katz"}, {"cov": "driscoll-kraay", "lags": 2}, {"cov": "driscoll-kraay"}]
    + [{"cov": "cluster", "cluster": way} for way in ("unit", "time", "both", "region")],
    ids=str,
)
def test_sandwich_is_a_sum_over_pairs_of_rows(data, options):
    frame, fit = (
        pd.DataFrame({"unit": data.unit, "time": data.time, "region": data.unit % 4}),
        twin.regression(data.y, data.X),
    )
    expected, _ = twin.sandwich(frame, data.X, fit.resid, fit.bread, small_sample=False, **options)
    options = {**options, "cluster": frame.region} if options.get("cluster") == "region" else options
    assert_allclose(ecops.sandwich(fit.bread, (data.X, fit.resid), data.panel, **options), expected)
    if options["cov"] != "beck-katz":
        assert_allclose(ecops.sandwich(fit.bread, data.X * fit.resid[:, None], data.panel, **options), expected)


@pytest.mark.parametrize("bounds", [None, VARIANCES], ids=["free", "bounded"])
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "start", [[1, 1, 1], [1e4] * 3, [1e-4] * 3, [1e4, 1e-4, 1], [1e-4, 1e4, 1e4], [1e-4, 1e-4, 1e4], [1, 0, 0]], ids=str
)
def test_likelihood_finds_its_maximum_from_poor_starts(data, maxima, start, reml, bounds):
    fit = ecops.maximum_likelihood(data.y, data.X, data.by_hand, start, bounds, reml)
    assert fit.converged
    assert_allclose(fit.loglik, maxima[reml][1], atol=1e-8, rtol=0)
    assert_allclose(fit.theta, maxima[reml][0], rtol=1e-5)
    for actual, expected in zip((fit.params, fit.cov), dense.gls(data.y, data.X, data.dense(fit.theta)), strict=True):
        assert_allclose(actual, expected)


@pytest.mark.parametrize("bounds", [None, VARIANCES], ids=["free", "bounded"])
@pytest.mark.parametrize("start", [[1, 1, 1], [1, 0, 0]], ids=str)
@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_likelihood_does_not_depend_on_the_units_of_y(data, maxima, scale, start, bounds):
    family = ecops.ErrorComponentsFamily(data.panel, "both")
    fit = ecops.maximum_likelihood(scale * data.y, data.X, family, start, bounds)
    assert_allclose(fit.theta / scale**2, maxima[False][0], rtol=1e-5)


def observed_information(y, X, G, theta, reml):
    omega = sum(value * component for value, component in zip(theta, G, strict=True))
    precision = np.linalg.inv(omega)
    R = precision - precision @ X @ dense.gls(y, X, omega)[1] @ X.T @ precision
    P = R if reml else precision
    return np.array([[y @ R @ a @ R @ b @ R @ y - np.trace(P @ a @ P @ b) / 2 for b in G] for a in G])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("start", [1.0, 1e4, 1e-4])
def test_theta_cov_inverts_the_observed_information(data, reml, start):
    fit = ecops.maximum_likelihood(data.y, data.X, data.by_hand, [start] * 3, VARIANCES, reml)
    expected = np.linalg.inv(observed_information(data.y, data.X, [G.to_dense() for G in data.G], fit.theta, reml))
    size = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(fit.theta_cov / size, expected / size, atol=1e-4)


@pytest.mark.parametrize("form", ["bounds", "refusal"])
def test_maximum_on_the_boundary_is_found(form):
    data = simulate(time=0.0)
    data.y = data.y - data.panel.between("time") @ (data.y - data.X @ [1.0, 2.0, -1.0]) * 0.7
    theta, loglik = dense_maximum(data, data.dense, [1, 2, 1], [(0.01, None), (0, None), (0, None)])
    assert theta[2] == 0
    covariance, bounds = (
        (data.by_hand, VARIANCES) if form == "bounds" else (ecops.ErrorComponentsFamily(data.panel, "both"), None)
    )
    fit = ecops.maximum_likelihood(data.y, data.X, covariance, [1, 1, 1], bounds)
    assert fit.converged and fit.theta[2] == 0
    assert_allclose(fit.loglik, loglik, atol=1e-8, rtol=0)
    information = observed_information(data.y, data.X, [G.to_dense() for G in data.G[:2]], fit.theta[:2], False)
    assert_allclose(fit.theta_cov[:2, :2], np.linalg.inv(information), rtol=1e-3)
    assert np.isnan(fit.theta_cov[2]).all()


def test_equal_bounds_fix_a_parameter(data):
    fit = ecops.maximum_likelihood(data.y, data.X, data.by_hand, [1, 0.5, 1], [(0, None), (0.5, 0.5), (0, 0.1 + 1)])
    theta, _ = dense_maximum(data, data.dense, [1, 0.5, 1], [(0.01, None), (0.5, 0.5), (0, 1.1)])
    assert_allclose(fit.theta, theta, rtol=1e-5)


@crossed(
    3,
    rho_and_start=[(0.995, 0.0), (0.995, 0.9995), (-0.99, 0.9), (0.5, -0.99)],
    bounds=[None, [(0, None), (0, None), (-1, 1)], [(1e-8, None), (0, None), (-0.9999, 0.9999)]],
)
def test_autocorrelation_near_one_is_found(rho_and_start, bounds):
    rho, start = rho_and_start
    data = simulate(unit=0.0, errors=ecops.AR1(rho))

    def covariance(theta, build=ecops.error_components):
        return build(data.panel, theta[0], time=theta[1], errors=ecops.AR1(theta[2]))

    fit = ecops.maximum_likelihood(data.y, data.X, covariance, [1, 1, start], bounds)
    inside = [(0.01, None), (0, None), (-0.9999, 0.9999)]
    _, loglik = dense_maximum(data, lambda theta: covariance(theta, dense.error_components), [1, 1, rho], inside)
    assert fit.converged and np.isfinite(fit.theta_cov).all()
    assert_allclose(fit.loglik, loglik, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("forward", "start"), [(np.exp, [0, 0, 0]), (np.exp, [9, -9, 9]), (np.square, [1, 0, 0])])
def test_likelihood_takes_logarithms_or_standard_deviations(data, maxima, forward, start):
    fit = ecops.maximum_likelihood(data.y, data.X, lambda theta: data.by_hand(forward(theta)), start)
    assert_allclose(forward(fit.theta), maxima[False][0], rtol=1e-5)


def test_parameter_that_changes_nothing_gets_a_warning(data):
    with pytest.warns(ecops.InferenceWarning, match="flat"):
        fit = ecops.maximum_likelihood(data.y, data.X, lambda theta: (theta[0] + theta[1]) * data.G[0], [1, 1])
    assert_allclose(fit.theta.sum(), twin.regression(data.y, data.X).ssr / len(data.y), rtol=1e-6)


def test_likelihood_that_stops_short_says_so(data, monkeypatch):
    monkeypatch.setattr(_optimiser, "ITERATIONS", 1)
    with pytest.warns(ecops.EcopsWarning) as caught:
        fit = ecops.maximum_likelihood(data.y, data.X, data.by_hand, [30, 30, 30])
    assert not fit.converged
    assert [(warning.category, warning.filename) for warning in caught] == [(ecops.ConvergenceWarning, __file__)]


def test_estimate_pickles_and_is_apart_from_the_callers_arrays(data):
    y, X, start = data.y.copy(), data.X.copy(), np.ones(3)
    fit = pickle.loads(pickle.dumps(ecops.maximum_likelihood(y, X, data.by_hand, start)))
    assert (y == data.y).all() and (X == data.X).all() and (start == 1).all()
    assert_allclose(fit.resid, y - X @ fit.params)


def likelihood(d, start=(1, 1, 1), **options):
    return ecops.maximum_likelihood(d.y, d.X, d.by_hand, start, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ecops.gls(d.y[1:], d.X, d.omega), "X has shape"),
        (lambda d: ecops.gls(d.X, d.X, d.omega), "y must be a vector"),
        (lambda d: ecops.gls(1.0, d.X, d.omega), "y must be a vector"),
        (lambda d: ecops.gls(d.y, d.X, Identity(3)), "omega has shape"),
        (lambda d: ecops.gls(d.y, d.X, -d.omega), "omega.*positive definite"),
        (lambda d: ecops.gls(d.y, d.X, d.by_hand([1, -1, 0])), "omega.*positive definite"),
        (lambda d: ecops.gls(d.y, d.X, d.G[1]), "omega.*positive definite"),
        (lambda d: ecops.gls(d.y, d.X, np.triu(d.omega)), "omega.*symmetric"),
        (lambda d: ecops.gls(d.y, d.X, d.omega, scale="yes"), "scale must be True or False"),
        (lambda d: ecops.gls(d.y * np.nan, d.X, d.omega), "y must be finite"),
        (lambda d: ecops.gls(d.y, d.X * np.inf, d.omega), "X must be finite"),
        (lambda d: ecops.gls(d.y, d.X[:, [0, 1, 1]], d.omega), "column 2"),
        (lambda d: ecops.least_squares(d.y[:2], d.X[:2]), "too few"),
        (lambda d: ecops.least_squares(d.y[:3], d.X[:3]).bse, "no degrees of freedom"),
        (lambda d: ecops.least_squares(d.y, d.X, -np.ones(len(d.y))), "weight must not be negative"),
        (lambda d: ecops.least_squares(d.y, d.X, -d.omega), "weight.*positive semidefinite"),
        (lambda d: ecops.least_squares(d.y, d.X, np.triu(d.omega)), "weight.*symmetric"),
        (lambda d: ecops.least_squares(d.y, d.X, df_resid=0), "df_resid must be positive"),
        (lambda d: ecops.minque(d.y, d.X, []), "components is empty"),
        (lambda d: ecops.minque(d.y, d.X, [*d.G, d.G[1]]), "cannot be told apart"),
        (lambda d: ecops.minque(d.y, d.X, d.G, [1, 1]), "prior has 2 entries"),
        (lambda d: ecops.minque(d.y, d.X, d.G, [0, 1, 1]), "prior.*positive definite"),
        (lambda d: likelihood(d, bounds=[(0, None)]), "one .low, high. pair"),
        (lambda d: likelihood(d, bounds=[(2, None)] * 3), r"start\[0\] is 1.0, outside"),
        (lambda d: likelihood(d, start=[]), "no parameters"),
        (lambda d: likelihood(d, start=[0, 0, 0]), "start.*positive definite"),
        (lambda d: likelihood(d, start=[1, np.nan, 0]), "start must be finite"),
        (lambda d: ecops.maximum_likelihood(d.X[:, 1], d.X, d.by_hand, [1, 1, 1]), "fits y exactly"),
        (lambda d: ecops.maximum_likelihood(d.y, d.X, d.omega, [1]), "use gls"),
        (lambda d: ecops.maximum_likelihood(d.y, d.X, d.G[0], [1]), "use gls"),
        (
            lambda d: ecops.maximum_likelihood(d.y, d.X, ecops.ErrorComponentsFamily(d.panel), [1]),
            "theta has 1 entries",
        ),
        (lambda d: ecops.sandwich(np.eye(3), d.X, d.panel, "hac"), "'driscoll-kraay'"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, d.panel, lags=1), "lags applies"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, d.panel, "robust", "time"), "cluster applies"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, d.panel, "beck-katz"), r"scores=\(X, resid\)"),
        (lambda d: ecops.sandwich(np.eye(2), d.X, d.panel), "bread has shape"),
        (lambda d: ecops.sandwich(np.eye(3), d.X[1:], d.panel), "rows, but the panel has"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, None), "must be an ecops.Panel"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, ecops.Panel(d.unit), "driscoll-kraay"), "time"),
        (lambda d: ecops.sandwich(np.eye(3), d.X, None, cluster=[1, 2]), "cluster has 2 labels"),
    ],
)
def test_bad_argument_is_refused_by_name(data, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(data)
