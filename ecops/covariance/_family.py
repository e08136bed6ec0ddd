"""Covariances that depend on parameters, and the checks on what they give."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, StructureError, generic_vectors, tolerances
from ecops.operators import Operator, as_operator


class Family:
    """A covariance Ω(θ). `family` makes one from a function, and a subclass writes `__call__`.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity
        >>> class Spherical(ecops.Family):
        ...     def __call__(self, theta):
        ...         return theta[0] * Identity(3)
        >>> ecops.maximum_likelihood([1.0, 2.0, 6.0], [1.0, 1.0, 1.0], Spherical(), [1.0]).theta.round(4)
        array([4.6667])
    """

    def __call__(self, theta: Array) -> Operator:
        """Ω(θ)."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(theta)")


def checked_covariance(name: str, value: Any, n_obs: int) -> Operator:
    """`value` as an n × n operator. Raises `LinAlgError` if it can be seen not to be positive definite."""
    omega = checked_symmetric(name, value, n_obs)
    try:
        try:
            omega.whitener()
        except StructureError:
            with suppress(StructureError):
                if negatives := omega._count_negatives():
                    raise LinAlgError(f"it has {negatives:,} negative eigenvalues") from None
    except LinAlgError as error:
        raise LinAlgError(f"{name} must be positive definite, but {error}") from None
    return omega


def checked_symmetric(name: str, value: Any, n_obs: int) -> Operator:
    """`value` as an n × n operator. Symmetry that its structure does not show is tried on two vectors."""
    if value is None:
        raise TypeError(f"{name} must be an operator, but it is None")
    A = as_operator(value)
    if A.shape != (n_obs, n_obs):
        raise ValueError(f"{name} has shape {A.shape}, but the data have {n_obs} rows")
    if not A.symmetric:
        V = generic_vectors(n_obs, 2)
        AV = A @ V
        if abs(V[:, 0] @ AV[:, 1] - V[:, 1] @ AV[:, 0]) > 8 * tolerances.HALF_DIGITS * np.linalg.norm(AV):
            raise ValueError(f"{name} must be symmetric, and it is not")
    return A
