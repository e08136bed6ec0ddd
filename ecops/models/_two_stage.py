"""Two-stage least squares on transformed data: what the models with instruments share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecops._numerics import Array, tall_product, tall_times, tolerances
from ecops._warnings import DataWarning, InferenceWarning, warn
from ecops.data import INSTRUMENTS, Effects, Sample
from ecops.estimators import IdentificationError, Regression, gmm, orthonormal_basis
from ecops.reports import TestResult, chi2_test, f_test, some_of
from ecops.results import Covariance, Instruments, StandardErrors


class Roles(NamedTuple):
    """The names of the endogenous regressors, by their positions in X, and those of the excluded instruments."""

    endogenous: dict[int, str]
    excluded: list[str]

    @classmethod
    def of(cls, sample: Sample) -> "Roles":
        names = sample.whole("instruments").extra_names[INSTRUMENTS]
        first = next(j for j, name in enumerate(sample.names) if name not in names[j : j + 1])
        return cls(dict(enumerate(sample.names[first:], first)), names[first:])


def instruments_of(sample: Sample) -> tuple[Array, Array]:
    """The exogenous regressors, and the excluded instruments."""
    Z, first = sample.whole("instruments").extra[INSTRUMENTS], min(Roles.of(sample).endogenous)
    return Z[:, :first], Z[:, first:]


def quoted(names: Sequence[str]) -> str:
    return some_of([repr(name) for name in dict.fromkeys(names)], most=8)


class FirstStage(NamedTuple):
    """The regressions of the endogenous terms on the instruments.

    Attributes:
        Q: An orthonormal basis of the instruments. Its last `n_excluded` columns come from the excluded ones.
        endogenous: Each term's column, by name.
        n_obs: The number of rows, less any that the transformation has used up.
    """

    Q: Array
    n_excluded: int
    endogenous: dict[str, Array]
    n_obs: int

    @classmethod
    def of(cls, Z: Array, lengths: Array, n_excluded: int, endogenous: dict[str, Array], n_obs: int) -> "FirstStage":
        Q, kept = orthonormal_basis(Z, lengths)
        return cls(Q, int((kept >= Z.shape[1] - n_excluded).sum()), endogenous, n_obs)

    def tests(self, sample: Sample, errors: StandardErrors, fixed: Effects | None) -> dict[str, TestResult]:
        """Sanderson and Windmeijer's F test of each term, less its 2SLS fit on the other endogenous terms."""
        if not self.endogenous:
            return {}
        Q, q, W = self.Q, self.n_excluded, np.column_stack(list(self.endogenous.values()))
        explained, found = tall_product(Q[:, Q.shape[1] - q :], W), {}
        df, n_spare = self.n_obs - Q.shape[1], q - W.shape[1] + 1
        for j, name in enumerate(self.endogenous):
            wald, df_test = np.nan, df
            if n_spare > 0 and df > 0:
                others = np.delete(explained, j, axis=1)
                lengths = np.linalg.norm(others, axis=0)
                w = W @ np.insert(-np.linalg.lstsq(others / lengths, explained[:, j])[0] / lengths, j, 1.0)
                factor, df_test = errors.adjustment(sample, Q.shape[1], df, fixed)
                wald = _wald(sample, errors, Q[:, -q:], w, w - Q @ (w @ Q), df) / factor
            title, null = "First-stage F test", f"the excluded instruments do not identify {name}"
            if np.isnan(wald):
                warn(f"the first-stage F of {name!r} is NaN: there are too few rows or clusters", InferenceWarning)
                found[name] = TestResult(np.nan, (n_spare, df_test), np.nan, null, title)
            else:
                found[name] = f_test(title, null, wald / n_spare, n_spare, df_test)
        return found


class TwoStage:
    """Two-stage least squares on transformed data.

    Args:
        least_squares: The regression of the transformed data, which has dropped any collinear regressors.
        H: The columns [X, y] of that regression.
        Z: The transformed instruments, the excluded ones last.
        lengths: The lengths of the instruments before the transformation.
        roles: The names of the endogenous regressors and the excluded instruments.
        where: Which regression this is, for an error message.

    Attributes:
        fit: The same regression, moved to the 2SLS estimate.
    """

    def __init__(
        self, least_squares: Regression, H: Array, Z: Array, lengths: Array, roles: Roles, where: str = ""
    ) -> None:
        self._Q, independent = orthonormal_basis(Z, lengths)
        first, kept = Z.shape[1] - len(roles.excluded), least_squares.columns.kept.tolist()
        used = [roles.excluded[j - first] for j in independent if j >= first]
        self._H, self._n_excluded = H, len(used)
        self._unused = [name for name in roles.excluded if name not in used]
        self._endogenous = {kept.index(j): name for j, name in roles.endogenous.items() if j in kept}
        try:
            self._estimate = gmm(H[:, -1], H[:, :-1], self._Q)
        except IdentificationError as error:
            raise ValueError(self._refusal(error, used, where)) from None
        G = self._estimate.sensitivity
        assert G is not None
        self.fit = least_squares.at(self._estimate.params, G @ G.T)

    def _refusal(self, error: IdentificationError, used: list[str], where: str) -> str:
        terms = quoted(list(self._endogenous.values()))
        if self._Q.shape[1] >= self._H.shape[1] - 1:
            term = self._endogenous.get(error.column)
            return (
                f"the instruments {quoted(used)} do not identify {terms if term is None else repr(term)}{where}: given "
                "the other regressors, they are uncorrelated with it"
            )
        lost = f"; absorbed or collinear, and so of no use: {quoted(self._unused)}" if self._unused else ""
        missing = self._H.shape[1] - 1 - self._Q.shape[1]
        has = f"there are only {quoted(used)}" if used else "there are none"
        return f"too few instruments for {terms or 'the regressors'}{where}: {has}{lost}. That is {missing} too few"

    def warn_of_unused(self) -> None:
        if self._unused:
            cause = "absorbed by the transformation, or collinear with other instruments"
            warn(f"dropped the instruments {quoted(self._unused)} as {cause}", DataWarning)

    def inference(
        self,
        sample: Sample,
        errors: StandardErrors,
        df_resid: int,
        fixed: Effects | None = None,
        first_stage: FirstStage | None = None,
        first_errors: StandardErrors | None = None,
    ) -> tuple[Covariance, Instruments]:
        """The covariance of the estimate, and the tests of the instruments.

        `first_stage` must be given if the exogenous regressors are not among the instruments. Its tests use
        `first_errors`, or else `errors`.
        """
        Q, resid, k = self._Q, self._estimate.resid, len(self.fit.params)
        sums, rank = tall_product(Q, self._H), Q.shape[1]
        covariance = errors.covariance(
            sample, self.fit, self.fit.ssr / df_resid, df_resid, lambda _: (tall_times(Q, sums[:, :-1]), resid), fixed
        )
        # The moments that the coefficients leave free. Their Wald statistic is the minimum of the GMM criterion.
        free = np.linalg.qr(sums[:, :-1], mode="complete")[0][:, k:]
        test = None
        if rank > k and self.fit.ssr > 0:
            statistic = _wald(sample, errors, Q @ free, resid, resid, df_resid + k)
            statistic /= errors.adjustment(sample, k, df_resid, fixed)[0]
            if np.isnan(statistic):
                warn(
                    f"the {rank - k} overidentifying moments have a singular covariance, as with too few clusters, so "
                    "there is no Hansen test",
                    InferenceWarning,
                )
            else:
                name = "Sargan test" if errors.kind == "classical" else "Hansen test"
                test = chi2_test(name, "the instruments are valid", statistic, rank - k)
        if first_stage is None:
            originals = self._H[:, :-1] @ np.linalg.inv(self.fit.regressors)[:, list(self._endogenous)]
            endogenous = dict(zip(self._endogenous.values(), originals.T, strict=True))
            first_stage = FirstStage(Q, self._n_excluded, endogenous, df_resid + k)
        return covariance, Instruments(rank, test, first_stage.tests(sample, first_errors or errors, fixed))


def _wald(sample: Sample, errors: StandardErrors, Q: Array, y: Array, resid: Array, df: float) -> float:
    """The Wald statistic of Q′y = 0, for orthonormal Q. It is NaN if the sandwich is not positive definite."""
    sums, (length, whole) = y @ Q, np.sqrt([resid @ resid, y @ y])
    if length <= tolerances.CANCELLED * whole:
        return np.inf
    if errors.kind == "classical":
        return float(sums @ sums * df / length**2)
    values, vectors = np.linalg.eigh(errors.meat(sample.whole("instruments"), Q, resid))
    is_definite = values[0] > tolerances.NO_SANDWICH * max(values[-1], length**2 / df)
    return float((sums @ vectors) ** 2 @ (1 / values)) if is_definite else np.nan
