"""`logpdf`, `derivatives` and `transform` against dense algebra."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops.operators import CrossProducts, Identity, as_operator
from ecops.testing import dense
from property_tests.dense_likelihood import changes
from property_tests.estimators.test_likelihood import SAMPLE, Study, seeds, some_terms
from property_tests.routes import any_route, taking

bases = st.sampled_from(list(SAMPLE.bases))
fewer = settings(max_examples=max(settings.default.max_examples // 3, 3))


def dense_logpdf(y, X, beta, omega, A=None):
    """It takes complex numbers, so that an imaginary step gives its derivatives."""
    A = np.eye(len(y)) if A is None else A
    r = A @ y - X @ beta
    jacobian, logdet = np.log(np.linalg.det(A) ** 2) / 2, np.log(np.linalg.det(omega))
    return jacobian - (len(y) * np.log(2 * np.pi) + logdet + r @ np.linalg.solve(omega, r)) / 2


def assert_logpdf(likelihood, twin, beta, theta):
    value, in_beta, in_theta = likelihood.logpdf(beta, theta)
    assert value == pytest.approx(twin(beta, theta), rel=1e-11)
    assert_allclose(in_beta, changes(lambda b: twin(b, theta), beta), rtol=1e-9, atol=1e-9)
    assert_allclose(in_theta, changes(lambda t: twin(beta, t), theta), rtol=1e-6, atol=1e-6)


@fewer
@given(route=any_route, seed=seeds, base=bases, terms=some_terms, on_boundary=st.booleans())
def test_logpdf(route, seed, base, terms, on_boundary):
    study = Study(seed)
    omega, twin, theta = study.model(base, terms, on_boundary)
    with taking(route):
        likelihood = ecops.Likelihood(study.y, study.X, omega)
        beta = study.rng.normal(size=2)
        assert_logpdf(likelihood, lambda b, t: dense_logpdf(study.y, study.X, b, twin(t)), beta, theta)


@fewer
@given(seed=seeds, slopes=st.booleans(), on_boundary=st.booleans())
def test_logpdf_of_cross_products(seed, slopes, on_boundary):
    study = Study(seed)
    terms = ["unit slopes", "firm slopes"] if slopes else ["unit", "time"]
    omega, twin, theta = study.model("identity", terms, on_boundary)
    selectors = [term.selector for term in ecops.operators.parts_of(omega(np.ones(len(theta)))).terms]
    likelihood = ecops.Likelihood.of(CrossProducts.of(selectors, np.column_stack([study.X, study.y])))
    beta = study.rng.normal(size=2)
    assert_logpdf(likelihood, lambda b, t: dense_logpdf(study.y, study.X, b, twin(t)), beta, theta)


@fewer
@given(seed=seeds, base=bases, terms=some_terms, on_boundary=st.booleans())
def test_derivatives_of_the_covariance(seed, base, terms, on_boundary):
    omega, twin, theta = (study := Study(seed)).model(base, terms, on_boundary)
    found = ecops.Likelihood(study.y, None, omega).derivatives(theta)
    assert_allclose([change.to_dense() for change in found], changes(twin, theta), rtol=1e-7, atol=1e-7)


@fewer
@given(seed=seeds, base=bases, terms=some_terms, reml=st.booleans(), is_shared=st.booleans())
@example(seed=12535, base="matern", terms=["loadings"], reml=False, is_shared=False)
def test_a_transform(seed, base, terms, reml, is_shared):
    """A has two parameters of its own, and may share the first of Ω."""
    omega, twin, theta = (study := Study(seed)).model(base, terms, False)
    y, X, n = study.y, study.X, len(study.y)
    W, V = study.rng.normal(size=(2, n, n)) / np.sqrt(n)
    theta = np.append(theta, [0.3, -0.2])

    def weights(t):
        return t[-2], np.sin(t[-1]) * (t[0] if is_shared else 1)

    def transform(t):
        return Identity(n) - weights(t)[0] * as_operator(W) - weights(t)[1] * as_operator(V)

    def A(t):
        return np.eye(n) - weights(t)[0] * W - weights(t)[1] * V

    def joint(b, t):
        return dense_logpdf(y, X, b, twin(t[:-2]), A(t))

    def profile(t):
        solved = np.linalg.solve(twin(t[:-2]), X)
        restriction = np.log(np.linalg.det(X.T @ solved / (2 * np.pi))) / 2
        return joint(np.linalg.solve(X.T @ solved, solved.T @ A(t) @ y), t) - reml * restriction

    likelihood = ecops.Likelihood(y, X, lambda t: omega(t[:-2]), reml, transform=transform)
    plain = dense.loglik(A(theta) @ y, X, twin(theta[:-2]), reml)
    assert likelihood.value(theta) == pytest.approx(plain + np.linalg.slogdet(A(theta))[1], abs=1e-9)
    assert_allclose(likelihood.score(theta), changes(profile, theta), rtol=1e-6, atol=1e-6)
    assert_logpdf(likelihood, joint, study.rng.normal(size=2), theta)
