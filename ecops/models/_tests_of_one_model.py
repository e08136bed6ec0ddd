"""Tests of a model's residuals: for effects, for slopes that differ by unit, and for correlation."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, Mask, Partition, check_dense, lengths_of, thresholds, tolerances
from ecops._progress import progress, tick
from ecops.data import Effects, Request, Sample, build_design
from ecops.estimators import orthonormal_basis, sandwich
from ecops.models._regressions import LeastSquares, dropped_columns, require_df, with_constant
from ecops.operators import Projection, Selector
from ecops.panel import Panel, StepLength
from ecops.reports import TestResult, chi2_test, f_test, normal_test, number
from ecops.results import Fit, Specification


def require_residuals(ssr: float | None) -> None:
    if ssr == 0:
        raise ValueError("the model fits the data exactly, so there are no residuals to test with")


class _Pooled(LeastSquares):
    """The pooled regression that every test starts from, and the effects under test."""

    def __init__(self, formula: str, data: Any, unit: Hashable, time: Hashable, time_step: Any, effects: str) -> None:
        request = Request(effects)
        self.design = build_design(formula, data, unit, time, time_step=time_step, **request.reading())
        super().__init__(Sample(self.design))
        self.model = Effects(self.sample, request)
        self.no_effects = f"there are no {self.model.description} effects"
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


def _nested_f(name: str, null: str, restricted: LeastSquares, free_ssr: float, free_df: int) -> TestResult:
    """The F test of a restricted regression against a free one."""
    ssr, df = restricted.fit.ssr, restricted.df_resid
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
    within = LeastSquares(pooled.sample, fixed=pooled.model)
    return _nested_f("F test for effects", pooled.no_effects, pooled, within.fit.ssr, within.df_resid)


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
    common = pooled if restricted == "pooled" else LeastSquares(pooled.sample, fixed=pooled.model)
    H = pooled.transformed(pooled.design)
    X, y = H[:, :-1], H[:, -1]
    if restricted == "within" and pooled.sample.intercept is None:
        X = with_constant(X)
    units = pooled.model.selectors(pooled.design)[0]._partition
    apart = Projection(Selector._of(units, X)).complement()
    require_df(apart.rank, len(y), "the units' own regressions")
    ssr = float(apart.gram(y))
    ssr = ssr if ssr > tolerances.CANCELLED**2 * (y @ y) else 0.0
    null = "all units have the same " + ("coefficients" if restricted == "pooled" else "slopes")
    return _nested_f("Poolability test", null, common, ssr, apart.rank)


def serial_test(fit: Fit) -> TestResult:
    """Wooldridge's test that the disturbances, in levels, have no serial correlation. It costs O(n).

    Adjacent residuals then have the correlation −c: c = ½ after `first_difference`, and 1/(Tᵢ − 1) after `within`, for
    a unit with Tᵢ rows. So rₜ + c·rₜ₋₁ is regressed on a constant and rₜ₋₁, with errors clustered by unit, and the
    slope's squared t is referred to F(1, pairs − 2).

    Args:
        fit: Of `first_difference`, or of `within` with unit effects, no slopes and no weights. Its `groups`
            must not divide the units' rows into spells, as jobs do.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> walks = np.random.default_rng(0).normal(size=(50, 6)).cumsum(axis=1)
        >>> data = pd.DataFrame(walks).stack().to_frame("y").rename_axis(["firm", "year"])
        >>> ecops.serial_test(ecops.first_difference("y ~ 1", data)).pvalue < 0.001
        True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"serial_test takes a fit, not {type(fit).__name__}")
    if not fit._model.removal or fit.serial_tests:
        hint = "; see its serial_tests" if fit.serial_tests else ""
        raise ValueError(
            "serial_test needs a fit of first_difference, or of within with unit effects and no slopes or weights, and "
            f"this is {fit.name}{hint}"
        )
    require_residuals(fit.ssr)
    panel, resid = fit.panel, fit.resid.to_numpy()
    paired, sizes = panel.has_lag(), np.bincount(panel.unit_codes)[panel.unit_codes]
    units, earlier = panel.unit_codes[paired], (panel.lag() @ resid)[paired]
    is_within = fit._model.removal == "within"
    if is_within:
        _refuse_spells(fit, panel)
    # With two rows, one residual is minus the other, whatever the disturbances.
    if len(units) < 3 or len(np.unique(units[sizes[paired] > 2 * is_within])) < 2:
        raise ValueError("serial_test needs several units with three or more rows, some of them in adjacent periods")
    y = resid[paired] + earlier * (1 / (sizes[paired] - 1) if is_within else 0.5)
    x, y = earlier - earlier.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    variance = sandwich([[1 / (x @ x)]], (x, y - slope * x), None, cluster=units).item()
    null = "the disturbances have no serial correlation"
    return f_test("Wooldridge test", null, slope**2 / variance, 1, len(x) - 2)


def _refuse_spells(fit: Fit, panel: Panel) -> None:
    """An effect that lasts for some of a unit's rows changes the residuals' correlation, unless it has few levels."""
    specification, units, earlier = fit._rows.specification(), panel.unit_selector._partition, panel._lag_rows(1)
    assert specification is not None
    for groups in (U._partition for U in specification.fixed if not units.refines(U._partition)):
        lasts = (groups.codes == groups.codes[earlier])[earlier >= 0].any()
        if groups.refines(units) or (lasts and 4 * groups.n_levels**2 > panel.n_obs):
            raise ValueError(
                "serial_test does not hold after groups that divide a unit's rows into spells, as their effects make "
                "the residuals correlated; fit within with the spell as the unit, or use first_difference"
            )


@progress("dependence test")
def dependence_test(fit: Fit, test: str = "pesaran") -> TestResult:
    """A test that the disturbances of different units are uncorrelated.

    ρᵢⱼ is the correlation of two units' residuals over the Tᵢⱼ periods that they share. It counts for the m pairs with
    Tᵢⱼ > 1 in which neither series is constant. The statistics' limits need long series, so the p-values come from
    their exact moments, for residuals that are normal and have no serial correlation.

    Period effects, in any form, correlate the residuals of different units whatever the disturbances do. A fit with
    them is refused, and so is one with many regressors that depend on the period alone.

    Units with the same periods are taken together, so a complete panel costs O(NT·min(N, T)). The others cost
    O(N²T), in blocks: no N × N array is formed.

    Args:
        fit: Of one equation, with residuals by unit and period.
        test: `"pesaran"` is Σ √Tᵢⱼ·ρᵢⱼ/√m, against both tails of the normal with its variance.
            `"breusch-pagan"` is Σ Tᵢⱼρᵢⱼ², against the multiple of a χ² with its mean and variance; `df` is m.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(20, 10)) + rng.normal(size=10)
        >>> data = pd.DataFrame(y).stack().to_frame("y").rename_axis(["firm", "year"])
        >>> ecops.dependence_test(ecops.pooled("y ~ 1", data)).pvalue < 0.001
        True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"dependence_test takes a fit, not {type(fit).__name__}")
    choice("test", test, ["pesaran", "breusch-pagan"])
    panel, resid = fit.panel, fit.resid.to_numpy()
    if resid.shape != (panel.n_obs,) or fit._model.estimator.startswith("Between"):
        raise ValueError(f"dependence_test needs one residual for each unit and period, which {fit.name} does not have")
    require_residuals(fit.ssr)
    panel._refuse_repeats(fit.resid.index, "dependence_test needs")
    shape = panel.n_units, len(panel.periods)
    check_dense(4 * shape[0] * shape[1], "the units by periods of dependence_test")
    D, E, seen = panel.unit_selector, np.zeros(shape), np.zeros(shape, dtype=bool)
    _refuse_period_effects(model := fit._rows.specification(), panel, resid)
    has_slopes = model is not None and any(np.ptp(U._values, axis=0).any() for U in model.effects)
    if fit.errors is not None or fit._model.removal == "difference" or has_slopes:
        raise ValueError(
            "dependence_test needs residuals without serial correlation, which differences, a serial process and "
            "effects with slopes all leave; test a fit without them, such as within"
        )
    # Centring changes no correlation, and keeps the digits that a unit effect would take.
    E[panel.unit_codes, panel.time_codes] = resid - (D.T @ resid / np.bincount(D.codes))[D.codes]
    seen[panel.unit_codes, panel.time_codes] = True
    found = _Pairs(E, seen, tolerances.EQUAL**2 * np.mean(resid**2), test != "pesaran")
    # Under independence, Tρ² has this mean and variance for a pair that shares T periods.
    total, counts, T = found.total, found.counts[2:], np.arange(2.0, len(found.counts))
    mean, variance = counts @ (T / (T - 1)), counts @ (2 * T**2 * (T - 2) / ((T - 1) ** 2 * (T + 1)))
    if not (pairs := counts.sum()):
        raise ValueError("dependence_test needs two units whose residuals vary over two or more periods that both have")
    null = "the disturbances of different units are uncorrelated"
    if test == "pesaran":
        exact = normal_test("Pesaran CD test", null, total / np.sqrt(mean), two_sided=True)
        reference = f"N(0, {number(mean / pairs)}), both tails"
        return replace(exact, statistic=float(total / np.sqrt(pairs)), reference=reference)
    if not variance:
        raise ValueError("the Breusch–Pagan test needs three or more periods: over two, every correlation is ±1")
    scale, df = variance / (2 * mean), 2 * mean**2 / variance
    exact = chi2_test("Breusch–Pagan LM test", null, total / scale, df)
    return replace(exact, statistic=float(total), df=int(pairs), reference=f"{number(scale)} * {exact._distribution}")


def _refuse_period_effects(model: Specification | None, panel: Panel, resid: Array) -> None:
    periods = panel.time_selector._partition
    sums, n_periods = panel.time_selector.T @ resid, periods.n_levels
    has_effects = n_periods > 1 and bool(np.ptp(sums) ** 2 < tolerances.WHOLE**2 * (resid @ resid))
    if model is not None and n_periods > 1:
        groups = [U._partition for U in model.effects]
        has_effects |= any(group.refines(periods) for group in groups)
        # Each regressor of the period alone lowers the mean of Pesaran's statistic by √(T/2)/(T − 1).
        lengths = lengths_of(model.X)
        ranks = [len(orthonormal_basis(panel.within(way) @ model.X, lengths)[1]) for way in ("unit", "both")]
        of_time = ranks[0] - ranks[1] + sum(group.n_levels - 1 for group in groups if periods.refines(group))
        has_effects |= of_time * np.sqrt(n_periods / 2) / (n_periods - 1) > 0.5
    if has_effects:
        raise ValueError(
            "dependence_test does not hold after period effects, or many regressors that depend on time alone: they "
            "correlate the residuals of a period even where the disturbances are independent. Test a fit without them"
        )


class _Pairs:
    """The `total` of √T·ρ or its square over pairs of units, and the `counts` of pairs by the T periods they share.

    A cohort is many units with the same periods, whose pairs can be summed without visiting each.

    Args:
        E: The residuals by unit and period.
        seen: Which of those cells have a row.
        floor: A series with a smaller variance counts as constant.
        squared: Whether to sum Tρ².
    """

    def __init__(self, E: Array, seen: Mask, floor: float, squared: bool) -> None:
        self._floor, self._squared, self.total, self.counts = floor, squared, 0.0, np.zeros(E.shape[1] + 1)
        patterns = Partition.of_rows(seen)
        largest = np.argsort(-patterns.counts)[: thresholds.COHORTS]
        common = largest[patterns.counts[largest] >= thresholds.COHORT_UNITS]
        for one, other in combinations_with_replacement([np.flatnonzero(patterns.codes == j) for j in common], 2):
            if len(shared := np.flatnonzero(seen[one[0]] & seen[other[0]])) > 1:
                self._add_cohorts(E[np.ix_(one, shared)], E[np.ix_(other, shared)], one is other)
        # Each unit that is in no cohort is paired with all that come after it.
        is_alone = ~np.isin(patterns.codes, common)
        order, n_alone = np.argsort(~is_alone, kind="stable"), int(is_alone.sum())
        E, present, step = E[order], seen[order].astype(float), int(thresholds.CACHE_ENTRIES**0.5)
        for first in range(0, n_alone, step):
            tick()
            rows = slice(first, min(first + step, n_alone))
            for second in range(first, len(E), step):
                others = slice(second, second + step)
                self._add_blocks(E[rows], present[rows], E[others], present[others], second == first)

    def _varies(self, centred: Array, squares: Array, count: Array | int) -> Mask:
        return centred > tolerances.CANCELLED * squares + self._floor * count

    def _add_cohorts(self, one: Array, other: Array, is_same: bool) -> None:
        A, B, T = self._standardised(one), self._standardised(other), one.shape[1]
        if not self._squared:
            total = A.sum(axis=0) @ B.sum(axis=0)
        else:
            total = np.vdot(A.T @ A, B.T @ B) if len(A) * len(B) > T**2 else np.sum((A @ B.T) ** 2)
        # Within a cohort, that has each pair twice, and each unit with itself.
        self.total += ((total - len(A)) / 2 if is_same else total) * (T if self._squared else np.sqrt(T))
        self.counts[T] += len(A) * (len(A) - 1) / 2 if is_same else len(A) * len(B)

    def _standardised(self, E: Array) -> Array:
        centred = E - E.mean(axis=1, keepdims=True)
        squares = (centred**2).sum(axis=1)
        varies = self._varies(squares, (E**2).sum(axis=1), E.shape[1])
        return centred[varies] / np.sqrt(squares[varies, None])

    def _add_blocks(self, A: Array, in_A: Array, B: Array, in_B: Array, is_same: bool) -> None:
        T, a, b = np.maximum(in_A @ in_B.T, 1.0), A @ in_B.T, in_A @ B.T
        squares = A**2 @ in_B.T, in_A @ (B**2).T
        left, right = squares[0] - a**2 / T, squares[1] - b**2 / T
        is_pair = self._varies(left, squares[0], T) & self._varies(right, squares[1], T)
        is_pair = np.triu(is_pair, 1) if is_same else is_pair
        scaled = (A @ B.T - a * b / T) * np.sqrt(T / np.where(is_pair, left * right, np.inf))
        self.total += np.vdot(scaled, scaled) if self._squared else scaled.sum()
        self.counts += np.bincount(T[is_pair].astype(np.intp), minlength=len(self.counts))
