"""The table of a likelihood fit's covariance parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array
from ecops.covariance import lower_triangle, symmetric_matrix
from ecops.data import Effects, Pick, Sample, weighted
from ecops.estimators import PROCESSES, Columns, ErrorComponents, Maximum, Peak, Reporting, SerialData


class Variances:
    """Those of a user's covariance."""

    def __init__(self, maximum: Maximum) -> None:
        self._own = maximum

    def _maximum(self) -> Maximum:
        return self._own

    def reporting(self) -> Reporting:
        return self._own.reporting

    def table(self, level: float, profile: bool) -> pd.DataFrame:
        reporting = self.reporting()
        values = self._maximum().table(reporting, level, profile)
        return pd.DataFrame(values, index=reporting.labels, columns=["estimate", "std_error", "conf_low", "conf_high"])


def serial_data(sample: Sample, model: Effects, pick: Pick, errors: str) -> SerialData:
    design = sample.whole("errors")
    assert design.panel is not None
    H = weighted(design, model.weights, pick(design._H))
    return SerialData(design.panel, model.selectors(design), H, PROCESSES[errors])


@dataclass(eq=False)
class BuiltInVariances(Variances):
    """Those of random effects. A fit keeps no cross-products, so the table reads the rows again."""

    sample: Sample
    model: Effects
    columns: Columns
    reml: bool
    errors: str | None
    peak: Peak

    def _maximum(self) -> Maximum:
        if self.errors is None:
            serial, sums = None, self.sample.total(lambda part: self.model.cross_products(part, self.columns.of))
        else:
            sums = (serial := serial_data(self.sample, self.model, self.columns.of, self.errors)).under(None)
        surface = ErrorComponents(sums, self.reml, serial, self.model.loadings).surface
        return Maximum.at(surface, self.peak._replace(is_weak=True), may_climb=False)

    def _of_process(self, theta: Array) -> dict[str, float]:
        if self.errors is None:
            return {}
        kind = PROCESSES[self.errors]
        return kind.parameters(kind.process(theta[-len(kind.axes) :]))

    def _values(self, theta: Array) -> Array:
        places = list(self.peak.chart.space.places.values())[1:]
        changes = (own.change for name in self.model.columns for own in self.model.sets(name))
        effects = [C @ symmetric_matrix(theta[at]) @ C.T for C, at in zip(changes, places, strict=False)]
        return np.concatenate([theta[:1], *map(lower_triangle, effects), list(self._of_process(theta).values())])

    def reporting(self) -> Reporting:
        labels: list[Any] = ["idiosyncratic"]
        for name in self.model.columns:
            for own in self.model.sets(name):
                terms = [self.model.terms(name)[j] for j in own.positions]
                entries = [a if a == b else f"{a}, {b}" for j, b in enumerate(terms) for a in terms[: j + 1]]
                labels += [f"{name}[{entry}]" for entry in entries] if name in self.model.slopes else [name]
        process = list(self._of_process(self.peak.theta))
        is_correlation = np.array([False] * len(labels) + [name == "rho" for name in process])
        return Reporting(
            [*labels, *process], Reporting.of(self.peak.chart.space).is_variance, is_correlation, self._values
        )
