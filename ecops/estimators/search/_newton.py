"""Newton's method for a smooth function of a few parameters.

The functions are deviances, so the tolerances are absolute: a decrement d puts the point √d standard errors from the
minimum. Unlike SciPy's minimisers, this one asks for its points in batches, and leaves a saddle whose gradient is
exactly zero, which is what a variance of zero is in the square-root coordinates of the search.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from ecops._numerics import Array, tolerances
from ecops._progress import tick

ITERATIONS = 200


class Quadratic(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


class Minimum(NamedTuple):
    x: Array
    value: float
    converged: bool


class Surface(Protocol):
    """A function to minimise. It is infinite where it is not defined."""

    noise: float
    """The rounding error in a value."""

    def value(self, x: Array) -> float: ...

    def near(self, x: Array) -> Quadratic: ...

    def units(self, x: Array) -> tuple[Array, Array]:
        """For each parameter, a distance that is worth about as much as the others', and the longest step."""


def minimise(
    surface: Surface,
    start: Array,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
    extrapolate: bool = False,
) -> Minimum:
    """With `extrapolate`, the last step is not checked if quadratic convergence says that it leaves only rounding."""
    x, previous = start, np.inf
    for _ in range(ITERATIONS):
        tick()
        value, gradient, hessian = surface.near(x)
        if not np.isfinite(hessian).all():
            return Minimum(x, value, False)
        unit, reach = surface.units(x)
        free = ~(((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)) | (low == high))
        curvatures, axes = np.linalg.eigh((hessian * np.outer(unit, unit))[np.ix_(free, free)])
        slopes = (gradient * unit)[free] @ axes
        moves = -slopes / np.maximum(np.abs(curvatures), tolerances.FLAT)
        decrement = float(-slopes @ moves)
        on_saddle = (
            decrement < tolerances.NEARLY_CONVERGED and curvatures.min(initial=0.0) < -tolerances.NEARLY_CONVERGED
        )
        if on_saddle:
            moves[0] = -np.copysign(0.25, slopes[0])
        step = np.zeros(len(x))
        step[free] = axes @ moves * unit[free]
        step /= max(1.0, np.abs(step / reach).max())
        # Rounding has the last word once the decrement is small and has stopped falling.
        if not on_saddle and (
            decrement < tolerances.CONVERGED
            or previous < decrement < min(tolerances.NEARLY_CONVERGED, 100 * surface.noise)
        ):
            is_tiny = np.abs(step / unit).max() < tolerances.NEAR_ZERO
            return Minimum(np.clip(x + step, low, high) if is_tiny else x, value, True)
        is_last = (
            extrapolate and not on_saddle and decrement < 0.1 and decrement**3 < surface.noise * previous**2 < np.inf
        )
        ceiling, previous = value - surface.noise if on_saddle else value + surface.noise, decrement
        for _ in range(12 if on_saddle else 40):
            trial = np.clip(x + step, low, high)
            if surface.value(trial) <= ceiling:
                break
            step, is_last = step / 2, False
        else:
            return Minimum(x, value, decrement < tolerances.NEARLY_CONVERGED)
        if is_last:
            return Minimum(trial, surface.value(trial), True)
        if np.array_equal(trial, x):
            return Minimum(x, value, decrement < tolerances.NEARLY_CONVERGED)
        x = trial
    return Minimum(x, surface.value(x), previous < tolerances.NEARLY_CONVERGED)


class Differenced:
    """A surface of which only values are known. Differences are taken over a small share of a standard error."""

    def __init__(
        self,
        function: Callable[[Array], float],
        sizes: Array,
        low: Array,
        high: Array,
        noise: float,
        errors: Array | None = None,
    ) -> None:
        """`sizes` are the parameters' orders of magnitude, and `errors` a guess at their standard errors."""
        self._function, self._sizes, self._low, self._high, self.noise = function, sizes, low, high, noise
        self._errors = errors
        self._known: dict[bytes, float] = {}

    def value(self, x: Array) -> float:
        key = x.tobytes()
        if key not in self._known:
            tick()
            self._known[key] = self._function(x)
        return self._known[key]

    def units(self, x: Array) -> tuple[Array, Array]:
        size = np.maximum(np.abs(x), self._sizes)
        if self._errors is None:
            return size / 10, size
        return self._errors, 2 * np.maximum(size, self._errors)

    def near(self, x: Array, share: float | None = None) -> Quadratic:
        share = share or max(tolerances.NEAR_ZERO, 30 * np.sqrt(self.noise))
        steps = np.minimum(share * self.units(x)[0], (self._high - self._low) / 4)
        for _ in range(8):
            quadratic = self._stencil(x, steps)
            # Each step should raise the function by about share²: more shows the third derivative, less the rounding.
            rises = np.nan_to_num(np.abs(quadratic.hessian.diagonal()) * steps**2 / (2 * share**2), nan=1e4, posinf=1e4)
            widest = np.minimum(100 * share * np.maximum(np.abs(x), self._sizes) / 10, (self._high - self._low) / 4)
            better = np.minimum(steps / np.sqrt(np.maximum(rises, tolerances.NEAR_ZERO**2)), widest)
            self._errors = np.where(better > 0, better / share, 1.0)
            if np.isfinite(quadratic.hessian).all() and (better <= 30 * steps).all() and (30 * better >= steps).all():
                break
            steps = better if np.isfinite(quadratic.hessian).all() else np.minimum(better, steps / 4)
        return quadratic

    def _stencil(self, x: Array, steps: Array) -> Quadratic:
        centre, moves = np.clip(x, self._low + steps, self._high - steps), np.diag(steps)
        steps = np.where(steps > 0, steps, 1.0)

        def both_ways(move: Array) -> Array:
            return np.array([self.value(np.clip(centre + sign * move, self._low, self._high)) for sign in (1, -1)])

        with np.errstate(invalid="ignore"):
            middle = self.value(centre)
            sides = np.array([both_ways(move) for move in moves]) - middle
            bends = np.diag(sides.sum(axis=1))
            for i, j in combinations(range(len(x)), 2):
                bend = (both_ways(moves[i] + moves[j]) - middle).sum()
                bends[i, j] = bends[j, i] = (bend - bends[i, i] - bends[j, j]) / 2
            hessian = bends / np.outer(steps, steps)
            return Quadratic(self.value(x), (sides[:, 0] - sides[:, 1]) / (2 * steps) + hessian @ (x - centre), hessian)


def grid_minima(values: Array) -> list[int]:
    """The flat positions of the finite values that no neighbour along an axis undercuts, lowest first."""
    lowest = np.isfinite(values)
    for axis in range(values.ndim):
        along, keep = np.moveaxis(values, axis, 0), np.moveaxis(lowest, axis, 0)
        keep[1:] &= along[1:] < along[:-1]
        keep[:-1] &= along[:-1] <= along[1:]
    return sorted(np.flatnonzero(lowest).tolist(), key=lambda position: values.flat[position])
