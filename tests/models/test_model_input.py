"""Every model gives the clean frame's result for an untidy frame, or says what is wrong with it."""

import functools
import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.model_cases import CASES, Case, assert_same, cases, clean_frame, every_case, fit_cases, numbers, panel_cases

CLEAN = clean_frame()


@pytest.fixture
def frame():
    return CLEAN.copy()


@functools.cache
def _expected(position):
    return CASES[position](CLEAN)


def expected(case):
    return _expected(CASES.index(case))


def named(**ways):
    return pytest.mark.parametrize("change", ways.values(), ids=ways)


@every_case
@named(
    shuffled=lambda f: f.sample(frac=1, random_state=0),
    time_major=lambda f: f.sort_values(["year", "firm"]),
    repeated_index=lambda f: f.set_axis(f.index % 3),
    text_index=lambda f: f.set_axis("row " + f.index.astype(str))[::-1],
    two_levels=lambda f: f.sample(frac=1, random_state=0).set_index(["firm", "year"]),
)
def test_results_keep_the_callers_index_and_order(case, change, frame):
    frame = change(frame.assign(row=frame.index))
    result = case(frame)
    assert_same(case, result, expected(case))
    if case.is_test or case.name == "between":
        return
    for field in ("resid", "fitted"):
        assert getattr(result, field).index.equals(frame.index)
        assert_allclose(getattr(result, field), getattr(expected(case), field).iloc[frame.row], atol=1e-6)


@panel_cases
def test_labels_default_to_a_two_level_index(case, frame):
    assert_same(case, case(frame.set_index(["firm", "year"]), unit=None, time=None), expected(case))


@panel_cases
@named(
    text=lambda firm: "firm " + firm.astype(str),
    categories=lambda firm: pd.Categorical(firm, categories=range(20, -5, -1)),
    huge=lambda firm: 2**62 + firm,
    negative=lambda firm: -7 * firm,
    mixed=lambda firm: pd.Series([label if label % 2 else f"f{label}" for label in firm], dtype=object),
)
def test_unit_labels_may_be_of_any_type(case, change, frame):
    assert_same(case, case(frame.assign(firm=change(frame.firm))), expected(case))


def periods(year, frequency):
    return pd.Series(pd.period_range("1999-01", periods=20, freq=frequency)[year])


@panel_cases
@named(
    floats=lambda year: 2000.0 + year,
    digits=lambda year: year.astype(str),
    digit_categories=lambda year: year.astype(str).astype("category"),
    periods=lambda year: periods(year, "Q"),
    year_starts=lambda year: periods(year, "Y").dt.start_time,
    month_ends=lambda year: periods(year, "M").dt.end_time.dt.normalize(),
    zoned=lambda year: periods(year, "Q").dt.start_time.dt.tz_localize("Europe/Paris"),
    iso=lambda year: periods(year, "Q").dt.end_time.dt.strftime("%Y-%m-%d"),
    date_categories=lambda year: periods(year, "M").dt.start_time.astype("category"),
)
def test_time_labels_may_be_numbers_periods_or_dates(case, change, frame):
    assert_same(case, case(frame.assign(year=change(frame.year))), expected(case))


@panel_cases
@named(
    waves=lambda year: year.map(lambda t: f"wave {chr(65 + t)}"),
    irregular=lambda year: pd.Timestamp("2001-01-05") + pd.to_timedelta(year**3, unit="D"),
)
def test_time_without_distance_serves_until_distance_is_needed(case, change, frame):
    frame["year"] = change(frame.year)
    if case.needs_distance:
        with pytest.raises(ValueError, match="'year'"):
            case(frame)
    else:
        assert_same(case, case(frame), expected(case))


@cases(lambda case: not case.is_system and "groups" not in case.options)
def test_repeated_cell_is_refused_by_its_labels(case, frame):
    with pytest.raises(ValueError, match=f"firm={frame.firm[20]}, year={frame.year[20]}"):
        case(pd.concat([frame, frame.iloc[[20]]], ignore_index=True))


@panel_cases
def test_labels_that_look_alike_are_kept_apart_with_a_warning(case, frame):
    frame["firm"] = frame.firm.map(lambda firm: {0: "Ohio", 1: "ohio "}.get(firm, f"firm {firm}"))
    with pytest.warns(ecops.DataWarning, match=r"'Ohio'.*'ohio '"):
        assert_same(case, case(frame), expected(case))


@cases(lambda case: case.name != "sur")
@pytest.mark.parametrize("column", ["y", "x", "firm", "year", "region", "w", "trend", "size", "all"])
def test_row_goes_only_if_the_model_reads_its_missing_value(case, column, frame):
    extra = frame.iloc[[0]].assign(year=99).set_axis(["extra"])
    extra[list(frame) if column == "all" else column] = np.nan
    read = ["all", "y", "x", *([] if case.is_system else ["firm", "year"])]
    read += [name for value in case.options.values() for name in np.ravel(value)]
    if column not in read:
        frame.loc[3, column] = np.nan
        assert_same(case, case(frame), expected(case))
        return
    with pytest.warns(ecops.DataWarning, match="dropped 1 of") as caught:
        result = case(pd.concat([extra, frame]))
    assert [warning.filename.endswith("model_cases.py") for warning in caught] == [True]
    assert_same(case, result, expected(case))
    assert case.is_test or list(result.dropped_rows) == ["extra"]


@every_case
@named(
    nullable=lambda f: f.convert_dtypes(),
    boolean=lambda f: f.astype({"z": bool}),
    nullable_boolean=lambda f: f.astype({"z": "boolean"}),
    narrow=lambda f: f.astype({"x": "float32", "y": "float32", "z": "int8", "w": "uint8", "year": "int8"}),
    arrow_columns=lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    polars=polars.from_pandas,
    arrow=pyarrow.Table.from_pandas,
)
def test_storage_changes_no_result(case, change, frame):
    assert_same(case, case(change(frame)), expected(case))


@every_case
def test_bad_columns_are_refused_by_name(case, frame):
    with pytest.raises(ValueError, match=r"log\(z\).* row \d"):
        case(frame, "x + log(z)")
    with pytest.raises(ValueError, match=r"'y'.* row 7"):
        case(frame.assign(y=frame.y.mask(frame.index == 7, -np.inf)))
    with pytest.raises(ValueError, match="did you mean 'size'"):
        case(frame, "x + Size")
    for odd in ("1,5", "12%", "."):
        with pytest.raises(ValueError, match=f"'x' is text.*'{odd}'"):
            case(frame.assign(x=frame.x.astype(str).mask(frame.index == 7, odd)))


@every_case
def test_formulas_take_backticks_dummies_and_the_callers_names(case, frame):
    assert_same(case, case(frame.rename(columns={"x": "net sales.eur"}), "`net sales.eur` + z"), expected(case))
    assert_same(case, case(frame.astype({"z": str}), "np.negative(-x) + C(z)"), expected(case))


@every_case
def test_later_collinear_regressor_goes_with_a_warning(case, frame):
    with pytest.warns(ecops.DataWarning, match="both") as caught:
        result = case(frame.assign(both=frame.x - 0.3 * frame.z), "x + z + both")
    assert len(caught) == 1
    assert_same(case, result, expected(case))
    assert case.is_test or (all("both" in name for name in result.dropped_columns) and result.dropped_columns)


def test_within_drops_what_its_effects_absorb_and_random_effects_keeps_it(frame):
    with pytest.warns(ecops.DataWarning, match="'size', 'trend' as absorbed"):
        fixed = Case("within")(frame, "size + x + trend", effects="both")
    assert (list(fixed.params.index), fixed.dropped_columns) == (["x"], ["size", "trend"])
    assert list(Case("random_effects")(frame, "size + trend", effects="both").params.index) == [
        "Intercept",
        "size",
        "trend",
    ]


@every_case
@pytest.mark.parametrize(
    ("column", "scale", "shift"),
    [("x", 1e-8, 0), ("x", 1e8, 0), ("x", 1, 1e6), ("y", 1e-8, 0), ("y", 1e8, 0), ("y", 1, 1e6)],
)
def test_units_and_origins_only_rescale_the_fit(case, column, scale, shift, frame):
    result, clean = case(frame.assign(**{column: scale * frame[column] + shift})), expected(case)
    if case.is_test:
        assert_allclose(numbers(result), numbers(clean), rtol=1e-7)
        return
    slopes = ["Intercept" not in term for term in clean.params.index]
    assert_allclose(result.tvalues[slopes], clean.tvalues[slopes], rtol=max(case.tolerance, 1e-8))
    first = slopes.index(True)
    assert_allclose(
        result.params.iloc[first],
        clean.params.iloc[first] * (scale if column == "y" else 1 / scale),
        rtol=case.tolerance,
    )


@cases(lambda case: not case.is_test and not case.is_system)
def test_special_characters_stay_text_in_html_and_latex(case, frame):
    summary = case(frame.rename(columns={"x": "R&D <5%_x"}), "`R&D <5%_x` + z").summary()
    assert "R&amp;D &lt;5%_x" in summary.to_html()
    assert r"R\&D" in summary.to_latex() and r"5\%\_x" in summary.to_latex()


@fit_cases
def test_changing_the_frame_afterwards_changes_no_result(case, frame):
    result = case(frame)
    pd.testing.assert_frame_equal(frame, CLEAN)
    for column in frame:
        values = frame[column].to_numpy()
        while values.base is not None and isinstance(values.base, np.ndarray):
            values = values.base
        values.flags.writeable = True
        values[...] = 0
    frame.index.name = "renamed"
    assert result.resid.index.name != "renamed"
    assert_allclose(result.resid, expected(case).resid)
    assert_allclose(result.predict(CLEAN), expected(case).predict(CLEAN))
    assert_allclose(result.omega.diagonal(), expected(case).omega.diagonal())


SERIAL = Case("random_effects", {"effects": "both", "method": "ml", "errors": "ar1"})


def saved(frame, time="%Y-%m-%d", **options):
    dates = periods(frame.year, "M").dt.start_time.dt.strftime(time)
    return frame.assign(year=dates, firm="Firm " + frame.firm.astype(str)).to_csv(index=False, **options)


@named(
    iso=saved,
    windows=lambda f: "\ufeff" + saved(f, lineterminator="\r\n"),
    quoted=lambda f: saved(f, quoting=1),
    with_clock=lambda f: saved(f, "%Y-%m-%d %H:%M:%S"),
    blank_lines=lambda f: saved(f).replace("\n", "\n\n"),
)
def test_csv_as_programs_save_it_gives_the_same_fit(change, frame):
    assert_same(SERIAL, SERIAL(pd.read_csv(io.StringIO(change(frame)))), SERIAL(frame))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda f: saved(f, sep=";"), "sep=';'"),
        (lambda f: saved(f, decimal=","), "decimal="),
        (lambda f: saved(f, "%d/%m/%Y"), "'year'"),
        (lambda f: "Annual report" + "," * 9 + "\n" + saved(f), "skiprows="),
    ],
    ids=["semicolons", "decimal commas", "ambiguous dates", "title"],
)
def test_csv_that_was_misread_is_refused_with_the_cause(save, message, frame):
    with pytest.raises(ValueError, match=message):
        SERIAL(pd.read_csv(io.StringIO(save(frame))))


@named(
    yyyymm=lambda f: saved(f, "%Y%m"),
    serial_days=lambda f: f.assign(
        year=(periods(f.year, "M").dt.start_time - pd.Timestamp("1899-12-30")).dt.days
    ).to_csv(),
)
def test_csv_with_coded_dates_is_refused_with_a_conversion_that_gives_the_clean_result(change, frame):
    data = pd.read_csv(io.StringIO(change(frame)))
    with pytest.raises(ValueError, match=r"'year'.* look like coded dates") as error:
        SERIAL(data)
    conversion = str(error.value).partition("convert them with ")[2].partition(", or pass")[0]
    assert_same(SERIAL, SERIAL(data.assign(year=eval(conversion, {"pandas": pd, "data": data}))), SERIAL(frame))


@named(
    no_break_space=lambda f: saved(f).replace("Firm 3", "Firm\u00a03", 1),
    padded=lambda f: saved(f).replace("Firm 3", "Firm 3 ", 1),
)
def test_csv_whose_labels_would_mislead_gets_a_warning(change, frame):
    with pytest.warns(ecops.DataWarning, match="'firm' has labels that differ only"):
        SERIAL(pd.read_csv(io.StringIO(change(frame))))
