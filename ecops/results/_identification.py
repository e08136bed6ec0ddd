"""Which sums of fixed effects the sample identifies."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers, Mask, limits, tolerances
from ecops.data import Design, Effects, Sample
from ecops.operators import CrossProducts, FixedFactor, Selector


class _NullVector(NamedTuple):
    """`values` has None for the units of a split sample, which follow from `factor` on each part."""

    values: dict[Any, Array | None]
    factor: FixedFactor | None
    largest_in_sample: float


class Identification:
    """The sum of a row's effects is identified if the row is orthogonal to the null space of their design U.

    For a generic g, the vector g − refit(U·g) is a generic one of that space, and so stands for all of it.
    """

    def __init__(self, sample: Sample, model: Effects, rank: int) -> None:
        # Weights leave the null space as it is, and would only cost digits.
        self._sample, self._model = sample, model.without_weights()
        self._limits: dict[str, Any] = {"core_width": limits.core_width, "dense_bytes": limits.dense_bytes}
        n_columns = sum(
            (sample.n_units if name == "unit" else len(sample.levels(column))) * len(model.terms(name))
            for name, column in model.columns.items()
        )
        # Moving a constant from one effect to another changes no row. Usually that is all of the null space.
        n_constants = sum(model.constant(name) is not None for name in model.columns)
        self._is_complete = n_columns - rank <= max(n_constants - 1, 0)

    def unidentified(self, frame: pd.DataFrame, extra: dict[str, Array], codes: Mapping[Any, Integers]) -> Mask:
        """The new rows that have no identified sum, of those whose levels are all known. `codes` are by effect."""
        seen: Mask = np.logical_and.reduce([own >= 0 for own in codes.values()])
        if self._is_complete or not seen.any():
            return np.zeros(len(frame), dtype=bool)
        total, noise = np.zeros(len(frame)), np.full(len(frame), 2 * self._null.largest_in_sample)
        for name, own in codes.items():
            null, slopes = self._by_level(name, frame).take(own, axis=0), self._model.slopes.get(name)
            if slopes is None:
                total += null[:, 0]
                noise += tolerances.WHOLE
            else:
                Z = slopes.of(extra)
                scaled = Z @ slopes.change
                total += (scaled * null).sum(axis=1)
                noise += tolerances.WHOLE * np.abs(scaled).sum(axis=1)
                noise += tolerances.EQUAL * (np.abs(Z) @ np.abs(slopes.change) * np.abs(null)).sum(axis=1)
        return seen & (np.abs(total) > noise)

    def _probe(self, part: Design) -> tuple[list[Selector], Array]:
        """U and U·g on one part."""
        selectors = self._model._selectors(part)
        return selectors, np.asarray(sum(U @ _generic(j, U.shape[1]) for j, U in enumerate(selectors)))[:, None]

    @cached_property
    def _null(self) -> _NullVector:
        sample, names = self._sample, list(self._model.columns)
        shared = [j for j, name in enumerate(names) if name != "unit"] if sample.is_split else None
        # What the fit was allowed must not be refused now.
        with limits.override(**self._limits):
            factor = sample.total(
                lambda part: CrossProducts.of(*self._probe(part), shared=shared, random=False)
            ).fixed()
        values = dict(zip(names, _less_refit(factor), strict=True))
        # Slopes that are all but collinear count as collinear, and leave more than rounding in the sample's rows.
        left = factor.residuals(self._probe(sample.whole("slopes"))[1]) if self._model.slopes else 0.0
        return _NullVector(values, factor if sample.is_split else None, float(np.abs(left).max()))

    def _by_level(self, name: Any, frame: pd.DataFrame) -> Array:
        """An effect's part of the null vector, with a row for each level that `Sample.among` gives for `frame`."""
        values, factor, column = self._null.values[name], self._null.factor, self._model.columns[name]
        if values is not None:
            return values.reshape(-1, len(self._model.terms(name)))

        def of_units(part: Design) -> pd.Series:
            assert factor is not None
            return pd.Series(_less_refit(factor.on(*self._probe(part)))[0], part._labels[column].levels, name=name)

        known = self._sample.among(self._sample.by_unit(of_units), frame)
        return known.to_numpy()[:, None]


def _generic(position: int, size: int) -> Array:
    """An effect's part of g. The seed is fixed, so all parts of a sample agree on the effects that they share."""
    return np.random.default_rng(position).standard_normal(size)


def _less_refit(factor: FixedFactor) -> list[Array | None]:
    return [None if refit is None else _generic(j, len(refit)) - refit for j, refit in enumerate(factor.effects([1.0]))]
