"""The error-components family, whose data reduce to within and between sums in one reading."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import finite_array, real_array
from ecops._numerics import Array
from ecops.covariance._components import require_panel, summed
from ecops.covariance._family import Family, Reduction
from ecops.covariance._parameters import Space, Variance
from ecops.covariance._variances import variance
from ecops.operators import CrossProducts, Operator
from ecops.panel import Panel, effect_names


@dataclass(frozen=True, eq=False)
class _Reduced(Reduction):
    sums: CrossProducts
    effects: list[str]

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        scale, *others = _variances(theta, self.effects)
        if scale == 0:
            raise LinAlgError("Ω is singular when the idiosyncratic variance is zero")
        factor = self.sums.random([np.sqrt(other / scale) for other in others])
        return factor.gram / scale, float(factor.logdet + self.sums.n_obs * np.log(scale))

    def __add__(self, other: Reduction) -> Reduction:
        return _Reduced(self.sums + other.sums, self.effects) if isinstance(other, _Reduced) else super().__add__(other)


class ErrorComponentsFamily(Family):
    """Ω(θ) = σ²I + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, where θ lists σ² and then the variance of each of the `effects`.

    `reduce` reads the data once. After that, `at` costs O(d·(T + k)² + T³) for d distinct unit lengths, whatever n is.

    Args:
        panel: The layout of the rows.
        effects: "unit", "time" or "both".
        periods: For one of several parts that hold whole units, the periods of all parts. Their reductions then add.

    Examples:
        >>> import numpy as np, ecops
        >>> family = ecops.ErrorComponentsFamily(ecops.Panel.balanced(2, 2), "unit")
        >>> gram, logdet = family.reduce(np.ones((4, 1))).at([1.0, 0.5])
        >>> gram.round(9), round(logdet, 4)
        (array([[2.]]), 1.3863)
    """

    def __init__(self, panel: Panel, effects: str = "unit", *, periods: ArrayLike | None = None) -> None:
        require_panel(panel)
        if periods is not None:
            panel = panel._among(periods)
        self._panel, self._is_part = panel, periods is not None
        self._selectors = {name: panel._selector(name) for name in effect_names(effects)}
        self._space = Space.of(dict.fromkeys(["idiosyncratic", *self._selectors], Variance()))

    def __call__(self, theta: ArrayLike) -> Operator:
        scale, *others = _variances(theta, list(self._selectors))
        effects = zip(self._selectors.values(), np.reshape(others, (-1, 1, 1)), strict=True)
        return summed(self._panel, scale, effects, None)

    def reduce(self, H: Array | Operator) -> Reduction:
        has_time = "time" in self._selectors
        if isinstance(H, Operator) and not (self._is_part and has_time):
            sums = super().reduce(H)
        else:
            H = H.to_dense() if isinstance(H, Operator) else real_array("H", H)
            if H.ndim != 2 or len(H) != self._panel.n_obs:
                raise ValueError(f"H has shape {H.shape}, but the panel has {self._panel.n_obs} rows")
            names = list(self._selectors)
            shared = [j for j, name in enumerate(names) if name == "time"] if self._is_part or not has_time else None
            sums = _Reduced(CrossProducts.of(self._selectors.values(), H, shared=shared), names)
        # Without time effects, parts with whole units are independent, and add as they are.
        return _SharedPeriods(sums, list(self._panel.periods) if self._is_part else None) if has_time else sums


class _SharedPeriods(Reduction):
    """A reduction with time effects, which adds only to one that numbers the same `periods` in the same way."""

    def __init__(self, sums: Reduction, periods: list[Hashable] | None) -> None:
        self._sums, self._periods = sums, periods

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        return self._sums.at(theta)

    def __add__(self, other: Reduction) -> Reduction:
        if self._periods is None or not isinstance(other, _SharedPeriods) or other._periods != self._periods:
            raise ValueError(
                "parts share their time effects, so each part's family needs the same periods= for reductions to add"
            )
        return _SharedPeriods(self._sums + other._sums, self._periods)


def _variances(theta: ArrayLike, effects: list[str]) -> list[float]:
    names, values = ["idiosyncratic", *effects], finite_array("theta", theta, [1])
    if len(values) != len(names):
        raise ValueError(f"theta has {len(values)} entries, but the variances are {', '.join(names)}")
    return [variance(name, value) for name, value in zip(names, values, strict=True)]
