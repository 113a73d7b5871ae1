"""The residual of the low-rank ADI iteration, as a filter: each step damps every mode that decays, and no other.

A step with the shift ``s`` multiplies the mode of the eigenvalue ``z`` by ``(z + conj(s)) / (z - s)``. The iteration is
due to Penzl, and to Li and White; the form with a residual factor and real arithmetic for complex shifts to Benner,
Kuerschner and Saak.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import combine, descending_eigh, inner, scaled, symmetric_norm
from lowrank_lyap.pencil import Energy, Pencil, fastest_rate, typical_rate
from lowrank_lyap.projection._shifts import RitzValues, ritz_shifts, ritz_values

_ACTIVE = 2  # a direction of the residual this far below the aim needs no more solves
_RITZ_COLUMNS, _RITZ_BLOCKS = 40, 4  # the last columns, or at least blocks, that give shifts; more take longer
_FIRST_SHIFT = 100  # the first lies this far below the fast rates; Ritz values are there only after it
DIVERGED = 1e12  # a relative residual that no transient growth is expected to explain
_MOST_SUSPECTS = 4  # eigenvalues that are blamed for a divergence; to look at each takes a factorization
_STALL_STEPS, _STALL_RATIO = 80, 0.5  # a residual has stalled if it falls by less over about so many steps
_GRACE_STEPS = 100  # before which that is not judged, since the residual may rise at first


class AdiFilter:
    """The factor `W` of a residual ``W W'``, whose norm is to fall to `aim` times its first value, the `scale`.

    That is the plain norm, or the `energy` of the states that these loads move. With a `line`, it is the iteration of
    ``A - line E``, which damps the modes left of that.
    """

    accuracy = 0.0  # of its solves

    def __init__(self, pencil: Pencil, W: VectorArray, aim: float, energy: Energy | None, line: float = 0.0) -> None:
        self.pencil, self.aim, self.energy, self.line = pencil, aim, energy, line
        self._recent: deque[VectorArray] = deque(maxlen=max(_RITZ_BLOCKS, _RITZ_COLUMNS // len(W)))
        self.scale, self._singular = symmetric_norm(self._gram(W)), list[complex]()
        self._set_residual(W)

    @property
    def level(self) -> float:
        """The relative residual."""
        return self.residual / self.scale

    def _gram(self, W: VectorArray) -> np.ndarray:
        """The Gram matrix of these loads, in the norm that leads the iteration."""
        states = self.pencil.solve(math.inf, W) if self.energy else W
        return inner([states], states, self.energy)

    def _set_residual(self, W: VectorArray) -> None:
        values, vectors = descending_eigh(self._gram(W))
        self.W, self.residual = W, float(values[0])
        self._active = vectors[:, values > min(self.aim * self.scale, self.residual) / _ACTIVE]

    def _append(self, V: VectorArray) -> None:
        self._recent.append(V)

    def step(self, shift: complex) -> None:
        """Take a step, or two for a complex shift and its conjugate."""
        distance = shift.real - self.line
        Q = self._active * math.sqrt((4 if shift.imag else 2) * distance)
        try:
            V = self.pencil.solve(shift, combine([self.W], Q), self.accuracy)
        except InversionError:  # the shift is an eigenvalue
            self.residual, self._singular = math.inf, [shift]
            return
        if shift.imag:
            ratio = distance / shift.imag
            self._append(scaled(V.imag, math.hypot(ratio, 1)))
            V = V.real + V.imag * ratio
        self._append(V)
        self._set_residual(combine([self.pencil.E.apply(V)], -Q.T, plus=self.W))

    def _iterated_pencil(self) -> Pencil:
        """The pencil whose eigenvalues the shifts have to damp."""
        return self.pencil

    def ritz_values(self) -> RitzValues:
        """What the last steps show of the modes in `W`."""
        return ritz_values(self._iterated_pencil(), self.W, list(self._recent), self.energy)

    def suspects(self) -> list[complex]:
        """If the residual has diverged: the Ritz values beyond the line that hold most of it, one of each pair."""
        if not DIVERGED <= self.level < math.inf:
            return self._singular
        values, sizes = self.ritz_values()
        values = values[np.argsort(-sizes)]
        beyond = values[(values.real >= self.line) & (values.imag >= 0)]
        return (beyond[:_MOST_SUSPECTS] if len(beyond) else values[:1]).tolist()

    def next_shifts(self, known: Sequence[complex]) -> list[complex]:
        """A few shifts that suit those modes. The `known` ones are preferred while they are factored."""
        if not self._recent:
            return [self.line + math.sqrt(typical_rate(self.pencil) * fastest_rate(self.pencil)) / _FIRST_SHIFT]
        factored = [shift for shift in known if self.pencil.is_factored(shift)]
        return ritz_shifts(self.pencil, self.ritz_values(), factored, len(self.W), self.line)

    def ritz_steps(self) -> Iterator[None]:
        """Take one step after another, with those shifts."""
        known: list[complex] = []
        while True:
            for shift in self.next_shifts(known):
                known += [shift] * (shift not in known)
                self.step(shift)
                yield


def has_adi_stalled(levels: Sequence[float]) -> bool:
    """Whether these relative residuals of the steps have stopped falling."""
    return len(levels) > _GRACE_STEPS and levels[-1] > _STALL_RATIO * levels[-_STALL_STEPS]
