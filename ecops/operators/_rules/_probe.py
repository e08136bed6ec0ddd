"""Telling whether an inverse has kept its digits, where its formula alone does not promise that."""

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import generic_vectors, tolerances
from ecops.operators._core import Operator


def is_accurate(
    A: Operator, inverse: Operator, size: float, whitener: Operator | None = None, may_be_singular: bool = True
) -> bool:
    """Whether the error on two probes is a modest multiple of ε times the condition number, ‖A⁻¹‖·`size`.

    A `whitener` is judged too. If A `may_be_singular`, and is so to rounding, `LinAlgError` is raised.
    """
    x = generic_vectors(A.shape[0], 2)
    with np.errstate(all="ignore"):
        y = inverse._apply(x)
        residual = A._apply(y) - x
        again, error = np.hsplit(inverse._apply(np.hstack([y, residual])), 2)
        top_x, top_y, top_again, top_error, top_residual = (
            np.abs(part).max() for part in (x, y, again, error, residual)
        )
        condition = size * max(top_y / top_x, top_again / top_y)
        allowed = tolerances.GROWTH * tolerances.EPS * condition
        if whitener is None and allowed > 1 and top_error > tolerances.EVEN * top_y:
            if may_be_singular:
                raise LinAlgError("the operator is singular to rounding; pinv() gives its pseudo-inverse")
            return False
        if not top_error <= allowed * top_y:
            return False
        if top_error * np.sqrt(len(x)) > allowed * top_y:
            # An error in one direction shows √n times more clearly on that direction than on a random one.
            worst = error / top_error
            solved = inverse._apply(worst)
            if not np.abs(inverse._apply(A._apply(solved) - worst)).max() <= 10 * allowed * top_y / top_x:
                return False
        # An inverse that has lost a direction altogether does not see its own error, but these do.
        if whitener is None:
            return bool(top_residual <= allowed * np.sqrt(condition) * top_x)
        whitened = whitener._apply(A._apply(whitener._apply_transpose(x))) - x
        squared = whitener._apply_transpose(whitener._apply(x)) - y
        return bool(np.abs(whitened).max() <= allowed * top_x and np.abs(squared).max() <= allowed * top_y)


def is_same(A: Operator, B: Operator, size: float) -> bool:
    """Whether two operators agree on two probes, but for rounding in numbers of this size."""
    x = generic_vectors(A.shape[1], 2)
    return bool(np.abs(A._apply(x) - B._apply(x)).max() <= tolerances.GROWTH * tolerances.EPS * size * np.abs(x).max())
