"""Arellano and Bover's forward orthogonal deviations."""

from typing import Any

import numpy as np
import scipy.sparse

from ecops._numerics import Array, Codes, Partition, check_dense
from ecops.operators import Identity, Operator


class ForwardDeviations(Operator):
    """Row t of a unit with m later rows is √(m/(m + 1)) times xₜ less their mean. A product costs O(n)."""

    def __init__(self, units: Partition, periods: Codes) -> None:
        batches = [np.take_along_axis(rows, np.argsort(periods[rows]), 1) for rows in units.batches()]
        has_later = np.ones(len(periods), dtype=bool)
        has_later[np.concatenate([rows[:, -1] for rows in batches])] = False
        places = np.cumsum(has_later) - 1
        super().__init__((int(has_later.sum()), len(periods)))
        # For the units of each length: their rows in time order, the rows of the result, and m.
        self._batches = [
            (rows, places[rows[:, :-1]], np.arange(rows.shape[1] - 1, 0, -1.0)[:, None]) for rows in batches
        ]
        self._entries = units.pairs() / 2

    def _apply(self, X: Array) -> Array:
        result = np.empty((self.shape[0], X.shape[1]))
        for rows, places, later in self._batches:
            # About the last row, whatever is constant in a unit is exactly zero.
            x = X[rows] - X[rows[:, -1:]]
            sums = np.cumsum(x[:, :0:-1], axis=1)[:, ::-1]
            result[places] = np.sqrt(later / (later + 1)) * (x[:, :-1] - sums / later)
        return result

    def _apply_transpose(self, X: Array) -> Array:
        result = np.zeros((self.shape[1], X.shape[1]))
        for rows, places, later in self._batches:
            x = np.sqrt(later / (later + 1)) * X[places]
            result[rows[:, :-1]] = x
            result[rows[:, 1:]] -= np.cumsum(x / later, axis=1)
        return result

    def _fused_product(self, other: Operator) -> Operator | None:
        """The rows are orthonormal."""
        return Identity(self.shape[0]) if self._mirrors(other) else None

    def _sparse(self, budget: float) -> Any:
        if self._entries > budget:
            return None
        check_dense(3 * self._entries, "the entries of the forward deviations")
        parts = []
        for rows, places, later in self._batches:
            t, s = np.triu_indices(len(later), m=len(later) + 1)
            values = np.sqrt(later[t, 0] / (later[t, 0] + 1)) * np.where(t == s, 1.0, -1 / later[t, 0])
            parts.append((np.tile(values, len(rows)), places[:, t].ravel(), rows[:, s].ravel()))
        values, i, j = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((values, (i, j)), shape=self.shape)

    def _parts(self) -> tuple[Any, ...]:
        return tuple(rows for rows, _, _ in self._batches)
