"""A panel: the unit and period of each row, and its selectors, projections, lags and forward deviations."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import ArrayLike

from ecops._checks import choice, count, finite_array, real_array, require_same_index
from ecops._numerics import Array, Codes, Integers, Mask, Partition, check_dense, frozen, thresholds
from ecops.operators import (
    Identity,
    Kronecker,
    Operator,
    Patterns,
    Permutation,
    Projection,
    Selector,
    as_operator,
    congruent,
    is_pydata_sparse,
    side_by_side,
)
from ecops.panel._calendar import StepLength, TimeStep, elapsed, in_time_order, positions
from ecops.panel._labels import Labels, encode
from ecops.panel._levels import column_name, for_lookup, label_text, row_name

# The coefficients of z_time, which is a function of the period, vary by unit; and the other way round.
Z_OF_EFFECT = {"unit": "z_time", "time": "z_unit"}


def effect_names(effects: str | None, z_unit: Any = None, z_time: Any = None) -> list[str]:
    """The effects that `effects` names. By default, those that have a Z, or else the unit effect."""
    with_z = [name for name, Z in (("unit", z_time), ("time", z_unit)) if Z is not None]
    if effects is None:
        return with_z or ["unit"]
    choice("effects", effects, ["unit", "time", "both"])
    names = ["unit", "time"] if effects == "both" else [effects]
    for name in set(with_z) - set(names):
        raise ValueError(
            f"the coefficients of {Z_OF_EFFECT[name]} are {name} effects, which effects={effects!r} leaves out; "
            'pass effects="both"'
        )
    return names


class Panel:
    """Which unit and period each row belongs to, and the operators that follow from that.

    The rows may come in any order, and every operator keeps it. Making a panel costs O(n).

    Args:
        unit: One label for each row, of any type.
        time: Likewise, or None. No two rows may have the same unit and period.
        time_step: The length of one period, for lags and serial processes: a number in the labels' own units, a
            `Timedelta`, or a pandas frequency such as `"M"`, to whose `Period`s dates are taken. By default the labels
            decide, and a process steps by the greatest common divisor of the gaps.

    Examples:
        >>> import ecops
        >>> panel = ecops.Panel(["a", "b", "a"], [2000, 2000, 2001])
        >>> panel.within("unit") @ [1.0, 5.0, 3.0]
        array([-1.,  0.,  1.])
    """

    def __init__(self, unit: Any, time: Any = None, time_step: StepLength = None) -> None:
        require_same_index(unit=unit, time=time)
        units, step = encode(unit, "unit"), TimeStep.of(time_step, time is not None)
        periods = None if time is None else in_time_order(encode(time, "time"), step)
        if periods is not None and len(periods.codes) != len(units.codes):
            raise ValueError(f"unit has {len(units.codes)} labels and time has {len(periods.codes)}; a row needs both")
        if len(units.codes) == 0:
            raise ValueError("unit has no labels, and a panel needs at least one row")
        self._store(units, periods, step)
        self._refuse_repeats(unit.index if isinstance(unit, pd.Series) else None)

    @classmethod
    def balanced(cls, n_units: int, n_periods: int) -> Self:
        """The complete panel in which row i·n_periods + t is unit i in period t. The labels count from zero.

        Examples:
            >>> import ecops
            >>> ecops.Panel.balanced(2, 3).unit_codes.tolist()
            [0, 0, 0, 1, 1, 1]
        """
        n_units, n_periods = count("n_units", n_units, 1), count("n_periods", n_periods, 1)
        units = Labels(np.repeat(np.arange(n_units, dtype=np.int32), n_periods), pd.RangeIndex(n_units))
        periods = Labels(np.tile(np.arange(n_periods, dtype=np.int32), n_units), pd.RangeIndex(n_periods))
        return cls._of(units, periods)

    @classmethod
    def _of(cls, unit: Labels, time: Labels | None, step: TimeStep | None = None) -> Self:
        """A panel that takes over codes which are known to be in range. A level may have no row, and a cell several."""
        panel = cls.__new__(cls)
        panel._store(unit, time, step)
        return panel

    def _store(self, unit: Labels, time: Labels | None, step: TimeStep | None) -> None:
        self._unit, self._time, self._step = unit.read_only(), time and time.read_only(), step
        self._has_time = time is not None
        self._paths: dict[int | None, Any] = {}  # where serial processes keep the order in which they visit the rows
        if step is not None:
            elapsed(self.periods, step)  # a step of the wrong kind is refused at once

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._unit, self._time, self._step)

    @property
    def n_obs(self) -> int:
        """The number of rows, n."""
        return len(self._unit.codes)

    @property
    def n_units(self) -> int:
        """The number of units, N."""
        return len(self._unit.levels)

    @property
    def n_periods(self) -> int:
        """The number of periods, T. Without time labels, the number of rows of the longest unit."""
        return len(self.periods) if self._has_time else self._longest_unit

    @property
    def is_balanced(self) -> bool:
        """Whether each unit has one row in each period. Without time labels, whether all units are equally long."""
        return self.n_obs == self.n_units * self.n_periods and not self._repeats

    @property
    def units(self) -> pd.Index:
        """The units' labels, sorted."""
        return self._unit.levels

    @property
    def periods(self) -> pd.Index:
        """The periods' labels, in order of time."""
        return self._time_labels().levels

    @property
    def unit_codes(self) -> Codes:
        """For each row, the position of its unit in `units`."""
        return self._unit.codes

    @property
    def time_codes(self) -> Codes:
        """For each row, the position of its period in `periods`."""
        return self._time_labels().codes

    def has_lag(self, k: int = 1) -> Mask:
        """For each row, whether its unit has a row k periods earlier (later, if k is negative). Costs O(n).

        Examples:
            >>> import ecops
            >>> ecops.Panel(["a", "a", "a"], [2000, 2001, 2003]).has_lag().tolist()
            [False, True, False]
        """
        return self._lag_rows(k) >= 0

    @cached_property
    def unit_selector(self) -> Selector:
        """Δ₁, the n × N unit dummies, with columns in the order of `units`."""
        return Selector._of(Partition(self.unit_codes, self.n_units))

    @cached_property
    def time_selector(self) -> Selector:
        """Δ₂, the n × T period dummies, with columns in the order of `periods`."""
        return Selector._of(Partition(self.time_codes, len(self.periods)))

    def between(self, effects: str | None = None, *, z_unit: Any = None, z_time: Any = None) -> Projection:
        """P, the projector on the dummies of `effects`: "unit" (the default), "time" or "both".

        With `z_time` (T × q) each unit has its own coefficients on those columns, in place of one level; with `z_unit`
        (N × p) each period has. It costs O(n + w³), where w is the width of the narrower effect, if there are two.

        Examples:
            >>> import ecops
            >>> ecops.Panel([1, 1, 2]).between() @ [1.0, 3.0, 5.0]
            array([2., 2., 5.])
        """
        Z = {"unit": z_time, "time": z_unit}
        return Projection(side_by_side([self._selector(e, Z[e]) for e in effect_names(effects, z_unit, z_time)]))

    def within(self, effects: str | None = None, *, z_unit: Any = None, z_time: Any = None) -> Projection:
        """W = I − P, which removes the effects; see `between`.

        For both, W = W₁ − W₁Δ₂(Δ₂′W₁Δ₂)⁺Δ₂′W₁, which is right on incomplete and disconnected panels.

        Examples:
            >>> import ecops
            >>> ecops.Panel.balanced(4, 3).within("both").rank
            6
        """
        return self.between(effects, z_unit=z_unit, z_time=z_time).complement()

    def kron(self, A_units: Any, B_periods: Any) -> Operator:
        """A⊗B on the panel's cells: the entry of the rows (i, t) and (j, s) is A[i, j]·B[t, s].

        A product costs that of `Kronecker(A, B)`, on all N·T cells.

        Examples:
            >>> import numpy as np, ecops
            >>> ecops.Panel([1, 2, 1], [1, 1, 2]).kron(np.eye(2), [[2.0, 1.0], [1.0, 2.0]]).to_dense()
            array([[2., 0., 1.],
                   [0., 2., 0.],
                   [1., 0., 2.]])
        """
        A, B = as_operator(A_units), as_operator(B_periods)
        for name, factor, size in (("A_units", A, self.n_units), ("B_periods", B, len(self.periods))):
            if factor.shape != (size, size):
                raise ValueError(f"{name} has shape {factor.shape}, but this panel needs {(size, size)}")
        return Kronecker(A, B) if self._from_cells is None else congruent(self._from_cells, Kronecker(A, B))

    def lag(self, k: int = 1) -> Operator:
        """The n × n operator that takes each row to its unit's row k periods earlier, or to zero; see `has_lag`.

        Examples:
            >>> import ecops
            >>> ecops.Panel(["a", "a", "a"], [2000, 2001, 2003]).lag() @ [1.0, 2.0, 3.0]
            array([0., 1., 0.])
        """
        rows = self._lag_rows(k)
        return Selector(np.maximum(rows, 0), self.n_obs, rows >= 0)

    def diff(self, k: int = 1) -> Operator:
        """F, which takes xₜ − xₜ₋ₖ within units: one row for each row in `has_lag(k)`, in their order. It costs O(n).

        `F @ omega @ F.T` keeps the operations of Ω, and has lost its unit effects.

        Examples:
            >>> import ecops
            >>> ecops.Panel(["a", "a", "a"], [2000, 2001, 2003]).diff() @ [1.0, 5.0, 3.0]
            array([4.])
        """
        earlier = self._lag_rows(k)
        rows = np.flatnonzero(earlier >= 0)
        signs, columns = np.tile([1.0, -1.0], len(rows)), np.column_stack([rows, earlier[rows]]).ravel()
        starts = 2 * np.arange(len(rows) + 1)
        return as_operator(scipy.sparse.csr_array((signs, columns, starts), shape=(len(rows), self.n_obs)))

    def forward_deviations(self) -> Operator:
        """Arellano and Bover's F: √(m/(m + 1)) times xₜ less the mean of the unit's m later rows. It costs O(n).

        It has one row for each row that has a later one, in their order. F·F′ = I, and F′F is `within()`.

        Examples:
            >>> import ecops
            >>> (ecops.Panel(["a", "a", "a"], [2000, 2001, 2003]).forward_deviations() @ [1.0, 5.0, 3.0]).round(4)
            array([-2.4495,  1.4142])
        """
        self._refuse_repeats(None, "forward deviations need")
        return ForwardDeviations(self.unit_selector._partition, self.time_codes)

    def to_cube(self, values: ArrayLike) -> Any:
        """Values by row, (n,) or (n, k), as a pydata `sparse` array, N × T or N × T × k. Absent cells are zero."""
        import sparse

        array = real_array("values", values)
        if array.ndim not in (1, 2) or len(array) != self.n_obs:
            raise ValueError(f"values has shape {array.shape}, but the panel has {self.n_obs} rows")
        self._refuse_repeats(None, "a cube needs")
        rows, *columns = np.indices(array.shape).reshape(array.ndim, -1)
        coords = np.array([self.unit_codes[rows], self.time_codes[rows], *columns], dtype=np.intp)
        return sparse.COO(coords, array.flatten(), shape=(self.n_units, len(self.periods), *array.shape[1:]))

    def from_cube(self, cube: Any) -> Array:
        """The inverse of `to_cube`: the entries of a sparse or dense cube at the panel's cells, by row."""
        shape = (self.n_units, len(self.periods))
        cube = cube.asformat("coo") if is_pydata_sparse(cube) else real_array("cube", cube)
        if cube.ndim not in (2, 3) or cube.shape[:2] != shape:
            raise ValueError(f"cube has shape {cube.shape}, but the panel has {shape[0]} units and {shape[1]} periods")
        if isinstance(cube, np.ndarray):
            return cube[self.unit_codes, self.time_codes]
        units, periods, *columns = cube.coords.astype(np.int64)
        rows = pd.Index(self._cell_numbers(), dtype=np.int64).get_indexer(units * shape[1] + periods)
        values = np.full((self.n_obs, *cube.shape[2:]), float(cube.fill_value))
        values[tuple(index[rows >= 0] for index in (rows, *columns))] = cube.data[rows >= 0]
        return values

    def __repr__(self) -> str:
        periods = f"{self.n_periods:,} periods" if self._has_time else "no time labels"
        shape = "repeated cells" if self._repeats else "balanced" if self.is_balanced else "incomplete"
        return f"{type(self).__name__}({self.n_obs:,} rows, {self.n_units:,} units, {periods}, {shape})"

    def _time_labels(self) -> Labels:
        if self._time is None:
            raise ValueError("this needs the period of each row, but the panel has no time labels; pass `time`")
        return self._time

    @cached_property
    def _longest_unit(self) -> int:
        return int(np.bincount(self.unit_codes).max(initial=0))

    @cached_property
    def _positions(self) -> Integers:
        """For each period, the whole number of steps since the first."""
        return frozen(positions(self.periods, self._step))

    @cached_property
    def _instants(self) -> Array:
        """For each period, the time since the first."""
        return frozen(elapsed(self.periods, self._step))

    @cached_property
    def _period_step(self) -> int:
        """The greatest common divisor of the gaps between periods, if they show what one step is."""
        return int(np.gcd.reduce(self._positions)) if self._has_waves else 1

    @property
    def _has_waves(self) -> bool:
        return self._step is None and len(self.periods) > 2

    @cached_property
    def _serial_step(self) -> int:
        """The same of the gaps within units: one step of a serial process. Cohorts may take turns."""
        for rows in (slice(thresholds.TALL), slice(None)) if self._has_waves else ():
            units, times = self.unit_codes[rows], self._positions[self.time_codes[rows]]
            some_time = np.zeros(self.n_units, dtype=np.int64)
            some_time[units] = times
            if (step := int(np.gcd.reduce(times - some_time[units]))) == self._period_step or rows.stop is None:
                return step or 1
        return 1

    def _cell_numbers(self) -> Integers:
        """For each row, unit · T + period."""
        small = self.n_units * self.n_periods < 2**31
        cells = np.multiply(self.unit_codes, self.n_periods, dtype=np.int32 if small else np.int64)
        cells += self.time_codes
        return cells

    @cached_property
    def _repeats(self) -> bool:
        """Whether some unit has several rows in one period."""
        if not self._has_time:
            return False
        cells = self._cell_numbers()
        if (cells[1:] > cells[:-1]).all():
            return False
        cells.sort()
        return bool((cells[1:] == cells[:-1]).any())

    def _refuse_repeats(self, index: pd.Index | None, why: str = "a panel has") -> None:
        """Name the first two rows that share a cell, by their labels in `index`."""
        if not self._repeats:
            return
        cells = self._cell_numbers()
        second = int(pd.Index(cells).duplicated().argmax())
        first = int((cells == cells[second]).argmax())
        raise ValueError(
            f"rows {row_name(index, first)} and {row_name(index, second)} are both "
            f"{column_name(self.units, 'unit')}={label_text(self.units, self.unit_codes[first])}, "
            f"{column_name(self.periods, 'time')}={label_text(self.periods, self.time_codes[first])}; "
            f"{why} one row for each unit and period"
        )

    def _lag_rows(self, k: int = 1) -> Integers:
        """For each row, the row of the same unit that is k periods earlier, or -1."""
        if isinstance(k, bool) or not isinstance(k, int | np.integer):
            raise TypeError(f"k must be a whole number of periods, not {k!r}")
        distances = self._positions
        self._refuse_repeats(None, "a lag needs")
        if self.n_obs == 0 or abs(int(k)) > distances[-1]:
            return np.full(self.n_obs, -1, dtype=np.intp)
        earlier = pd.Index(distances).get_indexer(distances - int(k))
        cells = self._cell_numbers()
        wanted = cells + np.where(earlier < 0, 0, earlier - np.arange(len(earlier))).take(self.time_codes)
        if self.n_units * self.n_periods <= thresholds.CELLS_PER_ROW * self.n_obs:  # a table is faster than hashing
            table = np.full(self.n_units * self.n_periods, -1, dtype=np.intp)
            table[cells] = np.arange(self.n_obs)
            rows = table.take(wanted)
        else:
            rows = pd.Index(cells, dtype=np.int64).get_indexer(wanted)
        rows[(earlier < 0).take(self.time_codes)] = -1
        return rows

    @cached_property
    def _from_cells(self) -> Operator | None:
        """The operator that picks the rows from all N·T cells; None if they are those cells, in order."""
        cells: Integers = self._cell_numbers()
        if not self.is_balanced:
            return Selector(cells, self.n_units * self.n_periods)
        return None if (cells[1:] > cells[:-1]).all() else Permutation(cells)

    @cached_property
    def _patterns(self) -> Patterns:
        return Patterns(self.unit_selector._partition, self.time_selector._partition)

    def _aligned(self, effect: str, Z: Any) -> Array:
        """The Z whose coefficients are `effect`s, with one row for each label of the other dimension."""
        name = Z_OF_EFFECT[effect]
        labels, kind = (self.periods, "period") if effect == "unit" else (self.units, "unit")
        if isinstance(Z, pd.DataFrame | pd.Series):
            if not for_lookup(Z.index).is_unique:
                raise ValueError(f"{name} has several rows for {Z.index[Z.index.duplicated()][0]!r}")
            rows = Z.index.get_indexer(labels)
            if (rows < 0).any():
                raise ValueError(
                    f"{name} is matched to {kind}s by its index, and has no row for {labels[rows < 0].tolist()[0]!r}"
                )
            Z = Z.iloc[rows]
        array = finite_array(name, Z, [1, 2])
        if len(array) != len(labels) or not array.size:
            raise ValueError(
                f"{name} has shape {array.shape}, but it needs a row for each of the {len(labels)} {kind}s"
            )
        return array.reshape(len(labels), -1)

    def _selector(self, effect: str, Z: Any = None) -> Selector:
        """The design of one effect: its dummies, or their products with the columns of Z."""
        dummies = self.unit_selector if effect == "unit" else self.time_selector
        if Z is None or ((Z := self._aligned(effect, Z)).shape[1] == 1 and (Z == 1).all()):
            return dummies
        return Selector._of(dummies._partition, Z.take(self.time_codes if effect == "unit" else self.unit_codes, 0))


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
