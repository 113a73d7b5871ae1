"""A seeded generator of ordinary problems in bad units, and checks of every solver against a dense answer.

Each problem is drawn in natural units, where the dense answer is accurate, and then given to the solvers in others.
For the counts of a long run:  python -m tests.ordinary FIRST_SEED LAST_SEED
"""

import collections
import functools
import sys
import time
import warnings

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from scipy import signal

import fem
import lowrank_lyap as ll
from tests.oracles import full
from tests.ordinary_control import differential_riccati, discrete_riccati, regulator
from tests.ordinary_forced import forced_cost, forced_moment

DECADES = 16
TOL = 1e-6
# Natural units need not be the solvers' balanced ones. This allows a factor of 10 between them in any state.
NATURAL = 100
KRONECKER_LIMIT = 24


def diffusion(rng, large, speed=0.0):
    dim = rng.integers(1, 3)
    cells = rng.integers(*[[(4, 22), (3, 6)], [(110, 200), (12, 16)]][large][dim - 1])
    velocity = speed * rng.uniform(0.3, 1, dim) * rng.choice([-1, 1], dim)
    if rng.random() < 0.5:
        grid = np.linspace(0, 1, cells + 1) ** rng.choice([1, 1.5])
        space = fem.Space(skfem.MeshLine(grid) if dim == 1 else skfem.MeshTri.init_tensor(grid, grid))
        return -full(space.stiffness() + space.convection(velocity)), full(space.mass())
    shift, identity = np.eye(cells - 1, k=1), np.eye(cells - 1)
    lines = [cells**2 * (shift + shift.T - 2 * identity) - v * cells / 2 * (shift - shift.T) for v in velocity]
    A = lines[0] if dim == 1 else np.kron(lines[0], identity) + np.kron(identity, lines[1])
    return A, np.eye(len(A))


def convection(rng, large):
    return diffusion(rng, large, rng.uniform(2, 20 if large else 12))


def oscillator(rng, large):
    count = rng.integers(50, 60) if large else rng.integers(1, 9)
    springs, masses = rng.uniform(0.5, 2, count + 1), np.diag(rng.uniform(0.5, 2, count))
    K = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    D = 10 ** rng.uniform(-1.5, 0) * masses + rng.choice([0, 0.05]) * K
    A, E = np.block([[0 * K, np.eye(count)], [-K, -D]]), la.block_diag(np.eye(count), masses)
    return (A, E) if rng.random() < 0.5 else (la.solve(E, A), np.eye(2 * count))


def companion(rng, large):
    order = rng.integers(2, 9)
    denominator = signal.butter(order, 1.0, analog=True)[1]
    if rng.random() < 0.5:
        denominator = np.poly(-np.geomspace(0.3, 3, order) * rng.uniform(0.9, 1.1, order))
    A = la.companion(denominator)
    return A if rng.random() < 0.5 else A.T, np.eye(order)


def cascade(rng, large):
    rates = 10 ** rng.uniform(-0.5, 0.5, rng.integers(2, 11))
    A = np.diag(-rates) + np.diag(rates[1:] * rng.uniform(0.7, 1.4, len(rates) - 1), -1)
    return A, np.eye(len(A))


KINDS = [diffusion, convection, oscillator, companion, cascade]


def refined_solve(M, F):
    """M^-1 F in extended precision, so that its small entries are accurate too."""
    factors, X = la.lu_factor(M.astype(float)), np.zeros(F.shape, np.longdouble)
    for _ in range(3):
        X += la.lu_solve(factors, (F - M @ X).astype(float))
    return X


class Problem:
    """A, E, noise, B and C in natural units. The solvers get ``left M right``, with time in the unit `second`."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.seed, self.kind = seed, KINDS[seed % len(KINDS)]
        self.A, self.E = self.kind(rng, int(rng.random() < 0.1))
        n = self.size = len(self.A)
        self.slowest = -la.eigvals(self.A, self.E).real.max()
        self.noise = self.draw_noise() if rng.random() < 0.5 else []
        # Inputs and outputs that touch every state, or only the first and the last ones.
        self.B, self.C = self.E @ rng.standard_normal((n, 2)), rng.standard_normal((2, n))
        if rng.random() < 0.5:
            self.B, self.C = self.E @ (np.arange(n) <= n // 8)[:, None], 1.0 * (np.arange(n) >= n - 1 - n // 8)[None]
        self.T, self.steps = rng.uniform(0.3, 3) / self.slowest, int(rng.choice([5, 20, 100]))
        self.draw_units()

    def draw_noise(self):
        """Local noise, or one factor on all states, at a strength that leaves the system stable."""
        rng, n = self.rng, self.size
        shapes = [np.eye(n), np.diag(rng.uniform(0, 1, n)), np.eye(n, k=-(n // 2)) * rng.uniform(0.5, 1, n)]
        noise = [self.E @ shapes[k] for k in rng.choice(3, rng.integers(1, 3), replace=False)]
        (F, *modes), image = la.solve(self.E, np.array([self.A, *noise])), np.zeros((n, n))
        for _ in range(4):  # the power method, for an upper bound on the spectral radius
            X = image / (la.norm(image, 2) or 1) + 0.01 * np.eye(n)
            image = la.solve_continuous_lyapunov(F, -sum(M @ X @ M.T for M in modes))
        return [N * np.sqrt(rng.uniform(0.1, 0.8) / la.eigvalsh(image, X)[-1]) for N in noise]

    def draw_units(self):
        rng, n = self.rng, self.size
        exponents = rng.uniform(-DECADES / 2, DECADES / 2, (2, n))
        self.pattern = rng.choice(["random", "sorted", "halves", "natural"], p=[0.6, 0.15, 0.15, 0.1])
        if self.pattern == "sorted":
            exponents = np.linspace(-DECADES / 2, DECADES / 2, n) * rng.choice([-1, 1], (2, 1))
        if self.pattern == "halves":
            exponents = exponents[:, 2 * np.arange(n) // n]
        self.right, equations = 10 ** (exponents * (self.pattern != "natural"))
        self.form = rng.choice(["similar", "congruent", "general"], p=[0.4, 0.2, 0.4])
        self.left = {"similar": 1 / self.right, "congruent": self.right, "general": equations}[self.form]
        self.second, self.sparse = 10 ** rng.uniform(-4, 4), rng.random() < 0.5

    def given(self, M):
        M = self.left[:, None] * M * self.right
        return sp.csr_array(M) if self.sparse else M

    @functools.cached_property
    def system(self):
        noise = [self.given(N * self.second**0.5) for N in self.noise]
        return ll.System(self.given(self.A * self.second), self.given(self.E), noise)

    @property
    def inputs(self):
        return self.left[:, None] * self.B * self.second**0.5

    @property
    def outputs(self):
        return self.C * self.right * self.second**0.5

    def matrices(self, transposed=False):
        A, E, *noise = (M.T if transposed else M for M in (self.A, self.E, *self.noise))
        return A, E, noise

    def __repr__(self):
        terms = f"{self.size} unknowns, {len(self.noise)} noise terms, {len(self.C)} outputs"
        return f"seed {self.seed}: {self.kind.__name__}, {terms}, {self.pattern} {self.form} units"

    def error(self, Z, X, transposed=False):
        """The error of Z Z' for X, in the norm that `tol` promises and in natural units."""
        units = self.left if transposed else self.right
        difference = (units[:, None] * Z) @ (units[:, None] * Z).T - X
        given = np.diag(1 / units)
        symmetric = (
            np.allclose(self.left / self.right, self.left[0] / self.right[0], atol=0)
            or np.count_nonzero(self.E) == self.size
        )
        if symmetric:
            given = la.cholesky(self.E) * np.sqrt(self.left * self.right) / units
        norm = lambda W, M: la.norm((W @ M @ W.T).astype(float), 2)  # noqa: E731
        return [norm(W, difference) / norm(W, X) for W in (given, la.cholesky(self.E))]


def kronecker(A, E, noise):
    return np.kron(A, E) + np.kron(E, A) + sum(np.kron(N, N) for N in noise)


def gramian(A, E, noise, B):
    n = len(A)
    if n <= KRONECKER_LIMIT:
        return refined_solve(kronecker(A, E, noise), -(B @ B.T).ravel()).astype(float).reshape(n, n)
    F, G, *noise = (la.solve(E, M) for M in (A, B, *noise))
    T, Q = la.schur(F)
    G, noise, X = Q.T @ G, [Q.T @ N @ Q for N in noise], np.zeros((n, n))
    for _ in range(50 if noise else 1):
        X = la.lapack.dtrsyl(T, T, -G @ G.T - sum(N @ X @ N.T for N in noise), tranb="T")[0]
    return Q @ X @ Q.T


def iterates(A, E, noise, tau, steps, source, initial):
    """K X+ K' = E X E' + tau (sum N X N' + source) from E X E' = initial."""
    kind = np.longdouble if len(A) <= KRONECKER_LIMIT else float
    K, inverse = (refined_solve(M, np.eye(len(A))).astype(kind) for M in (E - tau * A, E))
    yield (X := inverse @ initial @ inverse.T)
    for _ in range(steps):
        yield (X := K @ (E @ X @ E.T + tau * (source + sum(N @ X @ N.T for N in noise))) @ K.T)


def iterate(*arguments):
    return collections.deque(iterates(*arguments), maxlen=1)[0]


# Each check returns errors as multiples of what they may be.


def algebraic_errors(p, Z, B, transposed=False):
    """The residual in the given units, unless rounding swamps it there, and the error in natural units.

    The default `tol` aims at 1e-10, which leaves four digits for the condition, and allows 1e-6.
    """
    (A, E, noise), (states, equations) = p.matrices(transposed), (p.right, p.left)[:: -1 if transposed else 1]
    X, exact = (states[:, None] * Z) @ (states[:, None] * Z).T, gramian(A, E, noise, B)
    given = lambda M: la.norm(equations[:, None] * M * equations, 2)  # noqa: E731
    residual = A @ X @ E.T + E @ X @ A.T + sum(N @ X @ N.T for N in noise) + B @ B.T
    rounding = 1e-14 * equations.max() ** 2 * la.norm(A, 1) * la.norm(X) * la.norm(E, 1)
    return [given(residual) / max(TOL * given(B @ B.T), rounding), p.error(Z, exact, transposed)[1] / TOL]


def lyapunov(p):
    return algebraic_errors(p, ll.solve_lyapunov(p.system, p.inputs).Z, p.B)


def observability(p):
    return algebraic_errors(p, ll.solve_lyapunov(p.system.T, p.outputs.T).Z, p.C.T, True)


def stein(p):
    """The trapezoidal rule has the Gramian of the system itself."""
    tau = 0.3 / p.slowest
    A, E, *noise = map(p.given, (p.E + tau / 2 * p.A, p.E - tau / 2 * p.A, *(tau**0.5 * N for N in p.noise)))
    Z = ll.solve_stein(ll.System(A, E, noise), tau**0.5 * p.left[:, None] * p.B).Z
    return algebraic_errors(p, Z, p.B)


def sylvester(p):
    """With the same system on both sides, in other units, the solution is the Gramian."""
    other = Problem(p.seed)
    other.draw_units()
    other.second = p.second
    solution, X = ll.solve_sylvester(p.system, other.system, p.inputs, other.inputs), gramian(*p.matrices(), p.B)
    return [la.norm((p.right[:, None] * solution.U) @ (other.right[:, None] * solution.V).T - X) / la.norm(X) / TOL]


def differential(p, method, observed):
    Q, zero = p.C.T @ p.C, np.zeros_like(p.A)
    L = iterate(*p.matrices(True), p.T / p.steps, p.steps, *((Q, zero) if observed == "running" else (zero, Q)))
    observation = {observed: p.outputs if observed == "running" else p.C * p.right}
    Z = ll.solve_differential(p.system, T=p.T / p.second, steps=p.steps, method=method, tol=TOL, **observation).Z
    return np.divide(p.error(Z, L, True), [TOL, NATURAL * TOL])


def without_steps(p):
    (A, E, noise), n = p.matrices(True), p.size
    if n > KRONECKER_LIMIT and noise:
        return []
    L = gramian(A, E, noise, p.C.T)
    if noise:
        L = L - (la.expm(p.T * la.solve(np.kron(E, E), kronecker(A, E, noise))) @ L.ravel()).reshape(n, n)
    else:
        L = L - (flow := la.expm(p.T * la.solve(E, A))) @ L @ flow.T
    Z = ll.solve_differential(p.system, T=p.T / p.second, steps=None, running=p.outputs, tol=TOL).Z
    return np.divide(p.error(Z, L, True), [TOL, NATURAL * TOL])


def second_moment(p):
    P = iterate(*p.matrices(), p.T / p.steps, p.steps, 0.0, np.outer(p.B[:, 0], p.B[:, 0]))
    x0 = la.solve(p.E, p.B[:, 0]) / p.right
    Z = ll.second_moment(p.system, x0, T=p.T / p.second, steps=p.steps, tol=TOL).Z
    return np.divide(p.error(Z, P), [TOL, NATURAL * TOL])


def functional(p):
    L = iterate(*p.matrices(True), p.T / p.steps, p.steps, p.C.T @ p.C, 0.0 * p.A)
    x0 = la.solve(p.E, p.B[:, 0]) / p.right
    cost = ll.functional(p.system, x0, T=p.T / p.second, steps=p.steps, running=p.outputs, tol=TOL)
    return [abs(cost / float(p.B[:, 0] @ L @ p.B[:, 0]) - 1) / TOL]


def stability(p):
    if p.size > KRONECKER_LIMIT and p.noise:
        return []
    drift = -2 * p.slowest
    rate = la.eigvals(la.solve(np.kron(p.E, p.E), kronecker(*p.matrices()))).real.max() if p.noise else drift
    return [abs(ll.stability(p.system, tol=TOL).rate / p.second - rate) / (abs(drift) + abs(rate - drift)) / TOL]


def hankel_values(p):
    d, largest = np.ones(p.size), 0.0
    for _ in range(3):  # up and down a flow, the dense Gramians too need units in which they are alike
        A, E, *noise = (M * d / d[:, None] for M in (p.A, p.E, *p.noise))
        P, Q = gramian(A, E, noise, p.B / d[:, None]), gramian(A.T, E.T, [N.T for N in noise], (p.C * d).T)
        largest = np.sqrt(la.eigvals(P @ (Q := E.T @ Q @ E)).real.max())
        if la.norm(P) * la.norm(Q) < 1e6 * largest**2:
            break
        d *= np.divide(*(abs(X.diagonal()) + 1e-16 * X.max() for X in (P, Q))) ** 0.25
    model = p.system.to_model(p.inputs, p.outputs)
    return [abs(ll.balanced_truncation(model, order=1).hankel_values[0] / largest - 1) / TOL]


def paths(p):
    """Paths with one seed are the same in all units."""
    x0, common = la.solve(p.E, p.B[:, 0]), {"steps": p.steps, "samples": 2, "seed": 0}
    natural = ll.sample_paths(ll.System(p.A, p.E, p.noise), x0, T=p.T, **common)
    given = ll.sample_paths(p.system, x0 / p.right, T=p.T / p.second, **common)
    return [abs(given * p.right - natural).max() / abs(natural).max() / 1e-9]


CHECKS = {
    **{check.__name__: check for check in (lyapunov, observability, stein, sylvester, without_steps)},
    **{
        f"{method} {observed}": functools.partial(differential, method=method, observed=observed)
        for method in ("dense", "factored", "projected")
        for observed in ("running", "terminal")
    },
    **{check.__name__: check for check in (second_moment, functional, stability, hankel_values, paths)},
    **{
        check.__name__: check
        for check in (regulator, discrete_riccati, differential_riccati, forced_moment, forced_cost)
    },
}


def outcome(problem, name, checks=CHECKS):
    """ "right", "wrong", "refused", "crashed" or "skipped", and the details."""
    try:
        with warnings.catch_warnings(action="error"):
            errors = checks[name](problem)
    except (ll.ConvergenceError, ll.UnstableSystemError, ll.InputError) as error:
        return "refused", repr(error)
    except Exception as error:
        return "crashed", repr(error)
    if not len(errors):
        return "skipped", ""
    return "right" if np.all(np.less_equal(errors, 1)) else "wrong", f"{np.array(errors)} times the limit"


def report(draw, checks, first, last, *names):
    counts = collections.Counter()
    for problem in map(draw, range(int(first), int(last) + 1)):
        for name in names or checks:
            start = time.monotonic()
            verdict, details = outcome(problem, name, checks)
            counts[verdict] += 1
            if (seconds := time.monotonic() - start) > 5 or verdict not in ("right", "skipped"):
                print(f"{verdict} {name} in {seconds:.0f} s, {problem}: {details[:160]}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    report(Problem, CHECKS, *sys.argv[1:])
