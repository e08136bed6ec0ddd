"""The sums behind the likelihood against dense algebra, on routes that only large or partitioned data take."""

from functools import reduce
from operator import add
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ecops.operators import Selector
from ecops.operators._effects import _between
from ecops.operators._effects._cross_products import Evaluation
from ecops.operators._effects._plan import Geometry
from ecops.testing import dense

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
PERIODS = 4


def two_way_rows(rng, n_units):
    """Unit codes, period codes and columns with period effects, for units of one to five rows."""
    units = np.repeat(np.arange(n_units), rng.integers(1, 6, n_units))
    periods = rng.integers(PERIODS, size=len(units))
    return units, periods, rng.normal(size=(len(units), 3)) + 3 * rng.normal(size=(PERIODS, 3))[periods]


def moments_of(units, periods, H):
    codes = np.unique(units, return_inverse=True)[1]
    geometry = Geometry(Selector(codes, codes.max() + 1), [Selector(periods, PERIODS)], additive=True)
    return geometry.moments(geometry.split(H))


def assert_dense_likelihood(moments, units, periods, H, unit, time, tolerance):
    omega = np.eye(len(H)) + unit * np.equal.outer(units, units) + time * np.equal.outer(periods, periods)
    found = Evaluation(moments, np.full((1, 1, 1, 1), unit), np.full((1, PERIODS), np.sqrt(time)))
    assert_allclose(found.gram[0], H.T @ np.linalg.solve(omega, H), atol=tolerance * len(H))
    assert_allclose(found.logdet[0], np.linalg.slogdet(omega)[1], atol=tolerance * len(H))


@given(generators, st.integers(2, 4), st.integers(4, 20))
def test_the_moments_of_disjoint_units_add_up_to_those_of_all(rng, n_parts, n_units):
    units, periods, H = two_way_rows(rng, n_units)
    parts = [units % n_parts == part for part in range(n_parts)]
    moments = reduce(add, (moments_of(units[rows], periods[rows], H[rows]) for rows in parts))
    assert_dense_likelihood(moments, units, periods, H, 0.7, 1.9, 1e-10)
    dummies = np.hstack([dense.selector(units, n_units), dense.selector(periods, PERIODS)])
    assert moments.rank == np.linalg.matrix_rank(dummies)
    assert_allclose(moments.residual_gram(), H.T @ (H - dummies @ np.linalg.lstsq(dummies, H)[0]), atol=1e-8)


@given(generators, st.integers(2, 20), st.sampled_from([2e4, 1e6]))
def test_the_likelihood_is_right_when_the_period_effects_dwarf_the_noise(rng, n_units, time):
    rows = two_way_rows(rng, n_units)
    assert_dense_likelihood(moments_of(*rows), *rows, 0.7, time, 1e-13 * time)


@given(generators, st.integers(2, 20), st.sampled_from([1.5, 150.0]))
def test_the_score_in_a_full_factor_is_that_of_dense_algebra(rng, n_units, size):
    units, periods, H = two_way_rows(rng, n_units)
    U, L = dense.selector(periods, PERIODS), size * (np.eye(PERIODS) + np.tril(rng.random((PERIODS, PERIODS))) / 4)
    omega = np.eye(len(H)) + 0.7 * np.equal.outer(units, units) + U @ L @ L.T @ U.T
    solved = np.linalg.solve(omega, U @ L)
    expected = 2 * U.T @ (solved - np.linalg.solve(omega, H) @ (H.T @ solved))
    found = Evaluation(moments_of(units, periods, H), np.full((1, 1, 1, 1), 0.7), L[None]).score(np.eye(3))[1]
    assert_allclose(found[0], expected, atol=1e-8)


def by_level(rng, levels, q, is_sparse):
    """Between sums kept level by level, each level's rows of the table, and a weight for each level."""
    table = rng.normal(size=(levels * q, 5)) * (rng.random((levels * q, 5)) < 0.7)
    roots = rng.normal(size=(levels, q, q))
    between = _between.ByLevel(roots, scipy.sparse.csr_array(table) if is_sparse else table)
    return between, table.reshape(levels, q, 5), roots @ roots.swapaxes(1, 2)


@pytest.mark.parametrize("is_sparse", [False, True])
@given(rng=generators, levels=st.sampled_from([3, 512, 513, 1100]), q=st.integers(1, 3))
def test_sums_and_forms_by_level_do_not_depend_on_the_chunks(is_sparse, rng, levels, q):
    between, rows, weights = by_level(rng, levels, q, is_sparse)
    Z = rng.normal(size=(5, 5))
    Z = Z + Z.T
    with mock.patch.object(_between, "_CHUNK_ENTRIES", 1):
        sums, forms = between.weighted(weights[None])[0], between.forms(Z[None])[0]
    assert_allclose(sums, (rows.swapaxes(1, 2) @ weights @ rows).sum(axis=0), atol=1e-9)
    assert_allclose(forms, rows @ Z @ rows.swapaxes(1, 2), atol=1e-11)


@given(generators, st.integers(1, 40), st.integers(1, 3), st.integers(2, 7), st.booleans())
def test_a_sketch_of_the_levels_is_exact_at_the_weights_that_it_was_made_for(rng, levels, q, every, is_sparse):
    between, rows, weights = by_level(rng, levels, q, is_sparse)
    sketch = between.thinned(every, weights)
    expected = (rows.swapaxes(1, 2) @ weights @ rows).sum(axis=0)
    assert_allclose(sketch.weighted(weights[None, ::every])[0], expected, atol=1e-10)
    assert_allclose(sketch.counts.sum(), levels)
