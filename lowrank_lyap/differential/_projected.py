"""The scheme on a growing basis: ``L = V Y V'``, with the steps taken on the small ``Y``."""

import math

import numpy as np

from lowrank_lyap.differential._problem import Problem
from lowrank_lyap.linalg._blocks import combine
from lowrank_lyap.linalg._compress import square_root, symmetric_norm, symmetrized, truncate
from lowrank_lyap.model._checkpoint import Checkpoint
from lowrank_lyap.model._observation import Square
from lowrank_lyap.model._solution import Solution
from lowrank_lyap.projection._amplification import growing_modes
from lowrank_lyap.projection._evolve import Evolution
from lowrank_lyap.projection._growth import SMALL, Growth
from lowrank_lyap.projection._instability import pole_above, require_short_step, too_long_step
from lowrank_lyap.projection._oscillations import add_oscillations, add_oscillations_of
from lowrank_lyap.projection._settle import Answer, settle
from lowrank_lyap.projection._small import SmallSystem, solve_split
from lowrank_lyap.projection._spectrum import needs_all_modes


def start_growth(problem: Problem, *, resumed: bool = False, at_zero: bool = False) -> Growth:
    """The first basis for this problem. With `at_zero` it holds the initial value itself, also against a penalty."""
    pencil, system, scale = problem.pencil, problem.system, 3 / problem.T
    if problem.tau:
        scale = min(scale, 1 / problem.tau)
    pole = pole_above(pencil, scale)
    if problem.tau * pole > 1:
        require_short_step(pencil, problem.tau)
    limit = problem.max_rank and 4 * problem.max_rank + 256
    growth = Growth(pencil, pole, max(scale, pole), problem.tau, limit)
    if resumed:
        return growth
    if system.size <= SMALL or (problem.unfactored and needs_all_modes(system)):
        growth.use_whole_space()
    elif spectrum := growing_modes(system, problem.T, scale):
        growth.basis = spectrum.growth.basis
    if growth.basis.whole:
        return growth
    if system.noise.rough:
        growth.explore(24, sweeps=7)
    if problem.initial and problem.initial.factor:
        x = pencil.solve(math.inf if at_zero else pencil.ordinary, problem.initial.factor)
        growth.basis.extend(x)
        if (problem.steps or math.inf) > 64:  # fewer damp whatever the first poles do not reach
            add_oscillations_of(growth, x)
    for square in filter(None, (problem.source, problem.initial)):
        if square.factor:
            growth.start(square.factor)
        elif not system.noise.rough:
            growth.explore(24, square, sweeps=3)
    if problem.unfactored:
        add_oscillations(growth, both_sides=True)
    return growth


def evolve(
    problem: Problem,
    small: SmallSystem,
    Y0: np.ndarray | None,
    F: np.ndarray | None,
    times: tuple[float, ...],
    accuracy: float,
) -> Evolution:
    """The small scheme, or the error that says why it has no meaning."""
    fastest_growth = float(small.eigenvalues.real.max())
    if small.tau * fastest_growth >= 1:
        raise too_long_step(problem.pencil, small.tau, 2 * fastest_growth)
    evolution = Evolution(small, Y0, F, times, accuracy)
    problem.require_finite(evolution.states)
    if not np.any(evolution.states):
        return evolution
    # An error in the slow eigenvalues acts for as long as the solution remembers. Schur vectors are less
    # exact than the eigenvectors of a symmetric pencil.
    memory = problem.T / max(1.0, -problem.T * evolution.rate / (1 if Y0 is None else 700))
    evolution.error += memory * (problem.pencil.blur + small.frame.rounding / 10)
    return evolution


def solve_projected(problem: Problem, checkpoint: Checkpoint | None = None, *, whole: bool = False) -> Solution:
    """Grow the basis until every wanted iterate has settled, then compress each."""
    source, initial, tol = problem.source, problem.initial, problem.tol
    growth = start_growth(problem, resumed=whole or bool(checkpoint and checkpoint.state), at_zero=not problem.times[0])
    if whole:
        growth.use_whole_space()

    def solve(small: SmallSystem, accuracy: float) -> Answer:
        frame = small.frame
        F = source.project(frame, small.noise) if source else None
        Y0 = _initial_value(problem, initial, small) if initial else None
        evolution = evolve(problem, small, Y0, F, problem.times, accuracy)
        sources = [(source, evolution.source_weight)] if source else []
        if initial and Y0 is not None and Y0.any():
            sources.append((initial, 1 / (problem.T * symmetric_norm(Y0))))
        states = evolution.states
        hopeless = len(growth.history) > 2 and _far_above_max_rank(problem, states)
        values = [Y if frame.basis.whole else frame.right @ Y @ frame.right.T for Y in states]
        magnification = 1.0
        if problem.has_two_norms:
            magnification = max(problem.magnification(frame.expand(square_root(Y))) for Y in states)
        return Answer(frame, values, evolution.error, evolution.load, sources, hopeless, magnification=magnification)

    answer, error = settle(
        growth, problem.system.noise, solve, 0.9 * tol, explore=problem.unfactored, checkpoint=checkpoint
    )
    budget = problem.compression_budget(error, answer.magnification)
    parts = []
    for Y in answer.values:
        F, dropped = truncate(Y, budget, problem.max_rank)
        Z = answer.frame.expand(F) if growth.basis.whole else combine(growth.basis.trial, F)
        parts.append((Z, error + answer.magnification * dropped))
    return problem.solution(parts, "projected", growth.history)


def _initial_value(problem: Problem, initial: Square, small: SmallSystem) -> np.ndarray:
    """``Y_0``. What a penalty wipes out is not in the basis, but acts through the noise of the first step."""
    frame, tau = small.frame, problem.tau
    Y0 = initial.project(frame, small.noise, lag=tau)
    if frame.basis.whole or not (tau and small.has_noise and initial.factor and problem.pencil.ordinary < math.inf):
        return Y0
    x, tests = problem.pencil.solve(math.inf, initial.factor), frame.expand_test(np.eye(small.size))
    missed = symmetrized(frame.restrict(problem.system.noise.apply(x, tests))) - small.noise(Y0)
    return Y0 + solve_split(lambda X: X, lambda X: -tau * small.noise(X), tau * missed, 1e-10)[0]


def _far_above_max_rank(problem: Problem, states: list[np.ndarray]) -> bool:
    limit = problem.max_rank
    return limit is not None and any(truncate(Y, 4 * problem.tol)[0].shape[1] > 1.5 * limit + 8 for Y in states)
