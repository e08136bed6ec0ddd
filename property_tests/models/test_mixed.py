"""Random formulas of mixed models against the dense likelihood."""

import warnings
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ecops
from property_tests.dense_estimators import dummies
from property_tests.dense_likelihood import derivatives
from property_tests.routes import any_route, taking
from property_tests.studies import assert_close, studies

# The terms on one group, and the sets of its columns that are correlated.
TERMS = {
    "(1 | {0})": [["1"]],
    "(x1 | {0})": [["1", "x1"]],
    "(0 + x2 | {0})": [["x2"]],
    "(1 + x1 || {0})": [["1"], ["x1"]],
    "(0 + x2 + x1 | {0}) + (1 | {0})": [["1"], ["x2", "x1"]],
    "(1 + x2 + x1 | {0})": [["1", "x2", "x1"]],
}
GROUPS = ["unit", "time", "region", "crossed", "region:era"]
formulas = st.dictionaries(st.sampled_from(GROUPS), st.sampled_from(list(TERMS)), min_size=1, max_size=3)
large = studies(least=7, most=10, repeats=True).filter(lambda study: len(study.frame) >= 40)
methods = st.sampled_from(["reml", "ml"])


def quietly(model, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ecops.DataWarning)
        warnings.simplefilter("ignore", ecops.InferenceWarning)
        return model(*arguments, **options)


class Twin:
    """A fit, and its Ω as a dense linear function of the variances and covariances."""

    def __init__(self, study, terms, method, weights):
        assume(study.has_full_rank)
        formula = " + ".join([study.formula, *(term.format(group) for group, term in terms.items())])
        self.fit = fit = quietly(ecops.mixed, formula, study.frame, method=method, weights=weights)
        self.y, self.X, self.reml = study.y, study.X, method == "reml"
        self.parts = [np.diag(1 / study.frame[weights].to_numpy()) if weights else np.eye(len(self.y))]
        theta, self.effects = [fit.components["idiosyncratic"]], {}
        for group, term in terms.items():
            names = [name for own in TERMS[term] for name in own]
            codes = study.frame.groupby(group.split(":")).ngroup()
            U, found = dummies(codes, study.columns(names)), np.atleast_2d(fit.components[group])
            covariance = np.zeros(found.shape)
            for a, b in (pair for own in TERMS[term] for pair in combinations_with_replacement(own, 2)):
                E, (i, j) = np.zeros(found.shape), map(names.index, (a, b))
                E[i, j] = E[j, i] = 1.0
                self.parts.append(U @ np.kron(np.eye(codes.max() + 1), E) @ U.T)
                theta.append(found[i, j])
                covariance += E * found
            assert_close(found, covariance)
            self.effects[group] = U, np.kron(np.eye(codes.max() + 1), covariance), TERMS[term]
        self.theta = np.array(theta)

    def omega(self, theta):
        return np.tensordot(theta, self.parts, 1)

    def bread(self, theta):
        return np.linalg.inv(self.X.T @ np.linalg.solve(self.omega(theta), self.X))


@settings(max_examples=settings.default.max_examples // 3)
@given(route=any_route, study=large, terms=formulas, method=methods, weights=st.sampled_from([None, "w"]))
def test_a_fit_is_gls_at_a_maximum_of_the_dense_likelihood(route, study, terms, method, weights):
    with taking(route):
        twin = Twin(study, terms, method, weights)
        fit, effects, errors = twin.fit, twin.fit.effects, twin.fit.effects_se
    y, X, omega, bread = twin.y, twin.X, twin.omega(twin.theta), twin.bread(twin.theta)
    precision = np.linalg.inv(omega)
    a = precision @ (r := y - X @ (params := bread @ X.T @ precision @ y))
    deviance = (len(y) - twin.reml * X.shape[1]) * np.log(2 * np.pi) + np.linalg.slogdet(omega)[1] + r @ a
    assert fit.converged
    assert fit.loglik == pytest.approx(-(deviance - twin.reml * np.linalg.slogdet(bread)[1]) / 2, abs=1e-7)
    assert_close(fit.params, params)
    assert_close(fit.cov, bread)
    assert_close(fit.omega.to_dense(), omega)

    # At a maximum over semidefinite matrices Σ, the deviance's gradient D is semidefinite, and DΣ = 0.
    gradient = precision - twin.reml * precision @ X @ bread @ X.T @ precision - np.outer(a, a)
    for group, (U, G, sets) in twin.effects.items():
        shape = pd.DataFrame(effects[group]).shape
        assert_close(np.ravel(effects[group]), G @ U.T @ a, 1e-7)
        assert_close(np.ravel(errors[group]) ** 2, (G - G @ U.T @ precision @ U @ G).diagonal(), 1e-7)
        D, size = (np.einsum("iaib->ab", (U.T @ own @ U).reshape(shape * 2)) for own in (gradient, precision))
        D *= scipy.linalg.block_diag(*(np.ones((len(own),) * 2) for own in sets))
        assert np.linalg.eigvalsh(D).min() > -1e-4 * size.max()
        assert np.abs(D @ G[: shape[1], : shape[1]]).max() < 2e-3


@given(large, st.sampled_from(GROUPS[:2]), st.sampled_from(list(TERMS)[:4]), methods, st.sampled_from([None, "w"]))
def test_satterthwaite_s_degrees_of_freedom_are_those_of_the_dense_information(study, group, term, method, weights):
    rng, codes = np.random.default_rng(0), study.frame.groupby(group).ngroup()
    strong = (study.columns(["1", "x1", "x2"]) * rng.normal(size=(codes.max() + 1, 3))[codes]).sum(axis=1)
    twin = Twin(study.on(study.frame.assign(y=study.y + 2 * strong)), {group: term}, method, weights)
    assume(not twin.fit.at_boundary)
    information = derivatives(twin.y, twin.X, twin.omega, twin.theta, twin.reml)[1]["observed"]
    steps = 1e-30j * np.eye(len(twin.theta))
    slopes = np.array([twin.bread(twin.theta + step).diagonal().imag / 1e-30 for step in steps])
    expected = 2 * twin.bread(twin.theta).diagonal() ** 2 / (slopes * np.linalg.solve(information, slopes)).sum(axis=0)
    np.testing.assert_allclose(twin.fit.dof, expected, rtol=1e-3)


SAME_MODELS = [
    ("(1 | unit)", ecops.random_effects, {"weights": "w"}),
    ("(1 | unit) + (1 | time)", ecops.random_effects, {"effects": "both"}),
    ("(1 | unit) + (1 | time)", ecops.random_effects, {"effects": "both", "errors": "ar1"}),
    ("(1 | region/unit)", ecops.random_effects, {"groups": ["region"]}),
    ("(1 + trend | unit)", ecops.random_coefficients, {"z_time": ["1", "trend"]}),
    ("(1 | unit) + (size | time)", ecops.random_coefficients, {"z_time": ["1"], "z_unit": ["1", "size"]}),
]


@given(studies(least=7, most=10).filter(lambda study: len(study.frame) >= 40), st.sampled_from(SAME_MODELS), methods)
def test_the_other_models_agree_where_they_state_the_same_one(study, case, method):
    terms, model, options = case
    shared = {name: value for name, value in options.items() if name in ("weights", "errors")}
    formula = f"{study.formula} + {terms}"
    fit = quietly(ecops.mixed, formula, study.frame, unit="unit", time="time", method=method, **shared)
    other = study.run(model, method=method, dof="satterthwaite", **options)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert fit.aic == pytest.approx(other.aic, abs=1e-5)
    assert_close(fit.params, other.params, 1e-4)
    np.testing.assert_allclose(fit.dof, other.dof, rtol=1e-2)


@given(large, methods, st.sampled_from([1e-6, 1e7]), st.sampled_from([0.0, 2010.0]), st.sampled_from(["|", "||"]))
def test_the_units_and_the_origin_of_a_slope_change_nothing(study, method, scale, origin, bar):
    frame = study.frame.assign(z=scale * (study.frame.x1 + origin * (bar == "|")))
    one, other = (
        quietly(ecops.mixed, f"y ~ x1 + ({slope} {bar} unit) + (1 | time)", frame, method=method)
        for slope in ("x1", "z")
    )
    assert other.converged and one.at_boundary == other.at_boundary
    assert other.loglik == pytest.approx(one.loglik, abs=1e-7)
    assert_close(other.predict(frame), one.predict(frame), 1e-4)
    np.testing.assert_allclose(other.dof, one.dof, rtol=1e-3)
