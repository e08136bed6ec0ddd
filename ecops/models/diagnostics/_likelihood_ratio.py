"""The likelihood-ratio test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from ecops._numerics import tolerances
from ecops.data import term_key
from ecops.models.diagnostics._nesting import require_nested
from ecops.results import Fit, TestResult, agree, chi2_test, have_same_weights, require_same_data


def likelihood_ratio(small: Fit, large: Fit) -> TestResult:
    """2(ℓ₁ − ℓ₀) against χ², with a degree of freedom for each parameter that `large` adds to `small`.

    The first model must be a special case of the second, on the same rows; it is an error if its regressors, effects or
    process are not. Two REML fits must also have the same regressors. It reads the rows again, to compare them.

    Where `large` adds a random effect or slope, the null lies on the boundary of its parameters, and the p-value is
    that of an equal mixture of χ²(df − 1) and χ²(df) (Stram and Lee 1994). That is exact in large samples for one added
    variance, and an upper bound for several. Of an Ω of your own nothing is known, so it is taken to be nested, and
    gets χ²(df), which is also an upper bound.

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
    if not have_same_weights(small, large):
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
    if not (small.converged and large.converged):
        raise ValueError("a fit has not converged, so its likelihood is not the maximum that the test compares")
    is_on_boundary, statistic = require_nested(small, large), 2 * (large.loglik - small.loglik)
    if statistic < -tolerances.NEAR_ZERO:
        raise ValueError("the larger model has the lower likelihood, so the two are not nested, or it is no maximum")
    test = chi2_test("Likelihood-ratio test", "the smaller model holds", statistic, df)
    if not is_on_boundary or statistic < tolerances.SAME_DEVIANCE:
        return test
    fewer = scipy.special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return replace(test, pvalue=float(test.pvalue + fewer) / 2, reference=f"chi2({df - 1}) and chi2({df}), mixed 50:50")


def _have_same_regressors(small: Fit, large: Fit) -> bool:
    one, other = small._rows.fingerprint(), large._rows.fingerprint()
    names = [sorted(map(term_key, fit._index())) for fit in (small, large)]
    if one is None or other is None:
        return len(names[0]) == len(names[1]) if one is not other else names[0] == names[1]
    return names[0] == names[1] and agree(np.sort(one.regressors, axis=0), np.sort(other.regressors, axis=0))
