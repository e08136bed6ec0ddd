"""The covariance of independent series that each follow a small state-space model, such as an ARMA process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import ref

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Codes, Integers, Partition, cost_text, in_threads, kalman, once, small, thresholds
from ecops.operators._core import Operator
from ecops.operators._kinds._dense import SmallBlocks
from ecops.operators._kinds._diagonal import Diagonal
from ecops.operators._kinds._power import PowerOf, rational_power
from ecops.operators._kinds._selector import Selector


class Path(NamedTuple):
    """The rows, series by series in time order; the kind of step that leads to each, 0 at a start; the series."""

    rows: Codes
    steps: Codes
    series: Partition

    def cut(self, step: int) -> int:
        """The next step that starts a series, if it is near; or else the end."""
        starts = np.flatnonzero(self.steps[step : step + thresholds.CACHE_ENTRIES] == 0)
        return step + int(starts[0]) if len(starts) else len(self.steps)

    def at(self, rows: Integers, n_kinds: int) -> tuple[Path, Integers, Integers]:
        """The path through some rows; and for each of its new kinds of step, the last step and how many it skips."""
        places = np.full(len(self.rows), -1)
        places[rows] = np.arange(len(rows))
        kept = np.flatnonzero(places[self.rows] >= 0)
        skipped, begun = np.diff(kept, prepend=-1) - 1, np.cumsum(self.steps == 0)[kept]
        steps = np.where(np.diff(begun, prepend=0) > 0, 0, self.steps[kept])
        longer = np.flatnonzero((skipped > 0) & (steps != 0))
        steps[longer] = n_kinds + np.arange(len(longer))
        series = Partition(self.series.codes[rows], self.series.n_levels)
        shorter = Path(places[self.rows[kept]].astype(np.int32), steps.astype(np.int32), series)
        return shorter, kept[longer], skipped[longer]


class StateSpace(Operator):
    """Σ + diag(noise), factorised as L·D·L′ by the Kalman filter. With p states, a product or a solve costs O(np²).

    `moves` and `shocks` hold the transition matrix and the shock's covariance for each kind of step. The process is
    stationary, so `moves[0]` is zero and `shocks[0]` is the state's covariance. If the periods are few, `as_shared`
    gives the same matrix as one covariance between them.
    """

    as_shared: Callable[[], Any] | None = None

    def __init__(self, path: Path, moves: Array, shocks: Array, noise: Array | float = 0.0) -> None:
        super().__init__((len(path.rows),) * 2, symmetric=True)
        self.path, self.moves, self.shocks, self.noise = path, moves, shocks, noise

    @once
    def factors(self) -> tuple[Array, Array]:
        """The gains, which define L, and the diagonal of D."""
        size = self.shape[0]
        gains, variances = np.empty((size, self.moves.shape[1])), np.empty(size)
        noise = np.broadcast_to(self.noise, size)

        def fill(at: slice) -> None:
            kalman.factorise(*_model(self.path, self.moves, at), self.shocks, noise, gains[at], variances)

        in_threads(fill, size, 4 * gains.size, self.path.cut)
        if not (variances > 0).all():
            raise LinAlgError("the process's covariance is singular to working precision")
        return gains, variances

    def triangle(self, invert: bool) -> _Triangle:
        return _Triangle(self.path, self.moves, self.factors()[0], invert)

    def _row_partition(self) -> Partition:
        return self.path.series

    def _is_definite(self) -> bool:
        return True

    def _explain_inverse(self) -> str:
        size, p = self.shape[0], self.moves.shape[1]
        return (
            f"{self.path.series.n_levels:,} series, by the Kalman filter; {cost_text(size * p**3, 8 * size * (p + 1))}."
        )

    def _parts(self) -> tuple[Any, ...]:
        return (self.path.rows, self.path.steps, self.moves, self.shocks, self.noise)

    def principal_part(self, rows: Integers) -> Operator:
        """The process seen at fewer rows: each step takes in the steps of the rows that were skipped before it."""
        path, n_kinds = self.path, len(self.moves)
        # The arrays are kept with the result, so that their ids stay theirs.
        (shorter, ends, skipped), *_ = path.series._remember_last(
            "part", (id(rows), id(path.steps), n_kinds), lambda: (path.at(rows, n_kinds), rows, path.steps)
        )
        moves, shocks, active = self.moves[path.steps[ends]], self.shocks[path.steps[ends]], np.arange(len(ends))
        for back in range(1, skipped.max(initial=0) + 1):
            active = active[skipped[active] >= back]
            earlier, later = path.steps[ends[active] - back], moves[active]
            shocks[active] += later @ self.shocks[earlier] @ small.transposed(later)
            moves[active] = later @ self.moves[earlier]
        noise = self.noise[rows] if isinstance(self.noise, np.ndarray) else self.noise
        return StateSpace(shorter, np.concatenate([self.moves, moves]), np.concatenate([self.shocks, shocks]), noise)

    def _apply(self, X: Array) -> Array:
        L = self.triangle(invert=False)
        return L._apply(self.factors()[1][:, None] * L._apply_transpose(X))

    def _inverse(self) -> Operator:
        self.factors()
        return Precision(self._twin(), -1.0)

    def _logdet(self) -> float:
        return float(np.log(self.factors()[1]).sum())

    def _whitener(self) -> Operator:
        return Diagonal(self.factors()[1] ** -0.5) @ self.triangle(invert=True)

    def _root(self) -> Operator:
        return self.triangle(invert=False) @ Diagonal(self.factors()[1] ** 0.5)

    def _power(self, gamma: float) -> Operator:
        return rational_power(self._twin(), gamma)

    def _bounds(self) -> tuple[float, float]:
        series = self.path.series.codes
        precision, variance = (np.bincount(series, A._diagonal()).max() for A in (self._inverse(), self))
        return 1 / precision, variance

    def _diagonal(self) -> Array:
        return self.shocks[0, 0, 0] + np.broadcast_to(self.noise, self.shape[0])

    def _shifted(self, shift: Array | float) -> Operator | None:
        return StateSpace(self.path, self.moves, self.shocks, self.noise + shift) if np.min(shift) >= 0 else None

    def _sparse(self, budget: float) -> Any:
        return _as_sparse(self, self.path.series, budget)


def _model(path: Path, moves: Array, at: slice) -> tuple[tuple[int, ...], tuple[Codes, Codes, Array]]:
    """The arguments that every kernel starts with, for some whole series."""
    return (0,) * moves.shape[1], (path.rows[at], path.steps[at], moves)


def _as_sparse(operator: Operator, series: Partition, budget: float) -> Any:
    return SmallBlocks.probed(operator, series)._sparse(budget) if series.pairs() <= budget else None


class _Triangle(Operator):
    """L or L⁻¹."""

    def __init__(self, path: Path, moves: Array, gains: Array, invert: bool) -> None:
        super().__init__((len(path.rows),) * 2)
        self._path, self._moves, self._gains, self._invert = path, moves, gains, invert

    def _apply(self, X: Array) -> Array:
        result = np.empty(X.shape)

        def fill(at: slice) -> None:
            kalman.forward(*_model(self._path, self._moves, at), self._gains[at], self._invert, X, result)

        in_threads(fill, len(X), X.size + 4 * self._gains.size, self._path.cut)
        return result

    def _apply_transpose(self, X: Array) -> Array:
        return self.transpose_in_place(X.copy(), np.broadcast_to(1.0, len(X)))

    def transpose_in_place(self, X: Array, divisors: Array) -> Array:
        def update(at: slice) -> None:
            kalman.backward(*_model(self._path, self._moves, at), self._gains[at], self._invert, divisors, X)

        in_threads(update, len(X), X.size + 4 * self._gains.size, self._path.cut)
        return X

    def _inverse(self) -> Operator:
        return _Triangle(self._path, self._moves, self._gains, not self._invert)

    def _logdet(self) -> float:
        return 0.0

    def _diagonal(self) -> Array:
        return np.ones(self.shape[0])

    def _sparse(self, budget: float) -> Any:
        return _as_sparse(self, self._path.series, budget)


class Precision(PowerOf):
    """Σ⁻¹ = L⁻ᵀ·D⁻¹·L⁻¹."""

    _original: StateSpace

    def _apply(self, X: Array) -> Array:
        inverse = self._original.triangle(invert=True)
        return inverse.transpose_in_place(inverse._apply(X), self._original.factors()[1])

    def on_whole_levels(self, levels: Partition) -> Callable[[slice, Array], Array] | None:
        """The product of a diagonal block, for rows that are whole `levels`, which are sorted and are not linked."""
        covariance, path = self._original, self._original.path
        gains, variances = covariance.factors()

        def apply(at: slice, X: Array) -> Array:
            states, (rows, steps, moves) = _model(path, covariance.moves, at)
            model = (states, (rows - np.int32(at.start), steps, moves), gains[at], True)
            kalman.forward(*model, X, result := np.empty(X.shape))
            kalman.backward(*model, variances[at], result)
            return result

        def visits_in_order() -> bool:
            return Partition(levels.codes[path.rows], levels.n_levels).is_sorted()

        return apply if path.series._remember_last("in order", (ref(levels), id(path.rows)), visits_in_order) else None

    def _entries(self, U: Selector, V: Selector, upper: Array) -> Array:
        covariance, diagonal = self._original, np.empty(self.shape[0])
        (gains, variances), path = covariance.factors(), covariance.path

        def summed(at: slice) -> Array:
            sums = np.zeros(upper.shape) if at.start else upper
            model = (*_model(path, covariance.moves, at), gains[at], variances)
            kalman.precision_entries(*model, (U.codes, U._values, V.codes, V._values), diagonal, sums)
            return sums

        for sums in in_threads(summed, len(gains), 8 * gains.size, path.cut, upper.size)[1:]:
            upper += sums
        return diagonal

    def _thin_gram(self, U: Operator, V: Operator) -> Array | None:
        if not (isinstance(U, Selector) and isinstance(V, Selector)):
            return None
        upper = np.zeros((U.shape[1], V.shape[1]))
        self._entries(U, V, upper)
        lower = upper if V is U else np.zeros(upper.shape[::-1])
        if V is not U:
            self._entries(V, U, lower)
        return upper + lower.T

    def _diagonal(self) -> Array:
        series = Selector._of(self._original.path.series)
        return self._entries(series, series, np.zeros((0, 0)))

    def _whitener(self) -> Operator:
        return self._original._root().T

    def _sparse(self, budget: float) -> Any:
        return _as_sparse(self, self._original.path.series, budget)
