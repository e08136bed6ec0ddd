"""The between estimator."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, lengths_of
from ecops._progress import progress
from ecops.data import Sample, build_design, without_rounding
from ecops.models._pooled import fit_pooled
from ecops.panel import StepLength
from ecops.results import Fit, Model, StandardErrors


@progress("between")
def between(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    effects: str = "unit",
    time_step: StepLength = None,
) -> Fit:
    """Least squares on the means of each unit, or with `effects="time"` of each period, unweighted. It costs O(nk).

    `resid` and `fitted` have one entry for each group. The other arguments are those of `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 3], "x": [0, 2, 2, 3], "y": [1, 3, 5, 5]})
        >>> ecops.between("y ~ x", data, unit="firm").params.round(9).to_dict()
        {'Intercept': 1.0, 'x': 1.5}
    """
    choice("effects", effects, ["unit", "time"])
    design = build_design(formula, data, unit, time, time_step=time_step, needs={"unit", effects}, instruments=True)
    assert design.panel is not None
    dummies, groups = design.panel._selector(effects), design.panel.units if effects == "unit" else design.panel.periods
    if len(groups) < 2:
        raise ValueError(
            f"between needs several {'units' if effects == 'unit' else 'periods'}, and the data have one; use pooled"
        )
    counts = dummies._partition.counts[:, None]

    def means(columns: Array) -> Array:
        return without_rounding(dummies.T @ columns / np.sqrt(counts), lengths_of(columns)) / np.sqrt(counts)

    extra = {name: means(own) for name, own in design.extra.items()}
    sample = Sample(replace(design, _H=means(design._H), extra=extra, index=groups))
    name = f"Between {'units' if effects == 'unit' else 'periods'}"
    return fit_pooled(name, sample, StandardErrors(), None, Model(name))
