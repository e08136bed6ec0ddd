"""The rows of a model: its design, its sample and its effects."""

from ecops.data import _frames as frames
from ecops.data._design import Design, build_design, design
from ecops.data._effects import Effects, MixedEffects, Pick, Request, listed, slope_formulas, weighted
from ecops.data._formulas import INSTRUMENTS, Terms, bracket_of, listed_terms, parse, random_terms
from ecops.data._names import term_key, term_label, term_positions, unknown_term, unspaced, with_any_spacing
from ecops.data._reading import Alignment, aligned, naming, read_equations, read_sample
from ecops.data._recipe import Rows
from ecops.data._sample import Differenced, Sample, WithMeans, without_rounding
