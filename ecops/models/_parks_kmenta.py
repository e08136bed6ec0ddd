"""The Parks–Kmenta model: an AR(1) process and a variance for each unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ecops._checks import flag
from ecops._numerics import Array, Integers
from ecops._progress import progress, tick
from ecops.covariance import correlated_autoregressions, independent_autoregressions
from ecops.data import Design, Sample, build_design
from ecops.estimators import Estimate, Pairs, SingularCovariance, gls
from ecops.operators import Operator
from ecops.panel import Panel, StepLength, label_text
from ecops.reports import some_of
from ecops.results import DesignRows, Fit, dropped_columns

# With more units than this, a diagonal `sigma` has sparse columns.
_DENSE_UNITS = 2000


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
        raise _singular(error, panel) from None
    omega = (correlated_autoregressions if correlated else independent_autoregressions)(panel, rho, sigma)
    tick()
    estimate = gls(design.y, H[:, :-1], omega)
    ssr, total = (float(omega.inv().gram(e.resid)) for e in (estimate, gls(design.y, np.ones(panel.n_obs), omega)))
    units = panel.units
    return (Fit if correlated else _UncorrelatedFit)(
        name="Parks–Kmenta, correlated units" if correlated else "Parks–Kmenta",
        terms=[design.names[j] for j in kept],
        params=estimate.params,
        cov=estimate.cov,
        rows=_Rows(estimate, design, kept, omega),
        response=sample.response,
        nobs=panel.n_obs,
        df_resid=estimate.df_resid,
        df_test=estimate.df_resid,
        ssr=ssr,
        rsquared=1 - ssr / total if np.ptp(design.y) > 0 else None,
        dropped_columns=dropped,
        sigma=pd.DataFrame(sigma, index=units, columns=units) if correlated else pd.Series(sigma, index=units),
        rho=pd.Series(rho, index=units, name="rho"),
        shape=sample.shape,
        notes=sample.step_notes(panel._serial_step),
    )


class _UncorrelatedFit(Fit):
    """A fit that keeps only the diagonal of `sigma`."""

    @property
    def sigma(self) -> pd.DataFrame:
        assert self._sigma is not None
        variances: Array = self._sigma.to_numpy()
        units = self._sigma.index.copy()
        if len(units) <= _DENSE_UNITS:
            return pd.DataFrame(np.diag(variances), index=units, columns=units)
        # From pandas 3 on, the entries that a sparse matrix leaves out are read as missing.
        return pd.DataFrame.sparse.from_spmatrix(scipy.sparse.diags_array(variances), units, units).fillna(0.0)


class _Rows(DesignRows):
    def __init__(self, estimate: Estimate, design: Design, columns: Integers, omega: Operator) -> None:
        super().__init__(estimate.resid, design, columns, estimate.params)
        self._omega = omega

    @property
    def omega(self) -> Operator:
        return self._omega


def _require_pairs(panel: Panel, counts: Integers, k: int) -> None:
    if len(short := np.flatnonzero(counts <= k)):
        others = f", and {len(short) - 1:,} other units have too few as well" if len(short) > 1 else ""
        raise ValueError(
            f"no degrees of freedom are left for the variance of the unit {label_text(panel.units, short[0])}: it has "
            f"{counts[short[0]]} pairs of rows one period apart, and {k} regressors need at least {k + 1}{others}. "
            "Leave short units out, or "
            'use random_effects with errors="ar1", or pooled with cov="cluster"'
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


def _singular(error: SingularCovariance, panel: Panel) -> ValueError:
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
