"""Table 1 of Phillips (2012): Z′Ω⁻¹Z with AR(1) disturbances, against inverting the dense Ω."""

from functools import partial
from itertools import product

import numpy as np

import ecops
from benchmarks.harness import Row, Skipped, medians, require_same, seconds
from benchmarks.workloads import phillips_design

RHO = 0.5
# Phillips's ratios of fast to dense time, by T and then N.
PUBLISHED = {
    10: {10: 0.2738, 50: 0.0348, 100: 0.0090, 500: 4.1e-4},
    50: {10: 0.1402, 50: 0.0099, 100: 0.0026, 500: 9.4e-5},
}
TARGETS = {(10, 500): 4.1e-4, (50, 500): 2e-5}
MOST_ROWS = 5000


def structured(panel, Z):
    return ecops.error_components(panel, idiosyncratic=1.0, unit=1.0, time=1.0, errors=ecops.AR1(RHO)).inv().gram(Z)


def dense_omega(unit, time):
    periods = np.arange(time.max() + 1)
    omega = (RHO ** np.abs(periods[:, None] - periods) / (1 - RHO**2) + 1)[np.ix_(time, time)]
    omega *= unit[:, None] == unit
    omega += time[:, None] == time
    return omega


def cell(n_periods, n_units, full):
    unit, time, Z = phillips_design(n_units, n_periods)
    job = f"Phillips, T = {n_periods}, N = {n_units} (published ratio: {PUBLISHED[n_periods][n_units]:g})"
    if len(Z) > MOST_ROWS and not full:
        return Skipped(job, "needs --full: about 12 GB and some minutes")
    omega, fast, answers = dense_omega(unit, time), partial(structured, ecops.Panel(unit, time), Z), []

    def dense():
        answers.append(Z.T @ np.linalg.inv(omega) @ Z)

    slow = seconds(dense) if len(Z) > 1000 else medians(dense)[0]
    require_same("numpy.linalg.inv", answers[0], fast(), 1e-9)
    return Row(job, medians(fast)[0], "numpy.linalg.inv", slow, TARGETS.get((n_periods, n_units)))


def table(full=False):
    for n_periods, n_units in product((10, 50), (10, 50, 100, 500)):
        yield cell(n_periods, n_units, full)
    unit, time, Z = phillips_design(10, 10)
    panel = ecops.Panel(unit, time)
    jobs = {
        "a two-way Ω of 75 rows, built and inverted": lambda: ecops.error_components(panel, 1.0, 1.0, 1.0).inv(),
        "the same with AR(1), and Z′Ω⁻¹Z": partial(structured, panel, Z),
    }
    for job, call in jobs.items():
        yield Row(job, medians(call)[0], "0.3 ms", 3e-4, 1)
