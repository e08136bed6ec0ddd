"""The standard errors of the models: the classical ones, and sandwiches with fixest's small-sample factors."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ecops._checks import choice, count
from ecops._numerics import Array, Partition, tolerances
from ecops.data import Design, Effects, Sample
from ecops.estimators import SANDWICHES, BiasReduced, Regression, default_lags, meat, warn_if_indefinite
from ecops.results._records import Covariance
from ecops.results._satterthwaite import BellMcCaffrey, EstimatedDof

_ROLES = ("unit", "time")
Clusters = Hashable | list[Any]


class StandardErrors:
    """The arguments `cov`, `cluster`, `small_sample` and `lags`, checked, and what they need of the data.

    A model that needs no panel passes `columns`, which maps "unit" and "time" to their columns, or to None.

    Attributes:
        kind: The value of `cov`, with its default filled in.
        is_adjusted: Whether the sandwich has a small-sample correction.
        is_cr2: Whether that is Bell and McCaffrey's, and not a factor.
        labels: The columns of labels that must be read, beside the units and periods.
        needs: Which of "unit" and "time" the data must have.
    """

    def __init__(
        self,
        cov: str | None = None,
        cluster: Clusters = None,
        small_sample: bool | str | None = None,
        lags: int | None = None,
        columns: Mapping[Hashable, Hashable] | None = None,
    ) -> None:
        if cov is None:
            cov = "classical" if cluster is None else "cluster"
        choice("cov", cov, ["classical", *SANDWICHES])
        for name, given, owner in (("cluster", cluster, "cluster"), ("lags", lags, "driscoll-kraay")):
            if given is not None and cov != owner:
                raise ValueError(
                    f"{name} applies to cov={owner!r} only, not to cov={cov!r}; "
                    f"the choices of cov are {', '.join(map(repr, ['classical', *SANDWICHES]))}"
                )
        self.is_cr2 = isinstance(small_sample, str) and small_sample == "cr2"
        if not (self.is_cr2 or isinstance(small_sample, bool | np.bool_ | None)):
            raise TypeError(f'small_sample must be True or False, or "cr2", not {small_sample!r}')
        self.is_adjusted = cov != "classical" if small_sample is None else bool(small_sample)
        if self.is_adjusted and cov == "classical":
            raise ValueError("small_sample applies to a sandwich, not to cov='classical'; choose a cov or a cluster")
        self._given = "unit" if cluster is None else cluster
        ways = self._given if isinstance(self._given, list) else [self._given]
        if not ways or not all(isinstance(way, Hashable) and way is not None for way in ways):
            raise TypeError(
                f'cluster must be "unit", "time", "both", the name of a column or a list of names, not {cluster!r:.60}'
            )
        self._written, self._roles = [] if cluster is None else ways, _ROLES if columns is None else ()
        ways = [name for way in ways for name in (_ROLES if way == "both" else [way])] if cov == "cluster" else []
        if columns is not None:
            if ways and cluster is None and columns["unit"] is None:
                raise ValueError('cov="cluster" needs cluster= the name of a column, or unit=')
            ways = [way if columns.get(way) is None else columns[way] for way in ways]
        self._ways = list(dict.fromkeys(ways))
        if self.is_cr2 and len(self._ways) != 1:
            raise ValueError(
                'small_sample="cr2" needs cov="cluster", in one way, such as cluster="unit"; for any other sandwich, '
                "use small_sample=True"
            )
        self.kind, self._lags = cov, None if lags is None else count("lags", lags)
        self.labels = [way for way in self._ways if way not in self._roles]
        roles = {role for role in self._roles if role in ways}
        self.needs = set(_ROLES) if "time" in roles or cov in ("driscoll-kraay", "beck-katz") else roles

    def in_memory(self, unit: Hashable) -> list[str]:
        """The argument, if any, that needs all the rows at once, and so rules out a Dask frame."""
        if self.is_cr2:
            return ["small_sample='cr2'"]
        if self.kind == "cluster":
            return [] if self._ways in (["unit"], [unit]) else [f"cluster={self._given!r}"]
        return [] if self.kind == "classical" else [f"cov={self.kind!r}"]

    def covariance(
        self,
        sample: Sample,
        fit: Regression,
        scale: float,
        df_resid: int,
        transformed: Callable[[Design], tuple[Array, Array]],
        fixed: Effects | None = None,
        is_likelihood: bool = False,
    ) -> Covariance:
        """The covariance of the coefficients of `fit`.

        Args:
            scale: The error variance.
            transformed: Gives a part's regressors and residuals, whose products are the scores.
            fixed: Any fixed effects, which the small-sample factor counts.
            is_likelihood: Whether tests are normal, unless a small-sample factor gives them degrees of freedom.
        """
        classical, df_test = scale * fit.covariance(fit.bread), None if is_likelihood else df_resid
        if self.kind == "classical":
            return Covariance(classical, self.kind, df_test, scale)
        df_adjusted: float | EstimatedDof
        if self.is_cr2:
            design, root = sample.whole("small_sample"), np.linalg.cholesky(fit.bread)
            self._n_clusters(sample)
            (X, resid), clusters = transformed(design), design._partition(self._columns(sample)[0])
            found = BiasReduced(X @ root, resid, clusters, [] if fixed is None else fixed.selectors(design))
            cov, df_adjusted = fit.covariance(root @ found.meat @ root.T), BellMcCaffrey(fit.regressors @ root, found)
        else:
            factor, df_adjusted = self.adjustment(sample, len(fit.params), df_resid, fixed)
            middle = sample.total(lambda part: self.meat(part, *transformed(part)))
            cov = factor * fit.covariance(fit.bread @ middle @ fit.bread)
        # Scores sum to zero, so that with two clusters, or a dummy for each, only rounding is left.
        is_lost = np.abs(cov.diagonal()) < tolerances.NO_SANDWICH * classical.diagonal()
        if (cov.diagonal()[~is_lost] >= 0).all():  # `Fit` itself warns of a negative variance
            warn_if_indefinite(cov[~is_lost][:, ~is_lost])
        cov, df = np.where(is_lost[:, None] | is_lost, np.nan, cov), df_adjusted if self.is_adjusted else df_test
        name, notes = "Beck–Katz" if self.kind == "beck-katz" else self.kind, []
        if self.kind == "cluster":
            name = f"clustered by {' and '.join(map(str, self._ways))}{' (CR2)' * self.is_cr2}"
        elif self.kind == "driscoll-kraay" and (panel := sample.whole("cov").panel) is not None:
            lags = default_lags(sample.shape["periods"]) if self._lags is None else self._lags
            name = f"Driscoll–Kraay ({lags} lag{'s' * (lags != 1)})"
            notes = sample.step_notes(panel._period_step) if lags else []
        return Covariance(cov, name, df, None, self._cluster_counts(sample), notes)

    def meat(self, part: Design, X: Array, resid: Array) -> Array:
        clusters: list[Any] = [way if way in self._roles else part._partition(way) for way in self._ways]
        return meat(X, resid, part.panel, self.kind, clusters, self._lags)

    def adjustment(self, sample: Sample, k: int, df_resid: int, fixed: Effects | None) -> tuple[float, int]:
        """fixest's factor on the sandwich of k coefficients, and the degrees of freedom of its tests."""
        n_obs, n_blocks, df_factor = sample.n_obs, sample.n_obs, df_resid
        if self.is_cr2:  # least squares needs no factor for it, so this is a test of instruments
            raise ValueError('small_sample="cr2" does not apply to a fit with instruments; use small_sample=True')
        if self.kind == "cluster":
            n_blocks = self._n_clusters(sample)
        elif "time" in self.needs and (n_blocks := sample.shape["periods"]) < 2:
            raise ValueError(f'cov={self.kind!r} needs several periods, and the data have one; use cov="robust"')
        if not self.is_adjusted:
            return 1.0, df_resid
        if self.kind in ("robust", "beck-katz"):
            # A row that has an effect to itself has no residual, and must not enlarge the others'.
            n_alone = _n_singletons(sample, fixed) if fixed is not None and self.kind == "robust" else 0
            return (n_obs - n_alone) / df_resid, df_resid
        if self.kind == "cluster":
            df_factor = n_obs - k - (0 if fixed is None else 1 + self._unnested_levels(sample, fixed))
        if df_factor <= 0:
            raise ValueError(
                f"the small-sample factor divides by n − K, but there are {n_obs} rows, and K is {n_obs - df_factor} "
                "with the levels of the effects; leave out an effect that another explains, or pass small_sample=False"
            )
        return n_blocks / (n_blocks - 1) * (n_obs - 1) / df_factor, n_blocks - 1

    def _n_clusters(self, sample: Sample) -> int:
        if (fewest := min(self._cluster_counts(sample).values())) < 2:
            raise ValueError(f'cluster={self._given!r} gives one cluster, and a sandwich needs more; use cov="robust"')
        return fewest

    def holds_effects(self, sample: Sample, model: Effects, serial: bool) -> bool:
        """Whether the rows need no whitening: the model links no two clusters, and only their sums are wanted."""
        columns = [*model.columns.values(), *[sample.recipe.unit] * serial]
        return len(self._ways) == 1 and not self.is_cr2 and all(self._covers(sample, name) for name in columns)

    def _columns(self, sample: Sample) -> list[Hashable]:
        """The label columns of the clusters."""
        return [sample.recipe.label_name(str(way)) if way in self._roles else way for way in self._ways]

    def _cluster_counts(self, sample: Sample) -> dict[str, int]:
        if clash := [word for word in self._written if word in sample.recipe.shadowed]:
            raise ValueError(
                f"cluster={clash[0]!r} could mean the panel's labels or the column {clash[0]!r}; give the labels by "
                "the name of their column, or rename that one"
            )
        labels = ["clusters"] if len(self._ways) == 1 else [f"clusters by {way}" for way in self._ways]
        return {
            label: sample.n_units if column == sample.recipe.unit else len(sample.levels(column))
            for label, column in zip(labels, self._columns(sample), strict=True)
        }

    def _covers(self, sample: Sample, column: Hashable) -> bool:
        """Whether each level of `column` lies in one cluster."""
        ways = self._columns(sample)
        if column in ways or sample.is_split:
            return column in ways
        design = sample.whole("nesting")
        return any(design._partition(column).refines(design._partition(way)) for way in ways)

    def _unnested_levels(self, sample: Sample, fixed: Effects) -> int:
        """The coefficients of the effects that are not nested in the clusters. As in fixest, slopes never are."""
        total = 0
        for name, column in fixed.columns.items():
            has_level = fixed.constant(name) is not None
            n_slopes = len(fixed.terms(name)) - has_level
            total += n_slopes and n_slopes * len(sample.levels(column))
            total += len(sample.levels(column)) - 1 if has_level and not self._covers(sample, column) else 0
        return total


def _n_singletons(sample: Sample, fixed: Effects) -> int:
    """The rows that are alone in a level, also once other such rows are set aside, as fixest finds them."""
    partitions = [U._partition for U in fixed.unweighted(sample.whole("singletons"))]
    while any((levels.counts == 1).any() for levels in partitions):
        is_shared = np.logical_and.reduce([levels.counts[levels.codes] > 1 for levels in partitions])
        partitions = [Partition(levels.codes[is_shared], levels.n_levels) for levels in partitions]
    return sample.n_obs - len(partitions[0].codes)
