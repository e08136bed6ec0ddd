"""The highest maximum of the error-components likelihood, from the cross-products, with σ² profiled out."""

from itertools import product

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, small, thresholds, tolerances
from ecops._progress import tick
from ecops.estimators._deviance import Deviance
from ecops.estimators.quadratic import WithinFit, within_fit
from ecops.estimators.search._coordinates import Coordinates
from ecops.estimators.search._newton import Minimum, Quadratic, grid_minima, minimise
from ecops.operators import CrossProducts

_POINTS_PER_AXIS = {1: 32, 2: 12, 3: 6, 4: 4}
_CLIMBS = 4
# A point whose deviance is within this of the best may lie on the slope of a higher peak.
_NEARLY_AS_HIGH = 10.0


class Profile:
    """The profile deviance on the coordinates, with its analytic gradient."""

    def __init__(self, sums: CrossProducts, deviance: Deviance) -> None:
        self.sums, self._deviance, self.coordinates, self.noise = sums, deviance, Coordinates(sums), deviance.noise
        self._batch = max(1, int(thresholds.GRID_COST / 10 / sums.cost))
        self._last: tuple[Array, Quadratic] | None = None
        self._is_costly = self._by_information = sums.cost > thresholds.DIFFERENCED_COST

    def _evaluate(self, points: Array, with_gradients: bool) -> tuple[Array, Array]:
        if len(points) <= self._batch:
            try:
                tick()
                factor = self.sums.random(self.coordinates.roots(points))
                values = self._deviance.value(factor.gram, factor.logdet)
                if not with_gradients:
                    return values, points
                return values, self.coordinates.gradients(points, factor.score(self._deviance.slope(factor.gram)))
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
            self._last = x, self._with_information(x) if self._by_information else self._with_differences(x)
        return self._last[1]

    def _with_differences(self, x: Array) -> Quadratic:
        step = tolerances.DIFFERENCE_STEP
        values, gradients = self._evaluate(x + np.vstack([np.zeros(len(x)), step * np.eye(len(x))]), True)
        return Quadratic(float(values[0]), gradients[0], small.symmetrised((gradients[1:] - gradients[0]) / step))

    def _with_information(self, x: Array) -> Quadratic:
        """One factorisation, where differences take one more for each parameter."""
        try:
            factor = self.sums.random([root[0] for root in self.coordinates.roots(x[None])])
            scores = factor.score(self._deviance.slope(factor.gram))
        except LinAlgError:
            return self._with_differences(x)
        gradient = self.coordinates.gradients(x[None], [score[None] for score in scores])[0]
        hessian = self.coordinates.hessian(x, factor.information(self._deviance.residual(factor.gram)), scores)
        return Quadratic(float(self._deviance.value(factor.gram, factor.logdet)), gradient, hessian)

    def climb(self, start: Array) -> Minimum:
        """The nearest maximum, with exact zeros where it is on the boundary."""
        self._last, self._by_information, is_diagonal = None, self._is_costly, self.coordinates.is_diagonal
        minimum = minimise(self, start)
        if self._is_costly and (not minimum.converged or np.abs(minimum.x[is_diagonal]).min() < tolerances.NEAR_ZERO):
            # At zero the gradient always vanishes, and only the exact Hessian tells a maximum from a saddle.
            self._last, self._by_information = None, False
            minimum = minimise(self, minimum.x)
        x = np.where(np.abs(minimum.x) < tolerances.NEAR_ZERO, 0.0, minimum.x)
        if (x != minimum.x).any() and (value := float(self.values(x[None])[0])) <= minimum.value + self.noise:
            return Minimum(x, value, minimum.converged)
        # The square of a root this small is rounding beside σ², even where the deviance is too noisy to tell.
        return minimum._replace(x=np.where(np.abs(minimum.x) < tolerances.NEAR_ZERO**2, 0.0, minimum.x))

    def highest(self, within: WithinFit | None = None) -> Minimum:
        """Scan a grid of variance ratios from zero to beyond Amemiya's, and climb from each of its peaks.

        Where evaluations are too costly for a grid, climb from Amemiya's point, and from any face that is higher still.
        """
        coordinates = self.coordinates
        guess, effects = coordinates.amemiya(within or within_fit(self.sums)), len(self.sums.levels)
        per_axis = min(_POINTS_PER_AXIS.get(effects, 3), int((thresholds.GRID_COST / self.sums.cost) ** (1 / effects)))
        if per_axis < 3:
            best = self.climb(guess)
            faces = np.unique([best.x * (coordinates.effect != j) for j in range(effects)] + [0 * guess], axis=0)
            higher = faces[self.values(faces) < best.value - tolerances.SAME_DEVIANCE]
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
        return min([best, *map(self.climb, self._singular_starts(best))], key=lambda minimum: minimum.value)

    def _singular_starts(self, best: Minimum) -> list[Array]:
        """The grid holds no correlations, and a small panel can have another peak where one is ±1."""
        starts = []
        for j, effect in enumerate(self.sums.levels):
            if effect.q > 1 and not self._is_costly:
                points = self.coordinates.of_rank_one(best.x, j)
                values = self.values(points)
                starts += [points[at] for at in np.argsort(values)[:2] if values[at] < best.value + _NEARLY_AS_HIGH]
        return starts
