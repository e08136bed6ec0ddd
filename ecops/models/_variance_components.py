"""Estimating the variances of random effects, and then the coefficients, on a sample."""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ecops._numerics import Array, small, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.covariance import Process, path_through, wansbeek_kapteyn
from ecops.data import Effects, Pick, Sample
from ecops.estimators import (
    CLOSED_FORMS,
    PROCESSES,
    Columns,
    Deviance,
    ErrorComponents,
    Maximum,
    Regression,
    SerialData,
    WithinFit,
    closed_form_components,
    minque_components,
    quadratic_components,
    regress,
    warn_unconverged,
    within_fit,
)
from ecops.operators import CrossProducts, RandomFactor, shifts_and_weights
from ecops.results import BuiltInVariances, require_df, serial_data, with_constant

LIKELIHOODS = ("ml", "reml")


class RandomEffects:
    """The variances by `method`, and GLS under them: the random factor is what `error_components` runs on."""

    def __init__(self, sample: Sample, model: Effects, method: str, errors: str | None = None) -> None:
        self._sample, self._model, self._method, self._errors = sample, model, method, errors
        self.process: Process | None = None
        self._serial: SerialData | None = None
        self._flat: list[str] = []
        self.converged, self._variance, self._has_twins = True, 0.0, False
        pooled = regress(lambda columns: self._read(columns.of), sample.columns())
        within = within_fit(pooled.reading)
        self._require_identified(pooled, within)
        if method in LIKELIHOODS and not sample.is_split:
            self._warn_of_twins()

        if errors is not None:
            self._require_lags(errors)

        def factor(columns: Columns) -> RandomFactor:
            """Of Ω/σ². Columns that are well conditioned in the plain metric may need another reading in this one."""
            is_first = columns is pooled.columns
            sums = pooled.reading if is_first else self._read(columns.of)
            if method in LIKELIHOODS:
                sums = self._maximise(sums, within if is_first else None)
            elif is_first:
                self._equate_forms(sums, columns, within)
            self._sums = sums
            return sums.random(self.roots)

        self.fit = regress(factor, pooled.columns, 0.0)
        if not self.converged:
            warn_unconverged()
        self.df_resid = sample.n_obs - len(self.fit.params)
        deviance = self._deviance(self.fit.columns) if method in LIKELIHOODS else None
        self.loglik = deviance and -float(deviance.value(self.fit.reading.gram, self.fit.reading.logdet)) / 2
        if self.loglik is not None and model.weights is not None:
            self.loglik += sample.total(lambda part: np.log(part._numbers[model.weights]).sum()) / 2
        self.scale = self.fit.ssr / (deviance.df if deviance else self.df_resid)
        self.idiosyncratic = self._variance or self.scale
        self.variances = self._table() if method in LIKELIHOODS else None

    @property
    def roots(self) -> list[Array]:
        """Those of the covariances over σ² of the selectors' coefficients."""
        return self._joined(self.set_roots)

    def _joined(self, set_roots: Mapping[Any, list[Array]]) -> list[Array]:
        return [
            np.hstack([own.loading @ root for own, root in zip(self._model.sets(name), roots, strict=True)])
            for name, roots in set_roots.items()
        ]

    def gram_of(self, pick: Pick) -> Array:
        """σ²·H′Ω⁻¹H for other columns."""
        return self._read(pick, self.process).random(self.roots).gram

    def inverse_root(self) -> list[tuple[float, RandomFactor]]:
        """(Ω/σ²)^−½ as a weighted sum of inverses of Ω/σ² + tI, as `**` takes it. Their factors need no rows."""
        largest = 1 + self._sample.n_obs * sum(float(np.sum(root**2)) for root in self.roots)
        rule = zip(*shifts_and_weights(0.5, 1.0, largest), strict=True)
        return [(w / (1 + t), self._sums.random([root / np.sqrt(1 + t) for root in self.roots])) for t, w in rule]

    def _read(self, pick: Pick, process: Process | None = None) -> CrossProducts:
        if self._errors is None:
            return self._sample.total(lambda part: self._model.cross_products(part, pick))
        self._serial = serial_data(self._sample, self._model, pick, self._errors)
        return self._serial.under(process)

    def _deviance(self, columns: Columns) -> Deviance:
        return Deviance(self._sample.n_obs, len(columns.kept), self._method == "reml", profile=True)

    def _maximise(self, sums: CrossProducts, within: WithinFit | None) -> CrossProducts:
        """Set the roots and the process, and return the cross-products under it."""
        self._likelihood = likelihood = ErrorComponents(
            sums, self._method == "reml", self._serial, self._model.loadings
        )
        self._peak = peak = likelihood.highest(within)
        self.set_roots = dict(zip(self._model.columns, likelihood.roots(peak.chart), strict=True))
        self.process = likelihood.process(peak.theta)
        self.converged = peak.converged
        return likelihood.sums_at(peak.theta)

    def _table(self) -> BuiltInVariances:
        """With a warning of what is not identified. Twins have had theirs."""
        self._peak = peak = self._peak._replace(chart=self._peak.chart.scaled(self.scale / self._peak.theta[0]))
        table = BuiltInVariances(
            self._sample, self._model, self.fit.columns, self._method == "reml", self._errors, peak
        )
        if peak.is_weak and not self._has_twins:
            known = tuple(f"{name}[" for name in self._model.flagged)
            self._flat = self.maximum.warn_if_flat(table.reporting().labels, known)
        return table

    @property
    def notes(self) -> list[str]:
        """What a summary says of singular covariances, and of arbitrary ones."""

        def loss(set_roots: Mapping[Any, list[Array]]) -> float:
            factors = (self._sums.random(self._joined(set_roots)), self.fit.reading)
            other, own = (self._deviance(self.fit.columns).value(it.gram, it.logdet) for it in factors)
            return float(other - own) / 2

        flat = [f"Not identified, so other values fit as well: {'; '.join(self._flat)}."] if self._flat else []
        step = self._sample.step_notes(self._serial.panel._serial_step) if self._serial else []
        return [*step, *self._model.advice(self.set_roots, loss), *flat]

    @cached_property
    def maximum(self) -> Maximum:
        return Maximum.at(self._likelihood.surface, self._peak, may_climb=False)

    def _require_identified(self, pooled: Regression, within: WithinFit) -> None:
        sums = pooled.reading
        for name, effect in zip(self._model.columns, sums.levels, strict=True):
            if effect.n_levels < 2:
                noun = {"unit": "unit", "time": "period"}.get(name, f"level of {name!r}")
                raise ValueError(
                    f"the data have one {noun}, so the variance of the {name} effect cannot be estimated; "
                    "leave that effect out, or use pooled"
                )
        uses = f"the {self._model.description} effects and the regressors"
        way_out = "their variances cannot be told from the idiosyncratic one. Use fewer effects, or pooled"
        df_resid = within.df_resid if self._model.needs_within else sums.n_obs - len(pooled.params)
        require_df(df_resid, sums.n_obs, uses, way_out)
        if (within.ssr == 0 and within.df_resid > 0) or pooled.is_exact:
            raise ValueError(
                f"{uses} fit {self._sample.response} exactly, so the idiosyncratic variance is zero and Ω is singular; "
                "within gives that exact fit"
            )
        for j, (name, (n_levels, q, size)) in enumerate(zip(self._model.columns, sums.levels, strict=True)):
            if self._method == "ml" or len(pooled.params) < n_levels:
                continue
            # Projecting U on X keeps all of tr(U′U) only if X spans it.
            rows = sums.condensed()
            kept = rows.covariance(j, np.eye(q)).gram(np.linalg.qr(rows.H[:, :-1])[0]).trace()
            if kept > (1 - tolerances.NULL_PIVOT) * n_levels * q * size:
                raise ValueError(
                    f"the regressors explain all of the {name} effect, as its dummies would, so nothing is left "
                    'to estimate its variance from; leave out that effect or those regressors, or use method="ml"'
                )

    def _warn_of_twins(self) -> None:
        """The likelihood depends only on the sum of the variances of two effects that group the rows alike."""
        design = self._sample.whole("groups")
        for (first, one), (second, other) in combinations(self._model.columns.items(), 2):
            as_many = len(self._sample.levels(one)) == len(self._sample.levels(other))
            is_alike = as_many and set(self._model.terms(first)) & set(self._model.terms(second))
            if is_alike and design._partition(one).refines(design._partition(other)):
                self._has_twins = True
                warn(
                    f"{one!r} and {other!r} group the rows in the same way, so only the sum of the {first} and "
                    f"{second} variances is estimated, and its split is arbitrary; leave one of them out",
                    InferenceWarning,
                )

    def _equate_forms(self, sums: CrossProducts, columns: Columns, within: WithinFit) -> None:
        """Set σ² and the roots by a method that needs no search."""
        sample, method = self._sample, self._method
        if method == "minque":
            variance, covariances = minque_components(sums)
        elif method in CLOSED_FORMS:
            variance, covariances = self._closed_form(columns, within)
        else:
            if method in ("amemiya", "nerlove") and sample.intercept is None:
                start = Columns.all(len(sample.names) + 1)
                sums = regress(lambda columns: self._read(lambda H: columns.of(with_constant(H))), start).reading
            variance, *others = quadratic_components(sums, list(self._model.columns), method, sample.is_balanced)
            covariances = list(np.reshape(others, (-1, 1, 1)))
        if variance <= 0:
            raise ValueError(
                f"method={method!r} estimates the idiosyncratic variance as {variance:.3g}, which leaves no "
                'covariance to weight by; use method="reml"'
            )
        pairs = [np.linalg.eigh(covariance / variance) for covariance in covariances]
        roots = ([V * np.sqrt(np.maximum(values, 0.0))] for values, V in pairs)
        self._variance, self.set_roots = float(variance), dict(zip(self._model.columns, roots, strict=True))

    def _require_lags(self, errors: str) -> None:
        panel = self._sample.whole("errors").panel
        assert panel is not None
        lag = PROCESSES[errors].shortest_lag
        gaps = path_through(panel, lag)[1]
        if not len(gaps) or (errors == "ma1" and gaps[0] > 1):
            raise ValueError(
                f"errors={errors!r} needs a unit with rows {lag} period{'s' * (lag > 1)} apart, and there is none. "
                f"One step is the greatest common divisor of the gaps in {self._sample.recipe.time!r}, or time_step"
            )

    def _closed_form(self, columns: Columns, within: WithinFit) -> tuple[float, list[Array]]:
        design, slopes = self._sample.whole("method"), self._model.panel_slopes
        assert design.panel is not None
        Z = {name: it.Z @ it.change for name, it in slopes.items()}
        parts = wansbeek_kapteyn(design.panel, z_unit=Z["time"], z_time=Z["unit"])
        idiosyncratic, W = closed_form_components(columns.of(design._H), parts, within, self._method)
        # These Z are R times the square root of their height.
        return idiosyncratic, [W[name] / len(Z[name]) for name in self._model.columns]

    @property
    def covariances(self) -> dict[Any, Array]:
        """Those of the effects, in the user's units."""
        return {name: self.idiosyncratic * self._model.covariance(name, own) for name, own in self.set_roots.items()}

    @property
    def n_parameters(self) -> int:
        of_effects = sum(len(root) * (len(root) + 1) // 2 for roots in self.set_roots.values() for root in roots)
        return 1 + of_effects + (0 if self._errors is None else len(PROCESSES[self._errors].axes))

    @property
    def at_boundary(self) -> list[Any]:
        """The effects whose variance is zero, or whose covariance is singular."""
        return [name for name, own in self.set_roots.items() if not all(small.root(L @ L.T).kept.all() for L in own)]
