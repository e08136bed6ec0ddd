"""Each estimator of examples/ at a million simulated rows: its time, and the most memory that it holds at once."""

import tracemalloc
from functools import partial

import numpy as np

import ecops
from benchmarks import harness, models, workloads
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Selector
from examples import own_within_and_reml
from examples.ar1_time_effects import ar1_time_effects
from examples.heteroskedastic_strata import heteroskedastic_strata
from examples.keane_runkle import keane_runkle
from examples.meta_analysis import meta_analysis
from examples.nested_effects import nested_effects
from examples.own_operator import random_walk_gls
from examples.poisson_laplace import poisson_laplace
from examples.spatial_error_components import nearest_neighbours, spatial_error_components
from examples.sur_error_components import sur_error_components


def jobs(frame):
    """By name, each example as a function of a `Panel`, on the arrays of a complete frame."""
    rng = np.random.default_rng(0)
    d = ecops.design(workloads.FORMULA, frame, unit="unit", time="time")
    y, X, unit, N = d.y, d.X, d.panel.unit_codes, d.panel.n_units
    instruments = np.column_stack([X[:, :-1], X[:, -1:] + rng.standard_normal((len(y), 2))])
    group = unit % 100
    grouped_y, second_y = y + rng.standard_normal(N)[group], y / 2 + rng.standard_normal(len(y))
    counts, variances = rng.poisson(np.exp((y - y.mean()) / y.std())), rng.uniform(0.1, 1, len(y))
    return {
        "meta-analysis, REML": lambda _: meta_analysis(y, X, variances),
        "two-way Poisson": lambda panel: poisson_laplace(counts, X, [panel.unit_selector, panel.time_selector]),
        "Keane–Runkle": partial(keane_runkle, y, X, instruments),
        "two heteroskedastic strata, ML": partial(heteroskedastic_strata, y, X, stratum=np.arange(N) % 2),
        "AR(1) time effects, ML": partial(ar1_time_effects, y, X),
        "SUR with error components, two equations": partial(sur_error_components, [y, second_y], [X, X[:, :4]]),
        "spatial error components": partial(
            spatial_error_components, y, X, weights=nearest_neighbours(rng.random((N, 2)))
        ),
        "effects nested in 100 groups, ML": lambda panel: nested_effects(
            grouped_y, X, panel.unit_selector, Selector(group, 100)
        ),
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


def own_covariances():
    """`maximum_likelihood` from ready arrays. Each call has new selectors, so that it finds no plan cached."""
    frame = models.workload()
    d = ecops.design(workloads.FORMULA, frame, unit="unit", time="time")
    y, X, N, T, stratum = d.y, d.X, d.panel.n_units, d.panel.n_periods, d.panel.unit_codes % 4
    identity, lags, variance = Identity(len(y)), np.abs(np.subtract.outer(range(T), range(T))), (0, None)

    def two_way(t, D1, D2):
        return t[0] * identity + t[1] * D1 @ D1.T + t[2] * D2 @ D2.T

    def ar1(t, D1, D2):
        return t[0] * identity + t[1] * D1 @ D1.T + LowRank(D2, t[2] * t[3] ** lags)

    def strata(t, D1, D2):
        return Diagonal(t[:4][stratum]) + t[4] * D1 @ D1.T + t[5] * D2 @ D2.T

    def selectors():
        return {"D1": Selector(d.panel.unit_codes, N), "D2": Selector(d.panel.time_codes, T)}

    def plain(omega, start, bounds):
        return lambda: ecops.maximum_likelihood(y, X, partial(omega, **selectors()), start, bounds)

    def named():
        own, kind = selectors(), ecops.Variance()
        omega = ecops.family(noise=kind, unit=kind, time=kind)(
            lambda noise, unit, time: two_way([noise, unit, time], **own)
        )
        return ecops.maximum_likelihood(y, X, omega)

    def slopes():
        U = Selector(d.panel.unit_codes, N, X[:, :3])
        declared = ecops.family(noise=ecops.Variance(), unit=ecops.CovarianceMatrix(3))
        return ecops.maximum_likelihood(
            y, X, declared(lambda noise, unit: noise * identity + LowRank(U, Kronecker(Identity(N), unit)))
        )

    cases = {
        "two-way": (plain(two_way, [1, 1, 1], [variance] * 3), 2),
        "AR(1) time effects": (plain(ar1, [1, 1, 1, 0], [variance] * 3 + [(-0.99, 0.99)]), 3),
        "four noise variances": (plain(strata, [1] * 6, [variance] * 6), 40),
        "two-way, as a family with no start": (named, None),
        "an intercept and two slopes by unit, as a family": (slopes, None),
    }
    for name, (job, target) in cases.items():
        yield harness.against(f"a user's Ω(θ): {name}", job, "one_ols", partial(workloads.one_ols, frame), target)
