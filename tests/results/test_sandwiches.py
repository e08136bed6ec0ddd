"""Sandwiches after GLS, clusters in several ways, and covariances that cannot be trusted."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ecops
from ecops.testing import dense
from tests.dask_cases import PANEL, panel_frame
from tests.public_data import load

FRAME = panel_frame(n_periods=12).assign(region=lambda frame: frame["firm"] % 7)
X = np.column_stack([np.ones(len(FRAME)), FRAME["x"]])
FIRM, YEAR = FRAME["firm"].to_numpy(), FRAME["year"].to_numpy()
SAME = {
    name: FRAME[name].to_numpy()[:, None] == FRAME[name].to_numpy() for name in ("firm", "year", "region", "sector")
}
KERNELS = {
    "unit": ({"cov": "cluster"}, SAME["firm"]),
    "time": ({"cov": "cluster", "cluster": "time"}, SAME["year"]),
    "both": ({"cov": "cluster", "cluster": "both"}, SAME["firm"] | SAME["year"]),
    "region": ({"cov": "cluster", "cluster": "region"}, SAME["region"]),
    "list": ({"cov": "cluster", "cluster": ["unit", "region:year"]}, SAME["firm"] | (SAME["region"] & SAME["year"])),
    "driscoll-kraay": ({"cov": "driscoll-kraay", "lags": 2}, np.maximum(1 - np.abs(YEAR[:, None] - YEAR) / 3, 0)),
}


def whitened_sandwich(omega, kernel):
    root = dense.power(omega, -0.5)
    white, y = root @ X, root @ FRAME["y"].to_numpy()
    bread = np.linalg.inv(white.T @ white)
    scores = white * (y - white @ bread @ white.T @ y)[:, None]
    return bread @ scores.T @ kernel @ scores @ bread


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "model", [{}, {"effects": "time"}, {"effects": "both"}, {"errors": "ar1"}, {"groups": ["sector"]}], ids=str
)
def test_scores_after_gls_are_whitened(model, kernel):
    fit = ecops.random_effects("y ~ x", FRAME, **PANEL, **model, **KERNELS[kernel][0], small_sample=False)
    assert_allclose(fit.cov, whitened_sandwich(fit.omega.to_dense(), KERNELS[kernel][1]), rtol=1e-8)


@pytest.mark.parametrize("effects", ["unit", "time", "both"])
def test_so_they_are_on_a_dask_frame(effects):
    fit = ecops.random_effects("y ~ x", dd.from_pandas(FRAME, 4), **PANEL, effects=effects, cov="cluster")
    own = fit.components
    omega = (
        own["idiosyncratic"] * np.eye(len(X)) + own.get("unit", 0) * SAME["firm"] + own.get("time", 0) * SAME["year"]
    )
    assert_allclose(fit.cov, 40 / 39 * (len(X) - 1) / (len(X) - 2) * whitened_sandwich(omega, SAME["firm"]), rtol=1e-8)
    assert (fit.dof == 39).all()


def test_three_ways_of_clustering_in_a_model_and_on_arrays():
    labels = FRAME[["firm", "year"]].assign(block=np.arange(len(FRAME)) % 31)
    kernel = (labels.to_numpy()[:, None] == labels.to_numpy()).any(axis=2)
    fit = ecops.pooled("y ~ x", FRAME.assign(block=labels["block"]), cluster=list(labels), small_sample=False)
    expected = whitened_sandwich(np.eye(len(X)), kernel)
    assert_allclose(fit.cov, expected)
    for given in (labels, labels.to_numpy()):
        assert_allclose(ecops.sandwich(np.linalg.inv(X.T @ X), (X, fit.resid), None, cluster=given), expected)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"z_time": ["1", "year"]}, [0.0474465789767, 0.00117851804919]),
        ({"z_time": ["1", "year"], "effects": "both"}, [0.0642554821058, 0.00188146546271]),
        ({"z_time": ["1", "year"], "cluster": "time"}, [0.0354573533153, 0.00146057470634]),
        ({"groups": ["region:year"], "cluster": ["state", "region:year"]}, [0.0802494085685, 0.00282994428563]),
        ({"cluster": ["unit", "time", "region"]}, [0.0644449506334, 0.00309180772039]),
        ({"effects": "both", "cluster": ["region", "year"]}, [0.0700259541241, 0.00426637060408]),
    ],
)
def test_small_sample_standard_errors_are_those_of_fixest(options, expected):
    """From fixest 0.14, with vcov_fix = FALSE."""
    options |= {"unit": "state", "time": "year", "cov": "cluster", "small_sample": True}
    assert_allclose(ecops.within("log(gsp) ~ log(emp) + unemp", load("plm", "Produc"), **options).bse, expected, 1e-6)


def test_a_covariance_that_is_not_semidefinite_brings_a_warning():
    with pytest.warns(ecops.InferenceWarning, match="not positive semidefinite|is negative"):
        fit = ecops.pooled("y ~ x + C(year)", FRAME, **PANEL, cov="cluster", cluster="both")
    assert np.linalg.eigvalsh(fit.cov)[0] < 0
    scores = np.array([[1.0, 3.0], [-1.0, 3.0], [-1.0, 3.0], [1.0, 3.0]])
    with pytest.warns(ecops.InferenceWarning, match="not positive semidefinite"):
        ecops.sandwich(np.eye(2), scores, ecops.Panel.balanced(2, 2), cluster="both")


@pytest.mark.parametrize("dask", [False, True])
def test_a_sandwich_of_rounding_gives_no_standard_error(dask):
    two = panel_frame(n_units=2, n_periods=30, keep=1)
    with pytest.warns(ecops.InferenceWarning, match="too few clusters"):
        fit = ecops.within("y ~ x", dd.from_pandas(two, 2) if dask else two, **PANEL, effects="both", cov="cluster")
    assert fit.bse.isna().all() and fit.pvalues.isna().all()
    with pytest.raises(ValueError, match="no standard error"):
        fit.wald("x = 0")


@pytest.mark.slow
def test_intervals_cover_after_random_effects():
    """200 draws: the share of a true 95% has a standard deviation of 1.5%."""
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(50 * 50), 50)
    covered = dict.fromkeys(["unit", "time", "both", "driscoll-kraay"], 0)
    for _ in range(200):
        x, u = (rng.normal(size=50)[firm] + rng.normal(size=50)[year] + rng.normal(size=2500) for _ in range(2))
        data = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": x + u})
        for name in covered:
            fit = ecops.random_effects("y ~ x", data, **PANEL, effects="both", **KERNELS[name][0])
            covered[name] += abs(fit.params["x"] - 1) < 1.96 * fit.bse["x"]
    assert all(178 <= count <= 198 for count in covered.values()), covered


def test_hausman_on_two_fits_is_that_of_plm():
    data, options = load("plm", "Grunfeld"), {"unit": "firm", "time": "year"}
    fixed, random = (model("inv ~ value + capital", data, **options) for model in (ecops.within, ecops.random_effects))
    test = ecops.hausman(fixed, random, form="contrast")
    assert_allclose([test.statistic, test.df], [2.3304, 2], rtol=1e-4)
    clustered = ecops.within("inv ~ value + capital", data, **options, cov="cluster")
    for call, message in [
        (lambda: ecops.hausman(random, fixed), "comes first"),
        (lambda: ecops.hausman(fixed, random, form="regression"), "form does not apply"),
        (lambda: ecops.hausman(fixed, data), "or two fits"),
        (lambda: ecops.hausman(clustered, random), "needs classical"),
        (lambda: ecops.hausman(ecops.within("inv ~ value", data[1:], **options), random), "numbers of rows"),
        (
            lambda: ecops.hausman(ecops.within("inv ~ value", data.eval("inv = inv + 1"), **options), random),
            "values of",
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.filterwarnings("ignore:the difference of the two")
def test_hausman_matches_the_terms_of_two_fits():
    data, options = load("plm", "Grunfeld"), {"unit": "firm", "time": "year"}
    fixed = ecops.within("inv ~ value * capital", data, **options)
    random = ecops.random_effects("inv ~ capital * value", data, **options)
    same = [2, 1, 3]
    d, V = fixed.params.to_numpy() - random.params.to_numpy()[same], random.cov.to_numpy()[np.ix_(same, same)]
    assert_allclose(
        ecops.hausman(fixed, random, form="contrast").statistic, abs(d @ np.linalg.solve(fixed.cov.to_numpy() - V, d))
    )
    with pytest.warns(ecops.InferenceWarning, match="lacks .*capital"):
        ecops.hausman(fixed, ecops.random_effects("inv ~ value", data, **options))
