"""The kernels of the same names, in NumPy, for jobs that are too small to repay loading Numba."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import _tolerances as tolerances
from ecops._numerics._types import Array, Codes


def scatter(codes: Codes, values: Array, X: Array, out: Array) -> None:
    q = values.shape[1]
    if q * X.size > 20_000:
        out += _selector(codes, values, len(out)).T @ X
    elif X.shape[1] == 1 == q:
        out[:, 0] += np.bincount(codes, values[:, 0] * X[:, 0], len(out))
    else:
        places = np.arange(width := q * X.shape[1])[:, None] + codes * np.intp(width)
        products = np.multiply(values.T[:, None], X.T, order="C")
        out += np.bincount(places.ravel(), products.ravel(), out.size).reshape(out.shape)


def _selector(codes: Codes, values: Array, width: int) -> Any:
    n, q = values.shape
    columns = codes[:, None] * q + np.arange(q, dtype=np.int32)
    return _csr(np.arange(n + 1, dtype=np.int32) * q, columns.ravel(), values.ravel(), width)


def _csr(starts: Codes, columns: Codes, data: Array, width: int) -> Any:
    return scipy.sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, width))


def _gathered(codes: Codes, values: Array, A: Array) -> Array:
    q = values.shape[1]
    if q == 1:
        return values * A.take(codes, 0)
    if q == 0:
        return np.zeros((len(codes), A.shape[1]))
    return np.einsum("ra,raj->rj", values, A.reshape(len(A) // q, q, A.shape[1]).take(codes, 0))


def gather(codes: Codes, values: Array, A: Array, out: Array) -> None:
    out[:] = _gathered(codes, values, A)


def cross(codes: Codes, values: Array, other_codes: Codes, other_values: Array, out: Array) -> None:
    q, p = values.shape[1], other_values.shape[1]
    corners = codes * np.intp(q * out.shape[1]) + other_codes * np.intp(p)
    for a, value in enumerate(values.T):
        places = corners if p * q == 1 else (corners[:, None] + (a * out.shape[1] + np.arange(p))).ravel()
        out += np.bincount(places, (value[:, None] * other_values).ravel(), out.size).reshape(out.shape)


def remove_effects(
    H: Array,
    first_codes: Codes,
    first_values: Array,
    A: Array,
    rest_codes: Codes,
    rest_values: Array,
    V: Array,
    R: Array,
) -> None:
    one, two = _gathered(first_codes, first_values, A), _gathered(rest_codes, rest_values, V)
    both = one + two
    part = both - one
    np.subtract(H - both, (one - (both - part)) + (two - part), out=R)


def class_products(order: Codes, starts: Codes, A: Array, B: Array, out: Array) -> None:
    A, B, bounds = A.take(order, 0), B.take(order, 0), starts.tolist()
    if len(out) > 8 and A.size * B.shape[1] < 1000 * len(out):
        filled = starts[1:] > starts[:-1]
        out[filled] += np.add.reduceat(A[:, :, None] * B[:, None, :], starts[:-1][filled])
        return
    for target, start, stop in zip(out, bounds, bounds[1:], strict=False):
        target += A[start:stop].T @ B[start:stop]


def level_products(stack: Array, X: Array, out: Array) -> None:
    levels, q, _ = stack.shape
    out[:] = stack[:, 0] * X if q == 1 else (stack @ X.reshape(levels, q, X.shape[1])).reshape(X.shape)


def sparse_gram(starts: Codes, columns: Codes, data: Array, weights: Array, out: Array) -> None:
    S, weighted = (
        _csr(starts, columns, values, len(out)) for values in (data, data * np.repeat(weights, np.diff(starts)))
    )
    out += np.tril((S.T @ weighted).toarray())


def product_gram(starts: Codes, columns: Codes, data: Array, *right_and_out: Any) -> None:
    *right, out = right_and_out
    M = _csr(starts, columns, data, len(right[0]) - 1) @ _csr(right[0], right[1], right[2], len(out))
    out += (M.T @ M).toarray()


def sparse_forms(starts: Codes, columns: Codes, data: Array, Z: Array, out: Array) -> None:
    rows = np.repeat(np.arange(len(out)), np.diff(starts))
    out[:] = np.bincount(rows, data * (_csr(starts, columns, data, len(Z)) @ Z)[rows, columns], len(out))


def _shrunk(starts: Codes, shrink: Array, x: Array) -> Array:
    levels = np.repeat(np.arange(len(shrink)), np.diff(starts))
    return x - (shrink * np.bincount(levels, x, len(shrink)))[levels]


def shrunk_sums(starts: Codes, shrink: Array, codes: Codes, x: Array, sums: Array) -> None:
    sums += np.bincount(codes, _shrunk(starts, shrink, x), len(sums))


def shrunk_rest(starts: Codes, shrink: Array, codes: Codes, x: Array, v: Array, scale: float, out: Array) -> None:
    out[:] = scale * _shrunk(starts, shrink, x - v[codes])


def pivoted_roots(grams: Array, scales: Array, tolerance: float, factors: Array, inverses: Array, ranks: Array) -> None:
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


def mirror(matrix: Array, from_lower: bool) -> None:
    below = np.tri(len(matrix), k=-1, dtype=bool)
    np.copyto(matrix, matrix.T, where=below.T if from_lower else below)


# The Kalman recursions have no loop over the steps. Each step is a map of the state, and maps are composed in pairs,
# then fours, and so on, until each has forgotten its start: at the start of a series, or for an autoregression within
# its order.


def solve_patterns(
    X: Array, rows: Codes, starts: Codes, present: Codes, matrix: Array, inverses: Array, logdets: Array, out: Array
) -> None:
    size = len(matrix)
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
    patterns = np.repeat(np.arange(len(seen)), np.diff(starts))
    kept = seen[patterns]
    out[places[kept]] = (inverses[patterns] @ np.where(kept[:, :, None], X[places], 0.0))[kept]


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
    while len(unsettled := reach + np.flatnonzero(A[reach:].any(axis=(1, 2)))):
        earlier, before, later = A[unsettled - reach], C[unsettled - reach], A[unsettled]
        kept = _inverses(identity + _times(before, J[unsettled]))
        through = _times(later, kept)
        C[unsettled] += _times(_times(through, before), _turned(later))
        J[unsettled] = J[unsettled - reach] + _times(_turned(earlier), _times(_times(J[unsettled], kept), earlier))
        A[unsettled] = _times(through, earlier)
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
    diagonal[rows], least = entries, tolerances.NEGLIGIBLE * entries
    at, columns, share = np.arange(len(rows)), rows, 0.5
    while out.size and len(at):
        above = rows.take(at)
        weighted = values.take(above, 0) * (share * entries[:, None])
        cross(codes.take(above), weighted, other_codes.take(columns), other_values.take(columns, 0), out)
        links[:, 0, 0] -= entries
        links = _times(_turned(M.take(at, 0)), links)
        goes_on = np.flatnonzero(np.abs(links).sum(axis=(1, 2)) > least)
        at, columns, least, links, share = (
            at[goes_on] - 1,
            columns[goes_on],
            least[goes_on],
            links.take(goes_on, 0),
            1.0,
        )
        entries = (gains.take(at, 0) * links[:, :, 0]).sum(axis=1)
