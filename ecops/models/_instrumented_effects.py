"""Random unit effects with instruments: G2SLS and EC2SLS, and the steps that Hausman and Taylor's estimator shares."""

from collections.abc import Callable

import numpy as np

from ecops._numerics import Array, lengths_of, tall_product
from ecops.covariance import error_components
from ecops.data import Effects, Sample
from ecops.estimators import Columns, Regression, regress
from ecops.models._two_stage import FirstStage, Roles, TwoStage, instruments_of
from ecops.operators import Operator
from ecops.results import (
    Fit,
    Model,
    RandomRows,
    StandardErrors,
    centred_squares,
    dropped_columns,
    labelled_fit,
    require_df,
)


def regression_of(transformed: Array, raw: Array, columns: Columns) -> Regression:
    """Least squares on transformed [X, y], without the regressors that the transformation removes."""
    return regress(lambda own: tall_product(H := own.of(transformed), H), columns, lengths_of(raw))


def fit_instrumented(sample: Sample, model: Effects, iv: str, errors: StandardErrors) -> Fit:
    design, roles = sample.whole("instruments"), Roles.of(sample)
    panel, (exogenous, excluded) = design.panel, instruments_of(sample)
    assert panel is not None
    W, P, D, Z = panel.within(), panel.between(), panel.unit_selector, np.hstack([exogenous, excluded])
    n, N, sizes = panel.n_obs, panel.n_units, D.T @ np.ones(panel.n_obs)

    def stage(transform: Callable[[Array], Array], where: str) -> tuple[Regression, Array]:
        """The 2SLS fit, and an orthonormal basis of its regressors."""
        fit = regression_of(H := transform(design._H), design._H, sample.columns())
        where = f" in the {where} regression, which the variances come from"
        found = TwoStage(fit, fit.columns.of(H), transform(Z), lengths_of(Z), roles, where)
        return found.fit, H[:, fit.columns.kept] @ fit.orthonormaliser

    within, _ = stage(lambda columns: W @ columns, "within")
    require_df(df_within := n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    between, basis = stage(lambda columns: D.T @ columns / np.sqrt(sizes)[:, None], "between")
    if len(between.params) >= N:
        raise ValueError(f"{N} units are too few to estimate their variance beside the regressors; use within")
    noise = within.ssr / df_within
    unit = (between.ssr - (N - len(between.params)) * noise) / (n - sizes @ (basis**2).sum(axis=1))

    def instruments(root: Operator) -> tuple[Array, Array, Roles, FirstStage | None]:
        if iv == "g2sls":
            return root @ Z, lengths_of(Z), roles, None
        parts = [(A @ own, lengths_of(own)) for own in (exogenous, excluded) for A in (W, P)]
        columns, lengths = map(np.hstack, zip(*parts, strict=True))
        # On an incomplete panel these miss a little of the exogenous regressors, which a first stage must hold whole.
        endogenous = {name: root @ design.X[:, j] for j, name in roles.endogenous.items()}
        whole = np.hstack([root @ exogenous, columns]), np.append(lengths_of(exogenous), lengths)
        first_stage = FirstStage.of(*whole, 2 * len(roles.excluded), endogenous, n)
        return columns, lengths, roles._replace(excluded=2 * roles.excluded), first_stage

    return last_step(f"Random effects, {iv.upper()}", sample, model, noise, unit, instruments, errors, are_given=True)


def last_step(
    title: str,
    sample: Sample,
    model: Effects,
    noise: float,
    unit: float,
    instruments: Callable[[Operator], tuple[Array, Array, Roles, FirstStage | None]],
    errors: StandardErrors,
    are_given: bool,
) -> Fit:
    """2SLS of Ω^−½y on Ω^−½X. `instruments` makes them from that root, of columns that `are_given` or not."""
    if noise == 0:
        raise ValueError(
            f"the unit effects and the regressors fit {sample.response} exactly, so the idiosyncratic variance is zero "
            "and Ω is singular; within gives that exact fit"
        )
    design, unit = sample.whole("instruments"), max(float(unit), 0.0)
    assert design.panel is not None
    root, roots = error_components(design.panel, unit=unit / noise) ** -0.5, [np.sqrt([[unit / noise]])]
    start = sample.columns()
    gls = regress(lambda own: model.cross_products(design, own.of).random(roots), start)
    dropped, df_resid = dropped_columns(sample, gls.columns), sample.n_obs - len(gls.params)
    Z, lengths, roles, first_stage = instruments(root)
    stage = TwoStage(gls, root @ gls.columns.of(design._H), Z, lengths, roles)
    if first_stage is not None:
        kept = {name: w for name, w in first_stage.endogenous.items() if name not in dropped}
        first_stage = first_stage._replace(endogenous=kept)
    if are_given:
        stage.warn_of_unused()
    # Ω^−½ whitens the errors of y. Those of a first stage have a unit variance of their own, which clusters allow for.
    first_errors = StandardErrors("cluster") if are_given and errors.kind == "classical" else errors
    covariance, found = stage.inference(sample, errors, df_resid, None, first_stage, first_errors)
    errors.warn_if_effects_are_ignored(model)
    covariances = {"unit": np.array([[unit]])}
    rows = RandomRows(sample, stage.fit, noise, model, gls.reading, roots=roots, covariances=covariances, process=None)
    total = centred_squares(sample, gls, lambda pick: model.cross_products(design, pick).random(roots).gram)
    return labelled_fit(
        title,
        sample,
        stage.fit,
        covariance,
        rows,
        total,
        df_resid=df_resid,
        components={"idiosyncratic": noise, "unit": unit},
        at_boundary=[] if unit else ["unit"],
        dropped_columns=dropped,
        model=Model(title, "unit", "random"),
        instruments=found,
    )
