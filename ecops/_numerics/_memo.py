"""Lazy caches for immutable objects."""

import functools
import pickle
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray

Self = TypeVar("Self", bound="Memo")
T = TypeVar("T")
Owned = TypeVar("Owned", bound=NDArray[Any])


class Memo:
    """An immutable object that remembers what it has worked out, and forgets it when pickled.

    Two threads may both work a value out; they get equal results, so no lock is needed.
    """

    @property
    def _memo(self) -> dict[Any, Any]:
        return self.__dict__.setdefault("_remembered", {})

    def _remember_last(self, topic: str, key: Any, compute: Callable[[], T]) -> T:
        """Keep one value for `topic`: enough for a repeated call, and it cannot pile up."""
        last = self._memo.get(topic)
        if last is None or last[0] != key:
            last = self._memo[topic] = (key, compute())
        return last[1]

    def _twin(self: Self) -> Self:
        """A copy that knows what this object knows now.

        A remembered value refers to a twin, because a cycle through its owner would keep large arrays alive.
        """
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _remembered=dict(self._memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__() or {}
        return {name: value for name, value in state.items() if name != "_remembered"}


def once(method: Callable[[Self], T]) -> Callable[[Self], T]:
    """Remember the result of a method that takes no argument."""

    @functools.wraps(method)
    def remembered(self: Self) -> T:
        memo = self._memo
        if method not in memo:
            memo[method] = method(self)
        return memo[method]

    return remembered


_constants: dict[int, Memo] = {}


def constant(array: Owned) -> Owned:
    """A view of an array that its maker owns and never changes. What is worked out from it is kept while it lives."""
    if id(array) in _constants:
        return array
    view = array.view()
    _constants[id(view)] = Memo()
    weakref.finalize(view, _constants.pop, id(view))
    return view


def memo_of(array: object) -> Memo:
    """One that forgets at once, unless the array is `constant`."""
    return _constants.get(id(array)) or Memo()


def if_picklable(value: T) -> T | None:
    """For what a result holds of the user's, such as a lambda, and can do without."""
    try:
        pickle.dumps(value, protocol=5, buffer_callback=lambda _: None)  # arrays are not copied
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return value


def frozen(array: Owned) -> Owned:
    """`array`, which its maker owns, made read-only."""
    array.flags.writeable = False
    return array


def recall(known: list[tuple[Any, T]], key: Any, is_same: Callable[..., Any], compute: Callable[[], T], most: int) -> T:
    """A value that is kept in `known`, among the `most` that were used last."""
    entries = list(known)  # a sampler's chains may share it between threads
    entry = next((entry for entry in entries if is_same(key, entry[0])), None)
    known[:] = entries = [other for other in entries if other is not entry][::-1][: most - 1][::-1]
    entry = entry or (key, compute())
    known[:] = [*entries, entry]
    return entry[1]
