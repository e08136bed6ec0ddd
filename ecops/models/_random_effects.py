"""Models with random effects: error components, Mundlak's, Wansbeek and Kapteyn's, and mixed models."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ecops._checks import choice
from ecops._numerics import Array
from ecops._progress import progress
from ecops.covariance import Family
from ecops.data import (
    Design,
    Effects,
    MixedEffects,
    Request,
    Sample,
    WithMeans,
    bracket_of,
    build_design,
    frames,
    random_terms,
    read_sample,
    slope_formulas,
    weighted,
)
from ecops.estimators import VarianceComponents
from ecops.models._instruments import fit_instrumented
from ecops.models._variance_components import ANOVA_METHODS, CLOSED_FORMS, LIKELIHOODS, RandomEffects
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, StandardErrors, check_dof, likelihood_dof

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
    errors: str | Family | None = None,
    groups: Sequence[Hashable] | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
    weights: Hashable = None,
    dof: str | None = None,
    iv: str | None = None,
    variance: str | None = None,
) -> Fit:
    """Generalised least squares under Ω = σ²Σ + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, with the variances estimated.

    Without `errors`, every method reads the rows once, in O(nk² + nw), and then works on sums whose size depends on the
    narrower effect's width w alone. Wide `groups` share a sparse factor, which each step computes anew.
    With `errors` or `variance`, each step takes a few more passes.
    A variance may be estimated as zero; `at_boundary` then names it. The other arguments are those of `pooled`.

    Args:
        effects: `"unit"`, `"time"` or `"both"`.
        method: `"swamy-arora"` (the default), `"wallace-hussain"`, `"amemiya"`, `"nerlove"`, `"minque"`, `"ml"`, or
            `"reml"` (the default with `errors`, `variance`, `groups` or `weights`). ML and REML search for the highest
            maximum.
        errors: The covariance of each unit's disturbances, for ML and REML. The processes are `"ar1"`, `"ar2"`,
            `"ma1"`, `"arma11"`, `"seasonal"` (of period 4), and `"exponential"`, in continuous time. `"exchangeable"`
            has one correlation, `"toeplitz"` one for each distance, and `"unstructured"` any T × T covariance; these
            three hold a unit effect already. A `family` returns a `Process`, which σ² scales, or a T × T matrix, which
            is the whole covariance.
        variance: For ML and REML, terms z such as `"x + C(group)"`: a row's disturbance has its variance times
            exp(z′γ).
        groups: Columns with further effects, crossed or nested, for ML, REML and MINQUE. A unit may then have several
            rows in a period.
        weights: For ML and REML, a column of precisions: a row's disturbance has the variance σ²/w.
        dof: For ML and REML, `"normal"` tests (the default), or t tests with `"satterthwaite"`'s degrees of freedom
            or, after REML, `"kenward-roger"`'s.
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
    given = _written(errors=errors, variance=variance, groups=request.groups or None, weights=weights)
    if bracket_of(formula) is not None:
        given += _written(dof=dof, effects=None if request.names == ["unit"] else effects)
        for option in given + _written(method=None if method == "swamy-arora" else method):
            raise ValueError(
                f"{option} does not work with instruments, for which random_effects has unit effects and Swamy and "
                "Arora's variances only"
            )
    elif iv is not None:
        raise ValueError(f"iv={iv!r} needs instruments in the formula, as in y ~ x + [w ~ z1 + z2]")
    estimator = Estimator(checked_method(method, request, given), options, errors, variance, dof, weights)
    in_memory = options.in_memory(unit) + _written(errors=errors, variance=variance)
    if weights is not None and options.kind == "cluster" and (effects != "unit" or groups):
        in_memory.append("weights with clusters that the effects cross")
    reading = estimator.reading(**request.reading())
    sample = read_sample(formula, data, unit, time, in_memory, time_step=time_step, **reading)
    model = Effects(sample, request, weights)
    if sample.recipe.bracket is not None:
        return fit_instrumented(sample, model, iv or "g2sls", options)
    return fit_random("Random effects", sample, model, estimator)


def _written(**options: Any) -> list[str]:
    """The options that were given, as they were written."""
    return [f"{name}={value!r}" for name, value in options.items() if value is not None]


def checked_method(method: str | None, request: Request, given: Sequence[str] = ()) -> str:
    """By default REML, if options were `given` that Swamy and Arora's method lacks."""
    if method is None:
        return "reml" if given else "swamy-arora"
    choice("method", method, [*ANOVA_METHODS, "minque", *LIKELIHOODS])
    if request.groups and method in ANOVA_METHODS:
        raise ValueError(f"groups needs method='reml', 'ml' or 'minque', not {method!r}")
    return method


@dataclass
class Estimator:
    """The arguments that the models with random effects share, checked against one another."""

    method: str
    options: StandardErrors
    errors: str | Family | None = None
    variance: str | None = None
    dof: str | None = None
    weights: Hashable = None

    def __post_init__(self) -> None:
        if not isinstance(self.variance, str | None):
            raise TypeError(
                f'variance must be the terms of a formula, such as "x + C(group)", not {self.variance!r:.80}'
            )
        given = _written(errors=self.errors, variance=self.variance, weights=self.weights)
        if given and self.method not in LIKELIHOODS:
            raise ValueError(f"{given[0]} needs method='reml' or 'ml', not {self.method!r}")
        check_dof(self.dof, self.method in LIKELIHOODS, self.options.kind)

    def reading(
        self, extra: dict[str, str], labels: list[Any], needs: Iterable[str] = (), **more: Any
    ) -> dict[str, Any]:
        """The options of `read_sample`: those that the effects call for, with what these arguments add."""
        return more | {
            "extra": extra if self.variance is None else extra | {"variance": self.variance},
            "labels": [*labels, *self.options.labels],
            "numbers": [] if self.weights is None else [self.weights],
            "needs": {*needs, *self.options.needs, *([] if self.errors is None else ["unit", "time"])},
        }


def fit_random(title: str, sample: Sample, model: Effects, estimator: Estimator) -> Fit:
    method, options, errors, dof = estimator.method, estimator.options, estimator.errors, estimator.dof
    found = RandomEffects(sample, model, method, errors)
    fit, effects = found.fit, found.effects

    def solved(part: Design) -> tuple[Array, Array]:
        """Where Ω links no two clusters, their sums of scores are those of σ²Ω⁻¹X, which is Σ⁻¹(X less its BLUPs)."""
        X = model.residuals(fit.reading, part, fit.columns.of, slice(-1))
        X = X if found.errors is None else effects.correlation(part).solve(X)
        return X, weighted(part, model.weights, (part._H @ fit.combination)[:, None])[:, 0]

    def whitened(part: Design) -> tuple[Array, Array]:
        H = fit.columns.of(part._H)
        if sample.is_split:
            H = sum(weight * model.residuals(shifted, part, fit.columns.of) for weight, shifted in shifts)
        else:
            H = effects.omega(part, 1.0) ** -0.5 @ H
        return H[:, :-1], H @ fit.weights

    is_held = options.holds_effects(sample, model, serial=errors is not None)
    whitens_parts = sample.is_split and options.kind == "cluster" and not is_held
    shifts = VarianceComponents(found.sums).whitening(found.roots) if whitens_parts else []
    scores = solved if is_held else whitened
    covariance = options.covariance(sample, fit, found.scale, found.df_resid, scores, None, method in LIKELIHOODS)
    if dof == "normal":
        covariance = covariance._replace(df_test=None)
    elif dof is not None:
        cov, df_test = likelihood_dof(dof, found.fitted.maximum, fit.regressors, covariance.cov)
        covariance = covariance._replace(cov=cov, df_test=df_test)
    how = _TITLES.get(method, method.title().replace("-", "–"))
    details = [model.description, how, *([] if model.weights is None else [f"weights {model.weights}"])]
    return found.as_fit(f"{title} ({'; '.join(details)})", f"{title}, {how}", covariance)


@progress("Mundlak")
def mundlak(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str | None = None,
    errors: str | Family | None = None,
    groups: Sequence[Hashable] | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
    dof: str | None = None,
    variance: str | None = None,
) -> Fit:
    """`random_effects`, with the means of the regressors over each effect's levels as further regressors.

    They are named `unit_mean(x)` and `time_mean(x)`; a mean that adds nothing to the other columns is not added. With
    both effects on an incomplete panel, they are the unit and the period part of x in its regression on both sets of
    dummies. Without `errors` and `groups`, the slopes are thus those of `within`.
    It costs `random_effects` on the wider X.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "x": [0, 1, 2, 3, 1, 2], "y": [0, 2, 7, 11, 9, 12]})
        >>> ecops.mundlak("y ~ x", data, unit="firm").params.round(6).to_dict()
        {'Intercept': 0.833333, 'x': 3.0, 'unit_mean(x)': 1.0}
    """
    request, options = Request(effects, groups=groups), StandardErrors(cov, cluster, small_sample, lags)
    given = _written(errors=errors, variance=variance, groups=request.groups or None)
    estimator = Estimator(checked_method(method, request, given), options, errors, variance, dof)
    design = build_design(formula, data, unit, time, time_step=time_step, **estimator.reading(**request.reading()))
    sample = WithMeans(design, request.names)
    return fit_random("Mundlak", sample, Effects(sample, request), estimator)


@progress("random coefficients")
def random_coefficients(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    z_unit: Sequence[str] | None = None,
    z_time: Sequence[str] | None = None,
    method: str = "reml",
    errors: str | Family | None = None,
    time_step: StepLength = None,
    dof: str | None = None,
    variance: str | None = None,
) -> Fit:
    """Wansbeek and Kapteyn's model: yᵢₜ = xᵢₜ′β + Z₁[i]·α₁ₜ + Z₂[t]·α₂ᵢ + vᵢₜ, with Cov(α₁ₜ) = Σ₁ and Cov(α₂ᵢ) = Σ₂.

    The coefficients' means are part of β, so the formula should name them. `components` has Σ₁ as `"time"` and Σ₂ as
    `"unit"`, and `at_boundary` names one that is singular. The rows are read once; an evaluation of the likelihood then
    costs O(Nq(Tp + k)²) for N ≥ T.

    Args:
        z_unit: Z₁: terms that are constant within units, with `"1"` for the constant. Their slopes vary by period.
        z_time: Z₂: terms that are constant within periods. Their slopes vary by unit. Either Z may be left out.
        method: `"reml"`, `"ml"` or `"minque"`; or, with both Z on a complete panel, `"wansbeek-kapteyn"` or
            `"transformed"`, which are closed forms.
        errors: As for `random_effects`.
        variance: As for `random_effects`.
        dof: As for `random_effects`.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"firm": np.repeat(range(30), 6), "year": np.tile(range(6), 30)})
        >>> data["y"] = rng.normal(size=30)[data.firm] * data.year + rng.normal(size=180)
        >>> fit = ecops.random_coefficients("y ~ year", data, unit="firm", time="year", z_time=["1", "year"])
        >>> fit.effects["unit"].shape
        (30, 2)
    """
    choice("method", method, [*LIKELIHOODS, *CLOSED_FORMS, "minque"])
    if z_unit is None and z_time is None:
        raise ValueError(
            "random_coefficients needs z_unit, z_time or both; for random levels alone, use random_effects"
        )
    estimator, request = Estimator(method, StandardErrors(), errors, variance, dof), Request(None, z_unit, z_time)
    if method in CLOSED_FORMS and len(request.terms) < 2:
        raise ValueError(f'method={method!r} needs both z_unit and z_time; use method="reml"')
    reading = estimator.reading(**request.reading())
    sample = Sample(build_design(formula, data, unit, time, time_step=time_step, **reading))
    if method in CLOSED_FORMS and not sample.is_balanced:
        raise ValueError(f'method={method!r} needs a complete panel, and this one lacks some cells; use method="reml"')
    return fit_random("Random coefficients", sample, Effects(sample, request), estimator)


@progress("mixed")
def mixed(
    formula: str,
    data: Any,
    *,
    method: str = "reml",
    weights: Hashable = None,
    errors: str | Family | None = None,
    unit: Hashable = None,
    time: Hashable = None,
    dof: str | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
    variance: str | None = None,
) -> Fit:
    """The linear mixed model: y = Xβ + Σⱼ Uⱼaⱼ + v, so that Ω = σ²Σ + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′.

    Row r of Uⱼ holds the columns of a random term, at the level of its group that r belongs to. The rows are read once.
    A step of the search then costs O(Nq(w + k)²) for the N levels and q columns of the widest group, where w counts the
    coefficients of the others; if few rows link those, a sparse factor takes the place of w². A singular covariance is
    found exactly: `at_boundary` names its group, and the summary says what to drop.

    Args:
        formula: With lme4's random terms: `(1 | g)`, `(1 + x | g)`, `(0 + x | g)`, independent coefficients
            `(1 + x || g)`, combinations `(1 | a:b)`, and `(1 | a/b)`, which is `(1 | a) + (1 | a:b)`.
        data: A pandas or polars frame, or an Arrow table.
        method: `"reml"` or `"ml"`.
        weights: A column of precisions: a row's disturbance has the variance σ²/w.
        errors: The covariance of each unit's disturbances, as for `random_effects`. It needs `unit` and `time`.
        variance: The terms of a variance function, likewise. With either, the formula needs no random term.
        unit: The units, for `errors`, `lag` and the sandwiches. It adds no effect.
        time: The periods, likewise.
        dof: `"satterthwaite"`, the default with classical standard errors; `"kenward-roger"`; or `"normal"`.
        cov: As for `pooled`, as are the remaining arguments. Without `unit`, a `cluster` must be named.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"firm": np.repeat(range(30), 6), "x": rng.normal(size=180)})
        >>> data["y"] = rng.normal(size=30)[data.firm] * data.x + rng.normal(size=180)
        >>> fit = ecops.mixed("y ~ x + (1 + x | firm)", data)
        >>> list(fit.components["firm"].columns), fit.effects["firm"].shape
        (['Intercept', 'x'], (30, 2))
    """
    choice("method", method, LIKELIHOODS)
    fixed, terms = random_terms(formula)
    if not terms and errors is None and variance is None:
        raise ValueError(f"the formula {formula!r} has no random term, such as (1 | firm); for none, use pooled")
    frame, groups = frames.as_frame(data), [term.group for term in terms]
    unit, time = frames.panel_names(frame, unit, time, ())
    options = StandardErrors(cov, cluster, small_sample, lags, {"unit": unit, "time": time})
    for role in (way for way in options.labels if way in ("unit", "time") and not frames.has(frame, way)):
        raise ValueError(f"cluster={cluster!r} needs {role}=, the name of that column")
    dof = "satterthwaite" if dof is None and options.kind == "classical" else dof
    estimator = Estimator(method, options, errors, variance, dof, weights)
    not_in_dot = [part for group in groups for part in frames.parts(frame, group)]
    reading = estimator.reading(slope_formulas(terms), groups, repeats=True, not_in_dot=not_in_dot)
    sample = Sample(build_design(fixed, frame, unit, time, time_step=time_step, **reading))
    return fit_random("Mixed model", sample, MixedEffects(sample, terms, weights), estimator)
