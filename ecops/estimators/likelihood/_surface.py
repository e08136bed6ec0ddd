"""The deviance −2ℓ as a function of θ, with its derivatives along given directions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, StructureError, small, thresholds, tolerances
from ecops._progress import tick
from ecops.estimators._deviance import Deviance
from ecops.estimators.likelihood._differences import Differences
from ecops.estimators.likelihood._reader import Reader


class Quadratic(NamedTuple):
    """If `hessian` is twice the average information, `squares` are the a′Ω̇a, which the gradient subtracts.

    If it is the observed one, `grams` are the derivatives of G = H′Ω⁻¹H, and then G itself.
    """

    value: float
    gradient: Array
    hessian: Array
    squares: Array | None = None
    grams: Array | None = None


@dataclass(frozen=True, eq=False)
class Surface:
    """Directions are columns, each about one standard error long, along which θ has room to move."""

    reader: Reader
    deviance: Deviance

    def profiled(self, profile: bool = True) -> Surface:
        """At the best multiple of each Ω, or at Ω itself."""
        return replace(self, deviance=replace(self.deviance, profile=profile))

    @property
    def is_cheap(self) -> bool:
        """Whether differences of the gradient cost little more than one evaluation."""
        return self.reader.cost <= thresholds.DIFFERENCED_COST

    def without_rule(self, directions: Array) -> Mask:
        """The directions in which only values can be differenced."""
        return self.reader.without_rule(len(directions)) @ (directions != 0)

    def _in_batches(self, compute: Callable[[Array], Array], points: Array) -> Array:
        size = max(1, int(thresholds.GRID_COST / 10 / self.reader.cost))
        tick()
        if len(points) <= size:
            return compute(points)
        return np.concatenate([self._in_batches(compute, points[j : j + size]) for j in range(0, len(points), size)])

    def values(self, points: Array) -> Array:
        """Infinite where θ gives no covariance."""
        return self._in_batches(self._values, points)

    def _values(self, points: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = self.deviance.value(*self.reader.at(points))
            return np.where(np.isfinite(values), values, np.inf)
        except StructureError:
            raise
        except (ValueError, ArithmeticError):
            halves = np.array_split(points, 2)
            return np.full(1, np.inf) if len(points) == 1 else np.concatenate([self._values(half) for half in halves])

    def value(self, point: Array) -> float:
        return float(self.values(point[None])[0])

    def is_rough(self, directions: Array) -> bool:
        return self.reader.is_rough or bool(self.without_rule(directions).any())

    def differences(self, directions: Array, order: int, twice: bool = False) -> Differences:
        """With a step that balances rounding and truncation; `twice`, in accurate second derivatives.

        It is a power of two, as the directions are, so that a linear function has exact differences.
        """
        noise = self.deviance.noise
        step = tolerances.WIDE_STEP * self.deviance.n_obs**0.2 if order > 2 else tolerances.DIFFERENCE_STEP
        if self.is_rough(directions):
            step = max(step, tolerances.NEAR_ZERO, 30 * np.sqrt(noise), twice * 4 * noise**0.25)
        return Differences(directions, 2.0 ** round(np.log2(step)), order)

    def gradients(self, points: Array, differences: Differences) -> Array:
        """For each point, the value and then the gradient."""
        return self._with_grams(points, differences)[0]

    def _with_grams(self, points: Array, differences: Differences) -> tuple[Array, Array]:
        unruled = self.without_rule(differences.directions)
        ruled, width = differences._replace(directions=differences.directions[:, ~unruled]), (self.deviance.k + 1) ** 2
        flat = self._in_batches(lambda own: self._flat_slopes(own, ruled), points)
        found = np.empty((len(points), 1 + len(unruled)))
        found[:, np.append(True, ~unruled)] = flat[:, width:]
        if unruled.any():
            found[:, 1:][:, unruled] = self._differenced(points, found[:, 0], differences, unruled)
        return found, flat[:, :width]

    def _flat_slopes(self, points: Array, differences: Differences) -> Array:
        if differences.directions.size:
            gram, logdet, gradient, _ = self.reader.slopes(points, differences, self.deviance.slope_root)
        else:
            (gram, logdet), gradient = self.reader.at(points), np.zeros((len(points), 0))
        return np.column_stack([gram.reshape(len(points), -1), self.deviance.value(gram, logdet), gradient])

    def _differenced(self, points: Array, values: Array, differences: Differences, which: Mask) -> Array:
        others = differences.around(points)[:, which]
        distinct, places = np.unique(others.reshape(-1, others.shape[-1]), axis=0, return_inverse=True)
        rises = self.values(distinct)[places.reshape(others.shape[:-1])] - values[:, None, None]
        return rises @ differences.weights

    def observed(self, point: Array, directions: Array, order: int = 1, inner: int = 1) -> Quadratic:
        """With the Hessian from differences of the gradient, of that `order`. The gradient's own are of `inner`."""
        outer = self.differences(directions, order, twice=order > 1)
        own, lines, unruled = outer._replace(order=inner), outer.around(point), self.without_rule(directions)
        is_biased = inner == 1 and not self.reader.is_linear
        unbiased = self.gradients(point[None], outer._replace(order=2))[0, 1:] if is_biased else None
        if self.reader.is_linear or unruled.any():
            found, grams = self._with_grams(np.vstack([point, *lines]), own)
            hessian = small.symmetrised(outer.weights @ (found[1:, 1:] - found[0, 1:]).reshape(len(lines), order, -1))
        else:  # each direction costs calls of a function, so one triangle is enough
            (found, grams), hessian = self._with_grams(point[None], own), np.empty((len(lines),) * 2)
            for j, line in enumerate(lines):
                moved, more = self._with_grams(line, own._replace(directions=directions[:, j:]))
                grams = np.vstack([grams, more])
                hessian[j, j:] = hessian[j:, j] = outer.weights @ (moved[:, 1:] - found[0, 1 + j :])
        bias = (inner == 1) * unruled * outer.step * hessian.diagonal() / 2
        gradient, size = found[0, 1:] - bias if unbiased is None else unbiased, self.deviance.k + 1
        changes = outer.weights @ (grams[1:] - grams[0]).reshape(len(lines), order, -1)
        return Quadratic(
            float(found[0, 0]), gradient, hessian, None, np.vstack([changes, grams[0]]).reshape(-1, size, size)
        )

    def average(self, point: Array, directions: Array, order: int = 2) -> Quadratic:
        """With (Ω̇ᵢa)′P(Ω̇ⱼa) for the Hessian (Gilmour, Thompson and Cullis 1995): one factorisation gives it all."""
        tick()
        root = self.deviance.slope_root
        found = self.reader.slopes(point[None], self.differences(directions, order), root, with_moves=True)
        assert found.moves is not None
        (own, with_H), k = found.moves, self.deviance.k
        explained = with_H[:, :k] @ small.Cholesky.of(found.gram).inverse_root[0, :k, :k]
        value, squares = float(self.deviance.value(found.gram, found.logdet)[0]), with_H @ root(found.gram)[0, :, -1]
        return Quadratic(value, found.gradient[0], own - explained @ explained.T, squares)

    def expected(self, point: Array, directions: Array) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ). If Ω is linear, that is minus the derivative of tr(ΠΩ̇ⱼ)."""
        differences, deviance = self.differences(directions, 4), self.deviance
        found = self.reader.square_traces(point, differences, deviance.k * deviance.reml)
        if found is not None:
            return found
        points = np.vstack([point, *differences.around(point)])
        traces = self._in_batches(
            lambda own: self.reader.slopes(own, differences, lambda G: deviance.slope_root(G)[..., :-1]).gradient,
            points,
        )
        return -small.symmetrised(differences.weights @ (traces[1:] - traces[0]).reshape(len(traces[0]), 4, -1))
