"""Labels of every kind give the same codes and the same distances in time."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ecops import DataWarning
from ecops.panel import Labels, Panel
from ecops.panel._labels import encode

STEPS = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 12, 13])
ROWS = np.array([2, 0, 3, 0, 1, 2])


def dates(freq, start="2001-01-01", **options):
    return pd.date_range(start, periods=14, freq=freq, **options)[STEPS]


SORTED_LABELS = {
    "small integers": [3, 4, 7, 9],
    "negative integers": [-9, -4, 0, 2],
    "int8 extremes": np.array([-128, -1, 0, 127], dtype=np.int8),
    "int64 extremes": np.array([-(2**63), 0, 2**63 - 2, 2**63 - 1]),
    "uint64": np.array([1, 2, 2**64 - 2, 2**64 - 1], dtype=np.uint64),
    "beyond 64 bits": [-1, 2**63 + 1, 10**30, 10**30 + 1],
    "floats": [-0.5, 1.0, 1.5, 8.0],
    "text": ["0a", "a", "b", "é"],
    "mixed": [2, 10.5, "a", "b"],
    "tuples": [(1, "a"), (1, "b"), (2, "a"), (3, "a")],
}


@pytest.mark.parametrize("container", [list, pd.Series, pd.Index, pd.Categorical])
@pytest.mark.parametrize("levels", SORTED_LABELS.values(), ids=SORTED_LABELS)
def test_codes_are_positions_among_the_sorted_labels(levels, container):
    panel = Panel(container([levels[row] for row in ROWS]))
    assert panel.unit_codes.tolist() == ROWS.tolist()
    assert panel.units.tolist() == list(levels)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(ROWS, dtype="Int64"),
        pd.Series(ROWS, dtype="float64[pyarrow]"),
        pd.Series(ROWS.astype(str), dtype="string"),
        pd.Series(ROWS.astype(str), dtype=object),
        pd.Series(ROWS.astype(str), dtype=pd.ArrowDtype(pa.string())),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(ROWS.astype(str)).dictionary_encode())),
        pd.Categorical(ROWS, categories=[9, 3, 2, 5, 1, 0]),
        pl.Series(ROWS),
        pa.array(ROWS),
        ROWS.astype(str),
        ROWS.astype("S1"),
    ],
)
def test_storage_type_and_unused_categories_change_no_code(labels):
    panel = Panel(labels)
    assert (panel.unit_codes.tolist(), panel.n_units) == (ROWS.tolist(), 4)


def test_ordered_categories_keep_their_order():
    months = pd.Categorical(["Feb", "Jan", "Mar"], categories=["Jan", "Feb", "Mar", "Apr"], ordered=True)
    assert Panel([1, 1, 1], months).periods.tolist() == ["Jan", "Feb", "Mar"]


TIMES = {
    "integers": 1990 + STEPS,
    "huge integers": 2**62 + STEPS,
    "floats": 1990.0 + STEPS,
    "half years": 1990.5 + STEPS,
    "decimals": [Decimal(int(step)) for step in STEPS],
    "digits": STEPS.astype(str),
    "digits and numbers": [str(step) if step % 2 else int(step) for step in STEPS],
    **{f"Period {freq}": pd.period_range("2001", periods=14, freq=freq)[STEPS] for freq in ["Y", "Q", "M", "2M", "W"]},
    **{
        freq: dates(freq) for freq in ["YS", "YE", "YE-JUN", "6MS", "QS", "QE", "MS", "ME", "BME", "BMS", "W", "D", "B"]
    },
    **{f"{freq} in a zone": dates(freq, "2001-03-27", tz="America/New_York") for freq in ["YE", "QS", "ME", "D"]},
    "hours across daylight saving": dates("h", "2001-10-27 20:00", tz="America/New_York"),
    "last instants": pd.period_range("2001", periods=14, freq="Q")[STEPS].to_timestamp(how="end"),
    "middle of the month": dates("MS") + pd.Timedelta(days=14),
    "date objects": dates("QE").date,
    "Arrow dates": pd.Series(dates("ME").date, dtype=pd.ArrowDtype(pa.date32())),
    "ISO dates": dates("QE").strftime("%Y-%m-%d"),
    "year first with slashes": [f"{date.year}/{date.month}/{date.day}" for date in dates("ME")],
    "ISO months": dates("MS").strftime("%Y-%m"),
    "ISO with changing offsets": [date.isoformat() for date in dates("QS", tz="Europe/Berlin")],
    "quarters as text": dates("QS").to_period("Q").astype(str),
    "months as in Stata": [f"{date.year}m{date.month}" for date in dates("MS")],
    "durations": pd.to_timedelta(7 * STEPS, unit="D"),
}


@pytest.mark.parametrize("dtype", [None, "category", object])
@pytest.mark.parametrize("labels", TIMES.values(), ids=TIMES)
def test_distance_in_time_comes_from_the_labels(labels, dtype):
    order = np.random.default_rng(0).permutation(len(STEPS))
    time = pd.Series(labels).iloc[order]
    panel = Panel(np.zeros(len(order)), time if dtype is None else time.astype(dtype))
    assert panel.time_codes.tolist() == order.tolist()
    assert panel._positions.tolist() == STEPS.tolist()


@pytest.mark.parametrize("time", [[2000, 2005], [datetime.date(2000, 1, 1), datetime.date(2005, 1, 1)]])
def test_years_that_no_unit_has_are_a_gap(time):
    assert Panel([1, 1], time)._positions.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("time", "reason"),
    [
        (["wave A", "wave B", "wave C"], "'wave A'"),
        (["1", "2", "total"], "'total'"),
        (["01/02/2001", "01/03/2001", "01/04/2001"], "year-month-day"),
        (["2001-01-31", "2001-02-31", "2001-03-31"], "'2001-02-31'"),
        (pd.to_datetime(["2001-01-03", "2001-02-20", "2001-07-09"]), "irregular"),
        (pd.Timestamp("2001-01-01") + pd.to_timedelta([0, 1, 3, 8, 19], unit="D"), "irregular"),
        ([2001.0, 2001.25, 2001.5], "whole number"),
        ([1.0, 2.0, np.inf], "too far"),
        (["9", "09", "10"], "same time"),
    ],
)
def test_labels_without_distance_make_a_panel_but_no_lag(time, reason):
    panel = Panel(np.zeros(len(time)), pd.Series(time, name="wave"))
    assert panel.is_balanced
    with pytest.raises(ValueError, match=f"'wave'.*{reason}"):
        panel.has_lag()


@pytest.mark.parametrize("k", [-2, 0, 1, 3, 10**30])
@pytest.mark.parametrize("share", [0.05, 0.7])
def test_lag_is_the_row_of_the_same_unit_k_periods_before(share, k):
    rng = np.random.default_rng(1)
    unit, time = rng.permutation(np.argwhere((rng.random((40, 60)) < share) & (np.arange(60) != 7))).T
    row_of = {cell: row for row, cell in enumerate(zip(unit.tolist(), time.tolist(), strict=True))}
    assert Panel(unit, time)._lag_rows(k).tolist() == [row_of.get((i, t - k), -1) for i, t in row_of]


@pytest.mark.parametrize("n_others", [0, 100])
def test_repeated_cell_error_names_the_first_pair(n_others):
    firm = ["B", "A", "C", "A", "B"] + [f"firm {i}" for i in range(n_others)]
    frame = pd.DataFrame({"firm": firm, "year": [1998, 1999, 1999, 1999, 1998, *range(n_others)]})
    frame.index += 10
    with pytest.raises(ValueError, match="rows 11 and 13 are both firm='A', year=1999"):
        Panel(frame["firm"], frame["year"])


def test_cell_numbers_beyond_32_bits_do_not_collide():
    codes = np.array([0, 2**16, 2**16])
    panel = Panel._of(Labels(codes, pd.RangeIndex(2**17)), Labels(np.array([0, 0, 1]), pd.RangeIndex(2**16)))
    assert panel._lag_rows(1).tolist() == [-1, -1, 1]


def test_repeated_cells_can_be_allowed_but_are_not_balanced_and_have_no_lag():
    two = pd.RangeIndex(2)
    panel = Panel._of(Labels(np.array([0, 0, 1, 1]), two), Labels(np.array([0, 0, 0, 1]), two))
    assert panel._repeats
    assert not panel.is_balanced
    with pytest.raises(ValueError, match="a lag needs one row"):
        panel.has_lag()


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None, "b"],
        [1.0, np.nan, 2.0],
        pd.array([1, pd.NA, 2]),
        pd.Categorical(["a", None, "b"]),
        pd.to_datetime(["2001", None, "2002"]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array([1.0, np.nan, 2.0]))),
    ],
)
def test_missing_label_is_refused_with_its_row(labels):
    with pytest.raises(ValueError, match="'time' has no label in row 1"):
        Panel([1, 2, 3], labels)


@pytest.mark.parametrize(
    ("first", "second"), [("Ohio", "ohio "), (1, "1"), ("Ohio", "Ohio."), ("Ohio", "Ｏhio"), ("Cafe\u0301", "Café")]
)
def test_labels_that_look_alike_are_kept_apart_with_a_warning(first, second):
    with pytest.warns(DataWarning, match=f"'state'.*{first!r} and {second!r}"):
        _, levels = encode([first, "Utah", second], "state")
    assert len(levels) == 3


def test_huge_labels_stored_as_floats_get_a_warning():
    with pytest.warns(DataWarning, match="rounds"):
        encode(np.array([10**18, 10**18 + 1], dtype=float), "id")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2], [1]), ValueError, "2 labels and time has 1"),
        (([],), ValueError, "at least one row"),
        (("firm",), TypeError, "one label for each row"),
        ((np.zeros((2, 2)),), ValueError, "shape"),
        (([[1], [2]],), TypeError, "single values"),
    ],
)
def test_what_is_not_a_column_of_labels_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Panel(*arguments)


def test_panel_without_time_counts_rows_and_has_no_periods():
    panel = Panel(list("aabbb"))
    assert (panel.n_periods, panel.is_balanced, Panel(list("abab")).is_balanced) == (3, False, True)
    with pytest.raises(ValueError, match="no time labels"):
        _ = panel.periods


def test_balanced_panel_is_unit_major():
    panel = Panel.balanced(3, 2)
    assert (2 * panel.unit_codes + panel.time_codes).tolist() == list(range(6))
    assert repr(panel) == "Panel(6 rows, 3 units, 2 periods, balanced)"


@pytest.mark.parametrize("protocol", [4, 5])
def test_panel_owns_read_only_codes_also_after_pickling(protocol):
    unit = np.array([0, 1, 1], dtype=np.int32)
    panel = Panel(unit, pd.Series([5, 5, 6], name="year"))
    unit[:] = 0
    for it in (panel, pickle.loads(pickle.dumps(panel, protocol))):
        assert (it.unit_codes.tolist(), it.unit_codes.dtype, it.periods.name) == ([0, 1, 1], np.int32, "year")
        assert not (it.unit_codes.flags.writeable or it.time_codes.flags.writeable)


def test_a_given_step_refuses_two_spellings_of_one_time_at_once():
    with pytest.raises(ValueError, match=r"time_step=1 does not suit.*same time"):
        Panel([1, 2, 3], ["9", "09", "10"], time_step=1)
