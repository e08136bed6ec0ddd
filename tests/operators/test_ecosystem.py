"""Operators among NumPy's, pandas' and other libraries' objects, and at the limits of memory."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from ecops import StructureError, limits
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Operator, Selector, as_operator

D = Diagonal([1.0, 2.0, 3.0])


class Doubling:
    shape, dtype = (3, 3), np.dtype(float)
    matvec = staticmethod(lambda x: 2 * x)


def test_an_operator_that_is_known_by_shape_and_matvec():
    assert_allclose((Identity(3) + as_operator(Doubling())) @ np.ones((3, 2)), 3)
    assert_allclose((D @ Doubling() + Doubling()).to_dense(), np.diag([4, 6, 8]))


@pytest.mark.parametrize("other", [Doubling(), LinearOperator((3, 3), matvec=lambda x: 2 * x, dtype=float)])
def test_a_missing_transpose_is_named(other):
    for x in (np.ones(3), np.ones((3, 2))):
        with pytest.raises(NotImplementedError, match=r"transpose.*rmatvec"):
            (D @ as_operator(other)).T @ x


def test_numpys_dot_multiplies():
    assert_allclose(np.dot(D, np.ones(3)), [1, 2, 3])
    assert_allclose(np.dot(np.ones((2, 3)), D), [[1, 2, 3]] * 2)
    assert_allclose(np.dot(D, D).diagonal(), [1, 4, 9])


def test_operators_can_still_be_the_entries_of_an_array():
    assert np.array([D, D]).shape == (2,)
    assert_allclose(np.dot([2.0, 1.0], [D, Identity(3)]).diagonal(), [3, 5, 7])
    assert_allclose(np.sum([D, D]).diagonal(), [2, 4, 6])


def test_what_cannot_work_says_what_to_write():
    for left in (pd.Series([1.0, 1.0, 1.0]), pd.DataFrame(np.ones((2, 3)))):
        with pytest.raises(TypeError, match=r"to_numpy\(\) @ A"):
            left @ D
        assert_allclose(np.atleast_2d(left.to_numpy() @ D)[0], [1, 2, 3])
    with pytest.raises(TypeError, match="to_dense"):
        np.linalg.inv(D)
    with pytest.raises(TypeError, match="to_dense"):
        np.asarray(D, dtype=float)


def test_a_product_with_a_sparse_matrix_is_an_array_up_to_the_limit():
    assert_allclose(D @ scipy.sparse.eye_array(3), np.diag([1, 2, 3]))
    large = scipy.sparse.eye_array(10**6, format="csr")
    for product in (lambda: Identity(10**6) @ large, lambda: large @ Identity(10**6)):
        with pytest.raises(StructureError, match="as_operator"):
            product()


HUGE = Kronecker(Identity(10**6), Identity(10**6))


@pytest.mark.parametrize(
    "operation",
    [
        HUGE.to_dense,
        HUGE.diagonal,
        HUGE.to_sparse,
        lambda: HUGE.sample(0),
        lambda: HUGE[::2],
        lambda: Identity(10**6).sample(0, 10**6),
        lambda: Identity(10**6).gram(Identity(10**6)),
        lambda: as_operator(np.ones((10**6, 1))) @ np.ones((1, 10**6)),
        lambda: Kronecker(np.ones((10**6, 1)), np.ones((10**6, 1))) @ np.ones(1),
        lambda: (HUGE + LowRank(Kronecker(Identity(10**6), np.ones((10**6, 1))))).inv(),
    ],
)
def test_what_no_memory_could_hold_is_refused_by_name(operation):
    with pytest.raises(StructureError, match=r"would take|lacks the memory"):
        operation()


def test_a_lack_of_memory_that_nothing_foresaw_is_refused_by_name():
    class Greedy(Operator):
        def _logdet(self):
            raise MemoryError("Unable to allocate")

    with pytest.raises(StructureError, match="lacks the memory"):
        Greedy((2, 2)).logdet()


def test_an_override_ends_with_its_block_and_may_be_nested():
    before = limits.core_width, limits.dense_bytes
    with pytest.raises(StructureError), limits.override(dense_bytes=8):
        with limits.override(core_width=7):
            assert (limits.core_width, limits.dense_bytes) == (7, 8)
        assert limits.core_width == before[0]
        D.to_dense()
    assert (limits.core_width, limits.dense_bytes) == before
    with pytest.raises(ValueError, match="core_width"), limits.override(core_width=-1):
        pass


def test_an_override_holds_for_one_thread_or_task():
    async def width_under(own):
        with limits.override(core_width=own):
            await asyncio.sleep(0)
            return limits.core_width

    async def both():
        return await asyncio.gather(width_under(1), width_under(2))

    assert asyncio.run(both()) == [1, 2]
    before = limits.core_width
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with limits.override(core_width=1):
            assert pool.submit(lambda: limits.core_width).result() == before


def test_a_limit_refuses_and_takes_no_other_route():
    D1, D2 = Selector(np.arange(40) // 4, 10), Selector(np.arange(40) % 4, 4)
    omega = Identity(40) + D1 @ D1.T + D2 @ D2.T
    with limits.override(core_width=3):
        assert "refused" in omega.explain()
        with pytest.raises(StructureError, match="core_width = 4"):
            omega.inv()
    assert_allclose(omega.inv().to_dense(), np.linalg.inv(omega.to_dense()), atol=1e-12)
