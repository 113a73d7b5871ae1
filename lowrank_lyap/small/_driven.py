"""A covariance ``C`` whose source changes in time, as part of a larger system without a source.

The source is a linear function of ``M = z z'``, where ``z`` follows a system without noise: the mean and its signal.
So ``diag(C, M)`` follows a scheme of the usual form, and every integrator takes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import symmetrized
from lowrank_lyap.small._splitting import MatrixMap
from lowrank_lyap.small._system import Inverse, LinearScheme, SmallSystem


@dataclass(frozen=True)
class _Blockwise:
    """One map for ``C``, which has this `size`, and one for ``M``."""

    size: int
    first: MatrixMap
    second: MatrixMap

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        return la.block_diag(self.first(Y[: self.size, : self.size]), self.second(Y[self.size :, self.size :]))


class Driven(LinearScheme):
    """The scheme of ``diag(C, M)``, where ``C`` follows `small` with the source ``drive(M)``, and ``M`` the `driver`.

    `gain` is about the most that an error of ``M`` becomes in both blocks, if `small` does not grow. With `by_noise`,
    the source is what the noise makes of ``drive(M)``, and one product serves that and ``C``.
    """

    def __init__(
        self, small: SmallSystem, driver: LinearScheme, drive: MatrixMap, gain: float, *, by_noise: bool = False
    ) -> None:
        super().__init__(small.ritz, la.block_diag(small.A, driver.A), self._noise, small.tau, small.budget)
        self._small, self._driver, self._drive, self._gain, self._by_noise = small, driver, drive, gain, by_noise
        self.noise_rate = small.noise_rate  # the drive acts one way, and adds no eigenvalue

    def _noise(self, Y: np.ndarray) -> np.ndarray:
        r, noise, total = self._small.size, self._small.noise, np.zeros_like(Y)
        C, drive = Y[:r, :r], self._drive(Y[r:, r:])
        total[:r, :r] = noise(C + drive) if self._by_noise else noise(C) + drive
        return total

    def generator(self, Y: np.ndarray) -> np.ndarray:
        r, total = self._small.size, self._noise(Y)
        total[:r, :r] += self._small.drift(Y[:r, :r])
        total[r:, r:] = self._driver.drift(Y[r:, r:])
        return total

    def mass(self, Y: np.ndarray) -> np.ndarray:
        return _Blockwise(self._small.size, self._small.mass, self._driver.mass)(Y)

    def solve_mass(self, Y: np.ndarray) -> np.ndarray:
        return _Blockwise(self._small.size, self._small.solve_mass, self._driver.solve_mass)(Y)

    def growth_bounds(self, times: Sequence[float], *, in_energy: bool = False) -> list[float]:
        return [self._gain * max(1.0, bound) for bound in self._small.growth_bounds(times, in_energy=in_energy)]

    def drift_resolvent(self, shift: float) -> MatrixMap:
        return _Blockwise(self._small.size, self._small.drift_resolvent(shift), self._driver.drift_resolvent(shift))

    def inverse(self, shift: float) -> Inverse:
        r, first, second = self._small.size, self._small.inverse(shift), self._driver.drift_resolvent(shift)

        def solve(F: np.ndarray, accuracy: float) -> tuple[np.ndarray, bool]:
            M = symmetrized(second(F[r:, r:]))
            drive = self._drive(M)
            C, converged = first(F[:r, :r] + (self._small.noise(drive) if self._by_noise else drive), accuracy)
            return la.block_diag(C, M), converged

        return solve

    def safe_shift(self, floor: float, gap: float) -> float:
        return self._small.safe_shift(floor, gap)
