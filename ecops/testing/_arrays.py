"""Random arrays for the strategies.

Their entries are multiples of a half, so a matrix is either singular or clearly not, and both are common.
"""

import numpy as np
from hypothesis import strategies as st

from ecops._numerics import Array


def generators() -> st.SearchStrategy[np.random.Generator]:
    return st.integers(0, 2**32 - 1).map(np.random.default_rng)


def halves(rng: np.random.Generator, *shape: int) -> Array:
    """Entries from −2 to 2."""
    return rng.integers(-4, 5, shape) / 2


def semidefinite(rng: np.random.Generator, size: int) -> Array:
    """A covariance matrix of any rank, zero included."""
    factor = halves(rng, size, int(rng.integers(size + 2)))
    return factor @ factor.T / 2


def definite(rng: np.random.Generator, size: int) -> Array:
    return semidefinite(rng, size) + np.diag(rng.integers(1, 5, size) / 2)
