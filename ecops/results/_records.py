"""The small records that a `Fit` is made of, and what a regression on a sample contributes to them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ecops._numerics import Array, tolerances
from ecops._warnings import DataWarning, warn
from ecops.covariance import Process
from ecops.data import Pick, Sample
from ecops.estimators import Columns, Regression, regress
from ecops.reports import TestResult, some_of
from ecops.results._satterthwaite import EstimatedDof
from ecops.results._variances import Variances


class Coefficients(NamedTuple):
    """The estimates and their names, which in a system are (equation, term) pairs.

    Attributes:
        dropped: The regressors that were left out.
        aliases: For each of those, the multiple of its coefficient that each estimate includes.
    """

    terms: Sequence[str] | pd.Index
    params: Array
    dropped: Sequence[Any] = ()
    aliases: Mapping[str, Array] | None = None

    @classmethod
    def of(cls, sample: Sample, fit: Regression, dropped: Sequence[str]) -> Self:
        return cls([sample.names[j] for j in fit.columns.kept], fit.params, dropped)


class Covariance(NamedTuple):
    """The covariance of the coefficients.

    Attributes:
        cov_name: What a summary calls it.
        df_test: The degrees of freedom of t and F tests. With None, tests are normal and χ².
        scale: The error variance, to which a classical covariance is proportional.
        clusters: The numbers of clusters, by their labels in a summary.
    """

    cov: Array
    cov_name: str = "classical"
    df_test: float | EstimatedDof | None = None
    scale: float | None = None
    clusters: Mapping[str, int] | None = None
    notes: Sequence[str] = ()


class Statistics(NamedTuple):
    """The size of the sample and the measures of fit.

    Attributes:
        shape: The numbers of units, periods and the like, by their labels in a summary.
        n_covariance_params: The parameters that AIC and BIC count beside the coefficients.
    """

    nobs: int | None = None
    df_resid: float | None = None
    shape: Mapping[str, int] | None = None
    ssr: float | None = None
    rsquared: float | None = None
    loglik: float | None = None
    n_covariance_params: int = 0
    converged: bool = True


class Model(NamedTuple):
    """What was fitted, as tables describe it and as specification tests need to know.

    Attributes:
        kind: "fixed" or "random", if the model has effects.
        removal: "within" or "difference", if that transformation alone took the unit effects out of the residuals.
        notes: Sentences for the foot of a summary.
    """

    estimator: str
    effects: str = ""
    kind: str = ""
    is_reml: bool = False
    removal: str = ""
    notes: Sequence[str] = ()


class Disturbances(NamedTuple):
    """The estimated parameters of Ω, named as in `Fit`.

    Attributes:
        variances: What makes `variance_table`, after a likelihood.
        sigma: The whole matrix, or only its diagonal as a Series.
    """

    components: Mapping[str, Any] | None = None
    errors: Process | None = None
    at_boundary: Sequence[str] = ()
    variances: Variances | None = None
    sigma: pd.DataFrame | pd.Series | None = None
    rho: pd.Series | None = None

    @property
    def family(self) -> Any:
        """The `ErrorFamily` of a model's `errors` and `variance`, if it has either."""
        return getattr(self.variances, "family", None)


class Instruments(NamedTuple):
    """The rank of the instruments, and the tests of them."""

    rank: int | None = None
    overidentification: TestResult | None = None
    first_stage: Mapping[str, TestResult] | None = None
    serial_tests: Mapping[int, TestResult | None] | None = None


def dropped_columns(sample: Sample, columns: Columns, cause: str = "collinear with earlier ones") -> list[str]:
    """The formula's regressors that were left out, other than the constant.

    It warns of each, unless it is the dummy of a named reference, or an absorbed main effect of an interaction.
    """
    products, kept = sample.recipe.products, {sample.names[j] for j in columns.kept}
    dropped = [name for name in sample.names if name in products and name not in kept and name != "Intercept"]
    absorbed = {sample.names[involved.argmax()] for involved in columns.removed.T != 0 if involved.sum() == 1}
    interactions = {frozenset(products[name]) for name in kept if len(products.get(name, ())) > 1}

    def is_expected(name: str) -> bool:
        factors = {factor for factor in products[name] if factor in name}
        is_main_effect = name in absorbed and any(factors < interaction for interaction in interactions)
        return is_main_effect or name in sample.recipe.references

    if shown := [repr(name) for name in dropped if not is_expected(name)]:
        warn(f"dropped the regressors {some_of(shown, 8)} as {cause}; they are listed in dropped_columns", DataWarning)
    return dropped


def require_df(df_resid: int, n_obs: int, uses: str, way_out: str = "use fewer regressors") -> None:
    if df_resid <= 0:
        raise ValueError(f"no degrees of freedom are left: {uses} use up all {n_obs:,} rows; {way_out}")


def with_constant(H: Array) -> Array:
    return np.column_stack([np.ones(len(H)), H])


def centred_squares(sample: Sample, fit: Regression, gram_of: Callable[[Pick], Array]) -> float:
    """The least value of (y − c)′A(y − c) over constants c, where `gram_of` gives H′AH for any columns H."""
    if sample.intercept is not None:
        return fit.total_squares(centred=True)
    return regress(lambda columns: gram_of(lambda H: columns.of(with_constant(H[:, -1:]))), Columns.all(1)).ssr


def r_squared(fit: Regression, total: float) -> float | None:
    """1 − SSR/`total`. A constant response has none."""
    varies = total > tolerances.CANCELLED**2 * fit.total_squares(centred=False) and total > 0
    return 1 - fit.ssr / total if varies else None
