"""Hausman's test of random against fixed effects."""

import inspect
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ecops._checks import choice
from ecops._numerics import Array, lengths_of, tolerances
from ecops._progress import progress
from ecops._warnings import InferenceWarning, warn
from ecops.data import Effects, Request, Sample, WithMeans, build_design, term_key
from ecops.estimators import independent_columns
from ecops.models._random_effects import checked_method, fit_random, reading
from ecops.models._variance_components import RandomEffects
from ecops.models._within import within_regression
from ecops.panel import StepLength
from ecops.results import (
    Clusters,
    Fit,
    StandardErrors,
    TestResult,
    chi2_test,
    dropped_columns,
    f_test,
    have_same_weights,
    require_residuals,
    require_same_data,
    wald_statistic,
)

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
    small_sample: bool | None = None,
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
        return _contrast(form, *_slopes_of_fits(formula, data, form))
    request, options = Request(effects), StandardErrors(cov, cluster, small_sample, lags)
    if form != "regression" and options.kind != "classical":
        raise ValueError(f"cov={options.kind!r} applies to form='regression' only; form={form!r} takes cov='classical'")
    method = checked_method(method, None, request)
    design = build_design(formula, data, unit, time, time_step=time_step, **reading(request, options, None))
    if form != "regression":
        return _contrast(form, *_slopes(Sample(design), request, method, form))
    sample = WithMeans(design, request.names)
    fit = fit_random("Mundlak", sample, Effects(sample, request), method, None, options, None)
    added = ~fit.params.index.isin(design.names)
    df = _require_slopes(int(added.sum()))
    statistic = wald_statistic(np.eye(len(added))[added], np.zeros(df), fit._params, fit._cov)
    test = chi2_test("Hausman test", _NULL, statistic, df)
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
        left = U.shape[1] - len(independent_columns(U.T @ model.X, lengths_of(model.X))[0].kept)
        if q := int(fit.params.index.str.startswith(f"{name}_mean(").sum()):
            parts.append(scipy.stats.f(q, max(left, 1), scale=q))
    # The tail of the last part, averaged over the quantiles of the first.
    others = parts[0].ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES) if len(parts) > 1 else 0.0
    reference = " + ".join(f"{own.args[0]} * F{own.args}" for own in parts)
    return replace(test, pvalue=float(np.mean(parts[-1].sf(test.statistic - others))), reference=reference)


class _Slopes(NamedTuple):
    """The coefficients that both fits estimate. `cov` is proportional to the error variance `scale`, if that is known.

    With period effects alone, `df_between` counts the periods, less the fit's other coefficients.
    """

    params: Array
    cov: Array
    scale: float | None
    df_between: int | None

    @classmethod
    def of(cls, rows: Array, params: Array, cov: Array, scale: float | None, n_periods: int | None) -> "_Slopes":
        df_between = None if n_periods is None else n_periods - len(params) + len(rows)
        return cls(rows @ params, rows @ cov @ rows.T, scale, df_between)


def _require_slopes(count: int) -> int:
    if count == 0:
        raise ValueError("Hausman's test needs a regressor that varies both within and between the effects' levels")
    return count


def _slopes(sample: Sample, request: Request, method: str, form: str) -> list[_Slopes]:
    model = Effects(sample, request)
    random = RandomEffects(sample, model, method)
    dropped_columns(sample, random.fit.columns)
    fixed, df_resid = within_regression(sample, model)
    require_residuals(fixed.ssr)
    shared = np.isin(fixed.columns.kept, random.fit.columns.kept)
    _require_slopes(int(shared.sum()))
    # Where the effects make regressors collinear, as age is with time, a within slope estimates a sum of slopes.
    rows = fixed.columns.estimable() if form == "common" else np.eye(len(sample.names))[fixed.columns.kept]
    n_periods = sample.shape["periods"] if request.names == ["time"] else None
    return [
        _Slopes.of(rows[shared][:, fit.columns.kept], fit.params, scale * fit.covariance(fit.bread), scale, n_periods)
        for fit, scale in ((fixed, fixed.ssr / df_resid), (random.fit, random.scale))
    ]


def _slopes_of_fits(fixed: Any, random: Any, form: str) -> list[_Slopes]:
    if not (isinstance(fixed, Fit) and isinstance(random, Fit)):
        raise TypeError("hausman takes a formula and data, or two fits: hausman(fixed_fit, random_fit)")
    if fixed._model.kind == "random" or random._model.kind == "fixed":
        raise ValueError("the fixed-effects fit comes first and the random-effects one second: hausman(fixed, random)")
    require_same_data(fixed, random)
    for fit in (fixed, random):
        if fit._cov_name not in ("classical", "as given"):
            raise ValueError(
                f"the contrast needs classical standard errors, and one fit's are {fit._cov_name}; give hausman the "
                'formula and the data, with form="regression" and that cov'
            )
    differ = random.errors is not None or fixed._model.removal == "difference" or not have_same_weights(fixed, random)
    if form == "common" and differ:
        raise ValueError(
            "the two fits assume different disturbances, by their weights or their serial correlation, so they do not "
            f"share one σ²; {_BY_REGRESSION}"
        )
    require_residuals(1.0 if fixed.ssr is None else fixed.ssr)
    theirs, identity = [term_key(term) for term in random._index()], np.eye(len(fixed._params))
    mine = {term_key(term): own for term, own in zip(fixed._index(), identity, strict=True) if term != "Intercept"}
    shared = [own.argmax() for term, own in mine.items() if term in theirs]
    _require_slopes(len(shared))
    if absent := [term for term in fixed._index() if term != "Intercept" and term_key(term) not in theirs]:
        warn(f"the random-effects fit lacks {absent}, so the contrast also tests leaving them out", InferenceWarning)
    mine |= {term_key(term): own for term, own in fixed._aliases.items() if form == "common"}
    rows = np.column_stack([mine.get(term, 0 * identity[0]) for term in theirs])
    n_periods = random._shape.get("periods") if random._model.effects == "time" else None
    return [
        _Slopes.of(own[shared], fit._params, fit._cov, fit._scale, n_periods)
        for fit, own in ((fixed, identity), (random, rows))
    ]


def _contrast(form: str, fixed: _Slopes, random: _Slopes) -> TestResult:
    is_common = form == "common"
    ratio = fixed.scale / random.scale if is_common and fixed.scale and random.scale else 1.0
    whiten = np.linalg.inv(np.linalg.cholesky(fixed.cov))
    values, vectors = np.linalg.eigh(whiten @ (fixed.cov - ratio * random.cov) @ whiten.T)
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
    contrasts = (whiten @ (fixed.params - random.params)) @ vectors[:, usable]
    statistic = abs(float(contrasts**2 @ (1 / values[usable])))
    test = chi2_test("Hausman test", _NULL, statistic, df := _require_slopes(int(usable.sum())))
    return _as_f(test, df, max(random.df_between - df, 1)) if is_common and random.df_between is not None else test


def _as_f(test: TestResult, df: int, df_variance: float) -> TestResult:
    """The same statistic, with a p-value for a variance that has few degrees of freedom."""
    exact = f_test(test.name, test.null, test.statistic / df, df, df_variance)
    return replace(test, pvalue=exact.pvalue, reference=f"{df} * {exact._distribution}")
