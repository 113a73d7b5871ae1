"""The second moment of the SPDE scheme, and the cost of one initial value."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.differential._problem import Problem, as_steps, as_times
from lowrank_lyap.differential._projected import evolve, start_growth
from lowrank_lyap.differential._solve import solve_problem
from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg._compress import symmetric_norm
from lowrank_lyap.linalg._inputs import as_choice, as_tolerance, as_vectors
from lowrank_lyap.linalg._threads import serial_blas
from lowrank_lyap.model._noise import Modes
from lowrank_lyap.model._observation import Square, as_cost, factored
from lowrank_lyap.model._solution import Solution
from lowrank_lyap.model._system import System, as_system
from lowrank_lyap.projection._evolve import Evolution
from lowrank_lyap.projection._settle import Answer, settle
from lowrank_lyap.projection._small import SmallSystem
from lowrank_lyap.scaling import for_steps

_PLAIN_STEPS = 100_000  # of one vector, which cost about as much as the second moment did


def as_state(x0: Any, system: System) -> VectorArray:
    """One initial value."""
    x = as_vectors(x0, as_system(system).A.source, "x0")
    if len(x) != 1:
        raise InputError(f"x0 must be one vector, not {len(x)}. solve_differential serves many at once.")
    return x


def _forward(system: System, x0: Any, T: Any, steps: Any, tol: Any) -> Problem:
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
    problem = _forward(system, x0, T, steps, tol)
    solution = solve_problem(problem, method)
    if not len(system.noise):
        solution._variance = problem.pencil.space.zeros(1)
        return solution
    squares = _squared_mean(problem, solution)
    solution._variance = problem.pencil.space.from_numpy(np.maximum(solution.diagonal - squares, 0.0)[:, None])
    return solution


@serial_blas()
def _squared_mean(problem: Problem, moment: Solution) -> np.ndarray:
    """The square of each unknown's mean. It takes plain steps if the second `moment` did, or if a jump fails."""
    if moment.method == "projected" or not problem.initial:
        # Without its noise the second moment is the square of the mean.
        quiet = dataclasses.replace(problem, system=System._from_parts(problem.pencil, Modes(())))
        try:
            return solve_problem(quiet, "projected").diagonal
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
    return x.to_numpy()[:, 0] ** 2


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
    problem = _forward(system, x0, T, steps, tol)
    sampled = as_choice(scheme, "scheme", ("lyapunov", "spde")) == "spde"
    R, G = as_cost(running, terminal, problem.pencil)
    if not (problem.initial and (R or G)):
        return 0.0
    problem = problem.balanced()
    assert problem.initial and problem.scaled
    cost = _Cost(problem, problem.initial, problem.scaled.output(R), problem.scaled.output(G), sampled)
    answer, error = settle(
        start_growth(problem, at_zero=sampled and bool(steps)), problem.system.noise, cost, problem.tol
    )
    if not error <= problem.tol:
        cause = "The second moment is not of low rank at this accuracy"
        if answer.accuracy > error / 2:
            cause = "Rounding errors allow no better: the observations see too little of the state"
        raise ConvergenceError(
            f"The cost is {answer.values[0]:.8g} with an error of {error:.1e}, not tol={tol:g}. {cause}. Raise "
            "tol, or use solve_differential."
        )
    return float(answer.values[0])


@dataclasses.dataclass
class _Cost:
    """The cost on a basis. `dilution` is by how much the state outweighs what is observed of it."""

    problem: Problem
    initial: Square
    running: Square | None
    terminal: Square | None
    sampled: bool
    dilution: float = 10.0

    def __call__(self, small: SmallSystem, accuracy: float) -> Answer:
        answer = self._solve(small, accuracy / self.dilution)
        if answer.accuracy > 10 * accuracy:
            answer = self._solve(small, accuracy / self.dilution)
        return answer

    def _terms(self, small: SmallSystem, accuracy: float) -> Iterator[tuple[np.ndarray, np.ndarray, Evolution]]:
        """Each ``(S, P)`` of the cost ``sum trace(S P)``, with the evolution that gave ``P``.

        The Lyapunov scheme is the adjoint of the second moment with its two half steps in the other order.
        """
        problem, frame, tau = self.problem, small.frame, self.problem.tau
        P0 = self.initial.project(frame, small.noise)
        if self.running:
            path = evolve(problem, small, None, small.mass(P0) if self.sampled else P0, problem.times, accuracy)
            yield self.running.project(frame, small.noise, output=True), path.states[0], path
        if self.terminal and self.sampled:
            path = evolve(problem, small, P0, None, problem.times, accuracy)
            yield self.terminal.project(frame, small.noise, output=True), path.states[0], path
        elif self.terminal:
            last = (problem.steps - 1) * tau if problem.steps else problem.T
            path = evolve(problem, small, small.solve_mass(P0), None, (last,), accuracy)
            P = path.states[0]
            if self.terminal.factor and problem.pencil.ordinary < math.inf:  # this noise leaves the basis for good
                z, V = problem.pencil.T.solve(math.inf, self.terminal.factor), frame.expand(np.eye(small.size))
                S = self.terminal.project(frame, small.noise, output=True)
                yield S + tau * V.inner(problem.system.noise.T.apply(z, V)), P, path
                return
            P = P + tau * small.noise(P)
            yield self.terminal.project(frame, small.noise, tau, output=True), P, path

    def _solve(self, small: SmallSystem, accuracy: float) -> Answer:
        value, reach, error, load = 0.0, 0.0, 0.0, np.zeros((small.size, small.size))
        for S, P, path in self._terms(small, max(accuracy, 1e-14)):
            # This is about the most by which a relative error of 1 in P changes the trace.
            size = np.sum(np.sqrt(np.abs(S.diagonal() * P.diagonal()))) ** 2 + 1e-6 * symmetric_norm(S) * np.trace(P)
            value, reach, error = value + float(np.vdot(S, P)), reach + size, error + size * path.error
            load += path.load / (symmetric_norm(path.load) or 1.0)
        self.problem.require_finite(value)
        self.dilution = max(1.0, reach / value) if value > 0 else self.dilution
        if value <= 0 and not small.frame.basis.whole and load.any():  # the basis may not reach the sensors yet
            return Answer(small.frame, [0.0], 1.0, load)
        return Answer(small.frame, [max(value, 0.0)], error and error / max(value, error), load)
