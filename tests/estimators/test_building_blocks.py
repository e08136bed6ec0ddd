"""The estimators on arrays that the models are made of, as a user calls them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import ecops
from ecops.operators import CrossProducts, Selector, as_operator

RNG = np.random.default_rng(0)
X, Z, Y = RNG.normal(size=(24, 3)), RNG.normal(size=(24, 5)), RNG.normal(size=(24, 2))
H = np.column_stack([X, Y[:, 0]])
EQUATIONS = {"a": (Y[:, 0], X), "b": (Y[:, 1], Z[:, :2])}


def dense_gls(y, X, omega):
    cov = np.linalg.inv(X.T @ np.linalg.solve(omega, X))
    return cov @ X.T @ np.linalg.solve(omega, y), cov


def residuals(y, X):
    return y - X @ np.linalg.lstsq(X, y)[0]


@pytest.mark.parametrize("stored", [np.array, np.ndarray.tolist, as_operator])
def test_regress_drops_a_collinear_column(stored):
    fit = ecops.regress(stored(np.column_stack([X[:, :2], X[:, 0] - X[:, 1], H[:, 2:]])))
    r = residuals(Y[:, 0], X)
    assert fit.columns.kept.tolist() == [0, 1, 3]
    assert_allclose(fit.params, np.linalg.lstsq(X, Y[:, 0])[0])
    assert_allclose(fit.covariance(fit.bread), np.linalg.inv(X.T @ X))
    assert_allclose(fit.loglik(24), multivariate_normal(cov=r @ r / 24 * np.eye(24)).logpdf(r))


def test_regress_on_cross_products_is_gls():
    D = Selector(np.arange(24) // 4, 6)
    fit = ecops.regress(lambda columns: CrossProducts.of([D], columns.of(H)).random([2.0]), ecops.Columns.all(3))
    assert_allclose(fit.params, dense_gls(Y[:, 0], X, np.eye(24) + np.kron(np.eye(6), np.full((4, 4), 4.0)))[0])


def test_an_orthonormal_basis_leaves_out_what_a_transformation_has_removed():
    raw = np.column_stack([X[:, 0], np.full(24, 0.1), 1e9 * X[:, 1]])
    Q, kept = ecops.orthonormal_basis(centred := raw - raw.mean(axis=0), np.linalg.norm(raw, axis=0))
    assert kept.tolist() == [0, 2]
    assert_allclose(np.abs(Q), np.abs(np.linalg.qr(centred[:, kept])[0]))


def test_gmm_under_a_covariance_is_gmm_with_its_weight():
    omega, A = 0.5 ** np.abs(np.subtract.outer(range(24), range(24))), np.diag([1e-6, 1, 1, 1, 1e6])
    G = X.T @ Z @ np.linalg.inv(Z.T @ omega @ Z) @ Z.T
    assert_allclose(ecops.gmm(Y[:, 0], X, Z @ A, omega=omega, cov="robust").params, np.linalg.solve(G @ X, G @ Y[:, 0]))
    with pytest.raises(np.linalg.LinAlgError, match="rank 2, which is too few instruments"):
        ecops.gmm(Y[:, 0], X, Z[:, :2])


@pytest.mark.parametrize("n_first", [24, 19])
def test_sur_is_gls_under_the_mean_products_of_shared_periods(n_first):
    rows = np.array([np.where(np.arange(24) < n_first, np.arange(24), -1), np.arange(24)])
    pairs = [(Y[:n_first, 0], X[:n_first]), EQUATIONS["b"]]
    found = ecops.sur_gls(dict(enumerate(pairs)), None if n_first == 24 else rows)
    a, b = (residuals(*pair) for pair in pairs)
    sigma = np.array([[a @ a / n_first, a @ b[:n_first] / n_first], [a @ b[:n_first] / n_first, b @ b / 24]])
    y, stacked, kept = np.append(pairs[0][0], Y[:, 1]), block_diag(X[:n_first], Z[:, :2]), rows.ravel() >= 0
    params, cov = dense_gls(y, stacked, np.kron(sigma, np.eye(24))[kept][:, kept])
    for mine, expected in [(found.params, params), (found.cov, cov), (found.resid, y - stacked @ params)]:
        assert_allclose(mine, expected)
    assert_allclose(found.parameters["sigma"], sigma)


def test_sur_on_the_same_regressors_is_least_squares():
    fits = ecops.regress(np.hstack([X, Y]), ecops.Columns.all(3, responses=2)).responses()
    E = residuals(Y, X)
    for equations in (dict(enumerate(fits)), {p: (y, X) for p, y in enumerate(Y.T)}):
        found = ecops.sur_gls(equations, iterate=True)
        assert_allclose(found.resid, E.T.ravel())
        assert_allclose(found.cov, np.kron(E.T @ E / 24, np.linalg.inv(X.T @ X)))
        assert_allclose(found.loglik, multivariate_normal(cov=E.T @ E / 24).logpdf(E).sum())


def test_parks_kmenta_is_gls_under_each_units_autoregression():
    found = ecops.parks_kmenta_gls(Y[:, 0], X, ecops.Panel.balanced(3, 8))
    r, cube = residuals(Y[:, 0], X).reshape(3, 8), H.reshape(3, 8, 4)
    rho = (r[:, 1:] * r[:, :-1]).sum(axis=1) / (r**2).sum(axis=1)
    differences = (cube[:, 1:] - rho[:, None, None] * cube[:, :-1]).reshape(21, 4)
    variances = (residuals(differences[:, 3], differences[:, :3]).reshape(3, 7) ** 2).sum(axis=1) / 4
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    omega = block_diag(*(v * a**lags / (1 - a**2) for v, a in zip(variances, rho, strict=True)))
    assert_allclose(found.omega.to_dense(), omega, atol=1e-12)
    assert_allclose(found.params, dense_gls(Y[:, 0], X, omega)[0])
    assert_allclose([found.parameters["rho"], found.parameters["sigma"]], [rho, variances])


APART = np.array([np.arange(-24, 24), np.arange(23, -25, -1)]).clip(-1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ecops.regress(H[0]), "H must be a matrix"),
        (lambda: ecops.regress(H * np.nan), "not finite"),
        (lambda: ecops.regress(H, ecops.Columns.all(2)), "columns must describe"),
        (lambda: ecops.regress(lambda columns: H.T @ H), "columns must describe"),
        (lambda: ecops.gmm(Y[:, 0], X, Z, omega=np.eye(24)), "omega stands in the place"),
        (lambda: ecops.gmm(Y[:, 0], X, Z, omega=-np.eye(24), steps=2), "omega must be symmetric and positive"),
        (lambda: ecops.sur_gls(list(EQUATIONS.values())), "must map names"),
        (lambda: ecops.sur_gls({"a": H}), "'a' must be a pair"),
        (lambda: ecops.sur_gls({"a": (Y[:, 0], X[:, [0, 0]])}), "singular"),
        (lambda: ecops.sur_gls({**EQUATIONS, "c": (Y[1:, 0], X[1:])}), r"\[24, 24, 23\] rows"),
        (lambda: ecops.sur_gls(EQUATIONS, np.zeros((2, 24), int)), "rows must give"),
        (lambda: ecops.sur_gls(EQUATIONS, APART), "'a' and 'b' do not overlap"),
        (lambda: ecops.sur_gls(EQUATIONS, restrictions=(np.ones((2, 5)), [0, 1])), "an independent row"),
        (lambda: ecops.parks_kmenta_gls(Y[:, 0], X, ecops.Panel.balanced(3, 7)), "the panel has 21"),
        (lambda: ecops.parks_kmenta_gls(Y[:, 0], X, None), "panel"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("size", [1.0, 1e3])
def test_the_whitening_is_the_inverse_root_whatever_the_size_of_the_slopes(size):
    U = Selector(np.arange(24) // 4, 6, size * Z[:, :2])
    root = np.array([[1.0, 0.0], [0.5, 2.0]])
    loadings = U.to_dense() @ np.kron(np.eye(6), root)
    left, singular, _ = np.linalg.svd(loadings, full_matrices=False)
    expected = H + left * ((1 + singular**2) ** -0.5 - 1) @ left.T @ H
    shifts = ecops.VarianceComponents(CrossProducts.of([U], H)).whitening([root])
    assert_allclose(sum(weight * factor.residuals(H) for weight, factor in shifts), expected, atol=1e-9)


def test_sur_tells_apart_regressions_that_started_from_the_same_columns():
    start, equations = ecops.Columns.all(2), {"a": (Y[:, 0], X[:, :2]), "b": (Y[:, 1], Z[:, :2])}
    fits = {name: ecops.regress(np.column_stack([x, y]), start) for name, (y, x) in equations.items()}
    resid = np.array([residuals(y, x) for y, x in equations.values()])
    expected, _ = dense_gls(Y.T.ravel(), block_diag(X[:, :2], Z[:, :2]), np.kron(resid @ resid.T, np.eye(24)))
    assert_allclose(ecops.sur_gls(fits).params, expected)


@pytest.mark.parametrize("n_responses", [1, 2])
def test_a_regression_that_is_moved_twice_has_the_squares_of_its_last_coefficients(n_responses):
    fit = ecops.regress(np.hstack([X, Y[:, :n_responses]]), ecops.Columns.all(3, responses=n_responses))
    moved = fit.at(np.ones(3), fit.bread).at(np.arange(3.0), fit.bread)
    assert_allclose(moved.params, np.arange(3.0))
    assert_allclose(moved.ssr, np.sum((Y[:, 0] - X @ moved.params) ** 2))


def test_a_caller_cannot_change_the_within_fit_that_cross_products_remember():
    H = np.random.default_rng(0).normal(size=(12, 2))
    sums = CrossProducts.of([ecops.Panel.balanced(4, 3).unit_selector], H)
    with pytest.raises(ValueError, match="read-only"):
        ecops.VarianceComponents(sums).within.weights[0] = 0.0
