"""Shifts for ADI. A factorization costs as much as dozens of solves, so we take few and reuse them."""

import math

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import inner, join, orthonormalize
from lowrank_lyap.pencil import Energy, Pencil, distance_to_spectrum, fastest_rate, stability_threshold, typical_rate

_FACTORIZATION = 4  # its weight against a column that is solved and compressed, tuned on the benchmarks

# Shifts for a real spectrum.
_SAMPLES = 200  # rates that stand for the spectrum; they must lie far closer than the shifts
_LEAST_SPREAD = 1.1  # of its ends, so that the shifts differ even if all eigenvalues are equal
_MOST_SHIFTS = 14  # as many factorizations as a pencil keeps
_LOW_END, _BOTH_ENDS = 0.4, 0.15  # the shifts lean towards the ends, which have a neighbour on one side only
_MEAN_POWER = 4  # of the mean damping; a higher one would count only the worst point
_LEAST_GAIN = 1e-9  # stands for no damping at all, whose cost would be infinite
_LEAST_SHARE = 1e-6  # of the residual that each part of the spectrum is taken to hold, so that none is ignored

# Shifts from Ritz values.
_DEPENDENT = 1e-8  # Ritz vectors this close to dependent would get huge shares of the residual, which cancel
_LEAST_DAMPING = 1e-8  # of a Ritz value beside its modulus, since a shift on the imaginary axis damps nothing
_OSCILLATING = 0.3  # the imaginary part, beside the real one, from which a shift is worth complex arithmetic
_NEW_SHIFT, _STEP_OVERHEAD = 8, 2  # the cost of a factorization, and that of a step beside its solves, in columns
_BATCH = 3  # shifts from one set of Ritz values; more save projections, and follow the residual less closely
_BEST_DAMPING = 1e-4  # a shift is credited with no more, since Ritz values are not exact


class ShiftSchedule:
    """A few shifts that span a real spectrum, each used when its part of the residual is largest.

    One pass over the `shifts` measures how the residual is spread over the spectrum. From then on, the known
    damping of each shift keeps that picture up to date.
    """

    def __init__(self, rates: np.ndarray, shifts: np.ndarray) -> None:
        self.shifts: list[float] = shifts.tolist()
        self._rates, self._damping = rates, _damping(rates, shifts)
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
        damping = _damping(rates, shifts).prod(axis=1)
        typical = min(float(np.mean(damping**_MEAN_POWER)) ** (1 / _MEAN_POWER), 1 - _LEAST_GAIN)
        return len(shifts) * (_FACTORIZATION + columns * math.log(tol) / math.log(typical))

    places = [(np.arange(count) + _LOW_END) / (count - _BOTH_ENDS) for count in range(2, _MOST_SHIFTS + 1)]
    return ShiftSchedule(rates, min((low * (rates[-1] / low) ** place for place in places), key=cost))


def _damping(rates: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The factor by which each shift multiplies the residual of each rate."""
    return np.abs((rates[:, None] - shifts) / (rates[:, None] + shifts.conj())) ** 2


def ritz_shifts(
    pencil: Pencil, W: VectorArray, recent: list[VectorArray], known: list[complex], energy: Energy | None
) -> list[complex]:
    """The next few shifts, chosen to damp the residual factor `W` on the span of the `recent` columns.

    This follows the projection and residual-minimizing shifts of Benner, Kuerschner and Saak. A shift that
    is factored already wins unless a new one does far better. A complex shift stands for a pair.
    """
    V = orthonormalize(join(recent), energy)
    tests = energy.tests(V) if energy else V if pencil.coercive else pencil.E.apply(V)
    E = inner([tests], V, pencil.E)
    values, vectors = la.eig(np.linalg.solve(E, inner([tests], V, pencil.A)))
    shares = np.linalg.lstsq(vectors, np.linalg.solve(E, inner([tests], W)), rcond=_DEPENDENT)[0]
    sizes = np.sum(np.abs(shares) ** 2, axis=1)
    rates = np.maximum(np.abs(values.real), _LEAST_DAMPING * np.abs(values)) + 1j * values.imag
    # A Ritz value 0, as rounding can make it beside a penalty, is no shift. It stands for a rate below all others.
    rates[rates == 0] = _LEAST_DAMPING * np.abs(rates[rates != 0]).min(initial=typical_rate(pencil))
    new = np.where(
        pencil.takes_complex_shifts & (np.abs(rates.imag) > _OSCILLATING * rates.real),
        rates.real + 1j * np.abs(rates.imag),
        np.abs(rates),
    )
    candidates = np.concatenate([[shift for shift in known if pencil.is_factored(shift)], new])
    paired = candidates.imag != 0
    damping = _damping(rates, candidates) * np.where(paired, _damping(rates, candidates.conj()), 1)
    factored = np.arange(len(candidates)) < len(candidates) - len(new)
    price = (1.0 + paired) * np.where(factored, 1, 1 + _NEW_SHIFT / (_STEP_OVERHEAD + len(W)))
    shifts = []
    for _ in range(_BATCH):
        best = int(np.argmin(np.log(np.maximum(sizes @ damping / (sizes.sum() or 1.0), _BEST_DAMPING)) / price))
        sizes, price[best] = sizes * damping[:, best], 1.0 + paired[best]
        shifts.append(complex(candidates[best]) if paired[best] else float(candidates[best].real))
    return shifts
