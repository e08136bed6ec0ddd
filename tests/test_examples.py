"""The examples run, and equal dense algebra on shuffled panels, and plm 2.6.7 and lme4 2.0.6 on their own data."""

import inspect
import re
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.linalg import inv, pinv
from numpy.testing import assert_allclose

import ecops
from benchmarks.workloads import FORMULA, incomplete_panel
from examples import (
    ar1_time_effects,
    demo,
    earnings_dynamics,
    heteroskedastic_strata,
    keane_runkle,
    meta_analysis,
    nested_effects,
    own_operator,
    own_within_and_reml,
    parametric_bootstrap,
    poisson_laplace,
    spatial_error_components,
    sur_error_components,
)

N, T = 24, 7


class Sample:
    """A two-way panel in random row order, with its dense matrices."""

    def __init__(self, keep=1.0, periods=range(T)):
        self.rng = rng = np.random.default_rng(1)
        self.i, position = np.divmod(rng.permutation(N * T)[: int(keep * N * T)], T)
        self.t, self.n = np.array(periods)[position], len(self.i)
        self.panel = ecops.Panel(self.i, self.t)
        self.I = np.eye(self.n)
        self.same_unit, self.same_time = (np.equal.outer(codes, codes) * 1.0 for codes in (self.i, self.t))
        self.P = self.same_unit / self.same_unit.sum(axis=1)
        self.W = self.I - self.P
        self.X = np.column_stack([np.ones(self.n), self.noise(), self.noise(), self.noise()])
        self.y = self.X @ [1.0, 2.0, -1.0, 0.5] + self.noise()

    def noise(self):
        normal = self.rng.standard_normal
        return normal(self.n) + 1.5 * normal(N)[self.i] + normal(self.t.max() + 1).cumsum()[self.t] / 2


def dense_gls(y, X, omega):
    weight = inv(omega)
    cov = inv(X.T @ weight @ X)
    params = cov @ X.T @ weight @ y
    r = y - X @ params
    return params, cov, -(len(y) * np.log(2 * np.pi) + np.linalg.slogdet(omega)[1] + r @ weight @ r) / 2


def projector(Z):
    return Z @ pinv(Z, rcond=1e-10)


def two_stage(y, X, Z):
    """The coefficients, their classical covariance and the residuals."""
    fitted = projector(Z) @ X
    inverse = pinv(fitted, rcond=1e-10)
    resid = y - X @ inverse @ y
    return inverse @ y, inverse @ inverse.T * (resid @ resid) / (len(y) - X.shape[1]), resid


def assert_is_dense_maximum(estimate, y, X, omega, start, bounds):
    params, cov, loglik = dense_gls(y, X, omega(estimate.theta))
    assert estimate.converged
    assert_allclose(estimate.params, params, rtol=1e-8)
    assert_allclose(estimate.cov, cov, rtol=1e-7, atol=1e-12)
    assert_allclose(estimate.loglik, loglik, rtol=1e-11)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SLSQP's own, in older SciPy
        best = scipy.optimize.minimize(
            lambda theta: -dense_gls(y, X, omega(theta))[2], start, method="SLSQP", bounds=bounds, tol=1e-11
        )
    assert loglik >= -best.fun - 1e-8
    assert_allclose(estimate.theta, best.x, rtol=1e-3, atol=1e-5)


def test_the_demo_prints_a_summary_and_agrees_with_dense_algebra(capsys):
    demo.main()
    text = capsys.readouterr().out
    assert "log(capital)" in text
    assert float(re.search(r"inv by (\S+),", text)[1]) < 1e-11
    ours, dense = map(float, re.search(r"is (\S+), and numpy.linalg.slogdet gives (\S+)", text).groups())
    assert ours == pytest.approx(dense, abs=1e-7)
    assert "Own covariance (ML)" in text and "chi2(1)" in text


@pytest.mark.parametrize(
    "example",
    [ar1_time_effects, heteroskedastic_strata, own_operator, spatial_error_components, sur_error_components],
    ids=lambda module: module.__name__,
)
def test_an_example_prints_a_labelled_fit(example, capsys):
    fit = example.main()
    text = capsys.readouterr().out
    assert "Intercept" in fit.params.index[0]
    assert all(name in text for name in fit.params.index)
    assert (fit.bse > 0).all()


def test_nested_effects_prints_the_estimates_and_standard_errors_of_lme4(capsys):
    """lmer(... + (1 | state) + (1 | region), REML = FALSE)"""
    fit = nested_effects.main()
    assert str(fit.summary()) in capsys.readouterr().out
    expected = {"log(pc)": (0.267148491372, 0.0212590825791), "log(hwy)": (0.0709765817346, 0.0230409991569)}
    for name, pair in expected.items():
        assert_allclose([fit.params[name], fit.bse[name]], pair, rtol=1e-5)


def test_keane_runkle_equals_dense_algebra(capsys):
    s = Sample()
    unit, time, values = s.panel.unit_codes, s.panel.time_codes, s.X[:, :3]
    Z, E = np.hstack([values * (time == t)[:, None] for t in range(T)]), np.zeros((N, T))
    E[unit, time] = two_stage(s.y, s.X, Z)[2]
    F = np.linalg.cholesky(inv(E.T @ E / N)).T[np.ix_(time, time)] * (unit[:, None] == unit)
    found = keane_runkle.keane_runkle(s.y, s.X, values, s.panel)
    assert_allclose(found.params, two_stage(F @ s.y, F @ s.X, Z)[0], rtol=1e-8)
    keane_runkle.main()
    assert re.search(r"Instruments +15", capsys.readouterr().out)


def test_heteroskedastic_strata_reach_the_dense_maximum():
    s, stratum = Sample(keep=0.85), np.arange(N) % 2
    odd = s.i % 2 == 1

    def omega(theta):
        return np.diag(np.where(odd, theta[1], theta[0])) + np.where(odd, theta[3], theta[2]) * s.same_unit

    estimate = heteroskedastic_strata.heteroskedastic_strata(s.y, s.X, s.panel, stratum)
    assert_is_dense_maximum(estimate, s.y, s.X, omega, np.ones(4), [(0.01, None)] * 4)


def test_ar1_time_effects_reach_the_dense_maximum_across_a_gap():
    s = Sample(keep=0.85, periods=[0, 1, 2, 3, 6, 7, 8])

    def omega(theta):
        correlation = theta[3] ** np.abs(np.subtract.outer(s.t, s.t))
        return theta[0] * s.I + theta[1] * s.same_unit + theta[2] / (1 - theta[3] ** 2) * correlation

    estimate = ar1_time_effects.ar1_time_effects(s.y, s.X, s.panel)
    assert_is_dense_maximum(estimate, s.y, s.X, omega, [1, 1, 1, 0], [(0.01, None)] * 3 + [(-0.99, 0.99)])


def test_earnings_dynamics_reach_the_dense_maximum():
    s = Sample(0.85)
    lags = np.abs(s.t[:, None] - s.t)

    def loglik(theta):
        level, walk, transitory, rho, noise = theta
        omega = (level + walk * np.minimum.outer(s.t, s.t) + transitory * rho**lags) * s.same_unit + noise * s.I
        _, cov, value = dense_gls(s.y, s.X, omega)
        return value + np.linalg.slogdet(2 * np.pi * cov)[1] / 2

    fit = earnings_dynamics.earnings_dynamics(s.y, s.X, s.panel)
    bounds = [(0, None)] * 3 + [(-0.99, 0.99), (0, None)]
    best = scipy.optimize.minimize(lambda theta: -loglik(theta), [1.0, 0.1, 1.0, 0.3, 1.0], bounds=bounds)
    assert fit.loglik == pytest.approx(loglik(fit.theta))
    assert fit.loglik > -best.fun - 1e-6


def test_nested_effects_reach_the_dense_maximum():
    s = Sample(keep=0.85)
    group = np.sqrt(2 * s.i).astype(int)
    y = s.y + 3 * s.rng.standard_normal(N)[group]

    def omega(theta):
        return theta[0] * s.I + theta[1] * s.same_unit + theta[2] * np.equal.outer(group, group)

    estimate = nested_effects.nested_effects(y, s.X, s.panel.unit_selector, ecops.operators.Selector(group, N))
    assert_is_dense_maximum(estimate, y, s.X, omega, np.ones(3), [(0.01, None)] * 3)


def dense_reml(y, X, omega):
    _, cov, loglik = dense_gls(y, X, omega)
    return loglik + (np.linalg.slogdet(cov)[1] + len(cov) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("spread", [0.0, 2.0], ids=["homogeneous studies", "heterogeneous studies"])
def test_the_meta_analysis_reaches_the_dense_maximum(spread):
    rng = np.random.default_rng(0)
    X, variances = np.column_stack([np.ones(15), rng.standard_normal(15)]), rng.uniform(0.1, 3, 15)
    y = X @ [1.0, 0.5] + np.sqrt(variances / 2 + spread) * rng.standard_normal(15)
    best = scipy.optimize.minimize_scalar(
        lambda tau2: -dense_reml(y, X, np.diag(variances + tau2)), bounds=(0, 20), options={"xatol": 1e-9}
    )
    params, cov, _ = dense_gls(y, X, np.diag(variances + best.x))
    estimate = meta_analysis.meta_analysis(y, X, variances)
    assert bool(estimate.at_boundary) == (spread == 0)
    assert_allclose([*estimate.theta, *estimate.params, estimate.loglik], [best.x, *params, -best.fun], atol=1e-5)
    assert_allclose(estimate.cov, cov, atol=1e-5)


def test_the_poisson_model_has_the_estimates_of_lme4(capsys):
    """glmer(... + (1 | state) + (1 | year), family = poisson), at tolPwrss = 1e-13, and vcov(use.hessian = FALSE)"""
    fit = poisson_laplace.main()
    assert_allclose(fit.params, [5.77043941561, -0.21161506430, -0.04461677037, 0.95531665484], atol=5e-5)
    assert_allclose(fit.bse, [0.077891917176, 0.035646349370, 0.001894850224, 0.045177584048], rtol=1e-4)
    assert "-1991.66. Standard deviations: states 0.346, years 0.062" in capsys.readouterr().out


def test_the_poisson_model_maximises_the_dense_approximation_with_many_zero_counts():
    s = Sample(keep=0.85)
    X, Z = s.X[:, :2], np.hstack([np.eye(N)[s.i], np.eye(T)[s.t]])
    y = s.rng.poisson(np.exp(X @ [-0.5, 0.2] + s.noise() / 2))

    def laplace(theta):
        U, b = Z * np.repeat(theta[2:], [N, T]), np.zeros(N + T)
        for _ in range(30):
            mu = np.exp(X @ theta[:2] + U @ b)
            hessian = np.eye(N + T) + U.T * mu @ U
            b += np.linalg.solve(hessian, U.T @ (y - mu) - b)
        return scipy.stats.poisson.logpmf(y, mu).sum() - (b @ b + np.linalg.slogdet(hessian)[1]) / 2

    params, _, sigmas, loglik = poisson_laplace.poisson_laplace(y, X, [s.panel.unit_selector, s.panel.time_selector])
    theta = np.append(params, sigmas)
    assert (y == 0).mean() > 0.3 and loglik == pytest.approx(laplace(theta), abs=1e-6)
    assert all(laplace(theta + step) < loglik for step in 1e-3 * np.vstack([np.eye(4), -np.eye(4)]))


def test_each_bootstrap_replication_is_the_analysis_of_variance_of_its_draw():
    """On a complete panel with a constant alone, REML is the analysis of variance."""
    s, kind = Sample(), ecops.Variance()
    omega = ecops.family(noise=kind, unit=kind)(lambda noise, unit: ecops.error_components(s.panel, noise, unit))

    def anova(y):
        noise = y @ s.W @ y / (s.n - N)
        return noise, ((y - y.mean()) @ s.P @ (y - y.mean()) / (N - 1) - noise) / T

    noise, unit = anova(y := s.noise())
    errors = (noise**0.5 * s.W + (noise + T * unit) ** 0.5 * s.P) @ np.random.default_rng(0).standard_normal((s.n, 4))
    _, draws = parametric_bootstrap.parametric_bootstrap(y, s.X[:, :1], omega, 4, np.random.default_rng(0))
    assert_allclose(draws, [anova(u) for u in errors.T], rtol=1e-4)


def test_sur_with_error_components_equals_dense_algebra():
    s = Sample()
    ys, Xs = [s.y, s.y - s.X[:, 2:] @ [-1.0, 0.5] + s.noise()], [s.X, s.X[:, :2]]
    U = np.column_stack([y - projector(X) @ y for y, X in zip(ys, Xs, strict=True)])
    by_time, mean = s.same_time / N, np.full((s.n, s.n), 1 / s.n)
    within, units, periods = (U.T @ A @ U / A.trace() for A in (s.W - by_time + mean, s.P - mean, by_time - mean))
    # (S + |S|)/2 is the semidefinite part of S.
    unit, time = ((S + scipy.linalg.sqrtm(S @ S).real) / 2 for S in ((units - within) / T, (periods - within) / N))
    omega = np.kron(within, s.I) + np.kron(unit, s.same_unit) + np.kron(time, s.same_time)
    params, cov, _ = dense_gls(np.concatenate(ys), scipy.linalg.block_diag(*Xs), omega)

    estimate, covariances = sur_error_components.sur_error_components(ys, Xs, s.panel)
    assert_allclose(covariances, [within, unit, time], rtol=1e-8)
    assert_allclose(estimate.params, params, rtol=1e-8)
    assert_allclose(estimate.cov, cov, rtol=1e-7)


def test_spatial_error_components_equal_dense_algebra():
    s = Sample()
    points = s.rng.random((N, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1).argsort(axis=1)
    weights = ((ranks >= 1) & (ranks <= 4)) / 4
    lag = weights[np.ix_(s.i, s.i)] * s.same_time
    u = s.y - projector(s.X) @ s.y

    def concentrated(rho):
        e = u - rho * lag @ u
        moments = np.array([e @ s.W @ e, e @ lag.T @ s.W @ lag @ e, e @ s.W @ lag @ e]) / (N * (T - 1))
        variance, misfit, *_ = np.linalg.lstsq([[1.0], [np.trace(weights.T @ weights) / N], [0.0]], moments)
        return misfit[0], variance[0], e @ s.P @ e / N

    rho = scipy.optimize.minimize_scalar(lambda rho: concentrated(rho)[0], bounds=(-1, 1), options={"xatol": 1e-10}).x
    _, low, high = concentrated(rho)
    spread = inv(s.I - rho * lag)
    params, cov, _ = dense_gls(s.y, s.X, spread @ (low * s.W + high * s.P) @ spread.T)

    sparse_weights = spatial_error_components.nearest_neighbours(points)
    estimate, theta = spatial_error_components.spatial_error_components(s.y, s.X, s.panel, sparse_weights)
    assert_allclose(list(theta.values()), [rho, low, (high - low) / T], rtol=1e-6)
    assert_allclose(estimate.params, params, rtol=1e-6)
    assert_allclose(estimate.cov, cov, rtol=1e-5)


def test_conjugate_gradients_on_the_own_operator_equal_dense_gls():
    s = Sample()
    omega = (np.minimum.outer(s.t, s.t) + 1 + 3.0) * s.same_unit + 0.5 * s.same_time + 2.0 * s.I
    expected, bread, _ = dense_gls(s.y, s.X, omega)
    r = s.y - s.X @ expected

    params, cov = own_operator.random_walk_gls(s.y, s.X, s.panel, unit=3.0, time=0.5, noise=2.0)
    assert_allclose(params, expected, rtol=1e-7)
    assert_allclose(cov, bread * (r @ inv(omega) @ r) / (s.n - 4), rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: keane_runkle.keane_runkle(s.y, s.X, s.X, s.panel),
        lambda s: sur_error_components.sur_error_components([s.y], [s.X], s.panel),
        lambda s: spatial_error_components.spatial_error_components(s.y, s.X, s.panel, np.eye(N)),
        lambda s: own_operator.random_walk_gls(s.y, s.X, s.panel, 1.0, 1.0, 1.0),
    ],
)
def test_formulas_for_complete_panels_refuse_an_incomplete_one(call):
    with pytest.raises(ValueError, match=r"complete panel|every unit"):
        call(Sample(keep=0.85))


@pytest.mark.parametrize("shape", [(300, 12), (12, 300)])
def test_within_and_reml_in_25_lines_of_public_names_are_the_built_in_models(shape):
    frame, options = incomplete_panel(*shape, shuffle=True), {"unit": "unit", "time": "time", "effects": "both"}
    d = ecops.design(FORMULA, frame, "unit", "time")
    for function in (own_within_and_reml.within, own_within_and_reml.reml):
        source = inspect.getsource(function)
        assert len(source.splitlines()) <= 25 and "._" not in source

    own, fit = own_within_and_reml.within(d.y, d.X[:, 1:], d.panel), ecops.within(FORMULA, frame, **options)
    assert own.df_resid == fit.df_resid
    assert_allclose([own.params, own.bse], [fit.params, fit.bse], rtol=1e-10)

    params, cov, variances, loglik = own_within_and_reml.reml(d.y, d.X, d.panel)
    fit = ecops.random_effects(FORMULA, frame, method="reml", **options)
    assert_allclose(params, fit.params, atol=1e-7)
    assert_allclose(np.sqrt(cov.diagonal()), fit.bse, rtol=1e-5)
    assert_allclose(variances, list(fit.components.values()), rtol=1e-5)
    assert loglik == pytest.approx(fit.loglik, abs=1e-8)
