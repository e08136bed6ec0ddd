"""`check_operator` passes what is right, and names each planted fault."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from ecops.operators import Diagonal, Operator, as_operator
from ecops.testing import check_operator, dense

DEFINITE = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])
SKEWED = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0], [1.0, 0.0, 1.0]])
SINGULAR = np.array([[1.0, 1.0], [1.0, 1.0]])
INDEFINITE = np.array([[1.0, 2.0], [2.0, 1.0]])


def own_operator(matrix, symmetric=None, **faults):
    """A user's subclass for `matrix`, with some methods replaced."""
    methods = {
        "_apply": lambda self, X: matrix @ X,
        "_apply_transpose": lambda self, X: matrix.T @ X,
        "_inverse": lambda self: as_operator(matrix).inv(),
        "_logdet": lambda self: np.linalg.slogdet(matrix)[1],
        "_power": lambda self, gamma: as_operator(matrix) ** gamma,
    }
    symmetric = np.array_equal(matrix, matrix.T) if symmetric is None else symmetric
    return type("Own", (Operator,), methods | faults)(matrix.shape, symmetric=symmetric)


def overwriting(self, X):
    X[:] = DEFINITE @ X
    return X


def from_one_buffer(self, X):
    result = self.__dict__.setdefault(X.shape, np.empty(X.shape))
    result[:] = DEFINITE @ X
    return result


def clipped_power(self, gamma):
    values, vectors = np.linalg.eigh(INDEFINITE)
    return as_operator(vectors * (values if gamma == round(gamma) else np.abs(values)) ** gamma @ vectors.T)


FAULTS = {
    "wrong transpose": (SKEWED, {"_apply_transpose": lambda self, X: SKEWED @ X}, "transpose"),
    "false symmetry": (SKEWED, {"symmetric": True}, "transpose"),
    "no transpose": (SKEWED, {"_apply_transpose": Operator._apply_transpose}, "transpose"),
    "wrong inverse": (DEFINITE, {"_inverse": lambda self: Diagonal(1 / DEFINITE.diagonal())}, "inverse"),
    "transposed inverse": (SKEWED, {"_inverse": lambda self: as_operator(SKEWED.T).inv()}, "inverse"),
    "jitter": (DEFINITE, {"_inverse": lambda self: as_operator(DEFINITE + 1e-7 * np.eye(3)).inv()}, "inverse"),
    "no error if singular": (
        SINGULAR,
        {"_inverse": lambda self: as_operator(SINGULAR).pinv()},
        "must raise LinAlgError",
    ),
    "error if regular": (DEFINITE, {"_inverse": lambda self: as_operator(0 * DEFINITE).inv()}, "inverse.*raised"),
    "wrong logdet": (DEFINITE, {"_logdet": lambda self: np.log(DEFINITE.diagonal()).sum()}, "log-determinant"),
    "NaN logdet": (DEFINITE, {"_logdet": lambda self: np.nan}, "log-determinant"),
    "finite logdet if singular": (SINGULAR, {"_logdet": lambda self: np.log(2.0)}, "log-determinant"),
    "wrong power": (DEFINITE, {"_power": lambda self, gamma: as_operator(DEFINITE) ** round(gamma)}, "power"),
    "root of an indefinite matrix": (INDEFINITE, {"_power": clipped_power}, r"power A \*\* 0.5 must raise"),
    "wrong for several columns": (
        DEFINITE,
        {"_apply": lambda self, X: (DEFINITE @ X)[:, ::-1]},
        "several columns",
    ),
    "wrong in Fortran order": (
        DEFINITE,
        {"_apply": lambda self, X: DEFINITE @ X.ravel(order="K").reshape(X.shape)},
        "Fortran",
    ),
    "changed argument": (DEFINITE, {"_apply": overwriting}, "changes its argument"),
    "reused result": (DEFINITE, {"_apply": from_one_buffer}, "after a later product"),
    "wrong trace": (DEFINITE, {"trace": lambda self: 8.0}, "trace"),
    "wrong draws": (DEFINITE, {"_root": lambda self: self}, "sample"),
}


@pytest.mark.parametrize("matrix", [DEFINITE, SKEWED, SINGULAR, INDEFINITE, 1e-30 * DEFINITE, 1e30 * SKEWED])
def test_a_right_subclass_passes(matrix):
    check_operator(own_operator(matrix))
    check_operator(own_operator(matrix), matrix, seed=1)


@pytest.mark.parametrize("with_dense", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_named(fault, with_dense):
    matrix, methods, message = FAULTS[fault]
    with pytest.raises(AssertionError, match=message):
        check_operator(own_operator(matrix, **methods), matrix if with_dense else None)


def test_a_fault_is_found_in_any_units():
    with pytest.raises(AssertionError, match="transpose"):
        check_operator(own_operator(1e-30 * SKEWED, symmetric=True))


def test_a_different_dense_matrix_fails_unless_rtol_allows_it():
    op = as_operator(DEFINITE)
    check_operator(op, DEFINITE * (1 + 1e-7), rtol=1e-5)
    with pytest.raises(AssertionError, match="differs from dense algebra"):
        check_operator(op, DEFINITE * (1 + 1e-7))
    with pytest.raises(AssertionError, match=r"shape \(3, 3\).*\(2, 2\)"):
        check_operator(op, SINGULAR)


def test_ill_conditioning_is_no_fault():
    check_operator(as_operator(1 / np.add.outer(np.arange(7), np.arange(1, 8))))
    check_operator(Diagonal([1.0, 1e-20]))


def test_a_plain_scipy_operator_is_checked_by_its_products():
    check_operator(aslinearoperator(SKEWED[:2]), SKEWED[:2])
    check_operator(LinearOperator((3, 3), matvec=SKEWED.dot, dtype=float))
    with pytest.raises(AssertionError, match="transpose"):
        check_operator(LinearOperator((3, 3), matvec=SKEWED.dot, rmatvec=SKEWED.dot, dtype=float))


class Solver(Operator):
    def __init__(self, matrix):
        super().__init__(matrix.shape, symmetric=True)
        self.factors = splu(csc_array(matrix))

    def _apply(self, X):
        return self.factors.solve(X)


def test_an_operator_need_not_be_picklable():
    check_operator(Solver(DEFINITE), np.linalg.inv(DEFINITE))


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="as_operator"):
        check_operator(DEFINITE)
    with pytest.raises(ValueError, match="rtol"):
        check_operator(Diagonal([1.0]), rtol=-1.0)


def test_only_the_strategies_need_hypothesis():
    code = """
import sys
sys.modules["hypothesis"] = None
import ecops.testing
ecops.testing.check_operator(ecops.operators.Identity(2), ecops.testing.dense.power([[1, 0], [0, 1]], 0.5))
ecops.testing.strategies
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'ImportError: ecops.testing.strategies needs hypothesis. Install the "testing" extra' in result.stderr


def test_the_dense_likelihoods_are_normal_densities():
    from scipy.linalg import null_space
    from scipy.stats import multivariate_normal

    y, X = np.array([1.0, -2.0, 0.5]), np.array([[1.0], [2.0], [4.0]])
    params, _ = dense.gls(y, X, DEFINITE)
    assert X.T @ np.linalg.solve(DEFINITE, y - X @ params) == pytest.approx(0, abs=1e-12)
    assert dense.loglik(y, X, DEFINITE) == pytest.approx(multivariate_normal(X @ params, DEFINITE).logpdf(y))
    K = null_space(X.T)
    contrasts = multivariate_normal(cov=K.T @ DEFINITE @ K).logpdf(K.T @ y)
    assert dense.loglik(y, X, DEFINITE, reml=True) == pytest.approx(contrasts - np.log(X.T @ X).item() / 2)
