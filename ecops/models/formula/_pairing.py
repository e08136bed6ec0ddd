"""Which row each value of a term belongs to, when the caller's functions reorder rows or lose the index.

Variables carry the frame's index. A Series that comes back under 0, 1, 2, … has either lost that index, or been aligned
on it by pandas. Only if the frame's own labels are those numbers in another order can both be true.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecops._numerics import Integers, tolerances
from ecops.panel import for_lookup


class Trial(NamedTuple):
    """A term's value in the order of the rows, and what its stateful transforms learnt."""

    value: Any
    learnt: dict[Any, Any]


# From the variables' index, the order in which they hold the rows, and what to do with the result of each call.
Evaluate = Callable[[pd.Index, Integers | None, Callable[[Any], Any]], Trial]


def paired(evaluate: Evaluate, index: pd.Index) -> Trial:
    """The term, with one value for each label of `index`."""
    counted, has_lost = pd.RangeIndex(len(index)), False

    def under(labels: pd.Index, order: Integers | None = None, after: Callable[[Any], Any] = lambda it: it) -> Trial:
        with np.errstate(all="ignore"):  # what is not finite is refused afterwards, with its term and row
            value, learnt = evaluate(labels, order, after)
        return Trial(_by_position(value, labels), learnt)

    def relabelled(result: Any) -> Any:
        nonlocal has_lost
        if type(result) not in (pd.Series, pd.DataFrame) or result.index is index or not result.index.equals(counted):
            return result
        has_lost = True
        return result.set_axis(index)

    def by_position() -> Trial | None:
        """For a function that needs rows numbered from zero. If it looked those numbers up, their order would count."""
        backwards = np.arange(len(index))[::-1]
        try:
            trial, turned = under(counted), under(counted, backwards)
        except Exception:
            return None
        return trial if not _has_gaps(trial.value) and _agree(trial.value, turned.value, backwards) else None

    if index.equals(counted):
        return under(index)
    try:
        first = under(index, after=relabelled)
    except Exception:
        if (trial := by_position()) is None:
            raise
        return trial
    if not has_lost or not _is_shuffled_range(index):
        return (_has_gaps(first.value) and by_position()) or first
    # In the order of their labels, the rows leave no doubt; but a term such as x.cumsum() depends on the given order.
    order = np.argsort(index.to_numpy())
    in_order, labelled, positional = under(counted, order), under(index), under(counted)
    if _agree(labelled.value, in_order.value, order):
        return labelled
    if _agree(positional.value, in_order.value, order) or _agree(positional.value, first.value, slice(None)):
        return positional
    raise ValueError(
        "its values come under the index 0, 1, 2, …, which may mean the data's labels or the rows' positions; "
        "make the term a column of the data"
    )


def in_given_order(value: Any, index: pd.Index) -> Any:
    """Rows that a function has reordered, put back before they can meet an array."""
    if type(value) not in (pd.Series, pd.DataFrame) or len(value) != len(index) or value.index.equals(index):
        return value
    try:
        return _by_position(value, index).set_axis(index)
    except ValueError:
        return value


def _is_shuffled_range(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf" and index.sort_values().equals(pd.RangeIndex(len(index)))


def _has_gaps(value: Any) -> bool:
    return type(value) is pd.Series and value.hasnans


def _table(value: Any) -> pd.DataFrame:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return pd.concat([_table(column) for column in value.values()], axis=1, ignore_index=True)
    return pd.DataFrame(value)


def _agree(value: Any, other: Any, order: Integers | slice) -> bool:
    try:
        mine, theirs = _table(value).iloc[order].reset_index(drop=True), _table(other)
        pd.testing.assert_frame_equal(mine, theirs, check_dtype=False, rtol=tolerances.HALF_DIGITS, atol=0)
    except (AssertionError, IndexError, ValueError):
        return False
    return True


def has_each_row(labels: pd.Index, index: pd.Index) -> bool:
    """Whether values under `labels` can be paired with the rows of `index`, one for each."""
    return bool(for_lookup(labels).is_unique and for_lookup(index).is_unique and index.isin(labels).all())


def _by_position(value: Any, index: pd.Index) -> Any:
    """A term's value in the order of the rows, under a fresh index."""
    if (metadata := getattr(value, "__formulaic_metadata__", None)) is not None:
        return type(value)(_by_position(value.__wrapped__, index), metadata=metadata)
    if isinstance(value, dict):
        return {key: _by_position(column, index) for key, column in value.items()}
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) < len(index):
        return value
    if (extra := value.index.nlevels - index.nlevels) > 0:  # `groupby` has put its keys in front
        value = value.droplevel(list(range(extra)))
    if not value.index.equals(index):
        if not has_each_row(value.index, index):
            raise ValueError("its values come under another index than the data's, so their rows are not known")
        value = value.reindex(index)
    return value.reset_index(drop=True)
