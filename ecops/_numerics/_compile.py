"""Compiling a kernel with Numba, and caching it on disk where a folder is writable."""

import functools
import inspect
import itertools
import logging
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any, get_args

from numba import njit, types

from ecops._numerics._signatures import Unrolled

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
_fallbacks = itertools.count()


def compile_kernel(function: Callable[..., Any], variant: Any, plain: bool = False) -> Any:
    """With the intrinsics, unless `plain`, or unless they fail on this version of Numba."""
    annotations = [kind for name, kind in inspect.get_annotations(function, eval_str=True).items() if name != "return"]
    signature = tuple(_numba_type(annotation, variant) for annotation in annotations)
    with _compiling():
        if not plain:
            try:
                return _cached(_linked(function, False, variant), signature)
            except Exception as error:  # they lean on Numba's internals, so anything may go wrong
                message = "%s runs without LLVM intrinsics, and more slowly, as they did not compile: %.200s"
                level = logging.DEBUG if next(_fallbacks) else logging.WARNING
                logging.getLogger("ecops").log(level, message, function.__name__, error)
        return _cached(_linked(function, True, variant), signature)


def _cached(function: Any, signature: tuple[Any, ...]) -> Any:
    try:
        return njit(signature, cache=True, nogil=True, error_model="numpy")(function)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):  # no folder, a full disk, a broken file
        with suppress(RuntimeError, OSError, ImportError):
            from numba.core.caching import FunctionCache

            FunctionCache(function).flush()
        return njit(signature, nogil=True, error_model="numpy")(function)


def _linked(function: Any, plain: bool, variant: Any = 0) -> Any:
    """A copy that finds compiled steps, and any intrinsics, under the names that it calls."""
    names, intrinsics = dict(function.__globals__), {} if plain else _intrinsics()
    for name in set(function.__code__.co_names) & set(names):
        if name in intrinsics:
            names[name] = intrinsics[name]
        elif hasattr(names[name], "numba_options"):
            names[name] = _compiled_step(names[name], plain)
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__)
    # Numba names its cache files by this, and looks for changes in the kernel's own file alone. Variants that
    # shared an index could each overwrite the other's entry in it.
    copy.__qualname__ = f"{function.__name__}_{'plain_' * plain}{variant}_{_sources_digest()}"
    return copy


def _intrinsics() -> Mapping[str, Any]:
    from ecops._numerics._intrinsics import INTRINSICS

    return INTRINSICS


@functools.cache
def _compiled_step(function: Any, plain: bool) -> Any:
    return njit(error_model="numpy", **function.numba_options)(_linked(function, plain))


@contextmanager
def _compiling() -> Iterator[None]:
    """Whatever NUMBA_DISABLE_JIT says: in Python, a kernel would take hours."""
    from numba.core import config
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        settings: Any = config
        was_disabled, settings.DISABLE_JIT = settings.DISABLE_JIT, 0
        try:
            yield
        finally:
            settings.DISABLE_JIT = was_disabled


@functools.cache
def _sources_digest() -> str:
    """Of all the code that a kernel can inline."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"


def _numba_type(annotation: Any, variant: Any) -> Any:
    if annotation == Unrolled:
        return types.UniTuple(types.int64, variant)
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    element, ndim, layout, readonly = get_args(annotation)[1]
    return types.Array(getattr(types, element or variant.name), ndim, layout, readonly=readonly)
