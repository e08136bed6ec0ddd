"""The random-effects and random-coefficients models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from ecops._checks import choice
from ecops._progress import progress
from ecops._types import Array
from ecops.estimators import _closed_form_coefficients as closed_form
from ecops.estimators import _quadratic as quadratic
from ecops.estimators._serial_search import KINDS
from ecops.models._design import Design, build_design
from ecops.models._effects import Effects, Request
from ecops.models._fit import Fit
from ecops.models._linear_rows import RandomRows
from ecops.models._mundlak import WithMeans
from ecops.models._reporting import centred_squares, dropped_columns, labelled_fit
from ecops.models._sample import Sample, read_sample
from ecops.models._standard_errors import StandardErrors
from ecops.models._variance_components import LIKELIHOODS, RandomEffects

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
    cov: str = "classical",
    cluster: Hashable = None,
    small_sample: bool = False,
    lags: int | None = None,
) -> Fit:
    """Generalised least squares under Ω = σ²Σ + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, with the variances estimated.

    Without `errors`, every method reads the rows once, in O(nk² + nw), and then works on sums whose size depends on the
    narrower effect's width w alone. With `errors`, each value of the process's parameters takes one more pass.
    A variance may be estimated as zero; `at_boundary` then names it. The other arguments are those of `pooled`.

    Args:
        effects: `"unit"`, `"time"` or `"both"`.
        method: `"swamy-arora"` (the default), `"wallace-hussain"`, `"amemiya"`, `"nerlove"`, `"minque"`, `"ml"`, or
            `"reml"` (the default with `errors` or `groups`). ML and REML search for the highest maximum.
        errors: The process of each unit's disturbances, for ML and REML: `"ar1"`, `"ar2"`, `"ma1"` or `"seasonal"`
            (of period 4).
        groups: Columns with further effects, crossed or nested, for ML, REML and MINQUE. A unit may then have several
            rows in a period.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "y": [0, 2, 6, 8]})
        >>> fit = ecops.random_effects("y ~ 1", data, unit="firm", method="reml")
        >>> {name: round(variance, 6) for name, variance in fit.components.items()}
        {'idiosyncratic': 2.0, 'unit': 17.0}
    """
    request, options = Request(effects, groups=groups), StandardErrors(cov, cluster, small_sample, lags)
    method = checked_method(method, errors, request)
    in_memory = options.in_memory(unit) + ([] if errors is None else [f"errors={errors!r}"])
    sample = read_sample(formula, data, unit, time, in_memory, **reading(request, options, errors))
    return fit_random("Random effects", sample, request, method, errors, options)


@progress("Mundlak")
def mundlak(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    method: str | None = None,
    errors: str | None = None,
    groups: Sequence[Hashable] | None = None,
    cov: str = "classical",
    cluster: Hashable = None,
    small_sample: bool = False,
    lags: int | None = None,
) -> Fit:
    """`random_effects`, with the means of the regressors over each effect's levels as further regressors.

    They are named `unit_mean(x)` and `time_mean(x)`; a mean that adds nothing to the other columns is not added. With
    one effect and no `errors`, the slopes are those of `within`. It costs `random_effects` on the wider X.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "x": [0, 1, 2, 3, 1, 2], "y": [0, 2, 7, 11, 9, 12]})
        >>> ecops.mundlak("y ~ x", data, unit="firm").params.round(6).to_dict()
        {'Intercept': 0.833333, 'x': 3.0, 'unit_mean(x)': 1.0}
    """
    request, options = Request(effects, groups=groups), StandardErrors(cov, cluster, small_sample, lags)
    method = checked_method(method, errors, request)
    sample = WithMeans(build_design(formula, data, unit, time, **reading(request, options, errors)), request.names)
    return fit_random("Mundlak", sample, request, method, errors, options)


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
    errors: str | None = None,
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

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"firm": np.repeat(range(30), 6), "year": np.tile(range(6), 30)})
        >>> data["y"] = rng.normal(size=30)[data.firm] * data.year + rng.normal(size=180)
        >>> fit = ecops.random_coefficients("y ~ year", data, unit="firm", time="year", z_time=["1", "year"])
        >>> fit.effects["unit"].shape
        (30, 2)
    """
    choice("method", method, [*LIKELIHOODS, *closed_form.METHODS, "minque"])
    if z_unit is None and z_time is None:
        raise ValueError(
            "random_coefficients needs z_unit, z_time or both; for random levels alone, use random_effects"
        )
    _check_errors(method, errors)
    request, options = Request(None, z_unit, z_time), StandardErrors()
    if method in closed_form.METHODS and len(request.terms) < 2:
        raise ValueError(f'method={method!r} needs both z_unit and z_time; use method="reml"')
    sample = Sample(build_design(formula, data, unit, time, **reading(request, options, errors)))
    if method in closed_form.METHODS and not sample.is_balanced:
        raise ValueError(f'method={method!r} needs a complete panel, and this one lacks some cells; use method="reml"')
    return fit_random("Random coefficients", sample, request, method, errors, options)


def checked_method(method: str | None, errors: str | None, request: Request) -> str:
    if method is None:
        method = "reml" if errors is not None or request.groups else "swamy-arora"
    choice("method", method, [*quadratic.METHODS, "minque", *LIKELIHOODS])
    _check_errors(method, errors)
    if request.groups and method in quadratic.METHODS:
        raise ValueError(f"groups needs method='reml', 'ml' or 'minque', not {method!r}")
    return method


def _check_errors(method: str, errors: str | None) -> None:
    choice("errors", errors, [None, *KINDS])
    if errors is not None and method not in LIKELIHOODS:
        raise ValueError(f"errors={errors!r} needs method='reml' or 'ml', not {method!r}")


def reading(request: Request, options: StandardErrors, errors: str | None) -> dict[str, Any]:
    """The options of `read_sample` for a model with random effects."""
    return request.reading(options.labels, options.needs | (set() if errors is None else {"time"}))


def fit_random(
    title: str, sample: Sample, request: Request, method: str, errors: str | None, options: StandardErrors
) -> Fit:
    model = Effects(sample, request, serial=errors is not None)
    found = RandomEffects(sample, model, method, errors)
    fit, process, ratios = found.fit, found.variances.process, found.ratios
    dropped = dropped_columns(sample, fit.columns)
    rows = RandomRows(
        sample, fit, found.idiosyncratic, model, found.places, found.core_blups, ratios=ratios, process=process
    )
    core_blups = found.core_blups[:, :-1]

    def transformed(part: Design) -> tuple[Array, Array]:
        H = fit.columns.of(part._H)
        return rows.solve(part, H[:, :-1], core_blups), H @ fit.weights

    covariance = options.covariance(
        sample, fit, found.scale, None if method in LIKELIHOODS else found.df_resid, transformed
    )
    options.warn_of_ignored(sample, model, serial=errors is not None)
    components = {name: model.component(name, found.idiosyncratic * ratio) for name, ratio in ratios.items()}
    n_variances = 1 + sum(len(ratio) * (len(ratio) + 1) // 2 for ratio in ratios.values())
    return labelled_fit(
        f"{title} ({model.description}; {_TITLES.get(method, method.title().replace('-', '–'))})",
        sample,
        fit,
        covariance,
        rows,
        centred_squares(sample, fit, found.gram_of),
        df_resid=found.df_resid,
        loglik=found.loglik,
        n_covariance_params=n_variances + (0 if errors is None else len(KINDS[errors].axes)),
        converged=found.variances.converged,
        components={"idiosyncratic": found.idiosyncratic, **components},
        errors=process,
        at_boundary=found.at_boundary,
        dropped_columns=dropped,
        shape=model.shape(sample),
    )
