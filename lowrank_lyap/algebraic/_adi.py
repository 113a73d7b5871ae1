"""The low-rank ADI iteration for ``A X E' + E X A' + B B' = 0``."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._columns import Columns
from lowrank_lyap.algebraic._residual import Factors, Residual, Side, not_faint, shortest, source_norm
from lowrank_lyap.algebraic._shifts import real_shifts
from lowrank_lyap.linalg import combine, inner, take
from lowrank_lyap.projection import DIVERGED, AdiFilter, has_adi_stalled
from lowrank_lyap.support import available_memory, log, on_root, progress

_HEADROOM = 3  # the iteration aims this far below tol: a solution that only just meets it could drop nothing
_FINEST = 1e-18  # a relative residual far below rounding, beyond which further steps change nothing
_COLUMN_LIMIT, _COLUMNS_PER_INPUT = 3000, 100  # beyond both, the solution is not of low rank
_BYTES = 16  # for each entry of the factor: itself, and its rotated copy


def _aim(tol: float) -> float:
    return max(tol / _HEADROOM, _FINEST)


class AdiIteration(AdiFilter):
    """The columns of ``Z``, and the filter of their residual, which starts from `B` and is relative to `scale`.

    The residual of a structure falls in its energy, while it can swing by the condition of ``K`` in any other norm. So
    that leads the iteration, and the plain norm follows if it is `for_user`. For `feedback_rate`, see `Pencil.norm`.
    """

    method = "adi"

    def __init__(
        self, side: Side, B: VectorArray, scale: float, tol: float, feedback_rate: float = 0.0, *, for_user: bool = True
    ) -> None:
        pencil = side.system.pencil
        super().__init__(pencil, B, _aim(tol), pencil.energy(feedback_rate))
        self.side, self.Z = side, Columns(pencil)
        self.history: list[tuple[int, float]] = []
        self._norms = [(self.energy, self.scale)] * bool(self.energy) + [(None, scale)] * (for_user or not self.energy)

    @cached_property
    def steps(self) -> Iterator[None]:
        """Take one step after another, with the shifts that suit the spectrum."""
        return self._steps()

    def norms(self, tol: float) -> Iterator[None]:
        """Aim at this `tol` in each norm in turn."""
        self.aim = _aim(tol)
        for energy, scale in self._norms:
            self.energy, self.scale = energy, scale
            self._set_residual(self.W)
            yield

    def _append(self, V: VectorArray) -> None:
        self.Z.append(V)
        super()._append(V)

    def _steps(self) -> Iterator[None]:
        return self._real_steps(self._active.shape[1]) if self.pencil.symmetric else self.ritz_steps()

    def true_residual(self, Z: VectorArray) -> Residual:
        """The residual of the leading columns of `Z`, computed anew from the matrices."""
        return Residual([self.side], [([Z], np.eye(len(Z)))])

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


def solve_adi(side: Side, tol: float, last: Factors | None, *, for_user: bool) -> Factors:
    """The solution of the Lyapunov equation without noise. It goes on from the `last` one."""
    if last and isinstance(last.iteration, AdiIteration):
        return run_adi(last.iteration, tol)
    return run_adi(AdiIteration(side, side.B, source_norm([side]), tol, for_user=for_user), tol)


def run_adi(iteration: AdiIteration, tol: float) -> Factors:
    """Iterate until the residual leaves room for the compression, then compress. A finer `tol` later goes on."""
    pencil, width, history = iteration.pencil, len(iteration.W), iteration.history
    room = on_root(pencil.space, available_memory) / (_BYTES * pencil.space.dim)
    limit = min(pencil.space.dim, max(_COLUMN_LIMIT, _COLUMNS_PER_INPUT * width), room)

    def iterate() -> float:
        levels = [iteration.level]
        while (
            iteration.aim < levels[-1] < DIVERGED * levels[0]
            and len(iteration.Z) < limit
            and not has_adi_stalled(levels)
        ):
            next(iteration.steps)
            levels.append(iteration.level)
            history.append((len(iteration.Z), levels[-1]))
            log.debug("Step %d: %d columns, residual %.1e.", len(history), *history[-1])
            bar.update()
        return levels[-1]

    with progress(pencil.space, iteration.method, " steps") as bar:
        norms = iteration.norms(tol)
        next(norms)
        remainder = iterate()
        for _ in norms if remainder <= iteration.aim else ():
            iterate()
    C, weights = iteration.Z.principal_axes()
    # Most columns are far too faint to matter, and leaving them out first makes the search cheaper.
    likely = not_faint(weights, tol if pencil.symmetric else 0.0)
    for count in (likely, len(weights)):
        Z = combine(iteration.Z.blocks, C[:, :count])
        rank, residual = shortest(iteration.true_residual(Z), weights[:count], tol)
        if residual <= tol or remainder > tol:
            break
    return Factors([take(Z, slice(rank))], residual, iteration.method, history[:], remainder, iteration=iteration)
