"""Fits on a cluster of two worker processes equal the fits in memory."""

import gc
import os
import pickle
import time

import pandas as pd
import pytest

import ecops
from tests.crossed import crossed

distributed = pytest.importorskip("distributed")

import dask.dataframe as dd  # noqa: E402

from tests.dask_cases import (  # noqa: E402
    PANEL,
    PARTITIONINGS,
    assert_same_estimates,
    assert_same_rows,
    compare,
    from_pieces,
    panel_frame,
)

FORMULA = "y ~ x + log(z) + sector"


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


MODELS = {
    "random_effects": {"effects": "both", "method": "ml", "rows": True},
    "within": {"effects": "both", "cov": "cluster", "small_sample": True},
    "pooled": {"cov": "cluster"},
}


@crossed(3, partitioning=PARTITIONINGS, model=MODELS)
def test_any_partitioning_gives_the_fits_in_memory(client, partitioning, model):
    compare(getattr(ecops, model), FORMULA, PARTITIONINGS[partitioning](panel_frame()), **MODELS[model])


def test_parquet_with_text_categories_and_missing_values_gives_the_fit_in_memory(client, tmp_path):
    frame = panel_frame().sample(frac=1, random_state=1)
    frame = frame.assign(firm="f" + frame.firm.astype(str), x=frame.x.mask(frame.z > 2.9), unused=1.0)
    frame["sector"] = pd.Categorical(frame.sector, ["shop", "farm", "mill"])
    dd.from_pandas(frame, npartitions=4, sort=False).to_parquet(tmp_path)
    for formula in (FORMULA, "y ~ lag(x) + z"):
        with pytest.warns(ecops.DataWarning, match="dropped"):
            fit = ecops.random_effects(formula, dd.read_parquet(tmp_path), effects="both", **PANEL)
            expected = ecops.random_effects(formula, frame, effects="both", **PANEL)
        assert_same_estimates(fit, expected)
        assert_same_rows(fit, expected)
        assert list(fit.dropped_rows.compute()) == list(expected.dropped_rows)


def test_an_error_on_a_worker_reaches_the_caller_as_it_is(client):
    frame = panel_frame()
    with pytest.raises(ValueError, match="are both firm=0, year=2001"):
        ecops.within("y ~ x", from_pieces([frame, frame[:1].assign(year=2001)]), **PANEL)


def test_the_workers_keep_to_the_callers_limits(client, monkeypatch):
    monkeypatch.setattr(ecops.limits, "core_width", 5)
    with pytest.raises(ecops.StructureError, match="7 wide"):
        ecops.within("y ~ x", from_pieces([panel_frame()]), effects="both", **PANEL)


def test_a_fit_keeps_no_rows_on_the_cluster_and_can_be_pickled(client):
    pieces = PARTITIONINGS["units split at the edges"](panel_frame())
    gc.collect()  # the tracebacks of earlier tests hold their fits' rows
    fit, expected = compare(ecops.within, FORMULA, pieces)
    wait_until(lambda: not client.cluster.scheduler.tasks)
    assert_same_rows(pickle.loads(pickle.dumps(fit)), expected)


@pytest.mark.parametrize("partitioning", [pytest.param("whole units", marks=pytest.mark.slow), "rows at random"])
def test_a_worker_that_dies_and_restarts_during_the_fit_changes_nothing(client, partitioning, tmp_path, monkeypatch):
    from ecops.data._dask_sample import DaskSample

    mark, total = tmp_path / "died", DaskSample.total

    def total_with_one_death(sample, reduce):
        def reduce_or_die(part):
            if 20 in part.panel.units and not mark.exists():
                mark.touch()
                os._exit(1)
            return reduce(part)

        return total(sample, reduce_or_die)

    def processes():
        return {nanny.pid for nanny in client.cluster.workers.values()} - {None}

    before = processes()
    monkeypatch.setattr(DaskSample, "total", total_with_one_death)
    pieces = PARTITIONINGS[partitioning](panel_frame())
    compare(ecops.random_effects, FORMULA, pieces, effects="both", method="reml")
    assert mark.exists()
    wait_until(lambda: len(processes() - before) == 1)
    client.wait_for_workers(2)


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the cluster never reached the expected state")
