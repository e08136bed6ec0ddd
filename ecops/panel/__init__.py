"""Labels to codes; the selectors and projections of a panel."""

from ecops.panel._panel import Panel

__all__ = ["Panel"]
