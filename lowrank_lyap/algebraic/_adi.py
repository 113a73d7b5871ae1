"""The low-rank ADI iteration for ``A X E' + E X A' + B B' = 0``.

It is due to Penzl, and to Li and White; the form with a residual factor and real arithmetic for complex
shifts to Benner, Kuerschner and Saak.
"""

import math
from collections.abc import Iterator

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from fem._memory import available_memory
from lowrank_lyap.algebraic._residual import Factors, Side, compress, source_norm
from lowrank_lyap.algebraic._shifts import Ladder, ritz_shifts
from lowrank_lyap.linalg._blocks import Blocks, combine, gram, inner, join, scaled, take
from lowrank_lyap.linalg._compress import descending_eigh, symmetric_norm
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.linalg._ranks import on_root, progress
from lowrank_lyap.linalg._threads import threaded_blas


class _Iteration:
    """The blocks of ``Z``, and the factor `W` of their residual ``W W'``."""

    def __init__(self, pencil: Pencil, B: VectorArray) -> None:
        self.pencil, self.W = pencil, B
        self.blocks: list[VectorArray] = []

    def step(self, shift: complex) -> None:
        V = self.pencil.solve(shift, self.W)
        scale = math.sqrt((4 if shift.imag else 2) * shift.real)
        if shift.imag:
            ratio = shift.real / shift.imag
            self.blocks.append(scaled(V.imag, scale * math.hypot(ratio, 1)))
            V = V.real + V.imag * ratio
        self.blocks.append(scaled(V, scale))
        W = scaled(self.pencil.E.apply(V), -(scale**2))
        W += self.W
        self.W = W

    def real_steps(self, tol: float) -> Iterator[None]:
        ladder = Ladder(self.pencil, len(self.W), tol)
        while True:
            shift, before = ladder.next(), self.W
            self.step(shift)
            # This is by how much trace(W' E^-1 W) has fallen.
            ladder.record(math.sqrt(shift) * sum(np.trace(self.blocks[-1].inner(W)) for W in (before, self.W)))
            yield

    def complex_steps(self) -> Iterator[None]:
        known: list[complex] = []
        shifts: list[complex] = [math.sqrt(self.pencil.typical * self.pencil.fastest) / 100]
        while True:
            for shift in shifts:
                known += [shift] * (shift not in known)
                self.step(shift)
                yield
            shifts = ritz_shifts(self.pencil, self.W, self.blocks[-max(4, 40 // len(self.W)) :], known)


def solve_adi(side: Side, tol: float) -> Factors:
    """Iterate until the residual leaves room for the compression, then compress."""
    pencil, scale = side.system._pencil, source_norm([side])
    values, vectors = descending_eigh(inner([side.B], side.B))
    iteration = _Iteration(pencil, combine([side.B], vectors[:, values > 0.01 * tol * scale]))
    width, target = len(iteration.W), max(tol / 3, 1e-18)
    steps = iteration.real_steps(target) if pencil.symmetric else iteration.complex_steps()
    limit = min(
        pencil.space.dim,
        max(3000, 100 * width),
        on_root(pencil.space, available_memory) / (16 * pencil.space.dim),
    )
    history = [(0, 1.0)]
    with progress(pencil.space, "adi", " steps") as bar:
        while target < history[-1][1] < 1e12 and history[-1][0] < limit and not _stalled(history):
            next(steps)
            history.append((width * len(iteration.blocks), symmetric_norm(iteration.W.gramian()) / scale))
            bar.update()
    blocks = _widen(iteration.blocks)
    C, weights = _principal_axes(pencil, blocks)
    # Most columns are far too faint to matter, and leaving them out first makes the search cheaper.
    likely = int(np.count_nonzero(weights > (0.02 * tol * weights[0] if pencil.symmetric else 0.0)))
    for count in (likely, len(weights)):
        Z = combine(blocks, C[:, :count])
        rank, residual = compress([side], [([Z], np.eye(count))], weights[:count], tol)
        if residual <= tol or history[-1][1] > tol:
            break
    return Factors([take(Z, slice(rank))], residual, "adi", history[1:])


def _widen(blocks: list[VectorArray]) -> list[VectorArray]:
    """Empty the list into blocks that are wide enough for fast products."""
    count, wide = max(1, 64 // len(blocks[0])), []
    while blocks:
        wide.append(join(blocks[:count]))
        del blocks[:count]
    return wide


def _stalled(history: list[tuple[int, float]]) -> bool:
    return len(history) > 100 and history[-1][1] > 0.5 * history[-80][1]


def _principal_axes(pencil: Pencil, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The rotation that orders the columns by their weight in the residual, and those weights."""
    G = -gram(blocks, pencil.A) if pencil.symmetric else gram(blocks)
    with threaded_blas(len(G)):
        weights, C = descending_eigh(G)
    faint = weights < 1e-10 * weights[0]
    if not pencil.symmetric and faint.any():
        # Without the weight of A, columns that matter lie below what one Gram matrix resolves.
        weights[faint], rotation = descending_eigh(gram([combine(blocks, C[:, faint])]))
        C[:, faint] = C[:, faint] @ rotation
    return C, np.minimum.accumulate(np.abs(weights))
