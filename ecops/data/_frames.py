"""The caller's table: what it is, and where a named column or index level is in it."""

import difflib
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from narwhals.dependencies import is_dask_dataframe, is_polars_dataframe, is_pyarrow_table

from ecops.data._formulas import spelling_advice
from ecops.panel import Labels, factorize, with_plain_type, without_unused

# The levels of a two-level index also go by these names, since they may have none.
_UNNAMED = ("index level 0", "index level 1")


def as_frame(data: Any) -> pd.DataFrame:
    """`data` as a pandas frame. A pandas frame is not copied, so it must not be changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask_dataframe(data):
        raise TypeError(
            "this function does not take a Dask frame; pooled, within and random_effects are fitted to one. "
            "If the data fits in memory, call its .compute() first"
        )
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    if is_polars_dataframe(data):
        # polars' own conversion needs pyarrow, and rounds huge integers if one is missing.
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()}, copy=False)
    if is_pyarrow_table(data):  # Arrow would round huge integers too
        return data.to_pandas(types_mapper=lambda kind: dtype if (dtype := pd.ArrowDtype(kind)).kind in "iu" else None)
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    lazy = next((f"; call its .{method}() first" for method in ("collect", "compute") if hasattr(data, method)), "")
    raise TypeError(f"data must be a data frame (pandas, polars or Arrow), not {kind}{lazy}")


def has(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether `name` is a column or an index level."""
    return name in frame.columns or name in _levels(frame)


def parts(frame: pd.DataFrame, name: Any) -> list[Any]:
    """The names that `"a:b"` combines, unless a column has that very name."""
    is_combined = isinstance(name, str) and ":" in name and not has(frame, name)
    return [part.strip() for part in name.split(":")] if is_combined else [name]


def require(frame: pd.DataFrame, name: Any) -> None:
    """Refuse anything but the name of a column or index level."""
    if not pd.api.types.is_hashable(name):
        raise TypeError(f"give the name of one column of the data, not a {type(name).__name__}")
    if not has(frame, name):
        raise unknown_column(frame, name)


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column or, failing that, the index level of this name."""
    require(frame, name)
    if name not in frame.columns:
        return pd.Series(frame.index.get_level_values(_levels(frame)[name]), index=frame.index, copy=False)
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        if isinstance(frame.columns, pd.MultiIndex):
            raise ValueError(f"the data has several rows of column names, so {name!r} is not one column; keep one row")
        raise ValueError(f"the data has {found.shape[1]} columns named {name!r}; rename or drop all but one")
    return with_plain_type(found)


def labels(frame: pd.DataFrame, name: Hashable) -> Labels:
    """A column or index level as codes."""
    require(frame, name)
    if name in frame.columns or not isinstance(frame.index, pd.MultiIndex):
        return factorize(column(frame, name), name)
    # A MultiIndex has codes already, and only its levels need sorting.
    position = _levels(frame)[name]
    codes, levels = factorize(frame.index.levels[position], name)
    return without_unused(np.append(codes, np.int32(-1)).take(frame.index.codes[position]), levels)


def panel_names(frame: pd.DataFrame, unit: Any, time: Any, needs: Collection[str]) -> tuple[Hashable, Hashable]:
    """The names of the unit and time labels, or None.

    They default to the two levels of the index. If only one is given, the other has a default only where the given
    one is a level, since otherwise nothing suggests that the index describes the panel.
    """
    for name in (unit, time):
        if name is not None:
            require(frame, name)
    if frame.index.nlevels == 2:
        both = [_UNNAMED[at] if name is None else name for at, name in enumerate(frame.index.names)]
        other = dict(zip(both, both[::-1], strict=True))
        if unit is None and time is None:
            unit, time = both
        unit, time = other.get(time) if unit is None else unit, other.get(unit) if time is None else time
    if unit is not None and unit == time:
        raise ValueError(f"unit and time are both {unit!r}; they must be different columns")
    for role, name in (("unit", unit), ("time", time)):
        if role in needs and name is None:
            raise ValueError(
                f"this model needs {role} labels: pass {role}= the name of a column, or index the data by unit and time"
            )
    return unit, time


def unknown_column(frame: pd.DataFrame, name: Hashable) -> ValueError:
    """The error for a name that the frame lacks, with the likeliest cause."""
    if advice := spelling_advice(str(name)):
        return ValueError(f"the data has no column {name!r}.{advice}")
    return ValueError(f"the data has no column {name!r}; {_misread(frame, str(name)) or _closest(frame, name)}")


def _misread(frame: pd.DataFrame, name: str) -> str | None:
    """How a text file was read wrongly, if the frame shows it."""
    is_field = re.compile(rf'(^|[;\t|,])[ "]*{re.escape(name)}[ "]*($|[;\t|,])').search
    for header in frame.columns:
        if (found := is_field(str(header))) and (separator := found[1] or found[2]):
            advice = f"sep={separator!r}" + (" (and decimal=',' if it has decimal commas)" * (separator == ";"))
            return f"it has the one column {header!r} in place of several, so read the file again with {advice}"
    for row in frame.iloc[:20, :200].itertuples(name=None):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        if any(isinstance(cell, str) and is_field(cell) for cell in cells):
            return (
                "that name is in one of its first rows, as when a file has a title above its column names; "
                "if so, read the file again with skiprows= or header="
            )
    return None


def _closest(frame: pd.DataFrame, name: Hashable) -> str:
    names = [*frame.columns, *(level for level in frame.index.names if level is not None)]
    folded = {str(known).strip().lower(): known for known in names}
    wanted = str(name).strip().lower()
    close = difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5) or [key for key in folded if wanted in key]
    if close:
        best = folded[close[0]]
        quoted = "" if str(best).isidentifier() else f" In a formula, write it in backticks: `{best}`"
        return f"did you mean {best!r}?{quoted}"
    return f"it has {', '.join(map(repr, names[:20])) or 'none'}{', ...' if len(names) > 20 else ''}"


def _levels(frame: pd.DataFrame) -> dict[Hashable, int]:
    """By name, the position of each level of the index."""
    unnamed = enumerate(_UNNAMED) if frame.index.nlevels == 2 else ()
    return {name: at for at, name in (*unnamed, *enumerate(frame.index.names)) if name is not None}


def _from_polars(values: Any) -> Any:
    if "Int128" in str(values.dtype):
        return pd.Series(values.to_list(), dtype=object)
    if str(values.dtype).startswith("Categorical"):  # unlike an Enum, it has no order but that of the rows
        return pd.Categorical(_from_polars(values.cast(str)))
    if values.dtype.is_integer() and values.null_count():
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    if values.dtype.is_integer() or values.dtype.is_float():
        return values.to_numpy()
    try:
        return values.to_pandas()
    except ImportError:
        return pd.Series(values.to_list())
