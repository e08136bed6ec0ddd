"""Expression trees of any size and scale. Each is written once, and read as operators, as floats or in 150 digits."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse
from hypothesis import strategies as st

import ecops
from ecops import operators as ops
from ecops.testing import dense

EPS = np.finfo(float).eps
digits = mpmath.mp.clone()
digits.dps = 150

SOLVES = frozenset({"solve", "logdet"})
DEFINITE = SOLVES | {"whitener", "diagonal"}
COVARIANCE = DEFINITE | {"power"}


class Tree(NamedTuple):
    """`read` takes an algebra. `sure` names the operations that the manual promises."""

    read: Callable
    sure: frozenset = frozenset()
    is_singular: bool = False


class Operators:
    kron, inv, power = ops.Kronecker, staticmethod(ops.Operator.inv), staticmethod(pow)

    def number(self, value):
        return value

    def leaf(self, operator, matrix, normwise=False):
        return operator()

    def blocks(self, *parts):
        return ops.BlockDiagonal(parts)

    def solve(self, A, B):
        return A.inv() @ B


class Floats:
    """With a generator, every leaf is off by `rounding` at random, and so is the operand of every inverse or power."""

    kron, blocks, eigh = map(staticmethod, (np.kron, scipy.linalg.block_diag, np.linalg.eigh))
    rounding = 1e4 * EPS  # enough to stand out from the true rounding

    def __init__(self, rng=None):
        self.rng, self.operands = rng, []

    def operand(self, A):
        self.operands.append(A)
        return self.rounded(A, normwise=True)

    def array(self, values):
        return np.asarray(values, dtype=float)

    def rounded(self, A, normwise=False):
        if self.rng is None:
            return A
        noise = self.array(self.rounding * self.rng.uniform(-1, 1, np.shape(A)))
        return A + noise * (np.abs(A).max() if normwise else A)

    def number(self, value):
        return self.rounded(self.array([value]))[0]

    def leaf(self, operator, matrix, normwise=False):
        return self.rounded(matrix(type(self)()), normwise)

    def inv(self, A):
        return self.solve(A, self.array(np.eye(len(A))))

    def solve(self, A, B):
        return np.linalg.solve(self.operand(A), B)

    def power(self, A, gamma):
        values, vectors = self.eigh(self.operand(A))
        powers = np.abs(values) ** self.array([gamma])
        # A sum of shifted inverses gives up a digit or two of each eigenvalue, where those are far apart.
        return (
            vectors * (powers + min(values.max() / abs(values.min()), 16) * (self.rounded(powers) - powers))
        ) @ vectors.T


class Exact(Floats):
    rounding = EPS

    def array(self, values):
        return np.vectorize(digits.mpf, otypes=[object])(np.asarray(values, dtype=float))

    def solve(self, A, B):
        return np.array((digits.matrix(self.operand(A).tolist()) ** -1).tolist(), dtype=object) @ B

    def eigh(self, A):
        values, vectors = digits.eigsy(digits.matrix(((A + A.T) / 2).tolist()))
        return np.array(values.tolist(), dtype=object)[:, 0], np.array(vectors.tolist(), dtype=object)


def stored(matrix, make=ops.as_operator):
    return lambda a: a.leaf(lambda: make(matrix), lambda b: b.array(matrix))


def given_by(operator, matrix):
    return lambda a: a.leaf(lambda: operator, lambda b: b.array(matrix))


def identity(size):
    return given_by(ops.Identity(size), np.eye(size))


def as_sparse(matrix):
    return ops.as_operator(scipy.sparse.csr_array(matrix))


class Trees:
    """Trees on a complete panel, whose scalars run from 10^−`reach` to 10^`reach`."""

    def __init__(self, draw, N, T, reach):
        self.draw, self.N, self.T, self.n, self.reach = draw, N, T, N * T, reach
        self.rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
        self.panel = ecops.Panel.balanced(N, T)

    def one_of(self, *options):
        return self.draw(st.sampled_from(options))

    def scale(self):
        return 10.0 ** self.draw(st.just(0) | st.integers(-self.reach, self.reach)) * self.rng.uniform(1, 2)

    def scaled(self, read, sign=1):
        scale = sign * self.scale()
        return lambda a: a.number(scale) * read(a)

    def entries(self, size):
        """Positive numbers, of which none, one, a few or all have a scale of their own."""
        entries = self.rng.uniform(1, 2, size)
        entries[self.rng.permutation(size)[: self.one_of(0, 1, 2, size // 2)]] *= self.scale()
        return entries * 10.0 ** (self.rng.uniform(-0.25, 0.25, size) * self.one_of(0, 0, self.reach))

    def definite(self, size):
        factor = self.rng.normal(size=(size, size)) / np.sqrt(size) * np.sqrt(self.entries(size))
        matrix = factor @ factor.T + np.diag(self.entries(size))
        return (matrix + matrix.T) / 2

    def diagonal(self, size):
        entries = self.entries(size)
        return given_by(ops.Diagonal(entries), np.diag(entries))

    def band(self, size, symmetric=True):
        above, below = self.rng.uniform(-1, 1, (2, size - 1))
        return np.diag(self.rng.uniform(2, 3, size)) + np.diag(above, 1) + np.diag(above if symmetric else below, -1)

    def base(self):
        kind = self.one_of("identity", "diagonal", "blocks", "I⊗S", "S⊗I", "process")
        if kind == "blocks":
            stack = self.definite(self.T) * self.entries(self.N)[:, None, None]
            return given_by(ops.BlockDiagonal(stack), scipy.linalg.block_diag(*stack))
        if kind == "process":
            rho = self.one_of(0.5, -0.75, 0.875)
            own = ecops.error_components(self.panel, 1 - rho**2, errors=ecops.AR1(rho))
            return given_by(own, np.kron(np.eye(self.N), scipy.linalg.toeplitz(rho ** np.arange(self.T))))
        if "⊗" in kind:
            factors = (identity(self.N), stored(self.definite(self.T)))[:: 1 if kind == "I⊗S" else -1]
            return lambda a: a.kron(*(factor(a) for factor in factors))
        return identity(self.n) if kind == "identity" else self.diagonal(self.n)

    def selector(self, q=1):
        levels = self.one_of(2, self.N, self.n // 2, self.n)
        codes = self.one_of(0, 1, 2)
        codes = (self.panel.unit_codes, self.panel.time_codes, self.rng.integers(levels, size=self.n))[codes]
        values = self.rng.normal(size=(self.n, q)) if q > 1 or self.one_of(False, False, True) else None
        return given_by(*(make(codes, codes.max() + 1, values) for make in (ops.Selector, dense.selector))), codes

    def term(self, sign=1):
        kind = self.one_of("effect", "variances", "slopes", "thin")
        if kind == "thin":
            width = self.one_of(1, 2, 3)
            U, core = stored(self.rng.normal(size=(self.n, width))), stored(self.definite(width))
        elif kind == "slopes":
            (U, codes), S = self.selector(2), stored(self.definite(2))
            levels = identity(codes.max() + 1)
            core = lambda a: a.kron(levels(a), S(a))  # noqa: E731
        else:
            U, codes = self.selector()
            core = (identity if kind == "effect" else self.diagonal)(codes.max() + 1)
        return self.scaled(lambda a: U(a) @ core(a) @ U(a).T, sign)

    def covariance(self, signs=(1,)):
        parts = [self.scaled(self.base()), *(self.term(self.one_of(*signs)) for _ in range(self.one_of(1, 2, 3, 0)))]
        return Tree(lambda a: sum(part(a) for part in parts), COVARIANCE if signs == (1,) else frozenset())

    def error_components(self, serial):
        """The sum on an identity or a process, in which unit and time effects have their usual meaning."""
        rho = self.one_of(0.0, 0.5) if serial else 0.0
        errors = ecops.error_components(self.panel, 1 - rho**2, errors=ecops.AR1(rho) if rho else None)
        base = self.scaled(given_by(errors, np.kron(np.eye(self.N), scipy.linalg.toeplitz(rho ** np.arange(self.T)))))
        dummies = [given_by(D, D.to_dense()) for D in (self.panel.unit_selector, self.panel.time_selector)]
        terms = [self.scaled(lambda a, D=D: D(a) @ D(a).T) for D in dummies[: self.one_of(1, 2)]]
        return lambda a: base(a) + sum(term(a) for term in terms)

    def sparse(self):
        symmetric = self.one_of(True, False)
        return Tree(self.scaled(stored(self.band(self.n, symmetric), as_sparse)), COVARIANCE if symmetric else SOLVES)

    def kronecker_pair(self):
        def product(nugget):
            left, right = (identity(m) if nugget else stored(self.definite(m)) for m in (self.N, self.T))
            return self.scaled(identity(self.n) if nugget else lambda a: a.kron(left(a), right(a)))

        first, second = product(False), product(self.one_of(True, False))
        return Tree(lambda a: first(a) + second(a), DEFINITE)

    def spatial(self):
        weights = np.abs(self.band(self.N, symmetric=False)) * (1 - np.eye(self.N))
        W = stored(weights / weights.sum(axis=1, keepdims=True), self.one_of(as_sparse, ops.as_operator))
        rho, whole, periods = self.one_of(0.5, -0.9, 1 - 1 / (2 + self.scale())), identity(self.n), identity(self.T)
        return Tree(lambda a: whole(a) - a.number(rho) * a.kron(W(a), periods(a)), SOLVES)

    def differenced(self):
        omega, step = self.error_components(serial=True), np.diff(np.eye(self.T), axis=0)
        F = given_by(self.panel.diff(), np.kron(np.eye(self.N), step))
        return Tree(lambda a: F(a) @ omega(a) @ F(a).T, DEFINITE)

    def within(self):
        omega, T = self.error_components(serial=True), self.T
        demeaning = lambda b: np.kron(b.array(np.eye(self.N)), b.array(T * np.eye(T) - 1) / T)  # noqa: E731
        W = lambda a: a.leaf(self.panel.within, demeaning, normwise=True)  # noqa: E731
        return Tree(lambda a: W(a) @ omega(a) @ W(a), frozenset({"pinv"} if T <= 256 else ()), is_singular=True)

    def principal(self):
        omega, rows = self.covariance(), self.rng.permutation(self.n)[: self.one_of(self.n - 1, self.n // 2)]
        rows = np.sort(rows) if self.one_of(True, False) else rows
        return Tree(lambda a: omega.read(a)[np.ix_(rows, rows)], COVARIANCE)

    def conditional(self):
        omega, (f, o) = self.covariance(), np.split(self.rng.permutation(self.n), [self.one_of(2, self.n // 2)])

        def read(a):
            A = omega.read(a)
            return A[np.ix_(f, f)] - A[np.ix_(f, o)] @ a.solve(A[np.ix_(o, o)], A[np.ix_(o, f)])

        return Tree(read, DEFINITE)

    def small_product(self):
        omega, X = self.covariance(), stored(self.rng.normal(size=(self.n, 3)) * self.entries(3))
        return Tree(lambda a: X(a).T @ a.inv(omega.read(a)) @ X(a), COVARIANCE)

    def square(self, depth):
        """An n × n tree."""
        kinds = ["covariance", "signed", "sparse", "kronecker_pair", "spatial"]
        kind = self.one_of(*kinds, *["sum", "product", "scaled rows", "permuted", "inverse", "root"] * (depth > 0))
        if kind in kinds:
            return self.covariance(signs=(1, -1)) if kind == "signed" else getattr(self, kind)()
        A = self.covariance() if kind == "root" else self.square(depth - 1)
        if kind == "sum":
            other = self.one_of(self.term, lambda sign: self.scaled(self.square(depth - 1).read, sign))
            B = other(self.one_of(1, -1))
            return Tree(lambda a: A.read(a) + B(a))
        if kind == "product":
            B = self.square(depth - 1)
            return Tree(lambda a: A.read(a).T @ B.read(a), A.sure & B.sure & SOLVES)
        if kind == "inverse":
            return Tree(lambda a: a.inv(A.read(a)), A.sure & SOLVES)
        if kind == "root":
            gamma = self.one_of(0.5, -0.5, 1.25)
            return Tree(lambda a: a.power(A.read(a), gamma), SOLVES)
        order = self.rng.permutation(self.n)
        F = self.diagonal(self.n) if kind == "scaled rows" else given_by(ops.Permutation(order), np.eye(self.n)[order])
        return Tree(lambda a: F(a) @ A.read(a) @ F(a).T, A.sure & DEFINITE)

    def composed(self):
        A, S = self.square(1), self.scaled(stored(self.definite(2)))
        if self.one_of(True, False):
            return Tree(lambda a: a.blocks(A.read(a), S(a)), A.sure)
        return Tree(lambda a: a.kron(S(a), A.read(a)), A.sure)

    def any(self, kind):
        return self.square(2) if kind == "nested" else self.square(0) if kind == "flat" else getattr(self, kind)()


KINDS = [
    "covariance",
    "flat",
    "nested",
    "composed",
    "differenced",
    "within",
    "principal",
    "conditional",
    "small_product",
]
