"""Arrays that hold more than their numbers, and jobs that would exhaust the memory."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Diagonal, Identity, as_operator
from property_tests import dense_estimators
from tests.design.test_time import K, frame_of

FRAME = frame_of().assign(one=1.0)
X, EYE = FRAME[["one", "x"]], Identity(280)
ESTIMATORS = {
    "least_squares": lambda y: ecops.least_squares(y, X),
    "weights": lambda y: ecops.least_squares(FRAME.y, X.to_numpy(), weight=y**2),
    "gls": lambda y: ecops.gls(y, X, EYE),
    "gmm": lambda y: ecops.gmm(y, X, X.to_numpy()),
    "instruments": lambda y: ecops.gmm(FRAME.y, FRAME.x.to_numpy(), y),
    "likelihood": lambda y: ecops.maximum_likelihood(y, X, lambda theta: theta[0] * EYE, [1.0]),
    "minque": lambda y: ecops.minque(y, X, [EYE]),
    "sandwich": lambda y: ecops.sandwich(np.eye(2), (X, y), None, "robust"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_hidden_values_and_indexes_that_differ_are_refused(name):
    with pytest.raises(ValueError, match="masked"):
        ESTIMATORS[name](np.ma.masked_greater(FRAME.y.to_numpy(), 2))
    with pytest.raises(ValueError, match=r"index of .* differs"):
        ESTIMATORS[name](FRAME.y[::-1])


def test_so_they_are_in_a_panel_and_in_a_product():
    with pytest.raises(ValueError, match="index of time differs"):
        ecops.Panel(FRAME.u, FRAME.t[::-1])
    with pytest.raises(ValueError, match="masked"):
        EYE @ np.ma.masked_greater(FRAME.y.to_numpy(), 2)
    assert_allclose(EYE @ np.ma.masked_greater(FRAME.y.to_numpy(), 99), FRAME.y)


@pytest.mark.parametrize("function", [np.kron, np.outer, np.inner, np.allclose])
def test_numpy_does_not_take_an_operator_for_a_number(function):
    with pytest.raises(TypeError, match="takes arrays"):
        function(Diagonal([1.0, 2.0]), Diagonal([3.0, 4.0]))


@pytest.mark.parametrize(("down", "across"), [(1e-14, 1.0), (1.0, 1e-14), (1e14, 1e-100)])
def test_the_units_of_a_row_or_column_do_not_make_a_sparse_matrix_singular(down, across):
    matrix = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(300, 300))
    rows, columns = (np.append(np.ones(299), last) for last in (down, across))
    A, x = as_operator(matrix * rows[:, None] * columns), np.cos(np.arange(300))
    assert_allclose(A.logdet(), np.linalg.slogdet(matrix.toarray())[1] + np.log(down * across))
    assert_allclose(A.solve(rows * x) * columns, np.linalg.solve(matrix.toarray(), x))
    assert_allclose(A.inv().T @ (columns * x) * rows, np.linalg.solve(matrix.toarray().T, x))


def test_a_lack_of_memory_is_not_taken_for_singularity_nor_remembered(monkeypatch):
    def exhausted(matrix, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    matrix = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(300, 300))
    A = as_operator(matrix)
    with monkeypatch.context() as patch, pytest.raises(ecops.StructureError, match="not enough memory"):
        patch.setattr("ecops.operators._kinds._sparse.splu", exhausted)
        A.logdet()
    assert_allclose(A.logdet(), np.linalg.slogdet(matrix.toarray())[1])


def test_jobs_that_are_too_large_are_refused_before_the_memory_is_taken(monkeypatch):
    with pytest.raises(ecops.StructureError, match="19,701 instruments"):
        ecops.dynamic_gmm("y ~ lag(y)", frame_of(40, 200), gmm={"y": (2, None)}, **K)
    with pytest.raises(ecops.StructureError, match="fill_value is 1"):
        as_operator(sparse.COO([[0], [0]], [2.0], shape=(10**5, 10**5), fill_value=1.0))
    monkeypatch.delattr("ecops.operators._kinds._sparse.splu")
    fills_in = scipy.sparse.random_array((3000, 3000), density=0.003, random_state=0) + scipy.sparse.eye_array(3000)
    with ecops.limits.override(dense_bytes=4e6), pytest.raises(ecops.StructureError, match="dense_bytes"):
        as_operator(fills_in).logdet()


def test_wald_on_a_long_sum():
    names = [f"b{j}" for j in range(1200)]
    fit = ecops.Fit.from_estimates(pd.Series(0.1, index=names), np.eye(1200))
    assert fit.wald(" + ".join(names) + " = 0").statistic == pytest.approx(120**2 / 1200)


def test_beck_katz_goes_by_patterns_of_periods(monkeypatch):
    frame = frame_of(400, 3).sample(frac=0.8, random_state=0).rename(columns={"u": "unit", "t": "time"})
    x, y = frame[["x"]].to_numpy(), frame.y.to_numpy()
    expected = x.T @ dense_estimators.pair_weights(frame, y, "beck-katz") @ x
    monkeypatch.setattr("ecops._numerics._thresholds.BECK_KATZ_COST", 400**2)  # too little for all pairs of units
    assert_allclose(ecops.sandwich([[1.0]], (x, y), ecops.Panel(frame.unit, frame.time), "beck-katz"), expected)


def test_names_stay_whole_and_plain_in_latex():
    names = ["a_very_long_name_with_underscores[and_brackets]_that_goes_on_and_on_and_on", 'C(g)["a--b"]', "`x y`"]
    latex = ecops.Fit.from_estimates(pd.Series(1.0, index=names), np.eye(3)).summary().to_latex()
    for text in (names[0].replace("_", r"\_"), r'C(g)[\texttt{"}a-{}-b\texttt{"}]', r"\textasciigrave{}x y"):
        assert text in latex
