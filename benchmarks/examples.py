"""Each estimator of examples/ at a million simulated rows: its time, and the most memory that it holds at once."""

import tracemalloc
from functools import partial

import numpy as np

import ecops
from benchmarks import harness, models, workloads
from examples import own_within_and_reml
from examples.ar1_time_effects import ar1_time_effects
from examples.ec2sls import ec2sls
from examples.hausman_taylor import hausman_taylor
from examples.heteroskedastic_strata import heteroskedastic_strata
from examples.nested_effects import nested_effects
from examples.own_operator import random_walk_gls
from examples.spatial_error_components import nearest_neighbours, spatial_error_components
from examples.sur_error_components import sur_error_components


def jobs(frame):
    """By name, each example as a function of a `Panel`, on the arrays of a complete frame."""
    rng = np.random.default_rng(0)
    d = ecops.design(workloads.FORMULA, frame, unit="unit", time="time")
    y, X, unit, N = d.y, d.X, d.panel.unit_codes, d.panel.n_units
    instruments = np.column_stack([X[:, :-1], X[:, -1:] + rng.standard_normal((len(y), 2))])
    with_invariant = np.column_stack([X, d.panel.between("unit") @ X[:, 1] + rng.standard_normal(N)[unit]])
    group = unit % 100
    grouped_y, second_y = y + rng.standard_normal(N)[group], y / 2 + rng.standard_normal(len(y))
    return {
        "EC2SLS": partial(ec2sls, y, X, instruments),
        "Hausman–Taylor": partial(hausman_taylor, y, with_invariant, X[:, :3]),
        "two heteroskedastic strata, ML": partial(heteroskedastic_strata, y, X, stratum=np.arange(N) % 2),
        "AR(1) time effects, ML": partial(ar1_time_effects, y, X),
        "SUR with error components, two equations": partial(sur_error_components, [y, second_y], [X, X[:, :4]]),
        "spatial error components": partial(
            spatial_error_components, y, X, weights=nearest_neighbours(rng.random((N, 2)))
        ),
        "effects nested in 100 groups, ML": partial(nested_effects, grouped_y, X, group=group),
        "own operator, conjugate gradients": partial(random_walk_gls, y, X, unit=1.0, time=0.4, noise=2.0),
    }


def time_and_peak(job, frame):
    """One traced call, on a new panel so that it finds nothing cached."""
    tracemalloc.start()
    try:
        cost = harness.seconds(lambda: job(ecops.Panel(frame["unit"], frame["time"])))
        return cost, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def million_row_examples():
    tenth, frame = (workloads.incomplete_panel(n_units, keep=1.0) for n_units in (5_000, 50_000))
    warm_ups, size = jobs(tenth), frame.memory_usage().sum()
    for name, job in jobs(frame).items():
        warm_ups[name](ecops.Panel(tenth["unit"], tenth["time"]))
        cost, peak = time_and_peak(job, frame)
        yield harness.Row(f"example: {name}", cost, "one_ols", harness.seconds(partial(workloads.one_ols, frame)))
        yield harness.Row(f"example: {name}, peak memory", peak, "the frame", size, unit="bytes")


def own_models():
    """A user's own within and REML, from arrays and a new `Panel`, against the built-in ones."""
    frame = models.workload()
    unit, time, y = (frame[name].to_numpy() for name in ("unit", "time", "y"))
    slopes = np.ascontiguousarray(frame.filter(like="x"))
    cases = {
        "within": (own_within_and_reml.within, slopes, models.call(ecops.within, frame, effects="both")),
        "REML": (own_within_and_reml.reml, np.insert(slopes, 0, 1.0, axis=1), models.two_way_ml(frame, method="reml")),
    }
    for name, (own, X, built_in) in cases.items():
        job = lambda own=own, X=X: own(y, X, ecops.Panel(unit, time))  # noqa: E731
        yield harness.against(f"a user's two-way {name}", job, "the built-in one", built_in, 1.3)
