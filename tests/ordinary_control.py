"""The Riccati checks of the generator in `ordinary`. Most of its problems are made unstable for them."""

import numpy as np
import scipy.linalg as la

import lowrank_lyap as ll
from tests import riccati

TOL, NATURAL = 1e-6, 100


class Control:
    """The problem `p` with its poles moved to the right, weights R and S, and inputs in units of their own."""

    def __init__(self, p):
        rng, count = np.random.default_rng([p.seed, 1]), p.B.shape[1]
        self.p, self.A = p, p.A + rng.choice([0, 0.5, 1.3]) * p.slowest * p.E
        root = (np.eye(count) + np.triu(rng.uniform(-1, 1, (count, count)), 1)) * 10 ** rng.uniform(-1.5, 0.5)
        self.R, self.Q = root.T @ root, p.C.T @ p.C
        self.S = rng.choice([0, 0.3]) * p.C.T @ rng.uniform(-1, 1, (len(p.C), count)) @ root
        self.inputs = 10 ** rng.uniform(-4, 4, count)

    def given(self, A, E, noise, second):
        """The system, B and the cost in the given units, with time in the unit `second`."""
        p, u = self.p, self.inputs
        system = ll.System(p.given(A * second), p.given(E), [p.given(N * second**0.5) for N in noise])
        cost = {"R": second * u[:, None] * self.R * u, "S": second * p.right[:, None] * self.S * u}
        return system, second * p.left[:, None] * p.B * u, cost | {"running": second**0.5 * p.C * p.right}

    def errors(self, solution, X, K):
        """Those of X and of the feedback in natural units, as multiples of what the condition may make of 1e-10."""
        feedback = self.inputs[:, None] * solution.feedback / self.p.right
        size = la.norm(la.solve(self.R, self.p.B.T)) * la.norm(X) * la.norm(self.p.E) + la.norm(K)
        return [self.p.error(solution.Z, X, True)[1] / TOL, la.norm(feedback - K) / size / TOL]


def algebraic(p, A, E, noise, discrete):
    control = Control(p)
    try:
        X = riccati.algebraic(A, E, noise, p.B, control.Q, control.R, control.S, discrete)
    except (la.LinAlgError, ValueError):
        return []
    # A dense answer whose own residual is large solves nothing.
    terms = A, E, noise, p.B, control.Q, control.R, control.S
    if X is None or la.norm(riccati.residual(*terms, X, discrete)) > 1e-9 * la.norm(control.Q):
        return []
    system, B, cost = control.given(A, E, noise, 1.0 if discrete else p.second)
    solution = (ll.solve_discrete_riccati if discrete else ll.solve_riccati)(system, B, **cost)
    return control.errors(solution, X, riccati.feedback(A, E, p.B, control.R, control.S, X, discrete))


def regulator(p):
    return [] if p.noise and p.size > 30 else algebraic(p, Control(p).A, p.E, p.noise, discrete=False)


def discrete_riccati(p):
    tau, A = 0.3 / p.slowest, Control(p).A
    return [] if p.noise and p.size > 30 else algebraic(p, p.E, p.E - tau * A, [tau**0.5 * N for N in p.noise], True)


def differential_riccati(p):
    control, steps = Control(p), 5 * p.steps
    L = riccati.recursion(control.A, p.E, p.noise, p.B, control.Q, 0 * p.A, control.R, control.S, p.T, steps)
    system, B, cost = control.given(control.A, p.E, p.noise, p.second)
    solution = ll.solve_differential_riccati(system, B, T=p.T / p.second, steps=steps, tol=TOL, **cost)
    return np.divide(p.error(solution.Z, L, True), [TOL, NATURAL * TOL])
