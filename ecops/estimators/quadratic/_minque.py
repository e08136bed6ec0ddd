"""Minimum-norm quadratic unbiased estimation of variance components."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import finite_array
from ecops._numerics import Array, generic_vectors, small, tolerances
from ecops._progress import progress, tick
from ecops.covariance import checked_covariance, checked_symmetric
from ecops.estimators._data import Data
from ecops.operators import CrossProducts, Identity, Operator, total


@progress("MINQUE")
def minque(y: ArrayLike, X: Any, components: Iterable[Any], prior: Any = None) -> Array:
    """θ in Ω = Σⱼ θⱼGⱼ, from Σⱼ tr(RGᵢRGⱼ)θⱼ = y′RGᵢRy, where R = Ω₀⁻¹ − Ω₀⁻¹X(X′Ω₀⁻¹X)⁻¹X′Ω₀⁻¹.

    The estimate is unbiased, so it may be negative. Used as the next prior until it settles, it is REML. The traces are
    exact, and cost O(n·w) each for a dense Schur complement of width w, or a few factorisations of a sparse one.

    Args:
        y: The response.
        X: The regressors, of full column rank.
        components: The symmetric operators Gⱼ.
        prior: The θ of Ω₀, or Ω₀ as an operator. By default I if that is a component (MIVQUE0), else their sum.

    Examples:
        >>> import ecops
        >>> from ecops.operators import Identity, Selector
        >>> D = Selector([0, 0, 1, 1], 2)
        >>> ecops.minque([0.0, 2.0, 6.0, 8.0], [1.0] * 4, [Identity(4), D @ D.T]).round(9)
        array([ 2., 17.])
    """
    data = Data(y, X)
    G = [checked_symmetric(f"components[{j}]", component, data.n_obs) for j, component in enumerate(components)]
    if not G:
        raise ValueError("components is empty")
    precision = checked_covariance("prior", _prior(prior, G), data.n_obs).inv()
    columns = data.regress(precision.gram).columns
    H = columns.of(data.H.to_dense() if isinstance(data.H, Operator) else data.H)
    traces = np.empty((len(G), len(G)))
    for i, j in combinations_with_replacement(range(len(G)), 2):
        tick()
        traces[i, j] = traces[j, i] = (precision @ G[i] @ precision @ G[j]).trace()
    return _solve(H[:, :-1], H[:, -1], G, precision, traces)


def _prior(prior: Any, G: Sequence[Operator]) -> Any:
    if prior is None:
        return Identity(G[0].shape[0]) if any(map(_is_spherical, G)) else total(G)
    if isinstance(prior, Operator) or np.ndim(prior) == 2:
        return prior
    theta = finite_array("prior", prior, [1])
    if len(theta) != len(G):
        raise ValueError(f"prior has {len(theta)} entries, but there are {len(G)} components")
    return total([float(weight) * component for weight, component in zip(theta, G, strict=True)])


def _is_spherical(component: Operator) -> bool:
    """Whether it is a multiple of the identity, however it is stored."""
    vector = generic_vectors(component.shape[0], 1)
    ratios = component @ vector / vector
    return bool(np.ptp(ratios) < tolerances.HALF_DIGITS / 10 * ratios[0, 0])


def _solve(X: Array, y: Array, G: Sequence[Operator], precision: Operator, traces: Array) -> Array:
    """The MINQUE equations, given tr(Ω₀⁻¹GᵢΩ₀⁻¹Gⱼ). With Z·Z′ = Ω₀⁻¹X(X′Ω₀⁻¹X)⁻¹X′Ω₀⁻¹, R is Ω₀⁻¹ − ZZ′."""
    Z = precision @ X @ small.root(precision.gram(X)).inverse
    Ry = precision @ y - Z @ (Z.T @ y)
    GZ = [component @ Z for component in G]
    system = traces.copy()
    inner = [Z.T @ part for part in GZ]
    for i, left in enumerate(GZ):
        solved = precision._apply(left)
        system[i] += [
            np.vdot(inner[i].T, other) - 2 * np.vdot(solved, right) for other, right in zip(inner, GZ, strict=True)
        ]
    root = small.root(small.symmetrised(system), traces.diagonal(), tolerance=tolerances.DEPENDENT)
    if not root.kept.all():
        raise ValueError(
            "the variance components cannot be told apart: after the regressors, one is a combination of the others"
        )
    return root.inverse @ (root.inverse.T @ [component.gram(Ry) for component in G])


def minque_components(sums: CrossProducts) -> tuple[float, list[Array]]:
    """MIVQUE0 of σ² and of each effect's covariance, from the cross-products."""
    rows, covariances, terms = sums.condensed(), [np.zeros((effect.q,) * 2) for effect in sums.levels], []
    for j, covariance in enumerate(covariances):
        pairs = combinations_with_replacement(np.eye(len(covariance)), 2)
        terms += [(j, np.maximum(np.outer(a, b), np.outer(b, a))) for a, b in pairs]
    G = [Identity(len(rows.H)), *(rows.covariance(*term) for term in terms)]
    idiosyncratic, *theta = _solve(rows.H[:, :-1], rows.H[:, -1], G, G[0], rows.traces(terms))
    for (j, core), value in zip(terms, theta, strict=True):
        covariances[j] += value * core
    return float(idiosyncratic), covariances
