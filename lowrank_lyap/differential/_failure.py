"""Saying why a differential equation has missed its tolerance, and what the call that was made can do about it."""

from lowrank_lyap.differential._problem import Problem
from lowrank_lyap.model import Solution

_ROUNDING_ERROR = 1e-10  # a smaller error is put down to rounding, and not to the rank
LOW_RANK = 50  # a failure at a lower rank is not for want of columns in the result


def explain_failure(problem: Problem, solution: Solution, error: float) -> str:
    """The message for a `solution` with this `error`."""
    target = f"tol={problem.tol:g}" if "tol" in problem.options else f"{problem.tol:g}"
    start = f"Method {solution.method!r} reached the error {error:.1e} at rank {solution.rank}, not {target}."
    ranks, size = [solution.at(time).rank for time in solution.times], problem.system.size
    columns = max((count for count, _ in solution.history), default=0)
    ways = ["raise tol"] * ("tol" in problem.options)
    if problem.max_rank in ranks and problem.max_rank < size:
        cause = (
            f"The solution is not of low rank at this accuracy: it needs more than max_rank={problem.max_rank} columns."
        )
        ways += ["raise max_rank", *_smaller_tasks(problem)]
    elif (
        error < _ROUNDING_ERROR
        or solution.method == "dense"
        or size in (columns, *ranks)
        or not (columns or max(ranks) >= LOW_RANK)
    ):
        cause = (
            "Rounding errors allow no better here. They weigh most after many steps or oscillations, with equations of "
            "very different scales, and where the solution lacks the mode that lasts longest."
        )
        ways += ["shorten T"]
    elif max(ranks) < LOW_RANK:
        cause = f"A basis of {columns:,} columns had stopped gaining, as with sharp waves or strong convection."
        ways += [*stepping(problem, solution.method), "shorten T", *_smaller_tasks(problem)]
    else:
        is_usual = problem.source in problem.unfactored or problem.system.noise.is_white
        usual = ", as is usual for a running IDENTITY or white noise" if is_usual else ""
        cause = f"The solution is not of low rank at this accuracy{usual}."
        ways += _smaller_tasks(problem)
    return f"{start} {cause} Ways out: {'; '.join(ways)}."


def stepping(problem: Problem, tried: str) -> list[str]:
    """The advice to do without a basis, if the call can."""
    if "factored" not in problem.options or tried == "factored":
        return []
    return ["use method='factored'" + ("" if problem.steps else " with a number of steps")]


def _smaller_tasks(problem: Problem) -> list[str]:
    ways = ["observe fewer outputs", "call functional() if you need the cost of one initial value"]
    dense = f"use method='dense'{'' if problem.steps else ' with a number of steps'} on a coarser mesh"
    return [*ways * ("functional" in problem.options), dense if "dense" in problem.options else "use a coarser model"]
