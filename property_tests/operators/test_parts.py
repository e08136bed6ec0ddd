"""Parts of operators, and operators made of parts."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import ecops
from ecops import operators as ops
from ecops.testing import assert_equal, check_operator, dense, strategies
from property_tests.operators.quick import check_with_power, examples
from property_tests.routes import any_route, taking

seeds = st.integers(0, 2**32 - 1)


def keys(size):
    positions = st.lists(st.integers(-size, size - 1), max_size=size + 1)
    return st.slices(size) | positions | st.lists(st.booleans(), min_size=size, max_size=size).map(np.array)


@given(strategies.operators(max_depth=1), st.data())
def test_indexing_is_numpys(pair, data):
    op, matrix = pair
    rows, columns = (data.draw(keys(size)) for size in op.shape)
    i, j = (np.arange(size)[key] for size, key in zip(op.shape, (rows, columns), strict=True))
    check_operator(op[rows], matrix[i])
    assert_allclose(op[:, columns].to_dense(), matrix[:, j], atol=1e-10)
    check_operator(op[np.ix_(i, j)], matrix[np.ix_(i, j)])


@pytest.mark.parametrize(
    ("key", "error", "words"),
    [
        (0, TypeError, r"\[0\]"),
        ((slice(None), 1), TypeError, r"\[1\]"),
        ((0, 1), TypeError, "integer"),
        (([0, 1], [0, 1]), TypeError, "np.ix_"),
        ([0.5], TypeError, "cannot pick"),
        ([3], IndexError, "outside"),
        ([True], IndexError, "mask"),
    ],
)
def test_a_bad_index_says_what_to_write(key, error, words):
    with pytest.raises(error, match=words):
        ops.Identity(3)[key]


def test_operators_are_not_iterable():
    with pytest.raises(TypeError, match="not iterable"):
        list(ops.Identity(3))


@given(route=any_route, pair=strategies.covariances(), seed=seeds)
def test_a_principal_part_of_a_covariance_keeps_its_operations(route, pair, seed):
    (omega, matrix), rng = pair, np.random.default_rng(seed)
    rows = rng.permutation(len(matrix))[: rng.integers(1, len(matrix) + 1)]
    with taking(route):
        report = check_operator(omega[np.ix_(rows, rows)], matrix[np.ix_(rows, rows)])
    assert {"inv", "logdet", "whitener", "sample", "power", "diagonal"} <= set(report.checked)


@given(st.data(), st.integers(1, 4))
def test_blocks_on_top_of_each_other(data, width):
    pairs = [data.draw(strategies.operators(shape=(height, width), max_depth=1)) for height in (1, 3, 2)]
    check_operator(ops.VStack(op for op, _ in pairs), np.vstack([matrix for _, matrix in pairs]))
    with pytest.raises(ValueError, match="differ in width"):
        ops.VStack([pairs[0][0], np.ones((1, width + 1))])


def spans(panel, rng):
    """Pairs of an operator Z, and its matrix."""
    n, D1, D2 = panel.n_obs, panel.unit_selector, panel.time_selector
    X = rng.integers(-2, 3, (n, 2)).astype(float)
    slopes = ops.Selector(panel.unit_codes, panel.n_units, X)
    own = [
        ops.as_operator(np.hstack([X, X])),
        D1,
        3 * slopes,
        ops.HStack([D2, X, D1]),
        ops.Kronecker([[1.0], [2.0]], D1),
    ]
    return [(Z, Z.to_dense()) for Z in own]


@given(strategies.panels(), seeds)
def test_coefficients_give_the_projection(panel, seed):
    rng = np.random.default_rng(seed)
    for Z, matrix in spans(panel, rng):
        for y in (rng.normal(size=len(matrix)), rng.normal(size=(len(matrix), 2))):
            assert_allclose(matrix @ ops.Projection(Z).coefficients(y), dense.projector(matrix) @ y, atol=1e-10)


@given(strategies.panels(), seeds, st.integers(-12, 12))
def test_a_column_that_a_projector_removes_is_exactly_zero_and_no_other_is(panel, seed, exponent):
    rng = np.random.default_rng(seed)
    for Z, matrix in spans(panel, rng):
        M, inside = ops.Projection(Z).complement(), 10.0**exponent * matrix @ rng.normal(size=matrix.shape[1])
        outside = rng.normal(size=len(matrix))
        outside = (outside - dense.projector(matrix) @ outside) * 1e-9 * np.linalg.norm(inside) * bool(M.rank)
        found = M @ np.column_stack([inside, inside + outside])
        assert not found[:, 0].any()
        assert_allclose(found[:, 1], outside, atol=1e-13 * np.linalg.norm(inside))


@given(strategies.panels(), st.integers(1, 3))
def test_differences_and_forward_deviations(panel, k):
    unit, n = panel.unit_codes, panel.n_obs
    time = np.asarray(panel.periods)[panel.time_codes]
    lagged = panel.lag(k).to_dense()
    check_operator(panel.diff(k), (np.eye(n) - lagged)[lagged.any(axis=1)])
    later = (unit[:, None] == unit) & (time[:, None] < time)
    m = later.sum(axis=1, keepdims=True)
    F = panel.forward_deviations()
    check_operator(F, (np.sqrt(m / (m + 1)) * (np.eye(n) - later / np.maximum(m, 1)))[m[:, 0] > 0])
    assert_equal(F.T @ F, panel.within())


@given(
    route=any_route,
    panel=strategies.panels(min_periods=2),
    process=st.none() | strategies.processes(),
    forward=st.booleans(),
)
def test_a_transformed_covariance_has_an_inverse(route, panel, process, forward):
    F = panel.forward_deviations() if forward else panel.diff()
    if F.shape[0]:
        model, f = {"unit": 2.0, "time": 0.5, "errors": process}, F.to_dense()
        with taking(route):
            op = F @ ecops.error_components(panel, **model) @ F.T
            report = check_with_power(op, f @ dense.error_components(panel, **model) @ f.T, None)
        assert {"inv", "logdet", "whitener", "sample", "diagonal"} <= set(report.checked)


@given(st.integers(300, 600), st.floats(0.4, 0.6), st.booleans())
def test_a_sparse_matrix_is_a_covariance_just_if_it_is_positive_definite(n, link, inverted):
    Q = scipy.sparse.diags_array([-link, 1.0, -link], offsets=[-1, 0, 1], shape=(n, n))
    lowest, y = 1 - 2 * link * np.cos(np.pi / (n + 1)), np.sin(np.arange(n))
    omega, precision = (ops.as_operator(Q).inv(), Q.toarray()) if inverted else (Q, np.linalg.inv(Q.toarray()))
    if lowest > 1e-9:
        assert_allclose(ecops.gls(y, np.ones(n), omega).params, (precision @ y).sum() / precision.sum(), atol=1e-9)
    elif lowest < -1e-9:
        with pytest.raises(LinAlgError):
            ecops.gls(y, np.ones(n), omega)


@examples(8, 500)
@given(st.lists(st.sampled_from(["add", "scale", "multiply", "double", "transpose"]), min_size=1, max_size=4), seeds)
def test_a_loop_of_any_steps_can_run_hundreds_of_times(steps, seed):
    rng = np.random.default_rng(seed)
    d, order = rng.uniform(0.5, 1, 6), rng.permutation(6)
    results = []
    for D, P in ((ops.Diagonal(d), ops.Permutation(order)), (np.diag(d), np.eye(6)[order])):
        A = D
        for step in steps * (400 // len(steps)):
            if step in ("add", "double"):
                A = A + D if step == "add" else (A + A.T) / 2
            else:
                A = 0.99 * A if step == "scale" else P @ A if step == "multiply" else A.T
        results.append(A)
    assert_allclose(results[0].to_dense(), results[1], atol=1e-10)
