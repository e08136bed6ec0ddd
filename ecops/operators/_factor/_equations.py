"""Henderson's mixed-model equations, for a covariance Ω = W⁻¹ + Z·P⁻¹·Z′ in which W, Z and P are all sparse.

With M = Z′WZ and K = (P + M)⁻¹, Ω⁻¹ = W − WZ·K·Z′W and Z′Ω⁻¹Z = P·K·M. So traces need K only where P or M has entries.
The equations also factorise a sum with terms that no selector can hold: sparse precisions, and rows in several levels.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np
import scipy.sparse
from numpy.linalg import LinAlgError

from ecops._numerics import Array, Memo, Pattern, SparseFactor, cost_text, small, spans, tolerances
from ecops.operators._core import Identity, Operator, rules, total
from ecops.operators._engine import block_diagonal_csr
from ecops.operators._factor._arrangements import absorbed, explicit
from ecops.operators._factor._factor import Factor, Factorised, refined
from ecops.operators._factor._woodbury import WoodburyInverse
from ecops.operators._kinds import FactorInverse, HStack, Selector, Sparse, diagonal_operator, rational_power
from ecops.operators._rules import SparseTerm, TermSum, grouped, merged, normal_form, split

# A symmetric matrix as a CSR array plus terms.
_Parts = tuple[Any, list[SparseTerm]]


class _Effect:
    """A term in the eigenvectors of its core. `variances` are (levels, q), and `size` is the largest of M's entries."""

    def __init__(self, term: SparseTerm, weights: Array) -> None:
        values, vectors = small.eigh(term.core)
        levels, q = term.Z.shape[1] // values.shape[1], values.shape[1]
        self.term, self.vectors = term, np.broadcast_to(vectors, (levels, q, q))
        self.Z = term.Z if q == 1 else (term.Z @ block_diagonal_csr([self.vectors])).tocsr()
        sizes = weights @ self.Z.power(2) / (1.0 if term.precision is None else term.precision.matrix.diagonal())
        self.size = float(sizes.max()) or 1.0
        values = np.where(values > tolerances.EPS * 4 * q * values.max(axis=1, keepdims=True), values, 0.0)
        self.variances = np.maximum(values, tolerances.NO_VARIANCE / self.size) * np.ones((levels, 1))

    def share_of(self, terms: Sequence[SparseTerm]) -> Array:
        """The sum of the cores of those terms that have this one's columns, in its eigenvectors."""
        cores = sum((term.core for term in terms if term.has_columns_of(self.term)), np.zeros(self.vectors.shape))
        share = small.times(small.times(small.transposed(self.vectors), cores), self.vectors)
        # Rounding must not reach a direction without variance, where it would be divided by next to nothing.
        rounding = tolerances.EPS * 4 * share.shape[1] * np.abs(share).max(axis=(1, 2), keepdims=True)
        return np.where(np.abs(share) > rounding, share, 0.0)

    def cushion(self, move: Array) -> Array:
        """A diagonal that makes a move with covariances definite.

        Without it, a step would reach a direction without variance only in the second order, and swamp what is there.
        """
        identity, scale = np.eye(move.shape[1]), np.sqrt(self.variances + 1 / self.size)
        across = (np.abs(move) * (1 - identity) * scale[:, :, None] / scale[:, None, :]).sum(axis=2)
        return (2 * (across + (across > 0) * np.maximum(-small.diagonals(move), 0.0)))[:, :, None] * identity

    def inverse_core(self, change: Any = 0.0) -> Any:
        core = self.variances[:, :, None] * np.eye(self.variances.shape[1]) + change
        # Exchanging rows would mix the real parts with the far smaller imaginary ones.
        return small.symmetrised(small.inverse_and_logdet(core)[0])

    def prior(self, inverse_core: Any) -> Any:
        """Its block of P."""
        precision = self.term.precision
        return block_diagonal_csr([inverse_core]) if precision is None else inverse_core[0, 0, 0] * precision.matrix


class MixedEquations(Memo):
    """W, Z, P and M for a base and its terms, with the sparse factor of P + M and the traces that it gives."""

    def __init__(self, W: Any, terms: Iterable[SparseTerm]) -> None:
        # Terms on the same columns are one effect, or a trace along those columns would be counted for each.
        groups = grouped(terms, SparseTerm.has_columns_of)
        terms = [same[0]._replace(core=reduce(np.add, [term.core for term in same])) for same in groups]
        self.W, self._effects = W, [_Effect(term, W.diagonal()) for term in terms]
        self.Z = scipy.sparse.hstack([effect.Z for effect in self._effects], format="csr")

    @classmethod
    def of(cls, base: Operator, terms: Iterable[SparseTerm]) -> MixedEquations | None:
        """None unless the base has a sparse inverse."""
        W = base.inv()._if_sparse()
        return None if W is None else cls(W, terms)

    @cached_property
    def P(self) -> Any:
        return scipy.sparse.block_diag([effect.prior(effect.inverse_core()) for effect in self._effects], format="csr")

    @cached_property
    def M(self) -> Any:
        return (self.Z.T @ (self.W @ self.Z)).tocsr()

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.M, self.P)

    @cached_property
    def factor(self) -> SparseFactor:
        return SparseFactor(self.pattern, self.pattern.values(self.M + self.P))

    def prior_logdet(self) -> float:
        """log|P|."""
        given = sum(effect.term.precision.logdet() for effect in self._effects if effect.term.precision)
        return given - sum(float(np.log(effect.variances).sum()) for effect in self._effects)

    def find(self, term: SparseTerm) -> tuple[_Effect, slice] | None:
        """The effect that has this term's columns, and its place in Z."""
        places = zip(self._effects, spans(effect.Z.shape[1] for effect in self._effects), strict=True)
        return next(((effect, at) for effect, at in places if term.has_columns_of(effect.term)), None)

    def _including(self, terms: Sequence[SparseTerm]) -> MixedEquations:
        """The same Ω, with no variance on the columns of those terms that it lacks."""
        lacking = [term._replace(core=0 * term.core) for term in terms if self.find(term) is None]
        return MixedEquations(self.W, [*(effect.term for effect in self._effects), *lacking]) if lacking else self

    def diagonal(self, U: Operator) -> Array | None:
        """That of U′Ω⁻¹U, for a sparse U."""
        if (Z := U._if_sparse()) is None:
            return None
        term = SparseTerm(Z, np.eye(U._q if isinstance(U, Selector) else 1)[None])
        whole = self._including([term])
        effect, place = cast("tuple[_Effect, slice]", whole.find(term))
        turn = block_diagonal_csr([effect.vectors])
        return whole.factor.forms((turn @ whole.P[place]).T.tocsr(), (turn @ whole.M[place]).tocsr())

    def trace(self, H: Operator, G: Operator | None = None) -> float | None:
        """tr(Ω⁻¹H), or tr(Ω⁻¹GΩ⁻¹H), which is minus its derivative along G. None unless both have sparse parts."""
        first, second = _sparse_parts(H), _sparse_parts(0.0 * H if G is None else G)
        if first is None or second is None:
            return None
        whole = self._including([*first[1], *second[1]])
        moves = [effect.share_of(second[1]) for effect in whole._effects]
        if G is None:
            return float(whole._trace(first, second[0], moves, 0.0))
        cushions = [effect.cushion(move) for effect, move in zip(whole._effects, moves, strict=True)]
        result = whole._slope(first, second[0], [a + b for a, b in zip(moves, cushions, strict=True)])
        return result - whole._slope(first, 0 * second[0], cushions) if any(map(np.any, cushions)) else result

    def _slope(self, H: _Parts, base: Any, moves: list[Array]) -> float:
        """tr(Ω⁻¹GΩ⁻¹H), where G is `base` plus the `moves` of the cores, by an imaginary step h along G.

        The error is about h². Beside a tiny variance ratio v, a step below v loses ε/v to cancellation, and one above
        it εv/h². So h is tiny, unless it must be as large as (εv)^¼.
        """
        rate, share = float(abs(self.W @ base).max()), tolerances.COMPLEX_STEP
        for effect, move in zip(self._effects, moves, strict=True):
            sizes, ratios = np.abs(small.diagonals(move)), effect.variances * effect.size
            rate = max(rate, float((sizes * effect.size / (1 + ratios)).max()))
            tiny = ratios[(sizes > 0) & (ratios < tolerances.TINY_VARIANCE)].max(initial=0.0)
            share = max(share, (tolerances.EPS * tiny) ** 0.25)
        step = share / (rate or 1.0)
        return float(-self._trace(H, base, moves, 1j * step).imag / step)

    def _trace(self, H: _Parts, base: Any, moves: list[Array], step: Any) -> Any:
        """tr((Ω + step·G)⁻¹H), to first order in the step."""
        W = self.W - step * (self.W @ base @ self.W) if base.count_nonzero() else self.W
        M = (self.Z.T @ (W @ self.Z)).tocsr() if base.count_nonzero() else self.M
        result, priors, on_M, on_P = W.multiply(H[0]).sum(), [], [], []
        for effect, move in zip(self._effects, moves, strict=True):
            inverse_core = effect.inverse_core(step * move)
            priors.append(effect.prior(inverse_core))
            # K·M is also I − K·P. Each form cancels where the other does not.
            E = small.times(effect.share_of(H[1]), inverse_core)
            is_large = effect.variances[:, :, None] * effect.size > 1
            result += small.diagonals(E * is_large).sum()
            on_M.append(E * ~is_large)
            on_P.append(E * is_large)
        P = scipy.sparse.block_diag(priors, "csr")
        weights = M @ block_diagonal_csr(on_M) - P @ block_diagonal_csr(on_P) - self.Z.T @ (W @ H[0] @ W @ self.Z)
        S = (M + P).tocsr()
        pattern = self.pattern.including(abs(weights) + abs(S))
        values = _values(pattern, S)
        key = (pattern, values.tobytes())  # traces of the first order all take the same selected inverse
        K = self._remember_last("selected", key, lambda: SparseFactor(pattern, values).selected_inverse())
        return result + K @ _values(pattern, weights)


def _sparse_parts(operator: Operator) -> _Parts | None:
    if not operator.symmetric:
        return None
    (others, terms), size = split(operator), operator.shape[0]
    form = normal_form(_sum_of(others, size))
    base = total([diagonal_operator(form.diagonal, size), *form.others])._if_sparse()
    if base is None:
        return None
    return base.multiply(base != 0).tocsr(), [*terms, *map(SparseTerm.of, merged(form.terms))]


def _sum_of(multiples: list[tuple[float, Operator]], size: int) -> Operator:
    return total([scale * part for scale, part in multiples or [(0.0, Identity(size))]])


def _values(pattern: Pattern, matrix: Any) -> Any:
    real: Any = pattern.values(matrix.real)
    return real + 1j * pattern.values(matrix.imag) if matrix.dtype.kind == "c" else real  # type: ignore[operator]


def sparse_sum(whole: Operator) -> Operator | None:
    """None unless it has such a term, all its terms are semidefinite, and its base has a sparse precision."""
    others, terms = split(whole) if whole.symmetric else ([], [])
    if not terms or len(others) + len(terms) < 2:
        return None
    base = rules.rewrite(_sum_of(others, whole.shape[0]))
    if isinstance(base, TermSum):
        base, unabsorbed = absorbed(base.base, base.terms)
        terms = [*terms, *map(SparseTerm.of, unabsorbed)]
    if base is None or not all(small.is_semidefinite(term.core) and _has_prior(term) for term in terms):
        return None
    base, terms = _on_the_largest(base, terms)
    base = explicit(base)
    equations = MixedEquations.of(base, terms) if base._is_definite() else None
    return None if equations is None else _SparseSum(whole._twin(), base, equations)


def _on_the_largest(base: Operator, terms: list[SparseTerm]) -> tuple[Operator, list[SparseTerm]]:
    """A term that is itself a sparse inverse takes the place of a diagonal base far below it, which would cancel."""
    inverses = [(term.core[0, 0, 0], Q, term) for term in terms if (Q := term.precision) and _is_identity(term.Z)]
    if not inverses or not base._is_diagonal:
        return base, terms
    scale, Q, first = max(inverses, key=lambda entry: entry[0] / entry[1].matrix.diagonal().max())
    diagonal = base._diagonal()
    if diagonal.min() < 0 or diagonal.max() >= tolerances.WEAK * scale / Q.matrix.diagonal().max():
        return base, terms
    former = [SparseTerm(first.Z, diagonal[:, None, None])] * bool(diagonal.any())
    return scale * Q.inv(), [*former, *(term for term in terms if term is not first)]


def _has_prior(term: SparseTerm) -> bool:
    return term.precision is None or term.precision.cholesky() is not None


def _is_identity(Z: Any) -> bool:
    return Z.shape[0] == Z.shape[1] == Z.nnz and bool((Z.diagonal() == 1).all())


class _SolvedEquations(Factor):
    """One Woodbury step, whose capacitance K is the inverse of the equations."""

    def __init__(self, form: _SparseSum, failure: Exception | None) -> None:
        self._base, self._equations = form.base, form.equations

    def explain(self) -> str:
        pattern = self._equations.pattern
        analysis = pattern.analysis()
        return (
            f"a base plus sparse terms, by a sparse factor of their mixed-model equations, of width {pattern.size:,}; "
            f"{cost_text(analysis.operations, 8 * analysis.entries)}. It is refined if it fails a probe."
        )

    def compute(self) -> None:
        if not (self._equations.factor.pivots > 0).all():
            raise LinAlgError("the operator is singular to rounding")
        Z, W, K = self._equations.Z, self._equations.W, FactorInverse(self._equations.factor)
        self.precision = self._step = WoodburyInverse(Sparse(W), Sparse(Z), Sparse((W @ Z).tocsr()), K)
        # If each row has a level to itself, Ω⁻¹ = WZ·K·P·Z⁺, in which nothing is subtracted however small the base.
        if (np.diff(Z.indptr) == 1).all() and Z.data.all() and np.bincount(Z.indices).max() == 1:
            self.precision = self._step.solved @ K @ Sparse((self._equations.P @ Z.power(-1).T).tocsr())

    def logdet(self) -> float:
        return self._base.logdet() + float(np.log(self._equations.factor.pivots).sum()) - self._equations.prior_logdet()

    def whitener(self) -> Operator:
        core = FactorInverse(self._equations.factor).whitening(_values(self._equations.pattern, self._equations.P))
        return self._base.whitener() @ self._step.whitening(core)

    def equations(self) -> MixedEquations:
        return self._equations


class _SparseSum(Factorised):
    """base + Σ terms, positive definite, by one sparse factor of its mixed-model equations."""

    _strategies = (_SolvedEquations, refined(_SolvedEquations))

    def __init__(self, expression: Operator, base: Operator, equations: MixedEquations) -> None:
        super().__init__(expression, symmetric=True)
        self.base, self.equations = base, equations

    def _is_regular(self) -> bool:
        return True

    def _root(self) -> Operator:
        return HStack([self.base._root(), Sparse(self.equations.Z) @ Sparse(self.equations.P).whitener().T])

    def _power(self, gamma: float) -> Operator:
        return rational_power(self._twin(), gamma)
