"""Dynamic panels by difference and system GMM, with lagged levels and the exogenous regressors as instruments."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._checks import choice, count, flag
from ecops._numerics import Array, Codes, Integers, Mask, check_dense, in_threads, lengths_of, thresholds
from ecops._progress import progress
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.data import (
    INSTRUMENTS,
    Design,
    Differenced,
    Rows,
    Sample,
    Terms,
    build_design,
    frames,
    listed_terms,
    parse,
    without_rounding,
)
from ecops.estimators import gmm as solve
from ecops.estimators import regress
from ecops.models._instruments import quoted
from ecops.models._regressions import dropped_columns
from ecops.operators import Identity, Operator, Selector, VStack
from ecops.panel import Panel, StepLength
from ecops.reports import TestResult, normal_test, some_of
from ecops.results import Coefficients, Covariance, Fit, FittedEquation, Instruments, Model, RowResults, Statistics

# A column is compared with a lag on about this many rows, and on no fewer than this.
_COMPARED_ROWS, _FEWEST_ROWS = 1000, 8
# The squared correlation of a column with its copy, which may have been saved with three digits.
_AS_GOOD_AS_EQUAL = 0.9999


@progress("dynamic GMM")
def dynamic_gmm(
    formula: str,
    data: Any,
    *,
    gmm: Mapping[str, tuple[int, int | None]],
    exogenous: Sequence[str] | None = None,
    effects: str = "unit",
    system: bool = False,
    steps: int = 2,
    collapse: bool = False,
    transform: str = "difference",
    cov: str = "robust",
    unit: Hashable = None,
    time: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Arellano and Bond's GMM, or with `system` Blundell and Bond's, for a panel with unit effects and few periods.

    F removes the unit effects, and lagged levels are the instruments Z of Fy = FXβ + Fu. Step one has the weight
    (Z′FF′Z)⁻¹, and step two the inverse covariance of the units' moments; see `ecops.gmm`. It costs O(nq² + NL² + L³)
    for q instruments in a row and L in all. Tests are normal.

    `nobs`, `resid` and `fitted` are those of the transformed rows, and `predict` gives differences. For a system all
    are of the levels. The other arguments are those of `pooled`.

    Args:
        gmm: For each term, its first and last lag that are instruments, with a column for each period; None is no
            limit. That is `(2, None)` for the response or an endogenous term, and `(1, None)` for a predetermined one.
        exogenous: The terms that are ordinary instruments. By default, the regressors that use no variable of `gmm`;
            it is an error if one of those is a lag of the response or of a term in `gmm`.
        effects: `"unit"`, or `"both"` for period effects too.
        system: Whether to add the equation in levels, with lagged differences as its instruments.
        steps: 1 or 2. Step two and Hansen's test need more units than instruments. Without those, the fit is that of
            step one, and a warning and the summary say so.
        collapse: Whether all periods share one column for each lag.
        transform: `"difference"`, or `"forward"` for orthogonal deviations, which lose fewer rows to gaps.
        cov: `"robust"`, which is clustered by unit and after two steps has Windmeijer's correction; or `"classical"`.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng, y = np.random.default_rng(0), np.zeros((2000, 6))
        >>> effect = rng.normal(size=2000)
        >>> for t in range(1, 6):
        ...     y[:, t] = 0.5 * y[:, t - 1] + effect + rng.normal(size=2000)
        >>> data = pd.DataFrame(y).stack().to_frame("y").rename_axis(["firm", "year"])
        >>> fit = ecops.dynamic_gmm("y ~ lag(y)", data, gmm={"y": (2, None)})
        >>> fit.params.round(1).to_dict(), fit.n_instruments
        ({'lag(y)': 0.5}, 6)
    """
    lags, system, collapse = _checked_lags(gmm), flag("system", system), flag("collapse", collapse)
    choice("effects", effects, ["unit", "both"])
    choice("steps", count("steps", steps, 1), [1, 2])
    choice("transform", transform, ["difference", "forward"])
    choice("cov", cov, ["robust", "classical"])
    frame, is_forward = frames.as_frame(data), transform == "forward"
    extra = {} if exogenous is None else {INSTRUMENTS: " + ".join(["1", *listed_terms("exogenous", exogenous)])}
    design = build_design(formula, frame, unit, time, time_step=time_step, extra=extra, needs={"unit", "time"})
    terms = [_Lagged(text, values, *ends) for text, ends in lags.items() for values in _by_cell(design, frame, text)]
    levels = _WithPeriods(design, system) if effects == "both" else Sample(design)
    changes, panel = Differenced(levels, has_trend=False, forward=is_forward), design._with_all_periods()
    sample, raw = levels if system else changes, levels.whole("levels")._H
    start = sample.columns(but=None if system else levels.intercept)
    fit = regress(sample.whole("levels")._H, start, lengths_of(start.of(raw)))
    # The constant and the period dummies come before the formula's terms.
    kept, n_dummies = fit.columns.kept, len(levels.names) - len(design.names)
    is_term = kept >= n_dummies + (levels.intercept is not None)
    dropped = dropped_columns(levels, fit.columns, after_effects=True)
    if not len(kept):
        raise ValueError(f"{formula!r} has no regressor that the unit effects leave")
    if not system:
        changes.drop_isolated_rows(warns=False)  # they may still give instruments

    W, names = _ordinary_instruments(design, frame, (kept[is_term] - n_dummies).tolist(), terms, system)
    FW, constants = without_rounding(changes.F @ W, lengths_of(W)), raw[:, kept[~is_term]]
    varies = FW.any(axis=0)
    if not system and (absorbed := np.array(names)[~varies].tolist()):
        warn(f"dropped the instruments {quoted(absorbed)} as absorbed by the effects", DataWarning)
        names = [name for name in names if name not in absorbed]
    FW = FW[:, varies] if system else np.hstack([FW[:, varies], changes.F @ constants])
    F, Z, units = _moments(panel, changes, terms, FW, np.hstack([W, constants]) if system else None, collapse)
    FH, kind = F @ (H := fit.columns.of(raw)), cov if steps == 2 else "robust"
    try:
        estimate = solve(FH[:, -1], FH[:, :-1], Z, steps=steps, cov=kind, cluster=units, omega=F @ F.T)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"too few instruments for {quoted([levels.names[j] for j in kept[is_term]])} among the lags in "
            f"gmm={dict(gmm)} and the exogenous terms ({error}). Units need enough periods for those lags, which go "
            "by distance in time"
        ) from None
    _warn_of_absent_lags(panel, changes, terms)

    differences, ZG = panel.diff() @ H, Z @ np.asarray(estimate.sensitivity).T
    resid = differences @ np.append(-estimate.params, 1.0)
    V, cov_name = estimate.cov, estimate._cov_name.replace("clustered", "clustered by unit")
    if estimate.steps == 1 and cov == "classical":
        if not len(resid):
            raise ValueError('cov="classical" needs rows in adjacent periods, to estimate the variance of the errors')
        V, cov_name = resid @ resid / (2 * len(resid)) * (F @ F.T).gram(ZG), cov
    influence = Selector(units, panel.n_units, estimate.resid).T @ ZG
    test = partial(_serial_test, panel, differences[:, :-1], resid, V, influence)
    serial_tests = {order: None if fit.is_exact else test(order) for order in (1, 2)}
    V, hansen = (0 * V, None) if fit.is_exact else (V, estimate.overidentification)
    fit = fit.at(estimate.params, V)

    order = np.argsort(~is_term, kind="stable")  # the formula's terms are reported first
    estimator = f"{'System' if system else 'Difference'} GMM, {'one step' if estimate.steps == 1 else 'two steps'}"
    notes = [f"Exogenous instruments: {some_of(names) or 'none'}."]
    if estimate.steps != steps:
        notes.append("This is step one: step two does not exist, as its weight is singular.")
    removed = "unit and time" if effects == "both" else "unit"
    details = [f"{removed} effects", *["forward deviations"] * is_forward, *["collapsed"] * collapse]
    return Fit(
        f"{estimator} ({'; '.join(details)})",
        Coefficients([levels.names[j] for j in kept[order]], fit.params[order], dropped),
        Covariance(fit.covariance(V)[np.ix_(order, order)], cov_name),
        Statistics(sample.n_obs, sample.n_obs - len(kept), sample.shape, fit.ssr),
        RowResults([FittedEquation(sample, kept, fit.params)]),
        Model(estimator, removed, "fixed", removal="" if system else "difference", notes=notes),
        instruments=Instruments(estimate.n_instruments, hansen, serial_tests=serial_tests),
    )


class _WithPeriods(Sample):
    """The model in levels, with dummies for the periods after any constant and before the formula's terms.

    In that order, a term that the period effects absorb is the one to be dropped.
    """

    def __init__(self, design: Design, is_system: bool) -> None:
        time = design._recipe.time
        codes, periods = design._labels[time]
        self._start = start = int(design._intercept is not None)
        has_baseline = bool(start) or not is_system
        self._periods = np.arange(int(has_baseline), len(periods))
        dummies = [f"C({time})[{'T.' * has_baseline}{periods[t]}]" for t in self._periods]
        names = [*design.names[:start], *dummies, *design.names[start:]]
        rounding = None if design._rounding is None else np.insert(design._rounding, [start] * len(dummies), 0.0, 1)
        super().__init__(replace(design, _H=self._columns(design._H, codes), names=names, _rounding=rounding))

    def _columns(self, X: Array, codes: Integers) -> Array:
        return np.hstack([X[:, : self._start], codes[:, None] == self._periods, X[:, self._start :]])

    def regressors(
        self, new_data: Any, but: Collection[str] = ()
    ) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        X, extra, index, frame = super().regressors(new_data, but)
        time = self.recipe.time
        codes = self.recipe.codes(frame, time, self.levels(time))
        if n_unseen := int(((codes < 0) & np.isfinite(X).all(axis=1)).sum()):
            warn(
                f"{n_unseen:,} rows have a {time!r} that the fit has not seen, so they have no effect and give NaN",
                DataWarning,
            )
        return np.where(codes[:, None] < 0, np.nan, self._columns(X, codes)), extra, index, frame


def _serial_test(panel: Panel, X: Array, resid: Array, cov: Array, influence: Array, order: int) -> TestResult | None:
    """Arellano and Bond's test, from the first differences of X and of the residuals.

    `influence` has a row for each unit, with its part in the estimate's error.
    """
    has_lag, by_row = panel.has_lag(), np.zeros(panel.n_obs)
    by_row[has_lag] = resid
    earlier = panel.lag(order) @ by_row
    products, slope = panel.unit_selector.T @ (earlier * by_row), earlier[has_lag] @ X
    variance = products @ products - 2 * products @ influence @ slope + slope @ cov @ slope
    if not products.any():
        return None
    if not variance > 0:
        warn(f"the AR({order}) statistic has a negative estimated variance, so there is no test", InferenceWarning)
        return None
    null = f"the differenced residuals have no correlation of order {order}"
    return normal_test("Arellano–Bond test", null, products.sum() / np.sqrt(variance), two_sided=True)


class _Lagged(NamedTuple):
    """A term's values by unit and period, NaN where missing, and the first and last lag that are instruments."""

    text: str
    values: Array
    first: int
    last: float

    def reaches(self, distances: Integers) -> Mask:
        return (self.first <= distances) & (distances <= self.last)

    def for_levels(self, positions: Integers) -> "_Lagged":
        """The instrument for the equation in levels: the term's first difference, at the lag before the first."""
        changes = np.full(self.values.shape, np.nan)
        changes[:, 1:] = np.where(np.diff(positions) == 1, np.diff(self.values), np.nan)
        return _Lagged(self.text, changes, self.first - 1, self.first - 1)


def _checked_lags(gmm: Any) -> dict[str, tuple[int, float]]:
    example = 'as in {"y": (2, None), "x": (1, 3)}'
    if not isinstance(gmm, Mapping) or not gmm or not all(isinstance(term, str) and term.strip() for term in gmm):
        raise TypeError(f"gmm must map terms to their first and last lags, {example}, not {gmm!r:.80}")
    found = {}
    for term, lags in gmm.items():
        is_pair = isinstance(lags, list | tuple) and len(lags) == 2
        ends: Any = [lags[0], lags[0] if lags[1] is None else lags[1]] if is_pair else [None]
        if not all(np.issubdtype(type(end), np.integer) for end in ends) or ends[0] > ends[1]:
            raise ValueError(f"gmm[{term!r}] must be a first lag and a last one or None, {example}, not {lags!r:.60}")
        found[term] = int(lags[0]), np.inf if lags[1] is None else int(lags[1])
    return found


def _terms_of(text: str) -> Terms:
    left, terms = parse(f"1 + {text}")
    if left is not None or not terms.factors:
        raise ValueError(f"gmm names {text!r}, which is not a term")
    return terms


def _by_cell(design: Design, frame: pd.DataFrame, text: str) -> Iterator[Array]:
    """Each column of a term, from all the rows that have it, for the design's units and all the frame's periods.

    A category leaves out its baseline, as it does among the regressors.
    """
    recipe, terms = replace(design._recipe, state={}, levels={}), _terms_of(text)
    assert design.panel is not None and recipe.periods is not None
    rows = Rows(recipe, frame, [terms])
    rows.losses.require_rows(recipe.time)
    block, (unit, time) = rows.block(terms), (rows.labels[name] for name in (recipe.unit, recipe.time))
    Panel._of(unit, time, recipe.step)._refuse_repeats(rows.index)
    cells = unit.among(design.panel.units).codes, time.among(recipe.periods).codes
    shape = design.panel.n_units + 1, len(recipe.periods)  # the last row takes the units that are not in the sample
    check_dense(shape[0] * shape[1], f"the units by periods of {text!r}")
    columns = block.write().T
    for column in (column for j, column in enumerate(columns) if j != block.intercept):
        values = np.full(shape, np.nan)
        values[cells] = column
        yield values[:-1]


def _moments(
    panel: Panel, changes: Differenced, terms: Sequence[_Lagged], FW: Array, W: Array | None, collapse: bool
) -> tuple[Operator, Operator, Codes]:
    """F and Z in the conditions E[Z′Fu] = 0, for the disturbances u in levels; and the unit of each row of Z.

    F removes the unit effects, and in a system has the identity below it. FW are the ordinary instruments of the
    transformed equation, and W those in levels, if it is a system.
    """
    F, positions, cells = changes.F, panel._positions, (panel.unit_codes, panel.time_codes)
    distances = positions[:, None] - positions
    units, periods = (codes[changes.rows] for codes in cells)
    blocks = [_slots(units, periods, FW, terms, distances + changes.is_forward, collapse)]
    if W is not None:
        blocks.append(_slots(*cells, W, [term.for_levels(positions) for term in terms], distances, collapse))
        F, units = VStack([F, Identity(panel.n_obs)]), np.append(units, panel.unit_codes)
    if units.min() == units.max():
        raise ValueError("dynamic_gmm needs several units with enough periods, and the data have one")
    # Z is block diagonal, and each slot of each period goes to one of its block's columns.
    starts, Z = np.cumsum([0, *(columns.max(initial=-1) + 1 for _, columns in blocks)]).tolist(), []
    for (slots, columns), start in zip(blocks, starts, strict=False):
        Z.append(slots @ Selector(np.where(columns < 0, 0, start + columns), max(starts[-1], 1), columns >= 0))
    return F, VStack(Z) if len(Z) > 1 else Z[0], units


def _slots(
    units: Codes, periods: Codes, ordinary: Array, lagged: Sequence[_Lagged], distances: Integers, collapse: bool
) -> tuple[Selector, Integers]:
    """One equation's instruments, as a selector of the periods with q slots; and the column of Z in each slot, or -1.

    Args:
        units: The unit of each row.
        periods: The period of each row.
        ordinary: The instruments that have one column for all periods.
        lagged: The terms whose lags have a column for each period, unless they `collapse`.
        distances: For each two periods, which lag of the first the second is.
    """
    N, T = lagged[0].values.shape
    is_row = np.zeros((N, T), dtype=np.float32)
    is_row[units, periods] = 1.0
    table = np.nan_to_num(np.hstack([*(term.values for term in lagged), np.zeros((N, 1))]), copy=False)
    is_used = is_row.T @ (table[:, :-1] != 0).astype(np.float32) > 0
    is_used &= np.hstack([term.reaches(distances) for term in lagged])
    period, source = np.nonzero(is_used)
    keys = np.column_stack([period * (not collapse), source // T, -distances[period, source % T]])
    distinct, labels = np.unique(keys, axis=0, return_inverse=True)
    slot, q = is_used.cumsum(axis=1)[is_used] - 1, int(is_used.sum(axis=1).max(initial=not ordinary.size))
    sources, columns = np.full((T, q), table.shape[1] - 1), np.full((T, q), -1)
    sources[period, slot], columns[period, slot] = source, labels.ravel()
    check_dense(3 * len(units) * q, "the instruments, whose lags could be fewer,")
    ordinary_columns = len(distinct) + np.arange(ordinary.shape[1])
    values, step = np.empty((len(units), q + len(ordinary_columns))), 1 + thresholds.CACHE_ENTRIES // max(q, 1)

    def fill(part: slice) -> None:
        for start in range(part.start, part.stop, step):  # so few at a time that the places stay in the cache
            rows = slice(start, min(start + step, part.stop))
            places = sources.take(periods[rows], 0) + units[rows, None] * np.intp(table.shape[1])
            values[rows, :q], values[rows, q:] = table.take(places), ordinary[rows]

    in_threads(fill, len(values), values.size)
    return Selector(periods, T, values), np.hstack([columns, np.tile(ordinary_columns, (T, 1))]).ravel()


def _warn_of_absent_lags(panel: Panel, changes: Differenced, terms: Sequence[_Lagged]) -> None:
    has_rows = np.flatnonzero(np.bincount(panel.time_codes[changes.rows]))
    distances = panel._positions[has_rows, None] + changes.is_forward - panel._positions
    if unused := [term.text for term in terms if not (term.reaches(distances) & ~np.isnan(term.values).all(0)).any()]:
        warn(f"no unit has the lags of {quoted(unused)} that gmm asks for, so they give no instruments", DataWarning)


def _ordinary_instruments(
    design: Design, frame: pd.DataFrame, regressors: list[int], gmm: Sequence[_Lagged], is_system: bool
) -> tuple[Array, list[str]]:
    """The columns and names of the terms in `exogenous`.

    By default they are the `regressors` that use no variable of `gmm`, and it is an error if one cannot be exogenous.
    """
    if INSTRUMENTS in design.extra:
        listed = {j: name for j, name in enumerate(design.extra_names[INSTRUMENTS]) if name != "Intercept"}
        return design.extra[INSTRUMENTS][:, list(listed)], list(listed.values())
    recipe = design._recipe

    def using(variables: set[Any]) -> list[int]:
        variables = {name for name in variables if frames.has(frame, name)} or variables
        tied = {factor.text for factor in recipe.regressors()[None].factors if variables & set(factor.variables())}
        return [j for j, factors in enumerate(design._factors) if tied & set(factors)]

    instrumented = using({name for term in gmm for name in _terms_of(term.text).variables()})
    free, response = [j for j in regressors if j not in instrumented], design._response[0]
    way_out = "Or list the terms that are exogenous, in exogenous="
    if made := sorted(set(free) & set(using(recipe.response().variables()))):
        raise ValueError(
            f"{design.names[made[0]]!r} is made from the response, so it cannot be its own instrument; add "
            f"{response!r}: (2, None) to gmm. {way_out}"
        )
    panel = design._with_all_periods()
    responses = np.full((panel.n_units, panel.n_periods), np.nan)
    responses[panel.unit_codes, panel.time_codes] = design.y
    rows = np.random.default_rng(0).choice(panel.n_obs, min(panel.n_obs, _COMPARED_ROWS), replace=False)
    for text, table in [*((term.text, term.values) for term in gmm), (response, responses)]:
        if found := _copied_lag(design.X[rows][:, free], table[panel.unit_codes[rows]], panel.time_codes[rows]):
            name, k = design.names[free[found[0]]], found[1]
            raise ValueError(
                f"{name!r} is a lag of {text}, so it cannot be its own instrument; write lag({text}, {k}) in its "
                f"place, with {text!r} in gmm. {way_out}"
            )
    if is_system and len(set(free) & set(using({recipe.time}))) > 1:
        warn('in a system, dummies for the periods make redundant moments; use effects="both"', InferenceWarning)
    return design.X[:, free], [design.names[j] for j in free]


def _copied_lag(X: Array, series: Array, periods: Any) -> tuple[int, int] | None:
    """A column of X that is, but for scale and origin, each row's `series` k periods earlier; and that k.

    Only rows with all the periods between count, since pandas' `shift` steps over a gap.
    """
    rows = np.arange(len(X))
    for k in range(1, series.shape[1]):
        rows = rows[(periods[rows] >= k) & ~np.isnan(series[rows, periods[rows] - k])]
        if len(rows) < _FEWEST_ROWS:
            break
        lag, columns = (values - values.mean(axis=0) for values in (series[rows, periods[rows] - k], X[rows]))
        is_copy = (lag @ columns) ** 2 > _AS_GOOD_AS_EQUAL * (lag @ lag) * (columns**2).sum(axis=0)
        if is_copy.any():
            return int(is_copy.argmax()), k
    return None
