"""Residuals, fitted values, effects and predictions of the single-equation models."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array
from ecops._warnings import DataWarning, warn
from ecops.covariance import Effect, Process, summed
from ecops.estimators import Regression
from ecops.models.data import Design, Effects, Sample, weighted
from ecops.models.results._row_results import RowResults
from ecops.operators import Diagonal, Geometry, Identity, Operator
from ecops.panel import Panel


class LinearRows(RowResults):
    """y = Xβ + u, with errors of variance `idiosyncratic` over their weight."""

    def __init__(self, sample: Sample, fit: Regression, idiosyncratic: float, weights: Hashable = None) -> None:
        self._sample, self._idiosyncratic, self._weights = sample, idiosyncratic, weights
        self._combination = fit.columns.change @ fit.weights

    def _unexplained(self, part: Design) -> Array:
        """y − Xβ."""
        return part._H @ self._combination

    def _resid(self, part: Design) -> Array:
        return self._unexplained(part)

    def _fitted(self, part: Design) -> Array:
        return part.y - self._resid(part)

    @property
    def resid(self) -> pd.Series:
        return self._sample.by_row(self._resid, "resid")

    @property
    def fitted(self) -> pd.Series:
        return self._sample.by_row(self._fitted, "fitted")

    @property
    def omega(self) -> Operator:
        design = self._sample.whole("fit.omega")
        if self._weights is None:
            return self._idiosyncratic * Identity(len(design.index))
        return Diagonal(self._idiosyncratic / design._numbers[self._weights])

    @property
    def panel(self) -> Panel:
        return self._sample.whole("fit.panel").panel or super().panel

    @property
    def dropped_rows(self) -> pd.Index:
        return self._sample.dropped_rows

    @property
    def n_dropped(self) -> int:
        return self._sample.n_dropped

    def predict(self, new_data: Any, effects: bool) -> pd.Series:
        X, extra, index, frame = self._sample.regressors(new_data)
        values = X @ -self._combination[:-1] + self._effects_of(frame, extra, effects)
        return pd.Series(values, index=index, name="predicted")

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        return 0.0


class _EffectRows(LinearRows):
    """The core's effects are known from the sums. The lead's follow from them, level by level, on each part."""

    def __init__(
        self,
        sample: Sample,
        fit: Regression,
        idiosyncratic: float,
        model: Effects,
        places: tuple[Effect, ...],
        core: Array,
        weights: Hashable = None,
    ) -> None:
        super().__init__(sample, fit, idiosyncratic, weights)
        self._model, self._places, self._core = model, places, core @ fit.weights

    def __getstate__(self) -> dict[str, Any]:
        # Lazy effects hold the caller's Dask graph, which only the sample knows how to pickle.
        return {name: value for name, value in vars(self).items() if name != "effects"}

    def _lead(self, part: Design) -> Array:
        raise NotImplementedError

    def _values(self, effect: Effect, part: Design) -> Array:
        return self._lead(part) if effect.columns is None else self._core[effect.columns]

    def _labelled(self, effect: Effect, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        return self._model.labelled(effect.name, self._model.in_own_units(effect.name, values), levels)

    @cached_property
    def effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        return {effect.name: self._by_level(effect) for effect in self._places}

    def _by_level(self, effect: Effect) -> pd.Series | pd.DataFrame:
        column = self._model.columns[effect.name]
        if effect.columns is not None:
            return self._labelled(effect, self._core[effect.columns], self._sample.levels(column))
        return self._sample.by_unit(lambda part: self._labelled(effect, self._lead(part), part._labels[column].levels))

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        total = np.zeros(len(frame))
        for name, column in self._model.columns.items() if effects else ():
            known = self._sample.among(self.effects[name], self._sample.recipe.column(frame, column))
            codes, slopes = self._sample.recipe.codes(frame, column, known.index), self._model.slopes.get(name)
            width = 1 if slopes is None else len(slopes.names)
            table = np.vstack([known.to_numpy().reshape(len(known), width), np.zeros(width)])
            total += (
                table[codes, 0]
                if slopes is None
                else (table[codes] * extra[slopes.argument][:, slopes.order]).sum(axis=1)
            )
            if (codes < 0).any():
                total[codes < 0] += self._unseen(column, int((codes < 0).sum()))
        return total

    def _unseen(self, column: Hashable, n_rows: int) -> float:
        """The effect of a label that the fit has not seen."""
        return 0.0


class FixedRows(_EffectRows):
    """Fixed effects. Each effect's levels are shifted to sum to zero, and `intercept` takes up the shifts."""

    @cached_property
    def _shifts(self) -> dict[Any, float]:
        shifts = {}
        for effect in self._places:
            if (constant := self._model.constant(effect.name)) is None:
                continue

            def sum_and_count(values: Array, effect: Effect = effect, constant: int = constant) -> Array:
                levels = self._model.in_own_units(effect.name, values)[:, constant]
                return np.array([levels.sum(), len(levels)])

            if effect.columns is None:
                total, count = self._sample.total(lambda part: sum_and_count(self._lead(part)))
            else:
                total, count = sum_and_count(self._core[effect.columns])
            shifts[effect.name] = total / count
        return shifts

    @property
    def intercept(self) -> float | None:
        return sum(self._shifts.values()) if self._shifts else None

    def _lead(self, part: Design) -> Array:
        unexplained = weighted(part, self._weights, self._unexplained(part)[:, None])
        return self._model.layout(part).geometry.effects(unexplained, self._core[:, None])[0][:, 0]

    def _labelled(self, effect: Effect, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        own = self._model.in_own_units(effect.name, values).copy()
        if effect.name in self._shifts:
            own[:, self._model.constant(effect.name)] -= self._shifts[effect.name]
        return self._model.labelled(effect.name, own, levels)

    def _resid(self, part: Design) -> Array:
        selectors = self._model.selectors(part)
        return self._unexplained(part) - sum(selectors[e.name] @ self._values(e, part) for e in self._places)

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        return (self.intercept or 0.0) + super()._effects_of(frame, extra, effects)

    def _unseen(self, column: Hashable, n_rows: int) -> float:
        warn(
            f"{n_rows:,} rows have a {column!r} that the fit has not seen, so their fixed effect and their prediction "
            "are NaN; effects=False predicts without the effects",
            DataWarning,
        )
        return np.nan


class RandomRows(_EffectRows):
    """Random effects, whose covariances over the idiosyncratic variance are `ratios`. The effects are BLUPs."""

    def __init__(self, *common: Any, ratios: dict[Any, Array], process: Process | None) -> None:
        super().__init__(*common)
        self._ratios, self._process = ratios, process

    def _geometry(self, part: Design) -> tuple[Geometry, Array | None]:
        """The effects in the metric of the process, and the lead's covariance."""
        layout = self._model.layout(part)
        geometry = layout.geometry if self._process is None else layout.under(self._process)[0]
        return geometry, self._ratios.get(layout.lead)

    def _lead(self, part: Design) -> Array:
        geometry, ratio = self._geometry(part)
        return geometry.effects(self._unexplained(part)[:, None], self._core[:, None], ratio)[0][:, 0]

    def solve(self, part: Design, H: Array, core_blups: Array) -> Array:
        """σ²Ω⁻¹H = Σ⁻¹(H less its BLUPs) on one part, given those of the core, which all parts share."""
        geometry, ratio = self._geometry(part)
        rest = geometry.residual(H, core_blups, ratio)
        return rest if geometry.precision is None else geometry.precision @ rest

    @cached_property
    def omega(self) -> Operator:
        design, scale = self._sample.whole("fit.omega"), self._idiosyncratic
        terms = [(U, scale * self._ratios[name]) for name, U in self._model.selectors(design).items()]
        return summed(self.panel, scale, terms, self._process)
