"""How the cost of each rule grows with the rows: ten times as many should cost at most 15 times as much."""

import tracemalloc

import numpy as np
import scipy.linalg
import scipy.sparse

import ecops
from benchmarks.harness import Row, against
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Operator, Permutation, VStack, as_operator
from ecops.testing import assert_equal

ROWS, T, TARGET = 200_000, 20, 15
MODEL = {"unit": 0.5, "time": 0.2}
R, S = (scipy.linalg.toeplitz(rho ** np.arange(T)) for rho in (0.5, -0.3))


class Exchangeable(Operator):
    """A user's block-diagonal operator: the power γ of I + J in each unit."""

    def __init__(self, n, gamma=1.0):
        super().__init__((n, n), symmetric=True)
        self.gamma = gamma

    def _apply(self, X):
        cube = X.reshape(-1, T, X.shape[1])
        return (cube + ((1 + T) ** self.gamma - 1) * cube.mean(axis=1, keepdims=True)).reshape(X.shape)

    def _power(self, gamma):
        return Exchangeable(self.shape[0], self.gamma * gamma)

    def _logdet(self):
        return self.gamma * np.log(1 + T) * self.shape[0] / T

    def _row_groups(self):
        return np.arange(self.shape[0]) // T


def forms(n):
    """Functions that write each operator anew. Dense factors and the spatial weights do not grow with n."""
    rng, N = np.random.default_rng(0), n // T
    panel, I = ecops.Panel.balanced(N, T), Identity(n)  # noqa: E741
    D1, D2, X, d = panel.unit_selector, panel.time_selector, rng.normal(size=(n, 5)), rng.uniform(1, 2, n)
    ring = scipy.sparse.csr_array(np.roll(np.eye(500), 1, axis=0) * 0.6 + np.roll(np.eye(500), -1, axis=0) * 0.4)
    band = scipy.sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(N, N))
    some, later = np.flatnonzero(rng.random(n) < 0.8), panel.time_codes >= T - 2
    weak = np.where(panel.time_codes == 0, 1e-16, d)

    def omega(errors=None):
        return ecops.error_components(panel, **MODEL, errors=errors)

    def around(F, A):
        return F @ A @ F.T

    def conditional(A):
        f, o = np.flatnonzero(later), np.flatnonzero(~later)
        return A[np.ix_(f, f)] - A[np.ix_(f, o)] @ A[np.ix_(o, o)].inv() @ A[np.ix_(o, f)]

    def looped(step, times):
        A = omega()
        for _ in range(times):
            A = step(A)
        return A

    ar = ecops.AR1(0.5)
    return {
        "X′Ω⁻¹X": lambda: around(as_operator(X).T, omega().inv()),
        "(I⊗X)′(S⊗Ω)⁻¹(I⊗X)": lambda: around(Kronecker(Identity(2), X).T, Kronecker(R[:2, :2], omega()).inv()),
        "A⊗B + C⊗D, A and C diagonal": lambda: Kronecker(Diagonal(d[:N]), R) + Kronecker(Diagonal(d[-N:]), S),
        "A⊗B + I, A sparse": lambda: Kronecker(band, R) + I,
        "Ω⊗B + I": lambda: Kronecker(ecops.error_components(ecops.Panel.balanced(N // 5, 5), **MODEL), R) + I,
        "I − ρ·W⊗I": lambda: I - 0.5 * Kronecker(ring, Identity(n // 500)),
        "I − ρ·I⊗W, W dense": lambda: I - Kronecker(Identity(n // 500), 0.5 * ring.toarray()),
        "FΩF′, differences": lambda: around(panel.diff(), omega()),
        "FΩF′, differences, AR(1)": lambda: around(panel.diff(), omega(ar)),
        "FΩF′, forward deviations": lambda: around(panel.forward_deviations(), omega()),
        "a principal part, AR(1)": lambda: omega(ar)[np.ix_(some, some)],
        "a conditional covariance": lambda: conditional(omega()),
        "a conditional covariance, AR(1)": lambda: conditional(omega(ar)),
        "a base with a tiny entry in each unit": lambda: Diagonal(weak) + LowRank(D1) + LowRank(D2),
        "a user's blocks plus effects": lambda: Exchangeable(n) + LowRank(D1) + LowRank(D2),
        "a sum 2,000 deep": lambda: looped(lambda A: 0.5 * A + I, 2000),
        "a sum that shares its parts, 100 deep": lambda: looped(lambda A: 0.25 * A + 0.75 * A, 100),
        "Ω to the power −1,000,000": lambda: (I + 1e-8 * LowRank(D1)) ** -(10**6),
        "a permutation to the power 10⁹": lambda: Permutation(np.roll(np.arange(n), 1)) ** 10**9,
    }, {
        "(WΩW)⁺, AR(1)": lambda x: around(panel.within(), omega(ar)).pinv() @ x,
        "the spectrum of a diagonal": lambda x: Diagonal(d).spectrum()[0].projector @ x,
        "assert_equal": lambda x: assert_equal(VStack([panel.within(), panel.diff()]) @ D1, 0),
    }


def jobs(n):
    inverted, others = forms(n)
    x = np.sin(np.arange(2 * n))

    def solve(make):
        A = make()
        b = x[: A.shape[0]]
        return A.solve(b), A.logdet()

    for make in inverted.values():
        A = make()
        assert_equal(A @ A.inv(), Identity(A.shape[0]))
    return {name: lambda make=make: solve(make) for name, make in inverted.items()} | {
        name: lambda call=call: call(x[:n]) for name, call in others.items()
    }


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling():
    small, large = jobs(ROWS // 10), jobs(ROWS)
    for name in large:
        yield against(f"{name}, {ROWS:,} rows", large[name], "a tenth of them", small[name], TARGET)
        yield Row("its peak memory", peak_bytes(large[name]), "the same", peak_bytes(small[name]), TARGET, "bytes")
