"""A small panel, ways to partition it, and the comparison of a fit on partitions with the fit in memory."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

PANEL = {"unit": "firm", "time": "year"}


def panel_frame(n_units=40, n_periods=7, keep=0.8, seed=0):
    """Unit-major. Only the last firms have the last year and the first sector."""
    rng = np.random.default_rng(seed)
    present = rng.random((n_units, n_periods)) < keep
    if keep < 1:
        present[: 3 * n_units // 4, -1] = False
    firm, year = np.nonzero(present)
    n = len(firm)
    x, z = rng.normal(size=n) + rng.normal(size=n_units)[firm], rng.uniform(1, 3, n)
    sector = np.where((firm >= n_units - 4) & (year % 2 == 0), "farm", rng.choice(["mill", "shop"], n))
    y = 2 + x - z + (sector == "shop") + rng.normal(size=n_units)[firm] + rng.normal(size=n_periods)[year]
    columns = {"firm": firm, "year": 2000 + year, "y": y + rng.normal(size=n), "x": x, "z": z, "sector": sector}
    return pd.DataFrame(columns, index=pd.Index(np.arange(n) * 3, name="row"))


def from_pieces(pieces):
    """A Dask frame with just these partitions, of just these types."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=pieces[0].iloc[:0], verify_meta=False)


def cut(frame, *rows):
    return [frame.iloc[start:stop] for start, stop in pairwise([0, *rows, len(frame)])]


def grouped(frame, keys):
    return [piece for _, piece in frame.groupby(np.asarray(keys))]


PARTITIONINGS = {
    "one partition": lambda frame: [frame],
    "whole units": lambda frame: grouped(frame, frame.firm // 7),
    "interleaved whole units": lambda frame: grouped(frame, frame.firm % 3),
    "units split at the edges": lambda frame: cut(frame, 51, 103, 158),
    "one period in each": lambda frame: grouped(frame, frame.year),
    "rows at random": lambda frame: cut(frame.sample(frac=1, random_state=0), 60, 61, 130),
    "empty and whole": lambda frame: [frame[:0], *grouped(frame, frame.firm // 15), frame[:0]],
    "empty and split": lambda frame: cut(frame, 0, 51, 51, 158, len(frame)),
}


def assert_same_estimates(fit, expected, rtol=1e-9):
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.params, expected.params, rtol=rtol, atol=rtol * 1e-2)
    assert_allclose(fit.bse, expected.bse, rtol=rtol)
    for name in ("nobs", "df_resid", "dropped_columns", "at_boundary", "converged", "_shape"):
        assert getattr(fit, name) == getattr(expected, name), name
    for name in ("ssr", "rsquared", "loglik", "intercept"):
        assert_allclose(getattr(fit, name) or 0, getattr(expected, name) or 0, rtol=rtol, atol=1e-12, err_msg=name)
    assert_allclose(list(fit.components.values()), list(expected.components.values()), rtol=rtol)


def assert_same_rows(fit, expected, rtol=1e-9):
    close = {"rtol": rtol, "atol": rtol, "check_index_type": False}
    pd.testing.assert_series_equal(fit.resid.compute(), expected.resid, **close)
    pd.testing.assert_series_equal(fit.fitted.compute(), expected.fitted, **close)
    for name, effects in {} if fit.name.startswith("Pooled") else expected.effects.items():
        found = fit.effects[name].compute() if name == "unit" else fit.effects[name]
        assert len(found) == len(effects)
        pd.testing.assert_series_equal(found.reindex(effects.index), effects, **close)


def compare(model, formula, pieces, rows=False, **options):
    """Fit the partitions, check the fit against that of their concatenation, and return both."""
    options = {**PANEL, **options}
    fit, expected = model(formula, from_pieces(pieces), **options), model(formula, pd.concat(pieces), **options)
    rtol = 1e-6 if options.get("method") in ("ml", "reml") else 1e-9
    assert_same_estimates(fit, expected, rtol)
    if rows:
        assert_same_rows(fit, expected, rtol)
    return fit, expected
