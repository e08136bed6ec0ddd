"""The sparse factor, against dense algebra."""

from unittest import mock

import numpy as np
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops._numerics import Pattern, SparseFactor, thresholds


@st.composite
def grams(draw):
    """The pattern of T′T, analysed, and that matrix. Some columns of T may repeat, and one may be full."""
    rng, width = np.random.default_rng(draw(st.integers(0, 2**32 - 1))), draw(st.integers(1, 150))
    T = (rng.random((draw(st.integers(1, 250)), width)) < draw(st.floats(0, 5)) / width).astype(float)
    T = np.hstack([T, T[:, : draw(st.integers(0, width))], np.ones((len(T), draw(st.integers(0, 1))))])
    table, transposed = scipy.sparse.csr_array(T), scipy.sparse.csr_array(T.T)
    pattern = Pattern.of_gram(table, transposed)
    with mock.patch.object(thresholds, "PANEL", draw(st.sampled_from([1, 3, 128]))):
        pattern.analysis()
    assert_allclose(pattern.matrix(pattern.grams(transposed, table)[0]).toarray(), T.T @ T)
    return pattern, T.T @ T, rng


def on(pattern, A):
    return A[pattern.rows(), pattern.columns]


@given(grams())
def test_the_factor_its_solves_and_its_directions(case):
    pattern, G, rng = case
    S, X = G + np.eye(len(G)), rng.normal(size=(len(G), 3))
    factor, chosen = SparseFactor(pattern, on(pattern, S)), np.flatnonzero(rng.random(len(G)) < 0.2)
    L = factor.lower().toarray()
    assert_allclose(L * factor.pivots @ L.T, S, atol=1e-10)
    assert_allclose(factor.solve(X), np.linalg.solve(S, X), atol=1e-10)
    assert_allclose(factor.directions(chosen).toarray(), np.linalg.inv(L.T)[:, chosen], atol=1e-10)


@given(grams())
def test_the_selected_inverse_and_its_derivative(case):
    pattern, G, _ = case
    inverse = np.linalg.inv(S := G + np.eye(len(G)))
    assert_allclose(SparseFactor(pattern, on(pattern, S)).selected_inverse(), on(pattern, inverse), atol=1e-11)
    moved = SparseFactor(pattern, on(pattern, S + 1e-20j * G)).selected_inverse()
    assert_allclose(1e20 * moved.imag, -on(pattern, inverse @ G @ inverse), atol=1e-11)


@given(grams())
def test_dependent_columns_are_dropped(case):
    pattern, G, rng = case
    factor, b = SparseFactor(pattern, on(pattern, G), G.diagonal()), G @ rng.normal(size=(len(G), 1))
    assert np.count_nonzero(factor.pivots) == np.linalg.matrix_rank(G)
    assert_allclose(G @ factor.solve(b), b, atol=1e-7)


def test_the_order_leaves_a_tree_without_fill_and_a_lattice_with_little():
    parents = np.random.default_rng(0).integers(np.arange(1, 5000))
    tree = scipy.sparse.csr_array((np.ones(4999), (np.arange(1, 5000), parents)), shape=(5000, 5000))
    assert Pattern.of(tree).analysis().operations == 4999 * 2**2 + 1
    path = scipy.sparse.eye_array(100, k=1)
    # In the natural order this band takes 1e8 operations.
    assert Pattern.of(scipy.sparse.kronsum(path, path).tocsr()).analysis().operations < 2e7
