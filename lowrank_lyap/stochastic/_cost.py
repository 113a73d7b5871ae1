"""A cost as an equation on a growing basis for the second moment that it observes."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lowrank_lyap.differential import (
    Problem,
    empty_krylov_space,
    needs_seeds,
    require_followed,
    run_moments,
    run_scheme,
    seed_basis,
)
from lowrank_lyap.linalg import TINY, join, symmetric_norm
from lowrank_lyap.model import Factored, GramMatrix
from lowrank_lyap.pencil import has_penalty
from lowrank_lyap.projection import Answer, KrylovSpace, ResidualTerms, SettlingEquation, WeightedSources, project
from lowrank_lyap.small import SmallSystem, Trajectory, evolve, evolve_sum

_FINEST = 1e-14  # the accuracy that a small equation can reach
_STRAY_SHARE = 1e-6  # the share of an error that lands on entries where the second moment is 0


@dataclass(frozen=True)
class Terms:
    """The terms of a cost.

    Attributes
    ----------
    running, terminal
        What is observed of the initial value and the forcing, in the Lyapunov scheme or the `sampled` one.
    shares
        The terms of additive noise: its covariance, what is observed of it, and whether that is summed over time.
    """

    running: GramMatrix | None = None
    terminal: GramMatrix | None = None
    sampled: bool = True
    shares: list[tuple[GramMatrix, GramMatrix, bool]] = field(default_factory=list)


def solve_cost(problem: Problem, terms: Terms) -> np.ndarray:
    """The cost, its absolute error, and the part of that which the small equations have."""
    if not (terms.running or terms.terminal):
        problem = dataclasses.replace(problem, initial=None, forcing=None)
    sources = list(dict.fromkeys(source for source, _, _ in terms.shares))
    if not (problem.initial or problem.forcing or sources):
        return np.zeros(3)
    if sources:  # the problem's own source only sets the units and the first basis; several all have a factor
        source = sources[0] if len(sources) == 1 else Factored(join([source.factor for source in sources]))
        problem = dataclasses.replace(problem, source=source)
    scaled = problem.units()
    problem = problem.balanced(scaled)
    shares = [(scaled.source(source), scaled.output(output), summed) for source, output, summed in terms.shares]
    terms = Terms(scaled.output(terms.running), scaled.output(terms.terminal), terms.sampled, shares)  # type: ignore[arg-type]
    krylov = empty_krylov_space(problem)
    if needs_seeds(krylov, problem):
        seed_basis(krylov, problem, at_zero=terms.sampled and bool(problem.steps))
    answer, error = project(_Cost(problem, krylov, terms))
    value = float(answer.values[0])
    return np.array([value, error * (value or TINY), answer.accuracy * (value or TINY)])


class _Term(NamedTuple):
    """A term ``trace(S P)`` of the cost, the relative `error` of ``P``, and what its residual is made of."""

    S: np.ndarray
    P: np.ndarray
    error: float
    iterate: np.ndarray
    excited: np.ndarray
    sources: WeightedSources = ()

    @property
    def sensitivity(self) -> float:
        """About the most by which a relative error of 1 in `P` changes the trace."""
        on_diagonal = np.sum(np.sqrt(np.abs(self.S.diagonal() * self.P.diagonal()))) ** 2
        return float(on_diagonal + _STRAY_SHARE * symmetric_norm(self.S) * np.trace(self.P))

    @classmethod
    def of(cls, S: np.ndarray, trajectory: Trajectory, source: GramMatrix | None = None) -> "_Term":
        """The term of the end of a `trajectory`, which may have a `source`."""
        size = symmetric_norm(trajectory.average) or 1.0
        sources = [(source, trajectory.weight / size)] if source else []
        return cls(
            S, trajectory.states[0], trajectory.error, trajectory.average / size, trajectory.average / size, sources
        )


class _Cost(SettlingEquation):
    """The cost on a basis. Its `error_ratio` is by how much the state outweighs what is observed of it."""

    error_ratio = 10.0  # is usual for a sensor on a part of the domain

    def __init__(self, problem: Problem, krylov: KrylovSpace, terms: Terms) -> None:
        super().__init__(krylov, problem.system.noise, problem.tol, problem.unfactored, problem.budget)
        self.problem, self.terms = problem, terms

    def answer(self, small: SmallSystem, accuracy: float) -> Answer:
        problem, terms = self.problem, list(self._terms(small, max(accuracy, _FINEST)))
        value = sum(float(np.vdot(term.S, term.P)) for term in terms)
        problem.require_finite(value)
        error, ratio = sum(term.sensitivity * term.error for term in terms), self.error_ratio
        if value > 0:
            reach = sum(term.sensitivity for term in terms)
            ratio = max(1.0, reach / value, error / value / accuracy if problem.forcing else 0.0)
        error = error and error / max(value, error)
        if value <= 0 and not small.ritz.basis.whole and any(term.P.any() for term in terms):
            error = 1.0  # the basis may not reach the sensors yet
        iterate, excited = np.sum([(term.iterate, term.excited) for term in terms], axis=0)
        sources = [source for term in terms for source in term.sources]
        lasting = (iterate, problem.T) if problem.initial and not problem.loads else None
        return Answer(
            small, [max(value, 0.0)], error, ResidualTerms(iterate, sources, excited, lasting), error_ratio=ratio
        )

    def _terms(self, small: SmallSystem, accuracy: float) -> Iterator[_Term]:
        problem, ritz = self.problem, small.ritz
        if problem.forcing:
            yield from self._forced_terms(small, accuracy)
        elif problem.initial:
            yield from self._free_terms(problem.initial.project(ritz, small.noise), small, accuracy)
        for source, output, summed in self.terms.shares:
            require_followed(problem, small)
            W = source.project(ritz, small.noise)
            trajectory = (
                evolve_sum(small, W, problem.T, accuracy) if summed else evolve(small, None, W, problem.times, accuracy)
            )
            problem.require_finite(trajectory.states)
            yield _Term.of(output.project(ritz, small.noise, output=True), trajectory, source)

    def _forced_terms(self, small: SmallSystem, accuracy: float) -> Iterator[_Term]:
        running, terminal = self.terms.running, self.terms.terminal
        moments, sources = run_moments(self.problem, small, accuracy, summed=running is not None)
        last = moments.found[-1]
        error = last.covariance_error + (2 * np.linalg.norm(last.mean) + last.mean_error) * last.mean_error
        parts = [
            (running, moments.total, moments.total_error),
            (terminal, last.covariance + np.outer(last.mean, last.mean), error),
        ]
        for output, P, error in parts:
            if output:
                relative = min(1.0, error / (symmetric_norm(P) or math.inf))
                S = output.project(small.ritz, small.noise, output=True)
                yield _Term(S, P, relative, moments.iterate, moments.excited, sources)

    def _free_terms(self, P0: np.ndarray, small: SmallSystem, accuracy: float) -> Iterator[_Term]:
        """The Lyapunov scheme is the adjoint of the second moment with its two half steps in the other order."""
        problem, ritz = self.problem, small.ritz
        running, terminal, sampled = self.terms.running, self.terms.terminal, self.terms.sampled
        if running:  # the sum over time is the trajectory with P0 as its source
            trajectory = run_scheme(problem, small, None, small.mass(P0) if sampled else P0, problem.times, accuracy)
            yield _Term.of(running.project(ritz, small.noise, output=True), trajectory)
        if terminal and sampled:
            trajectory = run_scheme(problem, small, P0, None, problem.times, accuracy)
            yield _Term.of(terminal.project(ritz, small.noise, output=True), trajectory)
        elif terminal:
            last = (problem.steps - 1) * problem.tau if problem.steps else problem.T
            trajectory = run_scheme(problem, small, small.solve_mass(P0), None, (last,), accuracy)
            yield self._after_noise(terminal, small, trajectory)

    def _after_noise(self, terminal: GramMatrix, small: SmallSystem, trajectory: Trajectory) -> _Term:
        """The terminal term, with the last half step, which applies only the noise."""
        ritz, pencil, tau, P = small.ritz, self.problem.pencil, self.problem.tau, trajectory.states[0]
        if terminal.factor and has_penalty(pencil):  # that noise reaches the held states, which the basis lacks
            z, V = pencil.T.solve(math.inf, terminal.factor), ritz.expand(np.eye(small.size))
            S = terminal.project(ritz, small.noise, output=True) + tau * V.inner(self.noise.T.apply(z, V))
            return _Term.of(S, trajectory)
        return _Term.of(terminal.project(ritz, small.noise, tau, output=True), trajectory)._replace(
            P=P + tau * small.noise(P)
        )
