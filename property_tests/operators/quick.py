"""What keeps the operators' tests quick under the default profile. The deep profile spares nothing."""

from unittest import mock

from hypothesis import settings
from hypothesis import strategies as st
from numpy.linalg import norm

from ecops.testing import check_operator, dense

IS_DEEP = not settings.default.derandomize
any_power = st.sampled_from([-0.5, 0.5, 1.3])


def examples(quick, deep):
    """The number of examples under each profile."""
    return settings(max_examples=deep if IS_DEEP else quick)


def check_with_power(op, matrix, gamma, rtol=1e-9):
    """`check_operator`, with the one fractional power `gamma`, which must be offered, or with none.

    The kit's own three take three quarters of its time, as each is a sum of some twenty inverses.
    """
    if gamma is not None:
        expected = dense.power(matrix, gamma)
        assert abs((op**gamma).to_dense() - expected).max() <= rtol * norm(expected, 2)
    if IS_DEEP:
        return check_operator(op, matrix, rtol)
    with mock.patch("ecops.testing._dense_checks._real_powers"):
        return check_operator(op, matrix, rtol)
