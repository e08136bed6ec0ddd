"""The likelihood of Ω = σ²B + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′ from cross-products, and what is known of where its maximum lies."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, small, spans, tolerances
from ecops.covariance import CovarianceMatrix, RowsWithErrors, Space, Variance, lower_triangle, symmetric_matrix
from ecops.estimators._quadratic_forms import VarianceComponents
from ecops.estimators._regression import Columns, Regression
from ecops.estimators.likelihood._any_covariance import maximum_as_written
from ecops.estimators.likelihood._by_sums import LinearEvaluator
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._function import FunctionEvaluator
from ecops.estimators.likelihood._inference import Maximum, warn_unconverged
from ecops.estimators.likelihood._optimiser import LocalMaximum
from ecops.estimators.likelihood._parametrisation import Point
from ecops.estimators.likelihood._search import Effect, Search, best, from_both_ends
from ecops.operators import CrossProducts, Operator, RandomFactor, Sums

# For each effect, the matrices F of a covariance Σₛ FₛΣₛFₛ′, or None if it is one free matrix.
Loadings = Sequence[Sequence[Array] | None]


class ErrorComponents(LinearEvaluator):
    """θ is σ², and then the lower triangle of each covariance matrix.

    Attributes:
        matrices: For each effect, the loading and the place in θ of each of its matrices.
    """

    def __init__(self, sums: CrossProducts, loadings: Loadings | None) -> None:
        self.sums, self.cost, self.loadings = sums, sums.cost, loadings or [None] * len(sums.levels)
        named: list[dict[str, Array]] = []
        for j, (given, effect) in enumerate(zip(self.loadings, sums.levels, strict=True)):
            sets = given or [np.eye(effect.q)]
            named.append({f"effect {j}" + f".{s}" * (len(sets) > 1): F for s, F in enumerate(sets)})
        orders = {"idiosyncratic": 1} | {name: F.shape[1] for sets in named for name, F in sets.items()}
        self.kinds = {name: CovarianceMatrix(q) if q > 1 else Variance() for name, q in orders.items()}
        self.space = Space.of(self.kinds)
        self.matrices = [[(F, self.space.places[name]) for name, F in sets.items()] for sets in named]

    def deviance(self, reml: bool) -> Deviance:
        return Deviance(self, self.sums.n_obs, len(self.sums.gram) - 1, reml)

    def sums_at(self, theta: Array) -> Sums:
        return self.sums._sums

    def leaves(self, thetas: Array) -> tuple[Array, list[Array]]:
        return thetas[:, 0], self._cores(thetas, _through_root)

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        return directions[:, 0], self._cores(directions, lambda F, change: F @ change @ F.T)

    def _cores(self, thetas: Array, loaded: Callable[[Array, Array], Array]) -> list[Array]:
        return [
            np.sum([loaded(F, symmetric_matrix(thetas[:, None, at])) for F, at in sets], axis=0)
            if given
            else symmetric_matrix(thetas[:, None, sets[0][1]])
            for sets, given in zip(self.matrices, self.loadings, strict=True)
        ]

    def highest(self, reml: bool) -> LocalMaximum:
        """The maximum for some multiple of Ω. Each effect starts with the spread of its fixed estimates."""
        effects, guess, together = [], self.space.start.copy(), self.space.start.copy()
        for sets, levels, ratio in zip(self.matrices, self.sums.levels, _spreads(self.sums), strict=True):
            loading = np.hstack([F for F, _ in sets])
            inverse = np.linalg.pinv(loading) if any(self.loadings) else loading
            for (F, at), rows in zip(sets, spans(F.shape[1] for F, _ in sets), strict=True):
                alone = inverse if len(sets) == 1 else np.linalg.pinv(F)
                effects.append(effect := Effect(at, alone @ alone.T / levels.size))
                guess[at] = together[at] = _lifted(alone @ ratio @ alone.T, effect.floor)
                if len(sets) > 1:
                    together[at] = _lifted(inverse[rows] @ ratio @ inverse[rows].T, effect.floor)
        # Loadings that are far from orthogonal can share an effect's spread in very different ways, each a maximum.
        starts = [guess] if (np.abs(together) <= 4 * np.abs(guess)).all() else [guess, together]
        return best(from_both_ends(self.deviance(reml).profiled(), self.space, start, effects) for start in starts)


class WithErrors:
    """Error components beside a family of errors, whose coordinates end θ. Ω(θ) is a function like any user's."""

    def __init__(self, components: ErrorComponents, errors: RowsWithErrors) -> None:
        self._components, self._errors, family = components, errors, errors.family
        space = Space.of({**components.kinds, **{("errors", name): kind for name, kind in family.kinds.items()}})
        positions = np.arange(len(space.start))
        self.space = space.holding((positions == 0) & family.is_whole, space.start)
        self.of_errors = positions >= len(components.space.start)

    def omega(self, theta: Array) -> Operator:
        cores = [core[0, 0] for core in self._components.leaves(theta[None])[1]]
        return self._errors.omega(float(theta[0]), cores, theta[self.of_errors])

    def deviance(self, reml: bool) -> Deviance:
        deviance = self._components.deviance(reml).on(FunctionEvaluator(self.omega, self._errors.H))
        start = Point.at(self.space, self.space.start)
        return deviance if self._errors.family.grid is None else deviance.as_linear(start.theta, start.directions)

    def start(self) -> tuple[Array, Mask]:
        """A first θ, with the errors' from the residuals of least squares; and which of its entries need no scan."""
        (_, H, family), theta, is_given = self._errors, self.space.start.copy(), self.of_errors.copy()
        resid = H @ Regression(Columns.all(H.shape[1] - 1), self._components.sums, np.zeros(H.shape[1])).weights
        theta[self.of_errors], is_given[self.of_errors] = family.start(resid)
        is_given[0] = is_given[1:].all() or (is_given.any() and family.is_whole)
        return theta, is_given


def _through_root(F: Array, covariances: Array) -> Array:
    """FΣF′, as a square: where its terms cancel, rounding would make it indefinite."""
    if not small.is_semidefinite(covariances):
        raise LinAlgError("a covariance of effects is not positive semidefinite")
    root = small.root(covariances).factor @ F.T
    return small.transposed(root) @ root


def _spreads(sums: CrossProducts) -> list[Array]:
    """Each effect's covariance over σ². Where fixed effects would leave no residual, nothing says more than 1."""
    fit = VarianceComponents(sums).within
    if fit.df_resid <= 0 or fit.ssr == 0:
        return [np.eye(effect.q) for effect in sums.levels]
    variance = fit.ssr / fit.df_resid
    return [covariance / variance for covariance in sums.covariances(fit.weights, variance)]


def _lifted(ratio: Array, floor: Array) -> Array:
    """The lower triangle of a matrix near `ratio` that is clear of the boundary."""
    factor = small.Cholesky.of(floor[None])
    root, inverse = factor.upper[0].T, factor.inverse_root[0]
    values, vectors = small.eigh(inverse.T @ ratio @ inverse)
    return lower_triangle(small.from_eigen(np.maximum(values, 0.02 + tolerances.EQUAL * values.max()), root @ vectors))


class FittedComponents:
    """An error-components model at the highest maximum of its likelihood.

    Attributes:
        errors: Those of the disturbances, if they have a family; `sums` are the cross-products under them.
        roots: For each effect, those of its matrices over σ². On a boundary, some columns are zero.
        factor: That of Ω/σ².
    """

    def __init__(self, model: ErrorComponents, reml: bool, errors: RowsWithErrors | None = None) -> None:
        self._model, self.sums = model, model.sums
        self.errors: Any = None
        if errors is None:
            self._deviance, found = model.deviance(reml), model.highest(reml)
        else:
            found = self._maximise_with(errors, reml)
        theta, matrices = found.theta, {at.start: (root, values) for at, root, values in found.point.matrices}

        def root(at: slice) -> Array:
            vectors, values = matrices.get(at.start, (np.ones((1, 1)), theta[at]))
            return vectors * np.sqrt(values / theta[0])

        self.roots = [[root(at) for _, at in sets] for sets in model.matrices]
        self.factor, self.found, self.converged = self._factor(self.roots), found, found.converged
        if errors is None or errors.family.grid is not None:  # these searches leave the scale of Ω open
            variance = self._deviance.best_scale(self.factor.gram)
            self.found = found._replace(point=found.point.scaled(variance / theta[0]))

    def _maximise_with(self, errors: RowsWithErrors, reml: bool) -> LocalMaximum:
        model = WithErrors(self._model, errors)
        self._deviance, space = model.deviance(reml), model.space
        if errors.family.grid is None:
            self.maximum = maximum_as_written(self._deviance, space, *model.start())
            found = self.maximum.found
            self._deviance.evaluator.forget()
        else:
            found = Search(self._deviance.profiled(), space, errors.family.grid).highest(space.start)
        x = found.theta[model.of_errors]
        self.sums, self.errors = errors.sums(x), errors.family.fitted(x)
        return found

    def _factor(self, roots: Sequence[Sequence[Array]]) -> RandomFactor:
        effects = zip(self._model.matrices, roots, strict=True)
        return self.sums.random([np.hstack([F @ L for (F, _), L in zip(*pair, strict=True)]) for pair in effects])

    def loglik(self, roots: Sequence[Sequence[Array]] | None = None) -> float:
        """At the maximum, or at other `roots` with the best σ² for them, if that is free."""
        factor = self.factor if roots is None else self._factor(roots)
        deviance = self._deviance.profiled(bool(self.found.point.space.is_free[0]))
        return -float(deviance.of(factor.gram, factor.logdet)) / 2

    @cached_property
    def maximum(self) -> Maximum:
        return Maximum.at(self._deviance, self.found, may_move=False)

    def warn(self, labels: list[str] | None, known: tuple[str, ...] = ()) -> list[str]:
        """If it has not converged; and with `labels`, as `Maximum.warn_if_flat` does."""
        if not self.converged:
            warn_unconverged()
        return self.maximum.warn_if_flat(labels, known) if labels and self.converged and self.found.is_weak else []
