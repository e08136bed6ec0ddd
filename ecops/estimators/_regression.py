"""The one least-squares routine. It works on Gram matrices, without the loss of digits that they are known for.

A Gram matrix squares the condition number of X. Where that would cost digits, each column is replaced by its residual
on the earlier ones and the data are read again (repeated Cholesky QR). The same step finds collinear columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ecops._checks import finite_array, real_array, require_finite, require_same_index
from ecops._numerics import Array, Integers, Mask, small, tall_product, tall_times, tolerances
from ecops._progress import tick
from ecops.operators import HStack, Identity, Operator, as_operator, operator_or_array

_MOST_READINGS = 8


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns H·`change` that `regress` reads in place of H = [X, Y]. Start from `Columns.all`.

    They are the kept regressors and the responses, each less some multiples of the kept regressors before it.

    Attributes:
        change: The matrix that makes them, which `of` applies.
        kept: The positions in X of the regressors that are kept.
        removed: A column for each dropped regressor. H·`removed` is zero under the regression's weight.
        exact: Which responses are fitted exactly.

    Examples:
        >>> Columns.all(2, but=0).of(np.array([[1.0, 2.0, 3.0]]))
        array([[2., 3.]])
    """

    change: Array
    kept: Integers
    removed: Array
    exact: Mask
    _rounding: Array | None = None
    _spare: Sequence[int] = ()

    @classmethod
    def all(
        cls,
        k: int,
        but: int | None = None,
        responses: int = 1,
        rounding: Array | None = None,
        spare: Sequence[int] = (),
    ) -> Columns:
        """The k regressors and the responses, as they are.

        Args:
            k: The number of regressors.
            but: One to leave out, such as a constant that fixed effects absorb.
            responses: The number of columns after them.
            rounding: A row for each variable that was stored with few digits, with the relative error that it leaves
                in each regressor. Regressors that are collinear but for that error count as collinear.
            spare: Regressors to drop first, if some are collinear. Otherwise the later ones go.
        """
        kept, width = np.array([j for j in range(k) if j != but], dtype=np.intp), k + responses
        change = np.eye(width)[:, [*kept, *range(k, width)]]
        return cls(change, kept, np.zeros((width, 0)), np.zeros(responses, dtype=bool), rounding, spare)

    def _without_spare(self, null: Array, lengths: Array) -> Columns | None:
        """These first columns, less the spare regressors that are in some of the combinations `null`, which are 0."""
        sizes = np.where(lengths > 0, lengths, 1.0)[:, None]
        null = null * sizes / np.abs(null * sizes).max(axis=0)
        removed, is_kept = [], np.ones(self.change.shape[1], dtype=bool)
        for j in self._spare:
            if np.abs(null[j]).max() > tolerances.WHOLE:
                removed.append(pivot := null[:, np.abs(null[j]).argmax()])
                null, is_kept[np.flatnonzero(self.kept == j)] = null - np.outer(pivot, null[j] / pivot[j]), False
        if not removed:
            return None
        kept = self.kept[is_kept[: len(self.kept)]]
        return replace(
            self, change=self.change[:, is_kept], kept=kept, removed=np.transpose(removed) / sizes, _spare=()
        )

    def of(self, H: Any) -> Any:
        """H·`change`, for an array or an operator. Columns that need no change are not copied."""
        first = len(self.change) - self.change.shape[1]
        if np.array_equal(self.change, np.eye(len(self.change))[:, first:]) and not (first and isinstance(H, Operator)):
            return H[:, first:] if first else H
        return H @ as_operator(self.change) if isinstance(H, Operator) else H @ self.change

    def estimable(self) -> Array:
        """What each kept regressor's coefficient estimates: its own, plus multiples of the dropped regressors'."""
        found = np.eye(len(self.change) - len(self.exact))[self.kept]
        dropped = np.setdiff1d(np.flatnonzero(self.removed.any(axis=1)), self.kept)
        found[:, dropped] = -np.linalg.solve(self.removed[dropped].T, self.removed[self.kept].T).T
        return found

    def _improved(self, gram: Array, lengths: Array, collinear: float) -> Columns | None:
        """Better columns, or None if these will do. `lengths` are those of H's own columns."""
        k, squares = len(self.kept), gram.diagonal()
        limits = np.where(np.arange(len(gram)) < k, collinear, tolerances.CANCELLED) * (lengths @ np.abs(self.change))
        limits[:k] += self._stored_rounding(lengths)
        vanished = squares <= limits**2
        dropped, exact = vanished[:k], vanished[k:] | self.exact
        if not dropped.any() and (exact == self.exact).all() and _is_well_conditioned(gram, k, exact):
            return None
        rest, turns = gram.copy(), np.eye(len(gram))
        for j in np.flatnonzero(~dropped):
            if rest[j, j] > tolerances.NULL_PIVOT * squares[j]:
                multiples = rest[j, j + 1 :] / rest[j, j]
                rest[j + 1 :, j + 1 :] -= rest[j + 1 :, j, None] * multiples
                turns[:, j + 1 :] -= turns[:, j, None] * multiples
        is_turned = (rest.diagonal() < tolerances.NEARLY_ORTHOGONAL * squares) & ~np.concatenate([dropped, exact])
        change = self.change @ np.where(is_turned, turns, np.eye(len(gram)))
        removed = np.hstack([self.removed, change[:, :k][:, dropped]])
        change = np.hstack([change[:, :k][:, ~dropped], change[:, k:]])
        return Columns(change, self.kept[~dropped], removed, exact, self._rounding)

    def _stored_rounding(self, lengths: Array) -> Array | float:
        """How long the rounding of the stored variables may make each regressor that is read.

        Terms of one variable, such as its powers, share its rounding, which then cancels as they do.
        """
        if self._rounding is None:
            return 0.0
        k = self._rounding.shape[1]
        shares, total = lengths[:k, None] * np.abs(self.change[:k, : len(self.kept)]), 0.0
        for row in self._rounding:
            terms = np.sort(row[row > 0, None] * shares[row > 0], axis=0)
            total += np.maximum(terms[-1:].sum(axis=0) - 100 * terms[-2:-1].sum(axis=0), 0.0)
        return total


def _factor(gram: Array) -> tuple[Array, Array]:
    """R and R⁻¹, where R′R = `gram`."""
    R: Any = np.linalg.cholesky(gram).T
    return R, np.linalg.inv(R)


def _is_well_conditioned(gram: Array, k: int, exact: Mask) -> bool:
    try:
        R, inverse = _factor(gram[:k, :k])
    except LinAlgError:
        return False
    least = tolerances.WELL_CONDITIONED * gram.diagonal()
    left = gram.diagonal()[k:] - ((gram[k:, :k] @ inverse) ** 2).sum(axis=1)
    return bool((R.diagonal() ** 2 >= least[:k]).all() and ((left >= least[k:]) | exact).all())


def regress(
    H: Array | Operator | Callable[[Columns], Any],
    columns: Columns | None = None,
    lengths: Array | float | Callable[[Any], Array] | None = None,
    collinear: float = tolerances.COLLINEAR,
) -> Regression:
    """Least squares under a weight A: b = (X′AX)⁻¹X′Ay, from the Gram matrix of H = [X, y].

    Unlike `least_squares`, it drops collinear regressors, and it need not see the rows: they may come in parts, or as
    `CrossProducts`. It reads until the Gram matrix is well conditioned, which is nearly always once, and then costs
    O(k³). So it keeps the digits that the normal equations would lose.

    Args:
        H: The array [X, y], for A = I. Or a function that takes `Columns`, and gives the Gram matrix under A of their
            `of(H)`: as an array, or as the `gram` of what it returns.
        columns: Those to read first. A function needs them; for an array the default is all, with one response.
        lengths: Those of the columns, or a function from the first reading to them. By default they are taken under A,
            which will not do if A, or an earlier transformation, removes a column altogether. Zero drops no column.
        collinear: A regressor is dropped if its residual on earlier ones is shorter than this, relative to `lengths`.

    Examples:
        >>> import ecops
        >>> parts = [np.array([[1.0, 2.0, 1.0]]), np.array([[1.0, 2.0, 3.0]])]
        >>> fit = ecops.regress(lambda new: sum(new.of(H).T @ new.of(H) for H in parts), ecops.Columns.all(2))
        >>> fit.columns.kept, fit.params.round(9)
        (array([0]), array([2.]))
    """
    if callable(H) and not isinstance(H, Operator):
        read, rows = H, None
    else:
        read, columns = partial(_gram_of, rows := _matrix("H", H)), columns or Columns.all(rows.shape[1] - 1)
    if not isinstance(columns, Columns) or (rows is not None and rows.shape[1] != len(columns.change)):
        raise ValueError("columns must describe those of H, as Columns.all(k) does for k regressors and a response")
    found, reading, in_H = _settled(read, columns, lengths, collinear)
    if columns._spare and found.removed.size and (fewer := columns._without_spare(found.removed, in_H)):
        found, reading, _ = _settled(read, fewer, in_H[[*fewer.kept, *range(-len(fewer.exact), 0)]], collinear)
    return Regression(found, reading, in_H, rows=rows)


def _matrix(name: str, values: Any) -> Array:
    matrix = values.to_dense() if isinstance(values, Operator) else real_array(name, values)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {matrix.shape}")
    return matrix


def _settled(
    read: Callable[[Columns], Any], columns: Columns, lengths: Any, collinear: float
) -> tuple[Columns, Any, Array]:
    """Well-conditioned columns, what was read of them, and the lengths of all the columns of H."""
    with np.errstate(over="ignore", invalid="ignore"):
        reading, in_H = read(columns), np.zeros(len(columns.change))
        lengths = lengths(reading) if callable(lengths) else lengths
        first = np.sqrt(np.abs(_gram(reading).diagonal())) if lengths is None else lengths
    if not np.isfinite(first).all():
        raise ValueError("the data's cross-products are not finite; if y or X has numbers above 1e150, rescale it")
    in_H[[*columns.kept, *range(-len(columns.exact), 0)]] = first
    for _ in range(_MOST_READINGS):
        better = columns._improved(_gram(reading), in_H, collinear)
        if better is None:
            return columns, reading, in_H
        tick()
        columns, reading = better, read(better)
    raise LinAlgError("the regressors are too close to collinear to be told apart")


def _gram(reading: Any) -> Array:
    return getattr(reading, "gram", reading)


def _gram_of(H: Array | Operator, columns: Columns) -> Array:
    read = columns.of(H)
    return Identity(H.shape[0]).gram(read) if isinstance(H, Operator) else tall_product(read, read)


def independent_columns(Z: Any, lengths: Any = None, collinear: float = tolerances.COLLINEAR) -> tuple[Columns, Array]:
    """Well-conditioned columns with the span of an array or operator Z, and the C that makes them orthonormal."""
    columns, gram, _ = _settled(partial(_gram_of, Z), Columns.all(Z.shape[1], responses=0), lengths, collinear)
    return columns, _factor(gram)[1]


def orthonormal_basis(Z: Any, lengths: Array | None = None) -> tuple[Array, Integers]:
    """Q with Q′Q = I and the span of Z, and the positions of the columns that are no combination of earlier ones.

    The first j columns of Q span the first j of those. It costs O(nk²), and does not depend on the columns' units.

    Args:
        Z: An n × k array.
        lengths: Those of the columns before a transformation, such as `panel.within()`. A column of which that has
            left only rounding is then dropped too.

    Examples:
        >>> import ecops
        >>> ecops.orthonormal_basis([[3.0, 6.0], [4.0, 8.0]])
        (array([[0.6], [0.8]]), array([0]))
    """
    columns, root = independent_columns(Z := _matrix("Z", Z), lengths)
    return tall_times(columns.of(Z), root), columns.kept


class Regression:
    """What `regress` returns: the regression of one response, on the well-conditioned `columns` that were read last.

    Attributes:
        params: The coefficients of the kept regressors. Their classical covariance is σ² times `covariance(bread)`.
        ssr: r′Ar, for the residuals r.
        is_exact: Whether they are only rounding error, which is up to the length `rounding`.
        columns: The `Columns`, which say which regressors are kept.
        reading: What the last reading returned.
        bread: (X′AX)⁻¹, for the columns that were read.
        combination: The residuals are H·`combination`.
        weights: The same for the columns that were read.
        regressors: The matrix that takes the kept regressors to those that were read.
        orthonormaliser: The upper triangular C for which the kept regressors times C are orthonormal under A.
    """

    def __init__(self, columns: Columns, reading: Any, lengths: Array, response: int = 0, rows: Any = None) -> None:
        self.columns, self.reading, self._lengths, self._rows = columns, reading, lengths, rows
        gram, k = _gram(reading), len(columns.kept)
        (self._R, root), self.is_exact = _factor(gram[:k, :k]), bool(columns.exact[response])
        self.regressors = columns.change[columns.kept, :k]
        explained = gram[:k, k + response] @ root
        self.bread: Array = root @ root.T
        self.weights: Array = np.append(-root @ explained, np.arange(len(columns.exact)) == response)
        self.combination: Array = columns.change @ self.weights
        self.orthonormaliser: Array = self.regressors @ root
        self.ssr = 0.0 if self.is_exact else max(float(gram[k + response, k + response] - explained @ explained), 0.0)
        self.params: Array = 0.0 - self.combination[columns.kept]
        self.rounding = tolerances.CANCELLED * float(lengths @ np.abs(self.combination))
        if self.is_exact:
            # Beside a standard error of zero, a coefficient that is only rounding would pass for significant.
            self.params[self.params**2 < self.rounding**2 * self.covariance(self.bread).diagonal()] = 0.0
        self._least = self.params, self.ssr, explained  # of least squares, wherever `at` moves the rest

    def responses(self) -> list[Regression]:
        """The regression of each response, where the columns have several."""
        responses = range(len(self.columns.exact))
        return [Regression(self.columns, self.reading, self._lengths, j, self._rows) for j in responses]

    def loglik(self, n_obs: int, logdet: float = 0.0) -> float:
        """The Gaussian log-likelihood of n rows with the covariance σ²A⁻¹, at σ² = `ssr`/n. `logdet` is log|A⁻¹|."""
        return -float(gaussian_deviance(self.ssr, logdet, n_obs, profile=True)) / 2 if self.ssr else np.inf

    def covariance(self, read: Array) -> Array:
        """A covariance of the coefficients of the columns that were read, as one of `params`."""
        return small.symmetrised(self.regressors @ read @ self.regressors.T)

    def total_squares(self, centred: bool) -> float:
        """y′Ay; if `centred`, less what the first regressor, a constant, explains."""
        params, ssr, _ = self._least
        fitted = self._R @ np.linalg.solve(self.regressors, params)
        return ssr + float(fitted[int(centred) :] @ fitted[int(centred) :])

    def at(self, coefficients: Array, bread: Array) -> Regression:
        """The same equation with another estimator's `coefficients` and `bread`, both of the columns that were read."""
        _, least_ssr, explained = self._least
        other, excess = copy(self), self._R @ coefficients - explained
        if not self.is_exact:
            other.weights = np.append(-coefficients, self.weights[len(coefficients) :])
            other.ssr = least_ssr + float(excess @ excess)
            other.combination = self.columns.change @ other.weights
            other.params = 0.0 - other.combination[self.columns.kept]
        other.bread = bread
        return other


def gaussian_deviance(ssr: Any, logdet: Any, n_obs: float, profile: bool = False) -> Any:
    """−2ℓ = n·log 2π + log|Ω| + r′Ω⁻¹r, where `ssr` is r′Ω⁻¹r. With `profile`, it is that of the best multiple of Ω."""
    return n_obs * np.log(2 * np.pi) + logdet + (n_obs * (np.log(ssr / n_obs) + 1) if profile else ssr)


class Data:
    """y and X, checked, and side by side as H = [X, y]. X stays an operator if it is one."""

    def __init__(self, y: Any, X: Any, **by_row: Any) -> None:
        """`by_row` are the estimator's other arguments with a row for each of y."""
        require_same_index(y=y, X=X, **by_row)
        y = real_array("y", y)
        if y.ndim != 1 and y.shape[1:] != (1,):
            raise ValueError(f"y must be a vector, but its shape is {y.shape}")
        self.y, self.n_obs = y.reshape(len(y)), len(y)
        self.X = self.checked_columns("X", X)
        self.k = self.X.shape[1]
        if self.n_obs < max(self.k, 1):
            raise ValueError(f"{self.n_obs} rows are too few for {self.k} regressors")
        require_finite("y", self.y)
        if isinstance(self.X, Operator):
            self.H: Array | Operator = HStack([self.X, self.y])
        else:
            self.H = np.column_stack([self.X, self.y])
            self.X, self.y = self.H[:, :-1], self.H[:, -1]  # the caller may change theirs

    def checked_columns(self, name: str, values: Any) -> Array | Operator:
        """A finite matrix with a row for each of y. A vector is one column."""
        X = operator_or_array(name, values)
        if X.ndim not in (1, 2) or X.shape[0] != self.n_obs:
            raise ValueError(f"{name} has shape {X.shape}, but y has {self.n_obs} rows")
        if not isinstance(X, Operator):
            require_finite(name, X)
        return X if X.ndim == 2 else X[:, None]

    def checked_df(self, df_resid: float | None, rank: int | None = None) -> float:
        """By default the number of rows, or the `rank` of their weight, less k."""
        if df_resid is not None and not finite_array("df_resid", df_resid, [0]) > 0:
            raise ValueError(f"df_resid must be positive, not {df_resid}")
        return df_resid or (self.n_obs if rank is None else rank) - self.k

    def regress(self, gram: Callable[[Any], Array], lengths: Array | None = None) -> Regression:
        """Under the weight A of a function that takes any H to H′AH."""
        return with_full_rank(regress(lambda columns: gram(columns.of(self.H)), Columns.all(self.k), lengths))

    def least_squares(self) -> Regression:
        """Ordinary least squares, on the rows as an array."""
        return with_full_rank(regress(self.H))

    def resid(self, params: Array) -> Array:
        return self.y - self.X @ params


def with_full_rank(fit: Regression) -> Regression:
    """For estimators that have no names by which to report a dropped column, and so drop none."""
    if lost := set(range(len(fit.combination) - 1)) - set(fit.columns.kept):
        raise singular(min(lost))
    return fit


def singular(column: int | np.intp) -> LinAlgError:
    return LinAlgError(f"X is singular: column {column} is a combination of earlier ones, or the weight removes it")
