"""The rows of a model: its design, its sample and its effects."""

from ecops.models.data._design import Design, assemble, build_design, design, new_recipe
from ecops.models.data._differences import Differenced, without_rounding
from ecops.models.data._effects import Effects, Pick, Request, listed, weighted
from ecops.models.data._equations import Alignment, aligned, naming, read_equations
from ecops.models.data._means import WithMeans
from ecops.models.data._mixed_effects import MixedEffects, slope_formulas
from ecops.models.data._notes import Losses, data_notes
from ecops.models.data._recipe import Recipe, Rows
from ecops.models.data._sample import Sample
