"""`Likelihood` against dense algebra, for covariances put together from a base and some terms."""

import re
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops._numerics import thresholds
from ecops.estimators.likelihood._by_blocks import BlockEvaluator
from ecops.operators import (
    BlockDiagonal,
    CrossProducts,
    Diagonal,
    Identity,
    Kronecker,
    LowRank,
    Operator,
    Selector,
    as_operator,
)
from ecops.testing import dense
from property_tests.dense_likelihood import derivatives
from property_tests.routes import any_route, taking

N, T = 9, 5
LAGS = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))


def matrix(t):
    return np.array([[t[0], t[1]], [t[1], t[2]]])


class Opaque(Operator):
    """A user's operator with products, an inverse and a determinant, and no rule for a trace."""

    def __init__(self, entries):
        super().__init__(entries.shape, symmetric=True)
        self._entries = entries

    def _apply(self, X):
        return self._entries @ X

    def _inverse(self):
        return Opaque(np.linalg.inv(self._entries))

    def _logdet(self):
        return np.linalg.slogdet(self._entries)[1]


class Study:
    """Each part is (points inside, points on the boundary, its operator, its dense twin)."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        cells = rng.permutation(
            np.flatnonzero((rng.random(N * T) < 0.8) | (np.arange(N * T) % (T + 1) == 0) | (np.arange(N * T) % T == 2))
        )
        i, t = np.divmod(cells, T)
        n, panel, firm = len(i), ecops.Panel(i, t), rng.integers(6, size=len(i))
        self.X, self.y = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.normal(size=n) + rng.normal(size=N)[i]
        self.panel = panel
        x, eye, stratum = self.X, np.eye(n), i % 2
        D1, D2, F = panel.unit_selector, panel.time_selector, Selector(firm, 6)
        unit, time, same_firm, lags = i[:, None] == i, t[:, None] == t, firm[:, None] == firm, LAGS[np.ix_(t, t)]
        Q = np.diag(np.full(6, 2.5)) - np.eye(6, k=1) - np.eye(6, k=-1)
        K = as_operator(scipy.sparse.csr_array(Q)).inv()
        order = np.lexsort((t, i))
        rows = Selector(np.argsort(order), n)
        matrices = [[0.8, 0.3, 0.5]], [[1.0, 0.5, 0.25], [0.0, 0.0, 0.0], [0.7, 0.0, 0.0]]

        def blocks(p):
            return (
                rows
                @ BlockDiagonal([p[0] * p[1] ** LAGS[np.ix_(*[np.sort(t[i == j])] * 2)] for j in range(N)])
                @ rows.T
            )

        def slopes(codes, levels):
            U, same = Selector(codes, levels, x), codes[:, None] == codes
            return (
                *matrices,
                lambda p: LowRank(U, Kronecker(Identity(levels), matrix(p))),
                lambda p: x @ matrix(p) @ x.T * same,
            )

        def powers(rho, lags):
            return np.array([1, *np.cumprod([rho] * T)])[lags]

        def earnings(p):
            loading = 1 + p[2] * np.arange(T)
            return p[0] * powers(p[1], LAGS) + np.outer(loading, loading) / 2

        def shared(operator):
            points = [[0.9, 0.4, 0.2], [0.9, 0.0, 0.0]]
            return points, [], lambda p: operator(earnings(p)), lambda p: earnings(p)[np.ix_(t, t)] * unit

        def scaled(name):
            points, _, operator, twin = self.bases[name]

            def D(p):
                return np.exp(p[-1] * x[:, 1] + p[-2] * stratum)

            return (
                [[*point, 0.3, -0.2] for point in points],
                [],
                lambda p: Diagonal(D(p)) @ operator(p[:-2]) @ Diagonal(D(p)),
                lambda p: np.outer(D(p), D(p)) * twin(p[:-2]),
            )

        def noisy(name):
            points, _, operator, twin = self.bases[name]
            return (
                [[*point, 0.4] for point in points],
                [[*points[0], 0.0]],
                lambda p: operator(p[:-1]) + p[-1] * Identity(n),
                lambda p: twin(p[:-1]) + p[-1] * eye,
            )

        times = t + rng.uniform(0, 0.9, n)
        visits, distances = ecops.Panel(i, times), np.abs(times[:, None] - times)
        self.bases = {
            "unstructured": shared(lambda S: ecops.error_components(panel, errors=ecops.Unstructured(S))),
            "kron": shared(lambda S: panel.kron(Identity(N), S)),
            "principal part": shared(lambda S: Kronecker(Identity(N), S)[np.ix_(cells, cells)]),
            "exponential": (
                [[0.9, 2.0]],
                [],
                lambda p: ecops.error_components(visits, p[0], errors=ecops.Exponential(p[1])),
                lambda p: p[0] * np.exp(-distances / p[1]) * unit,
            ),
            "matern": (
                [[0.9, 1.0]],
                [],
                lambda p: ecops.error_components(visits, p[0], errors=ecops.Matern(p[1], 1.5)),
                lambda p: p[0] * (1 + (z := 3**0.5 * distances / p[1])) * np.exp(-z) * unit,
            ),
            "identity": ([[0.7]], [], lambda p: p[0] * Identity(n), lambda p: p[0] * eye),
            "logarithm": ([[-0.3]], [], lambda p: np.exp(p[0]) * Identity(n), lambda p: np.exp(p[0]) * eye),
            "strata": ([[0.7, 1.4], [1.0, 1.0]], [], lambda p: Diagonal(p[stratum]), lambda p: np.diag(p[stratum])),
            "blocks": ([[0.9, 0.4], [0.9, 0.0]], [], blocks, lambda p: p[0] * powers(p[1], lags) * unit),
            "process": (
                [[0.9, -0.4], [0.9, 0.0]],
                [],
                lambda p: ecops.error_components(panel, p[0], errors=ecops.AR1(p[1])),
                lambda p: p[0] * powers(p[1], lags) * unit / (1 - p[1] ** 2),
            ),
        }
        self.bases |= {f"scaled {name}": scaled(name) for name in ("process", "unstructured", "exponential", "matern")}
        self.bases |= {f"noisy {name}": noisy(name) for name in ("process", "matern", "scaled process")}
        self.terms = {
            "unit": ([[0.5], [30.0]], [[0.0]], lambda p: p[0] * D1 @ D1.T, lambda p: p[0] * unit),
            "time": ([[0.2]], [[0.0]], lambda p: p[0] * D2 @ D2.T, lambda p: p[0] * time),
            "firm": (
                [[0.6]],
                [[0.0]],
                lambda p: p[0] ** 2 * LowRank(Selector(firm, 6)),
                lambda p: p[0] ** 2 * same_firm,
            ),
            "unit slopes": slopes(i, N),
            "firm slopes": slopes(firm, 6),
            "own slope": (
                [[0.4]],
                [[0.0]],
                lambda p: p[0] * LowRank(Selector(i, N, x[:, 1])),
                lambda p: p[0] * np.outer(x[:, 1], x[:, 1]) * unit,
            ),
            "unit strata": (
                [[0.5, 1.5]],
                [[0.0, 1.0]],
                lambda p: LowRank(D1, Diagonal(p[np.arange(N) % 2])),
                lambda p: p[stratum] * unit,
            ),
            "time strata": (
                [[0.5, 1.5]],
                [[0.0, 1.0]],
                lambda p: LowRank(D2, Diagonal(p[np.arange(T) % 2])),
                lambda p: p[t % 2] * time,
            ),
            "AR(1) time": (
                [[0.4, 0.6], [0.4, 0.0]],
                [[0.0, 0.5]],
                lambda p: LowRank(D2, p[0] * p[1] ** LAGS),
                lambda p: p[0] * powers(p[1], lags),
            ),
            "precision": (
                [[0.8]],
                [[0.0]],
                lambda p: p[0] * F @ K @ F.T,
                lambda p: p[0] * np.linalg.inv(Q)[np.ix_(firm, firm)],
            ),
            "loadings": (
                [[0.3]],
                [],
                lambda p: LowRank(Selector(i, N, 1 + p[0] * t)),
                lambda p: np.outer(1 + p[0] * t, 1 + p[0] * t) * unit,
            ),
        }

    def model(self, base, terms, on_boundary):
        parts = [self.bases[base], *(self.terms[name] for name in terms)]
        points = [(edge if on_boundary and edge and self.rng.random() < 0.7 else inside) for inside, edge, *_ in parts]
        chosen = [own[self.rng.integers(len(own))] for own in points]
        ends = np.cumsum([len(point) for point in chosen])[:-1]

        def summed(which):
            return lambda theta: sum(part[which](p) for part, p in zip(parts, np.split(theta, ends), strict=True))

        return summed(2), summed(3), np.concatenate(chosen)


def assert_dense(likelihood, study, twin, theta, reml, rtol=1e-8):
    score, informations = derivatives(study.y, study.X, twin, theta, reml)
    size = np.sqrt(informations["expected"].diagonal() + informations["average"].diagonal() + 0.1)
    assert likelihood.value(theta) == pytest.approx(dense.loglik(study.y, study.X, twin(theta), reml), abs=1e-9)
    assert_allclose(likelihood.score(theta) / size, score / size, atol=rtol, rtol=rtol)
    for kind, expected in informations.items():
        found, tolerance = likelihood.information(theta, kind), rtol * (100 if kind == "observed" else 10)
        assert_allclose(
            found / np.outer(size, size), expected / np.outer(size, size), tolerance, tolerance, err_msg=kind
        )


seeds, SAMPLE = st.integers(0, 2**32 - 1), Study(0)
some_terms = st.lists(st.sampled_from(list(SAMPLE.terms)), unique=True, max_size=2)


@pytest.fixture(scope="module")
def irregular_times():
    """The visits have more distinct times than a shared matrix may, as those of a real study do."""
    with mock.patch.object(thresholds, "PATTERN_PERIODS", T):
        yield


pytestmark = pytest.mark.usefixtures("irregular_times")
OWN_BLOCKS = "Each unit has a dense block of its own, of up to 5 rows"
BASES = {
    "sums": ["identity", "logarithm", "process", "exponential", "noisy process"],
    "patterns": ["unstructured", "kron", "principal part"],
    "rows": ["strata", "blocks", "matern", "scaled process", "scaled unstructured"],
    "blocks": ["scaled exponential", "scaled matern", "noisy matern", "noisy scaled process"],
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", [[], ["unit", "time"]], ids=["alone", "crossed"])
@pytest.mark.parametrize("base", SAMPLE.bases)
def test_each_base(base, terms, reml):
    omega, twin, theta = (study := Study(2)).model(base, terms, False)
    assert_dense(ecops.Likelihood(study.y, study.X, omega, reml), study, twin, theta, reml)


@pytest.mark.parametrize("bases", BASES.values(), ids=BASES)
@settings(max_examples=max(settings.default.max_examples // 4, 3))
@given(route=any_route, seed=seeds, terms=some_terms, on_boundary=st.booleans(), reml=st.booleans())
@example(route="small", seed=20759953, terms=["loadings", "unit"], on_boundary=False, reml=False)
def test_value_score_and_informations(route, bases, seed, terms, on_boundary, reml):
    study = Study(seed)
    omega, twin, theta = study.model(bases[seed % len(bases)], terms, on_boundary)
    with taking(route):
        assert_dense(ecops.Likelihood(study.y, study.X, omega, reml), study, twin, theta, reml)


@pytest.mark.parametrize("base", ["blocks", "unstructured"])
@pytest.mark.parametrize("term", ["moving", "collinear", "hidden"])
def test_crossed_terms_that_move_are_collinear_or_vanish_to_second_order(base, term):
    omega, twin, _ = (study := Study(2)).model(base, [], False)
    x, first = study.X[:, 1:], study.bases[base][0][0]
    theta, columns, variance = {
        "moving": ([0.3, 0.5], lambda p: np.exp(p[0] * x), lambda p: p[1]),
        "collinear": ([0.3, 0.5], lambda p: np.exp(x * np.linspace(0, 1, 20)), lambda p: p[0] + p[1] ** 2),
        "hidden": ([0.0, 0.0], lambda p: x, lambda p: p[0] * p[1]),
    }[term]

    def whole(p):
        return omega(p[2:]) + variance(p) * LowRank(columns(p))

    def dense_whole(p):
        return twin(p[2:]) + variance(p) * columns(p) @ columns(p).T

    assert_dense(ecops.Likelihood(study.y, study.X, whole), study, dense_whole, np.append(theta, first), False)


@pytest.mark.parametrize("variance", [1e-3, 1e-7])
def test_a_process_with_almost_no_variance(variance):
    omega, twin, theta = (study := Study(2)).model("noisy process", ["unit"], False)
    theta[:2] = variance, 0.5
    # The likelihood hardly moves with ρ, so its differences in ρ keep fewer digits.
    assert_dense(ecops.Likelihood(study.y, study.X, omega), study, twin, theta, False, rtol=1e-6)


@pytest.mark.parametrize(("variance", "rho", "tolerance"), [(1.0, 1e-8, 1e-6), (1e-5, -0.97, 1e-3), (1.0, 0.995, 1e-4)])
def test_the_information_of_a_process_is_differenced_short_of_its_pole(variance, rho, tolerance):
    omega, twin, theta = (study := Study(2)).model("noisy process", ["unit"], False)
    theta[:2] = variance, rho
    exact = derivatives(study.y, study.X, twin, theta, True)[1]
    units = np.sqrt(exact["expected"].diagonal() + exact["average"].diagonal() + 0.1)
    error = ecops.Likelihood(study.y, study.X, omega, True).information(theta) - exact["observed"]
    assert np.abs(error / np.outer(units, units)).max() < tolerance


@pytest.mark.parametrize("square", [1e-3, 1e-6])
def test_a_positive_slope_of_a_log_variance_does_not_pass_for_a_variance(square):
    rng = np.random.default_rng(0)
    z, y, X, unit = rng.normal(0.3, 1, 60), rng.normal(size=(2, 60)), np.ones((60, 1)), np.arange(60) // 3

    def twin(theta):
        return np.diag(np.exp(theta[0] * z)) + theta[1] * (unit[:, None] == unit)

    # a = Ω⁻¹r is made so that a′Ω̇a is almost zero, as it can be by chance where Ω̇ is indefinite.
    theta, a = np.array([0.3, 1.0]), np.zeros(60)
    change = z * np.exp(theta[0] * z)
    for rows, noise, share in zip((z < 0, z > 0), y, (-10, 10 + square), strict=True):
        part = noise[rows] - noise[rows].mean()
        a[rows] = part * np.sqrt(share / (change[rows] @ part**2))
    y, effects = twin(theta) @ a, LowRank(Selector(unit, 20))
    likelihood = ecops.Likelihood(y, X, lambda p: Diagonal(np.exp(p[0] * z)) + p[1] * effects)
    assert_allclose(likelihood.information(theta), derivatives(y, X, twin, theta, False)[1]["observed"], rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_block_is_refused_unless_other_effects_fill_it(seed):
    rng = np.random.default_rng(seed)
    F, y, G, period = rng.normal(size=(3, 2)), rng.normal(size=9), np.eye(3) + 0.3, np.arange(9) % 3
    blocks = [F @ F.T, G, 2 * G]
    likelihood = ecops.Likelihood(
        y, np.ones(9), lambda p: p[0] * BlockDiagonal(blocks) + p[1] * LowRank(Selector(period, 3))
    )
    expected = dense.loglik(y, np.ones((9, 1)), scipy.linalg.block_diag(*blocks) + (period[:, None] == period), False)
    assert likelihood.value([1.0, 1.0]) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        likelihood.value([1.0, 0.0])


def test_a_function_that_has_changed_is_read_again():
    omega, twin, _ = (study := Study(2)).model("blocks", [], False)
    likelihood = ecops.Likelihood(study.y, study.X, lambda p: omega([p[0], rho]))
    for rho in (0.2, 0.7):
        assert likelihood.value([1.0]) == pytest.approx(dense.loglik(study.y, study.X, twin([1.0, rho]), False))


@pytest.mark.parametrize("base", ["blocks", "scaled unstructured", "noisy matern"])
def test_the_informations_of_blocks_take_no_differences_of_the_score(base):
    omega, twin, theta = (study := Study(2)).model(base, ["unit slopes", "time"], False)
    with mock.patch.object(BlockEvaluator, "_changes", autospec=True, side_effect=BlockEvaluator._changes) as changes:
        assert_dense(ecops.Likelihood(study.y, study.X, omega, True), study, twin, theta, True)
    assert {tuple(call.args[1]) for call in changes.call_args_list} == {tuple(theta)}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("on_boundary", [False, True])
@pytest.mark.parametrize("term", SAMPLE.terms)
def test_each_term(term, on_boundary, reml):
    omega, twin, theta = (study := Study(1)).model("identity", ["unit", term], on_boundary)
    assert_dense(ecops.Likelihood(study.y, study.X, omega, reml), study, twin, theta, reml)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("n_effects", "by_equation"), [(0, True), (1, False), (2, True), (2, False)])
def test_a_system_in_kronecker_notation(n_effects, by_equation, reml):
    study = Study(3)
    selectors = [Identity(len(study.y)), study.panel.unit_selector, study.panel.time_selector][: n_effects + 1]
    study.X, study.y = (
        scipy.linalg.block_diag(study.X, study.X[:, 1:]),
        np.append(study.y, study.rng.normal(size=len(study.y))),
    )

    def omega(theta, kron=Kronecker, matrix_of=lambda A: A):
        pairs = [(matrix(p), matrix_of(U @ U.T)) for p, U in zip(theta.reshape(-1, 3), selectors, strict=True)]
        return sum(kron(*pair if by_equation else pair[::-1]) for pair in pairs)

    theta, likelihood = (
        np.array([1.0, 0.3, 0.8, 0.5, -0.2, 2.0, 0.4, 0.2, 0.1])[: 3 * n_effects + 3],
        ecops.Likelihood(study.y, study.X, omega, reml),
    )
    twin = partial(omega, kron=np.kron, matrix_of=Operator.to_dense)
    assert_dense(likelihood, study, twin, theta, reml)
    assert likelihood.explain(theta).startswith("The rows are read once.")
    with_operator = ecops.Likelihood(study.y, as_operator(scipy.sparse.csr_array(study.X)), omega, reml)
    assert with_operator.explain(theta).startswith("The rows are read once.")
    assert_allclose(with_operator.score(theta), derivatives(study.y, study.X, twin, theta, reml)[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("base", "terms", "text"),
    [
        ("identity", ["unit", "time"], "The rows are read once."),
        ("process", ["unit", "time"], r"once for each value of the process.\n.*theta\[1\] takes differences"),
        *((base, ["unit", "time"], "The units share one covariance") for base in BASES["patterns"]),
        ("identity", ["loadings"], "The units share one covariance"),
        ("strata", ["unit"], "a few times for each theta.\n.*parts of Omega.\n"),
        ("noisy process", ["unit"], r"once for each value of the process.\n.*theta\[0, 1, 2\] takes differences"),
        *(("scaled unstructured", [term], OWN_BLOCKS) for term in ("unit slopes", "loadings")),
        *((base, ["unit", "time"], OWN_BLOCKS) for base in ("blocks", "scaled matern", "noisy scaled process")),
    ],
)
def test_each_spelling_gets_its_factor(base, terms, text):
    omega, _, theta = (study := Study(1)).model(base, terms, False)
    assert re.search(text, ecops.Likelihood(study.y, study.X, omega).explain(theta))


@settings(max_examples=max(settings.default.max_examples // 4, 3))
@given(seed=seeds, terms=some_terms, reml=st.booleans())
def test_an_operator_with_no_rule_for_traces(seed, terms, reml):
    _, twin, theta = (study := Study(seed)).model("strata", terms, False)
    assert_dense(ecops.Likelihood(study.y, study.X, lambda theta: Opaque(twin(theta)), reml), study, twin, theta, reml)


@settings(max_examples=max(settings.default.max_examples // 4, 3))
@given(route=any_route, seed=seeds, slopes=st.booleans(), on_boundary=st.booleans(), reml=st.booleans())
def test_the_likelihood_of_cross_products(route, seed, slopes, on_boundary, reml):
    study = Study(seed)
    terms = ["unit slopes", "firm slopes"] if slopes else ["unit", "time"]
    omega, twin, theta = study.model("identity", terms, on_boundary)
    selectors = [term.selector for term in ecops.operators.parts_of(omega(np.ones(len(theta)))).terms]
    with taking(route):
        sums = CrossProducts.of(selectors, np.column_stack([study.X, study.y]))
        assert_dense(ecops.Likelihood.of(sums, reml), study, twin, theta, reml)
