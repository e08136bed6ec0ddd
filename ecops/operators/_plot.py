"""A picture of an operator's entries."""

from typing import Any

import numpy as np

from ecops._checks import import_extra
from ecops._numerics import Array
from ecops.operators._core import Operator
from ecops.operators._kinds import as_operator

# Beyond the first, an entry would be smaller than a pixel. Each column of a corner costs a product.
_LARGEST_WHOLE, _CORNER = 400, 60


def plot_operator(op: Any, ax: Any = None) -> Any:
    """Draw an operator's entries as a heat map, and return the matplotlib axes.

    Positive entries are red, negative ones blue, and zero is white. An operator with more than 400 rows or columns is
    not formed: its leading 60 × 60 corner is drawn, at the cost of one product for each column, and the title says so.

    Args:
        op: An operator, or anything that `as_operator` takes.
        ax: The axes to draw on; a new figure by default.

    Examples:
        >>> import ecops
        >>> from matplotlib.figure import Figure
        >>> omega = ecops.error_components(ecops.Panel.balanced(1000, 5), unit=0.5)
        >>> plot_operator(omega, Figure().subplots()).get_title()
        'Leading 60 × 60 corner of a 5,000 × 5,000 operator'
    """
    op = as_operator(op)
    size = f"{op.shape[0]:,} × {op.shape[1]:,} operator"
    if 0 in op.shape:
        raise ValueError(f"a {size} has no entries to plot")
    colors = import_extra("matplotlib.colors", "plot", "plot_operator")
    if max(op.shape) <= _LARGEST_WHOLE:
        entries, title = op.to_dense(), size
    else:
        entries = _corner(op)
        title = f"Leading {entries.shape[0]} × {entries.shape[1]} corner of a {size}"
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot", "plot_operator").subplots(layout="constrained")

    largest = np.abs(entries[np.isfinite(entries)]).max(initial=0.0) or 1.0
    # An odd number of colours puts pure white at zero.
    scale = colors.LinearSegmentedColormap.from_list("signed", ["#2166ac", "white", "#b2182b"], N=255)
    image = ax.imshow(
        entries,
        cmap=scale.with_extremes(bad="black"),
        vmin=-largest,
        vmax=largest,
        interpolation="nearest",
        aspect="equal" if max(entries.shape) <= 4 * min(entries.shape) else "auto",
    )
    ax.figure.colorbar(image, ax=ax)
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set(title=title, xlabel="Column", ylabel="Row")
    return ax


def _corner(op: Operator) -> Array:
    """Column by column, so that one long vector is held at a time."""
    corner = np.empty([min(side, _CORNER) for side in op.shape])
    for column in range(corner.shape[1]):
        corner[:, column] = (op @ np.eye(1, op.shape[1], column)[0])[: len(corner)]
    return corner
