"""The factor of B + Σ U·C·U′ for a batch of cores C, with the derivatives in them that a likelihood needs."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, per_level, small, spans, tall_product, tall_times, tolerances
from ecops.operators._engine._between import corner
from ecops.operators._engine._cross_products import RandomFactor
from ecops.operators._engine._schur import Roots
from ecops.operators._engine._sums import Sums


class CoreFactor(RandomFactor):
    """Ω = B + Σⱼ Uⱼ(I⊗Cⱼ)Uⱼ′, for a batch of cores of shape (batch, 1, q, q).

    The first effect may have a core for each level, if the sums are not pooled. Another may have one core for all its
    columns, and `counts` then says how many times each core is repeated. Raises `LinAlgError` unless all are
    semidefinite.

    A derivative in a core is that in its root L, times L⁻¹. So a variance of zero is taken as 1e-60: that changes no
    digit of Ω, and since a Cholesky factor is accurate whatever the scale of a column, the derivative keeps all of its.
    """

    def __init__(self, sums: Sums, cores: Sequence[Array], counts: Sequence[int] | None = None) -> None:
        self._at, batch = sums.order.first, len(cores[0]) if cores else 1
        first, rest = self._apart(cores)
        counts = counts or [(at.stop - at.start) // sums.order.q[j] for j, at in sums.order.columns.items()]
        places = spans(count * core.shape[-1] for count, core in zip(counts, rest, strict=True))
        sizes = sums.schur.raw.diagonal()
        pairs = [
            _root_and_inverse(core, sizes[at].reshape(-1, core.shape[-1]).mean(axis=0))
            for core, at in zip(rest, places, strict=True)
        ]
        self._inverses = [Roots(batch, [inverse], [count]) for (_, inverse), count in zip(pairs, counts, strict=True)]
        first_roots = np.zeros((batch, 1, 1, 1)) if first is None else _root(first)
        super().__init__(sums, first_roots, Roots(batch, [root for root, _ in pairs], list(counts)), is_batch=True)

    def _apart(self, parts: Sequence[Array]) -> tuple[Array | None, list[Array]]:
        return None if self._at is None else parts[self._at], [part for j, part in enumerate(parts) if j != self._at]

    def _level_sums(self, position: int) -> Array:
        """Uⱼ′Ω⁻¹H as L′⁻¹u, which stays accurate when L is huge."""
        return self._inverses[position].times(self._u[:, self._roots.places[position]], transpose=True)

    def gradients(self, slope: Array) -> list[Array]:
        """Those of `logdet` + tr(`slope`·`gram`) in the cores."""
        in_between, scores = self._rest_scores(slope)
        found = [score[:, None] @ inverse.stacks[0] / 2 for score, inverse in zip(scores, self._inverses, strict=True)]
        if self._at is not None:
            found.insert(self._at, self._first_gradient(slope, in_between))
        return found

    def moves(self, weights: Array, changes: Sequence[Array], size: int) -> tuple[Array, Array]:
        """W′Ω⁻¹W and W′Ω⁻¹H for the first of the batch, where column j of W is Ω̇ⱼΩ⁻¹H·`weights`.

        The `changes` of the cores have j as their leading axis, of that `size`.
        """
        sums, schur, damping, width = self._sums, self._schur, self._weights[0], self._sums.width
        (of_first, others), roots = self._apart(changes), sums.between.roots
        z = self._outer[0] @ weights
        rows = sums.between.rows_along(z)
        # Each column of W is U₁ times some effects, held as their coordinates, plus U₂ times some.
        first, rest, with_rest = np.zeros((rows.shape[0], size)), np.zeros((width, size)), self._rest_sums[0].copy()
        if of_first is not None:
            level_sums = per_level(small.transposed(roots), per_level(damping, tall_times(rows, z[:, None])))
            first = per_level(roots, _moved(of_first, level_sums))
        for j, (change, at) in enumerate(zip(others, self._roots.places, strict=True)):
            with_rest[at] = self._level_sums(j)[0]
            rest[at] = _moved(change, with_rest[at] @ weights)
        damped = per_level(damping, first)
        cross = tall_product(rows, damped)
        one_way = corner(sums.within, width) + corner(self._between[0], width)
        with_H = cross.T @ self._outer[0] + rest.T @ with_rest
        u = schur.solve(self._roots.times((cross[:width] + one_way @ rest)[None], transpose=True))
        rest -= self._roots.times(u)[0]
        gram = tall_product(first, damped) + rest.T @ (2 * cross[:width] + one_way @ rest) + u[0].T @ u[0]
        return small.symmetrised(gram), with_H


def _moved(changes: Array, level_sums: Array) -> Array:
    """Ċ·g for each level's g, with a column for each change."""
    size, count, q, _ = changes.shape
    if count == 1:
        return tall_times(level_sums.reshape(-1, q), changes[:, 0].transpose(2, 1, 0).reshape(q, -1)).reshape(-1, size)
    return np.einsum("jlab,lb->laj", changes, level_sums.reshape(-1, q)).reshape(-1, size)


def _root(core: Array) -> Array:
    """That of a variance is not scaled, so that a factor at its plain square root finds the same weights."""
    variances = np.maximum(np.abs(small.diagonals(core)), tolerances.NO_VARIANCE)
    return _root_and_inverse(core, 1 / variances if core.shape[-1] > 1 else np.ones(1))[0]


def _root_and_inverse(core: Array, sizes: Array) -> tuple[Array, Array]:
    """`sizes` are the squared lengths of the columns, whose units must not matter."""
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))[..., None]
    scaled = core * scale * small.transposed(scale)
    values, vectors = (scaled[..., 0], np.ones(core.shape)) if core.shape[-1] == 1 else np.linalg.eigh(scaled)
    if not (values[..., 0] >= -tolerances.EQUAL * values[..., -1]).all():
        raise LinAlgError("a covariance of effects is not positive semidefinite")
    lengths = np.sqrt(np.maximum(values, tolerances.NO_VARIANCE))[..., None, :]
    return vectors * lengths / scale, small.transposed(vectors / lengths * scale)
