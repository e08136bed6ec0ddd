"""Every tolerance. Each is relative to the numbers that the judged one was made from, unless it says otherwise."""

import numpy as np

EPS = float(np.finfo(np.float64).eps)

# Rounding: in a few operations; in a short sum, such as a pivot; in a long one whose terms cancel; and between two
# ways to compute one number.
ROUNDING, SHORT_SUM, CANCELLED, EQUAL = 16 * EPS, 48 * EPS, 448 * EPS, 4096 * EPS
# An entry of an inverse that no longer changes a sum with the diagonal one.
NEGLIGIBLE = EPS / 20
# A pivot of cross-products over all rows. A null direction leaves less than EQUAL, and one row that links two levels
# of a billion leaves more than these.
NULL_PIVOT, DEPENDENT = 1e-10, 1e-11
# A pivot of a sparse factor, which cannot choose its order, relative to the squared length of its whole null vector.
NULL_VECTOR = 1e-13
# The imaginary part that carries a derivative, and the ratio of variances that stands for zero beside it.
COMPLEX_STEP, NO_VARIANCE = 1e-20, 1e-60
# Below this ratio, a derivative in the variance that is carried so keeps fewer than eleven digits.
TINY_VARIANCE = 1e-5
# A difference of two squares says nothing below this, and two estimates that agree to it are the same.
HALF_DIGITS = EPS**0.5
# The distance from a whole number of what is one in exact arithmetic, after a solve.
WHOLE = 1e-6
# A Woodbury inverse is kept if its error on a probe is within this many times ε times the condition number. It needs no
# probe over a base whose smallest eigenvalue is at least this share of its typical one.
GROWTH, EVEN = 100.0, 1e-2
# If the probe fails, the base is lifted where it is below this share of the sum.
WEAK = 0.25
# A negative term that leaves less than this of its base is not eliminated early, as the step would lose digits.
MARGIN = 1e-3

# The share of a column's square that earlier columns must leave: for its Cholesky factor to keep twelve digits, and
# for the column to be left as it is when others are orthogonalised.
WELL_CONDITIONED, NEARLY_ORTHOGONAL = 1e-4, 0.1
# In a pseudo-inverse, units of measurement count only where columns differ in length by more than this factor.
UNLIKE_UNITS = 300.0
# Two estimators whose variances differ by less than this share are equally efficient.
SAME_VARIANCE = 1e-8
# A sandwich variance below this share of the classical one is rounding.
NO_SANDWICH = 1e-13
# A Schur complement with a smaller pivot keeps fewer than ten digits, and its factor is refined.
REFINED = 1e-6
# The length of a regressor's residual on earlier ones that counts as zero: read from rows, and from a Gram matrix.
COLLINEAR, COLLINEAR_IN_GRAM = 1e-10, 1e-6

# Newton's decrement of a deviance, which is absolute: at a minimum, and near one. Then the least curvature.
CONVERGED, NEARLY_CONVERGED, FLAT = 1e-10, 1e-5, 1e-9
# An iteration has settled when no coefficient moves by this many standard errors.
SETTLED = 1e-9
# Two deviances that differ by less belong to equally high maxima.
SAME_DEVIANCE = 1e-6
# In standard errors: the step of a difference of the first or second order, and of the fourth; and a distance or a
# slope that is as good as 0.
DIFFERENCE_STEP, WIDE_STEP, NEAR_ZERO = 1e-4, 1e-3, 1e-3
# The least eigenvalue of an information with unit diagonal: that calls for a closer look, and that then counts as 0.
WEAKLY_IDENTIFIED, UNIDENTIFIED = 1e-2, 1e-6
# Effects may exceed the disturbances by these factors before a likelihood by dense blocks would lose digits: those of a
# unit, which join its block, and the others, summed over their rows.
FOLDED_RATIO, CROSSED_RATIO = 1e3, 1e7
# tanh(7).
HIGHEST_CORRELATION = 1 - 1.66e-6


def deviance_noise(n_obs: int) -> float:
    """The absolute rounding error of −2ℓ."""
    return 2 * SHORT_SUM * n_obs
