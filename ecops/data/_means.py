"""A sample with the means of its regressors as further regressors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Mask, Partition, tolerances
from ecops.data._design import Design
from ecops.data._sample import Sample
from ecops.operators import CrossProducts, Selector


class WithMeans(Sample):
    """For each effect, its part of the regressors that vary both within and between its levels.

    For one effect, and for two on a complete panel, those parts are the means. In general they come from the regression
    on both sets of dummies, since only then are the slopes those of `within`.
    """

    @np.errstate(over="ignore", invalid="ignore")  # the fit refuses numbers whose squares overflow
    def __init__(self, design: Design, effects: Sequence[str]) -> None:
        assert design.panel is not None
        X, names, selectors = design.X, list(design.names), [design.panel._selector(effect) for effect in effects]
        squares, self._centre = np.einsum("ij,ij->j", X, X), X.mean(axis=0)
        least, varies_within = tolerances.COLLINEAR**2 * squares, squares > 0
        parts = [U.T @ X / U._partition.counts[:, None] for U in selectors]
        for effect, U, means in zip(effects, selectors, parts, strict=True):
            inside = squares - U._partition.counts @ means**2
            # That difference cannot tell a small variation within levels from none.
            if (unsure := inside < tolerances.HALF_DIGITS * squares).any():
                inside[unsure] = design.panel.within(effect).gram(X[:, unsure]).diagonal()
            varies_within &= inside > least
        if len(effects) == 2 and not design.panel.is_balanced and varies_within.any():
            parts = [part + self._centre for part in _joint_parts(selectors, X - self._centre)]

        self._means: list[tuple[Hashable, Mask, Array]] = []
        added = []
        for effect, U, means in zip(effects, selectors, parts, strict=True):
            # Means that are all equal add nothing to an intercept, but they stand in for a missing one.
            spread = U._partition.counts @ (means - (0.0 if design._intercept is None else self._centre)) ** 2
            is_added = varies_within & (spread > least)
            names += [f"{effect}_mean({name})" for name, keep in zip(design.names, is_added, strict=True) if keep]
            self._means.append((design._recipe.label_name(effect), is_added, means))
            added += [(column, U.codes) for column in means[:, is_added].T]
        H = np.empty((len(X), len(names) + 1), order="F")
        H[:, : X.shape[1]], H[:, -1] = X, design.y
        for j, (column, codes) in enumerate(added, start=X.shape[1]):
            column.take(codes, out=H[:, j], mode="clip")
        rounding = design._rounding
        if rounding is not None:  # the means have rounding of their own
            rounding = scipy.linalg.block_diag(rounding, *(rounding[:, is_added] for _, is_added, _ in self._means))
        super().__init__(replace(design, _H=H, names=names, _rounding=rounding))

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        """A level that the fit has seen keeps its part. A new one takes the mean of what the known parts leave."""
        X, extra, index, frame = super().regressors(new_data)
        codes = [self.recipe.codes(frame, column, self.levels(column)) for column, _, _ in self._means]
        parts = [np.vstack([means, self._centre])[own] for own, (_, _, means) in zip(codes, self._means, strict=True)]
        rest, blocks = X - sum(part - self._centre for part in parts), [X]
        for own, part, (column, is_added, _) in zip(codes, parts, self._means, strict=True):
            if (is_new := own < 0).any():
                labels = self.recipe.labels(frame, column).codes[is_new]
                means = pd.DataFrame(rest[is_new]).groupby(labels, sort=False).transform("mean").to_numpy()
                part[is_new] = np.where(labels[:, None] < 0, np.nan, means)
            blocks.append(part[:, is_added])
        return np.hstack(blocks), extra, index, frame


def _joint_parts(selectors: list[Selector], centred: Array) -> list[Array]:
    """The unit and the period effects of each column, which each have the mean zero over the rows.

    Where the panel falls into parts that share no unit or period, the units take each part's level.
    """
    units, periods = selectors
    factor = CrossProducts.of(selectors, centred, random=False).fixed()
    effects = [factor.effects(column) for column in np.eye(centred.shape[1])]
    by_unit, by_period = (np.column_stack(own) for own in zip(*effects, strict=True))
    is_connected = factor.rank == units.shape[1] + periods.shape[1] - 1
    linked = Partition.whole(units.shape[1]) if is_connected else units._partition.linked_by(periods._partition)
    parts = Partition(linked.codes[units.codes], linked.n_levels)
    levels = Selector._of(parts).T @ (periods @ by_period) / parts.counts[:, None]
    return [by_unit + levels[linked.codes], by_period - levels[periods._partition.parents(parts)]]
