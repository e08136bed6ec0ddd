"""A dense matrix as the judge of an operator: what it says must exist, and how closely results must agree."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ecops._numerics import Array, StructureError, tolerances
from ecops.operators import Alias, Kronecker, Operator, Product, Projection, Scaled, Sum

# A singular value this many times above rounding is surely not zero. Below that, either verdict is accepted.
_CLEAR = 1e5


class Reference:
    """`noise` is the size of the rounding errors that the matrix may hold."""

    def __init__(self, op: LinearOperator, matrix: Array, rtol: float, rng: np.random.Generator) -> None:
        self.op, self.matrix, self.rtol, self.rng = op, matrix, rtol, rng
        self.checked: list[str] = []
        self.unavailable: list[str] = []
        self.singular_values = np.linalg.svd(matrix, compute_uv=False)
        self.norm = float(self.singular_values.max(initial=0.0))
        size = max(self.norm, _size_of_parts(op, rng))
        self.noise = float(32 * tolerances.EPS * np.sqrt(max(matrix.shape)) * size)
        self.tolerance = rtol * self.norm + self.noise
        self.clear = _CLEAR * self.noise
        self.smallest = float(self.singular_values.min(initial=np.inf))
        self.is_regular = self.smallest > self.clear
        # Where the parts nearly cancel, what is left cannot tell its own rounding errors from small values.
        self.is_singular = self.smallest <= self.noise / 16 and size <= 8 * self.norm
        asymmetry = np.abs(matrix - matrix.T).max(initial=0.0) if len(matrix) == matrix.shape[1] else np.inf
        self.is_symmetric = bool(asymmetry <= self.noise)
        lowest = np.linalg.eigvalsh(matrix).min(initial=np.inf) if asymmetry <= self.clear else -np.inf
        self.is_semidefinite = self.is_symmetric and bool(
            lowest > self.clear or (self.is_singular and lowest >= -self.noise / 16)
        )
        self.is_no_covariance = bool(lowest < -self.clear)

    def relative(self, smallest: float) -> float:
        """The relative error allowed in a result that divides by a singular value this small."""
        return self.rtol + self.noise / smallest

    def fail(self, what: str, how: str) -> AssertionError:
        return AssertionError(f"{what} {how}, for the operator\n{self.op!r}")

    def compare(self, what: str, found: Any, expected: Any, tolerance: float) -> None:
        found, expected = np.asarray(found), np.asarray(expected)
        if found.shape != expected.shape:
            raise self.fail(what, f"has shape {found.shape}, and dense algebra gives {expected.shape}")
        errors = np.abs(found - expected)
        if not (errors <= tolerance).all():
            worst = tuple(map(int, np.unravel_index(np.argmax(errors), errors.shape)))
            place = f" at {worst}" if worst else ""
            raise self.fail(
                what,
                f"differs from dense algebra{place}: {found[worst]:.12g} against {expected[worst]:.12g}, "
                f"where the tolerance is {tolerance:.3g}",
            )

    def compare_operator(self, what: str, found: Operator, expected: Any, tolerance: float) -> None:
        """The entries, and the products with a vector from either side, which may each take their own route."""
        self.compare(what, found.to_dense(), expected, tolerance)
        x, y = self.probe(expected.shape[1]), self.probe(len(expected))
        self.compare(f"{what} @ x", found @ x, expected @ x, tolerance)
        self.compare(f"the transpose of {what}", y @ found, y @ expected, tolerance)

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
    return max(
        [*(float(np.linalg.norm(op.matvec(x)) / np.linalg.norm(x)) for x in probes if len(x)), *parts], default=0.0
    )
