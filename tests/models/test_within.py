"""Fixed effects that a finer effect explains."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from benchmarks.workloads import FORMULA, nested_panel

TERMS = ["x1", "x2", "x3", "x4", "x5"]


@pytest.mark.parametrize("groups", [["room"], ["district", "room", "school"], ["room", "birthplace"]])
def test_25000_rooms_add_nothing_to_the_effects_of_their_pupils(groups):
    frame = nested_panel().eval("birthplace = unit % 24999")
    fit = ecops.within(FORMULA, frame, unit="unit", time="time", groups=groups)
    columns = frame[[*TERMS, "y"]]
    demeaned = (columns - columns.groupby(frame.unit).transform("mean")).to_numpy()
    params = np.linalg.lstsq(demeaned[:, :-1], demeaned[:, -1])[0]
    assert_allclose(fit.params, params, atol=1e-12)
    assert fit.df_resid == len(frame) - frame.unit.nunique() - len(TERMS)
    assert_allclose(fit.resid, demeaned @ np.append(-params, 1), atol=1e-10)
    assert_allclose(fit.predict(frame[:50]), fit.fitted[:50], atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"z_time": ["time", "1"]}], ids=str)
def test_a_refined_effect_takes_no_room_with_weights_or_slopes(monkeypatch, options):
    frame = nested_panel(1000, 6).query("unit < 300").eval("w = 1 + x1**2")
    dummies = pd.get_dummies(frame.unit).to_numpy(dtype=float)
    slopes = dummies * (frame[["time"]].to_numpy() - 2000.0) * ("z_time" in options)
    root = np.sqrt(frame.w.to_numpy()) if "weights" in options else np.ones(len(frame))
    X = np.column_stack([frame[TERMS], dummies, slopes, pd.get_dummies(frame.room)]) * root[:, None]
    expected, _, rank, _ = np.linalg.lstsq(X, frame.y * root, rcond=1e-10)
    monkeypatch.setattr(ecops.limits, "core_width", 1)
    fit = ecops.within(FORMULA, frame, unit="unit", time="time", groups=["room"], **options)
    assert_allclose(fit.params, expected[:5], atol=1e-10)
    assert fit.df_resid == len(frame) - rank
    assert_allclose(fit.fitted, X @ expected / root, atol=1e-8)


def test_each_level_of_a_hierarchy_has_its_mean_about_that_of_the_level_above():
    frame = nested_panel(2000)
    fit = ecops.within("y ~ 1", frame, unit="unit", time="time", groups=["school", "room"])
    means = {name: frame.y.groupby(frame[name]).transform("mean") for name in ("unit", "room", "school")}
    for name, above in (("unit", means["room"]), ("room", means["school"]), ("school", 0.0)):
        expected = (means[name] - above).groupby(frame[name]).first()
        assert_allclose(fit.effects[name], expected - expected.mean(), atol=1e-10)
