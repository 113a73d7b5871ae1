"""The entry point for the differential Lyapunov equation."""

from functools import partial
from typing import Any

from lowrank_lyap.differential._choose import candidates, suits_factored
from lowrank_lyap.differential._dense import solve_dense
from lowrank_lyap.differential._factored import solve_factored
from lowrank_lyap.differential._failure import LOW_RANK, explain_failure, stepping
from lowrank_lyap.differential._forced import solve_forced
from lowrank_lyap.differential._problem import Problem, as_steps, as_times
from lowrank_lyap.differential._projected import solve_projected
from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.model import (
    Checkpoint,
    Dynamics,
    FilePath,
    Maps,
    Solution,
    System,
    as_cost,
    dynamics_of,
    finished,
    in_given_unknowns,
)
from lowrank_lyap.pencil import require_short_step
from lowrank_lyap.projection import UnfitBasisError
from lowrank_lyap.scaling import Scaled
from lowrank_lyap.support import Dense, as_choice, as_tolerance, log, serial_blas, whole_number


def solve_differential(
    system: System,
    *,
    T: float,
    steps: int | None,
    running: Any = None,
    terminal: Any = None,
    method: str = "auto",
    tol: float = 1e-6,
    max_rank: int | None = None,
    times: Any = None,
    checkpoint: FilePath | None = None,
) -> Solution:
    r"""Solve the differential Lyapunov equation of a quadratic cost, for all initial values at once.

    With $\tau = T / \text{steps}$, $K = E - \tau A$ and the Gram matrices $R_h$, $G_h$ of the observations,

    $$K^\top L_n K = E^\top L_{n-1} E + \tau R_h + \tau \sum_k N_k^\top L_{n-1} N_k, \quad E^\top L_0 E = G_h.$$

    The result's `functional` then approximates $\mathbb{E} [\int_0^T |R X(t)|^2 dt + |G X(T)|^2]$.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    T : float
        The time horizon.
    steps : int or None
        The number of semi-implicit Euler steps. None means no time discretization.
    running, terminal : (p, n) matrix, Gram or IDENTITY, optional
        The observations $R$ and $G$.
    method : {"auto", "projected", "factored", "dense"}
        All give the same iterate. "auto" takes the one that it expects to be fastest.
    tol : float
        The distance to the exact iterate, relative, in the spectral norm of $E^{1/2} L E^{1/2}$; in the
        plain spectral norm if $E$ is not symmetric positive definite; for a structure, in its energy.
    max_rank : int, optional
        Raise rather than return more columns.
    times : sequence of float, optional
        Earlier times, multiples of $\tau$, that `Solution.at` then gives to the same `tol`.
    checkpoint : path, optional
        A file in which "projected" and "factored" keep their state. The same call resumes from it.

    Raises
    ------
    ConvergenceError
        If `tol` cannot be met, mostly because the solution is not of low rank.
    UnstableSystemError
        If the solution overflows, or grows too fast for the step.

    Examples
    --------
    >>> system = ll.System([[-1.0]], noise=[[[1.0]]])  # dx = -x dt + x dW
    >>> solution = ll.solve_differential(system, running=[1], T=1, steps=None)
    >>> print(f"{solution.functional([1]):.4f}")  # 1 - 1/e
    0.6321
    """
    problem = as_problem(
        dynamics_of(system, stepped=method in ("dense", "factored")),
        T,
        steps,
        running,
        terminal,
        times,
        tol,
        max_rank,
        ("tol", "dense", "factored", "functional"),
    )
    finish = partial(in_given_unknowns, system=problem.system, is_cost=True)
    return finished(partial(solve_problem, problem, method, checkpoint), finish)


def as_problem(
    system: Dynamics,
    T: Any,
    steps: Any,
    running: Any,
    terminal: Any,
    times: Any,
    tol: Any,
    max_rank: Any,
    options: tuple[str, ...],
) -> Problem:
    """That of a cost, from what a user passed."""
    steps, max_rank = as_steps(steps), None if max_rank is None else whole_number(max_rank, "max_rank")
    squares = as_cost(running, terminal, system)
    return Problem(system.T, *squares, as_times(times, T, steps), steps, as_tolerance(tol), max_rank, options=options)


@serial_blas()
def solve_problem(problem: Problem, method: str, path: FilePath | None = None, *, whole: bool = False) -> Solution:
    """Run the `method` in balanced units, and raise unless the result meets the tolerance.

    The units rest on a guess of the states' sizes. If a failed result shows quite other sizes, it is tried once more.
    With `whole`, a projection takes the whole space at once.
    """
    method = as_choice(method, "method", ("auto", "projected", "factored", "dense"))
    if method in ("dense", "factored") and problem.steps is None:
        raise InputError(f"method={method!r} takes every step, so it needs their number. Use method='projected'.")
    if method == "dense" and path is not None:
        raise InputError("method='dense' writes no checkpoint. Use 'projected' or 'factored'.")
    methods = [method] if method != "auto" else candidates(problem) if path is None else ["projected"]
    methods = ["whole" if whole and name == "projected" else name for name in methods]
    if not (problem.source or problem.initial or problem.loads):
        zero = problem.pencil.space.empty(), 0.0
        return problem.solution([zero] * len(problem.times), methods[0].replace("whole", "projected"))
    checkpoint = None if path is None else open_checkpoint(problem, methods[0], path)
    if problem.scaled:
        return _first_success(problem, method, methods, checkpoint)
    scaled = Scaled(problem.system, checkpoint.units) if checkpoint and checkpoint.state else problem.units()
    if checkpoint:
        checkpoint.units = scaled.units
    try:
        return _first_success(problem.balanced(scaled), method, methods, checkpoint)
    except ConvergenceError as failure:
        if checkpoint or scaled.keeps_norm or failure.solution is None:
            raise
        revised = problem.units(failure.solution.factor)
        if revised.is_like(scaled):
            raise
    log.info("Starting again in the units that this result suggests.")
    return _first_success(problem.balanced(revised), method, methods, None)


def _first_success(problem: Problem, method: str, names: list[str], checkpoint: Checkpoint | None) -> Solution:
    """The first result of the methods with these `names` that meets `tol`. `method` is what the user asked for."""
    methods = list(names)
    attempts: list[tuple[float, Solution]] = []
    while methods:
        name = methods.pop(0)
        log.info("Solving %d unknowns to tol=%g with the method %s.", problem.system.size, problem.tol, name)
        may_step = method == "auto" and name == "projected" and checkpoint is None and suits_factored(problem)
        try:
            solution = _run(problem, name, checkpoint)
        except ConvergenceError as failure:
            log.info("It failed. %s", failure)
            if may_step:
                methods.insert(0, "factored")
            if not (methods or attempts):
                if isinstance(failure, UnfitBasisError):
                    advice = "".join(f" Or {way}." for way in stepping(problem, name))
                    raise ConvergenceError(f"{failure}{advice}") from failure.__cause__
                raise
            continue
        error = max(solution.at(time).error_estimate for time in solution.times)
        if error <= problem.tol:
            return solution
        log.info("It reached only %.1e.", error)
        if may_step and solution.rank < LOW_RANK and not Dense.SCHUR.holds(problem.system.space):
            methods.insert(0, "factored")  # the projection is to blame, not the rank
        attempts.append((error, solution))
    error, solution = min(attempts, key=lambda attempt: attempt[0])
    raise ConvergenceError(explain_failure(problem, solution, error), solution)


def open_checkpoint(problem: Problem, method: str, path: FilePath, others: Maps | None = None) -> Checkpoint:
    """That of this problem. `others` are further terms of its equation."""
    settings = {"method": method, "times": list(problem.times), "size": problem.system.size}
    settings |= {name: getattr(problem, name) for name in ("steps", "tol", "max_rank")}
    return Checkpoint(path, settings, problem.system, (problem.source, problem.initial), others or {})


def _run(problem: Problem, method: str, checkpoint: Checkpoint | None) -> Solution:
    if method in ("projected", "whole"):
        whole = method == "whole"
        return (
            solve_forced(problem, whole=whole) if problem.forcing else solve_projected(problem, checkpoint, whole=whole)
        )
    require_short_step(problem.pencil, problem.tau)
    return solve_dense(problem) if method == "dense" else solve_factored(problem, checkpoint)
