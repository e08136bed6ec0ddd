"""How often each test rejects a true null at the 5% level."""

import warnings

import numpy as np
import pandas as pd

import ecops
from benchmarks.harness import Skipped

LABELS = {"unit": "unit", "time": "time"}


def simulated(rng, n_units, n_periods, keep):
    """y is static and d dynamic. The instruments z are valid for w, and `other` is irrelevant."""
    z1, z2, z3, other, noise, x, d = rng.normal(size=(7, n_units, n_periods + 20))
    effect = rng.normal(size=(n_units, 1))
    for t in range(1, d.shape[1]):
        d[:, t] = 0.4 * d[:, t - 1] + x[:, t] + effect[:, 0] + noise[:, t]
    w = z1 + z2 + z3 + noise
    columns = {"y": x + effect + noise, "v": w + effect + noise, "d": d, "w": w, "x": x, "other": other}
    unit, time = np.nonzero(rng.random((n_units, n_periods)) < keep)
    values = {name: own[unit, 20 + time] for name, own in (columns | {"z1": z1, "z2": z2, "z3": z3}).items()}
    return pd.DataFrame({"unit": unit, "time": time, **values})


def pvalues(rng, keep):
    short, long, formula = simulated(rng, 500, 7, keep), simulated(rng, 10, 100, keep), "v ~ x + [w ~ z1 + z2 + z3]"
    within, difference = (model("y ~ x", short, **LABELS) for model in (ecops.within, ecops.first_difference))
    found = {
        "Sargan, within": ecops.within(formula, short, **LABELS).overidentification,
        "Hansen, within": ecops.within(formula, short, cov="cluster", **LABELS).overidentification,
        "Sargan, EC2SLS": ecops.random_effects(formula, short, iv="ec2sls", **LABELS).overidentification,
        "Wooldridge, within": ecops.serial_test(within),
        "Wooldridge, first differences": ecops.serial_test(difference),
        "Pesaran": ecops.dependence_test(ecops.within("y ~ x", short[short.unit < 100], **LABELS)),
        "Breusch–Pagan": ecops.dependence_test(ecops.within("y ~ x", long, **LABELS), "breusch-pagan"),
    }
    for name, system in (("difference", False), ("system", True)):
        fit = ecops.dynamic_gmm("d ~ lag(d) + x", short, gmm={"d": (2, 3)}, system=system, **LABELS)
        found[f"Hansen, {name} GMM"], found[f"AR(2), {name} GMM"] = fit.overidentification, fit.serial_tests[2]
        found[f"Windmeijer's t, {name} GMM"] = fit.wald("lag(d) = 0.4")
    weak = ecops.within("v ~ x + [w ~ other]", short, cov="cluster", **LABELS).first_stage
    found = {name: test.pvalue for name, test in found.items()} | {"first-stage F, within": weak.p_value["w"]}
    constant = short.assign(c=short.groupby("unit").other.transform("first"))
    weak = ecops.hausman_taylor("y ~ x + z1 + c", constant, correlated=["c"], **LABELS).first_stage
    return found | {"first-stage F, Hausman–Taylor": weak.p_value["c"]}


def rejection_rates(replications, keep):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=ecops.DataWarning):
        return (pd.DataFrame([pvalues(rng, keep) for _ in range(replications)]) < 0.05).mean()


def sizes(replications=2000):
    complete, incomplete = (rejection_rates(replications, keep) for keep in (1.0, 0.8))
    for name in complete.index:
        yield Skipped(name, f"rejects {complete[name]:.1%} on complete panels, {incomplete[name]:.1%} on incomplete")
