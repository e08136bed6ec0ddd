"""Which regressors of a dynamic model are their own instruments, where the caller has not listed them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Array
from ecops._warnings import InferenceWarning, warn
from ecops.data import Design, frames
from ecops.models.dynamic._instruments import Lagged, terms_of

# A column is compared with a lag on about this many rows, and on no fewer than this.
_COMPARED_ROWS, _FEWEST_ROWS = 1000, 8
# The squared correlation of a column with its copy, which may have been saved with three digits.
_AS_GOOD_AS_EQUAL = 0.9999


def exogenous_columns(
    design: Design, frame: pd.DataFrame, regressors: list[int], gmm: Sequence[tuple[str, Lagged]], is_system: bool
) -> list[int]:
    """Those of the `regressors` that use no variable of `gmm`. One that cannot be exogenous is an error."""
    recipe = design._recipe

    def using(factors: Iterable[Any]) -> list[int]:
        return with_variables({name for factor in factors for name in factor.variables()})

    def with_variables(variables: set[Any]) -> list[int]:
        variables = {name for name in variables if frames.has(frame, name)} or variables
        tied = {own.text for own in recipe.regressors()[None].factors if variables & set(own.variables())}
        return [j for j, factors in enumerate(design._factors) if tied & set(factors)]

    instrumented = using(factor for text, _ in gmm for factor in terms_of(text).factors)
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
    for text, by_cell in [*((text, term.values) for text, term in gmm), (response, responses)]:
        if found := _copied_lag(design.X[rows][:, free], by_cell[panel.unit_codes[rows]], panel.time_codes[rows]):
            name, k = design.names[free[found[0]]], found[1]
            raise ValueError(
                f"{name!r} is a lag of {text}, so it cannot be its own instrument; write lag({text}, {k}) in its "
                f"place, with {text!r} in gmm. {way_out}"
            )
    if is_system and len(set(free) & set(with_variables({recipe.time}))) > 1:
        warn('in a system, dummies for the periods make redundant moments; use effects="both"', InferenceWarning)
    return free


def _copied_lag(X: Array, series: Array, periods: Any) -> tuple[int, int] | None:
    """A column of X that is, but for scale and origin, each row's `series` k periods earlier; and that k.

    Only rows with all the periods between count, since pandas' `shift` steps over a gap.
    """
    rows = np.arange(len(X))
    for k in range(1, series.shape[1]):
        rows = rows[(periods[rows] >= k) & ~np.isnan(series[rows, periods[rows] - k])]
        if len(rows) < _FEWEST_ROWS:
            break
        lag, columns = (own - own.mean(axis=0) for own in (series[rows, periods[rows] - k], X[rows]))
        is_copy = (lag @ columns) ** 2 > _AS_GOOD_AS_EQUAL * (lag @ lag) * (columns**2).sum(axis=0)
        if is_copy.any():
            return int(is_copy.argmax()), k
    return None
