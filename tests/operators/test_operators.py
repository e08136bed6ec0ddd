"""Operators as objects: their errors, their immutability, pickling, threads and `repr`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import ecops
from ecops.operators import (
    BlockDiagonal,
    Diagonal,
    HStack,
    Identity,
    Kronecker,
    KroneckerSum,
    LowRank,
    Operator,
    Permutation,
    Projection,
    Selector,
    StructureError,
    Woodbury,
    as_operator,
)
from ecops.testing import check_operator, dense

I3, D = Identity(3), Selector([0, 0, 1], 2)
OPAQUE = as_operator(aslinearoperator(np.eye(3) + 1))


def incomplete_panel(n_units=30):
    return ecops.Panel(*np.nonzero(np.random.default_rng(0).random((n_units, 6)) < 0.8))


class Short(Operator):
    def _apply(self, X):
        return X[1:]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Identity(-1), ValueError, "n must be at least 0"),
        (lambda: Identity(2.0), TypeError, "n must be a whole number"),
        (lambda: Diagonal([[1.0]]), ValueError, r"d must have 1 dimensions.*\(1, 1\)"),
        (lambda: Diagonal([1.0, np.nan]), ValueError, "d must be finite.*position 1"),
        (lambda: Diagonal([1j]), TypeError, "d must be real"),
        (lambda: Selector([0, 2], 2), ValueError, r"codes\[1\] is 2.*2 levels"),
        (lambda: Selector([-1], 2), ValueError, r"codes\[0\] is -1"),
        (lambda: Selector([2**32], 2), ValueError, r"codes\[0\] is 4294967296"),
        (lambda: Selector([0.5], 2), TypeError, "codes must be integers"),
        (lambda: Selector([[0]], 2), ValueError, "codes must be a vector"),
        (lambda: Selector([0, 1], 2, np.ones((3, 1))), ValueError, r"\(3, 1\).*2 codes"),
        (lambda: Permutation([0, 0]), ValueError, "repeats 0"),
        (lambda: HStack([]), ValueError, "at least one block"),
        (lambda: HStack([I3, Identity(2)]), ValueError, r"\(3, 3\) and \(2, 2\)"),
        (lambda: BlockDiagonal([]), ValueError, "at least one block"),
        (lambda: LowRank(D, np.eye(3)), ValueError, r"\(3, 2\).*\(2, 2\), not \(3, 3\)"),
        (lambda: Woodbury(Identity(2), D), ValueError, r"\(2, 2\) and \(3, 3\)"),
        (lambda: KroneckerSum(I3, D), ValueError, r"B has shape \(3, 2\)"),
        (lambda: as_operator(np.ones((2, 2, 2))), ValueError, r"\(2, 2, 2\)"),
        (lambda: as_operator("text"), TypeError, "array of numbers"),
        (lambda: as_operator(scipy.sparse.csr_array([[np.inf]])), ValueError, "finite"),
        (lambda: as_operator(aslinearoperator(1j * np.eye(2))), TypeError, "real"),
        (lambda: D @ np.ones(3), ValueError, r"\(3, 2\) and \(3,\)"),
        (lambda: np.ones(2) @ D, ValueError, r"\(2,\) and \(3, 2\)"),
        (lambda: D @ D, ValueError, r"\(3, 2\) and \(3, 2\)"),
        (lambda: D + I3, ValueError, r"\(3, 2\) and \(3, 3\)"),
        (lambda: I3 + 1.0, TypeError, "Identity"),
        (lambda: I3 @ 2.0, ValueError, r"use \*"),
        (lambda: I3 / I3, TypeError, r"inv\(\)"),
        (lambda: I3 / 0, ZeroDivisionError, "zero"),
        (lambda: 1j * I3, TypeError, "real"),
        (lambda: np.nan * I3, ValueError, "finite"),
        (lambda: I3 ** "2", TypeError, "real number"),
        (lambda: D.inv(), ValueError, r"square.*\(3, 2\)"),
        (lambda: D.logdet(), ValueError, "square"),
        (lambda: D**2, ValueError, "square"),
        (lambda: I3.gram(np.ones((2, 2))), ValueError, r"X has shape \(2, 2\).*\(3, 3\)"),
        (lambda: I3.sample(0, -1), ValueError, "size"),
        (lambda: Short((3, 3)) @ np.ones(3), ValueError, r"Short.*\(2, 1\).*\(3, 1\)"),
        (lambda: Short((3, 3)).T @ np.ones(3), NotImplementedError, "_apply_transpose"),
        (lambda: Short((3, 2), symmetric=True), ValueError, "square"),
        (lambda: (D @ D.T).inv(), LinAlgError, "singular"),
        (lambda: (I3 - D @ D.T).whitener(), LinAlgError, "singular|negative"),
        (lambda: Diagonal([1.0, -1.0]) ** 0.5, LinAlgError, "negative eigenvalue -1"),
        (lambda: Diagonal([1.0, -1.0]).sample(0), LinAlgError, "negative eigenvalue -1"),
        (lambda: as_operator([[1.0, 1.0], [0.0, 1.0]]) ** 0.5, StructureError, "symmetric"),
        (lambda: Projection(D).basis(), StructureError, "array"),
    ],
)
def test_bad_arguments_get_an_error_that_names_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("op", [OPAQUE, OPAQUE + I3, Woodbury(OPAQUE, D), Kronecker(OPAQUE, I3), OPAQUE @ OPAQUE])
@pytest.mark.parametrize("operation", [Operator.inv, Operator.logdet, Operator.whitener, lambda A: A**0.5])
def test_an_operation_with_no_rule_names_the_operand_and_the_way_out(op, operation):
    with pytest.raises(StructureError, match=r"(?s)LinearOperator 3 x 3.*Supported expressions"):
        operation(op)


def test_an_incomplete_two_way_panel_has_no_closed_spectrum():
    with pytest.raises(StructureError, match="spectrum"):
        ecops.error_components(incomplete_panel(), 1.0, 0.5, 0.2).spectrum()


@pytest.mark.parametrize(
    "op",
    [
        Identity(0),
        Diagonal([]),
        Selector([], 2),
        Selector([], 0),
        as_operator(scipy.sparse.csr_array((0, 0))),
        Selector([0, 1], 2, np.ones((2, 0))),
        as_operator(np.ones((2, 0))),
        LowRank(np.ones((2, 0))),
        Woodbury(Identity(2), Selector([0, 1], 2, np.ones((2, 0)))),
        Kronecker(Identity(0), I3),
        BlockDiagonal([Identity(0), I3, np.ones((0, 2))]),
        HStack([np.ones((3, 0)), D]),
        Projection(np.ones((3, 0))),
        Projection(0.0 * D),
    ],
)
def test_empty_parts_are_ordinary(op):
    check_operator(op)


@pytest.mark.parametrize(
    ("make", "given"),
    [
        (Diagonal, np.arange(1.0, 4.0)),
        (lambda codes: Selector(codes, 3), np.array([1, 2, 2], dtype=np.int32)),
        (lambda values: Selector([0, 1], 2, values), np.ones((2, 2))),
        (Permutation, np.array([1, 2, 0], dtype=np.int32)),
        (as_operator, np.eye(2) + 1),
        (as_operator, scipy.sparse.csr_array(np.eye(2) + 1)),
        (Projection, np.ones((3, 1))),
        (LowRank, np.ones((3, 1))),
        (lambda core: Woodbury(I3, D, core), np.eye(2)),
        (lambda A: Kronecker(A, I3), np.eye(2)),
        (BlockDiagonal, np.ones((2, 2, 2))),
        (lambda A: BlockDiagonal([A] * 20), np.eye(2)),
        (lambda A: HStack([A, A]), np.eye(2)),
    ],
)
def test_an_operator_shares_no_array_with_its_caller(make, given):
    op, before = make(given), make(given).to_dense()
    given *= 0
    op.to_dense()[:] = 0.0
    op.diagonal()[:] = 0.0
    assert_array_equal(op.to_dense(), before)


@pytest.mark.parametrize("errors", [None, ecops.AR1(0.5), ecops.Unstructured(np.eye(6) + 1)], ids=repr)
@pytest.mark.parametrize("derive", [lambda A: A, Operator.inv, Operator.whitener, lambda A: A**-0.5])
def test_operators_pickle_and_copy_after_use(errors, derive):
    op = derive(ecops.error_components(incomplete_panel(), 1.0, 0.5, 0.2, errors=errors))
    x = np.arange(op.shape[0])
    expected, _ = op @ x, op.gram(x)
    for twin in (pickle.loads(pickle.dumps(op)), copy.deepcopy(op), copy.copy(op)):
        assert_allclose(twin @ x, expected)
        assert_allclose(twin.gram(x), x @ expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda op: pickle.loads(pickle.dumps(op, protocol=4))])
def test_writing_into_the_dense_form_of_a_copied_operator_does_not_change_it(duplicate):
    op = duplicate(as_operator([[1.0, 2.0], [3.0, 4.0]]))
    op.to_dense()[:] = 0.0
    op.T.to_dense()[:] = 0.0
    assert_array_equal(op @ np.ones(2), [3.0, 7.0])


def test_projectors_pickle_and_factors_are_left_behind():
    panel = ecops.Panel.balanced(40, 5)
    omega, x = ecops.error_components(panel, 1.0, 0.5, 0.2), np.sin(np.arange(200))
    size = len(pickle.dumps(omega))
    for projector in (panel.within("both"), *(space.projector for space in omega.spectrum())):
        assert_allclose(pickle.loads(pickle.dumps(projector)) @ x, projector @ x, atol=1e-14)
    omega.solve(x), omega.whitener(), omega**0.5
    assert len(pickle.dumps(omega)) == size


@pytest.mark.parametrize("errors", [None, ecops.AR1(0.5)], ids=repr)
def test_threads_share_a_fresh_operator(errors):
    panel = incomplete_panel(60)
    omega, matrix = (source.error_components(panel, 1.0, 0.5, 0.2, errors=errors) for source in (ecops, dense))
    X, gammas, start = np.random.default_rng(1).normal(size=(panel.n_obs, 4)), [-0.5, 0.5, 0.3, -1.5], Barrier(4)

    def work(j):
        start.wait()
        return [(omega.solve(X[:, j]), omega ** gammas[j] @ X, omega.inv().gram(X)) for _ in range(3)]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    solved = np.linalg.solve(matrix, X)
    for j, repeats in enumerate(results):
        for found in repeats:
            expected = (solved[:, j], dense.power(matrix, gammas[j]) @ X, X.T @ solved)
            for a, b in zip(found, expected, strict=True):
                assert_allclose(a, b, atol=1e-10)


def test_repr_is_a_tree_with_shapes():
    assert repr(I3 + 0.5 * D @ D.T).splitlines() == [
        "Sum 3 x 3",
        "|- Identity 3 x 3",
        "`- Scaled(0.5) 3 x 3",
        "   `- Product 3 x 3",
        "      |- Selector 3 x 2",
        "      `- Transposed 2 x 3",
        "         `- Selector 3 x 2",
    ]


def test_repr_stays_short():
    assert repr(HStack([D] * 1000)).endswith("... 994 more")
    assert len(repr(ecops.error_components(incomplete_panel(), 1.0, 0.5, 0.2) ** -0.5).splitlines()) < 20


def test_a_full_term_on_a_tiny_base_loses_no_digits():
    S = np.array([[2.0, 0.5], [0.5, 1.0]])
    omega = 1e-12 * Identity(20) + Kronecker(Identity(10), S)
    assert_allclose(omega.inv().to_dense(), np.kron(np.eye(10), np.linalg.inv(S + 1e-12 * np.eye(2))), rtol=1e-13)


def test_a_sparse_matrix_that_links_all_rows_has_an_inverse_and_a_logdet():
    matrix = scipy.sparse.diags_array([-0.3, 1.0, -0.5], offsets=[-1, 0, 1], shape=(300, 300))
    op, x = as_operator(matrix), np.sin(np.arange(300))
    assert_allclose(op.solve(x), np.linalg.solve(matrix.toarray(), x))
    assert_allclose(x @ op.inv(), np.linalg.solve(matrix.toarray().T, x))
    assert_allclose(op.logdet(), np.linalg.slogdet(matrix.toarray())[1])


def test_a_selector_with_nearly_equal_columns_keeps_its_rank():
    values = np.array([[1, 1], [1, 1 + 2.0**-30], [1, 1 - 2.0**-30], [3, 4]])
    square = Selector([0, 0], 1, values[:2])
    assert_allclose(square.logdet(), -30 * np.log(2))
    assert_allclose(square.inv().to_dense(), np.linalg.inv(values[:2]), rtol=1e-5)
    tall = Selector([0, 0, 0, 2], 3, values)
    assert_allclose(tall.pinv().to_dense()[:2, :3], np.linalg.pinv(values[:3]), atol=1e-5 * 2**30)
    assert_allclose(tall.pinv().to_dense()[2:, 3], [0, 0, 3 / 25, 4 / 25])


def test_a_zero_kronecker_factor_makes_an_indefinite_one_harmless():
    assert not (Kronecker(Diagonal([1.0, -1.0]), Selector([0], 1, [0.0])) ** 0.5).to_dense().any()


def test_parts_that_cancel_leave_an_exact_zero():
    omega = Diagonal([0.3, 1.0, 2.0]) - LowRank(Selector([0, 1, 1], 2, [np.sqrt(0.3), 1.0, 1.0]))
    assert_allclose(omega.pinv().to_dense(), [[0, 0, 0], [0, -1, -1], [0, -1, 0]], atol=1e-14)


def test_a_power_keeps_its_digits_when_terms_fill_a_singular_base():
    rng = np.random.default_rng(0)
    d, U, codes = np.array([0.0, 0.0, 0.0, 1.0, 2.0, 1.0]), rng.normal(size=(6, 3)), np.array([0, 0, 1, 1, 1, 2])
    D = ecops.operators.Selector(codes, 3, U[:, 0] + 1)
    op = ecops.operators.Diagonal(d) + ecops.operators.LowRank(U) + D @ D.T
    values, vectors = np.linalg.eigh(np.diag(d) + U @ U.T + np.outer(*[U[:, 0] + 1] * 2) * np.equal.outer(codes, codes))
    np.testing.assert_allclose((op**1.02).to_dense(), (vectors * values**1.02) @ vectors.T, atol=1e-11)


def test_a_power_keeps_its_digits_when_there_is_no_base():
    U, codes = np.random.default_rng(1).normal(size=(6, 3)), np.array([0, 0, 0, 1, 2, 2])
    D = ecops.operators.Selector(codes, 3)
    values, vectors = np.linalg.eigh(U @ U.T + np.equal.outer(codes, codes))
    power = (ecops.operators.LowRank(U) + ecops.operators.Diagonal(np.zeros(6)) + D @ D.T) ** 1.02
    np.testing.assert_allclose(power.to_dense(), (vectors * values**1.02) @ vectors.T, atol=1e-10)


def test_an_inverse_keeps_its_digits_when_another_term_mends_only_the_weakest_directions():
    units, periods = np.repeat(np.arange(4), 3), np.array([0, 0, 1, 1, 1, 0, 0, 1, 1, 0, 0, 0])
    D1, D2 = ecops.operators.Selector(units, 4), ecops.operators.Selector(periods, 2)
    lead = (np.array([1e-12, 5e-4, 5e-4, 1.0]) - 1) / 3
    op = ecops.operators.Identity(12) + D1 @ ecops.operators.Diagonal(lead) @ D1.T + D2 @ D2.T
    expected = np.linalg.inv(np.eye(12) + np.equal.outer(units, units) * lead[units] + np.equal.outer(periods, periods))
    np.testing.assert_allclose(op.inv().to_dense(), expected, atol=1e-10 * np.abs(expected).max())


def test_a_kronecker_factor_of_unknown_sign_leaves_the_power_undecided():
    opaque = scipy.sparse.linalg.aslinearoperator(-np.eye(2))
    with pytest.raises(ecops.StructureError):
        ecops.operators.Kronecker(-np.eye(2), opaque) ** 0.5


@pytest.mark.parametrize("order", "CF")
def test_a_kronecker_product_takes_long_columns_in_either_layout(order):
    rng = np.random.default_rng(0)
    A, B, X = rng.normal(size=(3, 2000)), rng.normal(size=(9, 20)), rng.normal(size=(40_000, 3))
    product, matrix = Kronecker(A, B), np.kron(A, B)
    assert_allclose(product @ np.asarray(X, order=order), matrix @ X, atol=1e-9)
    assert_allclose(Kronecker(B.T, A.T).T @ np.asarray(X, order=order), np.kron(B, A) @ X, atol=1e-9)


@pytest.mark.parametrize("start", [40.0, 1990.0])
def test_the_projector_of_an_intercept_and_a_slope_is_a_term_of_a_sum(start):
    rows = np.arange(6000)
    U = Selector(rows // 2000, 3, np.column_stack([np.ones(6000), start + rows % 10]))
    assert_allclose((Identity(6000) + U @ U.pinv()).logdet(), 6 * np.log(2), rtol=1e-9)


@pytest.mark.parametrize("unit", [1e6, 1e7, 1e9])
def test_a_selector_with_columns_in_very_different_units_keeps_its_rank(unit):
    values = np.random.default_rng(0).normal(size=(5, 2))
    expected = np.linalg.pinv(values) / [[1.0], [unit]]
    assert_allclose(Selector([0] * 5, 1, values * [1, unit]).pinv().to_dense(), expected, rtol=1e-6)
