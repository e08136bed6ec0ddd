"""Estimating the variances of random effects, and then the coefficients, on a sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from ecops._numerics import Array, small
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.covariance import ComponentSums, Process, SerialSums, path_through, wansbeek_kapteyn
from ecops.estimators import (
    CLOSED_FORMS,
    PROCESSES,
    Columns,
    Coordinates,
    Likelihood,
    Miniature,
    Profile,
    Regression,
    SerialSearch,
    closed_form_components,
    conditioned,
    minque_components,
    quadratic_components,
    reconditioned,
    warn_unconverged,
    within_fit,
)
from ecops.models.data import Effects, Sample
from ecops.models.results import Pick, require_df, with_constant
from ecops.operators import Evaluation
from ecops.panel import looks_like_coded_dates

LIKELIHOODS = ("ml", "reml")


@dataclass(frozen=True)
class Variances:
    """Each effect's covariance over σ² is L·L′, with L in `factors`. Likelihood methods leave σ² to the regression."""

    factors: Sequence[Array]
    idiosyncratic: float | None = None
    process: Process | None = None
    converged: bool = True
    sums: ComponentSums | None = field(default=None, repr=False)


class RandomEffects:
    """The variances by `method`, and the generalised least-squares regression under them."""

    def __init__(self, sample: Sample, model: Effects, method: str, errors: str | None = None) -> None:
        self._sample, self._model, self._method, self._errors = sample, model, method, errors
        columns, data = self._conditioned(len(sample.names), lambda H: H)
        self._require_identified(columns, _plain(data))
        if model.has_groups and method in LIKELIHOODS:
            self._warn_of_twins()
        self.variances = self._estimate(columns, data)
        sums, evaluation = self._evaluate(data, self.variances.sums)
        if better := reconditioned(columns, evaluation.gram[0]):
            columns, data = better, self._read(better.of)
            if method in LIKELIHOODS:
                self.variances = self._estimate(columns, data)
            sums, evaluation = self._evaluate(data, self.variances.sums)
        if not self.variances.converged:
            warn_unconverged()
        self.places, self.core_blups = sums.effects, evaluation.core_blups[0]
        self.fit = Regression(columns, evaluation.gram[0])
        self.df_resid = sample.n_obs - len(columns.kept)
        likelihood = self._likelihood(columns) if method in LIKELIHOODS else None
        self.loglik = likelihood and -float(likelihood.deviance(evaluation.gram, evaluation.logdet)[0]) / 2
        self.scale = self.fit.ssr / (likelihood.df if likelihood else self.df_resid)
        self.idiosyncratic = self.variances.idiosyncratic or self.scale

    def gram_of(self, pick: Pick) -> Array:
        """σ²·H′Ω⁻¹H for other columns."""
        return self._evaluate(self._read(pick), None)[1].gram[0]

    def _read(self, pick: Pick) -> ComponentSums | SerialSums:
        if self._errors is None:
            return self._sample.total(lambda part: self._model.layout(part).reduce(pick(part._H)))
        design = self._sample.whole("errors")
        return SerialSums(self._model.layout(design), pick(design._H))

    def _conditioned(self, k: int, pick: Pick) -> tuple[Columns, ComponentSums | SerialSums]:
        return conditioned(
            lambda columns: self._read(lambda H: columns.of(pick(H))),
            lambda data: _plain(data).moments.total_gram(),
            Columns.all(k),
        )

    def _evaluate(
        self, data: ComponentSums | SerialSums, sums: ComponentSums | None
    ) -> tuple[ComponentSums, Evaluation]:
        if sums is None:
            process = self.variances.process
            sums = data.given(process) if isinstance(data, SerialSums) and process else _plain(data)
        return sums, sums.evaluate([factor[None] for factor in self.variances.factors])

    def _likelihood(self, columns: Columns) -> Likelihood:
        return Likelihood(self._sample.n_obs, len(columns.kept), self._method == "reml", profile=True)

    def _require_identified(self, columns: Columns, sums: ComponentSums) -> None:
        n_obs = self._sample.n_obs
        for effect in sums.effects:
            if sums.n_levels(effect) < 2:
                noun = {"unit": "unit", "time": "period"}.get(effect.name, f"level of {effect.name!r}")
                raise ValueError(
                    f"the data have one {noun}, so the variance of the {effect.name} effect cannot be estimated; "
                    "leave that effect out, or use pooled"
                )
        within = within_fit(sums)
        uses = f"the {self._model.description} effects and the regressors"
        way_out = "their variances cannot be told from the idiosyncratic one. Use fewer effects, or pooled"
        require_df(n_obs - sums.moments.rank - within.rank, n_obs, uses, way_out)
        if within.ssr == 0 or columns.exact_fit:
            raise ValueError(
                f"{uses} fit {self._sample.response} exactly, so the idiosyncratic variance is zero and Ω is singular; "
                "within gives that exact fit"
            )
        for effect in sums.effects if self._method != "ml" else ():
            if len(columns.kept) >= sums.n_levels(effect) and Miniature(sums).regressors_span(effect):
                raise ValueError(
                    f"the regressors explain all of the {effect.name} effect, as its dummies would, so nothing is left "
                    'to estimate its variance from; leave out that effect or those regressors, or use method="ml"'
                )

    def _warn_of_twins(self) -> None:
        """The likelihood depends only on the sum of the variances of two effects that group the rows alike."""
        design = self._sample.whole("groups")
        for (first, one), (second, other) in combinations(self._model.columns.items(), 2):
            as_many = len(self._sample.levels(one)) == len(self._sample.levels(other))
            if as_many and design._partition(one).refines(design._partition(other)):
                warn(
                    f"{one!r} and {other!r} group the rows in the same way, so only the sum of the {first} and "
                    f"{second} variances is estimated, and its split is arbitrary; leave one of them out",
                    InferenceWarning,
                )

    def _estimate(self, columns: Columns, data: ComponentSums | SerialSums) -> Variances:
        if self._method in LIKELIHOODS:
            return self._maximise(data, self._likelihood(columns))
        sums = _plain(data)
        if self._method == "minque":
            idiosyncratic, covariances = minque_components(sums)
        elif self._method in CLOSED_FORMS:
            idiosyncratic, covariances = self._closed_form(columns, sums)
        else:
            if self._method in ("amemiya", "nerlove") and self._sample.intercept is None:
                sums = _plain(self._conditioned(len(self._sample.names) + 1, with_constant)[1])
            idiosyncratic, *others = quadratic_components(sums, self._method, self._sample.is_balanced)
            covariances = list(np.reshape(others, (-1, 1, 1)))
        if idiosyncratic <= 0:
            raise ValueError(
                f"method={self._method!r} estimates the idiosyncratic variance as {idiosyncratic:.3g}, which leaves no "
                'covariance to weight by; use method="reml"'
            )
        pairs = [np.linalg.eigh(covariance / idiosyncratic) for covariance in covariances]
        return Variances(
            [vectors * np.sqrt(np.maximum(values, 0.0)) for values, vectors in pairs], float(idiosyncratic)
        )

    def _maximise(self, data: ComponentSums | SerialSums, likelihood: Likelihood) -> Variances:
        if isinstance(data, SerialSums) and self._errors:
            self._require_lags(self._errors)
            process, profile, minimum = SerialSearch(data, likelihood, PROCESSES[self._errors]).highest()
        else:
            process, profile = None, Profile(_plain(data), likelihood, Coordinates(_plain(data)))
            minimum = profile.highest()
        factors = [batch[0] for batch in profile.coordinates.factors(minimum.x[None])]
        return Variances(factors, None, process, minimum.converged, profile.sums)

    def _require_lags(self, errors: str) -> None:
        panel = self._sample.whole("errors").panel
        assert panel is not None
        lag = PROCESSES[errors].shortest_lag
        gaps = path_through(panel, lag)[1]
        if not len(gaps) or (errors == "ma1" and gaps[0] > 1):
            raise ValueError(
                f"errors={errors!r} needs a unit with rows {lag} period{'s' * (lag > 1)} apart, and there is none. "
                f"Periods are as far apart as the labels in {self._sample.recipe.time!r}; renumber them if need be"
            )
        if looks_like_coded_dates(panel.periods):
            warn(
                f"the numbers in {self._sample.recipe.time!r} look like coded dates, but errors={errors!r} takes their "
                "differences for distances in time; convert them with pandas.to_datetime",
                DataWarning,
            )

    def _closed_form(self, columns: Columns, sums: ComponentSums) -> tuple[float, list[Array]]:
        design, slopes = self._sample.whole("method"), self._model.slopes
        assert design.panel is not None
        Z = {name: it.Z @ it.change for name, it in slopes.items()}
        parts = wansbeek_kapteyn(design.panel, z_unit=Z["time"], z_time=Z["unit"])
        idiosyncratic, W = closed_form_components(columns.of(design._H), parts, within_fit(sums), self._method)
        # These Z are R times the square root of their height.
        return idiosyncratic, [W[effect.name] / len(Z[effect.name]) for effect in sums.effects]

    @property
    def ratios(self) -> dict[Any, Array]:
        return {effect.name: L @ L.T for effect, L in zip(self.places, self.variances.factors, strict=True)}

    @property
    def at_boundary(self) -> list[Any]:
        """The effects whose variance is zero, or whose covariance is singular."""
        return [name for name, ratio in self.ratios.items() if not small.root(ratio).kept.all()]


def _plain(data: ComponentSums | SerialSums) -> ComponentSums:
    return data.plain if isinstance(data, SerialSums) else data
