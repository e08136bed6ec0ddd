"""The deviance −2ℓ as a function of θ, with its gradient and its three kinds of curvature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, Mask, StructureError, recall, small, thresholds, tolerances
from ecops._progress import tick
from ecops.estimators._regression import gaussian_deviance
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, concatenated


class Derivatives(NamedTuple):
    """The deviance at one θ, and its derivatives along some directions.

    Attributes:
        squares: If `hessian` is twice the average information, the a′Ω̇a that the gradient subtracts, for a = Ω⁻¹r.
        grams: If it is twice the observed one, the derivatives of G = H′Ω⁻¹H, and then G itself.
    """

    value: float
    gradient: Array
    hessian: Array
    squares: Array | None = None
    grams: Array | None = None


@dataclass(frozen=True, eq=False)
class Deviance:
    """−2ℓ(θ) for k regressors, with β at its best, and with `profile` the scale of Ω too.

    Directions are columns, each about one standard error long, along which θ has room to move. A search asks about its
    start several times, so it gives a list in which the `recent` answers are kept.
    """

    evaluator: Evaluator
    n_obs: int
    k: int
    reml: bool
    profile: bool = False
    recent: list[tuple[Any, Evaluation]] | None = None

    def profiled(self, profile: bool = True) -> Deviance:
        return replace(self, profile=profile)

    def subsample(self) -> Deviance | None:
        few = self.evaluator.subsample()
        return few and Deviance(*few, self.reml, self.profile)

    def as_linear(self, theta: Array, directions: Array) -> Deviance:
        return self.on(self.evaluator.as_linear(theta, directions))

    def on(self, evaluator: Evaluator) -> Deviance:
        return self if evaluator is self.evaluator else replace(self, evaluator=evaluator, recent=None)

    @property
    def df(self) -> int:
        return self.n_obs - self.k * self.reml

    @property
    def noise(self) -> float:
        """About the rounding error of a value."""
        return tolerances.deviance_noise(self.n_obs)

    @property
    def is_cheap(self) -> bool:
        """Whether differences of the gradient cost little more than one evaluation."""
        return self.evaluator.cost <= thresholds.DIFFERENCED_COST

    def affords(self, evaluations: float) -> bool:
        return evaluations * self.evaluator.cost <= thresholds.GRID_COST

    def of(self, gram: Array, logdet: Any) -> Array:
        """The value, from G and log|Ω| or from stacks of them."""
        squares = np.linalg.cholesky(gram).diagonal(axis1=-2, axis2=-1) ** 2
        if self.reml:
            logdet = logdet + np.log(squares[..., :-1]).sum(axis=-1)
        return gaussian_deviance(squares[..., -1], logdet, self.df, self.profile)

    def slope_root(self, gram: Array) -> Array:
        """R, for a stack of G, such that RR′ is the derivative of the deviance in G.

        Its last column has the weights on [X, y] that give the residual; with `profile`, over its scale.
        """
        root = small.Cholesky.of(gram).inverse_root
        last = root[..., -1:] * (self.df**0.5 if self.profile else 1 / root[..., -1:, -1:])
        return np.concatenate([root[..., :-1], last], axis=-1) if self.reml else last

    def best_scale(self, gram: Array) -> float:
        """The multiple of Ω with the least deviance."""
        return float(np.linalg.cholesky(gram)[-1, -1] ** 2 / self.df)

    def gram_and_logdet(self, theta: Array) -> tuple[Array, float]:
        found = self.evaluator.at(theta[None])
        return found.gram[0], float(found.logdet[0])

    def value(self, theta: Array) -> float:
        return float(self.values(theta[None])[0])

    def values(self, thetas: Array) -> Array:
        """Infinite where θ gives no covariance."""
        return self.mapped(self.of, thetas)

    def mapped(self, function: Callable[[Array, Array], Array], thetas: Array) -> Array:
        """A function of G and log|Ω| at each θ, or infinity where that gives no covariance."""

        def of_batch(batch: Array) -> Array:
            try:
                with np.errstate(all="ignore"):
                    values = function(*self.evaluator.at(batch)[:2])
                return np.where(np.isfinite(values), values, np.inf)
            except StructureError:
                raise
            except (ValueError, ArithmeticError):
                if len(batch) == 1:
                    return np.full(1, np.inf)
            return np.concatenate([of_batch(half) for half in np.array_split(batch, 2)])

        return np.concatenate([of_batch(batch) for batch in self._batches(thetas)])

    def _batches(self, thetas: Array) -> Iterator[Array]:
        size = max(1, int(thresholds.GRID_COST / 10 / self.evaluator.cost))
        for start in range(0, len(thetas), size):
            tick()
            yield thetas[start : start + size]

    def _differenced(self, directions: Array) -> Mask | None:
        """The directions in which the evaluator knows no derivative, if there are any."""
        if self.evaluator.is_differenced is None:
            return None
        which = self.evaluator.is_differenced @ (directions != 0)
        return which if which.any() else None

    def is_rough(self, directions: Array) -> bool:
        return self.evaluator.is_rough or self._differenced(directions) is not None

    def differences(self, directions: Array, order: int, twice: bool = False) -> Differences:
        """With a step that balances rounding and truncation; `twice`, in accurate second derivatives.

        It is a power of two, as the directions are, so that a linear function has exact differences.
        """
        step = tolerances.WIDE_STEP * self.n_obs**0.2 if order > 2 else tolerances.DIFFERENCE_STEP
        if self.is_rough(directions):
            step = max(step, tolerances.NEAR_ZERO, 30 * self.noise**0.5, twice * 4 * self.noise**0.25)
        return Differences(directions, 2.0 ** round(np.log2(step)), order)

    def slopes(self, thetas: Array, differences: Differences) -> Evaluation:
        """The evaluation at each θ, with the gradient of the deviance."""
        if (which := self._differenced(differences.directions)) is None:
            return self._known_slopes(thetas, differences)
        found = self._known_slopes(thetas, differences._replace(directions=differences.directions[:, ~which]))
        others = differences.around(thetas)[:, which]
        # Sorted by the last parameters, points that share the costly part of their evaluation are neighbours.
        distinct, places = np.unique(others.reshape(-1, others.shape[-1])[:, ::-1], axis=0, return_inverse=True)
        values = self.values(distinct[:, ::-1])[places.reshape(others.shape[:-1])]
        gradient = np.empty((len(thetas), len(which)))
        gradient[:, ~which] = found.gradient
        gradient[:, which] = (values - self.of(found.gram, found.logdet)[:, None, None]) @ differences.weights
        return found._replace(gradient=gradient)

    def _known_slopes(self, thetas: Array, differences: Differences) -> Evaluation:
        batches, evaluator = self._batches(thetas), self.evaluator
        if not differences.directions.size:
            return concatenated(map(evaluator.at, batches))._replace(gradient=np.zeros((len(thetas), 0)))
        return concatenated(evaluator.slopes(batch, differences, self.slope_root) for batch in batches)

    def observed(self, theta: Array, directions: Array, order: int = 1, inner: int = 1) -> Derivatives:
        """With the Hessian from differences of the gradient, of that `order`. Those in the gradient have `inner`."""
        if (exact := self._exact(theta, directions, max(order, inner))) is not None:
            return exact
        outer = self.differences(directions, order, twice=order > 1)
        within, lines = Differences(directions, outer.step, inner), outer.around(theta)
        if self.evaluator.is_linear:
            found = self.slopes(outer.points(theta), within)
            grams, gradient, hessian = found.gram, found.gradient[0], small.symmetrised(outer.of(found.gradient))
            if inner == 1 and (which := self._differenced(directions)) is not None:
                gradient = gradient - which * outer.step * hessian.diagonal() / 2  # the bias of a first difference
        else:
            unbiased = self.slopes(theta[None], outer._replace(order=2)) if inner == 1 else None
            found, hessian = self.slopes(theta[None], within), np.empty((len(lines),) * 2)
            grams, gradient = found.gram, (unbiased or found).gradient[0]
            for j, line in enumerate(lines):  # each direction costs calls of a function, so one triangle is enough
                moved = self.slopes(line, within._replace(directions=directions[:, j:]))
                grams = np.concatenate([grams, moved.gram])
                hessian[j, j:] = hessian[j:, j] = outer.weights @ (moved.gradient - found.gradient[0, j:])
        changes = np.concatenate([outer.of(grams).reshape(-1, *grams.shape[1:]), grams[:1]])
        return Derivatives(float(self.of(grams[0], found.logdet[0])), gradient, hessian, grams=changes)

    def _exact(self, theta: Array, directions: Array, order: int) -> Derivatives | None:
        """Twice the average information, less the expected one, and a term in Ω's second derivatives."""
        tick()
        curvature = self.evaluator.curvature(theta, self.differences(directions, order), self.slope_root)
        if curvature is None:
            return None
        found, rest, grams = curvature
        value, gradient, average, squares, _ = self._average(found)
        of_scale = np.outer(squares, squares) / self.df if self.profile and squares is not None else 0.0
        return Derivatives(value, gradient, 2 * average + rest - of_scale, grams=grams)

    def average(self, theta: Array, directions: Array, order: int = 2) -> Derivatives:
        """With (Ω̇ᵢa)′P(Ω̇ⱼa) for the Hessian (Gilmour, Thompson and Cullis 1995): one factorisation gives it all."""
        tick()
        differences = self.differences(directions, order)
        slopes = partial(self.evaluator.slopes, theta[None], differences, self.slope_root, True)
        key = self.profile, theta.tobytes(), directions.tobytes(), *differences[1:]
        return self._average(slopes() if self.recent is None else recall(self.recent, key, tuple.__eq__, slopes, 3))

    def _average(self, found: Evaluation) -> Derivatives:
        (with_W, with_H), k = found.moves, self.k
        explained = with_H[:, :k] @ small.Cholesky.of(found.gram).inverse_root[0, :k, :k]
        value, squares = float(self.of(found.gram, found.logdet)[0]), with_H @ self.slope_root(found.gram)[0, :, -1]
        return Derivatives(value, found.gradient[0], with_W - explained @ explained.T, squares)

    def expected(self, theta: Array, directions: Array) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ). If Ω is linear, that is minus the derivative of tr(ΠΩ̇ⱼ)."""
        differences = self.differences(directions, 4)
        if not self.evaluator.is_linear:
            return self.evaluator.square_traces(theta, differences, self.k * self.reml)
        traces = concatenated(
            self.evaluator.slopes(batch, differences, lambda gram: self.slope_root(gram)[..., :-1])
            for batch in self._batches(differences.points(theta))
        )
        return -small.symmetrised(differences.of(traces.gradient))
