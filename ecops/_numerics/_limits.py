"""What ecops refuses: operations with no exact rule, and sizes that would exhaust memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from numbers import Real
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
    return value


class Limits:
    """The sizes above which ecops refuses to go on. They change no result, and choose no route.

    Attributes:
        core_width: The widest dense matrix that is factorised: a Schur complement, or the core C of a term U·C·U′.
            A width of w takes 8w² bytes for each copy.
        dense_bytes: The largest array, dense or sparse, that an operator is turned into.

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

    @contextmanager
    def override(self, *, core_width: int | None = None, dense_bytes: float | None = None) -> Iterator[None]:
        """Other limits inside a `with` block, for this thread or task alone."""
        given = {"core_width": core_width, "dense_bytes": dense_bytes}
        own = {name: _checked(name, value) for name, value in given.items() if value is not None}
        token = _overrides.set((_overrides.get() or {}) | own)
        try:
            yield
        finally:
            _overrides.reset(token)

    def __repr__(self) -> str:
        return f"Limits(core_width={self.core_width}, dense_bytes={self.dense_bytes})"


limits = Limits()


def check_width(width: int) -> None:
    """Refuse a Schur complement or a core that is too wide, before anything is allocated."""
    if width > limits.core_width:
        raise SizeError(
            f"the matrix to factorise is {width:,} wide ({8 * width**2 / 1e9:,.1f} GB for each copy), and the limit is "
            f"{limits.core_width:,}. It holds every effect but the one with the most levels: leave an effect "
            f"out, merge its levels, or raise the limit with ecops.limits.core_width = {width}"
        )


def check_dense(entries: float, what: str) -> None:
    """Refuse an array of this many 8-byte entries if it is too large, before it is allocated."""
    if 8 * entries > limits.dense_bytes:
        raise SizeError(
            f"{what} would take {8 * entries / 1e9:,.1f} GB, and the limit is {limits.dense_bytes / 1e9:,.1f} GB. "
            f"Keep it as an operator, or raise the limit with ecops.limits.dense_bytes = {8 * entries:.0f}"
        )


def no_rule(operation: str, operand: object, reason: str = "") -> StructureError:
    """The error for an operation that has no exact rule."""
    return StructureError(
        f"no exact rule gives {operation} of this operator{f': {reason}' if reason else ''}.\n{operand!r}\n"
        'Write it in one of the forms under "What is sure to compose" in the manual, use as_operator(A.to_dense()) '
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
    size = next((f"{n_bytes / unit:,.1f} {name}" for unit, name in ((1e9, "GB"), (1e6, "MB")) if n_bytes >= unit), None)
    return f"about {round(operations):.2g} operations, and {size or f'{n_bytes:,.0f} bytes'}"
