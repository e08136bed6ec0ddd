"""An index in which several threads may look labels up at once, such as a fit's levels."""

import threading

import pandas as pd

_FILLING = threading.Lock()


def for_lookup(index: pd.Index) -> pd.Index:
    """The index itself, with its hash table made. pandas 2 makes it on first use, and lets others read it half full."""
    with _FILLING:
        if index.is_unique:
            index.get_indexer_for(index[:1].repeat(2))  # labels that equal the index would skip the table
    return index
