"""Compiled Kalman recursions.

Step j visits the row `rows[j]`. Its state is `moves[steps[j]]` times the last one, plus a shock of covariance
`shocks[steps[j]]`; step 0 starts a new series. What is observed is the state's first entry.
"""

import numpy as np

from ecops.operators._jit import (
    Indices,
    Matrix,
    OutMatrix,
    OutVector,
    PackedMatrix,
    PackedStack,
    PackedVector,
    Vector,
    kernel,
)


@kernel
def factorise(
    rows: Indices,
    steps: Indices,
    moves: PackedStack,
    shocks: PackedStack,
    noise: Vector,
    gains: OutMatrix,
    variances: OutVector,
) -> None:
    """The gain of each step, and the variance of each row's innovation."""
    p = moves.shape[1]
    if p == 1:
        known = 0.0
        for j in range(len(rows)):
            known = moves[steps[j], 0, 0] ** 2 * known + shocks[steps[j], 0, 0]
            variance = variances[rows[j]] = known + noise[rows[j]]
            gains[j, 0] = known / variance
            known = 0.0 if noise[rows[j]] == 0.0 else gains[j, 0] * noise[rows[j]]
        return
    P, moved = np.zeros((p, p)), np.zeros((p, p))
    for j in range(len(rows)):
        step = steps[j]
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
        variance = variances[rows[j]] = P[0, 0] + noise[rows[j]]
        for a in range(p):
            gains[j, a] = P[a, 0] / variance
        for a in range(p):
            for b in range(p):
                P[a, b] -= gains[j, a] * gains[j, b] * variance


@kernel
def forward(
    rows: Indices, steps: Indices, moves: PackedStack, gains: PackedMatrix, invert: bool, X: Matrix, out: OutMatrix
) -> None:
    """out = L⁻¹X (the innovations) if `invert`, else L·X, for the unit lower triangular L of Σ = L·D·L′."""
    p, k = moves.shape[1], X.shape[1]
    state, ahead = np.zeros((p, k)), np.zeros((p, k))
    for j in range(len(rows)):
        r, step = rows[j], steps[j]
        if step == 0:
            state[:] = 0.0
        if p == 1:
            move, gain = moves[step, 0, 0], gains[j, 0]
            for c in range(k):
                forecast, x = move * state[0, c], X[r, c]
                out[r, c] = x - forecast if invert else x + forecast
                state[0, c] = forecast + gain * (x - forecast if invert else x)
            continue
        for a in range(p):
            for c in range(k):
                total = 0.0
                for b in range(p):
                    total += moves[step, a, b] * state[b, c]
                ahead[a, c] = total
        for c in range(k):
            forecast, x = ahead[0, c], X[r, c]
            out[r, c] = x - forecast if invert else x + forecast
            innovation = x - forecast if invert else x
            for a in range(p):
                state[a, c] = ahead[a, c] + gains[j, a] * innovation


@kernel
def backward(
    rows: Indices, steps: Indices, moves: PackedStack, gains: PackedMatrix, invert: bool, X: Matrix, out: OutMatrix
) -> None:
    """The transpose of `forward`."""
    p, k = moves.shape[1], X.shape[1]
    state, behind = np.zeros((p, k)), np.zeros((p, k))
    for j in range(len(rows) - 1, -1, -1):
        r, step = rows[j], steps[j]
        if p == 1:
            move, gain = moves[step, 0, 0], gains[j, 0]
            for c in range(k):
                x = X[r, c]
                value = out[r, c] = x + gain * state[0, c]
                state[0, c] = move * (state[0, c] - value if invert else state[0, c] + x)
        else:
            for c in range(k):
                x = value = X[r, c]
                for a in range(p):
                    value += gains[j, a] * state[a, c]
                    behind[a, c] = state[a, c]
                out[r, c] = value
                behind[0, c] += -value if invert else x
            for a in range(p):
                for c in range(k):
                    total = 0.0
                    for b in range(p):
                        total += moves[step, b, a] * behind[b, c]
                    state[a, c] = total
        if step == 0:
            state[:] = 0.0


@kernel
def precision_entries(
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
    p, q, width = moves.shape[1], values.shape[1], other_values.shape[1]
    N, moved = np.zeros((p, p)), np.zeros((p, p))
    link, carried = np.zeros(p), np.zeros(p)
    for j in range(len(rows) - 1, -1, -1):
        r = rows[j]
        own = 1.0 / variances[r]
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += N[a, b] * gains[j, b]
            link[a] = total
            own += gains[j, a] * total
        diagonal[r] = own
        for a in range(p):
            N[a, 0] -= link[a]
            N[0, a] -= link[a]
        N[0, 0] += own
        step = steps[j]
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
        i, entry, share = j, own, 0.5
        while out.size:
            above = rows[i]
            for a in range(q):
                for b in range(width):
                    weight = values[above, a] * other_values[r, b]
                    out[codes[above] * q + a, other_codes[r] * width + b] += share * entry * weight
            link[0] -= entry
            size = 0.0
            for a in range(p):
                total = 0.0
                for b in range(p):
                    total += moves[steps[i], b, a] * link[b]
                carried[a] = total
                size += abs(total)
            if steps[i] == 0 or size <= 1e-17 * own:
                break
            i, entry, share = i - 1, 0.0, 1.0
            for a in range(p):
                link[a] = carried[a]
                entry += gains[i, a] * carried[a]
