"""The Kalman kernels of the same names, in NumPy.

No loop runs over the steps. Each step is a map of the state, and maps are composed in pairs, then fours, and so on,
until each has forgotten its start: at the start of a series, or for an autoregression within its order.
"""

import math
from typing import Any

import numpy as np

from ecops._numerics import _tolerances as tolerances
from ecops._numerics._twins import cross
from ecops._numerics._types import Array, Codes

_NEGLIGIBLE = tolerances.EPS / 20


def _times(A: Array, B: Array) -> Array:
    return A * B if A.shape[-1] == 1 else A @ B


def _carried(maps: Array, values: Array) -> Array:
    """The products. A zero map starts a series, and lets no NaN of another series in."""
    products = _times(maps, values)
    if products.size and math.isnan(products.max()):
        products[~maps.any(axis=(1, 2))] = 0.0
    return products


def _inverses(stack: Array) -> Any:
    """LAPACK's call costs far more than a 2 × 2 inverse."""
    if stack.shape[-1] != 2:
        return np.linalg.inv(stack)
    determinants = stack[:, 0, 0] * stack[:, 1, 1] - stack[:, 0, 1] * stack[:, 1, 0]
    return _turned(stack)[:, ::-1, ::-1] * [[1.0, -1.0], [-1.0, 1.0]] / determinants[:, None, None]


def _turned(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _recurrence(A: Array, C: Array, both_sides: bool = False) -> Array:
    """Sⱼ = Cⱼ + AⱼSⱼ₋₁, or Cⱼ + AⱼSⱼ₋₁Aⱼ′, from S = 0. A and C are used up."""
    reach = 1
    while (maps := A[reach:]).any():
        moved = _carried(maps, C[:-reach])
        C[reach:] += _times(moved, _turned(maps)) if both_sides else moved
        A[reach:] = _times(maps, A[:-reach])
        reach *= 2
    return C


def _updated(P: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The gains, the variances, and the covariance once the state is observed."""
    variances = P[:, 0, 0] + noise
    gains = P[:, :, 0] / variances[:, None]
    after = P - gains[:, :, None] * P[:, :1]
    after[:, 0] = after[:, :, 0] = gains * noise[:, None]
    return gains, variances, after


def factorise(
    states: object, rows: Codes, steps: Codes, moves: Array, shocks: Array, noise: Array, gains: Array, variances: Array
) -> None:
    """A step takes the covariance P to C + A(P⁻¹ + J)⁻¹A′ (Särkkä and García-Fernández's form of the filter)."""
    if moves.shape[1] == 1 and not noise.any():
        gains[:], variances[rows] = 1.0, shocks.take(steps)
        return
    M, Q, noise, identity = moves.take(steps, 0), shocks.take(steps, 0), noise[rows], np.eye(moves.shape[1])
    K, S, C = _updated(Q, noise)
    A, J = M - K[:, :, None] * M[:, :1], _turned(M[:, :1]) * M[:, :1] / S[:, None, None]
    reach = 1
    while len(own := reach + np.flatnonzero(A[reach:].any(axis=(1, 2)))):
        earlier, before, later = A[own - reach], C[own - reach], A[own]
        kept = _inverses(identity + _times(before, J[own]))
        through = _times(later, kept)
        C[own] += _times(_times(through, before), _turned(later))
        J[own] = J[own - reach] + _times(_turned(earlier), _times(_times(J[own], kept), earlier))
        A[own] = _times(through, earlier)
        reach *= 2
    Q[1:] += _times(_times(M[1:], C[:-1]), _turned(M[1:]))
    gains[:], variances[rows], _ = _updated(Q, noise)


def _transitions(M: Array, gains: Array, invert: bool) -> Array:
    return M - gains[:, :, None] * M[:, :1] if invert else M.copy()


def forward(
    states: object, rows: Codes, steps: Codes, moves: Array, gains: Array, invert: bool, X: Array, out: Array
) -> None:
    M, x = moves.take(steps, 0), X.take(rows, 0)
    filtered = _recurrence(_transitions(M, gains, invert), gains[:, :, None] * x[:, None])
    x[1:] += _carried(-M[1:, :1] if invert else M[1:, :1], filtered[:-1])[:, 0]
    out[rows] = x


def backward(
    states: object, rows: Codes, steps: Codes, moves: Array, gains: Array, invert: bool, divisors: Array, out: Array
) -> None:
    M, x = moves.take(steps, 0), (out / divisors[:, None]).take(rows, 0)
    pulls = _carried(_turned(-M[:, :1] if invert else M[:, :1]), x[:, None])
    behind = _recurrence(_turned(_transitions(M, gains, invert))[::-1], pulls[::-1])[::-1]
    x[:-1] += _times(gains[:-1, None], behind[1:])[:, 0]
    out[rows] = x


def precision_entries(
    states: object,
    rows: Codes,
    steps: Codes,
    moves: Array,
    gains: Array,
    variances: Array,
    codes: Codes,
    values: Array,
    other_codes: Codes,
    other_values: Array,
    diagonal: Array,
    out: Array,
) -> None:
    M, entries = moves.take(steps, 0), 1 / variances.take(rows)
    squares = _turned(M[:, :1]) * M[:, :1] * entries[:, None, None]
    N = _recurrence(_turned(_transitions(M, gains, True))[::-1], squares[::-1], both_sides=True)[::-1]
    links = np.zeros((*gains.shape, 1))
    links[:-1] = _times(N[1:], gains[:-1, :, None])
    entries += (gains * links[:, :, 0]).sum(axis=1)
    diagonal[rows], least = entries, _NEGLIGIBLE * entries
    at, own, share = np.arange(len(rows)), rows, 0.5
    while out.size and len(at):
        above = rows.take(at)
        weighted = values.take(above, 0) * (share * entries[:, None])
        cross(codes.take(above), weighted, other_codes.take(own), other_values.take(own, 0), out)
        links[:, 0, 0] -= entries
        links = _times(_turned(M.take(at, 0)), links)
        goes_on = np.flatnonzero(np.abs(links).sum(axis=(1, 2)) > least)
        at, own, least, links, share = at[goes_on] - 1, own[goes_on], least[goes_on], links.take(goes_on, 0), 1.0
        entries = (gains.take(at, 0) * links[:, :, 0]).sum(axis=1)
