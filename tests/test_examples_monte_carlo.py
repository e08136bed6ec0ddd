"""Maximum likelihood does not fail in Wansbeek and Kapteyn's setting."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import ecops
from examples import wansbeek_kapteyn_monte_carlo as study


def dense_loglik(frame, params, components):
    Z1, Z2 = (np.column_stack([np.ones(len(frame)), frame[name]]) for name in ("z1", "z2"))
    i, t = frame["i"].to_numpy(), frame["t"].to_numpy()
    omega = (
        components["idiosyncratic"] * np.eye(len(frame))
        + Z1 @ np.asarray(components["time"]) @ Z1.T * np.equal.outer(t, t)
        + Z2 @ np.asarray(components["unit"]) @ Z2.T * np.equal.outer(i, i)
    )
    return multivariate_normal.logpdf(frame["y"].to_numpy(), frame[["x1", "x2"]].to_numpy() @ np.asarray(params), omega)


@pytest.mark.parametrize("replications", [4, pytest.param(24, marks=pytest.mark.slow)])
def test_ml_converges_no_lower_than_the_truth_or_any_other_estimate(replications):
    for frame, _ in study.samples(10, 6, replications=replications):
        fits = {method: ecops.random_coefficients(data=frame, method=method, **study.MODEL) for method in study.METHODS}
        heights = {method: dense_loglik(frame, fit.params, fit.components) for method, fit in fits.items()}
        assert fits["ml"].converged
        assert fits["ml"].loglik == pytest.approx(heights["ml"], abs=1e-8)
        assert heights["ml"] >= max(*heights.values(), dense_loglik(frame, study.BETA, study.TRUTH)) - 1e-8


def test_the_study_prints_a_row_for_each_estimator_and_size(capsys):
    study.main(replications=3)
    text = capsys.readouterr().out
    for line in [*(f"| {method} |" for method in ["within", *study.METHODS]), "ML converged in 3 ", "estimate in 0."]:
        assert text.count(line) == len(study.SIZES)


def test_ml_finds_a_higher_peak_at_singular_covariances():
    # This sample also has a maximum at which both covariances are regular, 0.07 lower.
    *_, (frame, _) = study.samples(10, 6, replications=109)

    def depth(theta):
        components = {"time": np.outer(theta[3:5], theta[3:5]), "unit": np.outer(theta[5:], theta[5:])}
        return -dense_loglik(frame, theta[:2], {"idiosyncratic": np.exp(theta[2]), **components})

    starts = [[*study.BETA, 0.0, 1.0, a, 1.0, b] for a in (-1.0, 1.0) for b in (-1.0, 1.0)]
    singular = -min(minimize(depth, start, tol=1e-3).fun for start in starts)
    assert ecops.random_coefficients(data=frame, method="ml", **study.MODEL).loglik == pytest.approx(singular, abs=1e-4)
