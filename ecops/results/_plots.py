"""Pictures of a fit's coefficients and effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from ecops._checks import choice, import_extra
from ecops._numerics import Array
from ecops.data import term_label, term_positions
from ecops.reports import number

if TYPE_CHECKING:
    from ecops.results import Fit

_MOST_LABELS, _MOST_INTERVALS = 50, 2000
# Where in a term's row the points of successive fits go.
_OFFSETS = (0.0, 0.2, -0.2, 0.1, -0.1, 0.3, -0.3)
_ZERO_LINE = {"color": "0.55", "linewidth": 0.8, "zorder": 1}


def plot_coefficients(fit: Fit, terms: Sequence[str] | None, level: float, ax: Any) -> Any:
    """A dot and an interval for each coefficient, from the top down, with a colour for each equation."""
    tidy = fit.tidy(level).assign(label=[term_label(term) for term in fit._terms])
    if terms is not None:
        names = [terms] if isinstance(terms, str) else list(terms)
        names = list(tidy["term"].iloc[term_positions(names, tidy["term"])])
        tidy = tidy[tidy["term"].isin(names)].reset_index(drop=True)
    if tidy.empty:
        raise ValueError("there are no coefficients to plot")
    ax = _axes(ax, "Fit.plot", len(tidy))
    labels, n_earlier = vars(ax).get("_ecops_terms", ([], 0)) if ax.lines else ([], 0)
    labels = list(dict.fromkeys([*labels, *tidy["label"]]))
    ax._ecops_terms = labels, n_earlier + 1
    tidy.index = pd.Index(labels).get_indexer(tidy["label"]) + _OFFSETS[n_earlier % len(_OFFSETS)]
    groups = [rows for _, rows in tidy.groupby("equation", sort=False)] if "equation" in tidy else [tidy]
    for rows in groups:
        (dots,) = ax.plot(
            rows["estimate"].to_numpy(), rows.index.to_numpy(), "o", markersize=5, zorder=3, label=fit.name
        )
        ax.hlines(rows.index, rows["conf_low"], rows["conf_high"], color=dots.get_color(), linewidth=1.8)
    _label_rows(ax, labels)
    if n_earlier and not ax.get_autoscalex_on():
        ends = tidy.loc[tidy["term"] != "Intercept", ["estimate", "conf_low", "conf_high"]].to_numpy().ravel()
        ax.set_xlim(np.nanmin([*ends, *ax.get_xlim()]), np.nanmax([*ends, *ax.get_xlim()]))
    elif terms is None and not n_earlier:
        _scale_to_slopes(ax, tidy)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_xlabel(f"Estimate and {100 * level:g}% confidence interval")
    ax.set_title("" if n_earlier else fit._title(), parse_math=False)
    return ax


def _scale_to_slopes(ax: Any, tidy: pd.DataFrame) -> None:
    """Where an intercept would squeeze the slopes to dots, let it run off the axis, and give it in figures."""
    is_intercept = tidy["term"] == "Intercept"
    ends = tidy[["estimate", "conf_low", "conf_high"]]
    low, high = min(0.0, ends[~is_intercept].min(axis=None)), max(0.0, ends[~is_intercept].max(axis=None))
    if not 0 < 5 * (high - low) < np.ptp(ax.get_xlim()):
        return
    ax.set_xlim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    for row, (estimate, lower, upper) in ends[is_intercept].iterrows():
        if lower < low or upper > high:
            text = f"{number(estimate)} [{number(lower)}, {number(upper)}], off the scale"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
            ax.text(0.5, row, text, transform=ax.get_yaxis_transform(), ha="center", va="center", size=9, bbox=box)


def plot_effects(fit: Fit, effect: str | None, term: str | None, level: float | None, ax: Any) -> Any:
    """Periods in order; a labelled dot for each of a few other effects, or the curve of many against their rank."""
    effects = fit.effects
    effect = next(iter(effects)) if effect is None else effect
    choice("effect", effect, list(effects))
    values, what = effects[effect], f"{effect[:1].upper()}{effect[1:]} effect"
    errors = fit.effects_se[effect] if level is not None and fit._model.kind == "random" else None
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
    if is_by_time:
        ax, ticks = _axes(ax, "Fit.plot_effects", 14), np.arange(0, n, -(-n // 12))
        _curve(ax, np.arange(n), values, ends, what, "o-" if n <= _MOST_LABELS else "-", markersize=5)
        ax.set_xticks(ticks, list(labels.astype(str)[ticks]), rotation=45, ha="right", parse_math=False)
    elif n <= _MOST_LABELS:
        ax = _axes(ax, "Fit.plot_effects", n)
        (dots,) = ax.plot(values, np.arange(n), "o", markersize=5, zorder=3)
        ax.hlines(np.arange(n), *(ends or (0, values)), color=dots.get_color(), linewidth=1, alpha=0.5)
        _label_rows(ax, [term_label(label) for label in labels])
        ax.set_ylim(-0.7, n - 0.3)
        ax.set_xlabel(what, parse_math=False)
    else:
        ax = _axes(ax, "Fit.plot_effects", 14)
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
