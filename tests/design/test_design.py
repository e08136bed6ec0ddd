"""Formulas and frames, tidy or not, give the right arrays or an error that names the cause."""

import ast
import io
import pickle
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecops import DataWarning
from ecops.data._design import build_design, design
from ecops.panel import LOCK

allow_drops = pytest.mark.filterwarnings("ignore:dropped .* rows")


@pytest.fixture
def data():
    """Six firms in shuffled order; no firm has 2003, and some other cells are absent."""
    rng = np.random.default_rng(0)
    cells = [(firm, year) for firm in "ABCDEF" for year in (2000, 2001, 2002, 2004, 2005, 2006, 2007)]
    frame = pd.DataFrame(cells, columns=["firm", "year"]).sample(38, random_state=0)
    frame = frame.assign(y=rng.normal(size=38), x=rng.uniform(1, 2, 38), z=rng.normal(size=38))
    frame = frame.assign(n=rng.integers(90, 120, 38), kind=rng.choice(["u", "v", "w"], 38), flag=rng.random(38) < 0.5)
    return frame.set_axis(range(100, 138))


def fit(formula, frame, **options):
    return build_design(formula, frame, "firm", "year", **options)


def lagged(frame, values, k=1):
    by_cell = dict(zip(zip(frame.firm, frame.year, strict=True), values, strict=True))
    cells = zip(frame.firm, frame.year - k, strict=True)
    return pd.Series([by_cell.get(cell, np.nan) for cell in cells], index=frame.index)


def assert_same(actual, expected):
    assert actual.names == expected.names
    assert_allclose(actual._H, expected._H, rtol=1e-12)
    assert_array_equal(actual.panel.unit_codes, expected.panel.unit_codes)
    assert_array_equal(actual.panel.time_codes, expected.panel.time_codes)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ 0",
        "y ~ z:x + x + flag",
        "y ~ 0 + x * z * n",
        "y ~ (x + z + n) ** 2 - 1",
        "log(x) ~ np.log(n) + I(z**2) + {z + 1} + Q('n')",
        "y ~ 2.5:x + z",
        "y ~ kind * x",
        "y ~ 0 + kind:flag + C(year)",
        "y ~ kind / x + C(flag):kind",
        "y ~ C(kind, contr.sum) + C(year, Treatment(2004))",
        "y ~ C(kind, levels=['w', 'u', 'v'])",
        "y ~ poly(x, 2) + bs(z, df=4) + center(n):scale(x)",
        "y ~ I((x > 1.5) | flag) + I(~flag) + I(kind == 'u')",
        "y ~ hashed(kind, levels=4)",
    ],
)
def test_columns_names_and_order_are_formulaics(data, formula):
    y, X = formulaic.model_matrix(formula, data)
    d = design(formula, data)
    assert (d.names, d._response) == (list(X.columns), list(y.columns))
    assert_allclose(d._H, np.column_stack([X, y]).astype(float), rtol=1e-12, atol=1e-14)
    assert d._intercept == (0 if "Intercept" in d.names else None)
    assert_allclose(pickle.loads(pickle.dumps(d._recipe)).evaluate(data[:3])[0], d.X[:3], rtol=1e-12, atol=1e-14)


def test_y_and_x_are_views_of_one_array_that_the_caller_cannot_change(data):
    before = data.copy(deep=True)
    d = fit("y ~ x + np.negative(z, out=(z,))", data, numbers=["x"])
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["x", "y"]] = 0.0
    assert d._H.flags.f_contiguous and d.X.base is d._H and d.y.base is d._H
    assert_array_equal([d.y, d.X[:, 1], d._numbers["x"]], [before.y, before.x, before.x])
    assert d.index.equals(data.index) and len(d.dropped_rows) == 0


def test_pythons_parser_is_only_called_under_the_lock(data, monkeypatch):
    """In Python 3.11 it can raise SystemError if two threads are in it."""
    fit("y ~ kind", data)  # imports may parse too
    parse, held = ast.parse, []
    monkeypatch.setattr(ast, "parse", lambda *args, **options: held.append(LOCK._is_owned()) or parse(*args, **options))
    fit("y ~ C(kind) + I(x * 311) + lag(log(x), [0, 1])", data)  # no other test leaves it in the cache
    assert held and all(held)


def test_dot_stands_for_the_columns_other_than_response_and_labels(data):
    assert fit("y ~ . - n", data.drop(columns="kind")).names == ["Intercept", "x", "z", "flag"]


CONVERSIONS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow columns": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "int8": lambda frame: frame.astype({"n": "int8"}),
    "float32": lambda frame: frame.astype({"n": "float32", "year": "float32"}),
    "decimals": lambda frame: frame.assign(x=frame.x.map(Decimal)),
    "unused categories": lambda frame: frame.astype({"kind": pd.CategoricalDtype(list("tuvw")), "firm": "category"}),
    "two-level index": lambda frame: frame.set_index(["firm", "year"]),
    "one-level index": lambda frame: frame.set_index("firm"),
    "repeated index": lambda frame: frame.set_axis(["row"] * len(frame)),
    "unused missing values": lambda frame: frame.assign(other=np.nan),
    "polars": pl.from_pandas,
    "Arrow table": pa.Table.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
}


@allow_drops
@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_storage_changes_no_result(data, convert, complete):
    formula = "y ~ x + I(n * n) + n:flag + I(flag + flag) + I(~flag) + kind + C(year) + C(flag)"
    given = data if complete else data.astype({"flag": object}).reindex([*data.index, 0])
    if not complete and convert is CONVERSIONS["int8"]:
        given = given.fillna({"n": 0})
    assert_same(fit(formula, convert(given)), fit(formula, data))


@allow_drops
@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_huge_integer_labels_survive_a_missing_one(table):
    d = design("y ~ 1", table({"id": [2**60, 2**60 + 1, None], "y": [1.0, 2.0, 3.0]}), "id")
    assert d.panel.units.tolist() == [2**60, 2**60 + 1]


@pytest.mark.parametrize("names", [["firm", "year"], [None, None]])
def test_unit_and_time_default_to_a_two_level_index(data, names):
    indexed = data.set_index(["firm", "year"]).rename_axis(names)
    d = design("y ~ x", indexed)
    assert_same(d, fit("y ~ x", data))
    assert d.panel.periods[d._recipe.labels_in(indexed, d._recipe.time).codes].tolist() == data.year.tolist()


def test_one_named_level_makes_the_other_the_default(data):
    assert design("y ~ x", data.set_index(["year", "firm"]), unit="firm")._recipe.time == "year"


@pytest.mark.parametrize("name", ["y", "x", "kind", "firm", "year", "n", "flag", "z"])
def test_row_with_a_missing_value_goes_and_is_listed(data, name):
    options = {"labels": ["n"], "numbers": ["flag"], "extra": {"instruments": "0 + z"}}
    data = data.assign(flag=data.flag + 1)
    holed = data.assign(**{name: data[name].where(~data.index.isin([103, 110]))})
    with pytest.warns(DataWarning, match=f"2 of 38 rows.*'{name}'") as caught:
        d = fit("y ~ center(x) + kind", holed, **options)
    rest = data.drop([103, 110])
    assert caught[0].filename == __file__
    assert (d.dropped_rows.tolist(), d.index.tolist()) == ([103, 110], rest.index.tolist())
    assert_allclose(d.X[:, 1], rest.x - rest.x.mean())
    assert_array_equal(d.extra["instruments"], rest[["z"]])
    assert_array_equal(d._numbers["flag"], rest.flag)
    assert_array_equal(d._labels["n"].levels[d._labels["n"].codes], rest.n)


@allow_drops
def test_panel_and_categories_are_built_after_rows_go(data):
    twice = pd.concat([data, data[:1].assign(y=np.nan)])
    d = fit("y ~ kind", twice.assign(y=twice.y.where((twice.firm != "A") & (twice.kind != "u"))))
    assert (d.panel.units.tolist(), d.names) == (list("BCDEF"), ["Intercept", "kind[T.w]"])


def test_repeated_cell_is_refused_unless_allowed(data):
    twice = pd.concat([data, data[4:5].set_axis([999])])
    with pytest.raises(ValueError, match=f"rows 104 and 999 are both firm='{data.firm[104]}', year={data.year[104]}"):
        fit("y ~ x", twice)
    assert fit("y ~ x", twice, repeats=True).panel._repeats
    with pytest.raises(ValueError, match=r"rows 104 and 999.*a lag needs"):
        fit("y ~ lag(x)", twice, repeats=True)


LAGS = {
    "lag(x)": lambda f: lagged(f, f.x),
    "lag(x, k=2)": lambda f: lagged(f, f.x, 2),
    "lag(x, -1)": lambda f: lagged(f, f.x, -1),
    "lag(y)": lambda f: lagged(f, f.y),
    "diff(x, 2)": lambda f: f.x - lagged(f, f.x, 2),
    "diff(flag)": lambda f: f.flag - lagged(f, 1.0 * f.flag),
    "lag(log(x))": lambda f: np.log(lagged(f, f.x)),
    "log(lag(x))": lambda f: np.log(lagged(f, f.x)),
    "lag(diff(x))": lambda f: lagged(f, f.x - lagged(f, f.x)),
    "lag(center(x))": lambda f: lagged(f, f.x - f.x.mean()),
    "center(lag(x))": lambda f: lagged(f, f.x) - lagged(f, f.x)[f.y.notna()].mean(),
    "I(lag(kind) == 'u')": lambda f: lagged(f, 1.0 * (f.kind == "u")),
}


@pytest.mark.parametrize(("term", "by_hand"), LAGS.items(), ids=LAGS)
def test_lags_work_within_units_across_gaps_before_rows_go(data, term, by_hand):
    data.loc[[101, 105, 106], "y"] = np.nan
    data.loc[[102, 107, 108], "x"] = np.nan
    expected = by_hand(data)[data.y.notna()].dropna()
    with pytest.warns(DataWarning, match="dropped"):
        d = fit(f"y ~ {term}", data)
    assert d.names == ["Intercept", term]
    assert d.dropped_rows.equals(data.index.drop(expected.index))
    assert_allclose(d.X[:, 1], expected.astype(float))


@allow_drops
def test_row_without_a_label_is_no_lag(data):
    unlabelled = data.assign(firm=data.firm.where(data.index % 5 > 0))
    assert_same(fit("y ~ lag(x) + lag(kind)", unlabelled), fit("y ~ lag(x) + lag(kind)", unlabelled.dropna()))


@allow_drops
def test_formula_sees_the_callers_names_but_they_hide_no_function(data):
    def shrink(values):
        return values / 10

    lag, log, depth, outside = 1, "a logger", 2, data.z.sort_values()  # noqa: F841
    holed = data.assign(C=data.n, y=data.y.where(data.index != 100))
    d = design("y ~ shrink(C) + log(lag(x, depth)) + outside + C(flag)", holed, "firm", "year")
    expected = pd.concat([data.n / 10, np.log(lagged(data, data.x, 2)), data.z], axis=1).drop(100).dropna()
    assert_allclose(d.X[:, 1:4], expected)
    with pytest.warns(DataWarning, match="NaN in rows that lack"):
        assert_allclose(pickle.loads(pickle.dumps(d._recipe)).evaluate(holed)[0][holed.index.isin(d.index)], d.X)


@allow_drops
def test_names_with_spaces_or_dots_work_in_backticks(data):
    renamed = data.rename(columns={"y": "net sales", "x": "k.stock", "z": "a|b"})
    d = fit("`net sales` ~ `k.stock` + `a|b` + lag(log(`k.stock`))", renamed)
    assert_array_equal(d._H, fit("y ~ x + z + lag(log(x))", data)._H)


def test_several_responses_follow_the_regressors(data):
    d = fit("y + log(x) ~ z", data, many_responses=True)
    assert d._response == ["y", "log(x)"]
    assert_array_equal(d.y, np.column_stack([data.y, np.log(data.x)]))


def test_extra_formulas_have_an_intercept_by_default(data):
    d = design("y ~ x", data, extra={"a": "~ z", "b": "z + kind"})
    assert d.extra_names == {"a": ["Intercept", "z"], "b": ["Intercept", "z", "kind[T.v]", "kind[T.w]"]}
    assert_array_equal(d.extra["b"][:, 3], data.kind == "w")


@pytest.mark.parametrize("odd", ["1,5", "12%", ".", "1 200", "$3", "n/a"])
@pytest.mark.parametrize("formula", ["y ~ price", "y ~ log(price)", "price ~ x", "y ~ diff(price)"])
def test_text_that_is_nearly_all_numbers_is_refused(data, formula, odd):
    with pytest.raises(ValueError, match="'price' is text") as caught:
        fit(formula, data.assign(price=data.n.astype(str).where(data.index != 120, odd)))
    assert repr(odd) in str(caught.value)


def test_value_that_made_a_column_text_is_named_even_if_its_row_goes(data):
    odd = data.index == 120
    with pytest.raises(ValueError, match="'#REF!'"):
        fit("y ~ n", data.assign(n=data.n.astype(str).mask(odd, "#REF!"), y=data.y.mask(odd)))


def test_factor_with_one_category_does_not_vanish_in_silence(data):
    with pytest.warns(DataWarning, match="kind has one category"):
        fit("y ~ x + kind", data.assign(kind="u"))


def test_c_asks_for_dummies_of_numerals(data):
    assert len(fit("y ~ C(n)", data.astype({"n": str})).names) == data.n.nunique()


def test_categories_that_look_alike_get_a_warning(data):
    with pytest.warns(DataWarning, match="'U' and 'u'"):
        fit("y ~ kind", data.assign(kind=data.kind.replace("v", "U")))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(zero)", r"'log\(zero\)' is -inf in row 107"),
        ("y ~ log(zero - 0.5)", "is nan in row 107"),
        ("y ~ lag(log(zero - 0.5), 0)", "is nan in row 107"),
        ("huge ~ x", "'huge' is inf in row 107"),
        ("y ~ kind + huge", "'huge' is inf in row 107"),
        ("y ~ yeer", "no column 'yeer'; did you mean 'year'"),
        ("y ~ log(X)", "no column 'X'; did you mean 'x'"),
        ("y ~ id", "no column 'id'"),
        ("y ~ log(exp)", "no column 'exp'"),
        ("y ~ ln(x)", r"calls ln\(\)"),
        ("y ~ x | firm", r"has a \|"),
        ("y ~ x + (1 | firm)", r"has a \|"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ x +", "cannot read the formula"),
        ("y ~ log(x", "cannot read the formula"),
        ("y ~ x ~ z", "cannot read the formula"),
        ("x + z", "no response"),
        ("", "no response"),
        ("y + z ~ x", "2 responses"),
        ("y - z ~ x", r"I\(y - x\)"),
        ("kind ~ x", "response 'kind' must be real numbers"),
        ("y ~ day", "'day' must be real numbers"),
        ("y ~ I(x * 1j)", "must be real numbers"),
        ("y ~ I(x.mean())", "one value for each"),
        ("y ~ lag(x, 1.5)", "whole number"),
        ("y ~ lag(x, n=1)", r"lag\(x, k=1\)"),
        ("y ~ lag(poly(x, 2))", "needs one column"),
        ("y ~ diff(kind)", "'kind' must be real numbers"),
        ("y ~ lag(x, 50)", r"no rows are left.*lag\(x, 50\).*distance in 'year'"),
        ("y ~ C(kind, levels=['u', 'v'])", "'w' is not among the levels"),
    ],
)
def test_bad_formula_or_column_is_refused_by_name(data, formula, message):
    odd = data.index == 107
    data = data.assign(zero=np.where(odd, 0, 1), huge=np.where(odd, np.inf, 1), day=pd.Timestamp("2001-01-01"))
    with pytest.raises(ValueError, match=message):
        fit(formula, data)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: design("y ~ x", f[:0]), ValueError, "no rows"),
        (lambda f: design("y ~ x", f.to_numpy()), TypeError, "data frame"),
        (lambda f: design("y ~ x", pl.from_pandas(f).lazy()), TypeError, "collect"),
        (lambda f: design(None, f), TypeError, "formula must be text"),
        (lambda f: design("y ~ x", f, f.firm), TypeError, "name of one column"),
        (lambda f: design("y ~ x", f, "Firm"), ValueError, "did you mean 'firm'"),
        (lambda f: design("y ~ x", f, "firm", "firm"), ValueError, "different columns"),
        (lambda f: design("y ~ lag(x)", f, "firm"), ValueError, "time="),
        (lambda f: design("y ~ x", f.rename(columns={"z": "x"})), ValueError, "2 columns named 'x'"),
        (lambda f: design("y ~ x", f, extra="z"), TypeError, "extra must map"),
        (lambda f: design("y ~ x", f, extra={"a": "x ~ z"}), ValueError, "no response"),
        (lambda f: build_design("y ~ x", f, "firm", None, needs={"time"}), ValueError, "needs time labels"),
        (lambda f: fit("y ~ x", f, numbers=["kind"]), ValueError, "'kind' must be real numbers"),
    ],
)
def test_bad_argument_is_refused_by_name(data, call, error, message):
    with pytest.raises(error, match=message):
        call(data)


@pytest.mark.parametrize(
    ("save", "read", "message"),
    [
        (lambda f: f.to_csv(index=False, sep="\t"), {}, r"sep='\\t'"),
        (lambda f: f.to_csv(index=False, sep=";", decimal=","), {}, "sep=';'"),
        (lambda f: f.to_csv(index=False, sep=";", decimal=","), {"sep": ";"}, "decimal="),
        (lambda f: "Sales by firm\n" + f.to_csv(index=False), {}, "skiprows"),
        (lambda f: "Sales by firm,,,,,,,\n" + f.to_csv(index=False), {}, "skiprows"),
        (lambda f: f.to_csv(index=False).replace(",", ", "), {}, "did you mean ' year'"),
    ],
)
def test_misread_file_is_refused_with_the_way_to_read_it(data, save, read, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ x", pd.read_csv(io.StringIO(save(data)), **read))


def test_new_data_gets_the_fitted_columns_and_nan_for_incomplete_rows(data):
    recipe = fit("y ~ center(x) + kind", data, extra={"a": "0 + z"})._recipe
    new = pd.DataFrame({"x": [1, 2, 3], "kind": ["w", None, "w"], "z": [7, 8, 9]}, index=list("abc"))
    X, extra, index, _ = recipe.evaluate(new)
    mean = data.x.mean()
    assert_allclose(X, [[1, 1 - mean, 0, 1], [np.nan] * 4, [1, 3 - mean, 0, 1]])
    assert_array_equal(extra["a"], [[7], [np.nan], [9]])
    assert index.equals(new.index)
    assert recipe.evaluate(new[:0])[0].shape == (0, 4)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1.0], "kind": ["t"]}, "kind is 't' in row 0"),
        ({"x": ["high"], "kind": ["u"]}, "'x' was numbers"),
        ({"kind": ["u"]}, "no column 'x'"),
    ],
)
def test_new_data_unlike_the_fitted_is_refused(data, new, message):
    x = np.ones(1)  # noqa: F841 (it must not stand in for the column)
    with pytest.raises(ValueError, match=message):
        fit("y ~ x + kind", data)._recipe.evaluate(new)


@allow_drops
def test_lag_in_new_data_keeps_the_fitted_frequency():
    months = pd.DataFrame({"firm": 1, "year": pd.date_range("2001-01", periods=6, freq="MS"), "x": range(6), "y": 0})
    with pytest.warns(DataWarning, match="NaN in rows that lack"):
        X, *_ = fit("y ~ 0 + lag(x, 3)", months)._recipe.evaluate(months.iloc[[0, 3]])
    assert_array_equal(X, [[np.nan], [0]])


def test_labels_of_new_data_are_coded_by_the_fitted_ones(data):
    d = fit("y ~ x", data)
    new = pd.DataFrame({"year": [2001.0, np.nan, 2003.0]})
    assert d._recipe.codes(new, "year", d.panel.periods).tolist() == [1, -1, -1]


def test_two_calls_with_the_same_text_keep_their_own_statistics(data):
    d = fit("y ~ 0 + I(x.pipe(lambda s: s - s.mean()) * z.pipe(lambda s: s - s.mean()))", data)
    np.testing.assert_allclose(d.X[:, 0], (data.x - data.x.mean()) * (data.z - data.z.mean()))
