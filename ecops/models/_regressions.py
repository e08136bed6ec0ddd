"""The regressions that models and tests start from, and what they report of any regression."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from ecops._numerics import Array, lengths_of, tolerances
from ecops._warnings import DataWarning, warn
from ecops.data import Design, Effects, Pick, Sample, weighted
from ecops.estimators import Columns, Regression, regress
from ecops.operators import CrossProducts, FixedFactor, Identity
from ecops.reports import some_of


class LeastSquares:
    """Least squares on a sample, with `weights`, and after any `fixed` effects are taken out.

    Attributes:
        fit: The regression.
        df_resid: Its residual degrees of freedom, which count the effects.
        W: With effects, the factor that takes them out of the columns of `fit`.
    """

    def __init__(self, sample: Sample, weights: Hashable = None, fixed: Effects | None = None) -> None:
        self.sample, self.weights, self.fixed = sample, weights, fixed
        if fixed is None:
            self.fit = regress(lambda columns: self.plain_gram(columns.of), sample.columns())
            self.df_resid = sample.n_obs - len(self.fit.params)
            require_df(self.df_resid, sample.n_obs, "the regressors")
        else:
            has_level = any(fixed.constant(name) is not None for name in fixed.columns)
            start = sample.columns(but=sample.intercept if has_level else None)
            self.fit = regress(partial(self._within_gram, fixed), start, lambda _: self._lengths)
            self.df_resid = sample.n_obs - _rank(sample, fixed, self.W) - len(self.fit.params)
            uses = f"the {fixed.description} effects and the regressors"
            require_df(self.df_resid, sample.n_obs, uses, "use fewer effects or regressors, or pooled")

    def plain_gram(self, pick: Pick) -> Array:
        """That of some weighted columns, with their effects left in."""
        return self.sample.total(lambda part: _gram(weighted(part, self.weights, pick(part._H))))

    def _within_gram(self, fixed: Effects, columns: Columns) -> Array:
        """H′WH. It keeps W, and the lengths that the columns of H have before it."""
        sums = self.sample.total(lambda part: fixed.cross_products(part, columns.of, random=False))
        self.W: FixedFactor = sums.fixed()
        self._lengths: Array = np.sqrt(np.abs(sums.gram.diagonal()))
        if self.sample.is_split and "time" in fixed.columns:
            # A second pass, on the residuals, adds the parts' sums without cancellation. Absorbed columns then show.
            return self.sample.total(lambda part: _gram(fixed.residuals(self.W, part, columns.of)))
        return self.W.gram

    def transformed(self, part: Design) -> Array:
        """The columns of `fit` on a part of the sample: weighted, and less their effects."""
        if self.fixed is None:
            return weighted(part, self.weights, self.fit.columns.of(part._H))
        return self.fixed.residuals(self.W, part, self.fit.columns.of)

    def transformed_alike(self, design: Design, Z: Array) -> tuple[Array, Array]:
        """Other columns on all the rows, weighted and less their effects; and their lengths with the effects in."""
        lengths = lengths_of(Z := weighted(design, self.weights, Z))
        if self.fixed is not None and Z.size:
            Z = CrossProducts.of(self.fixed.selectors(design), Z, random=False).fixed().residuals(Z)
        return Z, lengths

    def regressors_and_residuals(self, part: Design) -> tuple[Array, Array]:
        H = self.transformed(part)
        return H[:, :-1], H @ self.fit.weights


def _gram(H: Array) -> Array:
    return Identity(len(H)).gram(H)


def log_weights(sample: Sample, weights: Hashable) -> float:
    """Σ log w, which is −log|Σ| for disturbances with the covariance σ²Σ."""
    return 0.0 if weights is None else sample.total(lambda part: np.log(part._numbers[weights]).sum())


def _rank(sample: Sample, model: Effects, W: FixedFactor) -> int:
    """The rank of the effects. Weights do not change it, but very uneven ones can hide a link between two levels."""
    if model.weights is None or len(model.columns) < 2:
        return W.rank
    ends = sample.total(lambda part: [part._numbers[model.weights].min(), part._numbers[model.weights].max()])
    if min(ends) > tolerances.REFINED * max(ends):
        return W.rank
    plain = model.without_weights()
    rank = sample.total(lambda part: plain.cross_products(part, lambda H: H[:, -1:], random=False)).fixed().rank
    typical = np.exp(log_weights(sample, model.weights) / sample.n_obs)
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
