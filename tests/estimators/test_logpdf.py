"""`Likelihood.logpdf` on awkward input, and the likelihood with no mean or another response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import ecops
from ecops.operators import CrossProducts, Diagonal, Identity, Operator, as_operator
from ecops.testing import dense

rng = np.random.default_rng(0)
UNITS, TIMES = np.nonzero(rng.random((8, 5)) < 0.85)
PANEL, n = ecops.Panel(UNITS, TIMES), len(UNITS)
D, I, SAME = PANEL.unit_selector, Identity(n), 1.0 * (UNITS[:, None] == UNITS)  # noqa: E741
X = np.column_stack([np.ones(n), rng.normal(size=n)])
Y, BETA = X @ [1.0, 2.0] + rng.normal(size=8)[UNITS] + rng.normal(size=n), np.array([0.8, 2.1])


def plain(theta):
    return theta[0] * I + theta[1] * D @ D.T


@ecops.family(noise=ecops.Variance(), unit=ecops.Variance())
def named(noise, unit):
    return plain([noise, unit])


def expected(resid, X, omega, changes):
    inverse = np.linalg.inv(omega)
    a = inverse @ resid
    in_theta = [(a @ change @ a - np.vdot(inverse, change)) / 2 for change in changes]
    return multivariate_normal(cov=omega).logpdf(resid), X.T @ a, in_theta


def assert_triple(found, wanted, rtol=1e-7):
    for part, other in zip(found, wanted, strict=True):
        assert_allclose(part, other, rtol=rtol)


def one_way(resid, X, noise=0.7, unit=0.4):
    return expected(resid, X, noise * np.eye(n) + unit * SAME, [np.eye(n), SAME])


LIKELIHOODS = {
    "plain": lambda: ecops.Likelihood(Y, X, plain),
    "named": lambda: ecops.Likelihood(Y, X, named),
    "restricted": lambda: ecops.Likelihood(Y, X, named, reml=True),
    "built in": lambda: ecops.Likelihood(Y, X, ecops.ErrorComponentsFamily(PANEL)),
    "operator": lambda: ecops.Likelihood(Y, as_operator(X), plain),
    "sums": lambda: ecops.Likelihood.of(CrossProducts.of([D], np.column_stack([X, Y]))),
}


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_a_theta_without_a_covariance_gives_minus_infinity_and_does_no_harm(kind):
    likelihood = LIKELIHOODS[kind]()
    bad = [[-1.0, 1.0], [1.0, -1.0], [0.0, 1.0], [0.0, 0.0], [np.nan, 1.0], [1.0, np.inf], [1e-320, 1.0]]
    for beta, theta in [*((BETA, theta) for theta in bad), ([np.nan, 0.0], [1.0, 1.0]), ([1e200, 0.0], [1.0, 1.0])]:
        assert_triple(likelihood.logpdf(beta, theta), (-np.inf, [0.0, 0.0], [0.0, 0.0]))
    assert_triple(likelihood.logpdf(BETA, [0.7, 0.4]), one_way(Y - X @ BETA, X))


@pytest.mark.parametrize("kind", ["plain", "operator", "sums"])
def test_no_extreme_theta_raises(kind):
    likelihood = LIKELIHOODS[kind]()
    for theta in 10.0 ** np.array([[0, 0], [-30, 0], [0, -30], [0, 30], [-200, 200], [300, 308], [-300, -300]]):
        value, *gradients = likelihood.logpdf(BETA, theta)
        assert value < 0 and np.isfinite(gradients).all()


def test_the_value_blames_theta_where_the_covariance_is_beyond_floating_point():
    with pytest.raises(ValueError, match=r"theta=.* floating point"):
        ecops.Likelihood(Y, X, plain).value([1e-320, 1.0])


def test_the_sums_of_parts_give_the_density_of_the_whole():
    H, parts = np.column_stack([X, Y]), [UNITS < 4, UNITS >= 4]
    sums = sum(CrossProducts.of([ecops.operators.Selector(UNITS[rows] % 4, 4)], H[rows], shared=[]) for rows in parts)
    assert_triple(ecops.Likelihood.of(sums).logpdf(BETA, [0.7, 0.4]), one_way(Y - X @ BETA, X))


def test_theta_by_name():
    found = ecops.Likelihood(Y, X, named).logpdf(BETA, {"unit": 0.4, "noise": 0.7})
    assert_triple(found, one_way(Y - X @ BETA, X))


@pytest.mark.parametrize("tiny", [0.0, 1e-17, 1e-14, 1e-9, -1e-7, 1e-5])
def test_the_gradient_in_a_logarithm_that_is_almost_zero(tiny):
    omega = np.exp(tiny) * np.eye(n) + 0.5 * SAME
    found = ecops.Likelihood(Y, X, lambda t: plain(np.exp(t))).logpdf(BETA, [tiny, np.log(0.5)])
    assert_triple(found, expected(Y - X @ BETA, X, omega, [np.exp(tiny) * np.eye(n), 0.5 * SAME]))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_data_do_not_matter(scale):
    found = ecops.Likelihood(scale * Y, X, lambda t: plain(1 / t)).logpdf(scale * BETA, [2 / scale**2, 4 / scale**2])
    omega, changes = scale**2 * (np.eye(n) / 2 + SAME / 4), [-(scale**4) * np.eye(n) / 4, -(scale**4) * SAME / 16]
    assert_triple(found, expected(scale * (Y - X @ BETA), X, omega, changes))


def test_a_large_mean_costs_no_digits():
    found = ecops.Likelihood(Y + 2.0**24, X, plain).logpdf(BETA + np.array([2.0**24, 0]), [0.7, 0.4])
    assert_triple(found, one_way(Y - X @ BETA, X), rtol=1e-6)


def test_a_prior_may_identify_collinear_regressors_and_x_may_fit_y():
    wide, beta = np.column_stack([X, X @ [1.0, -3.0]]), np.array([0.5, 1.0, 0.2])
    for y in (Y, X @ BETA):
        assert_triple(ecops.Likelihood(y, wide, plain).logpdf(beta, [0.7, 0.4]), one_way(y - wide @ beta, wide))


class OnlyProducts(Operator):
    def _apply(self, X):
        return X


@pytest.mark.parametrize(
    ("covariance", "beta", "theta", "message"),
    [
        (plain, [1.0], [1.0, 1.0], "X has 2 columns"),
        (plain, BETA, [[1.0, 1.0]], "dimensions"),
        (plain, BETA, {"noise": 1.0}, "no names"),
        (named, BETA, [1.0], "each of noise, unit"),
        (named, BETA, {"noise": 1.0, "firm": 1.0}, "each of noise, unit"),
        (lambda t: t[0] * Identity(3), BETA, [1.0], r"shape \(3, 3\)"),
        (lambda t: t[0] * np.tri(n), BETA, [1.0], "symmetric"),
        (lambda t: t[0] * OnlyProducts((n, n), symmetric=True), BETA, [1.0], "no exact rule"),
    ],
)
def test_a_mistake_in_the_model_is_an_error(covariance, beta, theta, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ecops.Likelihood(Y, X, covariance).logpdf(beta, theta)


@pytest.mark.parametrize("reml", [False, True])
def test_a_model_with_no_mean(reml):
    likelihood, wanted = ecops.Likelihood(Y, None, named, reml), one_way(Y, X[:, :0])
    assert_triple(likelihood.logpdf(None, [0.7, 0.4]), wanted)
    assert_triple((likelihood.value([0.7, 0.4]), likelihood.score([0.7, 0.4])), wanted[::2])
    estimate = ecops.maximum_likelihood(Y, None, named, reml=reml)
    assert estimate.params.shape == (0,) and estimate.cov.shape == (0, 0) and (estimate.resid == Y).all()
    assert_allclose(one_way(Y, X[:, :0], *estimate.theta)[2], 0, atol=1e-6)


@pytest.mark.parametrize("covariance", [named, lambda t: Diagonal(t[0] + t[1] * TIMES)])
def test_another_response(covariance):
    first, other = ecops.Likelihood(Y, X, covariance, reml=True), Y[::-1]
    omega = covariance(np.array([0.7, 0.4])).to_dense()
    for likelihood, y in [(first, Y), (first.with_response(other), other), (first, Y)]:
        assert likelihood.value([0.7, 0.4]) == pytest.approx(dense.loglik(y, X, omega, True))
    with pytest.raises(ValueError, match="rows"):
        first.with_response(Y[1:])


def test_derivatives_in_the_entries_of_a_covariance_matrix():
    U = ecops.operators.Selector(UNITS, 8, X)

    @ecops.family(noise=ecops.Variance(), slopes=ecops.CovarianceMatrix(2))
    def omega(noise, slopes):
        return noise * I + U @ ecops.operators.Kronecker(Identity(8), slopes) @ U.T

    found = ecops.Likelihood(Y, X, omega).derivatives({"noise": 1.0, "slopes": [[1.0, 0.5], [0.5, 0.25]]})
    cores = [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]
    wanted = [np.eye(n), *(X @ core @ X.T * SAME for core in cores)]
    assert_allclose([change.to_dense() for change in found], wanted, atol=1e-9)


@pytest.mark.parametrize(("method", "argument"), [("with_response", Y), ("derivatives", [1.0, 1.0])])
def test_cross_products_refuse_what_needs_the_rows(method, argument):
    with pytest.raises(ValueError, match=f"{method} needs the rows"):
        getattr(LIKELIHOODS["sums"](), method)(argument)


def test_a_parameter_that_its_bounds_fix_has_a_gradient():
    y = np.array([1.0, -2.0, 0.5])
    omega = ecops.family(a=ecops.Variance(), c=ecops.Real(0.3, 0.3, 0.3))(lambda a, c: (a + c) * np.eye(3))
    likelihood, slope = ecops.Likelihood(y, None, omega), (y @ y / 4 - 3 / 2) / 2
    np.testing.assert_allclose(likelihood.logpdf(None, [1.7, 0.3])[2], slope, rtol=1e-7)
    np.testing.assert_allclose(likelihood.score([1.7, 0.3]), slope, rtol=1e-7)
