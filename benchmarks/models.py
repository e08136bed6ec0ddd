"""The models, from DataFrame to result, against one pooled regression by `numpy.linalg.lstsq`."""

import tracemalloc
import warnings
from functools import cache, partial

import ecops
from benchmarks.harness import Row, against
from benchmarks.workloads import FORMULA, incomplete_panel, one_ols

workload = cache(incomplete_panel)


def call(model, frame, **options):
    return partial(model, FORMULA, frame, **{"unit": "unit", "time": "time", **options})


def two_way_ml(frame, **options):
    return call(ecops.random_effects, frame, **{"effects": "both", "method": "ml", **options})


def against_ols(job, fit, target):
    return against(job, fit, "one_ols", partial(one_ols, fit.args[1]), target)


def likelihood():
    frame = workload()
    text = frame.assign(unit="firm " + frame["unit"].astype(str), time=frame["time"].astype(str))
    yield against_ols("two-way ML", two_way_ml(frame), 0.5)
    yield against_ols("two-way REML", two_way_ml(frame, method="reml"), 1.5)
    yield against_ols("two-way ML, rows shuffled", two_way_ml(incomplete_panel(shuffle=True)), 2.5)
    yield against_ols("two-way ML, text labels", two_way_ml(text), 2.5)
    swapped = two_way_ml(frame, unit="time", time="unit")
    yield against("two-way ML, N and T swapped", swapped, "unswapped", two_way_ml(frame), 1.5)
    yield against_ols("two-way ML, N = 5,000, T = 1,000", two_way_ml(incomplete_panel(5000, 1000, keep=0.2)), 15)


def ten_million():
    frame = incomplete_panel(625_000)
    yield against("two-way ML, 10 million rows", two_way_ml(frame), "1 million rows", two_way_ml(workload()), 12)
    tracemalloc.start()
    two_way_ml(frame)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row("its peak extra memory", peak, "the frame", frame.memory_usage().sum(), 2, unit="bytes")


def serial():
    frame = incomplete_panel(rho=0.5)
    for errors, target in {"ar1": 6, "ar2": 25, "ma1": 150, "seasonal": 150}.items():
        yield against_ols(f"two-way ML, errors={errors}", two_way_ml(frame, errors=errors), target)


def _with_z(frame):
    return frame.assign(size=frame["unit"] % 7, trend=frame["time"] - 2010)


def coefficients():
    Z = {"z_unit": ["1", "size"], "z_time": ["1", "trend"]}
    incomplete, complete = _with_z(workload()), _with_z(incomplete_panel(50_000, keep=1.0))
    cases = [("ml", incomplete, 100), ("minque", incomplete, 5), ("wansbeek-kapteyn", complete, 5)]
    for method, frame, target in [*cases, ("transformed", complete, 5)]:
        fit = call(ecops.random_coefficients, frame, method=method, **Z)
        yield against_ols(f"random coefficients, p = q = 2, {method}", fit, target)


COVARIANCES = {
    "classical": {},
    "robust": {"cov": "robust"},
    "clustered by unit": {"cov": "cluster"},
    "clustered both ways": {"cov": "cluster", "cluster": "both"},
    "Driscoll–Kraay": {"cov": "driscoll-kraay"},
}


def closed_forms():
    frame, both = workload(), {"effects": "both"}
    models = {
        "pooled": (ecops.pooled, {}),
        "two-way within": (ecops.within, both),
        "two-way Swamy–Arora": (ecops.random_effects, both),
        "one-way Swamy–Arora": (ecops.random_effects, {}),
    }
    targets = {f"two-way Swamy–Arora, {kind}": 15 for kind in COVARIANCES}  # Ω^-½ is a sum of inverses there
    targets |= {"two-way within, clustered by unit": 2, "two-way Swamy–Arora, classical": 2}
    with warnings.catch_warnings(action="ignore", category=ecops.InferenceWarning):
        for name, (model, options) in models.items():
            for kind, cov in COVARIANCES.items():
                job = f"{name}, {kind}"
                yield against_ols(job, call(model, frame, **options, **cov), targets.get(job, 5))
        for method in ("wallace-hussain", "amemiya", "nerlove", "minque"):
            yield against_ols(f"two-way {method}", call(ecops.random_effects, frame, method=method, **both), 5)
        yield against_ols("between", call(ecops.between, frame), 5)
        yield against_ols("two-way Mundlak", call(ecops.mundlak, frame, **both), 5)
        yield against_ols("Mundlak, clustered by unit", call(ecops.mundlak, frame, cov="cluster"), 5)
        dearest = call(ecops.mundlak, frame, **both, **COVARIANCES["clustered both ways"])
        yield against_ols("two-way Mundlak, clustered both ways", dearest, 15)


def tests():
    frame = workload()
    with warnings.catch_warnings(action="ignore", category=ecops.InferenceWarning):
        for test in (ecops.effects_f, ecops.honda, ecops.breusch_pagan, ecops.hausman):
            yield against_ols(f"{test.__name__}, two-way", call(test, frame, effects="both"), 5)
        yield against_ols(
            "hausman, regression, clustered", call(ecops.hausman, frame, form="regression", cov="cluster"), 5
        )
    for restricted in ("pooled", "within"):
        yield against_ols(f"poolability against {restricted}", call(ecops.poolability, frame, restricted=restricted), 5)
