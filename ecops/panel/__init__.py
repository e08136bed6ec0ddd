"""Labels to codes; the selectors and projections of a panel."""

from ecops.panel._calendar import looks_like_coded_dates
from ecops.panel._cells import Cells
from ecops.panel._labels import (
    Labels,
    doubts,
    encode,
    factorize,
    folded,
    label_text,
    row_name,
    with_pandas_categories,
    without_unused,
)
from ecops.panel._panel import Z_OF_EFFECT, Panel, effect_names

__all__ = ["Panel"]
