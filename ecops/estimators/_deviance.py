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

    def slope(self, gram: Array) -> Array:
        """The derivative of the profiled deviance in G."""
        root = small.Cholesky.of(gram.reshape(-1, *gram.shape[-2:])).inverse_root.reshape(gram.shape)
        return (root * np.append(np.full(self.k, float(self.reml)), self.df)) @ small.transposed(root)

    def residual(self, gram: Array) -> Array:
        """The weights on [X, y] that give the residual over σ̂."""
        return np.sqrt(self.df) * small.Cholesky.of(gram[None]).inverse_root[0, :, -1]


def warn_unconverged() -> None:
    warn("the optimiser stopped short of the likelihood's maximum, so `converged` is false", ConvergenceWarning)
