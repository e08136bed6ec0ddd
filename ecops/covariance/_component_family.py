"""The error-components family, whose data reduce to within and between sums in one reading."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ecops._checks import finite_array, real_array
from ecops._numerics import Array, Integers, Partition
from ecops.covariance._components import require_panel, summed
from ecops.covariance._family import Family, Reduction
from ecops.covariance._processes import Process
from ecops.covariance._variances import variance
from ecops.operators import Evaluation, Geometry, Moments, Operator, Selector, absent
from ecops.panel import Panel, effect_names


class Effect(NamedTuple):
    """An effect with q coefficients for each level. `columns` is its place in the core; the lead has none."""

    name: str
    q: int
    columns: slice | None

    def level_blocks(self) -> tuple[Integers, Integers]:
        """The index of the q × q diagonal blocks that this effect has in a matrix over the core."""
        assert self.columns is not None
        columns = np.arange(self.columns.start, self.columns.stop).reshape(-1, self.q)
        return columns[:, :, None], columns[:, None, :]


class Layout:
    """The effects of a model on some rows: which is removed level by level, and which share the core.

    The lead is the widest effect, or the widest that keeps each unit together if `serial`. `additive` makes it the
    unit effect, so that the sums of parts with whole units add.
    """

    def __init__(
        self, panel: Panel, selectors: Mapping[str, Selector], *, serial: bool = False, additive: bool = False
    ) -> None:
        self.panel, self.selectors = panel, dict(selectors)
        candidates = [name for name in selectors if name == "unit" or not additive]
        if serial:
            units = panel.unit_selector._partition
            candidates = [name for name in candidates if units.refines(selectors[name]._partition)]
        self.lead = max(candidates, key=lambda name: selectors[name].shape[1], default=None)
        core = {name: selector for name, selector in selectors.items() if name != self.lead}
        lead = absent(panel.n_obs) if self.lead is None else selectors[self.lead]
        self.geometry = Geometry(lead, list(core.values()), additive=additive and lead._is_indicator)
        columns = dict(zip(core, self.geometry.columns, strict=True))
        self.effects = tuple(Effect(name, selector._q, columns.get(name)) for name, selector in selectors.items())

    def under(self, process: Process) -> tuple[Geometry, float]:
        """The geometry in the metric Σ⁻¹ of a process, and log|Σ|."""
        base = process._operator(self.panel)
        return Geometry(self.geometry.lead, self.geometry.core, base.inv()), base.logdet()

    def thinned(self, every: int) -> tuple[Layout, Integers]:
        """The layout, for a serial process, of one unit in `every`; and its rows."""
        whole = self.panel
        rows = np.flatnonzero((np.arange(whole.n_units) % every == 0)[whole.unit_codes])
        units = whole.unit_codes[rows] // every
        panel = Panel._from_codes(units, whole.units[::every], whole.time_codes[rows], whole.periods, repeats=True)
        selectors = {
            name: Selector._of(Partition.of_keys(U._codes[rows]), None if U._is_indicator else U._values[rows])
            for name, U in self.selectors.items()
        }
        return Layout(panel, selectors, serial=True), rows

    def reduce(self, H: Array, V: Array | None = None) -> ComponentSums:
        """Two passes over H. `V` are core effects that other parts share."""
        return ComponentSums(self.geometry.moments(self.geometry.split(H, V)), self.effects)


@dataclass(frozen=True, eq=False)
class ComponentSums(Reduction):
    """The data's moments. `base_logdet` is log|Σ| of the process in whose metric they were taken."""

    moments: Moments
    effects: tuple[Effect, ...]
    base_logdet: float = 0.0

    def evaluate(self, factors: Sequence[Array]) -> Evaluation:
        """At σ² = 1, for a batch of covariances Lⱼ·Lⱼ′; each effect's Lⱼ comes as (B, q, q)."""
        batch, width = len(factors[0]), self.moments.width
        lead = np.zeros((batch, 1, 1, 1))
        diagonal = all(effect.q == 1 for effect in self.effects if effect.columns)
        core = np.zeros((batch, width) if diagonal else (batch, width, width))
        for effect, L in zip(self.effects, factors, strict=True):
            if effect.columns is None:
                lead = (L @ L.swapaxes(1, 2))[:, None]
            elif diagonal:
                core[:, effect.columns] = L[:, 0]
            else:
                core[:, *effect.level_blocks()] = L[:, None]
        return Evaluation(self.moments, lead, core, self.base_logdet)

    def score(self, evaluation: Evaluation, slope: Array, factors: Sequence[Array]) -> list[Array]:
        """The derivatives of log|Ω| + tr(slope·H′Ω⁻¹H) in each Lⱼ."""
        lead, core = evaluation.score(slope)
        scores = []
        for effect, L in zip(self.effects, factors, strict=True):
            if effect.columns is None:
                scores.append(2 * lead @ L)
            elif core.ndim == 2:
                scores.append(core[:, effect.columns].sum(axis=1)[:, None, None])
            else:
                scores.append(core[:, *effect.level_blocks()].sum(axis=1))
        return scores

    def level_sizes(self, effect: Effect) -> tuple[Array, Array]:
        """The rows in a level of a scalar effect (with Z, its squared lengths), and how many levels are like that."""
        if effect.columns is None:
            between = self.moments.between
            sizes, counts = (between.roots**2).sum(axis=(1, 2)) / effect.q, between.counts
        else:
            sizes = self.moments.core_effects.sizes[effect.columns].reshape(-1, effect.q).mean(axis=1)
            counts = np.ones(len(sizes))
        return sizes[sizes > 0], counts[sizes > 0]

    def n_levels(self, effect: Effect) -> int:
        return round(self.level_sizes(effect)[1].sum())

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        scale, *others = _variances(theta, [effect.name for effect in self.effects])
        if scale == 0:
            raise LinAlgError("Ω is singular when the idiosyncratic variance is zero")
        evaluation = self.evaluate([np.full((1, 1, 1), np.sqrt(other / scale)) for other in others])
        return evaluation.gram[0] / scale, float(evaluation.logdet[0] + self.moments.n_obs * np.log(scale))

    def __add__(self, other: Reduction) -> Reduction:
        if not isinstance(other, ComponentSums):
            return super().__add__(other)
        if other.effects != self.effects or other.moments.V.shape != self.moments.V.shape:
            raise ValueError("reductions add only if their parts have the same effects, periods and columns")
        return replace(self, moments=self.moments + other.moments)


class SerialSums:
    """The data with their effects removed, from which the sums under any process take one more pass."""

    def __init__(self, layout: Layout, H: Array) -> None:
        self.layout, self.H, self._split = layout, H, layout.geometry.split(H, keep=True)
        self.plain = ComponentSums(layout.geometry.moments(self._split), layout.effects)

    def given(self, process: Process) -> ComponentSums:
        geometry, logdet = self.layout.under(process)
        moments = geometry.moments(self._split, self.layout.geometry.core_effects())
        return ComponentSums(moments, self.layout.effects, logdet)


class ErrorComponentsFamily(Family):
    """Ω(θ) = σ²I + σᵤ²Δ₁Δ₁′ + σₜ²Δ₂Δ₂′, where θ lists σ² and then the variance of each of the `effects`.

    `reduce` reads the data once. After that, `at` costs O(d·(T + k)² + T³) for d distinct unit lengths, whatever n is.

    Args:
        panel: The layout of the rows.
        effects: "unit", "time" or "both".
        periods: For one of several parts that hold whole units, the periods of all parts. Their reductions then add.

    Examples:
        >>> import numpy as np, ecops
        >>> family = ecops.ErrorComponentsFamily(ecops.Panel.balanced(2, 2), "unit")
        >>> gram, logdet = family.reduce(np.ones((4, 1))).at([1.0, 0.5])
        >>> gram.round(9), round(logdet, 4)
        (array([[2.]]), 1.3863)
    """

    def __init__(self, panel: Panel, effects: str = "unit", *, periods: ArrayLike | None = None) -> None:
        require_panel(panel)
        if periods is not None:
            panel = panel._among(periods)
        self._panel, self._is_part = panel, periods is not None
        self._selectors = {name: panel._selector(name) for name in effect_names(effects)}

    def __call__(self, theta: ArrayLike) -> Operator:
        scale, *others = _variances(theta, list(self._selectors))
        effects = zip(self._selectors.values(), np.reshape(others, (-1, 1, 1)), strict=True)
        return summed(self._panel, scale, effects, None)

    def reduce(self, H: Array | Operator) -> Reduction:
        has_time = "time" in self._selectors
        if isinstance(H, Operator) and not (self._is_part and has_time):
            sums = super().reduce(H)
        else:
            H = H.to_dense() if isinstance(H, Operator) else real_array("H", H)
            if H.ndim != 2 or len(H) != self._panel.n_obs:
                raise ValueError(f"H has shape {H.shape}, but the panel has {self._panel.n_obs} rows")
            sums = Layout(self._panel, self._selectors, additive=self._is_part or not has_time).reduce(H)
        # Without time effects, parts with whole units are independent, and add as they are.
        return _SharedPeriods(sums, list(self._panel.periods) if self._is_part else None) if has_time else sums


class _SharedPeriods(Reduction):
    """A reduction with time effects, which adds only to one that numbers the same `periods` in the same way."""

    def __init__(self, sums: Reduction, periods: list[Hashable] | None) -> None:
        self._sums, self._periods = sums, periods

    def at(self, theta: ArrayLike) -> tuple[Array, float]:
        return self._sums.at(theta)

    def __add__(self, other: Reduction) -> Reduction:
        if self._periods is None or not isinstance(other, _SharedPeriods) or other._periods != self._periods:
            raise ValueError(
                "parts share their time effects, so each part's family needs the same periods= for reductions to add"
            )
        return _SharedPeriods(self._sums + other._sums, self._periods)


def _variances(theta: ArrayLike, effects: list[str]) -> list[float]:
    names, values = ["idiosyncratic", *effects], finite_array("theta", theta, [1])
    if len(values) != len(names):
        raise ValueError(f"theta has {len(values)} entries, but the variances are {', '.join(names)}")
    return [variance(name, value) for name, value in zip(names, values, strict=True)]
