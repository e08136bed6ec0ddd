"""Dask frames on the synchronous scheduler: methods, labels, terms, bad input and refusals."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from tests.crossed import crossed

dask = pytest.importorskip("dask")

import dask.dataframe as dd  # noqa: E402

from tests.dask_cases import (  # noqa: E402
    PANEL,
    PARTITIONINGS,
    assert_same_estimates,
    assert_same_rows,
    compare,
    cut,
    from_pieces,
    grouped,
    panel_frame,
)

FORMULA = "y ~ x + z + sector"
METHODS = ["swamy-arora", "wallace-hussain", "amemiya", "nerlove", "minque", "ml", "reml"]
whole, interleaved, scattered = (
    PARTITIONINGS[it] for it in ("whole units", "interleaved whole units", "rows at random")
)
both_layouts = pytest.mark.parametrize("layout", [whole, scattered], ids=["whole", "scattered"])


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def frame():
    return panel_frame()


def no_computing():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("the frame was read"))


def outcome(data, formula="y ~ x", **options):
    """The warnings of a fit, in no order."""
    with pytest.warns(ecops.DataWarning) as caught:
        fit = ecops.within(formula, data, **{**PANEL, **options})
    assert {warning.filename for warning in caught} == {__file__}
    return fit, sorted(str(warning.message) for warning in caught)


@crossed(3, method=METHODS, effects=["unit", "time", "both"], keep=[0.8, 1])
def test_every_method_of_random_effects_equals_the_fit_in_memory(method, effects, keep):
    compare(ecops.random_effects, FORMULA, whole(panel_frame(keep=keep)), effects=effects, method=method)


@crossed(2, layout=[whole, scattered], effects=["unit", "both", "time"])
def test_rows_and_effects_equal_those_in_memory(frame, layout, effects):
    options = {"cov": "cluster", "cluster": "firm", "small_sample": True}
    compare(ecops.within, FORMULA, layout(frame), rows=True, effects=effects, **options)
    compare(ecops.random_effects, FORMULA, layout(frame), rows=True, effects=effects)


def test_clustered_random_effects_equal_those_in_memory(frame):
    compare(ecops.random_effects, FORMULA, whole(frame), cov="cluster")
    compare(ecops.random_effects, FORMULA, whole(frame), effects="both", cov="cluster")


@pytest.mark.parametrize("effects", ["unit", "time", "both"])
def test_weights_work(frame, effects):
    compare(ecops.within, "y ~ x", whole(frame), rows=True, effects=effects, weights="z", cov="cluster")
    compare(ecops.pooled, "y ~ x", whole(frame), rows=True, weights="z")


@both_layouts
def test_labels_may_be_left_out(layout):
    for frame in (panel_frame(), panel_frame(keep=1)):
        compare(ecops.pooled, FORMULA, layout(frame), rows=True, unit=None, time=None)
        compare(ecops.random_effects, "y ~ 0 + x", layout(frame), time=None, method="amemiya")


def test_each_unit_may_be_a_partition():
    frame = panel_frame(n_units=12, keep=0.5)
    compare(ecops.within, "y ~ x", grouped(frame, frame.firm), rows=True, effects="both")
    compare(ecops.random_effects, "y ~ x", grouped(frame, frame.firm), effects="both", method="reml")


def test_partitions_that_share_no_period_have_the_rank_of_the_dummy_regression(frame):
    frame["year"] += 10 * (frame.firm // 14)
    fit, _ = compare(ecops.within, "y ~ x", whole(frame), effects="both")
    dummies = pd.get_dummies(frame[["x", "firm", "year"]], columns=["firm", "year"], dtype=float)
    assert fit.df_resid == len(frame) - np.linalg.matrix_rank(dummies)
    assert_allclose(fit.resid.compute(), frame.y - dummies @ np.linalg.lstsq(dummies, frame.y)[0], atol=1e-9)
    compare(ecops.random_effects, "y ~ x", whole(frame), effects="both")


@pytest.mark.parametrize("model", [ecops.within, ecops.random_effects])
def test_large_levels_and_effects_cost_no_more_digits_than_in_memory(frame, model):
    frame = frame.assign(x=frame.x + 1e6, z=frame.z * 1e-8, y=frame.y + 1e4 * np.sin(frame.year) + 1e3 * frame.firm)
    fit = model(FORMULA, from_pieces(whole(frame)), effects="both", **PANEL)
    assert_same_estimates(fit, model(FORMULA, frame, effects="both", **PANEL), rtol=1e-8)


@pytest.mark.parametrize("weights", [None, "z"])
def test_absorbed_and_collinear_regressors_go_as_in_memory(frame, weights):
    frame = frame.assign(size=np.cos(frame.firm), cycle=np.sin(frame.year), twice=2 * frame.x)
    with pytest.warns(ecops.DataWarning, match="dropped the regressors"):
        fit, _ = compare(
            ecops.within, "y ~ x + size + cycle + twice + z", whole(frame), effects="both", weights=weights
        )
    assert fit.dropped_columns == ["size", "cycle", "twice"]


@pytest.mark.parametrize("method", METHODS)
def test_random_effects_keep_regressors_that_are_constant_in_units_or_periods(frame, method):
    frame = frame.assign(size=np.cos(frame.firm), cycle=100 * np.sin(frame.year), age=frame.year - 3 * frame.firm)
    compare(ecops.random_effects, "y ~ x + size + cycle + age", whole(frame), effects="both", method=method)


LABELS = {
    "text": lambda codes: "no. " + codes.astype(str),
    "digits": lambda codes: (codes - codes.min() + 7).astype(str),
    "huge": lambda codes: codes + 2**60,
    "floats": lambda codes: codes.astype(float),
    "nullable": lambda codes: codes.astype("Int64"),
    "dates": lambda codes: pd.to_datetime((codes % 100 + 1990).astype(str), format="%Y").dt.tz_localize("UTC"),
    "periods": lambda codes: pd.to_datetime((codes % 100 + 1990).astype(str), format="%Y").dt.to_period("Y"),
    "categories": lambda codes: codes.astype(str).astype("category"),
    "ordered": lambda codes: pd.Categorical("w" + codes.astype(str), [f"w{c}" for c in range(2010, -1, -1)], True),
    "mixed": lambda codes: codes.astype(object).where(codes % 40 < 30, "s" + codes.astype(str)),
}


@crossed(2, kind=LABELS, partitioning=["interleaved whole units", "units split at the edges"])
def test_labels_may_be_of_any_type(frame, kind, partitioning):
    labelled = frame.assign(firm=LABELS[kind](frame.firm), year=LABELS[kind](frame.year))
    pieces = [labelled.loc[piece.index] for piece in PARTITIONINGS[partitioning](frame)]
    compare(ecops.within, "y ~ x", pieces, rows=True, effects="both")


@crossed(2, layout=[scattered, whole], index=["firm", "year", ["firm", "year"]])
def test_labels_may_be_in_the_index(frame, layout, index):
    compare(ecops.within, "y ~ x", [piece.set_index(index) for piece in layout(frame)], rows=True, effects="both")


@pytest.mark.parametrize("n_partitions", [1, 5])
def test_unknown_categories_are_sorted_whatever_the_partitioning(frame, n_partitions):
    types = dict.fromkeys(["firm", "year", "sector"], "category")
    fit = ecops.within(FORMULA, dd.from_pandas(frame, npartitions=n_partitions).astype(types), effects="both", **PANEL)
    expected = ecops.within(FORMULA, frame.astype(types), effects="both", **PANEL)
    assert_same_estimates(fit, expected)
    assert_same_rows(fit, expected)


@both_layouts
def test_the_callers_order_of_categories_sets_the_baseline(frame, layout):
    frame["sector"] = pd.Categorical(frame.sector, ["shop", "never", "mill", "farm"])
    fit, _ = compare(ecops.pooled, FORMULA, layout(frame))
    assert list(fit.params.index[-2:]) == ["sector[T.mill]", "sector[T.farm]"]


@both_layouts
def test_partitions_that_each_sort_their_own_categories_have_the_baseline_of_text(frame, layout):
    pieces = [piece.astype({"sector": "category"}) for piece in (frame[:0], *layout(frame))]
    assert_same_estimates(ecops.within(FORMULA, from_pieces(pieces), **PANEL), ecops.within(FORMULA, frame, **PANEL))


@pytest.mark.parametrize("ordered", [False, True])
def test_periods_keep_their_order_where_the_first_partitions_declare_one_each(frame, ordered):
    years = sorted(frame.year.unique())
    frame["year"] = pd.Categorical(frame.year, years[::-1], ordered)
    groups = [frame.year == years[-1], frame.year == years[-2], ~frame.year.isin(years[-2:])]
    pieces = [frame[rows].assign(year=lambda it: it.year.cat.remove_unused_categories()) for rows in groups]
    fit = ecops.pooled("y ~ x + year", from_pieces(pieces), unit="firm")
    X = np.column_stack([np.ones(len(frame)), frame.x, pd.get_dummies(frame.year, drop_first=True)])
    assert_allclose(fit.params, np.linalg.lstsq(X, frame.y, rcond=None)[0])


def test_a_later_partition_that_declares_all_categories_sets_their_order(frame):
    frame["sector"] = pd.Categorical(frame.sector, ["shop", "mill", "farm"], ordered=True)
    mills = frame[frame.sector == "mill"].assign(sector=lambda it: it.sector.cat.remove_unused_categories())
    fit = ecops.pooled("y ~ x + sector", from_pieces([mills, frame[frame.sector != "mill"]]))
    X = np.column_stack([np.ones(len(frame)), frame.x, pd.get_dummies(frame.sector, drop_first=True)])
    assert_allclose(fit.params, np.linalg.lstsq(X, frame.y, rcond=None)[0])


@pytest.mark.parametrize("categories", [["farm", "mill"], ["mill", "farm"]])
def test_text_beside_a_categorical_partition_is_sorted_and_never_lost(frame, categories):
    frame = frame[(frame.firm != frame.firm.iloc[0]) | (frame.sector != "shop")]
    first, rest = frame[is_first := frame.firm == frame.firm.iloc[0]], frame[~is_first]
    first = first.astype({"sector": pd.CategoricalDtype(categories)})
    X = np.column_stack([np.ones(len(frame)), frame.x, frame.z, pd.get_dummies(frame.sector, drop_first=True)])
    fit = ecops.pooled(FORMULA, from_pieces([first, rest]), **PANEL)
    assert_allclose(fit.params, np.linalg.lstsq(X, frame.y, rcond=None)[0])
    with pytest.raises(ValueError, match="'sector' is categorical in only some partitions"):
        ecops.pooled(FORMULA, from_pieces([first, rest[::2], rest[1::2]]), **PANEL)


def test_a_unit_is_the_same_as_an_integer_and_as_a_float(frame):
    first, second = cut(frame.sample(frac=1, random_state=0), 90)
    compare(ecops.within, "y ~ x + C(year)", [first, second.astype({"firm": float, "year": float})], rows=True)


@pytest.mark.parametrize("layout", [whole, interleaved], ids=["whole", "interleaved"])
def test_partitions_with_whole_units_are_not_shuffled(frame, layout, monkeypatch):
    monkeypatch.setattr("ecops.data._dask_parts.Parts.bring_together", lambda *_: pytest.fail("shuffled"))
    compare(ecops.within, "y ~ x", layout(frame))


def test_one_stray_row_inside_another_partitions_range_is_found(frame):
    stray = frame.index == frame.index[frame.firm == 10][0]
    compare(ecops.within, "y ~ x", grouped(frame, (frame.firm + stray) % 2))


@pytest.mark.parametrize(
    ("model", "options", "passes"),
    [
        (ecops.pooled, {}, 2),
        (ecops.within, {}, 3),
        (ecops.within, {"effects": "both", "cov": "cluster"}, 5),
        (ecops.random_effects, {"effects": "both", "method": "ml"}, 2),
    ],
)
def test_each_model_takes_the_passes_that_the_manual_states(frame, model, options, passes):
    pieces, reads = whole(frame), []

    def read(number):
        reads.append(number)
        return pieces[number]

    data = dd.from_delayed([dask.delayed(read)(number) for number in range(len(pieces))], meta=frame[:0])
    model(FORMULA, data, **PANEL, **options)
    assert len(reads) == passes * len(pieces) + 1


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(z) + I(x**2) + x:sector",
        "I((x - centre) / np.pi) + I(z > limits['z'])",
        "np.where((x > 0) & (z < 2), x, 0) + x.clip(-1, 1) + abs(z - 2)",
        "C(year) + C(sector, contr.treatment('mill'))",
        "C(sector, levels=['shop', 'farm', 'mill']) + year.isin(slump)",
        "sector.str.upper() + I(year.map(prices) * x)",
        ".",
    ],
)
def test_row_wise_terms_and_the_callers_constants_work(frame, terms):
    centre, limits, slump, prices = 0.5, {"z": 2}, np.array([2001, 2002]), {2000 + t: t**2 for t in range(7)}  # noqa: F841
    pieces = cut(frame, 2, 100)  # the first is as long as `slump`
    options = {} if "year" in terms or terms == "." else PANEL
    fit = ecops.pooled(f"y ~ {terms}", from_pieces(pieces), **options)
    assert_same_estimates(fit, ecops.pooled(f"y ~ {terms}", frame, **options))


@pytest.mark.parametrize("formula", ["y ~ exp(x) + I(z**exp)", "y ~ I(z**exp) + exp(x)"])
def test_a_variable_may_have_the_name_of_a_function(frame, formula):
    exp = 2  # noqa: F841
    assert_same_estimates(ecops.pooled(formula, from_pieces(whole(frame))), ecops.pooled(formula, frame))


def test_a_column_as_the_number_of_periods_is_refused_before_any_pass(frame):
    with no_computing(), pytest.raises(ValueError, match="k must be a whole number of periods, not a column"):
        ecops.pooled("y ~ lag(x, z)", from_pieces(whole(frame)), **PANEL)


@pytest.mark.parametrize("partitioning", ["whole units", "one period in each", "empty and split"])
def test_lags_reach_across_partitions(frame, partitioning):
    pieces = PARTITIONINGS[partitioning](frame)
    compare(ecops.within, "y ~ lag(y) + diff(log(z), 2) + lag(sector, k=-1)", pieces, rows=True, effects="both")


def test_a_lag_takes_its_step_from_the_periods_of_all_partitions():
    frame = panel_frame(keep=1)
    frame = frame[(frame.firm >= 7) | (frame.year % 3 == 0)]
    pieces = [it.assign(year=pd.to_datetime((it.year - 1999).map("2020-{:02}-01".format))) for it in whole(frame)]
    fit, _ = compare(ecops.pooled, "y ~ lag(x)", pieces)
    assert fit.nobs == 33 * 6


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "bs(x, df=4)",
        "poly(x, 2)",
        "own(x)",
        "log(z)",
        "x.shift()",
        "I(x - x[0])",
        "I(x * column)",
        "column",
        "lag(scale(x))",
        "x.isin(z)",
        "np.add.accumulate(x)",
    ],
)
def test_a_term_that_may_read_other_rows_is_refused_by_name(frame, term):
    own = log = np.cumsum  # noqa: F841
    column = frame.z.to_numpy()  # noqa: F841
    with no_computing(), pytest.raises(ValueError, match=f"the term {re.escape(term)} .*Dask frame"):
        ecops.pooled(f"y ~ {term}", from_pieces(whole(frame)), **PANEL)


@pytest.mark.parametrize(
    ("model", "options", "name"),
    [
        (ecops.random_effects, {"errors": "ar1"}, "errors='ar1'"),
        (ecops.random_effects, {"groups": ["sector"]}, "groups"),
        (ecops.within, {"groups": ["sector"]}, "groups"),
        (ecops.within, {"z_unit": ["1"]}, "z_unit"),
        (ecops.within, {"z_time": ["1", "year"]}, "z_time"),
        (ecops.pooled, {"cov": "robust"}, "cov='robust'"),
        (ecops.within, {"cov": "driscoll-kraay"}, "cov='driscoll-kraay'"),
        (ecops.within, {"cov": "cluster", "cluster": "both"}, "cluster='both'"),
        (ecops.random_effects, {"cov": "cluster", "cluster": "sector"}, "cluster='sector'"),
    ],
)
def test_an_option_that_needs_all_rows_is_refused_by_name_before_any_pass(frame, model, options, name):
    with no_computing(), pytest.raises(ValueError, match=f"^{name} is not available with a Dask frame"):
        model("y ~ x", from_pieces(whole(frame)), **PANEL, **options)


@pytest.mark.parametrize("name", ["between", "mundlak", "hausman", "effects_f", "honda", "poolability", "design"])
def test_other_functions_are_refused_by_name_before_any_pass(frame, name):
    with no_computing(), pytest.raises(TypeError, match="does not take a Dask frame"):
        getattr(ecops, name)("y ~ x", from_pieces(whole(frame)), **PANEL)


@pytest.mark.parametrize(("formula", "options"), [("y ~ secter", {}), ("y ~ x", {"weights": "secter"})])
def test_an_unknown_column_is_refused_before_any_pass(frame, formula, options):
    with no_computing(), pytest.raises(ValueError, match="did you mean 'sector'"):
        ecops.within(formula, from_pieces(whole(frame)), **PANEL, **options)


@both_layouts
def test_missing_values_give_one_warning_with_the_total(frame, layout):
    frame = frame.assign(x=frame.x.mask((frame.firm < 7) | (frame.year == 2003) | (frame.sector == "farm")))
    pieces = layout(frame)
    fit, notes = outcome(from_pieces(pieces), FORMULA, effects="both")
    expected, expected_notes = outcome(pd.concat(pieces), FORMULA, effects="both")
    assert notes == expected_notes and len(notes) == 1
    assert_same_estimates(fit, expected)
    assert_same_rows(fit, expected)
    pd.testing.assert_index_equal(fit.dropped_rows.compute(), expected.dropped_rows)
    assert str(fit.summary()) == str(expected.summary())


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(x)"])
def test_rows_with_no_label_are_dropped(frame, formula):
    frame = frame.assign(firm=frame.firm.mask(frame.z > 2.8), year=frame.year.mask(frame.z < 1.1))
    pieces = [frame[frame.firm.isna()], *scattered(frame[frame.firm.notna()])]
    with pytest.warns(ecops.DataWarning, match="dropped"):
        compare(ecops.within, formula, pieces, rows=True, effects="both")


def test_labels_that_differ_by_case_are_named_though_they_lie_in_different_partitions(frame):
    names = ("f" + (frame.firm + 10).astype(str)).replace("f45", "F12 ")
    labelled = frame.assign(firm=names, sector=frame.sector.replace("farm", "Mill"))
    pieces = [labelled.loc[piece.index] for piece in whole(frame)]
    _, notes = outcome(from_pieces(pieces), "y ~ x + x:sector")
    assert notes == outcome(labelled, "y ~ x + x:sector")[1] and len(notes) == 2


BAD_FRAMES = {
    "are both firm=0": lambda frame: pd.concat([frame, frame[:1].rename(index=lambda row: -1)]),
    "'x' is inf in row 30": lambda frame: frame.assign(x=frame.x.mask(frame.index == 30, np.inf)),
    "nearly all its values are numbers": lambda frame: frame.assign(x=frame.x.round(1).astype(str) + "%"),
    "response 'y' must be real numbers": lambda frame: frame.assign(y=frame.sector),
    "no rows are left: each of the": lambda frame: frame.assign(x=np.nan),
    "the data has no rows": lambda frame: frame[:0],
    "no degrees of freedom": lambda frame: frame.drop_duplicates("firm"),
}


@pytest.mark.parametrize("message", BAD_FRAMES)
def test_bad_input_raises_what_it_does_in_memory(frame, message):
    bad = BAD_FRAMES[message](frame)
    for data in (bad, from_pieces(cut(bad, 20, 100))):
        with pytest.raises(ValueError, match=message):
            ecops.within("y ~ x", data, **PANEL)


def test_text_is_judged_to_be_numbers_on_the_whole_column(frame):
    frame["sector"] = np.where(frame.firm < 7, "10", frame.sector)
    compare(ecops.pooled, FORMULA, whole(frame))


def test_a_column_that_is_text_in_one_partition_only_is_refused(frame):
    pieces = whole(frame)
    with pytest.raises(ValueError, match=r"'x' is numbers in some partitions.*'\.'"):
        ecops.within("y ~ x", from_pieces([*pieces[:-1], pieces[-1].assign(x=".")]), **PANEL)


@crossed(2, layout=[whole, scattered], model=[ecops.within, ecops.random_effects])
def test_a_fit_computes_nothing_until_its_rows_are_asked_for(frame, layout, model):
    data = from_pieces(layout(frame)).map_partitions(lambda part: part, meta=frame[:0])
    fit, expected = (model(FORMULA, it, effects="both", **PANEL) for it in (data, data.compute()))
    with no_computing():
        assert all(isinstance(it, dd.Series) for it in (fit.resid, fit.fitted, fit.effects["unit"], fit.dropped_rows))
        assert str(fit.summary()) == str(expected.summary())
        copy = pickle.loads(pickle.dumps(fit))
        for name in ("omega", "panel"):
            with pytest.raises(ValueError, match=f"fit.{name} .* never gathered"):
                getattr(fit, name)
    assert_same_rows(copy, expected)


def test_residuals_line_up_with_the_frame_after_a_shuffle(frame):
    data = dd.from_pandas(frame, npartitions=5)
    fit = ecops.within("y ~ x", data, **PANEL)
    assert fit.resid.divisions == data.divisions
    assert_allclose((data.y - fit.resid - fit.fitted).compute(), np.zeros(len(frame)), atol=1e-12)


def test_predictions_equal_those_in_memory(frame):
    fit, expected = compare(ecops.random_effects, FORMULA, scattered(frame), effects="both")
    for new in (frame[::9], frame[:3].assign(firm=[99, 3, 3]), frame[:2].assign(firm=99)):
        pd.testing.assert_series_equal(fit.predict(new), expected.predict(new), rtol=1e-9)
    with pytest.raises(TypeError, match="does not take a Dask frame"):
        fit.predict(from_pieces([frame]))


def test_a_pandas_fit_does_not_import_dask():
    code = "import sys, ecops; ecops.pooled('y ~ 1', {'y': [1, 2, 4]}); sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
