"""The small records that a `Fit` is made of, and how a user's own estimates fill them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._checks import finite_array
from ecops._numerics import Array, small, tolerances
from ecops.covariance import Process
from ecops.data import Design, Sample, term_label, term_positions
from ecops.estimators import Estimate, Maximum
from ecops.reports import TestResult
from ecops.results._forecast import OwnEffects
from ecops.results._rows import FittedEquation, RowResults
from ecops.results._satterthwaite import EstimatedDof, check_dof, likelihood_dof
from ecops.results._variances import BuiltInVariances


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
        theta: The parameters of a user's Ω, by their labels in a comparison.
    """

    components: Mapping[str, Any] | None = None
    errors: Process | None = None
    at_boundary: Sequence[str] = ()
    variances: Maximum | BuiltInVariances | None = None
    sigma: pd.DataFrame | pd.Series | None = None
    rho: pd.Series | None = None
    theta: Mapping[str, float] | None = None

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


def records_of(
    params: Any, cov: Any, design: Design | None, resid: Any, df_resid: Any, name: str, dof: Any
) -> tuple[Any, ...]:
    """The arguments of `Fit` after its name, from those of `Fit.from_estimates`."""
    maximum = params._maximum if isinstance(params, Estimate) else None
    check_dof(dof, maximum is not None, "classical" if cov is None else "as given")
    if dof is not None and df_resid is not None:
        raise ValueError("dof and df_resid both set the degrees of freedom of the tests; give one")
    is_positive = isinstance(df_resid, Real) and 0 < float(df_resid) < np.inf
    if df_resid is not None and not is_positive:
        raise ValueError(f"df_resid must be a positive number, or None for normal tests, not {df_resid!r}")
    if not isinstance(design, Design | None):
        raise TypeError(f"design must be what ecops.design returns, not {type(design).__name__}")
    if not isinstance(params, Estimate):
        if cov is None:
            raise TypeError("cov is missing; give the covariance of params, or a whole Estimate in their place")
        coefficients, statistics, rows = _on_rows(params, design, resid)
        covariance = Covariance(_covariance(cov, coefficients.terms), "as given", df_resid)
        return coefficients, covariance, statistics._replace(df_resid=df_resid), rows, Model(name)

    estimate, cov_name = params, params._cov_name if cov is None else "as given"
    coefficients, statistics, rows = _on_rows(estimate.params, design, estimate.resid if resid is None else resid)
    statistics = statistics._replace(df_resid=df_resid or estimate.df_resid, loglik=estimate.loglik)
    cov = _covariance(estimate.cov if cov is None else cov, coefficients.terms)
    # Least squares has t tests, and a likelihood has normal ones.
    df_test = estimate.df_resid if df_resid is None and estimate.loglik is None and estimate.df_resid > 0 else df_resid
    rows.given_omega = estimate.omega if len(estimate.resid) == statistics.nobs else None
    rows.links_rows, rows.is_transformed = estimate._has_effects, estimate._is_transformed
    if rows.sample is not None and rows.given_omega is not None:
        rows.effects = OwnEffects(rows.sample, rows.given_omega, estimate.resid, estimate._vanished)
    model, disturbances = Model(name, is_reml=maximum is not None and maximum.is_reml), None
    if maximum is not None:
        statistics = statistics._replace(n_covariance_params=maximum.n_parameters, converged=estimate.converged)
        # Only a family declares which parameters are variances. Those share a row with a built-in component.
        is_variance = maximum.reporting.is_variance & (estimate.parameters is not None)
        entries = zip(maximum.reporting.labels, is_variance, maximum.theta, strict=True)
        theta = {f"Var({label})" if is_one else label: value for label, is_one, value in entries}
        disturbances = Disturbances(at_boundary=estimate.at_boundary, variances=maximum, theta=theta)
        if dof not in (None, "normal"):
            if estimate._is_transformed or estimate._regressors is None:
                raise ValueError(f"dof={dof!r} does not allow for a transform; leave it out")
            cov, df_test = likelihood_dof(dof, maximum, estimate._regressors, cov)
    instruments = Instruments(estimate.n_instruments, estimate.overidentification)
    return coefficients, Covariance(cov, cov_name, df_test), statistics, rows, model, disturbances, instruments


def _on_rows(params: Any, design: Design | None, resid: Any) -> tuple[Coefficients, Statistics, RowResults]:
    """The labelled coefficients, and what follows from a design or from residuals. R² is that of the raw residuals."""
    coefficients = Coefficients(params=finite_array("params", params, (1,)), terms=_terms(params, design))
    labels = resid.index if isinstance(resid, pd.Series) else None
    resid = None if resid is None else finite_array("resid", resid, (1,))
    if design is None:
        statistics = Statistics() if resid is None else Statistics(len(resid), ssr=resid @ resid)
        return coefficients, statistics, RowResults(given={} if resid is None else {"resid": pd.Series(resid, labels)})
    if (y := design.y).ndim != 1:
        raise ValueError(
            f"the design has several responses, {design._response}; leave it out, and pass params as a Series "
            "indexed by equation and term"
        )
    kept = term_positions(coefficients.terms, design.names)
    equation = FittedEquation(Sample(design), kept, coefficients.params)
    resid = y - design.X @ equation.beta if resid is None else resid
    if len(resid) != len(y):
        raise ValueError(f"resid has {len(resid)} values, but the design has {len(y)} rows")
    if labels is not None and not labels.equals(design.index):
        raise ValueError("the index of resid is not design.index; pass an array in the order of the design's rows")
    # They are stored, as the caller may change the design's arrays later.
    given = {"resid": pd.Series(resid, design.index, copy=False), "fitted": pd.Series(y - resid, design.index)}
    ssr, shape = resid @ resid, None if design.panel is None else {"units": design.panel.n_units}
    rsquared = 1 - ssr / (len(y) * y.var()) if np.ptp(y) > 0 else None
    return coefficients, Statistics(len(y), None, shape, ssr, rsquared), RowResults([equation], given=given)


def _terms(params: Any, design: Design | None) -> pd.Index:
    if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        index = params.index
        if index.has_duplicates:
            raise ValueError(f"params has two coefficients named {term_label(index[index.duplicated()][0])!r}")
        if index.nlevels > 2:
            raise ValueError(f"params is indexed by term, or by equation and term, not by {index.nlevels} levels")
        return index.copy()
    if design is None:
        return pd.Index([f"x{j}" for j in range(len(params))])
    if len(params) != len(design.names):
        raise ValueError(
            f"params has {len(params)} values, but the design has {len(design.names)} columns, {list(design.names)}; "
            "for some of them only, pass a Series indexed by their names"
        )
    return pd.Index(design.names)


def _covariance(cov: Any, terms: Sequence[str] | pd.Index) -> Array:
    matrix, k = finite_array("cov", cov, (2,)), len(terms)
    if matrix.shape != (k, k):
        raise ValueError(f"cov must be {k} × {k}, as params has {k} values, but its shape is {matrix.shape}")
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.index, pd.RangeIndex):
        if not set(cov.index) == set(cov.columns) == set(terms):
            raise ValueError(f"the rows and columns of cov must be labelled as the coefficients are, {list(terms)}")
        matrix = matrix[np.ix_(cov.index.get_indexer(terms), cov.columns.get_indexer(terms))]
    # An inverse computed by LU is symmetric only to its condition number times the rounding error.
    errors = np.sqrt(np.abs(np.diagonal(matrix)))
    allowed = tolerances.WELL_CONDITIONED * np.outer(errors, errors)
    if (np.abs(matrix - matrix.T) > allowed + tolerances.SHORT_SUM * np.abs(matrix).max(initial=0)).any():
        raise ValueError("cov must be symmetric; a sandwich is bread @ meat @ bread.T")
    return small.symmetrised(matrix)
