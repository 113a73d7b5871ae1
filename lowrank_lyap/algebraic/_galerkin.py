"""The algebraic equations on growing bases; on the whole space this is the dense solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._progress import Progress
from lowrank_lyap.algebraic._residual import (
    Factors,
    Residual,
    Side,
    cut_factor,
    dense_residual,
    fewest,
    source_norm,
)
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.linalg import apply_each, combine, descending_eigh, symmetric_norm
from lowrank_lyap.model import Factored
from lowrank_lyap.pencil import Frame
from lowrank_lyap.projection import Equation, Growth, Sampler, project, residual_sampler, stationary_poles, whole_growth
from lowrank_lyap.small import SmallSystem, solve_small_stationary
from lowrank_lyap.support import Dense, threaded_blas

# A basis stops at this share of tol, since a solution that only just meets tol could drop nothing. With noise, each
# digit costs so many columns that a little room must do.
_BASIS_SHARE, _NOISY_BASIS_SHARE = 1 / 3, 0.8
_SMALL_SHARE = 0.01  # of tol, for the small equation
_NEXT_RESIDUAL = 1e-4  # while the basis is poor, it is solved to this share of the last residual
_REFINEMENT = 1e-4  # the accuracy of a correction, which is itself near rounding
_NEGLIGIBLE = 1e-18  # the relative weight below which a column holds only rounding errors


@dataclass(frozen=True)
class _Round:
    """The small solution `Y` between the `smalls`, its shortest `factors` in their coordinates, and their residual.

    `estimate` is that of all columns. Where it is too large, the `residual` is infinite, and the factors are
    those that are not faint.
    """

    smalls: Sequence[SmallSystem]
    Y: np.ndarray
    factors: list[np.ndarray]
    residual: float
    estimate: float

    @property
    def whole(self) -> bool:
        return all(small.frame.basis.whole for small in self.smalls)


class _Stationary(Equation[_Round]):
    """The equation of one or two `sides`, judged by its true residual."""

    def __init__(self, sides: Sequence[Side], growths: Sequence[Growth], tol: float) -> None:
        super().__init__(growths, (_NOISY_BASIS_SHARE if len(sides[0].system.noise) else _BASIS_SHARE) * tol)
        self.sides, self.final_tol = sides, tol
        self.progress, self._source = Progress(self.tol), 0.0  # that is the norm of the projected source
        self._previous: list[np.ndarray] = []  # the last factors, in the coordinates of the bases

    def solve(self, frames: Sequence[Frame]) -> _Round:
        smalls = [SmallSystem(frame, side.system.noise) for side, frame in zip(self.sides, frames, strict=True)]
        Bs = [frame.restrict(side.B) for side, frame in zip(self.sides, frames, strict=True)]
        F, accuracy = Bs[0] @ Bs[-1].T, _SMALL_SHARE * self.final_tol
        if all(frame.basis.whole for frame in frames):
            return self._solve_whole(smalls, F, accuracy)
        self._source = float(np.linalg.norm(Bs[0], 2) * np.linalg.norm(Bs[-1], 2))
        accuracy = max(accuracy, _NEXT_RESIDUAL * self.progress.level)
        Y = solve_small_stationary(smalls[0], smalls[-1], F, accuracy, guess := self._guess(frames))
        result = self.compress(smalls, Y, unless_above=self.tol)
        self._previous = [frame.right @ C for frame, C in zip(frames, result.factors, strict=True)]
        self.progress.record(result.estimate, Y, guess)
        return result

    def _guess(self, frames: Sequence[Frame]) -> np.ndarray | None:
        """The previous solution in the new frames."""
        if not self._previous or any(frame.basis.whole for frame in frames):
            return None
        moved = [frame.right[: len(C)].T @ C for frame, C in zip(frames, self._previous, strict=True)]
        return moved[0] @ moved[-1].T

    def _solve_whole(self, smalls: Sequence[SmallSystem], F: np.ndarray, accuracy: float) -> _Round:
        for side, small in zip(self.sides, smalls, strict=True):
            require_stable(side.system, small.eigenvalues)
        first = self.compress(smalls, solve_small_stationary(smalls[0], smalls[-1], F, accuracy))
        if first.residual <= self.final_tol or len(smalls) == 2:
            return first
        # The coordinates carry rounding errors of the size of A. One refinement takes those out.
        (small,), (C,) = smalls, first.factors
        defect = small.frame.left @ dense_residual(self.sides[0], small.frame.right @ C) @ small.frame.left.T
        Y = C @ C.T + solve_small_stationary(small, small, defect, _REFINEMENT)
        return min(first, self.compress(smalls, Y), key=lambda result: result.residual)

    def compress(self, smalls: Sequence[SmallSystem], Y: np.ndarray, unless_above: float = math.inf) -> _Round:
        """The shortest factors of `Y` that meet the tolerance. For `unless_above`, see `cut_factor`."""
        tol = self.final_tol
        factors, weights = weighted_factors([np.abs(small.eigenvalues) for small in smalls], Y)
        side, frames = self.sides[0], [small.frame for small in smalls]
        can_form = len(frames) == 1 and frames[0].basis.whole
        if can_form and (Dense.SCHUR.holds(side.system.space) or side.system.noise.rough):
            Z, scale = frames[0].right @ factors[0], source_norm(self.sides)
            rank, residual = fewest(lambda r: symmetric_norm(dense_residual(side, Z[:, :r])) / scale, weights, tol)
            return _Round(smalls, Y, [factors[0][:, :rank]], residual, residual)
        seen = Residual(self.sides, [(frame.trial, frame.right @ C) for frame, C in zip(frames, factors, strict=True)])
        rank, residual, estimate = cut_factor(seen, weights, tol, self._source, unless_above)
        return _Round(smalls, Y, [C[:, :rank] for C in factors], residual, estimate)

    def judge(self, result: _Round) -> float:
        return result.estimate

    def is_hopeless(self, result: _Round) -> bool:
        return self.progress.has_ended

    def enlarge(self, side: int, result: _Round) -> None:
        growth, small, far = self.growths[side], result.smalls[side], result.smalls[-1 - side]
        if len(self.sides) == 1:
            sample = residual_sampler(small, result.Y, [(Factored(self.sides[0].B), 1.0)], growth.rng)
        else:
            sample = self._sylvester_sampler(side, small, far, result.Y.T if side else result.Y)
        # Only for a symmetric pencil is a projection sure to stay stable without the faint columns.
        restarts = len(self.sides) == 1 and small.diagonal and result.residual == math.inf
        kept = growth.add_corrections(small, far, sample, self.tol, result.factors[0] if restarts else None)
        if kept is not None:
            self._previous = [kept.T @ self._previous[0]]

    def _sylvester_sampler(self, side: int, small: SmallSystem, far: SmallSystem, Y: np.ndarray) -> Sampler:
        (system, B), frame, rng = self.sides[side], small.frame, self.growths[side].rng
        far_B = far.frame.restrict(self.sides[1 - side].B)

        def sample(G: np.ndarray, extra: int) -> VectorArray:
            G = np.pad(G, ((0, 0), (0, extra)))
            tests = np.concatenate([G[None], far.modes.mT @ G])
            tests[1:, :, G.shape[1] - extra :] = rng.standard_normal((len(tests) - 1, len(G), extra))
            source = combine([B], far_B.T @ G)
            return apply_each([system.A, *system.noise], frame.trial, frame.right @ (Y @ tests), source)

        return sample


def weighted_factors(rates: Sequence[np.ndarray], Y: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The factors of `Y`, with the columns ordered by their weight in the residual, and those weights.

    The coordinates of each side enter the residual times their `rates`.
    """
    scales = [np.sqrt(side)[:, None] for side in rates]
    weighted = np.nan_to_num(scales[0] * Y * scales[-1].T, posinf=0.0, neginf=0.0)
    if len(rates) == 1:
        weights, vectors = descending_eigh(weighted)
        bases = [vectors]
    else:
        left, weights, right = np.linalg.svd(weighted, full_matrices=False)
        bases = [left, right.T]
    weights = weights[weights > _NEGLIGIBLE * abs(weights[0])]
    return [Q[:, : len(weights)] * np.sqrt(weights) / scale for Q, scale in zip(bases, scales, strict=True)], weights


def solve_galerkin(sides: Sequence[Side], tol: float, *, whole: bool = False) -> Factors:
    """Grow a basis for each side until the residual meets `tol`, or stops falling; or take the `whole` spaces."""
    equation = _Stationary(sides, [_first_basis(side, whole) for side in sides], tol)
    result, _ = project(equation)
    if result.residual == math.inf and not result.whole:
        with threaded_blas(len(result.Y)):
            result = equation.compress(result.smalls, result.Y)
    factors = [small.frame.expand(C) for small, C in zip(result.smalls, result.factors, strict=True)]
    if result.whole:
        return Factors(factors, result.residual, "dense", frames=[small.frame for small in result.smalls])
    progress = equation.progress
    return Factors(factors, result.residual, "projected", equation.history, progress.remainder, progress.has_ended)


def _first_basis(side: Side, whole: bool) -> Growth:
    pencil = side.system.pencil
    if whole:
        return whole_growth(pencil)
    growth = Growth(pencil, stationary_poles(pencil))
    growth.add_source(Factored(side.B))
    return growth
