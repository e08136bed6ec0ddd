"""Covariances and processes on labelled and on bad input."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ecops
from ecops import AR, AR1, MA1, Blocks, SeasonalAR, Unstructured, error_components, wansbeek_kapteyn
from ecops.testing import check_operator, dense

UNITS, YEARS = ["b", "a", "b", "a", "a"], [2001, 2000, 2000, 2001, 2003]
PANEL, COMPLETE = ecops.Panel(UNITS, YEARS), ecops.Panel.balanced(3, 3)
S = np.array([[2.0, 0.5], [0.5, 1.0]])
S3 = np.array([[3.0, 1.0, 0.5], [1.0, 2.0, 0.0], [0.5, 0.0, 1.0]])


def own_process(autocovariance):
    return type("Own", (ecops.Process,), {"autocovariance": staticmethod(autocovariance)})()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: error_components(UNITS), TypeError, "panel must be an ecops.Panel"),
        (lambda: error_components(PANEL, -1.0), ValueError, "idiosyncratic.*negative"),
        (lambda: error_components(PANEL, unit=-0.1), ValueError, "unit.*negative"),
        (lambda: error_components(PANEL, time=np.inf), ValueError, "time must be finite"),
        (lambda: error_components(PANEL, unit=S), ValueError, "unit.*1 × 1.*z_time"),
        (lambda: error_components(PANEL, unit=1.0, z_time=S3[:, :2]), ValueError, "unit.*2 × 2"),
        (lambda: error_components(PANEL, time=S - 1, z_unit=S), ValueError, "time.*semidefinite"),
        (lambda: error_components(PANEL, time=np.triu(S), z_unit=S), ValueError, "time.*symmetric"),
        (lambda: error_components(PANEL, time=S, z_unit=S3[:, :2]), ValueError, r"z_unit has shape \(3, 2\)"),
        (lambda: error_components(PANEL, errors="ar1"), TypeError, "ecops.AR1"),
        (lambda: error_components(ecops.Panel(UNITS), time=1.0), ValueError, "no time labels"),
        (lambda: error_components(ecops.Panel(UNITS), errors=AR1(0.5)), ValueError, "no time labels"),
        (lambda: error_components(ecops.Panel([1, 1], ["x", "y"]), errors=MA1(0.5)), ValueError, "no distance"),
        (lambda: AR1(1.0), ValueError, "rho.*between -1 and 1"),
        (lambda: AR1(np.nan), ValueError, "rho must be finite"),
        (lambda: SeasonalAR(-1.0), ValueError, "rho"),
        (lambda: SeasonalAR(0.5, period=0), ValueError, "period"),
        (lambda: MA1(np.inf), ValueError, "theta"),
        (lambda: AR([0.5, 0.5]), ValueError, "phi.*not stationary"),
        (lambda: AR([]), ValueError, "phi"),
        (lambda: AR1(0.5).autocovariance([0.5]), ValueError, "whole numbers"),
        (lambda: Unstructured(S - 1), ValueError, "matrix.*semidefinite"),
        (lambda: error_components(PANEL, errors=Unstructured(S)), ValueError, r"\(2, 2\).*3 periods"),
        (lambda: Blocks([np.ones((1, 2))]), ValueError, r"matrices\[0\] must be square"),
        (lambda: Blocks([S - 1]), ValueError, "matrices.*semidefinite"),
        (lambda: error_components(PANEL, errors=Blocks([S])), ValueError, "1 blocks.*2 units"),
        (lambda: error_components(PANEL, errors=Blocks([S, S])), ValueError, "unit 'a' has 3 rows"),
        (lambda: error_components(PANEL, errors=Blocks({"a": S3, "c": S})), ValueError, "unit 'b'"),
        (lambda: error_components(PANEL, errors=ecops.Process()), NotImplementedError, "autocovariance"),
        (lambda: error_components(PANEL, errors=own_process(lambda h: [1.0])), ValueError, "1 values for 4 lags"),
        (lambda: error_components(PANEL, errors=own_process(lambda h: 1.0 + h)), ValueError, "semidefinite"),
        (lambda: wansbeek_kapteyn(PANEL), ValueError, "5 of 6 cells.*error_components"),
        (lambda: wansbeek_kapteyn(COMPLETE, z_unit=np.ones((3, 2))), ValueError, "z_unit.*full column rank"),
        (lambda: wansbeek_kapteyn(COMPLETE, spectral="yes"), TypeError, "spectral"),
    ],
)
def test_bad_arguments_get_an_error_that_names_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "labels",
    [
        np.array(YEARS, dtype=float),
        [str(year - 1991) for year in YEARS],
        pd.PeriodIndex([pd.Period("2000Q4") + (year - 2000) for year in YEARS]),
        pd.to_datetime([f"{year}-12-31" for year in YEARS]),
    ],
)
def test_distance_in_time_comes_from_the_labels(labels):
    found = error_components(ecops.Panel(UNITS, labels), errors=AR1(0.5))
    expected = np.equal.outer(UNITS, UNITS) * 0.5 ** np.abs(np.subtract.outer(YEARS, YEARS)) / 0.75
    assert_allclose(found.to_dense(), expected)


def test_a_very_long_gap_costs_nothing():
    omega = error_components(ecops.Panel([1, 1], [0, 10**12]), errors=AR([0.5, 0.2]))
    assert_allclose(omega.to_dense(), dense.autocovariance(AR([0.5, 0.2]), 0) * np.eye(2))


def test_labelled_matrices_are_matched_by_their_labels():
    frame = pd.DataFrame(S3, index=PANEL.periods, columns=PANEL.periods).iloc[::-1, [1, 0, 2]]
    for labelled, plain in [(Unstructured(frame), Unstructured(S3)), (Blocks({"b": S, "a": S3}), Blocks([S3, S]))]:
        assert_allclose(
            error_components(PANEL, errors=labelled).to_dense(), dense.error_components(PANEL, errors=plain)
        )


def test_without_time_labels_blocks_follow_the_rows():
    panel, options = ecops.Panel(UNITS), {"unit": 0.5, "errors": Blocks([S3, S])}
    check_operator(error_components(panel, **options), dense.error_components(panel, **options))


def test_a_singular_process_is_mended_by_the_effects():
    options = {"unit": 1.0, "time": 0.5, "errors": Unstructured(np.eye(3) - 1 / 3)}
    omega, matrix = error_components(COMPLETE, **options), dense.error_components(COMPLETE, **options)
    assert_allclose(omega.inv().to_dense(), np.linalg.inv(matrix), atol=1e-12)
    check_operator(omega, matrix)


def test_a_covariance_shares_no_array_with_its_caller():
    unit, Z, matrix, phi = S.copy(), S3[:, :2].copy(), S3.copy(), np.array([0.5])
    omegas = [error_components(PANEL, unit=unit, z_time=Z, errors=e) for e in (Unstructured(matrix), AR(phi))]
    before = [omega.to_dense() for omega in omegas]
    for array in (unit, Z, matrix, phi):
        array *= 0
    assert_array_equal([omega.to_dense() for omega in omegas], before)


@pytest.mark.parametrize("roots", [[0.9999] * 2, [0.998] * 3, [0.999] * 3, [0.95] * 5])
def test_repeated_roots_near_one_keep_the_digits_that_their_coefficients_have(roots):
    phi = -np.poly(roots)[1:]
    with mpmath.workdps(60):
        yule_walker = mpmath.eye(len(phi) + 1)
        for lag, j in np.ndindex(len(phi) + 1, len(phi)):
            yule_walker[lag, abs(lag - j - 1)] -= float(phi[j])
        expected = list(mpmath.lu_solve(yule_walker, mpmath.eye(len(phi) + 1)[:, 0]))
        while len(expected) < 200:
            expected.append(mpmath.fdot(phi.tolist(), expected[::-1]))
    # A change of φ in its last digit moves these by up to 1e-6.
    assert_allclose(AR(phi).autocovariance(np.arange(200)), np.array(expected, float), rtol=1e-6)
