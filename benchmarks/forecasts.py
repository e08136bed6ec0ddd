"""Forecasts, and the tests for small samples, against one pooled regression by `numpy.linalg.lstsq`."""

from functools import partial

import ecops
from benchmarks.harness import against
from benchmarks.models import call, two_way_ml, workload
from benchmarks.workloads import FORMULA, one_ols


def jobs(frame):
    fit = two_way_ml(frame, errors="ar1")()
    next_year = frame.drop_duplicates("unit").assign(time=frame["time"].max() + 1)
    cr2 = call(ecops.within, frame, effects="both", cov="cluster", small_sample="cr2")
    kenward_roger = partial(ecops.mixed, f"{FORMULA} + (1 | unit) + (1 | time)", frame, dof="kenward-roger")
    yield "next year's forecasts, after a two-way AR(1) fit", partial(fit.forecast, next_year), 10
    yield "two-way within with CR2, and its p-values", lambda: cr2().pvalues, 25
    yield "two-way mixed with Kenward–Roger, and its p-values", lambda: kenward_roger().pvalues, 5


def forecasts():
    frame = workload(rho=0.5)
    for job, run, target in jobs(frame):
        yield against(job, run, "one_ols", partial(one_ols, frame), target)
