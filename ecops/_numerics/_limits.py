"""What ecops refuses: operations with no exact rule, and sizes that would exhaust memory."""

from dataclasses import dataclass


class StructureError(ValueError):
    """No exact rule covers this operation on this operator, or its result would be too large."""


@dataclass(slots=True)
class Limits:
    """The sizes above which ecops refuses to go on. They change no result.

    Attributes:
        core_width: The widest dense matrix that is factorised: a Schur complement, or the core C of a term U·C·U′.
            A width of w takes 8w² bytes for each copy.
        dense_bytes: The largest dense array that an operator is turned into.

    Examples:
        >>> import ecops
        >>> ecops.limits.core_width
        20000
    """

    core_width: int = 20_000
    dense_bytes: int = 4_000_000_000


limits = Limits()


def check_width(width: int) -> None:
    """Refuse a Schur complement or a core that is too wide, before anything is allocated."""
    if width > limits.core_width:
        raise StructureError(
            f"the matrix to factorise is {width:,} wide ({8 * width**2 / 1e9:,.1f} GB for each copy), and the limit is "
            f"{limits.core_width:,}. It holds every effect but the one with the most levels: leave an effect "
            f"out, merge its levels, or raise the limit with ecops.limits.core_width = {width}"
        )


def check_dense(entries: int, what: str) -> None:
    """Refuse a dense array that is too large, before it is allocated."""
    if 8 * entries > limits.dense_bytes:
        raise StructureError(
            f"{what} would take {8 * entries / 1e9:,.1f} GB, and the limit is {limits.dense_bytes / 1e9:,.1f} GB. "
            f"Keep it as an operator, or raise the limit with ecops.limits.dense_bytes = {8 * entries}"
        )


def no_rule(operation: str, operand: object, reason: str = "") -> StructureError:
    """The error for an operation that has no exact rule."""
    return StructureError(
        f"no exact rule gives {operation} of this operator{f': {reason}' if reason else ''}.\n{operand!r}\n"
        'Write it in one of the forms under "What is sure to compose" in the manual, use as_operator(A.to_dense()) '
        "if it is small, or pass it to an iterative solver of scipy.sparse.linalg."
    )
