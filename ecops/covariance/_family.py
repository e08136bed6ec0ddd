"""Covariances that depend on parameters, and data reduced to what their likelihood needs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import real_array
from ecops._numerics import Array, StructureError, generic_vectors, tolerances
from ecops.operators import Operator, as_operator


class Reduction:
    """What is left of the data H = [X, y] after one reading. A subclass writes `at`.

    The reductions of independent parts of the data add with `+`.
    """

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        """H′Ω(θ)⁻¹H and log|Ω(θ)|."""
        raise NotImplementedError(f"{type(self).__name__} must define at(theta)")

    def __add__(self, other: Reduction) -> Reduction:
        return _Parts(self, other) if isinstance(other, Reduction) else NotImplemented

    def __radd__(self, other: int) -> Reduction:
        """The start of Python's `sum`."""
        return self if other == 0 else NotImplemented


class Family:
    """A covariance Ω(θ). `family` makes one from a function.

    A subclass writes `__call__`, or `reduce` if it has its own way to summarise the data. The likelihood's derivatives
    then come from differences of `Reduction.at`.

    Examples:
        >>> import numpy as np, ecops
        >>> from ecops.operators import Identity
        >>> class Spherical(ecops.Family):
        ...     def __call__(self, theta):
        ...         return theta[0] * Identity(3)
        >>> Spherical().reduce(np.ones((3, 1))).at([2.0])[0]
        array([[1.5]])
    """

    def __call__(self, theta: Array) -> Operator:
        """Ω(θ)."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(theta)")

    def reduce(self, H: Array | Operator) -> Reduction:
        """Read H. This default keeps a copy, so each `at` costs one factorisation and one pass over the rows."""
        return KeptData(self, H if isinstance(H, Operator) else real_array("H", H).copy(order="K"))


class KeptData(Reduction):
    """The reduction of any function from θ to an operator."""

    def __init__(self, covariance: Callable[[Array], Any], H: Array | Operator) -> None:
        self._covariance, self._H = covariance, H

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        omega = checked_covariance("covariance(theta)", self._covariance(real_array("theta", theta)), self._H.shape[0])
        return omega.inv().gram(self._H), omega.logdet()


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


class _Parts(Reduction):
    """Ω is block diagonal over the parts."""

    def __init__(self, first: Reduction, second: Reduction) -> None:
        self._parts: list[Reduction] = []
        for part in (first, second):
            self._parts += part._parts if isinstance(part, _Parts) else [part]

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        grams, logdets = zip(*(part.at(theta) for part in self._parts), strict=True)
        if len({gram.shape for gram in grams}) > 1:
            raise ValueError("reductions add only if their parts have the same columns")
        return np.sum(grams, axis=0), sum(logdets)
