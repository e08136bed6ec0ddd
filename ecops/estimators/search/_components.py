"""The highest maximum of the error-components likelihood, from the data's sums, with σ² profiled out."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array
from ecops._progress import tick
from ecops.covariance import ComponentSums
from ecops.estimators._deviance import Likelihood
from ecops.estimators.search._coordinates import Coordinates
from ecops.estimators.search._newton import Minimum, Quadratic, grid_minima, minimise

# Multiplications that a scan may take, and the most that an evaluation may take and still count as cheap.
_SCAN_BUDGET, _CHEAP = 2e8, 2e6
_POINTS_PER_AXIS = {1: 32, 2: 12, 3: 6, 4: 4}
_CLIMBS = 4
# A point whose deviance is within this of the best may lie on the slope of a higher peak.
_RIVAL = 10.0


class Profile:
    """The deviance on the coordinates, with its analytic gradient."""

    def __init__(self, sums: ComponentSums, likelihood: Likelihood, coordinates: Coordinates) -> None:
        self.sums, self._likelihood, self.coordinates, self.noise = sums, likelihood, coordinates, likelihood.noise
        self._batch = max(1, min(int(_SCAN_BUDGET / 4 / sums.moments.cost), (1 << 20) // sums.moments.within.size))
        self._last: tuple[Array, Quadratic] | None = None
        self._is_dear = self._saves_work = sums.moments.cost > _CHEAP

    def _sketch(self, x: Array) -> Profile | None:
        """A cheap likeness, near x, of a dear profile. It guides the search, and has no say in where it ends."""
        pairs = zip(self.sums.effects, self.coordinates.factors(x[None]), strict=True)
        lead = [L[0] @ L[0].T for effect, L in pairs if effect.columns is None]
        moments = self.sums.moments.sketch(lead[0]) if lead and self._saves_work else None
        if moments is None:
            return None
        return Profile(replace(self.sums, moments=moments), self._likelihood, self.coordinates)

    def _evaluate(self, points: Array, with_gradients: bool) -> tuple[Array, Array]:
        if len(points) <= self._batch:
            try:
                tick()
                factors = self.coordinates.factors(points)
                evaluation = self.sums.evaluate(factors)
                values = self._likelihood.deviance(evaluation.gram, evaluation.logdet)
                if not with_gradients:
                    return values, points
                scores = self.sums.score(evaluation, self._likelihood.slope(evaluation.gram), factors)
                return values, self.coordinates.gradients(points, scores)
            except LinAlgError:
                if len(points) == 1:
                    return np.full(1, np.inf), np.full(points.shape, np.nan)
        first, second = (self._evaluate(half, with_gradients) for half in np.array_split(points, 2))
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])

    def values(self, points: Array) -> Array:
        return self._evaluate(points, with_gradients=False)[0]

    def value(self, x: Array) -> float:
        # A trial point is nearly always taken, so its derivatives are found with it.
        return self.near(x).value

    def units(self, x: Array) -> tuple[Array, Array]:
        return np.ones(len(x)), np.full(len(x), 1.5)

    def near(self, x: Array) -> Quadratic:
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, self._by_secant(x) or self._by_differences(x)
        return self._last[1]

    def _by_differences(self, x: Array) -> Quadratic:
        if (sketch := self._sketch(x)) and np.isfinite(hessian := sketch._by_differences(x).hessian).all():
            values, gradients = self._evaluate(x[None], with_gradients=True)
            return Quadratic(float(values[0]), gradients[0], hessian)
        step = 1e-5
        values, gradients = self._evaluate(x + np.vstack([np.zeros(len(x)), step * np.eye(len(x))]), True)
        hessian = (gradients[1:] - gradients[0]) / step
        return Quadratic(float(values[0]), gradients[0], (hessian + hessian.T) / 2)

    def _by_secant(self, x: Array) -> Quadratic | None:
        """Where evaluations are dear and the last step was short, update the last Hessian (BFGS)."""
        if self._last is None or not self._saves_work:
            return None
        step, (_, last_gradient, hessian) = x - self._last[0], self._last[1]
        if np.abs(step).max() > 0.5 or not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
            return None
        values, gradients = self._evaluate(x[None], with_gradients=True)
        change, expected = gradients[0] - last_gradient, hessian @ step
        if not change @ step > 0.2 * (expected @ step):
            return None
        hessian = (
            hessian + np.outer(change, change) / (change @ step) - np.outer(expected, expected) / (expected @ step)
        )
        return Quadratic(float(values[0]), gradients[0], hessian)

    def climb(self, start: Array) -> Minimum:
        """The nearest maximum, with exact zeros where it is on the boundary."""
        self._last, self._saves_work = None, self._is_dear
        minimum = minimise(self, start)
        if self._is_dear and (not minimum.converged or np.abs(minimum.x[self.coordinates.is_diagonal]).min() < 1e-3):
            # At zero the gradient always vanishes, and only the exact Hessian tells a maximum from a saddle.
            self._last, self._saves_work = None, False
            minimum = minimise(self, minimum.x)
        tiny = (np.abs(minimum.x) < 1e-3) & (minimum.x != 0)
        for zeros in (tiny, tiny & self.coordinates.is_diagonal, tiny & (np.abs(minimum.x) < 1e-6)):
            if zeros.any():
                x = np.where(zeros, 0.0, minimum.x)
                if (value := float(self.values(x[None])[0])) <= minimum.value + self.noise + 1e-11:
                    return Minimum(x, value, minimum.converged)
        return minimum

    def highest(self) -> Minimum:
        """Scan a grid of variance ratios from zero to beyond Amemiya's, and climb from each of its peaks.

        Where evaluations are too dear for a grid, climb from Amemiya's point, and from any face that is higher still.
        """
        coordinates = self.coordinates
        guess, effects = coordinates.amemiya(), len(self.sums.effects)
        per_axis = min(_POINTS_PER_AXIS.get(effects, 3), int((_SCAN_BUDGET / self.sums.moments.cost) ** (1 / effects)))
        if per_axis < 3:
            best = self.climb(guess)
            faces = np.unique([best.x * (coordinates.effect != j) for j in range(effects)] + [0 * guess], axis=0)
            higher = faces[self.values(faces) < best.value - 1e-6]
            return min([best, *map(self.climb, higher)], key=lambda minimum: minimum.value)
        tops = np.array([np.abs(guess[coordinates.effect == j]).max() + 1.0 for j in range(effects)])
        heights = np.array(list(product(np.linspace(0, 1, per_axis), repeat=effects))) * tops
        points = heights[:, coordinates.effect] * coordinates.is_diagonal
        values = self.values(np.vstack([points, guess]))
        peaks = grid_minima(values[:-1].reshape((per_axis,) * effects))[:_CLIMBS]
        starts = [points[peak] for peak in peaks]
        if not peaks or values[-1] < values[peaks[0]]:
            # Amemiya's point stands in for the peak beside it.
            cell = (tops / (per_axis - 1))[coordinates.effect]
            starts = [guess, *(start for start in starts if (np.abs(start - guess) > cell).any())]
        best = min(map(self.climb, starts), key=lambda minimum: minimum.value)
        return min([best, *map(self.climb, self._singular_rivals(best))], key=lambda minimum: minimum.value)

    def _singular_rivals(self, best: Minimum) -> list[Array]:
        """The grid holds no correlations, and a small panel can have another peak where one is ±1."""
        starts = []
        for j, effect in enumerate(self.sums.effects):
            if effect.q > 1 and not self._is_dear:
                points = self.coordinates.of_rank_one(best.x, j)
                values = self.values(points)
                starts += [points[rival] for rival in np.argsort(values)[:2] if values[rival] < best.value + _RIVAL]
        return starts
