"""Residuals, fitted values and predictions of a system, as frames with a column for each equation."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Integers, check_dense
from ecops.covariance import system_covariance
from ecops.data import Alignment, Design, aligned, frames, naming
from ecops.operators import Operator
from ecops.results._row_results import RowResults, Specification


class FittedEquation(NamedTuple):
    """The response `y`, and the coefficients `params` on the given columns of a design."""

    design: Design
    y: Array
    columns: Integers
    params: Array

    def explained(self, X: Array) -> Array:
        return X[:, self.columns] @ self.params


class SystemRows(RowResults):
    """A period that an equation lacks is NaN in its column. `omega` runs down the columns, over the other cells."""

    def __init__(
        self,
        equations: Mapping[Hashable, FittedEquation],
        alignment: Alignment,
        sigma: Array,
        dropped_rows: pd.Index,
        time: Hashable = None,
    ) -> None:
        self._equations, self._alignment, self._sigma = equations, alignment, sigma
        self._dropped_rows, self._time = dropped_rows, time

    def specification(self) -> Specification:
        """The equations, stacked."""
        blocks = [own.design.X[:, own.columns] for own in self._equations.values()]
        y = np.concatenate([own.y for own in self._equations.values()])
        check_dense(len(y) * sum(block.shape[1] for block in blocks), "the stacked regressors")
        return Specification(y, scipy.linalg.block_diag(*blocks), pd.RangeIndex(len(y)), random=None)

    @property
    def resid(self) -> pd.DataFrame:
        return _table({name: it.y - it.explained(it.design.X) for name, it in self._equations.items()}, self._alignment)

    @property
    def fitted(self) -> pd.DataFrame:
        return _table({name: it.explained(it.design.X) for name, it in self._equations.items()}, self._alignment)

    @cached_property
    def omega(self) -> Operator:
        return system_covariance(self._sigma, self._alignment.rows >= 0)

    @property
    def dropped_rows(self) -> pd.Index:
        return self._dropped_rows

    def predict(self, new_data: Any, effects: bool) -> pd.DataFrame:
        """On one frame for all equations, or on a frame for each of some, by name."""
        if isinstance(new_data, Mapping) and new_data and all(hasattr(it, "columns") for it in new_data.values()):
            return self._predict_each(new_data)
        frame = frames.as_frame(new_data)
        columns = [self._predict(name, frame) for name in self._equations]
        return pd.DataFrame(np.column_stack(columns), index=frame.index, columns=equation_index(self._equations))

    def _predict_each(self, new_data: Mapping[Hashable, Any]) -> pd.DataFrame:
        if unknown := [name for name in new_data if name not in self._equations]:
            raise ValueError(f"there is no equation {unknown[0]!r}; there are {', '.join(map(repr, self._equations))}")
        own_data = {name: frames.as_frame(data) for name, data in new_data.items()}
        labels = {
            name: frame.index if self._time is None else pd.Index(frames.column(frame, self._time), name=self._time)
            for name, frame in own_data.items()
        }
        return _table(
            {name: self._predict(name, frame) for name, frame in own_data.items()}, aligned(labels, self._time)
        )

    def _predict(self, name: Hashable, frame: pd.DataFrame) -> Array:
        equation = self._equations[name]
        with naming(name):
            return equation.explained(equation.design._recipe.evaluate(frame)[0])


def equation_index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="equation", tupleize_cols=False)


def _table(values: Mapping[Hashable, Array], alignment: Alignment) -> pd.DataFrame:
    columns = [np.append(own, np.nan)[rows] for own, rows in zip(values.values(), alignment.rows, strict=True)]
    return pd.DataFrame(np.column_stack(columns), index=alignment.index, columns=equation_index(values))
