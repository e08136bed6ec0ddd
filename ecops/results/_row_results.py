"""The part of a fit that is as large as the data, which is worked out only when it is asked for."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Integers, if_picklable, lengths_of

if TYPE_CHECKING:
    from ecops.data import Design
    from ecops.operators import Operator, Selector
    from ecops.panel import Panel


class Fingerprint(NamedTuple):
    """Sums that tell two fits' data apart, whatever the order of the rows.

    Each regressor has its length and its cosine with y. `weights` is None for a fit that has none.
    """

    response: Array
    regressors: Array
    weights: Array | None

    @staticmethod
    def sums(H: Array, weights: Array | None) -> Array:
        """Those of several parts add."""
        y = H[:, -1]
        own = [0.0, 0.0] if weights is None else [weights.sum(), weights @ np.abs(y)]
        return np.column_stack([[lengths_of(H) ** 2, y @ H], [np.abs(y).sum(), len(y)], own]).T

    @classmethod
    def of(cls, sums: Array, kept: Integers) -> Fingerprint:
        lengths, (size, n_obs), weights = np.sqrt(sums[:-2, 0]), sums[-2], sums[-1]
        cosines = sums[kept, 1] / (lengths[kept] * (lengths[-1] or 1.0))
        has_weights = weights[0] > 0 and not np.allclose(weights * [1 / n_obs, 1 / (size or 1.0)], weights[0] / n_obs)
        regressors = np.column_stack([lengths[kept], 2 + cosines])
        return cls(np.array([lengths[-1], size]), regressors, weights / weights[0] if has_weights else None)


class Specification(NamedTuple):
    """The model y = Xβ + `fixed` effects + `random` effects + disturbances, whose precisions are `weights`.

    Each random selector has coefficients with a free covariance matrix. A user's own Ω has None.
    """

    y: Array
    X: Array
    index: pd.Index
    fixed: Sequence[Selector] = ()
    random: Sequence[Selector] | None = ()
    weights: Array | None = None


class RowResults:
    """What a `Fit` delegates. A model overrides what it defines, and may cache it: `Fit` hands out copies."""

    _weights: Hashable = None

    def fingerprint(self) -> Fingerprint | None:
        return None

    def specification(self) -> Specification | None:
        """None unless the fit has its rows in memory."""
        return None

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        raise _undefined("resid", "it was made from estimates alone; give Fit.from_estimates a design or resid")

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        raise _undefined("fitted", _NO_DESIGN)

    @property
    def effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        raise _undefined("effects", "its model estimates none; within and random_effects do")

    @property
    def effects_se(self) -> dict[str, pd.Series | pd.DataFrame]:
        raise _undefined("effects_se", _NO_RANDOM_EFFECTS)

    @property
    def omega(self) -> Operator:
        raise _undefined("omega", "its model does not estimate the covariance of the errors; random_effects does")

    @property
    def panel(self) -> Panel:
        raise _undefined("panel", "its rows are not labelled by unit")

    @property
    def dropped_rows(self) -> pd.Index:
        return pd.Index([])

    @property
    def n_dropped(self) -> int:
        """The number of dropped rows. Every summary reads it, so override it where `dropped_rows` is costly."""
        return len(self.dropped_rows)

    def predict(self, new_data: Any, effects: bool) -> pd.Series | pd.DataFrame:
        raise _undefined("predict", _NO_DESIGN)


class ResidualRows(RowResults):
    """The rows of a user's estimator, of which only the residuals are known, and perhaps Ω."""

    own_omega: Operator | None = None
    has_effects = False

    def __init__(self, resid: Array, index: pd.Index | None) -> None:
        self._resid, self._index = resid, index

    @property
    def resid(self) -> pd.Series:
        return pd.Series(self._resid, index=self._index, name="resid")

    @property
    def omega(self) -> Operator:
        return super().omega if self.own_omega is None else self.own_omega

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"own_omega": if_picklable(self.own_omega)}


class DesignRows(ResidualRows):
    """The rows of a user's estimator, with coefficients `params` on the given columns of a design."""

    def __init__(self, resid: Array, design: Design, columns: Integers, params: Array) -> None:
        super().__init__(resid, design.index)
        self._fitted = design.y - resid
        self._design, self._columns, self._params = design, columns, params

    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(Fingerprint.sums(self._design._H, None), self._columns)

    def specification(self) -> Specification:
        return Specification(self._design.y, self._design.X[:, self._columns], self._design.index, random=None)

    @property
    def fitted(self) -> pd.Series:
        return pd.Series(self._fitted, index=self._index, name="fitted")

    @property
    def panel(self) -> Panel:
        return super().panel if self._design.panel is None else self._design.panel

    @property
    def dropped_rows(self) -> pd.Index:
        return self._design.dropped_rows

    def predict(self, new_data: Any, effects: bool) -> pd.Series:
        if effects and self.has_effects:
            raise ValueError(
                "this estimator's Ω or weight links its rows, as effects do, and predict does not know those effects; "
                "pass effects=False for Xβ̂ alone"
            )
        X, _, index, _ = self._design._recipe.evaluate(new_data)
        return pd.Series(X[:, self._columns] @ self._params, index=index, name="predicted")


_NO_RANDOM_EFFECTS = "its model predicts no random effects; random_effects and mixed do"
_NO_DESIGN = "it does not know its regressors; give Fit.from_estimates a design"


def _undefined(field: str, reason: str) -> ValueError:
    # Not AttributeError, which would read as a misspelt name.
    return ValueError(f"this fit has no `{field}`: {reason}")
