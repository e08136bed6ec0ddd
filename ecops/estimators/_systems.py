"""Feasible GLS where errors are correlated between equations or units: SUR, and Parks and Kmenta's estimator."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, qr, solve_triangular

from ecops._checks import finite_array, flag
from ecops._numerics import Array, Integers, Partition, small, spans, thresholds, tolerances
from ecops._progress import progress, tick
from ecops._warnings import ConvergenceWarning, warn
from ecops.covariance import correlated_autoregressions, independent_autoregressions, require_panel, system_covariance
from ecops.estimators._estimate import Estimate
from ecops.estimators._least_squares import gls
from ecops.estimators._regression import Data, Regression, gaussian_deviance, regress
from ecops.operators import BlockDiagonal
from ecops.panel import Panel, label_text
from ecops.reports import some_of

_MAX_ITERATIONS = 2000


@progress("SUR")
def sur_gls(
    equations: Mapping[Any, Any],
    rows: ArrayLike | None = None,
    *,
    iterate: bool = False,
    restrictions: tuple[ArrayLike, ArrayLike] | None = None,
) -> Estimate:
    """`sur` on arrays: GLS with X = diag(X₁, …, Xₗ) and Ω = Σ̂⊗I, and covariance (X′Ω̂⁻¹X)⁻¹.

    σ̂ₚq is the mean product of two equations' least-squares residuals, over the periods that both have. For T periods
    and K coefficients in all, the rows are read once, in O(TK²), and an iteration then costs O(K³).

    Args:
        equations: By name, a pair `(y, X)`; or what `regress` has made of the array [X, y], whose kept regressors are
            then used. On the `responses()` of one regression, GLS is least squares, and costs only O(Tℓ(k + ℓ)).
        rows: If the equations differ in their periods, the ℓ × T integers that give each equation's row in each
            period, or −1 where it has none.
        iterate: Whether to estimate Σ and β in turn until they settle. The result then has a `loglik`.
        restrictions: A pair `(R, r)`, to impose Rβ = r. The least squares that gives Σ̂ obeys them too.

    Returns:
        An `Estimate` whose `params` and `resid` run down each equation in turn, with Σ̂ as `parameters["sigma"]`.

    Examples:
        >>> import ecops
        >>> equations = {"a": ([1.0, 3.0, 2.0, 6.0], [1.0] * 4), "b": ([2.0, 1.0, 4.0, 5.0], [1.0] * 4)}
        >>> ecops.sur_gls(equations).parameters["sigma"].round(9)
        array([[3.5 , 1.75], [1.75, 2.5 ]])
    """
    if not isinstance(equations, Mapping) or not equations:
        raise TypeError(f"equations must map names to pairs (y, X), not {equations!r:.60}")
    iterate, names = flag("iterate", iterate), list(equations)
    fits = [_least_squares(name, equation) for name, equation in equations.items()]
    if rows is None and restrictions is None and all(fit.reading is fits[0].reading for fit in fits):
        return _on_same_regressors(names, fits, iterate)
    tables = [_basis_and_residuals(fit) for fit in fits]
    system = _ShortSystem(tables, _checked_rows(rows, [len(table) for table in tables]))
    for p, q in np.argwhere(system.shared == 0):
        raise ValueError(f"the equations {names[p]!r} and {names[q]!r} do not overlap in any period")

    # The search is in shifts on the orthonormal bases: β = b + C·shift, where b is from least squares.
    start, C = np.concatenate([fit.params for fit in fits]), block_diag(*(fit.orthonormaliser for fit in fits))
    origin, N = (start, C) if restrictions is None else _solutions(fits, start, *restrictions)

    def restricted(shift: Array, cov: Array) -> tuple[Array, Array, Array]:
        """The nearest shift that obeys the restrictions; and the γ in β = origin + N·γ, with its covariance."""
        if restrictions is None:
            return shift, shift, cov
        nearest = gls(shift - solve_triangular(C, origin - start), solve_triangular(C, N), cov)
        return shift - nearest.resid, nearest.params, nearest.cov

    shift, k = restricted(np.zeros(len(C)), np.eye(len(C)))[0], min(len(fit.params) for fit in fits)
    for iteration in range(_MAX_ITERATIONS):
        sigma = system.sigma(shift)
        least = _require_regular(sigma, names, system.shared, system.n_periods, k, iterated=iteration > 0)
        free = gls(system.y, system.X, system_covariance(sigma, system.present))
        last, (shift, gamma, cov) = shift, restricted(free.params, free.cov)
        tick()
        tolerance = (tolerances.SETTLED + tolerances.SHORT_SUM / least) * free.bse
        if converged := not iterate or bool((np.abs(shift - last) <= tolerance).all()):
            break
    else:
        warn(
            f"iterated SUR has not converged in {_MAX_ITERATIONS:,} steps, as happens when the periods are few for "
            "the equations and regressors; use iterate=False, or a smaller system",
            ConvergenceWarning,
        )
    cov = small.symmetrised(N @ cov @ N.T)
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0.0))
    shifts = (shift[span] for span in spans(len(fit.params) for fit in fits))
    resid = np.concatenate([table @ np.append(-part, 1.0) for table, part in zip(tables, shifts, strict=True)])
    loglik, df_resid = system.loglik(shift, sigma) if iterate else None, len(resid) - len(gamma)
    return Estimate(origin + N @ gamma, cov, resid, df_resid, loglik, converged=converged, parameters={"sigma": sigma})


def _least_squares(name: Hashable, equation: Any) -> Regression:
    """An equation on its own. Its residuals must say something of its errors."""
    fit = Data(*equation).least_squares() if isinstance(equation, tuple | list) and len(equation) == 2 else equation
    if not isinstance(fit, Regression) or fit._rows is None:
        raise TypeError(f"the equation {name!r} must be a pair (y, X), or the result of regress on an array")
    if fit.is_exact:
        cause = "no degrees of freedom are left" if len(fit._rows) <= len(fit.params) else "it may be an identity"
        raise ValueError(
            f"in the equation {name!r}: the fit is exact, as {cause}, so the covariance of the errors is singular; "
            "use fewer regressors, or leave this equation out"
        )
    return fit


def _on_same_regressors(names: list[Any], fits: list[Regression], iterate: bool) -> Estimate:
    resid = np.array([fit.combination for fit in fits]) @ fits[0]._rows.T
    n, params = resid.shape[1], np.concatenate([fit.params for fit in fits])
    sigma = resid @ resid.T / n
    _require_regular(sigma, names, np.full(sigma.shape, n), n, len(fits[0].params))
    cov = np.asarray(np.kron(sigma, fits[0].covariance(fits[0].bread)))
    loglik = -float(gaussian_deviance(resid.size, n * np.linalg.slogdet(sigma)[1], resid.size)) / 2 if iterate else None
    return Estimate(params, cov, resid.ravel(), resid.size - len(params), loglik, parameters={"sigma": sigma})


def _basis_and_residuals(fit: Regression) -> Array:
    change = np.zeros((len(fit.combination), len(fit.params) + 1))
    change[fit.columns.kept, :-1], change[:, -1] = fit.orthonormaliser, fit.combination
    return fit._rows @ change


def _checked_rows(given: ArrayLike | None, sizes: list[int]) -> Integers:
    rows = np.tile(np.arange(sizes[0]), (len(sizes), 1)) if given is None else np.asarray(given)
    is_table = rows.dtype.kind == "i" and rows.ndim == 2 and len(rows) == len(sizes)
    uses = (np.bincount(at[at != -1]) for at in np.atleast_2d(rows))
    if not is_table or not all(np.array_equal(used, np.ones(n)) for used, n in zip(uses, sizes, strict=True)):
        raise ValueError(f"the equations have {sizes} rows, so rows must give each of them a period, and -1 to others")
    return rows


def _solutions(fits: list[Regression], start: Array, R: Any, r: Any) -> tuple[Array, Array]:
    """β₀ and N for which the solutions of Rβ = r are β₀ + N·γ.

    N expresses some coefficients by the others, so one that the restrictions fix has a variance of exactly zero.
    """
    R, r = finite_array("R", R, [2]), finite_array("r", r, [1])
    if R.shape != (len(r), len(start)) or np.linalg.matrix_rank(R) < len(r):
        raise ValueError(f"R must have {len(start)} columns, and an independent row for each entry of r")
    # The least certain coefficients are the ones to eliminate, whatever their units.
    weighted = R * np.concatenate([np.linalg.norm(fit.orthonormaliser, axis=1) * np.sqrt(fit.ssr) for fit in fits])
    order = qr(weighted / np.abs(weighted).max(axis=1, keepdims=True), mode="r", pivoting=True)[1]
    bound, free = order[: len(R)], np.sort(order[len(R) :])
    origin, N = start.copy(), np.eye(len(order))[:, free]
    N[bound] = -np.linalg.solve(R[:, bound], R[:, free])
    origin[bound] = np.linalg.solve(R[:, bound], r - R[:, free] @ start[free])
    return origin, N


class _ShortSystem:
    """Each equation's orthonormal regressors and least-squares residuals, read once.

    Periods that have the same equations have the same covariance, so GLS sees only their Gram matrix. Where they
    outnumber its columns, the rows of its square root stand in for them.

    Attributes:
        y: The residuals, equation by equation.
        X: The block-diagonal regressors, on the same rows.
        present: Which equations have each of the periods that stand in.
        shared: For each two equations, the number of real periods that both have.
    """

    def __init__(self, tables: Sequence[Array], rows: Integers) -> None:
        present = rows >= 0
        widths = np.array([table.shape[1] for table in tables])
        patterns = Partition.whole(rows.shape[1])  # the periods, grouped by which equations they have
        for eight_equations in np.packbits(present, axis=0):
            patterns = patterns.intersection(Partition(eight_equations, 256))
        order, starts = patterns.order(), patterns.starts()
        has_equation = present[:, order[starts[:-1]]]
        is_long = patterns.counts > widths @ has_equation
        others = rows[:, ~is_long[patterns.codes]]
        pieces = [[table[at[at >= 0]]] for table, at in zip(tables, others, strict=True)]
        cells = [others >= 0]
        self._saved: list[tuple[Integers, int]] = []
        for pattern in np.flatnonzero(is_long):
            periods, members = order[starts[pattern] : starts[pattern + 1]], np.flatnonzero(has_equation[:, pattern])
            stand_ins = small.root(_gram([tables[p] for p in members.tolist()], rows[np.ix_(members, periods)])).factor
            for p, columns in zip(members, spans(widths[members]), strict=True):
                pieces[p].append(stand_ins[:, columns])
            cells.append(np.repeat(has_equation[:, [pattern]], len(stand_ins), axis=1))
            self._saved.append((members, len(periods) - len(stand_ins)))
        blocks = [np.vstack(parts) for parts in pieces]
        self.y: Array = np.concatenate([block[:, -1] for block in blocks])
        self.X = BlockDiagonal([block[:, :-1] for block in blocks])
        self.present, self.n_periods = np.hstack(cells), rows.shape[1]
        self.shared: Array = (has_equation * patterns.counts.astype(float)) @ has_equation.T

    def sigma(self, params: Array) -> Array:
        """The mean products of the residuals at `params`, over the periods that each two equations share."""
        table = np.zeros(self.present.shape)
        table[self.present] = self.y - self.X @ params
        return table @ table.T / self.shared

    def loglik(self, params: Array, sigma: Array) -> float:
        """The Gaussian log-likelihood of all the rows."""
        omega = system_covariance(sigma, self.present)
        logdet = omega.logdet() + sum(n * np.linalg.slogdet(sigma[np.ix_(at, at)])[1] for at, n in self._saved)
        squares = omega.inv().gram(self.y - self.X @ params)
        return -float(gaussian_deviance(squares, logdet, self.shared.trace())) / 2


def _gram(tables: Sequence[Array], rows: Integers) -> Array:
    width = sum(table.shape[1] for table in tables)
    gram, step = np.zeros((width, width)), max(thresholds.BATCH_ENTRIES // 2 // width, width)
    for start in range(0, rows.shape[1], step):
        part = np.hstack([table.take(at, 0) for table, at in zip(tables, rows[:, start : start + step], strict=True)])
        gram += part.T @ part
        tick()
    return gram


def _least_variance(sigma: Array) -> tuple[float, Integers]:
    """The least eigenvalue of Σ as a correlation matrix, so that units do not matter, and the series in its vector."""
    deviations = np.sqrt(sigma.diagonal()) + (sigma.diagonal() == 0)
    values, vectors = np.linalg.eigh(sigma / deviations / deviations[:, None])
    weights = np.abs(vectors[:, 0])
    return float(values[0]), np.flatnonzero(weights > tolerances.WELL_CONDITIONED * weights.max())


def _require_regular(
    sigma: Array, names: list[Any], shared: Array, n_periods: int, k: int, iterated: bool = False
) -> float:
    """Σ̂'s `_least_variance`, or why it cannot be inverted. Each equation has at least k regressors."""
    least, members = _least_variance(sigma)
    if least >= tolerances.NULL_PIVOT:
        return least
    listed = some_of([repr(names[p]) for p in members])
    if least < -tolerances.NULL_PIVOT:
        shared = shared[np.ix_(members, members)]
        first, second = members[list(np.unravel_index(shared.argmin(), shared.shape))]
        cause = (
            f"indefinite: its entries come from different periods, and the equations overlap too little for them to "
            f"agree ({names[first]!r} and {names[second]!r} share {shared.min():,.0f} of {n_periods:,}). Keep only the "
            "periods that all equations have, or leave out a short equation, or one that the others determine"
        )
    elif iterated:
        cause = (
            f"singular once it is iterated: some coefficients make the residuals of {listed} linearly dependent, so "
            "the likelihood has no maximum. The periods are too few for the regressors, or the responses have a fixed "
            "sum, as shares do. Use iterate=False, or leave an equation out"
        )
    elif n_periods - k < len(names):
        cause = (
            f"singular: {n_periods:,} periods, less the regressors, are too few for {len(names):,} equations. "
            "Use fewer equations or more periods, or fit each equation with pooled"
        )
    else:
        cause = (
            f"singular: the residuals of {listed} are linearly dependent, as when shares sum to one or an equation "
            "is there twice. Leave one of these equations out; its coefficients follow from the others'"
        )
    raise ValueError(f"the estimated covariance of the errors is {cause}")


@progress("Parks–Kmenta")
def parks_kmenta_gls(
    y: ArrayLike, X: Any, panel: Panel, *, correlated: bool = False, common_rho: bool = False
) -> Estimate:
    """`parks_kmenta` on arrays: feasible GLS for errors uᵢₜ = ρᵢ·uᵢ,ₜ₋₁ + eᵢₜ with Cov(eᵢₜ, eⱼₜ) = σᵢⱼ.

    Pooled residuals r give ρ̂ᵢ = Σₜ rᵢₜ·rᵢ,ₜ₋₁ / Σₜ rᵢₜ², which lies between −1 and 1. Least squares on the
    quasi-differences gives Σ̂, and the last step is `gls`. It costs O(nk²), and with `correlated` O(nNk + N³) more.

    Args:
        y: The response.
        X: The regressors, of full column rank.
        panel: The rows' units and periods. Each unit needs more pairs of adjacent periods than there are regressors.
        correlated: Whether σᵢⱼ is estimated between units too, on a complete panel with more periods than units.
        common_rho: Whether all units have one ρ.

    Returns:
        An `Estimate` with the fitted `omega`. Its `parameters` are `"rho"` and `"sigma"`, in the order of the panel's
            units; without `correlated`, `"sigma"` is only the diagonal.

    Examples:
        >>> import ecops
        >>> found = ecops.parks_kmenta_gls([1, 2, 4, 5, 3, 1, 6, 2], [1] * 8, ecops.Panel.balanced(2, 4))
        >>> found.parameters["rho"].round(3)
        array([ 0.3  , -0.643])
    """
    data, correlated, common_rho = Data(y, X), flag("correlated", correlated), flag("common_rho", common_rho)
    require_panel(panel)
    if panel.n_obs != data.n_obs:
        raise ValueError(f"y has {data.n_obs} rows, but the panel has {panel.n_obs}")
    lags = panel._lag_rows(panel._serial_step)
    later = np.flatnonzero(lags >= 0)
    earlier, units = lags[later], panel.unit_codes[later]
    n_pairs = np.bincount(units, minlength=panel.n_units)
    _require_long(panel, n_pairs, data.k, correlated)

    pooled = data.least_squares()
    H = pooled._rows
    r = H @ pooled.combination
    products, squares = np.bincount(units, r[later] * r[earlier]), _squares(r, pooled, panel.unit_codes, panel)
    rho = np.full(len(squares), products.sum() / squares.sum()) if common_rho else products / squares

    differences = H[later] - rho[units, None] * H[earlier]
    fit = regress(differences)
    e = differences @ fit.combination
    sigma = _squares(e, fit, units, panel) / (n_pairs - data.k)
    if correlated:
        table = np.zeros((panel.n_units, panel.n_periods))
        table[units, panel.time_codes[later]] = e
        _require_distinct_units(sigma := table @ table.T / (n_pairs[0] - data.k), panel)
    omega = (correlated_autoregressions if correlated else independent_autoregressions)(panel, rho, sigma)
    tick()
    # Ω̂ is no maximum of the likelihood, so there is none to report.
    return replace(gls(data.y, data.X, omega), loglik=None, parameters={"rho": rho, "sigma": sigma}, omega=omega)


def _require_long(panel: Panel, n_pairs: Integers, k: int, correlated: bool) -> None:
    if len(short := np.flatnonzero(n_pairs <= k)):
        others = f", and {len(short) - 1:,} other units have too few as well" if len(short) > 1 else ""
        raise ValueError(
            f"no degrees of freedom are left for the variance of the unit {label_text(panel.units, short[0])}: it has "
            f"{n_pairs[short[0]]} pairs of rows one period apart, and {k} regressors need at least {k + 1}{others}. "
            'Leave short units out, or use random_effects with errors="ar1", or pooled with cov="cluster"'
        )
    way_out = 'Use correlated=False, or pooled with cov="beck-katz"'
    if correlated and not panel.is_balanced:
        unit = int(np.bincount(panel.unit_codes).argmin())
        absent = np.setdiff1d(np.arange(panel.n_periods), panel.time_codes[panel.unit_codes == unit])[0]
        raise ValueError(
            f"correlated=True needs a complete panel, but the unit {label_text(panel.units, unit)} has no row for "
            f"the period {label_text(panel.periods, absent)}. {way_out}"
        )
    if correlated and n_pairs[0] < panel.n_units:
        raise ValueError(
            f"the covariance between units is singular: correlated=True needs more periods than units, and the "
            f"{panel.n_periods:,} periods give {n_pairs[0]:,} quasi-differences for {panel.n_units:,} units. {way_out}"
        )


def _squares(resid: Array, fit: Regression, units: Integers, panel: Panel) -> Array:
    """Each unit's sum of squared residuals, which must be more than its share of the rounding."""
    squares = np.bincount(units, resid**2).astype(np.float64, copy=False)
    for unit in np.flatnonzero(squares <= fit.rounding**2 * np.bincount(units) / len(units)):
        raise ValueError(
            f"the model fits the unit {label_text(panel.units, int(unit))} exactly, so its variance is zero and the "
            "covariance of the errors is singular; leave that unit out, or use pooled"
        )
    return squares


def _require_distinct_units(sigma: Array, panel: Panel) -> None:
    least, members = _least_variance(sigma)
    if least < tolerances.NULL_PIVOT:
        units = some_of([label_text(panel.units, member) for member in members])
        raise ValueError(
            f"the covariance between units is singular: the residuals of {units} are linearly dependent, as when one "
            "unit is a copy or a total of others, or the formula has period dummies. Leave that unit or those terms "
            'out, or use correlated=False, or pooled with cov="beck-katz"'
        )
