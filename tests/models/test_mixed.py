"""Mixed models: other packages' numbers, singular fits, and input that is refused."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ecops
from benchmarks.mixed import hard_design
from ecops.operators import CrossProducts, Identity, Kronecker, Selector
from tests.public_data import load

SLOPES, INTERCEPTS = "Reaction ~ Days + (Days | Subject)", "Reaction ~ Days + (1 | Subject)"


@pytest.fixture
def sleep():
    data = load("lme4", "sleepstudy")[["Reaction", "Days", "Subject"]]
    return data.assign(site=data.Subject % 4, w=1 + data.index % 3)


def test_wald_tests_have_the_degrees_of_freedom_of_lmertest(sleep):
    """From `contest` of lmerTest 3.2.1."""
    rows = sleep.drop([2, 13, 14, 15, *range(39, 47), 99, *range(170, 176)])
    fit = ecops.mixed("Reaction ~ Days + I(Days**2) + (Days | Subject)", rows)
    for R, expected in (
        ([[0, 1, 0], [0, 0, 1]], [22.6689827, 2, 49.0629295]),
        ([[0, 1, 9]], [44.7128872, 1, 17.244118]),
    ):
        test = fit.wald(R)
        assert_allclose([test.statistic, *test.df], expected, rtol=1e-4)
    assert_allclose(fit.pvalues, 2 * scipy.stats.t.sf(fit.tvalues.abs(), fit.dof))
    assert_allclose(fit.conf_int().iloc[:, 1], fit.params + scipy.stats.t.isf(0.025, fit.dof) * fit.bse)


def test_the_default_degrees_of_freedom(sleep):
    assert_allclose(ecops.mixed(SLOPES, sleep).dof, 17, rtol=1e-4)
    assert np.isinf(ecops.mixed(SLOPES, sleep, dof="normal").dof).all()
    assert np.isinf(ecops.random_effects("Reaction ~ Days", sleep, unit="Subject", method="reml").dof).all()
    assert (ecops.mixed(SLOPES, sleep, cov="cluster", cluster="Subject", small_sample=True).dof == 17).all()


@pytest.mark.parametrize(("method", "statistic"), [("ml", 42.13929852), ("reml", 42.83681343)])
def test_the_likelihood_ratio_is_that_of_anova_and_ranova(sleep, method, statistic):
    test = ecops.likelihood_ratio(*(ecops.mixed(formula, sleep, method=method) for formula in (INTERCEPTS, SLOPES)))
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    # The variance of the slope is on its boundary, so the reference is Stram and Lee's mixture.
    assert test.pvalue == pytest.approx(scipy.stats.chi2.sf(statistic, [1, 2]).mean(), rel=1e-5)


def test_the_likelihood_ratio_refuses_fits_that_do_not_compare(sleep):
    large = ecops.mixed(SLOPES, sleep)
    for small, cause in [
        (ecops.mixed(INTERCEPTS, sleep[1:]), "rows"),
        (ecops.mixed(INTERCEPTS, sleep.assign(Reaction=sleep.Reaction + sleep.w)), "same"),
        (ecops.mixed(INTERCEPTS, sleep, method="ml"), "REML likelihood does not compare with an ML"),
        (ecops.mixed("Reaction ~ (1 | Subject)", sleep), "different regressors"),
        (ecops.mixed(INTERCEPTS, sleep.assign(Days=2 * sleep.Days)), "different regressors"),
        (ecops.mixed(INTERCEPTS, sleep.assign(Reaction=sleep.Reaction.to_numpy()[::-1])), "same"),
        (ecops.mixed(INTERCEPTS, sleep, weights="w"), "different weights"),
        (large, "smaller model comes first"),
        (ecops.random_effects("Reaction ~ Days", sleep, unit="Subject"), "has no likelihood"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ecops.likelihood_ratio(small, large)


def test_a_family_in_public_names_gives_the_same_fit(sleep):
    X = np.column_stack([np.ones(180), sleep.Days])
    U = Selector(pd.factorize(sleep.Subject)[0], 18, X)

    @ecops.family(noise=ecops.Variance(), subject=ecops.CovarianceMatrix(2))
    def omega(noise, subject):
        return noise * Identity(180) + U @ Kronecker(Identity(18), subject) @ U.T

    own = ecops.Fit.from_estimates(ecops.maximum_likelihood(sleep.Reaction, X, omega, reml=True), dof="satterthwaite")
    assert own.loglik == pytest.approx(-871.814136, abs=1e-6)
    assert_allclose(own.dof, 17, rtol=1e-3)

    sums = CrossProducts.of([U], np.column_stack([X, sleep.Reaction]))
    independent = ecops.Likelihood.of(sums, reml=True, loadings=[[[[1], [0]], [[0], [1]]]])
    assert_allclose(independent.maximise(), [653.5835, 627.5691, 35.8584], rtol=1e-4)  # lme4's (Days || Subject)


def test_predictions_add_the_effects_of_known_levels_only(sleep):
    fit = ecops.mixed(SLOPES, sleep)
    new = pd.DataFrame({"Days": [4, 4], "Subject": [308, 1]})
    # lme4 has the coefficients 253.6637 and 19.66626 for subject 308.
    assert_allclose(fit.predict(new), [253.6637 + 4 * 19.66626, 251.4051 + 4 * 10.46729], rtol=1e-6)
    assert_allclose(fit.predict(new[["Days"]], effects=False), 251.4051 + 4 * 10.46729, rtol=1e-6)
    other = ecops.mixed("Reaction ~ Days + (w | Subject)", sleep)
    assert_allclose(other.predict(new[["Days"]], effects=False), other.params @ [1, 4])


@pytest.mark.parametrize("cluster", ["Subject", "Days"])
def test_a_sandwich_with_weights_has_the_scores_of_the_whitened_model(sleep, cluster):
    fit = ecops.mixed(SLOPES, sleep, weights="w", cluster=cluster, small_sample=False)
    X, same = np.column_stack([np.ones(180), sleep.Days]), np.equal.outer(*[sleep.Subject.to_numpy()] * 2)
    omega = np.diag(fit.components["idiosyncratic"] / sleep.w) + same * (X @ fit.components["Subject"].to_numpy() @ X.T)
    values, vectors = np.linalg.eigh(omega)
    whitener = vectors / np.sqrt(values) @ vectors.T
    X, r = whitener @ X, whitener @ fit.resid.to_numpy()
    scores, bread = pd.DataFrame(X * r[:, None]).groupby(sleep[cluster]).sum().to_numpy(), np.linalg.inv(X.T @ X)
    assert_allclose(fit.cov, bread @ scores.T @ scores @ bread, rtol=1e-7)


def test_weights_and_degrees_of_freedom_on_a_dask_frame(sleep):
    options = {"unit": "Subject", "time": "Days", "weights": "w", "dof": "satterthwaite"}
    expected = ecops.mixed(INTERCEPTS, sleep, weights="w")
    fit = ecops.random_effects("Reaction ~ Days", dd.from_pandas(sleep, npartitions=3), **options)
    assert fit.loglik == pytest.approx(expected.loglik)
    assert_allclose(fit.dof, expected.dof, rtol=1e-5)
    assert_allclose(fit.effects_se["unit"].compute().sort_index(), expected.effects_se["Subject"], rtol=1e-6)


def test_a_singular_fit_lands_on_its_boundary_and_says_what_to_drop(sleep):
    fit = ecops.mixed("Reaction ~ Days + (1 | site/Subject)", sleep)
    assert fit.components["site"] == 0 and fit.at_boundary == ["site"] and fit.converged
    assert list(fit.effects) == ["site", "site:Subject"]
    assert "(1 | site) has no variance" in " ".join(str(fit.summary()).split())

    fit = ecops.mixed("Reaction ~ Days + (w | Subject)", sleep)
    assert np.linalg.matrix_rank(fit.components["Subject"]) == 1 and fit.at_boundary == ["Subject"]
    assert "rank 1 of 2. The column to drop is w," in " ".join(str(fit.summary()).split())


def test_the_advice_names_the_intercept_where_the_slope_is_what_varies():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(30), 8), "x": rng.normal(size=240)})
    data["y"] = 3 * rng.normal(size=30)[data.g] * data.x + rng.normal(size=240)
    fit, text = (fit := ecops.mixed("y ~ x + (x | g)", data)), " ".join(str(fit.summary()).split())
    (bound,) = re.findall(r"drop is the intercept, which lowers the log-likelihood by at most ([\d.]+);", text)
    assert 0 < fit.loglik - ecops.mixed("y ~ x + (0 + x | g)", data).loglik < float(bound) + 0.005 < 0.1


@pytest.mark.parametrize("seed", [87, 100, 129, 135])
def test_a_term_with_no_variance_beside_another_is_exactly_zero(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": np.repeat(range(8), 12), "x": rng.normal(size=96), "z": rng.exponential(size=96)})
    data["y"] = rng.normal(size=8)[data.a] + rng.normal(size=96)
    assert not ecops.mixed("y ~ x + (1 | a) + (0 + x + z | a)", data).components["a"].to_numpy()[1:].any()


def test_independent_terms_may_overlap():
    """lme4's fit, with a term for each dummy."""
    fit = ecops.mixed("score ~ Machine + (1 | Worker) + (0 + Machine || Worker)", load("nlme", "Machines"))
    assert fit.loglik == pytest.approx(-105.9698, abs=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.components["Worker"])), [3.786, 1.940, 5.874, 2.846], rtol=1e-3)


def test_a_maximum_that_needs_two_terms_at_once_is_found():
    data, formula, _ = hard_design(269)
    assert ecops.mixed(formula, data).loglik > -640.3283  # lme4's


def test_summaries_show_correlations_and_the_plot_shows_intervals(sleep):
    fit = pickle.loads(pickle.dumps(ecops.mixed(SLOPES, sleep)))
    assert re.search(r"Subject: Days +35.07 +5.922 +0.066", str(fit.summary()))
    assert re.search(r"Corr.* 0\.06", str(ecops.compare([ecops.mixed(INTERCEPTS, sleep), fit])))
    ax = fit.plot_effects(term="Days", level=0.9, ax=Figure().subplots())
    (lines,) = (own for own in ax.collections if hasattr(own, "get_segments"))
    assert_allclose([np.ptp(line[:, 0]) for line in lines.get_segments()], 2 * 1.644854 * 2.304839, rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("1", "has no random term"),
        ("1 | Subject", "'1 | Subject' of"),
        ("(1 | )", "after the | goes"),
        ("( | Subject)", "goes before the |"),
        ("(1 | Subject", "is not closed"),
        ("w * (1 | Subject)", "'w * (1 | Subject)' of"),
        ("(1 | Subject | site)", "one | or ||"),
        ("(1 | Subject + site)", "a term of their own"),
        ("(Days + | Subject)", "'(Days + | Subject)' of"),
        ("(1 | nowhere)", "no column 'nowhere'"),
        ("(0 | Subject)", "has no columns"),
        ("(1 | Subject) + (Days | Subject)", "'Intercept' twice"),
        ("(Days + I(2 * Days) | Subject)", "a combination of earlier columns"),
        ("(1 | Subject:Days)", "each level of 'Subject:Days' has one row"),
        ("(1 | one)", "'one' has one level"),
        ("C(Subject) + (1 | Subject)", "explain all of the Subject effect"),
    ],
)
def test_a_term_that_is_malformed_or_not_identified_is_named(sleep, terms, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        ecops.mixed(f"Reaction ~ Days + {terms}", sleep.assign(one=1))


def test_weak_terms_are_flagged(sleep):
    with pytest.warns(ecops.InferenceWarning, match="'site' cannot vary within a level of 'Subject'"):
        ecops.mixed("Reaction ~ Days + (site | Subject)", sleep)
    with pytest.warns(ecops.InferenceWarning, match="not identified: idiosyncratic, Subject"):
        ecops.mixed(SLOPES, sleep[sleep.Days.isin([0, 9])])


@pytest.mark.parametrize("day", [1, 2, 3, 4])
def test_a_ridge_that_ends_at_no_idiosyncratic_variance_gives_a_fit(sleep, day):
    """With two days, the intercepts and slopes can have any covariance, so the maximum is that of the sample's."""
    two_days = sleep[sleep.Days.isin([0, day])]
    covariance = two_days.pivot(index="Subject", columns="Days", values="Reaction").cov(ddof=0)
    expected = -9 * (2 * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + 2)
    with pytest.warns(ecops.InferenceWarning, match="not identified"):
        fit = ecops.mixed(SLOPES, two_days, method="ml")
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "minque"}, "method"),
        ({"errors": "ar1"}, "unit"),
        ({"cov": "cluster"}, "needs cluster="),
        ({"cov": "cluster", "cluster": "site", "dof": "satterthwaite"}, "cov='classical' only"),
        ({"cov": "cluster", "cluster": "both"}, "needs unit="),
        ({"cluster": "site", "dof": "satterthwaite"}, "applies to cov='classical' only"),
        ({"dof": "kenward-roger", "method": "ml"}, "dof"),
    ],
)
def test_options_that_do_not_apply_are_refused(sleep, options, cause):
    with pytest.raises(ValueError, match=cause):
        ecops.mixed(SLOPES, sleep, **options)
