"""Hausman's test of random against fixed effects."""

import inspect
from collections.abc import Hashable
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, tolerances
from ecops._progress import progress
from ecops._warnings import InferenceWarning, warn
from ecops.estimators import Regression
from ecops.models._random_effects import checked_method, fit_random, reading
from ecops.models._variance_components import RandomEffects
from ecops.models._within import within_regression
from ecops.models.data import Effects, Request, Sample, WithMeans, build_design
from ecops.models.results import (
    Clusters,
    Fit,
    StandardErrors,
    TestResult,
    chi2_test,
    dropped_columns,
    require_residuals,
    require_same_data,
    wald_statistic,
)

_NULL = "the effects are uncorrelated with the regressors"


@progress("Hausman test")
def hausman(
    formula: str | Fit,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str = "swamy-arora",
    form: str = "contrast",
    cov: str = "classical",
    cluster: Clusters = None,
    small_sample: bool = False,
    lags: int | None = None,
    time_step: float | str | None = None,
) -> TestResult:
    """Hausman's test that the effects are uncorrelated with the regressors, against χ². It costs one or two fits.

    `hausman(fixed_fit, random_fit)` contrasts two fits that you have made, and takes no other option.

    Args:
        method: How `random_effects` estimates the variances.
        form: `"contrast"` is |d′(Cov_W − Cov_RE)⁻¹d| for the difference d in the slopes of `within` and
            `random_effects`. `"regression"` is the Wald test of `mundlak`'s added terms, and takes any `cov`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "x": [0, 1, 2, 3, 1, 2], "y": [0, 2, 7, 11, 9, 12]})
        >>> ecops.hausman("y ~ x", data, unit="firm", form="regression").df
        1
    """
    if isinstance(formula, Fit) or isinstance(data, Fit):
        given = locals()
        for name, default in inspect.signature(hausman).parameters.items():
            if default.kind is default.KEYWORD_ONLY and given[name] != default.default:
                raise ValueError(
                    f"{name} does not apply to two fits; give hausman the formula and the data in their place"
                )
        return chi2_test("Hausman test", _NULL, *_of_fits(formula, data))
    choice("form", form, ["contrast", "regression"])
    request, options = Request(effects), StandardErrors(cov, cluster, small_sample, lags)
    if form == "contrast" and cov != "classical":
        raise ValueError(f"cov={cov!r} applies to form='regression' only; form='contrast' takes cov='classical'")
    method = checked_method(method, None, request)
    design = build_design(formula, data, unit, time, time_step=time_step, **reading(request, options, None))
    if form == "contrast":
        statistic, df = _contrast(Sample(design), request, method)
    else:
        fit = fit_random(
            "Mundlak", WithMeans(design, request.names), Effects(Sample(design), request), method, None, options, False
        )
        added = ~fit.params.index.isin(design.names)
        df = _require_slopes(int(added.sum()))
        statistic = wald_statistic(np.eye(len(added))[added], np.zeros(df), fit._params, fit._cov)
    return chi2_test("Hausman test", _NULL, statistic, df)


def _require_slopes(count: int) -> int:
    if count == 0:
        raise ValueError("Hausman's test needs a regressor that varies both within and between the effects' levels")
    return count


def _contrast(sample: Sample, request: Request, method: str) -> tuple[float, int]:
    model = Effects(sample, request)
    random = RandomEffects(sample, model, method)
    dropped_columns(sample, random.fit.columns)
    fixed, df_resid = within_regression(sample, model)
    require_residuals(fixed.ssr)
    shared = np.intersect1d(fixed.columns.kept, random.fit.columns.kept)
    _require_slopes(len(shared))

    def on_shared(fit: Regression, scale: float) -> tuple[Array, Array]:
        places = np.searchsorted(fit.columns.kept, shared)
        return fit.params[places], scale * fit.covariance(fit.bread)[np.ix_(places, places)]

    return _statistic(*on_shared(fixed, fixed.ssr / df_resid), *on_shared(random.fit, random.scale))


def _of_fits(fixed: Any, random: Any) -> tuple[float, int]:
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
    require_residuals(1.0 if fixed.ssr is None else fixed.ssr)
    # x:z is z:x.
    places = [
        {tuple(sorted(str(term).split(":"))): j for j, term in enumerate(fit._index())} for fit in (fixed, random)
    ]
    places[0].pop(("Intercept",), None)
    shared = [term for term in places[0] if term in places[1]]
    _require_slopes(len(shared))
    if absent := [fixed._index()[j] for term, j in places[0].items() if term not in places[1]]:
        warn(f"the random-effects fit lacks {absent}, so the contrast also tests leaving them out", InferenceWarning)
    chosen = ((fit, [own[term] for term in shared]) for fit, own in zip((fixed, random), places, strict=True))
    parts = ((fit._params[own], fit._cov[np.ix_(own, own)]) for fit, own in chosen)
    return _statistic(*(array for part in parts for array in part))


def _statistic(consistent: Array, wide: Array, efficient: Array, narrow: Array) -> tuple[float, int]:
    whiten = np.linalg.inv(np.linalg.cholesky(wide))
    values, vectors = np.linalg.eigh(whiten @ (wide - narrow) @ whiten.T)
    if values[0] <= tolerances.NULL_PIVOT:
        warn(
            "the difference of the two covariances is not positive definite, so the contrast is not χ²; "
            'use form="regression"',
            InferenceWarning,
        )
    usable = np.abs(values) > tolerances.NULL_PIVOT
    contrasts = (whiten @ (consistent - efficient)) @ vectors[:, usable]
    return abs(float(contrasts**2 @ (1 / values[usable]))), _require_slopes(int(usable.sum()))
