"""The likelihood's derivatives, from a function of θ that gives a dense Ω. It must take a complex θ too."""

import numpy as np


def changes(omega, theta):
    """Each Ω̇ⱼ, by an imaginary step."""
    return np.array([omega(theta + 1e-30j * step).imag / 1e-30 for step in np.eye(len(theta))])


def derivatives(y, X, omega, theta, reml):
    """The score, and the three informations by name."""
    theta = np.asarray(theta, dtype=float)
    inverse, first = np.linalg.inv(omega(theta)), changes(omega, theta)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    a, Pi = P @ y, P if reml else inverse
    gradient, moves = Pi - np.outer(a, a), first @ a
    steps = 1e-5 * np.eye(len(theta))
    second = np.array([changes(omega, theta + step) - changes(omega, theta - step) for step in steps]) / 2e-5
    expected, average = np.einsum("iab,jba->ij", Pi @ first, Pi @ first) / 2, moves @ P @ moves.T / 2
    observed = 2 * average - expected + np.einsum("ab,ijab->ij", gradient, second) / 2
    score = -np.einsum("ab,jab->j", gradient, first) / 2
    return score, {"observed": observed, "expected": expected, "average": average}
