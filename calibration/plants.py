"""Random plants of four kinds, in their natural units."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import skfem

import fem
from tests import structures
from tests.oracles import full


@dataclass(frozen=True)
class Plant:
    """``E x' = A x``, with the matrix `W` of its norm, and `shapes` from which to draw its noise.

    Each of the `places` is a number in [0, 1] that tells where a state lies. The `forced` states can take an input,
    and the `sensed` ones give an output. Rows and columns of `A` beyond those of `E` are constraints.
    """

    name: str
    A: np.ndarray
    E: np.ndarray
    W: np.ndarray
    shapes: list
    places: np.ndarray
    forced: np.ndarray
    sensed: np.ndarray
    mass: np.ndarray | None = None  # of a structure


def _space(rng, size, dim):
    cells, grading = max(3, round(size ** (1 / dim)) + 1), rng.choice([1, 1, 1.5, 2])
    grid = np.linspace(0, 1, cells + 1) ** grading
    return fem.Space(skfem.MeshLine(grid) if dim == 1 else skfem.MeshTri.init_tensor(grid, grid)), grading > 1


def _field(rng, dim):
    """A wave, or the indicator of a part of the domain."""
    k, phase, edge = rng.uniform(-7, 7, dim), rng.uniform(0, 7), rng.uniform(0.3, 0.7)
    return (lambda x: np.cos(np.tensordot(k, x, 1) + phase)) if rng.random() < 0.7 else lambda x: 1.0 * (x[0] > edge)


def diffusion(rng, size, speed=0.0):
    dim = 1 if rng.random() < 0.35 else 2
    (space, is_graded), contrast, field = _space(rng, size, dim), rng.choice([0, 0, 2]), _field(rng, dim)
    A, E = -full(space.stiffness(lambda x: np.exp(contrast * field(x) * (not speed)))), full(space.mass())
    shapes = [full(space.mass(_field(rng, dim))) for _ in range(4)]
    if speed:
        direction = rng.standard_normal(dim)
        A = A - full(space.convection(speed * direction / la.norm(direction)))
        shapes[0] = 0.1 * full(space.convection(rng.standard_normal(dim)))
    name, everywhere = f"{'graded ' * int(is_graded)}{dim}D {'flow' if speed else 'diffusion'}", np.ones(len(A), bool)
    return Plant(name, A, E, E, shapes, space.points[0], everywhere, everywhere)


def flow(rng, size):
    return diffusion(rng, size, rng.uniform(2, min(20, 2 * np.sqrt(size) + 2)))


def _second_order(name, rng, M, D, K, places, is_structure=True):
    """With noise in the stiffness of its slow motions, or in its damping."""
    n, zero = len(M), np.zeros_like(M)
    A, E = np.block([[zero, np.eye(n)], [-K, -D]]), la.block_diag(np.eye(n), M)
    slowest, weights = la.eigvalsh(K, M)[0], [np.sqrt(rng.uniform(0, 1, n)) for _ in range(2)]
    springs, dampers = (slowest**power * w[:, None] * M * w for power, w in zip((1, 0.5), weights, strict=True))
    shapes = [np.block([[zero, zero], pair]) for pair in ([springs, zero], [zero, dampers])]
    is_position, W = np.arange(2 * n) < n, la.block_diag(K, M)
    return Plant(name, A, E, W, shapes, np.tile(places, 2), ~is_position, is_position, M if is_structure else None)


def _chain(rng, count):
    springs, M = 10 ** rng.uniform(3, 7) * rng.uniform(0.5, 2, count + 1), np.diag(rng.uniform(0.5, 2, count))
    K = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    first, ratio = np.sqrt(la.eigvalsh(K, M)[0]), 10 ** rng.uniform(-2, -0.5)
    return M, ratio * (first * M + rng.choice([0.1, 1]) * K / first), K


def structure(rng, size):
    """Beams and rotors stay coarse, since a dense answer loses digits with the fourth power of their elements."""
    name = rng.choice(["chain", "strip" if size > 130 else "beam", "chain" if size > 130 else "rotor"])
    if name == "chain":
        M, D, K = _chain(rng, max(1, size // 2))
    else:
        build = {
            "beam": lambda: structures.beam(max(2, size // 4), 10 ** rng.uniform(-4, 1.5)),
            "rotor": lambda: structures.rotor(max(3, size // 8 - 1), rng.uniform(100, 1000)),
            "strip": lambda: structures.solid(size // 12, 2),
        }
        steel = build[name]()
        M, D, K = map(full, (steel.M, steel.D, steel.K))
    return _second_order(name, rng, M, D, K, np.linspace(0, 1, len(M)))


def grid(rng, size):
    """The swing equations of generators on a ring with short cuts. The buses between them are constraints."""
    count = max(2, size // 2)
    buses = count + int(rng.choice([0, count]))
    order, susceptances = rng.permutation(buses), np.zeros((buses, buses))
    susceptances[order, np.roll(order, 1)] = rng.uniform(5, 20, buses)
    susceptances[tuple(rng.integers(buses, size=(2, buses // 3)))] = rng.uniform(1, 10, buses // 3)
    susceptances = susceptances + susceptances.T
    ties = 10.0 * (np.arange(buses) % 8 == 0)  # to the wider network
    L = np.diag(susceptances.sum(axis=1) + ties) - susceptances
    own, other = slice(count), slice(count, None)
    K = L[own, own] - L[own, other] @ np.linalg.solve(L[other, other], L[other, own])
    inertia = rng.uniform(0.02, 0.06, count)
    M, D, places = np.diag(inertia), np.diag(inertia * rng.uniform(0.5, 3, count)), np.argsort(order)[own] / buses
    plant = _second_order("grid", rng, M, D, K, places, is_structure=buses == count)
    if buses == count:
        return plant
    A = la.block_diag(plant.A, -L[other, other])
    A[count:, :count], A[count : 2 * count, 2 * count :] = -L[:, own], -L[own, other]
    return Plant(**vars(plant) | {"name": "grid with buses", "A": A})


KINDS = (diffusion, flow, structure, grid)
