"""The rows of a model, which the estimators see only as sums over parts: in levels, in differences, or with means."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Mask, Partition, lengths_of, tolerances
from ecops._warnings import DataWarning, warn
from ecops.data._design import Design
from ecops.data._recipe import Lags, NewRows
from ecops.estimators import Columns, Regression, regress
from ecops.operators import HStack, Projection, Selector

T = TypeVar("T")


class Sample:
    """A frame in memory, which is one part. A subclass has many parts, each with whole units and all the periods."""

    is_split = False

    def __init__(self, design: Design) -> None:
        self._design = design
        self.names, self.response, self.intercept = design.names, design._response[0], design._intercept
        self.recipe, self.n_obs, self.n_dropped = design._recipe, len(design.index), len(design.dropped_rows)
        self.rounding = design._rounding
        panel = design.panel
        self.is_balanced = panel is not None and panel.is_balanced
        self.n_units = 0 if panel is None else panel.n_units

    def columns(self, but: int | None = None, responses: int = 1) -> Columns:
        """Those that a regression reads first."""
        references = [self.names.index(name) for name in self.recipe.references]
        return Columns.all(len(self.names), but, responses, self.rounding, references)

    def regression(self) -> Regression:
        """Ordinary least squares, of one response or several."""
        H = self.whole("this model")._H
        return regress(H, self.columns(responses=H.shape[1] - len(self.names)))

    def total(self, reduce: Callable[[Design], T]) -> T:
        """The sum of `reduce` over the parts."""
        return reduce(self._design)

    def by_row(self, compute: Callable[[Design], Array], name: str) -> pd.Series:
        """A value for each row, under the data's index."""
        return pd.Series(compute(self._design), index=self._design.index.view(), name=name, copy=False)

    def by_unit(self, compute: Callable[[Design], pd.Series]) -> pd.Series:
        """The parts' values for their own units, one after another."""
        return compute(self._design)

    def among(self, by_level: Any, frame: pd.DataFrame) -> Any:
        """A pandas object with the entries of `by_level` for the units of `frame`, and perhaps others."""
        return by_level

    def whole(self, what: str) -> Design:
        """All the rows at once, which `what` needs."""
        return self._design

    def release(self) -> None:
        """Free what was kept only to make the passes of a fit faster."""

    def levels(self, column: Hashable) -> pd.Index:
        """The labels of a column on which all parts agree."""
        return self._design._labels[column].levels

    @property
    def dropped_rows(self) -> pd.Index:
        return self._design.dropped_rows

    def regressors(self, new_data: Any, but: Collection[str] = ()) -> NewRows:
        """X, the further columns `but` some, the index and the frame of new data."""
        return self.recipe.evaluate(new_data, but)

    def step_notes(self, step: int) -> list[str]:
        """What a summary says where a process or Driscoll–Kraay steps by more than one period."""
        note = f"One step in time is {step:,} periods of {self.recipe.time!r}, the greatest common divisor of the gaps."
        return [note] * (step > 1)

    @property
    def shape(self) -> dict[str, int]:
        """What a summary says of the panel."""
        shape = {"units": self.n_units} if self.n_units else {}
        return shape if self.recipe.time is None else {**shape, "periods": len(self.levels(self.recipe.time))}


def without_rounding(transformed: Array, lengths: Array) -> Array:
    """Zero for each column of which a transformation has left only rounding, which must not pass for variation."""
    transformed[:, lengths_of(transformed) < tolerances.CANCELLED * lengths] = 0.0
    return transformed


class Differenced(Sample):
    """Each difference has the labels of its later row; with `forward`, each forward deviation has those of its own.

    Attributes:
        F: The transformation.
        rows: The rows of the levels whose labels are taken.
    """

    def __init__(self, levels: Sample, has_trend: bool, forward: bool = False) -> None:
        design = levels.whole("differences")
        panel, self._levels, self.is_forward = design._with_all_periods(), levels, forward
        self._trend = levels.intercept if has_trend else None
        if forward:
            last = np.zeros(panel.n_units, dtype=np.int32)
            np.maximum.at(last, panel.unit_codes, panel.time_codes)
            self.F, self.rows = panel.forward_deviations(), panel.time_codes < last[panel.unit_codes]
        else:
            self.F, self.rows = panel.diff(), panel.has_lag()
        if not self.rows.any():
            raise ValueError(
                "no unit has complete rows in two adjacent periods, so there are no differences. Periods are as far "
                f"apart as the labels in {design._recipe.time!r}, unless time_step is given"
            )
        H, extra = self._of(design._H), {name: self._of(columns) for name, columns in design.extra.items()}
        rounding = design._rounding
        if rounding is not None:  # a difference keeps the rounding of its levels
            before, after = lengths_of(design.X), lengths_of(H[:, :-1])
            rounding = rounding * np.divide(before, after, out=np.ones(len(after)), where=after > 0)
        super().__init__(replace(design._on(self.rows, H, extra), _rounding=rounding))

    def _of(self, columns: Array) -> Array:
        found = without_rounding(self.F @ columns, lengths_of(columns))
        if self._trend is not None:
            found[:, self._trend] = 1.0
        return found

    def drop_isolated_rows(self, warns: bool = True) -> None:
        """List those that are in no difference as dropped."""
        index = self._levels.whole("differences").index
        lost = index[~(self.rows | (self.F.T @ np.ones(self.n_obs) != 0))]
        if len(lost) and warns:
            warn(
                f"dropped {len(lost):,} of {len(index):,} rows that have no row in an adjacent period, and so enter no "
                "difference; they are listed in dropped_rows",
                DataWarning,
            )
        self._design = replace(self._design, dropped_rows=self._design.dropped_rows.append(lost))
        self.n_dropped += len(lost)

    def regressors(self, new_data: Any, but: Collection[str] = ()) -> NewRows:
        """Differences, which are NaN in a row with no earlier one."""
        X, extra, index, frame = self._levels.regressors(new_data, but)
        earlier = Lags(self.recipe, frame, {}).rows(1)
        if n_lacking := np.count_nonzero((earlier < 0) & np.isfinite(X).all(axis=1)):
            warn(
                f"the prediction is a difference, and is NaN in {n_lacking:,} rows that lack the period before; the "
                "new data must hold that period too",
                DataWarning,
            )
        X = X - X[earlier]
        if self._trend is not None:
            X[:, self._trend] = 1.0
        return np.where(earlier[:, None] < 0, np.nan, X), extra, index, frame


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
        if design._intercept is not None:  # which would otherwise take a further pass for each effect
            varies_within[design._intercept] = False
        parts = [U.T @ X / U._partition.counts[:, None] for U in selectors]
        for effect, U, means in zip(effects, selectors, parts, strict=True):
            inside = squares - U._partition.counts @ means**2
            # That difference cannot tell a small variation within levels from none.
            if (unsure := varies_within & (inside < tolerances.HALF_DIGITS * squares)).any():
                inside[unsure] = design.panel.within(effect).gram(X[:, unsure]).diagonal()
            varies_within &= inside > least
        if len(effects) == 2 and not design.panel.is_balanced and varies_within.any():
            centred, centre = X[:, varies_within], self._centre[varies_within]
            centred -= centre
            for means, part in zip(parts, _joint_parts(selectors, centred), strict=True):
                means[:, varies_within] = part + centre

        self._means: list[tuple[Hashable, Mask, Array]] = []
        added = []
        for effect, U, means in zip(effects, selectors, parts, strict=True):
            # Means that are all equal add nothing to an intercept, but they stand in for a missing one.
            spread = U._partition.counts @ (means - (0.0 if design._intercept is None else self._centre)) ** 2
            is_added = varies_within & (spread > least)
            names += [f"{effect}_mean({name})" for name, keep in zip(design.names, is_added, strict=True) if keep]
            self._means.append((design._recipe.label_name(effect), is_added, means))
            added.append(means[:, is_added].T.take(U.codes, axis=1))
        H = np.vstack([X.T, *added, design.y]).T
        rounding = design._rounding
        if rounding is not None:  # the means have rounding of their own
            rounding = scipy.linalg.block_diag(rounding, *(rounding[:, is_added] for _, is_added, _ in self._means))
        super().__init__(replace(design, _H=H, names=names, _rounding=rounding))

    def regressors(self, new_data: Any, but: Collection[str] = ()) -> NewRows:
        """A level that the fit has seen keeps its part. A new one takes the mean of what the known parts leave."""
        X, extra, index, frame = super().regressors(new_data, but)
        codes = [self.recipe.codes(frame, column, self.levels(column)) for column, _, _ in self._means]
        parts = [np.vstack([means, self._centre])[seen] for seen, (_, _, means) in zip(codes, self._means, strict=True)]
        rest, blocks = X - sum(part - self._centre for part in parts), [X]
        for seen, part, (column, is_added, _) in zip(codes, parts, self._means, strict=True):
            if (is_new := seen < 0).any():
                labels = self.recipe.labels_in(frame, column).codes[is_new]
                means = pd.DataFrame(rest[is_new]).groupby(labels, sort=False).transform("mean").to_numpy()
                part[is_new] = np.where(labels[:, None] < 0, np.nan, means)
            blocks.append(part[:, is_added])
        return np.hstack(blocks), extra, index, frame


def _joint_parts(selectors: list[Selector], centred: Array) -> list[Array]:
    """The unit and the period effects of each column, which each have the mean zero over the rows.

    Where the panel falls into parts that share no unit or period, the units take each part's level.
    """
    units, periods = selectors
    onto = Projection(HStack(selectors))
    by_unit, by_period = np.split(onto.coefficients(centred), [units.shape[1]])
    linked, of_periods = Partition.whole(len(by_unit)), np.zeros(len(by_period), dtype=np.intp)
    if onto.rank < len(by_unit) + len(by_period) - 1:
        linked = units._partition.linked_by(periods._partition)
        of_periods[periods.codes] = linked.codes[units.codes]
    sizes = Selector(of_periods, linked.n_levels, periods._partition.counts)
    levels = sizes.T @ by_period / (sizes.T @ np.ones((len(by_period), 1)))
    return [by_unit + levels[linked.codes], by_period - levels[of_periods]]
