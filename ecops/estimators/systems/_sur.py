"""Seemingly unrelated regressions: feasible GLS, in two steps or iterated, with or without linear restrictions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, solve_triangular

from ecops._numerics import Array, Integers, small, tolerances
from ecops._progress import tick
from ecops._warnings import ConvergenceWarning, warn
from ecops.estimators._least_squares import gls
from ecops.estimators.systems._short_system import Equation, ShortSystem
from ecops.estimators.systems._singular import require_definite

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
