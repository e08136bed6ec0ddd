"""The `Fit` of a model with random effects, from flat arguments."""

from typing import Any

from ecops.data import Effects, Sample
from ecops.estimators import Regression
from ecops.results._effects import PredictedEffects
from ecops.results._fit import Fit
from ecops.results._records import Coefficients, Covariance, Disturbances, Statistics, r_squared
from ecops.results._rows import FittedEquation, RowResults


def RandomRows(sample: Sample, fit: Regression, variance: float, model: Effects, _: Any, **others: Any) -> RowResults:
    effects = PredictedEffects(sample, fit, model, variance, **others)
    return RowResults([FittedEquation.of(sample, fit)], variance, model.weights, effects)


def labelled_fit(
    name: str, sample: Sample, fit: Regression, covariance: Covariance, rows: RowResults, total: float, **fields: Any
) -> Fit:
    """`fields` are those of `Statistics` and `Disturbances`, with `dropped_columns`, `model` and `notes`."""
    coefficients = Coefficients.of(sample, fit, fields.pop("dropped_columns"))
    model = fields.pop("model")._replace(notes=fields.pop("notes", ()))
    disturbances = Disturbances(**{key: fields.pop(key) for key in Disturbances._fields if key in fields})
    statistics = Statistics(sample.n_obs, ssr=fit.ssr, rsquared=r_squared(fit, total), **fields)
    return Fit(name, coefficients, covariance, statistics, rows, model, disturbances)
