"""Wooldridge's test for serial correlation."""

import numpy as np

from ecops.estimators import sandwich
from ecops.panel import Panel
from ecops.reports import TestResult, f_test
from ecops.results import Fit, require_residuals


def serial_test(fit: Fit) -> TestResult:
    """Wooldridge's test that the disturbances, in levels, have no serial correlation. It costs O(n).

    Adjacent residuals then have the correlation −c: c = ½ after `first_difference`, and 1/(Tᵢ − 1) after `within`, for
    a unit with Tᵢ rows. So rₜ + c·rₜ₋₁ is regressed on a constant and rₜ₋₁, with errors clustered by unit, and the
    slope's squared t is referred to F(1, pairs − 2).

    Args:
        fit: Of `first_difference`, or of `within` with unit effects, no slopes and no weights. Its `groups`
            must not divide the units' rows into spells, as jobs do.

    Examples:
        >>> import numpy as np, pandas as pd, ecops
        >>> walks = np.random.default_rng(0).normal(size=(50, 6)).cumsum(axis=1)
        >>> data = pd.DataFrame(walks).stack().to_frame("y").rename_axis(["firm", "year"])
        >>> ecops.serial_test(ecops.first_difference("y ~ 1", data)).pvalue < 0.001
        True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"serial_test takes a fit, not {type(fit).__name__}")
    if not fit._model.removal or fit.serial_tests:
        own = "; see its serial_tests" if fit.serial_tests else ""
        raise ValueError(
            "serial_test needs a fit of first_difference, or of within with unit effects and no slopes or weights, and "
            f"this is {fit.name}{own}"
        )
    require_residuals(fit.ssr or 0.0)
    panel, resid = fit.panel, fit.resid.to_numpy()
    paired, sizes = panel.has_lag(), np.bincount(panel.unit_codes)[panel.unit_codes]
    units, earlier = panel.unit_codes[paired], (panel.lag() @ resid)[paired]
    is_within = fit._model.removal == "within"
    if is_within:
        _refuse_spells(fit, panel)
    # With two rows, one residual is minus the other, whatever the disturbances.
    if len(units) < 3 or len(np.unique(units[sizes[paired] > 2 * is_within])) < 2:
        raise ValueError("serial_test needs several units with three or more rows, some of them in adjacent periods")
    y = resid[paired] + earlier * (1 / (sizes[paired] - 1) if is_within else 0.5)
    x, y = earlier - earlier.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    variance = sandwich([[1 / (x @ x)]], (x, y - slope * x), None, cluster=units).item()
    null = "the disturbances have no serial correlation"
    return f_test("Wooldridge test", null, slope**2 / variance, 1, len(x) - 2)


def _refuse_spells(fit: Fit, panel: Panel) -> None:
    """An effect that lasts for some of a unit's rows changes the residuals' correlation, unless it has few levels."""
    specification, units, earlier = fit._rows.specification(), panel.unit_selector._partition, panel._lag_rows(1)
    assert specification is not None
    for groups in (U._partition for U in specification.fixed if not units.refines(U._partition)):
        lasts = (groups.codes == groups.codes[earlier])[earlier >= 0].any()
        if groups.refines(units) or (lasts and 4 * groups.n_levels**2 > panel.n_obs):
            raise ValueError(
                "serial_test does not hold after groups that divide a unit's rows into spells, as their effects make "
                "the residuals correlated; fit within with the spell as the unit, or use first_difference"
            )
