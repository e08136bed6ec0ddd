"""Multivariate regression and seemingly unrelated regressions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import flag
from ecops._numerics import Array, spans
from ecops._progress import progress, tick
from ecops.data import Alignment, Design, Sample, aligned, build_design, naming, read_equations
from ecops.estimators import (
    Equation,
    Regression,
    SingularCovariance,
    feasible_gls,
    require_definite,
    shared_periods,
)
from ecops.panel import StepLength, label_text
from ecops.reports import some_of
from ecops.results import Fit, FittedEquation, SystemRows, dropped_columns, equation_index, require_df
from ecops.results import restrictions as read_restrictions


@progress("multivariate")
def multivariate(formula: str, data: Any) -> Fit:
    """Least squares of ℓ responses on the same regressors: B̂ = (X′X)⁻¹X′Y, at a cost of O(n(k + ℓ)²).

    `sigma` is Σ̂ = Û′Û/(n − k), and the coefficients, equation by equation, have the covariance Σ̂⊗(X′X)⁻¹, so `wald`
    tests across equations. `loglik` is the maximum, which divides by n. `resid`, `fitted` and `predict` give a column
    for each response, and `omega` is Σ̂⊗I. A singular Σ̂ is an error.

    Args:
        formula: Such as `"y1 + y2 ~ x"`.
        data: A pandas or polars frame, or an Arrow table. A row with a missing value leaves all the equations; `sur`
            keeps it where it can.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"x": [0, 0, 1, 1], "a": [1, 3, 4, 6], "b": [0, 2, 9, 7]})
        >>> fit = ecops.multivariate("a + b ~ x", data)
        >>> fit.params["b"].round(9).to_dict()
        {'Intercept': 1.0, 'x': 7.0}
        >>> round(fit.wald("a:x = b:x").statistic, 9)
        4.0
    """
    design = build_design(formula, data, None, None, repeats=True, many_responses=True)
    fits, names = Sample(design).regression().responses(), design._response
    n, k, n_equations = len(design.index), len(fits[0].params), len(names)
    for name, fit in zip(names, fits, strict=True):
        _require_errors(fit, n, name)
    dropped = dropped_columns(Sample(design), fits[0].columns)
    resid = design._H @ np.column_stack([fit.combination for fit in fits])
    alignment, sigma = aligned(dict.fromkeys(names, design.index), None), resid.T @ resid / (n - k)
    try:
        require_definite(sigma)
    except SingularCovariance as error:
        raise _singular(error, names, alignment, k) from None
    equations: dict[Hashable, FittedEquation] = {
        name: FittedEquation(design, design.y[:, p], fits[p].columns.kept, fits[p].params)
        for p, name in enumerate(names)
    }
    return Fit(
        name="Multivariate least squares",
        terms=_terms(dict.fromkeys(names, design), fits),
        params=np.concatenate([fit.params for fit in fits]),
        cov=np.asarray(np.kron(sigma, fits[0].covariance(fits[0].bread))),
        rows=SystemRows(equations, alignment, sigma, design.dropped_rows),
        nobs=n,
        df_resid=n - k,
        df_test=n - k,
        loglik=-n * (n_equations + np.linalg.slogdet(2 * np.pi * (n - k) / n * sigma)[1]) / 2,
        n_covariance_params=n_equations * (n_equations + 1) // 2,
        dropped_columns=dropped,
        sigma=_labelled(sigma, names),
        shape={"equations": n_equations},
    )


@progress("sur")
def sur(
    equations: Mapping[Any, Any],
    data: Any = None,
    *,
    time: Hashable = None,
    iterate: bool = False,
    restrictions: Any = None,
    time_step: StepLength = None,
) -> Fit:
    """Seemingly unrelated regressions: GLS with X = diag(X₁, …, Xₗ) and Ω = Σ̂⊗I, and covariance (X′Ω̂⁻¹X)⁻¹.

    σ̂ₚq is the mean product of the least-squares residuals of two equations, over the periods that both have. A period
    that lacks some equations has the part of Σ̂ that belongs to the others. For T periods and K coefficients in all,
    the rows are read once, in O(TK²); an iteration then costs O(K³), and O(ℓ²K) more for each period whose set of
    equations is rare. The stacked X is never formed.

    `resid`, `fitted` and `predict` give a column for each equation, with NaN where it has no row: under the index of
    `data`, or for pairs under the sorted periods. `omega` runs down those columns in turn, and `nobs` counts its rows.
    `predict` takes one frame, or frames by equation. `dropped_rows` has the rows of `data` that any equation lost, or
    for pairs (equation, row) labels.

    Args:
        equations: By name, a formula on `data`, or a `(formula, frame)` pair. Frames may differ in length and order.
        data: A pandas or polars frame, or an Arrow table. A missing value costs only the equations that read it a row.
        time: The column or index level by which the rows of pairs are matched; without it, their index labels are.
            `lag` and `diff` need it.
        iterate: Whether to estimate Σ and β in turn until they settle. If all equations have the same periods, that
            is maximum likelihood. Otherwise `loglik` is the value at the estimates, which is not the maximum.
        restrictions: Linear restrictions to impose: text as for `Fit.wald`, or a pair `(R, r)`. The least squares
            that gives Σ̂ obeys them too, as in R's systemfit.
        time_step: As for `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"x": range(5), "z": [1, 0, 3, 1, 5], "a": [1, 3, 2, 6, 7], "b": [2, 1, 4, 5, 8]})
        >>> fit = ecops.sur({"first": "a ~ x", "second": "b ~ z"}, data, restrictions="first:x = second:z")
        >>> bool(fit.params["first", "x"] == fit.params["second", "z"]), fit.sigma.shape
        (True, (2, 2))
    """
    iterate = flag("iterate", iterate)
    designs, alignment, dropped_rows = read_equations(equations, data, time, time_step)
    names, fits, dropped = list(designs), [], []
    for name, design in designs.items():
        fits.append(fit := Sample(design).regression())
        _require_errors(fit, len(design.index), name)
        cause = f"collinear with earlier ones in the equation {name!r}"
        dropped += [(name, term) for term in dropped_columns(Sample(design), fit.columns, cause)]
        tick()
    _require_overlap(names, alignment)
    terms, widths = _terms(designs, fits), [len(fit.params) for fit in fits]
    imposed = None if restrictions is None else read_restrictions(restrictions, terms)
    try:
        estimate = feasible_gls(
            [Equation(d._H, fit) for d, fit in zip(designs.values(), fits, strict=True)],
            alignment.rows,
            iterate,
            imposed,
        )
    except SingularCovariance as error:
        raise _singular(error, names, alignment, min(widths)) from None
    fitted = {
        name: FittedEquation(design, design.y, fit.columns.kept, estimate.params[own])
        for (name, design), fit, own in zip(designs.items(), fits, spans(widths), strict=True)
    }
    nobs, n_imposed = sum(len(design.index) for design in designs.values()), 0 if imposed is None else len(imposed[1])
    df_resid = nobs - len(terms) + n_imposed
    shape = {"equations": len(names), "periods": len(alignment.index), "restrictions": n_imposed}
    return Fit(
        name="Seemingly unrelated regressions" + (", iterated" if iterate else ""),
        terms=terms,
        params=estimate.params,
        cov=estimate.cov,
        rows=SystemRows(fitted, alignment, estimate.sigma, dropped_rows, time),
        nobs=nobs,
        df_resid=df_resid,
        df_test=None if iterate else df_resid,
        loglik=estimate.loglik,
        n_covariance_params=len(names) * (len(names) + 1) // 2 - n_imposed,
        converged=estimate.converged,
        dropped_columns=dropped,
        sigma=_labelled(estimate.sigma, names),
        shape={what: size for what, size in shape.items() if size},
    )


def _terms(designs: Mapping[Any, Design], fits: Sequence[Regression]) -> pd.MultiIndex:
    terms = [design.names[j] for design, fit in zip(designs.values(), fits, strict=True) for j in fit.columns.kept]
    codes, levels = pd.factorize(pd.Index(terms))
    # Codes that ascend let `params[name]` and `cov.loc[name, name]` work without pandas' warning about order.
    equations = np.repeat(np.arange(len(fits)), [len(fit.params) for fit in fits])
    return pd.MultiIndex([equation_index(designs), levels], [equations, codes], names=["equation", "term"])


def _labelled(sigma: Array, names: Sequence[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(sigma, index=equation_index(names), columns=equation_index(names))


def _require_errors(fit: Regression, n_obs: int, name: Hashable) -> None:
    """Refuse an equation whose residuals say nothing of its errors."""
    with naming(name):
        require_df(n_obs - len(fit.params), n_obs, "the regressors")
        if fit.is_exact:
            raise ValueError(
                "the fit is exact, as for an identity or a constant response, so the covariance of the errors is "
                "singular; leave this equation out"
            )


def _require_overlap(names: Sequence[Hashable], alignment: Alignment) -> None:
    present = alignment.rows >= 0
    if len(apart := np.argwhere(shared_periods(present) == 0)):
        first, second = (f"{names[p]!r} (from {label_text(alignment.index, present[p].argmax())})" for p in apart[0])
        raise ValueError(
            f"the equations {first} and {second} do not overlap in any period, so their covariance cannot be "
            "estimated. Rows are matched by the labels in time=, or else by their index, and never by position: pass "
            "time= a column with labels of one type, or fit these equations apart"
        )


def _singular(error: SingularCovariance, names: Sequence[Hashable], alignment: Alignment, k: int) -> ValueError:
    """Why Σ̂ cannot be inverted, where each equation has at least k regressors."""
    members, n_periods = some_of([repr(names[p]) for p in error.members]), len(alignment.index)
    if error.indefinite:
        shared = shared_periods(alignment.rows[error.members] >= 0)
        first, second = error.members[list(np.unravel_index(shared.argmin(), shared.shape))]
        cause = (
            f"indefinite: its entries come from different periods, and the equations overlap too little for them to "
            f"agree ({names[first]!r} and {names[second]!r} share {shared.min():,.0f} of {n_periods:,}). Keep only the "
            "periods that all equations have, or leave out a short equation, or one that the others determine"
        )
    elif error.iterated:
        cause = (
            f"singular once it is iterated: some coefficients make the residuals of {members} linearly dependent, so "
            "the likelihood has no maximum. The periods are too few for the regressors, or the responses have a fixed "
            "sum, as shares do. Use iterate=False, or leave an equation out"
        )
    elif n_periods - k < len(names):
        cause = (
            f"singular: {n_periods:,} periods, less the regressors, are too few for {len(names):,} equations. "
            "Use fewer equations or more periods, or fit each equation with pooled"
        )
    else:
        cause = (
            f"singular: the residuals of {members} are linearly dependent, as when shares sum to one or an equation "
            "is there twice. Leave one of these equations out; its coefficients follow from the others'"
        )
    return ValueError(f"the estimated covariance of the errors is {cause}")
