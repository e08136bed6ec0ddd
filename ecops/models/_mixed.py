"""Linear mixed models."""

from collections.abc import Hashable
from typing import Any

from ecops._checks import choice
from ecops._progress import progress
from ecops.data import MixedEffects, Sample, build_design, frames, random_terms, slope_formulas
from ecops.models._random_effects import check_errors, fit_random
from ecops.models._variance_components import LIKELIHOODS
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, StandardErrors, check_dof


@progress("mixed")
def mixed(
    formula: str,
    data: Any,
    *,
    method: str = "reml",
    weights: Hashable = None,
    errors: str | None = None,
    unit: Hashable = None,
    time: Hashable = None,
    dof: str | None = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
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
        errors: The process of each unit's disturbances, as for `random_effects`. It needs `unit` and `time`.
        unit: The units, for `errors`, `lag` and the sandwiches. It adds no effect.
        time: The periods, likewise.
        dof: `"satterthwaite"`, the default with classical standard errors, or `"normal"`.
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
    check_errors(method, errors)
    fixed, terms = random_terms(formula)
    frame, groups = frames.as_frame(data), [term.group for term in terms]
    unit, time = frames.panel_names(frame, unit, time, ())
    options = StandardErrors(cov, cluster, small_sample, lags, {"unit": unit, "time": time})
    for role in (way for way in options.labels if way in ("unit", "time") and not frames.has(frame, way)):
        raise ValueError(f"cluster={cluster!r} needs {role}=, the name of that column")
    check_dof(dof := "satterthwaite" if dof is None and options.kind == "classical" else dof, True, options.kind)
    design = build_design(
        fixed,
        frame,
        unit,
        time,
        time_step=time_step,
        extra=slope_formulas(terms),
        labels=[*groups, *options.labels],
        numbers=[] if weights is None else [weights],
        repeats=True,
        needs=options.needs | (set() if errors is None else {"unit", "time"}),
        not_in_dot=[part for group in groups for part in frames.parts(frame, group)],
    )
    sample = Sample(design)
    model = MixedEffects(sample, terms, weights)
    return fit_random("Mixed model", sample, model, method, errors, options, dof)
