"""Differences that would cancel as they are written: I less a projector, and conditional covariances.

The covariance of some rows f given others o is Aff − Afₒ·Aₒₒ⁻¹·Aₒf. As it stands, that magnifies the rounding of the
inverse by ‖A‖². With E = [I, −Afₒ·Aₒₒ⁻¹] it is also E·A·E′, in which that rounding is squared. So this form gives the
products, unless one with more structure agrees with it.
"""

from itertools import permutations

import numpy as np
from numpy.linalg import LinAlgError

from ecops._numerics import Integers, SizeError, StructureError, generic_vectors, small, thresholds, tolerances
from ecops.operators._core import Alias, Identity, Operator, Product, Sum, congruent, product, rules, total, unscaled
from ecops.operators._engine import Projection
from ecops.operators._factor._arrangements import absorbed, first_term, regrouped
from ecops.operators._factor._factor import Inverse, is_same
from ecops.operators._kinds import FactorInverse, Formed, Selector, diagonal_operator, picked_rows, principal_part
from ecops.operators._rules import Sequenced, Term, TermSum, joined, rewritten, split, thin


def uncancelled(whole: Sum) -> Operator | None:
    """A sum of two operators in a form that keeps its digits, if it is one of those differences."""
    pairs = [unscaled(summand) for summand in whole.summands]
    for (scale, identity), (opposite, part) in permutations(pairs):
        if isinstance(identity, Identity) and isinstance(part, Projection) and opposite == -scale:
            return scale * part.complement()  # it leaves no rounding of the columns that it removes
    if isinstance(pairs[0][1], Product) and isinstance(pairs[1][1], Product):
        return _conditional(pairs)
    return _of_effects(*pairs) or _of_effects(*reversed(pairs))


rules.uncancelled = uncancelled


def _of_effects(prior: tuple[float, Operator], explained: tuple[float, Operator]) -> Operator | None:
    """G − GZ′Ω⁻¹ZG, where Ω has the term ZGZ′ with a sparse G⁻¹, as a block of the inverse of Henderson's equations."""
    (scale, G), (other_scale, chain) = prior, explained
    factors = chain.factors if isinstance(chain, Product) and chain.symmetric else ()
    half, has_middle = divmod(len(factors), 2)
    # A sum, or a name for an expression, may hold more than a sparse inverse.
    if not (has_middle and factors[-1]._equals(G)) or isinstance(G, Sum | Alias):
        return None
    if not isinstance(inverse := factors[half], Inverse):
        return None
    terms = split(congruent(product([Identity(inverse.shape[0]), *factors[half + 1 : -1]]), G))[1]
    if len(terms) != 1 or terms[0].precision is None or (equations := inverse.factor.equations()) is None:
        return None
    if (found := equations.find(terms[0])) is None:
        return None
    variance, width = found[0].variances[0, 0], equations.Z.shape[1]
    block = congruent(Selector(np.arange(width)[found[1]], width), FactorInverse(equations.factor))
    return scale / variance * block if np.isclose(-other_scale, scale * variance, tolerances.ROUNDING, 0) else None


def _conditional(pairs: list[tuple[float, Operator]]) -> Operator | None:
    """The form that has the other operations, if two scaled products are written as a conditional covariance."""
    (scale, marginal), (other_scale, explained) = sorted(pairs, key=lambda pair: len(pair[1]._children()))
    if (parts := principal_part(marginal)) is None or not parts[1].symmetric:
        return None
    f, A, factors, side = parts[0].codes, parts[1], explained._children(), len(marginal._children())
    if len(factors) <= 2 * side or (o := picked_rows(factors[-side])) is None or factors[-side].shape[1] != A.shape[0]:
        return None
    if not (len(f) and len(o)) or picked_rows(Selector(np.concatenate([f, o]), A.shape[0])) is None:
        return None
    try:
        factor, expected = unscaled(congruent(parts[0] @ A @ factors[-side].T, congruent(factors[-side], A).inv()))
    except (LinAlgError, StructureError):
        return None
    matches = expected._equals(explained) and np.isclose(other_scale, -scale * factor, tolerances.ROUNDING, 0)
    return scale * _given(A, f, o) if matches else None


def _given(A: Operator, f: Integers, o: Integers) -> Operator:
    pick_f, pick_o = Selector(f, A.shape[0]), Selector(o, A.shape[0])
    seen = congruent(pick_o, A)
    # In factors, the inverse's rounding stays out of the directions in which A is large.
    precision = seen.whitener().T @ seen.whitener() if seen._is_definite() else seen.inv()
    residual: Operator = pick_f
    for _ in range(2):  # the second step takes out what rounding has left
        residual = residual - residual @ A @ pick_o.T @ precision @ pick_o
    plain = congruent(residual, A)
    try:
        form = rewritten(A)
        is_sum = isinstance(form, TermSum) and all(term.is_semidefinite for term in form.terms)
        found = _by_terms(form, f, o) if isinstance(form, TermSum) and is_sum else _by_precision(A, f, o)
        x = generic_vectors(len(f), 2)
        images = plain @ x
        rounding = plain @ x.sum(axis=1) - images.sum(axis=1)
        size = np.abs(images).max() + np.abs(rounding).max() / (8 * tolerances.EPS)
        if len(f) > thresholds.THIN:  # too large to form, so what rounding in A's norm could do is allowed too
            size += A._magnitude() * (np.abs(residual.T @ x).max() / np.abs(x).max()) ** 2
        if is_same(found, plain, size):
            return found
    except SizeError:
        raise
    except (LinAlgError, StructureError):
        pass
    # Taken apart by the rules, it would lose what it gains from having the same E on both sides.
    return Formed(plain) if len(f) <= thresholds.THIN else Sequenced(plain)


def _by_precision(A: Operator, f: Integers, o: Integers) -> Operator:
    """The inverse of the part f of the inverse of the part f ∪ o."""
    both = np.sort(np.concatenate([f, o]))
    precision = (A if len(both) == A.shape[0] else A[np.ix_(both, both)]).inv()
    return precision[np.ix_(*[np.searchsorted(both, f)] * 2)].inv()


def _by_terms(whole: TermSum, f: Integers, o: Integers) -> Operator:
    """A term U·L·L′·U′ adds V·L(I + L′Uₒ′PUₒL)⁻¹L′·V′, where V = U_f − R·Uₒ.

    P and R are the inverse of the rows o, and the regression on them, of what came before the term.
    """
    base, terms = absorbed(whole.base, whole.terms)
    terms = regrouped(base, terms, joining=True)
    first = first_term(base, terms)
    rest = [term for j, term in enumerate(terms) if j != first]
    if base._is_diagonal:
        seen, result = (diagonal_operator(base._diagonal()[rows], len(rows)) for rows in (o, f))
    else:
        seen = base[np.ix_(o, o)]
        result = _given(base, f, o)
    regression = base[np.ix_(f, o)] @ seen.inv()
    for term in ([] if first is None else [terms[first]]) + ([joined(rest)] if rest else []):
        known, unknown, precision, L = term.at_rows(o, None), term.at_rows(f, None), seen.inv(), term.root()
        U = known.U
        if term.levelwise:
            values = np.array(known.selector._values)
            grams = known.selector._level_grams(precision @ values)
            V = Selector._of(unknown.partition, unknown.selector._values - regression @ values)
        else:
            grams, V = precision.gram(U)[None], thin((unknown.U - regression @ U).to_dense())
        half = L @ small.Cholesky.of(small.transposed(L) @ grams @ L + np.eye(L.shape[-1])).inverse_root
        added = Term((V,), half @ small.transposed(half))
        regression = regression + V @ added.core_operator(True) @ U.T @ precision
        seen, result = total([seen, known.operator(True)]), total([result, added.operator(True)])
    return result
