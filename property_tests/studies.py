"""Random panel data sets with a formula, for comparing the models with their dense twins."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import ecops
from ecops.testing.strategies import panels
from property_tests.dense_estimators import dummies

EFFECTS = {"unit": ["unit"], "time": ["time"], "both": ["unit", "time"]}
effects = st.sampled_from(["both", "unit", "time"])
groups = st.sampled_from([["crossed"], ["region"], ["region", "crossed"], ["alias"], ["era", "crossed"]])
sandwiches = st.sampled_from(
    [
        *(
            {"cov": "cluster", "cluster": way, "small_sample": small}
            for way in ("unit", "time", "both", "region", "crossed")
            for small in (False, True)
        ),
        *({"cov": "driscoll-kraay", "lags": lags} for lags in (None, 0, 1, 3, 50)),
        *[{"cov": "robust"}, {"cov": "beck-katz"}] * 2,
        *({"cov": cov, "small_sample": False} for cov in ("robust", "beck-katz", "driscoll-kraay")),
    ]
)
slopes = st.sampled_from(
    [
        {"z_time": ["1", "trend"]},
        {"z_unit": ["1", "size"], "z_time": ["1", "trend"]},
        {"z_unit": ["size", "1"], "z_time": ["1"]},
        {"z_unit": ["0", "size"]},
        {"z_unit": ["1"], "z_time": ["0", "trend"]},
    ]
)


@dataclass(frozen=True)
class Study:
    """`size` is constant within units and `trend` within periods. `region` holds whole units and `era` whole periods;
    `alias` is the unit by another name, and `crossed` is at random."""

    frame: pd.DataFrame
    terms: tuple

    @property
    def formula(self):
        return "y ~ " + " + ".join(self.terms if "1" in self.terms else ("0", *self.terms))

    @property
    def y(self):
        return self.frame.y.to_numpy()

    @property
    def X(self):
        return self.columns(self.terms)

    @property
    def is_complete(self):
        return len(self.frame) == self.frame.unit.nunique() * self.frame.time.nunique()

    @property
    def has_full_rank(self):
        # NumPy 2.0 refuses the rank of a matrix with no columns.
        return not self.terms or np.linalg.matrix_rank(self.X) == self.X.shape[1]

    def names(self, kept):
        return ["Intercept" if self.terms[j] == "1" else self.terms[j] for j in kept]

    def columns(self, terms):
        return self.frame.assign(**{"1": 1.0})[[term for term in terms if term != "0"]].to_numpy(dtype=float)

    def designs(self, effects=None, groups=(), z_unit=None, z_time=None):
        """Each effect's U, by its name."""
        Z = {name: self.columns(terms) for name, terms in (("unit", z_time), ("time", z_unit)) if terms}
        return {name: dummies(self.frame[name], Z.get(name)) for name in [*EFFECTS.get(effects, Z), *groups]}

    def on(self, frame):
        return replace(self, frame=frame)

    def run(self, model, **options):
        """Warnings about the data and about inference are expected of such small panels; others are errors."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ecops.DataWarning)
            warnings.simplefilter("ignore", ecops.InferenceWarning)
            return model(self.formula, self.frame, unit="unit", time="time", **options)


@st.composite
def studies(draw, least=3, most=9, complete=False, repeats=False):
    panel = draw(panels(min_units=least, max_units=most, min_periods=least, max_periods=most, complete=complete))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    rows = np.arange(panel.n_obs)
    if repeats and draw(st.booleans()):
        rows = np.append(rows, rng.integers(len(rows), size=len(rows) // 2))
    unit, period, n = panel.unit_codes[rows], panel.time_codes[rows], len(rows)

    def by(codes):
        return rng.normal(size=codes.max() + 1)[codes]

    frame = pd.DataFrame({"unit": unit, "time": panel.periods[period], "size": by(unit), "trend": by(period)})
    frame = frame.assign(region=unit % 3, era=period // 2, alias=-unit, crossed=rng.permutation(n) % 3)
    frame = frame.assign(x1=rng.normal(size=n) + by(unit), x2=rng.normal(size=n) + by(period), w=rng.uniform(0.2, 3, n))
    parts = [by(unit), by(period), by(unit) * frame.trend, by(frame.crossed.to_numpy()), by(unit % 3)]
    frame["y"] = 1 + frame.x1 + rng.normal(size=n) + sum(rng.choice([0, 1, 3]) * part for part in parts)
    frame.index = rng.permutation(n)
    chosen = [term for term in ("x1", "size", "trend", "x2") if draw(st.booleans()) != (term == "x1")]
    return Study(frame, ("1", *chosen) if draw(st.integers(0, 3)) < 3 else tuple(chosen))


def assert_close(actual, expected, tolerance=1e-8):
    """Equal relative to the largest entry, or to 1 if all are small."""
    expected = np.asarray(expected, dtype=float)
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=1.0))
