"""Labels to codes; the selectors and projections of a panel."""

from ecops.panel._cells import Cells
from ecops.panel._labels import (
    Labels,
    column_name,
    combined,
    doubts,
    encode,
    factorize,
    folded,
    is_blank,
    label_text,
    require_same_type,
    row_name,
    with_plain_type,
    without_unused,
)
from ecops.panel._lookup import for_lookup
from ecops.panel._panel import Z_OF_EFFECT, Panel, effect_names
from ecops.panel._steps import StepLength, TimeStep, in_steps
