"""Serial processes for each unit's disturbances. An ARMA process is a state-space model, which allows for gaps."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._numerics import Array, Integers, Partition, check_dense, frozen, small, thresholds, tolerances
from ecops.covariance._parameters import correlation, covariance_matrix, require_semidefinite, symmetric_matrix
from ecops.operators import Operator, Path, SharedBlocks, SmallBlocks, StateSpace
from ecops.panel import Panel, for_lookup


class Process:
    """The process of each unit's disturbances; units are independent.

    A subclass writes `autocovariance`. Units with the same periods then share one factor, at a cost of O(Tᵢ³) for each
    such pattern.

    Attributes:
        continuous: If a subclass sets it, `autocovariance` gets real distances: differences of the time labels, in
            days for dates, or in units of `time_step`. Times may then be irregular, and different for every row.

    Examples:
        >>> import ecops
        >>> class Halving(ecops.Process):
        ...     def autocovariance(self, lags):
        ...         return 2.0**-lags
        >>> ecops.error_components(ecops.Panel([1, 1], [2000, 2002]), errors=Halving()).to_dense()
        array([[1.  , 0.25],
               [0.25, 1.  ]])
    """

    continuous: ClassVar[bool] = False

    def autocovariance(self, lags: Any) -> ArrayLike:
        """Cov(vₜ, vₜ₋ₕ)/σ² for each h in `lags`, an array of whole numbers from 0 up, or of distances."""
        raise NotImplementedError(f"{type(self).__name__} must define autocovariance(lags)")

    def _at(self, distances: Any) -> Array:
        """The autocovariances, checked, in the shape of `distances`."""
        places, lags = slice(None), distances.ravel()
        if not (self.continuous and (lags[:100] % 1).any()):  # whole numbers repeat
            places, lags = pd.factorize(lags, sort=True)
        name = f"{type(self).__name__}.autocovariance"
        values = finite_array(name, self.autocovariance(lags), [1])
        if values.shape != lags.shape:
            raise ValueError(f"{name} gave {len(values)} values for {len(lags)} lags")
        return values[places].reshape(distances.shape)

    def _between_periods(self, panel: Panel) -> Array:
        check_dense(len(panel.periods) ** 2, "the covariance between all periods")
        if self.continuous:
            matrix = self._at(np.abs(np.subtract.outer(*[panel._instants] * 2)))
        else:
            # A remainder is left where no unit can have both periods.
            steps, is_off_step = np.divmod(np.abs(np.subtract.outer(*[panel._positions] * 2)), panel._serial_step)
            matrix = np.where(is_off_step, 0.0, self._at(steps))
        return covariance_matrix(f"the covariance that {type(self).__name__}.autocovariance gives", matrix)

    def _operator(self, panel: Panel) -> Operator:
        """Σ/σ² on the panel's rows."""
        if not self.continuous or len(panel.periods) <= thresholds.PATTERN_PERIODS:
            return SharedBlocks(panel._patterns, self._between_periods(panel))
        times = panel._instants[panel.time_codes]

        def blocks(rows: Integers) -> Array:
            later, earlier = np.tril_indices(rows.shape[1])
            return symmetric_matrix(self._at(np.abs(times[rows].take(later, 1) - times[rows].take(earlier, 1))))

        return SmallBlocks.over(panel.unit_selector._partition, blocks, True)


class _Arma(Process):
    """A process with the `_coefficients` φ and θ of `ARMA`, in steps of `_stride` periods."""

    _coefficients: tuple[Any, Any]
    _stride = 1

    def _state_model(self) -> tuple[Array, Array]:
        """F and the shock of a state s = F·(last s) + shock·e, whose first entry is the disturbance."""
        phi, theta = self._coefficients
        order = max(len(phi), len(theta) + 1)
        F, shock = np.eye(order, k=1), np.eye(order)[0]
        F[: len(phi), 0], shock[1 : len(theta) + 1] = phi, theta
        return F, shock

    def autocovariance(self, lags: ArrayLike) -> Array:
        """Cov(vₜ, vₜ₋ₕ)/σ² for each whole number h in `lags`."""
        distances = np.abs(np.asarray(lags))
        if (distances != np.rint(distances)).any():
            raise ValueError("lags must be whole numbers")
        steps, remainders = np.divmod(distances.astype(np.int64).ravel(), self._stride)
        moves, shocks = moves_and_shocks(*self._state_model(), steps)
        return ((moves[1:, 0] @ shocks[0, :, 0]) * (remainders == 0)).reshape(distances.shape)

    def _operator(self, panel: Panel) -> Operator:
        path, gaps = path_through(panel, self._stride)
        filtered = StateSpace(path, *moves_and_shocks(*self._state_model(), gaps))
        if len(panel.periods) <= thresholds.PATTERN_PERIODS:
            filtered.as_shared = partial(Process._operator, self, panel)
        return filtered


def _number(name: str, value: Any) -> float:
    return float(finite_array(name, value, [0]))


@dataclass(frozen=True)
class AR1(_Arma):
    """vₜ = ρ·vₜ₋₁ + eₜ, with autocovariance ρʰ/(1 − ρ²). It is whitened in O(n), gaps or not.

    Examples:
        >>> import ecops
        >>> ecops.AR1(0.5).autocovariance([0, 1]).round(4)
        array([1.3333, 0.6667])
    """

    rho: float

    def __post_init__(self) -> None:
        rho = correlation("rho", self.rho)
        vars(self).update(rho=rho, _coefficients=([rho], []))


@dataclass(frozen=True)
class SeasonalAR(_Arma):
    """vₜ = ρ·vₜ₋ₛ + eₜ for the season length s = `period`: an AR(1) in each season, at the same cost.

    Examples:
        >>> import ecops
        >>> ecops.SeasonalAR(0.5, period=2).autocovariance([0, 1, 2]).round(4)
        array([1.3333, 0.    , 0.6667])
    """

    rho: float
    period: int = 4

    def __post_init__(self) -> None:
        rho, period = correlation("rho", self.rho), count("period", self.period, 1)
        vars(self).update(rho=rho, period=period, _coefficients=([rho], []), _stride=period)


@dataclass(frozen=True)
class MA1(_Arma):
    """vₜ = eₜ + θ·eₜ₋₁, with autocovariances 1 + θ², θ and then 0. It is whitened in O(n).

    Examples:
        >>> import ecops
        >>> ecops.MA1(0.5).autocovariance([0, 1, 2])
        array([1.25, 0.5 , 0.  ])
    """

    theta: float

    def __post_init__(self) -> None:
        theta = _number("theta", self.theta)
        vars(self).update(theta=theta, _coefficients=([], [theta]))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ARMA(_Arma):
    """vₜ = φ₁vₜ₋₁ + … + φₚvₜ₋ₚ + eₜ + θ₁eₜ₋₁ + … + θ_q·eₜ₋q, stationary.

    The Kalman filter whitens it in O(n·max(p, q + 1)³), gaps or not.

    Attributes:
        phi: The coefficients φ₁ … φₚ.
        theta: The coefficients θ₁ … θ_q.

    Examples:
        >>> import ecops
        >>> ecops.ARMA(0.5, 0.25).autocovariance([0, 1, 2])
        array([1.75  , 1.125 , 0.5625])
    """

    phi: Array
    theta: Array

    def __init__(self, phi: ArrayLike, theta: ArrayLike) -> None:
        phi = frozen(np.atleast_1d(finite_array("phi", phi, [0, 1])))
        theta = frozen(np.atleast_1d(finite_array("theta", theta, [0, 1])))
        vars(self).update(phi=phi, theta=theta, _coefficients=(phi, theta))
        radius = np.abs(np.linalg.eigvals(self._state_model()[0])).max()
        if radius >= 1 - tolerances.SHORT_SUM:
            raise ValueError(f"phi={self.phi.tolist()} is not stationary: it has a root of modulus {1 / radius:.6g}")

    def __repr__(self) -> str:
        return f"ARMA(phi={self.phi.tolist()}, theta={self.theta.tolist()})"


class AR(ARMA):
    """vₜ = φ₁vₜ₋₁ + … + φₚvₜ₋ₚ + eₜ, stationary. The Kalman filter whitens it in O(np³), gaps or not.

    Examples:
        >>> import ecops
        >>> ecops.AR([0.5, -0.25]).autocovariance([0, 1]).round(4)
        array([1.2698, 0.5079])
    """

    def __init__(self, phi: ArrayLike) -> None:
        if not np.size(phi):
            raise ValueError("phi needs at least one coefficient")
        super().__init__(phi, [])

    def _state_model(self) -> tuple[Array, Array]:
        """The state is the last p values, which are then known exactly."""
        order = len(self.phi)
        return np.vstack([self.phi, np.eye(order - 1, order)]), np.eye(order)[0]

    def __repr__(self) -> str:
        return f"AR(phi={self.phi.tolist()})"


def _positive(name: str, value: Any) -> float:
    if (number := _number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {number}")
    return number


@dataclass(frozen=True)
class Exponential(Process):
    """The correlation exp(−distance/`scale`) in continuous time. It is whitened in O(n), however irregular the times.

    Examples:
        >>> import ecops
        >>> ecops.error_components(ecops.Panel([1, 1], [0.25, 1.75]), errors=ecops.Exponential(3.0)).to_dense().round(4)
        array([[1.    , 0.6065],
               [0.6065, 1.    ]])
    """

    scale: float
    continuous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self).update(scale=_positive("scale", self.scale))

    def autocovariance(self, lags: ArrayLike) -> Array:
        """The correlation at each distance in `lags`."""
        return np.exp(np.abs(lags) / -self.scale)

    def _operator(self, panel: Panel) -> Operator:
        path, gaps = path_through(panel, None)
        decays = np.append(-np.inf, gaps / -self.scale)[:, None, None]
        return StateSpace(path, np.exp(decays), -np.expm1(2 * decays))


@dataclass(frozen=True)
class Matern(Process):
    """The correlation 2^(1 − ν)/Γ(ν)·z^ν·K_ν(z) in continuous time, for z = √(2ν)·distance/`scale`.

    A larger ν gives smoother paths, and ν = ½ is `Exponential`. Each unit's block is factorised, in O(Σ Tᵢ³).

    Examples:
        >>> import ecops
        >>> ecops.Matern(3.0, 1.5).autocovariance([0.0, 1.5]).round(4)
        array([1.    , 0.7849])
    """

    scale: float
    nu: float
    continuous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self).update(scale=_positive("scale", self.scale), nu=_positive("nu", self.nu))
        if self.nu > 30:
            raise ValueError(f"nu must be at most 30, not {self.nu}: beyond that, the Bessel function overflows")

    def autocovariance(self, lags: ArrayLike) -> Array:
        """The correlation at each distance in `lags`."""
        nu, z = self.nu, np.sqrt(2 * self.nu) * np.abs(lags) / self.scale
        if nu in (0.5, 1.5, 2.5):  # the usual choices, which need no Bessel function
            z = np.minimum(z, 1e3)  # the exponential is zero there already
            return np.exp(-z) * (1 + (nu > 1) * z * (1 + (nu > 2) / 3 * z))
        with np.errstate(all="ignore"):
            values = 2 / scipy.special.gamma(nu) * np.exp(nu * np.log(z / 2) - z) * scipy.special.kve(nu, z)
        return np.where(np.isfinite(values), values, z < 1)


class Unstructured(Process):
    """Each unit has the rows and columns of one T × T `matrix` that belong to its periods.

    The rows follow `panel.periods`; a DataFrame is matched by its labels. The labels need no distance. It costs O(Tᵢ³)
    for each pattern of periods.

    Examples:
        >>> import ecops
        >>> errors = ecops.Unstructured([[1.0, 0.5], [0.5, 2.0]])
        >>> ecops.error_components(ecops.Panel([1, 1, 2], ["a", "b", "b"]), errors=errors).diagonal()
        array([1., 2., 2.])
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self._labels = matrix.index if isinstance(matrix, pd.DataFrame) else None
        if isinstance(matrix, pd.DataFrame) and set(matrix.columns) == set(matrix.index):
            matrix = matrix[matrix.index]
        self._matrix = frozen(covariance_matrix("matrix", matrix))

    @property
    def matrix(self) -> Array:
        """The covariance between periods, over σ²."""
        return self._matrix

    def _on(self, periods: pd.Index) -> "Unstructured":
        """With these labels, unless it has its own."""
        self._labels = periods if self._labels is None else self._labels
        return self

    def _between_periods(self, panel: Panel) -> Array:
        if self._labels is None or self._labels is panel.periods:
            if len(self._matrix) != (size := len(panel.periods)):
                raise ValueError(f"matrix has shape {self._matrix.shape}, but the panel has {size} periods")
            return self._matrix
        rows = for_lookup(self._labels).get_indexer(panel.periods)
        if (rows < 0).any():
            raise ValueError(f"matrix has no row for the period {panel.periods[rows < 0].tolist()[0]!r}")
        return self._matrix[np.ix_(rows, rows)]

    def __repr__(self) -> str:
        return f"Unstructured({len(self._matrix)} x {len(self._matrix)})"


class Blocks(Process):
    """One covariance matrix for each unit, over its own rows in time order. It costs O(Σ Tᵢ³).

    `matrices` follows `panel.units`, or maps their labels to matrices.

    Examples:
        >>> import ecops
        >>> ecops.error_components(ecops.Panel([1, 2, 2]), errors=ecops.Blocks([[[3.0]], [[2, 1], [1, 2]]])).diagonal()
        array([3., 2., 2.])
    """

    def __init__(self, matrices: Iterable[ArrayLike] | Mapping[Any, ArrayLike]) -> None:
        self._labels = pd.Index(list(matrices)) if isinstance(matrices, Mapping) else None
        blocks = [np.atleast_2d(m) for m in (matrices.values() if isinstance(matrices, Mapping) else matrices)]
        self._sizes = np.array([len(block) for block in blocks], dtype=np.intp)
        self._stacks: dict[int, Array] = {}
        self._places = np.empty(len(blocks), dtype=np.intp)
        for size in np.unique(self._sizes).tolist():
            members = np.flatnonzero(self._sizes == size)
            if wrong := [j for j in members if blocks[j].shape != (size, size)]:
                raise ValueError(f"matrices[{wrong[0]}] must be square, but its shape is {blocks[wrong[0]].shape}")
            self._stacks[size] = frozen(finite_array("matrices", [blocks[j] for j in members], [3]))
            require_semidefinite("each of matrices", self._stacks[size])
            self._places[members] = np.arange(len(members))

    @property
    def matrices(self) -> list[Array]:
        """The blocks, in the order in which they were given."""
        return [self._stacks[size][place] for size, place in zip(self._sizes, self._places, strict=True)]

    def _operator(self, panel: Panel) -> Operator:
        units = panel.unit_selector._partition
        if len(self._sizes) != panel.n_units:
            raise ValueError(f"matrices has {len(self._sizes)} blocks, but the panel has {panel.n_units} units")
        labels = self._labels
        block_of = np.arange(panel.n_units) if labels is None else for_lookup(labels).get_indexer(panel.units)
        if (block_of < 0).any():
            raise ValueError(f"matrices has no block for the unit {panel.units[block_of < 0].tolist()[0]!r}")
        if len(wrong := np.flatnonzero(self._sizes[block_of] != units.counts)):
            raise ValueError(
                f"the unit {panel.units[wrong].tolist()[0]!r} has {units.counts[wrong[0]]} rows, "
                f"but its block in matrices has {self._sizes[block_of[wrong[0]]]}"
            )

        def fill(rows: Integers) -> Array:
            ranks = np.argsort(np.argsort(panel.time_codes[rows] if panel._has_time else rows, axis=1), axis=1)
            places = self._places[block_of[units.codes[rows[:, :1, None]]]]
            return self._stacks[rows.shape[1]][places, ranks[:, :, None], ranks[:, None, :]]

        return SmallBlocks.over(units, fill)

    def __repr__(self) -> str:
        return f"Blocks({len(self._sizes):,} matrices)"


def moves_and_shocks(F: Array, shock: Array, gaps: Integers) -> tuple[Array, Array]:
    """The start (0 and the stationary covariance), then Fᵍ and Σⱼ Fʲ·shock·shock′·Fʲ′ over j < g for each gap g.

    The sums are built by doubling, so nothing cancels when a root is near 1. That is done in Schur's basis: where
    roots lie close together, the powers of F itself would lose most of their digits.
    """
    order = len(F)
    moves = np.tile(np.eye(order), (len(gaps) + 1, 1, 1))
    shocks = np.zeros(moves.shape)
    move, basis = scipy.linalg.schur(F)
    spread, left = np.outer(shock @ basis, shock @ basis), np.concatenate([[0], gaps])
    while left.any():
        odd = left % 2 == 1
        moves[odd], shocks[odd] = move @ moves[odd], move @ shocks[odd] @ move.T + spread
        move, spread, left = move @ move, move @ spread @ move.T + spread, left // 2
    if order == 1:
        spread = np.outer(shock, shock) / ((1 - F) * (1 + F))
    while order > 1 and np.abs(move).max() > tolerances.HALF_DIGITS / 100:
        move, spread = move @ move, move @ spread @ move.T + spread
    moves[0], shocks[0] = 0.0, spread
    moves, shocks = basis @ moves @ basis.T, basis @ shocks @ basis.T
    moves[1:][gaps == 1], shocks[1:][gaps == 1] = F, np.outer(shock, shock)  # the filter gains by their exact zeros
    return moves, small.symmetrised(shocks)


def path_through(panel: Panel, stride: int | None) -> tuple[Path, Any]:
    """Each unit's rows in time order, in `stride` interleaved series; and the distinct gaps, in strides.

    With no stride, time is continuous.
    """
    if stride not in panel._paths:
        panel._paths[stride] = _path(panel, stride)
    return panel._paths[stride]


def _path(panel: Panel, stride: int | None) -> tuple[Path, Any]:
    ticks, seasons = np.divmod(panel._positions // panel._serial_step, stride) if stride else (panel._instants, None)
    panel._refuse_repeats(None, "a serial process needs")
    series = panel.unit_selector._partition
    if seasons is not None and stride != 1:
        series = series.intersection(Partition(Partition.of_keys(seasons).codes[panel.time_codes], len(seasons)))
    keys = series.codes.astype(np.int64) * len(ticks) + panel.time_codes
    rows = np.arange(len(keys)) if (keys[1:] > keys[:-1]).all() else np.argsort(keys)
    gaps: Any = np.diff(ticks[panel.time_codes[rows]], prepend=0)
    gaps[series.starts()[:-1][series.counts > 0]] = 0
    # In continuous time most gaps differ, so each is a kind of step of its own.
    steps = Partition.of_keys(gaps if stride else np.cumsum(gaps > 0) * (gaps > 0)).codes
    distinct = np.empty(steps.max() + 1, dtype=gaps.dtype)
    distinct[steps] = gaps
    return Path(rows.astype(np.int32), steps, series), distinct[1:]
