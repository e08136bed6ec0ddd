"""Telling whether an inverse has kept its digits, where its formula alone does not promise that."""

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import StructureError, check_dense, cost_text, generic_vectors, no_rule, small, tolerances
from ecops.operators._core import LazyAlias, Operator
from ecops.operators._kinds import Dense


def is_accurate(A: Operator, inverse: Operator, size: float, whitener: Operator | None = None) -> bool:
    """Whether the error on two probes is a modest multiple of ε times the condition number, ‖A⁻¹‖·`size`.

    A `whitener` is judged too. Without one, A may be singular, and then `LinAlgError` is raised.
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
            raise LinAlgError("the operator is singular to rounding; pinv() gives its pseudo-inverse")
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


class AccuracyError(StructureError):
    """A rule applies, but it has failed its probe."""


def inaccurate(operator: Operator) -> AccuracyError:
    reason = "the formulas for its structure lose too many digits on these numbers"
    return AccuracyError(*no_rule("an accurate inverse", operator, reason).args)


class Formed(LazyAlias):
    """An expression that is small, or holds a dense matrix already, as a dense matrix. It is formed on first need."""

    def __init__(self, source: Operator) -> None:
        super().__init__(source.shape, source.symmetric)
        self._source = source._twin()

    def _write_out(self) -> Operator:
        matrix = self._source.to_dense()
        return Dense(*((small.symmetrised(matrix), True) if self.symmetric else (matrix,))).formed_from(self._source)

    def _is_dense(self) -> bool:
        return True

    def _explain_inverse(self) -> str:
        size = self.shape[0]
        check_dense(size**2, "the dense matrix")
        return (
            f"it is formed as a dense matrix of order {size:,}, and inverted by LU; {cost_text(size**3, 24 * size**2)}."
        )
