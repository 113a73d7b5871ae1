"""Enlarging a basis with the directions that its residual asks for.

To first order, the part of the error that pairs the Ritz value ``-a`` with a direction outside the basis is
``(a E - A)^-1`` times the residual. So each round samples the residual with random vectors, in bands of Ritz
values, solves each band with the nearest pole of a geometric ladder, and keeps the dominant results.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from fem._memory import available_memory, require_memory
from lowrank_lyap.linalg._basis import Basis, Frame
from lowrank_lyap.linalg._blocks import join, norms, random_vectors, scaled, take
from lowrank_lyap.linalg._compress import orthonormalize
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.linalg._ranks import is_distributed, on_root
from lowrank_lyap.model._observation import Square
from lowrank_lyap.projection._small import SmallSystem
from lowrank_lyap.projection._triangular import schur_eigenvalues

WHOLE_LIMIT = 4200  # unknowns up to which the whole space may serve as the basis
COLUMN_LIMIT = 2048
SMALL = 96  # unknowns up to which a basis would soon be the whole space
RATIO = 12.0  # between neighbouring poles
_BLOCK = 32
_SCOUTS = 2  # of each block

Sampler = Callable[[np.ndarray, int], VectorArray]
Sources = Sequence[tuple[Square, float]]


class Growth:
    """A basis for one equation, and the rules by which it grows.

    Parameters
    ----------
    pencil
        The matrices of the equation.
    pole
        The lowest pole, right of the spectrum.
    scale
        The slowest rate that matters. The ladder of further poles starts from it.
    tau
        The time step, which caps the poles.
    limit
        The most columns that the caller wants.
    """

    def __init__(self, pencil: Pencil, pole: float, scale: float, tau: float = 0.0, limit: int | None = None) -> None:
        self.pencil, self.pole, self.scale, self.tau = pencil, pole, scale, tau
        self.basis = Basis(pencil)
        self.history: list[tuple[int, float]] = []
        self.poles = {pole, self._rung(1)}  # those in use
        size, memory = pencil.space.dim, on_root(pencil.space, available_memory)
        # A column takes up to three times its own memory, with the work arrays and the compressed copy.
        column = 24.0 * getattr(pencil.space, "local_size", size)
        least, what = 3 * _BLOCK * column, f"A basis for {size:,} unknowns"
        on_root(pencil.space, lambda: require_memory(least, what, "Use a coarser mesh, or several machines."))
        self.limit = on_root(pencil.space, lambda: int(min(limit or COLUMN_LIMIT, memory / column)))
        self.whole_fits = size <= min(WHOLE_LIMIT, 2 * (limit or size)) and 600 * size**2 < memory
        self.whole_fits &= not is_distributed(pencil.space)

    @property
    def rng(self) -> np.random.Generator:
        """Seeded by the state, so that all ranks, and a resumed run, draw the same numbers."""
        return np.random.default_rng([len(self.basis), len(self.history)])

    @property
    def block(self) -> int:
        """The columns to add in this round."""
        return max(_BLOCK, len(self.basis) // 4)

    def use_whole_space(self) -> None:
        """Stop growing: from here the projected equation is the equation itself."""
        self.basis = Basis(self.pencil, whole=True)

    def start(self, B: VectorArray) -> None:
        """Add the first vectors of the rational Krylov space of `B`."""
        U = self.basis.extend(self.pencil.solve(self.pole, B))
        poles = [self._rung(1), self.pole, self._rung(1), self.pole]
        for pole in poles[: max(0, 12 // max(1, len(U)) - 1)]:
            U = self.basis.extend(self.pencil.solve(pole, self.pencil.E.apply(U)))

    def explore(self, count: int, source: Square | None = None, sweeps: int = 2) -> None:
        """Add about the `count` slowest directions that are missing, of those that `source` excites."""
        U = random_vectors(self.pencil.space, count + count // 2, self.rng)
        U = (source or self.pencil.E).apply(U)
        for _ in range(sweeps - 1):
            U = orthonormalize(self.pencil.solve(self.pole, U), self.pencil.product, self.basis.trial)
            U = self.pencil.E.apply(U)
        self.basis.extend(self.pencil.solve(self.pole, U), keep=count)

    def can_continue(self, tol: float) -> bool:
        """Whether more columns can be expected to reach `tol`. Turns to the whole space where that is better."""
        size, limit = len(self.basis), self.limit
        if self.basis.whole:
            return False
        if self.whole_fits:
            limit = min(limit, self.pencil.space.dim // 2)
        if size + self.block // 2 <= limit and self._columns_needed(tol) <= 1.5 * limit:
            return True
        if self.whole_fits:
            self.use_whole_space()
        return self.whole_fits

    def _columns_needed(self, tol: float) -> float:
        """An optimistic guess: the error goes on falling geometrically, as in the last rounds."""
        if len(self.history) < 7:
            return 0.0
        (before, early), (now, late) = self.history[-5], self.history[-1]
        early, late = max(error for _, error in self.history[-6:-4]), min(late, self.history[-2][1])
        if now == before:
            return math.inf
        if now < 250 or late <= tol or late >= 0.3:
            return 0.0
        return now + (now - before) * math.log(late / tol) / math.log(early / late) if late < early else math.inf

    def enlarge(self, small: SmallSystem, Y: np.ndarray, sources: Sources, *, by_residual: bool = False) -> None:
        """Add what the symmetric equation lacks, for the iterate `Y` and the weighted `sources`."""
        frame = small.frame

        def sample(G: np.ndarray, scouts: int) -> VectorArray:
            padded = np.pad(G, ((0, 0), (0, scouts)))
            total = self.pencil.A.apply(frame.expand(Y @ small.K.T @ padded))
            for source, weight in sources:
                total = source.add_image(total, frame, weight * padded)
            return small.noise.add_image(total, Y, G, self.rng)

        self.correct(frame, frame.A, sample, noisy=small.has_noise, by_residual=by_residual)

    def correct(self, frame: Frame, far: np.ndarray, sample: Sampler, *, noisy: bool, by_residual: bool) -> None:
        """Add the dominant corrections, weighed by their size or `by_residual`.

        ``sample(G, scouts)`` is the residual on the test vectors `G` of the equation's other side, whose
        projected matrix is `far`; terms in the range of ``E V`` may be left out. After those columns come
        `scouts` random vectors from the range of the noise term: noise can feed directions that no test
        vector sees.
        """
        before, scouts = len(self.basis), noisy * _SCOUTS * (self.block // _BLOCK)
        count = self.block - scouts
        poles, probes = self._bands(far, count + count // 4)
        residual = sample(np.hstack(probes), scouts)
        residual -= self.pencil.E.apply(frame.expand(frame.restrict(residual)))
        edges = np.cumsum([0, *(G.shape[1] for G in probes)])
        corrections = self._solve_bands(residual, edges, poles, by_residual=by_residual)
        scouted = self.pencil.solve(poles[min(1, len(poles) - 1)], take(residual, slice(edges[-1], None)))
        del residual
        U = join(corrections)
        del corrections
        U = self.basis.extend(U, keep=count)
        self.basis.extend(scouted)
        # Without noise the residual has the rank of the source. Further solves fill up the round.
        for pole in 2 * poles:
            if len(U) > 0 and len(self.basis) - before < count // 2:
                U = self.basis.extend(self.pencil.solve(pole, self.pencil.E.apply(U)), keep=count // 2)

    def _solve_bands(
        self, residual: VectorArray, edges: np.ndarray, poles: list[float], *, by_residual: bool
    ) -> list[VectorArray]:
        """Solve the columns between the `edges` with their `poles`.

        A band that is not worth a new factorization takes the pole below it, in `poles` too.
        """
        bands, lengths = [slice(*edge) for edge in itertools.pairwise(edges)], norms(residual)
        sizes = [float(np.linalg.norm(lengths[columns])) for columns in bands]
        corrections, largest = [], 0.0
        for index, (columns, size) in enumerate(zip(bands, sizes, strict=True)):
            if index and poles[index] not in self.poles:
                worthwhile = size > 0.3 * (max(sizes) if by_residual else abs(poles[index]) * largest)
                poles[index] = poles[index if worthwhile else index - 1]
            self.poles.add(poles[index])
            U = self.pencil.solve(poles[index], take(residual, columns))
            length = float(np.linalg.norm(norms(self.pencil.E.apply(U))))
            corrections.append(scaled(U, size / length) if by_residual and length else U)
            largest = max(largest, length)
        return corrections

    def _rung(self, index: int) -> float:
        """The pole `index` of the ladder."""
        top = math.inf if not self.tau else 1 / self.tau
        return self.pole if index <= 0 else self.pole + min(self.scale * RATIO**index, top)

    def _bands(self, A: np.ndarray, count: int) -> tuple[list[float], list[np.ndarray]]:
        """The poles next to the Ritz values, and for each some random vectors of that part of the spectrum."""
        rates = np.abs(schur_eigenvalues(A) - self.pole)
        rates = np.maximum(rates / (1 + self.tau * rates), self.scale)
        rungs = np.unique(np.round(np.log(rates / self.scale) / math.log(RATIO)).astype(int))
        poles = sorted({self._rung(int(rung)) for rung in rungs})
        G, identity = self.rng.standard_normal((len(A), math.ceil(count / len(poles)))), np.eye(len(A))
        probes, below = [], np.zeros_like(G)
        for pole in poles[:-1]:
            cut = max(pole - self.pole, self.scale) * math.sqrt(RATIO)
            smoother = np.linalg.inv(identity - (A.T - self.pole * identity) / cut)
            passed = smoother @ (2 * identity - smoother) @ (smoother @ G)
            probes.append(passed - below)
            below = passed
        return poles, [*probes, G - below]
