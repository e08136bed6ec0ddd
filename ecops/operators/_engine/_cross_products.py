"""`CrossProducts`: the public way into the engine, which speaks of effects by their position."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import flag, require_finite
from ecops._numerics import Array, small
from ecops.operators._core import Operator
from ecops.operators._engine._arguments import (
    checked_data,
    checked_precision,
    checked_roots,
    checked_selectors,
    checked_weights,
    unshared,
)
from ecops.operators._engine._condensed_rows import Condensed
from ecops.operators._engine._factors import FixedFactor, RandomFactor
from ecops.operators._engine._plan import Plan, Split, first_effect
from ecops.operators._engine._schur import Roots
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Selector


class CrossProducts:
    """What one reading of the data H leaves for any model with the effects U₁, …, Uₘ, fixed or random.

    The widest effect is eliminated level by level, and the others share a Schur complement of width w. `of` costs
    O(nk² + w³) and a table of the first effect by the others; each factor then reads no rows. It costs
    O((w + k)³), plus O((w + k)²) for each size that the first effect's levels have; with slopes or weights, all differ.
    A wide Schur complement is kept sparse where that costs less, and w³ is then the operations of its sparse factor.
    `Projection`, the inverse of an error covariance and the built-in models all run on this.

    Examples:
        >>> from ecops.operators import Selector
        >>> sums = CrossProducts.of([Selector([0, 0, 1, 1], 2)], [[0.0], [2.0], [6.0], [8.0]])
        >>> sums.fixed().gram.round(9), sums.fixed().effects([1.0])[0].round(9)
        (array([[4.]]), array([1., 7.]))
        >>> sums.random([2.0]).gram.round(4), sums.random([2.0]).effects([1.0])[0].round(4)
        (array([[15.1111]]), array([0.8889, 6.2222]))
    """

    def __init__(self, read: Sums | tuple[Plan, Split], precision: Operator | None = None, random: bool = True) -> None:
        if not isinstance(read, Sums | tuple):
            raise TypeError("cross-products are made by CrossProducts.of(selectors, H)")
        self._read, self._precision, self._random = read, precision, random

    @classmethod
    def of(
        cls,
        selectors: Iterable[Selector],
        H: ArrayLike,
        precision: Operator | None = None,
        *,
        shared: Iterable[int] | None = None,
        random: bool = True,
    ) -> CrossProducts:
        """Read H.

        Args:
            selectors: The design of each effect.
            H: The n × k data, such as [X, y]. They are not kept.
            precision: B⁻¹, where B is the positive definite covariance of the disturbances; by default, I. With it, an
                n × k array is kept, for `under`.
            shared: If the rows are one of several parts, the positions of the selectors whose levels all the parts
                share: every one, or all but one, whose levels each lie in one part. Such cross-products add with `+`
                or `sum`. Their size does not depend on n, unless `random` meets a `precision` under which all
                levels differ in size.
            random: Whether more than `gram` and `fixed` will be asked for. If not, an effect that a finer one
                explains, as pupils do their classes, takes no room in the Schur complement; and two wide sets of
                dummies go by conjugate gradients, run to rounding, where their factor would cost more.
        """
        data, random = checked_data(H), flag("random", random)
        effects = checked_selectors(selectors, len(data))
        if not len(data):
            raise ValueError("H has no rows")
        candidates = list(range(len(effects))) if shared is None else unshared(effects, shared, random)
        first = first_effect(effects, candidates, checked_precision(precision, len(data)))
        if shared is not None and candidates and first is None:
            raise ValueError(f"precision links levels of selectors[{candidates[0]}], so these parts would not add")
        plan = Plan.of(effects, first, fixed=not random and shared is None, n_rows=len(data), dense=shared is not None)
        with np.errstate(over="ignore", invalid="ignore"):
            split = plan.split(data, keep=precision is not None)
        if not np.isfinite(split.gram).all():
            require_finite("H", data)
        if shared is not None:
            return cls(Sums.of(plan, split, precision, pooled=random or None).as_part(random), None, random)
        return cls(Sums.of(plan, split) if precision is None else (plan, split), precision, random)

    def under(self, precision: Operator | None) -> CrossProducts:
        """The same data under another precision that links the same rows, or fewer, in one pass instead of three."""
        if isinstance(self._read, Sums):
            raise ValueError(
                "under needs cross-products that were read with a precision, and not as one of several parts"
            )
        plan = self._read[0]
        if first_effect([plan.first], [0], checked_precision(precision, plan.first.shape[0])) is None:
            raise ValueError("this precision links rows that the first one did not; read the data anew with `of`")
        return CrossProducts(self._read, precision, self._random)

    @cached_property
    def _sums(self) -> Sums:
        sums = self._read if isinstance(self._read, Sums) else Sums.of(*self._read, self._precision)
        return sums.pooled() if self._random else sums

    def _all_sums(self, what: str) -> Sums:
        if not self._random:
            raise ValueError(f"{what} needs cross-products that were read with random=True")
        return self._sums

    @property
    def n_obs(self) -> int:
        """The number of rows."""
        return self._sums.n_obs

    @property
    def gram(self) -> Array:
        """H′B⁻¹H."""
        return self._sums.gram

    @property
    def cost(self) -> float:
        """About how many multiplications `random` takes for one set of roots."""
        return self._sums.cost

    @cached_property
    def levels(self) -> tuple[Levels, ...]:
        """For each effect: `n_levels`, of those with rows; their `q` columns; and a column's mean square `size`."""
        found = []
        for j, q in enumerate(self._all_sums("levels").order.q):
            grams, counts = self._sums.level_grams(j)
            sizes = small.diagonals(grams).sum(axis=1) / q
            n_levels = round(counts[sizes > 0].sum())
            found.append(Levels(n_levels, q, float(sizes @ counts) / max(n_levels, 1)))
        return tuple(found)

    def fixed(self) -> FixedFactor:
        """The factor with all effects fixed."""
        return FixedFactor(self._sums)

    def random(self, roots: Sequence[ArrayLike]) -> RandomFactor:
        """The factor of Ω = B + Σⱼ Uⱼ(I⊗LⱼLⱼ′)Uⱼ′.

        Each root Lⱼ is a standard deviation, or a q × q matrix; it may be zero or singular. Roots of shape (m, q, q)
        give m factors at once, and `gram`, `logdet` and `score` then have that leading axis.
        """
        sums = self._all_sums("random")
        order, (stacks, is_batch) = sums.order, checked_roots(roots, sums.order.q)
        batch = len(stacks[0]) if stacks else 1
        counts = [(columns.stop - columns.start) // order.q[j] for j, columns in order.columns.items()]
        L = Roots(batch, [stacks[j][:, None] for j in order.columns], counts)
        first = np.zeros((batch, 1, 1)) if order.first is None else stacks[order.first]
        return RandomFactor(sums, first[:, None], L, is_batch)

    def covariances(self, weights: ArrayLike, variance: float) -> list[Array]:
        """The covariance of each effect, by moments, from the fixed effects aᵢ of the column H·`weights`.

        For dummies with Tᵢ rows in level i, it is Σᵢ (Tᵢaᵢ² − `variance`)/n, where `variance` is the disturbances'.
        It may be negative. Nerlove's estimator rests on it, and it makes a good start for a search.
        """
        sums, weights, found = self._all_sums("covariances"), checked_weights(weights, len(self.gram)), []
        shift = sums.fixed[1] @ weights
        for j, q in enumerate(sums.order.q):
            grams, counts = sums.level_grams(j)
            if j == sums.order.first:
                z = np.append(-shift, weights)
                coordinates = (sums.between.rows_along(z) @ z).reshape(-1, q)
                level_sums = np.einsum("iab,ia->ib", sums.between.roots, coordinates)
            else:
                level_sums = np.einsum(
                    "iab,ib->ia", grams, (sums.V @ weights + shift)[sums.order.columns[j]].reshape(-1, q)
                )
            # Each level's Uᵢ′e has the covariance GᵢΣGᵢ + variance·Gᵢ, and counts in proportion to its size.
            sizes = small.diagonals(grams).sum(axis=1)
            shares = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
            excess = (shares * level_sums.T) @ level_sums - variance * (grams.T @ (shares * counts))
            total = grams.T @ counts
            inverse = (root := small.root(total).inverse) @ root.T
            found.append(inverse @ excess @ inverse * total.trace())
        return found

    def condensed(self) -> Condensed:
        """Few rows with the same sums, on which quadratic estimators can be written as on all n."""
        return Condensed(self._all_sums("condensed"))

    def __add__(self, other: CrossProducts) -> CrossProducts:
        if not isinstance(other, CrossProducts):
            return NotImplemented
        mine, theirs = self._sums, other._sums
        if mine.plan or theirs.plan:
            raise ValueError("cross-products add only if each was read as a part: give `shared` to CrossProducts.of")
        is_alike = mine.order == theirs.order and mine.V.shape == theirs.V.shape
        if not is_alike or mine.has_precision != theirs.has_precision or self._random != other._random:
            raise ValueError(
                "the sums of parts add only if they have the same effects, shared levels, columns and options"
            )
        return CrossProducts(mine + theirs, None, self._random)

    def __radd__(self, other: int) -> CrossProducts:
        """The start of Python's `sum`."""
        return self if other == 0 else NotImplemented


class Levels(NamedTuple):
    """For dummies, `size` is the mean number of rows in a level."""

    n_levels: int
    q: int
    size: float
