"""Telling when the rounds of an algebraic equation have reached rounding.

The residual then stops falling. For a stiff system that happens at once, and only the changes of the solution show how
far it has come.
"""

from collections.abc import Sequence

import numpy as np

from lowrank_lyap.linalg import TINY

_STALL_ROUNDS, _STALL_RATIO = 4, 0.7  # a figure has stalled if it falls by less over so many rounds
_STALL_LEVEL = 1e-7  # above which a stall is more likely a plateau than rounding


class Progress:
    """The residuals of the rounds towards `tol`, and the relative changes of their solutions.

    `expected` is about the residual of the first round.
    """

    def __init__(self, tol: float, expected: float = 1.0) -> None:
        self.tol, self._expected = tol, expected
        self.residuals, self.changes = [1.0], [1.0]

    def record(self, residual: float, Y: np.ndarray, before: np.ndarray | None) -> None:
        """Note a round with the solution `Y`. That of the round `before` is in the same coordinates."""
        self.residuals.append(residual)
        self.changes.append(1.0 if before is None else float(np.linalg.norm(Y - before) / (np.linalg.norm(Y) + TINY)))

    @property
    def _is_stuck(self) -> bool:
        return len(self.residuals) > 2 and self.residuals[-1] > _STALL_RATIO * self.residuals[-3]

    @property
    def level(self) -> float:
        """About how accurate the last round was."""
        if len(self.residuals) == 1:
            return min(1.0, self._expected)
        return min(1.0, self.residuals[-1], self.changes[-1] if self._is_stuck else 1.0)

    @property
    def _has_settled(self) -> bool:
        return self._is_stuck and (max(self.changes[-2:]) <= self.tol or has_stalled(self.changes))

    @property
    def has_ended(self) -> bool:
        """Whether more rounds would change nothing but rounding errors."""
        return self._has_settled or has_stalled(self.residuals)

    @property
    def remainder(self) -> float:
        """What more rounds could still gain, as far as these show."""
        return min(self.residuals[-1], max(self.changes[-2:])) if self.has_ended else self.residuals[-1]


def has_stalled(figures: Sequence[float]) -> bool:
    """Whether these small figures of the rounds have stopped falling."""
    return len(figures) > _STALL_ROUNDS + 1 and _STALL_RATIO * figures[-_STALL_ROUNDS - 1] < figures[-1] < _STALL_LEVEL
