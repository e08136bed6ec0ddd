"""`random_effects`, `mundlak`, `random_coefficients` and `hausman` against dense algebra."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import ecops
from ecops._numerics import thresholds
from ecops.testing import dense
from property_tests import dense_estimators as twin
from property_tests.routes import taking
from property_tests.studies import assert_close, effects, groups, sandwiches, slopes, studies

QUADRATIC = ["swamy-arora", "wallace-hussain", "amemiya", "nerlove"]
likelihoods = st.sampled_from(["ml", "reml"])
methods = st.sampled_from([*QUADRATIC, "minque", "ml", "reml"])
any_route = st.sampled_from(["small", "sparse", "pooled sparse"])
PROCESSES = {
    "ar1": (ecops.AR1, "rho"),
    "ar2": (ecops.AR, "phi"),
    "ma1": (ecops.MA1, "theta"),
    "seasonal": (ecops.SeasonalAR, "rho"),
}


def regressors(study):
    return study.X[:, twin.independent(study.X)]


def assume_identified(study, designs, spare=1):
    """Rows are left after the effects, and each effect has something of its own that X does not explain."""
    assume(twin.regression(study.y, study.X, np.hstack(list(designs.values()))).df_resid >= spare)
    assume(all(twin.rank(twin.off(study.X) @ U) for U in designs.values()))


def covariances_of(designs, components):
    """The covariance of all the coefficients of each effect."""
    cores = {name: np.atleast_2d(components[name]) for name in designs}
    return {name: np.kron(np.eye(U.shape[1] // len(cores[name])), cores[name]) for name, U in designs.items()}


def omega_of(study, designs, components, process=None):
    unit, time = study.frame.unit.to_numpy(), study.frame.time.to_numpy()
    base = np.eye(len(unit))
    if process is not None:
        gaps = np.equal.outer(unit, unit) * np.subtract.outer(time, time)
        step = (len(set(time)) > 2 and np.gcd.reduce(gaps, axis=None)) or 1
        base = np.equal.outer(unit, unit) * dense.autocovariance(process, gaps // step)
    G = covariances_of(designs, components)
    return components["idiosyncratic"] * base + sum(U @ G[name] @ U.T for name, U in designs.items())


def check_gls(fit, study, designs, method, tolerance=1e-7):
    """All that follows from the fitted variances."""
    y, X, components = study.y, regressors(study), fit.components
    omega = omega_of(study, designs, components, fit.errors)
    tolerance = max(tolerance, 1e-14 * np.linalg.cond(omega))
    params, cov = dense.gls(y, X, omega)
    resid = y - X @ params
    solved = np.linalg.solve(omega, resid)
    assert list(components) == ["idiosyncratic", *designs]
    assert list(fit.params.index) == study.names(twin.independent(study.X))
    assert fit.df_resid == len(y) - len(params)
    assert_close(fit.omega.to_dense(), omega)
    assert_close(fit.params, params, tolerance)
    assert_close(fit.resid, resid, tolerance)
    assert_close(fit.fitted, X @ params, tolerance)
    centred = y - dense.gls(y, np.ones(len(y)), omega)[0]
    assert_close(fit.rsquared, 1 - resid @ solved / (centred @ np.linalg.solve(omega, centred)), tolerance)
    blups = {name: G @ designs[name].T @ solved for name, G in covariances_of(designs, components).items()}
    for name, values in fit.effects.items():
        assert list(values.index) == sorted(set(study.frame[name]))
        assert_close(np.ravel(values), blups[name], tolerance)
    assert_close(fit.predict(study.frame), X @ params + sum(designs[name] @ blups[name] for name in designs), tolerance)
    assert_close(fit.predict(study.frame, effects=False), X @ params, tolerance)
    for name in designs:
        values = np.linalg.eigvalsh(np.atleast_2d(components[name]))
        assert values[0] <= 1e-10 * values[-1] if name in fit.at_boundary else values[0] > 0
    if method in ("ml", "reml"):
        assert_close(fit.cov, cov, tolerance)
        assert_close(fit.pvalues, 2 * stats.norm.sf(np.abs(fit.tvalues)))
        assert_close(fit.loglik, dense.loglik(y, X, omega, reml=method == "reml"), tolerance)
    else:
        assert_close(fit.cov, cov * (resid @ solved) / fit.df_resid, tolerance)
        assert_close(fit.pvalues, 2 * stats.t.sf(np.abs(fit.tvalues), fit.df_resid))
        assert fit.loglik is fit.aic is None


def check_no_higher_point_nearby(fit, study, designs, method, errors=None):
    rng, X, components = np.random.default_rng(0), regressors(study), fit.components
    assert fit.converged
    n_process = 0 if errors is None else 1 + (errors == "ar2")
    count = (
        len(fit.params)
        + n_process
        + sum(q * (q + 1) // 2 for q in (len(np.atleast_2d(c)) for c in components.values()))
    )
    assert_close([fit.aic, fit.bic], [2 * count - 2 * fit.loglik, count * np.log(len(X)) - 2 * fit.loglik])
    for step in [0.3, 0.03, 0.003] * 5:
        near, process = {}, fit.errors
        for name, value in components.items():
            root = dense.power(
                np.atleast_2d(value) + 1e-13 * np.abs(np.atleast_2d(value)).max() * np.eye(len(np.atleast_2d(value))),
                0.5,
            )
            root = root + step * rng.integers(2) * rng.normal(size=root.shape) * (np.abs(root).max() or 1.0)
            near[name] = root @ root.T
        near["idiosyncratic"] = near["idiosyncratic"].item()
        if errors is not None:
            kind, parameter = PROCESSES[errors]
            value = getattr(process, parameter)
            process = (
                kind(value * (1 - step * rng.random() * 0.1) ** np.arange(1, 3))
                if errors == "ar2"
                else kind(
                    np.tanh(
                        np.arctanh(value) - step * np.sign(value) * rng.random()
                        if abs(value) > 0.999
                        else np.arctanh(value) + step * rng.normal()
                    )
                )
            )
        omega = omega_of(study, designs, near, process)
        if np.linalg.cond(omega) < 1e9:
            assert dense.loglik(study.y, X, omega, reml=method == "reml") < fit.loglik + 1e-5


def check_closed_form(study, model, designs, expected, **options):
    if expected is None or expected[0] <= 0:
        with pytest.raises(ValueError, match=r"method=|told apart"):
            study.run(model, **options)
        return
    fit = study.run(model, **options)
    for actual, value in zip(fit.components.values(), expected, strict=True):
        assert_close(actual, value, 1e-6)
    check_gls(fit, study, designs, options["method"])


@pytest.mark.parametrize("method", QUADRATIC)
@given(study=studies(), effects=effects)
def test_quadratic_estimators_equate_forms_to_their_expectations(study, effects, method):
    designs = study.designs(effects)
    assume_identified(study, designs)
    theta = twin.quadratic(study.y, regressors(study), list(designs.values()), method, study.is_complete)
    expected = None if theta is None else np.maximum(theta, 0)
    check_closed_form(study, ecops.random_effects, designs, expected, effects=effects, method=method)


@given(route=any_route, study=studies(repeats=True), effects=effects, groups=st.just([]) | groups)
def test_minque_solves_its_equations(route, study, effects, groups):
    study = study if groups else study.on(study.frame.drop_duplicates(["unit", "time"]))
    designs = study.designs(effects, groups)
    assume_identified(study, designs)
    theta = twin.minque(study.y, regressors(study), [np.eye(len(study.y)), *(D @ D.T for D in designs.values())])
    expected = None if theta is None else np.maximum(theta, 0)
    with taking(route):
        check_closed_form(
            study, ecops.random_effects, designs, expected, effects=effects, groups=groups, method="minque"
        )


def z_of(study, slopes, effect):
    other, argument = ("time", "z_time") if effect == "unit" else ("unit", "z_unit")
    return study.on(study.frame.groupby(other).first()).columns(slopes[argument])


@given(route=any_route, study=studies(least=5), slopes=slopes)
def test_minque_of_random_coefficients_solves_its_equations(route, study, slopes):
    designs = study.designs(**slopes)
    assume_identified(study, designs)
    Zs = [z_of(study, slopes, name) for name in designs]
    found = twin.minque_matrices(study.y, regressors(study), list(designs.values()), [Z.shape[1] for Z in Zs])
    expected = found and [found[0], *map(twin.truncated, found[1], Zs)]
    with taking(route):
        check_closed_form(study, ecops.random_coefficients, designs, expected, method="minque", **slopes)


@given(
    studies(least=6, complete=True),
    slopes.filter(lambda z: len(z) == 2),
    st.sampled_from(["wansbeek-kapteyn", "transformed"]),
)
def test_closed_forms_of_random_coefficients_are_the_papers(study, slopes, method):
    ordered, Z1, Z2 = (
        study.on(study.frame.sort_values(["unit", "time"])),
        z_of(study, slopes, "time"),
        z_of(study, slopes, "unit"),
    )
    noise, time, unit = twin.wansbeek_kapteyn(ordered.y, regressors(ordered), Z1, Z2, method)
    expected = [noise, twin.truncated(unit, Z2), twin.truncated(time, Z1)]
    check_closed_form(study, ecops.random_coefficients, study.designs(**slopes), expected, method=method, **slopes)


def check_likelihood(study, model, method, errors=None, spare=1, **options):
    designs = study.designs(**options)
    assume_identified(study, designs, spare)
    fit = study.run(model, method=method, errors=errors, **options)
    check_gls(fit, study, designs, method)
    check_no_higher_point_nearby(fit, study, designs, method, errors)


@given(studies(), effects, likelihoods)
def test_likelihood_is_at_a_maximum(study, effects, method):
    check_likelihood(study, ecops.random_effects, method, effects=effects)


@given(route=any_route, study=studies(repeats=True), effects=effects, groups=groups, method=likelihoods)
def test_likelihood_with_groups_is_at_a_maximum(route, study, effects, groups, method):
    with taking(route):
        check_likelihood(study, ecops.random_effects, method, effects=effects, groups=groups)


@given(studies(least=5), slopes, likelihoods)
def test_likelihood_of_random_coefficients_is_at_a_maximum(study, slopes, method):
    check_likelihood(study, ecops.random_coefficients, method, **slopes)


def check_likelihood_with_a_process(study, effects, groups, method, errors):
    steps = study.frame.merge(study.frame, on="unit").eval("time_x - time_y")
    assume((steps == (4 if errors == "seasonal" else 1)).sum() > 2)
    if isinstance(effects, dict):
        check_likelihood(study, ecops.random_coefficients, method, errors, spare=8, **effects)
    else:
        check_likelihood(study, ecops.random_effects, method, errors, spare=8, effects=effects, groups=groups)


@given(studies(least=6), effects | slopes, st.just([]) | groups, likelihoods, st.sampled_from(list(PROCESSES)))
def test_likelihood_with_a_process_is_at_a_maximum(study, effects, groups, method, errors):
    check_likelihood_with_a_process(study, effects, groups, method, errors)


@pytest.mark.parametrize("route", ["sparse", "pooled sparse"])
@settings(max_examples=max(settings.default.max_examples // 6, 3))
@given(
    study=studies(least=6),
    effects=effects | slopes.filter(lambda z: len(z) == 2),
    groups=groups,
    method=likelihoods,
    errors=st.sampled_from(list(PROCESSES)),
)
def test_likelihood_with_a_process_is_at_a_maximum_by_a_sparse_factor(route, study, effects, groups, method, errors):
    # Where a sparse factor is really used, it is too costly for a grid of variances or a differenced Hessian.
    with taking(route), mock.patch.multiple(thresholds, GRID_COST=0, DIFFERENCED_COST=0):
        check_likelihood_with_a_process(study, effects, groups, method, errors)


@given(studies(least=5), effects, st.sampled_from([("nerlove", None), ("reml", None), ("ml", "ar1")]), sandwiches)
def test_sandwich_after_gls_has_the_whitened_rows_as_scores(study, effects, estimator, options):
    designs, X, (method, errors) = study.designs(effects), regressors(study), estimator
    assume_identified(study, designs, spare=8)
    fit = study.run(ecops.random_effects, effects=effects, method=method, errors=errors, **options)
    omega = omega_of(study, designs, fit.components, fit.errors)
    params, bread = dense.gls(study.y, X, omega)
    root = dense.power(omega, -0.5)
    cov, _ = twin.sandwich(study.frame, root @ X, root @ (study.y - X @ params), bread, **options)
    assert_close(fit.cov, cov, 1e-6)


def with_means(study, effects):
    """Each effect's part of a regressor, in the regression on the dummies of all."""
    frame, means, designs = study.frame, {}, study.designs(effects)
    assume(twin.rank(D := np.hstack(list(designs.values()))) == D.shape[1] - len(designs) + 1)
    for j, (name, own) in enumerate(designs.items()):
        for term in (term for term in study.terms if term != "1"):
            part = own @ np.split(twin.pinv(D) @ frame[term], [next(iter(designs.values())).shape[1]])[j]
            if all(frame.groupby(level)[term].nunique().max() > 1 for level in designs):
                means[f"{name}_{term}"] = part - part.mean() + frame[term].mean()
    return type(study)(study.frame.assign(**means), (*study.terms, *means))


@given(studies(least=6), effects, st.sampled_from(["nerlove", "amemiya", "reml"]))
def test_mundlak_is_random_effects_with_the_means_added(study, effects, method):
    wider = with_means(study, effects)
    assume_identified(wider, study.designs(effects))
    fit, expected = (
        s.run(model, effects=effects, method=method)
        for s, model in ((study, ecops.mundlak), (wider, ecops.random_effects))
    )
    assert [name.replace("mean(", "").strip(")") for name in fit.params.index] == list(expected.params.index)
    assert_close(fit.params, expected.params, 1e-6)
    assert_close(fit.cov, expected.cov, 1e-5)
    assert_close(fit.predict(study.frame[:3]), expected.predict(wider.frame[:3]), 1e-6)


@given(studies(least=6), effects, st.sampled_from(["nerlove", "amemiya", "ml"]))
def test_mundlaks_slopes_are_those_of_within(study, effects, method):
    assume(effects != "both" or "1" in study.terms)
    assume_identified(with_means(study, effects), study.designs(effects))
    slopes = study.run(ecops.within, effects=effects).params
    assert_close(study.run(ecops.mundlak, effects=effects, method=method).params[slopes.index], slopes, 1e-7)


@given(studies(least=5), effects, st.sampled_from(["nerlove", "amemiya", "ml"]))
def test_hausmans_contrast_compares_within_with_random_effects(study, effects, method):
    designs, X = study.designs(effects), regressors(study)
    assume_identified(study, designs)
    fixed = twin.regression(study.y, X, np.hstack(list(designs.values())))
    assume(fixed.kept)
    random = study.run(ecops.random_effects, effects=effects, method=method)
    gap = fixed.params - random.params.to_numpy()[fixed.kept]
    spread = fixed.bread * fixed.ssr / fixed.df_resid - random.cov.to_numpy()[np.ix_(fixed.kept, fixed.kept)]
    assume(np.abs(np.linalg.eigvalsh(spread)).min() > 1e-6)
    statistic = abs(gap @ np.linalg.solve(spread, gap))
    test = study.run(ecops.hausman, effects=effects, method=method, form="contrast")
    assert test.df == len(gap)
    assert_close([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, len(gap))], 1e-6)


@given(studies(least=5), effects, st.sampled_from(["nerlove", "amemiya", "ml"]))
def test_hausmans_common_form_gives_both_fits_the_within_variance(study, effects, method):
    designs, X = study.designs(effects), regressors(study)
    assume_identified(study, designs)
    fixed = twin.regression(study.y, X, np.hstack(list(designs.values())))
    assume(
        fixed.kept and not twin.off(np.hstack(list(designs.values()))).dot(np.delete(X, fixed.kept, 1)).round(9).any()
    )
    random = study.run(ecops.random_effects, effects=effects, method=method)
    bread = np.linalg.inv(X.T @ np.linalg.solve(random.omega.to_dense() / random.components["idiosyncratic"], X))
    values, vectors = scipy.linalg.eigh(fixed.bread - bread[np.ix_(fixed.kept, fixed.kept)], fixed.bread)
    assume(values.max() > 1e-5 and not ((values > 1e-11) & (values < 1e-5)).any())
    gaps = (fixed.params - random.params.to_numpy()[fixed.kept]) @ vectors[:, values > 1e-8]
    expected = [gaps**2 @ (1 / values[values > 1e-8]) * fixed.df_resid / fixed.ssr, len(gaps)]
    of_fits = ecops.hausman(study.run(ecops.within, effects=effects), random)
    for test in (of_fits, study.run(ecops.hausman, effects=effects, method=method)):
        assert_close([test.statistic, test.df], expected, 1e-6)


@given(studies(least=7), effects, st.sampled_from([{}, {"cov": "cluster"}, {"cov": "robust"}]))
def test_hausmans_regression_form_tests_the_added_means(study, effects, options):
    wider = with_means(study, effects)
    assume_identified(wider, study.designs(effects))
    fit = wider.run(ecops.random_effects, effects=effects, method="nerlove", **options)
    added = [name for name in fit.params.index if "_" in name]
    assume(added and np.linalg.eigvalsh(fit.cov.loc[added, added])[0] > 1e-6)
    test = study.run(ecops.hausman, effects=effects, method="nerlove", form="regression", **options)
    assert test.df == len(added)
    assert_close(
        test.statistic, fit.params[added] @ np.linalg.solve(fit.cov.loc[added, added], fit.params[added]), 1e-6
    )


@given(studies(least=4, complete=True))
def test_gls_is_the_matrix_weighted_mean_of_nerloves_four_regressions(study):
    fit, X = study.run(ecops.random_effects, effects="both", method="nerlove"), regressors(study)
    (noise, unit, time), N, T = fit.components.values(), study.frame.unit.nunique(), study.frame.time.nunique()
    P1, P2, J = (twin.onto(D) for D in (*study.designs("both").values(), np.ones((N * T, 1))))
    spaces = [
        (np.eye(N * T) - P1 - P2 + J, noise),
        (P1 - J, noise + T * unit),
        (P2 - J, noise + N * time),
        (J, noise + T * unit + N * time),
    ]
    weights, estimates = zip(*((X.T @ C @ X / value, twin.pinv(C @ X) @ study.y) for C, value in spaces), strict=True)
    assert_close(fit.params, np.linalg.solve(sum(weights), sum(map(np.matmul, weights, estimates))))


@given(studies(least=6), effects)
def test_reml_is_the_fixed_point_of_minque(study, effects):
    designs, X = study.designs(effects), regressors(study)
    assume_identified(study, designs, spare=5)
    fit = study.run(ecops.random_effects, effects=effects, method="reml")
    free = [name for name in designs if name not in fit.at_boundary]
    theta, panel = [fit.components[name] for name in ["idiosyncratic", *free]], fit.panel
    selectors = [getattr(panel, f"{name}_selector") for name in free]
    G = [ecops.operators.Identity(panel.n_obs), *(D @ D.T for D in selectors)]
    assert_close(ecops.minque(study.y, X, G, prior=theta), theta, 1e-5)


MODELS = st.one_of(
    st.tuples(st.just(ecops.pooled), sandwiches),
    st.tuples(st.just(ecops.between), st.just({})),
    st.tuples(st.just(ecops.within), st.builds(lambda e, cov: {"effects": e, **cov}, effects, sandwiches) | slopes),
    st.tuples(
        st.sampled_from([ecops.random_effects, ecops.mundlak, ecops.hausman]),
        st.fixed_dictionaries({"effects": effects, "method": methods}),
    ),
    st.tuples(st.just(ecops.random_coefficients), slopes.map(lambda z: {**z, "method": "minque"})),
    st.tuples(st.sampled_from([ecops.effects_f, ecops.honda, ecops.breusch_pagan, ecops.poolability]), st.just({})),
)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@given(study=studies(least=7), model=MODELS)
def test_no_result_depends_on_row_order_label_names_or_units(study, model, scale):
    (model, options), frame = model, study.frame
    other = frame.sample(frac=1, random_state=0).assign(
        unit=lambda f: "firm " + (f.unit * 7 % 11).astype(str),
        time=lambda f: f.time - 1234,
        x1=lambda f: f.x1 * scale,
        size=lambda f: f["size"] / scale,
        y=lambda f: f.y * 1000,
    )
    try:
        expected = study.run(model, **options)
    except ValueError:
        with pytest.raises(ValueError):
            study.on(other).run(model, **options)
        return
    result = study.on(other).run(model, **options)
    if isinstance(result, ecops.TestResult):
        assert result.df == expected.df
        assert_close(result.statistic, expected.statistic, 1e-5)
        return
    units = np.array([scale ** (("x1" in name) - ("size" in name)) / 1000 for name in expected.params.index])
    assert (result.df_resid, result.dropped_columns) == (expected.df_resid, expected.dropped_columns)
    assert_close(result.params * units, expected.params, 1e-6)
    assert_close(result.cov * np.outer(units, units), expected.cov, 1e-6)
    assert_close(np.sort(result.resid) / 1000, np.sort(expected.resid), 1e-6)
