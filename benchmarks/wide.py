"""Two or more wide effects, which go by a sparse factor: workers in firms, and pupils in schools."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

import ecops
from benchmarks.harness import Row, Skipped, against, medians, require_same, seconds
from benchmarks.models import against_ols, call, two_way_ml
from benchmarks.peers import in_r, versus
from benchmarks.workloads import FORMULA, linked_panel, nested_panel, one_ols
from ecops._numerics import Pattern, SparseFactor
from examples.leave_out_decomposition import decompose

LEVELS = ["room", "school", "district"]


def within(frame, groups):
    return call(ecops.within, frame, effects="both", groups=groups)


def firm_matrix(frame):
    """What is left of I + Z′Z, for workers and firms, once the workers are eliminated."""
    codes = [pd.factorize(frame[name], sort=True)[0] for name in ("unit", "firm")]
    links = scipy.sparse.csr_array((np.ones(len(frame)), codes))
    shares = scipy.sparse.diags_array(1 / (1 + links.sum(axis=1)))
    return (scipy.sparse.diags_array(1 + links.sum(axis=0)) - links.T @ shares @ links).tocsr()


def against_cholmod(S):
    job = "one numerical factorisation"
    try:
        from cvxopt import cholmod, matrix, spmatrix
    except ImportError:
        return Skipped(f"{job}: CHOLMOD", "not installed")
    lower, pattern = scipy.sparse.tril(S, format="coo"), Pattern.of(S)
    A = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    theirs, values, x = cholmod.symbolic(A), pattern.values(S), np.sin(np.arange(S.shape[0]))[:, None]
    row = against(job, partial(SparseFactor, pattern, values), "CHOLMOD", partial(cholmod.numeric, A, theirs), 1.5)
    cholmod.solve(theirs, solved := matrix(x))
    require_same("CHOLMOD", np.array(solved), SparseFactor(pattern, values).solve(x), 1e-9)
    return row


def wide_effects():
    linked, nested = linked_panel(), nested_panel()
    yield against_ols("workers in firms, within", within(linked, ["firm"]), 15)
    theirs = partial(in_r, "fixest", linked, FORMULA, "unit + time + firm")
    yield versus("workers in firms, within", within(linked, ["firm"]), "fixest", theirs, 1e-5, 0.5)
    yield against_ols("workers in firms, ML", two_way_ml(linked, groups=["firm"]), 200)
    yield against_ols("pupils in rooms, within", within(nested, LEVELS[:1]), None)
    yield against_ols("pupils in all three groups, within", within(nested, LEVELS), 4)
    yield against_ols("pupils in all three groups, ML", two_way_ml(nested, groups=LEVELS), 20)
    leave_out = partial(decompose, linked["y"], linked["unit"], linked["firm"])
    yield against("workers in firms, leave-out variances", leave_out, "one_ols", partial(one_ols, linked), 100)
    yield against_cholmod(firm_matrix(linked))


def mobility_and_size():
    """Each fit is timed once, after a small one has loaded the kernels."""
    within(linked_panel(10_000, 2_000), ["firm"])()
    base = None
    for scale, move in ((1, 0.1), (1, 0.02), (1, 0.3), (1, 1.0), (3, 0.1), (10, 0.02), (10, 0.1)):
        frame = linked_panel(125_000 * scale, 25_000 * scale, move=move, n_markets=50 * scale)
        job = f"{len(frame) / 1e6:.0f} million rows, {move:.0%} move"
        try:
            analysis = Pattern.of(firm_matrix(frame)).analysis()
            fit = within(frame, ["firm"])
            base, cost = base or medians(fit)[0], seconds(fit)
        except ecops.StructureError as error:
            yield Skipped(job, str(error).split(". ")[0])
        else:
            size = f"{analysis.entries / 1e6:.2g} million entries, {analysis.operations:.0e} operations"
            yield Row(f"{job}: {size}", cost, "the first", base)


def refusals():
    """Three effects of 150,000 levels, crossed at random."""
    rng = np.random.default_rng(0)
    for n_rows, budget in ((8_000_000, 15.0), (3_000_000, 120.0)):
        frame = pd.DataFrame({name: rng.integers(150_000, size=n_rows) for name in ("unit", "b", "c")})
        frame = frame.assign(time=frame.groupby("unit").cumcount(), y=rng.normal(size=n_rows))
        fit = partial(ecops.random_effects, "y ~ 1", frame, unit="unit", time="time", groups=["b", "c"], method="ml")
        yield Row(f"refusing {n_rows:,} rows", seconds(partial(_refused, fit)), f"{budget:.0f} s", budget, 1)


def _refused(fit):
    with suppress(ecops.StructureError):
        fit()
        raise AssertionError("it was not refused")
