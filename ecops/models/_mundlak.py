"""Mundlak's model: random effects, with the means of the regressors."""

from collections.abc import Hashable, Sequence
from typing import Any

from ecops._progress import progress
from ecops.data import Effects, Request, WithMeans, build_design
from ecops.models._random_effects import checked_method, fit_random, reading
from ecops.models._variance_components import LIKELIHOODS
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, StandardErrors, check_dof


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
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
    dof: str | None = None,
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
    method = checked_method(method, errors, request)
    check_dof(dof, method in LIKELIHOODS, options.kind)
    sample = WithMeans(
        build_design(formula, data, unit, time, time_step=time_step, **reading(request, options, errors)), request.names
    )
    return fit_random("Mundlak", sample, Effects(sample, request), method, errors, options, dof)
