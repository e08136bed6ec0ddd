"""Sums of operators."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

from ecops._numerics import Array, accumulate, once
from ecops.operators._core._compound import Compound
from ecops.operators._core._identity import Identity
from ecops.operators._core._late import rules
from ecops.operators._core._operator import Operator
from ecops.operators._core._scaled import unscaled


def total(operators: Sequence[Operator]) -> Operator:
    """The sum of operators of one shape."""
    for operator in operators:
        if operator.shape != operators[0].shape:
            raise ValueError(f"shapes {operators[0].shape} and {operator.shape} do not match in a sum")
    summands = [part for whole in operators for part in (whole.summands if isinstance(whole, Sum) else [whole])]
    return summands[0] if len(summands) == 1 else Sum(summands)


class Sum(Compound):
    """A₁ + … + Aₘ."""

    def __init__(self, summands: Sequence[Operator]) -> None:
        super().__init__(summands[0].shape, all(summand.symmetric for summand in summands))
        self.summands = tuple(summands)

    @once
    def _as_complement(self) -> Operator | None:
        """I − K as a projector of its own, which leaves no rounding of the columns that it removes."""
        for first, second in permutations(self.summands) if len(self.summands) == 2 else ():
            (scale, whole), (opposite, part) = unscaled(first), unscaled(second)
            if isinstance(whole, Identity) and opposite == -scale and (complement := part._complement_projector()):
                return scale * complement
        return None

    def _without_cancelling(self) -> Operator | None:
        return self._as_complement() or self._as_conditional()

    def _apply(self, X: Array) -> Array:
        if (uncancelled := self._without_cancelling()) is not None:
            return uncancelled._apply(X)
        return accumulate(summand._apply(X) for summand in self.summands)

    def _apply_transpose(self, X: Array) -> Array:
        if (uncancelled := self._without_cancelling()) is not None:
            return uncancelled._apply(X)
        return accumulate(summand._apply_transpose(X) for summand in self.summands)

    @once
    def _as_conditional(self) -> Operator | None:
        return rules.conditional(self)

    def _diagonal(self) -> Array:
        if (found := self._as_conditional()) is not None:
            return found._diagonal()
        return accumulate(summand._diagonal() for summand in self.summands)

    def _trace(self) -> float:
        found = self._as_conditional()
        return found._trace() if found else sum(summand._trace() for summand in self.summands)

    def _gram(self, X: Array, Y: Array) -> Array:
        if (uncancelled := self._without_cancelling()) is not None:
            return uncancelled._gram(X, Y)
        return accumulate(summand._gram(X, Y) for summand in self.summands)

    def _sparse(self, budget: float) -> Any:
        matrices = [summand._sparse(budget) for summand in self.summands]
        return None if any(matrix is None for matrix in matrices) else sum(matrices[1:], matrices[0]).tocsr()

    def _parts(self) -> tuple[Any, ...]:
        return self.summands
