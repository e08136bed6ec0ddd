"""The likelihood-ratio test."""

import numpy as np
import pandas as pd

from ecops._numerics import tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.models.results import Fit, TestResult, agree, chi2_test, require_same_data


def likelihood_ratio(small: Fit, large: Fit) -> TestResult:
    """2(ℓ₁ − ℓ₀) against χ², with a degree of freedom for each parameter that `large` adds to `small`.

    The first model must be a special case of the second, on the same rows. Two REML fits must also have the same
    regressors. Where the null sets a variance to zero, the p-value is too large: for one variance, twice too large.
    It reads the rows again, to compare them.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": [1, 1, 2, 2, 3, 3], "y": [0, 2, 6, 8, 3, 4]})
        >>> test = ecops.likelihood_ratio(ecops.pooled("y ~ 1", data), ecops.mixed("y ~ (1 | firm)", data, method="ml"))
        >>> round(test.statistic, 3), test.df
        (2.808, 1)
    """
    for name, fit in (("small", small), ("large", large)):
        if not isinstance(fit, Fit):
            raise TypeError(f"likelihood_ratio takes two fits, but {name} is a {type(fit).__name__}")
        if fit.loglik is None:
            raise ValueError(f'the {name} fit, {fit.name}, has no likelihood; fit it with method="ml" or "reml"')
    assert small.loglik is not None and large.loglik is not None
    require_same_data(small, large)
    dropped = [fit._rows.dropped_rows for fit in (small, large)]
    as_many = all(isinstance(own, pd.Index) for own in dropped) and len(dropped[0]) == len(dropped[1])
    if as_many and not dropped[0].isin(dropped[1]).all():
        raise ValueError("the two fits drop different rows for missing values; fit both to the same rows")
    weights = [own.weights for fit in (small, large) if (own := fit._rows.fingerprint()) is not None]
    if len(weights) == 2 and not agree(*(0.0 if own is None else own for own in weights)):
        raise ValueError("the two fits have different weights, so neither is a special case of the other")
    if small._model.is_reml != large._model.is_reml:
        raise ValueError('a REML likelihood does not compare with an ML one; fit both with method="ml"')
    if small._model.is_reml and not _have_same_regressors(small, large):
        raise ValueError('REML likelihoods do not compare between different regressors; fit both with method="ml"')
    if (df := large._n_parameters - small._n_parameters) <= 0:
        raise ValueError(
            f"the first fit has {small._n_parameters} parameters and the second {large._n_parameters}; the smaller "
            "model comes first, and must be a special case of the other"
        )
    statistic = 2 * (large.loglik - small.loglik)
    if statistic < -tolerances.NEAR_ZERO or not (small.converged and large.converged):
        cause = "the larger model has the lower likelihood, so they are not nested"
        warn(f"the test does not hold: {cause if statistic < 0 else 'a fit has not converged'}", InferenceWarning)
    return chi2_test("Likelihood-ratio test", "the smaller model holds", statistic, df)


def _have_same_regressors(small: Fit, large: Fit) -> bool:
    one, other = small._rows.fingerprint(), large._rows.fingerprint()
    # x:z is z:x.
    names = [sorted(sorted(str(term).split(":")) for term in fit._index()) for fit in (small, large)]
    if one is None or other is None:
        return len(names[0]) == len(names[1]) if one is not other else names[0] == names[1]
    return names[0] == names[1] and agree(np.sort(one.regressors, axis=0), np.sort(other.regressors, axis=0))
