"""`assert_equal`, and `check_operator` on operators that are too large to form."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import ecops
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Operator, Selector
from ecops.testing import assert_equal, check_operator

PANEL = ecops.Panel.balanced(4000, 5)
N = PANEL.n_obs
OMEGA = ecops.error_components(PANEL, unit=0.5, time=0.2)


def test_equal_operators_pass():
    assert_equal(OMEGA, Identity(N) + 0.5 * LowRank(PANEL.unit_selector) + 0.2 * LowRank(PANEL.time_selector))
    assert_equal(OMEGA.inv() @ OMEGA, Identity(N))
    assert_equal(OMEGA @ OMEGA.inv() - Identity(N), 0)
    assert_equal(0, PANEL.within() @ PANEL.unit_selector)
    assert_equal(0 * OMEGA, 0.0)
    assert_equal(Diagonal([1.0, 2.0]), np.diag([1.0, 2.0]))
    assert_equal(Identity(0), Identity(0))


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_one_entry_in_millions_is_seen_at_any_scale(scale):
    entry = LowRank(Selector([123], N).T)
    with pytest.raises(AssertionError, match="row 123"):
        assert_equal(scale * Identity(N), scale * (Identity(N) + 1e-7 * entry))
    assert_equal(scale * Identity(N), scale * (Identity(N) + 1e-7 * entry), rtol=1e-6)
    with pytest.raises(AssertionError, match="differ"):
        assert_equal(scale * entry, 0)


def test_bad_arguments():
    with pytest.raises(AssertionError, match="shape"):
        assert_equal(Identity(2), Identity(3))
    with pytest.raises(TypeError, match=r"1 \* Identity"):
        assert_equal(Identity(2), 1)
    with pytest.raises(ValueError, match="rtol"):
        assert_equal(Identity(2), Identity(2), rtol=-1)


class Pairs(Operator):
    """The power γ of I⊗[[2, 1], [1, 2]], with at most one faulty hook."""

    def __init__(self, n, fault=None, gamma=1.0):
        super().__init__((n, n), symmetric=True)
        self.fault, self.gamma = fault, gamma

    def _apply(self, X):
        pairs = X.reshape(-1, 2, X.shape[1])
        result = (pairs + (3**self.gamma - 1) * pairs.mean(axis=1, keepdims=True)).reshape(X.shape)
        return result + 0.01 * np.roll(X, 1, axis=0) * (self.fault == "transpose")

    def _power(self, gamma):
        return Pairs(self.shape[0], gamma=self.gamma * gamma * (1.001 if self.fault == "power" else 1))

    def _inverse(self):
        return Pairs(self.shape[0], gamma=-self.gamma * (1.001 if self.fault == "inverse" else 1))

    def _logdet(self):
        return self.shape[0] / 2 * self.gamma * np.log(3) + (self.fault == "log-determinant")

    def _diagonal(self):
        return np.full(self.shape[0], (1 + 3**self.gamma) / 2 + 0.001 * (self.fault == "diagonal"))

    def _row_groups(self):
        return np.arange(self.shape[0]) // (1 if self.fault == "_row_groups" else 2)


@pytest.mark.parametrize("n", [8, N])
@pytest.mark.parametrize("fault", ["transpose", "power", "inverse", "log-determinant", "diagonal", "_row_groups"])
def test_each_faulty_hook_is_named(fault, n):
    with pytest.raises(AssertionError, match=fault):
        check_operator(Pairs(n, fault))


@pytest.mark.parametrize("n", [8, N])
def test_an_operator_may_stand_for_the_matrix(n):
    twin = Kronecker(Identity(n // 2), [[2.0, 1.0], [1.0, 2.0]])
    assert not check_operator(Pairs(n), twin).unavailable
    with pytest.raises(AssertionError, match="differ"):
        check_operator(Pairs(n), 1.001 * twin)


def test_a_determinant_that_is_wrong_in_every_power_is_seen():
    class Halved(Pairs):
        def _logdet(self):
            return super()._logdet() / 2

        def _inverse(self):
            return Halved(self.shape[0], gamma=-self.gamma)

    with pytest.raises(AssertionError, match="log-determinant"):
        check_operator(Halved(N))


def test_the_report_at_size():
    assert not check_operator(OMEGA).unavailable
    assert not check_operator(ecops.error_components(PANEL, unit=1e8, time=1e8)).unavailable
    singular = check_operator(PANEL.within())
    assert {"inv", "whitener"} == set(singular.unavailable) and "pinv" in singular.checked
    assert "pinv" in check_operator(PANEL.unit_selector).checked
    assert check_operator(aslinearoperator(PANEL.diff().to_sparse().tocsr())).checked == ["matmat", "matvec"]


def test_above_the_dense_limit_identities_are_checked():
    with ecops.limits.override(dense_bytes=1e6), pytest.raises(AssertionError, match="inverse"):
        check_operator(Pairs(1000, "inverse"))


def test_large_parts_do_not_excuse_a_gross_difference():
    panel = ecops.Panel.balanced(2000, 5)
    omega, larger = (ecops.error_components(panel, unit=variance) for variance in (1e9, 1e12))
    false_claims = [
        (omega.inv() @ omega, 0),
        (panel.within() @ omega, 0),
        (larger.inv() @ larger, 2 * Identity(10_000)),
        (1e200 * (1e200 * Identity(3)), Identity(3)),
    ]
    for claim in false_claims:
        with pytest.raises(AssertionError, match="differ"), np.errstate(all="ignore"):
            assert_equal(*claim)
    assert_equal(larger.inv() @ larger, Identity(10_000))


class WithLogdet(Operator):
    """A diagonal that has no powers, and whose log-determinant may be wrong by a factor."""

    def __init__(self, entries, factor):
        super().__init__((len(entries),) * 2, symmetric=True)
        self.entries, self.factor = entries, factor

    def _apply(self, X):
        return self.entries[:, None] * X

    def _logdet(self):
        return self.factor * np.log(self.entries).sum()


def test_a_log_determinant_is_held_against_products_or_else_reported_unchecked():
    assert "logdet" in check_operator(WithLogdet(np.linspace(2, 9, 4000), 1.0)).checked
    with pytest.raises(AssertionError, match="log-determinant"):
        check_operator(WithLogdet(np.linspace(2, 9, 4000), 0.5))
    assert "logdet" in check_operator(WithLogdet(np.geomspace(1, 1e12, 4000), 0.5)).unavailable


@pytest.mark.parametrize("operation", ["diagonal", "trace", "logdet"])
def test_a_failure_of_what_every_matrix_has_is_no_refusal(operation):
    class Broken(Operator):
        def _apply(self, X):
            return 2 * X

    def fail(self):
        raise np.linalg.LinAlgError("a bug")

    setattr(Broken, operation, fail)
    with pytest.raises(AssertionError, match="a bug"):
        check_operator(Broken((N, N), symmetric=True))
