"""The library picks routes by size. Lowering its thresholds sends tiny cases down the routes of large ones."""

from contextlib import nullcontext
from unittest import mock

from hypothesis import strategies as st

from ecops._numerics import thresholds

_LOWERED = {
    "BATCH_ENTRIES": 1,
    "CACHE_ENTRIES": 1,
    "CELLS_PER_ROW": 0,
    "FEW_CELLS": 0,
    "LINKED_ROWS": 1,
    "MANY_BLOCKS": 2,
    "MANY_MATRICES": 1,
    "NARROW": 0,
    "POOLED_ENTRIES": 0,
    "PROBED_CUT": 1,
    "STACKED_ORDER": 1,
    "TWIN_ROWS": 0,
}
# These decide what is offered, so below them an operator may rightly refuse.
_NARROWED = {"THIN": 1, "SMALL_FACTOR": 1}
_SPARSE = {"SPARSE_WIDTH": 0, "SPARSE_SHARE": 1e9, "PANEL": 3}
_ROUTES = {
    "small": {},
    "large": _LOWERED,
    "wide": _LOWERED | _NARROWED,
    "sparse": _LOWERED | _SPARSE,
    "pooled sparse": _SPARSE,
}

ROUTES = ["small", "large", "sparse", "pooled sparse"]
any_route = st.sampled_from(ROUTES)


def taking(route):
    return mock.patch.multiple(thresholds, **_ROUTES[route]) if _ROUTES[route] else nullcontext()
