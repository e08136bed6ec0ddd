"""Residuals, fitted values, effects and predictions of the single-equation models."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers, Mask
from ecops._warnings import DataWarning, warn
from ecops.covariance import Process, with_effects
from ecops.data import Design, Effects, Sample, weighted
from ecops.estimators import Regression
from ecops.operators import CrossProducts, Diagonal, Factor, FixedFactor, Identity, Operator, RandomFactor, Selector
from ecops.panel import Panel
from ecops.results._identification import Identification
from ecops.results._row_results import Fingerprint, RowResults, Specification


class LinearRows(RowResults):
    """y = Xβ + u, with errors of variance `idiosyncratic` over their weight."""

    def __init__(self, sample: Sample, fit: Regression, idiosyncratic: float, weights: Hashable = None) -> None:
        self._sample, self._idiosyncratic, self._weights = sample, idiosyncratic, weights
        self._combination, self._kept = fit.combination, fit.columns.kept

    def _unexplained(self, part: Design) -> Array:
        """y − Xβ."""
        return part._H @ self._combination

    def _resid(self, part: Design) -> Array:
        return self._unexplained(part)

    def _fitted(self, part: Design) -> Array:
        return part.y - self._resid(part)

    def fingerprint(self) -> Fingerprint:
        sums = self._sample.total(lambda part: Fingerprint.sums(part._H, part._numbers.get(self._weights)))
        return Fingerprint.of(sums, self._kept)

    def specification(self) -> Specification | None:
        if self._sample.is_split:
            return None
        design = self._sample.whole("specification")
        weights = design._numbers.get(self._weights)
        return Specification(design.y, design.X[:, self._kept], design.index, *self._effect_selectors(design), weights)

    def _effect_selectors(self, design: Design) -> tuple[list[Selector], list[Selector]]:
        """The fixed and the random ones."""
        return [], []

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
        X, extra, index, frame = self._regressors(new_data, effects)
        values = X @ -self._combination[:-1] + self._effects_of(frame, extra, effects)
        return pd.Series(values, index=index, name="predicted")

    def _regressors(self, new_data: Any, effects: bool) -> Any:
        return self._sample.regressors(new_data)

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        return 0.0


class _EffectRows(LinearRows):
    """The effects come from the factor. Those of the units of a split sample follow from it on each part."""

    def __init__(self, sample: Sample, fit: Regression, idiosyncratic: float, model: Effects, factor: Factor) -> None:
        super().__init__(sample, fit, idiosyncratic, model.weights)
        self._model, self._values = model, dict(zip(model.columns, factor.effects(fit.weights), strict=True))
        self._whole = (factor, fit) if sample.is_split else None

    def __getstate__(self) -> dict[str, Any]:
        # Lazy effects hold the caller's Dask graph, which only the sample knows how to pickle.
        return {name: value for name, value in vars(self).items() if name not in ("effects", "effects_se")}

    def _regressors(self, new_data: Any, effects: bool) -> Any:
        if self._model.slopes and not effects:
            return self._sample.recipe.without_extra().evaluate(new_data)
        return super()._regressors(new_data, effects)

    def _on(self, part: Design, name: Any) -> Array:
        if self._values[name] is not None or self._whole is None:
            return self._values[name]
        factor, fit = self._whole
        H = weighted(part, self._weights, fit.columns.of(part._H))
        return factor.on(self._model.selectors(part), H).effects(fit.weights)[0]

    def _labelled(self, name: Any, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        return self._model.labelled(name, self._model.in_own_units(name, values), levels)

    @cached_property
    def effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        return {name: self._by_level(name, own, self._on, self._labelled) for name, own in self._values.items()}

    def _by_level(
        self, name: Any, values: Array | None, on: Callable[[Design, Any], Array], labelled: Callable[..., Any]
    ) -> pd.Series | pd.DataFrame:
        """`values` under their labels; without them, what `on` finds for the units of each part."""
        column = self._model.columns[name]
        if values is not None:
            return labelled(name, values, self._sample.levels(column))
        return self._sample.by_unit(lambda part: labelled(name, on(part, name), part._labels[column].levels))

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        total, all_codes = np.zeros(len(frame)), {}
        for name, column in self._model.columns.items() if effects else ():
            known = self._sample.among(self.effects[name], frame)
            codes, slopes = self._sample.recipe.codes(frame, column, known.index), self._model.slopes.get(name)
            width = len(self._model.terms(name))
            table = np.vstack([known.to_numpy().reshape(len(known), width), np.zeros(width)])
            total += table[codes, 0] if slopes is None else (table[codes] * slopes.of(extra)).sum(axis=1)
            if (codes < 0).any():
                total[codes < 0] += self._unseen(column, int((codes < 0).sum()))
            all_codes[name] = codes
        if effects:
            total[self._unidentified(frame, extra, all_codes)] = np.nan
        return total

    def _unidentified(self, frame: pd.DataFrame, extra: dict[str, Array], codes: dict[Any, Integers]) -> Mask:
        """The rows whose sum of effects is arbitrary, with a warning. That of random effects never is."""
        return np.zeros(len(frame), dtype=bool)

    def _unseen(self, column: Hashable, n_rows: int) -> float:
        """The effect of a label that the fit has not seen."""
        return 0.0


class FixedRows(_EffectRows):
    """Fixed effects. Each effect's levels are shifted to sum to zero, and `intercept` takes up the shifts."""

    def __init__(
        self, sample: Sample, fit: Regression, idiosyncratic: float, model: Effects, factor: FixedFactor
    ) -> None:
        super().__init__(sample, fit, idiosyncratic, model, factor)
        self._identification = Identification(sample, model, factor.rank)

    def _effect_selectors(self, design: Design) -> tuple[list[Selector], list[Selector]]:
        return self._model.unweighted(design), []

    @cached_property
    def _shifts(self) -> dict[Any, float]:
        return {name: self._mean(name) for name in self._values if self._model.constant(name) is not None}

    def _mean(self, name: Any) -> float:
        def sum_and_count(values: Array) -> Array:
            levels = self._model.in_own_units(name, values)[:, self._model.constant(name)]
            return np.array([levels.sum(), len(levels)])

        known = self._values[name]
        sums = (
            self._sample.total(lambda part: sum_and_count(self._on(part, name)))
            if known is None
            else sum_and_count(known)
        )
        return float(sums[0] / sums[1])

    @property
    def intercept(self) -> float | None:
        return sum(self._shifts.values()) if self._shifts else None

    def _labelled(self, name: Any, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        own = self._model.in_own_units(name, values).copy()
        if name in self._shifts:
            own[:, self._model.constant(name)] -= self._shifts[name]
        return self._model.labelled(name, own, levels)

    def _resid(self, part: Design) -> Array:
        fitted = sum(
            U @ self._on(part, name) for name, U in zip(self._values, self._model.selectors(part), strict=True)
        )
        return self._unexplained(part) - (
            fitted if self._weights is None else fitted / np.sqrt(part._numbers[self._weights])
        )

    def _effects_of(self, frame: pd.DataFrame, extra: dict[str, Array], effects: bool) -> Array | float:
        return (self.intercept or 0.0) + super()._effects_of(frame, extra, effects)

    def _unseen(self, column: Hashable, n_rows: int) -> float:
        warn(
            f"{n_rows:,} rows have a {column!r} that the fit has not seen, so their fixed effect and their prediction "
            "are NaN; effects=False predicts without the effects",
            DataWarning,
        )
        return np.nan

    def _unidentified(self, frame: pd.DataFrame, extra: dict[str, Array], codes: dict[Any, Integers]) -> Mask:
        if not (rows := self._identification.unidentified(frame, extra, codes)).any():
            return rows
        causes = []
        if len(codes) > 1:
            causes.append("combine levels that the sample does not connect, or that it has only nested in others")
        if self._model.slopes:
            causes.append("need a slope that the sample does not determine")
        warn(
            f"{rows.sum():,} rows have a sum of {self._model.description} effects that is not identified, so their "
            f"prediction is NaN: they {', or they '.join(causes)}",
            DataWarning,
        )
        return rows


class RandomRows(_EffectRows):
    """Random effects, whose covariances over the idiosyncratic variance have the `roots`. The effects are BLUPs.

    `covariances` are the same in the user's units, where a variance of zero is exact.
    """

    def __init__(
        self, *common: Any, roots: list[Array], covariances: dict[Any, Array], process: Process | None
    ) -> None:
        super().__init__(*common)
        self._roots, self._process = roots, process
        self._varies = {name: own.diagonal() > 0 for name, own in covariances.items()}

    def _effect_selectors(self, design: Design) -> tuple[list[Selector], list[Selector]]:
        effects = zip(self._model.columns, self._model.unweighted(design), strict=True)
        sets = ((U, own.loading) for name, U in effects for own in self._model.sets(name))
        return [], [Selector._of(U._partition, U._values @ loading) for U, loading in sets]

    def _labelled(self, name: Any, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        own = self._model.in_own_units(name, values)
        return self._model.labelled(name, np.where(self._varies[name], own, 0.0), levels)

    @cached_property
    def effects_se(self) -> dict[str, pd.Series | pd.DataFrame]:
        """A fit keeps no factor, so this reads the rows again. The response does not matter."""
        sample, model = self._sample, self._model

        def nothing(H: Array) -> Array:
            return np.zeros((len(H), 1))

        if self._process is None:
            sums = sample.total(lambda part: model.cross_products(part, nothing))
        else:
            design = sample.whole("errors")
            sums = CrossProducts.of(
                model.selectors(design), nothing(design._H), self._process._operator(self.panel).inv()
            )
        factor: RandomFactor = sums.random(self._roots)

        def on(part: Design, name: Any) -> Array:
            return factor.on(model.selectors(part), nothing(part._H)).conditional_covariances()[0]

        pairs = zip(model.columns, factor.conditional_covariances(), strict=True)
        return {name: self._by_level(name, own, on, self._deviations) for name, own in pairs}

    def _deviations(self, name: Any, covariances: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        change = self._model.slopes[name].change if name in self._model.slopes else np.eye(1)
        variances = self._idiosyncratic * ((change @ covariances) * change).sum(axis=-1)
        return self._model.labelled(name, np.sqrt(np.where(self._varies[name], np.abs(variances), 0.0)), levels)

    @cached_property
    def omega(self) -> Operator:
        return self.scaled_omega(self._idiosyncratic)

    def scaled_omega(self, scale: float) -> Operator:
        """Ω with this idiosyncratic variance."""
        design = self._sample.whole("fit.omega")
        base: Operator = Identity(len(design.index)) if self._process is None else self._process._operator(self.panel)
        if self._weights is not None:
            deviations = Diagonal(design._numbers[self._weights] ** -0.5)
            base = deviations @ base @ deviations
        terms = zip(self._model.unweighted(design), (scale * root @ root.T for root in self._roots), strict=True)
        return with_effects(scale * base, terms)
