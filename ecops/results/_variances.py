"""The table of a likelihood fit's covariance parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array, constant
from ecops.covariance import ErrorFamily, RowsWithErrors, lower_triangle, symmetric_matrix, triangle_labels
from ecops.data import Effects, Pick, Sample, weighted
from ecops.estimators import Columns, ErrorComponents, LocalMaximum, Maximum, Reporting, WithErrors


def error_family(sample: Sample, errors: Any) -> ErrorFamily | None:
    """That of a model's `errors`, and of the further formula `"variance"`; None if it has neither."""
    if errors is None and "variance" not in sample.recipe.extra:
        return None
    design = sample.whole("errors")
    columns = zip(design.extra_names.get("variance", ()), design.extra.get("variance", np.zeros(0)).T, strict=True)
    terms = {name: column for name, column in columns if name != "Intercept"}
    if "variance" in design.extra and not terms:
        raise ValueError(f"variance={sample.recipe.extra['variance']!r} has no term but the intercept; leave it out")
    return ErrorFamily(errors, design.panel, terms)


def rows_with_errors(sample: Sample, model: Effects, pick: Pick, family: ErrorFamily) -> RowsWithErrors:
    design = sample.whole("errors")
    return RowsWithErrors(model.selectors(design), constant(weighted(design, model.weights, pick(design._H))), family)


@dataclass(eq=False)
class BuiltInVariances:
    """The parameters of random effects. A fit keeps no cross-products, so the table reads the rows again."""

    sample: Sample
    model: Effects
    columns: Columns
    reml: bool
    family: ErrorFamily | None
    found: LocalMaximum

    def reported(self) -> tuple[Maximum, Reporting]:
        sums = self.sample.total(lambda part: self.model.cross_products(part, self.columns.of))
        model: ErrorComponents | WithErrors = (components := ErrorComponents(sums, self.model.loadings))
        if self.family is not None:
            model = WithErrors(components, rows_with_errors(self.sample, self.model, self.columns.of, self.family))
        deviance = model.deviance(self.reml)
        maximum = Maximum.at(deviance, self.found._replace(is_weak=True), may_move=False)
        labels, (_, is_variance, is_correlation, _) = self.labels, maximum.reporting
        is_named = ~self.found.point.space.is_variance & bool(self.family and isinstance(self.family.errors, str))
        is_variance = is_variance | (is_named & [label == "scale" for label in labels])
        is_correlation = is_correlation | (is_named & [label in ("rho", "phi") for label in labels])
        return maximum, Reporting(labels, is_variance, is_correlation, self._values)

    @property
    def labels(self) -> list[str]:
        labels: list[Any] = ["idiosyncratic"]
        for name in self.model.columns:
            for correlated in self.model.sets(name):
                terms = [self.model.terms(name)[j] for j in correlated.positions]
                labels += triangle_labels(name, terms) if name in self.model.slopes else [name]
        return [*labels, *(self.family.labels if self.family else ())]

    def _values(self, theta: Array) -> Array:
        """The parameters in the user's units."""
        places = list(self.found.point.space.places.values())[1:]
        changes = (correlated.change for name in self.model.columns for correlated in self.model.sets(name))
        effects = [C @ symmetric_matrix(theta[at]) @ C.T for C, at in zip(changes, places, strict=False)]
        multiple, others = self.family.values(theta[-len(self.family.labels) :]) if self.family else (1.0, [])
        return np.concatenate([multiple * theta[:1], *map(lower_triangle, effects), others])


def variance_table(source: Maximum | BuiltInVariances, level: float, profile: bool) -> pd.DataFrame:
    """That of a user's maximum, or of a built-in model, whose σ² is no parameter where a matrix is all of Σ."""
    maximum, reporting = (source, source.reporting) if isinstance(source, Maximum) else source.reported()
    values = maximum.table(reporting, level, profile)
    table = pd.DataFrame(values, index=reporting.labels, columns=["estimate", "std_error", "conf_low", "conf_high"])
    return table if source is maximum or source.found.point.space.is_free[0] else table.iloc[1:]
