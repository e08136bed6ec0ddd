"""The kinds of parameter that a covariance can have, their checks, and their places in the flat θ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecops._checks import count, finite_array
from ecops._numerics import Array, Integers, Mask, frozen, small, spans, tolerances


class Parameter:
    """A named part of θ."""

    size: int | None = None

    def _range(self) -> tuple[Any, Any, Any]:
        """The lowest, the first and the highest value of its entries."""
        raise NotImplementedError

    def _labels(self, name: str) -> list[str]:
        return [name] if self.size is None else [f"{name}[{j}]" for j in range(self.size)]

    def _value(self, entries: Array) -> Any:
        return float(entries[0]) if self.size is None else entries.copy()

    def _entries(self, name: str, value: Any) -> Array:
        """`value`, checked and flat."""
        array, (low, _, high) = finite_array(name, value, [0, 1]), self._range()
        if array.shape != (shape := () if self.size is None else (self.size,)):
            raise ValueError(f"{name} is a {self!r}, so it must have the shape {shape}, not {array.shape}")
        if (array < low).any() or (array > high).any():
            raise ValueError(f"{name} is a {self!r}, so it must lie in [{low:g}, {high:g}], but it is {array}")
        return array.ravel()


@dataclass(frozen=True)
class Variance(Parameter):
    """A number that is not negative, or a vector of `size` such numbers. Its estimate may be exactly zero."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            count("size", self.size, 1)

    def _range(self) -> tuple[float, float, float]:
        return 0.0, 1.0, np.inf


@dataclass(frozen=True)
class Correlation(Parameter):
    """A number strictly between −1 and 1. The search stops 2e-6 short of either, which counts as its boundary."""

    def _range(self) -> tuple[float, float, float]:
        return -tolerances.HIGHEST_CORRELATION, 0.0, tolerances.HIGHEST_CORRELATION

    def _entries(self, name: str, value: Any) -> Array:
        return np.array([correlation(name, value)])


@dataclass(frozen=True)
class CovarianceMatrix(Parameter):
    """A positive semidefinite `q` × `q` matrix. θ holds its lower triangle, by rows. Its estimate may be singular."""

    q: int

    def __post_init__(self) -> None:
        count("q", self.q, 1)

    def _range(self) -> tuple[Array, Array, float]:
        identity = lower_triangle(np.eye(self.q))
        return np.where(identity, 0.0, -np.inf), identity, np.inf

    def _labels(self, name: str) -> list[str]:
        return [f"{name}[{i}, {j}]" for i in range(self.q) for j in range(i + 1)]

    def _value(self, entries: Array) -> Array:
        return symmetric_matrix(entries)

    def _entries(self, name: str, value: Any) -> Array:
        if np.shape(value) != (self.q, self.q):
            raise ValueError(f"{name} must be a {self.q} × {self.q} matrix, but its shape is {np.shape(value)}")
        return lower_triangle(covariance_matrix(name, value))


@dataclass(frozen=True)
class Real(Parameter):
    """Any other number, or a vector of `size`, between `low` and `high`. The search begins at `start`."""

    start: ArrayLike
    low: float | None = None
    high: float | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        shape = () if self.size is None else (count("size", self.size, 1),)
        start = finite_array("start", self.start, [0, 1])
        if start.shape not in ((), shape):
            raise ValueError(f"start has {len(start)} values, but size is {self.size}")
        if not all(end is None or np.ndim(end) == 0 for end in (self.low, self.high)):
            raise TypeError("low and high are single numbers; for one pair for each entry, use the argument bounds")
        object.__setattr__(self, "start", tuple(start.tolist()) if start.ndim else float(start))
        low, _, high = self._range()
        if not ((low <= start) & (start <= high)).all():
            raise ValueError(f"start is {self.start!r}, outside its bounds ({low}, {high})")

    def _range(self) -> tuple[float, Any, float]:
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        return float(low), self.start, float(high)


class Triangle(NamedTuple):
    """How θ holds a symmetric matrix: as its lower triangle, by rows.

    Attributes:
        rows: The row of each entry of the triangle; `columns` has its column.
        places: For each entry of the matrix, its place in the triangle; `diagonal` has those of the diagonal.
    """

    rows: Integers
    columns: Integers
    places: Integers
    diagonal: Integers


@cache
def triangle(order: int) -> Triangle:
    (rows, columns), places = np.tril_indices(order), np.empty((order, order), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return Triangle(frozen(rows), frozen(columns), frozen(places), places.diagonal())


def lower_triangle(matrices: Array) -> Array:
    layout = triangle(matrices.shape[-1])
    return matrices[..., layout.rows, layout.columns]


def symmetric_matrix(triangles: Array) -> Array:
    return triangles[..., triangle(int((2 * triangles.shape[-1]) ** 0.5)).places]


@dataclass(frozen=True, eq=False)
class Space:
    """The values that θ may take.

    Attributes:
        kinds: The parameters by name, or None if θ is a plain vector, which `checked` and `partly` do not take.
        places: The entries of θ that each has.
        labels: A name for each entry.
        is_variance: The entries that are variances or covariances.
        matrices: The places of the covariance matrices of order two or more.
        scaling: The entries that scale Ω when all are multiplied by one number, as far as that is known.
    """

    kinds: dict[Any, Parameter] | None
    places: dict[Any, slice]
    labels: list[str]
    low: Array
    start: Array
    high: Array
    is_variance: Mask
    is_correlation: Mask
    matrices: list[slice]
    scaling: Mask

    @classmethod
    def of(cls, kinds: Mapping[Any, Parameter]) -> Space:
        labels = [kind._labels(name) for name, kind in kinds.items()]
        places, size = dict(zip(kinds, spans(map(len, labels)), strict=True)), sum(map(len, labels))
        ranges, marks = np.empty((3, size)), np.zeros((2, size), dtype=bool)
        for kind, at in zip(kinds.values(), places.values(), strict=True):
            ranges[0, at], ranges[1, at], ranges[2, at] = kind._range()
            marks[0, at], marks[1, at] = isinstance(kind, Variance | CovarianceMatrix), isinstance(kind, Correlation)
        matrices = [places[name] for name, kind in kinds.items() if isinstance(kind, CovarianceMatrix) and kind.q > 1]
        flat = list(chain.from_iterable(labels))
        return cls(dict(kinds), places, flat, ranges[0], ranges[1], ranges[2], marks[0], marks[1], matrices, marks[0])

    @classmethod
    def plain(cls, theta: Array) -> Space:
        places = {f"theta[{j}]": slice(j, j + 1) for j in range(len(theta))}
        high, none = np.full(len(theta), np.inf), np.zeros(len(theta), dtype=bool)
        return cls(None, places, list(places), -high, theta, high, none, none, [], none)

    @cached_property
    def is_free(self) -> Mask:
        return self.low < self.high

    @cached_property
    def in_matrix(self) -> Mask:
        found = np.zeros(len(self.low), dtype=bool)
        for at in self.matrices:
            found[at] = True
        return found

    def within(self, bounds: Sequence[tuple[float | None, float | None]] | None) -> Space:
        """With further bounds. A plain parameter that they keep from being negative is taken for a variance."""
        if bounds is None:
            return self
        pairs: list[Any] = list(bounds)
        if len(pairs) != len(self.labels) or any(np.shape(pair) != (2,) for pair in pairs):
            raise ValueError(
                f"bounds needs one (low, high) pair for each of the {len(self.labels)} parameters, not {bounds!r}"
            )
        ends = np.array([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs], dtype=float)
        low, high = np.maximum(self.low, ends[:, 0]), np.minimum(self.high, ends[:, 1])
        for j, label in enumerate(self.labels):
            if not low[j] <= high[j]:
                raise ValueError(f"the bounds {pairs[j]} leave no value for {label}")
            if (low[j], high[j]) != (self.low[j], self.high[j]) and any(m.start <= j < m.stop for m in self.matrices):
                raise ValueError(f"{label} is an entry of a CovarianceMatrix, which takes no bounds; give (None, None)")
        is_variance = self.is_variance if self.kinds else (low >= 0) & (high == np.inf)
        return replace(self, low=low, high=high, start=np.clip(self.start, low, high), is_variance=is_variance)

    def around(self, theta: Array) -> Space:
        """With room for a derivative at θ in every entry, even one that its bounds fix."""
        low, high = np.where(self.is_free, self.low, -np.inf), np.where(self.is_free, self.high, np.inf)
        return replace(self, low=np.minimum(low, theta), high=np.maximum(high, theta))

    def holding(self, held: Mask, theta: Array) -> Space:
        """With some entries fixed at those of `theta`."""
        matrices = [at for at in self.matrices if not held[at.start]]
        return replace(
            self, low=np.where(held, theta, self.low), high=np.where(held, theta, self.high), matrices=matrices
        )

    def by_name(self, theta: Array) -> dict[Any, Any]:
        return {name: kind._value(theta[self.places[name]]) for name, kind in (self.kinds or {}).items()}

    def named(self, theta: Any) -> Any:
        """A labelled Series counts by its labels, which may be those of a table."""
        if not isinstance(theta, pd.Series) or theta.index.inferred_type != "string":
            return theta
        return theta[self.labels].to_numpy() if sorted(theta.index) == sorted(self.labels) else theta.to_dict()

    def checked(self, name: str, theta: Any) -> Array:
        """The flat θ, from itself or from a value for each parameter."""
        theta = self.named(theta)
        if isinstance(theta, Mapping):
            flat, given = self.partly(name, theta)
            if missing := [str(parameter) for parameter, at in self.places.items() if not given[at.start]]:
                raise TypeError(f"no value is given for {', '.join(missing)}")
            return flat
        flat = np.atleast_1d(finite_array(name, theta, [0, 1]))
        if len(flat) != len(self.labels):
            raise ValueError(f"theta has {len(flat)} entries, but the parameters are {', '.join(self.labels)}")
        return self.partly(name, self.by_name(flat))[0]

    def partly(self, name: str, values: Mapping[Any, Any]) -> tuple[Array, Mask]:
        """The first θ with some parameters set, and which entries those are."""
        assert self.kinds is not None
        theta, given = self.start.copy(), np.zeros(len(self.start), dtype=bool)
        for key, value in values.items():
            if key not in self.kinds:
                raise ValueError(f"{name} names {key!r}, but the parameters are {', '.join(map(str, self.kinds))}")
            theta[self.places[key]], given[self.places[key]] = self.kinds[key]._entries(key, value), True
        return theta, given


def variance(name: str, value: Any) -> float:
    """A finite number that is not negative."""
    array = finite_array(name, value, [0, 1, 2])
    if array.size != 1:
        raise ValueError(f"{name} must be one variance, but its shape is {array.shape}")
    if array.item() < 0:
        raise ValueError(f"{name} is a variance, so it cannot be negative, but it is {array.item()}")
    return float(array.item())


def correlation(name: str, value: Any) -> float:
    """A number strictly between −1 and 1."""
    if abs(rho := float(finite_array(name, value, [0]))) >= 1:
        raise ValueError(f"{name} is a correlation, so it must lie strictly between -1 and 1, but it is {rho}")
    return rho


def covariance_matrix(name: str, value: Any) -> Array:
    """A symmetric positive semidefinite copy of `value`."""
    matrix = finite_array(name, value, [2])
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but its shape is {matrix.shape}")
    require_semidefinite(name, matrix)
    return small.symmetrised(matrix)


def require_semidefinite(name: str, stack: Array) -> None:
    if not small.is_symmetric(stack):
        raise ValueError(f"{name} is a covariance matrix, so it must be symmetric")
    if not small.is_semidefinite(stack):
        smallest = small.eigh(stack)[0].min()
        raise ValueError(f"{name} must be positive semidefinite, but it has the negative eigenvalue {smallest:.6g}")
