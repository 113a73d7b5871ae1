"""Dense answers for forced systems, which share no code with the solvers."""

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

from tests.oracles import full, matrices


def _arrays(system, forcing, W):
    A, E, noise = matrices(system)
    f = forcing if callable(forcing) else lambda t: np.zeros(len(A)) if forcing is None else forcing
    return A, E, [full(N) for N in noise], f, np.zeros_like(A) if W is None else W


def recursion(system, x0, T, steps, forcing=None, W=None):
    """The mean and the covariance at every step."""
    (A, E, noise, f, W), tau = _arrays(system, forcing, W), T / steps
    inverse, means, covariances = la.inv(E - tau * A), [np.asarray(x0, float)], [0 * A]
    for n in range(1, steps + 1):
        m, C = means[-1], covariances[-1]
        source = W + sum(N @ (C + np.outer(m, m)) @ N.T for N in noise)
        covariances.append(inverse @ (E @ C @ E.T + tau * source) @ inverse.T)
        means.append(inverse @ (E @ m + tau * f(n * tau)))
    return means, covariances


def cost(means, covariances, T, R, G):
    P = [C + np.outer(m, m) for m, C in zip(means, covariances, strict=True)]
    return np.vdot(G, P[-1]) + T / (len(P) - 1) * np.vdot(R, sum(P[:-1]))


def exact(system, x0, T, forcing=None, W=None, breaks=()):
    """The mean, the covariance and the integral of the second moment without steps, for a system that is not stiff."""
    A, E, noise, f, W = _arrays(system, forcing, W)
    inverse, n = la.inv(E), len(A)
    A, noise, W = inverse @ A, [inverse @ N for N in noise], inverse @ W @ inverse.T

    def slope(t, y, start, end):
        m, C = y[:n], y[n : n + n * n].reshape(n, n)
        P, inside = C + np.outer(m, m), np.clip(t, start + 1e-14, end - 1e-14)
        change = A @ C + C @ A.T + W + sum(N @ P @ N.T for N in noise)
        return np.concatenate([A @ m + inverse @ f(inside), change.ravel(), P.ravel()])

    y = np.concatenate([x0, np.zeros(2 * n * n)])
    for span in zip([0, *breaks], [*breaks, T], strict=True):
        y = solve_ivp(slope, span, y, "DOP853", [span[1]], args=span, rtol=1e-11, atol=1e-60, first_step=1e-9 * T).y[
            :, -1
        ]
    return y[:n], *y[n:].reshape(2, n, n)


def errors(moment, system, m, C):
    """The relative errors of the mean, the variances and the second moment, in the norm of a definite E or plainly."""
    E = full(system.E)
    R = la.cholesky(E) if np.array_equal(E, E.T) and np.all(la.eigvalsh(E) > 0) else np.eye(len(E))
    P, size = R @ (C + np.outer(m, m)) @ R.T, la.norm(R @ C @ R.T, 2)
    directions = la.eigh(R @ C @ R.T)[1].T @ R
    variances = moment.variance_of(directions) - np.sum(directions @ C * directions, axis=1)
    return (
        la.norm(R @ (moment.mean - m)) / (la.norm(R @ m) or 1),
        abs(variances).max() / (size or 1),
        la.norm(R @ moment.Z @ moment.Z.T @ R.T - P, 2) / la.norm(P, 2),
    )
