"""Two-step SUR on a large system, in ecops and in linearmodels. Both start from the same frame."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import ecops


class SurWorkload(NamedTuple):
    """One wide frame, and for each response the names of its regressors. Each equation also has an intercept."""

    frame: pd.DataFrame
    regressors: dict[str, list[str]]


def sur_workload(n_equations: int = 50, n_rows: int = 20_000, n_regressors: int = 5, seed: int = 0) -> SurWorkload:
    """Equations with regressors of their own, and errors whose correlations are all 0.5."""
    rng = np.random.default_rng(seed)
    common, columns, regressors = rng.standard_normal(n_rows), {}, {}
    for p in range(n_equations):
        x = rng.standard_normal((n_regressors, n_rows))
        regressors[f"y{p}"] = [f"x{p}_{j}" for j in range(n_regressors)]
        columns.update(zip(regressors[f"y{p}"], x, strict=True))
        columns[f"y{p}"] = 1 + rng.standard_normal(n_regressors) @ x + common + rng.standard_normal(n_rows)
    return SurWorkload(pd.DataFrame(columns), regressors)


def fit_ecops(workload: SurWorkload) -> np.ndarray:
    """The coefficients, equation by equation."""
    formulas = {y: f"{y} ~ {' + '.join(x)}" for y, x in workload.regressors.items()}
    return ecops.sur(formulas, workload.frame).params.to_numpy()


def fit_linearmodels(workload: SurWorkload) -> np.ndarray:
    """The same estimator and covariance. It is given columns, which spares it the cost of its formulas."""
    from linearmodels.system import SUR

    frame = workload.frame
    equations = {
        y: {"dependent": frame[y], "exog": frame[x].assign(Intercept=1.0)[["Intercept", *x]]}
        for y, x in workload.regressors.items()
    }
    return SUR(equations).fit(method="gls", cov_type="unadjusted").params.to_numpy()
