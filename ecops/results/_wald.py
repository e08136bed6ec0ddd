"""Wald inference on functions of the coefficients: linear restrictions Rβ = r, and the delta method.

Restrictions in text are parsed here. formulaic's `LinearConstraints` refuses "a = -1", and takes "a = b = 0" for one
restriction.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from ecops._checks import finite_array, real_array
from ecops._numerics import Array, tolerances
from ecops.data import term_label, term_positions, unknown_term

_IN_SYSTEM = ("{0}:{1}", "{0}.{1}", "[{0}]{1}", "{1}")  # the ways to write an (equation, term) pair
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_END_OF_OPERAND = r"(?=\s*([-+*/=,)]|$))"
# The weights of a central difference of the fourth order, by step.
_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_UNREADABLE = 'write them as in "a = b, 2 * c + d = 1"'
_NOT_LINEAR = (
    "they are not linear. Coefficients may only be added, subtracted, multiplied by a finite number, or divided by one "
    "that is not zero"
)


def as_text(spec: Any) -> str | None:
    """Restrictions that are written out, as one string; None if they are arrays."""
    if isinstance(spec, str):
        return spec
    if isinstance(spec, list | tuple | pd.Index) and all(isinstance(part, str) for part in spec):
        return ", ".join(spec)
    return None


def restrictions(
    spec: Any, terms: Sequence[str] | pd.Index, r: Any = None, groups: Mapping[str, list[int]] | None = None
) -> tuple[Array, Array]:
    """R, of full row rank, and r. A restriction that follows from earlier ones is left out.

    Args:
        spec: Text or a list of texts, as `Fit.wald` describes; a matrix R; or a tuple of a 2-D R and r.
        terms: The names of the coefficients: (equation, term) pairs in a system.
        r: The right-hand side for a matrix; zero by default.
        groups: Names that stand for each of several coefficients in turn, with their positions.

    Examples:
        >>> restrictions("2 * log(x) = a:b + 1", ["log(x)", "a:b"])
        (array([[ 2., -1.]]), array([1.]))
    """
    if (text := as_text(spec)) is None:
        system = _from_arrays(spec, r, list(terms))
    elif r is None:
        system = _from_text(text, list(terms), groups or {})
    else:
        raise ValueError(f'r goes with a matrix R; in text, write the value after "=", as in "{text} = 1"')
    independent, _ = _eliminate(system, np.ones(len(terms)))
    if not independent:
        raise ValueError("the restrictions are empty, or hold whatever the coefficients are")
    return system[independent, :-1], system[independent, -1]


def wald_statistic(R: Array, r: Array, params: Array, cov: Array) -> float:
    """(Rβ − r)′(R·cov·R′)⁻¹(Rβ − r), worked out in units of the standard errors."""
    if R[:, np.isnan(cov.diagonal())].any():
        raise ValueError("a tested coefficient has no standard error, so there is no Wald test; use another cov")
    cov = np.nan_to_num(cov)
    errors = np.sqrt(np.abs(np.diagonal(cov)))
    # Restrictions that share one very uncertain coefficient look collinear until it is eliminated.
    _, system = _eliminate(np.column_stack([R, r]), errors)
    size = np.abs(system[:, :-1]) @ errors
    system /= np.where(size > 0, size, 1.0)[:, None]
    R, r = system[:, :-1], system[:, -1]
    variances, directions = np.linalg.eigh(R @ cov @ R.T)
    if not (variances > tolerances.CANCELLED).all():
        raise ValueError(
            f"the covariance of the {len(r)} tested combination(s) of coefficients is singular or indefinite, so "
            "there is no Wald test. That happens with too few clusters or periods, with two-way clusters, in an "
            "exact fit, and for a restriction that the fit imposes. Test fewer restrictions, or use another cov"
        )
    return float(np.sum((directions.T @ (R @ params - r)) ** 2 / variances))


def linearised(function: Callable[[Array], Any], params: Array, bse: Array) -> tuple[list[str], Array, Array]:
    """For the delta method: the names of the function's results, their values at `params`, and their Jacobian."""

    def values(found: Any) -> Array:
        array = real_array("the result of the function", list(found.values()) if isinstance(found, Mapping) else found)
        if array.ndim > 1:
            raise ValueError(f"the function must give a number or a vector, not an array of shape {array.shape}")
        return np.atleast_1d(array)

    estimate = values(found := function(params))
    if not np.isfinite(estimate).all():
        raise ValueError(f"the function is not finite at the estimates: it gives {estimate.tolist()}")
    # A step is small beside the standard error, over which the function must be smooth, and beside a pole at zero.
    sizes = np.where(bse > 0, np.clip(np.abs(params), tolerances.NEAR_ZERO * bse, bse), np.abs(params) + (params == 0))
    steps = 2.0 ** np.round(np.log2(np.maximum(tolerances.WIDE_STEP * sizes, tolerances.HALF_DIGITS * np.abs(params))))
    jacobian = np.zeros((len(estimate), len(params)))
    for j, step in enumerate(steps):
        move = step * (np.arange(len(params)) == j)
        jacobian[:, j] = sum(w * (values(function(params + i * move)) - estimate) for i, w in _STENCIL.items()) / step
    if not np.isfinite(jacobian).all():
        raise ValueError("the function has no derivative at the estimates, so the delta method does not apply")
    if isinstance(found, Mapping | pd.Series):
        return [term_label(name) for name in found.keys()], estimate, jacobian  # noqa: SIM118
    return [f"f{j}" for j in range(len(estimate))], estimate, jacobian


def _eliminate(system: Array, weights: Array) -> tuple[list[int], Array]:
    """The independent rows of [R, r] and their echelon form, with pivots that are largest after `weights`.

    An entry is zero if it has cancelled, not if it is small, so the units of rows and columns do not matter.
    """
    system, magnitude = system.copy(), np.abs(system)
    independent = []
    for i, row in enumerate(system):
        row[np.abs(row) <= tolerances.CANCELLED * magnitude[i]] = 0.0
        candidates = np.flatnonzero(row[:-1])
        if len(candidates):
            independent.append(i)
            pivot = candidates[np.argmax(np.abs(row[candidates]) * weights[candidates])]
            later = i + 1 + np.flatnonzero(system[i + 1 :, pivot])
            update = np.outer(system[later, pivot] / row[pivot], row)
            system[later] -= update
            system[later, pivot] = 0.0
            magnitude[later] += np.abs(update)
        elif row[-1]:
            raise ValueError(f"restriction {i + 1} contradicts itself or those before it: no coefficients satisfy all")
    return independent, system[independent]


def _from_arrays(R: Any, r: Any, terms: list[Any]) -> Array:
    """[R, r], checked. The labels of a pandas R are the names of coefficients."""
    if r is None and isinstance(R, tuple) and len(R) == 2 and np.ndim(R[0]) == 2:
        R, r = R
    if isinstance(R, pd.Series):
        R = R.to_frame().T
    if isinstance(R, pd.DataFrame) and not isinstance(R.columns, pd.RangeIndex):
        R = finite_array("R", R, (2,)) @ np.eye(len(terms))[term_positions(R.columns, terms)]
    R = np.atleast_2d(finite_array("R", R, (1, 2)))
    r = finite_array("r", 0.0 if r is None else r, (0, 1))
    if R.shape[1] != len(terms):
        raise ValueError(f"R has {R.shape[1]} columns, but there are {len(terms)} coefficients")
    if r.ndim and len(r) != len(R):
        raise ValueError(f"r has {len(r)} values, but R has {len(R)} rows")
    return np.column_stack([R, np.broadcast_to(r, len(R))])


def _from_text(text: str, terms: list[Any], groups: Mapping[str, list[int]]) -> Array:
    """[R, r] from text. A restriction on a group is repeated for each of its coefficients."""
    runs = groupby(_tokens(text.strip(), terms, groups), lambda meanings: meanings == [","])
    # Two commas in a row stay as an equation, which cannot be read.
    equations = [tokens for is_comma, (*run,) in runs if not is_comma or len(run) > 1 for tokens in product(*run)]
    try:
        rows = [row for tokens in equations for row in _equation(tokens, len(terms))]
    except ValueError as error:
        raise ValueError(f"cannot read the restrictions {text!r}: {error}") from None
    system = np.reshape(rows, (-1, len(terms) + 1))
    system[:, -1] = 0.0 - system[:, -1]
    return system


def _equation(tokens: Sequence[Any], k: int) -> list[Array]:
    """The expressions that it sets to zero. Each is a vector: the weights of the k coefficients, and the constant."""
    stack, sides = ["end", *reversed(tokens), "="], []
    while (sign := stack.pop()) == "=":
        sides.append(_sum(stack, k))
    if sign != "end":
        raise ValueError(_UNREADABLE)
    return [left - right for left, right in pairwise(sides)] or sides


def _sum(stack: list[Any], k: int) -> Array:
    """Take a sum of products off the stack. A + or − between them is read as the sign of the next operand."""
    total = _product(stack, k)
    while stack[-1] in ("+", "-"):
        total = total + _product(stack, k)
    return total


def _product(stack: list[Any], k: int) -> Array:
    left = _operand(stack, k)
    while stack[-1] in ("*", "/", "**"):
        sign, right = stack.pop(), _operand(stack, k)
        if sign == "*" and not left[:-1].any():
            left, right = right, left
        if sign == "**" or right[:-1].any() or (sign == "/" and not right[-1]):
            raise ValueError(_NOT_LINEAR)
        left = left * right[-1] if sign == "*" else left / right[-1]
    return left


def _operand(stack: list[Any], k: int) -> Array:
    match stack.pop():
        case "+" | "-" as sign:
            return _operand(stack, k) * (1 if sign == "+" else -1)
        case "(":
            inner = _sum(stack, k)
            if stack.pop() == ")":
                return inner
        case (position, weight):
            if not np.isfinite(weight):
                raise ValueError(_NOT_LINEAR)
            return weight * np.eye(1, k + 1, position)[0]
    raise ValueError(_UNREADABLE)


def _tokens(text: str, terms: list[Any], groups: Mapping[str, list[int]]) -> Iterator[list[Any]]:
    """The meanings of each piece of `text`. Only the name of a group has several.

    A sign is itself, coefficient j is (j, 1), and a number c is (k, c). Names may hold signs, so they are looked up.
    """
    exact, loose = defaultdict(list), defaultdict(list)
    for position, term in enumerate(terms):
        for spelling in [form.format(*term) for form in _IN_SYSTEM] if isinstance(term, tuple) else [f"{term}"]:
            exact[spelling].append(position)
            loose[_loosely(spelling)].append(position)
    by_group = {_loosely(name): positions for name, positions in groups.items()}
    longest = 2 * max(map(len, exact), default=0) + 20  # room for spaces and backticks

    def positions_of(name: str) -> list[int]:
        if len(name) > longest or name.count("`") % 2 or re.fullmatch(_NUMBER, name):
            return []
        unquoted = name[1:-1] if name[:1] == name[-1:] == "`" else name
        positions = exact.get(unquoted) or loose.get(_loosely(name), [])
        if len(positions) > 1:
            meanings = ", ".join(repr(term_label(terms[j])) for j in positions)
            raise ValueError(f"{name!r} could be any of {meanings}; write the one that you mean in full")
        return positions or by_group.get(_loosely(unquoted), [])

    while text:
        if piece := next(filter(positions_of, reversed(_operands(text[: 2 * longest]))), ""):
            yield [(position, 1.0) for position in positions_of(piece)]
        elif found := re.match(rf"({_NUMBER}){_END_OF_OPERAND}|==|\*\*|[-+*/=,()]", text):
            piece = found[0]
            yield [(len(terms), float(piece)) if found[1] else piece.replace("==", "=")]
        else:
            name = next((name for name in _operands(text) if _depth(name) <= 0 and not name.count("`") % 2), text)
            if re.search("[<>]|!$", name):
                raise ValueError(f"{unknown_term(name, terms)}. A restriction is an equation, not an inequality")
            raise unknown_term(name.strip("`"), terms)
        text = text[len(piece) :].lstrip()


def _operands(text: str) -> list[str]:
    """The beginnings of `text` that could be an operand, from the shortest."""
    return [text[: end.start()] for end in re.finditer(_END_OF_OPERAND, text)]


def _depth(text: str) -> int:
    """How many brackets `text` leaves open."""
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def _loosely(name: str) -> str:
    """`name` without the backticks around its factors, or the spaces and backticks inside its brackets."""
    name = re.sub(r"^`|`$|`(?=[:.\[])|(?<=[:.\]])`", "", name)
    return re.sub(r"[\s`]", lambda found: "" if _depth(name[: found.start()]) > 0 else found[0], name)
