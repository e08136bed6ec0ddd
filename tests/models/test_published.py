"""Results of plm, lme4, nlme, systemfit, fixest and dense algebra; each case names its source."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ecops
from tests.public_data import CASES, frame_of


def run(case):
    labels = {} if case["model"] in ("sur", "multivariate") else {"unit": case.get("unit"), "time": case.get("time")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the difference of the two covariances", ecops.InferenceWarning)
        model, options = getattr(ecops, case["model"]), dict(case["options"])
        if "of" in options:
            return model(getattr(ecops, options.pop("of"))(case["formula"], frame_of(case), **labels), **options)
        return model(case["formula"], frame_of(case), **labels, **options)


def process_parameters(process):
    return np.ravel(next(getattr(process, name) for name in ("rho", "phi", "theta") if hasattr(process, name)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.get('topic', 'model')}-{case['id']}")
def test_published_result_is_reproduced(case):
    result, expect = run(case), dict(case["expect"])
    iterative = case["options"].get("method") in ("ml", "reml") or case["options"].get("iterate")
    if "names" in expect:
        assert list(result.params.index) == expect.pop("names")
    if "components" in expect:
        components = expect.pop("components")
        assert set(result.components) == set(components)
        largest = max(np.abs(value).max() for value in components.values())
        for name, value in components.items():
            np.testing.assert_allclose(
                result.components[name], value, rtol=1e-6, atol=2e-3 * largest if iterative else 0
            )
    if iterative:
        assert result.converged
        np.testing.assert_array_less(np.abs(result.params - expect.pop("params")), 1e-3 * np.array(expect["bse"]))
    if "loglik" in expect:
        assert result.loglik == pytest.approx(expect.pop("loglik"), abs=1e-5)
    if "process" in expect:
        np.testing.assert_allclose(process_parameters(result.errors), expect.pop("process"), atol=1e-4)
    for name, first in expect.pop("first_effects", {}).items():
        effects = result.effects[name]
        np.testing.assert_allclose(
            np.ravel(effects.iloc[0]), first, atol=1e-3 * np.abs(effects.to_numpy()).max() + 1e-9
        )
    if "dof" in expect:
        np.testing.assert_allclose(result.dof, expect.pop("dof"), rtol=1e-3)
    for field, key in (("effects", "largest_effect"), ("effects_se", "largest_effect_se")):
        for name, largest in expect.pop(key, {}).items():
            assert pd.DataFrame(getattr(result, field)[name]).iloc[:, 0].max() == pytest.approx(largest, rel=1e-3)
    if "profile" in expect:
        table = result.variance_table(intervals="profile")
        for name, ends in expect.pop("profile").items():
            np.testing.assert_allclose(table.loc[name, ["conf_low", "conf_high"]], ends, rtol=1e-3)
    if case["model"] == "dynamic_gmm":
        for field in ("params", "bse"):
            np.testing.assert_allclose(getattr(result, field)[: len(expect[field])], expect.pop(field), rtol=1e-6)
        test = result.overidentification
        np.testing.assert_allclose([test.statistic, test.df], expect.pop("overidentification"), rtol=1e-6)
        for order, statistic in enumerate(expect.pop("serial", []), 1):
            assert result.serial_tests[order].statistic == pytest.approx(statistic, rel=1e-6)
    for field, value in expect.items():
        np.testing.assert_allclose(np.ravel(getattr(result, field)), np.ravel(value), rtol=1e-3 if iterative else 1e-6)
