"""Multivariate regression, SUR and Parks–Kmenta against the same steps on dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import ecops
from ecops.testing import check_operator, dense
from ecops.testing.strategies import panels

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def close(actual, expected, rtol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=rtol * np.abs(expected).max())


def residuals(y, X):
    return y - X @ np.linalg.lstsq(X, y, rcond=None)[0]


class System:
    """Equations in shuffled frames of their own, and the same data stacked in order of time."""

    def __init__(self, rng, widths, present):
        self.present, self.equations, blocks, responses = present, {}, [], []
        errors = rng.standard_normal(present.shape) + 0.7 * rng.standard_normal(present.shape[1])
        for p, (k, own) in enumerate(zip(widths, present, strict=True)):
            x = rng.standard_normal((own.sum(), k))
            y = 1 + x.sum(axis=1) + (p + 1) * errors[p, own]
            frame = pd.DataFrame(x).add_prefix("x")
            formula = " + ".join(["y ~ 1", *frame.columns])
            self.equations[f"e{p}"] = (formula, frame.assign(y=y, t=np.flatnonzero(own)).iloc[rng.permutation(len(y))])
            blocks.append(np.column_stack([np.ones(len(y)), x]))
            responses.append(y)
        self.X, self.y = block_diag(*blocks), np.concatenate(responses)

    def sigma(self, resid):
        table = np.full(self.present.shape, np.nan)
        table[self.present] = resid
        return np.array([[np.nanmean(u * v) for u in table] for v in table])

    def omega(self, sigma):
        cells = self.present.ravel()
        return np.kron(sigma, np.eye(self.present.shape[1]))[np.ix_(cells, cells)]


@st.composite
def systems(draw, periods=(10, 60), shapes=("complete", "late starts", "holes")):
    rng, widths = draw(generators), draw(st.lists(st.integers(0, 3), min_size=1, max_size=4))
    n_periods, shape = draw(st.integers(*periods)), draw(st.sampled_from(shapes))
    present = np.ones((len(widths), n_periods), dtype=bool)
    if shape == "late starts":
        present[1:] = np.arange(n_periods) >= rng.integers(0, n_periods // 2, (len(widths) - 1, 1))
    if shape == "holes":
        present[:, 6:] = rng.random((len(widths), n_periods - 6)) < 0.8
    return System(rng, widths, present)


def restricted_gls(y, X, omega, R, r):
    """From the Lagrangian's first-order conditions."""
    weighted, k = np.linalg.solve(omega, X).T, X.shape[1]
    inverse = np.linalg.inv(np.block([[weighted @ X, R.T], [R, np.zeros((len(r), len(r)))]]))
    return inverse[:k] @ np.append(weighted @ y, r), inverse[:k, :k]


@given(systems())
def test_two_step_sur_is_dense_gls(system):
    sigma = system.sigma(residuals(system.y, system.X))
    if np.linalg.eigvalsh(sigma)[0] < 0:
        with pytest.raises(ValueError, match="indefinite"):
            ecops.sur(system.equations, time="t")
        return
    fit = ecops.sur(system.equations, time="t")
    params, cov = dense.gls(system.y, system.X, system.omega(sigma))
    close(fit.sigma, sigma)
    close(fit.params, params)
    close(fit.cov, cov)
    close(fit.resid.melt()["value"].dropna(), system.y - system.X @ params)
    close(fit.omega.to_dense(), system.omega(sigma))


@given(systems(periods=(40, 70)))
def test_iterated_sur_is_a_fixed_point_of_dense_gls(system):
    fit = ecops.sur(system.equations, time="t", iterate=True)
    sigma = system.sigma(system.y - system.X @ fit.params.to_numpy())
    close(fit.sigma, sigma, 1e-7)
    close(fit.params, dense.gls(system.y, system.X, system.omega(sigma))[0], 1e-7)
    close(fit.loglik, dense.loglik(system.y, system.X, system.omega(sigma)))


@given(systems(periods=(25, 50)), generators)
def test_restricted_sur_solves_the_lagrangian(system, rng):
    y, X = system.y, system.X
    R = rng.standard_normal((rng.integers(1, X.shape[1] + 1), X.shape[1]))
    r = R @ rng.normal(1, 0.1, X.shape[1])
    sigma = system.sigma(y - X @ restricted_gls(y, X, np.eye(len(y)), R, r)[0])
    assume(np.linalg.eigvalsh(sigma)[0] > 0)
    fit = ecops.sur(system.equations, time="t", restrictions=(R, r))
    params, cov = restricted_gls(y, X, system.omega(sigma), R, r)
    close(fit.params, params)
    np.testing.assert_allclose(fit.cov, cov, atol=1e-9)
    assert (fit.bse >= 0).all()


@given(generators, st.integers(8, 40), st.booleans())
def test_sur_is_least_squares_when_the_regressors_span_one_space(rng, n, iterate):
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["a", "b", "x", "z"])
    data[["u", "v"]] = data[["x", "z"]].to_numpy() @ (np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))) + 3
    fit = ecops.sur({"a": "a ~ x + z", "b": "b ~ u + v"}, data, iterate=iterate)
    for name, columns in (("a", ["x", "z"]), ("b", ["u", "v"])):
        close(fit.params[name], np.linalg.lstsq(np.column_stack([np.ones(n), data[columns]]), data[name], None)[0])


@given(generators, st.integers(10, 30), st.integers(1, 4), st.integers(0, 3))
def test_multivariate_is_dense_gls_on_the_stacked_system(rng, n, n_responses, k):
    Y, x = pd.DataFrame(rng.standard_normal((n, n_responses))), pd.DataFrame(rng.standard_normal((n, k)))
    Y, x = Y.add_prefix("y"), x.add_prefix("x")
    fit = ecops.multivariate(f"{' + '.join(Y)} ~ {' + '.join(['1', *x])}", Y.join(x))
    X = np.column_stack([np.ones(n), x])
    U, y, stacked = residuals(Y.to_numpy(), X), Y.to_numpy().T.ravel(), np.kron(np.eye(n_responses), X)
    omega = np.kron(U.T @ U / (n - k - 1), np.eye(n))
    params, cov = dense.gls(y, stacked, omega)
    close(fit.params, params)
    close(fit.cov, cov)
    close(fit.resid, U)
    close(fit.omega.to_dense(), omega)
    close(fit.loglik, dense.loglik(y, stacked, np.kron(U.T @ U / n, np.eye(n))))


def dense_parks_kmenta(y, X, unit, time, correlated, common_rho):
    """ρ̂, Σ̂ and Ω̂; or None if some unit has too few pairs."""
    own = dense.selector(unit, unit.max() + 1)
    lag = np.equal.outer(unit, unit) & (np.subtract.outer(time, time) == 1)
    paired, r = lag.any(axis=1), residuals(y, X)
    divisors = own.T @ paired - X.shape[1]
    if divisors.min() <= 0 or (correlated and own[:, 0] @ paired < own.shape[1]):
        return None
    sums = np.ones_like(own) if common_rho else own
    rho = sums.T @ (r * (lag @ r)) / (sums.T @ r**2)
    difference = (np.eye(len(y)) - rho[unit, None] * lag)[paired]
    e = own[paired] * residuals(difference @ y, difference @ X)[:, None]
    sigma = e.T @ np.equal.outer(time[paired], time[paired]) @ e / divisors
    sigma = sigma if correlated else np.diag(sigma.diagonal())
    ahead = np.maximum(np.subtract.outer(time, time), 0)
    decay = rho[unit, None] ** ahead * rho[unit] ** ahead.T
    return rho, sigma, (sigma / (1 - np.outer(rho, rho)))[np.ix_(unit, unit)] * decay


@given(panels(max_units=4, min_periods=9, max_periods=14, complete=True), generators, st.booleans(), st.booleans())
def test_parks_kmenta_is_dense_gls(panel, rng, correlated, common_rho):
    rows = rng.random(panel.n_obs) < (1.0 if correlated else 0.85)
    unit, time = panel.unit_codes[rows], panel.periods.to_numpy()[panel.time_codes[rows]]
    x = rng.standard_normal(len(unit))
    y, X = x + np.sin(time * (unit + 1)) + (unit + 1) * rng.standard_normal(len(x)), np.column_stack([x**0, x])
    step = np.gcd.reduce(np.diff(np.unique(time)))  # a process steps by the common divisor of the gaps
    steps = dense_parks_kmenta(y, X, unit, time // step, correlated, common_rho)
    data = pd.DataFrame({"y": y, "x": x}, index=[unit, time])
    if steps is None:
        with pytest.raises(ValueError, match=r"no degrees of freedom|more periods than units"):
            ecops.parks_kmenta("y ~ x", data, correlated=correlated, common_rho=common_rho)
        return
    fit = ecops.parks_kmenta("y ~ x", data, correlated=correlated, common_rho=common_rho)
    rho, sigma, omega = steps
    params, cov = dense.gls(y, X, omega)
    close(fit.rho, rho)
    close(fit.sigma, sigma)
    close(fit.params, params)
    close(fit.cov, cov)
    r, centred = y - X @ params, y - dense.gls(y, X[:, 0], omega)[0]
    close(1 - fit.rsquared, r @ np.linalg.solve(omega, r) / (centred @ np.linalg.solve(omega, centred)))
    check_operator(fit.omega, omega, rtol=1e-7)
