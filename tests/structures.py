"""Structures of steel in SI units, each with a force and a sensor of displacement, and their exact answers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from pymor.models.iosys import SecondOrderModel
from scipy.sparse.linalg import eigsh, splu
from skfem.helpers import dd, ddot, dot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity

import lowrank_lyap as ll

YOUNG, POISSON, DENSITY, DAMPING = 2.1e11, 0.3, 7850.0, 0.02
_MODES = 110


@dataclass(frozen=True)
class Structure:
    """``M q'' + (alpha M + beta K + G) q' + K q = b u`` and ``y = c' q``."""

    M: sp.sparray
    K: sp.sparray
    b: np.ndarray
    c: np.ndarray
    alpha: float = 0.0
    beta: float = 0.0
    G: sp.sparray | None = None

    def damped(self, rigid=0):
        """With Rayleigh's damping, which is 2% at the first elastic frequency and at ten times that."""
        shift = -1e-9 * self.K.diagonal().mean() / self.M.diagonal().mean() * bool(rigid)
        first = np.sqrt(np.sort(eigsh(self.K, rigid + 1, self.M, sigma=shift, v0=np.ones(len(self.b)))[0])[-1])
        return replace(self, alpha=2 * DAMPING * first * 10 / 11, beta=2 * DAMPING / first / 11)

    @property
    def first(self):
        """The frequency that set the damping."""
        return 11 * self.alpha / (20 * DAMPING)

    @property
    def D(self):
        return self.alpha * self.M + self.beta * self.K + (0 * self.M if self.G is None else self.G)

    @property
    def B(self):
        return np.r_[0 * self.b, self.b]

    @property
    def C(self):
        return np.r_[self.c, 0 * self.c]

    def system(self):
        return ll.System.second_order(self.M, self.D, self.K)

    def explicit(self):
        """The dense system with ``E = I``, and its input."""
        M, n = self.M.toarray(), len(self.b)
        lower = la.solve(M, np.column_stack([-self.K.toarray(), -self.D.toarray(), self.b]), assume_a="pos")
        return ll.System(np.vstack([np.eye(n, 2 * n, k=n), lower[:, :-1]])), np.r_[0 * self.b, lower[:, -1]]

    def model(self):
        return SecondOrderModel.from_matrices(
            *map(sp.csc_array, (self.M, self.D, self.K)), self.b[:, None], self.c[None]
        )

    def response(self, s):
        return self.c @ splu(sp.csc_array(s * s * self.M + s * self.D + self.K, dtype=complex)).solve(self.b + 0j)

    @cached_property
    def modal(self):
        """``(A, b, c)`` in the undamped modes, with the states ``(frequency q, q')``, and those frequencies.

        A rigid motion counts with the first elastic frequency. Only the lowest modes are taken.
        """
        n, shift = len(self.b), 2 * self.alpha / DAMPING if self.alpha else 1.0
        if n <= 700:
            inverses, V = la.eigh(self.M.toarray(), (self.K + shift**2 * self.M).toarray())
            V = V[:, inverses > 1e-13 * inverses[-1]][:, ::-1][:, :_MODES]
        else:
            V = eigsh(self.K, _MODES, self.M, sigma=-(shift**2), v0=np.random.default_rng(0).random(n))[1]
        V = V / np.sqrt(np.sum(V * (self.M @ V), axis=0))
        wide = V.astype(np.longdouble)  # the stiffness cancels in a slow mode
        squares = np.sum(wide * (self.K.astype(np.longdouble) @ wide), axis=0).astype(float)
        squares[squares < 1e-6 * shift**2] = 0.0
        w = np.sqrt(np.maximum(squares, squares[squares > 0].min()))
        D = np.diag(self.alpha + self.beta * squares) + (0.0 if self.G is None else V.T @ (self.G @ V))
        A = np.block([[0 * D, np.diag(w)], [-np.diag(squares / w), -D]])
        return A, np.r_[0 * w, V.T @ self.b][:, None], np.r_[V.T @ self.c / w, 0 * w][None], w

    def variance(self):
        """Of the output, under a white force."""
        A, b, c, _ = self.modal
        return (c @ la.solve_continuous_lyapunov(A, -b @ b.T) @ c.T).item()

    def least_cost(self, R):
        """After a unit impulse of the force."""
        A, b, c, w = self.modal
        size = np.linalg.norm(c)
        weight, K = R / size**2, b.T * w[0] / (b.T @ b) + 0.0
        K[0, : len(w)] = K[0, len(w) :] * (A.diagonal(-len(w)) == 0)
        for _ in range(60):  # Kleinman's iteration
            X, before = la.solve_continuous_lyapunov((A - b @ K).T, -c.T @ c / size**2 - weight * K.T @ K), K
            if la.norm((K := b.T @ X / weight) - before) < 1e-6 * la.norm(K):
                break
        return size**2 * (b.T @ X @ b).item()

    def weight(self):
        """An ``R`` with which the feedback is about as stiff as the structure."""
        return abs(self.response(self.first + 0j)) ** 2


def _beam_matrices(cells, length, bending, density):
    h, n = length / cells, 2 * cells + 2
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = bending / h**3 * units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = density * h / 420 * units * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    places = 2 * np.arange(cells)[:, None] + np.arange(4)
    indices = np.repeat(places, 4, axis=1).ravel(), np.tile(places, 4).ravel()
    return [sp.csr_array((np.tile(local.ravel(), cells), indices), (n, n)) for local in (m, k)]


def _unit(size, index):
    return np.eye(1, size, index % size)[0]


def beam(cells, length=1.0, held=2):
    """Euler and Bernoulli's, 50 times as long as it is thick. It is clamped, or free if no unknown is `held`."""
    side = length / 50
    M, K = (X[held:, held:] for X in _beam_matrices(cells, length, YOUNG * side**4 / 12, DENSITY * side**2))
    return Structure(M, K, _unit(M.shape[0], -2), _unit(M.shape[0], 2 * (cells // 2) - 2)).damped(rigid=2 - held)


def penalized(cells, penalty, damped=True):
    """The clamped beam, with a `penalty` for its clamp. Unless that is `damped`, ``D`` is assembled without it."""
    clamped, free = beam(cells), beam(cells, held=0)
    K = sp.csr_array(free.K + penalty * sp.diags_array(1.0 * (np.arange(len(free.b)) < 2)))
    whole = replace(clamped, M=free.M, K=K, b=np.pad(clamped.b, (2, 0)), c=np.pad(clamped.c, (2, 0)))
    return whole if damped else replace(whole, beta=0.0, G=clamped.beta * free.K)


def rotor(cells, speed=600.0):
    """A shaft in two bearings that bends in two planes, with a disc at a third of its length."""
    radius = 0.02
    M, K = _beam_matrices(cells, 1.0, YOUNG * np.pi * radius**4 / 4, DENSITY * np.pi * radius**2)
    n, disc = M.shape[0], 2 * (cells // 3)
    M = M + sp.diags_array(20 * _unit(n, disc) + 0.2 * _unit(n, disc + 1))
    K = K + sp.diags_array(1e8 * (_unit(n, 0) + _unit(n, -2)))
    G = sp.kron([[0, 1], [-1, 0]], sp.diags_array(0.4 * speed * _unit(n, disc + 1)), "csr")
    M, K = (sp.block_diag([X, X], "csr") for X in (M, K))
    return Structure(M, K, _unit(2 * n, disc), _unit(2 * n, disc + 2) + _unit(2 * n, n + disc), G=G).damped()


def _clamped(basis, M, K, load):
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    M, K = (sp.csr_array(X[free][:, free]) for X in (M, K))
    return M, K, load[free], free


def solid(*cells):
    """A clamped bar of 1 m by 5 cm, in plane stress or in three dimensions, that is shaken at its clamp."""
    ticks = [np.linspace(0, side, count + 1) for side, count in zip((1, 0.05, 0.08), cells, strict=False)]
    mesh, element = (skfem.MeshQuad, skfem.ElementQuad1) if len(cells) == 2 else (skfem.MeshHex, skfem.ElementHex1)
    basis, (lam, mu) = (
        skfem.Basis(mesh.init_tensor(*ticks), skfem.ElementVector(element()), intorder=3),
        lame_parameters(YOUNG, POISSON),
    )
    K = linear_elasticity(2 * lam * mu / (lam + 2 * mu) if len(cells) == 2 else lam, mu).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    M, K, b, free = _clamped(basis, M, K, skfem.LinearForm(lambda v, _: DENSITY * v[1]).assemble(basis))
    return Structure(M, K, b, 1.0 * (free == basis.nodal_dofs[1, -1])).damped()


def plate(cells, thickness=0.004):
    """Kirchhoff's, 1 m by 0.6 m and clamped at one edge, under a pressure that is not symmetric."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 0.6, cells + 1))
    basis, bending = skfem.Basis(mesh, skfem.ElementTriMorley()), YOUNG * thickness**3 / 12 / (1 - POISSON**2)
    K = skfem.BilinearForm(
        lambda u, v, _: bending * ((1 - POISSON) * ddot(dd(u), dd(v)) + POISSON * trace(dd(u)) * trace(dd(v)))
    )
    M, load = skfem.BilinearForm(lambda u, v, _: DENSITY * thickness * u * v), skfem.LinearForm(lambda v, w: w.x[1] * v)
    M, K, b, free = _clamped(basis, *(form.assemble(basis) for form in (M, K, load)))
    return Structure(M, K, b, 1.0 * (free == basis.nodal_dofs[0, -1])).damped()
