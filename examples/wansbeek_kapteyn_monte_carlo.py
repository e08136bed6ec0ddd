"""How the estimators of Wansbeek and Kapteyn's model (1982, Econometrica 50) behave on small panels.

    yᵢₜ = xᵢₜ′β + Z₁[i]·α₁ₜ + Z₂[t]·α₂ᵢ + vᵢₜ,    Cov(α₁ₜ) = Σ₁,  Cov(α₂ᵢ) = Σ₂,  Var(vᵢₜ) = σ²

As in their experiment, x, Z₁ and Z₂ have two columns each; the parameters and regressors are this file's own. They
report that maximum likelihood often fails to converge, so the table also counts the failures.

Usage: python examples/wansbeek_kapteyn_monte_carlo.py [replications]
"""

import sys

import numpy as np
import pandas as pd

import ecops

SIZES = [(10, 6), (25, 10)]
BETA = np.array([1.0, -0.5])
TRUTH = {"idiosyncratic": 1.0, "time": np.array([[1.0, 0.3], [0.3, 0.5]]), "unit": np.array([[1.0, -0.3], [-0.3, 0.5]])}
MODEL = {"formula": "y ~ 0 + x1 + x2", "unit": "i", "time": "t", "z_unit": ["1", "z1"], "z_time": ["1", "z2"]}
METHODS = ["wansbeek-kapteyn", "transformed", "ml", "reml"]


def samples(n_units, n_periods, replications, seed=0):
    """Frames with the same regressors and fresh errors, each with the true Ω."""
    rng, panel = np.random.default_rng(seed), ecops.Panel.balanced(n_units, n_periods)
    i, t = panel.unit_codes, panel.time_codes
    Z1, Z2 = (np.column_stack([np.ones(size), rng.standard_normal(size)]) for size in (n_units, n_periods))
    omega = ecops.error_components(panel, z_unit=Z1, z_time=Z2, **TRUTH)
    # The regressors vary between units and periods as the errors do, so the within estimator gives up information.
    X = omega.sample(rng, 2)
    frame = pd.DataFrame({"i": i, "t": t, "z1": Z1[i, 1], "z2": Z2[t, 1], "x1": X[:, 0], "x2": X[:, 1]})
    for _ in range(replications):
        yield frame.assign(y=X @ BETA + omega.sample(rng)), omega


def replicate(frame, omega):
    """One record for each estimator: its errors, and the likelihood at its Ω less that at the true one."""
    y, X = frame["y"], frame[["x1", "x2"]]
    at_truth = ecops.gls(y, X, omega).loglik
    within = ecops.within(data=frame, **MODEL)
    yield {"method": "within", "β": within.params.to_numpy() - BETA, "σ²": within.ssr / within.df_resid - 1.0}
    for method in METHODS:
        fit = ecops.random_coefficients(data=frame, method=method, **MODEL)
        error = {name: fit.components[name] - value for name, value in TRUTH.items()}
        yield {
            "method": method,
            "β": fit.params.to_numpy() - BETA,
            "σ²": error["idiosyncratic"],
            "Σ₁": np.asarray(error["time"])[np.tril_indices(2)],
            "Σ₂": np.asarray(error["unit"])[np.tril_indices(2)],
            "boundary": bool(fit.at_boundary),
            "converged": fit.converged,
            "gain": ecops.gls(y, X, fit.omega).loglik - at_truth,
        }


def experiment(n_units, n_periods, replications, seed=0):
    """The records of all replications, indexed by method and replication."""
    draws = enumerate(samples(n_units, n_periods, replications, seed))
    records = [{"replication": number, **record} for number, draw in draws for record in replicate(*draw)]
    return pd.DataFrame(records).set_index(["method", "replication"]).sort_index()


def table(records):
    """Markdown. A vector's bias is that of its most biased entry, and its RMSE is over all its entries."""
    names = ["β", "σ²", "Σ₁", "Σ₂"]
    lines = [["estimator", *(f"{name} {what}" for name in names for what in ("bias", "RMSE")), "at boundary"]]
    lines.append(["---", *["--:"] * (len(lines[0]) - 1)])
    for method in ["within", *METHODS]:
        rows, cells = records.loc[method], [method]
        for name in names:
            errors = np.vstack(rows[name].tolist())
            bias, rmse = max(errors.mean(axis=0), key=abs), np.sqrt(np.mean(errors**2))
            cells += ["", ""] if np.isnan(rmse) else [f"{bias:.3f}", f"{rmse:.3f}"]
        lines.append([*cells, "" if method == "within" else f"{rows['boundary'].mean():.1%}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(replications=1000):
    for n_units, n_periods in SIZES:
        records = experiment(n_units, n_periods, replications)
        gain, converged = records["gain"].unstack("method"), records["converged"].unstack("method")
        lead = gain["ml"] - gain.drop(columns="ml").assign(truth=0.0).max(axis=1)
        print(f"N = {n_units}, T = {n_periods}, {replications:,} replications\n\n{table(records)}\n")
        print(f"ML converged in {converged['ml'].sum():,} and REML in {converged['reml'].sum():,}.", end=" ")
        print(f"ML's likelihood was below that at the truth or at another estimate in {(lead < -1e-8).sum()}.\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
