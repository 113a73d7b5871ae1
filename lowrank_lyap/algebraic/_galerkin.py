"""The algebraic equations on growing bases; on the whole space this is the dense solver."""

from collections.abc import Sequence

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._residual import Factors, Side, compress, dense_residual, fewest, source_norm
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.linalg._basis import Basis, Frame
from lowrank_lyap.linalg._blocks import apply_each, combine
from lowrank_lyap.linalg._compress import descending_eigh, symmetric_norm
from lowrank_lyap.linalg._ranks import progress
from lowrank_lyap.linalg._threads import threaded_blas
from lowrank_lyap.model._noise import noise_term
from lowrank_lyap.model._observation import Factored
from lowrank_lyap.model._solution import History
from lowrank_lyap.projection._growth import Growth
from lowrank_lyap.projection._small import SmallSystem, solve_split
from lowrank_lyap.projection._spectrum import stationary_growth
from lowrank_lyap.projection._triangular import solve_triangular_sylvester

_EXACT_RESIDUAL = 600  # unknowns up to which the residual is formed


class _SmallEquation:
    """The equation between the frames of its one or two sides."""

    def __init__(self, sides: Sequence[Side], bases: Sequence[Basis]) -> None:
        self.sides = sides
        self.smalls = [SmallSystem(Frame(basis), side.system.noise) for side, basis in zip(sides, bases, strict=True)]
        self.frames = [small.frame for small in self.smalls]
        self.sources = [frame.restrict(side.B) for side, frame in zip(sides, self.frames, strict=True)]
        self.modes = []
        if len(sides) == 2:
            self.modes = [frame.reduce(list(side.system.noise)) for side, frame in zip(sides, self.frames, strict=True)]

    def _resolvent(self, F: np.ndarray) -> np.ndarray:
        left, right = self.smalls[0], self.smalls[-1]
        if left.diagonal and right.diagonal:
            return -F / np.add.outer(left.A.diagonal(), right.A.diagonal())
        return solve_triangular_sylvester(left.A, right.A, -F)

    def _noise(self, Y: np.ndarray) -> np.ndarray:
        return noise_term(self.modes[0], Y, self.modes[1]) if self.modes else self.smalls[0].noise(Y / 2 + Y.T / 2)

    def solve(self, accuracy: float, guess: np.ndarray | None = None, F: np.ndarray | None = None) -> np.ndarray:
        """The small solution; for the source `F` if that is given."""
        F = self.sources[0] @ self.sources[-1].T if F is None else F
        if self.smalls[0].has_noise:
            # A Ritz value can stray to the right, and then the splitting is not definite.
            definite = all(small.self_adjoint and small.drift_rate < 0 for small in self.smalls)
            Y, _ = solve_split(self._resolvent, self._noise, F, accuracy, guess, self_adjoint=definite)
            F = F + self._noise(Y)  # one more sweep keeps A from magnifying the iteration's error
        return self._resolvent(F)

    def factor(self, Y: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The factors of `Y`, with the columns ordered by their weight in the residual, and those weights."""
        scales = [np.sqrt(np.abs(small.eigenvalues))[:, None] for small in self.smalls]
        weighted = np.nan_to_num(scales[0] * Y * scales[-1].T, posinf=0.0, neginf=0.0)
        if len(self.sides) == 1:
            weights, vectors = descending_eigh(weighted)
            bases = [vectors]
        else:
            left, weights, right = np.linalg.svd(weighted, full_matrices=False)
            bases = [left, right.T]
        weights = weights[weights > 1e-18 * abs(weights[0])]
        return [
            Q[:, : len(weights)] * np.sqrt(weights) / scale for Q, scale in zip(bases, scales, strict=True)
        ], weights

    def compress(self, Y: np.ndarray, tol: float) -> tuple[list[np.ndarray], float]:
        """The coordinates of the shortest factors that meet `tol`, and their true residual."""
        factors, weights = self.factor(Y)
        side, frame = self.sides[0], self.frames[0]
        if len(self.sides) == 1 and frame.basis.whole and (frame.size <= _EXACT_RESIDUAL or side.system.noise.rough):
            Z, scale = frame.right @ factors[0], source_norm(self.sides)
            rank, residual = fewest(lambda r: symmetric_norm(dense_residual(side, Z[:, :r])) / scale, weights, tol)
        else:
            parts = [(frame.trial, frame.right @ F) for frame, F in zip(self.frames, factors, strict=True)]
            rank, residual = compress(self.sides, parts, weights, tol)
        return [F[:, :rank] for F in factors], residual

    def expand(self, factors: Sequence[np.ndarray]) -> list[VectorArray]:
        """The factors with these coordinates."""
        return [frame.expand(F) for frame, F in zip(self.frames, factors, strict=True)]

    def enlarge(self, index: int, growth: Growth, Y: np.ndarray) -> None:
        """Add to one side's basis what the residual of `Y` asks for."""
        (system, B), frame = self.sides[index], self.frames[index]
        if len(self.sides) == 1:
            growth.enlarge(self.smalls[0], Y, [(Factored(B), 1.0)], by_residual=True)
            return
        far, Y = 1 - index, Y.T if index else Y

        def sample(G: np.ndarray, scouts: int) -> VectorArray:
            G = np.pad(G, ((0, 0), (0, scouts)))
            tests = np.concatenate([G[None], self.modes[far].mT @ G])
            tests[1:, :, G.shape[1] - scouts :] = growth.rng.standard_normal((len(tests) - 1, len(G), scouts))
            source = combine([B], self.sources[far].T @ G)
            return apply_each([system.A, *system.noise], frame.trial, frame.right @ (Y @ tests), source)

        growth.correct(frame, self.frames[far].A, sample, noisy=len(system.noise) > 0, by_residual=True)


def solve_dense(sides: Sequence[Side], tol: float) -> Factors:
    """Solve in the eigenvectors or Schur vectors of each side, as Bartels and Stewart do."""
    with threaded_blas(max(side.system.size for side in sides)):
        equation = _SmallEquation(sides, [Basis(side.system._pencil, whole=True) for side in sides])
        for side, small in zip(sides, equation.smalls, strict=True):
            require_stable(side.system, small.eigenvalues)
        Y = equation.solve(0.01 * tol)
        factors, residual = equation.compress(Y, tol)
        if residual > tol and len(sides) == 1:
            # The coordinates carry rounding errors of the size of A. One refinement takes those out.
            frame, F = equation.frames[0], factors[0]
            defect = frame.left @ dense_residual(sides[0], frame.right @ F) @ frame.left.T
            refined = equation.compress(F @ F.T + equation.solve(1e-4, F=defect), tol)
            factors, residual = min((factors, residual), refined, key=lambda result: result[1])
        return Factors(equation.expand(factors), residual, "dense")


def solve_projected(sides: Sequence[Side], tol: float) -> Factors:
    """Grow a basis for each side until the residual meets `tol`, or stops falling."""
    growths = [stationary_growth(side.system._pencil) for side in sides]
    for growth, side in zip(growths, sides, strict=True):
        growth.start(side.B)
    history: list[tuple[int, float]] = []
    previous: list[np.ndarray] = []
    residual = 1.0
    with progress(sides[0].B.space, "projected", " rounds") as bar:
        while not all(growth.basis.whole for growth in growths):
            with threaded_blas(size := max(len(growth.basis) for growth in growths)):
                equation = _SmallEquation(sides, [growth.basis for growth in growths])
                Y = equation.solve(max(0.01 * tol, 1e-4 * min(residual, 1.0)), _carry(previous, equation.frames))
                # Room for the compression: a solution that only just meets tol could drop nothing.
                factors, residual = equation.compress(Y, tol / 3)
            history.append((size, residual))
            bar.set_postfix_str(f"{size} columns, residual {residual:.0e}", refresh=False)
            bar.update()
            for growth in growths:
                growth.history.append((len(growth.basis), residual))
            stalled = has_stalled(history)
            hopes = [growth.can_continue(tol) for growth in growths]
            if residual <= tol / 3 or stalled or not any(hopes):
                with threaded_blas(size):
                    factors, residual = equation.compress(Y, tol)
                return Factors(equation.expand(factors), residual, "projected", history)
            previous = [frame.right @ F for frame, F in zip(equation.frames, factors, strict=True)]
            for index, growth in enumerate(growths):
                if not growth.basis.whole:
                    equation.enlarge(index, growth, Y)
    return solve_dense(sides, tol)


def has_stalled(history: History) -> bool:
    """Whether a small residual has stopped falling, as it does at the level of rounding."""
    return len(history) > 5 and 0.7 * history[-5][1] < history[-1][1] < 1e-7


def _carry(factors: Sequence[np.ndarray], frames: Sequence[Frame]) -> np.ndarray | None:
    """The previous solution in the new frames."""
    if not factors or any(frame.basis.whole for frame in frames):
        return None
    moved = [frame.right[: len(F)].T @ F for frame, F in zip(frames, factors, strict=True)]
    return moved[0] @ moved[-1].T
