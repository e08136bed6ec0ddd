"""Two-stage least squares on transformed data, with the tests of its instruments.

With random unit effects it gives G2SLS, EC2SLS, and Hausman and Taylor's estimator. Each estimates the two variances
from a within and a between regression, and then fits Ω^−½y on Ω^−½X.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, lengths_of, tall_product, tall_times, tolerances
from ecops._progress import progress
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.covariance import error_components
from ecops.data import INSTRUMENTS, Design, Effects, Request, Sample, build_design, listed_terms, parse, unspaced
from ecops.estimators import Columns, Regression, orthonormal_basis, regress
from ecops.models._regressions import LeastSquares, require_df
from ecops.models._variance_components import RandomEffects
from ecops.operators import Operator
from ecops.panel import Panel, StepLength
from ecops.reports import TestResult, chi2_test, f_test, some_of
from ecops.results import Clusters, Covariance, Fit, Instruments, StandardErrors


class Roles(NamedTuple):
    """The names of the endogenous regressors, by their positions in X, and those of the excluded instruments."""

    endogenous: dict[int, str]
    excluded: list[str]


def _instruments_of(design: Design) -> tuple[Array, Array, Roles]:
    """The exogenous regressors and the excluded instruments of a formula, and who is who."""
    names = design.extra_names[INSTRUMENTS]
    first = next(j for j, name in enumerate(design.names) if name not in names[j : j + 1])
    Z, endogenous = design.extra[INSTRUMENTS], dict(enumerate(design.names[first:], first))
    return Z[:, :first], Z[:, first:], Roles(endogenous, names[first:])


def quoted(names: Sequence[str]) -> str:
    return some_of([repr(name) for name in dict.fromkeys(names)], most=8)


class TwoStage:
    """The estimator and the tests that one set of instruments gives.

    Args:
        Z: The transformed instruments, the excluded ones last.
        lengths: Their lengths before the transformation.
    """

    def __init__(self, sample: Sample, Z: Array, lengths: Array, roles: Roles) -> None:
        self._sample, self._endogenous, first = sample, roles.endogenous, Z.shape[1] - len(roles.excluded)
        self._Q, independent = orthonormal_basis(Z, lengths)
        self.rank, self._used = len(independent), [roles.excluded[j - first] for j in independent if j >= first]
        self._unused = [name for name in roles.excluded if name not in self._used]

    def fit(self, least_squares: Regression, H: Array, where: str = "") -> Regression:
        """Move a regression on the transformed columns H to the 2SLS estimate, which is least squares on Q′H.

        `where` says in an error which regression this is.
        """
        kept, projected = least_squares.columns.kept.tolist(), regress(tall_product(self._Q, H), lengths=lengths_of(H))
        if len(projected.params) == len(kept):
            return least_squares.at(-projected.combination[:-1], projected.covariance(projected.bread))
        terms = quoted([name for j, name in self._endogenous.items() if j in kept])
        if self.rank < len(kept):
            has = f"there are only {quoted(self._used)}" if self._used else "there are none"
            lost = f"; absorbed or collinear, and so of no use: {quoted(self._unused)}" if self._unused else ""
            raise ValueError(
                f"too few instruments for {terms or 'the regressors'}{where}: {has}{lost}. That is "
                f"{len(kept) - self.rank} too few"
            )
        term = self._endogenous.get(np.delete(kept, projected.columns.kept)[0])
        raise ValueError(
            f"the instruments {quoted(self._used)} do not identify {terms if term is None else repr(term)}{where}: "
            "given the other regressors, they are uncorrelated with it"
        )

    def warn_of_unused(self) -> None:
        if self._unused:
            cause = "absorbed by the transformation, or collinear with other instruments"
            warn(f"dropped the instruments {quoted(self._unused)} as {cause}", DataWarning)

    def inference(
        self, fit: Regression, H: Array, errors: StandardErrors, df_resid: int, fixed: Effects | None = None
    ) -> tuple[Covariance, TestResult | None]:
        """The covariance of the 2SLS `fit`, and Sargan's or Hansen's test."""
        sample, Q, resid, sums = self._sample, self._Q, H @ fit.weights, tall_product(self._Q, H)[:, :-1]
        rank, k = sums.shape
        covariance = errors.covariance(
            sample, fit, fit.ssr / df_resid, df_resid, lambda _: (tall_times(Q, sums), resid), fixed
        )
        if rank == k or fit.ssr == 0:
            return covariance, None
        # The moments that the coefficients leave free. Their Wald statistic is the minimum of the GMM criterion.
        free = Q @ np.linalg.qr(sums, mode="complete")[0][:, k:]
        factor = errors.adjustment(sample, k, df_resid, fixed)[0]
        if np.isnan(statistic := self._wald(errors, free, resid, resid, df_resid + k) / factor):
            warn(
                f"the {rank - k} overidentifying moments have a singular covariance, as with too few clusters, so "
                "there is no Hansen test",
                InferenceWarning,
            )
            return covariance, None
        name = "Sargan test" if errors.kind == "classical" else "Hansen test"
        return covariance, chi2_test(name, "the instruments are valid", statistic, rank - k)

    def first_stage(
        self, terms: dict[str, Array], errors: StandardErrors, n_obs: int, fixed: Effects | None = None
    ) -> dict[str, TestResult]:
        """Sanderson and Windmeijer's F test of each endogenous term, less its 2SLS fit on the others.

        The exogenous regressors must be among the instruments. `n_obs` leaves out rows that the transformation used up.
        """
        if not terms:
            return {}
        Q, q, W = self._Q, len(self._used), np.column_stack(list(terms.values()))
        explained, found = tall_product(Q[:, Q.shape[1] - q :], W), {}
        df, n_spare = n_obs - Q.shape[1], q - len(terms) + 1
        for j, name in enumerate(terms):
            wald, df_test = np.nan, df
            if n_spare > 0 and df > 0:
                others = np.delete(explained, j, axis=1)
                lengths = np.linalg.norm(others, axis=0)
                w = W @ np.insert(-np.linalg.lstsq(others / lengths, explained[:, j])[0] / lengths, j, 1.0)
                factor, df_test = errors.adjustment(self._sample, Q.shape[1], df, fixed)
                wald = self._wald(errors, Q[:, -q:], w, w - Q @ (w @ Q), df) / factor
            title, null = "First-stage F test", f"the excluded instruments do not identify {name}"
            if np.isnan(wald):
                warn(f"the first-stage F of {name!r} is NaN: there are too few rows or clusters", InferenceWarning)
                found[name] = TestResult(np.nan, (n_spare, df_test), np.nan, null, title)
            else:
                found[name] = f_test(title, null, wald / n_spare, n_spare, df_test)
        return found

    def _wald(self, errors: StandardErrors, Q: Array, y: Array, resid: Array, df: float) -> float:
        """The Wald statistic of Q′y = 0, for orthonormal Q. It is NaN if the sandwich is not positive definite."""
        sums, (length, whole) = y @ Q, np.sqrt([resid @ resid, y @ y])
        if length <= tolerances.CANCELLED * whole:
            return np.inf
        if errors.kind == "classical":
            return float(sums @ sums * df / length**2)
        values, vectors = np.linalg.eigh(errors.meat(self._sample.whole("instruments"), Q, resid))
        is_definite = values[0] > tolerances.NO_SANDWICH * max(values[-1], length**2 / df)
        return float((sums @ vectors) ** 2 @ (1 / values)) if is_definite else np.nan


def second_stage(plain: LeastSquares, errors: StandardErrors) -> tuple[Regression, Covariance, Instruments]:
    """2SLS with the formula's instruments, transformed as its regressors are. `plain` has found the collinear ones."""
    design, fixed, kept = plain.sample.whole("instruments"), plain.fixed, plain.fit.columns.kept.tolist()
    _, excluded, roles = _instruments_of(design)
    H, (Z, lengths) = plain.transformed(design), plain.transformed_alike(design, excluded)
    # The exogenous regressors are their own instruments, and are known not to be collinear.
    k = len(set(kept) - set(roles.endogenous))
    stage = TwoStage(plain.sample, np.hstack([H[:, :k], Z]), np.append(np.zeros(k), lengths), roles)
    fit = stage.fit(plain.fit, H)
    stage.warn_of_unused()
    endogenous = H[:, :-1] @ np.linalg.inv(fit.regressors)[:, k:]
    terms = {design.names[j]: column for j, column in zip(kept[k:], endogenous.T, strict=True)}
    first_stage = stage.first_stage(terms, errors, plain.df_resid + len(kept), fixed)
    covariance, overidentification = stage.inference(fit, H, errors, plain.df_resid, fixed)
    return fit, covariance, Instruments(stage.rank, overidentification, first_stage)


def _whitening(panel: Panel, noise: float, unit: float) -> Operator:
    """(Ω/σ²)^−½, for the idiosyncratic variance `noise` and that of the `unit` effects."""
    return error_components(panel, unit=max(unit, 0.0) / noise) ** -0.5


def _last_step(
    title: str, found: RandomEffects, H: Array, stage: TwoStage, errors: StandardErrors, first_stage: dict[str, Any]
) -> Fit:
    """2SLS of Ω^−½y on Ω^−½X, which are the columns H."""
    found.fit = stage.fit(found.fit, H)
    covariance, overidentification = stage.inference(found.fit, H, errors, found.df_resid)
    return found.as_fit(title, title, covariance, Instruments(stage.rank, overidentification, first_stage))


def fit_instrumented(sample: Sample, model: Effects, iv: str, errors: StandardErrors) -> Fit:
    """`random_effects` with instruments in the formula, and Swamy and Arora's variances from 2SLS."""
    design = sample.whole("instruments")
    panel, Z, (exogenous, excluded, roles) = design.panel, design.extra[INSTRUMENTS], _instruments_of(design)
    assert panel is not None
    W, P, D, lengths = panel.within(), panel.between(), panel.unit_selector, lengths_of(Z)
    n, N, sizes = panel.n_obs, panel.n_units, D.T @ np.ones(panel.n_obs)

    def regressions(transform: Callable[[Array], Array], where: str) -> tuple[Regression, Regression, Array]:
        """The least-squares and the 2SLS fit, and an orthonormal basis of their regressors."""
        fit = regress(H := transform(design._H), sample.columns(), lengths_of(design._H))
        where = f" in the {where} regression, which the variances come from"
        instrumented = TwoStage(sample, transform(Z), lengths, roles).fit(fit, fit.columns.of(H), where)
        return fit, instrumented, H[:, fit.columns.kept] @ fit.orthonormaliser

    plain_within, within, _ = regressions(lambda columns: W @ columns, "within")
    require_df(df_within := n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    plain_between, between, basis = regressions(lambda columns: D.T @ columns / np.sqrt(sizes)[:, None], "between")
    if (df_between := N - len(between.params)) <= 0:
        raise ValueError(f"{N} units are too few to estimate their variance beside the regressors; use within")

    def variances(within: Regression, between: Regression) -> tuple[float, float]:
        noise = within.ssr / df_within
        return noise, (between.ssr - df_between * noise) / (n - sizes @ (basis**2).sum(axis=1))

    known = variances(within, between)
    found, whitening = RandomEffects(sample, model, iv, known=known), _whitening(panel, *known)
    # The variances of 2SLS favour whichever of the within and between parts an irrelevant instrument happens to
    # fit, which doubles the size of the first stage's test. Those of least squares do not see the instruments.
    plain = _whitening(panel, *variances(plain_within, plain_between))
    if iv == "g2sls":
        stage, first = (TwoStage(sample, A @ Z, lengths, roles) for A in (whitening, plain))
    else:
        parts = [(A @ block, lengths_of(block)) for block in (exogenous, excluded) for A in (W, P)]
        (Z, lengths), roles = map(np.hstack, zip(*parts, strict=True)), roles._replace(excluded=2 * roles.excluded)
        stage = TwoStage(sample, Z, lengths, roles)
        # On an incomplete panel these miss a little of the exogenous regressors, which a first stage must hold whole.
        first = TwoStage(sample, np.hstack([plain @ exogenous, Z]), np.append(lengths_of(exogenous), lengths), roles)
    stage.warn_of_unused()
    terms = {name: plain @ design.X[:, j] for j, name in roles.endogenous.items() if name not in found.dropped}
    # Ω^−½ whitens the errors of y. Those of a first stage have a unit variance of their own, which clusters allow for.
    first_stage = first.first_stage(terms, StandardErrors("cluster") if errors.kind == "classical" else errors, n)
    H = whitening @ found.fit.columns.of(design._H)
    return _last_step(f"Random effects, {iv.upper()}", found, H, stage, errors, first_stage)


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
    small_sample: bool | str | None = None,
    lags: int | None = None,
    time_step: StepLength = None,
) -> Fit:
    """Random unit effects that may be correlated with some regressors, also with ones that are constant over time.

    It is 2SLS of Ω^−½y on Ω^−½X, whose instruments are each regressor's deviations from its unit means, and the unit
    means of the uncorrelated ones. So there must be as many uncorrelated regressors that vary over time as correlated
    ones that do not; `first_stage` has a row for each of those, from a regression with one row for each unit. It costs
    O(nk²). The other arguments are those of `pooled`.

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
    named, reading = listed_terms("correlated", correlated), request.reading(errors.labels, errors.needs)
    design = build_design(formula, data, unit, time, time_step=time_step, **reading)
    sample, panel, X, is_correlated = Sample(design), design.panel, design.X, _among(design, named)
    assert panel is not None
    P, WH, n, N = panel.between(), panel.within() @ design._H, panel.n_obs, panel.n_units
    lengths = lengths_of(design._H)
    within = regress(WH, Columns.all(X.shape[1], rounding=sample.rounding), lengths)
    require_df(n - N - len(within.params), n, "the unit effects and the regressors", "use pooled")
    varies = lengths_of(WH[:, :-1]) > tolerances.COLLINEAR * lengths[:-1]
    constant = np.setdiff1d(np.arange(X.shape[1]), within.columns.kept)
    free = [np.flatnonzero(~is_correlated & kind) for kind in (~varies, varies)]
    excluded, order = [f"unit_mean({design.names[j]})" for j in free[1]], np.concatenate(free)
    endogenous = {int(j): design.names[j] for j in constant if is_correlated[j]}

    # What the within fit leaves out is constant over time, if only in some combination with the other regressors.
    removed = within.columns.removed
    removed = removed[:, np.argsort([np.flatnonzero(column)[-1] for column in removed.T])]
    H = P @ (design._H @ np.column_stack([removed, within.combination]))
    first = regress(H, lengths=lengths[[*constant, -1]])
    roles = Roles({i: endogenous[j] for i, j in enumerate(constant.tolist()) if j in endogenous}, excluded)
    where = " (the instruments are the unit means of the uncorrelated regressors that vary over time)"
    between = TwoStage(sample, X[:, order], lengths[order], roles).fit(first, first.columns.of(H), where)
    noise = within.ssr / (n - N)
    known = noise, (between.ssr - N * noise) / n
    found = RandomEffects(sample, Effects(sample, request), "hausman-taylor", known=known)

    # A term that is constant over time has one value for each unit, so each unit counts once in its first stage.
    means, once = P @ X[:, order], np.bincount(panel.unit_codes)[panel.unit_codes] ** -0.5
    terms = {name: once * (P @ X[:, j]) for j, name in endogenous.items() if name not in found.dropped}
    first_stage = TwoStage(sample, once[:, None] * means, lengths[order], roles).first_stage(terms, errors, N)
    Z = np.hstack([WH[:, within.columns.kept], means])
    stage = TwoStage(sample, Z, lengths[[*within.columns.kept, *order]], Roles(endogenous, excluded))
    H = _whitening(panel, *known) @ found.fit.columns.of(design._H)
    return _last_step("Hausman–Taylor", found, H, stage, errors, first_stage)


def _among(design: Design, terms: list[str]) -> Mask:
    """Which columns belong to these terms. One column of a term may be named as in `params`."""
    found = np.zeros(len(design.names), dtype=bool)
    for text in terms:
        named = np.array([unspaced(name) == unspaced(text) for name in design.names])
        for term in () if named.any() else parse(f"0 + {text}")[1].parsed:
            is_its = [set(factors) == {factor.expr for factor in term.factors} for factors in design._factors]
            if not any(is_its):
                raise ValueError(f"correlated names {str(term)!r}, which is no term of {design._recipe.formula!r}")
            named |= is_its
        found |= named
    return found
