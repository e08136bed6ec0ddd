"""A panel's selectors and projections."""

from ecops.panel._cells import Cells


class Panel(Cells):
    """The layout of a panel's rows, with its operators."""
