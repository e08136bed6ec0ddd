"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from ecops._checks import flag
from ecops.models.display import (
    Numeral,
    Report,
    Row,
    Table,
    component_rows,
    fit_statistics,
    number,
    process_text,
    sample_facts,
    term_label,
)
from ecops.models.results._fit import Fit

_STAR_LEVELS = (0.1, 0.05, 0.01)


def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, stars: bool = True) -> Report:
    """Set fits side by side, with standard errors in brackets under the coefficients.

    Args:
        fits: The fits, under their columns' headings. Those of a list are numbered.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01.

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

    columns = list(fits.values())
    sections = [
        _merged([{} if fit._response is None else {"Response": fit._response} for fit in columns]),
        _coefficients(columns, stars),
        _merged([_variances(fit) for fit in columns]),
        _merged([sample_facts(fit) for fit in columns]) + _merged([fit_statistics(fit) for fit in columns]),
    ]
    return Report("", [Table("l" + "d" * len(columns), sections, ["", *map(str, fits)])], _notes(fits, stars))


def _merged(columns: Sequence[Mapping[str, str]]) -> list[Row]:
    """A row for each label that any column has, in order of first appearance."""
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _coefficients(fits: list[Fit], stars: bool) -> list[Row]:
    estimates, errors = [], []
    for fit in fits:
        labels = [term_label(term) for term in fit._terms]
        pvalues = fit.pvalues.where(fit._bse > 0)  # a coefficient that is fixed has no test
        marks = ["*" * sum(stars and p < level for level in _STAR_LEVELS) for p in pvalues]
        estimates.append({t: Numeral(number(b) + mark) for t, b, mark in zip(labels, fit._params, marks, strict=True)})
        errors.append({t: Numeral(f"({number(error)})") for t, error in zip(labels, fit._bse, strict=True)})
    pairs = zip(_merged(estimates), _merged(errors), strict=True)
    return [row for estimate, error in pairs for row in (estimate, ["", *error[1:]])]


def _variances(fit: Fit) -> dict[str, str]:
    return {f"Var({label})": number(variance) for label, variance, _ in component_rows(fit._components or {})}


def _notes(fits: Mapping[Any, Fit], stars: bool) -> list[str]:
    headings: dict[str, list[str]] = {}
    for heading, fit in fits.items():
        headings.setdefault(fit._cov_name, []).append(str(heading))
    kinds = [kind if len(headings) == 1 else f"{kind} for {', '.join(names)}" for kind, names in headings.items()]
    notes = [f"Standard errors in brackets: {'; '.join(kinds)}."]
    if processes := [f"{process_text(fit.errors)} for {name}" for name, fit in fits.items() if fit.errors is not None]:
        notes.append(f"Serial process: {'; '.join(processes)}.")
    if stars:
        notes.append(", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(_STAR_LEVELS, 1)) + ".")
    if stopped := [str(heading) for heading, fit in fits.items() if not fit.converged]:
        notes.append(f"NOT CONVERGED: {', '.join(stopped)}.")
    return notes
