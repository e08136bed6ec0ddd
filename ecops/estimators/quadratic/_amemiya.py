"""The regression with all effects fixed, from the cross-products; the random-effects estimators start from it."""

from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, tolerances
from ecops.estimators._regression import Columns, Regression, regress
from ecops.operators import CrossProducts


class WithinFit(NamedTuple):
    """Its residual degrees of freedom and sum of squares, and the weights on H that give Amemiya's residuals."""

    df_resid: int
    ssr: float
    weights: Array


def regress_gram(gram: Array, total: Array) -> Regression:
    """Least squares on H′AH alone, for a projector A; `total` is H′H."""
    start, lengths = Columns.all(len(gram) - 1), np.sqrt(np.abs(total.diagonal()))
    return regress(
        lambda columns: columns.change.T @ gram @ columns.change, start, lengths, tolerances.COLLINEAR_IN_GRAM
    )


def within_fit(sums: CrossProducts) -> WithinFit:
    """Amemiya's residuals are y − X·b_W, less its fit on the regressors that the effects absorb."""
    fixed, total = sums.fixed(), sums.gram
    within = regress_gram(fixed.gram, total)
    left = np.column_stack([within.columns.removed, within.combination])
    weights = left @ regress_gram(left.T @ total @ left, left.T @ total @ left).combination
    is_exact = within.ssr <= tolerances.CANCELLED * fixed.gram[-1, -1]
    return WithinFit(sums.n_obs - fixed.rank - len(within.params), 0.0 if is_exact else within.ssr, weights)
