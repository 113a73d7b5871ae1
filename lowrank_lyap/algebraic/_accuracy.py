"""Meeting a tolerance: by the residual where that is small and can be trusted, and else by the error."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._balanced import Balanced, Vectors
from lowrank_lyap.algebraic._correction import Correction, correction
from lowrank_lyap.algebraic._residual import Factors, settled_norm
from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import EPS, combine, descending_eigh
from lowrank_lyap.model import Solution
from lowrank_lyap.support import log, serial_blas

DEFAULT_AIM = 1e-10  # where the user gives no tol; a finer one costs columns, and is more often below rounding
DEFAULT_LIMIT = 1e-6  # the most that is returned where the user gives no tol
_MARGIN = 0.3  # on the next aim, since the residuals and the error do not fall quite alike
_TRUST = 100.0  # an error up to so many times the residual is ordinary, and does not discredit it
_HARMLESS = math.sqrt(EPS)  # nor does one up to this, if no refinement removes it
_REFINEMENTS, _PROGRESS = 12, 0.7  # the most steps, and the factor by which each must lower the error


@dataclass(frozen=True)
class Outcome:
    """A `result` of an `equation` that should reach the `goal`, and must reach the `limit`.

    Unless it is `for_user`, only balanced units count, and the residual in the given ones is never measured.
    """

    equation: Balanced
    result: Factors
    goal: float
    limit: float
    for_user: bool = True

    @cached_property
    def factors(self) -> list[VectorArray]:
        """Those of the solution, in the given units."""
        return self.equation.in_given_units(self.result.factors)

    @cached_property
    def residual(self) -> float:
        """The relative one, in the given units."""
        if not (self.for_user and self.equation.rescaled and (rank := len(self.factors[0]))):
            return self.result.residual
        return settled_norm(self.equation.residual(self.factors, given=True), rank)

    @property
    def _both_residuals(self) -> float:
        return max(self.residual, self.result.residual * (self.result.residual > self.goal))

    @cached_property
    def correction(self) -> Correction:
        """The thorough one."""
        return correction(self.equation, self.result, thorough=True)

    @cached_property
    def _seen_error(self) -> float:
        """The error that a correction shows. Beside a small residual, a quick one can clear the solution."""
        if not len(self.factors[0]):
            return 0.0
        if self._both_residuals <= self.limit and self.result.method != "dense":
            quick = correction(self.equation, self.result, thorough=False).error
            if quick <= self._ordinary_error:
                return quick
        return self.correction.error

    @property
    def _ordinary_error(self) -> float:
        return float(np.clip(_TRUST * self._both_residuals, self.goal, max(self.limit, _TRUST * self.goal)))

    @property
    def error(self) -> float:
        """The relative error. A projected correction may miss what the method itself has left."""
        return self._seen_error + self.result.remainder + EPS

    @property
    def is_trusted(self) -> bool:
        """Whether the residual is small enough, and the error does not belie it."""
        return self._both_residuals <= self.limit and self._seen_error <= self._ordinary_error

    @property
    def is_judged_by_residual(self) -> bool:
        """Whether that is the `estimate`."""
        if self._both_residuals > self.limit:
            return self.result.remainder > self.limit and not self.result.has_stalled
        return self.is_trusted or self.limit < self.error <= _HARMLESS

    @property
    def estimate(self) -> float:
        """The figure to hold against the `limit`."""
        return self._both_residuals if self.is_judged_by_residual else self.error

    @property
    def excess(self) -> float:
        """The factor by which a finer aim should lower the residual."""
        if self.residual > self.goal:
            return self.residual / self.goal
        return 1.0 if self.is_trusted else self._seen_error / self.goal

    def with_factors(self, factors: Vectors, dropped: float = 0.0) -> "Outcome":
        """That of other balanced factors, which lack so much more."""
        residual = settled_norm(self.equation.residual(factors, given=False), len(factors[0]))
        remainder = self.result.remainder + dropped
        return dataclasses.replace(
            self, result=dataclasses.replace(self.result, factors=factors, residual=residual, remainder=remainder)
        )

    def solution(self, E: Operator) -> Solution:
        """That of a symmetric equation."""
        method = self.result.method
        backend = "lapack" if method == "dense" else self.equation.pencils[0].backend
        figures = {"error_estimate": self.estimate, "residual": self.residual}
        return Solution(self.factors[0], E, method=method, backend=backend, history=self.result.history, **figures)

    def require(self, solution: Any = None) -> None:
        """Raise, with `solution` attached, unless the `limit` is met."""
        if self.estimate <= self.limit:
            return
        result, figure = self.result, "a residual" if self.is_judged_by_residual else "an error"
        if self.is_judged_by_residual:
            cause = (
                "The solution is not of low rank at this accuracy, as with strong local noise or light damping, or "
                "the system is barely stable; stability(system) tells."
            )
        else:
            cause = "That is below what rounding allows for an equation of this condition."
        remedy = "Use a coarser model, or one with more damping."
        if self.for_user and 2 * self.estimate < 1:
            remedy = f"Raise tol to {2 * self.estimate:.0e} or more."
        raise ConvergenceError(
            f"The {result.method} solver reached {figure} of {self.estimate:.1e} at rank {len(result.factors[0])}, "
            f"not {'tol=' * self.for_user}{self.limit:g}. {cause} {remedy}",
            solution,
        )


@serial_blas()
def solve_to(equation: Balanced, goal: float, limit: float, *, for_user: bool = True) -> Outcome:
    """Solve as far towards the `goal` as is possible: with finer aims while those are met, and then by refinement."""
    aim = goal
    outcome = Outcome(equation, equation.solve(aim), goal, limit, for_user)
    while EPS < outcome.result.residual <= aim and outcome.excess > 1:
        aim = max(_MARGIN * outcome.result.residual / outcome.excess, EPS)
        outcome = dataclasses.replace(outcome, result=equation.solve(aim))
    for _ in range(_REFINEMENTS if outcome.result.remainder <= limit else 0):
        if outcome.is_trusted or not goal < outcome.error < math.inf:
            break
        log.info("The residual is %.1e, and the error %.1e. Refining.", outcome.residual, outcome.error)
        refined = outcome.with_factors(outcome.correction.corrected())
        is_slow = not refined.error < _PROGRESS * outcome.error
        outcome = min(outcome, refined, key=lambda candidate: (candidate.estimate > limit, candidate.error))
        if is_slow:
            break
    _ = outcome.estimate  # while the threads are still ours
    return outcome


@serial_blas()
def solve_for_user(equation: Balanced, tol: float | None) -> Outcome:
    """The outcome for this `tol`, or for the default."""
    outcome = solve_to(equation, tol or DEFAULT_AIM, tol or DEFAULT_LIMIT)
    return outcome if outcome.is_judged_by_residual or outcome.estimate > outcome.limit else _shortened(outcome)


def _shortened(outcome: Outcome) -> Outcome:
    """Where the residual could not choose the columns, the error does. A feedback may hinge on the faintest."""
    found, (Z, *others) = outcome.correction, outcome.result.factors
    if others or found.has_two_norms or not outcome.equation.is_linear:
        return outcome
    values, rotation = descending_eigh(found.coordinates[0].T @ found.coordinates[0] / found.size)
    rank = np.count_nonzero(values > _MARGIN * min(outcome.goal, outcome.limit - outcome.error))
    if rank == len(Z):
        return outcome
    shorter = outcome.with_factors([combine([Z], rotation[:, :rank])], abs(values[rank]))
    shorter.__dict__["_seen_error"] = outcome._seen_error
    return shorter
