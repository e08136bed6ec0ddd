"""The effects that the random terms of a formula ask for."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ecops._numerics import Array, Codes, small, tolerances
from ecops._warnings import InferenceWarning, warn
from ecops.data._design import Design
from ecops.data._effects import Correlated, Effects, Slopes, columns_of, listed
from ecops.data._sample import Sample
from ecops.data.formula import RandomTerm, in_written_order
from ecops.estimators import orthonormal_basis
from ecops.operators import Selector

_PROBED_ROWS = 1000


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
        self.weights, self._is_split, self.panel_slopes = weights, False, {}
        self._terms: dict[Any, list[RandomTerm]] = {}
        self.slopes = {}
        for group in self.columns:
            own = [term for term in terms if term.group == group]
            if group == "idiosyncratic":
                raise ValueError(f"{own[0]} names a group as the disturbances are named; rename that column")
            self._require_levels(sample, own[0])
            self._terms[group] = own
            if own[0].slopes in design.extra and (slopes := self._read(design, own)).names != ["Intercept"]:
                self.slopes[group] = slopes

    def _require_levels(self, sample: Sample, term: RandomTerm) -> None:
        n_levels = len(sample.levels(term.group))
        if n_levels < 2:
            raise ValueError(f"{term.group!r} has one level, so the variance of {term} cannot be estimated; drop it")
        if n_levels == sample.n_obs:
            raise ValueError(
                f"each level of {term.group!r} has one row, which is too few to estimate {term} beside the "
                "idiosyncratic variance; drop it"
            )

    def _read(self, design: Design, terms: list[RandomTerm]) -> Slopes:
        """It also leaves in `_terms` the term of each set."""
        group, columns = terms[0].group, []
        for place, term in enumerate(terms):
            if not (names := design.extra_names[term.slopes]):
                raise ValueError(f"the random term {term} has no columns; for an intercept, write (1 | {group})")
            for j in in_written_order(term.slopes, names):
                columns.append((names[j], (term.slopes, j), (place, -1 if term.is_correlated else j)))
        names, sources, owners = map(list, zip(*sorted(columns, key=lambda own: own[0] != "Intercept"), strict=True))
        written = " + ".join(map(str, terms))
        for name in (name for j, name in enumerate(names) if name in names[:j]):
            way_out = "start all terms but one with 0 +" if name == "Intercept" else "keep one"
            raise ValueError(f"{written} has {name!r} twice, so only a sum of variances is identified; {way_out}")
        Z = columns_of(design.extra, sources)
        places = [[j for j, own in enumerate(owners) if own == owner] for owner in dict.fromkeys(owners)]
        kept, change = orthonormal_basis(Z)
        if len(kept) < len(names):  # independent sets may overlap, as an intercept does with a category's dummies
            change = np.zeros((len(names),) * 2)
            for positions in places:
                kept, own = orthonormal_basis(Z[:, positions])
                for name in (names[at] for j, at in enumerate(positions) if j not in kept):
                    raise ValueError(f"in {written}, {name!r} is zero or a combination of earlier columns; drop it")
                change[np.ix_(positions, positions)] = own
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
        def is_constant(column: Array, codes: Codes) -> bool:
            by_level = np.zeros(codes.max() + 1)
            by_level[codes] = column
            return bool((np.abs(by_level[codes] - column) <= tolerances.EQUAL * np.abs(by_level).max()).all())

        constant = [
            repr(name)
            for name, column in zip(names, Z.T, strict=True)
            if name != "Intercept"
            and is_constant(column[:_PROBED_ROWS], codes[:_PROBED_ROWS])
            and is_constant(column, codes)
        ]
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
        for group, own_roots in roots.items():
            for s, (term, own, root) in enumerate(zip(self._terms[group], self.sets(group), own_roots, strict=True)):
                names = [self.terms(group)[j] for j in own.positions]
                rank = int(small.root(root @ root.T).kept.sum())
                if rank == 0:
                    what = term if term.is_correlated else f"{names[0]} in {term}"
                    notes.append(f"Singular fit: {what} has no variance; dropping it changes nothing.")
                elif rank < len(names):
                    # Without a column, the others take over what they can of its part.
                    rests = (root - np.outer(row, row @ root) / (row @ row) for row in own.change)
                    losses = [loss({**roots, group: [*own_roots[:s], rest, *own_roots[s + 1 :]]}) for rest in rests]
                    name = names[int(np.argmin(losses))].replace("Intercept", "the intercept")
                    notes.append(
                        f"Singular fit: the covariance of {term} has rank {rank} of {len(names)}. The column to drop "
                        f"is {name}, which lowers the log-likelihood by at most {max(min(losses), 0.0):.2f}; or write "
                        f"{term._replace(is_correlated=False)}."
                    )
        return notes
