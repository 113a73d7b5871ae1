"""The two model problems of the command line, the tests and the benchmarks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fem
from lowrank_lyap.model import System
from lowrank_lyap.spde._heat import heat_system
from lowrank_lyap.spde._noise import ModalNoise, WhiteNoise

DIFFUSION = 0.05
_SENSORS = (((1 / 4, 1 / 2), (1 / 4, 1 / 2)), ((1 / 2, 3 / 4), (5 / 8, 7 / 8)))
_ACTUATORS = (((1 / 2, 3 / 4), (1 / 4, 1 / 2)), ((1 / 4, 1 / 2), (1 / 2, 3 / 4)))


class Plate(NamedTuple):
    """A plate with 16 noise modes, and two sensors that take the mean over a rectangle."""

    space: fem.Space
    system: System
    sensors: np.ndarray
    x0: np.ndarray


def plate_modes(unit: Callable[[np.ndarray], np.ndarray] = lambda x: x) -> list[Callable[[np.ndarray], np.ndarray]]:
    """``2 sin(i pi x) sin(j pi y) / (i^2 + j^2)`` for ``i, j = 1..4``, in the coordinates ``unit(x)``."""

    def mode(i: int, j: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: 2 / (i**2 + j**2) * np.sin(i * np.pi * unit(x)[0]) * np.sin(j * np.pi * unit(x)[1])

    return [mode(i, j) for i in range(1, 5) for j in range(1, 5)]


def plate(mesh: Any, velocity: Any = None, sigma: float = 1.5) -> Plate:
    """The plate on the unit square, stretched to the bounding box of a 2D or 3D `mesh`."""
    space = fem.Space(mesh)
    low, extent = mesh.p.min(axis=1), np.ptp(mesh.p, axis=1)

    def unit(x: np.ndarray) -> np.ndarray:
        return ((x.T - low[: len(x)]) / extent[: len(x)]).T

    def sensor(box: tuple[tuple[float, float], ...]) -> np.ndarray:
        def inside(x: np.ndarray) -> np.ndarray:
            return np.all([(a < y) & (y < b) for y, (a, b) in zip(unit(x), box, strict=False)], axis=0)

        return space.load(inside) / (np.prod(np.diff(box)) * np.prod(extent))

    system = heat_system(space, DIFFUSION, velocity, noise=ModalNoise(plate_modes(unit), sigma=sigma))
    x0 = space.interpolate(lambda x: np.prod(np.sin(np.pi * unit(x)), axis=0))
    return Plate(space, system, np.array([sensor(box) for box in _SENSORS]), x0)


def controlled_plate(mesh: Any) -> tuple[Plate, np.ndarray]:
    """The plate on the unit square with noise that makes it unstable, and the load vectors of two actuators."""
    unstable = plate(mesh, sigma=2.0)

    def actuator(box: tuple[tuple[float, float], ...]) -> np.ndarray:
        return 4 * unstable.space.load(
            lambda x: np.all([(a < y) & (y < b) for y, (a, b) in zip(x, box, strict=True)], 0)
        )

    return unstable, np.column_stack([actuator(box) for box in _ACTUATORS])


def rod(k: int, sigma: float = 0.65) -> tuple[System, np.ndarray]:
    """The system and the initial value of the paper's example, with white noise, at ``h = 2^-k``."""
    space = fem.Space(fem.interval(2**k))
    x0 = space.interpolate(lambda x: np.minimum(x[0], 1 - x[0]))
    return heat_system(space, DIFFUSION, noise=WhiteNoise(sigma)), x0
