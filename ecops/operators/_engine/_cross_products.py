"""`CrossProducts` and its two factors: the public way into the engine, which speaks of effects by their position.

Every argument is checked here, since the kernels behind check nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array, flag, real_array, require_finite
from ecops._numerics import Array, Memo, kernels, per_level, small, tall_times, tolerances
from ecops.operators._core import Operator
from ecops.operators._engine._between import Bordered, corner
from ecops.operators._engine._condensed_rows import Condensed
from ecops.operators._engine._plan import Plan, Split, first_effect
from ecops.operators._engine._schur import RandomSchur, Roots, SparseRandomSchur, level_products
from ecops.operators._engine._sums import Sums
from ecops.operators._kinds import Selector


class CrossProducts(Memo):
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
        data, random = _checked_data(H), flag("random", random)
        effects = _checked_selectors(selectors, len(data))
        if not len(data):
            raise ValueError("H has no rows")
        candidates = list(range(len(effects))) if shared is None else _unshared(effects, shared, random)
        first = first_effect(effects, candidates, _checked_precision(precision, len(data)))
        if shared is not None and candidates and first is None:
            raise ValueError(f"precision links levels of selectors[{candidates[0]}], so these parts would not add")
        plan = Plan.of(effects, first, fixed=not random and shared is None, n_rows=len(data), dense=shared is not None)
        with np.errstate(over="ignore", invalid="ignore"):
            split = plan.split(data, keep=precision is not None)
        if not np.isfinite(split.A).all():
            require_finite("H", data)
        if shared is not None:
            return cls(Sums.of(plan, split, precision, pool=random or None).as_part(random), None, random)
        return cls(Sums.of(plan, split, None, many=random) if precision is None else (plan, split), precision, random)

    def under(self, precision: Operator | None) -> CrossProducts:
        """The same data under another precision that links the same rows, or fewer, in one pass instead of three."""
        if isinstance(self._read, Sums):
            raise ValueError(
                "under needs cross-products that were read with a precision, and not as one of several parts"
            )
        plan = self._read[0]
        if first_effect([plan.first], [0], _checked_precision(precision, plan.n_rows)) is None:
            raise ValueError("this precision links rows that the first one did not; read the data anew with `of`")
        return CrossProducts(self._read, precision, self._random)

    @cached_property
    def _sums(self) -> Sums:
        read = self._read
        return read if isinstance(read, Sums) else Sums.of(*read, self._precision, many=self._random)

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
        order, (stacks, is_batch) = sums.order, _checked_roots(roots, sums.order.q)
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
        sums, weights, found = self._all_sums("covariances"), _checked_weights(weights, len(self.gram)), []
        shift = sums.fixed[1] @ weights
        for j, q in enumerate(sums.order.q):
            grams, counts = sums.level_grams(j)
            if j == sums.order.first:
                z = np.append(-shift, weights)
                coordinates = (sums.between.rows_along(z) @ z).reshape(-1, q)
                level_sums = np.einsum("iab,ia->ib", sums.between.roots, coordinates)
            else:
                effects = (sums.V @ weights + shift)[sums.order.columns[j]].reshape(-1, q)
                level_sums = np.einsum("iab,ib->ia", grams, effects)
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


class EffectsFactor:
    """What the two factors share. Their weight A is the projector W off fixed effects, or Ω⁻¹ for random ones."""

    gram: Array
    """H′AH."""
    _kept: slice | int = 0  # of a batch: all, or the only one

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
        self._require_one("effects")
        order, column = self._sums.order, _checked_weights(weights, len(self.gram))[:, None]
        if self._sums.plan is None:
            V = self._rest_effects @ column
            return [V[order.columns[j], 0] if j in order.columns else None for j in range(len(order.q))]
        return [effects[:, 0] for effects in self._sums.plan.by_effect(*self._effects(lambda part: part @ column))]

    def residuals(self, H: ArrayLike, columns: slice = slice(None)) -> Array:
        """The H that was summed, or some `columns` of it, less its effects, in one pass. `precision` times it is AH."""
        self._require_one("residuals")
        plan = self._plan()
        data = _checked_data(H, plan.n_rows, len(self.gram))
        return plan.residual(data[:, columns], self._effects(lambda part: part[:, columns]))

    def on(self, selectors: Sequence[Selector], H: ArrayLike, precision: Operator | None = None) -> Self:
        """This factor of summed parts, with the `effects` and `residuals` of the part that these arguments gave."""
        sums, other, data = self._sums, copy(self), _checked_data(H, None, len(self.gram))
        effects = _checked_selectors(selectors, len(data))
        is_alike = len(effects) == len(sums.order.q)
        plan = Plan.of(effects, sums.order.first, n_rows=len(data), dense=True) if is_alike else None
        if plan is None or plan.order != sums.order:
            raise ValueError("these selectors are not laid out as those of the parts that were summed")
        fits = first_effect([plan.first], [0], _checked_precision(precision, len(data))) is not None
        if not fits or (precision is not None) != sums.has_precision:
            raise ValueError("precision must be the one that this part was read with, and None only if there was none")
        plan = plan.under(precision)
        coordinates = plan.coordinates(plan.solved._apply_transpose(data)) - plan.table @ sums.V
        if not np.isfinite(coordinates).all():
            require_finite("H", data)
        other._sums = replace(sums, plan=plan, data=coordinates)
        return other

    def _require_one(self, what: str) -> None:
        if self._kept != 0:
            raise ValueError(f"{what} needs the factor of one set of roots, and this is that of a stack of them")

    def _plan(self) -> Plan:
        if self._sums.plan is None:
            raise ValueError("summed parts keep no rows; call `on` with one part's selectors and data first")
        return self._sums.plan

    def _effects(self, pick: Callable[[Array], Array]) -> tuple[Array, Array]:
        plan = self._plan()
        assert self._sums.data is not None
        data, remainder, V = map(pick, (self._sums.data, self._remainder, self._rest_effects))
        coordinates = data + tall_times(plan.table, remainder) if remainder.any() else data
        return per_level(self._to_effects(plan), coordinates), V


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
        self._first_roots, self._roots, self._kept = first_roots, L, slice(None) if is_batch else 0
        self._weights, logdets = small.dampings(sums.between.roots, first_roots)
        self._between = between = sums.between.weighted(self._weights)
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
        without_null = sums.schur.exact.removed
        is_large = any(np.abs(stack).max() > tolerances.WELL_CONDITIONED**-0.5 for stack in self._roots.stacks)
        # H − U₂Lu is [U₂, E] times `outer`. Its within part is also that times `inner`, which skips the null space.
        outer, inner, u = self._outer, self._outer.copy(), self._u
        inner[:, :width] = start = without_null(sums.V)
        within_sums, between_sums = within @ inner[0], between @ outer[0]
        for _ in range(1 + schur.refinements):
            u += schur.solve(self._roots.times((within_sums + between_sums)[:, :width], transpose=True) - u)
            blups = self._roots.times(u)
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
        in_between, scores = self._rest_scores(slope)
        if (first := self._sums.order.first) is not None:
            scores.insert(first, 2 * self._first_gradient(slope, in_between)[:, 0] @ self._first_roots[:, 0])
        return [score[self._kept] for score in scores]

    def _level_sums(self, position: int) -> Array:
        """Uⱼ′Ω⁻¹H, for one of the effects in U₂. For q = 1 it is u/L, which stays accurate when L is huge."""
        L, place = self._roots.stacks[position][:, 0], self._roots.places[position]
        return self._rest_sums[:, place] if L.shape[-1] > 1 else self._u[:, place] / np.where(L == 0, np.inf, L)

    def _rest_scores(self, slope: Array) -> tuple[Array, list[Array]]:
        """The derivative of log|S| in the between part, and `score` for the effects in U₂."""
        (in_between, scores), sloped = self._schur.slopes(), self._u @ slope
        for j, place in enumerate(self._roots.places):
            scores[j] -= 2 * level_products(self._level_sums(j), sloped[:, place], scores[j].shape[-1])
        return in_between, scores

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
        excess = between.counts[:, None, None] * between.roots - small.times(forms, damped)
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
            inherited = plan.levels.forms(np.zeros((1, plan.width, 1)), np.zeros((1, 1)), inner)[0]
            left, right = self._first_halves(plan)
            to_effects = small.times(left, right)
            direct = left @ small.transposed(self._first_roots[0])
            found[order.first] = small.symmetrised(direct + to_effects @ inherited @ small.transposed(to_effects))
        return [found.get(j) for j in range(len(order.q))]


def _checked_data(H: ArrayLike, n_rows: int | None = None, n_columns: int | None = None) -> Array:
    data = real_array("H", H)
    if data.ndim != 2:
        raise ValueError(f"H must be a matrix, such as numpy.column_stack([X, y]), but its shape is {data.shape}")
    if n_rows not in (None, len(data)) or n_columns not in (None, data.shape[1]):
        raise ValueError(f"H has shape {data.shape}, which is not that of the data that were summed")
    return data


def _checked_selectors(selectors: Iterable[Selector], n_rows: int) -> list[Selector]:
    if isinstance(selectors, Operator):
        raise TypeError("selectors must be a list, with a Selector for each effect")
    checked = list(selectors)
    for j, selector in enumerate(checked):
        if not isinstance(selector, Selector):
            raise TypeError(f"selectors[{j}] must be a Selector, not {type(selector).__name__}")
        if selector.shape[0] != n_rows or 0 in selector.shape:
            raise ValueError(f"selectors[{j}] has shape {selector.shape}, but it needs a column, and H's {n_rows} rows")
    return checked


def _checked_precision(precision: Operator | None, n_rows: int) -> Operator | None:
    if precision is not None and not isinstance(precision, Operator):
        raise TypeError(f"precision must be an operator, such as Diagonal(weights), not {type(precision).__name__}")
    if precision is not None and (precision.shape != (n_rows, n_rows) or not precision._is_definite()):
        raise ValueError(f"precision must be {n_rows} × {n_rows}, and known to be positive definite:\n{precision!r}")
    return precision


def _checked_weights(weights: ArrayLike, n_columns: int) -> Array:
    vector = finite_array("weights", weights, [1])
    if len(vector) != n_columns:
        raise ValueError(f"weights has {len(vector)} entries, but H has {n_columns} columns")
    return vector


def _unshared(selectors: Sequence[Selector], shared: Iterable[int], random: bool) -> list[int]:
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared must be a list of positions, such as [1], not {shared!r}")
    positions, every = {count("each of shared", j) for j in shared}, set(range(len(selectors)))
    if positions - every or len(apart := list(every - positions)) > 1:
        raise ValueError(f"shared must list the positions of all {len(every)} selectors, or of all but one")
    if random and apart and selectors[apart[0]]._q > 1:
        raise ValueError(
            "with slopes, the sums of the effect that is not shared grow with its levels; pass random=False"
        )
    return apart


def _checked_roots(roots: Sequence[ArrayLike], sizes: Sequence[int]) -> tuple[list[Array], bool]:
    if not np.iterable(roots):
        raise TypeError(f"roots must be a list, with a root for each effect, not {roots!r}")
    arrays = [finite_array("each root", root, [0, 2, 3]) for root in roots]
    batch = arrays[0].shape[:-2] if arrays else ()
    if [array.shape or (1, 1) for array in arrays] != [(*batch, q, q) for q in sizes]:
        raise ValueError(
            f"the roots have shapes {[a.shape for a in arrays]}, but the effects need {[(q, q) for q in sizes]}"
        )
    return [array.reshape(-1, q, q) for array, q in zip(arrays, sizes, strict=True)], bool(batch)
