"""Exact traces and diagonals of products.

A product is multiplied out into chains of factors. A chain is cut where it is narrowest: if the cut is thin, its two
sides are applied to the identity's columns; if not, they are multiplied as sparse matrices, from the cut outwards.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ecops._numerics import Array, Partition, SparseFactor, accumulate, no_rule, thresholds
from ecops.operators._core import Identity, Operator, Product, Sum, Transposed, product, rules, unit_columns, unscaled
from ecops.operators._factor._factor import Inverse
from ecops.operators._kinds import Dense, FactorInverse, Kronecker, OperatorBlocks, Selector, Sparse, SparseInverse
from ecops.operators._rules import without_removed

Chain = tuple[Operator, ...]
# A weight, a chain, and whether that is probed with the identity's columns.
_Piece = tuple[float, Chain, bool]


def product_trace(operator: Product) -> float:
    if (shorter := without_removed(operator)) is not None:
        return shorter._trace()
    first, *others = operator.factors
    if isinstance(first, Inverse) and (found := first.factor.trace_with(product(others))) is not None:
        return found
    if (found := _by_equations(operator.factors)) is not None:
        return found
    pieces = [(weight, _turned(chain, probed), probed) for weight, chain, probed in _pieces(1.0, operator.factors)]
    return sum(weight * float(_chain_diagonal(chain, probed, operator).sum()) for weight, chain, probed in pieces)


def _turned(chain: Chain, probed: bool) -> Chain:
    """A trace is cyclic, so a chain may start at its narrowest, or at a sparse inverse before a symmetric part."""
    start = int(np.argmin([factor.shape[0] for factor in chain]))
    if not probed and (at := [position for position, factor in enumerate(chain) if _sparse_factor(factor)]):
        middle = product([Identity(chain[at[0]].shape[0]), *chain[at[0] + 1 : at[-1]]])
        start = at[0] if middle.symmetric else at[-1]
    return chain[start:] + chain[:start]


def product_diagonal(operator: Product) -> Array:
    if (shorter := without_removed(operator)) is not None:
        return shorter._diagonal()
    if (parts := operator._congruence()) and (found := _congruence_diagonal(*parts)) is not None:
        return found
    pieces = _pieces(1.0, operator.factors)
    return accumulate(weight * _chain_diagonal(chain, probed, operator) for weight, chain, probed in pieces)


def _congruence_diagonal(F: Operator, A: Operator) -> Array | None:
    """That of F·A·F′. It is (F∘F)·diag(A), if no row of F meets two rows that A links."""
    equations = _equations(A) if thresholds.PROBED_CUT < F.shape[0] < F.shape[1] else None
    if equations and (found := equations.diagonal(F.T)) is not None:
        return found
    if (columns := F._entry_columns()) is not None:
        return (F @ np.ones(F.shape[1])) ** 2 * A._diagonal()[columns]
    if not (isinstance(F, Kronecker) and all(isinstance(B, Identity) or B._is_dense() for B in F._children())):
        return None
    shape, links = (F._left.shape[1], F._right.shape[1]), A._row_links()
    for B, places in zip(F._children(), np.indices(shape), strict=True):
        if not (isinstance(B, Identity) or links.refines(Partition(places.ravel(), B.shape[1]))):
            return None
    return Kronecker(*(B if isinstance(B, Identity) else B.to_dense() ** 2 for B in F._children())) @ A._diagonal()


def _equations(operator: Operator) -> Any:
    """The `MixedEquations` of the covariance whose inverse this is, if they are sparse."""
    return operator.factor.equations() if isinstance(operator, Inverse) else None


def _sparse_factor(operator: Operator) -> SparseFactor | None:
    """The factor of the sparse matrix whose inverse this is."""
    return operator._sparse_factor() if isinstance(operator, FactorInverse | SparseInverse) else None


def _by_equations(chain: Chain) -> float | None:
    """tr(Ω⁻¹H) or tr(Ω⁻¹GΩ⁻¹H), where multiplying out would leave the pattern of Ω's sparse factor."""
    if _cut_width(chain) <= thresholds.PROBED_CUT:
        return None
    for position, factor in enumerate(chain):
        if isinstance(factor, Sum) and _holds_equations(factor):
            return sum(product([*chain[:position], part, *chain[position + 1 :]]).trace() for part in factor.summands)
    at = [position for position, factor in enumerate(chain) if _equations(factor)]
    if not 0 < len(at) <= 2 or not chain[at[0]]._equals(chain[at[-1]]):
        return None
    ends, whole = [*at[1:], at[0] + len(chain)], Identity(chain[at[0]].shape[0])
    between = [product([whole, *(chain + chain)[start + 1 : end]]) for start, end in zip(at, ends, strict=True)]
    return _equations(chain[at[0]]).trace(*reversed(between))


def _holds_equations(operator: Operator) -> bool:
    if isinstance(inner := unscaled(operator)[1], Sum | Product):
        return any(map(_holds_equations, inner._children()))
    return _equations(inner) is not None


def _by_selected_inverse(chain: Chain) -> Array | None:
    """The diagonal of X·K·Y or X·K·A·K·Y, where K is a sparse inverse, and X, A and Y are sparse."""
    at = [position for position, factor in enumerate(chain) if _sparse_factor(factor)]
    factor = _sparse_factor(chain[at[0]]) if 0 < len(at) <= 2 else None
    if factor is None or _sparse_factor(chain[at[-1]]) is not factor:
        return None
    identity, budget = Identity(factor.pattern.size), thresholds.sparse_budget(max(max(A.shape) for A in chain))
    sides = ([part.T for part in reversed(chain[: at[0]])], chain[at[-1] + 1 :], chain[at[0] + 1 : at[-1]])
    left, right, middle = (Product(side or [identity])._sparse(budget) for side in sides)
    if left is None or right is None or middle is None or (len(at) == 2 and not Sparse(middle).symmetric):
        return None
    return factor.forms(left, right.T.tocsr(), middle if len(at) == 2 else None)


def _cut_width(chain: Chain) -> int:
    return min(factor.shape[1] for factor in chain)


def _can_probe(chain: Chain) -> bool:
    """Probing a cut as wide as the whole chain would be a dense computation in all but name."""
    width = _cut_width(chain)
    return width <= thresholds.PROBED_CUT or (
        width <= thresholds.WIDEST_CUT and width < max(factor.shape[1] for factor in chain)
    )


def _pieces(weight: float, chain: Chain) -> list[_Piece]:
    """Multiply sums out, as far as that is cheaper than probing the chain as it is."""
    for position, factor in enumerate(chain):
        number, inner = unscaled(factor)
        if number != 1 or isinstance(inner, Product):
            parts = inner.factors if isinstance(inner, Product) else (inner,)
            return _pieces(weight * number, chain[:position] + parts + chain[position + 1 :])
    width = _cut_width(chain)
    holds_a_core = any(isinstance(factor, Dense) and min(factor.shape) == width for factor in chain)
    if width <= thresholds.PROBED_CUT or (holds_a_core and _can_probe(chain)):
        return [(weight, chain, True)]
    for position, factor in enumerate(chain):
        if summands := _summands(factor):
            chains = [(*chain[:position], summand, *chain[position + 1 :]) for summand in summands]
            pieces = [piece for shorter in chains for piece in _pieces(weight, shorter)]
            # In products with one column.
            cost = sum(_cut_width(part) if probed else thresholds.PROBED_CUT / 4 for _, part, probed in pieces)
            return [(weight, chain, True)] if _can_probe(chain) and width < cost else pieces
    return [(weight, chain, False)]


def _summands(operator: Operator) -> list[Operator]:
    """Simpler operators that add up to this one; none if it cannot be taken apart."""
    if isinstance(operator, Sum):
        return list(operator.summands)
    if isinstance(operator, Transposed) and isinstance(operator.inner, Sum):
        return [summand.T for summand in operator.inner.summands]
    if isinstance(operator, Kronecker):
        (a, left), (b, right) = unscaled(operator._left), unscaled(operator._right)
        if parts := _summands(left):
            return [a * b * Kronecker(part, right) for part in parts]
        if parts := _summands(right):
            return [a * b * Kronecker(left, part) for part in parts]
        if isinstance(left, Product) or isinstance(right, Product):
            # This chain passes through the narrowest points of both sides.
            return [a * b * Product(list(map(Kronecker, _halves(left), _halves(right))))]
    expansion = operator._expansion()
    return [] if expansion is None else [expansion]


def _halves(operator: Operator) -> tuple[Operator, Operator]:
    """Two factors that meet where a product is narrowest."""
    factors = operator.factors if isinstance(operator, Product) else (operator,)
    cut = 1 + int(np.argmin([factor.shape[1] for factor in factors[:-1]] or [0]))
    return product(factors[:cut]), product([*factors[cut:], Identity(operator.shape[1])])


def _blocks_match(chain: Sequence[Any]) -> bool:
    return all(left.columns == right.rows for left, right in pairwise([*chain, chain[0]]))


def _narrowest(widths: Sequence[int]) -> int:
    """The number of factors before the narrowest cut. Of equal ones the middle one makes F·F′ a sum of squares."""
    return 1 + min(range(len(widths)), key=lambda j: (widths[j], abs(2 * j + 1 - len(widths))))


def _chain_diagonal(chain: Chain, probed: bool, whole: Operator) -> Array:
    chain = tuple(factor for factor in chain if not isinstance(factor, Identity)) or chain[:1]
    size = chain[0].shape[0]
    if len(chain) == 1:
        return chain[0]._diagonal()
    if isinstance(U := chain[0], Selector) and U._q == 1 and U.shape[1] < size and U._mirrors(chain[-1]) and not probed:
        return U._values[:, 0] ** 2 * _chain_diagonal(chain[1:-1] or (Identity(U.shape[1]),), probed, whole)[U.codes]
    if all(isinstance(factor, OperatorBlocks) for factor in chain) and _blocks_match(chain):
        by_block = zip(*(factor._children() for factor in chain), strict=True)
        return np.concatenate([product(blocks).diagonal() for blocks in by_block])
    widths = [factor.shape[1] for factor in chain]
    if not probed:
        if (found := _by_selected_inverse(chain)) is not None:
            return found
        cut, budget = _narrowest(widths[:-1]), thresholds.sparse_budget(max(widths))
        left = Product([factor.T for factor in reversed(chain[:cut])])._sparse(budget)
        right = Product(chain[cut:])._sparse(budget)
        if left is not None and right is not None:
            return np.asarray(left.multiply(right).sum(axis=0)).ravel()
    if not _can_probe(chain):
        raise no_rule("the trace or the diagonal", whole, "it has no thin factor, and its factors are not sparse")
    cut = _narrowest(widths)
    left, right = product(chain[:cut]), product([*chain[cut:], Identity(size)])
    result = np.zeros(size)
    for _, batch in unit_columns(min(widths), max(widths)):
        result += np.einsum("ij,ij->i", left @ batch, right.T @ batch)
    return result


rules.product_diagonal = product_diagonal
rules.product_trace = product_trace
