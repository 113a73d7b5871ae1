"""The scheme on the small matrices: in closed form without noise, else by steps or by jumps."""

import math
from collections.abc import Sequence

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg._compress import EPS, symmetric_norm, symmetrized
from lowrank_lyap.projection._jump import Path, jump
from lowrank_lyap.projection._powers import flow_without_noise, scalar_flow
from lowrank_lyap.projection._small import SmallSystem

_FEW_STEPS = 64  # a jump costs about as much as so many steps
_STEPS_AFTER_FAILURE = 20000  # the shorter jumps that follow a failed one cost more than so many
_FINEST = 1e-12  # the accuracy from which rounding errors can keep a jump from settling
_SAMPLED = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)


class Evolution:
    """The iterates of ``mass(Y_n - Y_(n-1)) = tau (generator(Y_(n-1)) + F)`` at ascending `times`.

    Attributes
    ----------
    states : list of ndarray
        ``Y`` at each time. It holds infinity or NaN after an overflow.
    error : float
        An estimate of their relative error. With `amplify` it counts how errors can outgrow the solution.
    rate : float
        The mean rate at which the scheme, with its noise, makes an error grow.
    load, source_weight
        A weighted sum of iterates, each scaled to its size, and the sum of those weights. The residual of
        that sum shows what the basis lacks.
    """

    states: list[np.ndarray]
    error: float

    def __init__(
        self,
        small: SmallSystem,
        Y0: np.ndarray | None,
        F: np.ndarray | None,
        times: Sequence[float],
        accuracy: float,
        *,
        amplify: bool = True,
    ) -> None:
        zero = np.zeros((small.size, small.size))
        self.small, self.F = small, zero if F is None else F
        self._Y0, self._times = zero if Y0 is None else Y0, times
        self.rate = small.drift_rate
        with np.errstate(all="ignore"):
            self._run(accuracy, 1.0)
            if not (amplify and times[-1] and np.isfinite(self.states).all()):
                return
            growth = self._growth()
            loss = self._loss(growth)
            if small.has_noise:
                self.rate = max(self.rate, float(np.log(growth[-1])) / times[-1])
            if loss > 30 and self.error:
                # Only a mode that grows can hide from the outer iteration; any can from the inner one.
                outer = max(accuracy / min(loss, max(1.0, *growth)), min(accuracy, _FINEST))
                self._run(outer, accuracy / loss / outer)
                self.error, loss = max(self.error, accuracy), self._loss(growth)
            self.error += self._blurred_decay()
            self.error += min(1.0, 10 * EPS * (10 + loss) * max(1.0, self._jumps / 3))

    def _run(self, accuracy: float, inner: float) -> None:
        self._accuracy, self._inner, self._jumps = accuracy, inner, 0
        self._too_long = math.inf  # the shortest time over which a jump has failed
        self.error, self.load, self.source_weight = 0.0, np.zeros_like(self.F), 0.0
        later = [time for time in self._times if time > 0]
        self.states = [self._Y0] * (len(self._times) - len(later)) + (
            self._advance(self._Y0, later, 0) if later else []
        )
        for Y in self.states:
            self._record(Y, 1.0)

    def _growth(self) -> list[float]:
        """For each time, the most by which the scheme can have multiplied an error of the first step."""
        small, rate = self.small, np.array([self.small.rate_bound])
        bounds = [float(scalar_flow(rate, small.tau, time, forced=False)[0].real) for time in self._times]
        if self._loss(bounds) <= 30:
            return bounds
        states = Evolution(small, np.eye(small.size), None, self._times, 0.03, amplify=False).states
        return [symmetric_norm(Y) if np.isfinite(Y).all() else math.inf for Y in states]

    def _loss(self, growth: Sequence[float]) -> float:
        """By how much errors in the data can outgrow the solution, which may lack the dominant mode."""
        start, source, loss = np.abs(self._Y0).max(), np.abs(self.small.solve_mass(self.F)).max(), 1.0
        for time, factor, Y in zip(self._times, growth, self.states, strict=True):
            if not factor < 1e300:
                return 1e300
            fed = time * ((factor - 1) / math.log(factor) - 1) if factor > 1.001 else 0.0
            if (reach := start * factor + source * fed) > 1e-290:
                loss = max(loss, reach / max(np.abs(Y).max(), 1e-200 * reach))
        return loss

    def _blurred_decay(self) -> float:
        """The error from rounding ``A``, where a solution has all but vanished: flowed out, rather than decayed."""
        small, Y = self.small, self.states[-1]
        if small.diagonal or small.has_noise or not 1e-290 < np.abs(Y).max() < 1e-6 * np.abs(self._Y0).max():
            return 0.0
        errors = np.random.default_rng(0).standard_normal(Y.shape) * EPS * np.abs(small.A).max() / math.sqrt(len(Y))
        power, S = flow_without_noise(small.A + errors, self.F, small.tau, self._times[-1])
        return min(1.0, 3 * symmetric_norm(power @ self._Y0 @ power.T + S - Y) / symmetric_norm(Y))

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
            path = self._jump(Y0, times, depth)
            depth += 1
            if path is None and small.tau and end < (_STEPS_AFTER_FAILURE + 0.5) * small.tau:
                path = self._step(Y0, [*samples, *times])
                self.error += EPS * end / small.tau
        if path is not None:
            for time in samples:
                self._record(path(time), time / end)
            return [symmetrized(path(time)) for time in times]
        if depth > 12:
            raise ConvergenceError(
                "The jump over the steps does not settle, as when modes oscillate thousands of times, or states "
                "have very different units. Take at most 20,000 steps, or a shorter T, or rescale the states."
            )
        middle = self._on_grid(end / 2) if times[0] >= end / 8 else max(t for t in times if t < end / 8)
        early = [time for time in times if time < middle or math.isclose(time, middle, rel_tol=1e-13)]
        first = self._advance(Y0, [*early, middle], depth)
        return first[:-1] + self._advance(first[-1], [time - middle for time in times[len(early) :]], depth)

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

    def _jump(self, Y0: np.ndarray, times: list[float], depth: int) -> Path | None:
        """The path as the sum of a free and a forced part, or None if either does not settle.

        The time has been halved `depth` times, and its parts share the accuracy.
        """
        if times[-1] > 0.9 * self._too_long:
            return None
        parts, accuracy = [], max(self._accuracy / 2**depth, min(self._accuracy, _FINEST))
        for start, forced in ((self.small.solve_mass(self.F), True), (Y0, False)):
            if start.any():
                if not (part := jump(self.small, start, times, accuracy, self._inner, forced=forced)):
                    if accuracy > 10 * _FINEST:  # else it may be a matter of luck
                        self._too_long = times[-1]
                    return None
                parts.append(part)
        self._jumps += 1
        self.error += max((error for _, error in parts), default=0.0)
        return lambda time: sum((path(time) for path, _ in parts), np.zeros_like(Y0))
