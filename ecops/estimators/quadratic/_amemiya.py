"""The regression with all effects fixed, from the cross-products; the random-effects estimators start from it."""

from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, tolerances
from ecops.estimators._regression import Columns, regress
from ecops.operators import CrossProducts


class WithinFit(NamedTuple):
    """Its residual degrees of freedom and sum of squares, and the weights on H that give Amemiya's residuals."""

    df_resid: int
    ssr: float
    weights: Array


def within_fit(sums: CrossProducts) -> WithinFit:
    """Amemiya's residuals are y − X·b_W, less its fit on the combinations of X that the effects absorb."""
    W, total = sums.fixed(), sums.gram
    start, lengths = Columns.all(len(total) - 1), np.sqrt(np.abs(total.diagonal()))
    fit = regress(
        lambda columns: columns.change.T @ W.gram @ columns.change, start, lengths, tolerances.COLLINEAR_IN_GRAM
    )
    absorbed = fit.columns.removed
    weights = fit.combination - absorbed @ np.linalg.solve(
        absorbed.T @ total @ absorbed, absorbed.T @ total @ fit.combination
    )
    is_exact = fit.ssr <= tolerances.CANCELLED * W.gram[-1, -1]
    return WithinFit(sums.n_obs - W.rank - len(fit.params), 0.0 if is_exact else fit.ssr, weights)
