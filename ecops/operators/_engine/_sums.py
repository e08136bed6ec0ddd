"""The cross-products of the effects and the data, whose size does not depend on n.

The data are held as H = E + U₂V, where V are their least-squares effects. The sums are those of [U₂, E], apart for the
within and the between part of U₁, so that no factor has to subtract one large square from another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ecops._numerics import Array, per_level, small, tall_product
from ecops.operators._core import Operator
from ecops.operators._engine._between import Bordered, ByClass, ByLevel, border, bordered
from ecops.operators._engine._plan import Order, Plan, Split, factor_cost
from ecops.operators._engine._schur import FixedSchur


@dataclass(frozen=True, eq=False)
class Sums:
    """The within and between Gram matrices of [U₂, E].

    V and `schur` are those of the plain metric, except in a part. `plan` and `data`, the coordinates of E in each
    level of U₁, are as long as the rows or the levels, so a part has neither.
    """

    order: Order
    n_obs: int
    first_rank: int
    within: Any
    between: ByClass | ByLevel
    V: Array
    schur: FixedSchur
    plan: Plan | None = None
    data: Array | None = None
    parts_logdet: float | None = None

    @classmethod
    def of(
        cls, plain: Plan, split: Split | None, precision: Operator | None, pool: bool | None = None, many: bool = False
    ) -> Sums:
        """The sums of the split data, or of none, in a metric. In any but the plain one, R must have been kept.

        Unless `pool` decides, levels of equal size are pooled if that pays: for one factor, or for `many`.
        """
        (plan, row_sums), schur = plain.read_under(precision, split), plain.schur()
        within, V, data = plan.within, np.zeros((plan.width, 0)), np.zeros((plan.table.shape[0], 0))
        if split is not None:
            gram, first_sums, rest_sums = row_sums
            left = plan.coordinates(first_sums.copy())
            edge, last = rest_sums - tall_product(plan.table, left), small.symmetrised(gram) - tall_product(left, left)
            within, V, data = bordered(within, edge, last), split.V, per_level(plan.root.factor, split.A) + left
        if pool is None:
            pool = plan.levels.pays_to_pool() if many else plan.is_pooled
        between = plan.levels.pooled_with(data) if pool else plan.levels.with_data(data)
        return cls(plan.order, plan.n_rows, plan.first_rank, schur.cleaned(within), between, V, schur, plan, data)

    @property
    def width(self) -> int:
        return len(self.V)

    @property
    def cost(self) -> float:
        """About how many multiplications a random factor takes."""
        if isinstance(self.within, Bordered):
            return self.between.cost + 8 * self.within.size + factor_cost(self.within.pattern) / 8
        return self.between.cost + self.within.size * (8 + self.width / 8)

    @cached_property
    def base_logdet(self) -> float:
        return -self.plan.precision.logdet() if self.plan and self.plan.precision else self.parts_logdet or 0.0

    @property
    def has_precision(self) -> bool:
        return self.parts_logdet is not None or bool(self.plan and self.plan.precision)

    @cached_property
    def coordinates(self) -> Array:
        """The matrix that turns [U₂, E] into H."""
        return np.concatenate([self.V, np.eye(self.V.shape[1])])

    @cached_property
    def total(self) -> Any:
        """[U₂, E]′B⁻¹[U₂, E]."""
        return self.within + self.between.summed()

    @property
    def gram(self) -> Array:
        """H′B⁻¹H."""
        return self.coordinates.T @ (self.total @ self.coordinates)

    def level_grams(self, effect: int) -> tuple[Array, Array]:
        """The Gram matrices of an effect's levels, and how many levels have each."""
        if effect == self.order.first:
            return small.times(small.transposed(self.between.roots), self.between.roots), self.between.counts
        grams = self.order.blocks_of((self.schur if self.plan is None else self.plan).raw, effect)
        return grams, np.ones(len(grams))

    @cached_property
    def fixed(self) -> tuple[FixedSchur, Array, Array]:
        """In the metric of these sums: the Schur complement, what the least-squares effects add to V, and H′WH."""
        width, within = self.width, border(self.within, self.width)
        if self.plan is None or self.plan.precision is None:
            return self.schur, np.zeros(self.V.shape), within[width:]
        shift = self._shift(self.plan.schur())
        return self.plan.schur(), shift, small.symmetrised(within[width:] - within[:width].T @ shift)

    def _shift(self, schur: FixedSchur) -> Array:
        return schur.fit(*(border(part, self.width)[: self.width] for part in (self.within, self.total)))

    def as_part(self, random: bool) -> Sums:
        """Without what is as long as the rows. Fixed effects weight no level, so all may then be pooled."""
        between = self.between if random else ByClass(np.zeros((1, 1, 1)), np.ones(1), self.between.summed()[None])
        schur, shift, _ = self.fixed
        logdet = self.base_logdet if self.has_precision else None
        part = replace(self, between=between, schur=schur, plan=None, data=None, parts_logdet=logdet)
        return part._about(self.V + shift) if shift.any() else part

    def _about(self, V: Array) -> Sums:
        assert isinstance(self.between, ByClass)
        change = np.eye(len(self.within))
        change[: self.width, self.width :] = self.V - V
        between = replace(self.between, grams=change.T @ self.between.grams @ change)
        # A move in the null space changes no within sum, and would only multiply their rounding.
        change[: self.width, self.width :] = self.schur.exact.removed(self.V - V)
        return replace(self, within=self.schur.cleaned(change.T @ self.within @ change), between=between, V=V)

    def __add__(self, other: Sums) -> Sums:
        mine, theirs = (part.schur.raw.diagonal()[:, None] for part in (self, other))
        share = np.divide(theirs, mine + theirs, out=np.zeros(theirs.shape), where=mine + theirs > 0)
        V, width = self.V + share * (other.V - self.V), self.width
        one, two = self._about(V), other._about(V)
        assert isinstance(one.between, ByClass) and isinstance(two.between, ByClass)
        within, between = one.within + two.within, one.between + two.between
        schur = FixedSchur(within[:width, :width], self.schur.raw + other.schur.raw, self.schur.whole)
        n_obs, first_rank = self.n_obs + other.n_obs, self.first_rank + other.first_rank
        logdet = self.base_logdet + other.base_logdet if self.has_precision else None
        both = Sums(self.order, n_obs, first_rank, within, between, V, schur, parts_logdet=logdet)
        return both._about(V + both._shift(schur))
