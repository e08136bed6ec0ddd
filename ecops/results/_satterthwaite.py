"""Degrees of freedom that allow for the uncertainty of the estimated variances."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ecops._checks import choice
from ecops._numerics import Array, small
from ecops.estimators import Maximum


def check_dof(dof: Any, has_likelihood: bool, cov: str) -> None:
    choice("dof", dof, [None, "satterthwaite", "normal"])
    if dof is not None and not has_likelihood:
        raise ValueError(f"dof={dof!r} applies to a fit by maximum likelihood or REML only")
    if dof == "satterthwaite" and cov != "classical":
        raise ValueError(f"dof='satterthwaite' applies to cov='classical' only, not to cov={cov!r}; leave dof out")


class Satterthwaite(NamedTuple):
    """The coefficients' covariance V, and its change for one standard error of each independent part of θ̂."""

    cov: Array
    changes: Array

    @classmethod
    def at(cls, maximum: Maximum, regressors: Array, cov: Array) -> Satterthwaite:
        return cls(cov, regressors @ maximum.bread_changes @ regressors.T)

    def of_each(self, R: Array) -> Array:
        """2v²/Var(v), for the variance v = c′Vc of each row c."""
        shares = ((R @ self.changes) * R).sum(axis=-1) / ((R @ self.cov) * R).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return 2 / (shares**2).sum(axis=0)

    def of_all(self, R: Array) -> float:
        """Those of the F whose mean is that of the squared t of R's principal axes (Fai and Cornelius 1996)."""
        each = self.of_each(small.eigh(R @ self.cov @ R.T)[1].T @ R)
        if len(each) == 1 or np.allclose(each, each[0]):
            return float(each.mean())
        if (each <= 2).any():
            return 2.0
        excess = float((2 / (each - 2)).sum())
        return 2 + 2 * len(each) / excess
