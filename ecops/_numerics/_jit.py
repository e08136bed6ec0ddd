"""The decorators of kernels, and the choice between a kernel and its NumPy twin. Numba is imported on first use."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._signatures import Numbers, Unrolled

P = ParamSpec("P")
R = TypeVar("R")

_is_piece: ContextVar[bool] = ContextVar("ecops_piece", default=False)


def is_small(rows: int, entries: int = 0) -> bool:
    """Whether NumPy does a job so quickly that Numba is not worth loading."""
    return rows <= thresholds.TWIN_ROWS and entries <= thresholds.TWIN_ENTRIES and not _is_piece.get()


@contextmanager
def part_of_job(rows: int, entries: int) -> Iterator[None]:
    """Inside a job of this size, a call takes the kernel that the whole would, however small its own arrays."""
    token = _is_piece.set(not is_small(rows, entries))
    try:
        yield
    finally:
        _is_piece.reset(token)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, without the GIL.

    Its annotations are its signature; an `Unrolled` argument comes first. Kernels check no bounds: their callers check
    codes and shapes.
    """
    first = next(iter(function.__annotations__.values()))
    is_unrolled, is_generic = first in (Unrolled, "Unrolled"), first in (Numbers, "Numbers")

    @functools.cache
    def compiled(variant: Any) -> Any:
        from ecops._numerics._compile import compile_kernel

        return compile_kernel(function, variant)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(len(arguments[0]) if is_unrolled else arguments[0].dtype if is_generic else 0)(*arguments)

    return cast(Callable[P, R], call)


def kernel_or(twin: Callable[..., None]) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """A kernel whose small jobs go to a `twin` with the same arguments. Its first array has a row for each step."""

    def decorate(function: Callable[P, None]) -> Callable[P, None]:
        compiled: Any = kernel(function)
        quiet_twin = np.errstate(all="ignore")(twin)  # as a kernel warns of nothing

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            rows = len(arguments[isinstance(arguments[0], tuple)])
            # A stack does not count: NumPy hands each of its matrices to BLAS.
            entries = max([own.size for own in arguments if isinstance(own, np.ndarray) and own.ndim < 3], default=0)
            (quiet_twin if is_small(rows, entries) else compiled)(*arguments)

        return cast(Callable[P, None], call)

    return decorate


def step(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel. It may reorder sums. It counts no references, so it neither makes nor returns an array."""
    return with_options(fastmath={"reassoc", "contract"}, _nrt=False)(function)


def with_options(**options: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A function that is compiled, with these options, along with the first kernel that calls it."""

    def mark(function: Callable[P, R]) -> Callable[P, R]:
        vars(function)["numba_options"] = options
        return function

    return mark
