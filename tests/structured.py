"""A seeded generator of systems with constraints or of second order, shuffled and in bad units, with dense answers.

For the counts of a long run:  python -m tests.structured FIRST_SEED LAST_SEED
"""

import functools
import sys

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import lowrank_lyap as ll
from tests import ordinary, riccati
from tests.oracles import full
from tests.ordinary import NATURAL, TOL, gramian, iterate, kronecker


def _band(rng, rows, columns, symmetric=False):
    """A random matrix with a few entries around the diagonal of each row."""
    near = abs(np.arange(rows)[:, None] * columns / rows - np.arange(columns)) < 1.6 * max(1, columns / rows)
    M = rng.uniform(0.3, 1, near.shape) * rng.choice([-1, 1], near.shape) * near
    return (M + M.T) / 2 if symmetric else M


def _core(rng, size, symmetric):
    """A dissipative pencil."""
    E = np.diag(rng.uniform(1, 2, size)) + rng.choice([0, 0.2]) * _band(rng, size, size, True)
    rates = np.geomspace(1, 10 + size, size)
    return np.sqrt(np.outer(rates, rates)) * (0.3 * _band(rng, size, size, symmetric) - np.eye(size)), E


def index_one(rng, size, symmetric):
    count = rng.integers(1, 2 * size)
    (A, E), G = _core(rng, size, symmetric), _band(rng, size, count) / 3
    H, A22 = (
        G if symmetric else _band(rng, size, count) / 3,
        _band(rng, count, count, symmetric) / 2 - 3 * np.eye(count),
    )
    return np.block([[A, G], [H.T, A22]]), la.block_diag(E, 0 * A22), size


def index_two(rng, size, symmetric):
    count = rng.integers(1, 1 + size // 2)
    (A, E), G = _core(rng, size, symmetric), np.eye(size)[:, rng.permutation(size)[:count]]
    G = G + rng.choice([0, 0.2, 0.2]) * _band(rng, size, count)
    H = G if symmetric or rng.random() < 0.5 else G + 0.1 * _band(rng, size, count)
    return np.block([[A, G], [H.T, np.zeros((count, count))]]), la.block_diag(E, np.zeros((count, count))), size - count


def _enforced(rng, A, E, order):
    """Two more unknowns, with the rows that scikit-fem's enforce gives to Dirichlet nodes."""
    touched = np.eye(len(A), 2) * rng.uniform(0.1, 0.3)
    A = np.block([[A, touched], [0 * touched.T, rng.choice([-1, 1]) * np.eye(2)]])
    return A, np.block([[E, rng.choice([0, 1, 1]) * touched], [np.zeros((2, len(A)))]]), order


def dirichlet(rng, size, symmetric):
    return _enforced(rng, *_core(rng, size, symmetric), size)


def enclosed(rng, size, symmetric):
    return _enforced(rng, *rng.choice([index_one, index_two])(rng, size, symmetric))


def mechanical(rng, size, symmetric):
    K, M = _core(rng, size, True)
    D = 0.5 * M - 0.05 * K + (not symmetric) * 0.3 * ((G := _band(rng, size, size)) - G.T)
    return np.block([[0 * K, np.eye(size)], [K, -D]]), la.block_diag(np.eye(size), M), 2 * size


KINDS = [index_one, index_two, dirichlet, enclosed, mechanical]


class Problem:
    """A system in natural units and order. `lift`, `restrict` and `direct` eliminate its constraints, densely."""

    def __init__(self, seed, size=None):
        rng = np.random.default_rng(seed)
        self.seed, self.kind = seed, KINDS[seed % len(KINDS)]
        size = size or (rng.integers(110, 130) if rng.random() < 0.1 else rng.integers(3, 12))
        self.A, self.E, self.order = A, E, order = self.kind(rng, size, rng.random() < 0.3)
        n = self.size = len(A)
        equations, states = E.any(axis=1), E.any(axis=0) & E.any(axis=1)
        N = 0.25 * equations[:, None] * _band(rng, n, n) * (states | (self.kind is index_one))
        self.noise = [N] * (rng.random() < 0.5)
        # Without noise, the inputs may enter the constraints, or the outputs see all unknowns.
        anywhere = rng.choice(["", "B", "C"]) if not self.noise else ""
        self.B = rng.standard_normal((n, 2)) * (equations | (anywhere == "B"))[:, None]
        self.C = rng.standard_normal((2, n)) * (states | (anywhere == "C") | (self.kind is index_one))
        # The finite eigenvalues have the deflating subspaces that survive two solves.
        F = la.inv(E - A)
        self.lift, W = (la.svd(M @ G @ M @ G @ M)[0][:, :order] for M, G in ((F, E), (F.T, E.T)))
        self.restrict = la.solve(W.T @ E @ self.lift, W.T)
        self.drift, *self.modes = (self.restrict @ M @ self.lift for M in (A, *self.noise))
        self.direct = self.lift @ la.solve(self.drift, self.restrict) - la.inv(A)
        self.b, self.c, self.start = self.restrict @ self.B, self.C @ self.lift, rng.standard_normal(order)
        self.T, self.steps = rng.uniform(0.5, 3), int(rng.choice([5, 40]))
        self.left, self.right = 10 ** (rng.uniform(-6, 6, (2, n)) * (rng.random() < 0.8))
        self.left = [self.left, self.right, 1 / self.right][rng.integers(3)]
        self.columns = rng.permutation(n)
        self.rows = self.columns if rng.random() < 0.7 else rng.permutation(n)
        self.second, self.sparse = 10 ** rng.uniform(-3, 3), rng.random() < 0.7

    def __repr__(self):
        return f"seed {self.seed}: {self.kind.__name__}, {self.size} unknowns, {len(self.noise)} noise terms"

    def given(self, A, E, noise, second):
        """The system of such matrices in the given order and units."""
        scaled = (self.loads(self.sensors(M)) for M in (A * second, E, *(N * second**0.5 for N in noise)))
        A, E, *noise = map(sp.csr_array if self.sparse else np.array, scaled)
        return ll.System(A, E, noise)

    @functools.cached_property
    def system(self):
        return self.given(self.A, self.E, self.noise, self.second)

    def loads(self, B):
        return (self.left[:, None] * B)[self.rows]

    def sensors(self, C):
        return (C * self.right)[:, self.columns]

    @property
    def x0(self):
        return (self.lift @ self.start / self.right)[self.columns]

    def natural(self, Z, transposed=False):
        order, units = (self.rows, self.left) if transposed else (self.columns, self.right)
        return units[:, None] * Z[np.argsort(order)]

    def small(self, transposed=False):
        return (
            self.drift.T if transposed else self.drift,
            np.eye(self.order),
            [N.T if transposed else N for N in self.modes],
        )

    def error(self, Z, X, transposed=False):
        """That of Z Z' in all unknowns, for the dense answer X of the eliminated system."""
        Z, lift = self.natural(Z, transposed), self.restrict.T if transposed else self.lift
        return la.norm(Z @ Z.T - lift @ X @ lift.T, 2) / la.norm(lift @ X @ lift.T, 2)


# Each check returns errors as multiples of what they may be.


def lyapunov(p):
    reached = ll.solve_lyapunov(p.system, p.loads(p.B) * p.second**0.5).Z
    observed = ll.solve_lyapunov(p.system.T, p.sensors(p.C).T * p.second**0.5).Z
    errors = p.error(reached, gramian(*p.small(), p.b)), p.error(observed, gramian(*p.small(True), p.c.T), True)
    return np.divide(errors, TOL)


def stein(p):
    """Explicit Euler steps keep the constraints, for inputs that enter none."""
    tau, B = 0.5 / abs(la.eigvals(p.drift)).max() ** 2, p.B * p.E.any(axis=1)[:, None]
    if p.order > ordinary.KRONECKER_LIMIT:
        return []
    F, b = np.eye(p.order) + tau * p.drift, p.restrict @ B
    X = la.solve(np.eye(F.size) - np.kron(F, F) - tau * sum(np.kron(N, N) for N in p.modes), (b @ b.T).ravel())
    system = p.given(p.E + tau * p.A, p.E, [tau**0.5 * N for N in p.noise], 1.0)
    Z = p.natural(ll.solve_stein(system, p.loads(B)).Z)
    Z = p.restrict @ p.E @ Z
    return [la.norm(Z @ Z.T - X.reshape(F.shape)) / la.norm(X) / TOL]


def differential(p, method):
    L = iterate(*p.small(True), p.T / p.steps, p.steps, p.c.T @ p.c, p.c[:1].T @ p.c[:1])
    C = p.sensors(p.C)
    cost = {"running": C * p.second**0.5, "terminal": C[:1], "T": p.T / p.second, "steps": p.steps}
    solution, value = ll.solve_differential(p.system, method=method, **cost), float(p.start @ L @ p.start)
    errors = [
        p.error(solution.Z, L.astype(float), True) / NATURAL,
        abs(solution.functional(p.x0) / value - 1) / NATURAL,
    ]
    return np.divide([*errors, abs(ll.functional(p.system, p.x0, **cost) / value - 1)], TOL)


def second_moment(p):
    P = iterate(*p.small(), p.T / p.steps, p.steps, 0.0, np.outer(p.start, p.start)).astype(float)
    return [p.error(ll.second_moment(p.system, p.x0, T=p.T / p.second, steps=p.steps).Z, P) / NATURAL / TOL]


def stability(p):
    if p.noise and p.order > ordinary.KRONECKER_LIMIT:
        return []
    rate = la.eigvals(kronecker(*p.small())).real.max() if p.noise else 2 * la.eigvals(p.drift).real.max()
    return [abs(ll.stability(p.system).rate / p.second / rate - 1) / 10 / TOL]


def paths(p):
    common, force = {"steps": p.steps, "samples": 2, "seed": 0}, p.B[:, :1] * p.E.any(axis=1)[:, None]
    small = ll.sample_paths(
        ll.System(p.drift, noise=p.modes), p.start, T=p.T, forcing=lambda t: p.restrict @ force, **common
    )
    expected = small @ p.lift.T + (np.arange(p.steps + 1) > 0)[:, None] * (p.direct @ force).T
    found = ll.sample_paths(p.system, p.x0, T=p.T / p.second, forcing=lambda t: p.loads(force) * p.second, **common)
    return [abs(found[..., np.argsort(p.columns)] * p.right - expected).max() / abs(expected).max() / 1e-8]


def regulator(p):
    """Of an unstable system. The cost counts what the input sets at once."""
    if p.noise and p.order > 30:
        return []
    shift = -(1.5 if p.order < 30 else 1.01) * la.eigvals(p.drift).real.max()
    F, F_given = p.drift + shift * np.eye(p.order), p.A + shift * p.E
    direct = (p.lift @ la.solve(F, p.restrict) - la.inv(F_given)) @ p.B
    D, E = p.C @ direct, np.eye(p.order)
    R, S = np.eye(2) + D.T @ D, p.c.T @ D
    X = riccati.algebraic(F, E, p.modes, p.b, p.c.T @ p.c, R, S)
    if X is None:
        return []
    system, K = p.given(F_given, p.E, p.noise, p.second), riccati.feedback(F, E, p.b, R, S, X)
    solution = ll.solve_riccati(system, p.loads(p.B) * p.second, running=p.sensors(p.C) * p.second**0.5, R=p.second)
    errors = [
        p.error(solution.Z, X, True),
        la.norm(solution.feedback - p.sensors(K @ p.restrict @ p.E), 1) / la.norm(p.sensors(K @ p.restrict @ p.E), 1),
    ]
    # The closed loop has the inputs in its algebraic unknowns too.
    closed, b = F - p.b @ K, p.restrict @ (load := p.E @ p.lift[:, :1])
    rate = la.inv(p.E - F_given) @ p.B - p.lift @ la.solve(E - F, p.b) - direct
    lift, Z = (
        p.lift - direct @ K - rate @ K @ closed,
        p.natural(ll.solve_lyapunov(solution.closed_loop, p.loads(load) * p.second**0.5).Z),
    )
    P = lift @ gramian(closed, E, p.modes, b) @ lift.T
    return np.divide([*errors, la.norm(Z @ Z.T - P) / la.norm(P)], TOL)


def reduction(p):
    P, Q = gramian(*p.small(), p.b), gramian(*p.small(True), p.c.T)
    model = p.system.to_model(p.loads(p.B) * p.second, p.sensors(p.C))
    result = ll.balanced_truncation(model, order=1)
    D = p.C @ p.direct @ p.B
    return [
        abs(result.hankel_values[0] ** 2 / la.eigvals(P @ Q).real.max() - 1) / TOL,
        la.norm(full(result.model.D) - D) / TOL,
    ]


CHECKS = {
    **{check.__name__: check for check in (lyapunov, stein, second_moment, stability, paths, regulator, reduction)},
    **{method: functools.partial(differential, method=method) for method in ("dense", "factored", "projected")},
}

if __name__ == "__main__":
    ordinary.report(Problem, CHECKS, *sys.argv[1:])
