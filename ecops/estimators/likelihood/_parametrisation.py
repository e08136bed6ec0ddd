"""The coordinates in which the search moves.

Around a `Point`, each axis is about one standard error long, so the search does not depend on the units of y, X or θ.
A `Centring` changes the parameters themselves, where some are nearly collinear.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, frozen, small, tolerances
from ecops.covariance import Space, lower_triangle, symmetric_matrix, triangle
from ecops.estimators.likelihood._deviance import Derivatives, Deviance

_TINY = np.finfo(float).tiny


class Matrix(NamedTuple):
    """A covariance matrix at some place in θ, held as T·diag(λ)·T′ for the `root` T and the `values` λ.

    Its axes are the entries of the middle factor. It is semidefinite while no λ is negative, and is singular exactly
    when one is zero.
    """

    at: slice
    root: Array
    values: Array

    @classmethod
    def nearest(cls, at: slice, root: Array, middle: Array, floor: float = 0.0) -> Matrix:
        """The semidefinite matrix that is nearest to T·`middle`·T′. An eigenvalue up to `floor` is rounding."""
        values, vectors = small.eigh(middle, floor)
        return cls(at, root @ vectors, np.maximum(values, 0.0))

    def diagonal(self, by_parameter: Array) -> Array:
        """Of an array with an entry for each parameter, those that belong to this matrix's diagonal."""
        return by_parameter[self.at][triangle(len(self.values)).diagonal]


class Expansion(NamedTuple):
    """The deviance near a point, to the second order along its axes."""

    point: Point
    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Point:
    """θ with its axes. Every array has an entry for each parameter, and one that `space` fixes has no axis.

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
    def at(cls, space: Space, theta: Array) -> Point:
        """With axes that are guessed from the size of θ."""
        spread = space.high - space.low
        sizes = np.where((spread > 0) & (spread < np.inf), np.minimum(spread / 4, np.abs(theta) + 1), np.abs(theta))
        sizes, matrices = np.where(sizes > 0, sizes, 1.0), []
        for at in space.matrices:
            scale = np.sqrt(symmetric_matrix(sizes[at]).diagonal() / 8)
            matrices.append(Matrix.nearest(at, np.diag(scale), symmetric_matrix(theta[at]) / (scale[:, None] * scale)))
        # Where a function refuses some values, those lie away from zero, or below it.
        signs = np.where(~space.is_variance & (theta > sizes / 8), -1.0, 1.0)
        return cls(space, theta, signs * sizes / 8, sizes, np.full(len(theta), np.nan), matrices)

    def on(self, space: Space) -> Point:
        return replace(self, space=space)

    @property
    def axes(self) -> Array:
        return self._in_theta(np.abs(self.lengths) * self.space.is_free, _congruence)

    @cached_property
    def directions(self) -> Array:
        """Columns along which differences can be taken, one for each free parameter."""
        directions = self._in_theta(self._steps, lambda root: _congruence(root) @ _semidefinite_basis(len(root))[0])
        return directions[:, self.space.is_free]

    def _in_theta(self, scalars: Array, block: Callable[[Array], Array]) -> Array:
        columns = np.diag(scalars)
        for at, root, _ in self.matrices:
            columns[at, at] = block(root)
        return columns

    @cached_property
    def _steps(self) -> Array:
        """The direction of each parameter that is in no matrix: a power of two, towards a side that has room."""
        down, up = self.room
        has_more_above = up > -down
        goes_up = np.where(self.lengths > 0, (up > 1) | has_more_above, (-down < 1) & has_more_above)
        shares = np.maximum(np.minimum(np.where(goes_up, up, -down), 1.0), tolerances.EPS)
        return np.where(goes_up, 1.0, -1.0) * 2.0 ** np.floor(np.log2(shares * np.abs(self.lengths)))

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """How far θ can go down and up, in lengths."""
        lengths = np.abs(self.lengths)
        down, up = (self.space.low - self.theta) / lengths, (self.space.high - self.theta) / lengths
        for at, _, values in self.matrices:
            rows, columns, _, diagonal = triangle(len(values))
            # An entry between two directions without variance can move only once one of them has.
            up[at] = np.where((rows == columns) | (values[rows] + values[columns] > 0), np.inf, 0.0)
            down[at] = -up[at]
            down[at][diagonal] = -values
        return down, up

    @property
    def reach(self) -> Array:
        """In lengths, a move that changes Ω by about its own size."""
        is_unknown = np.isnan(self.widths)
        widths = np.where(is_unknown, self.sizes / np.abs(self.lengths), self.widths)
        reach = np.maximum(np.abs(self.theta / self.lengths), widths)
        for matrix in self.matrices:
            widths = matrix.diagonal(np.where(is_unknown, 8.0, self.widths))
            reach[matrix.at] = _geometric_means(np.maximum(matrix.values, widths))
        return reach

    @property
    def on_boundary(self) -> Mask:
        """The parameters on a bound, and all the entries of a singular matrix."""
        found = (self.theta <= self.space.low) | (self.theta >= self.space.high)
        for at, _, values in self.matrices:
            found[at] = not values.all()
        return found

    def moved(self, step: Array) -> Point:
        (down, up), space = self.room, self.space
        theta = np.minimum(np.maximum(self.theta + step * np.abs(self.lengths), space.low), space.high)
        theta, matrices = np.where(step <= down, space.low, np.where(step >= up, space.high, theta)), []
        for at, root, values in self.matrices:
            floor = tolerances.ROUNDING * max(values.max(), 1.0)
            middle = np.diag(values) + symmetric_matrix(step[at])
            # A covariance between two variances that have both reached zero would bring one of them back.
            is_zero = middle.diagonal() <= floor
            middle[is_zero[:, None] & is_zero] = 0.0
            matrices.append(matrix := Matrix.nearest(at, root, middle, floor))
            theta[at] = lower_triangle(small.from_eigen(matrix.values, matrix.root))
        return Point(space, theta, self.lengths, self.sizes, self.widths, matrices)

    def without_each_matrix(self) -> list[Point]:
        """The points at which one more matrix is zero."""
        steps = np.zeros((len(self.matrices), len(self.theta)))
        for step, (at, _, values) in zip(steps, self.matrices, strict=True):
            step[at] = lower_triangle(np.diag(-values))
        return [self.moved(step) for step in steps if step.any()]

    def scaled(self, factor: float) -> Point:
        """The point of `factor`·Ω, as far as the bounds allow."""
        space, factors = self.space, np.where(self.space.scaling, factor, 1.0)
        theta = np.clip(self.theta * factors, space.low, space.high)
        matrices = [Matrix(at, root * np.sqrt(factors[at.start]), values) for at, root, values in self.matrices]
        return Point(space, theta, self.lengths * factors, self.sizes * factors, self.widths, matrices)

    def expansion(self, local: Derivatives, is_far: bool = False) -> Expansion:
        """From derivatives along `directions`: the same point with better axes, and the derivatives along those."""
        change = np.diag(np.abs(self.lengths) / self._steps)  # from the directions to the axes
        traces = None if local.squares is None else local.gradient + local.squares
        free, matrices = self.space.is_free, []
        for at, root, values in self.matrices:
            change[at, at] = _semidefinite_basis(len(values))[1]
            to_axes = change[free, at]
            turn, values = _turned(values, local.gradient @ to_axes, None if traces is None else traces @ to_axes)
            change[at, at] = change[at, at] @ _congruence(turn)
            matrices.append(Matrix(at, root @ turn, values))
        change = change[free]
        gradient, hessian, widths = local.gradient @ change, change.T @ local.hessian @ change, self.widths
        if traces is not None and local.squares is not None:
            widths, excess = self._widths(traces @ change, local.squares @ change, hessian.diagonal())
            # Far from the maximum, the expected information leads straight to it, and the average one does not.
            # Beside parameters of other kinds, a small correction does more harm than good.
            is_far &= bool(self.space.is_variance[free].all() or np.abs(np.log(excess)).max() > np.log(2))
            hessian = hessian * np.sqrt(excess[:, None] * excess) if is_far else hessian
        turned = Point(self.space, self.theta, self.lengths, self.sizes, widths, matrices)
        return turned._rescaled(local.value, gradient, hessian)

    def _widths(self, traces: Array, squares: Array, curvatures: Array) -> tuple[Array, Array]:
        """Estimate each variance's scale v from its derivatives, and the ratio v/s to its effects' mean square s.

        For m effects, the three arguments are m/v, ms/v² and ms/v³. The last exceeds the product of the others only
        where Ω̇ is indefinite: a positive parameter has passed for a variance, and its `squares` may vanish by chance.
        """
        is_known = self.space.is_variance & (traces > 0) & (squares > tolerances.EPS * traces) & (curvatures > 0)
        is_known &= self.space.in_matrix | (curvatures < 2 * traces * squares)
        widths, excess = np.full(len(traces), np.nan), np.ones(len(traces))
        np.divide(squares, curvatures, out=widths, where=is_known)
        np.divide(traces, squares, out=excess, where=is_known)
        for matrix in self.matrices:
            shares = 1 / matrix.diagonal(excess)
            excess[matrix.at] = lower_triangle(2 / (shares[:, None] + shares))
        return widths, excess

    def _rescaled(self, value: float, gradient: Array, hessian: Array) -> Expansion:
        """With axes along which the curvature is 1, but which are no longer than their reach."""
        curvatures = np.abs(hessian.diagonal())
        stretch = np.where(self.space.is_free, 1 / np.sqrt(np.maximum(curvatures, self.reach**-2.0)), 1.0)
        matrices = []
        for matrix in self.matrices:
            diagonal = matrix.diagonal(stretch)
            stretch[matrix.at] = _geometric_means(diagonal)
            matrices.append(Matrix(matrix.at, matrix.root * np.sqrt(diagonal), matrix.values / diagonal))
        gradient, hessian = gradient * stretch, hessian * (stretch[:, None] * stretch)
        for matrix in matrices:
            hessian[matrix.at, matrix.at] += np.diag(_bending(matrix.values, matrix.diagonal(gradient)))
        lengths = np.where(self.space.in_matrix, self.lengths, self.lengths * stretch)
        point = Point(self.space, self.theta, lengths, self.sizes, self.widths / stretch, matrices)
        return Expansion(point, value, gradient, hessian)


def _geometric_means(diagonal: Array) -> Array:
    return lower_triangle(np.sqrt(diagonal[:, None] * diagonal))


@cache
def _semidefinite_basis(order: int) -> tuple[Array, Array]:
    """The triangles of (eᵢ + eⱼ)(eᵢ + eⱼ)′ and eᵢeᵢ′ as columns, and the inverse.

    A covariance matrix stays semidefinite along these, so they serve for differences even on the boundary.
    """
    rows, columns, *_ = triangle(order)
    vectors = np.maximum(np.eye(order)[rows], np.eye(order)[columns])
    basis = lower_triangle(vectors[:, :, None] * vectors[:, None, :]).T
    return frozen(basis), frozen(small.inverse(basis))


def _congruence(A: Array) -> Array:
    """The matrix of K ↦ A·K·A′ on lower triangles."""
    rows, columns, *_ = triangle(len(A))
    left, right = A[rows], A[columns]
    return left[:, rows] * right[:, columns] + (rows != columns) * left[:, columns] * right[:, rows]


def _as_matrix(gradient: Array) -> Array:
    """An entry off the diagonal stands for two."""
    matrix = symmetric_matrix(gradient)
    return (matrix + np.diag(matrix.diagonal())) / 2


def _turned(values: Array, gradient: Array, traces: Array | None) -> tuple[Array, Array]:
    """A change of T, and the new λ. It whitens U′Ω⁻¹U, and makes the gradient diagonal in the null space."""
    turn, is_zero = np.eye(len(values)), values <= 0
    if traces is not None:
        with suppress(LinAlgError):
            lower = small.cholesky(whole := _as_matrix(traces)) / np.sqrt(whole.trace() / len(whole))
            vectors, lengths, _ = np.linalg.svd(lower.T * np.sqrt(values))
            is_zero = np.sort(is_zero)
            turn, values = np.linalg.inv(lower.T) @ vectors, lengths**2 * ~is_zero
    if np.count_nonzero(is_zero) > 1:
        null = turn[:, is_zero]
        turn[:, is_zero] = null @ np.linalg.eigh(null.T @ _as_matrix(gradient) @ null)[1]
    return turn, values


def _bending(values: Array, gradient: Array) -> Array:
    """The boundary is curved: a covariance c beside a variance λ needs c²/λ of a variance that would rather be zero."""
    pushes = np.where(gradient > values, gradient, 0.0)[:, None] * (values[:, None] < values)
    bending = 2 * pushes / np.maximum(values, tolerances.HALF_DIGITS * pushes + _TINY)
    return lower_triangle(bending + bending.T)


@dataclass(frozen=True, eq=False)
class Centring:
    """Parameters φ, in which nearly collinear entries of θ are told apart.

    In exp(a + g·year), a change of g is undone almost wholly by one of a, and differences of the likelihood cannot
    resolve what is left. Centring the years would mend that. This does the same from outside: a moves along with g.
    θ(φ) is φ + m, or φ·exp(m) where `is_scaled`, for m = `slopes`·(φ − `origin`).
    """

    space: Space
    origin: Array
    slopes: Array
    is_scaled: Mask

    @classmethod
    def at(cls, deviance: Deviance, point: Point) -> Centring | None:
        """None unless some parameter is nearly, but not quite, a combination of others."""
        space, theta, free = point.space, point.theta, point.space.is_free
        is_scalar = free & ~space.in_matrix
        if deviance.evaluator.is_linear or is_scalar.sum() < 2 or space.is_variance[is_scalar].all():
            return None
        try:
            with np.errstate(all="ignore"):
                information = np.zeros((len(theta),) * 2)
                information[np.ix_(free, free)] = deviance.average(theta, point.directions, 4).hessian
        except (ValueError, ArithmeticError):
            return None
        lengths, sizes = point.directions.sum(axis=1), np.sqrt(np.abs(information.diagonal()))
        slopes, probe = np.zeros(information.shape), np.zeros(len(theta))
        earlier: list[int] = []
        # A parameter follows those after it, so scales come first and those with bounds last.
        is_bounded = (space.high < np.inf) | ((space.low > -np.inf) & ~space.is_variance)
        order = np.lexsort([theta <= 0, ~space.is_variance, is_bounded])
        for j in order[(is_scalar & (sizes > 0))[order]]:
            so_far = [*earlier, j]
            correlations = information[np.ix_(so_far, so_far)] / np.outer(sizes[so_far], sizes[so_far])
            weights = np.linalg.solve(correlations[:-1, :-1], correlations[:-1, -1])
            if not (left := 1 - weights @ correlations[:-1, -1]) > tolerances.ROUNDING * (1 + weights @ weights):
                continue
            if left < tolerances.NEAR_ZERO and not space.is_variance[j]:
                units = lengths[so_far] / sizes[so_far]
                slopes[earlier, j] = -np.where(weights**2 > 100 * left, weights, 0.0) * units[:-1] / units[-1]
                probe[j] = 0.1 * units[-1] / np.sqrt(left)
            earlier.append(j)
        if not slopes.any():
            return None
        is_positive = slopes.any(axis=1) & (theta > 0)
        by_sum = cls(space, theta, slopes, np.zeros(len(theta), dtype=bool))
        by_factor = cls(space, theta, slopes / np.where(is_positive, theta, 1.0)[:, None], is_positive)
        # The better one keeps to the ridge for a tenth of a standard error.
        with np.errstate(all="ignore"):
            values = deviance.values(np.array([theta, theta + probe, by_sum(theta + probe), by_factor(theta + probe)]))
        alone, *rises = np.abs(values[1:] - values[0])
        return (by_sum, by_factor)[int(np.argmin(rises))] if min(rises) < alone / 10 else None

    def __call__(self, phi: Array) -> Array:
        move = self.slopes @ (phi - self.origin)
        return np.where(self.is_scaled, phi * np.exp(move * self.is_scaled), phi + move)

    def jacobian(self, phi: Array) -> Array:
        """∂θ/∂φ."""
        growth = np.exp(self.slopes @ (phi - self.origin) * self.is_scaled)
        return np.diag(growth) + np.where(self.is_scaled, phi * growth, 1.0)[:, None] * self.slopes

    def hessian_in_theta(self, gradient: Array, hessian: Array) -> Array:
        """From the derivatives in φ, at the origin."""
        to_phi = np.linalg.inv(self.jacobian(self.origin))
        half = (gradient @ to_phi * self.is_scaled)[:, None] * self.slopes
        return to_phi.T @ (hessian - (half + half.T + (half.T * self.origin) @ self.slopes)) @ to_phi

    @property
    def follows(self) -> Mask:
        """The parameters that move along with others."""
        return np.any(self.slopes, axis=1)

    def centred(self, deviance: Deviance) -> tuple[Deviance, Space]:
        """The deviance of φ, and its space. A parameter that follows others keeps no bound but its sign."""
        follows, space = self.follows, self.space
        low = np.where(self.is_scaled & (space.low >= 0), 0.0, -np.inf)
        return deviance.on(deviance.evaluator.through(self._apply)), replace(
            space,
            low=np.where(follows, low, space.low),
            high=np.where(follows, np.inf, space.high),
            is_variance=space.is_variance & (self.is_scaled | ~follows),
            is_correlation=space.is_correlation & ~follows,
        )

    def _apply(self, function: Callable[[Array], Any], phi: Array) -> Any:
        theta = self(phi)
        if ((theta < self.space.low) | (theta > self.space.high))[self.follows].any():
            raise ValueError("a parameter is outside its bounds")
        return function(theta)
