"""Sums of operators."""

from collections.abc import Sequence
from typing import Any

from ecops._numerics import Array, accumulate
from ecops.operators._core._compound import Compound
from ecops.operators._core._operator import Operator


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

    def _apply(self, X: Array) -> Array:
        return accumulate(summand._apply(X) for summand in self.summands)

    def _apply_transpose(self, X: Array) -> Array:
        return accumulate(summand._apply_transpose(X) for summand in self.summands)

    def _diagonal(self) -> Array:
        return accumulate(summand._diagonal() for summand in self.summands)

    def _trace(self) -> float:
        return sum(summand._trace() for summand in self.summands)

    def _gram(self, X: Array, Y: Array) -> Array:
        return accumulate(summand._gram(X, Y) for summand in self.summands)

    def _sparse(self, budget: float) -> Any:
        matrices = [summand._sparse(budget) for summand in self.summands]
        return None if any(matrix is None for matrix in matrices) else sum(matrices[1:], matrices[0]).tocsr()

    def _parts(self) -> tuple[Any, ...]:
        return self.summands
