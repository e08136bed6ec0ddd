"""An index of labels: how to look them up, which of them are doubtful, and how a message names them."""

import threading
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ecops._numerics import Mask

_WITH_TEXT = ("string", "mixed", "mixed-integer")
LOCK = threading.RLock()  # for calls of other libraries that threads must not make at once


def for_lookup(index: pd.Index) -> pd.Index:
    """The index, with its hash table made. pandas 2 makes it on first use, and lets other threads read it half full."""
    with LOCK:
        if index.is_unique:
            index.get_indexer_for(index[:1].repeat(2))  # labels that equal the index would skip the table
    return index


def is_blank(labels: pd.Index) -> Mask:
    """Empty text is how Stata, and a spreadsheet's cell with a space in it, say that a value is missing."""
    if labels.inferred_type not in _WITH_TEXT:
        return np.zeros(len(labels), dtype=bool)
    text = labels if labels.inferred_type == "string" else labels.map(str)
    return np.asarray(text.str.strip() == "", dtype=bool)


def doubts(levels: pd.Index, name: Hashable) -> list[str]:
    """What suggests that one label was typed in two ways, or that two were read as one."""
    if isinstance(levels, pd.MultiIndex):
        return [doubt for part in levels.remove_unused_levels().levels for doubt in doubts(part, part.name)]
    if levels.dtype.kind == "f" and len(levels):
        largest = np.abs(levels.to_numpy()).max()
        if np.isfinite(largest) and np.spacing(largest) > 1:
            return [
                f"{name!r} holds labels such as {largest:.0f} as {levels.dtype}, which rounds numbers so large, and "
                "may have made several labels into one; read the column as text or as Int64"
            ]
    if levels.inferred_type not in _WITH_TEXT:
        return []
    text = folded(levels)
    if len(text.array.unique()) == len(text):
        return []
    clashes = text[text.duplicated()].unique()
    shown = "; ".join(" and ".join(map(repr, levels[text == clash].tolist())) for clash in clashes[:5])
    more = f"; and {len(clashes) - 5} more" if len(clashes) > 5 else ""
    return [
        f"{name!r} has labels that differ only by case, spaces, a full stop, Unicode form or type, and they are kept "
        f"apart: {shown}{more}",
    ]


def require_same_type(unseen: pd.Index, known: pd.Index, name: Hashable) -> None:
    """Refuse labels that a fit has not seen only because they are stored in another way, as "308" for 308."""
    if isinstance(unseen, pd.MultiIndex):
        for part, theirs in zip(unseen.remove_unused_levels().levels, known.levels, strict=True):
            require_same_type(part[~part.isin(theirs)], theirs, part.name)
    elif len(unseen) and (old := _kind(known)) not in (None, new := _kind(unseen)):
        raise ValueError(
            f"{name!r} was {old} in the fit, and is {new or 'of several types'} in the new data, such as "
            f"{label_text(unseen, 0)}; convert it, as with astype"
        )


def _kind(labels: pd.Index) -> str | None:
    """None for labels of several types."""
    if labels.dtype.kind in "iufb" or labels.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    if labels.dtype.kind == "M":
        return "dates" + " with a time zone" * (labels.tz is not None)
    return "text" if labels.inferred_type == "string" else None if labels.dtype == object else str(labels.dtype)


def folded(levels: pd.Index) -> pd.Index:
    """Labels as text, without regard to case, spacing, a final full stop or the way in which Unicode spells them."""
    text = levels if levels.inferred_type == "string" else levels.astype(object).map(str).astype(object)
    if text.str.contains("[^ -~]|  ").any():
        text = text.str.normalize("NFKC").str.replace(r"[\x00-\x20]+", " ", regex=True)
    return text.str.strip().str.rstrip(".").str.lower()


def row_name(index: pd.Index | None, row: int) -> str:
    """A row as a message names it: by its index label, and by its position too where labels repeat."""
    if index is None:
        return str(row)
    label = label_text(index, row)
    return label if for_lookup(index).is_unique else f"{label} (position {row})"


def label_text(levels: pd.Index, position: int) -> str:
    """One label as a person would type it."""
    label = levels[position : position + 1].tolist()[0]
    return repr(label) if isinstance(label, str) else str(label)


def column_name(levels: pd.Index, default: Hashable) -> Hashable:
    return default if levels.name is None else levels.name
