"""The log-density under a sampler, and a spatial lag."""

import importlib.util
import time

import numpy as np
import scipy.sparse

import ecops
from benchmarks.harness import Row, Skipped, against, require_same
from benchmarks.workloads import FORMULA, incomplete_panel, one_ols
from ecops.operators import Identity


def two_way(frame):
    """The design, and the likelihood of its two-way model, written as a plain function."""
    d = ecops.design(FORMULA, frame, "unit", "time")
    D1, D2, identity = d.panel.unit_selector, d.panel.time_selector, Identity(len(frame))
    return d, ecops.Likelihood(d.y, d.X, lambda t: t[0] * identity + t[1] * D1 @ D1.T + t[2] * D2 @ D2.T)


def logpdf():
    frame, rng = incomplete_panel(), np.random.default_rng(0)
    likelihood, beta = two_way(frame)[1], one_ols(frame)

    def at_a_new_point():
        return likelihood.logpdf(beta, np.array([1.0, 0.5, 0.2]) * rng.uniform(0.99, 1.01, 3))

    yield against("one logpdf, two-way, a million rows", at_a_new_point, "one_ols", lambda: one_ols(frame), 0.03)


def spatial(side=100, n_periods=10):
    rng, line = np.random.default_rng(0), scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    neighbours = scipy.sparse.kronsum(line, line)
    panel = ecops.Panel.balanced(side**2, n_periods)
    lag = panel.kron(scipy.sparse.diags_array(1 / neighbours.sum(axis=1)) @ neighbours, Identity(n_periods))
    X, identity = np.column_stack([np.ones(panel.n_obs), rng.normal(size=(panel.n_obs, 5))]), Identity(panel.n_obs)

    @ecops.family(noise=ecops.Variance(), unit=ecops.Variance(), rho=ecops.Correlation())
    def omega(noise, unit, rho):
        return ecops.error_components(panel, noise, unit)

    def transform(noise, unit, rho):
        return identity - rho * lag

    truth = [1.0, 0.5, 0.4]
    y = transform(*truth).solve(X.sum(axis=1) + omega(truth).sample(rng))

    def fit():
        return ecops.maximum_likelihood(y, X, omega, transform=transform)

    require_same("the simulation", truth, fit().theta, 5 / side)
    job = f"spatial lag with random effects, {side} x {side} x {n_periods}"
    yield against(job, fit, "lstsq", lambda: np.linalg.lstsq(X, y, rcond=None), 300)


def nuts(n_units=6250, draws=500):
    """Seconds for each effective draw of the slowest of β and the standard deviations, with warm-up and compilation."""
    job = f"NUTS, two-way, {16 * n_units:,} rows: an effective draw"
    if importlib.util.find_spec("numpyro") is None:
        yield Skipped(job, "numpyro is not installed")
        return
    import jax
    import numpyro
    from numpyro.distributions import HalfNormal, Normal

    numpyro.enable_x64()
    d, likelihood = two_way(incomplete_panel(n_units))
    density, panel = likelihood.to_jax(), d.panel

    def priors():
        return numpyro.sample("beta", Normal(0, 10).expand([6])), numpyro.sample("sd", HalfNormal(2).expand([3]))

    def integrated():
        beta, sd = priors()
        numpyro.factor("y", density(beta, sd**2))

    def sampled():
        """Centred effects, which suit levels that have many rows."""
        beta, sd = priors()
        unit = numpyro.sample("unit", Normal(0, sd[1]).expand([panel.n_units]))
        period = numpyro.sample("period", Normal(0, sd[2]).expand([panel.n_periods]))
        numpyro.sample("y", Normal(d.X @ beta + unit[panel.unit_codes] + period[panel.time_codes], sd[0]), obs=d.y)

    def cost(model):
        start = time.perf_counter()
        chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        found = np.hstack([chain.get_samples()[name] for name in ("beta", "sd")])
        return (time.perf_counter() - start) / numpyro.diagnostics.effective_sample_size(found[None]).min()

    yield Row(job, cost(integrated), "NUTS with the effects sampled", cost(sampled), 1 / 20)
