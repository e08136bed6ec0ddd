"""Hausman and Taylor's estimator."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ecops._numerics import Array, lengths_of, tolerances
from ecops._progress import progress
from ecops.data import Design, Effects, Request, Sample, build_design, listed_terms, parse, unspaced
from ecops.estimators import Columns
from ecops.models._instrumented_effects import last_step, regression_of
from ecops.models._two_stage import FirstStage, Roles, TwoStage
from ecops.operators import Operator
from ecops.panel import StepLength
from ecops.results import Clusters, Fit, StandardErrors, require_df


@progress("Hausman–Taylor")
def hausman_taylor(
    formula: str,
    data: Any,
    *,
    correlated: Sequence[str],
    unit: Hashable = None,
    time: Hashable = None,
    cov: str | None = None,
    cluster: Clusters = None,
    small_sample: bool | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
) -> Fit:
    """Random unit effects that may be correlated with some regressors, also with ones that are constant over time.

    It is 2SLS of Ω^−½y on Ω^−½X, whose instruments are each regressor's deviations from its unit means, and the unit
    means of the uncorrelated ones. So there must be as many uncorrelated regressors that vary over time as correlated
    ones that do not; `first_stage` has a row for each of those, from a regression
    with one row for each unit. It costs O(nk²). The other arguments are those of
    `pooled`.

    Args:
        correlated: The terms that may be correlated with the unit effect.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> rng, person = np.random.default_rng(0), np.repeat(range(500), 4)
        >>> ability, taste = rng.normal(size=(2, 500))[:, person]
        >>> data = pd.DataFrame({"person": person, "x": taste + rng.normal(size=2000), "school": taste + ability})
        >>> data["y"] = data.x + 2 * data.school + ability + rng.normal(size=2000)
        >>> fit = ecops.hausman_taylor("y ~ x + school", data, unit="person", correlated=["school"])
        >>> print(round(fit.params["school"]), fit.n_instruments)
        2 3
    """
    request, errors = Request("unit"), StandardErrors(cov, cluster, small_sample, lags)
    terms = listed_terms("correlated", correlated)
    design = build_design(
        formula, data, unit, time, time_step=time_step, **request.reading(errors.labels, errors.needs)
    )
    sample, panel, X, is_correlated = Sample(design), design.panel, design.X, _among(design, terms)
    assert panel is not None
    P, WH, n, N = panel.between(), panel.within() @ design._H, panel.n_obs, panel.n_units
    within, lengths = regression_of(WH, design._H, Columns.all(X.shape[1], rounding=sample.rounding)), lengths_of(X)
    require_df(n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    varies = lengths_of(WH[:, :-1]) > tolerances.COLLINEAR * lengths
    constant = np.setdiff1d(np.arange(X.shape[1]), within.columns.kept)
    free = [np.flatnonzero(~is_correlated & own) for own in (~varies, varies)]
    excluded, order = [f"unit_mean({design.names[j]})" for j in free[1]], np.concatenate(free)
    endogenous = {int(j): design.names[j] for j in constant if is_correlated[j]}

    # What the within fit leaves out is constant over time, if only in some combination with the other regressors.
    removed = within.columns.removed
    removed = removed[:, np.argsort([np.flatnonzero(column)[-1] for column in removed.T])]
    H = P @ (design._H @ np.column_stack([removed, within.combination]))
    first = regression_of(H, np.column_stack([X[:, constant], design.y]), Columns.all(len(constant)))
    roles = Roles({i: endogenous[j] for i, j in enumerate(constant.tolist()) if j in endogenous}, excluded)
    where = " (the instruments are the unit means of the uncorrelated regressors that vary over time)"
    between = TwoStage(first, first.columns.of(H), X[:, order], lengths[order], roles, where).fit
    noise = within.ssr / (n - N)

    def instruments(_: Operator) -> tuple[Array, Array, Roles, FirstStage]:
        Z = np.hstack([WH[:, within.columns.kept], means := P @ X[:, order]])
        # A term that is constant over time has one value for each unit, so each unit counts once in its first stage.
        once = np.bincount(panel.unit_codes)[panel.unit_codes] ** -0.5
        terms = {name: once * (P @ X[:, j]) for j, name in endogenous.items()}
        first_stage = FirstStage.of(once[:, None] * means, lengths[order], len(excluded), terms, N)
        return Z, lengths[[*within.columns.kept, *order]], Roles(endogenous, excluded), first_stage

    model, variance = Effects(sample, request), (between.ssr - N * noise) / n
    return last_step("Hausman–Taylor", sample, model, noise, variance, instruments, errors, are_given=False)


def _among(design: Design, terms: list[str]) -> Any:
    """Which columns belong to these terms. One column of a term may be named as in `params`."""
    found = np.zeros(len(design.names), dtype=bool)
    for text in terms:
        own = np.array([unspaced(name) == unspaced(text) for name in design.names])
        for term in () if own.any() else parse(f"0 + {text}")[1].parsed:
            is_its = [set(factors) == {factor.expr for factor in term.factors} for factors in design._factors]
            if not any(is_its):
                raise ValueError(f"correlated names {str(term)!r}, which is no term of {design._recipe.formula!r}")
            own |= is_its
        found |= own
    return found
