"""The Kalman recursions: each as a NumPy twin, and as a kernel.

Step j visits the row `rows[j]`. Its state is `moves[steps[j]]` times the last one, plus a shock of covariance
`shocks[steps[j]]`; step 0 starts a new series. What is observed is the state's first entry. `states` is a tuple
as long as the state.

The twins have no loop over the steps. Each step is a map of the state, and maps are composed in pairs, then fours, and
so on, until each has forgotten its start: at the start of a series, or for an autoregression within its order.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ecops._numerics._jit import kernel_or
from ecops._numerics._kernels import combination, cross, dot, multiply
from ecops._numerics._small import times, transposed
from ecops._numerics._tolerances import NEGLIGIBLE
from ecops._numerics._types import Array, Indices, Matrix, OutMatrix, OutVector, PackedStack, Unrolled, Vector

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import WIDTH, load, square, store, vectors, zeros

# The rows, the steps and the moves.
Model = tuple[Indices, Indices, PackedStack]
# The codes and the values of two selectors.
Selectors = tuple[Indices, Matrix, Indices, Matrix]


def _carried(maps: Array, values: Array) -> Array:
    """The products. A zero map starts a series, and lets no NaN of another series in."""
    products = times(maps, values)
    if products.size and math.isnan(products.max()):
        products[~maps.any(axis=(1, 2))] = 0.0
    return products


def _recurrence(A: Array, C: Array, both_sides: bool = False) -> Array:
    """Sⱼ = Cⱼ + AⱼSⱼ₋₁, or Cⱼ + AⱼSⱼ₋₁Aⱼ′, from S = 0. A and C are used up."""
    reach = 1
    while (maps := A[reach:]).any():
        moved = _carried(maps, C[:-reach])
        C[reach:] += times(moved, transposed(maps)) if both_sides else moved
        A[reach:] = times(maps, A[:-reach])
        reach *= 2
    return C


def _updated(P: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The gains, the variances, and the covariance once the state is observed."""
    variances = P[:, 0, 0] + noise
    gains = P[:, :, 0] / variances[:, None]
    after = P - gains[:, :, None] * P[:, :1]
    after[:, 0] = after[:, :, 0] = gains * noise[:, None]
    return gains, variances, after


def _transitions(M: Array, gains: Array, invert: bool) -> Array:
    return M - gains[:, :, None] * M[:, :1] if invert else M.copy()


def _factorise_twin(
    states: Unrolled, model: Model, shocks: Array, noise: Array, gains: Array, variances: Array
) -> None:
    """A step takes the covariance P to C + A(P⁻¹ + J)⁻¹A′ (Särkkä and García-Fernández's form of the filter)."""
    rows, steps, moves = model
    if moves.shape[1] == 1 and not noise.any():
        gains[:], variances[rows] = 1.0, shocks.take(steps)
        return
    M, Q, noise, identity = moves.take(steps, 0), shocks.take(steps, 0), noise[rows], np.eye(moves.shape[1])
    K, S, C = _updated(Q, noise)
    A, J = M - K[:, :, None] * M[:, :1], transposed(M[:, :1]) * M[:, :1] / S[:, None, None]
    reach = 1
    while len(unsettled := reach + np.flatnonzero(A[reach:].any(axis=(1, 2)))):
        earlier, before, later = A[unsettled - reach], C[unsettled - reach], A[unsettled]
        kept: Any = np.linalg.inv(identity + times(before, J[unsettled]))
        through = times(later, kept)
        C[unsettled] += times(times(through, before), transposed(later))
        J[unsettled] = J[unsettled - reach] + times(transposed(earlier), times(times(J[unsettled], kept), earlier))
        A[unsettled] = times(through, earlier)
        reach *= 2
    Q[1:] += times(times(M[1:], C[:-1]), transposed(M[1:]))
    gains[:], variances[rows], _ = _updated(Q, noise)


@kernel_or(_factorise_twin)
def factorise(
    states: Unrolled, model: Model, shocks: PackedStack, noise: Vector, gains: OutMatrix, variances: OutVector
) -> None:
    """The gain of each step, and the variance of each row's innovation."""
    (rows, steps, moves), p = model, len(states)
    P, moved = square(states), square(states)
    for j in range(len(rows)):
        r, step = np.uint32(rows[j]), np.uint32(steps[j])
        # A state that is observed whole needs no division, for which each next step would wait.
        if p == 1 and noise[r] == 0.0 and P[0, 0] == 0.0:
            gains[j, 0], variances[r] = 1.0, shocks[step, 0, 0]
            continue
        multiply(states, moves[step], P, moved)
        multiply(states, moved, moves[step].T, P, shocks[step])
        variance = variances[r] = P[0, 0] + noise[r]
        for a in range(p):
            gains[j, a] = P[a, 0] / variance
        for a in range(1, p):
            for b in range(1, p):
                P[a, b] -= gains[j, a] * P[0, b]
        # Written so that what was observed without noise is known exactly.
        for a in range(p):
            P[a, 0] = P[0, a] = gains[j, a] * noise[r]


def _forward_twin(states: Unrolled, model: Model, gains: Array, invert: bool, X: Array, out: Array) -> None:
    rows, steps, moves = model
    M, x = moves.take(steps, 0), X.take(rows, 0)
    filtered = _recurrence(_transitions(M, gains, invert), gains[:, :, None] * x[:, None])
    x[1:] += _carried(-M[1:, :1] if invert else M[1:, :1], filtered[:-1])[:, 0]
    out[rows] = x


@kernel_or(_forward_twin)
def forward(states: Unrolled, model: Model, gains: Matrix, invert: bool, X: Matrix, out: OutMatrix) -> None:
    """out = L⁻¹X (the innovations) if `invert`, else L·X, for the unit lower triangular L of Σ = L·D·L′."""
    (rows, steps, moves), p = model, len(states)
    state, ahead = vectors(states), vectors(states)
    for column in range(0, X.shape[1], WIDTH):
        for j in range(len(rows)):
            step = np.uint32(steps[j])
            for a in range(p):
                moved = combination(p, moves[step, a], state, 0, 0)
                store(ahead, a, 0, moved if step else zeros())
            x, forecast = load(X, rows[j], column), load(ahead, 0, 0)
            innovation = x - forecast if invert else x
            store(out, rows[j], column, innovation if invert else x + forecast)
            for a in range(p):
                store(state, a, 0, load(ahead, a, 0) + gains[j, a] * innovation)


def _backward_twin(states: Unrolled, model: Model, gains: Array, invert: bool, divisors: Array, out: Array) -> None:
    rows, steps, moves = model
    M, x = moves.take(steps, 0), (out / divisors[:, None]).take(rows, 0)
    pulls = _carried(transposed(-M[:, :1] if invert else M[:, :1]), x[:, None])
    behind = _recurrence(transposed(_transitions(M, gains, invert))[::-1], pulls[::-1])[::-1]
    x[:-1] += times(gains[:-1, None], behind[1:])[:, 0]
    out[rows] = x


@kernel_or(_backward_twin)
def backward(states: Unrolled, model: Model, gains: Matrix, invert: bool, divisors: Vector, out: OutMatrix) -> None:
    """The transpose of `forward`, in place, applied to the rows of `out` over their `divisors`."""
    (rows, steps, moves), p = model, len(states)
    state, behind = vectors(states), vectors(states)
    for column in range(0, out.shape[1], WIDTH):
        for later in range(len(rows)):
            j = np.uint32(len(rows) - 1 - later)
            r, step = np.uint32(rows[j]), np.uint32(steps[j])
            value = x = (1.0 / divisors[r]) * load(out, r, column)
            for a in range(p):
                value = value + gains[j, a] * load(state, a, 0)
                store(behind, a, 0, load(state, a, 0))
            store(out, r, column, value)
            store(behind, 0, 0, load(behind, 0, 0) - value if invert else load(behind, 0, 0) + x)
            for a in range(p):
                moved = combination(p, moves[step, :, a], behind, 0, 0)
                store(state, a, 0, moved if step else zeros())


def _precision_entries_twin(
    states: Unrolled, model: Model, gains: Array, variances: Array, UV: Selectors, diagonal: Array, out: Array
) -> None:
    (rows, steps, moves), (codes, values, other_codes, other_values) = model, UV
    M, entries = moves.take(steps, 0), 1 / variances.take(rows)
    squares = transposed(M[:, :1]) * M[:, :1] * entries[:, None, None]
    N = _recurrence(transposed(_transitions(M, gains, True))[::-1], squares[::-1], both_sides=True)[::-1]
    links = np.zeros((*gains.shape, 1))
    links[:-1] = times(N[1:], gains[:-1, :, None])
    entries += (gains * links[:, :, 0]).sum(axis=1)
    diagonal[rows], least = entries, NEGLIGIBLE * entries
    at, columns, share = np.arange(len(rows)), rows, 0.5
    while out.size and len(at):
        above = rows.take(at)
        weighted = values.take(above, 0) * (share * entries[:, None])
        cross(codes.take(above), weighted, other_codes.take(columns), other_values.take(columns, 0), out)
        links[:, 0, 0] -= entries
        links = times(transposed(M.take(at, 0)), links)
        goes_on = np.flatnonzero(np.abs(links).sum(axis=(1, 2)) > least)
        at, columns, least, links = at[goes_on] - 1, columns[goes_on], least[goes_on], links.take(goes_on, 0)
        entries, share = (gains.take(at, 0) * links[:, :, 0]).sum(axis=1), 1.0


@kernel_or(_precision_entries_twin)
def precision_entries(
    states: Unrolled, model: Model, gains: Matrix, variances: Vector, UV: Selectors, diagonal: OutVector, out: OutMatrix
) -> None:
    """The diagonal of Σ⁻¹, and, unless `out` is empty, out += U′·B·V for two selectors.

    B is the upper triangle of Σ⁻¹ in the order of the steps, with half its diagonal. A column of B is followed
    upwards until it falls below rounding, which for an autoregression is at once.
    """
    (rows, steps, moves), (codes, values, other_codes, other_values) = model, UV
    p, q, width = len(states), values.shape[1], other_values.shape[1]
    N, moved = square(states), square(states)
    link, carried = square(states)[0], square(states)[0]
    for later in range(len(rows)):
        j = np.uint32(len(rows) - 1 - later)
        r, step = np.uint32(rows[j]), np.uint32(steps[j])
        precision = 1.0 / variances[r]
        for a in range(p):
            link[a] = dot(p, N[a], gains[j])
            precision += gains[j, a] * link[a]
        diagonal[r] = precision
        for a in range(p):
            N[a, 0] -= link[a]
            N[0, a] -= link[a]
        N[0, 0] += precision
        multiply(states, moves[step].T, N, moved)
        multiply(states, moved, moves[step], N)
        entry, share, column = precision, 0.5, np.uint32(other_codes[r])
        while out.size:
            above = np.uint32(rows[j])
            if q == 1 and width == 1:
                out[np.uint32(codes[above]), column] += share * entry * values[above, 0] * other_values[r, 0]
            else:
                for a in range(q):
                    for b in range(width):
                        weight = values[above, a] * other_values[r, b]
                        out[codes[above] * q + a, other_codes[r] * width + b] += share * entry * weight
            link[0] -= entry
            size, step = 0.0, np.uint32(steps[j])
            for a in range(p):
                carried[a] = dot(p, moves[step, :, a], link)
                size += abs(carried[a])
            if step == 0 or size <= NEGLIGIBLE * precision:
                break
            j, entry, share = np.uint32(j - 1), 0.0, 1.0
            for a in range(p):
                link[a] = carried[a]
                entry += gains[j, a] * carried[a]
