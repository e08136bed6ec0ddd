"""Difference and system GMM."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ecops._checks import choice, count, flag
from ecops._numerics import Array, Codes, lengths_of
from ecops._progress import progress
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.data import INSTRUMENTS, Differenced, build_design, frames, listed_terms, without_rounding
from ecops.estimators import Estimate, NotIdentified
from ecops.estimators import gmm as solve
from ecops.models._instrumented_effects import regression_of
from ecops.models._two_stage import quoted
from ecops.models.dynamic._exogenous import exogenous_columns
from ecops.models.dynamic._instruments import (
    Equation,
    Lagged,
    by_cell,
    checked_lags,
    first_weight,
    instruments,
)
from ecops.models.dynamic._levels import Levels
from ecops.operators import Identity, Operator, VStack, stored
from ecops.panel import Panel, StepLength
from ecops.reports import TestResult, normal_test, some_of
from ecops.results import Fit, Instruments, LinearRows, Model, RowResults, dropped_columns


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
    terms = [(text, Lagged(values, *own)) for text, own in lags.items() for values in by_cell(design, frame, text)]
    levels = Levels(design, effects == "both", system)
    changes, panel = Differenced(levels, has_trend=False, forward=is_forward), design._with_all_periods()
    sample, raw, F = levels if system else changes, levels.whole("levels")._H, changes.F
    fit = regression_of(sample.whole("levels")._H, raw, sample.columns())
    kept, added = fit.columns.kept, levels.n_added
    dropped = dropped_columns(levels, fit.columns, "absorbed by the effects, or collinear with earlier ones")
    if not len(kept):
        raise ValueError(f"{formula!r} has no regressor that the unit effects leave")

    if not system:
        changes.drop_isolated_rows(warns=False)  # they may still give instruments
    if extra:
        listed = [j for j, name in enumerate(design.extra_names[INSTRUMENTS]) if name != "Intercept"]
        ordinary, names = design.extra[INSTRUMENTS][:, listed], [design.extra_names[INSTRUMENTS][j] for j in listed]
    else:
        regressors = [levels.terms[j - added] for j in kept if j >= added]
        free = exogenous_columns(design, frame, regressors, terms, system)
        ordinary, names = design.X[:, free], [design.names[j] for j in free]
    differenced = without_rounding(F @ ordinary, lengths_of(ordinary))
    varies, constants = differenced.any(axis=0), raw[:, kept[kept < added]]
    if not system and (absorbed := np.array(names)[~varies].tolist()):
        warn(f"dropped the instruments {quoted(absorbed)} as absorbed by the effects", DataWarning)
        names = [name for name in names if name not in absorbed]
    lagged, cells, positions = [term for _, term in terms], (panel.unit_codes, panel.time_codes), panel._positions
    ordinary_changes = differenced[:, varies] if system else np.hstack([differenced[:, varies], F @ constants])
    units, periods = (codes[changes.rows] for codes in cells)
    equations = [Equation(units, periods, ordinary_changes, lagged, positions, shift=int(is_forward))]
    if system:
        in_levels = [term.for_levels(positions) for term in lagged]
        equations.append(Equation(*cells, np.hstack([ordinary, constants]), in_levels, positions))
        F, units = VStack([F, Identity(panel.n_obs)]), np.append(units, panel.unit_codes)
    if units.min() == units.max():
        raise ValueError("dynamic_gmm needs several units with enough periods, and the data have one")

    Z, weight = first_weight(stored(instruments(equations, collapse)), F)
    FH = F @ (H := fit.columns.of(raw))
    try:
        found = solve(FH[:, -1], FH[:, :-1], Z, weight, steps=steps, cov=cov if steps == 2 else "robust", cluster=units)
    except NotIdentified as error:
        raise ValueError(
            f"too few instruments for {quoted([levels.names[j] for j in kept[kept >= added]])}: the lags in "
            f"gmm={dict(gmm)} and the exogenous terms identify {error.column} of the {len(kept)} coefficients. Units "
            "need enough periods for those lags, which go by distance in time"
        ) from None
    if unused := [text for text, term in terms if not equations[0].has_any(term)]:
        warn(f"no unit has the lags of {quoted(unused)} that gmm asks for, so they give no instruments", DataWarning)
    serial = _Serial(panel, H, found, Z, units)
    read, cov_name = found.cov, found._cov_name.replace("clustered", "clustered by unit")
    if found.steps == 1 and cov == "classical":
        read, cov_name = serial.variance * (F @ F.T).gram(Z @ serial.G.T), cov
    tests = {order: None if fit.is_exact else serial.test(order, read) for order in (1, 2)}
    read, hansen = (0 * read, None) if fit.is_exact else (read, found.overidentification)
    fit = fit.at(found.params, read)
    order, title = np.argsort(kept < added, kind="stable"), f"{'System' if system else 'Difference'} GMM"
    estimator = f"{title}, {'one step' if found.steps == 1 else 'two steps'}"
    model = Model(estimator, "unit" + " and time" * (effects == "both"), "fixed", removal="difference" * (not system))
    notes = [f"Exogenous instruments: {some_of(names) or 'none'}."]
    notes += ["This is step one: step two does not exist, as its weight is singular."] * (found.steps != steps)
    details = [f"{model.effects} effects", *["forward deviations"] * is_forward, *["collapsed"] * collapse]
    return Fit(
        name=f"{model.estimator} ({'; '.join(details)})",
        terms=[levels.names[j] for j in kept[order]],
        params=fit.params[order],
        cov=fit.covariance(read)[np.ix_(order, order)],
        cov_name=cov_name,
        rows=_Rows(sample, fit, 0.0),
        response=sample.response,
        nobs=sample.n_obs,
        df_resid=sample.n_obs - len(kept),
        ssr=fit.ssr,
        dropped_columns=dropped,
        shape=sample.shape,
        model=model,
        instruments=Instruments(found.n_instruments, hansen, serial_tests=tests),
        notes=notes,
    )


class _Rows(LinearRows):
    omega = RowResults.omega


class _Serial:
    """The differenced residuals of [X, y] = H, and Arellano and Bond's tests of them.

    Attributes:
        variance: That of the disturbances, if they are independent.
    """

    def __init__(self, panel: Panel, H: Array, found: Estimate, Z: Array | Operator, units: Codes) -> None:
        assert found.sensitivity is not None
        self.G, self._found, self._Z, self._units, self._panel = found.sensitivity, found, Z, units, panel
        self._later, self._changes = panel.has_lag(), panel.diff() @ H
        self._resid = np.zeros(panel.n_obs)
        self._resid[self._later] = own = self._changes @ np.append(-found.params, 1.0)
        self._own = own

    @property
    def variance(self) -> float:
        if not len(self._own):
            raise ValueError('cov="classical" needs rows in adjacent periods, to estimate the variance of the errors')
        return float(np.mean(self._own**2) / 2)

    def test(self, order: int, cov: Array) -> TestResult | None:
        earlier = self._panel.lag(order) @ self._resid
        products = self._panel.unit_selector.T @ (earlier * self._resid)
        slope = earlier[self._later] @ self._changes[:, :-1]
        moments = self._Z.T @ (self._found.resid * products[self._units])
        variance = products @ products - 2 * slope @ self.G @ moments + slope @ cov @ slope
        if not products.any():
            return None
        if not variance > 0:
            warn(f"the AR({order}) statistic has a negative estimated variance, so there is no test", InferenceWarning)
            return None
        null = f"the differenced residuals have no correlation of order {order}"
        return normal_test("Arellano–Bond test", null, products.sum() / np.sqrt(variance), two_sided=True)
