"""Labels to codes; the selectors and projections of a panel."""

from ecops.panel._calendar import StepLength, TimeStep, in_time_order, positions
from ecops.panel._labels import Labels, combined, encode, factorize, with_plain_type, without_unused
from ecops.panel._levels import LOCK, column_name, doubts, folded, for_lookup, label_text, require_same_type, row_name
from ecops.panel._panel import Z_OF_EFFECT, Panel, effect_names
