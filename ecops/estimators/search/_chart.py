"""A point θ, with axes that are about one standard error long.

The search moves in these units alone, so it does not depend on those of y, X or θ. A covariance matrix is held as
T·diag(λ)·T′, and its axes are the entries of the middle factor: it is semidefinite while no λ is negative, and is
singular exactly when one is zero.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, small, tolerances
from ecops.covariance import Space, lower_triangle, symmetric_matrix
from ecops.estimators.likelihood import Quadratic


class Matrix(NamedTuple):
    root: Array
    values: Array

    @classmethod
    def of(cls, root: Array, middle: Array, floor: float = 0.0) -> Matrix:
        """The nearest semidefinite matrix. An eigenvalue up to `floor` is rounding."""
        values, vectors = small.eigh(middle, floor)
        return cls(root @ vectors, np.maximum(values, 0.0))

    @property
    def entries(self) -> Array:
        return lower_triangle(small.from_eigen(self.values, self.root))


class Model(NamedTuple):
    """The deviance near a point, along the axes of its chart."""

    chart: Chart
    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Chart:
    """Every array has an entry for each parameter. One that `space` fixes has an axis of length zero.

    Attributes:
        lengths: Those of the axes of the parameters that are in no matrix; a negative one is differenced downwards.
        sizes: For each, a distance over which it is known to matter.
        widths: For a variance, itself plus the noise that its effects are seen with, in lengths; NaN if not known.
    """

    space: Space
    theta: Array
    lengths: Array
    sizes: Array
    widths: Array
    matrices: list[Matrix]

    @classmethod
    def at(cls, space: Space, theta: Array) -> Chart:
        spread = space.high - space.low
        sizes = np.where((spread > 0) & (spread < np.inf), np.minimum(spread / 4, np.abs(theta) + 1), np.abs(theta))
        sizes, matrices = np.where(sizes > 0, sizes, 1.0), []
        for at in space.matrices:
            scale = np.sqrt(symmetric_matrix(sizes[at]).diagonal() / 8)
            matrices.append(Matrix.of(np.diag(scale), symmetric_matrix(theta[at]) / np.outer(scale, scale)))
        # Where a function refuses some values, those lie away from zero, or below it.
        signs = np.where(~space.is_variance & (theta > sizes / 8), -1.0, 1.0)
        return cls(space, theta, signs * sizes / 8, sizes, np.full(len(theta), np.nan), matrices)

    def on(self, space: Space) -> Chart:
        return replace(self, space=space)

    @cached_property
    def free(self) -> Mask:
        return self.space.low < self.space.high

    def _blocks(self) -> list[tuple[slice, Matrix]]:
        return list(zip(self.space.matrices, self.matrices, strict=True))

    @cached_property
    def axes(self) -> Array:
        axes = np.diag(np.abs(self.lengths) * self.free)
        for at, matrix in self._blocks():
            axes[at, at] = _congruence(matrix.root)
        return axes

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """How far θ can go down and up, in lengths."""
        lengths = np.abs(self.lengths)
        down, up = (self.space.low - self.theta) / lengths, (self.space.high - self.theta) / lengths
        for at, (_, values) in self._blocks():
            # An entry between two directions without variance can move only once one of them has.
            ends = np.where(np.add.outer(values, values) > 0, np.inf, 0.0)
            np.fill_diagonal(ends, np.inf)
            up[at] = lower_triangle(ends)
            np.fill_diagonal(ends, values)
            down[at] = -lower_triangle(ends)
        return down, up

    @cached_property
    def _mixing(self) -> Array:
        """The `directions`, in lengths. Those of a matrix are semidefinite, so that a step along them leaves it so."""
        (down, up), lengths = self.room, np.abs(self.lengths)
        goes_up = np.where(self.lengths > 0, (up > 1) | (up > -down), (-down < 1) & (up > -down))
        shares = np.minimum(np.where(goes_up, up, -down), 1.0) + ~self.free
        mixing = np.diag(
            np.where(goes_up, 1.0, -1.0)
            * 2.0 ** np.floor(np.log2(np.maximum(shares, tolerances.EPS) * lengths))
            / lengths
        )
        for at, (_, values) in self._blocks():
            identity = np.eye(len(values))
            vectors = lower_triangle(np.maximum(identity[:, :, None], identity[:, None, :]))
            mixing[at, at] = lower_triangle(vectors.T[:, :, None] * vectors.T[:, None, :]).T
        return mixing

    @cached_property
    def directions(self) -> Array:
        """Columns along which differences can be taken, one for each free parameter."""
        directions = self.axes @ self._mixing
        scalars = np.flatnonzero(~self.space.in_matrix & self.free)
        directions[scalars, scalars] = np.copysign(
            2.0 ** np.round(np.log2(np.abs(directions[scalars, scalars]))), directions[scalars, scalars]
        )
        return directions[:, self.free]

    @cached_property
    def reach(self) -> Array:
        """In lengths, a move that changes Ω by about its own size."""
        own = np.abs(self.theta / self.lengths)
        reach = np.maximum(own, np.where(np.isnan(self.widths), self.sizes / np.abs(self.lengths), self.widths))
        for at, (_, values) in self._blocks():
            own = np.maximum(values, np.nan_to_num(symmetric_matrix(self.widths[at]).diagonal(), nan=8.0))
            reach[at] = lower_triangle(np.sqrt(np.outer(own, own)))
        return reach

    @property
    def on_boundary(self) -> Mask:
        """The parameters on a bound, and all the entries of a singular matrix."""
        found = (self.theta <= self.space.low) | (self.theta >= self.space.high)
        for at, (_, values) in self._blocks():
            found[at] = not values.all()
        return found

    def moved(self, step: Array) -> Chart:
        (down, up), space = self.room, self.space
        theta = np.clip(self.theta + step * np.abs(self.lengths), space.low, space.high)
        theta, matrices = np.where(step <= down, space.low, np.where(step >= up, space.high, theta)), []
        for at, (root, values) in self._blocks():
            floor = tolerances.ROUNDING * max(values.max(), 1.0)
            middle = np.diag(values) + symmetric_matrix(step[at])
            # A covariance between two variances that have both reached zero would bring one of them back.
            middle[np.ix_(*[middle.diagonal() <= floor] * 2)] = 0.0
            matrices.append(Matrix.of(root, middle, floor))
            theta[at] = matrices[-1].entries
        return replace(self, theta=theta, matrices=matrices)

    def without_each_matrix(self) -> list[Chart]:
        """The points at which one more matrix is zero."""
        steps = np.zeros((len(self.matrices), len(self.theta)))
        for step, (at, (_, values)) in zip(steps, self._blocks(), strict=True):
            step[at] = lower_triangle(np.diag(-values))
        return [self.moved(step) for step in steps if step.any()]

    def scaled(self, factor: float) -> Chart:
        """The point of `factor`·Ω, as far as the bounds allow."""
        space, factors = self.space, np.where(self.space.scaling, factor, 1.0)
        theta = np.clip(self.theta * factors, space.low, space.high)
        matrices = [Matrix(root * np.sqrt(factors[at.start]), values) for at, (root, values) in self._blocks()]
        return Chart(space, theta, self.lengths * factors, self.sizes * factors, self.widths, matrices)

    def model(self, local: Quadratic, is_far: bool = False) -> Model:
        """From derivatives along `directions`: the same point with better axes, and the derivatives along those."""
        change = np.linalg.inv(self._mixing)[self.free]
        traces = None if local.squares is None else local.gradient + local.squares
        matrices = []
        for at, matrix in self._blocks():
            own = change[:, at]
            turn, values = _turned(matrix.values, local.gradient @ own, None if traces is None else traces @ own)
            change[:, at] = own @ _congruence(turn)
            matrices.append(Matrix(matrix.root @ turn, values))
        gradient, hessian, widths = local.gradient @ change, change.T @ local.hessian @ change, self.widths
        if traces is not None and local.squares is not None:
            widths, excess = self._widths(traces @ change, local.squares @ change, hessian.diagonal())
            # Far from the maximum, the expected information leads straight to it, and the average one does not.
            hessian = hessian * np.sqrt(np.outer(excess, excess)) if is_far else hessian
        return replace(self, widths=widths, matrices=matrices)._rescaled(local.value, gradient, hessian)

    def _widths(self, traces: Array, squares: Array, curvatures: Array) -> tuple[Array, Array]:
        """m effects with variance v and mean square s give m/v, ms/v² and ms/v³. This returns v, and v/s."""
        is_known = self.space.is_variance & (traces > 0) & (squares > tolerances.EPS * traces) & (curvatures > 0)
        widths, excess = np.full(len(traces), np.nan), np.ones(len(traces))
        np.divide(squares, curvatures, out=widths, where=is_known)
        np.divide(traces, squares, out=excess, where=is_known)
        for at in self.space.matrices:
            shares = 1 / symmetric_matrix(excess[at]).diagonal()
            excess[at] = lower_triangle(2 / np.add.outer(shares, shares))
        return widths, excess

    def _rescaled(self, value: float, gradient: Array, hessian: Array) -> Model:
        curvatures = np.abs(hessian.diagonal())
        stretch = np.where(self.free, 1 / np.sqrt(np.maximum(curvatures, self.reach**-2.0)), 1.0)
        matrices = []
        for at, (root, values) in self._blocks():
            own = symmetric_matrix(stretch[at]).diagonal()
            stretch[at] = lower_triangle(np.sqrt(np.outer(own, own)))
            matrices.append(Matrix(root * np.sqrt(own), values / own))
        gradient, hessian = gradient * stretch, hessian * np.outer(stretch, stretch)
        for at, (_, values) in zip(self.space.matrices, matrices, strict=True):
            hessian[at, at] += np.diag(_bending(values, symmetric_matrix(gradient[at]).diagonal()))
        lengths = np.where(self.space.in_matrix, self.lengths, self.lengths * stretch)
        return Model(
            Chart(self.space, self.theta, lengths, self.sizes, self.widths / stretch, matrices),
            value,
            gradient,
            hessian,
        )


def _congruence(A: Array) -> Array:
    """The matrix of K ↦ A·K·A′ on lower triangles."""
    return lower_triangle(A @ symmetric_matrix(np.eye(len(A) * (len(A) + 1) // 2)) @ A.T).T


def _as_matrix(gradient: Array) -> Array:
    """An entry off the diagonal stands for two."""
    matrix = symmetric_matrix(gradient)
    return (matrix + np.diag(matrix.diagonal())) / 2


def _turned(values: Array, gradient: Array, traces: Array | None) -> tuple[Array, Array]:
    """A change of T, and the new λ. It whitens U′Ω⁻¹U, and makes the gradient diagonal in the null space."""
    turn, is_positive = np.eye(len(values)), values > 0
    with suppress(LinAlgError):
        if traces is not None:
            lower = small.cholesky(whole := _as_matrix(traces)) / np.sqrt(whole.trace() / len(whole))
            vectors, lengths, _ = np.linalg.svd(lower.T * np.sqrt(values))
            is_positive = np.arange(len(values)) < is_positive.sum()
            turn, values = np.linalg.inv(lower.T) @ vectors, lengths**2 * is_positive
    if (~is_positive).sum() > 1:
        null = turn[:, ~is_positive]
        turn[:, ~is_positive] = null @ np.linalg.eigh(null.T @ _as_matrix(gradient) @ null)[1]
    return turn, values


def _bending(values: Array, gradient: Array) -> Array:
    """The boundary is curved: a covariance c beside a variance λ needs c²/λ of a variance that would rather be zero."""
    pushes = np.where(gradient > values, gradient, 0.0)[:, None] * (values[:, None] < values)
    bending = 2 * pushes / np.maximum(values, tolerances.HALF_DIGITS * pushes + np.finfo(float).tiny)
    return lower_triangle(bending + bending.T)
