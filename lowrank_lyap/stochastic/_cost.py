"""The cost of one initial value, as an equation on a growing basis for its second moment."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowrank_lyap.differential import Problem, empty_growth, run_scheme, seed_basis
from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import symmetric_norm
from lowrank_lyap.model import Square
from lowrank_lyap.pencil import has_penalty
from lowrank_lyap.projection import Answer, Growth, SettlingEquation, project
from lowrank_lyap.small import Course, SmallSystem

_FIRST_DILUTION = 10.0  # a guess for the first round
_ACCEPTED_EXCESS = 10.0  # the factor by which a round may miss its accuracy before it is solved again
_FINEST = 1e-14  # the accuracy that a small equation can reach
_SPREAD = 1e-6  # the share of an error that lands on entries where the second moment is 0
_ROUNDING_BLAME = 2  # a failure is put down to rounding if the small equation has one part in so many of the error


def forward_cost(problem: Problem, running: Square | None, terminal: Square | None, *, sampled: bool) -> float:
    """The cost of the initial value of the `problem`, in the Lyapunov scheme or the `sampled` one."""
    scaled = problem.units()
    problem = problem.balanced(scaled)
    growth = empty_growth(problem)
    seed_basis(growth, problem, at_zero=sampled and bool(problem.steps))
    answer, error = project(_Cost(problem, growth, scaled.output(running), scaled.output(terminal), sampled))
    if not error <= problem.tol:
        cause = "The second moment is not of low rank at this accuracy"
        if answer.accuracy > error / _ROUNDING_BLAME:
            cause = "Rounding errors allow no better: the observations see too little of the state"
        raise ConvergenceError(
            f"The cost is {answer.values[0]:.8g} with an error of {error:.1e}, not tol={problem.tol:g}. {cause}. "
            "Raise tol, or use solve_differential."
        )
    return float(answer.values[0])


class _Term(NamedTuple):
    """A term ``trace(S P)`` of the cost, and the course that gave ``P``."""

    S: np.ndarray
    P: np.ndarray
    course: Course


class _Cost(SettlingEquation):
    """The cost on a basis. `dilution` is by how much the state outweighs what is observed of it."""

    def __init__(
        self, problem: Problem, growth: Growth, running: Square | None, terminal: Square | None, sampled: bool
    ) -> None:
        super().__init__(growth, problem.system.noise, problem.tol)
        self.problem, self.running, self.terminal, self.sampled = problem, running, terminal, sampled
        self.dilution = _FIRST_DILUTION

    def answer(self, small: SmallSystem, accuracy: float) -> Answer:
        answer = self._sum(small, accuracy / self.dilution)
        if answer.accuracy > _ACCEPTED_EXCESS * accuracy:
            answer = self._sum(small, accuracy / self.dilution)
        return answer

    def _sum(self, small: SmallSystem, accuracy: float) -> Answer:
        value, reach, error, iterate = 0.0, 0.0, 0.0, np.zeros((small.size, small.size))
        for S, P, course in self._terms(small, max(accuracy, _FINEST)):
            # This is about the most by which a relative error of 1 in P changes the trace.
            size = np.sum(np.sqrt(np.abs(S.diagonal() * P.diagonal()))) ** 2 + _SPREAD * symmetric_norm(S) * np.trace(P)
            value, reach, error = value + float(np.vdot(S, P)), reach + size, error + size * course.error
            iterate += course.mean / (symmetric_norm(course.mean) or 1.0)
        self.problem.require_finite(value)
        self.dilution = max(1.0, reach / value) if value > 0 else self.dilution
        if value <= 0 and not small.frame.basis.whole and iterate.any():  # the basis may not reach the sensors yet
            return Answer(small, [0.0], 1.0, iterate)
        return Answer(small, [max(value, 0.0)], error and error / max(value, error), iterate)

    def _terms(self, small: SmallSystem, accuracy: float) -> Iterator[_Term]:
        """The Lyapunov scheme is the adjoint of the second moment with its two half steps in the other order."""
        problem, frame = self.problem, small.frame
        assert problem.initial is not None
        P0 = problem.initial.project(frame, small.noise)
        if self.running:  # the sum over time is the course with P0 as its source
            course = run_scheme(problem, small, None, small.mass(P0) if self.sampled else P0, problem.times, accuracy)
            yield _Term(self.running.project(frame, small.noise, output=True), course.states[0], course)
        if self.terminal and self.sampled:
            course = run_scheme(problem, small, P0, None, problem.times, accuracy)
            yield _Term(self.terminal.project(frame, small.noise, output=True), course.states[0], course)
        elif self.terminal:
            last = (problem.steps - 1) * problem.tau if problem.steps else problem.T
            course = run_scheme(problem, small, small.solve_mass(P0), None, (last,), accuracy)
            yield self._after_noise(self.terminal, small, course)

    def _after_noise(self, terminal: Square, small: SmallSystem, course: Course) -> _Term:
        """The terminal term, with the last half step, which applies only the noise."""
        frame, pencil, tau, P = small.frame, self.problem.pencil, self.problem.tau, course.states[0]
        if terminal.factor and has_penalty(pencil):  # that noise reaches the held states, which the basis lacks
            z, V = pencil.T.solve(math.inf, terminal.factor), frame.expand(np.eye(small.size))
            S = terminal.project(frame, small.noise, output=True) + tau * V.inner(self.noise.T.apply(z, V))
            return _Term(S, P, course)
        return _Term(terminal.project(frame, small.noise, tau, output=True), P + tau * small.noise(P), course)
