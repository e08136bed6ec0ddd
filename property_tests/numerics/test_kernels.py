"""Each kernel and its NumPy twin against dense algebra, at sizes on both sides of the tiles and vector widths."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops._numerics import Partition, csr_parts, kernels, small, thresholds
from ecops.operators import Selector
from ecops.operators._kinds._state_space import Path, StateSpace
from ecops.testing import dense

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
heights = st.sampled_from([1, 2, 7, 65, 400])
widths = st.sampled_from([1, 2, 5, 8, 9, 19])
few = st.integers(1, 3)


def assert_equal_to_rounding(found, expected):
    assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


def in_any_layout(rng, *shape):
    X = rng.normal(size=shape)
    return [X, np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2], X[::-1]][rng.integers(4)]


def random_selector(rng, n, q):
    levels = int(rng.integers(1, 6))
    codes = rng.integers(levels, size=n, dtype=np.int32)
    codes, values = np.sort(codes) if rng.random() < 0.5 else codes, in_any_layout(rng, n, q)
    return (codes, values), dense.selector(codes, levels, values)


@pytest.fixture(autouse=True, scope="module", params=["twin", "kernel"])
def both_kinds(request):
    with mock.patch.object(thresholds, "TWIN_ROWS", 10**6 if request.param == "twin" else -1):
        yield


def after(kernel, *arguments, start):
    """What the kernel leaves in its last argument."""
    out = start.copy()
    kernel(*arguments, out)
    return out


@given(generators, heights, few, widths)
def test_scatter_adds_the_transposed_product_and_gather_gives_the_product(rng, n, q, k):
    parts, U = random_selector(rng, n, q)
    X, A = in_any_layout(rng, n, k), rng.normal(size=(U.shape[1], k))
    assert_equal_to_rounding(after(kernels.scatter, *parts, X, start=A), A + U.T @ X)
    assert_equal_to_rounding(after(kernels.gather, *parts, A, start=np.full((n, k), np.nan)), U @ A)


@given(generators, heights, few, few)
def test_cross_adds_the_product_of_two_selectors(rng, n, q, p):
    (first, U), (second, V) = random_selector(rng, n, q), random_selector(rng, n, p)
    start = rng.normal(size=(U.shape[1], V.shape[1]))
    assert_equal_to_rounding(after(kernels.cross, *first, *second, start=start), start + U.T @ V)


@given(generators, heights, few, few, widths)
def test_remove_effects_subtracts_both(rng, n, q, p, k):
    (first, U1), (second, U2) = random_selector(rng, n, q), random_selector(rng, n, p)
    H, A, V = in_any_layout(rng, n, k), rng.normal(size=(U1.shape[1], k)), rng.normal(size=(U2.shape[1], k))
    found = after(kernels.remove_effects, H, (*first, A), (*second, V), start=np.full((n, k), np.nan))
    assert_equal_to_rounding(found, H - U1 @ A - U2 @ V)


@given(generators, heights, widths, widths)
def test_class_products_adds_a_product_for_each_class(rng, n, a, b):
    classes = Partition(rng.integers(3, size=n), 3)
    A, B, start = in_any_layout(rng, n, a), rng.normal(size=(n, b)), rng.normal(size=(3, a, b))
    found = after(kernels.class_products, classes.order().astype(np.int32), classes.starts(), A, B, start=start)
    assert_equal_to_rounding(found, start + [A[classes.codes == c].T @ B[classes.codes == c] for c in range(3)])


@given(generators, heights, st.sampled_from([3, 20]))
def test_class_products_of_a_threads_part_leave_out_the_other_rows(rng, n, n_classes):
    classes, (first, last) = Partition(rng.integers(n_classes, size=n), n_classes), np.sort(rng.integers(n + 1, size=2))
    order, starts, x = classes.order().astype(np.int32), classes.starts().clip(first, last), rng.normal(size=(n, 1))
    found = after(kernels.class_products, order, starts.astype(np.int32), x, x, start=np.zeros((n_classes, 1, 1)))
    rows = order[first:last]
    assert_equal_to_rounding(found.ravel(), np.bincount(classes.codes[rows], x[rows, 0] ** 2, n_classes))


@given(generators, few, few, widths)
def test_level_products_multiplies_by_a_block_diagonal_also_in_place(rng, levels, q, k):
    stack, X = rng.normal(size=(levels, q, q)), rng.normal(size=(levels * q, k))
    expected = scipy.linalg.block_diag(*stack) @ X
    kernels.level_products((0,) * q, stack, X, X)
    assert_equal_to_rounding(X, expected)


@given(generators, st.sampled_from([1, 16, 37]), few, widths)
def test_the_level_kernels_give_outer_products_and_a_weighted_gram(rng, levels, q, k):
    (A, B), weights = rng.normal(size=(2, levels * q, k)), rng.normal(size=(levels, q, q))
    outers = A.reshape(levels, q, k) @ B.reshape(levels, q, k).swapaxes(1, 2)
    assert_equal_to_rounding(after(kernels.level_outers, (0,) * q, A, B, start=weights), outers)
    gram = after(kernels.weighted_gram, (0,) * q, weights, A, start=np.ones((k, k)))
    assert_equal_to_rounding(np.tril(gram), np.tril(1 + A.T @ scipy.linalg.block_diag(*weights) @ A))


@given(generators, few, few)
def test_dampings_and_their_gradients(rng, levels, q):
    roots, L, forms = rng.normal(size=(3, levels, q, q))
    matrices, weights = np.eye(q) + (roots @ L) @ (roots @ L).swapaxes(1, 2), np.empty(roots.shape)
    logdets = after(kernels.dampings, (0,) * q, roots, L, weights, start=np.empty(levels))
    assert_equal_to_rounding(weights, np.linalg.inv(matrices))
    assert_equal_to_rounding(logdets, np.linalg.slogdet(matrices)[1])
    each = (roots - forms @ weights @ roots).swapaxes(1, 2) @ weights @ roots
    parts = (kernels.level_gradients, (0,) * q, weights, roots, forms)
    assert_equal_to_rounding(after(*parts, start=L), L + each)
    assert_equal_to_rounding(after(*parts, start=L[:1]), L[:1] + each.sum(axis=0))


@given(generators, few, st.sampled_from([1.0, 1e9]))
def test_dampings_of_a_large_order_keep_the_identity_beside_a_huge_term(rng, levels, size):
    q = thresholds.STACKED_ORDER + 1
    axes = np.linalg.qr(rng.normal(size=(levels, q, 2)))[0]
    inside = axes @ axes.swapaxes(1, 2)
    inverses, logdets = small.dampings(inside, size * np.eye(q)[None, None])
    assert_allclose(inverses[0], np.eye(q) - inside + inside / (1 + size**2), atol=1e-14 * size)
    assert_allclose(logdets[0], 2 * np.log1p(size**2))


@given(generators, heights, widths)
def test_the_sparse_kernels_give_a_gram_matrix_and_quadratic_forms(rng, n, k):
    S, weights, Z = rng.normal(size=(n, k)) * (rng.random((n, k)) < 0.5), rng.normal(size=n), rng.normal(size=(k, k))
    matrix, Z = scipy.sparse.csr_array(S), Z + Z.T
    parts = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    assert_equal_to_rounding(after(kernels.sparse_gram, parts, weights, start=Z), Z + np.tril(S.T * weights @ S))
    assert_equal_to_rounding(after(kernels.sparse_forms, parts, Z, start=weights), (S @ Z @ S.T).diagonal())


@given(generators, heights, few, widths)
def test_product_gram_is_that_of_the_product_of_two_sparse_matrices(rng, n, m, k):
    left, right = (rng.normal(size=shape) * (rng.random(shape) < 0.3) for shape in ((m, n), (n, k)))
    parts = [csr_parts(scipy.sparse.csr_array(matrix)) for matrix in (left, right)]
    found = after(kernels.product_gram, *parts, start=np.ones((k, k)))
    assert_equal_to_rounding(np.tril(found), np.tril(1 + (left @ right).T @ (left @ right)))


@given(generators, heights)
def test_the_shrinking_kernels_apply_the_one_way_inverse(rng, n):
    units, periods = np.sort(rng.integers(6, size=n)), rng.integers(4, size=n, dtype=np.int32)
    D1, D2 = dense.selector(units, 6), dense.selector(periods, 4)
    shrink, x, v = rng.random(6), rng.normal(size=2 * n)[::2], rng.normal(size=4)
    C, layout = np.eye(n) - D1 * shrink @ D1.T, (Partition(units, 6).starts(), shrink, periods, x)
    assert_equal_to_rounding(after(kernels.shrunk_sums, *layout, start=v), v + D2.T @ C @ x)
    assert_equal_to_rounding(after(kernels.shrunk_rest, *layout, v, 0.5, start=x), 0.5 * C @ (x - D2 @ v))


@given(generators, st.integers(1, 5), st.integers(0, 6))
def test_pivoted_roots_factorise_and_show_the_rank(rng, size, height):
    X = rng.integers(-2, 3, (4, height, size)).astype(float)
    grams = X.swapaxes(1, 2) @ X
    factors, inverses, ranks = np.zeros(grams.shape), np.zeros(grams.shape), np.zeros(4)
    kernels.pivoted_roots(grams, np.ones((4, size)), 1e-10, factors, inverses, ranks)
    assert_equal_to_rounding(ranks, np.linalg.matrix_rank(grams, tol=1e-10))
    assert_equal_to_rounding(factors.swapaxes(1, 2) @ factors, grams)
    assert_allclose(factors @ inverses, np.eye(size) * (np.arange(size) < ranks[:, None, None]), atol=1e-9)


def state_space(rng, n, p):
    """Any state-space model, and the covariance of what it observes, in the order of its steps."""
    moves, factors = rng.uniform(-0.9, 0.9, (3, p, p)) / p, rng.normal(size=(3, p, p + 1))
    moves[0], steps = 0.0, rng.choice(3, n, p=[0.2, 0.4, 0.4]).astype(np.int32)
    steps[0], rows, noise = 0, rng.permutation(n).astype(np.int32), rng.random(n) * rng.integers(2)
    state, loadings = np.zeros((p, n, p + 1)), []
    for j, step in enumerate(steps):
        state = np.tensordot(moves[step], state, 1)
        state[:, j] = factors[step]
        loadings.append(state[0].ravel())
    series = np.empty(n, dtype=np.int32)
    series[rows] = np.cumsum(steps == 0) - 1
    path = Path(rows, steps, Partition(series, series.max() + 1))
    covariance = np.array(loadings) @ np.array(loadings).T + np.diag(noise[rows])
    return StateSpace(path, moves, factors @ factors.swapaxes(1, 2), noise), covariance


@given(generators, st.integers(1, 20), few, widths)
def test_the_kalman_recursions_are_the_cholesky_factor(rng, n, p, k):
    model, covariance = state_space(rng, n, p)
    cholesky, rows, X = np.linalg.cholesky(covariance), model.path.rows, in_any_layout(rng, n, k)
    assert_allclose(model.factors()[1][rows], cholesky.diagonal() ** 2)
    for invert in (False, True):
        L = np.linalg.matrix_power(cholesky / cholesky.diagonal(), -1 if invert else 1)
        assert_allclose((model.triangle(invert) @ X)[rows], L @ X[rows], atol=1e-8)
        assert_allclose((model.triangle(invert).T @ X)[rows], L.T @ X[rows], atol=1e-8)


@given(generators, st.integers(1, 20), few, few)
def test_precision_entries_are_those_of_the_inverse(rng, n, p, q):
    model, covariance = state_space(rng, n, p)
    places = np.argsort(model.path.rows)
    precision = np.linalg.inv(covariance)[np.ix_(places, places)]
    (first, U), (second, V) = random_selector(rng, n, q), random_selector(rng, n, 1)
    left, right = Selector(first[0], U.shape[1] // q, first[1]), Selector(second[0], V.shape[1], second[1])
    tolerance = 1e-9 * np.abs(precision).max()
    assert_allclose(model.inv().diagonal(), precision.diagonal(), atol=tolerance)
    assert_allclose(model.inv()._thin_gram(left, right), U.T @ precision @ V, atol=tolerance)
    assert_allclose(model.inv()._thin_gram(left, left), U.T @ precision @ U, atol=tolerance)
