"""How often each test rejects a true null at the 5% level, under its default options.

Usage: python -m benchmarks.sizes [REPLICATIONS] [TEXT], where TEXT picks the rows whose names hold it.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ecops

DESIGNS = [(n_periods, rotates) for rotates in (False, True) for n_periods in (2, 5, 20)]
UNITS_IN_A_PERIOD, STAY, BURN_IN = 100, 4, 20
IV = "v ~ x + [w ~ z1 + z2 + z3]"
REGION_ENDS = np.cumsum([2, 3, 4, 6, 8, 11, 15, 21]) / 100


def simulated(rng, n_periods, rotates):
    """Each response has the slope 1 on x, and normal errors. In a rotating panel, units stay for four periods.

    `plain` has no effects, `y` unit effects, `shocked` period effects and `crossed` both; `walk` has a random walk, and
    `sloped` a random slope. `v` has the endogenous regressor w, which z1 to z3 move, and `d` is dynamic.
    `regional` and its regressor `policy` vary with nine unequal regions.
    """
    stay = min(STAY, n_periods)
    n_units = UNITS_IN_A_PERIOD * (n_periods + stay - 1) // stay if rotates else UNITS_IN_A_PERIOD
    z1, z2, z3, other, noise, second, x, d = rng.normal(size=(8, n_units, BURN_IN + n_periods))
    effect, slope, trait, level = rng.normal(size=(4, n_units, 1))
    shock, cycle = rng.normal(size=(2, BURN_IN + n_periods))
    x += level + 0.5 * cycle
    for t in range(1, d.shape[1]):
        d[:, t] = 0.4 * d[:, t - 1] + z1[:, t] + effect[:, 0] + noise[:, t]
    w, y = z1 + z2 + z3 + noise, x + effect + noise
    columns = {"plain": x + noise, "y": y, "crossed": y + shock, "walk": x + noise.cumsum(axis=1)}
    columns |= {"v": y + w, "d": d, "w": w, "twin": w + second, "second": x + second + noise, "x": x, "other": other}
    columns |= {"shocked": x + shock + noise, "lasting": 2 * effect + second, "sloped": y + slope * x}
    columns |= {"z1": z1, "z2": z2, "z3": z3, "trait": trait + 0 * x, "school": level + effect + trait + 0 * x}
    region = np.searchsorted(REGION_ENDS, np.arange(n_units) / n_units, side="right")
    columns |= {"region": region[:, None] + 0 * x, "policy": (policy := z1 + trait[region])}
    columns |= {"regional": policy + effect[region] + noise}
    entry = np.arange(n_units)[:, None] % (n_periods + stay - 1) - stay + 1
    unit, time = np.nonzero(~np.bool(rotates) | (abs(np.arange(n_periods) - entry - (stay - 1) / 2) < stay / 2))
    values = {name: own[unit, BURN_IN + time] for name, own in columns.items()}
    return pd.DataFrame({"unit": unit, "time": time, **values})


def tests_on(frame):
    """By name, a function that gives the test's result or its p-value."""

    @cache
    def run(model, formula, rows=None, **options):
        options = {name: dict(own) if name == "gmm" else own for name, own in options.items()}
        return getattr(ecops, model)(formula, frame.query(rows) if rows else frame, unit="unit", time="time", **options)

    def slope(model, formula, null="x = 1", **options):
        return lambda: run(model, formula, **options).wald(null)

    def member(name, model, formula, **options):
        return lambda: getattr(run(model, formula, **options), name)

    def first_stage(term, model, formula, **options):
        return lambda: run(model, formula, **options).first_stage.p_value[term]

    def second_order(*call, **options):
        return run(*call, **options).serial_tests[2]

    def ratio(small, large, **options):
        return lambda: ecops.likelihood_ratio(run(*small, **options), run(*large, **options))

    def interval_misses(intervals):
        table = run("mixed", "y ~ x + (1 | unit)").variance_table(intervals=intervals)
        return float(not table.conf_low["unit"] > 1 and not table.conf_high["unit"] < 1)

    @cache
    def forecasts_hold():
        """For a row of a unit that is left out, and for a row of the last period that is."""
        last = frame.time.where(frame.unit != 1).idxmax()
        rows = frame.loc[[(frame.unit == 1).idxmax(), last]]
        intervals = run("random_effects", "y ~ x", f"unit != 1 and index != {last}").forecast(rows)
        return rows.y.between(intervals.conf_low, intervals.conf_high).to_numpy(float)

    tests = {"t, pooled": slope("pooled", "plain ~ x"), "t, between": slope("between", "y ~ x")}
    for cov in ("classical", "robust", "cluster", "driscoll-kraay", "beck-katz"):
        tests[f"t, within, {cov}"] = slope("within", "y ~ x", cov=cov)
    tests |= {
        "t, within, clusters by time": slope("within", "y ~ x", cluster="time"),
        "t, within, two-way clusters": slope("within", "y ~ x", cluster="both"),
        "t, two-way within, robust": slope("within", "crossed ~ x", effects="both", cov="robust"),
        "t, two-way within, cluster": slope("within", "crossed ~ x", effects="both", cov="cluster"),
        "t, pooled, cluster": slope("pooled", "y ~ x", cov="cluster"),
        "t, first differences": slope("first_difference", "walk ~ x"),
        "t, random effects": slope("random_effects", "y ~ x"),
        "t, random effects, robust": slope("random_effects", "y ~ x", cov="robust"),
        "t, random effects, cluster": slope("random_effects", "y ~ x", cov="cluster"),
        "t, two-way random effects": slope("random_effects", "crossed ~ x", effects="both"),
        "z, random effects with AR(1)": slope("random_effects", "y ~ x", errors="ar1"),
        "t, two-way Mundlak": slope("mundlak", "crossed ~ x", effects="both"),
        "z, random coefficients": slope("random_coefficients", "y ~ x + time", "time = 0", z_time=("1", "time")),
        "t, mixed with a random slope": slope("mixed", "sloped ~ x + (1 + x | unit)"),
        "F, mixed": slope("mixed", "y ~ x + trait + (1 | unit)", "x = 1, trait = 0"),
        "t, Parks–Kmenta": slope("parks_kmenta", "plain ~ x"),
        "F, multivariate": lambda: ecops.multivariate("plain + second ~ x", frame).wald("plain:x = second:x = 1"),
        "F, SUR": lambda: ecops.sur({"a": "plain ~ x", "b": "second ~ x + z1"}, frame).wald("a:x = b:x = 1"),
        "delta method": lambda: run("within", "y ~ x").delta(lambda b: np.log(b["x"])).p_value[0],
        "Wald interval of a variance": partial(interval_misses, "wald"),
        "profile interval of a variance": partial(interval_misses, "profile"),
        "likelihood ratio, a regressor": ratio(
            ("mixed", "y ~ x + (1 | unit)"), ("mixed", "y ~ x + trait + (1 | unit)"), method="ml"
        ),
        "likelihood ratio, a variance": lambda: ecops.likelihood_ratio(
            run("pooled", "plain ~ x"), run("mixed", "plain ~ x + (1 | unit)", method="ml")
        ),
        "likelihood ratio, a random slope": ratio(("mixed", "y ~ x + (1 | unit)"), ("mixed", "y ~ x + (x | unit)")),
    }
    nine = {"model": "pooled", "formula": "regional ~ policy + x", "cluster": "region"}
    twelve = {"model": "mixed", "formula": "y ~ x + trait + (1 | unit)", "rows": "unit < 12", "dof": "kenward-roger"}
    tests |= {
        "t, nine unequal clusters": slope(null="policy = 1", **nine),
        "t, nine unequal clusters, CR2": slope(null="policy = 1", small_sample="cr2", **nine),
        "F, nine unequal clusters, CR2": slope(null="policy = 1, x = 0", small_sample="cr2", **nine),
        "t, twelve subjects, Kenward–Roger": slope(null="trait = 0", **twelve),
        "F, twelve subjects, Kenward–Roger": slope(null="x = 1, trait = 0", **twelve),
        "forecast interval, a new unit": lambda: forecasts_hold()[0],
        "forecast interval, the next period": lambda: forecasts_hold()[1],
    }
    for effects in ("unit", "time", "both"):
        for model in ("effects_f", "honda", "breusch_pagan"):
            tests[f"`{model}`, {effects}"] = partial(run, model, "plain ~ x", effects=effects)
    tests |= {
        "`poolability`": partial(run, "poolability", "plain ~ x"),
        "`hausman`": partial(run, "hausman", "y ~ x + z1"),
        "`hausman`, period dummies": partial(run, "hausman", "crossed ~ x + C(time)"),
        "`hausman`, time": partial(run, "hausman", "shocked ~ x", effects="time"),
        "`hausman`, both": partial(run, "hausman", "crossed ~ x + z1", effects="both"),
        "`hausman`, regression": partial(run, "hausman", "y ~ x + z1", form="regression"),
        "`hausman`, regression, cluster": partial(run, "hausman", "y ~ x + z1", form="regression", cov="cluster"),
        "`hausman`, regression, time": partial(run, "hausman", "shocked ~ x", form="regression", effects="time"),
        "`hausman`, regression, both": partial(run, "hausman", "crossed ~ x", form="regression", effects="both"),
        "`serial_test`, within": lambda: ecops.serial_test(run("within", "y ~ x")),
        "`serial_test`, first differences": lambda: ecops.serial_test(run("first_difference", "y ~ x")),
        "`dependence_test`, Pesaran": lambda: ecops.dependence_test(run("within", "y ~ x")),
        "`dependence_test`, Breusch–Pagan": lambda: ecops.dependence_test(run("within", "y ~ x"), "breusch-pagan"),
        "t, within 2SLS": slope("within", IV, "w = 1"),
        "t, G2SLS": slope("random_effects", IV, "w = 1"),
        "t, Hausman–Taylor": slope("hausman_taylor", "y ~ x + school", "school = 0", correlated=("school",)),
        "Sargan, within": member("overidentification", "within", IV),
        "Hansen, within, robust": member("overidentification", "within", IV, cov="robust"),
        "Hansen, within, cluster": member("overidentification", "within", IV, cov="cluster"),
        "Sargan, EC2SLS": member("overidentification", "random_effects", IV, iv="ec2sls"),
        "first-stage F, within, robust": first_stage("w", "within", "v ~ x + [w ~ other]", cov="robust"),
        "first-stage F, G2SLS": first_stage("lasting", "random_effects", "plain ~ [lasting ~ x]"),
        "first-stage F, conditional": first_stage("w", "within", "v ~ x + [w + twin ~ z1 + z2 + z3]"),
        "first-stage F, Hausman–Taylor": first_stage("trait", "hausman_taylor", "y ~ x + trait", correlated=("trait",)),
    }
    for name in ("difference", "system", "collapsed system"):
        call = "dynamic_gmm", "d ~ lag(d) + z1"
        options = {"gmm": (("d", (2, 3)),), "system": "system" in name, "collapse": "collapsed" in name}
        tests[f"z, {name} GMM"] = slope(*call, "lag(d) = 0.4", **options)
        tests[f"Hansen, {name} GMM"] = member("overidentification", *call, **options)
        tests[f"AR(2), {name} GMM"] = partial(second_order, *call, **options)
    return tests


def pvalue(test):
    """NaN where the test is refused, or the fit has none."""
    try:
        result = test()
    except ValueError:
        return np.nan
    return np.nan if result is None else getattr(result, "pvalue", result)


def rejection_rates(design, replications, text=""):
    """Among the samples that have the test; NaN if most refuse it."""
    rng = np.random.default_rng(design)
    with warnings.catch_warnings(action="ignore", category=ecops.EcopsWarning), threadpool_limits(1):
        samples = (tests_on(simulated(rng, *design)) for _ in range(replications))
        pvalues = pd.DataFrame({name: pvalue(test) for name, test in own.items() if text in name} for own in samples)
    return ((pvalues < 0.05).sum() / pvalues.count()).where(pvalues.count() > replications / 2)


def main(replications=1000, text=""):
    with ProcessPoolExecutor() as pool:
        rates = pd.concat(
            pool.map(partial(rejection_rates, replications=int(replications), text=text), DESIGNS), axis=1
        )
    print("| test |", *(f"{'rotating' if rotates else 'complete'}, T = {T} |" for T, rotates in DESIGNS))
    print("|---|" + "--:|" * len(DESIGNS))
    for name, row in (100 * rates).round(1).iterrows():
        print(f"| {name} |", *("– |" if np.isnan(it) else f"{it} |" if 3 <= it <= 8 else f"**{it}** |" for it in row))


if __name__ == "__main__":
    main(*sys.argv[1:])
