"""The coefficients of a projection, however its columns are spelled."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecops.operators import HStack, Kronecker, Projection, Selector, as_operator

UNITS, PERIODS = Selector([0, 0, 1, 1, 2, 2], 3), Selector([0, 1] * 3, 2)
ARRAY = as_operator(np.random.default_rng(0).normal(size=(6, 2)))
COLUMNS = {
    "a multiple of a selector": 2 * UNITS,
    "a multiple of an array": -3 * ARRAY,
    "zero": 0 * UNITS,
    "selectors and an array": HStack([UNITS, PERIODS, ARRAY]),
    "a Kronecker product": Kronecker(ARRAY, HStack([UNITS, PERIODS])),
    "a projector": Projection(UNITS),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_coefficients_give_the_fitted_values_after_pickling(name):
    Z, K = COLUMNS[name].to_dense(), pickle.loads(pickle.dumps(Projection(COLUMNS[name])))
    y = np.random.default_rng(1).normal(size=(len(Z), 3))
    fitted = Z @ np.linalg.lstsq(Z, y, rcond=1e-10)[0]
    assert_allclose(K @ y, fitted, atol=1e-10)
    assert_allclose(Z @ K.coefficients(y), fitted, atol=1e-10)
