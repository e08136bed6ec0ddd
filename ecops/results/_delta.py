"""The value and the Jacobian of a user's function of the coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import real_array
from ecops._numerics import Array, tolerances
from ecops.data import term_label

_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


def linearised(function: Callable[[Array], Any], params: Array, bse: Array) -> tuple[list[str], Array, Array]:
    """The names of its results, their values and their derivatives."""

    def values(found: Any) -> Array:
        array = real_array("the result of the function", list(found.values()) if isinstance(found, Mapping) else found)
        if array.ndim > 1:
            raise ValueError(f"the function must give a number or a vector, not an array of shape {array.shape}")
        return np.atleast_1d(array)

    estimate = values(found := function(params))
    if not np.isfinite(estimate).all():
        raise ValueError(f"the function is not finite at the estimates: it gives {estimate.tolist()}")
    # A step is small beside the standard error, over which the function must be smooth, and beside a pole at zero.
    sizes = np.where(bse > 0, np.clip(np.abs(params), tolerances.NEAR_ZERO * bse, bse), np.abs(params) + (params == 0))
    steps = 2.0 ** np.round(np.log2(np.maximum(tolerances.WIDE_STEP * sizes, tolerances.HALF_DIGITS * np.abs(params))))
    jacobian = np.zeros((len(estimate), len(params)))
    for j, step in enumerate(steps):
        move = step * (np.arange(len(params)) == j)
        jacobian[:, j] = sum(w * (values(function(params + i * move)) - estimate) for i, w in _STENCIL.items()) / step
    if not np.isfinite(jacobian).all():
        raise ValueError("the function has no derivative at the estimates, so the delta method does not apply")
    if isinstance(found, Mapping | pd.Series):
        return [term_label(name) for name in found.keys()], estimate, jacobian  # noqa: SIM118
    return [f"f{j}" for j in range(len(estimate))], estimate, jacobian
