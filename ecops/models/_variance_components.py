"""Estimating the variances of random effects, and then the coefficients, on a sample."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ecops import results
from ecops._numerics import Array, small, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.covariance import Unstructured, wansbeek_kapteyn
from ecops.data import Effects, Pick, Sample
from ecops.estimators import Columns, Likelihood, Regression, VarianceComponents, regress
from ecops.models._regressions import dropped_columns, log_weights, r_squared, require_df, with_constant
from ecops.operators import CrossProducts, RandomFactor
from ecops.results import Covariance, Fit, Instruments, error_family, rows_with_errors

LIKELIHOODS = ("ml", "reml")
ANOVA_METHODS = VarianceComponents.ANOVA_METHODS
CLOSED_FORMS = ("wansbeek-kapteyn", "transformed")


class RandomEffects:
    """The variances by `method`, GLS under them, and the `Fit` that reports it.

    An estimator with instruments finds σ² and the variance of each effect itself, and passes them as `known`.

    Attributes:
        fit: The GLS regression, whose reading is the factor of Ω/σ². With instruments, it is then moved to 2SLS.
        dropped: The regressors that it leaves out.
        set_roots: For each effect, the roots over σ² of the covariance of each of its sets of coefficients.
        scale: The estimate of σ² that standard errors use; `idiosyncratic` is that of the method.
        sums: The cross-products, under the `errors` if the model has a `family` of them.
        fitted: The maximum of the likelihood, for ML and REML.
    """

    def __init__(self, sample: Sample, model: Effects, method: str, errors: Any = None, known: Any = None) -> None:
        self._sample, self._model, self._method, self._known = sample, model, method, known
        self.family, self._is_reml = error_family(sample, errors), method == "reml"
        self.errors: Any = None
        self.converged = True
        if self.family is not None:
            selectors = dict(zip(model.columns, model.selectors(sample.whole("errors")), strict=True))
            self.family.require_identified(selectors)
        pooled = regress(lambda columns: self._read(columns.of), sample.columns())
        self._require_identified(pooled)
        self._has_twins = method in LIKELIHOODS and not sample.is_split and self._warn_of_twins()

        def factor(columns: Columns) -> RandomFactor:
            """Columns that are well conditioned in the plain metric may need another reading in that of Ω."""
            is_first = columns is pooled.columns
            self.sums = pooled.reading if is_first else self._read(columns.of)
            if method in LIKELIHOODS:
                return self._maximise(columns.of)
            if is_first:
                self._equate_forms(columns)
            return self.sums.random(self.roots)

        self.fit = regress(factor, pooled.columns, 0.0)
        self.df_resid = sample.n_obs - len(self.fit.params)
        self.scale = self.fit.ssr / (sample.n_obs if method == "ml" else self.df_resid)
        if method in LIKELIHOODS:
            self.idiosyncratic = self.scale = 1.0 if self.family and self.family.is_whole else self.scale
        self.dropped = dropped_columns(sample, self.fit.columns)

    def _read(self, pick: Pick) -> CrossProducts:
        return self._sample.total(lambda part: self._model.cross_products(part, pick))

    def _maximise(self, pick: Pick) -> RandomFactor:
        errors = rows_with_errors(self._sample, self._model, pick, self.family) if self.family else None
        self.fitted = fitted = Likelihood.of(self.sums, self._is_reml, self._model.loadings)._fitted(errors)
        self.sums, self.errors, self.converged = fitted.sums, fitted.errors, fitted.converged
        self.set_roots = dict(zip(self._model.columns, fitted.roots, strict=True))
        return fitted.factor

    def _equate_forms(self, columns: Columns) -> None:
        """Set σ² and the roots by a method that needs no search."""
        sample, method, sums = self._sample, self._method, self.sums
        if method in ("amemiya", "nerlove") and sample.intercept is None:
            start = Columns.all(len(sample.names) + 1)
            sums = regress(lambda columns: self._read(lambda H: columns.of(with_constant(H))), start).reading
        if self._known is not None:
            variance, *covariances = self._known
        elif method == "minque":
            variance, covariances = VarianceComponents(sums).minque()
        elif method in CLOSED_FORMS:
            variance, covariances = self._closed_form(columns.of)
        else:
            variance, covariances = VarianceComponents(sums).anova(method, [*self._model.columns], sample.is_balanced)
        if variance <= 0:
            raise ValueError(
                f"method={method!r} estimates the idiosyncratic variance as {variance:.3g}, which leaves no "
                'covariance to weight by; use method="reml"'
            )
        pairs = [np.linalg.eigh(np.atleast_2d(covariance / variance)) for covariance in covariances]
        roots = ([V * np.sqrt(np.maximum(values, 0.0))] for values, V in pairs)
        self.idiosyncratic, self.set_roots = variance, dict(zip(self._model.columns, roots, strict=True))

    def _closed_form(self, pick: Pick) -> tuple[float, list[Array]]:
        design = self._sample.whole("method")
        assert design.panel is not None
        Z: dict[str, Any] = {name: slopes.by_level for name, slopes in self._model.slopes.items()}
        parts = wansbeek_kapteyn(design.panel, z_unit=Z["time"], z_time=Z["unit"])
        forms = VarianceComponents(self.sums)
        idiosyncratic, (unit, time) = forms.wansbeek_kapteyn(pick(design._H), parts, self._method == "transformed")
        # These Z are R times the square root of their height.
        return idiosyncratic, [(unit if name == "unit" else time) / len(Z[name]) for name in self._model.columns]

    def _require_identified(self, pooled: Regression) -> None:
        sums, within = pooled.reading, VarianceComponents(pooled.reading).within
        for name, effect in zip(self._model.columns, sums.levels, strict=True):
            if effect.n_levels < 2:
                noun = {"unit": "unit", "time": "period"}.get(name, f"level of {name!r}")
                raise ValueError(
                    f"the data have one {noun}, so the variance of the {name} effect cannot be estimated; "
                    "leave that effect out, or use pooled"
                )
        uses = f"the {self._model.description} effects and the regressors" if sums.levels else "the regressors"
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

    def _warn_of_twins(self) -> bool:
        """Whether two effects group the rows alike. The likelihood then depends only on the sum of their variances."""
        design, has_twins = self._sample.whole("groups"), False
        for (first, one), (second, other) in combinations(self._model.columns.items(), 2):
            as_many = len(self._sample.levels(one)) == len(self._sample.levels(other))
            is_alike = as_many and set(self._model.terms(first)) & set(self._model.terms(second))
            if is_alike and design._partition(one).refines(design._partition(other)):
                has_twins = True
                warn(
                    f"{one!r} and {other!r} group the rows in the same way, so only the sum of the {first} and "
                    f"{second} variances is estimated, and its split is arbitrary; leave one of them out",
                    InferenceWarning,
                )
        return has_twins

    @property
    def roots(self) -> list[Array]:
        """Those of the covariances over σ² of the selectors' coefficients."""
        return [
            np.hstack([terms.loading @ root for terms, root in zip(self._model.sets(name), roots, strict=True)])
            for name, roots in self.set_roots.items()
        ]

    @cached_property
    def effects(self) -> results.PredictedEffects:
        variances = self.idiosyncratic, self.roots, self.covariances
        return results.PredictedEffects(self._sample, self.fit, self._model, *variances, self.errors)

    def as_fit(self, name: str, estimator: str, covariance: Covariance, instruments: Instruments | None = None) -> Fit:
        sample, model, fit, errors = self._sample, self._model, self.fit, self.errors
        if covariance.cov_name == "robust" and model.columns:
            warn(
                f"cov='robust' ignores the {model.description} effect of this model, which mixes the rows' variances, "
                'so its standard errors may be too small; use cov="cluster", or cov="classical"',
                InferenceWarning,
            )
        loglik, variances, notes = self._of_likelihood() if self._method in LIKELIHOODS else (None, None, [])
        n_parameters = 1 + sum(len(L) * (len(L) + 1) // 2 for roots in self.set_roots.values() for L in roots)
        n_parameters += len(self.family.labels) - self.family.is_whole if self.family else 0
        equation = results.FittedEquation(sample, fit.columns.kept, fit.params)
        components = {"idiosyncratic": self.idiosyncratic * (errors.multiple if errors else 1.0)}
        components |= {effect: model.component(effect, matrix) for effect, matrix in self.covariances.items()}
        rsquared = r_squared(sample, fit, lambda pick: self.effects.factor(pick).gram)
        measures = fit.ssr, rsquared, loglik, n_parameters, self.converged
        return Fit(
            name,
            results.Coefficients(equation.terms, fit.params, self.dropped),
            covariance,
            results.Statistics(sample.n_obs, self.df_resid, model.shape(sample), *measures),
            results.RowResults([equation], self.idiosyncratic, model.weights, self.effects),
            results.Model(estimator, model.description, "random", self._is_reml, notes=notes),
            results.Disturbances(components, errors and errors.process, self._at_boundary(), variances),
            instruments,
        )

    def _of_likelihood(self) -> tuple[float, results.BuiltInVariances, list[str]]:
        """The log-likelihood, the table of variances, and what a summary says of singular or arbitrary ones.

        It warns of what is not identified, unless twin effects have had their warning.
        """
        sample, model, fitted, family = self._sample, self._model, self.fitted, self.family
        variances = results.BuiltInVariances(sample, model, self.fit.columns, self._is_reml, family, fitted.found)
        notes = [*sample.step_notes(family.step), *family.notes(self.errors.x)] if family else []
        notes += model.advice(self.set_roots, lambda roots: fitted.loglik() - fitted.loglik(list(roots.values())))
        flagged = tuple(f"{name}[" for name in model.flagged)
        if flat := fitted.warn(None if self._has_twins else variances.labels, flagged):
            notes.append(f"Not identified, so other values fit as well: {'; '.join(flat)}.")
        return fitted.loglik() + log_weights(sample, model.weights) / 2, variances, notes

    @property
    def covariances(self) -> dict[Any, Array]:
        """Those of the effects, in the user's units."""
        return {name: self.idiosyncratic * self._model.covariance(name, L) for name, L in self.set_roots.items()}

    def _at_boundary(self) -> list[Any]:
        """The effects whose variance is zero, or whose covariance is singular; and likewise a matrix of errors."""
        effects = self.set_roots.items()
        found = [name for name, roots in effects if not all(small.root(L @ L.T).kept.all() for L in roots)]
        is_matrix = self.family and isinstance(self.errors.process, Unstructured)
        return found + ["errors"] * bool(is_matrix and self.fitted.found.point.on_boundary[-len(self.errors.x) :].any())
