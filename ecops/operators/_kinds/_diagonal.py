"""Diagonal operators, and those that are diagonal in a known basis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array, Integers, frozen, once
from ecops.operators._core import Alias, Identity, Operator, rules
from ecops.operators._eigen import Eigen


class Diagonal(Operator):
    """diag(d). Every operation costs O(n).

    Examples:
        >>> (Diagonal([4.0, 9.0]) ** 0.5).diagonal()
        array([2., 3.])
    """

    _is_diagonal = True

    def __init__(self, d: ArrayLike) -> None:
        self._entries = frozen(finite_array("d", d, [1]))
        super().__init__((len(self._entries),) * 2, symmetric=True)

    def _apply(self, X: Array) -> Array:
        return self._entries[:, None] * X

    def _eigen(self) -> Eigen:
        return Eigen(self._entries, np.ones(self.shape[0], dtype=np.intp), Diagonal)

    def _power(self, gamma: float) -> Operator:
        if self._entries.min(initial=1.0) <= 0:
            return super()._power(gamma)
        return Diagonal(1 / np.sqrt(self._entries) if gamma == -0.5 else self._entries**gamma)

    @once
    def _logdet(self) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(np.abs(self._entries)).sum())

    def _diagonal(self) -> Array:
        return self._entries

    def _sparse(self, budget: float) -> Any:
        return scipy.sparse.diags_array(self._entries, format="csr")

    def _shifted(self, shift: Array | float) -> Operator:
        return Diagonal(self._entries + shift)

    def _parts(self) -> tuple[Any, ...]:
        return (self._entries,)


def diagonal_operator(entries: Array | float, size: int) -> Operator:
    """The plainest operator with this diagonal: a multiple of the identity, if the entries are equal."""
    values = np.ravel(entries)
    return float(values[0]) * Identity(size) if len(values) and (values == values[0]).all() else Diagonal(values)


class Diagonalised(Alias):
    """An expression whose eigenvalues are known, so that every function of it is in closed form."""

    def __init__(self, expression: Operator, eigen: Eigen) -> None:
        super().__init__(expression, symmetric=True)
        self._known = eigen

    def _rewritten(self) -> None:
        """The eigenvalues give every operation."""

    def _eigen(self) -> Eigen | None:
        return self._known

    def _trace(self) -> float:
        return float(self._known.values @ self._known.multiplicities)

    def _explain_inverse(self) -> str:
        return "by its eigenvalues, which are known."


def diagonalised(values: Array, multiplicities: Integers, build: Callable[[Array], Operator]) -> Eigen:
    """Eigenvalues whose rebuilt operators remember theirs exactly. `build` must be picklable."""
    return Eigen(values, multiplicities, partial(_rebuilt, multiplicities, build))


def _rebuilt(multiplicities: Integers, build: Callable[[Array], Operator], values: Array) -> Operator:
    return Diagonalised(build(values), diagonalised(values, multiplicities, build))


rules.diagonal_operator = diagonal_operator
