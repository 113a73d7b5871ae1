"""The entry points for the Riccati equations."""

import math
from functools import partial
from typing import Any

from lowrank_lyap.algebraic import solve_for_user
from lowrank_lyap.control._cost import Inputs, as_inputs
from lowrank_lyap.control._differential import RiccatiDriver
from lowrank_lyap.control._stationary import Regulator, balance_regulator
from lowrank_lyap.differential import as_problem
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import as_vectors
from lowrank_lyap.model import (
    IDENTITY,
    Dynamics,
    Feedback,
    FilePath,
    Gram,
    Solution,
    System,
    as_gram_matrix,
    dynamics_of,
    finished,
    gram_of,
    in_given_unknowns,
    sampled,
    with_feedback,
)
from lowrank_lyap.scaling import for_steps
from lowrank_lyap.support import as_tolerance, serial_blas


class _Unset:
    def __repr__(self) -> str:
        return "<running or Q>"


_UNSET: Any = _Unset()  # None cannot stand for it: that is the cost without Q


def _observation(system: System, running: Any, Q: Any) -> Any:
    """The running observation, from the one argument that gives it."""
    if Q is None:
        if running is _UNSET:
            raise InputError("The cost needs running=C for |C x|^2, or Q=W for x' W x. Pass running=None for neither.")
        return running
    if running is not None and running is not _UNSET:
        raise InputError("running and Q both give the cost of the state. Pass one: Q=W means running=Gram(W).")
    if isinstance(Q, Gram) or Q is IDENTITY:
        return Q
    space = dynamics_of(system, discrete=None, stepped=True).given.space
    return gram_of(Q, "Q", space)


def _with_feedback(
    solution: Solution, system: System, dynamics: Dynamics, B: Any, inputs: Inputs, *, discrete: bool = False
) -> Solution:
    """The `solution` in the user's unknowns, which then knows its feedback and its closed loop at each time."""
    dynamics = dynamics.T
    B = as_vectors(B, dynamics.given.space, "B")

    def feedback(part: Solution) -> Feedback:
        rows = inputs.feedback(inputs.gain(inputs.pairs(dynamics, discrete=discrete), part.factor)[0])
        if given := dynamics.descriptor:  # E x does not hold what the input sets at once
            rows = given.E.apply(given.states(for_steps(dynamics).solve(math.inf, rows)))
        return Feedback(rows, partial((sampled(system) if discrete else system).with_feedback, B, rows))

    return in_given_unknowns(with_feedback(solution, feedback), dynamics, is_cost=True)


@serial_blas()
def _solve_algebraic(system: System, B: Any, running: Any, R: Any, S: Any, tol: Any, *, discrete: bool) -> Solution:
    dynamics = dynamics_of(system, discrete=discrete, twin="solve_discrete_riccati")
    inputs, tol = as_inputs(dynamics, B, running, R, S), None if tol is None else as_tolerance(tol)
    regulator = Regulator(dynamics.T, inputs, as_gram_matrix(running, dynamics, "running"), discrete)
    outcome = solve_for_user(balance_regulator(regulator), tol)
    solution = _with_feedback(outcome.solution(dynamics.T.E), system, dynamics, B, inputs, discrete=discrete)
    outcome.require(solution)
    return solution


def solve_riccati(
    system: System,
    B: Any,
    *,
    running: Any = _UNSET,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
    tol: float | None = None,
) -> Solution:
    r"""The optimal feedback for an infinite horizon, from the algebraic Riccati equation.

    For $E \, dx = (A x + B u) \, dt + \sum_k N_k x \, dW_k$ and the cost
    $\mathbb{E} \int_0^\infty (x^\top Q x + 2 x^\top S u + u^\top R u) \, dt$, it solves

    $$A^\top X E + E^\top X A + \sum_k N_k^\top X N_k + Q - F R^{-1} F^\top = 0, \quad F = E^\top X B + S,$$

    for the $X$ whose `feedback` $R^{-1} F^\top$ stabilizes in the mean square. The system itself may be unstable.
    The result's `functional` is the least cost.

    Without noise, a Kalman filter is the same call on ``system.T``. With noise it is not: the manual has the way.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    B : (n, m) matrix
        The inputs, one a column.
    running : (p, n) matrix, Gram, IDENTITY or None
        The observation whose Gram matrix is $Q$; for a matrix $C$ that is $C^\top C$.
    Q : (n, n) matrix, optional
        In place of `running`: ``Q=W`` means ``running=Gram(W)``, as in SciPy.
    R : number or (m, m) matrix, optional
        Symmetric and invertible; the identity by default. It may be negative or indefinite.
    S : (n, m) matrix, optional
        0 by default.
    tol : float, optional
        The spectral norm of the residual over that of $Q$; of the quadratic term if $Q$ is 0. Or the relative error
        of $X$, as in `solve_lyapunov`, whose default it has.

    Raises
    ------
    UnstableSystemError
        If there is no stabilizing solution.
    InputError
        If $R$ is singular, or the solution is not positive semidefinite.
    ConvergenceError
        If `tol` is below what rounding allows, or the solution is not of low rank.

    Examples
    --------
    >>> regulator = ll.solve_riccati(ll.System([[0, 1], [0, 0]]), [0, 1], running=[1, 0])  # a free mass
    >>> print(regulator.feedback.round(3))
    [[1.    1.414]]
    """
    return _solve_algebraic(system, B, _observation(system, running, Q), R, S, tol, discrete=False)


def solve_discrete_riccati(
    system: System,
    B: Any,
    *,
    running: Any = _UNSET,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
    tol: float | None = None,
) -> Solution:
    r"""The optimal feedback for $E x_{n+1} = A x_n + B u_n + \sum_k N_k x_n w_{k,n}$, with unit variances.

    $$A^\top X A - E^\top X E + \sum_k N_k^\top X N_k + Q - F (R + B^\top X B)^{-1} F^\top = 0,
    \quad F = A^\top X B + S$$

    The `feedback` is $(R + B^\top X B)^{-1} F^\top$. The arguments and errors are those of `solve_riccati`, with
    stability in the sense of discrete time. The `closed_loop` is sampled, with ``dt = 1`` unless the system has one.

    Examples
    --------
    >>> regulator = ll.solve_discrete_riccati(ll.System([[1]]), [1], running=[1])
    >>> print(regulator.feedback.round(3))  # the golden ratio
    [[0.618]]
    """
    return _solve_algebraic(system, B, _observation(system, running, Q), R, S, tol, discrete=True)


def solve_differential_riccati(
    system: System,
    B: Any,
    *,
    T: float,
    steps: int | None,
    running: Any = None,
    terminal: Any = None,
    Q: Any = None,
    R: Any = None,
    S: Any = None,
    times: Any = None,
    tol: float = 1e-6,
    method: str = "auto",
    max_rank: int | None = None,
    checkpoint: FilePath | None = None,
) -> Solution:
    r"""The optimal feedback for a finite horizon, from the differential Riccati equation.

    With $\tau = T / \text{steps}$, $K = E - \tau A$, $L = L_{n-1}$ and $F = E^\top L B + S$,

    $$K^\top L_n K = E^\top L E + \tau \Big( Q + \sum_k N_k^\top L N_k - F (R + \tau B^\top L B)^{-1} F^\top \Big),
    \quad E^\top L_0 E = G.$$

    The result's `functional` is the least cost over the time $T$, and its `feedback` $R^{-1} F^\top$ is the one to
    apply at the start. That of ``at(t)`` is the one to apply when the time $t$ is left.

    `B`, `Q`, `R` and `S` are as in `solve_riccati`; the other arguments are as in `solve_differential`.

    Parameters
    ----------
    running, terminal : (p, n) matrix, Gram or IDENTITY, optional
        The observations whose Gram matrices are $Q$ and $G$.
    method : {"auto", "projected", "dense"}
        "dense" takes every step on the whole space.

    Raises
    ------
    UnstableSystemError
        If the solution overflows, or escapes to infinity before $T$.
    ConvergenceError
        If `tol` cannot be met, mostly because the solution is not of low rank.

    Examples
    --------
    >>> plan = ll.solve_differential_riccati(ll.System([[0]]), [1], running=[1], T=1, steps=None)
    >>> print(plan.feedback.round(3))  # tanh(1)
    [[0.762]]
    """
    dynamics, running = dynamics_of(system), _observation(system, running, Q)
    inputs = as_inputs(dynamics, B, running, R, S)
    problem = as_problem(dynamics, T, steps, running, terminal, times, tol, max_rank, ("tol", "dense"))
    solve = partial(RiccatiDriver(problem, inputs).solve, method, checkpoint)
    return finished(solve, partial(_with_feedback, system=system, dynamics=dynamics, B=B, inputs=inputs))
