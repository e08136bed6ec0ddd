"""Columns as other programs store them, and formulas that call on the user's own functions and numbers."""

import io
import pickle
from collections import defaultdict

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.crossed import crossed
from tests.design.test_time import K, frame_of

FRAME = frame_of().assign(z=lambda frame: np.cos(frame.index), g=lambda frame: np.array(list("cab"))[frame.index % 3])
SINGLE = FRAME.astype({"x": "float32", "z": "float32"})
MODELS = {
    "pooled": lambda formula, data: ecops.pooled(formula, data),
    "within": lambda formula, data: ecops.within(formula, data, **K, effects="both"),
    "between": lambda formula, data: ecops.between(formula, data, **K),
    "random": lambda formula, data: ecops.random_effects(formula, data, **K),
    "reml": lambda formula, data: ecops.random_effects(formula, data, **K, errors="ar1"),
    "mundlak": lambda formula, data: ecops.mundlak(formula, data, **K),
    "parks": lambda formula, data: ecops.parks_kmenta(formula, data, **K),
    "multivariate": lambda formula, data: ecops.multivariate(formula, data),
    "sur": lambda formula, data: ecops.sur({"a": formula}, data),
    "dask": lambda formula, data: ecops.within(formula, dd.from_pandas(data, 4), **K),
}


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]).astype(float), y, rcond=None)[0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rest", ["", " + I(x**2) + g"])
def test_float32_columns_that_are_collinear_to_their_rounding(model, rest):
    with pytest.warns(ecops.DataWarning, match="'total'"):
        fit = MODELS[model](f"y ~ x + z{rest} + total", SINGLE.assign(total=SINGLE["x"] + SINGLE["z"]))
    exact = SINGLE.astype({"x": float, "z": float})
    assert_allclose(fit.params, MODELS[model](f"y ~ x + z{rest}", exact).params, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_a_float32_column_that_the_effects_absorb(dtype):
    data = FRAME.assign(age=(np.sqrt(FRAME["u"] + 400) + FRAME["t"] / 3).astype(dtype))
    with pytest.warns(ecops.DataWarning, match="'age'"):
        assert MODELS["within"]("y ~ x + age", data).params.index.tolist() == ["x"]


@pytest.mark.parametrize("values", [2000 + FRAME["t"], 500 + FRAME["t"] / 3])
def test_powers_of_a_float32_column_stay(values):
    data = FRAME.assign(w=values.astype("float32"))
    fit, centred = ecops.pooled("y ~ w + I(w**2) + I(w**3)", data), data["w"].astype(float) - values.mean()
    assert_allclose(fit.params.iloc[-1], least_squares(data["y"], centred, centred**2, centred**3)[-1], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:dropped .* rows")
@pytest.mark.parametrize("model", ["within", "random", "dask"])
@pytest.mark.parametrize(("kept", "lost"), [("diff(x)", "diff(age)"), ("z", "I(gross - net)")])
def test_float32_rounding_that_a_difference_magnifies(model, kept, lost):
    gross = (1000 + 100 * SINGLE["x"]).astype("float32")
    data = SINGLE.assign(age=np.float32(np.sqrt(FRAME["u"] + 900) + FRAME["t"]), gross=gross, net=gross - SINGLE["z"])
    with pytest.warns(ecops.DataWarning, match="dropped the regressor"):
        fit = MODELS[model](f"y ~ {kept} + {lost}", data)
    assert fit.dropped_columns == [lost]


@pytest.mark.parametrize("term", ["I(x > z)", "np.floor(x)", "np.sqrt(1 - capped)", "I(x - z)", "x.isin(common)"])
def test_jumps_and_steep_terms_of_float32_columns_stay(term):
    data = SINGLE.assign(x=SINGLE["x"].where(FRAME["t"] < 4, np.float32(0.3)), capped=(SINGLE["z"] + 1.5).clip(upper=1))
    common = [float(np.float32(0.3))]  # noqa: F841
    assert ecops.pooled(f"y ~ {term}", data).dropped_columns == []


def test_a_float32_column_with_little_but_real_variation_stays():
    data = SINGLE.assign(total=SINGLE["x"] + SINGLE["z"] + np.float32(1e-5) * np.sin(FRAME["y"]).astype("float32"))
    expected = least_squares(data["y"], data["x"], data["z"], data["total"])
    assert_allclose(ecops.pooled("y ~ x + z + total", data).params, expected, rtol=1e-6)


def through_stata(frame, **options):
    frame.to_stata(file := io.BytesIO(), write_index=False, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@crossed(
    3,
    blank=[lambda s: s, lambda s: s.replace("", " \u00a0"), lambda s: s.astype("category")],
    use=[
        lambda data: ecops.within("y ~ x", data, **K, cluster="state"),
        lambda data: ecops.within("y ~ x", data, unit="state"),
        lambda data: ecops.within("y ~ x", data, **K, groups=["state:t"]),
        lambda data: ecops.pooled("y ~ state", data),
        lambda data: ecops.mixed("y ~ x + (1 | state)", data),
        lambda data: ecops.within("y ~ x", dd.from_pandas(data, 3), unit="state"),
        lambda data: ecops.pooled("y ~ C(state)", dd.from_pandas(data, 3)),
    ],
)
def test_blank_text_is_missing(use, blank):
    data = through_stata(FRAME.assign(state=np.where(FRAME["u"] < 6, None, (FRAME["u"] // 2).map("S{}".format))))
    with pytest.warns(ecops.DataWarning, match="dropped 84 of 280 rows for missing values in 'state"):
        fit = use(data.assign(state=blank(data["state"])))
    assert_allclose(fit.params, use(data[data["u"] >= 6]).params)
    with pytest.raises(ValueError, match="'state' has no label in row 0"):
        ecops.Panel(blank(data["state"]))


@pytest.mark.parametrize("model", ["pooled", "dask"])
def test_a_partly_labelled_number_is_reported_unless_dummies_are_asked_for(model):
    data = through_stata(FRAME.assign(age=20 + FRAME.index % 41), value_labels={"age": {60: "60 or over"}})
    with pytest.warns(ecops.DataWarning, match="age is categorical, but 40 of its 41"):
        MODELS[model]("y ~ age", data)
    assert len(MODELS[model]("y ~ C(age)", data).params) >= 40


@pytest.mark.parametrize("labels", [[1, 2, 3], ["0", "1", "2", "3", "4", "5+"], ["low", "high"]])
def test_ordinary_categories_bring_no_warning(labels):
    data = FRAME.assign(c=pd.Categorical.from_codes(FRAME.index % len(labels), labels))
    assert len(ecops.pooled("y ~ c", data).params) == len(labels)


def test_an_identifier_as_a_regressor_is_refused_before_its_dummies_are_made():
    data = pd.DataFrame(
        {"y": np.arange(100_000.0), "name": pd.Series(np.arange(100_000) // 2).map("firm {} Ltd".format)}
    )
    with pytest.raises(ValueError, match="name makes 50,000 dummies on 100,000 rows"):
        ecops.pooled("y ~ name", data)


def test_a_polars_categorical_has_the_baseline_of_text_and_an_enum_its_own():
    data = pl.from_pandas(FRAME)
    assert ecops.design("y ~ g", data.cast({"g": pl.Categorical})).names == ["Intercept", "g[T.b]", "g[T.c]"]
    assert ecops.design("y ~ g", data.cast({"g": pl.Enum(list("cba"))})).names == ["Intercept", "g[T.b]", "g[T.a]"]


@pytest.mark.parametrize(("name", "formula"), [("Intercept", "y ~ Intercept + g"), ("x:z", "y ~ `x:z` + x:z + g")])
def test_a_regressor_does_not_vanish_under_another_of_its_name(name, formula):
    with pytest.raises(ValueError, match=f"two regressors the name '{name}'"):
        ecops.pooled(formula, FRAME.assign(**{name: np.sin(FRAME["y"])}))


TEXT = FRAME["u"].map("f{}".format)
STORED = {
    "string_view": lambda: pa.table({**FRAME, "u": pa.array(list(TEXT), pa.string_view())}),
    "string_view in pandas": lambda: FRAME.assign(
        u=pd.arrays.ArrowExtensionArray(pa.array(list(TEXT), pa.string_view())),
        g=pd.arrays.ArrowExtensionArray(pa.array(list(FRAME["g"]), pa.string_view())),
    ),
    "sparse": lambda: FRAME.assign(**{name: pd.arrays.SparseArray(FRAME[name]) for name in "utx"}),
    "big-endian": lambda: pd.DataFrame({**FRAME, **{name: FRAME[name].to_numpy().astype(">f8") for name in "utx"}}),
    "128 bits": lambda: pl.from_pandas(FRAME).with_columns(pl.col("u").cast(pl.Int128) * 2**62 * 2**30),
    "decimals": lambda: pl.from_pandas(FRAME).with_columns(pl.col("u").cast(pl.Decimal(30, 0))),
    "long double": lambda: FRAME.astype({"u": np.longdouble}),
}


@pytest.mark.parametrize("storage", STORED)
def test_labels_in_any_storage(storage):
    expected = least_squares(FRAME["y"], FRAME["x"], pd.get_dummies(FRAME["u"]), pd.get_dummies(FRAME["g"]))[1]
    assert_allclose(ecops.within("y ~ x + g", STORED[storage](), **K).params["x"], expected)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize(
    "index", [np.arange(280), np.arange(280) * 9 % 280, [f"r{j}" for j in range(280)]], ids=range(3)
)
@pytest.mark.parametrize("term", ["aligned(x)", "applied(x)", "I(as_array(x) + z - z)", "I(x - means[u].values)"])
def test_a_function_of_the_callers_pairs_the_right_rows(term, index):
    data = FRAME.set_axis(index).sort_values(["t", "u"]).assign(x=lambda frame: frame["x"].where(frame["z"] < 0.99))
    means = data.groupby("u")["x"].mean()
    expected = (data["x"] - data["u"].map(means)).dropna()

    def aligned(v):
        return v - v.groupby(data["u"]).transform("mean")

    def applied(v):
        return v.groupby(data["u"]).apply(lambda own: own - own.mean())

    def as_array(v):
        return aligned(v).to_numpy()

    assert_allclose(ecops.design(f"y ~ 0 + {term}", data).X[:, 0], expected, atol=1e-12)


SHUFFLED = FRAME.sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: v.sort_values() * SHUFFLED["z"][v.sort_values().index],
        lambda v: pd.concat([SHUFFLED["z"][::-1], v], axis=1).prod(axis=1),
        lambda v: v.sort_index() * FRAME["z"].to_numpy(),
    ],
)
def test_a_result_that_pandas_has_sorted_goes_by_its_labels(function):
    expected = SHUFFLED["x"] * SHUFFLED["z"] * SHUFFLED["y"]
    assert_allclose(ecops.design("y ~ 0 + center(function(x) * y)", SHUFFLED).X[:, 0], expected - expected.mean())


@pytest.mark.parametrize("term", ["anew(x)", "I(anew(x) + z)", "center(anew(x))"])
@pytest.mark.parametrize(
    "data",
    [SHUFFLED, SHUFFLED[20:], SHUFFLED.set_index("u", drop=False), SHUFFLED.set_index(["u", "t"], drop=False)],
    ids=["shuffled", "subset", "repeats", "two levels"],
)
def test_a_function_that_numbers_the_rows_afresh_is_refused_unless_the_frame_does_too(data, term):
    calls = []

    def anew(v):
        calls.append(len(v))
        return pd.Series(v.to_numpy() ** 2)

    with pytest.raises(ValueError, match="keep that index, or return an array"):
        ecops.design(f"y ~ {term}", data)
    assert_allclose(ecops.design("y ~ 0 + anew(x)", data.reset_index(drop=True)).X[:, 0], data["x"] ** 2)
    assert calls == [len(data)] * 2


def test_a_label_that_a_function_cannot_find_is_not_taken_for_a_position():
    def looked_up(v):
        return v * FRAME["z"][:200].loc[v.index]

    with pytest.raises(ValueError, match="KeyError"):
        ecops.design("y ~ looked_up(x)", FRAME[100:])


@pytest.mark.parametrize(
    "term", ["(n * n).astype(float)", "n.apply(np.square)", "n.map(np.square)", "(n * n).apply(np.abs)"]
)
def test_integers_do_not_overflow_before_a_method_that_makes_no_text(term):
    data = FRAME.assign(n=FRAME["t"] * 10**9)
    assert_allclose(ecops.design(f"y ~ 0 + I({term})", data).X[:, 0], FRAME["t"] ** 2 * 1e18)


def test_a_table_may_grow_after_the_fit_and_need_not_pickle():
    prices = {t: 1 + t / 10 for t in range(14)}
    unpicklable = defaultdict(lambda: 0.0, {1: 2.0})  # noqa: F841
    table = pd.DataFrame({"p": {"a": 1.0, "b": 2.0, "c": 5.0}})
    fit = ecops.pooled("y ~ I(x / t.map(prices)) + u.map(unpicklable) + g.map(table.p)", FRAME)
    columns = FRAME["x"] / (1 + FRAME["t"] / 10), 2 * (FRAME["u"] == 1), FRAME["g"].map(table["p"])
    params = least_squares(FRAME["y"], *columns)
    prices.update({0: 99.0, 14: 4.0})
    table["p"] = 0.0
    new = pd.DataFrame({"x": 2.0, "t": [0, 14], "u": 1, "g": "c"})
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), np.array([[1, 2, 2, 5], [1, 0.5, 2, 5]]) @ params)


def test_a_lag_can_be_taken_out_of_a_list():
    found = ecops.design("y ~ 0 + lag(x, [1, 2, 3]) - lag(x, 2)", FRAME, **K).X
    assert_allclose(found, pd.concat([FRAME.groupby("u")["x"].shift(k) for k in (1, 3)], axis=1).dropna())


@pytest.mark.parametrize("periods", ["[1, depth]", "k=(1, 3,)"])
def test_a_list_of_lags_is_read_as_python_reads_it(periods):
    depth = 3  # noqa: F841
    found = ecops.design(f"y ~ 0 + lag(x, {periods})", FRAME, **K).X
    assert_allclose(found, pd.concat([FRAME.groupby("u")["x"].shift(k) for k in (1, 3)], axis=1).dropna())


@pytest.mark.parametrize("convert", [np.array, list, pd.Index, pd.Series.copy])
def test_a_variable_of_the_callers_with_a_value_for_each_row_is_a_column(convert):
    data = FRAME.set_index("u")
    outside = convert(data["z"])  # noqa: F841
    assert_allclose(ecops.design("y ~ 0 + outside", data).X[:, 0], data["z"])


def test_values_under_a_foreign_index_are_refused():
    def relabelled(v):
        return v.set_axis(v.index + 0.5)

    with pytest.raises(ValueError, match="another index"):
        ecops.design("y ~ relabelled(x)", FRAME)


BIG = 2**60 + 1


@pytest.mark.parametrize("dask", [False, True])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("code.astype(str) == '2011'", lambda odd: ~odd),
        ("(code % 100).astype(str) == '12'", lambda odd: odd),
        ("code.map(str) == '2012'", lambda odd: odd),
        ("big == BIG", lambda odd: ~odd),
        ("(big + 1) % 2", lambda odd: odd),
        ("big.isin([BIG])", lambda odd: ~odd),
        ("code**-1", lambda odd: 1 / (2011 + odd)),
        ("small * small", lambda odd: (100 + odd) ** 2),
        ("(small % 7)**-1", lambda odd: 1 / (2 + odd)),
    ],
)
def test_integers_keep_their_digits_and_do_not_overflow(term, expected, dask):
    odd = FRAME.index.to_numpy() % 2 == 1
    data = FRAME.assign(code=2011 + odd, big=BIG + odd, small=(100 + odd).astype("int8"))
    if dask and "map(str)" in term:
        term = "code.map({2011: 0, 2012: 1})"
    fit = ecops.pooled(f"y ~ I({term})", dd.from_pandas(data, 3) if dask else data)
    assert_allclose(fit.params, least_squares(data["y"], expected(odd)), rtol=1e-6)


@pytest.mark.parametrize("dask", [False, True])
def test_predictions_use_the_callers_values_at_the_fit(dask):
    centre, chosen = 2.0, ["a"]
    fit = ecops.pooled("y ~ I((x - centre)**2) + g.isin(chosen)", dd.from_pandas(FRAME, 2) if dask else FRAME)
    columns = (FRAME["x"] - centre) ** 2, FRAME["g"] == "a"
    centre = 50.0
    chosen.append("b")
    expected = np.column_stack([np.ones(len(FRAME)), *columns]) @ least_squares(FRAME["y"], *columns)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(FRAME.assign(centre=9.0)), expected)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize("dask", [False, True])
def test_leads_and_lists_of_lags(dask):
    by_unit = FRAME.groupby("u")
    columns = [by_unit["x"].shift(1), by_unit["x"].shift(2), by_unit["z"].shift(-2)]
    columns += [column * FRAME["z"] for column in columns[:2]]
    rows = (FRAME["t"] >= 2) & (FRAME["t"] < 12)
    formula = "y ~ lag(x, [1, 2]) + lead(z, 2) + lag(x, [1, 2]):z"
    fit = ecops.pooled(formula, dd.from_pandas(FRAME, 3) if dask else FRAME, **K)
    assert fit.params.index.tolist()[1:] == ["lag(x, 1)", "lag(x, 2)", "lead(z, 2)", "lag(x, 1):z", "lag(x, 2):z"]
    assert_allclose(fit.params, least_squares(FRAME["y"][rows], *(column[rows] for column in columns)))
    with pytest.warns(ecops.DataWarning, match=r"NaN in rows that lack lag\(x, 1\) \(20\)"):
        assert (fit.predict(FRAME).notna() == rows).all()


def test_a_term_is_found_as_the_formula_spelt_it():
    fit = ecops.pooled("y ~ exp(x/9)", FRAME)
    expected = least_squares(FRAME["y"], np.exp(FRAME["x"] / 9))[1]
    assert_allclose([fit.params["exp(x/9)"], fit.params.loc["exp(x / 9)"]], expected)
    assert_allclose(fit.wald("exp(x/9) = 0").statistic, fit.tvalues["exp(x/9)"] ** 2)
    with pytest.raises(KeyError):
        fit.params["exp(x/8)"]


def test_slopes_without_intercepts_are_refused_unless_they_are_meant():
    for model in (ecops.within, ecops.random_coefficients):
        for argument, term in (("z_time", "t"), ("z_unit", "u")):
            with pytest.raises(ValueError, match=f'{argument} lacks "1"'):
                model("y ~ x", FRAME, **K, **{argument: [term]})
    fit = ecops.within("y ~ x", FRAME, **K, effects="both", z_time=["0", "t"])
    assert fit.name == "Within (time effects; unit slopes on t)"
    assert ecops.within("y ~ x", FRAME, **K, z_time=["0", "t"]).name == "Within (unit slopes on t)"
    assert "unit effects" in ecops.within("y ~ x", FRAME, **K, z_time=["C(t > 5)"]).name


@pytest.mark.parametrize("model", [ecops.within, ecops.random_effects])
def test_the_combinations_of_two_columns_as_groups(model):
    data = FRAME.assign(cell=FRAME["g"] + FRAME["t"].map("{:02}".format))
    data["y"] += np.sin(pd.factorize(data["cell"])[0])
    fit, expected = (model("y ~ x", data, **K, groups=[name]) for name in ("g:t", "cell"))
    assert_allclose(fit.effects["g:t"], expected.effects["cell"], atol=1e-9)
    assert fit.effects["g:t"].index[1] == ("a", 1)
    assert_allclose(fit.predict(data[::-3]), expected.predict(data[::-3]))
    assert len(model("y ~ x", data.assign(**{"g:t": data["g"]}), **K, groups=["g:t"]).effects["g:t"]) == 3
    with pytest.raises(ValueError, match="no column 'h'"):
        model("y ~ x", data, **K, groups=["h:t"])


def from_files(frame, path):
    dd.from_pandas(frame, 4).to_parquet(path, write_index=False)
    return dd.read_parquet(path)


EXPECTED = FRAME.assign(expected=ecops.within("y ~ x", FRAME, **K).resid)
BY_PERIOD = EXPECTED.sort_values(["t", "u"], ignore_index=True)
REPEATED_LABELS = {
    "files by unit": lambda path: from_files(EXPECTED, path),
    "files by period": lambda path: from_files(BY_PERIOD, path),
    "shuffled by unit": lambda path: dd.from_pandas(BY_PERIOD, 6).set_index("u"),
    "shuffled by period": lambda path: dd.from_pandas(EXPECTED, 6).set_index("t"),
}


@pytest.mark.parametrize("source", REPEATED_LABELS)
def test_residuals_that_dask_could_pair_with_other_rows_are_refused_with_a_way_that_works(source, tmp_path):
    frame = REPEATED_LABELS[source](tmp_path)
    resid = ecops.within("y ~ x", frame, **K).resid
    assert_allclose(np.sort(resid.compute()), np.sort(EXPECTED["expected"]), atol=1e-9)
    for use in (lambda: frame.assign(found=2 * resid).compute(), resid.persist):
        with pytest.raises(ValueError, match=r"cannot align.*set_index\(unit\).persist\(\)"):
            use()
    frame = (frame if frame.known_divisions else frame.set_index("u")).persist()
    fit = ecops.within("y ~ x", frame, **K)
    both = frame.assign(found=fit.resid.persist(), twice=2 * (frame["y"] - fit.fitted)).compute()
    assert_allclose(both[["found", "twice"]], np.outer(both["expected"], [1, 2]), atol=1e-9)


@pytest.mark.parametrize("data", [EXPECTED, BY_PERIOD], ids=["whole units", "split units"])
def test_residuals_align_on_a_unique_index(data):
    frame = dd.from_pandas(data, 4).clear_divisions()
    resid = ecops.within("y ~ x", frame, **K).resid
    both = frame.assign(found=resid, kept=resid.persist()).compute()
    assert_allclose(both[["found", "kept"]], np.outer(both["expected"], [1, 1]), atol=1e-9)
