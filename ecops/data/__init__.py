"""The rows of a model: its design, its sample and its effects."""

from ecops.data._design import Design, assemble, build_design, design, new_recipe
from ecops.data._differences import Differenced, without_rounding
from ecops.data._effects import Effects, Pick, Request, listed, weighted
from ecops.data._equations import Alignment, aligned, naming, read_equations
from ecops.data._means import WithMeans
from ecops.data._mixed_effects import MixedEffects, slope_formulas
from ecops.data._names import term_key, term_label, term_positions, unknown_term, unspaced, with_any_spacing
from ecops.data._notes import Losses, data_notes
from ecops.data._reading import read_sample
from ecops.data._recipe import Recipe, Rows
from ecops.data._sample import Sample
from ecops.data.formula import INSTRUMENTS, Terms, bracket_of, frames, listed_terms, parse, random_terms
