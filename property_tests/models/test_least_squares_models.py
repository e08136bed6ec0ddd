"""`pooled`, `between`, `within` and the tests of specification against dense algebra."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import ecops
from property_tests import dense_estimators as twin
from property_tests.routes import taking
from property_tests.studies import EFFECTS, assert_close, effects, groups, sandwiches, slopes, studies

weights = st.sampled_from([None, "w"])
any_route = st.sampled_from(["small", "sparse", "pooled sparse"])


def weights_of(study, name):
    return np.ones(len(study.y)) if name is None else study.frame[name].to_numpy()


def stacked(designs):
    return np.hstack(list(designs.values()))


def check_regression(fit, study, expected, w):
    n, variance = len(w), expected.ssr / expected.df_resid
    assert list(fit.params.index) == study.names(expected.kept)
    assert fit.dropped_columns == [t for j, t in enumerate(study.terms) if j not in expected.kept and t != "1"]
    assert (fit.nobs, fit.df_resid) == (n, expected.df_resid)
    assert_close(fit.params, expected.params)
    assert_close(fit.cov, variance * expected.bread)
    assert_close(fit.ssr, expected.ssr)
    assert_close(fit.components["idiosyncratic"], variance)
    assert_close(fit.resid, expected.resid / np.sqrt(w))
    assert_close(fit.omega.to_dense(), np.diag(variance / w))
    assert_close(fit.pvalues, 2 * stats.t.sf(np.abs(expected.params / fit.bse), expected.df_resid), 1e-6)
    loglik, used = stats.norm.logpdf(fit.resid, scale=np.sqrt(expected.ssr / n / w)).sum(), n - expected.df_resid + 1
    assert_close([fit.loglik, fit.aic, fit.bic], [loglik, 2 * used - 2 * loglik, used * np.log(n) - 2 * loglik], 1e-6)


def is_refused(study, model, df_resid, **options):
    if df_resid <= 0:
        with pytest.raises(ValueError, match="no degrees of freedom"):
            study.run(model, **options)
    return df_resid <= 0


@given(studies(least=1), weights)
def test_pooled_is_least_squares(study, weight):
    w = weights_of(study, weight)
    expected = twin.regression(study.y, study.X, weights=w)
    if is_refused(study, ecops.pooled, expected.df_resid, weights=weight):
        return
    fit = study.run(ecops.pooled, weights=weight)
    check_regression(fit, study, expected, w)
    assert_close(fit.fitted + fit.resid, study.y)
    assert_close(fit.predict(study.frame), fit.fitted)
    if len(w) > 1:
        assert_close(fit.rsquared, 1 - expected.ssr / (w @ (study.y - np.average(study.y, weights=w)) ** 2))


@given(studies(), st.sampled_from(["unit", "time"]))
def test_between_is_least_squares_on_the_means(study, effect):
    means = study.on(study.frame.groupby(effect).mean())
    expected = twin.regression(means.y, means.X)
    if is_refused(study, ecops.between, expected.df_resid, effects=effect):
        return
    fit = study.run(ecops.between, effects=effect)
    check_regression(fit, study, expected, np.ones(len(means.y)))
    assert list(fit.resid.index) == list(means.frame.index)
    assert_close(fit.fitted + fit.resid, means.y)
    assert_close(fit.rsquared, 1 - expected.ssr / np.var(means.y) / len(means.y))


def check_within(study, weight, **options):
    w, designs = weights_of(study, weight), study.designs(**options)
    expected = twin.regression(study.y, study.X, stacked(designs), w)
    if is_refused(study, ecops.within, expected.df_resid, weights=weight, **options):
        return
    fit = study.run(ecops.within, weights=weight, **options)
    check_regression(fit, study, expected, w)
    assert fit.resid.index.equals(study.frame.index)
    assert_close(fit.fitted + fit.resid, study.y)
    assert_close(fit.rsquared, 1 - expected.ssr / twin.regression(study.y, study.X[:, :0], stacked(designs), w).ssr)
    mean = study.X[:, expected.kept] @ expected.params + (fit.intercept or 0)
    assert_close(mean + sum(U @ np.ravel(fit.effects[name]) for name, U in designs.items()), fit.fitted, 1e-7)
    assert_close(fit.predict(study.frame, effects=False), mean)
    assert_close(fit.predict(study.frame[::-1]), fit.fitted[::-1], 1e-7)
    for name, values in fit.effects.items():
        assert list(values.index) == sorted(set(study.frame[name]))
        if values.ndim == 1 or "Intercept" in values:
            assert_close((values if values.ndim == 1 else values.Intercept).sum(), 0, 1e-7)


@given(studies(least=1), effects, weights)
def test_within_is_the_dummy_regression(study, effects, weight):
    check_within(study, weight, effects=effects)


@given(route=any_route, study=studies(repeats=True), effects=effects, groups=groups, weight=weights)
def test_within_with_groups_is_the_dummy_regression(route, study, effects, groups, weight):
    with taking(route):
        check_within(study, weight, effects=effects, groups=groups)


@given(route=any_route, study=studies(), slopes=slopes, weight=weights)
def test_within_with_slopes_is_the_regression_on_their_interactions(route, study, slopes, weight):
    with taking(route):
        check_within(study, weight, **slopes)


@given(studies(repeats=True), st.none() | effects, st.just([]) | groups, weights, sandwiches)
def test_sandwiches_are_sums_over_pairs_of_rows(study, effects, groups, weight, options):
    if effects is None or not groups or options["cov"] == "beck-katz":
        study = study.on(study.frame.drop_duplicates(["unit", "time"]))
    model, fixed = (ecops.within, {"effects": effects, "groups": groups}) if effects else (ecops.pooled, {})
    designs = study.designs(**fixed)
    expected = twin.regression(study.y, study.X, stacked(designs) if fixed else None, weights_of(study, weight))
    assume(expected.df_resid > 0)
    cov, df = twin.sandwich(study.frame, expected.X, expected.resid, expected.bread, fixed=list(designs), **options)
    if cov is None:
        with pytest.raises(ValueError, match="small_sample=False"):
            study.run(model, weights=weight, **fixed, **options)
        return
    assume((np.abs(np.diagonal(cov)) > 1e-12).all())  # a variance that is only rounding is reported as NaN
    fit = study.run(model, weights=weight, **fixed, **options)
    assert_close(fit.cov, cov)
    assert_close(
        fit.conf_int().upper.fillna(0), (fit.params + fit.bse * stats.t.ppf(0.975, df or expected.df_resid)).fillna(0)
    )


def check_f(study, test, restricted, free, /, **options):
    if free.df_resid <= 0 or free.df_resid == restricted.df_resid:
        with pytest.raises(ValueError, match=r"no degrees of freedom|nothing to test"):
            study.run(test, **options)
        return
    result, (statistic, df) = study.run(test, **options), twin.nested_f(restricted, free)
    assert result.df == df
    assert_close([result.statistic, result.pvalue], [statistic, stats.f.sf(statistic, *df)], 1e-6)


@given(studies(least=1), effects)
def test_effects_f_compares_pooled_with_the_dummy_regression(study, effects):
    free = twin.regression(study.y, study.X, stacked(study.designs(effects)))
    check_f(study, ecops.effects_f, twin.regression(study.y, study.X), free, effects=effects)


@given(studies(least=1), st.sampled_from(["pooled", "within"]))
def test_poolability_compares_with_one_regression_for_each_unit(study, restricted):
    D = twin.dummies(study.frame.unit) if restricted == "within" else None
    free = twin.regression(study.y, twin.dummies(study.frame.unit, study.X), D)
    check_f(study, ecops.poolability, twin.regression(study.y, study.X, D), free, restricted=restricted)


@given(studies(), effects)
def test_honda_and_breusch_pagan_are_forms_in_the_pooled_residuals(study, effects):
    pooled, designs = twin.regression(study.y, study.X), study.designs(effects).values()
    assume(pooled.df_resid > 0 and all(len(D) > D.shape[1] for D in designs))
    H, df = np.array([twin.honda(pooled.resid, D) for D in designs]), len(EFFECTS[effects])
    honda, lagrange = (study.run(test, effects=effects) for test in (ecops.honda, ecops.breusch_pagan))
    assert (honda.df, lagrange.df) == (None, df)
    assert_close([honda.statistic, honda.pvalue], [H.sum() / df**0.5, stats.norm.sf(H.sum() / df**0.5)])
    assert_close([lagrange.statistic, lagrange.pvalue], [H @ H, stats.chi2.sf(H @ H, df)], 1e-7)
