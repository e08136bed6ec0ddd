"""Functions of a symmetric operator whose eigenvalues are known in closed form."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Integers, tolerances

if TYPE_CHECKING:
    from ecops.operators._core import Operator


class Eigenspace(NamedTuple):
    """An eigenvalue, its multiplicity, and the orthogonal projector on its eigenvectors."""

    value: float
    multiplicity: int
    projector: Operator


class Eigen(NamedTuple):
    """Eigenvalues, and `rebuild`, which gives the operator with the same eigenvectors and other eigenvalues.

    Zeros are exact. An entry of multiplicity 0 is a placeholder, and its value is ignored.
    """

    values: Array
    multiplicities: Integers
    rebuild: Callable[[Array], Operator]

    @property
    def present(self) -> Array:
        return self.values[self.multiplicities > 0]

    def same(self) -> Operator:
        return self.rebuild(self.values)

    def map(self, function: Callable[[Array], Array]) -> Operator:
        values = np.zeros(len(self.values))
        values[self.multiplicities > 0] = function(self.present)
        return self.rebuild(values)

    def power(self, gamma: float) -> Operator:
        if gamma < 0 and not self.present.all():
            raise LinAlgError("the operator is singular, so it has no inverse or negative power; see pinv()")
        if gamma != round(gamma) and (self.present < 0).any():
            raise LinAlgError(
                f"the operator has the negative eigenvalue {self.present.min():.6g}, so it has no real power {gamma}"
            )
        return self.map(lambda values: values**gamma)

    def pinv(self) -> Operator:
        return self.map(lambda values: np.divide(1.0, values, out=np.zeros(len(values)), where=values != 0))

    def logdet(self) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(np.abs(self.present)) @ self.multiplicities[self.multiplicities > 0])

    def spaces(self) -> list[Integers]:
        """The entries of each eigenspace, ascending; values that differ by rounding alone are one."""
        order = np.argsort(self.values, kind="stable")
        order = order[self.multiplicities[order] > 0]
        ascending = self.values[order]
        starts = np.flatnonzero(np.diff(ascending) > tolerances.EQUAL * np.abs(ascending[1:])) + 1
        return [order[a:b] for a, b in pairwise([0, *starts.tolist(), len(order)])] if len(order) else []

    def projector(self, members: Integers) -> Operator:
        indicator = np.zeros(len(self.values))
        indicator[members] = 1.0
        return self.rebuild(indicator)
