"""The partitions of a Dask frame, and the graphs that sum over them, map them and bring their units together."""

import io
import operator
import pickle
import uuid
from collections import UserDict
from collections.abc import Callable, Hashable, Mapping
from functools import partial, reduce
from numbers import Real
from typing import Any, TypeVar

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.core import get_deps
from dask.dataframe.utils import make_meta
from numpy.typing import NDArray

from ecops._numerics import Mask, limits
from ecops._progress import tick
from ecops.data import _frames as frames
from ecops.panel import folded, for_lookup

T = TypeVar("T")

_FAN_IN = 4
# The columns that a shuffle adds. A row's place is its partition's number times the stride, plus its position there.
_KEY, _PLACE, _STRIDE = "_ecops_key", "_ecops_place", 1 << 40


class Parts:
    """A frame whose partitions stay as they are now, so that what one pass learns of them holds in the next."""

    def __init__(self, frame: dd.DataFrame) -> None:
        # The caller's frame; that after any shuffle; and the one that is read, which a cluster may hold in memory.
        self._original = self._lazy = self._frame = _fixed(frame, frame.divisions)

    def __getstate__(self) -> bytes:
        # The caller's graph may hold lambdas.
        return cloudpickle.dumps((self._original, self._lazy))

    def __setstate__(self, state: bytes) -> None:
        self._original, self._lazy = pickle.loads(state)
        self._frame = self._lazy

    def total(self, summand: Callable[[pd.DataFrame], T | None], only: int | None = None) -> Any:
        """The sum over all partitions, or over one, in a fixed order. None adds nothing."""
        task = dask.delayed(_Task(summand), name=f"ecops-reduce-{uuid.uuid4().hex}")
        frame = self._frame if only is None else self._frame.partitions[only]
        terms = [task(part) for part in frame.to_delayed()]
        while len(terms) > 1:
            terms = [dask.delayed(_sum)(*terms[at : at + _FAN_IN]) for at in range(0, len(terms), _FAN_IN)]
        tick()
        return terms[0].compute()

    def by_part(self, compute: Callable[[pd.DataFrame], pd.Series], empty: pd.Series) -> dd.Series:
        """Lazily, the partitions' own results, one after another."""
        return _mapped(self._frame, _Task(compute), empty).clear_divisions()

    def by_row(self, compute: Callable[[pd.DataFrame], tuple[Mask, Any]], name: str) -> dd.Series:
        """Lazily, the values that `compute` gives for some rows, in the caller's partitions, index and order."""
        empty = pd.Series([], index=make_meta(self._original).index, name=name, dtype=np.float64)
        if self._lazy is self._original:
            return _mapped(self._frame, _Task(partial(_indexed, compute, name)), empty)
        # The rows were shuffled, so their values must go back to their own partitions.
        meta = pd.DataFrame({_PLACE: np.zeros(0, np.int64), "label": empty.index.to_flat_index(), "value": np.zeros(0)})
        placed = _mapped(self._frame, _Task(partial(_placed, compute)), meta)
        divisions = [number * _STRIDE for number in range(self._original.npartitions + 1)]
        returned = placed.set_index(_PLACE, divisions=divisions, shuffle_method=_shuffle_method(meta))
        return _fixed(_mapped(returned, partial(_restored, name, empty.index.names), empty), self._original.divisions)

    def guarded(self, values: dd.Series) -> dd.Series:
        """Values by row that Dask cannot pair with the wrong rows of the caller's frame.

        Dask pairs rows by their labels, and rows of one label by position. That is right only if it knows the
        divisions, and if the rows come in the same order each time. They may not where one task feeds several, as in a
        shuffle.
        """
        _, dependents = get_deps(dict(self._original.__dask_graph__()))
        if self._original.known_divisions and all(len(readers) < 2 for readers in dependents.values()):
            return values
        index = _mapped(self._original, _label_hashes, pd.Series([], dtype=np.uint64)).clear_divisions()
        checked = _Guarded(_mapped(values, _unless_repeats, make_meta(values), index.size - index.nunique()).expr)
        checked.unchecked = values
        return checked

    def share_units(self, unit: Hashable) -> bool:
        """Whether a unit may lie in several partitions. Only one number for each unit of a partition is shuffled."""

        def distinct_keys(part: pd.DataFrame) -> pd.DataFrame:
            return pd.DataFrame({_KEY: pd.unique(unit_keys(frames.labels(part, unit).levels))})

        keys = _mapped(self._frame, distinct_keys, pd.DataFrame({_KEY: np.zeros(0, np.uint64)}))
        return bool(Parts(keys.shuffle(on=_KEY, ignore_index=True)).total(lambda part: part[_KEY].duplicated().sum()))

    def bring_together(self, unit: Hashable, categories: Mapping[Hashable, pd.Index]) -> None:
        """Shuffle the rows so that each partition holds whole units. `categories` are those of categorical columns.

        On a cluster the shuffled rows stay with the workers until `release`; Dask remakes any that are lost.
        """
        tag = partial(_tagged, unit, categories)
        meta = tag(make_meta(self._original))
        tagged = _mapped(self._original, tag, meta, partition_info=None)
        shuffled = tagged.shuffle(on=_KEY, shuffle_method=_shuffle_method(meta))
        self._lazy = _mapped(shuffled, _in_order, meta)
        is_on_cluster = hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")
        self._frame = self._lazy.persist() if is_on_cluster else self._lazy

    def release(self) -> None:
        self._frame = self._lazy


def unit_keys(levels: pd.Index) -> NDArray[np.uint64]:
    """A hash of each label that is the same in every partition, however the partition stores it.

    Labels that differ by case or outer spaces share a key, and so meet in the partition that will warn of them.
    """
    if levels.dtype.kind in "iufb":
        return pd.util.hash_array(levels.to_numpy(dtype=np.float64) + 0.0)
    keys = pd.util.hash_array(folded(levels).to_numpy(dtype=object), categorize=False)
    if levels.dtype == object and levels.inferred_type != "string":
        numbers = levels.map(lambda label: isinstance(label, Real)).to_numpy(dtype=bool)
        keys[numbers] = unit_keys(levels[numbers].astype(np.float64))
    return keys


class _Guarded(dd.Series):
    """A Series that fails in Dask's hands if its labels repeat. Computed alone, it meets no other rows."""

    unchecked: dd.Series

    def compute(self, **options: Any) -> pd.Series:
        return self.unchecked.compute(**options)


def _label_hashes(part: pd.DataFrame) -> pd.Series:
    return pd.Series(pd.util.hash_pandas_object(part.index).to_numpy())


def _unless_repeats(part: pd.Series, repeats: int) -> pd.Series:
    if repeats:
        raise ValueError(
            "Dask cannot align these values: the frame's index repeats labels, and its divisions are unknown or its "
            "rows may be shuffled. Fit on frame.set_index(unit).persist(), or on frame.persist() if you have set the "
            "index, or on that frame saved and read with calculate_divisions=True. Their own .compute() works as it is"
        )
    return part


class _Task:
    """A function as it is now, for the workers, which take over the caller's `ecops.limits` with it.

    A model's closures refer to its sample. That is left out, or every task would carry the frame's whole graph.
    """

    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        buffer = io.BytesIO()
        _WithoutParts(buffer).dump(function)
        self._pickled, threads = buffer.getvalue(), limits.threads or 1
        self._limits = {"core_width": limits.core_width, "dense_bytes": limits.dense_bytes, "threads": threads}

    def __call__(self, part: pd.DataFrame) -> Any:
        with limits.override(**self._limits):
            return pickle.loads(self._pickled)(part)


class _WithoutParts(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return (type(None), ()) if isinstance(value, Parts) else super().reducer_override(value)


class _Graph(UserDict[Any, Any]):
    """A graph that is known by a name. Dask would otherwise hash all the data in it."""

    def __init__(self, frame: Any) -> None:
        self.data, self._name = dict(frame.__dask_graph__()), uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._name


def _fixed(frame: Any, divisions: tuple[Any, ...]) -> Any:
    """A collection as a finished graph, whose partitions Dask's optimiser can no longer merge or split."""
    with dask.config.set({"optimization.tune.active": False}):
        frame = frame.optimize()
        graph, keys = _Graph(frame), frame.__dask_keys__()
    divisions = divisions if len(divisions) == len(keys) + 1 else frame.divisions
    return dd.from_graph(graph, make_meta(frame), divisions, keys, "ecops")


def _mapped(frame: Any, function: Callable[..., Any], meta: Any, *args: Any, **options: Any) -> Any:
    return frame.map_partitions(function, *args, meta=meta, enforce_metadata=False, **options)


def _sum(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return reduce(operator.add, present) if present else None


def _shuffle_method(meta: pd.DataFrame) -> str | None:
    """Dask's choice, unless a column needs the one method that does not store rows in a format of its own."""
    dtypes = [*meta.dtypes, meta.index.dtype]
    plain = all(dtype.kind in "iufbmM" or isinstance(dtype, pd.StringDtype) for dtype in dtypes)
    return None if plain and all(isinstance(name, str) for name in meta.columns) else "tasks"


def _tagged(
    unit: Hashable, categories: Mapping[Hashable, pd.Index], part: pd.DataFrame, partition_info: Any = None
) -> pd.DataFrame:
    """The partition, with each row's key and place. Rows with no unit may go anywhere, and are spread out."""
    codes, levels = frames.labels(part, unit)
    places = np.arange(len(part), dtype=np.int64) + (partition_info["number"] * _STRIDE if partition_info else 0)
    keys = np.append(unit_keys(levels), np.uint64(0)).take(codes)
    keys[codes < 0] = places[codes < 0]
    part = part.assign(**{_KEY: keys, _PLACE: places})
    for name, agreed in categories.items():
        if not frames.labels(part, name).levels.isin(agreed).all():
            raise ValueError(f"{name!r} is categorical in only some partitions; give it one type, with astype")
        part[name] = frames.column(part, name).astype("category").array.set_categories(for_lookup(agreed))
    for dtype in (*part.dtypes, part.index.dtype):
        if isinstance(dtype, pd.CategoricalDtype):  # the shuffle's threads will compare categories
            for_lookup(dtype.categories)
    return part


def _in_order(part: pd.DataFrame) -> pd.DataFrame:
    """A shuffle delivers rows in any order, which would change the last digits from one run to the next."""
    return part.take(np.argsort(part[_PLACE].to_numpy(), kind="stable"))


def _indexed(compute: Callable[[pd.DataFrame], tuple[Mask, Any]], name: str, part: pd.DataFrame) -> pd.Series:
    rows, values = compute(part)
    return pd.Series(values, index=part.index[rows], name=name, dtype=np.float64)


def _placed(compute: Callable[[pd.DataFrame], tuple[Mask, Any]], part: pd.DataFrame) -> pd.DataFrame:
    rows, values = compute(part)
    labels = part.index[rows].to_flat_index()
    return pd.DataFrame({_PLACE: part[_PLACE].to_numpy()[rows], "label": labels, "value": values})


def _restored(name: str, index_names: list[Hashable], placed: pd.DataFrame) -> pd.Series:
    labels = placed["label"]
    index = pd.Index(labels) if len(index_names) == 1 else pd.MultiIndex.from_tuples(labels, names=index_names)
    return pd.Series(placed["value"].to_numpy(), index=index.set_names(index_names), name=name)
