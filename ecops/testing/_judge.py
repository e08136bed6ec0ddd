"""What every check of an operator shares: probes, comparisons, and the record of what was offered."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array, StructureError, tolerances
from ecops.operators import Alias, Kronecker, Operator, Product, Projection, Scaled, Sum


class Judge:
    """`size` is the norm that the operator would have if nothing cancelled, and `noise` its rounding errors."""

    against = "dense algebra"

    def __init__(self, op: LinearOperator, norm: float, rtol: float, rng: np.random.Generator) -> None:
        self.op, self.norm, self.rtol, self.rng = op, norm, rtol, rng
        self.checked: list[str] = []
        self.unavailable: list[str] = []
        self.size = max(norm, size_of_parts(op, rng))
        self.noise = rounding(op) * self.size
        self.tolerance = rtol * norm + self.noise

    def fail(self, what: str, how: str) -> AssertionError:
        return AssertionError(f"{what} {how}, for the operator\n{self.op!r}")

    def compare(self, what: str, found: Any, expected: Any, tolerance: float) -> None:
        found, expected = np.asarray(found), np.asarray(expected)
        if found.shape != expected.shape:
            raise self.fail(what, f"has shape {found.shape}, and {self.against} gives {expected.shape}")
        errors = np.abs(found - expected)
        if not (errors <= tolerance).all():
            worst = tuple(map(int, np.unravel_index(np.argmax(errors), errors.shape)))
            place = f" at {worst}" if worst else ""
            raise self.fail(
                what,
                f"differs from {self.against}{place}: {found[worst]:.12g} against {expected[worst]:.12g}, "
                f"where the tolerance is {tolerance:.3g}",
            )

    def probe(self, rows: int, *columns: int) -> Array:
        """Random columns of length 1."""
        X = self.rng.standard_normal((rows, *columns))
        return X / np.linalg.norm(X, axis=0)

    @contextmanager
    def attempt(self, what: str, *excused: type[Exception]) -> Iterator[None]:
        """Report an exception as a failure of `what`, unless it is excused."""
        try:
            yield
        except AssertionError:
            raise
        except excused:
            return
        except Exception as error:
            raise self.fail(what, f"raised {type(error).__name__} ({error})") from error

    @contextmanager
    def if_offered(self, operation: str, what: str, exists: bool = True) -> Iterator[None]:
        """`attempt` for an operation that may have no rule, and whose result may not exist."""
        with self.attempt(what, *(() if exists else (np.linalg.LinAlgError,))):
            self.checked.append(operation)
            try:
                yield
            except StructureError:
                self.unavailable.append(operation)


def checked_rtol(rtol: float) -> float:
    if not 0 <= rtol < 1:
        raise ValueError(f"rtol must be at least 0 and below 1, not {rtol}")
    return rtol


def rounding(op: LinearOperator) -> float:
    """The relative error of a product with an operator of this shape."""
    return float(32 * tolerances.EPS * np.sqrt(max(op.shape)))


def size_of_parts(op: LinearOperator, rng: np.random.Generator) -> float:
    """About the norm that `op` would have if nothing in it cancelled, which is what rounding is relative to."""
    if isinstance(op, Projection):
        return 1.0
    if isinstance(op, Alias):
        return size_of_parts(op._expression, rng)
    if isinstance(op, Scaled):
        return abs(op.factor) * size_of_parts(op.inner, rng)
    parts = [size_of_parts(part, rng) for part in op._children()] if isinstance(op, Operator) else []
    if isinstance(op, Sum | Product | Kronecker):
        return sum(parts) if isinstance(op, Sum) else prod(parts)
    probes = rng.standard_normal((4, op.shape[1]))
    return max(
        [*(float(np.linalg.norm(op.matvec(x)) / np.linalg.norm(x)) for x in probes if len(x)), *parts], default=0.0
    )
