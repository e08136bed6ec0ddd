"""A formula's terms, and their values on a frame."""

from ecops.models.formula import _frames as frames
from ecops.models.formula._calls import transforms
from ecops.models.formula._columns import (
    Column,
    any_of,
    not_numbers,
    refuse_counted_numerals,
    refuse_infinite,
    refuse_numerals,
)
from ecops.models.formula._factors import Block, Categories, TextCheck, classify, from_column
from ecops.models.formula._instruments import INSTRUMENTS, Bracket, bracket_of
from ecops.models.formula._parse import (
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
from ecops.models.formula._random_terms import RandomTerm, random_terms
from ecops.models.formula._scope import Constants, Scope
from ecops.models.formula._spellings import CHECKS, compiled
