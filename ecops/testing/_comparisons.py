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
_GROSS = 0.1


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
    found, expected, tolerance = on_random_vectors(sides[:1], sides[1:], rtol, np.random.default_rng(seed))
    if not ((errors := np.abs(found - expected)) <= tolerance).all() or tolerance == np.inf:
        worst = np.unravel_index(np.argmax(errors), errors.shape)
        raise AssertionError(
            f"the operators differ: row {worst[0]} of their products with a random vector is {found[worst]:.12g} "
            f"against {expected[worst]:.12g}, where the tolerance is {tolerance:.3g}.\n" + "\n".join(map(repr, sides))
        )


def on_random_vectors(
    left: Sequence[Operator], right: Sequence[Operator], rtol: float, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Two products of operators times the same vectors, and how far those may differ. No factors on the right mean 0.

    The factors are applied one by one, so that no rule of the algebra takes part.
    """
    X = rng.standard_normal((left[-1].shape[1], _PROBES))
    found = Product(left) @ X
    expected = Product(right) @ X if right else np.zeros_like(found)
    size = top(X) * max(_gain(Product(side), rng) for side in (left, right) if side)
    scale = max(top(found), top(expected)) if right else top(X) * _gain(left[0], rng, least=True)
    # A gross difference passes for rounding only if a few operations on the parts could leave it.
    noise = min(rounding(left[0]) * size, max(_GROSS * scale, tolerances.ROUNDING * size))
    return found, expected, rtol * scale + noise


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


class Judge:
    """What an operator is held against, and the record of its checks.

    Attributes:
        refusals: The errors by which an operator says that it does not offer an operation.
        size: The norm that the operator would have if nothing cancelled; `noise` is its rounding errors.
        tolerance: The error allowed in a product with a vector of length 1.
    """

    against: str
    refusals: tuple[type[Exception], ...]

    def __init__(self, op: LinearOperator, rtol: float, rng: np.random.Generator) -> None:
        self.op, self.rtol, self.rng = op, rtol, rng
        self.checked, self.unavailable = {"matvec", "matmat"}, set[str]()

    def set_tolerances(self, norm: float) -> None:
        self.norm, self.size = norm, max(norm, _size_of_parts(self.op, self.rng))
        self.noise = rounding(self.op) * self.size
        self.tolerance = self.rtol * norm + self.noise

    def times(self, X: Array, transpose: bool = False) -> Array:
        """What the product should be."""
        raise NotImplementedError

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
    def attempt(self, what: str, operation: str | None = None, exists: bool = True) -> Iterator[None]:
        """Report an exception as a failure of `what`.

        An `operation` is recorded, and may be refused. Unless its result `exists`, it may raise `LinAlgError`.
        """
        if operation is not None:
            self.checked.add(operation)
        try:
            yield
        except AssertionError:
            raise
        except Exception as error:
            refusals = StructureError if operation in ("diagonal", "trace", "logdet") else self.refusals
            if operation is not None and isinstance(error, refusals):
                self.unavailable.add(operation)
            elif exists or not isinstance(error, np.linalg.LinAlgError):
                raise self.fail(what, f"raised {type(error).__name__} ({error})") from error


def checked_rtol(rtol: float) -> float:
    if not 0 <= rtol < 1:
        raise ValueError(f"rtol must be at least 0 and below 1, not {rtol}")
    return rtol


def rounding(op: LinearOperator) -> float:
    """The relative error of a product with an operator of this shape."""
    return float(32 * tolerances.EPS * np.sqrt(max(op.shape)))


def _size_of_parts(op: LinearOperator, rng: np.random.Generator) -> float:
    """About the norm that `op` would have if nothing in it cancelled, which is what rounding is relative to."""
    if isinstance(op, Projection):
        return 1.0
    if isinstance(op, Alias):
        return _size_of_parts(op._expression, rng)
    if isinstance(op, Scaled):
        return abs(op.factor) * _size_of_parts(op.inner, rng)
    parts = [_size_of_parts(part, rng) for part in op._children()] if isinstance(op, Operator) else []
    if isinstance(op, Sum | Product | Kronecker):
        return sum(parts) if isinstance(op, Sum) else prod(parts)
    probes = rng.standard_normal((4, op.shape[1]))
    gains = [float(np.linalg.norm(op.matvec(x)) / np.linalg.norm(x)) for x in probes if len(x)]
    return max(gains + parts, default=0.0)
