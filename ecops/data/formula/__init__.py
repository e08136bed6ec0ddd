"""A formula's terms, and their values on a frame."""

from ecops.data.formula import _frames as frames
from ecops.data.formula._calls import transforms
from ecops.data.formula._columns import (
    Column,
    any_of,
    not_numbers,
    refuse_counted_numerals,
    refuse_infinite,
    refuse_numerals,
)
from ecops.data.formula._factors import Block, Categories, TextCheck, classify, from_column
from ecops.data.formula._instruments import INSTRUMENTS, Bracket, bracket_of
from ecops.data.formula._parse import (
    SHIFTS,
    WITH_STATE,
    Expression,
    Shift,
    Terms,
    in_written_order,
    listed_terms,
    parse,
    require_text,
    uses_all_columns,
)
from ecops.data.formula._random_terms import RandomTerm, random_terms
from ecops.data.formula._scope import Constants, Scope
from ecops.data.formula._spellings import CHECKS, compiled
