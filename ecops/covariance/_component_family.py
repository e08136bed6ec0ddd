"""The error-components family."""

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops.covariance._components import require_panel, summed
from ecops.covariance._family import Family
from ecops.covariance._parameters import Space, Variance
from ecops.covariance._variances import variance
from ecops.operators import Operator
from ecops.panel import Panel, effect_names


class ErrorComponentsFamily(Family):
    """Ω(θ) = σ²I + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, where θ lists σ² and then the variance of each of the `effects`.

    Its likelihood reads the rows once. Each θ then costs O(d·(T + k)² + T³) for d distinct unit lengths, whatever n is.

    Args:
        panel: The layout of the rows.
        effects: "unit", "time" or "both".

    Examples:
        >>> import ecops
        >>> ecops.ErrorComponentsFamily(ecops.Panel.balanced(1, 2), "unit")([1.0, 0.5]).to_dense()
        array([[1.5, 0.5],
               [0.5, 1.5]])
    """

    def __init__(self, panel: Panel, effects: str = "unit") -> None:
        require_panel(panel)
        self._panel, self._selectors = panel, {name: panel._selector(name) for name in effect_names(effects)}
        self._space = Space.of(dict.fromkeys(["idiosyncratic", *self._selectors], Variance()))

    def __call__(self, theta: ArrayLike) -> Operator:
        names, values = self._space.labels, finite_array("theta", theta, [1])
        if len(values) != len(names):
            raise ValueError(f"theta has {len(values)} entries, but the variances are {', '.join(names)}")
        scale, *others = map(variance, names, values)
        effects = zip(self._selectors.values(), np.reshape(others, (-1, 1, 1)), strict=True)
        return summed(self._panel, scale, effects, None)
