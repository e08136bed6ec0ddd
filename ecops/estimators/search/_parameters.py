"""The minimum of a deviance whose parameters are a user's, so that nothing is known of their units or their range."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, small, tolerances
from ecops.estimators.search._newton import Differenced, Minimum, minimise

# Newton's method needs many steps to change a variance by this factor, and a correlation seldom gains by it.
_LEAP, _MOST_LEAPS = 30.0, 60


class ParameterSearch:
    """`deviance` is infinite where it is not defined, and `noise` is its rounding error."""

    def __init__(self, deviance: Callable[[Array], float], start: Array, low: Array, high: Array, noise: float) -> None:
        self._low, self._high, self._noise = low.copy(), high, noise
        self._value = Differenced(deviance, np.ones(len(start)), low, high, noise).value
        self._start = self._rescaled(start)
        sizes = self._sizes(self._start)
        # A parameter that is refused just below zero is a variance, whose maximum may be at zero.
        for j in np.flatnonzero((low < 0) & (self._start >= 0)):
            if (
                self._with(self._start, j, -tolerances.HALF_DIGITS / 10 * sizes[j])
                == np.inf
                > self._with(self._start, j, 0.0)
            ):
                self._low[j] = 0.0

    def lowest(self) -> Minimum:
        """Signs are kept at first: a variance that strays below zero may lead to a pole of the likelihood."""
        signed = np.where(self._start >= 0, np.maximum(self._low, 0.0), self._low)
        found = self._descend(self._start, signed)
        if not found.converged or ((found.x == 0) & (signed > self._low)).any():
            found = self._descend(self._rescaled(found.x), self._low)
        return found

    def inverse_information(self, x: Array) -> Array:
        """NaN for a parameter on its bound. Raises `LinAlgError` if the deviance is flat in the others."""
        free = (self._low < x) & (x < self._high)
        surface = self._surface(x, np.where(free, self._low, x), np.where(free, self._high, x))
        surface.near(x)  # finds the standard errors, over a share of which the differences are then taken
        inside, cov = np.ix_(free, free), np.full((len(x), len(x)), np.nan)
        information = surface.near(x, share=max(0.005, 2 * self._noise**0.25)).hessian[inside] / 2
        if (
            not np.isfinite(information).all()
            or not small.root(information, tolerance=tolerances.COLLINEAR_IN_GRAM).kept.all()
        ):
            raise LinAlgError("the information is singular")
        cov[inside] = small.inverse(information)
        return cov

    def _surface(self, x: Array, low: Array, high: Array) -> Differenced:
        return Differenced(self._value, self._sizes(x), low, high, self._noise)

    def _descend(self, start: Array, low: Array) -> Minimum:
        return minimise(self._surface(start, low, self._high), start, low, self._high)

    def _with(self, x: Array, j: int | np.intp, value: float) -> float:
        inside = self._low[j] <= value <= self._high[j]
        return self._value(np.where(np.arange(len(x)) == j, value, x)) if inside else np.inf

    def _rescaled(self, x: Array) -> Array:
        """The point after all leaps in magnitude, of one parameter or of all, that gain much."""
        directions = np.vstack([np.ones(len(x)), np.eye(len(x))])
        for _ in range(_MOST_LEAPS):
            trials = x * _LEAP ** np.vstack([directions, -directions])
            best = min(np.where((self._low <= trials) & (trials <= self._high), trials, x), key=self._value)
            if not self._value(best) < self._value(x) - 1:
                break
            x = best
        return x

    def _sizes(self, x: Array) -> Array:
        """Each parameter's magnitude; for one that is too near zero to matter, the distance at which it begins to."""
        sizes, value = np.where(x != 0, np.abs(x), 1.0), self._value(x)

        def change(j: int, distance: float) -> float:
            return abs(self._with(x, j, x[j] + (distance if x[j] < self._high[j] else -distance)) - value)

        for j in np.flatnonzero(self._low < self._high).tolist():
            for _ in range(_MOST_LEAPS // 3):
                if change(j, sizes[j]) < 0.1 and change(j, sizes[j] * _LEAP) < np.inf:
                    sizes[j] *= _LEAP
                elif x[j] == 0 and change(j, sizes[j] / _LEAP) > 1:
                    sizes[j] /= _LEAP
                else:
                    break
            else:
                sizes[j] = abs(x[j]) or 1.0
        return sizes
