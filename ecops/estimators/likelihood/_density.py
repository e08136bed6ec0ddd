"""log N(y; Xβ, Ω(θ)) with its gradients, at any β and θ that a sampler may try."""

from contextlib import suppress
from functools import partial

import numpy as np

from ecops._numerics import Array, StructureError, tolerances
from ecops.covariance import Space
from ecops.estimators._regression import Columns, gaussian_deviance
from ecops.estimators.likelihood._deviance import Deviance
from ecops.estimators.likelihood._evaluation import Differences
from ecops.estimators.likelihood._optimiser import expand
from ecops.estimators.likelihood._parametrisation import Point

# A value, and its gradients in β and θ.
Triple = tuple[float, Array, Array]

# Along axes that are an eighth of θ, this moves θ by a millionth of itself.
_STEP = 2.0**-17


class Density:
    """The residual is a combination w of the `columns` that were read, and r′Ω⁻¹r is w′Gw. X may be collinear."""

    def __init__(self, deviance: Deviance, columns: Columns) -> None:
        self._deviance, self.k = deviance, len(columns.change) - 1
        self._order: int | None = None
        self._to_read = np.linalg.inv(np.hstack([columns.change, columns.removed]))[: deviance.k + 1]

    def at(self, beta: Array, theta: Array, space: Space) -> Triple | None:
        """None where θ gives no covariance, or one that floating point cannot hold."""
        try:
            found = self._with_any_axes(self._to_read @ np.append(-beta, 1.0), Point.at(space, theta))
        except StructureError:
            if self._order:  # another θ has worked, so the numbers are to blame, and a sampler must be able to go on
                return None
            raise
        return found if found and np.isfinite(np.hstack(found)).all() else None

    def _with_any_axes(self, weights: Array, point: Point) -> Triple | None:
        """Steps in proportion to θ nearly always serve. Finding axes that suit Ω takes several times as long."""
        deviance, found = self._deviance, None
        along = partial(self._along, weights, point.theta)
        with suppress(ValueError, ArithmeticError):
            found = along(Differences(point.directions, _STEP, self._order or 2))
            # So slight a slope may be rounding, as where a logarithm is almost zero.
            if deviance.evaluator.is_linear or np.abs(found[2] @ point.directions).min() > tolerances.NEAR_ZERO:
                if self._order is None:  # where Ω is linear, half the calls of its function give the same gradient
                    shorter = along(Differences(point.directions, _STEP, 1))
                    self._order = 1 if np.array_equal(shorter[2], found[2]) else 2
                return found
        if (local := expand(deviance, point, by_average=True)) is not None:
            with suppress(ValueError, ArithmeticError):
                return along(deviance.differences(local.point.directions, 2))
        return found

    def _along(self, weights: Array, theta: Array, differences: Differences) -> Triple:
        found = self._deviance.evaluator.slopes(theta[None], differences, lambda _: weights[None, :, None])
        with_residual = found.gram[0] @ weights
        value = -gaussian_deviance(with_residual @ weights, found.logdet[0], self._deviance.n_obs) / 2
        in_theta = -np.linalg.solve(differences.directions.T, found.gradient[0]) / 2
        return float(value), with_residual @ self._to_read[:, :-1], in_theta
