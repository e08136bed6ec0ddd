"""The first-difference estimator."""

from collections.abc import Hashable
from typing import Any

from ecops._progress import progress
from ecops.data import Differenced, Sample, build_design
from ecops.models._pooled import fit_pooled
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, Model, StandardErrors


@progress("first differences")
def first_difference(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
    lags: int | None = None,
    weights: Hashable = None,
    time_step: StepLength = None,
) -> Fit:
    """Least squares of yₜ − yₜ₋₁ on xₜ − xₜ₋₁ within units, for adjacent periods only. It costs O(nk²).

    Every column is differenced, dummies and instruments too. The intercept stays, as a trend, unless the formula has
    `0 +`. A difference has the weight, the cluster and the index label of its later row. `resid`, `fitted` and
    `predict` are differences. The arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2], "year": [1, 2, 1, 2], "x": [0, 1, 0, 1], "y": [0, 2, 7, 11]})
        >>> ecops.first_difference("y ~ 0 + x", data, unit="firm", time="year").params.round(9).to_dict()
        {'x': 3.0}
    """
    errors = StandardErrors(cov, cluster, small_sample, lags)
    design = build_design(
        formula,
        data,
        unit,
        time,
        time_step=time_step,
        labels=errors.labels,
        numbers=[] if weights is None else [weights],
        needs={"unit", "time"},
        instruments=True,
    )
    sample = Differenced(Sample(design), has_trend=True)
    sample.drop_isolated_rows()
    name = "First differences" + ("" if weights is None else f" (weights {weights})")
    return fit_pooled(name, sample, errors, weights, Model("First differences", "unit", "fixed", removal="difference"))
