"""Checks and labels for the estimates that a user brings to `Fit.from_estimates`."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ecops._checks import finite_array
from ecops._numerics import Array, small, tolerances
from ecops.data import term_label, term_positions
from ecops.estimators import Estimate
from ecops.results._row_results import DesignRows, ResidualRows, RowResults
from ecops.results._satterthwaite import Satterthwaite, check_dof
from ecops.results._variances import Variances

if TYPE_CHECKING:
    from ecops.data import Design


def describe_estimates(
    params: Any, cov: Any, design: Design | None, resid: Any, df_resid: Any, dof: Any = None
) -> dict[str, Any]:
    """The arguments of `Fit` that follow from those of `Fit.from_estimates`."""
    maximum = params._maximum if isinstance(params, Estimate) else None
    check_dof(dof, maximum is not None, "classical" if cov is None else "as given")
    if dof is not None and df_resid is not None:
        raise ValueError("dof and df_resid both set the degrees of freedom of the tests; give one")
    if maximum is not None and dof == "satterthwaite":
        tests = Satterthwaite.at(maximum, params._regressors, params.cov)
        return _of_estimate(params, cov, design, resid, df_resid) | {"df_test": tests}
    if isinstance(params, Estimate):
        return _of_estimate(params, cov, design, resid, df_resid)
    if cov is None:
        raise TypeError("cov is missing; give the covariance of params, or a whole Estimate in their place")
    if df_resid is not None and (not isinstance(df_resid, Real) or not 0 < float(df_resid) < np.inf):
        raise ValueError(f"df_resid must be a positive number, or None for normal tests, not {df_resid!r}")
    if design is not None and not hasattr(design, "_recipe"):
        raise TypeError(f"design must be what ecops.design returns, not {type(design).__name__}")
    values = finite_array("params", params, (1,))
    terms = _terms(params, design)
    fields = {"terms": terms, "params": values, "cov": _covariance(cov, terms), "rows": RowResults()}
    fields |= {"df_resid": df_resid, "df_test": df_resid, "cov_name": "as given"}
    if design is not None:
        return fields | _on_design(design, terms, values, resid)
    if resid is not None:
        residuals = finite_array("resid", resid, (1,))
        rows = ResidualRows(residuals, resid.index if isinstance(resid, pd.Series) else None)
        return fields | {"rows": rows, "nobs": len(residuals), "ssr": residuals @ residuals}
    return fields


def _of_estimate(estimate: Estimate, cov: Any, design: Design | None, resid: Any, df_resid: Any) -> dict[str, Any]:
    """Least squares has t tests, and a likelihood normal ones."""
    maximum, cov_name = estimate._maximum, estimate._cov_name if cov is None else "as given"
    df_test = estimate.df_resid if df_resid is None and estimate.loglik is None and estimate.df_resid > 0 else df_resid
    cov, resid = estimate.cov if cov is None else cov, estimate.resid if resid is None else resid
    fields = describe_estimates(estimate.params, cov, design, resid, df_test)
    fields |= {"cov_name": cov_name, "df_resid": df_resid or estimate.df_resid, "loglik": estimate.loglik}
    fields["rows"].own_omega, fields["rows"].has_effects = estimate.omega, estimate._has_effects
    if maximum is None:
        return fields
    return fields | {
        "n_covariance_params": int(maximum.chart.free.sum()),
        "is_reml": maximum.surface is not None and maximum.surface.deviance.reml,
        "converged": estimate.converged,
        "at_boundary": estimate.at_boundary,
        "variances": Variances(maximum),
    }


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
    if (
        np.abs(matrix - matrix.T)
        > tolerances.WELL_CONDITIONED * np.outer(errors, errors) + tolerances.SHORT_SUM * np.abs(matrix).max(initial=0)
    ).any():
        raise ValueError("cov must be symmetric; a sandwich is bread @ meat @ bread.T")
    return small.symmetrised(matrix)


def _on_design(design: Design, terms: pd.Index, params: Array, resid: Any) -> dict[str, Any]:
    y = design.y
    if y.ndim != 1:
        raise ValueError(
            f"the design has several responses, {design._response}; leave it out, and pass params as a Series "
            "indexed by equation and term"
        )
    columns = term_positions(terms, design.names)
    residuals = y - design.X[:, columns] @ params if resid is None else finite_array("resid", resid, (1,))
    if len(residuals) != len(y):
        raise ValueError(f"resid has {len(residuals)} values, but the design has {len(y)} rows")
    if isinstance(resid, pd.Series) and not resid.index.equals(design.index):
        raise ValueError("the index of resid is not design.index; pass an array in the order of the design's rows")
    ssr, panel = residuals @ residuals, design.panel
    return {
        "rows": DesignRows(residuals, design, columns, params),
        "response": design._response[0],
        "nobs": len(y),
        "ssr": ssr,
        "rsquared": 1 - ssr / (len(y) * y.var()) if np.ptp(y) > 0 else None,
        "shape": None if panel is None else {"units": panel.n_units},
    }
