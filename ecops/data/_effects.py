"""The effects that a model's arguments or random terms ask for, and their selectors on each part of the data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Codes, Mask, Memo, small, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.data._design import Design, checked_groups
from ecops.data._formulas import RandomTerm
from ecops.data._sample import Sample
from ecops.estimators import independent_columns
from ecops.operators import CrossProducts, EffectsFactor, Selector
from ecops.panel import Z_OF_EFFECT, effect_names, label_text

Pick = Callable[[Array], Array]
_RESERVED = ("idiosyncratic", "unit", "time")
# Most slopes are seen to vary in these.
_FIRST_ROWS = slice(1000)


class Request:
    """The arguments `effects`, `z_unit`, `z_time` and `groups`, checked, and what they need of the data."""

    def __init__(self, effects: str | None, z_unit: Any = None, z_time: Any = None, groups: Any = None) -> None:
        self.names = effect_names(effects, z_unit, z_time)
        self.terms = {name: _terms(name, Z) for name, Z in (("z_unit", z_unit), ("z_time", z_time)) if Z is not None}
        self.groups = checked_groups(groups)

    def reading(
        self, labels: Sequence[Hashable] = (), needs: Set[str] = frozenset(), weights: Hashable = None
    ) -> dict[str, Any]:
        """The options of `read_sample`, with those that the model's other arguments call for."""
        return {
            "extra": {name: " + ".join(terms if "1" in terms else ["0", *terms]) for name, terms in self.terms.items()},
            "labels": [*self.groups, *labels],
            "numbers": [] if weights is None else [weights],
            "needs": {"unit", *needs, *(["time"] if "time" in self.names or self.terms else [])},
            "repeats": bool(self.groups),
        }


def _terms(name: str, terms: Any) -> list[str]:
    if not isinstance(terms, list | tuple) or not terms or not all(isinstance(term, str) for term in terms):
        raise TypeError(f'{name} must be a list of terms, such as ["1", "x"], not {terms!r:.80}')
    return [term.strip() for term in terms]


class Correlated(NamedTuple):
    """Some columns of a Z, whose coefficients have a free covariance and are independent of the others'.

    They times `change` are orthogonal, with mean square 1, and equal the estimators' columns times `loading`.
    """

    positions: list[int]
    change: Array
    loading: Array


class Slopes(NamedTuple):
    """The Z of an effect. The estimators see Z·`change`, whose columns are orthogonal, with mean square 1.

    `sources` has, for each column, the name of a further formula and a position among its columns. With `z_unit` or
    `z_time`, `by_level` is Z·`change` with a row for each unit or period.
    """

    names: list[str]
    sources: list[tuple[str, int]]
    change: Array
    sets: list[Correlated]
    by_level: Array | None = None

    def of(self, extra: Mapping[str, Array]) -> Array:
        return columns_of(extra, self.sources)

    @property
    def has_level(self) -> bool:
        """False if the terms of `z_unit` or `z_time` do not span the constant."""
        return self.by_level is None or bool(np.sum(self.by_level.mean(axis=0) ** 2) > 1 - tolerances.NULL_PIVOT)


# What an effect with no slopes has.
_LEVEL = Slopes(["Intercept"], [], np.eye(1), [Correlated([0], np.eye(1), np.eye(1))])


def columns_of(extra: Mapping[str, Array], sources: list[tuple[str, int]]) -> Array:
    return np.array([extra[name][:, j] for name, j in sources]).T


def _panel_slopes(design: Design, effect: str, terms: list[str]) -> Slopes:
    """Those of the "unit" or the "time" effect, from the `terms` of `z_time` or `z_unit`."""
    argument = Z_OF_EFFECT[effect]
    if not (names := design.extra_names[argument]):
        raise ValueError(f"{argument}={terms} gives no columns; for no such effect, leave {argument} out")
    order = list(range(len(names)))
    if "1" in terms:  # formulaic puts it first
        order.insert(min(terms.index("1"), len(order) - 1), order.pop(0))
    codes, levels = design._labels[design._recipe.label_name(argument.removeprefix("z_"))]
    names, Z, codes = [names[j] for j in order], np.ones((len(levels), len(names))), codes.astype(np.intp)
    for name, j, by_level in zip(names, order, Z.T, strict=True):
        if name != "Intercept" and (varies := _varies(design.extra[argument][:, j], codes, by_level)).any():
            where = f"{'period' if effect == 'unit' else 'unit'} {label_text(levels, codes[varies.argmax()])}"
            raise ValueError(f"the {argument} term {name!r} varies within the {where}; it must be constant there")
    if small.orthonormalising(Z).shape[1] < len(names):
        raise ValueError(f"the columns of {argument} ({', '.join(names)}) are collinear; leave one out")
    triangle: Any = np.linalg.qr(Z / np.sqrt(len(Z)), mode="r")
    change = np.eye(1) if (Z == 1).all() else np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    together = Correlated(list(range(len(names))), change, np.eye(len(names)))
    slopes = Slopes(names, [(argument, j) for j in order], change, [together], Z @ change)
    if not slopes.has_level and "0" not in terms:
        raise ValueError(
            f'{argument} lacks "1", so the model would have {effect} slopes but no {effect} intercepts; add "1" to it, '
            'or "0" if that is meant'
        )
    return slopes


def _varies(by_row: Array, codes: Any, by_level: Array) -> Mask:
    """Write a value of each level into `by_level`, and tell which rows have another."""
    by_level[codes] = by_row
    return np.abs(by_level[codes] - by_row) > tolerances.EQUAL * np.abs(by_level).max()


class Effects(Memo):
    """A model's effects, by the names under which `components` and `effects` list them."""

    # Whether the idiosyncratic variance must be estimable with the effects fixed.
    needs_within = True
    # The effects that a warning has named already, as they may not be identified.
    flagged: tuple[Any, ...] = ()

    def __init__(self, sample: Sample, request: Request, weights: Hashable = None) -> None:
        self.columns: dict[Any, Hashable] = {name: sample.recipe.label_name(name) for name in request.names}
        for column in request.groups:
            if column in (*self.columns.values(), *_RESERVED):
                raise ValueError(f"groups names {column!r}, which is in the model already, or is a component's name")
            self.columns[column] = column
        self.slopes: dict[Any, Slopes] = {}
        for name, argument in Z_OF_EFFECT.items():
            if argument in request.terms:
                self.slopes[name] = _panel_slopes(sample.whole(argument), name, request.terms[argument])
        self.groups, self.weights, self._is_split = request.groups, weights, sample.is_split

    def without_weights(self) -> Effects:
        plain = copy(self)
        plain.weights = None
        return plain

    def selectors(self, part: Design) -> list[Selector]:
        """One for each of `columns`. With weights, they are for rows that are multiplied by their square roots."""

        def make() -> list[Selector]:
            if self.weights is None:
                return self.unweighted(part)
            return [Selector._of(U._partition, weighted(part, self.weights, U._values)) for U in self.unweighted(part)]

        return make() if self._is_split else self._remember_last("selectors", part, make)

    def unweighted(self, part: Design) -> list[Selector]:
        return [self._selector(part, name) for name in self.columns]

    def _selector(self, part: Design, name: Any) -> Selector:
        if part.panel is not None and name in Z_OF_EFFECT:
            return part.panel._selector(name, self.slopes.get(name, _LEVEL).by_level)
        return Selector._of(part._partition(self.columns[name]))

    def cross_products(self, part: Design, pick: Pick, random: bool = True, precision: Any = None) -> CrossProducts:
        """Of some columns on one part. Parts hold whole units, and share every other effect."""
        shared = [j for j, name in enumerate(self.columns) if name != "unit"] if self._is_split else None
        H = weighted(part, self.weights, pick(part._H))
        return CrossProducts.of(self.selectors(part), H, precision, shared=shared, random=random)

    def residuals(self, factor: EffectsFactor, part: Design, pick: Pick, columns: slice = slice(None)) -> Array:
        """Some of the columns that `factor` was made from, on one part, less their effects."""
        H = weighted(part, self.weights, pick(part._H))
        return (factor.on(self.selectors(part), H) if self._is_split else factor).residuals(H, columns)

    def constant(self, name: Any) -> int | None:
        """Which of an effect's coefficients is a level."""
        return self.terms(name).index("Intercept") if "Intercept" in self.terms(name) else None

    def has_level(self, name: Any) -> bool:
        """Whether an effect's Z spans the constant."""
        return self.slopes.get(name, _LEVEL).has_level

    def in_own_units(self, name: Any, values: Array) -> Array:
        """The estimators' coefficients, one row for each level, as those of the user's Z."""
        slopes = self.slopes.get(name)
        return values.reshape(-1, 1) if slopes is None else values.reshape(-1, len(slopes.names)) @ slopes.change.T

    def labelled(self, name: Any, values: Array, levels: pd.Index) -> pd.Series | pd.DataFrame:
        if name in self.slopes:
            return pd.DataFrame(values, index=levels, columns=self.slopes[name].names)
        return pd.Series(values[:, 0], index=levels, name=name)

    def terms(self, name: Any) -> list[str]:
        return self.slopes.get(name, _LEVEL).names

    def sets(self, name: Any) -> list[Correlated]:
        return self.slopes.get(name, _LEVEL).sets

    @property
    def loadings(self) -> list[list[Array] | None] | None:
        """As `Likelihood.of` takes them."""
        found = [[block.loading for block in sets] if len(sets) > 1 else None for sets in map(self.sets, self.columns)]
        return found if any(found) else None

    def covariance(self, name: Any, roots: list[Array]) -> Array:
        """That of the coefficients of the user's Z, from a root for each of the `sets`, with exact zeros between."""
        found = np.zeros((len(self.terms(name)),) * 2)
        for block, root in zip(self.sets(name), roots, strict=True):
            found[np.ix_(block.positions, block.positions)] = (block.change @ root) @ (block.change @ root).T
        return found

    def advice(self, roots: Mapping[Any, list[Array]], loss: Callable[[Mapping[Any, list[Array]]], float]) -> list[str]:
        """What a summary says of singular covariances. `loss` is the fall of the log-likelihood at other roots."""
        return []

    def component(self, name: Any, covariance: Array) -> float | pd.DataFrame:
        if name not in self.slopes:
            return float(covariance[0, 0])
        return pd.DataFrame(covariance, index=self.terms(name), columns=self.terms(name))

    def shape(self, sample: Sample) -> dict[str, int]:
        """What a summary says of the panel and the groups."""
        return {**sample.shape, **{f"levels of {column}": len(sample.levels(column)) for column in self.groups}}

    @property
    def description(self) -> str:
        return listed(list(self.columns) or ["no effects"])


def listed(names: Sequence[Any]) -> str:
    return str(names[0]) if len(names) == 1 else f"{', '.join(map(str, names[:-1]))} and {names[-1]}"


def weighted(part: Design, weights: Hashable, rows: Array) -> Array:
    """The rows times the square roots of their weights."""
    return rows if weights is None else np.sqrt(part._numbers[weights])[:, None] * rows


def slope_formulas(terms: list[RandomTerm]) -> dict[str, str]:
    """The further formulas to read, each under its own text."""
    alone = {term.group for term in terms if sum(other.group == term.group for other in terms) == 1}
    return {term.slopes: term.slopes for term in terms if term.slopes != "1" or term.group not in alone}


class MixedEffects(Effects):
    """All the terms on one group make one effect."""

    needs_within = False

    def __init__(self, sample: Sample, terms: list[RandomTerm], weights: Hashable) -> None:
        design = sample.whole("mixed")
        self.columns = {term.group: term.group for term in terms}
        self.groups = [group for group in self.columns if group not in (sample.recipe.unit, sample.recipe.time)]
        self.weights, self._is_split, self.slopes = weights, False, {}
        self._terms = {group: [term for term in terms if term.group == group] for group in self.columns}
        for group, (first, *_) in self._terms.items():
            if group == "idiosyncratic":
                raise ValueError(f"{first} names a group as the disturbances are named; rename that column")
            if (n_levels := len(sample.levels(group))) < 2:
                raise ValueError(f"{group!r} has one level, so the variance of {first} cannot be estimated; drop it")
            if n_levels == sample.n_obs:
                raise ValueError(
                    f"each level of {group!r} has one row, which is too few to estimate {first} beside the "
                    "idiosyncratic variance; drop it"
                )
            if first.slopes in design.extra and (slopes := self._read(design, group)).names != ["Intercept"]:
                self.slopes[group] = slopes

    def _read(self, design: Design, group: str) -> Slopes:
        """It also leaves in `_terms` the term of each set."""
        terms, columns = self._terms[group], []
        for place, term in enumerate(terms):
            if not (names := design.extra_names[term.slopes]):
                raise ValueError(f"the random term {term} has no columns; for an intercept, write (1 | {group})")
            for j, name in enumerate(names):
                columns.append((name, (term.slopes, j), (place, -1 if term.is_correlated else j)))
        columns.sort(key=lambda column: column[0] != "Intercept")
        names, sources, owners = map(list, zip(*columns, strict=True))
        written = " + ".join(map(str, terms))
        for name in (name for j, name in enumerate(names) if name in names[:j]):
            way_out = "start all terms but one with 0 +" if name == "Intercept" else "keep one"
            raise ValueError(f"{written} has {name!r} twice, so only a sum of variances is identified; {way_out}")
        Z = columns_of(design.extra, sources)
        places = [[j for j, other in enumerate(owners) if other == owner] for owner in dict.fromkeys(owners)]
        basis, root = independent_columns(Z)
        change = basis.change @ root
        if len(basis.kept) < len(names):  # independent sets may overlap, as an intercept does with a category's dummies
            change = np.zeros((len(names),) * 2)
            for positions in places:
                basis, root = independent_columns(Z[:, positions])
                for name in (names[at] for j, at in enumerate(positions) if j not in basis.kept):
                    raise ValueError(f"in {written}, {name!r} is zero or a combination of earlier columns; drop it")
                change[np.ix_(positions, positions)] = basis.change @ root
        change *= np.sqrt(len(Z))
        self._warn_of_constants(written, group, names, Z, design._labels[group].codes)
        sets, triangle = [], np.linalg.inv(change)
        for positions in places:
            if len(positions) == len(names):
                sets.append(Correlated(positions, change, np.eye(len(names))))
            else:
                loading, upper = np.linalg.qr(triangle[:, positions])
                sets.append(Correlated(positions, np.linalg.inv(upper), loading))
        self._terms[group] = [terms[place] for place, _ in dict.fromkeys(owners)]
        return Slopes(names, sources, change, sets)

    def _warn_of_constants(self, written: str, group: str, names: list[str], Z: Array, codes: Codes) -> None:
        def is_constant(column: Array, rows: slice) -> bool:
            return not _varies(column[rows], codes[rows], np.zeros(codes[rows].max() + 1)).any()

        slopes = ((name, column) for name, column in zip(names, Z.T, strict=True) if name != "Intercept")
        constant = [repr(name) for name, z in slopes if is_constant(z, _FIRST_ROWS) and is_constant(z, slice(None))]
        if constant:
            self.flagged = (*self.flagged, group)
            warn(
                f"in {written}, {listed(constant)} cannot vary within a level of {group!r}, so no level has a slope to "
                "estimate. The term only lets the variance of the levels depend on it, which may not be identified; "
                "drop it, unless that is meant",
                InferenceWarning,
            )

    def _selector(self, part: Design, name: Any) -> Selector:
        slopes = self.slopes.get(name)
        return Selector._of(part._partition(name), None if slopes is None else slopes.of(part.extra) @ slopes.change)

    def advice(self, roots: Mapping[Any, list[Array]], loss: Callable[[Mapping[Any, list[Array]]], float]) -> list[str]:
        notes = []
        for group, of_group in roots.items():
            for s, (term, block, root) in enumerate(zip(self._terms[group], self.sets(group), of_group, strict=True)):
                names = [self.terms(group)[j] for j in block.positions]
                rank = int(small.root(root @ root.T).kept.sum())
                if rank == 0:
                    what = term if term.is_correlated else f"{names[0]} in {term}"
                    notes.append(f"Singular fit: {what} has no variance; dropping it changes nothing.")
                elif rank < len(names):
                    # Without a column, the others take over what they can of its part.
                    rests = (root - np.outer(row, row @ root) / (row @ row) for row in block.change)
                    losses = [loss({**roots, group: [*of_group[:s], rest, *of_group[s + 1 :]]}) for rest in rests]
                    name = names[int(np.argmin(losses))].replace("Intercept", "the intercept")
                    notes.append(
                        f"Singular fit: the covariance of {term} has rank {rank} of {len(names)}. The column to drop "
                        f"is {name}, which lowers the log-likelihood by at most {max(min(losses), 0.0):.2f}; or write "
                        f"{term._replace(is_correlated=False)}."
                    )
        return notes
