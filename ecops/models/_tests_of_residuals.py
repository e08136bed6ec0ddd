"""Tests of a fit's residuals, for correlation over time and between units."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, Integers, Mask, Partition, check_dense, lengths_of, thresholds, tolerances
from ecops._progress import progress, tick
from ecops.estimators import orthonormal_basis, sandwich
from ecops.panel import Panel
from ecops.reports import TestResult, chi2_test, f_test, normal_test, number
from ecops.results import Fit, Specification


def require_residuals(ssr: float | None) -> None:
    if ssr == 0:
        raise ValueError("the model fits the data exactly, so there are no residuals to test with")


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
    sums = _Pairs(E, seen, tolerances.EQUAL**2 * np.mean(resid**2), test != "pesaran").sums()
    total, pairs, mean, variance = sum(sums, np.zeros(4))
    if not pairs:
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


def _moments(shared: Array) -> Array:
    """For pairs with these numbers of periods T: one, and the mean and the variance of Tρ² under independence."""
    variance = 2 * shared**2 * (shared - 2) / ((shared - 1) ** 2 * (shared + 1))
    return np.array([np.ones(len(shared)), shared / (shared - 1), variance])


class _Pairs:
    """Sums over pairs of units, a set of pairs at a time: of √T·ρ or its square, and of their `_moments`.

    A cohort is many units with the same periods, whose pairs can be summed without visiting each.

    Args:
        E: The residuals by unit and period.
        seen: Which of those cells have a row.
        floor: A series with a smaller variance counts as constant.
        squared: Whether to sum Tρ².
    """

    def __init__(self, E: Array, seen: Mask, floor: float, squared: bool) -> None:
        self._E, self._seen, self._floor, self._squared = E, seen, floor, squared

    def sums(self) -> Iterator[Array]:
        partition = Partition.of_rows(self._seen)
        patterns, counts = partition.codes, partition.counts
        common = [j for j in np.argsort(-counts)[: thresholds.COHORTS] if counts[j] >= thresholds.COHORT_UNITS]
        cohorts = [np.flatnonzero(patterns == j) for j in common]
        for one, other in combinations_with_replacement(cohorts, 2):
            yield self._of_cohorts(one, other)
        is_alone = ~np.isin(patterns, common)
        order = np.argsort(~is_alone, kind="stable")
        E, seen, n_alone = self._E[order], self._seen[order].astype(float), int(is_alone.sum())
        step = int(thresholds.CACHE_ENTRIES**0.5)
        for first in range(0, n_alone, step):
            tick()
            rows = slice(first, min(first + step, n_alone))
            for second in range(first, len(E), step):
                others = slice(second, second + step)
                yield self._of_blocks(E[rows], seen[rows], E[others], seen[others], second == first)

    def _varies(self, centred: Array, squares: Array, count: Array | int) -> Mask:
        return centred > tolerances.CANCELLED * squares + self._floor * count

    def _of_cohorts(self, one: Integers, other: Integers) -> Array:
        shared = np.flatnonzero(self._seen[one[0]] & self._seen[other[0]])
        if len(shared) < 2:
            return np.zeros(4)
        A, B = (self._standardised(self._E[np.ix_(units, shared)]) for units in (one, other))
        if not self._squared:
            total = A.sum(axis=0) @ B.sum(axis=0)
        else:
            total = np.vdot(A.T @ A, B.T @ B) if len(shared) ** 2 < len(A) * len(B) else np.sum((A @ B.T) ** 2)
        found = np.array([total, len(A) * len(B)])
        total, pairs = (found - len(A)) / 2 if one is other else found
        return np.append(
            total * len(shared) ** (1 if self._squared else 0.5), pairs * _moments(np.array([len(shared)]))
        )

    def _standardised(self, E: Array) -> Array:
        centred = E - E.mean(axis=1, keepdims=True)
        squares = (centred**2).sum(axis=1)
        varies = self._varies(squares, (E**2).sum(axis=1), E.shape[1])
        return centred[varies] / np.sqrt(squares[varies, None])

    def _of_blocks(self, A: Array, in_A: Array, B: Array, in_B: Array, is_diagonal: bool) -> Array:
        count, a, b = np.maximum(in_A @ in_B.T, 1.0), A @ in_B.T, in_A @ B.T
        squares = A**2 @ in_B.T, in_A @ (B**2).T
        left, right = squares[0] - a**2 / count, squares[1] - b**2 / count
        counts = self._varies(left, squares[0], count) & self._varies(right, squares[1], count)
        counts = np.triu(counts, 1) if is_diagonal else counts
        scaled = (A @ B.T - a * b / count) * np.sqrt(count / np.where(counts, left * right, np.inf))
        pairs = np.bincount(count[counts].astype(np.intp), minlength=2)[2:]
        total = np.vdot(scaled, scaled) if self._squared else scaled.sum()
        return np.append(total, _moments(np.arange(2.0, len(pairs) + 2)) @ pairs)
