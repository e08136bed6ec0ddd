"""Where the within and the between slopes disagree, the likelihood has two maxima, and the fit is the higher one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from ecops._numerics import thresholds
from ecops.operators import Identity

RATIOS = np.append(0.0, np.geomspace(1e-2, 1e3, 120))


def two_maxima(seed, n_units, n_periods):
    rng = np.random.default_rng(seed)
    u, t = np.repeat(np.arange(n_units), 4), np.concatenate([rng.choice(n_periods, 4, False) for _ in range(n_units)])
    z, gap, spread = rng.normal(size=n_units), rng.uniform(3, 6), rng.uniform(0.2, 0.6)
    x = z[u] + spread * rng.normal(size=len(u))
    y = x + gap * z[u] + rng.uniform(0, 1.2) * rng.normal(size=n_units)[u] + 0.5 * rng.normal(size=n_periods)[t]
    return pd.DataFrame({"u": u, "t": t, "x": x, "y": y + rng.normal(size=len(u))})


def grid_logliks(frame, time_ratios):
    """For each ratio of the unit variance, the highest likelihood over those of the time variance."""
    n, N = len(frame), frame.u.max() + 1
    Z = np.column_stack([pd.get_dummies(frame.t, dtype=float), np.ones(n), frame[["x", "y"]]])
    sums = Z.reshape(N, 4, -1).sum(axis=1)
    whole, between = Z.T @ Z, sums.T @ sums
    shares, growth = RATIOS / (1 + 4 * RATIOS), 1 + np.outer(time_ratios, whole.diagonal()[:-3])
    # Woodbury's identity for the time effects. One eigenbasis serves every ratio of the unit variance.
    scale = np.sqrt(time_ratios[:, None] / growth)[..., None]
    values, vectors = np.linalg.eigh(scale * between[:-3, :-3] * scale.swapaxes(1, 2))
    own, summed = (vectors.swapaxes(1, 2) @ (scale * G[:-3, -3:]) for G in (whole, between))
    c, pivots = shares[:, None, None, None], 1 - shares[:, None, None] * values
    edge = own - c * summed
    grams = whole[-3:, -3:] - c * between[-3:, -3:] - edge.swapaxes(2, 3) @ (edge / pivots[..., None])
    logdet = N * np.log1p(4 * RATIOS)[:, None] + np.log(growth * pivots).sum(axis=2)
    ssr = np.linalg.cholesky(grams)[..., -1, -1] ** 2
    return np.max(-(n * (np.log(2 * np.pi * ssr / n) + 1) + logdet) / 2, axis=1)


def n_maxima(values):
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.count_nonzero((values > padded[:-2]) & (values > padded[2:]))


def built_in(frame):
    return ecops.random_effects("y ~ x", frame, unit="u", time="t", effects="both", method="ml")


def own(frame, start=None, scale=1.0):
    d = ecops.design("y ~ x", frame, "u", "t")
    D1, D2, kind = d.selectors["u"], d.selectors["t"], ecops.Variance()

    @ecops.family(noise=kind, unit=kind, time=kind)
    def omega(noise, unit, time):
        return noise * Identity(len(d.y)) + unit * D1 @ D1.T + time * D2 @ D2.T

    return ecops.maximum_likelihood(scale * d.y, d.X, omega, start)


@pytest.mark.parametrize("n_designs", [10, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("n_units", "n_periods"), [(60, 6), (150, 60)], ids=["narrow", "wide"])
def test_no_point_of_a_fine_grid_is_above_the_fit(monkeypatch, n_units, n_periods, n_designs):
    """Designs with two maxima, each with the search's own grid, with a coarse one, and with none."""
    seed, found, higher = 0, 0, set()
    while found < n_designs:
        frame, seed = two_maxima(seed, n_units, n_periods), seed + 1
        if n_maxima(grid := grid_logliks(frame, RATIOS[:80:2])) < 2:
            continue
        found += 1
        higher.add(RATIOS[grid.argmax()] > 2)
        for cost in (thresholds.GRID_COST, 2e3 * n_periods**2, 1):
            with monkeypatch.context() as patch:
                patch.setattr(thresholds, "GRID_COST", cost)
                fits = [built_in(frame), *([own(frame)] if found % 10 == 0 else [])]
            assert all(fit.converged and fit.loglik > grid.max() - 1e-8 for fit in fits), (seed - 1, cost)
    assert higher == {False, True}


def test_the_higher_maximum_with_hundreds_of_periods():
    frame = two_maxima(26, 600, 400)
    assert min(built_in(frame).loglik, own(frame).loglik) > -4680.87  # by dense algebra; the other has -4683.84


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
def test_a_start_leads_to_the_maximum_beside_it_whatever_its_scale(scale):
    frame = two_maxima(26, 600, 400)
    low, high = (own(frame, start, scale) for start in ([1.0, 0.01, 0.1], [1.0, 100.0, 0.1]))
    assert_allclose([low.loglik, high.loglik] + len(frame) * np.log([scale]), [-4683.844, -4680.86], atol=0.01)


def test_reml_is_anova_when_both_ratios_are_huge():
    rng = np.random.default_rng(1)
    Y = 1e6 * rng.normal(size=(12, 1)) + 1e6 * rng.normal(size=9) + rng.normal(size=(12, 9))
    noise = ((Y - Y.mean(1)[:, None] - Y.mean(0) + Y.mean()) ** 2).sum() / 88
    anova = [noise, Y.mean(1).var(ddof=1) - noise / 9, Y.mean(0).var(ddof=1) - noise / 12]
    frame = pd.DataFrame({"u": np.repeat(range(12), 9), "t": np.tile(range(9), 12), "y": Y.ravel()})
    fit = ecops.random_effects("y ~ 1", frame, unit="u", time="t", effects="both", method="reml")
    assert_allclose(list(fit.components.values()), anova, rtol=1e-6)
    family = ecops.ErrorComponentsFamily(fit.panel, "both")
    assert_allclose(ecops.maximum_likelihood(frame.y, np.ones(108), family, reml=True).theta, anova, rtol=1e-6)
