"""What ecops refuses: operations with no exact rule, and sizes that would exhaust memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")


class StructureError(ValueError):
    """No exact rule covers this operation on this operator, or its result would be too large."""


class SizeError(StructureError):
    """A limit refuses. No other route is tried in its place."""


_overrides: ContextVar[dict[str, float] | None] = ContextVar("ecops_limits", default=None)


class _Limit:
    """A value for the whole process, unless the thread or task has overridden it."""

    def __init__(self, name: str, value: int) -> None:
        self._name, self._value = name, value

    def __get__(self, owner: object, kind: type | None = None) -> int:
        return cast("int", (_overrides.get() or {}).get(self._name, self._value))

    def __set__(self, owner: object, value: int) -> None:
        self._value = _checked(self._name, value)


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number that is not negative, not {value!r}")
    if name == "threads" and not isinstance(value, Integral):
        raise ValueError(f"threads must be a whole number, or 0 to follow BLAS, not {value!r}")
    return value


class Limits:
    """The sizes above which ecops refuses to go on, and its threads. They choose no route.

    Attributes:
        core_width: The widest dense block that an elimination makes: a Schur complement, what a sparse one fills in
            to, or the core C of a term U·C·U′. A width of w takes 8w² bytes for each copy.
        dense_bytes: The largest array, dense or sparse, that an operator is turned into, and the largest sparse factor.
        threads: How many a large pass over the rows uses, which changes results by rounding only. The default, 0, is as
            many as BLAS may use at the time, so it follows threadpoolctl and `OMP_NUM_THREADS`; on a Dask frame, one.

    Examples:
        >>> import ecops
        >>> with ecops.limits.override(core_width=100):
        ...     ecops.limits.core_width
        100
        >>> ecops.limits.core_width
        20000
    """

    __slots__ = ()
    core_width, dense_bytes = _Limit("core_width", 20_000), _Limit("dense_bytes", 4_000_000_000)
    threads = _Limit("threads", 0)

    @contextmanager
    def override(
        self, *, core_width: int | None = None, dense_bytes: float | None = None, threads: int | None = None
    ) -> Iterator[None]:
        """Other limits inside a `with` block, for this thread or task alone."""
        given = {"core_width": core_width, "dense_bytes": dense_bytes, "threads": threads}
        changed = {name: _checked(name, value) for name, value in given.items() if value is not None}
        token = _overrides.set((_overrides.get() or {}) | changed)
        try:
            yield
        finally:
            _overrides.reset(token)

    def __repr__(self) -> str:
        return f"Limits(core_width={self.core_width}, dense_bytes={self.dense_bytes}, threads={self.threads})"


limits = Limits()


def check_width(width: int) -> None:
    """Refuse a Schur complement or a core that is too wide, before anything is allocated."""
    if width > limits.core_width:
        raise SizeError(
            f"the matrix to factorise is {width:,} wide ({_bytes_text(8 * width**2)} for each copy), and the limit is "
            f"{limits.core_width:,}. It holds every effect but the one with the most levels: leave an effect "
            f"out, merge its levels, or raise the limit with ecops.limits.core_width = {width}"
        )


_FEWER_LINKS = (
    "Leave an effect out, merge its levels, or split the sample into parts that few rows link; or raise the limit with "
    "ecops.limits"
)


def check_pattern(width: int, entries: float) -> None:
    """Refuse a sparse matrix whose lower triangle alone is too large to factorise."""
    if 4 * entries > limits.dense_bytes or entries >= 2**31:
        raise SizeError(
            f"the Schur complement of these effects is {width:,} wide, with about {entries / 2:.2g} entries in its "
            f"triangle ({_bytes_text(4 * entries)}), and the limit is {_bytes_text(limits.dense_bytes)}, or 1e9 "
            f"entries. {_FEWER_LINKS}.dense_bytes"
        )


def check_factor(width: int, entries: float, widest: int) -> None:
    """Refuse a sparse factor by its fill, as far as that is known."""
    if 8 * entries > limits.dense_bytes:
        raise SizeError(
            f"the sparse factor of this matrix, {width:,} wide, would fill in to at least {entries:.2g} entries "
            f"({_bytes_text(8 * entries)}), and the limit is {_bytes_text(limits.dense_bytes)}. "
            f"{_FEWER_LINKS}.dense_bytes"
        )
    if widest > limits.core_width:
        raise SizeError(
            f"the sparse factor of this matrix, {width:,} wide, would fill in to a dense block at least {widest:,} "
            f"wide ({_bytes_text(4 * widest**2)}), and the limit is {limits.core_width:,}. {_FEWER_LINKS}.core_width"
        )


def check_dense(entries: float, what: str) -> None:
    """Refuse an array of this many 8-byte entries if it is too large, before it is allocated."""
    if 8 * entries > limits.dense_bytes:
        raise SizeError(
            f"{what} would take {_bytes_text(8 * entries)}, and the limit is {_bytes_text(limits.dense_bytes)}. "
            f"Keep it as an operator, or raise the limit with ecops.limits.dense_bytes = {8 * entries:.0f}"
        )


def no_rule(operation: str, operand: object, reason: str = "") -> StructureError:
    """The error for an operation that has no exact rule."""
    return StructureError(
        f"no exact rule gives {operation} of this operator{f': {reason}' if reason else ''}.\n{operand!r}\n"
        'Write it in one of the forms under "Supported expressions" in the manual, use as_operator(A.to_dense()) '
        "if it is small, or pass it to an iterative solver of scipy.sparse.linalg."
    )


def refusing(operation: Callable[P, R]) -> Callable[P, R]:
    """The last resort of a public operation: what no check foresaw is refused by name too."""

    @wraps(operation)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return operation(*args, **kwargs)
        except MemoryError as error:
            raise SizeError(f"this machine lacks the memory for this operation on the operator: {error}") from None
        except RecursionError:
            raise SizeError(
                "the operator is nested too deeply. Sums and products may have any depth, but not Kronecker products, "
                "or blocks inside sums: give a constructor all its parts at once"
            ) from None

    return guarded


def cost_text(operations: float, n_bytes: float) -> str:
    return f"about {round(operations):.2g} operations, and {_bytes_text(n_bytes)}"


def _bytes_text(n_bytes: float) -> str:
    size = next((f"{n_bytes / unit:,.1f} {name}" for unit, name in ((1e9, "GB"), (1e6, "MB")) if n_bytes >= unit), None)
    return size or f"{n_bytes:,.0f} bytes"
