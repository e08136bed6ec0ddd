"""How many threads a pass uses, and that neither they nor the kind of kernel change a result."""

import multiprocessing
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import ecops
from benchmarks.workloads import dynamic_panel, incomplete_panel, slopes_panel
from ecops._numerics import in_threads, thresholds
from ecops.data._dask_parts import Parts
from ecops.testing import dense

LABELS = {"unit": "unit", "time": "time"}
ML = partial(ecops.random_effects, "y ~ x1 + x2", effects="both", method="ml", **LABELS)
JOBS = {
    "sorted": lambda: ML(incomplete_panel(600, 6), cov="cluster"),
    "shuffled": lambda: ML(incomplete_panel(600, 6, shuffle=True)),
    "long": lambda: ML(incomplete_panel(400, 300, keep=0.03)),
    "ar2": lambda: ML(incomplete_panel(600, 6, rho=0.5, shuffle=True), errors="ar2"),
    "ma1": lambda: ML(incomplete_panel(600, 6, rho=0.5), errors="ma1"),
    "slopes": lambda: ecops.mixed("y ~ x1 + (x1 + x2 | unit) + (1 | time)", slopes_panel(600, 8)),
    "dynamic": lambda: ecops.dynamic_gmm("y ~ lag(y) + x2", dynamic_panel(600, 6), gmm={"y": (2, None)}, **LABELS),
}


def compiled_and_split():
    return mock.patch.multiple(thresholds, THREAD_ENTRIES=100, TWIN_ROWS=0, TALL=16, CACHE_ENTRIES=256)


def count_threads():
    def which(_):
        time.sleep(0.02)
        return threading.get_ident()

    return len(set(in_threads(which, 1000, 1e9)))


@pytest.mark.parametrize("has_compiler", [True, False])
@pytest.mark.parametrize("job", JOBS)
def test_kernels_or_twins_in_three_threads_agree_with_the_twins_in_one(job, has_compiler, monkeypatch):
    expected = JOBS[job]()
    if not has_compiler:
        monkeypatch.setattr("ecops._numerics._jit._why_no_compiler", lambda: "NUMBA_DISABLE_JIT is set")
    with compiled_and_split(), ecops.limits.override(threads=3):
        fit = JOBS[job]()
        assert_allclose(fit.resid, expected.resid, atol=1e-7)
    assert_allclose(fit.params, expected.params, atol=1e-8)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)


def test_the_number_follows_blas_unless_it_is_set(monkeypatch):
    with threadpoolctl.threadpool_limits(1):
        assert count_threads() == 1
        with ecops.limits.override(threads=3):
            assert count_threads() == 3
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    with threadpoolctl.threadpool_limits(2):
        assert count_threads() == 2
        assert Parts(dd.from_pandas(pd.DataFrame({"x": [1]}), 1)).total(lambda _: ecops.limits.threads) == 1
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
        assert count_threads() == 1
    with pytest.raises(ValueError, match="threads must be a whole number"):
        ecops.limits.threads = 1.5


def test_an_error_in_a_thread_reaches_the_caller():
    with ecops.limits.override(threads=2), pytest.raises(ZeroDivisionError):
        in_threads(lambda part: 1 / (part.start == 0), 1000, 1e9)


def loglik_in_threads(_=None):
    with ecops.limits.override(threads=2):
        return JOBS["sorted"]().loglik


def test_a_nan_in_the_last_piece_is_named_by_its_row():
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[1999, 1] = np.nan
    with compiled_and_split(), ecops.limits.override(threads=3), pytest.raises(ValueError, match=r"X .*\(1999, 1\)"):
        ecops.gmm(X[:, 0], X, np.ones((2000, 2)))


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_fits_are_safe_side_by_side_and_after_a_fork():
    with compiled_and_split():
        expected = loglik_in_threads()
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(loglik_in_threads, range(6))) == [expected] * 6
        if "fork" in multiprocessing.get_all_start_methods():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                assert np.isclose(pool.apply_async(loglik_in_threads).get(60), expected, rtol=1e-12)


def test_threads_predict_from_one_fit_whose_levels_were_never_looked_up():
    frame = incomplete_panel(30_000, 3, keep=1.0).eval("unit = 2 * unit")
    last = frame.tail(3)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            fit = ecops.within("y ~ x1", frame, **LABELS)
            expected = last.y.mean() + fit.params["x1"] * (last.x1 - last.x1.mean())
            assert len(fit.effects["unit"]) == 30_000
            for found in pool.map(fit.predict, [last.copy() for _ in range(4)]):
                assert_allclose(found, expected)


@pytest.mark.parametrize("term", ["unit.map(table)", "C(kind)"])
def test_fits_side_by_side_share_a_table_and_categories(term):
    frame, labels = incomplete_panel(600, 3), 2 * np.arange(100_000)
    frame["unit"] *= 2
    is_odd = frame.unit // 2 % 2
    expected = frame.y.groupby(is_odd).mean().diff()[1]
    for _ in range(10):
        # Unpickled categories have no hash table yet.
        data = pickle.loads(pickle.dumps(frame.assign(kind=pd.Categorical.from_codes(is_odd, labels))))
        table = pd.Series(labels // 2 % 2, index=labels)

        def fit(_, data=data, table=table):
            return ecops.pooled(f"y ~ {term}", data, **LABELS).params.iloc[1]

        with ThreadPoolExecutor(4) as pool:
            assert_allclose(list(pool.map(fit, range(4))), expected)


def test_dask_threads_share_the_units_of_a_prediction():
    frame = incomplete_panel(30_000, 3, keep=1.0).eval("unit = 2 * unit")
    fit = ecops.within("y ~ x1", dd.from_pandas(frame, 6), **LABELS)
    means = frame.groupby("unit")[["y", "x1"]].transform("mean")
    with dask.config.set(num_workers=4):
        for _ in range(10):
            assert_allclose(fit.predict(frame), means.y + fit.params["x1"] * (frame.x1 - means.x1), atol=1e-10)


def test_an_interrupt_leaves_the_other_parts_undone():
    begun = []

    def work(part):
        begun.append(part)
        if part.start == 0:
            raise KeyboardInterrupt
        time.sleep(0.2)

    with ecops.limits.override(threads=2), pytest.raises(KeyboardInterrupt):
        in_threads(work, 1000, 1e9)
    assert len(begun) < 6  # of twelve


@pytest.mark.parametrize("twin_rows", [0, 10_000])
@pytest.mark.parametrize("errors", [ecops.AR1(0.5), ecops.AR([0.5, 0.2]), ecops.MA1(0.4)], ids=repr)
@pytest.mark.parametrize("row", [5, 7, 9])
def test_a_nan_stays_in_its_own_series(errors, row, twin_rows):
    panel, x = ecops.Panel.balanced(3, 5), np.arange(15.0)
    x[row], others = np.nan, np.r_[0:5, 10:15]
    block = dense.error_components(panel, errors=errors)[np.ix_(others, others)]
    with mock.patch.object(thresholds, "TWIN_ROWS", twin_rows):
        omega = ecops.error_components(panel, errors=errors)
        assert_allclose((omega @ x)[others], block @ x[others])
        assert_allclose((omega.inv() @ x)[others], np.linalg.solve(block, x[others]))
