"""Tests of the pooled model: against effects, and against slopes that differ by unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._numerics import tolerances
from ecops._progress import progress
from ecops.data import Effects, Request, Sample, build_design
from ecops.models._least_squares import pooled_regression, within_regression
from ecops.models._tests_of_residuals import require_residuals
from ecops.operators import Projection, Selector
from ecops.panel import StepLength
from ecops.reports import TestResult, chi2_test, f_test, normal_test
from ecops.results import dropped_columns, require_df, with_constant


class _Pooled:
    """A sample, the effects under test, and the pooled regression that every test starts from."""

    def __init__(self, formula: str, data: Any, unit: Hashable, time: Hashable, time_step: Any, effects: str) -> None:
        request = Request(effects)
        self.design = build_design(formula, data, unit, time, time_step=time_step, **request.reading())
        self.sample = Sample(self.design)
        self.model = Effects(self.sample, request)
        self.no_effects = f"there are no {self.model.description} effects"
        self.fit, self.df_resid = pooled_regression(self.sample)
        dropped_columns(self.sample, self.fit.columns)

    def honda_statistics(self) -> list[float]:
        require_residuals(self.fit.ssr)
        e, statistics = self.design._H @ self.fit.combination, []
        for name, dummies in zip(self.model.columns, self.model.selectors(self.design), strict=True):
            pairs = dummies._partition.pairs() - len(e)
            if pairs == 0 or dummies.shape[1] < 2:
                raise ValueError(f"a test for {name} effects needs several levels, and one with several rows")
            sums = dummies.T @ e
            statistics.append(len(e) * (sums @ sums / (e @ e) - 1) / np.sqrt(2.0 * pairs))
        return statistics


def _nested_f(name: str, null: str, restricted: tuple[float, int], free: tuple[float, int]) -> TestResult:
    """The F test of a restricted regression against a free one, each given by its SSR and degrees of freedom."""
    (ssr, df), (free_ssr, free_df) = restricted, free
    require_residuals(free_ssr)
    if df <= free_df:
        raise ValueError(f"there is nothing to test: the two models are the same on these data (null: {null})")
    return f_test(name, null, max(ssr - free_ssr, 0.0) / (df - free_df) / (free_ssr / free_df), df - free_df, free_df)


@progress("F test")
def effects_f(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    time_step: StepLength = None,
) -> TestResult:
    """The F test of `pooled` against `within`, whose numerator has the difference in their degrees of freedom.

    It costs those two fits. `effects` is `"unit"`, `"time"` or `"both"`; the other arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.effects_f("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 6), test.df
        (18.0, (1, 2))
    """
    pooled = _Pooled(formula, data, unit, time, time_step, effects)
    within, df_resid = within_regression(pooled.sample, pooled.model)
    return _nested_f("F test for effects", pooled.no_effects, (pooled.fit.ssr, pooled.df_resid), (within.ssr, df_resid))


@progress("Honda test")
def honda(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    time_step: StepLength = None,
) -> TestResult:
    """Honda's one-sided test for random effects: H = n(e′ΔΔ′e/e′e − 1)/√(2(ΣTᵢ² − n)), against N(0, 1).

    e are the pooled residuals, and for both effects the statistic is (Hᵤ + Hₜ)/√2. It costs one `pooled` fit.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.honda("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 4)
        1.1314
    """
    pooled = _Pooled(formula, data, unit, time, time_step, effects)
    statistics = pooled.honda_statistics()
    return normal_test("Honda test", pooled.no_effects, sum(statistics) / np.sqrt(len(statistics)))


@progress("Breusch–Pagan test")
def breusch_pagan(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    time_step: StepLength = None,
) -> TestResult:
    """The Lagrange multiplier test for random effects: the sum of the squares of `honda`'s H, against χ².

    It costs one `pooled` fit.

    Examples:
        >>> import pandas as pd, ecops
        >>> test = ecops.breusch_pagan("y ~ 1", pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]}), unit="firm")
        >>> round(test.statistic, 6), test.df
        (1.28, 1)
    """
    pooled = _Pooled(formula, data, unit, time, time_step, effects)
    statistics = np.array(pooled.honda_statistics())
    return chi2_test("Breusch–Pagan test", pooled.no_effects, statistics @ statistics, len(statistics))


@progress("poolability test")
def poolability(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    restricted: str = "pooled",
    time_step: StepLength = None,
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
    pooled = _Pooled(formula, data, unit, time, time_step, "unit")
    H, fit, df_resid = pooled.fit.columns.of(pooled.design._H), pooled.fit, pooled.df_resid
    X, y = H[:, :-1], H[:, -1]
    if restricted == "within":
        fit, df_resid = within_regression(pooled.sample, pooled.model)
        X = with_constant(X) if pooled.sample.intercept is None else X
    units = pooled.model.selectors(pooled.design)[0]._partition
    apart = Projection(Selector._of(units, X)).complement()
    require_df(apart.rank, len(y), "the units' own regressions")
    ssr = float(apart.gram(y))
    ssr = ssr if ssr > tolerances.CANCELLED**2 * (y @ y) else 0.0
    null = "all units have the same " + ("coefficients" if restricted == "pooled" else "slopes")
    return _nested_f("Poolability test", null, (fit.ssr, df_resid), (ssr, apart.rank))
