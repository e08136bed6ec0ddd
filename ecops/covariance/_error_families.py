"""What a model's `errors` and `variance` name: a family of covariances D·R·D for the disturbances of each unit.

R is a process or a matrix between periods, and D holds exp(z′γ/2) for each row.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, Integers, Mask, if_picklable, small, thresholds, tolerances
from ecops.covariance._components import with_effects
from ecops.covariance._families import NamedFamily
from ecops.covariance._parameters import CovarianceMatrix, Parameter, Real, Space, lower_triangle, symmetric_matrix
from ecops.covariance._processes import AR, AR1, ARMA, MA1, Exponential, Process, SeasonalAR, Unstructured, path_through
from ecops.operators import CrossProducts, Diagonal, Operator, Selector, congruent
from ecops.panel import Panel, column_name, label_text


class _Structure(NamedTuple):
    """A family of R, on coordinates x that suit a search.

    Attributes:
        build: Gives a `Process` or a T × T matrix at x; `values` gives the parameters that `labels` name.
        grid: For each coordinate, the values that the search scans; None if they are too many.
        start: Gives x from the residuals' covariance between periods.
        is_whole: Whether R is the whole covariance, so that σ² is 1.
    """

    kinds: dict[str, Parameter]
    labels: list[str]
    build: Callable[[Array], Any]
    values: Callable[[Array], Any] = np.array
    grid: tuple[Array, ...] | None = None
    start: Callable[[Array], Any] | None = None
    is_whole: bool = False


def _scanned(build: Callable[..., Process], values: Callable[[Array], Any], **grid: Array) -> _Structure:
    """A process whose coordinates keep it stationary and invertible. tanh(7) is 1 − 2e-6."""
    kinds: dict[str, Parameter] = {"process": Real(0.0, -7.0, 7.0, size=len(grid))}
    return _Structure(kinds, list(grid), lambda x: build(*values(x)), values, tuple(grid.values()))


def _invertible(angle: Array) -> Array:
    """The likelihood is symmetric about θ = ±1, where it often has a maximum; a sine passes through there smoothly."""
    return (1 - 8 * tolerances.HALF_DIGITS) * np.sin(angle)


def _ar2(x: Array) -> list[float]:
    first, second = np.tanh(x)  # the partial autocorrelations
    return [first * (1 - second), second]


_RHO, _ANGLE = np.linspace(-1.5, 2.5, 13), np.linspace(-np.pi / 2, np.pi / 2, 13)
_PARTIALS = {"phi[0]": np.linspace(-1.5, 2.5, 6), "phi[1]": np.linspace(-1.0, 1.0, 6)}
_PROCESSES = {
    "ar1": _scanned(AR1, np.tanh, rho=_RHO),
    "ar2": _scanned(lambda *phi: AR(phi), _ar2, **_PARTIALS),
    "ma1": _scanned(MA1, _invertible, theta=_ANGLE),
    "arma11": _scanned(ARMA, lambda x: [np.tanh(x[0]), _invertible(x[1])], phi=_RHO[::2], theta=_ANGLE[1::2]),
    "seasonal": _scanned(SeasonalAR, np.tanh, rho=_RHO),
}


def _exponential(panel: Panel) -> _Structure:
    typical = np.median(path_through(panel, None)[1])
    return _scanned(Exponential, lambda x: typical * np.exp(2 * x), scale=np.linspace(-1.0, 3.0, 9))


def _correlations(labels: list[str], places: Integers, low: float) -> _Structure:
    """The entry of two periods is x[`places` − 1], and a place of 0 stands for 1."""

    def start(covariance: Array) -> Array:
        means = np.bincount(places.ravel(), covariance.ravel()) / np.bincount(places.ravel())
        x = means[1:] / means[0]
        return x * min(1.0, 0.99 / max(1 - np.linalg.eigvalsh(np.append(1.0, x)[places])[0], 0.5))

    kind = Real(0.0, low * tolerances.HIGHEST_CORRELATION, tolerances.HIGHEST_CORRELATION, size=len(labels))
    return _Structure({"correlations": kind}, labels, lambda x: np.append(1.0, x)[places], start=start)


def _exchangeable(panel: Panel) -> _Structure:
    return _correlations(["rho"], 1 - np.eye(panel.n_periods, dtype=int), -1 / (panel.n_periods - 1))


def _toeplitz(panel: Panel) -> _Structure:
    distances = np.abs(np.subtract.outer(*[panel._positions // panel._period_step] * 2))
    lags, places = np.unique(distances, return_inverse=True)
    for lag in np.setdiff1d(lags, distances[_shared_units(panel) > 0]):
        raise ValueError(
            f"errors='toeplitz' has a correlation for each distance, but no unit has rows {lag} steps apart; use a "
            "process such as 'ar1', or fewer periods"
        )
    return _correlations([f"rho[{lag}]" for lag in lags[1:]], places.reshape(distances.shape), -1.0)


def triangle_labels(name: str, terms: Sequence[str]) -> list[str]:
    """Those of the lower triangle of a covariance between `terms`, by rows."""
    return [f"{name}[{a}]" if a == b else f"{name}[{a}, {b}]" for j, b in enumerate(terms) for a in terms[: j + 1]]


def _unstructured(panel: Panel) -> _Structure:
    names = [label_text(panel.periods, t) for t in range(panel.n_periods)]
    for first, second in np.argwhere(_shared_units(panel) == 0):
        raise ValueError(
            f"errors='unstructured' has a covariance for each pair of periods, but no unit has both {names[first]} and "
            f"{names[second]}; use a process such as 'ar1', or fewer periods"
        )
    if panel.n_units <= len(names):
        raise ValueError(
            f"errors='unstructured' needs more units than periods, and there are {panel.n_units} and {len(names)}"
        )

    def start(covariance: Array) -> Array:
        """Covariances of different sets of units need not fit together."""
        deviations = np.sqrt(np.outer(*[covariance.diagonal() + tolerances.NEAR_ZERO * covariance.max()] * 2))
        values, vectors = np.linalg.eigh(covariance / deviations)
        return lower_triangle(deviations * small.from_eigen(np.maximum(np.abs(values), 0.01), vectors))

    labels = triangle_labels("errors", panel.periods.astype(str))
    return _Structure({"matrix": CovarianceMatrix(len(names))}, labels, symmetric_matrix, start=start, is_whole=True)


_MATRICES = {"exchangeable": _exchangeable, "toeplitz": _toeplitz, "unstructured": _unstructured}
_NESTED = [("ar1", "ar2"), ("ar1", "arma11"), ("ma1", "arma11")]
_LOST = "a family that was not pickled"


def _shared_units(panel: Panel, values: Array | float = 1.0) -> Array:
    """For each pair of periods, the sum over the units of the product of their `values` there."""
    table = np.zeros((panel.n_units, panel.n_periods))
    table[panel.unit_codes, panel.time_codes] = values
    return table.T @ table


def _of_family(family: NamedFamily) -> _Structure:
    space = family._space
    is_whole = not isinstance(family.unchecked(space.start), Process)
    return _Structure(space.kinds or {}, space.labels, family.unchecked, is_whole=is_whole)


class FittedErrors(NamedTuple):
    """R as a `process`, and γ for the terms z of `variance` less their `centre`, at the coordinates `x`."""

    x: Array
    process: Process | None
    gamma: Array
    centre: Array

    @property
    def multiple(self) -> float:
        """The variance at z = 0 over that at the centre."""
        return float(np.exp(-self.centre @ self.gamma))

    def deviations(self, z: Array) -> Array:
        """The diagonal of D. The columns of z may begin with an intercept."""
        return np.exp((np.einsum("ij,j->i", z[:, -len(self.gamma) :], self.gamma) - self.centre @ self.gamma) / 2)

    def operator(self, panel: Panel | None, z: Array | None) -> Operator:
        """D·R·D."""
        if z is None or not len(self.gamma):
            assert self.process is not None and panel is not None
            return self.process._operator(panel)
        if self.process is None or panel is None:
            return Diagonal(self.deviations(z) ** 2)
        return congruent(Diagonal(self.deviations(z)), self.process._operator(panel))


class ErrorFamily:
    """Its coordinates x are those of R, and then the coefficients of orthonormal combinations of the `terms` z."""

    def __init__(self, errors: Any, panel: Panel | None, terms: Mapping[str, Array]) -> None:
        if not isinstance(errors, NamedFamily):
            choice("errors", errors, [None, *_PROCESSES, "exponential", *_MATRICES])
        self.errors, self.panel, self._z = errors, panel, np.transpose(list(terms.values()))
        self.terms = list(terms)
        if errors is not None and panel is not None:
            self._require_pairs(panel)
        structure, self._change, self._centre = self._structure, np.zeros((0, 0)), np.zeros(0)
        self.kinds, self.is_whole = dict(structure.kinds), structure.is_whole
        self.labels = [*structure.labels, *(f"variance[{name}]" for name in terms)]
        if terms:
            mean = self._z.mean(axis=0)
            self._change = np.sqrt(len(self._z)) * small.orthonormalising(self._z - mean)
            if self._change.shape[1] < len(terms) or not np.ptp(self._z, axis=0).all():
                raise ValueError(f"the terms of variance ({', '.join(terms)}) and a constant are collinear; drop one")
            self._centre = mean * (errors == "unstructured" or not self.is_whole)  # it needs a free scale
            self.kinds["variance[]"] = Real(0.0, size=len(terms))
        is_few = structure.grid is not None and len(self.labels) <= thresholds.DIFFERENCED_PARAMETERS
        self.grid = (*(structure.grid or ()), *[np.zeros(1)] * len(terms)) if is_few else None

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_structure"}
        return state | {"errors": self.errors and (if_picklable(self.errors) or _LOST)}

    @cached_property
    def _structure(self) -> _Structure:
        errors, panel = self.errors, self.panel
        if errors is None or panel is None:
            return _Structure({}, [], lambda x: None)
        if errors == _LOST:
            raise ValueError("this needs the family of the errors, which could not be pickled with this fit")
        if errors in _MATRICES and panel.n_periods > thresholds.PATTERN_PERIODS:
            raise ValueError(
                f"errors={errors!r} takes up to {thresholds.PATTERN_PERIODS} periods, and "
                f"{column_name(panel.periods, 'time')!r} has {panel.n_periods:,}; use a process, such as 'ar1' or "
                "'exponential', or group the times into waves"
            )
        if not isinstance(errors, str):
            return _of_family(errors)
        return _PROCESSES.get(errors) or _MATRICES.get(errors, _exponential)(panel)

    def _require_pairs(self, panel: Panel) -> None:
        """Some unit must have two rows that R links."""
        panel._refuse_repeats(None, "a serial process needs" if self.errors in _PROCESSES else "these errors need")
        lag = SeasonalAR.period if self.errors == "seasonal" else 1
        if self.errors in _PROCESSES:
            gaps = path_through(panel, lag)[1]
            if not len(gaps) or (gaps[0] > 1 and self.errors == "ma1"):
                raise ValueError(
                    f"errors={self.errors!r} needs a unit with rows {lag} period{'s' * (lag > 1)} apart, and there is "
                    f"none. One step is the greatest common divisor of the gaps in "
                    f"{column_name(panel.periods, 'time')!r}, or time_step"
                )
        elif panel._longest_unit < 2:
            raise ValueError(f"errors={self.errors!r} needs a unit with two rows, and there is none")

    def holds(self, U: Selector) -> bool:
        """Whether R has an effect on these columns already: a level for each unit, or if it is free, any by period."""
        if self.errors not in _MATRICES or self.panel is None:
            return False
        patterns = self.panel._patterns
        is_on_units = U._partition.refines(patterns.units) and patterns.units.refines(U._partition)
        Z = patterns.by_period(U._values) if is_on_units else None
        return Z is not None and (self.is_whole or not np.ptp(Z, axis=0).any())

    def require_identified(self, effects: Mapping[Any, Selector]) -> None:
        for name in (name for name, U in effects.items() if self.holds(U) and not self.terms):
            raise ValueError(
                f"errors={self.errors!r} holds the {name} effect already, so its variance is not identified; "
                f"write mixed('y ~ x', ..., errors={self.errors!r}), with no random term for the units"
            )

    def is_special_case(self, larger: ErrorFamily | None) -> bool:
        """As far as the names tell. A family of a user's own is taken on trust."""
        if larger is None:
            return False
        is_free = larger.errors == "unstructured" and larger.panel is not None
        if not set(self.terms) <= set(larger.terms):  # a free matrix holds any variance by period
            panel = self.panel
            if not (is_free and panel and panel._has_time and panel._patterns.by_period(self._z) is not None):
                return False
        if is_free or self.errors in (None, larger.errors) or NamedFamily in (type(self.errors), type(larger.errors)):
            return True
        return (self.errors, larger.errors) in _NESTED or (larger.errors == "toeplitz" and not self.is_whole)

    @property
    def step(self) -> int:
        """The periods in one step of R."""
        if self.panel is None or self.errors not in (*_PROCESSES, "toeplitz"):
            return 1
        return self.panel._serial_step if self.errors in _PROCESSES else self.panel._period_step

    def _apart(self, x: Array) -> tuple[Array, Array]:
        """The coordinates of R, and γ."""
        size = len(x) - len(self._change)
        return x[:size], self._change @ x[size:]

    def fitted(self, x: Array) -> FittedErrors:
        """With no σ² to take up the centring of z, the matrix does."""
        errors = self._at(x)
        if self.errors != "unstructured" or not self.terms:
            return errors
        matrix = errors.multiple * symmetric_matrix(self._apart(x)[0])
        return errors._replace(process=self._labelled(matrix), centre=0 * errors.centre)

    def _at(self, x: Array) -> FittedErrors:
        of_structure, gamma = self._apart(x)
        process = self._structure.build(of_structure)
        is_matrix = not isinstance(process, Process | None)
        return FittedErrors(x, self._labelled(process) if is_matrix else process, gamma, self._centre)

    def _labelled(self, matrix: Any) -> Unstructured:
        assert self.panel is not None
        if np.shape(matrix) != (self.panel.n_periods,) * 2:
            raise ValueError(
                f"errors must give a Process, or a matrix for the {self.panel.n_periods} periods, but it gives "
                f"{type(matrix).__name__} of shape {np.shape(matrix)}"
            )
        return Unstructured(matrix)._on(self.panel.periods)

    def operator(self, x: Array) -> Operator:
        """D·R·D at x."""
        return self._at(x).operator(self.panel, self._z)

    def values(self, x: Array) -> tuple[float, Array]:
        """The `multiple` of σ², and the parameters that `labels` name."""
        of_structure, gamma = self._apart(x)
        multiple, values = FittedErrors(x, None, gamma, self._centre).multiple, self._structure.values(of_structure)
        if self.is_whole:
            return 1.0, np.append(multiple * values, gamma)
        return multiple, np.append(values, gamma)

    def start(self, resid: Array) -> tuple[Array, Mask]:
        """A first x, and which of its entries need no scan. A process starts with a moderate correlation."""
        x, (_, labels, _, _, grid, start, _) = Space.of(self.kinds).start, self._structure
        if start is not None and self.panel is not None:
            x[: len(labels)] = start(_shared_units(self.panel, resid) / np.maximum(_shared_units(self.panel), 1.0))
        elif grid:
            x[: len(labels)] = [np.median(axis) / 2 for axis in grid]
        return x, (np.arange(len(x)) >= len(labels)) | isinstance(self.errors, str)

    def notes(self, x: Array) -> list[str]:
        """What a summary says of the parameters that `fit.errors` does not show."""
        entries = [f"{label} = {value:.4g}" for label, value in zip(self.labels, self.values(x)[1], strict=True)]
        of_structure, of_variance = entries[: len(self._structure.labels)], entries[len(self._structure.labels) :]
        notes = []
        if self.errors in _MATRICES or isinstance(self.errors, NamedFamily):
            shown = ", ".join(of_structure) if len(of_structure) <= 12 else "see variance_table()"
            notes.append(f"Errors{f', {self.errors}' * isinstance(self.errors, str)}: {shown}.")
        if of_variance:
            notes.append(f"The idiosyncratic variance is times exp(z'gamma), with {', '.join(of_variance)}.")
        return notes


class RowsWithErrors(NamedTuple):
    """A `family` of errors, with the effects and the data H on its rows."""

    selectors: Sequence[Selector]
    H: Array
    family: ErrorFamily

    def omega(self, variance: float, covariances: Sequence[Array], x: Array) -> Operator:
        return with_effects(variance * self.family.operator(x), zip(self.selectors, covariances, strict=True))

    def sums(self, x: Array) -> CrossProducts:
        return CrossProducts.of(self.selectors, self.H, self.family.operator(x).inv())
