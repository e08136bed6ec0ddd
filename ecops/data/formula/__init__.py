"""A formula's terms, and their values on a frame."""

from ecops.data.formula import _frames as frames
from ecops.data.formula._columns import (
    Block,
    Categories,
    Column,
    TextCheck,
    any_of,
    classify,
    from_column,
    not_numbers,
    refuse_counted_numerals,
    refuse_infinite,
    refuse_numerals,
)
from ecops.data.formula._expressions import CHECKS, SHIFTS, WITH_STATE, Expression, Shift, compiled
from ecops.data.formula._parse import (
    INSTRUMENTS,
    Bracket,
    RandomTerm,
    Terms,
    bracket_of,
    in_written_order,
    listed_terms,
    parse,
    random_terms,
    uses_all_columns,
)
from ecops.data.formula._scope import Constants, Scope, transforms
