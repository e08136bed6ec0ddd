"""The names of coefficients."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ecops._numerics import Integers


def term_label(term: Any) -> str:
    """A coefficient's name in one piece: `equation:term` in a system."""
    return ":".join(map(str, term)) if isinstance(term, tuple) else str(term)


def term_key(term: Any) -> tuple[str, ...]:
    """The same for x:z and z:x."""
    return tuple(sorted(str(term).split(":")))


def term_positions(names: Iterable[Any], terms: Iterable[Any]) -> Integers:
    """Where each of `names` is among `terms`."""
    positions = {term: position for position, term in enumerate(terms)}
    spellings = {unspaced(term): position for term, position in positions.items()}
    found = [(name, positions.get(name, spellings.get(unspaced(name)))) for name in names]
    for name in (name for name, position in found if position is None):
        raise unknown_term(term_label(name), positions)
    return np.array([position for _, position in found], dtype=np.intp)


def unspaced(term: Any) -> Any:
    """formulaic names `log(a/b)` as `log(a / b)`, and puts text in single quotes."""
    return term.replace(" ", "").replace('"', "'") if isinstance(term, str) and "(" in term else term


def with_any_spacing(values: pd.Series) -> pd.Series:
    """The Series, whose index now finds a term as the formula spelt it. Its type stays pandas' own."""
    index = values.index
    if index.nlevels == 1 and (spellings := {unspaced(term): term for term in index if "(" in str(term)}):
        exact = index.copy()

        def get_loc(key: Any) -> Any:
            is_unknown = isinstance(key, str) and key not in exact
            return exact.get_loc(spellings.get(unspaced(key), key) if is_unknown else key)

        index.get_loc = get_loc
    return values


def unknown_term(name: str, terms: Iterable[Any]) -> ValueError:
    closest = difflib.get_close_matches(name, [term_label(term) for term in terms], n=1, cutoff=0.0)
    return ValueError(f"there is no coefficient {name!r}" + (f"; the closest is {closest[0]!r}" if closest else ""))
