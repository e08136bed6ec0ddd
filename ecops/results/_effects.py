"""The estimated effects of a fit: their values by level, and their sum for new rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ecops._numerics import Array, Mask, limits, tolerances
from ecops._warnings import DataWarning, warn
from ecops.covariance import FittedErrors, with_effects
from ecops.data import Design, Effects, Pick, Sample, weighted
from ecops.estimators import Regression
from ecops.operators import Diagonal, EffectsFactor, FixedFactor, Identity, Operator, RandomFactor, Selector
from ecops.results._forecast import OwnEffects, RandomTerm

Labelled: TypeAlias = pd.Series | pd.DataFrame
_LAZY = ("values", "standard_errors", "_null_vector")


class _FittedEffects(ABC):
    """The effects that `factor` finds in y − Xβ̂.

    The unit effects of a Dask frame are as long as the data, so they are not stored, but found again on each part.
    """

    def __init__(self, sample: Sample, fit: Regression, model: Effects, factor: EffectsFactor) -> None:
        self._sample, self.model = sample, model
        self._stored = dict(zip(model.columns, factor.effects(fit.weights), strict=True))
        self._factor_and_fit = (factor, fit) if sample.is_split else None

    def __getstate__(self) -> dict[str, Any]:
        # Lazy results hold the caller's Dask graph, which only the sample knows how to pickle.
        return {name: value for name, value in vars(self).items() if name not in _LAZY}

    @cached_property
    def values(self) -> dict[str, Labelled]:
        return {name: self._by_level(name, stored, self._on, self._labelled) for name, stored in self._stored.items()}

    @abstractmethod
    def _labelled(self, name: Any, coefficients: Array, levels: pd.Index) -> Labelled:
        """An effect as the user sees it, from the coefficients of its selector."""

    def _on(self, part: Design, name: Any) -> Array:
        """The coefficients of an effect's selector on one part."""
        if self._stored[name] is not None or self._factor_and_fit is None:
            return self._stored[name]
        factor, fit = self._factor_and_fit
        H = weighted(part, self.model.weights, fit.columns.of(part._H))
        return factor.on(self.model.selectors(part), H).effects(fit.weights)[0]

    def by_row(self, part: Design) -> Array | float:
        """The sum of the effects in each row of the sample, with any intercept."""
        selectors = zip(self.model.columns, self.model.unweighted(part), strict=True)
        return sum(U @ self._on(part, name) for name, U in selectors)

    def _by_level(
        self, name: Any, stored: Array | None, on: Callable[[Design, Any], Array], labelled: Callable[..., Labelled]
    ) -> Labelled:
        """What is `stored` for an effect's levels, labelled. If nothing is, `on` finds it for each part's units."""
        column = self.model.columns[name]
        if stored is not None:
            return labelled(name, stored, self._sample.levels(column))
        return self._sample.by_unit(lambda part: labelled(name, on(part, name), part._labels[column].levels))

    def _at(self, name: Any, by_level: Labelled, frame: pd.DataFrame) -> tuple[Array, Mask]:
        """The row of `by_level` for each new row, and which of those have an unseen level, and so get zeros."""
        known, width = self._sample.among(by_level, frame), len(self.model.terms(name))
        codes = self._sample.recipe.codes(frame, self.model.columns[name], known.index)
        return np.vstack([known.to_numpy().reshape(len(known), width), np.zeros(width)]).take(codes, axis=0), codes < 0

    def _sum_at(self, frame: pd.DataFrame, extra: dict[str, Array]) -> tuple[Array, list[Mask]]:
        """Each new row's sum of effects; and for each effect, the rows with an unseen level, which adds nothing."""
        total, is_unseen = np.zeros(len(frame)), []
        for name, by_level in self.values.items():
            (values, unseen), slopes = self._at(name, by_level, frame), self.model.slopes.get(name)
            total += values[:, 0] if slopes is None else (values * slopes.of(extra)).sum(axis=1)
            is_unseen.append(unseen)
        return total, is_unseen


class FixedEffects(_FittedEffects):
    """Fixed effects. The levels of each are shifted to sum to zero, and `intercept` takes up the shifts."""

    def __init__(self, sample: Sample, fit: Regression, model: Effects, factor: FixedFactor) -> None:
        super().__init__(sample, fit, model, factor)
        self._rank = factor.rank
        self._limits: dict[str, Any] = {"core_width": limits.core_width, "dense_bytes": limits.dense_bytes}
        self._shifts = {name: self._mean(name) for name in model.columns if model.constant(name) is not None}
        self.intercept = sum(self._shifts.values()) if self._shifts else None

    def _mean(self, name: Any) -> float:
        def sum_and_count(coefficients: Array) -> Array:
            levels = self.model.in_own_units(name, coefficients)[:, self.model.constant(name)]
            return np.array([levels.sum(), len(levels)])

        if self._stored[name] is None:
            total, count = self._sample.total(lambda part: sum_and_count(self._on(part, name)))
        else:
            total, count = sum_and_count(self._stored[name])
        return float(total / count)

    def _labelled(self, name: Any, coefficients: Array, levels: pd.Index) -> Labelled:
        values = self.model.in_own_units(name, coefficients).copy()
        if name in self._shifts:
            values[:, self.model.constant(name)] -= self._shifts[name]
        return self.model.labelled(name, values, levels)

    def of_new_rows(self, frame: pd.DataFrame, extra: dict[str, Array]) -> Array:
        """The sum of the effects. It is NaN, with a warning, where the sample does not determine it."""
        total, is_unseen = self._sum_at(frame, extra)
        for column, unseen in zip(self.model.columns.values(), is_unseen, strict=True):
            if unseen.any():
                total[unseen] = np.nan
                warn(
                    f"{unseen.sum():,} rows have a {column!r} that the fit has not seen, so their fixed effect and "
                    "their prediction are NaN; effects=False predicts without the effects",
                    DataWarning,
                )
        if (unidentified := self._unidentified(frame, extra, ~np.any(is_unseen, axis=0))).any():
            total[unidentified] = np.nan
            warn(
                f"{unidentified.sum():,} rows have a sum of {self.model.description} effects that is not identified, "
                "so their prediction is NaN: they combine levels that the sample does not connect or has only nested "
                "in others, or they need a slope that it does not determine",
                DataWarning,
            )
        return total

    def _unidentified(self, frame: pd.DataFrame, extra: dict[str, Array], is_seen: Mask) -> Mask:
        """The new rows whose levels have all been seen, but that are not orthogonal to the null space of U."""
        sample, model = self._sample, self.model
        n_columns = sum(
            (sample.n_units if name == "unit" else len(sample.levels(column))) * len(model.terms(name))
            for name, column in model.columns.items()
        )
        # Moving a constant from one effect to another changes no row. Usually that is all of the null space.
        if n_columns - self._rank <= max(len(self._shifts) - 1, 0) or not is_seen.any():
            return np.zeros(len(frame), dtype=bool)
        null_vector, largest_in_sample = self._null_vector
        total, noise = np.zeros(len(frame)), np.full(len(frame), 2 * largest_in_sample)
        for name, by_level in null_vector.items():
            null, slopes = self._at(name, by_level, frame)[0], model.slopes.get(name)
            Z, change = (np.eye(1), np.eye(1)) if slopes is None else (slopes.of(extra), slopes.change)
            scaled = Z @ change
            total += (scaled * null).sum(axis=1)
            noise += tolerances.WHOLE * np.abs(scaled).sum(axis=1)
            noise += tolerances.EQUAL * (np.abs(Z) @ np.abs(change) * np.abs(null)).sum(axis=1)
        return is_seen & (np.abs(total) > noise)

    @cached_property
    def _null_vector(self) -> tuple[dict[Any, Labelled], float]:
        """g − U⁺Ug by effect, and its largest sum in a row. For a random g, it stands for all the null space of U."""
        # Weights leave the null space as it is, and would only cost digits.
        sample, model = self._sample, self.model.without_weights()

        def probe(part: Design) -> Array:
            """Ug on one part."""
            return np.asarray(sum(U @ _random(j, U.shape[1]) for j, U in enumerate(model.selectors(part))))[:, None]

        def on(part: Design, name: Any) -> Array:
            return factor.on(model.selectors(part), probe(part)).effects([1.0])[0]

        def labelled(name: Any, refit: Array, levels: pd.Index) -> Labelled:
            null = _random(list(model.columns).index(name), len(refit)) - refit
            return model.labelled(name, null.reshape(-1, len(model.terms(name))), levels)

        with limits.override(**self._limits):  # the limits that allowed the fit must allow this too
            factor = sample.total(lambda part: model.cross_products(part, lambda _: probe(part), random=False)).fixed()
        # Slopes that are all but collinear count as collinear, and leave more than rounding in the sample's rows.
        left = factor.residuals(probe(sample.whole("slopes"))) if model.slopes else 0.0
        refits = zip(model.columns, factor.effects([1.0]), strict=True)
        return {name: self._by_level(name, refit, on, labelled) for name, refit in refits}, float(np.abs(left).max())


def _random(position: int, size: int) -> Array:
    """An effect's part of g. The seed is fixed, so all parts of a sample agree on the effects that they share."""
    return np.random.default_rng(position).standard_normal(size)


class PredictedEffects(_FittedEffects):
    """The best linear unbiased predictors of random effects.

    Args:
        variance: The idiosyncratic variance σ².
        roots: For each effect, a root of the covariance of its selector's coefficients, over σ².
        covariances: Those of the coefficients of the user's Z, in which a variance of zero is exact.
        errors: The covariance of the disturbances.
    """

    def __init__(
        self,
        sample: Sample,
        fit: Regression,
        model: Effects,
        variance: float,
        roots: list[Array],
        covariances: Mapping[Any, Array],
        errors: FittedErrors | None = None,
    ) -> None:
        super().__init__(sample, fit, model, fit.reading)
        self._variance, self._roots, self.errors = variance, roots, errors
        self._varies = {name: covariance.diagonal() > 0 for name, covariance in covariances.items()}

    def _labelled(self, name: Any, coefficients: Array, levels: pd.Index) -> Labelled:
        values = self.model.in_own_units(name, coefficients)
        return self.model.labelled(name, np.where(self._varies[name], values, 0.0), levels)

    def of_new_rows(self, frame: pd.DataFrame, extra: dict[str, Array]) -> Array:
        """The sum of the effects. That of an unseen level is its mean, which is zero."""
        return self._sum_at(frame, extra)[0]

    def factor(self, pick: Pick) -> RandomFactor:
        """That of Ω/σ², with some columns. A fit keeps no factor, so this reads the rows again."""
        precision = None if self.errors is None else self.correlation(self._sample.whole("errors")).inv()
        sums = self._sample.total(lambda part: self.model.cross_products(part, pick, precision=precision))
        return sums.random(self._roots)

    @cached_property
    def standard_errors(self) -> dict[str, Labelled]:
        def zero(H: Array) -> Array:
            """The response does not matter."""
            return np.zeros((len(H), 1))

        def on(part: Design, name: Any) -> Array:
            return factor.on(self.model.selectors(part), zero(part._H)).conditional_covariances()[0]

        factor = self.factor(zero)
        stored = zip(self.model.columns, factor.conditional_covariances(), strict=True)
        return {name: self._by_level(name, covariances, on, self._deviations) for name, covariances in stored}

    def _deviations(self, name: Any, covariances: Array, levels: pd.Index) -> Labelled:
        change = self.model.slopes[name].change if name in self.model.slopes else np.eye(1)
        variances = self._variance * ((change @ covariances) * change).sum(axis=-1)
        return self.model.labelled(name, np.sqrt(np.where(self._varies[name], np.abs(variances), 0.0)), levels)

    def correlation(self, design: Design) -> Operator:
        """Σ, the covariance of the disturbances over σ², before any weights."""
        if self.errors is None:
            return Identity(len(design.index))
        return self.errors.operator(design.panel, design.extra.get("variance"))

    def _base(self, design: Design) -> Operator:
        """Σ over any weights."""
        if self.model.weights is None:
            return self.correlation(design)
        base, weights = self.correlation(design), design._numbers[self.model.weights]
        if base._is_diagonal:
            return Diagonal(base.diagonal() / weights)
        deviations = Diagonal(weights**-0.5)
        return deviations @ base @ deviations

    def omega(self, design: Design, variance: float) -> Operator:
        """Ω = σ²Σ + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′, scaled so that σ² is `variance`."""
        covariances = (variance * root @ root.T for root in self._roots)
        return with_effects(variance * self._base(design), zip(self.model.unweighted(design), covariances, strict=True))

    def parts(self, design: Design) -> tuple[Operator, list[RandomTerm]]:
        """The covariance of the disturbances, and the other terms of Ω."""
        effects = zip(self.model.columns.items(), self.model.unweighted(design), self._roots, strict=True)
        return self._variance * self._base(design), [
            RandomTerm.of(column, U, self._variance * (root @ root.T)[None], self.model.slopes.get(name))
            for (name, column), U, root in effects
        ]

    def independent_selectors(self, design: Design) -> list[Selector]:
        """A selector for each set of coefficients that is independent of the others."""
        return [
            Selector._of(U._partition, U._values @ correlated.loading)
            for name, U in zip(self.model.columns, self.model.unweighted(design), strict=True)
            for correlated in self.model.sets(name)
        ]


# Those of random effects, which have standard errors.
Predictors = PredictedEffects | OwnEffects
