"""Compiled passes over the rows of selectors.

A selector arrives as `codes` and n × q `values`; its columns are numbered code·q + a.
"""

import numpy as np

from ecops.operators._jit import (
    Indices,
    Matrix,
    OutMatrix,
    OutStack,
    OutVector,
    PackedMatrix,
    PackedStack,
    PackedVector,
    Vector,
    kernel,
)


@kernel
def scatter(codes: Indices, values: Matrix, X: Matrix, out: OutMatrix) -> None:
    """out += U′X."""
    q, k = values.shape[1], X.shape[1]
    if q == 1 and k == 1:
        for r in range(len(codes)):
            out[codes[r], 0] += values[r, 0] * X[r, 0]
        return
    for r in range(len(codes)):
        for a in range(q):
            column, value = codes[r] * q + a, values[r, a]
            for j in range(k):
                out[column, j] += value * X[r, j]


@kernel
def gather(codes: Indices, values: Matrix, A: PackedMatrix, out: OutMatrix) -> None:
    """out = U·A."""
    q, k = values.shape[1], A.shape[1]
    if q == 1 and k == 1:
        for r in range(len(codes)):
            out[r, 0] = values[r, 0] * A[codes[r], 0]
        return
    for r in range(len(codes)):
        first = codes[r] * q
        for j in range(k):
            total = 0.0
            for a in range(q):
                total += values[r, a] * A[first + a, j]
            out[r, j] = total


@kernel
def cross(codes: Indices, values: Matrix, other_codes: Indices, other_values: Matrix, out: OutMatrix) -> None:
    """out += U′V, for two selectors."""
    q, p = values.shape[1], other_values.shape[1]
    if q == 1 and p == 1:
        for r in range(len(codes)):
            out[codes[r], other_codes[r]] += values[r, 0] * other_values[r, 0]
        return
    for r in range(len(codes)):
        for a in range(q):
            for b in range(p):
                out[codes[r] * q + a, other_codes[r] * p + b] += values[r, a] * other_values[r, b]


@kernel
def remove_effects(
    H: Matrix,
    lead_codes: Indices,
    lead_values: Matrix,
    A: PackedMatrix,
    core_codes: Indices,
    core_values: Matrix,
    V: PackedMatrix,
    R: OutMatrix,
    lead_sums: OutMatrix,
    core_sums: OutMatrix,
) -> None:
    """R = H − U₁A − U₂V, and the sums += U₁′R and U₂′R.

    The rounding error of U₁A + U₂V is put back (Knuth's two-sum), so a column that the effects explain leaves a
    remainder that is accurate relative to its own size.
    """
    q, p, k = lead_values.shape[1], core_values.shape[1], H.shape[1]
    for r in range(len(lead_codes)):
        i, t = lead_codes[r] * q, core_codes[r] * p
        if q == 1 and p == 1:
            u, v = lead_values[r, 0], core_values[r, 0]
            for j in range(k):
                one, two = u * A[i, j], v * V[t, j]
                both = one + two
                part = both - one
                rest = (H[r, j] - both) - ((one - (both - part)) + (two - part))
                R[r, j] = rest
                lead_sums[i, j] += u * rest
                core_sums[t, j] += v * rest
            continue
        for j in range(k):
            rest = H[r, j]
            for a in range(q):
                rest -= lead_values[r, a] * A[i + a, j]
            for b in range(p):
                rest -= core_values[r, b] * V[t + b, j]
            R[r, j] = rest
            for a in range(q):
                lead_sums[i + a, j] += lead_values[r, a] * rest
            for b in range(p):
                core_sums[t + b, j] += core_values[r, b] * rest


@kernel
def class_products(classes: Indices, A: PackedMatrix, B: PackedMatrix, out: OutStack) -> None:
    """out[c] += A′B over the rows of class c."""
    for r in range(len(classes)):
        target, row = out[classes[r]], B[r]
        for a in range(A.shape[1]):
            value = A[r, a]
            if value != 0.0:
                line = target[a]
                for b in range(len(row)):
                    line[b] += value * row[b]


@kernel
def sparse_gram(starts: Indices, columns: Indices, data: PackedVector, weights: Vector, out: OutMatrix) -> None:
    """The lower triangle of out += S′·diag(weights)·S, for a CSR matrix S with sorted columns."""
    for r in range(len(starts) - 1):
        first = starts[r]
        for a in range(first, starts[r + 1]):
            line, value = out[columns[a]], weights[r] * data[a]
            for b in range(first, a + 1):
                line[columns[b]] += value * data[b]


@kernel
def sparse_forms(starts: Indices, columns: Indices, data: PackedVector, Z: PackedMatrix, out: OutVector) -> None:
    """out[r] = sᵣ′Zsᵣ for each row of a CSR matrix and a symmetric Z."""
    for r in range(len(starts) - 1):
        first, total = starts[r], 0.0
        for a in range(first, starts[r + 1]):
            line = Z[columns[a]]
            inner = 0.5 * line[columns[a]] * data[a]
            for b in range(first, a):
                inner += line[columns[b]] * data[b]
            total += inner * data[a]
        out[r] = 2.0 * total


@kernel
def shrunk_sums(starts: Indices, shrink: PackedVector, codes: Indices, x: Vector, sums: OutVector) -> None:
    """sums += Δ₂′(x − Δ₁·diag(shrink)·Δ₁′x), where level i of Δ₁ has the rows from starts[i] on."""
    for i in range(len(shrink)):
        part, levels = x[starts[i] : starts[i + 1]], codes[starts[i] : starts[i + 1]]
        total = 0.0
        for r in range(len(part)):
            total += part[r]
        total *= shrink[i]
        for r in range(len(part)):
            sums[levels[r]] += part[r] - total


@kernel
def shrunk_rest(
    starts: Indices, shrink: PackedVector, codes: Indices, x: Vector, v: PackedVector, scale: float, out: OutVector
) -> None:
    """out = scale·(I − Δ₁·diag(shrink)·Δ₁′)(x − Δ₂v), with Δ₁ as in `shrunk_sums`."""
    for i in range(len(shrink)):
        rows = slice(starts[i], starts[i + 1])
        part, levels, rest = x[rows], codes[rows], out[rows]
        total = 0.0
        for r in range(len(part)):
            rest[r] = part[r] - v[levels[r]]
            total += rest[r]
        total *= shrink[i]
        for r in range(len(part)):
            rest[r] = scale * (rest[r] - total)


@kernel
def pivoted_roots(
    grams: PackedStack, scales: Matrix, tolerance: float, factors: OutStack, inverses: OutStack, ranks: OutVector
) -> None:
    """For each matrix, a Cholesky factor with complete pivoting, stopped at `tolerance`, and its right inverse."""
    size = grams.shape[1]
    left = np.empty(size)
    for g in range(len(grams)):
        G, R, inverse = grams[g], factors[g], inverses[g]
        for a in range(size):
            left[a] = G[a, a]
        for j in range(size):
            pivot, best = -1, tolerance
            for a in range(size):
                if left[a] > best * scales[g, a] ** 2:
                    pivot, best = a, left[a] / scales[g, a] ** 2
            if pivot < 0:
                break
            length = np.sqrt(left[pivot])
            for a in range(size):
                entry, column = G[pivot, a], 1.0 if a == pivot else 0.0
                for i in range(j):
                    entry -= R[i, pivot] * R[i, a]
                    column -= R[i, pivot] * inverse[a, i]
                R[j, a] = entry / length if left[a] > -np.inf else 0.0
                inverse[a, j] = column / length
                left[a] -= R[j, a] ** 2
            left[pivot] = -np.inf
            ranks[g] = j + 1
