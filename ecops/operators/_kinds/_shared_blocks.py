"""One covariance between periods, of which each unit has the rows and columns of its own periods.

Units with the same periods are a pattern, and share one inverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Codes, Mask, Memo, Partition, kernels, once, thresholds
from ecops.operators._core import LazyAlias, Operator
from ecops.operators._kinds._dense import SmallBlocks
from ecops.operators._kinds._power import PowerOf


class Patterns(Memo):
    """The unit and the period of each row."""

    def __init__(self, units: Partition, periods: Partition) -> None:
        self.units, self.periods = units, periods

    @staticmethod
    @lru_cache(maxsize=1)
    def complete(n_units: int, n_periods: int) -> Patterns:
        units, periods = np.divmod(np.arange(n_units * n_periods), n_periods)
        return Patterns(Partition(units, n_units), Partition(periods, n_periods))

    def at_rows(self, rows: Partition) -> Patterns:
        """Those of the rows `rows.codes`, which remember them."""
        parts = (Partition(part.codes[rows.codes], part.n_levels) for part in (self.units, self.periods))
        return rows._remember_last("patterns", self, lambda: Patterns(*parts))

    def equals(self, other: Patterns) -> bool:
        return self.units.equals(other.units) and self.periods.equals(other.periods)

    def by_period(self, values: Array | float) -> Array | None:
        """A row for each period, if the rows of `values` depend on nothing else."""
        if not isinstance(values, np.ndarray) or not values.ndim:
            return np.full(self.periods.n_levels, values)
        table = np.repeat(values[:1], self.periods.n_levels, axis=0)
        table[self.periods.codes] = values
        return table if np.array_equal(table[self.periods.codes], values) else None

    @once
    def fits_table(self) -> bool:
        """Whether the periods are few, and no unit has two rows in one."""
        is_short = self.periods.n_levels <= thresholds.PATTERN_PERIODS
        return is_short and np.count_nonzero(self._rows() >= 0) == len(self.units.codes)

    def _rows(self) -> Codes:
        rows = np.full((self.units.n_levels, self.periods.n_levels), -1, dtype=np.int32)
        rows[self.units.codes, self.periods.codes] = np.arange(len(self.units.codes), dtype=np.int32)
        return rows

    @once
    def table(self) -> tuple[Mask, Codes, Codes]:
        """The periods of each pattern, where its units start, and each unit's row in each period, or −1."""
        seen = (rows := self._rows()) >= 0
        patterns = Partition.of_keys((seen @ (1 << np.arange(seen.shape[1], dtype=np.uint64))).view(np.int64))
        order = patterns.order()
        return seen[order[patterns.starts()[:-1]]], patterns.starts(), rows[order]


def pattern_batches(starts: Codes) -> Iterator[slice]:
    """Consecutive patterns, with so few units that their blocks stay in the cache."""
    ends = np.searchsorted(starts, [*range(0, starts[-1], thresholds.PATTERN_UNITS), starts[-1]])
    return (slice(start, stop) for start, stop in pairwise(np.unique(ends).tolist()))


def solve_patterns(
    matrix: Array, present: Mask, starts: Codes, rows: Codes, X: Array, out: Array
) -> tuple[Array, Array]:
    """Write B⁻¹X to `out` for the units of some patterns. It returns each pattern's inverse and log-determinant."""
    inverses, logdets = np.empty((len(present), *matrix.shape[1:])), np.empty(len(present))
    kernels.solve_patterns(X, (rows.ravel(), starts, present.astype(np.int32).ravel()), matrix, inverses, logdets, out)
    if not np.isfinite(logdets).all():
        raise LinAlgError("the covariance of some unit's rows is not positive definite")
    return inverses, logdets


class SharedBlocks(LazyAlias):
    """The entry of two rows of one unit is that of their periods in the symmetric T × T `matrix`.

    A product costs O(T²) for each unit, and a solve O(T³) more for each pattern.
    Other operations form each unit's block.
    """

    def __init__(self, patterns: Patterns, matrix: Array) -> None:
        super().__init__((len(patterns.units.codes),) * 2, symmetric=True)
        self.patterns, self.matrix = patterns, np.ascontiguousarray(matrix)

    def _write_out(self) -> Operator:
        periods = self.patterns.periods.codes
        return SmallBlocks.over(
            self.patterns.units, lambda rows: self.matrix[periods[rows][:, :, None], periods[rows][:, None, :]], True
        )

    def _apply(self, X: Array) -> Array:
        units, periods = self.patterns.units, self.patterns.periods
        if not self.patterns.fits_table() or units.n_levels * periods.n_levels > 4 * len(X):  # most cells are empty
            return super()._apply(X)
        cells = units.codes * np.intp(periods.n_levels) + periods.codes
        table = np.zeros((X.shape[1], units.n_levels * periods.n_levels))
        table[:, cells] = X.T
        return (table.reshape(-1, periods.n_levels) @ self.matrix).reshape(table.shape).take(cells, axis=1).T

    _gram = Operator._gram

    def solve_with_logdet(self, X: Array) -> tuple[Array, float]:
        present, starts, rows = self.patterns.table()
        X, solved, logdet = np.ascontiguousarray(X), np.empty(X.shape), 0.0
        for at in pattern_batches(starts):
            units = starts[at.start : at.stop + 1]
            logdet += float(np.diff(units) @ solve_patterns(self.matrix[None], present[at], units, rows, X, solved)[1])
        return solved, logdet

    @cached_property
    def _is_by_pattern(self) -> bool:
        """Whether `matrix` is far from singular. Each of its parts then is too."""
        if not self.patterns.fits_table() or not (variances := self.matrix.diagonal()).min() > 0:
            return False
        return bool(np.linalg.eigvalsh(self.matrix / np.sqrt(np.outer(variances, variances)))[0] > 1e-6)

    def _inverse(self) -> Operator:
        return _SharedPrecision(self._twin(), -1.0) if self._is_by_pattern else super()._inverse()

    def _logdet(self) -> float:
        return self.solve_with_logdet(np.zeros((self.shape[0], 0)))[1] if self._is_by_pattern else super()._logdet()

    def _is_definite(self) -> bool:
        return self._is_by_pattern or super()._is_definite()

    def _diagonal(self) -> Array:
        return self.matrix.diagonal()[self.patterns.periods.codes]

    def _row_partition(self) -> Partition:
        return self.patterns.units

    def _expansion(self) -> None:
        """A likelihood needs to see the shared matrix."""

    def _parts(self) -> tuple[Any, ...]:
        return (self.patterns.units.codes, self.patterns.periods.codes, self.matrix)


class _SharedPrecision(PowerOf, LazyAlias):
    _original: SharedBlocks

    def _write_out(self) -> Operator:
        return self._original._expression.inv()

    def _apply(self, X: Array) -> Array:
        return self._original.solve_with_logdet(X)[0]

    _gram = Operator._gram
