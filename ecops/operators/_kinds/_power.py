"""Real powers of a positive definite operator, from inverses of its shifts.

For 0 < α < 1, λ^−α = sin(πα)/π · ∫ t^−α/(λ + t) dt over t > 0. A fine trapezoid rule in log t is exact to rounding, but
has hundreds of nodes. Projecting it on the span of 1/(t + zⱼ), with Zolotarev's points zⱼ, leaves a Gauss rule: a few
real shifts with positive weights, that is as accurate on [λ_min, λ_max].
"""

from typing import Any

import numpy as np
import scipy

from ecops._numerics import Array, no_rule
from ecops.operators._core import Eigen, LazyAlias, Operator, total

_STEP, _TAIL, _LOG_ACCURACY = 0.4, 40.0, np.log(1e15)


def shifts_and_weights(alpha: float, low: float, high: float) -> tuple[Array, Array]:
    """tⱼ and wⱼ with Σ wⱼ/(λ + tⱼ) = λ^−α to about 1e-14, relative, for λ in [low, high]."""
    ratio = max(high / low, 2.0)
    t = np.exp(np.arange(-_TAIL, np.log(ratio) + _TAIL, _STEP))
    mass = np.sin(np.pi * min(alpha, 1 - alpha)) / np.pi * _STEP * t ** (1 - alpha) / (1 + t)
    # Beyond both ends the rule's nodes are 0 or ∞ to rounding, and their masses are geometric series.
    mass[0] /= -np.expm1(-(1 - alpha) * _STEP)
    mass[-1] /= -np.expm1(-alpha * _STEP)
    # In s = 1/(1 + t), the rule is Σ mass/(1 + (λ − 1)s), on a bounded range.
    s, start = 1 / (1 + t), np.sqrt(mass)
    basis = (start / np.linalg.norm(start))[:, None]
    for z in _zolotarev_points(ratio, int(np.ceil(_LOG_ACCURACY * np.log(16 * ratio) / (2 * np.pi**2)))):
        vector = basis[:, -1] * s / (1 + (z - 1) * s)
        for _ in range(2):
            vector -= basis @ (basis.T @ vector)
        basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
    _, lengths, directions = np.linalg.svd(np.sqrt(s)[:, None] * basis, full_matrices=False)
    nodes, masses = lengths**2, (directions @ (basis.T @ start)) ** 2
    return low * np.maximum(1 / nodes - 1, 0.0), low ** (1 - alpha) * masses / nodes


def _zolotarev_points(ratio: float, count: int) -> Array:
    """1/dn((j − ½)K/count) in [1, ratio], by the series of sech terms, which is accurate for any ratio."""
    quarter, other = scipy.special.ellipkm1(ratio**-2.0), scipy.special.ellipkm1(1 - ratio**-2.0)
    u = (np.arange(count) + 0.5) * quarter / count
    offsets = u[:, None] - 2 * quarter * np.arange(-6, 7)
    return 2 * other / np.pi / (1 / np.cosh(np.minimum(np.abs(np.pi * offsets / (2 * other)), 700))).sum(axis=1)


class PowerOf(LazyAlias):
    """A^γ, which passes its rules on to A."""

    def __init__(self, original: Operator, gamma: float) -> None:
        super().__init__(original.shape, original.symmetric)
        self._original, self._gamma = original, gamma

    def _eigen(self) -> Eigen | None:
        eigen = self._original._eigen()
        return eigen and eigen.power(self._gamma)._eigen()

    def _power(self, gamma: float) -> Operator:
        return self._original._any_power(self._gamma * gamma)

    def _inverse(self) -> Operator:
        return self._power(-1.0)

    _pinv = _inverse

    def _logdet(self) -> float:
        return self._gamma * self._original._logdet()

    def _whitener(self) -> Operator:
        return self._original._whitener() @ self._original if self._gamma == -1 else self._power(-0.5)

    def _root(self) -> Operator:
        return self._original._whitener().T if self._gamma == -1 else self._power(0.5)

    def _lean(self) -> Operator:
        """The same products, with no hold on what only the other operations need."""
        return self

    def _label(self) -> str:
        return "Inverse" if self._gamma == -1 else f"Power({self._gamma:.6g})"

    def _parts(self) -> tuple[Any, ...]:
        return (self._gamma, self._original)


class _RationalPower(PowerOf):
    def __init__(self, original: Operator, gamma: float) -> None:
        super().__init__(original, gamma)
        self._range = original._bounds()

    def _write_out(self) -> Operator:
        whole = int(np.ceil(self._gamma))
        rule = zip(*shifts_and_weights(whole - self._gamma, *self._range), strict=True)
        fraction = total([_shifted_inverse(self._original, shift) * weight for shift, weight in rule])
        return self._original._any_power(whole) @ fraction


def rational_power(operator: Operator, gamma: float) -> Operator:
    """A^γ = A^⌈γ⌉·Σ wⱼ(A + tⱼI)⁻¹, for an A whose shifts are operators of its own kind."""
    if gamma == round(gamma) or not operator.symmetric or operator._shifted(1.0) is None:
        raise no_rule(f"the power {gamma}", operator)
    power = _RationalPower(operator, gamma)
    power._expansion()  # now, so that a shift with no inverse is refused here
    return power


def _shifted_inverse(operator: Operator, shift: float) -> Operator:
    shifted = operator._shifted(float(shift))
    assert shifted is not None
    inverse = shifted._inverse()
    return inverse._lean() if isinstance(inverse, PowerOf) else inverse
