"""Equations in the Laplacian of a graph, as those of firms' effects are once their workers' are eliminated.

Where the graph is well connected its factor fills in, but conjugate gradients converge in about a hundred steps. Where
it is not, the factor is cheap. Chains that hang on a well-connected core are factorised, as the preconditioner.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ecops._numerics import _tolerances as tolerances
from ecops._numerics._jit import kernel
from ecops._numerics._limits import SizeError
from ecops._numerics._partition import Partition
from ecops._numerics._products import csr_parts, lengths_of
from ecops._numerics._threads import summed_in_threads
from ecops._numerics._types import Array, Csr, Integers, OutMatrix, PackedMatrix, PackedVector
from ecops._numerics.sparse._analysis import minimum_degree
from ecops._numerics.sparse._factor import SparseFactor
from ecops._numerics.sparse._pattern import Pattern

if TYPE_CHECKING:
    from ecops._numerics._intrinsics import load, store, zeros

# The columns that are solved at once: they fill one vector of the kernels.
_BATCH = 8
# A node is outside the core if its elimination links no more nodes than this. More such nodes in a row are a chain.
THIN_FRONT = 16
# Steps: before their total is predicted; on a typical graph; that cost about as much as an ordering; and at most.
FIRST_STEPS, TYPICAL_STEPS, ORDERING_STEPS, MOST_STEPS = 30, 100, 300, 10_000
# A step takes as long as this many operations of a factor, for each entry and for each node.
_ENTRY_COST, _NODE_COST = 30, 300


class Laplacian:
    """A semidefinite matrix whose null space is the vectors that are constant on each connected part of its graph.

    Attributes:
        parts: The connected parts.
        grounded: A node of each part, at which solutions are zero. It is the best linked, which saves steps.
        factor: That of the whole matrix, once the iteration has given way to it.
    """

    def __init__(self, matrix: Any, thin: Integers, step_cost: float) -> None:
        """`thin` are the nodes outside the core. The matrix is kept with a unit diagonal, and zero where grounded."""
        self.parts, diagonal = Partition.connected(matrix != 0), matrix.diagonal()
        self.grounded = np.lexsort((diagonal, self.parts.codes))[self.parts.starts()[1:] - 1]
        diagonal[self.grounded] = np.inf
        self._scale, self._step_cost = diagonal**-0.5, step_cost
        self._pattern = pattern = Pattern(*csr_parts(matrix)[:2])
        self._values = matrix.data * self._scale[pattern.columns] * np.repeat(self._scale, np.diff(pattern.starts))
        scaled = pattern.matrix(self._values)
        pieces = Partition.connected(scaled[thin][:, thin])
        self._chains = thin[pieces.counts[pieces.codes] > THIN_FRONT]
        self._chain_factor = SparseFactor.of(scaled[self._chains][:, self._chains]) if len(self._chains) else None
        self.factor: SparseFactor | None = None

    @classmethod
    def of(cls, matrix: Any, n_columns: int) -> Laplacian | None:
        """For a CSR array that stores its diagonal. None if a factor is predicted to cost less.

        The prediction is for solves with `n_columns`, and with a few columns of data.
        """
        size = matrix.shape[0]
        thin, *_ = minimum_degree(csr_parts(matrix)[:2], np.inf, THIN_FRONT)
        step_cost = (_ENTRY_COST * matrix.nnz + _NODE_COST * size) * (1 + np.ceil(n_columns / _BATCH))
        dense = (size - len(thin)) / 2  # about half of a well-connected core fills in
        return cls(matrix, thin, step_cost) if dense**3 / 3 >= TYPICAL_STEPS * step_cost else None

    def solve(self, sums: Array) -> Array:
        """The solution that is zero at the `grounded` nodes, whose equations are left out."""
        solution = np.empty(sums.shape)
        for start in range(0, sums.shape[1], _BATCH):
            B = self._scale[:, None] * sums[:, start : start + _BATCH]
            units = np.ldexp(1.0, np.frexp(np.abs(B).max(axis=0))[1])  # so that no square overflows
            solution[:, start : start + _BATCH] = self._scale[:, None] * self._solved(B / units) * units
        return solution

    def _solved(self, B: Array) -> Array:
        if self.factor is None:
            if (X := self._iterated(np.ascontiguousarray(B))) is not None:
                return X
            if self._factor_steps == np.inf:
                raise SizeError(
                    "conjugate gradients do not solve for these effects to rounding, as their levels are linked too "
                    "weakly, and a factor would be too large. Cap very uneven weights, split the sample into parts "
                    "that few rows link, or raise ecops.limits.core_width and ecops.limits.dense_bytes"
                )
            self.factor = SparseFactor(self._pattern, self._values)
        return self.factor.solve(B)

    @cached_property
    def _factor_steps(self) -> float:
        """How many steps cost as much as the factor."""
        try:
            return self._pattern.analysis().operations / self._step_cost
        except SizeError:
            return np.inf

    def _iterated(self, B: Array) -> Array | None:
        """Conjugate gradients on each column. None if they would take longer than the factor, or miss rounding.

        The matrix has a unit diagonal, so ‖residual‖/(‖B‖ + ‖X‖) is the backward error, which a factor leaves at ε.
        """
        X, R, P, Q = np.zeros(B.shape), B.copy(), np.zeros(B.shape), np.empty(B.shape)
        given, ones = lengths_of(B), np.ones(B.shape[1])
        sizes, squares, previous = given, given**2, ones
        for step in range(MOST_STEPS):
            is_open = np.sqrt(squares) > tolerances.ROUNDING * sizes
            if not is_open.any():
                self._multiply(X, Q)
                return None if (lengths_of(B - Q) > tolerances.CANCELLED * sizes).any() else X
            if step >= FIRST_STEPS:
                error = min((np.sqrt(squares[is_open]) / sizes[is_open]).max(), 0.5)
                predicted = step * np.log(tolerances.ROUNDING) / np.log(error)
                if predicted > ORDERING_STEPS and predicted > self._factor_steps:
                    return None
            # The preconditioned residual is R plus this on the chains.
            on_chains = R[self._chains]
            change = self._chain_factor.solve(on_chains) - on_chains if self._chain_factor else on_chains
            current = np.where(is_open, squares + (on_chains * change).sum(axis=0), 1.0)
            _combine(ones, R, is_open * current / previous, P)
            P[self._chains] += change
            length = is_open * current / np.where(is_open, self._multiply(P, Q), 1.0)
            sizes = given + np.sqrt(_combine(length, P, ones, X))
            squares, previous = _combine(-length, Q, ones, R), current
        return None

    def _multiply(self, X: Array, product: Array) -> Array:
        """Write the matrix times X, and return the quadratic form of each column."""

        def add(rows: slice, forms: Array) -> None:
            _product_rows((*self._pattern.links, self._values), rows.start, rows.stop, X, product, forms)

        return summed_in_threads(add, (1, X.shape[1]), len(X), len(self._values))[0]


@kernel
def _combine(a: PackedVector, X: PackedMatrix, b: PackedVector, Y: OutMatrix) -> Array:
    """Y ← aX + bY, with multiples for each column. It returns their new sums of squares."""
    of_X, of_Y, total = load(a.reshape(1, -1), 0, 0), load(b.reshape(1, -1), 0, 0), zeros()
    for i in range(len(X)):
        row = of_X * load(X, i, 0) + of_Y * load(Y, i, 0)
        store(Y, i, 0, row)
        total = total + row * row
    squares = np.empty((1, len(a)))
    store(squares, 0, 0, total)
    return squares[0]


@kernel
def _product_rows(matrix: Csr, first: int, last: int, X: PackedMatrix, product: OutMatrix, forms: OutMatrix) -> None:
    """SciPy's product takes several times as long on so few columns."""
    (starts, columns, values), total = matrix, zeros()
    for i in range(first, last):
        row = zeros()
        for at in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            row = row + values[at] * load(X, columns[at], 0)
        store(product, i, 0, row)
        total = total + row * load(X, i, 0)
    store(forms, 0, 0, total)
