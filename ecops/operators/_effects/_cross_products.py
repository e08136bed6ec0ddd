"""Sums of the data from which H′Ω⁻¹H and log|Ω| follow for any variances, at a cost that does not depend on n.

Ω = B + U₁(I⊗Σ)U₁′ + U₂LL′U₂′. The data are held as H = E + U₂V, where V are their least-squares effects, and the sums
are those of [U₂, E], apart for the within and the between part of U₁. With C the inverse of the first two terms,

    S = I + L′U₂′CU₂L,    u = S⁻¹L′U₂′CH,    H′Ω⁻¹H = (H − U₂Lu)′C(H − U₂Lu) + u′u.

Nothing there is subtracted after it is squared, so no variance ratio costs digits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecops._numerics import Array, small
from ecops.operators._effects._between import ByClass, ByLevel
from ecops.operators._effects._schur import CoreEffects

_SKETCH_LEVELS = 400


@dataclass(frozen=True, eq=False)
class Moments:
    """The within and between Gram matrices of [U₂, E]. Those of parts that share no level of U₁ add."""

    n_obs: int
    lead_rank: int
    within: Array
    between: ByClass | ByLevel
    V: Array
    core_effects: CoreEffects

    @property
    def width(self) -> int:
        return len(self.V)

    @property
    def rank(self) -> int:
        """The rank of [U₁, U₂]."""
        return self.lead_rank + self.core_effects.rank

    @property
    def cost(self) -> float:
        """About how many multiplications one evaluation takes."""
        return self.between.cost + self.within.size * (8 + self.width / 8)

    def residual_gram(self) -> Array:
        """H′WH, where W projects off both effects; in the plain metric."""
        return self.within[self.width :, self.width :]

    def weights(self, lead_cores: Array) -> tuple[Array, Array]:
        """(I + rΣr′)⁻¹ for each level or class, and log|B + U₁(I⊗Σ)U₁′| − log|B|, for Σ (B, 1 or N, q, q)."""
        roots = self.between.roots
        q = roots.shape[1]
        spread = roots**2 * lead_cores if q == 1 else roots @ lead_cores @ small.transposed(roots)
        weights, logdets = small.inverse_and_logdet(spread + np.eye(q))
        return weights, logdets @ self.between.counts

    def one_way(self, lead_core: Array) -> Array:
        """[U₂, E]′C[U₂, E]."""
        return self.within + self.between.weighted(self.weights(lead_core[None])[0])[0]

    def coordinates(self) -> Array:
        """The matrix that turns [U₂, E] into H."""
        return np.vstack([self.V, np.eye(self.V.shape[1])])

    @cached_property
    def _total(self) -> Array:
        return self.within + self.between.summed()

    def total(self) -> Array:
        """[U₂, E]′B⁻¹[U₂, E]."""
        return self._total

    def total_gram(self) -> Array:
        """H′B⁻¹H."""
        return self.coordinates().T @ self.total() @ self.coordinates()

    def collapsed(self) -> Moments:
        """The same, but valid for Σ = 0 and W alone, which makes it small and additive."""
        between = ByClass(np.zeros((1, 1, 1)), np.ones(1), self.between.summed()[None])
        return replace(self, between=between)

    def sketch(self, lead_core: Array) -> Moments | None:
        """An approximation near one Σ, from a few of the lead's levels, if that is several times cheaper."""
        every = min(len(self.between.roots) // _SKETCH_LEVELS, 64)
        if not isinstance(self.between, ByLevel) or every < 4 or self.between.cost < 0.8 * self.cost:
            return None
        return replace(self, between=self.between.thinned(every, self.weights(lead_core[None, None])[0][0]))

    def _about(self, V: Array) -> Moments:
        assert isinstance(self.between, ByClass)
        change = np.eye(len(self.within))
        change[: self.width, self.width :] = self.V - V
        between = self.between.times(change)
        # A move in the null space changes no within sum, and would only multiply their rounding.
        change[: self.width, self.width :] = self.core_effects.without_null(self.V - V)
        return replace(self, within=change.T @ self.within @ change, between=between, V=V)

    def __add__(self, other: Moments) -> Moments:
        width = self.width
        mine, theirs = (part.total().diagonal()[:width, None] for part in (self, other))
        share = np.divide(theirs, mine + theirs, out=np.zeros(theirs.shape), where=mine + theirs > 0)
        V = self.V + share * (other.V - self.V)
        first, second = self._about(V), other._about(V)
        assert isinstance(first.between, ByClass) and isinstance(second.between, ByClass)
        within, between = first.within + second.within, first.between + second.between
        total = within + between.summed()
        effects = CoreEffects(within[:width, :width], total[:width, :width], self.core_effects.whole)
        both = Moments(self.n_obs + other.n_obs, self.lead_rank + other.lead_rank, within, between, V, effects)
        # Effects that the parts share are those of the whole, or fit each part best and so their sum too.
        if not np.array_equal(self.V, other.V):
            both = both._about(V + effects.fit(within[:width, width:], total[:width, width:]))
        return replace(both, within=effects.cleaned(both.within))


class Evaluation:
    """H′Ω⁻¹H as `gram` and log|Ω| as `logdet`, for a batch of variances.

    `lead_cores` holds Σ, as (B, 1 or N, q, q). `factors` holds L, as (B, w, w), or as (B, w) if it is diagonal.
    """

    def __init__(self, moments: Moments, lead_cores: Array, factors: Array, base_logdet: float = 0.0) -> None:
        self._moments, self._factors = moments, factors
        width, without_null = moments.width, moments.core_effects.without_null
        self._weights, self.logdet = moments.weights(lead_cores)
        between = moments.between.weighted(self._weights)
        outer = moments.coordinates()
        inner = np.vstack([without_null(moments.V), outer[width:]])
        self._ML = self._right(moments.within[:width, :width] + between[:, :width, :width])
        S = self._left_transposed(self._ML)
        S[:, np.arange(width), np.arange(width)] += 1.0
        self._S = small.Definite(S)
        self._u = self._S.solve(self._left_transposed(moments.within[:width] @ inner + between[:, :width] @ outer))
        self.core_blups = self._left(self._u)
        """L·u = LL′U₂′Ω⁻¹H."""
        outer, inner = (np.repeat(part[None], len(factors), axis=0) for part in (outer, inner))
        outer[:, :width] -= self.core_blups
        inner[:, :width] -= without_null(self.core_blups)
        if factors.max(initial=0.0) > 100:
            # A BLUP that is nearly all of V leaves an exact difference, and both parts must then see that same one.
            is_exact = (outer[:, :width] ** 2).sum(axis=1) < (self.core_blups**2).sum(axis=1)
            inner[:, :width] = np.where(is_exact[:, None], without_null(outer[:, :width]), inner[:, :width])
        within_sums, between_sums = moments.within @ inner, between @ outer
        gram = small.transposed(inner) @ within_sums + small.transposed(outer) @ between_sums
        gram += small.transposed(self._u) @ self._u
        self.gram: Array = (gram + small.transposed(gram)) / 2
        self.logdet = base_logdet + self.logdet + self._S.logdet
        self._outer, self._core_sums = outer, (within_sums + between_sums)[:, :width]

    def _left(self, X: Array) -> Array:
        return self._factors[:, :, None] * X if self._factors.ndim == 2 else self._factors @ X

    def _left_transposed(self, X: Array) -> Array:
        return self._factors[:, :, None] * X if self._factors.ndim == 2 else small.transposed(self._factors) @ X

    def _right(self, X: Array) -> Array:
        return X * self._factors[:, None, :] if self._factors.ndim == 2 else X @ self._factors

    def score(self, slope: Array) -> tuple[Array, Array]:
        """The derivatives of `logdet` + tr(slope·`gram`) in a Σ that all levels share, and in L."""
        between, width, factors = self._moments.between, self._moments.width, self._factors
        inverse = self._S.inverse()
        sensitivity = self._outer @ slope @ small.transposed(self._outer)
        sensitivity[:, :width, :width] += self._left(small.transposed(self._left(inverse)))
        q = between.roots.shape[1]
        damped, forms = (
            self._weights * between.roots if q == 1 else self._weights @ between.roots,
            between.forms(sensitivity),
        )
        excess = between.counts[:, None, None] * between.roots - (forms * damped if q == 1 else forms @ damped)
        lead = small.transposed(excess.reshape(len(factors), -1, q)) @ damped.reshape(len(factors), -1, q)
        if factors.ndim == 3:
            return lead, 2 * (self._ML @ inverse - self._core_sums @ slope @ small.transposed(self._u))
        # U₂′Ω⁻¹H is also u/L, which stays accurate when L is huge.
        quadratic = np.einsum("bwk,bwk->bw", self._u @ slope, self._u)
        quadratic = np.divide(quadratic, factors, out=np.zeros(factors.shape), where=factors != 0)
        return lead, 2 * (np.einsum("bvw,bvw->bv", self._ML, inverse) - quadratic)
