"""`predict` gives NaN and a warning for the rows whose sum of fixed effects is not identified."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from ecops.operators import CrossProducts
from property_tests.routes import ROUTES, taking

PANEL = {"unit": "unit", "time": "time"}
DESIGNS = [
    {"effects": "both"},
    {"groups": ["firm"]},
    {"groups": ["room"]},
    {"effects": "time", "groups": ["firm", "room"]},
    {"effects": "both", "groups": ["firm", "room"]},
    {"z_time": ["1", "trend"]},
    {"z_time": ["0", "trend"], "z_unit": ["0", "size"], "groups": ["firm"]},
    {"z_time": ["trend", "1"], "z_unit": ["1", "size"]},
]


def with_terms(frame):
    return frame.assign(trend=1e6 + 1e3 * frame.time, size=1e-5 * np.sqrt(frame.unit))


def islands(seed=0):
    """Two islands with their own periods and firms. Rooms hold whole units, and the last units have one row."""
    rng = np.random.default_rng(seed)
    unit, step = np.nonzero((rng.random((18, 6)) < 0.9) & (np.arange(18) < 16)[:, None] | (np.arange(6) == 0))
    n, island = len(unit), unit % 2
    columns = {"unit": unit, "time": step + 6 * island, "firm": rng.integers(3, size=n) + 3 * island, "room": unit % 4}
    numbers = {"x": rng.normal(size=n), "y": rng.normal(size=n), "w": 10 ** rng.uniform(-2, 2, n)}
    return with_terms(pd.DataFrame(columns | numbers))


def recombined(frame, n=150):
    """Rows of the sample, with some labels taken from other rows."""
    rng = np.random.default_rng(1)
    new = frame.sample(n, replace=True, random_state=0).reset_index(drop=True)
    for name in ("unit", "time", "firm", "room"):
        new[name] = np.where(rng.random(n) < 0.3, rng.choice(frame[name], n), new[name])
    return with_terms(new)


def in_row_space(frame, new, effects=None, groups=(), z_time=None, z_unit=None):
    both = pd.concat([frame, new])
    both = both.assign(**{"1": 1.0, "trend": both.trend / 1e6, "size": both["size"] * 1e5})
    terms = {name: Z for name, Z in (("unit", z_time), ("time", z_unit)) if Z}
    names = {"both": ["unit", "time"], "time": ["time"], None: list(terms) or ["unit"]}[effects]
    U = np.hstack(
        [
            pd.get_dummies(both[name]).to_numpy() * both[[term]].to_numpy()
            for name in [*names, *groups]
            for term in terms.get(name, ["1"])
            if term != "0"
        ]
    )
    old, rows = U[: len(frame)], U[len(frame) :]
    return np.abs(rows - rows @ np.linalg.pinv(old, 1e-11) @ old).max(axis=1) < 1e-8


def check(fit, frame, new, identified):
    assert 0 < identified.sum() < len(new)
    fit.predict(frame), fit.predict(new[identified]), fit.predict(new, effects=False), fit.predict(new[:0])
    with pytest.warns(ecops.DataWarning, match=f"^{(~identified).sum()} rows .* not identified") as caught:
        predicted = fit.predict(new)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.array_equal(np.isfinite(predicted), identified)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_the_rows_outside_the_row_space_of_the_dummies_are_counted(route, weights, options):
    frame = islands()
    new = recombined(frame)
    with taking(route):
        fit = ecops.within("y ~ x", frame, weights=weights, **PANEL, **options)
        check(fit, frame, new, in_row_space(frame, new, **options))


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_dask_fit_counts_the_same_rows(weights):
    dask = pytest.importorskip("dask")
    from tests.dask_cases import from_pieces, grouped

    frame = islands()
    new = recombined(frame)
    with dask.config.set(scheduler="synchronous"):
        data = from_pieces(grouped(frame, frame.time % 3))
        fit = ecops.within("y ~ x", data, effects="both", weights=weights, **PANEL)
        for _ in range(2):
            check(fit, frame, new, in_row_space(frame, new, "both"))
            fit = pickle.loads(pickle.dumps(fit))


def test_a_fit_pickles_before_and_after_the_check():
    frame = islands()
    new, fit = recombined(frame), ecops.within("y ~ x", frame, groups=["firm"], **PANEL)
    for _ in range(2):
        fit = pickle.loads(pickle.dumps(fit))
        check(fit, frame, new, in_row_space(frame, new, groups=["firm"]))


def test_a_row_with_an_unseen_level_is_not_counted_again():
    fit = ecops.within("y ~ x", islands(), groups=["firm"], **PANEL)
    with pytest.warns(ecops.DataWarning) as caught:
        predicted = fit.predict(pd.DataFrame({"unit": [0, 0, 0], "firm": [99, 3, 0], "x": 1.0}))
    unseen, unidentified = (str(warning.message) for warning in caught)
    assert unseen.startswith("1 rows have a 'firm' that the fit has not seen")
    assert unidentified.startswith("1 rows have a sum of unit and firm effects that is not identified")
    assert predicted.isna().tolist() == [True, True, False]


@pytest.mark.parametrize("options", [{}, {"effects": "both", "groups": ["firm"]}, {"z_time": ["1", "trend"]}], ids=str)
def test_a_sample_that_identifies_every_row_is_not_read_again(monkeypatch, options):
    frame = islands().query("unit % 2 == 0 and unit < 16")
    fit = ecops.within("y ~ x", frame, **PANEL, **options)
    monkeypatch.setattr(CrossProducts, "of", None)
    assert np.isfinite(fit.predict(recombined(frame))).all()


def test_random_effects_are_always_identified():
    frame = islands()
    assert np.isfinite(ecops.random_effects("y ~ x", frame, effects="both", **PANEL).predict(recombined(frame))).all()


def test_the_check_has_the_limits_of_the_fit():
    frame = islands()
    fit = ecops.within("y ~ x", frame, effects="both", **PANEL)
    with ecops.limits.override(core_width=1):
        assert_allclose(fit.predict(frame), fit.fitted, atol=1e-10)


@pytest.mark.parametrize("gap", 10.0 ** np.arange(-12, -1))
def test_rows_of_the_sample_are_identified_however_weak_a_slope_is(gap):
    frame = islands().query("unit != 0 or time < 2")
    frame = frame.assign(trend=np.where(frame.time == 1, gap, frame.time))
    fit = ecops.within("y ~ x", frame, z_time=["1", "trend"], groups=["firm"], **PANEL)
    assert np.isfinite(fit.predict(frame)).all()


def test_the_ends_of_a_long_chain_are_connected():
    n, rng = 30_000, np.random.default_rng(0)
    unit = np.repeat(np.arange(2 * n), 3)
    firm = unit + np.tile([0, 1, 1], 2 * n) + (unit >= n)
    frame = pd.DataFrame({"unit": unit, "firm": firm, "x": rng.normal(size=6 * n), "y": rng.normal(size=6 * n)})
    fit = ecops.within("y ~ x", frame, unit="unit", groups=["firm"])
    new = pd.DataFrame({"unit": np.arange(n), "firm": n - np.arange(n), "x": 0.0})
    fit.predict(new)
    with pytest.warns(ecops.DataWarning, match=r"^30,000 rows"):
        fit.predict(new.assign(unit=new.unit + n))
