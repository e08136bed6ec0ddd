"""Digits kept on ill-conditioned problems, against 60-digit arithmetic."""

import functools
from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import ecops
from benchmarks.workloads import FORMULA, incomplete_panel
from ecops.operators import Identity, LowRank, Selector
from property_tests.routes import taking
from tests.crossed import crossed
from tests.public_data import load

RATIOS = [1e-10, 1.0, 1e5, 1e10]
ROUTES, SHAPES = ["small", "sparse", "pooled sparse"], ["complete", "incomplete", "long"]
TERMS = ["one", "x", "size", "trend"]
exact = np.vectorize(Decimal, otypes=[object])


@pytest.fixture(autouse=True)
def sixty_digits():
    with localcontext(prec=60):
        yield


@pytest.fixture(params=ROUTES)
def route(request):
    with taking(request.param):
        yield


def solve(A, B):
    """Gauss–Jordan steps, for a positive definite A."""
    table = np.column_stack([A, B])
    for j in range(len(A)):
        row = table[j] / table[j, j]
        table -= np.outer(table[:, j], row)
        table[j] = row
    return table[:, len(A) :]


def exact_gls(frame, terms, idiosyncratic=1.0, **variances):
    """The coefficients and the diagonal of (X′Ω⁻¹X)⁻¹, from Henderson's equations."""
    blocks = [(pd.get_dummies(frame[name]).to_numpy(dtype=float), value) for name, value in variances.items() if value]
    Z = exact(np.hstack([frame[terms].to_numpy(dtype=float), *(D for D, _ in blocks)]))
    penalty = [0] * len(terms) + [Decimal(idiosyncratic) / Decimal(value) for D, value in blocks for _ in D.T]
    right = np.column_stack([Z.T @ exact(frame.y.to_numpy(dtype=float)), exact(np.eye(Z.shape[1], len(terms)))])
    solution = solve(Z.T @ Z + np.diag(penalty), right)[: len(terms)].astype(float)
    return solution[:, 0], idiosyncratic * solution[:, 1:].diagonal()


@functools.cache
def simulate(shape, unit_variance, time_variance):
    rng, (N, T) = np.random.default_rng(1), (5, 8) if shape == "long" else (8, 5)
    unit, time = np.nonzero(rng.random((N, T)) < (1.0 if shape == "complete" else 0.8))
    frame = pd.DataFrame({"unit": unit, "time": time, "one": 1.0, "x": rng.normal(size=len(unit))})
    frame = frame.assign(size=rng.normal(size=N)[unit], trend=time - 1.0)
    effects = unit_variance**0.5 * rng.normal(size=N)[unit] + time_variance**0.5 * rng.normal(size=T)[time]
    return frame.assign(y=frame[TERMS] @ [3.0, 2.0, -4.0, 5.0] + effects + rng.normal(size=len(unit)))


at_any_ratio = functools.partial(crossed, 3, ["route"], unit=RATIOS, time=RATIOS, shape=SHAPES, route=ROUTES)


@at_any_ratio(drawn=[True, False])
def test_gls_keeps_eight_digits_at_any_variance_ratio(shape, unit, time, drawn, route):
    frame = simulate(shape, unit, time) if drawn else simulate(shape, 1.0, 1.0)
    omega = ecops.error_components(ecops.Panel(frame.unit, frame.time), 1.0, unit, time)
    fit, (params, variances) = ecops.gls(frame.y, frame[TERMS], omega), exact_gls(frame, TERMS, unit=unit, time=time)
    assert_allclose(fit.params, params, rtol=1e-8)
    assert_allclose(fit.bse**2, variances, rtol=1e-8)


@at_any_ratio(method=["ml", "reml", "swamy-arora", "amemiya"])
def test_two_way_fit_keeps_eight_digits_at_any_variance_ratio(shape, unit, time, method, route):
    frame = simulate(shape, unit, time)
    fit = ecops.random_effects("y ~ x + size + trend", frame, unit="unit", time="time", effects="both", method=method)
    assert fit.converged
    assert_allclose(fit.params, exact_gls(frame, TERMS, **fit.components)[0], rtol=1e-8)


@functools.cache
def linked(unit_variance, firm_variance, region_variance):
    """Workers who move between firms on two islands. Regions hold whole firms."""
    rng, unit = np.random.default_rng(2), np.repeat(np.arange(12), 4)
    firm = unit % 2 + 2 * np.where(rng.random(48) < 0.3, rng.integers(4, size=48), unit // 3)
    frame = pd.DataFrame({"unit": unit, "firm": firm, "region": firm // 3, "one": 1.0, "x": rng.normal(size=48)})
    variances = {"unit": unit_variance, "firm": firm_variance, "region": region_variance}
    effects = sum(variance**0.5 * rng.normal(size=12)[frame[name]] for name, variance in variances.items())
    return frame.assign(y=3 + 2 * frame.x + effects + rng.normal(size=48)), variances


@crossed(3, ["route"], variances=list(product([1e-10, 1.0, 1e10], repeat=3)), route=ROUTES)
def test_workers_in_firms_in_regions_keep_eight_digits(variances, route):
    frame, variances = linked(*variances)
    terms = (value * LowRank(Selector(frame[name], 12)) for name, value in variances.items())
    fit = ecops.gls(frame.y, frame[["one", "x"]], sum(terms, Identity(len(frame))))
    params, squares = exact_gls(frame, ["one", "x"], **variances)
    assert_allclose(fit.params, params, rtol=1e-8)
    assert_allclose(fit.bse**2, squares, rtol=1e-8)
    fit = ecops.random_effects("y ~ x", frame, unit="unit", groups=["firm", "region"], method="reml")
    assert fit.converged
    assert_allclose(fit.params, exact_gls(frame, ["one", "x"], **fit.components)[0], rtol=1e-8)


def exact_score(frame, components):
    """The derivatives of the log-likelihood in the logarithms of the effects' variances."""
    components = {name: Decimal(value) for name, value in components.items()}
    D = {name: exact(pd.get_dummies(frame[name]).to_numpy(dtype=float)) for name in ("unit", "time")}
    omega = components["idiosyncratic"] * exact(np.eye(len(frame))) + sum(
        components[name] * D[name] @ D[name].T for name in D
    )
    X, y = exact(frame[TERMS].to_numpy()), exact(frame.y.to_numpy())
    solved = solve(omega, np.column_stack([y, X, *D.values()]))
    Py, PX, *PD = np.split(solved, np.cumsum([1, X.shape[1], D["unit"].shape[1]]), axis=1)
    r = Py - PX @ solve(X.T @ PX, X.T @ Py)
    return [
        float(components[name] * (((D[name].T @ r) ** 2).sum() - (D[name] * P).sum()))
        for name, P in zip(D, PD, strict=True)
    ]


@pytest.mark.parametrize(("unit", "time"), [(1.0, 1.0), (1e10, 1.0), (1.0, 1e10), (1e10, 1e10), (1e5, 1e10)])
def test_two_way_likelihood_stops_where_the_exact_score_is_zero(unit, time, route):
    frame = simulate("incomplete", unit, time)
    fit = ecops.random_effects("y ~ x + size + trend", frame, unit="unit", time="time", effects="both", method="ml")
    assert_allclose(exact_score(frame, fit.components), 0, atol=1e-7)


def test_pooled_keeps_ten_digits_on_longley():
    frame = load("datasets", "longley").rename(columns={"Employed": "y"}).assign(one=1.0)
    terms = ["GNP_deflator", "GNP", "Unemployed", "Armed_Forces", "Population", "Year"]
    fit, (params, variances) = ecops.pooled("y ~ " + " + ".join(terms), frame), exact_gls(frame, ["one", *terms])
    assert_allclose(fit.params, params, rtol=1e-10)
    assert_allclose(fit.bse**2 / fit.components["idiosyncratic"], variances, rtol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("effects", ["unit", "time", "both"])
@pytest.mark.parametrize(
    "method", [None, "swamy-arora", "wallace-hussain", "amemiya", "nerlove", "minque", "ml", "reml"]
)
def test_eight_digits_are_kept_when_a_mean_is_a_million_times_the_spread(shape, effects, method):
    frame = simulate(shape, 1.0, 1.0).assign(x=lambda f: f.x + 1e6, y=lambda f: f.y + 4 * f["size"] - 5 * f.trend)
    options = {"unit": "unit", "time": "time", "effects": effects}
    if method is None:
        fit, fixed = (
            ecops.within("y ~ x", frame, **options),
            [name for name in ("unit", "time") if effects in (name, "both")],
        )
        assert_allclose(fit.params, exact_gls(frame, ["x"], **dict.fromkeys(fixed, 1e35))[0], rtol=1e-8)
        return
    fit, centred = (
        ecops.random_effects("y ~ x", f, **options, method=method) for f in (frame, frame.assign(x=frame.x - 1e6))
    )
    assert_allclose(fit.params, exact_gls(frame, ["one", "x"], **fit.components)[0], rtol=1e-8)
    assert_allclose(fit.params.x, centred.params.x, rtol=1e-8)
    assert_allclose(fit.bse.x, centred.bse.x, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "options"),
    [(ecops.within, {"cov": "cluster"}), (ecops.random_effects, {}), (ecops.random_effects, {"method": "ml"})],
)
def test_number_of_threads_changes_no_result_beyond_rounding(model, options):
    frame, fits = incomplete_panel(400, 100), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(model(FORMULA, frame, unit="unit", time="time", effects="both", **options))
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-10)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-8)
