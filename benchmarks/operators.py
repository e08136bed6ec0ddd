"""Products and factorisations of operators."""

import numpy as np

import ecops
from benchmarks.harness import Row, against, seconds
from benchmarks.models import workload
from benchmarks.workloads import incomplete_panel
from ecops.operators import Diagonal, Identity

VARIANCES = {"idiosyncratic": 1.0, "unit": 0.5, "time": 0.2}


def panel_of(frame):
    return ecops.Panel(frame["unit"], frame["time"]), frame["y"].to_numpy(copy=True)


def by_hand():
    panel, x = panel_of(workload())
    n, D1, D2 = panel.n_obs, panel.unit_selector, panel.time_selector

    def use(make):
        def run():
            omega = make()
            return omega.inv() @ x, omega.logdet(), omega.whitener() @ x, omega.sample(0)

        return run

    ready = use(lambda: ecops.error_components(panel, **VARIANCES))
    variances = 1 + np.random.default_rng(0).random(n)
    forms = {
        "Ω by hand: inv, logdet, whitener, sample": (lambda: Identity(n) + 0.5 * D1 @ D1.T + 0.2 * D2 @ D2.T, 1.2),
        "the same, terms reversed": (lambda: 0.2 * D2 @ D2.T + 0.5 * D1 @ D1.T + Identity(n), 1.2),
        "the same, on a Diagonal base": (lambda: Diagonal(variances) + 0.5 * D1 @ D1.T + 0.2 * D2 @ D2.T, None),
    }
    for job, (make, target) in forms.items():
        yield against(job, use(make), "error_components", ready, target)


def inverse():
    panel, x = panel_of(incomplete_panel(625_000))
    omega = ecops.error_components(panel, **VARIANCES)
    yield against("omega.inv() @ x, 10 million rows", lambda: omega.inv() @ x, "copy of x", x.copy, 5)


def powers():
    panel, x = panel_of(workload())
    for label, errors, target in (("", None, 50), (", AR(1)", ecops.AR1(0.5), None)):
        omega = ecops.error_components(panel, **VARIANCES, errors=errors)
        job, power, solve = f"(omega ** -0.5) @ x, incomplete{label}", omega**-0.5, omega.inv()
        yield against(job, lambda A=power: A @ x, "omega.inv() @ x", lambda A=solve: A @ x, target)


def decomposition():
    rng, panel = np.random.default_rng(0), ecops.Panel.balanced(100_000, 20)
    sigma = np.eye(3) + 0.3
    model = {"unit": sigma, "time": sigma, "z_unit": rng.normal(size=(100_000, 3)), "z_time": rng.normal(size=(20, 3))}
    V, omega = ecops.wansbeek_kapteyn(panel, **model).V, ecops.error_components(panel, **model)
    x = rng.normal(size=panel.n_obs)
    for job, product in {
        "V @ x": lambda: V @ x,
        "V.T @ x": lambda: V.T @ x,
        "(omega ** -0.5) @ x": lambda: (omega**-0.5) @ x,
    }.items():
        yield Row(f"{job}, N = 100,000, T = 20, p = q = 3", least(product), "copy of x", least(x.copy), 25)


def least(call):
    """Of five runs in a row, so that x is in the cache for the copy too."""
    call()
    return min(seconds(call) for _ in range(5))
