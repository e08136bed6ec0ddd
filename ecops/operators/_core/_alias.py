"""A named operator that stands for an expression."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from ecops._numerics import Array, Integers, Partition
from ecops.operators._core._compound import Compound
from ecops.operators._core._eigen import Eigen
from ecops.operators._core._operator import Operator


class Alias(Compound):
    """Every rule is the expression's; a subclass adds a name, and the rules that it knows better."""

    def __init__(self, expression: Operator, symmetric: bool | None = None) -> None:
        super().__init__(expression.shape, expression.symmetric if symmetric is None else symmetric)
        self._expression = expression

    def _rewritten(self) -> Operator:
        return self._expression

    def _apply(self, X: Array) -> Array:
        return self._expression._apply(X)

    def _apply_transpose(self, X: Array) -> Array:
        return self._expression._apply_transpose(X)

    def _diagonal(self) -> Array:
        return self._expression._diagonal()

    def _trace(self) -> float:
        return self._expression._trace()

    def _gram(self, X: Array, Y: Array) -> Array:
        return self._expression._gram(X, Y)

    def _is_dense(self) -> bool:
        return self._expression._is_dense()

    def _row_partition(self) -> Partition | None:
        return self._expression._row_partition()

    def _principal_part(self, rows: Integers) -> Operator | None:
        return self._expression._principal_part(rows)

    def _sparse(self, budget: float) -> Any:
        return self._expression._sparse(budget)

    def _shifted(self, shift: Array | float) -> Operator | None:
        return self._expression._shifted(shift)

    def _expansion(self) -> Operator:
        return self._expression

    def _parts(self) -> tuple[Any, ...]:
        return (self._expression,)


class LazyAlias(Alias):
    """An alias whose expression is written out on first need."""

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        Operator.__init__(self, shape, symmetric)

    def _write_out(self) -> Operator:
        raise NotImplementedError

    @cached_property
    def _expression(self) -> Operator:  # type: ignore[override]
        return self._write_out()


class LazyProjector(LazyAlias):
    """The projector on some entries of an `Eigen`."""

    def __init__(self, size: int, eigen: Eigen, members: Integers) -> None:
        super().__init__((size, size), symmetric=True)
        self._known, self._members = eigen, members

    @property
    def _expression(self) -> Operator:  # type: ignore[override]
        return self._known.projector(self._members)  # not kept: all of them together would take n² entries


class Diagonalised(Alias):
    """An expression whose eigenvalues are known, so that every function of it is in closed form."""

    def __init__(self, expression: Operator, eigen: Eigen) -> None:
        super().__init__(expression, symmetric=True)
        self._known = eigen

    def _eigen(self) -> Eigen | None:
        return self._known

    def _trace(self) -> float:
        return float(self._known.values @ self._known.multiplicities)

    _inverse = Operator._inverse
    _pinv = Operator._pinv
    _power = Operator._power
    _logdet = Operator._logdet
    _whitener = Operator._whitener
    _root = Operator._root
    _bounds = Operator._bounds
    _count_negatives = Operator._count_negatives

    def _explain_inverse(self) -> str:
        return "by its eigenvalues, which are known."


def diagonalised(values: Array, multiplicities: Integers, build: Callable[[Array], Operator]) -> Eigen:
    """Eigenvalues whose rebuilt operators remember theirs exactly. `build` must be picklable."""
    return Eigen(values, multiplicities, partial(_rebuilt, multiplicities, build))


def _rebuilt(multiplicities: Integers, build: Callable[[Array], Operator], values: Array) -> Operator:
    return Diagonalised(build(values), diagonalised(values, multiplicities, build))
