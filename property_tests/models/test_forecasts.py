"""Forecasts, CR2 and Kenward and Roger's tests on random panels, against dense algebra."""

import numpy as np
import pandas as pd
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ecops
from property_tests.models.test_mixed import Twin, formulas, large, quietly
from property_tests.routes import any_route, taking
from property_tests.studies import assert_close, effects, studies

TERMS = [
    {"unit": ["1"]},
    {"unit": ["1"], "time": ["1"]},
    {"unit": ["1", "x1"], "time": ["1"]},
    {"time": ["1", "x2"], "region": ["1"]},
    {"crossed": ["1"], "unit": ["x2"], "time": ["1"]},
]
weights = st.sampled_from([None, "w"])


def goldberger(y, X, omega, X_new, cross, variances):
    inverse = np.linalg.inv(omega)
    bread = np.linalg.inv(X.T @ inverse @ X)
    beta, R = bread @ X.T @ inverse @ y, X_new - cross @ inverse @ X
    errors = variances - np.diag(cross @ inverse @ cross.T) + np.diag(R @ bread @ R.T)
    return X_new @ beta + cross @ inverse @ (y - X @ beta), errors


def new_rows(frame, rng):
    """Seen and unseen levels; periods before, after and in the gaps; and cells that were observed, or that repeat."""
    new = frame.sample(16, replace=True, random_state=rng).assign(x1=rng.normal(size=16), w=rng.uniform(0.5, 2, 16))
    step = np.gcd.reduce((frame.time - frame.groupby("unit").time.transform("min")).to_numpy())
    new["time"] += step * rng.choice([-2, 0, 1, 1, 3, 20], 16)
    for column in ("unit", "crossed"):
        new[column] = new[column].where(rng.random(16) < 0.8, rng.choice([-100, 100], 16))
    return pd.concat([new, new[:2]]), step


@settings(max_examples=settings().max_examples * 2 // 3)
@given(
    studies(least=7, most=10).filter(lambda study: len(study.frame) >= 40),
    st.sampled_from(TERMS),
    st.sampled_from([None, None, "ar1", "ma1"]),
    weights,
    any_route,
)
def test_forecasts_are_goldbergers(study, terms, errors, weights, route):
    assume(study.has_full_rank)
    gaps = study.frame.merge(study.frame, on="unit").eval("time_x - time_y").to_numpy()
    assume(errors != "ma1" or np.gcd.reduce(gaps) in gaps)  # only neighbours show an MA(1)
    random = [f"({' + '.join(Z if '1' in Z else ['0', *Z])} | {group})" for group, Z in terms.items()]
    options = {"errors": errors, "weights": weights, "unit": "unit", "time": "time", "dof": "normal"}
    fit = quietly(ecops.mixed, " + ".join([study.formula, *random]), study.frame, **options)
    assume(errors != "ar1" or abs(fit.errors.rho) < 0.99)
    (new, step), n = new_rows(study.frame, np.random.default_rng(len(study.y))), len(study.y)
    both = study.on(pd.concat([study.frame, new]))

    def same(column):
        return np.equal.outer(*[both.frame[column].to_numpy()] * 2)

    of_effects = sum(
        same(group) * (both.columns(Z) @ np.atleast_2d(fit.components[group]) @ both.columns(Z).T)
        for group, Z in terms.items()
    )
    lags, noise = np.abs(np.subtract.outer(*[both.frame.time.to_numpy()] * 2)) // step, np.eye(len(both.y))
    if errors == "ar1":
        noise = same("unit") * fit.errors.rho**lags / (1 - fit.errors.rho**2)
    elif errors == "ma1":
        noise = same("unit") * ((lags == 0) * (1 + fit.errors.theta**2) + (lags == 1) * fit.errors.theta)
    scale = both.frame.w.to_numpy() ** (-0.5 if weights else 0)
    whole = of_effects + fit.components["idiosyncratic"] * np.outer(scale, scale) * noise
    for kind, target in (("observation", whole), ("mean", of_effects)):
        expected = goldberger(study.y, study.X, whole[:n, :n], both.X[n:], target[n:, :n], target.diagonal()[n:])
        with taking(route):
            found = fit.forecast(new, kind=kind)
        assert found.index.equals(new.index)
        assert_close(found.estimate, expected[0], 1e-7)
        assert_close(found.std_error**2, expected[1], 1e-7)


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.where(values > 1e-9, values, np.inf) ** -0.5 @ vectors.T


def cr2(y, X, absorbed, labels, R):
    """The covariance, each coefficient's degrees of freedom, and those of the Wishart matrix for the rows of R."""
    basis = scipy.linalg.orth(whole := np.hstack([X, absorbed]))
    M, C = np.eye(len(y)) - basis @ basis.T, np.linalg.pinv(whole, 1e-10)[: X.shape[1]]
    members = [labels == label for label in np.unique(labels)]
    B = np.array([M[:, g] @ inverse_root(M[np.ix_(g, g)]) @ C[:, g].T for g in members])

    def wishart(L):
        columns = B @ L.T
        columns = columns @ np.linalg.inv(np.linalg.cholesky(np.einsum("gns,gnt->st", columns, columns))).T
        pairs = np.einsum("gns,hnt->ghst", columns, columns)
        return len(L) * (len(L) + 1) / (np.einsum("ghst,ghts", pairs, pairs) + np.einsum("ghss,ghtt", pairs, pairs))

    return (y @ B).T @ (y @ B), [wishart(row[None]) for row in np.eye(X.shape[1])], wishart(R)


@given(
    large, st.sampled_from(["pooled", "within", "gls"]), effects, st.sampled_from(["unit", "time", "crossed"]), weights
)
def test_cr2_is_bell_and_mccaffreys(study, model, effects, cluster, weights):
    frame = study.frame.drop_duplicates(["unit", "time"])
    study = type(study)(frame, ("x1", "x2") if model == "within" else ("1", "x1", "x2"))
    options = {"cluster": cluster, "small_sample": "cr2", "weights": weights}
    root, absorbed = np.diag(frame.w ** (0.5 if weights else 0)), np.zeros((len(frame), 0))
    if model == "pooled":
        fit = study.run(ecops.pooled, **options)
    elif model == "within":
        fit = study.run(ecops.within, effects=effects, groups=["region"], **options)
        absorbed = np.hstack(list(study.designs(effects, ["region"]).values()))
    else:
        fit = study.run(ecops.random_effects, effects=effects, method="reml", **options)
        parts = (fit.components[name] * U @ U.T for name, U in study.designs(effects).items())
        root = inverse_root(fit.components["idiosyncratic"] * np.linalg.inv(root @ root) + sum(parts))
    R = np.eye(study.X.shape[1])[-2:]
    cov, dof, eta = cr2(root @ study.y, root @ study.X, root @ absorbed, frame[cluster].to_numpy(), R)
    assert_close(fit.cov, cov)
    assert_close(fit.dof, dof, 1e-6)
    if eta > 1:
        tested, test = R @ fit.params.to_numpy(), fit.wald(R)
        hotelling = (eta - 1) / (2 * eta) * tested @ np.linalg.solve(R @ cov @ R.T, tested)
        assert_close([test.statistic, *test.df], [hotelling, 2, eta - 1], 1e-6)


def kenward_roger(X, omega, changes):
    """The adjusted covariance, and each coefficient's degrees of freedom."""
    inverse = np.linalg.inv(omega)
    bread = np.linalg.inv(X.T @ inverse @ X)
    P, G = inverse - inverse @ X @ bread @ X.T @ inverse, np.array([change @ inverse @ X for change in changes])
    information = np.array([[np.trace(P @ a @ P @ b) / 2 for a in changes] for b in changes])
    sizes = np.sqrt([np.trace(inverse @ a @ inverse @ a) for a in changes])
    if np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] < 1e-5:
        return None, None  # θ is not identified
    W, shares = np.linalg.inv(information), np.einsum("jaa->ja", bread @ X.T @ inverse @ G @ bread) / bread.diagonal()
    middle = np.einsum("jk,jna,knb->ab", W, G, P @ G)
    return bread + 2 * bread @ middle @ bread, 2 / np.einsum("ja,jk,ka->a", shares, W, shares)


@settings(max_examples=settings().max_examples // 2)
@given(large, formulas, weights)
def test_kenward_and_roger_allow_for_every_variance(study, terms, weights):
    twin = Twin(study, terms, "reml", weights)
    assume(twin.X.size)
    formula = " + ".join([study.formula, *(term.format(group) for group, term in terms.items())])
    cov, dof = kenward_roger(twin.X, np.tensordot(twin.theta, twin.parts, 1), twin.parts)
    assume(cov is not None)
    fit = quietly(ecops.mixed, formula, study.frame, weights=weights, dof="kenward-roger")
    np.testing.assert_allclose(fit.bse**2, cov.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(fit.dof, dof, rtol=1e-5)


def test_kenward_and_roger_keep_their_digits_with_three_groups():
    rng, group = np.random.default_rng(3), np.arange(80) % 3
    x = rng.normal(size=80)
    frame = pd.DataFrame({"g": group, "x": x, "y": 3 * (group - 1) * (1 - x) + 5 * rng.normal(size=80)})
    fit = quietly(ecops.mixed, "y ~ x + (x | g)", frame, dof="kenward-roger")
    same, C = group[:, None] == group, np.asarray(fit.components["g"])
    parts = np.array([np.eye(80), same, same * (x[:, None] + x), same * np.outer(x, x)])
    omega = np.tensordot([fit.components["idiosyncratic"], C[0, 0], C[0, 1], C[1, 1]], parts, 1)
    np.testing.assert_allclose(fit.bse**2, kenward_roger(np.c_[np.ones(80), x], omega, parts)[0].diagonal(), rtol=1e-7)
