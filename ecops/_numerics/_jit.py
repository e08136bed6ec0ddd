"""Compiling kernels with Numba, and the choice between a kernel and its NumPy twin. Numba is imported on first use."""

import functools
import inspect
import logging
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast, get_args, get_origin

import numpy as np

from ecops._numerics import _thresholds as thresholds
from ecops._numerics._types import Numbers, OutMatrix, Unrolled

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import load, store

P = ParamSpec("P")
R = TypeVar("R")

_is_piece: ContextVar[bool] = ContextVar("ecops_piece", default=False)
_log = logging.getLogger("ecops")


def is_for_twins(rows: int, entries: int = 0) -> bool:
    """Whether a job runs on NumPy: because it is too small to repay loading Numba, or because Numba cannot compile."""
    return not _is_large(rows, entries) or _why_no_compiler() is not None


def _is_large(rows: int, entries: int) -> bool:
    return rows > thresholds.TWIN_ROWS or entries > thresholds.TWIN_ENTRIES or _is_piece.get()


@contextmanager
def part_of_job(rows: int, entries: int) -> Iterator[None]:
    """Inside a job of this size, a call takes the kernel that the whole would, however small its own arrays."""
    token = _is_piece.set(_is_large(rows, entries))
    try:
        yield
    finally:
        _is_piece.reset(token)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, without the GIL.

    Its annotations are its signature; an `Unrolled` argument comes first, and arrays that belong together come as a
    plain tuple. Kernels check no bounds: their callers check codes and shapes.
    """
    first = next(iter(function.__annotations__.values()))
    is_unrolled, is_generic = first in (Unrolled, "Unrolled"), first in (Numbers, "Numbers")

    @functools.cache
    def compiled(variant: Any) -> Any:
        if reason := _why_no_compiler():
            raise RuntimeError(f"sparse factors need Numba's compiler, but {reason}")
        return _compile(function, variant)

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
            arrays = _arrays(arguments)
            # A stack does not count: NumPy hands each of its matrices to BLAS.
            entries = max([array.size for array in arrays if array.ndim < 3], default=0)
            (quiet_twin if is_for_twins(len(arrays[0]), entries) else compiled)(*arguments)

        return cast(Callable[P, None], call)

    return decorate


def _arrays(arguments: tuple[Any, ...]) -> list[Any]:
    parts = [part for argument in arguments for part in (argument if type(argument) is tuple else (argument,))]
    return [part for part in parts if isinstance(part, np.ndarray)]


def step(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel, which is inlined there. It may reorder sums, and it neither makes nor returns an array.

    A view that is passed to it costs nothing, unless it is made in one arm of a conditional expression: Numba then
    counts its references, which can triple the time of a loop.
    """
    vars(function)["is_step"] = True
    return function


@functools.cache
def _why_no_compiler() -> str | None:
    """None if a tiny kernel compiles. The intrinsics lean on Numba's internals, which a new version may change."""
    import numba

    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set"
    try:
        _compile(_double, 0)
    except Exception as error:
        reason = f"Numba {numba.__version__} cannot compile the kernels of this version of ecops: {error!s:.200}"
        _log.warning("large jobs run on NumPy, and more slowly, as %s", reason)
        return reason
    return None


def _double(row: OutMatrix) -> None:
    store(row, 0, 0, 2.0 * load(row, 0, 0))


def _compile(function: Callable[..., Any], variant: Any) -> Any:
    from numba import njit

    annotations = [kind for name, kind in inspect.get_annotations(function, eval_str=True).items() if name != "return"]
    signature = tuple(_numba_type(annotation, variant) for annotation in annotations)
    compiler = functools.partial(njit, signature, nogil=True, error_model="numpy")
    try:
        return compiler(cache=True)(_linked(function, variant))
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError) as error:  # no folder, a full disk, a broken file
        _log.warning("Numba's cache on disk fails, so each process compiles %s again: %r", function.__name__, error)
        return compiler()(_linked(function, variant))


def _linked(function: Any, variant: Any = 0) -> Any:
    """A copy that finds compiled steps and the intrinsics under the names that it calls."""
    from ecops._numerics._intrinsics import INTRINSICS

    names = function.__globals__ | INTRINSICS
    for name in function.__code__.co_names:
        if hasattr(names.get(name), "is_step"):
            names[name] = _compiled_step(function.__globals__[name])
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__)
    # Numba names its cache files by this, and looks for changes in the kernel's own file alone. Variants that
    # shared an index could each overwrite the other's entry in it.
    copy.__qualname__ = f"{function.__name__}_{variant}_{_sources_digest()}"
    return copy


@functools.cache
def _compiled_step(function: Any) -> Any:
    from numba import njit

    return njit(error_model="numpy", fastmath={"reassoc", "contract"}, forceinline=True, _nrt=False)(_linked(function))


@functools.cache
def _sources_digest() -> str:
    """Of all the code that a kernel can inline."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"


def _numba_type(annotation: Any, variant: Any) -> Any:
    from numba import types

    scalars = {bool: types.boolean, int: types.int64, float: types.float64}
    if annotation == Unrolled:
        return types.UniTuple(types.int64, variant)
    if annotation in scalars:
        return scalars[annotation]
    if get_origin(annotation) is tuple:
        return types.Tuple([_numba_type(part, variant) for part in get_args(annotation)])
    element, ndim, layout, readonly = get_args(annotation)[1]
    return types.Array(getattr(types, element or variant.name), ndim, layout, readonly=readonly)
