"""The likelihood of Ω = σ²B + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′ from cross-products, and what is known of where its maximum lies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Partition, part_of_job, small, spans, thresholds, tolerances
from ecops.covariance import (
    CovarianceMatrix,
    Parameter,
    Process,
    ProcessFamily,
    Space,
    Variance,
    error_components,
    lower_triangle,
    symmetric_matrix,
)
from ecops.estimators._quadratic_forms import within_fit
from ecops.estimators._regression import regress_rows
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._evaluation import Differences, Evaluation, Evaluator, Root, SumsFactor, concatenated
from ecops.estimators.likelihood._inference import Maximum, warn_unconverged
from ecops.estimators.likelihood._optimiser import LocalMaximum
from ecops.estimators.likelihood._parametrisation import Point
from ecops.estimators.likelihood._search import Effect, Search, best, from_both_ends, scanned
from ecops.operators import CrossProducts, RandomFactor, Selector
from ecops.panel import Panel

# For each effect, the matrices F of a covariance Σₛ FₛΣₛFₛ′, or None if it is one free matrix.
Loadings = Sequence[Sequence[Array] | None]


class SerialData:
    """The data, read so that their cross-products under any process of a family take one more pass."""

    def __init__(self, panel: Panel, selectors: Sequence[Selector], H: Array, family: ProcessFamily) -> None:
        self.panel, self._selectors, self._H, self.family = panel, selectors, H, family
        # Any process of the family shows the plan which rows are linked.
        process = family.process(np.zeros(len(family.grid)))
        self._sums = CrossProducts.of(selectors, H, error_components(panel, errors=process).inv())

    @cached_property
    def plain(self) -> CrossProducts:
        """Those under no process."""
        return self._sums.under(None)

    def under(self, process: Process) -> CrossProducts:
        return self._sums.under(error_components(self.panel, errors=process).inv())

    def subsample(self) -> SerialData | None:
        """Evenly spaced units of a large panel, if they leave enough of a residual."""
        whole, fewest = self.panel, thresholds.SUBSAMPLE_UNITS
        if (every := min(whole.n_obs // thresholds.SUBSAMPLE_ROWS, whole.n_units // fewest)) < 3:
            return None
        rows = np.flatnonzero((np.arange(whole.n_units) % every == 0)[whole.unit_codes])
        units, times, H = whole.unit_codes[rows] // every, whole.time_codes[rows], self._H[rows]
        panel = Panel._from_codes(units, whole.units[::every], times, whole.periods, repeats=True, step=whole._step)
        selectors = [
            Selector._of(Partition.of_keys(U.codes[rows]), None if U.values is None else U.values[rows])
            for U in self._selectors
        ]
        few = SerialData(panel, selectors, regress_rows(H, H.shape[1] - 1).columns.of(H), self.family)
        within = within_fit(few.plain)
        return few if within.ssr > 0 and within.df_resid >= fewest else None


class ErrorComponents(Evaluator):
    """θ is σ², the lower triangle of each covariance matrix, and then the coordinates of any serial process.

    The factor has no derivative in a process. So its coordinates are marked `is_differenced`, and each of their values
    has cross-products of its own.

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
        self.space = Space.of(kinds if self.serial is None else kinds | {"errors": self.serial.family.coordinates})
        self.matrices = [[(F, self.space.places[name]) for name, F in sets.items()] for sets in named]
        self.of_process = ~self.space.is_variance
        self.is_differenced = None if self.serial is None else self.of_process
        self._known: dict[bytes, CrossProducts] = {}

    def deviance(self, reml: bool) -> Deviance:
        return Deviance(self, self.sums.n_obs, len(self.sums.gram) - 1, reml)

    def sums_at(self, theta: Array) -> CrossProducts:
        """Under the process in θ. As many are kept as one Hessian needs."""
        if self.serial is None:
            return self.sums
        x, known = theta[self.of_process], self._known
        if (sums := known.pop(x.tobytes(), None)) is None:
            if len(known) >= (len(x) + 1) * (len(x) + 2) // 2:
                del known[next(iter(known))]
            sums = self.serial.under(self.serial.family.process(x))
        known[x.tobytes()] = sums
        return sums

    def at(self, thetas: Array) -> Evaluation:
        return concatenated(factor.evaluation for factor in self._factors(thetas))

    def slopes(self, thetas: Array, differences: Differences, root: Root, with_moves: bool = False) -> Evaluation:
        changes = differences.directions.T
        cores = self._cores(changes, lambda F, change: F @ change @ F.T)
        return concatenated(factor.slopes(changes[:, 0], cores, root, with_moves) for factor in self._factors(thetas))

    def _factors(self, thetas: Array) -> Iterator[SumsFactor]:
        """One for each run of θ with the same process."""
        runs: Any = [thetas]
        if self.serial is not None:
            runs = (np.array(list(run)) for _, run in groupby(thetas, lambda theta: theta[self.of_process].tobytes()))
        for run in runs:
            yield SumsFactor(self.sums_at(run[0])._sums, run[:, 0], self._cores(run, _through_root))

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
        assert serial is not None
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


class FittedComponents:
    """An error-components model at the highest maximum of its likelihood.

    Attributes:
        process: That of the disturbances, if they have one; `sums` are the cross-products under it.
        roots: For each effect, those of its matrices over σ². On a boundary, some columns are zero.
        factor: That of Ω/σ².
    """

    def __init__(self, model: ErrorComponents, reml: bool) -> None:
        self._deviance, self._found = model.deviance(reml), _ComponentSearch(model, reml).highest(model.space.start)
        self._model, theta, self.converged = model, self._found.theta, self._found.converged
        self.process = None if model.serial is None else model.serial.family.process(theta[model.of_process])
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
        """At the maximum, or at other `roots` with the best σ² for them."""
        factor = self.factor if roots is None else self._factor(roots)
        return -float(self._deviance.profiled().of(factor.gram, factor.logdet)) / 2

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
