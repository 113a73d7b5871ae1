"""Shifts for ADI. A factorization costs as much as dozens of solves, so we take few and reuse them."""

import math

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import inner, join, orthonormalize
from lowrank_lyap.pencil import Pencil, distance_to_spectrum, fastest_rate, stability_threshold

_FACTORIZATION = 4  # its weight against a column that is solved and compressed, tuned on the benchmarks


class Ladder:
    """For a real spectrum: a few shifts that span it, each used when its part of the residual is largest.

    One pass over the `shifts` measures how the residual is spread over the spectrum. From then on, the known
    damping of each shift keeps that picture up to date.
    """

    def __init__(self, pencil: Pencil, columns: int, tol: float) -> None:
        low = distance_to_spectrum(pencil, stability_threshold(pencil))
        pencil.forget(stability_threshold(pencil))
        self._rates = np.geomspace(low, max(fastest_rate(pencil), 1.1 * low), 200)

        def cost(shifts: np.ndarray) -> float:
            # The mean over the spectrum, not its worst point: a shift is used more often where it is needed.
            damping = _damping(self._rates, shifts).prod(axis=1)
            typical = min(float(np.mean(damping**4)) ** 0.25, 1 - 1e-9)
            return len(shifts) * (_FACTORIZATION + columns * math.log(tol) / math.log(typical))

        # The ends of the spectrum have a neighbour on one side only, so the shifts lean towards them.
        places = [(np.arange(count) + 0.4) / (count - 0.15) for count in range(2, 15)]
        best = min((low * (self._rates[-1] / low) ** place for place in places), key=cost)
        self.shifts: list[float] = best.tolist()
        self._damping = _damping(self._rates, best)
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
            shares = np.maximum(self._removed, 1e-6 * max(self._removed))
            self._density *= np.exp(np.interp(np.log(self._rates), np.log(self.shifts), np.log(shares)))


def _damping(rates: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The factor by which each shift multiplies the residual of each rate."""
    return np.abs((rates[:, None] - shifts) / (rates[:, None] + shifts.conj())) ** 2


def ritz_shifts(pencil: Pencil, W: VectorArray, recent: list[VectorArray], known: list[complex]) -> list[complex]:
    """The next few shifts, chosen to damp the residual factor `W` on the span of the `recent` columns.

    This follows the projection and residual-minimizing shifts of Benner, Kuerschner and Saak. A shift that
    is factored already wins unless a new one does far better. A complex shift stands for a pair.
    """
    V = orthonormalize(join(recent), None)
    tests = V if pencil.coercive else pencil.E.apply(V)
    E = inner([tests], V, pencil.E)
    values, vectors = la.eig(np.linalg.solve(E, inner([tests], V, pencil.A)))
    shares = np.linalg.lstsq(vectors, np.linalg.solve(E, inner([tests], W)), rcond=1e-8)[0]
    sizes = np.sum(np.abs(shares) ** 2, axis=1)
    rates = np.maximum(np.abs(values.real), 1e-8 * np.abs(values)) + 1j * values.imag
    new = np.where(
        pencil.takes_complex_shifts & (np.abs(rates.imag) > 0.3 * rates.real),
        rates.real + 1j * np.abs(rates.imag),
        np.abs(rates),
    )
    candidates = np.concatenate([[shift for shift in known if pencil.is_factored(shift)], new])
    paired = candidates.imag != 0
    damping = _damping(rates, candidates) * np.where(paired, _damping(rates, candidates.conj()), 1)
    price = (1.0 + paired) * np.where(np.arange(len(candidates)) < len(candidates) - len(new), 1, 1 + 8 / (2 + len(W)))
    shifts = []
    for _ in range(3):
        best = int(np.argmin(np.log(np.maximum(sizes @ damping / (sizes.sum() or 1.0), 1e-4)) / price))
        sizes, price[best] = sizes * damping[:, best], 1.0 + paired[best]
        shifts.append(complex(candidates[best]) if paired[best] else float(candidates[best].real))
    return shifts
