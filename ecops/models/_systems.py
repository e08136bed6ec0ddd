"""Systems whose errors are correlated between equations or units: multivariate regression, SUR and Parks–Kmenta."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecops import results
from ecops._numerics import Array, spans
from ecops._progress import progress
from ecops.data import Sample, aligned, build_design, read_equations
from ecops.estimators import gls, parks_kmenta_gls, sur_gls
from ecops.models._regressions import dropped_columns
from ecops.panel import StepLength
from ecops.results import Fit, FittedEquation, equation_index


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
    sample, names = Sample(design), design._response
    fits = sample.regression().responses()
    estimate = sur_gls(dict(zip(names, fits, strict=True)), iterate=True)
    assert estimate.parameters is not None
    n, df_resid, n_equations = sample.n_obs, sample.n_obs - len(fits[0].params), len(names)
    sigma, alignment = estimate.parameters["sigma"] * n / df_resid, aligned(dict.fromkeys(names, design.index), None)
    equations = [FittedEquation(sample, fit.columns.kept, fit.params, p - n_equations) for p, fit in enumerate(fits)]
    shape, n_variances = {"equations": n_equations}, n_equations * (n_equations + 1) // 2
    return Fit(
        "Multivariate least squares",
        results.Coefficients(_terms(names, equations), estimate.params, dropped_columns(sample, fits[0].columns)),
        results.Covariance(estimate.cov * n / df_resid, df_test=df_resid),
        results.Statistics(n, df_resid, shape, loglik=estimate.loglik, n_covariance_params=n_variances),
        results.RowResults(equations, system=results.System(names, alignment, sigma, design.dropped_rows)),
        disturbances=results.Disturbances(sigma=_labelled(sigma, names)),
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
    designs, alignment, dropped_rows = read_equations(equations, data, time, time_step)
    names, samples = list(designs), [Sample(design) for design in designs.values()]
    fits = [sample.regression() for sample in samples]
    alone = [FittedEquation(sample, fit.columns.kept, fit.params) for sample, fit in zip(samples, fits, strict=True)]
    terms, places = _terms(names, alone), spans(len(fit.params) for fit in fits)
    imposed = None if restrictions is None else results.restrictions(restrictions, terms)
    estimate = sur_gls(dict(zip(names, fits, strict=True)), alignment.rows, iterate=iterate, restrictions=imposed)
    assert estimate.parameters is not None
    dropped = [
        (name, term)
        for name, sample, fit in zip(names, samples, fits, strict=True)
        for term in dropped_columns(sample, fit.columns, where=f" in the equation {name!r}")
    ]
    fitted = [equation._replace(params=estimate.params[at]) for equation, at in zip(alone, places, strict=True)]
    sigma, n_imposed = estimate.parameters["sigma"], 0 if imposed is None else len(imposed[1])
    nobs, df_resid, n_further = len(estimate.resid), estimate.df_resid, len(names) * (len(names) + 1) // 2 - n_imposed
    shape = {"equations": len(names), "periods": len(alignment.index)}
    shape |= {"restrictions": n_imposed} if n_imposed else {}
    return Fit(
        "Seemingly unrelated regressions" + (", iterated" if iterate else ""),
        results.Coefficients(terms, estimate.params, dropped),
        results.Covariance(estimate.cov, df_test=None if iterate else df_resid),
        results.Statistics(nobs, df_resid, shape, None, None, estimate.loglik, n_further, estimate.converged),
        results.RowResults(fitted, system=results.System(names, alignment, sigma, dropped_rows, time)),
        disturbances=results.Disturbances(sigma=_labelled(sigma, names)),
    )


@progress("parks_kmenta")
def parks_kmenta(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    correlated: bool = False,
    common_rho: bool = False,
    time_step: StepLength = None,
) -> Fit:
    """Feasible GLS for errors uᵢₜ = ρᵢ·uᵢ,ₜ₋₁ + eᵢₜ with Cov(eᵢₜ, eⱼₜ) = σᵢⱼ.

    Pooled residuals r give ρ̂ᵢ = Σₜ rᵢₜ·rᵢ,ₜ₋₁ / Σₜ rᵢₜ². Least squares on the quasi-differences then gives ê, and
    σ̂ᵢⱼ = êᵢ′êⱼ / (pairs − k), where a pair is two rows of a unit one period apart. The last step is GLS on all rows,
    with covariance (X′Ω̂⁻¹X)⁻¹. It costs O(nk²), and with `correlated` O(nNk + nN + N³) more.

    The fit's `rho` and `sigma` are labelled by unit. Without `correlated`, `sigma` is diagonal and is made only when
    it is asked for; above 2,000 units its columns are sparse, and `sigma.sparse.to_coo().diagonal()` has the variances.

    Args:
        formula: Such as `"y ~ x + log(z)"`.
        data: A pandas or polars frame, or an Arrow table. Each unit needs more pairs than there are regressors.
        unit: The column or index level of the units. Both it and `time` default to the levels of a two-level index.
        time: That of the periods, which must have distances: whole numbers, pandas Periods or regular dates.
        correlated: Whether σᵢⱼ is estimated between units too. That needs a complete panel with more periods than
            units. Unless it has many more, the standard errors are too small, and `pooled` with `cov="beck-katz"` is
            the safer choice.
        common_rho: Whether all units have one ρ.
        time_step: As for `pooled`.

    Examples:
        >>> import pandas as pd, ecops
        >>> data = pd.DataFrame({"firm": list("aaaabbbb"), "year": [1, 2, 3, 4] * 2, "y": [1, 2, 4, 5, 3, 1, 6, 2]})
        >>> ecops.parks_kmenta("y ~ 1", data, unit="firm", time="year").rho.round(3).to_dict()
        {'a': 0.3, 'b': -0.643}
    """
    design = build_design(formula, data, unit, time, time_step=time_step, needs={"unit", "time"})
    panel, sample = design.panel, Sample(design)
    assert panel is not None
    columns = sample.regression().columns
    kept = columns.kept
    estimate = parks_kmenta_gls(design.y, design.X[:, kept], panel, correlated=correlated, common_rho=common_rho)
    assert estimate.parameters is not None and estimate.omega is not None
    rho, sigma, omega = estimate.parameters["rho"], estimate.parameters["sigma"], estimate.omega
    ssr, total = (float(omega.inv().gram(e.resid)) for e in (estimate, gls(design.y, np.ones(panel.n_obs), omega)))
    units, rsquared = panel.units, 1 - ssr / total if np.ptp(design.y) > 0 else None
    name = "Parks–Kmenta, correlated units" if correlated else "Parks–Kmenta"
    labelled = pd.DataFrame(sigma, index=units, columns=units) if correlated else pd.Series(sigma, index=units)
    return Fit(
        name,
        results.Coefficients([design.names[j] for j in kept], estimate.params, dropped_columns(sample, columns)),
        results.Covariance(estimate.cov, df_test=estimate.df_resid),
        results.Statistics(panel.n_obs, estimate.df_resid, sample.shape, ssr, rsquared),
        results.RowResults([FittedEquation(sample, kept, estimate.params)], given_omega=omega),
        results.Model(name, notes=sample.step_notes(panel._serial_step)),
        results.Disturbances(sigma=labelled, rho=pd.Series(rho, index=units, name="rho")),
    )


def _terms(names: Sequence[Hashable], equations: Sequence[FittedEquation]) -> pd.MultiIndex:
    codes, levels = pd.factorize(pd.Index([term for equation in equations for term in equation.terms]))
    # Codes that ascend let `params[name]` and `cov.loc[name, name]` work without pandas' warning about order.
    owners = np.repeat(np.arange(len(names)), [len(equation.kept) for equation in equations])
    return pd.MultiIndex([equation_index(names), levels], [owners, codes], names=["equation", "term"])


def _labelled(sigma: Array, names: Sequence[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(sigma, index=equation_index(names), columns=equation_index(names))
