"""`explain` tells the route from the structure alone."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import ecops
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, RandomFactor, as_operator
from ecops.operators._factor._factor import Inverse
from ecops.operators._kinds import _sparse
from property_tests.forms import FORMS, Symbols, toeplitz
from property_tests.operators.test_operators import Circulant

PANEL = ecops.Panel.balanced(1000, 7)


def test_it_gives_the_order_of_effects_their_sizes_and_the_cost():
    text = ecops.error_components(PANEL, unit=1.0, time=1.0, errors=ecops.AR1(0.5)).explain()
    places = [text.index(words) for words in ("Kalman", "1,000 levels", "Schur complement of width 7", "cost: about")]
    assert places == sorted(places) and "bytes" in text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: as_operator(np.ones((7000, 3))).T @ Identity(7000) @ as_operator(np.ones((7000, 3))), "dense matrix"),
        (lambda: as_operator(toeplitz(9)) + LowRank(np.ones(9)), "formed as a dense matrix"),
        (lambda: Kronecker(toeplitz(70), toeplitz(80)) + Identity(5600), "order 70 and 80 are diagonalised"),
        (lambda: Circulant(7000) + 2 * Circulant(7000, 2.0), "refused: no exact rule"),
        (lambda: PANEL.within(), "refused: the operator is singular"),
        (lambda: PANEL.unit_selector, "refused: only a square"),
        (lambda: as_operator(scipy.sparse.eye_array(900) + scipy.sparse.eye_array(900, k=1)), "sparse LU"),
        (lambda: Circulant(7000) + LowRank(PANEL.time_selector), "by the rule of Circulant"),
        (lambda: Identity(7000) - 0.1 * LowRank(PANEL.unit_selector), "by its eigenvalues"),
        (lambda: Diagonal(np.arange(1.0, 7001)) + LowRank(PANEL.unit_selector), "tried on a probe"),
        (lambda: Diagonal(np.arange(7000.0)) + LowRank(PANEL.unit_selector), "plus 2 terms"),  # one takes a lift back
        (lambda: Identity(7000) + Kronecker(Identity(1000), toeplitz(7)), "base: 1,000 dense blocks of order up to 7"),
    ],
)
def test_it_names_a_dense_fallback_or_the_reason_to_refuse(make, words):
    assert words in make().explain()


@pytest.mark.parametrize("name", [name for name in FORMS if "inverse" not in name])
def test_it_explains_every_form_and_factorises_none(name, monkeypatch):
    def forbidden(*args, **kwargs):
        raise AssertionError("explain() has factorised")

    op = FORMS[name](Symbols(ecops.Panel.balanced(70, 4)))
    monkeypatch.setattr(RandomFactor, "__init__", forbidden)
    monkeypatch.setattr(_sparse, "splu", forbidden)
    for module, function in ((np.linalg, "inv"), (np.linalg, "cholesky"), (scipy.linalg, "cholesky")):
        monkeypatch.setattr(module, function, forbidden)
    assert "refused" not in op.explain()
    assert (op.explain() + repr(op)).isascii()


@pytest.mark.parametrize("name", FORMS)
def test_the_plan_that_it_prints_is_the_one_that_runs(name):
    op = FORMS[name](Symbols(ecops.Panel.balanced(70, 4)))
    text, inverse = op.explain(), op.inv()
    assert not isinstance(inverse, Inverse) or text.endswith(inverse.factor.explain())
