"""Compiled passes over the rows of selectors.

A selector arrives as `codes` and n × q `values`; its columns are numbered code·q + a. Indices are cast to
unsigned where that spares numba's test for negative ones.
"""

from typing import TYPE_CHECKING

import numpy as np

from ecops._numerics import _twins as twins
from ecops._numerics._jit import kernel, kernel_or
from ecops._numerics._types import (
    Indices,
    Matrix,
    OutMatrix,
    OutStack,
    OutVector,
    PackedMatrix,
    PackedStack,
    PackedVector,
    Stack,
    Unrolled,
    Vector,
)

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import WIDTH, load, square, store, zeros

_TILE, _LEVELS = 64, 16


@kernel_or(twins.scatter)
def scatter(codes: Indices, values: Matrix, X: Matrix, out: OutMatrix) -> None:
    """out += U′X."""
    q, k = values.shape[1], X.shape[1]
    if q == 1 and k == 1:
        for r in range(len(codes)):
            out[np.uint32(codes[r]), 0] += values[r, 0] * X[r, 0]
        return
    # Stores to rows that overlap stall the next load, so a few much-used sums are kept a whole vector apart.
    is_few = 64 * len(out) + 1 < len(codes) and codes[0] != codes[1]
    for j in range(0, k, WIDTH):
        if is_few:
            sums = np.zeros((len(out), WIDTH))
            for a in range(q):
                for r in range(len(codes)):
                    store(sums, codes[r] * q + a, 0, load(sums, codes[r] * q + a, 0) + values[r, a] * load(X, r, j))
            for i in range(len(out)):
                store(out, i, j, load(out, i, j) + load(sums, i, 0))
            continue
        for a in range(q):
            # A run of equal codes is summed in a register.
            total = zeros()
            for r in range(len(codes)):
                total = total + values[r, a] * load(X, r, j)
                if r + 1 == len(codes) or codes[r + 1] != codes[r]:
                    store(out, codes[r] * q + a, j, load(out, codes[r] * q + a, j) + total)
                    total = zeros()


@kernel
def tally(codes: Indices, out: OutVector) -> None:
    """out += the number of rows with each code."""
    run = 0.0
    for r in range(len(codes)):
        run += 1.0
        if r + 1 == len(codes) or codes[r + 1] != codes[r]:
            out[np.uint32(codes[r])] += run
            run = 0.0


@kernel_or(twins.gather)
def gather(codes: Indices, values: Matrix, A: PackedMatrix, out: OutMatrix) -> None:
    """out = U·A."""
    q, k = values.shape[1], A.shape[1]
    if q == 1 and k == 1:
        for r in range(len(codes)):
            out[r, 0] = values[r, 0] * A[np.uint32(codes[r]), 0]
        return
    for j in range(0, k, WIDTH):
        for r in range(len(codes)):
            total = zeros()
            for a in range(q):
                total = total + values[r, a] * load(A, codes[r] * q + a, j)
            store(out, r, j, total)


@kernel_or(twins.cross)
def cross(codes: Indices, values: Matrix, other_codes: Indices, other_values: Matrix, out: OutMatrix) -> None:
    """out += U′V, for two selectors."""
    q, p = values.shape[1], other_values.shape[1]
    if q == 1 and p == 1:
        for r in range(len(codes)):
            out[np.uint32(codes[r]), np.uint32(other_codes[r])] += values[r, 0] * other_values[r, 0]
        return
    for r in range(len(codes)):
        for a in range(q):
            for b in range(p):
                out[codes[r] * q + a, other_codes[r] * p + b] += values[r, a] * other_values[r, b]


@kernel_or(twins.remove_effects)
def remove_effects(
    H: Matrix,
    first_codes: Indices,
    first_values: Matrix,
    A: PackedMatrix,
    rest_codes: Indices,
    rest_values: Matrix,
    V: PackedMatrix,
    R: OutMatrix,
) -> None:
    """R = H − U₁A − U₂V.

    The rounding error of U₁A + U₂V is put back (Knuth's two-sum), so a column that the effects explain leaves a
    remainder that is accurate relative to its own size.
    """
    q, p = first_values.shape[1], rest_values.shape[1]
    for j in range(0, H.shape[1], WIDTH):
        # Dummies, the commonest case, need no inner loops.
        if q == 1 and p == 1:
            for r in range(len(first_codes)):
                one = zeros() + first_values[r, 0] * load(A, first_codes[r], j)
                two = zeros() + rest_values[r, 0] * load(V, rest_codes[r], j)
                both = one + two
                part = both - one
                store(R, r, j, (load(H, r, j) - both) - ((one - (both - part)) + (two - part)))
            continue
        for r in range(len(first_codes)):
            one, two = zeros(), zeros()
            for a in range(q):
                one = one + first_values[r, a] * load(A, first_codes[r] * q + a, j)
            for b in range(p):
                two = two + rest_values[r, b] * load(V, rest_codes[r] * p + b, j)
            both = one + two
            part = both - one
            store(R, r, j, (load(H, r, j) - both) - ((one - (both - part)) + (two - part)))


@kernel_or(twins.class_products)
def class_products(order: Indices, starts: Indices, A: Matrix, B: PackedMatrix, out: OutStack) -> None:
    """out[c] += A′B over the rows order[starts[c] : starts[c + 1]], four columns of A at a time."""
    last = A.shape[1] - 1
    for c in range(len(starts) - 1):
        target = out[c]
        for first in range(starts[c], starts[c + 1], _TILE):
            rows = order[first : min(first + _TILE, starts[c + 1])]
            for a in range(0, last + 1, 4):
                a1, a2, a3 = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                for j in range(0, B.shape[1], WIDTH):
                    s0, s1, s2, s3 = load(target, a, j), load(target, a1, j), load(target, a2, j), load(target, a3, j)
                    t0, t1, t2, t3 = zeros(), zeros(), zeros(), zeros()
                    for i in range(len(rows)):
                        r = np.uint32(rows[i])
                        row = load(B, r, j)
                        t0, t1 = t0 + A[r, a] * row, t1 + A[r, a1] * row
                        t2, t3 = t2 + A[r, a2] * row, t3 + A[r, a3] * row
                    store(target, a, j, s0 + t0)
                    store(target, a1, j, s1 + t1)
                    store(target, a2, j, s2 + t2)
                    store(target, a3, j, s3 + t3)


@kernel_or(twins.level_products)
def level_products(stack: Stack, X: PackedMatrix, out: OutMatrix) -> None:
    """out = diag(stack[0], stack[1], …)·X. `out` may be X."""
    q = stack.shape[1]
    held = np.zeros((q, WIDTH))
    for i in range(len(stack)):
        for j in range(0, X.shape[1], WIDTH):
            # The commonest sizes stay in registers.
            if q == 1:
                store(out, i, j, stack[i, 0, 0] * load(X, i, j))
                continue
            if q == 2:
                first, second = load(X, 2 * i, j), load(X, 2 * i + 1, j)
                store(out, 2 * i, j, stack[i, 0, 0] * first + stack[i, 0, 1] * second)
                store(out, 2 * i + 1, j, stack[i, 1, 0] * first + stack[i, 1, 1] * second)
                continue
            if q == 3:
                first, second, third = load(X, 3 * i, j), load(X, 3 * i + 1, j), load(X, 3 * i + 2, j)
                for a in range(3):
                    store(out, 3 * i + a, j, stack[i, a, 0] * first + stack[i, a, 1] * second + stack[i, a, 2] * third)
                continue
            for b in range(q):
                store(held, b, 0, load(X, i * q + b, j))
            for a in range(q):
                total = zeros()
                for b in range(q):
                    total = total + stack[i, a, b] * load(held, b, 0)
                store(out, i * q + a, j, total)


@kernel
def level_outers(order: Unrolled, A: PackedMatrix, B: PackedMatrix, out: OutStack) -> None:
    """out[i] = AᵢBᵢ′, where level i has len(`order`) rows of each."""
    q = len(order)
    sums = square(order)
    for i in range(len(out)):
        for a in range(q):
            for b in range(q):
                sums[a, b] = 0.0
        for j in range(A.shape[1]):
            for a in range(q):
                for b in range(q):
                    sums[a, b] += A[i * q + a, j] * B[i * q + b, j]
        for a in range(q):
            for b in range(q):
                out[i, a, b] = sums[a, b]


@kernel
def weighted_gram(order: Unrolled, weights: Stack, A: PackedMatrix, out: OutMatrix) -> None:
    """The lower triangle of out += A′·diag(weights[0], weights[1], …)·A. Some entries above it change too."""
    q, last = len(order), A.shape[1] - 1
    weighted = np.zeros((_LEVELS * q, WIDTH))
    for first in range(0, len(weights), _LEVELS):
        count = min(_LEVELS, len(weights) - first)
        for j in range(0, last + 1, WIDTH):
            for i in range(count):
                for a in range(q):
                    total = zeros()
                    for b in range(q):
                        total = total + weights[first + i, a, b] * load(A, (first + i) * q + b, j)
                    store(weighted, i * q + a, 0, total)
            for a in range(j, last + 1, 4):
                a1, a2, a3 = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                s0, s1, s2, s3 = load(out, a, j), load(out, a1, j), load(out, a2, j), load(out, a3, j)
                t0, t1, t2, t3 = zeros(), zeros(), zeros(), zeros()
                for i in range(count * q):
                    r, row = np.uint64(first * q + i), load(weighted, i, 0)
                    t0, t1 = t0 + A[r, np.uint32(a)] * row, t1 + A[r, np.uint32(a1)] * row
                    t2, t3 = t2 + A[r, np.uint32(a2)] * row, t3 + A[r, np.uint32(a3)] * row
                store(out, a, j, s0 + t0)
                store(out, a1, j, s1 + t1)
                store(out, a2, j, s2 + t2)
                store(out, a3, j, s3 + t3)


@kernel
def level_gradients(order: Unrolled, weights: Stack, roots: Stack, forms: Stack, out: OutStack) -> None:
    """out[i] += (roots[i] − forms[i]·D)′D, for D = weights[i]·roots[i]. A single `out` matrix takes them all."""
    q = len(order)
    damped, excess = square(order), square(order)
    for i in range(len(roots)):
        for a in range(q):
            for b in range(q):
                total = 0.0
                for c in range(q):
                    total += weights[i, a, c] * roots[i, c, b]
                damped[a, b] = total
        for a in range(q):
            for b in range(q):
                total = roots[i, a, b]
                for c in range(q):
                    total -= forms[i, a, c] * damped[c, b]
                excess[a, b] = total
        for a in range(q):
            for b in range(q):
                total = 0.0
                for c in range(q):
                    total += excess[c, a] * damped[c, b]
                out[min(i, len(out) - 1), a, b] += total


@kernel
def dampings(order: Unrolled, roots: Stack, L: Stack, out: OutStack, logdets: OutVector) -> None:
    """The inverse and the log-determinant of I + SS′, for S = roots[i]·L[i], by Gauss–Jordan steps."""
    q = len(order)
    S, M = square(order), square(order)
    for i in range(len(out)):
        for a in range(q):
            for b in range(q):
                total = 0.0
                for c in range(q):
                    total += roots[i, a, c] * L[i, c, b]
                S[a, b] = total
        for a in range(q):
            for b in range(q):
                total = 1.0 if a == b else 0.0
                for c in range(q):
                    total += S[a, c] * S[b, c]
                M[a, b] = total
        logdet, product = 0.0, 1.0
        for j in range(q):
            if product > 1e100:
                logdet, product = logdet + np.log(product), 1.0
            product, inverse, M[j, j] = product * abs(M[j, j]), 1.0 / M[j, j], 1.0
            for b in range(q):
                M[j, b] *= inverse
            for a in range(q):
                if a != j:
                    multiple, M[a, j] = M[a, j], 0.0
                    for b in range(q):
                        M[a, b] -= multiple * M[j, b]
        logdets[i] = logdet + np.log(product)
        for a in range(q):
            for b in range(q):
                out[i, a, b] = M[a, b]


@kernel_or(twins.sparse_gram)
def sparse_gram(starts: Indices, columns: Indices, data: PackedVector, weights: Vector, out: OutMatrix) -> None:
    """The lower triangle of out += S′·diag(weights)·S, for a CSR matrix S with sorted columns."""
    for r in range(len(starts) - 1):
        first = starts[r]
        for a in range(first, starts[r + 1]):
            line, value = out[np.uint32(columns[a])], weights[r] * data[a]
            for b in range(np.uint32(first), np.uint32(a + 1)):
                line[np.uint32(columns[b])] += value * data[b]


@kernel_or(twins.product_gram)
def product_gram(
    starts: Indices,
    columns: Indices,
    data: PackedVector,
    right_starts: Indices,
    right_columns: Indices,
    right_data: PackedVector,
    out: OutMatrix,
) -> None:
    """The lower triangle of out += M′M, for the product M of two CSR matrices. Some entries above it change too.

    Each row of M is made in turn, and only the tiles of eight columns in which it has entries are visited.
    """
    n_tiles = (len(out) + WIDTH - 1) // WIDTH
    row, last_row, tiles = np.zeros((1, n_tiles * WIDTH)), np.full(n_tiles, -1), np.empty(n_tiles, dtype=np.int64)
    for i in range(len(starts) - 1):
        count = 0
        for e in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            r, multiple = np.uint32(columns[e]), data[e]
            for f in range(np.uint32(right_starts[r]), np.uint32(right_starts[r + 1])):
                column = np.uint32(right_columns[f])
                row[0, column] += multiple * right_data[f]
                if last_row[column // WIDTH] != i:
                    last_row[column // WIDTH], tiles[count] = i, column // WIDTH * WIDTH
                    count += 1
        for u in range(count):
            entries = load(row, 0, tiles[u])
            for v in range(count):
                if tiles[v] >= tiles[u]:
                    for a in range(np.uint32(tiles[v]), np.uint32(tiles[v] + WIDTH)):
                        if row[0, a] != 0.0:
                            store(out, a, tiles[u], load(out, a, tiles[u]) + row[0, a] * entries)
        for u in range(count):
            store(row, 0, tiles[u], zeros())


@kernel_or(twins.sparse_forms)
def sparse_forms(starts: Indices, columns: Indices, data: PackedVector, Z: PackedMatrix, out: OutVector) -> None:
    """out[r] = sᵣ′Zsᵣ for each row of a CSR matrix and a symmetric Z."""
    for r in range(len(starts) - 1):
        first, total = starts[r], 0.0
        for a in range(first, starts[r + 1]):
            line = Z[columns[a]]
            inner = 0.5 * line[columns[a]] * data[a]
            for b in range(np.uint32(first), np.uint32(a)):
                inner += line[np.uint32(columns[b])] * data[b]
            total += inner * data[a]
        out[r] = 2.0 * total


@kernel_or(twins.shrunk_sums)
def shrunk_sums(starts: Indices, shrink: PackedVector, codes: Indices, x: Vector, sums: OutVector) -> None:
    """sums += Δ₂′(x − Δ₁·diag(shrink)·Δ₁′x), where level i of Δ₁ has the rows from starts[i] on."""
    for i in range(len(shrink)):
        part, levels = x[starts[i] : starts[i + 1]], codes[starts[i] : starts[i + 1]]
        total = 0.0
        for r in range(len(part)):
            total += part[r]
        total *= shrink[i]
        for r in range(len(part)):
            sums[np.uint32(levels[r])] += part[r] - total


@kernel_or(twins.shrunk_rest)
def shrunk_rest(
    starts: Indices, shrink: PackedVector, codes: Indices, x: Vector, v: PackedVector, scale: float, out: OutVector
) -> None:
    """out = scale·(I − Δ₁·diag(shrink)·Δ₁′)(x − Δ₂v), with Δ₁ as in `shrunk_sums`."""
    for i in range(len(shrink)):
        rows = slice(starts[i], starts[i + 1])
        part, levels, rest = x[rows], codes[rows], out[rows]
        total = 0.0
        for r in range(len(part)):
            rest[r] = part[r] - v[np.uint32(levels[r])]
            total += rest[r]
        total *= shrink[i]
        for r in range(len(part)):
            rest[r] = scale * (rest[r] - total)


@kernel_or(twins.pivoted_roots)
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


@kernel_or(twins.mirror)
def mirror(matrix: OutMatrix, from_lower: bool) -> None:
    """Copy one triangle to the other, in tiles that stay in the cache."""
    for first in range(0, len(matrix), _TILE):
        for i in range(first, len(matrix)):
            for j in range(first, min(first + _TILE, i)):
                if from_lower:
                    matrix[j, i] = matrix[i, j]
                else:
                    matrix[i, j] = matrix[j, i]


@kernel_or(twins.solve_patterns)
def solve_patterns(
    X: PackedMatrix,
    rows: Indices,
    starts: Indices,
    present: Indices,
    matrix: PackedMatrix,
    inverses: OutStack,
    logdets: OutVector,
    out: OutMatrix,
) -> None:
    """Invert the part of a T × T `matrix` that is `present` in each pattern, and apply that to its units' rows of X.

    Pattern p has the units from starts[p] to starts[p + 1], and unit i has the row rows[i·T + t] in period t. An
    inverse is padded with zeros. A part that is not positive definite has no finite `logdets`.
    """
    T = len(matrix)
    periods = np.empty(T, dtype=np.uint32)
    for p in range(len(starts) - 1):
        Q, size = inverses[p], 0
        for t in range(T):
            periods[size] = t
            size += present[p * T + t]
            for s in range(T):
                Q[t, s] = matrix[t, s] * (present[p * T + t] * present[p * T + s])
        seen, logdets[p] = periods[:size], 0.0
        for t in seen:  # Gauss–Jordan, which needs no pivoting here
            reciprocal = 1.0 / Q[t, t]
            logdets[p] -= np.log(reciprocal)
            for j in range(0, T, WIDTH):
                store(Q, t, j, reciprocal * load(Q, t, j))
            for s in seen:
                if s != t:
                    multiple = Q[s, t]
                    for j in range(0, T, WIDTH):
                        store(Q, s, j, load(Q, s, j) - multiple * load(Q, t, j))
                    Q[s, t] = -multiple * reciprocal
            Q[t, t] = reciprocal
        for unit in range(starts[p], starts[p + 1]):
            at = rows[unit * T : unit * T + T]
            for j in range(0, X.shape[1], WIDTH):
                for first in range(0, size, 2):
                    t, u, one, two = seen[first], seen[min(first + 1, size - 1)], zeros(), zeros()
                    for s in seen:
                        row = load(X, at[s], j)
                        one, two = one + Q[t, s] * row, two + Q[u, s] * row
                    store(out, at[t], j, one)
                    store(out, at[u], j, two)
