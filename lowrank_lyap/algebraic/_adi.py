"""The low-rank ADI iteration for ``A X E' + E X A' + B B' = 0``.

It is due to Penzl, and to Li and White; the form with a residual factor and real arithmetic for complex
shifts to Benner, Kuerschner and Saak.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._columns import Columns
from lowrank_lyap.algebraic._residual import Factors, Side, compress, source_norm
from lowrank_lyap.algebraic._shifts import Ladder, ritz_shifts
from lowrank_lyap.linalg import combine, descending_eigh, inner, scaled, take
from lowrank_lyap.pencil import Pencil, fastest_rate, typical_rate
from lowrank_lyap.support import available_memory, on_root, progress


class _Iteration:
    """The columns of ``Z``, and the factor `W` of their residual ``W W'``, whose norm is to reach `target`."""

    def __init__(self, pencil: Pencil, B: VectorArray, target: float) -> None:
        self.pencil, self.target = pencil, target
        self.Z = Columns(pencil)
        self._recent: deque[VectorArray] = deque(maxlen=max(4, 40 // len(B)))
        self._set_residual(B)

    def _set_residual(self, W: VectorArray) -> None:
        values, vectors = descending_eigh(inner([W], W))
        self.W, self.residual = W, float(values[0])
        self._open = vectors[:, values > min(self.target, self.residual) / 2]  # the others need no more solves

    def _append(self, V: VectorArray) -> None:
        self.Z.append(V)
        self._recent.append(V)

    def step(self, shift: complex) -> None:
        Q = self._open * math.sqrt((4 if shift.imag else 2) * shift.real)
        V = self.pencil.solve(shift, combine([self.W], Q))
        if shift.imag:
            ratio = shift.real / shift.imag
            self._append(scaled(V.imag, math.hypot(ratio, 1)))
            V = V.real + V.imag * ratio
        self._append(V)
        self._set_residual(combine([self.pencil.E.apply(V)], -Q.T, plus=self.W))

    def real_steps(self, tol: float) -> Iterator[None]:
        ladder = Ladder(self.pencil, self._open.shape[1], tol)
        for shift in ladder.shifts:
            before, Q = self.W, self._open
            self.step(shift)
            # This is by how much trace(W' E^-1 W) has fallen.
            ladder.record(math.sqrt(shift) * sum(np.trace(inner([self._recent[-1]], W) @ Q) for W in (before, self.W)))
            yield
        while True:
            self.step(ladder.next())
            yield

    def complex_steps(self) -> Iterator[None]:
        known: list[complex] = []
        shifts: list[complex] = [math.sqrt(typical_rate(self.pencil) * fastest_rate(self.pencil)) / 100]
        while True:
            for shift in shifts:
                known += [shift] * (shift not in known)
                self.step(shift)
                yield
            shifts = ritz_shifts(self.pencil, self.W, list(self._recent), known)


def solve_adi(side: Side, tol: float) -> Factors:
    """Iterate until the residual leaves room for the compression, then compress."""
    pencil, scale = side.system.pencil, source_norm([side])
    width, target = len(side.B), max(tol / 3, 1e-18)
    iteration = _Iteration(pencil, side.B, target * scale)
    steps = iteration.real_steps(target) if pencil.symmetric else iteration.complex_steps()
    limit = min(
        pencil.space.dim, max(3000, 100 * width), on_root(pencil.space, available_memory) / (16 * pencil.space.dim)
    )
    history = [(0, 1.0)]
    with progress(pencil.space, "adi", " steps") as bar:
        while target < history[-1][1] < 1e12 and history[-1][0] < limit and not _stalled(history):
            next(steps)
            history.append((len(iteration.Z), iteration.residual / scale))
            bar.update()
    C, weights = iteration.Z.principal_axes()
    # Most columns are far too faint to matter, and leaving them out first makes the search cheaper.
    likely = int(np.count_nonzero(weights > (0.02 * tol * weights[0] if pencil.symmetric else 0.0)))
    for count in (likely, len(weights)):
        Z = combine(iteration.Z.blocks, C[:, :count])
        rank, residual = compress([side], [([Z], np.eye(count))], weights[:count], tol)
        if residual <= tol or history[-1][1] > tol:
            break
    return Factors([take(Z, slice(rank))], residual, "adi", history[1:])


def _stalled(history: list[tuple[int, float]]) -> bool:
    return len(history) > 100 and history[-1][1] > 0.5 * history[-80][1]
