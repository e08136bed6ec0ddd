"""One-sided differences, which need no point beyond a boundary."""

from typing import NamedTuple

import numpy as np

from ecops._numerics import Array

_WEIGHTS = {1: [1.0], 2: [2.0, -1 / 2], 4: [4.0, -3.0, 4 / 3, -1 / 4]}


class Differences(NamedTuple):
    """Derivatives along the columns of `directions`, with an error of the order `step` to the power `order`."""

    directions: Array
    step: float
    order: int

    @property
    def weights(self) -> Array:
        """Those of f(x + i·`step`·direction) − f(x), for i from 1."""
        return np.array(_WEIGHTS[self.order]) / self.step

    def around(self, points: Array) -> Array:
        """Of shape (…, directions, order, parameters)."""
        moves = (self.step * np.arange(1, self.order + 1))[:, None] * self.directions.T[:, None]
        return points[..., None, None, :] + moves
