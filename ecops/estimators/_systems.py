"""Feasible GLS for systems: seemingly unrelated regressions, and the first two steps of Parks–Kmenta."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag, qr, solve_triangular

from ecops._numerics import Array, Integers, Mask, Partition, small, spans, thresholds, tolerances
from ecops._progress import tick
from ecops._warnings import ConvergenceWarning, warn
from ecops.covariance import system_covariance
from ecops.estimators._least_squares import gls
from ecops.estimators._regression import Regression, gaussian_deviance, regress_rows
from ecops.operators import BlockDiagonal, Operator
from ecops.panel import Panel

_MAX_ITERATIONS = 2000


class SystemEstimate(NamedTuple):
    """The coefficients, equation by equation; their covariance; and the Σ̂ that they were estimated with."""

    params: Array
    cov: Array
    sigma: Array
    loglik: float | None
    converged: bool


class _Step(NamedTuple):
    """The coefficients on the orthonormal bases, less those of least squares; and the model's own, with `cov`."""

    shift: Array
    params: Array
    cov: Array


class _Unrestricted:
    """β = b + C·shift, where b is from least squares and X·C is orthonormal."""

    def __init__(self, fits: Sequence[Equation]) -> None:
        self._start = np.concatenate([fit.params for fit in fits])
        self._change = block_diag(*(fit.change for fit in fits))

    def step(self, shift: Array, cov: Array) -> _Step:
        """The estimate that follows from an unrestricted `shift` with covariance `cov`."""
        return _Step(shift, self._start + self._change @ shift, self._change @ cov @ self._change.T)


class _Restricted(_Unrestricted):
    """The solutions of Rβ = r are β₀ + N·γ, and restricted GLS is the GLS regression of the free estimate on N.

    N expresses some coefficients by the others, so one that the restrictions fix has a variance of exactly zero.
    """

    def __init__(self, fits: Sequence[Equation], R: Array, r: Array) -> None:
        super().__init__(fits)
        errors = np.concatenate([np.linalg.norm(fit.change, axis=1) * np.linalg.norm(fit.resid) for fit in fits])
        # The least certain coefficients are the ones to eliminate, whatever their units.
        weighted = R * errors
        order = qr(weighted / np.abs(weighted).max(axis=1, keepdims=True), mode="r", pivoting=True)[1]
        bound, free = order[: len(R)], np.sort(order[len(R) :])
        self._directions, self._origin = np.eye(len(order))[:, free], self._start.copy()
        self._directions[bound] = -np.linalg.solve(R[:, bound], R[:, free])
        self._origin[bound] = np.linalg.solve(R[:, bound], r - R[:, free] @ self._start[free])
        self._origin_shift = solve_triangular(self._change, self._origin - self._start)
        self._direction_shifts = solve_triangular(self._change, self._directions)

    def step(self, shift: Array, cov: Array) -> _Step:
        N, nearest = self._directions, gls(shift - self._origin_shift, self._direction_shifts, cov)
        return _Step(shift - nearest.resid, self._origin + N @ nearest.params, N @ nearest.cov @ N.T)


def feasible_gls(
    fits: Sequence[Equation], rows: Integers, iterate: bool, restrictions: tuple[Array, Array] | None
) -> SystemEstimate:
    """GLS with Σ̂ from the residuals of least squares, which obeys the restrictions too.

    Args:
        fits: Each equation on its own.
        rows: For each equation and period, the row of that equation, or -1.
        iterate: Whether to estimate Σ and β in turn until they settle.
        restrictions: R, of full row rank, and r.
    """
    system = ShortSystem(fits, rows)
    space = _Unrestricted(fits) if restrictions is None else _Restricted(fits, *restrictions)
    k = system.X.shape[1]
    step, converged = space.step(np.zeros(k), np.eye(k)), False
    for iteration in range(_MAX_ITERATIONS):
        sigma = system.sigma(step.shift)
        tolerance = tolerances.SETTLED + tolerances.SHORT_SUM / require_definite(sigma, iterated=iteration > 0)
        free = gls(system.y, system.X, system.omega(sigma))
        last, step = step, space.step(free.params, free.cov)
        tick()
        if converged := not iterate or bool((np.abs(step.shift - last.shift) <= tolerance * free.bse).all()):
            break
    if not converged:
        warn(
            f"iterated SUR has not converged in {_MAX_ITERATIONS:,} steps, as happens when the periods are few for "
            "the equations and regressors; use iterate=False, or a smaller system",
            ConvergenceWarning,
        )
    cov = small.symmetrised(step.cov)
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0))
    return SystemEstimate(step.params, cov, sigma, system.loglik(step.shift, sigma) if iterate else None, converged)


class Equation:
    """An equation's own least squares. The kept regressors times `change` are the orthonormal `basis`."""

    def __init__(self, H: Array, fit: Regression) -> None:
        self.params, self.change = fit.params, fit.orthonormaliser
        self.basis: Array = (H[:, :-1] if len(fit.params) == H.shape[1] - 1 else H[:, fit.columns.kept]) @ self.change
        self.resid: Array = H @ fit.combination[:, None]


class ShortSystem:
    """Each equation's orthonormal regressors and least-squares residuals, read once.

    Periods that have the same equations have the same covariance, so GLS sees only their Gram matrix. Where they
    outnumber its columns, the rows of its square root stand in for them.

    Args:
        fits: Each equation on its own.
        rows: For each equation and period, the row of that equation, or -1.

    Attributes:
        y: The residuals, equation by equation.
        X: The block-diagonal regressors, on the same rows.
    """

    def __init__(self, fits: Sequence[Equation], rows: Integers) -> None:
        present = rows >= 0
        widths = np.array([fit.basis.shape[1] + 1 for fit in fits])
        patterns = _patterns(present)
        first_periods = patterns.order()[patterns.starts()[:-1]]
        is_long = patterns.counts > widths @ present[:, first_periods]
        others = rows[:, ~is_long[patterns.codes]]
        pieces = [[_side_by_side([fit], at[None, at >= 0])] for fit, at in zip(fits, others, strict=True)]
        cells = [others >= 0]
        self._saved: list[tuple[Integers, int]] = []
        for pattern in np.flatnonzero(is_long):
            periods = patterns.order()[slice(*patterns.starts()[pattern : pattern + 2])]
            members = np.flatnonzero(present[:, periods[0]])
            stand_ins = small.root(_gram([fits[p] for p in members.tolist()], rows[np.ix_(members, periods)])).factor
            for p, columns in zip(members, spans(widths[members]), strict=True):
                pieces[p].append(stand_ins[:, columns])
            cells.append(np.repeat(present[:, periods[:1]], len(stand_ins), axis=1))
            self._saved.append((members, len(periods) - len(stand_ins)))
        blocks = [np.vstack(parts) for parts in pieces]
        self.y: Array = np.concatenate([block[:, -1] for block in blocks])
        self.X = BlockDiagonal([block[:, :-1] for block in blocks])
        self._present, self._shared = np.hstack(cells), shared_periods(present)

    def sigma(self, params: Array) -> Array:
        """The mean products of the residuals at `params`, over the periods that each two equations share."""
        table = np.zeros(self._present.shape)
        table[self._present] = self.y - self.X @ params
        return table @ table.T / self._shared

    def omega(self, sigma: Array) -> Operator:
        return system_covariance(sigma, self._present)

    def loglik(self, params: Array, sigma: Array) -> float:
        """The Gaussian log-likelihood of all the rows."""
        omega = self.omega(sigma)
        logdet = omega.logdet() + sum(n * np.linalg.slogdet(sigma[np.ix_(at, at)])[1] for at, n in self._saved)
        squares = omega.inv().gram(self.y - self.X @ params)
        return -float(gaussian_deviance(squares, logdet, self._shared.trace())) / 2


def shared_periods(present: Mask) -> Array:
    """For each two equations, the number of periods that both have."""
    ones = present.astype(np.float64)
    return ones @ ones.T


def _patterns(present: Mask) -> Partition:
    """The periods, grouped by which equations they have."""
    patterns = Partition.whole(present.shape[1])
    for eight_equations in np.packbits(present, axis=0):
        patterns = patterns.intersection(Partition(eight_equations, 256))
    return patterns


def _side_by_side(fits: Sequence[Equation], rows: Integers) -> Array:
    return np.hstack([part.take(at, 0) for fit, at in zip(fits, rows, strict=True) for part in (fit.basis, fit.resid)])


def _gram(fits: Sequence[Equation], rows: Integers) -> Array:
    width = sum(fit.basis.shape[1] + 1 for fit in fits)
    gram, step = np.zeros((width, width)), max(thresholds.BATCH_ENTRIES // 2 // width, width)
    for start in range(0, rows.shape[1], step):
        part = _side_by_side(fits, rows[:, start : start + step])
        gram += part.T @ part
        tick()
    return gram


class SingularCovariance(LinAlgError):
    """Σ̂ is not positive definite. The models, which know the labels, turn this into advice.

    Attributes:
        members: The positions of the series that have a combination with no positive variance.
        indefinite: Whether that variance is negative rather than zero.
        iterated: Whether Σ̂ became so only by iteration.
    """

    def __init__(self, members: Integers, indefinite: bool = False, iterated: bool = False) -> None:
        super().__init__(f"the covariance of the series {members.tolist()} is not positive definite")
        self.members, self.indefinite, self.iterated = members, indefinite, iterated


def require_definite(sigma: Array, iterated: bool = False) -> float:
    """The smallest eigenvalue of Σ as a correlation matrix, so that the units of the series do not matter."""
    deviations = np.sqrt(sigma.diagonal())
    if not deviations.all():
        raise SingularCovariance(np.flatnonzero(deviations == 0)[:1], iterated=iterated)
    values, vectors = np.linalg.eigh(sigma / deviations / deviations[:, None])
    if values[0] < tolerances.NULL_PIVOT:
        weights = np.abs(vectors[:, 0])
        raise SingularCovariance(
            np.flatnonzero(weights > tolerances.WELL_CONDITIONED * weights.max()),
            values[0] < -tolerances.NULL_PIVOT,
            iterated,
        )
    return float(values[0])


class Pairs:
    """The rows of a panel that follow another of their unit by one period."""

    def __init__(self, panel: Panel) -> None:
        self._panel, lags = panel, panel._lag_rows(panel._serial_step)
        self._later = np.flatnonzero(lags >= 0)
        self._earlier, self._units = lags[self._later], panel.unit_codes[self._later]
        self.counts: Integers = np.bincount(self._units, minlength=panel.n_units)

    def autocorrelations(self, H: Array, pooled: Regression, common: bool) -> Array:
        """ρ̂ᵢ = Σₜ rᵢₜ·rᵢ,ₜ₋₁ / Σₜ rᵢₜ². The second sum is over all of the unit's rows, so |ρ̂ᵢ| < 1."""
        r = H @ pooled.combination
        products = np.bincount(self._units, r[self._later] * r[self._earlier], self._panel.n_units)
        squares = _squares(r, pooled, self._panel.unit_codes)
        return np.full(len(squares), products.sum() / squares.sum()) if common else products / squares

    def innovation_covariance(self, H: Array, rho: Array, correlated: bool) -> Array:
        """Σ̂, or only its diagonal, from least squares on the quasi-differences of H = [X, y]."""
        k = H.shape[1] - 1
        differences = H.T.take(self._earlier, axis=1)  # H is stored by column
        differences *= -rho[self._units]
        differences += H.T.take(self._later, axis=1)
        fit = regress_rows(differences.T, k)
        resid = fit.combination @ differences
        variances = _squares(resid, fit, self._units) / (self.counts - k)
        if not correlated:
            return variances
        table = np.zeros((self._panel.n_units, self._panel.n_periods))
        table[self._units, self._panel.time_codes[self._later]] = resid
        sigma = table @ table.T / (self.counts[0] - k)
        require_definite(sigma)
        return sigma


def _squares(resid: Array, fit: Regression, units: Integers) -> Array:
    """Each unit's sum of squared residuals, which must be more than its share of the rounding."""
    squares = np.bincount(units, resid**2).astype(np.float64, copy=False)
    if (exact := squares <= fit.rounding**2 * np.bincount(units) / len(units)).any():
        raise SingularCovariance(np.flatnonzero(exact)[:1])
    return squares
