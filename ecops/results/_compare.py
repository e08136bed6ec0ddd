"""Several fits side by side. It never reads the rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ecops import _checks as checks
from ecops.data import term_label, term_positions
from ecops.reports import Numeral, Report, Row, Table, decimals, number, probability
from ecops.results._fit import Fit
from ecops.results._summary import COUNTS, LIKELIHOODS, instrument_tests, measures, process_text, sizes, variance_rows

_STAR_LEVELS = (0.1, 0.05, 0.01)
# How the labels of each of `statistics` begin.
_SHAPE = {"units": "Units", "periods": "Periods", "levels": "Levels of", "clusters": "Clusters"}
_TESTS = {"first_stage": "First-stage F", "overidentification": ("Sargan", "Hansen"), "serial_tests": "AR("}
_STATISTICS: dict[str, Any] = {**COUNTS, **_SHAPE, "rsquared": "R-squared", **LIKELIHOODS, **_TESTS}
Format = Callable[[float], Numeral]


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    *,
    stars: bool = True,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    digits: int | None = None,
    statistics: Sequence[str] | None = None,
) -> Report:
    """Set fits side by side, with standard errors in brackets under the coefficients.

    Args:
        fits: The fits, under their columns' headings. Those of a list are numbered.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.
        keep: The terms to show, in this order. A factor's name, such as `"C(year)"`, stands for all its dummies.
        drop: The terms to leave out, named likewise.
        rename: Labels for some terms.
        digits: The decimal places of estimates, standard errors and variances. By default, four significant digits.
        statistics: The rows under the coefficients, of `"components"`, `"nobs"`, `"units"`, `"periods"`, `"levels"`,
            `"clusters"`, `"df_resid"`, `"rsquared"`, `"loglik"`, `"aic"`, `"bic"`, `"n_instruments"`, `"first_stage"`,
            `"overidentification"` and `"serial_tests"`. By default, all. The components include the θ of your own
            `maximum_likelihood`.

    Returns:
        A table that prints as text, shows in a notebook, and has `to_html()` and `to_latex()`.

    Examples:
        >>> import ecops
        >>> short = ecops.Fit.from_estimates([1.5], [[0.04]])
        >>> long = ecops.Fit.from_estimates([1.2, -0.25], [[0.09, 0.0], [0.0, 0.04]])
        >>> print(ecops.compare({"Short": short, "Long": long}, stars=False))
        ========================
              Short       Long
        ------------------------
        x0    1.500      1.200
             (0.2000)   (0.3000)
        x1              -0.2500
                        (0.2000)
        ========================
        Standard errors in brackets: as given.
    """
    stars = checks.flag("stars", stars)
    if isinstance(fits, list | tuple):
        fits = {f"({position})": fit for position, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping):
        raise TypeError(f'compare takes fits by name, as in {{"FE": fit1, "RE": fit2}}, not {type(fits).__name__}')
    if not fits:
        raise ValueError("compare needs at least one fit")
    for heading, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"compare takes fits, but {heading!r} is a {type(fit).__name__}")
    if not isinstance(rename, Mapping | None):
        raise TypeError(f'rename must map terms to labels, as in {{"log(wage)": "Wage"}}, not {rename!r:.60}')

    columns, rename = list(fits.values()), rename or {}
    numeral: Format = number if digits is None else partial(decimals, places=checks.count("digits", digits))
    terms = list(dict.fromkeys(term_label(term) for fit in columns for term in fit._terms))
    new_names = {terms[at]: str(name) for at, name in zip(term_positions(rename, terms), rename.values(), strict=True)}
    kept = terms if keep is None else _named("keep", keep, columns, terms)
    dropped = [] if drop is None else _named("drop", drop, columns, terms)
    labels = {term: new_names.get(term, term) for term in kept if term not in dropped}
    of_omega, figures = _statistic_rows(columns, statistics, numeral)
    sections = [_merged(map(_description, columns)), _estimate_rows(columns, labels, stars, numeral), of_omega, figures]
    return Report("", [Table("l" + "d" * len(fits), sections, ["", *map(str, fits)])], _notes(fits, figures, stars))


def _merged(cells_by_fit: Iterable[Mapping[str, str]]) -> list[Row]:
    """A row for each label that any fit has, in order of first appearance."""
    columns = list(cells_by_fit)
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _description(fit: Fit) -> dict[str, str]:
    facts = {"Response": fit._response, "Estimator": fit._model.estimator, "Effects": fit._model.effects}
    facts["Weights"] = None if fit._rows.weights is None else str(fit._rows.weights)
    return {label: text for label, text in facts.items() if text}


def _texts(argument: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of names, not {given!r:.60}")
    return names


def _named(argument: str, given: Any, fits: list[Fit], terms: list[str]) -> list[str]:
    """The terms that an argument names. A factor stands for its dummies."""
    found = []
    for name in _texts(argument, given):
        dummies = [term_label(fit._terms[j]) for fit in fits for j in fit._columns_of(name)]
        found += dummies or [terms[term_positions([name], terms)[0]]]
    return found


def _estimate_rows(fits: list[Fit], labels: dict[str, str], stars: bool, numeral: Format) -> list[Row]:
    """Two rows for each label: the estimates, and their standard errors. Terms that are renamed alike share them."""
    cells = {label: [["", ""] for _ in fits] for label in labels.values()}
    for column, fit in enumerate(fits):
        pvalues = fit.pvalues.where(fit._bse > 0)  # a coefficient that is fixed has no test
        for term, b, error, p in zip(map(term_label, fit._terms), fit._params, fit._bse, pvalues, strict=True):
            if term in labels:
                if cells[labels[term]][column][0]:
                    raise ValueError(f"two terms of one fit have the label {labels[term]!r}; rename one")
                marks = "*" * sum(stars and p < level for level in _STAR_LEVELS)
                cells[labels[term]][column] = [Numeral(numeral(b) + marks), Numeral(f"({numeral(error)})")]
    return [[label * (not j), *(cell[j] for cell in pairs)] for label, pairs in cells.items() for j in (0, 1)]


def _statistic_rows(fits: list[Fit], wanted: Any, numeral: Format) -> tuple[list[Row], list[Row]]:
    """The parameters of Ω; and the sizes, the tests and the measures of fit."""
    variances, correlations = [], []
    for fit in fits:
        rows = variance_rows(fit._disturbances.components or {}, fit.errors)
        values = fit._disturbances.theta or {f"Var({name})": variance for name, variance, _ in rows}
        variances.append({label: numeral(value) for label, value in values.items()})
        pairs = (pair for _, _, earlier in rows for pair in earlier.items())
        correlations.append({label: numeral(value) for label, value in pairs if np.isfinite(value)})
    parameters = _merged(variances) + _merged(correlations)
    of_fit = (measures(fit, " (REML)" * fit._model.is_reml) for fit in fits)
    figures = _merged(map(sizes, fits)) + _merged(map(_test_cells, fits)) + _merged(of_fit)
    if wanted is None:
        return parameters, figures
    names = _texts("statistics", wanted)
    for name in names:
        checks.choice("statistics", name, [*_STATISTICS, "components"])
    chosen = [row for name in names for row in figures if row[0].startswith(_STATISTICS.get(name, ()))]
    return parameters * ("components" in names), chosen


def _test_cells(fit: Fit) -> dict[str, str]:
    cells: dict[str, str] = {}
    for label, test in instrument_tests(fit).items():
        cells[label] = decimals(test.statistic, 2)
        if not isinstance(test.df, tuple):
            cells[f"{label}, p-value"] = probability(test.pvalue)
    return cells


def _notes(fits: Mapping[Any, Fit], figures: list[Row], stars: bool) -> list[str]:
    headings: dict[str, list[str]] = {}
    for heading, fit in fits.items():
        headings.setdefault(fit._covariance.cov_name, []).append(str(heading))
    kinds = [kind if len(headings) == 1 else f"{kind} for {', '.join(names)}" for kind, names in headings.items()]
    notes = [f"Standard errors in brackets: {'; '.join(kinds)}."]
    if processes := [f"{process_text(fit.errors)} for {name}" for name, fit in fits.items() if fit.errors is not None]:
        notes.append(f"Serial process: {'; '.join(processes)}.")
    if stars:
        notes.append(", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(_STAR_LEVELS, 1)) + ".")
    if stopped := [str(heading) for heading, fit in fits.items() if not fit.converged]:
        notes.append(f"NOT CONVERGED: {', '.join(stopped)}.")
    families = {frozenset(it._terms) if it._model.is_reml else None for it in fits.values() if it.loglik is not None}
    if len(families) > 1 and any(row[0].startswith(tuple(LIKELIHOODS.values())) for row in figures):
        notes.append("REML likelihoods do not compare with ML ones, nor between fits with different regressors.")
    return notes
