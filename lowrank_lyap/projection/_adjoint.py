"""Test vectors for a system that is far from normal.

Convection carries most of a solution away, and what is left at the end comes from a faint part upstream. An early
residual does harm only along the solution of the adjoint equation. Once the test vectors hold that, the projection
makes the residual orthogonal to it, and the error is the product of two small ones.
"""

import numpy as np

from lowrank_lyap.linalg import TINY, symmetric_norm, truncate
from lowrank_lyap.projection._krylov import KrylovSpace
from lowrank_lyap.small import SmallSystem, flow_without_noise

_ADJOINT_SHARE = 3  # each round adds one of them for so many columns of its block; more gain less than they cost
_FAINT = 1e-12  # the relative weight below which a direction is not worth a solve


def add_adjoint_modes(krylov: KrylovSpace, small: SmallSystem, Y: np.ndarray, time: float) -> None:
    """Add what a solve with the transposed pencil makes of the adjoint solution from `Y`, up to this `time`."""
    if not small.diagonal and (factor := _surviving(small, Y, time)).size:
        pencil, count = krylov.pencil.T, krylov.block // _ADJOINT_SHARE
        tests = small.ritz.expand_test(factor[:, :count])
        krylov.basis.extend_tests(pencil.shift_invert(krylov.poles[0], tests, krylov.accuracy))


def _surviving(small: SmallSystem, Y: np.ndarray, time: float) -> np.ndarray:
    """A factor of that solution, at the `time` and halfway there."""
    total = np.zeros_like(Y)
    with np.errstate(all="ignore"):
        half = flow_without_noise(small.A, total, 0.0, time / 2)[0]
        for _ in range(2):
            Y = half.T @ Y @ half
            if np.isfinite(Y).all() and (size := symmetric_norm(Y)) > TINY:
                total += (Y := Y / size)
    return truncate(total, _FAINT)[0]
