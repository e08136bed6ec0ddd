"""Sharing a pass over the rows between threads.

The caller works through the parts itself, and helpers take what they can. So a busy or missing helper costs nothing,
and callers in several threads can share one pool.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import copy_context
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._jit import part_of_job
from ecops._numerics._limits import limits
from ecops._numerics._types import Array

T = TypeVar("T")
_PARTS_PER_THREAD = 6


def allowed_threads() -> int:
    """`limits.threads`; by default as many as BLAS may use now."""
    if limits.threads:
        return limits.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    settings = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    caps = [*(library.num_threads for library in _blas_libraries()), *(int(cap) for cap in settings if cap.isdecimal())]
    return max(min([cores, *filter(None, caps)]), 1)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _pool() -> futures.Executor:
    """It starts on first use, and ends before a `fork`."""
    return futures.ThreadPoolExecutor(256, "ecops")


def _end_pool() -> None:
    if _pool.cache_info().currsize:
        _pool().shutdown()
        _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    # Hooks run in reverse. Ours must end the pool before that of this module takes the lock which the pool needs.
    with suppress(RuntimeError):  # the main thread has ended
        import concurrent.futures.thread  # noqa: F401
    os.register_at_fork(before=_end_pool, after_in_child=_pool.cache_clear)


def in_threads(
    work: Callable[[slice], T], size: int, entries: float, cut: Callable[[int], int] | None = None, held: int = 0
) -> list[T]:
    """`work` on consecutive parts of range(`size`), in order.

    Args:
        work: It should spend its time without the GIL.
        size: The number of rows or levels.
        entries: About how many the whole job reads.
        cut: Moves the end of a part to where the parts are independent.
        held: The entries of what each part needs a copy of.
    """
    most = min(size, int(entries // max(thresholds.THREAD_ENTRIES, 8 * held)))
    if most < 2 or (count := min(most, allowed_threads())) < 2:
        return [work(slice(0, size))]
    pieces = min(most, _PARTS_PER_THREAD * count)
    ends = sorted({0, size, *((cut or int)(size * j // pieces) for j in range(1, pieces))})
    parts: deque[tuple[slice, Future[T]]] = deque((slice(*pair), Future()) for pair in pairwise(ends))
    results = [result for _, result in parts]

    def run(take: Callable[[], tuple[slice, Future[T]]]) -> None:
        with part_of_job(size, int(entries)), limits.override(threads=1), suppress(IndexError):
            while True:
                part, result = take()
                try:
                    result.set_result(work(part))
                except BaseException as error:  # Ctrl-C too: no further part is begun
                    result.set_exception(error)
                    while True:
                        take()[1].set_exception(error)

    # From both ends, so that each thread's rows lie together.
    with suppress(RuntimeError):  # the system has no thread to give, or the pool or the main thread has ended
        for _ in range(count - 1):
            _pool().submit(copy_context().run, run, parts.pop)
    run(parts.popleft)
    wait(results)
    return [result.result() for result in results]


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
        partial = None if cut or rows.start == 0 else np.zeros(shape)
        add(rows, total if partial is None else partial)
        return partial

    for partial in in_threads(part, size, entries, cut, 0 if cut else total.size):
        if partial is not None:
            total += partial
    return total
