"""The error-components likelihood, from cross-products."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ecops._numerics import Array, Integers, Mask, small, spans
from ecops.covariance import symmetric_matrix
from ecops.estimators.likelihood._differences import Differences
from ecops.estimators.likelihood._reader import Reader, Root, ScaledFactor, Slopes
from ecops.operators import CrossProducts

# For each effect, the matrices F of a covariance Σₛ FₛΣₛFₛ′, or None if it is one free matrix.
Loadings = Sequence[Sequence[Array] | None]


class SumsReader(Reader):
    """θ is σ², the lower triangle of each covariance matrix, and then any parameters of the disturbances.

    `under` gives the cross-products for each value of the last.

    Attributes:
        matrices: For each effect, the loading and the place in θ of each of its matrices.
    """

    is_linear = True

    def __init__(
        self, sums: CrossProducts, under: Callable[[Array], CrossProducts] | None, loadings: Loadings | None
    ) -> None:
        self._given = loadings or [None] * len(sums.levels)
        loadings = [own or [np.eye(effect.q)] for own, effect in zip(self._given, sums.levels, strict=True)]
        places = spans([1, *(F.shape[1] * (F.shape[1] + 1) // 2 for own in loadings for F in own or ())])
        unused = iter(places[1:])
        self.matrices = [[(F, next(unused)) for F in own or ()] for own in loadings]
        self._under, self._own, self.cost = under, slice(places[-1].stop, None), sums.cost
        self._known = {} if under else {b"": sums}

    def sums_at(self, point: Array) -> CrossProducts:
        """As many are kept as one Hessian needs."""
        own, known = point[self._own], self._known
        if self._under is None:
            return known[b""]
        if (sums := known.pop(own.tobytes(), None)) is None:
            if len(known) >= (len(own) + 1) * (len(own) + 2) // 2:
                del known[next(iter(known))]
            sums = self._under(own)
        known[own.tobytes()] = sums
        return sums

    def _cores(self, points: Array, loaded: Callable[[Array, Array], Array]) -> list[Array]:
        return [
            np.sum([loaded(F, symmetric_matrix(points[..., None, at])) for F, at in own], axis=0)
            if given
            else symmetric_matrix(points[..., None, own[0][1]])
            for own, given in zip(self.matrices, self._given, strict=True)
        ]

    def _factors(self, points: Array) -> Iterator[tuple[Integers | slice, ScaledFactor]]:
        groups: dict[bytes, list[int]] = {}
        for j, point in enumerate(points if self._under else points[:1]):
            groups.setdefault(point[self._own].tobytes(), []).append(j)
        for group in groups.values():
            own = points[rows := np.array(group) if self._under else slice(None)]
            yield rows, ScaledFactor(self.sums_at(own[0])._sums, own[:, 0], self._cores(own, _through_root))

    def at(self, points: Array) -> tuple[Array, Array]:
        gram, logdet = _gathered(len(points), [(rows, (f.gram, f.logdet)) for rows, f in self._factors(points)])
        return gram, logdet

    def slopes(self, points: Array, differences: Differences, root: Root, with_moves: bool = False) -> Slopes:
        changes = differences.directions.T[None]
        cores = self._cores(changes, lambda F, change: F @ change @ F.T)
        found = [(rows, f.slopes(changes[..., 0], cores, root, with_moves)) for rows, f in self._factors(points)]
        if len(found) == 1:
            return found[0][1]
        gram, logdet, gradient = _gathered(len(points), [(rows, own[:3]) for rows, own in found])
        return Slopes(gram, logdet, gradient)

    def without_rule(self, size: int) -> Mask:
        return np.arange(size) >= self._own.start


def _through_root(F: Array, covariances: Array) -> Array:
    """FΣF′, as a square: where its terms cancel, rounding would make it indefinite."""
    if not small.is_semidefinite(covariances):
        raise np.linalg.LinAlgError("a covariance of effects is not positive semidefinite")
    root = small.root(covariances).factor @ F.T
    return small.transposed(root) @ root


def _gathered(size: int, parts: list[tuple[Integers | slice, tuple[Array, ...]]]) -> list[Array]:
    if len(parts) == 1:
        return list(parts[0][1])
    whole = [np.empty((size, *field.shape[1:])) for field in parts[0][1]]
    for rows, fields in parts:
        for target, field in zip(whole, fields, strict=True):
            target[rows] = field
    return whole
