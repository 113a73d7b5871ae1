"""Dense answers to the Riccati equations, from their formulas, SciPy's solvers and Kronecker products."""

import numpy as np
import scipy.linalg as la

from tests.oracles import full


def arrays(system):
    return full(system.A), full(system.E), [full(N) for N in system.noise]


def feedback(A, E, B, R, S, X, discrete=False):
    return la.solve(R + discrete * B.T @ X @ B, ((A if discrete else E).T @ X @ B + S).T)


def residual(A, E, noise, B, Q, R, S, X, discrete=False):
    K, drift = feedback(A, E, B, R, S, X, discrete), A.T @ X @ A - E.T @ X @ E if discrete else 2 * A.T @ X @ E
    return (drift + drift.T) / 2 + sum(N.T @ X @ N for N in noise) + Q - K.T @ (R + discrete * B.T @ X @ B) @ K


def generator(A, E, noise, discrete=False):
    drift = np.kron(A.T, A.T) - np.kron(E.T, E.T) if discrete else np.kron(A.T, E.T) + np.kron(E.T, A.T)
    return drift + sum(np.kron(N.T, N.T) for N in noise)


def rate(A, E, noise, discrete=False):
    """Negative for a system that is stable in the mean square."""
    return la.eigvals(la.solve(np.kron(E.T, E.T), generator(A, E, noise, discrete))).real.max()


def algebraic(A, E, noise, B, Q, R, S, discrete=False):
    """The stabilizing solution, with the noise term as a source until Newton's method takes over. None without one."""
    solve, (F, G, *modes) = (
        la.solve_discrete_are if discrete else la.solve_continuous_are,
        map(la.inv(E).dot, (A, B, *noise)),
    )
    X = np.zeros_like(A)
    for _ in range(60 if noise else 1):
        source = Q + sum(N.T @ X @ N for N in modes)
        X, old = solve(F, G, (source + source.T) / 2, R, s=S), X
        if (change := la.norm(X - old) / la.norm(X)) < (1e-3 if len(A) <= 30 else 1e-12) or la.norm(X) > 1e14:
            break
    X = la.solve(E.T, la.solve(E.T, X).T)
    if len(A) > 30:
        return X if not noise or change < 1e-10 else None
    for _ in range(12):
        closed = A - B @ feedback(A, E, B, R, S, X, discrete)
        step = np.linalg.solve(
            generator(closed, E, noise, discrete), -residual(A, E, noise, B, Q, R, S, X, discrete).ravel()
        )
        X = X + (step.reshape(X.shape) + step.reshape(X.shape).T) / 2
    return X if la.norm(step) < 1e-9 * la.norm(X) and rate(closed, E, noise, discrete) < 0 else None


def recursion(A, E, noise, B, Q, G, R, S, T, steps):
    tau, inverse, L = T / steps, la.inv(E - T / steps * A), la.solve(E.T, la.solve(E.T, G).T)
    for _ in range(steps):
        F = E.T @ L @ B + S
        right = E.T @ L @ E + tau * (Q + sum(N.T @ L @ N for N in noise) - F @ la.solve(R + tau * B.T @ L @ B, F.T))
        L = inverse.T @ (right + right.T) @ inverse / 2
    return L
