"""Pictures of a fit's coefficients and effects, and of an operator's entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ecops._checks import choice, import_extra
from ecops._numerics import Array
from ecops.data import term_label, term_positions
from ecops.operators import as_operator
from ecops.reports import number
from ecops.results._effects import Predictors

if TYPE_CHECKING:
    from ecops.results import Fit

_MOST_LABELS, _MOST_INTERVALS = 50, 2000
# Beyond the first, an entry of an operator would be smaller than a pixel. Each column of a corner costs a product.
_LARGEST_WHOLE, _CORNER = 400, 60
_ZERO_LINE = {"color": "0.55", "linewidth": 0.8, "zorder": 1}


class _Drawn(NamedTuple):
    """One fit on an axes: its rows of `tidy`, under their labels, and the artists that a later fit may have to move."""

    table: pd.DataFrame
    dots: Any
    bars: Any


def plot_coefficients(fit: Fit, terms: Sequence[str] | None, level: float, ax: Any, label: str | None = None) -> Any:
    """A dot and an interval for each coefficient, from the top down. Fits on one axes share rows, under a legend."""
    table = fit.tidy(level).set_axis([term_label(term) for term in fit._terms])
    if terms is not None:
        names, given = table["term"].to_numpy(), [terms] if isinstance(terms, str) else terms
        chosen = [names[j] for name in given for j in fit._columns_of(name) or term_positions([name], names)]
        table = table.iloc[[row for name in dict.fromkeys(chosen) for row in np.flatnonzero(names == name)]]
    if table.empty:
        raise ValueError("there are no coefficients to plot")
    ax = _axes(ax, "Fit.plot", len(table) + 3)
    drawn = [earlier for earlier in vars(ax).get("_ecops_fits", []) if earlier.dots in ax.lines]
    name = fit.name if label is None else str(label)
    if any(earlier.dots.get_label() == name for earlier in drawn):
        name = f"{name} ({len(drawn) + 1})"
    (dots,) = ax.plot(table["estimate"].to_numpy(), np.zeros(len(table)), "o", markersize=5, zorder=3, label=name)
    bars = ax.hlines(dots.get_ydata(), table["conf_low"], table["conf_high"], color=dots.get_color(), linewidth=1.8)
    ax._ecops_fits = drawn = [*drawn, _Drawn(table, dots, bars)]

    labels = _arrange(drawn)
    _label_rows(ax, labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_xlabel(f"Estimate and {100 * level:g}% confidence interval")
    ax.set_title("" if len(drawn) > 1 else fit._title() if label is None else name, parse_math=False)
    if len(drawn) > 1:
        _legend(ax, [one.dots for one in drawn])
        ax.autoscale(axis="x")
    for note in [text for text in ax.texts if text.get_gid() == "off the scale"]:
        note.remove()
    if terms is None:
        _scale_to_slopes(ax, pd.concat([one.table for one in drawn]), labels)
    return ax


def _arrange(drawn: list[_Drawn]) -> list[str]:
    """Give each term a row, and each fit a place in it. A new term goes before those that follow it in its own fit."""
    labels: list[str] = []
    for table, _, _ in drawn:
        at = len(labels)
        for label in reversed(table.index):
            if label in labels:
                at = min(at, labels.index(label))
            else:
                labels.insert(at, label)
    offsets = (np.arange(len(drawn)) - (len(drawn) - 1) / 2) * min(0.25, 0.7 / len(drawn))
    for (table, dots, bars), offset in zip(drawn, offsets, strict=True):
        rows = np.array([labels.index(label) for label in table.index]) + offset
        dots.set_ydata(rows)
        bars.set_segments(np.column_stack([table["conf_low"], rows, table["conf_high"], rows]).reshape(-1, 2, 2))
    return labels


def _legend(ax: Any, handles: list[Any]) -> None:
    """It takes the title's place, where it hides no interval, in as many columns as some 60 characters hold."""
    n_columns = max(1, 60 // (6 + max(len(handle.get_label()) for handle in handles)))
    legend = ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _scale_to_slopes(ax: Any, table: pd.DataFrame, labels: list[str]) -> None:
    """Where an intercept would squeeze the slopes to dots, let it run off the axis, and give it in figures."""
    is_intercept = table["term"] == "Intercept"
    ends = table[["estimate", "conf_low", "conf_high"]]
    low, high = min(0.0, ends[~is_intercept].min(axis=None)), max(0.0, ends[~is_intercept].max(axis=None))
    if not 0 < 5 * (high - low) < np.ptp(ax.get_xlim()):
        return
    ax.set_xlim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    for label, fits in ends[is_intercept].groupby(level=0):
        if fits.min(axis=None) < low or fits.max(axis=None) > high:
            form = "{} [{}, {}]" if len(fits) == 1 else "{}"
            text = "; ".join(form.format(*map(number, row)) for row in fits.to_numpy()) + ", off the scale"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
            style = {"ha": "center", "va": "center", "size": 9, "bbox": box, "gid": "off the scale"}
            ax.text(0.5, labels.index(label), text, transform=ax.get_yaxis_transform(), **style)


def plot_effects(fit: Fit, effect: str | None, term: str | None, level: float | None, ax: Any) -> Any:
    """Periods in order; a labelled dot for each of a few other effects, or the curve of many against their rank."""
    effects = fit.effects
    effect = next(iter(effects)) if effect is None else effect
    choice("effect", effect, list(effects))
    values, what = effects[effect], f"{str(effect)[:1].upper()}{str(effect)[1:]} effect"
    errors = fit.effects_se[effect] if level is not None and isinstance(fit._rows.effects, Predictors) else None
    if values.ndim == 2:
        term = values.columns[0] if term is None else term
        choice("term", term, list(values.columns))
        values, errors, what = values[term], None if errors is None else errors[term], f"{what}: {term}"
    elif term is not None:
        raise ValueError(f"term={term!r} does not apply: the {effect} effects have one value for each label")
    values, errors = _computed(values), _computed(errors)
    n, is_by_time = len(values), effect == "time"
    order = np.arange(n) if is_by_time else np.argsort(values.to_numpy(), kind="stable")
    labels, values, ends = values.index[order], values.to_numpy()[order], None
    if errors is not None and level is not None:
        margins = scipy.special.ndtri((1 + level) / 2) * errors.to_numpy()[order]
        ends, what = (values - margins, values + margins), f"{what}, with {100 * level:g}% intervals"
    ax = _axes(ax, "Fit.plot_effects", 14 if is_by_time or n > _MOST_LABELS else n)
    if is_by_time:
        ticks = np.arange(0, n, -(-n // 12))
        _curve(ax, np.arange(n), values, ends, what, "o-" if n <= _MOST_LABELS else "-", markersize=5)
        ax.set_xticks(ticks, list(labels.astype(str)[ticks]), rotation=45, ha="right", parse_math=False)
    elif n <= _MOST_LABELS:
        (dots,) = ax.plot(values, np.arange(n), "o", markersize=5, zorder=3)
        ax.hlines(np.arange(n), *(ends or (0, values)), color=dots.get_color(), linewidth=1, alpha=0.5)
        _label_rows(ax, [term_label(label) for label in labels])
        ax.set_ylim(-0.7, n - 0.3)
        ax.set_xlabel(what, parse_math=False)
    else:
        # The line is cheap at any size, and dots on the extremes show how few rows make a tail.
        tails = [*range(25), *range(n - 25, n)]
        _curve(ax, np.arange(1, n + 1), values, ends, what, ".-", markersize=4, markevery=tails)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xlabel(f"Rank among {n:,}")
    ax.set_title(fit._title(), parse_math=False)
    return ax


def _computed(values: Any) -> Any:
    return values.compute() if hasattr(values, "compute") else values  # Dask's are lazy


def _curve(ax: Any, x: Any, y: Array, ends: tuple[Array, Array] | None, label: str, style: str, **options: Any) -> None:
    """A line through the effects, with as many of their intervals as can be seen."""
    (line,) = ax.plot(x, y, style, **options)
    if ends is not None:
        shown = np.unique(np.linspace(0, len(y) - 1, _MOST_INTERVALS).round().astype(int))
        ax.vlines(x[shown], ends[0][shown], ends[1][shown], color=line.get_color(), linewidth=1, alpha=0.4)
    ax.axhline(0, **_ZERO_LINE)
    ax.set_ylabel(label, parse_math=False)


def _axes(ax: Any, feature: str, n_rows: int) -> Any:
    """The caller's axes, or new ones with room for so many labelled rows."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", feature)
        _, ax = pyplot.subplots(figsize=(6.4, min(1.4 + 0.2 * n_rows, 60)), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label_rows(ax: Any, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, parse_math=False)  # a "$" in a label is not mathematics
    ax.axvline(0, **_ZERO_LINE)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)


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
        # Column by column, so that one long vector is held at a time.
        entries = np.hstack([op[:_CORNER, [j]].to_dense() for j in range(min(op.shape[1], _CORNER))])
        title = f"Leading {entries.shape[0]} × {entries.shape[1]} corner of a {size}"
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot", "plot_operator").subplots(layout="constrained")

    largest = np.abs(entries[np.isfinite(entries)]).max(initial=0.0) or 1.0
    # An odd number of colours puts pure white at zero.
    scale = colors.LinearSegmentedColormap.from_list("signed", ["#2166ac", "white", "#b2182b"], N=255)
    scale = scale.with_extremes(bad="black")
    aspect = "equal" if max(entries.shape) <= 4 * min(entries.shape) else "auto"
    image = ax.imshow(entries, cmap=scale, vmin=-largest, vmax=largest, interpolation="nearest", aspect=aspect)
    ax.figure.colorbar(image, ax=ax)
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set(title=title, xlabel="Column", ylabel="Row")
    return ax
