"""A system of equations on few rows that have the same cross-products as all of them."""

from collections.abc import Sequence

import numpy as np

from ecops._numerics import Array, Integers, Mask, Partition, small, spans, thresholds
from ecops._progress import tick
from ecops.covariance import system_covariance
from ecops.estimators._regression import Regression
from ecops.operators import BlockDiagonal, Operator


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
        pieces = [[_side_by_side([fit], own[None, own >= 0])] for fit, own in zip(fits, others, strict=True)]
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
        blocks = [np.vstack(own) for own in pieces]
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
        logdet = omega.logdet() + sum(n * np.linalg.slogdet(sigma[np.ix_(own, own)])[1] for own, n in self._saved)
        squares = omega.inv().gram(self.y - self.X @ params)
        return -float(self._shared.trace() * np.log(2 * np.pi) + logdet + squares) / 2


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
    return np.hstack(
        [part.take(own, 0) for fit, own in zip(fits, rows, strict=True) for part in (fit.basis, fit.resid)]
    )


def _gram(fits: Sequence[Equation], rows: Integers) -> Array:
    width = sum(fit.basis.shape[1] + 1 for fit in fits)
    gram, step = np.zeros((width, width)), max(thresholds.BATCH_ENTRIES // 2 // width, width)
    for start in range(0, rows.shape[1], step):
        part = _side_by_side(fits, rows[:, start : start + step])
        gram += part.T @ part
        tick()
    return gram
