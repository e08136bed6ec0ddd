"""The likelihood's derivatives at one Ω, by its products and traces."""

from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, StructureError, check_dense, small, thresholds
from ecops.covariance import checked_covariance
from ecops.estimators.likelihood._reader import Root, Slopes
from ecops.operators import Operator, Tangent, parts_of, unit_columns


class OnRows:
    def __init__(self, omega: Operator, H: Array | Operator) -> None:
        self.omega, self._H, self._size = omega, H, H.shape[0]
        form = parts_of(omega)
        rank = np.count_nonzero(np.broadcast_to(form.diagonal, self._size)) + sum(term.width for term in form.terms)
        if not form.others and rank < self._size:
            raise LinAlgError(f"covariance(theta) must be positive definite, but its rank is at most {rank:,}")
        try:
            self._inverse = omega.inv()
            self.gram, self.logdet = small.symmetrised(self._inverse.gram(H)), omega.logdet()
        finally:  # last, so that it finds the factor made
            checked_covariance("covariance(theta)", omega, self._size)
        if not np.isfinite(self.logdet):
            raise LinAlgError("covariance(theta) must be positive definite, but it is singular")
        self._diagonal: Array | None = None

    def trace(self, change: Tangent) -> float | None:
        """tr(Ω⁻¹Ω̇), or None if there is no rule for it."""
        with suppress(StructureError):
            if not change.changing:
                return sum(self._trace(part) for part in change.summands(self._size))
        return None

    def _trace(self, part: Operator) -> float:
        if not part._is_diagonal:
            return (self._inverse @ part).trace()
        self._diagonal = self._inverse.diagonal() if self._diagonal is None else self._diagonal
        return float(np.einsum("i,i", self._diagonal, part._diagonal()))

    def _solved(self, weights: Array) -> Array:
        check_dense(self._size * weights.shape[1], "Ω⁻¹X")
        return self._inverse @ (self._H @ weights)

    def slopes(self, changes: list[Tangent], traces: Array, root: Root, with_moves: bool) -> Slopes:
        Z = self._solved(root(self.gram[None])[0])
        W, gradient = [], traces.copy()
        for j, change in enumerate(changes):
            moved = change.operator(self._size) @ Z
            gradient[j] -= np.einsum("ij,ij", Z, moved)
            W += [np.ascontiguousarray(moved[:, -1])] * with_moves
        return Slopes(self.gram[None], np.array([self.logdet]), gradient[None], self._moves(W) if W else None)

    def _moves(self, W: list[Array]) -> tuple[Array, Array]:
        """A few columns at a time: the system takes longer to hand over larger arrays than the solves do."""
        own, with_H, step = [], [], max(1, thresholds.BATCH_ENTRIES // 2 // self._size)
        for j in range(0, len(W), step):
            solved = self._inverse @ np.column_stack(W[j : j + step])
            own.append([np.einsum("i,ij->j", column, solved) for column in W])
            with_H.append(self._H.T @ solved)
        return small.symmetrised(np.hstack(own)), np.hstack(with_H).T

    def square_traces(self, changes: list[Tangent], k: int) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where Π = Ω⁻¹ − ZZ′ and Z = Ω⁻¹X(X′Ω⁻¹X)^-½ for the first k columns X."""
        inverse, operators = self._inverse, [change.operator(self._size) for change in changes]
        Z = self._solved(np.eye(len(self.gram), k) @ small.Cholesky.of(self.gram[None, :k, :k]).inverse_root[0])
        moved, traces = [operator @ Z for operator in operators], np.empty((len(changes),) * 2)
        solved, seen = [inverse @ part for part in moved], [Z.T @ part for part in moved]
        for i, j in combinations_with_replacement(range(len(changes)), 2):
            whole = self._square_trace(changes[i], changes[j])
            traces[i, j] = traces[j, i] = whole - 2 * np.vdot(moved[i], solved[j]) + np.vdot(seen[i], seen[j])
        return traces

    def _square_trace(self, one: Tangent, other: Tangent) -> float:
        inverse, size = self._inverse, self._size
        first, second = one.formed(size), other.formed(size)
        try:
            return (inverse @ first @ inverse @ second).trace()
        except StructureError as error:
            if size > thresholds.WIDEST_CUT:
                raise StructureError(f'{error} The information of kind="average" or "observed" needs none.') from None
        return sum(
            float(np.vdot(first @ (inverse @ columns), inverse @ (second @ columns)))
            for _, columns in unit_columns(size, size)
        )
