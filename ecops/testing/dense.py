"""Naive references on n × n arrays. They share no algebra with the rest of ecops, and cost O(n³)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecops._numerics import Array
from ecops.covariance import AR1, ARMA, MA1, Blocks, Process, SeasonalAR, Unstructured
from ecops.panel import Panel

__all__ = ["autocovariance", "error_components", "gls", "loglik", "power", "projector", "selector"]


def selector(codes: ArrayLike, n_levels: int, values: ArrayLike | None = None) -> Array:
    """The matrix whose row r is e′⊗`values[r]`, for the unit vector e of `codes[r]`.

    Examples:
        >>> selector([1, 0], 2, [3.0, 4.0])
        array([[0., 3.],
               [4., 0.]])
    """
    dummies = np.equal.outer(np.asarray(codes), np.arange(n_levels)).astype(np.float64)
    if values is None:
        return dummies
    columns = _columns(values)
    return (dummies[:, :, None] * columns[:, None, :]).reshape(len(dummies), n_levels * columns.shape[1])


def projector(Z: ArrayLike) -> Array:
    """Z(Z′Z)⁺Z′. A direction counts if its singular value is above 1e-10 times the largest.

    Examples:
        >>> projector([1.0, 1.0]).round(12)
        array([[0.5, 0.5],
               [0.5, 0.5]])
    """
    vectors, lengths, _ = np.linalg.svd(_columns(Z), full_matrices=False)
    basis = vectors[:, lengths > 1e-10 * lengths.max(initial=0.0)]
    return basis @ basis.T


def power(A: ArrayLike, gamma: float) -> Array:
    """A^γ from the eigenvalues of a symmetric A. Those within rounding of zero are zero.

    Examples:
        >>> power([[4.0, 0.0], [0.0, 9.0]], 0.5).diagonal()
        array([2., 3.])
    """
    values, vectors = np.linalg.eigh(np.asarray(A, dtype=np.float64))
    values[np.abs(values) <= 1e-15 * len(values) * np.abs(values).max(initial=0.0)] = 0.0
    if (gamma < 0 and not values.all()) or (gamma != round(gamma) and (values < 0).any()):
        raise np.linalg.LinAlgError(f"a matrix with the eigenvalue {values.min():.6g} has no real power {gamma}")
    return (vectors * values**gamma) @ vectors.T


def autocovariance(process: Process, lags: ArrayLike) -> Array:
    """Cov(vₜ, vₜ₋ₕ)/σ² for each h in `lags`, by the textbook formula. A user's own process gives its own.

    Examples:
        >>> autocovariance(MA1(0.5), [0, 1, 2])
        array([1.25, 0.5 , 0.  ])
    """
    h: Any = np.abs(np.asarray(lags)).astype(np.float64 if process.continuous else np.int64)
    if isinstance(process, AR1):
        return process.rho**h / (1 - process.rho**2)
    if isinstance(process, SeasonalAR):
        return (h % process.period == 0) * process.rho ** (h // process.period) / (1 - process.rho**2)
    if isinstance(process, MA1):
        return (h == 0) * (1 + process.theta**2) + (h == 1) * process.theta
    if isinstance(process, ARMA):  # a moving average of an autoregression
        weights, order = np.append(1.0, process.theta), len(process.theta)
        shifted = np.abs(h[..., None] + np.arange(-order, order + 1))
        return _yule_walker(process.phi, int(shifted.max(initial=0)))[shifted] @ np.correlate(weights, weights, "full")
    return np.asarray(process.autocovariance(h.ravel()), dtype=np.float64).reshape(h.shape)


def _yule_walker(phi: Array, last: int) -> Array:
    order = len(phi)
    equations = np.eye(order + 1)
    for h in range(order + 1):
        for j in range(1, order + 1):
            equations[h, abs(h - j)] -= phi[j - 1]
    values = list(np.linalg.solve(equations, np.eye(order + 1)[0]))
    while len(values) <= last:
        values.append(phi @ values[: -order - 1 : -1])
    return np.array(values)


def error_components(
    panel: Panel,
    idiosyncratic: float = 1.0,
    unit: ArrayLike = 0.0,
    time: ArrayLike = 0.0,
    *,
    z_unit: ArrayLike | None = None,
    z_time: ArrayLike | None = None,
    errors: Process | None = None,
) -> Array:
    """The twin of `ecops.error_components`, entry by entry.

    Each Z, and the matrices of a process, are taken by position. A process with lags needs periods that are numbers or
    pandas Periods.

    Examples:
        >>> error_components(Panel(["a", "a", "b"]), idiosyncratic=1.0, unit=0.5)
        array([[1.5, 0.5, 0. ],
               [0.5, 1.5, 0. ],
               [0. , 0. , 1.5]])
    """
    omega = idiosyncratic * (np.eye(panel.n_obs) if errors is None else _serial(panel, errors))
    if np.any(unit):
        omega += _effect(panel.unit_codes, unit, None if z_time is None else _columns(z_time)[panel.time_codes])
    if np.any(time):
        omega += _effect(panel.time_codes, time, None if z_unit is None else _columns(z_unit)[panel.unit_codes])
    return omega


def _effect(codes: Any, covariance: ArrayLike, Z: Array | None) -> Array:
    Z = np.ones((len(codes), 1)) if Z is None else Z
    return np.equal.outer(codes, codes) * (Z @ np.atleast_2d(covariance) @ Z.T)


def _serial(panel: Panel, process: Process) -> Array:
    if isinstance(process, Blocks):
        sigma = np.zeros((panel.n_obs, panel.n_obs))
        for code, block in enumerate(process.matrices):
            rows = np.flatnonzero(panel.unit_codes == code)
            if panel._has_time:
                rows = rows[np.argsort(panel.time_codes[rows])]
            sigma[np.ix_(rows, rows)] = block
        return sigma
    if isinstance(process, Unstructured):
        between = process.matrix
    elif process.continuous:
        times = _times(panel.periods, np.float64) / (panel._step.length if panel._step else 1)
        between = autocovariance(process, np.subtract.outer(times, times))
    else:
        times = _times(panel.periods)
        gaps = np.subtract.outer(*[times[panel.time_codes]] * 2)[np.equal.outer(panel.unit_codes, panel.unit_codes)]
        step = panel._step.length if panel._step else (len(times) > 2 and np.gcd.reduce(gaps)) or 1
        between = autocovariance(process, (np.subtract.outer(times, times) // step).astype(np.int64))
    return np.equal.outer(panel.unit_codes, panel.unit_codes) * between[np.ix_(panel.time_codes, panel.time_codes)]


def _times(periods: pd.Index, dtype: Any = np.int64) -> Any:
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8
    if not pd.api.types.is_numeric_dtype(periods):
        raise TypeError(f"the dense reference needs periods that are numbers or pandas Periods, not {periods.dtype}")
    return periods.to_numpy(dtype=dtype)


def gls(y: ArrayLike, X: ArrayLike, omega: ArrayLike) -> tuple[Array, Array]:
    """The coefficients (X′Ω⁻¹X)⁻¹X′Ω⁻¹y, and their covariance (X′Ω⁻¹X)⁻¹.

    Examples:
        >>> params, cov = gls([1.0, 3.0], [1.0, 1.0], np.eye(2))
        >>> params.round(12), cov.round(12)
        (array([2.]), array([[0.5]]))
    """
    factor = np.linalg.cholesky(np.asarray(omega, dtype=np.float64))
    Q, R = np.linalg.qr(np.linalg.solve(factor, _columns(X)))
    inverse = np.linalg.inv(R)
    return inverse @ Q.T @ np.linalg.solve(factor, np.asarray(y, dtype=np.float64)), inverse @ inverse.T


def loglik(y: ArrayLike, X: ArrayLike, omega: ArrayLike, reml: bool = False) -> float:
    """The Gaussian log-likelihood at the GLS coefficients: −½(n·log 2π + log|Ω| + r′Ω⁻¹r).

    With `reml`, n − k stands for n, and log|X′Ω⁻¹X| is added within the brackets.

    Examples:
        >>> round(loglik([1.0, 3.0], [1.0, 1.0], np.eye(2)), 4)
        -2.8379
    """
    X, omega = _columns(X), np.asarray(omega, dtype=np.float64)
    params, cov = gls(y, X, omega)
    resid = np.asarray(y, dtype=np.float64) - X @ params
    deviance = len(X) * np.log(2 * np.pi) + np.linalg.slogdet(omega)[1] + resid @ np.linalg.solve(omega, resid)
    if reml:
        deviance -= len(params) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1]
    return float(-deviance / 2)


def _columns(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=np.float64)
    return array[:, None] if array.ndim == 1 else array
