"""The likelihood of Ω = B + U·C·U′, where B has a small dense block for each unit, and U is narrow.

Sweeps over the units give the gradient in all the leaves of B and in C, and each information. So no derivative takes
another factor. Qᵢ is the inverse of unit i's block.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecops._numerics import Array, small, spans, thresholds, tolerances
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, concatenated
from ecops.operators import Operator, Term, side_by_side

Omega = Callable[[Array], Operator]


class Unsuited(Exception):
    """At this θ, Ω is not of this kind, or its factor would lose digits."""


class Changes(NamedTuple):
    """Ḃ, in the form that the factor takes, and Ċ. Each has an entry for each direction."""

    blocks: Any
    core: Array


def beside_effects(terms: list[Term], H: Array) -> tuple[Array, Array]:
    """The columns Z = [U, E], and V, where H = E + U·V for the least-squares effects V."""
    if not terms:
        return H, np.zeros((0, H.shape[1]))
    U = side_by_side([U for term in terms for U in term.selectors]).to_dense()
    inverse = small.root(U.T @ U, tolerance=tolerances.WELL_CONDITIONED).inverse  # or V would be huge, and cancel
    V = inverse @ (inverse.T @ (U.T @ H))
    return np.hstack([U, H - U @ V]), V


class NarrowFactor:
    """Ω⁻¹ = B⁻¹ − B⁻¹U·K·U′B⁻¹, from G = Z′B⁻¹Z and log|B|. A subclass sweeps the units.

    Its derivatives are those of log|Ω| + tr(RR′·`gram`). With a = Ω⁻¹H·R for R's last column, and F for the others
    beside a root of B⁻¹U·K·U′B⁻¹, they hold Π = B⁻¹ − FF′.
    """

    def __init__(self, G: Array, logdet: float, V: Array, core: Array) -> None:
        self.core, width = core, len(core)
        G_U = G[:width, :width]
        if width and not (small.is_semidefinite(core) and np.abs(core * G_U).sum(1).max() < tolerances.CROSSED_RATIO):
            raise Unsuited
        # Written as products, so that nothing is subtracted after it is squared.
        self._shrink = np.linalg.inv(np.eye(width) + core @ G_U)
        self._K, self._in_effects = small.symmetrised(self._shrink @ core), G_U @ self._shrink
        self._effect_sums = self._shrink.T @ (G_U @ V + G[:width, width:])  # U′Ω⁻¹H
        remainder = self._shrink @ (V - core @ G[:width, width:])
        self._outer = np.vstack([remainder, np.eye(len(G) - width)])  # Ω⁻¹H = B⁻¹Z·outer
        self.gram = small.symmetrised(self._outer.T @ G @ self._outer + self._effect_sums.T @ core @ self._effect_sums)
        self.evaluation = Evaluation(self.gram[None], np.array([logdet - np.linalg.slogdet(self._shrink)[1]]))

    def _gradient(self, weights: Array) -> Callable[[Any], Array]:
        """The function from each Ḃ to tr((B⁻¹ − YY′)·Ḃ), for Y = B⁻¹Z·`weights`."""
        raise NotImplementedError

    def _moves(self, weights: Array, changes: Any) -> tuple[Array, Array]:
        """W′B⁻¹W and W′B⁻¹Z, where W has the columns ḂB⁻¹Z·`weights`."""
        raise NotImplementedError

    def _squares(self, weights: Array, changes: Any) -> tuple[Array, Array]:
        """tr((B⁻¹ − 2YY′)·ḂⱼB⁻¹Ḃₖ) for Y = B⁻¹Z·`weights`; and each Z′B⁻¹ḂB⁻¹Z."""
        raise NotImplementedError

    def _low_rank(self, R: Array) -> Array:
        """The weights on B⁻¹Z that give F, for some columns of R."""
        of_effects = np.eye(len(self._outer), len(self.core)) @ small.root(self._K).factor.T
        return np.hstack([of_effects, self._outer @ R])

    def gradient(self, R: Array) -> Callable[[Changes], Array]:
        """The function from changes of Ω to those of the objective."""
        in_blocks, sums = self._gradient(self._low_rank(R)), self._effect_sums @ R
        in_core = (self._in_effects - sums @ sums.T).ravel()
        return lambda changes: in_blocks(changes.blocks) + flat(changes.core) @ in_core

    def moves(self, weights: Array, changes: Changes) -> tuple[Array, Array]:
        """W′Ω⁻¹W and W′Ω⁻¹H, where column j of W is Ω̇ⱼΩ⁻¹H·`weights`."""
        with_W, with_Z = self._moves(self._outer @ weights, changes.blocks)
        with_U, of_effects = with_Z[:, : len(self.core)], changes.core @ (self._effect_sums @ weights)
        cross = with_U @ self._shrink @ of_effects.T
        with_W = with_W - with_U @ self._K @ with_U.T + cross + cross.T + of_effects @ self._in_effects @ of_effects.T
        return small.symmetrised(with_W), with_Z @ self._outer + of_effects @ self._effect_sums

    def square_traces(self, R: Array, changes: Changes) -> tuple[Array, Array]:
        """tr(ΠΩ̇ᵢΠΩ̇ⱼ), where R has only the regressors' columns; and the derivatives of `gram`."""
        F, sums = self._low_rank(R), self._effect_sums @ R
        traces, grams = self._squares(F, changes.blocks)
        Y = np.eye(len(F), len(self.core)) @ self._shrink - self._outer @ R @ sums.T  # ΠU = B⁻¹Z·Y
        low_rank, cross = flat(F.T @ grams @ F), flat(changes.core) @ flat(Y.T @ grams @ Y).T
        in_effects = changes.core @ (self._in_effects - sums @ sums.T)
        traces += low_rank @ low_rank.T + cross + cross.T + flat(in_effects) @ flat(small.transposed(in_effects)).T
        of_effects = self._effect_sums.T @ changes.core @ self._effect_sums
        return small.symmetrised(traces), -self._outer.T @ grams @ self._outer - of_effects


def flat(stack: Array) -> Array:
    """With a row for each entry of the leading axis."""
    return stack.reshape(len(stack), stack[0].size)


class NarrowEvaluator(Evaluator):
    """It reads B and C off the operator, and differences only them. It raises `Unsuited` where another must serve."""

    def __init__(self, omega_at: Omega, H: Array | Operator) -> None:
        self._omega_at, self._H = omega_at, H
        self._terms: list[Term] = []
        self._data: Any = None
        self._last: Any = None

    def _factor(self, theta: Array) -> NarrowFactor:
        raise NotImplementedError

    def _changes(self, theta: Array, differences: Differences) -> Changes:
        raise NotImplementedError

    def _rises(self, theta: Array, points: Array, gradient: Callable[[Changes], Array]) -> Array:
        """The `gradient` times the change of Ω from θ to each of the `points`."""
        raise NotImplementedError

    def _is_linear(self, theta: Array, differences: Differences) -> bool:
        return False

    @property
    def _array(self) -> Array:
        return self._H if isinstance(self._H, np.ndarray) else self._H.to_dense()

    def _hold(self, terms: list[Term]) -> None:
        """Take U from the terms of a typical Ω."""
        for term in terms:
            if not any(held.has_columns(term.selectors) for held in self._terms):
                self._terms.append(term)
        if sum(held.width for held in self._terms) > thresholds.PATTERN_EFFECTS:
            raise Unsuited

    def _core(self, terms: list[Term]) -> Array:
        """C, unless a term has other columns than U, as it does if they move with θ."""
        places = spans(held.width for held in self._terms)
        core = np.zeros([places[-1].stop if places else 0] * 2)
        for term in terms:
            found = (at for held, at in zip(self._terms, places, strict=True) if held.has_columns(term.selectors))
            if (at := next(found, None)) is None:
                raise Unsuited
            core[at, at] += term.full_core()
        return core

    def at(self, thetas: Array) -> Evaluation:
        return concatenated(self._factor(theta).evaluation for theta in thetas)

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        (theta,) = thetas
        changes, factor = self._changes(theta, differences), self._factor(theta)
        R = root(factor.gram[None])[0]
        moves = factor.moves(R[:, -1], changes) if with_moves else None
        return factor.evaluation._replace(gradient=factor.gradient(R)(changes)[None], moves=moves)

    def square_traces(self, theta: Array, differences: Differences, k: int) -> Array:
        changes, factor = self._changes(theta, differences), self._factor(theta)
        return factor.square_traces(small.Cholesky.of(factor.gram[None]).inverse_root[0, :, :k], changes)[0]

    def curvature(self, theta: Array, differences: Differences, root: Root) -> tuple[Evaluation, Array, Array]:
        changes = self._changes(theta, differences._replace(order=max(differences.order, 2)))
        factor = self._factor(theta)
        R = root(factor.gram[None])[0]
        moves, gradient = factor.moves(R[:, -1], changes), factor.gradient(R)
        traces, grams = factor.square_traces(R[:, :-1], changes)
        found = factor.evaluation._replace(gradient=gradient(changes)[None], moves=moves)
        return found, self._bending(theta, differences, gradient) - traces, np.concatenate([grams, found.gram])

    def _bending(self, theta: Array, differences: Differences, gradient: Callable[[Changes], Array]) -> Array:
        """Ω's second derivatives, times the `gradient` in Ω."""
        differences = differences._replace(step=max(differences.step, 2.0 ** (-7 if differences.order > 2 else -9)))
        found, weights = np.zeros((differences.directions.shape[1],) * 2), differences.weights
        if self._is_linear(theta, differences):
            return found
        lines, (first, second) = differences.around(theta), np.triu_indices(len(found))
        mixed = lines[first, :, None] + (lines[second] - theta)[:, None]
        rises = self._rises(theta, np.vstack([*lines, mixed.reshape(-1, len(theta))]), gradient)
        along, rises = np.split(rises.reshape(-1, len(weights)), [len(lines)])
        rises = rises.reshape(mixed.shape[:-1]) - along[first, :, None] - along[second, None]
        found[first, second] = found[second, first] = rises @ weights @ weights
        return found

    def forget(self) -> None:
        self._data = self._last = None
