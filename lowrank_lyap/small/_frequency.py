"""A small dense model with inputs and outputs, its frequency response, and the peak of that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import TINY

_PEAK_ACCURACY = 1e-3  # by this share the result may exceed the peak
_LEVELS = 20  # the search converges quadratically, and takes a few
_GRID = 10  # frequencies in a decade, which back up eigenvalues that rounding has moved


@dataclass(frozen=True)
class SmallModel:
    """``x' = A x + B u``, ``y = C x + D u``, with any `noise` or bilinear terms."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    noise: tuple[np.ndarray, ...] = ()

    def __add__(self, other: "SmallModel") -> "SmallModel":
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return SmallModel(la.block_diag(self.A, other.A) if len(other.A) else self.A, B, C, self.D + other.D)

    def __sub__(self, other: "SmallModel") -> "SmallModel":
        return self + SmallModel(other.A, other.B, -other.C, -other.D)

    def at_rest(self, order: int, point: float) -> "SmallModel":
        """The model whose states beyond this `order` follow the others at once. It has the same gain at `point`."""
        (first, rest), identity = (slice(order), slice(order, None)), np.eye(len(self.A) - order)
        X = np.linalg.solve(point * identity - self.A[rest, rest], np.hstack([self.A[rest, first], self.B[rest]]))
        whole = np.block([[self.A[first, first], self.B[first]], [self.C[:, first], self.D]])
        whole = whole + np.vstack([self.A[first, rest], self.C[:, rest]]) @ X
        return SmallModel(whole[first, first], whole[first, rest], whole[rest, first], whole[rest, rest])

    def in_continuous_time(self) -> "SmallModel":
        """The Cayley transform of a model in discrete time. It has the same gains."""
        inverse = np.linalg.inv(self.A + np.eye(len(self.A)))
        B, C = 2**0.5 * inverse @ self.B, 2**0.5 * self.C @ inverse
        return SmallModel(np.eye(len(inverse)) - 2 * inverse, B, C, self.D - self.C @ inverse @ self.B)

    @cached_property
    def _triangular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        A, (units, _) = la.matrix_balance(self.A, permute=False, separate=True)
        T, Q = la.schur(A, output="complex")
        return T, Q.conj().T @ (self.B / units[:, None]), self.C * units @ Q

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of `A`."""
        return self._triangular[0].diagonal()

    def gains(self, frequencies: np.ndarray) -> np.ndarray:
        """The spectral norm of the response at each of these angular frequencies."""
        (T, B, C), identity = self._triangular, np.eye(len(self.A))
        responses = [C @ la.solve_triangular(1j * w * identity - T, B, check_finite=False) for w in frequencies]
        return np.linalg.norm(np.array(responses) + self.D, 2, axis=(1, 2))

    @cached_property
    def sampled_peak(self) -> float:
        """A lower bound on the peak, from the frequencies of the poles and a grid around them."""
        low, high = np.abs(self.poles).min() / _GRID, np.abs(self.poles).max() * _GRID
        grid = np.geomspace(low, high, int(_GRID * np.log10(high / low)))
        gains = self.gains(np.unique(np.concatenate([[0.0], grid, np.abs(self.poles.imag)])))
        return max(float(gains.max()), float(np.linalg.norm(self.D, 2)), TINY)

    @cached_property
    def peak(self) -> float:
        """The largest gain, from above. No pole may lie on the imaginary axis.

        The gain crosses a level at the imaginary eigenvalues of a Hamiltonian matrix (Boyd and Balakrishnan; Bruinsma
        and Steinbuch). Between them lies a higher level, until there is none.
        """
        found = self.sampled_peak
        for _ in range(_LEVELS):
            level = (1 + _PEAK_ACCURACY) * found
            B, C, D = self.B / level**0.5, self.C / level**0.5, self.D / level
            inverse = np.linalg.inv(np.eye(D.shape[1]) - D.T @ D)
            F = self.A + B @ inverse @ D.T @ C
            hamiltonian = np.block([[F, B @ inverse @ B.T], [-C.T @ (C + D @ inverse @ D.T @ C), -F.T]])
            crossings = np.unique(np.append(np.abs(la.eigvals(hamiltonian).imag), 0.0))
            if (found := float(self.gains(np.append((crossings[1:] + crossings[:-1]) / 2, 0.0)).max())) <= level:
                break
        return max(level, found)
