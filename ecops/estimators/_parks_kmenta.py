"""The first two steps of Parks–Kmenta: each unit's AR(1) coefficient, and the covariance of the innovations."""

import numpy as np

from ecops._numerics import Array, Integers
from ecops.estimators._regression import Regression, regress_rows
from ecops.estimators._sur import SingularCovariance, require_definite
from ecops.panel import Panel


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
