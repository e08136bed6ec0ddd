"""The library picks routes by size. Lowering its thresholds sends tiny cases down the routes of large ones."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest

from ecops._numerics import _small
from ecops.operators._core import _hooks as _rules
from ecops.operators._effects import _bases as _planning
from ecops.operators._effects import _grid
from ecops.operators._effects import _plan as _geometry
from ecops.operators._kinds import _block_diagonal, _selector, _sparse
from ecops.operators._rewrite import _columns, _normal_form, _traces

_LOWERED = {
    _block_diagonal: {"_MANY": 2},
    _geometry: {"_CHUNK_ENTRIES": 1, "_CLASS_ENTRIES": 0},
    _planning: {"_NARROW": 0, "SMALL_PART": 1},
    _rules: {"_PROBE_ENTRIES": 1},
    _selector: {"_CELLS_PER_ENTRY": 0, "_FEW_CELLS": 0},
    _small: {"_WIDE": 1},
    _sparse: {"SMALL_PART": 2},
    _traces: {"_THIN": 1},
}

# These decide what is offered, so below them an operator may rightly refuse.
_NARROWED = {_columns: {"THIN": 1}, _grid: {"THIN": 2}, _normal_form: {"_SMALL_FACTOR": 1}}
_ROUTES = {"small": {}, "large": _LOWERED, "wide": _LOWERED | _NARROWED}

on_both_routes = pytest.mark.parametrize("route", ["small", "large"])


@contextmanager
def taking(route):
    with ExitStack() as stack:
        for module, values in _ROUTES[route].items():
            stack.enter_context(mock.patch.multiple(module, **values))
        yield
