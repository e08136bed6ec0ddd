"""The likelihood of A(θ)·y = Xβ + u, as in a spatial lag model: that of A(θ)·y, plus log|det A(θ)|."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, StructureError, recall, small, thresholds
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, concatenated
from ecops.estimators.likelihood._function import FunctionEvaluator
from ecops.operators import HStack, Operator, as_operator

Function = Callable[[Array], Any]

# The observed information visits this many values along one parameter, each several times.
_REMEMBERED = 9


class _Transformed(NamedTuple):
    """The last column of H with A·y for y, and log|det A|."""

    response: Array
    logdet: float


class TransformedEvaluator(Evaluator):
    """G has A·y for y, and log|Ω| has −2·log|det A| added.

    The last column of H is y less some multiples of the regressors. The derivatives of log|det A| are differences,
    which are taken only in the directions that change A.
    """

    is_rough = True

    def __init__(self, covariance: Function, transform: Function, H: Array | Operator, y: Array) -> None:
        self._covariance, self._transform, self._columns, self._y = covariance, transform, H, y
        self._fitted = y - H @ np.eye(H.shape[1])[-1]
        self.cost = 4 * thresholds.CALL_COST + 100.0 * H.shape[0] * H.shape[1]
        self.forget()

    def __getstate__(self) -> dict[str, Any]:
        return vars(TransformedEvaluator(self._covariance, self._transform, self._columns, self._y))

    def through(self, change: Callable[[Function, Array], Any]) -> TransformedEvaluator:
        covariance, transform = partial(change, self._covariance), partial(change, self._transform)
        return TransformedEvaluator(covariance, transform, self._columns, self._y)

    def forget(self) -> None:
        self._known: list[tuple[Operator, _Transformed]] = []
        self._evaluators: list[tuple[Array, Evaluator]] = []

    def at(self, thetas: Array) -> Evaluation:
        return concatenated(map(self._value_at, thetas))

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        return concatenated(self._slopes_at(theta, differences, root, with_moves) for theta in thetas)

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        raise StructureError('with a transform there is no expected information; use kind="observed" or "average"')

    def explain(self, theta: Array) -> str:
        return "Each new transform takes a determinant and a reading of the rows. Its derivatives are differences."

    def _transformed(self, theta: Array) -> _Transformed:
        A = checked_transform(self._transform(theta.copy()), len(self._y))

        def transformed() -> _Transformed:
            # A second copy is factorised, so that those that are remembered hold no factors.
            if not np.isfinite(logdet := as_operator(self._transform(theta.copy())).logdet()):
                raise LinAlgError("transform(theta) must be invertible, but it is singular")
            return _Transformed(A @ self._y - self._fitted, logdet)

        return recall(self._known, A, Operator._equals, transformed, _REMEMBERED)

    def _beside_regressors(self, responses: list[Array]) -> Evaluator:
        """The evaluator of Ω on the regressors and these columns."""
        Y = np.column_stack(responses)

        def evaluator() -> Evaluator:
            X = self._columns[:, :-1]
            return FunctionEvaluator(self._covariance, HStack([X, Y]) if isinstance(X, Operator) else np.hstack([X, Y]))

        return recall(self._evaluators, Y, np.array_equal, evaluator, 1)

    def _value_at(self, theta: Array) -> Evaluation:
        here = self._transformed(theta)
        found = self._beside_regressors([here.response]).at(theta[None])
        return found._replace(logdet=found.logdet - 2 * here.logdet)

    def _slopes_at(self, theta: Array, differences: Differences, root: Root, with_moves: bool) -> Evaluation:
        """The derivatives ż of z = A·y are read as further columns, so one factor of Ω gives all their products."""
        here, k = self._transformed(theta), self._columns.shape[1] - 1
        lines = [[self._transformed(other) for other in line] for line in differences.around(theta)]
        moving = [j for j, line in enumerate(lines) if any(other is not here for other in line)]
        changes = [differences.weights @ [other.response - here.response for other in lines[j]] for j in moving]
        rises = np.array([[other.logdet - here.logdet for other in line] for line in lines])
        # The columns are X, ż and z. `of_model` picks X and z, and `picks` the ż of each direction.
        columns, picks = np.eye(k + len(moving) + 1), np.zeros((len(lines), k + len(moving) + 1))
        of_model, picks[moving] = columns[:, [*range(k), -1]], columns[k:-1]
        evaluator = self._beside_regressors([*changes, here.response])
        found = evaluator.slopes(
            theta[None], differences, lambda gram: of_model @ root(of_model.T @ gram @ of_model), with_moves
        )
        G, gram, moves = found.gram[0], of_model.T @ found.gram @ of_model, None
        R = of_model @ root(gram)[0]
        gradient = found.gradient + 2 * (picks @ G @ R @ R[-1] - rises @ differences.weights)
        if with_moves:
            bends = (rises[:, 1] - 2 * rises[:, 0]) / differences.step**2
            added = _curvature(G, found.moves[1], R[-1, -1] * picks, k) - 2 * np.diag(bends)
            moves = found.moves[0] + added, found.moves[1] @ of_model
        return Evaluation(gram, found.logdet - 2 * here.logdet, gradient, moves)


def _curvature(G: Array, with_H: Array, picks: Array, k: int) -> Array:
    """2żᵢ′Pżⱼ − 2wᵢ′Pżⱼ − 2żᵢ′Pwⱼ for w = Ω̇a, where P is Ω⁻¹ less its projection on the first k columns."""
    less_fit = picks.T.copy()
    less_fit[:k] = -np.linalg.solve(G[:k, :k], G[:k] @ picks.T)
    return 2 * small.symmetrised((picks @ G - 2 * with_H) @ less_fit)


def checked_transform(value: Any, n_obs: int) -> Operator:
    if value is None:
        raise TypeError("transform(theta) must be an operator, but it is None")
    if (A := as_operator(value)).shape != (n_obs, n_obs):
        raise ValueError(f"transform(theta) has shape {A.shape}, but the data have {n_obs} rows")
    return A
