"""Meeting a tolerance on the residual, in balanced units and in those of the user."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._residual import Factors, Residual, Side, settled_norm
from lowrank_lyap.algebraic._stationary import is_rounding, solve_stationary
from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import EPS
from lowrank_lyap.model import Factored, Solution
from lowrank_lyap.scaling import Scaled, scale
from lowrank_lyap.support import serial_blas

DEFAULT_AIM = 1e-10  # where the user gives no tol; a finer one costs columns, and is more often below rounding
DEFAULT_LIMIT = 1e-6  # the largest residual that is returned where the user gives no tol
_MARGIN = 0.3  # on the next aim, since the two residuals do not fall quite alike
_BLAME_UNITS = 10  # a failure is put down to the user's units if the balanced residual is this much smaller


class Balanced(Protocol):
    """An algebraic equation that is solved in other units than the user's."""

    @property
    def rescaled(self) -> bool:
        """Whether the units differ."""

    @property
    def backend(self) -> str:
        """The library that has done the solves."""

    def solve(self, aim: float) -> Factors:
        """The best result in the balanced units."""

    def factors(self, result: Factors) -> list[VectorArray]:
        """Its factors in the given units."""

    def residual(self, factors: Sequence[VectorArray]) -> float:
        """That of these factors in the given units."""


class BalancedEquation:
    """The equation of the `given` sides, with its own `sides` in the units of the `scalings`."""

    def __init__(self, given: Sequence[Side], scalings: Sequence[Scaled] = ()) -> None:
        self.given = given
        with serial_blas():
            self.scalings = scalings or [scale(system, Factored(B) if len(B) else None) for system, B in given]
        self.sides = [Side(scaled.system, scaled.loads(B)) for scaled, (_, B) in zip(self.scalings, given, strict=True)]

    @property
    def rescaled(self) -> bool:
        """Whether the units differ."""
        return any(scaled.units for scaled in self.scalings)

    @property
    def backend(self) -> str:
        """The library that has done the solves."""
        return self.sides[0].system.pencil.backend

    def solve(self, aim: float) -> Factors:
        """The best result for the `sides`."""
        return solve_stationary(self.sides, aim)

    def residual(self, factors: Sequence[VectorArray]) -> float:
        """That of the `given` equation."""
        rank = len(factors[0])
        return settled_norm(Residual(self.given, [([Z], np.eye(rank)) for Z in factors]), rank)

    def factors(self, result: Factors) -> list[VectorArray]:
        """Those of a result for the `sides`, in the given units."""
        return [scaled.states(Z) for scaled, Z in zip(self.scalings, result.factors, strict=True)]


@dataclass(frozen=True)
class Outcome:
    """A solution in the given units, what it is in the balanced ones, and the `residual` to report."""

    factors: Sequence[VectorArray]
    residual: float
    balanced: Factors
    backend: str

    def solution(self, E: Operator) -> Solution:
        """That of a symmetric equation."""
        Z, method, history = self.factors[0], self.balanced.method, self.balanced.history
        return Solution(Z, E, method=method, backend=self.backend, error_estimate=self.residual, history=history)


@serial_blas()
def solve_to(equation: Balanced, tol: float | None) -> Outcome:
    """Solve until both residuals meet `tol`, or as far as that is possible."""
    aim = tol or DEFAULT_AIM
    result = equation.solve(aim)
    factors, residual = equation.factors(result), result.residual
    if equation.rescaled and len(factors[0]):
        residual, goal = equation.residual(factors), aim
        while residual > goal and EPS < result.residual <= aim:
            aim = max(_MARGIN * result.residual * goal / residual, EPS)
            result = equation.solve(aim)
            factors = equation.factors(result)
            residual = equation.residual(factors)
        # In extreme units, even the exact solution has a large residual once it is rounded.
        swamped = tol is None and residual > DEFAULT_LIMIT and (result.residual <= EPS or is_rounding(result))
        if swamped or result.residual > max(goal, DEFAULT_LIMIT * is_rounding(result)):
            residual = result.residual if swamped else max(residual, result.residual)
    backend = "lapack" if result.method == "dense" else equation.backend
    return Outcome(factors, residual, result, backend)


def require_tolerance(result: Factors, residual: float, tol: float | None, solution: Any = None) -> None:
    """Raise, with `solution` attached, if the `residual` that is reported for this `result` is above `tol`."""
    if residual <= (tol or DEFAULT_LIMIT):
        return
    remedy = f"Raise tol to {2 * residual:.0e} or more."
    if result.residual < residual / _BLAME_UNITS and result.residual <= DEFAULT_LIMIT and tol:
        cause = f"tol is below what rounding allows in these units; in balanced ones it reached {result.residual:.0e}."
        remedy = "Leave tol out to get that solution."
    elif is_rounding(result):
        cause = "tol is below what rounding allows for matrices of this condition."
    else:
        cause = (
            "The solution is not of low rank at this accuracy, as with strong local noise or light damping, or "
            "the system is barely stable; stability(system) tells."
        )
    raise ConvergenceError(
        f"The {result.method} solver reached a residual of {residual:.1e} at rank {len(result.factors[0])}, "
        f"not tol={tol or DEFAULT_LIMIT:g}. {cause} {remedy}",
        solution,
    )
