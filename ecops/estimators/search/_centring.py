"""Coordinates in which nearly collinear parameters are told apart.

In exp(a + g·year), a change of g is undone almost wholly by one of a, and differences of the likelihood cannot resolve
what is left. Centring the years would mend that. This does the same from outside: a moves along with g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecops._numerics import Array, Mask, tolerances
from ecops.covariance import Space
from ecops.estimators.likelihood import Surface
from ecops.estimators.search._chart import Chart


@dataclass(frozen=True, eq=False)
class Centring:
    """θ(φ) = φ + m, or φ·exp(m) where `is_scaled`, for m = `slopes`·(φ − `origin`)."""

    space: Space
    origin: Array
    slopes: Array
    is_scaled: Mask

    @classmethod
    def at(cls, surface: Surface, chart: Chart) -> Centring | None:
        """None unless some parameter is nearly, but not quite, a combination of others."""
        space, theta = chart.space, chart.theta
        is_scalar = chart.free & ~space.in_matrix
        if is_scalar.sum() < 2 or space.is_variance[is_scalar].all():
            return None
        try:
            with np.errstate(all="ignore"):
                information = np.zeros((len(theta),) * 2)
                information[np.ix_(chart.free, chart.free)] = surface.average(theta, chart.directions, 4).hessian
        except (ValueError, ArithmeticError):
            return None
        lengths, sizes = chart.directions.sum(axis=1), np.sqrt(np.abs(information.diagonal()))
        slopes, probe = np.zeros(information.shape), np.zeros(len(theta))
        earlier: list[int] = []
        # A parameter follows those after it, so scales come first and those with bounds last.
        is_bounded = (space.high < np.inf) | ((space.low > -np.inf) & ~space.is_variance)
        order = np.lexsort([theta <= 0, ~space.is_variance, is_bounded])
        for j in order[(is_scalar & (sizes > 0))[order]]:
            own = [*earlier, j]
            correlations = information[np.ix_(own, own)] / np.outer(sizes[own], sizes[own])
            weights = np.linalg.solve(correlations[:-1, :-1], correlations[:-1, -1])
            if not (left := 1 - weights @ correlations[:-1, -1]) > tolerances.ROUNDING * (1 + weights @ weights):
                continue
            if left < tolerances.NEAR_ZERO and not space.is_variance[j]:
                units = lengths[own] / sizes[own]
                slopes[earlier, j] = -np.where(weights**2 > 100 * left, weights, 0.0) * units[:-1] / units[-1]
                probe[j] = 0.1 * units[-1] / np.sqrt(left)
            earlier.append(j)
        if not slopes.any():
            return None
        is_positive = slopes.any(axis=1) & (theta > 0)
        by_factor = cls(space, theta, slopes / np.where(is_positive, theta, 1.0)[:, None], is_positive)
        candidates = [cls(space, theta, slopes, np.zeros(len(theta), dtype=bool)), by_factor]
        # The one that keeps to the ridge for a tenth of a standard error.
        with np.errstate(all="ignore"):
            values = surface.values(np.array([theta, theta + probe, *(own(theta + probe) for own in candidates)]))
        alone, *rises = np.abs(values[1:] - values[0])
        return candidates[int(np.argmin(rises))] if min(rises) < alone / 10 else None

    def __call__(self, point: Array) -> Array:
        move = self.slopes @ (point - self.origin)
        return np.where(self.is_scaled, point * np.exp(move * self.is_scaled), point + move)

    def jacobian(self, point: Array) -> Array:
        """∂θ/∂φ."""
        growth = np.exp(self.slopes @ (point - self.origin) * self.is_scaled)
        return np.diag(growth) + np.where(self.is_scaled, point * growth, 1.0)[:, None] * self.slopes

    def curvature(self, gradient: Array) -> Array:
        """Σᵢ gradientᵢ·∂²θᵢ/∂φ∂φ′ at the origin."""
        half = (gradient * self.is_scaled)[:, None] * self.slopes
        return half + half.T + (half.T * self.origin) @ self.slopes

    @property
    def own_space(self) -> Space:
        """That of φ. A parameter that follows others keeps no bound but its sign."""
        follows, space = self.slopes.any(axis=1), self.space
        low = np.where(self.is_scaled & (space.low >= 0), 0.0, -np.inf)
        return replace(
            space,
            low=np.where(follows, low, space.low),
            high=np.where(follows, np.inf, space.high),
            is_variance=space.is_variance & (self.is_scaled | ~follows),
            is_correlation=space.is_correlation & ~follows,
        )

    def apply(self, function: Callable[[Array], Any], point: Array) -> Any:
        """A function of θ, at φ."""
        theta = self(point)
        if ((theta < self.space.low) | (theta > self.space.high))[self.slopes.any(axis=1)].any():
            raise ValueError("a parameter is outside its bounds")
        return function(theta)
