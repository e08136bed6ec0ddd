"""The table of a likelihood fit's covariance parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array
from ecops.covariance import PROCESS_FAMILIES, lower_triangle, symmetric_matrix
from ecops.data import Effects, Pick, Sample, weighted
from ecops.estimators import Columns, ErrorComponents, LocalMaximum, Maximum, Reporting, SerialData


class Variances:
    """Those of a user's covariance."""

    def __init__(self, maximum: Maximum) -> None:
        self._maximum = maximum

    def _reported(self) -> tuple[Maximum, Reporting]:
        return self._maximum, self._maximum.reporting

    def table(self, level: float, profile: bool) -> pd.DataFrame:
        maximum, reporting = self._reported()
        values = maximum.table(reporting, level, profile)
        return pd.DataFrame(values, index=reporting.labels, columns=["estimate", "std_error", "conf_low", "conf_high"])


def serial_data(sample: Sample, model: Effects, pick: Pick, errors: str) -> SerialData:
    design = sample.whole("errors")
    assert design.panel is not None
    H = weighted(design, model.weights, pick(design._H))
    return SerialData(design.panel, model.selectors(design), H, PROCESS_FAMILIES[errors])


@dataclass(eq=False)
class BuiltInVariances(Variances):
    """Those of random effects. A fit keeps no cross-products, so the table reads the rows again."""

    sample: Sample
    model: Effects
    columns: Columns
    reml: bool
    errors: str | None
    found: LocalMaximum

    def _reported(self) -> tuple[Maximum, Reporting]:
        if self.errors is None:
            data: Any = self.sample.total(lambda part: self.model.cross_products(part, self.columns.of))
        else:
            data = serial_data(self.sample, self.model, self.columns.of, self.errors)
        deviance = ErrorComponents(data, self.model.loadings).deviance(self.reml)
        maximum = Maximum.at(deviance, self.found._replace(is_weak=True), may_move=False)
        labels, is_variance = self.labels, maximum.reporting.is_variance
        is_correlation = ~self.found.point.space.is_variance & [label == "rho" for label in labels]
        return maximum, Reporting(labels, is_variance, is_correlation, self._values)

    @property
    def labels(self) -> list[str]:
        labels: list[Any] = ["idiosyncratic"]
        for name in self.model.columns:
            for correlated in self.model.sets(name):
                terms = [self.model.terms(name)[j] for j in correlated.positions]
                entries = [a if a == b else f"{a}, {b}" for j, b in enumerate(terms) for a in terms[: j + 1]]
                labels += [f"{name}[{entry}]" for entry in entries] if name in self.model.slopes else [name]
        return [*labels, *self._of_process(self.found.theta)]

    def _values(self, theta: Array) -> Array:
        """The parameters in the user's units."""
        places = list(self.found.point.space.places.values())[1:]
        changes = (correlated.change for name in self.model.columns for correlated in self.model.sets(name))
        effects = [C @ symmetric_matrix(theta[at]) @ C.T for C, at in zip(changes, places, strict=False)]
        return np.concatenate([theta[:1], *map(lower_triangle, effects), list(self._of_process(theta).values())])

    def _of_process(self, theta: Array) -> dict[str, float]:
        if self.errors is None:
            return {}
        family = PROCESS_FAMILIES[self.errors]
        return family.parameters(family.process(theta[-len(family.grid) :]))
