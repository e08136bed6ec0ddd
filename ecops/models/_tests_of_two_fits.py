"""Tests that compare two fits to the same data: Hausman's contrast, and the likelihood ratio."""

import inspect
from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ecops._checks import choice
from ecops._numerics import Array, Integers, lengths_of, tolerances
from ecops._progress import progress
from ecops._warnings import InferenceWarning, warn
from ecops.data import Design, Effects, Request, Sample, WithMeans, build_design, term_key
from ecops.estimators import orthonormal_basis, regress
from ecops.models._least_squares import fit_within
from ecops.models._random_effects import Estimator, checked_method, fit_random
from ecops.models._tests_of_one_model import require_residuals
from ecops.operators import CrossProducts, Identity, Kronecker, Selector
from ecops.panel import StepLength
from ecops.reports import TestResult, chi2_test, f_test
from ecops.results import Clusters, Fit, KenwardRoger, Specification, StandardErrors, wald_statistic

_NULL = "the effects are uncorrelated with the regressors"
_QUANTILES = 2000
_BY_REGRESSION = 'give hausman the formula and the data, with form="regression" and cov="cluster"'


@progress("Hausman test")
def hausman(
    formula: str | Fit,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str = "swamy-arora",
    form: str = "common",
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
) -> TestResult:
    """Hausman's test that the effects are uncorrelated with the regressors, against χ². It costs one or two fits.

    `hausman(fixed_fit, random_fit)` contrasts two fits that you have made, and takes no other option than `form`.

    Args:
        method: How `random_effects` estimates the variances.
        form: `"common"` is d′(Cov_W − Cov_RE)⁺d for the difference d in the slopes of `within` and `random_effects`.
            Both covariances use the within fit's σ̂², so their difference is semidefinite, and its rank is the degrees
            of freedom. `"contrast"` is plm's: each fit keeps its own σ̂², and the absolute value is taken.
            `"regression"` is the Wald test of `mundlak`'s added terms. It takes any `cov`. But for `"contrast"`, the
            p-value allows for few clusters or periods.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "x": [0, 1, 2, 3, 1, 2], "y": [0, 2, 7, 11, 9, 12]})
        >>> ecops.hausman("y ~ x", data, unit="firm", form="regression").df
        1
    """
    choice("form", form, ["common", "contrast", "regression"])
    if isinstance(formula, Fit) or isinstance(data, Fit):
        given = locals() | {"form": form.replace("contrast", "common")}
        for name, default in inspect.signature(hausman).parameters.items():
            if default.kind is default.KEYWORD_ONLY and given[name] != default.default:
                raise ValueError(
                    f"{name} does not apply to two fits; give hausman the formula and the data in their place"
                )
        _require_comparable(formula, data, form)
        return _contrast(formula, data, form)
    request, options = Request(effects), StandardErrors(cov, cluster, small_sample, lags)
    if form != "regression" and options.kind != "classical":
        raise ValueError(f"cov={options.kind!r} applies to form='regression' only; form={form!r} takes cov='classical'")
    estimator = Estimator(checked_method(method, request), options)
    design = build_design(formula, data, unit, time, time_step=time_step, **estimator.reading(**request.reading()))
    sample = WithMeans(design, request.names) if form == "regression" else Sample(design)
    model = Effects(sample, request)
    fit = fit_random("Random effects", sample, model, estimator)
    if form != "regression":
        return _contrast(fit_within(sample, model, options, warns=False), fit, form)
    added = np.eye(len(fit._params))[~fit.params.index.isin(design.names)]
    df = _require_slopes(len(added))
    if options.is_cr2:
        return replace(fit.wald(added), name="Hausman test", null=_NULL)
    test = chi2_test("Hausman test", _NULL, wald_statistic(added, np.zeros(df), fit._params, fit._covariance.cov), df)
    if options.is_adjusted:
        return _as_f(test, df, fit._dof()[0])
    if options.kind != "classical" or "time" not in request.names:
        return test
    return _with_few_periods(test, fit, request.names)


def _with_few_periods(test: TestResult, fit: Fit, effects: list[str]) -> TestResult:
    """The q means of an effect add q·F(q, ν) to the statistic, as its variance has only ν degrees of freedom."""
    model, parts = fit._rows.specification(), []
    assert model is not None and model.random is not None
    for name, U in zip(effects, model.random, strict=True):
        left = U.shape[1] - len(orthonormal_basis(U.T @ model.X, lengths_of(model.X))[1])
        if q := int(fit.params.index.str.startswith(f"{name}_mean(").sum()):
            parts.append(scipy.stats.f(q, max(left, 1), scale=q))
    # The tail of the last part, averaged over the quantiles of the first.
    others = parts[0].ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES) if len(parts) > 1 else 0.0
    reference = " + ".join(f"{part.args[0]} * F{part.args}" for part in parts)
    return replace(test, pvalue=float(np.mean(parts[-1].sf(test.statistic - others))), reference=reference)


def _require_slopes(count: int) -> int:
    if count == 0:
        raise ValueError("Hausman's test needs a regressor that varies both within and between the effects' levels")
    return count


def _require_comparable(fixed: Any, random: Any, form: str) -> None:
    if not (isinstance(fixed, Fit) and isinstance(random, Fit)):
        raise TypeError("hausman takes a formula and data, or two fits: hausman(fixed_fit, random_fit)")
    if fixed._model.kind == "random" or random._model.kind == "fixed":
        raise ValueError("the fixed-effects fit comes first and the random-effects one second: hausman(fixed, random)")
    has_same_weights, _ = _require_same_data(fixed, random)
    for fit in (fixed, random):
        if (cov_name := fit._covariance.cov_name) not in ("classical", "as given"):
            raise ValueError(
                f"the contrast needs classical standard errors, and one fit's are {cov_name}; give hausman the "
                'formula and the data, with form="regression" and that cov'
            )
        if isinstance(fit._covariance.df_test, KenwardRoger):
            raise ValueError("the contrast needs the plain covariance, so fit the model without dof='kenward-roger'")
    differ = random._disturbances.family or fixed._model.removal == "difference" or not has_same_weights
    if form == "common" and differ:
        raise ValueError(
            "the two fits assume different disturbances, by their weights, variances or serial correlation, so they do "
            f"not share one σ²; {_BY_REGRESSION}"
        )


def _contrast(fixed: Any, random: Any, form: str) -> TestResult:
    require_residuals(fixed.ssr)
    theirs, identity, is_common = list(map(term_key, random._index())), np.eye(len(fixed._params)), form == "common"
    mine = {term_key(term): row for term, row in zip(fixed._index(), identity, strict=True) if term != "Intercept"}
    shared = [row.argmax() for term, row in mine.items() if term in theirs]
    _require_slopes(len(shared))
    if absent := [term for term in fixed._index() if term != "Intercept" and term_key(term) not in theirs]:
        warn(f"the random-effects fit lacks {absent}, so the contrast also tests leaving them out", InferenceWarning)
    # Where the effects make regressors collinear, as age is with time, a within slope estimates a sum of slopes.
    mine |= {term_key(term): shares for term, shares in (fixed._aliases or {}).items() if is_common}
    R = np.column_stack([mine.get(term, 0 * identity[0]) for term in theirs])[shared]
    scales, cov = (fixed._covariance.scale, random._covariance.scale), fixed._covariance.cov[np.ix_(shared, shared)]
    ratio = scales[0] / scales[1] if is_common and all(scales) else 1.0
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    values, vectors = np.linalg.eigh(whiten @ (cov - ratio * R @ random._covariance.cov @ R.T) @ whiten.T)
    least = tolerances.SAME_VARIANCE if is_common else tolerances.NULL_PIVOT
    if is_common and values[0] < -tolerances.NEAR_ZERO:
        raise ValueError(f"the second fit is not the more efficient one, so their contrast is not χ²; {_BY_REGRESSION}")
    if not is_common and values[0] <= least:
        warn(
            "the difference of the two covariances is not positive definite, so the contrast is not χ²; "
            'use form="common"',
            InferenceWarning,
        )
    usable = (values if is_common else np.abs(values)) > least
    contrasts = (whiten @ (fixed._params[shared] - R @ random._params)) @ vectors[:, usable]
    statistic = abs(float(contrasts**2 @ (1 / values[usable])))
    test = chi2_test("Hausman test", _NULL, statistic, df := _require_slopes(int(usable.sum())))
    if not is_common or random._model.effects != "time" or "periods" not in random._shape:
        return test
    # With period effects alone, their variance has the periods' degrees of freedom, less the other coefficients.
    return _as_f(test, df, max(random._shape["periods"] - len(theirs) + len(shared) - df, 1))


def _as_f(test: TestResult, df: int, df_variance: float) -> TestResult:
    """The same statistic, with a p-value for a variance that has few degrees of freedom."""
    exact = f_test(test.name, test.null, test.statistic / df, df, df_variance)
    return replace(test, pvalue=exact.pvalue, reference=f"{df} * {exact._distribution}")


def likelihood_ratio(small: Fit, large: Fit) -> TestResult:
    """2(ℓ₁ − ℓ₀) against χ², with a degree of freedom for each parameter that `large` adds to `small`.

    The first model must be a special case of the second, on the same rows; it is an error if its regressors, effects or
    process are not. Two REML fits must also have the same regressors. It reads the rows again, to compare them.

    Where `large` adds a random effect or slope, the null lies on the boundary of its parameters, and the p-value is
    that of an equal mixture of χ²(df − 1) and χ²(df) (Stram and Lee 1994). That is exact in large samples for one added
    variance, and an upper bound for several. Of an Ω of your own nothing is known, so it is taken to be nested, and
    gets χ²(df), which is also an upper bound.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "y": [0, 2, 6, 8, 3, 4]})
        >>> test = ecops.likelihood_ratio(ecops.pooled("y ~ 1", data), ecops.mixed("y ~ (1 | firm)", data, method="ml"))
        >>> round(test.statistic, 3), test.df
        (2.808, 1)
    """
    for name, fit in (("small", small), ("large", large)):
        if not isinstance(fit, Fit):
            raise TypeError(
                f"likelihood_ratio takes two fits, but {name} is a {type(fit).__name__}; Fit.from_estimates makes a "
                "fit of an estimate"
            )
        if fit.loglik is None:
            raise ValueError(f'the {name} fit, {fit.name}, has no likelihood; fit it with method="ml" or "reml"')
    assert small.loglik is not None and large.loglik is not None
    has_same_weights, has_same_regressors = _require_same_data(small, large)
    dropped = [fit.dropped_rows for fit in (small, large)]
    as_many = all(isinstance(rows, pd.Index) for rows in dropped) and len(dropped[0]) == len(dropped[1])
    if as_many and not dropped[0].isin(dropped[1]).all():
        raise ValueError("the two fits drop different rows for missing values; fit both to the same rows")
    if not has_same_weights:
        raise ValueError("the two fits have different weights, so neither is a special case of the other")
    if small._model.is_reml != large._model.is_reml:
        raise ValueError('a REML likelihood does not compare with an ML one; fit both with method="ml"')
    if small._model.is_reml and not has_same_regressors:
        raise ValueError('REML likelihoods do not compare between different regressors; fit both with method="ml"')
    if (df := large._n_parameters - small._n_parameters) <= 0:
        raise ValueError(
            f"the first fit has {small._n_parameters} parameters and the second {large._n_parameters}; the smaller "
            "model comes first, and must be a special case of the other"
        )
    if not (small.converged and large.converged):
        raise ValueError("a fit has not converged, so its likelihood is not the maximum that the test compares")
    is_on_boundary, statistic = _require_nested(small, large), 2 * (large.loglik - small.loglik)
    if statistic < -tolerances.NEAR_ZERO:
        raise ValueError("the larger model has the lower likelihood, so the two are not nested, or it is no maximum")
    test = chi2_test("Likelihood-ratio test", "the smaller model holds", statistic, df)
    if not is_on_boundary or statistic < tolerances.SAME_DEVIANCE:
        return test
    fewer = scipy.special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return replace(test, pvalue=float(test.pvalue + fewer) / 2, reference=f"chi2({df - 1}) and chi2({df}), mixed 50:50")


def _require_nested(small: Fit, large: Fit) -> bool:
    """Refuse fits that are not nested. True if the smaller one lies on the boundary of the larger one's variances.

    A random member of the smaller model stands for all of it: if that lies in the larger one, so does every other.
    """
    inner, outer = small._rows.specification(), large._rows.specification()
    if inner is None or outer is None:
        return _require_nested_by_names(small, large)
    rows, rng = _matching_rows(inner, outer), np.random.default_rng(0)
    if not _holds_mean(inner, outer, rows, rng):
        raise _not_nested("regressors and fixed effects")
    if inner.random is None or outer.random is None:
        return False
    errors, larger = small._disturbances.family, large._disturbances.family
    if errors is not None and not errors.is_special_case(larger):
        raise _not_nested("serial process or variance function")
    if larger is not None:
        inner = inner._replace(random=[U for U in inner.random if not larger.holds(U[rows])])
    lowest = _lowest_variance(inner, outer, rows, rng)
    if not lowest > -tolerances.WHOLE:
        raise _not_nested("random effects")
    return lowest < tolerances.WHOLE


def _not_nested(what: str) -> ValueError:
    return ValueError(
        f"the two fits are not nested: the second lacks the {what} of the first, or has its rows in another order. "
        "Models that are not nested can be compared by aic or bic"
    )


def _require_nested_by_names(small: Fit, large: Fit) -> bool:
    """The same for fits to Dask frames. Estimates that came without a design have no names to go by."""
    if small._response is None or large._response is None:
        return False
    terms = [set(map(term_key, fit._index())) for fit in (small, large)]
    effects = [
        {(fit._model.kind, name) for name in fit.effects} if fit._model.kind else set() for fit in (small, large)
    ]
    constant = {term_key("Intercept")} if large._model.kind == "fixed" else set()
    if not (terms[0] <= terms[1] | constant and effects[0] <= effects[1]):
        raise ValueError(
            "the two fits are not nested by the names of their terms and effects, which is all that is known of a "
            "fit to a Dask frame; write the larger model as the smaller one plus further terms"
        )
    return large._model.kind == "random" and effects[0] < effects[1]


def _matching_rows(inner: Specification, outer: Specification) -> Integers:
    """For each row of the larger model, the same row of the smaller one."""
    rows = np.arange(len(outer.y))
    if not np.array_equal(inner.y, outer.y):
        mine, theirs = (np.lexsort([pd.util.hash_pandas_object(model.index), model.y]) for model in (inner, outer))
        rows[theirs] = mine
    return rows


def _holds_mean(inner: Specification, outer: Specification, rows: Integers, rng: np.random.Generator) -> bool:
    """Whether the larger model fits a random mean of the smaller one exactly."""
    mean = inner.X @ (rng.uniform(1, 2, inner.X.shape[1]) / lengths_of(inner.X))
    for U in inner.fixed:
        mean = mean + U @ rng.standard_normal(U.shape[1]) / np.sqrt(len(mean))
    H = np.column_stack([outer.X, mean[rows]])
    if outer.fixed:
        H = CrossProducts.of(outer.fixed, H, random=False).fixed().residuals(H)
    return bool(regress(H).ssr <= tolerances.WHOLE**2 * (mean @ mean))


def _lowest_variance(inner: Specification, outer: Specification, rows: Integers, rng: np.random.Generator) -> float:
    """The least eigenvalue of the covariances with which the larger model gives an Ω of the smaller; NaN if none do."""
    assert inner.random is not None and outer.random is not None
    probe = rng.standard_normal((len(rows), 2))

    def times_probe(U: Selector, core: Array, probe: Array) -> Array:
        return U @ (Kronecker(Identity(U._partition.n_levels), core) @ (U.T @ probe))

    target, reordered = np.zeros(probe.shape), probe[np.argsort(rows)]
    for U in inner.random:
        root = rng.standard_normal((q := U._values.shape[1], 3 * q))
        target += times_probe(U, root @ root.T / (3 * q), reordered)[rows]
    # One symmetric core for each variance and covariance of the larger model.
    cores = [
        (j, np.outer(a, b) + np.outer(b, a))
        for j, U in enumerate(outer.random)
        for a, b in combinations_with_replacement(np.eye(U._values.shape[1]), 2)
    ]
    noise = probe if outer.weights is None else probe / outer.weights[:, None]
    columns = [*(times_probe(outer.random[j], core, probe) for j, core in cores), noise, target]
    fit = regress(np.column_stack([column.ravel() for column in columns]))
    if fit.ssr > tolerances.WHOLE**2 * np.vdot(target, target):
        return np.nan
    covariances = [np.zeros((U._values.shape[1],) * 2) for U in outer.random]
    for (j, core), weight in zip(cores, -fit.combination, strict=False):
        covariances[j] += weight * core
    return min((float(np.linalg.eigvalsh(covariance)[0]) for covariance in covariances), default=np.inf)


def _fingerprint(fit: Fit) -> tuple[Array, Any, dict[Any, Array]] | None:
    """Sums that tell two fits' data apart, whatever the order of the rows; None unless the fit has one sample.

    For y, they are its length and the sum of its absolute values. For the weights, they are the same for any multiple,
    and zero for equal ones. For each regressor, they are its length, and 2 plus its cosine with y, which is never zero.
    """
    if (sample := fit._rows.sample) is None:
        return None
    column, kept = fit._rows.weights, fit._rows.equations[0].kept

    def sums_of(part: Design) -> Array:
        y, w = part.y, part._numbers.get(column)
        of_weights = [0.0, 0.0] if w is None else [w.sum(), w @ np.abs(y)]
        return np.column_stack([[lengths_of(part._H) ** 2, y @ part._H], [np.abs(y).sum(), len(y)], of_weights]).T

    sums = sample.total(sums_of)
    lengths, (size, n_obs), weights = np.sqrt(sums[:-2, 0]), sums[-2], sums[-1]
    has_weights = weights[0] > 0 and not np.allclose(weights * [1 / n_obs, 1 / (size or 1.0)], weights[0] / n_obs)
    regressors = np.column_stack([lengths[kept], 2 + sums[kept, 1] / (lengths[kept] * (lengths[-1] or 1.0))])
    by_term = {term_key(sample.names[j]): row for j, row in zip(kept, regressors, strict=True)}
    return np.array([lengths[-1], size]), weights / weights[0] if has_weights else 0.0, by_term


def _require_same_data(first: Fit, second: Fit) -> tuple[bool, bool]:
    """Refuse fits whose rows or responses are seen to differ. Tell whether their weights agree, and their X."""
    facts = {"numbers of rows": (first.nobs, second.nobs), "responses": (first._response, second._response)}
    for what, (one, other) in facts.items():
        if None not in (one, other) and one != other:
            raise ValueError(f"the two fits have different {what}, {one!r} and {other!r}; fit both to the same data")
    names, others = (sorted(map(term_key, fit._index())) for fit in (first, second))
    mine, theirs = _fingerprint(first), _fingerprint(second)
    if mine is None or theirs is None:  # beside a fit with a design, estimates without one have only made-up names
        return True, names == others if mine is theirs else len(names) == len(others)
    (y, weights, X), (other_y, other_weights, other_X) = mine, theirs
    # Beside a regressor that both have, the response must lie in the same rows.
    pairs = [(sums, other_X[term]) for term, sums in X.items() if term in other_X]
    if not _agree(y, other_y) or any(_agree(a[0], b[0]) and not _agree(a, b) for a, b in pairs):
        raise ValueError("the two fits have different values of the response or a regressor; fit both to the same data")
    return _agree(weights, other_weights), names == others and all(_agree(a, b) for a, b in pairs)


def _agree(one: Any, other: Any) -> bool:
    return bool(np.allclose(one, other, rtol=tolerances.HALF_DIGITS, atol=0))
