"""Variance components from quadratic forms in residuals, which need no search."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ecops._checks import choice, finite_array
from ecops._numerics import Array, frozen, generic_vectors, small, spans, tolerances
from ecops._progress import progress, tick
from ecops.covariance import WansbeekKapteyn, checked_covariance, checked_symmetric, symmetric_matrix
from ecops.estimators._regression import Columns, Data, independent_columns, regress
from ecops.operators import CrossProducts, Identity, Operator, RandomFactor, shifts_and_weights, total

# σ², and the covariance of each effect.
Components = tuple[float, list[Array]]


class WithinFit(NamedTuple):
    """The regression with all effects fixed, from which the estimators of random ones start.

    It has the residual degrees of freedom and sum of squares, and the weights on H that give Amemiya's residuals.
    """

    df_resid: int
    ssr: float
    weights: Array


class VarianceComponents:
    """Estimates of σ² and each Σⱼ in Ω = σ²I + Σⱼ Uⱼ(I⊗Σⱼ)Uⱼ′, from the cross-products of H = [X, y].

    Each estimator equates quadratic forms in residuals to their expectations, and returns σ² and a list of the Σⱼ. A
    variance may come out negative. `anova` and `minque` read no rows, and cost a few factors of the cross-products.
    X must have full column rank and be well conditioned, as the `columns` of `regress` are.

    Examples:
        >>> import ecops
        >>> from ecops.operators import CrossProducts, Selector
        >>> sums = CrossProducts.of([Selector([0, 0, 1, 1], 2)], [[1.0, 0.0], [1.0, 2.0], [1.0, 6.0], [1.0, 8.0]])
        >>> idiosyncratic, (unit,) = ecops.VarianceComponents(sums).anova("swamy-arora")
        >>> round(idiosyncratic, 9), unit.round(9)
        (2.0, array([[17.]]))
    """

    ANOVA_METHODS = ("swamy-arora", "wallace-hussain", "amemiya", "nerlove")

    def __init__(self, sums: CrossProducts) -> None:
        if not isinstance(sums, CrossProducts):
            raise TypeError(f"sums must be CrossProducts, not {type(sums).__name__}")
        self._sums = sums

    @property
    def within(self) -> WithinFit:
        """The regression with all effects fixed, with its `df_resid` and `ssr`."""
        return self._sums._remember_last("within", None, self._within)  # a model's checks and its estimator both ask

    def _within(self) -> WithinFit:
        W, total = self._sums.fixed(), self._sums.gram
        start, lengths = Columns.all(len(total) - 1), np.sqrt(np.abs(total.diagonal()))
        fit = regress(lambda new: new.change.T @ W.gram @ new.change, start, lengths, tolerances.COLLINEAR_IN_GRAM)
        # Amemiya's residuals are y − X·b_W, less its fit on the combinations of X that the effects absorb.
        absorbed = fit.columns.removed
        on_absorbed = np.linalg.solve(absorbed.T @ total @ absorbed, absorbed.T @ total @ fit.combination)
        ssr = 0.0 if fit.ssr <= tolerances.CANCELLED * W.gram[-1, -1] else fit.ssr
        weights = frozen(fit.combination - absorbed @ on_absorbed)
        return WithinFit(self._sums.n_obs - W.rank - len(fit.params), ssr, weights)

    def anova(self, method: str = "swamy-arora", names: Sequence[Any] = (), complete: bool = False) -> Components:
        """For unit effects, time effects or both, with no cell repeated.

        Each method takes e′Ae for A = W and each effect's P, with e = (I − XK′)y, and equates it to Σⱼ θⱼ·tr(L′ALGⱼ),
        where L = I − XK′. They differ in K alone.

        Args:
            method: `"swamy-arora"`, `"wallace-hussain"`, `"amemiya"` or `"nerlove"`.
            names: What errors call the effects; by default, their positions.
            complete: Whether the panel is complete, and the textbook equations for that case are wanted.
        """
        choice("method", method, self.ANOVA_METHODS)
        sums = self._sums
        n, levels = sums.n_obs, np.array([effect.n_levels for effect in sums.levels], dtype=np.float64)
        if method == "nerlove":
            # Either effect could explain the means of a panel's disconnected parts; the one with fewer levels does.
            spreads = np.ravel(sums.covariances(self.within.weights, 0.0))
            return _scalars(self.within.ssr / n, *(spreads * levels / (levels - 1)))
        rows = sums.condensed()
        X, y = np.linalg.qr(rows.H[:, :-1])[0], rows.H[:, -1]
        forms = [rows.within, *map(rows.between, range(len(levels)))]
        # tr(A·G) for A = W, P₁, P₂ and G = I, Δ₁Δ₁′, Δ₂Δ₂′, when no cell repeats.
        traces = np.zeros((len(forms), len(forms)))
        traces[:, 0] = [n - sums.fixed().rank, *levels]
        traces[1:, 1:] = levels[:, None] + np.diag(n - levels)

        if method == "swamy-arora":
            fits = [_coefficient_map(X, A) for A in forms]
        else:
            K = X if method == "wallace-hussain" else _coefficient_map(X, rows.within, fit_removed=True)
            fits = [K] * len(forms)
        observed = np.array([A.gram(y - X @ (K.T @ y)) for A, K in zip(forms, fits, strict=True)])

        if complete and method != "swamy-arora":
            # The textbook equations take e for the errors themselves, less their grand mean if there are two effects.
            ranks = levels - (len(levels) > 1)
            idiosyncratic = observed[0] / traces[0, 0]
            return _scalars(idiosyncratic, *((observed[1:] / ranks - idiosyncratic) * levels / n))
        covariances = [Identity(len(y)), *(rows.covariance(j, 1.0) for j in range(len(levels)))]
        both = np.hstack(fits)
        products = [np.hsplit(G @ both, len(fits)) for G in covariances]
        for a, (A, K) in enumerate(zip(forms, fits, strict=True)):
            AX = A @ X
            for j, GK in enumerate(parts[a] for parts in products):
                traces[a, j] += np.vdot(X.T @ AX, K.T @ GK) - 2 * np.vdot(GK, AX)
        _require_identified(traces / n, dict(zip(names or range(len(levels)), levels, strict=True)), method)
        return _scalars(*np.linalg.solve(traces, observed))

    def minque(self) -> Components:
        """MIVQUE0, for any effects, with or without slopes."""
        rows, sizes = self._sums.condensed(), [effect.q * (effect.q + 1) // 2 for effect in self._sums.levels]
        terms = [(j, core) for j, size in enumerate(sizes) for core in symmetric_matrix(np.eye(size))]
        G = [Identity(len(rows.H)), *(rows.covariance(*term) for term in terms)]
        theta = _solve(rows.H[:, :-1], rows.H[:, -1], G, G[0], rows.traces(terms))
        return float(theta[0]), [symmetric_matrix(theta[1:][at]) for at in spans(sizes)]

    def wansbeek_kapteyn(self, H: Array, parts: WansbeekKapteyn, transformed: bool = False) -> Components:
        """Their closed forms for random coefficients on a complete panel, from the blocks V′H of its `parts`.

        The covariances are Wⱼ = Rⱼ′ZⱼΣⱼZⱼ′Rⱼ = Aⱼ − σ²I, of the unit and then the time effects. With `transformed`,
        each block has a regression of its own.
        """
        idiosyncratic = self.within.ssr / self.within.df_resid
        # Amemiya's residuals, which keep the effects, are the paper's Û.
        data = H if transformed else H @ self.within.weights[:, None]
        p, q, k, lengths = len(parts.A1), len(parts.A2), data.shape[1], np.linalg.norm(data, axis=0)
        of_time = _block_covariance((parts.blocks["time"].V.T @ data).reshape(p, -1, k), lengths, "time")
        of_unit = _block_covariance((parts.blocks["unit"].V.T @ data).reshape(-1, q, k).swapaxes(0, 1), lengths, "unit")
        return idiosyncratic, [A - idiosyncratic * np.eye(len(A)) for A in (of_unit, of_time)]

    def whitening(self, roots: Sequence[Array]) -> list[tuple[float, RandomFactor]]:
        """(Ω/σ²)^−½ as a weighted sum of inverses of Ω/σ² + tI, for `roots` as `CrossProducts.random` takes them.

        The factors read no rows, so they can whiten data that come in parts.
        """
        # No eigenvalue of an effect's term exceeds tr(U′U)·tr(LL′).
        traces = (n_levels * q * size for n_levels, q, size in self._sums.levels)
        largest = 1 + sum(trace * float(np.sum(root**2)) for trace, root in zip(traces, roots, strict=True))
        rule = zip(*shifts_and_weights(0.5, 1.0, largest), strict=True)
        return [(w / (1 + t), self._sums.random([root / np.sqrt(1 + t) for root in roots])) for t, w in rule]


def _scalars(idiosyncratic: float, *variances: float) -> Components:
    return float(idiosyncratic), [np.full((1, 1), variance) for variance in variances]


def _coefficient_map(X: Array, A: Operator, fit_removed: bool = False) -> Array:
    """K with K′y the coefficients of Ay on AX, for an orthonormal X and a projector A.

    With `fit_removed`, the combinations of X that A removes are then fitted to the residuals.
    """
    columns, root = independent_columns(AX := A @ X, 1.0, tolerances.COLLINEAR_IN_GRAM)
    K = columns.of(AX) @ root @ (columns.change @ root).T
    if not fit_removed:
        return K
    removed = np.linalg.qr(columns.removed)[0]
    return K + (X - K) @ removed @ removed.T


def _require_identified(traces: Array, levels: dict[Any, float], method: str) -> None:
    for j, (name, n_levels) in enumerate(levels.items(), start=1):
        if traces[j, j] < tolerances.HALF_DIGITS:
            raise ValueError(
                f"method={method!r} has no degrees of freedom for the {name} variance: the regressors fit the "
                f'means of all {n_levels:.0f} levels exactly. Use method="amemiya", "minque" or "reml"'
            )
    # The first equation, from W, holds σ² alone or nearly so; only the effects' equations can coincide.
    effects = traces[1:, 1:]
    if abs(np.linalg.det(effects)) < tolerances.HALF_DIGITS / 10 * effects.diagonal().prod():
        raise ValueError(
            f"the unit and time variances cannot be told apart by method={method!r}: the regressors leave too little "
            "of the effects. Use one effect, or fewer regressors"
        )


def _block_covariance(block: Array, lengths: Array, name: str) -> Array:
    """Â = EE′/m for the p × m residuals E of a block (p, m, k + 1): by least squares, and then by one GLS step."""
    (size, repeats, width), A, fit = block.shape, np.eye(len(block)), None
    for _ in range(2 if width > 1 else 1):
        root = small.root(A, tolerance=tolerances.EQUAL)
        white = np.tensordot(root.inverse.T, block, 1).reshape(-1, width)
        if root.kept.all():
            fit = regress(white, *((fit.columns, 0.0) if fit else (Columns.all(width - 1), lengths)))
        if not (fit and root.kept.all()) or size * repeats <= len(fit.params):
            raise ValueError(
                f'method="transformed" has too few degrees of freedom for the {name} covariance; use method="reml"'
            )
        E = block @ fit.combination
        A = E @ E.T / repeats
    return A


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


def projected_traces(traces: Array, precision: Operator, Z: Array, G: Sequence[Operator]) -> Array:
    """tr(RGᵢRGⱼ) for R = Ω⁻¹ − ZZ′, from the `traces` of Ω⁻¹GᵢΩ⁻¹Gⱼ."""
    GZ = [component @ Z for component in G]
    inner, found = [Z.T @ part for part in GZ], traces.copy()
    for i, left in enumerate(GZ):
        solved = precision @ left
        found[i] += [np.vdot(inner[i].T, inner[j]) - 2 * np.vdot(solved, right) for j, right in enumerate(GZ)]
    return small.symmetrised(found)


def _solve(X: Array, y: Array, G: Sequence[Operator], precision: Operator, traces: Array) -> Array:
    """The MINQUE equations, given tr(Ω₀⁻¹GᵢΩ₀⁻¹Gⱼ). With Z·Z′ = Ω₀⁻¹X(X′Ω₀⁻¹X)⁻¹X′Ω₀⁻¹, R is Ω₀⁻¹ − ZZ′."""
    Z = precision @ X @ small.root(precision.gram(X)).inverse
    Ry = precision @ y - Z @ (Z.T @ y)
    root = small.root(projected_traces(traces, precision, Z, G), traces.diagonal(), tolerance=tolerances.DEPENDENT)
    if not root.kept.all():
        raise ValueError(
            "the variance components cannot be told apart: after the regressors, one is a combination of the others"
        )
    return root.inverse @ (root.inverse.T @ [component.gram(Ry) for component in G])
