"""The instruments of a dynamic panel: Arellano and Bond's lagged levels, and the regressors that are exogenous."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Array, Codes, Integers, check_dense, in_pieces, lengths_of
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.data import INSTRUMENTS, Design, Differenced, Rows, Terms, frames, parse, without_rounding
from ecops.models._two_stage import quoted
from ecops.operators import Identity, Operator, Selector, VStack
from ecops.panel import Cells, Panel

# A column is compared with a lag on about this many rows, and on no fewer than this.
_COMPARED_ROWS, _FEWEST_ROWS = 1000, 8
# The squared correlation of a column with its copy, which may have been saved with three digits.
_AS_GOOD_AS_EQUAL = 0.9999


class Lagged(NamedTuple):
    """A term's values by unit and period, NaN where missing, and the first and last lag that are instruments."""

    values: Array
    first: int
    last: float

    def for_levels(self, positions: Integers) -> "Lagged":
        """The instrument for the equation in levels: the term's first difference, at the lag before the first."""
        changes = np.full(self.values.shape, np.nan)
        changes[:, 1:] = np.where(np.diff(positions) == 1, np.diff(self.values), np.nan)
        return Lagged(changes, self.first - 1, self.first - 1)


def checked_lags(gmm: Any) -> dict[str, tuple[int, float]]:
    example = 'as in {"y": (2, None), "x": (1, 3)}'
    if not isinstance(gmm, Mapping) or not gmm or not all(isinstance(term, str) and term.strip() for term in gmm):
        raise TypeError(f"gmm must map terms to their first and last lags, {example}, not {gmm!r:.80}")
    found = {}
    for term, lags in gmm.items():
        is_pair = isinstance(lags, list | tuple) and len(lags) == 2
        ends: Any = [lags[0], lags[0] if lags[1] is None else lags[1]] if is_pair else [None]
        if (
            not all(isinstance(end, int | np.integer) and not isinstance(end, bool) for end in ends)
            or ends[0] > ends[1]
        ):
            raise ValueError(f"gmm[{term!r}] must be a first lag and a last one or None, {example}, not {lags!r:.60}")
        found[term] = int(lags[0]), np.inf if lags[1] is None else int(lags[1])
    return found


def _terms_of(text: str) -> Terms:
    left, terms = parse(f"1 + {text}")
    if left is not None or not terms.factors:
        raise ValueError(f"gmm names {text!r}, which is not a term")
    return terms


def by_cell(design: Design, frame: pd.DataFrame, text: str) -> Iterator[Array]:
    """Each column of a term, from all the rows that have it, for the design's units and all the frame's periods.

    A category leaves out its baseline, as it does among the regressors.
    """
    recipe, terms = replace(design._recipe, state={}, levels={}), _terms_of(text)
    assert design.panel is not None and recipe.periods is not None
    rows = Rows(recipe, frame, [terms], recipe.label_names())
    rows.require_some()
    block, (unit, time) = rows.block(terms), (rows.labels[name] for name in (recipe.unit, recipe.time))
    Cells._from_codes(*unit, *time, repeats=True, step=recipe.step)._refuse_repeats(rows.index)
    cells = unit.among(design.panel.units).codes, time.among(recipe.periods).codes
    shape = design.panel.n_units + 1, len(recipe.periods)  # the last row takes the units that are not in the sample
    check_dense(shape[0] * shape[1], f"the units by periods of {text!r}")
    columns = block.write(np.empty((len(rows.index), len(block.names)), order="F"), rows.index).T
    for column in (column for j, column in enumerate(columns) if j != block.intercept):
        values = np.full(shape, np.nan)
        values[cells] = column
        yield values[:-1]


class Moments:
    """The moment conditions E[Z′Fu] = 0, for the disturbances u in levels.

    Args:
        changes: The transformation that removes the unit effects.
        terms: The terms of `gmm`, each with its text.
        ordinary: The exogenous terms in levels, and their names.
        constants: The intercept and the period dummies, in levels.

    Attributes:
        F: That transformation, and in a system the identity below it.
        Z: The instruments.
        units: The unit of each row of Z.
        exogenous: The names of the ordinary instruments that are used.
        terms_without_lags: The terms of `gmm` that give the transformed equation no instrument.
    """

    def __init__(
        self,
        panel: Panel,
        changes: Differenced,
        terms: Sequence[tuple[str, Lagged]],
        ordinary: tuple[Array, list[str]],
        constants: Array,
        is_system: bool,
        is_forward: bool,
        collapse: bool,
    ) -> None:
        (W, names), F, positions = ordinary, changes.F, panel._positions
        FW = without_rounding(F @ W, lengths_of(W))
        varies = FW.any(axis=0)
        if not is_system and (absorbed := np.array(names)[~varies].tolist()):
            warn(f"dropped the instruments {quoted(absorbed)} as absorbed by the effects", DataWarning)
            names = [name for name in names if name not in absorbed]
        FW = FW[:, varies] if is_system else np.hstack([FW[:, varies], F @ constants])
        cells, lagged = (panel.unit_codes, panel.time_codes), [term for _, term in terms]
        units, periods = (codes[changes.rows] for codes in cells)
        equations = [_Equation(units, periods, FW, lagged, positions, shift=int(is_forward))]
        if is_system:
            in_levels = [term.for_levels(positions) for term in lagged]
            equations.append(_Equation(*cells, np.hstack([W, constants]), in_levels, positions))
            F, units = VStack([F, Identity(panel.n_obs)]), np.append(units, panel.unit_codes)
        if units.min() == units.max():
            raise ValueError("dynamic_gmm needs several units with enough periods, and the data have one")
        self.F, self.units, self.exogenous = F, units, names
        self.Z = _instruments(equations, collapse)
        self.terms_without_lags = [text for text, term in terms if not equations[0].has_any(term)]


class _Equation(NamedTuple):
    """The instruments of the transformed equation, or of the one in levels.

    Attributes:
        units: The unit of each row.
        periods: The period of each row.
        ordinary: The instruments that have one column for all periods.
        lagged: The terms whose lags have a column for each period.
        positions: Where each period lies in time.
        shift: Lags count back from this many periods after a row's own.
    """

    units: Codes
    periods: Codes
    ordinary: Array
    lagged: Sequence[Lagged]
    positions: Integers
    shift: int = 0

    def has_any(self, term: Lagged) -> bool:
        """Whether some row has one of the term's lags."""
        distances = self.positions[:, None] + self.shift - self.positions
        in_reach = (term.first <= distances) & (distances <= term.last)
        has_rows = np.bincount(self.periods, minlength=len(distances)) > 0
        return bool((in_reach[has_rows] & ~np.isnan(term.values).all(axis=0)).any())

    def slots(self, collapse: bool) -> tuple[Array, Integers]:
        """Each row's instruments, packed into q slots; and for each period, the column of Z in each slot, or -1."""
        (N, T), distances = self.lagged[0].values.shape, self.positions[:, None] + self.shift - self.positions
        is_row = np.zeros((N, T), dtype=np.float32)
        is_row[self.units, self.periods] = 1.0
        table = np.nan_to_num(np.hstack([*(term.values for term in self.lagged), np.zeros((N, 1))]), copy=False)
        is_used = is_row.T @ (table[:, :-1] != 0).astype(np.float32) > 0
        is_used &= np.hstack([(term.first <= distances) & (distances <= term.last) for term in self.lagged])
        period, source = np.nonzero(is_used)
        keys = np.column_stack([period * (not collapse), source // T, -distances[period, source % T]])
        distinct, labels = np.unique(keys, axis=0, return_inverse=True)
        slot, q = is_used.cumsum(axis=1)[is_used] - 1, int(is_used.sum(axis=1).max())
        sources, columns = np.full((T, q), table.shape[1] - 1), np.full((T, q), -1)
        sources[period, slot], columns[period, slot] = source, labels.ravel()
        check_dense(3 * len(self.units) * q, "the instruments, whose lags could be fewer,")
        ordinary_columns = len(distinct) + np.arange(self.ordinary.shape[1])
        values = np.empty((len(self.units), q + len(ordinary_columns)))

        def fill(rows: slice) -> None:
            places = sources.take(self.periods[rows], 0) + self.units[rows, None] * np.intp(table.shape[1])
            values[rows, :q], values[rows, q:] = table.take(places), self.ordinary[rows]

        in_pieces(fill, *values.shape)
        return values, np.hstack([columns, np.tile(ordinary_columns, (T, 1))])


def _instruments(equations: Sequence[_Equation], collapse: bool) -> Operator:
    """Z, made of selectors with values. Each equation has a diagonal block."""
    packed = [equation.slots(collapse) for equation in equations]
    starts = np.cumsum([0, *(columns.max(initial=-1) + 1 for _, columns in packed)]).tolist()
    blocks = []
    for equation, (values, columns), start in zip(equations, packed, starts, strict=False):
        if not values.size:
            values, columns = np.zeros((len(values), 1)), np.full((len(columns), 1), -1)
        to_columns = Selector(
            np.where(columns < 0, 0, start + columns).ravel(), max(starts[-1], 1), columns.ravel() >= 0
        )
        blocks.append(Selector(equation.periods, len(columns), values) @ to_columns)
    return VStack(blocks) if len(blocks) > 1 else blocks[0]


def ordinary_instruments(
    design: Design, frame: pd.DataFrame, regressors: list[int], gmm: Sequence[tuple[str, Lagged]], is_system: bool
) -> tuple[Array, list[str]]:
    """The columns and names of the terms in `exogenous`.

    By default they are the `regressors` that use no variable of `gmm`, and it is an error if one cannot be exogenous.
    """
    if INSTRUMENTS in design.extra:
        listed = {j: name for j, name in enumerate(design.extra_names[INSTRUMENTS]) if name != "Intercept"}
        return design.extra[INSTRUMENTS][:, list(listed)], list(listed.values())
    recipe = design._recipe

    def using(factors: Iterable[Any]) -> list[int]:
        return with_variables({name for factor in factors for name in factor.variables()})

    def with_variables(variables: set[Any]) -> list[int]:
        variables = {name for name in variables if frames.has(frame, name)} or variables
        tied = {factor.text for factor in recipe.regressors()[None].factors if variables & set(factor.variables())}
        return [j for j, factors in enumerate(design._factors) if tied & set(factors)]

    instrumented = using(factor for text, _ in gmm for factor in _terms_of(text).factors)
    free, response = [j for j in regressors if j not in instrumented], design._response[0]
    way_out = "Or list the terms that are exogenous, in exogenous="
    if made := sorted(set(free) & set(using(recipe.response().factors))):
        raise ValueError(
            f"{design.names[made[0]]!r} is made from the response, so it cannot be its own instrument; add "
            f"{response!r}: (2, None) to gmm. {way_out}"
        )
    panel = design._with_all_periods()
    responses = np.full((panel.n_units, panel.n_periods), np.nan)
    responses[panel.unit_codes, panel.time_codes] = design.y
    rows = np.random.default_rng(0).choice(panel.n_obs, min(panel.n_obs, _COMPARED_ROWS), replace=False)
    for text, table in [*((text, term.values) for text, term in gmm), (response, responses)]:
        if found := _copied_lag(design.X[rows][:, free], table[panel.unit_codes[rows]], panel.time_codes[rows]):
            name, k = design.names[free[found[0]]], found[1]
            raise ValueError(
                f"{name!r} is a lag of {text}, so it cannot be its own instrument; write lag({text}, {k}) in its "
                f"place, with {text!r} in gmm. {way_out}"
            )
    if is_system and len(set(free) & set(with_variables({recipe.time}))) > 1:
        warn('in a system, dummies for the periods make redundant moments; use effects="both"', InferenceWarning)
    return design.X[:, free], [design.names[j] for j in free]


def _copied_lag(X: Array, series: Array, periods: Any) -> tuple[int, int] | None:
    """A column of X that is, but for scale and origin, each row's `series` k periods earlier; and that k.

    Only rows with all the periods between count, since pandas' `shift` steps over a gap.
    """
    rows = np.arange(len(X))
    for k in range(1, series.shape[1]):
        rows = rows[(periods[rows] >= k) & ~np.isnan(series[rows, periods[rows] - k])]
        if len(rows) < _FEWEST_ROWS:
            break
        lag, columns = (values - values.mean(axis=0) for values in (series[rows, periods[rows] - k], X[rows]))
        is_copy = (lag @ columns) ** 2 > _AS_GOOD_AS_EQUAL * (lag @ lag) * (columns**2).sum(axis=0)
        if is_copy.any():
            return int(is_copy.argmax()), k
    return None
