"""Covariances within units: whole fits with standard errors, a user's and built-in ones, and nlme and mmrm."""

import tracemalloc
from functools import partial

import numpy as np

import ecops
from benchmarks.harness import Row, against
from benchmarks.models import call, two_way_ml
from benchmarks.peers import in_r, versus
from benchmarks.workloads import FORMULA, earnings_covariance, earnings_panel, incomplete_panel, one_ols, visits_panel
from ecops.operators import BlockDiagonal, Diagonal, Identity, Kronecker

POSITIVE, FREE = (0, None), (None, None)


def own(omega, start, bounds=None):
    """The fit of a frame under the plain function `omega(theta, design)`."""

    def fit(frame):
        d = ecops.design(FORMULA, frame, unit="unit", time="time")
        return ecops.maximum_likelihood(d.y, d.X, lambda theta: omega(theta, d), start, bounds)

    return fit


earnings = own(
    lambda theta, d: ecops.error_components(d.panel, errors=ecops.Unstructured(earnings_covariance(theta))),
    [1.0, 0.1, 1.0, 1.0, 0.3, *[1.0] * 19],
)
own_ar1 = own(
    lambda theta, d: ecops.error_components(d.panel, *theta[:3], errors=ecops.AR1(theta[3])),
    [1.0, 1.0, 1.0, 0.0],
    [*[POSITIVE] * 3, (-0.99, 0.99)],
)
heteroskedastic = own(
    lambda theta, d: Diagonal(np.exp(theta[0] + theta[1] * d.X[:, 1])) + ecops.error_components(d.panel, 0, theta[2]),
    [0.0, 0.0, 1.0],
    [FREE, FREE, POSITIVE],
)
noisy_matern = own(
    lambda theta, d: (
        ecops.error_components(d.panel, *theta[:2], errors=ecops.Matern(theta[2], 1.5)) + theta[3] * Identity(len(d.y))
    ),
    [1.0, 1.0, 1.0, 0.3],
    [POSITIVE, POSITIVE, (0.01, None), POSITIVE],
)


def unstructured(frame):
    return call(ecops.mixed, frame, errors="unstructured")()


def visits(frame):
    options = {"unit": "unit", "time": "time", "errors": "exponential", "variance": "x1"}
    return ecops.mixed(f"{FORMULA} + (1 | unit)", frame, **options)


def three_equations(frame):
    d = ecops.design("y ~ x1 + x2 + x3 + x4 + x5", frame, unit="unit", time="time")
    D1, D2, matrix = d.panel.unit_selector, d.panel.time_selector, ecops.CovarianceMatrix(3)

    @ecops.family(noise=matrix, unit=matrix, time=matrix)
    def omega(noise, unit, time):
        return Kronecker(noise, Identity(len(frame))) + Kronecker(unit, D1 @ D1.T) + Kronecker(time, D2 @ D2.T)

    return ecops.maximum_likelihood(frame[["y", "y2", "y3"]].to_numpy().T.ravel(), BlockDiagonal([d.X] * 3), omega)


def _with_three_responses(frame):
    rng, (units, periods) = np.random.default_rng(0), frame[["unit", "time"]].max() + 1
    others = rng.normal(size=(len(frame), 2)) + rng.normal(size=(units, 2))[frame["unit"]]
    others += rng.normal(size=(periods, 2))[frame["time"]]
    return frame.assign(y2=0.5 * frame["y"] + others[:, 0], y3=0.2 * frame["y"] + others[:, 1])


def within_units():
    frame = earnings_panel()
    for job, fit, data, target in (
        ("a plain function of 24 parameters", earnings, frame, 60),
        ("a user's two-way AR(1)", own_ar1, frame, 12),
        ("a user's variance function, with unit effects", heteroskedastic, frame, 20),
        ("unstructured", unstructured, frame, 80),
        ("unstructured, with dropout", unstructured, earnings_panel(dropout=True), 8),
        ("exponential, with a variance function", visits, visits_panel(), 40),
    ):
        yield against(job, partial(fit, data), "one_ols", partial(one_ols, data), target)
    system = partial(three_equations, _with_three_responses(incomplete_panel(62_500 // 3)))
    yield against("three equations, two-way", system, "one_ols", partial(one_ols, frame), 150)
    yield against("a user's two-way AR(1)", partial(own_ar1, frame), "built in", two_way_ml(frame, errors="ar1"), 1.3)
    yield against(
        "unstructured", partial(unstructured, frame), "a tenth", partial(unstructured, earnings_panel(6250)), 12
    )
    for job, fit, data in (("unstructured", unstructured, frame), ("exponential", visits, visits_panel())):
        tracemalloc.start()
        fit(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield Row(f"{job}: peak extra memory", peak, "the frame", data.memory_usage().sum(), 4, unit="bytes")


def own_blocks():
    """A variance by row or irregular times leave no matrix that the units share."""
    frame, seen = earnings_panel(6250), visits_panel(10_000)
    mixed = partial(ecops.mixed, f"{FORMULA} + (1 | unit)", frame, unit="unit", time="time")
    for job, fit, data in (
        ("a variance function alone", partial(mixed, variance="x1"), frame),
        (
            "AR(1), with five terms in the variance",
            partial(mixed, errors="ar1", variance="x1 + x2 + x3 + x4 + x5"),
            frame,
        ),
        ("Toeplitz, with a variance function", call(ecops.mixed, frame, errors="toeplitz", variance="x1"), frame),
        ("a user's Matérn process plus noise", partial(noisy_matern, seen), seen),
    ):
        yield against(job, fit, "one_ols", partial(one_ols, data))


def within_units_peers():
    few = earnings_panel(1250, dropout=True)
    yield versus("unstructured, 1,250 units", partial(unstructured, few), "mmrm", partial(in_r, "mmrm", few), 1e-4)
    few = visits_panel(2000)
    yield versus("exponential, 2,000 units", partial(visits, few), "nlme", partial(in_r, "nlme", few), 1e-4)
