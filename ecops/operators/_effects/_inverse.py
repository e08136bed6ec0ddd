"""Two Woodbury steps: the widest effect level by level, and then all the others in one small core."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Memo, kernels, no_rule, once, small
from ecops.operators._core import Identity, Operator, unscaled
from ecops.operators._effects._cross_products import Evaluation
from ecops.operators._effects._plan import Geometry
from ecops.operators._effects._signed import Update
from ecops.operators._kinds import PowerOf, Selector, side_by_side
from ecops.operators._rewrite import Term, cross_product, joined


class Elimination(Memo):
    """base + lead + Σ core. With a lead, the base is positive definite, and links no two of the lead's levels."""

    def __init__(self, base: Operator, lead: Term | None, core: Sequence[Term], definite: bool) -> None:
        self._base, self._lead = base, lead
        self._core = joined(core) if core else None
        self._lead_is_semidefinite = lead is None or lead.is_semidefinite
        self._semidefinite = definite and self._lead_is_semidefinite and all(term.is_semidefinite for term in core)
        scale, inner = unscaled(base)
        # A multiple of the identity is taken out, so that the geometry holds no variance and can be shared.
        self._is_plain = isinstance(inner, Identity) and scale > 0
        self._scale = scale if self._is_plain else 1.0

    @once
    def _plain_geometry(self) -> Geometry:
        return Geometry.of(self._lead.selector if self._lead else None, self._core.selectors if self._core else ())

    @once
    def _geometry(self) -> Geometry:
        plain = self._plain_geometry()
        geometry = plain if self._is_plain else Geometry(plain.lead, plain.core, self._base.inv())
        return geometry.by_level() if self._lead and len(self._lead.core) > 1 else geometry

    @once
    def lead_step(self) -> Update | None:
        if self._lead is None:
            return None
        U, precision = self._lead.selector, self._base.inv()
        if self._is_plain:
            solved, grams = U / self._scale, U._own_grams() / self._scale
        else:
            values = precision._apply(U._values)
            solved, grams = Selector._of(U._partition, values), U._level_grams(values)
        return Update(precision, U, solved, grams, self._lead.core, self._lead_is_semidefinite)

    @once
    def _core_step(self) -> Update | None:
        if self._core is None:
            return None
        U, lead = side_by_side(self._core.selectors), self.lead_step()
        precision = self._base.inv() if lead is None else lead.inverse()
        # The moments take no pivots, which is safe for scalar or semidefinite cores only.
        if self._lead is None or not (self._lead.selector._q == 1 or self._lead_is_semidefinite):
            grams = cross_product(precision, U, U)
        else:
            moments = self._geometry().own_moments(self._plain_geometry().core_effects())
            grams = moments.one_way(self._lead.core / self._scale) / self._scale
        return Update(precision, U, precision @ U, grams[None], self._core.core[None], self._semidefinite)

    @once
    def steps(self) -> list[Update]:
        """The Woodbury steps in order. Raises `LinAlgError` if the operator is singular."""
        steps = []
        for make in (self.lead_step, self._core_step):
            if step := make():
                if not self._semidefinite and step.nullities().any():
                    raise LinAlgError("the operator is singular; pinv() gives its pseudo-inverse")
                steps.append(step)
        return steps

    def inverse(self, original: Operator) -> Operator:
        precision = self._base.inv()
        if not self._semidefinite:
            self.steps()  # only they show whether the sum is singular; otherwise they can wait, as `gram` needs none
        return _Inverse(original, self) if self._lead or self._core else precision

    def logdet(self) -> float:
        return self._base.logdet() + sum(step.logdet() for step in self.steps())

    def whitener(self) -> Operator:
        try:
            whitener = self._base.whitener()
        except LinAlgError:
            eigen, width = self._base._eigen(), self._core.width if self._core else 0
            if eigen is not None and eigen.multiplicities[eigen.values < 0].sum() > width:
                raise
            raise no_rule("a whitener for a sum on top", self._base, "this base is not positive definite") from None
        for step in self.steps():
            whitener = step.whitener(whitener)
        return whitener

    def inverse_gram(self, H: Array) -> Array | None:
        """H′Ω⁻¹H as a sum of squares, which needs semidefinite terms."""
        if not self._semidefinite:
            return None
        plain = self._plain_geometry()
        moments = self._geometry().moments(plain.split(H, keep=not self._is_plain), plain.core_effects())
        lead = self._lead.core if self._lead else np.zeros((1, 1, 1))
        return Evaluation(moments, lead[None] / self._scale, self._core_factor()[None]).gram[0] / self._scale

    @once
    def _core_factor(self) -> Array:
        core = self._core.core / self._scale if self._core else np.zeros((0, 0))
        if np.count_nonzero(core) == np.count_nonzero(core.diagonal()):
            return np.sqrt(core.diagonal())
        return small.root(core).factor.T

    @once
    def is_sorted_two_way(self) -> bool:
        if not (self._is_plain and self._lead and self._core and len(self._core.selectors) == 1):
            return False
        return (
            self._lead.selector._is_indicator and self._core.selector._is_indicator and self._lead.partition.is_sorted()
        )

    def solve_vector(self, x: Array) -> Array | None:
        """Ω⁻¹x in two fused passes, where the terms are two sets of dummies and the rows are sorted by the lead."""
        if not (self._lead and self._core and self.is_sorted_two_way()):
            return None
        shrink, kernel = self._remember_last("fused", None, self._fused_factors)
        layout = (self._lead.partition.starts(), shrink, self._core.selector._codes, x)
        sums, result = np.zeros(len(kernel)), np.empty(len(x))
        kernels.shrunk_sums(*layout, sums)
        kernels.shrunk_rest(*layout, kernel @ sums, 1 / self._scale, result)
        return result

    def _fused_factors(self) -> tuple[Array, Array]:
        lead, core = (step.kernels() / self._scale for step in self.steps())
        return lead.ravel(), core[0]


class _Inverse(PowerOf):
    def __init__(self, original: Operator, elimination: Elimination) -> None:
        super().__init__(original, -1.0)
        self._elimination = elimination

    def _write_out(self) -> Operator:
        return self._elimination.steps()[-1].inverse()

    def _apply(self, X: Array) -> Array:
        fused = self._elimination.solve_vector(X[:, 0]) if X.shape[1] == 1 else None
        return super()._apply(X) if fused is None else fused[:, None]

    def _lean(self) -> Operator:
        return self if self._elimination.is_sorted_two_way() else self._expression

    def _gram(self, X: Array, Y: Array) -> Array:
        gram = self._elimination.inverse_gram(X if Y is X else np.hstack([X, Y]))
        if gram is None:
            return X.T @ self._apply(Y)
        return gram if Y is X else gram[: X.shape[1], X.shape[1] :]
