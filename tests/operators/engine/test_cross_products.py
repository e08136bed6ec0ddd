"""The engine at extreme variances, its refusals, and who runs on it."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecops
from benchmarks.workloads import FORMULA, incomplete_panel
from ecops.operators import CrossProducts, Diagonal, FixedFactor, Identity, Operator, RandomFactor, Selector

UNITS, PERIODS = np.nonzero(np.random.default_rng(0).random((7, 4)) < 0.8)
D1, D2 = Selector(UNITS, 7), Selector(PERIODS, 4)
H = np.random.default_rng(1).normal(size=(len(UNITS), 2))
SLOPES, ONES = Selector(UNITS, 7, H), Diagonal(np.ones(len(H)))


@pytest.mark.parametrize("ratio", [1e8, 1e12, 1e16])
def test_the_determinant_and_its_slope_keep_their_digits_when_both_ratios_are_huge(ratio):
    same = [mpmath.matrix(np.equal.outer(codes, codes).astype(float)) for codes in (UNITS, PERIODS)]
    with mpmath.workdps(60):
        omega = mpmath.eye(len(H)) + ratio * (same[0] + same[1])
        logdet = float(mpmath.log(mpmath.det(omega)))
        inverse = omega**-1
        slopes = [float(2 * ratio * mpmath.fdot(inverse, G)) for G in same]
    factor = CrossProducts.of([D1, D2], H).random([ratio**0.5] * 2)
    assert factor.logdet == pytest.approx(logdet, abs=1e-10)
    assert_allclose(np.ravel(factor.score(np.zeros((2, 2)))) * ratio**0.5, slopes, rtol=1e-7)
    assert (Identity(len(H)) + ratio * (D1 @ D1.T + D2 @ D2.T)).logdet() == pytest.approx(logdet, abs=1e-10)


def test_a_result_may_be_changed_in_place():
    sums = CrossProducts.of([D1], H)
    sums.fixed().gram[:] = 0
    demeaned = H - np.array([H[unit == UNITS].mean(axis=0) for unit in UNITS])
    assert_allclose(sums.fixed().gram, demeaned.T @ demeaned)


def whole(**options):
    return CrossProducts.of([D1, D2], H, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CrossProducts.of(D1, H), "must be a list"),
        (lambda: CrossProducts.of([D1.to_dense()], H), r"selectors\[0\] must be a Selector"),
        (lambda: CrossProducts.of([D1], H[1:]), r"selectors\[0\] has shape"),
        (lambda: CrossProducts.of([D1], H[:, 0]), "H must be a matrix"),
        (lambda: CrossProducts.of([D1], H * [1, np.nan]), r"H must be finite.*\(0, 1\)"),
        (lambda: whole(precision=np.ones(len(H))), "precision must be an operator"),
        (lambda: CrossProducts.of([D1], H * [1, np.nan], ONES), r"H must be finite.*\(0, 1\)"),
        (lambda: CrossProducts.of([], H * [1, np.nan], ONES), r"H must be finite.*\(0, 1\)"),
        (lambda: whole(precision=-ONES), "positive definite"),
        (lambda: whole(shared=[]), "all but one"),
        (lambda: whole(shared=[1], precision=(ONES + D2 @ D2.T).inv()), "would not add"),
        (lambda: CrossProducts.of([SLOPES], H, shared=[]), "with slopes"),
        (lambda: whole() + whole(), "give `shared`"),
        (lambda: whole(shared=[1]) + whole(shared=[0]), "the same effects"),
        (lambda: whole().under(ONES), "read with a precision"),
        (lambda: whole(precision=ONES).under((ONES + D2 @ D2.T).inv()), "links rows"),
        (lambda: whole(random=False).random([1, 1]), "random=True"),
        (lambda: whole().random([1.0]), "the effects need"),
        (lambda: whole().random([1.0, np.inf]), "finite"),
        (lambda: whole().random(np.ones((2, 3, 1, 1))).effects([1, 0]), "one set of roots"),
        (lambda: whole().random([1, 1]).score(np.eye(3)), "slope has shape"),
        (lambda: whole().fixed().effects([1.0]), "weights has 1 entries"),
        (lambda: whole().fixed().residuals(H[:, :1]), "not that of the data"),
        (lambda: whole(shared=[1]).fixed().residuals(H), "call `on`"),
        (lambda: whole(shared=[1]).fixed().on([D1, D1], H), "not laid out"),
        (lambda: whole(shared=[1], precision=ONES).fixed().on([D1, D2], H), "read with"),
        (lambda: whole(shared=[1], precision=ONES).fixed().on([D1, D2], H, Identity(99)), "precision must be"),
        (lambda: whole(shared=[1]).fixed().on([D1, D2], H * np.nan), "H must be finite"),
        (lambda: whole(shared=[1]) + whole(shared=[1], precision=ONES), "the same effects"),
        (lambda: whole(shared=1), "a list of positions"),
        (lambda: whole().random(1.0), "a root for each effect"),
        (lambda: whole().random([1, 1]).effects([1.0]), "weights has 1 entries"),
        (lambda: whole().covariances([1.0], 1.0), "weights has 1 entries"),
        (lambda: CrossProducts([D1], H), "CrossProducts.of"),
        (lambda: whole().condensed().between(2), "among the 2 selectors"),
        (lambda: whole().condensed().covariance(0, np.eye(2)), "symmetric 1 × 1"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("factor", "use"),
    [
        (FixedFactor, lambda frame, panel: ecops.within(FORMULA, frame, unit="unit", time="time", effects="both")),
        (FixedFactor, lambda frame, panel: panel.within("both").gram(frame.y)),
        (RandomFactor, lambda frame, panel: ecops.random_effects(FORMULA, frame, unit="unit", method="reml")),
        (RandomFactor, lambda frame, panel: ecops.error_components(panel, 1, 2, 3).solve(frame.y)),
        (RandomFactor, lambda frame, panel: ecops.error_components(panel, 1, 2, 3).logdet()),
        (RandomFactor, lambda frame, panel: ecops.error_components(panel, 1, 2, 3).whitener()),
        (RandomFactor, lambda frame, panel: ecops.error_components(panel, 1, 2, 3).inv().gram(frame.y)),
    ],
)
def test_models_and_operators_run_on_the_public_factors(monkeypatch, factor, use):
    frame = incomplete_panel(30, 5)
    monkeypatch.setattr(factor, "__init__", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        use(frame, ecops.Panel(frame.unit, frame.time))


class Pairs(Operator):
    """A user's operator: rows 2i and 2i + 1 have the sum's eigenvalue `plus`, and the difference's `minus`."""

    def __init__(self, n, plus, minus):
        super().__init__((n, n), symmetric=True)
        self.plus, self.minus = plus, minus

    def _apply(self, X):
        means = np.repeat((X[::2] + X[1::2]) / 2, 2, axis=0)
        return self.plus * means + self.minus * (X - means)

    def _power(self, gamma):
        return type(self)(self.shape[0], self.plus**gamma, self.minus**gamma)

    def _logdet(self):
        return self.shape[0] / 2 * np.log(self.plus * self.minus)

    def _row_groups(self):
        return np.arange(self.shape[0]) // 2


def test_a_users_operator_that_names_its_row_groups_carries_an_effect_of_any_width():
    n = 120_000
    D, x = Selector(np.arange(n) // 4, n // 4), np.sin(np.arange(n))
    omega = Pairs(n, 3.0, 0.5) + 2 * D @ D.T
    block = np.kron(np.eye(2), [[1.75, 1.25], [1.25, 1.75]]) + 2
    assert_allclose(omega.solve(x), np.linalg.solve(block, x.reshape(-1, 4).T).T.ravel(), atol=1e-12)
    assert omega.logdet() == pytest.approx(n / 4 * np.linalg.slogdet(block)[1])
    W = omega.whitener()
    assert_allclose(W @ (omega @ (W.T @ x)), x, atol=1e-12)


def test_row_groups_that_are_not_a_code_for_each_row_are_refused(monkeypatch):
    monkeypatch.setattr(Pairs, "_row_groups", lambda self: [0.5])
    with pytest.raises(TypeError, match="an integer for each of the 4 rows"):
        (Pairs(4, 3.0, 0.5) + ecops.operators.LowRank(Selector([0, 0, 1, 1], 2))).inv()


def test_data_that_were_read_with_a_precision_give_the_plain_sums_under_none():
    plain, again = whole(), whole(precision=3 * ONES).under(None)
    assert_allclose(again.gram, H.T @ H)
    assert_allclose(again.random([1.0, 2.0]).gram, plain.random([1.0, 2.0]).gram)
