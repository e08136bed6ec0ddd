"""Instruments and dynamic panels."""

from functools import partial

import numpy as np

import ecops
from benchmarks.harness import against
from benchmarks.models import workload
from benchmarks.peers import in_r, versus
from benchmarks.workloads import dynamic_panel, one_ols

LABELS = {"unit": "unit", "time": "time"}


def with_instruments(frame):
    """Two noisy measures of x1."""
    z = np.random.default_rng(1).standard_normal((2, len(frame))) + 0.5 * frame["x1"].to_numpy()
    return frame.assign(z1=z[0], z2=z[1])


def dynamic(frame, **options):
    lags = {"y": (2, None), "x1": (1, None)}
    return partial(ecops.dynamic_gmm, "y ~ lag(y) + x1 + x2", frame, gmm=lags, **LABELS, **options)


def instruments():
    frame, ols, job = with_instruments(workload()), partial(one_ols, workload()), "two-way within 2SLS, clustered"
    formula = "y ~ x2 + x3 + x4 + x5 + [x1 ~ z1 + z2]"
    within = partial(ecops.within, formula, frame, effects="both", cov="cluster", **LABELS)
    yield against(job, within, "one_ols", ols, 3)

    def fixest():
        cost, params = in_r("fixest", frame, "y ~ x2 + x3 + x4 + x5", "unit + time | x1 ~ z1 + z2")
        return cost, np.roll(params, -1)

    yield versus(job, within, "fixest", fixest, 1e-6, 0.5)
    frame, tenth = dynamic_panel(), dynamic_panel(10_000)
    yield against("two-step difference GMM", dynamic(frame), "one_ols", ols, 12)
    yield against("two-step system GMM", dynamic(frame, system=True), "one_ols", ols, 25)
    theirs = partial(in_r, "plm", tenth, "y ~ lag(y) + x1 + x2 | lag(y, 2:99) + lag(x1, 1:99)", job="pgmm")
    yield versus("two-step difference GMM, a tenth of the units", dynamic(tenth), "plm", theirs, 1e-6)
