"""The names of coefficients."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ecops._numerics import Integers


def term_label(term: Any) -> str:
    """A coefficient's name in one piece: `equation:term` in a system."""
    return ":".join(map(str, term)) if isinstance(term, tuple) else str(term)


def term_positions(names: Iterable[Any], terms: Iterable[Any]) -> Integers:
    """Where each of `names` is among `terms`."""
    positions = {term: position for position, term in enumerate(terms)}
    try:
        return np.array([positions[name] for name in names], dtype=np.intp)
    except KeyError as missing:
        raise unknown_term(term_label(missing.args[0]), positions) from None


def unknown_term(name: str, terms: Iterable[Any]) -> ValueError:
    closest = difflib.get_close_matches(name, [term_label(term) for term in terms], n=1, cutoff=0.0)
    return ValueError(f"there is no coefficient {name!r}" + (f"; the closest is {closest[0]!r}" if closest else ""))
