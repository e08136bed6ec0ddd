"""Telling when an estimated Σ cannot be inverted, and which equations or units are the cause."""

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, tolerances


class SingularCovariance(LinAlgError):
    """Σ̂ is not positive definite. The models, which know the labels, turn this into advice.

    Attributes:
        members: The positions of the series that have a combination with no positive variance.
        indefinite: Whether that variance is negative rather than zero.
        iterated: Whether Σ̂ became so only by iteration.
    """

    def __init__(self, members: Integers, indefinite: bool = False, iterated: bool = False) -> None:
        super().__init__(f"the covariance of the series {members.tolist()} is not positive definite")
        self.members, self.indefinite, self.iterated = members, indefinite, iterated


def require_definite(sigma: Array, iterated: bool = False) -> float:
    """The smallest eigenvalue of Σ as a correlation matrix, so that the units of the series do not matter."""
    deviations = np.sqrt(sigma.diagonal())
    if not deviations.all():
        raise SingularCovariance(np.flatnonzero(deviations == 0)[:1], iterated=iterated)
    values, vectors = np.linalg.eigh(sigma / deviations / deviations[:, None])
    if values[0] < tolerances.NULL_PIVOT:
        weights = np.abs(vectors[:, 0])
        raise SingularCovariance(
            np.flatnonzero(weights > tolerances.WELL_CONDITIONED * weights.max()),
            values[0] < -tolerances.NULL_PIVOT,
            iterated,
        )
    return float(values[0])
