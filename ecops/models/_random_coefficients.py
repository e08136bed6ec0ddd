"""Wansbeek and Kapteyn's random-coefficients model."""

from collections.abc import Hashable, Sequence
from typing import Any

from ecops._checks import choice
from ecops._progress import progress
from ecops.data import Effects, Request, Sample, build_design
from ecops.models._random_effects import check_errors, fit_random, reading
from ecops.models._variance_components import CLOSED_FORMS, LIKELIHOODS
from ecops.panel import StepLength
from ecops.results import Fit, StandardErrors, check_dof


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
    time_step: StepLength = None,
    dof: str | None = None,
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
    check_errors(method, errors)
    check_dof(dof, method in LIKELIHOODS, "classical")
    request, options = Request(None, z_unit, z_time), StandardErrors()
    if method in CLOSED_FORMS and len(request.terms) < 2:
        raise ValueError(f'method={method!r} needs both z_unit and z_time; use method="reml"')
    sample = Sample(build_design(formula, data, unit, time, time_step=time_step, **reading(request, options, errors)))
    if method in CLOSED_FORMS and not sample.is_balanced:
        raise ValueError(f'method={method!r} needs a complete panel, and this one lacks some cells; use method="reml"')
    return fit_random("Random coefficients", sample, Effects(sample, request), method, errors, options, dof)
