"""Shifts for ADI on a real spectrum. A factorization costs as much as dozens of solves, so few are used often."""

import math

import numpy as np

from lowrank_lyap.pencil import Pencil, distance_to_spectrum, fastest_rate, stability_threshold
from lowrank_lyap.projection import adi_damping

_FACTORIZATION = 4  # its weight against a column that is solved and compressed, tuned on the benchmarks

_SAMPLES = 200  # rates that stand for the spectrum; they must lie far closer than the shifts
_LEAST_SPREAD = 1.1  # of its ends, so that the shifts differ even if all eigenvalues are equal
_MOST_SHIFTS = 14  # as many factorizations as a pencil keeps
_LOW_END, _BOTH_ENDS = 0.4, 0.15  # the shifts lean towards the ends, which have a neighbour on one side only
_MEAN_POWER = 4  # of the mean damping; a higher one would count only the worst point
_LEAST_GAIN = 1e-9  # stands for no damping at all, whose cost would be infinite
_LEAST_SHARE = 1e-6  # of the residual that each part of the spectrum is taken to hold, so that none is ignored


class ShiftSchedule:
    """A few shifts that span a real spectrum, each used when its part of the residual is largest.

    One pass over the `shifts` measures how the residual is spread over the spectrum. From then on, the known
    damping of each shift keeps that picture up to date.
    """

    def __init__(self, rates: np.ndarray, shifts: np.ndarray) -> None:
        self.shifts: list[float] = shifts.tolist()
        self._rates, self._damping = rates, adi_damping(rates, shifts)
        self._removed: list[float] = []
        self._density = self._damping.prod(axis=1)

    def next(self) -> float:
        """The shift to use now, after that first pass."""
        best = np.argmin(self._density @ self._damping)
        self._density = self._density * self._damping[:, best]
        self._density /= self._density.max() or 1.0
        return self.shifts[best]

    def record(self, removed: float) -> None:
        """Note what a shift of the first pass took off the residual."""
        self._removed.append(removed)
        if len(self._removed) == len(self.shifts):
            shares = np.maximum(self._removed, _LEAST_SHARE * max(self._removed))
            self._density *= np.exp(np.interp(np.log(self._rates), np.log(self.shifts), np.log(shares)))


def real_shifts(pencil: Pencil, columns: int, tol: float) -> ShiftSchedule:
    """The geometric sequence of shifts that takes a residual of so many `columns` to `tol` at the least cost."""
    low = distance_to_spectrum(pencil, stability_threshold(pencil))
    pencil.forget(stability_threshold(pencil))
    rates = np.geomspace(low, max(fastest_rate(pencil), _LEAST_SPREAD * low), _SAMPLES)

    def cost(shifts: np.ndarray) -> float:
        # The mean over the spectrum, not its worst point: a shift is used more often where it is needed.
        damping = adi_damping(rates, shifts).prod(axis=1)
        typical = min(float(np.mean(damping**_MEAN_POWER)) ** (1 / _MEAN_POWER), 1 - _LEAST_GAIN)
        return len(shifts) * (_FACTORIZATION + columns * math.log(tol) / math.log(typical))

    places = [(np.arange(count) + _LOW_END) / (count - _BOTH_ENDS) for count in range(2, _MOST_SHIFTS + 1)]
    return ShiftSchedule(rates, min((low * (rates[-1] / low) ** place for place in places), key=cost))
