"""Least squares on the rows, their means, their differences, or their deviations from fixed effects.

With instruments in the formula, each becomes 2SLS on the same transformed data.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecops import results
from ecops._checks import choice
from ecops._numerics import Array, lengths_of
from ecops._progress import progress
from ecops.data import Differenced, Effects, Request, Sample, build_design, listed, read_sample, without_rounding
from ecops.models._instruments import second_stage
from ecops.models._regressions import LeastSquares, dropped_columns, log_weights, r_squared
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, StandardErrors


@progress("pooled")
def pooled(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Least squares on all rows: b = (X′X)⁻¹X′y, at a cost of O(nk²).

    Args:
        formula: Such as `"y ~ x + log(z) + lag(y)"`. With `"y ~ x + [w1 + w2 ~ z1 + z2]"` the fit is by 2SLS: the w are
            endogenous, and the z their excluded instruments.
        data: A pandas, polars or Dask frame, or an Arrow table.
        unit: The column or index level of the units. Both it and `time` default to the levels of a two-level index.
        time: That of the periods.
        cov: `"classical"`, `"cluster"`, `"robust"`, `"driscoll-kraay"` or `"beck-katz"`; see `sandwich`. The default is
            `"cluster"` if a `cluster` is given, and otherwise `"classical"`.
        cluster: `"unit"` (the default), `"time"`, `"both"`, a column, `"a:b"` for the combinations of two columns, or
            a list of these for multiway clustering.
        small_sample: Whether a sandwich has fixest's factor and degrees of freedom, as it does by default: for G
            clusters, G/(G − 1)·(n − 1)/(n − K) and G − 1. `False` gives the plain sandwich, as in plm. `"cr2"`
            is Bell and McCaffrey's covariance and degrees of freedom, for one-way clusters.
        lags: With `cov="driscoll-kraay"`: the largest distance in time that counts.
        weights: A column of weights, inversely proportional to the errors' variances. A zero drops its row.
        time_step: The length of one period, as for `Panel`: 5 for five-year waves, or `"M"` for dates within months.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "x": [0, 1, 0, 1], "y": [0, 2, 7, 11]})
        >>> ecops.pooled("y ~ x", data, unit="firm").params.round(9).to_dict()
        {'Intercept': 3.5, 'x': 3.0}
    """
    errors = StandardErrors(cov, cluster, small_sample, lags)
    columns = {"labels": errors.labels, "numbers": [] if weights is None else [weights], "needs": errors.needs}
    sample = read_sample(formula, data, unit, time, errors.in_memory(unit), time_step=time_step, **columns)
    return _fit(results.Model("Pooled"), LeastSquares(sample, weights), errors)


@progress("between")
def between(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    time_step: StepLength = None,
) -> Fit:
    """Least squares on the means of each unit, or with `effects="time"` of each period, unweighted. It costs O(nk).

    `resid` and `fitted` have one entry for each group. The other arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 3], "x": [0, 2, 2, 3], "y": [1, 3, 5, 5]})
        >>> ecops.between("y ~ x", data, unit="firm").params.round(9).to_dict()
        {'Intercept': 1.0, 'x': 1.5}
    """
    choice("effects", effects, ["unit", "time"])
    design = build_design(formula, data, unit, time, time_step=time_step, needs={"unit", effects}, instruments=True)
    assert design.panel is not None
    noun, groups = ("units", design.panel.units) if effects == "unit" else ("periods", design.panel.periods)
    if len(groups) < 2:
        raise ValueError(f"between needs several {noun}, and the data have one; use pooled")
    dummies = design.panel._selector(effects)
    root_sizes = np.sqrt(dummies._partition.counts)[:, None]

    def means(columns: Array) -> Array:
        return without_rounding(dummies.T @ columns / root_sizes, lengths_of(columns)) / root_sizes

    extra = {name: means(columns) for name, columns in design.extra.items()}
    sample = Sample(replace(design, _H=means(design._H), extra=extra, index=groups))
    return _fit(results.Model(f"Between {noun}"), LeastSquares(sample), StandardErrors())


@progress("first differences")
def first_difference(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Least squares of yₜ − yₜ₋₁ on xₜ − xₜ₋₁ within units, for adjacent periods only. It costs O(nk²).

    Every column is differenced, dummies and instruments too. The intercept stays, as a trend, unless the formula has
    `0 +`. A difference has the weight, the cluster and the index label of its later row. `resid`, `fitted` and
    `predict` are differences. The arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "year": [1, 2, 1, 2], "x": [0, 1, 0, 1], "y": [0, 2, 7, 11]})
        >>> ecops.first_difference("y ~ 0 + x", data, unit="firm", time="year").params.round(9).to_dict()
        {'x': 3.0}
    """
    errors = StandardErrors(cov, cluster, small_sample, lags)
    columns = {"labels": errors.labels, "numbers": [] if weights is None else [weights], "needs": {"unit", "time"}}
    levels = build_design(formula, data, unit, time, time_step=time_step, instruments=True, **columns)
    sample = Differenced(Sample(levels), has_trend=True)
    sample.drop_isolated_rows()
    model = results.Model("First differences", "unit", "fixed", removal="difference")
    return _fit(model, LeastSquares(sample, weights), errors)


@progress("within")
def within(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str | None = None,
    z_unit: Sequence[str] | None = None,
    z_time: Sequence[str] | None = None,
    groups: Sequence[Hashable] | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Fixed effects: b = (X′WX)⁻¹X′Wy, which is the regression with dummies, with its degrees of freedom.

    It costs O(nk² + w³), where w counts the levels of all effects but the widest and those that another refines,
    as pupils do their classes. Where few rows link those levels, as with workers in firms, the cost of a sparse
    factor takes the place of w³, or that of about a hundred sparse products if that is less. Regressors that the
    effects absorb are dropped, with a warning. The other arguments are those of `pooled`.

    Args:
        effects: `"unit"`, `"time"` or `"both"`. By default the effects that have a Z, or else `"unit"`.
        z_unit: Terms that are constant within units, with `"1"` for the constant; each period has its own slopes.
        z_time: Terms that are constant within periods; each unit has its own slopes on them.
        groups: Columns with further effects, crossed or nested; `"a:b"` is the combinations of two. A unit may then
            have several rows in a period.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "x": [0, 1, 0, 1], "y": [0, 2, 7, 11]})
        >>> fit = ecops.within("y ~ x", data, unit="firm")
        >>> fit.params.round(9).to_dict(), fit.effects["unit"].round(9).to_dict()
        ({'x': 3.0}, {1: -4.0, 2: 4.0})
    """
    request, errors = Request(effects, z_unit, z_time, groups), StandardErrors(cov, cluster, small_sample, lags)
    reading = request.reading(errors.labels, errors.needs, weights)
    sample = read_sample(formula, data, unit, time, errors.in_memory(unit), time_step=time_step, **reading)
    return fit_within(sample, Effects(sample, request, weights), errors)


def fit_within(sample: Sample, fixed: Effects, errors: StandardErrors, warns: bool = True) -> Fit:
    """Without `warns`, regressors that the effects absorb are dropped in silence, as Hausman's test expects some."""
    levels = [name for name in fixed.columns if fixed.has_level(name)]
    details = [f"{listed(levels)} effects"] if levels else []
    details += [f"{name} slopes on {', '.join(slopes.names)}" for name, slopes in fixed.slopes.items()]
    removal = "within" if "unit" in levels and not fixed.slopes and fixed.weights is None else ""
    model = results.Model("Within", "; ".join(details).replace(" effects", "", 1), "fixed", removal=removal)
    return _fit(model, LeastSquares(sample, fixed.weights, fixed), errors, details, warns)


def _fit(
    model: results.Model, plain: LeastSquares, errors: StandardErrors, details: Sequence[str] = (), warns: bool = True
) -> Fit:
    """The result of least squares, or of 2SLS if the formula has instruments. `details` go into the title."""
    sample, fit, df_resid, weights, fixed = plain.sample, plain.fit, plain.df_resid, plain.weights, plain.fixed
    dropped = dropped_columns(sample, fit.columns, after_effects=fixed is not None, warns=warns)
    shares = zip(sample.names, fit.columns.estimable().T, strict=True) if dropped and fixed is not None else ()
    aliases = {name: share for name, share in shares if name in dropped}
    n, instruments, loglik = sample.n_obs, None, None
    if sample.recipe.bracket is None:
        covariance = errors.covariance(sample, fit, fit.ssr / df_resid, df_resid, plain.regressors_and_residuals, fixed)
        loglik = fit.loglik(n, -log_weights(sample, weights)) if fit.ssr > 0 else None
    else:
        fit, covariance, instruments = second_stage(plain, errors)
        model = model._replace(estimator=f"{model.estimator} 2SLS")

    shape, n_effects = sample.shape if fixed is None else fixed.shape(sample), n - df_resid - len(fit.params)
    effects = None if fixed is None else results.FixedEffects(sample, fit, fixed, plain.W)
    rsquared = r_squared(sample, fit, plain.plain_gram if fixed is None else None)
    equation, variance = results.FittedEquation(sample, fit.columns.kept, fit.params), fit.ssr / df_resid
    title = "Pooled least squares" if model.estimator == "Pooled" else model.estimator
    details = details if weights is None else [*details, f"weights {weights}"]
    return Fit(
        f"{title} ({'; '.join(details)})" if details else title,
        results.Coefficients(equation.terms, fit.params, dropped, aliases),
        covariance,
        results.Statistics(n, df_resid, shape, fit.ssr, rsquared, loglik, n_effects + 1),
        results.RowResults([equation], variance, weights, effects),
        model,
        results.Disturbances({"idiosyncratic": variance}),
        instruments,
    )
