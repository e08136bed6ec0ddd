"""The Gaussian likelihood of a linear model, from a Gram matrix and a log-determinant."""

from dataclasses import dataclass

import numpy as np

from ecops._numerics import Array, small
from ecops._warnings import ConvergenceWarning, warn


@dataclass(frozen=True)
class Likelihood:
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
        return 2e-14 * self.n_obs

    def deviance(self, gram: Array, logdet: Array | float) -> Array:
        squares = np.linalg.cholesky(gram).diagonal(axis1=-2, axis2=-1) ** 2
        ssr, deviance = squares[..., -1], logdet + self.df * np.log(2 * np.pi)
        if self.reml:
            deviance = deviance + np.log(squares[..., :-1]).sum(axis=-1)
        return deviance + (self.df * (np.log(ssr / self.df) + 1) if self.profile else ssr)

    def slope(self, gram: Array) -> Array:
        """The derivative of the profiled deviance in G, for a batch."""
        lengths = np.sqrt(small.diagonals(gram))
        rows = np.linalg.inv(np.linalg.cholesky(gram) / lengths[..., :, None]) / lengths[..., None, :]
        weights = np.append(np.full(self.k, float(self.reml)), self.df)
        return small.transposed(rows) @ (weights[:, None] * rows)


def warn_unconverged() -> None:
    warn("the optimiser stopped short of the likelihood's maximum, so `converged` is false", ConvergenceWarning)
