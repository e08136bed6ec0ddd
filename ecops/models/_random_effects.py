"""The random-effects model."""

from collections.abc import Hashable, Sequence
from typing import Any

from ecops._checks import choice
from ecops._numerics import Array
from ecops._progress import progress
from ecops.covariance import error_components
from ecops.data import Design, Effects, Request, Sample, bracket_of, read_sample, weighted
from ecops.estimators import VarianceComponents
from ecops.models._instrumented_effects import fit_instrumented
from ecops.models._variance_components import ANOVA_METHODS, LIKELIHOODS, RandomEffects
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
    Satterthwaite,
    StandardErrors,
    Statistics,
    centred_squares,
    check_dof,
    dropped_columns,
    r_squared,
)

_TITLES = {"ml": "ML", "reml": "REML", "minque": "MINQUE"}


@progress("random effects")
def random_effects(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str | None = None,
    errors: str | None = None,
    groups: Sequence[Hashable] | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
    weights: Hashable = None,
    dof: str | None = None,
    iv: str | None = None,
) -> Fit:
    """Generalised least squares under Ω = σ²Σ + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, with the variances estimated.

    Without `errors`, every method reads the rows once, in O(nk² + nw), and then works on sums whose size depends on the
    narrower effect's width w alone. Wide `groups` share a sparse factor, which each step computes anew.
    With `errors`, each value of the process's parameters takes one more pass.
    A variance may be estimated as zero; `at_boundary` then names it. The other arguments are those of `pooled`.

    Args:
        effects: `"unit"`, `"time"` or `"both"`.
        method: `"swamy-arora"` (the default), `"wallace-hussain"`, `"amemiya"`, `"nerlove"`, `"minque"`, `"ml"`, or
            `"reml"` (the default with `errors`, `groups` or `weights`). ML and REML search for the highest maximum.
        errors: The process of each unit's disturbances, for ML and REML: `"ar1"`, `"ar2"`, `"ma1"` or `"seasonal"`
            (of period 4).
        groups: Columns with further effects, crossed or nested, for ML, REML and MINQUE. A unit may then have several
            rows in a period.
        weights: For ML and REML, a column of precisions: a row's disturbance has the variance σ²/w.
        dof: For ML and REML, `"normal"` tests (the default), or t tests with `"satterthwaite"`'s degrees of freedom.
        iv: With instruments in the formula, `"g2sls"` (the default) takes them times Ω^−½, and `"ec2sls"` takes their
            within and between parts. Both have unit effects alone, with Swamy and Arora's variances from 2SLS.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
        >>> fit = ecops.random_effects("y ~ 1", data, unit="firm", method="reml")
        >>> {name: round(variance, 6) for name, variance in fit.components.items()}
        {'idiosyncratic': 2.0, 'unit': 17.0}
    """
    request, options = Request(effects, groups=groups), StandardErrors(cov, cluster, small_sample, lags)
    choice("iv", iv, [None, "g2sls", "ec2sls"])
    if bracket_of(formula) is not None:
        given = {"errors": errors, "groups": request.groups or None, "weights": weights, "dof": dof}
        given |= {"effects": None if request.names == ["unit"] else effects}
        given |= {"method": None if method == "swamy-arora" else method}
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(
                f"{name}={given[name]!r} does not work with instruments, for which random_effects has unit effects and "
                "Swamy and Arora's variances only"
            )
    elif iv is not None:
        raise ValueError(f"iv={iv!r} needs instruments in the formula, as in y ~ x + [w ~ z1 + z2]")
    method = checked_method(method, errors, request, weights)
    check_dof(dof, method in LIKELIHOODS, options.kind)
    in_memory = options.in_memory(unit) + ([] if errors is None else [f"errors={errors!r}"])
    if weights is not None and options.kind == "cluster" and (effects != "unit" or groups):
        in_memory.append("weights with clusters that the effects cross")
    needs = reading(request, options, errors, weights)
    sample = read_sample(formula, data, unit, time, in_memory, time_step=time_step, **needs)
    model = Effects(sample, request, weights)
    if sample.recipe.bracket is not None:
        return fit_instrumented(sample, model, iv or "g2sls", options)
    return fit_random("Random effects", sample, model, method, errors, options, dof)


def checked_method(method: str | None, errors: str | None, request: Request, weights: Hashable = None) -> str:
    if method is None:
        method = "reml" if errors is not None or request.groups or weights is not None else "swamy-arora"
    choice("method", method, [*ANOVA_METHODS, "minque", *LIKELIHOODS])
    check_errors(method, errors)
    if request.groups and method in ANOVA_METHODS:
        raise ValueError(f"groups needs method='reml', 'ml' or 'minque', not {method!r}")
    if weights is not None and method not in LIKELIHOODS:
        raise ValueError(f"weights needs method='reml' or 'ml', not {method!r}")
    return method


def check_errors(method: str, errors: str | None) -> None:
    choice("errors", errors, [None, "ar1", "ar2", "ma1", "seasonal"])
    if errors is not None and method not in LIKELIHOODS:
        raise ValueError(f"errors={errors!r} needs method='reml' or 'ml', not {method!r}")


def reading(request: Request, options: StandardErrors, errors: str | None, weights: Hashable = None) -> dict[str, Any]:
    """The options of `read_sample` for a model with random effects."""
    return request.reading(options.labels, options.needs | (set() if errors is None else {"time"}), weights)


def fit_random(
    title: str,
    sample: Sample,
    model: Effects,
    method: str,
    errors: str | None,
    options: StandardErrors,
    dof: str | None,
) -> Fit:
    found = RandomEffects(sample, model, method, errors)
    fit, process, covariances = found.fit, found.process, found.covariances
    dropped = dropped_columns(sample, fit.columns)
    factor = fit.reading
    effects = PredictedEffects(sample, fit, model, found.idiosyncratic, found.roots, covariances, process)
    rows = RowResults([FittedEquation.of(sample, fit)], found.idiosyncratic, model.weights, effects)

    def solved(part: Design) -> tuple[Array, Array]:
        """Where Ω links no two clusters, their sums of scores are those of σ²Ω⁻¹X, which is Σ⁻¹(X less its BLUPs)."""
        X = model.residuals(factor, part, fit.columns.of, slice(-1))
        X = X if process is None else error_components(rows.panel, errors=process).solve(X)
        return X, weighted(part, model.weights, (part._H @ fit.combination)[:, None])[:, 0]

    def whitened(part: Design) -> tuple[Array, Array]:
        H = fit.columns.of(part._H)
        if sample.is_split:
            H = sum(weight * model.residuals(shifted, part, fit.columns.of) for weight, shifted in shifts)
        else:
            H = rows.scaled_omega(1.0) ** -0.5 @ H
        return H[:, :-1], H @ fit.weights

    is_held = options.holds_effects(sample, model, serial=errors is not None)
    whitens_parts = sample.is_split and options.kind == "cluster" and not is_held
    shifts = VarianceComponents(found.sums).whitening(found.roots) if whitens_parts else []
    scores = solved if is_held else whitened
    covariance = options.covariance(sample, fit, found.scale, found.df_resid, scores, None, method in LIKELIHOODS)
    if dof == "normal":
        covariance = covariance._replace(df_test=None)
    elif dof == "satterthwaite":
        covariance = covariance._replace(df_test=Satterthwaite.at(found.fitted.maximum, fit.regressors, covariance.cov))
    options.warn_if_effects_are_ignored(model)
    how = _TITLES.get(method, method.title().replace("-", "–"))
    components = {name: model.component(name, matrix) for name, matrix in covariances.items()}
    total, shape = centred_squares(sample, fit, found.gram_of), model.shape(sample)
    measures = fit.ssr, r_squared(fit, total), found.loglik
    return Fit(
        f"{title} ({model.description}; {how}{'' if model.weights is None else f'; weights {model.weights}'})",
        Coefficients.of(sample, fit, dropped),
        covariance,
        Statistics(sample.n_obs, found.df_resid, shape, *measures, found.n_parameters, found.converged),
        rows,
        Model(f"{title}, {how}", model.description, "random", method == "reml", notes=found.notes),
        Disturbances({"idiosyncratic": found.idiosyncratic, **components}, process, found.at_boundary, found.variances),
    )
