"""Several fits side by side."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ecops._checks import choice, count, flag
from ecops.data import term_label, term_positions, unspaced
from ecops.reports import Numeral, Report, Row, Table, decimals, number, probability
from ecops.results._fit import Fit
from ecops.results._summary import (
    component_rows,
    fit_statistics,
    instrument_tests,
    process_text,
    sample_facts,
    variance_rows,
)

_STAR_LEVELS = (0.1, 0.05, 0.01)
_LIKELIHOODS = ("Log-likelihood", "AIC", "BIC")
_STATISTICS: dict[str, str | tuple[str, ...]] = {
    "nobs": "Observations",
    "units": "Units",
    "periods": "Periods",
    "levels": "Levels of",
    "clusters": "Clusters",
    "df_resid": "Residual df",
    "rsquared": "R-squared",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "n_instruments": "Instruments",
    "first_stage": "First-stage F",
    "overidentification": ("Sargan", "Hansen"),
    "serial_tests": "AR(",
}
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
            `"overidentification"` and `"serial_tests"`. By default, all.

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
    stars = flag("stars", stars)
    if isinstance(fits, list | tuple):
        fits = {f"({position})": fit for position, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping):
        raise TypeError(f'compare takes fits by name, as in {{"FE": fit1, "RE": fit2}}, not {type(fits).__name__}')
    if not fits:
        raise ValueError("compare needs at least one fit")
    for heading, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"compare takes fits, but {heading!r} is a {type(fit).__name__}")

    columns, places = list(fits.values()), None if digits is None else count("digits", digits)
    numeral: Format = number if places is None else lambda value: decimals(value, places)
    terms = _chosen_terms(list(dict.fromkeys(term_label(term) for fit in columns for term in fit._terms)), keep, drop)
    sections = [
        _merged([_description(fit) for fit in columns]),
        _coefficients(columns, terms, _new_names(rename, columns), stars, numeral),
        *_statistics(columns, statistics, numeral),
    ]
    notes = [*_notes(fits, stars), *_likelihood_notes(columns, sections[-1])]
    return Report("", [Table("l" + "d" * len(columns), sections, ["", *map(str, fits)])], notes)


def _merged(columns: Sequence[Mapping[str, str]]) -> list[Row]:
    """A row for each label that any column has, in order of first appearance."""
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


def _chosen_terms(terms: list[str], keep: Any, drop: Any) -> list[str]:
    def named(argument: str, given: Any) -> list[str]:
        found = []
        for name in _texts(argument, given):
            dummies = [term for term in terms if unspaced(re.sub(r"\[[^][]*\]", "", term)) == unspaced(name)]
            found += dummies or [terms[term_positions([name], terms)[0]]]
        return found

    dropped = [] if drop is None else named("drop", drop)
    return [term for term in dict.fromkeys(terms if keep is None else named("keep", keep)) if term not in dropped]


def _new_names(rename: Any, fits: list[Fit]) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise TypeError(f'rename must map terms to labels, as in {{"log(wage)": "Wage"}}, not {rename!r:.60}')
    terms, given = [term_label(term) for fit in fits for term in fit._terms], rename or {}
    return {terms[at]: str(label) for at, label in zip(term_positions(given, terms), given.values(), strict=True)}


def _coefficients(fits: list[Fit], terms: list[str], names: dict[str, str], stars: bool, numeral: Format) -> list[Row]:
    """Two rows for each term: the estimates, and their standard errors. Terms that are renamed alike share them."""
    cells = {names.get(term, term): [["", ""] for _ in fits] for term in terms}
    for column, fit in enumerate(fits):
        pvalues = fit.pvalues.where(fit._bse > 0)  # a coefficient that is fixed has no test
        for term, b, error, p in zip(map(term_label, fit._terms), fit._params, fit._bse, pvalues, strict=True):
            if term in terms:
                label = names.get(term, term)
                if cells[label][column][0] and term in {*names, *names.values()}:
                    raise ValueError(f"rename gives two terms of one fit the label {label!r}")
                marks = "*" * sum(stars and p < level for level in _STAR_LEVELS)
                cells[label][column] = [Numeral(numeral(b) + marks), Numeral(f"({numeral(error)})")]
    return [[label * (not j), *(cell[j] for cell in pairs)] for label, pairs in cells.items() for j in (0, 1)]


def _statistics(fits: list[Fit], wanted: Any, numeral: Format) -> list[list[Row]]:
    variances = _merged([{f"Var({name})": numeral(value) for name, value, _ in variance_rows(fit)} for fit in fits])
    variances += _merged([dict(_correlations(fit, numeral)) for fit in fits])
    rows = [row for describe in (sample_facts, _tests, _measures) for row in _merged([describe(fit) for fit in fits])]
    if wanted is None:
        return [variances, rows]
    names = _texts("statistics", wanted)
    for name in names:
        choice("statistics", name, [*_STATISTICS, "components"])
    labels = [_STATISTICS[name] for name in names if name in _STATISTICS]
    chosen = [row for label in labels for row in rows if row[0].startswith(label)]
    return [variances * ("components" in names), chosen]


def _measures(fit: Fit) -> dict[str, str]:
    mark = " (REML)" if fit._model.is_reml else ""
    return {label + mark if label in _LIKELIHOODS else label: text for label, text in fit_statistics(fit).items()}


def _tests(fit: Fit) -> dict[str, str]:
    cells: dict[str, str] = {}
    for label, test in instrument_tests(fit).items():
        cells[label] = decimals(test.statistic, 2)
        if not isinstance(test.df, tuple):
            cells[f"{label}, p-value"] = probability(test.pvalue)
    return cells


def _correlations(fit: Fit, numeral: Format) -> Iterator[tuple[str, str]]:
    for name, value in (fit._disturbances.components or {}).items():
        for j, (_, _, earlier) in enumerate(component_rows({name: value})):
            for i in np.flatnonzero(np.isfinite(earlier)):
                yield f"Corr({name}: {value.index[i]}, {value.index[j]})", numeral(earlier[i])


def _likelihood_notes(fits: list[Fit], rows: list[Row]) -> list[str]:
    shown = [fit for fit in fits if fit.loglik is not None]
    kinds = {frozenset(fit._terms) if fit._model.is_reml else None for fit in shown}
    if len(kinds) < 2 or not any(row[0].startswith(_LIKELIHOODS) for row in rows):
        return []
    return ["REML likelihoods do not compare with ML ones, nor between fits with different regressors."]


def _notes(fits: Mapping[Any, Fit], stars: bool) -> list[str]:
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
    return notes
