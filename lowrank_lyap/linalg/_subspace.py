"""The power method and subspace iteration: by how much a map amplifies at most, and in which directions."""

from collections.abc import Callable

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import Blocks, norms, scaled
from lowrank_lyap.linalg._compress import orthonormalize

_SWEEPS = 8  # enough for a radius that only has to be right within a small factor, or for a rough subspace

_Map = Callable[[VectorArray], VectorArray]


def spectral_radius(apply: _Map, U: VectorArray, sweeps: int = _SWEEPS) -> float:
    """Roughly the spectral radius of a map: the largest gain in the last sweep of the power method on each of `U`."""
    gains = np.zeros(1)
    for _ in range(sweeps):
        gains = norms(U := apply(U))
        U = scaled(U, 1 / np.where(gains, gains, 1.0))
    return float(gains.max())


def subspace_iteration(
    apply: _Map, U: VectorArray, sweeps: int = _SWEEPS, product: Operator | None = None, against: Blocks = ()
) -> VectorArray:
    """About the directions that a map amplifies most, after so many `sweeps` from `U`.

    They are orthonormal in the `product`, and orthogonal to the blocks `against`. Dependent ones are dropped.
    """
    for _ in range(sweeps):
        U = orthonormalize(apply(U), product, against) if len(U) else U
    return U
