"""The algebraic Riccati equations on a growing basis; on the whole space this is the dense solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import Factors, Progress, cut_factor, fewest, weighted_factors
from lowrank_lyap.control._cost import small_riccati
from lowrank_lyap.control._refusal import no_solution
from lowrank_lyap.control._regulator import Regulator
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import Blocks, combine, dense, symmetric_norm
from lowrank_lyap.model import Factored
from lowrank_lyap.pencil import Frame, is_dissipative
from lowrank_lyap.projection import (
    Equation,
    Growth,
    add_oscillations,
    project,
    residual_sampler,
    stationary_poles,
    whole_growth,
)
from lowrank_lyap.small import ClosedLoop, NoSolutionError, SmallRiccati, SmallSystem, solve_small_riccati
from lowrank_lyap.support import Dense, threaded_blas

_BASIS_SHARE = 0.5  # of tol, at which a basis stops: a solution that only just meets tol could drop nothing
_SMALL_SHARE = 0.01  # of tol, for the small equation
_NEXT_RESIDUAL = 1e-3  # while the basis is poor, it is solved to this share of the last residual
_FIRST_MODES = 8  # slow modes in the first basis, so that it starts with those that grow
_FAILURES = 5  # rounds in a row without a small solution, each of which has refined the modes to blame
_INDEFINITE = 1e-8  # a negative eigenvalue above this share of the largest is no rounding error
_CLEARLY_INDEFINITE = 1e-3  # and no error of a projection
_HALF = math.sqrt(0.5)


@dataclass(frozen=True)
class _Round:
    """The solution `Y` of a small `equation`, its closed `loop`, its shortest factor `C`, and the residual of that.

    That is infinite until it is worked out. `estimate` is the residual of `Y` itself, from a few probes.
    The leading columns of `C` that are not faint are `needed` in the next round.
    After a `failure` there is no loop, and `Y` spans the modes to blame.
    """

    equation: SmallRiccati
    Y: np.ndarray
    loop: ClosedLoop | None
    C: np.ndarray
    residual: float
    estimate: float
    failure: NoSolutionError | None = None
    needed: np.ndarray | None = None


class _Riccati(Equation[_Round]):
    """The equation of a `regulator`, judged by its true residual. With `prove`, each round proves its stability.

    A `guess` is for a basis that is whole from the start.
    """

    def __init__(
        self, regulator: Regulator, growth: Growth, tol: float, *, prove: bool, guess: np.ndarray | None
    ) -> None:
        super().__init__([growth], _BASIS_SHARE * tol)
        self.regulator, self.final_tol, self.prove = regulator, tol, prove
        self.progress, self._failures = Progress(self.tol), 0
        self._previous = guess  # the last solution, in the coordinates of the basis

    def solve(self, frames: Sequence[Frame]) -> _Round:
        (frame,), whole = frames, frames[0].basis.whole
        equation, accuracy, guess = self._project(frame), _SMALL_SHARE * self.final_tol, None
        if not whole:
            accuracy = max(accuracy, _NEXT_RESIDUAL * self.progress.level)
            if self._previous is not None:
                guess = (old := frame.right[: len(self._previous)]).T @ self._previous @ old
        elif self._previous is not None and not self.history:
            guess = (inverse := frame.left @ dense(frame.pencil.E)) @ self._previous @ inverse.T
        try:
            Y, loop = solve_small_riccati(equation, accuracy, guess, prove=self.prove or whole)
        except NoSolutionError as failure:
            self._previous, self._failures = None, self._failures + 1
            return _Round(equation, failure.direction, None, failure.direction[:, :0], 1.0, 1.0, failure)
        result = self.compress(equation, Y, loop, unless_above=math.inf if whole else self.tol)
        if whole and result.residual > self.final_tol:
            return min(result, self._refine(result), key=lambda attempt: attempt.residual)
        self._previous, self._failures = frame.right @ Y @ frame.right.T, 0
        self.progress.record(result.estimate, Y, guess)
        return result

    def _project(self, frame: Frame) -> SmallRiccati:
        regulator, identity, matrices = self.regulator, np.eye(frame.size), None
        if regulator.discrete:
            transformed = frame.pencil is not regulator.system.pencil
            matrices = (
                (_HALF * (frame.A + identity), _HALF * (identity - frame.A)) if transformed else (frame.A, identity)
            )
        return small_riccati(SmallSystem(frame, regulator.system.noise), regulator.inputs, regulator.running, matrices)

    def _refine(self, result: _Round) -> _Round:
        """The coordinates carry rounding errors of the size of A. A Newton step on the true residual takes them out."""
        assert result.loop is not None
        frame, C = result.equation.small.frame, result.C
        defect = frame.left @ self.regulator.dense_residual(frame.right @ C) @ frame.left.T
        return self.compress(result.equation, C @ C.T + result.loop.solve(defect, _NEXT_RESIDUAL), result.loop)

    def compress(
        self, equation: SmallRiccati, Y: np.ndarray, loop: ClosedLoop, unless_above: float = math.inf
    ) -> _Round:
        """The shortest factor of `Y` that meets the tolerance, and keeps the gain that stabilizes.

        For `unless_above`, see `cut_factor`.
        """
        regulator, frame, tol = self.regulator, equation.small.frame, self.final_tol
        slowest = abs(loop.rate) / 2
        rates = np.abs(equation.small.eigenvalues) + slowest if equation.E is None else np.ones(len(Y))
        (C,), weights = weighted_factors([rates], Y)
        least = stabilizing_rank(C.T @ equation.B, slowest, tol)
        if frame.basis.whole and (Dense.SCHUR.holds(frame.pencil.space) or regulator.system.noise.rough):
            Z, scale = frame.right @ C, regulator.scale(frame.expand(C))
            rank, residual = fewest(
                lambda r: symmetric_norm(regulator.dense_residual(Z[:, :r])) / scale, weights, tol, least
            )
            return _Round(equation, Y, loop, C[:, :rank], residual, residual)
        seen = regulator.residual(frame.trial, frame.right @ C)
        rank, residual, estimate = cut_factor(seen, weights, tol, symmetric_norm(equation.Q), unless_above, least)
        if residual == math.inf:
            return _Round(equation, Y, loop, C, residual, estimate, needed=C[:, :rank])
        return _Round(equation, Y, loop, C[:, :rank], residual, estimate)

    def judge(self, result: _Round) -> float:
        return result.estimate

    def is_hopeless(self, result: _Round) -> bool:
        settled = len(self.history) >= _FAILURES and result.estimate > _INDEFINITE
        return (
            self._failures >= _FAILURES
            or self.progress.has_ended
            or (settled and _is_indefinite(result, _CLEARLY_INDEFINITE))
        )

    def enlarge(self, side: int, result: _Round) -> None:
        growth, equation, regulator = self.growths[0], result.equation, self.regulator
        small, sources = equation.small, [(regulator.running, 1.0)] if regulator.running and result.loop else []
        linear = residual_sampler(small, result.Y, sources, growth.rng)
        if result.loop is None:
            growth.add_corrections(small, small, linear, self.tol)
            return

        def sample(G: np.ndarray, extra: int) -> VectorArray:
            """Of ``F``, only what lies outside the range of ``E V`` counts."""
            weights = -equation.gain(result.Y).T @ np.pad(G, ((0, 0), (0, extra)))
            total = combine([regulator.inputs.S], weights, plus=linear(G, extra))
            if regulator.discrete:
                total += small.frame.pencil.A.apply(small.frame.expand(_HALF * result.Y @ equation.B @ weights))
            return total

        # Only for a symmetric pencil is a projection sure to stay stable without the faint columns.
        needed = result.needed if small.diagonal and not self.prove else None
        kept = growth.add_corrections(small, small, sample, self.tol, needed)
        if kept is not None and self._previous is not None:
            self._previous = kept.T @ self._previous @ kept
        if regulator.unfactored:
            growth.add_slow_modes(_FIRST_MODES, regulator.unfactored)


def stabilizing_rank(b: np.ndarray, slowest: float, tol: float) -> int:
    """The fewest leading columns of ``Z`` whose gain has the closed loop of the whole, where ``b = Z' B``.

    The residual does not tell: without its part for a growing mode that ``Q`` cannot see, ``X`` is a solution too.
    """
    shifts = np.cumsum(np.sum(b**2, axis=1)[::-1])  # by about so much the dropped columns move the poles
    return int(np.count_nonzero(shifts > math.sqrt(tol) * slowest))


def _is_indefinite(result: _Round, share: float) -> bool:
    values = np.linalg.eigvalsh(result.Y)
    return result.loop is not None and values[0] < -share * np.abs(values).max()


def solve_on_basis(
    regulator: Regulator, tol: float, *, whole: bool = False, seeds: Blocks = (), guess: np.ndarray | None = None
) -> Factors:
    """Grow a basis until the residual meets `tol` or stops falling. `seeds` are modes that must be stabilized."""
    growth = _first_basis(regulator, whole, seeds)
    equation = _Riccati(regulator, growth, tol, prove=bool(seeds), guess=guess)
    result, _ = project(equation)
    if result.failure and not growth.basis.whole and Dense.SCHUR.holds(regulator.system.space):
        return solve_on_basis(regulator, tol, whole=True)
    if result.loop is None:
        raise no_solution(regulator, result.failure)
    if result.residual == math.inf:
        with threaded_blas(len(result.Y)):
            result = equation.compress(result.equation, result.Y, result.loop)
    if result.residual > tol and _is_indefinite(result, _INDEFINITE if growth.basis.whole else _CLEARLY_INDEFINITE):
        if regulator.inputs.keep_cost_positive:  # so this is no solution
            raise no_solution(regulator)
        raise InputError(
            "The stabilizing solution is not positive semidefinite, so it has no factor Z. The cost is then negative "
            "for some initial value: check that Q - S R^-1 S' is semidefinite, or that gamma is large enough. If the "
            "solution is negative and Q is 0, flip the signs of R and S, which gives -X."
        )
    Z = result.equation.small.frame.expand(result.C)
    if growth.basis.whole:
        return Factors([Z], result.residual, "dense")
    progress = equation.progress
    return Factors([Z], result.residual, "projected", equation.history, progress.remainder, progress.has_ended)


def _first_basis(regulator: Regulator, whole: bool, seeds: Blocks) -> Growth:
    system, inputs = regulator.continuous, regulator.inputs
    if whole or system is None:
        return whole_growth(regulator.system.pencil, regulator.pace)
    growth = Growth(system.pencil, stationary_poles(system.pencil), pace=regulator.pace)
    for block in seeds:
        growth.basis.extend(block)
    for source in (regulator.running, inputs.has_cross_term and Factored(inputs.S)):
        if source:
            growth.add_source(source)
    if len(system.noise) or not is_dissipative(system.pencil):
        # With the direction of B in the basis, a mode that the inputs miss shows as such.
        growth.basis.extend(system.pencil.solve(growth.poles[1], inputs.B))
        growth.add_slow_modes(_FIRST_MODES)
        add_oscillations(growth)
    return growth
