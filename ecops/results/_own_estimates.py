"""Checks and labels for the estimates that a user brings to `Fit.from_estimates`."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import finite_array
from ecops._numerics import Array, small, tolerances
from ecops.data import Design, Sample, term_label, term_positions
from ecops.estimators import Estimate
from ecops.results._effects import OwnEffects
from ecops.results._records import Coefficients, Covariance, Disturbances, Instruments, Model, Statistics
from ecops.results._rows import FittedEquation, Given, RowResults
from ecops.results._satterthwaite import check_dof, likelihood_dof
from ecops.results._variances import Variances


def records_of(
    params: Any, cov: Any, design: Design | None, resid: Any, df_resid: Any, name: str, dof: Any
) -> tuple[Any, ...]:
    """The arguments of `Fit` after its name, from those of `Fit.from_estimates`."""
    maximum = params._maximum if isinstance(params, Estimate) else None
    check_dof(dof, maximum is not None, "classical" if cov is None else "as given")
    if dof is not None and df_resid is not None:
        raise ValueError("dof and df_resid both set the degrees of freedom of the tests; give one")
    if not isinstance(params, Estimate):
        return *_of_arrays(params, cov, design, resid, df_resid), Model(name)

    # Least squares has t tests, and a likelihood has normal ones.
    estimate, cov_name = params, params._cov_name if cov is None else "as given"
    df_test = estimate.df_resid if df_resid is None and estimate.loglik is None and estimate.df_resid > 0 else df_resid
    cov, resid = estimate.cov if cov is None else cov, estimate.resid if resid is None else resid
    coefficients, covariance, statistics, rows = _of_arrays(estimate.params, cov, design, resid, df_test, cov_name)
    statistics = statistics._replace(df_resid=df_resid or estimate.df_resid, loglik=estimate.loglik)
    omega = estimate.omega if len(estimate.resid) == statistics.nobs else None
    rows.given = rows.given._replace(
        omega=omega, has_effects=estimate._has_effects, is_transformed=estimate._is_transformed
    )
    if estimate._is_transformed and dof not in (None, "normal"):
        raise ValueError(f"dof={dof!r} does not allow for a transform; leave it out")
    if rows.sample is not None and omega is not None:
        rows.effects = OwnEffects(rows.sample, omega, estimate.resid, estimate._vanished)
    model, disturbances = Model(name), None
    if maximum is not None:
        model = Model(name, is_reml=maximum.is_reml)
        statistics = statistics._replace(n_covariance_params=maximum.n_parameters, converged=estimate.converged)
        disturbances = Disturbances(at_boundary=estimate.at_boundary, variances=Variances(maximum))
        if dof not in (None, "normal"):
            assert params._regressors is not None
            cov, df = likelihood_dof(dof, maximum, params._regressors, covariance.cov)
            covariance = covariance._replace(cov=cov, df_test=df)
    instruments = Instruments(estimate.n_instruments, estimate.overidentification)
    return coefficients, covariance, statistics, rows, model, disturbances, instruments


def _of_arrays(
    params: Any, cov: Any, design: Design | None, resid: Any, df_resid: Any, cov_name: str = "as given"
) -> tuple[Coefficients, Covariance, Statistics, RowResults]:
    if cov is None:
        raise TypeError("cov is missing; give the covariance of params, or a whole Estimate in their place")
    is_positive = isinstance(df_resid, Real) and 0 < float(df_resid) < np.inf
    if df_resid is not None and not is_positive:
        raise ValueError(f"df_resid must be a positive number, or None for normal tests, not {df_resid!r}")
    if design is not None and not isinstance(design, Design):
        raise TypeError(f"design must be what ecops.design returns, not {type(design).__name__}")
    values, terms = finite_array("params", params, (1,)), _terms(params, design)
    covariance = Covariance(_covariance(cov, terms), cov_name, df_resid)
    statistics, rows = _without_design(resid) if design is None else _on_design(design, terms, values, resid)
    return Coefficients(terms, values), covariance, statistics._replace(df_resid=df_resid), rows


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


def _covariance(cov: Any, terms: pd.Index) -> Array:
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


def _without_design(resid: Any) -> tuple[Statistics, RowResults]:
    if resid is None:
        return Statistics(), RowResults()
    residuals = finite_array("resid", resid, (1,))
    given = Given(residuals, labels=resid.index if isinstance(resid, pd.Series) else None)
    return Statistics(len(residuals), ssr=float(residuals @ residuals)), RowResults(given=given)


def _on_design(design: Design, terms: pd.Index, params: Array, resid: Any) -> tuple[Statistics, RowResults]:
    y = design.y
    if y.ndim != 1:
        raise ValueError(
            f"the design has several responses, {design._response}; leave it out, and pass params as a Series "
            "indexed by equation and term"
        )
    equation = FittedEquation.with_params(Sample(design), term_positions(terms, design.names), params)
    residuals = y - design.X @ equation.beta if resid is None else finite_array("resid", resid, (1,))
    if len(residuals) != len(y):
        raise ValueError(f"resid has {len(residuals)} values, but the design has {len(y)} rows")
    if isinstance(resid, pd.Series) and not resid.index.equals(design.index):
        raise ValueError("the index of resid is not design.index; pass an array in the order of the design's rows")
    given = Given(residuals, y - residuals, design.index)  # the caller may change the design's arrays later
    ssr, shape = float(residuals @ residuals), None if design.panel is None else {"units": design.panel.n_units}
    rsquared = 1 - ssr / (len(y) * y.var()) if np.ptp(y) > 0 else None
    return Statistics(len(y), None, shape, ssr, rsquared), RowResults([equation], given=given)
