"""Compiled Kalman recursions.

Step j visits the row `rows[j]`. Its state is `moves[steps[j]]` times the last one, plus a shock of covariance
`shocks[steps[j]]`; step 0 starts a new series. What is observed is the state's first entry. `states` is a tuple
as long as the state.
"""

from typing import TYPE_CHECKING

import numpy as np

from ecops._numerics import _twins as twins
from ecops._numerics._jit import kernel_or
from ecops._numerics._tolerances import NEGLIGIBLE
from ecops._numerics._types import (
    Indices,
    Matrix,
    OutMatrix,
    OutVector,
    PackedMatrix,
    PackedStack,
    PackedVector,
    Unrolled,
    Vector,
)

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import WIDTH, load, scratch, square, store, zeros


@kernel_or(twins.factorise)
def factorise(
    states: Unrolled,
    rows: Indices,
    steps: Indices,
    moves: PackedStack,
    shocks: PackedStack,
    noise: Vector,
    gains: OutMatrix,
    variances: OutVector,
) -> None:
    """The gain of each step, and the variance of each row's innovation."""
    p = len(states)
    P, moved = square(states), square(states)
    for j in range(len(rows)):
        r, step = np.uint32(rows[j]), np.uint32(steps[j])
        # A state that is observed whole needs no division, for which each next step would wait.
        if p == 1 and noise[r] == 0.0 and P[0, 0] == 0.0:
            gains[j, 0], variances[r] = 1.0, shocks[step, 0, 0]
            continue
        for a in range(p):
            for b in range(p):
                total = 0.0
                for c in range(p):
                    total += moves[step, a, c] * P[c, b]
                moved[a, b] = total
        for a in range(p):
            for b in range(p):
                total = shocks[step, a, b]
                for c in range(p):
                    total += moved[a, c] * moves[step, b, c]
                P[a, b] = total
        variance = variances[r] = P[0, 0] + noise[r]
        for a in range(p):
            gains[j, a] = P[a, 0] / variance
        for a in range(1, p):
            for b in range(1, p):
                P[a, b] -= gains[j, a] * P[0, b]
        # Written so that what was observed without noise is known exactly.
        for a in range(p):
            P[a, 0] = P[0, a] = gains[j, a] * noise[r]


@kernel_or(twins.forward)
def forward(
    states: Unrolled,
    rows: Indices,
    steps: Indices,
    moves: PackedStack,
    gains: PackedMatrix,
    invert: bool,
    X: Matrix,
    out: OutMatrix,
) -> None:
    """out = L⁻¹X (the innovations) if `invert`, else L·X, for the unit lower triangular L of Σ = L·D·L′."""
    p = len(states)
    state, ahead = scratch(states, WIDTH), scratch(states, WIDTH)
    for column in range(0, X.shape[1], WIDTH):
        for j in range(len(rows)):
            step = np.uint32(steps[j])
            for a in range(p):
                total = zeros()
                for b in range(p):
                    total = total + moves[step, a, b] * load(state, b, 0)
                store(ahead, a, 0, total if step else zeros())
            x, forecast = load(X, rows[j], column), load(ahead, 0, 0)
            innovation = x - forecast if invert else x
            store(out, rows[j], column, innovation if invert else x + forecast)
            for a in range(p):
                store(state, a, 0, load(ahead, a, 0) + gains[j, a] * innovation)


@kernel_or(twins.backward)
def backward(
    states: Unrolled,
    rows: Indices,
    steps: Indices,
    moves: PackedStack,
    gains: PackedMatrix,
    invert: bool,
    divisors: Vector,
    out: OutMatrix,
) -> None:
    """The transpose of `forward`, in place, applied to the rows of `out` over their `divisors`."""
    p = len(states)
    state, behind = scratch(states, WIDTH), scratch(states, WIDTH)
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
                total = zeros()
                for b in range(p):
                    total = total + moves[step, b, a] * load(behind, b, 0)
                store(state, a, 0, total if step else zeros())


@kernel_or(twins.precision_entries)
def precision_entries(
    states: Unrolled,
    rows: Indices,
    steps: Indices,
    moves: PackedStack,
    gains: PackedMatrix,
    variances: PackedVector,
    codes: Indices,
    values: Matrix,
    other_codes: Indices,
    other_values: Matrix,
    diagonal: OutVector,
    out: OutMatrix,
) -> None:
    """The diagonal of Σ⁻¹, and, unless `out` is empty, out += U′·B·V for two selectors.

    B is the upper triangle of Σ⁻¹ in the order of the steps, with half its diagonal. A column of B is followed
    upwards until it falls below rounding, which for an autoregression is at once.
    """
    p, q, width = len(states), values.shape[1], other_values.shape[1]
    N, moved = square(states), square(states)
    link, carried = scratch(states, 1), scratch(states, 1)
    for later in range(len(rows)):
        j = np.uint32(len(rows) - 1 - later)
        r, step = np.uint32(rows[j]), np.uint32(steps[j])
        precision = 1.0 / variances[r]
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += N[a, b] * gains[j, b]
            link[a, 0] = total
            precision += gains[j, a] * total
        diagonal[r] = precision
        for a in range(p):
            N[a, 0] -= link[a, 0]
            N[0, a] -= link[a, 0]
        N[0, 0] += precision
        for a in range(p):
            for b in range(p):
                total = 0.0
                for c in range(p):
                    total += moves[step, c, a] * N[c, b]
                moved[a, b] = total
        for a in range(p):
            for b in range(p):
                total = 0.0
                for c in range(p):
                    total += moved[a, c] * moves[step, c, b]
                N[a, b] = total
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
            link[0, 0] -= entry
            size, step = 0.0, np.uint32(steps[j])
            for a in range(p):
                total = 0.0
                for b in range(p):
                    total += moves[step, b, a] * link[b, 0]
                carried[a, 0] = total
                size += abs(total)
            if step == 0 or size <= NEGLIGIBLE * precision:
                break
            j, entry, share = np.uint32(j - 1), 0.0, 1.0
            for a in range(p):
                link[a, 0] = carried[a, 0]
                entry += gains[j, a] * carried[a, 0]
