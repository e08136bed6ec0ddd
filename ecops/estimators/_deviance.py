"""The Gaussian likelihood of a linear model, from a Gram matrix and a log-determinant."""

from dataclasses import dataclass

import numpy as np

from ecops._numerics import Array, small, tolerances
from ecops._warnings import ConvergenceWarning, warn


@dataclass(frozen=True)
class Deviance:
    """−2ℓ from G = [X, y]′Ω⁻¹[X, y] and log|Ω|, with β profiled out, and with `profile` a factor on Ω too."""

    n_obs: int
    k: int
    reml: bool
    profile: bool

    @property
    def df(self) -> int:
        return self.n_obs - self.k * self.reml

    @property
    def noise(self) -> float:
        """About the rounding error of a deviance."""
        return tolerances.deviance_noise(self.n_obs)

    def value(self, gram: Array, logdet: Array | float) -> Array:
        squares = np.linalg.cholesky(gram).diagonal(axis1=-2, axis2=-1) ** 2
        ssr, deviance = squares[..., -1], logdet + self.df * np.log(2 * np.pi)
        if self.reml:
            deviance = deviance + np.log(squares[..., :-1]).sum(axis=-1)
        return deviance + (self.df * (np.log(ssr / self.df) + 1) if self.profile else ssr)

    def slope_root(self, gram: Array) -> Array:
        """R, for a stack of G, such that RR′ is the derivative of the deviance in G.

        Its last column has the weights on [X, y] that give the residual; with `profile`, over its scale.
        """
        root = small.Cholesky.of(gram).inverse_root
        last = root[..., -1:] * (np.sqrt(self.df) if self.profile else 1 / root[..., -1:, -1:])
        return np.concatenate([root[..., :-1], last], axis=-1) if self.reml else last

    def best_scale(self, gram: Array) -> float:
        """The multiple of Ω with the least deviance."""
        return float(np.linalg.cholesky(gram)[-1, -1] ** 2 / self.df)


def warn_unconverged() -> None:
    warn("the optimiser stopped short of the likelihood's maximum, so `converged` is false", ConvergenceWarning)
