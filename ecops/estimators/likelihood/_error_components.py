"""The likelihood of Ω = σ²B + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′ from cross-products, and what is known of where its maximum lies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Mask, Partition, part_of_job, small, spans, thresholds, tolerances
from ecops.covariance import (
    CovarianceMatrix,
    ErrorFamily,
    Parameter,
    Space,
    Variance,
    lower_triangle,
    symmetric_matrix,
    with_effects,
)
from ecops.estimators._quadratic_forms import within_fit
from ecops.estimators._regression import Columns, Regression, regress
from ecops.estimators.likelihood._any_covariance import maximum_as_written
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._evaluation import (
    Differences,
    Evaluation,
    Evaluator,
    Root,
    SumsFactor,
    concatenated,
    passes,
    recall,
    spaced_units,
)
from ecops.estimators.likelihood._function import FunctionEvaluator
from ecops.estimators.likelihood._inference import Maximum, warn_unconverged
from ecops.estimators.likelihood._optimiser import LocalMaximum
from ecops.estimators.likelihood._parametrisation import Point
from ecops.estimators.likelihood._search import Effect, Search, best, from_both_ends, scanned
from ecops.operators import CrossProducts, Operator, RandomFactor, Selector, Sums

# For each effect, the matrices F of a covariance Σₛ FₛΣₛFₛ′, or None if it is one free matrix.
Loadings = Sequence[Sequence[Array] | None]


class SerialData:
    """The data, read so that their cross-products under any member of a `family` of errors take one more pass."""

    def __init__(self, selectors: Sequence[Selector], H: Array, family: ErrorFamily) -> None:
        self.selectors, self.H, self.family = selectors, H, family
        # Any member of the family shows the plan which rows are linked.
        self._sums = CrossProducts.of(selectors, H, family.operator(family.space.start).inv())

    @cached_property
    def plain(self) -> CrossProducts:
        """Those under independent errors."""
        return self._sums.under(None)

    def under(self, x: Array) -> CrossProducts:
        return self._sums.under(self.family.operator(x).inv())

    def subsample(self) -> SerialData | None:
        """Evenly spaced units of a large panel, if they leave enough of a residual."""
        if (whole := self.family.panel) is None or (rows := spaced_units(whole.unit_selector._partition)) is None:
            return None
        selectors = [
            Selector._of(Partition.of_keys(U.codes[rows]), None if U.values is None else U.values[rows])
            for U in self.selectors
        ]
        H = self.H[rows]
        few = SerialData(selectors, regress(H).columns.of(H), self.family.on(rows))
        within = within_fit(few.plain)
        return few if within.ssr > 0 and within.df_resid >= thresholds.SUBSAMPLE_UNITS else None


class ErrorComponents(Evaluator):
    """θ is σ², the lower triangle of each covariance matrix, and then the coordinates of any family of errors.

    Where those are few, they are marked `is_differenced`, and each of their values has cross-products of its own.
    Otherwise `omega` is a function like any user's.

    Attributes:
        matrices: For each effect, the loading and the place in θ of each of its matrices.
    """

    is_linear = True

    def __init__(self, data: CrossProducts | SerialData, loadings: Loadings | None) -> None:
        self.serial = data if isinstance(data, SerialData) else None
        self.sums = data.plain if isinstance(data, SerialData) else data
        self.loadings = loadings or [None] * len(self.sums.levels)
        self.cost = self.sums.cost
        kinds: dict[Any, Parameter] = {"idiosyncratic": Variance()}
        named: list[dict[str, Array]] = []
        for j, (given, effect) in enumerate(zip(self.loadings, self.sums.levels, strict=True)):
            sets = given or [np.eye(effect.q)]
            named.append({f"effect {j}" + f".{s}" * (len(sets) > 1): F for s, F in enumerate(sets)})
            for name, F in named[-1].items():
                kinds[name] = CovarianceMatrix(F.shape[1]) if F.shape[1] > 1 else Variance()
        family = self.serial.family if self.serial else None
        space = Space.of(kinds | {("errors", name): kind for name, kind in (family.kinds if family else {}).items()})
        positions = np.arange(len(space.start))
        self.space = space.holding(positions == 0, space.start) if family and family.is_whole else space
        self.matrices = [[(F, space.places[name]) for name, F in sets.items()] for sets in named]
        self.of_errors = positions >= space.places[[*kinds][-1]].stop
        self.is_general = bool(family and family.grid is None)
        self.is_differenced = self.of_errors if family else None
        self._last: list[tuple[Array, CrossProducts]] = []
        self._known: list[tuple[Array, Sums]] = []

    def deviance(self, reml: bool) -> Deviance:
        evaluator = self.with_all_derivatives() if self.is_general else self
        return Deviance(evaluator, self.sums.n_obs, len(self.sums.gram) - 1, reml)

    def with_all_derivatives(self) -> Evaluator:
        return self if self.serial is None else FunctionEvaluator(self.omega, self.serial.H)

    def omega(self, theta: Array) -> Operator:
        assert self.serial is not None
        cores = [core[0, 0] for core in self._cores(theta[None], _through_root)]
        base = float(theta[0]) * self.serial.family.operator(theta[self.of_errors])
        return with_effects(base, zip(self.serial.selectors, cores, strict=True))

    def sums_at(self, theta: Array) -> CrossProducts:
        """Under the errors in θ."""
        if self.serial is None:
            return self.sums
        x = theta[self.of_errors]
        return recall(self._last, x, np.array_equal, partial(self.serial.under, x), 1)

    def _short_sums_at(self, theta: Array) -> Sums:
        """Without what is as long as the rows, so that as many can be kept as one Hessian needs."""

        def shortened() -> Sums:
            sums = self.sums_at(theta)._sums
            return replace(sums, plan=None, data=None, parts_logdet=sums.base_logdet)

        return recall(self._known, theta[self.of_errors], np.array_equal, shortened, passes(self.of_errors))

    def at(self, thetas: Array) -> Evaluation:
        return concatenated(factor.evaluation for factor in self._factors(thetas))

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        changes = differences.directions.T
        cores = self._cores(changes, lambda F, change: F @ change @ F.T)
        return concatenated(factor.slopes(changes[:, 0], cores, root, with_moves) for factor in self._factors(thetas))

    def _factors(self, thetas: Array) -> Iterator[SumsFactor]:
        """One for each run of θ with the same errors."""
        runs: Any = [thetas]
        if self.serial is not None:
            runs = (np.array(list(run)) for _, run in groupby(thetas, lambda theta: theta[self.of_errors].tobytes()))
        for run in runs:
            sums = self.sums._sums if self.serial is None else self._short_sums_at(run[0])
            yield SumsFactor(sums, run[:, 0], self._cores(run, _through_root))

    def _cores(self, thetas: Array, loaded: Callable[[Array, Array], Array]) -> list[Array]:
        return [
            np.sum([loaded(F, symmetric_matrix(thetas[:, None, at])) for F, at in sets], axis=0)
            if given
            else symmetric_matrix(thetas[:, None, sets[0][1]])
            for sets, given in zip(self.matrices, self.loadings, strict=True)
        ]


def _through_root(F: Array, covariances: Array) -> Array:
    """FΣF′, as a square: where its terms cancel, rounding would make it indefinite."""
    if not small.is_semidefinite(covariances):
        raise LinAlgError("a covariance of effects is not positive semidefinite")
    root = small.root(covariances).factor @ F.T
    return small.transposed(root) @ root


class _ComponentSearch(Search):
    """The variances start at Amemiya's estimate, and a process on the grid of its family."""

    def __init__(self, model: ErrorComponents, reml: bool, scans: bool = True) -> None:
        super().__init__(model.deviance(reml).profiled(), model.space)
        self._model, self._scans = model, scans

    def _over_variances(self, theta: Array) -> LocalMaximum:
        """Each effect starts with the spread of its fixed estimates."""
        space = self._space.holding(self._others, theta)
        guess = np.where(self._others, theta, self._space.start)
        try:
            ratios = _spreads(sums := self._model.sums_at(theta))
        except LinAlgError:
            return LocalMaximum(Point.at(space, guess), np.inf, False)
        effects, together = [], guess.copy()
        for sets, levels, ratio in zip(self._model.matrices, sums.levels, ratios, strict=True):
            loading = np.hstack([F for F, _ in sets])
            inverse = np.linalg.pinv(loading) if any(self._model.loadings) else loading
            for (F, at), rows in zip(sets, spans(F.shape[1] for F, _ in sets), strict=True):
                alone = inverse if len(sets) == 1 else np.linalg.pinv(F)
                effects.append(effect := Effect(at, alone @ alone.T / levels.size))
                guess[at] = together[at] = _lifted(alone @ ratio @ alone.T, effect.floor)
                if len(sets) > 1:
                    together[at] = _lifted(inverse[rows] @ ratio @ inverse[rows].T, effect.floor)
        # Loadings that are far from orthogonal can share an effect's spread in very different ways, each a maximum.
        starts = [guess] if (np.abs(together) <= 4 * np.abs(guess)).all() else [guess, together]
        options = {"is_start": bool(self._others.any()), "scans": self._scans}
        return best(from_both_ends(self._deviance, space, start, effects, None, **options) for start in starts)

    def _scan(self, theta: Array) -> list[Point]:
        """A large panel is scanned on a subsample, and all its rows are read only under the maxima of that."""
        serial, others, n_obs = self._model.serial, self._others, self._deviance.n_obs
        assert serial is not None and serial.family.grid is not None
        if (few := serial.subsample()) is None:
            maxima = scanned(theta, others, serial.family.grid, self._over_variances)
        else:
            search = _ComponentSearch(ErrorComponents(few, self._model.loadings), self._deviance.reml, scans=False)
            with part_of_job(n_obs, 0):
                found = self._distinct(search._local_maxima(theta))
            maxima = [self._over_variances(maximum.theta) for maximum in found]
        return [
            replace(
                point.on(self._space),
                lengths=np.where(others, n_obs**-0.5, point.lengths),
                sizes=np.where(others, 0.3, point.sizes),
            )
            for point, *_ in maxima
        ]

    def _distinct(self, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
        """Those with different processes, highest first."""
        maxima = sorted(maxima, key=lambda maximum: maximum.deviance)
        processes = np.array([maximum.theta[self._others] for maximum in maxima])
        distances = [np.abs(processes[:j] - x).max(axis=1).min(initial=np.inf) for j, x in enumerate(processes)]
        return [maximum for maximum, apart in zip(maxima, distances, strict=True) if apart > tolerances.NEAR_ZERO]

    def _chosen(self, maxima: list[LocalMaximum]) -> LocalMaximum:
        """Where every gap is even, −ρ fits as well as ρ; the positive one is taken."""
        maxima = self._distinct(maxima)
        equals = (other for other in maxima if other.deviance < maxima[0].deviance + tolerances.SAME_DEVIANCE / 10)
        return max(equals, key=lambda maximum: maximum.theta[self._others][0])


def _spreads(sums: CrossProducts) -> list[Array]:
    """Each effect's covariance over σ². Where fixed effects would leave no residual, nothing says more than 1."""
    fit = within_fit(sums)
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


def _start(model: ErrorComponents) -> tuple[Array, Mask]:
    """A first θ, with the errors' from the residuals of least squares; and which of its entries need no scan."""
    assert model.serial is not None
    theta, is_given, k = model.space.start.copy(), model.of_errors.copy(), len(model.sums.gram) - 1
    resid = model.serial.H @ Regression(Columns.all(k), model.sums, np.zeros(k + 1)).weights
    theta[model.of_errors], is_given[model.of_errors] = model.serial.family.start(resid)
    is_given[0] = is_given[1:].all() or (is_given.any() and not model.space.is_free[0])
    return theta, is_given


class FittedComponents:
    """An error-components model at the highest maximum of its likelihood.

    Attributes:
        errors: Those of the disturbances, if they have a family; `sums` are the cross-products under them.
        roots: For each effect, those of its matrices over σ². On a boundary, some columns are zero.
        factor: That of Ω/σ².
    """

    def __init__(self, model: ErrorComponents, reml: bool) -> None:
        self._model, self._deviance = model, model.deviance(reml)
        if model.is_general:
            self.maximum = maximum_as_written(self._deviance, model.space, *_start(model))
            self.found = self._found = self.maximum.found
            self.scale = float(self.found.theta[0])
            self._deviance.evaluator.forget()
        else:
            self._found = _ComponentSearch(model, reml).highest(model.space.start)
        theta, self.converged = self._found.theta, self._found.converged
        self.errors = model.serial.family.fitted(theta[model.of_errors]) if model.serial else None
        matrices = {at.start: (root, values) for at, root, values in self._found.point.matrices}

        def root(at: slice) -> Array:
            vectors, values = matrices.get(at.start, (np.ones((1, 1)), theta[at]))
            return vectors * np.sqrt(values / theta[0])

        self.roots = [[root(at) for _, at in sets] for sets in model.matrices]
        self.sums = model.sums_at(theta)
        self.factor = self._factor(self.roots)

    def _factor(self, roots: Sequence[Sequence[Array]]) -> RandomFactor:
        effects = zip(self._model.matrices, roots, strict=True)
        return self.sums.random([np.hstack([F @ L for (F, _), L in zip(*pair, strict=True)]) for pair in effects])

    def loglik(self, roots: Sequence[Sequence[Array]] | None = None) -> float:
        """At the maximum, or at other `roots` with the best σ² for them, if that is free."""
        factor = self.factor if roots is None else self._factor(roots)
        deviance = self._deviance.profiled(bool(self._model.space.is_free[0]))
        return -float(deviance.of(factor.gram, factor.logdet)) / 2

    @cached_property
    def scale(self) -> float:
        """σ²."""
        return self._deviance.best_scale(self.factor.gram)

    @cached_property
    def found(self) -> LocalMaximum:
        """The search has left the scale of Ω open, and this has it."""
        return self._found._replace(point=self._found.point.scaled(self.scale / self._found.theta[0]))

    @cached_property
    def maximum(self) -> Maximum:
        return Maximum.at(self._deviance, self.found, may_move=False)

    def warn(self, labels: list[str] | None, known: tuple[str, ...] = ()) -> list[str]:
        """If it has not converged; and with `labels`, as `Maximum.warn_if_flat` does."""
        if not self.converged:
            warn_unconverged()
        return self.maximum.warn_if_flat(labels, known) if labels and self.converged and self.found.is_weak else []
