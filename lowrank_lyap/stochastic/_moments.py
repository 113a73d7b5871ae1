"""The second moment of the SPDE scheme, and the cost of one initial value."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.differential import Problem, as_steps, as_times, solve_problem
from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg import as_vectors
from lowrank_lyap.model import (
    Dynamics,
    Solution,
    System,
    as_cost,
    dynamics_of,
    factored,
    finished,
    in_given_unknowns,
    with_variance,
)
from lowrank_lyap.scaling import for_steps
from lowrank_lyap.stochastic._cost import forward_cost
from lowrank_lyap.support import as_choice, as_tolerance, serial_blas

_PLAIN_STEPS = 100_000  # of one vector, which cost about as much as the second moment did


def as_state(x0: Any, system: Dynamics) -> VectorArray:
    """One initial value, in the unknowns of the solvers."""
    x, given = as_vectors(x0, system.given.space, "x0"), system.given
    if len(x) != 1:
        raise InputError(f"x0 must be one vector, not {len(x)}. solve_differential serves many at once.")
    given.require_consistent(x, "x0")
    return given.coordinates(x)


def _forward(system: Dynamics, x0: Any, T: Any, steps: Any, tol: Any) -> Problem:
    x, steps = as_state(x0, system), as_steps(steps)
    return Problem(system, None, factored(system.E.apply(x), "x0"), as_times(None, T, steps), steps, as_tolerance(tol))


def second_moment(
    system: System, x0: Any, *, T: float, steps: int | None, method: str = "auto", tol: float = 1e-6
) -> Solution:
    r"""The second moment $P_N = \mathbb{E}[x_N x_N^\top]$ of the semi-implicit Euler-Maruyama scheme.

    $$K P_n K^\top = E P_{n-1} E^\top + \tau \sum_k N_k P_{n-1} N_k^\top, \quad P_0 = x_0 x_0^\top$$

    The result's `variance` and `diagonal` are the variance and the mean square of each unknown.
    `T`, `steps`, `method` and `tol` are as in `solve_differential`.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    x0 : (n,) array
        The initial value.
    """
    problem = _forward(dynamics_of(system), x0, T, steps, tol)
    given = problem.system.given
    solution = finished(partial(solve_problem, problem, method), partial(in_given_unknowns, system=problem.system))
    if not len(system.noise):
        return with_variance(solution, given.space.zeros(1))
    variance = np.maximum(solution.diagonal - _squared_mean(problem, solution), 0.0)
    return with_variance(solution, given.space.from_numpy(variance[:, None]))


@serial_blas()
def _squared_mean(problem: Problem, moment: Solution) -> np.ndarray:
    """The square of each unknown's mean. It takes plain steps if the second `moment` did, or if a jump fails."""
    if moment.method == "projected" or not problem.initial:
        # Without its noise the second moment is the square of the mean.
        quiet = dataclasses.replace(problem, system=Dynamics(problem.pencil))
        finish = partial(in_given_unknowns, system=problem.system)
        try:
            return finished(partial(solve_problem, quiet, "projected"), finish).diagonal
        except ConvergenceError as failure:
            mean, size = failure.solution, moment.eigenvalues.max(initial=0)
            if mean and mean.error_estimate * mean.eigenvalues.max(initial=0) <= problem.tol * size:
                return mean.diagonal  # its error matters only relative to the second moment
            if not problem.steps or problem.steps > _PLAIN_STEPS:
                raise ConvergenceError(f"The mean, which the variance needs, failed. {failure}", moment) from failure
    assert problem.initial and problem.initial.factor and problem.steps
    scaled, right = for_steps(problem.system), problem.initial.factor
    for _ in range(problem.steps):
        x = scaled.solve(1 / problem.tau, right * (1 / problem.tau))
        right = problem.system.E.apply(x)
    return problem.system.given.states(x).to_numpy()[:, 0] ** 2


@serial_blas()
def functional(
    system: System,
    x0: Any,
    *,
    T: float,
    steps: int | None,
    running: Any = None,
    terminal: Any = None,
    scheme: str = "lyapunov",
    tol: float = 1e-6,
) -> float:
    r"""The cost $\Phi(x_0) = \mathbb{E} [\int_0^T |R X(t)|^2 dt + |G X(T)|^2]$ of one initial value.

    It runs forward from $x_0 x_0^\top$, where the rank is low whatever is observed, `IDENTITY` included.
    `T`, `steps`, `running` and `terminal` are as in `solve_differential`.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    x0 : (n,) array
        The initial value.
    scheme : {"lyapunov", "spde"}
        "lyapunov" gives $x_0^\top E^\top L_N E x_0$, as `solve_differential` does. "spde" gives
        $\mathrm{tr}(G_h P_N) + \tau \sum_{n<N} \mathrm{tr}(R_h P_n)$, which `monte_carlo` estimates. They
        have the same limit for short steps.
    tol : float
        The relative error of the result.
    """
    problem = _forward(dynamics_of(system), x0, T, steps, tol)
    sampled = as_choice(scheme, "scheme", ("lyapunov", "spde")) == "spde"
    R, G = as_cost(running, terminal, problem.system)
    if not (problem.initial and (R or G)):
        return 0.0
    return forward_cost(problem, R, G, sampled=sampled)
