"""Powers of an operator. A real power of a positive definite one is made from inverses of its shifts.

For 0 < α < 1, λ^−α = sin(πα)/π · ∫ t^−α/(λ + t) dt over t > 0. A fine trapezoid rule in log t is exact to rounding, but
has hundreds of nodes. Projecting it on the span of 1/(t + zⱼ), with Zolotarev's points zⱼ, leaves a Gauss rule: a few
real shifts with positive weights, that is as accurate on [λ_min, λ_max].
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from ecops._numerics import Array, Partition, no_rule, tolerances
from ecops.operators._core import Identity, LazyAlias, Operator, total
from ecops.operators._eigen import Eigen

_STEP, _TAIL, _LOG_ACCURACY = 0.4, 40.0, np.log(1e15)


def shifts_and_weights(alpha: float, low: float, high: float) -> tuple[Array, Array]:
    """tⱼ and wⱼ with Σ wⱼ/(λ + tⱼ) = λ^−α for λ in [low, high]: to 1e-14 at a ratio of 100, and 1e-12 at 1e12."""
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


class PowerOf(Operator):
    """A^γ, which passes its rules on to A. A subclass gives its products, or is an alias too."""

    def __init__(self, original: Operator, gamma: float) -> None:
        Operator.__init__(self, original.shape, original.symmetric)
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

    def _row_partition(self) -> Partition | None:
        return self._original._row_partition()

    def _is_definite(self) -> bool:
        return self._original._is_definite()

    def _explain_inverse(self) -> str:
        return f"a power of an operator, by that operator's power {-self._gamma:g}."

    def _label(self) -> str:
        return "Inverse" if self._gamma == -1 else f"Power({self._gamma:.6g})"

    def _parts(self) -> tuple[Any, ...]:
        return (self._gamma, self._original)


class _RationalPower(PowerOf, LazyAlias):
    def __init__(self, original: Operator, gamma: float, expression: Operator) -> None:
        super().__init__(original, gamma)
        self._expression = expression


def rational_power(A: Operator, gamma: float, summed: Callable[[list[Operator]], Operator] = total) -> Operator:
    """A^γ from Σ wⱼ(A + tⱼI)⁻¹ = A^(γ − ⌈γ⌉), for an A whose shifts have inverses. `summed` adds those up."""
    if gamma == round(gamma) or not A.symmetric:
        raise no_rule(f"the power {gamma}", A)
    whole, (least, most) = int(np.ceil(gamma)), A._bounds()
    alpha, values = whole - gamma, np.geomspace(least, most, 99)
    rule = list(zip(*shifts_and_weights(alpha, least, most), strict=True))
    if not np.allclose(sum(w / (values + t) for t, w in rule) * values**alpha, 1, 0, tolerances.HALF_DIGITS):
        raise no_rule(f"the power {gamma}", A, f"its eigenvalues may differ by a factor of {most / least:.0e}")
    if whole <= 0:
        return _RationalPower(A, gamma, A._any_power(whole) @ summed([w * _shifted_inverse(A, t) for t, w in rule]))
    # A·(A + tI)⁻¹ would magnify the inverse's rounding by λ_max/t, and I − t(A + tI)⁻¹ cancels by t/λ_max.
    turn = A._magnitude()
    parts = [sum(w for t, w in rule if t < turn) * Identity(A.shape[0])]
    if low := [-w * t * _shifted_inverse(A, t) for t, w in rule if t < turn]:
        parts.append(summed(low))
    if high := [w * _shifted_inverse(A, t) for t, w in rule if t >= turn]:
        parts.append(summed(high) @ A)
    return _RationalPower(A, gamma, A._any_power(whole - 1) @ total(parts))


def _shifted_inverse(A: Operator, shift: float) -> Operator:
    """(A + tI)⁻¹, as an expression if it has one: that holds no more of the factor than products need."""
    if (shifted := A._shifted(float(shift))) is None:
        raise no_rule("a fractional power", A)
    inverse = shifted._inverse()
    return inverse._expansion() or inverse
