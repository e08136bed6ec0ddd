"""A guard on Dask's alignment by index.

Where divisions are unknown, Dask pairs the rows of unrelated collections by shuffling both on the index. If labels
repeat, as they do in files that each count their rows from zero, that scrambles the rows without a word.
"""

from typing import Any, ClassVar

import pandas as pd
from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import Blockwise, MaybeAlignPartitions


def guarded(values: Any, frame: Any) -> Any:
    """The same Series. Aligned with anything, it fails if the index of `frame` repeats a label."""
    index = frame.index
    repeats = index.size - index.nunique()
    checked = values.map_partitions(_unless_repeats, repeats, meta=values._meta, enforce_metadata=False)
    return new_collection(_Guard(values.expr, [checked.expr]))


def _unless_repeats(part: pd.Series, repeats: int) -> pd.Series:
    if repeats:
        raise ValueError(
            "Dask cannot align these values with a frame whose index repeats labels and whose divisions are unknown; "
            "before the fit, give each row a label of its own, or bring each unit into one partition with shuffle(unit)"
        )
    return part


class _Guard(Blockwise):
    """`checked` is in a list, so that Dask does not compute it unless it takes the place of `frame`."""

    _parameters: ClassVar[list[str]] = ["frame", "checked"]

    @staticmethod
    def operation(part: pd.Series) -> pd.Series:
        return part

    @property
    def _args(self) -> list[Any]:
        return [self.frame]

    def _lower(self) -> Any:
        return self.frame

    def _simplify_up(self, parent: Any, dependents: Any) -> Any:
        users = [parent]
        while users:
            if isinstance(user := users.pop(), MaybeAlignPartitions):
                return parent.substitute(self, self.checked[0])
            users += [later for reference in dependents[user._name] if (later := reference()) is not None]
        return None
