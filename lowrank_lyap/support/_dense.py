"""Up to which size n x n arrays are the better way, or a way at all."""

from enum import IntEnum

from pymor.vectorarrays.interface import VectorSpace

from fem._memory import available_memory
from lowrank_lyap.support._ranks import is_distributed


class Dense(IntEnum):
    """Numbers of unknowns up to which dense matrices are used, by what they compete with."""

    ALWAYS = 96  # three rounds of a growing basis would fill the space
    QUICK = 250  # an iteration on dense matrices is as fast as the sparse methods
    SCHUR = 500  # and so is one Schur decomposition, with nothing to iterate
    ALL_MODES = 1500  # that takes seconds, which is worth the certainty of having missed no mode
    ALL_NOISY_MODES = 300  # as many seconds, where noise asks for an iteration
    STEPS = 4200  # a last resort of minutes for a differential equation
    STATIONARY = 6000  # and for an algebraic one, which takes fewer products

    def holds(self, space: VectorSpace, arrays: int = 0) -> bool:
        """Whether the `space` is within this limit, on one rank, with the memory for so many n x n `arrays`."""
        if space.dim <= Dense.ALWAYS:
            return True
        if space.dim > self or is_distributed(space):
            return False
        return not arrays or 8.0 * arrays * space.dim**2 < available_memory()
