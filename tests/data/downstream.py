"""A library that depends on ecops; it must pass `mypy --strict`."""

from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import ecops
from ecops.operators import Identity, Kronecker, Operator, Projection
from ecops.testing import check_operator

Floats = NDArray[np.float64]


class Doubling(Operator):
    def __init__(self, n: int) -> None:
        super().__init__((n, n), symmetric=True)

    def _apply(self, X: Floats) -> Floats:
        return 2 * X


def covariance(panel: ecops.Panel, theta: Floats) -> Operator:
    D = panel.unit_selector
    return float(theta[0]) * Identity(panel.n_obs) + float(theta[1]) * D @ D.T


def estimate(y: Floats, X: Floats, panel: ecops.Panel) -> ecops.Fit:
    found = ecops.maximum_likelihood(y, X, lambda theta: covariance(panel, theta), [1.0, 1.0], [(0, None), (0, None)])
    return ecops.Fit.from_estimates(found.params, found.cov)


def algebra(panel: ecops.Panel, x: Floats) -> None:
    omega = ecops.error_components(panel, idiosyncratic=1.0, unit=0.5, errors=ecops.AR1(0.5))
    assert_type(0.5 * omega, Operator)
    assert_type(omega.inv() @ omega.T - omega**0.5 / 2, Operator)
    assert_type(omega @ x, Floats)
    assert_type(omega.logdet(), float)
    assert_type(panel.within("both"), Projection)
    assert_type(Kronecker(omega, Identity(2)).shape, tuple[int, int])
    assert_type(ecops.gls(x, x, omega).bse, Floats)
    check_operator(Doubling(3))


def study(data: object) -> float:
    fit = ecops.random_effects("y ~ x", data, unit="firm", time="year", method="ml")
    return fit.wald("x = 0").pvalue
