"""The one decorator that compiles kernels."""

import functools
import inspect
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar, cast, get_args

from numba import njit, types
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from ecops._numerics._types import Array, Codes, Integers

P = ParamSpec("P")
R = TypeVar("R")

# The metadata is (element type, dimensions, layout, read-only). A read-only type of any layout also
# accepts writable and contiguous arrays, so each kernel is compiled once, whatever it is given.
Vector = Annotated[Array, ("float64", 1, "A", True)]
Matrix = Annotated[Array, ("float64", 2, "A", True)]
PackedStack = Annotated[Array, ("float64", 3, "C", True)]
Stack = Annotated[Array, ("float64", 3, "A", True)]
PackedVector = Annotated[Array, ("float64", 1, "C", True)]
PackedMatrix = Annotated[Array, ("float64", 2, "C", True)]
Indices = Annotated[Codes, ("int32", 1, "C", True)]
OutVector = Annotated[Array, ("float64", 1, "C", False)]
OutMatrix = Annotated[Array, ("float64", 2, "C", False)]
OutStack = Annotated[Array, ("float64", 3, "C", False)]
OutIndices = Annotated[Codes, ("int32", 1, "C", False)]
Offsets = Annotated[Integers, ("int64", 1, "C", True)]
OutOffsets = Annotated[Integers, ("int64", 1, "C", False)]
# Real or complex, as the first argument is. The kernel is compiled for each.
Numbers = Annotated[NDArray[Any], (None, 1, "C", False)]
# A tuple whose length is a small dimension. The kernel is compiled for that length, so its loops unroll.
Unrolled = Annotated[tuple[int, ...], "unrolled"]

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, without the GIL, and cache it on disk where a folder is writable.

    Its annotations are its signature; an `Unrolled` argument comes first. Kernels check no bounds: their callers check
    codes and shapes.
    """
    annotations = [kind for name, kind in inspect.get_annotations(function, eval_str=True).items() if name != "return"]
    is_unrolled, is_generic = annotations[0] == Unrolled, annotations[0] == Numbers

    @functools.cache
    def compiled(variant: Any) -> Any:
        signature = tuple(_numba_type(annotation, variant) for annotation in annotations)
        # Numba names its cache files by this, and looks for changes in the kernel's own file alone.
        function.__qualname__ = f"{function.__name__}_{_sources_digest()}"
        with _compiling():
            try:
                return njit(signature, cache=True, nogil=True, error_model="numpy")(function)
            except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):  # no folder, a full disk, a broken file
                with suppress(RuntimeError, OSError):
                    FunctionCache(function).flush()
                return njit(signature, nogil=True, error_model="numpy")(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(len(arguments[0]) if is_unrolled else arguments[0].dtype if is_generic else 0)(*arguments)

    return cast(Callable[P, R], call)


def step(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel. It may reorder sums. It counts no references, so it neither makes nor returns an array."""
    with _compiling():
        return cast(Callable[P, R], njit(error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)(function))


@contextmanager
def _compiling() -> Iterator[None]:
    """Whatever NUMBA_DISABLE_JIT says: kernels use LLVM's vectors, and have no form in Python."""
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
