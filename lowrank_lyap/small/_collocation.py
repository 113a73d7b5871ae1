"""The mean and the covariance over a short piece of time, as polynomials that meet their equations at Radau's nodes.

A long signal has thousands of panels, and a jump over each would cost far more. Stiff modes do no harm where they only
follow the signal. Where they relax after a kink, the last coefficients of the polynomials show it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.polynomial import legendre

from lowrank_lyap.linalg import EPS, symmetrized
from lowrank_lyap.small._system import SmallSystem
from lowrank_lyap.small._triangular import solve_triangular_sylvester

_DEGREE = 14  # resolves the square of a signal over one of its panels, down to rounding
_SWEEPS = 25  # each lets the noise act once more; a piece that needs more is too long for its noise
_TINY = 4  # up to so many states, one solve for all entries and nodes is faster than those sweeps
_ROUNDINGS = 50  # errors of EPS that the last coefficients hold in any case


class _Rule(NamedTuple):
    """What the values at the `nodes` give of a polynomial on [0, 1] that is 0 at 0."""

    nodes: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    tail: np.ndarray  # its last two Legendre coefficients


def _radau() -> _Rule:
    x = np.append(-1.0, legendre.legroots([0] * (_DEGREE - 1) + [-1, 1]))
    coefficients = np.linalg.inv(legendre.legvander(x, _DEGREE))[:, 1:]
    slopes = 2 * legendre.legval(x[1:], legendre.legder(coefficients)).T
    return _Rule((x[1:] + 1) / 2, slopes, coefficients[0], coefficients[-2:])


RADAU = _radau()


class Collocation:
    """The collocation equations of a `small` system without steps."""

    def __init__(self, small: SmallSystem) -> None:
        self.small = small
        self._real, self._complex = la.schur(-RADAU.slopes), la.schur(RADAU.slopes, output="complex")
        self._form = None if small.diagonal else la.rsf2csf(small.A, np.eye(small.size))
        self._symbol = np.add.outer(small.A.diagonal(), small.A.diagonal())

    def means(self, start: np.ndarray, loads: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
        """The solution of ``c' = A c + loads`` at the nodes, as columns like the `loads`, and about its error."""
        (T, Q), A = self._real, self.small.A
        changes = solve_triangular_sylvester(length * A, T, -length * (loads + (A @ start)[:, None]) @ Q) @ Q.T
        tails = changes @ RADAU.tail.T
        return start[:, None] + changes, tails[:, np.argmax(np.abs(tails).max(axis=0))]

    def covariances(
        self, C0: np.ndarray, means: np.ndarray, length: float, accuracy: float
    ) -> tuple[np.ndarray, float]:
        """The covariances from `C0` at the nodes, to this `accuracy`, and about their absolute error."""
        small, squares = self.small, means.T[:, :, None] * means.T[:, None]
        changes, slope, step = np.zeros_like(squares), small.drift(C0), 0.0
        if small.size <= _TINY:
            noise, slopes, generator = self._entrywise
            sources = slope.ravel() + (C0 + squares).reshape(_DEGREE, -1) @ noise.T
            changes = np.linalg.solve(slopes / length - generator, sources.ravel()).reshape(squares.shape)
            changes = (changes + changes.mT) / 2
        for _ in range(_SWEEPS if small.size > _TINY else 0):
            before, sources = changes, np.array([small.noise(M) for M in C0 + changes + squares])
            changes = self._without_noise(slope + sources, length)
            if not (step := np.abs(changes - before).max()) > accuracy * np.abs(C0 + changes).max():
                break
        tail = np.linalg.norm(np.tensordot(RADAU.tail, changes, 1), axis=(1, 2)).max()
        return C0 + changes, float(tail + step)

    @cached_property
    def _entrywise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix of the noise term, and for all nodes together those of the slopes and of the generator."""
        small, identity = self.small, np.eye(self.small.size)
        units = np.eye(small.size**2).reshape(-1, *identity.shape)
        noise = np.array([small.noise(symmetrized(unit)).ravel() for unit in units]).T
        generator = np.kron(small.A, identity) + np.kron(identity, small.A) + noise
        return noise, np.kron(RADAU.slopes, np.eye(len(noise))), np.kron(np.eye(_DEGREE), generator)

    def _without_noise(self, sources: np.ndarray, length: float) -> np.ndarray:
        """``Y`` at the nodes, for ``Y' = A Y + Y A' + sources`` from 0. Schur's form of the rule parts the nodes."""
        (R, Q), (T, U), shape = self._complex, self._form or (None, None), sources.shape
        X = (Q.conj().T @ (sources if U is None else U.conj().T @ sources @ U).reshape(_DEGREE, -1)).reshape(shape)
        flat = X.reshape(_DEGREE, -1)
        for j in reversed(range(_DEGREE)):
            flat[j] -= R[j, j + 1 :] @ flat[j + 1 :] / length
            if U is None:
                X[j] /= R[j, j] / length - self._symbol
            else:
                shifted = T - R[j, j] / length * np.eye(len(U))
                solution, scale, _ = la.lapack.ztrsyl(shifted, T, -X[j], tranb="C")
                X[j] = solution / scale
        Y = (Q @ flat).reshape(shape)
        Y = (Y if U is None else U @ Y @ U.conj().T).real
        return (Y + Y.mT) / 2


def least_error(values: np.ndarray) -> float:
    """The error that rounding alone shows beside these `values`."""
    return _ROUNDINGS * EPS * float(np.linalg.norm(values))
