"""The method behind ``method="auto"``. The constants are fitted to the benchmarks, and only their ratios matter."""

from lowrank_lyap.differential._dense import dense_memory
from lowrank_lyap.differential._problem import Problem
from lowrank_lyap.support import Dense, available_memory, is_distributed

_PATIENCE = 600.0  # seconds that a last resort may take
_FACTORED_STEPS = 1000  # more would often take longer than that


def dense_seconds(problem: Problem) -> float:
    """Roughly the time of the dense method on one core; infinite if it cannot run."""
    size, noise = problem.system.size, problem.system.noise
    if not problem.steps or is_distributed(problem.pencil.space) or dense_memory(size) > available_memory():
        return float("inf")
    modes = 2 if noise.rough else len(noise)
    return problem.steps * (1.5e-4 + 2e-5 * modes + size**2 * (4e-8 + 8e-9 * modes)) + 2e-10 * size**3


def whole_seconds(problem: Problem) -> float:
    """Roughly the time of the projected method on the whole space."""
    size, noise = problem.system.size, problem.system.noise
    products = min(problem.steps or 120, 120) * min(len(noise), 4) + 10
    return 0.01 + products * (4e-5 + 6e-11 * size**3) * (1 if problem.pencil.symmetric else 3)


def suits_factored(problem: Problem) -> bool:
    """Whether to take each step on the factor, once a projection has turned out unstable."""
    return 0 < (problem.steps or 0) <= _FACTORED_STEPS and problem.source not in problem.unfactored


def candidates(problem: Problem) -> list[str]:
    """The methods to try, in order; "whole" is the projected one on the whole space."""
    dense, whole = dense_seconds(problem), whole_seconds(problem)
    full_rank = problem.source in problem.unfactored and problem.tol < 1e-3 and not problem.system.noise.rough
    # A few rounds on a basis take about this long, however small the system is.
    projected = whole if Dense.ALWAYS.holds(problem.system.space) else 0.03 + 0.015 * min(len(problem.system.noise), 16)
    if dense < projected:
        return ["dense"]
    last_resort = ["dense"] if dense < _PATIENCE and problem.max_rank is None else []
    if full_rank and last_resort and dense < min(whole, 30.0):
        return last_resort
    if full_rank and whole < 10.0 and Dense.STEPS.holds(problem.system.space):
        return ["whole", *last_resort]
    return ["projected", *last_resort]
