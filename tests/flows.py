"""Stokes flow and a chain of masses, as their users assemble them."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, div, dot, grad


def stokes(cells):
    """A, E, B and C of a square cavity with Taylor-Hood elements. The walls and one pressure are held by `enforce`."""
    grid = np.linspace(0, 1, cells + 1)
    velocity = skfem.Basis(skfem.MeshTri.init_tensor(grid, grid), skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    viscous = skfem.BilinearForm(lambda u, v, _: 0.05 * ddot(grad(u), grad(v))).assemble(velocity)
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)
    A = sp.bmat([[-viscous, divergence.T], [divergence, None]], "csr")
    E = sp.block_diag([mass, sp.csr_matrix((pressure.N, pressure.N))], "csr")
    held = np.append(velocity.get_dofs().all(), velocity.N)

    def jet(direction, x, y):
        form = skfem.LinearForm(lambda v, w: v[direction] * np.exp(-50 * ((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2)))
        load = np.append(form.assemble(velocity), np.zeros(pressure.N))
        load[held] = 0
        return 50 / np.pi * load

    B, C = np.column_stack([jet(0, 0.3, 0.7), jet(1, 0.7, 0.6)]), np.array([jet(0, 0.5, 0.3), jet(1, 0.25, 0.4)])
    return *skfem.enforce(A, E, D=held), B, C


def chain(masses, ground=0.0):
    """M, D and K of unequal masses between two walls, with springs to the `ground` and light Rayleigh damping."""
    M = sp.diags_array(1 + 0.5 * np.sin(np.arange(masses)))
    K = sp.diags_array([-1.0, 2.0 + ground, -1.0], offsets=(-1, 0, 1), shape=(masses, masses))
    return M, 0.1 * M + 0.1 * K, K


def ginzburg_landau(nodes, growth=0.41):
    """A, B and C of the complex Ginzburg-Landau equation in real form. Above a `growth` of 0.398 it is unstable."""
    x, h = np.linspace(-40, 40, nodes + 2, retstep=True)
    x = x[1:-1]
    slope = sp.diags_array([-0.5 / h, 0.5 / h], offsets=(-1, 1), shape=(nodes, nodes))
    bend = sp.diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(nodes, nodes)) / h**2
    L = -(2 + 0.4j) * slope + (1 - 1j) * bend + sp.diags_array(growth - 0.04 - 0.005 * x**2)
    actuator, sensor = (np.kron(np.eye(2), np.exp(-((x - place) ** 2) / 0.32)) for place in (-1, 1))
    return sp.block_array([[L.real, -L.imag], [L.imag, L.real]], format="csr"), actuator.T, h * sensor


def attached(A, E, B, C, controller):
    """A and E of a plant in a loop with the `controller` ``(a, b, c)``, whose states come last."""
    a, b, c = map(sp.csr_array, controller)
    loop = sp.block_array([[A, sp.csr_array(B) @ c], [b @ sp.csr_array(C), a]], format="csr")
    return loop, sp.block_diag([E, sp.eye_array(a.shape[0])], "csr")
