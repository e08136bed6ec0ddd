"""The regression with all effects fixed, from the data's sums; the random-effects estimators start from it."""

from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, small
from ecops.covariance import ComponentSums
from ecops.estimators._regression import EXACT_FIT


class WithinFit(NamedTuple):
    """The regression with all effects fixed: its rank, its residuals' sum of squares, and Amemiya's weights on H."""

    rank: int
    ssr: float
    weights: Array


def within_fit(sums: ComponentSums) -> WithinFit:
    """Regressors that the effects absorb are fitted to what the others leave."""
    within, total = sums.moments.residual_gram(), sums.moments.total_gram()
    basis = small.root(total[:-1, :-1]).inverse
    shares, axes = np.linalg.eigh(basis.T @ within[:-1, :-1] @ basis)
    varying, absorbed = (basis @ axes[:, side] for side in (shares > 1e-12, shares <= 1e-12))
    weights = np.append(-varying @ (within[-1, :-1] @ varying / shares[shares > 1e-12]), 1.0)
    ssr = float(weights @ within @ weights)
    weights[:-1] -= absorbed @ (total[:-1] @ weights @ absorbed)
    is_exact = ssr <= 1e-13 * within[-1, -1] + EXACT_FIT**2 * total[-1, -1]
    return WithinFit(varying.shape[1], 0.0 if is_exact else ssr, weights)
