"""The cross-products' factors: with the effects fixed, and with them random."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import real_array, require_finite
from ecops._numerics import Array, kernels, per_level, small, tolerances
from ecops.operators._core import Operator
from ecops.operators._engine._arguments import checked_data, checked_precision, checked_selectors, checked_weights
from ecops.operators._engine._between import ByLevel
from ecops.operators._engine._bordered import Bordered, corner, leading
from ecops.operators._engine._plan import Plan, first_effect
from ecops.operators._engine._schur import RandomSchur, Roots, SparseRandomSchur, level_products
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Selector


class EffectsFactor:
    """What the two factors share. Their weight A is the projector W off fixed effects, or Ω⁻¹ for random ones."""

    gram: Array
    """H′AH."""

    def __init__(self, sums: Sums, rest_effects: Array, remainder: Array) -> None:
        """`remainder` is V less the effects in U₂, in whichever way loses no digits."""
        self._sums, self._rest_effects, self._remainder = sums, rest_effects, remainder

    def _to_effects(self, plan: Plan) -> Array:
        """For each level of U₁, the matrix that takes its coordinates to its effects."""
        raise NotImplementedError

    def effects(self, weights: ArrayLike) -> list[Any]:
        """The effects of the column H·`weights`: least-squares estimates, or BLUPs. It reads no rows.

        There is a vector for each selector, with an entry for each of its columns. Of summed parts only the shared
        effects are known, and the other is None; `on` gives it.
        """
        order, column = self._sums.order, checked_weights(weights, len(self.gram))[:, None]
        if self._sums.plan is None:
            V = self._rest_effects @ column
            return [V[order.columns[j], 0] if j in order.columns else None for j in range(len(order.q))]
        return [effects[:, 0] for effects in self._sums.plan.by_effect(*self._effects(lambda part: part @ column))]

    def residuals(self, H: ArrayLike, columns: slice = slice(None)) -> Array:
        """The H that was summed, or some `columns` of it, less its effects, in one pass. `precision` times it is AH."""
        plan = self._plan()
        data = checked_data(H, plan.first.shape[0], len(self.gram))
        return plan.residual(data[:, columns], self._effects(lambda part: part[:, columns]))

    def on(self, selectors: Sequence[Selector], H: ArrayLike, precision: Operator | None = None) -> Self:
        """This factor of summed parts, with the `effects` and `residuals` of the part that these arguments gave."""
        sums, other, data = self._sums, copy(self), checked_data(H, None, len(self.gram))
        effects = checked_selectors(selectors, len(data))
        is_alike = len(effects) == len(sums.order.q)
        plan = Plan.of(effects, sums.order.first, n_rows=len(data), dense=True) if is_alike else None
        if plan is None or plan.order != sums.order:
            raise ValueError("these selectors are not laid out as those of the parts that were summed")
        fits = first_effect([plan.first], [0], checked_precision(precision, len(data))) is not None
        if not fits or (precision is not None) != sums.has_precision:
            raise ValueError("precision must be the one that this part was read with, and None only if there was none")
        plan = plan.under(precision)
        coordinates = plan.coordinates(plan.solved._apply_transpose(data)) - plan.table @ sums.V
        if not np.isfinite(coordinates).all():
            require_finite("H", data)
        other._sums = replace(sums, plan=plan, data=coordinates)
        return other

    def _plan(self) -> Plan:
        if self._sums.plan is None:
            raise ValueError("summed parts keep no rows; call `on` with one part's selectors and data first")
        return self._sums.plan

    def _effects(self, pick: Callable[[Array], Array]) -> tuple[Array, Array]:
        plan = self._plan()
        assert self._sums.data is not None
        data, remainder, V = map(pick, (self._sums.data, self._remainder, self._rest_effects))
        return per_level(self._to_effects(plan), data + plan.table_times(remainder) if remainder.any() else data), V


class FixedFactor(EffectsFactor):
    """Least squares on the effects, from `CrossProducts.fixed`. A is W, which projects off them all.

    Attributes:
        gram: H′WH.
        rank: The rank of the selectors side by side.
    """

    def __init__(self, sums: Sums) -> None:
        schur, shift, gram = sums.fixed
        self.gram, self.rank = gram.copy(), sums.first_rank + schur.rank
        super().__init__(sums, sums.V + shift, -shift)

    def _to_effects(self, plan: Plan) -> Array:
        return plan.root.inverse


class RandomFactor(EffectsFactor):
    """Ω = B + Σⱼ Uⱼ(I⊗LⱼLⱼ′)Uⱼ′, from `CrossProducts.random`. A is Ω⁻¹.

    With C the inverse of B plus the first effect, and L the root of the others' covariance,

        S = I + L′U₂′CU₂L,    u = S⁻¹L′U₂′CH,    H′Ω⁻¹H = (H − U₂Lu)′C(H − U₂Lu) + u′u.

    Nothing there is subtracted after it is squared, so no variance ratio costs digits.

    Attributes:
        gram: H′Ω⁻¹H.
    """

    def __init__(self, sums: Sums, first_roots: Array, L: Roots, is_batch: bool = False) -> None:
        """`first_roots` is (B, 1 or levels, q, q)."""
        width, within = sums.width, sums.within
        self._roots = L
        self._first_roots, self._kept = first_roots, slice(None) if is_batch else 0
        self._weights, logdets = small.dampings(sums.between.roots, first_roots)
        between: Any = sums.between.weighted(self._weights)
        self._between = between
        kind = SparseRandomSchur if isinstance(within, Bordered) else RandomSchur
        self._schur = schur = kind(corner(within, width), corner(between, width), L, sums.schur)
        self._logdet = logdets @ sums.between.counts + schur.logdet

        self._outer = np.repeat(sums.coordinates[None], L.batch, axis=0)
        self._u = self._rest_sums = blups = np.zeros((L.batch, *sums.V.shape))
        self.gram = np.zeros((L.batch, 0, 0))[self._kept]
        if sums.V.shape[1]:  # an inverse that is only applied has no data
            blups = self._fit_data(sums)
        super().__init__(sums, blups[0], self._outer[0, :width])

    def _fit_data(self, sums: Sums) -> Array:
        """Find u and `gram`, and return the BLUPs Lu."""
        width, within, between, schur = sums.width, sums.within, self._between, self._schur
        without_null, is_large = sums.schur.exact.removed, self._roots.largest**2 * tolerances.WELL_CONDITIONED > 1
        # H − U₂Lu is [U₂, E] times `outer`. Its within part is also that times `inner`, which skips the null space.
        outer, inner, u = self._outer, self._outer.copy(), self._u
        inner[:, :width] = start = without_null(sums.V)
        within_sums, between_sums = leading(within, width) @ inner[0], leading(between, width) @ outer[0]
        for _ in range(1 + schur.refinements):
            u += schur.solve(schur.left((within_sums + between_sums)[:, :width], transpose=True) - u)
            blups = schur.left(u)
            outer[:, :width], inner[:, :width] = sums.V - blups, start - without_null(blups)
            if is_large:
                # A BLUP that is nearly all of V leaves an exact difference, and both parts must see that same one.
                is_exact = (outer[:, :width] ** 2).sum(axis=1) < (blups**2).sum(axis=1)
                inner[:, :width] = np.where(is_exact[:, None], without_null(outer[:, :width]), inner[:, :width])
            if schur.refinements or is_large:
                outer[:, :width] = sums.schur.redundant.removed(outer[:, :width])
            within_sums, between_sums = within @ inner, between @ outer
        gram = small.transposed(inner) @ within_sums + small.transposed(outer) @ between_sums + small.transposed(u) @ u
        self.gram, self._rest_sums = small.symmetrised(gram)[self._kept], (within_sums + between_sums)[:, :width]
        return blups

    @property
    def logdet(self) -> Any:
        """log|Ω|."""
        return (self._sums.base_logdet + self._logdet)[self._kept]

    def score(self, slope: ArrayLike) -> list[Array]:
        """The derivatives of `logdet` + tr(`slope`·`gram`) in each root, as q × q arrays. It reads no rows.

        With the derivative of a deviance in `gram` as the symmetric `slope`, that is the deviance's exact gradient.
        """
        slope = real_array("slope", slope)
        if slope.shape not in (self.gram.shape, self.gram.shape[-2:]):
            raise ValueError(f"slope has shape {slope.shape}, but gram has {self.gram.shape}")
        order, u = self._sums.order, self._u
        in_between, in_roots = self._schur.slopes()
        scores = {order.first: 2 * self._first_gradient(slope, in_between)[:, 0] @ self._first_roots[:, 0]}
        for (j, columns), of_logdet, root in zip(order.columns.items(), in_roots, self._roots.stacks, strict=True):
            q, L, sloped = order.q[j], root[:, 0], u[:, columns] @ slope
            if q > 1:
                scores[j] = of_logdet - 2 * level_products(self._rest_sums[:, columns], sloped, q)
            else:  # U₂′Ω⁻¹H is also u/L, which stays accurate when L is huge
                scores[j] = of_logdet - 2 * level_products(u[:, columns], sloped, 1) / np.where(L == 0, np.inf, L)
        return [scores[j][self._kept] for j in range(len(order.q))]

    def _first_gradient(self, slope: Array, in_between: Array) -> Array:
        """That of `logdet` + tr(`slope`·`gram`) in the first effect's covariance, or in that of each of its levels."""
        between = self._sums.between
        forms, q = between.forms(self._outer, slope, in_between), between.roots.shape[-1]
        if q > 1 and small.is_for_kernels(between.roots):
            gradients = np.zeros(self._first_roots.shape)
            for weights, level_forms, gradient in zip(self._weights, forms, gradients, strict=True):
                kernels.level_gradients((0,) * q, weights, between.roots, level_forms, gradient)
            return gradients
        damped = small.times(self._weights, np.broadcast_to(between.roots, self._weights.shape))
        excess = small.times(forms, damped)
        pooled = between.counts[:, None, None] * between.roots if damped.shape[-1] == 1 else between.roots
        np.subtract(pooled, excess, out=excess)
        shape = (*self._first_roots.shape[:2], -1, damped.shape[-1])
        return small.times(small.transposed(excess.reshape(shape)), damped.reshape(shape))

    def _to_effects(self, plan: Plan) -> Array:
        return small.times(*self._first_halves(plan))

    def _first_halves(self, plan: Plan) -> tuple[Array, Array]:
        """L(I + S′S)⁻¹ and S′, for each level's S = rL."""
        r = plan.root.factor
        L = np.broadcast_to(self._first_roots[0], r.shape)
        inverse = small.dampings(small.transposed(L), small.transposed(r)[None])[0][0]
        return small.times(L, inverse), small.transposed(small.times(r, L))

    def conditional_covariances(self) -> list[Any]:
        """The covariance of each level's effects given the data, G − GU′Ω⁻¹UG, in the units of B. It reads no rows.

        There is an array of shape (levels, q, q) for each selector, or None as in `effects`. It costs about as much as
        `score`.
        """
        self._require_one("conditional_covariances")
        order, plan, within = self._sums.order, self._sums.plan, self._sums.within
        inner = self._schur.slopes()[0]
        of_rest = within.pattern.matrix(inner[0]) if isinstance(within, Bordered) else inner[0]
        found = {j: order.blocks_of(of_rest, j) for j in order.columns}
        if plan is not None and order.first is not None:
            # A level's own uncertainty, and what it inherits from that of the other effects.
            levels = plan.between if isinstance(within, Bordered) else ByLevel(plan.root.factor, plan.table)
            inherited = levels.forms(np.zeros((1, plan.width, 1)), np.zeros((1, 1)), inner)[0]
            left, right = self._first_halves(plan)
            to_effects = small.times(left, right)
            direct = left @ small.transposed(self._first_roots[0])
            found[order.first] = small.symmetrised(direct + to_effects @ inherited @ small.transposed(to_effects))
        return [found.get(j) for j in range(len(order.q))]

    def effects(self, weights: ArrayLike) -> list[Any]:
        self._require_one("effects")
        return super().effects(weights)

    def _plan(self) -> Plan:
        self._require_one("residuals")
        return super()._plan()

    def _require_one(self, what: str) -> None:
        if self._kept != 0:
            raise ValueError(f"{what} needs the factor of one set of roots, and this is that of a stack of them")
