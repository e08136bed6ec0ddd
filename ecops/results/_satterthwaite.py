"""Degrees of freedom that allow for the uncertainty of the estimated covariance of the coefficients.

They depend on what is tested. `of_each(R)` gives those of the t test of each row of R. For the joint test of q rows,
`of_all(R)` gives λ and m, such that λ/q times the Wald statistic is referred to F(q, m). The matrix `change` takes some
internal coefficients to the fit's.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, check_dense, small, tolerances
from ecops.estimators import BiasReduced, Maximum


def check_dof(dof: Any, has_likelihood: bool, cov: str) -> None:
    choice("dof", dof, [None, "satterthwaite", "kenward-roger", "normal"])
    if dof is not None and not has_likelihood:
        raise ValueError(f"dof={dof!r} applies to a fit by maximum likelihood or REML only")
    if dof not in (None, "normal") and cov != "classical":
        raise ValueError(
            f"dof={dof!r} applies to cov='classical' only, not to cov={cov!r}; leave dof out, and for few clusters "
            "pass small_sample='cr2'"
        )


@dataclass(frozen=True, eq=False)
class BellMcCaffrey:
    """Those of the sandwich CR2. A joint test is approximately Hotelling's T²."""

    name = "Bell and McCaffrey's"
    change: Array
    sandwich: BiasReduced

    def of_each(self, R: Array) -> Array:
        return np.array([self.sandwich.wishart_dof(row[None]) for row in R @ self.change])

    def of_all(self, R: Array) -> tuple[float, float]:
        dof = self.sandwich.wishart_dof(R @ self.change)
        return (dof - len(R) + 1) / dof, dof - len(R) + 1


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """Φ = (X′Ω⁻¹X)⁻¹, and its `slopes` for one standard error of each independent part of θ̂."""

    name = "Satterthwaite's"
    change: Array
    bread: Array
    slopes: Array

    def of_each(self, R: Array) -> Array:
        """2v²/Var(v), for the variance v = c′Φc of each row c."""
        R = R @ self.change
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = ((R @ self.slopes) * R).sum(axis=-1) / ((R @ self.bread) * R).sum(axis=-1)
            return 2 / (shares**2).sum(axis=0)

    def of_all(self, R: Array) -> tuple[float, float]:
        """The F whose mean is that of the squared t of R's principal axes (Fai and Cornelius 1996)."""
        inner = R @ self.change
        each = self.of_each(small.eigh(inner @ self.bread @ inner.T)[1].T @ R)
        if len(each) == 1 or np.allclose(each, each[0]):
            return 1.0, float(each.mean())
        if (each <= 2).any():
            return 1.0, 2.0
        excess = float((2 / (each - 2)).sum())
        return 1.0, 2 + 2 * len(each) / excess


class KenwardRoger(Satterthwaite):
    """The standard errors of θ̂ come from the expected information, and a joint test matches two moments of F."""

    name = "Kenward and Roger's"

    def of_all(self, R: Array) -> tuple[float, float]:
        q, lower = len(R), np.linalg.cholesky(self.bread)
        standard = np.linalg.solve(lower.T, np.linalg.qr((R @ self.change @ lower).T)[0])
        N = standard.T @ self.slopes @ standard
        A1, A2 = (small.diagonals(N).sum(axis=1) ** 2).sum(), (N**2).sum()
        if q * A2 - A1 <= tolerances.HALF_DIGITS * A1:  # the F is exact, and at m = 2 the formulas would be 0/0
            return 1.0, float(self.of_each(R).mean())
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        mean = 1 / (1 - A2 / q)
        rho = (1 + c1 * B) / (q * mean**2 * (1 - c2 * B) ** 2 * (1 - c3 * B))
        m = 4 + (q + 2) / (q * rho - 1)
        return float(m / (mean * (m - 2))), float(m)


EstimatedDof = BellMcCaffrey | Satterthwaite


def likelihood_dof(dof: str, maximum: Maximum, regressors: Array, cov: Array) -> tuple[Array, Satterthwaite]:
    """The covariance of the coefficients and their degrees of freedom. `regressors` takes X to the X that was read."""
    if dof == "satterthwaite":
        return cov, Satterthwaite(np.eye(len(cov)), cov, regressors @ maximum.bread_changes @ regressors.T)
    if (deviance := maximum.deviance) is None:
        raise ValueError(f"dof={dof!r} needs the covariance function, which could not be pickled with this estimate")
    if not deviance.reml:
        raise ValueError(f"dof={dof!r} needs a fit by REML; after maximum likelihood, use dof='satterthwaite'")
    deviance = deviance.on(deviance.evaluator.as_written())
    values, vectors = np.linalg.eigh(deviance.expected(maximum.point.theta, maximum.point.directions) / 2)
    is_identified = values > tolerances.UNIDENTIFIED
    root = vectors[:, is_identified] / np.sqrt(values[is_identified])
    gram, K, Q = (_by_sums if deviance.evaluator.is_linear else _by_operators)(deviance, maximum.point, root)
    bread: Any = np.linalg.inv(gram)
    inflation = 2 * bread @ (Q - (K @ bread @ K).sum(axis=0)) @ bread
    adjusted = cov + small.symmetrised(regressors @ inflation @ regressors.T)
    return adjusted, KenwardRoger(regressors, bread, bread @ K @ bread)


def _by_operators(deviance: Any, point: Any, root: Array) -> tuple[Array, Array, Array]:
    """X′Ω⁻¹X, each Kᵢ = X′Ω⁻¹Gᵢ, and Σ Gᵢ′Ω⁻¹Gᵢ, where Gᵢ = Ω̇ᵢΩ⁻¹X along the columns of `root`."""
    omega, _, tangents = deviance.evaluator.linearised(point.theta, deviance.differences(point.directions, 4))
    H, changes = deviance.evaluator.H, [change.operator(deviance.n_obs) for change in tangents]
    check_dense(2 * len(root) * deviance.n_obs * deviance.k, "dof='kenward-roger'")
    X, inverse = H @ np.eye(deviance.k + 1, deviance.k), omega.inv()
    solved = inverse @ X
    G = np.tensordot(root.T, np.reshape([change @ solved for change in changes], (len(root), *X.shape)), 1)
    return X.T @ solved, solved.T @ G, np.sum([inverse.gram(moved) for moved in G], axis=0)


def _by_sums(deviance: Any, point: Any, root: Array) -> tuple[Array, Array, Array]:
    """The same with no rows. Sums give Σ |Gᵢw|² for one w at a time, so each pair of regressors is a w."""
    k, (factor,) = deviance.k, deviance.evaluator.factors(point.theta[None])
    gram, changes = factor.evaluation.gram[0, :k, :k], deviance.evaluator.changes((point.directions @ root).T)
    lengths, K, Q = np.sqrt(gram.diagonal()), np.empty((root.shape[1], k, k)), np.empty((k, k))
    columns = np.eye(k, k + 1) / lengths[:, None]
    for i, j in combinations_with_replacement(range(k), 2):
        with_W, with_H = factor.moves((columns[i] + columns[j]) / 2, *changes)
        Q[i, j] = Q[j, i] = with_W.trace()
        if i == j:
            K[:, i] = with_H[:, :k] * lengths[i]
    return gram, K, (2 * Q - (Q.diagonal()[:, None] + Q.diagonal()) / 2) * np.outer(lengths, lengths)
