"""Checks of arguments that every layer shares."""

import importlib
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from ecops._numerics import Array


def choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not any(isinstance(value, type(option)) and value == option for option in choices):
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}")


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number of at least `least`."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, int | np.integer)):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def real_array(name: str, values: Any) -> Array:
    """`values` as float64, not copied if it already is."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} is a masked array that hides some values; leave those rows out, or fill them in")
    if np.iscomplexobj(values):
        raise TypeError(f"{name} must be real, but it has complex numbers")
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None


def finite_array(name: str, values: Any, ndim: Collection[int]) -> Array:
    """A float64 copy of `values`, which must be finite and have one of the given numbers of dimensions."""
    array = np.array(real_array(name, values), order="C")
    if array.ndim not in ndim:
        raise ValueError(f"{name} must have {' or '.join(map(str, ndim))} dimensions, but its shape is {array.shape}")
    require_finite(name, array)
    return array


def require_finite(name: str, array: Array) -> None:
    """Refuse NaN and infinity, and say where the first is."""
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        place = f" at position {where[0] if len(where) == 1 else where}" if where else ""
        raise ValueError(f"{name} must be finite, but it is {array[where]}{place}")


def require_same_index(**arguments: Any) -> None:
    """Arrays pair their rows by position, so pandas objects among them must agree on what the rows are."""
    indexes = [
        (name, value.index) for name, value in arguments.items() if hasattr(getattr(value, "index", None), "equals")
    ]
    for name, index in indexes[1:]:
        if len(index) == len(indexes[0][1]) and not index.equals(indexes[0][1]):
            raise ValueError(
                f"the index of {name} differs from that of {indexes[0][0]}; align them, as with reindex, or pass "
                "arrays if their rows pair by position"
            )


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{feature} needs {package}. Install the "{extra}" extra, ecops[{extra}]: '
            f'in a clone of ecops, run pip install ".[{extra}]"'
        ) from error


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely looks like one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
