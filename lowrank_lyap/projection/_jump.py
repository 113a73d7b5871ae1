"""Jumping over the steps of the small scheme.

The step is a fixed affine map, so its N-th power is a matrix function. Shift-and-invert Arnoldi (van den
Eshof and Hochbruck; Moret and Novati) gets that in a number of iterations that does not depend on N.
"""

import math
from collections.abc import Callable

import numpy as np

from lowrank_lyap.linalg._compress import EPS
from lowrank_lyap.projection._arnoldi import Arnoldi
from lowrank_lyap.projection._powers import scalar_flow, vector_flow
from lowrank_lyap.projection._small import SmallSystem

_ITERATIONS = 80

Path = Callable[[float], np.ndarray]


def jump(
    small: SmallSystem, start: np.ndarray, times: list[float], accuracy: float, inner: float, *, forced: bool
) -> tuple[Path, float] | None:
    """The path from `start`, or from 0 with that source if `forced`, and its error at the `times`.

    None if the iteration does not settle. `inner` is a further factor on the accuracy of its solves.
    """
    floor = max(small.drift_rate, 0.0) if forced else small.drift_rate
    shift = small.safe_shift(floor, 15 * (1 + small.tau * floor) / math.sqrt(times[0] * times[-1]))
    resolvent, ringing = small.drift_resolvent(shift), _Ringing(small, shift, times, accuracy, forced=forced)
    arnoldi = Arnoldi(start, small.mass) if small.diagonal else Arnoldi(start)
    previous, changes = np.zeros((len(times), 0)), [1.0, 1.0]
    for _ in range(_ITERATIONS):
        # The later vectors count for less, so their solves may be less exact.
        relaxed = min(1e-3, 0.03 * inner * accuracy / max(*changes[-2:], accuracy))
        image, solved = small.solve(resolvent, small.mass(arnoldi.newest), relaxed / ringing.sensitivity)
        if not (solved and np.isfinite(image).all()):
            return None
        growing = arnoldi.advance(image)
        flow = _coordinates(arnoldi.H, shift, small.tau, forced)
        current = np.array([flow(time) for time in times])
        change = max(_distance(current, np.pad(previous, ((0, 0), (0, 1)))), ringing.unseen(arnoldi, current))
        usable = np.isfinite(current).all() and current.any()
        previous, changes = current, [*changes, min(1.0, change) if usable else 1.0]
        certain = len(changes) > 20 and small.self_adjoint and not usable
        if not growing or certain or max(changes[-2:]) <= max(accuracy, 1e-13):
            break
    else:
        return None
    if ringing and usable:  # rounding errors turn their phases
        H = arnoldi.H + EPS * np.abs(arnoldi.H).max() * np.eye(len(arnoldi.H))
        rounded = _coordinates(H, shift, small.tau, forced)
        accuracy += _distance(current, np.array([rounded(time) for time in times]))
    return (lambda time: arnoldi.scale * arnoldi.combine(flow(time))), accuracy


def _distance(coordinates: np.ndarray, others: np.ndarray) -> float:
    """The largest relative distance between their rows."""
    return float(np.max(np.abs(coordinates - others).sum(axis=1) / np.maximum(np.abs(coordinates).max(axis=1), 1e-300)))


def _coordinates(H: np.ndarray, shift: float, tau: float, forced: bool) -> Path:
    """The flow in the Krylov basis, where the generator is ``shift - H^-1``."""
    values, vectors = np.linalg.eig(H)
    if np.linalg.cond(vectors) < 100:
        first = np.linalg.solve(vectors, np.eye(len(H))[0])
        return lambda time: (vectors @ (scalar_flow(shift - 1 / values, tau, time, forced=forced) * first)).real
    generator = shift * np.eye(len(H)) - np.linalg.inv(H)
    return lambda time: vector_flow(generator, tau, time, forced=forced)


class _Ringing:
    """The modes that oscillate many times without dying out, as the eigenvalues of ``A`` predict them.

    The inversion puts them next to those that decay at once. The iteration would take them for such, and settle.

    Attributes
    ----------
    sensitivity : float
        The factor by which their phases magnify the relative error of a solve.
    """

    def __init__(self, small: SmallSystem, shift: float, times: list[float], accuracy: float, *, forced: bool) -> None:
        values, tau = small.eigenvalues[small.eigenvalues.imag >= 0], small.tau
        slowest = values[np.argmin(np.abs(1 - tau * values)) if tau else np.argmax(values.real)]
        a, b = np.tile(values, 2), np.concatenate([values, np.full(len(values), slowest.conjugate())])
        rates = np.append((a + b - tau * a * b) / ((1 - tau * a) * (1 - tau * b)), small.drift_rate)
        flows = np.array([scalar_flow(rates, tau, time, forced=forced) for time in times])
        self._sizes = np.abs(flows[:, -1])
        # The oscillating part of each, relative to the slowest mode.
        parts = np.array([np.abs(scalar_flow(rates, tau, time, forced=False)) for time in times])
        parts = np.max(parts / self._sizes[:, None], axis=0) / (np.abs(rates) if forced else 1)
        chosen = (np.abs(rates.imag) * times[-1] > 5) & (parts > 0.1 * accuracy) & (parts < math.inf)
        self._z, self._flows = 1 / (shift - rates[chosen]), flows[:, chosen]
        turning = parts[chosen] * times[-1] / np.abs(self._z) ** 2
        self.sensitivity = float(np.max(turning / (shift - small.drift_rate), initial=1.0))

    def __len__(self) -> int:
        return len(self._z)

    def unseen(self, arnoldi: Arnoldi, coordinates: np.ndarray) -> float:
        """The relative error that they can hide in a path with these `coordinates` at the times.

        The larger the basis polynomials are at an eigenvalue, the less of the start it can hold (Christoffel).
        """
        if not self:
            return 0.0
        polynomials = arnoldi.polynomials(self._z)
        errors = np.abs(self._flows - coordinates @ polynomials[:-1]) / np.linalg.norm(polynomials, axis=0)
        # Where noise has amplified the path, it has amplified them too.
        sizes = np.minimum(np.abs(coordinates).max(axis=1), self._sizes)
        return float(np.nan_to_num(errors / sizes[:, None]).max())
