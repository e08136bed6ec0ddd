"""Some columns of one row as a single value, for use inside kernels.

A kernel's inner loop over a handful of columns is too short for LLVM to vectorise, and costs several times its
arithmetic. So a kernel is compiled with the `_intrinsics` of these names, which take eight columns at once. These plain
ones take one, and serve where those fail. Values add, subtract, and multiply, also by a float.
"""

from typing import Any

import numpy as np

from ecops._numerics._jit import step, with_options

WIDTH = 1


@step
def load(array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + WIDTH], with zeros past the last column."""
    return array[row, column]


@step
def store(array: Any, row: Any, column: Any, entries: Any) -> None:
    """The reverse, for a C-contiguous array. Nothing is written past the last column."""
    array[row, column] = entries


@step
def zeros() -> Any:
    return 0.0


@with_options()
def scratch(unrolled: tuple[int, ...], columns: int) -> Any:
    """len(`unrolled`) rows of zeros, which can live in registers if `columns` is a constant."""
    return np.zeros((len(unrolled), columns))


@with_options()
def square(unrolled: tuple[int, ...]) -> Any:
    return np.zeros((len(unrolled), len(unrolled)))
