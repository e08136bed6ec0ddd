"""Checks of variances and covariance matrices."""

from typing import Any

from ecops._checks import finite_array
from ecops._numerics import Array, small


def variance(name: str, value: Any) -> float:
    """A finite number that is not negative."""
    array = finite_array(name, value, [0, 1, 2])
    if array.size != 1:
        raise ValueError(f"{name} must be one variance, but its shape is {array.shape}")
    if array.item() < 0:
        raise ValueError(f"{name} is a variance, so it cannot be negative, but it is {array.item()}")
    return float(array.item())


def covariance_matrix(name: str, value: Any) -> Array:
    """A symmetric positive semidefinite copy of `value`."""
    matrix = finite_array(name, value, [2])
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {matrix.shape}")
    require_semidefinite(name, matrix)
    return small.symmetrised(matrix)


def require_semidefinite(name: str, stack: Array) -> None:
    if not small.is_symmetric(stack):
        raise ValueError(f"{name} is a covariance matrix, so it must be symmetric")
    if not small.is_semidefinite(stack):
        smallest = small.eigh(stack)[0].min()
        raise ValueError(f"{name} must be positive semidefinite, but it has the negative eigenvalue {smallest:.6g}")
