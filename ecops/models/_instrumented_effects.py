"""Random unit effects with instruments: G2SLS, EC2SLS, and Hausman and Taylor's estimator.

Each estimates the two variances from a within and a between regression, and then fits Ω^−½y on Ω^−½X by 2SLS.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ecops._numerics import Array, Mask, lengths_of, tolerances
from ecops._progress import progress
from ecops.covariance import error_components
from ecops.data import Design, Effects, Request, Sample, build_design, listed_terms, parse, unspaced
from ecops.estimators import Columns, Regression, regress
from ecops.models._two_stage import FirstStage, Roles, TwoStage, instruments_of
from ecops.operators import Operator
from ecops.panel import StepLength
from ecops.results import (
    Clusters,
    Coefficients,
    Disturbances,
    Fit,
    FittedEquation,
    Model,
    PredictedEffects,
    RowResults,
    StandardErrors,
    Statistics,
    centred_squares,
    dropped_columns,
    r_squared,
    require_df,
)


@progress("Hausman–Taylor")
def hausman_taylor(
    formula: str,
    data: Any,
    *,
    correlated: Sequence[str],
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
) -> Fit:
    """Random unit effects that may be correlated with some regressors, also with ones that are constant over time.

    It is 2SLS of Ω^−½y on Ω^−½X, whose instruments are each regressor's deviations from its unit means, and the unit
    means of the uncorrelated ones. So there must be as many uncorrelated regressors that vary over time as correlated
    ones that do not; `first_stage` has a row for each of those, from a regression with one row for each unit. It costs
    O(nk²). The other arguments are those of `pooled`.

    Args:
        correlated: The terms that may be correlated with the unit effect.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng, person = np.random.default_rng(0), np.repeat(range(500), 4)
        >>> ability, taste = rng.normal(size=(2, 500))[:, person]
        >>> data = pd.DataFrame({"person": person, "x": taste + rng.normal(size=2000), "school": taste + ability})
        >>> data["y"] = data.x + 2 * data.school + ability + rng.normal(size=2000)
        >>> fit = ecops.hausman_taylor("y ~ x + school", data, unit="person", correlated=["school"])
        >>> print(round(fit.params["school"]), fit.n_instruments)
        2 3
    """
    request, errors = Request("unit"), StandardErrors(cov, cluster, small_sample, lags)
    terms = listed_terms("correlated", correlated)
    design = build_design(
        formula, data, unit, time, time_step=time_step, **request.reading(errors.labels, errors.needs)
    )
    sample, panel, X, is_correlated = Sample(design), design.panel, design.X, _among(design, terms)
    assert panel is not None
    P, WH, n, N = panel.between(), panel.within() @ design._H, panel.n_obs, panel.n_units
    lengths = lengths_of(design._H)
    within = regress(WH, Columns.all(X.shape[1], rounding=sample.rounding), lengths)
    require_df(n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    varies = lengths_of(WH[:, :-1]) > tolerances.COLLINEAR * lengths[:-1]
    constant = np.setdiff1d(np.arange(X.shape[1]), within.columns.kept)
    free = [np.flatnonzero(~is_correlated & kind) for kind in (~varies, varies)]
    excluded, order = [f"unit_mean({design.names[j]})" for j in free[1]], np.concatenate(free)
    endogenous = {int(j): design.names[j] for j in constant if is_correlated[j]}

    # What the within fit leaves out is constant over time, if only in some combination with the other regressors.
    removed = within.columns.removed
    removed = removed[:, np.argsort([np.flatnonzero(column)[-1] for column in removed.T])]
    H = P @ (design._H @ np.column_stack([removed, within.combination]))
    first = regress(H, lengths=lengths[[*constant, -1]])
    roles = Roles({i: endogenous[j] for i, j in enumerate(constant.tolist()) if j in endogenous}, excluded)
    where = " (the instruments are the unit means of the uncorrelated regressors that vary over time)"
    between = TwoStage(first, first.columns.of(H), X[:, order], lengths[order], roles, where).fit
    noise = within.ssr / (n - N)

    def instruments(_: Operator) -> tuple[Array, Array, Roles, FirstStage]:
        Z = np.hstack([WH[:, within.columns.kept], means := P @ X[:, order]])
        # A term that is constant over time has one value for each unit, so each unit counts once in its first stage.
        once = np.bincount(panel.unit_codes)[panel.unit_codes] ** -0.5
        terms = {name: once * (P @ X[:, j]) for j, name in endogenous.items()}
        first_stage = FirstStage.of(once[:, None] * means, lengths[order], len(excluded), terms, N)
        return Z, lengths[[*within.columns.kept, *order]], Roles(endogenous, excluded), first_stage

    model, variance = Effects(sample, request), (between.ssr - N * noise) / n
    return _last_step("Hausman–Taylor", sample, model, noise, variance, instruments, errors, are_given=False)


def _among(design: Design, terms: list[str]) -> Mask:
    """Which columns belong to these terms. One column of a term may be named as in `params`."""
    found = np.zeros(len(design.names), dtype=bool)
    for text in terms:
        named = np.array([unspaced(name) == unspaced(text) for name in design.names])
        for term in () if named.any() else parse(f"0 + {text}")[1].parsed:
            is_its = [set(factors) == {factor.expr for factor in term.factors} for factors in design._factors]
            if not any(is_its):
                raise ValueError(f"correlated names {str(term)!r}, which is no term of {design._recipe.formula!r}")
            named |= is_its
        found |= named
    return found


def fit_instrumented(sample: Sample, model: Effects, iv: str, errors: StandardErrors) -> Fit:
    """`random_effects` with instruments in the formula, and Swamy and Arora's variances from 2SLS."""
    design, roles = sample.whole("instruments"), Roles.of(sample)
    panel, (exogenous, excluded) = design.panel, instruments_of(sample)
    assert panel is not None
    W, P, D, Z = panel.within(), panel.between(), panel.unit_selector, np.hstack([exogenous, excluded])
    n, N, sizes = panel.n_obs, panel.n_units, D.T @ np.ones(panel.n_obs)

    def regressions(transform: Callable[[Array], Array], where: str) -> tuple[Regression, Regression, Array]:
        """The least-squares and the 2SLS fit, and an orthonormal basis of their regressors."""
        fit = regress(H := transform(design._H), sample.columns(), lengths_of(design._H))
        where = f" in the {where} regression, which the variances come from"
        found = TwoStage(fit, fit.columns.of(H), transform(Z), lengths_of(Z), roles, where)
        return fit, found.fit, H[:, fit.columns.kept] @ fit.orthonormaliser

    plain_within, within, _ = regressions(lambda columns: W @ columns, "within")
    require_df(df_within := n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    plain_between, between, basis = regressions(lambda columns: D.T @ columns / np.sqrt(sizes)[:, None], "between")
    if (df_between := N - len(between.params)) <= 0:
        raise ValueError(f"{N} units are too few to estimate their variance beside the regressors; use within")

    def variances(within: Regression, between: Regression) -> tuple[float, float]:
        noise = within.ssr / df_within
        return noise, (between.ssr - df_between * noise) / (n - sizes @ (basis**2).sum(axis=1))

    def instruments(root: Operator) -> tuple[Array, Array, Roles, FirstStage]:
        # The variances of 2SLS favour whichever of the within and between parts an irrelevant instrument happens to
        # fit, which doubles the size of the first stage's test. Those of least squares do not see the instruments.
        noise, unit = variances(plain_within, plain_between)
        plain_root = error_components(panel, unit=max(unit, 0.0) / noise) ** -0.5
        endogenous = {name: plain_root @ design.X[:, j] for j, name in roles.endogenous.items()}
        if iv == "g2sls":
            first_stage = FirstStage.of(plain_root @ Z, lengths_of(Z), len(roles.excluded), endogenous, n)
            return root @ Z, lengths_of(Z), roles, first_stage
        parts = [(A @ block, lengths_of(block)) for block in (exogenous, excluded) for A in (W, P)]
        columns, lengths = map(np.hstack, zip(*parts, strict=True))
        # On an incomplete panel these miss a little of the exogenous regressors, which a first stage must hold whole.
        whole = np.hstack([plain_root @ exogenous, columns]), np.append(lengths_of(exogenous), lengths)
        first_stage = FirstStage.of(*whole, 2 * len(roles.excluded), endogenous, n)
        return columns, lengths, roles._replace(excluded=2 * roles.excluded), first_stage

    noise, unit = variances(within, between)
    return _last_step(f"Random effects, {iv.upper()}", sample, model, noise, unit, instruments, errors, are_given=True)


def _last_step(
    title: str,
    sample: Sample,
    model: Effects,
    noise: float,
    unit: float,
    instruments: Callable[[Operator], tuple[Array, Array, Roles, FirstStage]],
    errors: StandardErrors,
    are_given: bool,
) -> Fit:
    """2SLS of Ω^−½y on Ω^−½X.

    Args:
        noise: The idiosyncratic variance.
        unit: The variance of the unit effects. A negative estimate is set to zero.
        instruments: From Ω^−½, makes Z, its lengths before any transformation, the names, and the first stage.
        are_given: Whether the user named the instruments. Otherwise they are made from the regressors.
    """
    if noise == 0:
        raise ValueError(
            f"the unit effects and the regressors fit {sample.response} exactly, so the idiosyncratic variance is zero "
            "and Ω is singular; within gives that exact fit"
        )
    design, unit = sample.whole("instruments"), max(float(unit), 0.0)
    assert design.panel is not None
    root, roots = error_components(design.panel, unit=unit / noise) ** -0.5, [np.sqrt([[unit / noise]])]
    gls = regress(lambda columns: model.cross_products(design, columns.of).random(roots), sample.columns())
    dropped, df_resid = dropped_columns(sample, gls.columns), sample.n_obs - len(gls.params)
    Z, lengths, roles, first_stage = instruments(root)
    stage = TwoStage(gls, root @ gls.columns.of(design._H), Z, lengths, roles)
    kept = {name: w for name, w in first_stage.endogenous.items() if name not in dropped}
    first_stage = first_stage._replace(endogenous=kept)
    if are_given:
        stage.warn_of_unused()
    # Ω^−½ whitens the errors of y. Those of a first stage have a unit variance of their own, which clusters allow for.
    first_errors = StandardErrors("cluster") if are_given and errors.kind == "classical" else errors
    covariance, tests = stage.inference(sample, errors, df_resid, None, first_stage, first_errors)
    errors.warn_if_effects_are_ignored(model)
    effects = PredictedEffects(sample, stage.fit, model, noise, roots, {"unit": np.array([[unit]])})
    total = centred_squares(sample, gls, lambda pick: model.cross_products(design, pick).random(roots).gram)
    return Fit(
        title,
        Coefficients.of(sample, stage.fit, dropped),
        covariance,
        Statistics(sample.n_obs, df_resid, sample.shape, stage.fit.ssr, r_squared(stage.fit, total)),
        RowResults([FittedEquation.of(sample, stage.fit)], noise, effects=effects),
        Model(title, "unit", "random"),
        Disturbances({"idiosyncratic": noise, "unit": unit}, at_boundary=[] if unit else ["unit"]),
        tests,
    )
