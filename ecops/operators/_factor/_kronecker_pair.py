"""Sums of Kronecker products: A⊗B + C⊗B is (A + C)⊗B, and A⊗B + C⊗D is diagonal in a basis V⊗W."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, cost_text, once, small, thresholds
from ecops.operators._core import Alias, Identity, Operator, congruent, rules, total, unscaled
from ecops.operators._factor._factor import is_accurate
from ecops.operators._kinds import (
    Dense,
    Diagonal,
    Formed,
    Kronecker,
    OperatorBlocks,
    Permutation,
    Sparse,
    diagonal_operator,
    eigenvectors,
)
from ecops.operators._rules import grouped, plain

Pair = tuple[Operator, Operator]


def summed_kroneckers(pairs: Sequence[Pair], diagonal: Array | float) -> Operator | None:
    """diag(`diagonal`) + Σ A⊗B as one operator, if shared factors leave at most two products."""
    m, n = (factor.shape[0] for factor in pairs[0])
    if any((A.shape, B.shape) != ((m, m), (n, n)) for A, B in pairs):
        return None
    products = [(plain(A), plain(B)) for A, B in pairs]
    if np.any(diagonal):
        table = np.broadcast_to(diagonal, m * n).reshape(m, n)
        i, j = np.unravel_index(np.abs(table).argmax(), table.shape) if np.ndim(diagonal) else (0, 0)
        left, right = table[:, j], table[i] / table[i, j]
        if np.ndim(diagonal) and small.snapped(table - np.outer(left, right), np.abs(table)).any():
            return None
        products.append((diagonal_operator(left, m), diagonal_operator(right, n)))
    for _ in range(2):
        products = [(B, A) for A, B in _gathered(products)]
    return Kronecker(*products[0]) if len(products) == 1 else KroneckerPair(*products) if len(products) == 2 else None


rules.summed_kroneckers = summed_kroneckers


def _gathered(pairs: Sequence[Pair]) -> list[Pair]:
    """One pair for each second factor."""
    scaled = [(A, *unscaled(B)) for A, B in pairs]
    groups = grouped(scaled, lambda one, other: one[2]._equals(other[2]))
    return [(total([scale * A for A, scale, _ in same]), same[0][2]) for same in groups]


class KroneckerPair(Alias):
    """A⊗B + C⊗D. If V′AV = diag(a) and V′CV = diag(c), then V⊗I turns it into the diagonal blocks aᵢB + cᵢD."""

    def __init__(self, first: Pair, second: Pair) -> None:
        super().__init__(total([Kronecker(*first), Kronecker(*second)]))
        self._sides = list(zip(first, second, strict=True))

    def _expansion(self) -> None:
        """Its two products would only be put together again."""

    def _diagonal(self) -> Array:
        return self._expression._diagonal()

    @once
    def _stored(self) -> Sparse | None:
        if all(any(factor._is_dense() for factor in side) for side in self._sides):
            return None
        return Sparse.of(self, self._expression)

    @once
    def _diagonalised_sides(self) -> list[int]:
        """Both, or one of few rows; none if the sum is not symmetric, or falls into small blocks as it is."""
        stored = self._stored()
        if not self.symmetric or (stored and stored._small_parts()):
            return []
        orders = [side[0].shape[0] for side in self._sides]
        is_free = [all(A._is_diagonal or A._is_dense() for A in side) for side in self._sides]
        fewer = int(np.argmin(orders))
        if orders[fewer] <= thresholds.SMALL_FACTOR and not is_free[1 - fewer]:
            return [fewer]
        if all(free or order <= thresholds.THIN for free, order in zip(is_free, orders, strict=True)):
            return [0, 1]
        return [fewer] if orders[fewer] <= thresholds.THIN and not stored else []

    @once
    def _rewritten(self) -> Operator | None:
        bases = {side: _common_basis(self._sides[side], self._sides[1 - side]) for side in self._diagonalised_sides()}
        if bases and None not in bases.values():
            form, size = self._in_bases(bases), sum(part._magnitude() for part in self._expression._children())
            try:
                if form._children()[0]._orthogonal or is_accurate(self._expression, form.inv(), size):
                    return form
            except LinAlgError:
                if not self._stored() and self.shape[0] > thresholds.THIN:
                    raise
        return self._stored() or (Formed(self._expression) if self.shape[0] <= thresholds.THIN else None)

    def _in_bases(self, bases: dict[int, Any]) -> Operator:
        m, n = (side[0].shape[0] for side in self._sides)
        F = Kronecker(bases[0][0] if 0 in bases else Identity(m), bases[1][0] if 1 in bases else Identity(n))
        if len(bases) == 2:
            first, second = (np.outer(bases[0][j], bases[1][j]).ravel() for j in (1, 2))
            return congruent(F, Diagonal(small.snapped(first + second, 4 * (np.abs(first) + np.abs(second)))))
        ((side, (_, a, c)),) = bases.items()
        B, D = self._sides[1 - side]
        order = Permutation(np.arange(m * n).reshape(n, m).T.ravel()) if side else Identity(m * n)
        return congruent(F @ order, OperatorBlocks([float(a[i]) * B + float(c[i]) * D for i in range(len(a))]))

    def _explain_inverse(self) -> str:
        sides = [self._sides[side] for side in self._diagonalised_sides()]
        if not (orders := [A.shape[0] for A, _ in sides]):
            return super()._explain_inverse()
        dense = np.array([A.shape[0] for A, C in sides if not (A._is_diagonal and C._is_diagonal)], dtype=float)
        cost = cost_text(10 * (dense**3).sum(), 8 * self.shape[0] + 32 * (dense**2).sum())
        return (
            f"two Kronecker products, whose factors of order {' and '.join(f'{order:,}' for order in orders)} are "
            f"diagonalised together as dense matrices; {cost}."
            + "\n  Each diagonal block that is left goes by its own rule." * (len(orders) == 1)
            + "\n  If that loses digits, the whole is formed as a dense matrix." * (self.shape[0] <= thresholds.THIN)
        )


def _common_basis(factors: Sequence[Operator], partners: Sequence[Operator]) -> tuple[Operator, Array, Array] | None:
    """F, a and c with A = F·diag(a)·F′ and C = F·diag(c)·F′; None unless a combination of the two is definite."""
    A, C = factors
    if A._is_diagonal and C._is_diagonal:
        return Identity(A.shape[0]), A._diagonal(), C._diagonal()
    for j in (0, 1):
        if isinstance(unscaled(factors[j])[1], Identity):
            values, F = eigenvectors(factors[1 - j])
            return (F, A._diagonal(), values) if j == 0 else (F, values, C._diagonal())
    a, c = A.to_dense(), C.to_dense()
    # Weighted by the partners' norms, the sum is no worse conditioned than the whole.
    weights = [partner._magnitude() for partner in partners]
    for signs in ((1, 1), (0, 1), (1, 0), (0, -1), (-1, 0), (-1, -1)):
        scaled = [sign * weight * matrix for sign, weight, matrix in zip(signs, weights, (a, c), strict=True)]
        with suppress(LinAlgError):
            L = small.cholesky(scaled[0] + scaled[1])
            inverse = np.linalg.inv(L)
            smaller = a if not signs[0] or (signs[1] and np.abs(scaled[0]).max() < np.abs(scaled[1]).max()) else c
            vectors = np.linalg.eigh(inverse @ smaller @ inverse.T)[1]
            V = inverse.T @ vectors
            return Dense(L @ vectors, symmetric=False), *(np.einsum("ij,ij->j", V, matrix @ V) for matrix in (a, c))  # type: ignore[return-value]
    return None
