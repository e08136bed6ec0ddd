"""Finding labels in an index that several threads share, such as a fit's levels."""

import threading

import pandas as pd

from ecops._numerics import Integers

# pandas 2 fills an index's hash table on first use, and lets other threads read it half full.
LOOKUP = threading.RLock()


def places_in(index: pd.Index, labels: pd.Index) -> Integers:
    """Each label's position in the index, or -1."""
    with LOOKUP:
        return index.get_indexer(labels)


def has_repeats(index: pd.Index) -> bool:
    with LOOKUP:
        return not index.is_unique
