"""Nerlove's spectrum and the Wansbeek–Kapteyn decomposition, on complete panels in any row order."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ecops
from ecops.operators import Identity, LowRank, Selector
from ecops.testing import check_operator, dense, strategies
from property_tests.forms import ANY_PANEL, FORMS, Symbols
from property_tests.operators.quick import examples

complete_panels = strategies.panels(complete=True)
variances = st.sampled_from([0.0, 0.25, 1.0, 3.0])


def assert_spectrum(op, matrix):
    values, multiplicities, projectors = zip(*op.spectrum(), strict=True)
    assert_allclose(np.repeat(values, multiplicities), np.linalg.eigvalsh(matrix), rtol=1e-10)
    assert (np.diff(values) > 1e-10 * np.array(values[1:])).all()
    for value, projector in zip(values, projectors, strict=True):
        assert_allclose(matrix @ projector.to_dense(), value * projector.to_dense(), atol=1e-10 * values[-1])


@given(complete_panels, variances, variances)
def test_the_spectrum_is_nerloves_with_equal_values_merged(panel, unit, time):
    N, T = panel.n_units, panel.n_periods
    expected = {}
    for value, count in zip(
        [2, 2 + T * unit, 2 + N * time, 2 + T * unit + N * time], [(N - 1) * (T - 1), N - 1, T - 1, 1], strict=True
    ):
        if count:
            expected[value] = expected.get(value, 0) + count
    found = ecops.error_components(panel, 2.0, unit, time).spectrum()
    assert_allclose([space[:2] for space in found], sorted(expected.items()))


@given(st.data(), complete_panels)
def test_every_covariance_without_a_process_has_a_spectrum(data, panel):
    assert_spectrum(*data.draw(strategies.covariances(panel, serial=False)))


@given(st.data(), complete_panels)
def test_the_projectors_of_a_spectrum_rebuild_a_covariance_with_every_operation(data, panel):
    omega, _ = data.draw(strategies.covariances(panel, serial=False))
    projectors = [space.projector for space in omega.spectrum()]
    rebuilt = sum((1.0 + j) * projector for j, projector in enumerate(projectors))
    matrix = sum((1.0 + j) * projector.to_dense() for j, projector in enumerate(projectors))
    assert rebuilt.inv().shape == rebuilt.whitener().shape == (rebuilt**0.5).shape
    check_operator(rebuilt, matrix)


@pytest.mark.parametrize(
    "name",
    [
        "selectors",
        "low-rank terms",
        "permuted rows",
        "within and between",
        "two-way within and between",
        "projectors plus an effect",
        "a system with both effects",
        "kron with thin factors",
        "kron with projectors",
        "Kronecker with columns of ones",
        "Kronecker with projectors",
        "Kronecker with Z",
        "Kronecker with a thin U",
        "Kronecker and selectors",
        "a Kronecker sum",
        "Kronecker with dense J",
        "Kronecker with dense E and means",
        "Kronecker with dense Z",
    ],
)
@examples(4, 125)
@given(panel=complete_panels)
def test_a_hand_written_covariance_has_the_same_spectrum(name, panel):
    if name not in ANY_PANEL:
        panel = ecops.Panel.balanced(panel.n_units, panel.n_periods)
    assert_spectrum(FORMS[name](Symbols(panel)), FORMS[name](Symbols(panel, arrays=True)))


@given(st.tuples(*[st.integers(1, 3)] * 4), st.sets(st.sampled_from(["a", "b", "c", "ab", "bc"])), st.randoms())
def test_any_fully_crossed_selectors_have_a_spectrum(shape, effects, random):
    size = int(np.prod(shape))
    cells = dict(zip("abc", np.unravel_index(random.sample(range(size), size), shape), strict=False))
    omega, matrix = Identity(size), np.eye(size)
    for weight, effect in enumerate(sorted(effects | set("".join(effects))), start=1):
        codes = np.ravel_multi_index([cells[axis] for axis in effect], [3] * len(effect))
        omega, matrix = omega + weight * LowRank(Selector(codes, 9)), matrix + weight * np.equal.outer(codes, codes)
    assert_spectrum(omega, matrix)


@st.composite
def models(draw):
    """A complete panel, its Z of full rank, and two sets of variances, which may be singular or zero."""
    panel = draw(complete_panels)
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    p, q = draw(st.integers(1, min(panel.n_units, 3))), draw(st.integers(1, min(panel.n_periods, 3)))
    Z = {
        name: np.linalg.qr(rng.normal(size=(size, width)))[0] @ (np.eye(width) + np.triu(rng.random((width, width))))
        for name, size, width in (("z_unit", panel.n_units, p), ("z_time", panel.n_periods, q))
    }

    def covariance(width):
        factor = rng.normal(size=(width, draw(st.integers(0, width))))
        return factor @ factor.T

    return panel, Z, [(0.5 + rng.random(), covariance(q), covariance(p)) for _ in range(2)]


@examples(12, 500)
@given(models(), st.booleans(), st.sampled_from([-1.0, -0.5, 0.3, 2.0]))
def test_V_is_orthogonal_and_turns_Psi_into_Omega(model, spectral, gamma):
    panel, Z, (theta, _) = model
    parts, omega = (
        ecops.wansbeek_kapteyn(panel, *theta, **Z, spectral=spectral),
        dense.error_components(panel, *theta, **Z),
    )
    V, Psi = parts.V.to_dense(), parts.Psi.to_dense()
    assert_allclose(V.T @ V, np.eye(panel.n_obs), atol=1e-12)
    assert_allclose(V @ Psi @ V.T, omega, atol=1e-10)
    assert_allclose((parts.V @ parts.Psi**gamma @ parts.V.T).to_dense(), dense.power(omega, gamma), atol=1e-8)
    assert_allclose(parts.Psi.logdet(), np.linalg.slogdet(omega)[1], atol=1e-10)
    assert_spectrum(parts.V @ parts.Psi @ parts.V.T, omega)
    check_operator(parts.V @ parts.Psi @ parts.V.T, omega)
    check_operator(parts.V, V)
    if spectral:
        assert_allclose(Psi, np.diag(Psi.diagonal()), atol=1e-12)


@given(models())
def test_V_holds_no_variance(model):
    panel, Z, thetas = model
    first, second = (ecops.wansbeek_kapteyn(panel, *theta, **Z).V.to_dense() for theta in thetas)
    assert np.array_equal(first, second)


@given(models(), st.booleans())
def test_the_four_blocks_and_the_small_matrices_are_those_of_the_paper(model, spectral):
    panel, Z, ((sigma2, unit, time), _) = model
    parts = ecops.wansbeek_kapteyn(panel, sigma2, unit, time, **Z, spectral=spectral)
    R1, Q1, R2, Q2 = (basis.to_dense() for basis in (parts.R1, parts.Q1, parts.R2, parts.Q2))
    W1, W2 = R1.T @ Z["z_unit"] @ time @ Z["z_unit"].T @ R1, R2.T @ Z["z_time"] @ unit @ Z["z_time"].T @ R2
    I1, I2 = np.eye(len(W1)), np.eye(len(W2))
    A = sigma2 * np.kron(I1, I2) + np.kron(W1, I2) + np.kron(I1, W2)
    for found, expected in [
        (parts.A1, sigma2 * I1 + W1),
        (parts.A2, sigma2 * I2 + W2),
        (parts.A, A),
        (parts.K1.to_dense(), dense.projector(Z["z_unit"])),
        (parts.K2.to_dense(), R2 @ R2.T),
        (parts.M1.to_dense(), Q1 @ Q1.T),
        (parts.M2.to_dense(), np.eye(panel.n_periods) - dense.projector(Z["z_time"])),
    ]:
        assert_allclose(found, expected, atol=1e-10)
    rows, omega = (
        panel.unit_codes * panel.n_periods + panel.time_codes,
        dense.error_components(panel, sigma2, unit, time, **Z),
    )
    bases = {"within": (Q1, Q2), "time": (R1, Q2), "unit": (Q1, R2), "mean": (R1, R2)}
    for name, (left, right) in bases.items():
        V = np.kron(left, right)[rows]
        assert_allclose(parts.blocks[name].V.to_dense(), V, atol=1e-12)
        assert_allclose(parts.blocks[name].Psi.to_dense(), V.T @ omega @ V, atol=1e-10)
    assert_allclose(parts.V.to_dense(), np.hstack([block.V.to_dense() for block in parts.blocks.values()]), atol=1e-12)
