"""A sample with the means of its regressors as further regressors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import Array, Mask, tolerances
from ecops.models.data._design import Design
from ecops.models.data._sample import Sample


class WithMeans(Sample):
    """For each effect, the means over its levels of the regressors that vary both within and between them."""

    @np.errstate(over="ignore", invalid="ignore")  # the fit refuses numbers whose squares overflow
    def __init__(self, design: Design, effects: Sequence[str]) -> None:
        assert design.panel is not None
        X, names = design.X, list(design.names)
        squares = np.einsum("ij,ij->j", X, X)
        self._means: list[tuple[Hashable, Mask, Array]] = []
        added = []
        for effect in effects:
            dummies = design.panel._selector(effect)
            counts = dummies._partition.counts
            means = dummies.T @ X / counts[:, None]
            # Means that are all equal add nothing to an intercept, but they stand in for a missing one.
            spread = counts @ (means - (0.0 if design._intercept is None else counts @ means / len(X))) ** 2
            inside = squares - counts @ means**2
            # That difference cannot tell a small variation within levels from none.
            if (unsure := inside < tolerances.HALF_DIGITS * squares).any():
                inside[unsure] = design.panel.within(effect).gram(X[:, unsure]).diagonal()
            varies = (np.minimum(spread, inside) > tolerances.COLLINEAR**2 * squares) & (squares > 0)
            names += [f"{effect}_mean({name})" for name, keep in zip(design.names, varies, strict=True) if keep]
            self._means.append((design._recipe.label_name(effect), varies, means[:, varies]))
            added += [(column, dummies.codes) for column in means[:, varies].T]
        H = np.empty((len(X), len(names) + 1), order="F")
        H[:, : X.shape[1]], H[:, -1] = X, design.y
        for j, (column, codes) in enumerate(added, start=X.shape[1]):
            column.take(codes, out=H[:, j], mode="clip")
        rounding = design._rounding
        if rounding is not None:  # the means have rounding of their own
            rounding = scipy.linalg.block_diag(rounding, *(rounding[:, varies] for _, varies, _ in self._means))
        super().__init__(replace(design, _H=H, names=names, _rounding=rounding))
        self.n_own = X.shape[1]

    def regressors(self, new_data: Any) -> tuple[Array, dict[str, Array], pd.Index, pd.DataFrame]:
        """A level that the fit has seen keeps its means; a new one takes them from the new data."""
        X, extra, index, frame = super().regressors(new_data)
        blocks = [X]
        for column, varies, means in self._means:
            codes = self.recipe.codes(frame, column, self.levels(column))
            block = means[codes]
            if (codes < 0).any():
                labels = self.recipe.labels(frame, column).codes[codes < 0]
                groups = pd.DataFrame(X[codes < 0][:, varies]).groupby(labels, sort=False)
                block[codes < 0] = np.where(labels[:, None] < 0, np.nan, groups.transform("mean").to_numpy())
            blocks.append(block)
        return np.hstack(blocks), extra, index, frame
