"""Mixed models: their speed, and their maxima beside lme4's on hard designs."""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ecops
from benchmarks.harness import Skipped, against
from benchmarks.models import against_ols
from benchmarks.peers import NotInstalled, in_python, in_r, r_with, versus
from benchmarks.workloads import FORMULA, slopes_panel

ONE_WAY = "(1 + x1 + x2 | unit)"
TWO_WAY = f"{ONE_WAY} + (1 | time)"


def fit(terms, frame, method="ml"):
    return partial(ecops.mixed, f"{FORMULA} + {terms}", frame, method=method)


def mixedlm_rs(frame):
    import mixedlm_rs

    return (
        mixedlm_rs.MixedLM.from_formula(FORMULA, frame, groups="unit", re_formula="1 + x1 + x2")
        .fit(reml=False)
        .fe_params
    )


def mixed():
    frame = slopes_panel()
    for job, terms, target in (("slopes by unit", ONE_WAY, 4), ("and time effects", TWO_WAY, 12)):
        yield against_ols(f"{job}, ML", fit(terms, frame), target)
        yield against(f"{job}, REML", fit(terms, frame, "reml"), "ML", fit(terms, frame), 2)
    theirs = partial(in_python, "mixedlm_rs", mixedlm_rs, frame)
    yield versus("slopes by unit, ML", fit(ONE_WAY, frame), "mixedlm-rs", theirs, 1e-5, 0.5)
    tenth = slopes_panel(6_250)
    theirs = partial(in_r, "lme4", tenth, FORMULA, TWO_WAY)
    yield versus("and time effects, a tenth of the units", fit(TWO_WAY, tenth), "lme4", theirs, 1e-4)


HARD_TERMS = [
    "(x | g)",
    "(x + z | g)",
    "(x || g)",
    "(x | g) + (1 | h)",
    "(x | g) + (z | h)",
    "(1 | g) + (0 + x + z | g)",
]


def hard_design(seed):
    """Few groups, correlations near ±1, zero variances, and slopes that are badly scaled or far from their origin."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(levels := rng.choice([4, 6, 10, 25])), rng.integers(4, 12, levels))
    h, (x, z, y) = rng.permutation(len(g)) % rng.choice([3, 6]), rng.normal(size=(3, len(g)))
    for codes in (g, h):
        draws = rng.normal(size=(codes.max() + 1, 3))
        draws = rng.choice([-1, 1], 3) * draws[:, :1] + rng.choice([0, 0.05, 1]) * draws
        y += (np.column_stack([np.ones(len(g)), x, z]) * (draws * rng.choice([0, 0.2, 1, 5], 3))[codes]).sum(axis=1)
    frame = pd.DataFrame({"y": y + x, "x": (x + rng.choice([0, 3, 2000])) * rng.choice([1e-3, 1, 1e4]), "z": z})
    return frame.assign(g=g, h=h), f"y ~ x + z + {HARD_TERMS[seed % len(HARD_TERMS)]}", bool(rng.integers(2))


def hard_designs(count=300, tolerance=1e-5):
    job, designs = f"{count} hard designs", [hard_design(seed) for seed in range(count)]
    try:
        rscript = r_with("lme4")
    except NotInstalled:
        yield Skipped(f"{job}: lme4", "not installed")
        return
    with tempfile.TemporaryDirectory() as folder:
        rows = [frame.assign(design=j, formula=f, reml=int(reml)) for j, (frame, f, reml) in enumerate(designs)]
        pd.concat(rows).to_csv(path := Path(folder) / "designs.csv", index=False)
        command = [rscript, Path(__file__).with_name("hard_designs.R"), path]
        theirs = np.array(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.split(), float)
    with warnings.catch_warnings(action="ignore", category=ecops.InferenceWarning):
        fits = [ecops.mixed(f, frame, method="reml" if reml else "ml") for frame, f, reml in designs]
    gains = np.array([own.loglik for own in fits]) - theirs
    if failed := [j for j, own in enumerate(fits) if gains[j] < -tolerance or not own.converged]:
        raise AssertionError(f"the seeds {failed} did not converge, or fall short of lme4: {gains[failed]}")
    higher, singular = (gains > 1e-3).sum(), sum(bool(own.at_boundary) for own in fits)
    yield Skipped(job, f"met: none is below lme4; {higher} are above it by 0.001 or more, and {singular} are singular")
