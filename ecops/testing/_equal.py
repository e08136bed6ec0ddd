"""Whether two operators are the same matrix, at any size."""

from collections.abc import Sequence
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from ecops._numerics import Array, tolerances
from ecops.operators import Alias, Kronecker, Operator, Product, Scaled, Sum, as_operator
from ecops.testing._judge import checked_rtol, rounding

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
