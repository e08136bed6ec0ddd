"""Tests of a panel model's specification."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._progress import progress
from ecops._types import Array
from ecops._warnings import InferenceWarning, warn
from ecops.estimators._conditioning import EXACT_FIT, Regression
from ecops.models._design import build_design
from ecops.models._effects import Effects, Request
from ecops.models._least_squares import pooled_regression
from ecops.models._mundlak import WithMeans
from ecops.models._random_effects import checked_method, fit_random, reading
from ecops.models._reporting import dropped_columns, require_df, with_constant
from ecops.models._restrictions import wald_statistic
from ecops.models._sample import Sample
from ecops.models._standard_errors import StandardErrors
from ecops.models._test_result import TestResult, chi2_test, f_test, normal_test
from ecops.models._variance_components import RandomEffects
from ecops.models._within import within_regression
from ecops.operators import Projection, Selector


class _Pooled:
    """A sample, the effects under test, and the pooled regression that every test starts from."""

    def __init__(self, formula: str, data: Any, unit: Hashable, time: Hashable, effects: str) -> None:
        request = Request(effects)
        self.design = build_design(formula, data, unit, time, **request.reading())
        self.sample = Sample(self.design)
        self.model = Effects(self.sample, request)
        self.no_effects = f"there are no {self.model.description} effects"
        self.fit, self.df_resid = pooled_regression(self.sample)
        dropped_columns(self.sample, self.fit.columns)

    def honda_statistics(self) -> list[float]:
        _require_residuals(self.fit.ssr)
        e, statistics = self.design._H @ (self.fit.columns.change @ self.fit.weights), []
        for name, dummies in self.model.selectors(self.design).items():
            pairs = dummies._partition.pairs() - len(e)
            if pairs == 0 or dummies.shape[1] < 2:
                raise ValueError(f"a test for {name} effects needs several levels, and one with several rows")
            sums = dummies.T @ e
            statistics.append(len(e) * (sums @ sums / (e @ e) - 1) / np.sqrt(2.0 * pairs))
        return statistics


def _require_residuals(ssr: float) -> None:
    if ssr == 0:
        raise ValueError("the model fits the data exactly, so there are no residuals to test with")


def _nested_f(name: str, null: str, restricted: tuple[float, int], free: tuple[float, int]) -> TestResult:
    (ssr, df), (free_ssr, free_df) = restricted, free
    _require_residuals(free_ssr)
    if df <= free_df:
        raise ValueError(f"there is nothing to test: the two models are the same on these data (null: {null})")
    return f_test(name, null, max(ssr - free_ssr, 0.0) / (df - free_df) / (free_ssr / free_df), df - free_df, free_df)


@progress("F test")
def effects_f(
    formula: str, data: Any, *, unit: Hashable = None, time: Hashable = None, effects: str = "unit"
) -> TestResult:
    """The F test of `pooled` against `within`, whose numerator has the difference in their degrees of freedom.

    It costs those two fits. `effects` is `"unit"`, `"time"` or `"both"`; the other arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.effects_f("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 6), test.df
        (18.0, (1, 2))
    """
    pooled = _Pooled(formula, data, unit, time, effects)
    within, df_resid, _ = within_regression(pooled.sample, pooled.model)
    return _nested_f("F test for effects", pooled.no_effects, (pooled.fit.ssr, pooled.df_resid), (within.ssr, df_resid))


@progress("Honda test")
def honda(
    formula: str, data: Any, *, unit: Hashable = None, time: Hashable = None, effects: str = "unit"
) -> TestResult:
    """Honda's one-sided test for random effects: H = n(e′ΔΔ′e/e′e − 1)/√(2(ΣTᵢ² − n)), against N(0, 1).

    e are the pooled residuals, and for both effects the statistic is (Hᵤ + Hₜ)/√2. It costs one `pooled` fit.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.honda("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 4)
        1.1314
    """
    pooled = _Pooled(formula, data, unit, time, effects)
    statistics = pooled.honda_statistics()
    return normal_test("Honda test", pooled.no_effects, sum(statistics) / np.sqrt(len(statistics)))


@progress("Breusch–Pagan test")
def breusch_pagan(
    formula: str, data: Any, *, unit: Hashable = None, time: Hashable = None, effects: str = "unit"
) -> TestResult:
    """The Lagrange multiplier test for random effects: the sum of the squares of `honda`'s H, against χ².

    It costs one `pooled` fit.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.breusch_pagan("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 6), test.df
        (1.28, 1)
    """
    pooled = _Pooled(formula, data, unit, time, effects)
    statistics = np.array(pooled.honda_statistics())
    return chi2_test("Breusch–Pagan test", pooled.no_effects, statistics @ statistics, len(statistics))


@progress("poolability test")
def poolability(
    formula: str, data: Any, *, unit: Hashable = None, time: Hashable = None, restricted: str = "pooled"
) -> TestResult:
    """Chow's F test of one regression for each unit against `"pooled"`, or against `"within"`, which pools the slopes.

    There are (N − 1)k or (N − 1)(k − 1) restrictions, or fewer where a unit's regressors lack rank. It costs O(nk²).

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 1, 2, 2, 2], "x": [0, 1, 2] * 2, "y": [0, 2, 3, 1, 5, 8]})
        >>> ecops.poolability("y ~ x", data, unit="firm", restricted="within").df
        (1, 2)
    """
    choice("restricted", restricted, ["pooled", "within"])
    pooled = _Pooled(formula, data, unit, time, "unit")
    H, fit, df_resid = pooled.fit.columns.of(pooled.design._H), pooled.fit, pooled.df_resid
    X, y = H[:, :-1], H[:, -1]
    if restricted == "within":
        fit, df_resid, _ = within_regression(pooled.sample, pooled.model)
        X = with_constant(X) if pooled.sample.intercept is None else X
    units = pooled.model.selectors(pooled.design)["unit"]._partition
    apart = Projection(Selector._of(units, X)).complement()
    require_df(apart.rank, len(y), "the units' own regressions")
    ssr = float(apart.gram(y))
    null = "all units have the same " + ("coefficients" if restricted == "pooled" else "slopes")
    return _nested_f("Poolability test", null, (fit.ssr, df_resid), (ssr * (ssr > EXACT_FIT**2 * (y @ y)), apart.rank))


@progress("Hausman test")
def hausman(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str = "swamy-arora",
    form: str = "contrast",
    cov: str = "classical",
    cluster: Hashable = None,
    small_sample: bool = False,
    lags: int | None = None,
) -> TestResult:
    """Hausman's test that the effects are uncorrelated with the regressors, against χ². It costs one or two fits.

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
    choice("form", form, ["contrast", "regression"])
    request, options = Request(effects), StandardErrors(cov, cluster, small_sample, lags)
    if form == "contrast" and cov != "classical":
        raise ValueError(f"cov={cov!r} applies to form='regression' only; form='contrast' takes cov='classical'")
    method = checked_method(method, None, request)
    design = build_design(formula, data, unit, time, **reading(request, options, None))
    if form == "contrast":
        statistic, df = _contrast(Sample(design), request, method)
    else:
        fit = fit_random("Mundlak", WithMeans(design, request.names), request, method, None, options)
        added = ~fit.params.index.isin(design.names)
        df = _require_slopes(int(added.sum()))
        statistic = wald_statistic(np.eye(len(added))[added], np.zeros(df), fit._params, fit._cov)
    return chi2_test("Hausman test", "the effects are uncorrelated with the regressors", statistic, df)


def _require_slopes(count: int) -> int:
    if count == 0:
        raise ValueError("Hausman's test needs a regressor that varies both within and between the effects' levels")
    return count


def _contrast(sample: Sample, request: Request, method: str) -> tuple[float, int]:
    model = Effects(sample, request)
    random = RandomEffects(sample, model, method)
    dropped_columns(sample, random.fit.columns)
    fixed, df_resid, _ = within_regression(sample, model)
    _require_residuals(fixed.ssr)
    shared = np.intersect1d(fixed.columns.kept, random.fit.columns.kept)
    _require_slopes(len(shared))

    def on_shared(fit: Regression, scale: float) -> tuple[Array, Array]:
        places = np.searchsorted(fit.columns.kept, shared)
        return fit.params[places], scale * fit.covariance(fit.bread)[np.ix_(places, places)]

    (consistent, wide), (efficient, narrow) = (
        on_shared(fixed, fixed.ssr / df_resid),
        on_shared(random.fit, random.scale),
    )
    whiten = np.linalg.inv(np.linalg.cholesky(wide))
    values, vectors = np.linalg.eigh(whiten @ (wide - narrow) @ whiten.T)
    if values[0] <= 1e-10:
        warn(
            "the difference of the two covariances is not positive definite, so the contrast is not χ²; "
            'use form="regression"',
            InferenceWarning,
        )
    usable = np.abs(values) > 1e-10
    contrasts = (whiten @ (consistent - efficient)) @ vectors[:, usable]
    return abs(float(contrasts**2 @ (1 / values[usable]))), _require_slopes(int(usable.sum()))
