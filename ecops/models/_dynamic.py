"""Dynamic panels by difference and system GMM."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import choice, count, flag
from ecops._numerics import Array, Integers, lengths_of
from ecops._progress import progress
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.data import INSTRUMENTS, Design, Differenced, Sample, build_design, frames, listed_terms
from ecops.estimators import Estimate, IdentificationError, regress
from ecops.estimators import gmm as solve
from ecops.models._dynamic_instruments import Lagged, Moments, by_cell, checked_lags, ordinary_instruments
from ecops.models._two_stage import quoted
from ecops.panel import Panel, StepLength
from ecops.reports import TestResult, normal_test, some_of
from ecops.results import (
    Coefficients,
    Covariance,
    Fit,
    FittedEquation,
    Instruments,
    Model,
    RowResults,
    Statistics,
    dropped_columns,
)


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
    lags, system, collapse = checked_lags(gmm), flag("system", system), flag("collapse", collapse)
    choice("effects", effects, ["unit", "both"])
    choice("steps", count("steps", steps, 1), [1, 2])
    choice("transform", transform, ["difference", "forward"])
    choice("cov", cov, ["robust", "classical"])
    frame, is_forward = frames.as_frame(data), transform == "forward"
    extra = {} if exogenous is None else {INSTRUMENTS: " + ".join(["1", *listed_terms("exogenous", exogenous)])}
    design = build_design(formula, frame, unit, time, time_step=time_step, extra=extra, needs={"unit", "time"})
    terms = [(text, Lagged(values, *ends)) for text, ends in lags.items() for values in by_cell(design, frame, text)]
    levels = _Levels(design, effects == "both", system)
    changes, panel = Differenced(levels, has_trend=False, forward=is_forward), design._with_all_periods()
    sample, raw = levels if system else changes, levels.whole("levels")._H
    fit = regress(sample.whole("levels")._H, sample.columns(), lengths_of(raw))
    kept, added = fit.columns.kept, levels.n_added
    dropped = dropped_columns(levels, fit.columns, "absorbed by the effects, or collinear with earlier ones")
    if not len(kept):
        raise ValueError(f"{formula!r} has no regressor that the unit effects leave")
    if not system:
        changes.drop_isolated_rows(warns=False)  # they may still give instruments

    ordinary = ordinary_instruments(design, frame, [levels.terms[j - added] for j in kept if j >= added], terms, system)
    moments = Moments(panel, changes, terms, ordinary, raw[:, kept[kept < added]], system, is_forward, collapse)
    F, Z, H = moments.F, moments.Z, fit.columns.of(raw)
    FH, kind = F @ H, cov if steps == 2 else "robust"
    try:
        estimate = solve(FH[:, -1], FH[:, :-1], Z, steps=steps, cov=kind, cluster=moments.units, omega=F @ F.T)
    except IdentificationError as error:
        raise ValueError(
            f"too few instruments for {quoted([levels.names[j] for j in kept[kept >= added]])}: the lags in "
            f"gmm={dict(gmm)} and the exogenous terms identify {error.column} of the {len(kept)} coefficients. Units "
            "need enough periods for those lags, which go by distance in time"
        ) from None
    if unused := moments.terms_without_lags:
        warn(f"no unit has the lags of {quoted(unused)} that gmm asks for, so they give no instruments", DataWarning)

    residuals = _DifferencedResiduals(panel, H, estimate, moments)
    V, cov_name = estimate.cov, estimate._cov_name.replace("clustered", "clustered by unit")
    if estimate.steps == 1 and cov == "classical":
        V, cov_name = residuals.variance * (F @ F.T).gram(Z @ residuals.G.T), cov
    serial_tests = {order: None if fit.is_exact else residuals.test(order, V) for order in (1, 2)}
    V, hansen = (0 * V, None) if fit.is_exact else (V, estimate.overidentification)
    fit = fit.at(estimate.params, V)

    order = np.argsort(kept < added, kind="stable")  # the formula's terms are reported first
    estimator = f"{'System' if system else 'Difference'} GMM, {'one step' if estimate.steps == 1 else 'two steps'}"
    notes = [f"Exogenous instruments: {some_of(moments.exogenous) or 'none'}."]
    if estimate.steps != steps:
        notes.append("This is step one: step two does not exist, as its weight is singular.")
    removed = "unit and time" if effects == "both" else "unit"
    details = [f"{removed} effects", *["forward deviations"] * is_forward, *["collapsed"] * collapse]
    return Fit(
        f"{estimator} ({'; '.join(details)})",
        Coefficients([levels.names[j] for j in kept[order]], fit.params[order], dropped),
        Covariance(fit.covariance(V)[np.ix_(order, order)], cov_name),
        Statistics(sample.n_obs, sample.n_obs - len(kept), sample.shape, fit.ssr),
        RowResults([FittedEquation.of(sample, fit)]),
        Model(estimator, removed, "fixed", removal="" if system else "difference", notes=notes),
        instruments=Instruments(estimate.n_instruments, hansen, serial_tests=serial_tests),
    )


class _Levels(Sample):
    """The model in levels, with its constant and its period dummies before the formula's terms.

    In that order, a term that the period effects absorb is the one to be dropped.

    Attributes:
        terms: The positions of the formula's terms in the design.
        n_added: The number of columns before them.
    """

    def __init__(self, design: Design, has_periods: bool, is_system: bool) -> None:
        time = design._recipe.time
        codes, periods = design._labels[time]
        self.terms = [j for j in range(len(design.names)) if j != design._intercept]
        self._constant = [design._intercept] if is_system and design._intercept is not None else []
        self._periods = np.arange(int(bool(self._constant) or not is_system), len(periods) * has_periods)
        self._has_periods, self.n_added = has_periods, len(self._constant) + len(self._periods)
        mark = "T." * (len(self._periods) < len(periods))
        names = [*["Intercept"] * len(self._constant), *(f"C({time})[{mark}{periods[t]}]" for t in self._periods)]
        rounding = design._rounding
        super().__init__(
            replace(
                design,
                _H=self._columns(design._H, codes, [-1]),
                names=[*names, *(design.names[j] for j in self.terms)],
                _intercept=0 if self._constant else None,
                _rounding=None if rounding is None else np.pad(rounding[:, self.terms], ((0, 0), (self.n_added, 0))),
            )
        )

    def _columns(self, X: Array, codes: Integers, more: list[int]) -> Array:
        return np.hstack([X[:, self._constant], codes[:, None] == self._periods, X[:, self.terms + more]])

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        X, extra, index, frame = super().regressors(new_data)
        time = self.recipe.time
        codes = self.recipe.codes(frame, time, self.levels(time)) if self._has_periods else np.zeros(len(X), np.intp)
        if n_unseen := int(((codes < 0) & np.isfinite(X).all(axis=1)).sum()):
            warn(
                f"{n_unseen:,} rows have a {time!r} that the fit has not seen, so they have no effect and give NaN",
                DataWarning,
            )
        return np.where(codes[:, None] < 0, np.nan, self._columns(X, codes, [])), extra, index, frame


class _DifferencedResiduals:
    """The first differences of the residuals of H = [X, y], and Arellano and Bond's tests of them."""

    def __init__(self, panel: Panel, H: Array, estimate: Estimate, moments: Moments) -> None:
        assert estimate.sensitivity is not None
        self.G, self._estimate, self._moments, self._panel = estimate.sensitivity, estimate, moments, panel
        self._has_lag, self._changes = panel.has_lag(), panel.diff() @ H
        self._resid = np.zeros(panel.n_obs)
        self._resid[self._has_lag] = self._changes @ np.append(-estimate.params, 1.0)

    @property
    def variance(self) -> float:
        """The variance of the disturbances in levels, if they are independent."""
        if not len(self._changes):
            raise ValueError('cov="classical" needs rows in adjacent periods, to estimate the variance of the errors')
        return float(self._resid @ self._resid / (2 * len(self._changes)))

    def test(self, order: int, cov: Array) -> TestResult | None:
        earlier = self._panel.lag(order) @ self._resid
        products = self._panel.unit_selector.T @ (earlier * self._resid)
        slope = earlier[self._has_lag] @ self._changes[:, :-1]
        moments = self._moments.Z.T @ (self._estimate.resid * products[self._moments.units])
        variance = products @ products - 2 * slope @ self.G @ moments + slope @ cov @ slope
        if not products.any():
            return None
        if not variance > 0:
            warn(f"the AR({order}) statistic has a negative estimated variance, so there is no test", InferenceWarning)
            return None
        null = f"the differenced residuals have no correlation of order {order}"
        return normal_test("Arellano–Bond test", null, products.sum() / np.sqrt(variance), two_sided=True)
