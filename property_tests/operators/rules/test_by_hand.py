"""Everything that is sure to compose is offered, and is right."""

import functools
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops.testing import check_operator, strategies
from property_tests.forms import ANY_PANEL, FORMS, GRID, Symbols
from property_tests.operators.quick import any_power, check_with_power, examples
from property_tests.routes import any_route, taking


def both_readings(form, panel):
    return form(Symbols(panel)), form(Symbols(panel, arrays=True))


@pytest.mark.parametrize("name", FORMS)
@examples(3, 62)
@given(panel=strategies.panels(), route=st.sampled_from(["large", "small"]), gamma=any_power)
def test_a_hand_written_covariance_has_every_operation(name, panel, route, gamma):
    if name not in ANY_PANEL:
        panel = ecops.Panel.balanced(panel.n_units, panel.n_periods)
    with taking(route):
        op, matrix = both_readings(FORMS[name], panel)
        for result in (op.inv(), op.pinv(), op.whitener()):
            assert result.shape == matrix.shape
        assert np.isfinite([op.logdet(), *op.sample(0)]).all()
        assert set(check_with_power(op, matrix, gamma, rtol=1e-10).unavailable) <= {"spectrum"}
    assert_allclose(op.diagonal(), matrix.diagonal())
    assert_allclose(op.inv().trace(), np.linalg.inv(matrix).trace())


@given(st.sampled_from(list(FORMS)), strategies.panels())
def test_a_form_with_parts_that_are_too_wide_is_right_or_refused(name, panel):
    if name not in ANY_PANEL:
        panel = ecops.Panel.balanced(panel.n_units, panel.n_periods)
    with taking("wide"), suppress(ecops.StructureError):
        check_operator(*both_readings(FORMS[name], panel))


@functools.cache
def large_symbols(complete):
    """More units than any threshold lets through a dense route."""
    if complete:
        return Symbols(ecops.Panel.balanced(2100, 3))
    rng = np.random.default_rng(0)
    units, periods = np.nonzero(rng.random((2100, 3)) < 0.85)
    order = rng.permutation(len(units))
    return Symbols(ecops.Panel(units[order], periods[order]))


@pytest.mark.parametrize("name", ANY_PANEL | GRID)
def test_a_hand_written_covariance_forms_nothing_of_order_N(name, monkeypatch):
    monkeypatch.setattr(ecops.limits, "core_width", 64)
    symbols = large_symbols(complete=name in GRID)
    op = FORMS[name](symbols)
    x = np.random.default_rng(1).normal(size=op.shape[0])
    assert_allclose(op.solve(op @ x), x, atol=1e-8)
    W, R = op.whitener(), op**-0.5
    assert_allclose(W @ (op @ (W.T @ x)), x, atol=1e-8)
    assert_allclose(R @ (op @ (R @ x)), x, atol=1e-8)
    assert np.isfinite([op.logdet(), op.trace(), *op.sample(0)[:3]]).all()
    fresh = FORMS[name](symbols)
    tracemalloc.start()
    try:
        fresh.solve(x), fresh.whitener() @ x, fresh.sample(0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * symbols.N**2 / 2


PRODUCTS = {
    "PG₁": lambda P, s: P @ s.D1 @ s.D1.T,
    "PG₂": lambda P, s: P @ s.G2,
    "PP": lambda P, s: P @ P,
    "PG₁PG₁": lambda P, s: P @ s.D1 @ s.D1.T @ P @ s.D1 @ s.D1.T,
    "PG₁PG₂": lambda P, s: P @ s.G1 @ P @ s.G2,
    "Δ₁′PΔ₁": lambda P, s: s.D1.T @ P @ s.D1,
    "WPG₁": lambda P, s: s.within("both") @ P @ s.G1,
    "P(I − K)": lambda P, s: P @ s.M(s.X) @ s.Diagonal(s.d),
}


@pytest.mark.parametrize("name", PRODUCTS)
@examples(6, 125)
@given(
    route=any_route,
    data=st.data(),
    panel=strategies.panels(min_units=4, min_periods=4).filter(lambda panel: panel.n_obs > 12),
)
def test_products_with_an_inverse_have_traces_and_diagonals(route, name, data, panel):
    omega, matrix = data.draw(strategies.covariances(panel))
    expected = PRODUCTS[name](np.linalg.inv(matrix), Symbols(panel, arrays=True))
    tolerance = 1e-9 * max(1.0, np.linalg.norm(np.linalg.inv(matrix), 2)) ** 2
    with taking(route):
        product = PRODUCTS[name](omega.inv(), Symbols(panel))
        assert_allclose(product.diagonal(), expected.diagonal(), atol=tolerance)
        assert_allclose(product.trace(), expected.trace(), atol=tolerance * panel.n_obs)


@pytest.mark.parametrize("errors", [None, ecops.AR1(0.5)], ids=repr)
def test_traces_at_size_obey_the_identity_of_minque(errors, monkeypatch):
    """Σⱼ θⱼ·tr(Ω⁻¹GᵢΩ⁻¹Gⱼ) = tr(Ω⁻¹Gᵢ)."""
    monkeypatch.setattr(ecops.limits, "core_width", 64)
    s = large_symbols(complete=False)
    P = s.components(2.0, 0.5, 0.25, errors=errors).inv()
    parts = [2.0 * s.components(errors=errors), 0.5 * s.G1, 0.25 * s.G2]
    assert_allclose(sum((P @ G).trace() for G in parts), s.n)
    assert_allclose(sum((P @ s.G1 @ P @ G).trace() for G in parts), (P @ s.G1).trace())
