"""When a call gives up on its small equations."""

from collections.abc import Iterable, Iterator

from lowrank_lyap.errors import ConvergenceError

_STEPS = 1e7  # of one call: minutes with tiny matrices, and about an hour with large ones
_LEAST_SIZE = 160  # up to which a step is counted as one; beyond it, a step costs the cube of its size


class Budget:
    """The steps in time that one call may take, over all its methods, rounds and repeats.

    It limits what could go on without end: ever shorter jumps, and ever shorter steps towards ``steps=None``. All else
    is free, since its cost is bounded beforehand: a closed form, a series, a first jump, the steps that a user asked
    for, and the panels of a forcing. It counts work and not time, so a call ends the same way on every machine.
    """

    def __init__(self) -> None:
        self._left, self.has_failed_jump = _STEPS, False

    def require(self, steps: float, size: int) -> None:
        """Raise unless so many more `steps` with matrices of this `size` are affordable."""
        if _cost(steps, size) > self._left:
            raise ConvergenceError(
                "The solution does not settle within the steps in time that a call may take, as when modes oscillate "
                "many thousand times. Pass at most 20,000 steps, or a shorter T."
            )

    def spend(self, steps: float, size: int) -> None:
        """Deduct so many `steps`, or raise."""
        self.require(steps, size)
        self._left -= _cost(steps, size)

    def metered(self, counts: Iterable[int], size: int) -> Iterator[int]:
        """These `counts` of steps, each of which is deducted as it is taken."""
        for count in counts:
            self.spend(count, size)
            yield count


def _cost(steps: float, size: int) -> float:
    return steps * max(1.0, size / _LEAST_SIZE) ** 3
