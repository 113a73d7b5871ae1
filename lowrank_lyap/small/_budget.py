"""When a call gives up on its small equations."""

from lowrank_lyap.errors import ConvergenceError

_STEPS = 1e7  # of one call: minutes with tiny matrices, and about an hour with large ones
_LEAST_SIZE = 160  # up to which a step is counted as one; beyond it, a step costs the cube of its size


class Budget:
    """The steps in time that one call may take, over all its methods, rounds and repeats.

    A closed form, a series and a first jump have a cost that is known beforehand, and are free. The budget limits what
    could go on without end: ever shorter jumps, and steps that choose their own length. It counts work and not time, so
    a call ends the same way on every machine.
    """

    def __init__(self) -> None:
        self._left = _STEPS

    def require(self, steps: float, size: int) -> None:
        """Raise unless so many more `steps` with matrices of this `size` are affordable."""
        if _cost(steps, size) > self._left:
            raise ConvergenceError(
                "The solution does not settle within the steps in time that a call may take, as when modes oscillate "
                "many thousand times. Pass at most 20,000 steps, or a shorter T."
            )

    def spend(self, steps: float, size: int) -> None:
        """Count them, if they are."""
        self.require(steps, size)
        self._left -= _cost(steps, size)


def _cost(steps: float, size: int) -> float:
    return steps * max(1.0, size / _LEAST_SIZE) ** 3
