"""Covariances as people write them by hand. Each form is written once, and read with operators or with arrays."""

from functools import cached_property
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse

import ecops
from ecops import operators
from ecops.testing import dense

S = np.array([[2.0, 0.5], [0.5, 1.0]])
SINGULAR = np.array([[1.0, -1.0], [-1.0, 1.0]])
S3 = np.array([[2.0, 0.5, 0.25], [0.5, 1.0, -0.5], [0.25, -0.5, 1.5]])


def J(size):
    return np.ones((size, size))


def mean(size):
    return J(size) / size


def E(size):
    return np.eye(size) - mean(size)


def toeplitz(size):
    return scipy.linalg.toeplitz(0.5 ** np.arange(size))


def _low_rank(U, core=None):
    return U @ U.T if core is None else U @ core @ U.T


_ARRAYS = SimpleNamespace(
    Identity=np.eye,
    Diagonal=np.diag,
    Selector=dense.selector,
    Permutation=lambda order: np.eye(len(order))[order],
    HStack=np.hstack,
    LowRank=_low_rank,
    Projection=dense.projector,
    Kronecker=np.kron,
    KroneckerSum=lambda A, B: np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B),
    BlockDiagonal=lambda blocks: scipy.linalg.block_diag(*blocks),
    Woodbury=lambda A, U, core=None: A + _low_rank(U, core),
    as_operator=lambda x: x.toarray() if scipy.sparse.issparse(x) else x,
)


class Symbols:
    """The constructors, and the matrices of one panel, as operators or else as arrays."""

    def __init__(self, panel, arrays=False):
        self.panel, self._arrays = panel, arrays
        self.n, self.N, self.T = panel.n_obs, panel.n_units, panel.n_periods
        rng = np.random.default_rng(0)
        self.X, self.Z1, self.Z2 = (rng.integers(-4, 5, (size, 2)) / 2 for size in (self.n, self.N, self.T))
        self.d, self.d1, self.d2 = (rng.integers(1, 6, size) / 2 for size in (self.n, self.N, self.T))
        self.order = rng.permutation(self.n)
        self.I = self.Identity(self.n)
        self.D1 = dense.selector(panel.unit_codes, self.N) if arrays else panel.unit_selector
        self.D2 = dense.selector(panel.time_codes, self.T) if arrays else panel.time_selector
        self.G1, self.G2 = self.D1 @ self.D1.T, self.D2 @ self.D2.T
        self.two_way = self.I + 0.5 * self.G1 + 0.25 * self.G2

    def __getattr__(self, constructor):
        return getattr(_ARRAYS if self._arrays else operators, constructor)

    def groups(self, codes):
        """The term of an effect with these codes."""
        return self.LowRank(self.Selector(codes, codes.max() + 1))

    def kron(self, A, B):
        if not self._arrays:
            return self.panel.kron(A, B)
        units, periods = self.panel.unit_codes, self.panel.time_codes
        return A[np.ix_(units, units)] * B[np.ix_(periods, periods)]

    def K(self, Z):
        return self.Projection(Z if Z.ndim == 2 else Z[:, None])

    def M(self, Z):
        return np.eye(len(Z)) - self.K(Z) if self._arrays else self.K(Z).complement()

    def inv(self, A):
        return np.linalg.inv(A) if self._arrays else A.inv()

    def within(self, effects):
        dummies = {"unit": [self.D1], "time": [self.D2], "both": [self.D1, self.D2]}[effects]
        return self.M(np.hstack(dummies)) if self._arrays else self.panel.within(effects)

    def between(self, effects):
        return self.I - self.within(effects) if self._arrays else self.panel.between(effects)

    def components(self, *variances, **options):
        return (dense if self._arrays else ecops).error_components(self.panel, *variances, **options)

    @cached_property
    def unit_blocks(self):
        """A block for each unit, for rows that are unit-major."""
        lengths = np.bincount(self.panel.unit_codes)
        blocks = {length: toeplitz(length) for length in set(lengths)}
        return [scale * blocks[length] for scale, length in zip(self.d1, lengths, strict=True)]


ANY_PANEL = {
    "selectors": lambda s: s.I + 0.5 * s.D1 @ s.D1.T + 0.2 * s.D2 @ s.D2.T,
    "terms in another order": lambda s: s.D2 @ (0.2 * s.D2.T) + s.G1 / 2 + 3 * s.I,
    "a term twice, less a part": lambda s: sum([s.G1, s.I, s.G2, s.G1]) - 0.5 * s.G1,
    "a multiple of the whole": lambda s: 2 * (s.I + 0.5 * (s.G1 + s.G2)),
    "zero variances": lambda s: s.I + 0.0 * s.G1 + 0 * s.G2,
    "low-rank terms": lambda s: s.I + s.LowRank(s.D1) + s.LowRank(s.D2, 0.2 * s.Identity(s.T)),
    "nested Woodbury": lambda s: s.Woodbury(s.Woodbury(s.I, s.D1), s.D2, s.Diagonal(s.d2)),
    "a singular core": lambda s: s.Woodbury(s.two_way, s.X, SINGULAR),
    "a zero core": lambda s: s.Woodbury(s.Diagonal(s.d), s.X, np.zeros((2, 2))),
    "a negative core": lambda s: s.Woodbury(s.two_way, s.X, -S / (20 * s.n)),
    "a negative unit variance": lambda s: s.I - s.G1 / (2 * s.T) + s.G2,
    "a dense core over periods": lambda s: s.I + s.G1 + s.D2 @ s.as_operator(toeplitz(s.T)) @ s.D2.T,
    "variances by unit": lambda s: s.I + s.D1 @ s.Diagonal(s.d1) @ s.D1.T + s.G2,
    "variances by unit, some zero": lambda s: s.I + s.LowRank(s.D1, s.Diagonal(s.d1 - 0.5)) + s.G2,
    "a thin term over units": lambda s: s.two_way + s.D1 @ s.LowRank(s.Z1, S) @ s.D1.T,
    "a thin array": lambda s: s.I + s.as_operator(s.X) @ s.as_operator(S) @ s.as_operator(s.X.T),
    "a thin product": lambda s: s.two_way + s.LowRank(s.D1 @ s.as_operator(s.Z1)),
    "a thin term with no columns": lambda s: s.Woodbury(s.two_way, s.X[:, :0]),
    "selectors side by side": lambda s: s.I + s.LowRank(s.HStack([s.D1, s.D2, s.X])),
    "side by side with a block core": lambda s: s.Woodbury(
        s.I, s.HStack([s.D1, s.D2]), s.BlockDiagonal([0.5 * s.Identity(s.N), toeplitz(s.T)])
    ),
    "a diagonal base": lambda s: s.Diagonal(s.d) + 0.5 * s.G1 + 0.2 * s.G2,
    "a diagonal base with a zero": lambda s: s.Diagonal(s.d * (np.arange(s.n) > 0)) + s.G1 + s.G2,
    "a sparse diagonal base": lambda s: s.as_operator(scipy.sparse.diags_array(s.d)) + s.G1 + s.G2,
    "sparse dummies": lambda s: (
        s.I + s.G2 + s.LowRank(s.as_operator(scipy.sparse.eye_array(s.N, format="csr")[s.panel.unit_codes]))
    ),
    "weighted dummies": lambda s: s.I + s.LowRank(s.Diagonal(s.d) @ s.D1) + s.G2,
    "random slopes": lambda s: s.Woodbury(
        s.I + s.G2, s.Selector(s.panel.unit_codes, s.N, s.X), s.Kronecker(s.Identity(s.N), SINGULAR)
    ),
    "a third crossed effect": lambda s: s.two_way + s.groups(s.order % 3),
    "units nested in pairs": lambda s: s.I + s.G1 + s.groups(s.panel.unit_codes // 2),
    "nested and crossed": lambda s: s.two_way + s.groups(s.panel.unit_codes // 2) + s.groups(s.panel.unit_codes // 4),
    "spells nested in units": lambda s: s.two_way + s.groups(2 * s.panel.unit_codes + s.panel.time_codes % 2),
    "scaled rows": lambda s: s.Diagonal(s.d) @ s.two_way @ s.Diagonal(s.d),
    "permuted rows": lambda s: s.Permutation(s.order) @ s.two_way @ s.Permutation(s.order).T,
    "within and between": lambda s: 2 * s.within("unit") + 5 * s.between("unit"),
    "two-way within and between": lambda s: 2 * s.within("both") + 5 * s.between("both"),
    "projectors plus an effect": lambda s: s.within("unit") + 3 * s.between("unit") + s.G2,
    "an inverse plus a term": lambda s: s.inv(s.I + s.G1) + s.G2,
    "a process plus a term": lambda s: s.components(1.0, 0.5, 0.2, errors=ecops.AR1(0.6)) + s.LowRank(s.X),
    "a process plus noise": lambda s: s.components(1.0, 0.5, 0.2, errors=ecops.MA1(0.6)) + s.Diagonal(s.d),
    "a system": lambda s: s.Kronecker(S3, s.I),
    "a system with a thin term": lambda s: s.Woodbury(s.Kronecker(S, s.I), np.vstack([s.X, s.X[::-1]])),
    "a system with unit effects": lambda s: s.Kronecker(S, s.I) + s.Kronecker(SINGULAR, s.G1),
    "a system with both effects": lambda s: s.Kronecker(S, s.I) + s.Kronecker(S + 1, s.G1) + s.Kronecker(S.T @ S, s.G2),
    "a system, equations last": lambda s: s.Kronecker(s.I, S) + s.Kronecker(s.G1, S + 1) + s.Kronecker(s.G2, SINGULAR),
    "a system of projectors": lambda s: s.Kronecker(S, s.within("unit")) + s.Kronecker(S + 1, s.between("unit")),
    "a system with stacked selectors": lambda s: s.Woodbury(
        s.Kronecker(S, s.I), s.Kronecker(s.Identity(2), s.D1), s.Kronecker(S + 1, s.Identity(s.N))
    ),
    "a system with shared effects": lambda s: s.Kronecker(S, s.I) + s.LowRank(s.Kronecker(np.ones((2, 1)), s.D1)),
    "a Kronecker product of covariances": lambda s: s.Kronecker(S, s.two_way),
    "a block diagonal of covariances": lambda s: s.BlockDiagonal([s.two_way, S, s.Diagonal(s.d) + s.G1]),
    "kron with thin factors": lambda s: (
        s.I + s.kron(s.Identity(s.N), s.LowRank(s.Z2, S)) + s.kron(s.LowRank(s.Z1, SINGULAR), s.Identity(s.T))
    ),
    "kron with J over periods": lambda s: s.I + 0.5 * s.kron(s.Identity(s.N), J(s.T)),
    "kron with projectors": lambda s: (
        s.kron(s.M(s.Z1), s.M(s.Z2))
        + 2 * s.kron(s.K(s.Z1), s.M(s.Z2))
        + 3 * s.kron(s.M(s.Z1), s.K(s.Z2))
        + 4 * s.kron(s.K(s.Z1), s.K(s.Z2))
    ),
    "kron with blocks": lambda s: s.kron(s.Identity(s.N), toeplitz(s.T)),
    "kron with blocks and effects": lambda s: s.kron(s.Diagonal(s.d1), toeplitz(s.T)) + s.G1 + s.G2,
}

# These need the rows of a complete panel in unit-major order.
GRID = {
    "Kronecker with J over periods": lambda s: s.I + 0.5 * s.Kronecker(s.Identity(s.N), J(s.T)),
    "Kronecker with columns of ones": lambda s: (
        s.I
        + s.LowRank(s.Kronecker(s.Identity(s.N), np.ones((s.T, 1))))
        + s.LowRank(s.Kronecker(np.ones((s.N, 1)), s.Identity(s.T)))
    ),
    "Kronecker with projectors": lambda s: (
        s.Kronecker(s.M(np.ones(s.N)), E(s.T))
        + 2 * s.Kronecker(s.M(np.ones(s.N)), mean(s.T))
        + 3 * s.Kronecker(s.K(np.ones(s.N)), E(s.T))
        + 4 * s.Kronecker(s.K(np.ones(s.N)), mean(s.T))
    ),
    "Kronecker with Z": lambda s: (
        s.I + s.Kronecker(s.LowRank(s.Z1, S), s.Identity(s.T)) + s.Kronecker(s.Identity(s.N), s.Z2 @ S @ s.Z2.T)
    ),
    "Kronecker with a thin U": lambda s: s.Woodbury(
        s.I, s.Kronecker(s.Identity(s.N), s.Z2), s.Kronecker(s.Identity(s.N), S)
    ),
    "Kronecker and selectors": lambda s: s.Kronecker(s.Identity(s.N), np.eye(s.T) + J(s.T)) + s.G2,
    "a Kronecker sum": lambda s: s.KroneckerSum(s.Woodbury(s.Identity(s.N), s.Z1), toeplitz(s.T)),
    "a Kronecker sum of diagonals": lambda s: s.KroneckerSum(s.Diagonal(s.d1), s.Diagonal(s.d2)) + s.G1,
    "a Kronecker base": lambda s: s.Kronecker(s.Identity(s.N), toeplitz(s.T)) + s.G1 + s.G2,
    "a block-diagonal base": lambda s: s.BlockDiagonal(s.unit_blocks) + s.G1 + s.G2,
    "a stack of blocks": lambda s: s.BlockDiagonal(np.array(s.unit_blocks)) + s.LowRank(s.X),
}

# The same, and they hold an N × N array.
SMALL_GRID = {
    "Kronecker with dense J": lambda s: (
        s.I + 0.5 * s.Kronecker(np.eye(s.N), J(s.T)) + 0.2 * s.Kronecker(J(s.N), np.eye(s.T))
    ),
    "Kronecker with dense E and means": lambda s: (
        s.Kronecker(E(s.N), E(s.T))
        + 2 * s.Kronecker(E(s.N), mean(s.T))
        + 3 * s.Kronecker(mean(s.N), E(s.T))
        + 4 * s.Kronecker(mean(s.N), mean(s.T))
    ),
    "Kronecker with dense Z": lambda s: (
        s.I + s.Kronecker(s.Z1 @ S @ s.Z1.T, np.eye(s.T)) + s.Kronecker(np.eye(s.N), s.Z2 @ SINGULAR @ s.Z2.T)
    ),
    "Kronecker with correlated units": lambda s: s.Kronecker(toeplitz(s.N), s.Identity(s.T)) + s.G1 + s.G2,
    "Kronecker with correlated effects": lambda s: s.I + s.Kronecker(toeplitz(s.N), J(s.T)),
    "Kronecker with correlated periods": lambda s: s.I + s.G1 + s.Kronecker(J(s.N), toeplitz(s.T)),
    "a dense Kronecker sum": lambda s: s.KroneckerSum(toeplitz(s.N), toeplitz(s.T)),
    "a dense matrix plus terms": lambda s: s.as_operator(toeplitz(s.n)) + s.G1,
}

FORMS = ANY_PANEL | GRID | SMALL_GRID
