"""Subspace iteration, which finds the directions that a map amplifies most."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import Blocks, norms
from lowrank_lyap.linalg._compress import orthonormalize

_SWEEPS = 8  # enough for a gain that only has to be right within a small factor, or for a rough subspace


class Dominant(NamedTuple):
    """Orthonormal `vectors`, and the largest `gain` of one in the last sweep. That is about the spectral radius."""

    vectors: VectorArray
    gain: float


def subspace_iteration(
    apply: Callable[[VectorArray], VectorArray],
    U: VectorArray,
    sweeps: int = _SWEEPS,
    product: Operator | None = None,
    against: Blocks = (),
) -> Dominant:
    """Apply the map so many times from `U`. With one vector this is the power method.

    After each sweep the vectors are made orthonormal in the `product`, and orthogonal to the blocks `against`. Those
    that become dependent are dropped. A sweep that gives 0 or overflows ends it, with its vectors as they are.
    """
    gain = 0.0
    for _ in range(sweeps):
        U = apply(U)
        if not 0 < (gain := float((U.norm(product) if product else norms(U)).max(initial=0.0))) < math.inf:
            break
        if not len(U := orthonormalize(U, product, against)):
            break
    return Dominant(U, gain)
