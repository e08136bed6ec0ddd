"""The regressions that models and tests start from, and what they report of any regression."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, tolerances
from ecops._warnings import DataWarning, warn
from ecops.data import Effects, Pick, Sample, weighted
from ecops.estimators import Columns, Regression, regress
from ecops.operators import FixedFactor, Identity
from ecops.reports import some_of


def pooled_gram(sample: Sample, weights: Hashable, pick: Pick) -> Array:
    return sample.total(lambda part: Identity(len(part.index)).gram(weighted(part, weights, pick(part._H))))


def pooled_regression(sample: Sample, weights: Hashable = None) -> tuple[Regression, int]:
    """Least squares on all rows, and its residual degrees of freedom."""
    fit = regress(lambda columns: pooled_gram(sample, weights, columns.of), sample.columns())
    df_resid = sample.n_obs - len(fit.params)
    require_df(df_resid, sample.n_obs, "the regressors")
    return fit, df_resid


class _WithinSums(NamedTuple):
    """H′WH, the factor that applies W, and the lengths of the columns of H before it."""

    gram: Array
    W: FixedFactor
    lengths: Array


def within_regression(sample: Sample, model: Effects) -> tuple[Regression, int]:
    """Least squares weighted by W, which takes out the effects, and its residual degrees of freedom."""

    def read(columns: Columns) -> _WithinSums:
        sums = sample.total(lambda part: model.cross_products(part, columns.of, random=False))
        W = sums.fixed()
        gram = W.gram
        if sample.is_split and "time" in model.columns:
            # A second pass, on the residuals, adds the parts' sums without cancellation. Absorbed columns then show.
            gram = sample.total(lambda part: Identity(len(part.index)).gram(model.residuals(W, part, columns.of)))
        return _WithinSums(gram, W, np.sqrt(np.abs(sums.gram.diagonal())))

    has_level = any(model.constant(name) is not None for name in model.columns)
    start = sample.columns(but=sample.intercept if has_level else None)
    fit = regress(read, start, lambda first: first.lengths)
    df_resid = sample.n_obs - _rank(sample, model, fit.reading.W) - len(fit.params)
    uses = f"the {model.description} effects and the regressors"
    require_df(df_resid, sample.n_obs, uses, "use fewer effects or regressors, or pooled")
    return fit, df_resid


def _rank(sample: Sample, model: Effects, W: FixedFactor) -> int:
    """The rank of the effects. Weights do not change it, but very uneven ones can hide a link between two levels."""
    if model.weights is None or len(model.columns) < 2:
        return W.rank
    ends = sample.total(lambda part: [part._numbers[model.weights].min(), part._numbers[model.weights].max()])
    if min(ends) > tolerances.REFINED * max(ends):
        return W.rank
    plain = model.without_weights()
    rank = sample.total(lambda part: plain.cross_products(part, lambda H: H[:, -1:], random=False)).fixed().rank
    typical = np.exp(sample.total(lambda part: np.log(part._numbers[model.weights]).sum()) / sample.n_obs)
    # Missing a link of very light rows changes no coefficient. Missing one of typical rows does.
    if rank != W.rank and typical < tolerances.WELL_CONDITIONED * max(ends):
        raise ValueError(
            f"some weights in {model.weights!r} are {max(ends) / typical:.1e} times the typical one, which is too much "
            "to tell the effects apart; cap them"
        )
    return rank


def dropped_columns(
    sample: Sample, columns: Columns, after_effects: bool = False, where: str = "", warns: bool = True
) -> list[str]:
    """The formula's regressors that were left out, other than the constant.

    It warns of each, unless it is the dummy of a named reference, or an absorbed main effect of an interaction.
    """
    products, kept = sample.recipe.products, {sample.names[j] for j in columns.kept}
    dropped = [name for name in sample.names if name in products and name not in kept and name != "Intercept"]
    absorbed = {sample.names[involved.argmax()] for involved in columns.removed.T != 0 if involved.sum() == 1}
    interactions = {frozenset(products[name]) for name in kept if len(products.get(name, ())) > 1}

    def is_expected(name: str) -> bool:
        factors = {factor for factor in products[name] if factor in name}
        is_main_effect = name in absorbed and any(factors < interaction for interaction in interactions)
        return is_main_effect or name in sample.recipe.references

    if shown := [repr(name) for name in dropped if warns and not is_expected(name)]:
        cause = f"{'absorbed by the effects, or ' * after_effects}collinear with earlier ones{where}"
        warn(f"dropped the regressors {some_of(shown, 8)} as {cause}; they are listed in dropped_columns", DataWarning)
    return dropped


def require_df(df_resid: int, n_obs: int, uses: str, way_out: str = "use fewer regressors") -> None:
    if df_resid <= 0:
        raise ValueError(f"no degrees of freedom are left: {uses} use up all {n_obs:,} rows; {way_out}")


def with_constant(H: Array) -> Array:
    return np.column_stack([np.ones(len(H)), H])


def r_squared(sample: Sample, fit: Regression, gram_of: Callable[[Pick], Array] | None) -> float | None:
    """1 − SSR over the least (y − c)′A(y − c) for a constant c. A constant response has none.

    `gram_of` gives H′AH for any columns H. With None, as after fixed effects, c is zero.
    """
    total = uncentred = fit.total_squares(centred=False)
    if gram_of is not None and sample.intercept is not None:
        total = fit.total_squares(centred=True)
    elif gram_of is not None:
        total = regress(lambda columns: gram_of(lambda H: columns.of(with_constant(H[:, -1:]))), Columns.all(1)).ssr
    return 1 - fit.ssr / total if total > tolerances.CANCELLED**2 * uncentred else None
