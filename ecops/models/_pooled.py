"""Pooled least squares."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ecops._numerics import Array, lengths_of
from ecops._progress import progress
from ecops.data import Design, Pick, Sample, read_sample, weighted
from ecops.estimators import Regression, profile_loglik, regress
from ecops.models._two_stage import TwoStage, instruments_of
from ecops.operators import Identity
from ecops.panel import StepLength
from ecops.results import (
    Clusters,
    Fit,
    LinearRows,
    Model,
    StandardErrors,
    centred_squares,
    dropped_columns,
    labelled_fit,
    require_df,
)


@progress("pooled")
def pooled(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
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
            clusters, G/(G − 1)·(n − 1)/(n − K) and G − 1. `False` gives the plain sandwich, as in plm.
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
    numbers = [] if weights is None else [weights]
    sample = read_sample(
        formula,
        data,
        unit,
        time,
        errors.in_memory(unit),
        time_step=time_step,
        labels=errors.labels,
        numbers=numbers,
        needs=errors.needs,
    )
    name = "Pooled least squares" + ("" if weights is None else f" (weights {weights})")
    return fit_pooled(name, sample, errors, weights, Model("Pooled"))


def _gram_of(sample: Sample, weights: Hashable, pick: Pick) -> Array:
    def gram(part: Design) -> Array:
        return Identity(len(part.index)).gram(weighted(part, weights, pick(part._H)))

    return sample.total(gram)


def pooled_regression(sample: Sample, weights: Hashable = None) -> tuple[Regression, int]:
    """The regression, and its residual degrees of freedom."""
    fit = regress(lambda columns: _gram_of(sample, weights, columns.of), sample.columns())
    df_resid = sample.n_obs - len(fit.params)
    require_df(df_resid, sample.n_obs, "the regressors")
    return fit, df_resid


def least_squares_fields(sample: Sample, fit: Regression, df_resid: int, weights: Hashable) -> dict[str, Any]:
    """What a `Fit` says of a regression whose errors are independent."""
    logdet = 0.0 if weights is None else -sample.total(lambda part: np.log(part._numbers[weights]).sum())
    return {
        "df_resid": df_resid,
        "loglik": profile_loglik(fit.ssr, sample.n_obs, logdet)
        if fit.ssr > 0 and sample.recipe.bracket is None
        else None,
        "n_covariance_params": sample.n_obs - df_resid - len(fit.params) + 1,
        "components": {"idiosyncratic": fit.ssr / df_resid},
    }


def fit_pooled(name: str, sample: Sample, errors: StandardErrors, weights: Hashable, model: Model) -> Fit:
    fit, df_resid = pooled_regression(sample, weights)
    dropped = dropped_columns(sample, fit.columns)

    def transformed(part: Design) -> tuple[Array, Array]:
        H = weighted(part, weights, fit.columns.of(part._H))
        return H[:, :-1], H @ fit.weights

    instruments = None
    if sample.recipe.bracket is None:
        covariance = errors.covariance(sample, fit, fit.ssr / df_resid, df_resid, transformed)
    else:
        design = sample.whole("instruments")
        H, Z = (weighted(design, weights, own) for own in (fit.columns.of(design._H), instruments_of(sample)[1]))
        stage = TwoStage.with_excluded(sample, fit, H, Z, lengths_of(Z))
        fit, (covariance, instruments) = stage.fit, stage.inference(sample, errors, df_resid)
    rows = LinearRows(sample, fit, fit.ssr / df_resid, weights)
    total = centred_squares(sample, fit, partial(_gram_of, sample, weights))
    fields = least_squares_fields(sample, fit, df_resid, weights)
    model = model._replace(estimator=by_two_stages(sample, model.estimator))
    fields.update(dropped_columns=dropped, model=model, instruments=instruments)
    return labelled_fit(by_two_stages(sample, name), sample, fit, covariance, rows, total, **fields)


def by_two_stages(sample: Sample, name: str) -> str:
    """The name of an estimator, with instruments if the sample has them."""
    if sample.recipe.bracket is None:
        return name
    head, bracket, rest = name.removesuffix(" least squares").replace(" least squares (", " (").partition(" (")
    return f"{head} 2SLS{bracket}{rest}"
