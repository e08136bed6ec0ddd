"""Compiled passes over the rows of selectors. A kernel's twin does the same in NumPy, and stands just before it.

A selector arrives as `codes` and n × q `values`; its columns are numbered code·q + a. Indices are cast to
unsigned where that spares numba's test for negative ones.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ecops._numerics._jit import kernel, kernel_or, step
from ecops._numerics._types import (
    Array,
    Csr,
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
    from ecops._numerics._intrinsics import WIDTH, load, square, store, vectors, zeros

_TILE, _LEVELS = 64, 16
# A selector's codes and values, and the matrix that it multiplies.
Effect = tuple[Indices, Matrix, PackedMatrix]
# Units by pattern of periods: their rows, the first unit of each pattern, and the periods that are present in it.
Patterns = tuple[Indices, Indices, Indices]


@step
def dot(count: int, x: Array, y: Array) -> Any:
    """Σ x[c]·y[c] over the first `count` entries."""
    total = 0.0
    for c in range(count):
        total += x[np.uint64(c)] * y[np.uint64(c)]
    return total


@step
def combination(count: int, weights: Array, X: Array, first: Any, j: int) -> Any:
    """Σ weights[b]·X[first + b] over `count` rows, as the vector of the columns from j on."""
    total = zeros()
    for b in range(count):
        total = total + weights[b] * load(X, first + b, j)
    return total


@step
def multiply(order: Unrolled, A: Array, B: Array, out: Array, start: Array | None = None, sign: float = 1.0) -> None:
    """out = `start` + `sign`·A·B, for square matrices of the order len(`order`)."""
    for a in range(len(order)):
        for b in range(len(order)):
            product = sign * dot(len(order), A[a], B[:, b])
            out[a, b] = product if start is None else start[a, b] + product


def _as_scipy(matrix: Csr, width: int) -> Any:
    """The `starts` may be those of only some rows, as a thread's are."""
    starts, columns, data = matrix
    held = slice(starts[0], starts[-1])
    return scipy.sparse.csr_array((data[held], columns[held], starts - starts[0]), shape=(len(starts) - 1, width))


def _scatter_twin(codes: Indices, values: Array, X: Array, out: Array) -> None:
    n, q = values.shape
    if q * X.size > 20_000:
        columns = codes[:, None] * q + np.arange(q, dtype=np.int32)
        out += _as_scipy((np.arange(n + 1, dtype=np.int32) * q, columns.ravel(), values.ravel()), len(out)).T @ X
    elif X.shape[1] == 1 == q:
        out[:, 0] += np.bincount(codes, values[:, 0] * X[:, 0], len(out))
    else:
        places = np.arange(width := q * X.shape[1])[:, None] + codes * np.intp(width)
        products = np.multiply(values.T[:, None], X.T, order="C")
        out += np.bincount(places.ravel(), products.ravel(), out.size).reshape(out.shape)


@kernel_or(_scatter_twin)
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


def _gathered(codes: Indices, values: Array, A: Array) -> Array:
    q = values.shape[1]
    if q == 1:
        return values * A.take(codes, 0)
    if q == 0:
        return np.zeros((len(codes), A.shape[1]))
    return np.einsum("ra,raj->rj", values, A.reshape(len(A) // q, q, A.shape[1]).take(codes, 0))


def _gather_twin(codes: Indices, values: Array, A: Array, out: Array) -> None:
    out[:] = _gathered(codes, values, A)


@kernel_or(_gather_twin)
def gather(codes: Indices, values: Matrix, A: PackedMatrix, out: OutMatrix) -> None:
    """out = U·A."""
    q, k = values.shape[1], A.shape[1]
    if q == 1 and k == 1:
        for r in range(len(codes)):
            out[r, 0] = values[r, 0] * A[np.uint32(codes[r]), 0]
        return
    for j in range(0, k, WIDTH):
        for r in range(len(codes)):
            store(out, r, j, combination(q, values[r], A, codes[r] * q, j))


def _cross_twin(codes: Indices, values: Array, other_codes: Indices, other_values: Array, out: Array) -> None:
    q, p = values.shape[1], other_values.shape[1]
    corners = codes * np.intp(q * out.shape[1]) + other_codes * np.intp(p)
    for a, value in enumerate(values.T):
        places = corners if p * q == 1 else (corners[:, None] + (a * out.shape[1] + np.arange(p))).ravel()
        out += np.bincount(places, (value[:, None] * other_values).ravel(), out.size).reshape(out.shape)


@kernel_or(_cross_twin)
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


def _remove_effects_twin(H: Array, first: Effect, rest: Effect, R: Array) -> None:
    one, two = _gathered(*first), _gathered(*rest)
    both = one + two
    part = both - one
    np.subtract(H - both, (one - (both - part)) + (two - part), out=R)


@kernel_or(_remove_effects_twin)
def remove_effects(H: Matrix, first: Effect, rest: Effect, R: OutMatrix) -> None:
    """R = H − U₁A − U₂V.

    The rounding error of U₁A + U₂V is put back (Knuth's two-sum), so a column that the effects explain leaves a
    remainder that is accurate relative to its own size.
    """
    q, p = first[1].shape[1], rest[1].shape[1]
    if q == 1 and p == 1:  # dummies, the commonest case, are compiled without the inner loops
        _remove(H, first, np.intp(1), rest, np.intp(1), R)  # a literal has its own type, and would compile twice
    else:
        _remove(H, first, q, rest, p, R)


@step
def _remove(H: Array, first: Effect, q: Any, rest: Effect, p: Any, R: Array) -> None:
    (first_codes, first_values, A), (rest_codes, rest_values, V) = first, rest
    for j in range(0, H.shape[1], WIDTH):
        for r in range(len(H)):
            one = combination(q, first_values[r], A, first_codes[r] * q, j)
            two = combination(p, rest_values[r], V, rest_codes[r] * p, j)
            both = one + two
            part = both - one
            store(R, r, j, (load(H, r, j) - both) - ((one - (both - part)) + (two - part)))


def _class_products_twin(order: Indices, starts: Indices, A: Array, B: Array, out: Array) -> None:
    rows, starts = order[starts[0] : starts[-1]], starts - starts[0]
    A, B, bounds = A.take(rows, 0), B.take(rows, 0), starts.tolist()
    if len(out) > 8 and A.size * B.shape[1] < 1000 * len(out):
        filled = starts[1:] > starts[:-1]
        out[filled] += np.add.reduceat(A[:, :, None] * B[:, None, :], starts[:-1][filled])
        return
    for target, start, stop in zip(out, bounds, bounds[1:], strict=False):
        target += A[start:stop].T @ B[start:stop]


@kernel_or(_class_products_twin)
def class_products(order: Indices, starts: Indices, A: Matrix, B: PackedMatrix, out: OutStack) -> None:
    """out[c] += A′B over the rows order[starts[c] : starts[c + 1]]."""
    for c in range(len(starts) - 1):
        for first in range(starts[c], starts[c + 1], _TILE):
            rows, target = order[first : min(first + _TILE, starts[c + 1])], out[c]
            for j in range(0, B.shape[1], WIDTH):
                _add_products(rows, A, 0, B, j, target, j)


@step
def _add_products(rows: Any, A: Array, first: int, B: Array, column: int, out: Array, j: int) -> None:
    """out[first:, j : j + WIDTH] += A[rows, first:]′·B[rows, column : column + WIDTH], four columns of A at a time."""
    last = A.shape[1] - 1
    for a in range(first, last + 1, 4):
        a1, a2, a3 = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        s0, s1, s2, s3 = load(out, a, j), load(out, a1, j), load(out, a2, j), load(out, a3, j)
        t0, t1, t2, t3 = zeros(), zeros(), zeros(), zeros()
        for i in range(len(rows)):
            r = np.uint32(rows[i])
            row = load(B, r, column)
            t0, t1 = t0 + A[r, np.uint32(a)] * row, t1 + A[r, np.uint32(a1)] * row
            t2, t3 = t2 + A[r, np.uint32(a2)] * row, t3 + A[r, np.uint32(a3)] * row
        store(out, a, j, s0 + t0)
        store(out, a1, j, s1 + t1)
        store(out, a2, j, s2 + t2)
        store(out, a3, j, s3 + t3)


@np.errstate(all="ignore")
def level_products_twin(order: Unrolled, stack: Array, X: Array, out: Array) -> None:
    """This twin also serves large jobs, if the blocks are too large to unroll."""
    levels, q, _ = stack.shape
    shape, product = (levels, q, X.shape[1]), np.multiply if q == 1 else np.matmul
    product(stack, X.reshape(shape), out=out.reshape(shape))


@kernel_or(level_products_twin)
def level_products(order: Unrolled, stack: Stack, X: PackedMatrix, out: OutMatrix) -> None:
    """out = diag(stack[0], stack[1], …)·X. `out` may be X."""
    q, held = len(order), vectors(order)
    for i in range(len(stack)):
        for j in range(0, X.shape[1], WIDTH):
            for a in range(q):
                store(held, a, 0, load(X, i * q + a, j))
            for a in range(q):
                store(out, i * q + a, j, combination(q, stack[i, a], held, 0, 0))


@kernel
def level_outers(order: Unrolled, A: PackedMatrix, B: PackedMatrix, out: OutStack) -> None:
    """out[i] = AᵢBᵢ′, where level i has len(`order`) rows of each."""
    q = len(order)
    for i in range(len(out)):
        for a in range(q):
            for b in range(q):
                out[i, a, b] = dot(A.shape[1], A[i * q + a], B[i * q + b])


@kernel
def weighted_gram(order: Unrolled, weights: Stack, A: PackedMatrix, out: OutMatrix) -> None:
    """The lower triangle of out += A′·diag(weights[0], weights[1], …)·A. Some entries above it change too."""
    q = len(order)
    weighted, rows = np.zeros((_LEVELS * q, WIDTH)), np.arange(_LEVELS * q)
    for first in range(0, len(weights), _LEVELS):
        count, part = min(_LEVELS, len(weights) - first), A[first * q :]
        for j in range(0, A.shape[1], WIDTH):
            for i in range(count):
                for a in range(q):
                    store(weighted, i * q + a, 0, combination(q, weights[first + i, a], part, i * q, j))
            _add_products(rows[: count * q], part, j, weighted, 0, out, j)


@kernel
def level_gradients(order: Unrolled, weights: Stack, roots: Stack, forms: Stack, out: OutStack) -> None:
    """out[i] += (roots[i] − forms[i]·D)′D, for D = weights[i]·roots[i]. A single `out` matrix takes them all."""
    damped, excess = square(order), square(order)
    for i in range(len(roots)):
        total = out[min(i, len(out) - 1)]
        multiply(order, weights[i], roots[i], damped)
        multiply(order, forms[i], damped, excess, roots[i], -1.0)
        multiply(order, excess.T, damped, total, total)


@kernel
def dampings(order: Unrolled, roots: Stack, L: Stack, out: OutStack, logdets: OutVector) -> None:
    """The inverse and the log-determinant of I + SS′, for S = roots[i]·L[i], by Gauss–Jordan steps."""
    q = len(order)
    S, M = square(order), square(order)
    for i in range(len(out)):
        multiply(order, roots[i], L[i], S)
        multiply(order, S, S.T, M)
        for a in range(q):
            M[a, a] += 1.0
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


def _sparse_gram_twin(matrix: Csr, weights: Array, out: Array) -> None:
    S = _as_scipy(matrix, len(out))
    weighted = _as_scipy((S.indptr, S.indices, S.data * np.repeat(weights, np.diff(S.indptr))), len(out))
    out += np.tril((S.T @ weighted).toarray())


@kernel_or(_sparse_gram_twin)
def sparse_gram(matrix: Csr, weights: Vector, out: OutMatrix) -> None:
    """The lower triangle of out += S′·diag(weights)·S, for a CSR matrix S with sorted columns."""
    starts, columns, data = matrix
    for r in range(len(starts) - 1):
        first = starts[r]
        for a in range(first, starts[r + 1]):
            line, value = out[np.uint32(columns[a])], weights[r] * data[a]
            for b in range(np.uint32(first), np.uint32(a + 1)):
                line[np.uint32(columns[b])] += value * data[b]


def _product_gram_twin(left: Csr, right: Csr, out: Array) -> None:
    M = _as_scipy(left, len(right[0]) - 1) @ _as_scipy(right, len(out))
    out += (M.T @ M).toarray()


@kernel_or(_product_gram_twin)
def product_gram(left: Csr, right: Csr, out: OutMatrix) -> None:
    """The lower triangle of out += M′M, for the product M of two CSR matrices. Some entries above it change too.

    Each row of M is made in turn, and only the tiles of eight columns in which it has entries are visited.
    """
    (starts, columns, data), (right_starts, right_columns, right_data) = left, right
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


def _sparse_forms_twin(matrix: Csr, Z: Array, out: Array) -> None:
    S = _as_scipy(matrix, len(Z))
    rows = np.repeat(np.arange(len(out)), np.diff(S.indptr))
    out[:] = np.bincount(rows, S.data * (S @ Z)[rows, S.indices], len(out))


@kernel_or(_sparse_forms_twin)
def sparse_forms(matrix: Csr, Z: PackedMatrix, out: OutVector) -> None:
    """out[r] = sᵣ′Zsᵣ for each row of a CSR matrix and a symmetric Z."""
    starts, columns, data = matrix
    for r in range(len(starts) - 1):
        first, total = starts[r], 0.0
        for a in range(first, starts[r + 1]):
            line = Z[columns[a]]
            inner = 0.5 * line[columns[a]] * data[a]
            for b in range(np.uint32(first), np.uint32(a)):
                inner += line[np.uint32(columns[b])] * data[b]
            total += inner * data[a]
        out[r] = 2.0 * total


def _shrunk(starts: Indices, shrink: Array, x: Array) -> Array:
    levels = np.repeat(np.arange(len(shrink)), np.diff(starts))
    return x - (shrink * np.bincount(levels, x, len(shrink)))[levels]


def _shrunk_sums_twin(starts: Indices, shrink: Array, codes: Indices, x: Array, sums: Array) -> None:
    sums += np.bincount(codes, _shrunk(starts, shrink, x), len(sums))


@kernel_or(_shrunk_sums_twin)
def shrunk_sums(starts: Indices, shrink: PackedVector, codes: Indices, x: Vector, sums: OutVector) -> None:
    """sums += Δ₂′(x − Δ₁·diag(shrink)·Δ₁′x), where level i of Δ₁ has the rows from starts[i] on."""
    for i in range(len(shrink)):
        part, levels = x[starts[i] : starts[i + 1]], codes[starts[i] : starts[i + 1]]
        total = shrink[i] * part.sum()
        for r in range(len(part)):
            sums[np.uint32(levels[r])] += part[r] - total


def _shrunk_rest_twin(
    starts: Indices, shrink: Array, codes: Indices, x: Array, v: Array, scale: float, out: Array
) -> None:
    out[:] = scale * _shrunk(starts, shrink, x - v[codes])


@kernel_or(_shrunk_rest_twin)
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


def _pivoted_roots_twin(
    grams: Array, scales: Array, tolerance: float, factors: Array, inverses: Array, ranks: Array
) -> None:
    each, left, squares = np.arange(len(grams)), grams.diagonal(axis1=1, axis2=2).copy(), scales**2
    identity = np.eye(grams.shape[1])
    for j in range(grams.shape[1]):
        shares = left / squares
        pivot = shares.argmax(axis=1)
        if not (goes_on := shares[each, pivot] > tolerance).any():
            return
        length, above = np.sqrt(np.where(goes_on, left[each, pivot], np.inf))[:, None], factors[each, :j, pivot]
        entries = grams[each, pivot] - (above[:, None] @ factors[:, :j])[:, 0]
        factors[:, j] = row = np.where(left > -np.inf, entries / length, 0.0)
        inverses[:, :, j] = (identity[pivot] - (inverses[:, :, :j] @ above[:, :, None])[:, :, 0]) / length
        left -= row**2
        left[each, pivot] = -np.inf
        ranks += goes_on


@kernel_or(_pivoted_roots_twin)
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


def _solve_patterns_twin(
    X: Array, patterns: Patterns, matrix: Array, inverses: Array, logdets: Array, out: Array
) -> None:
    (rows, starts, present), size = patterns, matrix.shape[1]
    seen, places = present.reshape(-1, size) > 0, rows.reshape(-1, size)[starts[0] : starts[-1]]
    pairs = seen[:, :, None] & seen[:, None, :]
    blocks = np.where(pairs, matrix, np.eye(size))
    try:
        lower = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        logdets[:] = np.nan
        return
    roots = np.linalg.inv(lower)
    inverses[:], logdets[:] = roots.swapaxes(1, 2) @ roots * pairs, 2 * np.log(lower.diagonal(0, 1, 2)).sum(axis=1)
    of_unit = np.repeat(np.arange(len(seen)), np.diff(starts))
    kept = seen[of_unit]
    out[places[kept]] = (inverses[of_unit] @ np.where(kept[:, :, None], X[places], 0.0))[kept]


@kernel_or(_solve_patterns_twin)
def solve_patterns(
    X: PackedMatrix, patterns: Patterns, matrix: PackedStack, inverses: OutStack, logdets: OutVector, out: OutMatrix
) -> None:
    """Invert the part of a T × T `matrix` that is `present` in each pattern, and apply that to its units' rows of X.

    That is a stack, of one for all patterns or of one for each.
    Pattern p has the units from starts[p] to starts[p + 1], and unit i has the row rows[i·T + t] in period t. An
    inverse is padded with zeros. A part that is not positive definite has no finite `logdets`.
    """
    (rows, starts, present), T = patterns, matrix.shape[1]
    periods = np.empty(T, dtype=np.uint32)
    for p in range(len(starts) - 1):
        S, Q, size = matrix[min(p, len(matrix) - 1)], inverses[p], 0
        for t in range(T):
            periods[size] = t
            size += present[p * T + t]
            for s in range(T):
                Q[t, s] = S[t, s] * (present[p * T + t] * present[p * T + s])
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
