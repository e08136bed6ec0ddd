"""The normal form, a base plus terms U·C·U′, with the rules that find it; Gram matrices; derivatives."""

from ecops.operators._rules._derivatives import Tangent, parts_of, scaled_blocks, tangent, without_row_scales
from ecops.operators._rules._gram import cross_product
from ecops.operators._rules._loops import Sequenced, simplified
from ecops.operators._rules._normal_form import Form, normal_form, plain, rewritten, without_removed
from ecops.operators._rules._terms import (
    SparseTerm,
    Term,
    TermSum,
    as_selectors,
    grouped,
    joined,
    levelwise_core,
    merged,
    repeated,
    split,
    stored,
    summands,
    thin,
    total_width,
)
