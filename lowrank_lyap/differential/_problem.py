"""The recursion that every method solves, and how a method hands back its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from fem._checks import positive_number, whole_number
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._inputs import as_matrix
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.model._observation import Square
from lowrank_lyap.model._solution import History, Solution, timeline
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._instability import overflow


@dataclass(frozen=True)
class Problem:
    """``K L_n K' = E L_(n-1) E' + tau (sum_k N_k L_(n-1) N_k' + source)`` with ``K = E - tau A``.

    It starts from ``E L_0 E' = initial``. This is the second moment of `system`, and the Lyapunov scheme of
    its transpose.

    Attributes
    ----------
    times
        Where the solution is wanted: ascending, on the grid of steps, and ending with ``T``.
    """

    system: System
    source: Square | None
    initial: Square | None
    times: tuple[float, ...]
    steps: int | None
    tol: float
    max_rank: int | None = None

    @property
    def pencil(self) -> Pencil:
        """The pencil of the system."""
        return self.system._pencil

    @property
    def T(self) -> float:
        """The final time."""
        return self.times[-1]

    @property
    def tau(self) -> float:
        """The length of a step; 0 without time discretization."""
        return self.T / self.steps if self.steps else 0.0

    @property
    def stops(self) -> list[int]:
        """The number of steps up to each of the `times`."""
        return [round(time / self.tau) for time in self.times]

    @property
    def unfactored(self) -> list[Square]:
        """The terms that may have full rank."""
        return [square for square in (self.source, self.initial) if square and square.factor is None]

    def require_finite(self, values: Any, time: float | None = None) -> None:
        """Raise if the solution has overflowed by this `time`, or is so large that its next use will."""
        if not np.all(np.abs(values) < 1e280):
            raise overflow(self.pencil, math.log(1e140) / (time or self.T))

    def solution(self, parts: Sequence[tuple[VectorArray, float]], method: str, history: History = ()) -> Solution:
        """The solution with this factor and error at each of the `times`."""
        pencil = self.pencil
        solutions = [
            Solution(Z, pencil.E, method=method, backend=pencil.backend, error_estimate=error, history=history)
            for Z, error in parts
        ]
        return timeline(self.times, solutions)


def as_steps(steps: Any) -> int | None:
    """A number of steps, or None for no time discretization."""
    return None if steps is None else whole_number(steps, "steps")


def as_times(times: Any, T: Any, steps: int | None) -> tuple[float, ...]:
    """The distinct `times` and `T`, ascending."""
    T = positive_number(T, "T")
    values = np.unique(as_matrix([] if times is None else times, "times"))
    if np.any(values < 0) or np.any(values > T * (1 + 1e-12)):
        raise InputError(f"times must lie between 0 and T = {T:g}, but range from {values[0]:g} to {values[-1]:g}.")
    if steps:
        counts = values / T * steps
        if np.any(off := np.abs(counts - np.round(counts)) > 1e-9 * counts):
            raise InputError(
                f"times must be multiples of the step T / steps = {T / steps:g}, but {values[off][0]:g} is not. "
                "Change times or steps."
            )
        values = values[np.unique(np.round(counts), return_index=True)[1]]
    return (*(float(time) for time in values if time < T * (1 - 2e-9)), T)
