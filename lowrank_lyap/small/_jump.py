"""Jumping over the steps of the small scheme.

The step is a fixed affine map, so its N-th power is a matrix function. Shift-and-invert Arnoldi (van den
Eshof and Hochbruck; Moret and Novati) gets that in a number of iterations that does not depend on N.
"""

import math
from collections.abc import Callable

import numpy as np

from lowrank_lyap.linalg import EPS, TINY
from lowrank_lyap.small._arnoldi import Arnoldi
from lowrank_lyap.small._powers import scalar_flow, vector_flow
from lowrank_lyap.small._system import FINEST, LinearScheme, slowest_mode

_ITERATIONS = 80  # before a jump is given up for shorter ones; each keeps one more small matrix
_SHIFT = 15  # above the growth rate, times the time; a larger one eases the solves, and crowds the slow modes together
_OVERFLOW_CHANGES = 20  # after about so many iterations, a self-adjoint path that overflows or vanishes is believed
_WELL_CONDITIONED = 100  # the factor that eigenvectors may lose; beyond it the slower matrix powers are taken

# The inexact solves inside the iteration.
_SOLVE_SHARE = 0.03  # of the accuracy, for each, since their errors add up
_ROUGHEST_SOLVE = 1e-3  # however little its vector seems to count, since that is only an estimate
_TYPICAL_ERROR = 0.3  # of a solve, as a share of the accuracy that it was asked for
_TOLERATED = 3  # times the accuracy: what they may add to the error, rather than have the iteration repeated
_ALWAYS_TOLERATED = 1e-11  # and what they may add at any accuracy, since finer solves would meet rounding errors
_ATTEMPTS = 2  # the second has finer solves; if it fails too, the caller has other ways
_RETRY_SHARE = 0.1  # of the accuracy, at which the second aims their error, so as not to miss again
_LINEAR_ERROR = 0.1  # a larger error is no guide to how fine they must be, so they become as fine as possible

# The oscillations that are watched, each at the cost of evaluating the basis polynomials.
_LEAST_PHASE = 5  # radians up to the last time; less than about one turn is no oscillation to speak of
_VISIBLE_SHARE = 0.1  # of the accuracy; a mode that has decayed below it can hide nothing

Path = Callable[[float], np.ndarray]


def jump(
    small: LinearScheme, start: np.ndarray, times: list[float], accuracy: float, inner: float, *, forced: bool
) -> tuple[Path, float] | None:
    """The path from `start`, or from 0 with that source if `forced`, and its error at the `times`.

    None if the iteration does not settle. `inner` is a further factor on the accuracy of its solves.
    """
    floor = max(small.drift_rate, 0.0) if forced else small.drift_rate
    shift = small.safe_shift(floor, _SHIFT * (1 + small.tau * floor) / math.sqrt(times[0] * times[-1]))
    for _ in range(_ATTEMPTS):
        krylov = _Krylov(small, start, shift, times, forced=forced)
        try:
            if not krylov.settle(accuracy, inner):
                return None
            solve_error = 0.0 if small.self_adjoint else krylov.solve_error()
        except np.linalg.LinAlgError:
            return None
        if solve_error <= max(_TOLERATED * accuracy, _ALWAYS_TOLERATED):
            return krylov.path, accuracy + solve_error
        inner *= _RETRY_SHARE * accuracy / solve_error if solve_error < _LINEAR_ERROR else 0.0
    return None


class _Krylov:
    """The iteration with one `shift`, and the coordinates of its path at the `times`."""

    def __init__(
        self, small: LinearScheme, start: np.ndarray, shift: float, times: list[float], *, forced: bool
    ) -> None:
        self.small, self.shift, self.times, self.forced = small, shift, times, forced
        self.arnoldi = Arnoldi(start, small.mass) if small.diagonal else Arnoldi(start)
        self._solve_accuracies: list[float] = []

    def settle(self, accuracy: float, inner: float) -> bool:
        """Iterate until the path stands still. False if it does not."""
        small, arnoldi = self.small, self.arnoldi
        solve = small.inverse(self.shift)
        ringing = _Ringing(small, self.shift, self.times, accuracy, forced=self.forced)
        previous, changes = np.zeros((len(self.times), 0)), [1.0, 1.0]
        for _ in range(_ITERATIONS):
            # The later vectors count for less, so their solves may be less exact.
            weight = max(*changes[-2:], accuracy)
            relaxed = min(_ROUGHEST_SOLVE, _SOLVE_SHARE * inner * accuracy / weight) / ringing.sensitivity
            image, solved = solve(small.mass(arnoldi.newest), relaxed)
            if not (solved and np.isfinite(image).all()):
                return False
            self._solve_accuracies.append(relaxed)
            growing = arnoldi.advance(image)
            self._flow = _coordinates(arnoldi.H, self.shift, small.tau, self.forced)
            current = self._at_times(self._flow)
            change = max(_distance(current, np.pad(previous, ((0, 0), (0, 1)))), ringing.unseen(arnoldi, current))
            usable = np.isfinite(current).all() and current.any()
            previous, changes = current, [*changes, min(1.0, change) if usable else 1.0]
            out_of_range = len(changes) > _OVERFLOW_CHANGES and small.self_adjoint and not usable
            if not growing or out_of_range or max(changes[-2:]) <= max(accuracy, FINEST):
                return True
        return False

    def _at_times(self, flow: Path) -> np.ndarray:
        return np.array([flow(time) for time in self.times])

    def solve_error(self) -> float:
        """What errors like those of the solves do to the path. Oscillations and nonnormality magnify them."""
        H, current = self.arnoldi.H, self._at_times(self._flow)
        if not (np.isfinite(current).all() and current.any()):
            return 0.0
        sizes = np.linalg.norm(H, axis=0) * (
            EPS + _TYPICAL_ERROR * np.array(self._solve_accuracies) / math.sqrt(len(H))
        )
        errors = np.random.default_rng(0).standard_normal(H.shape) * sizes
        other = self._at_times(_coordinates(H + errors, self.shift, self.small.tau, self.forced))
        return float(np.nan_to_num(_distance(current, other), nan=1.0))

    def path(self, time: float) -> np.ndarray:
        """The iterate at this time."""
        return self.arnoldi.scale * self.arnoldi.combine(self._flow(time))


def _distance(coordinates: np.ndarray, others: np.ndarray) -> float:
    """The largest relative distance between their rows."""
    sizes = np.maximum(np.abs(coordinates).max(axis=1), TINY)
    return float(np.max(np.abs(coordinates - others).sum(axis=1) / sizes))


def _coordinates(H: np.ndarray, shift: float, tau: float, forced: bool) -> Path:
    """The flow in the Krylov basis, where the generator is ``shift - H^-1``."""
    values, vectors = np.linalg.eig(H)
    if np.linalg.cond(vectors) < _WELL_CONDITIONED:
        first = np.linalg.solve(vectors, np.eye(len(H))[0])
        return lambda time: (vectors @ (scalar_flow(shift - 1 / values, tau, time, forced=forced) * first)).real
    generator = shift * np.eye(len(H)) - np.linalg.inv(H)
    return lambda time: vector_flow(generator, tau, time, forced=forced)


class _Ringing:
    """The modes that oscillate many times without dying out, as `_pair_rates` predicts them.

    The inversion puts them next to those that decay at once. The iteration would take them for such, and settle.

    Attributes
    ----------
    sensitivity : float
        The factor by which their phases magnify the relative error of a solve.
    """

    def __init__(self, small: LinearScheme, shift: float, times: list[float], accuracy: float, *, forced: bool) -> None:
        tau, rates = small.tau, np.append(_pair_rates(small), small.drift_rate)
        flows = np.array([scalar_flow(rates, tau, time, forced=forced) for time in times])
        self._sizes = np.abs(flows[:, -1])
        # The oscillating part of each, relative to the slowest mode.
        parts = np.array([np.abs(scalar_flow(rates, tau, time, forced=False)) for time in times])
        parts = np.max(parts / self._sizes[:, None], axis=0) / (np.abs(rates) if forced else 1)
        chosen = (
            (np.abs(rates.imag) * times[-1] > _LEAST_PHASE) & (parts > _VISIBLE_SHARE * accuracy) & (parts < math.inf)
        )
        self._z, self._flows = 1 / (shift - rates[chosen]), flows[:, chosen]
        turning = parts[chosen] * times[-1] / np.abs(self._z) ** 2
        self.sensitivity = float(np.max(turning / (shift - small.drift_rate), initial=1.0))

    def unseen(self, arnoldi: Arnoldi, coordinates: np.ndarray) -> float:
        """The relative error that they can hide in a path with these `coordinates` at the times.

        The larger the basis polynomials are at an eigenvalue, the less of the start it can hold (Christoffel).
        """
        if not len(self._z):
            return 0.0
        polynomials = arnoldi.polynomials(self._z)
        errors = np.abs(self._flows - coordinates @ polynomials[:-1]) / np.linalg.norm(polynomials, axis=0)
        # Where noise has amplified the path, it has amplified them too.
        sizes = np.minimum(np.abs(coordinates).max(axis=1), self._sizes)
        return float(np.nan_to_num(errors / sizes[:, None]).max())


def _pair_rates(small: LinearScheme) -> np.ndarray:
    """About the eigenvalues of the generator that pair each mode of ``A`` with itself, and with the slowest one."""
    values, tau, upper = small.eigenvalues, small.tau, np.flatnonzero(small.eigenvalues.imag > 0)
    if not len(upper):
        return np.zeros(0, complex)
    slowest = slowest_mode(values, tau)
    i, j = np.tile(upper, 2), np.concatenate([upper, np.full(len(upper), slowest)])
    a, b = values[i], np.concatenate([values[upper], np.full(len(upper), values[slowest].real)])
    mass = (1 - tau * a) * (1 - tau * b)
    # Noise can undo a mode's damping. What it does beyond the slowest mode's rate shows in the size of the path.
    excitation = np.abs(small.excitation.diagonal())
    excitation = np.maximum(excitation, np.roll(excitation, -1))  # a complex pair has two rows
    damping = np.maximum(0.0, small.drift_rate - (a + b).real)
    return (a + b - tau * a * b + np.minimum(np.sqrt(excitation[i] * excitation[j]), damping)) / mass
