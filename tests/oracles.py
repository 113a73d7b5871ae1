"""Independent answers, from the formulas alone, and the small problems that they are run on."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import skfem

import fem
import lowrank_lyap as ll


def full(M):
    M = getattr(M, "matrix", M)
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def matrices(system):
    return full(system.A), full(system.E), [N.matrix for N in system.noise]


def recursion(system, T, steps, R=None, G=None):
    """The iterates L_0, ..., L_N of the Lyapunov scheme, for Gram matrices R and G."""
    A, E, noise = matrices(system)
    tau, inverse = T / steps, np.linalg.inv(E - T / steps * A)
    L = np.zeros_like(A) if G is None else np.linalg.solve(E.T, np.linalg.solve(E.T, G).T)
    yield L
    for _ in range(steps):
        right = E.T @ L @ E + tau * sum(N.T @ (N.T @ L).T for N in noise) + (0 if R is None else tau * R)
        yield (L := inverse.T @ right @ inverse)


def iterate(system, T, steps, R=None, G=None):
    for L in recursion(system, T, steps, R, G):  # noqa: B007
        pass
    return L


def moments(system, x0, T, steps):
    A, E, noise = matrices(system)
    inverse, P = np.linalg.inv(E - T / steps * A), [np.outer(x0, x0)]
    for _ in range(steps):
        right = E @ P[-1] @ E.T + T / steps * sum(N @ (N @ P[-1]).T for N in noise)
        P.append(inverse @ right @ inverse.T)
    return P


def kronecker(left, right=None, discrete=False):
    """The matrix of X -> A1 X E2' + E1 X A2' + sum N1 X N2', or of the Stein operator, on X.ravel()."""
    (A1, E1, N1), (A2, E2, N2) = matrices(left), matrices(right or left)
    drift = np.kron(A1, A2) - np.kron(E1, E2) if discrete else np.kron(A1, E2) + np.kron(E1, A2)
    return drift + sum(np.kron(full(M), full(N)) for M, N in zip(N1, N2, strict=True))


def distance(solution, L, system):
    """The relative error in the norm that `tol` promises."""
    E = full(system.E)
    definite = np.allclose(E, E.T, rtol=0, atol=1e-14 * abs(E).max()) and np.linalg.eigvalsh(E)[0] > 0
    R = la.cholesky(E) if definite else np.eye(len(E))
    norm = lambda M: abs(np.linalg.eigvalsh(R @ M @ R.T)).max()  # noqa: E731
    return norm(solution.Z @ solution.Z.T - L) / norm(L)


def residual(system, Z, B, discrete=False):
    A, E, noise = matrices(system)
    AZ, EZ = A @ Z, E @ Z
    drift = AZ @ AZ.T - EZ @ EZ.T if discrete else AZ @ EZ.T + EZ @ AZ.T
    R = drift + sum((N @ Z) @ (N @ Z).T for N in noise) + B @ B.T
    return abs(np.linalg.eigvalsh(R)).max() / np.linalg.norm(B, 2) ** 2


def random_system(size, modes=2, seed=0, mass="general", strength=0.4):
    """Stable and nonsymmetric, with an E that is "definite", "general" (nonsymmetric) or "indefinite"."""
    rng = np.random.default_rng(seed)
    noise = lambda: rng.standard_normal((size, size)) / np.sqrt(size)  # noqa: E731
    E = np.eye(size) + 0.2 * noise()
    if mass == "definite":
        E = E @ E.T
    if mass == "indefinite":
        E = E * np.where(np.arange(size) % 2, -1, 1)
    A = E @ (0.4 * noise() - np.diag(np.geomspace(1.5, 30, size)))
    return ll.System(A, E, [strength * E @ noise() for _ in range(modes)])


def square_problem(cells=16, velocity=None, graded=False, skew=False):
    """A heat equation with three noise modes and two sensors. `skew` makes an N_k nonsymmetric too."""
    grid = np.linspace(0, 1, cells + 1) ** (2.5 if graded else 1)
    space = fem.Space(skfem.MeshTri.init_tensor(grid, grid))
    modes = [lambda x: np.sin(3 * x[0]), lambda x: x[0] * x[1], lambda x: np.cos(5 * x[1]) / 2]
    system = ll.heat_system(space, 0.05, velocity, noise=ll.ModalNoise(modes, sigma=0.8))
    if skew:
        system = ll.System(system.A, system.E, [*system.noise, 0.1 * space.convection([1.0, -0.5])])
    C = np.array([space.load(lambda x: x[0] < 0.4), space.load(lambda x: (x[0] > 0.5) & (x[1] > 0.6))])
    return space, system, C


def sparse_system(size, modes=1, seed=0, mass="general", strength=0.3):
    """Like `random_system`, but banded and with a stiff spectrum, so that the low-rank solvers run."""
    rng = np.random.default_rng(seed)
    band = lambda: sp.diags_array([rng.uniform(-1, 1, size - abs(k)) for k in (-1, 0, 1)], offsets=(-1, 0, 1))  # noqa: E731
    E = sp.eye_array(size) + 0.15 * band()
    if mass == "definite":
        E = E @ E.T
    if mass == "indefinite":
        E = E @ sp.diags_array(np.where(np.arange(size) % 2, -1.0, 1.0))
    A = E @ (0.3 * band() - sp.diags_array(1 + np.arange(size) ** 1.5))
    return ll.System(A, E, [strength * E @ band() for _ in range(modes)])
