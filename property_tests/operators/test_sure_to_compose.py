"""The manual's table of what is sure to compose: each form must offer these operations, and get them right."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import ecops
from ecops import operators as ops
from ecops.testing import check_operator, strategies
from property_tests.forms import S3, Symbols, toeplitz
from property_tests.operators.quick import any_power, check_with_power, examples
from property_tests.operators.test_operators import Circulant
from property_tests.routes import taking

SOLVES = {"inv", "logdet"}
COVARIANCE = SOLVES | {"pinv", "trace", "diagonal", "gram", "whitener", "sample", "power", "whole_power"}
ALL = COVARIANCE | {"spectrum"}


def band(s, below=1.0):
    """A sparse matrix that links all rows."""
    return s.as_operator(scipy.sparse.diags_array([below, 4.0, 1.0], offsets=[-1, 0, 1], shape=(s.n, s.n)))


def ring(s):
    own = Circulant(s.n)
    return own.to_dense() if isinstance(s.I, np.ndarray) else own


class Pairs(ops.Operator):
    """A user's block-diagonal operator with no more than products: I + J on each pair of rows."""

    def __init__(self, n):
        super().__init__((n, n), symmetric=True)

    def _apply(self, X):
        return X + np.add.reduceat(X, np.arange(0, len(X), 2))[self._row_groups()]

    def _row_groups(self):
        return np.arange(self.shape[0]) // 2


def pairs(s):
    return s.I + s.groups(np.arange(s.n) // 2) if isinstance(s.I, np.ndarray) else Pairs(s.n)


def weights(size):
    return np.roll(np.eye(size), 1, axis=0) * 0.6 + np.roll(np.eye(size), -1, axis=0) * 0.4


def around(s, F, A):
    F = F.to_dense() if isinstance(s.I, np.ndarray) else F
    return F @ A @ F.T


def part(A, rows, columns=None):
    return A[np.ix_(rows, rows if columns is None else columns)]


def conditional(s, A):
    f, o = s.order[: s.n // 2], s.order[s.n // 2 :]
    return part(A, f) - part(A, f, o) @ s.inv(part(A, o)) @ part(A, o, f)


def serial(s):
    return s.components(1.0, 0.5, 0.2, errors=ecops.AR1(0.6))


DEFINITE = SOLVES | {"whitener", "sample", "diagonal"}
SURE = {
    "a sparse definite matrix": (band, COVARIANCE),
    "a diagonal": (lambda s: s.Diagonal(s.d), ALL),
    "a small product": (lambda s: around(s, ops.HStack([s.d, s.order]).T, s.inv(s.two_way)), ALL),
    "a small product of Kronecker products": (
        lambda s: around(s, ops.Kronecker(ops.Identity(3), s.d).T, s.inv(s.Kronecker(S3, s.two_way))),
        ALL,
    ),
    "two Kronecker products": (
        lambda s: s.Kronecker(toeplitz(s.N), S3) + s.Kronecker(np.diag(s.d1) + 1, toeplitz(3)),
        DEFINITE,
    ),
    "a nugget": (lambda s: s.Kronecker(toeplitz(s.N), toeplitz(s.T)) + 0.5 * s.Identity(s.N * s.T), ALL),
    "a sparse factor and a nugget": (lambda s: s.Kronecker(band(s), S3) + s.Identity(3 * s.n), DEFINITE),
    "a spatial filter": (lambda s: s.Identity(3 * s.n) - 0.5 * s.Kronecker(weights(s.n), np.eye(3)), SOLVES),
    "a spatial filter on a panel": (lambda s: s.I - s.kron(0.5 * weights(s.N), s.Identity(s.T)), SOLVES),
    "differences": (lambda s: around(s, s.panel.diff(), serial(s)), DEFINITE),
    "forward deviations": (lambda s: around(s, s.panel.forward_deviations(), serial(s)), DEFINITE),
    "a principal part": (lambda s: part(serial(s), s.order[1:]), COVARIANCE),
    "a conditional covariance": (lambda s: conditional(s, serial(s)), DEFINITE),
    "W·Ω·W": (lambda s: s.within("unit") @ serial(s) @ s.within("unit"), {"pinv"}),
    "a user's blocks plus terms": (lambda s: pairs(s) + s.G1 + s.G2, COVARIANCE),
    "a dense matrix": (lambda s: s.as_operator(toeplitz(s.n)), ALL),
    "a sparse matrix": (lambda s: band(s, -0.5), SOLVES),
    "a Kronecker product": (lambda s: s.Kronecker(S3, s.two_way), COVARIANCE),
    "a Kronecker product with a sparse factor": (lambda s: s.Kronecker(band(s), S3), SOLVES),
    "blocks down the diagonal": (lambda s: s.BlockDiagonal([s.two_way, S3]), COVARIANCE),
    "a product of square operators": (lambda s: band(s, -0.5) @ s.two_way @ s.Diagonal(s.d), SOLVES),
    "F·A·F′": (lambda s: band(s, 0.0) @ s.two_way @ band(s, 0.0).T, SOLVES | {"whitener", "sample"}),
    "F·A·F′ with a diagonal F": (lambda s: s.Diagonal(s.d) @ s.two_way @ s.Diagonal(s.d), COVARIANCE),
    "a diagonal base plus terms": (lambda s: s.Diagonal(s.d) + s.G1 + s.G2 + s.LowRank(s.X), COVARIANCE),
    "a block base plus terms": (lambda s: s.components(1.0, 0.5, 0.2, errors=ecops.AR1(0.6)), COVARIANCE),
    "S⊗I plus terms": (lambda s: s.Kronecker(S3, s.I) + s.Kronecker(S3, s.G1) + s.Kronecker(S3 + 1, s.G2), COVARIANCE),
    "crossed terms": (lambda s: s.two_way, ALL),
    "a user's operator plus thin terms": (lambda s: s.Woodbury(ring(s), s.X), SOLVES),
}


@pytest.mark.parametrize("name", SURE)
@examples(4, 100)
@given(panel=strategies.panels(min_units=3, min_periods=2), route=st.sampled_from(["large", "small"]), gamma=any_power)
def test_a_form_that_is_sure_to_compose_refuses_none_of_its_operations(name, panel, route, gamma):
    form, required = SURE[name]
    if name in ("crossed terms", "differences", "forward deviations"):
        panel = ecops.Panel.balanced(panel.n_units, panel.n_periods)
    # These two are formed as small blocks, which the lowered thresholds forbid.
    with taking("small" if name in ("W·Ω·W", "a user's blocks plus terms") else route):
        op, matrix = form(Symbols(panel)), form(Symbols(panel, arrays=True))
        report = check_with_power(op, matrix, gamma if "power" in required else None)
    if name == "W·Ω·W" and panel.n_obs == panel.n_units:  # W is zero, and the kit judges no pseudo-inverse of that
        assert not op.pinv().to_dense().any()
    else:
        assert required - {"power"} <= set(report.checked)


def test_a_refusal_is_reported():
    report = check_operator(Circulant(5) + ops.Diagonal(np.arange(1.0, 6)))
    assert {"inv", "logdet", "whitener"} <= set(report.unavailable)
    assert not set(report.unavailable) & set(report.checked)
