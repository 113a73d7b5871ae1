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
from lowrank_lyap.algebraic._residual import Factors, Residual, Side, not_faint, shortest, source_norm
from lowrank_lyap.algebraic._shifts import real_shifts, ritz_shifts
from lowrank_lyap.linalg import combine, descending_eigh, inner, scaled, symmetric_norm, take
from lowrank_lyap.pencil import Pencil, fastest_rate, typical_rate
from lowrank_lyap.support import available_memory, log, on_root, progress

_HEADROOM = 3  # the iteration aims this far below tol: a solution that only just meets it could drop nothing
_FINEST = 1e-18  # a relative residual far below rounding, beyond which further steps change nothing
_ACTIVE = 2  # a direction of the residual this far below the target needs no more solves
_RITZ_COLUMNS, _RITZ_BLOCKS = 40, 4  # the last columns, or at least blocks, that give shifts; more take longer
_FIRST_SHIFT = 100  # the first lies this far below the fast rates; Ritz values are there only after it
_COLUMN_LIMIT, _COLUMNS_PER_INPUT = 3000, 100  # beyond both, the solution is not of low rank
_BYTES = 16  # for each entry of the factor: itself, and its rotated copy
_DIVERGED = 1e12  # a relative residual that no transient growth is expected to explain
_STALL_STEPS, _STALL_RATIO = 80, 0.5  # a residual has stalled if it falls by less over about so many steps
_GRACE_STEPS = 100  # before which that is not judged, since the residual may rise at first


class AdiIteration:
    """The columns of ``Z``, and the factor `W` of their residual ``W W'``, whose norm is to fall.

    `B` is the first `W`, and the relative residual is that norm over `scale`.

    The residual of a structure falls in its energy, while it can swing by the condition of ``K`` in any other norm. So
    that `norm` leads the iteration, until `leave_energy`. For `feedback_rate`, see `Pencil.norm`.
    """

    method = "adi"

    def __init__(self, side: Side, B: VectorArray, scale: float, tol: float, feedback_rate: float = 0.0) -> None:
        self.side, self.pencil, self.scale, self.tol = side, side.system.pencil, scale, tol
        self.aim = max(tol / _HEADROOM, _FINEST)
        self.Z = Columns(self.pencil)
        self._recent: deque[VectorArray] = deque(maxlen=max(_RITZ_BLOCKS, _RITZ_COLUMNS // len(B)))
        self.norm, self._plain_scale = self.pencil.energy(feedback_rate), scale
        self.scale = symmetric_norm(self._gram(B)) if self.norm else scale
        self._set_residual(B)

    def leave_energy(self) -> None:
        """Go on in the plain norm, in which `tol` is first tried."""
        self.norm, self.scale = None, self._plain_scale
        self._set_residual(self.W)

    def _gram(self, W: VectorArray) -> np.ndarray:
        """The Gram matrix of these loads, in the norm that leads the iteration."""
        states = self.pencil.solve(math.inf, W) if self.norm else W
        return inner([states], states, self.norm)

    def _set_residual(self, W: VectorArray) -> None:
        values, vectors = descending_eigh(self._gram(W))
        self.W, self.residual = W, float(values[0])
        self._active = vectors[:, values > min(self.aim * self.scale, self.residual) / _ACTIVE]

    def _append(self, V: VectorArray) -> None:
        self.Z.append(V)
        self._recent.append(V)

    def step(self, shift: complex) -> None:
        """Take a step, or two for a complex shift and its conjugate."""
        Q = self._active * math.sqrt((4 if shift.imag else 2) * shift.real)
        V = self.pencil.solve(shift, combine([self.W], Q))
        if shift.imag:
            ratio = shift.real / shift.imag
            self._append(scaled(V.imag, math.hypot(ratio, 1)))
            V = V.real + V.imag * ratio
        self._append(V)
        self._set_residual(combine([self.pencil.E.apply(V)], -Q.T, plus=self.W))

    def steps(self) -> Iterator[None]:
        """Take one step after another, with the shifts that suit the spectrum."""
        return self._real_steps(self._active.shape[1]) if self.pencil.symmetric else self._ritz_steps()

    def true_residual(self, Z: VectorArray) -> Residual:
        """The residual of the leading columns of `Z`, computed anew from the matrices."""
        return Residual([self.side], [([Z], np.eye(len(Z)))])

    def _iterated_pencil(self) -> Pencil:
        """The pencil whose eigenvalues the shifts have to damp."""
        return self.pencil

    def _real_steps(self, columns: int) -> Iterator[None]:
        schedule = real_shifts(self.pencil, columns, self.aim)
        for shift in schedule.shifts:
            before, Q = self.W, self._active
            self.step(shift)
            # What is recorded is by how much trace(W' E^-1 W) has fallen.
            overlap = sum(np.trace(inner([self._recent[-1]], W) @ Q) for W in (before, self.W))
            schedule.record(math.sqrt(shift) * abs(overlap))
            yield
        while True:
            self.step(schedule.next())
            yield

    def _ritz_steps(self) -> Iterator[None]:
        known: list[complex] = []
        shifts: list[complex] = [math.sqrt(typical_rate(self.pencil) * fastest_rate(self.pencil)) / _FIRST_SHIFT]
        while True:
            for shift in shifts:
                known += [shift] * (shift not in known)
                self.step(shift)
                yield
            shifts = ritz_shifts(self._iterated_pencil(), self.W, list(self._recent), known, self.norm)


def solve_adi(side: Side, tol: float) -> Factors:
    """The solution of the Lyapunov equation without noise."""
    return run_adi(AdiIteration(side, side.B, source_norm([side]), tol))


def run_adi(iteration: AdiIteration) -> Factors:
    """Iterate until the residual leaves room for the compression, then compress."""
    pencil, tol, width = iteration.pencil, iteration.tol, len(iteration.W)
    steps, target = iteration.steps(), iteration.aim
    room = on_root(pencil.space, available_memory) / (_BYTES * pencil.space.dim)
    limit = min(pencil.space.dim, max(_COLUMN_LIMIT, _COLUMNS_PER_INPUT * width), room)
    history: list[tuple[int, float]] = []

    def iterate() -> float:
        levels = [iteration.residual / iteration.scale]
        while target < levels[-1] < _DIVERGED * levels[0] and len(iteration.Z) < limit and not _stalled(levels):
            next(steps)
            levels.append(iteration.residual / iteration.scale)
            history.append((len(iteration.Z), levels[-1]))
            log.debug("Step %d: %d columns, residual %.1e.", len(history), *history[-1])
            bar.update()
        return levels[-1]

    with progress(pencil.space, iteration.method, " steps") as bar:
        remainder = iterate()
        if iteration.norm and remainder <= target:
            iteration.leave_energy()
            iterate()
    C, weights = iteration.Z.principal_axes()
    # Most columns are far too faint to matter, and leaving them out first makes the search cheaper.
    likely = not_faint(weights, tol if pencil.symmetric else 0.0)
    for count in (likely, len(weights)):
        Z = combine(iteration.Z.blocks, C[:, :count])
        rank, residual = shortest(iteration.true_residual(Z), weights[:count], tol)
        if residual <= tol or remainder > tol:
            break
    return Factors([take(Z, slice(rank))], residual, iteration.method, history, remainder)


def _stalled(levels: list[float]) -> bool:
    return len(levels) > _GRACE_STEPS and levels[-1] > _STALL_RATIO * levels[-_STALL_STEPS]
