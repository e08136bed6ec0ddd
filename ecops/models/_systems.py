"""Systems whose errors are correlated between equations or units: multivariate regression, SUR and Parks–Kmenta."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import flag
from ecops._numerics import Array, Integers, spans
from ecops._progress import progress, tick
from ecops.covariance import correlated_autoregressions, independent_autoregressions
from ecops.data import Alignment, Sample, aligned, build_design, naming, read_equations
from ecops.estimators import Equation, Pairs, Regression, SingularCovariance, feasible_gls, gls, require_definite
from ecops.panel import Panel, StepLength, label_text
from ecops.reports import some_of
from ecops.results import (
    Coefficients,
    Covariance,
    Disturbances,
    Fit,
    FittedEquation,
    Given,
    Model,
    RowResults,
    Statistics,
    System,
    dropped_columns,
    equation_index,
    require_df,
)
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
    sample, names = Sample(design), design._response
    fits = sample.regression().responses()
    n, k, n_equations = sample.n_obs, len(fits[0].params), len(names)
    for name, fit in zip(names, fits, strict=True):
        _require_errors(fit, n, name)
    dropped = dropped_columns(sample, fits[0].columns)
    resid = design._H @ np.column_stack([fit.combination for fit in fits])
    alignment, sigma = aligned(dict.fromkeys(names, design.index), None), resid.T @ resid / (n - k)
    try:
        require_definite(sigma)
    except SingularCovariance as error:
        raise _singular_equations(error, names, alignment, k) from None
    equations = [
        FittedEquation.with_params(sample, fit.columns.kept, fit.params, p - n_equations) for p, fit in enumerate(fits)
    ]
    loglik = -n * (n_equations + np.linalg.slogdet(2 * np.pi * (n - k) / n * sigma)[1]) / 2
    n_variances = n_equations * (n_equations + 1) // 2
    return Fit(
        "Multivariate least squares",
        Coefficients(
            _terms(names, [sample] * n_equations, fits), np.concatenate([fit.params for fit in fits]), dropped
        ),
        Covariance(np.asarray(np.kron(sigma, fits[0].covariance(fits[0].bread))), df_test=n - k),
        Statistics(n, n - k, {"equations": n_equations}, loglik=loglik, n_covariance_params=n_variances),
        RowResults(equations, system=System(names, alignment, sigma, design.dropped_rows)),
        disturbances=Disturbances(sigma=_labelled(sigma, names)),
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
    names, samples, fits, dropped = list(designs), [Sample(design) for design in designs.values()], [], []
    for name, sample in zip(names, samples, strict=True):
        fits.append(fit := sample.regression())
        _require_errors(fit, sample.n_obs, name)
        cause = f"collinear with earlier ones in the equation {name!r}"
        dropped += [(name, term) for term in dropped_columns(sample, fit.columns, cause)]
        tick()
    _require_overlap(names, alignment)
    terms, widths = _terms(names, samples, fits), [len(fit.params) for fit in fits]
    imposed = None if restrictions is None else read_restrictions(restrictions, terms)
    separate = [Equation(design._H, fit) for design, fit in zip(designs.values(), fits, strict=True)]
    try:
        estimate = feasible_gls(separate, alignment.rows, iterate, imposed)
    except SingularCovariance as error:
        raise _singular_equations(error, names, alignment, min(widths)) from None
    fitted = [
        FittedEquation.with_params(sample, fit.columns.kept, estimate.params[span])
        for sample, fit, span in zip(samples, fits, spans(widths), strict=True)
    ]
    nobs, n_imposed = sum(sample.n_obs for sample in samples), 0 if imposed is None else len(imposed[1])
    df_resid, n_further = nobs - len(terms) + n_imposed, len(names) * (len(names) + 1) // 2 - n_imposed
    shape = {"equations": len(names), "periods": len(alignment.index)}
    shape |= {"restrictions": n_imposed} if n_imposed else {}
    return Fit(
        "Seemingly unrelated regressions" + (", iterated" if iterate else ""),
        Coefficients(terms, estimate.params, dropped),
        Covariance(estimate.cov, df_test=None if iterate else df_resid),
        Statistics(nobs, df_resid, shape, None, None, estimate.loglik, n_further, estimate.converged),
        RowResults(fitted, system=System(names, alignment, estimate.sigma, dropped_rows, time)),
        disturbances=Disturbances(sigma=_labelled(estimate.sigma, names)),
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
    correlated, common_rho = flag("correlated", correlated), flag("common_rho", common_rho)
    design = build_design(formula, data, unit, time, time_step=time_step, needs={"unit", "time"})
    panel, sample = design.panel, Sample(design)
    assert panel is not None
    pairs, pooled = Pairs(panel), sample.regression()
    kept = pooled.columns.kept
    _require_pairs(panel, pairs.counts, len(kept))
    if correlated:
        _require_long_and_complete(panel, int(pairs.counts[0]))
    dropped = dropped_columns(sample, pooled.columns)
    H = design._H if len(kept) == len(design.names) else design._H[:, [*kept, -1]]
    try:
        rho = pairs.autocorrelations(design._H, pooled, common_rho)
        tick()
        sigma = pairs.innovation_covariance(H, rho, correlated)
    except SingularCovariance as error:
        raise _singular_units(error, panel) from None
    omega = (correlated_autoregressions if correlated else independent_autoregressions)(panel, rho, sigma)
    tick()
    estimate = gls(design.y, H[:, :-1], omega)
    ssr, total = (float(omega.inv().gram(e.resid)) for e in (estimate, gls(design.y, np.ones(panel.n_obs), omega)))
    units, rsquared = panel.units, 1 - ssr / total if np.ptp(design.y) > 0 else None
    name = "Parks–Kmenta, correlated units" if correlated else "Parks–Kmenta"
    labelled = pd.DataFrame(sigma, index=units, columns=units) if correlated else pd.Series(sigma, index=units)
    return Fit(
        name,
        Coefficients([design.names[j] for j in kept], estimate.params, dropped),
        Covariance(estimate.cov, df_test=estimate.df_resid),
        Statistics(panel.n_obs, estimate.df_resid, sample.shape, ssr, rsquared),
        RowResults([FittedEquation.with_params(sample, kept, estimate.params)], given=Given(omega=omega)),
        Model(name, notes=sample.step_notes(panel._serial_step)),
        Disturbances(sigma=labelled, rho=pd.Series(rho, index=units, name="rho")),
    )


def _terms(names: Sequence[Hashable], samples: Sequence[Sample], fits: Sequence[Regression]) -> pd.MultiIndex:
    terms = [sample.names[j] for sample, fit in zip(samples, fits, strict=True) for j in fit.columns.kept]
    codes, levels = pd.factorize(pd.Index(terms))
    # Codes that ascend let `params[name]` and `cov.loc[name, name]` work without pandas' warning about order.
    equations = np.repeat(np.arange(len(fits)), [len(fit.params) for fit in fits])
    return pd.MultiIndex([equation_index(names), levels], [equations, codes], names=["equation", "term"])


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


def _shared_periods(rows: Integers) -> Array:
    """For each pair of equations, the number of periods in which both have a row."""
    present = (rows >= 0).astype(float)
    return present @ present.T


def _require_overlap(names: Sequence[Hashable], alignment: Alignment) -> None:
    if len(apart := np.argwhere(_shared_periods(alignment.rows) == 0)):
        present = alignment.rows >= 0
        first, second = (f"{names[p]!r} (from {label_text(alignment.index, present[p].argmax())})" for p in apart[0])
        raise ValueError(
            f"the equations {first} and {second} do not overlap in any period, so their covariance cannot be "
            "estimated. Rows are matched by the labels in time=, or else by their index, and never by position: pass "
            "time= a column with labels of one type, or fit these equations apart"
        )


def _singular_equations(
    error: SingularCovariance, names: Sequence[Hashable], alignment: Alignment, k: int
) -> ValueError:
    """Why Σ̂ cannot be inverted, where each equation has at least k regressors."""
    members, n_periods = some_of([repr(names[p]) for p in error.members]), len(alignment.index)
    if error.indefinite:
        shared = _shared_periods(alignment.rows[error.members])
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


def _require_pairs(panel: Panel, counts: Integers, k: int) -> None:
    if len(short := np.flatnonzero(counts <= k)):
        others = f", and {len(short) - 1:,} other units have too few as well" if len(short) > 1 else ""
        raise ValueError(
            f"no degrees of freedom are left for the variance of the unit {label_text(panel.units, short[0])}: it has "
            f"{counts[short[0]]} pairs of rows one period apart, and {k} regressors need at least {k + 1}{others}. "
            'Leave short units out, or use random_effects with errors="ar1", or pooled with cov="cluster"'
        )


def _require_long_and_complete(panel: Panel, n_pairs: int) -> None:
    way_out = 'Use correlated=False, or pooled with cov="beck-katz"'
    if not panel.is_balanced:
        short = int(panel.unit_selector._partition.counts.argmin())
        absent = np.setdiff1d(np.arange(panel.n_periods), panel.time_codes[panel.unit_codes == short])[0]
        raise ValueError(
            f"correlated=True needs a complete panel, but the unit {label_text(panel.units, short)} has no row for "
            f"the period {label_text(panel.periods, absent)}. {way_out}"
        )
    if n_pairs < panel.n_units:
        raise ValueError(
            f"the covariance between units is singular: correlated=True needs more periods than units, and the "
            f"{panel.n_periods:,} periods give {n_pairs:,} quasi-differences for {panel.n_units:,} units. {way_out}"
        )


def _singular_units(error: SingularCovariance, panel: Panel) -> ValueError:
    units = some_of([label_text(panel.units, member) for member in error.members])
    if len(error.members) == 1:
        return ValueError(
            f"the model fits the unit {units} exactly, so its variance is zero and the covariance of the errors is "
            "singular; leave that unit out, or use pooled"
        )
    return ValueError(
        f"the covariance between units is singular: the residuals of {units} are linearly dependent, as when one unit "
        "is a copy or a total of others, or the formula has period dummies. Leave that unit or those terms out, or use "
        'correlated=False, or pooled with cov="beck-katz"'
    )
