"""From a frame of any kind to a sample."""

from collections.abc import Hashable, Iterable
from typing import Any

from ecops.data._design import build_design
from ecops.data._sample import Sample
from ecops.data.formula import bracket_of, frames


def read_sample(
    formula: str, data: Any, unit: Hashable, time: Hashable, in_memory: Iterable[str] = (), **options: Any
) -> Sample:
    """`in_memory` names the caller's choices that need all the rows at once. `options` are those of `build_design`."""
    if frames.is_dask(data):
        from ecops.data.dask import read_dask

        in_memory = [*in_memory, *(["a formula with instruments"] if bracket_of(formula) else [])]
        return read_dask(formula, data, unit, time, in_memory, **options)
    return Sample(build_design(formula, data, unit, time, instruments=True, **options))
