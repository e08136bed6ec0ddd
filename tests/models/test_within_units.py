"""Covariances within units: `errors`, `variance`, and the processes in continuous time."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.public_data import frame_of

CASES = json.loads((Path(__file__).parents[1] / "data" / "within_units.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_nlme_and_mmrm_are_reproduced(case):
    fit = ecops.mixed(case["formula"], frame_of(case), unit=case["unit"], time=case["time"], **case["options"])
    expect = case["expect"]
    assert fit.converged
    # The peers stop a little short of the maximum.
    assert -1e-6 < fit.loglik - expect["loglik"] < 1e-4
    assert_allclose((fit.params - expect["params"]) / expect["bse"], 0, atol=3e-3)
    assert_allclose(fit.bse, expect["bse"], rtol=1e-3)
    assert_allclose(fit.dof, expect.get("dof", fit.dof), rtol=1e-2)
