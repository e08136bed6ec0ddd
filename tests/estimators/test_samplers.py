"""The bridges to JAX and PyTensor. `make test-samplers` installs those; without them, most of this is skipped."""

import pickle
import sys
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.estimators.test_logpdf import BETA, LIKELIHOODS, UNITS, X, Y, assert_triple, named, one_way

THETA, BAD = np.array([0.7, 0.4]), np.array([-1.0, 0.4])
KINDS = ["plain", "named", "sums"]


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    module.config.update("jax_enable_x64", True)
    return module


@pytest.fixture
def pytensor():
    module = pytest.importorskip("pytensor")
    with module.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield module


@pytest.mark.parametrize(
    ("package", "method", "extra"), [("jax", "to_jax", "jax"), ("pytensor", "to_pytensor", "pymc")]
)
def test_a_missing_package_names_its_extra(package, method, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"ecops\[{extra}\]"):
        getattr(LIKELIHOODS["plain"](), method)()


@pytest.mark.parametrize("kind", KINDS)
def test_jax_under_jit_grad_and_vmap_after_pickling(jax, kind):
    density = pickle.loads(pickle.dumps(LIKELIHOODS[kind]().to_jax()))
    assert density(list(BETA), list(THETA)) == pytest.approx(one_way(Y - X @ BETA, X)[0])
    both = jax.jit(jax.vmap(jax.value_and_grad(density, argnums=(0, 1)), in_axes=(None, 0)))
    values, (in_beta, in_theta) = both(BETA, np.array([THETA, BAD]))
    assert_triple((values[0], in_beta[0], in_theta[0]), one_way(Y - X @ BETA, X))
    assert_triple((values[1], in_beta[1], in_theta[1]), (-np.inf, [0, 0], [0, 0]))


def test_jax_with_no_mean_and_with_a_wrong_shape(jax):
    density = jax.jit(ecops.Likelihood(Y, None, named).to_jax())
    assert density(None, THETA) == pytest.approx(one_way(Y, X)[0])
    with pytest.raises(ValueError, match="each of noise, unit"):
        density(None, np.ones(3))


def test_jax_in_single_precision_takes_only_few_rows(jax, request):
    jax.config.update("jax_enable_x64", False)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", True))
    in_theta = jax.grad(LIKELIHOODS["plain"]().to_jax(), 1)(BETA, THETA)
    assert_allclose(in_theta, one_way(Y - X @ BETA, X)[2], rtol=1e-4)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        ecops.Likelihood(np.ones(200_000), None, named).to_jax()(None, THETA)


@pytest.mark.parametrize("kind", KINDS)
def test_pytensor_after_pickling(pytensor, kind):
    import pytensor.tensor as pt

    beta, theta = pt.vector(), pt.vector()
    value = LIKELIHOODS[kind]().to_pytensor()(beta, theta)
    beta, theta, value = pickle.loads(pickle.dumps((beta, theta, value)))
    in_beta, in_theta = pytensor.grad(2 * value, [beta, theta])
    both = pytensor.function([beta, theta], [value, in_beta / 2, in_theta / 2])
    assert_triple(both(BETA, THETA), one_way(Y - X @ BETA, X))
    assert_triple(both(BETA, BAD), (-np.inf, [0, 0], [0, 0]))
    with pytest.raises(NotImplementedError, match="second derivatives"):
        pytensor.grad(in_theta.sum(), theta)


@cache
def posterior_with_effects_sampled(draws=10_000):
    """Gibbs draws of β and the variances' logarithms. The priors are N(0, 3²), and inverse gamma with (3, 2)."""
    rng, sizes, found = np.random.default_rng(0), np.bincount(UNITS), np.empty((draws, 4))
    noise, unit, effects = 1.0, 1.0, np.zeros(len(sizes))
    for row in found:
        cov = np.linalg.inv(X.T @ X / noise + np.eye(2) / 9)
        beta = cov @ X.T @ (Y - effects[UNITS]) / noise + np.linalg.cholesky(cov) @ rng.normal(size=2)
        variances = 1 / (sizes / noise + 1 / unit)
        effects = rng.normal(variances * np.bincount(UNITS, Y - X @ beta) / noise, np.sqrt(variances))
        noise, unit = ((2 + e @ e / 2) / rng.gamma(3 + len(e) / 2) for e in (Y - X @ beta - effects[UNITS], effects))
        row[:] = *beta, np.log(noise), np.log(unit)
    return found[100:]


def assert_posterior(beta, theta):
    """Four Monte Carlo errors, if half of the 300 draws are effective."""
    draws, expected = np.column_stack([beta, np.log(theta)]), posterior_with_effects_sampled()
    assert_allclose((draws.mean(axis=0) - expected.mean(axis=0)) / expected.std(axis=0), 0, atol=4 / 150**0.5)
    assert_allclose(draws.std(axis=0), expected.std(axis=0), rtol=4 / 300**0.5)


def test_nuts_in_numpyro(jax):
    numpyro, density = pytest.importorskip("numpyro"), LIKELIHOODS["sums"]().to_jax()

    def model():
        beta = numpyro.sample("beta", numpyro.distributions.Normal(0, 3).expand([2]))
        theta = numpyro.sample("theta", numpyro.distributions.InverseGamma(3, 2).expand([2]))
        numpyro.factor("y", density(beta, theta))

    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=100, num_samples=300, progress_bar=False)
    chain.run(jax.random.key(0))
    assert_posterior(**chain.get_samples())


def test_nuts_in_pymc_with_chains_in_processes(pytensor):
    pm = pytest.importorskip("pymc")
    with pm.Model():
        beta, theta = pm.Normal("beta", 0, 3, shape=2), pm.InverseGamma("theta", 3, 2, shape=2)
        pm.Potential("y", LIKELIHOODS["sums"]().to_pytensor()(beta, theta))
        options = {"progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(150, tune=100, chains=2, cores=2, mp_ctx="spawn", random_seed=0, **options)
    assert_posterior(*(trace.posterior[name].to_numpy().reshape(-1, 2) for name in ("beta", "theta")))
