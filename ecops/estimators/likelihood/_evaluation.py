"""All that a likelihood needs of Ω(θ) and the data H = [X, y]: G = H′Ω⁻¹H, log|Ω|, and their derivatives.

An `Evaluator` turns θ into Ω and its changes Ω̇, and a factor does the rest. `SumsFactor` works on cross-products,
`PatternFactor` on a covariance that the units share, `BlockFactor` on one for each, and `RowsFactor` on any operator.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, StructureError, check_dense, recall, small, thresholds
from ecops.covariance import checked_covariance
from ecops.estimators._quadratic_forms import projected_traces
from ecops.operators import Form, Identity, Operator, Tangent, unit_columns

# From a stack of G to a stack of R, for which the derivatives of log|Ω| + tr(RR′G) are wanted.
Root = Callable[[Array], Array]

_WEIGHTS = {1: [1.0], 2: [2.0, -1 / 2], 4: [4.0, -3.0, 4 / 3, -1 / 4]}


class Differences(NamedTuple):
    """Derivatives along the columns of `directions`, with an error of the order `step` to the power `order`.

    They are one-sided, so that they need no point beyond a boundary.
    """

    directions: Array
    step: float
    order: int

    @property
    def weights(self) -> Array:
        """Those of f(θ + i·`step`·direction) − f(θ), for i from 1."""
        return np.array(_WEIGHTS[self.order]) / self.step

    def around(self, thetas: Array) -> Array:
        """The points at which f is needed, in the shape (…, directions, order, parameters)."""
        moves = (self.step * np.arange(1, self.order + 1))[:, None] * self.directions.T[:, None]
        return thetas[..., None, None, :] + moves

    def points(self, theta: Array) -> Array:
        """One θ and then the points `around` it, as rows."""
        return np.vstack([theta, *self.around(theta)])

    def of(self, values: Array) -> Array:
        """The derivatives, a row for each direction, from f at the `points`."""
        return self.weights @ (values[1:] - values[0]).reshape(self.directions.shape[1], self.order, -1)


class Evaluation(NamedTuple):
    """G, log|Ω| and, if they were asked for, the derivatives of log|Ω| + tr(RR′G), at each of a stack of θ.

    `moves` give the average information. They are W′Ω⁻¹W and W′Ω⁻¹H at the first θ, where W has the columns Ω̇Ω⁻¹Hw,
    and w is the last column of R.
    """

    gram: Array
    logdet: Array
    gradient: Any = None
    moves: Any = None


def concatenated(evaluations: Iterable[Evaluation]) -> Evaluation:
    first, *others = evaluations
    if not others:
        return first
    gram, logdet, gradient, _ = zip(first, *others, strict=True)
    gradients = None if first.gradient is None else np.concatenate(gradient)
    return Evaluation(np.concatenate(gram), np.concatenate(logdet), gradients, first.moves)


class Evaluator:
    """Its methods take a stack of θ, and raise `ValueError` if one of them gives no covariance.

    Attributes:
        cost: About how many multiplications one θ takes.
        is_rough: Whether derivatives have the rounding of differences of the likelihood.
        is_linear: Whether Ω is known to be linear in those parameters that have derivatives.
        has_curvature: Whether `curvature` is expected to give the Hessian, at about the cost of a step.
        is_differenced: The parameters in which `slopes` knows no derivative, if there are any.
    """

    cost: float = thresholds.CALL_COST
    is_rough = is_linear = has_curvature = False
    is_differenced: Mask | None = None

    @property
    def passes(self) -> int:
        """The values of the differenced parameters that one Hessian needs."""
        count = 0 if self.is_differenced is None else int(self.is_differenced.sum())
        return (count + 1) * (count + 2) // 2

    def at(self, thetas: Array) -> Evaluation:
        raise NotImplementedError

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        raise NotImplementedError

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where Π is Ω⁻¹ less its projection on the first k columns of H."""
        raise NotImplementedError

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Evaluation, Array, Array] | None:
        """The `slopes` with their moves; what the Hessian has beside twice the average information; and Ġ, then G.

        It is None where they take differences of the gradient.
        """
        return None

    def explain(self, theta: Array) -> str:
        """How often the rows are read, how the derivatives are found, and what a step costs."""
        self.at(theta[None])
        cost, differenced = f"about {self.cost:.0e} multiplications", self.is_differenced
        if differenced is None or not differenced.any():
            return (
                "The rows are read once.\nOne factor of their cross-products gives the whole score.\n"
                f"A step costs {cost}."
            )
        return (
            "The rows are read once for each value of the process.\n"
            f"One factor gives the score in the variances; that in theta{np.flatnonzero(differenced).tolist()} takes "
            f"differences of the likelihood.\nA step costs {self.passes} passes over the rows, and {cost} for"
            " each trial of the variances."
        )

    def as_linear(self, theta: Array, directions: Array) -> Evaluator:
        """A `LinearEvaluator` that may stand in for this one during a search, if Ω is linear along these directions."""
        return self

    def as_written(self) -> Evaluator:
        """The one that this stands in for."""
        return self

    def subsample(self) -> tuple[Evaluator, int, int] | None:
        """That of some of the units, with its n and k, if the rows are many and are read for each θ."""
        return None

    def through(self, change: Callable[[Callable[[Array], Any], Array], Any]) -> Evaluator:
        """The evaluator in other parameters, where it has a user's functions."""
        raise NotImplementedError

    def forget(self) -> None:
        """Free what is as long as the rows, and can be worked out again."""


class RowsFactor:
    """Any one Ω, by its public `inv`, `logdet` and `trace`."""

    def __init__(self, omega: Operator, form: Form, H: Array | Operator) -> None:
        self.omega, self._H, self._size = omega, H, H.shape[0]
        rank = np.count_nonzero(np.broadcast_to(form.diagonal, self._size)) + sum(term.width for term in form.terms)
        if not form.others and rank < self._size:
            raise LinAlgError(f"covariance(theta) must be positive definite, but its rank is at most {rank:,}")
        try:
            self._inverse = omega.inv()
            self.gram, self.logdet = small.symmetrised(self._inverse.gram(H)), omega.logdet()
        finally:  # last, so that it finds the factor made
            checked_covariance("covariance(theta)", omega, self._size)
        if not np.isfinite(self.logdet):
            raise LinAlgError("covariance(theta) must be positive definite, but it is singular")
        self.evaluation = Evaluation(self.gram[None], np.array([self.logdet]))
        self._gradients: list[tuple[Any, Array]] = []

    def trace(self, change: Tangent) -> float | None:
        """tr(Ω⁻¹Ω̇), or None if there is no rule for it."""
        with suppress(StructureError):
            if not change.changing:
                by_row = sum(float(weights @ self._diagonal_with(A)) for weights, A in change.by_row)
                return 2 * by_row + sum(self._trace(part) for part in change.summands(self._size))
        return None

    def _trace(self, part: Operator) -> float:
        if part._is_diagonal:
            return float(np.einsum("i,i", self._diagonal_with(Identity(self._size)), part._diagonal()))
        return (self._inverse @ part).trace()

    def _diagonal_with(self, A: Operator) -> Array:
        """That of A·Ω⁻¹ is the gradient of log|Ω| in a leaf. It is found once, however many parameters that has."""
        known = self._gradients
        return recall(known, A, Operator._equals, lambda: (A @ self._inverse).diagonal(), len(known) + 1)

    def _solved(self, weights: Array) -> Array:
        check_dense(self._size * weights.shape[1], "Ω⁻¹X")
        return self._inverse @ (self._H @ weights)

    def slopes(self, changes: list[Tangent], traces: Array, root: Root, with_moves: bool) -> Evaluation:
        Z = self._solved(root(self.gram[None])[0])
        W, gradient = [], traces.copy()
        for j, change in enumerate(changes):
            moved = change.operator(self._size) @ Z
            gradient[j] -= np.einsum("ij,ij", Z, moved)
            if with_moves:
                W.append(np.ascontiguousarray(moved[:, -1]))
        return self.evaluation._replace(gradient=gradient[None], moves=self._moves(W) if W else None)

    def _moves(self, W: list[Array]) -> tuple[Array, Array]:
        """A few columns at a time: the system takes longer to hand over larger arrays than the solves do."""
        with_W, with_H, step = [], [], max(1, thresholds.BATCH_ENTRIES // 2 // self._size)
        for j in range(0, len(W), step):
            solved = self._inverse @ np.column_stack(W[j : j + step])
            with_W.append([np.einsum("i,ij->j", column, solved) for column in W])
            with_H.append(self._H.T @ solved)
        return small.symmetrised(np.hstack(with_W)), np.hstack(with_H).T

    def square_traces(self, changes: list[Tangent], k: int) -> Array:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where Π = Ω⁻¹ − ZZ′ and Z = Ω⁻¹X(X′Ω⁻¹X)^-½ for the first k columns X."""
        Z = self._solved(np.eye(len(self.gram), k) @ small.Cholesky.of(self.gram[None, :k, :k]).inverse_root[0])
        traces = np.empty((len(changes),) * 2)
        for i, j in combinations_with_replacement(range(len(changes)), 2):
            traces[i, j] = traces[j, i] = self._square_trace(changes[i], changes[j])
        return projected_traces(traces, self._inverse, Z, [change.operator(self._size) for change in changes])

    def _square_trace(self, one: Tangent, other: Tangent) -> float:
        inverse, size = self._inverse, self._size
        first, second = one.formed(size), other.formed(size)
        try:
            return (inverse @ first @ inverse @ second).trace()
        except StructureError as error:
            if size > thresholds.WIDEST_CUT:
                raise StructureError(f'{error} The information of kind="average" or "observed" needs none.') from None
        return sum(
            float(np.vdot(first @ (inverse @ columns), inverse @ (second @ columns)))
            for _, columns in unit_columns(size, size)
        )
