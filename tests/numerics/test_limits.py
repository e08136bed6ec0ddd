"""What is too large is refused before it is allocated, with the size, the limit and the way out."""

import tracemalloc

import numpy as np
import pytest

import ecops
from ecops.operators import HStack, Identity, LowRank, Operator, Projection, Selector, StructureError

SIZE, LEVELS = 400_000, 25_000


def peak_bytes_until_refused(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(StructureError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def crossed_selectors():
    rng = np.random.default_rng(0)
    return [Selector(rng.integers(levels, size=SIZE), levels) for levels in (LEVELS + 1, LEVELS)]


@pytest.mark.parametrize("operation", [Operator.inv, Operator.logdet, Operator.whitener, lambda A: A**-0.5])
@pytest.mark.parametrize("sign", [1.0, -0.01])
def test_a_wide_core_is_refused(operation, sign):
    first, second = crossed_selectors()
    omega = Identity(SIZE) + LowRank(first) + sign * LowRank(second)
    message = r"25,000 wide.*limit is 20,000.*ecops.limits.core_width"
    assert peak_bytes_until_refused(lambda: operation(omega), message) < 300 * SIZE


def test_a_projector_with_a_wide_core_is_refused():
    first, second = crossed_selectors()
    stack = HStack([first, Selector(second.codes, LEVELS, np.arange(SIZE))])  # two sets of dummies need no factor
    assert peak_bytes_until_refused(lambda: Projection(stack), "25,000 wide") < 300 * SIZE


def test_wide_nested_effects_need_no_core():
    units = np.arange(SIZE) // 2
    omega = Identity(SIZE) + LowRank(Selector(units, SIZE // 2)) + LowRank(Selector(units // 2, SIZE // 4))
    assert omega.logdet() == pytest.approx(SIZE / 4 * np.log(3 * 7))


@pytest.mark.parametrize("operation", [Operator.to_dense, Operator.to_sparse])
def test_a_large_dense_matrix_is_refused(operation):
    omega = Identity(SIZE) + LowRank(np.ones(SIZE))
    message = r"400,000 × 400,000.*1,280.0 GB.*limit is 4.0 GB.*ecops.limits.dense_bytes"
    assert peak_bytes_until_refused(lambda: operation(omega), message) < 300 * SIZE


def test_the_limits_can_be_changed(monkeypatch):
    panel = ecops.Panel.balanced(5, 4)
    monkeypatch.setattr(ecops.limits, "core_width", 3)
    with pytest.raises(StructureError, match="4 wide"):
        ecops.error_components(panel, 1.0, 1.0, 1.0).inv()
    monkeypatch.setattr(ecops.limits, "core_width", 4)
    assert ecops.error_components(panel, 1.0, 1.0, 1.0).solve(np.ones(20)) == pytest.approx(0.1)
    monkeypatch.setattr(ecops.limits, "dense_bytes", 8 * 399)
    with pytest.raises(StructureError, match="20 × 20"):
        Identity(20).to_dense()
