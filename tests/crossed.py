"""Cases that cross several choices, of which a quick run needs only some."""

from itertools import product

import pytest


def crossed(one_in, indirect=False, **choices):
    """Parametrise over every combination, and mark all but one in `one_in` as slow.

    The quick ones lie on diagonals. So each value meets every value of all other choices but one, provided that this
    one has at least `one_in` values.
    """
    cases = []
    for case in product(*map(enumerate, choices.values())):
        positions, values = zip(*case, strict=True)
        cases.append(pytest.param(*values, marks=[pytest.mark.slow] if sum(positions) % one_in else []))
    return pytest.mark.parametrize(list(choices), cases, indirect=indirect)
