"""A small panel, and one call of every model and test, for the tests that hold for all of them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import ecops


def clean_frame():
    """Twelve firms over ten years, with some cells missing. No firm has the year 12."""
    rng = np.random.default_rng(5)
    firm, period = np.nonzero(np.arange(10) != np.array([0, 9, 9, 3, 6, 10, 10, 10, 3, 10, 0, 10])[:, None])
    x = rng.normal(size=len(firm)) + rng.normal(size=12)[firm] + 0.5 * rng.normal(size=10)[period]
    frame = pd.DataFrame(
        {
            "firm": firm,
            "year": 4 + period + (period > 7),
            "x": np.round(8 * x) / 8,
            "z": rng.integers(2, size=len(firm)),
        }
    )
    frame = frame.assign(
        size=rng.normal(size=12)[firm], trend=period - 4.0, region=firm // 3, w=rng.integers(1, 4, len(firm))
    )
    effects = (
        2 * rng.normal(size=12)[firm] + rng.normal(size=10)[period] + 0.4 * rng.normal(size=12)[firm] * frame.trend
    )
    y = 1 + frame.x - frame.z + effects + rng.normal(size=len(firm))
    return frame.assign(y=np.round(64 * y) / 64, y2=frame.x + rng.normal(size=len(firm)))


@dataclass(frozen=True)
class Case:
    name: str
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([self.name, *(str(value) for value in self.options.values() if not isinstance(value, list))])

    @property
    def is_system(self):
        return self.name in ("sur", "multivariate")

    @property
    def is_test(self):
        return self.name in ("effects_f", "honda", "breusch_pagan", "poolability", "hausman")

    @property
    def needs_distance(self):
        return "errors" in self.options or "lags" in self.options or self.name == "parks_kmenta"

    @property
    def tolerance(self):
        return 1e-6 if self.options.get("method") in ("ml", "reml") else 1e-9

    def __call__(self, data, right="x + z", response="y", **options):
        model, options = getattr(ecops, self.name), {**self.options, **options}
        if self.name == "sur":
            return model({"a": f"{response} ~ {right}", "b": "y2 ~ trend"}, data, **options)
        if self.name == "multivariate":
            return model(f"{response} + y2 ~ {right}", data, **options)
        return model(f"{response} ~ {right}", data, **{"unit": "firm", "time": "year", **options})


CASES = [
    Case("pooled", {"cov": "cluster", "cluster": "region", "weights": "w"}),
    Case("between"),
    Case("within", {"effects": "both", "cov": "driscoll-kraay", "lags": 2}),
    Case("random_effects", {"effects": "both"}),
    Case("random_effects", {"method": "ml", "errors": "ar1"}),
    Case("random_effects", {"method": "reml", "groups": ["region"]}),
    Case("mundlak", {"method": "amemiya"}),
    Case("random_coefficients", {"method": "minque", "z_time": ["1", "trend"]}),
    Case("effects_f", {"effects": "both"}),
    Case("honda"),
    Case("breusch_pagan", {"effects": "time"}),
    Case("poolability"),
    Case("hausman"),
    Case("hausman", {"form": "regression"}),
    Case("parks_kmenta"),
    Case("sur"),
    Case("multivariate"),
]


def cases(where=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(where, CASES)), ids=str)


every_case = cases()
panel_cases = cases(lambda case: not case.is_system)
fit_cases = cases(lambda case: not case.is_test)


def numbers(result):
    if isinstance(result, ecops.TestResult):
        return np.array([result.statistic, result.pvalue, *np.ravel(result.df or 0)])
    return np.array([*result.params, *result.bse, result.nobs, result.df_resid or 0, result.rsquared or 0])


def assert_same(case, result, expected):
    np.testing.assert_allclose(numbers(result), numbers(expected), rtol=case.tolerance, equal_nan=False)
