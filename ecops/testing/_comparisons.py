"""Whether two operators are the same matrix, and what every check shares: probes, tolerances and the record kept."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array, StructureError, tolerances
from ecops.operators import Alias, Kronecker, Operator, Product, Projection, Scaled, Sum, as_operator

_PROBES = 4
# An error of this share of the result is a failure, however ill-conditioned the operator is.
GROSS = 0.1


def assert_equal(A: Any, B: Any, rtol: float = 1e-9, seed: int = 0) -> None:
    """Check that two operators, or an operator and 0, are the same matrix. It costs a few products with each part.

    Both are applied to random normal vectors, which show any difference with probability one.

    Args:
        A: An operator, or anything that `as_operator` takes.
        B: Another, or 0.
        rtol: The error allowed, relative to the largest entry of the products. Against 0, it is relative to
            the largest summand, or the smallest factor. Rounding in the parts is allowed besides.
        seed: Seeds the random vectors.

    Raises:
        AssertionError: Gives the row in which the products differ most.

    Examples:
        >>> import ecops
        >>> panel = ecops.Panel.balanced(20_000, 5)
        >>> W, omega = panel.within(), ecops.error_components(panel, unit=0.5)
        >>> assert_equal(W @ omega, W)
        >>> assert_equal(W @ panel.unit_selector, 0)
        >>> assert_equal(W @ panel.time_selector, 0)
        Traceback (most recent call last):
        AssertionError: the operators differ: ...
    """
    checked_rtol(rtol)
    sides = [as_operator(side) for side in (A, B) if not _is_zero(side)]
    if not sides:
        raise TypeError("assert_equal needs an operator on one side at least")
    if sides[0].shape != sides[-1].shape:
        raise AssertionError(f"the operators differ in shape: {sides[0].shape} and {sides[1].shape}")
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((sides[0].shape[1], _PROBES))
    products = [side @ X for side in sides]
    size = max(top(X) * _gain(side, rng) for side in sides)
    scale = max(map(top, products)) if len(sides) == 2 else top(X) * _gain(sides[0], rng, least=True)
    found, expected = products if len(sides) == 2 else (products[0], np.zeros_like(products[0]))
    # A gross difference passes for rounding only if a few operations on the parts could leave it.
    noise = min(rounding(sides[0]) * size, max(GROSS * scale, tolerances.ROUNDING * size))
    errors, tolerance = np.abs(found - expected), rtol * scale + noise
    if not (errors <= tolerance).all() or tolerance == np.inf:
        worst = np.unravel_index(np.argmax(errors), errors.shape)
        raise AssertionError(
            f"the operators differ: row {worst[0]} of their products with a random vector is {found[worst]:.12g} "
            f"against {expected[worst]:.12g}, where the tolerance is {tolerance:.3g}.\n" + "\n".join(map(repr, sides))
        )


def _is_zero(side: Any) -> bool:
    if isinstance(side, Real) and float(side) != 0:
        raise TypeError(f"the only number that stands for a matrix is 0; write {side} * Identity(n)")
    return isinstance(side, Real)


def top(X: Array) -> float:
    return float(np.abs(X).max(initial=0.0))


def _gain(op: Operator, rng: np.random.Generator, least: bool = False) -> float:
    """The factor by which `op` would enlarge the top entry of a random vector, if nothing in it cancelled.

    With `least`, a product counts for no more than its smallest factor.
    """
    if isinstance(op, Scaled):
        return abs(op.factor) * _gain(op.inner, rng, least)
    if isinstance(op, Sum | Product | Kronecker):
        parts = [_gain(part, rng, least) for part in op._children()]
        return sum(parts) if isinstance(op, Sum) else min([prod(parts), *parts * (least and isinstance(op, Product))])
    if isinstance(op, Alias) and type(op)._apply is Alias._apply:
        return _gain(op._expression, rng, least)
    X = rng.standard_normal((op.shape[1], 1))
    return top(op @ X) / max(top(X), tolerances.EPS)


def through(factors: Sequence[Operator], X: Array) -> Array:
    """The factors' product with X, one by one, so that no rule of the algebra takes part."""
    for factor in reversed(factors):
        X = factor @ X
    return X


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
