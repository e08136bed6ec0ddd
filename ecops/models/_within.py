"""The within, or fixed-effects, estimator."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, lengths_of, tolerances
from ecops._progress import progress
from ecops.data import Design, Effects, Request, Sample, listed, read_sample, weighted
from ecops.estimators import Columns, Regression, regress
from ecops.models._pooled import by_two_stages, least_squares_fields
from ecops.models._two_stage import TwoStage, instruments_of
from ecops.operators import CrossProducts, FixedFactor, Identity
from ecops.panel import StepLength
from ecops.results import (
    Clusters,
    Fit,
    FixedRows,
    Model,
    StandardErrors,
    dropped_columns,
    labelled_fit,
    require_df,
)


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
    small_sample: bool | None = None,
    lags: int | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Fixed effects: b = (X′WX)⁻¹X′Wy, which is the regression with dummies, with its degrees of freedom.

    It costs O(nk² + w³), where w counts the levels of all effects but the widest and those that another refines,
    as pupils do their classes. Where few rows link those levels, as with workers in firms, the cost of a sparse
    factor takes the place of w³. Regressors that the effects absorb are dropped, with a warning. The other
    arguments are those of `pooled`.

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
    model = Effects(sample, request, weights)
    fit, df_resid = within_regression(sample, model)
    dropped = dropped_columns(sample, fit.columns, "absorbed by the effects, or collinear with earlier ones")

    def transformed(part: Design) -> tuple[Array, Array]:
        H = model.residuals(fit.reading.W, part, fit.columns.of)
        return H[:, :-1], H @ fit.weights

    instruments = None
    if sample.recipe.bracket is None:
        covariance = errors.covariance(sample, fit, fit.ssr / df_resid, df_resid, transformed, fixed=model)
    else:
        design = sample.whole("instruments")
        Z = weighted(design, weights, instruments_of(sample)[1])
        WZ = CrossProducts.of(model.selectors(design), Z, random=False).fixed().residuals(Z) if Z.size else Z
        H = model.residuals(fit.reading.W, design, fit.columns.of)
        stage = TwoStage.with_excluded(sample, fit, H, WZ, lengths_of(Z))
        fit, (covariance, instruments) = stage.fit, stage.inference(sample, errors, df_resid, model)
    rows = FixedRows(sample, fit, fit.ssr / df_resid, model, fit.reading.W)
    fields = least_squares_fields(sample, fit, df_resid, weights)
    fields.update(dropped_columns=dropped, intercept=rows.intercept, shape=model.shape(sample))
    if dropped:
        fields["aliases"] = {
            name: own for name, own in zip(sample.names, fit.columns.estimable().T, strict=True) if name in dropped
        }
    levels = [name for name in model.columns if model.has_level(name)]
    details = [f"{listed(levels)} effects"] if levels else []
    details += [f"{name} slopes on {', '.join(slopes.names)}" for name, slopes in model.slopes.items()]
    title, is_plain = by_two_stages(sample, "Within"), "unit" in levels and not model.slopes and weights is None
    effects = "; ".join(details).replace(" effects", "", 1)
    fields.update(model=Model(title, effects, "fixed", removal="within" * is_plain), instruments=instruments)
    name = f"{title} ({'; '.join(details if weights is None else [*details, f'weights {weights}'])})"
    return labelled_fit(name, sample, fit, covariance, rows, fit.total_squares(centred=False), **fields)


class _Reading(NamedTuple):
    gram: Array
    W: FixedFactor
    lengths: Array


def within_regression(sample: Sample, model: Effects) -> tuple[Regression, int]:
    """Least squares weighted by W, and its degrees of freedom. The fixed factor is what `panel.within()` runs on."""

    def read(columns: Columns) -> _Reading:
        sums = sample.total(lambda part: model.cross_products(part, columns.of, random=False))
        W = sums.fixed()
        gram = W.gram
        if sample.is_split and "time" in model.columns:
            # About the effects that they share, the parts' sums add with no cancellation, and absorbed columns show.
            gram = sample.total(lambda part: Identity(len(part.index)).gram(model.residuals(W, part, columns.of)))
        return _Reading(gram, W, np.sqrt(np.abs(sums.gram.diagonal())))

    has_level = any(model.constant(name) is not None for name in model.columns)
    start = sample.columns(but=sample.intercept if has_level else None)
    fit = regress(read, start, lambda first: first.lengths)
    df_resid = sample.n_obs - _rank(sample, model, fit.reading.W) - len(fit.params)
    uses = f"the {model.description} effects and the regressors"
    require_df(df_resid, sample.n_obs, uses, "use fewer effects or regressors, or pooled")
    return fit, df_resid


def _rank(sample: Sample, model: Effects, W: FixedFactor) -> int:
    """That of the effects. Weights do not change it, but very uneven ones can hide a link between two levels."""
    if model.weights is None or len(model.columns) < 2:
        return W.rank
    ends = sample.total(lambda part: [part._numbers[model.weights].min(), part._numbers[model.weights].max()])
    if min(ends) > tolerances.REFINED * max(ends):
        return W.rank
    plain = model.without_weights()
    rank = sample.total(lambda part: plain.cross_products(part, lambda H: H[:, -1:], random=False)).fixed().rank
    typical = np.exp(sample.total(lambda part: np.log(part._numbers[model.weights]).sum()) / sample.n_obs)
    # A link of light rows moves no coefficient. One of ordinary rows that heavy ones hide does.
    if rank != W.rank and typical < tolerances.WELL_CONDITIONED * max(ends):
        raise ValueError(
            f"some weights in {model.weights!r} are {max(ends) / typical:.1e} times the typical one, which is too much "
            "to tell the effects apart; cap them"
        )
    return rank
