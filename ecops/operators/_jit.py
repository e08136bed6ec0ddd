"""The one decorator that compiles kernels."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeVar, get_args

from ecops._types import Array, Codes

P = ParamSpec("P")
R = TypeVar("R")

# The metadata is (element type, dimensions, layout, read-only). A read-only type of any layout also
# accepts writable and contiguous arrays, so each kernel is compiled once, whatever it is given.
Vector = Annotated[Array, ("float64", 1, "A", True)]
Matrix = Annotated[Array, ("float64", 2, "A", True)]
PackedStack = Annotated[Array, ("float64", 3, "C", True)]
PackedVector = Annotated[Array, ("float64", 1, "C", True)]
PackedMatrix = Annotated[Array, ("float64", 2, "C", True)]
Indices = Annotated[Codes, ("int32", 1, "C", True)]
OutVector = Annotated[Array, ("float64", 1, "C", False)]
OutMatrix = Annotated[Array, ("float64", 2, "C", False)]
OutStack = Annotated[Array, ("float64", 3, "C", False)]


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, without the GIL, and cache it on disk where a folder is writable.

    Kernels check no bounds: their callers check codes and shapes.
    """

    @functools.cache
    def compiled() -> Any:
        import numba

        signature = _signature(function)
        try:
            return numba.njit(signature, cache=True, nogil=True, error_model="numpy")(function)
        except RuntimeError:  # numba found no writable cache folder
            return numba.njit(signature, nogil=True, error_model="numpy")(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return compiled()(*args, **kwargs)

    return call


def _signature(function: Callable[..., Any]) -> tuple[Any, ...] | None:
    """numba's types for the annotated arguments, or None to let it infer them."""
    from numba import types

    scalars = {bool: types.boolean, int: types.int64, float: types.float64}
    signature = []
    for name, annotation in function.__annotations__.items():
        if name == "return":
            continue
        if annotation in scalars:
            signature.append(scalars[annotation])
        elif hasattr(annotation, "__metadata__"):
            element, ndim, layout, readonly = get_args(annotation)[1]
            signature.append(types.Array(getattr(types, element), ndim, layout, readonly=readonly))
        else:
            return None
    return tuple(signature)
