"""The scheme on the small matrices, jumping over its steps.

The step is a fixed affine map, so its N-th power is a matrix function. Shift-and-invert Arnoldi (van den
Eshof and Hochbruck; Moret and Novati) gets that in a number of iterations that does not depend on N.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg._compress import EPS, symmetrized
from lowrank_lyap.projection._arnoldi import Arnoldi
from lowrank_lyap.projection._powers import flow_without_noise, scalar_flow, vector_flow
from lowrank_lyap.projection._small import SmallSystem

_FEW_STEPS = 64  # a jump costs about as much as so many steps
_ITERATIONS = 80
_SAMPLED = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)

Path = Callable[[float], np.ndarray]


class Evolution:
    """The iterates of ``mass(Y_n - Y_(n-1)) = tau (generator(Y_(n-1)) + F)`` at ascending `times`.

    Attributes
    ----------
    states : list of ndarray
        ``Y`` at each time. It holds infinity or NaN after an overflow.
    error : float
        An estimate of their relative error.
    load, source_weight
        A weighted sum of iterates, each scaled to its size, and the sum of those weights. The residual of
        that sum shows what the basis lacks.
    """

    def __init__(
        self,
        small: SmallSystem,
        Y0: np.ndarray | None,
        F: np.ndarray | None,
        times: Sequence[float],
        accuracy: float,
    ) -> None:
        zero = np.zeros((small.size, small.size))
        self.small, self.F, self.accuracy = small, zero if F is None else F, accuracy
        self.error, self.load, self.source_weight = 0.0, zero, 0.0
        Y0 = zero if Y0 is None else Y0
        later = [time for time in times if time > 0]
        with np.errstate(all="ignore"):
            self.states = [Y0] * (len(times) - len(later)) + (self._advance(Y0, later, 0) if later else [])
            for Y in self.states:
                self._record(Y, 1.0)

    def _on_grid(self, time: float) -> float:
        tau = self.small.tau
        return max(1, round(time / tau)) * tau if tau else time

    def _record(self, Y: np.ndarray, share: float) -> None:
        if 1e-290 < (size := np.abs(Y).max()) < math.inf:
            weight = share ** (2 if self.F.any() else 1) / size
            self.load, self.source_weight = self.load + weight * Y, self.source_weight + weight

    def _advance(self, Y0: np.ndarray, times: list[float], depth: int) -> list[np.ndarray]:
        if not np.isfinite(Y0).all():
            return [Y0] * len(times)
        end, small = times[-1], self.small
        samples = [self._on_grid(share * end) for share in _SAMPLED[:-1]] if not small.frame.basis.whole else []
        path: Path | None = None
        if not small.has_noise:
            path = self._without_noise(Y0)
        elif small.tau and end < (_FEW_STEPS + 0.5) * small.tau:
            path = self._step(Y0, [*samples, *times])
        elif times[0] >= end / 8:  # one shift serves times of one size only
            path = self._jump(Y0, times)
            depth += 1
        if path is not None:
            for time in samples:
                self._record(path(time), time / end)
            states = [symmetrized(path(time)) for time in times]
            self._count_rounding(Y0, states[-1], end)
            return states
        if depth > 12:
            raise ConvergenceError("The jump over the steps does not settle. Give `steps`, or a shorter T.")
        middle = self._on_grid(end / 2) if times[0] >= end / 8 else max(t for t in times if t < end / 8)
        early = [time for time in times if time < middle or math.isclose(time, middle, rel_tol=1e-13)]
        first = self._advance(Y0, [*early, middle], depth)
        return first[:-1] + self._advance(first[-1], [time - middle for time in times[len(early) :]], depth)

    def _loss(self, Y0: np.ndarray, Y: np.ndarray, time: float) -> float:
        """By how much an error in `Y0` can outgrow `Y`, which may decay faster than the slowest mode."""
        slowest = scalar_flow(np.array([self.small.drift_rate]), self.small.tau, time, forced=False)[0].real
        reach, size = np.abs(Y0).max() * slowest, np.abs(Y).max()
        return max(1.0, reach / size) if 1e-290 < reach < math.inf and size < math.inf else 1.0

    def _count_rounding(self, Y0: np.ndarray, Y: np.ndarray, time: float) -> None:
        self.error += min(1.0, 10 * EPS * (10 + self._loss(Y0, Y, time)))

    def _without_noise(self, Y0: np.ndarray) -> Path:
        small = self.small

        def entrywise(time: float) -> np.ndarray:
            a, tau = -small.A.diagonal(), small.tau
            decay = -round(time / tau) * np.log1p(tau * a) if tau else -time * a
            exponent, symbol = np.add.outer(decay, decay), np.add.outer(a, a) + tau * np.outer(a, a)
            return np.exp(exponent) * Y0 + np.where(symbol == 0, time, -np.expm1(exponent) / symbol) * self.F

        def by_squaring(time: float) -> np.ndarray:
            power, S = flow_without_noise(small.A, self.F, small.tau, time)
            return power @ Y0 @ power.T + S

        return entrywise if small.diagonal else by_squaring

    def _step(self, Y: np.ndarray, times: list[float]) -> Path:
        tau, wanted, kept = self.small.tau, {round(time / self.small.tau) for time in times}, {}
        for n in range(1, max(wanted) + 1):
            Y = symmetrized(self.small.solve_mass(Y + tau * (self.small.noise(Y) + self.F)))
            if n in wanted:
                kept[n] = Y
        return lambda time: kept[round(time / tau)]

    def _jump(self, Y0: np.ndarray, times: list[float]) -> Path | None:
        """The path as the sum of a free and a forced part, or None if either does not settle."""
        parts: list[Path | None] = []

        def total(time: float) -> np.ndarray:
            return sum((part(time) for part in parts if part), np.zeros_like(Y0))

        if self.F.any():
            parts.append(self._krylov(self.small.solve_mass(self.F), times, forced=True))
        if Y0.any() and None not in parts:
            parts.append(self._krylov(Y0, times, forced=False))
            if parts[-1] and (loss := self._loss(Y0, total(times[-1]), times[-1])) > 30:
                parts[-1] = self._krylov(Y0, times, forced=False, inner=1 / loss)
        if None in parts:
            return None
        self.error += self.accuracy
        return total

    def _krylov(self, start: np.ndarray, times: list[float], *, forced: bool, inner: float = 1.0) -> Path | None:
        small, accuracy = self.small, self.accuracy
        floor = max(small.drift_rate, 0.0) if forced else small.drift_rate
        shift = small.safe_shift(floor, 15 * (1 + small.tau * floor) / math.sqrt(times[0] * times[-1]))
        resolvent = small.drift_resolvent(shift)
        arnoldi = Arnoldi(start, small.mass) if small.diagonal else Arnoldi(start)
        previous, changes = np.zeros((len(times), 0)), [1.0, 1.0]
        for _ in range(_ITERATIONS):
            # The later vectors count for less, so their solves may be less exact.
            relaxed = min(1e-3, 0.03 * inner * accuracy / max(*changes[-2:], accuracy))
            image, solved = small.solve(resolvent, small.mass(arnoldi.newest), relaxed)
            if not (solved and np.isfinite(image).all()):
                return None
            growing = arnoldi.advance(image)
            flow = _coordinates(arnoldi.H, shift, small.tau, forced)
            current = np.array([flow(time) for time in times])
            change = np.abs(current - np.pad(previous, ((0, 0), (0, 1)))).sum(axis=1)
            change = np.max(change / np.maximum(np.abs(current).max(axis=1), 1e-300))
            finite = np.isfinite(current).all()
            previous, changes = current, [*changes, min(1.0, change) if finite and current.any() else 1.0]
            certain = len(changes) > 20 and small.self_adjoint and not (finite and current.any())
            if not growing or certain or max(changes[-2:]) <= max(accuracy, 1e-13):
                return lambda time: arnoldi.scale * arnoldi.combine(flow(time))
        return None


def _coordinates(H: np.ndarray, shift: float, tau: float, forced: bool) -> Path:
    """The flow in the Krylov basis, where the generator is ``shift - H^-1``."""
    values, vectors = np.linalg.eig(H)
    if np.linalg.cond(vectors) < 100:
        first = np.linalg.solve(vectors, np.eye(len(H))[0])
        return lambda time: (vectors @ (scalar_flow(shift - 1 / values, tau, time, forced=forced) * first)).real
    generator = shift * np.eye(len(H)) - np.linalg.inv(H)
    return lambda time: vector_flow(generator, tau, time, forced=forced)
