"""Sharing a pass over the rows between threads.

They are started for the pass and end with it. So nothing is shared between callers, and nothing is alive at a `fork`.
"""

import functools
import os
import threading
from collections.abc import Callable
from contextvars import copy_context
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import in_pieces
from ecops._numerics._limits import limits
from ecops._numerics._types import Array

T = TypeVar("T")


def allowed_threads() -> int:
    """`limits.threads`; by default as many as BLAS may use now, but one in a Dask worker, which has its own."""
    if limits.threads:
        return limits.threads
    if threading.current_thread().name.startswith("Dask"):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    settings = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    caps = [*(library.num_threads for library in _blas_libraries()), *(int(own) for own in settings if own.isdecimal())]
    return max(min([cores, *filter(None, caps)]), 1)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def in_threads(
    work: Callable[[slice], T], size: int, entries: float, cut: Callable[[int], int] | None = None, held: int = 0
) -> list[T]:
    """`work` on consecutive parts of range(`size`), one for each thread.

    Args:
        work: It should spend its time without the GIL.
        size: The number of rows or levels.
        entries: About how many the whole job reads.
        cut: Moves the end of a part to where the parts are independent.
        held: The entries of what each part needs a copy of.
    """
    most = min(size, int(entries // max(thresholds.THREAD_ENTRIES, 4 * held)))
    if most < 2 or (count := min(most, allowed_threads())) < 2:
        return [work(slice(0, size))]
    ends = sorted({0, size, *((cut or int)(size * j // count) for j in range(1, count))})
    parts = [slice(*pair) for pair in pairwise(ends)]
    results: list[Any] = [None] * len(parts)
    errors: list[BaseException] = []

    def run(j: int) -> None:
        try:
            with in_pieces(size, int(entries)), limits.override(threads=1):
                results[j] = work(parts[j])
        except BaseException as error:
            errors.append(error)

    helpers = []
    for j in range(1, len(parts)):
        helper = threading.Thread(target=copy_context().run, args=(run, j), name="ecops")
        try:
            helper.start()
            helpers.append(helper)
        except RuntimeError:  # the system has no thread to give
            run(j)
    run(0)
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return results


def summed_in_threads(
    add: Callable[[slice, Array], None],
    shape: tuple[int, ...],
    size: int,
    entries: float,
    cut: Callable[[int], int] | None = None,
) -> Array:
    """The sum of what `add` adds to zeros for each part. With `cut`, no two parts add to the same entry."""
    total = np.zeros(shape)

    def part(rows: slice) -> Array | None:
        own = None if cut or rows.start == 0 else np.zeros(shape)
        add(rows, total if own is None else own)
        return own

    for own in in_threads(part, size, entries, cut, 0 if cut else total.size):
        if own is not None:
            total += own
    return total
